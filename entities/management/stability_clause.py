"""The stability clause: a manager's limit on how much a TAC may change from one decision to the next.

The limit is the manager's key `max_change`. `StabilityClause` remembers enough of past decisions to give a
`ReferenceCatch`, which applies the limit to new advice. Amounts are tonnes or, for a manager who sets effort,
effort. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.sim.batch import NO_REPLICATES, ByReplicate, Mask


class ReferenceCatch(NamedTuple):
    """The earlier decisions from which a new decision's change is measured."""

    last_decision: ByReplicate
    last_year_decision: ByReplicate
    """The last decision for an earlier fishing year. It differs from `last_decision` only in a revision."""
    is_recovering: Mask
    """Where the fishery is coming back from a ban, so that rises are not limited."""

    def limit_change(self, advice: ByReplicate, max_change: float) -> ByReplicate:
        """Hold advice within the fraction `max_change` of last year's decision, and then of the last one.

        With a last decision of 1000 t and a `max_change` of 0.2, advice of 500 t becomes 800 t. The limit
        never blocks a cut to zero, or a rise from zero.
        """
        for reference in (self.last_year_decision, self.last_decision):
            highest = np.where(self.is_recovering, np.inf, (1 + max_change) * reference)
            limited = np.clip(advice, (1 - max_change) * reference, highest)
            advice = np.where((reference > 0) & (advice > 0), limited, advice)
        return advice


@define(eq=False)
class StabilityClause:
    """What one manager remembers of its past decisions in order to apply `max_change`.

    After a ban, which is a decision of zero, rises are unlimited until a decision is back at a third of the
    highest before the ban. If there was no decision above zero before the ban, rises are unlimited until a
    decision is at a third of the advice that follows it.
    """

    _last_year_decision: ByReplicate = field(default=np.zeros(1), init=False)
    """The last decision for a fishing year before `_year_decided_for`."""
    _year_decided_for: ByReplicate = field(default=np.zeros(1), init=False)
    """The fishing year that the last decision was for."""
    _highest_decision: ByReplicate = field(default=np.zeros(1), init=False)
    """The highest decision so far, leaving out those of a recovery from a ban."""
    _is_recovering: Mask = field(default=NO_REPLICATES, init=False)

    def reference_catch(self, last_decision: ByReplicate, advice: ByReplicate, year: int) -> ReferenceCatch:
        """Give the decisions that new advice for a fishing year is held to."""
        normal_amount = np.where(self._highest_decision > 0, self._highest_decision, advice)
        is_still_low = 3 * last_decision < normal_amount
        is_revision = self._year_decided_for == year
        return ReferenceCatch(
            last_decision=last_decision,
            last_year_decision=np.where(is_revision, self._last_year_decision, last_decision),
            is_recovering=(last_decision == 0) | (self._is_recovering & is_still_low),
        )

    def record_decision(self, reference: ReferenceCatch | None, year: int, mask: Mask) -> None:
        """Note that a decision for a fishing year has been taken in the replicates of `mask`.

        `reference` is what the decision was held to, or None for a first decision with nothing before it.
        """
        self._year_decided_for = np.where(mask, year, self._year_decided_for)
        if reference is not None:
            self._last_year_decision = np.where(mask, reference.last_year_decision, self._last_year_decision)
            self._is_recovering = np.where(mask, reference.is_recovering, self._is_recovering)
            is_normal = mask & ~reference.is_recovering
            self._highest_decision = np.maximum(self._highest_decision, reference.last_decision * is_normal)

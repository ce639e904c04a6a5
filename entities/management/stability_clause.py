"""A manager's limit on change, and what it remembers for that."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Mask


class ReferenceCatch(NamedTuple):
    """What one decision is held to, by replicate."""

    last_decision: Array
    last_year_decision: Array
    """It differs from the last where the year's decision is being revised."""
    is_recovering: Array

    def limit_change(self, advice: Array, most: float) -> Array:
        """It steadies the catch. It neither undoes a ban, nor keeps one."""
        for before in (self.last_year_decision, self.last_decision):
            highest = np.where(self.is_recovering, np.inf, (1 + most) * before)
            advice = np.where(
                (before > 0) & (advice > 0), np.clip(advice, (1 - most) * before, highest), advice
            )
        return advice


@define(eq=False)
class StabilityClause:
    """After a ban, rises are free until a decision is back at a third of the highest before it.

    If there was none before it, they are free until one is at a third of the next advice.
    """

    _last_year_decision: Array = field(default=np.zeros(1), init=False)
    _year_decided_for: Array = field(default=np.zeros(1), init=False)
    """The one that the last decision was for."""
    _highest_decision: Array = field(default=np.zeros(1), init=False)
    _is_recovering: Array = field(default=~ALL_REPLICATES, init=False)

    def reference_catch(self, last: Array, advice: Array, year: int) -> ReferenceCatch:
        is_low = 3 * last < np.where(self._highest_decision > 0, self._highest_decision, advice)
        last_year = np.where(self._year_decided_for == year, self._last_year_decision, last)
        return ReferenceCatch(last, last_year, (last == 0) | (self._is_recovering & is_low))

    def record_decision(self, footing: ReferenceCatch | None, year: int, mask: Mask) -> None:
        """A decision has been taken in some replicates. The first may have had nothing to be held to."""
        self._year_decided_for = np.where(mask, year, self._year_decided_for)
        if footing is not None:
            self._last_year_decision = np.where(mask, footing.last_year_decision, self._last_year_decision)
            self._is_recovering = np.where(mask, footing.is_recovering, self._is_recovering)
            self._highest_decision = np.maximum(
                self._highest_decision, footing.last_decision * (mask & ~footing.is_recovering)
            )

"""What the fleets have yet to decide at one instant."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.record.recorder import NO_CAUSE, Cause


class DecisionRequest(NamedTuple):
    """The replicates in which a decision is due, and why."""

    where: Array = ALL_REPLICATES
    cause: Cause = NO_CAUSE

    def over(self, other: DecisionRequest) -> DecisionRequest:
        """Both together. Where both ask, this one is the cause."""
        if self is NOTHING:
            return other
        if other is NOTHING or self.where is ALL_REPLICATES or self.where.all():
            return self
        return DecisionRequest(self.where | other.where, np.where(self.where, self.cause, other.cause))


NOTHING = DecisionRequest(~ALL_REPLICATES)
NEW_PERIOD = DecisionRequest()


@define(eq=False)
class PendingDecisions:
    fleets: dict[str, DecisionRequest] = field(factory=dict)
    """Those that decide afresh how much to fish, and where."""
    to_review: dict[str, DecisionRequest] = field(factory=dict)
    """Those that do so only where what they may do turns out to have changed."""
    upset: DecisionRequest = NOTHING
    """Where something has changed that catch targets were solved on."""

    def __bool__(self) -> bool:
        return bool(self.fleets or self.to_review) or self.upset is not NOTHING

    def of(self, fleet: str) -> DecisionRequest:
        return self.fleets.get(fleet, NOTHING)

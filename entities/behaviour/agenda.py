"""What the fleets have yet to decide at one instant."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.record.recorder import NO_CAUSE, Cause


class Request(NamedTuple):
    """The replicates in which a decision is due, and why."""

    where: Array = ALL_REPLICATES
    cause: Cause = NO_CAUSE

    def over(self, other: Request) -> Request:
        """Both together. Where both ask, this one is the cause."""
        if self is NOTHING:
            return other
        if other is NOTHING or self.where is ALL_REPLICATES or self.where.all():
            return self
        return Request(self.where | other.where, np.where(self.where, self.cause, other.cause))


NOTHING = Request(~ALL_REPLICATES)
NEW_PERIOD = Request()


@define(eq=False)
class Agenda:
    fleets: dict[str, Request] = field(factory=dict)
    """Those that decide afresh how much to fish, and where."""
    to_review: dict[str, Request] = field(factory=dict)
    """Those that do so only where what they may do turns out to have changed."""
    upset: Request = NOTHING
    """Where something has changed that catch targets were solved on."""

    def __bool__(self) -> bool:
        return bool(self.fleets or self.to_review) or self.upset is not NOTHING

    def of(self, fleet: str) -> Request:
        return self.fleets.get(fleet, NOTHING)

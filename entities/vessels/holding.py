"""The quota that each vessel of one fleet has of its own, under one part of a quota in one period."""

import numpy as np
from attrs import define, field

from limanda.entities.management.allotment import SubQuota
from limanda.entities.vessels.boats import ByBoat
from limanda.sim.batch import Array

_DUST = 1e-8


@define(eq=False)
class IndividualQuota(ByBoat):
    allotment: SubQuota
    stock: int
    holds: Array
    """Whether it is in force for a boat."""
    allowed: Array
    taken: Array
    leased: Array = field(init=False)
    """In, less out."""
    price: Array = field(init=False)
    """Of the last leases."""

    def __attrs_post_init__(self) -> None:
        self.leased, self.price = self.each(0.0), self.each(0.0)

    @property
    def carried(self) -> tuple[Array, ...]:
        """What stands when the quota is revised."""
        return self.taken, self.leased, self.price

    def left(self, boats: Array | slice = slice(None)) -> Array:
        """Infinite where it is not in force."""
        allowed, taken = self.allowed[boats], self.taken[boats]
        left = allowed + self.leased[boats] - taken
        return np.where(self.holds[boats], left * (left > _DUST * (allowed + taken)), np.inf)

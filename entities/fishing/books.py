"""What a fleet has taken and spent since 1 January."""

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import Fished
from limanda.entities.fishing.gear import (
    DISCARDED_NUMBERS,
    DISCARDS,
    LANDED_NUMBERS,
    LANDINGS,
    REVENUE,
)
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.engine import Engine


@define(eq=False)
class FleetTotals:
    """Totals over (replicate, area).

    The arrays are replaced, never changed, so a copy of `taken` is cheap.
    """

    engine: Engine
    year: int
    taken: dict[str, Array] = field(factory=dict, init=False)
    """Each stock's yields, over (replicate, area, yield)."""
    effort: Array = field(default=np.zeros((1, 1)), init=False)
    cost: Number = field(default=0.0, init=False)
    fixed_cost: Number = field(default=0.0, init=False)
    """That part of the cost, by replicate."""
    closed: Number = field(default=0.0, init=False)
    """Years."""
    timing: Array = field(default=np.zeros((1, 3)), init=False)
    """The `Profile.moments` of its effort, if anyone will ask when it fished."""

    def add(self, stock: str, yields: Array, efforts: Array) -> None:
        """Given the yields of one unit of effort."""
        taken = yields * efforts[..., None]
        if (before := self.taken.get(stock)) is not None:
            taken = np.add(taken, before, out=taken if len(taken) >= len(before) else None)
        self.taken[stock] = taken

    def post(self, fleet: str, areas: Areas) -> None:
        several = len(self.taken) > 1 and isinstance(self.cost, np.ndarray)
        revenue = sum(yields[..., REVENUE] for yields in self.taken.values()) if several else 0.0
        for stock, yields in self.taken.items():
            earned = yields[..., REVENUE]
            cost = self.cost * ratio(earned, revenue, 1 / len(self.taken)) if several else self.cost
            event = Fished(
                entity=fleet,
                year=self.year,
                area=areas,
                stock=stock,
                effort=self.effort,
                landings=yields[..., LANDINGS],
                discards=yields[..., DISCARDS],
                landed_numbers=yields[..., LANDED_NUMBERS],
                discarded_numbers=yields[..., DISCARDED_NUMBERS],
                revenue=earned,
                cost=cost,
                profit=earned - cost,
                open_for=np.maximum(1 - self.closed, 0) if isinstance(self.closed, np.ndarray) else 1.0,
            )
            self.engine.post(event, rows=len(areas))

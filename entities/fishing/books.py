"""What a fleet has taken and spent since 1 January."""

from typing import TypeVar

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import Fished
from limanda.entities.fishing.gear import (
    DISCARDED_NUMBERS,
    DISCARDS,
    LANDED_NUMBERS,
    LANDINGS,
    NO_YIELDS,
    REVENUE,
)
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.engine import Engine

T = TypeVar("T")


@define(eq=False)
class Books:
    """Totals over (replicate, area).

    The arrays are replaced, never changed, so a copy of `taken` is cheap.
    """

    engine: Engine
    taken: dict[str, Array] = field(factory=dict, init=False)
    """Each stock's yields, over (replicate, area, yield)."""
    effort: Number = field(default=0.0, init=False)
    cost: Number = field(default=0.0, init=False)
    closed: Number = field(default=0.0, init=False)
    """Years."""
    _taken_by: dict[int, dict[str, Array]] = field(factory=dict, init=False)
    _effort_by: dict[int, Number] = field(factory=dict, init=False)

    def add(self, stock: str, yields: Array) -> None:
        self.taken[stock] = self.taken[stock] + yields if stock in self.taken else yields

    def mark(self) -> None:
        """Remember the totals at this instant, so that `since` can count from it."""
        tick = self.engine.tick
        self._taken_by[tick], self._effort_by[tick] = dict(self.taken), self.effort

    def mark_earlier(self, tick: int, taken: dict[str, Array]) -> None:
        self._taken_by.setdefault(tick, taken)

    def since(self, tick: int, stock: str) -> Array:
        """Yields from 1 January, or else from the first mark at or after `tick`."""
        taken = self.taken.get(stock, NO_YIELDS)
        if tick <= self.engine.new_year:
            return taken
        return np.asarray(taken - _first_from(self._taken_by, tick, self.taken).get(stock, NO_YIELDS))

    def effort_since(self, tick: int) -> Number:
        return (
            self.effort
            if tick <= self.engine.new_year
            else self.effort - _first_from(self._effort_by, tick, self.effort)
        )

    def post(self, fleet: str, areas: Areas) -> None:
        year, several = self.engine.year, len(self.taken) > 1 and isinstance(self.cost, np.ndarray)
        revenue = sum(yields[..., REVENUE] for yields in self.taken.values()) if several else 0.0
        for stock, yields in self.taken.items():
            earned = yields[..., REVENUE]
            cost = self.cost * ratio(earned, revenue, 1 / len(self.taken)) if several else self.cost
            event = Fished(
                entity=fleet,
                year=year,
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


def _first_from(marks: dict[int, T], tick: int, otherwise: T) -> T:
    later = [marked for marked in marks if marked >= tick]
    return marks[min(later)] if later else otherwise

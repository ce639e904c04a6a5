"""The lengths of a stock's fish through the year."""

from copy import copy

import numpy as np
from attrs import define, field

from limanda.entities.biology.growth import Growth
from limanda.entities.parameters.values import Cells
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED

# Rates that depend on length are held at their value in the middle of each step. The steps are fixed in the
# year, so an event that falls inside one changes no result.
STEPS_PER_YEAR = 60
_GRID = np.arange(STEPS_PER_YEAR + 1) * (TICKS_PER_YEAR // STEPS_PER_YEAR)


@define(eq=False)
class Lengths:
    """Length by cell, in closed form from the last anchor: 1 January, or a change of settings.

    Times are ticks since 1 January. Length does not depend on fishing, so all replicates share it. The plus
    group takes the length of its youngest fish, as it would take one weight in a table by age.
    """

    growth: Growth
    cells: Cells
    speed: float = 1.0
    """The year's environmental factor."""
    _anchor: Array = field(init=False, metadata=SHARED)
    _since: int = field(default=0, init=False)
    _earlier: "Lengths | None" = field(default=None, init=False)
    """How they grew this year before the anchor."""

    def __attrs_post_init__(self) -> None:
        if self.growth.lengths is not None:
            self._anchor = np.outer(self.growth.lengths, self.growth.factors()).ravel()
            return
        speed, self.speed = self.speed, 1.0
        self._anchor = np.tile(self.growth.recruit_length * self.growth.factors(), len(self.cells.ages))
        for _ in self.cells.ages[1:]:
            self.age(self.cells, 1.0)
        self.speed = speed

    def at(self, ticks: Array) -> Array:
        """Lengths over (time, cell)."""
        clock = self._growing_time(np.append(ticks, self._since))
        lengths = self.growth.grow(self._anchor, np.maximum(clock[:-1] - clock[-1], 0)[:, None], self.cells)
        if self._earlier is None or ticks.min() >= self._since:
            return lengths
        return np.where(ticks[:, None] < self._since, self._earlier.at(ticks), lengths)

    def steps(self) -> tuple[Array, Array]:
        """The edges of the year's steps, and lengths in their middles. A pause in growth is one step."""
        growing = np.diff(self._growing_time(_GRID)) > 0
        edges = _GRID[np.concatenate([[True], growing[:-1] | growing[1:], [True]])]
        return edges, self.at((edges[:-1] + edges[1:]) // 2)

    def change(self, tick: int, growth: Growth, speed: float) -> None:
        if (growth, speed) != (self.growth, self.speed):
            self._earlier, self._anchor, self._since = copy(self), self.at(np.array([tick]))[0], tick
            self.growth, self.speed = growth, speed

    def age(self, cells: Cells, speed: float) -> None:
        grown = self.at(np.array([TICKS_PER_YEAR]))[0]
        recruits = self.growth.recruit_length * self.growth.factors()
        self._anchor, self._since = np.concatenate([recruits, grown[: -len(recruits)]]), 0
        self.cells, self.speed, self._earlier = cells, speed, None

    def _growing_time(self, ticks: Array) -> Array:
        passed = np.cumsum([0, *self.growth.seasons])
        edges = np.arange(len(passed)) * TICKS_PER_YEAR // (len(passed) - 1)
        return np.asarray(np.interp(ticks, edges, passed * (self.speed / passed[-1])))

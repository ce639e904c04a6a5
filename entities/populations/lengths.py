"""The lengths of a stock's fish through the year."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.biology.growth import Growth
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.values import Cells
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED

# Rates that depend on length are held at their value in the middle of each step. The steps are fixed in the
# year, so an event that falls inside one changes no result.
STEPS_PER_YEAR = 60
_GRID = np.arange(STEPS_PER_YEAR + 1) * (TICKS_PER_YEAR // STEPS_PER_YEAR)


class Steps(NamedTuple):
    edges: Array
    lengths: Array
    """Over (step, cell)."""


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
    entry: int = 0
    """When this year's recruits enter. Until then the youngest age keeps their length."""
    _anchor: Array = field(init=False, metadata=SHARED)
    _since: int = field(default=0, init=False)
    _earlier: "Lengths | None" = field(default=None, init=False)
    """How they grew this year before the anchor."""

    def __attrs_post_init__(self) -> None:
        if self.growth.lengths is not None:
            youngest, *older = self.growth.lengths
            first = [self.growth.recruit_length if self.entry else youngest, *older]
            self._anchor = np.outer(first, self.growth.factors()).ravel()
            return
        speed, self.speed = self.speed, 1.0
        self._anchor = np.tile(self.growth.recruit_length * self.growth.factors(), len(self.cells.ages))
        for _ in self.cells.ages[1:]:
            self.age(self.cells, 1.0, self.entry)
        self.speed = speed

    def enter_on_new_years_day(self) -> None:
        """The first year's youngest fish are there from the start, at the length given for them."""
        if self.growth.lengths is not None:
            self._anchor = np.outer(self.growth.lengths, self.growth.factors()).ravel()
        self.entry = 0

    def at(self, ticks: Array) -> Array:
        """Lengths over (time, cell)."""
        lengths = self._grown(self._since, ticks)
        if self.entry > self._since:
            classes = self.cells.size_classes
            lengths = np.concatenate(
                [self._grown(self.entry, ticks)[:, :classes], lengths[:, classes:]], axis=1
            )
        if self._earlier is None or ticks.min() >= self._since:
            return lengths
        return np.where(ticks[:, None] < self._since, self._earlier.at(ticks), lengths)

    def steps(self) -> Steps:
        """The year's steps, with the lengths in their middles. A pause in growth is one step."""
        growing = np.diff(self._growing_time(_GRID)) > 0
        edges = _GRID[np.concatenate([[True], growing[:-1] | growing[1:], [True]])]
        if self.entry:
            edges = np.union1d(edges, self.entry)
        return Steps(edges, self.at(_middles(edges)))

    def cut_for(self, steps: Steps, curves: Sequence[Curve]) -> Steps:
        """Cut the steps wherever fish grow past a break in a curve. Other fish keep their steps' lengths."""
        if not curves:
            return steps
        low, high = 0.98 * steps.lengths.min(), 1.02 * steps.lengths.max()
        breaks = np.array([size for curve in curves for size in curve.breaks(low, high)])
        if not len(breaks):
            return steps
        beyond = self.at(steps.edges)[..., None] >= breaks
        step, cell, passed = np.nonzero(beyond[:-1] != beyond[1:])
        if not len(step):
            return steps
        edges = np.union1d(
            steps.edges, self._passing(steps.edges[step], steps.edges[step + 1], cell, breaks[passed])
        )
        within = np.searchsorted(steps.edges, edges[:-1], "right") - 1
        passes = np.zeros(steps.lengths.shape, bool)
        passes[step, cell] = True
        return Steps(edges, np.where(passes[within], self.at(_middles(edges)), steps.lengths[within]))

    def change(self, tick: int, growth: Growth, speed: float, entry: int) -> None:
        if (growth, speed, entry) != (self.growth, self.speed, self.entry):
            self._earlier, self._anchor, self._since = copy(self), self.at(np.array([tick]))[0], tick
            self.growth, self.speed, self.entry = growth, speed, entry

    def age(self, cells: Cells, speed: float, entry: int) -> None:
        grown = self.at(np.array([TICKS_PER_YEAR]))[0]
        recruits = self.growth.recruit_length * self.growth.factors()
        self._anchor, self._since = np.concatenate([recruits, grown[: -len(recruits)]]), 0
        self.cells, self.speed, self.entry, self._earlier = cells, speed, entry, None

    def _grown(self, since: int, ticks: Array) -> Array:
        clock = self._growing_time(np.append(ticks, since))
        return self.growth.grow(self._anchor, np.maximum(clock[:-1] - clock[-1], 0)[:, None], self.cells)

    def _passing(self, early: Array, late: Array, cells: Array, sizes: Array) -> Array:
        """When each of some cells passes a size, between two ticks. It is good to a few seconds."""
        rows = np.arange(len(cells))
        short = self.at(early)[rows, cells] < sizes
        for _ in range(4):
            ticks = np.linspace(early, late, 17, axis=1).astype(np.int64)
            lengths = self.at(ticks.ravel()).reshape(*ticks.shape, -1)[rows, :, cells]
            first = np.maximum(((lengths < sizes[:, None]) != short[:, None]).argmax(1), 1)
            early, late = ticks[rows, first - 1], ticks[rows, first]
        return np.asarray((early + late) // 2)

    def _growing_time(self, ticks: Array) -> Array:
        passed = np.cumsum([0, *self.growth.seasons])
        edges = np.arange(len(passed)) * TICKS_PER_YEAR // (len(passed) - 1)
        return np.asarray(np.interp(ticks, edges, passed * (self.speed / passed[-1])))


def _middles(edges: Array) -> Array:
    return np.asarray((edges[:-1] + edges[1:]) // 2)

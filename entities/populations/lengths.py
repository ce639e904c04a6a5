"""The lengths of a stock's fish through the year.

An `AgePopulation` with growth has one `StockLengths`, which gives the length of each cell at any time of the
year. A cell is one size class of one age. Weight, mortality and selectivity may depend on length, but the
catch equation needs constant rates. So the year is cut into `LengthSteps`, and rates are held at their value
in the middle of each step.
"""

from collections.abc import Sequence
from copy import copy
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.biology.growth import Growth
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.keys import is_same
from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.parameters.settings import count_replicates, setting_in_row
from limanda.entities.parameters.values import ValueContext
from limanda.entities.populations.time_steps import merge_edges, step_midpoints, steps_at, take_steps
from limanda.sim.batch import Array, Number, as_array, as_column
from limanda.sim.clock import TICKS_PER_YEAR

STEPS_PER_YEAR = 60
STEP_EDGES: Array = np.arange(STEPS_PER_YEAR + 1)[None] * (TICKS_PER_YEAR // STEPS_PER_YEAR)
"""The edges of the steps. They are fixed in the year, so an event inside a step changes no result."""


class LengthSteps(NamedTuple):
    """A year cut into time steps, with the length that each cell is taken to have in each step."""

    edges: Array
    """Ticks since 1 January, over (replicate, edge)."""
    lengths: Array
    """Lengths over (replicate, step, cell)."""


@define(eq=False)
class StockLengths:
    """The length of each of a stock's cells, at any time of the current year.

    Lengths are worked out in closed form from the last *anchor*, which is 1 January or a later change of
    settings. All times are ticks since 1 January. Length does not depend on fishing, so replicates share
    their lengths unless their settings differ. The plus group takes the length of its youngest fish, just as
    it would take one weight in a table by age.
    """

    growth: Growth
    value_context: ValueContext
    """The year, ages and size classes for which the growth parameters are evaluated."""
    growth_speed: Number = 1.0
    """The year's environmental factor on growth. At 1.1, a year gives the growth of 1.1 usual years."""
    recruitment_tick: int = 0
    """When this year's recruits enter. Until then the youngest age stays at the length of recruits."""
    _anchor_lengths: Array = field(init=False)
    """The lengths at the anchor, over (replicate, cell)."""
    _anchor_tick: int = field(default=0, init=False)
    _before_anchor: StockLengths | None = field(default=None, init=False)
    """A copy with the earlier settings, which gives this year's lengths before the anchor."""

    def __attrs_post_init__(self) -> None:
        if self.growth.lengths is not None:
            youngest, *older = self.growth.lengths
            if self.recruitment_tick:
                youngest = self.growth.recruit_length
            self._anchor_lengths = self._expand_to_size_classes([youngest, *older])
            return
        # No initial lengths are given, so grow recruits to every age at the usual speed.
        first_year_speed = self.growth_speed
        self.growth_speed = 1.0
        self._anchor_lengths = np.tile(self.growth.recruit_lengths(), len(self.value_context.ages))
        for _ in self.value_context.ages[1:]:
            self.advance_year(self.value_context, 1.0, self.recruitment_tick)
        self.growth_speed = first_year_speed

    def recruit_on_new_years_day(self) -> None:
        """Let the first year's youngest fish be there from 1 January, at the length given for them."""
        if self.growth.lengths is not None:
            self._anchor_lengths = self._expand_to_size_classes(self.growth.lengths)
        self.recruitment_tick = 0

    def at(self, ticks: Array) -> Array:
        """The lengths over (replicate, time, cell), at ticks over (replicate, time)."""
        lengths = self._lengths_after_growth(self._anchor_tick, ticks)
        if self.recruitment_tick > self._anchor_tick:
            is_youngest = np.arange(lengths.shape[2]) < self.value_context.size_classes
            lengths = np.where(is_youngest, self._lengths_after_growth(self.recruitment_tick, ticks), lengths)
        if self._before_anchor is None or ticks.min() >= self._anchor_tick:
            return lengths
        return np.where(ticks[..., None] < self._anchor_tick, self._before_anchor.at(ticks), lengths)

    def steps(self) -> LengthSteps:
        """The year's steps, with the lengths at their midpoints. A pause in growth is one long step."""
        is_growing = np.diff(self._growing_time(STEP_EDGES)).max(0) > 0
        borders_on_growth = is_growing[:-1] | is_growing[1:]
        edges = STEP_EDGES[:, np.concatenate([[True], borders_on_growth, [True]])]
        if self.recruitment_tick:
            edges = merge_edges(edges, as_column(self.recruitment_tick))
        return LengthSteps(edges, self.at(step_midpoints(edges)))

    def split_at_curve_breaks(self, steps: LengthSteps, curves: Sequence[Curve]) -> LengthSteps:
        """Cut the steps wherever fish grow past a break in a curve, such as a knife edge in selectivity.

        A cell that crosses a break gets a new length in each part of the step. Other cells keep their length
        for the whole step. If no cell crosses a break, `steps` itself is returned.
        """
        if not curves:
            return steps
        breaks = self._curve_breaks(steps.lengths, curves)
        if not breaks.size:
            return steps
        is_beyond = self.at(steps.edges)[..., None] >= breaks[:, None, None]
        crosses = is_beyond[:, :-1] != is_beyond[:, 1:]  # Over (replicate, step, cell, break).
        crosses_flat = crosses.reshape(len(crosses), -1)
        most_crossings = crosses_flat.sum(1).max()
        if not most_crossings:
            return steps

        # List each replicate's crossings. A replicate with fewer is padded with cuts at the year's end.
        crossings = np.argsort(~crosses_flat, axis=1, kind="stable")[:, :most_crossings]
        step, cell, break_index = np.unravel_index(crossings, crosses.shape[1:])
        early, late = take_steps(steps.edges, step), take_steps(steps.edges, step + 1)
        crossing_ticks = self._crossing_ticks(early, late, cell, take_steps(breaks, break_index))
        cuts = np.where(take_steps(crosses_flat, crossings), crossing_ticks, TICKS_PER_YEAR)
        edges = merge_edges(steps.edges, cuts)

        original_steps = steps_at(steps.edges, edges[:, :-1])
        is_crossing = take_steps(crosses.any(3), original_steps)
        original_lengths = take_steps(steps.lengths, original_steps)
        return LengthSteps(edges, np.where(is_crossing, self.at(step_midpoints(edges)), original_lengths))

    def change_growth(self, tick: int, growth: Growth, speed: Number, recruitment_tick: int) -> None:
        """Grow under new settings from `tick` on, which becomes the anchor if anything has changed."""
        if is_same(
            (growth, speed, recruitment_tick), (self.growth, self.growth_speed, self.recruitment_tick)
        ):
            return
        lengths_now = self.at(as_column(tick))[:, 0]
        self._before_anchor = copy(self)
        self._anchor_lengths = lengths_now
        self._anchor_tick = tick
        self.growth = growth
        self.growth_speed = speed
        self.recruitment_tick = recruitment_tick

    def advance_year(self, context: ValueContext, speed: Number, recruitment_tick: int) -> None:
        """Start a new year: each age takes the final length of the age below, and recruits come in first."""
        classes = context.size_classes
        final_lengths = self.at(as_column(TICKS_PER_YEAR))[:, 0]
        recruit_lengths = np.tile(self.growth.recruit_lengths(), len(context.ages))
        is_youngest = np.arange(final_lengths.shape[1]) < classes
        self._anchor_lengths = np.where(is_youngest, recruit_lengths, np.roll(final_lengths, classes, axis=1))
        self._anchor_tick = 0
        self._before_anchor = None
        self.value_context = context
        self.growth_speed = speed
        self.recruitment_tick = recruitment_tick

    def _expand_to_size_classes(self, by_age: Sequence[float]) -> Array:
        """Turn one length for each age into lengths over (replicate, cell)."""
        lengths = stack_numbers(by_age)[..., None] * self.growth.factors()[..., None, :]
        return as_array(lengths.reshape(-1, len(by_age) * self.value_context.size_classes))

    def _lengths_after_growth(self, since: int, ticks: Array) -> Array:
        """The lengths at `ticks` of fish that had the anchor's lengths until the tick `since`."""
        years = self._growing_time(ticks)
        if since:
            years = np.maximum(years - self._growing_time(as_column(since)), 0)
        return self.growth.grow(self._anchor_lengths, years, self.value_context)

    def _curve_breaks(self, lengths: Array, curves: Sequence[Curve]) -> Array:
        """The lengths at which the curves have a break, within the range of the fish or just outside it.

        The result is over (replicate, break), with infinity where a replicate has fewer breaks than others.
        """
        lows, highs = 0.98 * lengths.min((1, 2)), 1.02 * lengths.max((1, 2))
        breaks_by_row = []
        for row in range(max(len(lengths), count_replicates(curves))):
            low, high = lows[row % len(lows)], highs[row % len(lows)]
            breaks: list[float] = []
            for curve in curves:
                breaks.extend(setting_in_row(curve, row).breaks(low, high))
            breaks_by_row.append(breaks)
        return np.array(list(zip_longest(*breaks_by_row, fillvalue=np.inf))).T

    def _crossing_ticks(self, early: Array, late: Array, cells: Array, sizes: Array) -> Array:
        """Find when each of some cells grows past a size, between the ticks `early` and `late`.

        All arrays are over (replicate, crossing). Four rounds each narrow the interval to a sixteenth, so the
        answer is good to a few seconds.
        """

        def is_short_at(ticks: Array) -> Array:
            all_lengths = self.at(ticks.reshape(len(ticks), -1)).reshape(*ticks.shape, -1)
            lengths = np.take_along_axis(all_lengths, cells[..., None, None], 3)[..., 0]
            return as_array(lengths < sizes[..., None])

        starts_short = is_short_at(early[..., None])
        for _ in range(4):
            offsets = (late - early)[..., None] * np.linspace(0, 1, 17)
            ticks = (early[..., None] + offsets).astype(np.int64)
            has_crossed = is_short_at(ticks) != starts_short
            first_after = np.maximum(has_crossed.argmax(2), 1)[..., None]
            early = np.take_along_axis(ticks, first_after - 1, 2)[..., 0]
            late = np.take_along_axis(ticks, first_after, 2)[..., 0]
        return as_array((early + late) // 2)

    def _growing_time(self, ticks: Array) -> Array:
        """The years of growth from 1 January to `ticks`, allowing for growth seasons and the environment."""
        passed = self.growth.passed_by_season
        season_count = passed.shape[1] - 2  # Each row starts with 0, and repeats its final 1.
        seasons, remainder = np.divmod(ticks * season_count, TICKS_PER_YEAR)
        before, after = take_steps(passed, seasons), take_steps(passed, seasons + 1)
        years = before + (after - before) * (remainder / TICKS_PER_YEAR)
        return as_array(years * as_column(self.growth_speed))

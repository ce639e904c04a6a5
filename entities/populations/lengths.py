"""The lengths of a stock's fish through the year."""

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
from limanda.sim.batch import Array, Number, as_column
from limanda.sim.clock import TICKS_PER_YEAR

# Rates that depend on length are held at their value in the middle of each step. The steps are fixed in the
# year, so an event that falls inside one changes no result.
STEPS_PER_YEAR = 60
STEP_EDGES: Array = np.arange(STEPS_PER_YEAR + 1)[None] * (TICKS_PER_YEAR // STEPS_PER_YEAR)


class LengthSteps(NamedTuple):
    edges: Array
    lengths: Array
    """Over (replicate, step, cell)."""


@define(eq=False)
class StockLengths:
    """Length by cell, in closed form from the last anchor: 1 January, or a change of settings.

    Times are ticks since 1 January. Length does not depend on fishing, so replicates share it unless their
    settings differ. The plus group takes the length of its youngest fish, as it would take one weight in a
    table by age.
    """

    growth: Growth
    value_context: ValueContext
    growth_speed: Number = 1.0
    """The year's environmental factor."""
    recruitment_tick: int = 0
    """When this year's recruits enter. Until then the youngest age keeps their length."""
    _anchor_lengths: Array = field(init=False)
    """Over (replicate, cell)."""
    _anchor_tick: int = field(default=0, init=False)
    _before_anchor: StockLengths | None = field(default=None, init=False)
    """How they grew this year before the anchor."""

    def __attrs_post_init__(self) -> None:
        if self.growth.lengths is not None:
            youngest, *older = self.growth.lengths
            self._anchor_lengths = self._expand_to_size_classes(
                [self.growth.recruit_length if self.recruitment_tick else youngest, *older]
            )
            return
        speed, self.growth_speed = self.growth_speed, 1.0
        self._anchor_lengths = np.tile(self.growth.recruit_lengths(), len(self.value_context.ages))
        for _ in self.value_context.ages[1:]:
            self.advance_year(self.value_context, 1.0, self.recruitment_tick)
        self.growth_speed = speed

    def recruit_on_new_years_day(self) -> None:
        """The first year's youngest fish are there from the start, at the length given for them."""
        if self.growth.lengths is not None:
            self._anchor_lengths = self._expand_to_size_classes(self.growth.lengths)
        self.recruitment_tick = 0

    def at(self, ticks: Array) -> Array:
        """From ticks over (replicate, time) to lengths over (replicate, time, cell)."""
        lengths = self._lengths_after_growth(self._anchor_tick, ticks)
        if self.recruitment_tick > self._anchor_tick:
            youngest = np.arange(lengths.shape[2]) < self.value_context.size_classes
            lengths = np.where(youngest, self._lengths_after_growth(self.recruitment_tick, ticks), lengths)
        if self._before_anchor is None or ticks.min() >= self._anchor_tick:
            return lengths
        return np.where(ticks[..., None] < self._anchor_tick, self._before_anchor.at(ticks), lengths)

    def steps(self) -> LengthSteps:
        """The year's steps, with the lengths in their middles. A pause in growth is one step."""
        growing = np.diff(self._growing_time(STEP_EDGES)).max(0) > 0
        edges = STEP_EDGES[:, np.concatenate([[True], growing[:-1] | growing[1:], [True]])]
        if self.recruitment_tick:
            edges = merge_edges(edges, as_column(self.recruitment_tick))
        return LengthSteps(edges, self.at(step_midpoints(edges)))

    def split_at_curve_breaks(self, steps: LengthSteps, curves: Sequence[Curve]) -> LengthSteps:
        """Cut the steps wherever fish grow past a break in a curve. Other fish keep their steps' lengths."""
        if not curves or not (breaks := self._curve_breaks(steps.lengths, curves)).size:
            return steps
        beyond = self.at(steps.edges)[..., None] >= breaks[:, None, None]
        passes = beyond[:, :-1] != beyond[:, 1:]
        flat = passes.reshape(len(passes), -1)
        if not (most := flat.sum(1).max()):
            return steps
        found = np.argsort(~flat, axis=1, kind="stable")[:, :most]
        step, cell, passed = np.unravel_index(found, passes.shape[1:])
        early, late = take_steps(steps.edges, step), take_steps(steps.edges, step + 1)
        moments = self._crossing_ticks(early, late, cell, take_steps(breaks, passed))
        edges = merge_edges(steps.edges, np.where(take_steps(flat, found), moments, TICKS_PER_YEAR))
        within = steps_at(steps.edges, edges[:, :-1])
        passing, usual = take_steps(passes.any(3), within), take_steps(steps.lengths, within)
        return LengthSteps(edges, np.where(passing, self.at(step_midpoints(edges)), usual))

    def change_growth(self, tick: int, growth: Growth, speed: Number, entry: int) -> None:
        if not is_same((growth, speed, entry), (self.growth, self.growth_speed, self.recruitment_tick)):
            self._before_anchor, self._anchor_lengths, self._anchor_tick = (
                copy(self),
                self.at(as_column(tick))[:, 0],
                tick,
            )
            self.growth, self.growth_speed, self.recruitment_tick = growth, speed, entry

    def advance_year(self, cells: ValueContext, speed: Number, entry: int) -> None:
        grown, classes = self.at(as_column(TICKS_PER_YEAR))[:, 0], cells.size_classes
        recruits = np.tile(self.growth.recruit_lengths(), len(cells.ages))
        self._anchor_lengths = np.where(
            np.arange(grown.shape[1]) < classes, recruits, np.roll(grown, classes, axis=1)
        )
        (
            self.value_context,
            self.growth_speed,
            self.recruitment_tick,
            self._anchor_tick,
            self._before_anchor,
        ) = cells, speed, entry, 0, None

    def _expand_to_size_classes(self, by_age: Sequence[float]) -> Array:
        lengths = stack_numbers(by_age)[..., None] * self.growth.factors()[..., None, :]
        return np.asarray(lengths.reshape(-1, len(by_age) * self.value_context.size_classes))

    def _lengths_after_growth(self, since: int, ticks: Array) -> Array:
        years = self._growing_time(ticks)
        if since:
            years = np.maximum(years - self._growing_time(as_column(since)), 0)
        return self.growth.grow(self._anchor_lengths, years, self.value_context)

    def _curve_breaks(self, lengths: Array, curves: Sequence[Curve]) -> Array:
        """Over (replicate, break), with infinity where a replicate has fewer than others."""
        lows, highs = 0.98 * lengths.min((1, 2)), 1.02 * lengths.max((1, 2))
        rows = [
            [
                size
                for curve in curves
                for size in setting_in_row(curve, row).breaks(lows[row % len(lows)], highs[row % len(lows)])
            ]
            for row in range(max(len(lengths), count_replicates(curves)))
        ]
        return np.array(list(zip_longest(*rows, fillvalue=np.inf))).T

    def _crossing_ticks(self, early: Array, late: Array, cells: Array, sizes: Array) -> Array:
        """When each of some cells passes a size, between two ticks. It is good to a few seconds."""

        def short_at(ticks: Array) -> Array:
            lengths = self.at(ticks.reshape(len(ticks), -1)).reshape(*ticks.shape, -1)
            return np.asarray(
                np.take_along_axis(lengths, cells[..., None, None], 3)[..., 0] < sizes[..., None]
            )

        short = short_at(early[..., None])
        for _ in range(4):
            ticks = (early[..., None] + (late - early)[..., None] * np.linspace(0, 1, 17)).astype(np.int64)
            first = np.maximum((short_at(ticks) != short).argmax(2), 1)[..., None]
            early, late = (np.take_along_axis(ticks, each, 2)[..., 0] for each in (first - 1, first))
        return np.asarray((early + late) // 2)

    def _growing_time(self, ticks: Array) -> Array:
        passed = self.growth.passed_by_season
        seasons, within = np.divmod(ticks * (passed.shape[1] - 2), TICKS_PER_YEAR)
        before, after = take_steps(passed, seasons), take_steps(passed, seasons + 1)
        return np.asarray(
            (before + (after - before) * (within / TICKS_PER_YEAR)) * as_column(self.growth_speed)
        )

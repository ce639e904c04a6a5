"""How a fleet's yearly effort is spread over the year, given its seasons and its closed seasons.

The timeline tells a `FleetState` of each coming closure with a `PlannedClosure`. A *closed season* is a time
in which those closures shut all the areas that the fleet can reach, and `closed_seasons_by_replicate` finds
them. `SeasonalEffort` then combines the closed seasons with the fleet's `seasons` setting into a rate of
effort for each part of the year.

See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.populations.time_steps import steps_at, take_steps
from limanda.sim.batch import (
    ALL_REPLICATES,
    Array,
    ByReplicate,
    Mask,
    Number,
    as_array,
    as_column,
    collapse_equal_rows,
)
from limanda.sim.clock import TICKS_PER_YEAR, evenly_spaced_dates
from limanda.sim.scheduled_calls import Ticks


class ClosedPeriod(NamedTuple):
    """A closure that a fleet knows of in one replicate, from the tick `start` until the tick `stop`."""

    known_since: int
    """The tick from which the fleet can plan for the closure."""
    moves_effort: bool
    """Whether the effort of a closed season moves to the open part of the year. If not, it is lost."""
    start: int
    stop: int
    areas: frozenset[str] | None = None
    """The closed areas, or None for all."""


class PlannedClosure(NamedTuple):
    """Advance notice of a closure: a `ClosedPeriod` for several replicates, whose ticks may differ."""

    known_since: Ticks
    moves_effort: bool
    start: Ticks
    stop: Ticks
    areas: frozenset[str] | None
    loses_areas: bool
    """Whether the closure names areas, and the effort that the fleet plans for those is lost."""
    mask: Mask = ALL_REPLICATES


type ClosedSeasons = tuple[ClosedPeriod, ...]
"""The closed seasons of one replicate's year."""

NO_CLOSED_SEASONS = np.fromiter([()], object, 1)
"""An array by replicate in which every replicate has an empty `ClosedSeasons`."""


def closed_seasons_by_replicate(
    closures: Sequence[PlannedClosure], home_areas: Collection[str], year_start: int
) -> ByReplicate:
    """Find each replicate's `ClosedSeasons` in the year that begins at the tick `year_start`.

    `home_areas` are the areas that the fleet can reach. The result is an array of tuples.
    """
    closed_areas = [closure.areas for closure in closures]
    if not closed_areas:
        return NO_CLOSED_SEASONS
    if None not in closed_areas:
        ever_closed = frozenset().union(*filter(None, closed_areas))
        if not ever_closed.issuperset(home_areas):
            return NO_CLOSED_SEASONS

    # The table has a row for each replicate and four columns for each closure. Equal rows are solved once.
    columns = (
        np.atleast_1d(column)
        for closure in closures
        for column in (closure.mask, closure.known_since, closure.start, closure.stop)
    )
    table = np.stack(np.broadcast_arrays(*columns), axis=1)
    distinct_rows, index_by_replicate = np.unique(table, axis=0, return_inverse=True)
    closed_seasons = np.empty(len(distinct_rows), object)
    for index, row in enumerate(distinct_rows.reshape(len(distinct_rows), -1, 4).tolist()):
        periods = [
            ClosedPeriod(known_since, closure.moves_effort, start, stop, closure.areas)
            for closure, (applies, known_since, start, stop) in zip(closures, row, strict=True)
            if applies and stop > year_start and start < year_start + TICKS_PER_YEAR
        ]
        closed_seasons[index] = tuple(_find_closed_seasons(periods, home_areas))
    return closed_seasons if len(closed_seasons) == 1 else closed_seasons[index_by_replicate.ravel()]


def _find_closed_seasons(periods: Sequence[ClosedPeriod], home_areas: Collection[str]) -> list[ClosedPeriod]:
    """Find the times when closures, alone or together, shut all the areas that a fleet can reach.

    A season that several closures make together is known once the last that it needs is known. It moves
    effort only if they all do.
    """
    seasons = [period for period in periods if period.areas is None or period.areas.issuperset(home_areas)]
    partial_closures = sorted(
        (period for period in periods if period not in seasons), key=lambda period: period.known_since
    )
    edges = sorted({tick for period in partial_closures for tick in (period.start, period.stop)})
    for start, stop in pairwise(edges):
        open_areas = set(home_areas)
        moves_effort = True
        for period in partial_closures:
            if period.start <= start < period.stop and not open_areas.isdisjoint(period.areas or ()):
                open_areas = open_areas.difference(period.areas or ())
                moves_effort = moves_effort and period.moves_effort
                if not open_areas:
                    seasons.append(ClosedPeriod(period.known_since, moves_effort, start, stop))
    return seasons


@define(eq=False)
class SeasonalEffort:
    """A fleet's rate of effort through one year, as a multiple of its yearly effort.

    With `seasons = [3, 1]` the rate is 1.5 until 1 July and 0.5 after it. In a closed season the rate is 0.
    The year's mean is 1, unless a closed season loses effort. Ticks count from 1 January.
    """

    edges: Array
    """The ticks at which the steps of the year begin and end, over (replicate, edge)."""
    rates: Array
    """The rate in each step, over (replicate, step)."""
    _cumulative_fraction: Array = field(init=False)
    """The part of the yearly effort that falls before each edge, over (replicate, edge)."""

    def __attrs_post_init__(self) -> None:
        fractions = self.rates * (np.diff(self.edges) / TICKS_PER_YEAR)
        at_new_year = np.zeros((len(fractions), 1))
        self._cumulative_fraction = np.concatenate([at_new_year, fractions.cumsum(1)], axis=1)

    @classmethod
    def build(cls, seasons: Sequence[float], closed_seasons: ByReplicate, year: int) -> SeasonalEffort:
        """Combine relative rates for equal parts of a year with each replicate's `ClosedSeasons`."""
        rates = np.atleast_2d(stack_numbers(seasons))
        rates = rates / rates.mean(1, keepdims=True)
        if len(rates) == len(closed_seasons) == 1:
            edges, rates = _apply_closed_seasons(rates[0], closed_seasons[0], year)
            return cls(edges[None], rates[None])

        # A case is one replicate's rates and closed seasons. Equal cases are solved once.
        count = max(len(rates), len(closed_seasons))
        rates_by_row = map(tuple, np.broadcast_to(rates, (count, len(seasons))).tolist())
        cases = list(zip(rates_by_row, np.resize(closed_seasons, count), strict=True))
        solved = {case: _apply_closed_seasons(np.array(case[0]), case[1], year) for case in set(cases)}
        # A replicate with fewer steps than the others ends in steps of no length.
        step_count = max(len(row_rates) for _, row_rates in solved.values())
        edges = np.full((count, step_count + 1), TICKS_PER_YEAR)
        rates = np.zeros((count, step_count))
        for row, case in enumerate(cases):
            row_edges, row_rates = solved[case]
            edges[row, : len(row_edges)] = row_edges
            rates[row, : len(row_rates)] = row_rates
        return cls(collapse_equal_rows(edges), rates)

    def rates_at(self, ticks: Array) -> Array:
        """Look up the rates at some ticks, which are over (replicate, tick)."""
        return take_steps(self.rates, steps_at(self.edges, ticks))

    def fraction_between(self, start: Ticks, stop: Ticks) -> Number:
        """Give the part of the yearly effort between two ticks, as a float or over (replicate, 1)."""
        if isinstance(start, int) and isinstance(stop, int) and self.rates.size == 1:
            return float(self.rates[0, 0]) * ((stop - start) / TICKS_PER_YEAR)
        return as_array(
            self._cumulative_fraction_at(as_column(stop)) - self._cumulative_fraction_at(as_column(start))
        )

    def time_moments(self, start: Ticks, stop: Ticks) -> Array:
        """Integrate the rate times 1, t and t squared between two ticks, to give (replicate, 3).

        Here t is the time in years since 1 January, so the first column is `fraction_between`. An assessment
        gets the mean and variance of the time of fishing from these three.
        """
        edge_years = np.clip(self.edges, as_column(start), as_column(stop)) / TICKS_PER_YEAR
        powers = np.arange(1, 4)
        by_step = self.rates[..., None] * np.diff(edge_years[..., None] ** powers, axis=1)
        return as_array(by_step.sum(1) / powers)

    def _cumulative_fraction_at(self, ticks: Array) -> Array:
        """Give the part of the yearly effort that falls before some ticks."""
        if len(self._cumulative_fraction) == 1:
            return as_array(np.interp(ticks, self.edges[0], self._cumulative_fraction[0]))
        steps = steps_at(self.edges, ticks)
        years_into_step = (ticks - take_steps(self.edges, steps)) / TICKS_PER_YEAR
        before_step = take_steps(self._cumulative_fraction, steps)
        return as_array(before_step + take_steps(self.rates, steps) * years_into_step)


def _apply_closed_seasons(seasons: Array, closed_seasons: ClosedSeasons, year: int) -> tuple[Array, Array]:
    """Work out one replicate's edges and rates, from its rates for equal parts of the year.

    Moved effort goes to the open part of the year that is still ahead when the closure becomes known. So if a
    steady fleet knows on 1 January that a quarter is closed, its rate in the other three is 4/3. Closures
    that lose effort are applied last, since the fleet plans as if they did not exist.
    """
    season_starts = [date.offset for date in evenly_spaced_dates(len(seasons))]
    year_start = year * TICKS_PER_YEAR
    closure_edges = (
        min(max(tick - year_start, 0), TICKS_PER_YEAR)
        for period in closed_seasons
        for tick in (period.known_since, period.start, period.stop)
    )
    edges = np.array(sorted({*season_starts, TICKS_PER_YEAR, *closure_edges}))
    rates = seasons[np.searchsorted(season_starts, edges[:-1], "right") - 1]
    step_starts = edges[:-1] + year_start
    durations = edges[1:] - edges[:-1]
    for period in sorted(closed_seasons, key=lambda period: (not period.moves_effort, period.known_since)):
        is_ahead = step_starts >= period.known_since
        planned_effort = rates[is_ahead] @ durations[is_ahead]
        rates[(step_starts >= period.start) & (step_starts < period.stop)] = 0
        if period.moves_effort:
            remaining_effort = rates[is_ahead] @ durations[is_ahead]
            if remaining_effort > 0:
                rates[is_ahead] *= planned_effort / remaining_effort
    return edges, rates

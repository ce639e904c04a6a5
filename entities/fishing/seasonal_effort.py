"""How a fleet's effort is spread over the year."""

from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.populations.time_steps import steps_at, take_steps
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, Number, as_column, collapse_equal_rows
from limanda.sim.clock import TICKS_PER_YEAR, evenly_spaced_dates
from limanda.sim.scheduled_calls import Ticks


class ClosedPeriod(NamedTuple):
    """A closure of some `areas`, or of all, that the fleet has known of since the tick `known`."""

    known_since: int
    moves_effort: bool
    start: int
    stop: int
    areas: frozenset[str] | None = None


class PlannedClosure(NamedTuple):
    """A `ClosedPeriod` in some replicates, each of which may have its own ticks."""

    known_since: Ticks
    moves_effort: bool
    start: Ticks
    stop: Ticks
    areas: frozenset[str] | None
    mask: Mask = ALL_REPLICATES


type ClosedSeasons = tuple[ClosedPeriod, ...]
"""The closed seasons of one replicate's year."""


def closed_seasons_by_replicate(
    notices: Sequence[PlannedClosure], home: Collection[str], new_year: int
) -> Array:
    """Each replicate's `ClosedSeasons`."""
    shut = [each.areas for each in notices]
    if not shut or (None not in shut and not frozenset().union(*filter(None, shut)).issuperset(home)):
        return NO_CLOSED_SEASONS
    columns = (np.atleast_1d(each) for it in notices for each in (it.mask, it.known_since, it.start, it.stop))
    distinct, places = np.unique(np.stack(np.broadcast_arrays(*columns), axis=1), axis=0, return_inverse=True)
    plans = np.empty(len(distinct), object)
    for place, terms in enumerate(distinct.reshape(len(distinct), -1, 4).tolist()):
        pauses = [
            ClosedPeriod(known, notice.moves_effort, start, stop, notice.areas)
            for notice, (applies, known, start, stop) in zip(notices, terms, strict=True)
            if applies and stop > new_year and start < new_year + TICKS_PER_YEAR
        ]
        plans[place] = tuple(_find_closed_seasons(pauses, home))
    return plans if len(plans) == 1 else plans[places.ravel()]


NO_CLOSED_SEASONS = np.fromiter([()], object, 1)


def _find_closed_seasons(pauses: Sequence[ClosedPeriod], home: Collection[str]) -> list[ClosedPeriod]:
    """The times when the closures, alone or together, shut all the areas that a fleet can reach."""
    seasons = [each for each in pauses if each.areas is None or each.areas.issuperset(home)]
    parts = sorted((each for each in pauses if each not in seasons), key=lambda each: each.known_since)
    for start, stop in pairwise(sorted({tick for each in parts for tick in (each.start, each.stop)})):
        left, moved = set(home), True
        for each in parts:
            if each.start <= start < each.stop and not left.isdisjoint(each.areas or ()):
                left, moved = left.difference(each.areas or ()), moved and each.moves_effort
                if not left:
                    seasons.append(ClosedPeriod(each.known_since, moved, start, stop))
    return seasons


@define(eq=False)
class SeasonalEffort:
    """The rate of effort between `edges`, relative to the yearly effort, over (replicate, step).

    Ticks count from 1 January.
    """

    edges: Array
    rates: Array
    _cumulative_fraction: Array = field(init=False)
    """At each edge."""

    def __attrs_post_init__(self) -> None:
        each = self.rates * (np.diff(self.edges) / TICKS_PER_YEAR)
        self._cumulative_fraction = np.concatenate([np.zeros((len(each), 1)), each.cumsum(1)], axis=1)

    @classmethod
    def build(cls, seasons: Sequence[float], plans: Array, year: int) -> SeasonalEffort:
        rates = np.atleast_2d(stack_numbers(seasons))
        rates = rates / rates.mean(1, keepdims=True)
        if len(rates) == len(plans) == 1:
            return cls(*(each[None] for each in _apply_closed_seasons(rates[0], plans[0], year)))
        count = max(len(rates), len(plans))
        rows = list(
            zip(
                map(tuple, np.broadcast_to(rates, (count, len(seasons))).tolist()),
                np.resize(plans, count),
                strict=True,
            )
        )
        found = {row: _apply_closed_seasons(np.array(row[0]), row[1], year) for row in set(rows)}
        width = max(len(own) for _, own in found.values())
        edges, rates = np.full((count, width + 1), TICKS_PER_YEAR), np.zeros((count, width))
        for place, (own_edges, own_rates) in enumerate(map(found.__getitem__, rows)):
            edges[place, : len(own_edges)], rates[place, : len(own_rates)] = own_edges, own_rates
        return cls(collapse_equal_rows(edges), rates)

    def rates_at(self, ticks: Array) -> Array:
        """The rates at some ticks over (replicate, tick)."""
        return take_steps(self.rates, steps_at(self.edges, ticks))

    def fraction_between(self, start: Ticks, stop: Ticks) -> Number:
        """The part of a year's effort that falls between two ticks, as a number or over (replicate, 1)."""
        if isinstance(start, int) and isinstance(stop, int) and self.rates.size == 1:
            return float(self.rates[0, 0]) * ((stop - start) / TICKS_PER_YEAR)
        return np.asarray(
            self._cumulative_fraction_at(as_column(stop)) - self._cumulative_fraction_at(as_column(start))
        )

    def time_moments(self, start: Ticks, stop: Ticks) -> Array:
        """The same, and then weighted by its time in years, and by the square of that: (replicate, 3)."""
        edges, powers = (
            np.clip(self.edges, as_column(start), as_column(stop)) / TICKS_PER_YEAR,
            np.arange(1, 4),
        )
        return np.asarray(
            (self.rates[..., None] * np.diff(edges[..., None] ** powers, axis=1)).sum(1) / powers
        )

    def _cumulative_fraction_at(self, ticks: Array) -> Array:
        if len(self._cumulative_fraction) == 1:
            return np.asarray(np.interp(ticks, self.edges[0], self._cumulative_fraction[0]))
        steps = steps_at(self.edges, ticks)
        within = (ticks - take_steps(self.edges, steps)) / TICKS_PER_YEAR
        return np.asarray(
            take_steps(self._cumulative_fraction, steps) + take_steps(self.rates, steps) * within
        )


def _apply_closed_seasons(seasons: Array, plan: ClosedSeasons, year: int) -> tuple[Array, Array]:
    """One replicate's edges and rates.

    Moved effort goes to the open part of the year that is still ahead when the closure is known. Effort is
    lost last, since the fleet plans as if there were no such closure.
    """
    starts, origin = [date.offset for date in evenly_spaced_dates(len(seasons))], year * TICKS_PER_YEAR
    marks = (
        min(max(tick - origin, 0), TICKS_PER_YEAR)
        for it in plan
        for tick in (it.known_since, it.start, it.stop)
    )
    edges = np.array(sorted({*starts, TICKS_PER_YEAR, *marks}))
    rates = seasons[np.searchsorted(starts, edges[:-1], "right") - 1]
    ticks, lengths = edges[:-1] + origin, edges[1:] - edges[:-1]
    for pause in sorted(plan, key=lambda each: (not each.moves_effort, each.known_since)):
        ahead = ticks >= pause.known_since
        planned = rates[ahead] @ lengths[ahead]
        rates[(ticks >= pause.start) & (ticks < pause.stop)] = 0
        if pause.moves_effort and (left := rates[ahead] @ lengths[ahead]) > 0:
            rates[ahead] *= planned / left
    return edges, rates

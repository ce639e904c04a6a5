"""A manager's short-term forecast, from a survey to the catch at some F."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from limanda.entities.catch_equation import solve_catch
from limanda.entities.fishing.active_fleet import ActiveFleet, Fleets
from limanda.entities.fishing.gear import tonnes_in
from limanda.entities.fishing.passage import Efforts, Exposure
from limanda.entities.management.survey import Observation
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import Array, ratio
from limanda.sim.clock import TICKS_PER_YEAR, to_yearly

RECRUIT_YEARS = 5


class _Projection(NamedTuple):
    survivors: Array
    mortality: Array
    """F over (replicate, age)."""
    yields: dict[ActiveFleet, Array]


class Forecast:
    """It takes this year's biology and gear, and last year's effort by fleet and area.

    Fish are redistributed on their dates, but do not mix.
    """

    def __init__(self, stock: AnyPopulation, fleets: Fleets, terms: QuotaTerms, seen: Observation) -> None:
        """`fleets` are all those that catch the stock."""
        self.stock, self.terms, self.seen = stock, terms, seen
        self.fleets, self.managed = fleets.named(None), fleets.named(terms.fleets)
        self.exposure = Exposure.of(self.stock, self.fleets, usual=True)
        self.moves = {
            to_yearly(each.on).offset: each.by_area(self.stock.cells())
            for each in self.stock.settings.distribution
        }
        self.entry, self.recruits = self._recruitment()
        self.efforts: Efforts = {
            fleet: fleet.level[:, None] * fleet.shares
            if fleet.books.last_years_effort is None
            else np.asarray(fleet.books.last_years_effort)
            for fleet in self.fleets
        }

    def catch(self, year: int, fbar: Array) -> Array:
        """The tonnes that count under the terms, in a year with this Fbar."""
        numbers, recruiting = self._on_new_years_day(year)
        # The small parts leave a pattern where fleets were idle, or where their grounds are now empty.
        pattern = {
            fleet: effort + 1e-9 * (fleet.level[:, None] + 1e-6) * (fleet.shares + 1e-6)
            for fleet, effort in self.efforts.items()
        }

        def year_at(scale: Array) -> _Projection:
            efforts = {fleet: each * scale[:, None] for fleet, each in pattern.items()}
            return self._project(numbers, 0, TICKS_PER_YEAR, efforts, recruiting)

        def fbar_for_each(scale: Array) -> Array:
            return ratio(self.stock.fbar(year_at(scale).mortality), scale)

        highest = self.exposure.between(0, TICKS_PER_YEAR).fishing_mortality(pattern).max((1, 2, 3))
        slight = ratio(1e-4, highest)
        guess = ratio(fbar, fbar_for_each(slight))
        yields = year_at(solve_catch(fbar_for_each, fbar * (guess > 0), guess, 100 * guess)).yields
        areas = self.stock.areas.mask(self.terms.areas)
        return tonnes_in((yields[fleet] for fleet in self.managed), self.terms.counts, areas)

    def _recruitment(self) -> tuple[int, Array]:
        """When in the year recruits enter, and the mean of the last few years' as the survey would
        see them.
        """
        stock, seen = self.stock, self.seen
        if not isinstance(stock, AgePopulation):
            return 0, np.zeros(1)
        entry = to_yearly(stock.settings.spawning_time).offset if stock.recruits_follow_spawning else 0
        known = [each for year, each in stock.recruits.items() if year * TICKS_PER_YEAR + entry <= seen.tick]
        mean = np.mean(np.broadcast_arrays(*known[-RECRUIT_YEARS:] or [np.zeros(1)]), axis=0)
        return entry, stock.with_recruits(0 * seen.fish, mean * seen.error) * seen.areas[:, None]

    def _on_new_years_day(self, year: int) -> tuple[Array, bool]:
        """The surveyed fish on 1 January of a year, and whether that year's recruits are still to
        join them.
        """
        surveyed, start = divmod(self.seen.tick, TICKS_PER_YEAR)
        fish, recruiting = self.seen.fish * self.seen.error[:, None, None], self.entry > start
        if not isinstance(self.stock, AgePopulation):
            return fish, False
        if year == surveyed and start:
            left = self._project(fish, 0, start, self.efforts, recruiting=False).survivors
            fish = fish * ratio(fish.sum(1), left.sum(1))[:, None]
        for _ in range(surveyed, year):
            fish = self.stock.aged(
                self._project(fish, start, TICKS_PER_YEAR, self.efforts, recruiting).survivors
            )
            start, recruiting = 0, True
        return fish, recruiting

    def _project(self, fish: Array, start: int, stop: int, efforts: Efforts, recruiting: bool) -> _Projection:
        """Ticks count from 1 January."""
        moves = {tick: shares for tick, shares in self.moves.items() if start <= tick < stop}
        mortality, yields = np.zeros((1, 1)), dict.fromkeys(self.fleets, np.zeros((1, 1, 1)))
        for begin, end in pairwise(sorted({start, stop, *moves, *[self.entry] * recruiting})):
            if recruiting and begin == self.entry:
                fish = fish + self.recruits
            if begin in moves:
                fish = fish.sum(1, keepdims=True) * moves[begin]
            passage = self.exposure.between(begin, end)
            fishing = passage.fishing_mortality(efforts)
            decay = passage.decay(fish, fishing)
            mortality = mortality + passage.mortality_at_age(self.stock, fish, fishing)
            yields = {
                each: yields[each] + passage.yields(decay, each) * efforts[each][..., None] for each in yields
            }
            fish = decay.survivors
        return _Projection(fish, mortality, yields)

"""A manager's short-term forecast, from a survey to the catch at some F."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from limanda.entities.catch_equation import solve_catch
from limanda.entities.fishing.gear import counted
from limanda.entities.fishing.passage import Efforts, Exposure
from limanda.entities.management.survey import Observation
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.populations.age_population import AgePopulation
from limanda.sim.batch import Array, ratio
from limanda.sim.clock import TICKS_PER_YEAR, to_yearly

if TYPE_CHECKING:
    from limanda.entities.fishery import Fishery
    from limanda.entities.fishing.active_fleet import ActiveFleet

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

    def __init__(self, fishery: Fishery, stock: str) -> None:
        self.fishery, self.stock, self.fleets = fishery, fishery.stocks[stock], fishery.fleets_on(stock, None)
        self.exposure = Exposure.of(self.stock, self.fleets, usual=True)
        self.moves = {
            to_yearly(each.on).offset: each.by_area(self.stock.cells())
            for each in self.stock.settings.distribution
        }
        self.efforts: Efforts = {
            fleet: fleet.level[:, None] * fleet.shares
            if fleet.books.last_years_effort is None
            else np.asarray(fleet.books.last_years_effort)
            for fleet in self.fleets
        }

    def numbers(self, seen: Observation, year: int) -> Array:
        """The surveyed fish on 1 January of a year. Recruits to come are the mean of the last few years'."""
        surveyed, within = divmod(seen.tick, TICKS_PER_YEAR)
        fish = seen.fish
        if isinstance(self.stock, AgePopulation):
            if year == surveyed and within:
                left = self._project(fish, 0, within, self.efforts).survivors
                fish = fish * ratio(fish.sum(1), left.sum(1))[:, None]
            known = [each for entered, each in self.stock.recruits.items() if entered <= surveyed]
            recruits = np.mean(np.broadcast_arrays(*known[-RECRUIT_YEARS:] or [np.zeros(1)]), axis=0)
            for start in [within, *[0] * (year - surveyed)][: year - surveyed]:
                fish = self.stock.aged(self._project(fish, start, TICKS_PER_YEAR, self.efforts).survivors)
                fish = self.stock.with_recruits(fish, recruits) * seen.areas[:, None]
        return np.asarray(fish * seen.error[:, None, None])

    def catch(self, numbers: Array, fbar: Array, terms: QuotaTerms) -> Array:
        # The small parts leave a pattern where fleets were idle, or where their grounds are now empty.
        pattern = {
            fleet: effort + 1e-9 * (fleet.level[:, None] + 1e-6) * (fleet.shares + 1e-6)
            for fleet, effort in self.efforts.items()
        }

        def year_at(scale: Array) -> _Projection:
            efforts = {fleet: each * scale[:, None] for fleet, each in pattern.items()}
            return self._project(numbers, 0, TICKS_PER_YEAR, efforts)

        def fbar_for_each(scale: Array) -> Array:
            return ratio(self.stock.fbar(year_at(scale).mortality), scale)

        highest = self.exposure.between(0, TICKS_PER_YEAR).fishing_mortality(pattern).max((1, 2, 3))
        slight = ratio(1e-4, highest)
        guess = ratio(fbar, fbar_for_each(slight))
        yields = year_at(solve_catch(fbar_for_each, fbar * (guess > 0), guess, 100 * guess)).yields
        areas, fleets = self.fishery.area_mask(terms.areas), self.fishery.fleets_on(terms.stock, terms.fleets)
        return np.asarray(sum((counted(yields[fleet], terms.counts) * areas).sum(1) for fleet in fleets))

    def _project(self, fish: Array, start: int, stop: int, efforts: Efforts) -> _Projection:
        """Ticks count from 1 January."""
        moves = {tick: shares for tick, shares in self.moves.items() if start <= tick < stop}
        mortality, yields = np.zeros((1, 1)), dict.fromkeys(self.fleets, np.zeros((1, 1, 1)))
        for begin, end in pairwise(sorted({start, stop, *moves})):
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

"""Moves every stock from one event to the next, and books what the fleets take on the way."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.catch_equation import Decay, solve_catch
from limanda.entities.events.stocks import Caught
from limanda.entities.fishing.gear import DISCARDED_NUMBERS, DISCARDS, LANDED_NUMBERS, LANDINGS
from limanda.entities.fishing.passage import Efforts, Exposure, Passage
from limanda.entities.populations.accounts import Haul
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import Array, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Ticks

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery
    from limanda.entities.fishing.active_fleet import ActiveFleet
    from limanda.entities.management.quotas import Allotment


class Outcome(NamedTuple):
    """One stock's passage under the present efforts."""

    passage: Passage
    fishing_mortality: Array
    decay: Decay
    yields: dict[ActiveFleet, Array]
    """Of one unit of each fleet's yearly effort, over (replicate, area, yield)."""


@define(eq=False)
class Harvest:
    """The state that the engine advances."""

    fishery: ActiveFishery
    _exposures: dict[str, Exposure] = field(factory=dict, init=False)
    _outcomes: dict[str, Outcome] = field(factory=dict, init=False)
    _efforts: Efforts = field(factory=dict, init=False)
    _run_out: dict[Allotment, Array] = field(factory=dict, init=False)

    def exposure(self, stock: str) -> Exposure:
        population, found = self.fishery.stocks[stock], self._exposures.get(stock)
        if found is None or found.biology is not population.biology:
            found = self._exposures[stock] = Exposure.of(population, self.fishery.fleets.values())
        return found

    def forget_rates(self) -> None:
        self._exposures.clear()

    def efforts(self) -> dict[ActiveFleet, Array]:
        return {fleet: fleet.efforts for fleet in self.fishery.fleets.values()}

    def advance(self, start: Ticks, stop: int) -> Ticks:
        fishery, origin = self.fishery, self.fishery.engine.new_year
        start, due = start - origin, stop - origin
        self._efforts = self.efforts()
        self._outcomes = {stock: self._outcome(stock, start, due) for stock in fishery.stocks}
        reached = self._first_quota(start, due) if fishery.quotas.allotments else due
        if reached is not due:
            self._outcomes = {stock: self._outcome(stock, start, reached) for stock in fishery.stocks}
        for stock, outcome in self._outcomes.items():
            population = fishery.stocks[stock]
            by_age = outcome.passage.mortality_at_age(population, population.state, outcome.fishing_mortality)
            population.fishing_mortality = population.fishing_mortality + by_age
            population.state = outcome.decay.survivors
        for fleet in self._efforts:
            self._book(fleet, start, reached)
        for allotment in fishery.quotas.allotments:
            allotment.taken = allotment.taken + allotment.count(self._outcomes[allotment.stock].yields)
        return reached + origin

    def arrive(self) -> None:
        for stock, outcome in self._outcomes.items():
            population = self.fishery.stocks[stock]
            if population.accounts.detailed or population.engine.wants(Caught):
                self._itemise(population, outcome)
        while self._run_out:
            allotment = next(iter(self._run_out))
            allotment.exhaust(self._run_out.pop(allotment))

    def _outcome(self, stock: str, start: Ticks, stop: Ticks) -> Outcome:
        passage = self.exposure(stock).between(start, stop)
        mortality = passage.fishing_mortality(self._efforts)
        decay = passage.decay(self.fishery.stocks[stock].state, mortality)
        fleets = [fleet for fleet in self._efforts if stock in fleet.settings.catches]
        return Outcome(passage, mortality, decay, {fleet: passage.yields(decay, fleet) for fleet in fleets})

    def _first_quota(self, start: Ticks, due: int) -> Ticks:
        """When each replicate's first quota runs out, if that is before the next event."""
        moments = {}
        for allotment in self.fishery.quotas.allotments:
            left, ahead = (
                allotment.limit - allotment.taken,
                allotment.count(self._outcomes[allotment.stock].yields),
            )
            # A catch target that equals the quota takes it at the year's end, and closes nothing.
            crossing = ~allotment.exhausted & (ahead - left > 1e-9 * allotment.limit)
            if crossing.any():
                moment = self._moment_of(allotment, start, due, np.where(crossing, left, 0.0), ahead)
                moments[allotment] = np.where(crossing, moment, due + 1)
        if not moments:
            return due
        first = np.minimum(np.min(np.broadcast_arrays(*moments.values()), axis=0), due)
        self._run_out = {allotment: moment <= first for allotment, moment in moments.items()}
        return int(first[0]) if np.all(first == first[0]) else first

    def _moment_of(self, allotment: Allotment, start: Ticks, due: int, left: Array, ahead: Array) -> Array:
        def rate(ticks: Array) -> Array:
            yields = self._outcome(allotment.stock, start, start + ticks).yields
            return ratio(allotment.count(yields), ticks)

        span = np.asarray(due - start, float)
        ticks = solve_catch(rate, left, span * ratio(left, ahead), span)
        return np.asarray(start + np.rint(ticks).astype(np.int64))

    def _book(self, fleet: ActiveFleet, start: Ticks, stop: Ticks) -> None:
        books, time = fleet.books, fleet.profile.between(start, stop)
        yields = {stock: self._outcomes[stock].yields[fleet] for stock in fleet.settings.catches}
        for stock, each in yields.items():
            books.add(stock, each * fleet.efforts[..., None])
        spent = fleet.efforts * time
        books.effort = books.effort + spent
        if not isinstance(fleet.settings.cost, float) or fleet.settings.cost:
            books.cost = books.cost + spent * fleet.costs
        if fleet.restrictions.holds:
            shut = fleet.restrictions.closed | ~fleet.restrictions.running[:, None]
            books.closed = books.closed + shut * np.reshape((stop - start) / TICKS_PER_YEAR, (-1, 1))
        if fleet.looks_back:
            fleet.experience.add(yields, time)

    def _itemise(self, population: AnyPopulation, outcome: Outcome) -> None:
        """Post the fate of every size class of every cohort in every area."""
        passage, fish_years = outcome.passage, outcome.decay.fish_years
        for fleet, catchability, deadly, yields in passage.contacts:
            met = fish_years * (self._efforts[fleet] * catchability)[:, None, :, None]
            by_step = met[..., None] * yields
            taken, length = by_step.sum(1), None
            if passage.lengths is not None:
                caught = by_step[..., LANDED_NUMBERS] + by_step[..., DISCARDED_NUMBERS]
                length = ratio((caught * passage.lengths).sum(1), caught.sum(1))
            haul = Haul(
                landed_numbers=taken[..., LANDED_NUMBERS],
                discarded_numbers=taken[..., DISCARDED_NUMBERS],
                dead_discards=np.maximum((met * deadly).sum(1) - taken[..., LANDED_NUMBERS], 0),
                landings=taken[..., LANDINGS],
                discards=taken[..., DISCARDS],
            )
            population.accounts.catch(fleet.name, haul, population.areas, length)
        deaths = (fish_years * passage.natural_mortality).sum(1)
        population.tally("natural deaths", -deaths, population.state)

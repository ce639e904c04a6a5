"""A stock passing through a stretch of the year under all the fleets, for real or in a forecast."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from attrs import define, field

from limanda.entities.catch_equation import Decay
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import DISCARDED_NUMBERS, LANDED_NUMBERS
from limanda.entities.populations.population import AnyPopulation, Biology
from limanda.entities.populations.steps import in_steps, merged, steps_at
from limanda.sim.appointments import Ticks
from limanda.sim.batch import EVERY, Array, Number, column, ratio
from limanda.sim.clock import TICKS_PER_YEAR

Efforts: TypeAlias = Mapping[str, Array]
"""Each fleet's yearly effort by its name, over (replicate, area)."""


class Contact(NamedTuple):
    """A gear on a stock, for one unit of yearly effort. The tables include the seasonal rate."""

    fleet: str
    catchability: Array
    deadly: Array
    yields: Array


@define(eq=False)
class Passage:
    """Steps in which all rates are constant. Arrays are over (replicate, step, area, cell)."""

    durations: Array
    natural_mortality: Array
    lengths: Array | None
    contacts: list[Contact]
    _hazards: dict[str, Array] = field(factory=dict, init=False)

    @property
    def replicates(self) -> int:
        """1 if all replicates meet the same, and otherwise their number."""
        tables = (table for contact in self.contacts for table in contact[1:])
        return max(map(len, (self.durations, self.natural_mortality, *tables)))

    def fishing_mortality(self, efforts: Efforts) -> Array:
        mortality = None
        for fleet, catchability, deadly, _ in self.contacts:
            own = (efforts[fleet] * catchability)[:, None, :, None] * deadly
            mortality = own if mortality is None else mortality + own
        return np.zeros((1, 1, 1, 1)) if mortality is None else mortality

    def hazard(self, fleet: str) -> Array:
        """The F that a unit of yearly effort causes among the fish that it selects best, by area."""
        if fleet not in self._hazards:
            alone = {
                contact.fleet: np.full((1, 1), float(contact.fleet == fleet)) for contact in self.contacts
            }
            self._hazards[fleet] = (self.fishing_mortality(alone) * self.durations).sum(1).max(2)
        return self._hazards[fleet]

    def decay(self, numbers: Array, fishing_mortality: Array) -> Decay:
        return Decay.of(numbers, self.natural_mortality + fishing_mortality, self.durations)

    def entering(self, numbers: Array, fishing_mortality: Array, steps: Array) -> Array:
        """What is left of some fish as each replicate's own step begins."""
        earlier = self.durations * (np.arange(self.durations.shape[1]) < steps[:, None])[..., None, None]
        return np.asarray(numbers * np.exp(-_over_time(self.natural_mortality + fishing_mortality, earlier)))

    def yields(self, decay: Decay, fleet: str) -> Array:
        """What one unit of a fleet's yearly effort takes, over (replicate, area, yield)."""
        first, *others = (
            _weighted_sum(decay.fish_years, contact.yields) * contact.catchability[..., None]
            for contact in self.contacts
            if contact.fleet == fleet
        )
        return sum(others, first)

    def mortality_at_age(self, population: AnyPopulation, numbers: Array, fishing_mortality: Array) -> Array:
        """The F that would leave as many of each age as really survive in its areas and size classes.

        An empty age takes their plain mean.
        """
        durations = self.durations
        fishing = _over_time(fishing_mortality, durations)
        if numbers.shape[1] == 1 and population.size_classes == 1:
            return fishing[:, 0]
        unfished = numbers * np.exp(-_over_time(self.natural_mortality, durations))
        alive = population.by_age(unfished)
        spared = ratio(population.by_age(unfished * np.exp(-fishing)), alive, 1.0)
        mortality: Array = np.abs(np.log(np.maximum(spared, 1e-300)))
        if (empty := alive < 1e-200).any():
            cells = numbers.shape[1] * population.size_classes
            mortality = np.where(
                empty, population.by_age(fishing * np.ones(unfished.shape[1:])) / cells, mortality
            )
        return mortality

    def forecast(self, numbers: Array, efforts: Efforts, fleet: str) -> Array:
        return self.yields(self.decay(numbers, self.fishing_mortality(efforts)), fleet)


@define(eq=False)
class Exposure:
    """A stock's whole year, cut wherever its biology or a fleet's seasonal rate changes."""

    biology: Biology
    edges: Array
    _year: Passage
    selected: Mapping[str, Array]
    """Whether a fleet's gear takes a cell's fish at any time, over (replicate, area, cell)."""
    _passages: dict[tuple[int, int], Passage] = field(factory=dict, init=False)

    @classmethod
    def of(cls, population: AnyPopulation, fleets: Iterable[ActiveFleet]) -> Exposure:
        fleets = [fleet for fleet in fleets if population.name in fleet.stocks]
        gears = (fleet.settings.catches[population.name] for fleet in fleets)
        biology = population.biology_for([curve for gear in gears for curve in gear.curves])
        edges = merged(biology.edges, *(fleet.profile.edges for fleet in fleets))
        steps = steps_at(biology.edges, edges[:, :-1])
        contacts, selected = [], {fleet.name: ~EVERY for fleet in fleets}
        for fleet in fleets:
            rate = (fleet.profile.at(edges[:, :-1]) * np.ones(steps.shape[1]))[..., None, None]
            for catchability, tables in fleet.gear_on(population.name, biology):
                deadly, yields = (in_steps(table, steps) for table in tables)
                takes = (yields[..., LANDED_NUMBERS] + yields[..., DISCARDED_NUMBERS]).any(1)
                selected[fleet.name] = selected[fleet.name] | (takes & (catchability > 0)[..., None])
                contacts.append(Contact(fleet.name, catchability, deadly * rate, yields * rate[..., None]))
        lengths = None if biology.lengths is None else in_steps(biology.lengths, steps)[:, :, None]
        durations = np.diff(edges)[..., None, None] / TICKS_PER_YEAR
        year = Passage(durations, in_steps(biology.natural_mortality, steps), lengths, contacts)
        return cls(population.biology, edges, year, selected)

    def between(self, start: Ticks, stop: Ticks) -> Passage:
        """Ticks count from 1 January."""
        if not (isinstance(start, int) and isinstance(stop, int)):
            return self._cut(start, stop)
        if (start, stop) not in self._passages:
            if len(self._passages) > 1000:
                self._passages.clear()
            self._passages[start, stop] = self._cut(start, stop)
        return self._passages[start, stop]

    def _cut(self, start: Ticks, stop: Ticks) -> Passage:
        start, stop = column(start), column(stop)
        first = int(steps_at(self.edges, start).min())
        last = max(int(steps_at(self.edges, stop - 1).max()), first) + 1
        edges = np.minimum(np.maximum(self.edges[:, first : last + 1], start), stop)
        steps, year = slice(first, last), self._year
        return Passage(
            (edges[:, 1:] - edges[:, :-1])[..., None, None] / TICKS_PER_YEAR,
            _sliced(year.natural_mortality, steps),
            None if year.lengths is None else _sliced(year.lengths, steps),
            [
                each._replace(deadly=each.deadly[:, steps], yields=each.yields[:, steps])
                for each in year.contacts
            ],
        )


@define(eq=False)
class Prospect:
    """What lies ahead of one fleet, if the fish stay in their areas."""

    fleet: str
    time: Number
    """The part of a year's effort that falls in this stretch."""
    stocks: Mapping[str, tuple[Array, Passage]]

    def yields(self, efforts: Efforts) -> dict[str, Array]:
        """The mean yields of a unit of effort from each stock, over (replicate, area, yield)."""
        per_effort = ratio(1.0, self.time).reshape(-1, 1, 1)
        return {
            name: passage.forecast(numbers, efforts, self.fleet) * per_effort
            for name, (numbers, passage) in self.stocks.items()
        }


def _sliced(table: Array, steps: slice) -> Array:
    return table if table.shape[1] == 1 else table[:, steps]


def _over_time(rates: Array, durations: Array) -> Array:
    """The sum over the steps of rates times their durations."""
    if durations.shape[1] == 1:
        return np.asarray(rates[:, 0] * durations[:, 0])
    if rates.shape[1] == 1:
        return np.asarray(rates[:, 0] * durations.sum(1))
    if len(rates) == 1:
        flat = durations[..., 0, 0] @ rates.reshape(rates.shape[1], -1)
        return np.asarray(flat.reshape(-1, *rates.shape[2:]))
    return np.asarray(np.einsum("rsac,rs->rac", rates, durations[..., 0, 0]))


def _weighted_sum(fish_years: Array, yields: Array) -> Array:
    """Sum over steps and cells."""
    replicates, steps, areas, cells = fish_years.shape
    if yields.shape[0] > 1 or yields.shape[2] > 1:
        return np.asarray((fish_years[..., None, :] @ yields)[..., 0, :].sum(1))
    flat = fish_years.transpose(0, 2, 1, 3).reshape(-1, steps * cells)
    return np.asarray(flat @ yields.reshape(steps * cells, -1)).reshape(replicates, areas, -1)

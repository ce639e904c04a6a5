"""A stock passing through a stretch of the year under all the fleets, for real or in a forecast."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from attrs import define, evolve, field

from limanda.entities.fishing.fleet_state import FleetState, fleet_name_of_group
from limanda.entities.fishing.gear import (
    DISCARDED_NUMBERS,
    LANDED_NUMBERS,
    CatchCategory,
    CountedCatch,
    counted_amount,
)
from limanda.entities.populations.population import AnyPopulation, Biology
from limanda.entities.populations.time_steps import merge_edges, steps_at, take_steps
from limanda.sim.batch import (
    ALL_REPLICATES,
    Array,
    as_column,
    collapse_equal_rows,
    take_by_row_and_area,
    take_rows,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks

type Efforts = Mapping[str, Array]
"""Each fleet's yearly effort by its name, over (replicate, area)."""


class GearRates(NamedTuple):
    """A gear on a stock, for one unit of yearly effort. The tables include the seasonal rate."""

    fleet: str
    catchability: Array
    kill_probability: Array
    yields: Array


@define(eq=False, slots=False)
class IntervalRates:
    """Steps in which all rates are constant. Arrays are over (replicate, step, area, cell).

    Each replicate passes through them from its own `start` to its own `stop`, over (replicate, 1).
    """

    edges: Array
    start: Array
    stop: Array
    natural_mortality: Array
    lengths: Array | None
    gears: list[GearRates]
    density_mortality: Array | None = None
    cache: dict[Hashable, Any] = field(factory=dict, init=False)
    """What has been worked out for it. A stock that does not grow meets the same passages every year."""

    @cached_property
    def clipped_edges(self) -> Array:
        return np.asarray(np.minimum(np.maximum(self.edges, self.start), self.stop))

    @cached_property
    def durations(self) -> Array:
        return np.asarray(
            (self.clipped_edges[:, 1:] - self.clipped_edges[:, :-1])[..., None, None] / TICKS_PER_YEAR
        )

    @cached_property
    def has_shared_rates(self) -> bool:
        """Whether one fish stands for those of every replicate, which it does not where they crowd."""
        tables = (table for contact in self.gears for table in contact[1:])
        return self.density_mortality is None and all(
            len(it) == 1 for it in (self.edges, self.natural_mortality, *tables)
        )

    @property
    def has_staggered_times(self) -> bool:
        return len(self.start) > 1 or len(self.stop) > 1

    @property
    def replicate_count(self) -> int:
        """1 if all replicates meet the same, and otherwise their number."""
        tables = (table for contact in self.gears for table in contact[1:])
        rates = self.natural_mortality, *([] if self.density_mortality is None else [self.density_mortality])
        return max(map(len, (self.edges, self.start, self.stop, *rates, *tables)))

    def between(self, start: Array, stop: Array) -> IntervalRates:
        """A part of it, in as few of its steps as that needs."""
        first = int(steps_at(self.edges, start).min())
        steps = slice(first, max(int(steps_at(self.edges, stop - 1).max()), first) + 1)
        edges = np.minimum(np.maximum(self.edges[:, first : steps.stop + 1], start.min()), stop.max())
        return self._with_steps(
            edges, start, stop, lambda table: table if table.shape[1] == 1 else table[:, steps]
        )

    def split_at(self, edges: Array) -> IntervalRates:
        """The same in more steps."""
        edges = merge_edges(self.edges, np.minimum(np.maximum(edges, self.edges[:, :1]), self.edges[:, -1:]))
        edges = edges if edges.shape[1] > 1 else edges.repeat(2, axis=1)
        return self._with_steps(
            edges, self.start, self.stop, partial(take_steps, steps=steps_at(self.edges, edges[:, :-1]))
        )

    def take_rows(self, rows: Array) -> IntervalRates:
        """For some of the replicates."""
        pick = partial(take_rows, rows=rows)
        start, stop = collapse_equal_rows(pick(self.start)), collapse_equal_rows(pick(self.stop))
        if self.has_shared_rates:
            return self if not self.has_staggered_times else self.between(start, stop)
        contacts = [GearRates(each.fleet, *map(pick, each[1:])) for each in self.gears]
        density_mortality = None if self.density_mortality is None else pick(self.density_mortality)
        return IntervalRates(
            pick(self.edges), start, stop, pick(self.natural_mortality), None, contacts, density_mortality
        )

    def take_row_areas(
        self, rows: Array, areas: Array, fleets: Collection[str], yields: int
    ) -> IntervalRates:
        """Some areas of some replicates, each as a replicate of one area.

        It has the gear of some fleets alone, and the first so many yields.
        """
        pick, spot = partial(take_rows, rows=rows), partial(take_row_areas, rows=rows, areas=areas)
        contacts = [
            GearRates(
                it.fleet,
                take_by_row_and_area(it.catchability, rows, areas)[:, None],
                spot(it.kill_probability),
                spot(it.yields[..., :yields]),
            )
            for it in self.gears
            if it.fleet in fleets
        ]
        times, density_mortality = map(pick, (self.edges, self.start, self.stop)), self.density_mortality
        edges, start, stop = times
        natural, density_mortality = (
            spot(self.natural_mortality),
            None if density_mortality is None else spot(density_mortality),
        )
        return IntervalRates(edges, start, stop, natural, None, contacts, density_mortality)

    def with_vessel_power(self, power_by_area: Mapping[str, Array | None]) -> IntervalRates:
        """With vessels' gear as their fleet's: each way of using it times its part of a unit of effort."""
        contacts = []
        for each in self.gears:
            if (part := power_by_area.get(each.fleet)) is not None:
                contacts.append(
                    GearRates(fleet_name_of_group(each.fleet), each.catchability * part, *each[2:])
                )
            elif fleet_name_of_group(each.fleet) == each.fleet:
                contacts.append(each)
        return evolve(self, gears=contacts)

    def with_counted_yield_only(self, counts: CountedCatch) -> IntervalRates:
        """The same with one yield alone: the tonnes that count."""
        if (twin := self.cache.get(counts)) is None:
            contacts = [it._replace(yields=counted_amount(it.yields, counts)[..., None]) for it in self.gears]
            twin = self.cache[counts] = evolve(self, gears=contacts)
        return cast(IntervalRates, twin)

    def fishing_mortality(self, efforts: Efforts) -> Array:
        mortality = None
        for fleet, catchability, kill_probability, _ in self.gears:
            effort = efforts[fleet] * catchability
            if (
                len(kill_probability) == effort.shape[1] == 1 < len(effort)
            ):  # As below, but several times as fast.
                own = np.dot(effort, kill_probability.reshape(1, -1)).reshape(-1, *kill_probability.shape[1:])
            elif kill_probability.shape[:3] == (1, 1, 1) and len(effort) > 1:
                own = np.dot(effort.reshape(-1, 1), kill_probability[0, 0]).reshape(
                    len(effort), 1, effort.shape[1], -1
                )
            else:
                own = effort[:, None, :, None] * kill_probability
            mortality = own if mortality is None else mortality + own
        return np.zeros((1, 1, 1, 1)) if mortality is None else mortality

    def caught_per_fish_year(
        self, efforts: Efforts, counts: CatchCategory, in_numbers: bool = False
    ) -> Array:
        """What counts of the catch of those fleets that are given an effort."""
        caught = np.zeros((1, 1, 1, 1))
        for fleet, catchability, _, yields in self.gears:
            if fleet in efforts:
                each = counted_amount(yields, counts, in_numbers)
                caught = caught + (efforts[fleet] * catchability)[:, None, :, None] * each
        return caught

    def peak_f_per_effort(self, fleet: str) -> Array:
        """The F that a unit of yearly effort causes among the fish that it selects best, by area."""
        if (hazard := self.cache.get(("hazard", fleet))) is None:
            alone = {each.fleet: np.full((1, 1), float(each.fleet == fleet)) for each in self.gears}
            hazard = self.cache["hazard", fleet] = self.integrate_over_time(
                self.fishing_mortality(alone)
            ).max(2)
        return np.asarray(hazard)

    def integrate_over_time(self, rates: Array) -> Array:
        """The sum over the steps of rates times their durations."""
        durations = self.durations
        if durations.shape[1] == 1:
            return np.asarray(rates[:, 0] * durations[:, 0])
        if rates.shape[1] == 1:
            return np.asarray(rates[:, 0] * durations.sum(1))
        if len(rates) == 1:
            flat = durations[..., 0, 0] @ rates.reshape(rates.shape[1], -1)
            return np.asarray(flat.reshape(-1, *rates.shape[2:]))
        return np.asarray(np.einsum("rsac,rs->rac", rates, durations[..., 0, 0]))

    def _with_steps(
        self, edges: Array, start: Array, stop: Array, stepped: Callable[[Array], Array]
    ) -> IntervalRates:
        contacts = [
            GearRates(it.fleet, it.catchability, stepped(it.kill_probability), stepped(it.yields))
            for it in self.gears
        ]
        lengths = None if self.lengths is None else stepped(self.lengths)
        return IntervalRates(
            edges, start, stop, stepped(self.natural_mortality), lengths, contacts, self.density_mortality
        )


def take_row_areas(table: Array, rows: Array, areas: Array) -> Array:
    """A table over (replicate, step, area, ...) in some areas of some replicates, each as a replicate."""
    if len(table) == table.shape[2] == 1:
        return table
    by_area = np.moveaxis(table, 2, 1) if table.shape[1] > 1 else table[:, 0, :, None]
    return take_by_row_and_area(by_area, rows, areas)[:, :, None]


@define(eq=False)
class AnnualRates:
    """A stock's whole year, cut wherever its biology or a fleet's seasonal rate changes."""

    biology: Biology
    _whole_year: IntervalRates
    catchable: Mapping[str, Array]
    """Whether a fleet's gear takes a cell's fish at any time, over (replicate, area, cell)."""
    _cached_intervals: dict[tuple[int, int], IntervalRates] = field(factory=dict, init=False)

    @classmethod
    def build(cls, population: AnyPopulation, fleets: Iterable[FleetState]) -> AnnualRates:
        fleets = [fleet for fleet in fleets if population.name in fleet.stocks]
        gears = (fleet.settings.catches[population.name] for fleet in fleets)
        biology = population.biology_for([curve for gear in gears for curve in gear.curves])
        edges = merge_edges(biology.edges, *(fleet.seasonal_effort.edges for fleet in fleets))
        steps = steps_at(biology.edges, edges[:, :-1])
        contacts, selected = [], {fleet.name: ~ALL_REPLICATES for fleet in fleets}
        for fleet in fleets:
            rate = (fleet.seasonal_effort.rates_at(edges[:, :-1]) * np.ones(steps.shape[1]))[..., None, None]
            for user, catchability, tables in fleet.gear_tables_for(population.name, biology):
                kill_probability, yields = (take_steps(table, steps) for table in tables)
                takes = (yields[..., LANDED_NUMBERS] + yields[..., DISCARDED_NUMBERS]).any(1)
                selected[fleet.name] = selected[fleet.name] | (takes & (catchability > 0)[..., None])
                contacts.append(
                    GearRates(user, catchability, kill_probability * rate, yields * rate[..., None])
                )
        lengths = None if biology.lengths is None else take_steps(biology.lengths, steps)[:, :, None]
        year = IntervalRates(
            edges,
            as_column(0),
            as_column(TICKS_PER_YEAR),
            take_steps(biology.natural_mortality, steps),
            lengths,
            contacts,
            biology.density_mortality,
        )
        return cls(population.biology, year, selected)

    def between(self, start: Ticks, stop: Ticks) -> IntervalRates:
        """Ticks count from 1 January."""
        if not (isinstance(start, int) and isinstance(stop, int)):
            return self._whole_year.between(as_column(start), as_column(stop))
        if (start, stop) not in self._cached_intervals:
            if len(self._cached_intervals) > 1000:
                self._cached_intervals.clear()
            self._cached_intervals[start, stop] = self._whole_year.between(as_column(start), as_column(stop))
        return self._cached_intervals[start, stop]

"""The rates at which one stock dies and is caught, for a whole year or for a part of one.

`AnnualRates` combines the stock's biology with the gear and seasons of its fleets, and cuts the year into
*steps* in which all rates are constant. `AnnualRates.between` gives the `IntervalRates` for a part of the
year, which hold one `GearRates` for each way in which a fleet uses its gear. All fishing rates are for one
unit of yearly effort. `IntervalCatch` (interval_catch.py) applies them to real fish and efforts.

A *cell* is one size class of one age, and an axis of length 1 stands for all. See `limanda.sim.batch` for
replicates and clocks by replicate.
"""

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
    NO_REPLICATES,
    Array,
    ByReplicateArea,
    ByReplicateAreaCell,
    as_array,
    as_column,
    collapse_equal_rows,
    take_by_row_and_area,
    take_rows,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.scheduled_calls import Ticks

type Efforts = Mapping[str, ByReplicateArea]
"""Each fleet's yearly effort, by the fleet's name."""
MAX_CACHED_NUMBERS = 10_000_000
"""The most numbers that one stock's cached intervals may come to hold in their solutions for one fish."""


class GearRates(NamedTuple):
    """What one unit of a fleet's yearly effort does to one stock.

    A fleet has several of these if it treats its catch differently in some areas or replicates, as when it
    discards the stock in one area and lands it in another. Both tables include the fleet's seasonal rate.
    """

    fleet: str
    """The fleet's name, or the `discarding_group_name` of those of its vessels that discard the stock."""
    catchability: ByReplicateArea
    """The catchability, which is 0 where the fleet does not use its gear in this way."""
    kill_probability: Array
    """The fishing mortality F for each unit of catchability x effort, over (replicate, step, area, cell)."""
    yields: Array
    """The yields of one fish-year on the same terms, over (replicate, step, area, cell, yield)."""


@define(eq=False, slots=False)
class IntervalRates:
    """The natural mortality and the fishing rates of one stock between two ticks of a year.

    The time is cut into steps in which all rates are constant. Each replicate passes through the steps from
    its own `start` to its own `stop`. Ticks count from 1 January, and rates are per year.
    """

    edges: Array
    """The ticks at which the steps begin and end, over (replicate, edge)."""
    start: Array
    """The tick at which each replicate starts, over (replicate, 1)."""
    stop: Array
    """The tick at which each replicate stops, over (replicate, 1)."""
    natural_mortality: Array
    """M, over (replicate, step, area, cell)."""
    lengths: Array | None
    """The lengths of the fish, over (replicate, step, 1, cell), in a stock that grows."""
    gears: list[GearRates]
    density_mortality: Array | None = None
    """What each fish in a cell adds to the mortality there, in a stock that grows logistically."""
    cache: dict[Hashable, Any] = field(factory=dict, init=False)
    """Results derived from these rates. A stock that does not grow meets the same intervals every year."""

    @cached_property
    def clipped_edges(self) -> Array:
        """The `edges`, held within each replicate's own `start` and `stop`."""
        return as_array(np.minimum(np.maximum(self.edges, self.start), self.stop))

    @cached_property
    def durations(self) -> Array:
        """The years that each replicate spends in each step, over (replicate, step, 1, 1)."""
        ticks = self.clipped_edges[:, 1:] - self.clipped_edges[:, :-1]
        return as_array(ticks[..., None, None] / TICKS_PER_YEAR)

    @cached_property
    def has_shared_rates(self) -> bool:
        """Whether all replicates have the same rates, so that the fate of one fish stands for all.

        That is never so under density dependence, where mortality depends on a replicate's own numbers.
        """
        gear_tables = (table for gear in self.gears for table in gear[1:])
        return self.density_mortality is None and all(
            len(table) == 1 for table in (self.edges, self.natural_mortality, *gear_tables)
        )

    @property
    def has_staggered_times(self) -> bool:
        """Whether the replicates start or stop at ticks of their own."""
        return len(self.start) > 1 or len(self.stop) > 1

    @property
    def replicate_count(self) -> int:
        """The number of replicates, or 1 if they all have the same rates and times."""
        gear_tables = (table for gear in self.gears for table in gear[1:])
        tables = [self.edges, self.start, self.stop, self.natural_mortality, *gear_tables]
        if self.density_mortality is not None:
            tables += [self.density_mortality]
        return max(map(len, tables))

    def between(self, start: Array, stop: Array) -> IntervalRates:
        """Cut out a part of the interval, in as few steps as it needs. Ticks are over (replicate, 1)."""
        first = int(steps_at(self.edges, start).min())
        last = max(int(steps_at(self.edges, stop - 1).max()), first)
        steps = slice(first, last + 1)
        edges = np.maximum(self.edges[:, first : last + 2], start.min())
        edges = np.minimum(edges, stop.max())
        return self._with_steps(
            edges, start, stop, lambda table: table if table.shape[1] == 1 else table[:, steps]
        )

    def split_at(self, edges: Array) -> IntervalRates:
        """Give the same rates in more steps, by cutting the interval at some further edges."""
        not_too_early = np.maximum(edges, self.edges[:, :1])
        within = np.minimum(not_too_early, self.edges[:, -1:])
        edges = merge_edges(self.edges, within)
        if edges.shape[1] <= 1:  # An interval of no length still has one step.
            edges = edges.repeat(2, axis=1)
        old_steps = steps_at(self.edges, edges[:, :-1])
        return self._with_steps(edges, self.start, self.stop, partial(take_steps, steps=old_steps))

    def take_rows(self, rows: Array) -> IntervalRates:
        """Give the rates of some of the replicates. The result may lack the `lengths`."""
        in_rows = partial(take_rows, rows=rows)
        start, stop = collapse_equal_rows(in_rows(self.start)), collapse_equal_rows(in_rows(self.stop))
        if self.has_shared_rates:
            return self.between(start, stop) if self.has_staggered_times else self
        return IntervalRates(
            edges=in_rows(self.edges),
            start=start,
            stop=stop,
            natural_mortality=in_rows(self.natural_mortality),
            lengths=None,
            gears=[GearRates(gear.fleet, *map(in_rows, gear[1:])) for gear in self.gears],
            density_mortality=None if self.density_mortality is None else in_rows(self.density_mortality),
        )

    def take_row_areas(
        self, rows: Array, areas: Array, fleets: Collection[str], yields: int
    ) -> IntervalRates:
        """Give the rates at some pairs of a replicate's row and an area, each as a replicate of one area.

        Vessels use this to solve the catch equation only where they fish. The result has the gear of `fleets`
        alone, and only the first `yields` columns of the yields.
        """
        in_rows = partial(take_rows, rows=rows)
        at_pairs = partial(take_row_areas, rows=rows, areas=areas)
        gears = [
            GearRates(
                gear.fleet,
                take_by_row_and_area(gear.catchability, rows, areas)[:, None],
                at_pairs(gear.kill_probability),
                at_pairs(gear.yields[..., :yields]),
            )
            for gear in self.gears
            if gear.fleet in fleets
        ]
        return IntervalRates(
            edges=in_rows(self.edges),
            start=in_rows(self.start),
            stop=in_rows(self.stop),
            natural_mortality=at_pairs(self.natural_mortality),
            lengths=None,
            gears=gears,
            density_mortality=None if self.density_mortality is None else at_pairs(self.density_mortality),
        )

    def with_vessel_power(self, power_by_area: Mapping[str, ByReplicateArea | None]) -> IntervalRates:
        """Scale the catchability of each group of vessels by its power, and count its catch as its fleet's.

        A group is the vessels of a fleet that land the stock, or those that discard it. `power_by_area` has
        each group's power for one unit of the whole fleet's effort. A discarding group without a power is
        dropped, and any other gear without one is left as it is.
        """
        gears = []
        for gear in self.gears:
            if (power := power_by_area.get(gear.fleet)) is not None:
                fleet = fleet_name_of_group(gear.fleet)
                gears.append(GearRates(fleet, gear.catchability * power, gear.kill_probability, gear.yields))
            elif fleet_name_of_group(gear.fleet) == gear.fleet:
                gears.append(gear)
        return evolve(self, gears=gears)

    def with_counted_yield_only(self, counts: CountedCatch) -> IntervalRates:
        """Give the same rates with a single column of yields: the tonnes that a catch target counts."""
        if (rates := self.cache.get(counts)) is None:
            gears = [
                gear._replace(yields=counted_amount(gear.yields, counts)[..., None]) for gear in self.gears
            ]
            rates = self.cache[counts] = evolve(self, gears=gears)
        return cast(IntervalRates, rates)

    def fishing_mortality(self, efforts: Efforts) -> Array:
        """Work out the F of all fleets together, over (replicate, step, area, cell).

        Each gear adds effort x catchability x kill probability.
        """
        total = None
        for fleet, catchability, kill_probability, _ in self.gears:
            intensity = efforts[fleet] * catchability
            # The first two branches give the same product as the last, but several times as fast.
            if len(kill_probability) == intensity.shape[1] == 1 and len(intensity) > 1:
                flat = np.dot(intensity, kill_probability.reshape(1, -1))
                mortality = flat.reshape(-1, *kill_probability.shape[1:])
            elif kill_probability.shape[:3] == (1, 1, 1) and len(intensity) > 1:
                flat = np.dot(intensity.reshape(-1, 1), kill_probability[0, 0])
                mortality = flat.reshape(len(intensity), 1, intensity.shape[1], -1)
            else:
                mortality = intensity[:, None, :, None] * kill_probability
            total = mortality if total is None else total + mortality
        return np.zeros((1, 1, 1, 1)) if total is None else total

    def caught_per_fish_year(
        self, efforts: Efforts, counts: CatchCategory, in_numbers: bool = False
    ) -> Array:
        """Work out the counted catch for each year that a fish lives, over (replicate, step, area, cell).

        Only the fleets that are in `efforts` count.
        """
        caught = np.zeros((1, 1, 1, 1))
        for fleet, catchability, _, yields in self.gears:
            if fleet in efforts:
                counted = counted_amount(yields, counts, in_numbers)
                caught = caught + (efforts[fleet] * catchability)[:, None, :, None] * counted
        return caught

    def peak_f_per_effort(self, fleet: str) -> ByReplicateArea:
        """Work out the F that a unit of yearly effort causes in the interval, in the cell hit hardest."""
        if (peak := self.cache.get(("hazard", fleet))) is None:
            unit_effort = {gear.fleet: np.full((1, 1), float(gear.fleet == fleet)) for gear in self.gears}
            by_cell = self.integrate_over_time(self.fishing_mortality(unit_effort))
            peak = self.cache["hazard", fleet] = by_cell.max(2)
        return as_array(peak)

    def integrate_over_time(self, rates: Array) -> ByReplicateAreaCell:
        """Multiply yearly rates over (replicate, step, area, cell) by the steps' durations, and sum them."""
        durations = self.durations
        if durations.shape[1] == 1:
            return as_array(rates[:, 0] * durations[:, 0])
        if rates.shape[1] == 1:
            return as_array(rates[:, 0] * durations.sum(1))
        if len(rates) == 1:
            flat = durations[..., 0, 0] @ rates.reshape(rates.shape[1], -1)
            return as_array(flat.reshape(-1, *rates.shape[2:]))
        return as_array(np.einsum("rsac,rs->rac", rates, durations[..., 0, 0]))

    def _with_steps(
        self, edges: Array, start: Array, stop: Array, in_new_steps: Callable[[Array], Array]
    ) -> IntervalRates:
        """Give these rates in other steps. `in_new_steps` converts one table from the old steps."""
        gears = [
            GearRates(
                gear.fleet, gear.catchability, in_new_steps(gear.kill_probability), in_new_steps(gear.yields)
            )
            for gear in self.gears
        ]
        lengths = None if self.lengths is None else in_new_steps(self.lengths)
        natural_mortality = in_new_steps(self.natural_mortality)
        return IntervalRates(edges, start, stop, natural_mortality, lengths, gears, self.density_mortality)


def take_row_areas(table: Array, rows: Array, areas: Array) -> Array:
    """Pick pairs of a replicate's row and an area from a table over (replicate, step, area, ...).

    The result is over (pair, step, 1, ...), so each pair looks like a replicate with one area.
    """
    if len(table) == table.shape[2] == 1:
        return table
    by_area = np.moveaxis(table, 2, 1) if table.shape[1] > 1 else table[:, 0, :, None]
    return take_by_row_and_area(by_area, rows, areas)[:, :, None]


@define(eq=False)
class AnnualRates:
    """The rates of one stock for a whole year, from which the `IntervalRates` of any part of it are cut.

    A new step begins wherever the stock's biology or a fleet's seasonal rate changes. `FishingDynamics` keeps
    one of these for each stock, and builds it again when the biology or a gear changes.
    """

    biology: Biology
    """The stock's biology when the rates were built. If the stock now has another, they are out of date."""
    _whole_year: IntervalRates
    catchable: Mapping[str, ByReplicateAreaCell]
    """Whether each fleet's gear takes the fish of a cell at any time of the year."""
    _solution_size: int
    """The areas x cells of the stock, or 0 if its catch equation cannot be solved for one fish."""
    _cached_intervals: dict[tuple[int, int], IntervalRates] = field(factory=dict, init=False)
    """The intervals already cut out, by start and stop."""
    _cached_numbers: int = field(default=0, init=False)
    """The numbers that the solutions of those intervals may hold."""

    @classmethod
    def build(cls, population: AnyPopulation, fleets: Iterable[FleetState]) -> AnnualRates:
        """Work out this year's rates for a stock, under those of the fleets that catch it."""
        fleets = [fleet for fleet in fleets if population.name in fleet.stocks]
        gears = (fleet.settings.catches[population.name] for fleet in fleets)
        biology = population.biology_for([curve for gear in gears for curve in gear.curves])
        edges = merge_edges(biology.edges, *(fleet.seasonal_effort.edges for fleet in fleets))
        steps = steps_at(biology.edges, edges[:, :-1])
        gear_rates = []
        catchable = {fleet.name: NO_REPLICATES for fleet in fleets}
        for fleet in fleets:
            rate_by_step = fleet.seasonal_effort.rates_at(edges[:, :-1]) * np.ones(steps.shape[1])
            rate = rate_by_step[..., None, None]
            for group, catchability, tables in fleet.gear_tables_for(population.name, biology):
                kill_probability, yields = (take_steps(table, steps) for table in tables)
                is_selected = (yields[..., LANDED_NUMBERS] + yields[..., DISCARDED_NUMBERS]).any(1)
                catchable[fleet.name] = catchable[fleet.name] | (is_selected & (catchability > 0)[..., None])
                gear_rates.append(
                    GearRates(group, catchability, kill_probability * rate, yields * rate[..., None])
                )
        whole_year = IntervalRates(
            edges=edges,
            start=as_column(0),
            stop=as_column(TICKS_PER_YEAR),
            natural_mortality=take_steps(biology.natural_mortality, steps),
            lengths=None if biology.lengths is None else take_steps(biology.lengths, steps)[:, :, None],
            gears=gear_rates,
            density_mortality=biology.density_mortality,
        )
        solution_size = population.state[0].size if biology.density_mortality is None else 0
        return cls(population.biology, whole_year, catchable, solution_size)

    def between(self, start: Ticks, stop: Ticks) -> IntervalRates:
        """Give the rates between two ticks, which count from 1 January."""
        if not (isinstance(start, int) and isinstance(stop, int)):
            return self._whole_year.between(as_column(start), as_column(stop))
        if (rates := self._cached_intervals.get((start, stop))) is not None:
            return rates
        if len(self._cached_intervals) > 1000:
            self._cached_intervals.clear()
            self._cached_numbers = 0
        rates = self._whole_year.between(as_column(start), as_column(stop))
        yield_columns = sum(gear.yields.shape[-1] for gear in rates.gears)
        numbers = self._solution_size * (yield_columns + 4 * rates.edges.shape[1])
        if not self._cached_intervals or self._cached_numbers + numbers <= MAX_CACHED_NUMBERS:
            self._cached_intervals[start, stop] = rates
            self._cached_numbers += numbers
        return rates

"""Quicker kinds of `IntervalCatch`, for replicates that have the same rates.

Without density dependence, survivors and catch are proportional to the numbers of fish. So the catch equation
can be solved for one fish of each cell (a size class of an age), and multiplied by each replicate's numbers.
Every subclass here gives the results of a plain `IntervalCatch`, apart from rounding.

`build_interval_catch` chooses `_SharedRates` if all replicates have the same efforts and times, and
`_GroupedByEffort` if they fall into a few groups. A group whose times differ uses `_StaggeredTimes`.
`FishingDynamics` itself chooses `ShortStepCatch`, for a run that moves on a day or so at a time.
"""

from collections.abc import Collection
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple, Self

import numpy as np
from attrs import define

from limanda.entities.catch_equation import Baranov
from limanda.entities.fishing.interval_catch import IntervalCatch, yields_per_effort
from limanda.entities.fishing.rates import Efforts, GearRates, IntervalRates
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.populations.time_steps import steps_at, take_steps
from limanda.sim.batch import Array, ByReplicateAge, ByReplicateAreaCell, as_array, take_rows
from limanda.sim.clock import TICKS_PER_YEAR

_MAX_EFFORT_GROUPS = 6
"""With more different efforts than this, replicates are not grouped."""
_MIN_ARRAY_SIZE_TO_GROUP = 30_000
"""Replicates are grouped only if an array over (replicate, step, area, cell) has more elements than this."""


def build_interval_catch(
    rates: IntervalRates, numbers: ByReplicateAreaCell, efforts: Efforts, idle: Collection[str] = ()
) -> IntervalCatch:
    """Make the quickest kind of `IntervalCatch` that suits the rates and efforts.

    `idle` names the fleets whose yields per unit of effort are not needed in replicates where they spend no
    effort. Those yields may be left at 0.
    """
    efforts = {gear.fleet: efforts[gear.fleet] for gear in rates.gears}
    if rates.has_shared_rates:
        if not rates.has_staggered_times and all(len(effort) == 1 for effort in efforts.values()):
            return _SharedRates(rates, numbers, efforts)
        step_count = rates.edges.shape[1] - 1
        if numbers.size * step_count > _MIN_ARRAY_SIZE_TO_GROUP:
            # Replicates with their own efforts or times may still share one row of numbers.
            replicate_count = max(len(numbers), rates.replicate_count, *map(len, efforts.values()))
            numbers = np.broadcast_to(numbers, (replicate_count, *numbers.shape[1:]))
            groups = _group_by_effort(rates, replicate_count, efforts)
            if groups:
                return _GroupedByEffort(rates, numbers, efforts, groups, idle)
    return IntervalCatch(rates, numbers, efforts)


class _PerFishSolution(NamedTuple):
    """The catch equation solved for one fish in each cell. Arrays are over (1, step, area, cell)."""

    efforts_key: tuple[bytes, ...]
    """The efforts that it was solved for, in a form that is quick to compare."""
    fishing_mortality: Array
    baranov: Baranov
    cached_yields: dict[object, Array]
    """What a unit of each fleet's yearly effort takes of the one fish, over (area, cell, yield)."""


class _SharedRates(IntervalCatch):
    """An `IntervalCatch` whose replicates have the same rates, efforts and times, but their own numbers."""

    @cached_property
    def per_fish(self) -> _PerFishSolution:
        """The solution for one fish. It is kept with the rates, and used again if the efforts are equal."""
        rates = self.rates
        efforts_key = tuple(effort.tobytes() for effort in self.efforts.values())
        solution: _PerFishSolution | None = rates.cache.get("one fish")
        if solution is None or solution.efforts_key != efforts_key:
            fishing = rates.fishing_mortality(self.efforts)
            one_fish = np.ones((1, *self.numbers.shape[1:]))
            baranov = Baranov.from_mortality(one_fish, rates.natural_mortality + fishing, rates.durations)
            solution = rates.cache["one fish"] = _PerFishSolution(efforts_key, fishing, baranov, {})
        return solution

    @property
    def fishing_mortality(self) -> Array:
        return self.per_fish.fishing_mortality

    @cached_property
    def survivors(self) -> ByReplicateAreaCell:
        return as_array(self.numbers * self.per_fish.baranov.survivors)

    def yields(self, fleet: str) -> Array:
        if (yields_per_fish := self.per_fish.cached_yields.get(fleet)) is None:
            yields_per_fish = self.per_fish.cached_yields[fleet] = self.yields_by_step(fleet).sum(0)
        return _scale_by_numbers(self.numbers, yields_per_fish)

    def yields_by_step(self, fleet: str) -> Array:
        """Work out what a unit of yearly effort takes of one fish, over (step, area, cell, yield)."""
        first, *others = (
            (self.per_fish.baranov.fish_years * gear.catchability[:, None, :, None])[0, ..., None]
            * gear.yields[0]
            for gear in self.rates.gears
            if gear.fleet == fleet
        )
        return as_array(sum(others, first))

    def _caught_by_step(self, per_fish_year: Array) -> Array:
        caught_per_fish = (self.per_fish.baranov.fish_years * per_fish_year)[0]
        flat_numbers = self.numbers.reshape(len(self.numbers), -1)
        return as_array(flat_numbers @ caught_per_fish.reshape(len(caught_per_fish), -1).T)

    def _numbers_entering(self, steps: Array) -> ByReplicateAreaCell:
        survival = take_steps(self.per_fish.baranov.numbers_at_step_start, steps)[:, 0]
        return as_array(self.numbers * survival)


class _StaggeredTimes(IntervalCatch):
    """An `IntervalCatch` whose replicates have the same rates and efforts, but their own start or stop.

    A replicate spends only a part of its first and last steps in the interval, so those *partial* steps are
    solved for each replicate. The *full* steps between them come from the solution for one fish.
    """

    @cached_property
    def _solution(self) -> tuple[list[tuple[Array, Baranov]], Array, Array, Array]:
        """Four results, from which the yields and survivors follow.

        1. The partial steps: for each, its index over (replicate, 1), and its solution.
        2. Which steps are full, over (replicate, step).
        3. The fish that would have had to be there at the first edge, to give each replicate its real numbers
           in its full steps.
        4. The survivors.
        """
        rates, numbers = self.rates, self.numbers
        one_fish = self._whole_interval.per_fish.baranov
        edges = rates.edges[0]
        mortality = rates.natural_mortality + self._whole_interval.fishing_mortality
        survival_to_edge = np.concatenate([one_fish.numbers_at_step_start[0], one_fish.survivors])
        # The full steps lie between these two edges.
        first_edge, last_edge = np.zeros((1, 1), int), np.full((1, 1), len(edges) - 1)
        partial_steps = []

        def solve_partial_step(entering: Array, step: Array, start: Array, stop: Array) -> Array:
            """Add one step's solution to `partial_steps`, and return its survivors."""
            years = ((stop - start) / TICKS_PER_YEAR)[..., None, None]
            baranov = Baranov.from_mortality(entering, take_steps(mortality, step), years)
            partial_steps.append((step, baranov))
            return baranov.survivors

        if len(rates.start) > 1:
            first_edge = steps_at(rates.edges, rates.start) + 1
            step_stop = np.minimum(edges[first_edge], rates.stop)
            numbers = solve_partial_step(numbers, first_edge - 1, rates.start, step_stop)
            numbers = numbers / survival_to_edge[first_edge[:, 0]]
        if len(rates.stop) > 1:
            last_edge = np.maximum(steps_at(rates.edges, rates.stop), first_edge)
        survivors = numbers * survival_to_edge[last_edge[:, 0]]
        if len(rates.stop) > 1:
            last_step = np.minimum(last_edge, len(edges) - 2)
            step_start = np.minimum(edges[last_edge], rates.stop)
            survivors = solve_partial_step(survivors, last_step, step_start, rates.stop)
        steps = np.arange(len(edges) - 1)
        is_full_step = (first_edge <= steps) & (steps < last_edge)
        return partial_steps, is_full_step, numbers, survivors

    @cached_property
    def _whole_interval(self) -> _SharedRates:
        """The catch if every replicate went all the way from the first edge to the last."""
        rates = self.rates
        whole_rates = rates.between(rates.edges[:, :1], rates.edges[:, -1:])
        return _SharedRates(whole_rates, self.numbers, self.efforts)

    @property
    def is_numerically_safe(self) -> bool:
        """Whether a fish's chance of surviving all the steps is large enough to divide by."""
        return bool(self._whole_interval.per_fish.baranov.survivors.min() > 1e-100)

    @property
    def survivors(self) -> ByReplicateAreaCell:
        *_, survivors = self._solution
        return survivors

    def yields(self, fleet: str) -> Array:
        """Add up a unit of effort's yields in the full and partial steps, over (replicate, area, yield)."""
        partial_steps, is_full_step, numbers_at_first_edge, _ = self._solution
        by_step = _scale_by_numbers_per_step(
            numbers_at_first_edge, self._whole_interval.yields_by_step(fleet)
        )
        taken: Array = np.einsum("rasy,rs->ray", by_step, is_full_step * 1.0)
        gears = (gear for gear in self.rates.gears if gear.fleet == fleet)
        per_fish_year = as_array(sum(gear.yields[0] * gear.catchability[0, :, None, None] for gear in gears))
        for step, baranov in partial_steps:
            by_step = _scale_by_numbers_per_step(baranov.fish_years[:, 0], per_fish_year)
            taken += by_step[np.arange(len(step)), :, step[:, 0]]
        return taken


@define(eq=False, slots=False)
class _GroupedByEffort(IntervalCatch):
    """An `IntervalCatch` whose replicates have the same rates, and fall into a few groups by their efforts.

    For example, a quota has stopped the fleet in some replicates and not in the others. Each group is solved
    by itself.
    """

    groups: list[Array]
    """The rows of each group. A replicate whose interval has no length is in no group."""
    skip_when_idle: Collection[str]
    """The fleets whose yields are left at 0 in a group where they spend no effort."""

    @cached_property
    def _group_catches(self) -> list[tuple[Array, IntervalCatch]]:
        """The rows of each group, with the quickest kind of `IntervalCatch` for them."""
        catches = []
        for rows in self.groups:
            efforts = {fleet: take_rows(effort, rows[:1]) for fleet, effort in self.efforts.items()}
            rates = self.rates.take_rows(rows)
            numbers = self.numbers if len(rows) == len(self.numbers) else self.numbers[rows]
            catch: IntervalCatch
            if rates.has_staggered_times:
                catch = IntervalCatch(rates, numbers, efforts)
                if rates.edges.shape[1] > 3:  # There are more steps than a first and a last.
                    staggered = _StaggeredTimes(rates, numbers, efforts)
                    if staggered.is_numerically_safe:
                        catch = staggered
            else:
                catch = _SharedRates(rates, numbers, efforts)
            catches.append((rows, catch))
        return catches

    @cached_property
    def survivors(self) -> ByReplicateAreaCell:
        is_one_group_of_all = [len(rows) for rows in self.groups] == [len(self.numbers)]
        if is_one_group_of_all:
            _, catch = self._group_catches[0]
            return catch.survivors
        survivors = self.numbers.copy()
        for rows, catch in self._group_catches:
            survivors[rows] = catch.survivors
        return survivors

    def yields(self, fleet: str) -> Array:
        taken = np.zeros((*self.numbers.shape[:2], self.rates.gears[0].yields.shape[-1]))
        for rows, catch in self._group_catches:
            if fleet not in self.skip_when_idle or catch.efforts[fleet].any():
                taken[rows] = catch.yields(fleet)
        return taken

    def mortality_at_age(self, population: AnyPopulation) -> ByReplicateAge:
        mortality = np.zeros((len(self.numbers), len(population.ages)))
        for rows, catch in self._group_catches:
            if any(effort.any() for effort in catch.efforts.values()):
                mortality[rows] = catch.mortality_at_age(population)
        return mortality


def _group_by_effort(rates: IntervalRates, replicate_count: int, efforts: Efforts) -> list[Array] | None:
    """Find the rows of each group of replicates with the same efforts, or None if there are too many."""
    ungrouped = np.broadcast_to((rates.start < rates.stop)[:, 0], replicate_count)
    varying_efforts = [effort for effort in efforts.values() if len(effort) > 1]
    for effort in varying_efforts:
        # A quick way to give up: rows whose weighted sums over the areas differ are in different groups.
        checksums = effort[ungrouped] @ np.sqrt(np.arange(effort.shape[1]) + 2)
        if len(set(checksums.tolist())) > _MAX_EFFORT_GROUPS:
            return None
    groups: list[Array] = []
    while ungrouped.any():
        if len(groups) == _MAX_EFFORT_GROUPS:
            return None
        first_row = ungrouped.argmax()
        in_group = ungrouped
        for effort in varying_efforts:
            if effort.shape[1] == 1:
                in_group = in_group & (effort[:, 0] == effort[first_row])
            else:
                in_group = in_group & (effort == effort[first_row]).all(1)
        groups.append(np.flatnonzero(in_group))
        ungrouped = ungrouped & ~in_group
    return groups


def _scale_by_numbers(numbers: ByReplicateAreaCell, per_fish: Array) -> Array:
    """Multiply numbers by a table over (area, cell, yield), and sum the cells to (replicate, area, yield)."""
    if numbers.shape[1] == 1:
        return as_array(numbers[:, 0] @ per_fish[0])[:, None]
    return as_array((numbers.transpose(1, 0, 2) @ per_fish).transpose(1, 0, 2))


def _scale_by_numbers_per_step(numbers: ByReplicateAreaCell, per_fish: Array) -> Array:
    """Multiply numbers by a table over (step, area, cell, yield), to give (replicate, area, step, yield)."""
    steps, areas, cells, yields = per_fish.shape
    flat = _scale_by_numbers(numbers, per_fish.transpose(1, 2, 0, 3).reshape(areas, cells, -1))
    return flat.reshape(*flat.shape[:2], steps, yields)


_MIN_ARRAY_SIZE_TO_CACHE = 3_000
"""`ShortStepCatch` is used only if an array over (replicate, area, cell) has more elements than this."""
_MAX_CACHED_STEP_TICKS = TICKS_PER_YEAR // 40
"""`ShortStepCatch` is used only for intervals shorter than this, which is about nine days."""


class PerFishSurvival(NamedTuple):
    """What becomes of one fish of each cell in one short step, under each replicate's own efforts.

    `FishingDynamics` keeps the latest for each stock, because the next day usually has the same rates, and
    the same efforts in most replicates.
    """

    rates_key: object
    """The duration and rates that it was solved for, in a form that is quick to compare."""
    efforts: Efforts
    survivors: ByReplicateAreaCell
    """The chance that the fish survives the step."""
    fish_years: ByReplicateAreaCell
    """The years that the fish is expected to live within the step."""

    @classmethod
    def build(
        cls, rates: IntervalRates, shape: tuple[int, ...], efforts: Efforts, previous: Self | None
    ) -> Self:
        """Solve a step for numbers of some `shape`, using the `previous` solution as far as possible.

        If the rates are as before, only the replicates whose efforts have changed are solved again.
        """
        if (rates_key := rates.cache.get("rates")) is None:
            gear_tables = (
                table for gear in rates.gears for table in (gear.catchability, gear.kill_probability)
            )
            tables = (rates.durations, rates.natural_mortality, *gear_tables)
            rates_key = rates.cache["rates"] = [(table.shape, table.tobytes()) for table in tables]
        if previous is None or previous.rates_key != rates_key or previous.survivors.shape != shape:
            return cls(rates_key, efforts, *_compute_per_fish_survival(rates, shape, efforts))
        changed = reduce(or_, [effort != previous.efforts[fleet] for fleet, effort in efforts.items()])
        if not changed.any():
            return previous
        rows = np.flatnonzero(np.broadcast_to(changed.any(1), shape[:1]))
        new_efforts = {fleet: take_rows(effort, rows) for fleet, effort in efforts.items()}
        new_shape = (len(rows), *shape[1:])
        survivors, fish_years = previous.survivors.copy(), previous.fish_years.copy()
        survivors[rows], fish_years[rows] = _compute_per_fish_survival(rates, new_shape, new_efforts)
        return cls(rates_key, efforts, survivors, fish_years)


@define(eq=False, slots=False)
class ShortStepCatch(IntervalCatch):
    """An `IntervalCatch` for one short step, which multiplies the numbers by a ready `PerFishSurvival`.

    It suits a large batch with, for example, a trigger that is checked daily and has closed an area in some
    replicates.
    """

    per_fish_survival: PerFishSurvival

    @staticmethod
    def is_applicable(rates: IntervalRates, numbers: ByReplicateAreaCell, efforts: Efforts) -> bool:
        """Say whether the interval is one short step, with shared rates and times but differing efforts."""
        return (
            numbers.size > _MIN_ARRAY_SIZE_TO_CACHE
            and rates.edges.shape == (1, 2)
            and rates.edges[0, 1] - rates.edges[0, 0] < _MAX_CACHED_STEP_TICKS
            and rates.has_shared_rates
            and not rates.has_staggered_times
            and max((len(efforts[gear.fleet]) for gear in rates.gears), default=1) == len(numbers) > 1
        )

    @cached_property
    def survivors(self) -> ByReplicateAreaCell:
        return as_array(self.numbers * self.per_fish_survival.survivors)

    def _gear_yields(self, gear: GearRates) -> Array:
        fish_years = self.numbers * self.per_fish_survival.fish_years
        return yields_per_effort(gear, fish_years[:, None])


def _compute_per_fish_survival(
    rates: IntervalRates, shape: tuple[int, ...], efforts: Efforts
) -> tuple[ByReplicateAreaCell, ByReplicateAreaCell]:
    """Work out the survivors and the fish-years of one fish in each cell, over a single step."""
    mortality = rates.natural_mortality + rates.fishing_mortality(efforts)
    baranov = Baranov.from_mortality(np.ones(shape), mortality, rates.durations)
    return baranov.survivors, baranov.fish_years[:, 0]

"""Quicker transits for replicates that meet the same rates.

The catch equation is worked out for one fish of each cell, and the replicates' numbers multiply that.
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
from limanda.sim.batch import Array, take_rows
from limanda.sim.clock import TICKS_PER_YEAR

_MAX_EFFORT_GROUPS = 6
_MIN_ARRAY_SIZE_TO_GROUP = 30_000
"""In numbers over (replicate, step, area, cell)."""


def build_interval_catch(
    rates: IntervalRates, numbers: Array, efforts: Efforts, idle: Collection[str] = ()
) -> IntervalCatch:
    """Nobody asks what the fleets in `idle` would have taken where they spend no effort."""
    efforts = {contact.fleet: efforts[contact.fleet] for contact in rates.gears}
    if rates.has_shared_rates:
        if not rates.has_staggered_times and all(len(each) == 1 for each in efforts.values()):
            return _SharedRates(rates, numbers, efforts)
        steps = rates.edges.shape[1] - 1
        if numbers.size * steps > _MIN_ARRAY_SIZE_TO_GROUP and (
            groups := _group_by_effort(rates, len(numbers), efforts)
        ):
            return _GroupedByEffort(rates, numbers, efforts, groups, idle)
    return IntervalCatch(rates, numbers, efforts)


class _PerFishSolution(NamedTuple):
    """What becomes of one fish in each cell, over (1, step, area, cell)."""

    efforts_key: tuple[bytes, ...]
    fishing_mortality: Array
    baranov: Baranov
    cached_yields: dict[object, Array]


class _SharedRates(IntervalCatch):
    """All replicates meet the same rates, for the same time."""

    @cached_property
    def per_fish(self) -> _PerFishSolution:
        rates, efforts = self.rates, tuple(each.tobytes() for each in self.efforts.values())
        known: _PerFishSolution | None = rates.cache.get("one fish")
        if known is None or known.efforts_key != efforts:
            fishing, ones = rates.fishing_mortality(self.efforts), np.ones((1, *self.numbers.shape[1:]))
            decay = Baranov.from_mortality(ones, rates.natural_mortality + fishing, rates.durations)
            known = rates.cache["one fish"] = _PerFishSolution(efforts, fishing, decay, {})
        return known

    @property
    def fishing_mortality(self) -> Array:
        return self.per_fish.fishing_mortality

    @cached_property
    def survivors(self) -> Array:
        return np.asarray(self.numbers * self.per_fish.baranov.survivors)

    def yields(self, fleet: str) -> Array:
        if (each := self.per_fish.cached_yields.get(fleet)) is None:
            each = self.per_fish.cached_yields[fleet] = self.yields_by_step(fleet).sum(0)
        return _scale_by_numbers(self.numbers, each)

    def yields_by_step(self, fleet: str) -> Array:
        """From one fish, over (step, area, cell, yield)."""
        first, *others = (
            (self.per_fish.baranov.fish_years * each.catchability[:, None, :, None])[0, ..., None]
            * each.yields[0]
            for each in self.rates.gears
            if each.fleet == fleet
        )
        return np.asarray(sum(others, first))

    def _caught_by_step(self, per_fish_year: Array) -> Array:
        each = (self.per_fish.baranov.fish_years * per_fish_year)[0]
        return np.asarray(self.numbers.reshape(len(self.numbers), -1) @ each.reshape(len(each), -1).T)

    def _numbers_entering(self, steps: Array) -> Array:
        return np.asarray(self.numbers * take_steps(self.per_fish.baranov.numbers_at_step_start, steps)[:, 0])


class _StaggeredTimes(IntervalCatch):
    """All meet the same rates, between their own times. Only the first and last step of each are its own."""

    @cached_property
    def _solution(self) -> tuple[list[tuple[Array, Baranov]], Array, Array, Array]:
        """The own steps with what happens in them; and for the whole steps, their mask and the fish that
        would have had to enter the passage. Last come the survivors.
        """
        rates, whole, fish, own = self.rates, self._whole_interval.per_fish.baranov, self.numbers, []
        edges, total = rates.edges[0], rates.natural_mortality + self._whole_interval.fishing_mortality
        first, last = np.zeros((1, 1), int), np.full((1, 1), len(edges) - 1)
        alive = np.concatenate([whole.numbers_at_step_start[0], whole.survivors])

        def through(steps: Array, start: Array, stop: Array) -> Array:
            years = ((stop - start) / TICKS_PER_YEAR)[..., None, None]
            own.append((steps, Baranov.from_mortality(fish, take_steps(total, steps), years)))
            return own[-1][1].survivors

        if len(rates.start) > 1:
            first = steps_at(rates.edges, rates.start) + 1
            fish = through(first - 1, rates.start, np.minimum(edges[first], rates.stop))
            fish = fish / alive[first[:, 0]]
        if len(rates.stop) > 1:
            last = np.maximum(steps_at(rates.edges, rates.stop), first)
        at_the_start, fish = fish, fish * alive[last[:, 0]]
        if len(rates.stop) > 1:
            fish = through(np.minimum(last, len(edges) - 2), np.minimum(edges[last], rates.stop), rates.stop)
        steps = np.arange(len(edges) - 1)
        return own, (first <= steps) & (steps < last), at_the_start, fish

    @cached_property
    def _whole_interval(self) -> _SharedRates:
        rates = self.rates
        return _SharedRates(
            rates.between(rates.edges[:, :1], rates.edges[:, -1:]), self.numbers, self.efforts
        )

    @property
    def is_numerically_safe(self) -> bool:
        """Whether enough of a fish survives all the steps to divide by."""
        return bool(self._whole_interval.per_fish.baranov.survivors.min() > 1e-100)

    @property
    def survivors(self) -> Array:
        return self._solution[3]

    def yields(self, fleet: str) -> Array:
        own, inside, at_the_start, _ = self._solution
        taken: Array = np.einsum(
            "rasy,rs->ray",
            _scale_by_numbers_per_step(at_the_start, self._whole_interval.yields_by_step(fleet)),
            inside * 1.0,
        )
        contacts = (each for each in self.rates.gears if each.fleet == fleet)
        rates = np.asarray(sum(each.yields[0] * each.catchability[0, :, None, None] for each in contacts))
        for steps, decay in own:
            taken += _scale_by_numbers_per_step(decay.fish_years[:, 0], rates)[
                np.arange(len(steps)), :, steps[:, 0]
            ]
        return taken


@define(eq=False, slots=False)
class _GroupedByEffort(IntervalCatch):
    """The replicates fall into a few groups by their efforts, as when a fleet is stopped in some.

    Those that have no time to pass are in no group.
    """

    groups: list[Array]
    skip_when_idle: Collection[str]

    @cached_property
    def _group_catches(self) -> list[tuple[Array, IntervalCatch]]:
        parts = []
        for rows in self.groups:
            efforts = {name: take_rows(each, rows[:1]) for name, each in self.efforts.items()}
            terms = (
                self.rates.take_rows(rows),
                self.numbers if len(rows) == len(self.numbers) else self.numbers[rows],
                efforts,
            )
            part: IntervalCatch = (
                IntervalCatch(*terms) if terms[0].has_staggered_times else _SharedRates(*terms)
            )
            if (
                terms[0].has_staggered_times
                and terms[0].edges.shape[1] > 3
                and (ragged := _StaggeredTimes(*terms)).is_numerically_safe
            ):
                part = ragged
            parts.append((rows, part))
        return parts

    @cached_property
    def survivors(self) -> Array:
        if [len(rows) for rows in self.groups] == [len(self.numbers)]:
            return self._group_catches[0][1].survivors
        survivors = self.numbers.copy()
        for rows, part in self._group_catches:
            survivors[rows] = part.survivors
        return survivors

    def yields(self, fleet: str) -> Array:
        taken = np.zeros((*self.numbers.shape[:2], self.rates.gears[0].yields.shape[-1]))
        for rows, part in self._group_catches:
            if fleet not in self.skip_when_idle or part.efforts[fleet].any():
                taken[rows] = part.yields(fleet)
        return taken

    def mortality_at_age(self, population: AnyPopulation) -> Array:
        mortality = np.zeros((len(self.numbers), len(population.ages)))
        for rows, part in self._group_catches:
            if any(each.any() for each in part.efforts.values()):
                mortality[rows] = part.mortality_at_age(population)
        return mortality


def _group_by_effort(rates: IntervalRates, size: int, efforts: Efforts) -> list[Array] | None:
    """The rows of each group of replicates that have the same efforts, unless there are too many."""
    left, own = (
        np.broadcast_to((rates.start < rates.stop)[:, 0], size),
        [it for it in efforts.values() if len(it) > 1],
    )
    if any(
        len(set((each[left] @ np.sqrt(np.arange(each.shape[1]) + 2)).tolist())) > _MAX_EFFORT_GROUPS
        for each in own
    ):
        return None
    groups: list[Array] = []
    while left.any():
        if len(groups) == _MAX_EFFORT_GROUPS:
            return None
        first, alike = left.argmax(), left
        for each in own:
            alike = alike & (
                each[:, 0] == each[first] if each.shape[1] == 1 else (each == each[first]).all(1)
            )
        groups.append(np.flatnonzero(alike))
        left = left & ~alike
    return groups


def _scale_by_numbers(numbers: Array, each: Array) -> Array:
    """Numbers over (replicate, area, cell) times what each fish gives, over (area, cell, ...)."""
    if numbers.shape[1] == 1:
        return np.asarray(numbers[:, 0] @ each[0])[:, None]
    return np.asarray((numbers.transpose(1, 0, 2) @ each).transpose(1, 0, 2))


def _scale_by_numbers_per_step(numbers: Array, each: Array) -> Array:
    """The same for a table over (step, area, cell, yield), as (replicate, area, step, yield)."""
    steps, areas, cells, yields = each.shape
    flat = _scale_by_numbers(numbers, each.transpose(1, 2, 0, 3).reshape(areas, cells, -1))
    return flat.reshape(*flat.shape[:2], steps, yields)


_MIN_ARRAY_SIZE_TO_CACHE = 3_000
"""In numbers over (replicate, area, cell)."""
_MAX_CACHED_STEP_TICKS = TICKS_PER_YEAR // 40


class PerFishSurvival(NamedTuple):
    """What becomes of one fish of each cell, over (replicate, area, cell)."""

    rates_key: object
    efforts: Efforts
    survivors: Array
    fish_years: Array

    @classmethod
    def build(
        cls, rates: IntervalRates, shape: tuple[int, ...], efforts: Efforts, before: Self | None
    ) -> Self:
        """Only the replicates whose efforts have changed are worked out again."""
        if (fingerprint := rates.cache.get("rates")) is None:
            tables = (
                table for contact in rates.gears for table in (contact.catchability, contact.kill_probability)
            )
            fingerprint = rates.cache["rates"] = [
                (each.shape, each.tobytes()) for each in (rates.durations, rates.natural_mortality, *tables)
            ]
        if before is None or before.rates_key != fingerprint or before.survivors.shape != shape:
            return cls(fingerprint, efforts, *_compute_per_fish_survival(rates, shape, efforts))
        changes = [each != before.efforts[name] for name, each in efforts.items()]
        if not (changed := reduce(or_, changes)).any():
            return before
        rows = np.flatnonzero(np.broadcast_to(changed.any(1), shape[:1]))
        own = {name: take_rows(each, rows) for name, each in efforts.items()}
        survivors, fish_years = before.survivors.copy(), before.fish_years.copy()
        survivors[rows], fish_years[rows] = _compute_per_fish_survival(rates, (len(rows), *shape[1:]), own)
        return cls(fingerprint, efforts, survivors, fish_years)


@define(eq=False, slots=False)
class CachedDailyRates(IntervalCatch):
    per_fish_survival: PerFishSurvival

    @staticmethod
    def is_applicable(rates: IntervalRates, numbers: Array, efforts: Efforts) -> bool:
        """Whether it is one short step, in which the replicates differ by their efforts alone."""
        return (
            numbers.size > _MIN_ARRAY_SIZE_TO_CACHE
            and rates.edges.shape == (1, 2)
            and rates.edges[0, 1] - rates.edges[0, 0] < _MAX_CACHED_STEP_TICKS
            and rates.has_shared_rates
            and not rates.has_staggered_times
            and max((len(efforts[each.fleet]) for each in rates.gears), default=1) == len(numbers) > 1
        )

    @cached_property
    def survivors(self) -> Array:
        return np.asarray(self.numbers * self.per_fish_survival.survivors)

    def _gear_yields(self, contact: GearRates) -> Array:
        return yields_per_effort(contact, (self.numbers * self.per_fish_survival.fish_years)[:, None])


def _compute_per_fish_survival(
    rates: IntervalRates, shape: tuple[int, ...], efforts: Efforts
) -> tuple[Array, Array]:
    mortality = rates.natural_mortality + rates.fishing_mortality(efforts)
    decay = Baranov.from_mortality(np.ones(shape), mortality, rates.durations)
    return decay.survivors, decay.fish_years[:, 0]

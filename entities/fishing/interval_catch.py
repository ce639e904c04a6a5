"""Fish that go through a passage under given efforts: how many survive, and what each fleet takes."""

from functools import cached_property

import numpy as np
from attrs import define

from limanda.entities.catch_equation import Baranov, time_to_catch, time_to_catch_density_dependent
from limanda.entities.fishing.rates import Efforts, GearRates, IntervalRates
from limanda.entities.populations.biomass import LogisticPopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.populations.time_steps import take_steps
from limanda.sim.batch import Array, collapse_equal_rows, safe_divide, sum_over_areas, take_rows
from limanda.sim.clock import TICKS_PER_YEAR

_NEGLIGIBLE_MORTALITY = 1e-14


@define(eq=False, slots=False)
class IntervalCatch:
    """Each replicate is worked out for itself, and only when it is asked for."""

    rates: IntervalRates
    numbers: Array
    efforts: Efforts

    @cached_property
    def fishing_mortality(self) -> Array:
        return self.rates.fishing_mortality(self.efforts)

    @cached_property
    def baranov(self) -> Baranov:
        rates = self.rates
        total = rates.natural_mortality + self.fishing_mortality
        return Baranov.from_mortality(self.numbers, total, rates.durations, rates.density_mortality)

    @property
    def survivors(self) -> Array:
        return self.baranov.survivors

    def without_cached_results(self) -> IntervalCatch:
        """The same without all that has been worked out, to be kept."""
        return IntervalCatch(self.rates, self.numbers, self.efforts)

    def take_rows(self, rows: Array) -> IntervalCatch:
        """For some of the replicates."""
        efforts = {name: collapse_equal_rows(take_rows(each, rows)) for name, each in self.efforts.items()}
        return IntervalCatch(self.rates.take_rows(rows), take_rows(self.numbers, rows), efforts)

    def yields(self, fleet: str) -> Array:
        """What one unit of a fleet's yearly effort takes, over (replicate, area, yield)."""
        first, *others = (
            self._gear_yields(contact) for contact in self.rates.gears if contact.fleet == fleet
        )
        return sum(others, first)

    def mortality_at_age(self, population: AnyPopulation) -> Array:
        """The F that would leave as many of each age as really survive in its areas and size classes.

        An empty age takes their plain mean.
        """
        numbers, rates = self.numbers, self.rates
        if numbers.shape[1] == 1 and population.size_classes == 1:
            return rates.integrate_over_time(self.fishing_mortality)[:, 0]
        if isinstance(population, LogisticPopulation):
            lived, fishing = np.broadcast_arrays(self.baranov.fish_years, self.fishing_mortality)
            lived, fishing = lived.reshape(len(lived), -1), fishing.reshape(len(lived), -1)
            years = rates.durations.sum((1, 2, 3))
            return population.accumulate_fishing_mortality(np.vecdot(lived, fishing), lived.sum(1), years)
        spared = np.exp(-rates.integrate_over_time(rates.natural_mortality))
        alive = population.sum_by_age(
            (sum_over_areas(numbers)[:, None] if spared.shape[1] == 1 else numbers) * spared
        )
        mortality = -np.log(
            np.maximum(safe_divide(population.sum_by_age(self.survivors), alive, 1.0), 1e-300)
        )
        mortality[mortality < _NEGLIGIBLE_MORTALITY] = 0
        if (empty := alive < 1e-200).any():
            fishing = rates.integrate_over_time(self.fishing_mortality) * np.ones(numbers.shape[1:])
            mean = population.sum_by_age(fishing) / numbers.shape[1]
            mortality = np.where(empty, mean / population.size_classes, mortality)
        return mortality

    def tick_when_caught(self, tonnes: Array, per_fish_year: Array) -> Array:
        """The tick at which so many tonnes have been caught. It finds the step, and then the time in that."""
        rates, steps = self.rates, np.zeros((len(tonnes), 1), int)
        fish, total = self.numbers, rates.natural_mortality + self.fishing_mortality
        if rates.edges.shape[1] > 2:
            caught = self._caught_by_step(per_fish_year)[:, :-1]
            passed = caught.cumsum(1) < tonnes[:, None]
            steps, tonnes = passed.sum(1, keepdims=True), tonnes - (caught * passed).sum(1)
            fish = self._numbers_entering(steps)
        total, per_fish_year, span = (
            take_steps(each, steps)[:, 0] for each in (total, per_fish_year, rates.durations)
        )
        if rates.density_mortality is None:
            catch_rates = fish * per_fish_year
            total = total + np.zeros(catch_rates.shape[1:])
            catch_rates, total = catch_rates.reshape(len(catch_rates), -1), total.reshape(len(total), -1)
            years = time_to_catch(catch_rates, total, tonnes, span[:, 0, 0])
        else:
            years = time_to_catch_density_dependent(
                fish, per_fish_year, total, rates.density_mortality, tonnes, span[:, 0, 0]
            )
        return np.asarray(
            np.rint(take_steps(rates.clipped_edges, steps)[:, 0] + years * TICKS_PER_YEAR), np.int64
        )

    def _gear_yields(self, contact: GearRates) -> Array:
        return yields_per_effort(contact, self.baranov.fish_years)

    def _caught_by_step(self, per_fish_year: Array) -> Array:
        return np.asarray((self.baranov.fish_years * per_fish_year).sum((2, 3)))

    def _numbers_entering(self, steps: Array) -> Array:
        return take_steps(self.baranov.numbers_at_step_start, steps)[:, 0]


def yields_per_effort(contact: GearRates, fish_years: Array) -> Array:
    """By one unit of yearly effort, over (replicate, area, yield)."""
    if contact.yields[..., 0].size == fish_years[0, :, 0].size == 1:  # There is nothing to sum.
        each = np.multiply.outer(contact.yields.ravel(), fish_years[:, 0, :, 0] * contact.catchability)
        return np.asarray(each.transpose(1, 2, 0))
    return np.asarray(_weighted_sum(fish_years, contact.yields) * contact.catchability[..., None])


def _weighted_sum(fish_years: Array, yields: Array) -> Array:
    """Sum over steps and cells."""
    replicates, steps, areas, cells = fish_years.shape
    if yields.shape[0] > 1 or yields.shape[2] > 1:
        return np.asarray((fish_years[..., None, :] @ yields)[..., 0, :].sum(1))
    flat = fish_years.transpose(0, 2, 1, 3).reshape(-1, steps * cells)
    # Each yield lies together in memory, which makes all that is done with them several times as fast.
    return np.asarray(yields.reshape(steps * cells, -1).T @ flat.T).T.reshape(replicates, areas, -1)

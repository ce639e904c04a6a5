"""The catch equation for one stock over one interval: how many fish survive, and what each fleet takes.

`IntervalCatch` joins a stock's `IntervalRates` (rates.py) to its numbers and the fleets' efforts. It changes
no state, so it serves for real fishing (see `FishingDynamics`) and for trying out efforts alike. The equation
itself is in `limanda.entities.catch_equation`, and fast_paths.py has quicker subclasses for special cases.

A *cell* is one size class of one age. A *fish-year* is one fish alive for a year: any catch is a yearly rate
times the fish-years lived.
"""

from functools import cached_property

import numpy as np
from attrs import define, evolve

from limanda.entities.catch_equation import Baranov, time_to_catch, time_to_catch_density_dependent
from limanda.entities.fishing.rates import Efforts, GearRates, IntervalRates
from limanda.entities.populations.biomass import LogisticPopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.populations.time_steps import take_steps
from limanda.sim.batch import (
    Array,
    ByReplicate,
    ByReplicateAge,
    ByReplicateAreaCell,
    as_array,
    collapse_equal_rows,
    safe_divide,
    sum_over_areas,
    take_rows,
)
from limanda.sim.clock import TICKS_PER_YEAR

_NEGLIGIBLE_MORTALITY = 1e-14
"""An F below this is rounding error, and is set to 0."""


@define(eq=False, slots=False)
class IntervalCatch:
    """The survivors and the catch of one stock over one interval, under given efforts.

    This class solves the catch equation separately for every replicate. Each result is worked out only when
    it is first asked for.
    """

    rates: IntervalRates
    numbers: ByReplicateAreaCell
    """The fish at the start of the interval, in thousands. A stock without ages has its biomass here."""
    efforts: Efforts

    @cached_property
    def fishing_mortality(self) -> Array:
        """The yearly F of all fleets together, over (replicate, step, area, cell)."""
        return self.rates.fishing_mortality(self.efforts)

    @cached_property
    def baranov(self) -> Baranov:
        """The solution of Baranov's equation, with the total mortality Z = M + F."""
        rates = self.rates
        total_mortality = rates.natural_mortality + self.fishing_mortality
        return Baranov.from_mortality(self.numbers, total_mortality, rates.durations, rates.density_mortality)

    @property
    def survivors(self) -> ByReplicateAreaCell:
        """The fish at the end of the interval."""
        return self.baranov.survivors

    def without_cached_results(self) -> IntervalCatch:
        """Copy the inputs alone, which take less memory to keep than the results that they cache."""
        return IntervalCatch(evolve(self.rates), self.numbers, self.efforts)

    def take_rows(self, rows: Array) -> IntervalCatch:
        """Give the same interval for some of the replicates."""
        efforts = {
            fleet: collapse_equal_rows(take_rows(effort, rows)) for fleet, effort in self.efforts.items()
        }
        return IntervalCatch(self.rates.take_rows(rows), take_rows(self.numbers, rows), efforts)

    def yields(self, fleet: str) -> Array:
        """Work out what one unit of a fleet's yearly effort takes, over (replicate, area, yield).

        The fleet's catch is this times its effort. Where it spends none, this is what a first unit would get.
        """
        first, *others = (self._gear_yields(gear) for gear in self.rates.gears if gear.fleet == fleet)
        return sum(others, first)

    def mortality_at_age(self, population: AnyPopulation) -> ByReplicateAge:
        """Work out what the interval adds to the year's F at each age.

        An age's F may differ between its areas and size classes. The result is the one F that would leave as
        many survivors: -ln(survivors / the survivors without fishing). An age without fish takes the plain
        mean. A logistic stock goes by its deaths over its mean biomass instead.
        """
        numbers, rates = self.numbers, self.rates
        if numbers.shape[1] == 1 and population.size_classes == 1:
            return rates.integrate_over_time(self.fishing_mortality)[:, 0]
        if isinstance(population, LogisticPopulation):
            fish_years, fishing = np.broadcast_arrays(self.baranov.fish_years, self.fishing_mortality)
            fish_years = fish_years.reshape(len(fish_years), -1)
            fishing = fishing.reshape(len(fish_years), -1)
            killed = np.vecdot(fish_years, fishing)
            years = rates.durations.sum((1, 2, 3))
            return population.accumulate_fishing_mortality(killed, fish_years.sum(1), years)

        natural_survival = np.exp(-rates.integrate_over_time(rates.natural_mortality))
        is_same_in_all_areas = natural_survival.shape[1] == 1
        at_start = sum_over_areas(numbers)[:, None] if is_same_in_all_areas else numbers
        unfished_survivors = population.sum_by_age(at_start * natural_survival)
        fishing_survival = safe_divide(population.sum_by_age(self.survivors), unfished_survivors, 1.0)
        mortality: Array = -np.log(np.maximum(fishing_survival, 1e-300))
        mortality[mortality < _NEGLIGIBLE_MORTALITY] = 0
        is_empty = unfished_survivors < 1e-200
        if is_empty.any():
            fishing = rates.integrate_over_time(self.fishing_mortality) * np.ones(numbers.shape[1:])
            mean_over_areas = population.sum_by_age(fishing) / numbers.shape[1]
            mortality = np.where(is_empty, mean_over_areas / population.size_classes, mortality)
        return mortality

    def tick_when_caught(self, tonnes: ByReplicate, per_fish_year: Array) -> ByReplicate:
        """Find the tick, counted from 1 January, at which so many tonnes have been caught.

        `per_fish_year` is the catch that counts, as `IntervalRates.caught_per_fish_year` gives it. The method
        first finds the step in which the amount is reached, and then solves for the time within that step.
        """
        rates, numbers = self.rates, self.numbers
        steps = np.zeros((len(tonnes), 1), int)
        mortality = rates.natural_mortality + self.fishing_mortality
        if rates.edges.shape[1] > 2:
            caught = self._caught_by_step(per_fish_year)[:, :-1]
            is_completed = caught.cumsum(1) < tonnes[:, None]
            steps = is_completed.sum(1, keepdims=True)
            tonnes = tonnes - (caught * is_completed).sum(1)
            numbers = self._numbers_entering(steps)
        mortality = take_steps(mortality, steps)[:, 0]
        per_fish_year = take_steps(per_fish_year, steps)[:, 0]
        step_years = take_steps(rates.durations, steps)[:, 0, 0, 0]
        if rates.density_mortality is None:
            catch_rates = numbers * per_fish_year
            mortality = mortality + np.zeros(catch_rates.shape[1:])
            catch_rates = catch_rates.reshape(len(catch_rates), -1)
            mortality = mortality.reshape(len(mortality), -1)
            years = time_to_catch(catch_rates, mortality, tonnes, step_years)
        else:
            years = time_to_catch_density_dependent(
                numbers, per_fish_year, mortality, rates.density_mortality, tonnes, step_years
            )
        step_start = take_steps(rates.clipped_edges, steps)[:, 0]
        return np.asarray(np.rint(step_start + years * TICKS_PER_YEAR), np.int64)

    def _gear_yields(self, gear: GearRates) -> Array:
        return yields_per_effort(gear, self.baranov.fish_years)

    def _caught_by_step(self, per_fish_year: Array) -> Array:
        """Sum the catch that counts, to (replicate, step)."""
        return as_array((self.baranov.fish_years * per_fish_year).sum((2, 3)))

    def _numbers_entering(self, steps: Array) -> ByReplicateAreaCell:
        """Give the fish at the start of one step in each replicate. `steps` is over (replicate, 1)."""
        return take_steps(self.baranov.numbers_at_step_start, steps)[:, 0]


def yields_per_effort(gear: GearRates, fish_years: Array) -> Array:
    """Work out what one unit of yearly effort takes with a gear, over (replicate, area, yield).

    `fish_years` is over (replicate, step, area, cell).
    """
    if gear.yields[..., 0].size == fish_years[0, :, 0].size == 1:  # There is nothing to sum.
        by_yield = np.multiply.outer(gear.yields.ravel(), fish_years[:, 0, :, 0] * gear.catchability)
        return as_array(by_yield.transpose(1, 2, 0))
    return as_array(_weighted_sum(fish_years, gear.yields) * gear.catchability[..., None])


def _weighted_sum(fish_years: Array, yields: Array) -> Array:
    """Sum fish-years times their yields over the steps and cells, to (replicate, area, yield)."""
    replicates, steps, areas, cells = fish_years.shape
    if yields.shape[0] > 1 or yields.shape[2] > 1:
        return as_array((fish_years[..., None, :] @ yields)[..., 0, :].sum(1))
    flat = fish_years.transpose(0, 2, 1, 3).reshape(-1, steps * cells)
    # Each column of yields lies together in memory, which makes later work on it several times as fast.
    by_yield = as_array(yields.reshape(steps * cells, -1).T @ flat.T)
    return by_yield.T.reshape(replicates, areas, -1)

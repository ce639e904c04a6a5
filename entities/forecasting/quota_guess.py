"""A first guess at the quota that gives an F, close enough for one run of the engine to confirm it."""

from collections.abc import Collection, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
from attrs import define

from limanda.entities.catch_equation import Baranov
from limanda.entities.fishing.gear import CountedCatch
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.entities.forecasting.solver import solve_for
from limanda.entities.populations.lengths import STEP_EDGES
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.populations.time_steps import take_steps
from limanda.sim.batch import Array, ByReplicate, Mask, safe_divide, take_rows


class PeriodTable(NamedTuple):
    """What becomes of one fish in a quota's period if the managed fleets stop at each edge of its steps.

    Tables are over (replicate, edge, cell).
    """

    share: float
    """Of the year's quota."""
    cumulative_catch: Array
    survival: Array
    natural_survival: Array

    @classmethod
    def from_intervals(
        cls, share: float, stretches: Sequence[IntervalCatch], fleets: Collection[str], counts: CountedCatch
    ) -> PeriodTable:
        """From the stretches of a run in which those fleets never stopped."""
        tables: list[tuple[Array, ...]] = []
        for fish in stretches:
            rates = fish.rates.split_at(STEP_EDGES)
            managed = {name: effort for name, effort in fish.efforts.items() if name in fleets}
            others = {name: effort * (name not in fleets) for name, effort in fish.efforts.items()}
            per_year = (
                rates.natural_mortality,
                rates.fishing_mortality(others),
                rates.fishing_mortality(fish.efforts),
                rates.caught_per_fish_year(managed, counts),
            )
            ones = np.ones(fish.numbers.shape[2])
            tables.append(tuple((each * rates.durations)[:, :, 0] * ones for each in per_year))
        natural, by_others, by_all, tonnes = map(_concatenate_steps, zip(*tables, strict=True))
        # Rates are for the whole of each step here, so that each is one unit of time long.
        caught = (
            Baranov.from_mortality(np.ones(natural.shape[2])[None], natural + by_all, np.ones(1)).fish_years
            * tonnes
        )
        unstoppable, natural = by_others.sum(1, keepdims=True), natural.sum(1, keepdims=True)
        survival = np.exp(-natural - unstoppable - _cumulative_from_zero(by_all - by_others))
        return cls(share, _cumulative_from_zero(caught), survival, np.exp(-natural[:, 0]))


class _GuessedYear(NamedTuple):
    """What a quota should bring about. The fields are as in `ForecastResult`."""

    fbar: ByReplicate
    enough: ByReplicate


@define(eq=False, slots=False)
class QuotaGuess:
    """The year of a stock in one area, if fleets fish as they would without a quota until that is taken.

    It follows straight lines between the edges of steps, and knows nothing of what else befalls the fish.
    """

    stock: AnyPopulation
    """As the decision takes effect."""
    periods: Sequence[PeriodTable]
    carried_in: Array
    already_taken: Array
    """What counts against the first period already."""
    max_carry_over_fraction: Array

    def tonnes_and_slope(
        self, fbar: ByReplicate, guess: ByReplicate, largest: ByReplicate, mask: Mask
    ) -> tuple[ByReplicate, ByReplicate]:
        """The quota that should give an Fbar, and how fast F rises with the quota there.

        Where no quota gives as much F, they are `largest` and 0.
        """
        solved = solve_for(
            lambda year: year.fbar,
            fbar,
            self._year_under,
            guess=guess,
            largest=largest,
            mask=mask,
            enough=lambda year: year.enough,
        )
        tonnes = np.where(solved.falls_short, largest, solved.amount)
        rise = fbar - self._year_under(0.999 * tonnes, mask).fbar
        return tonnes, safe_divide(rise, 0.001 * tonnes * ~solved.falls_short)

    def _year_under(self, tonnes: Array, mask: Mask) -> _GuessedYear:
        """It is 0 in the replicates that are not marked."""
        rows = np.flatnonzero(mask)
        pick, fbar, enough = partial(take_rows, rows=rows), np.zeros(len(mask)), np.zeros(len(mask))
        fish, carried, taken, tonnes = map(
            pick, (self.stock.state[:, 0], self.carried_in, self.already_taken, tonnes)
        )
        for place, period in enumerate(self.periods):
            own = period.share * tonnes
            left = np.maximum(own + carried - taken, 0)
            by_edge = (
                pick(self._first_period_catch)
                if place == 0
                else _catch_at_step_edges(fish, pick(period.cumulative_catch))
            )
            steps = np.maximum((by_edge[:, :-1] < left[:, None]).sum(1, keepdims=True) - 1, 0)
            before, after = (take_steps(by_edge, each) for each in (steps, steps + 1))
            early, survival = (take_steps(pick(period.survival), each)[:, 0] for each in (steps, steps + 1))
            survival = early + (survival - early) * np.minimum(
                safe_divide(left[:, None] - before, after - before), 1
            )
            fish, spare = fish * survival, left - by_edge[:, -1]
            needed = np.where(spare > 0, safe_divide(by_edge[:, -1] + taken, period.share), np.inf)
            enough[rows] = np.maximum(enough[rows], needed)
            carried, taken = np.clip(spare, 0, pick(self.max_carry_over_fraction) * own), 0 * taken
        spared = np.maximum(
            safe_divide(self.stock.sum_by_age(fish[:, None]), pick(self._unfished_survivors), 1.0), 1e-300
        )
        fbar[rows] = self.stock.fbar(pick(self.stock.fishing_mortality) - np.log(spared))
        return _GuessedYear(fbar, enough)

    @cached_property
    def _first_period_catch(self) -> Array:
        return _catch_at_step_edges(self.stock.state[:, 0], self.periods[0].cumulative_catch)

    @cached_property
    def _unfished_survivors(self) -> Array:
        survival = reduce(np.multiply, (period.natural_survival for period in self.periods))
        return self.stock.sum_by_age(self.stock.state * survival[:, None])


def _catch_at_step_edges(fish: Array, caught: Array) -> Array:
    return np.asarray(fish @ caught[0].T if len(caught) == 1 else (caught @ fish[..., None])[..., 0])


def _concatenate_steps(tables: Sequence[Array]) -> Array:
    count = max(map(len, tables))
    return np.concatenate([np.broadcast_to(each, (count, *each.shape[1:])) for each in tables], axis=1)


def _cumulative_from_zero(by_step: Array) -> Array:
    return np.concatenate([0 * by_step[:, :1], by_step.cumsum(1)], axis=1)

"""A quick first guess at the quota that gives a target fishing mortality (F).

Each trial in a forecast is a run of the engine, which is slow. So the forecast first makes one run in which
the quota never binds, and stores its rates in a `PeriodTable` for each period of the quota. From those tables
`QuotaGuess` works out the F under any quota, usually well enough for one more run to confirm it.

A period is the year or a quarter. It is cut into short *steps*, whose boundaries are *edges*. A cell is one
size class of one age. See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import Array, ByReplicate, ByReplicateAge, Mask, as_array, safe_divide, take_rows


class PeriodTable(NamedTuple):
    """What becomes of one fish in a quota's period, for each edge at which the managed fleets may stop."""

    share: float
    """The period's share of the year's quota."""
    cumulative_catch: Array
    """The counted catch up to each edge, for each fish at the start, over (replicate, edge, cell)."""
    survival: Array
    """The fraction that survives the period if fleets stop at each edge, over (replicate, edge, cell)."""
    natural_survival: Array
    """The fraction that would survive the period with no fishing at all, over (replicate, cell)."""

    @classmethod
    def from_intervals(
        cls, share: float, intervals: Sequence[IntervalCatch], fleets: Collection[str], counts: CountedCatch
    ) -> PeriodTable:
        """Build the table from the intervals of a run in which the managed `fleets` never stopped.

        `counts` says which part of their catch counts against the quota.
        """
        tables_by_interval: list[tuple[Array, ...]] = []
        for interval in intervals:
            rates = interval.rates.split_at(STEP_EDGES)
            managed_efforts = {name: effort for name, effort in interval.efforts.items() if name in fleets}
            other_efforts = {name: effort * (name not in fleets) for name, effort in interval.efforts.items()}
            yearly_rates = (
                rates.natural_mortality,
                rates.fishing_mortality(other_efforts),
                rates.fishing_mortality(interval.efforts),
                rates.caught_per_fish_year(managed_efforts, counts),
            )
            all_cells = np.ones(interval.numbers.shape[2])
            tables_by_interval.append(
                tuple((rate * rates.durations)[:, :, 0] * all_cells for rate in yearly_rates)
            )
        # These are over (replicate, step, cell). Each rate is for a whole step, which is one unit of time.
        natural, other_f, total_f, catch_rate = map(_concatenate_steps, zip(*tables_by_interval, strict=True))

        one_fish = np.ones((1, natural.shape[2]))
        catch = Baranov.from_mortality(one_fish, natural + total_f, np.ones(1)).fish_years * catch_rate
        # Natural mortality and the other fleets go on for the whole period, whenever the managed fleets stop.
        period_natural = natural.sum(1, keepdims=True)
        period_other_f = other_f.sum(1, keepdims=True)
        managed_f_to_edge = _cumulative_from_zero(total_f - other_f)
        return cls(
            share=share,
            cumulative_catch=_cumulative_from_zero(catch),
            survival=np.exp(-period_natural - period_other_f - managed_f_to_edge),
            natural_survival=np.exp(-period_natural[:, 0]),
        )


class _GuessedYear(NamedTuple):
    """What a quota is expected to bring about."""

    fbar: ByReplicate
    """The year's mean F of the main ages."""
    enough: ByReplicate
    """The quota beyond which a larger one would change nothing. Infinite where that is not known."""


@define(eq=False, slots=False)
class QuotaGuess:
    """A simple model of a year under a quota, for a stock in one area.

    The fleets fish as they would without a quota until it is taken, and then stop. The model interpolates
    between the edges of steps, and knows of nothing else that happens to the fish, such as a die-off.
    """

    stock: AnyPopulation
    """The stock on the day when the decision takes effect."""
    periods: Sequence[PeriodTable]
    """The periods from that day to the end of the year."""
    carried_in: ByReplicate
    """The unused tonnes that are carried over into the first period."""
    already_taken: ByReplicate
    """The tonnes that already count against the first period."""
    max_carry_over_fraction: ByReplicate
    """The largest fraction of a period's own quota that may be carried over to the next."""

    def tonnes_and_slope(
        self, fbar: ByReplicate, guess: ByReplicate, largest: ByReplicate, mask: Mask
    ) -> tuple[ByReplicate, ByReplicate]:
        """Give the quota that should lead to an Fbar, and the rise in Fbar for each further tonne.

        The search starts at the quota `guess`. Where no quota gives so high an F, the results are `largest`
        and 0.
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

    def _year_under(self, tonnes: ByReplicate, mask: Mask) -> _GuessedYear:
        """Follow the fish through the year under a quota. The results are 0 outside the mask."""
        rows = np.flatnonzero(mask)
        in_rows = partial(take_rows, rows=rows)
        fbar = np.zeros(len(mask))
        enough = np.zeros(len(mask))
        numbers = in_rows(self.stock.state[:, 0])
        carried = in_rows(self.carried_in)
        taken = in_rows(self.already_taken)
        tonnes = in_rows(tonnes)
        for index, period in enumerate(self.periods):
            period_quota = period.share * tonnes
            available = np.maximum(period_quota + carried - taken, 0)
            if index == 0:
                catch_by_edge = in_rows(self._first_period_catch)
            else:
                catch_by_edge = _catch_at_step_edges(numbers, in_rows(period.cumulative_catch))

            # Find the step in which the quota runs out, and interpolate the survival between its edges.
            edges_passed = (catch_by_edge[:, :-1] < available[:, None]).sum(1, keepdims=True)
            step = np.maximum(edges_passed - 1, 0)
            catch_before = take_steps(catch_by_edge, step)
            catch_after = take_steps(catch_by_edge, step + 1)
            step_fraction = safe_divide(available[:, None] - catch_before, catch_after - catch_before)
            survival_by_edge = in_rows(period.survival)
            survival_before = take_steps(survival_by_edge, step)[:, 0]
            survival_after = take_steps(survival_by_edge, step + 1)[:, 0]
            survival = survival_before + (survival_after - survival_before) * np.minimum(step_fraction, 1)
            numbers = numbers * survival

            unlimited_catch = catch_by_edge[:, -1]
            unused = available - unlimited_catch
            quota_needed = np.where(unused > 0, safe_divide(unlimited_catch + taken, period.share), np.inf)
            enough[rows] = np.maximum(enough[rows], quota_needed)
            carried = np.clip(unused, 0, in_rows(self.max_carry_over_fraction) * period_quota)
            taken = 0 * taken

        # Survivors over those without fishing are exp(-F) for the rest of the year.
        survivors = self.stock.sum_by_age(numbers[:, None])
        fishing_survival = np.maximum(safe_divide(survivors, in_rows(self._unfished_survivors), 1.0), 1e-300)
        fbar[rows] = self.stock.fbar(in_rows(self.stock.fishing_mortality) - np.log(fishing_survival))
        return _GuessedYear(fbar, enough)

    @cached_property
    def _first_period_catch(self) -> Array:
        """The tonnes caught up to each edge of the first period, which are the same under any quota."""
        return _catch_at_step_edges(self.stock.state[:, 0], self.periods[0].cumulative_catch)

    @cached_property
    def _unfished_survivors(self) -> ByReplicateAge:
        """The numbers that would be alive at the end of the year with no more fishing."""
        survival = reduce(np.multiply, (period.natural_survival for period in self.periods))
        return self.stock.sum_by_age(self.stock.state * survival[:, None])


def _catch_at_step_edges(numbers: Array, cumulative_catch: Array) -> Array:
    """Give the tonnes caught from numbers over (replicate, cell) up to each edge, over (replicate, edge)."""
    if len(cumulative_catch) == 1:
        return as_array(numbers @ cumulative_catch[0].T)
    return as_array((cumulative_catch @ numbers[..., None])[..., 0])


def _concatenate_steps(tables: Sequence[Array]) -> Array:
    """Join tables over (replicate, step, cell) along their steps."""
    row_count = max(map(len, tables))
    return np.concatenate([np.broadcast_to(table, (row_count, *table.shape[1:])) for table in tables], axis=1)


def _cumulative_from_zero(by_step: Array) -> Array:
    """Turn amounts by step into running totals by edge, which start with 0."""
    return np.concatenate([0 * by_step[:, :1], by_step.cumsum(1)], axis=1)

"""A manager's short-term forecast, which answers questions such as "what TAC gives an F of 0.3?".

Each answer comes from `solve_for` and a `TrialRunner`. The rest of this file deals with targets that
cannot be met, and names what stands in the way.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import cast

import numpy as np
from attrs import define, field

from limanda.entities.forecasting.solver import SolvedAmount, solve_for
from limanda.entities.forecasting.trial_run import TrialRunner, copy_for_forecast, run_to_spawning_in
from limanda.entities.management.forecast_interface import Advice, EffortForecast, ForecastResult
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.timeline import ScriptClosureKey
from limanda.sim.batch import (
    NO_REPLICATES,
    Array,
    ByReplicate,
    Mask,
    Number,
    as_array,
    merge_rows_by_mask,
    safe_divide,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.order import Phase

type _Measure = Callable[[ForecastResult], ByReplicate]
type _Solved = SolvedAmount[ForecastResult]

_NEARLY_ALL = 0.99
"""The share of the remaining fish that a manager of effort aims at, where its catch is out of reach."""


def _fbar(result: ForecastResult) -> ByReplicate:
    return result.fbar


def _catch(result: ForecastResult) -> ByReplicate:
    return result.catch


def _total_effort(result: ForecastResult) -> ByReplicate:
    return as_array(result.efforts.sum(1))


def _enough(result: ForecastResult) -> ByReplicate:
    return result.enough


@define(eq=False, slots=False)
class EngineForecast:
    """A `Forecast` that runs the engine on copies of the fishery. That protocol describes its methods."""

    simulation: Simulation
    """The fishery as the manager knows it, on the survey's day. It is run on as far as the decision."""
    manager: str
    effective_tick: int
    """When the decision takes effect."""
    _spawning_year: int = field(init=False)
    """The year of the first spawning after the survey."""
    _last_advice: tuple[ByReplicate, Advice] | None = field(default=None, init=False)
    """The last Fbar that each replicate asked for, or NaN, with the answer."""

    def __attrs_post_init__(self) -> None:
        stock = self.simulation.managers[self.manager].stock
        if isinstance(stock, AgePopulation):
            self._spawning_year = stock.next_spawning_tick(self.simulation.engine.tick) // TICKS_PER_YEAR

    def sets_effort(self) -> bool:
        return self._trials.terms.sets == "effort"

    def spawning_biomass(self) -> ByReplicate:
        stock = cast(AgePopulation, self._trials.controls.stock)
        if (ssb := stock.ssb_in_year(self._spawning_year)) is not None:
            return ssb
        return run_to_spawning_in(
            copy_for_forecast(self._trials.start_state), stock.name, self._spawning_year
        )

    def ssb_before_decision(self) -> ByReplicate | None:
        return self._trials.ssb_before_decision()

    def advice_for_fbar(self, fbar: ByReplicate, mask: Mask) -> Advice:
        """Solve for an Fbar, but only in the replicates that did not ask for the same one last time."""
        fbar, mask = self._for_whole_batch(fbar, mask)
        if self._last_advice is None:
            self._last_advice = np.where(mask, fbar, np.nan), self._solve_advice(fbar, mask)
            return self._last_advice[1]
        last_fbar, advice = self._last_advice
        if (is_new := mask & (fbar != last_fbar)).any():
            advice = self._solve_advice(fbar, is_new).merged(is_new, advice)
            self._last_advice = np.where(is_new, fbar, last_fbar), advice
        return advice

    def advice_for_catch(self, tonnes: ByReplicate, mask: Mask) -> Advice:
        scale = self._trials.controls.stock.biomass + self._trials.caught_before + 1e-9
        solved, effort_forecast = self._solve_effort(_catch, *self._for_whole_batch(tonnes, mask), scale)
        limit = self._name_limit(solved, safe_divide(solved.result.catch, tonnes, 1.0))
        return Advice(tonnes, limit, effort_forecast)

    def forecast_for_effort(self, effort: ByReplicate, mask: Mask) -> EffortForecast:
        effort, mask = self._for_whole_batch(effort, mask)
        _, effort_forecast = self._solve_effort(_total_effort, effort, mask, self._first_guess_of_effort())
        return effort_forecast

    def result_at_fbar(self, fbar: ByReplicate, mask: Mask) -> ForecastResult:
        advice = self.advice_for_fbar(fbar, mask)
        _, mask = self._for_whole_batch(fbar, mask)
        amount = advice.tonnes if advice.effort_forecast is None else advice.effort_forecast.pace
        return self._trials.run_with_ssb(np.where(mask, amount, 0), mask)

    def reduce_until(self, result: ForecastResult, violation: _Measure, mask: Mask) -> ForecastResult:
        """Solve for the decision at which the violation is 1, in the replicates where it is more."""
        excess, mask = self._for_whole_batch(violation(result), mask)
        mask = mask & (excess > 1 + 1e-5)
        if not mask.any():
            return result
        solved = solve_for(
            violation,
            np.ones(len(mask)),
            self._trials.run_with_ssb,
            guess=safe_divide(result.amount, excess**2),
            largest=result.amount,
            mask=mask,
            enough=_enough,
            noise=self._trials.noise,
        )
        reduced = solved.result._replace(amount=solved.amount)
        return ForecastResult(*merge_rows_by_mask(mask, reduced, result))

    @cached_property
    def _trials(self) -> TrialRunner:
        """Run the manager's picture of the fishery up to the decision, from where all trials start."""
        simulation, tick = self.simulation, self.effective_tick
        simulation.engine.call_at(tick, Phase.SCRIPTS, partial(_lift_stops_by_scripts, simulation))
        simulation.run_until(tick, Phase.SCRIPTS)
        simulation.managers[self.manager].stop_deciding()
        simulation.quotas.strictly_enforced_manager = self.manager
        for stock in simulation.stocks:  # So that the copies find the year's rates already worked out.
            simulation.dynamics.rates_between(stock, tick, tick)
        return TrialRunner(simulation, self.manager)

    def _for_whole_batch(self, values: ByReplicate, mask: Mask) -> tuple[ByReplicate, Mask]:
        """Some values and a mask with a row for every replicate, less those that have left the batch."""
        ones = np.ones(self.simulation.engine.batch.size)
        return values * ones, mask & self.simulation.user_code.remaining_mask & (ones > 0)

    def _solve_advice(self, fbar: ByReplicate, mask: Mask) -> Advice:
        """Find the effort or the tonnes that cause an F, and name any limit that stands in the way."""
        if self.sets_effort():
            solved, effort_forecast = self._solve_effort(_fbar, fbar, mask)
            limit = self._name_limit(solved, safe_divide(solved.result.fbar, fbar, 1.0))
            return Advice(effort_forecast.tonnes, limit, effort_forecast)
        solved, tonnes = self._solve_tonnes(fbar, mask)
        is_overrun = self._trials.is_overrun(tonnes, fbar, mask & ~solved.overshoots)
        return Advice(
            tonnes, self._name_limit(solved, safe_divide(solved.result.fbar, fbar, 1.0), is_overrun)
        )

    def _solve_tonnes(self, fbar: ByReplicate, mask: Mask) -> tuple[_Solved, ByReplicate]:
        """The quota or catch target that gives an Fbar, with a sensible one where none does."""
        trials, terms = self._trials, self._trials.terms
        biomass = trials.controls.stock.biomass * terms.pooled_years
        guess = trials.caught_before + biomass * fbar / (2 + fbar)  # Pope's approximation.
        largest = 1e3 * (biomass + guess) + 1e-9
        slope = None
        if trials.quota_guess:
            guess, slope = trials.quota_guess.tonnes_and_slope(fbar, guess, largest, mask)
        solved = solve_for(
            _fbar,
            fbar,
            trials.run,
            guess=guess,
            largest=largest,
            mask=mask,
            enough=_enough,
            slope=slope,
            noise=trials.noise,
        )
        tonnes, result = solved.amount, solved.result
        if solved.overshoots.any():
            # The catch so far is scaled down to the F asked for, unless that would reopen a sub-quota.
            is_split = terms.by_fleet or terms.by_area or terms.by_quarter
            scaled_down = 0.0 if is_split else trials.caught_before * safe_divide(fbar, result.fbar)
            tonnes = np.where(solved.overshoots, scaled_down, tonnes)
        if solved.falls_short.any():
            # The largest amount stands for any, so what is enough follows from what the fleets used of it.
            enough = np.where(np.isfinite(result.enough), result.enough, result.target_used)
            unregulated = self._catch_without_limits(
                fbar * solved.falls_short, result.efforts, solved.falls_short
            )
            tonnes = np.where(solved.falls_short, np.maximum(enough, unregulated), tonnes)
        return solved, tonnes

    def _catch_without_limits(self, fbar: ByReplicate, efforts: Array, mask: Mask) -> ByReplicate:
        """The catch at an Fbar if the managed fleets all fished harder, with no quota or limit on effort."""
        efforts = np.where(efforts.any(1, keepdims=True), efforts, 1.0)
        solved = solve_for(
            _fbar,
            fbar,
            partial(self._trials.run_unregulated, efforts),
            guess=np.full(len(fbar), 1.5),
            largest=np.full(len(fbar), 1e12),
            mask=mask,
            enough=_enough,
            noise=self._trials.noise,
        )
        return solved.result.catch

    def _unmanaged_effort(self) -> ByReplicate:
        """The yearly effort that the managed fleets would spend together if left to themselves."""
        efforts = self._trials.controls.unmanaged_efforts(self._trials.terms)
        return sum(efforts.values(), np.zeros(self.simulation.engine.batch.size))

    def _first_guess_of_effort(self) -> ByReplicate:
        unmanaged = self._unmanaged_effort()
        return np.where(unmanaged > 0, unmanaged, 1.0)

    def _solve_effort(
        self, measure: _Measure, target: ByReplicate, mask: Mask, scale: Number = 1.0
    ) -> tuple[_Solved, EffortForecast]:
        """The pace of effort at which the Fbar, the catch or the year's total effort meets a target.

        Where the target is out of reach, the pace is the one that would meet it without quotas, triggers
        and limits. If none would, it is the one that takes nearly all the tonnes that can be had, or else
        the fleets' own effort. A target of 0 is a ban, whatever was spent before it.
        """
        trials, guess = self._trials, self._first_guess_of_effort()

        def solve(
            trial: Callable[[ByReplicate, Mask], ForecastResult], target: ByReplicate, mask: Mask
        ) -> _Solved:
            return solve_for(
                measure,
                target,
                trial,
                guess=guess,
                largest=1e9 * guess,
                mask=mask,
                scale=scale,
                enough=_enough,
                noise=trials.noise,
            )

        solved = solve(trials.run, target, mask)
        forecast = _effort_forecast(solved.amount, solved.result)
        is_untried = solved.jumps
        if solved.falls_short.any():
            shares, ones = trials.controls.effort_shares(trials.terms), np.ones(len(target))
            by_fleet = [shares[fleet.name] * ones for fleet in trials.managed_fleets(trials.start_state)]
            run_unregulated = partial(trials.run_unregulated, np.stack(by_fleet, axis=1))
            unregulated = solve(run_unregulated, target, solved.falls_short)
            catchable = unregulated.result.catch - trials.caught_before
            has_too_few_fish = unregulated.falls_short & (catchable > 1e-9 * target)
            if measure is _catch and has_too_few_fish.any():
                nearly_all = np.where(
                    has_too_few_fish, trials.caught_before + _NEARLY_ALL * catchable, target
                )
                unregulated = solve(run_unregulated, nearly_all, solved.falls_short)
            pace = np.where(unregulated.falls_short, self._unmanaged_effort(), unregulated.amount)
            forecast = _effort_forecast(pace, unregulated.result).merged(solved.falls_short, forecast)
            is_untried = is_untried | unregulated.falls_short
        if is_untried.any():
            tried = _effort_forecast(forecast.pace, trials.run(forecast.pace, is_untried))
            forecast = tried.merged(is_untried, forecast)
        is_spent = (target > 0) & (forecast.effort > 0)
        return solved, EffortForecast(forecast.pace * is_spent, forecast.effort * is_spent, forecast.tonnes)

    def _name_limit(self, solved: _Solved, share_met: ByReplicate, is_overrun: Mask = NO_REPLICATES) -> Array:
        """The log's words for what will keep a target from being met. The first reason that holds counts.

        `share_met` is the last trial's measure over the target.
        """
        result, has_triggers = solved.result, bool(self._trials.start_state.triggers)
        is_short = solved.falls_short & (share_met < 1 - 1e-4)
        is_only_triggered = result.is_triggered & ~(result.is_choked | result.is_capped)
        reasons = {
            "fishing that the decision cannot stop": solved.overshoots,
            "fleets that fish on and discard": is_overrun,
            "the delay before closing": solved.jumps & (self._trials.real_terms.closing_delay > 0),
            "a trigger": (solved.jumps & has_triggers) | (is_short & is_only_triggered),
            "a jump in where the fleets fish": solved.jumps,
            "another quota": is_short & result.is_choked,
            "a limit on effort": is_short & result.is_capped,
            "the fishing that the fleets can do": is_short,
            "chance in the fleets' choices": result.is_random,
        }
        return np.select(list(reasons.values()), list(reasons), "")


def _effort_forecast(pace: ByReplicate, result: ForecastResult) -> EffortForecast:
    return EffortForecast(pace, _total_effort(result), result.catch)


def _lift_stops_by_scripts(simulation: Simulation) -> None:
    """A script that has stopped a fleet is taken to let it fish again when the decision takes effect."""
    for fleet in simulation.fleets.values():
        for key in fleet.restrictions.closures:
            if isinstance(key, ScriptClosureKey) and key.areas is None:
                fleet.restrictions.lift(key)

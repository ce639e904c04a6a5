"""Tries one decision of a manager on a copy of the simulation, through the year that it is for.

`TrialRunner` runs each of the solver's trials. The functions below it prepare and run such copies, and
serve the table of catch options too.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, reduce
from operator import or_
from typing import cast

import numpy as np
from attrs import define

from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.entities.fleet import has_user_rule
from limanda.entities.forecasting.quota_guess import PeriodTable, QuotaGuess
from limanda.entities.forecasting.solver import VESSEL_NOISE
from limanda.entities.management.controls import EffortAllowance, ManagementControls
from limanda.entities.management.forecast_interface import ForecastResult
from limanda.entities.management.manager import Manager
from limanda.entities.parameters.fishing_year import FishingYear
from limanda.entities.parameters.limits import MAX_WINDOW_DAYS
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.settings import non_default_fields, replace_fields
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.quotas.terms import QuotaPeriod
from limanda.entities.simulation import Simulation
from limanda.sim.batch import NO_REPLICATES, Array, ByReplicate, Mask, as_array, take_rows
from limanda.sim.clock import TICKS_PER_YEAR, to_yearly_date
from limanda.sim.copying import CopyError
from limanda.sim.order import Phase
from limanda.sim.scheduled_calls import earliest_tick

_TERMS_WITHOUT_GUESS = {
    "by_fleet",
    "year_starts",
    "pooled_years",
    "roll_over",
    "borrow",
    "delay_days",
    "payback",
}
"""The terms of a quota that `QuotaGuess` does not follow."""


@define(eq=False, slots=False)
class TrialRunner:
    """Tries decisions of one manager, each on a fresh copy of the same starting state."""

    start_state: Simulation
    """The fishery as the manager knows it, just before the decision takes effect. It is never run on."""
    manager: str

    @property
    def controls(self) -> ManagementControls:
        return self.start_state.managers[self.manager].controls

    @property
    def real_terms(self) -> Manager:
        """The manager's settings when the decision takes effect."""
        return self.start_state.managers[self.manager].settings

    @cached_property
    def terms(self) -> Manager:
        """The settings under which decisions are tried.

        Advice is for a catch that is kept to, so a quota that stops the fleets stands for mere advice, and
        for a quota under which they would fish on and discard.
        """
        terms = self.real_terms
        if terms.sets == "advice":
            return replace_fields(terms, sets="quota")
        return terms if terms.when_taken == "stop" else replace_fields(terms, when_taken="stop")

    @cached_property
    def period(self) -> QuotaPeriod:
        """The fishing year, or the pooled years, that the decision is for."""
        return self.controls.years_at(self.start_state.engine.tick, self.terms)

    @cached_property
    def caught_before(self) -> ByReplicate:
        """The tonnes that were caught in the period before the decision takes effect."""
        return self.controls.catch_since(self.period.start, self.terms)

    @cached_property
    def noise(self) -> float:
        """The fraction of F within which a trial's result is luck."""
        with_vessels = self.start_state.vessel_scheduler.vessels_by_fleet
        return VESSEL_NOISE if any(name in with_vessels for name in self.controls.fleets) else 0.0

    def managed_fleets(self, simulation: Simulation) -> list[FleetState]:
        return simulation.managers[self.manager].controls.fleets.select(self.terms.fleets)

    def run(self, amount: ByReplicate, mask: Mask, *, is_kept_to: bool = True) -> ForecastResult:
        """Try a decision of some tonnes or, for a manager who sets effort, of some effort a year.

        A quota that `is_kept_to` stops every fleet. Otherwise fleets may fish on, as they really would.
        """
        simulation, rows = self._copy_with_decision(amount, mask, is_kept_to=is_kept_to)
        return _spread_over_batch(self._run_period(simulation, amount[rows]), rows, len(mask))

    def run_with_ssb(self, amount: ByReplicate, mask: Mask) -> ForecastResult:
        """As `run`, but go on to the spawning after the period, and give `ssb` and `ssb_next` too."""
        simulation, rows = self._copy_with_decision(amount, mask)
        result = self._run_period(simulation, amount[rows])
        if (ssb := self.ssb_before_decision()) is None:
            ssb = run_to_next_spawning(simulation, self.terms.stock, self._first_tick)
        else:
            ssb = take_rows(ssb, rows)
        ssb_next = run_to_next_spawning(simulation, self.terms.stock, self.period.stop)
        return _spread_over_batch(result._replace(ssb=ssb, ssb_next=ssb_next), rows, len(mask))

    def run_unregulated(self, efforts: Array, multiple: ByReplicate, mask: Mask) -> ForecastResult:
        """Try a multiple of some efforts, over (replicate, fleet), with no quota, trigger or cap."""
        simulation, rows = self._copy_for(mask)
        names = [fleet.name for fleet in self.managed_fleets(simulation)]
        by_fleet = (efforts * multiple[:, None])[rows].T
        lift_regulations(simulation, dict(zip(names, by_fleet, strict=True)), self.terms.year)
        return _spread_over_batch(self._run_period(simulation, multiple[rows]), rows, len(mask))

    def ssb_before_decision(self) -> ByReplicate | None:
        """The SSB of the period, if the stock has spawned in it before the decision takes effect.

        A stock without ages gives its biomass as the decision takes effect.
        """
        stock = self.controls.stock
        if not isinstance(stock, AgePopulation):
            return stock.biomass
        return stock.ssb_in_year(stock.next_spawning_tick(self._first_tick) // TICKS_PER_YEAR)

    def is_overrun(self, tonnes: ByReplicate, fbar: ByReplicate, mask: Mask) -> Mask:
        """Where fleets that fish on, once a quota of some tonnes is taken, cause more than an Fbar."""
        terms = self.real_terms
        stopping_rules = {terms.stock, "first"} if terms.when_taken == "stop" else {terms.stock}
        fleets = self.managed_fleets(self.start_state)
        all_stop = all(fleet.settings.stops_at in stopping_rules for fleet in fleets)
        if all_stop or terms.sets != "quota" or not mask.any():
            return NO_REPLICATES
        return mask & (self.run(tonnes, mask, is_kept_to=False).fbar > fbar * (1 + 1e-5))

    @cached_property
    def quota_guess(self) -> QuotaGuess | None:
        """A cheap model of how F follows the quota, made from one run in which the quota never binds.

        There is one only for a plain quota on a stock by age in one area. That depends on nothing which
        could differ between replicates.
        """
        terms, stock = self.terms, self.controls.stock
        is_plain = terms.sets == "quota" and _TERMS_WITHOUT_GUESS.isdisjoint(dict(non_default_fields(terms)))
        if not is_plain or self.noise or self.start_state.triggers:
            return None
        if len(stock.areas) > 1 or not isinstance(stock, AgePopulation):
            return None

        simulation, start = copy_for_forecast(self.start_state), self.start_state.engine.tick
        history = simulation.dynamics.history
        history.extend_retention(days=MAX_WINDOW_DAYS)
        simulation.managers[self.manager].controls.impose(np.full(1, MAX_MAGNITUDE), terms)
        simulation.run_until(start, Phase.SEASONS)
        first_sub_quota = self._own_sub_quotas(simulation)[0]
        carried_in = first_sub_quota.account.brought_forward.banked
        already_taken = first_sub_quota.limit.taken
        simulation.run_until(self.period.stop, Phase.ARRIVAL)

        shares = terms.by_quarter or (1.0,)
        catches_by_quarter = defaultdict[int, list[IntervalCatch]](list)
        for interval in history.intervals:
            if interval.latest_stop > start:
                quarter = earliest_tick(interval.start) % TICKS_PER_YEAR * len(shares) // TICKS_PER_YEAR
                catches_by_quarter[quarter].append(interval.catches[stock.name])
        fleets = [fleet.name for fleet in self.managed_fleets(simulation)]
        tables = [
            PeriodTable.from_intervals(shares[quarter], catches, fleets, terms.counts)
            for quarter, catches in catches_by_quarter.items()
        ]
        return QuotaGuess(stock, tables, carried_in, already_taken, np.array(terms.carry_over, ndmin=1))

    @property
    def _first_tick(self) -> int:
        """The start of the period, or of the run if that is later."""
        return max(self.period.start, self.start_state.engine.start)

    def _own_sub_quotas(self, simulation: Simulation) -> list[SubQuota]:
        sub_quotas = simulation.quotas.sub_quotas
        return [sub_quota for sub_quota in sub_quotas if sub_quota.spec.scope.manager == self.manager]

    def _copy_for(self, mask: Mask) -> tuple[Simulation, Array]:
        """A copy of the starting state for the replicates of a mask, and the rows of the batch that it has.

        It leaves out the other replicates where that saves work and is safe. It is not safe with a user's
        rule on arrays, which could remember an array that is as long as the batch by chance.
        """
        state, all_rows = self.start_state, np.arange(len(mask))
        saves_work = len(mask) >= 16 and 0 < mask.sum() <= 0.7 * len(mask)
        controllers = state.decision_scheduler.controllers.values()
        has_user_rules = any(has_user_rule(controller.settings) for controller in controllers)
        if not saves_work or (has_user_rules and state.user_code.on_arrays):
            simulation = copy_for_forecast(state)
            simulation.user_code.call_rules_only_in(mask)
            return simulation, all_rows
        replicates = np.array(state.engine.batch.replicates)[mask].tolist()
        return copy_for_forecast(state, replicates), all_rows[mask]

    def _copy_with_decision(
        self, amount: ByReplicate, mask: Mask, *, is_kept_to: bool = True
    ) -> tuple[Simulation, Array]:
        """As `_copy_for`, with a decision put in force."""
        simulation, rows = self._copy_for(mask)
        manager, amount = simulation.managers[self.manager], amount[rows]
        terms = self.terms if is_kept_to else manager.settings
        allowance = None
        if terms.sets == "effort":
            allowance = EffortAllowance(pace=amount, total=amount, year=np.full(1, self.period.year))
        simulation.quotas.strictly_enforced_manager = self.manager if is_kept_to else None
        manager.controls.impose(amount, terms, allowance)
        return simulation, rows

    def _run_period(self, simulation: Simulation, amount: ByReplicate) -> ForecastResult:
        """Run a copy to the end of the period, and read off what came of the decision."""
        controls, fleets = simulation.managers[self.manager].controls, self.managed_fleets(simulation)
        start, end = self.period.start, self.period.stop
        enough, is_choked = np.zeros(1), NO_REPLICATES
        while simulation.engine.tick < end:
            # Stop just before each renewal of a quota, while its account can still be read.
            simulation.run_until(simulation.engine.tick, Phase.SEASONS)
            renewals = (sub_quota.account.period.stop for sub_quota in simulation.quotas.sub_quotas)
            simulation.run_until(min([end, *renewals]), Phase.ARRIVAL)
            for sub_quota in simulation.quotas.sub_quotas:
                if sub_quota.spec.scope.manager != self.manager:
                    binds_managed_fleet = any(fleet in sub_quota.limit.fleets for fleet in fleets)
                    is_choked = is_choked | (sub_quota.limit.reached & binds_managed_fleet)
                elif sub_quota.account.share:
                    enough = np.maximum(enough, self._enough_for(sub_quota, simulation))
        if not self._own_sub_quotas(simulation):
            enough = enough + np.inf

        catch = controls.catch_since(start, self.terms)
        efforts = [controls.history.effort_since([fleet], start).sum(1) for fleet in fleets]
        is_random = np.array([self.noise > 0])
        for controller in simulation.decision_scheduler.controllers.values():
            if self.terms.stock in controller.fleet.stocks:
                is_random = is_random | controller.uses_random_numbers
        return ForecastResult(
            amount=amount,
            fbar=controls.stock.fbar(controls.mortality_so_far()) / self.terms.pooled_years,
            catch=catch,
            efforts=np.stack(np.broadcast_arrays(*efforts), axis=1),
            enough=enough,
            target_used=self._target_used(simulation, catch),
            is_choked=is_choked,
            is_capped=reduce(
                or_, (simulation.decision_scheduler.is_at_effort_limit(fleet.name) for fleet in fleets)
            ),
            is_triggered=simulation.triggers.has_acted_since(self.start_state.engine.tick),
            is_random=is_random,
        )

    def _enough_for(self, sub_quota: SubQuota, simulation: Simulation) -> ByReplicate:
        """The smallest quota under which a sub-quota would have changed nothing. Infinite where it did.

        A sub-quota changes things before it is taken if a trigger watches its uptake, or if a vessel runs
        out of its own share.
        """
        limit, account = sub_quota.limit, sub_quota.account
        needed = limit.taken / simulation.triggers.lowest_uptake_threshold(self.terms.stock)
        needed = np.maximum(needed, simulation.vessel_scheduler.itq_system.non_binding_amount(sub_quota))
        binds_early = (needed > limit.taken) & (needed >= 0.999 * account.allowed)
        whole_quota = (needed + account.brought_forward.owed) / account.share
        return as_array(np.where(limit.reached | binds_early, np.inf, whole_quota))

    def _target_used(self, simulation: Simulation, catch: ByReplicate) -> ByReplicate:
        smallest, targets, shares = catch, simulation.decision_scheduler.targets, self.terms.by_fleet
        for fleet in targets.orders.get(self.manager, ()):
            share = shares[fleet] if shares else 1.0
            if fleet in targets.solvers and share:
                smallest = np.maximum(smallest, targets.solvers[fleet].used_tonnes / share)
        return smallest


def _spread_over_batch(result: ForecastResult, rows: Array, size: int) -> ForecastResult:
    """The result of some rows as one for the whole batch, with zeros in the other rows."""
    whole = ForecastResult(*(np.zeros((size, *values.shape[1:]), values.dtype) for values in result))
    for target, values in zip(whole, result, strict=True):
        target[rows] = values
    return whole


def copy_for_forecast(
    simulation: Simulation,
    replicates: Sequence[int] | None = None,
    instead: Sequence[tuple[object, object]] = (),
) -> Simulation:
    """As `Simulation.copy`. If a user's rule remembers what cannot be copied, it warns and forgets that."""
    try:
        return simulation.copy(replicates, instead)
    except CopyError as error:
        warnings.warn(f"forecasts start the fleets' rules with an empty memory, as {error}", stacklevel=1)
    return simulation.copy(replicates, [*instead, *simulation.user_code.empty_memory_substitutes()])


def lift_regulations(
    simulation: Simulation,
    efforts: Mapping[str, ByReplicate],
    year: FishingYear,
    *,
    caps_vessels: bool = False,
) -> None:
    """From now on, let some fleets fish at the given yearly efforts, with no quota, trigger or cap.

    Vessels fish as much as they like. With `caps_vessels` they keep to that effort and to their days at sea.
    """
    simulation.quotas.suspend()
    simulation.triggers.suspend()
    for manager in simulation.managers.values():
        manager.stop_deciding()
        manager.controls.withdraw()
    for fleet, effort in efforts.items():
        is_capped = caps_vessels and fleet in simulation.vessel_scheduler.vessels_by_fleet
        simulation.fleets[fleet].ignores_effort_limits = not is_capped
        simulation.decision_scheduler.set_managed_effort(fleet, effort, year)


def run_to_next_spawning(simulation: Simulation, stock: str, tick: int) -> ByReplicate:
    """Run on to a stock's first spawning from a tick on, and return its SSB.

    A stock without ages is run to that tick, and gives its biomass.
    """
    population = simulation.stocks[stock]
    if isinstance(population, AgePopulation):
        return run_to_spawning_in(simulation, stock, population.next_spawning_tick(tick) // TICKS_PER_YEAR)
    simulation.run_until(tick, Phase.NEW_YEAR_COUNT)
    return population.biomass


def run_to_spawning_in(simulation: Simulation, stock: str, year: int) -> ByReplicate:
    """Run on until a stock has spawned in a year, and return its SSB. The timeline may move the date."""
    population = cast(AgePopulation, simulation.stocks[stock])
    while (ssb := population.ssb_in_year(year)) is None:
        due = simulation.engine.next_tick([to_yearly_date(population.settings.spawning_time)], Phase.SPAWNING)
        simulation.run_until(due, Phase.NEW_YEAR_COUNT)
    return ssb

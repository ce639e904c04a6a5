"""Tries a manager's decision on a copy of the fishery, through the year that it is for."""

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
from limanda.entities.forecasting.solver import VESSEL_NOISE, Outcome
from limanda.entities.management.controls import EffortAllowance, ManagementControls
from limanda.entities.management.manager import Manager
from limanda.entities.parameters.fishing_year import FishingYear
from limanda.entities.parameters.limits import MAX_WINDOW_DAYS
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.settings import non_default_fields, replace_fields
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.quotas.terms import QuotaPeriod
from limanda.entities.simulation import Simulation
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, take_rows
from limanda.sim.clock import TICKS_PER_YEAR, to_yearly_date
from limanda.sim.copying import CopyError
from limanda.sim.order import Phase
from limanda.sim.scheduled_calls import earliest_tick

# The notes of a trial. The effort of each managed fleet follows them.
TONNES, ORDERED, CHOKED, CAPPED, TRIGGERED, CHANCE, EFFORTS = range(7)
_BEYOND_A_SKETCH = {"by_fleet", "year_starts", "pooled_years", "roll_over", "borrow", "delay_days", "payback"}


@define(eq=False, slots=False)
class TrialRun:
    """The Fbar of an outcome is that of the fishing year, or the mean of the pooled ones."""

    eve: Simulation
    """Just before the decision takes effect."""
    manager: str

    @property
    def controls(self) -> ManagementControls:
        return self.eve.managers[self.manager].controls

    @cached_property
    def terms(self) -> Manager:
        """Advice is for a catch that is kept to, so a quota that stops the fleets stands for it here."""
        terms = self.eve.managers[self.manager].settings
        if terms.sets == "advice":
            return replace_fields(terms, sets="quota")
        return terms if terms.when_taken == "stop" else replace_fields(terms, when_taken="stop")

    @cached_property
    def years(self) -> QuotaPeriod:
        return self.controls.years_at(self.eve.engine.tick, self.terms)

    @cached_property
    def caught_before(self) -> Array:
        return self.controls.catch_since(self.years.start, self.terms)

    @cached_property
    def noise(self) -> float:
        return VESSEL_NOISE * any(
            name in self.eve.vessel_scheduler.vessels_by_fleet for name in self.controls.fleets
        )

    @cached_property
    def sketch(self) -> QuotaGuess | None:
        """Whether there is one depends on nothing that could differ between replicates."""
        terms, stock, start = self.terms, self.controls.stock, self.eve.engine.tick
        is_plain = terms.sets == "quota" and _BEYOND_A_SKETCH.isdisjoint(dict(non_default_fields(terms)))
        if (
            not is_plain
            or self.noise
            or self.eve.triggers
            or len(stock.areas) > 1
            or not isinstance(stock, AgePopulation)
        ):
            return None
        simulation = copied(self.eve)
        (history := simulation.dynamics.history).extend_retention(days=MAX_WINDOW_DAYS)
        simulation.managers[self.manager].controls.impose(np.full(1, MAX_MAGNITUDE), terms)
        simulation.run_until(start, Phase.SEASONS)
        first = next(each for each in simulation.quotas.sub_quotas if each.spec.scope.manager == self.manager)
        carried, taken, shares = (
            first.account.brought_forward.banked,
            first.limit.taken,
            terms.by_quarter or (1.0,),
        )
        simulation.run_until(self.years.stop, Phase.ARRIVAL)
        by_period = defaultdict[int, list[IntervalCatch]](list)
        for stretch in (each for each in history.intervals if each.latest_stop > start):
            period = earliest_tick(stretch.start) % TICKS_PER_YEAR * len(shares) // TICKS_PER_YEAR
            by_period[period].append(stretch.catches[stock.name])
        fleets = [fleet.name for fleet in self.fleets_in(simulation)]
        legs = [
            PeriodTable.from_intervals(shares[period], fish, fleets, terms.counts)
            for period, fish in by_period.items()
        ]
        return QuotaGuess(stock, legs, carried, taken, np.array(terms.carry_over, ndmin=1))

    def fleets_in(self, simulation: Simulation) -> list[FleetState]:
        return simulation.managers[self.manager].controls.fleets.select(self.terms.fleets)

    def under(self, amount: Array, mask: Mask, *, kept_to: bool = True) -> Outcome:
        """The manager sets some tonnes, or a yearly pace of effort. A quota that is `kept_to` stops all."""
        simulation, rows = self._decided(amount, mask, kept_to=kept_to)
        return _in_rows(self._finish_year(simulation), rows, len(mask))

    def with_spawners(self, amount: Array, mask: Mask) -> Outcome:
        """The same, but its notes are the Fbar and the spawners, in the year decided for and after it."""
        (simulation, rows), stock = self._decided(amount, mask), self.terms.stock
        outcome, first = self._finish_year(simulation), self.spawned_already()
        first = spawners_from(simulation, stock, self._first_day) if first is None else take_rows(first, rows)
        notes = np.broadcast_arrays(outcome.fbar, first, spawners_from(simulation, stock, self.years.stop))
        return _in_rows(outcome._replace(notes=np.stack(notes, axis=1)), rows, len(mask))

    def spawned_already(self) -> Array | None:
        """In the year decided for. A stock without ages has its biomass as the decision takes effect."""
        if not isinstance(stock := self.controls.stock, AgePopulation):
            return stock.biomass
        return stock.ssb_in_year(stock.next_spawning_tick(self._first_day) // TICKS_PER_YEAR)

    def is_overrun(self, tonnes: Array, fbar: Array, mask: Mask) -> Array:
        """Whether fleets that fish on, when a quota of some tonnes is taken, cause more than an Fbar."""
        terms = self.eve.managers[self.manager].settings
        stopping = {terms.stock, "first"} if terms.when_taken == "stop" else {terms.stock}
        all_stop = all(each.settings.stops_at in stopping for each in self.fleets_in(self.eve))
        if all_stop or terms.sets != "quota" or not mask.any():
            return ~ALL_REPLICATES
        return mask & (self.under(tonnes, mask, kept_to=False).fbar > fbar * (1 + 1e-5))

    def unbound(self, pattern: Array, multiple: Array, mask: Mask) -> Outcome:
        """The managed fleets fish at a multiple of some efforts, with no quota, trigger or cap."""
        simulation, rows = self._part(mask)
        fleets, efforts = (
            (each.name for each in self.fleets_in(simulation)),
            (pattern * multiple[:, None])[rows].T,
        )
        lift_regulations(simulation, dict(zip(fleets, efforts, strict=True)), self.terms.year)
        return _in_rows(self._finish_year(simulation), rows, len(mask))

    @property
    def _first_day(self) -> int:
        return max(self.years.start, self.eve.engine.start)

    def _decided(self, amount: Array, mask: Mask, *, kept_to: bool = True) -> tuple[Simulation, Array]:
        simulation, rows = self._part(mask)
        manager, amount = simulation.managers[self.manager], amount[rows]
        terms = self.terms if kept_to else manager.settings
        allowance = (
            EffortAllowance(amount, amount, np.full(1, self.years.year)) if terms.sets == "effort" else None
        )
        simulation.quotas.strictly_enforced_manager = self.manager if kept_to else None
        manager.controls.impose(amount, terms, allowance)
        return simulation, rows

    def _part(self, mask: Mask) -> tuple[Simulation, Array]:
        """A copy to try something on. It leaves out the other replicates where that saves work, and is safe:
        only a user's rule on arrays could hold one that is as long as the batch by chance.
        """
        eve, everything = self.eve, np.arange(len(mask))
        saves_work = len(mask) >= 16 and 0 < mask.sum() <= 0.7 * len(mask)
        has_rules = any(has_user_rule(each.settings) for each in eve.decision_scheduler.controllers.values())
        if not saves_work or (has_rules and eve.user_code.on_arrays):
            simulation = copied(eve)
            simulation.user_code._remaining_when_copied = mask  # Plain rules are not asked in the others.
            return simulation, everything
        return copied(eve, np.array(eve.engine.batch.replicates)[mask].tolist()), everything[mask]

    def _finish_year(self, simulation: Simulation) -> Outcome:
        controls, fleets, (*_, start, end) = (
            simulation.managers[self.manager].controls,
            self.fleets_in(simulation),
            self.years,
        )
        enough, choked = np.zeros(1), ~ALL_REPLICATES
        while simulation.engine.tick < end:
            simulation.run_until(simulation.engine.tick, Phase.SEASONS)
            renewals = (each.account.period.stop for each in simulation.quotas.sub_quotas)
            simulation.run_until(min([end, *renewals]), Phase.ARRIVAL)
            for part in simulation.quotas.sub_quotas:
                if part.spec.scope.manager != self.manager:
                    choked = choked | (part.limit.reached & any(each in part.limit.fleets for each in fleets))
                elif share := part.account.share:
                    used = part.limit.taken / simulation.triggers.lowest_uptake_threshold(self.terms.stock)
                    used = np.maximum(used, simulation.vessel_scheduler.itq_system.non_binding_amount(part))
                    is_felt = part.limit.reached | (used > part.limit.taken) & (
                        used >= 0.999 * part.account.allowed
                    )
                    needed = (used + part.account.brought_forward.owed) / share
                    enough = np.maximum(enough, np.where(is_felt, np.inf, needed))
        if not any(part.spec.scope.manager == self.manager for part in simulation.quotas.sub_quotas):
            enough = enough + np.inf
        caught = controls.catch_since(start, self.terms)
        capped = reduce(or_, (fleet.effort_level >= fleet.effort_limit()[0] for fleet in fleets))
        on_the_stock = (
            each
            for each in simulation.decision_scheduler.controllers.values()
            if self.terms.stock in each.fleet.stocks
        )
        chance = reduce(or_, (each.uses_random_numbers for each in on_the_stock), np.array([self.noise > 0]))
        efforts = (controls.history.effort_since([fleet], start).sum(1) for fleet in fleets)
        limits = choked, capped, simulation.triggers.has_acted_since(self.eve.engine.tick), chance
        notes = np.broadcast_arrays(caught, self._ordered(simulation, caught), *limits, *efforts)
        fbar = controls.stock.fbar(controls.mortality_so_far()) / self.terms.pooled_years
        return Outcome(fbar, enough, np.stack(notes, axis=1))

    def _ordered(self, simulation: Simulation, caught: Array) -> Array:
        """The least decision of which each fleet's catch target is as much as it has used."""
        least, targets, shares = caught, simulation.decision_scheduler.targets, self.terms.by_fleet
        for fleet in targets.orders.get(self.manager, ()):
            if fleet in targets.solvers and (share := shares[fleet] if shares else 1.0):
                least = np.maximum(least, targets.solvers[fleet].used_tonnes / share)
        return least


def _in_rows(outcome: Outcome, rows: Array, count: int) -> Outcome:
    """An outcome of some replicates, with zeros for the others."""
    whole = Outcome(*(np.zeros((count, *each.shape[1:])) for each in outcome))
    for target, values in zip(whole, outcome, strict=True):
        target[rows] = values
    return whole


def copied(
    simulation: Simulation,
    replicates: Sequence[int] | None = None,
    instead: Sequence[tuple[object, object]] = (),
) -> Simulation:
    try:
        return simulation.copy(replicates, instead)
    except CopyError as error:
        warnings.warn(f"forecasts start the fleets' rules with an empty memory, as {error}", stacklevel=1)
    return simulation.copy(replicates, [*instead, *simulation.user_code.empty_memory_substitutes()])


def lift_regulations(
    simulation: Simulation, efforts: Mapping[str, Array], year: FishingYear, *, rationed: bool = False
) -> None:
    """From now on some fleets fish at these yearly efforts, with no quota, trigger or cap.

    Vessels fish as much as they like, unless they are `rationed` to that effort and their limits on days.
    """
    simulation.quotas.suspend()
    simulation.triggers.suspend()
    for manager in simulation.managers.values():
        manager.adjourn()
        manager.controls.withdraw()
    for fleet, effort in efforts.items():
        simulation.fleets[fleet].ignores_effort_limits = not (
            rationed and fleet in simulation.vessel_scheduler.vessels_by_fleet
        )
        simulation.decision_scheduler.set_managed_effort(fleet, effort, year)


def spawners_from(simulation: Simulation, stock: str, tick: int) -> Array:
    """At the first spawning from a tick on. A stock without ages gives its biomass at that tick."""
    if isinstance(population := simulation.stocks[stock], AgePopulation):
        return spawners_in(simulation, stock, population.next_spawning_tick(tick) // TICKS_PER_YEAR)
    simulation.run_until(tick, Phase.NEW_YEAR_COUNT)
    return population.biomass


def spawners_in(simulation: Simulation, stock: str, year: int) -> Array:
    """Run on until a stock has spawned in a year. The timeline may move the date."""
    population = cast(AgePopulation, simulation.stocks[stock])
    while (spawners := population.ssb_in_year(year)) is None:
        due = simulation.engine.next_tick([to_yearly_date(population.settings.spawning_time)], Phase.SPAWNING)
        simulation.run_until(due, Phase.NEW_YEAR_COUNT)
    return spawners

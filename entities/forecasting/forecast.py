"""Runs a manager's picture of the fishery on to the next spawning, and finds the decision that gives an F."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Literal, cast

import numpy as np
from attrs import define, field

from limanda.entities.forecasting.solver import Found, Outcome, Trial, amount_for
from limanda.entities.forecasting.trial_run import (
    CAPPED,
    CHANCE,
    CHOKED,
    EFFORTS,
    ORDERED,
    TONNES,
    TRIGGERED,
    TrialRun,
    copied,
    spawners_in,
)
from limanda.entities.management.observation import Advice, EffortForecast, ForecastResult
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.timeline import ScriptClosureKey
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.order import Phase


@define(eq=False, slots=False)
class EngineForecast:
    simulation: Simulation
    """As the manager knows it, from the survey's day. It is run on as far as the decision."""
    manager: str
    start: int
    """When the decision takes effect."""
    _spawning_year: int = field(init=False)
    _advised: tuple[Array, Advice] | None = field(default=None, init=False)
    """The last Fbar that each replicate asked for, or NaN, with the answer."""

    def __attrs_post_init__(self) -> None:
        if isinstance(stock := self.simulation.managers[self.manager].stock, AgePopulation):
            self._spawning_year = stock.next_spawning_tick(self.simulation.engine.tick) // TICKS_PER_YEAR

    def spawning_biomass(self) -> Array:
        """At the next spawning, if the last decision stands until then."""
        eve, stock = self._rehearsal.eve, cast(AgePopulation, self._rehearsal.controls.stock)
        if (spawners := stock.ssb_in_year(self._spawning_year)) is not None:
            return spawners
        return spawners_in(copied(eve), stock.name, self._spawning_year)

    def advice_for(self, fbar: Array, mask: Mask) -> Advice:
        """The decision that gives an Fbar over the fishing year in which it takes effect."""
        fbar, mask = self._for_each(fbar, mask)
        if self._advised is None:
            self._advised = np.where(mask, fbar, np.nan), self._advice_for(fbar, mask)
        elif (is_new := mask & (fbar != self._advised[0])).any():
            asked, advice = self._advised
            self._advised = (
                np.where(is_new, fbar, asked),
                self._advice_for(fbar, is_new).where(is_new, advice),
            )
        return self._advised[1]

    def spawned_already(self) -> Array | None:
        return self._rehearsal.spawned_already()

    def effects_of(self, fbar: Array, mask: Mask) -> ForecastResult:
        advice, (_, mask) = self.advice_for(fbar, mask), self._for_each(fbar, mask)
        amount = np.where(mask, advice.tonnes if advice.spending is None else advice.spending.pace, 0)
        return ForecastResult(amount, *self._rehearsal.with_spawners(amount, mask).notes.T)

    def eased(
        self, effects: ForecastResult, strain: Callable[[ForecastResult], Array], mask: Mask
    ) -> ForecastResult:
        def trial(amount: Array, still: Array) -> Outcome:
            outcome = self._rehearsal.with_spawners(amount, still)
            return outcome._replace(fbar=np.asarray(strain(ForecastResult(amount, *outcome.notes.T))))

        too_much, mask = self._for_each(np.asarray(strain(effects)), mask)
        if not (mask := mask & (too_much > 1 + 1e-5)).any():
            return effects
        guess, aim = safe_divide(effects.amount, too_much**2), np.ones(len(mask))
        found = amount_for(trial, aim, guess, effects.amount, mask, noise=self._rehearsal.noise)
        pairs = zip((found.amount, *found.last.notes.T), effects, strict=True)
        return ForecastResult(*(np.where(mask, *pair) for pair in pairs))

    def is_for_effort(self) -> bool:
        return self._rehearsal.terms.sets == "effort"

    def effort_to_take(self, tonnes: Array, mask: Mask) -> Advice:
        found, spending = spending_that_gives(self._rehearsal, "tonnes", *self._for_each(tonnes, mask))
        return Advice(
            tonnes, self._limits(found, safe_divide(found.last.notes[:, TONNES], tonnes, 1.0)), spending
        )

    def spending_of(self, effort: Array, mask: Mask) -> EffortForecast:
        return spending_that_gives(self._rehearsal, "effort", *self._for_each(effort, mask))[1]

    @cached_property
    def _rehearsal(self) -> TrialRun:
        simulation = self.simulation
        simulation.engine.call_at(self.start, Phase.SCRIPTS, partial(_end_scripts_stops, simulation))
        simulation.run_until(self.start, Phase.SCRIPTS)
        simulation.managers[self.manager].adjourn()
        simulation.quotas.strictly_enforced_manager = self.manager
        for stock in simulation.stocks:  # So that the copies find the year's tables ready.
            simulation.dynamics.rates_between(stock, self.start, self.start)
        return TrialRun(simulation, self.manager)

    def _for_each(self, amount: Array, mask: Mask) -> tuple[Array, Array]:
        ones = np.ones(self.simulation.engine.batch.size)
        return amount * ones, mask & self.simulation.user_code.remaining_mask & (ones > 0)

    def _advice_for(self, fbar: Array, mask: Mask) -> Advice:
        if self.is_for_effort():
            found, spending = spending_that_gives(self._rehearsal, "fbar", fbar, mask)
            return Advice(
                spending.tonnes, self._limits(found, safe_divide(found.last.fbar, fbar, 1.0)), spending
            )
        found, tonnes = self._tonnes_that_give(fbar, mask)
        overrun = self._rehearsal.is_overrun(tonnes, fbar, mask & ~found.too_high)
        return Advice(tonnes, self._limits(found, safe_divide(found.last.fbar, fbar, 1.0), overrun))

    def _tonnes_that_give(self, fbar: Array, mask: Mask) -> tuple[Found, Array]:
        rehearsal, terms = self._rehearsal, self._rehearsal.terms
        biomass = rehearsal.controls.stock.biomass * terms.pooled_years
        guess, slope = rehearsal.caught_before + biomass * fbar / (2 + fbar), None
        ample = 1e3 * (biomass + guess) + 1e-9
        if sketch := rehearsal.sketch:
            sketched = amount_for(sketch.outcome, fbar, guess, ample, mask)
            guess = np.where(sketched.too_low, ample, sketched.amount)
            slope = safe_divide(
                fbar - sketch.outcome(0.999 * guess, mask).fbar, 0.001 * guess * ~sketched.too_low
            )
        found = amount_for(rehearsal.under, fbar, guess, ample, mask, slope, rehearsal.noise)
        tonnes, notes = found.amount, found.last.notes
        if found.too_high.any():
            # What was caught so far is scaled down to the F asked for, unless that would open a part again.
            ratable = rehearsal.caught_before * (not (terms.by_fleet or terms.by_area or terms.by_quarter))
            tonnes = np.where(found.too_high, ratable * safe_divide(fbar, found.last.fbar), tonnes)
        if found.too_low.any():
            # An ample amount stands for any, so what is enough follows from what the fleets used of it.
            enough = np.where(np.isfinite(found.last.enough), found.last.enough, notes[:, ORDERED])
            beyond = self._catch_beyond_reach(fbar * found.too_low, notes[:, EFFORTS:], found.too_low)
            tonnes = np.where(found.too_low, np.maximum(enough, beyond), tonnes)
        return found, tonnes

    def _catch_beyond_reach(self, fbar: Array, efforts: Array, mask: Mask) -> Array:
        """The catch at an Fbar if the managed fleets all fished harder, with no quota or limit on effort."""
        trial = partial(self._rehearsal.unbound, np.where(efforts.any(1, keepdims=True), efforts, 1.0))
        # The search is for the multiple, and the ample one is far beyond any fleet's usual effort.
        found = amount_for(
            trial, fbar, np.full(len(fbar), 1.5), np.full(len(fbar), 1e12), mask, noise=self._rehearsal.noise
        )
        return found.last.notes[:, TONNES]

    def _limits(self, found: Found, reached: Array, overrun: Array = ~ALL_REPLICATES) -> Array:
        """What will keep an aim from being met, of which the last trial has `reached` some part."""
        rehearsal, notes = self._rehearsal, found.last.notes
        terms = rehearsal.eve.managers[self.manager].settings
        short = found.too_low & (reached < 1 - 1e-4)
        is_triggered = (notes[:, TRIGGERED] > 0) & ~notes[:, [CHOKED, CAPPED]].any(1)
        limits = {
            "fishing that the decision cannot stop": found.too_high,
            "fleets that fish on and discard": overrun,
            "the delay before closing": found.jumps & (terms.closing_delay > 0),
            "a trigger": (found.jumps & bool(rehearsal.eve.triggers)) | (short & is_triggered),
            "a jump in where the fleets fish": found.jumps,
            "another quota": short & (notes[:, CHOKED] > 0),
            "a limit on effort": short & (notes[:, CAPPED] > 0),
            "the fishing that the fleets can do": short,
            "chance in the fleets' choices": notes[:, CHANCE] > 0,
        }
        return np.select(list(limits.values()), list(limits), "")


def _end_scripts_stops(simulation: Simulation) -> None:
    """A script that has stopped a fleet is taken to let it fish again when the decision takes effect."""
    for fleet in simulation.fleets.values():
        for key in [each for each in fleet.restrictions.closures if isinstance(each, ScriptClosureKey)]:
            if key.areas is None:
                fleet.restrictions.lift(key)


_NEARLY_ALL = 0.99


def spending_that_gives(
    rehearsal: TrialRun, what: Literal["fbar", "tonnes", "effort"], aim: Array, mask: Mask
) -> tuple[Found, EffortForecast]:
    """Where the aim cannot be reached, it is what would do without quotas, triggers and limits. If nothing
    would, it is what takes nearly all the tonnes that can be had, or else what the fleets spend at their own
    effort. An aim of 0 is a ban, whatever was spent before it.
    """
    controls, terms, ones = rehearsal.controls, rehearsal.terms, np.ones(len(aim))
    own = sum(controls.own_efforts(terms).values(), 0 * ones)
    guess = np.where(own > 0, own, 1.0)
    # The search takes its first step as for an F, which a part of the biomass or of the effort is like.
    scale = {"tonnes": controls.stock.biomass + rehearsal.caught_before + 1e-9, "effort": guess}.get(
        what, ones
    )

    def search(trial: Trial, mask: Mask, aim: Array = aim) -> Found:
        def measured(pace: Array, still: Array) -> Outcome:
            outcome = trial(pace, still)
            if what == "fbar":
                return outcome
            return outcome._replace(fbar=getattr(_spending(pace, outcome), what) / scale)

        return amount_for(measured, aim / scale, guess, 1e9 * guess, mask, noise=rehearsal.noise)

    found = search(rehearsal.under, mask)
    spending, untried = _spending(found.amount, found.last), found.jumps
    if found.too_low.any():
        shares = controls.effort_shares(terms)
        pattern = np.stack([shares[each.name] * ones for each in rehearsal.fleets_in(rehearsal.eve)], 1)
        free = search(unbound := partial(rehearsal.unbound, pattern), found.too_low)
        left = free.last.notes[:, TONNES] - rehearsal.caught_before
        if what == "tonnes" and (too_few := free.too_low & (left > 1e-9 * aim)).any():
            nearly_all = np.where(too_few, rehearsal.caught_before + _NEARLY_ALL * left, aim)
            free = search(unbound, found.too_low, nearly_all)
        spending = _spending(np.where(free.too_low, own, free.amount), free.last).where(
            found.too_low, spending
        )
        untried = untried | free.too_low
    if untried.any():
        spending = _spending(spending.pace, rehearsal.under(spending.pace, untried)).where(untried, spending)
    is_spent = (aim > 0) & (spending.effort > 0)
    return found, EffortForecast(spending.pace * is_spent, spending.effort * is_spent, spending.tonnes)


def _spending(pace: Array, outcome: Outcome) -> EffortForecast:
    return EffortForecast(pace, outcome.notes[:, EFFORTS:].sum(1), outcome.notes[:, TONNES])

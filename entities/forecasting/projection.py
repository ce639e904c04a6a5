"""Runs a manager's picture of the fishery on to the next spawning, and finds the decision that gives an F."""

from functools import cached_property, partial
from typing import Literal, cast

import numpy as np
from attrs import define, field

from limanda.entities.forecasting.copies import copied
from limanda.entities.forecasting.rehearsal import (
    CAPPED,
    CHANCE,
    CHOKED,
    EFFORTS,
    ORDERED,
    TONNES,
    TRIGGERED,
    Rehearsal,
)
from limanda.entities.forecasting.search import Found, amount_for
from limanda.entities.forecasting.spending import spending_that_gives
from limanda.entities.management.observation import Advice, Spending
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.timeline.deeds import ScriptKey
from limanda.entities.world import World
from limanda.sim.batch import EVERY, Array, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.phases import Phase


@define(eq=False, slots=False)
class Projection:
    world: World
    """As the manager knows it, from the survey's day. It is run on as far as the decision."""
    manager: str
    start: int
    """When the decision takes effect."""
    _spawning_year: int = field(init=False)

    def __attrs_post_init__(self) -> None:
        if isinstance(stock := self.world.managers[self.manager].stock, AgePopulation):
            self._spawning_year = stock.next_spawning(self.world.engine.tick) // TICKS_PER_YEAR

    def spawning_biomass(self) -> Array:
        """At the next spawning, if the last decision stands until then."""
        world = eve = self._rehearsal.eve
        while (spawners := (stock := self._by_age(world)).spawned_in(self._spawning_year)) is None:
            if world is eve:
                world = copied(world)
            else:  # The timeline may move the date.
                world.run_until(stock.next_spawning(world.engine.tick + 1), Phase.STOCKTAKING)
        return spawners

    def advice_for(self, fbar: Array, where: Array) -> Advice:
        """The decision that gives an Fbar over the fishing year in which it takes effect."""
        fbar, where = self._for_each(fbar, where)
        if self.is_for_effort():
            found, spending = spending_that_gives(self._rehearsal, "fbar", fbar, where)
            return Advice(spending.tonnes, self._limits(found, fbar, ~EVERY), spending)
        found, tonnes = self._tonnes_that_give(fbar, where)
        overrun = self._rehearsal.is_overrun(tonnes, fbar, where & ~found.too_high)
        return Advice(tonnes, self._limits(found, fbar, overrun))

    def is_for_effort(self) -> bool:
        return self._rehearsal.terms.sets == "effort"

    def spending_for(self, what: Literal["tonnes", "effort"], amount: Array, where: Array) -> Spending:
        return spending_that_gives(self._rehearsal, what, *self._for_each(amount, where))[1]

    @cached_property
    def _rehearsal(self) -> Rehearsal:
        world = self.world
        world.engine.call_at(self.start, Phase.SCRIPTS, partial(_end_scripts_stops, world))
        world.run_until(self.start, Phase.SCRIPTS)
        world.managers[self.manager].adjourn()
        world.quotas.kept_to = self.manager
        for stock in world.stocks:  # So that the copies find the year's tables ready.
            world.harvest.passage(stock, self.start, self.start)
        return Rehearsal(world, self.manager)

    def _for_each(self, amount: Array, where: Array) -> tuple[Array, Array]:
        ones = np.ones(self.world.engine.batch.size)
        return amount * ones, where & self.world.company.staying & (ones > 0)

    def _by_age(self, world: World) -> AgePopulation:
        return cast(AgePopulation, world.managers[self.manager].stock)

    def _tonnes_that_give(self, fbar: Array, where: Array) -> tuple[Found, Array]:
        rehearsal, terms = self._rehearsal, self._rehearsal.terms
        biomass = rehearsal.mandate.stock.biomass * terms.pooled_years
        guess, slope = rehearsal.caught_before + biomass * fbar / (2 + fbar), None
        ample = 1e3 * (biomass + guess) + 1e-9
        if sketch := rehearsal.sketch:
            sketched = amount_for(sketch.outcome, fbar, guess, ample, where)
            guess = np.where(sketched.too_low, ample, sketched.amount)
            slope = ratio(fbar - sketch.outcome(0.999 * guess, where).fbar, 0.001 * guess * ~sketched.too_low)
        found = amount_for(rehearsal.under, fbar, guess, ample, where, slope, rehearsal.noise)
        tonnes, notes = found.amount, found.last.notes
        if found.too_high.any():
            # What was caught so far is scaled down to the F asked for, unless that would open a part again.
            ratable = rehearsal.caught_before * (not (terms.by_fleet or terms.by_area or terms.by_quarter))
            tonnes = np.where(found.too_high, ratable * ratio(fbar, found.last.fbar), tonnes)
        if found.too_low.any():
            # An ample amount stands for any, so what is enough follows from what the fleets used of it.
            enough = np.where(np.isfinite(found.last.enough), found.last.enough, notes[:, ORDERED])
            beyond = self._catch_beyond_reach(fbar * found.too_low, notes[:, EFFORTS:], found.too_low)
            tonnes = np.where(found.too_low, np.maximum(enough, beyond), tonnes)
        return found, tonnes

    def _catch_beyond_reach(self, fbar: Array, efforts: Array, where: Array) -> Array:
        """The catch at an Fbar if the managed fleets all fished harder, with no quota or limit on effort."""
        trial = partial(self._rehearsal.unbound, np.where(efforts.any(1, keepdims=True), efforts, 1.0))
        # The search is for the multiple, and the ample one is far beyond any fleet's usual effort.
        found = amount_for(
            trial, fbar, np.full(len(fbar), 1.5), np.full(len(fbar), 1e12), where, noise=self._rehearsal.noise
        )
        return found.last.notes[:, TONNES]

    def _limits(self, found: Found, fbar: Array, overrun: Array) -> Array:
        """What will keep an F from being reached."""
        rehearsal, notes = self._rehearsal, found.last.notes
        terms = rehearsal.eve.managers[self.manager].settings
        short = found.too_low & (found.last.fbar < fbar * (1 - 1e-4))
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


def _end_scripts_stops(world: World) -> None:
    """A script that has stopped a fleet is taken to let it fish again when the decision takes effect."""
    for fleet in world.fleets.values():
        fleet.restrictions.lift(ScriptKey(None, moved=True))

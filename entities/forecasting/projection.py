"""Runs a manager's picture of the fishery on to the next spawning, and through the year decided for."""

from collections import defaultdict
from functools import cached_property, partial, reduce
from operator import or_
from typing import cast

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.fleet import follows_users_rule
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.transit import Transit
from limanda.entities.forecasting.copies import copied
from limanda.entities.forecasting.search import Outcome, amount_for
from limanda.entities.forecasting.sketch import Period, Sketch
from limanda.entities.management.manager import Manager
from limanda.entities.management.observation import Advice
from limanda.entities.parameters.keys import join
from limanda.entities.parameters.numbers import LARGEST, Draws
from limanda.entities.parameters.settings import revised
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.timeline.change import Change
from limanda.entities.timeline.deeds import ScriptKey
from limanda.entities.world import World
from limanda.sim.batch import EVERY, Array, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.phases import Phase

# The notes of a trial. The effort of each managed fleet follows them.
_TONNES, _ORDERED, _CHOKED, _CAPPED, _CHANCE, _EFFORTS = range(6)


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
        world = self._eve
        while (spawners := (stock := self._by_age(world)).spawned_in(self._spawning_year)) is None:
            if world is self._eve:
                world = copied(world)
            else:  # The timeline may move the date.
                world.run_until(stock.next_spawning(world.engine.tick + 1), Phase.STOCKTAKING)
        return spawners

    def advice_for(self, fbar: Array, where: Array) -> Advice:
        """The decision that gives an Fbar over the calendar year in which it takes effect."""
        ones = np.ones(self.world.engine.batch.size)
        fbar, biomass = fbar * ones, self._eve.stocks[self._terms.stock].biomass * ones
        guess, slope = self._caught_before + biomass * fbar / (2 + fbar), None
        ample, where = 1e3 * (biomass + guess) + 1e-9, where & self.world.company.staying & (ones > 0)
        if sketch := self._sketch:
            sketched = amount_for(sketch.outcome, fbar, guess, ample, where)
            guess = np.where(sketched.too_low, ample, sketched.amount)
            slope = ratio(fbar - sketch.outcome(0.999 * guess, where).fbar, 0.001 * guess * ~sketched.too_low)
        found = amount_for(self._try_tonnes, fbar, guess, ample, where, slope)
        tonnes, notes = found.amount, found.last.notes
        if found.too_high.any():
            tonnes = np.where(found.too_high, self._ratable * ratio(fbar, found.last.fbar), tonnes)
        if found.too_low.any():
            # An ample amount stands for any, so what is enough follows from what the fleets used of it.
            enough = np.where(np.isfinite(found.last.enough), found.last.enough, notes[:, _ORDERED])
            beyond = self._catch_beyond_reach(fbar * found.too_low, notes[:, _EFFORTS:], found.too_low)
            tonnes = np.where(found.too_low, np.maximum(enough, beyond), tonnes)
        short = found.too_low & (found.last.fbar < fbar * (1 - 1e-4))
        discards = self._eve.managers[self.manager].settings.when_taken == "discard"
        limits = {
            "fishing that the decision cannot stop": found.too_high,
            "a jump in where the fleets fish": found.jumps,
            "another quota": short & (notes[:, _CHOKED] > 0),
            "a limit on effort": short & (notes[:, _CAPPED] > 0),
            "the fishing that the fleets can do": short,
            "fleets that fish on and discard": ~found.too_low & discards,
            "chance in the fleets' choices": notes[:, _CHANCE] > 0,
        }
        return Advice(tonnes, np.select(list(limits.values()), list(limits), ""))

    @cached_property
    def _eve(self) -> World:
        """Just before the decision takes effect."""
        world = self.world
        world.engine.call_at(self.start, Phase.SCRIPTS, partial(_end_scripts_stops, world))
        world.run_until(self.start, Phase.SCRIPTS)
        for stock in world.stocks:  # So that the copies find the year's tables ready.
            world.harvest.passage(stock, self.start, self.start)
        return world

    @cached_property
    def _sketch(self) -> Sketch | None:
        """Whether there is one depends on nothing that could differ between replicates."""
        terms, stock = self._terms, self._eve.managers[self.manager].stock
        if (
            terms.sets != "quota"
            or terms.by_fleet
            or len(stock.areas) > 1
            or not isinstance(stock, AgePopulation)
        ):
            return None
        world = copied(self._eve)
        world.harvest.keep_all_stretches()
        world.managers[self.manager].impose(np.full(1, LARGEST), terms)
        world.run_until(self.start, Phase.SEASONS)
        first = next(each for each in world.quotas.allotments if each.grant.scope.manager == self.manager)
        carried, taken, shares = first.carried, first.limit.taken, terms.by_quarter or (1.0,)
        world.run_until(world.engine.new_year + TICKS_PER_YEAR, Phase.ARRIVAL)
        by_period = defaultdict[int, list[Transit]](list)
        for stretch in world.harvest.stretches:
            by_period[int(np.min(stretch.start)) * len(shares) // TICKS_PER_YEAR].append(
                stretch.fish[stock.name]
            )
        fleets = [fleet.name for fleet in self._fleets(world)]
        periods = [
            Period.of(shares[period], fish, fleets, terms.counts) for period, fish in by_period.items()
        ]
        return Sketch(stock, periods, carried, taken, np.array(terms.carry_over, ndmin=1))

    @cached_property
    def _terms(self) -> Manager:
        """Advice is for a catch that is kept to, so fleets that would discard over it stop here."""
        terms = self._eve.managers[self.manager].settings
        return terms if terms.when_taken == "stop" else revised(terms, when_taken="stop")

    @cached_property
    def _caught_before(self) -> Array:
        return self._eve.managers[self.manager].catch_so_far()

    @property
    def _ratable(self) -> Array:
        """Where the year's F is too high already, this is scaled down to the F asked for. It is what was
        caught so far, unless a part of that would open a part of the fishery again.
        """
        terms = self._terms
        return self._caught_before * (not (terms.by_fleet or terms.by_area or terms.by_quarter))

    def _by_age(self, world: World) -> AgePopulation:
        return cast(AgePopulation, world.managers[self.manager].stock)

    def _try_tonnes(self, tonnes: Array, where: Array) -> Outcome:
        world, rows = self._part(where)
        world.managers[self.manager].impose(tonnes[rows], self._terms)
        return _in_rows(self._finish_year(world), rows, len(where))

    def _catch_beyond_reach(self, fbar: Array, efforts: Array, where: Array) -> Array:
        """The catch at an Fbar if the managed fleets all fished harder, with no quota or limit on effort."""
        pattern = np.where(efforts.any(1, keepdims=True), efforts, 1.0)

        def try_multiple(multiple: Array, still: Array) -> Outcome:
            world, rows = self._part(still)
            world.quotas.suspend()
            for manager in world.managers.values():
                manager.withdraw()
            for fleet, effort in zip(self._fleets(world), (pattern * multiple[:, None])[rows].T, strict=True):
                fleet.unlimited = True
                world.amendments.add(Change(join("fleets", fleet.name, "effort"), effort.view(Draws)))
            return _in_rows(self._finish_year(world), rows, len(where))

        # The search is for the multiple, and the ample one is far beyond any fleet's usual effort.
        found = amount_for(try_multiple, fbar, np.full(len(fbar), 1.5), np.full(len(fbar), 1e12), where)
        return found.last.notes[:, _TONNES]

    def _part(self, where: Array) -> tuple[World, Array]:
        """A copy to try something on. It leaves out the other replicates where that saves work, and is safe:
        only a user's rule on arrays could hold one that is as long as the batch by chance.
        """
        eve, everything = self._eve, np.arange(len(where))
        saves_work = len(where) >= 16 and 0 < where.sum() <= 0.7 * len(where)
        has_rules = any(follows_users_rule(each.settings) for each in eve.planner.skippers.values())
        if not saves_work or (has_rules and eve.company.on_arrays):
            world = copied(eve)
            world.company.present = where  # Plain rules are not asked in the others.
            return world, everything
        return copied(eve, np.array(eve.engine.batch.replicates)[where].tolist()), everything[where]

    def _fleets(self, world: World) -> list[ActiveFleet]:
        return world.managers[self.manager].fleets.named(self._terms.fleets)

    def _ordered(self, world: World, caught: Array) -> Array:
        """The least decision of which each fleet's catch target is as much as it has used."""
        least, targets, shares = caught, world.planner.targets, self._terms.by_fleet
        for fleet in targets.orders.get(self.manager, ()):
            if fleet in targets.current and (share := shares[fleet] if shares else 1.0):
                least = np.maximum(least, targets.current[fleet].used / share)
        return least

    def _finish_year(self, world: World) -> Outcome:
        manager, fleets = world.managers[self.manager], self._fleets(world)
        end = (self.start // TICKS_PER_YEAR + 1) * TICKS_PER_YEAR
        enough, choked, capped = np.zeros(1), ~EVERY, ~EVERY
        while world.engine.tick < end:
            world.run_until(world.engine.tick, Phase.SEASONS)
            world.run_until(min([end, *(each.stop for each in world.quotas.allotments)]), Phase.ARRIVAL)
            for part in world.quotas.allotments:
                if part.grant.scope.manager != self.manager:
                    choked = choked | (part.limit.reached & any(each in part.limit.fleets for each in fleets))
                elif part.share:
                    enough = np.maximum(
                        enough, np.where(part.limit.reached, np.inf, part.limit.taken / part.share)
                    )
        for fleet in fleets:
            capped = capped | (fleet.level >= fleet.most_effort()[0])
        if not any(part.grant.scope.manager == self.manager for part in world.quotas.allotments):
            enough = enough + np.inf
        efforts = (np.sum(np.atleast_2d(fleet.books.effort), axis=1) for fleet in fleets)
        skippers = world.planner.skippers.values()
        chance = reduce(
            or_, (it.goes_by_chance for it in skippers if manager.stock.name in it.fleet.stocks), ~EVERY
        )
        caught = manager.catch_so_far()
        columns: tuple[Array | bool, ...] = (
            caught,
            self._ordered(world, caught),
            choked,
            capped,
            chance,
            *efforts,
        )
        notes = np.stack(np.broadcast_arrays(*columns), axis=1)
        return Outcome(manager.stock.fbar(manager.stock.fishing_mortality), enough, notes)


def _end_scripts_stops(world: World) -> None:
    """A script that has stopped a fleet is taken to let it fish again when the decision takes effect."""
    for fleet in world.fleets.values():
        fleet.restrictions.lift(ScriptKey(None, moved=True))


def _in_rows(outcome: Outcome, rows: Array, count: int) -> Outcome:
    """An outcome of some replicates, with zeros for the others."""
    whole = Outcome(*(np.zeros((count, *each.shape[1:])) for each in outcome))
    for target, values in zip(whole, outcome, strict=True):
        target[rows] = values
    return whole

"""Some vessels of a fleet choose their grounds, by its rule."""

from functools import cached_property
from typing import cast

import numpy as np
from attrs import define

from limanda.entities.events.vessels import GroundChosen
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.rule_answers import name_of
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import (
    NONE,
    ChoiceReason,
    ChoiceSet,
    ChosenGrounds,
    beats,
)
from limanda.entities.vessels.ground_choice.expected_profit import ExpectedProfit
from limanda.entities.vessels.ground_choice.rules import ChoiceFunction, GroundChoice
from limanda.entities.vessels.ground_choice.user_rule import UserChoiceRule
from limanda.entities.vessels.state import MOMENT
from limanda.sim.batch import Array, take_rows
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.ragged_events import post_ragged_events
from limanda.sim.user_code.runner import UserCodeRunner

_HOW = np.array([each.name.replace("_", " ") for each in ChoiceReason])
_TRIPS_TOLD_APART = 1024
_FIRST_WAIT = 4.0
"""Days. While it has grounds left to try, a vessel waits this many times longer after each failure."""


@define(eq=False, slots=False)
class GroundChooser:
    """Arrays are by each of the `boats` that choose."""

    fleet_vessels: FleetVessels
    user_code: UserCodeRunner
    boats: Array
    now: Array

    def __attrs_post_init__(self) -> None:
        self.fleet_vessels.knowledge.take_in(self.boats)

    @property
    def is_users(self) -> bool:
        return isinstance(self._rule, ChoiceFunction)

    def pick(self) -> ChosenGrounds:
        """A user's function may give a ground that is closed."""
        if isinstance(rule := self._rule, ChoiceFunction):
            own = UserChoiceRule(
                self.fleet_vessels, self.boats, self.choice_set, self._expected_profit, self.now
            )
            return ChosenGrounds.of(own.ask(rule, self.user_code), ChoiceReason.as_the_rule_gave)
        is_hopeful = np.asarray(self.choice_set.pays.any(1))
        chosen = rule.choose(self.choice_set)
        pick = ChosenGrounds(np.where(is_hopeful, chosen.areas, NONE), chosen.how)
        return (
            pick
            if is_hopeful.all()
            else pick.otherwise(self._luck(~is_hopeful), ChoiceReason.trying_its_luck)
        )

    def commit(self, pick: ChosenGrounds, going: Array, displaced_from: Array | None = None) -> Array:
        """Some of them act on their choice, whose trip has its number by now. Gives each one's event."""
        fleet_vessels, boats, areas, how = (
            self.fleet_vessels,
            self.boats[going],
            pick.areas[going],
            pick.how[going],
        )
        moods, engine = fleet_vessels.moods, fleet_vessels.fleet.engine
        fleet_vessels.knowledge.explored_from[boats] = np.where(
            how == ChoiceReason.exploring, self.choice_set.usual[going], NONE
        )
        moods.failures[boats] = (moods.failures[boats] + 1) * (how == ChoiceReason.trying_its_luck)
        moods.tries_again_at[boats], moods.excuse[boats] = np.nan, NONE
        if not engine.is_event_needed(GroundChosen):
            return np.full(len(boats), NO_CAUSE)
        expected_profit, rows = self._expected_profit, fleet_vessels.rows_of(boats)
        missed = (self.missed if displaced_from is None else displaced_from)[going]
        is_it = expected_profit.areas[going] == areas[:, None]
        is_known = is_it.any(1) & (fleet_vessels.parameters.top_price is not None) & (displaced_from is None)
        return post_ragged_events(
            engine,
            GroundChosen,
            rows,
            self.closures(rows, missed),
            entity=fleet_vessels.name,
            vessel=boats % fleet_vessels.boats.vessels,
            trip=fleet_vessels.boats.trip[boats],
            rule=name_of(self._rule),
            area=fleet_vessels.geography.names[areas],
            how=_HOW[how],
            expected=np.where(is_known, (expected_profit.profit[going] * is_it).sum(1), np.nan),
            instead_of=fleet_vessels.geography.names[missed],
        )

    def can_fish(self, some: Array, areas: Array) -> Array:
        """Whether some of them have the days and quota to fish on a ground each, or know that they have."""
        fleet_vessels, boats, expected_profit = self.fleet_vessels, self.boats[some], self._expected_profit
        if not (
            fleet_vessels.rations.in_force
            or fleet_vessels.holdings
            or fleet_vessels.fleet.restrictions.limits
        ):
            return np.ones(len(some), bool)
        a_little = [np.broadcast_to(1e-50, (len(boats), fleet_vessels.yields))] * len(fleet_vessels.stocks)
        endurance = fleet_vessels.endurance(
            boats, areas, np.minimum(2 * fleet_vessels.days_to(boats, areas), 1e9)
        )
        is_known_to = (
            expected_profit.is_possible[some] & (expected_profit.areas[some] == areas[:, None])
        ).any(1)
        return np.asarray(is_known_to | (endurance.at(a_little).days > MOMENT))

    def closures(self, rows: Array, areas: Array) -> Array:
        causes = self.fleet_vessels.fleet.restrictions.cause_of_closure(rows, areas.clip(0))
        return np.where(areas == NONE, NO_CAUSE, causes)

    @cached_property
    def missed(self) -> Array:
        """A closed ground that it had used last, or else that it thinks better than any open one."""
        expected_profit, last = self._expected_profit, self.fleet_vessels.boats.area[self.boats]
        closed = np.where(expected_profit.is_open | (expected_profit.profit < 0), -np.inf, self._scores)
        is_better = beats(closed.max(1), np.where(self.choice_set.pays, self._scores, -np.inf).max(1))
        best = np.where(is_better, expected_profit.areas[np.arange(len(last)), closed.argmax(1)], NONE)
        return np.where((last != NONE) & ~self.fleet_vessels.may_fish(self.boats, last.clip(0)), last, best)

    @cached_property
    def choice_set(self) -> ChoiceSet:
        fleet_vessels, boats, expected_profit = self.fleet_vessels, self.boats, self._expected_profit
        knowledge, scores = fleet_vessels.knowledge, np.where(expected_profit.is_open, self._scores, -np.inf)
        age = self.now[:, None] - knowledge.seen_at.take(boats, axis=0)
        choice_set = ChoiceSet(
            fleet_vessels.geography,
            expected_profit.areas,
            scores,
            (scores > -np.inf) & (expected_profit.profit > -MOMENT),
            age < fleet_vessels.parameters.patience_days[boats, None] - MOMENT,
            knowledge.last_area[boats],
            knowledge.last_area[knowledge.friends_of(boats)],
            *np.divmod(boats, knowledge.vessels),
            self._km_to,
            self._draw,
        )
        before = knowledge.explored_from[boats]
        did_worse = beats(choice_set.score_of(before), choice_set.score_of(choice_set.usual))
        choice_set.usual = np.where(did_worse, before, choice_set.usual)
        return choice_set

    @property
    def _rule(self) -> GroundChoice:
        return cast(GroundChoice, self.fleet_vessels.fleet.trips.choice)

    @cached_property
    def _expected_profit(self) -> ExpectedProfit:
        return ExpectedProfit.of(self.fleet_vessels, self.boats)

    @cached_property
    def _scores(self) -> Array:
        return self._expected_profit.scores(self.boats)

    def _luck(self, is_hopeless: Array) -> Array:
        """A vessel that knows of no trip that pays waits, and then tries a new ground or the least bad."""
        choice_set, moods, boats = self.choice_set, self.fleet_vessels.moods, self.boats
        known, failures = (choice_set.scores > -np.inf).sum(1), moods.failures[boats]
        if len(some := np.flatnonzero(is_hopeless & np.isnan(moods.tries_again_at[boats]))):
            grounds = take_rows(self.fleet_vessels.fleet.access.allowed.sum(1), choice_set.rows[some])
            wait = np.where(known[some] < grounds, _FIRST_WAIT ** np.minimum(failures[some] + 1, 20), np.inf)
            wait = np.minimum(wait, self.fleet_vessels.parameters.patience_days[boats[some]]) * (
                known[some] > 0
            )
            moods.tries_again_at[boats[some]] = self.now[some] + 2 * wait * self._draw("wait", some, 1)[:, 0]
        if not (is_due := is_hopeless & (moods.tries_again_at[boats] <= self.now + MOMENT)).any():
            return np.full(len(boats), NONE)
        areas = choice_set.anywhere(is_due, new=True, near=(failures == 0) & self._rule.starts_near)
        least_bad = choice_set.best(paying=False)
        if len(some := np.flatnonzero(is_due & (areas == NONE) & (least_bad != NONE))):
            areas[some] = np.where(np.isfinite(self._km_to(some, least_bad[some])), least_bad[some], NONE)
        moods.tries_again_at[boats[is_due]] = np.floor(self.now[is_due]) + 1
        return areas

    def _km_to(self, some: Array, areas: Array) -> Array:
        """As `ChoiceSet` has it. At best a ground fills the hold at once, with the dearest fish."""
        fleet_vessels, parameters, boats, areas = (
            self.fleet_vessels,
            self.fleet_vessels.parameters,
            self.boats[some],
            areas.clip(0),
        )
        km = parameters.km_to(boats, areas)
        suits = fleet_vessels.may_fish(boats, areas) & np.isfinite(km)
        both_ways = np.where(suits, 2 * km, 0.0)
        if parameters.top_price is not None:
            top = take_rows(parameters.top_price, fleet_vessels.rows_of(boats))
            suits &= (
                both_ways * parameters.steaming_cost[boats]
                <= np.where(top > 0, parameters.hold[boats], 0) * top
            )
        return np.where(suits & self.can_fish(some, areas), km, np.inf)

    def _draw(self, purpose: str, some: Array, count: int) -> Array:
        """By day, trip and vessel, so one that is asked again on the same day has no second chance."""
        fleet_vessels, engine, boats = self.fleet_vessels, self.fleet_vessels.fleet.engine, self.boats[some]
        rows, vessels = np.divmod(boats, fleet_vessels.boats.vessels)
        day, trip = self.now[some].astype(np.int64), fleet_vessels.boats.trip[boats] % _TRIPS_TOLD_APART
        numbers = (day * _TRIPS_TOLD_APART + trip) * MAX_VESSELS + vessels
        return engine.random.uniforms_by_id(
            f"{purpose} of {fleet_vessels.name}", engine.tick, rows, numbers, count
        )

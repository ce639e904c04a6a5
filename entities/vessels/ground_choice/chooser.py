"""Some vessels of a fleet choose their grounds, by its rule."""

from functools import cached_property

import numpy as np
from attrs import define

from limanda.entities.events.vessels import GroundChosen
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import (
    NO_INDEX,
    ChoiceReason,
    ChoiceSet,
    ChosenGrounds,
    is_clearly_greater,
)
from limanda.entities.vessels.ground_choice.expected_profit import ExpectedProfit
from limanda.entities.vessels.ground_choice.rules import ChoiceFunction, GroundChoice
from limanda.entities.vessels.ground_choice.user_rule import UserChoiceRule
from limanda.entities.vessels.state import TOLERANCE_DAYS
from limanda.sim.batch import Array, take_rows
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.ragged_events import post_ragged_events
from limanda.sim.user_code.runner import UserCodeRunner

_CHOICE_REASON_TEXTS = np.array([each.name.replace("_", " ") for each in ChoiceReason])
_TRIP_NUMBER_MODULUS = 1024
_RETRY_BACKOFF_BASE_DAYS = 4.0
"""Days. While it has grounds left to try, a vessel waits this many times longer after each failure."""


@define(eq=False, slots=False)
class GroundChooser:
    """Arrays are by each of the `boats` that choose."""

    fleet_vessels: FleetVessels
    user_code: UserCodeRunner
    vessel_indices: Array
    now: Array

    def __attrs_post_init__(self) -> None:
        self.fleet_vessels.ground_memory.merge_latest_observations(self.vessel_indices)

    @property
    def has_user_rule(self) -> bool:
        return isinstance(self._rule, ChoiceFunction)

    def choose(self) -> ChosenGrounds:
        """A user's function may give a ground that is closed."""
        if isinstance(rule := self._rule, ChoiceFunction):
            own = UserChoiceRule(
                self.fleet_vessels, self.vessel_indices, self.choice_set, self._expected_profit, self.now
            )
            return ChosenGrounds.with_reason(
                own.choose_grounds(rule, self.user_code), ChoiceReason.as_the_rule_gave
            )
        is_hopeful = np.asarray(self.choice_set.is_profitable.any(1))
        chosen = rule.choose(self.choice_set)
        pick = ChosenGrounds(np.where(is_hopeful, chosen.areas, NO_INDEX), chosen.reasons)
        return (
            pick
            if is_hopeful.all()
            else pick.with_fallback(
                self._choose_speculative_ground(~is_hopeful), ChoiceReason.trying_its_luck
            )
        )

    def commit(self, pick: ChosenGrounds, going: Array, displaced_from: Array | None = None) -> Array:
        """Some of them act on their choice, whose trip has its number by now. Gives each one's event."""
        fleet_vessels, boats, areas, how = (
            self.fleet_vessels,
            self.vessel_indices[going],
            pick.areas[going],
            pick.reasons[going],
        )
        moods, engine = fleet_vessels.exploration, fleet_vessels.fleet.engine
        fleet_vessels.ground_memory.explored_from[boats] = np.where(
            how == ChoiceReason.exploring, self.choice_set.usual_ground[going], NO_INDEX
        )
        moods.speculative_trip_count[boats] = (moods.speculative_trip_count[boats] + 1) * (
            how == ChoiceReason.trying_its_luck
        )
        moods.retry_time[boats], moods.port_reason[boats] = np.nan, NO_INDEX
        if not engine.is_event_needed(GroundChosen):
            return np.full(len(boats), NO_CAUSE)
        expected_profit, rows = self._expected_profit, fleet_vessels.replicate_rows(boats)
        missed = (self.preferred_closed_ground if displaced_from is None else displaced_from)[going]
        is_it = expected_profit.areas[going] == areas[:, None]
        is_known = is_it.any(1) & (fleet_vessels.parameters.max_price is not None) & (displaced_from is None)
        return post_ragged_events(
            engine,
            GroundChosen,
            rows,
            self.closure_causes(rows, missed),
            entity=fleet_vessels.name,
            vessel=boats % fleet_vessels.state.vessel_count,
            trip=fleet_vessels.state.trip_number[boats],
            rule=name_of_rule(self._rule),
            area=fleet_vessels.geography.padded_area_names[areas],
            how=_CHOICE_REASON_TEXTS[how],
            expected=np.where(is_known, (expected_profit.profit[going] * is_it).sum(1), np.nan),
            instead_of=fleet_vessels.geography.padded_area_names[missed],
        )

    def can_fish(self, some: Array, areas: Array) -> Array:
        """Whether some of them have the days and quota to fish on a ground each, or know that they have."""
        fleet_vessels, boats, expected_profit = (
            self.fleet_vessels,
            self.vessel_indices[some],
            self._expected_profit,
        )
        if not (
            fleet_vessels.days_limits.allowances
            or fleet_vessels.individual_quotas
            or fleet_vessels.fleet.restrictions.limits
        ):
            return np.ones(len(some), bool)
        a_little = [np.broadcast_to(1e-50, (len(boats), fleet_vessels.yield_count))] * len(
            fleet_vessels.stocks
        )
        endurance = fleet_vessels.trip_constraints(
            boats, areas, np.minimum(2 * fleet_vessels.steaming_days(boats, areas), 1e9)
        )
        is_known_to = (
            expected_profit.is_possible[some] & (expected_profit.areas[some] == areas[:, None])
        ).any(1)
        return np.asarray(is_known_to | (endurance.days_left_at_rates(a_little).days > TOLERANCE_DAYS))

    def closure_causes(self, rows: Array, areas: Array) -> Array:
        causes = self.fleet_vessels.fleet.restrictions.cause_of_closure(rows, areas.clip(0))
        return np.where(areas == NO_INDEX, NO_CAUSE, causes)

    @cached_property
    def preferred_closed_ground(self) -> Array:
        """A closed ground that it had used last, or else that it thinks better than any open one."""
        expected_profit, last = self._expected_profit, self.fleet_vessels.state.area[self.vessel_indices]
        closed = np.where(expected_profit.is_open | (expected_profit.profit < 0), -np.inf, self._scores)
        is_better = is_clearly_greater(
            closed.max(1), np.where(self.choice_set.is_profitable, self._scores, -np.inf).max(1)
        )
        best = np.where(is_better, expected_profit.areas[np.arange(len(last)), closed.argmax(1)], NO_INDEX)
        return np.where(
            (last != NO_INDEX) & ~self.fleet_vessels.may_fish(self.vessel_indices, last.clip(0)), last, best
        )

    @cached_property
    def choice_set(self) -> ChoiceSet:
        fleet_vessels, boats, expected_profit = self.fleet_vessels, self.vessel_indices, self._expected_profit
        knowledge, scores = (
            fleet_vessels.ground_memory,
            np.where(expected_profit.is_open, self._scores, -np.inf),
        )
        age = self.now[:, None] - knowledge.seen_at.take(boats, axis=0)
        choice_set = ChoiceSet(
            fleet_vessels.geography,
            expected_profit.areas,
            scores,
            (scores > -np.inf) & (expected_profit.profit > -TOLERANCE_DAYS),
            age < fleet_vessels.parameters.patience_days[boats, None] - TOLERANCE_DAYS,
            knowledge.last_area[boats],
            knowledge.last_area[knowledge.friends_of(boats)],
            *np.divmod(boats, knowledge.vessel_count),
            self._km_if_feasible,
            self._draw_uniform,
        )
        before = knowledge.explored_from[boats]
        did_worse = is_clearly_greater(
            choice_set.score_of(before), choice_set.score_of(choice_set.usual_ground)
        )
        choice_set.usual_ground = np.where(did_worse, before, choice_set.usual_ground)
        return choice_set

    @property
    def _rule(self) -> GroundChoice:
        return self.fleet_vessels.fleet.trips.choice

    @cached_property
    def _expected_profit(self) -> ExpectedProfit:
        return ExpectedProfit.for_vessels(self.fleet_vessels, self.vessel_indices)

    @cached_property
    def _scores(self) -> Array:
        return self._expected_profit.net_profit_per_day(self.vessel_indices)

    def _choose_speculative_ground(self, is_hopeless: Array) -> Array:
        """A vessel that knows of no trip that pays waits, and then tries a new ground or the least bad."""
        choice_set, moods, boats = self.choice_set, self.fleet_vessels.exploration, self.vessel_indices
        known, failures = (choice_set.scores > -np.inf).sum(1), moods.speculative_trip_count[boats]
        if len(some := np.flatnonzero(is_hopeless & np.isnan(moods.retry_time[boats]))):
            grounds = take_rows(self.fleet_vessels.fleet.access.allowed.sum(1), choice_set.rows[some])
            wait = np.where(
                known[some] < grounds, _RETRY_BACKOFF_BASE_DAYS ** np.minimum(failures[some] + 1, 20), np.inf
            )
            wait = np.minimum(wait, self.fleet_vessels.parameters.patience_days[boats[some]]) * (
                known[some] > 0
            )
            moods.retry_time[boats[some]] = (
                self.now[some] + 2 * wait * self._draw_uniform("wait", some, 1)[:, 0]
            )
        if not (is_due := is_hopeless & (moods.retry_time[boats] <= self.now + TOLERANCE_DAYS)).any():
            return np.full(len(boats), NO_INDEX)
        areas = choice_set.random_ground(is_due, new=True, near=(failures == 0) & self._rule.starts_near)
        least_bad = choice_set.best_ground(paying=False)
        if len(some := np.flatnonzero(is_due & (areas == NO_INDEX) & (least_bad != NO_INDEX))):
            areas[some] = np.where(
                np.isfinite(self._km_if_feasible(some, least_bad[some])), least_bad[some], NO_INDEX
            )
        moods.retry_time[boats[is_due]] = np.floor(self.now[is_due]) + 1
        return areas

    def _km_if_feasible(self, some: Array, areas: Array) -> Array:
        """As `ChoiceSet` has it. At best a ground fills the hold at once, with the dearest fish."""
        fleet_vessels, parameters, boats, areas = (
            self.fleet_vessels,
            self.fleet_vessels.parameters,
            self.vessel_indices[some],
            areas.clip(0),
        )
        km = parameters.km_to(boats, areas)
        suits = fleet_vessels.may_fish(boats, areas) & np.isfinite(km)
        both_ways = np.where(suits, 2 * km, 0.0)
        if parameters.max_price is not None:
            top = take_rows(parameters.max_price, fleet_vessels.replicate_rows(boats))
            suits &= (
                both_ways * parameters.steaming_cost[boats]
                <= np.where(top > 0, parameters.hold_capacity[boats], 0) * top
            )
        return np.where(suits & self.can_fish(some, areas), km, np.inf)

    def _draw_uniform(self, purpose: str, some: Array, count: int) -> Array:
        """By day, trip and vessel, so one that is asked again on the same day has no second chance."""
        fleet_vessels, engine, boats = (
            self.fleet_vessels,
            self.fleet_vessels.fleet.engine,
            self.vessel_indices[some],
        )
        rows, vessels = np.divmod(boats, fleet_vessels.state.vessel_count)
        day, trip = (
            self.now[some].astype(np.int64),
            fleet_vessels.state.trip_number[boats] % _TRIP_NUMBER_MODULUS,
        )
        numbers = (day * _TRIP_NUMBER_MODULUS + trip) * MAX_VESSELS + vessels
        return engine.random.uniforms_by_id(
            f"{purpose} of {fleet_vessels.name}", engine.tick, rows, numbers, count
        )

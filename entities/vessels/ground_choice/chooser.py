"""Carries out the choice of ground for some vessels of a fleet, by the fleet's rule.

`TripModel` makes a `GroundChooser` whenever vessels are ready to sail, or have been shut out of their ground.
It calls `choose`, sees which vessels can really go, and calls `commit` for those. See
`limanda.entities.vessels.state` for vessel indices, positions and times.
"""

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
from limanda.sim.batch import Array, as_array, take_rows
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.ragged_events import post_ragged_events
from limanda.sim.user_code.runner import UserCodeRunner

_CHOICE_REASON_TEXTS = np.array([reason.name.replace("_", " ") for reason in ChoiceReason])
_TRIP_NUMBER_MODULUS = 1024
"""Trip numbers are taken modulo this in the id of a random draw. No vessel makes so many trips in a day."""
_RETRY_BACKOFF_BASE_DAYS = 4.0
"""The mean wait before a speculative trip is a power of this: 4 days, then 16, 64 and so on after each
failure. That holds while the vessel has grounds left to try, and only up to its `patience_days`.
"""


@define(eq=False, slots=False)
class GroundChooser:
    """Chooses grounds for some vessels of one fleet at one instant, and records the choices that they act on.

    Making a chooser brings the vessels' memories up to date with their own and their friends' latest fishing.
    Arrays have an entry for each of `vessel_indices`, and `positions` picks some of those entries.
    """

    fleet_vessels: FleetVessels
    user_code: UserCodeRunner
    vessel_indices: Array
    now: Array
    """The present time for each of the vessels."""

    def __attrs_post_init__(self) -> None:
        self.fleet_vessels.ground_memory.merge_latest_observations(self.vessel_indices)

    @property
    def has_user_rule(self) -> bool:
        return isinstance(self._rule, ChoiceFunction)

    def choose(self) -> ChosenGrounds:
        """Return the ground that each vessel chooses, with `NO_INDEX` for a vessel that chooses none.

        A user's function decides for every vessel, and may give a ground that is closed. A built-in rule
        decides only for the vessels that know of a profitable trip. The others wait, or try their luck.
        """
        rule = self._rule
        if isinstance(rule, ChoiceFunction):
            user_rule = UserChoiceRule(
                self.fleet_vessels, self.vessel_indices, self.choice_set, self._expected_profit, self.now
            )
            areas = user_rule.choose_grounds(rule, self.user_code)
            return ChosenGrounds.with_reason(areas, ChoiceReason.as_the_rule_gave)
        knows_profitable_trip = as_array(self.choice_set.is_profitable.any(1))
        by_rule = rule.choose(self.choice_set)
        chosen = ChosenGrounds(np.where(knows_profitable_trip, by_rule.areas, NO_INDEX), by_rule.reasons)
        if knows_profitable_trip.all():
            return chosen
        speculative_grounds = self._choose_speculative_ground(~knows_profitable_trip)
        return chosen.with_fallback(speculative_grounds, ChoiceReason.trying_its_luck)

    def commit(self, chosen: ChosenGrounds, is_going: Array, displaced_from: Array | None = None) -> Array:
        """Record that some vessels act on their choices, and log a `GroundChosen` for each of them.

        The vessels' trips must already have their new numbers. For vessels that are diverted at sea,
        `displaced_from` has the grounds that closed. The result is the event of each vessel that goes, for
        later events to cite as their cause.
        """
        fleet_vessels = self.fleet_vessels
        exploration, engine = fleet_vessels.exploration, fleet_vessels.fleet.engine
        indices = self.vessel_indices[is_going]
        areas, reasons = chosen.areas[is_going], chosen.reasons[is_going]
        fleet_vessels.ground_memory.explored_from[indices] = np.where(
            reasons == ChoiceReason.exploring, self.choice_set.usual_ground[is_going], NO_INDEX
        )
        exploration.speculative_trip_count[indices] = np.where(
            reasons == ChoiceReason.trying_its_luck, exploration.speculative_trip_count[indices] + 1, 0
        )
        exploration.retry_time[indices] = np.nan
        exploration.port_reason[indices] = NO_INDEX
        if not engine.is_event_needed(GroundChosen):
            return np.full(len(indices), NO_CAUSE)

        expected, rows = self._expected_profit, fleet_vessels.replicate_rows(indices)
        closed_grounds = (self.preferred_closed_ground if displaced_from is None else displaced_from)[
            is_going
        ]
        # The expected profit is logged only for a new trip to a known ground, in a fleet with prices.
        logs_profit = fleet_vessels.parameters.max_price is not None and displaced_from is None
        is_chosen_slot = expected.areas[is_going] == areas[:, None]
        profit = (expected.profit[is_going] * is_chosen_slot).sum(1)
        return post_ragged_events(
            engine,
            GroundChosen,
            rows,
            self.closure_causes(rows, closed_grounds),
            entity=fleet_vessels.name,
            vessel=indices % fleet_vessels.state.vessel_count,
            trip=fleet_vessels.state.trip_number[indices],
            rule=name_of_rule(self._rule),
            area=fleet_vessels.geography.padded_area_names[areas],
            how=_CHOICE_REASON_TEXTS[reasons],
            expected=np.where(is_chosen_slot.any(1) & logs_profit, profit, np.nan),
            instead_of=fleet_vessels.geography.padded_area_names[closed_grounds],
        )

    def can_fish(self, positions: Array, areas: Array) -> Array:
        """Return whether each of some vessels has the days and quota to fish at all on a given ground.

        A vessel must assume that it would catch some of every stock there. But that test is waived if the
        vessel remembers the ground and finds a trip possible at the rates that it remembers.
        """
        fleet_vessels, expected = self.fleet_vessels, self._expected_profit
        indices = self.vessel_indices[positions]
        if not (
            fleet_vessels.days_limits.allowances
            or fleet_vessels.individual_quotas
            or fleet_vessels.fleet.restrictions.vessel_limits
        ):
            return np.ones(len(positions), bool)
        # At a tiny catch rate, only a limit with nothing left stops a vessel at once.
        tiny_rates = np.broadcast_to(1e-50, (len(indices), fleet_vessels.yield_count))
        days_steaming = np.minimum(2 * fleet_vessels.steaming_days(indices, areas), 1e9)
        constraints = fleet_vessels.trip_constraints(indices, areas, days_steaming)
        days_left = constraints.days_left_at_rates([tiny_rates] * len(fleet_vessels.stocks)).days
        is_that_area = expected.areas[positions] == areas[:, None]
        is_known_possible = (expected.is_possible[positions] & is_that_area).any(1)
        return as_array(is_known_possible | (days_left > TOLERANCE_DAYS))

    def closure_causes(self, rows: Array, areas: Array) -> Array:
        """Return the logged event that closed each of some areas, or `NO_CAUSE` for an area of `NO_INDEX`."""
        causes = self.fleet_vessels.fleet.restrictions.cause_of_closure(rows, areas.clip(0))
        return np.where(areas == NO_INDEX, NO_CAUSE, causes)

    @cached_property
    def preferred_closed_ground(self) -> Array:
        """The closed ground that each vessel would rather have fished, or `NO_INDEX`, for the log.

        That is the vessel's last ground, if it is closed. Otherwise it is the best closed ground, if the
        vessel thinks that better than any open one.
        """
        expected, indices = self._expected_profit, self.vessel_indices
        closed_scores = np.where(expected.is_open | (expected.profit < 0), -np.inf, self._scores)
        open_scores = np.where(self.choice_set.is_profitable, self._scores, -np.inf)
        is_better = is_clearly_greater(closed_scores.max(1), open_scores.max(1))
        best_closed = expected.areas[np.arange(len(indices)), closed_scores.argmax(1)]
        better_closed = np.where(is_better, best_closed, NO_INDEX)
        last_ground = self.fleet_vessels.state.area[indices]
        is_last_closed = (last_ground != NO_INDEX) & ~self.fleet_vessels.may_fish(
            indices, last_ground.clip(0)
        )
        return np.where(is_last_closed, last_ground, better_closed)

    @cached_property
    def choice_set(self) -> ChoiceSet:
        """What the vessels know about the grounds, in the form that a rule takes."""
        fleet_vessels, indices, expected = self.fleet_vessels, self.vessel_indices, self._expected_profit
        memory = fleet_vessels.ground_memory
        scores = np.where(expected.is_open, self._scores, -np.inf)
        days_ago = self.now[:, None] - memory.seen_at.take(indices, axis=0)
        rows, vessel_numbers = np.divmod(indices, memory.vessel_count)
        choice_set = ChoiceSet(
            geography=fleet_vessels.geography,
            known_grounds=expected.areas,
            scores=scores,
            is_profitable=(scores > -np.inf) & (expected.profit > -TOLERANCE_DAYS),
            is_recent=days_ago < fleet_vessels.parameters.patience_days[indices, None] - TOLERANCE_DAYS,
            usual_ground=memory.last_area[indices],
            friends_grounds=memory.last_area[memory.friends_of(indices)],
            rows=rows,
            vessel_numbers=vessel_numbers,
            km_to=self._km_if_feasible,
            draw_uniform=self._draw_uniform,
        )
        # A vessel that explored and did worse takes the ground that it left as its usual one again.
        explored_from = memory.explored_from[indices]
        did_worse = is_clearly_greater(
            choice_set.score_of(explored_from), choice_set.score_of(choice_set.usual_ground)
        )
        choice_set.usual_ground = np.where(did_worse, explored_from, choice_set.usual_ground)
        return choice_set

    @property
    def _rule(self) -> GroundChoice:
        return self.fleet_vessels.fleet.trips.choice

    @cached_property
    def _expected_profit(self) -> ExpectedProfit:
        return ExpectedProfit.for_vessels(self.fleet_vessels, self.vessel_indices)

    @cached_property
    def _scores(self) -> Array:
        """The net profit a day on each remembered ground, open or closed, over (vessel, slot)."""
        return self._expected_profit.net_profit_per_day(self.vessel_indices)

    def _choose_speculative_ground(self, lacks_profitable_trip: Array) -> Array:
        """Choose grounds for the vessels that know of no profitable trip and have waited long enough.

        Such a vessel first draws a time to wait. Then it tries a ground of which it has no recent news or,
        failing that, the least bad ground that it knows. All other vessels get `NO_INDEX`.
        """
        fleet_vessels, choice_set, indices = self.fleet_vessels, self.choice_set, self.vessel_indices
        exploration = fleet_vessels.exploration
        known_count = (choice_set.scores > -np.inf).sum(1)
        failures = exploration.speculative_trip_count[indices]

        # Vessels that are not yet waiting draw their wait. One that knows no ground it could fish has none.
        positions = np.flatnonzero(lacks_profitable_trip & np.isnan(exploration.retry_time[indices]))
        if len(positions):
            open_count = take_rows(fleet_vessels.fleet.access.allowed.sum(1), choice_set.rows[positions])
            backoff_days = _RETRY_BACKOFF_BASE_DAYS ** np.minimum(failures[positions] + 1, 20)
            backoff_days = np.where(known_count[positions] < open_count, backoff_days, np.inf)
            patience_days = fleet_vessels.parameters.patience_days[indices[positions]]
            mean_wait = np.minimum(backoff_days, patience_days) * (known_count[positions] > 0)
            wait = 2 * mean_wait * self._draw_uniform("wait", positions, 1)[:, 0]
            exploration.retry_time[indices[positions]] = self.now[positions] + wait

        is_due = lacks_profitable_trip & (exploration.retry_time[indices] <= self.now + TOLERANCE_DAYS)
        if not is_due.any():
            return np.full(len(indices), NO_INDEX)
        areas = choice_set.random_ground(is_due, new=True, near=(failures == 0) & self._rule.starts_near)
        least_bad = choice_set.best_ground(paying=False)
        positions = np.flatnonzero(is_due & (areas == NO_INDEX) & (least_bad != NO_INDEX))
        if len(positions):
            is_feasible = np.isfinite(self._km_if_feasible(positions, least_bad[positions]))
            areas[positions] = np.where(is_feasible, least_bad[positions], NO_INDEX)
        # A vessel that does not sail after all tries again tomorrow. For the others, `commit` clears this.
        exploration.retry_time[indices[is_due]] = np.floor(self.now[is_due]) + 1
        return areas

    def _km_if_feasible(self, positions: Array, areas: Array) -> Array:
        """Return the km from each vessel's port to an area, or infinity if a trip there is ruled out.

        A trip is ruled out if the area is closed or out of reach, or if the vessel lacks the days or quota.
        It is also ruled out if even a full hold of the dearest fish could not pay for the steaming.
        """
        fleet_vessels, parameters = self.fleet_vessels, self.fleet_vessels.parameters
        indices = self.vessel_indices[positions]
        areas = areas.clip(0)
        km = parameters.km_to(indices, areas)
        is_feasible = fleet_vessels.may_fish(indices, areas) & np.isfinite(km)
        round_trip_km = np.where(is_feasible, 2 * km, 0.0)
        if parameters.max_price is not None:
            max_price = take_rows(parameters.max_price, fleet_vessels.replicate_rows(indices))
            # An unlimited hold at a price of 0 must give 0, and not NaN.
            max_revenue = np.where(max_price > 0, parameters.hold_capacity[indices], 0) * max_price
            is_feasible &= round_trip_km * parameters.steaming_cost[indices] <= max_revenue
        return np.where(is_feasible & self.can_fish(positions, areas), km, np.inf)

    def _draw_uniform(self, purpose: str, positions: Array, count: int) -> Array:
        """Draw uniform random numbers for some of the vessels, over (vessel, count).

        The numbers are keyed by day, trip and vessel. So a vessel that is asked again on the same day gets
        the same numbers, and has no second chance.
        """
        fleet_vessels, engine = self.fleet_vessels, self.fleet_vessels.fleet.engine
        indices = self.vessel_indices[positions]
        rows, vessel_numbers = np.divmod(indices, fleet_vessels.state.vessel_count)
        day = self.now[positions].astype(np.int64)
        trip = fleet_vessels.state.trip_number[indices] % _TRIP_NUMBER_MODULUS
        draw_ids = (day * _TRIP_NUMBER_MODULUS + trip) * MAX_VESSELS + vessel_numbers
        return engine.random.uniforms_by_id(
            f"{purpose} of {fleet_vessels.name}", engine.tick, rows, draw_ids, count
        )

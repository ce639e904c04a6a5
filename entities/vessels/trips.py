"""Moves a fleet's vessels from one stage of a trip to the next: they sail, turn for home, and land.

`VesselScheduler` has one `TripModel` for each fleet, and calls it at the start and end of every step. The
model asks a `GroundChooser` where vessels should go, and enters finished trips in its `Logbook`. The fishing
itself is in `step.py`. See `limanda.entities.vessels.state` for vessel indices and times, and
`limanda.sim.batch` for masks and clocks by replicate.
"""

from enum import IntEnum

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import StayedInPort, TurnedBack
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.ground_choice.chooser import GroundChooser
from limanda.entities.vessels.logbook import Logbook
from limanda.entities.vessels.state import TOLERANCE_DAYS, TripEndReason, TripStage
from limanda.sim.batch import Array, ByReplicate, Mask, as_array
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.ragged_events import post_ragged_events
from limanda.sim.user_code.runner import UserCodeRunner


class _PortReason(IntEnum):
    """The reason why a vessel that is ready to sail stays in port.

    The names, with spaces, are the words in the log. Only the first two reasons cite an event as their cause.
    """

    it_is_tied_up = 0
    its_grounds_are_closed = 1
    it_has_no_days_left = 2
    it_has_no_quota_left = 3
    no_trip_would_pay = 4
    its_rule_gave_no_ground = 5
    it_cannot_fish_the_ground_that_its_rule_gave = 6


_PORT_REASON_TEXTS = np.array([reason.name.replace("_", " ") for reason in _PortReason])


@define(eq=False)
class TripModel:
    """Sends one fleet's vessels to sea, turns them for home and lands their trips.

    In its methods, `mask` marks the replicates to act in, and `now` is the time in each replicate. `times`
    is that same time for each of some vessels.
    """

    fleet_vessels: FleetVessels
    user_code: UserCodeRunner
    logbook: Logbook = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.logbook = Logbook(self.fleet_vessels)

    def end_step(self, mask: Mask, is_complete: Mask, now: ByReplicate) -> None:
        """Let the vessels that fished in a step note their catch rates, and send home those that are done.

        `is_complete` marks the replicates in which the step ran to its planned end. Where the step was cut
        short, the trips that were to end in it go on.
        """
        fleet_vessels = self.fleet_vessels
        state, plan = fleet_vessels.state, fleet_vessels.plan
        indices = np.flatnonzero(plan.is_fishing.reshape(len(mask), -1) & mask[:, None])
        rows = fleet_vessels.replicate_rows(indices)
        if is_complete.all():
            observers = indices
        else:  # A vessel has seen nothing if the step was cut short before it fished at all.
            observers = indices[is_complete[rows] | (state.trip_days_fishing[indices] > 0)]
        fleet_vessels.ground_memory.record_observation(
            observers,
            areas=state.area[observers],
            rates=plan.observed_rates.take(observers, axis=0),
            times=now[fleet_vessels.replicate_rows(observers)],
        )
        finished = indices[(plan.end_reason[indices] != NO_INDEX) & is_complete[rows]]
        self._head_for_port(finished, plan.end_reason[finished])
        plan.is_fishing[indices] = False

    def land(self, mask: Mask, now: ByReplicate) -> None:
        """End the trips of the vessels that have reached port by now."""
        state = self.fleet_vessels.state
        arrived = state.indices_at_stage(TripStage.homeward, mask, ready_by=now + TOLERANCE_DAYS)
        if len(arrived):
            self.logbook.land(arrived)

    def recall_vessels(self, mask: Mask, now: ByReplicate) -> None:
        """Send tied-up vessels home, and send those whose ground has closed home or to another ground."""
        fleet_vessels, state = self.fleet_vessels, self.fleet_vessels.state
        if fleet_vessels.fleet.access.allowed.all() and not state.is_tied_up.any():
            return
        out = state.indices_at_stage(TripStage.out, mask)
        recalled = out[state.is_tied_up[out] | ~fleet_vessels.may_fish(out, state.area[out])]

        # A vessel chooses its ground when the day begins, so it may not have left yet. That trip is undone.
        times = now[fleet_vessels.replicate_rows(recalled)]
        has_not_fished = state.trip_days_fishing[recalled] <= 0
        ashore = recalled[has_not_fished & (state.departure_time[recalled] >= times - TOLERANCE_DAYS)]
        state.stage[ashore] = TripStage.in_port
        state.ready_time[ashore] = state.departure_time[ashore]
        state.trip_number[ashore] -= 1

        at_sea = np.setdiff1d(recalled, ashore, assume_unique=True)
        is_diverted = self._divert_to_other_ground(at_sea, now[fleet_vessels.replicate_rows(at_sea)])
        going_home = at_sea[~is_diverted]
        if len(going_home):
            self._abort_trip(going_home, now[fleet_vessels.replicate_rows(going_home)])

    def sail(self, mask: Mask, now: ByReplicate, next_midnight: float) -> None:
        """Let the vessels that will be ready before midnight choose a ground, and sail or stay in port."""
        fleet_vessels, state = self.fleet_vessels, self.fleet_vessels.state
        end_of_day = np.full(1, next_midnight - TOLERANCE_DAYS)
        ready = state.indices_at_stage(TripStage.in_port, mask, ready_by=end_of_day)
        reasons = self._reasons_unable_to_sail(ready)
        is_unable = reasons != NO_INDEX
        unable = ready[is_unable]
        self._stay_in_port(unable, reasons[is_unable], closed_grounds=state.area[unable])
        indices = ready[~is_unable]
        if not len(indices):
            return

        times = now[fleet_vessels.replicate_rows(indices)]
        chooser = GroundChooser(fleet_vessels, self.user_code, indices, times)
        chosen = chooser.choose()
        has_ground = chosen.areas != NO_INDEX
        areas = chosen.areas.clip(0)
        km = fleet_vessels.parameters.km_to(indices, areas)
        is_open = fleet_vessels.may_fish(indices, areas)
        is_going = has_ground & is_open & np.isfinite(km)
        if chooser.has_user_rule and is_going.any():  # The built-in rules have checked this already.
            is_going[is_going] = chooser.can_fish(np.flatnonzero(is_going), areas[is_going])

        leaving = indices[is_going]
        ready_time = state.ready_time[leaving]
        not_before_now = np.maximum(ready_time, times[is_going])
        departure_time = np.where(state.was_kept_in_port[leaving], not_before_now, ready_time)
        arrival_time = departure_time + km[is_going] / fleet_vessels.parameters.km_per_day[leaving]
        state.stage[leaving] = TripStage.out
        state.departure_time[leaving] = departure_time
        state.trip_km[leaving] = km[is_going]
        state.ready_time[leaving] = state.arrival_time[leaving] = arrival_time
        state.trip_number[leaving] += 1
        # This cached property goes by each vessel's last ground, so it must be read before that is replaced.
        any_stay = not is_going.all()
        preferred = chooser.preferred_closed_ground if any_stay or fleet_vessels.is_logged else None
        state.area[leaving] = areas[is_going]
        state.cause[leaving] = chooser.commit(chosen, is_going)

        if preferred is not None and any_stay:
            staying = indices[~is_going]
            closed_grounds = np.where(has_ground & ~is_open, chosen.areas, preferred)[~is_going]
            reasons = self._reasons_after_choice(
                staying, chosen.areas[~is_going], closed_grounds, has_user_rule=chooser.has_user_rule
            )
            self._stay_in_port(staying, reasons, closed_grounds)

    def earliest_next_fishing(self, indices: Array, return_time: Array) -> Array:
        """Return the soonest that vessels could fish again, after resting and steaming to the nearest area.

        `return_time` is when each vessel gets back to port.
        """
        parameters = self.fleet_vessels.parameters
        days_steaming = parameters.nearest_km[parameters.port[indices]] / parameters.km_per_day[indices]
        return as_array(return_time + parameters.rest_days[indices] + days_steaming)

    def _reasons_unable_to_sail(self, indices: Array) -> Array:
        """Return the `_PortReason` that keeps each vessel from sailing anywhere, or `NO_INDEX` if none does.

        Where several reasons apply, the one that is checked last is given.
        """
        fleet_vessels, parameters = self.fleet_vessels, self.fleet_vessels.parameters
        reasons = np.full(len(indices), NO_INDEX)
        if fleet_vessels.individual_quotas:
            left = [fleet_vessels.quota_left(stock, indices, binding=True) for stock in fleet_vessels.stocks]
            reasons[np.max(left, axis=0) <= 0] = _PortReason.it_has_no_quota_left
        if fleet_vessels.days_limits.allowances:
            round_trip_km = 2 * parameters.nearest_km[parameters.port[indices]]
            # The cap keeps the days finite for a vessel that can reach no area.
            days_steaming = np.minimum(round_trip_km / parameters.km_per_day[indices], 1e9)
            for days_left, _ in fleet_vessels.days_limits.days_left(indices, days_steaming):
                reasons[days_left <= TOLERANCE_DAYS] = _PortReason.it_has_no_days_left
        reasons[fleet_vessels.is_stopped(indices)] = _PortReason.its_grounds_are_closed
        reasons[fleet_vessels.state.is_tied_up[indices]] = _PortReason.it_is_tied_up
        return reasons

    def _reasons_after_choice(
        self, indices: Array, chosen_areas: Array, closed_grounds: Array, *, has_user_rule: bool
    ) -> Array:
        """Return the `_PortReason` of each vessel that was free to choose a ground but stays in port.

        `closed_grounds` has the closed ground that each vessel would have liked to fish, or `NO_INDEX`.
        """
        fleet_vessels, fleet = self.fleet_vessels, self.fleet_vessels.fleet
        default = _PortReason.its_rule_gave_no_ground if has_user_rule else _PortReason.no_trip_would_pay
        reasons = np.full(len(indices), default)
        reasons[chosen_areas != NO_INDEX] = _PortReason.it_cannot_fish_the_ground_that_its_rule_gave
        grounds = np.where(chosen_areas == NO_INDEX, fleet_vessels.state.area[indices], chosen_areas)
        for quota in fleet_vessels.individual_quotas:
            if quota.sub_quota.stops_fleet(fleet):
                has_none_left = (quota.remaining(indices) <= 0) & quota.sub_quota.limit.areas[grounds]
                reasons[has_none_left] = _PortReason.it_has_no_quota_left
        is_fleet_area = fleet_vessels.geography.areas.mask(fleet.settings.areas)
        is_shut_out = (closed_grounds != NO_INDEX) & is_fleet_area[closed_grounds]
        reasons[is_shut_out] = _PortReason.its_grounds_are_closed
        return reasons

    def _stay_in_port(self, indices: Array, reasons: Array, closed_grounds: Array) -> None:
        """Keep vessels in port, and log a `StayedInPort` for each vessel whose reason is new.

        An event that blames a closure cites the closure of the vessel's entry in `closed_grounds`. Where that
        is `NO_INDEX`, the first of the fleet's areas stands in.
        """
        fleet_vessels, engine = self.fleet_vessels, self.fleet_vessels.fleet.engine
        fleet_vessels.state.was_kept_in_port[indices] = True
        is_new = fleet_vessels.exploration.port_reason[indices] != reasons
        fleet_vessels.exploration.port_reason[indices] = reasons
        if is_new.any() and engine.is_event_needed(StayedInPort):
            indices, reasons, closed_grounds = indices[is_new], reasons[is_new], closed_grounds[is_new]
            first_area = fleet_vessels.geography.areas.mask(fleet_vessels.fleet.settings.areas).argmax()
            areas = np.where(closed_grounds == NO_INDEX, first_area, closed_grounds)
            causes = self._restriction_causes(indices, areas)
            has_cause = reasons <= _PortReason.its_grounds_are_closed
            post_ragged_events(
                engine,
                StayedInPort,
                fleet_vessels.replicate_rows(indices),
                np.where(has_cause, causes, NO_CAUSE),
                entity=fleet_vessels.name,
                vessel=indices % fleet_vessels.state.vessel_count,
                reason=_PORT_REASON_TEXTS[reasons],
            )

    def _divert_to_other_ground(self, indices: Array, times: Array) -> Array:
        """Let vessels whose ground has closed choose another, and return whether each vessel goes there.

        This happens only on a grid, and only to a vessel that has begun to fish. The new ground must be
        nearer than home, with no land between. The vessel must also have more days left for fishing there
        than the move takes.
        """
        fleet_vessels, state = self.fleet_vessels, self.fleet_vessels.state
        is_diverted = np.zeros(len(indices), bool)
        may_divert = (
            ~state.is_tied_up[indices]
            & (state.trip_days_fishing[indices] > 0)
            & (self._reasons_unable_to_sail(indices) == NO_INDEX)
        )
        if fleet_vessels.geography.sea_grid is None or not may_divert.any():
            return is_diverted

        indices = indices[may_divert]
        old_areas = state.area[indices]
        chooser = GroundChooser(fleet_vessels, self.user_code, indices, times[may_divert])
        chosen = chooser.choose()
        areas = chosen.areas.clip(0)
        parameters = fleet_vessels.parameters
        km = fleet_vessels.geography.km_between(old_areas, areas)
        is_nearer_than_home = km < parameters.km_to(indices, old_areas)
        is_going = (chosen.areas != NO_INDEX) & fleet_vessels.may_fish(indices, areas) & is_nearer_than_home
        is_going &= np.isfinite(parameters.km_to(indices, areas))

        days_to_move = np.where(is_going, km, 0) / parameters.km_per_day[indices]
        arrival_time = state.ready_time[indices] + days_to_move
        days_steamed = arrival_time - state.departure_time[indices] - state.trip_days_fishing[indices]
        days_to_port = np.where(is_going, fleet_vessels.steaming_days(indices, areas), 0)
        constraints = fleet_vessels.trip_constraints(indices, areas, days_steamed + days_to_port)
        is_going &= constraints.max_days_left > days_to_move

        moving = indices[is_going]
        state.trip_km[moving] += km[is_going]
        state.ready_time[moving] = state.arrival_time[moving] = arrival_time[is_going]
        state.area[moving] = areas[is_going]
        state.cause[moving] = chooser.commit(chosen, is_going, displaced_from=old_areas)
        is_diverted[may_divert] = is_going
        return is_diverted

    def _abort_trip(self, indices: Array, times: Array) -> None:
        """Send vessels home early because they are tied up or their ground has closed, and log that."""
        fleet_vessels, state = self.fleet_vessels, self.fleet_vessels.state
        is_tied_up, areas = state.is_tied_up[indices], state.area[indices]
        # A vessel that is still on its way out turns round where it is, and saves the rest of the way twice.
        has_not_fished = state.trip_days_fishing[indices] <= 0
        days_short = np.maximum(state.ready_time[indices] - times, 0) * has_not_fished
        self._head_for_port(indices, np.where(is_tied_up, TripEndReason.tied_up, TripEndReason.closure))
        state.trip_km[indices] -= 2 * days_short * fleet_vessels.parameters.km_per_day[indices]
        state.ready_time[indices] -= 2 * days_short
        if fleet_vessels.fleet.engine.is_event_needed(TurnedBack):
            state.cause[indices] = post_ragged_events(
                fleet_vessels.fleet.engine,
                TurnedBack,
                fleet_vessels.replicate_rows(indices),
                self._restriction_causes(indices, areas),
                entity=fleet_vessels.name,
                vessel=indices % state.vessel_count,
                trip=state.trip_number[indices],
                area=fleet_vessels.geography.padded_area_names[areas],
                reason=np.where(is_tied_up, "it was tied up", "the ground was closed"),
            )

    def _head_for_port(self, indices: Array, end_reasons: Array) -> None:
        """Turn vessels for home from their grounds, and add the way back to their distance and time."""
        state, parameters = self.fleet_vessels.state, self.fleet_vessels.parameters
        km = parameters.km_to(indices, state.area[indices])
        # If a vessel's port has been changed to one with no way to its ground, it goes back as it came.
        km = np.where(np.isfinite(km), km, state.trip_km[indices])
        state.stage[indices] = TripStage.homeward
        state.end_reason[indices] = end_reasons
        state.was_kept_in_port[indices] = False
        state.trip_km[indices] += km
        state.ready_time[indices] += km / parameters.km_per_day[indices]

    def _restriction_causes(self, indices: Array, areas: Array) -> Array:
        """Return the logged event that tied each vessel up, or else the event that closed its area."""
        fleet_vessels, state = self.fleet_vessels, self.fleet_vessels.state
        rows = fleet_vessels.replicate_rows(indices)
        closures = fleet_vessels.fleet.restrictions.cause_of_closure(rows, areas)
        return np.where(state.is_tied_up[indices], state.tie_up_cause[indices], closures)

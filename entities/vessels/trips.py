"""A fleet's vessels between port and ground: they sail, turn for home, and land."""

from enum import IntEnum

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import StayedInPort, TurnedBack
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.ground_choice.chooser import GroundChooser
from limanda.entities.vessels.logbook import Logbook
from limanda.entities.vessels.state import TOLERANCE_DAYS, TripEndReason, TripStage
from limanda.sim.batch import Array, Mask
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.ragged_events import post_ragged_events
from limanda.sim.user_code.runner import UserCodeRunner


class _PortReason(IntEnum):
    it_is_tied_up = 0
    its_grounds_are_closed = 1
    it_has_no_days_left = 2
    it_has_no_quota_left = 3
    no_trip_would_pay = 4
    its_rule_gave_no_ground = 5
    it_cannot_fish_the_ground_that_its_rule_gave = 6


_PORT_REASON_TEXTS = np.array([each.name.replace("_", " ") for each in _PortReason])


@define(eq=False)
class TripModel:
    """`mask` marks the replicates to act in, and `now` is the time in each."""

    fleet_vessels: FleetVessels
    user_code: UserCodeRunner
    logbook: Logbook = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.logbook = Logbook(self.fleet_vessels)

    def end_step(self, mask: Mask, is_complete: Array, now: Array) -> None:
        """A watch is over. Where it was cut short, the trips that were to end in it have not."""
        fleet_vessels, work = self.fleet_vessels, self.fleet_vessels.plan
        some = np.flatnonzero(work.is_fishing.reshape(len(mask), -1) & mask[:, None])
        rows = fleet_vessels.replicate_rows(some)
        looked = (
            some
            if is_complete.all()
            else some[is_complete[rows] | (fleet_vessels.state.trip_days_fishing[some] > 0)]
        )
        sightings = work.observed_rates.take(looked, axis=0)
        fleet_vessels.ground_memory.record_observation(
            looked, fleet_vessels.state.area[looked], sightings, now[fleet_vessels.replicate_rows(looked)]
        )
        done = some[(work.end_reason[some] != NO_INDEX) & is_complete[rows]]
        self._head_for_port(done, work.end_reason[done])
        work.is_fishing[some] = False

    def land(self, mask: Mask, now: Array) -> None:
        if len(
            some := self.fleet_vessels.state.indices_at_stage(TripStage.homeward, mask, now + TOLERANCE_DAYS)
        ):
            self.logbook.land(some)

    def recall_vessels(self, mask: Mask, now: Array) -> None:
        """Those that are tied up go home, and those whose ground has closed go home or to another."""
        fleet_vessels, boats = self.fleet_vessels, self.fleet_vessels.state
        if fleet_vessels.fleet.access.allowed.all() and not boats.is_tied_up.any():
            return
        some = boats.indices_at_stage(TripStage.out, mask)
        some = some[boats.is_tied_up[some] | ~fleet_vessels.may_fish(some, boats.area[some])]
        time, is_empty = now[fleet_vessels.replicate_rows(some)], boats.trip_days_fishing[some] <= 0
        # A vessel makes up its mind when the day begins, so it may not have left yet.
        ashore = some[is_empty & (boats.departure_time[some] >= time - TOLERANCE_DAYS)]
        boats.stage[ashore], boats.ready_time[ashore] = TripStage.in_port, boats.departure_time[ashore]
        boats.trip_number[ashore] -= 1
        some = np.setdiff1d(some, ashore, assume_unique=True)
        if len(some := some[~self._divert_to_other_ground(some, now[fleet_vessels.replicate_rows(some)])]):
            self._abort_trip(some, now[fleet_vessels.replicate_rows(some)])

    def sail(self, mask: Mask, now: Array, midnight: float) -> None:
        """Those that are ready before the day is out choose a ground, if they can and would go."""
        fleet_vessels, boats = self.fleet_vessels, self.fleet_vessels.state
        some = boats.indices_at_stage(TripStage.in_port, mask, np.full(1, midnight - TOLERANCE_DAYS))
        excuses = self._reasons_unable_to_sail(some)
        self._stay_in_port(
            some[excuses != NO_INDEX], excuses[excuses != NO_INDEX], boats.area[some[excuses != NO_INDEX]]
        )
        if not len(some := some[excuses == NO_INDEX]):
            return
        time = now[fleet_vessels.replicate_rows(some)]
        choosing = GroundChooser(fleet_vessels, self.user_code, some, time)
        pick = choosing.choose()
        areas = pick.areas.clip(0)
        km, is_open = fleet_vessels.parameters.km_to(some, areas), fleet_vessels.may_fish(some, areas)
        going = (pick.areas != NO_INDEX) & is_open & np.isfinite(km)
        if choosing.has_user_rule and going.any():
            going[going] = choosing.can_fish(np.flatnonzero(going), areas[going])
        out = some[going]
        departed = np.where(
            boats.was_kept_in_port[out], np.maximum(boats.ready_time[out], time[going]), boats.ready_time[out]
        )
        boats.stage[out], boats.departure_time[out], boats.trip_km[out] = TripStage.out, departed, km[going]
        boats.ready_time[out] = boats.arrival_time[out] = (
            departed + km[going] / fleet_vessels.parameters.km_per_day[out]
        )
        boats.trip_number[out] += 1
        missed = choosing.preferred_closed_ground if not going.all() or fleet_vessels.is_logged else None
        boats.area[out] = areas[going]
        boats.cause[out] = choosing.commit(pick, going)
        if missed is not None and not going.all():
            idle, missed = (
                some[~going],
                np.where((pick.areas != NO_INDEX) & ~is_open, pick.areas, missed)[~going],
            )
            self._stay_in_port(
                idle,
                self._reasons_after_choice(idle, pick.areas[~going], missed, is_users=choosing.has_user_rule),
                missed,
            )

    def earliest_next_fishing(self, some: Array, free_at: Array) -> Array:
        """The soonest that some boats could be fishing again, if they are back in port at some times."""
        parameters = self.fleet_vessels.parameters
        return np.asarray(
            free_at
            + parameters.rest_days[some]
            + parameters.nearest_km[parameters.port[some]] / parameters.km_per_day[some]
        )

    def _reasons_unable_to_sail(self, some: Array) -> Array:
        """What keeps each from sailing at all, if anything does."""
        fleet_vessels, parameters, found = (
            self.fleet_vessels,
            self.fleet_vessels.parameters,
            np.full(len(some), NO_INDEX),
        )
        if fleet_vessels.individual_quotas:
            left = [fleet_vessels.quota_left(stock, some, binding=True) for stock in fleet_vessels.stocks]
            found[np.max(left, axis=0) <= 0] = _PortReason.it_has_no_quota_left
        if fleet_vessels.days_limits.allowances:
            steaming = 2 * parameters.nearest_km[parameters.port[some]] / parameters.km_per_day[some]
            for days, _ in fleet_vessels.days_limits.days_left(some, np.minimum(steaming, 1e9)):
                found[days <= TOLERANCE_DAYS] = _PortReason.it_has_no_days_left
        found[fleet_vessels.is_stopped(some)] = _PortReason.its_grounds_are_closed
        found[fleet_vessels.state.is_tied_up[some]] = _PortReason.it_is_tied_up
        return found

    def _reasons_after_choice(self, some: Array, chosen: Array, missed: Array, *, is_users: bool) -> Array:
        """Of boats that chose and then stayed in, some for a ground that they `missed` as it is closed."""
        fleet_vessels, fleet = self.fleet_vessels, self.fleet_vessels.fleet
        found = np.full(
            len(some), _PortReason.its_rule_gave_no_ground if is_users else _PortReason.no_trip_would_pay
        )
        found[chosen != NO_INDEX] = _PortReason.it_cannot_fish_the_ground_that_its_rule_gave
        grounds = np.where(chosen == NO_INDEX, fleet_vessels.state.area[some], chosen)
        for each in (it for it in fleet_vessels.individual_quotas if it.sub_quota.stops_fleet(fleet)):
            found[(each.remaining(some) <= 0) & each.sub_quota.limit.areas[grounds]] = (
                _PortReason.it_has_no_quota_left
            )
        is_ours = fleet_vessels.geography.areas.mask(fleet.settings.areas)
        found[(missed != NO_INDEX) & is_ours[missed]] = _PortReason.its_grounds_are_closed
        return found

    def _stay_in_port(self, some: Array, excuses: Array, missed: Array) -> None:
        fleet_vessels, engine = self.fleet_vessels, self.fleet_vessels.fleet.engine
        fleet_vessels.state.was_kept_in_port[some] = True
        is_news = fleet_vessels.exploration.port_reason[some] != excuses
        fleet_vessels.exploration.port_reason[some] = excuses
        if is_news.any() and engine.is_event_needed(StayedInPort):
            some, excuses, missed = some[is_news], excuses[is_news], missed[is_news]
            home = fleet_vessels.geography.areas.mask(fleet_vessels.fleet.settings.areas).argmax()
            causes = self._restriction_causes(some, np.where(missed == NO_INDEX, home, missed))
            post_ragged_events(
                engine,
                StayedInPort,
                fleet_vessels.replicate_rows(some),
                np.where(excuses <= _PortReason.its_grounds_are_closed, causes, NO_CAUSE),
                entity=fleet_vessels.name,
                vessel=some % fleet_vessels.state.vessel_count,
                reason=_PORT_REASON_TEXTS[excuses],
            )

    def _divert_to_other_ground(self, some: Array, time: Array) -> Array:
        """Marks those that go to another ground, as they do if it is nearer than home, over open water."""
        fleet_vessels, boats, moving = self.fleet_vessels, self.fleet_vessels.state, np.zeros(len(some), bool)
        may = (
            ~boats.is_tied_up[some]
            & (boats.trip_days_fishing[some] > 0)
            & (self._reasons_unable_to_sail(some) == NO_INDEX)
        )
        if fleet_vessels.geography.sea_grid is None or not may.any():
            return moving
        some, old = some[may], boats.area[some[may]]
        choosing = GroundChooser(fleet_vessels, self.user_code, some, time[may])
        pick = choosing.choose()
        km = fleet_vessels.geography.km_between(old, areas := pick.areas.clip(0))
        going = (
            (pick.areas != NO_INDEX)
            & fleet_vessels.may_fish(some, areas)
            & (km < fleet_vessels.parameters.km_to(some, old))
        )
        going &= np.isfinite(fleet_vessels.parameters.km_to(some, areas))
        hop = np.where(going, km, 0) / fleet_vessels.parameters.km_per_day[some]
        steaming = boats.ready_time[some] + hop - boats.departure_time[some] - boats.trip_days_fishing[some]
        home = np.where(going, fleet_vessels.steaming_days(some, areas), 0)
        going &= fleet_vessels.trip_constraints(some, areas, steaming + home).max_days_left > hop
        out, moving[may] = some[going], going
        boats.trip_km[out] += km[going]
        boats.ready_time[out] = boats.arrival_time[out] = boats.ready_time[out] + hop[going]
        boats.area[out] = areas[going]
        boats.cause[out] = choosing.commit(pick, going, displaced_from=old)
        return moving

    def _abort_trip(self, some: Array, time: Array) -> None:
        fleet_vessels, boats = self.fleet_vessels, self.fleet_vessels.state
        is_tied, areas = boats.is_tied_up[some], boats.area[some]
        # One that is still on its way out turns round where it is.
        short = np.maximum(boats.ready_time[some] - time, 0) * (boats.trip_days_fishing[some] <= 0)
        self._head_for_port(some, np.where(is_tied, TripEndReason.tied_up, TripEndReason.closure))
        boats.trip_km[some] -= 2 * short * fleet_vessels.parameters.km_per_day[some]
        boats.ready_time[some] -= 2 * short
        if fleet_vessels.fleet.engine.is_event_needed(TurnedBack):
            boats.cause[some] = post_ragged_events(
                fleet_vessels.fleet.engine,
                TurnedBack,
                fleet_vessels.replicate_rows(some),
                self._restriction_causes(some, areas),
                entity=fleet_vessels.name,
                vessel=some % boats.vessel_count,
                trip=boats.trip_number[some],
                area=fleet_vessels.geography.padded_area_names[areas],
                reason=np.where(is_tied, "it was tied up", "the ground was closed"),
            )

    def _head_for_port(self, some: Array, why: Array) -> None:
        boats, parameters = self.fleet_vessels.state, self.fleet_vessels.parameters
        km = parameters.km_to(some, boats.area[some])
        km = np.where(np.isfinite(km), km, boats.trip_km[some])  # Its port may have been changed.
        boats.stage[some], boats.end_reason[some], boats.was_kept_in_port[some] = (
            TripStage.homeward,
            why,
            False,
        )
        boats.trip_km[some] += km
        boats.ready_time[some] += km / parameters.km_per_day[some]

    def _restriction_causes(self, some: Array, areas: Array) -> Array:
        boats = self.fleet_vessels.state
        closures = self.fleet_vessels.fleet.restrictions.cause_of_closure(
            self.fleet_vessels.replicate_rows(some), areas
        )
        return np.where(boats.is_tied_up[some], boats.tie_up_cause[some], closures)

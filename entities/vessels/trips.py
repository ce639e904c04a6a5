"""A fleet's vessels between port and ground: they sail, turn for home, and land."""

from enum import IntEnum

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import StayedInPort, TurnedBack
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NONE
from limanda.entities.vessels.ground_choice.chooser import GroundChooser
from limanda.entities.vessels.logbook import Logbook
from limanda.entities.vessels.state import MOMENT, Stage, TripEndReason
from limanda.sim.batch import Array
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.ragged_events import post_ragged_events
from limanda.sim.user_code.runner import UserCodeRunner


class _Excuse(IntEnum):
    it_is_tied_up = 0
    its_grounds_are_closed = 1
    it_has_no_days_left = 2
    it_has_no_quota_left = 3
    no_trip_would_pay = 4
    its_rule_gave_no_ground = 5
    it_cannot_fish_the_ground_that_its_rule_gave = 6


_EXCUSES = np.array([each.name.replace("_", " ") for each in _Excuse])


@define(eq=False)
class TripModel:
    """`mask` marks the replicates to act in, and `now` is the time in each."""

    fleet_vessels: FleetVessels
    user_code: UserCodeRunner
    logbook: Logbook = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.logbook = Logbook(self.fleet_vessels)

    def knock_off(self, mask: Array, is_complete: Array, now: Array) -> None:
        """A watch is over. Where it was cut short, the trips that were to end in it have not."""
        fleet_vessels, work = self.fleet_vessels, self.fleet_vessels.work
        some = np.flatnonzero(work.fishes.reshape(len(mask), -1) & mask[:, None])
        rows = fleet_vessels.rows_of(some)
        looked = some if is_complete.all() else some[is_complete[rows] | (fleet_vessels.boats.days[some] > 0)]
        sightings = work.sighting.take(looked, axis=0)
        fleet_vessels.knowledge.see(
            looked, fleet_vessels.boats.area[looked], sightings, now[fleet_vessels.rows_of(looked)]
        )
        done = some[(work.end[some] != NONE) & is_complete[rows]]
        self._turn_home(done, work.end[done])
        work.fishes[some] = False

    def land(self, mask: Array, now: Array) -> None:
        if len(some := self.fleet_vessels.boats.at(Stage.homeward, mask, now + MOMENT)):
            self.logbook.land(some)

    def recall(self, mask: Array, now: Array) -> None:
        """Those that are tied up go home, and those whose ground has closed go home or to another."""
        fleet_vessels, boats = self.fleet_vessels, self.fleet_vessels.boats
        if fleet_vessels.fleet.access.allowed.all() and not boats.is_tied.any():
            return
        some = boats.at(Stage.out, mask)
        some = some[boats.is_tied[some] | ~fleet_vessels.may_fish(some, boats.area[some])]
        time, is_empty = now[fleet_vessels.rows_of(some)], boats.days[some] <= 0
        # A vessel makes up its mind when the day begins, so it may not have left yet.
        ashore = some[is_empty & (boats.departed[some] >= time - MOMENT)]
        boats.stage[ashore], boats.clock[ashore] = Stage.in_port, boats.departed[ashore]
        boats.trip[ashore] -= 1
        some = np.setdiff1d(some, ashore, assume_unique=True)
        if len(some := some[~self._move_on(some, now[fleet_vessels.rows_of(some)])]):
            self._turn_back(some, now[fleet_vessels.rows_of(some)])

    def sail(self, mask: Array, now: Array, midnight: float) -> None:
        """Those that are ready before the day is out choose a ground, if they can and would go."""
        fleet_vessels, boats = self.fleet_vessels, self.fleet_vessels.boats
        some = boats.at(Stage.in_port, mask, np.full(1, midnight - MOMENT))
        excuses = self._hindrances(some)
        self._stay(some[excuses != NONE], excuses[excuses != NONE], boats.area[some[excuses != NONE]])
        if not len(some := some[excuses == NONE]):
            return
        time = now[fleet_vessels.rows_of(some)]
        choosing = GroundChooser(fleet_vessels, self.user_code, some, time)
        pick = choosing.pick()
        areas = pick.areas.clip(0)
        km, is_open = fleet_vessels.parameters.km_to(some, areas), fleet_vessels.may_fish(some, areas)
        going = (pick.areas != NONE) & is_open & np.isfinite(km)
        if choosing.is_users and going.any():
            going[going] = choosing.can_fish(np.flatnonzero(going), areas[going])
        out = some[going]
        departed = np.where(boats.was_held[out], np.maximum(boats.clock[out], time[going]), boats.clock[out])
        boats.stage[out], boats.departed[out], boats.km[out] = Stage.out, departed, km[going]
        boats.clock[out] = boats.arrives[out] = departed + km[going] / fleet_vessels.parameters.km_a_day[out]
        boats.trip[out] += 1
        missed = choosing.missed if not going.all() or fleet_vessels.is_logged else None
        boats.area[out] = areas[going]
        boats.cause[out] = choosing.commit(pick, going)
        if missed is not None and not going.all():
            idle, missed = some[~going], np.where((pick.areas != NONE) & ~is_open, pick.areas, missed)[~going]
            self._stay(
                idle, self._excuses(idle, pick.areas[~going], missed, is_users=choosing.is_users), missed
            )

    def next_chance(self, some: Array, free_at: Array) -> Array:
        """The soonest that some boats could be fishing again, if they are back in port at some times."""
        parameters = self.fleet_vessels.parameters
        return np.asarray(
            free_at
            + parameters.rest_days[some]
            + parameters.nearest_km[parameters.port[some]] / parameters.km_a_day[some]
        )

    def _hindrances(self, some: Array) -> Array:
        """What keeps each from sailing at all, if anything does."""
        fleet_vessels, parameters, found = (
            self.fleet_vessels,
            self.fleet_vessels.parameters,
            np.full(len(some), NONE),
        )
        if fleet_vessels.holdings:
            left = [fleet_vessels.quota_left(stock, some, binding=True) for stock in fleet_vessels.stocks]
            found[np.max(left, axis=0) <= 0] = _Excuse.it_has_no_quota_left
        if fleet_vessels.rations.in_force:
            steaming = 2 * parameters.nearest_km[parameters.port[some]] / parameters.km_a_day[some]
            for days, _ in fleet_vessels.rations.left(some, np.minimum(steaming, 1e9)):
                found[days <= MOMENT] = _Excuse.it_has_no_days_left
        found[fleet_vessels.is_stopped(some)] = _Excuse.its_grounds_are_closed
        found[fleet_vessels.boats.is_tied[some]] = _Excuse.it_is_tied_up
        return found

    def _excuses(self, some: Array, chosen: Array, missed: Array, *, is_users: bool) -> Array:
        """Of boats that chose and then stayed in, some for a ground that they `missed` as it is closed."""
        fleet_vessels, fleet = self.fleet_vessels, self.fleet_vessels.fleet
        found = np.full(len(some), _Excuse.its_rule_gave_no_ground if is_users else _Excuse.no_trip_would_pay)
        found[chosen != NONE] = _Excuse.it_cannot_fish_the_ground_that_its_rule_gave
        grounds = np.where(chosen == NONE, fleet_vessels.boats.area[some], chosen)
        for each in (it for it in fleet_vessels.holdings if it.sub_quota.stops(fleet)):
            found[(each.left(some) <= 0) & each.sub_quota.limit.areas[grounds]] = _Excuse.it_has_no_quota_left
        is_ours = fleet_vessels.geography.areas.mask(fleet.settings.areas)
        found[(missed != NONE) & is_ours[missed]] = _Excuse.its_grounds_are_closed
        return found

    def _stay(self, some: Array, excuses: Array, missed: Array) -> None:
        fleet_vessels, engine = self.fleet_vessels, self.fleet_vessels.fleet.engine
        fleet_vessels.boats.was_held[some] = True
        is_news = fleet_vessels.moods.excuse[some] != excuses
        fleet_vessels.moods.excuse[some] = excuses
        if is_news.any() and engine.is_event_needed(StayedInPort):
            some, excuses, missed = some[is_news], excuses[is_news], missed[is_news]
            home = fleet_vessels.geography.areas.mask(fleet_vessels.fleet.settings.areas).argmax()
            causes = self._causes(some, np.where(missed == NONE, home, missed))
            post_ragged_events(
                engine,
                StayedInPort,
                fleet_vessels.rows_of(some),
                np.where(excuses <= _Excuse.its_grounds_are_closed, causes, NO_CAUSE),
                entity=fleet_vessels.name,
                vessel=some % fleet_vessels.boats.vessels,
                reason=_EXCUSES[excuses],
            )

    def _move_on(self, some: Array, time: Array) -> Array:
        """Marks those that go to another ground, as they do if it is nearer than home, over open water."""
        fleet_vessels, boats, moving = self.fleet_vessels, self.fleet_vessels.boats, np.zeros(len(some), bool)
        may = ~boats.is_tied[some] & (boats.days[some] > 0) & (self._hindrances(some) == NONE)
        if fleet_vessels.geography.sea_grid is None or not may.any():
            return moving
        some, old = some[may], boats.area[some[may]]
        choosing = GroundChooser(fleet_vessels, self.user_code, some, time[may])
        pick = choosing.pick()
        km = fleet_vessels.geography.km_between(old, areas := pick.areas.clip(0))
        going = (
            (pick.areas != NONE)
            & fleet_vessels.may_fish(some, areas)
            & (km < fleet_vessels.parameters.km_to(some, old))
        )
        going &= np.isfinite(fleet_vessels.parameters.km_to(some, areas))
        hop = np.where(going, km, 0) / fleet_vessels.parameters.km_a_day[some]
        steaming = boats.clock[some] + hop - boats.departed[some] - boats.days[some]
        home = np.where(going, fleet_vessels.days_to(some, areas), 0)
        going &= fleet_vessels.endurance(some, areas, steaming + home).days > hop
        out, moving[may] = some[going], going
        boats.km[out] += km[going]
        boats.clock[out] = boats.arrives[out] = boats.clock[out] + hop[going]
        boats.area[out] = areas[going]
        boats.cause[out] = choosing.commit(pick, going, displaced_from=old)
        return moving

    def _turn_back(self, some: Array, time: Array) -> None:
        fleet_vessels, boats = self.fleet_vessels, self.fleet_vessels.boats
        is_tied, areas = boats.is_tied[some], boats.area[some]
        # One that is still on its way out turns round where it is.
        short = np.maximum(boats.clock[some] - time, 0) * (boats.days[some] <= 0)
        self._turn_home(some, np.where(is_tied, TripEndReason.tied_up, TripEndReason.closure))
        boats.km[some] -= 2 * short * fleet_vessels.parameters.km_a_day[some]
        boats.clock[some] -= 2 * short
        if fleet_vessels.fleet.engine.is_event_needed(TurnedBack):
            boats.cause[some] = post_ragged_events(
                fleet_vessels.fleet.engine,
                TurnedBack,
                fleet_vessels.rows_of(some),
                self._causes(some, areas),
                entity=fleet_vessels.name,
                vessel=some % boats.vessels,
                trip=boats.trip[some],
                area=fleet_vessels.geography.names[areas],
                reason=np.where(is_tied, "it was tied up", "the ground was closed"),
            )

    def _turn_home(self, some: Array, why: Array) -> None:
        boats, parameters = self.fleet_vessels.boats, self.fleet_vessels.parameters
        km = parameters.km_to(some, boats.area[some])
        km = np.where(np.isfinite(km), km, boats.km[some])  # Its port may have been changed.
        boats.stage[some], boats.ended_by[some], boats.was_held[some] = Stage.homeward, why, False
        boats.km[some] += km
        boats.clock[some] += km / parameters.km_a_day[some]

    def _causes(self, some: Array, areas: Array) -> Array:
        boats = self.fleet_vessels.boats
        closures = self.fleet_vessels.fleet.restrictions.cause_of_closure(
            self.fleet_vessels.rows_of(some), areas
        )
        return np.where(boats.is_tied[some], boats.tied_by[some], closures)

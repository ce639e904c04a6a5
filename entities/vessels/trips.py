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
from limanda.sim.ragged_events import post_each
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
    """`where` marks the replicates to act in, and `now` is the time in each."""

    flotilla: FleetVessels
    company: UserCodeRunner
    logbook: Logbook = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.logbook = Logbook(self.flotilla)

    def knock_off(self, where: Array, is_complete: Array, now: Array) -> None:
        """A watch is over. Where it was cut short, the trips that were to end in it have not."""
        flotilla, work = self.flotilla, self.flotilla.work
        some = np.flatnonzero(work.fishes.reshape(len(where), -1) & where[:, None])
        rows = flotilla.rows_of(some)
        looked = some if is_complete.all() else some[is_complete[rows] | (flotilla.boats.days[some] > 0)]
        sightings = work.sighting.take(looked, axis=0)
        flotilla.knowledge.see(looked, flotilla.boats.area[looked], sightings, now[flotilla.rows_of(looked)])
        done = some[(work.end[some] != NONE) & is_complete[rows]]
        self._turn_home(done, work.end[done])
        work.fishes[some] = False

    def land(self, where: Array, now: Array) -> None:
        if len(some := self.flotilla.boats.at(Stage.homeward, where, now + MOMENT)):
            self.logbook.land(some)

    def recall(self, where: Array, now: Array) -> None:
        """Those that are tied up go home, and those whose ground has closed go home or to another."""
        flotilla, boats = self.flotilla, self.flotilla.boats
        if flotilla.fleet.access.allowed.all() and not boats.is_tied.any():
            return
        some = boats.at(Stage.out, where)
        some = some[boats.is_tied[some] | ~flotilla.may_fish(some, boats.area[some])]
        time, is_empty = now[flotilla.rows_of(some)], boats.days[some] <= 0
        # A vessel makes up its mind when the day begins, so it may not have left yet.
        ashore = some[is_empty & (boats.departed[some] >= time - MOMENT)]
        boats.stage[ashore], boats.clock[ashore] = Stage.in_port, boats.departed[ashore]
        boats.trip[ashore] -= 1
        some = np.setdiff1d(some, ashore, assume_unique=True)
        if len(some := some[~self._move_on(some, now[flotilla.rows_of(some)])]):
            self._turn_back(some, now[flotilla.rows_of(some)])

    def sail(self, where: Array, now: Array, midnight: float) -> None:
        """Those that are ready before the day is out choose a ground, if they can and would go."""
        flotilla, boats = self.flotilla, self.flotilla.boats
        some = boats.at(Stage.in_port, where, np.full(1, midnight - MOMENT))
        excuses = self._hindrances(some)
        self._stay(some[excuses != NONE], excuses[excuses != NONE], boats.area[some[excuses != NONE]])
        if not len(some := some[excuses == NONE]):
            return
        time = now[flotilla.rows_of(some)]
        choosing = GroundChooser(flotilla, self.company, some, time)
        pick = choosing.pick()
        areas = pick.areas.clip(0)
        km, is_open = flotilla.fittings.km_to(some, areas), flotilla.may_fish(some, areas)
        going = (pick.areas != NONE) & is_open & np.isfinite(km)
        if choosing.is_users and going.any():
            going[going] = choosing.can_fish(np.flatnonzero(going), areas[going])
        out = some[going]
        departed = np.where(boats.was_held[out], np.maximum(boats.clock[out], time[going]), boats.clock[out])
        boats.stage[out], boats.departed[out], boats.km[out] = Stage.out, departed, km[going]
        boats.clock[out] = boats.arrives[out] = departed + km[going] / flotilla.fittings.km_a_day[out]
        boats.trip[out] += 1
        missed = choosing.missed if not going.all() or flotilla.is_logged else None
        boats.area[out] = areas[going]
        boats.cause[out] = choosing.commit(pick, going)
        if missed is not None and not going.all():
            idle, missed = some[~going], np.where((pick.areas != NONE) & ~is_open, pick.areas, missed)[~going]
            self._stay(
                idle, self._excuses(idle, pick.areas[~going], missed, is_users=choosing.is_users), missed
            )

    def next_chance(self, some: Array, free_at: Array) -> Array:
        """The soonest that some boats could be fishing again, if they are back in port at some times."""
        fittings = self.flotilla.fittings
        return np.asarray(
            free_at
            + fittings.rest_days[some]
            + fittings.nearest_km[fittings.port[some]] / fittings.km_a_day[some]
        )

    def _hindrances(self, some: Array) -> Array:
        """What keeps each from sailing at all, if anything does."""
        flotilla, fittings, found = self.flotilla, self.flotilla.fittings, np.full(len(some), NONE)
        if flotilla.holdings:
            left = [flotilla.quota_left(stock, some, binding=True) for stock in flotilla.stocks]
            found[np.max(left, axis=0) <= 0] = _Excuse.it_has_no_quota_left
        if flotilla.rations.in_force:
            steaming = 2 * fittings.nearest_km[fittings.port[some]] / fittings.km_a_day[some]
            for days, _ in flotilla.rations.left(some, np.minimum(steaming, 1e9)):
                found[days <= MOMENT] = _Excuse.it_has_no_days_left
        found[flotilla.is_stopped(some)] = _Excuse.its_grounds_are_closed
        found[flotilla.boats.is_tied[some]] = _Excuse.it_is_tied_up
        return found

    def _excuses(self, some: Array, chosen: Array, missed: Array, *, is_users: bool) -> Array:
        """Of boats that chose and then stayed in, some for a ground that they `missed` as it is closed."""
        flotilla, fleet = self.flotilla, self.flotilla.fleet
        found = np.full(len(some), _Excuse.its_rule_gave_no_ground if is_users else _Excuse.no_trip_would_pay)
        found[chosen != NONE] = _Excuse.it_cannot_fish_the_ground_that_its_rule_gave
        grounds = np.where(chosen == NONE, flotilla.boats.area[some], chosen)
        for each in (it for it in flotilla.holdings if it.allotment.stops(fleet)):
            found[(each.left(some) <= 0) & each.allotment.limit.areas[grounds]] = _Excuse.it_has_no_quota_left
        is_ours = flotilla.chart.areas.mask(fleet.settings.areas)
        found[(missed != NONE) & is_ours[missed]] = _Excuse.its_grounds_are_closed
        return found

    def _stay(self, some: Array, excuses: Array, missed: Array) -> None:
        flotilla, engine = self.flotilla, self.flotilla.fleet.engine
        flotilla.boats.was_held[some] = True
        is_news = flotilla.moods.excuse[some] != excuses
        flotilla.moods.excuse[some] = excuses
        if is_news.any() and engine.wants(StayedInPort):
            some, excuses, missed = some[is_news], excuses[is_news], missed[is_news]
            home = flotilla.chart.areas.mask(flotilla.fleet.settings.areas).argmax()
            causes = self._causes(some, np.where(missed == NONE, home, missed))
            post_each(
                engine,
                StayedInPort,
                flotilla.rows_of(some),
                np.where(excuses <= _Excuse.its_grounds_are_closed, causes, NO_CAUSE),
                entity=flotilla.name,
                vessel=some % flotilla.boats.vessels,
                reason=_EXCUSES[excuses],
            )

    def _move_on(self, some: Array, time: Array) -> Array:
        """Marks those that go to another ground, as they do if it is nearer than home, over open water."""
        flotilla, boats, moving = self.flotilla, self.flotilla.boats, np.zeros(len(some), bool)
        may = ~boats.is_tied[some] & (boats.days[some] > 0) & (self._hindrances(some) == NONE)
        if flotilla.chart.sea is None or not may.any():
            return moving
        some, old = some[may], boats.area[some[may]]
        choosing = GroundChooser(flotilla, self.company, some, time[may])
        pick = choosing.pick()
        km = flotilla.chart.km_between(old, areas := pick.areas.clip(0))
        going = (
            (pick.areas != NONE) & flotilla.may_fish(some, areas) & (km < flotilla.fittings.km_to(some, old))
        )
        going &= np.isfinite(flotilla.fittings.km_to(some, areas))
        hop = np.where(going, km, 0) / flotilla.fittings.km_a_day[some]
        steaming = boats.clock[some] + hop - boats.departed[some] - boats.days[some]
        home = np.where(going, flotilla.days_to(some, areas), 0)
        going &= flotilla.endurance(some, areas, steaming + home).days > hop
        out, moving[may] = some[going], going
        boats.km[out] += km[going]
        boats.clock[out] = boats.arrives[out] = boats.clock[out] + hop[going]
        boats.area[out] = areas[going]
        boats.cause[out] = choosing.commit(pick, going, displaced_from=old)
        return moving

    def _turn_back(self, some: Array, time: Array) -> None:
        flotilla, boats = self.flotilla, self.flotilla.boats
        is_tied, areas = boats.is_tied[some], boats.area[some]
        # One that is still on its way out turns round where it is.
        short = np.maximum(boats.clock[some] - time, 0) * (boats.days[some] <= 0)
        self._turn_home(some, np.where(is_tied, TripEndReason.tied_up, TripEndReason.closure))
        boats.km[some] -= 2 * short * flotilla.fittings.km_a_day[some]
        boats.clock[some] -= 2 * short
        if flotilla.fleet.engine.wants(TurnedBack):
            boats.cause[some] = post_each(
                flotilla.fleet.engine,
                TurnedBack,
                flotilla.rows_of(some),
                self._causes(some, areas),
                entity=flotilla.name,
                vessel=some % boats.vessels,
                trip=boats.trip[some],
                area=flotilla.chart.names[areas],
                reason=np.where(is_tied, "it was tied up", "the ground was closed"),
            )

    def _turn_home(self, some: Array, why: Array) -> None:
        boats, fittings = self.flotilla.boats, self.flotilla.fittings
        km = fittings.km_to(some, boats.area[some])
        km = np.where(np.isfinite(km), km, boats.km[some])  # Its port may have been changed.
        boats.stage[some], boats.ended_by[some], boats.was_held[some] = Stage.homeward, why, False
        boats.km[some] += km
        boats.clock[some] += km / fittings.km_a_day[some]

    def _causes(self, some: Array, areas: Array) -> Array:
        boats = self.flotilla.boats
        closures = self.flotilla.fleet.restrictions.cause_of_closure(self.flotilla.rows_of(some), areas)
        return np.where(boats.is_tied[some], boats.tied_by[some], closures)

"""The daily process that serves all vessels."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.events.management import SettingChanged
from limanda.entities.events.signals import FleetAmended, YearEnd, YearStart
from limanda.entities.events.stocks import Adjusted, Grew, Moved, Recruited
from limanda.entities.events.vessels import VesselTiedUp, VesselUntied
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.dynamics import FishingDynamics, IntervalEnded
from limanda.entities.fishing.gear import counted
from limanda.entities.fishing.restrictions import CapChanged, EffortMoved, GearChanged
from limanda.entities.quotas.quotas import Quotas, QuotasChanged
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.itq import ITQSystem
from limanda.entities.vessels.state import Stage
from limanda.entities.vessels.step import FishingSpells, VesselStep, haul, off_plan, put_to_work, solve
from limanda.entities.vessels.trips import TripModel
from limanda.sim.batch import ALL_REPLICATES, Array, safe_divide, simplify_mask
from limanda.sim.clock import days_after, to_date
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError, tag_replicate
from limanda.sim.events import Event
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.user_code.runner import UserCodeRunner

_STEPS_IN_A_DAY = 100
"""A watch that is short by plan ends on one of these, so that rounding cannot move its end."""
_PATIENCE = 0.25
"""The part of its last trip's fishing by which a vessel's next may be booked late."""


@define(eq=False)
class VesselScheduler:
    """A watch lasts from one midnight to the next. It ends sooner, in one replicate alone, if a vessel would
    begin to fish on a new trip in it, if a quota is about to run out, or if something upsets its plan.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.VESSEL_SCHEDULER

    engine: Engine
    vessels_by_fleet: Mapping[str, FleetVessels]
    """In the order of their names."""
    dynamics: FishingDynamics
    quotas: Quotas
    user_code: UserCodeRunner

    voyages: dict[str, TripModel] = field(init=False)
    own_quotas: ITQSystem = field(init=False)
    _watch: VesselStep = field(init=False)
    _day: int = field(default=-1, init=False)
    _midnights: tuple[int, int] = field(init=False)
    """The ticks at which that day begins and ends."""
    _upset: Array = field(default=~ALL_REPLICATES, init=False)
    _in_doubt: Array = field(default=~ALL_REPLICATES, init=False)
    """The replicates whose plan must be made again, and those in which it must be looked over."""

    def __attrs_post_init__(self) -> None:
        engine = self.engine
        self.voyages = {name: TripModel(each, self.user_code) for name, each in self.vessels_by_fleet.items()}
        self.own_quotas = ITQSystem(engine, self.quotas, self.vessels_by_fleet)
        self._watch, self._midnights = VesselStep(self._ticks, self._ticks), (engine.start - 1, engine.start)
        if self.vessels_by_fleet:
            engine.call_at(engine.start, Phase.SAILING, self._begin_day)

    @property
    def now(self) -> Array:
        """In days since the run began, by replicate."""
        return self._in_days(self._ticks)

    def tie_up(self, fleet: str, vessel: int, reason: str | Array | None) -> None:
        """Or with no reason untie it, in the replicates that the engine is acting for."""
        engine, state = self.engine, self.vessels_by_fleet[fleet].boats
        boats = np.arange(state.replicates) * state.vessels + vessel
        mask = engine.restrict_to_mask(state.is_tied[boats] == (reason is None))
        state.is_tied[boats[mask]] = reason is not None
        state.was_held[boats[mask]] = True
        event = (
            VesselUntied(entity=fleet, vessel=vessel)
            if reason is None
            else VesselTiedUp(entity=fleet, vessel=vessel, reason=reason)
        )
        state.tied_by[boats] = np.where(mask, engine.post(event, mask=mask), state.tied_by[boats])
        self._look_again(mask, must=True)

    @reacts_to(IntervalEnded)
    def _haul(self, passed: IntervalEnded) -> None:
        for fleet_vessels in self.vessels_by_fleet.values():
            haul(fleet_vessels, self.dynamics, self._watch, passed)

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        for each in self.voyages.values():
            each.logbook.close_year(self.now)
        if self.engine.tick == self.engine.end:
            self.own_quotas.settle(everything=True)

    @reacts_to(YearStart)
    @reacts_to(FleetAmended)
    def _refit(self, _: Signal) -> None:
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.refit()

    @reacts_to(QuotasChanged)
    def _follow_quotas(self, event: QuotasChanged) -> None:
        self.own_quotas.follow()
        self._conditions_changed(event)

    @reacts_to(AccessChanged)
    def _access_changed(self, change: AccessChanged) -> None:
        if fleet_vessels := self.vessels_by_fleet.get(change.entity):
            before, after = change.before.allowed, change.after.allowed
            fleet_vessels.boats.was_held |= fleet_vessels.boats.by_boat(np.asarray((after > before).any(1)))
            self._look_again(np.asarray((after != before).any(1)), must=True)
        self._conditions_changed(change)

    @reacts_to(Adjusted)
    @reacts_to(CapChanged)
    @reacts_to(GearChanged)
    @reacts_to(Grew)
    @reacts_to(Moved)
    @reacts_to(Recruited)
    @reacts_to(SettingChanged)
    def _conditions_changed(self, _: Event | Signal) -> None:
        self._look_again(ALL_REPLICATES, must=False)

    @property
    def _ticks(self) -> Array:
        return np.full(self.engine.batch.size, self.engine.ticks)

    def _in_days(self, ticks: Array) -> Array:
        start, stop = self._midnights
        return np.asarray(self._day + (ticks - start) / (stop - start))

    def _begin_day(self) -> None:
        engine, yesterday, self._day = self.engine, self._midnights[0], self._day + 1
        self._midnights = engine.tick, days_after(engine.tick, 1)
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.rations.begin_day(self.now, yesterday, engine.tick)
        engine.call_at(self._midnights[1], Phase.ARRIVAL, self._end_day)
        engine.call_at(self._midnights[1], Phase.SAILING, self._begin_day)
        self._plan(self._ticks > 0, is_market_day=to_date(engine.tick).weekday() == 0)

    def _end_day(self) -> None:
        self._end_watch(self._ticks > 0)

    def _relieve(self) -> None:
        """At the end of a short watch, unless another has taken its place."""
        if (mask := self.engine.restrict_to_mask(self._ticks >= self._watch.stop)).any():
            self._end_watch(mask)
            self._plan(mask)

    def _look_again(self, mask: Array, *, must: bool) -> None:
        """At the end of a watch there is no need, as a new one is about to be planned."""
        if (mask := self.engine.restrict_to_mask(mask & (self._ticks < self._watch.stop))).any():
            if not self._in_doubt.any():
                self.engine.call_soon(Phase.SAILING, self._review)
            self._in_doubt, self._upset = self._in_doubt | mask, self._upset | (mask & must)

    def _review(self) -> None:
        upset, doubted, self._upset, self._in_doubt = (
            self._upset,
            self._in_doubt,
            ~ALL_REPLICATES,
            ~ALL_REPLICATES,
        )
        if not doubted.any():
            return
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.rations.renew(doubted, self.now, self._ticks, self._midnights[0])
            upset = upset | off_plan(fleet_vessels, self.dynamics, self._watch, self._ticks, doubted)
        if upset.any():
            with self.engine.masked(simplify_mask(upset)):
                self._end_watch(upset)
                self._plan(upset)

    def _end_watch(self, mask: Array) -> None:
        ticks, now, (start, stop) = self._ticks, self.now, self._watch
        self._watch = VesselStep(start, np.where(mask, ticks, stop))
        for each in self.voyages.values():
            each.knock_off(mask, ticks >= stop, now)
        for each in self.voyages.values():
            each.land(mask, now)

    def _plan(self, mask: Array, *, is_market_day: bool = False) -> None:
        ticks, now, (today, tonight) = self._ticks, self.now, self._midnights
        self._watch = VesselStep(
            np.where(mask, ticks, self._watch.start), np.where(mask, tonight, self._watch.stop)
        )
        self._upset, self._in_doubt = self._upset & ~mask, self._in_doubt & ~mask
        for each in self.voyages.values():
            each.fleet_vessels.rations.renew(mask, now, ticks, today)
            each.recall(mask, now)
            each.land(mask, now)
        self.own_quotas.trade(mask, now, is_market_day=is_market_day)
        for each in self.voyages.values():
            each.sail(mask, now, self._day + 1)
        fleets = self._bouts(mask)
        stops = self._first_step_after(
            np.minimum(self._next_trip(fleets, mask), self._near_a_quota(fleets, now))
        )
        if (is_short := mask & (stops < tonight)).any():
            self._watch = self._watch._replace(stop=np.where(is_short, stops, self._watch.stop))
            self.engine.call_at(stops, Phase.SAILING, self._relieve, mask=is_short)
            fleets = self._bouts(mask)
        solve(fleets, self.dynamics, self._watch)
        for fleet_vessels in self.vessels_by_fleet.values():
            put_to_work(fleet_vessels, self._watch)
        self.engine.dispatch(EffortMoved(None))

    def _bouts(self, mask: Array) -> list[FishingSpells]:
        end = self._in_days(self._watch.stop)
        return [
            FishingSpells.at_best(each, self.dynamics, self._watch, mask, end)
            for each in self.vessels_by_fleet.values()
        ]

    def _first_step_after(self, days: Array) -> Array:
        """In ticks, and later than now."""
        today, tonight = self._midnights
        steps = (np.minimum(days, self._day + 1) - self._day) * _STEPS_IN_A_DAY
        passed = (self.now - self._day) * _STEPS_IN_A_DAY
        steps = np.maximum(np.ceil(steps - 1e-4), np.floor(passed + 1e-2) + 1).clip(max=_STEPS_IN_A_DAY)
        return np.asarray(today + steps.astype(np.int64) * (tonight - today) // _STEPS_IN_A_DAY)

    def _next_trip(self, fleets: list[FishingSpells], mask: Array) -> Array:
        """By when some vessel that is at sea must be attended to, as it could be fishing on its next trip."""
        soonest = np.full(len(mask), np.inf)
        for bouts in fleets:
            fleet_vessels, state, is_last = bouts.fleet_vessels, bouts.fleet_vessels.boats, bouts.is_last
            homeward, ending, days = (
                state.at(Stage.homeward, mask),
                bouts.boats[is_last],
                bouts.days[is_last],
            )
            some = np.append(homeward, ending)
            ahead = np.append(
                np.zeros(len(homeward)), days + fleet_vessels.days_to(ending, bouts.areas[is_last])
            )
            fished = state.days[some] + np.append(np.zeros(len(homeward)), days)
            due = (
                self.voyages[fleet_vessels.name].next_chance(some, state.clock[some] + ahead)
                + _PATIENCE * fished
            )
            if (is_today := due < self._day + 1).any():
                np.minimum.at(soonest, fleet_vessels.rows_of(some[is_today]), due[is_today])
                self._require_progress(fleet_vessels, some[due < self._day - 1])
        return soonest

    def _near_a_quota(self, fleets: list[FishingSpells], now: Array) -> Array:
        """Half way to when a shared quota would be taken, if that is today. So the last watch is brief, and
        no vessel has a share of its fish that had not yet reached them.
        """
        soonest = np.full(len(now), np.inf)
        for limit in (each.limit for each in self.quotas.sub_quotas if each.grant.terms.by_vessel is None):
            planned = np.zeros(len(now))
            for bouts in (each for each in fleets if each.fleet_vessels.fleet in limit.fleets):
                rates = counted(
                    bouts.rates[bouts.fleet_vessels.stocks.index(limit.stock)], limit.counts, limit.in_numbers
                )
                planned += np.bincount(
                    bouts.rows,
                    rates * bouts.days * bouts.endurance.power * limit.areas[bouts.areas],
                    len(now),
                )
            part = np.where(
                limit.mask & ~limit.reached, safe_divide(limit.amount - limit.taken, planned, np.inf), np.inf
            )
            soonest = np.minimum(
                soonest, np.where(part < 1, now + (self._day + 1 - now) * np.minimum(part, 1) / 2, np.inf)
            )
        return soonest

    def _require_progress(self, fleet_vessels: FleetVessels, behind: Array) -> None:
        if len(behind):
            error = InputError(
                f"a vessel of {fleet_vessels.name} makes over {_STEPS_IN_A_DAY} trips a day. "
                "Its catchability "
                "is for 24 hours of fishing; is that too high for its hold or trip limit?"
            )
            tag_replicate(error, self.engine.batch.replicates[int(fleet_vessels.rows_of(behind)[0])])
            raise error

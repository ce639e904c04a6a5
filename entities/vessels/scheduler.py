"""The daily process that serves all vessels."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.events.management import SettingChanged
from limanda.entities.events.signals import FleetSettingsUpdated, YearEnd, YearStart
from limanda.entities.events.stocks import Adjusted, Grew, Moved, Recruited
from limanda.entities.events.vessels import VesselTiedUp, VesselUntied
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.dynamics import FishingDynamics, IntervalEnded
from limanda.entities.fishing.gear import counted_amount
from limanda.entities.fishing.restrictions import CapChanged, EffortMoved, GearChanged
from limanda.entities.quotas.quotas import Quotas, QuotasChanged
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.itq import ITQSystem
from limanda.entities.vessels.state import TripStage
from limanda.entities.vessels.step import (
    FishingSpells,
    VesselStep,
    apply_planned_effort,
    credit_catch_to_vessels,
    is_plan_outdated,
    solve_fishing_times,
)
from limanda.entities.vessels.trips import TripModel
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, safe_divide, simplify_mask
from limanda.sim.clock import days_after, to_date
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError, tag_replicate
from limanda.sim.events import Event
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.user_code.runner import UserCodeRunner

_MAX_STEPS_PER_DAY = 100
"""A watch that is short by plan ends on one of these, so that rounding cannot move its end."""
_MAX_BOOKING_DELAY_FRACTION = 0.25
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

    trip_models: dict[str, TripModel] = field(init=False)
    itq_system: ITQSystem = field(init=False)
    _step: VesselStep = field(init=False)
    _day: int = field(default=-1, init=False)
    _day_bounds: tuple[int, int] = field(init=False)
    """The ticks at which that day begins and ends."""
    _needs_replan: Array = field(default=~ALL_REPLICATES, init=False)
    _needs_review: Array = field(default=~ALL_REPLICATES, init=False)
    """The replicates whose plan must be made again, and those in which it must be looked over."""

    def __attrs_post_init__(self) -> None:
        engine = self.engine
        self.trip_models = {
            name: TripModel(each, self.user_code) for name, each in self.vessels_by_fleet.items()
        }
        self.itq_system = ITQSystem(engine, self.quotas, self.vessels_by_fleet)
        self._step, self._day_bounds = VesselStep(self._ticks, self._ticks), (engine.start - 1, engine.start)
        if self.vessels_by_fleet:
            engine.call_at(engine.start, Phase.SAILING, self._begin_day)

    @property
    def now(self) -> Array:
        """In days since the run began, by replicate."""
        return self._ticks_to_days(self._ticks)

    def tie_up(self, fleet: str, vessel: int, reason: str | Array | None) -> None:
        """Or with no reason untie it, in the replicates that the engine is acting for."""
        engine, state = self.engine, self.vessels_by_fleet[fleet].state
        boats = np.arange(state.replicate_count) * state.vessel_count + vessel
        mask = engine.restrict_to_mask(state.is_tied_up[boats] == (reason is None))
        state.is_tied_up[boats[mask]] = reason is not None
        state.was_kept_in_port[boats[mask]] = True
        event = (
            VesselUntied(entity=fleet, vessel=vessel)
            if reason is None
            else VesselTiedUp(entity=fleet, vessel=vessel, reason=reason)
        )
        state.tie_up_cause[boats] = np.where(mask, engine.post(event, mask=mask), state.tie_up_cause[boats])
        self._request_review(mask, must=True)

    @reacts_to(IntervalEnded)
    def _on_interval_ended(self, passed: IntervalEnded) -> None:
        for fleet_vessels in self.vessels_by_fleet.values():
            credit_catch_to_vessels(fleet_vessels, self.dynamics, self._step, passed)

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        for each in self.trip_models.values():
            each.logbook.close_year(self.now)
        if self.engine.tick == self.engine.end:
            self.itq_system.settle(everything=True)

    @reacts_to(YearStart)
    @reacts_to(FleetSettingsUpdated)
    def _clear_parameters(self, _: Signal) -> None:
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.clear_parameters()

    @reacts_to(QuotasChanged)
    def _on_quotas_changed(self, event: QuotasChanged) -> None:
        self.itq_system.sync_with_quotas()
        self._on_conditions_changed(event)

    @reacts_to(AccessChanged)
    def _on_access_changed(self, change: AccessChanged) -> None:
        if fleet_vessels := self.vessels_by_fleet.get(change.entity):
            before, after = change.before.allowed, change.after.allowed
            fleet_vessels.state.was_kept_in_port |= fleet_vessels.state.repeat_per_vessel(
                np.asarray((after > before).any(1))
            )
            self._request_review(np.asarray((after != before).any(1)), must=True)
        self._on_conditions_changed(change)

    @reacts_to(Adjusted)
    @reacts_to(CapChanged)
    @reacts_to(GearChanged)
    @reacts_to(Grew)
    @reacts_to(Moved)
    @reacts_to(Recruited)
    @reacts_to(SettingChanged)
    def _on_conditions_changed(self, _: Event | Signal) -> None:
        self._request_review(ALL_REPLICATES, must=False)

    @property
    def _ticks(self) -> Array:
        return np.full(self.engine.batch.size, self.engine.ticks)

    def _ticks_to_days(self, ticks: Array) -> Array:
        start, stop = self._day_bounds
        return np.asarray(self._day + (ticks - start) / (stop - start))

    def _begin_day(self) -> None:
        engine, yesterday, self._day = self.engine, self._day_bounds[0], self._day + 1
        self._day_bounds = engine.tick, days_after(engine.tick, 1)
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.days_limits.begin_day(self.now, yesterday, engine.tick)
        engine.call_at(self._day_bounds[1], Phase.ARRIVAL, self._end_day)
        engine.call_at(self._day_bounds[1], Phase.SAILING, self._begin_day)
        self._plan_step(self._ticks > 0, is_market_day=to_date(engine.tick).weekday() == 0)

    def _end_day(self) -> None:
        self._end_step(self._ticks > 0)

    def _end_short_step(self) -> None:
        """At the end of a short watch, unless another has taken its place."""
        if (mask := self.engine.restrict_to_mask(self._ticks >= self._step.stop)).any():
            self._end_step(mask)
            self._plan_step(mask)

    def _request_review(self, mask: Mask, *, must: bool) -> None:
        """At the end of a watch there is no need, as a new one is about to be planned."""
        if (mask := self.engine.restrict_to_mask(mask & (self._ticks < self._step.stop))).any():
            if not self._needs_review.any():
                self.engine.call_soon(Phase.SAILING, self._review_plan)
            self._needs_review, self._needs_replan = (
                self._needs_review | mask,
                self._needs_replan | (mask & must),
            )

    def _review_plan(self) -> None:
        upset, doubted, self._needs_replan, self._needs_review = (
            self._needs_replan,
            self._needs_review,
            ~ALL_REPLICATES,
            ~ALL_REPLICATES,
        )
        if not doubted.any():
            return
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.days_limits.update_allowances(doubted, self.now, self._ticks, self._day_bounds[0])
            upset = upset | is_plan_outdated(fleet_vessels, self.dynamics, self._step, self._ticks, doubted)
        if upset.any():
            with self.engine.masked(simplify_mask(upset)):
                self._end_step(upset)
                self._plan_step(upset)

    def _end_step(self, mask: Mask) -> None:
        ticks, now, (start, stop) = self._ticks, self.now, self._step
        self._step = VesselStep(start, np.where(mask, ticks, stop))
        for each in self.trip_models.values():
            each.end_step(mask, ticks >= stop, now)
        for each in self.trip_models.values():
            each.land(mask, now)

    def _plan_step(self, mask: Mask, *, is_market_day: bool = False) -> None:
        ticks, now, (today, tonight) = self._ticks, self.now, self._day_bounds
        self._step = VesselStep(
            np.where(mask, ticks, self._step.start), np.where(mask, tonight, self._step.stop)
        )
        self._needs_replan, self._needs_review = self._needs_replan & ~mask, self._needs_review & ~mask
        for each in self.trip_models.values():
            each.fleet_vessels.days_limits.update_allowances(mask, now, ticks, today)
            each.recall_vessels(mask, now)
            each.land(mask, now)
        self.itq_system.trade(mask, now, is_market_day=is_market_day)
        for each in self.trip_models.values():
            each.sail(mask, now, self._day + 1)
        fleets = self._build_fishing_spells(mask)
        stops = self._next_step_boundary(
            np.minimum(self._next_trip_deadline(fleets, mask), self._shared_quota_deadline(fleets, now))
        )
        if (is_short := mask & (stops < tonight)).any():
            self._step = self._step._replace(stop=np.where(is_short, stops, self._step.stop))
            self.engine.call_at(stops, Phase.SAILING, self._end_short_step, mask=is_short)
            fleets = self._build_fishing_spells(mask)
        solve_fishing_times(fleets, self.dynamics, self._step)
        for fleet_vessels in self.vessels_by_fleet.values():
            apply_planned_effort(fleet_vessels, self._step)
        self.engine.dispatch(EffortMoved(None))

    def _build_fishing_spells(self, mask: Mask) -> list[FishingSpells]:
        end = self._ticks_to_days(self._step.stop)
        return [
            FishingSpells.without_depletion(each, self.dynamics, self._step, mask, end)
            for each in self.vessels_by_fleet.values()
        ]

    def _next_step_boundary(self, days: Array) -> Array:
        """In ticks, and later than now."""
        today, tonight = self._day_bounds
        steps = (np.minimum(days, self._day + 1) - self._day) * _MAX_STEPS_PER_DAY
        passed = (self.now - self._day) * _MAX_STEPS_PER_DAY
        steps = np.maximum(np.ceil(steps - 1e-4), np.floor(passed + 1e-2) + 1).clip(max=_MAX_STEPS_PER_DAY)
        return np.asarray(today + steps.astype(np.int64) * (tonight - today) // _MAX_STEPS_PER_DAY)

    def _next_trip_deadline(self, fleets: list[FishingSpells], mask: Mask) -> Array:
        """By when some vessel that is at sea must be attended to, as it could be fishing on its next trip."""
        soonest = np.full(len(mask), np.inf)
        for bouts in fleets:
            fleet_vessels, state, is_last = bouts.fleet_vessels, bouts.fleet_vessels.state, bouts.ends_trip
            homeward, ending, days = (
                state.indices_at_stage(TripStage.homeward, mask),
                bouts.vessel_indices[is_last],
                bouts.days[is_last],
            )
            some = np.append(homeward, ending)
            ahead = np.append(
                np.zeros(len(homeward)), days + fleet_vessels.steaming_days(ending, bouts.areas[is_last])
            )
            fished = state.trip_days_fishing[some] + np.append(np.zeros(len(homeward)), days)
            due = (
                self.trip_models[fleet_vessels.name].earliest_next_fishing(
                    some, state.ready_time[some] + ahead
                )
                + _MAX_BOOKING_DELAY_FRACTION * fished
            )
            if (is_today := due < self._day + 1).any():
                np.minimum.at(soonest, fleet_vessels.replicate_rows(some[is_today]), due[is_today])
                self._require_progress(fleet_vessels, some[due < self._day - 1])
        return soonest

    def _shared_quota_deadline(self, fleets: list[FishingSpells], now: Array) -> Array:
        """Half way to when a shared quota would be taken, if that is today. So the last watch is brief, and
        no vessel has a share of its fish that had not yet reached them.
        """
        soonest = np.full(len(now), np.inf)
        for limit in (each.limit for each in self.quotas.sub_quotas if each.spec.terms.by_vessel is None):
            planned = np.zeros(len(now))
            for bouts in (each for each in fleets if each.fleet_vessels.fleet in limit.fleets):
                rates = counted_amount(
                    bouts.rates[bouts.fleet_vessels.stocks.index(limit.stock)], limit.counts, limit.in_numbers
                )
                planned += np.bincount(
                    bouts.rows,
                    rates * bouts.days * bouts.constraints.power * limit.areas[bouts.areas],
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
                f"a vessel of {fleet_vessels.name} makes over {_MAX_STEPS_PER_DAY} trips a day. "
                "Its catchability "
                "is for 24 hours of fishing; is that too high for its hold or trip limit?"
            )
            tag_replicate(error, self.engine.batch.replicates[int(fleet_vessels.replicate_rows(behind)[0])])
            raise error

"""The daily process that moves the vessels of all fleets forward in time.

`VesselScheduler` decides when each step begins and ends, and calls the rest of this package in order. The
docstring of `limanda.entities.vessels` has a diagram of that order.

Two measures of time appear here: the engine's ticks, and the vessels' days since the run began (`now`). See
`limanda.sim.batch` for masks and clocks by replicate, and `limanda.entities.vessels.state` for indices.
"""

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
from limanda.entities.fishing.restrictions import CapChanged, CatchRatesChanged, EffortMoved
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
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    Array,
    ByReplicate,
    Mask,
    as_array,
    safe_divide,
    simplify_mask,
)
from limanda.sim.clock import days_after, to_date
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError, tag_replicate
from limanda.sim.events import Event
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.user_code.runner import UserCodeRunner

_MAX_STEPS_PER_DAY = 100
"""A day is cut into this many equal parts. A step that is planned to be short ends on one of the cuts, so
that rounding cannot move its end.
"""
_MAX_BOOKING_DELAY_FRACTION = 0.25
"""How late the first fishing of a vessel's next trip may be applied to the stock, as a fraction of the days
fished on its last trip. Allowing some delay saves many short steps.
"""


@define(eq=False)
class VesselScheduler:
    """The entity that plans and ends the steps in which all vessels sail, fish and land.

    A step lasts from one midnight to the next. It ends sooner, in one replicate alone, in three cases:

    - A vessel would begin to fish on a new trip within the step.
    - A shared quota is about to run out.
    - Something changes that makes the step's plan wrong, such as a closure or a movement of the fish.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.VESSEL_SCHEDULER

    engine: Engine
    vessels_by_fleet: Mapping[str, FleetVessels]
    """The fleets that have vessels, in the order of their names."""
    dynamics: FishingDynamics
    quotas: Quotas
    user_code: UserCodeRunner

    trip_models: dict[str, TripModel] = field(init=False)
    """The trip model of each fleet, by the fleet's name."""
    itq_system: ITQSystem = field(init=False)
    _step: VesselStep = field(init=False)
    """The present step in each replicate."""
    _day: int = field(default=-1, init=False)
    """The number of the present day. The run's first day is 0."""
    _day_bounds: tuple[int, int] = field(init=False)
    """The ticks at which the present day begins and ends."""
    _needs_replan: Mask = field(default=NO_REPLICATES, init=False)
    """The replicates whose plan must be made again, whatever a review finds."""
    _needs_review: Mask = field(default=NO_REPLICATES, init=False)
    """The replicates whose plan must be checked, because something has changed within the step."""

    def __attrs_post_init__(self) -> None:
        engine = self.engine
        self.trip_models = {
            name: TripModel(fleet_vessels, self.user_code)
            for name, fleet_vessels in self.vessels_by_fleet.items()
        }
        self.itq_system = ITQSystem(engine, self.quotas, self.vessels_by_fleet)
        self._step = VesselStep(self._ticks, self._ticks)
        self._day_bounds = engine.start - 1, engine.start  # Day -1 ends as the run begins.
        if self.vessels_by_fleet:
            engine.call_at(engine.start, Phase.SAILING, self._begin_day)

    @property
    def now(self) -> ByReplicate:
        """The present time, in days since the run began."""
        return self._ticks_to_days(self._ticks)

    def tie_up(self, fleet: str, vessel: int, reason: str | Array | None) -> None:
        """Tie up the vessel with a given number, or untie it if `reason` is None.

        This acts in the replicates of the engine's mask, except where the vessel is already in that state.
        """
        engine, state = self.engine, self.vessels_by_fleet[fleet].state
        ties_up = reason is not None
        indices = np.arange(state.replicate_count) * state.vessel_count + vessel
        mask = engine.restrict_to_mask(state.is_tied_up[indices] != ties_up)
        state.is_tied_up[indices[mask]] = ties_up
        state.was_kept_in_port[indices[mask]] = True
        event = (
            VesselUntied(entity=fleet, vessel=vessel)
            if reason is None
            else VesselTiedUp(entity=fleet, vessel=vessel, reason=reason)
        )
        cause = engine.post(event, mask=mask)
        state.tie_up_cause[indices] = np.where(mask, cause, state.tie_up_cause[indices])
        self._request_review(mask, force_replan=True)

    @reacts_to(IntervalEnded)
    def _on_interval_ended(self, interval: IntervalEnded) -> None:
        for fleet_vessels in self.vessels_by_fleet.values():
            credit_catch_to_vessels(fleet_vessels, self.dynamics, self._step, interval)

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        """Log each vessel's year and, if the run ends here, settle all individual quotas."""
        for trip_model in self.trip_models.values():
            trip_model.logbook.close_year(self.now)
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
        """Plan again where areas have opened or closed to a fleet of vessels, and review all other plans."""
        if fleet_vessels := self.vessels_by_fleet.get(change.entity):
            state = fleet_vessels.state
            before, after = change.before.allowed, change.after.allowed
            # No vessel can have set off for an area before it opened.
            has_opened = as_array((after & ~before).any(1))
            state.was_kept_in_port |= state.repeat_per_vessel(has_opened)
            has_changed = as_array((after != before).any(1))
            self._request_review(has_changed, force_replan=True)
        self._on_conditions_changed(change)

    @reacts_to(Adjusted)
    @reacts_to(CapChanged)
    @reacts_to(CatchRatesChanged)
    @reacts_to(Grew)
    @reacts_to(Moved)
    @reacts_to(Recruited)
    @reacts_to(SettingChanged)
    def _on_conditions_changed(self, _: Event | Signal) -> None:
        """Ask for a review, because catch rates or limits may have changed."""
        self._request_review(ALL_REPLICATES, force_replan=False)

    @property
    def _ticks(self) -> ByReplicate:
        """The present tick, always with an entry for every replicate."""
        return np.full(self.engine.batch.size, self.engine.ticks)

    def _ticks_to_days(self, ticks: ByReplicate) -> ByReplicate:
        """Convert ticks within the present day to days since the run began."""
        start, stop = self._day_bounds
        return as_array(self._day + (ticks - start) / (stop - start))

    def _begin_day(self) -> None:
        """Plan the first step of a new day, and schedule that day's end and the next day's start."""
        engine = self.engine
        last_midnight = self._day_bounds[0]
        self._day += 1
        self._day_bounds = engine.tick, days_after(engine.tick, 1)
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.days_limits.begin_day(self.now, last_midnight, engine.tick)
        # The old day ends before any other event at midnight, and the new day is planned after them all.
        engine.call_at(self._day_bounds[1], Phase.ARRIVAL, self._end_day)
        engine.call_at(self._day_bounds[1], Phase.SAILING, self._begin_day)
        every_replicate = self._ticks > 0
        is_monday = to_date(engine.tick).weekday() == 0
        self._plan_step(every_replicate, is_market_day=is_monday)

    def _end_day(self) -> None:
        every_replicate = self._ticks > 0
        self._end_step(every_replicate)

    def _end_short_step(self) -> None:
        """End a step that was planned to be short and plan the next, unless another step has replaced it."""
        mask = self.engine.restrict_to_mask(self._ticks >= self._step.stop)
        if mask.any():
            self._end_step(mask)
            self._plan_step(mask)

    def _request_review(self, mask: Mask, *, force_replan: bool) -> None:
        """Have the plan of some replicates checked once all other changes at this instant are over.

        A replicate at the end of its step needs no review, because its next step is about to be planned.
        """
        mask = self.engine.restrict_to_mask(mask & (self._ticks < self._step.stop))
        if not mask.any():
            return
        if not self._needs_review.any():
            self.engine.call_soon(Phase.SAILING, self._review_plan)
        self._needs_review = self._needs_review | mask
        self._needs_replan = self._needs_replan | (mask & force_replan)

    def _review_plan(self) -> None:
        """Cut the step short and plan a new one, in the replicates whose plan no longer holds."""
        to_replan, to_review = self._needs_replan, self._needs_review
        self._needs_replan = self._needs_review = NO_REPLICATES
        if not to_review.any():
            return
        for fleet_vessels in self.vessels_by_fleet.values():
            fleet_vessels.days_limits.update_allowances(to_review, self.now, self._ticks, self._day_bounds[0])
            is_outdated = is_plan_outdated(fleet_vessels, self.dynamics, self._step, self._ticks, to_review)
            to_replan = to_replan | is_outdated
        if to_replan.any():
            with self.engine.masked(simplify_mask(to_replan)):
                self._end_step(to_replan)
                self._plan_step(to_replan)

    def _end_step(self, mask: Mask) -> None:
        """End the step now in some replicates, and land the vessels that have reached port."""
        ticks, now = self._ticks, self.now
        start, planned_stop = self._step
        self._step = VesselStep(start, np.where(mask, ticks, planned_stop))
        for trip_model in self.trip_models.values():
            trip_model.end_step(mask, is_complete=ticks >= planned_stop, now=now)
        for trip_model in self.trip_models.values():
            trip_model.land(mask, now)

    def _plan_step(self, mask: Mask, *, is_market_day: bool = False) -> None:
        """Begin a new step in some replicates, and work out what every vessel will do in it."""
        ticks, now = self._ticks, self.now
        day_start, day_end = self._day_bounds
        self._step = VesselStep(
            start=np.where(mask, ticks, self._step.start), stop=np.where(mask, day_end, self._step.stop)
        )
        self._needs_replan = self._needs_replan & ~mask
        self._needs_review = self._needs_review & ~mask

        # The vessels make their decisions.
        for trip_model in self.trip_models.values():
            trip_model.fleet_vessels.days_limits.update_allowances(mask, now, ticks, day_start)
            trip_model.recall_vessels(mask, now)
            trip_model.land(mask, now)
        self.itq_system.trade(mask, now, is_market_day=is_market_day)
        for trip_model in self.trip_models.values():
            trip_model.sail(mask, now, next_midnight=self._day + 1)

        # A first estimate of their fishing shows whether the step must end before midnight.
        fleet_spells = self._build_fishing_spells(mask)
        trip_deadline = self._next_trip_deadline(fleet_spells, mask)
        quota_deadline = self._shared_quota_deadline(fleet_spells, now)
        stops = self._next_step_boundary(np.minimum(trip_deadline, quota_deadline))
        is_short = mask & (stops < day_end)
        if is_short.any():
            self._step = self._step._replace(stop=np.where(is_short, stops, self._step.stop))
            self.engine.call_at(stops, Phase.SAILING, self._end_short_step, mask=is_short)
            fleet_spells = self._build_fishing_spells(mask)

        # Their exact times of fishing become their fleets' effort.
        solve_fishing_times(fleet_spells, self.dynamics, self._step)
        for fleet_vessels in self.vessels_by_fleet.values():
            apply_planned_effort(fleet_vessels, self._step)
        self.engine.dispatch(EffortMoved(None))

    def _build_fishing_spells(self, mask: Mask) -> list[FishingSpells]:
        """Estimate each fleet's fishing in the present step, as if no vessel depleted the fish."""
        end_time = self._ticks_to_days(self._step.stop)
        return [
            FishingSpells.without_depletion(fleet_vessels, self.dynamics, self._step, mask, end_time)
            for fleet_vessels in self.vessels_by_fleet.values()
        ]

    def _next_step_boundary(self, deadline: ByReplicate) -> ByReplicate:
        """Round a deadline in days up to a tick at which a step may end: after now, and by midnight."""
        day_start, day_end = self._day_bounds
        parts_to_deadline = (np.minimum(deadline, self._day + 1) - self._day) * _MAX_STEPS_PER_DAY
        parts_passed = (self.now - self._day) * _MAX_STEPS_PER_DAY
        # The small margins keep rounding from moving a time that lies on a boundary to its other side.
        at_deadline = np.ceil(parts_to_deadline - 1e-4)
        first_after_now = np.floor(parts_passed + 1e-2) + 1
        parts = np.maximum(at_deadline, first_after_now).clip(max=_MAX_STEPS_PER_DAY)
        return as_array(day_start + parts.astype(np.int64) * (day_end - day_start) // _MAX_STEPS_PER_DAY)

    def _next_trip_deadline(self, fleet_spells: list[FishingSpells], mask: Mask) -> ByReplicate:
        """Find when the step must end because a vessel now at sea could be fishing on its next trip.

        A vessel fishes at most once in a step, so a new trip needs a new step. The result is in days since
        the run began, and infinite where no vessel is due today.
        """
        soonest = np.full(len(mask), np.inf)
        for spells in fleet_spells:
            fleet_vessels = spells.fleet_vessels
            state, ends_trip = fleet_vessels.state, spells.ends_trip

            # Two sets of vessels count: those on their way home, and those that finish fishing in this step.
            homeward = state.indices_at_stage(TripStage.homeward, mask)
            finishing = spells.vessel_indices[ends_trip]
            indices = np.append(homeward, finishing)
            none_for_homeward = np.zeros(len(homeward))
            days_to_fish = spells.days[ends_trip]
            days_to_port = days_to_fish + fleet_vessels.steaming_days(finishing, spells.areas[ends_trip])
            return_time = state.ready_time[indices] + np.append(none_for_homeward, days_to_port)
            days_fished = state.trip_days_fishing[indices] + np.append(none_for_homeward, days_to_fish)

            next_fishing = self.trip_models[fleet_vessels.name].earliest_next_fishing(indices, return_time)
            due = next_fishing + _MAX_BOOKING_DELAY_FRACTION * days_fished
            is_today = due < self._day + 1
            if is_today.any():
                np.minimum.at(soonest, fleet_vessels.replicate_rows(indices[is_today]), due[is_today])
                self._require_progress(fleet_vessels, indices[due < self._day - 1])
        return soonest

    def _shared_quota_deadline(self, fleet_spells: list[FishingSpells], now: ByReplicate) -> ByReplicate:
        """Find the time half way to when a shared quota would be taken, if that would be today.

        Fishing is spread evenly over a step. If a quota closed the fishery in the middle of a long step, a
        vessel that had not yet reached its ground would get a share of the catch. Halving the time again and
        again makes the last step brief. The result is in days since the run began, or infinite.
        """
        soonest = np.full(len(now), np.inf)
        for sub_quota in self.quotas.sub_quotas:
            if sub_quota.spec.terms.by_vessel is not None:
                continue
            limit = sub_quota.limit
            planned_catch = np.zeros(len(now))
            for spells in fleet_spells:
                if spells.fleet_vessels.fleet in limit.fleets:
                    stock_index = spells.fleet_vessels.stocks.index(limit.stock)
                    rates = counted_amount(spells.rates[stock_index], limit.counts, limit.in_numbers)
                    catches = rates * spells.days * spells.constraints.power * limit.areas[spells.areas]
                    planned_catch += np.bincount(spells.rows, catches, len(now))
            # The fraction of the rest of the day for which the quota would last.
            fraction = safe_divide(limit.amount - limit.taken, planned_catch, np.inf)
            fraction = np.where(limit.mask & ~limit.reached, fraction, np.inf)
            half_way = now + (self._day + 1 - now) * np.minimum(fraction, 1) / 2
            soonest = np.minimum(soonest, np.where(fraction < 1, half_way, np.inf))
        return soonest

    def _require_progress(self, fleet_vessels: FleetVessels, lagging: Array) -> None:
        """Raise an error if any vessels are `lagging` by over a day, as their trips outnumber the steps."""
        if len(lagging):
            error = InputError(
                f"a vessel of {fleet_vessels.name} makes over {_MAX_STEPS_PER_DAY} trips a day. "
                "Its catchability is for 24 hours of fishing; is that too high for its hold or trip limit?"
            )
            row = int(fleet_vessels.replicate_rows(lagging)[0])
            tag_replicate(error, self.engine.batch.replicates[row])
            raise error

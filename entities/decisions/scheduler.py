"""Works out when fleets must decide how much and where to fish, and has them decide in the right order.

Many things can call for a decision at one instant: a new decision period, a closure, a manager's order. The
`DecisionScheduler` collects a `DecisionRequest` for each in `PendingDecisions`, and deals with them all
together in `Phase.FLEET_DECISIONS`. Each fleet's `FleetController` then applies the fleet's rules.

CPUE is catch per unit of effort. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.decisions.best_response import BestResponseSolver
from limanda.entities.decisions.catch_targets import CatchTargetOrder, CatchTargets
from limanda.entities.decisions.controller import FleetController
from limanda.entities.events.management import SettingChanged
from limanda.entities.events.signals import FishingYearStart, FleetSettingsUpdated, YearEnd
from limanda.entities.events.stocks import Adjusted, Grew, Moved, Recruited
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.restrictions import (
    Cap,
    CapChanged,
    CatchRatesChanged,
    EffortMoved,
    OpenTimeChanged,
)
from limanda.entities.parameters.fishing_year import FishingYear
from limanda.sim.batch import ALL_REPLICATES, NO_REPLICATES, AreaMask, ByReplicate, Mask, as_array
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to

_MANAGED_EFFORT_KEY = "managed effort"
"""The key of the cap by which a manager limits the effort of a fleet of vessels."""


class DecisionRequest(NamedTuple):
    """The replicates in which a decision is due, and the logged event that made it due."""

    mask: Mask = ALL_REPLICATES
    cause: Cause = NO_CAUSE

    def merge(self, other: DecisionRequest) -> DecisionRequest:
        """Combine two requests. In the replicates that both mark, this request gives the cause."""
        if self is NO_REQUEST:
            return other
        if other is NO_REQUEST or self.mask is ALL_REPLICATES or self.mask.all():
            return self
        return DecisionRequest(self.mask | other.mask, np.where(self.mask, self.cause, other.cause))


NO_REQUEST = DecisionRequest(NO_REPLICATES)
NEW_PERIOD_REQUEST = DecisionRequest()
"""The request at the start of a decision period, which is for all replicates and has no cause."""


@define(eq=False)
class PendingDecisions:
    """The requests that have been made at the present instant. It is false while there are none."""

    to_decide: dict[str, DecisionRequest] = field(factory=dict)
    """The fleets that must decide afresh how much and where to fish."""
    to_review: dict[str, DecisionRequest] = field(factory=dict)
    """The fleets that decide again only where a change turns out to affect them."""
    to_check_limit: dict[str, DecisionRequest] = field(factory=dict)
    """The fleets that decide again only where a limit on their effort now allows another level."""
    target_update: DecisionRequest = NO_REQUEST
    """Where all catch targets must be solved again, because the fish or the fishing have changed."""

    def __bool__(self) -> bool:
        has_requests = bool(self.to_decide or self.to_review or self.to_check_limit)
        return has_requests or self.target_update is not NO_REQUEST

    def request_for(self, fleet: str) -> DecisionRequest:
        return self.to_decide.get(fleet, NO_REQUEST)


@define(eq=False)
class DecisionScheduler:
    """Has the fleets take all the decisions of one instant together, after everything else has happened.

    A fleet decides as each of its periods begins, and again only when its rules or its restrictions have
    changed. A catch target is also solved again whenever anything that it depends on has changed.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.DECISION_SCHEDULER

    engine: Engine
    controllers: Mapping[str, FleetController]
    """The controller of each fleet. Fleets of individual vessels have none."""
    dynamics: FishingDynamics
    targets: CatchTargets = field(init=False)
    _pending: PendingDecisions = field(factory=PendingDecisions, init=False)
    _next_period_tick: int = field(default=0, init=False)
    """When the first of the fleets' present decision periods ends."""

    def __attrs_post_init__(self) -> None:
        self.targets = CatchTargets(self.engine)
        if self.controllers:
            self._schedule_next_period(self.engine.start)

    def set_catch_targets(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> None:
        """Put a manager's orders to some fleets in place of its earlier ones."""
        for fleet, mask in self.targets.set_orders(manager, orders).items():
            self._request_decision(fleet, mask)

    def unmanaged_effort(self, fleet: str) -> ByReplicate:
        """The yearly effort that a fleet wants for itself. For vessels, it is all the days that they have."""
        if fleet in self.controllers:
            return self.controllers[fleet].unmanaged_effort()
        return as_array(365 * self.dynamics.fleets[fleet].capacity)

    def is_at_effort_limit(self, fleet: str) -> Mask:
        """Mark the replicates in which a fleet fishes as hard as its `max_effort` and any caps allow."""
        state = self.dynamics.fleets[fleet]
        controller = None if fleet in self.targets.solvers else self.controllers.get(fleet)
        return as_array(state.effort_level >= (controller or state).effort_limit().level)

    def set_managed_effort(self, fleet: str, effort: ByReplicate | None, year: FishingYear) -> None:
        """Set a fleet's yearly effort in place of its own or, with None, leave that to the fleet again.

        Vessels cannot be made to sail, so for them the effort is a cap in each fishing `year`.
        """
        if fleet not in self.controllers:
            restrictions = self.dynamics.fleets[fleet].restrictions
            if effort is None:
                restrictions.lift(_MANAGED_EFFORT_KEY)
            else:
                restrictions.impose(
                    _MANAGED_EFFORT_KEY, Cap(effort, year, "a manager's decision", is_pace=True)
                )
            return
        controller = self.controllers[fleet]
        old_effort = controller.managed_effort
        controller.managed_effort = effort
        self.targets.solvers.pop(fleet, None)
        if old_effort is None or effort is None:
            self._request_decision(fleet, ALL_REPLICATES)
        else:
            # Two forecasts of the same year agree only up to rounding, which is no reason to decide again.
            self._request_decision(fleet, np.abs(effort - old_effort) > 1e-9 * old_effort)

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        self.targets.close_expired()
        for target in self.targets.solvers.values():
            target.roll_over_year()

    @reacts_to(FishingYearStart)
    def _renew_targets(self, _: FishingYearStart) -> None:
        for fleet in self.targets.close_expired():
            self._request_decision(fleet, ALL_REPLICATES)

    @reacts_to(Recruited)
    @reacts_to(Moved)
    @reacts_to(Grew)
    @reacts_to(SettingChanged)
    @reacts_to(CatchRatesChanged)
    @reacts_to(EffortMoved)
    def _on_conditions_changed(self, _: Event | Signal) -> None:
        self._request_target_update(ALL_REPLICATES)

    @reacts_to(Adjusted)
    def _on_stock_adjusted(self, event: Adjusted) -> None:
        self._request_target_update(as_array(event.biomass) != 0)

    @reacts_to(AccessChanged)
    def _on_access_changed(self, change: AccessChanged) -> None:
        if self.targets.solvers:
            self._request_target_update(change.catch_affected)
        areas_changed = change.available_areas_changed
        if areas_changed.any():
            self._request_review(change.entity, areas_changed)

    @reacts_to(CapChanged)
    @reacts_to(FleetSettingsUpdated)
    def _on_fleet_changed(self, change: CapChanged | FleetSettingsUpdated[object]) -> None:
        self._request_review(change.entity, ALL_REPLICATES)

    @reacts_to(OpenTimeChanged)
    def _on_open_time_changed(self, change: OpenTimeChanged) -> None:
        mask = self.engine.restrict_to_mask(change.mask)
        if change.entity in self.controllers and mask.any():
            checks = self._ensure_scheduled().to_check_limit
            request = DecisionRequest(mask, self.engine.cause)
            checks[change.entity] = request.merge(checks.get(change.entity, NO_REQUEST))

    def _request_decision(self, fleet: str, mask: Mask) -> None:
        if mask.any():
            pending = self._ensure_scheduled()
            request = DecisionRequest(mask, self.engine.cause)
            pending.to_decide[fleet] = request.merge(pending.request_for(fleet))

    def _request_review(self, fleet: str, mask: Mask) -> None:
        if fleet not in self.controllers:
            return
        reviews = self._ensure_scheduled().to_review
        request = DecisionRequest(self.engine.restrict_to_mask(mask), self.engine.cause)
        reviews[fleet] = request.merge(reviews.get(fleet, NO_REQUEST))

    def _request_target_update(self, mask: Mask) -> None:
        if not self.targets.solvers:
            return
        mask = self.engine.restrict_to_mask(mask)
        if mask.any():
            pending = self._ensure_scheduled()
            pending.target_update = DecisionRequest(mask, self.engine.cause).merge(pending.target_update)

    def _ensure_scheduled(self) -> PendingDecisions:
        """Give the pending decisions, having scheduled their handling if this is the first request."""
        if not self._pending:
            self.engine.call_soon(Phase.FLEET_DECISIONS, self._process_pending)
        return self._pending

    def _schedule_next_period(self, tick: int) -> None:
        self._next_period_tick = tick
        self.engine.call_at(tick, Phase.FLEET_DECISIONS, self._process_pending)

    def _process_pending(self) -> None:
        """Begin any new decision periods, and then take all the decisions that are due at this instant."""
        pending = self._pending
        self._pending = PendingDecisions()
        if self.engine.tick >= self._next_period_tick:
            self._begin_periods(pending)
        next_period_tick = min(controller.memory.stop for controller in self.controllers.values())
        if next_period_tick != self._next_period_tick:
            self._schedule_next_period(next_period_tick)
        openings = self._process_reviews(pending)
        self._check_limits(pending)
        if pending.to_decide or pending.target_update is not NO_REQUEST:
            self._decide(pending, openings)

    def _begin_periods(self, pending: PendingDecisions) -> None:
        """Start a new decision period for each fleet whose last has ended, and have that fleet decide."""
        self.targets.close_expired()
        for name, controller in self.controllers.items():
            if controller.memory.stop <= self.engine.tick:
                controller.begin_period()
                review = pending.to_review.pop(name, NO_REQUEST)
                pending.to_decide[name] = pending.request_for(name).merge(review).merge(NEW_PERIOD_REQUEST)

    def _process_reviews(self, pending: PendingDecisions) -> dict[FleetController, AreaMask]:
        """Turn each request for a review into one for a decision, where the change affects the fleet.

        Returns each fleet's *openings*: its newly open areas, in the replicates where those are its only
        reason to decide.
        """
        openings = {}
        for name, request in pending.to_review.items():
            controller = self.controllers[name]
            effort_setter = self.targets.solvers.get(name) or controller
            must_decide = (
                effort_setter.needs_effort_update() | controller.is_displaced() | controller.has_new_rules
            )
            new_areas = controller.newly_open_areas()
            mask = request.mask & (must_decide | new_areas.any(1))
            if mask.any():
                earlier_request = pending.request_for(name)
                has_no_other_reason = mask & ~must_decide & ~earlier_request.mask
                openings[controller] = new_areas & has_no_other_reason[:, None]
                pending.to_decide[name] = earlier_request.merge(DecisionRequest(mask, request.cause))
        return openings

    def _check_limits(self, pending: PendingDecisions) -> None:
        """Have a fleet decide where a change in its open time has moved a limit that holds it back."""
        for name, request in pending.to_check_limit.items():
            if name in self.targets.solvers:
                mask = request.mask & self.targets.solvers[name].needs_effort_update()
                if mask.any():
                    pending.target_update = pending.target_update.merge(DecisionRequest(mask, request.cause))
            elif (mask := request.mask & self.controllers[name].needs_effort_update()).any():
                pending.to_decide[name] = pending.request_for(name).merge(
                    DecisionRequest(mask, request.cause)
                )

    def _decide(self, pending: PendingDecisions, openings: Mapping[FleetController, AreaMask]) -> None:
        """Take and log the decisions: first how much to fish, then where, and last the catch targets.

        Catch targets come last because they depend on all the rest. So any fleet's decision has all the
        targets solved again.
        """
        due = {
            controller: pending.to_decide[name]
            for name, controller in self.controllers.items()
            if name in pending.to_decide
        }
        target_update = pending.target_update
        efforts = self.dynamics.efforts()
        binding_limits = {}
        for controller, request in due.items():
            target_update = target_update.merge(request)
            has_target = self.targets.update_target(controller)
            if not has_target:
                binding_limits[controller] = controller.choose_effort(efforts, request.mask)
            controller.has_new_rules = NO_REPLICATES
        allocating = {
            controller: request.mask for controller, request in due.items() if len(controller.fleet.areas) > 1
        }
        self._allocate_effort(allocating, openings, target_update.mask)
        # The level that a limit allows depends on the shares, if some go to areas where effort is lost.
        relimited = NO_REPLICATES
        for controller, mask in allocating.items():
            if controller in binding_limits and controller.fleet.has_effort_limit:
                has_changed = mask & controller.needs_effort_update()
                if has_changed.any():
                    binding_limits[controller] = controller.apply_limit(mask)
                    relimited = relimited | has_changed
        if relimited.any():
            self._solve_best_responses({}, relimited)

        for name, controller in self.controllers.items():
            if target := self.targets.solvers.get(name):
                target.log_effort(*pending.request_for(name).merge(target_update))
            elif controller in binding_limits:
                controller.log_effort(binding_limits[controller], *due[controller])
            if controller in allocating:
                controller.log_shares(*due[controller])

    def _allocate_effort(
        self,
        allocating: Mapping[FleetController, Mask],
        openings: Mapping[FleetController, AreaMask],
        mask: Mask,
    ) -> None:
        """Share the fleets' effort among areas, and solve the catch targets for those shares.

        Parameters
        ----------
        allocating
            The fleets that choose their shares, each with the replicates in which it does.
        openings
            The newly open areas from `_process_reviews`.
        mask
            The replicates in which anything is to be decided or solved.
        """
        efforts = self.dynamics.efforts()
        old_shares = {controller: controller.fleet.area_shares for controller in openings}
        for controller, fleet_mask in allocating.items():
            controller.choose_shares(efforts, fleet_mask)
        equalising = {
            controller: fleet_mask
            for controller, fleet_mask in allocating.items()
            if controller.uses_equal_cpue
        }
        self._solve_best_responses(equalising, mask)

        # Each fleet's inertia is worked out against the joint balance, before any fleet has left that.
        final_shares = {controller: controller.equal_cpue_shares_with_inertia() for controller in equalising}
        for controller, new_areas in openings.items():
            # An opening that draws no effort is no reason to change the other areas' shares.
            shares = final_shares.get(controller, controller.fleet.area_shares)
            uses_new_area = (new_areas & (shares > 0)).any(1)
            keeps_old_shares = as_array(new_areas.any(1) & ~uses_new_area)
            if keeps_old_shares.any():
                final_shares[controller] = np.where(keeps_old_shares[:, None], old_shares[controller], shares)
        adjusted = [
            controller
            for controller, shares in final_shares.items()
            if shares is not controller.fleet.area_shares
        ]
        if adjusted:
            for controller in adjusted:
                controller.set_shares(final_shares[controller], allocating.get(controller, NO_REPLICATES))
            self._solve_best_responses({}, mask)

    def _solve_best_responses(self, equalising: Mapping[FleetController, Mask], mask: Mask) -> None:
        """Solve all the catch targets jointly with the shares of some fleets that equalise their CPUE."""
        if equalising or self.targets.solvers:
            BestResponseSolver(self.engine, self.targets.solvers, equalising).solve(mask)

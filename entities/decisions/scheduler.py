"""What the fleets have yet to decide at one instant."""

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
from limanda.entities.fishing.restrictions import Cap, CapChanged, EffortMoved, GearChanged
from limanda.entities.parameters.fishing_year import FishingYear
from limanda.sim.batch import ALL_REPLICATES, Array, Mask
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to

_MANAGED_EFFORT_KEY = "managed effort"
"""The key of the cap by which a manager limits the effort of a fleet of vessels."""


class DecisionRequest(NamedTuple):
    """The replicates in which a decision is due, and why."""

    mask: Mask = ALL_REPLICATES
    cause: Cause = NO_CAUSE

    def merge(self, other: DecisionRequest) -> DecisionRequest:
        """Both together. Where both ask, this one is the cause."""
        if self is NO_REQUEST:
            return other
        if other is NO_REQUEST or self.mask is ALL_REPLICATES or self.mask.all():
            return self
        return DecisionRequest(self.mask | other.mask, np.where(self.mask, self.cause, other.cause))


NO_REQUEST = DecisionRequest(~ALL_REPLICATES)
NEW_PERIOD_REQUEST = DecisionRequest()


@define(eq=False)
class PendingDecisions:
    to_decide: dict[str, DecisionRequest] = field(factory=dict)
    """Those that decide afresh how much to fish, and where."""
    to_review: dict[str, DecisionRequest] = field(factory=dict)
    """Those that do so only where what they may do turns out to have changed."""
    target_update: DecisionRequest = NO_REQUEST
    """Where something has changed that catch targets were solved on."""

    def __bool__(self) -> bool:
        return bool(self.to_decide or self.to_review) or self.target_update is not NO_REQUEST

    def request_for(self, fleet: str) -> DecisionRequest:
        return self.to_decide.get(fleet, NO_REQUEST)


@define(eq=False)
class DecisionScheduler:
    """Takes all the decisions of one instant together, after everything else has happened.

    A fleet decides as each of its periods begins, and again only when what it may do has changed. A catch
    target is also solved again whenever anything that it rests on has changed.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.DECISION_SCHEDULER

    engine: Engine
    controllers: Mapping[str, FleetController]
    dynamics: FishingDynamics
    targets: CatchTargets = field(init=False)
    _pending: PendingDecisions = field(factory=PendingDecisions, init=False)
    _next_period_tick: int = field(default=0, init=False)
    """When the first of the fleets' present periods ends."""

    def __attrs_post_init__(self) -> None:
        self.targets = CatchTargets(self.engine)
        if self.controllers:
            self._schedule_next_period(self.engine.start)

    def set_catch_targets(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> None:
        """Put a manager's orders to some fleets in place of its earlier ones."""
        for fleet, mask in self.targets.set_orders(manager, orders).items():
            self._request_decision(fleet, mask)

    def unmanaged_effort(self, fleet: str) -> Array:
        """A year's, apart from any manager. For vessels it is all the days that they have."""
        if fleet in self.controllers:
            return self.controllers[fleet].unmanaged_effort()
        return np.asarray(365 * self.dynamics.fleets[fleet].capacity)

    def set_managed_effort(self, fleet: str, effort: Array | None, year: FishingYear) -> None:
        """Set a fleet's yearly effort in place of its own or, with None, leave that to the fleet again.

        Vessels cannot be made to sail, so for them it is a cap in a fishing year.
        """
        if fleet not in self.controllers:
            restrictions = self.dynamics.fleets[fleet].restrictions
            if effort is None:
                restrictions.lift(_MANAGED_EFFORT_KEY)
            else:
                restrictions.impose(_MANAGED_EFFORT_KEY, Cap(effort, year, "a manager's decision"))
            return
        controller = self.controllers[fleet]
        old, controller.managed_effort = controller.managed_effort, effort
        self.targets.solvers.pop(fleet, None)
        # Two forecasts of the same year agree only up to rounding, which is no reason to decide again.
        self._request_decision(
            fleet, ALL_REPLICATES if old is None or effort is None else np.abs(effort - old) > 1e-9 * old
        )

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
    @reacts_to(GearChanged)
    @reacts_to(EffortMoved)
    def _on_conditions_changed(self, _: Event | Signal) -> None:
        self._request_target_update(ALL_REPLICATES)

    @reacts_to(Adjusted)
    def _on_stock_adjusted(self, event: Adjusted) -> None:
        self._request_target_update(np.asarray(event.biomass) != 0)

    @reacts_to(AccessChanged)
    def _on_access_changed(self, change: AccessChanged) -> None:
        if self.targets.solvers:
            self._request_target_update(change.catch_affected)
        if (regrounded := change.available_areas_changed).any():
            self._request_review(change.entity, regrounded)

    @reacts_to(CapChanged)
    @reacts_to(FleetSettingsUpdated)
    def _on_fleet_changed(self, change: CapChanged | FleetSettingsUpdated[object]) -> None:
        self._request_review(change.entity, ALL_REPLICATES)

    def _request_decision(self, fleet: str, mask: Mask) -> None:
        if mask.any():
            agenda = self._ensure_scheduled()
            agenda.to_decide[fleet] = DecisionRequest(mask, self.engine.cause).merge(
                agenda.request_for(fleet)
            )

    def _request_review(self, fleet: str, mask: Mask) -> None:
        if fleet not in self.controllers:
            return
        reviews = self._ensure_scheduled().to_review
        reviews[fleet] = DecisionRequest(self.engine.restrict_to_mask(mask), self.engine.cause).merge(
            reviews.get(fleet, NO_REQUEST)
        )

    def _request_target_update(self, mask: Mask) -> None:
        if self.targets.solvers and (mask := self.engine.restrict_to_mask(mask)).any():
            agenda = self._ensure_scheduled()
            agenda.target_update = DecisionRequest(mask, self.engine.cause).merge(agenda.target_update)

    def _ensure_scheduled(self) -> PendingDecisions:
        """The first item calls a meeting."""
        if not self._pending:
            self.engine.call_soon(Phase.FLEET_DECISIONS, self._process_pending)
        return self._pending

    def _schedule_next_period(self, tick: int) -> None:
        self._next_period_tick = tick
        self.engine.call_at(tick, Phase.FLEET_DECISIONS, self._process_pending)

    def _process_pending(self) -> None:
        agenda, self._pending = self._pending, PendingDecisions()
        if self.engine.tick >= self._next_period_tick:
            self._begin_periods(agenda)
        if (
            due := min(controller.memory.stop for controller in self.controllers.values())
        ) != self._next_period_tick:
            self._schedule_next_period(due)
        tempted = self._process_reviews(agenda)
        if agenda.to_decide or agenda.target_update is not NO_REQUEST:
            self._decide(agenda, tempted)

    def _begin_periods(self, agenda: PendingDecisions) -> None:
        self.targets.close_expired()
        for name, controller in self.controllers.items():
            if controller.memory.stop <= self.engine.tick:
                controller.begin_period()
                agenda.to_decide[name] = (
                    agenda.request_for(name)
                    .merge(agenda.to_review.pop(name, NO_REQUEST))
                    .merge(NEW_PERIOD_REQUEST)
                )

    def _process_reviews(self, agenda: PendingDecisions) -> dict[FleetController, Array]:
        """Call on the fleets that must decide again. Gives the new grounds of those that merely may."""
        tempted = {}
        for name, request in agenda.to_review.items():
            controller = self.controllers[name]
            moves = (self.targets.solvers.get(name) or controller).needs_effort_update()
            must, grounds = (
                moves | controller.is_displaced() | controller.has_new_rules,
                controller.newly_open_areas(),
            )
            if (mask := request.mask & (must | grounds.any(1))).any():
                tempted[controller] = grounds & (mask & ~must & ~agenda.request_for(name).mask)[:, None]
                agenda.to_decide[name] = agenda.request_for(name).merge(DecisionRequest(mask, request.cause))
        return tempted

    def _decide(self, agenda: PendingDecisions, tempted: Mapping[FleetController, Array]) -> None:
        """First how much, then where, and last the catch targets, which rest on all the rest."""
        due = {
            each: agenda.to_decide[name]
            for name, each in self.controllers.items()
            if name in agenda.to_decide
        }
        upset, efforts, limits = agenda.target_update, self.dynamics.efforts(), {}
        for controller, request in due.items():
            upset = upset.merge(request)
            if not self.targets.update_target(controller):
                limits[controller] = controller.choose_effort(efforts, request.mask)
            controller.has_new_rules = ~ALL_REPLICATES
        placing = {
            controller: request.mask for controller, request in due.items() if len(controller.fleet.areas) > 1
        }
        self._allocate_effort(placing, tempted, upset.mask)

        for name, controller in self.controllers.items():
            if target := self.targets.solvers.get(name):
                target.log_effort(*agenda.request_for(name).merge(upset))
            elif controller in limits:
                controller.log_effort(limits[controller], *due[controller])
            if controller in placing:
                controller.log_shares(*due[controller])

    def _allocate_effort(
        self, placing: Mapping[FleetController, Array], tempted: Mapping[FleetController, Array], upset: Array
    ) -> None:
        efforts, before = (
            self.dynamics.efforts(),
            {controller: controller.fleet.area_shares for controller in tempted},
        )
        for controller, mask in placing.items():
            controller.choose_shares(efforts, mask)
        equalising = {controller: mask for controller, mask in placing.items() if controller.uses_equal_cpue}
        self._solve_best_responses(equalising, upset)

        # Each fleet weighs its balance against the others', before any of them has moved on from that.
        moves = {controller: controller.equal_cpue_shares_with_inertia() for controller in equalising}
        for controller, grounds in tempted.items():
            # An opening that draws no effort is no reason to change anything else.
            shares = moves.get(controller, controller.fleet.area_shares)
            in_vain = np.asarray(grounds.any(1) & ~(grounds & (shares > 0)).any(1))
            if in_vain.any():
                moves[controller] = np.where(in_vain[:, None], before[controller], shares)
        if moved := [
            controller for controller, shares in moves.items() if shares is not controller.fleet.area_shares
        ]:
            for controller in moved:
                controller.set_shares(moves[controller], placing.get(controller, ~ALL_REPLICATES))
            self._solve_best_responses({}, upset)

    def _solve_best_responses(self, equalising: Mapping[FleetController, Array], mask: Mask) -> None:
        if equalising or self.targets.solvers:
            BestResponseSolver(self.engine, self.targets.solvers, equalising).solve(mask)

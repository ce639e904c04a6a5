"""What the fleets have yet to decide at one instant."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.decisions.best_response import BestResponseSolver
from limanda.entities.decisions.catch_targets import CatchTargetOrder, CatchTargets
from limanda.entities.decisions.controller import FleetController
from limanda.entities.events.management import SettingChanged
from limanda.entities.events.signals import FishingYearStart, FleetAmended, YearEnd
from limanda.entities.events.stocks import Adjusted, Grew, Moved, Recruited
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.restrictions import Cap, CapChanged, EffortMoved, GearChanged
from limanda.entities.parameters.fishing_year import FishingYear
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to


class DecisionRequest(NamedTuple):
    """The replicates in which a decision is due, and why."""

    mask: Array = ALL_REPLICATES
    cause: Cause = NO_CAUSE

    def over(self, other: DecisionRequest) -> DecisionRequest:
        """Both together. Where both ask, this one is the cause."""
        if self is NOTHING:
            return other
        if other is NOTHING or self.mask is ALL_REPLICATES or self.mask.all():
            return self
        return DecisionRequest(self.mask | other.mask, np.where(self.mask, self.cause, other.cause))


NOTHING = DecisionRequest(~ALL_REPLICATES)
NEW_PERIOD = DecisionRequest()


@define(eq=False)
class PendingDecisions:
    fleets: dict[str, DecisionRequest] = field(factory=dict)
    """Those that decide afresh how much to fish, and where."""
    to_review: dict[str, DecisionRequest] = field(factory=dict)
    """Those that do so only where what they may do turns out to have changed."""
    upset: DecisionRequest = NOTHING
    """Where something has changed that catch targets were solved on."""

    def __bool__(self) -> bool:
        return bool(self.fleets or self.to_review) or self.upset is not NOTHING

    def of(self, fleet: str) -> DecisionRequest:
        return self.fleets.get(fleet, NOTHING)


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
    _agenda: PendingDecisions = field(factory=PendingDecisions, init=False)
    _next_period: int = field(default=0, init=False)
    """When the first of the fleets' present periods ends."""

    def __attrs_post_init__(self) -> None:
        self.targets = CatchTargets(self.engine)
        if self.controllers:
            self._await_period(self.engine.start)

    def order(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> None:
        """Put a manager's orders to some fleets in place of its earlier ones."""
        for fleet, mask in self.targets.order(manager, orders).items():
            self._call_on(fleet, mask)

    def own_effort(self, fleet: str) -> Array:
        """A year's, apart from any manager. For vessels it is all the days that they have."""
        if fleet in self.controllers:
            return self.controllers[fleet].own_effort()
        return np.asarray(365 * self.dynamics.fleets[fleet].capacity)

    def order_effort(self, fleet: str, effort: Array | None, year: FishingYear) -> None:
        """Set a fleet's yearly effort in place of its own or, with None, leave that to the fleet again.

        Vessels cannot be made to sail, so for them it is a cap in a fishing year.
        """
        if fleet not in self.controllers:
            cap = Cap(0.0 if effort is None else effort, year)
            restrictions = self.dynamics.fleets[fleet].restrictions
            restrictions.cap("ordered", cap, "a manager's decision", begins=effort is not None)
            return
        controller = self.controllers[fleet]
        old, controller.ordered = controller.ordered, effort
        self.targets.current.pop(fleet, None)
        # Two forecasts of the same year agree only up to rounding, which is no reason to decide again.
        self._call_on(
            fleet, ALL_REPLICATES if old is None or effort is None else np.abs(effort - old) > 1e-9 * old
        )

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        self.targets.review()
        for target in self.targets.current.values():
            target.pass_new_year()

    @reacts_to(FishingYearStart)
    def _renew_targets(self, _: FishingYearStart) -> None:
        for fleet in self.targets.review():
            self._call_on(fleet, ALL_REPLICATES)

    @reacts_to(Recruited)
    @reacts_to(Moved)
    @reacts_to(Grew)
    @reacts_to(SettingChanged)
    @reacts_to(GearChanged)
    @reacts_to(EffortMoved)
    def _conditions_changed(self, _: Event | Signal) -> None:
        self._upset_targets(ALL_REPLICATES)

    @reacts_to(Adjusted)
    def _fish_adjusted(self, event: Adjusted) -> None:
        self._upset_targets(np.asarray(event.biomass) != 0)

    @reacts_to(AccessChanged)
    def _access_changed(self, change: AccessChanged) -> None:
        if self.targets.current:
            self._upset_targets(change.altered)
        if (regrounded := change.regrounded).any():
            self._review_later(change.entity, regrounded)

    @reacts_to(CapChanged)
    @reacts_to(FleetAmended)
    def _fleet_changed(self, change: CapChanged | FleetAmended[object]) -> None:
        self._review_later(change.entity, ALL_REPLICATES)

    def _call_on(self, fleet: str, mask: Array) -> None:
        if mask.any():
            agenda = self._open_agenda()
            agenda.fleets[fleet] = DecisionRequest(mask, self.engine.cause).over(agenda.of(fleet))

    def _review_later(self, fleet: str, mask: Array) -> None:
        if fleet not in self.controllers:
            return
        reviews = self._open_agenda().to_review
        reviews[fleet] = DecisionRequest(self.engine.restrict_to_mask(mask), self.engine.cause).over(
            reviews.get(fleet, NOTHING)
        )

    def _upset_targets(self, mask: Array) -> None:
        if self.targets.current and (mask := self.engine.restrict_to_mask(mask)).any():
            agenda = self._open_agenda()
            agenda.upset = DecisionRequest(mask, self.engine.cause).over(agenda.upset)

    def _open_agenda(self) -> PendingDecisions:
        """The first item calls a meeting."""
        if not self._agenda:
            self.engine.call_soon(Phase.FLEET_DECISIONS, self._meet)
        return self._agenda

    def _await_period(self, tick: int) -> None:
        self._next_period = tick
        self.engine.call_at(tick, Phase.FLEET_DECISIONS, self._meet)

    def _meet(self) -> None:
        agenda, self._agenda = self._agenda, PendingDecisions()
        if self.engine.tick >= self._next_period:
            self._begin_periods(agenda)
        if (
            due := min(controller.memory.stop for controller in self.controllers.values())
        ) != self._next_period:
            self._await_period(due)
        tempted = self._review(agenda)
        if agenda.fleets or agenda.upset is not NOTHING:
            self._decide(agenda, tempted)

    def _begin_periods(self, agenda: PendingDecisions) -> None:
        self.targets.review()
        for name, controller in self.controllers.items():
            if controller.memory.stop <= self.engine.tick:
                controller.begin_period()
                agenda.fleets[name] = (
                    agenda.of(name).over(agenda.to_review.pop(name, NOTHING)).over(NEW_PERIOD)
                )

    def _review(self, agenda: PendingDecisions) -> dict[FleetController, Array]:
        """Call on the fleets that must decide again. Gives the new grounds of those that merely may."""
        tempted = {}
        for name, request in agenda.to_review.items():
            controller = self.controllers[name]
            moves = (self.targets.current.get(name) or controller).effort_moves()
            must, grounds = moves | controller.is_displaced() | controller.new_rules, controller.new_grounds()
            if (mask := request.mask & (must | grounds.any(1))).any():
                tempted[controller] = grounds & (mask & ~must & ~agenda.of(name).mask)[:, None]
                agenda.fleets[name] = agenda.of(name).over(DecisionRequest(mask, request.cause))
        return tempted

    def _decide(self, agenda: PendingDecisions, tempted: Mapping[FleetController, Array]) -> None:
        """First how much, then where, and last the catch targets, which rest on all the rest."""
        due = {each: agenda.fleets[name] for name, each in self.controllers.items() if name in agenda.fleets}
        upset, efforts, limits = agenda.upset, self.dynamics.efforts(), {}
        for controller, request in due.items():
            upset = upset.over(request)
            if not self.targets.take_up(controller):
                limits[controller] = controller.choose_effort(efforts, request.mask)
            controller.new_rules = ~ALL_REPLICATES
        placing = {
            controller: request.mask for controller, request in due.items() if len(controller.fleet.areas) > 1
        }
        self._place(placing, tempted, upset.mask)

        for name, controller in self.controllers.items():
            if target := self.targets.current.get(name):
                target.log(*agenda.of(name).over(upset))
            elif controller in limits:
                controller.log_effort(limits[controller], *due[controller])
            if controller in placing:
                controller.log_shares(*due[controller])

    def _place(
        self, placing: Mapping[FleetController, Array], tempted: Mapping[FleetController, Array], upset: Array
    ) -> None:
        efforts, before = (
            self.dynamics.efforts(),
            {controller: controller.fleet.shares for controller in tempted},
        )
        for controller, mask in placing.items():
            controller.choose_shares(efforts, mask)
        equalising = {controller: mask for controller, mask in placing.items() if controller.equalises}
        self._resolve(equalising, upset)

        # Each fleet weighs its balance against the others', before any of them has moved on from that.
        moves = {controller: controller.tempered_balance() for controller in equalising}
        for controller, grounds in tempted.items():
            # An opening that draws no effort is no reason to change anything else.
            shares = moves.get(controller, controller.fleet.shares)
            in_vain = np.asarray(grounds.any(1) & ~(grounds & (shares > 0)).any(1))
            if in_vain.any():
                moves[controller] = np.where(in_vain[:, None], before[controller], shares)
        if moved := [
            controller for controller, shares in moves.items() if shares is not controller.fleet.shares
        ]:
            for controller in moved:
                controller.move_to(moves[controller], placing.get(controller, ~ALL_REPLICATES))
            self._resolve({}, upset)

    def _resolve(self, equalising: Mapping[FleetController, Array], mask: Array) -> None:
        if equalising or self.targets.current:
            BestResponseSolver(self.engine, self.targets.current, equalising).resolve(mask)

"""When fleets decide, and in what order their decisions depend on each other."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.behaviour import choices
from limanda.entities.behaviour.allocation import EqualCpue
from limanda.entities.behaviour.balance import settle
from limanda.entities.behaviour.effort import CatchTarget
from limanda.entities.behaviour.outlook import Outlook
from limanda.entities.behaviour.targets import Target
from limanda.entities.events.stocks import Adjusted, Grew, Moved, Recruited
from limanda.entities.parameters.values import for_replicates
from limanda.sim.batch import EVERY, Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.phases import Phase
from limanda.sim.reactions import reacts_to
from limanda.sim.record.recorder import NO_CAUSE, Cause

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery
    from limanda.entities.fishing.active_fleet import ActiveFleet


class Request(NamedTuple):
    """The replicates in which a decision is due, and why."""

    where: Array = EVERY
    cause: Cause = NO_CAUSE

    def joined(self, earlier: Request | None) -> Request:
        if earlier is None or self.where.all():
            return self
        return Request(self.where | earlier.where, np.where(self.where, self.cause, earlier.cause))


class Order(NamedTuple):
    """A manager's standing catch target, which takes the place of the fleet's own effort rule."""

    stock: str
    tonnes: Array
    counts: str
    cause: Cause


@define(eq=False)
class Planner:
    """Takes all the decisions of one instant together, after everything else has happened."""

    fishery: ActiveFishery
    _requests: dict[ActiveFleet, Request] = field(factory=dict, init=False)
    _disturbance: Request | None = field(default=None, init=False)
    _targets: dict[ActiveFleet, Target] = field(factory=dict, init=False)
    _orders: dict[str, dict[ActiveFleet, Order]] = field(factory=dict, init=False)
    _opening_biomass: dict[tuple[str, int], Array] = field(factory=dict, init=False)
    _next: int = field(default=0, init=False)
    _booked: bool = field(default=False, init=False)

    def start(self) -> None:
        engine = self.fishery.engine
        engine.join(self)
        if self.fishery.fleets:
            self._meet_at(engine.start)

    def reconsider(self, fleet: ActiveFleet, where: Array = EVERY) -> None:
        """Have a fleet decide afresh at this instant."""
        if where.any():
            request = Request(where, self.fishery.engine.cause)
            self._requests[fleet] = request.joined(self._requests.get(fleet))
            self._book()

    def disturb(self, where: Array = EVERY) -> None:
        """Something has changed that catch targets were solved on."""
        if self._targets and where.any():
            self._disturbance = Request(where, self.fishery.engine.cause).joined(self._disturbance)
            self._book()

    @reacts_to(Adjusted)
    @reacts_to(Grew)
    @reacts_to(Moved)
    @reacts_to(Recruited)
    def _fish_changed(self, _: object) -> None:
        self.disturb()

    def retarget(self, fleet: ActiveFleet) -> None:
        """A fleet's target or settings have changed."""
        self._targets.pop(fleet, None)
        self.reconsider(fleet)

    def order(self, manager: str, orders: dict[ActiveFleet, Order]) -> None:
        """Put a manager's orders in place of its earlier ones."""
        for fleet in (*self._orders.get(manager, ()), *orders):
            self.retarget(fleet)
        self._orders[manager] = orders

    def end_periods(self) -> None:
        for fleet, target in list(self._targets.items()):
            if target.stop <= self.fishery.engine.tick:
                self._targets.pop(fleet).review()

    def _meet_at(self, tick: int) -> None:
        self._next = tick
        self.fishery.engine.call_at(tick, Phase.FLEET_DECISIONS, self._decide)

    def _book(self) -> None:
        engine = self.fishery.engine
        if not self._booked and engine.tick < self._next:
            self._booked = True
            engine.soon(Phase.FLEET_DECISIONS, self._decide)

    def _decide(self) -> None:
        fishery, engine = self.fishery, self.fishery.engine
        requests, disturbance = self._requests, self._disturbance
        self._requests, self._disturbance, self._booked = {}, None, False
        if engine.tick >= self._next:
            self.end_periods()
            for fleet in fishery.fleets.values():
                if fleet.experience.stop <= engine.tick:
                    fleet.experience.begin_period()
                    fleet.books.mark()
                    requests[fleet] = requests[fleet].joined(Request()) if fleet in requests else Request()
        if (due := min(fleet.experience.stop for fleet in fishery.fleets.values())) != self._next:
            self._meet_at(due)
        requests = {fleet: requests[fleet] for fleet in fishery.fleets.values() if fleet in requests}
        for each in requests.values():
            disturbance = disturbance.joined(each) if disturbance else each
        if disturbance is None:
            return

        limits = self._choose_efforts(requests)
        views = self._choose_areas(requests, disturbance.where)
        for fleet in fishery.fleets.values():
            target, request = self._targets.get(fleet), requests.get(fleet)
            if target:
                own = disturbance if request is None else request.joined(disturbance)
                choices.log_target(
                    target, own.where, np.where(own.cause == NO_CAUSE, target.cause, own.cause)
                )
            elif request:
                choices.log_effort(fleet, limits[fleet], *request)
            if request and fleet in views:
                choices.log_shares(fleet, views[fleet], *request)

    def _choose_efforts(self, requests: dict[ActiveFleet, Request]) -> dict[ActiveFleet, Array | None]:
        efforts, limits = self.fishery.harvest.efforts(), {}
        for fleet, request in requests.items():
            if self._order_for(fleet) or isinstance(fleet.settings.effort, CatchTarget):
                self._targets[fleet] = self._targets.get(fleet) or self._target_of(fleet)
            else:
                limits[fleet] = choices.choose_effort(fleet, efforts, request.where)
        return limits

    def _choose_areas(
        self, requests: dict[ActiveFleet, Request], disturbed: Array
    ) -> dict[ActiveFleet, Outlook]:
        """Share out effort, and solve the catch targets, which depend on all the shares."""
        if len(self.fishery.area_names) == 1:
            self._settle({}, disturbed)
            return {}
        balancing = {
            fleet: request.where
            for fleet, request in requests.items()
            if isinstance(fleet.settings.allocation, EqualCpue)
        }
        efforts = self.fishery.harvest.efforts()
        views = {fleet: Outlook(fleet, fleet.level, efforts) for fleet in requests}
        for fleet, (where, _) in requests.items():
            shares = (
                fleet.restrictions.even if fleet in balancing else choices.choose_shares(fleet, views[fleet])
            )
            fleet.steer(fleet.level, np.where(where[:, None], shares, fleet.shares))
        self._settle(balancing, disturbed)
        tempered = [choices.temper_balance(fleet, where) for fleet, where in balancing.items()]
        if any(tempered):
            self._settle({}, disturbed)
        return views

    def _settle(self, balancing: dict[ActiveFleet, Array], where: Array) -> None:
        def play(active: Array) -> None:
            for fleet in self.fishery.fleets.values():
                if fleet in self._targets:
                    self._targets[fleet].solve(active)
                if fleet in balancing:
                    choices.balance(fleet, active & balancing[fleet])

        if len(balancing) + len(self._targets) < 2:
            play(where)
            return
        replicates = np.ones((self.fishery.engine.batch.size, 1))
        units: dict[ActiveFleet, Array] = {}

        def respond(active: Array) -> Array:
            play(active)
            levels = [
                fleet.level / units.setdefault(fleet, np.where(fleet.level > 0, fleet.level, 1.0))
                for fleet in self._targets
            ]
            parts = [*(fleet.shares for fleet in balancing), *(level[:, None] for level in levels)]
            return np.concatenate([part * replicates for part in parts], axis=1)

        def leap_to(found: Array) -> None:
            areas = len(self.fishery.area_names)
            for position, fleet in enumerate(balancing):
                fleet.steer(fleet.level, found[:, position * areas : (position + 1) * areas])
            for position, fleet in enumerate(self._targets, len(balancing) * areas):
                fleet.steer(found[:, position] * units[fleet], fleet.shares)

        if settle(respond, leap_to, where).any():
            names = ", ".join(sorted({fleet.name for fleet in (*balancing, *self._targets)}))
            warnings.warn(
                f"the fleets {names} found no exact balance on {self.fishery.engine.date}", stacklevel=1
            )

    def _order_for(self, fleet: ActiveFleet) -> Order | None:
        return next((orders[fleet] for orders in self._orders.values() if fleet in orders), None)

    def _target_of(self, fleet: ActiveFleet) -> Target:
        engine, rule = self.fishery.engine, fleet.settings.effort
        start, stop = engine.new_year, engine.new_year + TICKS_PER_YEAR
        if order := self._order_for(fleet):
            return Target(fleet, order.stock, order.tonnes, order.counts, start, stop, order.cause)
        tonnes = for_replicates(rule.tonnes, engine.year)
        if rule.per == "period":
            start, stop = fleet.experience.start, fleet.experience.stop
        if rule.stop_below:
            population = self.fishery.stocks[rule.stock]
            biomass = self._opening_biomass.setdefault(
                (rule.stock, start), population.weigh(population.state).sum(1)
            )
            tonnes = tonnes * (biomass >= rule.stop_below)
        return Target(fleet, rule.stock, tonnes, rule.counts, start, stop, NO_CAUSE)

"""Which fleets fish to a catch target, their own or a manager's."""

from collections.abc import Mapping

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.effort import CatchTarget
from limanda.entities.behaviour.skipper import FleetController
from limanda.entities.behaviour.target import CatchTargetOrder, CatchTargetSolver
from limanda.entities.parameters.values import for_replicates
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine


@define(eq=False)
class CatchTargets:
    engine: Engine
    current: dict[str, CatchTargetSolver] = field(factory=dict, init=False)
    """By fleet."""
    orders: dict[str, Mapping[str, CatchTargetOrder]] = field(factory=dict, init=False)
    """By manager and fleet. They stand from year to year, in place of the fleets' own effort rules."""
    _opening_biomass: dict[tuple[str, int], Array] = field(factory=dict, init=False)
    """By stock and the start of a period."""

    def take_up(self, skipper: FleetController) -> bool:
        """Give a fleet its target for the present, and say whether it has one."""
        name = skipper.name
        if name in self.current and not skipper.new_rules.any():
            return True
        old, new = self.current.get(name), self._target_of(skipper)
        if (
            old
            and new
            and (old.order.stock, old.order.counts, old.start)
            == (new.order.stock, new.order.counts, new.start)
        ):
            old.order, old.stop, new = new.order, new.stop, old
        if new:
            self.current[name] = new
        else:
            self.current.pop(name, None)
        return new is not None

    def order(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> dict[str, Array]:
        """Put a manager's orders in place of its earlier ones, and say where each fleet's has changed."""
        earlier, changes = self.orders.get(manager, {}), {}
        self.orders[manager] = orders
        for fleet in {**earlier, **orders}:
            old, new, target = earlier.get(fleet), orders.get(fleet), self.current.get(fleet)
            if old and new and target and (old.counts, old.year) == (new.counts, new.year):
                changes[fleet], target.order = old.tonnes != new.tonnes, new
            else:
                changes[fleet] = ALL_REPLICATES
                self.current.pop(fleet, None)
        return changes

    def review(self) -> list[str]:
        """Close the targets whose period is over, and name their fleets."""
        over = [fleet for fleet, target in self.current.items() if target.stop <= self.engine.tick]
        for fleet in over:
            self.current.pop(fleet).review()
        return over

    def _target_of(self, skipper: FleetController) -> CatchTargetSolver | None:
        fleet, rule, experience = skipper.fleet, skipper.settings.effort, skipper.experience
        for orders in self.orders.values():
            if order := orders.get(fleet.name):
                year = order.year.year_at(self.engine.tick)
                start, stop = order.year.start_of(year), order.year.start_of(year + 1)
                return CatchTargetSolver(fleet, skipper.harvest, order, start, stop)
        start, stop = self.engine.new_year, self.engine.new_year + TICKS_PER_YEAR
        if not isinstance(rule, CatchTarget) or skipper.ordered is not None:
            return None
        tonnes = for_replicates(rule.tonnes, self.engine.year)
        if rule.per == "period":
            start, stop = experience.start, experience.stop
        if np.any(rule.stop_below):
            biomass = self._opening_biomass.setdefault((rule.stock, start), fleet.stocks[rule.stock].biomass)
            tonnes = tonnes * np.asarray(biomass >= rule.stop_below)
        return CatchTargetSolver(
            fleet, skipper.harvest, CatchTargetOrder(rule.stock, tonnes, rule.counts), start, stop
        )

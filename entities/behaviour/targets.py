"""Which fleets fish to a catch target, their own or a manager's."""

from collections.abc import Mapping

from attrs import define, field

from limanda.entities.behaviour.effort import CatchTarget
from limanda.entities.behaviour.skipper import Skipper
from limanda.entities.behaviour.target import Order, Target
from limanda.entities.parameters.values import for_replicates
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine


@define(eq=False)
class Targets:
    engine: Engine
    current: dict[str, Target] = field(factory=dict, init=False)
    """By fleet."""
    orders: dict[str, Mapping[str, Order]] = field(factory=dict, init=False)
    """By manager and fleet. They stand from year to year, in place of the fleets' own effort rules."""
    _opening_biomass: dict[tuple[str, int], Array] = field(factory=dict, init=False)
    """By stock and the start of a period."""

    def take_up(self, skipper: Skipper) -> bool:
        """Give a fleet its target for the present, and say whether it has one."""
        if skipper.name not in self.current and (target := self._target_of(skipper)):
            self.current[skipper.name] = target
        return skipper.name in self.current

    def review(self) -> None:
        """Close the targets whose period is over."""
        for fleet, target in list(self.current.items()):
            if target.stop <= self.engine.tick:
                self.current.pop(fleet).review()

    def _target_of(self, skipper: Skipper) -> Target | None:
        fleet, rule, experience = skipper.fleet, skipper.settings.effort, skipper.experience
        start, stop = self.engine.new_year, self.engine.new_year + TICKS_PER_YEAR
        for orders in self.orders.values():
            if fleet.name in orders:
                return Target(fleet, skipper.harvest, orders[fleet.name], start, stop)
        if not isinstance(rule, CatchTarget):
            return None
        tonnes = for_replicates(rule.tonnes, self.engine.year)
        if rule.per == "period":
            start, stop = experience.start, experience.stop
        if rule.stop_below:
            biomass = self._opening_biomass.setdefault((rule.stock, start), fleet.stocks[rule.stock].biomass)
            tonnes = tonnes * (biomass >= rule.stop_below)
        return Target(fleet, skipper.harvest, Order(rule.stock, tonnes, rule.counts), start, stop)

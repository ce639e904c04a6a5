"""What a fleet knows when it decides, in all the replicates of a batch."""

from collections.abc import Mapping
from functools import cached_property, reduce
from typing import Literal

import numpy as np
from attrs import define

from limanda.entities.behaviour.experience import DecisionPeriod, FleetMemory
from limanda.entities.fishing.active_fleet import FleetState
from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted
from limanda.entities.fishing.passage import Efforts
from limanda.entities.parameters.environment import Environment
from limanda.sim.batch import Array, ratio
from limanda.sim.errors import InputError, unknown
from limanda.sim.lockstep.company import UserCodeRunner

type Measure = Literal["catch", "revenue", "profit"]


@define(eq=False, slots=False)
class FleetRuleInputs:
    """Each rule sees it through an `Outlook`. Arrays are over (replicate, area), or by replicate."""

    fleet: FleetState
    experience: FleetMemory
    last: DecisionPeriod | None
    environment: Environment
    level: Array
    efforts: Efforts
    company: UserCodeRunner
    where: Array
    """The replicates in which it is to decide."""

    def effort(self) -> Array:
        return self.level

    def open(self) -> Array:
        return self._by_area(self.fleet.access.open)

    def shares(self) -> Array:
        past = self.experience.recalled
        return self._by_area(self.fleet.access.even if past is None else past.shares)

    def rates(self, measure: Measure, stock: str | None = None) -> Array:
        self.require_known(stock)
        return self._by_area(value_of(_from(self._yields, stock), measure, self.fleet.costs))

    def price(self, stock: str) -> Array:
        total = self._yields[stock].sum(1)
        return ratio(total[:, REVENUE], total[:, LANDINGS])

    def costs(self) -> Array:
        return self._by_area(self.fleet.costs)

    def revenue(self) -> Array | None:
        return None if self.last is None else self.last.revenue

    def cost(self) -> Array | None:
        return None if self.last is None else self.last.cost

    def would(self, effort: Array, _where: Array, measure: Measure, stock: str | None) -> Array:
        """What the rest of the period would give, at a yearly effort in each area."""
        fleet, prospect = self.fleet, self.experience.prospect()
        yields = _from(prospect.yields({**self.efforts, fleet.name: effort}), stock)
        return self._by_area(value_of(yields, measure, fleet.costs) * effort * prospect.time)

    def require_known(self, stock: str | None) -> None:
        if stock is not None and stock not in self.fleet.stocks:
            raise InputError(unknown("stock", stock, self.fleet.stocks))

    @cached_property
    def _yields(self) -> Mapping[str, Array]:
        return self.experience.known_yields()

    def _by_area(self, values: Array) -> Array:
        return np.broadcast_to(values, (len(values), len(self.fleet.areas)))


def _from(yields: Mapping[str, Array], stock: str | None) -> Array:
    return reduce(np.add, yields.values()) if stock is None else yields[stock]


def value_of(yields: Array, measure: Measure, costs: Array) -> Array:
    """Catch, revenue or profit over (replicate, area), from the yields of one unit of effort."""
    if measure not in ("catch", "revenue", "profit"):
        raise InputError(unknown("measure", measure, ("catch", "revenue", "profit")))
    if measure == "catch":
        return counted(yields, "catch")
    return yields[..., REVENUE] - costs if measure == "profit" else yields[..., REVENUE]

"""What a rule for how much or where to fish is shown."""

import datetime as dt
from collections.abc import Callable, Mapping
from functools import cached_property, partial, reduce
from typing import Any, Literal, cast

import numpy as np
from attrs import define

from limanda.entities.behaviour.memory import DecisionPeriod, FleetMemory
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted_amount
from limanda.entities.fishing.rates import Efforts
from limanda.entities.parameters.environment import ReadOnlyEnvironment, SeriesByName
from limanda.entities.parameters.rule_answers import check_answer
from limanda.sim.batch import Array, Mask, Number, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, to_date, to_epoch_days
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.random import DrawContext, Streams
from limanda.sim.user_code.runner import UserCodeRunner
from limanda.sim.user_code.views import BatchView

type RateMeasure = Literal["catch", "revenue", "profit"]


@define(eq=False, slots=False)
class FleetRuleInputs:
    """Each rule sees it through an `Outlook`. Arrays are over (replicate, area), or by replicate."""

    fleet: FleetState
    memory: FleetMemory
    last_period: DecisionPeriod | None
    environment: SeriesByName
    level: Array
    efforts: Efforts
    user_code: UserCodeRunner
    mask: Mask
    """The replicates in which it is to decide."""

    def effort(self) -> Array:
        return self.level

    def open(self) -> Array:
        return self._broadcast_to_areas(self.fleet.access.available)

    def shares(self) -> Array:
        past = self.memory.recalled_period
        return self._broadcast_to_areas(self.fleet.access.equal_shares if past is None else past.shares)

    def rates(self, measure: RateMeasure, stock: str | None = None) -> Array:
        self.require_known_stock(stock)
        return self._broadcast_to_areas(
            measure_from_yields(_yields_for_stock(self._yields, stock), measure, self.fleet.cost_per_effort)
        )

    def price(self, stock: str) -> Array:
        total = self._yields[stock].sum(1)
        return safe_divide(total[:, REVENUE], total[:, LANDINGS])

    def costs(self) -> Array:
        return self._broadcast_to_areas(self.fleet.cost_per_effort)

    def revenue(self) -> Array | None:
        return None if self.last_period is None else self.last_period.revenue

    def cost(self) -> Array | None:
        return None if self.last_period is None else self.last_period.cost

    def predict_for_effort(
        self, effort: Array, _mask: Array, measure: RateMeasure, stock: str | None
    ) -> Array:
        """What the rest of the period would give, at a yearly effort in each area."""
        fleet, prospect = self.fleet, self.memory.expected_yield()
        yields = _yields_for_stock(prospect.yields({**self.efforts, fleet.name: effort}), stock)
        return self._broadcast_to_areas(
            measure_from_yields(yields, measure, fleet.cost_per_effort) * effort * prospect.effort_fraction
        )

    def require_known_stock(self, stock: str | None) -> None:
        if stock is not None and stock not in self.fleet.stocks:
            raise InputError(unknown_name_message("stock", stock, self.fleet.stocks))

    @cached_property
    def _yields(self) -> Mapping[str, Array]:
        return self.memory.known_yields()

    def _broadcast_to_areas(self, values: Array) -> Array:
        return np.broadcast_to(values, (len(values), len(self.fleet.areas)))


def _yields_for_stock(yields: Mapping[str, Array], stock: str | None) -> Array:
    return reduce(np.add, yields.values()) if stock is None else yields[stock]


def measure_from_yields(yields: Array, measure: RateMeasure, costs: Array) -> Array:
    """Catch, revenue or profit over (replicate, area), from the yields of one unit of effort."""
    if measure not in ("catch", "revenue", "profit"):
        raise InputError(unknown_name_message("measure", measure, ("catch", "revenue", "profit")))
    if measure == "catch":
        return counted_amount(yields, "catch")
    return yields[..., REVENUE] - costs if measure == "profit" else yields[..., REVENUE]


@define(eq=False, repr=False)
class Outlook:
    """The argument of an effort or allocation rule. Arrays are by area, in the order of `areas`.

    Rates are for one unit of effort in the period that the fleet recalls, in every area whether it went
    there or not. Until it has such a period, they are those that a first unit of effort would give now.
    """

    _inputs: FleetRuleInputs
    _batch_view: BatchView

    @property
    def fleet(self) -> str:
        return self._inputs.fleet.name

    @property
    def date(self) -> dt.date:
        """On arrays, where a quota has just run out, it is an array of each replicate's own date."""
        ticks = self._ticks
        return (
            to_date(ticks) if isinstance(ticks, int) else cast(dt.date, to_epoch_days(ticks).astype("M8[D]"))
        )

    @property
    def time(self) -> float:
        """Now, in decimal years. On arrays it may be an array, as `date` may."""
        return cast(float, self._ticks / TICKS_PER_YEAR)

    @property
    def year(self) -> int:
        return self._inputs.fleet.engine.year

    @property
    def last_period(self) -> float:
        """How many years the last period took, which `revenue` and `cost` are for. 0 in the first."""
        last = self._inputs.last_period
        return 0.0 if last is None else last.years

    @property
    def period_start(self) -> float:
        """In decimal years. A rule is asked again within a period when an area closes or opens."""
        return self._inputs.memory.start / TICKS_PER_YEAR

    @property
    def period_end(self) -> float:
        return self._inputs.memory.stop / TICKS_PER_YEAR

    @property
    def areas(self) -> tuple[str, ...]:
        return self._inputs.fleet.areas

    @property
    def open(self) -> Array:
        return self._batch_view.read(self._inputs.open)

    @property
    def effort(self) -> float:
        """Effort a year: last period's, before any cap, for an effort rule, and this period's for
        an allocation rule.
        """
        return self._batch_view.read(self._inputs.effort)

    @property
    def shares(self) -> Array:
        """How the fleet shared out its effort in the period that it recalls. Equal at first."""
        return self._batch_view.read(self._inputs.shares)

    @property
    def catch_rates(self) -> Array:
        """Tonnes of all stocks, landed or not."""
        return self._batch_view.read(self._inputs.rates, "catch")

    @property
    def revenue_rates(self) -> Array:
        return self._batch_view.read(self._inputs.rates, "revenue")

    @property
    def profit_rates(self) -> Array:
        return self._batch_view.read(self._inputs.rates, "profit")

    def rates(self, measure: RateMeasure, stock: str | None = None) -> Array:
        """Catch, revenue or profit for one unit of effort, from all stocks or from one."""
        return self._batch_view.read(self._inputs.rates, measure, stock)

    @property
    def prices(self) -> dict[str, float]:
        """The mean price of a tonne of each stock, at the sizes landed."""
        inputs = self._inputs
        return {stock: self._batch_view.read(inputs.price, stock) for stock in inputs.fleet.stocks}

    @property
    def costs(self) -> Array:
        """The cost of one unit of effort."""
        return self._batch_view.read(self._inputs.costs)

    @property
    def revenue(self) -> float | None:
        """What the fleet earned in the last period. None in the first."""
        return self._batch_view.read(self._inputs.revenue)

    @property
    def cost(self) -> float | None:
        return self._batch_view.read(self._inputs.cost)

    @property
    def environment(self) -> Mapping[str, Any]:
        """Each series is one number or a table by year, as the scenario has it."""
        return ReadOnlyEnvironment(self._inputs.environment, self._batch_view.row)

    @property
    def memory(self) -> dict[str, Any]:
        """The rule's own notes, kept from one decision to the next within a run."""
        memory: dict[str, Any] = self._batch_view.memory.setdefault(
            (self.fleet, self._inputs.memory.season_key), {}
        )
        return memory

    @property
    def random(self) -> Streams:
        """Random numbers, which stay the same through a period."""
        inputs, self._batch_view.memory[self.fleet, USES_RANDOM_KEY] = self._inputs, True
        return Streams(
            partial(DrawContext, inputs.fleet.engine.random, inputs.memory.start, self._batch_view.row)
        )

    def would_catch(self, effort: Number, stock: str | None = None) -> Array:
        """Tonnes by area in the rest of the period, at this yearly effort in each area."""
        return self._predict_for_effort(effort, "catch", stock)

    def would_earn(self, effort: Number) -> Array:
        """Profit by area in the rest of the period, at this yearly effort in each area."""
        return self._predict_for_effort(effort, "profit", None)

    def __repr__(self) -> str:
        return f"<outlook of {self.fleet!r} on {self.date}>"

    @property
    def _ticks(self) -> int | Array:
        ticks = self._inputs.fleet.engine.ticks
        return (
            ticks
            if isinstance(ticks, int) or self._batch_view.row is None
            else int(ticks[self._batch_view.row])
        )

    def _predict_for_effort(self, effort: Number, measure: RateMeasure, stock: str | None) -> Array:
        inputs, areas = self._inputs, len(self.areas)
        inputs.require_known_stock(stock)
        own = check_answer(effort, self.would_catch, "effort", (self._batch_view.size, areas))
        own = own.repeat(areas, axis=1) if own.shape[1] < areas else own
        return self._batch_view.query(inputs.predict_for_effort, own, measure, stock)


USES_RANDOM_KEY = "chance"
"""It is noted for a fleet whose rules have asked for random numbers."""


def decision_mask(view: Outlook) -> Array:
    """The replicates in which a built-in rule's answer will count."""
    return view._inputs.mask


def call_user_rule(rule: Callable[[Outlook], object], view: Outlook) -> Any:
    """Ask a user's function in each replicate that is to decide."""
    inputs = view._inputs
    return inputs.user_code.call_rule(lambda batch_view: rule(Outlook(inputs, batch_view)), inputs.mask)

"""The `Outlook`, which is what an effort rule or an allocation rule is given.

`FleetRuleInputs` works out the values for a whole batch of replicates. An `Outlook` is the public, read-only
view of those values. It shows either one replicate, to a user's plain function, or the whole batch, to a rule
that is a class. See `limanda.sim.batch` for masks and clocks by replicate.
"""

import datetime as dt
from collections.abc import Callable, Mapping
from functools import cached_property, partial, reduce
from typing import Any, Literal, cast

import numpy as np
from attrs import define

from limanda.entities.behaviour.memory import DecisionPeriod, FleetMemory
from limanda.entities.fishing.access import Access
from limanda.entities.fishing.dynamics import ExpectedYield
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted_amount
from limanda.entities.fishing.rates import Efforts
from limanda.entities.parameters.environment import ReadOnlyEnvironment, SeriesByName
from limanda.entities.parameters.rule_answers import check_answer
from limanda.sim.batch import AreaMask, Array, ByReplicate, ByReplicateArea, Mask, Number, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, to_date, to_epoch_days
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.random import DrawContext, Streams
from limanda.sim.user_code.runner import UserCodeRunner
from limanda.sim.user_code.views import BatchView, RuleArgument, frozen_if_kept

type RateMeasure = Literal["catch", "revenue", "profit"]
"""What a fleet seeks from a unit of effort. Catch is in tonnes, and includes discards."""


@define(eq=False, slots=False)
class FleetRuleInputs:
    """The data behind an `Outlook` at one decision of one fleet, for all the replicates of a batch.

    The fleet's `FleetController` makes one for each call of a rule. Most methods work out the `Outlook`
    member of the same name, which says what the value means. All that can change in the fleet or its memory
    is read through a cached property, so that `freeze` can fix it.
    """

    fleet: FleetState
    memory: FleetMemory
    last_period: DecisionPeriod | None
    """The period whose revenue and cost the rule is shown, or None if there is none yet."""
    environment: SeriesByName
    level: ByReplicate
    """The effort a year that the rule is shown as `Outlook.effort`."""
    efforts: Efforts
    """The yearly effort by area that predictions assume for the other fleets."""
    user_code: UserCodeRunner
    mask: Mask
    """The replicates in which the fleet is to decide."""

    def effort(self) -> ByReplicate:
        return self.level

    def open(self) -> AreaMask:
        return self._broadcast_to_areas(self._access.available)

    def shares(self) -> ByReplicateArea:
        past = self._recalled_period
        return self._broadcast_to_areas(self._access.equal_shares if past is None else past.shares)

    def rates(self, measure: RateMeasure, stock: str | None = None) -> ByReplicateArea:
        self.require_known_stock(stock)
        yields = _yields_for_stock(self._yields, stock)
        return self._broadcast_to_areas(measure_from_yields(yields, measure, self._costs))

    def price(self, stock: str) -> ByReplicate:
        total = self._yields[stock].sum(1)
        return safe_divide(total[:, REVENUE], total[:, LANDINGS])

    def costs(self) -> ByReplicateArea:
        return self._broadcast_to_areas(self._costs)

    def revenue(self) -> ByReplicate | None:
        return None if self.last_period is None else self.last_period.revenue

    def cost(self) -> ByReplicate | None:
        return None if self.last_period is None else self.last_period.cost

    def predict_for_effort(
        self, effort: ByReplicateArea, _mask: Mask, measure: RateMeasure, stock: str | None
    ) -> ByReplicateArea:
        """Predict the catch, revenue or profit in the rest of the period, at a yearly effort in each area.

        `BatchView.query` passes a mask to every such function, but this one has no use for it.
        """
        expected = self._expected_yield
        yields = _yields_for_stock(expected.yields({**self.efforts, self.fleet.name: effort}), stock)
        rates = measure_from_yields(yields, measure, self._costs)
        return self._broadcast_to_areas(rates * effort * expected.effort_fraction)

    def require_known_stock(self, stock: str | None) -> None:
        if stock is not None and stock not in self.fleet.stocks:
            raise InputError(unknown_name_message("stock", stock, self.fleet.stocks))

    def freeze(self) -> None:
        """Read all that the `Outlook` shows from the simulation now, because a rule has kept the outlook."""
        self.efforts = dict(self.efforts)
        self.environment = dict(self.environment)
        for name, member in vars(FleetRuleInputs).items():
            if isinstance(member, cached_property):
                getattr(self, name)

    @cached_property
    def ticks(self) -> int | Array:
        return self.fleet.engine.ticks

    @cached_property
    def year(self) -> int:
        return self.fleet.engine.year

    @cached_property
    def period(self) -> tuple[int, int]:
        """The ticks at which the present decision period begins and ends."""
        return self.memory.start, self.memory.stop

    @cached_property
    def memory_key(self) -> tuple[str, int]:
        """The key of `Outlook.memory` among the memories of all rules."""
        return self.fleet.name, self.memory.season_key

    @cached_property
    def _access(self) -> Access:
        return self.fleet.access

    @cached_property
    def _costs(self) -> ByReplicateArea:
        return self.fleet.cost_per_effort

    @cached_property
    def _recalled_period(self) -> DecisionPeriod | None:
        return self.memory.recalled_period

    @cached_property
    def _expected_yield(self) -> ExpectedYield:
        return self.memory.expected_yield()

    @cached_property
    def _yields(self) -> Mapping[str, Array]:
        return self.memory.known_yields()

    def _broadcast_to_areas(self, values: Array) -> ByReplicateArea:
        return np.broadcast_to(values, (len(values), len(self.fleet.areas)))


def _yields_for_stock(yields: Mapping[str, Array], stock: str | None) -> Array:
    """Give one stock's yields or, if `stock` is None, the sum over all stocks."""
    return reduce(np.add, yields.values()) if stock is None else yields[stock]


def measure_from_yields(yields: Array, measure: RateMeasure, costs: ByReplicateArea) -> ByReplicateArea:
    """Give the catch, revenue or profit of one unit of effort, from that unit's yields and costs.

    `yields` is over (replicate, area, yield), with the columns that fishing/gear.py names.
    """
    if measure not in ("catch", "revenue", "profit"):
        raise InputError(unknown_name_message("measure", measure, ("catch", "revenue", "profit")))
    if measure == "catch":
        return counted_amount(yields, "catch")
    return yields[..., REVENUE] - costs if measure == "profit" else yields[..., REVENUE]


@define(eq=False, repr=False)
class Outlook(RuleArgument):
    """What a fleet knows when it decides how much or where to fish. It is the argument of the fleet's rules.

    Arrays are read-only and by area, in the order of `areas`. A plain function sees one replicate. A rule
    that is a class, or is marked `@on_arrays`, sees a whole batch. Its values then have a leading axis of
    replicates, unless the batch has only one.

    A rate is the catch, revenue or profit from one unit of effort in the period that the fleet recalls. The
    fleet knows the rate of every area, whether it went there or not. Until it has such a period, the rates
    are those that a first unit of effort would give now.

    An outlook that is kept, as in `memory`, goes on showing the moment at which it was given.
    """

    _inputs: FleetRuleInputs
    _batch_view: BatchView

    @property
    def fleet(self) -> str:
        """The name of the fleet."""
        return self._inputs.fleet.name

    @property
    def date(self) -> dt.date:
        """The date of the decision.

        Just after a quota has run out, a rule that sees a whole batch gets an array of each replicate's date.
        """
        ticks = self._ticks
        if isinstance(ticks, int):
            return to_date(ticks)
        return cast(dt.date, to_epoch_days(ticks).astype("M8[D]"))

    @property
    def time(self) -> float:
        """The time of the decision in decimal years, such as 1960.5. It is an array whenever `date` is."""
        return cast(float, self._ticks / TICKS_PER_YEAR)

    @property
    def year(self) -> int:
        """The calendar year of the decision."""
        return self._inputs.year

    @property
    def last_period(self) -> float:
        """The length in years of the last period, which `revenue` and `cost` are for. It is 0 at first."""
        last = self._inputs.last_period
        return 0.0 if last is None else last.years

    @property
    def period_start(self) -> float:
        """The start of the present decision period, in decimal years.

        It can be before `time`, since a rule is asked again within a period when an area closes or opens.
        """
        return self._inputs.period[0] / TICKS_PER_YEAR

    @property
    def period_end(self) -> float:
        """The end of the present decision period, in decimal years."""
        return self._inputs.period[1] / TICKS_PER_YEAR

    @property
    def areas(self) -> tuple[str, ...]:
        """The names of the areas, in the order of every array by area."""
        return self._inputs.fleet.areas

    @property
    def open(self) -> Array:
        """For each area, whether the fleet may plan to fish there."""
        return self._batch_view.read(self._inputs.open)

    @property
    def effort(self) -> float:
        """The fleet's effort a year.

        An effort rule sees the last period's, before any cap. An allocation rule sees this period's.
        """
        return self._batch_view.read(self._inputs.effort)

    @property
    def shares(self) -> Array:
        """Each area's share of the effort in the period that the fleet recalls. All are equal at first."""
        return self._batch_view.read(self._inputs.shares)

    @property
    def catch_rates(self) -> Array:
        """The CPUE in each area: tonnes of all stocks, landed or not, from one unit of effort."""
        return self._batch_view.read(self._inputs.rates, "catch")

    @property
    def revenue_rates(self) -> Array:
        """The revenue from one unit of effort in each area."""
        return self._batch_view.read(self._inputs.rates, "revenue")

    @property
    def profit_rates(self) -> Array:
        """The revenue less the cost of one unit of effort in each area. Fixed costs are left out."""
        return self._batch_view.read(self._inputs.rates, "profit")

    def rates(self, measure: RateMeasure, stock: str | None = None) -> Array:
        """Give the catch, revenue or profit from one unit of effort.

        Parameters
        ----------
        measure
            "catch" in tonnes, "revenue" or "profit".
        stock
            The name of one stock that the fleet catches. The default is all of them together. The profit
            from one stock is its revenue less the whole cost of the effort.

        Returns
        -------
        An array by area.
        """
        return self._batch_view.read(self._inputs.rates, measure, stock)

    @property
    def prices(self) -> dict[str, float]:
        """The mean price of a tonne of each stock, at the sizes landed."""
        inputs = self._inputs
        return {stock: self._batch_view.read(inputs.price, stock) for stock in inputs.fleet.stocks}

    @property
    def costs(self) -> Array:
        """The cost of one unit of effort in each area."""
        return self._batch_view.read(self._inputs.costs)

    @property
    def revenue(self) -> float | None:
        """The fleet's total revenue in the last period, or None in the first."""
        return self._batch_view.read(self._inputs.revenue)

    @property
    def cost(self) -> float | None:
        """The fleet's total cost in the last period, fixed costs included, or None in the first."""
        return self._batch_view.read(self._inputs.cost)

    @property
    def environment(self) -> Mapping[str, Any]:
        """The environmental series by name. Each is one number or a table by year, as the scenario has it."""
        return ReadOnlyEnvironment(self._inputs.environment, self._batch_view.row)

    @property
    def memory(self) -> dict[str, Any]:
        """A dict in which the fleet's rules can keep notes from one decision to the next, within a run.

        With `recall="last-year"`, each period of the year has a dict of its own.
        """
        memory: dict[str, Any] = self._batch_view.memory.setdefault(self._inputs.memory_key, {})
        return memory

    @property
    def random(self) -> Streams:
        """Random numbers that the run's seed repeats. One purpose gives the same numbers through a period."""
        self._batch_view.memory[self.fleet, USES_RANDOM_KEY] = True
        inputs = self._inputs
        return Streams(
            partial(DrawContext, inputs.fleet.engine.random, inputs.period[0], self._batch_view.row)
        )

    def would_catch(self, effort: Number, stock: str | None = None) -> Array:
        """Predict the fleet's catch in the rest of the period, with depletion by all fleets.

        Parameters
        ----------
        effort
            The effort a year in each area: an array by area, or one number that every area gets in full.
        stock
            The name of one stock that the fleet catches. The default is all of them together.

        Returns
        -------
        Tonnes by area, landed or not.
        """
        return self._predict_for_effort(effort, "catch", stock)

    def would_earn(self, effort: Number) -> Array:
        """Predict the fleet's profit in the rest of the period, with depletion by all fleets.

        Parameters
        ----------
        effort
            The effort a year in each area: an array by area, or one number that every area gets in full.

        Returns
        -------
        Revenue less the cost of the effort, by area. Fixed costs are left out.
        """
        return self._predict_for_effort(effort, "profit", None)

    def __repr__(self) -> str:
        return f"<outlook of {self.fleet!r} on {self.date}>"

    @property
    def _ticks(self) -> int | Array:
        """The time of the one replicate that is shown, or the clocks of the whole batch."""
        ticks = self._inputs.ticks
        if isinstance(ticks, int) or self._batch_view.row is None:
            return ticks
        return int(ticks[self._batch_view.row])

    def _predict_for_effort(self, effort: Number, measure: RateMeasure, stock: str | None) -> Array:
        inputs = self._inputs
        area_count = len(self.areas)
        inputs.require_known_stock(stock)
        effort_by_area = check_answer(effort, self.would_catch, "effort", (self._batch_view.size, area_count))
        if effort_by_area.shape[1] < area_count:
            effort_by_area = effort_by_area.repeat(area_count, axis=1)
        return self._batch_view.query(inputs.predict_for_effort, effort_by_area, measure, stock)


USES_RANDOM_KEY = "chance"
"""Marks, in the rules' memory, a fleet whose rules have asked for random numbers.

A manager's forecast cannot foresee such a fleet's choices exactly.
"""


def decision_mask(view: Outlook) -> Mask:
    """Give the replicates in which the fleet is to decide. A rule's answer for the others is ignored."""
    return view._inputs.mask


def ask_rule[Answer](method: Callable[[Outlook], Answer], inputs: FleetRuleInputs) -> Answer:
    """Call a rule's `effort` or `weights` with an outlook of the whole batch."""
    with frozen_if_kept(inputs):
        return method(Outlook(inputs, inputs.user_code.batch_view))


def call_user_rule(rule: Callable[[Outlook], object], view: Outlook) -> Any:
    """Call a user's function for the replicates that are to decide.

    A plain function is called once for each of them, and the result is a `RuleAnswers`. Code on arrays is
    called once for the whole batch, and the result is its own answer.
    """
    inputs = view._inputs
    return inputs.user_code.call_rule(lambda batch_view: rule(Outlook(inputs, batch_view)), inputs.mask)

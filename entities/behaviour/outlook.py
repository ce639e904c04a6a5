"""What a fleet knows when it decides."""

import datetime as dt
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Literal, TypeAlias, cast

import numpy as np
from attrs import define

from limanda.entities.behaviour.experience import Experience, Period
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted
from limanda.entities.fishing.passage import Efforts
from limanda.entities.parameters.environment import Environment, ReadOnly
from limanda.entities.parameters.rules import checked
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.clock import TICKS_PER_YEAR, to_date, to_days
from limanda.sim.errors import InputError, unknown
from limanda.sim.streams import Streams

Measure: TypeAlias = Literal["catch", "revenue", "profit"]


@define(eq=False, slots=False, repr=False)
class Outlook:
    """The argument of an effort or allocation rule. Arrays are by area, in the order of `areas`.

    Rates are for one unit of effort in the period that the fleet recalls, in every area whether it went
    there or not. Until it has such a period, they are those that a first unit of effort would give now.
    """

    _fleet: ActiveFleet
    _experience: Experience
    _last: Period | None
    _environment: Environment
    _level: Array
    _efforts: Efforts

    @property
    def fleet(self) -> str:
        return self._fleet.name

    @property
    def date(self) -> dt.date:
        """On arrays, where a quota has just run out, it is an array of each replicate's own date."""
        ticks = self._fleet.engine.ticks
        return (
            to_date(ticks)
            if isinstance(ticks, int)
            else cast(dt.date, to_days(ticks).astype("datetime64[D]"))
        )

    @property
    def time(self) -> float:
        """Now, in decimal years. On arrays it may be an array, as `date` may."""
        return cast(float, self._fleet.engine.ticks / TICKS_PER_YEAR)

    @property
    def year(self) -> int:
        return self._fleet.engine.year

    @property
    def last_period(self) -> float:
        """How many years the last period took, which `revenue` and `cost` are for. 0 in the first."""
        last = self._last
        return 0.0 if last is None else last.years

    @property
    def period_start(self) -> float:
        """In decimal years. A rule is asked again within a period when an area closes or opens."""
        return self._experience.start / TICKS_PER_YEAR

    @property
    def period_end(self) -> float:
        return self._experience.stop / TICKS_PER_YEAR

    @property
    def areas(self) -> tuple[str, ...]:
        return self._fleet.areas

    @property
    def open(self) -> Array:
        return self._show(self._fleet.access.open)

    @property
    def effort(self) -> float:
        """Effort a year: last period's, before any cap, for an effort rule, and this period's for
        an allocation rule.
        """
        return self._fleet.engine.batch.number(self._level)

    @property
    def shares(self) -> Array:
        """How the fleet shared out its effort in the period that it recalls. Equal at first."""
        past = self._experience.recalled
        return self._show(self._fleet.access.even if past is None else past.shares)

    @property
    def catch_rates(self) -> Array:
        """Tonnes of all stocks, landed or not."""
        return self.rates("catch")

    @property
    def revenue_rates(self) -> Array:
        return self.rates("revenue")

    @property
    def profit_rates(self) -> Array:
        return self.rates("profit")

    def rates(self, measure: Measure, stock: str | None = None) -> Array:
        """Catch, revenue or profit for one unit of effort, from all stocks or from one."""
        return self._show(value_of(self._from(self._yields, stock), measure, self._fleet.costs))

    @property
    def prices(self) -> dict[str, float]:
        """The mean price of a tonne of each stock, at the sizes landed."""
        totals = {stock: yields.sum(1) for stock, yields in self._yields.items()}
        number = self._fleet.engine.batch.number
        return {stock: number(ratio(each[:, REVENUE], each[:, LANDINGS])) for stock, each in totals.items()}

    @property
    def costs(self) -> Array:
        """The cost of one unit of effort."""
        return self._show(self._fleet.costs)

    @property
    def revenue(self) -> float | None:
        """What the fleet earned in the last period. None in the first."""
        last = self._last
        return None if last is None else self._fleet.engine.batch.number(last.revenue)

    @property
    def cost(self) -> float | None:
        last = self._last
        return None if last is None else self._fleet.engine.batch.number(last.cost)

    @property
    def environment(self) -> Mapping[str, Any]:
        """Each series is one number or a table by year, as the scenario has it."""
        return ReadOnly(self._environment)

    @property
    def memory(self) -> dict[str, Any]:
        """The rule's own notes, kept from one decision to the next within a run."""
        return self._experience.notes

    @cached_property
    def random(self) -> Streams:
        """Random numbers, which stay the same through a period."""
        engine, start = self._fleet.engine, self._experience.start
        self._experience.has_drawn = True
        return Streams(engine.dice, lambda: start)

    def would_catch(self, effort: Number, stock: str | None = None) -> Array:
        """Tonnes by area in the rest of the period, at this yearly effort in each area."""
        return self._would(effort, "catch", stock)

    def would_earn(self, effort: Number) -> Array:
        """Profit by area in the rest of the period, at this yearly effort in each area."""
        return self._would(effort, "profit", None)

    def __repr__(self) -> str:
        return f"<outlook of {self.fleet!r} on {self.date}>"

    @cached_property
    def _yields(self) -> Mapping[str, Array]:
        return self._experience.known_yields()

    def _would(self, effort: Number, measure: Measure, stock: str | None) -> Array:
        fleet, prospect = self._fleet, self._experience.prospect()
        own = checked(effort, self.would_catch, "effort", (fleet.engine.batch.size, len(self.areas)))
        yields = self._from(prospect.yields({**self._efforts, fleet.name: own}), stock)
        return self._show(value_of(yields, measure, fleet.costs) * own * prospect.time)

    def _from(self, yields: Mapping[str, Array], stock: str | None) -> Array:
        if stock is not None and stock not in yields:
            raise InputError(unknown("stock", stock, yields))
        return np.asarray(sum(yields.values())) if stock is None else yields[stock]

    def _show(self, by_area: Array) -> Array:
        return self._fleet.engine.batch.show(np.broadcast_to(by_area, (len(by_area), len(self.areas))))


def value_of(yields: Array, measure: Measure, costs: Array) -> Array:
    """Catch, revenue or profit over (replicate, area), from the yields of one unit of effort."""
    if measure not in ("catch", "revenue", "profit"):
        raise InputError(unknown("measure", measure, ("catch", "revenue", "profit")))
    if measure == "catch":
        return counted(yields, "catch")
    return yields[..., REVENUE] - costs if measure == "profit" else yields[..., REVENUE]

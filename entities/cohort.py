"""Cohorts (year classes) and their size classes, as a script sees them.

These objects hold no fish. A stock keeps all its cohorts in one array (see `AgePopulation`), so that one
NumPy operation moves them all, and each object here reads or changes its own part of that array. Numbers
are thousands, and biomass is tonnes.
"""

from collections.abc import Callable
from typing import Protocol, Self

import numpy as np
from attrs import field, frozen

from limanda.entities.parameters.numbers import NumberInRange
from limanda.entities.populations.age_structured import YearClass
from limanda.entities.script_commands import stocks
from limanda.sim.batch import Number
from limanda.sim.calendar import Calendar
from limanda.sim.events import Event
from limanda.sim.user_code.scripts import ReplicateContext
from limanda.sim.user_code.subscriptions import Subscription


class _ParentStock(Protocol):
    """What a cohort needs of the `StockHandle` that it came from."""

    _context: ReplicateContext
    _calendar: Calendar

    @property
    def name(self) -> str: ...


def _validate_year(year: int) -> int:
    return year if type(year) is int else int(NumberInRange(is_integer=True)(year))


@frozen(repr=False)
class _CohortBase:
    """Some of the fish spawned in one year."""

    stock: _ParentStock
    year: int = field(converter=_validate_year)

    @property
    def age(self) -> int:
        return self._year_class.age

    @property
    def present(self) -> bool:
        """Whether the year class has reached the stock's first age, and not passed its last."""
        return self._year_class.is_present

    @property
    def numbers(self) -> float:
        return self.stock._context.read(stocks.cohort_numbers, *self._key)

    @property
    def biomass(self) -> float:
        return self.stock._context.read(stocks.cohort_biomass, *self._key)

    @property
    def length(self) -> float | None:
        """Mean length now. None in a stock without growth, or while the year class is not present."""
        return self.stock._context.read(stocks.cohort_length, *self._key)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of these fish, everywhere or in one area."""
        self._year_class.require_present()
        stocks.request_kill(self.stock._context, *self._key, fraction, area, reason)

    def release(self, numbers: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add thousands of fish, in one area or where recruits settle."""
        self._year_class.require_present()
        stocks.request_release(self.stock._context, *self._key, numbers, area, reason)

    def subscribe[E: Event](self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call `handler(self, event)` on every such event while these fish are present, unless the event
        belongs to another stock.
        """
        stock = self.stock

        def pass_on(event: E) -> object:
            is_ours = (
                event.entity == stock.name or event.entity not in stock._context.scheduler.simulation.stocks
            )
            return handler(self, event) if self.present and is_ours else None

        return stock._calendar.subscribe(event_type, pass_on)

    @property
    def _year_class(self) -> YearClass:
        return stocks.year_class(self.stock._context.scheduler.simulation, *self._key)

    @property
    def _key(self) -> tuple[str, int, int | None]:
        return self.stock.name, self.year, None

    def _describe(self, what: str) -> str:
        state = f"age {self.age}, {np.mean(self.numbers):,.1f} thousand" if self.present else "not present"
        return f"<{what}{self.stock.name} of {self.year}: {state}>"


@frozen(repr=False)
class SizeClass(_CohortBase):
    """The fish of one year class that share a length. Classes count from 0, the smallest."""

    index: int

    @property
    def _key(self) -> tuple[str, int, int | None]:
        return self.stock.name, self.year, self.index

    def __repr__(self) -> str:
        return self._describe(f"size class {self.index} of ")


@frozen(repr=False)
class Cohort(_CohortBase):
    """A year class, named by the year of its spawning. It keeps its identity in the plus group too."""

    @property
    def size_classes(self) -> list[SizeClass]:
        count = self._year_class.population.size_classes
        return [SizeClass(self.stock, self.year, index) for index in range(count)]

    def __repr__(self) -> str:
        return self._describe("")

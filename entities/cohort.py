"""Cohorts (year classes) and their size classes, as a script sees them.

A script gets a `Cohort` from a `StockHandle`, and each `SizeClass` from the cohort. These objects hold no
fish. A stock keeps all its cohorts in one array (see `AgePopulation` in populations/age_structured.py), so
that one NumPy operation moves them all, and each object here reads or changes its own part of that array.
Numbers are thousands, and biomass is tonnes.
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
    """What a cohort needs of the `StockHandle` that it came from.

    `StockHandle` cannot be imported here, because its module imports this one.
    """

    _context: ReplicateContext
    _calendar: Calendar

    @property
    def name(self) -> str: ...


def _validate_year(year: int) -> int:
    return year if type(year) is int else int(NumberInRange(is_integer=True)(year))


@frozen(repr=False)
class _CohortBase:
    """What `Cohort` and `SizeClass` have in common: both stand for fish that were spawned in one year."""

    stock: _ParentStock
    """The `StockHandle` of the stock to which the fish belong."""
    year: int = field(converter=_validate_year)
    """The year in which the fish were spawned."""

    @property
    def age(self) -> int:
        """The present calendar year less the year of spawning."""
        return self._year_class.age

    @property
    def present(self) -> bool:
        """Whether the year class has reached the stock's first age, and is still in the stock."""
        return self._year_class.is_present

    @property
    def numbers(self) -> float:
        """Thousands of these fish now, in all areas. It is 0 while the year class is not present."""
        return self.stock._context.read(stocks.cohort_numbers, *self._key)

    @property
    def biomass(self) -> float:
        """Tonnes of these fish now, in all areas."""
        return self.stock._context.read(stocks.cohort_biomass, *self._key)

    @property
    def length(self) -> float | None:
        """The mean length now, or None in a stock without growth or while the year class is not present."""
        return self.stock._context.read(stocks.cohort_length, *self._key)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of these fish now. The year class must be present.

        Parameters
        ----------
        fraction
            The part that dies, from 0 to 1.
        area
            The area or zone in which they die. The default is everywhere.
        reason
            The reason that the log gives.
        """
        self._year_class.require_present()
        stocks.request_kill(self.stock._context, *self._key, fraction, area, reason)

    def release(self, numbers: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add fish to these now. The year class must be present.

        Parameters
        ----------
        numbers
            Thousands of fish.
        area
            The area or zone into which they go. The default is where recruits settle.
        reason
            The reason that the log gives.
        """
        self._year_class.require_present()
        stocks.request_release(self.stock._context, *self._key, numbers, area, reason)

    def subscribe[E: Event](self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call a function on every event of one class, while these fish are present.

        Events that belong to another stock are left out.

        Parameters
        ----------
        event_type
            The class of event, such as `Spawned`.
        handler
            Called as `handler(self, event)`.

        Returns
        -------
        A subscription, whose `cancel()` ends the calls.
        """
        stock = self.stock

        def pass_on(event: E) -> object:
            all_stocks = stock._context.scheduler.simulation.stocks
            is_relevant = event.entity == stock.name or event.entity not in all_stocks
            return handler(self, event) if self.present and is_relevant else None

        return stock._calendar.subscribe(event_type, pass_on)

    @property
    def _year_class(self) -> YearClass:
        return stocks.year_class(self.stock._context.scheduler.simulation, *self._key)

    @property
    def _key(self) -> tuple[str, int, int | None]:
        """The stock's name, the year of spawning, and the size class or None for all."""
        return self.stock.name, self.year, None

    def _describe(self, prefix: str) -> str:
        state = f"age {self.age}, {np.mean(self.numbers):,.1f} thousand" if self.present else "not present"
        return f"<{prefix}{self.stock.name} of {self.year}: {state}>"


@frozen(repr=False)
class SizeClass(_CohortBase):
    """A lifelong growth group within a year class, such as its slowest growers, whose fish share a length.

    A script gets these from `cohort.size_classes`. A size class is no length bin:
    its fish stay in it as they grow.
    """

    index: int
    """The position among the cohort's size classes, where 0 is the smallest."""

    @property
    def _key(self) -> tuple[str, int, int | None]:
        return self.stock.name, self.year, self.index

    def __repr__(self) -> str:
        return self._describe(f"size class {self.index} of ")


@frozen(repr=False)
class Cohort(_CohortBase):
    """A year class, as a script gets it from `stock.cohort(year)` or `stock.cohorts`.

    A cohort is named by the year of its spawning. It keeps its identity in the plus group too.
    """

    @property
    def size_classes(self) -> list[SizeClass]:
        """The cohort's size classes, from the smallest."""
        count = self._year_class.population.size_classes
        return [SizeClass(self.stock, self.year, index) for index in range(count)]

    def __repr__(self) -> str:
        return self._describe("")

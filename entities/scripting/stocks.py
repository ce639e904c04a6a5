"""Stocks, cohorts and size classes as a script sees them. Numbers are thousands, and biomass tonnes."""

from collections.abc import Callable
from typing import Self

import numpy as np
from attrs import define, field, frozen

from limanda.entities.parameters.numbers import Within
from limanda.entities.parameters.rule_answers import checked_number
from limanda.entities.populations.age_structured import YearClass
from limanda.entities.populations.biomass import BiomassPopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.script_commands import stocks
from limanda.sim.batch import Array, Number
from limanda.sim.calendar import Calendar
from limanda.sim.events import Event
from limanda.sim.user_code.scripts import ReplicateContext
from limanda.sim.user_code.subscriptions import Subscription


@define(eq=False, repr=False)
class StockHandle:
    """A stock, as `fishery.stocks[name]` gives it. A biomass stock has no numbers, spawners or cohorts."""

    _name: str
    _context: ReplicateContext
    _calendar: Calendar
    _cohorts: list[Cohort] = field(factory=list, init=False)

    @property
    def name(self) -> str:
        return self._name

    @property
    def ages(self) -> range:
        return self._population.ages

    @property
    def biomass(self) -> float:
        """Tonnes now, in all areas."""
        return self._context.read(stocks.biomass, self._name)

    def biomass_in(self, area: str) -> float:
        return self._context.read(stocks.biomass_in, self._name, area)

    @property
    def spawning_biomass(self) -> float:
        """Tonnes of mature fish now."""
        return self._context.read(stocks.spawning_biomass, self._name)

    @property
    def numbers(self) -> Array:
        """Thousands of fish now, over (area, age, size class). Read-only: use `kill` or `release`."""
        return self._context.read(stocks.numbers, self._name)

    @property
    def numbers_at_age(self) -> Array:
        return self._context.read(stocks.numbers_at_age, self._name)

    @property
    def cohorts(self) -> list[Cohort]:
        """The year classes in the stock now, from the youngest."""
        population = stocks.by_age(self._context.host.simulation, self._name, "cohorts")
        youngest = population.engine.year - population.ages[0]
        known, count = self._cohorts, population.accounts.count
        newer = range(youngest, known[0].year if known else youngest - count, -1)
        self._cohorts = ([Cohort(self, year) for year in newer] + known)[:count]
        return self._cohorts.copy()

    def cohort(self, year: int) -> Cohort:
        """The year class that was, or will be, spawned in `year`."""
        stocks.by_age(self._context.host.simulation, self._name, "cohorts")
        return Cohort(self, year)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of all the fish, everywhere or in one area."""
        self._adjust(stocks.kill, None, None, self._fraction(fraction), area, reason)

    def release(self, biomass: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add to a biomass stock, in one area or where recruits settle."""
        if not isinstance(self._population, BiomassPopulation):
            raise stocks.OtherKindOfStock(f"{self.name} is a stock by age; use cohort(year).release(numbers)")
        self._adjust(stocks.release, None, None, self._amount(biomass, "biomass"), area, reason)

    def __repr__(self) -> str:
        return f"<stock {self.name!r} on {self._calendar.date}: biomass {np.mean(self.biomass):,.0f}>"

    @property
    def _population(self) -> AnyPopulation:
        population: AnyPopulation = self._context.host.simulation.stocks[self._name]
        return population

    def _fraction(self, fraction: Number) -> Number:
        return checked_number(fraction, "kill", "the fraction to kill", self._context.size, high=1)

    def _amount(self, amount: Number, what: str) -> Number:
        return checked_number(amount, "release", f"the {what} to release", self._context.size)

    def _adjust(
        self,
        how: object,
        year: int | None,
        size_class: int | None,
        amount: Number,
        area: str | None,
        reason: str,
    ) -> None:
        if area is not None:
            self._population.areas.positions(area)
        self._context.do((how, self._name, year, size_class, area), (amount, reason), 100)


def _whole(year: int) -> int:
    return year if type(year) is int else int(Within(whole=True)(year))


@frozen(repr=False)
class _Fish:
    """Some of the fish spawned in one year."""

    stock: StockHandle
    year: int = field(converter=_whole)

    @property
    def age(self) -> int:
        return self._year_class.age

    @property
    def present(self) -> bool:
        """Whether the year class has reached the stock's first age, and not passed its last."""
        return self._year_class.present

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
        self.stock._adjust(stocks.kill, *self._key[1:], self.stock._fraction(fraction), area, reason)

    def release(self, numbers: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add thousands of fish, in one area or where recruits settle."""
        self._year_class.require_present()
        self.stock._adjust(
            stocks.release, *self._key[1:], self.stock._amount(numbers, "number"), area, reason
        )

    def subscribe[E: Event](self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call `handler(self, event)` on every such event while these fish are present, unless the event
        belongs to another stock.
        """
        stock = self.stock

        def pass_on(event: E) -> object:
            is_ours = event.entity == stock.name or event.entity not in stock._context.host.simulation.stocks
            return handler(self, event) if self.present and is_ours else None

        return stock._calendar.subscribe(event_type, pass_on)

    @property
    def _year_class(self) -> YearClass:
        return stocks.year_class(self.stock._context.host.simulation, *self._key)

    @property
    def _key(self) -> tuple[str, int, int | None]:
        return self.stock._name, self.year, None

    def _describe(self, what: str) -> str:
        state = f"age {self.age}, {np.mean(self.numbers):,.1f} thousand" if self.present else "not present"
        return f"<{what}{self.stock.name} of {self.year}: {state}>"


@frozen(repr=False)
class SizeClass(_Fish):
    """The fish of one year class that share a length. Classes count from 0, the smallest."""

    index: int

    @property
    def _key(self) -> tuple[str, int, int | None]:
        return self.stock._name, self.year, self.index

    def __repr__(self) -> str:
        return self._describe(f"size class {self.index} of ")


@frozen(repr=False)
class Cohort(_Fish):
    """A year class, named by the year of its spawning. It keeps its identity in the plus group too."""

    @property
    def size_classes(self) -> list[SizeClass]:
        count = self.stock._population.size_classes
        return [SizeClass(self.stock, self.year, index) for index in range(count)]

    def __repr__(self) -> str:
        return self._describe("")

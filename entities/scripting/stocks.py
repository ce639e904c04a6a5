"""Stocks, cohorts and size classes as a script sees them. Numbers are thousands, and biomass tonnes."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Self, TypeVar

import numpy as np
from attrs import define, field, frozen

from limanda.entities.parameters.numbers import Within
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.populations.biomass_population import BiomassPopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.populations.year_class import YearClass
from limanda.sim.batch import Array, Batch, Number
from limanda.sim.calendar import Calendar
from limanda.sim.dispatch import Subscription
from limanda.sim.errors import InputError
from limanda.sim.events import Event

E = TypeVar("E", bound=Event)


class _OtherKindOfStock(InputError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr(stock, "cohorts")` tells the two kinds apart."""


@define(eq=False, repr=False)
class StockHandle:
    """A stock, as `fishery.stocks[name]` gives it. A biomass stock has no numbers, spawners or cohorts."""

    _population: AnyPopulation
    _calendar: Calendar
    _all_stocks: Collection[str]

    @property
    def name(self) -> str:
        return self._population.name

    @property
    def ages(self) -> range:
        return self._population.ages

    @property
    def biomass(self) -> float:
        """Tonnes now, in all areas."""
        return self._batch.number(self._population.biomass)

    def biomass_in(self, area: str) -> float:
        population = self._population
        return self._batch.number(population.weigh(population.state)[:, population.areas.position(area)])

    @property
    def spawning_biomass(self) -> float:
        """Tonnes of mature fish now."""
        population = self._by_age("spawning biomass")
        return self._batch.number(population.spawners(population.state))

    @property
    def numbers(self) -> Array:
        """Thousands of fish now, over (area, age, size class). Read-only: use `kill` or `release`."""
        population = self._by_age("numbers")
        shape = (*population.state.shape[:2], len(population.ages), population.size_classes)
        return self._batch.show(population.state.reshape(shape))

    @property
    def numbers_at_age(self) -> Array:
        population = self._by_age("numbers")
        return self._batch.show(population.by_age(population.state))

    @property
    def cohorts(self) -> list[Cohort]:
        """The year classes in the stock now, from the youngest."""
        population = self._by_age("cohorts")
        youngest = population.engine.year - population.ages[0]
        return [Cohort(self, youngest - row) for row in range(population.accounts.count)]

    def cohort(self, year: int) -> Cohort:
        """The year class that was, or will be, spawned in `year`."""
        self._by_age("cohorts")
        return Cohort(self, year)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of all the fish, everywhere or in one area."""
        self._population.kill(fraction, area, reason)

    def release(self, biomass: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add to a biomass stock, in one area or where recruits settle."""
        if not isinstance(self._population, BiomassPopulation):
            raise _OtherKindOfStock(f"{self.name} is a stock by age; use cohort(year).release(numbers)")
        self._population.release(biomass, area, reason)

    def __repr__(self) -> str:
        return f"<stock {self.name!r} on {self._calendar.date}: biomass {np.mean(self.biomass):,.0f}>"

    @property
    def _batch(self) -> Batch:
        return self._population.engine.batch

    def _by_age(self, what: str) -> AgePopulation:
        if not isinstance(self._population, AgePopulation):
            raise _OtherKindOfStock(f"{self.name} is a biomass stock, so it has no {what}")
        return self._population


def _whole(year: int) -> int:
    return int(Within(whole=True)(year))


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
        return self.stock._batch.number(self._year_class.fish().sum((1, 2)))

    @property
    def biomass(self) -> float:
        return self.stock._batch.number(self.stock._population.weigh(self._year_class.fish()).sum(1))

    @property
    def length(self) -> float | None:
        """Mean length now. None in a stock without growth, or while the year class is not present."""
        length = self._year_class.mean_length()
        return None if length is None else self.stock._batch.number(length)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of these fish, everywhere or in one area."""
        self._year_class.kill(fraction, area, reason)

    def release(self, numbers: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add thousands of fish, in one area or where recruits settle."""
        self._year_class.release(numbers, area, reason)

    def subscribe(self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call `handler(self, event)` on every such event while these fish are present, unless the event
        belongs to another stock.
        """
        stock = self.stock

        def pass_on(event: E) -> None:
            if self.present and (event.entity == stock.name or event.entity not in stock._all_stocks):
                handler(self, event)

        return stock._calendar.subscribe(event_type, pass_on)

    @property
    def _year_class(self) -> YearClass:
        return YearClass(self.stock._by_age("cohorts"), self.year)

    def _describe(self, what: str) -> str:
        state = f"age {self.age}, {np.mean(self.numbers):,.1f} thousand" if self.present else "not present"
        return f"<{what}{self.stock.name} of {self.year}: {state}>"


@frozen(repr=False)
class SizeClass(_Fish):
    """The fish of one year class that share a length. Classes count from 0, the smallest."""

    index: int

    @property
    def _year_class(self) -> YearClass:
        return YearClass(self.stock._by_age("cohorts"), self.year, self.index)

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

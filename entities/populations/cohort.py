"""Year classes and their size classes, as live views of a stock's arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
from attrs import field, frozen

from limanda.entities.parameters.numbers import Within
from limanda.entities.parameters.rules import checked
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.dispatch import Subscription
from limanda.sim.errors import InputError
from limanda.sim.events import Event

if TYPE_CHECKING:
    from limanda.entities.populations.age_population import AgePopulation

E = TypeVar("E", bound=Event)


def _whole(year: int) -> int:
    return int(Within(whole=True)(year))


@frozen(repr=False)
class _Fish:
    """Some of the fish spawned in one year. Numbers are thousands."""

    stock: AgePopulation
    year: int = field(converter=_whole)

    @property
    def age(self) -> int:
        return self.stock.engine.year - self.year

    @property
    def present(self) -> bool:
        """Whether the year class has reached the stock's first age, and not passed its last."""
        return 0 <= self._row < self.stock.accounts.count

    @property
    def numbers(self) -> Number:
        return self.stock.engine.batch.number(self._fish().sum((1, 2)))

    @property
    def biomass(self) -> Number:
        return self.stock.engine.batch.number(self.stock.weigh(self._fish()).sum(1))

    @property
    def length(self) -> Number | None:
        """Mean length now. None in a stock without growth, or while the year class is not present."""
        lengths = self.stock.cells().lengths
        if lengths is None or not self.present:
            return None
        fish, shares = self._fish(), self._cells() * np.tile(self.stock.class_shares, len(self.stock.ages))
        unfished = lengths[0] @ shares / shares.sum()
        return self.stock.engine.batch.number(ratio((fish * lengths).sum((1, 2)), fish.sum((1, 2)), unfished))

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of these fish, everywhere or in one area."""
        self._require_present()
        self.stock.adjust(-self._fish() * self.stock.part(fraction, area), reason, self.year)

    def release(self, numbers: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add thousands of fish, in one area or where recruits settle."""
        self._require_present()
        stock = self.stock
        added = checked(numbers, self.release, "the number to release", (stock.engine.batch.size,))
        shares = self._cells() * np.tile(stock.class_shares, len(stock.ages))
        places = stock.placement(recruits=True) if area is None else stock.only(area)
        stock.adjust(added[:, None, None] * places * (shares / shares.sum()), reason, self.year)

    def subscribe(self, event_type: type[E], handler: Callable[[Self, E], object]) -> Subscription:
        """Call `handler(self, event)` on every such event while these fish are present, unless the event
        belongs to another stock.
        """
        fishery = self.stock.fishery

        def pass_on(event: E) -> None:
            if self.present and (event.entity == self.stock.name or event.entity not in fishery.stocks):
                handler(self, event)

        return fishery.calendar.subscribe(event_type, pass_on)

    @property
    def _row(self) -> int:
        return self.age - self.stock.ages[0]

    def _classes(self) -> Array:
        return np.ones(self.stock.size_classes)

    def _cells(self) -> Array:
        ages = len(self.stock.ages)
        return np.outer(np.arange(ages) == min(self._row, ages - 1), self._classes()).ravel()

    def _fish(self) -> Array:
        """These fish alone, over (replicate, area, cell)."""
        stock = self.stock
        if not self.present:
            return np.zeros_like(stock.state)
        by_class = stock.accounts.split(stock.state)[:, :, self._row]
        return np.asarray(np.tile(by_class, len(stock.ages)) * self._cells())

    def _require_present(self) -> None:
        if not self.present:
            raise InputError(
                f"the {self.year} year class of {self.stock.name} is not in the stock: it is of age "
                f"{self.age}, and the stock holds ages {self.stock.ages[0]} to {self.stock.ages[-1]}"
            )

    def _describe(self, what: str) -> str:
        state = f"age {self.age}, {np.mean(self.numbers):,.1f} thousand" if self.present else "not present"
        return f"<{what}{self.stock.name} of {self.year}: {state}>"


@frozen(repr=False)
class SizeClass(_Fish):
    """The fish of one year class that share a length. Classes count from 0, the smallest."""

    index: int

    def _classes(self) -> Array:
        return np.asarray(np.arange(self.stock.size_classes) == self.index, float)

    def __repr__(self) -> str:
        return self._describe(f"size class {self.index} of ")


@frozen(repr=False)
class Cohort(_Fish):
    """A year class, named by the year of its spawning. It keeps its identity in the plus group too."""

    @property
    def size_classes(self) -> list[SizeClass]:
        return [SizeClass(self.stock, self.year, index) for index in range(self.stock.size_classes)]

    def __repr__(self) -> str:
        return self._describe("")

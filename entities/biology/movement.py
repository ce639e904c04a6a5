"""How fish get from one area to another."""

from collections.abc import Mapping
from functools import cached_property
from typing import Annotated

import numpy as np

from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import walk_settings
from limanda.entities.parameters.numbers import SUM_TOLERANCE, NumberInRange
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import ByAge, DateInYear, ParameterValue, ShareByAge, ValueContext
from limanda.sim.batch import Array


@settings
class Distribution(Settings):
    """Each year on a date, the fish of every age and size are shared out afresh among the areas.

    `rest` names an area that takes whatever the `shares` leave.
    """

    on: DateInYear
    shares: Mapping[str, ShareByAge]
    rest: str | None = None

    def _check(self) -> None:
        if self.rest in self.shares:
            raise SettingError(f"{self.rest!r} has a share already", "rest")

    def by_area(self, cells: ValueContext) -> Array:
        return shares_by_area(self.shares, cells, self.rest)


@settings
class Mixing(Settings):
    """Gradual movement: `rates[origin][destination]` is the instantaneous rate per year.

    Each of `steps_per_year` steps has its movement applied at its middle, exactly, as a matrix exponential.
    """

    rates: Mapping[str, Mapping[str, ByAge]]
    steps_per_year: Annotated[int, NumberInRange(1, 366, is_integer=True)] = 12

    @cached_property
    def by_size(self) -> bool:
        """Whether the rates may change as the fish grow."""
        return any(isinstance(item, Curve) for _, item in walk_settings(self))

    def transitions(self, cells: ValueContext) -> Array:
        """The chance of ending a step in each area, over (replicate, cell, origin, destination)."""
        from scipy.linalg import expm

        areas = cells.areas
        rates = {
            (origin, destination): cells.evaluate(rate, "a movement rate")[:, 0, 0]
            for origin, row in self.rates.items()
            for destination, rate in row.items()
        }
        generator = np.zeros(
            (*np.broadcast_shapes((1, 1), *map(np.shape, rates.values())), len(areas), len(areas))
        )
        for (origin, destination), rate in rates.items():
            origins, destinations = areas.positions(origin), areas.positions(destination)
            generator[..., origins[:, None], destinations] += rate[..., None, None] * areas.shares_by_size(
                destination
            )
            generator[..., origins, origins] -= rate[..., None]
        chances = np.maximum(expm(generator / self.steps_per_year), 0)
        return np.asarray(chances / chances.sum(-1, keepdims=True))


def shares_by_area(
    shares: Mapping[str, ParameterValue], cells: ValueContext, rest: str | None = None
) -> Array:
    """Shares over (replicate, area, cell) that sum to exactly 1. An area that is not named gets none."""
    found = cells.evaluate_amount(shares or 0.0, "a share", 1)[:, 0] * np.ones((len(cells.areas), 1))
    if rest is not None:
        left = np.maximum(1 - found.sum(1, keepdims=True), 0)
        found[:, cells.areas.positions(rest)] += left * cells.areas.shares_by_size(rest)[:, None]
    total = found.sum(1, keepdims=True)
    if np.any(wrong := np.abs(total - 1) > SUM_TOLERANCE):
        cell = int(np.nonzero(wrong)[2][0])
        at_age = f" at age {cells.ages[cell // cells.size_classes]}" if total.shape[2] > 1 else ""
        raise SettingError(f"expected shares that sum to 1, got {total[wrong][0]:.7g}{at_age}")
    return np.asarray(found / total)

"""The settings that move fish from one area to another.

A `Distribution` shares the whole stock out afresh on one date each year, as for a spawning migration.
`Mixing` moves fish gradually, at rates between pairs of areas. `limanda.entities.populations.population`
applies both. In the arrays here, a *cell* is one size class of one age, and not a square of a grid.
"""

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
from limanda.sim.batch import Array, ByReplicateAreaCell, as_array


@settings
class Distribution(Settings):
    """A yearly migration, in which the fish of every age and size are shared out afresh among the areas.

    Where the fish were before makes no difference.

    Parameters
    ----------
    on
        The yearly date, such as `"05-01"`.
    shares
        The share of the fish that goes to each area or zone, which may be by age. Without `rest`, the shares
        must sum to 1 at every age.
    rest
        An area or zone that takes whatever the `shares` leave.
    """

    on: DateInYear
    shares: Mapping[str, ShareByAge]
    rest: str | None = None

    def _check(self) -> None:
        if self.rest in self.shares:
            raise SettingError(f"{self.rest!r} has a share already", "rest")

    def by_area(self, cells: ValueContext) -> ByReplicateAreaCell:
        """The shares over (replicate, area, cell), for the year, ages and lengths in `cells`."""
        return shares_by_area(self.shares, cells, self.rest)


@settings
class Mixing(Settings):
    """Gradual movement of fish between areas, at instantaneous rates.

    The year is cut into equal steps. All the movement of a step is applied at its middle, and is worked out
    exactly, as a matrix exponential.

    Parameters
    ----------
    rates
        `rates[origin][destination]` is the instantaneous rate per year, which may be by age. Fish that move
        to a zone are spread over its areas by their size.
    steps_per_year
        The number of steps.
    """

    rates: Mapping[str, Mapping[str, ByAge]]
    steps_per_year: Annotated[int, NumberInRange(1, 366, is_integer=True)] = 12

    @cached_property
    def by_size(self) -> bool:
        """Whether any rate is a curve, and so may change as the fish grow."""
        return any(isinstance(item, Curve) for _, item in walk_settings(self))

    def transitions(self, cells: ValueContext) -> Array:
        """Work out the chance that a fish in each area ends one step in each area.

        Parameters
        ----------
        cells
            The year, areas, ages and lengths for which the rates are wanted.

        Returns
        -------
        chances
            An array over (replicate, cell, origin, destination), which sums to 1 over the destinations.
        """
        from scipy.linalg import expm

        areas = cells.areas
        rates = {
            (origin, destination): cells.evaluate(rate, "a movement rate")[:, 0, 0]
            for origin, row in self.rates.items()
            for destination, rate in row.items()
        }
        replicates_and_cells = np.broadcast_shapes((1, 1), *map(np.shape, rates.values()))
        # The generator of a Markov chain: each row has the rates to other areas, and sums to 0.
        generator = np.zeros((*replicates_and_cells, len(areas), len(areas)))
        for (origin, destination), rate in rates.items():
            origins = areas.positions(origin)
            destinations = areas.positions(destination)
            rate_by_destination = rate[..., None, None] * areas.shares_by_size(destination)
            generator[..., origins[:, None], destinations] += rate_by_destination
            generator[..., origins, origins] -= rate[..., None]
        chances = np.maximum(expm(generator / self.steps_per_year), 0)
        return as_array(chances / chances.sum(-1, keepdims=True))


def shares_by_area(
    shares: Mapping[str, ParameterValue], context: ValueContext, rest: str | None = None
) -> ByReplicateAreaCell:
    """Turn shares by area or zone into an array over (replicate, area, cell) that sums to 1 over areas.

    The place named by `rest` takes whatever the shares leave. Any other area that is not named gets none.
    """
    areas = context.areas
    by_area = context.evaluate_amount(shares or 0.0, "a share", high=1)[:, 0] * np.ones((len(areas), 1))
    if rest is not None:
        remainder = np.maximum(1 - by_area.sum(1, keepdims=True), 0)
        by_area[:, areas.positions(rest)] += remainder * areas.shares_by_size(rest)[:, None]
    total = by_area.sum(1, keepdims=True)
    is_wrong = np.abs(total - 1) > SUM_TOLERANCE
    if np.any(is_wrong):
        cell = int(np.nonzero(is_wrong)[2][0])
        at_age = f" at age {context.ages[cell // context.size_classes]}" if total.shape[2] > 1 else ""
        raise SettingError(f"expected shares that sum to 1, got {total[is_wrong][0]:.7g}{at_age}")
    return as_array(by_area / total)

"""Rules for where a fleet fishes. Each gives a weight for every area, on the last axis."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeAlias

import numpy as np

from limanda.entities.behaviour.outlook import Measure, Outlook
from limanda.entities.parameters.numbers import NonNegative, Proportion
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Yearly, in_year, leaves
from limanda.sim.batch import Array, Number, ratio

Weights: TypeAlias = Array | Sequence[float] | Mapping[str, Number]
"""In the order of the areas, or by name."""


@settings
class Allocation(Settings):
    """Effort goes to the open areas in proportion to their weights.

    `measure` is what the fleet seeks from a unit of effort. It keeps `loyalty` of its effort where it was.
    It does not move at all while no area that it uses falls short of the best by more than
    `min_difference`, as a part of the best.
    """

    measure: Measure = "catch"
    loyalty: Proportion = 0.0
    min_difference: Proportion = 0.0

    tag_key: ClassVar[str] = "rule"

    @property
    def haunts(self) -> Sequence[str] | None:
        """The only areas that it ever gives a weight, if there are such."""
        return None

    def weights(self, view: Outlook) -> Weights:
        raise NotImplementedError


@settings
class FixedShares(Allocation):
    """The given `shares` by area, or equal ones."""

    shares: Mapping[str, Yearly] | None = None

    tag: ClassVar[str] = "fixed"

    @property
    def haunts(self) -> Sequence[str] | None:
        return (
            None if self.shares is None else [area for area, each in self.shares.items() if any(leaves(each))]
        )

    def weights(self, view: Outlook) -> Weights:
        return (
            view.open
            if self.shares is None
            else {area: in_year(each, view.year) for area, each in self.shares.items()}
        )


@settings
class EqualCpue(Allocation):
    """Every area in use pays the same over the coming period, and no other pays more (Ulltang 1983).

    The rates allow for depletion by all fleets. Fleets that decide by this rule at one instant reach a
    joint balance.
    """

    tag: ClassVar[str] = "equal-cpue"


@settings
class BestArea(Allocation):
    """All effort goes where the rate was highest."""

    tag: ClassVar[str] = "best-area"

    def weights(self, view: Outlook) -> Array:
        return _behind_best(view, self.measure) <= 1e-12


@settings
class Gravity(Allocation):
    """Weight = rate ^ `power`. Where no area made a profit, the fleet goes to the one that lost least."""

    power: NonNegative = 1.0

    tag: ClassVar[str] = "gravity"

    def weights(self, view: Outlook) -> Array:
        rates = np.maximum(view.rates(self.measure), 0) * view.open
        best = rates.max(-1, keepdims=True)
        return np.where(best > 0, ratio(rates, best) ** self.power, _behind_best(view, self.measure) <= 1e-12)


@settings
class Logit(Allocation):
    """Weight = exp(`sensitivity` x rate / the largest rate), so the choice does not depend on units."""

    sensitivity: NonNegative = 5.0

    tag: ClassVar[str] = "logit"

    def weights(self, view: Outlook) -> Array:
        return np.asarray(np.exp(-self.sensitivity * _behind_best(view, self.measure)))


@settings
class AllocationFunction(Allocation):
    """Your own rule: `function(view)` gives weights from an `Outlook`, in area order or by name."""

    function: Callable[[Outlook], Weights]

    tag: ClassVar[str] = "function"

    def weights(self, view: Outlook) -> Weights:
        return self.function(view)


def behind_best(rates: Array, is_open: Array) -> Array:
    """How far each area is behind the best open one, relative to the largest rate. At most 2 if open."""
    best = np.where(is_open, rates, -np.inf).max(-1, keepdims=True)
    largest = (np.abs(rates) * is_open).max(-1, keepdims=True)
    return np.where(is_open, ratio(np.maximum(best - rates, 0), largest), 3.0)


def _behind_best(view: Outlook, measure: Measure) -> Array:
    return behind_best(view.rates(measure), view.open)

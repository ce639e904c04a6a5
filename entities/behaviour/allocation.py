"""Rules for where a fleet fishes. Each gives a weight for every area, on the last axis."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, cast

import numpy as np

from limanda.entities.behaviour.outlook import Outlook, RateMeasure, call_user_rule
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.numbers import NonNegative, Proportion
from limanda.entities.parameters.rule_answers import check_answer, check_each_answer, weights_in_area_order
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import NumberOrTable, leaf_values, value_in_year
from limanda.sim.batch import Array, Number, as_column, safe_divide
from limanda.sim.user_code.runner import RuleAnswers

type AreaWeights = Array | Sequence[float] | Mapping[str, Number]
"""In the order of the areas, or by name."""


@settings
class Allocation(Settings):
    """Effort goes to the open areas in proportion to their weights.

    `measure` is what the fleet seeks from a unit of effort. It keeps `loyalty` of its effort where it was.
    It does not move at all while no area that it uses falls short of the best by more than
    `min_difference`, as a part of the best.
    """

    measure: RateMeasure = "catch"
    loyalty: Proportion = 0.0
    min_difference: Proportion = 0.0

    tag_key: ClassVar[str] = "rule"

    @property
    def preferred_areas(self) -> Sequence[str] | None:
        """The only areas that it ever gives a weight, if there are such."""
        return None

    def weights(self, view: Outlook) -> AreaWeights:
        raise NotImplementedError


@settings
class FixedShares(Allocation):
    """The given `shares` by area, or equal ones."""

    shares: Mapping[str, NumberOrTable] | None = None

    tag: ClassVar[str] = "fixed"

    @property
    def preferred_areas(self) -> Sequence[str] | None:
        return (
            None
            if self.shares is None
            else [area for area, each in self.shares.items() if any(leaf_values(each))]
        )

    def weights(self, view: Outlook) -> AreaWeights:
        return (
            view.open
            if self.shares is None
            else {area: value_in_year(each, view.year) for area, each in self.shares.items()}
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
        return _shortfall_from_outlook(view, self.measure) <= 1e-12


@settings
class Gravity(Allocation):
    """Weight = rate ^ `power`. Where no area made a profit, the fleet goes to the one that lost least."""

    power: NonNegative = 1.0

    tag: ClassVar[str] = "gravity"

    def weights(self, view: Outlook) -> Array:
        rates = np.maximum(view.rates(self.measure), 0) * view.open
        best = rates.max(-1, keepdims=True)
        weights = np.asarray(safe_divide(rates, best) ** as_column_or_scalar(self.power))
        return (
            weights
            if best.all()
            else np.where(best > 0, weights, _shortfall_from_outlook(view, self.measure) <= 1e-12)
        )


@settings
class Logit(Allocation):
    """Weight = exp(`sensitivity` x rate / the largest rate), so the choice does not depend on units."""

    sensitivity: NonNegative = 5.0

    tag: ClassVar[str] = "logit"

    def weights(self, view: Outlook) -> Array:
        return np.asarray(
            np.exp(-as_column_or_scalar(self.sensitivity) * _shortfall_from_outlook(view, self.measure))
        )


@settings
class AllocationFunction(Allocation):
    """Your own rule: `function(view)` gives weights from an `Outlook`, in area order or by name."""

    function: Callable[[Outlook], AreaWeights]

    tag: ClassVar[str] = "function"

    def weights(self, view: Outlook) -> AreaWeights:
        return cast(AreaWeights, call_user_rule(self.function, view))


def validate_weights(answer: object, rule: Allocation, fleet: str, areas: Areas, size: int) -> Array:
    """A rule's answer over (replicate, area), for a batch of some size."""
    what = f"the weights of {fleet}'s areas"
    if isinstance(answer, RuleAnswers):
        ordered = check_each_answer(answer, lambda each: weights_in_area_order(each, rule, areas))
        return check_answer(answer._replace(values=ordered), rule, what, (size, len(areas)))
    if isinstance(answer, Mapping):
        columns = [
            check_answer(each, rule, what, (size,)) for each in weights_in_area_order(answer, rule, areas)
        ]
        answer = np.stack(np.broadcast_arrays(*columns), axis=1)
    return check_answer(weights_in_area_order(answer, rule, areas), rule, what, (size, len(areas)))


def as_column_or_scalar(setting: Number) -> Number:
    """A number that may differ between replicates, to go with arrays by area or by vessel."""
    return setting if isinstance(setting, float) else as_column(setting)


def relative_shortfall(rates: Array, is_open: Array) -> Array:
    """How far each area is behind the best open one, relative to the largest rate. At most 2 if open."""
    best = np.where(is_open, rates, -np.inf).max(-1, keepdims=True)
    largest = (np.abs(rates) * is_open).max(-1, keepdims=True)
    return np.where(is_open, safe_divide(np.maximum(best - rates, 0), largest), 3.0)


def _shortfall_from_outlook(view: Outlook, measure: RateMeasure) -> Array:
    return relative_shortfall(view.rates(measure), view.open)

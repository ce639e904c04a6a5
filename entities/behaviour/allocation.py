"""Allocation rules, which decide where a fleet fishes.

`Allocation` is the base class, and a scenario names one of its subclasses under a fleet's `allocation` key.
A rule gives a weight for every area. The fleet's `FleetController` (decisions/controller.py) calls the rule,
checks the answer with `validate_weights`, and shares the effort among the open areas in proportion. One more
rule, `Vessels`, is in vessel_allocation.py.

A "rate" here is the catch, revenue or profit from one unit of effort. For catch, that is CPUE.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, cast

import numpy as np

from limanda.entities.behaviour.outlook import Outlook, RateMeasure, call_user_rule
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.numbers import NonNegative, Proportion
from limanda.entities.parameters.rule_answers import check_answer, check_each_answer, weights_in_area_order
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import NumberOrTable, leaf_values, value_in_year
from limanda.sim.batch import Array, ByReplicateArea, Number, as_array, as_column, safe_divide
from limanda.sim.user_code.runner import RuleAnswers

type AreaWeights = Array | Sequence[float] | Mapping[str, Number]
"""A weight for each area: in the order of the areas, or by the name of an area or zone."""
_TIE_TOLERANCE = 1e-12
"""An area ties for the best if it is behind by no more than this part of the largest absolute rate."""
_MAX_SHORTFALL = 1e100
"""Stands for an infinite relative shortfall, so that its product with a sensitivity of 0 is still 0."""


@settings
class Allocation(Settings):
    """The base class of the rules that decide where a fleet fishes.

    A rule gives each area a weight, and effort goes to the open areas in proportion to their weights.

    A plain function is the simplest way to write a rule: `Fleet(allocation=my_function)`. Write a subclass
    when the rule has parameters of its own, or when scenario files should be able to name it:

    1. Decorate the class with `@settings`, and declare its parameters as annotated fields.
    2. Override `weights`, which is given an `Outlook` and returns a weight for each area. The fleet applies
       closures, `loyalty` and `min_difference` afterwards.
    3. Set the class variable `tag`, which is the rule's name in the log, in error messages and in scenario
       files. With `tag = "my-rule"`, a file can say `allocation = "my-rule"` once the class is imported.

    Unlike a plain function, `weights` is called once for a whole batch of replicates. Each array in the
    `Outlook` then has a leading axis of replicates, so `view.catch_rates` is over (replicate, area). A batch
    of one replicate has no such axis. So use `np.where` in place of `if`, and count axes from the end, as in
    `rates.max(axis=-1, keepdims=True)`. A rule is frozen: keep what it must remember in `view.memory`.

    Parameters
    ----------
    measure
        What the fleet seeks from a unit of effort: "catch", "revenue" or "profit".
    loyalty
        The part of the effort, from 0 to 1, that stays where it was in the period that the fleet recalls.
    min_difference
        The fleet does not move at all while no area that it uses falls short of the best by more than this
        part of the best rate. With 0.1, rates of 95 and 100 move no effort.
    """

    measure: RateMeasure = "catch"
    loyalty: Proportion = 0.0
    min_difference: Proportion = 0.0

    tag_key: ClassVar[str] = "rule"

    @property
    def preferred_areas(self) -> Sequence[str] | None:
        """The only areas to which the rule ever gives a weight, or None if it may choose any."""
        return None

    def weights(self, view: Outlook) -> AreaWeights:
        """Weigh the areas, at the start of a decision period or after a change such as a closure.

        It is not called in a scenario that has only one area.

        Parameters
        ----------
        view
            What the fleet knows, for all the replicates of the batch.

        Returns
        -------
        A weight for each area: an array with the areas on its last axis, in the order of `view.areas`, or a
        dict by name in which a missing area gets 0. Weights without an axis of replicates hold for all.
        They must be finite and not negative, and need not sum to 1. Giving every area 0 is an error while
        there are fish to catch.
        """
        raise NotImplementedError


@settings
class FixedShares(Allocation):
    """An allocation rule that gives each area a set share of the effort. It is the default rule.

    Parameters
    ----------
    shares
        A weight for each area or zone by name, as one number or a table by year. The default is equal shares.
    measure, loyalty, min_difference
        See `Allocation`.
    """

    shares: Mapping[str, NumberOrTable] | None = None

    tag: ClassVar[str] = "fixed"

    @property
    def preferred_areas(self) -> Sequence[str] | None:
        if self.shares is None:
            return None
        return [area for area, share in self.shares.items() if any(leaf_values(share))]

    def weights(self, view: Outlook) -> AreaWeights:
        if self.shares is None:
            return view.open
        return {area: value_in_year(share, view.year) for area, share in self.shares.items()}


@settings
class EqualCpue(Allocation):
    """An allocation rule under which every area in use has the same catch per unit of effort (Ulltang 1983).

    The rates are means over the coming period, with depletion by all fleets, and no unused area pays more.
    Fleets that decide by this rule at one instant reach a joint balance. So the rule has no `weights`, and
    `solve_equal_cpue` (decisions/equal_cpue.py) finds the shares.

    Parameters
    ----------
    measure, loyalty, min_difference
        See `Allocation`.
    """

    tag: ClassVar[str] = "equal-cpue"


@settings
class BestArea(Allocation):
    """An allocation rule that sends all effort to the open area whose rate was highest.

    Areas that tie share the effort equally.

    Parameters
    ----------
    measure, loyalty, min_difference
        See `Allocation`.
    """

    tag: ClassVar[str] = "best-area"

    def weights(self, view: Outlook) -> Array:
        return _is_best_area(view, self.measure)


@settings
class Gravity(Allocation):
    """An allocation rule that gives each area the weight rate ^ `power`.

    A negative rate counts as 0. If no open area made a profit, the fleet goes to the one that lost least.

    Parameters
    ----------
    power
        How strongly effort gathers in the best areas. With 1, effort is in proportion to the rates.
    measure, loyalty, min_difference
        See `Allocation`.
    """

    power: NonNegative = 1.0

    tag: ClassVar[str] = "gravity"

    def weights(self, view: Outlook) -> Array:
        rates = np.maximum(view.rates(self.measure), 0) * view.open
        best = rates.max(-1, keepdims=True)
        weights = as_array(safe_divide(rates, best) ** as_column_or_scalar(self.power))
        if best.all():
            return weights
        return np.where(best > 0, weights, _is_best_area(view, self.measure))


@settings
class Logit(Allocation):
    """An allocation rule that gives each area the weight exp(`sensitivity` x rate / the best rate).

    Dividing by the best open area's rate makes the choice independent of units, and of how badly any other
    area does. If every open area makes a loss, the divisor is the smallest loss.

    Parameters
    ----------
    sensitivity
        How strongly effort gathers in the best areas. With 0, the shares are equal. With 5, an area whose
        rate is 20% below the best gets exp(-1), or 37%, of the best area's effort.
    measure, loyalty, min_difference
        See `Allocation`.
    """

    sensitivity: NonNegative = 5.0

    tag: ClassVar[str] = "logit"

    def weights(self, view: Outlook) -> Array:
        # The shortfall gives the same proportions as the rate would, and exp cannot overflow.
        shortfall = relative_shortfall(view.rates(self.measure), view.open)
        return as_array(np.exp(-as_column_or_scalar(self.sensitivity) * shortfall))


@settings
class AllocationFunction(Allocation):
    """An allocation rule that calls a user's function.

    A function given as a fleet's `allocation` is wrapped in one. Wrap it yourself to add `loyalty` or
    `min_difference`.

    Parameters
    ----------
    function
        Takes an `Outlook` and returns a weight for each area, in the order of the areas or by name. It is
        called once for each replicate, unless all the scenario's code is marked `@on_arrays`.
    measure, loyalty, min_difference
        See `Allocation`.
    """

    function: Callable[[Outlook], AreaWeights]

    tag: ClassVar[str] = "function"

    def weights(self, view: Outlook) -> AreaWeights:
        return cast(AreaWeights, call_user_rule(self.function, view))


def validate_weights(
    answer: object, rule: Allocation, fleet: str, areas: Areas, size: int
) -> ByReplicateArea:
    """Check what an allocation rule returned, and turn it into an array. A wrong answer raises `RuleError`.

    `answer` is the `AreaWeights` of a whole batch of `size` replicates, or the `RuleAnswers` of a function
    that was called for each replicate.
    """
    description = f"the weights of {fleet}'s areas"
    shape = (size, len(areas))
    if isinstance(answer, RuleAnswers):
        ordered = check_each_answer(answer, lambda weights: weights_in_area_order(weights, rule, areas))
        return check_answer(answer._replace(values=ordered), rule, description, shape)
    if isinstance(answer, Mapping):
        by_area = weights_in_area_order(answer, rule, areas)
        columns = [check_answer(weight, rule, description, (size,)) for weight in by_area]
        answer = np.stack(np.broadcast_arrays(*columns), axis=1)
    return check_answer(weights_in_area_order(answer, rule, areas), rule, description, shape)


def as_column_or_scalar(setting: Number) -> Number:
    """Shape a setting that may differ between replicates, to go with arrays by area or by vessel."""
    return setting if isinstance(setting, float) else as_column(setting)


def relative_shortfall(rates: Array, is_open: Array) -> Array:
    """Give how far each area's rate is behind the best open area's, as a part of the size of that best rate.

    Areas are on the last axis. Rates of 100, 80 and -900 give 0, 0.2 and 10. A closed area is given
    `_MAX_SHORTFALL`, and so is any area that is behind a best rate of 0.
    """
    best = _best_open_rate(rates, is_open)
    gaps = np.maximum(best - rates, 0)
    scale = np.maximum(np.abs(best), gaps / _MAX_SHORTFALL)
    return np.where(is_open, safe_divide(gaps, scale), _MAX_SHORTFALL)


def _best_open_rate(rates: Array, is_open: Array) -> Array:
    return as_array(np.where(is_open, rates, -np.inf).max(-1, keepdims=True))


def _is_best_area(view: Outlook, measure: RateMeasure) -> Array:
    """Mark the open areas whose rate is the highest, apart from rounding errors."""
    rates = view.rates(measure)
    gaps = _best_open_rate(rates, view.open) - rates
    largest = (np.abs(rates) * view.open).max(-1, keepdims=True)
    return as_array(view.open & (gaps <= _TIE_TOLERANCE * largest))

"""The results of an assessment.

`Estimate` is the public form, which a user's own assessment returns. `AssessmentResult` is the internal form,
with one array by replicate for each quantity. `result_from_user_answer` checks a user's answer and turns it
into an `AssessmentResult`.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np
from attrs import frozen

from limanda.entities.parameters.errors import short_repr
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.rule_answers import check_answer, check_each_answer, wrong_answer_error
from limanda.sim.batch import Array, ByReplicate, ByReplicateAge, as_array
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.user_code.runner import RuleAnswers

_UNKNOWN = np.full(1, np.nan)


@frozen(kw_only=True, eq=False)
class Estimate:
    """An assessment's estimate of a stock on the day of the latest survey.

    Give at least one of `numbers`, `ssb` and `biomass`. A forecast starts from the first of those three that
    is given. A harvest control rule can read all the fields in `seen.estimate`.

    Parameters
    ----------
    numbers
        The thousands of fish of each age.
    biomass
        The total biomass, in tonnes.
    ssb
        The spawning stock biomass, in tonnes.
    recruits
        The thousands of recruits to expect in each year to come.
    fbar
        The mean fishing mortality over the reference ages, in the last whole year.
    fmsy
        The fishing mortality that gives the maximum sustainable yield (MSY), per year.
    bmsy
        The biomass at MSY, in tonnes.
    """

    numbers: Any = None
    biomass: Any = None
    ssb: Any = None
    recruits: Any = None
    fbar: Any = None
    fmsy: Any = None
    bmsy: Any = None


class AssessmentResult(NamedTuple):
    """The outcome of one assessment in every replicate, with NaN for whatever the model does not estimate.

    The fields from `numbers` to `bmsy` have the meanings and units of those of `Estimate`.
    """

    failure: ByReplicate
    """The reason why the fit failed, or "" where it succeeded."""
    numbers: ByReplicateAge = _UNKNOWN[None]
    biomass: ByReplicate = _UNKNOWN
    ssb: ByReplicate = _UNKNOWN
    recruits: ByReplicate = _UNKNOWN
    fbar: ByReplicate = _UNKNOWN
    fmsy: ByReplicate = _UNKNOWN
    bmsy: ByReplicate = _UNKNOWN
    r: ByReplicate = _UNKNOWN
    """A production model's intrinsic growth rate, per year."""
    k: ByReplicate = _UNKNOWN
    """A production model's carrying capacity, in tonnes."""
    rss: ByReplicate = _UNKNOWN
    """The residual sum of squares, on a logarithmic scale."""

    def with_nan_where_failed(self) -> AssessmentResult:
        """A copy in which every estimate is NaN in the replicates whose fit failed."""
        has_succeeded = self.failure == ""
        estimates = (np.where(has_succeeded, values.T, np.nan).T for values in self[1:])
        return AssessmentResult(self.failure, *estimates)


def result_from_user_answer(answer: object, model: object, size: int, ages: int) -> AssessmentResult:
    """Check what a user's assessment returned, and turn it into an `AssessmentResult`.

    Parameters
    ----------
    answer
        One answer for the whole batch, or a `RuleAnswers` with one for each replicate that was asked.
    model
        The assessment model, which error messages name.
    size
        The number of replicates in the batch.
    ages
        The number of ages in the stock, which is 0 for a biomass stock.
    """
    if isinstance(answer, RuleAnswers):
        shapes = _estimate_field_shapes(ages)
        estimates = {name: np.full((size, *shape), np.nan) for name, shape in shapes.items()}
        checked = check_each_answer(answer, lambda value: _read_estimate(value, model, 1, ages))
        for row, row_estimates in zip(answer.rows, checked, strict=True):
            for name, values in row_estimates.items():
                estimates[name][row] = values[0]
    else:
        estimates = _read_estimate(answer, model, size, ages)
    lacks_numbers = np.isnan(estimates["numbers"]).any(1)
    is_missing = lacks_numbers & np.isnan(estimates["biomass"]) & np.isnan(estimates["ssb"])
    return AssessmentResult(np.where(is_missing, "it gave no estimate", ""), **estimates)


def _estimate_field_shapes(ages: int) -> dict[str, tuple[int, ...]]:
    """The shape that each field of an `Estimate` has in one replicate."""
    return {field.name: (ages,) if field.name == "numbers" else () for field in attrs.fields(Estimate)}


def _read_estimate(answer: object, model: object, size: int, ages: int) -> dict[str, Array]:
    """Turn one answer into an array by replicate for each field of `Estimate`.

    The answer may be an `Estimate`, a dictionary with the same keys, a biomass, or None for a failed fit.
    """
    shapes = _estimate_field_shapes(max(ages, 1))
    if isinstance(answer, Estimate):
        answer = attrs.asdict(answer, recurse=False)
    given: Mapping[str, Any] = answer if isinstance(answer, Mapping) else {"biomass": answer}
    if unknown_keys := given.keys() - shapes:
        problem = unknown_name_message("key", next(iter(unknown_keys)), shapes)
        raise InputError(f"the assessment's answer has an {problem}")
    if answer is not None and all(given.get(name) is None for name in ("numbers", "biomass", "ssb")):
        raise wrong_answer_error(model, "an estimate without numbers, biomass or ssb")
    numbers = given.get("numbers")
    if numbers is not None and np.shape(numbers)[-1:] != (ages,):
        wanted = f"one for each of {ages} ages" if ages else "a biomass, as the stock has no ages"
        raise wrong_answer_error(model, f"{short_repr(numbers)} as numbers; expected {wanted}")
    return {
        name: _read_estimate_field(given.get(name), model, name, (size, *shape))
        for name, shape in shapes.items()
    }


def _read_estimate_field(value: object, model: object, name: str, shape: tuple[int, ...]) -> Array:
    """Check one field of an answer, and broadcast it to `shape`.

    A value that is missing, NaN or huge becomes NaN, because a fit that has diverged is a failed fit. Any
    other wrong value, such as a negative one, is an error.
    """
    if value is None:
        return np.full(shape, np.nan)
    has_diverged = np.zeros((), bool)
    with suppress(TypeError, ValueError):  # `check_answer` reports a value that is not a number.
        has_diverged = ~(np.abs(as_array(value)) < MAX_MAGNITUDE)
        if has_diverged.any():
            value = np.where(has_diverged, 0.0, as_array(value))
    values = check_answer(value, model, f"its estimate of {name}", shape)
    return np.broadcast_to(np.where(has_diverged, np.nan, values), shape)

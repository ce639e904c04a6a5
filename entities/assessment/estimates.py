"""What an assessment gives, and the door through which a user's own does."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import attrs
import numpy as np
from attrs import frozen

from limanda.entities.parameters.errors import short_repr
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.rule_answers import check_answer, check_each_answer, wrong_answer_error
from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.user_code.runner import RuleAnswers

_UNKNOWN = np.full(1, np.nan)


@frozen(kw_only=True, eq=False)
class Estimate:
    """Of a stock on the day of the latest survey. Give its `numbers` by age, its `ssb` or its `biomass`.

    A forecast starts from the first of those three that is given.
    `recruits` are those to expect in each year to come, and `fbar` is that of the last whole year.
    """

    numbers: Any = None
    biomass: Any = None
    ssb: Any = None
    recruits: Any = None
    fbar: Any = None
    fmsy: Any = None
    bmsy: Any = None


class AssessmentResult(NamedTuple):
    """An assessment's, by replicate, with NaN for what it does not say."""

    failure: Array
    """Why there is no estimate, or ""."""
    numbers: Array = _UNKNOWN[None]
    biomass: Array = _UNKNOWN
    ssb: Array = _UNKNOWN
    recruits: Array = _UNKNOWN
    fbar: Array = _UNKNOWN
    fmsy: Array = _UNKNOWN
    bmsy: Array = _UNKNOWN
    r: Array = _UNKNOWN
    k: Array = _UNKNOWN
    rss: Array = _UNKNOWN

    def with_nan_where_failed(self) -> AssessmentResult:
        return AssessmentResult(
            self.failure, *(np.where(self.failure == "", each.T, np.nan).T for each in self[1:])
        )


def result_from_user_answer(answer: object, model: object, size: int, ages: int) -> AssessmentResult:
    """From what a user's function gave: for the whole batch at once, or in each replicate."""
    if isinstance(answer, RuleAnswers):
        found = {
            name: np.full((size, *shape), np.nan) for name, shape in _estimate_field_shapes(ages).items()
        }
        for row, own in zip(
            answer.rows, check_each_answer(answer, lambda it: _read_estimate(it, model, 1, ages)), strict=True
        ):
            for name, values in own.items():
                found[name][row] = values[0]
    else:
        found = _read_estimate(answer, model, size, ages)
    is_missing = np.isnan(found["numbers"]).any(1) & np.isnan(found["biomass"]) & np.isnan(found["ssb"])
    return AssessmentResult(np.where(is_missing, "it gave no estimate", ""), **found)


def _estimate_field_shapes(ages: int) -> dict[str, tuple[int, ...]]:
    return {each.name: (ages,) if each.name == "numbers" else () for each in attrs.fields(Estimate)}


def _read_estimate(answer: object, model: object, size: int, ages: int) -> dict[str, Array]:
    shapes = _estimate_field_shapes(max(ages, 1))
    if isinstance(answer, Estimate):
        answer = attrs.asdict(answer, recurse=False)
    given: Mapping[str, Any] = answer if isinstance(answer, Mapping) else {"biomass": answer}
    for name in given.keys() - shapes:
        raise InputError(f"the assessment's answer has an {unknown_name_message('key', name, shapes)}")
    if answer is not None and all(given.get(name) is None for name in ("numbers", "biomass", "ssb")):
        raise wrong_answer_error(model, "an estimate without numbers, biomass or ssb")
    if (numbers := given.get("numbers")) is not None and np.shape(numbers)[-1:] != (ages,):
        wanted = f"one for each of {ages} ages" if ages else "a biomass, as the stock has no ages"
        raise wrong_answer_error(model, f"{short_repr(numbers)} as numbers; expected {wanted}")
    return {
        name: _read_estimate_field(given.get(name), model, name, (size, *shape))
        for name, shape in shapes.items()
    }


def _read_estimate_field(value: object, model: object, name: str, shape: tuple[int, ...]) -> Array:
    """A fit that has run away is a failed one. Other nonsense is an error."""
    if value is None:
        return np.full(shape, np.nan)
    lost = np.zeros((), bool)
    with suppress(TypeError, ValueError):
        lost = ~(np.abs(np.asarray(value)) < MAX_MAGNITUDE)
        value = np.where(lost, 0.0, np.asarray(value)) if lost.any() else value
    values = check_answer(value, model, f"its estimate of {name}", shape)
    return np.broadcast_to(np.where(lost, np.nan, values), shape)

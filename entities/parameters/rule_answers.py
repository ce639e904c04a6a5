"""The door through which a rule's answer enters the fishery."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from limanda.entities.parameters.errors import short_repr
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.settings import Settings
from limanda.sim.batch import Array, Number
from limanda.sim.errors import InputError, RuleError, source_location, tag_replicate, unknown_name_message
from limanda.sim.user_code.runner import RuleAnswers


def on_arrays[F: Callable[..., Any]](function: F) -> F:
    """Mark a rule or script as taking a leading axis of replicates, so that one call serves a batch."""
    function.works_on_arrays = True  # type: ignore[attr-defined]
    return function


def name_of_rule(rule: object) -> str:
    if isinstance(rule, str):
        return rule
    if isinstance(rule, Settings):
        return name_of_rule(vars(rule)["function"]) if rule.tag == "function" else rule.tag
    inner = getattr(rule, "func", rule)  # A functools.partial has no name of its own.
    return str(getattr(inner, "__name__", type(inner).__name__))


def check_answer(
    answer: object, rule: object, what: str, shape: tuple[int, ...], *, high: float = math.inf
) -> Array:
    """A rule's answer as a new array with as many axes as `shape`, to which it can be broadcast."""
    if type(answer) is float and 0 <= answer <= min(high, MAX_MAGNITUDE):
        return np.array(answer, ndmin=len(shape))
    if isinstance(answer, RuleAnswers):
        return _check_answers_by_replicate(answer, rule, what, shape, high)
    try:
        values = np.array(answer)
        fits = values.dtype.kind in "fiub" and (
            values.shape == shape or np.broadcast_shapes(values.shape, shape) == shape
        )
    except ValueError:
        fits = False
    if not fits:
        wanted = (
            "one number"
            if math.prod(shape) == 1
            else f"numbers of shape {_without_single_replicate_axis(shape)}"
        )
        raise wrong_answer_error(rule, f"{short_repr(answer)} as {what}; expected {wanted}")
    if not (values.min() >= 0 and values.max() <= min(high, MAX_MAGNITUDE)):
        wrong = values[~((values >= 0) & (values <= min(high, MAX_MAGNITUDE)))].flat[0]
        limits = "finite, and 0 or more" if high == math.inf else f"from 0 to {high:g}"
        raise wrong_answer_error(rule, f"{wrong} as {what}, which must be {limits}")
    return values.astype(float, copy=False).reshape((1,) * (len(shape) - values.ndim) + values.shape)


def check_number(value: object, rule: object, what: str, size: int, *, high: float = math.inf) -> Number:
    """As `checked`, for what a script gives: a plain number, or one for each of `size` replicates."""
    if isinstance(value, float | int) and 0 <= value <= high and value <= MAX_MAGNITUDE:
        return float(value)
    values = check_answer(value, rule, what, (size,), high=high)
    return values if len(values) > 1 else float(values[0])


def wrong_answer_error(rule: object, what_it_gave: str) -> RuleError:
    """In place of a rule there may be the name of a method that a script has called."""
    if isinstance(rule, str):
        return RuleError(f"{rule} was given {what_it_gave}")
    return RuleError(
        f"rule {name_of_rule(rule)!r} gave {what_it_gave}{source_location(getattr(rule, 'function', None))}"
    )


def check_each_answer[T](answers: RuleAnswers, check: Callable[[Any], T]) -> list[T]:
    """Pass each replicate's answer through a check, whose error then names that replicate."""
    found = []
    for value, row in zip(answers.values, answers.rows, strict=True):
        try:
            found.append(check(value))
        except InputError as error:
            tag_replicate(error, answers.batch.replicates[row])
            raise
    return found


def _check_answers_by_replicate(
    answers: RuleAnswers, rule: object, what: str, shape: tuple[int, ...], high: float
) -> Array:
    """The replicates that were not asked are given the first answer."""
    count, rest = len(answers.rows), shape[1:]
    if not count:  # Only replicates that have left the batch were due.
        return np.ones((1, *rest))
    try:
        values = check_answer(answers.values, rule, what, (count, *rest), high=high)
    except RuleError:
        values = np.empty(0)
    if values.shape != (count, *rest) or np.ndim(answers.values[0]) != len(rest):
        rows = check_each_answer(
            answers, lambda value: check_answer(value, rule, what, (1, *rest), high=high)
        )
        values = np.concatenate([np.broadcast_to(row, (1, *rest)) for row in rows])
    if count == shape[0]:
        return values
    whole = values[:1].repeat(shape[0], axis=0)
    whole[answers.rows] = values
    return whole


def _without_single_replicate_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[1:] if shape[0] == 1 else shape


def weights_in_area_order(weights: Any, rule: object, areas: Areas) -> Any:
    if (
        type(weights) is np.ndarray
        and weights.shape[-1:] == (len(areas),)
        and (weights.ndim == 1 or areas[1:])
    ):
        return weights
    if isinstance(weights, Mapping):
        for name in (each for each in weights if each not in areas):
            raise wrong_answer_error(
                rule, f"a weight for an {unknown_name_message('area', name, areas.place_names)}"
            )
        by_area = [weights.get(area, 0.0) for area in areas]
        for zone in (each for each in weights if each in areas.zones):
            for position, part in zip(areas.zones[zone], areas.shares_by_size(zone), strict=True):
                by_area[position] = by_area[position] + part * np.asarray(weights[zone])
        return by_area
    if isinstance(weights, list | tuple) and len(weights) == len(areas):
        return weights
    if weights is not None and np.shape(np.asarray(weights, object))[-1:] in ((), (1,)):
        raise wrong_answer_error(rule, f"one number; expected a weight for each of {len(areas)} areas")
    return weights

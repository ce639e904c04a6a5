"""Checks what rules, curves and scripts give during a run, before the simulation uses it.

An *answer* is what a rule returns, such as an effort, a TAC or a weight for each area. `check_answer` turns
an answer into an array of floats, or raises a `RuleError` that names the rule. A plain rule is called once
for each replicate, and its answers arrive together as `RuleAnswers`. A rule marked `on_arrays` is called once
for the whole batch. See `limanda.sim.batch` for replicates and batches.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from limanda.entities.parameters.errors import short_repr
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.settings import Settings
from limanda.sim.batch import Array, Number, as_array
from limanda.sim.errors import InputError, RuleError, source_location, tag_replicate, unknown_name_message
from limanda.sim.user_code.runner import RuleAnswers


def on_arrays[F: Callable[..., Any]](function: F) -> F:
    """Mark a rule or script as working on arrays, so that one call serves a whole batch of replicates.

    If every rule and script of a scenario is marked, each value that they see or give has a leading axis of
    replicates. A run of one replicate has no such axis, so index from the end: `rates.max(axis=-1)`.

    Parameters
    ----------
    function
        The rule or script.

    Returns
    -------
    function
        The same function, marked.
    """
    function.works_on_arrays = True  # type: ignore[attr-defined]
    return function


def name_of_rule(rule: object) -> str:
    """The name of a rule in the log and in errors: its tag, or else its function's or its class's name."""
    if isinstance(rule, str):
        return rule
    if isinstance(rule, Settings):
        if rule.tag == "function":
            return name_of_rule(vars(rule)["function"])
        return rule.tag or type(rule).__name__
    inner = getattr(rule, "func", rule)  # A functools.partial has no name of its own.
    return str(getattr(inner, "__name__", type(inner).__name__))


def check_answer(
    answer: object, rule: object, quantity: str, shape: tuple[int, ...], *, high: float = math.inf
) -> Array:
    """Check that a rule's answer is finite, in range and of the right shape, and return it as floats.

    Parameters
    ----------
    answer
        What the rule gave: a number, a list, an array or `RuleAnswers`.
    rule
        The rule or curve, or the name of a method that a script called. An error names it.
    quantity
        What the answer stands for, in words for an error, such as "the recruits of cod".
    shape
        The full shape of the answer, usually with replicates first.
    high
        The largest value allowed. The smallest is always 0.

    Returns
    -------
    values
        A new array that has as many axes as `shape`, and can be broadcast to that shape.
    """
    if type(answer) is float and 0 <= answer <= min(high, MAX_MAGNITUDE):
        return np.array(answer, ndmin=len(shape))
    if isinstance(answer, RuleAnswers):
        return _check_answers_by_replicate(answer, rule, quantity, shape, high)
    try:
        values = np.array(answer)
        is_numeric = values.dtype.kind in "fiub"
        fits = is_numeric and (values.shape == shape or np.broadcast_shapes(values.shape, shape) == shape)
    except ValueError:
        fits = False
    if not fits:
        if math.prod(shape) == 1:
            wanted = "one number"
        else:
            wanted = f"numbers of shape {_without_single_replicate_axis(shape)}"
        raise wrong_answer_error(rule, f"{short_repr(answer)} as {quantity}; expected {wanted}")
    highest = min(high, MAX_MAGNITUDE)
    if not (values.min() >= 0 and values.max() <= highest):
        is_in_range = (values >= 0) & (values <= highest)
        wrong = values[~is_in_range].flat[0]
        limits = "finite, and 0 or more" if high == math.inf else f"from 0 to {high:g}"
        raise wrong_answer_error(rule, f"{wrong} as {quantity}, which must be {limits}")
    missing_axes = (1,) * (len(shape) - values.ndim)
    return values.astype(float, copy=False).reshape(missing_axes + values.shape)


def check_number(value: object, rule: object, quantity: str, size: int, *, high: float = math.inf) -> Number:
    """Check an amount that a script gives: a plain number, or one for each of `size` replicates.

    The other parameters are those of `check_answer`. A single number is returned as a float.
    """
    if isinstance(value, float | int) and 0 <= value <= high and value <= MAX_MAGNITUDE:
        return float(value)
    values = check_answer(value, rule, quantity, (size,), high=high)
    return values if len(values) > 1 else float(values[0])


def wrong_answer_error(rule: object, description: str) -> RuleError:
    """Make the error for a wrong answer, from a description of what the rule gave.

    In place of a rule, `rule` may be the name of a method to which a script has passed a wrong value.
    """
    if isinstance(rule, str):
        return RuleError(f"{rule} was given {description}")
    location = source_location(getattr(rule, "function", None))
    return RuleError(f"rule {name_of_rule(rule)!r} gave {description}{location}")


def check_each_answer[T](answers: RuleAnswers, check: Callable[[Any], T]) -> list[T]:
    """Pass each replicate's answer through a check, so that any error names that replicate."""
    checked = []
    for value, row in zip(answers.values, answers.rows, strict=True):
        try:
            checked.append(check(value))
        except InputError as error:
            tag_replicate(error, answers.batch.replicates[row])
            raise
    return checked


def _check_answers_by_replicate(
    answers: RuleAnswers, rule: object, quantity: str, shape: tuple[int, ...], high: float
) -> Array:
    """Check the answers that a plain rule gave for separate replicates, and stack them in one array.

    The rows of replicates that were not asked are filled with the first answer.
    """
    count = len(answers.rows)
    row_shape = shape[1:]
    if not count:  # Only replicates that have left the batch were due.
        return np.ones((1, *row_shape))
    try:
        values = check_answer(answers.values, rule, quantity, (count, *row_shape), high=high)
    except RuleError:
        values = np.empty(0)  # The slower check below finds the replicate at fault, if there is one.
    if values.shape != (count, *row_shape) or np.ndim(answers.values[0]) != len(row_shape):
        rows = check_each_answer(
            answers, lambda value: check_answer(value, rule, quantity, (1, *row_shape), high=high)
        )
        values = np.concatenate([np.broadcast_to(row, (1, *row_shape)) for row in rows])
    if count == shape[0]:
        return values
    whole_batch = values[:1].repeat(shape[0], axis=0)
    whole_batch[answers.rows] = values
    return whole_batch


def _without_single_replicate_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    """A shape as the user's code sees it. A batch of one has no axis of replicates."""
    return shape[1:] if shape[0] == 1 else shape


def weights_in_area_order(weights: Any, rule: object, areas: Areas) -> Any:
    """Put the weights that a rule gave for where to fish in the order of the areas.

    A dict by name becomes a list. An area that is not named gets 0, and a zone's weight is spread over its
    areas by their size. A single number is refused, because it would be broadcast to all areas. Anything else
    is returned as it is, for `check_answer` to check.
    """
    if (
        type(weights) is np.ndarray
        and weights.shape[-1:] == (len(areas),)
        and (weights.ndim == 1 or len(areas) > 1)
    ):
        return weights
    if isinstance(weights, Mapping):
        for name in weights:
            if name not in areas:
                problem = unknown_name_message("area", name, areas.place_names)
                raise wrong_answer_error(rule, f"a weight for an {problem}")
        by_area = [weights.get(area, 0.0) for area in areas]
        zones = [name for name in weights if name in areas.zones]
        for zone in zones:
            for position, share in zip(areas.zones[zone], areas.shares_by_size(zone), strict=True):
                by_area[position] = by_area[position] + share * as_array(weights[zone])
        return by_area
    if isinstance(weights, list | tuple) and len(weights) == len(areas):
        return weights
    if weights is not None and np.shape(np.asarray(weights, object))[-1:] in ((), (1,)):
        raise wrong_answer_error(rule, f"one number; expected a weight for each of {len(areas)} areas")
    return weights

"""The door through which a rule's answer enters the fishery."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from limanda.entities.parameters.errors import brief
from limanda.entities.parameters.numbers import LARGEST
from limanda.entities.parameters.settings import Settings
from limanda.sim.batch import Array
from limanda.sim.errors import RuleError

F = TypeVar("F", bound=Callable[..., Any])


def on_arrays(function: F) -> F:
    """Mark a rule or script as able to handle a leading axis of replicates, so that ensembles batch it."""
    function.works_on_arrays = True  # type: ignore[attr-defined]
    return function


def name_of(rule: object) -> str:
    if isinstance(rule, str):
        return rule
    if isinstance(rule, Settings):
        return name_of(vars(rule)["function"]) if rule.tag == "function" else rule.tag
    inner = getattr(rule, "func", rule)  # A functools.partial has no name of its own.
    return str(getattr(inner, "__name__", type(inner).__name__))


def checked(
    answer: object, rule: object, what: str, shape: tuple[int, ...], *, high: float = math.inf
) -> Array:
    """A rule's answer as a new array with as many axes as `shape`, to which it can be broadcast."""
    try:
        values = np.array(answer)
        fits = values.dtype.kind in "fiub" and np.broadcast_shapes(values.shape, shape) == shape
    except ValueError:
        fits = False
    if not fits:
        wanted = "one number" if math.prod(shape) == 1 else f"numbers of shape {_without_ones(shape)}"
        raise RuleError(f"rule {name_of(rule)!r} gave {brief(answer)} as {what}; expected {wanted}")
    if not (values.min() >= 0 and values.max() <= min(high, LARGEST)):
        wrong = values[~((values >= 0) & (values <= min(high, LARGEST)))].flat[0]
        limits = "finite, and 0 or more" if high == math.inf else f"from 0 to {high:g}"
        raise RuleError(f"rule {name_of(rule)!r} gave {wrong} as {what}, which must be {limits}")
    return values.astype(float, copy=False).reshape((1,) * (len(shape) - values.ndim) + values.shape)


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[1:] if shape[0] == 1 else shape

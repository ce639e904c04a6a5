"""Readers for numbers and lists of numbers, and the annotations that attach them to settings.

A *reader* is a function that checks a value from a scenario and returns it in its standard form. A field
annotated `Positive` or `Proportion`, for example, is read by a `NumberInRange` (see `readers.py`).
`PerReplicate` stands in for a number that has been drawn separately for each replicate.
"""

import math
from collections import abc
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from typing import (
    Annotated,
    Any,
)

import attrs
import numpy as np

from limanda.entities.parameters.errors import SettingError, short_repr, with_key_prefix
from limanda.entities.parameters.limits import MAX_LAG_YEARS, MAX_WINDOW_DAYS
from limanda.sim.batch import as_array
from limanda.sim.errors import InputError

type SettingReader = Callable[[Any], Any]
"""A function that checks and converts the value of a setting, or raises an `InputError`."""


SAME_IN_ALL_REPLICATES_MESSAGE = "must be the same in all the replicates of a batch"
"""The error for a setting that cannot be a `PerReplicate`, such as a date or a whole number."""


class PerReplicate(np.ndarray[Any, Any]):
    """An array over (replicate,) that takes the place of one number in the settings.

    An uncertain parameter becomes one of these once it is drawn. The class adds nothing to a NumPy array, but
    tells such draws apart from a list by age. See `limanda.sim.batch` for replicates and batches.
    """


@attrs.frozen
class NumberInRange:
    """A reader that accepts a finite number from `low` to `high`, and returns a float or an int.

    A `PerReplicate` is returned as it is, if all its values are in range. As text, the reader says what it
    expects, such as "a number from 0 to 1".
    """

    low: float = -math.inf
    high: float = math.inf
    excludes_low: bool = False
    is_integer: bool = False
    same_in_all_replicates: bool = False
    """Whether all the replicates of a batch must have the same value. Whole numbers always must."""

    def __call__(self, value: object) -> Any:
        # A fast path for the commonest case.
        if (
            type(value) is float
            and not self.is_integer
            and self.low < value < self.high
            and abs(value) < MAX_MAGNITUDE
        ):
            return value
        if isinstance(value, PerReplicate):
            if self.is_integer or self.same_in_all_replicates:
                raise SettingError(SAME_IN_ALL_REPLICATES_MESSAGE)
            for extreme in (value.view(np.ndarray).min(), value.view(np.ndarray).max()):
                self(float(extreme))
            return value
        if isinstance(value, bool) or not isinstance(value, Integral if self.is_integer else Real):
            raise SettingError(f"expected {self}, got {short_repr(value)}")
        number: Any = value
        is_in_range = self.low <= number <= self.high and abs(number) < MAX_MAGNITUDE
        if not is_in_range or (self.excludes_low and number == self.low):
            may_be_percentage = self.high == 1 and not self.is_integer and 1 < number <= 100
            hint = " (a percentage? divide by 100)" if may_be_percentage else ""
            raise SettingError(f"expected {self}, got {short_repr(value)}{hint}")
        return int(number) if self.is_integer else float(number)

    def __str__(self) -> str:
        noun = "a whole number" if self.is_integer else "a number"
        if self.low > -math.inf and self.high < math.inf:
            high = f"{self.high:,.13g}" if self.high > 9999 else f"{self.high:g}"  # It may be a year.
            return f"{noun} {'above' if self.excludes_low else 'from'} {self.low:g} to {high}"
        if self.low > -math.inf:
            return f"{noun} above {self.low:g}" if self.excludes_low else f"{noun} of {self.low:g} or more"
        return noun


MAX_MAGNITUDE = 1e30
"""The bound on any number that a user gives. Products of a few such numbers still fit in a float."""
type Positive = Annotated[float, NumberInRange(0, excludes_low=True)]
type NonNegative = Annotated[float, NumberInRange(0)]
type Proportion = Annotated[float, NumberInRange(0, 1)]
type Sigma = Annotated[float, NumberInRange(0, 10)]
"""A standard deviation on the log scale."""
type Correlation = Annotated[float, NumberInRange(-1, 1)]
type Days = Annotated[float, NumberInRange(0, 1e6)]
type WindowDays = Annotated[
    float, NumberInRange(0, MAX_WINDOW_DAYS, excludes_low=True, same_in_all_replicates=True)
]
"""The length in days of a rolling window over past catch."""
type Age = Annotated[int, NumberInRange(0, 1000, is_integer=True)]
"""An age in whole years."""
type Lag = Annotated[int, NumberInRange(0, MAX_LAG_YEARS, is_integer=True)]
"""A delay in whole years."""
type Year = Annotated[int, NumberInRange(1, 9000, is_integer=True)]


def stack_numbers(numbers: abc.Sequence[Any]) -> Any:
    """Turn a list of numbers into an array over (item,), or (replicate, item) if any is a `PerReplicate`."""
    if PerReplicate not in map(type, numbers):
        return np.array(numbers, float)
    return np.stack(np.broadcast_arrays(*numbers), axis=-1)


def as_list(value: object) -> list[Any] | None:
    """The items of a list, tuple, range, array or series, or None for any other value."""
    if isinstance(value, list | tuple | range):
        return list(value)
    if (
        hasattr(value, "__array__")
        and not isinstance(value, PerReplicate | np.generic)
        and np.ndim(value) > 0
    ):
        return list(as_array(value).tolist())
    return None


def read_each[K, V, R](items: abc.Iterable[tuple[K, V]], reader: Callable[[V], R]) -> dict[K, R]:
    """Read the value of each (key, value) pair into a dict. An error names the key of the wrong value."""
    values = {}
    for key, item in items:
        try:
            values[key] = reader(item)
        except InputError as error:
            raise with_key_prefix(error, key) from None
    return values


SUM_TOLERANCE = 1e-6
"""How far from 1 a sum of shares may be."""


def require_sum_of_one(shares: Iterable[float], key: str = "") -> None:
    """Refuse shares that do not sum to 1, or that differ between replicates."""
    total = sum(shares)
    if isinstance(total, PerReplicate):
        raise SettingError(SAME_IN_ALL_REPLICATES_MESSAGE, key)
    if abs(total - 1) > SUM_TOLERANCE:
        raise SettingError(f"expected shares that sum to 1, got a sum of {total:.7g}", key)


def _read_numbers(value: object, reader: NumberInRange) -> tuple[float, ...]:
    items = as_list(value)
    if not items:
        raise SettingError(f"expected a list of numbers, got {short_repr(value)}")
    return tuple(read_each(enumerate(items), reader).values())


def _read_shares(value: object) -> tuple[float, ...]:
    shares = _read_numbers(value, NumberInRange(0, 1, excludes_low=True))
    require_sum_of_one(shares)
    return shares


def _read_seasons(value: object) -> tuple[float, ...]:
    rates = _read_numbers(value, NumberInRange(0))
    if not np.all(sum(rates)) or len(rates) > 366:
        raise SettingError("expected up to 366 relative rates, with at least one above 0")
    return rates


type Shares = Annotated[Sequence[float], _read_shares]
"""A list of fractions, each above 0, that sum to 1."""
type SeasonalRates = Annotated[Sequence[float], _read_seasons]
"""Relative rates over equal parts of the year. `[1, 3]` makes the second half three times the first."""

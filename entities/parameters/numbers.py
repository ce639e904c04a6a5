"""Reads numbers in their ranges, and lists of them."""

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

from limanda.entities.parameters.errors import SettingError, brief, keyed
from limanda.entities.parameters.limits import LONGEST_WINDOW, MAX_LAG
from limanda.sim.errors import InputError

type Reader = Callable[[Any], Any]


SAME_IN_ALL = "must be the same in all the replicates of a batch"


class PerReplicate(np.ndarray[Any, Any]):
    """A setting that differs between the replicates of a batch."""


@attrs.frozen
class Within:
    """Reads a finite number in a range."""

    low: float = -math.inf
    high: float = math.inf
    above: bool = False
    whole: bool = False
    shared: bool = False
    """Whether all the replicates of a batch must have the same, as they must a whole number."""

    def __call__(self, value: object) -> Any:
        if type(value) is float and not self.whole and self.low < value < self.high and abs(value) < LARGEST:
            return value
        if isinstance(value, PerReplicate):
            if self.whole or self.shared:
                raise SettingError(SAME_IN_ALL)
            for extreme in (value.view(np.ndarray).min(), value.view(np.ndarray).max()):
                self(float(extreme))
            return value
        if isinstance(value, bool) or not isinstance(value, Integral if self.whole else Real):
            raise SettingError(f"expected {self}, got {brief(value)}")
        number: Any = value
        if not (self.low <= number <= self.high and abs(number) < LARGEST) or (
            self.above and number == self.low
        ):
            percent = (
                " (a percentage? divide by 100)"
                if self.high == 1 and not self.whole and 1 < number <= 100
                else ""
            )
            raise SettingError(f"expected {self}, got {brief(value)}{percent}")
        return int(number) if self.whole else float(number)

    def __str__(self) -> str:
        noun = "a whole number" if self.whole else "a number"
        if self.low > -math.inf and self.high < math.inf:
            high = f"{self.high:,.13g}" if self.high > 9999 else f"{self.high:g}"  # It may be a year.
            return f"{noun} {'above' if self.above else 'from'} {self.low:g} to {high}"
        if self.low > -math.inf:
            return f"{noun} above {self.low:g}" if self.above else f"{noun} of {self.low:g} or more"
        return noun


LARGEST = 1e30  # Products of a few such numbers still fit in a float.
type Positive = Annotated[float, Within(0, above=True)]
type NonNegative = Annotated[float, Within(0)]
type Proportion = Annotated[float, Within(0, 1)]
type Sigma = Annotated[float, Within(0, 10)]
type Correlation = Annotated[float, Within(-1, 1)]
type Days = Annotated[float, Within(0, 1e6)]
type Window = Annotated[float, Within(0, LONGEST_WINDOW, above=True, shared=True)]
type Lag = Annotated[int, Within(0, MAX_LAG, whole=True)]
type Year = Annotated[int, Within(1, 9000, whole=True)]


def stacked(numbers: abc.Sequence[Any]) -> Any:
    """A list of numbers as an array, with a leading axis of replicates if any of them has one."""
    if PerReplicate not in map(type, numbers):
        return np.array(numbers, float)
    return np.stack(np.broadcast_arrays(*numbers), axis=-1)


def as_list(value: object) -> list[Any] | None:
    """The items of a list, tuple, range, array or series."""
    if isinstance(value, list | tuple | range):
        return list(value)
    if (
        hasattr(value, "__array__")
        and not isinstance(value, PerReplicate | np.generic)
        and np.ndim(value) > 0
    ):
        return list(np.asarray(value).tolist())
    return None


def read_each[K, V, R](items: abc.Iterable[tuple[K, V]], reader: Callable[[V], R]) -> dict[K, R]:
    found = {}
    for key, item in items:
        try:
            found[key] = reader(item)
        except InputError as error:
            raise keyed(error, key) from None
    return found


SUM_TOLERANCE = 1e-6


def require_whole(shares: Iterable[float], key: str = "") -> None:
    if isinstance(total := sum(shares), PerReplicate):
        raise SettingError(SAME_IN_ALL, key)
    if abs(total - 1) > SUM_TOLERANCE:
        raise SettingError(f"expected shares that sum to 1, got a sum of {total:.7g}", key)


def _numbers(value: object, reader: Within) -> tuple[float, ...]:
    items = as_list(value)
    if not items:
        raise SettingError(f"expected a list of numbers, got {brief(value)}")
    return tuple(read_each(enumerate(items), reader).values())


def _read_shares(value: object) -> tuple[float, ...]:
    shares = _numbers(value, Within(0, 1, above=True))
    require_whole(shares)
    return shares


def _read_seasons(value: object) -> tuple[float, ...]:
    rates = _numbers(value, Within(0))
    if not np.all(sum(rates)) or len(rates) > 366:
        raise SettingError("expected up to 366 relative rates, with at least one above 0")
    return rates


type Shares = Annotated[Sequence[float], _read_shares]
type Seasons = Annotated[Sequence[float], _read_seasons]
"""Relative rates over equal parts of the year."""

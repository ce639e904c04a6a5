"""The range in which a search looks for one setting, and what else in a scenario sets that setting.

Bounds are often far wider than they need be, such as 0 to 1 for a catchability of 0.00001. So a `SearchRange`
rounds and splits by the size of the values at hand, and never by its own width alone.
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from attrs import frozen

from limanda.entities import Set
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.keys import is_within_key, value_at
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.scenarios import Scenario
from limanda.scenarios.overruled import explain_if_overruled
from limanda.sim.errors import require_type

_SIGNIFICANT_DIGITS = 6
"""A value is rounded to this many digits, or to about a millionth of its range if that is finer.

An answer that is copied into a scenario file then gives exactly what its trial gave.
"""
_WIDE_RATIO = 20
"""Two values span orders of magnitude if one is more than this many times the other."""
_NEGLIGIBLE = 1e-15
"""A value is not told from 0 if it is below this, and also below this fraction of its range."""


@frozen
class SearchRange:
    """The values of one setting that a search may try."""

    low: float
    high: float
    is_integer: bool = False
    """Whether the setting takes only whole numbers."""
    given: float | None = None
    """The scenario's own value, if it has one in the range. It hints at the size of the answer."""

    @classmethod
    def for_key(cls, scenario: Scenario, key: str, bounds: object) -> Self:
        """Check a user's bounds for a setting, and that nothing would replace the values tried."""
        require_type(key, str)
        with errors_under_key(key):
            numbers = [NumberInRange()(bound) for bound in as_list(bounds) or ()]
            if len(numbers) != 2 or numbers[0] >= numbers[1]:
                raise SettingError(f"expected a lower and then a higher bound, got {short_repr(bounds)}")
        low, high = numbers
        if explanation := explain_if_overruled(scenario, key):
            raise SettingError(explanation, key)
        is_integer = takes_whole_numbers(scenario, key)
        if is_integer and not (low.is_integer() and high.is_integer()):
            raise SettingError(f"takes whole numbers, so its bounds must be; got {low:g} and {high:g}", key)
        try:
            given = value_at(scenario, key)
        except SettingError:
            given = None
        if isinstance(given, float | int) and low <= given <= high:
            return cls(low, high, is_integer, given)
        return cls(low, high, is_integer)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def may_be_too_wide(self) -> bool:
        """Whether the range spans orders of magnitude, or is far wider on one side of the given value."""
        if spans_magnitudes(self.low, self.high):
            return True
        return self.given is None or spans_magnitudes(self.given - self.low, self.high - self.given)

    def scale_at(self, *values: float) -> float:
        """Give the size that tolerances near some values are relative to: theirs, or the range's if less."""
        return min(self.width, max(map(abs, values)))

    def round(self, value: float, step: float = math.inf) -> float:
        """Round a value, and keep it in the range. Enough digits stay to show a difference of `step`."""
        value = float(value)
        if self.is_integer:
            return round(min(max(value, self.low), self.high))
        if self.low < value < self.high and value:
            for_range = _SIGNIFICANT_DIGITS - int(math.log10(self.width))
            for_value = _SIGNIFICANT_DIGITS - 1 - math.floor(math.log10(min(abs(value), 1e4 * step)))
            value = round(value, max(for_range, for_value))
        return min(max(value, self.low), self.high)

    def is_resolved(self, left: float, right: float, tolerance: float) -> bool:
        """Say whether two values are within a relative tolerance, or have no value worth trying between."""
        if self.is_integer:
            return self.split(left, right) in (left, right)
        rounding = max(_NEGLIGIBLE * min(self.width, 1), 1e-12 * abs(left))
        return right - left <= max(tolerance * self.scale_at(left, right), rounding)

    def split(self, left: float, right: float) -> float:
        """Choose the value to try between two others: halfway, on a log scale if they differ much in size.

        Next to 0 there is no log scale. Each split there squares the part of the range that is left, so that
        a few trials reach any order of magnitude.
        """
        near, far = sorted((abs(left), abs(right)))
        if left < 0 < right:
            return self.round(0)
        if far <= 4 * near:
            return self.round((left + right) / 2, right - left)
        if near:
            size = math.sqrt(near * far)
        else:
            smallest = 1 if self.is_integer else _NEGLIGIBLE * min(self.width, 1) / 2
            size = max(far * min(far / self.width, 0.5), smallest)
        return self.round(math.copysign(size, left + right))


def spans_magnitudes(left: float, right: float) -> bool:
    """Say whether the values between two others differ by orders of magnitude, as they do around 0."""
    near, far = sorted((abs(left), abs(right)))
    return left < 0 < right or far > _WIDE_RATIO * near


def takes_whole_numbers(scenario: Scenario, key: str) -> bool:
    """Find out whether a setting takes only whole numbers, by offering it a fraction.

    Any other complaint about that value is ignored. A real trial will meet it, if it applies there.
    """
    try:
        with without_warnings():
            scenario.with_settings({key: 0.5})
    except SettingError as error:
        return "expected a whole number" in error.problem
    return False


@contextmanager
def without_warnings() -> Iterator[None]:
    """Hide the warnings about values that are only tried. A search runs its answer again, with warnings."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield


def timeline_caveats(scenario: Scenario, key: str) -> list[str]:
    """Give a sentence if the timeline replaces a setting during the run, and so limits its effect."""
    entries = [
        f"timeline.{position}"
        for position, action in enumerate(scenario.timeline)
        if isinstance(action, Set) and action.factor is None and is_within_key(key, action.key)
    ]
    if not entries:
        return []
    return [
        f"The timeline replaces {key} during the run, in {', '.join(entries)}, and the values tried hold "
        f"only outside that time. To search what the timeline sets, use {entries[0]}.value."
    ]

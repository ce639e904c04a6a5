"""Lists that divide something up."""

from collections.abc import Iterable, Sequence
from typing import Annotated

import numpy as np

from limanda.entities.parameters.errors import SettingError, brief
from limanda.entities.parameters.numbers import SAME_IN_ALL, PerReplicate, Within, as_list, read_each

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

"""Calendar days and weeks. A day's length in ticks is its month's over the days in that month."""

import datetime as dt
from collections.abc import Sequence
from functools import lru_cache
from typing import overload

import numpy as np

from limanda.sim.batch import Array, Number
from limanda.sim.clock import (
    INTERVALS,
    LAST_YEAR,
    NEVER,
    TICKS_PER_MONTH,
    TICKS_PER_YEAR,
    first_of,
    is_yearly,
    to_date,
    to_days,
    to_tick,
    yearly_dates,
)
from limanda.sim.errors import InputError

DAYS_APART = {"day": 1, "week": 7}
"""The intervals that do not fall on the same dates each year. Weeks start on Monday."""
_LONGEST = 366 * LAST_YEAR


@overload
def days_after(ticks: int, days: float) -> int: ...
@overload
def days_after(ticks: int | Array, days: Number) -> int | Array: ...
def days_after(ticks: int | Array, days: Number) -> int | Array:
    """The same time of day so many days later, or earlier."""
    if isinstance(ticks, int) and not isinstance(days, np.ndarray):
        return _one_later(ticks, days)
    return _later(np.atleast_1d(ticks), np.asarray(days))


def next_time(every: str | float | Sequence[str | float], earliest: int) -> int:
    """The first tick, from some tick on, of a new day, week or longer interval, or of some yearly dates."""
    if not isinstance(every, str) or every in INTERVALS or is_yearly(every):
        return first_of(yearly_dates(every), earliest)
    if every not in DAYS_APART:
        intervals = ", ".join([*INTERVALS, *reversed(DAYS_APART)])
        raise InputError(f'expected a yearly date like "05-01" or one of {intervals}, got {every!r}')
    day = to_date(earliest - 1).toordinal() + 1
    return to_tick(dt.date.fromordinal(day + (1 - day) % DAYS_APART[every]))  # Day 1 was a Monday.


@lru_cache(4096)
def _one_later(tick: int, days: float) -> int:
    if not days % 1 and abs(days) < 365 and 1 < tick // TICKS_PER_YEAR < LAST_YEAR:
        today = to_date(tick)
        if tick == to_tick(today):
            return to_tick(today + dt.timedelta(days))
    return int(_later(np.array([tick]), np.array(days))[0])


def _later(ticks: Array, days: Array) -> Array:
    today = to_days(ticks)
    start, length = _start_and_length(today)
    whole, part = np.divmod(np.minimum(days, _LONGEST), 1)
    more, part = np.divmod(part + (ticks - start) / length, 1)
    start, length = _start_and_length(today + (whole + more).astype(np.int64))
    return np.asarray(np.minimum(start + np.rint(part * length).astype(np.int64), NEVER))


def _start_and_length(days: Array) -> tuple[Array, Array]:
    """In ticks, of days that are counted from 1 January 1970."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    later = months + np.timedelta64(1, "M")
    first, following = (each.astype("datetime64[D]").astype(np.int64) for each in (months, later))
    length = TICKS_PER_MONTH // (following - first)
    return (months.astype(np.int64) + 1970 * 12) * TICKS_PER_MONTH + (days - first) * length, length

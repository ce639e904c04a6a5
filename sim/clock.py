"""Time as integer ticks, and conversions between ticks and the dates that users write.

Ticks count from the start of year 0, so `tick / TICKS_PER_YEAR` is the decimal year. Integers keep dates
from drifting, and make it exact whether two things happen at the same instant.

A year is twelve equal months, and a date lies proportionally within its month. So 1 July is 0.5 of a year,
16 April is 3.5 / 12, and a day of February is longer than a day of March. A `YearlyDate` is a date without a
year, such as a spawning date.
"""

import datetime as dt
import math
import re
from calendar import isleap
from collections.abc import Sequence
from functools import cache, lru_cache
from numbers import Real
from typing import overload

import numpy as np
from attrs import frozen

from limanda.sim.batch import Array, Number, as_array
from limanda.sim.errors import InputError

TICK_SUBDIVISIONS = 1000
"""The factor that makes a tick short enough (0.3 ms) to close a fishery exactly on its quota.

The ticks of 9,000 years still fit exactly in a float.
"""
TICKS_PER_YEAR = math.lcm(12 * 28, 12 * 29, 12 * 30, 12 * 31, 1000) * TICK_SUBDIVISIONS
"""Chosen so that a day of any month, and a thousandth of a year, are whole numbers of ticks."""
TICKS_PER_MONTH = TICKS_PER_YEAR // 12
LAST_YEAR = 9000
"""The latest year that a run may include."""
NEVER = (LAST_YEAR + 2) * TICKS_PER_YEAR
"""A tick after the end of any run, which stands for "not scheduled"."""
PERIODS_PER_YEAR = {"year": 1, "half-year": 2, "quarter": 4, "month": 12}
"""The named intervals that begin on the same dates each year, and how many of each a year has."""

type Date = dt.date | float | str
"""A date (`"1960-05-01"`), a decimal year (`1960.4`) or, where a setting repeats, `"05-01"`."""

_DAYS_IN_MONTH = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_DATE_PATTERN = re.compile(r"(\d{4})-(\d{1,2})-(\d{1,2})")
_YEARLY_DATE_PATTERN = re.compile(r"(\d{1,2})-(\d{1,2})")


@frozen(order=True)
class YearlyDate:
    """A moment that recurs every year, such as 1 May."""

    offset: int
    """Ticks from the start of an ordinary year."""
    leap_offset: int
    """Ticks from the start of a leap year. This differs from `offset` only within February."""

    def tick(self, year: int) -> int:
        """Return the tick of this date in a given year."""
        is_leap_year = year % 4 == 0 and isleap(year)  # The first test saves most calls.
        return year * TICKS_PER_YEAR + (self.leap_offset if is_leap_year else self.offset)

    def next_tick_from(self, tick: int) -> int:
        """Return the first tick of this date at or after `tick`."""
        year = tick // TICKS_PER_YEAR
        this_year = self.tick(year)
        return this_year if this_year >= tick else self.tick(year + 1)


def next_yearly_tick(dates: Sequence[YearlyDate], earliest: int) -> int:
    """Return the first tick of any of `dates` at or after `earliest`. The dates must be in rising order."""
    if len(dates) == 1 and dates[0].offset == 0:  # Most yearly calls are for 1 January.
        return -(-earliest // TICKS_PER_YEAR) * TICKS_PER_YEAR  # Round up to a whole year.
    year = earliest // TICKS_PER_YEAR
    for date in dates:
        if (tick := date.tick(year)) >= earliest:
            return tick
    return dates[0].tick(year + 1)


def is_yearly_date(date: object) -> bool:
    """Whether a value is text with a month and a day but no year, such as `"05-01"`."""
    return isinstance(date, str) and _YEARLY_DATE_PATTERN.fullmatch(date) is not None


def to_tick(date: Date) -> int:
    """Turn a date or a decimal year into ticks."""
    if isinstance(date, str):
        date = _parse_date(date)
    if isinstance(date, dt.datetime) and date.time() != dt.time():
        raise InputError(f"expected a date without a time of day, got {date}")
    if isinstance(date, dt.date):
        return date.year * TICKS_PER_YEAR + _ticks_into_year(date.year, date.month, date.day)
    if isinstance(date, Real) and not isinstance(date, bool) and 1 <= date <= LAST_YEAR + 1:
        return int(date) * TICKS_PER_YEAR + round(float(date) % 1 * TICKS_PER_YEAR)
    raise InputError(f"expected a date like 1960-05-01 or a decimal year like 1960.4, got {date!r}")


def to_yearly_date(date: str | float) -> YearlyDate:
    """Read a yearly date, given as `"05-01"` or as a fraction of the year."""
    return _parse_yearly_date_cached(date) if type(date) is str else _parse_yearly_date(date)


def _parse_yearly_date(date: str | float) -> YearlyDate:
    """Read and check a yearly date. 2001 stands for any ordinary year, and 2004 for any leap year."""
    if isinstance(date, str) and (match := _YEARLY_DATE_PATTERN.fullmatch(date)):
        month, day = int(match[1]), int(match[2])
        if not (1 <= month <= 12 and 1 <= day <= _days_in_month(2001, month)):
            hint = "take 02-28 or 03-01" if (month, day) == (2, 29) else "write the month, then the day"
            raise InputError(f"{date!r} is not a date in every year; {hint}")
        return YearlyDate(
            offset=_ticks_into_year(2001, month, day), leap_offset=_ticks_into_year(2004, month, day)
        )
    if isinstance(date, int | float) and not isinstance(date, bool) and 0 <= date < 1:
        offset = min(round(date * TICKS_PER_YEAR), TICKS_PER_YEAR - 1)
        return YearlyDate(offset, offset)
    raise InputError(
        f'expected a yearly date like "05-01" or a part of the year from 0 to below 1, got {date!r}'
    )


_parse_yearly_date_cached = lru_cache(1024)(_parse_yearly_date)


def parse_yearly_dates(dates: str | float | Sequence[str | float]) -> tuple[YearlyDate, ...]:
    """Read one yearly date, several, or an interval such as `"quarter"`, as dates in rising order."""
    if isinstance(dates, str) and dates in PERIODS_PER_YEAR:
        return evenly_spaced_dates(PERIODS_PER_YEAR[dates])
    if isinstance(dates, str) and not is_yearly_date(dates):
        raise InputError(
            f'expected a yearly date like "05-01" or one of {", ".join(PERIODS_PER_YEAR)}, got {dates!r}'
        )
    if isinstance(dates, str) or not isinstance(dates, Sequence):
        return (to_yearly_date(dates),)
    distinct = sorted({to_yearly_date(date) for date in dates})
    if not distinct or len(distinct) < len(dates):
        raise InputError(f"expected one or more different yearly dates, got {list(dates)}")
    return tuple(distinct)


@cache
def evenly_spaced_dates(count: int) -> tuple[YearlyDate, ...]:
    """Return the starts of `count` equal parts of the year."""
    offsets = (part * TICKS_PER_YEAR // count for part in range(count))
    return tuple(YearlyDate(offset, offset) for offset in offsets)


def months_later(date: str | float, months: int) -> str | float:
    """Move a yearly date on by whole months: to the same day, or to the last day of a shorter month."""
    if not isinstance(date, str):
        return (date + months / 12) % 1
    month, day = map(int, date.split("-"))
    month = (month + months - 1) % 12 + 1
    return f"{month:02}-{min(day, _DAYS_IN_MONTH[month - 1]):02}"


def anniversary_tick(year: int, date: Date) -> int:
    """Return the tick at which the month and day of `date` fall in another year."""
    date = _parse_date(date) if isinstance(date, str) else date
    if isinstance(date, dt.date):
        return to_yearly_date(f"{date.month:02}-{date.day:02}").tick(year)
    return year * TICKS_PER_YEAR + to_tick(date) % TICKS_PER_YEAR


@lru_cache(4096)
def to_date(tick: int) -> dt.date:
    """Return the day on which a tick falls."""
    months, ticks_into_month = divmod(tick, TICKS_PER_MONTH)
    year, month = divmod(months, 12)
    return dt.date(year, month + 1, 1 + ticks_into_month * _days_in_month(year, month + 1) // TICKS_PER_MONTH)


def years_before(tick: int, years: float) -> int:
    """Return the tick that lies a number of years, which may be fractional, before `tick`.

    Months differ in their number of days, so plain subtraction would put one month before 16 March on 14
    February. Going back whole months from the start of a day therefore gives at least the same day of the
    earlier month, here 16 February.
    """
    date = to_date(tick)
    months = round(12 * years)
    earlier = tick - round(years * TICKS_PER_YEAR)
    if abs(12 * years - months) > 1e-6 or tick != to_tick(date) or earlier < TICKS_PER_YEAR:
        return earlier
    year, month_index = divmod(12 * date.year + date.month - 1 - months, 12)
    month = month_index + 1
    same_day = dt.date(year, month, min(date.day, _days_in_month(year, month)))
    return max(earlier, to_tick(same_day))


def to_epoch_days(ticks: Array) -> Array:
    """Return the days on which ticks fall, counted from 1 January 1970 as polars does."""
    months, ticks_into_month = np.divmod(ticks, TICKS_PER_MONTH)
    first_day, next_first_day = (
        (month - 1970 * 12).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
        for month in (months, months + 1)
    )
    days: Array = first_day + ticks_into_month * (next_first_day - first_day) // TICKS_PER_MONTH
    return days.astype(np.int32)


def _days_in_month(year: int, month: int) -> int:
    return 29 if month == 2 and isleap(year) else _DAYS_IN_MONTH[month - 1]


def _ticks_into_year(year: int, month: int, day: int) -> int:
    return (month - 1) * TICKS_PER_MONTH + (day - 1) * TICKS_PER_MONTH // _days_in_month(year, month)


def _parse_date(text: str) -> dt.date | float:
    """Read text as a date or else as a decimal year."""
    try:
        if match := _DATE_PATTERN.fullmatch(text):
            return dt.date(*map(int, match.groups()))
        return float(text)
    except ValueError:
        raise InputError(
            f"expected a date like 1960-05-01 or a decimal year like 1960.4, got {text!r}"
        ) from None


DAYS_PER_PERIOD = {"day": 1, "week": 7}
"""The intervals that do not fall on the same dates each year. Weeks start on Monday."""
_MAX_OFFSET_DAYS = 366 * LAST_YEAR
"""A cap on the days to add, which is beyond any run and keeps the ticks from overflowing."""


@overload
def days_after(ticks: int, days: float) -> int: ...
@overload
def days_after(ticks: int | Array, days: Number) -> int | Array: ...
def days_after(ticks: int | Array, days: Number) -> int | Array:
    """Return the tick at the same time of day, `days` calendar days later. Negative days go back."""
    if isinstance(ticks, int) and not isinstance(days, np.ndarray):
        return _days_after_scalar(ticks, days)
    return _days_after_array(np.atleast_1d(ticks), as_array(days))


def next_recurring_tick(every: str | float | Sequence[str | float], earliest: int) -> int:
    """Return the first tick at or after `earliest` on which something that recurs is due.

    `every` is the name of an interval, from `"day"` to `"year"`, or one or more yearly dates.
    """
    if not isinstance(every, str) or every in PERIODS_PER_YEAR or is_yearly_date(every):
        return next_yearly_tick(parse_yearly_dates(every), earliest)
    if every not in DAYS_PER_PERIOD:
        intervals = ", ".join([*PERIODS_PER_YEAR, *reversed(DAYS_PER_PERIOD)])
        raise InputError(f'expected a yearly date like "05-01" or one of {intervals}, got {every!r}')
    day = to_date(earliest - 1).toordinal() + 1
    days_to_wait = (1 - day) % DAYS_PER_PERIOD[every]  # Day 1 was a Monday.
    return to_tick(dt.date.fromordinal(day + days_to_wait))


@lru_cache(4096)
def _days_after_scalar(tick: int, days: float) -> int:
    """Add days to one tick, with a fast path for whole days from the start of a day."""
    if days % 1 == 0 and abs(days) < 365 and 1 < tick // TICKS_PER_YEAR < LAST_YEAR:
        today = to_date(tick)
        if tick == to_tick(today):
            return to_tick(today + dt.timedelta(days))
    return int(_days_after_array(np.array([tick]), np.array(days))[0])


def _days_after_array(ticks: Array, days: Array) -> Array:
    """Add days to ticks. The sum is made in days, since their length in ticks varies by month."""
    today = to_epoch_days(ticks)
    day_start, day_length = _day_start_and_length(today)
    whole_days, fraction = np.divmod(np.minimum(days, _MAX_OFFSET_DAYS), 1)
    carried_days, time_of_day = np.divmod(fraction + (ticks - day_start) / day_length, 1)
    target_day = today + (whole_days + carried_days).astype(np.int64)
    day_start, day_length = _day_start_and_length(target_day)
    ticks_into_day = np.rint(time_of_day * day_length).astype(np.int64)
    return as_array(np.minimum(day_start + ticks_into_day, NEVER))


def _day_start_and_length(days: Array) -> tuple[Array, Array]:
    """Return the first tick, and the length in ticks, of days that are counted from 1 January 1970."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    next_months = months + np.timedelta64(1, "M")
    first_day = months.astype("datetime64[D]").astype(np.int64)
    next_first_day = next_months.astype("datetime64[D]").astype(np.int64)
    day_length = TICKS_PER_MONTH // (next_first_day - first_day)
    month_start = (months.astype(np.int64) + 1970 * 12) * TICKS_PER_MONTH
    return month_start + (days - first_day) * day_length, day_length

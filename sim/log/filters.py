"""Describes how a log has been narrowed, and what period a date stands for in a query.

`Log.filter` turns its `start` and `end` into a `TimeRange`, and notes its conditions in a `LogFilter`.
"""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple, Self

from limanda.sim.clock import TICKS_PER_YEAR, Date, to_date, to_tick


class TimeRange(NamedTuple):
    """A period in decimal years, which includes its `start` but not its `stop`."""

    start: float
    stop: float

    @classmethod
    def from_date(cls, date: Date) -> Self:
        """Return the period that a date stands for in a query.

        A bare year (1960) is all of that year, a date ("1960-05-01") is all of that day, and a decimal year
        (1960.4) is one instant.
        """
        start = to_tick(date)
        if str(date).isdigit():
            stop = start + TICKS_PER_YEAR
        elif "-" in str(date):
            stop = to_tick(to_date(start) + dt.timedelta(1))
        else:
            stop = start + 1
        return cls(start / TICKS_PER_YEAR, stop / TICKS_PER_YEAR)


ALL_TIME = TimeRange(0, float("inf"))


class LogFilter(NamedTuple):
    """The conditions by which `Log.filter` has narrowed a log so far.

    Some queries need events that the filter has dropped. For example, a closure that is in force in 1960 may
    have begun in 1955. Such a query reads the whole log, and applies these conditions to its answer.
    """

    replicates: Sequence[int] | None = None
    """The numbers of the chosen replicates, or None for all."""
    entities: tuple[Sequence[str], ...] = ()
    """A list of names for each filter by entity. An event must mention a name from every list."""
    period: TimeRange = ALL_TIME
    is_by_kind_or_cohort: bool = False
    """Whether the log has been narrowed by kind of event or by cohort."""


NO_FILTER = LogFilter()

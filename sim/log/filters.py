"""The stretch of time that a date stands for in a question."""

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple, Self

from limanda.sim.clock import TICKS_PER_YEAR, Date, to_date, to_tick


class TimeRange(NamedTuple):
    """In decimal years, up to but without its `stop`."""

    start: float
    stop: float

    @classmethod
    def from_date(cls, date: Date) -> Self:
        """A bare year is all of that year, a date all of that day, and a decimal year an instant."""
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
    """Some questions need events that a filter has dropped, so they ask the whole log and go by this."""

    replicates: Sequence[int] | None = None
    entities: tuple[Sequence[str], ...] = ()
    """An event concerns one of each of these lists."""
    period: TimeRange = ALL_TIME
    is_by_kind_or_cohort: bool = False
    """Or by cohort."""


NO_FILTER = LogFilter()

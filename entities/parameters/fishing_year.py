"""Fishing years, which may start on any date, and their quarters.

Quotas and other yearly limits are counted over a fishing year. The function `fishing_year` turns the key
`year_starts` into a `FishingYear`. Times here are ticks, the whole-number unit of `limanda.sim.clock`.
"""

from functools import cached_property, lru_cache

from attrs import frozen

from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, months_later, to_yearly_date


@frozen(slots=False)
class FishingYear:
    """A yearly period that starts on a given date, and is named by the calendar year in which it starts.

    If the year starts on 1 May, then fishing year 2020 runs from 1 May 2020 to 30 April 2021.
    """

    quarter_starts: tuple[YearlyDate, ...]
    """The first day of each of the four quarters. The first is the start of the fishing year."""

    @cached_property
    def is_calendar_year(self) -> bool:
        return self.quarter_starts[0].offset == 0

    def start_tick(self, year: int, quarter: int = 0) -> int:
        """The tick on which a quarter begins. Quarters count from 0, and 4 is the first of the next year."""
        later_years, quarter = divmod(quarter, 4)
        date = self.quarter_starts[quarter]
        is_in_next_calendar_year = date < self.quarter_starts[0]
        return date.tick(year + later_years + is_in_next_calendar_year)

    def year_at(self, tick: int) -> int:
        """The fishing year in which a tick falls."""
        year = tick // TICKS_PER_YEAR
        return year - 1 if tick < self.quarter_starts[0].tick(year) else year

    def quarter_at(self, tick: int) -> int:
        """The quarter of the fishing year in which a tick falls, from 0 to 3."""
        year = self.year_at(tick)
        return sum(self.start_tick(year, quarter) <= tick for quarter in (1, 2, 3))

    def start_of_year_at(self, tick: int) -> int:
        """The first tick of the fishing year in which a tick falls."""
        return self.start_tick(self.year_at(tick))

    def years_between(self, start: int, stop: int) -> range:
        """The fishing years that overlap the ticks from `start` up to, but not including, `stop`."""
        return range(self.year_at(start), self.year_at(stop - 1) + 1)

    def _copy_with(self, _: object) -> FishingYear:
        """Let copies of a run share this object, which never changes."""
        return self


@lru_cache(256)
def fishing_year(starts: str | float = "01-01") -> FishingYear:
    """The fishing year that starts on a yearly date such as `"05-01"`, or at a fraction of the year."""
    return FishingYear(tuple(to_yearly_date(months_later(starts, months)) for months in (0, 3, 6, 9)))

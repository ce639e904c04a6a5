"""A year that starts on any date, and is named by the calendar year in which it does."""

from functools import cached_property, lru_cache

from attrs import frozen

from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, months_later, to_yearly_date


@frozen(slots=False)
class FishingYear:
    quarter_starts: tuple[YearlyDate, ...]
    """The day on which each begins, from its own first day on."""

    @cached_property
    def is_calendar_year(self) -> bool:
        return self.quarter_starts[0].offset == 0

    def start_tick(self, year: int, quarter: int = 0) -> int:
        """The tick on which a quarter begins. They count from 0, and go on into later years."""
        years, quarter = divmod(quarter, 4)
        date = self.quarter_starts[quarter]
        return date.tick(year + years + (date < self.quarter_starts[0]))

    def year_at(self, tick: int) -> int:
        year = tick // TICKS_PER_YEAR
        return year - (tick < self.quarter_starts[0].tick(year))

    def quarter_at(self, tick: int) -> int:
        year = self.year_at(tick)
        return sum(self.start_tick(year, quarter) <= tick for quarter in (1, 2, 3))

    def start_of_year_at(self, tick: int) -> int:
        """Of the year in which a tick falls."""
        return self.start_tick(self.year_at(tick))

    def years_between(self, start: int, stop: int) -> range:
        """Those that some ticks reach into."""
        return range(self.year_at(start), self.year_at(stop - 1) + 1)

    def _copy_with(self, _: object) -> FishingYear:
        return self


@lru_cache(256)
def fishing_year(starts: str | float = "01-01") -> FishingYear:
    return FishingYear(tuple(to_yearly_date(months_later(starts, months)) for months in (0, 3, 6, 9)))

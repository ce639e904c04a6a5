"""The log as a run has it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import cast

import polars as pl

from limanda.entities import YearEnded
from limanda.entities.parameters.names import Areas
from limanda.scenarios.log_queries import restrictions, state, years
from limanda.scenarios.log_queries.restrictions import filter_spans_by_entity
from limanda.sim import InputError, Log, Story
from limanda.sim.clock import Date
from limanda.sim.log.filters import TimeRange


class FisheryLog(Log):
    """A `Log` that can also say what was in force and how things stood, and sum up years."""

    _find_areas: Callable[[], Areas] = Areas
    """A run gives this to its whole log."""

    def in_force(self, date: Date | None = None) -> pl.DataFrame:
        """A row for each restriction in force at any time of a day or a year, or else ever.

        `until` is null for one that outlasts the run. `cause` is the id of the event that began it. A log
        that is narrowed to a fleet, area or stock gives all that hold for it, whether or not they name it.
        """
        period = self._applied_filter.period if date is None else self._require_date_in_run(date)
        found = restrictions.find_restriction_spans(self._log_for_all_times("in_force"), period)
        for names in self._applied_filter.entities:
            found = filter_spans_by_entity(names, found, self.whole, self._areas)
        return found.filter(pl.col("what") != "change").select(restrictions.RESTRICTION_COLUMNS)

    def state_on(self, date: Date) -> pl.DataFrame:
        """The latest value that the log has of each stock, fleet, survey, manager and changed setting.

        `as_of` is the day that it is for, and `id` the event that has it.
        """
        log = self._log_for_all_times("state_on")
        for names in self._applied_filter.entities:
            log = log.filter(entity=names)
        return state.state_on(log, self._require_date_in_run(date))

    def diary(self, limit: int | None = None, *, dust: bool = False, yearly: bool = False) -> Story:
        """The events in plain words, without those that tell of next to nothing unless you ask for `dust`.

        `yearly` sums each year into a few lines. Narrow the log with `filter` first.
        """
        return years.summarise_years(self, limit) if yearly else super().diary(limit, dust=dust)

    @cached_property
    def _areas(self) -> Areas:
        """With their zones. For a stored run they are worked out from its map, so only once."""
        return cast(FisheryLog, self._whole)._areas if self._whole else self._find_areas()

    def _log_for_all_times(self, question: str) -> Log:
        """All events of its replicates, since what holds on a day may have begun at any time before."""
        if self._applied_filter.is_by_kind_or_cohort:
            raise InputError(
                f"{question} needs events of all kinds; ask a log without a filter on kind or cohort"
            )
        chosen = self._applied_filter.replicates
        return self.whole if chosen is None else self.whole.filter(replicate=chosen)

    def _validate_entities(self, names: Sequence[str]) -> list[str]:
        """A zone stands for its areas too."""
        areas = self._areas
        places, others = [it for it in names if it in areas], [it for it in names if it not in areas]
        return list(
            dict.fromkeys([*super()._validate_entities(others), *places, *areas.area_names_in(places)])
        )

    def _require_date_in_run(self, date: Date) -> TimeRange:
        period, year = TimeRange.from_date(date), pl.col("year")
        totals = self.whole.scan(YearEnded).filter(replicate=self.whole.replicates[0])
        first, last = totals.select(first=year.min(), last=year.max()).collect().row(0)
        if not first <= period.start < last + 1:
            raise InputError(f"{date} is outside the run, {first} to {last}")
        return period

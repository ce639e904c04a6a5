"""Defines `FisheryLog`, the log of events that users get as `run.log`.

The class adds questions about the fishery to the general `Log`. Its methods check the date and allow for any
filter that the user has applied. The modules `restrictions`, `state` and `years` then work out the answers.
"""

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
    """The events of a run, with questions about restrictions, the state on a date and yearly summaries.

    Get one as `run.log`. All the methods of `Log` work too, and `filter` gives a narrower `FisheryLog`.
    """

    _find_areas: Callable[[], Areas] = Areas
    """The function that gives the run's areas and zones. A `Run` sets this on its unfiltered log."""

    def in_force(self, date: Date | None = None) -> pl.DataFrame:
        """List the restrictions, such as closures and quotas, that held at any time of a day or a year.

        A log that is filtered to a fleet, area or stock gives all the restrictions that apply to it, whether
        or not they name it. For example, the closure of an area to all fleets applies to each fleet.

        Parameters
        ----------
        date
            A day such as "1950-05-01", or a year such as 1950. The default is the whole run, or the period
            that the log is filtered to.

        Returns
        -------
        DataFrame
            A row for each restriction in each `replicate`. `what` is its type, such as "closure", and
            `fleet`, `area`, `stock` and `reason` describe it. `since` and `until` are its dates, and `until`
            is null if it outlasts the run. `cause` is the id of the event that began it, which `why`
            explains.
        """
        period = self._applied_filter.period if date is None else self._require_date_in_run(date)
        spans = restrictions.find_restriction_spans(self._log_for_all_times("in_force"), period)
        for names in self._applied_filter.entities:
            spans = filter_spans_by_entity(names, spans, self.whole, self._areas)
        return spans.filter(pl.col("what") != "change").select(restrictions.RESTRICTION_COLUMNS)

    def state_on(self, date: Date) -> pl.DataFrame:
        """List the latest logged values of each stock, fleet, survey, manager and changed setting.

        Nothing is interpolated, so a value may be months older than the date.

        Parameters
        ----------
        date
            A day such as "1950-05-01", or a year such as 1950. Events up to the end of it count.

        Returns
        -------
        DataFrame
            A row for each `replicate`, `entity`, quantity (`what`) and, where it applies, `area`. A number is
            in `value`, and the text of a changed setting is in `setting`. `as_of` is the day that the value
            is for, and `id` is the event that it comes from.
        """
        log = self._log_for_all_times("state_on")
        for names in self._applied_filter.entities:
            log = log.filter(entity=names)
        return state.state_on(log, self._require_date_in_run(date))

    def diary(self, limit: int | None = None, *, dust: bool = False, yearly: bool = False) -> Story:
        """Tell the events in plain words. A whole log is long, so narrow it with `filter` first.

        Parameters
        ----------
        limit
            The most lines to give. The default is all.
        dust
            Whether to include events whose amounts are negligible, such as a fleet's year in an area where it
            did not fish. This has no effect on a yearly diary.
        yearly
            Whether to sum up each year in a few lines, in place of a line for each event.

        Returns
        -------
        Story
            The sentences, and the events that they describe.
        """
        return years.summarise_years(self, limit) if yearly else super().diary(limit, dust=dust)

    @cached_property
    def _areas(self) -> Areas:
        """The run's areas and zones.

        A stored run has to rebuild them from its map, so filtered logs share the result of the whole log.
        """
        return cast(FisheryLog, self._whole)._areas if self._whole else self._find_areas()

    def _log_for_all_times(self, question: str) -> Log:
        """Return all the events of this log's replicates, undoing any filter on time or entity.

        What holds on a day may have begun at any time before. `question` names the calling method, for the
        error that refuses a log filtered by kind or cohort.
        """
        if self._applied_filter.is_by_kind_or_cohort:
            raise InputError(
                f"{question} needs events of all kinds; ask a log without a filter on kind or cohort"
            )
        replicates = self._applied_filter.replicates
        return self.whole if replicates is None else self.whole.filter(replicate=replicates)

    def _validate_entities(self, names: Sequence[str]) -> list[str]:
        """Check the names given to `filter(entity=...)`, and add the areas of any zone among them."""
        areas = self._areas
        places = [name for name in names if name in areas]
        other_names = super()._validate_entities([name for name in names if name not in areas])
        return list(dict.fromkeys([*other_names, *places, *areas.area_names_in(places)]))

    def _require_date_in_run(self, date: Date) -> TimeRange:
        """Return the period that a date stands for, or raise an error if it is outside the run's years."""
        period = TimeRange.from_date(date)
        year = pl.col("year")
        totals = self.whole.scan(YearEnded).filter(replicate=self.whole.replicates[0])
        first_year, last_year = totals.select(first=year.min(), last=year.max()).collect().row(0)
        if not first_year <= period.start < last_year + 1:
            raise InputError(f"{date} is outside the run, {first_year} to {last_year}")
        return period

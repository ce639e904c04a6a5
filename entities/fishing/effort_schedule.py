"""Works out the effort that a fleet will be given later, from its table by year and the timeline's dates.

A fleet under a limit needs that to know how much of the limit to keep for the rest of a fishing year.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from attrs import define, field, frozen

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.readers import reader_for
from limanda.entities.parameters.values import NumberOrTable, year_value_by_replicate
from limanda.sim.batch import ByReplicate, Number, as_array
from limanda.sim.clock import NEVER, TICKS_PER_YEAR
from limanda.sim.copying import SHARED


class LaterEffort(NamedTuple):
    """The yearly effort that a fleet expects to want from a tick on. It is infinite where that is unknown."""

    start: int
    effort: ByReplicate


@frozen(eq=False)
class DatedEffortChange:
    """A timeline entry without a condition that sets or multiplies a fleet's effort."""

    year: str | None
    """The key in a table by year that the entry changes, or None if it changes the whole effort."""
    value: NumberOrTable | None
    """The new effort. It is None for a rule, and where there is a `factor`."""
    factor: Number | None
    spans: Sequence[tuple[int, int, int, int]] = field(metadata=SHARED)
    """The ticks at which each occurrence starts, stops, is announced and is repealed."""

    def known_periods(self, tick: int) -> Iterator[tuple[int, int]]:
        """Yield the start and stop of each occurrence that has happened, or is expected, as of a tick."""
        for start, stop, announced, repealed in self.spans:
            if announced <= tick and min(start, tick) < repealed:
                yield start, stop

    def apply_to(self, effort: NumberOrTable | None) -> NumberOrTable | None:
        """Give an effort after this change. None stands for a rule."""
        if self.year is None:
            return self._replace_or_multiply(effort)
        if not isinstance(effort, Mapping):
            return None
        changed = self._replace_or_multiply(effort.get(self.year))
        return None if changed is None else {**effort, self.year: changed}

    def _replace_or_multiply(self, effort: NumberOrTable | None) -> NumberOrTable | None:
        if self.factor is None or effort is None:
            return self.value
        by_year = effort if isinstance(effort, Mapping) else {"later": effort}
        return {year: self.factor * amount for year, amount in by_year.items()}


def as_fixed_effort(setting: object) -> NumberOrTable | None:
    """Read a setting as a number or a table by year, or give None if it is anything else, such as a rule."""
    try:
        effort: NumberOrTable = reader_for(NumberOrTable)(setting)
    except SettingError:
        return None
    return effort


@define(eq=False)
class EffortSchedule:
    """A fleet's effort as the scenario states it, and the timeline's dated changes to that effort."""

    stated: NumberOrTable | None = None
    """The effort before any change, or None for a rule."""
    changes: Sequence[DatedEffortChange] = ()
    known_as_of: int = field(default=NEVER, init=False)
    """In a forecast, the tick at which the forecast is made. Later announcements and repeals are unknown."""

    @property
    def news_ticks(self) -> set[int]:
        """The ticks at which a change is announced or repealed."""
        return {tick for change in self.changes for span in change.spans[:1] for tick in span[2:]}

    def later_efforts(self, present: ByReplicate, now: int, stop: int) -> list[LaterEffort]:
        """List the changes of effort after the tick `now` and before `stop`, in order of time.

        Nothing is foreseen where the `present` effort is not the schedule's, as after a trigger or a script.
        """
        periods = [
            (start, position, end)
            for position, change in enumerate(self.changes)
            for start, end in change.known_periods(min(now, self.known_as_of))
            if start < stop and now < end
        ]
        if not periods and not isinstance(self.stated, Mapping):
            return []
        new_year = (now // TICKS_PER_YEAR + 1) * TICKS_PER_YEAR
        edges = {new_year, *(tick for start, _, end in periods for tick in (start, end))}
        ticks = sorted(tick for tick in edges if now < tick < stop)
        if not ticks:
            return []
        periods.sort()
        is_on_schedule = np.isclose(present, self._effort_at(now, periods), rtol=1e-9, atol=0)
        return [
            LaterEffort(tick, as_array(np.where(is_on_schedule, self._effort_at(tick, periods), np.inf)))
            for tick in ticks
        ]

    def _effort_at(self, tick: int, periods: Sequence[tuple[int, int, int]]) -> ByReplicate:
        """Apply the changes in force at a tick, oldest first. `periods` has each one's position and dates."""
        effort = self.stated
        for start, position, stop in periods:
            if start <= tick < stop:
                effort = self.changes[position].apply_to(effort)
        return year_value_by_replicate(np.inf if effort is None else effort, tick // TICKS_PER_YEAR)

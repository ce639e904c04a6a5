"""The ways in which conditions are watched: by the calendar, by a survey, and at every moment."""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial

import numpy as np
from attrs import define, field

from limanda.entities.fishing.limit import CatchLimit
from limanda.entities.parameters.numbers import stacked
from limanda.entities.timeline.conditions import TONNES, TOTALS, When
from limanda.entities.timeline.instruments import IndicatorReader
from limanda.entities.timeline.trigger import ConditionResult, Trigger
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.copying import SHARED
from limanda.sim.days import days_after, next_time
from limanda.sim.engine import Engine
from limanda.sim.phases import Phase
from limanda.sim.reactions import Signal
from limanda.sim.record.recorder import NO_CAUSE

_ALL_BUT = 1 - 1e-9
"""A total that a quota has stopped at its threshold is past that, whichever way it was rounded."""


@define(eq=False)
class CheckDue(Signal):
    lookout: ConditionMonitor
    where: Array


@define(eq=False)
class ConditionMonitor:
    """Checks in one go the triggers whose conditions differ only in their areas and thresholds.

    It waits to be called, as by a survey.
    """

    engine: Engine
    instruments: IndicatorReader
    when: When
    triggers: list[Trigger] = field(factory=list, init=False)
    _places: Array = field(init=False, metadata=SHARED)
    _thresholds: Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        when, history = self.when, self.instruments.harvest.history
        history.keep(days=when.days or 0)
        if when.survey:
            self.instruments.surveys[when.survey].is_watched = True
        if when.is_of_the_year:
            history.mark(when.year.start_before(self.engine.tick))
            self.engine.repeat(when.year.quarters[:1], Phase.EXPIRY, self._begin_year)

    @property
    def phase(self) -> Phase:
        return Phase.QUOTA_TRIGGERS if self.when.measure == "quota_taken" else Phase.TRIGGERS

    @property
    def is_armed(self) -> bool:
        return any(each.is_armed for each in self.triggers)

    def add(self, trigger: Trigger) -> None:
        self.triggers.append(trigger)
        conditions = [each.when for each in self.triggers]
        self._places = np.stack([self.instruments.areas.mask(each.areas) for each in conditions], 1) * 1.0
        self._thresholds = np.atleast_2d(stacked([each.threshold for each in conditions]))

    def follow_arming(self) -> None:
        """One of its triggers can fire that could not, or the other way round."""

    def call(self, where: Array = ALL_REPLICATES) -> None:
        """Have it check at this instant."""
        if self.is_armed:
            self.engine.announce(CheckDue(None, self, self.engine.within(where)))

    def findings(self, where: Array) -> Iterator[tuple[Trigger, ConditionResult]]:
        """For those of its triggers that may fire or lapse."""
        values, holds = self._look(where)
        reading = self.instruments.surveys[self.when.survey].latest if self.when.survey else None
        somewhere = np.any(holds, axis=0)
        for place, trigger in enumerate(self.triggers):
            if trigger.is_armed and (somewhere[place] or trigger.may_lapse):
                value = values[:, place % values.shape[1]]
                yield trigger, ConditionResult(value, holds[:, place], reading.cause if reading else NO_CAUSE)

    def _look(self, where: Array) -> tuple[Array, Array]:
        """The values, and whether the conditions hold, over (replicate, trigger)."""
        when, engine = self.when, self.engine
        values = self.instruments.read_in(when, self._places)
        marks = self._thresholds * _ALL_BUT if when.measure in TOTALS else self._thresholds
        if when.side == "above":
            return values, values > marks
        # A window that reaches back before the run would make any catch look low.
        is_short = when.measure in TONNES and days_after(engine.tick, -(when.days or 0)) < engine.start
        return values, (values < marks) & (not is_short)

    def _begin_year(self) -> None:
        self.instruments.harvest.history.mark(self.engine.tick)


@define(eq=False)
class PeriodicMonitor(ConditionMonitor):
    """It has a date on the calendar only while it is armed."""

    _is_booked: bool = field(default=False, init=False)

    def follow_arming(self) -> None:
        if not self._is_booked:
            self._book(self.engine.tick + (self.engine.phase >= self.phase))

    def _book(self, earliest: int) -> None:
        self._is_booked = self.is_armed
        if self._is_booked:
            tick = next_time("day" if self.when.every is None else self.when.every, earliest)
            self.engine.call_at(tick, self.phase, partial(self._keep, tick))

    def _keep(self, tick: int) -> None:
        self._book(tick + 1)
        self.call()


@define(eq=False)
class ThresholdMonitor(ConditionMonitor):
    """For one trigger on a total. Time stops at its threshold as it does at a quota."""

    _limits: Mapping[Hashable, CatchLimit] = field(factory=dict, init=False)

    def follow_arming(self) -> None:
        if self.is_armed:
            self.call()
        else:
            self._watch({})

    def note(self, limit: CatchLimit, where: Array) -> None:
        """Some limit has been reached, be it its own or one that stops the fishing on its threshold."""
        if limit in self._limits.values():
            limit.reached = limit.reached | where
        if where.any() and limit.stock == self.instruments.stock_of(self.when).name:
            self.call(where)

    def _look(self, where: Array) -> tuple[Array, Array]:
        limits, reached = self.instruments.limits(self.when) if self.is_armed else {}, ~ALL_REPLICATES
        for key, limit in limits.items():
            limit.amount = limit.amount * self._thresholds[:, 0]
            limit.reached = where & limit.where & (limit.taken > limit.amount)
            if old := self._limits.get(key):
                limit.reached = limit.reached | (old.reached & limit.where & (old.amount == limit.amount))
            reached = reached | limit.reached
        self._watch(limits)
        values, holds = super()._look(where)
        return values, holds | reached[:, None] if self.when.side == "above" else holds > reached[:, None]

    def _watch(self, limits: Mapping[Hashable, CatchLimit]) -> None:
        self.instruments.harvest.watch(limits.values(), self._limits.values())
        self._limits = limits

    def _begin_year(self) -> None:
        super()._begin_year()
        self.call()

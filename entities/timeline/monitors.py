"""The ways in which conditions are watched: by the calendar, by a survey, and at every moment."""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial, reduce
from operator import or_
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import CatchLimit, LimitReached
from limanda.entities.management.observation import SurveyRead
from limanda.entities.parameters.keys import fingerprint
from limanda.entities.parameters.numbers import stacked
from limanda.entities.parameters.settings import unchecked
from limanda.entities.quotas.quotas import QuotasChanged
from limanda.entities.timeline.conditions import TONNES, TOTALS, When
from limanda.entities.timeline.indicators import IndicatorReader
from limanda.entities.timeline.schedule import ActiveRegulation
from limanda.entities.timeline.trigger import ArmingChanged, ConditionResult, Trigger
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.clock import NEVER, days_after, next_recurring_tick, to_tick
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to

_ALL_BUT = 1 - 1e-9
"""A total that a quota has stopped at its threshold is past that, whichever way it was rounded."""


@define(eq=False)
class CheckDue(Signal):
    monitor: ConditionMonitor
    mask: Array


@define(eq=False)
class ConditionMonitor:
    """Checks in one go the triggers whose conditions differ only in their areas and thresholds.

    It waits to be called, as by a survey.
    """

    engine: Engine
    indicators: IndicatorReader
    when: When
    triggers: list[Trigger] = field(factory=list, init=False)
    _places: Array = field(init=False, metadata=SHARED)
    _thresholds: Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        when, history = self.when, self.indicators.dynamics.history
        history.keep(days=when.days or 0)
        if when.survey:
            self.indicators.surveys[when.survey].is_watched = True
        if when.is_of_the_year:
            history.mark(when.year.start_before(self.engine.tick))
            self.engine.call_yearly(when.year.quarters[:1], Phase.EXPIRY, self._begin_year)

    @property
    def phase(self) -> Phase:
        return Phase.QUOTA_TRIGGERS if self.when.measure == "quota_taken" else Phase.TRIGGERS

    @property
    def is_armed(self) -> bool:
        return any(each.is_armed for each in self.triggers)

    def add(self, trigger: Trigger) -> None:
        self.triggers.append(trigger)
        conditions = [each.when for each in self.triggers]
        self._places = np.stack([self.indicators.areas.mask(each.areas) for each in conditions], 1) * 1.0
        self._thresholds = np.atleast_2d(stacked([each.threshold for each in conditions]))

    def follow_arming(self) -> None:
        """One of its triggers can fire that could not, or the other way round."""

    def call(self, mask: Array = ALL_REPLICATES) -> None:
        """Have it check at this instant."""
        if self.is_armed:
            self.engine.dispatch(CheckDue(None, self, self.engine.restrict_to_mask(mask)))

    def findings(self, mask: Array) -> Iterator[tuple[Trigger, ConditionResult]]:
        """For those of its triggers that may fire or lapse."""
        values, holds = self._look(mask)
        reading = self.indicators.surveys[self.when.survey].latest if self.when.survey else None
        somewhere = np.any(holds, axis=0)
        for place, trigger in enumerate(self.triggers):
            if trigger.is_armed and (somewhere[place] or trigger.may_lapse):
                value = values[:, place % values.shape[1]]
                yield trigger, ConditionResult(value, holds[:, place], reading.cause if reading else NO_CAUSE)

    def _look(self, mask: Array) -> tuple[Array, Array]:
        """The values, and whether the conditions hold, over (replicate, trigger)."""
        when, engine = self.when, self.engine
        values = self.indicators.read_in(when, self._places)
        marks = self._thresholds * _ALL_BUT if when.measure in TOTALS else self._thresholds
        if when.side == "above":
            return values, values > marks
        # A window that reaches back before the run would make any catch look low.
        is_short = when.measure in TONNES and days_after(engine.tick, -(when.days or 0)) < engine.start
        return values, (values < marks) & (not is_short)

    def _begin_year(self) -> None:
        self.indicators.dynamics.history.mark(self.engine.tick)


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
            tick = next_recurring_tick("day" if self.when.every is None else self.when.every, earliest)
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

    def note(self, limit: CatchLimit, mask: Array) -> None:
        """Some limit has been reached, be it its own or one that stops the fishing on its threshold."""
        if limit in self._limits.values():
            limit.reached = limit.reached | mask
        if mask.any() and limit.stock == self.indicators.stock_of(self.when).name:
            self.call(mask)

    def _look(self, mask: Array) -> tuple[Array, Array]:
        limits, reached = self.indicators.limits(self.when) if self.is_armed else {}, ~ALL_REPLICATES
        for key, limit in limits.items():
            limit.amount = limit.amount * self._thresholds[:, 0]
            limit.reached = mask & limit.mask & (limit.taken > limit.amount)
            if old := self._limits.get(key):
                limit.reached = limit.reached | (old.reached & limit.mask & (old.amount == limit.amount))
            reached = reached | limit.reached
        self._watch(limits)
        values, holds = super()._look(mask)
        return values, holds | reached[:, None] if self.when.side == "above" else holds > reached[:, None]

    def _watch(self, limits: Mapping[Hashable, CatchLimit]) -> None:
        self.indicators.dynamics.watch(limits.values(), self._limits.values())
        self._limits = limits

    def _begin_year(self) -> None:
        super()._begin_year()
        self.call()


@define(eq=False)
class Triggers:
    """All the conditions of one instant are read before any trigger acts, in the timeline's order."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.TRIGGERS

    engine: Engine
    indicators: IndicatorReader
    _monitors: dict[Trigger, ConditionMonitor] = field(factory=dict, init=False)
    _due: dict[Phase, dict[ConditionMonitor, Array]] = field(factory=dict, init=False)
    _known_on: int = field(default=NEVER, init=False)

    def __len__(self) -> int:
        return len(self._monitors)

    def add(self, when: When, regulation: ActiveRegulation) -> Trigger:
        """It is not armed yet."""
        trigger = Trigger(self.engine, when, regulation, self.engine.cause)
        alike = (each for each in self._all(ConditionMonitor) if _kin(each.when) == _kin(when))
        monitor = None if when.is_exact else next(alike, None)
        self._monitors[trigger] = monitor = monitor or _lookout_for(when)(self.engine, self.indicators, when)
        monitor.add(trigger)
        self._note_repeal(trigger)
        return trigger

    def keep_to_what_is_known(self, tick: int) -> None:
        """In a forecast: a repeal that comes later is not foreseen."""
        self._known_on = tick
        for trigger in self._monitors:
            self._note_repeal(trigger)

    def suspend(self) -> None:
        """In a forecast: let none fire from now on."""
        for trigger in self._monitors:
            trigger.repealed = self.engine.tick

    def acted_since(self, tick: int) -> Array:
        return reduce(or_, (each.acted_since(tick) for each in self._monitors), ~ALL_REPLICATES)

    def least_uptake(self, stock: str) -> Array:
        """The lowest part of a stock's quota whose taking changes anything, by replicate."""
        least = np.ones(1)
        for when in (each.when for each in self._monitors if each.when.measure == "quota_taken"):
            if self.indicators.stock_of(when).name == stock:
                least = np.where(when.threshold > 0, np.minimum(least, when.threshold), least)
        return least

    @reacts_to(ArmingChanged)
    def _follow_arming(self, event: ArmingChanged) -> None:
        self._monitors[event.trigger].follow_arming()

    @reacts_to(SurveyRead)
    def _read_survey(self, event: SurveyRead) -> None:
        for each in self._all(ConditionMonitor):
            if each.when.survey == event.entity and each.when.every is None:
                self._put_on_agenda(CheckDue(None, each, self.engine.mask))

    @reacts_to(LimitReached)
    def _note_limit(self, event: LimitReached) -> None:
        for each in self._all(ThresholdMonitor):
            each.note(event.limit, event.mask)

    @reacts_to(QuotasChanged)
    def _follow_quotas(self, _: QuotasChanged) -> None:
        for each in self._all(ThresholdMonitor):
            if each.when.measure == "quota_taken":
                each.call()

    @reacts_to(CheckDue)
    def _put_on_agenda(self, event: CheckDue) -> None:
        monitor, phase = event.monitor, event.monitor.phase
        if phase not in self._due:
            self.engine.call_soon(phase, partial(self._check, phase))
        due = self._due.setdefault(phase, {})
        due[monitor] = due[monitor] | event.mask if monitor in due else event.mask

    def _check(self, phase: Phase) -> None:
        due = self._due.pop(phase)
        findings = dict(pair for monitor, mask in due.items() for pair in monitor.findings(mask))
        for trigger, monitor in self._monitors.items() if findings else ():
            if trigger in findings:
                trigger.judge(findings[trigger], due[monitor])

    def _all[L: ConditionMonitor](self, kind: type[L]) -> Iterator[L]:
        return (each for each in dict.fromkeys(self._monitors.values()) if isinstance(each, kind))

    def _note_repeal(self, trigger: Trigger) -> None:
        date = trigger.regulation.action.repealed
        trigger.repealed = NEVER if date is None or to_tick(date) > self._known_on else to_tick(date)


def _lookout_for(when: When) -> type[ConditionMonitor]:
    if when.is_exact:
        return ThresholdMonitor
    return ConditionMonitor if when.survey and when.every is None else PeriodicMonitor


def _kin(when: When) -> Hashable:
    """The same for conditions that one reading serves."""
    areas = when.areas if when.measure == "quota_taken" else None
    return fingerprint(unchecked(when, areas=areas, **{when.side: 0}))

"""The ways in which conditions are watched: by the calendar, by a survey, and at every moment."""

from collections.abc import Hashable, Iterator, Mapping
from functools import partial, reduce
from operator import or_
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.fishing.dynamics import CatchLimit, LimitReached
from limanda.entities.management.observation import SurveyIndexUpdated
from limanda.entities.parameters.keys import fingerprint
from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.parameters.settings import replace_fields_unchecked
from limanda.entities.quotas.quotas import QuotasChanged
from limanda.entities.timeline.conditions import CUMULATIVE_MEASURES, TONNAGE_MEASURES, When
from limanda.entities.timeline.indicators import IndicatorReader
from limanda.entities.timeline.schedule import ActiveRegulation
from limanda.entities.timeline.trigger import ArmingChanged, ConditionResult, Trigger
from limanda.sim.batch import ALL_REPLICATES, Array, Mask
from limanda.sim.clock import NEVER, days_after, next_recurring_tick, to_tick
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to

_THRESHOLD_ROUNDING_FACTOR = 1 - 1e-9
"""A total that a quota has stopped at its threshold is past that, whichever way it was rounded."""


@define(eq=False)
class CheckDue(Signal):
    monitor: ConditionMonitor
    mask: Mask


@define(eq=False)
class ConditionMonitor:
    """Checks in one go the triggers whose conditions differ only in their areas and thresholds.

    It waits to be called, as by a survey.
    """

    engine: Engine
    indicators: IndicatorReader
    when: When
    triggers: list[Trigger] = field(factory=list, init=False)
    _area_groups: Array = field(init=False, metadata=SHARED)
    _thresholds: Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        when, history = self.when, self.indicators.dynamics.history
        history.extend_retention(days=when.days or 0)
        if when.survey:
            self.indicators.surveys[when.survey].is_used_by_trigger = True
        if when.is_of_the_year:
            history.mark(when.year.start_of_year_at(self.engine.tick))
            self.engine.call_yearly(when.year.quarter_starts[:1], Phase.EXPIRY, self._begin_year)

    @property
    def phase(self) -> Phase:
        return Phase.QUOTA_TRIGGERS if self.when.measure == "quota_taken" else Phase.TRIGGERS

    @property
    def is_armed(self) -> bool:
        return any(each.is_armed for each in self.triggers)

    def add(self, trigger: Trigger) -> None:
        self.triggers.append(trigger)
        conditions = [each.when for each in self.triggers]
        self._area_groups = np.stack([self.indicators.areas.mask(each.areas) for each in conditions], 1) * 1.0
        self._thresholds = np.atleast_2d(stack_numbers([each.threshold for each in conditions]))

    def on_arming_changed(self) -> None:
        """One of its triggers can fire that could not, or the other way round."""

    def request_check(self, mask: Mask = ALL_REPLICATES) -> None:
        """Have it check at this instant."""
        if self.is_armed:
            self.engine.dispatch(CheckDue(None, self, self.engine.restrict_to_mask(mask)))

    def check_conditions(self, mask: Mask) -> Iterator[tuple[Trigger, ConditionResult]]:
        """For those of its triggers that may fire or lapse."""
        values, holds = self._evaluate(mask)
        reading = self.indicators.surveys[self.when.survey].latest if self.when.survey else None
        somewhere = np.any(holds, axis=0)
        for place, trigger in enumerate(self.triggers):
            if trigger.is_armed and (somewhere[place] or trigger.may_lapse):
                value = values[:, place % values.shape[1]]
                yield trigger, ConditionResult(value, holds[:, place], reading.cause if reading else NO_CAUSE)

    def _evaluate(self, mask: Mask) -> tuple[Array, Array]:
        """The values, and whether the conditions hold, over (replicate, trigger)."""
        when, engine = self.when, self.engine
        values = self.indicators.read_by_area_group(when, self._area_groups)
        marks = (
            self._thresholds * _THRESHOLD_ROUNDING_FACTOR
            if when.measure in CUMULATIVE_MEASURES
            else self._thresholds
        )
        if when.side == "above":
            return values, values > marks
        # A window that reaches back before the run would make any catch look low.
        is_short = (
            when.measure in TONNAGE_MEASURES and days_after(engine.tick, -(when.days or 0)) < engine.start
        )
        return values, (values < marks) & (not is_short)

    def _begin_year(self) -> None:
        self.indicators.dynamics.history.mark(self.engine.tick)


@define(eq=False)
class PeriodicMonitor(ConditionMonitor):
    """It has a date on the calendar only while it is armed."""

    _is_scheduled: bool = field(default=False, init=False)

    def on_arming_changed(self) -> None:
        if not self._is_scheduled:
            self._schedule_next_check(self.engine.tick + (self.engine.phase >= self.phase))

    def _schedule_next_check(self, earliest: int) -> None:
        self._is_scheduled = self.is_armed
        if self._is_scheduled:
            tick = next_recurring_tick("day" if self.when.every is None else self.when.every, earliest)
            self.engine.call_at(tick, self.phase, partial(self._run_scheduled_check, tick))

    def _run_scheduled_check(self, tick: int) -> None:
        self._schedule_next_check(tick + 1)
        self.request_check()


@define(eq=False)
class ThresholdMonitor(ConditionMonitor):
    """For one trigger on a total. Time stops at its threshold as it does at a quota."""

    _limits: Mapping[Hashable, CatchLimit] = field(factory=dict, init=False)

    def on_arming_changed(self) -> None:
        if self.is_armed:
            self.request_check()
        else:
            self._replace_watched_limits({})

    def on_limit_reached(self, limit: CatchLimit, mask: Mask) -> None:
        """Some limit has been reached, be it its own or one that stops the fishing on its threshold."""
        if limit in self._limits.values():
            limit.reached = limit.reached | mask
        if mask.any() and limit.stock == self.indicators.stock_of(self.when).name:
            self.request_check(mask)

    def _evaluate(self, mask: Mask) -> tuple[Array, Array]:
        limits, reached = self.indicators.catch_limits(self.when) if self.is_armed else {}, ~ALL_REPLICATES
        for key, limit in limits.items():
            limit.amount = limit.amount * self._thresholds[:, 0]
            limit.reached = mask & limit.mask & (limit.taken > limit.amount)
            if old := self._limits.get(key):
                limit.reached = limit.reached | (old.reached & limit.mask & (old.amount == limit.amount))
            reached = reached | limit.reached
        self._replace_watched_limits(limits)
        values, holds = super()._evaluate(mask)
        return values, holds | reached[:, None] if self.when.side == "above" else holds > reached[:, None]

    def _replace_watched_limits(self, limits: Mapping[Hashable, CatchLimit]) -> None:
        self.indicators.dynamics.replace_limits(limits.values(), self._limits.values())
        self._limits = limits

    def _begin_year(self) -> None:
        super()._begin_year()
        self.request_check()


@define(eq=False)
class Triggers:
    """All the conditions of one instant are read before any trigger acts, in the timeline's order."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.TRIGGERS

    engine: Engine
    indicators: IndicatorReader
    _monitors: dict[Trigger, ConditionMonitor] = field(factory=dict, init=False)
    _pending_checks: dict[Phase, dict[ConditionMonitor, Array]] = field(factory=dict, init=False)
    _known_as_of: int = field(default=NEVER, init=False)

    def __len__(self) -> int:
        return len(self._monitors)

    def add(self, when: When, regulation: ActiveRegulation) -> Trigger:
        """It is not armed yet."""
        trigger = Trigger(self.engine, when, regulation, self.engine.cause)
        alike = (
            each
            for each in self._monitors_of_type(ConditionMonitor)
            if _monitor_sharing_key(each.when) == _monitor_sharing_key(when)
        )
        monitor = None if when.is_exact else next(alike, None)
        self._monitors[trigger] = monitor = monitor or _monitor_class_for(when)(
            self.engine, self.indicators, when
        )
        monitor.add(trigger)
        self._set_repeal_tick(trigger)
        return trigger

    def restrict_to_known(self, tick: int) -> None:
        """In a forecast: a repeal that comes later is not foreseen."""
        self._known_as_of = tick
        for trigger in self._monitors:
            self._set_repeal_tick(trigger)

    def suspend(self) -> None:
        """In a forecast: let none fire from now on."""
        for trigger in self._monitors:
            trigger.repealed_at = self.engine.tick

    def has_acted_since(self, tick: int) -> Array:
        return reduce(or_, (each.has_acted_since(tick) for each in self._monitors), ~ALL_REPLICATES)

    def lowest_uptake_threshold(self, stock: str) -> Array:
        """The lowest part of a stock's quota whose taking changes anything, by replicate."""
        least = np.ones(1)
        for when in (each.when for each in self._monitors if each.when.measure == "quota_taken"):
            if self.indicators.stock_of(when).name == stock:
                least = np.where(when.threshold > 0, np.minimum(least, when.threshold), least)
        return least

    @reacts_to(ArmingChanged)
    def _on_arming_changed(self, event: ArmingChanged) -> None:
        self._monitors[event.trigger].on_arming_changed()

    @reacts_to(SurveyIndexUpdated)
    def _on_survey_read(self, event: SurveyIndexUpdated) -> None:
        for each in self._monitors_of_type(ConditionMonitor):
            if each.when.survey == event.entity and each.when.every is None:
                self._queue_check(CheckDue(None, each, self.engine.mask))

    @reacts_to(LimitReached)
    def _on_limit_reached(self, event: LimitReached) -> None:
        for each in self._monitors_of_type(ThresholdMonitor):
            each.on_limit_reached(event.limit, event.mask)

    @reacts_to(QuotasChanged)
    def _on_quotas_changed(self, _: QuotasChanged) -> None:
        for each in self._monitors_of_type(ThresholdMonitor):
            if each.when.measure == "quota_taken":
                each.request_check()

    @reacts_to(CheckDue)
    def _queue_check(self, event: CheckDue) -> None:
        monitor, phase = event.monitor, event.monitor.phase
        if phase not in self._pending_checks:
            self.engine.call_soon(phase, partial(self._run_pending_checks, phase))
        due = self._pending_checks.setdefault(phase, {})
        due[monitor] = due[monitor] | event.mask if monitor in due else event.mask

    def _run_pending_checks(self, phase: Phase) -> None:
        due = self._pending_checks.pop(phase)
        findings = dict(pair for monitor, mask in due.items() for pair in monitor.check_conditions(mask))
        for trigger, monitor in self._monitors.items() if findings else ():
            if trigger in findings:
                trigger.fire_or_lapse(findings[trigger], due[monitor])

    def _monitors_of_type[L: ConditionMonitor](self, kind: type[L]) -> Iterator[L]:
        return (each for each in dict.fromkeys(self._monitors.values()) if isinstance(each, kind))

    def _set_repeal_tick(self, trigger: Trigger) -> None:
        date = trigger.regulation.action.repealed
        trigger.repealed_at = NEVER if date is None or to_tick(date) > self._known_as_of else to_tick(date)


def _monitor_class_for(when: When) -> type[ConditionMonitor]:
    if when.is_exact:
        return ThresholdMonitor
    return ConditionMonitor if when.survey and when.every is None else PeriodicMonitor


def _monitor_sharing_key(when: When) -> Hashable:
    """The same for conditions that one reading serves."""
    areas = when.areas if when.measure == "quota_taken" else None
    return fingerprint(replace_fields_unchecked(when, areas=areas, **{when.side: 0}))

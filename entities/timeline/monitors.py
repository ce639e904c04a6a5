"""Decides when the conditions of triggers are checked, and checks them.

`Triggers` holds all the triggers of a simulation, and gives each a monitor. A `PeriodicMonitor` checks on
dates, such as every day. A plain `ConditionMonitor` checks when a survey is made. A `ThresholdMonitor` has
the engine stop at the exact moment when a total reaches its threshold. The results go to `Trigger`, which
begins and ends the action. See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import ALL_REPLICATES, NO_REPLICATES, Array, ByReplicate, Mask
from limanda.sim.clock import NEVER, days_after, next_recurring_tick, to_tick
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to

_THRESHOLD_ROUNDING_FACTOR = 1 - 1e-9
"""Lowers a threshold a little, so that a total which a quota stops there is above it despite rounding."""


@define(eq=False)
class CheckDue(Signal):
    """A monitor asks `Triggers` to check its conditions at this instant, in the replicates of `mask`."""

    monitor: ConditionMonitor
    mask: Mask


@define(eq=False)
class ConditionMonitor:
    """Checks, with one reading, a group of triggers whose conditions differ only in areas and thresholds.

    This base class has no dates of its own. It serves conditions on a survey, which `Triggers` checks
    whenever that survey is made.
    """

    engine: Engine
    indicators: IndicatorReader
    when: When
    """The condition of the first trigger, which stands for all of them apart from areas and thresholds."""
    triggers: list[Trigger] = field(factory=list, init=False)
    _area_groups: Array = field(init=False, metadata=SHARED)
    """The areas that each trigger measures, as 1 or 0 over (area, trigger)."""
    _thresholds: Array = field(init=False)
    """The thresholds over (replicate, trigger)."""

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
        """The phase in which checks are made. A quota's uptake is read once quotas have renewed."""
        return Phase.QUOTA_TRIGGERS if self.when.measure == "quota_taken" else Phase.TRIGGERS

    @property
    def is_armed(self) -> bool:
        """Whether any of the monitor's triggers is armed."""
        return any(trigger.is_armed for trigger in self.triggers)

    def add(self, trigger: Trigger) -> None:
        self.triggers.append(trigger)
        conditions = [member.when for member in self.triggers]
        area_masks = [self.indicators.areas.mask(when.areas) for when in conditions]
        self._area_groups = np.stack(area_masks, axis=1).astype(float)
        self._thresholds = np.atleast_2d(stack_numbers([when.threshold for when in conditions]))

    def on_arming_changed(self) -> None:
        """React when one of the triggers becomes able, or unable, to fire. The base class does nothing."""

    def request_check(self, mask: Mask = ALL_REPLICATES) -> None:
        """Ask for a check of the conditions at this instant in some replicates, if any trigger is armed."""
        if self.is_armed:
            self.engine.dispatch(CheckDue(None, self, self.engine.restrict_to_mask(mask)))

    def check_conditions(self, mask: Mask) -> Iterator[tuple[Trigger, ConditionResult]]:
        """Read the measure, and yield each armed trigger that may fire or lapse, with its result."""
        values, holds = self._evaluate(mask)
        observation = self.indicators.surveys[self.when.survey].latest if self.when.survey else None
        holds_anywhere = np.any(holds, axis=0)
        for index, trigger in enumerate(self.triggers):
            if trigger.is_armed and (holds_anywhere[index] or trigger.may_lapse):
                value = values[:, index % values.shape[1]]  # One column may serve all the triggers.
                cause = observation.cause if observation else NO_CAUSE
                yield trigger, ConditionResult(value, holds[:, index], cause)

    def _evaluate(self, mask: Mask) -> tuple[Array, Array]:
        """Give the measured values, and whether the conditions hold, both over (replicate, trigger)."""
        when, engine = self.when, self.engine
        values = self.indicators.read_by_area_group(when, self._area_groups)
        thresholds = self._thresholds
        if when.measure in CUMULATIVE_MEASURES:
            thresholds = thresholds * _THRESHOLD_ROUNDING_FACTOR
        if when.side == "above":
            return values, values > thresholds
        # A window that reaches back before the run would make any catch look low.
        is_short = (
            when.measure in TONNAGE_MEASURES and days_after(engine.tick, -(when.days or 0)) < engine.start
        )
        return values, (values < thresholds) & (not is_short)

    def _begin_year(self) -> None:
        """Have the catch history note its totals as a fishing year starts, so as to count from there."""
        self.indicators.dynamics.history.mark(self.engine.tick)


@define(eq=False)
class PeriodicMonitor(ConditionMonitor):
    """A monitor that checks its conditions on the dates that `every` names, or else daily.

    The monitor has a date on the calendar only while one of its triggers is armed.
    """

    _is_scheduled: bool = field(default=False, init=False)

    def on_arming_changed(self) -> None:
        if not self._is_scheduled:
            has_phase_passed = self.engine.phase >= self.phase
            self._schedule_next_check(self.engine.tick + 1 if has_phase_passed else self.engine.tick)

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
    """A monitor for one trigger on a running total: the year's catch so far, or the uptake of a quota.

    The monitor gives the fishing dynamics a `CatchLimit` at the threshold. The engine then stops at the exact
    moment when the total gets there, as it does when a quota runs out.
    """

    _limits: Mapping[Hashable, CatchLimit] = field(factory=dict, init=False)
    """The limits that are being watched, under the keys that `IndicatorReader.catch_limits` gives."""

    def on_arming_changed(self) -> None:
        if self.is_armed:
            self.request_check()
        else:
            self._replace_watched_limits({})

    def on_limit_reached(self, limit: CatchLimit, mask: Mask) -> None:
        """Ask for a check when any limit on the stock is reached in some replicates.

        The limit need not be the monitor's own, since a quota may stop the fishing exactly at the threshold.
        """
        if limit in self._limits.values():
            limit.reached = limit.reached | mask
        if mask.any() and limit.stock == self.indicators.stock_of(self.when).name:
            self.request_check(mask)

    def _evaluate(self, mask: Mask) -> tuple[Array, Array]:
        """Renew the watched limits, and count a limit that has been reached as being above the threshold."""
        limits = self.indicators.catch_limits(self.when) if self.is_armed else {}
        reached = NO_REPLICATES
        for key, limit in limits.items():
            limit.amount = limit.amount * self._thresholds[:, 0]
            limit.reached = mask & limit.mask & (limit.taken > limit.amount)
            if previous := self._limits.get(key):
                still_reached = previous.reached & limit.mask & (previous.amount == limit.amount)
                limit.reached = limit.reached | still_reached
            reached = reached | limit.reached
        self._replace_watched_limits(limits)
        values, holds = super()._evaluate(mask)
        if self.when.side == "above":
            return values, holds | reached[:, None]
        return values, holds & ~reached[:, None]

    def _replace_watched_limits(self, limits: Mapping[Hashable, CatchLimit]) -> None:
        self.indicators.dynamics.replace_limits(limits.values(), self._limits.values())
        self._limits = limits

    def _begin_year(self) -> None:
        super()._begin_year()
        self.request_check()


@define(eq=False)
class Triggers:
    """All the triggers of a simulation, with the monitors that check their conditions.

    The checks that are due in one phase of an instant are gathered, and all their conditions are read before
    any trigger acts. The triggers then act in the order of the timeline.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.TRIGGERS

    engine: Engine
    indicators: IndicatorReader
    _monitors: dict[Trigger, ConditionMonitor] = field(factory=dict, init=False)
    """Each trigger's monitor, in the order of the timeline. Several triggers may share a monitor."""
    _pending_checks: dict[Phase, dict[ConditionMonitor, Mask]] = field(factory=dict, init=False)
    """For each phase of this instant, the monitors that are due and the replicates in which they are."""
    _known_as_of: int = field(default=NEVER, init=False)
    """In a forecast, the tick at which the forecast is made. Later repeals are ignored."""

    def __len__(self) -> int:
        return len(self._monitors)

    def add(self, when: When, regulation: ActiveRegulation) -> Trigger:
        """Make a trigger, not yet armed, and give it a monitor. It shares an existing monitor if it can."""
        trigger = Trigger(self.engine, when, regulation, self.engine.cause)
        monitor = self._shareable_monitor(when)
        if monitor is None:
            monitor_class = _monitor_class_for(when)
            monitor = monitor_class(self.engine, self.indicators, when)
        self._monitors[trigger] = monitor
        monitor.add(trigger)
        self._set_repeal_tick(trigger)
        return trigger

    def restrict_to_known(self, tick: int) -> None:
        """In a forecast that is made at `tick`, ignore the repeals that come later."""
        self._known_as_of = tick
        for trigger in self._monitors:
            self._set_repeal_tick(trigger)

    def suspend(self) -> None:
        """In a forecast, let no trigger fire from now on."""
        for trigger in self._monitors:
            trigger.repealed_at = self.engine.tick

    def has_acted_since(self, tick: int) -> Mask:
        """Mark the replicates in which any trigger's action is in force, or has taken effect since a tick."""
        return reduce(or_, (trigger.has_acted_since(tick) for trigger in self._monitors), NO_REPLICATES)

    def lowest_uptake_threshold(self, stock: str) -> ByReplicate:
        """Give the lowest fraction of a stock's quota whose taking changes anything.

        That is 0.8 if a trigger waits for "quota_taken" to pass 0.8, and 1 if no trigger watches the quota.
        """
        least = np.ones(1)
        for trigger in self._monitors:
            when = trigger.when
            if when.measure == "quota_taken" and self.indicators.stock_of(when).name == stock:
                lowered = np.minimum(least, when.threshold)
                least = np.where(when.threshold > 0, lowered, least)
        return least

    @reacts_to(ArmingChanged)
    def _on_arming_changed(self, event: ArmingChanged) -> None:
        self._monitors[event.trigger].on_arming_changed()

    @reacts_to(SurveyIndexUpdated)
    def _on_survey_read(self, event: SurveyIndexUpdated) -> None:
        for monitor in self._monitors_of_type(ConditionMonitor):
            if monitor.when.survey == event.entity and monitor.when.every is None:
                self._queue_check(CheckDue(None, monitor, self.engine.mask))

    @reacts_to(LimitReached)
    def _on_limit_reached(self, event: LimitReached) -> None:
        for monitor in self._monitors_of_type(ThresholdMonitor):
            monitor.on_limit_reached(event.limit, event.mask)

    @reacts_to(QuotasChanged)
    def _on_quotas_changed(self, _: QuotasChanged) -> None:
        for monitor in self._monitors_of_type(ThresholdMonitor):
            if monitor.when.measure == "quota_taken":
                monitor.request_check()

    @reacts_to(CheckDue)
    def _queue_check(self, event: CheckDue) -> None:
        """Add a monitor to those that will be checked together in its phase of this instant."""
        monitor, phase = event.monitor, event.monitor.phase
        if phase not in self._pending_checks:
            self.engine.call_soon(phase, partial(self._run_pending_checks, phase))
        due = self._pending_checks.setdefault(phase, {})
        due[monitor] = due[monitor] | event.mask if monitor in due else event.mask

    def _run_pending_checks(self, phase: Phase) -> None:
        """Read all the conditions that are due in a phase, and only then let their triggers fire or lapse."""
        due = self._pending_checks.pop(phase)
        results: dict[Trigger, ConditionResult] = {}
        for monitor, mask in due.items():
            results.update(monitor.check_conditions(mask))
        if not results:
            return
        for trigger, monitor in self._monitors.items():
            if trigger in results:
                trigger.fire_or_lapse(results[trigger], due[monitor])

    def _monitors_of_type[L: ConditionMonitor](self, kind: type[L]) -> Iterator[L]:
        """Yield each monitor of a class once, even if several triggers share it."""
        return (monitor for monitor in dict.fromkeys(self._monitors.values()) if isinstance(monitor, kind))

    def _shareable_monitor(self, when: When) -> ConditionMonitor | None:
        """Find a monitor whose reading also serves a new condition. An exact condition needs its own."""
        if when.is_exact:
            return None
        for monitor in self._monitors_of_type(ConditionMonitor):
            if _monitor_sharing_key(monitor.when) == _monitor_sharing_key(when):
                return monitor
        return None

    def _set_repeal_tick(self, trigger: Trigger) -> None:
        date = trigger.regulation.action.repealed
        trigger.repealed_at = NEVER if date is None or to_tick(date) > self._known_as_of else to_tick(date)


def _monitor_class_for(when: When) -> type[ConditionMonitor]:
    if when.is_exact:
        return ThresholdMonitor
    return ConditionMonitor if when.survey and when.every is None else PeriodicMonitor


def _monitor_sharing_key(when: When) -> Hashable:
    """Make a key that is equal for conditions which one reading can serve.

    The key leaves out the threshold. It leaves out the areas too, except where they choose the sub-quotas.
    """
    areas = when.areas if when.measure == "quota_taken" else None
    return fingerprint(replace_fields_unchecked(when, areas=areas, **{when.side: 0}))

"""Checks the conditions of the timeline's triggers, when their lookouts say so."""

from collections.abc import Hashable, Iterator
from functools import partial, reduce
from operator import or_

import numpy as np
from attrs import define, field

from limanda.entities.fishing.limit import LimitReached
from limanda.entities.management.observation import SurveyRead
from limanda.entities.management.quotas import QuotasChanged
from limanda.entities.parameters.keys import fingerprint
from limanda.entities.parameters.settings import unchecked
from limanda.entities.timeline.conditions import When
from limanda.entities.timeline.instruments import IndicatorReader
from limanda.entities.timeline.lookouts import CheckDue, ConditionMonitor, PeriodicMonitor, ThresholdMonitor
from limanda.entities.timeline.occurrence import ActiveRegulation
from limanda.entities.timeline.trigger import ArmingChanged, Trigger
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.clock import NEVER, to_tick
from limanda.sim.engine import Engine
from limanda.sim.phases import Phase
from limanda.sim.reactions import reacts_to


@define(eq=False)
class Triggers:
    """All the conditions of one instant are read before any trigger acts, in the timeline's order."""

    engine: Engine
    instruments: IndicatorReader
    _lookouts: dict[Trigger, ConditionMonitor] = field(factory=dict, init=False)
    _due: dict[Phase, dict[ConditionMonitor, Array]] = field(factory=dict, init=False)
    _known_on: int = field(default=NEVER, init=False)

    def __len__(self) -> int:
        return len(self._lookouts)

    def add(self, when: When, occurrence: ActiveRegulation) -> Trigger:
        """It is not armed yet."""
        trigger = Trigger(self.engine, when, occurrence, self.engine.cause)
        alike = (each for each in self._all(ConditionMonitor) if _kin(each.when) == _kin(when))
        lookout = None if when.is_exact else next(alike, None)
        self._lookouts[trigger] = lookout = lookout or _lookout_for(when)(self.engine, self.instruments, when)
        lookout.add(trigger)
        self._note_repeal(trigger)
        return trigger

    def keep_to_what_is_known(self, tick: int) -> None:
        """In a forecast: a repeal that comes later is not foreseen."""
        self._known_on = tick
        for trigger in self._lookouts:
            self._note_repeal(trigger)

    def suspend(self) -> None:
        """In a forecast: let none fire from now on."""
        for trigger in self._lookouts:
            trigger.repealed = self.engine.tick

    def acted_since(self, tick: int) -> Array:
        return reduce(or_, (each.acted_since(tick) for each in self._lookouts), ~ALL_REPLICATES)

    def least_uptake(self, stock: str) -> Array:
        """The lowest part of a stock's quota whose taking changes anything, by replicate."""
        least = np.ones(1)
        for when in (each.when for each in self._lookouts if each.when.measure == "quota_taken"):
            if self.instruments.stock_of(when).name == stock:
                least = np.where(when.threshold > 0, np.minimum(least, when.threshold), least)
        return least

    @reacts_to(ArmingChanged)
    def _follow_arming(self, event: ArmingChanged) -> None:
        self._lookouts[event.trigger].follow_arming()

    @reacts_to(SurveyRead)
    def _read_survey(self, event: SurveyRead) -> None:
        for each in self._all(ConditionMonitor):
            if each.when.survey == event.entity and each.when.every is None:
                self._put_on_agenda(CheckDue(None, each, self.engine.where))

    @reacts_to(LimitReached)
    def _note_limit(self, event: LimitReached) -> None:
        for each in self._all(ThresholdMonitor):
            each.note(event.limit, event.where)

    @reacts_to(QuotasChanged)
    def _follow_quotas(self, _: QuotasChanged) -> None:
        for each in self._all(ThresholdMonitor):
            if each.when.measure == "quota_taken":
                each.call()

    @reacts_to(CheckDue)
    def _put_on_agenda(self, event: CheckDue) -> None:
        lookout, phase = event.lookout, event.lookout.phase
        if phase not in self._due:
            self.engine.soon(phase, partial(self._check, phase))
        due = self._due.setdefault(phase, {})
        due[lookout] = due[lookout] | event.where if lookout in due else event.where

    def _check(self, phase: Phase) -> None:
        due = self._due.pop(phase)
        findings = dict(pair for lookout, where in due.items() for pair in lookout.findings(where))
        for trigger, lookout in self._lookouts.items() if findings else ():
            if trigger in findings:
                trigger.judge(findings[trigger], due[lookout])

    def _all[L: ConditionMonitor](self, kind: type[L]) -> Iterator[L]:
        return (each for each in dict.fromkeys(self._lookouts.values()) if isinstance(each, kind))

    def _note_repeal(self, trigger: Trigger) -> None:
        date = trigger.occurrence.action.repealed
        trigger.repealed = NEVER if date is None or to_tick(date) > self._known_on else to_tick(date)


def _lookout_for(when: When) -> type[ConditionMonitor]:
    if when.is_exact:
        return ThresholdMonitor
    return ConditionMonitor if when.survey and when.every is None else PeriodicMonitor


def _kin(when: When) -> Hashable:
    """The same for conditions that one reading serves."""
    areas = when.areas if when.measure == "quota_taken" else None
    return fingerprint(unchecked(when, areas=areas, **{when.side: 0}))

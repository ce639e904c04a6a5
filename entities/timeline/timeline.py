"""Puts regulations into force on their dates, and ends them."""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.signals import YearStart
from limanda.entities.fishing.access import Closure
from limanda.entities.parameters.keys import describe_by_replicate
from limanda.entities.timeline.monitors import Triggers
from limanda.entities.timeline.overrides import ParameterChange
from limanda.entities.timeline.schedule import Action, ActionTargets, ActiveRegulation, ReplicateSpan, Span
from limanda.entities.timeline.trigger import Trigger
from limanda.sim.batch import ALL_REPLICATES, Array, Mask
from limanda.sim.clock import NEVER, TICKS_PER_YEAR
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import reacts_to
from limanda.sim.scheduled_calls import ScheduledCall, Ticks


class ScriptClosureKey(NamedTuple):
    """The key of a script's stop or, with `areas`, of its closure."""

    areas: Sequence[str] | None
    moves_effort: bool
    owner_id: int
    """Tells apart the scripts that hold the same at one time."""


class SetClosure(NamedTuple):
    """A script's hold on a fleet."""

    fleet: str
    closure: Closure
    owner_id: int


class ApplyAction(NamedTuple):
    """An action that a script applies. One that happens once may differ between replicates."""

    action: Action
    span: ReplicateSpan | None = None
    description: str | Array | None = None


class TieUp(NamedTuple):
    """A vessel is tied up for some reason or, with none, untied."""

    fleet: str
    vessel: int
    reason: str | Array | None


type ScriptAction = ApplyAction | ParameterChange | SetClosure | TieUp


class RecordedAction(NamedTuple):
    ticks: Ticks
    mask: Mask
    script_action: ScriptAction

    def is_known_on(self, tick: int) -> bool:
        """Whether a manager knows of it."""
        if isinstance(self.script_action, ApplyAction):
            return self.script_action.action.foreseen_on(tick)
        return isinstance(self.script_action, SetClosure | TieUp) or not self.script_action.is_natural


@define(eq=False)
class _TimelineEntry:
    action: Action
    description: str | Array
    spans: Sequence[Span] = field(metadata=SHARED)
    replicate_span: ReplicateSpan | None
    """In place of the `spans`."""
    added_at: Ticks
    cause: Cause
    mask: Mask
    trigger: Trigger | None = None
    """What its dates arm, if it has a condition."""

    def advance_calls(
        self, action_targets: ActionTargets, span: Span | ReplicateSpan
    ) -> Iterable[tuple[Ticks, Callable[[], None]]]:
        return () if self.trigger else self.action.notices(action_targets, span, self.added_at)

    def spans_starting_between(self, now: Ticks, until: int) -> Iterator[tuple[Span | ReplicateSpan, Array]]:
        """The occurrences that start in a stretch of time, with the replicates in which they do."""
        if self.replicate_span is None:
            first, last = (bisect_left(self.spans, (tick,)) for tick in (now, until))
            yield from ((span, self.mask) for span in self.spans[first:last])
        elif (
            mask := self.mask & (now <= self.replicate_span.start) & (self.replicate_span.start < until)
        ).any():
            yield self.replicate_span, ALL_REPLICATES if mask.all() else mask


@define(eq=False)
class Timeline:
    """It books a year at a time, so a run holds few appointments and is quick to copy."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.TIMELINE

    engine: Engine
    action_targets: ActionTargets
    triggers: Triggers
    script_actions: list[RecordedAction] = field(factory=list, init=False)
    """All that scripts have done through it."""
    _entries: list[_TimelineEntry] = field(factory=list, init=False)
    _scheduled_calls: list[ScheduledCall] = field(factory=list, init=False)
    _scheduled_until: int = field(init=False)
    _known_as_of: int | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self._scheduled_until = self.engine.start + TICKS_PER_YEAR

    def add(
        self, action: Action, span: ReplicateSpan | None = None, description: str | Array | None = None
    ) -> None:
        """One without a date begins at once. It is for the replicates that the engine is acting for."""
        engine = self.engine
        spans = action.spans(engine.tick, engine.end) if span is None else ()
        words = describe_by_replicate(action, Action.in_words) if description is None else description
        entry = _TimelineEntry(action, words, spans, span, engine.ticks, engine.cause, engine.mask)
        action.prepare(
            self.action_targets, key := ActiveRegulation(engine, self.action_targets, action, words)
        )
        if action.when is not None:
            entry.trigger = self.triggers.add(action.when, key)
        if action.at is not None:
            self._entries.append(entry)
            self._schedule_entry(entry)
            return
        for each, mask in entry.spans_starting_between(engine.ticks, NEVER):
            for tick, notice in entry.advance_calls(self.action_targets, each):
                engine.call_at(tick, Phase.EXPIRY, notice, mask=mask)
            if np.all(each.start < each.repealed):
                self._begin(entry, each.stop)

    def perform(self, script_action: ScriptAction) -> None:
        self.script_actions.append(RecordedAction(self.engine.ticks, self.engine.mask, script_action))
        match script_action:
            case ParameterChange():
                self.action_targets.overrides.add(script_action)
            case SetClosure(fleet, hold, holder):
                self.action_targets.fleets[fleet].restrictions.impose(
                    ScriptClosureKey(hold.areas, hold.moves_effort, holder), hold
                )
            case TieUp():
                self.action_targets.vessel_scheduler.tie_up(*script_action)
            case ApplyAction():
                self.add(*script_action)

    def restrict_to_known(self, tick: int, script_actions: Iterable[RecordedAction]) -> None:
        """In a forecast: go on with what a manager knows at a later tick, scripts' deeds among it."""
        self._known_as_of = tick
        self.triggers.restrict_to_known(tick)
        for appointment in self._scheduled_calls:
            appointment.cancel()
        for entry in self._entries:
            self._schedule_entry(entry)
        for done in script_actions:
            if done.is_known_on(tick):
                self.engine.call_at(
                    done.ticks, Phase.SCRIPTS, partial(self.perform, done.script_action), mask=done.mask
                )

    @reacts_to(YearStart)
    def _schedule_year(self, _: YearStart) -> None:
        self._scheduled_until, self._scheduled_calls = self.engine.tick + TICKS_PER_YEAR, []
        self._entries = [
            each for each in self._entries if next(each.spans_starting_between(self.engine.tick, NEVER), None)
        ]
        for entry in self._entries:
            self._schedule_entry(entry)

    def _schedule_entry(self, entry: _TimelineEntry) -> None:
        """Book what is still to come of an entry in this year."""
        engine, action, known_on = self.engine, entry.action, self._known_as_of
        if known_on is not None and not action.foreseen_on(known_on):
            return
        for span, mask in entry.spans_starting_between(engine.ticks, self._scheduled_until):
            if known_on is not None and span.repealed > known_on:
                span = span._replace(repealed=NEVER)
            for tick, notice in entry.advance_calls(self.action_targets, span):
                if (ahead := mask & (tick >= engine.ticks)).any():
                    ahead = ALL_REPLICATES if ahead.all() else ahead
                    self._scheduled_calls.append(engine.call_at(tick, Phase.EXPIRY, notice, mask=ahead))
            if np.all(span.start < span.repealed):
                begin = partial(self._begin, entry, span.stop)
                self._scheduled_calls.append(
                    engine.call_at(span.start, Phase.TIMELINE, begin, entry.cause, mask)
                )

    def _begin(self, entry: _TimelineEntry, stop: Ticks) -> None:
        engine = self.engine
        if trigger := entry.trigger:
            trigger.arm()
            engine.call_at(stop, Phase.EXPIRY, trigger.disarm, engine.cause)
        else:
            regulation = ActiveRegulation(engine, self.action_targets, entry.action, entry.description)
            engine.call_at(stop, Phase.EXPIRY, regulation.end, regulation.begin(), engine.mask)

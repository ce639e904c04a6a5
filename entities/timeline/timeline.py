"""Puts the timeline's actions into force on their dates, and ends them.

`Timeline` is given the scenario's entries as a run is built. Scripts also make their regulations through it,
each as a `ScriptAction`. The timeline records those, because a manager's forecast starts from a copy of the
simulation on an earlier day, without scripts, and must repeat what they have done since.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
    """The key under which a script's stop of a fleet or, with `areas`, its closure of areas is imposed."""

    areas: Sequence[str] | None
    moves_effort: bool
    owner_id: int
    """A number that tells apart scripts which have the same closure in force at one time."""


class SetClosure(NamedTuple):
    """A script's change to its stop of a fleet, or to its closure of some areas to that fleet."""

    fleet: str
    closure: Closure
    """The closure as it now stands. It ends in the replicates where its mask is false."""
    owner_id: int
    """See `ScriptClosureKey.owner_id`."""


class ApplyAction(NamedTuple):
    """An action that a script has passed to `fishery.apply`.

    An action that happens once may have its own `span` and `description` in each replicate. Where those are
    None, they come from the action itself.
    """

    action: Action
    span: ReplicateSpan | None = None
    description: str | Array | None = None


class TieUp(NamedTuple):
    """A script's order that one vessel stay in port for a `reason` or, if that is None, be free to sail."""

    fleet: str
    vessel: int
    reason: str | Array | None


type ScriptAction = ApplyAction | ParameterChange | SetClosure | TieUp
"""Anything that a script can do through the timeline."""


class RecordedAction(NamedTuple):
    """Something that scripts did, with when and in which replicates, so that a forecast can repeat it."""

    ticks: Ticks
    mask: Mask
    script_action: ScriptAction

    def is_known_on(self, tick: int) -> bool:
        """Whether a manager's forecast at `tick` includes the action. Changes in nature may be unknown."""
        if isinstance(self.script_action, ApplyAction):
            return self.script_action.action.foreseen_on(tick)
        return isinstance(self.script_action, SetClosure | TieUp) or not self.script_action.is_natural


@define(eq=False)
class _TimelineEntry:
    """An action on the timeline of a run, with its occurrences and the replicates that it is for."""

    action: Action
    description: str | Array
    """The action in words, for the log. It is an array if the words differ between replicates."""
    spans: Sequence[Span] = field(metadata=SHARED)
    """The occurrences that all the replicates share, in order of time."""
    replicate_span: ReplicateSpan | None
    """The one occurrence, in place of `spans`, if scripts gave each replicate its own dates."""
    added_at: Ticks
    cause: Cause
    """The event that led a script to add the entry, if any."""
    mask: Mask
    trigger: Trigger | None = None
    """The trigger that the entry's dates arm, if the action has a condition."""

    def advance_calls(
        self, action_targets: ActionTargets, span: Span | ReplicateSpan
    ) -> Iterable[tuple[Ticks, Callable[[], None]]]:
        """Give the calls to make ahead of an occurrence. A trigger has none, as it is not foreseen."""
        return () if self.trigger else self.action.notices(action_targets, span, self.added_at)

    def spans_starting_between(self, now: Ticks, until: int) -> Iterator[tuple[Span | ReplicateSpan, Mask]]:
        """Yield the occurrences that start from `now` to just before `until`, each with its replicates."""
        if self.replicate_span is None:
            first = bisect_left(self.spans, (now,))
            last = bisect_left(self.spans, (until,))
            for span in self.spans[first:last]:
                yield span, self.mask
        else:
            start = self.replicate_span.start
            mask = self.mask & (now <= start) & (start < until)
            if mask.any():
                yield self.replicate_span, ALL_REPLICATES if mask.all() else mask


@define(eq=False)
class Timeline:
    """Begins and ends actions on their dates, and carries out the regulations that scripts make.

    Beginnings are put on the engine's calendar one year at a time. So a run holds few scheduled calls, and is
    quick to copy for a forecast.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.TIMELINE

    engine: Engine
    action_targets: ActionTargets
    triggers: Triggers
    script_actions: list[RecordedAction] = field(factory=list, init=False)
    """Everything that scripts have done through the timeline, in order."""
    _entries: list[_TimelineEntry] = field(factory=list, init=False)
    """The dated entries that had an occurrence still to start when this year began, or were added since."""
    _scheduled_calls: list[ScheduledCall] = field(factory=list, init=False)
    """This year's beginnings and advance notices, which a forecast cancels and schedules afresh."""
    _scheduled_until: int = field(init=False)
    """The tick at which the year that has been scheduled ends."""
    _known_as_of: int | None = field(default=None, init=False)
    """In a forecast, the tick at which the forecast is made. It is None in the main run."""

    def __attrs_post_init__(self) -> None:
        self._scheduled_until = self.engine.start + TICKS_PER_YEAR

    def add(
        self, action: Action, span: ReplicateSpan | None = None, description: str | Array | None = None
    ) -> None:
        """Put an action on the timeline, for the replicates of `engine.mask`.

        An action without a date begins at once. `span` and `description` replace the action's own dates and
        words, where scripts have given each replicate its own.
        """
        engine = self.engine
        spans = action.spans(engine.tick, engine.end) if span is None else ()
        if description is None:
            description = describe_by_replicate(action, Action.in_words)
        entry = _TimelineEntry(
            action=action,
            description=description,
            spans=spans,
            replicate_span=span,
            added_at=engine.ticks,
            cause=engine.cause,
            mask=engine.mask,
        )
        regulation = ActiveRegulation(engine, self.action_targets, action, description)
        action.prepare(self.action_targets, regulation)
        if action.when is not None:
            entry.trigger = self.triggers.add(action.when, regulation)
        if action.at is not None:
            self._entries.append(entry)
            self._schedule_entry(entry)
            return
        for occurrence, mask in entry.spans_starting_between(engine.ticks, NEVER):
            for tick, notice in entry.advance_calls(self.action_targets, occurrence):
                engine.call_at(tick, Phase.EXPIRY, notice, mask=mask)
            if np.all(occurrence.start < occurrence.repealed):
                self._begin(entry, occurrence.stop)

    def perform(self, script_action: ScriptAction) -> None:
        """Carry out a script's request in the replicates of `engine.mask`, and record it for forecasts."""
        self.script_actions.append(RecordedAction(self.engine.ticks, self.engine.mask, script_action))
        match script_action:
            case ParameterChange():
                self.action_targets.overrides.add(script_action)
            case SetClosure(fleet, closure, owner_id):
                key = ScriptClosureKey(closure.areas, closure.moves_effort, owner_id)
                self.action_targets.fleets[fleet].restrictions.impose(key, closure)
            case TieUp():
                self.action_targets.vessel_scheduler.tie_up(*script_action)
            case ApplyAction():
                self.add(*script_action)

    def restrict_to_known(self, tick: int, script_actions: Iterable[RecordedAction]) -> None:
        """In a copy made for a forecast, schedule only what a manager knows at the later `tick`.

        `script_actions` is what scripts have done in the main run since the copy was made. The copy repeats
        those that the manager knows of.
        """
        self._known_as_of = tick
        self.triggers.restrict_to_known(tick)
        for fleet in self.action_targets.fleets.values():
            fleet.effort_limits.schedule.known_as_of = tick
        for call in self._scheduled_calls:
            call.cancel()
        for entry in self._entries:
            self._schedule_entry(entry)
        for recorded in script_actions:
            if recorded.is_known_on(tick):
                repeat = partial(self.perform, recorded.script_action)
                self.engine.call_at(recorded.ticks, Phase.SCRIPTS, repeat, mask=recorded.mask)

    @reacts_to(YearStart)
    def _schedule_year(self, _: YearStart) -> None:
        """Drop the entries that will never start again, and schedule the rest for the new year."""
        self._scheduled_until = self.engine.tick + TICKS_PER_YEAR
        self._scheduled_calls = []
        self._entries = [
            entry
            for entry in self._entries
            if next(entry.spans_starting_between(self.engine.tick, NEVER), None)
        ]
        for entry in self._entries:
            self._schedule_entry(entry)

    def _schedule_entry(self, entry: _TimelineEntry) -> None:
        """Schedule an entry's beginnings, and their advance notices, for the rest of this year."""
        engine, action, known_on = self.engine, entry.action, self._known_as_of
        if known_on is not None and not action.foreseen_on(known_on):
            return
        for span, mask in entry.spans_starting_between(engine.ticks, self._scheduled_until):
            if known_on is not None and span.repealed > known_on:
                span = span._replace(repealed=NEVER)
            for tick, notice in entry.advance_calls(self.action_targets, span):
                ahead = mask & (tick >= engine.ticks)
                if ahead.any():
                    ahead = ALL_REPLICATES if ahead.all() else ahead
                    self._scheduled_calls.append(engine.call_at(tick, Phase.EXPIRY, notice, mask=ahead))
            if np.all(span.start < span.repealed):
                begin = partial(self._begin, entry, span.stop)
                self._scheduled_calls.append(
                    engine.call_at(span.start, Phase.TIMELINE, begin, entry.cause, mask)
                )

    def _begin(self, entry: _TimelineEntry, stop: Ticks) -> None:
        """Begin one occurrence, or arm the entry's trigger, and schedule the end of that for `stop`."""
        engine = self.engine
        if trigger := entry.trigger:
            trigger.arm()
            engine.call_at(stop, Phase.EXPIRY, trigger.disarm, engine.cause)
        else:
            regulation = ActiveRegulation(engine, self.action_targets, entry.action, entry.description)
            cause = regulation.begin()
            engine.call_at(stop, Phase.EXPIRY, regulation.end, cause, engine.mask)

"""When the scripts of a batch get a turn: on their dates, and when what they listen for happens."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.clock import NEVER
from limanda.sim.events import Event
from limanda.sim.log.recorder import LogEntry
from limanda.sim.order import Phase
from limanda.sim.scheduled_calls import ScheduledCall
from limanda.sim.simpy_internals import WAKE_AT_ONCE, WAKE_THIS_TICK
from limanda.sim.user_code.scripts import ReplicateContext, ScriptScheduler
from limanda.sim.user_code.subscriptions import EventDelivery

_PHASE_BY_WAKE_CODE = {WAKE_AT_ONCE: Phase.AT_ONCE, WAKE_THIS_TICK: Phase.SCRIPTS}


@define(eq=False)
class WakeSchedule:
    """Each replicate wakes for one wait at a time, so the entities react between its scripts as they would
    if it ran alone.
    """

    scheduler: ScriptScheduler
    _wake_ticks: Array = field(init=False)
    """When each replicate next has a turn."""
    _wake_call: ScheduledCall = field(init=False)
    _queued_wake_codes: set[int] = field(factory=set, init=False)
    _listeners: dict[type[Event], dict[str | None, Array]] = field(factory=dict, init=False)
    """By class and entity, the replicates that have ever subscribed."""

    def __attrs_post_init__(self) -> None:
        engine = self.scheduler.engine
        engine.listener = self
        self._wake_ticks = np.full(engine.batch.size if len(self.scheduler.contexts) > 1 else 1, WAKE_AT_ONCE)
        self._wake_call = ScheduledCall(NEVER, Phase.ARRIVAL, self._mark_due, is_copied=False)
        self._schedule_wakes()

    def listen(self, event_type: type[Event], entity: str | None) -> None:
        listeners = self._listeners.setdefault(event_type, {})
        listeners[entity] = listeners.get(entity, ~ALL_REPLICATES) | self.scheduler.engine.mask

    def is_subscribed_to(self, event_type: type[Event]) -> bool:
        return not self._listeners.keys().isdisjoint(event_type.__mro__)

    def deliver(self, entry: LogEntry) -> None:
        cast, listening = self.scheduler, ~ALL_REPLICATES
        for parent in type(entry.event).__mro__:
            for entity, mask in self._listeners.get(parent, {}).items():
                if entity in (None, entry.event.entity):
                    listening = listening | mask
        on_arrays = cast.contexts[0].size > 1
        news = EventDelivery(entry, cast.engine.cause, cast.engine.batch, on_arrays)
        if contexts := cast.contexts_in(listening if on_arrays else listening & news.mask.any(1)):
            self._run_contexts(contexts, lambda context, ticks: context.handle_event(news, ticks))

    def _mark_due(self) -> None:
        self._wake_ticks = np.where(self.scheduler.engine.mask, WAKE_THIS_TICK, self._wake_ticks)
        self._schedule_wakes()

    def _wake(self, cue: int) -> None:
        self._queued_wake_codes.remove(cue)
        self.scheduler.check_for_infinite_loop()
        self._run_contexts(self.scheduler.contexts_in(self._wake_ticks == cue), ReplicateContext.wake)

    def _run_contexts(
        self, contexts: list[ReplicateContext], turn: Callable[[ReplicateContext, Sequence[int]], None]
    ) -> None:
        wakes = self.scheduler.run_contexts(contexts, turn)
        self._wake_ticks = self._wake_ticks.copy()
        self._wake_ticks[list(wakes)] = list(wakes.values())
        self._schedule_wakes()

    def _schedule_wakes(self) -> None:
        engine, wakes, present = self.scheduler.engine, self._wake_ticks, self.scheduler.remaining_mask
        if present is not ALL_REPLICATES:
            # The rows of those who have left keep up with the others, so that they put nobody out of step.
            wakes = self._wake_ticks = np.where(present, wakes, wakes[present].max())
        if wakes.min() < 0:
            for cue, phase in _PHASE_BY_WAKE_CODE.items():
                if cue not in self._queued_wake_codes and (wakes == cue).any():
                    self._queued_wake_codes.add(cue)
                    engine.call_soon(phase, partial(self._wake, cue)).is_copied = False
            wakes = np.where(wakes < 0, NEVER, wakes)
        self._wake_call.tick = wakes
        engine.replicate_schedule.add(self._wake_call)

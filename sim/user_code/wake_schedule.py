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
from limanda.sim.simpy_internals import AT_ONCE, NOW
from limanda.sim.user_code.scripts import ReplicateContext, ScriptScheduler
from limanda.sim.user_code.subscriptions import EventDelivery

_PHASES = {AT_ONCE: Phase.AT_ONCE, NOW: Phase.SCRIPTS}


@define(eq=False)
class WakeSchedule:
    """Each replicate wakes for one wait at a time, so the entities react between its scripts as they would
    if it ran alone.
    """

    cast: ScriptScheduler
    _wakes: Array = field(init=False)
    """When each replicate next has a turn."""
    _alarm: ScheduledCall = field(init=False)
    _called: set[int] = field(factory=set, init=False)
    _listeners: dict[type[Event], dict[str | None, Array]] = field(factory=dict, init=False)
    """By class and entity, the replicates that have ever subscribed."""

    def __attrs_post_init__(self) -> None:
        engine = self.cast.engine
        engine.audience = self
        self._wakes = np.full(engine.batch.size if len(self.cast.contexts) > 1 else 1, AT_ONCE)
        self._alarm = ScheduledCall(NEVER, Phase.ARRIVAL, self._ring, is_copied=False)
        self._book()

    def listen(self, event_type: type[Event], entity: str | None) -> None:
        listeners = self._listeners.setdefault(event_type, {})
        listeners[entity] = listeners.get(entity, ~ALL_REPLICATES) | self.cast.engine.mask

    def hears(self, event_type: type[Event]) -> bool:
        return not self._listeners.keys().isdisjoint(event_type.__mro__)

    def tell(self, entry: LogEntry) -> None:
        cast, listening = self.cast, ~ALL_REPLICATES
        for parent in type(entry.event).__mro__:
            for entity, mask in self._listeners.get(parent, {}).items():
                if entity in (None, entry.event.entity):
                    listening = listening | mask
        on_arrays = cast.contexts[0].size > 1
        news = EventDelivery(entry, cast.engine.cause, cast.engine.batch, on_arrays)
        if contexts := cast.among(listening if on_arrays else listening & news.mask.any(1)):
            self._play(contexts, lambda context, ticks: context.hear(news, ticks))

    def _ring(self) -> None:
        self._wakes = np.where(self.cast.engine.mask, NOW, self._wakes)
        self._book()

    def _wake(self, cue: int) -> None:
        self._called.remove(cue)
        self.cast.count_round()
        self._play(self.cast.among(self._wakes == cue), ReplicateContext.wake)

    def _play(
        self, contexts: list[ReplicateContext], turn: Callable[[ReplicateContext, Sequence[int]], None]
    ) -> None:
        wakes = self.cast.play(contexts, turn)
        self._wakes = self._wakes.copy()
        self._wakes[list(wakes)] = list(wakes.values())
        self._book()

    def _book(self) -> None:
        engine, wakes, present = self.cast.engine, self._wakes, self.cast.present
        if present is not ALL_REPLICATES:
            # The rows of those who have left keep up with the others, so that they put nobody out of step.
            wakes = self._wakes = np.where(present, wakes, wakes[present].max())
        if wakes.min() < 0:
            for cue, phase in _PHASES.items():
                if cue not in self._called and (wakes == cue).any():
                    self._called.add(cue)
                    engine.soon(phase, partial(self._wake, cue)).is_copied = False
            wakes = np.where(wakes < 0, NEVER, wakes)
        self._alarm.tick = wakes
        engine.own_times.add(self._alarm)

"""Decides when the scripts of a batch run: when their waits are due, and when their events happen.

Each replicate's scripts wait in a SimPy environment of their own, which the engine knows nothing of. After
every turn a replicate reports when it must next wake, as a tick or as a *wake code*: `WAKE_AT_ONCE` or
`WAKE_THIS_TICK`, both negative. `WakeSchedule` puts those times on the engine's calendar.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, NO_REPLICATES, ByReplicate, Mask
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
    """Wakes each replicate's scripts at their times, and passes on the events that they subscribe to.

    A replicate wakes for one wait at a time, so the entities react between its scripts as they would if the
    replicate ran alone. The schedule is the engine's `EventListener`.
    """

    scheduler: ScriptScheduler
    _wake_ticks: ByReplicate = field(init=False)
    """The tick or wake code of each replicate's next turn."""
    _wake_call: ScheduledCall = field(init=False)
    """The one call on the engine's calendar that stops each replicate at its next tick."""
    _queued_wake_codes: set[int] = field(factory=set, init=False)
    """The wake codes for which a call of `_wake` is already queued at this instant."""
    _listeners: dict[type[Event], dict[str | None, Mask]] = field(factory=dict, init=False)
    """The replicates that have ever subscribed, by class of event and then by entity (None for any)."""

    def __attrs_post_init__(self) -> None:
        engine = self.scheduler.engine
        engine.listener = self
        self._wake_ticks = np.full(engine.batch.size if len(self.scheduler.contexts) > 1 else 1, WAKE_AT_ONCE)
        self._wake_call = ScheduledCall(NEVER, Phase.ARRIVAL, self._mark_due, is_copied=False)
        self._schedule_wakes()

    def listen(self, event_type: type[Event], entity: str | None) -> None:
        """Subscribe the replicates of `engine.mask` to a class of event, about one entity or any."""
        listeners = self._listeners.setdefault(event_type, {})
        listeners[entity] = listeners.get(entity, NO_REPLICATES) | self.scheduler.engine.mask

    def is_subscribed_to(self, event_type: type[Event]) -> bool:
        """Whether any replicate has subscribed to a class of event, or to one of its base classes."""
        return not self._listeners.keys().isdisjoint(event_type.__mro__)

    def deliver(self, entry: LogEntry) -> None:
        """Run the handlers of an event that has just been posted, in the replicates that subscribe to it."""
        scheduler = self.scheduler
        listening = NO_REPLICATES
        for parent in type(entry.event).__mro__:
            for entity, mask in self._listeners.get(parent, {}).items():
                if entity in (None, entry.event.entity):
                    listening = listening | mask
        on_arrays = scheduler.contexts[0].size > 1
        delivery = EventDelivery(entry, scheduler.engine.cause, scheduler.engine.batch, on_arrays)
        if not on_arrays:
            listening = listening & delivery.mask.any(1)
        if contexts := scheduler.contexts_in(listening):
            self._run_contexts(contexts, lambda context, ticks: context.handle_event(delivery, ticks))

    def _mark_due(self) -> None:
        """Queue the replicates that have just reached their tick, to wake in the scripts' phase."""
        self._wake_ticks = np.where(self.scheduler.engine.mask, WAKE_THIS_TICK, self._wake_ticks)
        self._schedule_wakes()

    def _wake(self, wake_code: int) -> None:
        """Give a turn to the replicates that are waiting with a wake code."""
        self._queued_wake_codes.remove(wake_code)
        self.scheduler.check_for_infinite_loop()
        self._run_contexts(self.scheduler.contexts_in(self._wake_ticks == wake_code), ReplicateContext.wake)

    def _run_contexts(
        self, contexts: list[ReplicateContext], turn: Callable[[ReplicateContext, Sequence[int]], None]
    ) -> None:
        """Give some replicates a turn, and schedule the next turn that each then asks for."""
        wakes = self.scheduler.run_contexts(contexts, turn)
        self._wake_ticks = self._wake_ticks.copy()
        self._wake_ticks[list(wakes)] = list(wakes.values())
        self._schedule_wakes()

    def _schedule_wakes(self) -> None:
        """Bring the engine's calendar into line with `_wake_ticks`."""
        engine, remaining = self.scheduler.engine, self.scheduler.remaining_mask
        wakes = self._wake_ticks
        if remaining is not ALL_REPLICATES:
            # Rows that were split off wake with the last of the others, to keep the batch in step.
            wakes = self._wake_ticks = np.where(remaining, wakes, wakes[remaining].max())
        if wakes.min() < 0:
            for wake_code, phase in _PHASE_BY_WAKE_CODE.items():
                if wake_code not in self._queued_wake_codes and (wakes == wake_code).any():
                    self._queued_wake_codes.add(wake_code)
                    call = engine.call_soon(phase, partial(self._wake, wake_code))
                    call.is_copied = False
            wakes = np.where(wakes < 0, NEVER, wakes)
        self._wake_call.tick = wakes
        engine.replicate_schedule.add(self._wake_call)

"""The event loop: SimPy's queue, in phases, over a state that moves between events."""

import datetime as dt
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from heapq import heappop, heappush
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np
import simpy
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch, Mask
from limanda.sim.clock import NEVER, TICKS_PER_YEAR, YearlyDate, next_yearly_tick, to_date
from limanda.sim.copying import SHARED, Copier
from limanda.sim.errors import replicate_of
from limanda.sim.events import Detail, Event
from limanda.sim.log.recorder import NO_CAUSE, Cause, LogEntry, Recorder
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.random import RandomSource
from limanda.sim.reactions import CalendarSignal, Signal, reactions_of
from limanda.sim.scheduled_calls import ReplicateSchedule, ScheduledCall, Ticks
from limanda.sim.simpy_internals import CallEvent, EngineEnvironment

type ScriptGenerator = Generator[simpy.Event, Any, Any]


_YEAR_END = Phase.YEAR_END


class ContinuousState(Protocol):
    """Whatever changes continuously between events."""

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        """Move to `stop`, or only as far as an event that the state itself sets off, and say how far."""

    def emit_interval_events(self) -> None:
        """Emit what happened on the way. The clock now shows the time that was reached."""


class EventListener(Protocol):
    """Users' code, which hears of events after the entities have."""

    def is_subscribed_to(self, event_type: type[Event]) -> bool: ...

    def deliver(self, entry: LogEntry) -> None: ...


class Entity(Protocol):
    """A built-in part of the simulation that reacts to events, such as a stock or a fleet."""

    reaction_order: ClassVar[ReactionOrder]


class Reaction(NamedTuple):
    entity_name: str | None
    entity_index: int
    """Its place among those that have joined."""
    method: Callable[[Any, Any], object]


@define(eq=False)
class Engine:
    """The clock, the log and the random streams of one batch of replicates.

    All replicates share the calendar. Between two of its events each may stop at a time of its own, for
    an event that its state sets off or an appointment that it alone has. `ticks` then holds those times,
    while `tick` stays the last shared one.
    """

    years: tuple[int, int]
    seed: int = 0
    batch: Batch = field(factory=Batch)
    detail: Detail = "events"

    start: int = field(init=False)
    end: int = field(init=False)
    tick: int = field(init=False)
    ticks: Ticks = field(init=False)
    stopped_by_state: Array = field(default=~ALL_REPLICATES, init=False)
    """The replicates whose time the state has set, and not the calendar."""
    phase: Phase = field(default=Phase.YEAR_START, init=False)
    cause: Cause = field(default=NO_CAUSE, init=False)
    """The cause of any event that is posted without one."""
    mask: Mask = field(default=ALL_REPLICATES, init=False)
    """The replicates that the present action is for. It must leave the others as they are."""
    env: EngineEnvironment = field(init=False)
    random: RandomSource = field(init=False)
    recorder: Recorder = field(init=False)
    listener: EventListener | None = field(default=None, init=False)
    _entities: list[object] = field(factory=list, init=False)
    _reactions: Mapping[type, tuple[Reaction, ...]] = field(factory=dict, init=False, metadata=SHARED)
    _pending_calls: dict[ScheduledCall, None] = field(factory=dict, init=False)
    """Those still to come, in the order in which they were made."""
    replicate_schedule: ReplicateSchedule = field(factory=ReplicateSchedule, init=False)
    _staggered_calls: list[tuple[Phase, int, ScheduledCall]] = field(factory=list, init=False)
    """A heap of what is to be done at the replicates' own times, before they move on."""
    _paused: bool = field(default=False, init=False)
    _failure: Exception | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.start = self.tick = self.ticks = self.years[0] * TICKS_PER_YEAR
        self.end = (self.years[1] + 1) * TICKS_PER_YEAR
        self.env = EngineEnvironment(self.start)
        self.random = RandomSource(self.seed, self.batch)
        self.recorder = Recorder(self.batch, self.detail)

    @property
    def is_main_run(self) -> bool:
        """Whether this is a run itself, and not a forecast made within one."""
        return self.random.forecast_from_tick is None

    @property
    def is_in_lockstep(self) -> bool:
        """Whether the present action is for all replicates, at one time."""
        return self.mask is ALL_REPLICATES and isinstance(self.ticks, int)

    @property
    def year(self) -> int:
        """The current year, which is still the old one until the year's end has been handled."""
        ending = self.phase <= _YEAR_END or self.tick == self.end
        return (self.tick - (ending and type(self.ticks) is int)) // TICKS_PER_YEAR

    @property
    def year_start_tick(self) -> int:
        """The tick on which the current year began."""
        return self.year * TICKS_PER_YEAR

    @property
    def date(self) -> dt.date:
        return to_date(self.tick)

    @contextmanager
    def caused_by(self, cause: Cause) -> Iterator[None]:
        """Make an event the cause of all that is posted inside."""
        outer, self.cause = self.cause, cause
        try:
            yield
        finally:
            self.cause = outer

    @contextmanager
    def masked(self, mask: Mask) -> Iterator[None]:
        """Act for some replicates."""
        outer, self.mask = self.mask, mask
        try:
            yield
        finally:
            self.mask = outer

    def restrict_to_mask(self, mask: Mask) -> Array:
        """Those of some replicates that the present action is for."""
        return mask if self.mask is ALL_REPLICATES else mask & self.mask

    def next_tick(self, dates: Sequence[YearlyDate], phase: Phase) -> int:
        """The first of some yearly dates whose turn in `phase` is still to come."""
        today = phase > self.phase and isinstance(self.ticks, int)
        return next_yearly_tick(dates, self.tick if today else self.tick + 1)

    def call_at(
        self,
        tick: Ticks,
        phase: Phase,
        action: Callable[[], None],
        cause: Cause = NO_CAUSE,
        mask: Mask = ALL_REPLICATES,
    ) -> ScheduledCall:
        """It never comes if that is after the last year's end."""
        appointment = ScheduledCall(tick, phase, action, cause, sequence=self.env.next_sequence())
        if isinstance(tick, int) and mask is ALL_REPLICATES and isinstance(self.ticks, int):
            self._schedule_call(appointment)
            return appointment
        now = mask & (tick <= self.ticks)
        appointment.tick = np.where(mask & ~now, tick, NEVER)
        self.replicate_schedule.add(appointment)
        if now.any():
            self._schedule_due_replicates(appointment, now)
        return appointment

    def call_soon(self, phase: Phase, action: Callable[[], None], cause: Cause = NO_CAUSE) -> ScheduledCall:
        """Act at this instant, in `phase` or, if that has passed, before time moves on."""
        self._schedule_at_current_time(
            appointment := ScheduledCall(self.tick, phase, action, cause, sequence=self.env.next_sequence())
        )
        return appointment

    def call_yearly(
        self, dates: Sequence[YearlyDate], phase: Phase, action: Callable[[], None]
    ) -> ScheduledCall:
        """Start a process that acts on yearly dates."""
        first, turn = self.next_tick(dates, phase), self.env.next_sequence()
        self._schedule_call(routine := ScheduledCall(first, phase, action, dates=dates, sequence=turn))
        return routine

    def schedule_signal(self, event: CalendarSignal, dates: Sequence[YearlyDate]) -> ScheduledCall:
        """Have a calendar event announced on some dates of every year."""
        return self.call_yearly(dates, event.phase, partial(self.dispatch, event))

    def register(self, entities: Iterable[Entity]) -> None:
        """Let entities react to the events that their `@reacts_to` methods name.

        They react in their `ReactionOrder`, in all replicates at once. A calendar event with dates of its
        own is put on the calendar only if some entity reacts to it.
        """
        for entity in sorted(entities, key=lambda entity: entity.reaction_order):
            for kind, about, method in reactions_of(entity):
                assert isinstance(kind, type)
                if kind not in self._reactions and issubclass(kind, CalendarSignal) and kind.dates:
                    self.schedule_signal(kind(None), kind.dates)
                reaction = Reaction(about, len(self._entities), method)
                self._reactions = {**self._reactions, kind: (*self._reactions.get(kind, ()), reaction)}
            self._entities.append(entity)

    def dispatch(self, event: Signal | Event) -> None:
        """Tell the entities that react to an event."""
        for about, entity, method in self._reactions.get(type(event), ()):
            if about is None or about == event.entity:
                method(self._entities[entity], event)

    def is_event_needed(self, event_type: type[Event]) -> bool:
        """Whether anyone would see such an event. If not, it need not be worked out."""
        return (
            event_type in self._reactions
            or self.recorder.is_recording(event_type)
            or self._has_subscribers(event_type)
        )

    def post(
        self, event: Event, cause: Cause | None = None, mask: Mask | None = None, rows: int | None = None
    ) -> Cause:
        """Log an event, tell those who react or subscribe to it, and return it as a cause for what follows.

        Its fields, and the mask `mask`, are plain values or arrays by replicate. With `rows` it stands
        for that many events, and they are arrays over (replicate, row), or tuples of names by row.
        """
        cause = self.cause if cause is None else cause
        if self.mask is not ALL_REPLICATES:
            mine = np.repeat(self.mask[:, None], rows, 1) if rows else self.mask
            mask = mine if mask is None else mask & mine
        if mask is not None and (mask is ALL_REPLICATES or mask.all()):
            mask = None
        if mask is not None and not mask.any():
            return cause
        entry = LogEntry(event, self.ticks, cause, mask, rows)
        position = self.recorder.record(entry)
        heard = self._has_subscribers(type(event))
        if heard or type(event) in self._reactions:
            outer, self.cause = self.cause, position
            self.dispatch(event)
            if heard and self.listener:
                self.listener.deliver(entry)
            self.cause = outer
        return position

    def finish_now(self) -> None:
        """End the run at this instant."""
        self.end = self.tick

    def run_until(self, state: ContinuousState, tick: int, phase: Phase) -> None:
        """Run until all that is booked so far for a phase of an instant has been done."""
        self.call_at(tick, phase, self._pause).is_copied = False
        self.run(state)
        self._paused = False

    def run(self, state: ContinuousState) -> None:
        try:
            while not self._paused and (due := self.env.peek()) <= self.end:
                if due > self.tick:
                    self._advance_towards(int(due), state)
                else:
                    self.env.step()
                if self._failure is not None:
                    raise self._failure
        except Exception as error:
            prefix = "Simulated" if self.is_main_run else "In a forecast, on the"
            error.add_note(f"{prefix} date: {self._date_of_error(error)}")
            raise

    def _copy_with(self, copier: Copier) -> Engine:
        """The copy has the log so far and the entities' appointments. Users' scripts, and whatever the caller
        is in the middle of, stay with this one.
        """
        copier.substitute(self.env, self.env.copy_without_events())
        copier.substitute(self.listener, None)
        twin = copier.copy_fields(self)
        twin.mask = ALL_REPLICATES
        copier.after_copy_callbacks.append(twin._requeue_calls)
        return twin

    def _requeue_calls(self) -> None:
        waiting, self._pending_calls = self._pending_calls, {}
        for appointment in waiting:
            if appointment.active:
                self._schedule_call(appointment)

    def _pause(self) -> None:
        self._paused = True

    def _has_subscribers(self, event_type: type[Event]) -> bool:
        return self.listener is not None and self.listener.is_subscribed_to(event_type)

    def _date_of_error(self, error: Exception) -> dt.date:
        replicate = replicate_of(error)
        if isinstance(self.ticks, int) or replicate not in self.batch.replicates:
            return self.date
        return to_date(int(self.ticks[self.batch.replicates.index(replicate)]))

    def _schedule_call(self, appointment: ScheduledCall) -> None:
        wake = self._enqueue(appointment)
        if appointment.dates:
            self.env.process(self._yearly_process(appointment, wake))
        else:
            wake.callbacks.append(partial(self._run_one_off_call, appointment))

    def _schedule_due_replicates(self, own: ScheduledCall, mask: Mask) -> None:
        """Keep an appointment at own times in the replicates that have come to it."""
        mask = ALL_REPLICATES if mask.all() else mask
        self._schedule_at_current_time(
            ScheduledCall(self.tick, own.phase, own.fire, own.cause, mask, sequence=own.sequence)
        )

    def _schedule_at_current_time(self, appointment: ScheduledCall) -> None:
        if isinstance(self.ticks, int):
            self._schedule_call(appointment)
        else:
            heappush(self._staggered_calls, (appointment.phase, appointment.sequence, appointment))

    def _enqueue(self, appointment: ScheduledCall) -> CallEvent:
        wake, tick = CallEvent(self.env), cast(int, appointment.tick)
        if tick < NEVER:
            self._pending_calls[appointment] = None
        if tick < self.end or (tick == self.end and appointment.phase <= Phase.YEAR_END):
            self.env.enqueue(wake, tick, appointment.phase, appointment.sequence)
        return wake

    def _run_one_off_call(self, appointment: ScheduledCall, _: simpy.Event) -> None:
        del self._pending_calls[appointment]
        self._run_call(appointment)

    def _yearly_process(self, routine: ScheduledCall, wake: CallEvent) -> ScriptGenerator:
        while True:
            yield wake
            del self._pending_calls[routine]
            self.phase = max(self.phase, routine.phase)
            if not routine.active:
                return
            # The next is booked first, so that a copy which is made during the action has it.
            routine.tick, routine.sequence = (
                self.next_tick(routine.dates, routine.phase),
                self.env.next_sequence(),
            )
            wake = self._enqueue(routine)
            try:
                self._run_call(routine)
            except (
                Exception
            ) as error:  # SimPy would raise a copy, which fails for classes with own arguments.
                self._failure = error

    def _run_call(self, appointment: ScheduledCall) -> None:
        self.cause, self.mask = appointment.cause, appointment.mask
        self.phase = max(self.phase, appointment.phase)
        appointment.fire()
        self.mask = ALL_REPLICATES

    def _advance_towards(self, due: int, state: ContinuousState) -> None:
        own_times = self.replicate_schedule
        stop = own_times.next_stops(self.ticks, due) if own_times else due
        self.ticks = state.advance(self.ticks, stop)
        self.stopped_by_state = np.atleast_1d(self.ticks < stop)
        if not isinstance(self.ticks, int):
            self.phase = Phase.ARRIVAL
        elif self.ticks > self.tick:
            self.tick, self.phase = self.ticks, Phase.ARRIVAL
        self.cause = NO_CAUSE
        for appointment, mask in own_times.pop_due(self.ticks) if own_times else ():
            self._schedule_due_replicates(appointment, mask)
        state.emit_interval_events()
        while self._staggered_calls:
            self._run_call(heappop(self._staggered_calls)[2])

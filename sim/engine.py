"""The event loop, which keeps the time and decides what happens next.

An `Engine` runs one batch of replicates. The entities (stocks, fleets, managers and so on) ask it to call
them at some time, and tell it what has happened. Time is counted in integer ticks (see `limanda.sim.clock`).

**The main loop** is `Engine.run`. Scheduled calls wait in SimPy's queue, sorted by tick, then by `Phase`,
then by the order in which they were scheduled. The phases fix the order within one instant: on 1 January the
year's totals are logged before the fish age, and the fish age before recruits enter (see
`limanda.sim.order`). Until the run ends, the loop looks at the first call in the queue and does one of two
things.

1. If the call is due now, the loop makes it. The call may post events and schedule more calls.
2. If the call is due later, the loop advances the `ContinuousState` towards that time. In a fishery, this is
   where fish are caught and die. There is no fixed time step. The state may stop early at an event of its
   own, as when a quota runs out. Entities then react to that, and the loop goes on from there.

**Calls at each replicate's own time.** SimPy's queue has one clock, so it holds only the calls whose time
all replicates share. A call that is for only some replicates, or has a different time in each, waits in the
`ReplicateSchedule`. An example is the end of a closure that began when a quota ran out. Step 2 takes each
replicate no further than its own next call, and makes that call under a mask. The step repeats until all
replicates have reached the next shared call. See `limanda.sim.batch` for masks and clocks by replicate.

**Events and signals.** An entity hears of both through its methods that are marked `@reacts_to`.

- An `Event` is a fact that users may see, such as `QuotaExhausted`. `Engine.post` logs it with its cause,
  calls the entities that react to it, and then tells users' scripts.
- A `Signal` passes between entities only, such as `CapChanged` or `YearEnd`. `Engine.dispatch` calls the
  entities that react to it. A signal is not logged, and scripts do not hear it.

Neither waits in the queue: the entities have reacted by the time that `post` or `dispatch` returns.
"""

import datetime as dt
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from heapq import heappop, heappush
from typing import Any, ClassVar, NamedTuple, Protocol, cast

import numpy as np
import simpy
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, NO_REPLICATES, Batch, Mask
from limanda.sim.clock import NEVER, TICKS_PER_YEAR, YearlyDate, next_yearly_tick, to_date
from limanda.sim.copying import SHARED, Copier
from limanda.sim.errors import replicate_of
from limanda.sim.events import Detail, Event
from limanda.sim.log.recorder import NO_CAUSE, Cause, LogEntry, Recorder
from limanda.sim.memory import GARBAGE_COLLECTOR
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.random import RandomSource
from limanda.sim.reactions import CalendarSignal, Signal, reactions_of
from limanda.sim.scheduled_calls import ReplicateSchedule, ScheduledCall, Ticks
from limanda.sim.simpy_internals import CallEvent, EngineEnvironment

type ProcessGenerator = Generator[simpy.Event, Any, Any]
"""A generator that SimPy runs as a process. Each value that it yields is a SimPy event to wait for."""


_YEAR_END = Phase.YEAR_END
"""A global name is quicker to look up than a member of an enum, and `Engine.year` is read very often."""


class ContinuousState(Protocol):
    """The part of a simulation that changes continuously between events, such as fish being caught."""

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        """Move the state from `start` to `stop`, and return the time that was reached.

        The time reached is before `stop` in a replicate where the state sets off an event of its own, such
        as a quota that runs out.
        """

    def emit_interval_events(self) -> None:
        """Announce what happened during the last `advance`. The clock now shows the time reached."""


class EventListener(Protocol):
    """The link to users' scripts, which hear of each event after the entities have reacted to it."""

    def is_subscribed_to(self, event_type: type[Event]) -> bool: ...

    def deliver(self, entry: LogEntry) -> None: ...


class Entity(Protocol):
    """A built-in part of the simulation that reacts to events, such as a stock or a fleet."""

    reaction_order: ClassVar[ReactionOrder]


class Reaction(NamedTuple):
    """A method that the engine calls on one entity whenever some class of event or signal occurs."""

    entity_name: str | None
    """The name that the event's `entity` must have, or None to react to all events of the class."""
    entity_index: int
    """The index of the reacting entity among those that are registered with the engine."""
    method: Callable[[Any, Any], object]
    """The unbound method. A reaction holds no entity, so copies of the engine can share it."""


@define(eq=False)
class Engine:
    """The event loop of one batch of replicates, with its clock, log and random numbers.

    Entities are added with `register`. They schedule work with `call_at`, `call_soon` and `call_yearly`, and
    announce what happens with `post` and `dispatch`. `run` then runs the simulation to its end.
    """

    years: tuple[int, int]
    """The first and the last year of the run. Both are simulated in full."""
    seed: int = 0
    batch: Batch = field(factory=Batch)
    detail: Detail = "events"
    """The level of detail that the log keeps."""

    start: int = field(init=False)
    """The tick of 1 January of the first year."""
    end: int = field(init=False)
    """The tick at which the run stops, which is 1 January after the last year unless it finishes early."""
    tick: int = field(init=False)
    """The last time that all replicates shared."""
    ticks: Ticks = field(init=False)
    """The present time: equal to `tick`, or an array by replicate while the replicates' times differ."""
    stopped_by_state: Mask = field(default=NO_REPLICATES, init=False)
    """The replicates that the continuous state last stopped early, as when a quota ran out."""
    phase: Phase = field(default=Phase.YEAR_START, init=False)
    """The latest phase that the present instant has reached."""
    cause: Cause = field(default=NO_CAUSE, init=False)
    """The cause of any event that is posted without one."""
    mask: Mask = field(default=ALL_REPLICATES, init=False)
    """The replicates that the present action is for. The action must leave the others as they are."""
    env: EngineEnvironment = field(init=False)
    """SimPy's environment, whose queue holds the calls that all replicates share."""
    random: RandomSource = field(init=False)
    recorder: Recorder = field(init=False)
    listener: EventListener | None = field(default=None, init=False)
    step_observers: tuple[Callable[[Engine], None], ...] = field(default=(), init=False, metadata=SHARED)
    """Functions that are given the engine before each advance of the state, to watch its use of memory.

    A copy calls the same functions, so they see forecasts too.
    """
    _entities: list[object] = field(factory=list, init=False)
    _reactions: Mapping[type, tuple[Reaction, ...]] = field(factory=dict, init=False, metadata=SHARED)
    """The reactions to each class of event or signal, in the order in which they are called."""
    _pending_calls: dict[ScheduledCall, None] = field(factory=dict, init=False)
    """The shared calls still to come, as an ordered set. A copy rebuilds SimPy's queue from these."""
    replicate_schedule: ReplicateSchedule = field(factory=ReplicateSchedule, init=False)
    """The calls still to come that have their own time in each replicate."""
    _staggered_calls: list[tuple[Phase, int, ScheduledCall]] = field(factory=list, init=False)
    """A heap, by phase and sequence, of the calls that are due while the replicates' times differ."""
    _paused: bool = field(default=False, init=False)
    _failure: Exception | None = field(default=None, init=False)
    """An error from a yearly call, which is kept from SimPy so that `run` can raise it unchanged."""

    def __attrs_post_init__(self) -> None:
        self.start = self.tick = self.ticks = self.years[0] * TICKS_PER_YEAR
        self.end = (self.years[1] + 1) * TICKS_PER_YEAR
        self.env = EngineEnvironment(self.start)
        self.random = RandomSource(self.seed, self.batch)
        self.recorder = Recorder(self.batch, self.detail)

    @property
    def is_main_run(self) -> bool:
        """Whether this is the run itself, and not a forecast made within the run."""
        return self.random.forecast_from_tick is None

    @property
    def is_in_lockstep(self) -> bool:
        """Whether the present action is for all replicates, at one time."""
        return self.mask is ALL_REPLICATES and isinstance(self.ticks, int)

    @property
    def year(self) -> int:
        """The current year. On 1 January this is the old year until `Phase.YEAR_END` is over."""
        is_before_year_end = self.phase <= _YEAR_END or self.tick == self.end
        if is_before_year_end and type(self.ticks) is int:
            return (self.tick - 1) // TICKS_PER_YEAR
        return self.tick // TICKS_PER_YEAR

    @property
    def year_start_tick(self) -> int:
        """The tick on which the current year began."""
        return self.year * TICKS_PER_YEAR

    @property
    def date(self) -> dt.date:
        """The day on which the shared clock, `tick`, falls."""
        return to_date(self.tick)

    @contextmanager
    def caused_by(self, cause: Cause) -> Iterator[None]:
        """Set the default cause of the events that are posted inside the `with` block."""
        outer_cause, self.cause = self.cause, cause
        try:
            yield
        finally:
            self.cause = outer_cause

    @contextmanager
    def masked(self, mask: Mask) -> Iterator[None]:
        """Act for the replicates in `mask` inside the `with` block, whatever the mask was outside it."""
        outer_mask, self.mask = self.mask, mask
        try:
            yield
        finally:
            self.mask = outer_mask

    def restrict_to_mask(self, mask: Mask) -> Mask:
        """Narrow a mask to the replicates that the present action is for."""
        return mask if self.mask is ALL_REPLICATES else mask & self.mask

    def next_tick(self, dates: Sequence[YearlyDate], phase: Phase) -> int:
        """Return the next tick on one of some yearly dates at which `phase` is still to come."""
        includes_this_tick = phase > self.phase and isinstance(self.ticks, int)
        return next_yearly_tick(dates, self.tick if includes_this_tick else self.tick + 1)

    def call_at(
        self,
        tick: Ticks,
        phase: Phase,
        action: Callable[[], None],
        cause: Cause = NO_CAUSE,
        mask: Mask = ALL_REPLICATES,
    ) -> ScheduledCall:
        """Schedule one call of `action`, and return the call so that it can be cancelled.

        Parameters
        ----------
        tick
            When to call, for all replicates or for each. A call that is due after the end of the last year
            is never made.
        phase
            Where the call comes among the others of that instant.
        action
            A bound method or a `partial` of one. In a copy of the run, a lambda would act on the original.
        cause
            The default cause of the events that the action posts.
        mask
            The replicates that the call is for.
        """
        call = ScheduledCall(tick, phase, action, cause, sequence=self.env.next_sequence())
        if isinstance(tick, int) and mask is ALL_REPLICATES and isinstance(self.ticks, int):
            self._schedule_call(call)
            return call
        is_due_now = mask & (tick <= self.ticks)
        call.tick = np.where(mask & ~is_due_now, tick, NEVER)
        self.replicate_schedule.add(call)
        if is_due_now.any():
            self._schedule_due_replicates(call, is_due_now)
        return call

    def call_soon(self, phase: Phase, action: Callable[[], None], cause: Cause = NO_CAUSE) -> ScheduledCall:
        """Schedule a call for this instant: in `phase` or, if that has passed, before time moves on."""
        call = ScheduledCall(self.tick, phase, action, cause, sequence=self.env.next_sequence())
        self._schedule_at_current_time(call)
        return call

    def call_yearly(
        self, dates: Sequence[YearlyDate], phase: Phase, action: Callable[[], None]
    ) -> ScheduledCall:
        """Schedule a call for some dates of every year. The dates must be in rising order."""
        first_tick = self.next_tick(dates, phase)
        call = ScheduledCall(first_tick, phase, action, dates=dates, sequence=self.env.next_sequence())
        self._schedule_call(call)
        return call

    def schedule_signal(self, event: CalendarSignal, dates: Sequence[YearlyDate]) -> ScheduledCall:
        """Dispatch a calendar signal on some dates of every year, in the signal's own phase."""
        return self.call_yearly(dates, event.phase, partial(self.dispatch, event))

    def register(self, entities: Iterable[Entity]) -> None:
        """Let entities react to the events and signals that their `@reacts_to` methods name.

        Entities react in their `ReactionOrder`, in all replicates at once. A `CalendarSignal` with dates of
        its own is scheduled only if some entity reacts to it.
        """
        for entity in sorted(entities, key=lambda entity: entity.reaction_order):
            for event_type, entity_name, method in reactions_of(entity):
                assert isinstance(event_type, type)
                if (
                    event_type not in self._reactions
                    and issubclass(event_type, CalendarSignal)
                    and event_type.dates
                ):
                    self.schedule_signal(event_type(None), event_type.dates)
                reaction = Reaction(entity_name, len(self._entities), method)
                self._reactions = {
                    **self._reactions,
                    event_type: (*self._reactions.get(event_type, ()), reaction),
                }
            self._entities.append(entity)

    def dispatch(self, event: Signal | Event) -> None:
        """Call the entities that react to a signal or event, without logging it or telling scripts."""
        for entity_name, entity_index, method in self._reactions.get(type(event), ()):
            if entity_name is None or entity_name == event.entity:
                method(self._entities[entity_index], event)

    def is_event_needed(self, event_type: type[Event]) -> bool:
        """Whether an entity, the log or a script would see such an event. If not, it need not be made."""
        return (
            event_type in self._reactions
            or self.recorder.is_recording(event_type)
            or self._has_subscribers(event_type)
        )

    def post(
        self, event: Event, cause: Cause | None = None, mask: Mask | None = None, rows: int | None = None
    ) -> Cause:
        """Log an event, call the entities that react to it, and tell the scripts that subscribe to it.

        Parameters
        ----------
        event
            What happened. Each field is a plain value or an array by replicate.
        cause
            The event that led to this one. The default is `self.cause`.
        mask
            The replicates in which the event happened. Only those that are also in `self.mask` count.
        rows
            If given, `event` stands for this many events in each replicate, such as one for each age. Its
            fields and `mask` are then arrays over (replicate, row), and names are tuples by row.

        Returns
        -------
        Cause
            The event's position in the log, to pass as the cause of what follows. If the event is not
            logged, its own cause is returned instead.
        """
        cause = self.cause if cause is None else cause
        if self.mask is not ALL_REPLICATES:
            acting = np.repeat(self.mask[:, None], rows, 1) if rows else self.mask
            mask = acting if mask is None else mask & acting
        if mask is not None and (mask is ALL_REPLICATES or mask.all()):
            mask = None
        if mask is not None and not mask.any():
            return cause
        entry = LogEntry(event, self.ticks, cause, mask, rows)
        position = self.recorder.record(entry)
        has_subscribers = self._has_subscribers(type(event))
        if has_subscribers or type(event) in self._reactions:
            outer_cause = self.cause
            self.cause = position
            self.dispatch(event)
            if has_subscribers and self.listener:
                self.listener.deliver(entry)
            self.cause = outer_cause
        return position

    def finish_now(self) -> None:
        """End the run at this instant."""
        self.end = self.tick

    def run_until(self, state: ContinuousState, tick: int, phase: Phase) -> None:
        """Run up to a phase of an instant, including the calls already scheduled for it, and pause."""
        pause = self.call_at(tick, phase, self._pause)
        pause.is_copied = False
        self.run(state)
        self._paused = False

    def run(self, state: ContinuousState) -> None:
        """Run the main loop until the run ends or pauses. Any error gets a note of the simulated date."""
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
        """Copy the engine with the log so far and the entities' scheduled calls.

        Users' scripts stay with the original, and so does whatever the caller is in the middle of.
        """
        copier.substitute(self.env, self.env.copy_without_events())
        copier.substitute(self.listener, None)
        copy = copier.copy_fields(self)
        copy.mask = ALL_REPLICATES
        copier.after_copy_callbacks.append(copy._requeue_calls)
        return copy

    def _requeue_calls(self) -> None:
        """Fill the empty SimPy queue of a new copy with the calls that were pending in the original."""
        waiting, self._pending_calls = self._pending_calls, {}
        for call in waiting:
            if call.active:
                self._schedule_call(call)

    def _pause(self) -> None:
        self._paused = True

    def _has_subscribers(self, event_type: type[Event]) -> bool:
        return self.listener is not None and self.listener.is_subscribed_to(event_type)

    def _date_of_error(self, error: Exception) -> dt.date:
        """Return the date in the replicate that an error came from, or else the shared date."""
        replicate = replicate_of(error)
        if isinstance(self.ticks, int) or replicate not in self.batch.replicates:
            return self.date
        return to_date(int(self.ticks[self.batch.replicates.index(replicate)]))

    def _schedule_call(self, call: ScheduledCall) -> None:
        """Put a shared call in SimPy's queue, to be made once or every year."""
        wake = self._enqueue(call)
        if call.dates:
            self.env.process(self._yearly_process(call, wake))
        else:
            wake.callbacks.append(partial(self._run_one_off_call, call))

    def _schedule_due_replicates(self, call: ScheduledCall, mask: Mask) -> None:
        """Schedule a call of the `ReplicateSchedule` for now, in the replicates where it is due."""
        mask = ALL_REPLICATES if mask.all() else mask
        self._schedule_at_current_time(
            ScheduledCall(self.tick, call.phase, call.fire, call.cause, mask, sequence=call.sequence)
        )

    def _schedule_at_current_time(self, call: ScheduledCall) -> None:
        """Schedule a call for now. SimPy's queue can take it only if all replicates share the time."""
        if isinstance(self.ticks, int):
            self._schedule_call(call)
        else:
            heappush(self._staggered_calls, (call.phase, call.sequence, call))

    def _enqueue(self, call: ScheduledCall) -> CallEvent:
        """Return the SimPy event at which a call is due, and queue that event if it is within the run.

        On the run's last tick only the phases up to `YEAR_END` take place.
        """
        wake = CallEvent(self.env)
        tick = cast(int, call.tick)
        if tick < NEVER:
            self._pending_calls[call] = None
        if tick < self.end or (tick == self.end and call.phase <= Phase.YEAR_END):
            self.env.enqueue(wake, tick, call.phase, call.sequence)
        return wake

    def _run_one_off_call(self, call: ScheduledCall, _: simpy.Event) -> None:
        del self._pending_calls[call]
        self._run_call(call)

    def _yearly_process(self, call: ScheduledCall, wake: CallEvent) -> ProcessGenerator:
        """Make a yearly call on each of its dates until it is cancelled. This is a SimPy process."""
        while True:
            yield wake
            del self._pending_calls[call]
            self.phase = max(self.phase, call.phase)
            if not call.active:
                return
            # The next date is queued first, so that a copy which is made during the action has it too.
            call.tick = self.next_tick(call.dates, call.phase)
            call.sequence = self.env.next_sequence()
            wake = self._enqueue(call)
            try:
                self._run_call(call)
            except Exception as error:
                # SimPy would raise a copy of the error, which fails for classes with their own arguments.
                self._failure = error

    def _run_call(self, call: ScheduledCall) -> None:
        self.cause = call.cause
        self.mask = call.mask
        self.phase = max(self.phase, call.phase)
        call.fire()
        self.mask = ALL_REPLICATES

    def _advance_towards(self, due: int, state: ContinuousState) -> None:
        """Advance the continuous state one step towards `due`, the tick of the next shared call.

        Each replicate stops at the earliest of `due`, its own next call, and an event that the state sets
        off. If the replicates' times then differ, the calls that are due are made here. Otherwise those
        calls join SimPy's queue.
        """
        GARBAGE_COLLECTOR.collect_if_due()
        for observer in self.step_observers:
            observer(self)

        schedule = self.replicate_schedule
        stop = schedule.next_stops(self.ticks, due) if schedule else due
        self.ticks = state.advance(self.ticks, stop)
        self.stopped_by_state = np.atleast_1d(self.ticks < stop)

        # The shared clock moves only when all replicates have reached the same time.
        if not isinstance(self.ticks, int):
            self.phase = Phase.ARRIVAL
        elif self.ticks > self.tick:
            self.tick = self.ticks
            self.phase = Phase.ARRIVAL
        self.cause = NO_CAUSE

        if schedule:
            for call, mask in schedule.pop_due(self.ticks):
                self._schedule_due_replicates(call, mask)
        state.emit_interval_events()
        while self._staggered_calls:
            _, _, call = heappop(self._staggered_calls)
            self._run_call(call)

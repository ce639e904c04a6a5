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

from limanda.sim.batch import ALL_REPLICATES, Array, Batch
from limanda.sim.clock import NEVER, TICKS_PER_YEAR, YearlyDate, first_of, to_date
from limanda.sim.copying import SHARED, Copier
from limanda.sim.errors import replicate_of
from limanda.sim.events import Detail, Event
from limanda.sim.log.recorder import NO_CAUSE, Cause, LogEntry, Recorder
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.random import RandomSource
from limanda.sim.reactions import CalendarEvent, Signal, reactions_of
from limanda.sim.scheduled_calls import ReplicateSchedule, ScheduledCall, Ticks
from limanda.sim.simpy_internals import CallEvent, EngineEnvironment

type Script = Generator[simpy.Event, Any, Any]


_YEAR_END = Phase.YEAR_END


class ContinuousState(Protocol):
    """Whatever changes continuously between events."""

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        """Move to `stop`, or only as far as an event that the state itself sets off, and say how far."""

    def arrive(self) -> None:
        """Emit what happened on the way. The clock now shows the time that was reached."""


class EventListener(Protocol):
    """Users' code, which hears of events after the entities have."""

    def hears(self, event_type: type[Event]) -> bool: ...

    def tell(self, entry: LogEntry) -> None: ...


class Entity(Protocol):
    """A built-in part of the simulation that reacts to events, such as a stock or a fleet."""

    reaction_order: ClassVar[ReactionOrder]


class Reaction(NamedTuple):
    about: str | None
    entity: int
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
    solved: Array = field(default=~ALL_REPLICATES, init=False)
    """The replicates whose time the state has set, and not the calendar."""
    phase: Phase = field(default=Phase.YEAR_START, init=False)
    cause: Cause = field(default=NO_CAUSE, init=False)
    """The cause of any event that is posted without one."""
    mask: Array = field(default=ALL_REPLICATES, init=False)
    """The replicates that the present action is for. It must leave the others as they are."""
    env: EngineEnvironment = field(init=False)
    random: RandomSource = field(init=False)
    recorder: Recorder = field(init=False)
    audience: EventListener | None = field(default=None, init=False)
    _entities: list[object] = field(factory=list, init=False)
    _reactions: Mapping[type, tuple[Reaction, ...]] = field(factory=dict, init=False, metadata=SHARED)
    _appointments: dict[ScheduledCall, None] = field(factory=dict, init=False)
    """Those still to come, in the order in which they were made."""
    own_times: ReplicateSchedule = field(factory=ReplicateSchedule, init=False)
    _meanwhile: list[tuple[Phase, int, ScheduledCall]] = field(factory=list, init=False)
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
    def is_real(self) -> bool:
        """Whether this is a run itself, and not a forecast made within one."""
        return self.random.unknown_from is None

    @property
    def is_in_step(self) -> bool:
        """Whether the present action is for all replicates, at one time."""
        return self.mask is ALL_REPLICATES and isinstance(self.ticks, int)

    @property
    def year(self) -> int:
        """The current year, which is still the old one until the year's end has been handled."""
        ending = self.phase <= _YEAR_END or self.tick == self.end
        return (self.tick - (ending and type(self.ticks) is int)) // TICKS_PER_YEAR

    @property
    def new_year(self) -> int:
        """The tick on which the current year began."""
        return self.year * TICKS_PER_YEAR

    @property
    def date(self) -> dt.date:
        return to_date(self.tick)

    @contextmanager
    def because(self, cause: Cause) -> Iterator[None]:
        """Make an event the cause of all that is posted inside."""
        outer, self.cause = self.cause, cause
        try:
            yield
        finally:
            self.cause = outer

    @contextmanager
    def only(self, mask: Array) -> Iterator[None]:
        """Act for some replicates."""
        outer, self.mask = self.mask, mask
        try:
            yield
        finally:
            self.mask = outer

    def within(self, mask: Array) -> Array:
        """Those of some replicates that the present action is for."""
        return mask if self.mask is ALL_REPLICATES else mask & self.mask

    def next_tick(self, dates: Sequence[YearlyDate], phase: Phase) -> int:
        """The first of some yearly dates whose turn in `phase` is still to come."""
        today = phase > self.phase and isinstance(self.ticks, int)
        return first_of(dates, self.tick if today else self.tick + 1)

    def call_at(
        self,
        tick: Ticks,
        phase: Phase,
        action: Callable[[], None],
        cause: Cause = NO_CAUSE,
        mask: Array = ALL_REPLICATES,
    ) -> ScheduledCall:
        """It never comes if that is after the last year's end."""
        appointment = ScheduledCall(tick, phase, action, cause, turn=self.env.take_turn())
        if isinstance(tick, int) and mask is ALL_REPLICATES and isinstance(self.ticks, int):
            self._keep(appointment)
            return appointment
        now = mask & (tick <= self.ticks)
        appointment.tick = np.where(mask & ~now, tick, NEVER)
        self.own_times.add(appointment)
        if now.any():
            self._keep_now(appointment, now)
        return appointment

    def soon(self, phase: Phase, action: Callable[[], None], cause: Cause = NO_CAUSE) -> ScheduledCall:
        """Act at this instant, in `phase` or, if that has passed, before time moves on."""
        self._keep_here(
            appointment := ScheduledCall(self.tick, phase, action, cause, turn=self.env.take_turn())
        )
        return appointment

    def repeat(self, dates: Sequence[YearlyDate], phase: Phase, action: Callable[[], None]) -> ScheduledCall:
        """Start a process that acts on yearly dates."""
        first, turn = self.next_tick(dates, phase), self.env.take_turn()
        self._keep(routine := ScheduledCall(first, phase, action, dates=dates, turn=turn))
        return routine

    def schedule(self, event: CalendarEvent, dates: Sequence[YearlyDate]) -> ScheduledCall:
        """Have a calendar event announced on some dates of every year."""
        return self.repeat(dates, event.phase, partial(self.announce, event))

    def join(self, entities: Iterable[Entity]) -> None:
        """Let entities react to the events that their `@reacts_to` methods name.

        They react in their `ReactionOrder`, in all replicates at once. A calendar event with dates of its
        own is put on the calendar only if some entity reacts to it.
        """
        for entity in sorted(entities, key=lambda entity: entity.reaction_order):
            for kind, about, method in reactions_of(entity):
                assert isinstance(kind, type)
                if kind not in self._reactions and issubclass(kind, CalendarEvent) and kind.dates:
                    self.schedule(kind(None), kind.dates)
                reaction = Reaction(about, len(self._entities), method)
                self._reactions = {**self._reactions, kind: (*self._reactions.get(kind, ()), reaction)}
            self._entities.append(entity)

    def announce(self, event: Signal | Event) -> None:
        """Tell the entities that react to an event."""
        for about, entity, method in self._reactions.get(type(event), ()):
            if about is None or about == event.entity:
                method(self._entities[entity], event)

    def wants(self, event_type: type[Event]) -> bool:
        """Whether anyone would see such an event. If not, it need not be worked out."""
        return event_type in self._reactions or self.recorder.keeps(event_type) or self._is_heard(event_type)

    def post(
        self, event: Event, cause: Cause | None = None, mask: Array | None = None, rows: int | None = None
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
        heard = self._is_heard(type(event))
        if heard or type(event) in self._reactions:
            outer, self.cause = self.cause, position
            self.announce(event)
            if heard and self.audience:
                self.audience.tell(entry)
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
                    self._approach(int(due), state)
                else:
                    self.env.step()
                if self._failure is not None:
                    raise self._failure
        except Exception as error:
            error.add_note(
                f"{'Simulated' if self.is_real else 'In a forecast, on the'} date: {self._date_of(error)}"
            )
            raise

    def _copied(self, copier: Copier) -> Engine:
        """The copy has the log so far and the entities' appointments. Users' scripts, and whatever the caller
        is in the middle of, stay with this one.
        """
        copier.substitute(self.env, self.env.without_events())
        copier.substitute(self.audience, None)
        twin = copier.fields_of(self)
        twin.mask = ALL_REPLICATES
        copier.when_whole.append(twin._book_again)
        return twin

    def _book_again(self) -> None:
        waiting, self._appointments = self._appointments, {}
        for appointment in waiting:
            if appointment.active:
                self._keep(appointment)

    def _pause(self) -> None:
        self._paused = True

    def _is_heard(self, event_type: type[Event]) -> bool:
        return self.audience is not None and self.audience.hears(event_type)

    def _date_of(self, error: Exception) -> dt.date:
        replicate = replicate_of(error)
        if isinstance(self.ticks, int) or replicate not in self.batch.replicates:
            return self.date
        return to_date(int(self.ticks[self.batch.replicates.index(replicate)]))

    def _keep(self, appointment: ScheduledCall) -> None:
        wake = self._book(appointment)
        if appointment.dates:
            self.env.process(self._every_year(appointment, wake))
        else:
            wake.callbacks.append(partial(self._once, appointment))

    def _keep_now(self, own: ScheduledCall, mask: Array) -> None:
        """Keep an appointment at own times in the replicates that have come to it."""
        mask = ALL_REPLICATES if mask.all() else mask
        self._keep_here(ScheduledCall(self.tick, own.phase, own.keep, own.cause, mask, turn=own.turn))

    def _keep_here(self, appointment: ScheduledCall) -> None:
        if isinstance(self.ticks, int):
            self._keep(appointment)
        else:
            heappush(self._meanwhile, (appointment.phase, appointment.turn, appointment))

    def _book(self, appointment: ScheduledCall) -> CallEvent:
        wake, tick = CallEvent(self.env), cast(int, appointment.tick)
        if tick < NEVER:
            self._appointments[appointment] = None
        if tick < self.end or (tick == self.end and appointment.phase <= Phase.YEAR_END):
            self.env.place(wake, tick, appointment.phase, appointment.turn)
        return wake

    def _once(self, appointment: ScheduledCall, _: simpy.Event) -> None:
        del self._appointments[appointment]
        self._act(appointment)

    def _every_year(self, routine: ScheduledCall, wake: CallEvent) -> Script:
        while True:
            yield wake
            del self._appointments[routine]
            self.phase = max(self.phase, routine.phase)
            if not routine.active:
                return
            # The next is booked first, so that a copy which is made during the action has it.
            routine.tick, routine.turn = self.next_tick(routine.dates, routine.phase), self.env.take_turn()
            wake = self._book(routine)
            try:
                self._act(routine)
            except (
                Exception
            ) as error:  # SimPy would raise a copy, which fails for classes with own arguments.
                self._failure = error

    def _act(self, appointment: ScheduledCall) -> None:
        self.cause, self.mask = appointment.cause, appointment.mask
        self.phase = max(self.phase, appointment.phase)
        appointment.keep()
        self.mask = ALL_REPLICATES

    def _approach(self, due: int, state: ContinuousState) -> None:
        own_times = self.own_times
        stop = own_times.next_stops(self.ticks, due) if own_times else due
        self.ticks = state.advance(self.ticks, stop)
        self.solved = np.atleast_1d(self.ticks < stop)
        if not isinstance(self.ticks, int):
            self.phase = Phase.ARRIVAL
        elif self.ticks > self.tick:
            self.tick, self.phase = self.ticks, Phase.ARRIVAL
        self.cause = NO_CAUSE
        for appointment, mask in own_times.reached(self.ticks) if own_times else ():
            self._keep_now(appointment, mask)
        state.arrive()
        while self._meanwhile:
            self._act(heappop(self._meanwhile)[2])

"""The event loop: SimPy's queue, in phases, over a state that moves between events."""

import datetime as dt
from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol, TypeAlias

import simpy
from attrs import define, field
from simpy.events import EventPriority

from limanda.sim.batch import EVERY, Array, Batch
from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, to_date
from limanda.sim.copying import SHARED, Copier
from limanda.sim.dispatch import Dispatcher
from limanda.sim.errors import InputError
from limanda.sim.events import Detail, Event
from limanda.sim.phases import Phase
from limanda.sim.reactions import CalendarEvent, Signal, reactions_of
from limanda.sim.record.recorder import NO_CAUSE, Cause, Entry, Recorder
from limanda.sim.streams import Dice

Script: TypeAlias = Generator[simpy.Event, Any, Any]
Ticks: TypeAlias = int | Array
"""One time for all replicates, or one for each."""


class State(Protocol):
    """Whatever changes continuously between events."""

    def advance(self, start: Ticks, stop: int) -> Ticks:
        """Move to `stop`, or only as far as an event that the state itself sets off, and say how far."""

    def arrive(self) -> None:
        """Emit what happened on the way. The clock now shows the time that was reached."""


@define(eq=False)
class Appointment:
    """Something that an entity is to do at a tick and, if there are `dates`, on those of every year."""

    tick: int
    phase: Phase
    action: Callable[[], None]
    cause: Cause = NO_CAUSE
    dates: Sequence[YearlyDate] = field(default=(), metadata=SHARED)
    active: bool = True

    def cancel(self) -> None:
        self.active = False


class Reaction(NamedTuple):
    about: str | None
    method: Callable[[Any], object]


class Environment(simpy.Environment):
    def timeout(self, *_: object, **__: object) -> NoReturn:
        raise InputError("env.timeout counts ticks of 0.3 ms; wait with calendar.after(years) instead")


class Wake(simpy.Event):
    """A SimPy event that takes its turn in a phase, and passes on the cause of what follows."""

    def __init__(self, engine: "Engine") -> None:
        super().__init__(engine.env)
        self._engine = engine
        self.callbacks.append(self._enter)

    def book(self, tick: int, phase: Phase, cause: Cause = NO_CAUSE, value: object = None) -> "Wake":
        self._ok, self._value, self._phase, self._cause = True, value, phase, cause
        self.env.schedule(self, EventPriority(phase), tick - self.env.now)
        return self

    def _enter(self, _: simpy.Event) -> None:
        engine = self._engine
        engine.cause = self._cause
        if self._phase > engine.phase:
            engine.phase = self._phase


@define(eq=False)
class Engine:
    """The clock, the log and the random streams of one batch of replicates.

    All replicates share the calendar. Between two of its events each may stop at a time of its own, for
    an event that its state sets off. `ticks` then holds those times, while `tick` stays the last shared one.
    """

    years: tuple[int, int]
    seed: int = 0
    batch: Batch = field(factory=Batch)
    detail: Detail = "events"

    start: int = field(init=False)
    end: int = field(init=False)
    tick: int = field(init=False)
    ticks: Ticks = field(init=False)
    phase: Phase = field(default=Phase.YEAR_START, init=False)
    cause: Cause = field(default=NO_CAUSE, init=False)
    """The cause of any event that is posted without one."""
    env: Environment = field(init=False)
    dice: Dice = field(init=False)
    recorder: Recorder = field(init=False)
    dispatcher: Dispatcher = field(init=False)
    _reactions: dict[type, list[Reaction]] = field(factory=dict, init=False)
    _appointments: dict[Appointment, None] = field(factory=dict, init=False)
    """Those still to come, in the order in which they were made."""
    _deferred: list[Callable[[], None]] = field(factory=list, init=False)
    _actor: Hashable = field(default=None, init=False, metadata=SHARED)
    _paused: bool = field(default=False, init=False)
    _failure: Exception | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.start = self.tick = self.ticks = self.years[0] * TICKS_PER_YEAR
        self.end = (self.years[1] + 1) * TICKS_PER_YEAR
        self.env = Environment(self.start)
        self.dice = Dice(self.seed, self.batch)
        self.recorder = Recorder(self.batch, self.detail)
        self.dispatcher = Dispatcher(self.batch)

    @property
    def is_real(self) -> bool:
        """Whether this is a run itself, and not a forecast made within one."""
        return self.dice.unknown_from is None

    def now(self) -> int:
        return self.tick

    @property
    def year(self) -> int:
        """The current year, which is still the old one until the year's end has been handled."""
        year, within = divmod(self.tick, TICKS_PER_YEAR)
        ending = self.tick == self.end or self.phase <= Phase.YEAR_END
        return year - 1 if within == 0 and ending and isinstance(self.ticks, int) else year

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
        yield
        self.cause = outer

    @property
    def actor(self) -> Hashable:
        """Whose code is running: an entity's, or else a process's."""
        return self._actor or self.env.active_process

    @contextmanager
    def acting_for(self, actor: Hashable) -> Iterator[None]:
        outer, self._actor = self._actor, actor
        yield
        self._actor = outer

    def wait(self, tick: int, phase: Phase, cause: Cause = NO_CAUSE, value: object = None) -> Wake:
        """A SimPy event at a tick. It never comes if that is after the last year's end."""
        if tick > self.end or (tick == self.end and phase > Phase.YEAR_END):
            return Wake(self)
        return Wake(self).book(tick, phase, cause, value)

    def next_tick(self, dates: Sequence[YearlyDate], phase: Phase) -> int:
        """The first of some yearly dates whose turn in `phase` is still to come."""
        earliest = self.tick if phase > self.phase else self.tick + 1
        year = earliest // TICKS_PER_YEAR
        for date in dates:
            if (tick := date.tick(year)) >= earliest:
                return tick
        return dates[0].tick(year + 1)

    def call_at(
        self, tick: int, phase: Phase, action: Callable[[], None], cause: Cause = NO_CAUSE
    ) -> Appointment:
        appointment = Appointment(tick, phase, action, cause)
        if tick <= self.end:
            self._keep(appointment)
        return appointment

    def soon(self, phase: Phase, action: Callable[[], None]) -> None:
        """Act at this instant, in `phase` or, if that has passed, before time moves on."""
        if isinstance(self.ticks, int):
            self.call_at(self.tick, phase, action)
        else:
            self._deferred.append(action)

    def repeat(self, dates: Sequence[YearlyDate], phase: Phase, action: Callable[[], None]) -> Appointment:
        """Start a process that acts on yearly dates."""
        self._keep(routine := Appointment(self.next_tick(dates, phase), phase, action, dates=dates))
        return routine

    def schedule(self, event: CalendarEvent, dates: Sequence[YearlyDate]) -> Appointment:
        """Have a calendar event announced on some dates of every year."""
        return self.repeat(dates, event.phase, partial(self.announce, event))

    def launch(self, script: Script) -> simpy.Process:
        def guarded() -> Script:
            # SimPy would raise a copy of the error, which fails for classes with their own arguments.
            try:
                return (yield from script)
            except Exception as error:
                self._failure = error
                return None

        return self.env.process(guarded())

    def join(self, *entities: object) -> None:
        """Let entities react to the events that their methods name, in this order, in all replicates at once.

        A calendar event with dates of its own comes round only once someone reacts to it.
        """
        for entity in entities:
            for kind, about, method in reactions_of(entity):
                assert isinstance(kind, type)
                if kind not in self._reactions and issubclass(kind, CalendarEvent) and kind.dates:
                    self.schedule(kind(None), kind.dates)
                self._reactions.setdefault(kind, []).append(Reaction(about, method))

    def announce(self, event: Signal | Event) -> None:
        """Tell the entities that react to an event."""
        for about, method in self._reactions.get(type(event), ()):
            if about is None or about == event.entity:
                method(event)

    def wants(self, event_type: type[Event]) -> bool:
        """Whether anyone would see such an event. If not, it need not be worked out."""
        heard = event_type in self._reactions or self.dispatcher.heard(event_type)
        return heard or self.recorder.keeps(event_type)

    def post(
        self, event: Event, cause: Cause | None = None, where: Array | None = None, rows: int | None = None
    ) -> Cause:
        """Log an event, tell those who react or subscribe to it, and return it as a cause for what follows.

        Its fields, and the mask `where`, are plain values or arrays by replicate. With `rows` it stands
        for that many events, and they are arrays over (replicate, row), or tuples of names by row.
        """
        cause = self.cause if cause is None else cause
        if where is not None and (where is EVERY or where.all()):
            where = None
        if where is not None and not where.any():
            return cause
        entry = Entry(event, self.ticks, cause, where, rows)
        position = self.recorder.record(entry)
        heard = self.dispatcher.heard(type(event))
        if heard or type(event) in self._reactions:
            outer, self.cause = self.cause, position
            self.announce(event)
            if heard:
                self.dispatcher.deliver(entry)
            self.cause = outer
        return position

    def finish_now(self) -> None:
        """End the run at this instant."""
        self.end = self.tick

    def run_until(self, state: State, tick: int, phase: Phase) -> None:
        """Run until all that is booked so far for a phase of an instant has been done."""
        self.call_at(tick, phase, self._pause)
        self.run(state)
        self._paused = False

    def run(self, state: State) -> None:
        try:
            while not self._paused and (due := self.env.peek()) <= self.end:
                if due > self.tick:
                    self._approach(int(due), state)
                else:
                    self.env.step()
                if self._failure is not None:
                    raise self._failure
        except Exception as error:
            error.add_note(f"{'Simulated' if self.is_real else 'In a forecast, on the'} date: {self.date}")
            raise

    def _copied(self, copier: Copier) -> "Engine":
        """The copy has the log so far and the entities' appointments. Scripts that are waiting, their
        subscriptions, and whatever the caller is in the middle of, stay with this one.
        """
        copier.substitute(self.env, Environment(self.tick))
        twin = copier.fields_of(self)
        twin._actor = None
        copier.when_whole.append(twin._book_again)
        return twin

    def _book_again(self) -> None:
        for appointment in list(self._appointments):
            self._keep(appointment)

    def _pause(self) -> None:
        self._paused = True

    def _keep(self, appointment: Appointment) -> None:
        wake = self._book(appointment)
        if appointment.dates:
            self.launch(self._every_year(appointment, wake))
        else:
            wake.callbacks.append(partial(self._once, appointment))

    def _book(self, appointment: Appointment) -> Wake:
        self._appointments[appointment] = None
        return self.wait(appointment.tick, appointment.phase, appointment.cause)

    def _once(self, appointment: Appointment, _: simpy.Event) -> None:
        del self._appointments[appointment]
        if appointment.active:
            appointment.action()

    def _every_year(self, routine: Appointment, wake: Wake) -> Script:
        while True:
            yield wake
            del self._appointments[routine]
            if not routine.active:
                return
            # The next is booked first, so that a copy which is made during the action has it.
            routine.tick = self.next_tick(routine.dates, routine.phase)
            wake = self._book(routine)
            routine.action()

    def _approach(self, due: int, state: State) -> None:
        self.ticks = state.advance(self.ticks, due)
        if isinstance(self.ticks, int) and self.ticks > self.tick:
            self.tick, self.phase = self.ticks, Phase.ARRIVAL
        self.cause = NO_CAUSE
        state.arrive()
        while self._deferred:
            self._deferred.pop(0)()

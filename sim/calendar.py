"""The calendar as scripts see it: dates to wait for, and events to hear and emit."""

import datetime as dt
import math
import warnings
from collections.abc import Callable, Collection, Generator, Iterator
from typing import TypeVar

import simpy
from attrs import define, field

from limanda.sim.clock import TICKS_PER_YEAR, Date, is_yearly, to_date, to_tick, yearly_dates
from limanda.sim.dispatch import Subscription
from limanda.sim.engine import Engine, Script, Wake
from limanda.sim.errors import InputError, unknown
from limanda.sim.events import Event
from limanda.sim.phases import Phase
from limanda.sim.record.recorder import NO_CAUSE, Cause

E = TypeVar("E", bound=Event)


@define(eq=False, repr=False)
class Calendar:
    """A script yields what these methods return, and wakes in the scripts' phase of that instant.

    A wait for a time gives the date, and a wait for an event gives the event.
    """

    _engine: Engine
    _entities: Collection[str] = ()
    """Those that limanda's own events can be of."""
    _last_emitted: tuple[Cause, Cause] = field(default=(NO_CAUSE, NO_CAUSE), init=False)

    @property
    def time(self) -> float:
        """Now, in decimal years."""
        return self._engine.tick / TICKS_PER_YEAR

    @property
    def date(self) -> dt.date:
        return self._engine.date

    @property
    def year(self) -> int:
        return self._engine.year

    @property
    def env(self) -> simpy.Environment:
        """The SimPy environment, for SimPy's resources and events. Its own clock counts ticks."""
        return self._engine.env

    def next(self, what: str | float | type[Event], *, entity: str | None = None) -> simpy.Event:
        """Wait for a yearly date (`"03-01"`), a new `"month"`, `"quarter"`, `"half-year"` or `"year"`,
        or an event of some class, from one entity if that is given.
        """
        if isinstance(what, type):
            return self._expect(what, entity)
        if entity is not None:
            raise InputError("entity goes with an event class, not with a date")
        try:
            dates = yearly_dates(what)
        except InputError as error:
            raise InputError(f"calendar.next: {error}. For a date with a year, use calendar.at.") from None
        return self._wait(self._engine.next_tick(dates, Phase.SCRIPTS))

    def at(self, date: Date) -> simpy.Event:
        """Wait for a date (`"1960-05-01"`) or a decimal year (`1960.4`)."""
        if is_yearly(date):
            raise InputError(f"calendar.at needs a year; for a yearly date, use calendar.next({date!r})")
        tick = to_tick(date)
        if tick < self._engine.tick:
            raise InputError(f"cannot wait for {date}, which is past")
        return self._wait(tick)

    def after(self, years: float) -> simpy.Event:
        """Wait for a length of time."""
        if not (math.isfinite(years) and years >= 0):
            raise InputError(f"calendar.after: expected a number of years from 0 up, got {years}")
        return self._wait(self._engine.tick + round(years * TICKS_PER_YEAR))

    def when(self, condition: Callable[[], object], *, every: str = "month") -> simpy.Event:
        """Wait until `condition()` holds. It is checked now, and then on the dates that `every` names."""
        if not callable(condition):
            raise InputError("calendar.when needs a function to call, such as lambda: stock.biomass < 1000")
        yearly_dates(every)

        def watch() -> Script:
            while not condition():
                yield self.next(every)
            return self.date

        return self._engine.launch(watch())

    def first_of(self, *waits: simpy.Event) -> simpy.Event:
        """Wait for whichever comes first, and give what it gives."""
        if not waits or not all(isinstance(wait, simpy.Event) for wait in waits):
            raise InputError('calendar.first_of needs waits, such as calendar.next("03-01")')

        first = self.env.any_of(waits)

        def race() -> Script:
            finished = yield first
            return finished.events[0].value

        return self._engine.launch(race())

    def start(self, script: Iterator[object]) -> simpy.Process:
        """Run a generator as another process. Yield the result to wait for its end."""
        if not isinstance(script, Generator):
            raise InputError(f"calendar.start needs a generator, such as patrol(fishery), got {script!r}")
        return self._engine.launch(script)

    def subscribe(
        self, event_type: type[E], handler: Callable[[E], object], *, entity: str | None = None
    ) -> Subscription:
        """Call `handler(event)` at the very moment of every such event."""
        built_in = getattr(event_type, "__module__", "").startswith("limanda.entities")
        if built_in and entity is not None and entity not in self._entities:
            raise InputError(unknown("entity", entity, self._entities))
        return self._engine.dispatcher.add(event_type, Subscription(handler, entity))

    def emit(self, event: Event) -> None:
        """Log an event of your own and tell its subscribers. It is the cause of what the script does next."""
        engine = self._engine
        # Events that a script emits in a row do not cause each other.
        cause = self._last_emitted[1] if engine.cause is self._last_emitted[0] else engine.cause
        engine.cause = engine.post(engine.recorder.checked(event), cause)
        self._last_emitted = engine.cause, cause

    def __repr__(self) -> str:
        return f"Calendar({self.date})"

    def _wait(self, tick: int) -> simpy.Event:
        return _watched(self._engine.wait(tick, Phase.SCRIPTS, value=to_date(min(tick, self._engine.end))))

    def _expect(self, event_type: type[Event], entity: str | None) -> simpy.Event:
        engine, wake = self._engine, Wake(self._engine)

        def arrived(event: Event) -> None:
            subscription.cancel()
            wake.book(engine.tick, Phase.SCRIPTS, engine.cause, event)

        subscription = self.subscribe(event_type, arrived, entity=entity)
        return _watched(wake)


class _Waiters(list[Callable[[simpy.Event], None]]):
    """A wait's callbacks, which remember whether anyone ever joined them."""

    joined = False

    def append(self, waiter: Callable[[simpy.Event], None]) -> None:
        self.joined = True
        super().append(waiter)


def _watched(wait: Wake) -> Wake:
    def check(_: simpy.Event) -> None:
        if not waiters.joined:
            warnings.warn(
                "a script made a wait on the calendar and never waited; is a yield missing?", stacklevel=1
            )

    wait.callbacks = waiters = _Waiters([*wait.callbacks, check])
    return wait

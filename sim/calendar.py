"""The calendar as scripts see it: dates to wait for, and events to hear and emit."""

import datetime as dt
import math
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import simpy
from attrs import define, field

from limanda.sim.batch import Array
from limanda.sim.clock import (
    NEVER,
    TICKS_PER_YEAR,
    Date,
    days_after,
    is_yearly_date,
    next_recurring_tick,
    to_date,
    to_tick,
)
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.events import Event, build_unvalidated_event, validate_event_values
from limanda.sim.log.recorder import Cause
from limanda.sim.order import Phase
from limanda.sim.simpy_internals import ConditionWait, FirstOfWait, Wait
from limanda.sim.user_code.scripts import Command, ReplicateContext
from limanda.sim.user_code.subscriptions import Subscription


@define(eq=False, repr=False)
class Calendar:
    """A script yields what these methods return, and wakes in the scripts' phase of that instant.

    A wait for a time gives the date, and a wait for an event gives the event.
    """

    _context: ReplicateContext
    _entity_names: Collection[str] = ()
    """Those that limanda's own events can be of."""
    _last_emitted: Command | None = field(default=None, init=False)

    @property
    def time(self) -> float:
        """Now, in decimal years."""
        return self._context.now / TICKS_PER_YEAR

    @property
    def date(self) -> dt.date:
        return to_date(self._context.now)

    @property
    def year(self) -> int:
        self._context.env.charge_work(1)
        return self._context.scheduler.engine.year

    @property
    def env(self) -> simpy.Environment:
        """This replicate's SimPy environment, for SimPy's resources and events. Its clock counts ticks."""
        return self._context.env

    def next(self, what: str | float | type[Event], *, entity: str | None = None) -> simpy.Event:
        """Wait for a yearly date (`"03-01"`), a new `"day"`, `"week"`, `"month"`, `"quarter"`,
        `"half-year"` or `"year"`, or an event of some class, from one entity if that is given.
        """
        if isinstance(what, type):
            return self._wait_for_event(what, entity)
        if entity is not None:
            raise InputError("entity goes with an event class, not with a date")
        context, find = self._context, _next_occurrence_cached if type(what) is str else _next_occurrence
        try:
            tick, date = find(what, context.env.tick, context.scheduler.engine.phase)
        except InputError as error:
            raise InputError(f"calendar.next: {error}. For a date with a year, use calendar.at.") from None
        return context.env.schedule_wait(tick, date)

    def at(self, date: Date) -> simpy.Event:
        """Wait for a date (`"1960-05-01"`) or a decimal year (`1960.4`)."""
        if is_yearly_date(date):
            raise InputError(f"calendar.at needs a year; for a yearly date, use calendar.next({date!r})")
        tick = to_tick(date)
        if tick < self._context.now:
            raise InputError(f"cannot wait for {date}, which is past")
        return self._wait_for_tick(tick)

    def after(
        self,
        years: float | dt.timedelta | None = None,
        *,
        days: float | None = None,
        weeks: float | None = None,
    ) -> simpy.Event:
        """Wait for some years, for some calendar `days` and `weeks`, or for a `timedelta`."""
        if (years is None) == (days is None and weeks is None):
            raise InputError("calendar.after needs either a number of years, or days and weeks")
        if isinstance(years, dt.timedelta):
            days, years = years / dt.timedelta(days=1), None
        if years is not None:
            return self._wait_for_tick(
                self._context.now + round(_check_duration(years, "years") * TICKS_PER_YEAR)
            )
        days = _check_duration(days or 0, "days") + 7 * _check_duration(weeks or 0, "weeks")
        return self._wait_for_tick(days_after(self._context.now, days))

    def when(self, condition: Callable[[], object], *, every: str = "month") -> simpy.Event:
        """Wait until `condition()` holds. It is checked now, and then on the dates that `every` names."""
        if not callable(condition):
            raise InputError("calendar.when needs a function to call, such as lambda: stock.biomass < 1000")
        self._next_tick_and_date(every)
        return ConditionWait(self._context.env, condition, partial(self._next_tick_and_date, every))

    def first_of(self, *waits: simpy.Event) -> simpy.Event:
        """Wait for whichever comes first, and give what it gives."""
        if not waits or not all(isinstance(wait, simpy.Event) for wait in waits):
            raise InputError('calendar.first_of needs waits, such as calendar.next("03-01")')
        return FirstOfWait(self._context.env, waits)

    def start(self, script: Iterator[object]) -> simpy.Process:
        """Run a generator as another process. Yield the result to wait for its end."""
        if not isinstance(script, Generator):
            raise InputError(f"calendar.start needs a generator, such as patrol(fishery), got {script!r}")
        return self._context.env.process(script)

    def subscribe[E: Event](
        self, event_type: type[E], handler: Callable[[E], object], *, entity: str | None = None
    ) -> Subscription:
        """Call `handler(event)` at the very moment of every such event."""
        if not (isinstance(event_type, type) and issubclass(event_type, Event)):
            raise InputError(f"expected an event class such as Spawned, got {event_type!r}")
        if entity is not None and entity not in self._entity_names and _is_built_in(event_type):
            raise InputError(unknown_name_message("entity", entity, self._entity_names))
        self._context.subscribe(event_type, subscription := Subscription(handler, entity))
        return subscription

    def emit(self, event: Event) -> None:
        """Log an event of your own and tell its subscribers. It is the cause of what the script does next."""
        context = self._context
        values, cause = validate_event_values(event, context.size), context.env.cause
        if (
            self._last_emitted and cause is self._last_emitted
        ):  # Events that a script emits in a row do not cause each other.
            cause = self._last_emitted.cause
        command = context.submit((_post_user_event, type(event), event.entity), values, 10, cause)
        context.env.cause = self._last_emitted = command

    def __repr__(self) -> str:
        return f"Calendar({self.date})"

    def _next_tick_and_date(self, what: Any) -> tuple[int, dt.date]:
        find = _next_occurrence_cached if type(what) is str else _next_occurrence
        return find(what, self._context.env.tick, self._context.scheduler.engine.phase)

    def _wait_for_tick(self, tick: int) -> simpy.Event:
        tick = min(tick, NEVER)
        return self._context.env.schedule_wait(tick, to_date(tick))

    def _wait_for_event(self, event_type: type[Event], entity: str | None) -> simpy.Event:
        env = self._context.env

        def arrived(event: Event) -> None:
            subscription.cancel()
            wait.resolve(event, env.cause)
            env.enqueue(wait, env.tick, turn)

        wait, turn, subscription = (
            Wait(env),
            env.next_sequence(),
            self.subscribe(event_type, arrived, entity=entity),
        )
        return wait


def _next_occurrence(what: Any, now: int, phase: Phase) -> tuple[int, dt.date]:
    tick = next_recurring_tick(what, now + (phase >= Phase.SCRIPTS))
    return tick, to_date(tick)


_next_occurrence_cached = lru_cache(1024)(_next_occurrence)


def _check_duration(amount: Any, unit: str) -> float:
    with suppress(TypeError):
        if math.isfinite(amount) and amount >= 0:
            return float(amount)
    raise InputError(f"calendar.after: expected a number of {unit} from 0 up, got {amount}")


def _is_built_in(event_type: type[Event]) -> bool:
    return event_type.__module__.startswith("limanda.entities")


def _post_user_event(simulation: Any, event_type: type[Event], entity: str, *values: Array) -> Cause:
    cause: Cause = simulation.engine.post(build_unvalidated_event(event_type, entity, values))
    return cause

"""The calendar as scripts see it: the date, things to wait for, and events to subscribe to and emit.

A script gets its `Calendar` as `fishery.calendar`. Each replicate has its own, which makes waits in that
replicate's SimPy environment (see `limanda.sim.simpy_internals`) and reaches the rest of the simulation
through a `ReplicateContext` (see `limanda.sim.user_code`).
"""

import datetime as dt
import math
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import simpy
from attrs import define, field

from limanda.sim.batch import ByReplicate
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
from limanda.sim.errors import InputError, refuse_async, unknown_name_message
from limanda.sim.events import Event, build_unvalidated_event, validate_event_values
from limanda.sim.log.recorder import Cause
from limanda.sim.order import Phase
from limanda.sim.simpy_internals import ConditionWait, FirstOfWait, Wait
from limanda.sim.user_code.scripts import Command, ReplicateContext
from limanda.sim.user_code.subscriptions import Subscription


@define(eq=False, repr=False)
class Calendar:
    """A script's clock, and its means of waiting for dates, events and conditions.

    `next`, `at`, `after`, `when` and `first_of` each return a *wait*, which is a SimPy event. A script yields
    the wait, as in `date = yield calendar.next("03-01")`, and wakes in the scripts' phase of that instant. A
    wait for a time gives the date, and a wait for an event gives the event.
    """

    _context: ReplicateContext
    _entity_names: Collection[str] = ()
    """The names of the entities that limanda's own events can be about."""
    _last_emitted: Command | None = field(default=None, init=False)
    """The command that posts the latest event from `emit`."""

    @property
    def time(self) -> float:
        """The present time in decimal years, such as 1960.5 on 1 July 1960."""
        return self._context.now / TICKS_PER_YEAR

    @property
    def date(self) -> dt.date:
        """The present date in the simulation."""
        return to_date(self._context.now)

    @property
    def year(self) -> int:
        """The present calendar year, which is still the old year while the events of its end are handled."""
        self._context.env.charge_work(1)
        return self._context.scheduler.engine.year

    @property
    def env(self) -> simpy.Environment:
        """This replicate's SimPy environment, for SimPy's resources and events. Its clock counts ticks."""
        return self._context.env

    def next(self, what: str | float | type[Event], *, entity: str | None = None) -> simpy.Event:
        """Wait for the next yearly date, new interval or event of some kind.

        Parameters
        ----------
        what
            A yearly date such as `"03-01"`. Or the start of a new `"day"`, `"week"` (on Monday), `"month"`,
            `"quarter"`, `"half-year"` or `"year"`. Or a class of event, such as `Spawned`.
        entity
            With a class of event, the name of the stock, fleet or other entity that the event must be about.

        Returns
        -------
        wait
            A wait to yield, which gives the date or the event.
        """
        if isinstance(what, type):
            return self._wait_for_event(what, entity)
        if entity is not None:
            raise InputError("entity goes with an event class, not with a date")
        # `_next_tick_and_date` is written out here, to save a call in scripts' commonest wait.
        context = self._context
        find = _next_occurrence_cached if type(what) is str else _next_occurrence
        try:
            tick, date = find(what, context.env.tick, context.scheduler.engine.phase)
        except InputError as error:
            raise InputError(f"calendar.next: {error}. For a date with a year, use calendar.at.") from None
        return context.env.schedule_wait(tick, date)

    def at(self, date: Date) -> simpy.Event:
        """Wait until a date.

        Parameters
        ----------
        date
            A date with a year (`"1960-05-01"`) or a decimal year (`1960.4`). It must not be in the past.

        Returns
        -------
        wait
            A wait to yield, which gives the date.
        """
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
        """Wait for a length of time, given either as `years` or as `days` and `weeks`.

        Parameters
        ----------
        years
            A number of years, or a `datetime.timedelta`.
        days
            A number of calendar days. Whole days end at the same time of day.
        weeks
            A number of weeks, which is added to `days`.

        Returns
        -------
        wait
            A wait to yield, which gives the date on which it ends.
        """
        if (years is None) == (days is None and weeks is None):
            raise InputError("calendar.after needs either a number of years, or days and weeks")
        if isinstance(years, dt.timedelta):
            days = years / dt.timedelta(days=1)
        elif years is not None:
            now = self._context.now
            return self._wait_for_tick(now + round(_check_duration(years, "years") * TICKS_PER_YEAR))
        days = _check_duration(days or 0, "days") + 7 * _check_duration(weeks or 0, "weeks")
        return self._wait_for_tick(days_after(self._context.now, days))

    def when(self, condition: Callable[[], object], *, every: str = "month") -> simpy.Event:
        """Wait until a condition holds. The wait is over at once if the condition holds already.

        Parameters
        ----------
        condition
            A function without arguments, such as `lambda: stock.biomass < 1000`.
        every
            When to check the condition again: an interval or a yearly date, as `next` takes it.

        Returns
        -------
        wait
            A wait to yield, which gives the date of the first check at which the condition held.
        """
        if not callable(condition):
            raise InputError("calendar.when needs a function to call, such as lambda: stock.biomass < 1000")
        refuse_async(condition)
        self._next_tick_and_date(every)  # An invalid `every` is refused here, at the script's own line.
        return ConditionWait(self._context.env, condition, partial(self._next_tick_and_date, every))

    def first_of(self, *waits: simpy.Event) -> simpy.Event:
        """Wait for whichever of several waits ends first.

        Parameters
        ----------
        *waits
            One or more waits, such as `calendar.next(QuotaExhausted)` and `calendar.at("1961-08-15")`.

        Returns
        -------
        wait
            A wait to yield, which gives what the first to end gives.
        """
        if not waits or not all(isinstance(wait, simpy.Event) for wait in waits):
            raise InputError('calendar.first_of needs waits, such as calendar.next("03-01")')
        return FirstOfWait(self._context.env, waits)

    def start(self, script: Iterator[object]) -> simpy.Process:
        """Start another script, which runs alongside this one in the same replicate.

        Parameters
        ----------
        script
            A generator, such as `patrol(fishery)`.

        Returns
        -------
        process
            The SimPy process. Yield it to wait for the script's end and get its result.
        """
        if not isinstance(script, Generator):
            refuse_async(script)
            raise InputError(f"calendar.start needs a generator, such as patrol(fishery), got {script!r}")
        return self._context.env.process(script)

    def subscribe[E: Event](
        self, event_type: type[E], handler: Callable[[E], object], *, entity: str | None = None
    ) -> Subscription:
        """Have a function called at the very moment of every event of some class.

        Parameters
        ----------
        event_type
            The class of event, such as `Spawned`. Its subclasses count too.
        handler
            The function, which is called as `handler(event)`. It cannot wait, but may `start` a script.
        entity
            The name of the stock, fleet or other entity that the event must be about. The default is any.

        Returns
        -------
        subscription
            An object whose `cancel()` ends the calls.
        """
        if not (isinstance(event_type, type) and issubclass(event_type, Event)):
            raise InputError(f"expected an event class such as Spawned, got {event_type!r}")
        if entity is not None and entity not in self._entity_names and _is_built_in(event_type):
            raise InputError(unknown_name_message("entity", entity, self._entity_names))
        subscription = Subscription(handler, entity)
        self._context.subscribe(event_type, subscription)
        return subscription

    def emit(self, event: Event) -> None:
        """Log an event of your own, and pass it to its subscribers.

        The log gives the event as the cause of what the script does next.

        Parameters
        ----------
        event
            An instance of your own subclass of `Event`.
        """
        context = self._context
        values = validate_event_values(event, context.size)
        cause = context.env.cause
        if self._last_emitted and cause is self._last_emitted:
            # Events that a script emits in a row do not cause each other.
            cause = self._last_emitted.cause
        command = context.submit((_post_user_event, type(event), event.entity), values, 10, cause)
        context.env.cause = self._last_emitted = command

    def __repr__(self) -> str:
        return f"Calendar({self.date})"

    def _next_tick_and_date(self, every: Any) -> tuple[int, dt.date]:
        find = _next_occurrence_cached if type(every) is str else _next_occurrence
        return find(every, self._context.env.tick, self._context.scheduler.engine.phase)

    def _wait_for_tick(self, tick: int) -> simpy.Event:
        tick = min(tick, NEVER)
        return self._context.env.schedule_wait(tick, to_date(tick))

    def _wait_for_event(self, event_type: type[Event], entity: str | None) -> simpy.Event:
        """Make a wait that ends at the next matching event, by a subscription that then cancels itself."""
        env = self._context.env

        def on_event(event: Event) -> None:
            subscription.cancel()
            wait.resolve(event, env.cause)
            env.enqueue(wait, env.tick, sequence)

        wait = Wait(env)
        sequence = env.next_sequence()  # Scripts wake in the order in which they began to wait.
        subscription = self.subscribe(event_type, on_event, entity=entity)
        return wait


def _next_occurrence(every: Any, now: int, phase: Phase) -> tuple[int, dt.date]:
    """Find the next tick and date of a yearly date or interval.

    The present instant counts only if its scripts' phase is still to come.
    """
    earliest = now + 1 if phase >= Phase.SCRIPTS else now
    tick = next_recurring_tick(every, earliest)
    return tick, to_date(tick)


_next_occurrence_cached = lru_cache(1024)(_next_occurrence)
"""`_next_occurrence` with a cache, since all the replicates of a batch tend to ask the same."""


def _check_duration(amount: Any, unit: str) -> float:
    """Give a length of time as a float, or raise an `InputError` unless it is a finite number from 0 up."""
    with suppress(TypeError):
        if math.isfinite(amount) and amount >= 0:
            return float(amount)
    raise InputError(f"calendar.after: expected a number of {unit} from 0 up, got {amount}")


def _is_built_in(event_type: type[Event]) -> bool:
    return event_type.__module__.startswith("limanda.entities")


def _post_user_event(simulation: Any, event_type: type[Event], entity: str, *values: ByReplicate) -> Cause:
    """Carry out the command that `Calendar.emit` submits, and give the event's position in the log."""
    cause: Cause = simulation.engine.post(build_unvalidated_event(event_type, entity, values))
    return cause

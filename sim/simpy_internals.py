"""limanda's subclasses of SimPy's environment, process and events.

`EngineEnvironment` is the engine's queue, which a whole batch shares. Each replicate's scripts run as
`ScriptProcess`es in a `ScriptEnvironment` of their own. They yield the `Wait`, `ConditionWait` and
`FirstOfWait` that `limanda.sim.calendar` makes.

This is the only file that touches SimPy's private members, so it is the one to check when SimPy is upgraded.
They are the reason why `pyproject.toml` pins SimPy's minor version. Each is needed as follows.

`Environment._queue`
    The heap of (time, priority, sequence number, event). SimPy's `schedule` always takes a new sequence
    number, but a copied run and a wait that is queued late must keep an earlier one. The priority of the
    next event, which `peek` does not give, decides when a replicate wakes.
`Environment._eid`
    The counter of sequence numbers. Numbers are reserved from it, and a copy of the engine continues it.
`Environment._now`
    The clock. A script's clock must follow the engine's, even when the script has no event of its own.
`Event._ok` and `Event._value`
    An event's outcome. SimPy's `succeed` would also queue the event for the present time, so events for
    later are given their outcome directly. The loops that replace SimPy's own read the outcome too.
`Event._defused`
    Marks a failure as passed on to a waiter, so that the environment does not raise the error as well.
`Process._resume`, with `Process._target` and `Environment._active_proc`
    SimPy's version throws a copy of an error into a process, which loses the traceback and fails for classes
    with their own arguments. The replacement also stops endless loops. It must keep the other two up to
    date, for `interrupt` and `active_process`.
`Process._generator`
    The script itself, which `_resume` drives. It is deleted to make a script's `finally` run as the run ends.
`Condition._remove_check_callbacks`
    Detaches an `a | b` or `a & b` that has lost a race, so that the conditions inside are no longer checked.
"""

import datetime as dt
import warnings
from collections.abc import Callable, Generator, Sequence
from heapq import heappop, heappush
from itertools import count
from typing import Any, NoReturn, cast

import simpy
from attrs import define
from simpy.events import NORMAL, PENDING, URGENT, Condition, EventPriority

from limanda.sim.clock import NEVER, TICKS_PER_YEAR, to_date
from limanda.sim.errors import InputError
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase


class EngineEnvironment(simpy.Environment):
    """The SimPy environment of the engine's calendar. Times are ticks, and priorities are `Phase`s."""

    def copy_without_events(self) -> EngineEnvironment:
        """Make an empty environment at the same time, whose sequence numbers carry on from this one's."""
        copy = EngineEnvironment(self.now)
        copy._eid = count(self.next_sequence())
        return copy

    def next_sequence(self) -> int:
        """Reserve a sequence number, which orders the events of one instant and phase."""
        return next(self._eid)

    def enqueue(self, event: simpy.Event, tick: int, phase: int, sequence: int) -> None:
        """Queue an event for a tick and phase, with a sequence number that was reserved earlier."""
        heappush(self._queue, (tick, cast(EventPriority, phase), sequence, event))


class CallEvent(simpy.Event):
    """The SimPy event at which the engine makes a `ScheduledCall`. It always succeeds, with no value."""

    _ok, _value = True, None


WAKE_AT_ONCE = -2
"""A code in place of a tick, for scripts that must wake as soon as the present event is over."""
WAKE_THIS_TICK = -1
"""A code in place of a tick, for scripts that must wake in the scripts' phase of the present instant."""

_SCRIPT_PRIORITY = EventPriority(Phase.SCRIPTS.value)
_TICKS_PER_DAY = TICKS_PER_YEAR // 366
_MAX_WORK_PER_DAY = 1_000_000
"""The work in one simulated day beyond which scripts count as endless. A unit takes about a microsecond."""
_EXTRA_WORK_PER_PROCESS = 100
"""The work that each live process adds to the daily budget."""
_MAX_BUDGETED_PROCESSES = 100_000
"""The most processes that add to the daily budget."""


@define(eq=False, weakref_slot=False)
class EventRef:
    """A reference to an event in the log, whose position can be filled in or corrected later.

    A script may name an event as a cause while the command that posts the event is still queued.
    """

    position: Cause
    row_offset: int = 0
    """What to add to the position of a log entry that holds several events, to reach this one."""


_NO_CAUSE_REF = EventRef(NO_CAUSE)


class InfiniteLoop(BaseException):
    """A replicate's scripts have used up their work for one simulated day, and are taken to be endless.

    This is a `BaseException`, so that a script's `except Exception` does not catch it.
    """


class ScriptEnvironment(simpy.Environment):
    """The SimPy environment of one replicate's scripts, which they see as `calendar.env`.

    The environment never runs by itself. The engine sets its clock, in ticks, and calls `wake` when a wait is
    due. Everything that scripts do is charged to a daily budget of work, which catches a loop that never lets
    the date move on. The busiest methods write out `charge_work` and `advance_to`, to save a call.
    """

    def __init__(self, now: int) -> None:
        super().__init__(now)
        self.tick = now
        """The present tick in this replicate."""
        self.cause = _NO_CAUSE_REF
        """The event that the log will give as the cause of what the scripts do next."""
        self.work_budget = self._daily_work_budget = _MAX_WORK_PER_DAY
        """The work that the scripts may still do today."""
        self._budget_reset_tick = now + _TICKS_PER_DAY
        self._live_processes: dict[ScriptProcess, None] = {}
        """The unfinished processes, held so that the garbage collector cannot set off their `finally`."""
        self.on_wait: Callable[[object], bool] | None = None
        """In a batch, the function that is shown each script's generator as that begins to wait.

        It says whether to show it that script's later waits too.
        """

    @property
    def work_done_today(self) -> int:
        """The work that the scripts have done today, beyond the extra that each process is allowed."""
        return _MAX_WORK_PER_DAY - self.work_budget

    def process(self, generator: Generator[simpy.Event, Any, Any]) -> ScriptProcess:
        return ScriptProcess(self, generator)

    def timeout(self, *_: object, **__: object) -> NoReturn:
        """Refuse SimPy's usual way to wait, because a user would not expect the delay to be in ticks."""
        raise InputError("env.timeout counts ticks of 0.3 ms; wait with calendar.after(years) instead")

    def charge_work(self, work: int) -> None:
        """Take some work from today's budget, and raise `InfiniteLoop` if the budget is overspent."""
        self.work_budget -= work
        if self.work_budget < 0:
            raise InfiniteLoop

    def next_sequence(self) -> int:
        """Reserve a sequence number. Waits that are due at one instant end in the order of these numbers."""
        return next(self._eid)

    def schedule_wait(self, tick: int, value: object) -> Wait:
        """Make a wait that ends at a tick, which must be no later than `NEVER`, and gives `value`."""
        self.work_budget -= 4
        if self.work_budget < 0:
            raise InfiniteLoop
        wait = Wait(self, value)
        heappush(self._queue, (tick, _SCRIPT_PRIORITY, next(self._eid), wait))
        return wait

    def enqueue(self, wait: Wait, tick: int, sequence: int) -> None:
        """Queue a wait to end at a tick, with a sequence number that was reserved earlier."""
        self.charge_work(4)
        heappush(self._queue, (tick, _SCRIPT_PRIORITY, sequence, wait))

    def advance_to(self, tick: int) -> None:
        """Set the clock, and renew the budget of work if a day has passed since it was last renewed."""
        self._now = self.tick = tick
        if tick >= self._budget_reset_tick:
            self._budget_reset_tick = tick + _TICKS_PER_DAY
            self.work_budget = self._daily_work_budget

    def update_daily_budget(self) -> None:
        """Set the budget for the coming days from the number of live processes."""
        processes = min(len(self._live_processes), _MAX_BUDGETED_PROCESSES)
        self._daily_work_budget = _MAX_WORK_PER_DAY + _EXTRA_WORK_PER_PROCESS * processes

    def wake(self, tick: int) -> int:
        """Move to a tick, process the first event and all that it sets off at once, and give `next_wake`."""
        self._now = self.tick = tick
        if tick >= self._budget_reset_tick:
            self._budget_reset_tick = tick + _TICKS_PER_DAY
            self.work_budget = self._daily_work_budget
        else:
            self.work_budget -= 50
        self.step()
        queue = self._queue
        if queue and queue[0][0] > tick:
            return queue[0][0]  # type: ignore[return-value]
        while (wake := self.next_wake()) == WAKE_AT_ONCE:
            self.work_budget -= 4
            self.step()
        return wake

    def step(self) -> None:
        """Process the first event in the queue, and warn if it is a wait that no script yielded.

        SimPy's own `step` would raise a copy of an error, and so lose its traceback and its arguments.
        """
        event = heappop(self._queue)[3]
        callbacks, event.callbacks = event.callbacks, None  # type: ignore[assignment]
        if type(event) is Wait:
            self.cause = event.cause
            if not callbacks:
                warnings.warn(
                    "a script made a wait on the calendar and never waited; is a yield missing?", stacklevel=1
                )
        for callback in callbacks:
            callback(event)
        if not event._ok and not event.defused:
            raise event._value

    def close_processes(self) -> None:
        """Let go of the processes' generators, so that Python closes them now."""
        for process in list(self._live_processes):
            del process._generator
        self._live_processes.clear()
        self._queue.clear()

    def next_wake(self) -> int:
        """Give the tick of the first queued event, a wake code if it is due now, or else `NEVER`."""
        if not self._queue:
            return NEVER
        tick, priority, _, _ = self._queue[0]
        if tick > self.tick:
            return tick  # type: ignore[return-value]
        return WAKE_AT_ONCE if priority <= NORMAL else WAKE_THIS_TICK


class ScriptProcess(simpy.Process):
    """The SimPy process that runs one script's generator.

    Unlike in SimPy, an error arrives as itself and not as a copy. A `yield` of something that cannot be
    waited for raises an `InputError` at that line of the script.
    """

    env: ScriptEnvironment
    _is_watched = True

    def __init__(self, env: ScriptEnvironment, generator: Generator[simpy.Event, Any, Any]) -> None:
        super().__init__(env, generator)
        self._start_tick = env.tick
        env._live_processes[self] = None
        env.update_daily_budget()
        if len(env._live_processes) <= _MAX_BUDGETED_PROCESSES:
            env.work_budget += _EXTRA_WORK_PER_PROCESS

    def _resume(self, event: simpy.Event) -> None:
        """Pass an event's outcome to the script, and run the script until it ends or has to wait again."""
        env, generator = self.env, self._generator
        env._active_proc = self
        try:
            while True:
                if env.work_budget < 0:
                    generator.throw(InfiniteLoop)
                if event._ok:
                    event = generator.send(event._value)
                else:
                    event._defused = True
                    event = generator.throw(event._value)
                while not isinstance(event, simpy.Event) or event.env is not env:
                    event = generator.throw(self._invalid_yield_error(event))
                if event.callbacks is not None:
                    event.callbacks.append(self._resume)
                    self._target = event
                    if self._is_watched:
                        self._is_watched = env.on_wait is not None and env.on_wait(generator)
                    return
                env.work_budget -= 4
        except StopIteration as end:
            self._finish(True, end.value)
        except Exception as error:
            self._finish(False, error)
        finally:
            env._active_proc = None

    def _finish(self, ok: bool, value: object) -> None:
        """End the process with its result or, if not `ok`, its error, and wake whatever waits for it."""
        self._ok, self._value = ok, value
        self.env._live_processes.pop(self, None)
        self.env.update_daily_budget()
        if self._start_tick == self.env.tick:
            # Otherwise an endless loop could top up its budget by starting one process after another.
            self.env.work_budget -= _EXTRA_WORK_PER_PROCESS
        self.env.schedule(self)

    def _invalid_yield_error(self, yielded: object) -> InputError:
        return InputError(
            f"the process {self.name!r} yielded {yielded!r}; expected a wait, such as "
            'fishery.calendar.next("03-01")'
        )


class _WaitCallbacks(list[Callable[[simpy.Event], None]]):
    """A wait's list of callbacks, which is left with a marker when its last waiter is removed.

    So an empty list means that nobody ever waited, as when a `yield` is missing, and not that the wait lost a
    race.
    """

    __slots__ = ()

    def remove(self, waiter: Callable[[simpy.Event], None]) -> None:
        super().remove(waiter)
        if not self:
            super().append(_removed_waiter_marker)


def _removed_waiter_marker(_: simpy.Event) -> None:
    """Do nothing. This callback shows that a wait once had waiters."""


class Wait(simpy.Event):
    """The SimPy event that a script yields to wait for a date or for an event of the simulation.

    Its value is the date or the event. `cause` becomes the cause of what the script does on waking.
    """

    env: ScriptEnvironment
    cause = _NO_CAUSE_REF
    _ok = True

    def __init__(self, env: ScriptEnvironment, value: object = PENDING) -> None:
        self.env = env
        self.callbacks = _WaitCallbacks()
        self._value = value

    def resolve(self, value: object, cause: EventRef) -> None:
        """Set what a wait for an event gives the script, once that event has come."""
        self._value, self.cause = value, cause


class _RearmingCallbacks(_WaitCallbacks):
    """The callbacks of a `_CompositeWait`, which rearm that wait whenever a waiter is added."""

    def __init__(self, rearm: Callable[[], None]) -> None:
        self._rearm = rearm

    def append(self, waiter: Callable[[simpy.Event], None]) -> None:
        super().append(waiter)
        self._rearm()


class _CompositeWait(simpy.Event):
    """The base class of waits that are built on others, and are suspended while nobody waits for them."""

    env: ScriptEnvironment

    def __init__(self, env: ScriptEnvironment) -> None:
        self.env = env
        self.callbacks = _RearmingCallbacks(self.rearm)
        env.charge_work(4)

    @property
    def is_awaited(self) -> bool:
        """Whether the wait is pending, and a script waits for it or has not yet had the chance to.

        A `FirstOfWait` counts as a waiter only if it is awaited itself.
        """
        if self._value is not PENDING:
            return False
        if not self.callbacks:
            return True
        owners = (
            getattr(waiter, "__self__", None)
            for waiter in self.callbacks
            if waiter is not _removed_waiter_marker
        )
        return any(type(owner) is not FirstOfWait or owner.is_awaited for owner in owners)

    def rearm(self) -> None:
        """Start checking again, if the wait or any wait inside it was suspended."""
        raise NotImplementedError


class ConditionWait(_CompositeWait):
    """The wait of `calendar.when`, which checks a condition now and on later dates until the condition holds.

    `next_check` gives the tick and date of the next check. A wait that has lost a race is suspended, and its
    condition is not checked until a script waits for it again.
    """

    def __init__(
        self,
        env: ScriptEnvironment,
        condition: Callable[[], object],
        next_check: Callable[[], tuple[int, dt.date]],
    ) -> None:
        super().__init__(env)
        self._condition, self._next_check = condition, next_check
        self._is_suspended = True
        self.rearm()

    def rearm(self) -> None:
        if self._is_suspended:
            self._is_suspended = False
            self._sequence = self.env.next_sequence()
            first_check = simpy.Event(self.env)
            first_check._ok, first_check._value = True, None
            first_check.callbacks.append(self._check)
            self.env.schedule(first_check, URGENT)

    def _check(self, _: simpy.Event) -> None:
        """End the wait if the condition holds or raises an error, and otherwise queue the next check."""
        if not self.is_awaited:
            self._is_suspended = True
            return
        try:
            holds = bool(self._condition())
        except Exception as error:
            self.fail(error)
            return
        if holds:
            self.succeed(to_date(self.env.tick))
        else:
            tick, date = self._next_check()
            wait = Wait(self.env, date)
            self.env.enqueue(wait, tick, self._sequence)
            wait.callbacks.append(self._check)


class FirstOfWait(_CompositeWait):
    """The wait of `calendar.first_of`, which ends with the value or error of the first of several waits."""

    def __init__(self, env: ScriptEnvironment, waits: Sequence[simpy.Event]) -> None:
        super().__init__(env)
        self._waits = waits
        for wait in waits:
            if wait.callbacks is not None:
                wait.callbacks.append(self._finish)
        if already_over := [wait for wait in waits if wait.callbacks is None]:
            self._finish(already_over[0])

    def rearm(self) -> None:
        for wait in self._waits:
            if isinstance(wait, _CompositeWait):
                wait.rearm()

    def _finish(self, first: simpy.Event) -> None:
        """Take on the outcome of the wait that came first, and stop waiting for the others."""
        if self._value is not PENDING:
            return
        for wait in self._waits:
            if wait.callbacks is not None:
                wait.callbacks.remove(self._finish)
            if isinstance(wait, Condition):
                wait._remove_check_callbacks()
        self._waits = ()
        first._defused = True
        self.trigger(first)

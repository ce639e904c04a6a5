"""One replicate's own SimPy environment, with the processes of its scripts and what they wait for."""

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
    def copy_without_events(self) -> EngineEnvironment:
        twin = EngineEnvironment(self.now)
        twin._eid = count(self.next_sequence())
        return twin

    def next_sequence(self) -> int:
        """A place among the events of one instant and phase, which may be taken up later."""
        return next(self._eid)

    def enqueue(self, event: simpy.Event, tick: int, phase: int, turn: int) -> None:
        heappush(self._queue, (tick, cast(EventPriority, phase), turn, event))


class CallEvent(simpy.Event):
    """The SimPy event at which an appointment is kept."""

    _ok, _value = True, None


WAKE_AT_ONCE, WAKE_THIS_TICK = -2, -1
"""In place of a tick to wake at: as soon as the present event is over, or in this instant's turn."""

_SCRIPT_PRIORITY = EventPriority(Phase.SCRIPTS.value)
_TICKS_PER_DAY = TICKS_PER_YEAR // 366
_MAX_WORK_PER_DAY = 1_000_000
"""Scripts that do more than this in a day are taken to be endless. A unit takes about a microsecond."""
_EXTRA_WORK_PER_PROCESS, _MAX_BUDGETED_PROCESSES = 100, 100_000
"""Each process may do so much more, for up to so many of them."""


@define(eq=False, weakref_slot=False)
class EventRef:
    """Stands for an event in the log, whose place there is known only once it has been posted."""

    position: Cause
    row_offset: int = 0
    """What is added to the position of its entry, if it is not the first event there."""


_NO_CAUSE_REF = EventRef(NO_CAUSE)


class InfiniteLoop(BaseException):
    """It passes through a script's `except Exception`."""


class ScriptEnvironment(simpy.Environment):
    """Its clock follows the engine's, which also says when it is to take a step."""

    def __init__(self, now: int) -> None:
        super().__init__(now)
        self.tick = now
        self.cause = _NO_CAUSE_REF
        """Of what its scripts do next."""
        self.work_budget = self._daily_work_budget = _MAX_WORK_PER_DAY
        """The work that its scripts may still do today."""
        self._budget_reset_tick = now + _TICKS_PER_DAY
        self._live_processes: dict[ScriptProcess, None] = {}
        """They are kept, so that no `finally` in them runs at the whim of the garbage collector."""

    @property
    def work_done_today(self) -> int:
        """What they have done today, beyond what each process may."""
        return _MAX_WORK_PER_DAY - self.work_budget

    def process(self, generator: Generator[simpy.Event, Any, Any]) -> ScriptProcess:
        return ScriptProcess(self, generator)

    def timeout(self, *_: object, **__: object) -> NoReturn:
        raise InputError("env.timeout counts ticks of 0.3 ms; wait with calendar.after(years) instead")

    def charge_work(self, work: int) -> None:
        self.work_budget -= work
        if self.work_budget < 0:
            raise InfiniteLoop

    def next_sequence(self) -> int:
        """Waits that come at one instant do so in the order of their turns."""
        return next(self._eid)

    def schedule_wait(self, tick: int, value: object) -> Wait:
        """A new wait that comes at a tick, no later than `NEVER`."""
        self.work_budget -= 4
        if self.work_budget < 0:
            raise InfiniteLoop
        wait = Wait(self, value)
        heappush(self._queue, (tick, _SCRIPT_PRIORITY, next(self._eid), wait))
        return wait

    def enqueue(self, wait: Wait, tick: int, turn: int) -> None:
        """Let a wait come at a tick, in a turn that was taken earlier."""
        self.charge_work(4)
        heappush(self._queue, (tick, _SCRIPT_PRIORITY, turn, wait))

    def advance_to(self, tick: int) -> None:
        self._now = self.tick = tick
        if tick >= self._budget_reset_tick:
            self._budget_reset_tick, self.work_budget = tick + _TICKS_PER_DAY, self._daily_work_budget

    def update_daily_budget(self) -> None:
        self._daily_work_budget = _MAX_WORK_PER_DAY + _EXTRA_WORK_PER_PROCESS * min(
            len(self._live_processes), _MAX_BUDGETED_PROCESSES
        )

    def wake(self, tick: int) -> int:
        """Let the first event come, and all that it sets off. Gives the `next_wake`."""
        self._now = self.tick = tick
        if tick >= self._budget_reset_tick:
            self._budget_reset_tick, self.work_budget = tick + _TICKS_PER_DAY, self._daily_work_budget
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
        """As SimPy's, which would raise a copy of an error and so lose its traceback and its arguments."""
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
        if not self._queue:
            return NEVER
        tick, priority, _, _ = self._queue[0]
        if tick > self.tick:
            return tick  # type: ignore[return-value]
        return WAKE_AT_ONCE if priority <= NORMAL else WAKE_THIS_TICK


class ScriptProcess(simpy.Process):
    """As SimPy's, but an error arrives as itself, and what cannot be waited for is refused at its line."""

    env: ScriptEnvironment

    def __init__(self, env: ScriptEnvironment, generator: Generator[simpy.Event, Any, Any]) -> None:
        super().__init__(env, generator)
        env._live_processes[self], self._start_tick = None, env.tick
        env.update_daily_budget()
        env.work_budget += (
            _EXTRA_WORK_PER_PROCESS if len(env._live_processes) <= _MAX_BUDGETED_PROCESSES else 0
        )

    def _resume(self, event: simpy.Event) -> None:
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
                    return
                env.work_budget -= 4
        except StopIteration as end:
            self._finish(True, end.value)
        except Exception as error:
            self._finish(False, error)
        finally:
            env._active_proc = None

    def _finish(self, ok: bool, value: object) -> None:
        self._ok, self._value = ok, value
        self.env._live_processes.pop(self, None)
        self.env.update_daily_budget()
        if self._start_tick == self.env.tick:  # Or a loop could earn its keep by starting one after another.
            self.env.work_budget -= _EXTRA_WORK_PER_PROCESS
        self.env.schedule(self)

    def _invalid_yield_error(self, yielded: object) -> InputError:
        return InputError(
            f"the process {self.name!r} yielded {yielded!r}; expected a wait, such as "
            'fishery.calendar.next("03-01")'
        )


class _WaitCallbacks(list[Callable[[simpy.Event], None]]):
    """A wait's callbacks. They tell a wait that has lost from one that nobody has waited for."""

    __slots__ = ()

    def remove(self, waiter: Callable[[simpy.Event], None]) -> None:
        super().remove(waiter)
        if not self:
            super().append(_removed_waiter_marker)


def _removed_waiter_marker(_: simpy.Event) -> None:
    """It stands for those who have waited, and left."""


class Wait(simpy.Event):
    """For a date or an event."""

    env: ScriptEnvironment
    cause, _ok = _NO_CAUSE_REF, True

    def __init__(self, env: ScriptEnvironment, value: object = PENDING) -> None:
        self.env, self.callbacks, self._value = env, _WaitCallbacks(), value

    def resolve(self, value: object, cause: EventRef) -> None:
        """Set what a wait for an event gives the script, once that event has come."""
        self._value, self.cause = value, cause


class _RearmingCallbacks(_WaitCallbacks):
    """The callbacks of a wait that rests while nobody waits for it."""

    def __init__(self, rouse: Callable[[], None]) -> None:
        self._rearm = rouse

    def append(self, waiter: Callable[[simpy.Event], None]) -> None:
        super().append(waiter)
        self._rearm()


class _CompositeWait(simpy.Event):
    env: ScriptEnvironment

    def __init__(self, env: ScriptEnvironment) -> None:
        self.env = env
        self.callbacks = _RearmingCallbacks(self.rearm)
        env.charge_work(4)

    @property
    def is_awaited(self) -> bool:
        """Whether anyone waits for it, or may yet come to."""
        if self._value is not PENDING:
            return False
        owners = (
            getattr(waiter, "__self__", None)
            for waiter in self.callbacks
            if waiter is not _removed_waiter_marker
        )
        return not self.callbacks or any(type(each) is not FirstOfWait or each.is_awaited for each in owners)

    def rearm(self) -> None:
        raise NotImplementedError


class ConditionWait(_CompositeWait):
    """Waits for a condition to hold. Once it has lost a race it rests, until someone waits for it again."""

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
            self._is_suspended, self._sequence = False, self.env.next_sequence()
            now = simpy.Event(self.env)
            now._ok, now._value = True, None
            now.callbacks.append(self._check)
            self.env.schedule(now, URGENT)

    def _check(self, _: simpy.Event) -> None:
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
            self.env.enqueue(wait := Wait(self.env, date), tick, self._sequence)
            wait.callbacks.append(self._check)


class FirstOfWait(_CompositeWait):
    """Gives what the first of some waits gives, or raises what it raises."""

    def __init__(self, env: ScriptEnvironment, waits: Sequence[simpy.Event]) -> None:
        super().__init__(env)
        self._waits = waits
        for wait in waits:
            if wait.callbacks is not None:
                wait.callbacks.append(self._finish)
        if over := [wait for wait in waits if wait.callbacks is None]:
            self._finish(over[0])

    def rearm(self) -> None:
        for wait in self._waits:
            if isinstance(wait, _CompositeWait):
                wait.rearm()

    def _finish(self, first: simpy.Event) -> None:
        if self._value is not PENDING:
            return
        for wait in self._waits:
            if wait.callbacks is not None:
                wait.callbacks.remove(self._finish)
            if isinstance(wait, Condition):
                wait._remove_check_callbacks()
        self._waits, first._defused = (), True
        self.trigger(first)

"""Plain functions that take turns, and can pause in the middle of a line."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import copy_context
from typing import Any, cast

from attrs import define, field
from greenlet import getcurrent, greenlet

type PausedCall = greenlet
_CALLS_PER_MEMORY_CHECK = 500


@define(eq=False)
class GreenletPool:
    """One greenlet runs call after call, and stays with a call that pauses. Others cost nothing extra."""

    check_shared_state: Callable[[], None] | None = None
    """It is called after the first round of turns, and then ever more rarely."""
    check_memory: Callable[[], None] | None = None
    """It is called after every few hundred turns."""
    _calls_since_memory_check: int = field(default=0, init=False)
    _round_count: int = field(default=0, init=False)
    _idle: list[greenlet] = field(factory=list, init=False)
    _paused: set[greenlet] = field(factory=set, init=False)

    def run_each[C, T](self, task: Callable[[T, C], None], items: Sequence[T], common: C) -> None:
        """Call `task(item, common)` for each item, until it ends or pauses."""
        for first in range(0, len(items), _CALLS_PER_MEMORY_CHECK):
            self._call_each(task, iter(some := items[first : first + _CALLS_PER_MEMORY_CHECK]), common)
            self._calls_since_memory_check += len(some)
            if self.check_memory and self._calls_since_memory_check >= _CALLS_PER_MEMORY_CHECK:
                self._calls_since_memory_check = 0
                self.check_memory()
        self._round_count += 1
        if self.check_shared_state and self._round_count.bit_count() == 1:
            self.check_shared_state()

    def resume(self, call: PausedCall, error: Exception | None = None) -> None:
        """Let a call go on from its `pause`, or raise an error there."""
        self._paused.remove(call)
        call.parent = getcurrent()
        self._mark_idle_or_paused(call, call.switch() if error is None else call.throw(error))

    def close(self) -> None:
        """End the calls that are still paused, which the garbage collector could not."""
        while self._paused:
            call = self._paused.pop()
            call.parent = getcurrent()
            with suppress(Exception):  # The run has failed already, and that is the error to tell.
                call.throw()

    def _call_each[C, T](self, task: Callable[[T, C], None], waiting: Iterator[T], common: C) -> None:
        while True:
            if self._idle:
                runner = self._idle.pop()
                runner.parent = getcurrent()
            else:
                runner = greenlet(_worker_loop)
                runner.gr_context = copy_context()
            if self._mark_idle_or_paused(runner, runner.switch([task, waiting, common])):
                return

    def _mark_idle_or_paused(self, runner: greenlet, ended: bool) -> bool:
        if ended:
            self._idle.append(runner)
        else:
            self._paused.add(runner)
        return ended


def pause_current_call(calls: list[PausedCall]) -> None:
    """Add the present call to a list, and stay here until it is resumed."""
    calls.append(runner := getcurrent())
    cast(greenlet, runner.parent).switch(False)


def _worker_loop(job: list[Any]) -> None:
    while True:
        _run_tasks(*job)
        job.clear()  # An idle greenlet that held on to a run would never be freed.
        job = cast(greenlet, getcurrent().parent).switch(True)


def _run_tasks[T, C](task: Callable[[T, C], None], items: Iterator[T], common: C) -> None:
    for item in items:
        task(item, common)

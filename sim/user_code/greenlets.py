"""Lets a user's plain function pause in the middle of a line, while other replicates catch up with it.

A script that reads `stock.biomass` may have to wait for the commands of the whole batch, and yet it has no
`yield` there. So users' code runs in greenlets, which are call stacks that can be set aside and resumed
within one thread. `GreenletPool` makes the calls, and code inside a call uses `pause_current_call`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import copy_context
from typing import Any, cast

from attrs import define, field
from greenlet import getcurrent, greenlet

type PausedCall = greenlet
"""A call that has paused, and that `GreenletPool.resume` can continue."""
_CALLS_PER_MEMORY_CHECK = 500


@define(eq=False)
class GreenletPool:
    """Runs a function once for each replicate, in such a way that any of the calls can pause.

    One greenlet makes call after call. If a call pauses, the greenlet stays with that call and another
    greenlet takes over the rest. So calls that never pause cost nothing extra.
    """

    check_shared_state: Callable[[], None] | None = None
    """Checks that users' code has changed no outer state. It is called after rounds 1, 2, 4, 8 and so on."""
    check_memory: Callable[[], None] | None = None
    """Checks that the batch still fits in memory. It is called after every few hundred calls."""
    _calls_since_memory_check: int = field(default=0, init=False)
    _round_count: int = field(default=0, init=False)
    """How many times `run_each` has finished."""
    _idle: list[greenlet] = field(factory=list, init=False)
    _paused: set[greenlet] = field(factory=set, init=False)

    def run_each[C, T](self, task: Callable[[T, C], None], items: Sequence[T], common: C) -> None:
        """Call `task(item, common)` for each item in order, and let each call run until it ends or pauses."""
        for first in range(0, len(items), _CALLS_PER_MEMORY_CHECK):
            chunk = items[first : first + _CALLS_PER_MEMORY_CHECK]
            self._call_each(task, iter(chunk), common)
            self._calls_since_memory_check += len(chunk)
            if self.check_memory and self._calls_since_memory_check >= _CALLS_PER_MEMORY_CHECK:
                self._calls_since_memory_check = 0
                self.check_memory()
        self._round_count += 1
        if self.check_shared_state and self._round_count.bit_count() == 1:
            self.check_shared_state()

    def resume(self, call: PausedCall, error: Exception | None = None) -> None:
        """Continue a call from its `pause_current_call`, or raise an `error` there."""
        self._paused.remove(call)
        call.parent = getcurrent()
        ended = call.switch() if error is None else call.throw(error)
        self._mark_idle_or_paused(call, ended)

    def close(self) -> None:
        """End the calls that are still paused, since the garbage collector cannot free them."""
        while self._paused:
            call = self._paused.pop()
            call.parent = getcurrent()
            with suppress(Exception):  # The run has failed already, and that is the error to report.
                call.throw()

    def _call_each[C, T](self, task: Callable[[T, C], None], waiting: Iterator[T], common: C) -> None:
        """Hand the waiting items to one greenlet after another, until a greenlet gets to the end of them."""
        while True:
            if self._idle:
                worker = self._idle.pop()
                worker.parent = getcurrent()
            else:
                worker = greenlet(_worker_loop)
                worker.gr_context = copy_context()
            ended = worker.switch([task, waiting, common])
            self._mark_idle_or_paused(worker, ended)
            if ended:
                return

    def _mark_idle_or_paused(self, worker: greenlet, ended: bool) -> None:
        if ended:
            self._idle.append(worker)
        else:
            self._paused.add(worker)


def pause_current_call(calls: list[PausedCall]) -> None:
    """Add the running call to a list, and pause it until it is passed to `GreenletPool.resume`."""
    worker = getcurrent()
    calls.append(worker)
    cast(greenlet, worker.parent).switch(False)


def _worker_loop(job: list[Any]) -> None:
    """Run job after job in a greenlet. A job is a list of the arguments of `_run_tasks`.

    The greenlet switches to its parent with True when a job has ended, and with False when a call pauses.
    """
    while True:
        _run_tasks(*job)
        job.clear()  # An idle greenlet that held on to a run would never be freed.
        job = cast(greenlet, getcurrent().parent).switch(True)


def _run_tasks[T, C](task: Callable[[T, C], None], items: Iterator[T], common: C) -> None:
    for item in items:
        task(item, common)

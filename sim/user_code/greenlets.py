"""Lets a user's plain function pause in the middle of a line, while other replicates catch up with it.

A script that reads `stock.biomass` may have to wait for the commands of the whole batch, and yet it has no
`yield` there. So users' code runs in greenlets, which are call stacks that can be set aside and resumed
within one thread. `GreenletPool` makes the calls. Code inside a call asks `can_pause` first. Where a
pause is not known to be safe, the code runs on and gets an *immediate answer*, for its replicate alone.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import Context
from copy import copy
from typing import Any, cast

from attrs import define, field
from greenlet import getcurrent, greenlet

from limanda.sim.batch import Unbatchable
from limanda.sim.user_code.context_variables import ReplicateVariables, call_engine, call_in_context
from limanda.sim.user_code.pause_safety import PauseChecker

type PausedCall = greenlet
"""A call that has paused, and that `GreenletPool.resume` can continue."""
_CALLS_PER_MEMORY_CHECK = 500


class TooManyImmediateAnswers(BaseException):
    """A signal that a batch should be smaller, since each immediate answer costs as much as one for all."""


class WaitInsideWithBlock(Unbatchable):
    """A signal that a script waits inside a `with` block whose effect the other replicates would meet."""


@define(eq=False)
class GreenletPool:
    """Runs a function once for each replicate, in such a way that any of the calls can pause.

    One greenlet makes call after call. If a call pauses, the greenlet stays with that call and another
    greenlet takes over the rest. So calls that never pause cost nothing extra.
    """

    check_shared_state: Callable[[], None] | None = None
    """Checks that users' code has changed no outer state. It is called whenever a call ends or pauses."""
    check_memory: Callable[[], None] | None = None
    """Checks that the batch still fits in memory. It is called after every few hundred calls."""
    max_immediate_answers: int = sys.maxsize
    """The number of immediate answers beyond which `TooManyImmediateAnswers` is raised."""
    variables: ReplicateVariables = field(factory=ReplicateVariables, init=False)
    obstacle: str | None = field(default=None, init=False)
    """In words, the first place at which a call could not be paused."""
    _signal: Unbatchable | None = field(default=None, init=False)
    """The reason to give up the batch, which `check` is to raise."""
    _checker: PauseChecker = field(factory=PauseChecker, init=False)
    _immediate_answer_count: int = field(default=0, init=False)
    _answers_under_way: list[object] = field(factory=list, init=False)
    """An entry for each immediate answer that is being worked out. Threads can safely share a list."""
    _calls_since_memory_check: int = field(default=0, init=False)
    _workers: set[greenlet] = field(factory=set, init=False)
    _idle: list[greenlet] = field(factory=list, init=False)
    _paused: set[greenlet] = field(factory=set, init=False)

    @property
    def is_answering_immediately(self) -> bool:
        """Whether the engine has been called from a user's code that could not be paused."""
        return bool(self._answers_under_way)

    def run_each[C, T](
        self, task: Callable[[T, C], None], items: Sequence[T], variables: Sequence[Context], common: C
    ) -> None:
        """Call `task(item, common)` for each item in order, and let each call run until it ends or pauses.

        `variables` has the context in which to make each call.
        """
        if self._answers_under_way:  # To switch greenlets would move the stack of the call that is waiting.
            for item, context in zip(items, variables, strict=True):
                call_in_context(context, task, item, common)
            return
        for first in range(0, len(items), _CALLS_PER_MEMORY_CHECK):
            chunk = slice(first, first + _CALLS_PER_MEMORY_CHECK)
            self._call_each(task, zip(items[chunk], variables[chunk], strict=True), common)
            self._calls_since_memory_check += len(items[chunk])
            if self.check_memory and self._calls_since_memory_check >= _CALLS_PER_MEMORY_CHECK:
                self._calls_since_memory_check = 0
                self.check_memory()

    def can_pause(self) -> bool:
        """Say whether the running call may be paused. If not, the caller must use `answer_immediately`."""
        obstacle: str | None = "from another thread"
        if getcurrent() in self._workers and not self._answers_under_way:
            obstacle = self._checker.obstacle_to_pausing(sys._getframe())
        self.obstacle = self.obstacle or obstacle
        return obstacle is None

    def pause(self, calls: list[PausedCall]) -> None:
        """Add the running call to a list, and pause it until it is passed to `resume`."""
        worker = getcurrent()
        calls.append(worker)
        cast(greenlet, worker.parent).switch(False)

    def answer_immediately[*Arguments, Result](
        self, function: Callable[[*Arguments], Result], *arguments: *Arguments
    ) -> Result:
        """Call the engine on top of a user's code that has not paused. Nothing is paused meanwhile."""
        self._immediate_answer_count += 1
        self._answers_under_way.append(function)
        try:
            return call_engine(function, *arguments)
        finally:
            self._answers_under_way.pop()

    def check_wait(self, script: object) -> bool:
        """Give up the batch if a script has begun to wait in a `with` block that others would notice.

        Returns whether the script's later waits need this check too.
        """
        if location := self._checker.obstacle_to_waiting(script):
            reason = f"a script waits inside a `with` block ({location}), which may act on the whole process"
            self.give_up(WaitInsideWithBlock(f"{reason}. Leave the block before the `yield`"))
        return self._checker.may_wait_in_block(script)

    def give_up(self, signal: Unbatchable) -> None:
        """Note that the replicates must start again apart, before any other replicate's code is run.

        The signal is raised later. Here the user's code or a library could catch it.
        """
        self._signal = self._signal or signal

    def check(self) -> None:
        """Raise a signal if what the user's code has done so far means that the batch cannot go on."""
        if self._signal:
            raise copy(self._signal)
        if self.check_shared_state:
            self.check_shared_state()
        if self._immediate_answer_count > self.max_immediate_answers:
            raise TooManyImmediateAnswers

    def resume(self, call: PausedCall, error: Exception | None = None) -> None:
        """Continue a call from its `pause`, or raise an `error` there."""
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
        self._workers.clear()
        self._idle.clear()

    def _call_each[C, T](
        self, task: Callable[[T, C], None], waiting: Iterator[tuple[T, Context]], common: C
    ) -> None:
        """Hand the waiting items to one greenlet after another, until a greenlet gets to the end of them."""
        while True:
            if self._idle:
                worker = self._idle.pop()
                worker.parent = getcurrent()
            else:
                worker = greenlet(_worker_loop)
                self._workers.add(worker)
            ended = worker.switch([task, waiting, common, self.check])
            self._mark_idle_or_paused(worker, ended)
            if ended:
                return

    def _mark_idle_or_paused(self, worker: greenlet, ended: bool) -> None:
        if ended:
            self._idle.append(worker)
        else:
            self._paused.add(worker)
            self.check()


def _worker_loop(job: list[Any]) -> None:
    """Run job after job in a greenlet. A job is a list of the arguments of `_run_tasks`.

    The greenlet switches to its parent with True when a job has ended, and with False when a call pauses.
    """
    while True:
        _run_tasks(*job)
        job.clear()  # An idle greenlet that held on to a run would never be freed.
        job = cast(greenlet, getcurrent().parent).switch(True)


def _run_tasks[T, C](
    task: Callable[[T, C], None], items: Iterator[tuple[T, Context]], common: C, check: Callable[[], None]
) -> None:
    worker = getcurrent()
    for item, context in items:
        worker.gr_context = context
        task(item, common)
        check()

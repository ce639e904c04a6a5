"""Local workers. Each has a pipe of its own, so that one which is killed cannot block the others.

They are fresh processes, since a fork would inherit the locks of polars' threads.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from multiprocessing import Pipe
from multiprocessing.connection import wait
from typing import Any, NoReturn

from attrs import define, field

from limanda.scenarios.running.executors.batch_queue import Lost, Outcome
from limanda.scenarios.running.executors.task import BatchTask, received
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.scenarios.running.shared_state.ownership import is_users
from limanda.sim import InputError
from limanda.sim.files import wrap_os_errors

_IDLE_SECONDS = 300
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")


class _Worker:
    def __init__(self, threads: int) -> None:
        from loky.backend import get_context

        self.environment, self.is_ready = _surroundings(threads), False
        (self.pipe, its_pipe), (its_lifeline, self._lifeline) = Pipe(), Pipe(duplex=False)
        self.process = get_context("loky").Process(
            target=_serve,
            args=(its_pipe, its_lifeline),
            daemon=True,
            env={name: os.environ.get(name, str(threads)) for name in _THREAD_LIMITS},
        )
        with its_pipe, its_lifeline, _deaf_to_ctrl_c():
            self.process.start()

    def end(self) -> str:
        """Gives how it had ended."""
        self._lifeline.close()
        self.process.terminate()
        self.process.join(5)
        self.pipe.close()
        code = self.process.exitcode
        return f"ended by signal {-code}" if code and code < 0 else f"ended with exit code {code}"


_idle: list[_Worker] = []
"""They wait for the next run, which saves starting them again."""


@define(eq=False)
class ProcessPool:
    parcel: SerialisedJob
    places: int
    _busy: dict[_Worker, range] = field(factory=dict, init=False)

    def submit(self, task: range) -> None:
        with wrap_os_errors("start a worker"):
            worker = self._free_worker()
        self._busy[worker] = task
        if worker.is_ready:
            self._hand_over(worker)

    def next_done(self) -> tuple[range, Outcome]:
        while True:
            signs = {sign: each for each in self._busy for sign in (each.pipe, each.process.sentinel)}
            worker = signs[wait(list(signs))[0]]
            try:
                if not worker.pipe.poll():
                    raise EOFError
                sent = worker.pipe.recv()
            except EOFError, OSError:
                worker.process.join(1)
                return self._busy.pop(worker), Lost(worker.end())
            if worker.is_ready:
                _idle.append(worker)
                return self._busy.pop(worker), received(sent, self.parcel)
            worker.is_ready = True
            self._hand_over(worker)

    def close(self) -> None:
        while self._busy:
            self._busy.popitem()[0].end()

    def _hand_over(self, worker: _Worker) -> None:
        with suppress(OSError):  # That it has ended shows when it is waited for.
            worker.pipe.send(BatchTask(self.parcel, self._busy[worker]))

    def _free_worker(self) -> _Worker:
        threads = max((os.cpu_count() or 1) // self.places, 1)
        with suppress(IndexError):
            while True:
                worker = _idle.pop()
                if worker.process.is_alive() and worker.environment == _surroundings(threads):
                    return worker
                worker.end()
        return _Worker(threads)


def _surroundings(threads: int) -> tuple[object, ...]:
    """What a worker takes from this process as it starts."""
    return threads, os.getpid(), os.getcwd(), dict(os.environ), [*sys.path], [*sys.argv]  # noqa: PTH109


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A process that is started meanwhile stays so. It is for its owner to end it."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _serve(pipe: Any, lifeline: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_owner, args=(lifeline,), daemon=True).start()
    token = None
    with suppress(EOFError, OSError):
        pipe.send(None)
        while pipe.poll(_IDLE_SECONDS):
            errand: BatchTask = pipe.recv()
            if errand.parcel.token != token:
                token = errand.parcel.token
                _forget_users_modules()
                with suppress(InputError):  # The errand will tell it.
                    sys.modules.update(errand.parcel.open().looked_up)
            outcome = errand()
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with suppress(OSError, ValueError):
                    stream.flush()
            pipe.send(outcome)
            del outcome


def _end_with_owner(lifeline: Any) -> NoReturn:
    """Nothing is ever sent on it. The system closes it when the owner ends, however that does."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(0)


def _forget_users_modules() -> None:
    """Those that were imported from their files, and not sent, may have changed since the last run."""
    for name, module in list(sys.modules.items()):
        if "__main__" not in name and getattr(module, "__dict__", {}).get("__file__") and is_users(module):
            del sys.modules[name]

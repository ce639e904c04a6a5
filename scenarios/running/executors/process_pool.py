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

from limanda.scenarios.running.executors.batch_queue import BatchOutcome, WorkerLost
from limanda.scenarios.running.executors.task import BatchTask, unwrap_worker_reply
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.scenarios.running.shared_state.ownership import is_user_code
from limanda.sim import InputError
from limanda.sim.files import wrap_os_errors

_IDLE_SECONDS = 300
_THREAD_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")


class _Worker:
    def __init__(self, threads: int) -> None:
        from loky.backend import get_context

        self.environment, self.is_ready = _worker_environment(threads), False
        (self.pipe, its_pipe), (its_lifeline, self._parent_alive_pipe) = Pipe(), Pipe(duplex=False)
        self.process = get_context("loky").Process(
            target=_worker_main,
            args=(its_pipe, its_lifeline),
            daemon=True,
            env={name: os.environ.get(name, str(threads)) for name in _THREAD_LIMIT_VARIABLES},
        )
        with its_pipe, its_lifeline, _block_ctrl_c():
            self.process.start()

    def terminate(self) -> str:
        """Gives how it had ended."""
        self._parent_alive_pipe.close()
        self.process.terminate()
        self.process.join(5)
        self.pipe.close()
        code = self.process.exitcode
        return f"ended by signal {-code}" if code and code < 0 else f"ended with exit code {code}"


_idle_workers: list[_Worker] = []
"""They wait for the next run, which saves starting them again."""


@define(eq=False)
class ProcessPool:
    serialised_job: SerialisedJob
    capacity: int
    _busy_workers: dict[_Worker, range] = field(factory=dict, init=False)

    def submit(self, task: range) -> None:
        with wrap_os_errors("start a worker"):
            worker = self._acquire_worker()
        self._busy_workers[worker] = task
        if worker.is_ready:
            self._send_task(worker)

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        while True:
            signs = {sign: each for each in self._busy_workers for sign in (each.pipe, each.process.sentinel)}
            worker = signs[wait(list(signs))[0]]
            try:
                if not worker.pipe.poll():
                    raise EOFError
                sent = worker.pipe.recv()
            except EOFError, OSError:
                worker.process.join(1)
                return self._busy_workers.pop(worker), WorkerLost(worker.terminate())
            if worker.is_ready:
                _idle_workers.append(worker)
                return self._busy_workers.pop(worker), unwrap_worker_reply(sent, self.serialised_job)
            worker.is_ready = True
            self._send_task(worker)

    def close(self) -> None:
        while self._busy_workers:
            self._busy_workers.popitem()[0].terminate()

    def _send_task(self, worker: _Worker) -> None:
        with suppress(OSError):  # That it has ended shows when it is waited for.
            worker.pipe.send(BatchTask(self.serialised_job, self._busy_workers[worker]))

    def _acquire_worker(self) -> _Worker:
        threads = max((os.cpu_count() or 1) // self.capacity, 1)
        with suppress(IndexError):
            while True:
                worker = _idle_workers.pop()
                if worker.process.is_alive() and worker.environment == _worker_environment(threads):
                    return worker
                worker.terminate()
        return _Worker(threads)


def _worker_environment(threads: int) -> tuple[object, ...]:
    """What a worker takes from this process as it starts."""
    return threads, os.getpid(), os.getcwd(), dict(os.environ), [*sys.path], [*sys.argv]  # noqa: PTH109


@contextmanager
def _block_ctrl_c() -> Iterator[None]:
    """A process that is started meanwhile stays so. It is for its owner to end it."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _worker_main(pipe: Any, lifeline: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(lifeline,), daemon=True).start()
    token = None
    with suppress(EOFError, OSError):
        pipe.send(None)
        while pipe.poll(_IDLE_SECONDS):
            errand: BatchTask = pipe.recv()
            if errand.serialised_job.token != token:
                token = errand.serialised_job.token
                _unload_user_modules()
                with suppress(InputError):  # The errand will tell it.
                    sys.modules.update(errand.serialised_job.deserialise().modules_looked_up_by_name)
            outcome = errand()
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with suppress(OSError, ValueError):
                    stream.flush()
            pipe.send(outcome)
            del outcome


def _exit_with_parent(lifeline: Any) -> NoReturn:
    """Nothing is ever sent on it. The system closes it when the owner ends, however that does."""
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    os._exit(0)


def _unload_user_modules() -> None:
    """Those that were imported from their files, and not sent, may have changed since the last run."""
    for name, module in list(sys.modules.items()):
        if (
            "__main__" not in name
            and getattr(module, "__dict__", {}).get("__file__")
            and is_user_code(module)
        ):
            del sys.modules[name]

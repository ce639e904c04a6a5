"""Runs batches on worker processes on this machine.

A `ProcessPool` serves one job, but its `_Worker` processes stay for the next. Each worker has a pipe of its
own, so that a worker that is killed cannot block the others. Workers are fresh processes, since a fork would
inherit the locks of polars' threads.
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
from limanda.scenarios.running.executors.task import BatchTask
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.sim import InputError
from limanda.sim.files import wrap_os_errors
from limanda.sim.user_code.ownership import is_user_code

_IDLE_SECONDS = 300
"""How long a worker waits for another task before it ends."""
_THREAD_LIMIT_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS")
"""The environment variables that hold a worker's libraries to its share of the cores, unless already set."""


class _Worker:
    """The main process's handle on one worker process, which starts when the handle is made.

    Tasks and replies go through `pipe`. `is_ready` is set once the worker has reported that it has started,
    and `environment` records what the worker inherited.
    """

    def __init__(self, threads: int) -> None:
        from loky.backend import get_context

        self.environment = _worker_environment(threads)
        self.is_ready = False
        self.pipe, worker_pipe = Pipe()
        parent_alive_pipe, self._parent_alive_pipe = Pipe(duplex=False)
        self.process = get_context("loky").Process(
            target=_worker_main,
            args=(worker_pipe, parent_alive_pipe),
            daemon=True,
            env={name: os.environ.get(name, str(threads)) for name in _THREAD_LIMIT_VARIABLES},
        )
        with worker_pipe, parent_alive_pipe, _block_ctrl_c():
            self.process.start()

    def terminate(self) -> str:
        """End the process if it is still running, and describe how it ended."""
        if self.process.is_alive():
            _end_children(self.process.pid)
        self._parent_alive_pipe.close()
        self.process.terminate()
        self.process.join(5)
        self.pipe.close()
        code = self.process.exitcode
        return f"ended by signal {-code}" if code and code < 0 else f"ended with exit code {code}"


_idle_workers: list[_Worker] = []
"""The workers that have no task. Keeping them saves the next run from starting new ones."""


@define(eq=False)
class ProcessPool:
    """An executor that runs each batch of one job on a local worker process."""

    serialised_job: SerialisedJob
    capacity: int
    """The most workers to use at once."""
    _busy_workers: dict[_Worker, range] = field(factory=dict, init=False)
    """The replicates that each worker is running, or will run once it has started."""

    def submit(self, task: range) -> None:
        with wrap_os_errors("start a worker"):
            worker = self._acquire_worker()
        self._busy_workers[worker] = task
        if worker.is_ready:
            self._send_task(worker)

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        """Wait until any batch ends, and return its replicates and outcome, or raise the worker's error."""
        while True:
            # A pipe is ready when its worker has sent something, and a sentinel when its worker has ended.
            workers_by_handle = {
                handle: worker
                for worker in self._busy_workers
                for handle in (worker.pipe, worker.process.sentinel)
            }
            ready_handles = wait(list(workers_by_handle))
            worker = workers_by_handle[ready_handles[0]]
            try:
                if not worker.pipe.poll():
                    raise EOFError
                reply = worker.pipe.recv()
            except EOFError, OSError:
                worker.process.join(1)
                return self._busy_workers.pop(worker), WorkerLost(worker.terminate())
            if worker.is_ready:
                _idle_workers.append(worker)
                return self._busy_workers.pop(worker), reply.unwrap(self.serialised_job)
            worker.is_ready = True  # A new worker's first message says only that it has started.
            self._send_task(worker)

    def close(self) -> None:
        """End the workers that are still busy. Idle workers stay for the next run."""
        while self._busy_workers:
            worker, _ = self._busy_workers.popitem()
            worker.terminate()

    def _send_task(self, worker: _Worker) -> None:
        with suppress(OSError):  # If the worker has ended, `wait_for_next` will notice.
            worker.pipe.send(BatchTask(self.serialised_job, self._busy_workers[worker]))

    def _acquire_worker(self) -> _Worker:
        """Reuse an idle worker that is alive and has the present environment, or else start a new one."""
        threads = max((os.cpu_count() or 1) // self.capacity, 1)
        with suppress(IndexError):
            while True:
                worker = _idle_workers.pop()
                if worker.process.is_alive() and worker.environment == _worker_environment(threads):
                    return worker
                worker.terminate()
        return _Worker(threads)


def _worker_environment(threads: int) -> tuple[object, ...]:
    """List what a worker inherits as it starts. A worker is reused only while all of this is the same."""
    return threads, os.getpid(), os.getcwd(), dict(os.environ), [*sys.path], [*sys.argv]  # noqa: PTH109


@contextmanager
def _block_ctrl_c() -> Iterator[None]:
    """Block Ctrl-C during the `with` block, and for good in any process that is started there.

    The main process alone then handles Ctrl-C, and ends its workers.
    """
    if sys.platform == "win32":
        yield
        return
    previous_signals = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_signals)


def _worker_main(pipe: Any, parent_alive_pipe: Any) -> None:
    """Run a worker's main loop, which does the tasks from the pipe until it closes or stays idle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, args=(parent_alive_pipe,), daemon=True).start()
    token = None
    with suppress(EOFError, OSError):
        pipe.send(None)
        while pipe.poll(_IDLE_SECONDS):
            task: BatchTask = pipe.recv()
            if task.serialised_job.token != token:
                token = task.serialised_job.token
                _unload_user_modules()
                with suppress(InputError):  # The task will meet the same error, and report it.
                    sys.modules.update(task.serialised_job.deserialise().modules_looked_up_by_name)
            outcome = task()
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with suppress(OSError, ValueError):
                    stream.flush()
            pipe.send(outcome)
            del outcome


def _exit_with_parent(parent_alive_pipe: Any) -> NoReturn:
    """End this worker as soon as the main process ends.

    Nothing is ever sent on the pipe. The system closes it when the main process ends, even by a kill.
    """
    with suppress(EOFError, OSError):
        parent_alive_pipe.recv_bytes()
    _end_children(os.getpid())
    os._exit(0)


def _end_children(worker_id: int) -> None:
    """End the processes that a user's code has started on a worker, which would otherwise outlive it."""
    import psutil

    with suppress(psutil.Error):
        for child in psutil.Process(worker_id).children(recursive=True):
            with suppress(psutil.Error):
                child.terminate()


def _unload_user_modules() -> None:
    """Forget the user's modules that this worker imported from files, which may have changed since."""
    for name, module in list(sys.modules.items()):
        if "__main__" in name:
            continue
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and is_user_code(module):
            del sys.modules[name]

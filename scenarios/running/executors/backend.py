"""Chooses where a job's batches run, and hands them out until all are done.

`Backend` holds the user's choice of workers or cluster. For each job it makes an `Executor` and keeps that
supplied with batches from a `BatchQueue`.
"""

from __future__ import annotations

import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from multiprocessing import current_process
from typing import TYPE_CHECKING, Protocol

from attrs import define, field, frozen

from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios.running.batching import warn_of_slowdown
from limanda.scenarios.running.executors.batch_queue import BatchOutcome, BatchQueue
from limanda.scenarios.running.executors.dask_cluster import DaskExecutor, connect_to_scheduler
from limanda.scenarios.running.executors.process_pool import ProcessPool
from limanda.scenarios.running.job import BatchResult, Job
from limanda.scenarios.running.progress import progress_bar
from limanda.scenarios.running.serialisation.code_hash import hash_job_code
from limanda.scenarios.running.serialisation.serialised_job import serialise_job
from limanda.scenarios.running.shared_state.leftovers import tracking_leftover_state
from limanda.sim import InputError

if TYPE_CHECKING:
    from distributed import Client


class Executor(Protocol):
    """The interface of anything that runs batches: this process, a pool of local workers or a cluster."""

    @property
    def capacity(self) -> int:
        """The number of batches that may be submitted and unfinished at one time."""

    def submit(self, task: range) -> None:
        """Accept a batch, given as the numbers of its replicates, without waiting for it to run."""

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        """Wait until any submitted batch ends, and return its replicates and its outcome."""


@frozen
class Backend:
    """The user's choice of where batches run, and of whether progress is shown."""

    workers: int = 1
    """The number of local processes. With 1 and no scheduler, batches run in this process."""
    scheduler: str | Client | None = None
    """The address of a Dask scheduler, or a client that is connected to one."""
    progress: bool | None = None
    """Whether to show a progress bar. None shows one for several batches, on a terminal or in a notebook."""

    def __attrs_post_init__(self) -> None:
        with errors_under_key("workers"):
            NumberInRange(1, 1024, is_integer=True)(self.workers)
        if self.workers > 1 and self.scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")

    @contextmanager
    def execute(self, job: Job, gaps: list[range]) -> Iterator[Iterator[BatchResult]]:
        """Run some of a job's replicates, giving the `with` block an iterator over batches as they finish.

        `gaps` are the ranges of replicates that are still to run. Leaving the block cancels unfinished
        batches.
        """
        with tracking_leftover_state(job.scenario), ExitStack() as stack:
            executor = self._create_executor(job, sum(map(len, gaps)), stack)
            queue = BatchQueue.for_job(job, gaps, executor.capacity)
            results = _dispatch_batches(queue, executor, self.progress)
            yield stack.enter_context(closing(results))

    def _create_executor(self, job: Job, replicate_count: int, stack: ExitStack) -> Executor:
        """Make the executor that suits the user's choice, and leave its closing to `stack`."""
        if self.scheduler is None and (self.workers == 1 or replicate_count == 1):
            return _SerialExecutor(job)
        if self.scheduler is None and current_process().daemon:
            warnings.warn("a daemon process can start no workers, so this one runs all batches", stacklevel=1)
            return _SerialExecutor(job)
        serialised_job = stack.enter_context(serialise_job(job, hash_job_code(job)))
        if self.scheduler is None:
            return stack.enter_context(closing(ProcessPool(serialised_job, self.workers)))
        client = stack.enter_context(connect_to_scheduler(self.scheduler))
        return stack.enter_context(closing(DaskExecutor(serialised_job, client)))


@define(eq=False)
class _SerialExecutor:
    """An executor that runs one batch at a time in this process, when that batch is waited for."""

    job: Job
    capacity: int = 1
    _task: range = field(init=False)

    def submit(self, task: range) -> None:
        self._task = task

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        return self._task, self.job.run(self._task)


def _dispatch_batches(queue: BatchQueue, executor: Executor, progress: bool | None) -> Generator[BatchResult]:
    """Keep an executor supplied from the queue, and yield each batch's result as it finishes."""
    name = queue.job.scenario.name
    total = len(queue.job.replicates)
    remaining = sum(map(len, queue.pending))
    if not progress and remaining <= queue.batch_size:
        progress = False  # A single batch gets no bar, unless the user asked for one.
    running = 0
    has_warned = False
    result = None
    with progress_bar(name, total, progress) as advance:
        advance(total - remaining)
        while True:
            capacity = executor.capacity if queue.pending else 0
            while running < capacity:
                task = queue.next_batch()
                if not task:
                    break
                executor.submit(task)
                running += 1
            if result:  # New batches were submitted first, so workers go on while the caller stores this one.
                if result.slowdown and not has_warned:
                    warn_of_slowdown(name, result.slowdown)
                    has_warned = True
                advance(len(result.replicates))
                yield result
            if not running:
                return
            running -= 1
            result = None  # This frees the log's memory before the next batch runs.
            result = queue.record_outcome(*executor.wait_for_next())

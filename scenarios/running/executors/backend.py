"""Hands out a job's batches until all are done."""

import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from multiprocessing import current_process
from typing import TYPE_CHECKING, Protocol

from attrs import define, field, frozen

from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios.running.batching import warn_not_batched
from limanda.scenarios.running.executors.batch_queue import BatchOutcome, BatchQueue
from limanda.scenarios.running.executors.dask_cluster import DaskExecutor, connect_to_scheduler
from limanda.scenarios.running.executors.process_pool import ProcessPool
from limanda.scenarios.running.job import BatchResult, Job
from limanda.scenarios.running.progress import progress_bar
from limanda.scenarios.running.serialisation.code_hash import hash_job_code
from limanda.scenarios.running.serialisation.serialised_job import serialise_job
from limanda.sim import InputError

if TYPE_CHECKING:
    from distributed import Client


class Executor(Protocol):
    @property
    def capacity(self) -> int:
        """How many batches it takes at once."""

    def submit(self, task: range) -> None: ...

    def wait_for_next(self) -> tuple[range, BatchOutcome]: ...


@frozen
class Backend:
    workers: int = 1
    scheduler: str | Client | None = None
    progress: bool | None = None

    def __attrs_post_init__(self) -> None:
        with errors_under_key("workers"):
            NumberInRange(1, 1024, is_integer=True)(self.workers)
        if self.workers > 1 and self.scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")

    @contextmanager
    def execute(self, job: Job, gaps: list[range]) -> Iterator[Iterator[BatchResult]]:
        """Run the replicates in some ranges, and give pieces as they finish. To leave cancels the rest."""
        with ExitStack() as stack:
            crew = self._create_executor(job, sum(map(len, gaps)), stack)
            pieces = _dispatch_batches(BatchQueue.for_job(job, gaps, crew.capacity), crew, self.progress)
            yield stack.enter_context(closing(pieces))

    def _create_executor(self, job: Job, count: int, stack: ExitStack) -> Executor:
        if self.scheduler is None and 1 in (self.workers, count):
            return _SerialExecutor(job)
        if self.scheduler is None and current_process().daemon:
            warnings.warn("a daemon process can start no workers, so this one runs all batches", stacklevel=1)
            return _SerialExecutor(job)
        parcel = stack.enter_context(serialise_job(job, hash_job_code(job)))
        if self.scheduler is None:
            return stack.enter_context(closing(ProcessPool(parcel, self.workers)))
        return stack.enter_context(
            closing(DaskExecutor(parcel, stack.enter_context(connect_to_scheduler(self.scheduler))))
        )


@define(eq=False)
class _SerialExecutor:
    job: Job
    capacity: int = 1
    _task: range = field(init=False)

    def submit(self, task: range) -> None:
        self._task = task

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        return self._task, self.job.run(self._task)


def _dispatch_batches(plan: BatchQueue, crew: Executor, progress: bool | None) -> Generator[BatchResult]:
    name, total, left = plan.job.scenario.name, len(plan.job.replicates), sum(map(len, plan.pending))
    busy, said, piece = 0, False, None
    with progress_bar(name, total, progress or (progress if left > plan.batch_size else False)) as advance:
        advance(total - left)
        while True:
            places = crew.capacity if plan.pending else 0
            while busy < places and (task := plan.next_batch()):
                crew.submit(task)
                busy += 1
            if piece:  # The crew works on while it is stored.
                if piece.unbatched_reason and not said:
                    warn_not_batched(name, piece.unbatched_reason)
                    said = True
                advance(len(piece.replicates))
                yield piece
            if not busy:
                return
            busy, piece = busy - 1, None  # Its memory is free for the next.
            piece = plan.record_outcome(*crew.wait_for_next())

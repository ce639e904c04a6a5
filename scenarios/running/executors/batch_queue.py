"""Keeps track of the replicates that are still to run, and cuts them into batches.

The backend takes batches from a `BatchQueue` and reports the `BatchOutcome` of each. Replicates that did not
finish go back into the queue.
"""

import math
from collections import Counter
from typing import NamedTuple

from attrs import define, field

from limanda.scenarios.running.job import BatchResult, Job, RetrySmallerBatch
from limanda.sim.errors import OutsideError

_MAX_WORKER_LOSSES_PER_BATCH = 3


class WorkerLost(NamedTuple):
    """The outcome of a batch whose worker ended before returning a result."""

    reason: str
    """How the worker ended, in words for an error message."""
    attempts: int = 1
    """How many workers were lost. Dask tries a batch several times before it reports the loss."""


BatchOutcome = BatchResult | RetrySmallerBatch | WorkerLost


@define(eq=False)
class BatchQueue:
    """The queue of a job's replicates that are waiting to be handed to an executor."""

    job: Job
    pending: list[range]
    """The waiting ranges of replicates, lowest first. One range may make many batches."""
    batch_size: int
    """The most replicates in a batch. It shrinks whenever a batch turns out to be too large."""
    _worker_losses: Counter[int] = field(factory=Counter, init=False)
    """How many workers each batch has lost, by the first replicate of the batch."""

    @classmethod
    def for_job(cls, job: Job, gaps: list[range], capacity: int) -> BatchQueue:
        """Queue the ranges in `gaps`, in batches small enough to share among `capacity` workers."""
        even_share = math.ceil(sum(map(len, gaps)) / capacity)
        return cls(job, pending=list(gaps), batch_size=min(job.initial_batch_size(), even_share))

    def next_batch(self) -> range | None:
        """Take the next batch out of the queue, or return None if the queue is empty."""
        if not self.pending:
            return None
        gap = self.pending.pop(0)
        self._requeue(gap[self.batch_size :])
        return gap[: self.batch_size]

    def record_outcome(self, task: range, outcome: BatchOutcome) -> BatchResult | None:
        """Put a batch's unfinished replicates back in the queue, and return its result if it has one.

        The lowest replicates are taken first, so those that go back are normally next. The third loss of a
        worker by one batch raises an `OutsideError`.
        """
        if isinstance(outcome, BatchResult):
            self._requeue(task[len(outcome.replicates) :])
            return outcome
        if isinstance(outcome, RetrySmallerBatch):
            self.batch_size = min(self.batch_size, outcome.batch_size)
        else:
            self._worker_losses[task.start] += outcome.attempts
            losses = self._worker_losses[task.start]
            if losses >= _MAX_WORKER_LOSSES_PER_BATCH:
                raise self._worker_lost_error(task, losses, outcome.reason)
        self._requeue(task)
        return None

    def _requeue(self, replicates: range) -> None:
        if replicates:
            self.pending = sorted([replicates, *self.pending], key=lambda gap: gap.start)

    def _worker_lost_error(self, task: range, times: int, how: str) -> OutsideError:
        which = f"replicates {task[0]} to {task[-1]}" if len(task) > 1 else f"replicate {task[0]}"
        return OutsideError(
            f"the batch of {which} of {self.job.scenario.name!r}, with seed {self.job.seed}, lost its worker "
            f"{times} times ({how}). If memory is short, use fewer workers. A run into a folder resumes from "
            "its finished batches"
        )

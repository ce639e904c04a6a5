"""Which replicates are still to run, and how many of them go in one batch."""

from collections import Counter
from typing import NamedTuple

from attrs import define, field

from limanda.scenarios.running.job import BatchResult, Job, RetrySmallerBatch
from limanda.sim.errors import OutsideError

_MAX_WORKER_LOSSES_PER_BATCH = 3


class WorkerLost(NamedTuple):
    """A worker ended before it handed over its batch."""

    reason: str
    attempts: int = 1


BatchOutcome = BatchResult | RetrySmallerBatch | WorkerLost


@define(eq=False)
class BatchQueue:
    job: Job
    pending: list[range]
    batch_size: int
    _worker_losses: Counter[int] = field(factory=Counter, init=False)
    """By the first replicate of the batch."""

    @classmethod
    def for_job(cls, job: Job, gaps: list[range], places: int) -> BatchQueue:
        """Batches are small enough for each of some places to get one."""
        return cls(job, list(gaps), min(job.initial_batch_size(), -(-sum(map(len, gaps)) // places)))

    def next_batch(self) -> range | None:
        if not self.pending:
            return None
        gap = self.pending.pop(0)
        self._requeue(gap[self.batch_size :])
        return gap[: self.batch_size]

    def record_outcome(self, task: range, outcome: BatchOutcome) -> BatchResult | None:
        """What was not done goes back, to be taken first."""
        if isinstance(outcome, BatchResult):
            self._requeue(task[len(outcome.replicates) :])
            return outcome
        if isinstance(outcome, RetrySmallerBatch):
            self.batch_size = min(self.batch_size, outcome.batch_size)
        else:
            self._worker_losses[task.start] += outcome.attempts
            if (times := self._worker_losses[task.start]) >= _MAX_WORKER_LOSSES_PER_BATCH:
                raise self._worker_lost_error(task, times, outcome.reason)
        self._requeue(task)
        return None

    def _requeue(self, replicates: range) -> None:
        if replicates:
            self.pending = sorted([replicates, *self.pending], key=lambda each: each.start)

    def _worker_lost_error(self, task: range, times: int, how: str) -> OutsideError:
        which = f"replicates {task[0]} to {task[-1]}" if len(task) > 1 else f"replicate {task[0]}"
        return OutsideError(
            f"the batch of {which} of {self.job.scenario.name!r}, with seed {self.job.seed}, lost its worker "
            f"{times} times ({how}). If memory is short, use fewer workers. A run into a folder resumes from "
            "its finished batches"
        )

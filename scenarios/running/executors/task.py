"""Defines the task that is sent to a worker, and the worker's reply.

Both the local process pool and the Dask executor send a `BatchTask` for each batch.
"""

from collections.abc import Sequence
from typing import NamedTuple

from attrs import frozen

from limanda.scenarios.running.executors.child_processes import allow_child_processes
from limanda.scenarios.running.executors.failures import SerialisedError
from limanda.scenarios.running.executors.worker_warnings import (
    SerialisedWarning,
    collect_warnings,
    warn_again,
)
from limanda.scenarios.running.job import BatchResult, RetrySmallerBatch
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob


class WorkerReply(NamedTuple):
    """What a worker sends back for one batch."""

    outcome: BatchResult | RetrySmallerBatch | SerialisedError
    warnings: Sequence[SerialisedWarning] = ()

    def unwrap(self, serialised_job: SerialisedJob) -> BatchResult | RetrySmallerBatch:
        """Give the worker's warnings, and then return its outcome or raise its error."""
        warn_again(self.warnings, serialised_job)
        if isinstance(self.outcome, SerialisedError):
            raise self.outcome.as_error(serialised_job)
        return self.outcome


@frozen
class BatchTask:
    """One batch of a job, which a worker runs by calling it. An error is returned, not raised.

    Being an object also hides the task's parts from Dask, which would take a tuple of arguments apart.
    """

    serialised_job: SerialisedJob
    replicates: range

    def __call__(self) -> WorkerReply:
        if self.serialised_job.is_from_this_process:  # The workers of a Dask cluster may be mere threads.
            return WorkerReply(self._run())
        allow_child_processes()
        with collect_warnings(self.serialised_job) as warnings:
            outcome = self._run()
        return WorkerReply(outcome, warnings)

    def _run(self) -> BatchResult | RetrySmallerBatch | SerialisedError:
        try:
            job = self.serialised_job.deserialise().job
            outcome: BatchResult | RetrySmallerBatch = job.run(self.replicates)
            if isinstance(outcome, BatchResult):
                return outcome._replace(log=outcome.log.gathered())
            return outcome
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return SerialisedError.from_error(error, self.serialised_job)

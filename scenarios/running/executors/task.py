"""Defines the task that is sent to a worker, and reads the worker's reply.

Both the local process pool and the Dask executor send a `BatchTask` for each batch.
"""

from attrs import frozen

from limanda.scenarios.running.executors.failures import SerialisedError
from limanda.scenarios.running.job import BatchResult, RetrySmallerBatch
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob


@frozen
class BatchTask:
    """One batch of a job, which a worker runs by calling it. An error is returned, not raised.

    Being an object also hides the task's parts from Dask, which would take a tuple of arguments apart.
    """

    serialised_job: SerialisedJob
    replicates: range

    def __call__(self) -> BatchResult | RetrySmallerBatch | SerialisedError:
        try:
            job = self.serialised_job.deserialise().job
            outcome: BatchResult | RetrySmallerBatch = job.run(self.replicates)
            if isinstance(outcome, BatchResult):
                return outcome._replace(log=outcome.log.gathered())
            return outcome
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return SerialisedError.from_error(error, self.serialised_job)


def unwrap_worker_reply(
    reply: BatchResult | RetrySmallerBatch | SerialisedError, serialised_job: SerialisedJob
) -> BatchResult | RetrySmallerBatch:
    """Return the outcome that a worker sent, or raise the error that it sent."""
    if isinstance(reply, SerialisedError):
        raise reply.as_error(serialised_job)
    return reply

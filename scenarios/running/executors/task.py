"""What a worker is given to do."""

from attrs import frozen

from limanda.scenarios.running.executors.failures import SerialisedError
from limanda.scenarios.running.job import BatchResult, RetrySmallerBatch
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob


@frozen
class BatchTask:
    """It also hides its parts from Dask, which would take tuples apart."""

    serialised_job: SerialisedJob
    replicates: range

    def __call__(self) -> BatchResult | RetrySmallerBatch | SerialisedError:
        try:
            outcome: BatchResult | RetrySmallerBatch = self.serialised_job.deserialise().job.run(
                self.replicates
            )
            return (
                outcome._replace(log=outcome.log.gathered()) if isinstance(outcome, BatchResult) else outcome
            )
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return SerialisedError.from_error(error, self.serialised_job)


def unwrap_worker_reply(
    sent: BatchResult | RetrySmallerBatch | SerialisedError, parcel: SerialisedJob
) -> BatchResult | RetrySmallerBatch:
    if isinstance(sent, SerialisedError):
        raise sent.as_error(parcel)
    return sent

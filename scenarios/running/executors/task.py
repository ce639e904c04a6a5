"""What a worker is given to do."""

from attrs import frozen

from limanda.scenarios.running.executors.failures import Failure
from limanda.scenarios.running.job import BatchResult, TooLarge
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob


@frozen
class BatchTask:
    """It also hides its parts from Dask, which would take tuples apart."""

    parcel: SerialisedJob
    replicates: range

    def __call__(self) -> BatchResult | TooLarge | Failure:
        try:
            outcome: BatchResult | TooLarge = self.parcel.open().job.run(self.replicates)
            return (
                outcome._replace(log=outcome.log.gathered()) if isinstance(outcome, BatchResult) else outcome
            )
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return Failure.of(error, self.parcel)


def received(sent: BatchResult | TooLarge | Failure, parcel: SerialisedJob) -> BatchResult | TooLarge:
    if isinstance(sent, Failure):
        raise sent.as_error(parcel)
    return sent

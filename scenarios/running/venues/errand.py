"""What a worker is given to do."""

from attrs import frozen

from limanda.scenarios.running.batches import Piece, TooLarge
from limanda.scenarios.running.sending.parcel import Parcel
from limanda.scenarios.running.venues.failures import Failure


@frozen
class Errand:
    """It also hides its parts from Dask, which would take tuples apart."""

    parcel: Parcel
    replicates: range

    def __call__(self) -> Piece | TooLarge | Failure:
        try:
            outcome: Piece | TooLarge = self.parcel.open().job.run(self.replicates)
            return outcome._replace(log=outcome.log.gathered()) if isinstance(outcome, Piece) else outcome
        except (Exception, SystemExit, KeyboardInterrupt) as error:
            return Failure.of(error, self.parcel)


def received(sent: Piece | TooLarge | Failure, parcel: Parcel) -> Piece | TooLarge:
    if isinstance(sent, Failure):
        raise sent.as_error(parcel)
    return sent

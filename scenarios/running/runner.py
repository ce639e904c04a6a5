"""Runs a job's batches, and gathers them in memory or on disk."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path

from limanda.scenarios.results import Results
from limanda.scenarios.running.batches import Job, Piece
from limanda.scenarios.running.folder import Destination, read_run
from limanda.scenarios.running.overflow import Overflow
from limanda.scenarios.running.store import Store, fingerprint
from limanda.scenarios.running.workers import Venue
from limanda.sim import Log


def run(
    job: Job, venue: Venue, out: str | Path | None, extras: Callable[[Log, Path], object] | None = None
) -> Log:
    """`extras` adds files to the folder `out` before it takes its place."""
    if out is None:
        return _in_memory(job, venue)
    with Destination(out) as destination:
        store = Store(destination.partial / f"batches-{fingerprint(job, version('limanda'))}", job.detail)
        pieces = store.finished()
        for piece in venue.run(job.prepared(), _gaps(job.replicates, pieces)):
            pieces.append(piece if piece.replicates == job.replicates else store.put(piece))
        destination.publish(Results(job.scenario, job.seed, job.replicates, _joined(pieces)), extras)
    return read_run(out).log


def _in_memory(job: Job, venue: Venue) -> Log:
    overflow, pieces = Overflow(), venue.run(job.prepared(), [job.replicates])
    return _joined(
        [
            each if each.replicates == job.replicates else each._replace(log=overflow.put(each.log))
            for each in pieces
        ]
    )


def _joined(pieces: Sequence[Piece]) -> Log:
    return Log.join([piece.log for piece in sorted(pieces, key=lambda piece: piece.replicates.start)])


def _gaps(wanted: range, pieces: Sequence[Piece]) -> list[range]:
    done = sorted((piece.replicates for piece in pieces), key=lambda replicates: replicates.start)
    starts = [wanted.start, *(each.stop for each in done)]
    stops = [*(each.start for each in done), wanted.stop]
    return [gap for gap in map(range, starts, stops) if gap]

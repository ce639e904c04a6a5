"""Runs batches to their end, and after each the replicates that have left it."""

import gc
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from limanda.entities.fishery import ActiveFishery
from limanda.scenarios.running.apart import for_parting
from limanda.sim import Log
from limanda.sim.errors import tag_replicate
from limanda.sim.lockstep.cast import BatchEmpty
from limanda.sim.lockstep.company import SplitBatch

_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def run_together(
    groups: Sequence[Sequence[int]], begin: Callable[[Sequence[int], SplitBatch | None], ActiveFishery]
) -> tuple[Log, str | None]:
    """Gives their log and, if so many left that it was slow, the reason."""
    waiting: list[tuple[Sequence[int], SplitBatch | None]] = [(each, None) for each in reversed(groups)]
    logs, reasons = [], Counter[str]()
    try:
        while waiting:
            replicates, party = waiting.pop()
            active = begin(replicates, party)
            try:
                _run(active)
            finally:
                parties = list(active.company.parties())
                waiting += ((each.batch.replicates, each) for each in reversed(parties))
            reasons.update(each.leavers.why for each in parties)
            if (staying := active.company.staying).any():
                log = active.engine.recorder.finish(staying)
                logs.append(log if party is None else log.gathered())
    finally:
        for seat in (seat for _, party in waiting if party for seat in party.leavers.seats):
            seat.retire()
    is_slow = reasons and len(logs) > max(4, sum(map(len, groups)) / 10)
    return Log.interleave(logs), for_parting(reasons.most_common(1)[0][0]) if is_slow else None


def _run(active: ActiveFishery) -> None:
    try:
        with suppress(BatchEmpty):
            active.run()
    except Exception as error:
        if active.engine.batch.size == 1:
            tag_replicate(error, active.engine.batch.replicates[0])
        raise
    finally:
        active.company.dismiss()


@contextmanager
def rarer_collections() -> Iterator[None]:
    """Each script's wait lives until its next turn, so the usual collections would look at all of them."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)

"""Runs a job's batches, and gathers them in memory or on disk."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from limanda.scenarios.result_tables import settings_table
from limanda.scenarios.running.executors.backend import Backend
from limanda.scenarios.running.job import BatchResult, Job
from limanda.scenarios.running.progress import print_status
from limanda.scenarios.running.storage.checkpoints import CheckpointStore, delete_checkpoint_stores
from limanda.scenarios.running.storage.log_cache import LogCache
from limanda.scenarios.running.storage.output_folder import OutputFolder
from limanda.scenarios.running.storage.run_folder import StoredRun, read_run, write_run
from limanda.sim import Log
from limanda.sim.errors import OutsideError
from limanda.sim.files import wrap_os_errors


def run_in_memory(job: Job, backend: Backend) -> Log:
    overflow, pieces = LogCache(), []
    with backend.execute(job.prepare(), [job.replicates]) as finishing:
        for piece in finishing:
            if piece.replicates != job.replicates:
                with wrap_os_errors("keep the log in a temporary file"):
                    piece = piece._replace(log=overflow.put(piece.log))
            pieces.append(piece)
    return _join_logs(pieces)


def run_into_folder(
    job: Job,
    backend: Backend,
    out: str | Path,
    illustrate: Callable[[Log, Path], object] | None = None,
    illustrations: Collection[str] = (),
) -> Log:
    """`illustrate` adds the files that `illustrations` names, before the folder takes its place."""
    with OutputFolder(out, illustrations) as destination:
        log = run_with_checkpoints(destination, job, backend)
        with destination.write_atomically() as draft:
            write_run(StoredRun(settings_table(job.scenario), job.seed, job.replicates, log), draft)
            if illustrate:
                illustrate(log, draft)
        clear_checkpoints(destination, len(job.replicates))
        return read_run(destination.folder).log


def run_with_checkpoints(destination: OutputFolder, job: Job, backend: Backend, title: str = "") -> Log:
    """Run what has not been run already, into batches that wait beside a folder until it is written."""
    store = CheckpointStore(destination.staging, job, title)
    with destination.wrap_write_errors():
        pieces, damaged = store.load_finished()
        if told := _describe_resumption(store, pieces, damaged):
            print_status(f"{title or job.scenario.name}: {told}.")
    for _ in range(2):  # A batch may be damaged while the others run.
        if gaps := _find_missing_replicates(job.replicates, pieces):
            with backend.execute(job.prepare(), gaps) as finishing:
                for piece in finishing:
                    with destination.wrap_write_errors():
                        store.save(piece)
                    del piece
            with destination.wrap_write_errors():
                pieces, _ = store.load_finished()
    if _find_missing_replicates(job.replicates, pieces):
        raise OutsideError(f"cannot write {destination.folder}: batches in {store.folder} keep being damaged")
    return _join_logs(pieces)


def clear_checkpoints(destination: OutputFolder, replicates: int) -> None:
    """Once results of so many replicates have taken their place."""
    if kept := delete_checkpoint_stores(destination.staging, replicates):
        print_status(
            f"{destination.staging.path} still holds {kept:,} finished replicates of a larger run. "
            "Start that again to resume it, or delete the folder."
        )


def _describe_resumption(store: CheckpointStore, pieces: Sequence[BatchResult], damaged: int) -> str | None:
    if not (pieces or damaged):
        why = store.explain_why_not_reused()
        return why and f"reused {why}"
    reused = (
        f"reused {sum(len(each.replicates) for each in pieces):,} of {len(store.job.replicates):,} replicates"
    )
    return f"{reused}; {damaged:,} more were damaged, and run again" if damaged else reused


def _join_logs(pieces: Sequence[BatchResult]) -> Log:
    return Log.join([piece.log for piece in sorted(pieces, key=lambda piece: piece.replicates.start)])


def _find_missing_replicates(wanted: range, pieces: Sequence[BatchResult]) -> list[range]:
    """The pieces are in order."""
    starts = [wanted.start, *(each.replicates.stop for each in pieces)]
    stops = [*(each.replicates.start for each in pieces), wanted.stop]
    return [gap for gap in map(range, starts, stops, strict=False) if gap]

"""Runs a `Job` to its end and gathers its batches into one log, in memory or in an output folder.

`Scenario.run` starts here. A `Backend` runs the batches. Without a folder they go to a `LogCache`. With one
they are saved as checkpoints, so that the same call resumes a run that was interrupted.
"""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from limanda.entities.checks.size import check_memory, estimate_memory
from limanda.entities.checks.unused.search import warn_of_unused_settings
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
    """Run a job that has no output folder, and return its log."""
    warn_of_unused_settings(job.scenario)
    cache, results = LogCache(), []
    with backend.execute(job.prepare(), [job.replicates]) as finished:
        for result in finished:
            if result.replicates != job.replicates:
                with wrap_os_errors("keep the log in a temporary file"):
                    result = result._replace(log=cache.add(result.log))
            results.append(result)
    return _join_logs(results)


def run_into_folder(
    job: Job,
    backend: Backend,
    out: str | Path,
    illustrate: Callable[[Log, Path], object] | None = None,
    illustrations: Collection[str] = (),
) -> Log:
    """Run or resume a job, write its folder, and return a log that reads from there.

    `illustrate` may add files, such as a report, before the folder takes its place. `illustrations` names
    them.
    """
    with OutputFolder(out, illustrations) as output:
        log = run_with_checkpoints(output, job, backend)
        with output.write_atomically() as draft:
            write_run(StoredRun(settings_table(job.scenario), job.seed, job.replicates, log), draft)
            if illustrate:
                illustrate(log, draft)
        clear_checkpoints(output, len(job.replicates))
        return read_run(output.folder).log


def run_with_checkpoints(output: OutputFolder, job: Job, backend: Backend, title: str = "") -> Log:
    """Run the replicates that have no checkpoint yet, and return a log that reads from the checkpoints."""
    check_memory(estimate_memory(job.scenario, job.detail).with_stored_log())
    warn_of_unused_settings(job.scenario)
    store = CheckpointStore(output.staging, job, title)
    with output.wrap_write_errors():
        results, damaged = store.load_finished()
        if message := _describe_resumption(store, results, damaged):
            print_status(f"{title or job.scenario.name}: {message}.")
    for _ in range(2):  # A batch may be damaged while the others run.
        if missing := _find_missing_replicates(job.replicates, results):
            with backend.execute(job.prepare(), missing) as finished:
                for result in finished:
                    with output.wrap_write_errors():
                        store.save(result)
                    del result
            with output.wrap_write_errors():
                results, _ = store.load_finished()
    if _find_missing_replicates(job.replicates, results):
        raise OutsideError(f"cannot write {output.folder}: batches in {store.folder} keep being damaged")
    return _join_logs(results)


def clear_checkpoints(output: OutputFolder, replicates: int) -> None:
    """Delete the checkpoints, once a run of so many replicates has been written to its folder."""
    if kept := delete_checkpoint_stores(output.staging, replicates):
        print_status(
            f"{output.staging.path} still holds {kept:,} finished replicates of a larger run. "
            "Start that again to resume it, or delete the folder."
        )


def _describe_resumption(store: CheckpointStore, results: Sequence[BatchResult], damaged: int) -> str | None:
    """What to tell the user about the checkpoints that were found, if anything."""
    if not (results or damaged):
        why = store.explain_why_not_reused()
        return f"reused {why}" if why else None
    count = sum(len(result.replicates) for result in results)
    reused = f"reused {count:,} of {len(store.job.replicates):,} replicates"
    return f"{reused}; {damaged:,} more were damaged, and run again" if damaged else reused


def _join_logs(results: Sequence[BatchResult]) -> Log:
    return Log.join([result.log for result in sorted(results, key=lambda result: result.replicates.start)])


def _find_missing_replicates(wanted: range, results: Sequence[BatchResult]) -> list[range]:
    """The ranges of replicates that some batches, which are in order, do not cover."""
    starts = [wanted.start, *(result.replicates.stop for result in results)]
    stops = [*(result.replicates.start for result in results), wanted.stop]
    return [gap for gap in map(range, starts, stops, strict=False) if gap]

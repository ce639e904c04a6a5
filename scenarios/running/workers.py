"""Where batches run: in this process, on local workers, or on a Dask cluster."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from attrs import frozen

from limanda.entities.parameters.errors import under
from limanda.entities.parameters.numbers import Within
from limanda.scenarios.running.apart import say
from limanda.scenarios.running.batches import Job, Piece
from limanda.scenarios.running.failures import Failure
from limanda.sim import InputError

if TYPE_CHECKING:
    from distributed import Client


@frozen
class Venue:
    workers: int = 1
    scheduler: str | Client | None = None
    progress: bool | None = None

    def __attrs_post_init__(self) -> None:
        with under("workers"):
            Within(1, 1024, whole=True)(self.workers)
        if self.workers > 1 and self.scheduler is not None:
            raise InputError("give workers or a scheduler, not both: a cluster has its own workers")

    def run(self, job: Job, gaps: Sequence[range]) -> Iterator[Piece]:
        """Run the replicates in some ranges, and give the pieces as they finish."""
        said = False
        for piece in self._pieces(job, gaps):
            if piece.why_apart and not said:
                say(job.scenario.name, piece.why_apart)
                said = True
            yield piece

    def _pieces(self, job: Job, gaps: Sequence[range]) -> Iterator[Piece]:
        if self.scheduler is not None:
            pieces = self._on_dask(self.scheduler, job, gaps)
        else:
            tasks = [task for gap in gaps for task in job.tasks(gap, self.workers)]
            if len(tasks) == 1 and not self.progress:
                yield job.run(tasks[0])
                return
            pieces = map(job.run, tasks) if self.workers == 1 else self._on_workers(job, tasks)
        total = len(job.replicates)
        with progress_bar(job.scenario.name, total, self.progress) as advance:
            advance(total - sum(map(len, gaps)))
            for piece in pieces:
                advance(len(piece.replicates))
                yield piece

    def _on_workers(self, job: Job, tasks: list[range]) -> Iterator[Piece]:
        # loky starts fresh processes, since a fork would inherit the locks of polars' threads.
        from joblib import Parallel, delayed

        pool = Parallel(self.workers, backend="loky", return_as="generator_unordered", batch_size=1)
        sent = pool(delayed(_run_for_sending)(job, task) for task in tasks)
        try:
            yield from map(_received, sent)
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns that it cancels the other tasks.
                sent.close()

    def _on_dask(self, scheduler: str | Client, job: Job, gaps: Sequence[range]) -> Iterator[Piece]:
        with _connected(scheduler) as client:
            from distributed import as_completed

            threads = max(sum(client.nthreads().values()), 1)
            tasks = [task for gap in gaps for task in job.tasks(gap, 2 * threads)]
            futures = as_completed(
                [client.submit(_Task(job, task), pure=False) for task in tasks],
                loop=client.loop,
                with_results=True,
            )
            for _, piece in futures:
                yield _received(piece)


@frozen
class _Task:
    """Hides a job from Dask, which would otherwise take its tuples and attrs classes apart."""

    job: Job
    replicates: range

    def __call__(self) -> Piece | Failure:
        return _run_for_sending(self.job, self.replicates)


def _run_for_sending(job: Job, replicates: range) -> Piece | Failure:
    try:
        piece = job.run(replicates)
    except Exception as error:
        return Failure.of(error)
    return piece._replace(log=piece.log.gathered())


def _received(sent: Piece | Failure) -> Piece:
    if isinstance(sent, Failure):
        raise sent.as_error()
    return sent


@contextmanager
def _connected(scheduler: str | Client) -> Iterator[Client]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a cluster needs Dask: install limanda with the extra "cluster"') from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client


@contextmanager
def progress_bar(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, by default only where someone is watching."""
    if not (wanted or (wanted is None and (sys.stderr.isatty() or "ipykernel" in sys.modules))):
        yield lambda _: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(escape(title), total=total)
        yield lambda done: bar.advance(task, done)

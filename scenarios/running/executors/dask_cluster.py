"""Runs batches on a Dask cluster.

`Backend` connects with `connect_to_scheduler` and gives the client to a `DaskExecutor`. Dask is an optional
dependency, so it is imported only when needed.
"""

from __future__ import annotations

import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, Queue
from typing import TYPE_CHECKING, Any

from limanda.scenarios.running.executors.batch_queue import BatchOutcome, WorkerLost
from limanda.scenarios.running.executors.task import BatchTask
from limanda.scenarios.running.progress import print_status
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.sim.errors import InputError, OutsideError

if TYPE_CHECKING:
    from distributed import Client, Future


_POLL_SECONDS = 10
"""How long to wait for a batch before checking that the cluster is still there and has workers."""
_SCHEDULER_LOST_MESSAGE = "the Dask scheduler was lost, or the run was cancelled there"


class DaskExecutor:
    """An executor that submits batches to a Dask cluster.

    The cluster is given only a few batches at a time, so that little is left to cancel if the run stops.
    """

    def __init__(self, serialised_job: SerialisedJob, client: Client) -> None:
        if serialised_job.deserialise().modules_looked_up_by_name:
            warnings.warn(
                "a cluster takes the modules that your code looks up by name from its own files", stacklevel=1
            )
        self._serialised_job = serialised_job
        self._client = client
        self._tasks: dict[Future[Any], range] = {}
        self._finished_futures: Queue[Future[Any]] = Queue()

    @property
    def capacity(self) -> int:
        """Two batches for each thread of the cluster, counted afresh since workers may join during a run."""
        return 2 * max(self._count_threads(), 1)

    def submit(self, task: range) -> None:
        future = self._client.submit(BatchTask(self._serialised_job, task), key=f"limanda-{uuid.uuid4().hex}")
        self._tasks[future] = task
        future.add_done_callback(self._finished_futures.put)

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        """Wait until any batch ends, and return its replicates and outcome, or raise the worker's error."""
        from distributed import KilledWorker

        future = self._wait_for_future()
        task = self._tasks.pop(future)
        try:
            reply = future.result()
        except KilledWorker as loss:  # Dask has tried it again already.
            return task, WorkerLost("on the cluster", attempts=loss.allowed_failures + 1)
        except CancelledError, OSError:
            raise OutsideError(_SCHEDULER_LOST_MESSAGE) from None
        finally:
            future.release()
        return task, reply.unwrap(self._serialised_job)

    def close(self) -> None:
        """Cancel the unfinished batches."""
        with suppress(OSError, RuntimeError, AttributeError):  # The connection may be gone.
            self._client.cancel(list(self._tasks))

    def _wait_for_future(self) -> Future[Any]:
        """Wait for the next finished future, and tell the user once if the cluster has no workers."""
        has_told_user = False
        while True:
            with suppress(Empty):
                return self._finished_futures.get(timeout=_POLL_SECONDS)
            if not self._count_threads() and not has_told_user:
                print_status("The cluster has no workers. The run waits for some.")
                has_told_user = True

    def _count_threads(self) -> int:
        try:
            return int(sum(self._client.nthreads().values()))
        except OSError, RuntimeError, AttributeError:  # Which one depends on how far the client has closed.
            raise OutsideError(_SCHEDULER_LOST_MESSAGE) from None


@contextmanager
def connect_to_scheduler(scheduler: str | Client) -> Iterator[Client]:
    """Connect to the scheduler at an address for a `with` block. A user's own client is left open."""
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
        raise OutsideError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client

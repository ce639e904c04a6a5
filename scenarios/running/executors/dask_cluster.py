"""A Dask cluster. It is given only a few batches at a time, so little is left to cancel."""

import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, Queue
from typing import TYPE_CHECKING, Any

from limanda.scenarios.running.executors.batch_queue import BatchOutcome, WorkerLost
from limanda.scenarios.running.executors.task import BatchTask, unwrap_worker_reply
from limanda.scenarios.running.progress import print_status
from limanda.scenarios.running.serialisation.serialised_job import SerialisedJob
from limanda.sim.errors import InputError, OutsideError

if TYPE_CHECKING:
    from distributed import Client, Future


_POLL_SECONDS = 10
"""Seconds."""
_SCHEDULER_LOST_MESSAGE = "the Dask scheduler was lost, or the run was cancelled there"


class DaskExecutor:
    def __init__(self, parcel: SerialisedJob, client: Client) -> None:
        if parcel.deserialise().modules_looked_up_by_name:
            warnings.warn(
                "a cluster takes the modules that your code looks up by name from its own files", stacklevel=1
            )
        self._serialised_job, self._client = parcel, client
        self._tasks: dict[Future[Any], range] = {}
        self._finished_futures: Queue[Future[Any]] = Queue()

    @property
    def capacity(self) -> int:
        """Workers may join while the run goes on."""
        return 2 * max(self._count_threads(), 1)

    def submit(self, task: range) -> None:
        future = self._client.submit(BatchTask(self._serialised_job, task), key=f"limanda-{uuid.uuid4().hex}")
        self._tasks[future] = task
        future.add_done_callback(self._finished_futures.put)

    def wait_for_next(self) -> tuple[range, BatchOutcome]:
        from distributed import KilledWorker

        task = self._tasks.pop(future := self._wait_for_future())
        try:
            sent = future.result()
        except KilledWorker as loss:  # Dask has tried it again already.
            return task, WorkerLost("on the cluster", loss.allowed_failures + 1)
        except CancelledError, OSError:
            raise OutsideError(_SCHEDULER_LOST_MESSAGE) from None
        finally:
            future.release()
        return task, unwrap_worker_reply(sent, self._serialised_job)

    def close(self) -> None:
        with suppress(OSError, RuntimeError, AttributeError):  # The connection may be gone.
            self._client.cancel(list(self._tasks))

    def _wait_for_future(self) -> Future[Any]:
        said = False
        while True:
            with suppress(Empty):
                return self._finished_futures.get(timeout=_POLL_SECONDS)
            if not self._count_threads() and not said:
                print_status("The cluster has no workers. The run waits for some.")
                said = True

    def _count_threads(self) -> int:
        try:
            return int(sum(self._client.nthreads().values()))
        except OSError, RuntimeError, AttributeError:  # Which one depends on how far the client has closed.
            raise OutsideError(_SCHEDULER_LOST_MESSAGE) from None


@contextmanager
def connect_to_scheduler(scheduler: str | Client) -> Iterator[Client]:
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

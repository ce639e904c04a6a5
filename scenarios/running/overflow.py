"""Keeps the log of a large ensemble out of memory."""

import pickle
import tempfile
import threading
from functools import partial

import cloudpickle
import polars as pl

from limanda.sim import Log


class Overflow:
    """A nameless temporary file, which goes when the last log or lazy frame that reads from it does.

    A batch is stored as it was recorded, which is far smaller and quicker than its frames.
    """

    def __init__(self) -> None:
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115

    def __del__(self) -> None:
        self._file.close()

    def put(self, log: Log) -> Log:
        with self._lock:
            offset = self._file.seek(0, 2)
            cloudpickle.dump(log, self._file, protocol=5)
        frames = {
            name: pl.defer(partial(self._get, offset, name), schema=kind.schema)
            for name, kind in log.kinds.items()
        }
        return Log(log.kinds, log.detail, [frames])

    def _get(self, offset: int, kind: str) -> pl.DataFrame:
        with self._lock:
            self._file.seek(offset)
            log: Log = pickle.load(self._file)
        return log.of(kind)

"""Keeps the logs of many batches: in memory while they are small, and the rest on disk."""

import mmap
import pickle
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import IO, ClassVar, NamedTuple

import cloudpickle
import numpy as np
import polars as pl
from attrs import define

from limanda.entities import YearEnded
from limanda.scenarios.result_tables import ANNUAL_COLUMNS, to_log_column_names
from limanda.sim import Log
from limanda.sim.events import EventKind, kind_of
from limanda.sim.log.log import FramesByKind, compact_log, read_event_columns

MOST_BYTES_IN_MEMORY = 680_000_000
_YEAR_ENDED = kind_of(YearEnded).name
_ANNUAL = to_log_column_names(ANNUAL_COLUMNS, "stock")


class _Column(NamedTuple):
    name: str
    dtype: np.dtype[np.generic]
    rows: int
    offset: int


class LogCache:
    """A batch is kept as it was recorded, which is far smaller and quicker than its frames. Only the columns
    of `annual` are built, and that table then reads them in place.

    The file has no name, and goes when the last log or frame that reads from it does.
    """

    _alive: ClassVar[weakref.WeakSet[LogCache]] = weakref.WeakSet()
    """They share the room, as the runs of a comparison must."""

    def __init__(self) -> None:
        self._alive.add(self)
        self._lock, self._bytes = threading.Lock(), 0
        self._last: dict[str, pl.Series] = {}

    def put(self, log: Log) -> Log:
        annual = [self._keep(column) for column in read_event_columns(log, _YEAR_ENDED, _ANNUAL)]
        rest, size = compact_log(log, _YEAR_ENDED, _ANNUAL)
        if self._has_room_for(size):
            return Log(log.kinds, log.detail, [_Kept(self, log.kinds, rest, annual)])
        offset = self._file.seek(0, 2)
        cloudpickle.dump(rest, self._file, protocol=5)
        return Log(log.kinds, log.detail, [_Kept(self, log.kinds, offset, annual)])

    def log_at(self, offset: int) -> Log:
        with self._lock:
            self._file.seek(offset)
            log: Log = pickle.load(self._file)
        return log

    def column(self, column: pl.Series | _Column) -> pl.Series:
        if isinstance(column, pl.Series):
            return column
        with self._lock:
            return pl.Series(
                column.name, np.frombuffer(self._mapped, column.dtype, column.rows, column.offset)
            )

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    @cached_property
    def _mapped(self) -> mmap.mmap:
        """All batches have been put by the time that any is read."""
        self._file.flush()
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)

    def _has_room_for(self, size: float) -> bool:
        if sum(each._bytes for each in list(self._alive)) + size > MOST_BYTES_IN_MEMORY:
            return False
        self._bytes += int(size)
        return True

    def _keep(self, column: pl.Series) -> pl.Series | _Column:
        """One that batch after batch has alike is kept once. Names, and columns with gaps, stay in memory."""
        last = self._last.get(column.name)
        if last is not None and last[-1] == column[-1] and last.equals(column):
            return last
        if self._has_room_for(column.estimated_size()) or column.has_nulls() or not column.dtype.is_numeric():
            self._last[column.name] = column
            return column
        values, end = column.to_numpy(), self._file.seek(0, 2)
        offset = end + self._file.write(bytes(-end % 64))
        self._file.write(values.data)
        return _Column(column.name, values.dtype, len(values), offset)


@define(eq=False)
class _Kept(FramesByKind):
    overflow: LogCache
    kinds: Mapping[str, EventKind]
    rest: Log | int
    """All but the numbers of `annual`, or where that is in the file."""
    annual: list[pl.Series | _Column]

    def __getitem__(self, name: str) -> pl.LazyFrame:
        return pl.defer(partial(self._whole, name), schema=self.kinds[name].schema)

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame:
        if (name, columns) == (_YEAR_ENDED, _ANNUAL):
            return pl.DataFrame([self.overflow.column(each) for each in self.annual])
        return self._whole(name, columns)

    def _whole(self, name: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Frames are not kept, so that a query needs the memory of one batch at a time."""
        log = self.overflow.log_at(self.rest) if isinstance(self.rest, int) else self.rest
        frame = read_event_columns(log, name, columns or list(self.kinds[name].schema))
        if name != _YEAR_ENDED:
            return frame
        return frame.with_columns(
            each for each in self.select_columns(name, _ANNUAL) if each.name in frame.columns
        )

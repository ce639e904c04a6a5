"""Holds the batches of a run that has no output folder: in memory while they fit, and the rest on disk."""

import mmap
import tempfile
import threading
import weakref
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import IO, ClassVar

import polars as pl
from attrs import define

from limanda.entities import YearEnded
from limanda.scenarios.result_tables import ANNUAL_COLUMNS, to_log_column_names
from limanda.scenarios.running.storage.batch_store import StoredBatch, StoredTable, write_batch
from limanda.sim import Log
from limanda.sim.events import EventKind, kind_of
from limanda.sim.log.log import FramesByKind, compact_log, read_event_columns

MAX_BYTES_IN_MEMORY = 480_000_000
_YEAR_ENDED = kind_of(YearEnded).name
_ANNUAL_LOG_COLUMNS = to_log_column_names(ANNUAL_COLUMNS, "stock")


class LogCache:
    """The finished batches of one run.

    A batch that fits in memory is kept as it was recorded, which is far smaller than its frames. Later
    batches go to a temporary file. That has no name, so it is gone when the last log or frame that reads
    it is, even if the process is killed. Either way `run.annual` reads its columns in place.
    """

    _instances: ClassVar[weakref.WeakSet[LogCache]] = weakref.WeakSet()
    """All the caches share `MAX_BYTES_IN_MEMORY`, as the runs of a comparison must."""

    def __init__(self) -> None:
        self._instances.add(self)
        self._lock = threading.Lock()
        self._bytes_in_memory = 0
        self._is_full = False
        self._last_columns: dict[str, pl.Series] = {}
        self._in_place_offsets: set[int] = set()

    def add(self, log: Log) -> Log:
        """Take in a batch's log, and return one that reads the same events from the cache."""
        if not self._is_full and (compact := self._keep_in_memory(log)):
            return Log(log.kinds, log.detail, [compact])
        self._is_full = True
        tables = write_batch(log, self._file, uncompressed=[_YEAR_ENDED])
        self._in_place_offsets.add(tables[_YEAR_ENDED].offset)
        return Log(log.kinds, log.detail, [StoredBatch(log.kinds, tables, self._read_table)])

    def _keep_in_memory(self, log: Log) -> _CompactBatch | None:
        """The batch in its compact form, or None if there is no room for that."""
        rest, size = compact_log(log, _YEAR_ENDED, _ANNUAL_LOG_COLUMNS)
        annual = []
        for column in read_event_columns(log, _YEAR_ENDED, _ANNUAL_LOG_COLUMNS):
            # A column that batch after batch has alike, such as the year, is kept once.
            last = self._last_columns.get(column.name)
            if last is None or last[-1] != column[-1] or not last.equals(column):
                self._last_columns[column.name] = column
                size += int(column.estimated_size())
            annual.append(self._last_columns[column.name])
        if sum(cache._bytes_in_memory for cache in list(self._instances)) + size > MAX_BYTES_IN_MEMORY:
            return None
        self._bytes_in_memory += size
        return _CompactBatch(log.kinds, rest, pl.DataFrame(annual), self)

    def _read_table(self, table: StoredTable) -> bytes | memoryview:
        with self._lock:
            if table.offset in self._in_place_offsets:
                return memoryview(self._mapped_file)[table.offset : table.offset + table.length]
            self._file.seek(table.offset)
            return self._file.read(table.length)

    @cached_property
    def _file(self) -> IO[bytes]:
        file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    @cached_property
    def _mapped_file(self) -> mmap.mmap:
        """The temporary file, mapped into memory. All batches have been added before any is read."""
        self._file.flush()
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)


@define(eq=False)
class _CompactBatch(FramesByKind):
    """A batch in memory. Frames are built for each query and not kept, but for the columns of `annual`."""

    kinds: Mapping[str, EventKind]
    rest: Log
    """All the events as they were recorded, without the numbers that are in `annual`."""
    annual: pl.DataFrame
    cache: LogCache
    """This reference keeps the batch's bytes counted for as long as the batch lives."""

    def __getitem__(self, name: str) -> pl.LazyFrame:
        schema = self.kinds[name].schema
        return pl.defer(partial(self.select_columns, name, list(schema)), schema=schema)

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame:
        if name != _YEAR_ENDED:
            return read_event_columns(self.rest, name, columns)
        if columns == _ANNUAL_LOG_COLUMNS:
            return self.annual.clone()
        frame = read_event_columns(self.rest, name, columns)
        return frame.with_columns(column for column in self.annual if column.name in columns)

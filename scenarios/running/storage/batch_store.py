"""The one form in which a finished batch is put on disk: an Arrow table for each kind of event.

The tables lie end to end in one file. `CheckpointStore` gives each batch a file that outlives the process,
so that a run can be resumed. `LogCache` puts all the batches that do not fit in memory in one temporary file.
"""

import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import IO, NamedTuple

import polars as pl
from attrs import define

from limanda.sim import Log
from limanda.sim.events import EventKind
from limanda.sim.log.log import FramesByKind, read_event_columns

_ALIGNMENT_BYTES = 64
"""Arrow reads a table in place only if it starts at a multiple of this."""


class StoredTable(NamedTuple):
    """Where the events of one kind lie in a file."""

    offset: int
    length: int
    checksum: int


type ReadTable = Callable[[StoredTable], bytes | memoryview]
"""Gives the bytes of a table. A `memoryview` of a mapped file is read in place, and so costs no memory."""


def write_batch(log: Log, file: IO[bytes], uncompressed: Collection[str] = ()) -> dict[str, StoredTable]:
    """Append a batch's log to a file, and return where each kind of event lies.

    The kinds that are left `uncompressed` can be read in place.
    """
    tables = {}
    for name, kind in log.kinds.items():
        frame = read_event_columns(log, name, list(kind.schema))
        content = frame.write_ipc(
            None, compression="uncompressed" if name in uncompressed else "lz4"
        ).getbuffer()
        end = file.seek(0, 2)
        offset = end + file.write(bytes(-end % _ALIGNMENT_BYTES))
        file.write(content)
        tables[name] = StoredTable(offset, len(content), zlib.crc32(content))
    return tables


@define(eq=False)
class StoredBatch(FramesByKind):
    """A batch's events on disk. Frames are not kept, so a query needs the memory of one batch at a time."""

    kinds: Mapping[str, EventKind]
    tables: Mapping[str, StoredTable]
    read_table: ReadTable

    def __getitem__(self, name: str) -> pl.LazyFrame:
        schema = self.kinds[name].schema
        return pl.defer(partial(self.select_columns, name, list(schema)), schema=schema)

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame:
        content = self.read_table(self.tables[name])
        if isinstance(content, bytes):
            return pl.read_ipc(content, columns=list(columns)).select(columns)
        import pyarrow as pa  # It is slow to import, and only very large runs come here.

        return pl.DataFrame(pa.ipc.open_file(pa.py_buffer(content)).read_all().select(list(columns)))

"""Collects events during a run, and turns them into polars frames afterwards.

Recording must be cheap, so the `Recorder` only appends a `LogEntry` to a list each time that the engine
posts an event. One entry covers all the replicates of the batch. `Recorder.build_log` returns a `Log` over
those entries. The frame of a kind of event, with a line for each event in each replicate, is built only when
a query first needs it. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import polars as pl
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch, Mask, as_array, collapse_equal_rows
from limanda.sim.clock import TICKS_PER_YEAR, to_epoch_days
from limanda.sim.copying import Copier, copy_state
from limanda.sim.errors import InputError
from limanda.sim.events import COLUMN_TYPES, DETAIL_LEVELS, Detail, Event, EventKind, kind_of
from limanda.sim.log.log import IDS_PER_REPLICATE, FramesByKind, Log

type Cause = int | Array
"""A reference to a logged event, for all replicates or for each, by which later events name their cause.

The value is the position of an entry in the recorder, and refers to that entry's first event. Adding `n *
CAUSE_ROW_STRIDE` refers to the event `n` further on in the same entry. These references become event ids
when the frames are built.
"""
CAUSE_ROW_STRIDE = 2**32
NO_CAUSE = -1
"""The cause of an event that no other event led to."""
_ENTRY_OVERHEAD_BYTES = 1000
"""A rough size in memory of an entry's Python objects, apart from the data in its arrays."""
_ENTRIES_PER_GROWTH_CALLBACK = 100
_MIN_ROWS_TO_MEASURE = 50
"""The arrays of an entry with fewer rows are not measured as it is recorded, which must be cheap."""


class LogEntry(NamedTuple):
    """One call of `Engine.post`, which stands for one or more events in each of several replicates."""

    event: Event
    """The event as it was posted. Its fields may be arrays over (replicate,) or (replicate, row)."""
    ticks: int | Array
    """The time of the event, for all replicates or for each."""
    cause: Cause
    mask: Array | None
    """Where the event happened, over (replicate,) or (replicate, row). None means everywhere."""
    rows: int | None
    """How many events the entry holds for each replicate, such as one for each age. None means one."""

    def select_replicates(self, copier: Copier) -> LogEntry:
        """Return the entry cut down to the replicates that a copy keeps.

        In an entry with rows, a field with one axis is by row and not by replicate, so it is left whole.
        """
        by_replicate_ndim = 2 if self.rows else 1
        values = ((name, getattr(self.event, name)) for name in kind_of(type(self.event)).fields)
        selected: dict[str, Any] = {
            name: copier.select_replicates(value)
            for name, value in values
            if isinstance(value, np.ndarray) and value.ndim == by_replicate_ndim
        }
        return LogEntry(
            event=_replace_unvalidated(self.event, selected),
            ticks=copier(self.ticks),
            cause=copier(self.cause),
            mask=copier(self.mask),
            rows=self.rows,
        )

    def count_array_bytes(self) -> int:
        """Count the bytes in the entry's arrays, whether or not other entries share them."""
        field_values = (getattr(self.event, name) for name in kind_of(type(self.event)).fields)
        contents = (*field_values, self.ticks, self.cause, self.mask)
        return sum(getattr(value, "nbytes", 0) for value in contents)

    def compact(self, blank: Collection[str]) -> tuple[LogEntry, int]:
        """Return an equivalent entry that holds less memory, and its size in bytes.

        Arrays of floats are copied, since a view would keep a larger array alive, and equal rows are
        collapsed. Those of the fields named in `blank` are dropped.
        """
        values = ((name, getattr(self.event, name)) for name in kind_of(type(self.event)).fields)
        arrays = {
            name: None if name in blank else collapse_equal_rows(value).copy()
            for name, value in values
            if isinstance(value, np.ndarray) and value.dtype.kind == "f"
        }
        compact = self._replace(event=_replace_unvalidated(self.event, arrays))
        return compact, _ENTRY_OVERHEAD_BYTES + compact.count_array_bytes()


def _replace_unvalidated(event: Event, values: Mapping[str, object]) -> Event:
    """Copy an event with some fields replaced, skipping its validators, which expect plain values."""
    copy = object.__new__(type(event))
    for name in attrs.fields_dict(type(event)):
        object.__setattr__(copy, name, values[name] if name in values else getattr(event, name, None))
    return copy


@define(eq=False)
class Recorder:
    """The list of the events that one batch has posted so far, from which its `Log` is built.

    Events are kept as they were posted and not copied, so the arrays in them must never be changed in place.
    """

    batch: Batch
    detail: Detail
    """The level of detail, which decides which classes of event are kept."""
    on_growth: Callable[[], None] | None = field(default=None, init=False)
    """A function to call every so many entries, by which a run can watch its use of memory."""
    bytes_recorded: int = field(default=0, init=False)
    """Roughly the memory of the entries that `record` has kept, in a batch of one replicate."""
    _entries: list[LogEntry] = field(factory=list, init=False)
    _is_recorded_cache: dict[type[Event], bool] = field(factory=dict, init=False)
    _is_enabled: bool = field(default=True, init=False)
    _first_ids_cache: Array | None = field(default=None, init=False)
    """The result of `_compute_first_ids`, once a frame has needed it."""

    def is_recording(self, event_type: type[Event]) -> bool:
        """Whether events of this class are kept."""
        is_recorded = self._is_recorded_cache.get(event_type)
        if is_recorded is None:
            wanted = DETAIL_LEVELS.index(event_type.detail) <= DETAIL_LEVELS.index(self.detail)
            is_recorded = self._is_recorded_cache[event_type] = wanted and self._is_enabled
        return is_recorded

    def disabled_copy(self) -> Recorder:
        """Return an empty recorder for the same batch that keeps nothing, as for a forecast."""
        recorder = Recorder(self.batch, self.detail)
        recorder._is_enabled = False
        return recorder

    def record(self, entry: LogEntry) -> Cause:
        """Keep an entry, and return its position for use as a cause.

        If the level of detail leaves the entry out, its own cause is returned. So chains of causes skip the
        events that are not logged.
        """
        if not self.is_recording(type(entry.event)):
            return entry.cause
        self._entries.append(entry)
        self.bytes_recorded += _ENTRY_OVERHEAD_BYTES
        if entry.rows and entry.rows >= _MIN_ROWS_TO_MEASURE:
            self.bytes_recorded += entry.count_array_bytes()
        if len(self._entries) % _ENTRIES_PER_GROWTH_CALLBACK == 0 and self.on_growth:
            self.on_growth()
        return len(self._entries) - 1

    def count_events_from(self, position: int) -> tuple[int, int]:
        """Count the events of all replicates in the entries from `position` on.

        Returns the count, and the position from which to count next time.
        """
        events_per_replicate = (
            (entry.rows or 1)
            * (1.0 if entry.mask is None else np.count_nonzero(entry.mask) / entry.mask.size)
            for entry in self._entries[position:]
        )
        return round(sum(events_per_replicate) * self.batch.size), len(self._entries)

    def build_log(self, mask: Mask = ALL_REPLICATES) -> Log:
        """Return the log of the replicates in `mask`. No frames are built until a query needs them."""
        self.on_growth = None
        if not mask.all():
            replicates = np.array(self.batch.replicates)[mask].tolist()
            return copy_state(self, self.batch, replicates).build_log()
        # The positions of the entries, by class of event and then by number of rows.
        by_type: dict[type[Event], dict[int | None, list[int]]] = defaultdict(lambda: defaultdict(list))
        for position, entry in enumerate(self._entries):
            if entry.mask is None or entry.mask.any():
                by_type[type(entry.event)][entry.rows].append(position)
        kinds = {kind_of(event_type).name: kind_of(event_type) for event_type in by_type}
        groups: dict[str, list[list[int]]] = defaultdict(list)
        for event_type, by_rows in by_type.items():
            kind = kind_of(event_type)
            if kinds[kind.name] != kind:
                raise InputError(f"two different event classes are both logged as {kind.name!r}; rename one")
            groups[kind.name].extend(by_rows.values())
        return Log(kinds, self.detail, [_RecordedFrames(self, kinds, dict(groups))])

    def build_frame(self, kind: EventKind, groups: list[list[int]], columns: Collection[str]) -> pl.DataFrame:
        """Build the frame of one kind of event in order of id, with at least the given columns.

        `groups` has the positions of the kind's entries, in one list for each number of rows.
        """
        if len(groups) == 1:
            return self._build_group_frame(kind, groups[0], columns)
        frames = (self._build_group_frame(kind, positions, {"id", *columns}) for positions in groups)
        return pl.concat(frames).sort("id")

    def _copy_with(self, copier: Copier) -> Recorder:
        copy = Recorder(copier.batch, self.detail)
        copy._is_enabled = self._is_enabled
        if copier.is_subset:
            copy._entries = [entry.select_replicates(copier) for entry in self._entries]
        else:
            copy._entries = list(self._entries)
        return copy

    def _compute_first_ids(self) -> Array:
        """Count the events before each entry in each replicate, over (entry, replicate).

        That count is the id of the entry's first event, apart from the replicate's offset.
        """
        has_masks = any(entry.mask is not None for entry in self._entries)
        counts = np.zeros((len(self._entries), self.batch.size if has_masks else 1), np.int64)
        counts[:] = np.array([entry.rows or 1 for entry in self._entries], np.int64)[:, None]
        if has_masks:
            for position, entry in enumerate(self._entries):
                if entry.mask is not None:
                    counts[position] = entry.mask.sum(-1) if entry.rows else entry.mask
        return as_array(counts.cumsum(0) - counts)

    def _build_group_frame(
        self, kind: EventKind, positions: list[int], wanted: Collection[str]
    ) -> pl.DataFrame:
        """Build the wanted columns for some entries of one kind that all have the same number of rows."""
        entries = [self._entries[position] for position in positions]
        rows = entries[0].rows
        builder = _ColumnBuilder(len(entries), self.batch.size, rows)
        replicates = np.array(self.batch.replicates)[:, None]
        index_in_entry: Array = np.arange(rows or 1)
        if any(entry.mask is not None for entry in entries):
            keep = builder.stack([True if entry.mask is None else entry.mask for entry in entries], bool)
            index_in_entry = keep.cumsum(-1) - 1
            builder.keep_mask = builder.flatten(keep)

        def to_ids(references: Array) -> Array:
            """Turn references to entries (see `Cause`), over (entry, replicate, row), into event ids."""
            if self._first_ids_cache is None:
                self._first_ids_cache = self._compute_first_ids()
            row_offsets, entry_positions = np.divmod(np.maximum(references, 0), CAUSE_ROW_STRIDE)
            first_ids = np.take_along_axis(self._first_ids_cache[..., None], entry_positions, 0)
            return as_array(replicates * IDS_PER_REPLICATE + first_ids + row_offsets)

        def build_column(name: str) -> pl.Series:
            """Build one of the columns that every event has, or else the column of a field."""
            match name:
                case "id":
                    first_ids = to_ids(np.array(positions)[:, None, None])
                    return pl.Series(name, builder.flatten(first_ids + index_in_entry), pl.Int64)
                case "replicate":
                    return pl.Series(name, builder.flatten(replicates), pl.Int64)
                case "time" | "date":
                    ticks = builder.stack_by_replicate([entry.ticks for entry in entries])[..., None]
                    if name == "time":
                        return pl.Series(name, builder.flatten(ticks / TICKS_PER_YEAR), pl.Float64)
                    return pl.Series(name, builder.flatten(to_epoch_days(ticks)), pl.Int32).cast(pl.Date)
                case "kind":
                    return builder.text_column(name, [kind.name])
                case "cause":
                    entry_causes = [entry.cause for entry in entries]
                    if entries[0].event._rows_have_causes and rows:
                        causes = builder.stack(entry_causes, np.int64)
                    else:
                        causes = builder.stack_by_replicate(entry_causes)[..., None]
                    cause_ids = np.where(causes < 0, np.nan, to_ids(causes))
                    return builder.to_series(name, cause_ids, "int")
            values = [getattr(entry.event, name) for entry in entries]
            type_ = kind.fields.get(name, "str")  # The only other column is `entity`.
            if type_ == "str":
                return builder.text_column(name, values)
            return builder.number_column(name, values, type_)

        return pl.DataFrame([build_column(name) for name in kind.schema if name in wanted])


@define(eq=False)
class _RecordedFrames(FramesByKind):
    """A recorder's events as a frame for each kind, which is built when it is first asked for."""

    recorder: Recorder
    kinds: dict[str, EventKind]
    entry_positions: dict[str, list[list[int]]]
    """For each kind, the positions of its entries in the recorder, grouped by their number of rows."""
    frame_cache: dict[str, pl.DataFrame] = field(factory=dict)

    def __getitem__(self, name: str) -> pl.DataFrame:
        if name not in self.frame_cache:
            self.frame_cache[name] = self.select_columns(name, list(self.kinds[name].schema))
        return self.frame_cache[name]

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame:
        frame = self.frame_cache.get(name)
        if frame is None:
            frame = self.recorder.build_frame(self.kinds[name], self.entry_positions[name], columns)
        return frame.select(columns)

    def compact(self, name: str, columns: Sequence[str]) -> tuple[_RecordedFrames, int]:
        """Return these events over compacted entries, and their bytes (see `FramesByKind.compact`)."""
        positions_to_blank = {position for group in self.entry_positions[name] for position in group}
        recorder = Recorder(self.recorder.batch, self.recorder.detail)
        total_bytes = 0
        for position, entry in enumerate(self.recorder._entries):
            compact_entry, size = entry.compact(columns if position in positions_to_blank else ())
            recorder._entries.append(compact_entry)
            total_bytes += size
        return _RecordedFrames(recorder, self.kinds, self.entry_positions), total_bytes


@define
class _ColumnBuilder:
    """Builds the columns of a frame from entries of one kind that have the same number of rows.

    The entries' values are first stacked into a cube over (entry, replicate, row). The cube is then
    flattened in order of event id, which is by replicate, then entry, then row.
    """

    entry_count: int
    replicate_count: int
    row_count: int | None
    keep_mask: Array | None = None
    """Which items of a flattened cube are events that happened, or None if all are."""

    def stack(self, values: Sequence[object], dtype: type) -> Array:
        """Broadcast one value or array from each entry into a cube over (entry, replicate, row)."""
        cube: Array = np.empty((self.entry_count, self.replicate_count, self.row_count or 1), dtype)
        target = cube if self.row_count else cube[..., 0]
        for position, value in enumerate(values):
            target[position] = value
        return cube

    def stack_by_replicate(self, values: Sequence[int | Array]) -> Array:
        """Stack ticks or causes over (entry, replicate), or (entry, 1) if all are plain integers."""
        if all(type(value) is int for value in values):
            return np.array(values, np.int64)[:, None]
        return np.stack([np.broadcast_to(value, self.replicate_count) for value in values])

    def flatten(self, cube: Array) -> Array:
        """Flatten a cube, or anything that broadcasts to one, to a value for each event in order of id."""
        full = np.empty((self.replicate_count, self.entry_count, self.row_count or 1), cube.dtype)
        full.transpose(1, 0, 2)[...] = cube
        return full.ravel() if self.keep_mask is None else full.ravel()[self.keep_mask]

    def number_column(self, name: str, values: Sequence[object], type_: str) -> pl.Series:
        """Build a column of type "float", "int" or "bool" from each entry's value."""
        if type_ == "int" and all(type(value) is int for value in values):
            return pl.Series(name, self.flatten(np.array(values, np.int64)[:, None, None]))
        return self.to_series(name, self.stack(values, float), type_)

    def to_series(self, name: str, cube: Array, type_: str) -> pl.Series:
        """Turn a cube of floats into a column of the given type, in which NaN becomes null."""
        values = self.flatten(cube)
        column = pl.Series(name, values, nan_to_null=bool(np.isnan(cube).any()))
        return column if type_ == "float" else column.cast(COLUMN_TYPES[type_])

    def text_column(self, name: str, values: Sequence[object]) -> pl.Series:
        """Build a column of text from each entry's value: a string, None, or a tuple or array of strings.

        Integer codes are stacked in place of the strings, which is much quicker.
        """
        # Each distinct text gets the next free code when it is first looked up.
        labels: dict[object, int] = defaultdict(lambda: len(labels))
        codes: list[object] = []
        for value in values:
            if isinstance(value, np.ndarray) and value.dtype == object:
                codes.append([labels[word] for word in value])
            elif isinstance(value, np.ndarray):
                words, positions = np.unique(value, return_inverse=True)
                word_codes = np.array([labels[str(word) or None] for word in words])
                codes.append(word_codes[positions])
            elif isinstance(value, tuple):
                codes.append([labels[word] for word in value])
            else:
                codes.append(labels[value])
        column = pl.Series(name, list(labels), pl.String)
        if len(labels) > 1:
            return column.gather(self.flatten(self.stack(codes, np.uint32)))
        if self.keep_mask is None:
            size = self.entry_count * self.replicate_count * (self.row_count or 1)
        else:
            size = int(self.keep_mask.sum())
        return column.new_from_index(0, size)

"""Gathers events during a run, and turns them into typed columns afterwards."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import polars as pl
from attrs import define, field

from limanda.sim.batch import ALL_REPLICATES, Array, Batch, collapse_equal_rows
from limanda.sim.clock import TICKS_PER_YEAR, to_epoch_days
from limanda.sim.copying import Copier, copy_state
from limanda.sim.errors import InputError
from limanda.sim.events import COLUMN_TYPES, DETAIL_LEVELS, Detail, Event, EventKind, kind_of
from limanda.sim.log.log import IDS_PER_REPLICATE, FramesByKind, Log

type Cause = int | Array
"""The position of an entry in the recorder, for all replicates or for each.

It leads to that entry's first event. Each `CAUSE_ROW_STRIDE` that is added leads one event further.
"""
CAUSE_ROW_STRIDE = 2**32
NO_CAUSE = -1
_ENTRY_OVERHEAD_BYTES = 1000
_ENTRIES_PER_GROWTH_CALLBACK = 100


class LogEntry(NamedTuple):
    """One emitted event, standing for every replicate in `mask` and for `rows` rows in each."""

    event: Event
    ticks: int | Array
    cause: Cause
    mask: Array | None
    rows: int | None

    def select_replicates(self, copier: Copier) -> LogEntry:
        """The same for a copy's replicates. Where there are rows, an array with one axis is by row."""
        axes = 2 if self.rows else 1
        values = ((name, getattr(self.event, name)) for name in kind_of(type(self.event)).fields)
        cut: dict[str, Any] = {
            name: copier.select_replicates(value)
            for name, value in values
            if isinstance(value, np.ndarray) and value.ndim == axes
        }
        return LogEntry(
            _replace_unvalidated(self.event, cut),
            copier(self.ticks),
            copier(self.cause),
            copier(self.mask),
            self.rows,
        )

    def compact(self, blank: Collection[str]) -> tuple[LogEntry, int]:
        """The same with no more than its own numbers in memory, and their bytes. Some are left out."""
        values = ((name, getattr(self.event, name)) for name in kind_of(type(self.event)).fields)
        arrays = {
            name: None if name in blank else collapse_equal_rows(value).copy()
            for name, value in values
            if isinstance(value, np.ndarray) and value.dtype.kind == "f"
        }
        event = _replace_unvalidated(self.event, arrays)
        held = (
            *(getattr(event, name) for name in kind_of(type(event)).fields),
            self.ticks,
            self.cause,
            self.mask,
        )
        return self._replace(event=event), _ENTRY_OVERHEAD_BYTES + sum(
            getattr(each, "nbytes", 0) for each in held
        )


def _replace_unvalidated(event: Event, values: Mapping[str, object]) -> Event:
    """A copy that passes no validator, since those are for plain values."""
    twin = object.__new__(type(event))
    for name in attrs.fields_dict(type(event)):
        object.__setattr__(twin, name, values[name] if name in values else getattr(event, name, None))
    return twin


@define(eq=False)
class Recorder:
    """Keeps events as they were emitted, so the arrays in them must never be changed in place."""

    batch: Batch
    detail: Detail
    on_growth: Callable[[], None] | None = field(default=None, init=False)
    """It is called after every so many entries."""
    _entries: list[LogEntry] = field(factory=list, init=False)
    _is_recorded_cache: dict[type[Event], bool] = field(factory=dict, init=False)
    _is_enabled: bool = field(default=True, init=False)
    _first_ids_cache: Array | None = field(default=None, init=False)

    def is_recording(self, event_type: type[Event]) -> bool:
        kept = self._is_recorded_cache.get(event_type)
        if kept is None:
            wanted = DETAIL_LEVELS.index(event_type.detail) <= DETAIL_LEVELS.index(self.detail)
            kept = self._is_recorded_cache[event_type] = wanted and self._is_enabled
        return kept

    def disabled_copy(self) -> Recorder:
        """One that keeps nothing."""
        recorder = Recorder(self.batch, self.detail)
        recorder._is_enabled = False
        return recorder

    def record(self, entry: LogEntry) -> Cause:
        """Keep an entry. Where the level of detail leaves it out, its own cause stands in for it."""
        if not self.is_recording(type(entry.event)):
            return entry.cause
        self._entries.append(entry)
        if not len(self._entries) % _ENTRIES_PER_GROWTH_CALLBACK and self.on_growth:
            self.on_growth()
        return len(self._entries) - 1

    def count_events_from(self, position: int) -> tuple[int, int]:
        """The events of all replicates in the entries from a position on, and the position after them."""
        each = (
            (entry.rows or 1)
            * (1.0 if entry.mask is None else np.count_nonzero(entry.mask) / entry.mask.size)
            for entry in self._entries[position:]
        )
        return round(sum(each) * self.batch.size), len(self._entries)

    def build_log(self, mask: Array = ALL_REPLICATES) -> Log:
        """The log of all the replicates, or of some."""
        self.on_growth = None
        if not mask.all():
            return copy_state(self, self.batch, np.array(self.batch.replicates)[mask].tolist()).build_log()
        by_type: dict[type[Event], dict[int | None, list[int]]] = defaultdict(lambda: defaultdict(list))
        for position, entry in enumerate(self._entries):
            if entry.mask is None or entry.mask.any():
                by_type[type(entry.event)][entry.rows].append(position)
        kinds = {kind_of(event_type).name: kind_of(event_type) for event_type in by_type}
        groups: dict[str, list[list[int]]] = defaultdict(list)
        for event_type, by_rows in by_type.items():
            if kinds[(kind := kind_of(event_type)).name] != kind:
                raise InputError(f"two different event classes are both logged as {kind.name!r}; rename one")
            groups[kind.name].extend(by_rows.values())
        return Log(kinds, self.detail, [_RecordedFrames(self, kinds, dict(groups))])

    def build_frame(self, kind: EventKind, groups: list[list[int]], columns: Collection[str]) -> pl.DataFrame:
        """The events of one kind, from the positions of its entries, grouped by their number of rows."""
        if len(groups) == 1:
            return self._build_group_frame(kind, groups[0], columns)
        frames = (self._build_group_frame(kind, positions, {"id", *columns}) for positions in groups)
        return pl.concat(frames).sort("id")

    def _copy_with(self, copier: Copier) -> Recorder:
        twin = Recorder(copier.batch, self.detail)
        twin._is_enabled = self._is_enabled
        twin._entries = (
            [entry.select_replicates(copier) for entry in self._entries]
            if copier.is_subset
            else [*self._entries]
        )
        return twin

    def _compute_first_ids(self) -> Array:
        """Each entry's first id within its replicate, as (entry, replicate)."""
        masked = any(entry.mask is not None for entry in self._entries)
        counts = np.zeros((len(self._entries), self.batch.size if masked else 1), np.int64)
        counts[:] = np.array([entry.rows or 1 for entry in self._entries], np.int64)[:, None]
        for position, entry in enumerate(self._entries if masked else ()):
            if entry.mask is not None:
                counts[position] = entry.mask.sum(-1) if entry.rows else entry.mask
        return np.asarray(counts.cumsum(0) - counts)

    def _build_group_frame(
        self, kind: EventKind, positions: list[int], wanted: Collection[str]
    ) -> pl.DataFrame:
        entries = [self._entries[position] for position in positions]
        rows = entries[0].rows
        block, replicates = (
            _ColumnBuilder(len(entries), self.batch.size, rows),
            np.array(self.batch.replicates)[:, None],
        )
        within: Array = np.arange(rows or 1)
        if any(entry.mask is not None for entry in entries):
            keep = block.stack([True if entry.mask is None else entry.mask for entry in entries], bool)
            within = keep.cumsum(-1) - 1
            block.keep_mask = block.flatten(keep)

        def ids(of: Array) -> Array:
            if self._first_ids_cache is None:
                self._first_ids_cache = self._compute_first_ids()
            rows_on, entry = np.divmod(np.maximum(of, 0), CAUSE_ROW_STRIDE)
            first = np.take_along_axis(self._first_ids_cache[..., None], entry, 0)
            return np.asarray(replicates * IDS_PER_REPLICATE + first + rows_on)

        def column(name: str) -> pl.Series:
            match name:
                case "id":
                    return pl.Series(
                        name, block.flatten(ids(np.array(positions)[:, None, None]) + within), pl.Int64
                    )
                case "replicate":
                    return pl.Series(name, block.flatten(replicates), pl.Int64)
                case "time" | "date":
                    ticks = block.stack_by_replicate([entry.ticks for entry in entries])[..., None]
                    if name == "time":
                        return pl.Series(name, block.flatten(ticks / TICKS_PER_YEAR), pl.Float64)
                    return pl.Series(name, block.flatten(to_epoch_days(ticks)), pl.Int32).cast(pl.Date)
                case "kind":
                    return block.text_column(name, [kind.name])
                case "cause":
                    given = [entry.cause for entry in entries]
                    by_row = entries[0].event._rows_have_causes and rows
                    causes = (
                        block.stack(given, np.int64) if by_row else block.stack_by_replicate(given)[..., None]
                    )
                    return block.to_series(name, np.where(causes < 0, np.nan, ids(causes)), "int")
            values, type_ = [getattr(entry.event, name) for entry in entries], kind.fields.get(name, "str")
            return (
                block.text_column(name, values)
                if type_ == "str"
                else block.number_column(name, values, type_)
            )

        return pl.DataFrame([column(name) for name in kind.schema if name in wanted])


@define(eq=False)
class _RecordedFrames(FramesByKind):
    """Each is built when it is first asked for."""

    recorder: Recorder
    kinds: dict[str, EventKind]
    entry_positions: dict[str, list[list[int]]]
    frame_cache: dict[str, pl.DataFrame] = field(factory=dict)

    def __getitem__(self, name: str) -> pl.DataFrame:
        if name not in self.frame_cache:
            self.frame_cache[name] = self.select_columns(name, list(self.kinds[name].schema))
        return self.frame_cache[name]

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame:
        whole = self.frame_cache.get(name)
        return (
            self.recorder.build_frame(self.kinds[name], self.entry_positions[name], columns)
            if whole is None
            else whole
        ).select(columns)

    def compact(self, name: str, columns: Sequence[str]) -> tuple[_RecordedFrames, int]:
        recorder, blank = (
            Recorder(self.recorder.batch, self.recorder.detail),
            {it for each in self.entry_positions[name] for it in each},
        )
        pairs = [
            entry.compact(columns if at in blank else ()) for at, entry in enumerate(self.recorder._entries)
        ]
        recorder._entries = [entry for entry, _ in pairs]
        return _RecordedFrames(recorder, self.kinds, self.entry_positions), sum(size for _, size in pairs)


@define
class _ColumnBuilder:
    """Lays out the values of like entries as (entry, replicate, row), and flattens them in id order."""

    entry_count: int
    replicate_count: int
    row_count: int | None
    keep_mask: Array | None = None

    def stack(self, values: Sequence[object], dtype: type) -> Array:
        cube: Array = np.empty((self.entry_count, self.replicate_count, self.row_count or 1), dtype)
        target = cube if self.row_count else cube[..., 0]
        for position, value in enumerate(values):
            target[position] = value
        return cube

    def stack_by_replicate(self, values: Sequence[int | Array]) -> Array:
        if all(type(value) is int for value in values):
            return np.array(values, np.int64)[:, None]
        return np.stack([np.broadcast_to(value, self.replicate_count) for value in values])

    def flatten(self, cube: Array) -> Array:
        full = np.empty((self.replicate_count, self.entry_count, self.row_count or 1), cube.dtype)
        full.transpose(1, 0, 2)[...] = cube
        return full.ravel() if self.keep_mask is None else full.ravel()[self.keep_mask]

    def number_column(self, name: str, values: Sequence[object], type_: str) -> pl.Series:
        if type_ == "int" and all(type(value) is int for value in values):
            return pl.Series(name, self.flatten(np.array(values, np.int64)[:, None, None]))
        return self.to_series(name, self.stack(values, float), type_)

    def to_series(self, name: str, cube: Array, type_: str) -> pl.Series:
        values = self.flatten(cube)
        column = pl.Series(name, values, nan_to_null=bool(np.isnan(cube).any()))
        return column if type_ == "float" else column.cast(COLUMN_TYPES[type_])

    def text_column(self, name: str, values: Sequence[object]) -> pl.Series:
        labels: dict[object, int] = defaultdict(lambda: len(labels))
        codes: list[object] = []
        for value in values:
            if isinstance(value, np.ndarray) and value.dtype == object:
                codes.append([labels[word] for word in value])
            elif isinstance(value, np.ndarray):
                words, positions = np.unique(value, return_inverse=True)
                codes.append(np.array([labels[str(word) or None] for word in words])[positions])
            else:
                codes.append([labels[word] for word in value] if isinstance(value, tuple) else labels[value])
        column = pl.Series(name, list(labels), pl.String)
        if len(labels) > 1:
            return column.gather(self.flatten(self.stack(codes, np.uint32)))
        size = (
            self.entry_count * self.replicate_count * (self.row_count or 1)
            if self.keep_mask is None
            else self.keep_mask.sum()
        )
        return column.new_from_index(0, int(size))

"""The log of a run, and the questions that need no knowledge of fish."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Self, cast

import polars as pl
from attrs import define

from limanda.sim.clock import Date
from limanda.sim.errors import InputError, require_type, unknown_name_message
from limanda.sim.events import (
    COMMON_COLUMNS,
    DETAIL_LEVELS,
    Detail,
    Event,
    EventKind,
    built_in_class_of,
    built_in_event_classes,
    kind_of,
)
from limanda.sim.log.columns import LogColumns, unused_column_name
from limanda.sim.log.filters import NO_FILTER, LogFilter, TimeRange
from limanda.sim.log.story import Story, build_story, format_sentences, is_negligible_event

# An id is its replicate times this, plus its place in that replicate. So it is the same in any batch.
IDS_PER_REPLICATE = 1_000_000_000


class FramesByKind(Mapping[str, pl.DataFrame | pl.LazyFrame]):
    """A frame for each kind, which costs something to get. A few of its columns may cost less."""

    kinds: Mapping[str, EventKind]

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        return self[name].select(columns)

    def compact(self, name: str, columns: Sequence[str]) -> tuple[LogPart, int]:
        """The same in as little memory as may be, and those bytes. Some columns of one kind may be blank."""
        return self, sum(int(frame.lazy().collect().estimated_size()) for frame in self.values())

    def __contains__(self, name: object) -> bool:
        return name in self.kinds

    def __iter__(self) -> Iterator[str]:
        return iter(self.kinds)

    def __len__(self) -> int:
        return len(self.kinds)


type LogPart = Mapping[str, pl.DataFrame | pl.LazyFrame] | pl.LazyFrame
"""The events of some replicates: a frame for each kind, or one frame of all kinds."""


def _do_nothing() -> None:
    pass


@define(eq=False, slots=False, repr=False)
class Log:
    """Every event of a run. A saved log is scanned lazily, so a query reads only what it needs."""

    kinds: Mapping[str, EventKind]
    detail: Detail
    _parts: Sequence[LogPart]
    _whole: Log | None = None
    """The log that this one was narrowed from."""
    _check_source: Callable[[], None] = _do_nothing
    """It raises an error if the file that the log reads is no longer its own."""
    _applied_filter: LogFilter = NO_FILTER

    @classmethod
    def like(cls, log: Log) -> Self:
        """The same events, in a log of this class."""
        if isinstance(log, cls):
            return log
        return cls(log.kinds, log.detail, log._parts, log._whole, log._check_source, log._applied_filter)

    @classmethod
    def join(cls, logs: Sequence[Log]) -> Log:
        """Put the logs of batches end to end."""
        if len(logs) == 1:
            return logs[0]
        kinds = {name: kind for log in logs for name, kind in log.kinds.items()}
        return cls(kinds, logs[0].detail, [part for log in logs for part in log._parts])

    @classmethod
    def interleave(cls, logs: Sequence[Log]) -> Log:
        """Put together the logs of batches whose replicates lie among each other's."""
        if len(logs) == 1:
            return logs[0]
        whole = cls.join(logs)
        return cls(whole.kinds, whole.detail, [{name: whole.of(name).sort("id") for name in whole.kinds}])

    @cached_property
    def events(self) -> pl.DataFrame:
        """All events in order, with the columns of every kind."""
        return self.scan().collect()

    def scan(self, kind: str | type[Event] | None = None) -> pl.LazyFrame:
        """All events, or one kind with its own columns alone, as a lazy frame."""
        if kind is None:
            return pl.concat(list(self.by_batch()), how="diagonal", parallel=False)
        self._check_source()
        found = self._resolve_kind(kind)
        frames = [
            self._columns.select_kind(found, part)
            if isinstance(part, pl.LazyFrame)
            else part[found.name].lazy()
            for part in (self._parts if found.name in self.kinds else ())
            if isinstance(part, pl.LazyFrame) or found.name in part
        ]
        return frames[0] if len(frames) == 1 else pl.concat(frames or [pl.LazyFrame(schema=found.schema)])

    def by_batch(self) -> Iterator[pl.LazyFrame]:
        """All events, in the pieces in which they were made, for work that must not hold them all at once."""
        self._check_source()
        empty = pl.LazyFrame(schema=self.schema)
        for part in self._parts:
            if isinstance(part, pl.LazyFrame):
                yield part
            else:
                kinds = (kind for name, kind in self.kinds.items() if name in part)
                frames = (part[kind.name].lazy().rename(self._columns.renamed_fields(kind)) for kind in kinds)
                yield pl.concat([empty, *frames], how="diagonal").sort("id")

    @property
    def schema(self) -> dict[str, type[pl.DataType]]:
        """The columns of `events`."""
        return self._columns.schema(self.kinds.values())

    @property
    def whole(self) -> Log:
        """The log that this one was narrowed from, or itself."""
        return self._whole or self

    @cached_property
    def replicates(self) -> Sequence[int]:
        """Their numbers, whether or not a narrowed log has any of their events."""
        if self._whole:
            return self._whole.replicates if (chosen := self._applied_filter.replicates) is None else chosen
        replicate = pl.col("replicate")
        span = self.scan().select(first=replicate.min(), last=replicate.max()).collect(engine="streaming")
        first, last = span.row(0)
        return range(first or 0, (last or 0) + 1)

    def gathered(self) -> Log:
        """The same log, with each kind in memory as one frame."""
        return Log(self.kinds, self.detail, [{name: self.of(name).rechunk() for name in self.kinds}])

    def of(self, kind: str | type[Event]) -> pl.DataFrame:
        """The events of one kind, as a tidy frame with that kind's columns."""
        return self.scan(kind).collect()

    def filter(
        self,
        *,
        kind: str | type[Event] | Iterable[str | type[Event]] | None = None,
        entity: str | Iterable[str] | None = None,
        cohort: int | Iterable[int] | None = None,
        replicate: int | Iterable[int] | None = None,
        start: Date | None = None,
        end: Date | None = None,
    ) -> Self:
        """Narrow the log. `start` and `end` are included, and a bare year as `end` means all of it."""
        events, kinds, (chosen, names, period, by_kind) = self.scan(), dict(self.kinds), self._applied_filter
        if kind is not None:
            wanted = [self._resolve_kind(each) for each in _as_list(kind)]
            kinds = {each.name: each for each in wanted if each.name in kinds}
            events = events.filter(pl.col("kind").is_in(list(kinds)))
        if entity is not None:
            names = (*names, self._validate_entities(_as_list(entity)))
            events = events.filter(self._mentions_any(names[-1]))
        if cohort is not None:
            self.require("events", "following a cohort")
            has_cohorts = self.schema.get("cohort") == pl.Int64
            events = events.filter(
                pl.col("cohort").is_in(_as_integers(cohort)) if has_cohorts else pl.lit(False)
            )
        if replicate is not None:
            chosen = self._select_replicates(replicate)
            events = events.filter(is_in_numbers("replicate", chosen))
        if start is not None:
            period = period._replace(start=max(period.start, TimeRange.from_date(start).start))
            events = events.filter(self.belongs_to >= period.start)
        if end is not None:
            if start is not None and TimeRange.from_date(start).start >= TimeRange.from_date(end).stop:
                raise InputError(f"the period ends ({end}) before it starts ({start})")
            period = period._replace(stop=min(period.stop, TimeRange.from_date(end).stop))
            events = events.filter(self.belongs_to < period.stop)
        narrowing = LogFilter(chosen, names, period, by_kind or kind is not None or cohort is not None)
        fields = (
            self._columns.renamed_fields(it).get(name, name) for it in kinds.values() for name in it.fields
        )
        events = events.select(list(dict.fromkeys([*COMMON_COLUMNS, *fields])))
        return type(self)(kinds, self.detail, [events], self.whole, self._check_source, narrowing)

    @property
    def belongs_to(self) -> pl.Expr:
        """An event's time. What sums up a year is logged as the next begins, but belongs to its end."""
        time = pl.col("time")
        if self.schema.get("year") != pl.Int64:
            return time
        return time - 1e-9 * (time == pl.col("year") + 1).fill_null(False)

    def diary(self, limit: int | None = None, *, dust: bool = False) -> Story:
        """The events in plain words, without those that tell of next to nothing unless you ask for `dust`.

        Narrow the log with `filter` first.
        """
        events, dusty = self.scan(), is_negligible_event({} if dust else self.kinds)
        kept = events.filter(~dusty)
        shown = (kept if limit is None else kept.head(limit)).collect(engine="streaming")
        if shown.height == limit:
            events = events.filter(pl.col("id") <= (shown["id"].max() or 0))
        count = events.select(dusty.sum()).collect(engine="streaming").item()
        note = f"Left out as dust: {count:,} event{'s' * (count > 1)}." if count else ""
        return build_story(shown, self.sentences(shown), note=note)

    def sentences(self, events: pl.DataFrame) -> list[str]:
        """What some rows of `events` say."""
        return format_sentences(events, self.kinds, self._columns)

    def how_often(self, kind: str | type[Event], by: str | Sequence[str] = ()) -> pl.DataFrame:
        """A row for each entity, and for each "year", "month" or value of the fields that it goes `by`.

        It happens in so many `replicates`, which are a `share` of all, and so many `times` in a replicate on
        average. Where it does, the first time is at the `earliest`, `median` and `latest` on those dates.
        """
        return frequency_table(self.scan(kind), self._resolve_kind(kind), _as_list(by), len(self.replicates))

    def why(self, event_id: int) -> Story:
        """An event and then its causes, back to the first."""
        require_type(event_id, Integral)
        chain: list[pl.DataFrame] = []
        wanted: int | None = event_id
        while wanted is not None:
            row = self.scan().filter(pl.col("id") == wanted).collect(engine="streaming")
            if row.is_empty():
                raise InputError(
                    f"the cause of event {chain[-1]['id'][0]} is not in this log; ask the unfiltered one"
                    if chain
                    else f"the log has no event with id {event_id}"
                )
            chain.append(row)
            wanted = row["cause"][0]
        events = pl.concat(chain)
        return build_story(events, self.sentences(events), causal=True)

    def require(self, detail: Detail, purpose: str) -> None:
        """Refuse a question that the log is too coarse to answer."""
        if DETAIL_LEVELS.index(self.detail) < DETAIL_LEVELS.index(detail):
            raise InputError(
                f"{purpose} needs the level of detail {detail!r}, and this log has {self.detail!r}. "
                f'Run again with detail="{detail}" (--detail {detail}).'
            )

    def __repr__(self) -> str:
        counts = self.scan().group_by("kind").len().sort("kind").collect(engine="streaming")
        listing = ", ".join(f"{count:,} {kind}" for kind, count in counts.iter_rows())
        return f"Log(detail={self.detail!r}: {listing or 'no events'})"

    def _resolve_kind(self, kind: str | type[Event]) -> EventKind:
        name = kind if isinstance(kind, str) else kind_of(kind).name
        if name in self.kinds:
            return self.kinds[name]
        if isinstance(kind, str):
            classes = built_in_event_classes()
            if kind not in classes:
                raise InputError(unknown_name_message("kind of event", kind, sorted({*self.kinds, *classes})))
            kind = classes[kind]
        self.require(kind.detail, f"a list of {name} events")
        return kind_of(kind)

    @cached_property
    def _columns(self) -> LogColumns:
        return LogColumns.from_kinds(self.whole.kinds.values())

    def _select_replicates(self, wanted: int | Iterable[int]) -> list[int]:
        numbers, known = _as_integers(wanted), self.whole.replicates
        for number in numbers:
            if number not in known:
                has = (
                    f"replicates {known[0]} to {known[-1]}"
                    if len(known) > 1
                    else f"only replicate {known[0]}"
                )
                raise InputError(f"there is no replicate {number}; the run has {has}")
        chosen = self._applied_filter.replicates
        return sorted(set(numbers).intersection(numbers if chosen is None else chosen))

    def _validate_entities(self, names: Sequence[str]) -> list[str]:
        whole = self.whole
        for name in names:
            require_type(name, str)
            naming = whole.scan().filter(whole._mentions_any([name])).select("id").head(1)
            if naming.collect(engine="streaming").is_empty():
                columns = whole.scan().select(whole._entity_columns).unique().collect(engine="streaming")
                known = {each for column in columns for each in column.drop_nulls().unique()}
                raise InputError(unknown_name_message("entity", name, sorted(known)))
        return list(names)

    def _mentions_any(self, names: Sequence[str]) -> pl.Expr:
        return pl.any_horizontal(pl.col(self._entity_columns).is_in(list(names)))

    @property
    def _entity_columns(self) -> list[str]:
        """The columns of the entity that an event is of, and of any other that it names."""
        return [name for name in ("entity", "stock", "fleet", "area") if self.schema.get(name) == pl.String]


def has_event_kind(log: Log, event: type[Event]) -> bool:
    """Whether it has a built-in kind, and not a user's of that name."""
    kind = log.kinds.get(kind_of(event).name)
    return kind is not None and built_in_class_of(kind) is event


def events_of(log: Log, event: type[Event]) -> pl.LazyFrame:
    """Those of a built-in kind, at any level of detail, with today's fields in a log of any age."""
    empty = pl.LazyFrame(schema=kind_of(event).schema)
    return pl.concat([empty, log.scan(event)], how="diagonal") if has_event_kind(log, event) else empty


def select_event_kinds(log: Log, events: Iterable[type[Event]]) -> Log:
    """Those of some built-in kinds. Unlike `filter`, it builds no frames of the others."""
    kinds = {
        name: log.kinds[name] for name in (kind_of(each).name for each in events if has_event_kind(log, each))
    }
    some = Log(kinds, log.detail, log._parts, log.whole, log._check_source)
    rows = some.scan().filter(pl.col("kind").is_in(list(kinds))).select(list(some.schema))
    return Log(kinds, log.detail, [rows], log.whole, log._check_source)


def load_into_memory(log: Log, narrow: Callable[[pl.LazyFrame], pl.LazyFrame] = pl.LazyFrame.lazy) -> Log:
    """Read into memory in one pass, where each question of a saved log would be another."""
    return Log(log.kinds, log.detail, [narrow(log.scan()).collect(engine="streaming").lazy()], log.whole)


def is_in_numbers(column: str, numbers: Sequence[int]) -> pl.Expr:
    """Its range comes first, since a saved log can skip what lies outside that."""
    if not numbers:
        return pl.lit(False)
    return pl.col(column).is_between(min(numbers), max(numbers)) & pl.col(column).is_in(list(numbers))


def read_event_columns(log: Log, name: str, columns: Sequence[str]) -> pl.DataFrame:
    """Some columns of one kind of event, without the work of building the others."""
    parts = log._parts
    if not all(isinstance(part, FramesByKind) and name in part for part in parts):
        return log.scan(name).select(columns).collect()
    frames = (cast(FramesByKind, part).select_columns(name, columns) for part in parts)
    return pl.concat(
        [each if isinstance(each, pl.DataFrame) else each.collect() for each in frames], rechunk=False
    )


def compact_log(log: Log, name: str, columns: Sequence[str]) -> tuple[Log, int]:
    """One batch's log as `FramesByKind.packed` gives it."""
    (part,) = log._parts
    if isinstance(part, FramesByKind):
        part, size = part.compact(name, columns)
        return Log(log.kinds, log.detail, [part]), size
    return log, sum(int(log.of(each).estimated_size()) for each in log.kinds)


def _as_list(wanted: object) -> list[Any]:
    return list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]


def _as_integers(wanted: int | Iterable[int]) -> list[int]:
    numbers = _as_list(wanted)
    for number in numbers:
        require_type(number, Integral)
    return list(map(int, numbers))


def frequency_table(
    events: pl.LazyFrame, kind: EventKind, by: Sequence[str], replicates: int
) -> pl.DataFrame:
    date = pl.col("date")
    known = {"year": date.dt.year().cast(pl.Int64), "month": date.dt.month().cast(pl.Int64)}
    known |= {name: pl.col(name) for name in ("entity", *kind.fields)}
    for name in by:
        if name not in known:
            raise InputError(unknown_name_message(f"field of {kind.name} events", name, known))
    keys = {"entity": pl.col("entity")} | {name: known[name] for name in by}
    is_repeated = (event := built_in_class_of(kind)) is not None and event._counts_once_per_instant
    count, first = pl.col("id"), pl.col("date").cast(pl.Int32)
    results = {
        "replicates": pl.len().cast(pl.Int64),
        "share": pl.len() / replicates,
        "times": count.sum() / replicates,
        "earliest": first.min().cast(pl.Date),
        "median": first.median().floor().cast(pl.Int32).cast(pl.Date),
        "latest": first.max().cast(pl.Date),
    }
    return (
        events.select("replicate", "date", "time", **keys)
        .group_by("replicate", *keys)
        .agg(date.min(), id=pl.col("time").n_unique() if is_repeated else pl.len())
        .group_by(*keys)
        .agg(each.alias(unused_column_name(name, keys)) for name, each in results.items())
        .sort(*keys, nulls_last=True)
        .collect(engine="streaming")
    )

"""The `Log` of a run, with the queries that need no knowledge of fish.

A log holds its events in parts, usually one for each batch of replicates. A part may be in memory or on
disk, and is read only as far as a query needs. Users get the subclass `FisheryLog`, which adds the queries
about fisheries. The functions after the class serve limanda's own analyses and storage.
"""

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

IDS_PER_REPLICATE = 1_000_000_000
"""An event's id is its replicate times this, plus the number of earlier events in that replicate.

So an event has the same id whichever batch its replicate ran in.
"""


class FramesByKind(Mapping[str, pl.DataFrame | pl.LazyFrame]):
    """The base class of parts of a log that build or read the frame of a kind of event on demand.

    An instance maps the name of each kind to its frame. Getting a whole frame takes work, so a subclass may
    offer a cheaper way to get a few columns.
    """

    kinds: Mapping[str, EventKind]

    def select_columns(self, name: str, columns: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        """Return some columns of the kind of event called `name`."""
        return self[name].select(columns)

    def compact(self, name: str, columns: Sequence[str]) -> tuple[LogPart, int]:
        """Return the same events in as little memory as possible, and their size in bytes.

        The given columns of the kind called `name` may be left blank, since the caller keeps those itself.
        """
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
    """The record of every event of a run, which can be filtered, tabulated or read as sentences.

    Every event has an `id`, `replicate`, `time` in decimal years, `date`, `kind`, `entity` and the id of its
    `cause`, as well as the fields of its kind. Use `of` for a frame of one kind, `filter` to narrow the log,
    `diary` to read it, and `why` to trace an event's causes. A saved log is scanned lazily, so a query reads
    only what it needs.

    Attributes
    ----------
    kinds
        The kinds of event in the log, by name.
    detail
        The level of detail at which the run was logged: "yearly", "events" or "cohorts".
    """

    kinds: Mapping[str, EventKind]
    detail: Detail
    _parts: Sequence[LogPart]
    """The events, in parts that are in order of replicate."""
    _whole: Log | None = None
    """The unfiltered log that this one was narrowed from, if any."""
    _check_source: Callable[[], None] = _do_nothing
    """A function that raises an error if the file that the log reads is no longer the log's own."""
    _applied_filter: LogFilter = NO_FILTER

    @classmethod
    def like(cls, log: Log) -> Self:
        """Return the events of `log` as an instance of this class, such as a subclass with more queries."""
        if isinstance(log, cls):
            return log
        return cls(log.kinds, log.detail, log._parts, log._whole, log._check_source, log._applied_filter)

    @classmethod
    def join(cls, logs: Sequence[Log]) -> Log:
        """Return one log with the events of several batches' `logs`, given in order of replicate."""
        if len(logs) == 1:
            return logs[0]
        kinds = {name: kind for log in logs for name, kind in log.kinds.items()}
        return cls(kinds, logs[0].detail, [part for log in logs for part in log._parts])

    @classmethod
    def interleave(cls, logs: Sequence[Log]) -> Log:
        """Return one log, sorted by id, from `logs` whose replicates interleave, such as 0, 2 and 1, 3."""
        if len(logs) == 1:
            return logs[0]
        joined = cls.join(logs)
        return cls(joined.kinds, joined.detail, [{name: joined.of(name).sort("id") for name in joined.kinds}])

    @cached_property
    def events(self) -> pl.DataFrame:
        """All events in order of id, as one wide frame with the columns of every kind."""
        return self.scan().collect()

    def scan(self, kind: str | type[Event] | None = None) -> pl.LazyFrame:
        """Return events as a lazy frame, so that polars reads only what a query needs.

        Parameters
        ----------
        kind
            The name or class of one kind of event. The default is all kinds.

        Returns
        -------
        polars.LazyFrame
            The events, with the columns of that kind alone, or else with those of every kind.
        """
        if kind is None:
            return pl.concat(list(self.by_batch()), how="diagonal", parallel=False)
        self._check_source()
        event_kind = self._resolve_kind(kind)
        frames = []
        if event_kind.name in self.kinds:
            for part in self._parts:
                if isinstance(part, pl.LazyFrame):
                    frames.append(self._columns.select_kind(event_kind, part))
                elif event_kind.name in part:
                    frames.append(part[event_kind.name].lazy())
        if len(frames) == 1:
            return frames[0]
        return pl.concat(frames or [pl.LazyFrame(schema=event_kind.schema)])

    def by_batch(self) -> Iterator[pl.LazyFrame]:
        """Yield all events as one lazy wide frame for each batch, for work that cannot hold them all."""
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
        """The name and polars type of each column of `events`."""
        return self._columns.schema(self.kinds.values())

    @property
    def whole(self) -> Log:
        """The unfiltered log that this one was narrowed from, or this log if it is unfiltered."""
        return self._whole or self

    @cached_property
    def replicates(self) -> Sequence[int]:
        """The numbers of the log's replicates, including any in which a filter has left no events."""
        if self._whole:
            chosen = self._applied_filter.replicates
            return self._whole.replicates if chosen is None else chosen
        replicate = pl.col("replicate")
        span = self.scan().select(first=replicate.min(), last=replicate.max()).collect(engine="streaming")
        first, last = span.row(0)
        return range(first or 0, (last or 0) + 1)

    def gathered(self) -> Log:
        """Return the same log with each kind of event held in memory as one frame."""
        return Log(self.kinds, self.detail, [{name: self.of(name).rechunk() for name in self.kinds}])

    def of(self, kind: str | type[Event]) -> pl.DataFrame:
        """Return the events of one kind as a tidy frame.

        Parameters
        ----------
        kind
            The name of the kind, such as "quota_exhausted", or its class.

        Returns
        -------
        polars.DataFrame
            A row for each event, with the common columns and the fields of that kind.
        """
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
        """Return a narrower log, with only the events that meet all the given conditions.

        Parameters
        ----------
        kind
            One or more kinds of event, by name or class.
        entity
            One or more names. An event is kept if its `entity`, `stock`, `fleet` or `area` is among them.
        cohort
            One or more year classes. This needs at least the level of detail "events".
        replicate
            One or more replicate numbers.
        start, end
            The first and last date or decimal year, both included. A bare year as `end` means all of that
            year. A year's totals count as part of that year, although they are logged on the next 1 January.

        Returns
        -------
        Log
            A log of the same class, which can be filtered further.
        """
        events = self.scan()
        kinds = dict(self.kinds)
        replicates, entities, period, was_by_kind_or_cohort = self._applied_filter
        if kind is not None:
            wanted = [self._resolve_kind(name_or_class) for name_or_class in _as_list(kind)]
            kinds = {event_kind.name: event_kind for event_kind in wanted if event_kind.name in kinds}
            events = events.filter(pl.col("kind").is_in(list(kinds)))
        if entity is not None:
            entities = (*entities, self._validate_entities(_as_list(entity)))
            events = events.filter(self._mentions_any(entities[-1]))
        if cohort is not None:
            self.require("events", "following a cohort")
            has_cohorts = self.schema.get("cohort") == pl.Int64
            events = events.filter(
                pl.col("cohort").is_in(_as_integers(cohort)) if has_cohorts else pl.lit(False)
            )
        if replicate is not None:
            replicates = self._select_replicates(replicate)
            events = events.filter(is_in_numbers("replicate", replicates))
        if start is not None:
            period = period._replace(start=max(period.start, TimeRange.from_date(start).start))
            events = events.filter(self.belongs_to >= period.start)
        if end is not None:
            if start is not None and TimeRange.from_date(start).start >= TimeRange.from_date(end).stop:
                raise InputError(f"the period ends ({end}) before it starts ({start})")
            period = period._replace(stop=min(period.stop, TimeRange.from_date(end).stop))
            events = events.filter(self.belongs_to < period.stop)
        applied_filter = LogFilter(
            replicates=replicates,
            entities=entities,
            period=period,
            is_by_kind_or_cohort=was_by_kind_or_cohort or kind is not None or cohort is not None,
        )
        columns = list(COMMON_COLUMNS)
        for event_kind in kinds.values():
            renamed = self._columns.renamed_fields(event_kind)
            columns += [renamed.get(name, name) for name in event_kind.fields]
        events = events.select(list(dict.fromkeys(columns)))
        return type(self)(kinds, self.detail, [events], self.whole, self._check_source, applied_filter)

    @property
    def belongs_to(self) -> pl.Expr:
        """A polars expression for the time, in decimal years, by which `filter` places each event.

        This is the event's `time`, except for a year's totals. Those are logged as the next year begins, but
        are placed just before the end of their own year.
        """
        time = pl.col("time")
        if self.schema.get("year") != pl.Int64:
            return time
        closes_its_year = (time == pl.col("year") + 1).fill_null(False)
        return time - 1e-9 * closes_its_year

    def diary(self, limit: int | None = None, *, dust: bool = False) -> Story:
        """Put the events into plain sentences, in order. Narrow the log with `filter` first.

        Parameters
        ----------
        limit
            The most events to show. The default is all.
        dust
            Whether to include the events whose amounts are all below 0.0005, such as half a kilogram of
            catch.

        Returns
        -------
        Story
            The events with their sentences, and a note of how many were left out as dust.
        """
        events = self.scan()
        is_dust = is_negligible_event({} if dust else self.kinds)
        notable = events.filter(~is_dust)
        shown = (notable if limit is None else notable.head(limit)).collect(engine="streaming")
        if shown.height == limit:  # Count the dust only as far as the last event that is shown.
            events = events.filter(pl.col("id") <= (shown["id"].max() or 0))
        dust_count = events.select(is_dust.sum()).collect(engine="streaming").item()
        plural = "s" if dust_count > 1 else ""
        note = f"Left out as dust: {dust_count:,} event{plural}." if dust_count else ""
        return build_story(shown, self.sentences(shown), note=note)

    def sentences(self, events: pl.DataFrame) -> list[str]:
        """Return a sentence for each row of `events`, a frame of rows taken from this log's `events`."""
        return format_sentences(events, self.kinds, self._columns)

    def how_often(self, kind: str | type[Event], by: str | Sequence[str] = ()) -> pl.DataFrame:
        """Tabulate how often a kind of event happens across the replicates, and when it first does.

        Parameters
        ----------
        kind
            The name or class of the kind of event.
        by
            What to group by as well as the entity: "year", "month" or fields of the kind.

        Returns
        -------
        polars.DataFrame
            A row for each entity and group. `replicates` is the number of replicates in which the event
            happens, and `share` is their fraction of all. `times` is the mean count over all replicates.
            `earliest`, `median` and `latest` sum up the date of the first such event, in the replicates that
            have one.
        """
        return frequency_table(self.scan(kind), self._resolve_kind(kind), _as_list(by), len(self.replicates))

    def why(self, event_id: int) -> Story:
        """Trace an event back through its causes.

        Parameters
        ----------
        event_id
            The event's `id`, as shown in a diary or a frame of events.

        Returns
        -------
        Story
            The event, then its cause, and so on back to an event that has no cause.
        """
        require_type(event_id, Integral)
        chain: list[pl.DataFrame] = []
        next_id: int | None = event_id
        while next_id is not None:
            row = self.scan().filter(pl.col("id") == next_id).collect(engine="streaming")
            if row.is_empty():
                raise InputError(
                    f"the cause of event {chain[-1]['id'][0]} is not in this log; ask the unfiltered one"
                    if chain
                    else f"the log has no event with id {event_id}"
                )
            chain.append(row)
            next_id = row["cause"][0]
        events = pl.concat(chain)
        return build_story(events, self.sentences(events), causal=True)

    def require(self, detail: Detail, purpose: str) -> None:
        """Raise an `InputError` if the log is too coarse for a query.

        Parameters
        ----------
        detail
            The least level of detail that the query needs.
        purpose
            What the message calls the query, such as "following a cohort".
        """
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
        """Look up a kind of event by name or class.

        A kind with no events in the log is accepted, unless the name is unknown or the level of detail would
        have left such events out.
        """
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
        """Check that replicates exist in the run, and return those that earlier filters have kept."""
        numbers = _as_integers(wanted)
        known = self.whole.replicates
        for number in numbers:
            if number not in known:
                if len(known) > 1:
                    available = f"replicates {known[0]} to {known[-1]}"
                else:
                    available = f"only replicate {known[0]}"
                raise InputError(f"there is no replicate {number}; the run has {available}")
        chosen = self._applied_filter.replicates
        return sorted(set(numbers).intersection(numbers if chosen is None else chosen))

    def _validate_entities(self, names: Sequence[str]) -> list[str]:
        """Check that each name is mentioned by some event of the unfiltered log, and return the names."""
        whole = self.whole
        for name in names:
            require_type(name, str)
            first_mention = whole.scan().filter(whole._mentions_any([name])).select("id").head(1)
            if first_mention.collect(engine="streaming").is_empty():
                columns = whole.scan().select(whole._entity_columns).unique().collect(engine="streaming")
                known = {entity for column in columns for entity in column.drop_nulls().unique()}
                raise InputError(unknown_name_message("entity", name, sorted(known)))
        return list(names)

    def _mentions_any(self, names: Sequence[str]) -> pl.Expr:
        return pl.any_horizontal(pl.col(self._entity_columns).is_in(list(names)))

    @property
    def _entity_columns(self) -> list[str]:
        """The columns that name an entity: the event's own, and any other that it mentions."""
        return [name for name in ("entity", "stock", "fleet", "area") if self.schema.get(name) == pl.String]


def has_event_kind(log: Log, event: type[Event]) -> bool:
    """Whether a log has the built-in kind of event, and not merely a user's kind of the same name."""
    kind = log.kinds.get(kind_of(event).name)
    return kind is not None and built_in_class_of(kind) is event


def events_of(log: Log, event: type[Event]) -> pl.LazyFrame:
    """Return the events of a built-in kind, or an empty frame if the log has none.

    Unlike `Log.scan`, this accepts any level of detail. Fields that an older log lacks are null.
    """
    empty = pl.LazyFrame(schema=kind_of(event).schema)
    return pl.concat([empty, log.scan(event)], how="diagonal") if has_event_kind(log, event) else empty


def select_event_kinds(log: Log, events: Iterable[type[Event]]) -> Log:
    """Narrow a log to some built-in kinds. Unlike `Log.filter`, this builds no frames of other kinds."""
    names = [kind_of(event).name for event in events if has_event_kind(log, event)]
    kinds = {name: log.kinds[name] for name in names}
    narrowed = Log(kinds, log.detail, log._parts, log.whole, log._check_source)
    rows = narrowed.scan().filter(pl.col("kind").is_in(list(kinds))).select(list(narrowed.schema))
    return Log(kinds, log.detail, [rows], log.whole, log._check_source)


def load_into_memory(log: Log, narrow: Callable[[pl.LazyFrame], pl.LazyFrame] = pl.LazyFrame.lazy) -> Log:
    """Read a log into memory in one pass, so that later queries do not each scan the saved file.

    `narrow` may drop events from the lazy frame before it is read.
    """
    events = narrow(log.scan()).collect(engine="streaming")
    return Log(log.kinds, log.detail, [events.lazy()], log.whole)


def is_in_numbers(column: str, numbers: Sequence[int]) -> pl.Expr:
    """Return an expression for whether a column's value is among some integers.

    The range is tested first, because polars can then skip the parts of a saved log that lie outside it.
    """
    if not numbers:
        return pl.lit(False)
    return pl.col(column).is_between(min(numbers), max(numbers)) & pl.col(column).is_in(list(numbers))


def read_event_columns(log: Log, name: str, columns: Sequence[str]) -> pl.DataFrame:
    """Return some columns of the kind of event called `name`, without building its other columns."""
    parts = log._parts
    if not all(isinstance(part, FramesByKind) and name in part for part in parts):
        return log.scan(name).select(columns).collect()
    frames = (cast(FramesByKind, part).select_columns(name, columns) for part in parts)
    return pl.concat(
        [frame if isinstance(frame, pl.DataFrame) else frame.collect() for frame in frames], rechunk=False
    )


def compact_log(log: Log, name: str, columns: Sequence[str]) -> tuple[Log, int]:
    """Return one batch's log in as little memory as possible, and its bytes (see `FramesByKind.compact`)."""
    (part,) = log._parts
    if isinstance(part, FramesByKind):
        part, size = part.compact(name, columns)
        return Log(log.kinds, log.detail, [part]), size
    return log, sum(int(log.of(kind).estimated_size()) for kind in log.kinds)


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
    """Build the table of `Log.how_often` from the events of one kind and the number of replicates."""
    date = pl.col("date")
    possible_keys = {"year": date.dt.year().cast(pl.Int64), "month": date.dt.month().cast(pl.Int64)}
    possible_keys |= {name: pl.col(name) for name in ("entity", *kind.fields)}
    for name in by:
        if name not in possible_keys:
            raise InputError(unknown_name_message(f"field of {kind.name} events", name, possible_keys))
    keys = {"entity": pl.col("entity")} | {name: possible_keys[name] for name in by}
    event_type = built_in_class_of(kind)
    counts_instants = event_type is not None and event_type._counts_once_per_instant

    # The first grouping leaves each replicate's first date in `date`, and its count of events in `id`.
    # No field can have those names.
    count = pl.col("id")
    first_day = pl.col("date").cast(pl.Int32)
    statistics = {
        "replicates": pl.len().cast(pl.Int64),
        "share": pl.len() / replicates,
        "times": count.sum() / replicates,
        "earliest": first_day.min().cast(pl.Date),
        "median": first_day.median().floor().cast(pl.Int32).cast(pl.Date),
        "latest": first_day.max().cast(pl.Date),
    }
    return (
        events.select("replicate", "date", "time", **keys)
        .group_by("replicate", *keys)
        .agg(date.min(), id=pl.col("time").n_unique() if counts_instants else pl.len())
        .group_by(*keys)
        .agg(statistic.alias(unused_column_name(name, keys)) for name, statistic in statistics.items())
        .sort(*keys, nulls_last=True)
        .collect(engine="streaming")
    )

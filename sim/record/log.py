"""The log of a run, and the questions that need no knowledge of fish."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TypeAlias, cast

import polars as pl
from attrs import define

from limanda.sim.clock import TICKS_PER_YEAR, Date, to_date, to_tick
from limanda.sim.errors import InputError, expect, unknown
from limanda.sim.events import COMMON_COLUMNS, DETAILS, Detail, Event, Kind, kind_of
from limanda.sim.record.story import Story, tell

# An id is its replicate times this, plus its place in that replicate. So it is the same in any batch.
IDS_PER_REPLICATE = 1_000_000_000


class Frames(Mapping[str, pl.DataFrame | pl.LazyFrame]):
    """A frame for each kind, which costs something to get. A few of its columns may cost less."""

    kinds: Mapping[str, Kind]

    def some_of(self, name: str, columns: Sequence[str]) -> pl.DataFrame | pl.LazyFrame:
        return self[name].select(columns)

    def packed(self, name: str, columns: Sequence[str]) -> tuple["Part", int]:
        """The same in as little memory as may be, and those bytes. Some columns of one kind may be blank."""
        return self, sum(int(frame.lazy().collect().estimated_size()) for frame in self.values())

    def __contains__(self, name: object) -> bool:
        return name in self.kinds

    def __iter__(self) -> Iterator[str]:
        return iter(self.kinds)

    def __len__(self) -> int:
        return len(self.kinds)


Part: TypeAlias = Mapping[str, pl.DataFrame | pl.LazyFrame] | pl.LazyFrame
"""The events of some replicates: a frame for each kind, or one frame of all kinds."""


def _nothing() -> None:
    pass


@define(eq=False, slots=False, repr=False)
class Log:
    """Every event of a run. A saved log is scanned lazily, so a query reads only what it needs."""

    kinds: Mapping[str, Kind]
    detail: Detail
    _parts: Sequence[Part]
    _whole: "Log | None" = None
    """The log that this one was narrowed from."""
    _check_source: Callable[[], None] = _nothing
    """It raises an error if the file that the log reads is no longer its own."""

    def __attrs_post_init__(self) -> None:
        first_use: dict[str, tuple[str, str]] = {}
        for kind in self.kinds.values():
            for name, type_ in kind.fields.items():
                other, other_type = first_use.setdefault(name, (kind.name, type_))
                if other_type != type_:
                    raise InputError(
                        f"the log has one column {name!r}, which is {other_type} in {other} events "
                        f"and {type_} in {kind.name} events; rename the field in your event"
                    )

    @classmethod
    def join(cls, logs: Sequence["Log"]) -> "Log":
        """Put the logs of batches end to end."""
        if len(logs) == 1:
            return logs[0]
        kinds = {name: kind for log in logs for name, kind in log.kinds.items()}
        return cls(kinds, logs[0].detail, [part for log in logs for part in log._parts])

    @classmethod
    def interleave(cls, logs: Sequence["Log"]) -> "Log":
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
        found = self._kind(kind)
        frames = [
            part.filter(pl.col("kind") == found.name).select(list(found.schema))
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
                yield pl.concat([empty, *(frame.lazy() for frame in part.values())], how="diagonal").sort(
                    "id"
                )

    @property
    def schema(self) -> dict[str, type[pl.DataType]]:
        """The columns of `events`."""
        fields = {name: type_ for kind in self.kinds.values() for name, type_ in kind.schema.items()}
        return COMMON_COLUMNS | dict(sorted(fields.items()))

    def gathered(self) -> "Log":
        """The same log, with each kind in memory as one frame."""
        return Log(self.kinds, self.detail, [{name: self.of(name).rechunk() for name in self.kinds}])

    def of(self, kind: str | type[Event]) -> pl.DataFrame:
        """The events of one kind, as a tidy frame with that kind's columns."""
        return self.scan(kind).collect()

    def filter(
        self,
        *,
        kind: str | type[Event] | Iterable[str | type[Event]] | None = None,
        entity: str | None = None,
        cohort: int | None = None,
        replicate: int | Iterable[int] | None = None,
        start: Date | None = None,
        end: Date | None = None,
    ) -> "Log":
        """Narrow the log. `start` and `end` are included, and a bare year as `end` means all of it."""
        events, kinds = self.scan(), dict(self.kinds)
        if kind is not None:
            wanted = [self._kind(each) for each in ([kind] if isinstance(kind, str | type) else kind)]
            kinds = {each.name: each for each in wanted if each.name in kinds}
            events = events.filter(pl.col("kind").is_in(list(kinds)))
        if entity is not None:
            events = events.filter(self._about(entity))
        if cohort is not None:
            self.require("events", "following a cohort")
            has_cohorts = any("cohort" in each.fields for each in self.kinds.values())
            events = events.filter(pl.col("cohort") == cohort if has_cohorts else pl.lit(False))
        if replicate is not None:
            events = events.filter(pl.col("replicate").is_in(self._replicates(replicate)))
        time, date = pl.col("time"), pl.col("date")
        if self.schema.get("year") == pl.Int64:
            # What sums up a year is logged as the next begins, but belongs to its own last moment.
            closing = (time == pl.col("year") + 1).fill_null(False)
            time, date = time - 1e-9 * closing, date - pl.duration(days=closing.cast(pl.Int32))
        if start is not None:
            events = events.filter(time >= to_tick(start) / TICKS_PER_YEAR)
        if end is not None:
            if start is not None and to_tick(start) > to_tick(end) and not str(end).isdigit():
                raise InputError(f"the period ends ({end}) before it starts ({start})")
            events = events.filter(_up_to(end, time, date))
        columns = dict.fromkeys([*COMMON_COLUMNS, *(name for each in kinds.values() for name in each.fields)])
        return Log(
            kinds, self.detail, [events.select(list(columns))], self._whole or self, self._check_source
        )

    def diary(self, limit: int | None = None) -> Story:
        """The events in plain words. Narrow the log with `filter` first."""
        events = self.scan() if limit is None else self.scan().head(limit)
        return tell(events.collect(), self.kinds)

    def why(self, event_id: int) -> Story:
        """An event and then its causes, back to the first."""
        expect(event_id, Integral)
        chain: list[pl.DataFrame] = []
        wanted: int | None = event_id
        while wanted is not None:
            row = self.scan().filter(pl.col("id") == wanted).collect()
            if row.is_empty():
                raise InputError(
                    f"the cause of event {chain[-1]['id'][0]} is not in this log; ask the unfiltered one"
                    if chain
                    else f"the log has no event with id {event_id}"
                )
            chain.append(row)
            wanted = row["cause"][0]
        return tell(pl.concat(chain), self.kinds, causal=True)

    def require(self, detail: Detail, purpose: str) -> None:
        """Refuse a question that the log is too coarse to answer."""
        if DETAILS.index(self.detail) < DETAILS.index(detail):
            raise InputError(
                f"{purpose} needs the level of detail {detail!r}, and this log has {self.detail!r}. "
                f'Run again with detail="{detail}" (--detail {detail}).'
            )

    def __repr__(self) -> str:
        counts = self.scan().group_by("kind").len().sort("kind").collect()
        listing = ", ".join(f"{count:,} {kind}" for kind, count in counts.iter_rows())
        return f"Log(detail={self.detail!r}: {listing or 'no events'})"

    def _kind(self, kind: str | type[Event]) -> Kind:
        name = kind if isinstance(kind, str) else kind_of(kind).name
        if name in self.kinds:
            return self.kinds[name]
        if isinstance(kind, str):
            built_in = [each for each in Event.__subclasses__() if each.__module__.startswith("limanda.")]
            # attrs leaves the class that it replaced among the subclasses, until that is collected.
            classes = {kind_of(each).name: each for each in built_in if "__attrs_attrs__" in vars(each)}
            if kind not in classes:
                raise InputError(unknown("kind of event", kind, sorted({*self.kinds, *classes})))
            kind = classes[kind]
        self.require(kind.detail, f"a list of {name} events")
        return kind_of(kind)

    def _replicates(self, wanted: int | Iterable[int]) -> list[int]:
        numbers = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
        for number in numbers:
            expect(number, Integral)
        first, last = (self._whole or self)._replicate_span
        for number in numbers:
            if not first <= int(number) <= last:
                has = f"replicates {first} to {last}" if last > first else f"only replicate {first}"
                raise InputError(f"there is no replicate {number}; the run has {has}")
        return [int(number) for number in numbers]

    @cached_property
    def _replicate_span(self) -> tuple[int, int]:
        replicate = pl.col("replicate")
        first, last = self.scan().select(first=replicate.min(), last=replicate.max()).collect().row(0)
        return first or 0, last or 0

    def _about(self, entity: str) -> pl.Expr:
        """Match the entity that an event is of, or any that it names in a field such as `stock`."""
        fields = {name for kind in self.kinds.values() for name in kind.fields}
        columns = ["entity", *sorted(fields & {"stock", "fleet", "area"})]
        names = self.scan().select(columns).unique().collect()
        known = sorted({name for column in names for name in column if name is not None})
        if entity not in known:
            raise InputError(unknown("entity", entity, known))
        return pl.any_horizontal(pl.col(columns) == entity)


def columns_of(log: Log, name: str, columns: Sequence[str]) -> pl.DataFrame:
    """Some columns of one kind of event, without the work of building the others."""
    parts = log._parts
    if not all(isinstance(part, Frames) and name in part for part in parts):
        return log.scan(name).select(columns).collect()
    frames = (cast(Frames, part).some_of(name, columns) for part in parts)
    return pl.concat(
        [each if isinstance(each, pl.DataFrame) else each.collect() for each in frames], rechunk=False
    )


def packed(log: Log, name: str, columns: Sequence[str]) -> tuple[Log, int]:
    """One batch's log as `Frames.packed` gives it."""
    (part,) = log._parts
    if isinstance(part, Frames):
        part, size = part.packed(name, columns)
        return Log(log.kinds, log.detail, [part]), size
    return log, sum(int(log.of(each).estimated_size()) for each in log.kinds)


def _up_to(end: Date, time: pl.Expr, date: pl.Expr) -> pl.Expr:
    tick = to_tick(end)
    if str(end).isdigit():
        return time < tick // TICKS_PER_YEAR + 1
    if "-" in str(end):
        return date <= to_date(tick)
    return time <= tick / TICKS_PER_YEAR

"""Finds the first event at which the logs of two runs differ.

`first_difference` pairs the events of the two logs by id, and returns the earliest pair that disagrees as a
`Difference`. That shows where a changed setting first has an effect.
"""

import datetime as dt
from collections.abc import Sequence

import polars as pl
from attrs import frozen

from limanda.scenarios import Run
from limanda.sim import InputError, Log, Story
from limanda.sim.errors import require_type
from limanda.sim.events import COMMON_COLUMNS
from limanda.sim.log.story import build_story


@frozen(eq=False, repr=False)
class Difference:
    """The earliest event at which two runs differ, as each run logged it."""

    date: dt.date
    replicate: int
    columns: list[str]
    """The fields of the event that differ."""
    first: Story
    """The event in the first run. The story is empty if that run's log ended sooner."""
    second: Story
    """The event with the same id in the second run."""

    def __repr__(self) -> str:
        subject = "the kind of event" if "kind" in self.columns else ", ".join(self.columns)
        return (
            f"The runs first differ on {self.date}, in {subject}:\n  first:  {self.first}\n  second: "
            f"{self.second}"
        )


def first_difference(first: Run, second: Run, *, tolerance: float = 1e-9) -> Difference | None:
    """Find the earliest event at which the logs of two runs differ.

    Parameters
    ----------
    first, second
        The runs to compare. They need the same replicates and the same level of detail.
    tolerance
        The relative difference up to which two numbers count as equal. For times it is in years.

    Returns
    -------
    Difference or None
        The event as each run logged it, or None if the logs agree.
    """
    require_type(first, Run)
    require_type(second, Run)
    if (first.log.detail, first.replicates) != (second.log.detail, second.replicates):
        raise InputError(
            "the runs need the same replicates and level of detail to be compared event by event"
        )
    # The joined columns are named by side and position, as a0 and b0, since a user's field may have any name.
    columns = list(dict.fromkeys([*first.log.schema.items(), *second.log.schema.items()]))
    first_events = _with_numbered_columns(first.log, columns, "a")
    second_events = _with_numbered_columns(second.log, columns, "b")

    def differs(position: int) -> pl.Expr:
        """Mark the events that differ in one column. The result keeps the name of the first log's column."""
        name, dtype = columns[position]
        a, b = pl.col(f"a{position}"), pl.col(f"b{position}")
        if dtype != pl.Float64:
            return a.ne_missing(b)
        allowed = tolerance if name == "time" else tolerance * pl.max_horizontal(a.abs(), b.abs())
        is_close = ((a - b).abs() <= allowed) & (a - b).is_finite()
        return a.ne_missing(b) & ~is_close.fill_null(False)

    def earliest(name: str) -> pl.Expr:
        position = list(COMMON_COLUMNS).index(name)
        return pl.min_horizontal(f"a{position}", f"b{position}")

    compared = {
        position: name for position, (name, _) in enumerate(columns) if name not in ("id", "cause", "date")
    }
    mismatch = (
        first_events.join(second_events, on="id", how="full", coalesce=True)
        .select("id", *map(differs, compared), time=earliest("time"), date=earliest("date"))
        .filter(pl.any_horizontal(f"a{position}" for position in compared))
        .sort("time", "id")
        .head(1)
        .collect()
    )
    if mismatch.is_empty():
        return None
    row = mismatch.row(0, named=True)
    stories = [_event_story(run.log, row["id"]) for run in (first, second)]
    replicate = next(story.events["replicate"][0] for story in stories if story.events.height)
    names = dict.fromkeys(name for position, name in compared.items() if row[f"a{position}"])
    return Difference(row["date"], replicate, list(names), *stories)


def _with_numbered_columns(
    log: Log, columns: Sequence[tuple[str, type[pl.DataType]]], side: str
) -> pl.LazyFrame:
    """Select `id` and the `columns`, each named by `side` and position. One that the log lacks is null."""
    present = log.schema.items()
    values = (pl.col(name) if (name, dtype) in present else pl.lit(None, dtype) for name, dtype in columns)
    return log.scan().select(
        "id", *(value.alias(f"{side}{position}") for position, value in enumerate(values))
    )


def _event_story(log: Log, event_id: int) -> Story:
    event = log.scan().filter(pl.col("id") == event_id).collect()
    return build_story(event, log.sentences(event))

"""Where two runs part."""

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
    """The first place in the order of events where two logs differ, and the `columns` that do."""

    date: dt.date
    replicate: int
    columns: list[str]
    first: Story
    second: Story

    def __repr__(self) -> str:
        what = "the kind of event" if "kind" in self.columns else ", ".join(self.columns)
        return (
            f"The runs first differ on {self.date}, in {what}:\n  first:  {self.first}\n  second: "
            f"{self.second}"
        )


def first_difference(first: Run, second: Run, *, tolerance: float = 1e-9) -> Difference | None:
    """None if the logs agree, with numbers equal to within a relative `tolerance`."""
    require_type(first, Run)
    require_type(second, Run)
    if (first.log.detail, first.replicates) != (second.log.detail, second.replicates):
        raise InputError(
            "the runs need the same replicates and level of detail to be compared event by event"
        )
    # Ours and theirs are told apart by position, since a user's field may have any name.
    columns = list(dict.fromkeys([*first.log.schema.items(), *second.log.schema.items()]))
    one, other = (
        _with_numbered_columns(run.log, columns, side) for run, side in ((first, "a"), (second, "b"))
    )

    def differs(position: int) -> pl.Expr:
        (name, type_), a, b = columns[position], pl.col(f"a{position}"), pl.col(f"b{position}")
        if type_ != pl.Float64:
            return a.ne_missing(b)
        allowed = tolerance if name == "time" else tolerance * pl.max_horizontal(a.abs(), b.abs())
        return a.ne_missing(b) & ~(((a - b).abs() <= allowed) & (a - b).is_finite()).fill_null(False)

    def earliest(name: str) -> pl.Expr:
        position = list(COMMON_COLUMNS).index(name)
        return pl.min_horizontal(f"a{position}", f"b{position}")

    compared = {at: name for at, (name, _) in enumerate(columns) if name not in ("id", "cause", "date")}
    found = (
        one.join(other, on="id", how="full", coalesce=True)
        .select("id", *map(differs, compared), time=earliest("time"), date=earliest("date"))
        .filter(pl.any_horizontal(f"a{position}" for position in compared))
        .sort("time", "id")
        .head(1)
        .collect()
    )
    if found.is_empty():
        return None
    row = found.row(0, named=True)
    stories = [_event_story(run.log, row["id"]) for run in (first, second)]
    replicate = next(story.events["replicate"][0] for story in stories if story.events.height)
    names = dict.fromkeys(name for position, name in compared.items() if row[f"a{position}"])
    return Difference(row["date"], replicate, list(names), *stories)


def _with_numbered_columns(
    log: Log, columns: Sequence[tuple[str, type[pl.DataType]]], side: str
) -> pl.LazyFrame:
    own = log.schema.items()
    values = (pl.col(name) if (name, type_) in own else pl.lit(None, type_) for name, type_ in columns)
    return log.scan().select("id", *(each.alias(f"{side}{position}") for position, each in enumerate(values)))


def _event_story(log: Log, event_id: int) -> Story:
    event = log.scan().filter(pl.col("id") == event_id).collect()
    return build_story(event, log.sentences(event))

"""Where two runs part."""

import datetime as dt

import polars as pl
from attrs import frozen

from limanda.scenarios import Run
from limanda.sim import InputError, Log, Story
from limanda.sim.errors import expect
from limanda.sim.record.story import tell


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
    expect(first, Run)
    expect(second, Run)
    if (first.log.detail, first.replicates) != (second.log.detail, second.replicates):
        raise InputError(
            "the runs need the same replicates and level of detail to be compared event by event"
        )
    schema = first.log.schema | second.log.schema
    one, other = (
        pl.concat([pl.LazyFrame(schema=schema), run.log.scan()], how="diagonal") for run in (first, second)
    )

    def differs(name: str) -> pl.Expr:
        a, b = pl.col(name), pl.col(f"{name}_right")
        if schema[name] != pl.Float64:
            return a.ne_missing(b)
        allowed = tolerance if name == "time" else tolerance * pl.max_horizontal(a.abs(), b.abs())
        return ((a - b).abs() > allowed).fill_null(a.ne_missing(b))

    names = [name for name in schema if name not in ("id", "cause", "date")]
    time = pl.min_horizontal("time", "time_right")
    found = (
        one.join(other, on="id", how="full", coalesce=True)
        .select("id", *map(differs, names), when=time, on=pl.min_horizontal("date", "date_right"))
        .filter(pl.any_horizontal(names))
        .sort("when", "id")
        .head(1)
        .collect()
    )
    if found.is_empty():
        return None
    row = found.row(0, named=True)
    stories = [_event(run.log, row["id"]) for run in (first, second)]
    replicate = next(story.events["replicate"][0] for story in stories if story.events.height)
    return Difference(row["on"], replicate, [name for name in names if row[name]], *stories)


def _event(log: Log, event_id: int) -> Story:
    return tell(log.scan().filter(pl.col("id") == event_id).collect(), log.kinds)

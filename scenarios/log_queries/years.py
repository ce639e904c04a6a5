"""Sums each year of a log into a few lines."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from limanda import entities as kinds
from limanda.sim import Log, Story
from limanda.sim.display import format_value
from limanda.sim.events import built_in_class_of, kind_of
from limanda.sim.log.log import events_of, is_in_numbers
from limanda.sim.log.story import build_story

_SUMMARISED_EVENTS = (
    kinds.YearEnded,
    kinds.Fished,
    kinds.Adjusted,
    kinds.Collapsed,
    kinds.Assessed,
    kinds.RuleApplied,
    kinds.QuotaSet,
    kinds.FleetStopped,
    kinds.AreaClosed,
    kinds.DiscardingBegan,
    kinds.LimitImposed,
    kinds.VesselTiedUp,
    kinds.TargetMissed,
    kinds.SettingChanged,
)
_KINDS_WHERE_LAST_COUNTS = [kind_of(each).name for each in (kinds.SettingChanged, kinds.RuleApplied)]
"""Of these, the last is the one that stands."""
_LINE_KEY_COLUMNS = ("replicate", "of_year", "kind", "about", "which")


def summarise_years(log: Log, limit: int | None) -> Story:
    """A line for each stock, for each fleet's catch of it, and for each kind of thing that befell them.

    The first of like events stands for them all. A user's own kinds count, and so does any other that the log
    was narrowed to.
    """
    worthy = [
        name for name, kind in log.kinds.items() if built_in_class_of(kind) in (None, *_SUMMARISED_EVENTS)
    ]
    events = log.filter(kind=worthy or list(log.kinds))
    if limit is not None and log is log.whole:  # Each replicate has at least a line for each year.
        years = events_of(log, kinds.YearEnded).filter(replicate=log.replicates[0]).select(pl.len())
        events = events.filter(replicate=log.replicates[: limit // years.collect().item() + 1])
    shown = _group_into_lines(events)[:limit]
    lasts = shown.filter(pl.col("kind").is_in(_KINDS_WHERE_LAST_COUNTS))["last_id"]
    rows = events.scan().filter(is_in_numbers("id", [*shown["id"], *lasts])).collect(engine="streaming")
    said = dict(zip(rows["id"], events.sentences(rows), strict=True))
    sentences = [
        _describe_fleet_year(line) if line["effort"] is not None else _describe_similar_events(line, said)
        for line in shown.iter_rows(named=True)
    ]
    return build_story(rows.filter(pl.col("id").is_in(shown["id"].implode())), sentences)


def _group_into_lines(log: Log) -> pl.DataFrame:
    def text(name: str) -> pl.Expr:
        return pl.col(name) if log.schema.get(name) == pl.String else pl.lit(None, pl.String)

    days = (365 * pl.col("open_for")).round().cast(pl.Int64)
    scope = pl.concat_str(*map(text, ("fleet", "fleets", "areas")), separator="/", ignore_nulls=True)
    groups = (
        log.scan()
        .select(
            "id",
            "replicate",
            "kind",
            "date",
            of_year=log.belongs_to.floor().cast(pl.Int64),
            about=pl.when(pl.col("kind") != "area_closed").then("entity"),
            which=pl.when(pl.col("kind") == "quota_set")
            .then(scope)
            .otherwise(pl.coalesce(text("key"), text("reason"), text("stock"))),
        )
        .group_by(_LINE_KEY_COLUMNS)
        .agg(pl.min("id"), count=pl.len(), first=pl.min("date"), last=pl.max("date"), last_id=pl.max("id"))
    )
    fleets = (
        events_of(log, kinds.Fished)
        .group_by("replicate", "year", "entity", "stock")
        .agg(pl.min("id"), pl.sum("effort", "landings", "discards"), least=days.min(), most=days.max())
        .drop("replicate")
    )
    return groups.join(fleets, on="id", how="left").sort("id").collect(engine="streaming")


def _describe_fleet_year(line: dict[str, Any]) -> str:
    says = "{entity} landed {landings} and discarded {discards} of {stock} in {year}"
    says += ", with an effort of {effort}"
    if line["least"] < line["most"]:
        says += ", and areas open for {least} to {most} days"
    elif line["most"] < 365:
        says += ", and {most} days open"
    return says.format_map({name: format_value(value) for name, value in line.items()})


def _describe_similar_events(line: dict[str, Any], said: Mapping[int, str]) -> str:
    first, more = said[line["id"]], line["count"] - 1
    if not more:
        return first
    when = " that day" if line["first"] == line["last"] else f"{', the last' * (more > 1)} on {line['last']}"
    last = said.get(line["last_id"], first)
    return f"{first}; and {more:,} more of the kind{when}" + f": {last}" * (last != first)

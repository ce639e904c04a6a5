"""Sums up each year of a log in a few lines, for `FisheryLog.diary(yearly=True)`.

`summarise_years` groups a year's similar events, such as all the stops of one fleet for one reason, and
writes one line for each group. A fleet's catches of a stock are added up over areas.
"""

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
"""The built-in kinds of event that a yearly diary mentions."""
_KINDS_WHERE_LAST_COUNTS = [kind_of(event).name for event in (kinds.SettingChanged, kinds.RuleApplied)]
"""The kinds in which a later event overrules an earlier one, so that a line quotes the year's last too."""
_LINE_KEY_COLUMNS = ("replicate", "of_year", "kind", "about", "which")
"""Events that agree in these columns share a line. See `_group_into_lines`."""


def summarise_years(log: Log, limit: int | None) -> Story:
    """Write a yearly diary of at most `limit` lines.

    Each year has a line for each stock, for each fleet's catch of each stock, and for each group of similar
    events. The first event of a group stands for them all.

    The diary covers `_SUMMARISED_EVENTS` and the user's own kinds of event. If the log has been filtered so
    that it has none of those, the diary covers whatever kinds are left.
    """
    kind_names = [
        name for name, kind in log.kinds.items() if built_in_class_of(kind) in (None, *_SUMMARISED_EVENTS)
    ]
    relevant_log = log.filter(kind=kind_names or list(log.kinds))
    if limit is not None and log is log.whole:
        # Each replicate has at least a line for each stock and year, so the first few reach the limit.
        yearly_totals = events_of(log, kinds.YearEnded).filter(replicate=log.replicates[0])
        min_lines_per_replicate = yearly_totals.select(pl.len()).collect().item()
        replicates_needed = limit // min_lines_per_replicate + 1
        relevant_log = relevant_log.filter(replicate=log.replicates[:replicates_needed])
    lines = _group_into_lines(relevant_log)[:limit]

    last_ids = lines.filter(pl.col("kind").is_in(_KINDS_WHERE_LAST_COUNTS))["last_id"]
    is_quoted = is_in_numbers("id", [*lines["id"], *last_ids])
    quoted_events = relevant_log.scan().filter(is_quoted).collect(engine="streaming")
    sentence_by_id = dict(zip(quoted_events["id"], relevant_log.sentences(quoted_events), strict=True))
    sentences = []
    for line in lines.iter_rows(named=True):
        if line["effort"] is not None:
            sentences.append(_describe_fleet_year(line))
        else:
            sentences.append(_describe_similar_events(line, sentence_by_id))
    first_events = quoted_events.filter(pl.col("id").is_in(lines["id"].implode()))
    return build_story(first_events, sentences)


def _group_into_lines(log: Log) -> pl.DataFrame:
    """Group similar events, and give a row for each line of the diary.

    Events are similar if they have the same replicate, year and kind, and agree in two more columns:

    - `about` is the entity. It is null for closures, so that areas closed for one reason share a line.
    - `which` is a quota's fleets and areas, or else the event's key, reason or stock.

    A row has the group's `count`, its `first` and `last` dates, and its first `id` and `last_id`. A row for a
    fleet's catch also has its totals, and the `least` and `most` days for which any area was open.
    """

    def text_or_null(name: str) -> pl.Expr:
        return pl.col(name) if log.schema.get(name) == pl.String else pl.lit(None, pl.String)

    quota_scope = pl.concat_str(
        *map(text_or_null, ("fleet", "fleets", "areas")), separator="/", ignore_nulls=True
    )
    subject = pl.coalesce(text_or_null("key"), text_or_null("reason"), text_or_null("stock"))
    groups = (
        log.scan()
        .select(
            "id",
            "replicate",
            "kind",
            "date",
            of_year=log.belongs_to.floor().cast(pl.Int64),
            about=pl.when(pl.col("kind") != "area_closed").then("entity"),
            which=pl.when(pl.col("kind") == "quota_set").then(quota_scope).otherwise(subject),
        )
        .group_by(_LINE_KEY_COLUMNS)
        .agg(pl.min("id"), count=pl.len(), first=pl.min("date"), last=pl.max("date"), last_id=pl.max("id"))
    )
    days_open = (365 * pl.col("open_for")).round().cast(pl.Int64)
    fleet_totals = (
        events_of(log, kinds.Fished)
        .group_by("replicate", "year", "entity", "stock")
        .agg(
            pl.min("id"),
            pl.sum("effort", "landings", "discards"),
            least=days_open.min(),
            most=days_open.max(),
        )
        .drop("replicate")
    )
    return groups.join(fleet_totals, on="id", how="left").sort("id").collect(engine="streaming")


def _describe_fleet_year(line: dict[str, Any]) -> str:
    """Word a fleet's yearly catch of one stock, with its effort and, if it was restricted, its days open."""
    template = "{entity} landed {landings} and discarded {discards} of {stock} in {year}"
    template += ", with an effort of {effort}"
    if line["least"] < line["most"]:
        template += ", and areas open for {least} to {most} days"
    elif line["most"] < 365:
        template += ", and {most} days open"
    return template.format_map({name: format_value(value) for name, value in line.items()})


def _describe_similar_events(line: dict[str, Any], sentence_by_id: Mapping[int, str]) -> str:
    """Word a group of similar events, as the first one's sentence and a count of the others.

    The last event's sentence follows, if `sentence_by_id` has it and it differs from the first.
    """
    first_sentence = sentence_by_id[line["id"]]
    more = line["count"] - 1
    if not more:
        return first_sentence
    if line["first"] == line["last"]:
        when = " that day"
    elif more > 1:
        when = f", the last on {line['last']}"
    else:
        when = f" on {line['last']}"
    text = f"{first_sentence}; and {more:,} more of the kind{when}"
    last_sentence = sentence_by_id.get(line["last_id"], first_sentence)
    if last_sentence != first_sentence:
        text += f": {last_sentence}"
    return text

"""The part of a log that fits in a page."""

from collections.abc import Collection

import polars as pl

from limanda.analysis.chart_data.timeline import build_lanes
from limanda.analysis.report.charts import JsonObject
from limanda.scenarios import Run
from limanda.sim import Log
from limanda.sim.log.story import is_negligible_event


def build_log_excerpts(
    run: Run, picked: Collection[int], room: int, sentences: dict[str, int]
) -> dict[int, JsonObject]:
    """By replicate: its lanes, and its events as id, date, kind, sentence and cause.

    A sentence is its number in `sentences`, which all of a page's excerpts share and add to.
    """
    picked = [each for each in picked if each in run.replicates]
    events = run.log.filter(replicate=picked).scan().collect(engine="streaming")
    logs = {it: Log(run.log.kinds, run.log.detail, [events.filter(replicate=it).lazy()]) for it in picked}
    return {replicate: _build_log_excerpt(run, log, room, sentences) for replicate, log in logs.items()}


def _build_log_excerpt(run: Run, log: Log, room: int, sentences: dict[str, int]) -> JsonObject:
    """The events of the lanes, then the rarest kinds while there is room, and the causes of all those."""
    found, number = build_lanes(run, log), pl.col("id")
    # The cells' biomass is on the maps.
    links = log.events.select(
        "id", "kind", "cause", dust=is_negligible_event(log.kinds) | (pl.col("kind") == "mapped")
    )
    in_lanes = number.is_in([bar.event_id for lane in found for bar in lane.bars])
    count = pl.len().over("kind")
    rarest = links.filter(~pl.col("dust"), ~in_lanes).filter(count <= room).sort(count, "kind", "id")
    chosen = causes = pl.concat([links.filter(in_lanes), rarest.head(room)])
    while causes.height:
        causes = links.filter(number.is_in(causes["cause"].implode())).join(chosen, on="id", how="anti")
        chosen = pl.concat([chosen, causes])
    rows = log.events.filter(number.is_in(chosen["id"].implode()))
    kinds = sorted(rows["kind"].unique())
    texts = [sentences.setdefault(each, len(sentences)) for each in log.sentences(rows)]
    omitted = links.filter(~pl.col("dust")).join(chosen, on="id", how="anti").group_by("kind").len()
    notes = [f"{count:,} of the kind {kind}" for kind, count in omitted.sort("kind").iter_rows()]
    columns = (rows["id"], rows["date"].cast(pl.String), map(kinds.index, rows["kind"]), texts, rows["cause"])
    return {
        "lanes": [
            lane._asdict()
            | {"bars": [(round(start, 5), round(stop, 5), it) for start, stop, it in lane.bars]}
            for lane in found
        ],
        "kinds": kinds,
        "events": list(zip(*columns, strict=True)),
        "left_out": ", ".join(notes + ["events that only a finer log keeps"] * (log.detail == "yearly")),
    }

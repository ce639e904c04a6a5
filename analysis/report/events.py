"""Excerpts of a run's log, for the report's timeline and its table of events.

A whole log is too large for a page. So the report has only a few replicates and, for each of those, the
events on the timeline, the events of the rarest kinds, and every event that caused one of them.
"""

from collections.abc import Collection

import polars as pl

from limanda.analysis.chart_data.timeline import TimelineLane, build_lanes
from limanda.analysis.report.charts import JsonObject
from limanda.scenarios import Run
from limanda.sim import Log
from limanda.sim.log.story import is_negligible_event


def build_log_excerpts(
    run: Run, replicates: Collection[int], max_events: int, sentences: dict[str, int]
) -> dict[int, JsonObject]:
    """Make an excerpt of the log for each of some replicates.

    Parameters
    ----------
    run
        The run whose log is read.
    replicates
        The numbers of the replicates. Any that the run does not have are skipped.
    max_events
        The most events in one excerpt, not counting those on the timeline or those added as causes.
    sentences
        A number for each distinct sentence that describes an event. All the excerpts of a page share this
        dictionary, and new sentences are added to it.

    Returns
    -------
    excerpts
        For each replicate, the timeline's `lanes`, the `events`, their `kinds`, and a note of what was
        `left_out`. An event is its id, its date, the numbers of its kind and sentence, and its cause's id.
    """
    replicates = [replicate for replicate in replicates if replicate in run.replicates]
    events = run.log.filter(replicate=replicates).scan().collect(engine="streaming")
    excerpts = {}
    for replicate in replicates:
        log = Log(run.log.kinds, run.log.detail, [events.filter(replicate=replicate).lazy()])
        excerpts[replicate] = _build_log_excerpt(run, log, max_events, sentences)
    return excerpts


def _build_log_excerpt(run: Run, log: Log, max_events: int, sentences: dict[str, int]) -> JsonObject:
    """Make the excerpt of one replicate's log."""
    lanes = build_lanes(run, log)
    # The "mapped" events hold the biomass in each cell, which the maps already show.
    is_negligible = is_negligible_event(log.kinds) | (pl.col("kind") == "mapped")
    candidates = log.events.select("id", "kind", "cause", negligible=is_negligible)
    chosen = _choose_events(candidates, [bar.event_id for lane in lanes for bar in lane.bars], max_events)

    rows = log.events.filter(pl.col("id").is_in(chosen["id"].implode()))
    kinds = sorted(rows["kind"].unique())
    kind_numbers = [kinds.index(kind) for kind in rows["kind"]]
    sentence_numbers = [sentences.setdefault(sentence, len(sentences)) for sentence in log.sentences(rows)]
    columns = (rows["id"], rows["date"].cast(pl.String), kind_numbers, sentence_numbers, rows["cause"])

    omitted = candidates.filter(~pl.col("negligible")).join(chosen, on="id", how="anti")
    omitted_counts = omitted.group_by("kind").len().sort("kind")
    notes = [f"{count:,} of the kind {kind}" for kind, count in omitted_counts.iter_rows()]
    if log.detail == "yearly":
        notes.append("events that only a finer log keeps")
    return {
        "lanes": [_lane_to_json(lane) for lane in lanes],
        "kinds": kinds,
        "events": list(zip(*columns, strict=True)),
        "left_out": ", ".join(notes),
    }


def _choose_events(candidates: pl.DataFrame, ids_in_lanes: list[int], max_events: int) -> pl.DataFrame:
    """Choose the events in the lanes, up to `max_events` of the rarest kinds, and the causes of all those."""
    event_id = pl.col("id")
    is_in_lane = event_id.is_in(ids_in_lanes)
    count_of_kind = pl.len().over("kind")
    rarest_first = (
        candidates.filter(~pl.col("negligible"), ~is_in_lane)
        .filter(count_of_kind <= max_events)
        .sort(count_of_kind, "kind", "id")
    )
    chosen = pl.concat([candidates.filter(is_in_lane), rarest_first.head(max_events)])
    just_added = chosen
    while just_added.height:
        causes = candidates.filter(event_id.is_in(just_added["cause"].implode()))
        just_added = causes.join(chosen, on="id", how="anti")
        chosen = pl.concat([chosen, just_added])
    return chosen


def _lane_to_json(lane: TimelineLane) -> JsonObject:
    bars = [(round(bar.start, 5), round(bar.stop, 5), bar.event_id) for bar in lane.bars]
    return lane._asdict() | {"bars": bars}

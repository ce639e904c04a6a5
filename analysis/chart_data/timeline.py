"""Sorts the regulations and other events of one replicate into the lanes of a timeline chart.

The chart is like a Gantt chart. Each row is a `TimelineLane`, and each `TimelineBar` in a lane is a period in
which a restriction held, or the moment of an event such as a survey. `build_lanes` reads a `_LaneEntry` for
each bar from the log, groups the entries into lanes, and labels the lanes. `plot_timeline` and the report
draw the result.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl

from limanda import entities as kinds
from limanda.analysis.chart_data.labels import join_names
from limanda.scenarios import Run
from limanda.scenarios.log_queries.restrictions import find_restriction_spans
from limanda.sim import Log
from limanda.sim.events import built_in_class_of
from limanda.sim.log.log import events_of

_MAX_RESTRICTION_LANES = 16
_MAX_POINT_EVENT_LANES = 6
_MAX_BARS_PER_LANE = 400
_CONDITION_PATTERN = re.compile(" (when|while) ")
"""Finds a condition in the description of a regulation."""
_LABEL_VERBS = {"stop": "stopped", "discarding": "discarding", "tie-up": "tied up"}
"""The word that follows the fleet's name in a label, for some categories of restriction."""


class TimelineBar(NamedTuple):
    """A period on the timeline, in decimal years. For a single moment, `stop` equals `start`."""

    start: float
    stop: float
    event_id: int
    """The id in the log of the event that began the period."""


class TimelineLane(NamedTuple):
    """One labelled row of the timeline, with its bars."""

    label: str
    category: str
    """The sort of thing that the lane shows, which sets its colour.

    This is a kind of restriction as `in_force` lists them, such as "quota" or "closure". Otherwise it is
    "change" for a change to a setting of no fleet or manager, or "moment" for events with no duration.
    """
    bars: list[TimelineBar]


class _LaneEntry(NamedTuple):
    """A bar that has no lane yet, with the facts by which it is grouped and labelled."""

    category: str
    """The `category` of the lane that the bar will be in."""
    fleets: tuple[str, ...]
    """The fleets that were restricted together. There are none for a closure to all fleets."""
    area: str | None
    """The names of any areas that the restriction is confined to, joined by commas."""
    stock: str | None
    reason: str
    """The explanation for the label, or "" for none."""
    regulation: str | None
    """The description of any regulation in the scenario's timeline that caused the restriction."""
    bar: TimelineBar


def _finest_grouping(entry: _LaneEntry) -> Hashable:
    """Give a key for each regulation or, failing that, for each reason, set of fleets and stock."""
    if entry.regulation:
        return entry.category, entry.regulation
    quota_area = entry.area if entry.category == "quota" else None
    return entry.category, entry.reason, entry.fleets, entry.stock, quota_area


_GROUPINGS_FINE_TO_COARSE: Sequence[Callable[[_LaneEntry], Hashable]] = (
    _finest_grouping,
    lambda entry: (entry.category, entry.stock if entry.category == "quota" else entry.reason),
    lambda entry: (entry.category, entry.stock, entry.area),
    lambda entry: entry.category,
)
"""The ways to group entries into lanes. Each gives a key, and entries with equal keys share a lane."""


def build_lanes(run: Run, log: Log, stock: str | None = None) -> list[TimelineLane]:
    """Make a lane for each regulation, and then lanes for surveys, decisions and other moments.

    If there would be too many lanes to read, similar entries share one. `log` is the run's log for one
    replicate. With a `stock`, the entries that concern other stocks are left out.
    """

    def concerns_stock(entry: _LaneEntry) -> bool:
        return not stock or entry.stock in (None, stock)

    restrictions = list(filter(concerns_stock, _restriction_entries(run, log)))
    moments = list(filter(concerns_stock, _point_event_entries(log)))
    groups = [
        *_group_into_lanes(restrictions, _MAX_RESTRICTION_LANES),
        *_group_into_lanes(moments, _MAX_POINT_EVENT_LANES),
    ]
    first_year, last_year = run.settings["years"]
    return [
        TimelineLane(
            label=_lane_label(entries),
            category=entries[0].category,
            bars=_merge_close_bars([entry.bar for entry in entries], last_year + 1 - first_year),
        )
        for entries in groups
    ]


def _group_into_lanes(entries: Sequence[_LaneEntry], max_lanes: int) -> list[list[_LaneEntry]]:
    """Group entries into few enough lanes. The category with the most lanes is the first to be coarsened."""

    def split(category: str, level: int) -> list[list[_LaneEntry]]:
        grouping = _GROUPINGS_FINE_TO_COARSE[level]
        groups = defaultdict(list)
        for entry in entries:
            if entry.category == category:
                groups[grouping(entry)].append(entry)
        return list(groups.values())

    levels = {entry.category: 0 for entry in entries}
    lanes_by_category = {category: split(category, 0) for category in levels}
    while sum(map(len, lanes_by_category.values())) > max_lanes:
        largest = max(lanes_by_category, key=lambda category: len(lanes_by_category[category]))
        levels[largest] += 1
        lanes_by_category[largest] = split(largest, levels[largest])
    return [lane for lanes in lanes_by_category.values() for lane in lanes]


def _restriction_entries(run: Run, log: Log) -> Iterator[_LaneEntry]:
    """Yield an entry for each period of a restriction. Fleets that were restricted alike share an entry."""
    end_of_run = run.settings["years"][1] + 1
    timeline_reasons = [entry["reason"] for entry in run.settings["timeline"] if entry.get("reason")]
    shared_columns = ("what", "areas", "stock", "reason", "logged_reason", "regulation", "start", "stop")
    spans = (
        find_restriction_spans(log)
        .group_by(shared_columns, maintain_order=True)
        .agg(pl.min("cause"), pl.col("fleets").explode().drop_nulls())
    )
    for span in spans.iter_rows(named=True):
        fleets = tuple(dict.fromkeys(span["fleets"]))
        if span["what"] == "closure" and len(fleets) == len(run.settings["fleets"]):
            fleets = ()
        yield _LaneEntry(
            category=span["what"],
            fleets=fleets,
            area=", ".join(span["areas"]) if span["areas"] else None,
            stock=span["stock"],
            reason=_restriction_reason(span, timeline_reasons),
            regulation=span["regulation"],
            bar=TimelineBar(span["start"], span["stop"] or end_of_run, span["cause"]),
        )


def _restriction_reason(span: dict[str, Any], timeline_reasons: Sequence[str]) -> str:
    """Choose the words that explain a restriction, preferring the user's `reason` for its regulation."""
    regulation: str | None = span["regulation"]
    if not regulation:
        return span["logged_reason"] or ""
    for reason in timeline_reasons:
        if f"({reason})" in regulation:
            return reason
    if span["what"] in ("stop", "closure") and not _CONDITION_PATTERN.search(regulation):
        return ""  # The rest of the label already says what is stopped or closed.
    return regulation


def _point_event_entries(log: Log) -> Iterator[_LaneEntry]:
    """Yield an entry for each event with no duration that the timeline shows.

    Those are adjustments of a stock, settings changed by scripts, surveys, failed assessments, managers'
    decisions, and events of the user's own kinds.
    """
    entity = pl.col("entity")
    regulation_ids = pl.concat(
        [events_of(log, kind).select(cause="id") for kind in (kinds.RegulationBegan, kinds.RegulationEnded)]
    )
    changes_by_scripts = events_of(log, kinds.SettingChanged).join(regulation_ids, on="cause", how="anti")
    # Each source has some events, their label, and the column that names their stock.
    sources = [
        (events_of(log, kinds.Adjusted), pl.format("{}: {}", entity, "reason"), entity),
        (changes_by_scripts, pl.format("{} changed", "key"), None),
        (events_of(log, kinds.Surveyed), pl.format("Survey {}", entity), "stock"),
        (events_of(log, kinds.Assessed).filter("failed"), pl.format("Failed fits of {}", entity), "stock"),
        (events_of(log, kinds.RuleApplied), pl.format("Decisions of {}", entity), "stock"),
        *(
            (log.scan(name), pl.lit(name.replace("_", " ")), None)
            for name, kind in log.kinds.items()
            if built_in_class_of(kind) is None
        ),
    ]
    for events, label, stock_column in sources:
        rows = events.select("time", "id", why=label, stock=stock_column).sort("id").collect()
        for time, event_id, reason, stock in rows.iter_rows():
            bar = TimelineBar(time, time, event_id)
            yield _LaneEntry(
                "moment", fleets=(), area=None, stock=stock, reason=reason, regulation=None, bar=bar
            )


def _lane_label(entries: Sequence[_LaneEntry]) -> str:
    """Word a lane's label from what its entries share, as in "nursery closed to trawl: spawning"."""

    def names(part: str, prefix: str = "") -> str:
        """List the entries' fleets, areas or stocks after a prefix, or give "" if any entry names none."""
        listed: list[str] = []
        for entry in entries:
            if part == "fleet":
                listed.extend(entry.fleets or [""])
            else:
                listed.append(getattr(entry, part) or "")
        return "" if "" in listed else prefix + join_names(dict.fromkeys(listed), f"{part}s")

    category = entries[0].category
    reasons = {entry.reason for entry in entries}
    reason = reasons.pop() if len(reasons) == 1 else ""
    if category == "moment":
        return reason or "Other events"
    if category == "closure":
        heading = f"{names('area')} closed{names('fleet', ' to ')}"
    elif category in _LABEL_VERBS:
        heading = f"{names('fleet')} {_LABEL_VERBS[category]}{names('stock', ' ')}"
    elif category in ("setting", "change"):
        heading = "" if reason else "Changed settings"
    elif reason and reason == entries[0].regulation:
        heading = ""
    else:
        scope = names("stock", " on ") + names("fleet", " for ") + names("area", " in ")
        heading = category.capitalize() + scope
    return ": ".join(filter(None, (heading, reason)))


def _merge_close_bars(bars: Sequence[TimelineBar], year_count: int) -> list[TimelineBar]:
    """Merge bars that start together. In a crowded lane, also merge those that start nearly together."""
    is_crowded = len({bar.start for bar in bars}) > _MAX_BARS_PER_LANE
    slot_width = year_count / _MAX_BARS_PER_LANE if is_crowded else 1e-9
    bar_by_slot: dict[float, TimelineBar] = {}
    for bar in sorted(bars, key=lambda bar: bar.event_id):
        slot = bar.start // slot_width
        first = bar_by_slot.get(slot, bar)
        bar_by_slot[slot] = first._replace(stop=max(first.stop, bar.stop))
    return list(bar_by_slot.values())

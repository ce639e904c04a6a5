"""What befell one replicate, sorted into the lanes of a timeline."""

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

_MAX_LANES, _MAX_BARS_PER_LANE = 16, 400
_CONDITION_PATTERN = re.compile(" (when|while) ")
_LABEL_VERBS = {"stop": "stopped", "discarding": "discarding", "tie-up": "tied up"}


class TimelineBar(NamedTuple):
    """In decimal years. A moment stops as it starts."""

    start: float
    stop: float
    event_id: int


class TimelineLane(NamedTuple):
    label: str
    what: str
    """As in `in_force`, or "change" or "moment"."""
    bars: list[TimelineBar]


class _LaneEntry(NamedTuple):
    category: str
    fleets: tuple[str, ...]
    """Those that it befell together, unless they are all and go without saying."""
    area: str | None
    stock: str | None
    reason: str
    regulation: str | None
    bar: TimelineBar


_GROUPINGS_FINE_TO_COARSE: Sequence[Callable[[_LaneEntry], Hashable]] = (
    lambda it: (
        it.category,
        it.regulation or (it.reason, it.fleets, it.stock, it.category == "quota" and it.area),
    ),
    lambda it: (it.category, it.stock if it.category == "quota" else it.reason),
    lambda it: (it.category, it.stock, it.area),
    lambda it: it.category,
)


def build_lanes(run: Run, log: Log, stock: str | None = None) -> list[TimelineLane]:
    """One for each regulation in the log of a replicate, and then for surveys, decisions and other moments.

    If those are too many to read, like ones share a lane.
    """
    entries = [each for each in _restriction_entries(run, log) if not stock or each.stock in (None, stock)]
    moments = _group_into_lanes(
        [each for each in _point_event_entries(log) if not stock or each.stock in (None, stock)], 6
    )
    first, last = run.settings["years"]
    return [
        TimelineLane(
            _lane_label(each), each[0].category, _merge_close_bars([it.bar for it in each], last + 1 - first)
        )
        for each in (*_group_into_lanes(entries, _MAX_LANES), *moments)
    ]


def _group_into_lanes(entries: Sequence[_LaneEntry], most: int) -> list[list[_LaneEntry]]:
    """The kind of entry with the most lanes is the first to share them."""

    def split(what: str, level: int) -> list[list[_LaneEntry]]:
        groups = defaultdict(list)
        for entry in entries:
            if entry.category == what:
                groups[_GROUPINGS_FINE_TO_COARSE[level](entry)].append(entry)
        return list(groups.values())

    levels = dict.fromkeys((each.category for each in entries), 0)
    found = {what: split(what, 0) for what in levels}
    while sum(map(len, found.values())) > most:
        what = max(found, key=lambda each: len(found[each]))
        levels[what] += 1
        found[what] = split(what, levels[what])
    return [lane for each in found.values() for lane in each]


def _restriction_entries(run: Run, log: Log) -> Iterator[_LaneEntry]:
    end = run.settings["years"][1] + 1
    reasons = [entry["reason"] for entry in run.settings["timeline"] if entry.get("reason")]

    def why(row: dict[str, Any]) -> str:
        if regulation := row["regulation"]:
            plain = (
                ""
                if row["what"] in ("stop", "closure") and not _CONDITION_PATTERN.search(regulation)
                else regulation
            )
            return str(next((each for each in reasons if f"({each})" in regulation), plain))
        return row["logged_reason"] or ""

    alike = ("what", "areas", "stock", "reason", "logged_reason", "regulation", "start", "stop")
    together = (
        find_restriction_spans(log)
        .group_by(alike, maintain_order=True)
        .agg(pl.min("cause"), pl.col("fleets").explode().drop_nulls())
    )
    for row in together.iter_rows(named=True):
        bar, fleets = (
            TimelineBar(row["start"], row["stop"] or end, row["cause"]),
            tuple(dict.fromkeys(row["fleets"])),
        )
        if row["what"] == "closure" and len(fleets) == len(run.settings["fleets"]):
            fleets = ()
        areas = ", ".join(row["areas"]) if row["areas"] else None
        yield _LaneEntry(row["what"], fleets, areas, row["stock"], why(row), row["regulation"], bar)


def _point_event_entries(log: Log) -> Iterator[_LaneEntry]:
    entity = pl.col("entity")
    regulations = events_of(log, kinds.RegulationBegan).select(cause="id")
    regulations = pl.concat([regulations, events_of(log, kinds.RegulationEnded).select(cause="id")])
    by_scripts = events_of(log, kinds.SettingChanged).join(regulations, on="cause", how="anti")
    sources = [
        (events_of(log, kinds.Adjusted), pl.format("{}: {}", entity, "reason"), entity),
        (by_scripts, pl.format("{} changed", "key"), None),
        (events_of(log, kinds.Surveyed), pl.format("Survey {}", entity), "stock"),
        (events_of(log, kinds.Assessed).filter("failed"), pl.format("Failed fits of {}", entity), "stock"),
        (events_of(log, kinds.RuleApplied), pl.format("Decisions of {}", entity), "stock"),
        *(
            (log.scan(name), pl.lit(name.replace("_", " ")), None)
            for name, kind in log.kinds.items()
            if built_in_class_of(kind) is None
        ),
    ]
    for events, why, stock in sources:
        rows = events.select("time", "id", why=why, stock=stock).sort("id").collect()
        for time, number, text, about in rows.iter_rows():
            yield _LaneEntry("moment", (), None, about, text, None, TimelineBar(time, time, number))


def _lane_label(entries: Sequence[_LaneEntry]) -> str:
    def names(part: str, before: str = "") -> str:
        named = (each.fleets or [None] if part == "fleet" else [getattr(each, part)] for each in entries)
        found = dict.fromkeys(name or "" for some in named for name in some)
        return "" if "" in found else before + join_names(found, f"{part}s")

    what, whys = entries[0].category, {each.reason for each in entries}
    why = whys.pop() if len(whys) == 1 else ""
    if what == "moment":
        return why or "Other events"
    if what == "closure":
        head = f"{names('area')} closed{names('fleet', ' to ')}"
    elif what in _LABEL_VERBS:
        head = f"{names('fleet')} {_LABEL_VERBS[what]}{names('stock', ' ')}"
    elif what in ("setting", "change"):
        head = "" if why else "Changed settings"
    elif why and why == entries[0].regulation:
        head = ""
    else:
        head = f"{what.capitalize()}{names('stock', ' on ')}{names('fleet', ' for ')}{names('area', ' in ')}"
    return ": ".join(filter(None, (head, why)))


def _merge_close_bars(bars: Sequence[TimelineBar], years: int) -> list[TimelineBar]:
    """Those that start together are one, as are those that start too close to be told apart among many."""
    step = years / _MAX_BARS_PER_LANE if len({each.start for each in bars}) > _MAX_BARS_PER_LANE else 1e-9
    kept: dict[float, TimelineBar] = {}
    for bar in sorted(bars, key=lambda each: each.event_id):
        first = kept.setdefault(bar.start // step, bar)
        kept[bar.start // step] = first._replace(stop=max(first.stop, bar.stop))
    return list(kept.values())

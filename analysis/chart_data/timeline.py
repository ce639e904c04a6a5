"""What befell one replicate, sorted into the lanes of a timeline."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import polars as pl

from limanda import entities as kinds
from limanda.analysis.chart_data.labels import listed
from limanda.scenarios import Run
from limanda.scenarios.log_queries.restrictions import spans
from limanda.sim import Log
from limanda.sim.events import built_in_class_of
from limanda.sim.log.log import events_of

_MOST_LANES, _MOST_BARS = 16, 400
_CONDITION = re.compile(" (when|while) ")
_VERBS = {"stop": "stopped", "discarding": "discarding", "tie-up": "tied up"}


class Bar(NamedTuple):
    """In decimal years. A moment stops as it starts."""

    start: float
    stop: float
    event: int


class Lane(NamedTuple):
    label: str
    what: str
    """As in `in_force`, or "change" or "moment"."""
    bars: list[Bar]


class _Entry(NamedTuple):
    what: str
    fleets: tuple[str, ...]
    """Those that it befell together, unless they are all and go without saying."""
    area: str | None
    stock: str | None
    why: str
    regulation: str | None
    bar: Bar


_FINE_TO_COARSE: Sequence[Callable[[_Entry], Hashable]] = (
    lambda it: (it.what, it.regulation or (it.why, it.fleets, it.stock, it.what == "quota" and it.area)),
    lambda it: (it.what, it.stock if it.what == "quota" else it.why),
    lambda it: (it.what, it.stock, it.area),
    lambda it: it.what,
)


def lanes(run: Run, log: Log, stock: str | None = None) -> list[Lane]:
    """One for each regulation in the log of a replicate, and then for surveys, decisions and other moments.

    If those are too many to read, like ones share a lane.
    """
    entries = [each for each in _restrictions(run, log) if not stock or each.stock in (None, stock)]
    moments = _fitted([each for each in _moments(log) if not stock or each.stock in (None, stock)], 6)
    first, last = run.settings["years"]
    return [
        Lane(_label(each), each[0].what, _thinned([it.bar for it in each], last + 1 - first))
        for each in (*_fitted(entries, _MOST_LANES), *moments)
    ]


def _fitted(entries: Sequence[_Entry], most: int) -> list[list[_Entry]]:
    """The kind of entry with the most lanes is the first to share them."""

    def split(what: str, level: int) -> list[list[_Entry]]:
        groups = defaultdict(list)
        for entry in entries:
            if entry.what == what:
                groups[_FINE_TO_COARSE[level](entry)].append(entry)
        return list(groups.values())

    levels = dict.fromkeys((each.what for each in entries), 0)
    found = {what: split(what, 0) for what in levels}
    while sum(map(len, found.values())) > most:
        what = max(found, key=lambda each: len(found[each]))
        levels[what] += 1
        found[what] = split(what, levels[what])
    return [lane for each in found.values() for lane in each]


def _restrictions(run: Run, log: Log) -> Iterator[_Entry]:
    end = run.settings["years"][1] + 1
    reasons = [entry["reason"] for entry in run.settings["timeline"] if entry.get("reason")]

    def why(row: dict[str, Any]) -> str:
        if regulation := row["regulation"]:
            plain = (
                "" if row["what"] in ("stop", "closure") and not _CONDITION.search(regulation) else regulation
            )
            return str(next((each for each in reasons if f"({each})" in regulation), plain))
        if row["what"] in ("quota", "tie-up", "catch target", "effort allowance"):
            return str(row["reason"].partition(": ")[2])  # Without its amount or vessel.
        return str(row["reason"])

    alike = ("what", "areas", "stock", "reason", "regulation", "start", "stop")
    together = (
        spans(log).group_by(alike, maintain_order=True).agg(pl.min("cause"), pl.col("fleets").drop_nulls())
    )
    for row in together.iter_rows(named=True):
        bar, fleets = Bar(row["start"], row["stop"] or end, row["cause"]), tuple(dict.fromkeys(row["fleets"]))
        if row["what"] == "closure" and len(fleets) == len(run.settings["fleets"]):
            fleets = ()
        yield _Entry(row["what"], fleets, row["areas"], row["stock"], why(row), row["regulation"], bar)


def _moments(log: Log) -> Iterator[_Entry]:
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
            yield _Entry("moment", (), None, about, text, None, Bar(time, time, number))


def _label(entries: Sequence[_Entry]) -> str:
    def names(part: str, before: str = "") -> str:
        named = (each.fleets or [None] if part == "fleet" else [getattr(each, part)] for each in entries)
        found = dict.fromkeys(name or "" for some in named for name in some)
        return "" if "" in found else before + listed(found, f"{part}s")

    what, whys = entries[0].what, {each.why for each in entries}
    why = whys.pop() if len(whys) == 1 else ""
    if what == "moment":
        return why or "Other events"
    if what == "closure":
        head = f"{names('area')} closed{names('fleet', ' to ')}"
    elif what in _VERBS:
        head = f"{names('fleet')} {_VERBS[what]}{names('stock', ' ')}"
    elif what in ("setting", "change"):
        head = "" if why else "Changed settings"
    elif why and why == entries[0].regulation:
        head = ""
    else:
        head = f"{what.capitalize()}{names('stock', ' on ')}{names('fleet', ' for ')}{names('area', ' in ')}"
    return ": ".join(filter(None, (head, why)))


def _thinned(bars: Sequence[Bar], years: int) -> list[Bar]:
    """Those that start together are one, as are those that start too close to be told apart among many."""
    step = years / _MOST_BARS if len({each.start for each in bars}) > _MOST_BARS else 1e-9
    kept: dict[float, Bar] = {}
    for bar in sorted(bars, key=lambda each: each.event):
        first = kept.setdefault(bar.start // step, bar)
        kept[bar.start // step] = first._replace(stop=max(first.stop, bar.stop))
    return list(kept.values())

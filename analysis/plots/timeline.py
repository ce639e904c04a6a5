"""The calendar of one replicate, in lanes under its biomass."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from matplotlib.artist import Artist

from limanda.analysis.plots import style
from limanda.scenarios import Run
from limanda.scenarios.equilibrium.steady_state import only_stock
from limanda.sim import InputError
from limanda.sim.errors import expect

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKS = {
    "Quotas": {"quota_set": ("|", 0, "Quota set"), "quota_exhausted": ("x", 1, "Quota taken")},
    "Decisions": {"surveyed": (".", 2, "Survey"), "rule_applied": ("^", 3, "Rule applied")},
    "Triggers": {"trigger_fired": (">", 5, "Trigger fired")},
    "Changes": {"setting_changed": ("D", 4, "Setting changed"), "adjusted": ("v", 6, "Die-off or release")},
}
_CLOSURES = {"fleet_stopped": "fleet_resumed", "area_closed": "area_opened"}
_MOST_LANES = 4


def plot_timeline(
    run: Run, *, stock: str | None = None, replicate: int | None = None, ax: Axes | None = None
) -> Figure:
    """Biomass, over lanes for effort seasons (darker is more), closures, quotas, decisions and changes."""
    expect(run, Run)
    stock, replicate = (
        only_stock(run.settings["stocks"], stock),
        run.replicates[0] if replicate is None else replicate,
    )
    if replicate not in run.replicates:
        raise InputError(
            f"the run has replicates {run.replicates[0]} to {run.replicates[-1]}, not {replicate}"
        )
    ax, years = style.axes(ax), run.annual.filter(stock=stock, replicate=replicate)
    end = years["year"][-1] + 1
    biomass = years["biomass"].to_list()
    ax.plot(years["year"], biomass, marker=".", **style.line(0))
    other_stocks = [name for name in run.settings["stocks"] if name != stock]

    def events(kind: str) -> pl.DataFrame:
        if kind not in run.log.kinds:
            return pl.DataFrame(schema={"time": pl.Float64, "entity": pl.String, "id": pl.Int64})
        about = "stock" if "stock" in run.log.kinds[kind].fields else "entity"
        return run.log.scan(kind).filter(~pl.col(about).is_in(other_stocks), replicate=replicate).collect()

    top, lanes, legend = 1.05 * max(*biomass, 1e-9), list[str](), list[tuple[Artist, str]]()
    height = 0.11 * top

    def new_lane(name: str) -> float:
        lanes.append(style.text(name, 24))
        return -height * (len(lanes) - 0.2)

    for (fleet,), seasons in list(events("season_began").group_by("entity", maintain_order=True))[:2]:
        middle, times, rates = (
            new_lane(f"{fleet} seasons"),
            seasons["time"].to_numpy(),
            seasons["rate"].to_numpy(),
        )
        shades = [(0.2, 0.2, 0.2, 0.05 + 0.6 * rate / (rates.max() or 1)) for rate in rates]
        ax.broken_barh(
            list(zip(times, np.diff(times, append=end), strict=True)),
            (middle - 0.35 * height, 0.7 * height),
            facecolors=shades,
        )
    closed = _closures({kind: events(kind) for pair in _CLOSURES.items() for kind in pair}, end)
    for name, spans in closed.items():
        ax.broken_barh(spans, (new_lane(name) - 0.35 * height, 0.7 * height), facecolors=style.colour(1))
    for name, marks in _MARKS.items():
        present = {kind: each for kind in marks if len(each := events(kind)["time"].unique().to_numpy())}
        middle = new_lane(name) if present else 0
        for kind, times in present.items():
            marker, position, label = marks[kind]
            drawn = ax.plot(
                times, np.full(len(times), middle), marker, color=style.colour(position), markersize=4.5
            )
            legend.append((drawn[0], label))

    title = f"Timeline: {stock}" + (f", replicate {replicate}" if len(run.replicates) > 1 else "")
    ax.set_ylim(0, top)
    figure = style.finish(ax, title, "Year", f"Biomass on 1 January ({style.unit_of(run, stock)})", legend)
    ticks = [tick for tick in ax.get_yticks() if 0 <= tick <= top][:: 2 if len(lanes) > 3 else 1]
    middles = [-height * (lane + 0.8) for lane in range(len(lanes))]
    ax.set_yticks([*ticks, *middles], [*(f"{tick:,.9g}" for tick in ticks), *lanes], fontsize=8)
    ax.set_ylim(-height * (len(lanes) + 0.4) if lanes else 0, top)
    return figure


def _closures(events: dict[str, pl.DataFrame], end: float) -> dict[str, list[tuple[float, float]]]:
    """The start and length of each stop and closure, by lane."""
    lanes: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for begins, ends in _CLOSURES.items():
        since: dict[tuple[str, object], float] = {}
        word = begins.partition("_")[2]
        for row in pl.concat([events[begins], events[ends]], how="diagonal").sort("id").iter_rows(named=True):
            key = (f"{row['entity']} {word}", row.get("fleet"))
            if row["kind"] == begins:
                since.setdefault(key, row["time"])
            elif (start := since.pop(key, None)) is not None:
                lanes[key[0]].append((start, row["time"] - start))
        for (lane, _), start in since.items():
            lanes[lane].append((start, end - start))
    names = list(lanes)
    if len(names) > _MOST_LANES:
        others = [span for name in names[_MOST_LANES - 1 :] for span in lanes.pop(name)]
        lanes["other closures"] = others
    return lanes

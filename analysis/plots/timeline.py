"""The regulations of one replicate, in lanes under its biomass."""

from typing import TYPE_CHECKING

from limanda.analysis.chart_data.labels import has_ages, stock_unit
from limanda.analysis.chart_data.thresholds import biomass_thresholds
from limanda.analysis.chart_data.timeline import build_lanes
from limanda.analysis.plots import style
from limanda.analysis.plots.series import draw_thresholds
from limanda.scenarios import Run
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.sim.errors import require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BIOMASS_HEIGHT_INCHES, _LANE_HEIGHT_INCHES = 2.0, 0.3


def plot_timeline(
    run: Run, *, stock: str | None = None, replicate: int | None = None, ax: Axes | None = None
) -> Figure:
    """Biomass, over a labelled lane for each regulation, survey and manager."""
    require_type(run, Run)
    stock = resolve_stock_name(run.settings["stocks"], stock)
    replicate = run.replicates[0] if replicate is None else replicate
    found = build_lanes(run, run.log.filter(replicate=replicate), stock)
    ax = style.get_or_create_axes(ax, (8.0, 1.3 + _BIOMASS_HEIGHT_INCHES + _LANE_HEIGHT_INCHES * len(found)))
    years = run.annual.filter(stock=stock, replicate=replicate)
    column, what = ("ssb", "Spawning biomass") if has_ages(run, stock) else ("biomass", "Biomass")
    ax.plot(years["year"], years[column], marker=".", **style.line_options(0))
    marks = biomass_thresholds(run, stock)
    legend = draw_thresholds(ax, marks, years["year"][0], years["year"][-1] + 1)
    top = 1.05 * max(*years[column], *(each.value for each in marks), 1e-9)
    height = top * _LANE_HEIGHT_INCHES / _BIOMASS_HEIGHT_INCHES
    middles = [-height * (place + 0.9) for place in range(len(found))]
    for lane, middle in zip(found, middles, strict=True):
        colour, starts = style.LANE_COLOURS.get(lane.what, style.colour(4)), [it.start for it in lane.bars]
        if lane.what == "moment":
            ax.plot(starts, [middle] * len(starts), "o", color=colour, markersize=3.5)
        else:
            bars = [(each.start, each.stop - each.start) for each in lane.bars]
            ax.broken_barh(bars, (middle - 0.3 * height, 0.6 * height), color=colour, linewidth=0.3)

    title = f"Timeline: {stock}" + (f", replicate {replicate}" if len(run.replicates) > 1 else "")
    ax.set_ylim(0, top)
    figure = style.format_axes(ax, title, "Year", f"{what} ({stock_unit(run, stock)})", legend)
    ticks = [tick for tick in ax.get_yticks() if 0 <= tick <= top]
    ticks = ticks[:: 1 + (len(ticks) > 6)]
    labels = [*(f"{tick:,.9g}" for tick in ticks), *(style.wrap_label(lane.label, 34, 2) for lane in found)]
    ax.set_yticks([*ticks, *middles], labels, fontsize=8)
    ax.set_ylim(bottom := min(middles, default=0.6 * height) - 0.6 * height, top)
    ax.yaxis.set_label_coords(-0.12, (top / 2 - bottom) / (top - bottom))
    return figure

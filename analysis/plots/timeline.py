"""Plots the history of one replicate: its biomass, above the regulations that were in force.

Each regulation, survey and manager has a *lane*, which is a labelled row of bars or dots along the time axis.
The lanes come from `limanda.analysis.chart_data.timeline`.
"""

from __future__ import annotations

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

_BIOMASS_HEIGHT_INCHES = 2.0
_LANE_HEIGHT_INCHES = 0.3


def plot_timeline(
    run: Run, *, stock: str | None = None, replicate: int | None = None, ax: Axes | None = None
) -> Figure:
    """Plot one replicate's biomass above a labelled lane for each regulation, survey and manager.

    The line is spawning stock biomass (SSB), or total biomass for a stock without ages.

    Parameters
    ----------
    run
        The run to draw.
    stock
        The name of the stock. It may be left out if there is only one.
    replicate
        The number of the replicate. The default is the run's first.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(run, Run)
    stock = resolve_stock_name(run.settings["stocks"], stock)
    replicate = run.replicates[0] if replicate is None else replicate
    lanes = build_lanes(run, run.log.filter(replicate=replicate), stock)
    ax = style.get_or_create_axes(ax, (8.0, 1.3 + _BIOMASS_HEIGHT_INCHES + _LANE_HEIGHT_INCHES * len(lanes)))
    years = run.annual.filter(stock=stock, replicate=replicate)
    column, quantity = ("ssb", "Spawning biomass") if has_ages(run, stock) else ("biomass", "Biomass")
    ax.plot(years["year"], years[column], marker=".", **style.line_options(0))
    thresholds = biomass_thresholds(run, stock)
    legend = draw_thresholds(ax, thresholds, years["year"][0], years["year"][-1] + 1)

    # The lanes share the biomass axes. They lie below 0, so their positions are in units of biomass.
    top = 1.05 * max(*years[column], *(threshold.value for threshold in thresholds), 1e-9)
    lane_height = top * _LANE_HEIGHT_INCHES / _BIOMASS_HEIGHT_INCHES
    middles = [-lane_height * (index + 0.9) for index in range(len(lanes))]
    for lane, middle in zip(lanes, middles, strict=True):
        colour = style.LANE_COLOURS.get(lane.category, style.colour(4))
        if lane.category == "moment":
            starts = [bar.start for bar in lane.bars]
            ax.plot(starts, [middle] * len(starts), "o", color=colour, markersize=3.5)
        else:
            bars = [(bar.start, bar.stop - bar.start) for bar in lane.bars]
            ax.broken_barh(bars, (middle - 0.3 * lane_height, 0.6 * lane_height), color=colour, linewidth=0.3)

    title = f"Timeline: {stock}" + (f", replicate {replicate}" if len(run.replicates) > 1 else "")
    ax.set_ylim(0, top)
    figure = style.format_axes(ax, title, "Year", f"{quantity} ({stock_unit(run, stock)})", legend)
    ticks = [tick for tick in ax.get_yticks() if 0 <= tick <= top]
    if len(ticks) > 6:
        ticks = ticks[::2]
    labels = [*(f"{tick:,.9g}" for tick in ticks), *(style.wrap_label(lane.label, 34, 2) for lane in lanes)]
    ax.set_yticks([*ticks, *middles], labels, fontsize=8)
    bottom = min(middles, default=0.6 * lane_height) - 0.6 * lane_height
    ax.set_ylim(bottom, top)
    # Centre the axis label on the biomass part of the axes.
    ax.yaxis.set_label_coords(-0.12, (top / 2 - bottom) / (top - bottom))
    return figure

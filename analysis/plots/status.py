"""Plots yield curves, stock status against maximum sustainable yield (MSY), and trade-offs.

`plot_yield` and `plot_kobe` work out a stock's equilibria and then call `draw_yield` and `draw_kobe`. The
report calls the `draw_` functions directly, so that both figures share one set of equilibria.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from matplotlib.artist import Artist

from limanda.analysis.chart_data.labels import metric_label, stock_unit
from limanda.analysis.comparison import Comparison
from limanda.analysis.equilibria.points import EquilibriumCurves, YieldType
from limanda.analysis.equilibria.reference_points import build_equilibrium_curves
from limanda.analysis.plots import style
from limanda.scenarios import Run, Scenario
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.sim import InputError
from limanda.sim.batch import Array
from limanda.sim.errors import require_type, unknown_name_message

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vP*X"


def plot_yield(
    source: Run | Scenario,
    *,
    stock: str | None = None,
    counts: YieldType = "landings",
    year: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot equilibrium yield against Fbar, with the reference points marked.

    If the stock has no equilibrium, the plot shows yield per recruit instead.

    Parameters
    ----------
    source
        A scenario, or a run of one.
    stock
        The name of the stock. It may be left out if there is only one.
    counts
        What counts as yield: "landings", or the whole "catch" with discards.
    year
        The year whose settings and regulations hold, as in `reference_points`. The default is the first
        year's settings without the timeline.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(source, Run, Scenario)
    scenario = source.scenario if isinstance(source, Run) else source
    stock = resolve_stock_name(scenario.stocks, stock)
    curves = build_equilibrium_curves(scenario, stock, counts, year)
    return draw_yield(curves, stock, style.get_or_create_axes(ax))


def draw_yield(curves: EquilibriumCurves, stock: str, ax: Axes) -> Figure:
    """Draw the yield curve and its reference points, up to three times the F of the highest point."""
    curve = curves.equilibrium_table(curves.effort_multiples, curves.per_recruit_values)
    # The first row is the unfished stock, which gets no marker.
    points = curves.reference_point_table((0.3, 0.4)).drop_nulls("fbar")[1:]
    column, label = "yield_tonnes", f"Equilibrium {curves.yield_type} (t)"
    if curve[column].has_nulls():
        column, label = "yield_per_recruit", f"{curves.yield_type.capitalize()} per recruit (kg)"
    shown = curve.filter(pl.col("fbar") <= 3 * max(points["fbar"], default=0.5))
    ax.plot(shown["fbar"], shown[column], color=style.FOREGROUND_COLOUR, linewidth=1.7)
    legend = []
    for position, (name, fbar, value) in enumerate(points.select("point", "fbar", column).iter_rows()):
        (marker,) = ax.plot(
            fbar,
            value,
            _MARKERS[position],
            color=style.colour(position),
            markersize=8,
            markerfacecolor="none",
            markeredgewidth=1.6,
        )
        legend.append((marker, f"{name} {fbar:.3g}"))
    return style.format_axes(
        ax, f"Yield curve: {stock}{_recruitment_suffix(curves)}", "Fbar (per year)", label, legend
    )


def plot_kobe(source: Run | Comparison, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw a Kobe plot: the yearly path of Fbar / Fmsy against spawning biomass / Bmsy.

    In the top left quadrant, fishing is too heavy and the stock is too small. An ensemble shows its median
    path.

    Parameters
    ----------
    source
        A run, or a comparison, which gets a path for each scenario. Fmsy and Bmsy are the first scenario's.
    stock
        The name of the stock. It may be left out if there is only one.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(source, Run, Comparison)
    runs = source.runs if isinstance(source, Comparison) else {source.name: source}
    scenario = next(iter(runs.values())).scenario
    stock = resolve_stock_name(scenario.stocks, stock)
    curves = build_equilibrium_curves(scenario, stock, "landings")
    return draw_kobe(curves, dict(runs), stock, style.get_or_create_axes(ax))


def draw_kobe(curves: EquilibriumCurves, runs: dict[str, Run], stock: str, ax: Axes) -> Figure:
    """Draw each run's path over the four quadrants of a Kobe plot, with Fmsy and Bmsy from `curves`."""
    msy = curves.reference_point_table(()).row(-1, named=True)
    if not (msy["fbar"] and msy["ssb"]):
        raise InputError(f"a Kobe plot needs Fmsy, and {stock} has {msy['note'] or 'no spawners there'}")
    legend: list[tuple[Artist, str]] = []
    for position, (name, run) in enumerate(runs.items()):
        years = run.medians.filter(stock=stock)
        x = years["ssb"] / msy["ssb"]
        y = years["fbar"] / msy["fbar"]
        line_options = style.line_options(position)
        (path,) = ax.plot(x, y, marker=".", **line_options)
        (first,) = ax.plot(x[0], y[0], "o", color=style.FOREGROUND_COLOUR, markerfacecolor="white")
        (last,) = ax.plot(
            x[-1], y[-1], "s", color=line_options["color"], markeredgecolor=style.FOREGROUND_COLOUR
        )
        if len(runs) > 1:
            legend.append((path, name))
    right = max(2, 1.05 * ax.get_xlim()[1])
    top = max(2, 1.05 * ax.get_ylim()[1])
    # Each quadrant has its left edge and width, its bottom edge and height, a colour and an opacity.
    for x_span, y_span, colour, opacity in (
        ((0, 1), (1, top), style.colour(1), 0.25),  # Overfished, with overfishing.
        ((1, right), (1, top), style.colour(3), 0.13),  # Overfishing only.
        ((0, 1), (0, 1), style.colour(3), 0.13),  # Overfished only.
        ((1, right), (0, 1), style.colour(5), 0.13),  # Neither.
    ):
        ax.broken_barh([x_span], y_span, facecolors=colour, alpha=opacity)
    ax.set(xlim=(0, right), ylim=(0, top))
    legend += [(first, str(years["year"][0])), (last, str(years["year"][-1]))]
    return style.format_axes(
        ax,
        f"Kobe plot: {stock}{_recruitment_suffix(curves)}",
        "Spawning biomass / Bmsy (ratio)",
        "Fbar / Fmsy (ratio)",
        legend,
    )


def plot_tradeoffs(
    comparison: Comparison,
    x: str = "ssb",
    y: str = "landings",
    *,
    stock: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the scenarios of a comparison against two performance metrics.

    Each scenario is a marker at its means, with lines that span the middle half of its replicates.

    Parameters
    ----------
    comparison
        The result of `compare`.
    x, y
        The metrics for the two axes, named as in the columns of `comparison.summary`.
    stock
        The name of the stock. It may be left out if there is only one.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(comparison, Comparison)
    first_run = next(iter(comparison.runs.values()))
    comparison = comparison.by(None)
    stock = resolve_stock_name(first_run.settings["stocks"], stock)
    summary = comparison.summary
    metrics = summary.columns[2:]
    if unknown := {x, y} - set(metrics):
        raise InputError(unknown_name_message("metric", unknown.pop(), metrics))
    ax = style.get_or_create_axes(ax)
    legend = []
    for position, row in enumerate(summary.filter(stock=stock).drop_nulls([x, y]).iter_rows(named=True)):
        replicates = comparison.replicates.filter(scenario=row["scenario"], stock=stock)
        x_quartiles = _quartiles(replicates, x, row[x])
        y_quartiles = _quartiles(replicates, y, row[y])
        colour = style.colour(position)
        ax.plot(x_quartiles, [row[y]] * 2, color=colour, linewidth=1, alpha=0.6)
        ax.plot([row[x]] * 2, y_quartiles, color=colour, linewidth=1, alpha=0.6)
        (marker,) = ax.plot(row[x], row[y], _MARKERS[position % 7], color=colour, markersize=7)
        legend.append((marker, row["scenario"]))
    x_label, y_label = (
        metric if metric in comparison.metrics else metric_label(metric, stock_unit(first_run, stock))
        for metric in (x, y)
    )
    return style.format_axes(ax, f"Trade-offs: {stock}", x_label, y_label, legend, from_zero=False)


def _quartiles(replicates: pl.DataFrame, metric: str, summary_value: float) -> Array:
    """Return a metric's lower and upper quartiles, or its summary value twice if it is not by replicate."""
    if metric not in replicates.columns:
        return np.array([summary_value, summary_value])
    return np.array([replicates[metric].quantile(0.25), replicates[metric].quantile(0.75)])


def _recruitment_suffix(curves: EquilibriumCurves) -> str:
    """Return a note for the title if equilibria are for median recruitment, which is below the mean."""
    model = curves.recruitment
    return " (MSY at median recruitment)" if model and model.sigma and model.around == "median" else ""

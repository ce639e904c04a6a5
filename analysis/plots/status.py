"""Yield curves, stock status, and trade-offs."""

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
    """Equilibrium yield against Fbar, with the reference points, at the outset or as of a `year`.

    Per recruit where there is no equilibrium.
    """
    require_type(source, Run, Scenario)
    scenario = source.scenario if isinstance(source, Run) else source
    stock = resolve_stock_name(scenario.stocks, stock)
    return draw_yield(
        build_equilibrium_curves(scenario, stock, counts, year), stock, style.get_or_create_axes(ax)
    )


def draw_yield(curves: EquilibriumCurves, stock: str, ax: Axes) -> Figure:
    curve, points = (
        curves.equilibrium_table(curves.effort_multiples, curves.per_recruit_values),
        curves.reference_point_table((0.3, 0.4)).drop_nulls("fbar")[1:],
    )
    column, label = "yield_tonnes", f"Equilibrium {curves.yield_type} (t)"
    if curve[column].has_nulls():
        column, label = "yield_per_recruit", f"{curves.yield_type.capitalize()} per recruit (kg)"
    shown = curve.filter(pl.col("fbar") <= 3 * max(points["fbar"], default=0.5))
    ax.plot(shown["fbar"], shown[column], color=style.FOREGROUND_COLOUR, linewidth=1.7)
    legend = [
        (
            ax.plot(
                f,
                value,
                _MARKERS[at],
                color=style.colour(at),
                markersize=8,
                markerfacecolor="none",
                markeredgewidth=1.6,
            )[0],
            f"{name} {f:.3g}",
        )
        for at, (name, f, value) in enumerate(points.select("point", "fbar", column).iter_rows())
    ]
    return style.format_axes(
        ax, f"Yield curve: {stock}{_recruitment_suffix(curves)}", "Fbar (per year)", label, legend
    )


def plot_kobe(source: Run | Comparison, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """The median path of F and spawning biomass, relative to those at MSY in the first scenario."""
    require_type(source, Run, Comparison)
    runs = source.runs if isinstance(source, Comparison) else {source.name: source}
    scenario = next(iter(runs.values())).scenario
    stock = resolve_stock_name(scenario.stocks, stock)
    return draw_kobe(
        build_equilibrium_curves(scenario, stock, "landings"), dict(runs), stock, style.get_or_create_axes(ax)
    )


def draw_kobe(curves: EquilibriumCurves, runs: dict[str, Run], stock: str, ax: Axes) -> Figure:
    msy = curves.reference_point_table(()).row(-1, named=True)
    if not (msy["fbar"] and msy["ssb"]):
        raise InputError(f"a Kobe plot needs Fmsy, and {stock} has {msy['note'] or 'no spawners there'}")
    legend: list[tuple[Artist, str]] = []
    for position, (name, run) in enumerate(runs.items()):
        years = run.medians.filter(stock=stock)
        x, y, look = years["ssb"] / msy["ssb"], years["fbar"] / msy["fbar"], style.line_options(position)
        path = ax.plot(x, y, marker=".", **look)[0]
        first = ax.plot(x[0], y[0], "o", color=style.FOREGROUND_COLOUR, markerfacecolor="white")[0]
        last = ax.plot(x[-1], y[-1], "s", color=look["color"], markeredgecolor=style.FOREGROUND_COLOUR)[0]
        legend += [(path, name)] * (len(runs) > 1)
    right, top = max(2, 1.05 * ax.get_xlim()[1]), max(2, 1.05 * ax.get_ylim()[1])
    for (left, width), (bottom, height), shade in (
        ((0, 1), (1, top), 1),
        ((1, right), (1, top), 3),
        ((0, 1), (0, 1), 3),
        ((1, right), (0, 1), 5),
    ):
        ax.broken_barh(
            [(left, width)],
            (bottom, height),
            facecolors=style.colour(shade),
            alpha=0.25 if shade == 1 else 0.13,
        )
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
    """Each scenario's mean in two metrics, with lines over the middle half of its replicates."""
    require_type(comparison, Comparison)
    comparison, first = comparison.by(None), next(iter(comparison.runs.values()))
    stock, summary = resolve_stock_name(first.settings["stocks"], stock), comparison.summary
    for metric in {x, y} - set(summary.columns[2:]):
        raise InputError(unknown_name_message("metric", metric, summary.columns[2:]))
    ax, legend = style.get_or_create_axes(ax), []
    for at, row in enumerate(summary.filter(stock=stock).drop_nulls([x, y]).iter_rows(named=True)):
        futures = comparison.replicates.filter(scenario=row["scenario"], stock=stock)
        across, up = (
            [futures[each].quantile(q) if each in futures.columns else row[each] for q in (0.25, 0.75)]
            for each in (x, y)
        )
        ax.plot(
            np.array(across),
            [row[y]] * 2,
            [row[x]] * 2,
            np.array(up),
            color=style.colour(at),
            linewidth=1,
            alpha=0.6,
        )
        legend.append(
            (
                ax.plot(row[x], row[y], _MARKERS[at % 7], color=style.colour(at), markersize=7)[0],
                row["scenario"],
            )
        )
    labels = [
        each if each in comparison.metrics else metric_label(each, stock_unit(first, stock))
        for each in (x, y)
    ]
    return style.format_axes(ax, f"Trade-offs: {stock}", labels[0], labels[1], legend, from_zero=False)


def _recruitment_suffix(curves: EquilibriumCurves) -> str:
    model = curves.recruitment
    return " (MSY at median recruitment)" if model and model.sigma and model.around == "median" else ""

"""Plots how effort is spread over areas, and how fish are spread over ages and sizes.

`plot_effort` reads a run's yearly totals. `plot_cohorts` and `plot_sizes` read finer events from the log, so
the run must have kept enough detail.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from limanda.analysis.chart_data.effort_shares import effort_by_area, effort_unit, pool_minor_areas
from limanda.analysis.chart_data.labels import has_ages
from limanda.analysis.plots import style
from limanda.entities import Caught, Counted
from limanda.scenarios import Run
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.sim import InputError
from limanda.sim.errors import require_type, unknown_name_message

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_effort(run: Run, *, fleet: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot a fleet's yearly effort as bars that are stacked by area.

    An ensemble shows its mean. With more than eight areas, those with the least effort are pooled.

    Parameters
    ----------
    run
        The run to draw.
    fleet
        The name of the fleet. It may be left out if there is only one.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(run, Run)
    fleets = list(run.settings["fleets"])
    if fleet is None and len(fleets) != 1:
        raise InputError(f"say which fleet to draw. The run has: {', '.join(fleets) or 'none'}")
    if fleet is not None and fleet not in fleets:
        raise InputError(unknown_name_message("fleet", fleet, fleets))
    fleet = fleet or fleets[0]
    areas, (rows,) = pool_minor_areas([effort_by_area(run, fleet)], len(style.COLOURS))
    ax = style.get_or_create_axes(ax)
    legend = []
    bottom = np.zeros(rows["year"].n_unique())
    for position, area in enumerate(areas):
        sums = rows.filter(place=position).group_by("year").agg(pl.col("effort").sum()).sort("year")
        means = sums["effort"].to_numpy() / len(run.replicates)
        bars = ax.bar(sums["year"], means, width=0.85, bottom=bottom, color=style.colour(position))
        legend.append((bars, area))
        bottom = bottom + means
    return style.format_axes(
        ax, f"Effort by area: {fleet}", "Year", f"Effort ({effort_unit([run], fleet)})", legend
    )


def plot_cohorts(run: Run, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the numbers of fish on 1 January by age and year, as bubbles.

    A bubble's area is proportional to the numbers, and a year class runs along a diagonal. An ensemble shows
    its mean.

    Parameters
    ----------
    run
        A run with `detail="events"` or `"cohorts"`.
    stock
        The name of the stock. It may be left out if there is only one.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    stock = _require_age_structured_stock(run, stock)
    counts = (
        run.log.scan(Counted)
        .filter(entity=stock)
        .group_by("time", "age")
        .agg(pl.col("numbers").mean())
        .sort("time", "age")
        .collect()
    )
    max_numbers = float(counts["numbers"].to_numpy().max()) or 1.0
    # The area of the largest bubble, in square points, shrinks as more years or ages share the axes.
    area_for_years = (330 / counts["time"].n_unique()) ** 2 * 1.6
    area_for_ages = (170 / counts["age"].n_unique()) ** 2 * 1.6
    max_area = min(400, area_for_years, area_for_ages)
    ax = style.get_or_create_axes(ax)
    bubble_areas = counts["numbers"] * (max_area / max_numbers)
    ax.scatter(counts["time"], counts["age"], s=bubble_areas, c=style.colour(0), alpha=0.6, linewidths=0)
    legend = []
    for fraction in (0.8, 0.2, 0.05):
        thousands = float(f"{max_numbers * fraction:.1g}")  # Rounded to one significant figure.
        bubble = ax.scatter(
            [], [], s=thousands * max_area / max_numbers, c=style.colour(0), alpha=0.6, linewidths=0
        )
        legend.append((bubble, f"{thousands / 1000:,.9g} million"))
    ax.margins(y=0.1)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return style.format_axes(
        ax, f"Numbers on 1 January: {stock}", "Year", "Age (years)", legend, from_zero=False
    )


def plot_sizes(run: Run, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot the length composition of the catch over the whole run, split into landed and discarded fish.

    A stock without a growth model is plotted by age.

    Parameters
    ----------
    run
        A run with `detail="cohorts"`.
    stock
        The name of the stock. It may be left out if there is only one.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    stock = _require_age_structured_stock(run, stock)
    settings = run.settings["stocks"][stock]
    caught = run.log.scan(Caught).filter(entity=stock).collect()
    growth = settings.get("growth")
    if caught.is_empty():
        raise InputError(f"no {stock} were caught in this run")
    if growth:
        sizes = caught["length"].to_numpy()
        edges = np.histogram_bin_edges(sizes, 20)
    else:
        sizes = caught["age"].clip(upper_bound=settings["ages"][1]).to_numpy()
        edges = np.arange(sizes.min() - 0.5, sizes.max() + 1)
    landed, discarded = (
        np.histogram(sizes, edges, weights=caught[f"{fate}_numbers"])[0] for fate in ("landed", "discarded")
    )
    to_percent = 100 / (landed + discarded).sum()
    middles = (edges[:-1] + edges[1:]) / 2
    width = 0.9 * np.diff(edges)
    ax = style.get_or_create_axes(ax)
    landed_bars = ax.bar(middles, landed * to_percent, width, color=style.colour(0))
    discarded_bars = ax.bar(
        middles, discarded * to_percent, width, bottom=landed * to_percent, color=style.colour(1)
    )
    legend = [(landed_bars, "Landed"), (discarded_bars, "Discarded")]
    x_label = f"Length ({growth['unit']})" if growth else "Age (years)"
    return style.format_axes(
        ax, f"Sizes in the catch: {stock}", x_label, "Share of all fish caught (%)", legend
    )


def _require_age_structured_stock(run: Run, stock: str | None) -> str:
    """Return the name of the stock to plot, and refuse a stock that has no ages."""
    require_type(run, Run)
    stock = resolve_stock_name(run.settings["stocks"], stock)
    if not has_ages(run, stock):
        raise InputError(f"{stock} is a biomass stock, without ages or sizes")
    return stock

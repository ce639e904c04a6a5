"""How effort is spread over areas, and fish over ages and sizes."""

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
    """A fleet's effort by area and year, as the mean over the replicates. Small areas may be pooled."""
    require_type(run, Run)
    fleets = list(run.settings["fleets"])
    if fleet not in fleets and (fleet is not None or len(fleets) != 1):
        raise InputError(unknown_name_message("fleet", fleet, fleets))
    fleet = fleet or fleets[0]
    areas, (rows,) = pool_minor_areas([effort_by_area(run, fleet)], len(style.COLOURS))
    ax, legend, below = style.get_or_create_axes(ax), [], np.zeros(rows["year"].n_unique())
    for place, area in enumerate(areas):
        sums = rows.filter(place=place).group_by("year").agg(pl.col("effort").sum()).sort("year")
        means = sums["effort"].to_numpy() / len(run.replicates)
        legend.append((ax.bar(sums["year"], means, 0.85, below, color=style.colour(place)), area))
        below = below + means
    return style.format_axes(
        ax, f"Effort by area: {fleet}", "Year", f"Effort ({effort_unit([run], fleet)})", legend
    )


def plot_cohorts(run: Run, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """Numbers by age and year, as the mean over the replicates. A year class runs along a diagonal."""
    stock = _require_age_structured_stock(run, stock)
    counts = (
        run.log.scan(Counted)
        .filter(entity=stock)
        .group_by("time", "age")
        .agg(pl.col("numbers").mean())
        .collect()
    )
    most = float(counts["numbers"].to_numpy().max()) or 1.0
    largest = min(
        400, (330 / counts["time"].n_unique()) ** 2 * 1.6, (170 / counts["age"].n_unique()) ** 2 * 1.6
    )
    ax = style.get_or_create_axes(ax)
    ax.scatter(
        counts["time"],
        counts["age"],
        counts["numbers"] * (largest / most),
        style.colour(0),
        alpha=0.6,
        linewidths=0,
    )
    keys = [float(f"{most * part:.1g}") for part in (0.8, 0.2, 0.05)]
    legend = [
        (
            ax.scatter([], [], key * largest / most, style.colour(0), alpha=0.6, linewidths=0),
            f"{key / 1000:,.9g} million",
        )
        for key in keys
    ]
    ax.margins(y=0.1)
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return style.format_axes(
        ax, f"Numbers on 1 January: {stock}", "Year", "Age (years)", legend, from_zero=False
    )


def plot_sizes(run: Run, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """Landed and discarded fish by length, or by age in a stock without growth.

    It needs `detail="cohorts"`.
    """
    stock = _require_age_structured_stock(run, stock)
    settings = run.settings["stocks"][stock]
    caught, growth = run.log.scan(Caught).filter(entity=stock).collect(), settings.get("growth")
    if caught.is_empty():
        raise InputError(f"no {stock} were caught in this run")
    sizes = (caught["length"] if growth else caught["age"].clip(upper_bound=settings["ages"][1])).to_numpy()
    edges = np.histogram_bin_edges(sizes, 20) if growth else np.arange(sizes.min() - 0.5, sizes.max() + 1)
    landed, discarded = (
        np.histogram(sizes, edges, weights=caught[f"{fate}_numbers"])[0] for fate in ("landed", "discarded")
    )
    scale, middles, width = (
        100 / (landed + discarded).sum(),
        (edges[:-1] + edges[1:]) / 2,
        0.9 * np.diff(edges),
    )
    ax = style.get_or_create_axes(ax)
    legend = [
        (ax.bar(middles, landed * scale, width, color=style.colour(0)), "Landed"),
        (ax.bar(middles, discarded * scale, width, landed * scale, color=style.colour(1)), "Discarded"),
    ]
    x = f"Length ({growth['unit']})" if growth else "Age (years)"
    return style.format_axes(ax, f"Sizes in the catch: {stock}", x, "Share of all fish caught (%)", legend)


def _require_age_structured_stock(run: Run, stock: str | None) -> str:
    require_type(run, Run)
    stock = resolve_stock_name(run.settings["stocks"], stock)
    if not has_ages(run, stock):
        raise InputError(f"{stock} is a biomass stock, without ages or sizes")
    return stock

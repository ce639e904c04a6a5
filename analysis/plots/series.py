"""Plots a stock's results by year: biomass, recruits, fishing mortality and catch.

`plot_series` draws one panel for a run or a comparison. `plot_overview` puts several such panels of one run
into a figure.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import polars as pl
from matplotlib.artist import Artist

from limanda.analysis.chart_data.labels import has_ages, stock_unit
from limanda.analysis.chart_data.thresholds import BiomassThreshold, biomass_thresholds, merge_thresholds
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import has_spread, quantile_band
from limanda.analysis.observed import read_observed_series
from limanda.analysis.plots import style
from limanda.entities.parameters.values import value_in_year
from limanda.scenarios import Run
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.scenarios.files.tables import TableSource
from limanda.sim import InputError
from limanda.sim.display import format_value
from limanda.sim.errors import require_type, unknown_name_message

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = {
    "ssb": "Spawning biomass",
    "biomass": "Biomass on 1 January",
    "recruits": "Recruits",
    "fbar": "Fishing mortality",
    "landings": "Landings",
    "discards": "Discards",
    "catch": "Catch",
}
"""The columns of `Run.annual` that can be plotted, with their titles."""
_UNITS = {"recruits": "thousands", "fbar": "per year"}
"""The units of the columns that are not in the stock's unit of biomass."""
_MAX_STOCK_PANELS = 8


def plot_series(
    source: Run | Comparison,
    columns: str | Sequence[str] = "ssb",
    *,
    stock: str | None = None,
    observed: TableSource | Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot columns of a run's `annual` table by year.

    An ensemble shows its median, in a band that holds 90% of the replicates. A plot of biomass also marks the
    limits and triggers at which management acts.

    Parameters
    ----------
    source
        A run, or a comparison, which gets a line for each scenario.
    columns
        One or more of "ssb", "biomass", "recruits", "fbar", "landings", "discards" and "catch". They must
        share a unit. For a stock without ages, "ssb" gives the total biomass.
    stock
        The name of the stock. It may be left out if there is only one.
    observed
        Observed values by year, as a table or a dictionary, to draw as dots.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(source, Run, Comparison)
    runs = source.runs if isinstance(source, Comparison) else {"": source}
    first_run = next(iter(runs.values()))
    if isinstance(columns, str):
        columns = [columns]
    stock = resolve_stock_name(first_run.settings["stocks"], stock)
    if unknown := set(columns) - set(_TITLES):
        raise InputError(unknown_name_message("column", unknown.pop(), _TITLES))
    if not has_ages(first_run, stock):
        columns = ["biomass" if column == "ssb" else column for column in columns]
    units = {_UNITS.get(column, stock_unit(first_run, stock)) for column in columns}
    if len(units) != 1:
        raise InputError(f"{' and '.join(columns)} have different units; plot them apart")

    ax = style.get_or_create_axes(ax)
    legend: list[tuple[Artist, str]] = []
    has_band = False
    for position, ((name, run), column) in enumerate(product(runs.items(), columns)):
        line_options = style.line_options(position)
        band = quantile_band(run.annual.filter(stock=stock), pl.col(column))
        if has_spread(band):
            has_band = True
            opacity = 0.2 / max(len(runs) - 1, 1) ** 0.8  # The more bands overlap, the fainter each is.
            ax.fill_between(
                *band.select("year", "low", "high"), color=line_options["color"], alpha=opacity, linewidth=0
            )
        column_title = _TITLES[column] if len(columns) > 1 or not name else ""
        label = ", ".join(filter(None, (str(name), column_title)))
        marker = "o" if band.height == 1 else ""  # A line through a single year would be invisible.
        (line,) = ax.plot(band["year"], band["middle"], marker=marker, **line_options)
        legend.append((line, label))
    if len(columns) == 1 and columns[0] in ("ssb", "biomass"):
        limit = source.yardsticks.ssb_limit_for(stock) if isinstance(source, Comparison) else None
        thresholds_by_run = [
            biomass_thresholds(run, stock, columns[0], limit)
            for run in runs.values()
            if stock in run.settings["stocks"]
        ]
        legend += draw_thresholds(ax, merge_thresholds(thresholds_by_run), *first_run.settings["years"])
    if observed is not None:
        years = set(first_run.annual["year"])
        points = {year: value for year, value in read_observed_series(observed).items() if year in years}
        (dots,) = ax.plot(
            list(points), list(points.values()), "o", color=style.FOREGROUND_COLOUR, markersize=3.5
        )
        legend.append((dots, "Observed"))

    quantity = " and ".join([_TITLES[columns[0]], *(_TITLES[column].lower() for column in columns[1:])])
    title = f"{quantity}: {stock}"
    if has_band:
        title += " (median, and 90% band)"
    return style.format_axes(
        ax, title, "Year", f"{quantity} ({units.pop()})", legend if len(legend) > 1 else ()
    )


def draw_thresholds(
    ax: Axes, thresholds: Sequence[BiomassThreshold], start: float, stop: float
) -> list[tuple[Artist, str]]:
    """Draw a level line for each threshold between two years, and return their entries for the legend."""
    dashes: dict[str, Any] = {"limit": "--", "trigger": ":"}
    legend: list[tuple[Artist, str]] = []
    for label, value, kind in thresholds:
        line = ax.hlines(
            value, start, stop, colors=style.FOREGROUND_COLOUR, linestyles=dashes[kind], linewidth=1
        )
        legend.append((line, f"{label}, {format_value(float(value))}"))
    return legend


def plot_environment(run: Run, series: str, ax: Axes) -> Figure:
    """Plot one of the scenario's environmental series, such as temperature, over the years of the run."""
    first, last = run.settings["years"]
    values = run._median_settings["environment"][series]
    years = [year for year in range(first, last + 1) if not isinstance(values, dict) or str(year) in values]
    ax.plot(years, [value_in_year(values, year) for year in years], **style.line_options(2))
    unit = "\N{DEGREE SIGN}C" if series == "temperature" else "as given"
    note = "" if values == run.settings["environment"][series] else ", at the median draw"
    return style.format_axes(
        ax, f"Environment: {series}{note}", "Year", f"{series} ({unit})", from_zero=False
    )


def plot_overview(run: Run) -> Figure:
    """Plot a run's main results by year, as the panels of one figure.

    Each stock gets panels for catch, spawning stock biomass (SSB), recruits and F, up to eight panels in all.
    The first two environmental series get a panel each. If there is only one series, its panel replaces those
    for F.

    Parameters
    ----------
    run
        The run to draw.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(run, Run)
    series_names = list(run.settings["environment"])[:2]
    panel_columns: list[str | Sequence[str]] = [("landings", "discards"), "ssb", "recruits"]
    if len(series_names) != 1:
        panel_columns.append("fbar")
    stock_panels = [
        (stock, columns)
        for stock in run.settings["stocks"]
        for columns in panel_columns
        if columns != "recruits" or has_ages(run, stock)
    ][:_MAX_STOCK_PANELS]
    figure, axes = style.create_panels(
        len(stock_panels) + len(series_names), columns=2, size=(5.6, 3.3), shown=True
    )
    for (stock, columns), ax in zip(stock_panels, axes, strict=False):
        plot_series(run, columns, stock=stock, ax=ax)
    for name, ax in zip(series_names, axes[len(stock_panels) :], strict=True):
        plot_environment(run, name, ax)
    return figure

"""Stock and catch over time."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import polars as pl
from matplotlib.artist import Artist

from limanda.analysis.chart_data.labels import has_ages, stock_unit
from limanda.analysis.chart_data.thresholds import BiomassThreshold, biomass_thresholds, merge_thresholds
from limanda.analysis.comparison import Comparison
from limanda.analysis.fit import read_observed_series
from limanda.analysis.metrics import has_spread, quantile_band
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
_UNITS = {"recruits": "thousands", "fbar": "per year"}
_MAX_STOCK_PANELS = 8


def plot_series(
    source: Run | Comparison,
    columns: str | Sequence[str] = "ssb",
    *,
    stock: str | None = None,
    observed: TableSource | Mapping[int, float] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Columns of `annual` by year.

    An ensemble shows its median, in a band that holds 90% of the replicates.
    """
    require_type(source, Run, Comparison)
    runs = source.runs if isinstance(source, Comparison) else {"": source}
    first, columns = next(iter(runs.values())), [columns] if isinstance(columns, str) else columns
    stock = resolve_stock_name(first.settings["stocks"], stock)
    for column in set(columns) - set(_TITLES):
        raise InputError(unknown_name_message("column", column, _TITLES))
    if not has_ages(first, stock):
        columns = ["biomass" if column == "ssb" else column for column in columns]
    units = {_UNITS.get(column, stock_unit(first, stock)) for column in columns}
    if len(units) != 1:
        raise InputError(f"{' and '.join(columns)} have different units; plot them apart")
    ax, legend, has_band = style.get_or_create_axes(ax), list[tuple[Artist, str]](), False
    for (name, run), column in product(runs.items(), columns):
        look, band = (
            style.line_options(len(legend)),
            quantile_band(run.annual.filter(stock=stock), pl.col(column)),
        )
        if has_spread(band):
            has_band, shade = True, 0.2 / max(len(runs) - 1, 1) ** 0.8
            ax.fill_between(
                *band.select("year", "low", "high"), color=look["color"], alpha=shade, linewidth=0
            )
        label = ", ".join(filter(None, (str(name), _TITLES[column] if len(columns) > 1 or not name else "")))
        legend.append(
            (ax.plot(band["year"], band["middle"], marker="o" * (band.height == 1), **look)[0], label)
        )
    if len(columns) == 1 and columns[0] in ("ssb", "biomass"):
        limit = source.yardsticks.ssb_limit_for(stock) if isinstance(source, Comparison) else None
        each = [
            biomass_thresholds(run, stock, columns[0], limit)
            for run in runs.values()
            if stock in run.settings["stocks"]
        ]
        legend += draw_thresholds(ax, merge_thresholds(each), *first.settings["years"])
    if observed is not None:
        years = set(first.annual["year"])
        seen = {year: value for year, value in read_observed_series(observed).items() if year in years}
        legend.append(
            (
                ax.plot(list(seen), list(seen.values()), "o", color=style.FOREGROUND_COLOUR, markersize=3.5)[
                    0
                ],
                "Observed",
            )
        )
    what = " and ".join([_TITLES[columns[0]], *(_TITLES[column].lower() for column in columns[1:])])
    title = f"{what}: {stock}{' (median, and 90% band)' if has_band else ''}"
    return style.format_axes(ax, title, "Year", f"{what} ({units.pop()})", legend if len(legend) > 1 else ())


def draw_thresholds(
    ax: Axes, found: Sequence[BiomassThreshold], start: float, stop: float
) -> list[tuple[Artist, str]]:
    """Gives their part of the legend."""
    dashes: dict[str, Any] = {"limit": "--", "trigger": ":"}
    return [
        (
            ax.hlines(value, start, stop, style.FOREGROUND_COLOUR, dashes[what], linewidth=1),
            f"{label}, {format_value(float(value))}",
        )
        for label, value, what in found
    ]


def plot_environment(run: Run, series: str, ax: Axes) -> Figure:
    first, last = run.settings["years"]
    values = run.settings["environment"][series]
    years = [year for year in range(first, last + 1) if not isinstance(values, dict) or str(year) in values]
    ax.plot(years, [value_in_year(values, year) for year in years], **style.line_options(2))
    unit = "\N{DEGREE SIGN}C" if series == "temperature" else "as given"
    return style.format_axes(ax, f"Environment: {series}", "Year", f"{series} ({unit})", from_zero=False)


def plot_overview(run: Run) -> Figure:
    """Catch, spawners and recruits of the first stocks, and the environment or F, as panels of one figure."""
    require_type(run, Run)
    stocks, series = list(run.settings["stocks"]), list(run.settings["environment"])[:2]
    wanted = [
        (stock, columns)
        for stock in stocks
        for columns in (("landings", "discards"), "ssb", "recruits", "fbar")[: 3 if len(series) == 1 else 4]
        if columns != "recruits" or has_ages(run, stock)
    ][:_MAX_STOCK_PANELS]
    figure, axes = style.create_panels(len(wanted) + len(series), 2, (5.6, 3.3), shown=True)
    for (stock, columns), ax in zip(wanted, axes, strict=False):
        plot_series(run, columns, stock=stock, ax=ax)
    for name, ax in zip(series, axes[len(wanted) :], strict=True):
        plot_environment(run, name, ax)
    return figure

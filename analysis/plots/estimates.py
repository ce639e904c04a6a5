"""Plots the results of stock assessments.

`plot_estimates` compares the assessments made during a run with the true state of the operating model.
`plot_fit` shows how a surplus production model fits a user's own catches and index.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import polars as pl
from matplotlib.artist import Artist

from limanda.analysis.advice.production import ProductionFit
from limanda.analysis.chart_data.labels import has_ages
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import has_spread, quantile_band
from limanda.analysis.plots import style
from limanda.entities import Assessed
from limanda.scenarios import Run
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.sim import InputError
from limanda.sim.errors import require_type

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_estimates(source: Run | Comparison, *, stock: str | None = None, ax: Axes | None = None) -> Figure:
    """Plot each year's estimate of spawning stock biomass (SSB), divided by the true SSB.

    A ratio of 2 means that the assessment saw twice the SSB that was there. A stock without ages uses its
    total biomass. An ensemble shows its median, in a band that holds 90% of the fits that did not fail.

    Parameters
    ----------
    source
        A run or a comparison in which a manager has an assessment. Each scenario and manager gets a line.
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
    runs = source.runs if isinstance(source, Comparison) else {"": source}
    first_run = next(iter(runs.values()))
    stock = resolve_stock_name(first_run.settings["stocks"], stock)
    column, quantity = ("ssb", "spawning biomass") if has_ages(first_run, stock) else ("biomass", "biomass")
    ratio = pl.col(column) / pl.col(f"true_{column}")
    fits_by_label = {}
    for name, run in runs.items():
        assessments = run.log.of(Assessed).filter(stock=stock)
        for (manager,), fits in assessments.group_by("entity", maintain_order=True):
            label = ", ".join(filter(None, (str(name), manager))) + _failed_fits_suffix(fits)
            fits_by_label[label] = fits.filter(ratio.is_finite())
    bands = {
        label: quantile_band(fits, ratio, "as_of") for label, fits in fits_by_label.items() if fits.height
    }
    if not bands:
        raise InputError(f"no assessment of {stock} gave an estimate")

    ax = style.get_or_create_axes(ax)
    legend: list[tuple[Artist, str]] = []
    ax.axhline(1, color=style.FOREGROUND_COLOUR, linewidth=0.8)
    for position, (label, band) in enumerate(bands.items()):
        ax.fill_between(
            *band.select("as_of", "low", "high"), color=style.colour(position), alpha=0.15, linewidth=0
        )
        (line,) = ax.plot(band["as_of"], band["middle"], marker=".", **style.line_options(position))
        legend.append((line, label))
    first_year, last_year = first_run.settings["years"]
    ax.set_xlim(first_year, last_year + 1)
    ax.set_yscale("log", base=2)
    # A manager whose fits all failed has no line, but keeps an entry in the legend that says so.
    legend += [(ax.plot([], linestyle="")[0], label) for label in fits_by_label if label not in bands]
    title = f"Estimates against the truth: {stock}"
    if any(has_spread(band) for band in bands.values()):
        title += " (median, and 90% band)"
    return style.format_axes(ax, title, "Year", f"Estimated over true {quantity}", legend, from_zero=False)


def _failed_fits_suffix(fits: pl.DataFrame) -> str:
    failed = fits["failed"].sum()
    return f" ({failed:,} of {fits.height:,} fits failed)" if failed else ""


def plot_fit(fit: ProductionFit) -> Figure:
    """Plot a fitted surplus production model in four panels.

    The panels are the observed and fitted index, the log residuals, the biomass and the catch. Dashed lines
    mark the biomass and the catch at maximum sustainable yield (MSY).

    Parameters
    ----------
    fit
        The result of `assess`.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    require_type(fit, ProductionFit)
    _, (index_ax, residuals_ax, biomass_ax, catch_ax) = style.create_panels(
        4, columns=2, size=(5.6, 3.3), shown=True
    )
    estimates = fit.summary.row(0, named=True)
    years = fit.years["year"]
    with_index = fit.years.drop_nulls("index")

    (observed,) = index_ax.plot(
        with_index["year"], with_index["index"], "o", color=style.FOREGROUND_COLOUR, markersize=3.5
    )
    (fitted,) = index_ax.plot(years, fit.years["fitted"], **style.line_options(0))
    style.format_axes(
        index_ax, "Index", "Year", "Index (as given)", [(observed, "Observed"), (fitted, "Fitted")]
    )

    residuals = (with_index["index"] / with_index["fitted"]).log()
    residuals_ax.bar(with_index["year"], residuals, color=style.colour(0))
    style.format_axes(residuals_ax, "Residuals", "Year", "Log of observed over fitted", from_zero=False)

    biomass_ax.plot(years, fit.years["biomass"], **style.line_options(0))
    bmsy = biomass_ax.axhline(
        estimates["k"] / 2, linestyle="--", color=style.FOREGROUND_COLOUR, linewidth=0.8
    )
    style.format_axes(
        biomass_ax, "Biomass on 1 January", "Year", "Biomass (the catch's unit)", [(bmsy, "At MSY")]
    )

    catch_ax.bar(years, fit.years["catch"].fill_null(0), color=style.colour(1))
    msy = catch_ax.axhline(estimates["msy"], linestyle="--", color=style.FOREGROUND_COLOUR, linewidth=0.8)
    return style.format_axes(catch_ax, "Catch", "Year", "Catch (as given)", [(msy, "MSY")])

"""What assessments found."""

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
    """The spawning biomass that each year's assessment found, over the true one.

    An ensemble shows its median, in a band that holds 90% of the fits that did not fail.
    """
    require_type(source, Run, Comparison)
    runs = source.runs if isinstance(source, Comparison) else {"": source}
    stock = resolve_stock_name((first := next(iter(runs.values()))).settings["stocks"], stock)
    column, what = ("ssb", "spawning biomass") if has_ages(first, stock) else ("biomass", "biomass")
    error = pl.col(column) / pl.col(f"true_{column}")
    every = {
        ", ".join(filter(None, (str(name), manager))) + _failed_fits_suffix(fits): fits.filter(
            error.is_finite()
        )
        for name, run in runs.items()
        for (manager,), fits in run.log.of(Assessed)
        .filter(stock=stock)
        .group_by("entity", maintain_order=True)
    }
    spreads = {name: quantile_band(fits, error, "as_of") for name, fits in every.items() if fits.height}
    if not spreads:
        raise InputError(f"no assessment of {stock} gave an estimate")
    ax, legend = style.get_or_create_axes(ax), list[tuple[Artist, str]]()
    ax.axhline(1, color=style.FOREGROUND_COLOUR, linewidth=0.8)
    for at, (name, band) in enumerate(spreads.items()):
        ax.fill_between(*band.select("as_of", "low", "high"), color=style.colour(at), alpha=0.15, linewidth=0)
        legend.append((ax.plot(band["as_of"], band["middle"], marker=".", **style.line_options(at))[0], name))
    ax.set_xlim(first.settings["years"][0], first.settings["years"][1] + 1)
    ax.set_yscale("log", base=2)
    legend += [(ax.plot([], linestyle="")[0], name) for name in every if name not in spreads]
    title = f"Estimates against the truth: {stock}" + " (median, and 90% band)" * any(
        map(has_spread, spreads.values())
    )
    return style.format_axes(ax, title, "Year", f"Estimated over true {what}", legend, from_zero=False)


def _failed_fits_suffix(fits: pl.DataFrame) -> str:
    return f" ({failed:,} of {fits.height:,} fits failed)" if (failed := fits["failed"].sum()) else ""


def plot_fit(fit: ProductionFit) -> Figure:
    """The index with its fit, the residuals, and biomass and catch against those at MSY."""
    require_type(fit, ProductionFit)
    _, (index, residuals, biomass, catch) = style.create_panels(4, 2, (5.6, 3.3), shown=True)
    years, found = fit.years, fit.summary.row(0, named=True)
    year, seen = years["year"], years.drop_nulls("index")
    observed = index.plot(seen["year"], seen["index"], "o", color=style.FOREGROUND_COLOUR, markersize=3.5)[0]
    fitted = index.plot(year, years["fitted"], **style.line_options(0))[0]
    style.format_axes(
        index, "Index", "Year", "Index (as given)", [(observed, "Observed"), (fitted, "Fitted")]
    )
    residuals.bar(seen["year"], (seen["index"] / seen["fitted"]).log(), color=style.colour(0))
    style.format_axes(residuals, "Residuals", "Year", "Log of observed over fitted", from_zero=False)
    biomass.plot(year, years["biomass"], **style.line_options(0))
    half = biomass.axhline(found["k"] / 2, linestyle="--", color=style.FOREGROUND_COLOUR, linewidth=0.8)
    style.format_axes(
        biomass, "Biomass on 1 January", "Year", "Biomass (the catch's unit)", [(half, "At MSY")]
    )
    catch.bar(year, years["catch"].fill_null(0), color=style.colour(1))
    msy = catch.axhline(found["msy"], linestyle="--", color=style.FOREGROUND_COLOUR, linewidth=0.8)
    return style.format_axes(catch, "Catch", "Year", "Catch (as given)", [(msy, "MSY")])

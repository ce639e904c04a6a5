"""The report's fixed figures, which Matplotlib draws and the page holds as PNG images.

A single run gets figures of its cohorts, sizes, yield curve, Kobe plot and environment. A comparison gets
figures of the trade-offs between its scenarios. The interactive charts by year are in `charts`.
"""

import base64
import io
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from limanda.analysis.comparison import Comparison
from limanda.analysis.equilibria.reference_points import build_equilibrium_curves
from limanda.analysis.plots import style
from limanda.analysis.plots.series import plot_environment
from limanda.analysis.plots.status import draw_kobe, draw_yield, plot_tradeoffs
from limanda.analysis.plots.structure import plot_cohorts, plot_sizes
from limanda.entities.checks.size import state_size
from limanda.scenarios import Run
from limanda.sim import InputError

_MAX_STOCKS_OR_SERIES = 4
"""The most stocks, and the most environmental series, that get figures of their own."""
_MAX_STATE_SIZE_FOR_REFERENCE_POINTS = 5000
"""The largest `state_size` of a model whose equilibria are quick enough to work out for a report."""
_FIRST_YEAR_CAPTION = "Reference points are for the first year's gear and biology, whatever changes later."
_CAPTIONS: dict[Callable[..., Figure], str] = {
    plot_tradeoffs: "A mark is a scenario's mean. Its lines reach over the middle half of the replicates.",
    plot_cohorts: "A year class runs along a diagonal.",
    draw_yield: "What a steady fishing mortality lands in the long run. That is most at Fmsy, and for each "
    "recruit at Fmax. At F0.1 more effort adds a tenth of what the first did. F30 and F40 leave 30% and 40% "
    f"of an unfished recruit's spawning. {_FIRST_YEAR_CAPTION}",
    draw_kobe: "Fmsy is the fishing mortality that lands most in the long run, and Bmsy the spawning biomass "
    f"that it leaves. At the top left, fishing is too heavy and the stock too small. {_FIRST_YEAR_CAPTION}",
}


class RenderedFigure(NamedTuple):
    """A figure that is ready to go into the page."""

    title: str
    png: str
    """The image, in Base64."""
    note: str
    """The caption, or "" for none."""


def render_figures(source: Run | Comparison) -> list[RenderedFigure]:
    """Draw every figure that a run or a comparison has the data for."""
    plots = _comparison_plots(source) if isinstance(source, Comparison) else _run_plots(source)
    rendered = []
    for plot in plots:
        figure, (ax,) = style.create_panels(1, size=(6.0, 4.0))
        # A plot raises an error if it has nothing to show, as a Kobe plot does without an Fmsy.
        with suppress(InputError):
            plot(ax=ax)
            image = io.BytesIO()
            figure.savefig(image, format="png", dpi=130)
            title = ax.get_title("left").replace(r"\$", "$")
            png = base64.b64encode(image.getvalue()).decode()
            rendered.append(RenderedFigure(title, png, _CAPTIONS.get(plot.func, "")))
    return rendered


def _run_plots(run: Run) -> Iterator[partial[Figure]]:
    """Yield the plots of a single run, as calls that lack only the axes to draw on."""
    for stock in list(run.settings["stocks"])[:_MAX_STOCKS_OR_SERIES]:
        yield partial(plot_cohorts, run, stock=stock)
        yield partial(plot_sizes, run, stock=stock)
        yield from _stock_status_plots(run, stock)
    for series in list(run.settings["environment"])[:_MAX_STOCKS_OR_SERIES]:
        yield partial(plot_environment, run, series)


def _comparison_plots(comparison: Comparison) -> Iterator[partial[Figure]]:
    """Yield the plots of a comparison, as calls that lack only the axes to draw on."""
    for stock in list(comparison._baseline.settings["stocks"])[:_MAX_STOCKS_OR_SERIES]:
        yield partial(plot_tradeoffs, comparison, stock=stock)
        yield partial(plot_tradeoffs, comparison, "variation", stock=stock)


def _stock_status_plots(run: Run, stock: str) -> Iterator[partial[Figure]]:
    """Yield the yield curve and the Kobe plot, unless their reference points would make the report slow."""
    try:
        scenario = run.scenario
        has_trips = any(fleet.trips for fleet in scenario.fleets.values())
        has_short_steps = has_trips or scenario.stocks[stock].diffusion
        if (
            has_short_steps
            or state_size(scenario) > _MAX_STATE_SIZE_FOR_REFERENCE_POINTS
            or len(scenario.stocks) > 1
        ):
            return
        curves = build_equilibrium_curves(scenario, stock, "landings")
    except InputError:
        return
    yield partial(draw_yield, curves, stock)
    yield partial(draw_kobe, curves, {run.name: run}, stock)

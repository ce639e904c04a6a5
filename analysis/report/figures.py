"""The figures that are not by year, and so go into the page as pictures."""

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
from limanda.entities.checks.entities import state_size
from limanda.scenarios import Run
from limanda.sim import InputError

_MAX_STOCKS_OR_SERIES = 4
"""Stocks or series that get figures of their own."""
_MAX_STATE_SIZE_FOR_REFERENCE_POINTS = 5000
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
    title: str
    png: str
    note: str


def render_figures(source: Run | Comparison) -> list[RenderedFigure]:
    pictures = []
    for draw in _comparison_plots(source) if isinstance(source, Comparison) else _run_plots(source):
        figure, (ax,) = style.create_panels(1, size=(6.0, 4.0))
        # A figure that this run has nothing for, such as a Kobe plot without an Fmsy, refuses to be drawn.
        with suppress(InputError):
            draw(ax=ax)
            figure.savefig(image := io.BytesIO(), format="png", dpi=130)
            title, png = ax.get_title("left").replace(r"\$", "$"), base64.b64encode(image.getvalue())
            pictures.append(RenderedFigure(title, png.decode(), _CAPTIONS.get(draw.func, "")))
    return pictures


def _run_plots(run: Run) -> Iterator[partial[Figure]]:
    for stock in list(run.settings["stocks"])[:_MAX_STOCKS_OR_SERIES]:
        yield partial(plot_cohorts, run, stock=stock)
        yield partial(plot_sizes, run, stock=stock)
        yield from _stock_status_plots({run.name: run}, stock)
    for series in list(run.settings["environment"])[:_MAX_STOCKS_OR_SERIES]:
        yield partial(plot_environment, run, series)


def _comparison_plots(comparison: Comparison) -> Iterator[partial[Figure]]:
    for stock in list(comparison._baseline.settings["stocks"])[:_MAX_STOCKS_OR_SERIES]:
        yield partial(plot_tradeoffs, comparison, stock=stock)
        yield partial(plot_tradeoffs, comparison, "variation", stock=stock)


def _stock_status_plots(runs: dict[str, Run], stock: str) -> Iterator[partial[Figure]]:
    """Reference points are left out where they would make the report slow."""
    try:
        scenario = next(iter(runs.values())).scenario
        has_short_steps = (
            any(each.trips for each in scenario.fleets.values()) or scenario.stocks[stock].diffusion
        )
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
    yield partial(draw_kobe, curves, runs, stock)

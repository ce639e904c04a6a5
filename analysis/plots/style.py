"""The colours, labels and layout that all of limanda's figures share.

A plot gets its axes from `get_or_create_axes` or `create_panels`, draws on them, and finishes with
`format_axes`. Nothing here changes matplotlib's global settings.
"""

from __future__ import annotations

import io
import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from matplotlib.artist import Artist
from matplotlib.container import Container

from limanda.sim.display import is_in_notebook

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

type Legend = Sequence[tuple[Artist | Container, str]]
"""The entries of a legend: each is something that was drawn, and its label."""

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness."""
LINE_STYLES = ("-", "--", ":", "-.")
FOREGROUND_COLOUR = "#333333"
FIGURE_SIZE = (6.4, 3.8)
"""The width and height of one panel, in inches."""
LANE_COLOURS = {"quota": COLOURS[5], "moment": FOREGROUND_COLOUR, "setting": COLOURS[2], "change": COLOURS[2]}
"""The colour of each kind of lane in a timeline."""
LANE_COLOURS |= dict.fromkeys(("stop", "closure", "tie-up"), COLOURS[1])
_OWN_FIGURE_ID = "limanda"
"""Marks a figure of one panel that limanda made itself, and so may resize."""
_INCHES_PER_CHARACTER = 0.066
_INCHES_PER_LINE = 0.18


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def line_options(position: int) -> dict[str, Any]:
    """Return matplotlib's options for the line at a position. The dashes change as the colours repeat."""
    return {
        "color": colour(position),
        "linestyle": LINE_STYLES[position // len(COLOURS) % len(LINE_STYLES)],
        "linewidth": 1.7,
    }


def wrap_label(name: object, width: int = 48, lines: int = 3) -> str:
    """Wrap a name to at most `lines` lines of `width` characters, for use as a label.

    Dollar signs are escaped, because matplotlib would read them as the start of a formula.
    """
    return "\n".join(textwrap.wrap(str(name), width, max_lines=lines, placeholder="...")).replace("$", r"\$")


def create_panels(
    count: int, columns: int = 1, size: tuple[float, float] = FIGURE_SIZE, *, shown: bool = False
) -> tuple[Figure, list[Axes]]:
    """Create a figure with a grid of `count` panels, each of `size` inches, and return it with its axes.

    The figure is not registered with pyplot, so it opens no window and needs no closing. The exception is a
    figure that is to be `shown` in a notebook, which goes through pyplot like any other figure there.
    """
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure_size = (size[0] * columns, size[1] * rows)
    if shown and is_in_notebook():
        figure = _create_pyplot_figure(figure_size)
    else:
        figure = Figure(figure_size, layout="constrained")
    if count == 1:
        figure.set_gid(_OWN_FIGURE_ID)
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def get_or_create_axes(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    """Return the caller's axes, or else the axes of a new pyplot figure of `size` inches."""
    if ax is not None:
        return ax
    figure = _create_pyplot_figure(size)
    figure.set_gid(_OWN_FIGURE_ID)
    return figure.add_subplot()


def format_axes(
    ax: Axes,
    title: str,
    x_label: str,
    y_label: str,
    legend: Legend = (),
    *,
    from_zero: bool = True,
) -> Figure:
    """Give finished axes their title, labels, legend and common look, and return their figure.

    An `x_label` that starts with "Year" gets ticks at whole numbers. `from_zero` starts the y axis at 0.
    """
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.set_title(wrap_label(title, 60), loc="left", fontsize=11, fontweight="bold", color=FOREGROUND_COLOUR)
    ax.set_xlabel(wrap_label(x_label), color=FOREGROUND_COLOUR)
    ax.set_ylabel(wrap_label(y_label, 38), color=FOREGROUND_COLOUR)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9, colors=FOREGROUND_COLOUR)
    ax.grid(axis="y", color="#E6E6E6", linewidth=0.7)
    ax.set_axisbelow(True)
    with_commas = FuncFormatter(lambda value, _: f"{value:,.9g}")
    ax.yaxis.set_major_formatter(with_commas)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=x_label.startswith("Year"), steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}" if x_label == "Year" else with_commas)
    if from_zero:
        ax.set_ylim(bottom=0)
    figure = ax.figure.figure
    if legend:
        _add_legend(figure, ax, legend)
    vars(figure)["_repr_mimebundle_"] = partial(_notebook_mimebundle, figure)
    return figure


def _add_legend(figure: Figure, ax: Axes, legend: Legend) -> None:
    """Put a legend under the axes. A figure that limanda made itself grows to hold a long legend."""
    labels = [wrap_label(label, 64, 6) for _, label in legend]
    longest_line = max(len(line) for label in labels for line in label.split("\n"))
    column_width = 0.7 + _INCHES_PER_CHARACTER * longest_line
    width, height = figure.get_size_inches()
    axes_width = width * ax.get_position(original=True).width
    columns = max(1, min(len(labels), int(axes_width / column_width)))
    if figure.get_gid() == _OWN_FIGURE_ID:
        if len(labels) > 8 and columns == 1:
            columns = 2
            width = max(width, 2 * column_width + 1)
        lines_per_column = sum(label.count("\n") + 1 for label in labels) / columns
        figure.set_size_inches(width, height + _INCHES_PER_LINE * max(lines_per_column - 2, 0))
    # The labels go in afterwards, since a legend drops those that start with an underscore.
    box = ax.legend(
        [handle for handle, _ in legend],
        [""] * len(labels),
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.4,
        handlelength=3,
        ncols=columns,
        frameon=False,
        fontsize=8.5,
    )
    for entry, label in zip(box.get_texts(), labels, strict=True):
        entry.set_text(label)


def _create_pyplot_figure(size: tuple[float, float]) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def _notebook_mimebundle(figure: Figure, **_: object) -> dict[str, bytes]:
    """Render a figure as the value of a notebook's cell, so that it appears exactly once.

    A notebook shows a cell's value and then pyplot's open figures. A figure that pyplot also holds is
    therefore closed here, and the notebook draws it in its usual way. Any other figure is returned as a PNG
    image.
    """
    import matplotlib.pyplot as plt

    if figure.canvas.manager is not None and "inline" in plt.get_backend():
        plt.close(figure)
        return {}
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return {"image/png": image.getvalue()}

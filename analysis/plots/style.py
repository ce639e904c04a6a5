"""One look for every figure. Nothing here changes matplotlib's global settings."""

import io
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

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
LINE_STYLES = ("-", "--", ":", "-.")
FOREGROUND_COLOUR = "#333333"
FIGURE_SIZE = (6.4, 3.8)
LANE_COLOURS = {"quota": COLOURS[5], "moment": FOREGROUND_COLOUR, "setting": COLOURS[2], "change": COLOURS[2]}
LANE_COLOURS |= dict.fromkeys(("stop", "closure", "tie-up"), COLOURS[1])
_OWN_FIGURE_ID = "limanda"
_INCHES_PER_CHARACTER, _INCHES_PER_LINE = 0.066, 0.18


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def line_options(position: int) -> dict[str, Any]:
    return {
        "color": colour(position),
        "linestyle": LINE_STYLES[position // len(COLOURS) % len(LINE_STYLES)],
        "linewidth": 1.7,
    }


def wrap_label(name: object, width: int = 48, lines: int = 3) -> str:
    """A user's name as a label. Dollar signs would otherwise start a formula."""
    return "\n".join(textwrap.wrap(str(name), width, max_lines=lines, placeholder="...")).replace("$", r"\$")


def create_panels(
    count: int, columns: int = 1, size: tuple[float, float] = FIGURE_SIZE, *, shown: bool = False
) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, so that it opens no window and needs no closing.

    In a notebook, one that is to be `shown` is pyplot's, like any other there.
    """
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = -(-count // columns)
    whole = (size[0] * columns, size[1] * rows)
    figure = (
        _create_pyplot_figure(whole) if shown and is_in_notebook() else Figure(whole, layout="constrained")
    )
    if count == 1:
        figure.set_gid(_OWN_FIGURE_ID)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def get_or_create_axes(ax: Axes | None, size: tuple[float, float] = FIGURE_SIZE) -> Axes:
    if ax is not None:
        return ax
    (figure := _create_pyplot_figure(size)).set_gid(_OWN_FIGURE_ID)
    return figure.add_subplot()


def format_axes(
    ax: Axes,
    title: str,
    x: str,
    y: str,
    legend: Legend = (),
    *,
    from_zero: bool = True,
) -> Figure:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.set_title(wrap_label(title, 60), loc="left", fontsize=11, fontweight="bold", color=FOREGROUND_COLOUR)
    ax.set_xlabel(wrap_label(x), color=FOREGROUND_COLOUR)
    ax.set_ylabel(wrap_label(y, 38), color=FOREGROUND_COLOUR)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9, colors=FOREGROUND_COLOUR)
    ax.grid(axis="y", color="#E6E6E6", linewidth=0.7)
    ax.set_axisbelow(True)
    separated = FuncFormatter(lambda value, _: f"{value:,.9g}")
    ax.yaxis.set_major_formatter(separated)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=x.startswith("Year"), steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}" if x == "Year" else separated)
    if from_zero:
        ax.set_ylim(bottom=0)
    figure = ax.figure.figure
    if legend:
        _add_legend(figure, ax, legend)
    vars(figure)["_repr_mimebundle_"] = partial(_notebook_mimebundle, figure)
    return figure


def _add_legend(figure: Figure, ax: Axes, legend: Legend) -> None:
    """Under the axes. A figure of ours grows to hold a long one."""
    labels = [wrap_label(label, 64, 6) for _, label in legend]
    inches = 0.7 + _INCHES_PER_CHARACTER * max(len(line) for each in labels for line in each.split("\n"))
    width, height = figure.get_size_inches()
    room = width * ax.get_position(original=True).width
    columns = max(1, min(len(labels), int(room / inches)))
    if figure.get_gid() == _OWN_FIGURE_ID:
        if len(labels) > 8 and columns == 1:
            columns, width = 2, max(width, 2 * inches + 1)
        lines = sum(each.count("\n") + 1 for each in labels) / columns
        figure.set_size_inches(width, height + _INCHES_PER_LINE * max(lines - 2, 0))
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
    """A notebook shows a cell's value, and then pyplot's open figures. This one must be only one of those."""
    import matplotlib.pyplot as plt

    if figure.canvas.manager is not None and "inline" in plt.get_backend():
        plt.close(figure)
        return {}
    figure.savefig(image := io.BytesIO(), format="png")
    return {"image/png": image.getvalue()}

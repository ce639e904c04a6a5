"""One look for every figure. Nothing here changes matplotlib's global settings."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from matplotlib.artist import Artist
from matplotlib.container import Container

from limanda.scenarios import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", ":", "-.")
INK = "#333333"
SIZE = (6.4, 3.8)


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def line(position: int) -> dict[str, Any]:
    return {
        "color": colour(position),
        "linestyle": DASHES[position // len(COLOURS) % len(DASHES)],
        "linewidth": 1.7,
    }


def text(name: object, width: int = 48) -> str:
    """A user's name as a label. Dollar signs would otherwise start a formula."""
    return "\n".join(textwrap.wrap(str(name), width, max_lines=3, placeholder="...")).replace("$", r"\$")


def panels(count: int, columns: int = 1, size: tuple[float, float] = SIZE) -> tuple[Figure, list[Axes]]:
    """A figure that pyplot does not know of, so that it opens no window and needs no closing."""
    from matplotlib.figure import Figure

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=SIZE, layout="constrained")[1]


def finish(
    ax: Axes,
    title: str,
    x: str,
    y: str,
    legend: Sequence[tuple[Artist | Container, str]] = (),
    *,
    from_zero: bool = True,
) -> Figure:
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    ax.set_title(text(title, 60), loc="left", fontsize=11, fontweight="bold", color=INK)
    ax.set_xlabel(text(x), color=INK)
    ax.set_ylabel(text(y, 38), color=INK)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9, colors=INK)
    ax.grid(axis="y", color="#E6E6E6", linewidth=0.7)
    ax.set_axisbelow(True)
    separated = FuncFormatter(lambda value, _: f"{value:,.9g}")
    ax.yaxis.set_major_formatter(separated)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=x.startswith("Year"), steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:.0f}" if x == "Year" else separated)
    if from_zero:
        ax.set_ylim(bottom=0)
    if legend:
        labels = [text(label, 40) for _, label in legend]
        columns = max(1, min(len(labels), 76 // (max(map(len, labels)) + 6)))
        # The labels go in afterwards, since a legend drops those that start with an underscore.
        box = ax.legend(
            [handle for handle, _ in legend],
            [""] * len(labels),
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.4,
            ncols=columns,
            frameon=False,
            fontsize=8.5,
        )
        for entry, label in zip(box.get_texts(), labels, strict=True):
            entry.set_text(label)
    return cast("Figure", ax.figure)


def unit_of(run: Run, stock: str) -> str:
    return str(run.settings["stocks"][stock].get("unit", "t"))

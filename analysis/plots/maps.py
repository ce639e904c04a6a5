"""Draws maps of effort, catch and biomass, for runs whose areas are the cells of a grid.

`plot_map` draws one map, and `animate_map` makes an `Animation` with a map for each year. The values and
outlines come from `limanda.analysis.chart_data.maps`.
"""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from attrs import frozen

from limanda.analysis.chart_data.maps import Basemap, MapLayer, MapQuantity, build_map_layer
from limanda.analysis.plots import style
from limanda.scenarios import Run
from limanda.scenarios.running.storage.manifest import write_report_file
from limanda.sim import InputError
from limanda.sim.batch import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LAND_COLOUR = "#E4DFD3"
_SHORE_COLOUR = "#8C8676"
_ZONE_COLOUR = "#B3400A"
_MILLISECONDS_PER_FRAME = 700


@frozen(repr=False)
class Animation:
    """An animated map with a frame for each year, all on one colour scale. A notebook plays it."""

    gif: bytes
    """The contents of the GIF file."""

    def save(self, path: str | Path) -> None:
        """Write the animation to a GIF file.

        Parameters
        ----------
        path
            The file to write, whose name must end in .gif.
        """
        if Path(path).suffix.lower() != ".gif":
            raise InputError(f"an animation is a GIF, so its name must end in .gif; got {path}")
        write_report_file(Path(path).expanduser(), self.gif)

    def _repr_html_(self) -> str:
        data = base64.b64encode(self.gif).decode()
        return f"<img alt='A map, year by year' src='data:image/gif;base64,{data}'>"


def plot_map(
    run: Run,
    what: MapQuantity = "effort",
    year: int | None = None,
    *,
    stock: str | None = None,
    fleet: str | None = None,
    replicate: int | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Map the effort, catch or biomass in each cell, with the coast, ports and zones.

    Parameters
    ----------
    run
        A run on a grid.
    what
        "effort", "catch" or "biomass".
    year
        One year of the run. The default is the mean over all years.
    stock
        One stock, for catch or biomass. The default is the sum over all stocks.
    fleet
        One fleet, for effort or catch. The default is the sum over all fleets.
    replicate
        The number of one replicate. The default is the mean over all replicates.
    ax
        The matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Figure
        The matplotlib figure that was drawn on.
    """
    basemap = Basemap.from_run(run)
    layer = build_map_layer(run, what, stock, fleet, replicate)
    first, last = run.settings["years"]
    if year is not None and year not in range(first, last + 1):
        raise InputError(f"expected a year of the run, {first} to {last}, got {year!r}")
    values = layer.values.mean(0) if year is None else layer.values[int(year) - first]
    period = f"mean of {first} to {last}" if year is None and last > first else str(year or first)
    ax = style.get_or_create_axes(ax, (6.4, 4.6))
    fill_cells = _draw_basemap(ax, basemap, layer, values.max())
    return fill_cells(values, period + _replicate_suffix(run, replicate))


def animate_map(
    run: Run,
    what: MapQuantity = "effort",
    *,
    stock: str | None = None,
    fleet: str | None = None,
    replicate: int | None = None,
) -> Animation:
    """Animate the map that `plot_map` draws, with a frame for each year.

    Parameters
    ----------
    run
        A run on a grid.
    what
        "effort", "catch" or "biomass".
    stock
        One stock, for catch or biomass. The default is the sum over all stocks.
    fleet
        One fleet, for effort or catch. The default is the sum over all fleets.
    replicate
        The number of one replicate. The default is the mean over all replicates.

    Returns
    -------
    Animation
        A GIF, which plays in a notebook and can be saved with `save`.
    """
    from PIL import Image

    basemap = Basemap.from_run(run)
    layer = build_map_layer(run, what, stock, fleet, replicate)
    figure, (ax,) = style.create_panels(1, size=(6.4, 4.6))
    fill_cells = _draw_basemap(ax, basemap, layer, layer.values.max())
    frames = []
    for year, values in enumerate(layer.values, run.settings["years"][0]):
        fill_cells(values, f"{year}{_replicate_suffix(run, replicate)}")
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=110)
        figure.set_layout_engine("none")  # Keep the first frame's layout, so that the map does not shift.
        frames.append(Image.open(png).convert("RGB").quantize())
    gif = io.BytesIO()
    frames[0].save(
        gif, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS_PER_FRAME, loop=0
    )
    return Animation(gif.getvalue())


def _replicate_suffix(run: Run, replicate: int | None) -> str:
    if len(run.replicates) == 1:
        return ""
    return (
        f", mean of {len(run.replicates):,} replicates" if replicate is None else f", replicate {replicate}"
    )


def _draw_basemap(
    ax: Axes, basemap: Basemap, layer: MapLayer, max_value: float
) -> Callable[[Array, str], Figure]:
    """Draw the land, zones, ports and colour bar, and return a function that fills in the cells.

    The colour scale runs from 0 to `max_value`. The function takes values by area and the words for their
    period, which go in the title. An animation calls it once for each frame.
    """
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline
    from matplotlib.patheffects import withStroke

    def outline(rings: list[Array], **patch_options: object) -> None:
        if rings:
            path = Outline.make_compound_path(*(Outline(ring, closed=True) for ring in rings))
            ax.add_patch(PathPatch(path, **patch_options))

    sea = basemap.sea_grid
    grid = sea.grid
    cells = np.full(grid.shape, np.nan)
    row_count, column_count = grid.shape
    lat_edges = grid.south + grid.cell * np.arange(row_count + 1)
    lon_edges = grid.west + grid.cell * np.arange(column_count + 1)
    mesh = ax.pcolormesh(lon_edges, lat_edges, cells, cmap="YlGnBu", vmin=0, vmax=max_value or 1)
    outline(basemap.land, facecolor=_LAND_COLOUR, edgecolor=_SHORE_COLOUR, linewidth=0.5)
    for rings in basemap.zones.values():
        outline(rings, fill=False, edgecolor=_ZONE_COLOUR, linewidth=0.9)
    for lon, lat in basemap.ports.values():
        ax.plot(lon, lat, "o", color=style.FOREGROUND_COLOUR, markeredgecolor="white", markersize=5.5)
    for name, x, y, is_zone in basemap.place_labels():
        label = ax.text(x, y, style.wrap_label(name), fontsize=7, ha="center", va="center", in_layout=False)
        label.set(
            color=_ZONE_COLOUR if is_zone else style.FOREGROUND_COLOUR,
            path_effects=[withStroke(linewidth=2, foreground="w")],
        )
    ax.set(xlim=basemap.extent[:2], ylim=basemap.extent[2:], aspect=basemap.aspect_ratio)
    colour_bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.03, 1)), format="{x:,.9g}")
    colour_bar.set_label(style.wrap_label(f"In a cell ({layer.unit})"), color=style.FOREGROUND_COLOUR)
    colour_bar.ax.tick_params(labelsize=9)

    def fill_cells(values: Array, period: str) -> Figure:
        cells[sea.rows, sea.columns] = values
        mesh.set_array(np.ma.masked_invalid(cells))
        axis_labels = "Longitude (degrees east)", "Latitude (degrees north)"
        figure = style.format_axes(ax, f"{layer.title}, {period}", *axis_labels, from_zero=False)
        ax.grid(visible=False)
        return figure

    return fill_cells

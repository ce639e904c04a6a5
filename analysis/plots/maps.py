"""Effort, catch and biomass on a grid."""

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

_LAND_COLOUR, _SHORE_COLOUR, _ZONE_COLOUR = "#E4DFD3", "#8C8676", "#B3400A"
_MILLISECONDS_PER_FRAME = 700


@frozen(repr=False)
class Animation:
    """A frame for each year, on one scale. A notebook plays it."""

    gif: bytes

    def save(self, path: str | Path) -> None:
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
    """The effort, catch or biomass in each cell, with the coast, ports and zones.

    It is the mean over years and replicates and the sum over stocks and fleets, except where one is named.
    """
    basemap, found = Basemap.from_run(run), build_map_layer(run, what, stock, fleet, replicate)
    first, last = run.settings["years"]
    if year is not None and year not in range(first, last + 1):
        raise InputError(f"expected a year of the run, {first} to {last}, got {year!r}")
    values = found.values.mean(0) if year is None else found.values[int(year) - first]
    when = f"mean of {first} to {last}" if year is None and last > first else str(year or first)
    show = _draw_basemap(style.get_or_create_axes(ax, (6.4, 4.6)), basemap, found, values.max())
    return show(values, when + _replicate_suffix(run, replicate))


def animate_map(
    run: Run,
    what: MapQuantity = "effort",
    *,
    stock: str | None = None,
    fleet: str | None = None,
    replicate: int | None = None,
) -> Animation:
    """`plot_map`, year by year."""
    from PIL import Image

    basemap, found = Basemap.from_run(run), build_map_layer(run, what, stock, fleet, replicate)
    figure, (ax,) = style.create_panels(1, size=(6.4, 4.6))
    show, frames = _draw_basemap(ax, basemap, found, found.values.max()), []
    for year, values in enumerate(found.values, run.settings["years"][0]):
        show(values, f"{year}{_replicate_suffix(run, replicate)}").savefig(
            frame := io.BytesIO(), format="png", dpi=110
        )
        figure.set_layout_engine("none")
        frames.append(Image.open(frame).convert("RGB").quantize())
    first, *others = frames
    first.save(
        gif := io.BytesIO(),
        "GIF",
        save_all=True,
        append_images=others,
        duration=_MILLISECONDS_PER_FRAME,
        loop=0,
    )
    return Animation(gif.getvalue())


def _replicate_suffix(run: Run, replicate: int | None) -> str:
    if len(run.replicates) == 1:
        return ""
    return (
        f", mean of {len(run.replicates):,} replicates" if replicate is None else f", replicate {replicate}"
    )


def _draw_basemap(ax: Axes, basemap: Basemap, found: MapLayer, most: float) -> Callable[[Array, str], Figure]:
    """Gives the function that fills the cells and says what time they are for."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline
    from matplotlib.patheffects import withStroke

    def outline(rings: list[Array], **look: object) -> None:
        if rings:
            ax.add_patch(
                PathPatch(Outline.make_compound_path(*(Outline(it, closed=True) for it in rings)), **look)
            )

    sea, grid = basemap.sea_grid, basemap.sea_grid.grid
    cells = np.full(grid.shape, np.nan)
    lat, lon = (
        start + grid.cell * np.arange(n + 1)
        for start, n in zip((grid.south, grid.west), grid.shape, strict=True)
    )
    mesh = ax.pcolormesh(lon, lat, cells, cmap="YlGnBu", vmin=0, vmax=most or 1)
    outline(basemap.land, facecolor=_LAND_COLOUR, edgecolor=_SHORE_COLOUR, linewidth=0.5)
    for rings in basemap.zones.values():
        outline(rings, fill=False, edgecolor=_ZONE_COLOUR, linewidth=0.9)
    for at in basemap.ports.values():
        ax.plot(*at, "o", color=style.FOREGROUND_COLOUR, markeredgecolor="white", markersize=5.5)
    for name, x, y, of_zone in basemap.place_labels():
        label = ax.text(x, y, style.wrap_label(name), fontsize=7, ha="center", va="center", in_layout=False)
        label.set(
            color=_ZONE_COLOUR if of_zone else style.FOREGROUND_COLOUR,
            path_effects=[withStroke(linewidth=2, foreground="w")],
        )
    ax.set(xlim=basemap.extent[:2], ylim=basemap.extent[2:], aspect=basemap.aspect_ratio)
    scale = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.03, 1)), format="{x:,.9g}")
    scale.set_label(style.wrap_label(f"In a cell ({found.unit})"), color=style.FOREGROUND_COLOUR)
    scale.ax.tick_params(labelsize=9)

    def show(values: Array, when: str) -> Figure:
        cells[sea.rows, sea.columns] = values
        mesh.set_array(np.ma.masked_invalid(cells))
        axes = "Longitude (degrees east)", "Latitude (degrees north)"
        figure = style.format_axes(ax, f"{found.title}, {when}", *axes, from_zero=False)
        ax.grid(visible=False)
        return figure

    return show

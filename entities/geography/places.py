"""The settings that describe a map: `Grid`, `Zone`, `Port` and `Positions`.

These classes only hold and check what the user wrote. `Geography`, in `geography.py`, works out the areas and
distances from them. Positions are in degrees, with west and south negative.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from limanda.entities.geography.polygons import read_outline
from limanda.entities.geography.sphere import Latitude, Longitude
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.limits import MAX_GRID_CELLS
from limanda.entities.parameters.numbers import NumberInRange
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Names

_BOX_SIDES = ("west", "east", "south", "north")


@settings
class Grid(Settings):
    """A regular grid of longitude and latitude, each of whose sea cells is an area of the scenario.

    A cell is named by its centre, such as "41.125N 69.875W".

    Parameters
    ----------
    west, east, south, north
        The edges of the grid, in degrees. Across the 180th meridian, write `east` as more than 180.
    cell
        The side of a cell, in degrees. A whole number of cells must fit between the edges.
    land
        Polygons of land: the path of a GeoJSON file, GeoJSON as a dict, or a shape such as Shapely's. A cell
        whose centre is on land is left out, and vessels steam round the land.
    """

    west: Longitude
    east: Longitude
    south: Latitude
    north: Latitude
    cell: Annotated[float, NumberInRange(1e-4, 90, same_in_all_replicates=True)]
    land: Annotated[Any, read_outline] = None

    def _check(self) -> None:
        """Refuse edges out of order, cells that do not fit between the edges, and too many cells."""
        _check_box(self.west, self.east, self.south, self.north)
        for span, sides in (
            (self.east - self.west, "west to east"),
            (self.north - self.south, "south to north"),
        ):
            cells_in_span = span / self.cell
            if abs(cells_in_span - round(cells_in_span)) > 0.02 or span < self.cell / 2:
                raise SettingError(
                    f"the {span:g} degrees from {sides} are not a whole number of cells of {self.cell:g}",
                    "cell",
                )
        if (count := np.prod(self.shape)) > MAX_GRID_CELLS:
            raise SettingError(f"that makes {count:,} cells, and the limit is {MAX_GRID_CELLS:,}", "cell")

    @property
    def shape(self) -> tuple[int, int]:
        """The number of rows, from south to north, and of columns, from west to east."""
        return round((self.north - self.south) / self.cell), round((self.east - self.west) / self.cell)


@settings
class Zone(Settings):
    """A named set of areas, such as a marine reserve, whose name serves wherever an area's does.

    Give exactly one of `areas`, a box, `file` and `outline`. The last three need a grid, and take the cells
    whose centres lie inside.

    Parameters
    ----------
    areas
        The names of areas, or of other zones.
    west, east, south, north
        The edges of a box, in degrees.
    file
        The path of a GeoJSON file. The file is read at once, and only its `outline` is kept.
    feature
        The name, id or any other property of the feature to take from `file`. The default is all features.
    outline
        Polygons, as GeoJSON in a dict, well-known text, or a shape such as Shapely's.
    """

    areas: Names | None = None
    west: Longitude | None = None
    east: Longitude | None = None
    south: Latitude | None = None
    north: Latitude | None = None
    file: Annotated[Any, lambda source: source] = None
    feature: Annotated[str | int | None, lambda name: None if name is None else str(name)] = None
    outline: Annotated[Any, read_outline] = None

    @classmethod
    def read(cls, value: object) -> Any:
        """Build a zone from a table, or from a name or a list of names, which stands for `areas`."""
        return super().read({"areas": value} if isinstance(value, str | list | tuple) else value)

    def _check(self) -> None:
        """Require exactly one description of the zone, and replace a `file` with its outline."""
        missing = [side for side in _BOX_SIDES if getattr(self, side) is None]
        if 0 < len(missing) < 4:
            raise SettingError("missing; a box needs all four sides", missing[0])
        if self.feature is not None and self.file is None:
            raise SettingError("goes with file", "feature")
        if sum(value is not None for value in (self.areas, self.west, self.file, self.outline)) != 1:
            raise SettingError(
                "give exactly one of a file, a box (west, east, south, north) and a list of areas"
            )
        if self.box:
            _check_box(*self.box)
        if self.file is not None:
            with errors_under_key("file"):
                outline = read_outline(self.file, None if self.feature is None else str(self.feature))
            for key, value in {"outline": outline, "file": None, "feature": None}.items():
                object.__setattr__(self, key, value)

    @property
    def box(self) -> tuple[float, ...] | None:
        """The west, east, south and north edges in degrees, or None if the zone is not a box."""
        return None if self.west is None else tuple(getattr(self, side) for side in _BOX_SIDES)


@settings
class Port(Settings):
    """A port, from which vessels sail and to which they return.

    Give either a position or `distances`.

    Parameters
    ----------
    lon, lat
        The position in degrees, which needs a grid. It may lie outside the grid, or a little inland.
    distances
        The km from the port to each area or zone. The port's vessels go only to those listed.
    """

    lon: Longitude | None = None
    lat: Latitude | None = None
    distances: Mapping[str, Annotated[float, NumberInRange(0, 1e5, same_in_all_replicates=True)]] | None = (
        None
    )

    def _check(self) -> None:
        if (self.lon is None) != (self.lat is None):
            raise SettingError("missing; a position needs both", "lon" if self.lon is None else "lat")
        if (self.lon is None) == (not self.distances):
            raise SettingError("give either lon and lat, on a grid, or the distances to named areas")


@settings
class Positions(Settings):
    """The positions at which fish were found, such as a survey's tows, which place a stock on a grid.

    A cell has the mean density of the positions in it. A cell without any has the density of the nearest
    position within `radius`, or else no fish.

    Parameters
    ----------
    lon, lat
        The coordinates of each position, in degrees.
    density
        The density of fish at each position, in any unit, since only ratios matter. The default is equal
        densities.
    radius
        How far a position reaches into cells that have none of their own, in km.
    """

    lon: Sequence[Longitude]
    lat: Sequence[Latitude]
    density: Sequence[Annotated[float, NumberInRange(0, same_in_all_replicates=True)]] | None = None
    radius: Annotated[float, NumberInRange(0, same_in_all_replicates=True)] = 0.0

    def _check(self) -> None:
        count = len(self.lon)
        if not count or len(self.lat) != count or (self.density and len(self.density) != count):
            raise SettingError("expected lists of lon, lat and density that are equally long, and not empty")


def _check_box(*sides: float) -> None:
    """Refuse west, east, south and north edges that are out of order, or span more than the globe."""
    west, east, south, north = sides
    if east <= west:
        across = f"; across the 180th meridian, write {east + 360:g}" if east < 0 < west else ""
        raise SettingError(f"expected more than west ({west:g}), got {east:g}{across}", "east")
    if east - west > 360:
        raise SettingError(f"expected at most 360 degrees more than west ({west:g}), got {east:g}", "east")
    if north <= south:
        raise SettingError(f"expected more than south ({south:g}), got {north:g}", "north")

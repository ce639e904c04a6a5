"""What a grid, a zone and a port are."""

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
    """Makes an area of each square of `cell` degrees. One whose middle is on `land` is left out."""

    west: Longitude
    east: Longitude
    south: Latitude
    north: Latitude
    cell: Annotated[float, NumberInRange(1e-4, 90, same_in_all_replicates=True)]
    land: Annotated[Any, read_outline] = None

    def _check(self) -> None:
        _check_box(self.west, self.east, self.south, self.north)
        for span, sides in (
            (self.east - self.west, "west to east"),
            (self.north - self.south, "south to north"),
        ):
            if abs(span / self.cell - round(span / self.cell)) > 0.02 or span < self.cell / 2:
                raise SettingError(
                    f"the {span:g} degrees from {sides} are not a whole number of cells of {self.cell:g}",
                    "cell",
                )
        if (count := np.prod(self.shape)) > MAX_GRID_CELLS:
            raise SettingError(f"that makes {count:,} cells, and the limit is {MAX_GRID_CELLS:,}", "cell")

    @property
    def shape(self) -> tuple[int, int]:
        """Its rows and columns."""
        return round((self.north - self.south) / self.cell), round((self.east - self.west) / self.cell)


@settings
class Zone(Settings):
    """A name for some `areas`, or for the cells whose middles lie in a box or an `outline`.

    A GeoJSON `file`, or one `feature` of it, is read at once and becomes the outline.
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
        return super().read({"areas": value} if isinstance(value, str | list | tuple) else value)

    def _check(self) -> None:
        missing = [side for side in _BOX_SIDES if getattr(self, side) is None]
        if 0 < len(missing) < 4:
            raise SettingError("missing; a box needs all four sides", missing[0])
        if self.feature is not None and self.file is None:
            raise SettingError("goes with file", "feature")
        if sum(each is not None for each in (self.areas, self.west, self.file, self.outline)) != 1:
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
        return None if self.west is None else tuple(getattr(self, side) for side in _BOX_SIDES)


@settings
class Port(Settings):
    """On a grid it lies at `lon` and `lat`. Named areas have their `distances` from it, in km."""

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
    """Where fish were found, such as a survey's tows, and at what `density`.

    A cell has the mean density of the positions in it. One without any has that of the nearest position
    within `radius` km, or else no fish.
    """

    lon: Sequence[Longitude]
    lat: Sequence[Latitude]
    density: Sequence[Annotated[float, NumberInRange(0, same_in_all_replicates=True)]] | None = None
    radius: Annotated[float, NumberInRange(0, same_in_all_replicates=True)] = 0.0

    def _check(self) -> None:
        if not self.lon or {len(each) for each in (self.lat, self.density or self.lat)} != {len(self.lon)}:
            raise SettingError("expected lists of lon, lat and density that are equally long, and not empty")


def _check_box(*sides: float) -> None:
    west, east, south, north = sides
    if east <= west:
        across = f"; across the 180th meridian, write {east + 360:g}" if east < 0 < west else ""
        raise SettingError(f"expected more than west ({west:g}), got {east:g}{across}", "east")
    if east - west > 360:
        raise SettingError(f"expected at most 360 degrees more than west ({west:g}), got {east:g}", "east")
    if north <= south:
        raise SettingError(f"expected more than south ({south:g}), got {north:g}", "north")

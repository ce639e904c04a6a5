"""The cells of a grid that are not on land."""

import warnings
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from attrs import define, field

from limanda.entities.geography.places import Grid, Positions, Zone
from limanda.entities.geography.polygons import parse_outline
from limanda.entities.geography.sphere import (
    KM_PER_DEGREE,
    SWAPPED_COORDINATES_HINT,
    cell_area_km2,
    km_between,
    wrap_longitude,
)
from limanda.entities.parameters.errors import SettingError
from limanda.sim.batch import Array, Number, safe_divide

_LAND_MARGIN_DEGREES = 15.0
"""The degrees around a grid in which land can lie between it and a port."""


@define(eq=False, slots=False)
class SeaGrid:
    """Arrays are by cell, from west to east in rows from the south. Positions are the cells' middles."""

    grid: Grid
    land: Any = field(init=False)
    """A prepared Shapely geometry, or None."""
    rows: Array = field(init=False)
    columns: Array = field(init=False)
    lon: Array = field(init=False)
    lat: Array = field(init=False)
    _cell_indices: Array = field(init=False)
    """Over (row, column), with -1 on land."""

    def __attrs_post_init__(self) -> None:
        grid = self.grid
        self.land = None if grid.land is None else self._clip_around_grid(parse_outline(grid.land))
        lon, lat = self._cell_centres()
        is_sea = np.ones(grid.shape, bool) if self.land is None else ~_is_inside(self.land, lon, lat)
        if not is_sea.any():
            raise SettingError("every cell is on land; does the file outline the sea?", "land")
        self.rows, self.columns = np.nonzero(is_sea)
        self.lon, self.lat, self._cell_indices = lon[is_sea], lat[is_sea], np.full(grid.shape, -1)
        self._cell_indices[is_sea] = np.arange(len(self.lon))
        if self.land is not None and is_sea.all():
            self._check_land_position()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Such as "41.125N 69.875W"."""
        lon, lat = wrap_longitude(self.lon, 0).round(5).tolist(), self.lat.round(5).tolist()
        return tuple(
            f"{abs(y):.9g}{'NS'[y < 0]} {abs(x):.9g}{'EW'[x < 0]}" for x, y in zip(lon, lat, strict=True)
        )

    @cached_property
    def km2(self) -> Array:
        return cell_area_km2(self.lat, self.grid.cell)

    @property
    def central_meridian(self) -> float:
        return (self.grid.west + self.grid.east) / 2

    def cell_at(self, rows: Array, columns: Array) -> Array:
        """-1 on land, and off the grid."""
        height, width = self._cell_indices.shape
        on_grid = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        return np.where(on_grid, self._cell_indices[rows % height, columns % width], -1)

    def cell_pairs_at_offset(self, up: int, across: int) -> tuple[Array, Array]:
        """The cells that have another so many rows and columns away, and those others."""
        others = self.cell_at(self.rows + up, self.columns + across)
        return np.flatnonzero(others >= 0), others[others >= 0]

    def km_from(self, lon: float, lat: float) -> Array:
        return km_between(lon, lat, self.lon, self.lat)

    def is_clear_of_land(self, lon: Number, lat: Number, other_lon: Array, other_lat: Array) -> Array:
        """Whether no land lies on the straight lines between some positions and others."""
        ends = np.stack(np.broadcast_arrays(lon, lat, other_lon, other_lat), axis=-1)
        if self.land is None or not ends.size:
            return np.ones(ends.shape[:-1], bool)
        import shapely

        return ~np.asarray(
            shapely.intersects(self.land, shapely.linestrings(ends.reshape(*ends.shape[:-1], 2, 2)))
        )

    def is_clear_between_cells(self, cells: Array, others: Array) -> Array:
        return self.is_clear_of_land(self.lon[cells], self.lat[cells], self.lon[others], self.lat[others])

    def cells_in_zone(self, zone: Zone) -> Array:
        if (covered := self._is_in_zone(zone, self.lon, self.lat)).any():
            return np.flatnonzero(covered)
        grid, (lon, lat) = self.grid, self._cell_centres()
        west, east, south, north = zone.box or np.array(parse_outline(zone.outline).bounds)[[0, 2, 1, 3]]
        if self._is_in_zone(zone, lon, lat).any():
            why = "the middles of all its cells are on land"
        elif self._overlaps_box(west, east, south, north):
            why = f"it holds no cell's middle; make cells smaller than {grid.cell:g} degrees"
        else:
            hint = f"; {SWAPPED_COORDINATES_HINT}" if self._overlaps_box(south, north, west, east) else ""
            why = (
                f"it lies at {_describe_extent(west, east, south, north)}, "
                f"and the grid at {self.extent_text}{hint}"
            )
        raise SettingError(f"covers no cell: {why}")

    def shares_from_positions(self, found: Positions) -> Array:
        """The part of a stock that each cell has."""
        lon, lat = wrap_longitude(np.array(found.lon), self.central_meridian), np.array(found.lat)
        density, cells = np.array(found.density or np.ones(len(lat))), self._cells_containing(lon, lat)
        if not (inside := cells >= 0).any():
            hint = (
                f"; {SWAPPED_COORDINATES_HINT}"
                if (self._cells_containing(lat, wrap_longitude(lon, 0)) >= 0).any()
                else ""
            )
            raise SettingError(f"none lies in a cell of the grid, which is at {self.extent_text}{hint}")
        totals, counts = (np.bincount(cells[inside], it, len(self.lon)) for it in (density[inside], None))
        means = safe_divide(totals, counts)
        if found.radius:
            nearest = self._nearest_position_by_cell(lon, lat)
            is_near = km_between(lon[nearest], lat[nearest], self.lon, self.lat) <= found.radius
            means = np.where(counts > 0, means, density[nearest] * is_near)
        if not means.any():
            raise SettingError("all that lie in the grid have a density of 0")
        return np.asarray(means * self.km2 / (means @ self.km2))

    def count_positions_outside(self, found: Positions) -> int:
        """How many positions are in no cell."""
        return int(
            (
                self._cells_containing(
                    wrap_longitude(np.array(found.lon), self.central_meridian), np.array(found.lat)
                )
                < 0
            ).sum()
        )

    @cached_property
    def borders(self) -> tuple[Array, Array, Array]:
        """Neighbours with no land between them, and the length of their border over their distance."""
        (west, east), (south, north) = self.cell_pairs_at_offset(0, 1), self.cell_pairs_at_offset(1, 0)
        edge = np.radians(self.lat[south] + self.grid.cell / 2)
        widths = np.concatenate([1 / np.cos(np.radians(self.lat[west])), np.cos(edge)])
        one, other = np.concatenate([west, south]), np.concatenate([east, north])
        is_open = self.is_clear_between_cells(one, other)
        # A cell deep in a bay has no straight way out, but is part of the sea.
        ways = np.bincount(np.concatenate([one[is_open], other[is_open]]), minlength=len(self.lon))
        is_open |= (ways[one] == 0) | (ways[other] == 0)
        return one[is_open], other[is_open], widths[is_open]

    @property
    def cell_diagonal_km(self) -> float:
        """A cell's diagonal, at the most."""
        return float(np.sqrt(2) * self.grid.cell * KM_PER_DEGREE)

    @property
    def extent_text(self) -> str:
        return _describe_extent(self.grid.west, self.grid.east, self.grid.south, self.grid.north)

    def _cell_centres(self) -> tuple[Array, Array]:
        grid, (rows, columns) = self.grid, np.indices(self.grid.shape) + 0.5
        return grid.west + columns * grid.cell, grid.south + rows * grid.cell

    def _cells_containing(self, lon: Array, lat: Array) -> Array:
        grid = self.grid
        rows, columns = (np.floor(each / grid.cell + 1e-9) for each in (lat - grid.south, lon - grid.west))
        return self.cell_at(rows.astype(int), columns.astype(int))

    def _nearest_position_by_cell(self, lon: Array, lat: Array) -> Array:
        """For each cell, which of some positions is nearest."""
        from scipy.spatial import KDTree

        def in_space(lon: Array, lat: Array) -> Array:
            x, y = np.radians(lon), np.radians(lat)
            return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=1)

        return np.asarray(KDTree(in_space(lon, lat)).query(in_space(self.lon, self.lat))[1])

    def _is_in_zone(self, zone: Zone, lon: Array, lat: Array) -> Array:
        """A middle on the edge of a box belongs to the box to its east or north."""
        if zone.box is None:
            return _is_inside(self._clip_around_grid(parse_outline(zone.outline)), lon, lat)
        west, east, south, north = zone.box
        lon, lat = wrap_longitude(lon, (west + east) / 2) + 1e-9, lat + 1e-9
        return np.asarray((west <= lon) & (lon < east) & (south <= lat) & (lat < north))

    def _overlaps_box(self, west: float, east: float, south: float, north: float, margin: float = 0) -> bool:
        """Whether a box comes within some degrees of the grid."""
        grid, middle = self.grid, wrap_longitude((west + east) / 2, self.central_meridian)
        apart = abs(middle - self.central_meridian) - (east - west + grid.east - grid.west) / 2
        return bool(max(float(apart), south - grid.north, grid.south - north) < margin)

    def _clip_around_grid(self, shape: Any) -> Any:
        """The part of a shape around the grid, in the grid's way of writing longitudes."""
        import shapely

        grid, around = self.grid, _LAND_MARGIN_DEGREES
        frame = shapely.box(grid.west - around, grid.south - around, grid.east + around, grid.north + around)
        shifted = (shapely.transform(shape, np.array([turn, 0]).__add__) for turn in (-360, 0, 360))
        whole = shapely.union_all([each & frame for each in shifted])
        shapely.prepare(whole)
        return whole

    def _check_land_position(self) -> None:
        west, south, east, north = parse_outline(self.grid.land).bounds
        if self._overlaps_box(west, east, south, north):
            return
        mask = f"it lies at {_describe_extent(west, east, south, north)}, and the grid at {self.extent_text}"
        if self._overlaps_box(south, north, west, east):
            raise SettingError(f"{mask}; {SWAPPED_COORDINATES_HINT}", "land")
        if not self._overlaps_box(west, east, south, north, _LAND_MARGIN_DEGREES):
            warnings.warn(f"grid.land changes nothing: {mask}", stacklevel=1)

    def _copy_with(self, _: object) -> Self:
        return self


@lru_cache(8)
def cached_sea_grid(grid: Grid) -> SeaGrid:
    return SeaGrid(grid)


def _is_inside(shape: Any, lon: Array, lat: Array) -> Array:
    import shapely

    return np.asarray(shapely.intersects_xy(shape, lon, lat))


def _describe_extent(west: float, east: float, south: float, north: float) -> str:
    return f"longitudes {west:.6g} to {east:.6g} and latitudes {south:.6g} to {north:.6g}"

"""The cells of a grid that are not on land, with their positions, sizes and neighbours.

`SeaGrid` is worked out from the `Grid` in a scenario, and each of its cells is one area. It finds the cells
of a zone, places a stock from survey positions, and says which cells are neighbours, for the diffusion of
fish and the routes of vessels.
"""

import warnings
from functools import cached_property, lru_cache, partial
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
from limanda.sim.batch import Array, Number, as_array, safe_divide

_LAND_MARGIN_DEGREES = 15.0
"""How far around a grid land is kept, since land there can lie between the grid and a port."""


@define(eq=False, slots=False)
class SeaGrid:
    """The sea cells of a grid, and the geometry that relates them to land, zones and each other.

    Cells are numbered from west to east, in rows from the south, and land is skipped. A cell's number is its
    index in every array by area. A cell's position is that of its centre.
    """

    grid: Grid
    land: Any = field(init=False)
    """The land in and around the grid, as a prepared Shapely geometry, or None."""
    rows: Array = field(init=False)
    """The row of each cell, from 0 in the south."""
    columns: Array = field(init=False)
    """The column of each cell, from 0 in the west."""
    lon: Array = field(init=False)
    """The longitude of each cell in degrees, which passes 180 if the grid's edges do."""
    lat: Array = field(init=False)
    """The latitude of each cell in degrees."""
    _cell_indices: Array = field(init=False)
    """The number of the cell at each (row, column), or -1 on land."""

    def __attrs_post_init__(self) -> None:
        grid = self.grid
        self.land = None if grid.land is None else self._clip_around_grid(parse_outline(grid.land))
        lon, lat = self._cell_centres()
        is_sea = np.ones(grid.shape, bool) if self.land is None else ~_is_inside(self.land, lon, lat)
        if not is_sea.any():
            raise SettingError("every cell is on land; does the file outline the sea?", "land")
        self.rows, self.columns = np.nonzero(is_sea)
        self.lon, self.lat = lon[is_sea], lat[is_sea]
        self._cell_indices = np.full(grid.shape, -1)
        self._cell_indices[is_sea] = np.arange(len(self.lon))
        if self.land is not None and is_sea.all():
            self._check_land_position()

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each cell, such as "41.125N 69.875W"."""
        lons = wrap_longitude(self.lon, 0).round(5).tolist()
        lats = self.lat.round(5).tolist()
        return tuple(
            f"{abs(lat):.9g}{'S' if lat < 0 else 'N'} {abs(lon):.9g}{'W' if lon < 0 else 'E'}"
            for lon, lat in zip(lons, lats, strict=True)
        )

    @cached_property
    def km2(self) -> Array:
        """The size of each cell, in square km."""
        return cell_area_km2(self.lat, self.grid.cell)

    @property
    def central_meridian(self) -> float:
        return (self.grid.west + self.grid.east) / 2

    def cell_at(self, rows: Array, columns: Array) -> Array:
        """The numbers of the cells at some rows and columns, with -1 on land and off the grid."""
        height, width = self._cell_indices.shape
        on_grid = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        return as_array(np.where(on_grid, self._cell_indices[rows % height, columns % width], -1))

    def cell_pairs_at_offset(self, up: int, across: int) -> tuple[Array, Array]:
        """The cells that have a sea cell `up` rows north and `across` columns east, and those other cells."""
        others = self.cell_at(self.rows + up, self.columns + across)
        return np.flatnonzero(others >= 0), others[others >= 0]

    def km_from(self, lon: float, lat: float) -> Array:
        """The km along a great circle from a position to each cell, whatever land is in the way."""
        return km_between(lon, lat, self.lon, self.lat)

    def is_clear_of_land(self, lon: Number, lat: Number, other_lon: Array, other_lat: Array) -> Array:
        """Whether the straight line from each position to the matching other position crosses no land."""
        ends = np.stack(np.broadcast_arrays(lon, lat, other_lon, other_lat), axis=-1)
        if self.land is None or not ends.size:
            return np.ones(ends.shape[:-1], bool)
        import shapely

        lines = shapely.linestrings(ends.reshape(*ends.shape[:-1], 2, 2))
        return ~as_array(shapely.intersects(self.land, lines))

    def is_clear_between_cells(self, cells: Array, others: Array) -> Array:
        """Whether the straight line from each cell to the matching other cell crosses no land."""
        return self.is_clear_of_land(self.lon[cells], self.lat[cells], self.lon[others], self.lat[others])

    def cells_in_zone(self, zone: Zone) -> Array:
        """The numbers of the cells in a zone's box or outline. If there are none, an error says why."""
        is_covered = self._is_in_zone(zone, self.lon, self.lat)
        if is_covered.any():
            return np.flatnonzero(is_covered)
        if zone.box:
            west, east, south, north = zone.box
        else:
            west, south, east, north = parse_outline(zone.outline).bounds
        if self._is_in_zone(zone, *self._cell_centres()).any():
            reason = "the middles of all its cells are on land"
        elif self._overlaps_box(west, east, south, north):
            reason = f"it holds no cell's middle; make cells smaller than {self.grid.cell:g} degrees"
        else:
            hint = f"; {SWAPPED_COORDINATES_HINT}" if self._overlaps_box(south, north, west, east) else ""
            reason = (
                f"it lies at {_describe_extent(west, east, south, north)}, "
                f"and the grid at {self.extent_text}{hint}"
            )
        raise SettingError(f"covers no cell: {reason}")

    def shares_from_positions(self, positions: Positions) -> Array:
        """The share of a stock in each cell, in proportion to the cell's density of fish times its size.

        `Positions` says how a cell gets its density.
        """
        lon = wrap_longitude(np.array(positions.lon), self.central_meridian)
        lat = np.array(positions.lat)
        density = np.array(positions.density or np.ones(len(lat)))
        cells = self._cells_containing(lon, lat)
        is_inside = cells >= 0
        if not is_inside.any():
            cells_if_swapped = self._cells_containing(lat, wrap_longitude(lon, 0))
            hint = f"; {SWAPPED_COORDINATES_HINT}" if (cells_if_swapped >= 0).any() else ""
            raise SettingError(f"none lies in a cell of the grid, which is at {self.extent_text}{hint}")
        totals = np.bincount(cells[is_inside], weights=density[is_inside], minlength=len(self.lon))
        counts = np.bincount(cells[is_inside], minlength=len(self.lon))
        means = safe_divide(totals, counts)
        if positions.radius:
            nearest = self._nearest_position_by_cell(lon, lat)
            is_near = km_between(lon[nearest], lat[nearest], self.lon, self.lat) <= positions.radius
            means = np.where(counts > 0, means, density[nearest] * is_near)
        if not means.any():
            raise SettingError("all that lie in the grid have a density of 0")
        return as_array(means * self.km2 / (means @ self.km2))

    def count_positions_outside(self, positions: Positions) -> int:
        """Count the positions that are in no sea cell."""
        lon = wrap_longitude(np.array(positions.lon), self.central_meridian)
        cells = self._cells_containing(lon, np.array(positions.lat))
        return int((cells < 0).sum())

    @cached_property
    def borders(self) -> tuple[Array, Array, Array]:
        """The borders between neighbouring cells that have no land between their centres.

        The three arrays give one cell, the other cell, and the relative width of the border. That is its
        length divided by the distance between the centres, to which diffusion is proportional.
        """
        west, east = self.cell_pairs_at_offset(0, 1)
        south, north = self.cell_pairs_at_offset(1, 0)
        east_west_widths = 1 / np.cos(np.radians(self.lat[west]))
        north_south_widths = np.cos(np.radians(self.lat[south] + self.grid.cell / 2))
        widths = np.concatenate([east_west_widths, north_south_widths])
        one, other = np.concatenate([west, south]), np.concatenate([east, north])
        is_open = self.is_clear_between_cells(one, other)
        # A cell deep in a bay has no straight way out, but is part of the sea, so all its borders are open.
        open_counts = np.bincount(np.concatenate([one[is_open], other[is_open]]), minlength=len(self.lon))
        is_open |= (open_counts[one] == 0) | (open_counts[other] == 0)
        return one[is_open], other[is_open], widths[is_open]

    @property
    def cell_diagonal_km(self) -> float:
        """The longest that a cell's diagonal can be, which is its length at the equator."""
        return float(np.sqrt(2) * self.grid.cell * KM_PER_DEGREE)

    @property
    def extent_text(self) -> str:
        """The edges of the grid in words, for error messages."""
        return _describe_extent(self.grid.west, self.grid.east, self.grid.south, self.grid.north)

    def _cell_centres(self) -> tuple[Array, Array]:
        """The longitudes and latitudes of all cells, land included, over (row, column)."""
        grid = self.grid
        rows, columns = np.indices(grid.shape) + 0.5
        return grid.west + columns * grid.cell, grid.south + rows * grid.cell

    def _cells_containing(self, lon: Array, lat: Array) -> Array:
        """The number of the cell in which each position lies, with -1 on land and off the grid."""
        grid = self.grid
        rows = np.floor((lat - grid.south) / grid.cell + 1e-9)
        columns = np.floor((lon - grid.west) / grid.cell + 1e-9)
        return self.cell_at(rows.astype(int), columns.astype(int))

    def _nearest_position_by_cell(self, lon: Array, lat: Array) -> Array:
        """For each cell, the index of the nearest of some positions."""
        from scipy.spatial import KDTree

        def on_unit_sphere(lon: Array, lat: Array) -> Array:
            x, y = np.radians(lon), np.radians(lat)
            return np.stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)], axis=1)

        tree = KDTree(on_unit_sphere(lon, lat))
        _, nearest = tree.query(on_unit_sphere(self.lon, self.lat))
        return as_array(nearest)

    def _is_in_zone(self, zone: Zone, lon: Array, lat: Array) -> Array:
        """Whether each position lies in a zone's box or outline.

        A position on the edge between two boxes belongs to the box to its east or north.
        """
        if zone.box is None:
            return _is_inside(self._clip_around_grid(parse_outline(zone.outline)), lon, lat)
        west, east, south, north = zone.box
        lon = wrap_longitude(lon, (west + east) / 2) + 1e-9
        lat = lat + 1e-9
        return as_array((west <= lon) & (lon < east) & (south <= lat) & (lat < north))

    def _overlaps_box(self, west: float, east: float, south: float, north: float, margin: float = 0) -> bool:
        """Whether a box overlaps the grid, or comes within `margin` degrees of it."""
        grid = self.grid
        middle = wrap_longitude((west + east) / 2, self.central_meridian)
        lon_gap = abs(middle - self.central_meridian) - (east - west + grid.east - grid.west) / 2
        return bool(max(float(lon_gap), south - grid.north, grid.south - north) < margin)

    def _clip_around_grid(self, shape: Any) -> Any:
        """Cut out the part of a shape that is in or near the grid, with longitudes as the grid writes them.

        For a grid from 170 to 190 degrees, land at -175 degrees is moved to 185.
        """
        import shapely

        grid = self.grid
        margin = _LAND_MARGIN_DEGREES
        frame = shapely.box(grid.west - margin, grid.south - margin, grid.east + margin, grid.north + margin)
        parts = []
        for shift in (-360, 0, 360):
            shifted = shapely.transform(shape, partial(np.add, np.array([shift, 0])))
            parts.append(shifted & frame)
        clipped = shapely.union_all(parts)
        shapely.prepare(clipped)
        return clipped

    def _check_land_position(self) -> None:
        """For land that covers no cell: refuse swapped coordinates, and warn if the land is far away."""
        west, south, east, north = parse_outline(self.grid.land).bounds
        if self._overlaps_box(west, east, south, north):
            return
        problem = (
            f"it lies at {_describe_extent(west, east, south, north)}, and the grid at {self.extent_text}"
        )
        if self._overlaps_box(south, north, west, east):
            raise SettingError(f"{problem}; {SWAPPED_COORDINATES_HINT}", "land")
        if not self._overlaps_box(west, east, south, north, margin=_LAND_MARGIN_DEGREES):
            warnings.warn(f"grid.land changes nothing: {problem}", stacklevel=1)

    def _copy_with(self, _: object) -> Self:
        """Let copies of a run share this object, which never changes."""
        return self


@lru_cache(8)
def cached_sea_grid(grid: Grid) -> SeaGrid:
    """Build a `SeaGrid`, or reuse a recent one, so that scenarios with equal grids share the work."""
    return SeaGrid(grid)


def _is_inside(shape: Any, lon: Array, lat: Array) -> Array:
    import shapely

    return as_array(shapely.intersects_xy(shape, lon, lat))


def _describe_extent(west: float, east: float, south: float, north: float) -> str:
    return f"longitudes {west:.6g} to {east:.6g} and latitudes {south:.6g} to {north:.6g}"

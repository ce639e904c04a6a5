"""Finds the shortest distance by sea from a port to each cell of a grid.

Without land, the distance is along a great circle. With land, the cells' centres and the port are the nodes
of a graph. Its edges are straight *legs* that cross no land, and Dijkstra's algorithm finds the shortest
routes. `Geography` calls `km_by_sea` once for each port.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from limanda.entities.geography.sea_grid import SeaGrid
from limanda.entities.geography.sphere import SWAPPED_COORDINATES_HINT, km_between, wrap_longitude
from limanda.entities.parameters.errors import SettingError
from limanda.sim.batch import Array, as_array

_MAX_PORT_KM_INLAND = 20.0
"""How far from the sea a port may lie, since a coarse coastline can put a real port on land."""
_MAX_PORT_KM_FROM_GRID = 2000.0
"""How far from the nearest cell a port may lie."""
_NEARBY_CELL_COUNT = 20
"""How many of the cells nearest to a port may be reached by a first leg with a turn in it."""
_HEADING_OFFSETS = [
    (up, across)
    for up in range(4)
    for across in range(-3, 4)
    if math.gcd(up, across) == 1 and (up, across) > (0, 0)
]
"""The steps in (rows, columns) that a leg between cells can take.

With their opposites they make 32 headings, so a route is within about 2% of the straight line.
"""


@lru_cache(256)
def km_by_sea(sea_grid: SeaGrid, lon: float, lat: float) -> Array:
    """The km by sea from a port's position to each cell, which are infinite where there is no route."""
    _require_port_near_grid(sea_grid, lon, lat)
    lon = float(wrap_longitude(lon, sea_grid.central_meridian))
    if sea_grid.land is None:
        return sea_grid.km_from(lon, lat)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    sea_lon, sea_lat = _nearest_point_at_sea(sea_grid.land, lon, lat)
    first_leg_km = km_between(lon, lat, sea_lon, sea_lat) + _first_leg_km(sea_grid, sea_lon, sea_lat)
    if np.isinf(first_leg_km).all():  # The port lies up a winding inlet, so join it to the nearest cell.
        direct_km = sea_grid.km_from(lon, lat)
        first_leg_km = np.where(direct_km == direct_km.min(), direct_km, np.inf)
    first_cells = np.flatnonzero(np.isfinite(first_leg_km))

    port_node = len(sea_grid.lon)  # The port comes after all the cells.
    starts, ends, km = _legs_between_cells(sea_grid)
    starts = np.append(starts, np.full_like(first_cells, port_node)).astype(np.int32)
    ends = np.append(ends, first_cells).astype(np.int32)
    km = np.append(km, first_leg_km[first_cells] + 1e-9)  # An entry of 0 would be no leg at all.
    graph = coo_array((km, (starts, ends)), shape=(port_node + 1, port_node + 1))
    return as_array(dijkstra(graph.tocsr(), directed=False, indices=port_node)[:-1])


def _first_leg_km(sea_grid: SeaGrid, lon: float, lat: float) -> Array:
    """The km from a point at sea to each cell that one leg can reach, and infinity for the other cells.

    The leg is a straight line. For a nearby cell behind land, it may have one turn, to leave the harbour.
    """
    direct_km = sea_grid.km_from(lon, lat)
    is_in_sight = sea_grid.is_clear_of_land(lon, lat, sea_grid.lon, sea_grid.lat)
    km = np.where(is_in_sight, direct_km, np.inf)
    nearby_cells = direct_km.argsort()[:_NEARBY_CELL_COUNT]
    hidden_cells = np.array([cell for cell in nearby_cells if np.isinf(km[cell])], int)

    # Try turning points on 6 circles and 24 headings. An offset is a complex number of degrees.
    radii = np.geomspace(0.02, max(sea_grid.grid.cell, 0.2), 6)
    headings = np.exp(2j * np.pi * np.arange(24) / 24)
    offsets = radii[:, None] * headings
    turn_lon = lon + offsets.real.ravel()
    turn_lat = lat + offsets.imag.ravel()
    is_reachable = sea_grid.is_clear_of_land(lon, lat, turn_lon, turn_lat)

    # From here on, arrays are over (turning point, hidden cell).
    turns = (turn_lon[is_reachable, None], turn_lat[is_reachable, None])
    targets = (sea_grid.lon[hidden_cells], sea_grid.lat[hidden_cells])
    is_clear = sea_grid.is_clear_of_land(*turns, *targets)
    km_by_turn = km_between(lon, lat, *turns) + km_between(*turns, *targets)
    km[hidden_cells] = np.where(is_clear, km_by_turn, np.inf).min(0, initial=np.inf)
    return km


@lru_cache(8)
def _legs_between_cells(sea_grid: SeaGrid) -> tuple[Array, Array, Array]:
    """The legs that a vessel can steam straight: arrays of their first cells, last cells and km."""
    pairs = [sea_grid.borders[:2]]
    for up, across in _HEADING_OFFSETS:
        if up and across:  # The borders already give the legs along rows and columns.
            starts, ends = sea_grid.cell_pairs_at_offset(up, across)
            is_clear = sea_grid.is_clear_between_cells(starts, ends)
            pairs.append((starts[is_clear], ends[is_clear]))
    starts, ends = map(np.concatenate, zip(*pairs, strict=True))
    km = km_between(sea_grid.lon[starts], sea_grid.lat[starts], sea_grid.lon[ends], sea_grid.lat[ends])
    return starts, ends, km


def _require_port_near_grid(sea_grid: SeaGrid, lon: float, lat: float) -> None:
    """Refuse a port that is too far from the grid, or whose coordinates seem swapped or of the wrong sign."""
    km_to_grid = sea_grid.km_from(lon, lat).min()
    if km_to_grid < sea_grid.cell_diagonal_km + _MAX_PORT_KM_FROM_GRID / 10:
        return
    problem = f"at longitude {lon:g} and latitude {lat:g} it is {km_to_grid:,.0f} km from the grid"
    problem += f", which is at {sea_grid.extent_text}"
    corrections_by_hint = {
        SWAPPED_COORDINATES_HINT: (lat, lon),
        "degrees west are negative": (-lon, lat),
        "degrees south are negative": (lon, -lat),
    }
    for hint, (new_lon, new_lat) in corrections_by_hint.items():
        is_much_nearer = abs(new_lat) <= 90 and sea_grid.km_from(new_lon, new_lat).min() < km_to_grid / 5
        if is_much_nearer and km_to_grid > _MAX_PORT_KM_FROM_GRID / 2:
            raise SettingError(f"{problem}; {hint}")
    if km_to_grid > _MAX_PORT_KM_FROM_GRID + sea_grid.cell_diagonal_km:
        raise SettingError(f"{problem}; the limit is {_MAX_PORT_KM_FROM_GRID:,.0f} km")


def _nearest_point_at_sea(land: Any, lon: float, lat: float) -> tuple[float, float]:
    """A port's own position or, if the map has that on land, the nearest position on the water."""
    import shapely

    if not shapely.intersects_xy(land, lon, lat):
        return lon, lat
    # Shrink longitudes, so that a unit is equally long in both directions.
    scale = np.array([math.cos(math.radians(lat)), 1])
    water = shapely.box(lon - 10, lat - 10, lon + 10, lat + 10) - land
    # Keep a little way off the coast, so that lines from there do not touch it.
    offshore = shapely.transform(water, lambda points: scale * points).buffer(-1e-3)
    sea_lon, sea_lat = lon, lat + 10  # With no water in the box, this is far enough to be refused.
    if not offshore.is_empty:
        line_to_port = shapely.shortest_line(offshore, shapely.Point(scale * (lon, lat)))
        sea_lon, sea_lat = line_to_port.coords[0] / scale
    km_inland = km_between(lon, lat, sea_lon, sea_lat)
    if km_inland > _MAX_PORT_KM_INLAND:
        raise SettingError(
            f"it is on land, {km_inland:,.0f} km from the sea, and the limit is {_MAX_PORT_KM_INLAND:g} km. "
            "Check its position, or put it where its vessels reach the coast"
        )
    return sea_lon, sea_lat

"""The shortest way by sea from a port to each cell of a grid."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from limanda.entities.geography.sea_grid import SeaGrid
from limanda.entities.geography.sphere import SWAPPED_COORDINATES_HINT, km_between, wrap_longitude
from limanda.entities.parameters.errors import SettingError
from limanda.sim.batch import Array

_MAX_PORT_KM_INLAND, _MAX_PORT_KM_FROM_GRID = 20.0, 2000.0
"""The km that a port may be from the coast, and from the nearest cell."""
_NEARBY_CELL_COUNT = 20
_HEADING_OFFSETS = [
    (up, across)
    for up in range(4)
    for across in range(-3, 4)
    if math.gcd(up, across) == 1 and (up, across) > (0, 0)
]
"""With their opposites they are 32 headings, so a way is within about 2% of the straight line."""


@lru_cache(256)
def km_by_sea(sea_grid: SeaGrid, lon: float, lat: float) -> Array:
    """Infinite where there is no way."""
    _require_port_near_grid(sea_grid, lon, lat)
    lon = float(wrap_longitude(lon, sea_grid.central_meridian))
    if sea_grid.land is None:
        return sea_grid.km_from(lon, lat)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    x, y = _nearest_point_at_sea(sea_grid.land, lon, lat)
    straight, port = km_between(lon, lat, x, y) + _first_leg_km(sea_grid, x, y), len(sea_grid.lon)
    if np.isinf(straight).all():  # It lies up a winding inlet.
        straight = sea_grid.km_from(lon, lat)
        straight = np.where(straight == straight.min(), straight, np.inf)
    first = np.flatnonzero(np.isfinite(straight))
    starts, ends, km = _legs_between_cells(sea_grid)
    # An entry of 0 would be no leg at all.
    legs = (
        np.append(km, straight[first] + 1e-9),
        (np.append(starts, 0 * first + port), np.append(ends, first)),
    )
    graph = coo_array((legs[0], tuple(each.astype(np.int32) for each in legs[1])), (port + 1, port + 1))
    return np.asarray(dijkstra(graph.tocsr(), directed=False, indices=port)[:-1])


def _first_leg_km(sea_grid: SeaGrid, lon: float, lat: float) -> Array:
    """The km to each cell in a straight line or, for those nearby, with one turn to leave the harbour."""
    direct = sea_grid.km_from(lon, lat)
    km = np.where(sea_grid.is_clear_of_land(lon, lat, sea_grid.lon, sea_grid.lat), direct, np.inf)
    hidden = np.array([cell for cell in direct.argsort()[:_NEARBY_CELL_COUNT] if np.isinf(km[cell])], int)
    reach = np.geomspace(0.02, max(sea_grid.grid.cell, 0.2), 6)[:, None] * np.exp(
        2j * np.pi * np.arange(24) / 24
    )
    x, y = lon + reach.real.ravel(), lat + reach.imag.ravel()
    is_seen = sea_grid.is_clear_of_land(lon, lat, x, y)
    x, y, cells = x[is_seen, None], y[is_seen, None], (sea_grid.lon[hidden], sea_grid.lat[hidden])
    by_turn = np.where(
        sea_grid.is_clear_of_land(x, y, *cells), km_between(lon, lat, x, y) + km_between(x, y, *cells), np.inf
    )
    km[hidden] = by_turn.min(0, initial=np.inf)
    return km


@lru_cache(8)
def _legs_between_cells(sea_grid: SeaGrid) -> tuple[Array, Array, Array]:
    """The pairs of cells that a vessel can steam straight between, and their km."""
    pairs = [sea_grid.borders[:2]]
    for step in (each for each in _HEADING_OFFSETS if all(each)):
        one, other = sea_grid.cell_pairs_at_offset(*step)
        is_clear = sea_grid.is_clear_between_cells(one, other)
        pairs.append((one[is_clear], other[is_clear]))
    one, other = map(np.concatenate, zip(*pairs, strict=True))
    return (
        one,
        other,
        km_between(sea_grid.lon[one], sea_grid.lat[one], sea_grid.lon[other], sea_grid.lat[other]),
    )


def _require_port_near_grid(sea_grid: SeaGrid, lon: float, lat: float) -> None:
    if (off := sea_grid.km_from(lon, lat).min()) < sea_grid.cell_diagonal_km + _MAX_PORT_KM_FROM_GRID / 10:
        return
    mask = f"at longitude {lon:g} and latitude {lat:g} it is {off:,.0f} km from the grid"
    mask += f", which is at {sea_grid.extent_text}"
    slips = {
        SWAPPED_COORDINATES_HINT: (lat, lon),
        "degrees west are negative": (-lon, lat),
        "degrees south are negative": (lon, -lat),
    }
    for slip, (x, y) in slips.items():
        if abs(y) <= 90 and sea_grid.km_from(x, y).min() < off / 5 and off > _MAX_PORT_KM_FROM_GRID / 2:
            raise SettingError(f"{mask}; {slip}")
    if off > _MAX_PORT_KM_FROM_GRID + sea_grid.cell_diagonal_km:
        raise SettingError(f"{mask}; the limit is {_MAX_PORT_KM_FROM_GRID:,.0f} km")


def _nearest_point_at_sea(land: Any, lon: float, lat: float) -> tuple[float, float]:
    """A port's own position or, if a map has that on land, the nearest on the water."""
    import shapely

    if not shapely.intersects_xy(land, lon, lat):
        return lon, lat
    squeeze = np.array([math.cos(math.radians(lat)), 1])
    water = shapely.box(lon - 10, lat - 10, lon + 10, lat + 10) - land
    # A little way off the coast, so that lines from there do not touch it.
    afloat = shapely.transform(water, squeeze.__mul__).buffer(-1e-3)
    x, y = lon, lat + 10
    if not afloat.is_empty:
        x, y = shapely.shortest_line(afloat, shapely.Point(squeeze * (lon, lat))).coords[0] / squeeze
    if (inland := km_between(lon, lat, x, y)) > _MAX_PORT_KM_INLAND:
        raise SettingError(
            f"it is on land, {inland:,.0f} km from the sea, and the limit is {_MAX_PORT_KM_INLAND:g} km. "
            "Check its position, or put it where its vessels reach the coast"
        )
    return x, y

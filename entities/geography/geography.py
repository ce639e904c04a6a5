"""Builds a scenario's map: its areas, its zones and the distances from its ports.

A scenario either names its areas, which then have no positions, or has a `Grid`, each of whose sea cells is
an area. `Geography` gives stocks and vessels the same view of both. Get one from `cached_geography`.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import frozen

from limanda.entities.geography.places import Grid, Port, Zone
from limanda.entities.geography.routes import km_by_sea
from limanda.entities.geography.sea_grid import SeaGrid, cached_sea_grid
from limanda.entities.geography.sphere import km_between
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.keys import fingerprint
from limanda.entities.parameters.limits import MAX_AREAS
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import Array

ALL_AREAS_NAME = "all"
"""The name of the one area of a scenario that names none and, on a grid, of the zone of all cells."""
_CELL_NAME_PATTERN = re.compile(r"[\d.e-]+[NS] [\d.e-]+[EW]")
"""Matches the name of a grid's cell, such as "41.125N 69.875W"."""
_geography_cache: dict[Hashable, Geography] = {}


@frozen(eq=False, slots=False)
class Geography:
    """A scenario's areas and zones, with its grid if it has one, and the distances from its ports."""

    areas: Areas
    sea_grid: SeaGrid | None
    """The positions of the areas, or None if the areas are named and not cells of a grid."""
    port_distances: Mapping[str, Array]
    """By port, the km by sea to each area, over (area,). A distance is infinite where there is no route."""

    @classmethod
    def build(
        cls, names: Sequence[str], grid: Grid | None, zones: Mapping[str, Zone], ports: Mapping[str, Port]
    ) -> Self:
        """Build the map from a scenario's `areas`, `grid`, `zones` and `ports`.

        A grid makes its own areas. With a grid, `names` is ignored, and must be either the default or names
        of cells, such as those that the grid gave before it was changed or stored.
        """
        sea_grid = None
        if grid is None:
            if len(names) > MAX_AREAS:
                raise SettingError(f"the limit is {MAX_AREAS:,} areas, got {len(names):,}", "areas")
            areas = Areas(names)
        elif tuple(names) == (ALL_AREAS_NAME,) or all(map(_CELL_NAME_PATTERN.fullmatch, names)):
            with errors_under_key("grid"):
                sea_grid = cached_sea_grid(grid)
            everywhere = {} if ALL_AREAS_NAME in zones else {ALL_AREAS_NAME: np.arange(len(sea_grid.names))}
            areas = Areas(sea_grid.names).with_zones(everywhere, sea_grid.km2)
        else:
            raise SettingError(
                "a grid makes the areas, so give no others; name parts of it in zones", "areas"
            )
        # Boxes and outlines come first, so that a list may name them wherever they stand in the scenario.
        for name, zone in sorted(zones.items(), key=lambda entry: entry[1].areas is not None):
            with errors_under_key("zones"), errors_under_key(name):
                positions = _areas_in_zone(name, zone, areas, sea_grid)
                areas = areas.with_zones({**areas.zones, name: positions}, areas.km2)
        distances = {}
        for name, port in ports.items():
            with errors_under_key("ports"), errors_under_key(name):
                distances[name] = _distances_from_port(port, areas, sea_grid)
        return cls(areas, sea_grid, distances)

    @cached_property
    def canonical_order(self) -> Array:
        """The areas' positions in an order that does not depend on how the scenario lists the areas."""
        return np.argsort(self.areas) if self.sea_grid is None else np.arange(len(self.areas))

    @cached_property
    def padded_area_names(self) -> Array:
        """The areas' names as an array, with "" at the end, so that the index -1 stands for no area."""
        return np.array([*self.areas, ""])

    def km_between(self, origins: Array, destinations: Array) -> Array:
        """The km in a straight line from each origin to its destination, both given as indices of areas.

        A distance is infinite where land is in the way, and between named areas, which have no positions.
        """
        if (sea_grid := self.sea_grid) is None:
            return np.full(len(origins), np.inf)
        km = km_between(
            sea_grid.lon[origins],
            sea_grid.lat[origins],
            sea_grid.lon[destinations],
            sea_grid.lat[destinations],
        )
        return np.where(sea_grid.is_clear_between_cells(origins, destinations), km, np.inf)

    def _copy_with(self, _: object) -> Self:
        """Let copies of a run share this object, which never changes."""
        return self


def cached_geography(
    areas: Sequence[str], grid: Grid | None, zones: Mapping[str, Zone], ports: Mapping[str, Port]
) -> Geography:
    """Build a `Geography`, or reuse a recent one, because a scenario is checked many times over."""
    key = tuple(areas), fingerprint((grid, zones, ports))
    if (geography := _geography_cache.get(key)) is None:
        if len(_geography_cache) > 16:
            _geography_cache.clear()
        geography = _geography_cache[key] = Geography.build(areas, grid, zones, ports)
    return geography


def _areas_in_zone(name: str, zone: Zone, areas: Areas, sea_grid: SeaGrid | None) -> Array:
    """Find the indices of the areas that make up a zone."""
    if name in areas:
        raise SettingError("an area has this name already")
    if zone.areas is not None:
        return np.flatnonzero(areas.mask(zone.areas))
    if sea_grid is None:
        raise SettingError("a box or an outline needs a grid; with named areas, a zone is a list of them")
    return sea_grid.cells_in_zone(zone)


def _distances_from_port(port: Port, areas: Areas, sea_grid: SeaGrid | None) -> Array:
    """The km from a port to each area: as the port lists them, or else by the shortest route by sea."""
    if port.distances:
        with errors_under_key("distances"):
            areas.require_nested(port.distances)
        # An area in none of the places has the index -1, which picks the infinity at the end.
        km_by_place = np.array([*port.distances.values(), np.inf])
        return km_by_place[areas.smallest_place_by_area(port.distances)]
    if sea_grid is None or port.lon is None or port.lat is None:
        raise SettingError("named areas have no positions, so give their distances from it, in km")
    return km_by_sea(sea_grid, port.lon, port.lat)

"""Collections that are looked up by name, and give a clear error for a name that is not there.

`Areas` turns the names of areas and zones, as users write them, into positions and masks along the area axis
of arrays. `NameDict` is a dict of anything else that users name, such as environmental series.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NoReturn, Self

import numpy as np

from limanda.sim.batch import Array, as_array
from limanda.sim.errors import InputError, unknown_name_message


class NameDict[T](dict[str, T]):
    """A dict by name in which a missing name raises an `InputError` that suggests the right name."""

    def __missing__(self, name: str) -> NoReturn:
        raise InputError(unknown_name_message("name", name, self))


class Areas(tuple[str, ...]):
    """The names of a scenario's areas, in the order of every array by area, together with its zones.

    A *zone* is a named set of areas, and a *place* is either an area or a zone. A zone's name serves wherever
    an area's does, so `name in areas` is true for both. Iteration and `len` cover the areas only.
    """

    zones: Mapping[str, Array] = {}
    """The positions of each zone's areas, by the zone's name."""
    km2: Array | None = None
    """The size of each cell of a grid, in square km. Named areas have None, and count as equally large."""

    def with_zones(self, zones: Mapping[str, Array], km2: Array | None = None) -> Areas:
        """Copy these areas, with the given zones and sizes in place of any earlier ones."""
        areas = Areas(self)
        areas.zones = zones
        areas.km2 = km2
        return areas

    @property
    def place_names(self) -> tuple[str, ...]:
        """The names of all zones, and then of all areas."""
        return (*self.zones, *self)

    def positions(self, place: str) -> Array:
        """The positions of a place's areas: one for an area, and any number for a zone."""
        if place not in self:
            raise InputError(unknown_name_message("area", place, self.place_names))
        return self.zones[place] if place in self.zones else np.array([self.position_of[place]])

    def mask(self, places: Iterable[str] | None) -> Array:
        """Booleans over (area,) that mark the areas of some places. None stands for all areas."""
        mask = np.zeros(len(self), bool)
        for name in places or ():
            mask[self.position_of[name] if name in self.position_of else self.positions(name)] = True
        return ~mask if places is None else mask

    def area_names_in(self, places: Iterable[str] | None) -> tuple[str, ...]:
        """The names of the areas in some places. None stands for all areas."""
        return tuple(self[position] for position in np.flatnonzero(self.mask(places)).tolist())

    def shares_by_size(self, place: str) -> Array:
        """The fraction of a place's size that each of its areas makes up, in the order of `positions`."""
        positions = self.positions(place)
        sizes = np.ones(len(positions)) if self.km2 is None else self.km2[positions]
        return as_array(sizes / sizes.sum())

    def smallest_place_by_area(self, places: Iterable[str]) -> Array:
        """For each area, the index in `places` of the smallest place that contains the area, or else -1.

        This is how `{ all = 1, bank = 2 }` comes to give 2 on the bank and 1 elsewhere.
        """
        smallest = np.full(len(self), -1)
        numbered_places = enumerate(map(self.positions, places))
        largest_first = sorted(numbered_places, key=lambda entry: -len(entry[1]))
        for index, positions in largest_first:
            smallest[positions] = index
        return smallest

    def require_nested(self, places: Iterable[str]) -> None:
        """Refuse places that overlap, unless one lies wholly within a larger one.

        Where places overlap, the value of the smallest holds. That is clear only if the places are nested.
        """
        places = list(places)
        smallest = self.smallest_place_by_area(places)
        for index, place in enumerate(places):
            outer = self.positions(place)
            for other in set(smallest[outer].tolist()) - {index}:
                inner = self.positions(places[other])
                if len(inner) == len(outer) or not np.isin(inner, outer).all():
                    shared_positions = outer[smallest[outer] == other]
                    shared = self[shared_positions[0]]
                    raise InputError(
                        f"{place!r} and {places[other]!r} overlap, as in {shared!r}, so it is unclear "
                        "which value holds there. One zone may lie wholly within a larger one"
                    )

    def __contains__(self, place: object) -> bool:
        return isinstance(place, str) and (place in self.position_of or place in self.zones)

    def _copy_with(self, _: object) -> Self:
        """Let copies of a run share this object, which never changes."""
        return self

    @cached_property
    def position_of(self) -> dict[str, int]:
        """The position of each area, by name. Zones are not included."""
        return {name: position for position, name in enumerate(self)}


NO_AREAS = Areas()
"""No areas at all, for a value that may not be given by area, such as one inside a table by area."""

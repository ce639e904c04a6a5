"""Things that are looked up by name, with a clear error for a name that is not there."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NoReturn, Self

import numpy as np

from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message


class NameDict[T](dict[str, T]):
    def __missing__(self, name: str) -> NoReturn:
        raise InputError(unknown_name_message("name", name, self))


class Areas(tuple[str, ...]):
    """The names of the areas, in the order of every array by area.

    A place is an area or a zone of them. A zone's name serves wherever an area's does, so it is `in` these.
    """

    zones: Mapping[str, Array] = {}
    """The positions of each one's areas."""
    km2: Array | None = None
    """Those of a grid's cells. Named areas count as equally large."""

    def with_zones(self, zones: Mapping[str, Array], km2: Array | None = None) -> Areas:
        areas = Areas(self)
        areas.zones, areas.km2 = zones, km2
        return areas

    @property
    def place_names(self) -> tuple[str, ...]:
        return (*self.zones, *self)

    def positions(self, place: str) -> Array:
        if place not in self:
            raise InputError(unknown_name_message("area", place, self.place_names))
        return self.zones[place] if place in self.zones else np.array([self.position_of[place]])

    def mask(self, places: Iterable[str] | None) -> Array:
        """Marks the areas of some places, or all."""
        mask = np.zeros(len(self), bool)
        for name in places or ():
            mask[self.position_of[name] if name in self.position_of else self.positions(name)] = True
        return ~mask if places is None else mask

    def area_names_in(self, places: Iterable[str] | None) -> tuple[str, ...]:
        """The names of those areas."""
        return tuple(self[position] for position in np.flatnonzero(self.mask(places)).tolist())

    def shares_by_size(self, place: str) -> Array:
        """The part of a place that each of its areas is."""
        positions = self.positions(place)
        sizes = np.ones(len(positions)) if self.km2 is None else self.km2[positions]
        return np.asarray(sizes / sizes.sum())

    def smallest_place_by_area(self, places: Iterable[str]) -> Array:
        """For each area, the number of the smallest of some places that has it, or else -1."""
        found = np.full(len(self), -1)
        for number, positions in sorted(enumerate(map(self.positions, places)), key=lambda it: -len(it[1])):
            found[positions] = number
        return found

    def require_nested(self, places: Iterable[str]) -> None:
        """Where places overlap the smallest counts, which is clear only if it lies within the others."""
        places = list(places)
        smallest = self.smallest_place_by_area(places)
        for number, place in enumerate(places):
            own = self.positions(place)
            for other in set(smallest[own].tolist()) - {number}:
                theirs = self.positions(places[other])
                if len(theirs) == len(own) or not np.isin(theirs, own).all():
                    shared = self[own[smallest[own] == other][0]]
                    raise InputError(
                        f"{place!r} and {places[other]!r} overlap, as in {shared!r}, so it is unclear "
                        "which value holds there. One zone may lie wholly within a larger one"
                    )

    def __contains__(self, place: object) -> bool:
        return isinstance(place, str) and (place in self.position_of or place in self.zones)

    def _copy_with(self, _: object) -> Self:
        return self

    @cached_property
    def position_of(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self)}


NO_AREAS = Areas()

"""Degrees and kilometres on the Earth, taken as a sphere."""

from typing import Annotated

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NumberInRange
from limanda.sim.batch import Array, Number

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
SWAPPED_COORDINATES_HINT = "longitude and latitude seem to be swapped"


def _read_degrees(value: object, most: float, swapped_up_to: float) -> float:
    degrees: float = NumberInRange(same_in_all_replicates=True)(value)
    if abs(degrees) > most:
        hint = (
            SWAPPED_COORDINATES_HINT
            if abs(degrees) <= swapped_up_to
            else "it seems to be in another projection"
        )
        raise SettingError(f"expected degrees from -{most:g} to {most:g}, got {degrees:g}; {hint}")
    return degrees


type Longitude = Annotated[float, lambda value: _read_degrees(value, 360, 0)]
type Latitude = Annotated[float, lambda value: _read_degrees(value, 90, 180)]


def km_between(lon: Number, lat: Number, other_lon: Number, other_lat: Number) -> Array:
    """Along a great circle, by the haversine formula."""
    across, up = np.radians(other_lon - lon), np.radians(other_lat - lat)
    narrowing = np.cos(np.radians(lat)) * np.cos(np.radians(other_lat))
    chord = np.sqrt(np.sin(up / 2) ** 2 + narrowing * np.sin(across / 2) ** 2)
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord, 1)))


def cell_area_km2(lat: Array, side: float) -> Array:
    """Of cells with a side of so many degrees, given the latitudes of their middles."""
    south, north = np.radians(lat - side / 2), np.radians(lat + side / 2)
    return np.asarray(EARTH_RADIUS_KM**2 * np.radians(side) * (np.sin(north) - np.sin(south)))


def wrap_longitude(lon: Number, other: float) -> Array:
    """The same meridian, written within 180 degrees of another."""
    return np.asarray(lon + 360 * np.round((other - lon) / 360))

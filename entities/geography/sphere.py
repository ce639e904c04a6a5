"""Distances and areas on the Earth, which is taken to be a sphere, from positions in degrees.

`Longitude` and `Latitude` annotate the settings that hold positions. Their errors point out the two usual
mistakes: swapped coordinates, and a map projection in metres.
"""

from typing import Annotated

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NumberInRange
from limanda.sim.batch import Array, Number, as_array

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180
"""The length of a degree of latitude, or of a degree of longitude at the equator."""
SWAPPED_COORDINATES_HINT = "longitude and latitude seem to be swapped"


def _read_degrees(value: object, limit: float, swapped_up_to: float) -> float:
    """Read a number of degrees from `-limit` to `limit`.

    The error for a larger number suggests swapped coordinates up to `swapped_up_to`, and a projection beyond.
    """
    degrees: float = NumberInRange(same_in_all_replicates=True)(value)
    if abs(degrees) > limit:
        may_be_swapped = abs(degrees) <= swapped_up_to
        hint = SWAPPED_COORDINATES_HINT if may_be_swapped else "it seems to be in another projection"
        raise SettingError(f"expected degrees from -{limit:g} to {limit:g}, got {degrees:g}; {hint}")
    return degrees


type Longitude = Annotated[float, lambda value: _read_degrees(value, limit=360, swapped_up_to=0)]
type Latitude = Annotated[float, lambda value: _read_degrees(value, limit=90, swapped_up_to=180)]


def km_between(lon: Number, lat: Number, other_lon: Number, other_lat: Number) -> Array:
    """The km between positions along a great circle, by the haversine formula."""
    lon_difference = np.radians(other_lon - lon)
    lat_difference = np.radians(other_lat - lat)
    narrowing = np.cos(np.radians(lat)) * np.cos(np.radians(other_lat))
    haversine = np.sin(lat_difference / 2) ** 2 + narrowing * np.sin(lon_difference / 2) ** 2
    half_chord = np.minimum(np.sqrt(haversine), 1)
    return as_array(2 * EARTH_RADIUS_KM * np.arcsin(half_chord))


def cell_area_km2(lat: Array, side: float) -> Array:
    """The square km of cells that are `side` degrees wide and high, given the latitudes of their centres."""
    south, north = np.radians(lat - side / 2), np.radians(lat + side / 2)
    return as_array(EARTH_RADIUS_KM**2 * np.radians(side) * (np.sin(north) - np.sin(south)))


def wrap_longitude(lon: Number, reference: float) -> Array:
    """Write a longitude within 180 degrees of `reference`. With a reference of 180, -175 becomes 185."""
    return as_array(lon + 360 * np.round((reference - lon) / 360))

"""Reads the tables that have a row for each vessel, port or position, and a column for each setting.

`references` calls these functions when a scenario gives a file for a fleet's `trips`, for its `ports`, or for
a stock's `positions`. Each returns plain values, just as they could have been written in the scenario.
"""

import re
import warnings
from collections.abc import Collection
from typing import Any

import polars as pl

from limanda.scenarios.files.tables import DataTable
from limanda.sim.errors import InputError, spelling_suggestion

_OTHER_TIME_UNITS = r"h|hrs?|hours?|weeks?"
_VESSEL_UNITS = {
    "speed": ("km an hour, and a knot is 1.852", r"kn|kts?|knots?|mph|m/s|nmi?|miles?|days?"),
    "hold": ("tonnes, and a kg is 0.001", r"kg|lbs?|pounds|m3|m³|gr?t|boxes"),
    "max_days": ("days", _OTHER_TIME_UNITS),
    "rest_days": ("days", _OTHER_TIME_UNITS),
    "patience_days": ("days", _OTHER_TIME_UNITS),
    "steaming_cost": ("for a km", rf"nmi?|mi|miles?|days?|{_OTHER_TIME_UNITS}"),
    "fishing_cost": ("for 24 hours", rf"trips?|{_OTHER_TIME_UNITS}"),
    "power": ("a factor on catchability, such as 1.2", r"kw|b?hp|ps|cv"),
}
"""For each key of `Trips`, limanda's unit in words, and a pattern of the wrong units a header may state."""
_VESSEL_KEYS = ("port", *_VESSEL_UNITS)


def read_vessel_column(table: DataTable, key: str, column: str | None, scale: float) -> list[Any]:
    """Return one setting's value for each vessel: names for "port", and otherwise numbers times `scale`.

    The default `column` is the table's only column, or else the one named as the key. A header that states
    a wrong unit, such as knots, is an error unless a scale is given.
    """
    index = 0 if column is None and len(table.headers) == 1 else table.column(column or key)
    if key == "port":
        return _require_strings(table, index)
    if scale == 1 and key in _VESSEL_UNITS:
        right_unit, wrong_units = _VESSEL_UNITS[key]
        if re.search(rf"\b({wrong_units})\b", table.unit(index) or ""):
            raise InputError(
                f"{table.name}: column {table.headers[index]!r} is in another unit: {key} is {right_unit}. "
                f"Give {key} = {{ file = ..., column = ..., scale = ... }}"
            )
    return [value * scale for value in _require_numbers(table, index, low=0)]


def read_vessels(table: DataTable, given: Collection[str]) -> dict[str, Any]:
    """Return the number of vessels, and a list by vessel for each setting of `Trips` that has a column.

    The keys in `given` are set beside the table in the scenario, so their columns are not read. An unused
    column whose header looks like a misspelt key gets a warning.
    """
    columns = {key: index for key in _VESSEL_KEYS if (index := table.find(key)) is not None}
    if not columns:
        raise InputError(f"{table.name}: expected a column named one of {', '.join(_VESSEL_KEYS)}")
    unset_keys = {*_VESSEL_KEYS} - {*columns, *given}
    for index, header in enumerate(table.headers):
        if index in columns.values():
            continue
        if hint := spelling_suggestion(header, unset_keys):
            warnings.warn(f"{table.name}: column {header!r} is not used.{hint}", stacklevel=1)
    return {"vessels": len(table)} | {
        key: read_vessel_column(table, key, column=None, scale=1) for key in columns if key not in given
    }


def read_ports(table: DataTable) -> dict[str, dict[str, float]]:
    """Return each port's longitude and latitude, by the port's name."""
    name_column = _require_column(table, "port", "name")
    names = _require_strings(table, name_column)
    longitudes, latitudes = _read_coordinates(table)
    table.refuse(name_column, ~pl.Series(names).is_first_distinct(), "comes twice")
    return {
        name: {"lon": lon, "lat": lat} for name, lon, lat in zip(names, longitudes, latitudes, strict=True)
    }


def read_positions(table: DataTable, column: str | None) -> dict[str, list[float]]:
    """Return lists of the longitudes, latitudes and any densities of the positions where a stock is found.

    `column` names the densities, and is "density" by default. Without densities, all positions count equally.
    """
    longitudes, latitudes = _read_coordinates(table)
    positions = {"lon": longitudes, "lat": latitudes}
    density_column = table.find("density") if column is None else table.column(column)
    if density_column is not None:
        positions["density"] = _require_numbers(table, density_column, low=0)
    elif len(table.headers) > 2:
        raise InputError(f"{table.name}: say which column has the density: {', '.join(table.headers)}")
    return positions


def _read_coordinates(table: DataTable) -> tuple[list[float], list[float]]:
    """Return a table's longitudes and its latitudes."""
    lon_column = _require_column(table, "lon", "longitude", "long", "lng")
    lat_column = _require_column(table, "lat", "latitude")
    return _require_numbers(table, lon_column), _require_numbers(table, lat_column)


def _require_column(table: DataTable, *names: str) -> int:
    if (column := table.find(*names)) is None:
        headers = ", ".join(table.headers)
        raise InputError(f"{table.name}: expected a column named {names[0]} or {names[1]}; it has {headers}")
    return column


def _require_numbers(table: DataTable, column: int, low: float = -float("inf")) -> list[float]:
    values = table.numbers(column, low)
    table.refuse(column, values.is_null(), "is missing")
    return values.to_list()


def _require_strings(table: DataTable, column: int) -> list[str]:
    values = table.labels(column).cast(pl.String)
    table.refuse(column, values.is_null(), "is missing")
    return values.to_list()

"""Tables with a row for each vessel, port or position."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import polars as pl

from limanda.scenarios.files.tables import SettingsTable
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
"""By key: the unit that limanda uses, and words that show a header to be in another."""
_VESSEL_KEYS = ("port", *_VESSEL_UNITS)


def read_vessel_column(table: SettingsTable, key: str, column: str | None, scale: float) -> list[Any]:
    """One column, which by default is the only one or that named as the key."""
    at = 0 if column is None and len(table.headers) == 1 else table.column(column or key)
    if key == "port":
        return _require_strings(table, at)
    if (
        scale == 1
        and key in _VESSEL_UNITS
        and re.search(rf"\b({_VESSEL_UNITS[key][1]})\b", table.unit(at) or "")
    ):
        raise InputError(
            f"{table.name}: column {table.headers[at]!r} is in another "
            f"unit: {key} is {_VESSEL_UNITS[key][0]}. "
            f"Give {key} = {{ file = ..., column = ..., scale = ... }}"
        )
    return [each * scale for each in _require_numbers(table, at, 0)]


def read_vessels(table: SettingsTable, given: Collection[str]) -> dict[str, Any]:
    """The settings of `Trips` that have a column, apart from those that are `given` beside the table."""
    found = {key: at for key in _VESSEL_KEYS if (at := table.find(key)) is not None}
    if not found:
        raise InputError(f"{table.name}: expected a column named one of {', '.join(_VESSEL_KEYS)}")
    for at, header in enumerate(table.headers):
        if at not in found.values() and (
            hint := spelling_suggestion(header, {*_VESSEL_KEYS} - {*found, *given})
        ):
            warnings.warn(f"{table.name}: column {header!r} is not used.{hint}", stacklevel=1)
    return {"vessels": len(table)} | {
        key: read_vessel_column(table, key, None, 1) for key in found if key not in given
    }


def read_ports(table: SettingsTable) -> dict[str, dict[str, float]]:
    at = _require_column(table, "port", "name")
    names, (lon, lat) = _require_strings(table, at), _read_coordinates(table)
    table.refuse(at, ~pl.Series(names).is_first_distinct(), "comes twice")
    return {name: {"lon": x, "lat": y} for name, x, y in zip(names, lon, lat, strict=True)}


def read_positions(table: SettingsTable, column: str | None) -> dict[str, list[float]]:
    """Without a column of densities, each position counts the same."""
    lon, lat = _read_coordinates(table)
    at = table.find("density") if column is None else table.column(column)
    if at is None and len(table.headers) > 2:
        raise InputError(f"{table.name}: say which column has the density: {', '.join(table.headers)}")
    return {"lon": lon, "lat": lat} | ({} if at is None else {"density": _require_numbers(table, at, 0)})


def _read_coordinates(table: SettingsTable) -> tuple[list[float], list[float]]:
    lon, lat = (
        _require_column(table, "lon", "longitude", "long", "lng"),
        _require_column(table, "lat", "latitude"),
    )
    return _require_numbers(table, lon), _require_numbers(table, lat)


def _require_column(table: SettingsTable, *names: str) -> int:
    if (at := table.find(*names)) is None:
        columns = ", ".join(table.headers)
        raise InputError(f"{table.name}: expected a column named {names[0]} or {names[1]}; it has {columns}")
    return at


def _require_numbers(table: SettingsTable, at: int, low: float = -float("inf")) -> list[float]:
    table.refuse(at, (values := table.numbers(at, low)).is_null(), "is missing")
    return values.to_list()


def _require_strings(table: SettingsTable, at: int) -> list[str]:
    table.refuse(at, (values := table.labels(at).cast(pl.String)).is_null(), "is missing")
    return values.to_list()

"""Tables with a row for each vessel, port or position."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import polars as pl

from limanda.scenarios.files.tables import Table
from limanda.sim.errors import InputError, spelling_suggestion

_NOT_DAYS = r"h|hrs?|hours?|weeks?"
_UNITS = {
    "speed": ("km an hour, and a knot is 1.852", r"kn|kts?|knots?|mph|m/s|nmi?|miles?|days?"),
    "hold": ("tonnes, and a kg is 0.001", r"kg|lbs?|pounds|m3|m³|gr?t|boxes"),
    "max_days": ("days", _NOT_DAYS),
    "rest_days": ("days", _NOT_DAYS),
    "patience_days": ("days", _NOT_DAYS),
    "steaming_cost": ("for a km", rf"nmi?|mi|miles?|days?|{_NOT_DAYS}"),
    "fishing_cost": ("for 24 hours", rf"trips?|{_NOT_DAYS}"),
    "power": ("a factor on catchability, such as 1.2", r"kw|b?hp|ps|cv"),
}
"""By key: the unit that limanda uses, and words that show a header to be in another."""
_OF_A_VESSEL = ("port", *_UNITS)


def by_vessel(table: Table, key: str, column: str | None, scale: float) -> list[Any]:
    """One column, which by default is the only one or that named as the key."""
    at = 0 if column is None and len(table.headers) == 1 else table.column(column or key)
    if key == "port":
        return _texts(table, at)
    if scale == 1 and key in _UNITS and re.search(rf"\b({_UNITS[key][1]})\b", table.unit(at) or ""):
        raise InputError(
            f"{table.name}: column {table.headers[at]!r} is in another unit: {key} is {_UNITS[key][0]}. "
            f"Give {key} = {{ file = ..., column = ..., scale = ... }}"
        )
    return [each * scale for each in _numbers(table, at, 0)]


def vessels_in(table: Table, given: Collection[str]) -> dict[str, Any]:
    """The settings of `Trips` that have a column, apart from those that are `given` beside the table."""
    found = {key: at for key in _OF_A_VESSEL if (at := table.find(key)) is not None}
    if not found:
        raise InputError(f"{table.name}: expected a column named one of {', '.join(_OF_A_VESSEL)}")
    for at, header in enumerate(table.headers):
        if at not in found.values() and (
            hint := spelling_suggestion(header, {*_OF_A_VESSEL} - {*found, *given})
        ):
            warnings.warn(f"{table.name}: column {header!r} is not used.{hint}", stacklevel=1)
    return {"vessels": len(table)} | {
        key: by_vessel(table, key, None, 1) for key in found if key not in given
    }


def ports_in(table: Table) -> dict[str, dict[str, float]]:
    at = _one_of(table, "port", "name")
    names, (lon, lat) = _texts(table, at), _positions(table)
    table.refuse(at, ~pl.Series(names).is_first_distinct(), "comes twice")
    return {name: {"lon": x, "lat": y} for name, x, y in zip(names, lon, lat, strict=True)}


def positions_in(table: Table, column: str | None) -> dict[str, list[float]]:
    """Without a column of densities, each position counts the same."""
    lon, lat = _positions(table)
    at = table.find("density") if column is None else table.column(column)
    if at is None and len(table.headers) > 2:
        raise InputError(f"{table.name}: say which column has the density: {', '.join(table.headers)}")
    return {"lon": lon, "lat": lat} | ({} if at is None else {"density": _numbers(table, at, 0)})


def _positions(table: Table) -> tuple[list[float], list[float]]:
    lon, lat = _one_of(table, "lon", "longitude", "long", "lng"), _one_of(table, "lat", "latitude")
    return _numbers(table, lon), _numbers(table, lat)


def _one_of(table: Table, *names: str) -> int:
    if (at := table.find(*names)) is None:
        columns = ", ".join(table.headers)
        raise InputError(f"{table.name}: expected a column named {names[0]} or {names[1]}; it has {columns}")
    return at


def _numbers(table: Table, at: int, low: float = -float("inf")) -> list[float]:
    table.refuse(at, (values := table.numbers(at, low)).is_null(), "is missing")
    return values.to_list()


def _texts(table: Table, at: int) -> list[str]:
    table.refuse(at, (values := table.labels(at).cast(pl.String)).is_null(), "is missing")
    return values.to_list()

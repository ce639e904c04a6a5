"""The tables that are derived from the log of a run, and its settings as plain tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from limanda.entities import Fished, TripEnded, VesselFished, YearEnded
from limanda.entities.geography.geography import Geography
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import describe_setting, to_table
from limanda.entities.parameters.names import Areas
from limanda.sim.events import kind_of

type SettingsTable = Mapping[str, Any]
"""Settings as a file has them."""

UNITS_NOTE = "Recruits are thousands. Biomass and catch are tonnes, or a biomass stock's own unit."
ANNUAL_COLUMNS = ("replicate", "year", "stock", *list(kind_of(YearEnded).fields)[1:])
FLEET_COLUMNS = ("replicate", "year", "fleet", *list(kind_of(Fished).fields)[1:])
TRIP_COLUMNS = ("replicate", "fleet", *kind_of(TripEnded).fields)
VESSEL_COLUMNS = ("replicate", "year", "fleet", *list(kind_of(VesselFished).fields)[1:])


def resolve_areas(source: Areas | SettingsTable) -> Areas:
    return source if isinstance(source, Areas) else read_spatial_settings(source)._areas


def read_spatial_settings(settings: SettingsTable) -> ModelSettings:
    places = {key: settings[key] for key in ("areas", "grid", "zones", "ports") if key in settings}
    return ModelSettings.read({**places, "years": settings["years"], "stocks": {}})


def settings_table(model: ModelSettings) -> SettingsTable:
    """A model as plain tables, defaults included. A function stands there as its name."""
    table: SettingsTable = _replace_functions_with_names(to_table(model, defaults=True))
    return table


def is_all_null_or_zero(column: pl.Series) -> bool:
    """Whether it has nothing but nulls and zeros."""
    return column.dtype.is_float() and not (column.abs() > 1e-12).any()


def to_log_column_names(columns: tuple[str, ...], entity: str) -> list[str]:
    return ["entity" if name == entity else name for name in columns]


def annual_table(events: pl.LazyFrame) -> pl.LazyFrame:
    return events.select(to_log_column_names(ANNUAL_COLUMNS, "stock")).rename({"entity": "stock"})


def fleets_table(events: pl.LazyFrame, columns: tuple[str, ...] = FLEET_COLUMNS) -> pl.LazyFrame:
    return events.select(to_log_column_names(columns, "fleet")).rename({"entity": "fleet"})


def cells_table(geography: Geography) -> pl.DataFrame:
    areas, sea_grid = geography.areas, geography.sea_grid
    zones: list[list[str]] = [[] for _ in areas]
    for zone, positions in areas.zones.items():
        for position in positions.tolist():
            zones[position].append(zone)
    where = {key: getattr(sea_grid, key, [None] * len(areas)) for key in ("lon", "lat", "km2")}
    km = {
        f"km_from_{port}": np.where(np.isinf(each), np.nan, each)
        for port, each in geography.port_distances.items()
    }
    numbers = (pl.Series(name, each, pl.Float64).fill_nan(None) for name, each in (where | km).items())
    return pl.DataFrame(
        [pl.Series("area", list(areas)), *numbers, pl.Series("zones", zones, pl.List(pl.String))]
    )


def _replace_functions_with_names(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _replace_functions_with_names(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_replace_functions_with_names(item) for item in value]
    if callable(value):
        return {"python function": describe_setting(value)}
    return value.item() if hasattr(value, "item") else value

"""Builds the tables of a run's results from its log, and turns its settings into plain dicts and lists.

Each table of results is one kind of event, with the column `entity` renamed to `stock` or `fleet`. `Run`
gives these tables to users, and the code that saves a run writes the same tables to files.

A saved run has its scenario only as a `SettingsTable`. `read_spatial_settings` recovers the map from that.
"""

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
"""A scenario's settings as nested dicts and lists of plain values, as a file holds them."""

UNITS_NOTE = "Recruits are thousands. Biomass and catch are tonnes, or a biomass stock's own unit."
"""The note that a notebook shows with the table of a run."""

# The columns of `run.annual`, `run.fleets`, `run.trips` and `run.vessels`. The first field of a yearly event
# is `year`, which the tables have before the stock or fleet.
ANNUAL_COLUMNS = ("replicate", "year", "stock", *list(kind_of(YearEnded).fields)[1:])
FLEET_COLUMNS = ("replicate", "year", "fleet", *list(kind_of(Fished).fields)[1:])
TRIP_COLUMNS = ("replicate", "fleet", *kind_of(TripEnded).fields)
VESSEL_COLUMNS = ("replicate", "year", "fleet", *list(kind_of(VesselFished).fields)[1:])


def resolve_areas(source: Areas | SettingsTable) -> Areas:
    """Return the areas that are given, or build them from the settings of a saved run."""
    return source if isinstance(source, Areas) else read_spatial_settings(source)._areas


def read_spatial_settings(settings: SettingsTable) -> ModelSettings:
    """Read only the years, areas, zones and ports of a saved scenario, as a model without stocks.

    This works even if the whole scenario cannot be read back, because it used Python functions.
    """
    places = {key: settings[key] for key in ("areas", "grid", "zones", "ports") if key in settings}
    return ModelSettings.read({**places, "years": settings["years"], "stocks": {}})


def settings_table(model: ModelSettings) -> SettingsTable:
    """Turn settings into plain dicts and lists, with defaults included and functions as their names."""
    table: SettingsTable = _replace_functions_with_names(to_table(model, defaults=True))
    return table


def is_all_null_or_zero(column: pl.Series) -> bool:
    """Whether a column holds floats that are all null or zero, apart from rounding errors."""
    return column.dtype.is_float() and not (column.abs() > 1e-12).any()


def to_log_column_names(columns: tuple[str, ...], entity: str) -> list[str]:
    """Give the log's names for a table's columns. `entity` is the one that the log calls "entity"."""
    return ["entity" if name == entity else name for name in columns]


def annual_table(events: pl.LazyFrame) -> pl.LazyFrame:
    """Turn `YearEnded` events into the table `run.annual`."""
    return events.select(to_log_column_names(ANNUAL_COLUMNS, "stock")).rename({"entity": "stock"})


def fleets_table(events: pl.LazyFrame, columns: tuple[str, ...] = FLEET_COLUMNS) -> pl.LazyFrame:
    """Turn events of fleets into a table. By default these are `Fished` events, for `run.fleets`.

    The log of an earlier release has no `open_anywhere_for`, which is then null.
    """
    if "open_anywhere_for" in columns and "open_anywhere_for" not in events.collect_schema():
        events = events.with_columns(open_anywhere_for=pl.lit(None, pl.Float64))
    return events.select(to_log_column_names(columns, "fleet")).rename({"entity": "fleet"})


def cells_table(geography: Geography) -> pl.DataFrame:
    """Build the table of areas that `Scenario.cells` describes."""
    areas = geography.areas
    zones_by_area: list[list[str]] = [[] for _ in areas]
    for zone, positions in areas.zones.items():
        for position in positions.tolist():
            zones_by_area[position].append(zone)

    # Without a grid, `sea_grid` is None and these columns are null.
    grid_columns = {
        key: getattr(geography.sea_grid, key, [None] * len(areas)) for key in ("lon", "lat", "km2")
    }
    distance_columns = {
        f"km_from_{port}": np.where(np.isinf(distances), np.nan, distances)
        for port, distances in geography.port_distances.items()
    }
    numeric_columns = [
        pl.Series(name, values, pl.Float64).fill_nan(None)
        for name, values in (grid_columns | distance_columns).items()
    ]
    zones_column = pl.Series("zones", zones_by_area, pl.List(pl.String))
    return pl.DataFrame([pl.Series("area", list(areas)), *numeric_columns, zones_column])


def _replace_functions_with_names(value: Any) -> Any:
    """Make nested settings fit for JSON: functions become their names, and NumPy scalars plain numbers."""
    if isinstance(value, dict):
        return {str(key): _replace_functions_with_names(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_replace_functions_with_names(item) for item in value]
    if callable(value):
        return {"python function": describe_setting(value)}
    return value.item() if hasattr(value, "item") else value

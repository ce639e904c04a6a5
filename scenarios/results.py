"""What a run gave: its log, and the tables derived from it."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import polars as pl
from attrs import define, field

from limanda.entities import Fished, TripEnded, VesselFished, YearEnded
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.keys import in_words, to_table
from limanda.entities.parameters.names import Areas
from limanda.entities.parts import Parts
from limanda.scenarios.blueprint import Blueprint
from limanda.scenarios.log_queries.fishery_log import FisheryLog
from limanda.sim import Log
from limanda.sim.display import as_html
from limanda.sim.events import kind_of
from limanda.sim.log.log import columns_of

type Table = Mapping[str, Any]
"""Settings as a file has them."""

UNITS = "Recruits are thousands. Biomass and catch are tonnes, or a biomass stock's own unit."
ANNUAL = ("replicate", "year", "stock", *list(kind_of(YearEnded).fields)[1:])
FLEETS = ("replicate", "year", "fleet", *list(kind_of(Fished).fields)[1:])
TRIPS = ("replicate", "fleet", *kind_of(TripEnded).fields)
VESSELS = ("replicate", "year", "fleet", *list(kind_of(VesselFished).fields)[1:])


def _with_questions(log: Log) -> FisheryLog:
    return FisheryLog.like(log)


def _areas_of(source: Areas | Table) -> Areas:
    return source if isinstance(source, Areas) else _places_of(source)._areas


def _places_of(settings: Table) -> Parts:
    places = {key: settings[key] for key in ("areas", "grid", "zones", "ports") if key in settings}
    return Parts.read({**places, "years": settings["years"], "stocks": {}})


@define(eq=False, slots=False, repr=False)
class Results:
    """The log of some replicates of a scenario."""

    _scenario: Blueprint | Table
    """A stored run has only the table."""
    seed: int
    replicates: range
    log: FisheryLog = field(converter=_with_questions)

    def __attrs_post_init__(self) -> None:
        # The log must not hold the run or its code, which would keep it from being freed or pickled.
        source = self._scenario._areas if isinstance(self._scenario, Blueprint) else self._scenario
        self.log._find_areas = partial(_areas_of, source)

    @cached_property
    def annual(self) -> pl.DataFrame:
        """A row for each replicate, year and stock."""
        return columns_of(self.log, kind_of(YearEnded).name, as_logged(ANNUAL, "stock")).rename(
            {"entity": "stock"}
        )

    @cached_property
    def fleets(self) -> pl.DataFrame:
        """A row for each replicate, year, fleet, stock and area."""
        return columns_of(self.log, kind_of(Fished).name, as_logged(FLEETS, "fleet")).rename(
            {"entity": "fleet"}
        )

    @cached_property
    def trips(self) -> pl.DataFrame:
        """The logbook: a row for each finished trip and stock. It needs `detail="events"` or more."""
        self.log.require(TripEnded.detail, "a logbook of trips")
        return fleets_table(self.log.scan(TripEnded), TRIPS).collect()

    @cached_property
    def vessels(self) -> pl.DataFrame:
        """A row for each replicate, year, vessel and stock."""
        return fleets_table(self.log.scan(VesselFished), VESSELS).collect()

    @cached_property
    def cells(self) -> pl.DataFrame:
        """As the scenario's."""
        return cells_of(self._places._geography)

    @cached_property
    def _places(self) -> Parts:
        """They are there even in a stored run whose scenario had Python functions."""
        return _places_of(self.settings)

    @cached_property
    def settings(self) -> Table:
        """The scenario as plain tables, defaults included. A function stands there as its name."""
        if isinstance(self._scenario, Blueprint):
            table: Table = _without_code(to_table(self._scenario, defaults=True))
            return table
        return self._scenario

    @property
    def name(self) -> str:
        return self._scenario.name if isinstance(self._scenario, Blueprint) else str(self._scenario["name"])

    @property
    def _title(self) -> str:
        count, (first, last) = len(self.replicates), self.settings["years"]
        title = f"Run of {self.name!r}, {first} to {last}, seed {self.seed}"
        return title + f", medians of {count:,} replicates" * (count > 1)

    def _repr_html_(self) -> str:
        shown = pl.DataFrame([each for each in self.medians if not is_empty(each)])
        return as_html(self._title, shown.columns, shown.rows(), [UNITS])

    def __repr__(self) -> str:
        with pl.Config(
            tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, tbl_cols=-1, float_precision=2
        ):
            return f"{self._title}\n{self.medians}"

    @property
    def medians(self) -> pl.DataFrame:
        """The main columns of `annual`, as medians over the replicates."""
        main = pl.col("recruits", "biomass", "ssb", "landings", "discards", "catch", "fbar")
        return self.annual.group_by("year", "stock", maintain_order=True).agg(main.median())


def is_empty(column: pl.Series) -> bool:
    """Whether it has nothing but nulls and zeros."""
    return column.dtype.is_float() and not (column.abs() > 1e-12).any()


def as_logged(columns: tuple[str, ...], entity: str) -> list[str]:
    return ["entity" if name == entity else name for name in columns]


def annual_table(events: pl.LazyFrame) -> pl.LazyFrame:
    return events.select(as_logged(ANNUAL, "stock")).rename({"entity": "stock"})


def fleets_table(events: pl.LazyFrame, columns: tuple[str, ...] = FLEETS) -> pl.LazyFrame:
    return events.select(as_logged(columns, "fleet")).rename({"entity": "fleet"})


def cells_of(geography: Geography) -> pl.DataFrame:
    areas, sea_grid = geography.areas, geography.sea_grid
    zones: list[list[str]] = [[] for _ in areas]
    for zone, positions in areas.zones.items():
        for position in positions.tolist():
            zones[position].append(zone)
    where = {key: getattr(sea_grid, key, [None] * len(areas)) for key in ("lon", "lat", "km2")}
    km = {
        f"km_from_{port}": np.where(np.isinf(each), np.nan, each)
        for port, each in geography.distances.items()
    }
    numbers = (pl.Series(name, each, pl.Float64).fill_nan(None) for name, each in (where | km).items())
    return pl.DataFrame(
        [pl.Series("area", list(areas)), *numbers, pl.Series("zones", zones, pl.List(pl.String))]
    )


def _without_code(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _without_code(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_code(item) for item in value]
    if callable(value):
        return {"python function": in_words(value)}
    return value.item() if hasattr(value, "item") else value

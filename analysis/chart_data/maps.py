"""Values by cell and year, and what a map has around them."""

from typing import Any, Literal, NamedTuple, Self

import numpy as np
import polars as pl

from limanda.analysis.chart_data.effort_shares import effort_unit
from limanda.analysis.chart_data.labels import join_names, stock_unit
from limanda.entities import Fished, Mapped
from limanda.entities.checks.entities import require_known
from limanda.entities.geography.geography import ALL_AREAS_NAME
from limanda.entities.geography.sea_grid import SeaGrid
from limanda.entities.geography.sphere import wrap_longitude
from limanda.scenarios import Run
from limanda.sim import InputError
from limanda.sim.annotations import literal_values
from limanda.sim.batch import Array
from limanda.sim.errors import require_type, unknown_name_message
from limanda.sim.log.log import events_of

type MapQuantity = Literal["effort", "catch", "biomass"]
MAP_QUANTITIES: tuple[MapQuantity, ...] = literal_values(MapQuantity)
_MAX_LABELS = 30
_CHARACTER_WIDTH, _LINE_HEIGHT = 0.016, 0.036
"""As parts of a map's longer side."""


class MapLayer(NamedTuple):
    title: str
    unit: str
    values: Array
    """Over (year, area), as means over the replicates."""


class MapLabel(NamedTuple):
    text: str
    lon: float
    lat: float
    is_zone: bool


class Basemap(NamedTuple):
    """Outlines are rings of longitudes and latitudes. A hole runs against its shore."""

    sea_grid: SeaGrid
    extent: tuple[float, float, float, float]
    """West, east, south and north, around the grid and its ports."""
    land: list[Array]
    zones: dict[str, list[Array]]
    """Around the cells that each has."""
    ports: dict[str, tuple[float, float]]

    @classmethod
    def from_run(cls, run: Run) -> Self:
        import shapely

        require_type(run, Run)
        if (sea := run._spatial_settings._geography.sea_grid) is None:
            raise InputError("a map needs a grid, and this run has named areas; plot_effort draws those")
        grid, half = sea.grid, sea.grid.cell / 2
        ports = {
            name: (float(wrap_longitude(port.lon, sea.central_meridian)), port.lat)
            for name, port in run._spatial_settings.ports.items()
            if port.lon is not None and port.lat is not None
        }
        rim = 0.03 * max(grid.east - grid.west, grid.north - grid.south)
        corners = np.array([(grid.west, grid.south), (grid.east, grid.north), *ports.values()])
        (west, south), (east, north) = (corners.min(0) - rim).tolist(), (corners.max(0) + rim).tolist()
        land = sea.land and shapely.simplify(sea.land & shapely.box(west, south, east, north), rim / 20)
        edges = np.round([sea.lon - half, sea.lat - half, sea.lon + half, sea.lat + half], 7)
        zones = {
            name: _polygon_rings(shapely.simplify(shapely.union_all(shapely.box(*edges[:, cells])), 0))
            for name, cells in run._spatial_settings._geography.areas.zones.items()
            if name != ALL_AREAS_NAME
        }
        return cls(sea, (west, east, south, north), _polygon_rings(land), zones, ports)

    @property
    def aspect_ratio(self) -> float:
        """A degree of latitude over one of longitude, in the middle."""
        return float(1 / np.cos(np.radians((self.extent[2] + self.extent[3]) / 2)))

    def place_labels(self) -> list[MapLabel]:
        """Each goes in the first place beside its port or zone that is free. One with none is left out."""
        west, east, south, north = self.extent
        side = max(east - west, (north - south) * self.aspect_ratio)
        letter, line = _CHARACTER_WIDTH * side, _LINE_HEIGHT * side / self.aspect_ratio
        wanted = [(name, *at, False) for name, at in self.ports.items()]
        wanted += [(name, *_top_centre(rings), True) for name, rings in self.zones.items() if rings]
        taken, labels = [(*at, letter) for at in self.ports.values()], []
        for name, lon, lat, of_zone in wanted[:_MAX_LABELS]:
            width = letter * (len(name) + 1)
            for across, up in ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (0, 2)):
                x = float(np.clip(lon + across * (width + letter) / 2, west + width / 2, east - width / 2))
                y = lat + up * line * (-0.6 if of_zone else 1)
                if all(
                    abs(x - at) > 0.49 * (width + its) or abs(y - on) > 0.9 * line for at, on, its in taken
                ):
                    taken.append((x, y, width))
                    labels.append(MapLabel(name, x, y, of_zone))
                    break
        return labels


def build_map_layer(
    run: Run,
    what: MapQuantity,
    stock: str | None = None,
    fleet: str | None = None,
    replicate: int | None = None,
) -> MapLayer:
    """Summed over all stocks and fleets, unless one is named."""
    if what not in MAP_QUANTITIES:
        raise InputError(unknown_name_message("quantity", what, MAP_QUANTITIES))
    require_known("stock", stock, run.settings["stocks"], "stock")
    require_known("fleet", fleet, run.settings["fleets"], "fleet")
    if (what, True) in (("effort", stock is not None), ("biomass", fleet is not None)):
        raise InputError(f"{what} is not by {'stock' if what == 'effort' else 'fleet'}")
    log = run.log if replicate is None else run.log.filter(replicate=replicate)
    stocks = [stock] if stock else list(run.settings["stocks"])
    units = {stock_unit(run, each) for each in stocks}
    if what != "effort" and len(units) > 1:
        raise InputError(f"the stocks have different units; name one of {', '.join(stocks)}")
    fished = events_of(log, Fished).filter(pl.lit(True) if fleet is None else pl.col("entity") == fleet)
    by, of = f" by {fleet}" if fleet else "", f" of {join_names(stocks, 'stocks')}"
    if what == "effort":
        # A fleet's effort stands in the rows of each stock that it catches.
        first = [(name, next(iter(each["catches"]), None)) for name, each in run.settings["fleets"].items()]
        once = pl.LazyFrame(first, {"entity": pl.String, "stock": pl.String}, orient="row")
        rows, value = fished.join(once, on=["entity", "stock"], how="semi"), pl.col("effort")
        title, unit = f"Effort{by}", effort_unit([run], fleet)
    elif what == "catch":
        rows, value = fished.filter(pl.col("stock").is_in(stocks)), pl.col("landings") + pl.col("discards")
        title, unit = f"Catch{of}{by}", f"{units.pop()} a year"
    else:
        rows, value = events_of(log, Mapped).filter(pl.col("entity").is_in(stocks)), pl.col("biomass")
        title, unit = f"Biomass{of} on 1 January", units.pop()
    sums = rows.group_by("year", "area").agg(value=value.sum()).collect(engine="streaming")
    (first_year, last_year), areas = run.settings["years"], list(run._spatial_settings._geography.areas)
    values = np.zeros((last_year + 1 - first_year, len(areas)))
    places = sums["area"].cast(pl.Enum(areas)).to_physical().to_numpy()
    values[sums["year"].to_numpy() - first_year, places] = sums["value"].to_numpy()
    return MapLayer(title, unit, values / (len(run.replicates) if replicate is None else 1))


def _top_centre(rings: list[Array]) -> tuple[float, float]:
    """The middle of the northern edge of an outline's largest part."""
    lon, lat = max(rings, key=lambda each: np.ptp(each, axis=0).prod()).T
    edge = lon[lat == lat.max()]
    return float(edge.min() + edge.max()) / 2, float(lat.max())


def _polygon_rings(shape: Any) -> list[Array]:
    import shapely
    from shapely.geometry.polygon import orient

    polygons = [orient(each) for each in shapely.get_parts(shape) if each.geom_type == "Polygon"]
    return [shapely.get_coordinates(ring) for each in polygons for ring in shapely.get_rings(each)]

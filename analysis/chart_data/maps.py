"""The data for maps of a run whose areas are the cells of a grid.

`build_map_layer` gives a `MapLayer`, which holds the effort, catch or biomass in each cell and year. A
`Basemap` holds what is drawn around those values: the land, zones, ports and their labels. `plot_map`,
`animate_map` and the report draw both.
"""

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
_CHARACTER_WIDTH = 0.016
"""The width of one character of a label, as a fraction of the map's longer side."""
_LINE_HEIGHT = 0.036
"""The height of a label, as a fraction of the map's longer side."""
_LABEL_OFFSETS = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (0, 2))
"""The positions to try for a label, in order, as steps across and up from the point that it names."""


class MapLayer(NamedTuple):
    """One quantity to show on a map, in every cell and year."""

    title: str
    unit: str
    values: Array
    """The values over (year, area), for one replicate or as means over all. Each area is a sea cell."""


class MapLabel(NamedTuple):
    """The name of a port or zone, with the position of its centre in degrees."""

    text: str
    lon: float
    lat: float
    is_zone: bool


class Basemap(NamedTuple):
    """The parts of a map that do not change: its extent, land, zones and ports.

    An outline is a list of rings, and a ring is an array over (point, 2) of longitudes and latitudes. The
    ring of a hole runs in the opposite direction to the ring around it.
    """

    sea_grid: SeaGrid
    extent: tuple[float, float, float, float]
    """The west, east, south and north edges in degrees, with a margin around the grid and the ports."""
    land: list[Array]
    """The outline of the land."""
    zones: dict[str, list[Array]]
    """The outline around the cells of each named zone."""
    ports: dict[str, tuple[float, float]]
    """The longitude and latitude of each port that has a position."""

    @classmethod
    def from_run(cls, run: Run) -> Self:
        """Make the basemap of a run, or raise an `InputError` if the run has no grid."""
        import shapely

        require_type(run, Run)
        geography = run._spatial_settings._geography
        if (sea := geography.sea_grid) is None:
            raise InputError("a map needs a grid, and this run has named areas; plot_effort draws those")
        grid = sea.grid
        ports = {
            name: (float(wrap_longitude(port.lon, sea.central_meridian)), port.lat)
            for name, port in run._spatial_settings.ports.items()
            if port.lon is not None and port.lat is not None
        }

        margin = 0.03 * max(grid.east - grid.west, grid.north - grid.south)
        points = np.array([(grid.west, grid.south), (grid.east, grid.north), *ports.values()])
        west, south = (points.min(0) - margin).tolist()
        east, north = (points.max(0) + margin).tolist()
        land = sea.land
        if land:
            land = shapely.simplify(land & shapely.box(west, south, east, north), margin / 20)

        half = grid.cell / 2
        cell_edges = np.round([sea.lon - half, sea.lat - half, sea.lon + half, sea.lat + half], 7)
        zones = {}
        for name, cells in geography.areas.zones.items():
            if name != ALL_AREAS_NAME:
                shape = shapely.union_all(shapely.box(*cell_edges[:, cells]))
                zones[name] = _polygon_rings(shapely.simplify(shape, 0))
        return cls(
            sea, extent=(west, east, south, north), land=_polygon_rings(land), zones=zones, ports=ports
        )

    @property
    def aspect_ratio(self) -> float:
        """The length of a degree of latitude over that of a degree of longitude, in the middle of the map."""
        _, _, south, north = self.extent
        return float(1 / np.cos(np.radians((south + north) / 2)))

    def place_labels(self) -> list[MapLabel]:
        """Put each label in the first free position beside its port or zone, or leave it out if none is."""
        west, east, south, north = self.extent
        longer_side = max(east - west, (north - south) * self.aspect_ratio)
        character_width = _CHARACTER_WIDTH * longer_side
        line_height = _LINE_HEIGHT * longer_side / self.aspect_ratio
        anchors = [(name, *position, False) for name, position in self.ports.items()]
        anchors += [(name, *_top_centre(rings), True) for name, rings in self.zones.items() if rings]
        # These are the centres and widths of the ports' markers, and later of the labels too.
        occupied = [(*position, character_width) for position in self.ports.values()]

        labels = []
        for name, lon, lat, is_zone in anchors[:_MAX_LABELS]:
            width = character_width * (len(name) + 1)
            for across, up in _LABEL_OFFSETS:
                unclipped_x = lon + across * (width + character_width) / 2
                x = float(np.clip(unclipped_x, west + width / 2, east - width / 2))
                y = lat + up * line_height * (-0.6 if is_zone else 1)  # A zone's first choice is inside it.
                is_free = all(
                    abs(x - other_x) > 0.49 * (width + other_width) or abs(y - other_y) > 0.9 * line_height
                    for other_x, other_y, other_width in occupied
                )
                if is_free:
                    occupied.append((x, y, width))
                    labels.append(MapLabel(name, x, y, is_zone))
                    break
        return labels


def build_map_layer(
    run: Run,
    quantity: MapQuantity,
    stock: str | None = None,
    fleet: str | None = None,
    replicate: int | None = None,
) -> MapLayer:
    """Sum the effort, catch or biomass of a run by year and cell.

    The sum is over all stocks and fleets, unless one is named. Without a `replicate`, the values are means
    over all replicates. Catch includes discards, and biomass is that on 1 January.
    """
    if quantity not in MAP_QUANTITIES:
        raise InputError(unknown_name_message("quantity", quantity, MAP_QUANTITIES))
    require_known("stock", stock, run.settings["stocks"], "stock")
    require_known("fleet", fleet, run.settings["fleets"], "fleet")
    if (quantity == "effort" and stock is not None) or (quantity == "biomass" and fleet is not None):
        raise InputError(f"{quantity} is not by {'stock' if quantity == 'effort' else 'fleet'}")
    log = run.log if replicate is None else run.log.filter(replicate=replicate)
    stocks = [stock] if stock else list(run.settings["stocks"])
    units = {stock_unit(run, name) for name in stocks}
    if quantity != "effort" and len(units) > 1:
        raise InputError(f"the stocks have different units; name one of {', '.join(stocks)}")

    fished = events_of(log, Fished).filter(pl.lit(True) if fleet is None else pl.col("entity") == fleet)
    by_fleet = f" by {fleet}" if fleet else ""
    of_stocks = f" of {join_names(stocks, 'stocks')}"
    if quantity == "effort":
        # The log repeats a fleet's effort for each stock that it catches, so only the first stock counts.
        first_stocks = pl.LazyFrame(
            [(name, next(iter(entry["catches"]), None)) for name, entry in run.settings["fleets"].items()],
            schema={"entity": pl.String, "stock": pl.String},
            orient="row",
        )
        rows = fished.join(first_stocks, on=["entity", "stock"], how="semi")
        value = pl.col("effort")
        title = f"Effort{by_fleet}"
        unit = effort_unit([run], fleet)
    elif quantity == "catch":
        rows = fished.filter(pl.col("stock").is_in(stocks))
        value = pl.col("landings") + pl.col("discards")
        title = f"Catch{of_stocks}{by_fleet}"
        unit = f"{units.pop()} a year"
    else:
        rows = events_of(log, Mapped).filter(pl.col("entity").is_in(stocks))
        value = pl.col("biomass")
        title = f"Biomass{of_stocks} on 1 January"
        unit = units.pop()

    replicate_count = len(run.replicates) if replicate is None else 1
    return MapLayer(title, unit, _sum_by_year_and_area(run, rows, value) / replicate_count)


def _sum_by_year_and_area(run: Run, rows: pl.LazyFrame, value: pl.Expr) -> Array:
    """Sum a value in some events into an array over (year, area), with 0 where there is no event."""
    sums = rows.group_by("year", "area").agg(value=value.sum()).collect(engine="streaming")
    first_year, last_year = run.settings["years"]
    areas = list(run._spatial_settings._geography.areas)
    area_indices = sums["area"].cast(pl.Enum(areas)).to_physical().to_numpy()
    values = np.zeros((last_year + 1 - first_year, len(areas)))
    values[sums["year"].to_numpy() - first_year, area_indices] = sums["value"].to_numpy()
    return values


def _top_centre(rings: list[Array]) -> tuple[float, float]:
    """Find the middle of the northern edge of an outline's largest ring, as a longitude and latitude."""
    largest_ring = max(rings, key=lambda ring: np.ptp(ring, axis=0).prod())
    lon, lat = largest_ring.T
    northern_edge = lon[lat == lat.max()]
    return float(northern_edge.min() + northern_edge.max()) / 2, float(lat.max())


def _polygon_rings(shape: Any) -> list[Array]:
    """Turn the polygons of a Shapely geometry into an outline, as `Basemap` describes it."""
    import shapely
    from shapely.geometry.polygon import orient

    polygons = [orient(part) for part in shapely.get_parts(shape) if part.geom_type == "Polygon"]
    return [shapely.get_coordinates(ring) for polygon in polygons for ring in shapely.get_rings(polygon)]

"""Tests grids, zones and ports, and how fish are placed on a grid and spread over it."""

import json
import shutil

import numpy as np
import polars as pl
import pytest
import shapely
from pytest import approx

from limanda.analysis import audit
from limanda.analysis.report.figures import render_figures
from limanda.entities import Close, DieOff, Grid, Port, Quota, Release, Zone
from limanda.scenarios import Scenario, Uniform, bundled, load, open_run
from support import fishery, fleet, grounds, refused, same, stock, written
from vessel_fisheries import open_sea

GRID = {"west": -72, "east": -68, "south": 40, "north": 42, "cell": 0.25}
MAPS = bundled()["georges-bank"].parent / "maps"


def ring(west, east, south, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def polygon(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


def box(*sides):
    return dict(zip(("west", "east", "south", "north"), sides, strict=True))


def sea(fish=None, land=None, **changes):
    table = {
        "years": (2001, 2001),
        "grid": GRID | {"land": land},
        "stocks": {"fish": {"biomass": 1000} | (fish or {})},
    }
    return Scenario.read(table | changes)


def cells_in(scenario, zone):
    return scenario.cells.filter(pl.col("zones").list.contains(zone))


def biomass_by_cell(scenario, date=2001, **options):
    def look(world):
        yield world.calendar.at(date)
        found.extend(world.stocks["fish"].biomass_in(name) for name in world.areas)

    found = []
    scenario.with_process(look).run(**options)
    return scenario.cells.with_columns(biomass=np.array(found))


def test_a_grid_makes_areas_with_positions_sizes_and_distances():
    cells = sea(ports={"home": Port(lon=-71.875, lat=40.125)}).cells
    assert cells.height == 128 and cells.row(0)[:3] == ("40.125N 71.875W", -71.875, 40.125)
    assert cells["km2"].sum() == approx(
        6371**2 * np.radians(4) * np.diff(np.sin(np.radians([40, 42]))).item()
    )
    assert cells.filter(lon=-71.875, lat=41.125)["km_from_home"].item() == approx(111.195, abs=1e-3)


def test_a_scenario_on_a_grid_can_be_changed_and_swept():
    scenario = Scenario(years=(2001, 2001), grid=Grid(**GRID), stocks={"fish": {"biomass": 1}})
    assert [len(variant.areas) for variant in scenario.grid({"grid.cell": [1, 0.5]})] == [8, 32]
    with refused("areas", "a grid makes the areas"):
        scenario.with_settings({"areas": ["north"]})


def test_polygons_with_holes_and_multipolygons_are_read_rightly():
    holed = [ring(-72, -71, 40, 41), ring(-71.75, -71.25, 40.25, 40.75)]
    shapes = {"type": "MultiPolygon", "coordinates": [holed, [ring(-69, -68.5, 41, 41.5)[::-1]]]}
    features = [
        {"type": "Feature", "properties": {"NAME": "two"}, "geometry": shapes},
        {
            "type": "Feature",
            "properties": {"code": 7},
            "geometry": polygon([[*point, 0] for point in ring(-70, -69.5, 40, 40.25)]),
        },
        {"type": "Feature", "properties": None, "geometry": None},
    ]
    file = written("zones.geojson", json.dumps({"type": "FeatureCollection", "features": features}))
    zones = {"two": Zone(file=file, feature="two"), "7": Zone(file=file, feature=7), "both": Zone(file=file)}
    scenario = sea(zones=zones | {"drawn": Zone(outline=shapely.box(-72, 40, -71.5, 40.5))})
    assert [cells_in(scenario, name).height for name in scenario.zones] == [12 + 4, 2, 18, 4]
    assert len(sea(land=shapes).areas) == 128 - 16 and "40.375N 71.625W" in sea(land=shapes).areas


@pytest.mark.parametrize(
    ("name", "km2"), [("Closed Area I", 3959.4), ("Closed Area II", 6889.8), ("Nantucket Lightship", 6267.6)]
)
def test_the_real_closed_areas_have_their_sizes(name, km2):
    grid, zone = (
        box(-71, -66, 40, 43) | {"cell": 1 / 60},
        Zone(file=MAPS / "closed-areas.geojson", feature=name),
    )
    assert cells_in(sea(grid=grid, zones={"z": zone}), "z")["km2"].sum() == approx(km2, rel=0.01)


def test_vessels_steam_round_land():
    wall, port = polygon(ring(-70.02, -69.98, 39, 41.5)), {"home": Port(lon=-70.875, lat=40.125)}
    direct, around = (sea(land=land, ports=port).cells for land in (None, wall))
    beyond = {"lon": -69.125, "lat": 40.125}
    by_the_tip = 2 * direct.filter(lon=-70.125, lat=41.625)["km_from_home"].item() + 21
    assert around.filter(**beyond)["km_from_home"].item() == approx(by_the_tip, rel=0.03)
    same(*(cells.filter(pl.col("lon") < -70).select("km_from_home") for cells in (direct, around)))


def test_cells_that_land_cuts_off_from_a_fleet_are_pointed_out():
    with pytest.warns(UserWarning, match="no way by sea from 'home' to 50 of the cells"):
        open_sea().with_settings({"grid.land": polygon(ring(1.24, 1.26, -20, 20))})


def test_the_real_ports_reach_the_sea_though_the_map_has_some_inland():
    cells = load("georges-bank").cells
    assert (
        cells.select(pl.col("^km_from_.*$").min()).max_horizontal().item() < 40
    )  # A cell's diagonal is 35 km.
    off_gloucester = cells.filter(lon=-70.375, lat=42.625)
    assert 200 < off_gloucester["km_from_New Bedford"].item() < 330  # It is 119 km across Cape Cod.


def test_a_grid_may_span_the_180th_meridian():
    zones = {"east": {"outline": polygon(ring(-180, -179, 50, 51))}, "boxed": box(-179.5, -179, 50, 51)}
    scenario = sea(
        grid=box(179, 181, 50, 51) | {"cell": 0.5}, zones=zones, ports={"p": {"lon": -179.25, "lat": 50.25}}
    )
    assert [cells_in(scenario, name).height for name in zones] == [4, 2]
    assert scenario.cells.filter(area="50.25N 179.25W")["km_from_p"].item() == approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"land": polygon(ring(-73, -70, 39, 43)), "ports": {"p": {"lon": -71.5, "lat": 41}}},
            ["ports.p", "on land, 126 km from the sea"],
        ),
        ({"ports": {"p": {"lon": 41.6, "lat": -70.9}}}, ["ports.p", "swapped"]),
        ({"ports": {"p": {"lon": 70.9, "lat": 41.6}}}, ["ports.p", "west are negative"]),
        ({"ports": {"p": {"lon": 35, "lat": 139}}}, ["ports.p.lat", "swapped"]),
        ({"ports": {"p": {"lon": 340_000, "lat": 41}}}, ["ports.p.lon", "another projection"]),
        ({"zones": {"z": box(10, 11, 40, 41)}}, ["zones.z", "covers no cell", "longitudes 10 to 11"]),
        ({"zones": {"z": box(-71.01, -70.99, 40, 41)}}, ["covers no cell", "no cell's middle"]),
        (
            {"zones": {"z": box(-72, -71, 40, 41)}, "land": polygon(ring(-72, -71, 40, 41))},
            ["covers no cell", "on land"],
        ),
        ({"zones": {"z": {"outline": polygon(ring(40, 41, -71, -70))}}}, ["covers no cell", "swapped"]),
        ({"zones": {"z": {"outline": polygon(ring(35, 36, 139, 140))}}}, ["latitude of 140", "swapped"]),
        ({"land": polygon(ring(40, 41, -71, -70))}, ["grid.land", "swapped"]),
        ({"land": polygon(ring(3e5, 4e5, 4.5e6, 4.6e6))}, ["grid.land", "another projection"]),
        (
            {"land": polygon(ring(1, 2, 3, 4)) | {"crs": {"properties": {"name": "EPSG:3857"}}}},
            ["another projection, EPSG:3857"],
        ),
        ({"land": polygon(ring(-80, -60, 30, 50))}, ["every cell is on land"]),
        ({"land": {"type": "LineString", "coordinates": ring(1, 2, 3, 4)}}, ["no polygon"]),
        ({"land": {"type": "Polygon", "coordinates": ring(1, 2, 3, 4)}}, ["not valid GeoJSON"]),
        ({"land": "nowhere.geojson"}, ["no such file"]),
        (
            {"zones": {"z": {"file": MAPS / "closed-areas.geojson", "feature": "Closed Area 1"}}},
            ["Did you mean 'Closed Area I'"],
        ),
        ({"zones": {"z": {"west": 1}}}, ["zones.z.east", "all four sides"]),
        ({"grid": GRID | {"cell": 0.3}}, ["not a whole number of cells"]),
        ({"grid": GRID | {"cell": 0.001}}, ["8,000,000 cells"]),
        ({"grid": box(170, -170, 0, 10) | {"cell": 1}}, ["write 190"]),
        ({"grid": None, "zones": {"z": box(1, 2, 3, 4)}}, ["needs a grid"]),
        ({"grid": None, "fish": {"diffusion": 1}}, ["diffusion", "needs a grid"]),
        ({"fish": {"positions": {"lon": [41], "lat": [-70]}}}, ["positions", "swapped"]),
    ],
)
def test_a_wrong_map_says_what_is_wrong(changes, words):
    with refused(*words):
        sea(**changes)


def test_a_stored_run_needs_none_of_its_maps():
    shutil.copyfile(MAPS / "land.geojson", written("maps/land.geojson"))
    text = 'years = [2001, 2001]\nstocks.fish.biomass = 5\n[grid]\nland = "land.geojson"\n'
    file = written("maps/sea.toml", text + "".join(f"{key} = {value}\n" for key, value in GRID.items()))
    run = load(file).run(out="out")
    shutil.rmtree("maps")
    assert open_run("out").scenario.areas == run.scenario.areas and open_run("out").cells.height < 128


def test_fish_are_placed_evenly_by_zone_or_from_positions():
    zones = {"west": box(-72, -70, 40, 42), "corner": box(-72, -71, 40, 41)}
    even = biomass_by_cell(sea())
    assert (even["biomass"] / even["km2"]).to_numpy() == approx(1000 / even["km2"].sum())
    for fish in ({"recruit_areas": {"west": 0.6, "corner": 0.4}}, {"biomass": {"west": 600, "corner": 400}}):
        cells = biomass_by_cell(sea(fish, zones=zones))
        assert cells.filter(pl.col("lon") > -70)["biomass"].sum() == 0
        assert cells.filter(pl.col("lon") < -71, pl.col("lat") < 41)["biomass"].sum() == approx(
            551.1, abs=0.1
        )
    tows = written("tows.csv", "tow,Lat,Lon,kg\n1,40.1,-71.9,2\n2,40.2,-71.8,4\n3,40.1,-69.1,1\n4,10,10,9\n")
    with pytest.warns(UserWarning, match="1 of 4 are on land or off the grid"):
        cells = biomass_by_cell(
            sea().with_settings({"stocks.fish.positions": {"file": tows, "column": "kg"}})
        )
    assert cells.filter(pl.col("biomass") > 0)["biomass"].to_list() == approx([750, 250])
    filled = biomass_by_cell(sea({"positions": {"lon": [-70.125], "lat": [41.125], "radius": 30}}))
    assert (filled["biomass"] > 0).sum() == 5


def test_diffusion_widens_a_patch_by_twice_its_rate_and_loses_no_fish():
    grid = box(-5, 5, -5, 5) | {"cell": 0.25}
    scenario = sea({"recruit_areas": {"0.125N 0.125E": 1}, "diffusion": 3000}, grid=grid)
    cells = biomass_by_cell(scenario, "2001-12-31")
    assert cells["biomass"].sum() == approx(1000) and cells["biomass"].min() >= 0
    for axis in ("lon", "lat"):
        variance = np.average((111.195 * (cells[axis] - 0.125)) ** 2, weights=cells["biomass"])
        assert variance == approx(2 * 3000, rel=1e-3)


def test_a_report_does_not_wait_for_the_equilibria_of_a_stock_that_diffuses():
    def titles(diffusion):
        grid = GRID | {"cell": 2}
        run = sea(grid=grid, stocks={"fish": stock(diffusion=diffusion)}, fleets={"trawl": fleet()}).run()
        return " ".join(figure.title for figure in render_figures(run))

    assert "Yield curve" in titles(0) and "Yield curve" not in titles(500)


def test_diffusion_keeps_an_even_density_and_crosses_neither_land_nor_the_edge_of_a_habitat():
    same(biomass_by_cell(sea({"diffusion": 1e5}), 2001.9), biomass_by_cell(sea()))
    zones, fish = {"west": box(-72, -70, 40, 42)}, {"recruit_areas": {"west": 1}, "diffusion": 1e5}
    walled = sea(fish, polygon(ring(-70.01, -69.99, 39, 43)), zones=zones)
    for scenario in (walled, sea(fish | {"r": 0.5, "carrying_capacity": 1000}, zones=zones)):
        cells = biomass_by_cell(scenario, 2001.9)
        assert cells.filter(pl.col("lon") < -70)["biomass"].sum() == approx(1000)


def test_a_stock_by_age_diffuses_at_a_rate_that_is_drawn():
    fish = stock(recruit_areas={"west": 1}, diffusion=1)
    drawn = [Uniform(key="stocks.fish.diffusion", low=1e3, high=1e4)]
    scenario = fishery(
        fish=fish,
        years=(2001, 2002),
        grid=GRID | {"cell": 1},
        zones={"west": box(-72, -71, 40, 42)},
        uncertain=drawn,
    )
    batch, alone = scenario.run(replicates=3), scenario.run(only=2, detail="cohorts")
    same(batch.fleets.filter(replicate=2), alone.fleets)
    assert alone.fleets["landings"].min() > 0 and audit(alone).passed


def test_a_zones_name_serves_wherever_an_areas_does():
    def spelt(places, by_place):
        """`by_place` gives a table by place for the zone, or for its two areas."""
        timeline = [
            Close(at="03-01", until="05-01", areas=places),
            Quota(at=2002, stock="fish", tonnes=60, areas=places),
            Close(at=2001, areas="C", when={"measure": "catch", "areas": places, "above": 100}),
        ]
        fish = stock(
            recruit_areas=by_place(0.8, 0.4) | {"C": 0.2}, natural_mortality=by_place(0.3, 0.3) | {"C": 0.2}
        )
        trawl = fleet(
            cost=by_place(2, 2) | {"C": 1},
            allocation={"rule": "fixed", "shares": by_place(0.5, 0.25) | {"C": 0.5}},
        )
        surveys = {"s": {"stock": "fish", "on": "06-01", "areas": places}}
        return grounds(*timeline, fish=fish, trawl=trawl, surveys=surveys, zones={"inner": ["A", "B"]}).run()

    by_zone = spelt(["inner"], lambda whole, _: {"inner": whole})
    by_area = spelt(["A", "B"], lambda _, part: {"A": part, "B": part})
    same(by_zone.fleets, by_area.fleets)
    same(*(result.log.of("surveyed").select("index") for result in (by_zone, by_area)))


def test_zones_split_quotas_take_mishaps_and_serve_scripts():
    def look(world):
        world.areas["inner"].close()
        assert not world.areas["A"].is_open and not world.areas["inner"].is_open
        world.areas["inner"].open()
        assert world.stocks["fish"].biomass_in("inner") == approx(0.8 * world.stocks["fish"].biomass)

    timeline = [
        Quota(at=2001, stock="fish", tonnes=100, by_area={"inner": 0.7, "C": 0.3}),
        DieOff(at=2001.5, stock="fish", fraction=0.5, area="inner"),
        Release(at=2001.6, stock="fish", numbers=10, area="inner"),
    ]
    run = (
        grounds(*timeline, zones={"inner": ["A", "B"]}, years=(2001, 2001))
        .with_process(look)
        .run(detail="cohorts")
    )
    assert run.fleets["landings"][:2].sum() == approx(70) and audit(run).passed
    assert run.log.of("adjusted")["numbers"][1] == approx(10)
    with refused("by_area", "overlaps"):
        run.scenario.with_settings({"timeline.0.by_area": {"inner": 0.5, "A": 0.2, "C": 0.3}})


def test_of_zones_within_each_other_the_smallest_gives_its_value():
    zones = {"west": box(-72, -70, 40, 42), "south": box(-72, -68, 40, 41), "corner": box(-72, -71, 40, 41)}
    trawl = {
        "effort": 128,
        "cost": {"corner": 3, "all": 1, "west": 2},
        "catches": {"fish": {"catchability": 0.1}},
    }
    scenario = sea(zones=zones, fleets={"trawl": trawl})
    assert scenario.run().fleets["cost"].sum() == approx(3 * 16 + 2 * 48 + 64)
    with refused("'west' and 'south' overlap"):
        scenario.with_settings({"fleets.trawl.cost.south": 5})
    with refused("no value for area", '"all"'):
        scenario.with_settings({"fleets.trawl.cost.all": None})


def test_on_a_grid_one_event_closes_and_opens_a_zone():
    trawl = {"effort": 1, "catches": {"fish": {}}}
    closure = Close(at=2001.2, until=2001.4, areas=["west", "41.875N 68.125W"])
    log = sea(zones={"west": box(-72, -70, 40, 42)}, fleets={"trawl": trawl}, timeline=[closure]).run().log
    for kind in ("area_closed", "area_opened"):
        assert log.of(kind)["entity"].to_list() == ["west", "41.875N 68.125W"]

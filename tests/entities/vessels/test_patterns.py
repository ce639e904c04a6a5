"""Tests the known patterns that emerge from vessels' choices, such as fishing the edge of a closed area.

Each replicate has its own random draws, and every replicate must show the pattern.
"""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.entities import Close, Quota
from vessel_fisheries import COST, PRICE, by_replicate, open_sea, vast

ENSEMBLE = {"seed": 11, "replicates": 5}


def effort_on_the_map(run):
    return run.fleets.join(run.cells, on="area")


def mean_km(run, year):
    efforts = effort_on_the_map(run).filter(year=year)
    return by_replicate(efforts, (pl.col("km_from_home") * pl.col("effort")).sum() / pl.col("effort").sum())


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["explore-imitate", "best-known"])
def test_fishing_moves_out_from_port_as_near_grounds_are_depleted(rule):
    fish = {"biomass": 4e5, "r": 0.1, "carrying_capacity": 4e5}
    run = open_sea(years=3, q=5e-4, fish=fish, steaming_cost=8, choice=rule).run(**ENSEMBLE)
    first, second, third = (mean_km(run, year) for year in (2025, 2026, 2027))
    assert (second > first).all() and (third > 1.2 * first).all()


@pytest.mark.slow
def test_dear_fuel_keeps_boats_near_home():
    zones = {"offshore": {"west": 1.5, "east": 3, "south": -2, "north": 2}}
    fish = {"biomass": {"all": 1e7, "offshore": 4e6}, "carrying_capacity": 1.4e7}
    cheap, dear = (
        mean_km(open_sea(years=2, q=2e-5, zones=zones, fish=fish, steaming_cost=cost).run(**ENSEMBLE), 2026)
        for cost in (0.5, 30)
    )
    assert (cheap > 160).all() and (dear < cheap / 2).all()


@pytest.mark.slow
def test_effort_gathers_on_the_edge_of_a_closed_area():
    zones = {
        "reserve": {"west": 1, "east": 2, "south": -0.5, "north": 0.5},
        "with its edge": {"west": 0.75, "east": 2.25, "south": -0.75, "north": 0.75},
    }
    fish = {"r": 0.8, "diffusion": 300, "biomass": 5e4}
    scenario = open_sea(
        Close(at=2025, areas="reserve"), years=5, zones=zones, fish=fish, q=5e-3, vessels=60, steaming_cost=0
    )
    efforts = effort_on_the_map(scenario.with_settings({"fleets.boats.cost": 100}).run(**ENSEMBLE))
    is_inside, is_by_it = (pl.col("zones").list.contains(zone) for zone in zones)
    assert efforts.filter(is_inside)["effort"].sum() == 0
    last = efforts.filter(~is_inside, year=2029)
    on_the_edge, elsewhere = (
        by_replicate(last.filter(condition), pl.col("effort").mean()) for condition in (is_by_it, ~is_by_it)
    )
    assert (on_the_edge > 1.5 * elsewhere).all()


@pytest.mark.parametrize("vessels", [10, 20, 80])
def test_a_season_shortens_as_the_fleet_grows_as_homans_and_wilen_say(vessels):
    stock, tonnes, q = 1000, 200, 1e-4
    changes = {"stocks": {"fish": {"biomass": stock}}, "ports": {"home": {"distances": {"bank": 0}}}}
    power = np.random.default_rng(vessels).uniform(0.5, 1.5, vessels)
    options = {"vessels": vessels, "rest_days": 0, "hold": None, "power": power, "fleet": {"cost": 1}}
    scenario = vast(
        Quota(at=2025, stock="fish", tonnes=tonnes), gear={"catchability": q}, changes=changes, **options
    )
    closed = scenario.run(**ENSEMBLE).log.of("quota_exhausted")["date"].dt.ordinal_day().to_numpy()
    days = np.log(stock / (stock - tonnes)) / (q * power.sum())
    assert closed.tolist() == [int(days) + 1] * ENSEMBLE["replicates"]


@pytest.mark.slow
def test_leased_quota_flows_to_the_cheaper_boats_at_the_marginal_boats_profit():
    costs = np.linspace(0, 700, 20)
    terms = {"at": 2025, "stock": "fish", "tonnes": 5000}
    shared, traded = (
        open_sea(Quota(**terms | own), years=2, fish={"r": 1}, vessels=None, fishing_cost=costs).run(
            **ENSEMBLE, detail="events"
        )
        for own in ({}, {"by_vessel": "equal", "tradable": True})
    )
    assert traded.annual["landings"].to_numpy() == approx(5000, rel=0.02)
    for replicate in traded.replicates:
        race, year = (run.vessels.filter(replicate=replicate, year=2026) for run in (shared, traded))
        assert race["landings"].min() > 0.6 * race["landings"].max()
        assert np.corrcoef(costs, year["landings"])[0, 1] < -0.8
        leases = traded.log.of("quota_leased").filter(pl.col("time") >= 2026, replicate=replicate)
        leased = traded.log.of("vessel_quota_settled").filter(replicate=replicate, year=2026)["leased"]
        assert (leased[:6] > 0).all() and (leased[-6:] < 0).all()
        # The marginal boat is the last when the cheapest are filled first. It makes few trips, so its profit
        # is taken at the fleet's catch rate.
        marginal = costs[int(terms["tonnes"] / year["landings"][:4].mean())]
        dearer_by = ((marginal - costs) * year["days_fishing"].to_numpy()).sum()
        profit = (year["profit"].sum() - dearer_by) / year["landings"].sum()

        assert np.average(leases["price"], weights=leases["tonnes"]) == approx(profit, rel=0.15)
        assert leases["price"].median() == approx(profit, rel=0.15)


@pytest.mark.slow
def test_open_access_settles_at_gordon_and_schaefers_biomass():
    r, capacity, q = 1.0, 1e5, 2.25e-5
    changes = {
        "stocks": {"fish": {"biomass": 6e4, "r": r, "carrying_capacity": capacity}},
        "ports": {"home": {"distances": {"bank": 0}}},
    }
    run = vast(years=7, gear={"catchability": q}, changes=changes, vessels=200, hold=None, max_days=5).run(
        **ENSEMBLE
    )
    biomass, late = COST / (PRICE * q), pl.col("year") > 2026
    assert by_replicate(run.annual.filter(late), pl.col("biomass").mean()) == approx(biomass, rel=0.03)
    fleets = run.fleets.filter(late)
    assert by_replicate(fleets, pl.col("effort").mean()) == approx(r / q * (1 - biomass / capacity), rel=0.05)
    assert by_replicate(fleets, pl.col("profit").sum() / pl.col("revenue").sum()) == approx(0, abs=0.02)

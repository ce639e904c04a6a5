"""Tests the times, catches and money of vessels' trips, against hand calculations."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import audit, reference_points
from limanda.entities import Close, Set
from limanda.scenarios import Scenario, load, open_run
from support import SELECTIVITY, fishery, fleet, refused, same, stock, written
from vessel_fisheries import COST, KM, PRICE, RATE, STEAMING, TRIPS, logbook, open_sea, two_grounds, vast


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trips", "days", "ended_by"),
    [
        ({}, 20 / RATE, "hold"),
        ({"max_days": 2.5}, 2.5, "max_days"),
        ({"power": 2, "rest_days": 0}, 10 / RATE, "hold"),
        ({"hold": 1.2, "rest_days": 0.05, "speed": 180, "steaming_cost": 0.1}, 0.4, "hold"),
    ],
    ids=["full", "out of time", "no rest", "two trips a day"],
)
def test_one_vessel_makes_the_trips_that_arithmetic_gives(trips, days, ended_by):
    run, terms = vast(**trips).run(), {"power": 1} | TRIPS | trips
    at_sea = days + 2 * KM / terms["speed"] / 24
    departures = np.arange(0, 365 - at_sea + 1e-9, at_sea + terms["rest_days"])
    book, landings = logbook(run), RATE * terms["power"] * days
    assert book["departed"].to_numpy() == approx(departures, abs=1e-5)
    assert book["returned"].to_numpy() == approx(departures + at_sea, abs=1e-5)
    cost = COST * days + 2 * KM * terms["steaming_cost"]
    per_trip = {
        "days_fishing": days,
        "km": 2 * KM,
        "landings": landings,
        "revenue": PRICE * landings,
        "cost": cost,
    }
    for key, value in per_trip.items():
        assert book[key].to_numpy() == approx(value), key
    assert set(book["ended_by"]) == {ended_by}
    year, unfinished = run.fleets.row(0, named=True), run.vessels["aboard"].item() / landings * days
    assert year["effort"] == approx(len(book) * days + unfinished)
    assert year["profit"] == approx(
        len(book) * (PRICE * landings - cost) + (PRICE * landings / days - COST) * unfinished
    )


def test_the_logbook_has_its_fixed_columns_and_is_saved():
    columns = (
        "replicate fleet vessel trip port departed returned area days_fishing km stock landings discards"
    )
    run = vast(vessels=2).run(out="out")
    assert run.trips.columns == [*columns.split(), "revenue", "cost", "ended_by"]
    same(pl.read_parquet("out/trips.parquet"), run.trips)
    same(open_run("out").scenario.run().trips, run.trips)
    with refused("logbook", "events"):
        _ = vast().run(detail="yearly").trips


def test_many_vessels_next_to_their_port_agree_with_an_ordinary_fleet():
    gear = {"catchability": 2e-5, "selectivity": SELECTIVITY, "landed_fraction": 0.8, "discard_survival": 0.3}
    boats = {"trips": {"vessels": 50, "max_days": 5}, "catches": {"fish": gear}}
    by_vessels = fishery(trawl=boats, years=(2001, 2002)).run(detail="yearly")
    months = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]  # The clock's are equally long.
    ordinary = fishery(trawl=fleet(50 * 365, gear, seasons=months), years=(2001, 2002)).run(detail="yearly")
    assert by_vessels.fleets["effort"].to_numpy() == approx(50 * 365)
    same(by_vessels.annual, ordinary.annual)


def test_holds_are_just_filled_where_vessels_thin_the_fish_by_the_hour():
    scenario = open_sea(q=0.03, fish={"r": 2}, hold=list(np.linspace(10, 40, 30)), vessels=None)
    full = scenario.run().trips.filter(ended_by="hold")
    assert full.height > 500
    assert full["landings"].to_numpy() == approx(np.linspace(10, 40, 30)[full["vessel"]], rel=1e-8)


def test_vessels_may_differ_in_every_value():
    ports = {"home": {"distances": {"bank": KM}}, "away": {"distances": {"bank": 240}}}
    lists = {
        "port": ["home", "away"],
        "speed": [18, 10],
        "hold": [6, 50],
        "max_days": [9, 3],
        "power": [1, 2],
    }
    lists |= {"rest_days": [1, 4], "steaming_cost": [3, 1], "fishing_cost": [0, 100]}
    book = logbook(vast(vessels=None, changes={"ports": ports}, **lists).run()).filter(trip=2)
    assert book.select("port", "departed", "days_fishing", "landings", "cost").rows() == [
        ("home", approx(3.5), approx(2), approx(6), approx(2 * COST + 6 * KM)),
        ("away", approx(9), approx(3), approx(18), approx(3 * (COST + 100) + 480)),
    ]


def test_vessels_and_ports_come_from_tables():
    written("data/boats.csv", "name;Port;Hold (t);knots\nAda;North;12,5;10\nBea;South;30;8\n")
    written("data/ports.csv", "Name,Longitude,Latitude\nNorth,0,1\nSouth,0,-1\n")
    text = """
        years = [2025, 2025]
        grid = { west = 0, east = 1, south = -1, north = 1, cell = 0.5 }
        ports = { file = "ports.csv" }
        stocks.fish = { biomass = 1000 }
        fleets.boats.catches.fish = { catchability = 0.001 }
        [fleets.boats.trips]
        file = "boats.csv"
        speed = { file = "boats.csv", column = "knots", scale = 1.852 }
        rest_days = 3
    """
    trips = load(written("data/fleet.toml", text)).fleets["boats"].trips
    assert (trips.vessels, trips.port, trips.hold, trips.rest_days) == (2, ("North", "South"), (12.5, 30), 3)
    assert trips.speed == approx((18.52, 14.816))
    frame = pl.DataFrame({"speed (knots)": [10.0]})
    with refused("knots", "1.852"):
        vast().with_settings({"fleets.boats.trips": frame})
    for header in ("Power (kW)", "Rest days (hours)", "Steaming cost (per nm)", "Hold (kg)"):
        with refused(header, "another unit"):
            vast().with_settings({"fleets.boats.trips": pl.DataFrame({header: [10.0]})})
    with refused("row 2", "is missing"):
        vast().with_settings({"fleets.boats.trips.hold": {"file": written("gap.csv", "hold,x\n,1\n")}})


def test_a_fixed_cost_is_for_each_vessel_and_no_trip_bears_it():
    plain, costly = (vast(vessels=3, fleet={"fixed_cost": cost}).run() for cost in (0, 5000))
    assert costly.fleets["cost"].item() - plain.fleets["cost"].item() == approx(15000)
    assert (costly.vessels["cost"] - plain.vessels["cost"]).to_numpy() == approx(5000)
    same(plain.trips, costly.trips)


def test_a_vessel_stays_in_port_until_a_trip_would_pay():
    dear = Set(at="2025-07-01", key="fleets.boats.catches.fish.price", value=PRICE)
    run = vast(dear, gear={"price": 300}, patience_days=1e5).run()
    assert logbook(run)["departed"][:2].to_list() == approx([0, 181])
    assert run.log.of("stayed_in_port")["reason"].to_list() == ["no trip would pay"]


def test_no_vessel_sails_if_a_full_hold_could_not_pay_for_the_fuel():
    assert vast(steaming_cost=100).run().fleets["effort"].item() == 0


def test_without_prices_vessels_go_where_they_catch_most():
    scenario = two_grounds(
        far=3, gear={"price": None}, vessels=5, hold=1000, choice={"rule": "best-known", "explore": 0.5}
    )
    assert set(scenario.run().trips.filter(pl.col("departed") > 2025.5)["area"]) == {"far"}


def test_a_vessel_knows_only_what_it_and_its_friends_have_seen():
    def first_goes_far(view):
        seen[view.vessel] = ~np.isnan(view.catch_rates)
        return "far" if view.vessel == 0 else "near"

    for friends, expected in ((0, [[False, True], [True, False]]), (1, [[True, True]] * 2)):
        seen = {}
        two_grounds(vessels=2, friends=friends, choice=first_goes_far).run()
        assert [seen[vessel].tolist() for vessel in (0, 1)] == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "low", "high"),
    [
        ({"rule": "best-known"}, 0.9, 1),
        ({"rule": "explore-imitate"}, 0.72, 0.88),
        ({"rule": "logit", "sensitivity": 0}, 0.42, 0.58),
        ({"rule": "logit", "sensitivity": 3}, 0.6, 0.8),
        ("random", 0.42, 0.58),
    ],
)
def test_each_rule_sends_its_share_of_trips_to_the_better_ground(rule, low, high):
    trips = two_grounds(vessels=30, choice=rule).run().trips.filter(pl.col("trip") > 5)
    assert low <= (trips["area"] == "near").mean() <= high


def test_a_closure_sends_a_vessel_home_and_why_leads_to_it():
    closure = Close(at="2025-01-04", until="2025-03-01", areas="near", reason="spawning")
    run = two_grounds(closure, choice={"rule": "best-known", "explore": 0}).run()
    first, second = logbook(run).head(2).rows(named=True)
    assert (first["area"], first["ended_by"], second["area"]) == ("near", "closure", "far")
    assert (first["days_fishing"], first["returned"]) == approx((3 - STEAMING, 3 + STEAMING))
    chains = [
        run.log.why(event_id).events["kind"].to_list() for event_id in run.log.of("trip_ended")["id"][:2]
    ]
    assert chains == [
        ["trip_ended", cause, "area_closed", "regulation_began"] for cause in ("turned_back", "ground_chosen")
    ]
    assert "instead of near" in repr(run.log.why(run.log.of("trip_ended")["id"][1]))


def test_why_names_the_closure_that_still_holds_and_each_vessels_own_choice():
    closures = [
        Close(at=2025.05, areas="near", reason="long"),
        Close(at=2025.051, until=2025.052, areas="near"),
    ]
    log = (
        two_grounds(*closures, vessels=4, rest_days=30, max_days=1, choice="best-known")
        .run(replicates=2, detail="events")
        .log
    )
    ended = log.of("trip_ended").filter(trip=2)
    for trip in ended.iter_rows(named=True):
        chain = log.why(trip["id"]).events
        assert chain.select("replicate", "vessel", "trip").row(1) == (trip["replicate"], trip["vessel"], 2)
        assert chain["instead_of"][1] is None or chain["reason"][2] == "long"
    assert log.of("ground_chosen").filter(trip=2)["instead_of"].count() > 4


def test_a_vessel_on_its_way_out_turns_round_and_none_sails_in_a_closed_season():
    book = logbook(vast(Close(at="2025-01-03", until="2025-02-01"), speed=1).run())
    assert book.select("returned", "km", "days_fishing", "ended_by").row(0) == (
        approx(4),
        approx(96),
        0,
        "closure",
    )
    assert book["departed"][1] == approx(31)


def test_on_a_grid_a_vessel_moves_on_to_an_open_cell():
    zones = {
        "far": {"west": 2, "east": 2.25, "south": -2, "north": 2},
        "next": {"west": 1.75, "east": 2, "south": -0.5, "north": 0.5},
    }
    scenario = open_sea(
        Close(at="2025-01-04", areas="far"),
        zones=zones,
        choice=lambda view: "far" if view.date.day < 4 and view.trip == 1 else "next",
    )
    run = scenario.run()
    moved = logbook(run).filter(trip=1).join(run.cells, on="area")
    assert (moved["lon"] == 1.875).all() and (moved["ended_by"] != "closure").all()
    assert (moved["km"] > 2 * moved["km_from_home"]).all()
    assert moved["returned"].to_numpy() == approx((moved["days_fishing"] + moved["km"] / 18 / 24).to_numpy())


def test_a_catch_target_beside_vessels_is_met():
    boats = {
        "trips": {"vessels": 5, "max_days": 4, "rest_days": 3},
        "catches": {"fish": {"catchability": 2e-4}},
    }
    target = fleet({"rule": "catch-target", "stock": "fish", "tonnes": 300})
    run = fishery(fleets={"boats": boats, "trawl": target}, years=(2001, 2001)).run(detail="cohorts")
    assert run.fleets.filter(fleet="trawl")["landings"].item() == approx(300)
    assert audit(run).passed


def test_reference_points_take_vessels_as_a_fleet_of_their_mean_effort():
    gear = {"catchability": 1e-4, "selectivity": SELECTIVITY}
    boats = {"trips": {"vessels": 4, "power": 2}, "catches": {"fish": gear}}
    fish = stock(recruitment={"model": "beverton-holt", "a": 900, "b": 300})
    one, other = (
        reference_points(fishery(fish=fish, trawl=trawl, years=(2001, 2001))).select(
            "fbar", "effort_multiple"
        )
        for trawl in (boats, fleet(4 * 365, gear | {"catchability": 2e-4}))
    )
    same(one, other, 1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fleets.boats.effort": 100}, ["effort", "does not go with trips"]),
        ({"fleets.boats.allocation": "gravity"}, ["allocation", "trips.choice"]),
        ({"fleets.boats.seasons": [1, 0]}, ["seasons", "close a season"]),
        ({"fleets.boats.trips": None}, ["effort", "missing"]),
        ({"fleets.boats.trips.vessels": None}, ["vessels", "missing"]),
        ({"fleets.boats.trips.hold": [1, 2]}, ["hold", "expected 1 values", "got 2"]),
        ({"fleets.boats.trips.speed": 0}, ["speed", "above 0"]),
        ({"fleets.boats.trips.port": "hom"}, ["port", "Did you mean 'home'"]),
        ({"fleets.boats.trips.choice": "best"}, ["choice", "best-known"]),
        ({"ports.other": {"distances": {"bank": 1}}}, ["port", "missing", "home, other"]),
        ({"ports.home": {"lon": 1, "lat": 1}}, ["ports.home", "give their distances"]),
        ({"timeline": [Set(at=2025.5, key="fleets.boats.trips.vessels", value=2)]}, ["fixed for a run"]),
        (
            {
                "managers": {
                    "m": {
                        "stock": "fish",
                        "rule": {"rule": "constant-catch", "tonnes": 1},
                        "sets": "catch-target",
                    }
                }
            },
            ["sets", "own effort"],
        ),
    ],
)
def test_wrong_settings_are_named(changes, words):
    with refused(*words):
        vast().with_settings(changes)


def test_an_area_without_a_distance_and_trips_of_seconds_are_refused():
    with refused("distance to 'far'"):
        two_grounds().with_settings({"ports.home.distances": {"near": 1}})
    boats = {"trips": {"vessels": 1, "hold": 1}, "catches": {"fish": {}}}
    with refused("over 100 trips a day", "catchability"):
        Scenario(years=(2025, 2025), stocks={"fish": {"biomass": 1e7}}, fleets={"boats": boats}).run()

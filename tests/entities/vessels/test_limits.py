"""Tests the limits on vessels: trip limits, days at sea, fleet and individual quotas, and quota leases."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import audit
from limanda.entities import BanDiscards, CapEffort, Close, LimitDays, LimitTrips, Quota
from limanda.entities.vessels.lease_market import BID_ASK_MARGIN, LeaseDemand, match_trades, run_auction
from limanda.sim import Log
from support import SELECTIVITY, fishery, fleet, refused
from vessel_fisheries import COST, KM, PRICE, RATE, STEAMING, VAST, logbook, two_grounds, vast


def quota(tonnes, **terms):
    return Quota(**{"at": 2025, "stock": "fish", "tonnes": tonnes} | terms)


def with_bycatch(*timeline, **options):
    """A day also takes 1 t of a stock whose discards all live."""
    fish = {"fish": {"catchability": RATE / VAST, "price": PRICE}}
    catches = fish | {"other": {"catchability": 1 / VAST, "price": 500, "discard_survival": 1}}
    stocks = {"stocks": {name: {"biomass": VAST} for name in catches}}
    return vast(*timeline, changes=stocks, fleet={"catches": catches} | options.pop("fleet", {}), **options)


def test_a_trip_limit_sends_a_vessel_home_for_as_long_as_it_holds():
    book = logbook(vast(LimitTrips(at=2025, until=2025.5, stock="fish", tonnes=5)).run())
    limited, free = book.filter(pl.col("returned") < 181), book.filter(pl.col("departed") > 181)
    assert limited["landings"].to_numpy() == approx(5) and set(limited["ended_by"]) == {"trip_limit"}
    assert limited["days_fishing"].to_numpy() == approx(5 / RATE)
    assert free["landings"].to_numpy() == approx(20)


def test_a_later_limit_takes_the_place_of_an_earlier_one_until_it_ends():
    raised = LimitTrips(at=2025.25, until=2025.75, stock="fish", tonnes=8, fleets="boats")
    book = logbook(vast(LimitTrips(at=2025, stock="fish", tonnes=4), raised).run())
    for start, stop, tonnes in ((0, 90, 4), (90, 273, 8), (273, 365, 4)):
        within = book.filter(pl.col("departed") > start, pl.col("returned") < stop)
        assert within["landings"].to_numpy() == approx(tonnes)
    with refused("contradicts"):
        vast(LimitDays(at=2025, days=4), LimitDays(at=2025, days=8))


@pytest.mark.parametrize(
    ("timeline", "days"),
    [
        ([LimitDays(at=2025, days=100), LimitDays(at=2025.5, days=150)], 150),
        ([LimitDays(at=2025, until=2025.5, days=100), LimitDays(at=2025.5, days=150)], 150),
        ([LimitDays(at=2025, days=200), LimitDays(at=2025.5, days=160)], 160),
        ([LimitDays(at=2025.5, days=160)], 160),
    ],
)
def test_days_at_sea_count_from_the_start_of_the_year(timeline, days):
    assert vast(*timeline).run().vessels["days_at_sea"].item() == approx(days)


@pytest.mark.parametrize(("year_starts", "first_day"), [("03-01", 59), ("03-10", 68)])
def test_days_at_sea_count_from_a_fishing_year_that_has_begun(year_starts, first_day):
    limit = LimitDays(at=2025.5, days=120, year_starts=year_starts)

    def late(fishery):
        yield fishery.calendar.at(2025.5)
        fishery.apply(limit)

    book = logbook(vast(limit).run())
    assert (book["returned"].clip(first_day) - book["departed"].clip(first_day)).sum() == approx(120)
    if year_starts.endswith("01"):
        assert logbook(vast().with_process(late).run())["returned"].to_list() == approx(
            book["returned"].to_list()
        )
    else:
        with refused("cannot be counted from 2025-03-10"):
            vast().with_process(late).run()


def test_beyond_a_limit_it_may_discard_while_the_hold_fills_with_the_rest():
    limit = LimitTrips(at=2025, stock="other", tonnes=2, when_taken="discard")
    run = with_bycatch(limit).run(detail="cohorts")
    trip = run.trips.filter(trip=3).select("stock", "days_fishing", "landings", "discards", "ended_by")
    assert trip.rows() == [
        ("fish", approx(6), approx(18), 0, "hold"),
        ("other", approx(6), approx(2), approx(4), "hold"),
    ]
    other = run.annual.filter(stock="other").row(0, named=True)
    assert VAST - other["end_biomass"] == approx(other["landings"], rel=1e-2)  # The discards have lived.
    assert run.trips.filter(trip=3)["cost"].sum() == approx(6 * COST + 6 * KM)
    assert audit(run).passed
    banned = with_bycatch(limit, BanDiscards(at=2025, stock="other")).run().trips
    assert banned["discards"].sum() == 0 and banned["days_fishing"].to_numpy() == approx(2)


def test_days_at_sea_count_steaming_and_renew_each_year():
    run = vast(LimitDays(at=2025, days={2025: 30, 2026: 12}), years=2, vessels=2).run()
    assert run.vessels["days_at_sea"].to_numpy() == approx([30, 30, 12, 12])
    own = logbook(run).filter(vessel=0)
    assert own.filter(ended_by="days_at_sea")["days_fishing"].to_list() == approx(
        [30 - 4 * 20 / RATE - 10 * STEAMING, 12 - 20 / RATE - 4 * STEAMING]
    )
    assert own.filter(pl.col("departed") > 100)["departed"][0] == approx(365)
    assert "it has no days left" in run.log.of("stayed_in_port")["reason"]


@pytest.mark.parametrize(
    "options", [{"fleet": {"max_effort": 90}}, {"changes": {"timeline": [CapEffort(at=2025, effort=90)]}}]
)
def test_a_cap_on_effort_is_shared_among_the_vessels(options):
    assert vast(vessels=3, **options).run().vessels["days_fishing"].to_numpy() == approx(30)


def test_a_shared_quota_is_met_and_nobody_sails_after_it():
    run = vast(quota(700), years=2, vessels=9, rest_days=list(np.linspace(0.3, 3, 9))).run(detail="cohorts")
    assert run.annual["landings"].to_numpy() == approx(700)
    for closed in run.log.of("quota_exhausted")["time"]:
        assert run.trips.filter(
            pl.col("departed").is_between(closed, int(closed) + 1, closed="none")
        ).is_empty()
    cut = run.log.of("trip_ended").filter(ended_by="closure")["id"][0]
    assert run.log.why(cut).events["kind"].to_list()[1:4] == [
        "turned_back",
        "fleet_stopped",
        "quota_exhausted",
    ]
    assert audit(run).passed


def test_vessels_that_may_not_land_a_stock_stay_in_if_the_rest_does_not_pay():
    taken = quota(50, when_taken="discard")
    assert vast(taken, patience_days=1e5).run().fleets["effort"].item() == approx(40 / RATE + 10)
    free = vast(taken, steaming_cost=0, fleet={"cost": 0}).run().annual
    assert free["landings"].item() == approx(50) and free["discards"].item() > 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shares", "expected"), [("equal", [50] * 3), ([0.2, 0, 0.8], [30, 0, 120]), ({"boats": 1}, [50] * 3)]
)
def test_each_vessel_takes_its_own_quota(shares, expected):
    run = vast(quota(150, by_vessel=shares), years=2, vessels=3).run(detail="cohorts")
    assert run.vessels["landings"].to_numpy() == approx(expected * 2)
    assert run.log.of("vessel_quota_settled")["taken"].to_numpy() == approx(expected * 2)
    assert "quota" in run.trips["ended_by"] and run.log.of("quota_leased").is_empty()
    assert "books of 3 vessels" in repr(audit(run))


def test_one_vessels_discards_take_nothing_from_anothers_quota():
    own = quota(190, by_vessel="equal", when_taken="discard")
    run = vast(own, vessels=2, power=[1, 0.4], steaming_cost=0, fleet={"cost": 0}).run(detail="cohorts")
    assert run.vessels["landings"].to_numpy() == approx(95) and run.vessels["discards"].min() > 95
    assert audit(run).passed


def test_a_revised_quota_keeps_what_each_has_taken():
    timeline = quota(100, by_vessel="equal"), quota(60, at="2025-01-12", by_vessel="equal")
    run = vast(*timeline, vessels=2, power=[2, 0.5]).run(detail="cohorts")
    first, second = run.vessels["landings"]
    assert first > 30 and first + second == approx(60)  # It had taken more than its new share.
    assert run.log.of("vessel_quota_settled")["excess"].to_list() == approx([first - 30, 0])
    assert audit(run).passed


def test_a_quota_by_vessel_may_count_fish_and_leave_a_part_to_a_fleet_without_vessels():
    boats = {"trips": {"vessels": 2, "max_days": 5}, "catches": {"fish": {"catchability": 1e-3}}}
    terms = {"by_fleet": {"boats": 0.4, "trawl": 0.6}, "by_vessel": "equal", "counts": "dead"}
    limit = Quota(at=2001, stock="fish", numbers=200, **terms)
    run = fishery(limit, fleets={"boats": boats, "trawl": fleet()}, years=(2001, 2001)).run(detail="cohorts")
    assert run.fleets["landed_numbers"].to_list() == approx([80, 120])
    assert run.log.of("vessel_quota_settled")["taken"].to_list() == approx([40, 40])
    assert audit(run).passed


@pytest.mark.slow
@pytest.mark.parametrize(("stops_at", "days"), [("first", 10), ("last", 30), ("fish", 30)])
def test_stops_at_says_which_of_its_own_quotas_ends_its_year(stops_at, days):
    quotas = (
        quota(tonnes, stock=name, by_vessel="equal", counts="landings")
        for name, tonnes in (("fish", 90), ("other", 10))
    )
    run = with_bycatch(*quotas, fleet={"stops_at": stops_at}, patience_days=1e5).run()
    assert run.vessels["days_fishing"].to_numpy() == approx(days)
    assert run.vessels.filter(stock="other").select("landings", "discards").row(0) == approx((10, days - 10))


def test_the_auction_fills_the_cheapest_first_at_the_last_ones_price():
    worth, capacity = np.array([[8.0, 6, 4, 2]] * 2), np.full((2, 4), 50.0)
    held = np.array([[30.0] * 4, [60.0] * 4])
    leased, price = run_auction(LeaseDemand(held, capacity, worth, np.ones((2, 4))))
    assert held[0] + leased[0] == approx([50, 50, 20, 0]) and not leased[1].any()
    assert price == approx([4 * (1 + BID_ASK_MARGIN), 0])
    assert [column.tolist() for column in next(match_trades(leased))] == [
        [2, 3, 3],
        [0, 0, 1],
        approx([10, 10, 20]),
    ]


def test_vessels_that_are_alike_do_not_trade():
    run = vast(quota(500, by_vessel="equal", tradable=True), vessels=5).run()
    assert run.log.of("quota_leased").is_empty() and run.vessels["landings"].to_numpy() == approx(100)


def test_a_vessel_leases_out_quota_for_an_area_that_it_cannot_reach():
    ports = {"ports": {"home": {"distances": {"near": KM}}, "away": {"distances": {"far": KM}}}}
    split = quota(400, by_vessel="equal", tradable=True, by_area={"near": 0.25, "far": 0.75})
    run = two_grounds(split, vessels=2, port=["home", "away"], changes=ports).run()
    assert run.vessels["landings"].to_numpy() == approx([100, 300])


def test_a_vessel_leases_out_what_its_quota_of_another_stock_keeps_it_from_using():
    choke = quota(100, stock="other", by_vessel=[0.9, 0.1])
    run = with_bycatch(quota(300, by_vessel="equal", tradable=True), choke, vessels=2).run()
    assert run.vessels.filter(stock="fish")["landings"].to_numpy() == approx([270, 30])
    assert set(run.log.of("stayed_in_port")["reason"]) == {"it has no quota left"}


def test_a_fleet_that_is_stopped_leases_out_what_it_has_left():
    scenario = vast(quota(400, by_vessel="equal", tradable=True))
    dear = {"fleets.dear": scenario.fleets["boats"], "fleets.dear.trips.fishing_cost": 900}
    run = scenario.with_settings(dear).with_timeline(Close(at="2025-02-01", fleets="boats")).run()
    cheap, dear = run.vessels["landings"]
    assert 60 < cheap < 80 and cheap + dear == approx(400)


def test_leases_are_paid_for_and_the_audit_notices_false_books():
    run = vast(quota(900, by_vessel="equal", tradable=True), vessels=3, fishing_cost=[0, 600, 1200]).run(
        detail="cohorts"
    )
    leases = run.log.of("quota_leased")
    assert run.vessels["leases"].sum() == approx(0, abs=1e-6)
    assert -run.vessels["leases"][0] == approx(
        leases.select(
            (pl.col("tonnes") * pl.col("price"))
            * ((pl.col("buyer") == 0).cast(int) - (pl.col("seller") == 0).cast(int))
        )
        .sum()
        .item()
    )
    assert audit(run).passed
    for kind, column, words in (
        ("trip_ended", "landings", "has landed or holds"),
        ("vessel_fished", "revenue", "by vessel"),
        ("quota_leased", "tonnes", "its leases"),
        ("vessel_quota_settled", "taken", "had a quota of"),
    ):
        false = run.log.scan().with_columns(
            pl.when(kind=kind).then(1.1 * pl.col(column)).otherwise(column).alias(column)
        )
        assert words in repr(audit(Log(run.log.kinds, "cohorts", [false])))


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"by_vessel": "equal"}, {"sets": "effort"}], ids=str)
def test_a_managers_forecast_finds_its_f_among_vessels(terms):
    gear = {"catchability": 4e-4, "selectivity": SELECTIVITY}
    boats = {"trips": {"vessels": 8, "max_days": 6, "rest_days": 2, "hold": 4}, "catches": {"fish": gear}}
    manager = {"stock": "fish", "survey": "s", "rule": {"rule": "constant-f", "f": 0.25}} | terms
    parts = {"surveys": {"s": {"stock": "fish", "on": "01-01"}}, "managers": {"m": manager}}
    run = fishery(trawl=boats, years=(2001, 2001), **parts).run(detail="yearly")
    assert run.annual["fbar"].item() == approx(0.25, rel=5e-3)
    assert run.log.of("rule_applied")["limit"].item() == "chance in the fleets' choices"


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"action": "quota", "tonnes": 1, "tradable": True}, ["tradable", "by_vessel"]),
        ({"action": "quota", "tonnes": 1, "by_vessel": "even"}, ["by_vessel", "equal"]),
        ({"action": "quota", "tonnes": 1, "by_vessel": [0.5, 0.4]}, ["sum to 1"]),
        ({"action": "quota", "tonnes": 1, "by_vessel": [0.5, 0.5]}, ["expected 1 shares"]),
        ({"action": "quota", "tonnes": 1, "by_vessel": {"boat": 1}}, ["Did you mean 'boats'"]),
        ({"action": "quota", "tonnes": 1, "by_vessel": "equal", "delay_days": 3}, ["delay_days"]),
        ({"action": "limit-trips", "tonnes": 1, "when_taken": "stop"}, ["return, discard"]),
    ],
)
def test_wrong_limits_are_named(entry, words):
    with refused(*words):
        vast({"at": 2025, "stock": "fish"} | entry)


def test_limits_on_vessels_need_vessels_and_leases_need_prices():
    for entry in (LimitTrips(at=2001, stock="fish", tonnes=1), LimitDays(at=2001, days=1)):
        with refused("fleets with trips", "'trawl' has none"):
            fishery(entry)
    with refused("'trawl' has no vessels"):
        fishery(quota(1, at=2001, by_vessel="equal"))
    with refused("needs a price"):
        vast(quota(1, by_vessel="equal", tradable=True), gear={"price": None})

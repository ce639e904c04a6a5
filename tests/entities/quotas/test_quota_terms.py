"""Tests the terms of a quota, such as its fishing year and borrowing, against hand calculations.

Every run is audited.
"""

from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import audit
from limanda.entities import BanDiscards, CapEffort, Close, ConstantCatch, Gear, Manager, Quota, Set
from support import NUMBERS, SELECTIVITY, M, Q, baranov, efforts, fishery, fleet, refused, stock

RACING = fleet(500)
DISCARDING = fleet(gear={"landed_fraction": 0.6, "discard_survival": 0.25})
QUARTERS = [0.25] * 4


def quota(tonnes=100, at=2001, **terms):
    return Quota(at=at, stock="fish", tonnes=tonnes, **terms)


def audited(*timeline, **changes):
    run = fishery(*timeline, **{"trawl": RACING} | changes).run(detail="cohorts")
    assert audit(run).problems == []
    return run


def caught(run, *times):
    """Between each time and the next, from the rows by cohort."""
    rows = run.log.of("caught").select("time", tonnes=pl.col("landings") + pl.col("discards"))
    return [
        rows.filter(pl.col("time").is_between(*interval, "right"))["tonnes"].sum()
        for interval in pairwise(times)
    ]


def catches(run):
    return run.annual["catch"].to_list()


def settled(run, column):
    return run.log.of("quota_settled")[column].to_list()


def closures(run):
    return run.log.of("quota_exhausted")["time"].to_list()


@pytest.mark.parametrize(("year_starts", "start"), [("03-01", 1 / 6), ("07-01", 0.5), ("12-01", 11 / 12)])
def test_a_fishing_year_runs_over_spawning_and_the_new_year(year_starts, start):
    """The fleet needs most of a year for it, and the stock spawns at 0.3."""
    table = {2001: 380, 2002: 300, 2003: 310, 2004: 0, 2005: 0}
    run = audited(quota(table, f"2001-{year_starts}", year_starts=year_starts), trawl=fleet())
    assert caught(run, *(start + np.arange(2001, 2006))) == approx([380, 300, 310, 0], rel=1e-9)
    assert run.log.of("fleet_resumed")["time"].to_list() == approx([2002 + start, 2003 + start])


def test_the_moment_in_a_year_that_straddles_january():
    left = NUMBERS * np.exp(-(0.4 * SELECTIVITY + M))
    aged = np.array([900, left[0], left[1], left[2] + left[3]])
    tonnes = baranov(0.4) - baranov(0.4, 0.75) + baranov(0.4, 0.41, aged)
    run = audited(quota(tonnes, "2001-10-01", year_starts="10-01"), trawl=fleet())
    assert closures(run)[0] == approx(2002.41, abs=1e-10)


def test_quarters_count_from_the_start_of_the_fishing_year():
    run = audited(quota(at="2001-11-01", year_starts="11-01", by_quarter=[0.1, 0.2, 0.3, 0.4]))
    assert caught(run, *(2001 + np.arange(10, 23, 3) / 12 + 1e-9)) == approx([10, 20, 30, 40])


def test_an_effort_cap_goes_by_its_fishing_year():
    table = dict.fromkeys(range(2001, 2006), 80) | {2001: 20}
    run = audited(CapEffort(at="2001-04-01", effort=table, year_starts="04-01"), trawl=fleet())
    assert run.fleets["effort"][:3].to_list() == approx([25 + 15, 5 + 60, 80])


def test_dead_catch_is_the_landings_and_the_discards_that_die():
    run = audited(quota(90, counts="dead"), trawl=DISCARDING)
    assert catches(run) == approx([90 / (0.6 + 0.4 * 0.75)] * 5)


@pytest.mark.parametrize(("counts", "part"), [("catch", 1), ("landings", 0.6), ("dead", 0.9)])
def test_a_quota_in_numbers(counts, part):
    total = 0.4 * 0.9 * SELECTIVITY + M
    numbers = np.sum(NUMBERS * 0.4 * SELECTIVITY / total * -np.expm1(-total * 0.3))
    run = audited(Quota(at=2001, stock="fish", numbers=part * numbers, counts=counts), trawl=DISCARDING)
    assert closures(run)[0] == approx(2001.3, abs=1e-10)
    assert "thousand fish" in str(run.log.filter(kind="quota_exhausted").diary())


def test_a_limit_in_numbers_holds_beside_one_in_tonnes():
    run = audited(quota({2001: 1, 2002: 1e3}), Quota(at=2001, stock="fish", numbers=50), years=(2001, 2002))
    assert (catches(run)[0], run.fleets["landed_numbers"][1]) == approx((1, 50))


@pytest.mark.parametrize(("carry_over", "later"), [(0, 200), (0.1, 220)])
def test_quarters_roll_over_within_the_year_alone(carry_over, later):
    closed = Close(at=2001, until="2001-10-01"), Close(at=2002, until=2003)
    run = audited(*closed, quota(200, by_quarter=QUARTERS, roll_over=True, carry_over=carry_over))
    assert catches(run)[:4] == approx([200, 0, later, 200])


def test_what_is_borrowed_comes_off_the_next_year():
    run = audited(quota(borrow=0.1), Set(at=2003, until=2004, key="fleets.trawl.effort", value=0))
    assert catches(run) == approx([110, 100, 0, 110, 100])
    assert settled(run, "paid_back") == approx([0, 10, 10, 0, 10])
    assert settled(run, "lapsed") == approx([0, 0, 90, 0, 0])


def test_only_what_is_needed_is_borrowed():
    run = audited(quota(baranov(0.4) - 7, borrow=0.1), trawl=fleet())
    assert settled(run, "owed")[0] == approx(7) and all(time > 2002 for time in closures(run))


@pytest.mark.parametrize("payback", [0, 1, 1.5])
def test_the_excess_of_a_delay_is_paid_back(payback):
    tonnes, excess = baranov(0.4, 0.5), baranov(0.4, 0.5 + 10 / 31 / 12) - baranov(0.4, 0.5)
    run = audited(quota(tonnes, delay_days=10, payback=payback), trawl=fleet())
    assert run.log.of("fleet_stopped")["time"][0] == approx(2001.5 + 10 / 31 / 12, abs=1e-10)
    assert settled(run, "excess")[0] == approx(excess, rel=1e-8)
    assert run.log.of("quota_set")["tonnes"][1] == approx(tonnes - payback * excess)


def test_a_delay_ends_with_the_fishing_year():
    run = audited(quota(baranov(0.4, 0.99), delay_days=30, payback=1), trawl=fleet(), years=(2001, 2002))
    assert settled(run, "excess")[0] == approx(baranov(0.4) - baranov(0.4, 0.99), rel=1e-7)
    assert run.log.of("fleet_stopped").filter(pl.col("time") < 2002.5).is_empty()


def test_a_debt_larger_than_a_years_quota_is_paid_over_several():
    excess = baranov(2, 1 / 12) - 20
    run = audited(quota(20, at="2001-02-01", payback=1))
    assert excess > 80 and catches(run)[1:] == [0] * 4
    assert settled(run, "owed") == approx(excess - 20 * np.arange(5))


def test_pooled_years_share_one_amount():
    run = audited(quota(baranov(0.4) + 50, pooled_years=3), trawl=fleet())
    assert catches(run)[:3] == approx([baranov(0.4), 50, 0])
    assert run.log.of("quota_set")["time"].to_list() == [2001, 2004]


@pytest.mark.parametrize(
    "split", [{"by_fleet": {"trawl": 0.3, "net": 0.7}}, {"by_quarter": QUARTERS}, {"counts": "dead"}]
)
def test_what_is_owed_outlasts_a_new_split(split):
    first = quota(borrow=0.2, by_fleet={"trawl": 0.5, "net": 0.5})
    run = audited(first, quota(at=2002, **split), fleets={"trawl": RACING, "net": RACING})
    assert catches(run)[:3] == approx([120, 80, 100])


def test_each_fleet_pays_its_own_debt():
    terms = quota(by_fleet={"trawl": 0.5, "net": 0.5}, borrow=0.2)
    run = audited(terms, Close(at=2001, until=2002, fleets="net"), fleets={"trawl": RACING, "net": RACING})
    assert run.fleets["landings"][:4].to_list() == approx([60, 0, 50, 60])


def test_what_is_banked_or_owed_outlasts_a_managers_decision():
    rule = ConstantCatch(tonnes={2001: 100, 2002: 200, 2003: 50, 2004: 50, 2005: 50})
    manager = Manager(stock="fish", rule=rule, year_starts="07-01", carry_over=0.1, borrow=0.1)
    run = audited(Close(at=2001, until="2002-07-01"), managers={"m": manager})
    assert caught(run, *np.arange(2001.5, 2005)) == approx([0, 200 + 10 + 20, 50 - 20 + 5])


def test_a_script_can_bring_in_a_fishing_year_that_began_before():
    def script(world):
        yield world.calendar.at(2001.6)
        world.apply(Quota(stock="fish", tonnes=baranov(0.4, 0.8) - baranov(0.4, 1 / 3), year_starts="05-01"))

    assert closures(audited(trawl=fleet(), processes=[script]))[0] == approx(2001.8, abs=1e-10)


def mixed(stops_at, *timeline):
    """The quota of fish is taken at 0.2 of the year, that of eels at 0.5, and that of hake at 0.7."""
    shares = {"fish": 0.2, "eel": 0.5, "hake": 0.7}
    gear = Gear(catchability=Q, selectivity=SELECTIVITY)
    return audited(
        *(Quota(at=2001, stock=name, tonnes=baranov(0.4, share)) for name, share in shares.items()),
        *timeline,
        stocks=dict.fromkeys([*shares, "free"], stock()),
        trawl=fleet(catches=dict.fromkeys([*shares, "free"], gear), stops_at=stops_at),
        years=(2001, 2001),
    )


@pytest.mark.parametrize(("stops_at", "until"), [("first", 0.2), ("eel", 0.5), ("last", 0.7)])
def test_a_fleet_stops_at_the_quota_it_goes_by_and_discards_beyond_the_others(stops_at, until):
    run = mixed(stops_at)
    assert efforts(run) == approx([100 * until])
    assert run.annual.row(0, named=True)["landings"] == approx(baranov(0.4, 0.2))
    assert catches(run) == approx([baranov(0.4, until)] * 4)


def test_a_fleet_that_goes_by_a_stock_without_a_quota_never_stops_and_is_warned_of():
    with pytest.warns(UserWarning, match="fleets.trawl.stops_at: it has no quota on free"):
        run = mixed("free")
    assert efforts(run) == approx([100])
    assert run.annual.row(0, named=True)["landings"] == approx(baranov(0.4, 0.2))
    assert catches(run) == approx([baranov(0.4)] * 4)


def test_discarding_is_logged_when_a_ban_that_stopped_the_fleet_ends():
    began = mixed("last", BanDiscards(at=2001, until=2001.3, stock="fish")).log.of("discarding_began")
    assert began.filter(stock="fish")["time"].to_list() == approx([2001.3])


def test_under_a_landing_obligation_the_choke_stock_stops_it_all_the_same():
    assert efforts(mixed("last", BanDiscards(at=2001, stock="eel"))) == approx([50])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"numbers": 5}, ["numbers", "either this or tonnes"]),
        ({"tonnes": None}, ["tonnes", "missing"]),
        ({"roll_over": True}, ["roll_over", "by_quarter"]),
        ({"pooled_years": 2, "by_quarter": QUARTERS}, ["pooled_years", "by_quarter"]),
        ({"delay_days": 100, "by_quarter": QUARTERS}, ["delay_days", "never close"]),
        ({"closing_delay_days": 3}, ["closing_delay_days", "goes with when"]),
        ({"borrow": 10}, ["borrow", "percentage"]),
        ({"year_starts": "13-01"}, ["year_starts"]),
        ({"year_starts": "02-29"}, ["year_starts", "02-28 or 03-01"]),
        ({"at": "2004-02-29", "yearly": True}, ["at", "02-28 or 03-01"]),
        ({"fleets": "trawl", "by_fleet": {"trawl": 0.5, "net": 0.5}}, ["by_fleet", "not among its fleets"]),
        ({"year_starts": "07-01", "tonnes": dict.fromkeys(range(2001, 2006), 5)}, ["tonnes", "2000"]),
    ],
)
def test_terms_that_contradict_each_other_are_refused(terms, words):
    with refused("timeline.0." + words[0], *words[1:]):
        fishery({"at": 2001, "action": "quota", "stock": "fish", "tonnes": 100} | terms)


def test_an_unknown_stock_to_stop_at_is_refused():
    with refused("fleets.trawl.stops_at", "fsh", "fish"):
        fishery(trawl=fleet(stops_at="fsh"))

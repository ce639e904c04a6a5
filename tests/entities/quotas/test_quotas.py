"""Tests when a quota stops and reopens fishing, whether it is whole or split by fleet, area or quarter."""

import numpy as np
import pytest
from pytest import approx

from limanda.entities import BanDiscards, CatchTarget, Close, Fleet, Gear, Quota, QuotaExhausted
from limanda.scenarios import load
from support import SELECTIVITY, Q, baranov, efforts, fishery, fleet, grounds, stock


def quota(tonnes, at=2001, **terms):
    return Quota(at=at, stock="fish", tonnes=tonnes, **terms)


def closures(run):
    return run.log.of("quota_exhausted")["time"].to_list()


def test_fishing_stops_at_the_very_moment_and_starts_again_in_january():
    run = fishery(quota(baranov(0.4, 0.37))).run()
    assert closures(run)[0] == approx(2001.37, abs=1e-10)
    assert run.annual["catch"].to_numpy() == approx(baranov(0.4, 0.37), rel=1e-9)
    assert run.log.of("fleet_resumed")["time"][0] == 2002


def test_several_fleets_share_one_quota():
    run = fishery(quota(baranov(1, 0.6)), fleets={"trawl": fleet(100), "net": fleet(150)}).run()
    assert run.fleets["effort"][:2].to_list() == approx([60, 90])


def test_a_quota_by_fleet_stops_each_in_its_turn():
    run = fishery(
        quota(200, by_fleet={"trawl": 0.25, "net": 0.75}), fleets={"trawl": fleet(), "net": fleet()}
    ).run()
    assert run.fleets["landings"][:2].to_list() == approx([50, 150])


def test_a_quota_by_area_moves_the_fleet_on():
    run = grounds(quota(60, by_area={"A": 0.1, "B": 0.2, "C": 0.7}), trawl=fleet(300)).run()
    assert run.fleets["landings"][:3].to_list() == approx([6, 12, 42])
    assert efforts(run).sum() == approx(300 * (closures(run)[2] - 2001))


def test_a_quota_by_quarter_renews_each_quarter():
    run = fishery(quota(100, by_quarter=[0.4, 0, 0.3, 0.3])).run()
    first = run.log.of("quota_exhausted").head(4)
    assert first["taken"].to_list() == approx([40, 0, 30, 30])
    assert (first["time"] * 4 % 4).floor().to_list() == [0, 1, 2, 3]


def test_carry_over_is_limited():
    run = fishery(quota(100, carry_over=0.1), Close(at=2002, until=2003)).run()
    assert run.annual["catch"].to_list() == approx([100, 0, 110, 100, 100])


def test_a_quota_may_count_landings():
    years = fishery(quota(50, counts="landings"), trawl=fleet(gear={"landed_fraction": 0.25})).run().annual
    assert (years["landings"][0], years["catch"][0]) == approx((50, 200))


def test_a_quota_raised_in_mid_year_reopens_the_fishery():
    run = fishery(quota(50), quota(120, 2001.5)).run()
    assert (run.annual["catch"][0], run.log.of("fleet_resumed")["time"][0]) == (approx(120), 2001.5)


def test_a_quota_set_below_what_is_caught_closes_at_once():
    run = fishery(quota(10, 2001.5)).run()
    assert (closures(run)[0], run.annual["catch"][0]) == (2001.5, approx(baranov(0.4, 0.5)))


def test_a_quota_of_zero_allows_no_effort():
    assert fishery(quota(0)).run().fleets["effort"].sum() == 0


def test_the_earlier_quota_returns_when_a_passing_one_ends():
    run = fishery(quota(100, until=2005), quota(20, 2002, until=2003)).run()
    assert run.annual["catch"][:4].to_list() == approx([100, 20, 100, 100])
    assert run.fleets["open_for"][4] == 1


def test_the_moment_is_predicted_again_after_a_closure():
    run = fishery(quota(150), Close(at=2001.1, until=2001.4)).run()
    assert run.annual["catch"][0] == approx(150)
    assert closures(run)[0] > closures(fishery(quota(150)).run())[0] + 0.3


def test_a_quota_closes_a_growing_stock_exactly():
    run = load("yellowtail").with_timeline(Quota(at=1943, stock="yellowtail", tonnes=12_000)).run()
    assert run.annual["catch"][0] == approx(12_000, rel=1e-9)
    assert 1943.75 < closures(run)[0] < 1944


def test_a_target_equal_to_the_quota_closes_nothing():
    assert closures(fishery(quota(150), trawl=fleet(CatchTarget(stock="fish", tonnes=150))).run()) == []


@pytest.mark.parametrize(
    ("when_taken", "banned", "fishes_on"), [("stop", 0, 0), ("discard", 0, 1), ("discard", 1, 0)]
)
def test_in_a_mixed_fishery_the_fleet_stops_or_discards(when_taken, banned, fishes_on):
    gear = Gear(catchability=Q, selectivity=SELECTIVITY)
    timeline = [
        quota(baranov(0.4, 0.3), when_taken=when_taken),
        *[BanDiscards(at=2001, stock="fish")] * banned,
    ]
    scenario = fishery(
        *timeline,
        stocks=dict.fromkeys(("fish", "other"), stock()),
        trawl=Fleet(effort=100, catches={"fish": gear, "other": gear}),
    )
    fish, other = scenario.run().annual.head(2).iter_rows(named=True)
    assert other["landings"] == approx(baranov(0.4, 1 if fishes_on else 0.3))
    assert (fish["landings"], fish["catch"]) == approx((baranov(0.4, 0.3), other["catch"]))


def test_a_script_can_wait_for_the_quota():
    heard = []

    def script(world):
        event = yield world.calendar.next(QuotaExhausted)
        heard.extend([event.tonnes, world.fleets["trawl"].catch_of("fish"), world.fleets["trawl"].is_fishing])

    fishery(quota(80)).with_process(script).run()
    assert heard == [80, approx(80), False]


def test_each_replicate_closes_at_its_own_time():
    run = fishery(quota(150)).with_settings({"stocks.fish.recruitment.sigma": 0.5}).run(replicates=20)
    assert run.annual["catch"].to_numpy() == approx(150)
    assert len(np.unique(run.fleets.filter(year=2004)["open_for"])) == 20


def test_a_scripts_quota_counts_from_the_start_of_its_quarter_as_the_timelines_does():
    def script(world):
        yield world.calendar.at(2001.4)
        world.apply(quota(200, None, by_quarter=[0.25] * 4))

    expected = fishery(quota(200, 2001.4, by_quarter=[0.25] * 4)).run()
    assert closures(fishery().with_process(script).run()) == approx(closures(expected), abs=1e-9)

"""Tests the rules that set a fleet's total effort, such as catch targets and open access."""

import pytest
from pytest import approx

from limanda.entities import (
    CapEffort,
    CatchTarget,
    Close,
    DieOff,
    EnvironmentalEffort,
    Factor,
    OpenAccess,
    Quota,
    Set,
)
from limanda.scenarios import load
from support import baranov, fishery, fleet, grounds


def target(tonnes, **changes):
    return CatchTarget(stock="fish", tonnes=tonnes, **changes)


def test_a_target_finds_the_effort_that_takes_it():
    assert fishery(trawl=fleet(target(baranov(0.7)))).run().fleets["effort"][0] == approx(175)


def test_a_target_may_count_landings_and_change_by_year():
    tonnes = dict(zip(range(2001, 2006), (100, 0, 150, 90, 60), strict=True))
    trawl = fleet(target(tonnes, counts="landings"), {"landed_fraction": 0.6})
    assert fishery(trawl=trawl).run().annual["landings"].to_list() == approx(list(tonnes.values()))


@pytest.mark.filterwarnings("ignore:.* at an F of")
def test_several_targets_are_solved_together():
    fleets = {
        "trawl": fleet(target(baranov(0.4, other=1.2))),
        "net": fleet(target(baranov(1, other=0.6))),
        "line": fleet(50),
    }
    assert fishery(fleets=fleets).run().fleets["effort"][:2].to_list() == approx([100, 250])


@pytest.mark.parametrize("name", ["yellowtail-independent", "cod"])
def test_a_target_is_met_on_a_growing_or_a_migrating_stock(name):
    (fish,), tonnes = load(name).stocks, 8000 if name != "cod" else 70_000
    run = load(name, {"fleets.trawl.effort": CatchTarget(stock=fish, tonnes=tonnes)}).run()
    assert run.annual["catch"].to_numpy() == approx(tonnes, rel=1e-9)


def test_a_target_is_met_in_spite_of_closures_and_die_offs():
    upsets = (
        Close(at="10-01", until="01-01"),
        Close(at=2002.2, areas="A"),
        DieOff(at=2003.4, stock="fish", fraction=0.3),
    )
    assert grounds(*upsets, trawl=fleet(target(150))).run().annual["catch"].to_numpy() == approx(150)


@pytest.mark.parametrize(
    ("changes", "timeline", "limit"),
    [
        ({"max_effort": 100}, [], "max_effort"),
        ({"max_effort": 900}, [CapEffort(at=2001, effort=100)], "an effort cap"),
    ],
)
def test_an_unreachable_target_logs_its_shortfall_and_the_limit_that_bound(changes, timeline, limit):
    missed = (
        fishery(*timeline, trawl=fleet(target(1000), **changes))
        .run()
        .log.of("target_missed")
        .row(0, named=True)
    )
    assert (missed["shortfall"], missed["limit"]) == (approx(1000 - baranov(0.4)), limit)


@pytest.mark.filterwarnings("ignore:.* at an F of")
def test_a_target_beyond_the_whole_stock_says_so():
    assert set(fishery(trawl=fleet(target(1e6))).run().log.of("target_missed")["limit"]) == {"the stock"}


def test_a_target_that_a_stop_cuts_short_says_so():
    def stop(world):
        yield world.calendar.at(2001.5)
        world.fleets["trawl"].stop()

    assert (
        fishery(trawl=fleet(target(100))).with_process(stop).run().log.of("target_missed")["limit"][0]
        == "a closure or quota"
    )


def test_next_years_effort_is_not_applied_early():
    series = {2001: 0, 2002: 50, 2003: 0, 2004: 0, 2005: 70}
    assert fishery(trawl=fleet(series)).run().fleets["effort"].to_list() == approx(list(series.values()))


def test_effort_follows_lagged_environmental_factors():
    rule = EnvironmentalEffort(
        scale=10, factors=[Factor(series="heat", slope=1, reference=0, lag=lag) for lag in (1, 2)]
    )
    run = fishery(
        trawl=fleet(rule), environment={"heat": {year: year - 1999 for year in range(1999, 2005)}}
    ).run()
    assert run.fleets["effort"][:2].to_list() == approx([30, 50])


def test_open_access_drives_profit_to_zero():
    trawl = fleet(OpenAccess(initial=10), {"price": 100}, cost=250)
    years = fishery(trawl=trawl, years=(2001, 2120)).run().fleets
    assert years["profit"][0] > 0.5 * years["cost"][0]
    assert years["profit"][-1] / years["cost"][-1] == approx(0, abs=1e-5)
    assert years["effort"][-1] > 50


def test_a_function_or_a_script_can_set_effort():
    def script(world):
        yield world.calendar.at(2003.5)
        world.fleets["trawl"].effort = 10

    run = fishery(trawl=fleet(lambda view: view.effort + 20)).with_process(script).run()
    assert run.fleets["effort"].to_list() == approx([20, 40, 35, 10, 10])


def test_a_landings_target_does_not_chase_fish_that_it_would_have_to_discard():
    quota = Quota(at=2001, stock="fish", tonnes=80, counts="landings", when_taken="discard")
    run = fishery(quota, trawl=fleet(target(100, counts="landings"))).run()
    assert (run.annual["catch"][0], run.log.of("target_missed")["limit"][0]) == (
        approx(80),
        "a closure or quota",
    )


def test_a_last_day_of_closure_does_not_hide_the_limit_that_bound():
    run = fishery(Close(at="12-30", until="01-01"), trawl=fleet(target(1000), max_effort=100)).run()
    assert set(run.log.of("target_missed")["limit"]) == {"max_effort"}


def test_an_open_access_fleet_outlives_a_passing_cap():
    trawl = fleet(OpenAccess(initial=50), {"price": 100}, cost=250)
    assert fishery(CapEffort(at=2002, until=2003, effort=0), trawl=trawl).run().fleets["effort"][
        1:3
    ].to_list() == [0, 50]


def test_a_fleet_decides_more_often_from_the_day_that_it_is_told_to():
    run = fishery(Set(at=2005.6, key="fleets.trawl.decisions_per_year", value=4)).run()
    assert run.log.of("effort_set")["time"][-3:].to_list() == [2005, 2005.6, 2005.75]


def test_the_biomass_that_stops_a_target_is_that_at_the_periods_start():
    run = fishery(
        Set(at=2001.9, key="fleets.trawl.cost", value=1), trawl=fleet(target(400, stop_below=1830))
    ).run()
    assert run.annual["end_biomass"][0] < 1600 and run.annual["catch"][0] == approx(400)

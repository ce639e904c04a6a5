"""Tests which fleets and areas a quota binds, and how much of it is carried over."""

import re

import polars as pl
import pytest
from pytest import approx

from limanda.entities import Close, Fleet, Gear, Power, Quota, Set, VonBertalanffy
from support import fishery, fleet, grounds, stock

RACING = fleet(500)


def quota(at, tonnes=100, **terms):
    return Quota(at=at, stock="fish", tonnes=tonnes, **terms)


def catches(scenario):
    return scenario.run().annual["catch"].to_list()


@pytest.mark.parametrize("scope", [{"fleets": "trawl"}, {"areas": ["C", "A", "B"]}])
def test_a_later_quota_replaces_one_on_the_same_scope_however_that_is_spelt(scope):
    assert catches(grounds(quota(2001), quota(2002, 180, **scope), trawl=RACING))[:3] == approx(
        [100, 180, 180]
    )


def test_what_is_banked_outlasts_a_new_split():
    scenario = fishery(
        Close(at=2001, until=2002),
        quota(2001, carry_over=0.5),
        quota(2002, carry_over=0.5, by_fleet={"trawl": 0.6, "nets": 0.4}),
        fleets={"trawl": RACING, "nets": RACING},
    )
    run = scenario.run()
    assert run.annual["catch"][:3].to_list() == approx([0, 150, 100])
    assert run.fleets.filter(year=2002, fleet="nets")["landings"].item() == approx(60)


def test_the_most_that_is_carried_over_is_a_part_of_last_years_own_quota():
    tonnes = {2001: 100, 2002: 200, 2003: 40, 2004: 40, 2005: 40}
    run = fishery(Close(at=2001, until=2003), quota(2001, tonnes, carry_over=0.5), trawl=RACING).run()
    assert run.log.of("quota_set")["carried"].to_list() == [None, 50, 100, None, None]
    assert run.annual["catch"][2] == approx(140)


def test_the_rounding_of_a_closure_is_not_carried_over():
    log = fishery(quota(2001, by_quarter=[0.25] * 4, carry_over=0.5), trawl=RACING).run().log
    assert log.of("quota_exhausted").height == 20
    assert log.of("quota_set")["carried"].null_count() == 20
    assert not [text for text in log.diary().events["text"] if re.search(r"\de-\d|carried over", text)]


def test_a_quota_stops_only_the_fleets_that_could_take_the_stock():
    def working(area, rare):
        return Fleet(effort=0.2, areas=[area], catches={"fish": Gear(), "rare": Gear(catchability=rare)})

    scenario = fishery(
        areas=["N", "S"],
        stocks={"fish": stock(recruit_areas={"N": 0.5, "S": 0.5}), "rare": stock(recruit_areas={"N": 1})},
        fleets={"pots": working("N", 0), "nets": working("S", 1), "trawl": working("N", 1)},
    )
    run = scenario.with_timeline(Quota(at=2001, stock="rare", tonnes=0)).run()
    spent = run.fleets.filter(year=2001, stock="fish").group_by("fleet").agg(pl.col("effort").sum())
    assert dict(spent.select("fleet", "effort").iter_rows()) == approx({"pots": 0.2, "nets": 0.2, "trawl": 0})


def test_less_than_a_tonne_is_carried_over_too():
    log = fishery(Close(at=2001, until=2002), quota(2001, 1, carry_over=0.5), trawl=RACING).run().log
    assert log.of("quota_set")["carried"][1] == approx(0.5)


def test_a_quota_is_exact_when_it_runs_out_in_the_last_steps_of_growth():
    fish = stock(weight=Power(a=1e-5, b=3), growth=VonBertalanffy(recruit_length=10, k=0.6, max_length=60))
    scenario = fishery(fish=fish, years=(2001, 2001))
    whole = catches(scenario)[0]
    for part in (0.975, 0.99):
        cut = Set(at=2001 + 58 / 60, key="fleets.trawl.cost", value=1)
        assert catches(scenario.with_timeline(cut, quota(2001, part * whole))) == approx(
            [part * whole], rel=1e-9
        )

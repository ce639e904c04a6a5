"""Tests managers who set effort, advise or revise a decision, samples of the catch, and fixed costs."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.entities import (
    CapEffort,
    Close,
    ConstantCatch,
    ConstantF,
    Manager,
    OpenAccess,
    Quota,
    Set,
    Survey,
    When,
)
from support import GEAR, NUMBERS, SELECTIVITY, M, Q, baranov, fishery, fleet, refused, same, stock

FBAR = Q * SELECTIVITY.mean()
"""Of one unit of effort."""


def managed(rule, *timeline, survey=None, parts=None, **terms):
    return fishery(
        *timeline,
        surveys={"s": Survey(stock="fish", on=survey or "01-01")},
        managers={"m": Manager(stock="fish", survey="s", rule=rule, **terms)},
        **{"trawl": fleet(300)} | (parts or {}),
    )


def by_year(*tonnes):
    return ConstantCatch(tonnes=dict(enumerate(tonnes, 2001)))


def decided(scenario, column="tonnes"):
    return scenario.run().log.of("rule_applied")[column].to_list()


def test_the_effort_is_that_which_gives_the_rules_f():
    run = managed(ConstantF(f=0.2), sets="effort").run()
    assert run.fleets["effort"].to_list() == approx([0.2 / FBAR] * 5, rel=1e-6)
    assert run.log.of("rule_applied")["tonnes"].to_numpy() == approx(run.annual["catch"].to_numpy(), rel=1e-6)


def test_the_effort_allows_for_a_closed_season_and_is_shared_as_the_fleets_own():
    fleets = {"fleets": {"trawl": fleet(30), "net": fleet(10)}}
    run = managed(ConstantF(f=0.2), Close(at="01-01", until="04-01"), sets="effort", parts=fleets).run()
    assert run.fleets["effort"][:2].to_list() == approx([0.15 / FBAR, 0.05 / FBAR], rel=1e-6)
    assert run.log.of("rule_applied")["effort"].to_list() == approx([0.2 / FBAR] * 5, rel=1e-6)


@pytest.mark.parametrize(
    ("revised", "efforts"), [("03-01", [0.2 / FBAR] * 5), ("08-01", 300 * 7 / 12 * 0.85 ** np.arange(5))]
)
def test_a_revised_effort_is_the_whole_years_and_so_is_what_the_next_is_held_to(revised, efforts):
    parts = {"trawl": fleet(300, seasons=[5, 7] if revised == "03-01" else [1])}
    terms = {"on": ["12-01", revised], "starts": "01-01", "max_change": 0.15}
    run = managed(ConstantF(f=0.2), sets="effort", parts=parts, **terms).run()
    assert run.fleets["effort"].to_list() == approx(list(efforts), rel=1e-6)
    assert run.log.of("rule_applied")["effort"].to_list() == approx(list(np.repeat(efforts, 2)[1:]), rel=1e-6)


@pytest.mark.parametrize("year_starts", ["01-01", "12-01"])
def test_an_effort_that_was_set_within_a_year_stands_as_a_years(year_starts):
    run = managed(ConstantF(f=0.2), sets="effort", on="02-01", every=9, year_starts=year_starts).run()
    assert run.fleets["effort"][1:].to_list() == approx([0.2 / FBAR] * 4, rel=1e-6)


@pytest.mark.parametrize("terms", [{"max_change": 0.1}, {"every": 2}])
@pytest.mark.parametrize(
    "limit",
    [
        CapEffort(at=2001, until=2002, effort=5, fleets="trawl"),
        Quota(at=2001, until=2002, stock="fish", tonnes=20, fleets="trawl"),
        Close(at=2001.25, until=2001.75),
    ],
)
def test_effort_that_could_not_be_spent_is_not_carried_into_later_years(limit, terms):
    parts = {"fleets": {"trawl": fleet(30), "net": fleet(10)}, "years": (2001, 2003)}
    run = managed(ConstantF(f=0.2), limit, sets="effort", parts=parts, **terms).run()
    assert run.annual["fbar"].to_list() == approx([0.2] * 3, rel=1e-5)
    assert run.log.of("rule_applied")["effort"].to_numpy() == approx(0.2 / FBAR, rel=1e-5)


@pytest.mark.parametrize("every", [1, 9])
def test_a_closed_season_has_no_bearing_on_the_effort_of_the_next_fishing_year(every):
    terms = {"sets": "effort", "year_starts": "07-01", "every": every}
    run = managed(ConstantF(f=0.2), Close(at=2002, until=2002.5), **terms).run()
    assert run.annual["fbar"][1:].to_list() == approx([0.1, 0.2, 0.2, 0.2], rel=1e-5)


def test_a_closed_year_gets_no_effort():
    scenario = managed(ConstantF(f=0.2), Close(at=2002, until=2003), sets="effort", max_change=0.1)
    assert decided(scenario, "effort")[:3] == approx([0.2 / FBAR, 0, 0.2 / FBAR], rel=1e-5)


@pytest.mark.parametrize("sets", ["quota", "effort"])
def test_under_a_triggered_closure_the_advice_is_still_the_catch_at_the_f(sets):
    scenario = managed(
        ConstantF(f=100 * FBAR), Close(at=2001, when=When(measure="catch", above=50)), sets=sets
    )
    first = scenario.run().log.of("rule_applied").row(0, named=True)
    assert (first["advice"], first["limit"]) == (approx(baranov(0.4), rel=1e-5), "a trigger")


@pytest.mark.parametrize(("before", "after"), [("quota", "effort"), ("effort", "quota")])
def test_a_decision_takes_effect_in_the_form_that_the_manager_has_come_to_use(before, after):
    change = Set(at=2003, key="managers.m.sets", value=after)
    parts = {"fish": stock(numbers=[900, 700, 400, 300])}
    run = managed(ConstantF(f=0.2), change, sets=before, on="12-01", starts="01-01", parts=parts).run()
    assert run.annual["fbar"][1:].to_list() == approx([0.2] * 4, rel=1e-5)
    assert run.log.of("rule_applied")["effort"].drop_nulls().to_numpy() == approx(0.2 / FBAR, rel=1e-5)


def test_a_new_fishing_year_leaves_the_last_decision_alone_and_gets_one_of_its_own():
    change = Set(at="2001-03-01", key="managers.m.year_starts", value="07-01")
    decisions = managed(ConstantF(f=100 * FBAR), change).run().log.of("rule_applied")
    assert decisions["time"][:2].to_list() == [2001, 2001.5]
    assert decisions["advice"][0] == approx(decided(managed(ConstantF(f=100 * FBAR)))[0], rel=1e-5)


def test_the_spawners_in_the_log_are_those_that_the_limit_on_change_goes_by():
    run = managed(ConstantF(f=100 * FBAR), max_change=0.2, max_change_above=1, parts={"trawl": fleet()}).run()
    assert run.log.of("rule_applied")["ssb"][0] == approx(run.annual["ssb"][0])


def test_a_limit_on_change_holds_the_effort():
    scenario = managed(ConstantF(f=0.2), sets="effort", first_year=2002, max_change=0.5)
    assert decided(scenario, "effort") == approx([150, 75, 0.2 / FBAR, 0.2 / FBAR], rel=1e-6)


def test_a_revision_that_finds_the_same_effort_does_not_make_the_fleet_decide_again():
    run = managed(ConstantF(f=0.2), sets="effort", on=["01-01", "03-07", "08-20"]).run()
    assert run.log.of("effort_set")["time"].to_list() == [2001, 2002, 2003, 2004, 2005]


def test_a_fleet_that_stops_at_its_last_quota_is_blamed_only_if_it_does_fish_on():
    trawl = fleet(300, stops_at="last", catches=dict.fromkeys(("fish", "other"), fleet().catches["fish"]))
    parts = {"trawl": trawl, "stocks": {"fish": stock(), "other": stock()}}
    ample = Quota(at=2003, stock="other", tonnes=1e6)
    limits = decided(managed(ConstantF(f=0.2), ample, parts=parts), "limit")
    assert limits == [None] * 2 + ["fleets that fish on and discard"] * 3


def test_advice_binds_nobody():
    run = managed(ConstantF(f=100 * FBAR), sets="advice", parts={"trawl": fleet()}).run()
    same(run.annual, fishery().run().annual)
    assert run.log.of("rule_applied")["advice"][0] == approx(baranov(0.4), rel=1e-6)


@pytest.mark.parametrize(("revised", "catch"), [(160, 160), (40, 100)])
def test_a_later_decision_revises_the_year_and_what_is_taken_counts(revised, catch):
    answers = iter([100, revised])
    scenario = managed(lambda _: next(answers), on=["01-01", "07-01"], parts={"years": (2001, 2001)})
    assert scenario.run().annual["catch"].to_list() == approx([catch])


def test_a_revision_meets_a_change_that_the_first_decision_did_not_know_of():
    sudden = {"at": 2001.02, "action": "die-off", "stock": "fish", "fraction": 0.5}
    once, twice = (
        managed(ConstantF(f=0.5), sudden, survey=on, on=on).run().annual["fbar"][0]
        for on in (["01-01"], ["01-01", "03-01"])
    )
    assert once > 0.7 and twice == approx(0.5, rel=1e-3)


@pytest.mark.parametrize("year_starts", ["03-01", "10-01"])
@pytest.mark.parametrize("sets", ["quota", "catch-target", "effort"])
def test_the_f_is_that_of_the_managers_own_year(year_starts, sets):
    """With one selectivity, F over any time is the effort then times a constant."""
    spent = []

    def script(world):
        while True:
            yield world.calendar.next(year_starts)
            trawl = {"fleets": "trawl", "days": 365}
            spent.append(world.measure("catch", **trawl) / world.measure("catch_rate", **trawl))

    parts = {"years": (2001, 2003), "processes": [script], "fish": stock(numbers=[900, 700, 400, 300])}
    managed(ConstantF(f=0.3), survey=year_starts, year_starts=year_starts, sets=sets, parts=parts).run()
    assert spent[1:] == approx([0.3 / FBAR] * 2, rel=1e-5)


@pytest.mark.parametrize(("above", "tonnes"), [(1, 80), (1e6, 20)])
def test_the_limit_on_change_lapses_at_low_biomass(above, tonnes):
    scenario = managed(by_year(100, 20, 20, 20, 20), max_change=0.2, max_change_above=above)
    assert decided(scenario)[1] == approx(tonnes)


def test_the_limit_on_change_does_not_hold_a_quota_near_zero_after_a_ban():
    assert decided(managed(by_year(300, 0, 2, 200, 300), max_change=0.2)) == approx([300, 0, 2, 200, 240])


def test_the_forecast_knows_of_a_trigger():
    mesh = Set(at=2001, key=f"{GEAR}.catchability", factor=0.5, when=When(measure="catch", above=50))
    assert managed(ConstantF(f=0.3), mesh, sets="effort").run().annual["fbar"].to_list() == approx(
        [0.3] * 5, rel=1e-3
    )


def test_the_forecast_knows_of_another_quotas_terms():
    fleets = {"fleets": {"trawl": fleet(300), "net": fleet()}}
    theirs = Quota(at=2001, stock="fish", fleets="net", tonnes=40, year_starts="05-01", borrow=0.3)
    run = managed(ConstantF(f=0.4), theirs, fleets="trawl", parts=fleets).run()
    assert run.annual["fbar"].to_list() == approx([0.4] * 5, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"sets": "effort", "borrow": 0.1}, ["borrow", "not with an effort"]),
        ({"sets": "advice", "implementation_sigma": 0.1}, ["implementation_sigma", "not with advice"]),
        ({"max_change_above": 5}, ["max_change_above", "goes with max_change"]),
    ],
)
def test_terms_that_would_be_ignored_are_refused(terms, words):
    with refused(*words):
        managed(ConstantF(f=0.2), **terms)


def test_a_sample_of_the_catch_has_its_ages_and_is_null_without_catch():
    survey = Survey(stock="fish", fleet="trawl", on=["04-01", "07-01", "10-01"], sample_size=10**10)
    log = fishery(Close(at="07-01", until="10-01"), surveys={"port": survey}).run(seed=1).log
    second = baranov(0.4, 0.5) - baranov(0.4, 0.25)
    assert log.of("surveyed")["index"][:3].to_list() == approx([baranov(0.4, 0.25) / 25, second / 25, None])
    total = 0.4 * SELECTIVITY + M
    numbers = NUMBERS * SELECTIVITY / total * -np.expm1(-total / 4)
    counts = log.of("sampled").filter(pl.col("time") < 2001.3)["count"].to_numpy()
    assert counts / 1e10 == approx(numbers / numbers.sum(), abs=1e-4)


def test_a_rule_that_needs_biomass_refuses_a_sample_of_the_catch():
    with refused("managers.m.survey", "no biomass"):
        managed(ConstantF(f=0.2)).with_settings({"surveys.s.fleet": "trawl"})


def test_a_fixed_cost_is_paid_on_capacity_whether_or_not_it_fishes():
    run = fishery(Close(at="01-01", until="10-01"), trawl=fleet(cost=2, fixed_cost=7)).run()
    assert run.fleets["cost"].to_list() == approx([2 * 25 + 7 * 100] * 5)


def test_open_access_with_a_fixed_cost_settles_where_the_rent_is_gone():
    """Homans and Wilen 1997."""
    seen = []
    trawl = fleet(OpenAccess(initial=100, response=0.5), {"price": 1000}, cost=200, fixed_cost=400)
    scenario = fishery(Quota(at=2001, stock="fish", tonnes=200), trawl=trawl, years=(2001, 2060))

    def script(world):
        yield world.calendar.at("2060-01-02")
        seen.append(world.fleets["trawl"].effort)

    last = scenario.with_process(script).run(detail="yearly").fleets.row(-1, named=True)
    assert seen == approx([(200 * 1000 - 200 * last["effort"]) / 400], rel=1e-4)

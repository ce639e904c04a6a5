"""Tests surveys, the basic harvest control rules, and when and how a manager's decision takes effect."""

import numpy as np
import pytest
from pytest import approx

from limanda.entities import (
    ConstantCatch,
    ConstantF,
    HockeyStick,
    IndexTrend,
    Manager,
    Quota,
    Set,
    Survey,
)
from limanda.scenarios import load
from support import MATURITY, NUMBERS, SELECTIVITY, WEIGHT, fishery, fleet, grounds, refused, stock


def managed(rule, survey=None, fish=None, **changes):
    return fishery(
        fish=fish,
        trawl=fleet(300),
        surveys={"s": Survey(**{"stock": "fish", "on": "01-01"} | (survey or {}))},
        managers={"m": Manager(stock="fish", survey="s", rule=rule, **changes)},
    )


def decisions(scenario):
    return scenario.run().log.of("rule_applied")


def test_a_survey_sees_its_areas_through_its_selectivity_and_bias():
    survey = Survey(stock="fish", on="01-01", areas=["B", "C"], selectivity=SELECTIVITY, bias=0.8)
    first = grounds(surveys={"s": survey}).run().log.of("surveyed").row(0, named=True)
    assert (first["index"], first["ssb"]) == approx(
        0.4 * NUMBERS * WEIGHT @ np.array([SELECTIVITY, MATURITY]).T
    )


def test_survey_error_keeps_the_mean():
    index = (
        fishery(surveys={"s": Survey(stock="fish", on=0, sigma=0.3)})
        .run(replicates=10_000)
        .log.of("surveyed")
    )
    errors = index.filter(time=2001)["index"].to_numpy() / (NUMBERS @ WEIGHT)
    assert (errors.mean(), np.log(errors).std()) == approx((1, 0.3), abs=0.01)


def test_a_sample_follows_the_selected_ages():
    survey = Survey(stock="fish", on="01-01", selectivity=SELECTIVITY, sample_size=100_000)
    counts = fishery(surveys={"s": survey}).run().log.of("sampled").filter(year=2001)["count"].to_numpy()
    assert counts.sum() == 100_000
    assert counts / 1e5 == approx(NUMBERS * SELECTIVITY / (NUMBERS @ SELECTIVITY), abs=0.005)


@pytest.mark.parametrize("rule", [ConstantF(f=0.3), HockeyStick(trigger=5, f=0.3), IndexTrend()])
def test_a_survey_that_finds_no_fish_breaks_nothing(rule):
    extinct = stock(numbers=0, recruitment={"model": "linear", "slope": 1})
    run = managed(rule, {"sample_size": 50, "sigma": 0.2}, extinct).run()
    assert set(run.log.of("rule_applied")["tonnes"]) == {0}
    assert run.log.of("sampled").is_empty()


@pytest.mark.parametrize("sets", ["quota", "catch-target"])
def test_constant_f_with_a_perfect_survey_gives_that_f(sets):
    years = managed(ConstantF(f=0.3), sets=sets).run().annual
    assert years["fbar"].to_numpy() == approx(0.3, rel=1e-6)


def test_a_hockey_stick_falls_from_trigger_to_limit():
    found = decisions(managed(HockeyStick(limit=1000, trigger=2000, tonnes=900, floor=0.2)))
    assert found["advice"].to_numpy() == approx(900 * np.clip(found["ssb"].to_numpy() / 1000 - 1, 0.2, 1))


def test_the_index_trend_scales_the_last_decision():
    run = managed(IndexTrend(surveys=2, gain=0.5)).run()
    first, second = run.log.of("surveyed")["index"][:2]
    expected = run.annual["catch"][0] * (1 + 0.5 * (second - first) / ((first + second) / 2))
    assert run.log.of("rule_applied").select("time", "tonnes").row(0) == approx((2002, expected))


def test_a_manager_sees_only_what_the_lag_lets_through_and_starts_later():
    run = managed(lambda seen: seen.index / 10, {"on": "05-01"}, on="11-01", starts="01-01", lag=1).run()
    assert run.annual["catch"][2:].to_list() == approx((run.log.of("surveyed")["index"][:3] / 10).to_list())
    assert run.fleets["open_for"][1] == 1


def test_the_yearly_change_is_limited():
    tonnes = {2001: 100, 2002: 500, 2003: 500, 2004: 1, 2005: 110}
    found = decisions(managed(ConstantCatch(tonnes=tonnes), max_change=0.2))
    assert found["tonnes"].to_list() == approx([100, 120, 144, 115.2, 110])


def test_a_decision_may_stand_for_several_years():
    run = managed(lambda seen: seen.year - 1990, first_year=2002, every=3).run()
    assert run.annual["catch"][1:].to_list() == approx([12, 12, 12, 15])


def test_implementation_error_has_its_bias_and_spread():
    scenario = managed(ConstantCatch(tonnes=50), implementation_sigma=0.2, implementation_bias=1.1)
    catch = scenario.run(replicates=2000).annual["catch"].to_numpy()
    assert (catch.mean(), np.log(catch).std()) == approx((55, 0.2), rel=0.02)


def test_a_harvest_rule_that_returns_nonsense_is_named():
    def confused(seen):
        return np.nan

    with refused("confused", "nan"):
        managed(confused).run()


def test_terms_that_a_catch_target_would_ignore_are_refused():
    with refused("carry_over", "quota"):
        managed(ConstantF(f=0.2), sets="catch-target", carry_over=0.1)


@pytest.mark.parametrize(
    ("survey_on", "on", "starts", "lag"), [("10-01", "11-15", "01-01", 0), ("05-01", "01-01", None, 1)]
)
def test_the_forecast_carries_a_survey_forward_to_the_year_decided_for(survey_on, on, starts, lag):
    scenario = managed(
        ConstantF(f=0.3), {"on": survey_on}, on=on, starts=starts, lag=lag, sets="catch-target"
    )
    assert scenario.with_settings({"years": [2001, 2030]}).run().annual["fbar"][-1] == approx(0.3, rel=1e-6)


def test_a_managers_quota_holds_beside_the_timelines():
    lower = Quota(at=2002, until=2003, stock="fish", tonnes=10)
    assert managed(ConstantCatch(tonnes=50)).with_timeline(lower).run().annual["catch"][
        :3
    ].to_list() == approx([50, 10, 50])


@pytest.mark.parametrize(("before", "after"), [("quota", "catch-target"), ("catch-target", "quota")])
def test_a_manager_withdraws_what_it_set_before(before, after):
    scenario = managed(lambda seen: seen.year - 1990, sets=before).with_timeline(
        Set(at=2003, key="managers.m.sets", value=after)
    )
    assert scenario.run().annual["catch"].to_list() == approx([11, 12, 13, 14, 15])


def test_two_catch_targets_for_one_fleet_are_refused():
    manager = Manager(stock="fish", rule=ConstantCatch(tonnes=5), sets="catch-target")
    with refused("'trawl' too"):
        fishery(managers={"a": manager, "b": manager})


@pytest.mark.parametrize("survey_on", ["01-01", "06-01"])
def test_the_forecast_expects_recruits_of_age_0_when_they_are_spawned(survey_on):
    fish = stock(ages=(0, 3), fbar_ages=(1, 3), recruitment={"model": "beverton-holt", "a": 1200, "b": 300})
    scenario = managed(
        ConstantF(f=0.3), {"on": survey_on}, fish, on="10-01", starts="01-01", sets="catch-target"
    )
    assert scenario.with_settings({"years": [2001, 2040]}).run().annual["fbar"][-1] == approx(0.3, rel=1e-6)


def test_a_rule_sees_the_samples_mean_length_and_a_script_sees_the_decision():
    seen = []

    def look(world):
        yield world.calendar.at(1946)
        seen.extend([world.managers["council"].tonnes, world.surveys["autumn"].index])

    changes = {
        "managers.council.rule": lambda evidence: evidence.mean_length,
        "managers.council.max_change": None,
    }
    log = load("yellowtail-managed", changes).with_process(look).run().log
    sample = log.of("sampled").filter(year=1945)
    assert seen == approx(
        [np.average(sample["length"], weights=sample["count"]), log.of("surveyed")["index"][2]]
    )


def test_a_decision_that_repeats_the_last_leaves_the_fleet_alone():
    scenario = managed(ConstantCatch(tonnes=50), sets="catch-target", on="07-01", first_year=2001)
    assert scenario.run().log.filter(start=2002.1, end=2002.9).of("effort_set").is_empty()

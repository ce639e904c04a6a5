"""Tests how a scenario's settings are checked, changed, stored and swept."""

import pickle

import pytest

from limanda.entities import Gravity
from limanda.entities.parameters.keys import to_table
from limanda.scenarios import Scenario, bundled, load
from support import GEAR, fishery, refused

FISH = "stocks.fish"


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        (f"{FISH}.natural_mortalty", 0.2, [f"{FISH}.natural_mortalty", "Did you mean 'natural_mortality'"]),
        (f"{FISH}.weight", [1, 2], [f"{FISH}.weight", "expected 4 values", "got 2"]),
        (f"{FISH}.natural_mortality", -0.2, ["natural_mortality", "0 or more", "-0.2"]),
        (f"{FISH}.natural_mortality", float("nan"), ["natural_mortality", "nan"]),
        (f"{FISH}.maturity", [0, 40, 90, 100], ["maturity.1", "percentage"]),
        (f"{FISH}.plus_group", "no", ["plus_group", "true or false"]),
        (f"{FISH}.ages", [1.5, 4], ["ages.0", "whole number"]),
        (f"{FISH}.fbar_ages", [2, 9], ["fbar_ages", "1 to 4"]),
        (f"{FISH}.spawning_time", 1.2, ["spawning_time", "yearly date"]),
        (f"{FISH}.recruitment.model", "riker", ["Did you mean 'ricker'"]),
        (f"{FISH}.recruitment.a", 3, ["recruitment.a", "unknown key"]),
        (f"{FISH}.recruitment", {"model": "beverton-holt", "a": 1, "r0": 2}, ["either a and b"]),
        (
            f"{FISH}.recruitment.environment",
            {"series": "heat", "slope": 1, "reference": 0},
            ["series", "'heat'"],
        ),
        (f"{FISH}.weight", None, ["weight", "required"]),
        ("fleets.trawl.effort", {2001: 1, 2002: 1}, ["fleets.trawl.effort", "3 years from 2003"]),
        ("fleets.trawl.effort", "0.5", ["expected a number"]),
        ("fleets.trawl.allocation", Gravity, ["brackets"]),
        (f"{GEAR}.selectivity", {"curve": "ramp", "start": "1", "full": 2}, ["start", "a number"]),
        ("fleets.trawl.effort", True, ["effort", "true"]),
        (
            "fleets.trawl.effort",
            {"rule": "catch-target", "stock": "Fish", "tonnes": 1},
            ["Did you mean 'fish'"],
        ),
        ("fleets.trawl.seasons", [0, 0], ["seasons", "above 0"]),
        ("fleets.trawll.effort", 1, ["Did you mean 'trawl'"]),
        ("fleets.trawl.allocation", "gravty", ["Did you mean 'gravity'"]),
        (
            f"{GEAR}.selectivity",
            {"curve": "ramp", "start": 3, "full": 2},
            ["selectivity.full", "more than start"],
        ),
        (f"{GEAR}.selectivity", {"curve": "ramp", "start": 1, "full": 2, "by": "length"}, ["no growth"]),
        ("areas", ["A", "B"], ["recruit_areas", "several areas"]),
        ("areas", ["A", "A"], ["listed twice"]),
        ("years", [2005, 2001], ["years", "first year and then the last"]),
        (
            "uncertain",
            [{"key": "stocks.fish.m", "distribution": "uniform", "low": 0, "high": 1}],
            ["uncertain.0"],
        ),
        ("processes", ["os.system"], ["processes.0", "function"]),
        ("years", [1, 5000], ["2,000"]),
        (f"{FISH}.ages", [0, 10**9], ["500"]),
        ("areas", [str(n) for n in range(2001)], ["limit is 2,000"]),
        ("fleets.trawl.allocation", {"rule": "vessels", "count": 10**9}, ["count", "100,000"]),
    ],
)
def test_a_wrong_setting_is_refused_with_its_key_and_what_was_expected(key, value, words):
    with refused(*words):
        fishery().with_settings({key: value})


def test_too_large_a_state_or_ensemble_is_refused_at_once():
    with refused("limit is 50,000,000"):
        fishery().with_settings(
            {
                "areas": [f"a{n}" for n in range(2000)],
                "fleets.trawl.allocation": {"rule": "vessels", "count": 10**5},
            }
        )
    with refused("replicates", "1 to 1,000,000"):
        fishery().run(replicates=10**9)


@pytest.mark.parametrize("name", bundled())
def test_a_scenario_is_a_value_that_survives_tables_and_pickling(name):
    scenario = load(name)
    assert pickle.loads(pickle.dumps(scenario)) == scenario
    assert to_table(Scenario.read(to_table(scenario, defaults=True))) == to_table(scenario)


def test_running_never_changes_a_scenario():
    scenario = load("yellowtail-managed")
    first = scenario.run(seed=3)
    assert scenario == load("yellowtail-managed")
    assert scenario.run(seed=3).log.events.equals(first.log.events)


def test_a_grid_has_every_combination_under_its_own_name():
    grid = load("cod").grid(
        {"fleets.trawl.effort": [1, 0.5], "fleets.trawl.allocation": ["logit", Gravity(power=2)]}
    )
    assert [variant.name for variant in grid][1:3] == [
        "effort=1, allocation=(rule gravity, power 2)",
        "effort=0.5, allocation=logit",
    ]
    assert grid[3].fleets["trawl"].effort == 0.5


def test_a_name_with_a_dot_is_reached_in_quotes():
    dotted = fishery(fleets={"No. 1": fishery().fleets["trawl"]})
    assert dotted.with_settings({'fleets."No. 1".effort': 3}).fleets["No. 1"].effort == 3

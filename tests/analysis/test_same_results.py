"""Tests the warning for a sweep in which every value of a key gave the same results."""

import warnings

import pytest

from limanda.analysis import compare, scan_parameter
from limanda.entities import Close, ConstantCatch, ConstantF, Manager, Set, Survey
from support import GEAR, fishery, fleet

EFFORT = "fleets.trawl.effort"
SURVEYS = {"s": Survey(stock="fish", on="01-01")}
OBSERVED = {2001: 500, 2002: 400, 2003: 450, 2004: 300, 2005: 350}


def managed(sets="effort", rule=None, **keys):
    manager = Manager(stock="fish", survey="s", sets=sets, rule=rule or ConstantF(f=0.2), **keys)
    return fishery(surveys=SURVEYS, managers={"m": manager})


def heard(function, *arguments, **options):
    """Return the first sentence of each distinct warning from a call."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        function(*arguments, **options)
    return list(dict.fromkeys(str(warning.message).split(". ")[0] for warning in caught))


def same_results(key):
    return [f"every value of {key} gave the same results"]


@pytest.mark.parametrize("rule", [ConstantF(f=0.2), ConstantCatch(tonnes=300)])
@pytest.mark.parametrize("sets", ["effort", "catch-target"])
def test_a_sweep_of_an_effort_that_a_manager_replaces_is_warned_of(sets, rule):
    scenario = managed(sets, rule)
    assert heard(scenario.run) == []
    assert heard(compare, scenario.grid({EFFORT: [5, 50, 200]}), replicates=2) == same_results(EFFORT)
    assert heard(scan_parameter, scenario, EFFORT, [5, 200], OBSERVED) == same_results(EFFORT)


def test_a_saved_comparison_of_scenarios_with_scripts_is_warned_of_too():
    def script(world):
        world.fleets["trawl"].effort = 30

    base = fishery().with_process(script)
    scenarios = {"base": base, "more": base.with_settings({EFFORT: 150})}
    assert heard(compare, scenarios, out="out") == same_results(EFFORT)


def test_the_warning_names_the_one_year_that_differs():
    trawl = fleet({2001: 50, 2002: 60, 2003: 70, "later": 80})
    scenario, key = fishery(Set(at=2002, key=EFFORT, value=30), trawl=trawl), f"{EFFORT}.2003"
    assert heard(compare, scenario.grid({key: [1, 2]})) == same_results(key)


@pytest.mark.parametrize(
    ("scenario", "key", "values"),
    [
        (managed(first_year=2002), EFFORT, [5, 50]),
        (fishery(), "fleets.trawl.max_effort", [200, 300, 50]),
        (fishery(), "fleets.trawl.max_effort", [200, 50, 300]),
        (fishery(), "fleets.trawl.cost", [1, 2]),
        (fishery(), EFFORT, [50, 50]),
        (fishery(surveys=SURVEYS), "surveys.s.sigma", [0.1, 0.2]),
        (managed("advice"), "managers.m.rule.f", [0.1, 0.2]),
    ],
)
def test_there_is_no_warning_if_any_result_differs_or_no_value_does(scenario, key, values):
    assert heard(compare, scenario.grid({key: values})) == []
    assert heard(scan_parameter, scenario, key, values, OBSERVED) == []


def test_scenarios_that_differ_in_more_than_one_setting_are_no_sweep():
    never = Close(when={"measure": "ssb", "below": 1}, at=2001)
    assert heard(compare, [fishery(), fishery(never)]) == []
    assert heard(compare, managed().grid({EFFORT: [5, 50], "fleets.trawl.max_effort": [1e4, 1e5]})) == []


@pytest.mark.parametrize(
    ("scenario", "key"),
    [(fishery(), f"{GEAR}.discard_survival"), (fishery(Set(at=2001, key=EFFORT, value=30)), EFFORT)],
)
def test_a_key_that_has_had_a_warning_gets_no_second_one(scenario, key):
    for sweep in (
        lambda: compare(scenario.grid({key: [0, 0.5]})),
        lambda: scan_parameter(scenario, key, [0, 0.5], OBSERVED),
    ):
        (warning,) = heard(sweep)
        assert warning.startswith(key)

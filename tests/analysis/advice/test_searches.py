"""Tests the risks of a low stock, and the searches that tune or optimise a setting."""

import json
import math
import warnings
from pathlib import Path

import polars as pl
import pytest
from pytest import approx

from limanda.analysis import compare, open_comparison, optimise, tune
from limanda.entities import Set
from limanda.scenarios import load
from managed_stocks import by_age, logistic
from support import names_in, refused, written

EFFORT = "fleets.trawl.effort"
RISKY = {"limit": 900, "years": (2004, 2008), "replicates": 200}


def unmanaged(**changes):
    return by_age(last=2008, managers={}, surveys={}, **changes)


def steady():
    """It soon settles at a biomass of 1e5 (1 - F / 8)."""
    return logistic(last=2006, managers={}, surveys={}, **{"stocks.fish.r": 8})


LAST = {"years": (2006, 2006)}


def test_the_three_risks_and_their_errors_are_those_of_the_years_named():
    comparison = compare([unmanaged(**{EFFORT: 0.6})], **RISKY)
    below = next(iter(comparison.runs.values())).annual["ssb"].to_numpy().reshape(200, -1)[:, 3:] < 900
    risks = {"risk1": below.mean(1), "risk2": below.any(1), "risk3": below[:, below.mean(0).argmax()]}
    found = comparison.summary.row(0, named=True)
    assert 0 < found["risk1"] < found["risk3"] < found["risk2"] == found["risk"] < 1
    for name, values in risks.items():
        assert (found[name], found[f"{name}_error"]) == approx((values.mean(), values.std(ddof=1) / 200**0.5))
    comparison.save("out")
    assert open_comparison("out").summary.equals(comparison.summary)


def test_a_metric_of_a_users_keeps_a_name_that_came_to_be_ours():
    summary = compare([unmanaged()], limit=900, metrics={"risk1": lambda _: 7}).summary
    assert summary["risk1"].item() == 7 and "risk1_error" not in summary.columns


def test_tuning_meets_a_target_whose_answer_is_known():
    found = tune(steady(), EFFORT, (0, 3), metric="ssb", target=75_000, **LAST)
    assert found.answer.select("value", "met", "fresh_ssb").row(0) == approx((2, True, 75_000), rel=1e-5)
    assert found.scenario.fleets["trawl"].effort == found.answer["value"].item()


@pytest.mark.parametrize(
    ("risk", "target"), [("risk1", 0.05), ("risk2", 0.2), ("risk3", 0.052), ("risk3", 0)]
)
def test_a_risk_ends_at_its_target_or_just_under_on_the_futures_that_a_comparison_meets(risk, target):
    found = tune(unmanaged(), EFFORT, (0.1, 1), metric=risk, target=target, seed=4, **RISKY)
    answer = found.answer.row(0, named=True)
    again, fresh = (compare([found.scenario], seed=seed, **RISKY).summary[risk].item() for seed in (4, 5))
    assert (
        answer["met"]
        and target - 0.005 <= answer[risk] == again <= target
        and answer[f"fresh_{risk}"] == fresh
    )
    assert (f"There, {risk} is above" in found.verdict) == (fresh > target > 0)
    harder = found.scenario.with_settings({EFFORT: 1.03 * answer["value"]})
    assert compare([harder], seed=4, **RISKY).summary[risk].item() > target and found.trials.height < 15


def test_a_target_out_of_reach_is_said_to_be_with_the_nearest_reached():
    found = tune(steady(), EFFORT, (1, 6.5), metric="landings", target=3e5, **LAST)
    assert "cannot be met between 1 and 6.5" in found.verdict
    assert found.answer.select("value", "landings", "met").row(0) == approx((4, 2e5, False), rel=2e-3)


def test_a_target_between_two_low_ends_is_found_and_so_is_its_twin():
    found = tune(steady(), EFFORT, (1, 6.5), metric="landings", target=187_500, **LAST)
    assert found.answer["value"].item() == approx(3, rel=1e-4) and "Other values" in found.verdict


@pytest.mark.parametrize("between", [(3.8, 7.9), (0.1, 4.2)])
def test_a_target_on_a_peak_just_inside_an_end_is_found(between):
    found = tune(steady(), EFFORT, between, metric="landings", target=199_900, **LAST)
    assert found.answer["met"].item() and abs(found.answer["value"].item() - 4) == approx(
        0.008**0.5, rel=0.02
    )


def test_the_fresh_replicates_take_the_next_rows_of_a_table_of_draws_and_tell_if_they_disagree():
    def found(replicates):
        drawn = {"distribution": "rows", "values": {"stocks.fish.r": [8, 8, 16, 16]}}
        scenario = steady().with_settings({"uncertain": [drawn]})
        search = tune(scenario, EFFORT, (0, 3), metric="ssb", target=75_000, replicates=replicates, **LAST)
        assert search.scenario.uncertain == scenario.uncertain
        return search

    two = found(2)
    assert two.answer.select("value", "fresh_ssb").row(0) == approx((2, 87_500), rel=1e-4)
    assert "ssb differs from the search's" in two.verdict and "share" not in two.verdict
    assert "the first 2 of 4 rows" in two.verdict
    assert found(4).verdict.endswith("has only 4 rows, so these replicates share some with the search.")


def test_a_key_of_whole_numbers_is_tried_at_those_and_may_jump_past_its_target():
    manager = {"assessment": None, "rule": {"rule": "constant-catch", "tonnes": 0}}
    scenario = logistic(manager, last=2010)
    found = tune(scenario, "managers.m.first_year", (2001, 2010), metric="closed", target=0.52)
    assert found.answer.select("value", "closed", "met").row(0) == approx((2006, 0.5, False))
    assert "jumps past it" in found.verdict
    best = optimise(
        scenario, {"managers.m.first_year": (2001, 2010)}, maximise="landings", subject_to="closed>=0.25"
    )
    assert best.answer["managers.m.first_year"].item() == 2008


def test_optimising_finds_msy_or_the_edge_of_a_constraint():
    free = optimise(steady(), {EFFORT: (1, 6)}, maximise="landings", **LAST)
    assert free.answer.select(EFFORT, "landings").row(0) == approx((4, 2e5), rel=2e-3)
    keys = {EFFORT: (1, 6), "fleets.trawl.catches.fish.landed_fraction": (0.2, 0.8)}
    held = optimise(steady(), keys, maximise="landings", subject_to=["ssb >= 75000"], **LAST)
    assert held.answer.select(*keys, "met").row(0) == approx((2, 0.8, True), rel=2e-3)
    assert held.answer["ssb"].item() >= 75_000 and "On a bound: fleets.trawl.catches" in held.verdict


def test_optimising_under_a_risk_ends_on_it():
    found = optimise(unmanaged(), {EFFORT: (0.1, 1)}, maximise="landings", subject_to="risk3<=0.05", **RISKY)
    assert 0.04 <= found.answer["risk3"].item() <= 0.05 and found.answer["fresh_risk3_error"].item() > 0


def test_constraints_out_of_reach_and_values_that_clash_are_told():
    rule = {"rule": "hockey-stick", "trigger": 9e4, "tonnes": 9000}
    scenario = logistic({"assessment": None, "first_year": None, "rule": rule}, {"bias": 1}, 2002)
    keys = {f"managers.m.rule.{key}": (1e4, 2e5) for key in ("limit", "trigger")}
    found = optimise(scenario, keys, minimise="variation", subject_to="landings>=1e6", max_trials=8)
    assert (
        not found.answer["met"].item() and found.answer["landings"].item() == found.trials["landings"].max()
    )
    assert all(words in found.verdict for words in ("cannot be met", "were refused", "max_trials"))


def test_a_search_says_when_its_key_does_nothing_and_refuses_one_that_is_drawn():
    scenario = logistic({"assessment": lambda _: None}, last=2009)
    found = tune(scenario, "surveys.s.bias", (1, 2), metric="risk1", target=0.05, limit=1)
    assert all(
        words in found.verdict
        for words in ("made no difference", "many replicates", "failed in 1 years", "risk lower")
    )
    drawn = steady().with_settings(
        {"uncertain": [{"distribution": "uniform", "key": EFFORT, "low": 1, "high": 2}]}
    )
    with refused(EFFORT, "is drawn under uncertain"):
        tune(drawn, EFFORT, (0, 1), metric="ssb", target=1)


def test_the_mean_f_can_be_tuned_to():
    assert tune(steady(), "fleets.trawl.catches.fish.catchability", (0, 3), metric="fbar", target=1).answer[
        "value"
    ].item() == approx(2)


def test_metrics_may_be_of_several_stocks_a_users_own_or_against_the_scenario_as_given():
    scenario = load("mixed-fishery", {"years": (2025, 2026), "managers": {}, "timeline": []})
    key, own = f"fleets.{next(iter(scenario.fleets))}.effort", {"least": lambda years: years["ssb"].min()}
    goals = {"maximise": "flatfish.short_term", "subject_to": "roundfish.least>=1", "max_trials": 3}
    answer = optimise(scenario, {key: (0, 10)}, metrics=own, **goals).answer
    assert {"flatfish.ssb", "roundfish.least", "fresh_flatfish.short_term"} < set(answer.columns)
    with refused("several stocks", "flatfish.ssb"):
        tune(scenario, key, (0, 1), metric="ssb", target=1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"metric": "risk3"}, "needs a limit"),
        ({"metric": "risk3", "limit": 1, "target": 5}, "a percentage?"),
        ({"metric": "landing"}, "Did you mean 'landings'"),
        ({"between": (2, 1)}, "a lower and then a higher bound"),
        ({"between": (-1, 1)}, "of 0 or more"),
        ({"key": "fleets.trawl.efort"}, "Did you mean 'effort'"),
        ({"replicate": 2}, "Did you mean 'replicates'"),
        ({"years": (2000, 2004)}, "within 2001 to 2006"),
        ({"metric": "variation"}, "has no value at 0"),
    ],
)
def test_a_search_that_cannot_work_is_refused(changes, words):
    with refused(words):
        tune(steady(), **{"key": EFFORT, "between": (0, 1), "metric": "ssb", "target": 1} | changes)


def test_the_commands_print_one_row_tell_each_trial_and_write_a_comparison(limanda):
    usual = [
        "cod",
        "--set",
        "years=[2001,2004]",
        "--replicates",
        6,
        "--limit",
        9e4,
        "--format",
        "json",
        "--no-report",
    ]
    aim = ["--key", EFFORT, "--between", 0.1, 2, "--metric", "ssb", "--target", 1e5]
    printed = limanda("tune", *usual, *aim)
    (row,) = json.loads(printed.out)
    assert (
        row["ssb"] == approx(1e5, rel=1e-3)
        and "Trial 3:" in printed.err
        and "fresh replicates" in printed.err
    )
    assert json.loads(limanda("tune", *usual, *aim, "--workers", 2).out)[0] == approx(row)
    assert open_comparison("runs/tune-cod").summary["ssb"][1] == row["fresh_ssb"]
    assert pl.read_csv("runs/tune-cod/answer.csv")["value"].item() == row["value"]

    aim = ["--key", f"{EFFORT}=0.1,2", "--maximise", "landings", "--out", "out"]
    (best,) = json.loads(limanda("optimise", *usual, *aim, "--subject-to", "ssb>=1e5").out)
    assert best[EFFORT] == approx(row["value"], rel=5e-3) and "trials.csv" in names_in("out")
    assert "expected a constraint" in limanda("optimise", *usual, *aim, "--subject-to", "ssb>1", status=2).err
    written("out/mine.txt")
    refusal = limanda("optimise", *usual, *aim, status=2).err
    assert "mine.txt" in refusal and "Trial" not in refusal and Path("out/answer.csv").exists()


CATCHABILITY = "fleets.trawl.catches.fish.catchability"
LANDED = "fleets.trawl.catches.fish.landed_fraction"


def in_days():
    """It is `steady` with 20,000 units of effort, so that MSY is at a catchability of 2e-4."""
    return steady().with_settings({EFFORT: 20_000})


def of_effort(formula):
    """Return the options for a metric "own", which is a formula of the effort."""
    return {"metrics": {"own": lambda years: formula(years["effort"][0])}}


@pytest.mark.parametrize("between", [(0, 1), (1e-12, 1e6)])
def test_tuning_within_bounds_that_are_far_too_wide_meets_its_target(between):
    found = tune(in_days(), CATCHABILITY, between, metric="ssb", target=75_000, **LAST)
    assert found.answer.select("value", "met").row(0) == approx((1e-4, True), rel=1e-4)
    found = tune(in_days(), CATCHABILITY, between, metric="landings", target=187_500, **LAST)
    assert found.answer.select("value", "met").row(0) == approx((1.5e-4, True), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("others", [{}, {LANDED: (0, 1)}])
@pytest.mark.parametrize(
    ("subject_to", "catchability"),
    [((), 2e-4), (["ssb>=75000", "ssb<=75010"], 1e-4), ("fbar<=2e-5", 1e-9)],
)
def test_optimising_within_bounds_that_are_far_too_wide_finds_the_best(others, subject_to, catchability):
    keys = {CATCHABILITY: (0, 1), **others}
    found = optimise(in_days(), keys, maximise="landings", subject_to=subject_to, **LAST)
    f = 20_000 * catchability
    assert found.answer["met"].item() and found.answer[CATCHABILITY].item() == approx(catchability, rel=2e-3)
    assert found.answer["landings"].item() == approx(1e5 * f * (1 - f / 8), rel=1e-3)
    assert "max_trials" not in found.verdict and f"bound: {CATCHABILITY}" not in found.verdict


def test_a_constraint_that_holds_only_near_a_peak_is_met():
    found = optimise(steady(), {EFFORT: (0, 7)}, minimise="fbar", subject_to="landings>=199980", **LAST)
    assert found.answer.select(EFFORT, "met").row(0) == approx((3.96, True), rel=1e-3)


@pytest.mark.slow
def test_optimising_goes_around_the_values_that_the_scenario_refuses():
    found = optimise(steady(), {EFFORT: (-1e3, 1e3), LANDED: (0, 100)}, maximise="landings", **LAST)
    assert found.answer.select(EFFORT, LANDED).row(0) == approx((4, 1), rel=2e-3)
    assert "were refused" in found.verdict


def test_a_steep_slope_is_not_taken_for_a_jump_nor_a_jump_for_the_only_crossing():
    steep = of_effort(lambda effort: math.atan(3e5 * (effort - 1.2345678)))
    assert tune(steady(), EFFORT, (1, 2), metric="own", target=0.3, **steep).answer["met"].item()
    broken = of_effort(lambda effort: 0 if effort < 1.2 else 10 * (2 - effort))
    found = tune(steady(), EFFORT, (1, 2), metric="own", target=3, **broken)
    assert found.answer.select("value", "met").row(0) == approx((1.7, True))
    found = tune(steady(), EFFORT, (1, 1.5), metric="own", target=3, **broken)
    assert "jumps past it" in found.verdict


def test_wide_bounds_do_not_make_a_loss_count_as_a_target_of_zero():
    losing = of_effort(lambda effort: -100 - effort)
    assert not tune(steady(), EFFORT, (0, 1e9), metric="own", target=0, **losing).answer["met"].item()


def test_tuning_goes_around_values_at_which_the_metric_has_none():
    gap = of_effort(lambda effort: None if effort == 0 or 1 < effort < 2 else effort)
    found = tune(steady(), EFFORT, (0, 3), metric="own", target=2.2, **gap)
    assert found.answer["value"].item() == approx(2.2) and "own had no value in" in found.verdict
    found = tune(steady(), EFFORT, (0.5, 3), metric="own", target=1.5, **gap)
    assert not found.answer["met"].item() and "refused or give none" in found.verdict


def test_the_last_year_can_be_tuned_and_is_compared_over_the_same_years(limanda):
    total = compare([load("cod", {"years": (2001, 2004)})]).summary["discounted_landings"].item()
    aim = ["--key", "years.1", "--between", 2001, 2008, "--metric", "discounted_landings", "--target", total]
    printed = limanda("tune", "cod", "--set", "years=[2001,2002]", *aim, "--format", "json")
    assert json.loads(printed.out)[0]["value"] == 2004
    assert [run.annual["year"].max() for run in open_comparison("runs/tune-cod").runs.values()] == [2004] * 2


def test_a_search_names_a_key_that_does_nothing_or_that_the_timeline_replaces():
    found = optimise(steady(), {EFFORT: (1, 6), "fleets.trawl.cost": (1, 2)}, maximise="landings", **LAST)
    assert "fleets.trawl.cost made no difference to landings" in found.verdict
    assert f"{EFFORT} made no" not in found.verdict
    replaced = steady().with_timeline(Set(at=2002, key=EFFORT, value=1))
    assert "timeline.0.value" in tune(replaced, EFFORT, (0, 3), metric="ssb", target=75_000, **LAST).verdict
    found = tune(replaced, "timeline.0.value", (0, 3), metric="ssb", target=75_000, **LAST)
    assert found.answer["value"].item() == approx(2, rel=1e-4)


def test_only_the_answer_of_a_search_gives_warnings():
    def warn_of_effort(years):
        warnings.warn(f"effort {years['effort'][0]:.1f}", stacklevel=1)
        return years["effort"][0]

    with pytest.warns(UserWarning) as heard:
        found = tune(steady(), EFFORT, (0, 3), metric="value", target=2, metrics={"value": warn_of_effort})
    assert {str(warning.message) for warning in heard} == {"effort 2.0"}
    assert found.answer[EFFORT].item() == approx(2)

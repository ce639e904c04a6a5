"""A value that something else replaces gets a warning, and no analysis takes a placeholder for the truth."""

import re

import pytest
from pytest import approx

from limanda.analysis import catch_options, compare, effort_split, reference_points, write_report
from limanda.analysis.chart_data.thresholds import biomass_thresholds
from limanda.entities import BevertonHolt, Close, Gravity, Set, When
from limanda.scenarios import Choice, Lognormal, Rows, Uniform, load
from limanda.scenarios.overruled import explain_if_overruled
from support import fishery, grounds, same, stock

M = "stocks.fish.natural_mortality"
EFFORT = "fleets.trawl.effort"
DRAW = Uniform(key=M, low=0.2, high=0.3)


def warns(*words):
    return pytest.warns(UserWarning, match="".join(f"(?=.*{word})" for word in words))


@pytest.mark.parametrize("draw", [DRAW, Rows(values={M: [0.2, 0.3]})])
def test_a_sweep_of_a_drawn_key_warns_once(draw):
    with warns(M, "uncertain") as heard:
        fishery(uncertain=[draw]).grid({M: [0.1, 0.5]})
    assert len(heard) == 1 and heard[0].filename == __file__


def test_a_draw_of_a_part_or_of_the_whole_overrules_too():
    by_age = fishery(fish=stock(natural_mortality=[0.3] * 4))
    with warns(f"{M}.1"):
        by_age.with_settings({"uncertain": [DRAW]}).with_settings({f"{M}.1": 0.5})
    one_age = by_age.with_settings({"uncertain": [Uniform(key=f"{M}.1", low=0.2, high=0.3)]})
    with warns(f"{M}.1"):
        one_age.with_settings({M: [0.3, 0.5, 0.3, 0.3]})
    assert one_age.with_settings({M: [0.5, 0.3, 0.3, 0.3]}).stocks["fish"].natural_mortality[0] == 0.5


def test_a_factor_or_a_set_for_a_part_of_the_run_overrules_nothing():
    scenarios = [
        fishery(uncertain=[Lognormal(key=EFFORT, sigma=0.1, multiply=True)]),
        fishery(Set(at=2001, key=EFFORT, factor=2)),
        fishery(Set(at=2002, key=EFFORT, value=2)),
        fishery(Set(at=2001, until=2003, key=EFFORT, value=2)),
    ]
    assert [explain_if_overruled(scenario, EFFORT) for scenario in scenarios] == [None] * 4


def test_sets_that_cover_the_run_overrule_a_value_and_its_draws():
    scenario = fishery(Set(at=2001, until=2003, key=EFFORT, value=2), Set(at=2003, key=EFFORT, value=3))
    with warns(EFFORT, "timeline.0"):
        scenario.with_settings({EFFORT: 50})
    with warns("the draw of", EFFORT, "timeline.0"):
        scenario.with_settings({"uncertain": [Uniform(key=EFFORT, low=1, high=2)]})


def test_one_varied_key_can_overrule_another():
    rule, power = "fleets.trawl.allocation", "fleets.trawl.allocation.power"
    with warns(power, "no effect"):
        grounds().grid({power: [1, 2], rule: ["gravity"]})
    with warns(power, "no effect"):
        grounds().grid({rule: [Gravity(power=2), Gravity(power=3)], power: [4]})
    assert len(grounds().grid({rule: [Gravity(), Gravity(loyalty=0.5)], power: [2, 3]})) == 4


def test_a_comparison_of_placeholders_warns_unless_the_draws_differ_too():
    low, high = (fishery(fish=stock(natural_mortality=m), uncertain=[DRAW]) for m in (0.1, 0.5))
    with warns(M):
        compare([low, high])
    compare([low, high.with_settings({"uncertain.0.high": 0.9})])


@pytest.mark.filterwarnings("default:--set")
def test_load_and_the_command_say_what_is_overruled(limanda):
    with warns(EFFORT):
        load("cod", {"uncertain": [Uniform(key=EFFORT, low=1, high=2)], EFFORT: 3})
    arguments = "--set", f"{EFFORT}=1", "--vary", f"{EFFORT}=[1,2]", "--no-report"
    assert f"Warning: --set {EFFORT} has no effect" in limanda("compare", "cod", *arguments).err


def test_a_branch_warns_of_a_yearly_entry_that_undoes_its_change():
    run = fishery(Set(at="07-01", key=EFFORT, value=50)).run()
    with warns(EFFORT, "2003-07-01", "repeal"):
        run.branch(2003, Set(key=EFFORT, value=10))
    assert run.branch(2003, Set(key=EFFORT, value=10), repeal=True).fleets["effort"][-1] == approx(10)


@pytest.mark.parametrize("order", [1, -1])
def test_factors_on_a_list_and_on_its_part_both_count(order):
    draws = [Choice(key=f"{M}.1", values=[3], multiply=True), Choice(key=M, values=[2], multiply=True)]
    drawn = fishery(fish=stock(natural_mortality=[0.1] * 4), uncertain=draws[::order])
    same(drawn.run().annual, fishery(fish=stock(natural_mortality=[0.2, 0.6, 0.2, 0.2])).run().annual)


@pytest.mark.parametrize(
    "analysis", [catch_options, effort_split, pytest.param(reference_points, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("draw", [DRAW, Rows(values={M: [0.25, 0.6, 0.1]})])
def test_work_without_chance_takes_the_median_draw(analysis, draw):
    recruitment = BevertonHolt(steepness=0.7, r0=900)
    drawn = fishery(fish=stock(natural_mortality=0.9, recruitment=recruitment), uncertain=[draw])
    same(analysis(drawn), analysis(fishery(fish=stock(natural_mortality=0.25, recruitment=recruitment))))


def test_an_assessment_says_when_it_assumes_a_placeholder():
    survey = {"stock": "fish", "on": "year", "sample_size": 100}
    assessment = {"model": "catch-at-age", "min_years": 3}
    manager = {
        "stock": "fish",
        "survey": "s",
        "assessment": assessment,
        "rule": {"rule": "constant-f", "f": 0.2},
    }
    managed = {"surveys": {"s": survey}, "managers": {"m": manager}, "uncertain": [DRAW]}
    fishery(**managed)
    with warns("assessment of m", M):
        fishery(fish=stock(natural_mortality=0.9), **managed)


@pytest.mark.slow
def test_the_report_shows_the_median_draw(tmp_path):
    closure = Close(at=2001, when=When(measure="ssb", below=1))
    run = fishery(closure, uncertain=[Rows(values={"timeline.0.when.below": [700, 500, 600]})]).run(
        replicates=3
    )
    assert [threshold.value for threshold in biomass_thresholds(run, "fish")] == [600]
    write_report(run, tmp_path / "report.html")
    assert re.search("drawn, with the median .*600.*stated as", (tmp_path / "report.html").read_text("utf-8"))

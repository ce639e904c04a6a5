"""Tests the production and catch-at-age assessments, and users' own, within a managed run."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import assess, audit, compare, plot_estimates
from limanda.entities import AssessmentFunction, Estimate, Set, on_arrays
from limanda.entities.assessment.catch_at_age import SeparableModel
from limanda.entities.assessment.data import ObservedAtAge, Season
from limanda.entities.assessment.least_squares import least_squares, normal_equations
from limanda.scenarios import open_run
from managed_stocks import EXACT, MODEL, by_age, logistic
from support import refused, same

STEADY = {"sets": "catch-target"}
CONTRAST = {"fleets.trawl.effort": {2001: 0.2, 2002: 0.5, 2003: 0.6, 2004: 0.6, 2005: 0.1, "later": 0.25}}
CALM = {"stocks.fish.recruitment.sigma": 0}


def errors(run, what="biomass"):
    fits = run.log.of("assessed")
    assert fits.height and not fits["failed"].any()
    return (fits[what] / fits[f"true_{what}"]).to_numpy()


@pytest.mark.parametrize("on", ["01-01", "half-year"])
def test_the_production_model_recovers_a_logistic_stock_and_its_rule_gets_its_f(on):
    model = {"model": "production", "continuous": True, "initial": "free"}
    run = logistic(
        STEADY | {"assessment": model}, {"on": on}, 2012, **CONTRAST | {"stocks.fish.biomass": 7e4}
    ).run()
    fits = run.log.of("assessed")
    assert errors(run) == approx(1, rel=1e-6)
    assert fits["fmsy"].to_numpy() == approx(0.3, rel=1e-5) and fits["bmsy"].to_numpy() == approx(
        5e4, rel=1e-5
    )
    assert run.annual["fbar"][-4:].to_numpy() == approx(0.2, rel=1e-5)


SEASONAL = [
    {},
    {"fleets.trawl.seasons": [0, 0, 0, 1]},
    {"timeline": [{"at": "01-01", "until": "04-10", "action": "close"}]},
]


@pytest.mark.parametrize("changes", SEASONAL)
def test_neither_a_quota_that_is_soon_taken_nor_a_closed_season_misleads_an_assessment(changes):
    for scenario in (logistic(last=2011, **changes), by_age(survey=EXACT, last=2008, **changes)):
        run, f = scenario.run(), scenario.managers["m"].rule.f
        assert errors(run) == approx(1, rel=1e-4) and errors(run, "fbar") == approx(1, rel=1e-4)
        assert (
            run.annual["fbar"][-3:].to_numpy() == approx(f, rel=1e-4) and "quota_exhausted" in run.log.kinds
        )


def test_a_stock_that_has_long_been_depleted_is_still_recovered():
    assert errors(logistic({"sets": "advice", "first_year": 2040}, last=2040).run()) == approx(1, rel=1e-5)


def test_a_steady_effort_cannot_tell_the_size_of_a_stock_whose_start_is_unknown():
    model = {"model": "production", "continuous": True, "initial": "free"}
    fits = logistic({"assessment": model}, last=2009).run().log.of("assessed")
    assert fits["reason"].to_list() == ["the data have too little contrast"]


def test_the_model_in_the_loop_is_the_one_for_a_users_table():
    run = logistic({"assessment": {"model": "production", "continuous": False}}, {"sigma": 0.1}).run(seed=3)
    table = run.annual.select("year", "catch", index=run.log.of("surveyed")["index"])
    fit, last = assess(table), run.log.of("assessed").row(-1, named=True)
    assert (fit.years["biomass"][-1], fit.summary["rss"].item()) == approx(
        (last["biomass"], last["rss"]), rel=1e-6
    )


def test_a_fleets_catch_rate_serves_as_the_index():
    run = logistic(
        STEADY | {"assessment": {"model": "production", "continuous": True}},
        {"fleet": "trawl", "on": "quarter"},
        2011,
    ).run()
    assert errors(run) == approx(1, rel=0.01) and run.annual["fbar"][-1] == approx(0.2, rel=0.01)


def test_a_prior_on_r_holds_a_fit_to_noisy_data():
    model = {"model": "production", "r": 0.4, "r_sigma": 0.01}
    fits = logistic({"assessment": model}, {"sigma": 0.3}, 2010).run(replicates=5).log.of("assessed")
    assert fits["fmsy"].to_numpy() == approx(0.2, rel=0.02)


@pytest.mark.parametrize(
    ("survey", "changes"),
    [
        ({}, {}),
        ({"on": ["03-01", "10-01"]}, {"stocks.fish.plus_group": False, "stocks.fish.spawning_time": 0.4}),
        (
            {},
            {
                "fleets.trawl.catches.fish.landed_fraction": 0.6,
                "fleets.trawl.catches.fish.discard_survival": 0.5,
            },
        ),
        ({}, {"fleets.trawl.catches.fish.selectivity": [0, 1, 1, 0.5, 0.2, 0.1]}),
        ({"selectivity": [0, 1, 1, 1, 0.5, 0.5]}, {f"{MODEL}": {"model": "catch-at-age", "max_years": 5}}),
    ],
)
def test_the_catch_at_age_model_recovers_a_stock_from_exact_data(survey, changes):
    manager = {"on": "11-01", "starts": "01-01"} if "on" in survey else {}
    run = by_age(STEADY | manager, EXACT | survey, **changes).run(replicates=2)
    assert errors(run, "ssb") == approx(1, rel=1e-3) and errors(run, "fbar") == approx(1, rel=1e-3)
    if not survey and not changes:
        assert run.annual.filter(pl.col("year") > 2005)["fbar"].to_numpy() == approx(0.25, rel=1e-3)


@pytest.mark.parametrize(
    ("stock", "bias"),
    [  # The model has recruits there from 1 January, so the first is not exact.
        ({"ages": [0, 5], "spawning_time": 0.3, "recruitment": {"model": "ricker", "a": 2, "b": 5e-4}}, 0.05),
        ({"recruitment": {"model": "series", "values": {2002: 900, 2003: 0, 2004: 0, "later": 800}}}, 0.02),
    ],
)
def test_recruits_that_come_after_the_survey_or_never_do_not_upset_the_fit(stock, bias):
    changes = {f"stocks.fish.{key}": value for key, value in stock.items()}
    assert errors(by_age(survey=EXACT | {"sample_size": 10**7}, **changes).run(), "ssb") == approx(
        1, rel=bias
    )


def test_a_fishery_that_was_closed_from_the_start_is_not_kept_so_for_want_of_data():
    run = logistic(last=2014, timeline=[{"at": 2001, "until": 2010, "action": "close"}]).run()
    assert (
        run.log.of("assessed")["reason"][0] == "there has been no catch"
        and (run.annual["catch"][9:] > 0).all()
    )


def test_estimates_from_noisy_data_scatter_about_the_truth():
    found = errors(by_age(last=2012).run(replicates=30), "ssb")
    assert np.median(found) == approx(1, abs=0.07) and 0.08 < np.log(found).std() < 0.35


def test_a_survey_whose_catchability_creeps_misleads_the_assessment_and_then_the_rule():
    creep = Set(at="07-01", key="surveys.s.bias", factor=1.06)
    run = by_age(STEADY, EXACT).with_timeline(creep).run()
    assert (errors(run) > 1.1).all() and (run.annual["fbar"][5:] > 0.28).all()


def test_a_wrong_natural_mortality_goes_into_the_fit_and_the_forecast():
    doubled = [0.8, 0.6, 0.4, 0.4, 0.4, 0.4]
    scenario = by_age(
        {"sets": "advice", "assessment": {"model": "catch-at-age", "natural_mortality": doubled}}, EXACT
    )
    assert (errors(scenario.run()) > 1.2).all()

    def truth(records):
        assert records.natural_mortality.shape == (len(records.years), 6)
        return Estimate(numbers=records.index_at_age[-1] / [0.6, 0.9, 1, 1, 1, 1] * 100)

    own = by_age(STEADY | {"assessment": truth}, EXACT).run()
    assert errors(own) == approx(1, rel=1e-4) and own.annual["fbar"][1:].to_numpy() == approx(0.25, rel=1e-4)


def test_a_later_change_of_natural_mortality_goes_unnoticed_and_so_does_a_draw():
    key = "stocks.fish.natural_mortality"
    drawn = {"distribution": "choice", "key": key, "values": [2], "multiply": True}
    for changes in ({"timeline": [Set(at=2003, key=key, factor=2)]}, {"uncertain": [drawn]}):
        assert (np.abs(errors(by_age(STEADY, EXACT, **changes).run()) - 1) > 0.02).all()


def test_of_biomass_and_ssb_it_is_the_second_that_a_forecast_starts_from():
    def advice(**estimate):
        return (
            by_age({"assessment": lambda _: estimate}, last=2002)
            .run()
            .log.of("rule_applied")["tonnes"]
            .item()
        )

    assert advice(biomass=5000, ssb=900) == advice(ssb=900) < advice(biomass=5000) / 2


def test_the_command_and_the_report_tell_of_failed_fits(limanda):
    idle = [
        "fleets.trawl.effort=0",
        "managers.council.assessment=production",
        "years=[1943,1949]",
        "timeline=[]",
    ]
    printed = limanda("run", "yellowtail-managed", "--out", "out", *(f"--set={setting}" for setting in idle))
    told = "1 of 1 assessments failed, most often as there has been no catch"
    assert told in printed.err and f"<li>{told}" in Path("out/report.html").read_text("utf-8")


def test_the_catch_is_aged_by_its_port_samples_where_there_are_any():
    def catch_at_age(port, survey):
        kept = []
        surveys = {
            "surveys.port": port and {"stock": "fish", "fleet": "trawl", "on": "quarter", "sample_size": port}
        }
        scenario = by_age(
            {"assessment": lambda records: kept.append(records.catch_at_age)},
            {"sample_size": survey},
            2002,
            **surveys,
        )
        run = scenario.run(detail="cohorts")
        caught = run.log.of("caught").filter(year=2001).group_by("age").agg(pl.col("landed_numbers").sum())
        assert kept[0].sum() == approx(caught["landed_numbers"].sum())
        return np.abs(kept[0][0] / caught.sort("age")["landed_numbers"].to_numpy() - 1).max()

    assert catch_at_age(10**12, 20) < 1e-4 and catch_at_age(None, 10**12) < 1e-4
    assert catch_at_age(5, 10**12) > 0.1 and catch_at_age(None, 20) > 0.1


def test_discards_that_live_are_in_a_port_sample_but_not_in_the_dead_catch_at_age():
    gear = {"landed_fraction": [0, 0.3, 0.8, 1, 1, 1], "discard_survival": 0.7}
    changes = {f"fleets.trawl.catches.fish.{key}": value for key, value in gear.items()}
    port = {"stock": "fish", "fleet": "trawl", "on": "quarter"} | EXACT
    run = by_age(survey=EXACT, last=2008, **changes, **{"surveys.port": port}).run()
    assert errors(run, "ssb") == approx(1, rel=1e-4)


def test_an_assessment_sees_only_what_the_lag_lets_through():
    kept = []

    def look(records):
        kept.append((records.years.tolist(), records.times[-1], records.catches.copy(), records.catch_so_far))
        return 1000.0

    run = by_age({"assessment": look, "lag": 1, "sets": "advice"}, {"on": "07-01"}, 2005).run()
    assert [catches[:2] for catches in kept] == [([2001], 2002.5), ([2001, 2002], 2003.5)]
    assert kept[-1][2] == approx(run.annual["catch"][:2].to_numpy())
    assert 0.5 < kept[-1][3] / run.annual["catch"][2] < 0.6


def test_the_rule_and_its_forecast_go_by_the_estimate_and_the_log_says_why():
    def doubled(records):
        return 200 * records.indices[-1]

    def rule(seen):
        assert seen.estimate.biomass == approx(seen.biomass) and seen.estimate.fmsy is None
        return seen.catch_at(0.1)

    exact = {"selectivity": 1, "sigma": 0}
    run = by_age({"assessment": doubled, "rule": rule}, exact, 2003).run(replicates=2)
    twin = by_age(
        {"assessment": None, "rule": {"rule": "constant-f", "f": 0.1}, "first_year": 2002},
        exact | {"bias": 2},
        2003,
    )
    same(run.annual, twin.run(replicates=2).annual, 1e-6)
    assert errors(run, "ssb") == approx(2)
    why = run.log.why(run.log.of("quota_set")["id"][0]).events["kind"].to_list()
    assert {"surveyed", "assessed", "rule_applied"} < set(why)


def test_a_forecast_from_a_production_model_grows_the_stock_as_the_fit_has_it():
    run = logistic(
        {"assessment": {"model": "production", "continuous": True, "initial": 0.5}} | STEADY,
        last=2009,
    ).run()
    fit, tonnes = run.log.of("assessed").row(0, named=True), run.log.of("rule_applied")["tonnes"].item()
    r, k = 2 * fit["fmsy"], 2 * fit["bmsy"]
    assert abs(k / 1e5 - 1) > 0.05
    assert tonnes == approx(
        0.2 * k / r * np.log1p(r / k * fit["biomass"] * np.expm1(r - 0.2) / (r - 0.2)), rel=1e-5
    )


def failing_in(*years):
    def own(records):
        return None if records.times[-1] in years else 100 * records.indices[-1]

    return own


@pytest.mark.parametrize("sets", ["quota", "catch-target", "effort"])
def test_where_a_fit_fails_the_last_advice_stands_and_before_any_last_years_catch(sets):
    scenario = by_age({"assessment": failing_in(2002, 2004, 2005), "sets": sets}, last=2006, **CALM)
    run = scenario.run()
    decisions, fits = run.log.of("rule_applied"), run.log.of("assessed")
    assert fits["failed"].to_list() == [True, False, True, True, False]
    assert fits["biomass"].null_count() == 3 and "which failed: it gave no estimate" in str(run.log.diary())
    assert decisions.select("time", "limit").rows()[:2] == [(2002, "a failed assessment"), (2003, None)]
    amounts = run.fleets["effort" if sets == "effort" else "landings"].to_numpy()
    assert amounts[[1, 3, 4]] == approx(amounts[[0, 2, 2]], rel=1e-6) or sets == "quota"
    assert sets != "quota" or run.log.of("quota_set")["tonnes"][:4].to_numpy() == approx(
        amounts[[0, 2, 2, 2]]
    )
    comparison = compare([scenario, scenario.with_settings({MODEL: None})], years=(2003, 2006))
    assert comparison.summary["failed_fits"].to_list() == [2, 0]


def test_a_replicate_is_the_same_alone_and_in_a_batch_with_its_failed_fits():
    scenario = logistic({"first_year": None}, {"sigma": 0.5}, 2010)
    batch = scenario.run(replicates=12, seed=2)
    first = batch.log.of("assessed").filter(time=2006)
    assert 0 < first["failed"].sum() < 12 and batch.log.of("assessed")["reason"].n_unique() > 2
    for failed in (True, False):
        number = first.filter(failed=failed)["replicate"][0]
        alone = scenario.run(only=number, seed=2, detail="yearly").log.events
        same(batch.log.filter(replicate=number).events.select(alone.columns), alone)


def test_a_function_may_take_arrays_and_a_fit_that_runs_away_has_failed():
    def plain(records):
        return {"biomass": 100 * records.indices[-1] if records.indices[-1] > 17 else float("inf")}

    @on_arrays
    def whole(records):
        return np.where(records.indices[..., -1] > 17, 100 * records.indices[..., -1], np.nan)

    one, other = (
        by_age({"assessment": assessment}, last=2005).run(replicates=6) for assessment in (plain, whole)
    )
    assert 0 < one.log.of("assessed")["failed"].mean() < 1
    same(one.annual, other.annual)


def test_an_assessed_run_balances_is_saved_whole_and_is_drawn():
    by_age(last=2007).run(detail="cohorts").save("out")
    run = open_run("out")
    assert audit(run).passed and run.scenario.managers["m"].assessment.tag == "catch-at-age"
    assert plot_estimates(run).axes[0].lines[-1].get_ydata() == approx(errors(run, "ssb"))


def test_the_timeline_may_bring_an_assessment_in_and_a_script_is_told_what_it_cannot():
    plain = by_age({"assessment": None}, {"bias": 1}, 2007)
    assert (
        plain.with_timeline(Set(at=2006.5, key=MODEL, value="catch-at-age")).run().log.of("assessed").height
        == 1
    )
    with refused("kept no ages", "by the timeline"):
        plain.with_process(lambda world: world.set(MODEL, "catch-at-age")).run()


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (-1.0, "0 or more"),
        ("many", "expected one number"),
        (Estimate(fbar=0.2), "without numbers, biomass or ssb"),
        (Estimate(numbers=[1, 2]), "one for each of 6 ages"),
        ({"biomas": 1}, "Did you mean 'biomass'"),
    ],
)
def test_nonsense_from_a_users_assessment_is_an_error(answer, words):
    with refused(words):
        by_age({"assessment": AssessmentFunction(function=lambda _: answer)}, last=2002).run(replicates=2)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: by_age(survey={"sample_size": 0}), "has no sample_size"),
        (lambda: logistic({"assessment": "catch-at-age"}), "use production"),
        (
            lambda: by_age({"survey": None, "rule": {"rule": "constant-catch", "tonnes": 1}}),
            "an assessment needs a survey",
        ),
        (
            lambda: by_age({"assessment": {"model": "catch-at-age", "natural_mortality": [1]}}),
            "expected 6 values",
        ),
        (lambda: logistic({"assessment": {"model": "production", "initial": "virgin"}}), '"free"'),
        (lambda: logistic({"assessment": {"model": "production", "r_sigma": 1}}), "goes with r"),
    ],
)
def test_an_assessment_that_cannot_work_is_refused(make, words):
    with refused(words):
        make()


@pytest.mark.parametrize("plus_group", [True, False])
def test_the_normal_equations_of_the_catch_at_age_model_are_those_of_its_residuals(plus_group):
    dice, rows = np.random.default_rng(0), np.arange(1)
    catch, index = (
        ObservedAtAge(dice.uniform(0, 9, (1, n, 3)), dice.uniform(0, 1, (1, n, 1))) for n in (4, 5)
    )
    catch.numbers[0, 1], index.numbers[0, 2] = 0, np.nan
    seasons = Season(*dice.uniform(0, 0.5, (2, 1, 4)))
    readings = np.array([0, 1, 1, 2, 3]), np.array([0, 0.2, 0.7, 0.5, 1])
    model, point = (
        SeparableModel(catch, index, *readings, dice.uniform(0, 1, (1, 4, 3)), plus_group, seasons),
        dice.normal(size=(1, 16)),
    )
    slopes = [
        (model.residuals(point + step, rows) - model.residuals(point - step, rows))[0] / 2e-6
        for step in 1e-6 * np.eye(16)
    ]
    residuals = model.residuals(point, rows)
    idle = np.repeat([0, 1, -1, 0], [6, 4, 3, 3])
    assert np.transpose(slopes) @ idle == approx(0, abs=1e-7)
    slope, curvature = normal_equations(np.transpose(slopes)[None], residuals)
    expected = slope, curvature + np.outer(idle, idle)
    for ours, theirs in zip(model.normal_equations(point, residuals, rows), expected, strict=True):
        assert ours == approx(theirs, abs=1e-7)


def test_least_squares_follows_a_curved_valley_and_gives_up_only_where_it_cannot_begin():
    class Rosenbrock:
        def residuals(self, points, rows):
            return np.stack([10 * (points[:, 1] - points[:, 0] ** 2), 1 - points[:, 0]], axis=1)

        def normal_equations(self, points, residuals, rows):
            return normal_equations(np.array([[[-20 * x, 10], [-1, 0]] for x in points[:, 0]]), residuals)

    found = least_squares(Rosenbrock(), np.array([[-1.2, 1], [np.nan, 0], [3, -3]]))
    assert found.converged.tolist() == [True, False, True] and found.parameters[::2] == approx(1)

"""Tests the fitting of a scenario's parameters to an observed series."""

import math

import polars as pl
import pytest
from pytest import approx

from limanda.analysis import fit_parameter, scan_parameter, variance_explained
from limanda.entities import Set
from support import GEAR, fishery, refused

KEY = f"{GEAR}.catchability"
TRUTH = fishery().with_settings({KEY: 0.007}).run().annual.select("year", "landings")


def test_variance_explained_is_one_less_the_relative_squared_error():
    ours, seen = fishery().run().annual["landings"], TRUTH["landings"]
    assert variance_explained(fishery().run(), TRUTH) == approx(
        1 - ((ours - seen) ** 2).sum() / seen.var(0) / 5
    )


def test_a_scan_and_a_fit_find_the_true_parameter():
    assert scan_parameter(fishery(), KEY, [0.006, 0.007, 0.008], TRUTH)["variance_explained"].arg_max() == 1
    assert fit_parameter(fishery(), KEY, (0.001, 0.01), TRUTH) == approx((0.007, 1), rel=1e-5)


def test_a_fit_on_its_bound_and_too_few_years_are_reported():
    with pytest.warns(UserWarning, match="on a bound"):
        fit_parameter(fishery(), KEY, (0.001, 0.003), TRUTH)
    with refused("three years"):
        variance_explained(fishery().run(), {2001: 1, 1990: 2})


@pytest.mark.parametrize("between", [(0, 1e4), (1e-12, 1e9)])
def test_a_fit_within_bounds_that_are_far_too_wide_finds_the_true_parameter(between):
    assert fit_parameter(fishery(), KEY, between, TRUTH) == approx((0.007, 1), rel=1e-5)


def test_a_key_of_whole_numbers_can_be_scanned_and_fitted():
    scenario = fishery(Set(at="03-01", until="09-01", last_year=2003, key=KEY, factor=2))
    observed, key = scenario.run().annual.select("year", "landings"), "timeline.0.last_year"
    assert scan_parameter(scenario, key, [2002, 2003], observed)["variance_explained"][1] == 1
    assert fit_parameter(scenario, key, (2001, 2005), observed) == (2003, 1)


def test_a_key_that_cannot_change_the_fit_is_refused_with_the_cause():
    with refused("gives the same fit"):
        fit_parameter(fishery(), "fleets.trawl.cost", (0, 1), TRUTH)
    with refused("is replaced from the first day", "timeline.0.value"):
        fit_parameter(fishery(Set(at=2001, key=KEY, value=0.004)), KEY, (0, 1), TRUTH)
    with refused("different years"):
        fit_parameter(fishery(), "years.1", (2003, 2005), TRUTH)
    drawn = fishery(uncertain=[{"distribution": "uniform", "key": KEY, "low": 0.001, "high": 0.01}])
    with refused("is drawn under uncertain"):
        fit_parameter(drawn, KEY, (0, 1), TRUTH)
    with pytest.warns(UserWarning, match="is drawn under uncertain"):
        scan_parameter(drawn, KEY, [0.007], TRUTH)


def test_a_fit_that_is_one_of_many_or_worse_than_the_mean_is_reported():
    capped = fishery().with_settings({"fleets.trawl.max_effort": 175})
    with pytest.warns(UserWarning, match="do not determine"):
        assert fit_parameter(capped, "fleets.trawl.effort", (0, 400), TRUTH)[1] == approx(1)
    with pytest.warns(UserWarning) as heard:
        fit_parameter(fishery(), KEY, (0, 1), TRUTH.with_columns(pl.col("landings") * 1000))
    said = " ".join(str(warning.message) for warning in heard)
    assert "worse than the observed mean" in said and "check that they are in t" in said


@pytest.mark.parametrize("header", ["effort", "Days at sea", "CPUE", "fish_ssb", "discards"])
def test_a_column_that_is_not_a_catch_is_refused(header):
    with refused(header, "is not a catch"):
        fit_parameter(fishery(), KEY, (0, 1), TRUTH.rename({"landings": header}))


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("Landings (kg)", "another unit"),
        ("catch_per_day", "name it"),
        ("x", "name it"),
        ("catch", "discards"),
    ],
)
def test_a_column_that_may_not_hold_the_landings_gets_a_warning(header, words):
    run = fishery().with_settings({f"{GEAR}.landed_fraction": 0.5}).run()
    with pytest.warns(UserWarning, match=words):
        variance_explained(run, TRUTH.rename({"landings": header}))


def test_the_landings_are_picked_from_several_columns_and_missing_years_are_left_out():
    run = fishery().with_settings({KEY: 0.007}).run()
    assert variance_explained(run, TRUTH.with_columns(effort=100)) == 1
    by_year = dict(TRUTH.iter_rows())
    with pytest.warns(UserWarning, match="2 years of the run have no observation"):
        assert variance_explained(run, by_year | {2002: math.nan, 2003: None}) == 1
    with refused("2002 is -999"):
        variance_explained(run, by_year | {2002: -999})
    with refused("2002: 'none'"):
        variance_explained(run, by_year | {2002: "none"})

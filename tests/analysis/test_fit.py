"""Tests the fitting of a scenario's parameters to an observed series."""

import pytest
from pytest import approx

from limanda.analysis import fit_parameter, scan_parameter, variance_explained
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

"""Tests observation error in surveys, and implementation error in managers' decisions."""

import numpy as np
import pytest
from pytest import approx

from managed_stocks import by_age, logistic
from support import refused

FIXED = {"assessment": None, "first_year": None, "rule": {"rule": "constant-catch", "tonnes": 100}}


def spread_and_correlation(logs):
    return logs[:, 0].std(), logs[:, -1].std(), np.corrcoef(logs[:, 1:].ravel(), logs[:, :-1].ravel())[0, 1]


@pytest.mark.parametrize("rho", [0.7, -0.4])
def test_survey_errors_last_from_one_date_to_the_next_and_keep_their_spread_and_mean(rho):
    survey = {"on": "half-year", "bias": 1, "sigma": 0.3, "autocorrelation": rho}
    scenario = logistic(FIXED, survey, 2003, managers={}, **{"fleets.trawl.effort": 0})
    errors = scenario.run(replicates=2000).log.of("surveyed")["index"].to_numpy().reshape(2000, -1) / 1e5
    assert spread_and_correlation(np.log(errors)) == approx((0.3, 0.3, rho), abs=0.02)
    assert errors.mean() == approx(1, abs=0.015)


def test_implementation_errors_last_from_year_to_year_and_a_years_revisions_share_one():
    errs = {"implementation_sigma": 0.3, "implementation_autocorrelation": 0.6, "on": ["01-01", "07-01"]}
    run = logistic(FIXED | errs, last=2005).run(replicates=2000)
    logs = np.log(run.log.of("implemented")["tonnes"].to_numpy().reshape(2000, -1) / 100)
    assert (logs[:, ::2] == logs[:, 1::2]).all()
    assert spread_and_correlation(logs[:, ::2]) == approx((0.3, 0.3, 0.6), abs=0.02)


def test_a_forecast_knows_the_lasting_errors_of_the_past():
    errs = {"implementation_sigma": 0.2, "implementation_autocorrelation": 0.8}
    manager = {"assessment": None, "sets": "catch-target", "lag": 2, "rule": lambda seen: seen.catch_at(0.2)}
    run = logistic(manager | errs, {"bias": 1}, 2013).run()
    decided = run.log.of("rule_applied")["tonnes"].to_numpy()
    start = run.annual["biomass"][-5:].to_numpy()
    assert decided == approx(0.2 * 1e5 / 0.6 * np.log1p(0.6 / 1e5 * start * np.expm1(0.4) / 0.4), rel=1e-5)


def test_the_index_goes_as_a_power_and_the_biomass_seen_follows_it_from_the_first_date():
    run = logistic(FIXED, {"power": 0.5, "bias": 2}, 2005, managers={}).run()
    seen, biomass = run.log.of("surveyed"), run.annual["biomass"].to_numpy()
    assert seen["index"].to_numpy() == approx(2 * biomass**0.5)
    assert seen["biomass"].to_numpy() == approx(2e5 * (biomass / 1e5) ** 0.5)


def test_a_hyperstable_index_hides_a_decline_from_the_assessment():
    fits = logistic(survey={"power": 0.5}, last=2009).run().log.of("assessed")
    assert fits["biomass"].item() > 2 * fits["true_biomass"].item()


def test_advice_has_no_errors_of_implementation():
    with refused("implementation_autocorrelation", "not with advice"):
        by_age({"sets": "advice", "implementation_autocorrelation": 0.5})

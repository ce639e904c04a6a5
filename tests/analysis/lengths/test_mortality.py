"""Tests the estimates of total mortality Z from the lengths of fish, and how their tables are read."""

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import (
    closed_area_bound,
    length_mortality,
    mortality_changes,
    period_means,
    smooth_forward,
)
from limanda.entities import Set
from limanda.scenarios import load, read_table
from support import refused

GROWTH = {"linf": 50, "k": 0.3}


def estimate(table, lc=30, **options):
    return length_mortality(pl.DataFrame(table, strict=False), **GROWTH, lc=lc, **options)


def test_single_fish_and_counts_give_the_same_z():
    expected = 0.3 * (50 - 34) / (34 - 30)
    assert estimate({"length": [29, 30, 36, 36]})["z"].item() == approx(expected)
    assert estimate({"Length (cm)": [29, 30, 36], "Number of fish": [5, 1, 2]}).row(0) == (
        3,
        34,
        approx(expected),
        None,
    )


@pytest.mark.parametrize(("bins", "lc", "mean"), [("midpoint", 29, 33), ("lower-edge", 30, 34)])
def test_the_label_of_a_class_matters_at_the_cut_off(bins, lc, mean):
    row = estimate({"length": [28, 30, 32, 36], "n": [9, 1, 0, 1]}, bins=bins).row(0, named=True)
    assert (row["lc"], row["z"]) == (lc, approx(0.3 * (50 - mean) / (mean - lc)))


def test_a_group_without_an_estimate_is_null_with_the_reason():
    table = estimate({"site": ["a", "b", "c", "d"], "length": [20, 30, 55, 40]}, by="site")
    assert table["z"].to_list() == [None, None, None, approx(0.3)]
    assert [note and note.split()[-1] for note in table["note"]] == ["more", "Lc", "Linf", None]


def test_the_bootstrap_interval_covers_the_truth_about_as_often_as_it_says():
    ages = np.random.default_rng(1).exponential(1 / 0.7, 100 * 150)
    table = estimate(
        {"sample": np.arange(len(ages)) % 100, "length": 50 - 20 * np.exp(-0.3 * ages)},
        by="sample",
        bootstrap=200,
    )
    assert 0.88 <= ((table["z_low"] < 0.7) & (table["z_high"] > 0.7)).mean() < 1


def test_smoother_period_means_and_the_closed_area_bound():
    yearly = estimate({"year": [1, 2, 3, 4, 6], "length": [40, 35, 34, 32, 40]}, by="year")
    assert smooth_forward(yearly)["z_smoothed"].to_list() == [approx(0.8), approx(1.6), None, None, None]
    assert period_means(yearly, [(4, 6)]).row(0) == ("4-6", approx(1.5), 2)
    assert closed_area_bound([0.3, 0.32, 0.53], 0.99) == approx((0.3, 0.69))


def test_missing_lengths_are_left_out_with_a_warning():
    with pytest.warns(UserWarning, match="2 rows"):
        assert estimate({"length": ["40", "NA", "-"]})["n"].item() == 1


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ({"length": [310, 350, 420]}, {}, ["mm", "cm"]),
        ({"tl": [31], "fl": [30]}, {}, ["'tl' or 'fl'"]),
        ({"weight": [31]}, {}, ["no column looks like lengths"]),
        ({"length": range(30, 40), "abundance": range(10)}, {}, ["even steps"]),
        ({"Number": [1, 2, 3], "length": [31, 38, 33]}, {}, ["numbers its rows"]),
        ({"length": [31, 33], "numbers": [10.5, 3]}, {"bootstrap": 10}, ["expanded"]),
        ({"length": [31]}, {"lc": 60}, ["below linf"]),
        ({"length": [31]}, {"by": "lenght"}, ["Did you mean 'length'"]),
    ],
)
def test_a_doubtful_sample_is_refused(table, options, words):
    with refused(*words):
        estimate(table, **options)


@pytest.fixture(scope="module")
def surveyed():
    """A stock that recruits nearly continuously, with a Z of 1 that falls to 0.4 in 1990."""
    changes = {
        "years": [1975, 2000],
        "surveys.outside.on": "month",
        "surveys.outside.sample_size": 10**6,
        "surveys.inside": None,
    }
    scenario = load("closed-area", changes | {"stocks.flounder.mixing": None}).with_timeline(
        Set(at=1990, key="fleets.trawl.effort", value=0.4)
    )
    return length_mortality(scenario.run(), linf=50, k=0.335, lc=30, by="year")


def test_the_estimator_recovers_the_true_z_of_a_simulated_stock(surveyed):
    assert surveyed.filter(year=1989)["z"].item() == approx(1, rel=0.02)


def test_the_non_equilibrium_estimator_mends_the_lag(surveyed):
    assert surveyed.filter(year=1991)["z"].item() > 0.6
    periods = mortality_changes(surveyed.filter(pl.col("year") > 1982), linf=50, k=0.335, lc=30).periods
    assert periods["z"].to_list() == approx([1, 0.4], rel=0.03)
    assert periods["since"][1] == approx(1989.5, abs=0.2)  # A year's label stands for its middle here.


HAULS = {"haul": [1] * 4 + [2] * 4, "length": [26, 27, 31, 42, 26, 29, 35, 44]}
COUNTS = [90, 70, 20, 1, 80, 45, 6, 1]


def mean_length(table, **options):
    return length_mortality(table, linf=50, k=0.3, lc=25, **options)["mean_length"][0]


@pytest.mark.parametrize("name", ["CANoAtLngt", "NoAtLen", "n_at_length"])
def test_the_usual_names_of_counts_are_known(name):
    assert mean_length(pl.DataFrame(HAULS | {name: COUNTS})) == approx(
        np.average(HAULS["length"], weights=COUNTS)
    )


@pytest.mark.parametrize("columns", [["haul", "length", "Antall"], ["length", "Antall"]])
def test_a_column_that_may_be_a_count_is_asked_about(columns):
    table = pl.DataFrame(HAULS | {"Antall": COUNTS}).select(columns)
    with refused("'Antall' may count"):
        mean_length(table)
    assert mean_length(table, count="none") == approx(np.mean(HAULS["length"]))


def test_columns_that_label_or_measure_single_fish_raise_no_doubt():
    others = {"Fisk": range(1, 9), "Vekt": np.array(HAULS["length"]) ** 3, "Kjonn": [1, 2, 2, 1, 2, 1, 1, 2]}
    assert mean_length(pl.DataFrame(HAULS | others).rename({"haul": "Hal"})) == approx(
        np.mean(HAULS["length"])
    )


@pytest.mark.parametrize("code", [99, 99.9, 999, 9999, -9, 500])
def test_a_length_that_may_be_a_code_is_asked_about(code, limanda):
    pl.DataFrame({"length": [26.0, 30, code, 34, 26]}).write_csv("fish.csv")
    words = ("mortality", "fish.csv", "--linf=50", "--k=0.3", "--lc=25", "--format=csv")
    assert f"{code}" in limanda(*words, status=2).err
    with pytest.warns(UserWarning, match="1 rows without a length"):
        assert mean_length(read_table("fish.csv", missing=code)) == 29
    if code > 0:
        assert limanda(*words, "--missing=none").out.splitlines()[1].startswith("5,")


def test_a_count_that_may_be_a_code_is_asked_about():
    with refused("9999", "missing"):
        mean_length(pl.DataFrame({"length": [26, 30, 34], "count": [40, 9999, 3]}))


@pytest.mark.parametrize("mean_length", [30.01, 49.99])
def test_a_z_on_a_limit_of_the_fit_gets_a_warning(mean_length):
    table = pl.DataFrame({"year": range(2000, 2005), "mean_length": mean_length, "n": 100})
    with pytest.warns(UserWarning, match="period 1 is at the fit's limit"):
        mortality_changes(table, **GROWTH, lc=30, changes=0)


def test_periods_and_closed_areas_without_values_get_their_cause():
    yearly = estimate({"length": [33, 36], "year": [2000, 2001]}, by="year")
    for periods in ([], (2000, 2001)):
        with refused("expected pairs of years"):
            period_means(yearly, periods)
    with pytest.warns(UserWarning, match="2001-2000 has no years"):
        period_means(yearly, [(2001, 2000)])
    with refused("one or more values"):
        closed_area_bound([], 1)

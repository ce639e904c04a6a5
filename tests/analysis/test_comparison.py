"""Tests comparisons of scenarios: their metrics, paired differences, tables and saved folders."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx
from scipy import stats

from limanda.analysis import Comparison, compare, open_comparison
from limanda.analysis.metrics import compare_landings
from limanda.entities import Close
from limanda.entities.parameters.settings import replace_fields
from support import fishery, fleet, grounds, refused, same
from vessel_fisheries import vast

BASE = fishery(trawl=fleet(200, {"price": 5, "landed_fraction": 0.8}, cost=2)).with_settings(
    {"stocks.fish.recruitment.sigma": 0.5}
)


@pytest.fixture(scope="module")
def comparison():
    scenarios = {"open": BASE, "rested": BASE.with_timeline(Close(at=2002, until=2002.5))}
    return compare(
        scenarios,
        replicates=30,
        seed=1,
        limit=600,
        discount=0.1,
        metrics={"best": lambda years: years["catch"].max()},
    )


def test_each_metric_is_what_its_name_says(comparison):
    years = comparison.runs["rested"].annual.filter(replicate=4)
    landings, row = (
        years["landings"].to_numpy(),
        comparison.replicates.filter(scenario="rested", replicate=4).row(0, named=True),
    )
    assert row["discounted_landings"] == approx(landings @ 1.1 ** -np.arange(5))
    assert row["variation"] == approx(np.abs(np.diff(landings)).sum() / landings[1:].sum())
    assert (row["closed"], row["profit"], row["best"]) == approx(
        (0.1, 5 * landings.mean() - 360, years["catch"].max())
    )
    lowest = comparison.runs["open"].annual["ssb"].to_numpy().reshape(30, 5).min(1)
    assert 0 < comparison.summary["risk"][0] == approx((lowest < 600).mean())


def test_differences_are_paired_and_have_a_t_interval(comparison):
    base, other = (
        comparison.replicates.filter(scenario=name)["ssb"].to_numpy() for name in ("open", "rested")
    )
    row = comparison.differences.filter(metric="ssb").row(0, named=True)
    assert (row["low"], row["high"]) == approx(tuple(stats.ttest_rel(other, base).confidence_interval()))
    assert row["higher"] == 1


def test_short_term_loss_long_term_gain_and_breaking_even():
    base = np.full(7, 10.0)
    assert compare_landings(base, np.array([10, 4, 8, 13, 13, 13, 15]), 2, 2) == approx(
        {"short_term": -40, "long_term": 40, "break_even": 5}
    )
    assert compare_landings(base, base - 1, 2, 2)["break_even"] is None
    assert compare_landings(base, base + 1, 2, 2)["break_even"] == 0


def test_a_saved_comparison_opens_again(comparison):
    comparison.save("out")
    comparison.save("out")
    same(open_comparison("out").summary, comparison.summary.drop("best"))
    same(open_comparison("out", own_metrics=True).replicates, comparison.replicates)


def test_a_saved_metric_of_a_users_never_becomes_ours_of_that_name_and_is_in_a_later_report(limanda):
    def cost(years):
        """Of the survey."""
        return years["landings"].min()

    first = compare(
        {"a": grounds(), "b": grounds(Close(at=2002))}, metrics={"cost": cost, "years": len}, by="area"
    )
    first.save("out")
    open_comparison("out", own_metrics=True).save("out")
    opened = open_comparison("out")
    for by in ("area", None):
        same(opened.by(by).summary, first.by(by).summary.drop("years"))
    assert opened.by("fleet").summary["cost"].is_null().all()
    limanda("report", "out")
    assert all(
        docstring in Path("out/report.html").read_text("utf-8") for docstring in (cost.__doc__, len.__doc__)
    )


def test_the_short_and_long_term_keep_to_the_years_named(comparison):
    whole = comparison.runs
    summary = Comparison(whole, replace_fields(comparison.yardsticks, years=(2003, 2004))).summary
    base, rested = (
        result.annual.filter(pl.col("year").is_in([2003, 2004]))["landings"].sum()
        for result in whole.values()
    )
    assert summary["short_term", "long_term"].row(1) == approx([100 * (rested / base - 1)] * 2)


def test_what_cannot_be_compared_is_refused():
    with refused("same years"):
        compare([BASE, BASE.with_settings({"years": [2001, 2003]})])
    with refused("'odd'", "nan"):
        _ = compare([BASE], metrics={"odd": lambda years: float("nan")}).summary


def test_by_fleet_and_by_area_the_tables_have_effort_money_and_days_open(limanda):
    fleets = {"trawl": fleet(90, {"price": 2}, cost=1), "nets": fleet(30, {"price": 3})}
    scenarios = {"open": grounds(fleets=fleets)}
    scenarios["shut"] = scenarios["open"].with_timeline(Close(at=2001, areas="B", fleets="nets"))
    comparison = compare(scenarios, by="fleet", out="out")
    trawl, nets = comparison.summary.filter(scenario="shut").to_dicts()
    assert (trawl["fleet"], trawl["effort"], trawl["cost"], trawl["days_open"]) == ("trawl", 90, 90, 365)
    assert (nets["revenue"], nets["days_open"]) == approx((3 * nets["landings"], 365 * 2 / 3))
    assert comparison.differences.filter(metric="days_open")["difference"].to_list() == approx([0, -365 / 3])
    assert open_comparison("out").summary.equals(comparison.summary)
    assert comparison.by("area").summary["effort"].to_list() == approx([40, 40, 40, 45, 30, 45])
    assert "days_open" in limanda("compare", "cod", "cod", "--by", "fleet", "--no-report").out
    with refused("fleets", "fleet"):
        compare(scenarios, by="fleets")


def test_days_open_are_those_of_a_fleets_own_areas():
    fleets = {"pots": fleet(areas=["A"])}
    shut = {name: grounds(Close(at=2001, areas=list(name)), fleets=fleets) for name in ("A", "BC")}
    summary = compare(shut, by="fleet").summary
    assert summary.select("days_open", "closed").rows() == [(0, 1), (365, 0)]


def test_vessels_have_the_spread_of_their_incomes():
    comparison = compare([vast(vessels=3, hold=[5, 10, 20])], by="fleet")
    incomes, (row,) = comparison.runs["scenario"].vessels["profit"], comparison.summary.to_dicts()
    assert (row["income_median"], row["income_spread"]) == approx((incomes.median(), incomes.std(ddof=0)))
    assert incomes.min() < row["income_low"] < row["income_median"] < row["income_high"] < incomes.max()


SEASONS = {
    "reserve": [Close(at=2001, areas="A")],
    "four months": [Close(at="01-01", until="05-01")],
    "in turn": [
        Close(at="01-01", until="07-01", areas=["A", "B"]),
        Close(at="04-01", until="10-01", areas="C"),
    ],
}


def test_the_season_is_the_days_on_which_a_fleet_could_fish_anywhere():
    comparison = compare({name: grounds(*entries) for name, entries in SEASONS.items()}, by="fleet")
    assert comparison.summary["days_open"].to_list() == approx([365 * 2 / 3, 365 * 2 / 3, 365 / 2])
    assert comparison.summary["season_days"].to_list() == approx([365, 365 * 2 / 3, 365 * 3 / 4])
    by_area = comparison.by("area").summary
    assert by_area["season_days"].to_list() == approx(by_area["days_open"].to_list())


def test_a_log_without_the_season_gives_it_only_where_the_areas_settle_it():
    runs = {name: grounds(*SEASONS[name]).run() for name in ("reserve", "in turn")}
    runs["one area"] = fishery(*SEASONS["four months"]).run()
    for run in runs.values():
        run.fleets = run.fleets.with_columns(open_anywhere_for=pl.lit(None, pl.Float64))
    days = Comparison(runs).by("fleet").summary["season_days"].to_list()
    assert days == [365, None, approx(365 * 2 / 3)]

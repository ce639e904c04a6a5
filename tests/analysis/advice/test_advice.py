"""Tests catch options, and the production model fitted to a user's table."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx

from limanda.analysis import assess, catch_options
from limanda.entities import Quota, Set
from limanda.scenarios import load
from managed_stocks import by_age
from support import FORMS, fishery, fleet, grounds, names_in, refused


def test_an_option_is_what_a_run_at_that_effort_gives_whatever_the_quota():
    def scenario(*timeline):
        fleets = {
            "trawl": fleet(gear={"landed_fraction": 0.7}, seasons=[2, 0, 1]),
            "nets": fleet(40, max_effort=40),
        }
        return grounds(*timeline, fleets=fleets, years=(2001, 2004))

    harder = [
        Set(at=2003, key=f"fleets.{name}.catches.fish.catchability", factor=1.5) for name in ("trawl", "nets")
    ]
    year, after = scenario(*harder).run().annual[2:].to_dicts()
    limited = scenario(Quota(at=2003, stock="fish", tonnes=1e4)).with_settings({"years": (2001, 2003)})
    for row in catch_options(limited, f=[year["fbar"]], catch=[year["catch"]], year=2003).to_dicts():
        assert [row[name] for name in ("fbar", "catch", "landings", "ssb")] == approx(
            [year[name] for name in ("fbar", "catch", "landings", "ssb")]
        )
        assert row["ssb_next"] == approx(after["ssb"]) and row["note"] is None


def test_options_follow_the_managed_years_before_without_chance():
    scenario = by_age(
        {"assessment": None, "sets": "effort", "on": "10-01", "starts": "01-01"}, {"bias": 1}, 2004
    )
    calm = scenario.with_settings({"stocks.fish.recruitment.sigma": 0, "surveys.s.sigma": 0}).run().annual
    options = catch_options(scenario, year=2004)
    assert options["basis"][[0, 3]].to_list() == ["F = 0", "F = F(2003)"]
    assert options.row(3)[1:3] == approx(calm.select("fbar", "catch").row(3))
    assert options["catch_change"][3] == approx(100 * (calm["catch"][3] / calm["catch"][2] - 1))


def test_an_idle_fleet_has_options_and_one_out_of_reach_says_so():
    options = catch_options(fishery(trawl=fleet(0)), f=[0.3], catch=[1e9])
    assert options["fbar"][0] == approx(0.3) and options["note"].to_list() == [
        None,
        "out of reach; this is the most",
    ]
    with refused("F(2001) is 0"):
        catch_options(fishery(trawl=fleet(0)))
    with refused("year", "2001 to 2005"):
        catch_options(fishery(), year=2006)


def test_vessels_are_rationed_to_an_option():
    scenario = load("derby", {"years": (2025, 2025), "timeline": []})
    assert catch_options(scenario, f=[0.1])["fbar"].item() == approx(0.1, rel=5e-3)


def test_the_command_prints_options(limanda):
    rows = json.loads(limanda("options", "cod", "--f", "0,0.3", "--catch", "[5e4]", "--format", "json").out)
    assert list(rows[0])[:5] == ["basis", "fbar", "catch", "landings", "ssb_next"]
    assert (rows[0]["catch"], rows[1]["fbar"], rows[2]["catch"]) == approx((0, 0.3, 5e4))
    assert "of 0 or more" in limanda("options", "cod", "--f=-1", status=2).err
    assert "thousands without" in limanda("options", "cod", "--catch", "20,000", status=2).err


def made_up(initial=1.0):
    """r is 0.4, K 50,000 and q 0.002."""
    catches, biomass = (
        [2000, 4000, 7000, 9000, 9000, 7000, 3000, 2000, 2000, 3000, 4000, 4000],
        [5e4 * initial],
    )
    for catch in catches[:-1]:
        biomass.append(biomass[-1] + 0.4 * biomass[-1] * (1 - biomass[-1] / 5e4) - catch)
    return pl.DataFrame({"year": range(2001, 2013), "catch": catches, "index": 0.002 * np.array(biomass)})


@pytest.mark.parametrize(("initial", "given"), [(1, 1), (0.7, 0.7), (0.7, "free")])
def test_exact_data_give_the_truth_with_gaps_in_the_index_and_in_any_order(initial, given):
    table = made_up(initial)
    gappy = table.with_columns(
        pl.when(pl.col("year") % 4 > 0).then("index"), pl.when(pl.col("year") < 2012).then("catch")
    )
    found = assess(gappy.reverse(), initial=given).summary.row(0)
    assert found == approx((0.4, 5e4, 0.002, 5000, table["index"][-1] / 100, 0, initial), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize("form", ["utf-16 with tabs", "untidy headers", "workbook"])
def test_the_command_fits_a_table_in_any_form_and_draws_it(form, limanda):
    Path("mine.dat").write_bytes(FORMS[form]([made_up().columns, *made_up().rows()]))
    (row,) = json.loads(limanda("assess", "mine.dat", "--format", "json").out)
    assert (row["r"], row["msy"]) == approx((0.4, 5000))
    assert names_in("runs/assess-mine") == ["assessment.json", "fit.csv", "fit.png", "years.csv"]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda table: table.filter(pl.col("year") != 2005), "no row for 2005"),
        (lambda table: pl.concat([table, table[3]]), "is there twice"),
        (
            lambda table: table.with_columns(pl.when(pl.col("year") != 2003).then("catch")),
            "the catch is missing",
        ),
        (lambda table: table.with_columns(pl.col("index") * (pl.col("year") != 2003)), "has no logarithm"),
        (lambda table: table.rename({"index": "survey"}), "unknown column 'index'"),
        (lambda table: table[:3], "too few indices"),
        (lambda table: table.with_columns(index=5.0), "the fit failed"),
        (lambda table: table.with_columns(catch=0), "no catch"),
    ],
)
def test_a_table_that_cannot_be_fitted_gets_the_cause(spoil, words):
    with refused(words):
        assess(spoil(made_up()))


def test_one_column_cannot_be_both_the_catch_and_the_index():
    with refused("must be three columns"):
        assess(made_up(), catch="index")

"""Tests the import of folders of tables: which file holds what, in which unit, and the checks of both."""

from pathlib import Path

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import assessed_stock
from assessed_stock import (
    CATCH,
    LANDINGS,
    MATURE,
    SSB,
    TAF,
    WEIGHT,
    F,
    M,
    N,
    history,
    imported,
    long,
    taf,
    wide,
    write,
)
from limanda.entities import Close
from limanda.scenarios import load
from support import refused

NO_TOTALS = {"output/summary": None}
ONE_WEIGHT = {f"data/{name}": None for name in ("wlandings", "wdiscards", "latage", "datage")} | NO_TOTALS


def weights(times):
    return {name: TAF[name] * times for name in TAF if name.startswith("data/w")}


def test_twins_reports_and_cohort_tables_are_listed_and_not_used():
    others = dict.fromkeys(("data/wstock_full", "data/wcatchCohorts", "report/natage"), 2 * WEIGHT)
    scenario, report = imported(taf(changes=others), from_year=2011)
    assert history(scenario, "landings") == approx(LANDINGS)
    assert "not used: data/wcatchCohorts.csv, data/wstock_full.csv, report/" in report
    assert "Fbar is over ages 2 to 3, as in the source" in report


@pytest.mark.parametrize(
    "name", ["wcatch", "catch.wt", "dab_weca", "Catch weights (kg)", "wcatch_2017", "WAA_catch"]
)
def test_catch_weights_are_found_by_their_usual_names(name):
    scenario, _ = imported(taf(changes=ONE_WEIGHT | {name: 2 * WEIGHT}), average_years=1)
    assert scenario.fleets["fleet"].catches["dab"].landings_weight == approx(2 * WEIGHT[-1])


def test_a_file_may_be_named_after_its_kind():
    scenario, _ = imported(taf(changes=ONE_WEIGHT | {"landed_fraction": assessed_stock.KEPT}))
    assert scenario.fleets["fleet"].catches["dab"].landed_fraction == approx(assessed_stock.KEPT[0])


@pytest.mark.parametrize(("name", "kind"), [("mean_wt", "catch-weight"), ("retained", "landed-fraction")])
def test_a_file_that_may_hold_what_would_be_assumed_is_asked_about(name, kind):
    folder = taf(changes=ONE_WEIGHT | {name: assessed_stock.KEPT})
    with refused(f"{name}.csv may hold {kind}", f"--file {kind}=none"):
        imported(folder)
    assert f"not used: {name}.csv" in imported(folder, files={kind: "none"})[1]
    assert "not used" not in imported(folder, files={kind: f"{name}.csv"})[1]


@pytest.mark.parametrize(
    ("of_f", "of_m"), [(0.1, 0.5), (0.6, 0), (0, 0.3), (1, 1), ([0, 0.1, 0.4, 0.5], 0.2)]
)
def test_different_parts_of_f_and_m_before_spawning_are_kept(of_f, of_m):
    parts = {"data/propf": None, "data/propm": None, "harvest.spwn": of_f + 0 * F, "m.spwn": of_m + 0 * F}
    scenario, _ = imported(taf(changes=parts | NO_TOTALS), from_year=2011)
    assert history(scenario, "ssb") == approx((N * WEIGHT * MATURE * np.exp(-F * of_f - M * of_m)).sum(1))


@pytest.mark.parametrize("recruits", [4321, 0, np.nan])
def test_the_sources_own_numbers_start_the_first_projected_year(recruits):
    own = {
        "output/natage": np.vstack([N, [recruits, 9000, 3000, 2000]]),
        "data/wstock": np.vstack([WEIGHT, [1, 2, 3, 4]]),
    }
    for options in ({}, {"from_year": 2017}):
        fish = imported(taf(changes=own), **options)[0].stocks["dab"]
        assert fish.numbers == approx([recruits if recruits > 0 else fish.recruitment.mean, 9000, 3000, 2000])
        assert fish.weight == {"2017": (1, 2, 3, 4), "later": approx(WEIGHT[3:].mean(0))}


def test_survivors_fill_a_gap_in_the_first_projected_year():
    scenario, report = imported(taf(changes={"output/natage": np.vstack([N, [5000, 9000, 3000, 0]])}))
    assert scenario.stocks["dab"].numbers == approx([5000, 9000, 3000, (N * np.exp(-F - M))[-1, 2:].sum()])
    assert "no fish of age 4 in 2017" in report


def test_the_stock_recruit_pairs_are_kept():
    fish = imported(taf(), recruitment="resampled")[0].stocks["dab"]
    assert list(fish.known_recruits.values()) == list(fish.recruitment.values) == approx(N[:, 0])
    assert list(fish.earlier_ssb.values()) == approx(SSB)


def test_young_ages_that_the_inputs_lack_are_left_out_if_unfished():
    folder = taf(changes=ONE_WEIGHT | {"output/fatage": F * [0, 1, 1, 1]})
    write(folder / "data/maturity.csv", [[row[0], *row[2:]] for row in wide(MATURE)])
    scenario, report = imported(folder)
    assert scenario.stocks["dab"].ages == (2, 4) and "Ages below 2 are left out" in report
    write(folder / "output/fatage.csv", wide(F))
    with refused("maturity.csv has ages 2 to 4, but 1 is needed"):
        imported(folder)


def test_a_long_table_may_have_fleets():
    folder = taf(changes=ONE_WEIGHT | {"output/fatage": None})
    rows = [*long(assessed_stock.TRAWL, "trawl"), *long(assessed_stock.NET, "net"), *long(F, "Total")]
    write(folder / "f.csv", [["fleet", "year", "age", "value"], *rows])
    scenario, _ = imported(folder, from_year=2011)
    assert list(scenario.fleets) == ["trawl", "net"] and history(scenario, "ssb") == approx(SSB)


def test_a_year_in_which_a_fleet_is_idle_says_nothing_of_its_catch_weights():
    folder = taf(changes=ONE_WEIGHT | {"output/fatage": None})
    idle = assessed_stock.NET * (np.arange(6) < 5)[:, None]
    write(folder / "f.csv", [["fleet", "year", "age", "value"], *long(F, "trawl"), *long(idle, "net")])
    rows = [*long(WEIGHT, "trawl"), *long(2 * WEIGHT, "net")[:-4]]
    write(folder / "wcatch.csv", [["fleet", "year", "age", "value"], *rows])
    net = imported(folder)[0].fleets["net"].catches["dab"]
    assert net.landings_weight[1:] == approx(2 * WEIGHT[3:5, 1:].mean(0))


def test_one_table_or_workbook_may_hold_everything(limanda):
    tables = {name.partition("/")[2]: values for name, values in TAF.items()}
    by_age = {name: values for name, values in tables.items() if name != "summary"}
    rows = [
        ["variable", "year", "age", "value"],
        *(row for name, values in by_age.items() for row in long(values, name)),
    ]
    columns = [
        [*cells[0][:2], *(cell[2] for cell in cells)]
        for cells in zip(*map(long, by_age.values()), strict=True)
    ]
    for name, sheets in {
        "kinds": {name: wide(values) for name, values in tables.items()},
        "runs": {"a": rows, "b": rows},
    }.items():
        with xlsxwriter.Workbook(f"{name}.xlsx") as book:
            for title, cells in sheets.items():
                sheet = book.add_worksheet(title)
                for at, row in enumerate(cells):
                    sheet.write_row(at, 0, row)
    for path in (
        write("rows.csv", rows),
        write("columns.csv", [["year", "age", *by_age], *columns]),
        "kinds.xlsx",
    ):
        assert history(imported(path, from_year=2011)[0], "landings") == approx(LANDINGS)
    limanda("import", "runs.xlsx", "--sheet", "b", "--from", 2011, "--out", "b.toml")
    assert history(load("b.toml"), "ssb") == approx(SSB)
    with refused("no workbook", "'b'"):
        imported("rows.csv", sheet="b")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (weights(1000), "thousands and its weights g"),
        ({"output/natage": N * 1000}, "single fish and its weights kg"),
        ({"output/natage": N / 1000}, "millions and its weights kg"),
        (weights(1000) | {"output/natage": N / 1000}, "millions and its weights g"),
        ({"data/wlandings": 1200 * WEIGHT}, "landings-weight is in g"),
        ({"output/summary": {"SSB (kt)": SSB / 1000}}, "thousands and its weights kg"),
    ],
)
def test_units_are_settled_by_the_sources_totals(changes, words):
    scenario, report = imported(taf(changes=changes), from_year=2011)
    assert history(scenario, "catch") == approx(CATCH) and history(scenario, "recruits") == approx(N[:, 0])
    assert words in report


@pytest.mark.parametrize(
    ("changes", "unit"),
    [
        (weights(1000) | NO_TOTALS, "weights=g"),
        ({"output/summary": {"SSB": SSB / 1000}}, "totals=kt"),
        (weights(2.20462262), "weights=lb"),
        ({"output/summary": {"SSB": SSB / 1000}, "output/natage": N / 1000}, "totals=kt"),
        (
            NO_TOTALS | {"output/natage": N / 1000, "data/catage": assessed_stock.SLOTS["catch.n"]},
            "numbers=millions",
        ),
        ({"data/maturity": 100 * MATURE}, "maturity=percent"),
    ],
)
def test_a_unit_that_nothing_settles_is_asked_for(changes, unit, limanda):
    folder = taf(changes=changes)
    assert f"--unit {unit[:7]}" in limanda("import", folder, "--out", "a.toml", status=2).err
    limanda("import", folder, "--unit", unit, "--from", 2011, "--out", "a.toml")
    assert history(load("a.toml"), "ssb") == approx(SSB)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"data/propf": None, "data/propm": None},
            ["--value f-before-spawning=0.25 --value m-before-spawning=0.25"],
        ),
        ({"output/summary": {"SSB": SSB / 2}}, ["females"]),
        ({"data/wstock": WEIGHT * [1, 1, 1, 0.5]}, ["spawning biomass", "--file stock-weight=FILE"]),
        (ONE_WEIGHT | {"output/summary": {"Removals": CATCH}}, ["stand in", "--file catch-weight=FILE"]),
        (
            {
                "data/wstock": None,
                "data/wstock (kg)": WEIGHT / 1000,
                "data/wlandings": None,
                "data/wdiscards": None,
                "output/natage": None,
                "output/n_thousands": N,
            },
            ["unit is likely"],
        ),
    ],
)
def test_a_gap_is_an_error_that_names_the_likely_cause(changes, words):
    with refused(*words, "summary.csv", "--tolerance"):
        imported(taf(changes=changes))
    assert not Path("dab.toml").exists()


@pytest.mark.parametrize(
    ("title", "thousands"),
    [("Stock numbers (millions)", 1e3), ("# Numbers*10**-4", 10), ("N ('000 000)", 1e3), ("N (x 10^9)", 1e6)],
)
def test_a_title_may_state_the_unit(title, thousands):
    write(taf(changes=NO_TOTALS) / "output/natage.csv", [[title], *wide(N / thousands)])
    assert history(imported("taf", from_year=2011)[0], "ssb") == approx(SSB)


@pytest.mark.parametrize("values", [100 * MATURE, MATURE])
def test_shares_under_a_percent_sign_may_be_either(values):
    write(taf() / "data/maturity.csv", [["Maturity (%)"], *wide(values)])
    assert history(imported("taf", from_year=2011)[0], "ssb") == approx(SSB)


def test_a_matrix_may_lack_its_corner_as_r_writes_it():
    write(taf() / "output/natage.csv", [[f'"{age}"' for age in range(1, 5)], *wide(N)[1:]], " ")
    assert history(imported("taf", from_year=2011)[0], "ssb") == approx(SSB)


def test_years_after_the_last_catch_are_a_forecast_and_one_stale_table_does_not_end_the_history():
    forecast = ONE_WEIGHT | {"output/summary": {"SSB": SSB[:4], "Landings": CATCH[:4]}}
    assert imported(taf("a", forecast))[0].years[0] == 2015
    assert imported(taf("b", {"data/catage": N[:2] / 9}))[0].years[0] == 2017


def test_all_tables_that_stop_short_are_named_at_once_and_a_weightless_catch_is_told():
    with refused("natmort.csv has years 2011 to 2013", "wstock.csv has years 2011 to 2015"):
        imported(taf("a", {"data/natmort": M[:3], "data/wstock": WEIGHT[:5], "wcatch": WEIGHT}))
    assert "at age 3 is 0" in imported(taf("b", ONE_WEIGHT | {"wcatch": WEIGHT * [1, 1, 0, 1]}))[1]


def test_units_that_the_totals_cannot_tell_apart_are_both_named():
    folder = taf(changes=weights(100) | {"output/natage": N / 100})
    assert "Millions and g give the same tonnes; if so, give --unit weights=g" in imported(folder)[1]
    scenario, _ = imported(folder, units={"weights": "g"}, from_year=2011)
    assert scenario.stocks["dab"].numbers == approx(10 * N[0]) and history(scenario, "ssb") == approx(SSB)


def test_a_gap_passes_up_to_one_percent_or_the_tolerance():
    assert "-0.89%" in imported(taf("a", {"output/summary": {"SSB": SSB * 1.009}}))[1]
    folder = taf("b", {"output/summary": {"SSB": SSB * 1.011}})
    with refused("1.1%", "--tolerance 0.011"):
        imported(folder)
    assert "-1.09%" in imported(folder, tolerance=0.011)[1]


def test_a_gap_in_early_years_is_told_and_a_lost_last_year_is_refused():
    assert (
        "up to 50.0% in 2012" in imported(taf("a", {"output/summary": {"SSB": SSB * [1, 2, 1, 1, 1, 1]}}))[1]
    )
    with refused("catch for 2016", "cut short"):
        imported(taf("b", {"output/fatage": F[:-1]}))


def test_a_summary_that_cannot_be_read_does_not_drop_the_check_in_silence():
    write(taf() / "output/summary.csv", [["Year", "SSB"], [2016, "#REF!"]])
    with refused("summary.csv, row 2", "--file ssb=none"):
        imported("taf")
    assert "not used: output/summary.csv" in imported("taf", files={"ssb": "none"})[1]


def test_a_catch_that_is_met_in_most_years_is_a_fitted_one():
    n = N.copy()
    n[-1, 0] *= 3
    with refused("the catch that is worked out"):
        imported(taf(changes={"output/natage": n}))


def test_an_observed_catch_need_not_be_met():
    observed = {name: TAF[name] * 1.1 for name in ("data/latage", "data/datage")}
    _, report = imported(taf(changes=observed | {"output/summary": {"SSB": SSB, "Catch": CATCH * 1.1}}))
    assert "-9.09%" in report and "need not match" in report


def test_values_stand_in_for_files(limanda):
    folder = taf(changes={f"data/{name}": None for name in ("natmort", "propf", "propm")})
    values = ["natural-mortality=0.4,0.3,0.2,0.2", "f-before-spawning=0.25", "m-before-spawning=0.25"]
    limanda("import", folder, *(f"--value={value}" for value in values), "--from", 2011, "--out", "a.toml")
    assert history(load("a.toml"), "ssb") == approx(SSB)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"from_year": 2017}, ["from_year", "2011", "2016"]),
        ({"values": {"maturity": [0, 1]}}, ["maturity has 2 values"]),
        ({"values": {"maturity": 50}}, ["maturity", "50"]),
        ({"values": {"f": 0.2}}, ["as a file"]),
        ({"values": {"maturity": 1}, "files": {"maturity": "a.csv"}}, ["both"]),
        ({"units": {"weights": "stone"}}, ["stone", "kg"]),
        ({"units": {"weight": "g"}}, ["weights"]),
        ({"files": {"maturity": "gone.csv"}}, ["gone.csv", "no such file"]),
        ({"files": {"maturity": "none"}}, ["no maturity"]),
    ],
)
def test_a_wrong_option_is_refused(options, words):
    with refused(*words):
        imported(taf(), **options)


def test_reference_points_are_read_from_a_table_of_them():
    write(taf() / "data/refpts.csv", [["name", "value"], ["Blim", 1500], ["Fmsy", 0.31]])
    assert "its reference points: Blim 1500, Fmsy 0.31" in imported("taf")[1]


def test_a_closure_in_a_replay_changes_what_follows_it():
    scenario, _ = imported(taf(), from_year=2011)
    f = F * [[1], [1], [0], [1], [1], [1]]
    ssb = (assessed_stock.numbers(f) * np.exp(-0.25 * (f + M)) * MATURE * WEIGHT).sum(1)
    assert history(scenario.with_timeline(Close(at=2013, until=2014)), "ssb") == approx(ssb)


def test_a_replay_says_how_far_it_strays():
    n = N * [[1], [1], [1], [1.25], [1], [1]]
    n[:, 0] = N[:, 0]
    _, report = imported(taf(changes=NO_TOTALS | {"output/natage": n}), from_year=2011)
    assert "SSB strays from the source's by at most 20.00% (in 2014" in report and "state-space" in report


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(2, 7), st.sampled_from(["geometric-mean", "beverton-holt"]))
def test_any_history_is_replayed(tmp_path_factory, seed, ages, recruitment):
    random = np.random.default_rng(seed)
    f, m, mature, weight, of_f, of_m = random.uniform(0.01, 1, (6, 6, ages))
    f[random.integers(5)] *= random.integers(2)
    n = assessed_stock.numbers(f, m, random.uniform(1e3, 1e4, ages), random.uniform(1e3, 1e4, 5))
    tables = {"n": n, "f": f, "m": m, "mat": mature, "west": weight, "pf": of_f, "pm": of_m}
    folder = taf(tmp_path_factory.mktemp("any"), dict.fromkeys(TAF) | tables)
    scenario, _ = imported(folder, from_year=2011, recruitment=recruitment)
    assert history(scenario, "ssb") == approx((n * np.exp(-f * of_f - m * of_m) * mature * weight).sum(1))
    assert history(scenario, "catch") == approx((n * f / (f + m) * (1 - np.exp(-f - m)) * weight).sum(1))

"""Tests that one made-up stock gives the same answers from every format that can be imported."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import assessed_stock
from assessed_stock import CATCH, FORMATS, LANDINGS, MATURE, SLOTS, SSB, WEIGHT, F, M, N, history, imported
from limanda.scenarios.importing.builder import scenario_fleet_names
from support import refused

pytestmark = pytest.mark.filterwarnings("ignore:.*Windows-1252")


@pytest.mark.parametrize("form", FORMATS)
def test_a_replay_has_the_sources_spawners_and_catch(form):
    scenario, report = imported(FORMATS[form]("a"), from_year=2012)
    assert history(scenario, "ssb") == approx(SSB[1:]) and history(scenario, "catch") == approx(CATCH[1:])
    assert "its SSB is the source's" in report and f"{SSB[-1]:,.0f}" in report
    assert not Path("code-was-run").exists()


@pytest.mark.parametrize("form", FORMATS)
def test_a_folder_leads_to_its_assessment_and_the_run_goes_on_from_the_survivors(form):
    FORMATS[form]("a")
    Path("a/notes.pdf").write_bytes(b"%PDF")
    scenario, report = imported("a")
    assert scenario.years == (2017, 2036) and "not used: notes.pdf" in report
    assert scenario.stocks["dab"].numbers[1:] == approx(
        assessed_stock.numbers(recruits=[*N[1:, 0], 0])[-1, 1:]
    )
    assert scenario.run().annual["fbar"].to_numpy() == approx(F[3:, 1:3].mean())


@pytest.mark.parametrize(
    ("form", "fleets"), [("sam", ["Trawl", "Gill-net"]), ("asap", ["fleet-1", "fleet-2"])]
)
def test_fleets_and_their_discards_are_kept(form, fleets):
    scenario, _ = imported(FORMATS[form]("a"), from_year=2011)
    assert list(scenario.fleets) == fleets and scenario.stocks["dab"].fbar_ages == (2, 3)
    assert history(scenario, "landings") == approx(LANDINGS)
    assert scenario.fleets[fleets[1]].effort == approx(0.03)


def test_no_two_fleets_get_one_name():
    assert scenario_fleet_names(["Otter trawl", "7", ""]) == ["Otter-trawl", "fleet-7", "fleet-3"]
    assert scenario_fleet_names(["A B", "A/B"]) == scenario_fleet_names(["2", ""]) == ["fleet-1", "fleet-2"]


@pytest.mark.parametrize("form", ["asap", "wham", "synthesis"])
def test_reference_points_are_kept_in_the_file(form):
    imported(FORMATS[form]("a"))
    assert " 0.21" in Path("dab.toml").read_text().partition("its reference points:")[2][:30]


def test_stock_synthesis_may_list_another_fecundity_for_its_last_year_than_it_used():
    path = FORMATS["synthesis"]("a")
    text = re.sub(r"(Fecund NA 2016 1 1 0).*", r"\1 9 9 9 9", path.read_text())
    path.write_text(text.replace(str(SSB[-1]), str(SSB[-1] * 1.08 / 1.1)))
    assert history(imported(path, from_year=2016)[0], "ssb") == approx(SSB[-1:] * 1.08 / 1.1)


def test_asap_weighs_spawners_apart_from_the_stock():
    fish = imported(FORMATS["asap"]("a"), average_years=1)[0].stocks["dab"]
    assert (fish.weight, fish.spawning_weight) == (approx(0.9 * WEIGHT[-1]), approx(WEIGHT[-1]))


def test_asap_may_leave_ages_out_of_its_catch():
    path = FORMATS["asap"]("a")
    path.write_text(path.read_text().replace("list(", "list(fleet.sel.end.age = c(3, 3), ", 1))
    with refused("catch", "--tolerance"):
        imported(path)
    scenario, _ = imported(path, from_year=2011, files={"catch": "none"})
    assert history(scenario, "catch") == approx(CATCH - (assessed_stock.LIVED * F * 1.2 * WEIGHT)[:, 3])


def test_r_source_that_calls_anything_else_is_refused():
    Path("a.rdat").write_text('list(parms = file.create("code-was-run"))')
    with refused("a.rdat", "file.create()", "only data"):
        imported("a.rdat")


def test_one_of_several_stocks_is_chosen_by_name():
    path = assessed_stock.several_stocks("a")
    with refused("--stock", "stocks-dab, stocks-sole"):
        imported(path)
    scenario, report = imported(path, stock="stocks-sole", from_year=2016)
    assert history(scenario, "ssb") == approx(2 * SSB[-1:]) and "not used: its stocks-dab" in report


def test_two_assessments_in_a_folder_are_not_chosen_between():
    FORMATS["sam"]("a"), FORMATS["asap"]("a")
    with refused("several assessments", "asap.rdat, sam.RData"):
        imported("a")


def test_a_format_is_told_by_its_content_and_may_be_packed():
    Path("a.xlsx").write_bytes(gzip.compress(FORMATS["synthesis"]("a").read_bytes()))
    assert "2 sexes are combined" in imported("a.xlsx")[1]


def test_estimates_may_come_from_another_format():
    folder = assessed_stock.taf(changes={"output/natage": None, "output/fatage": None})
    fit = FORMATS["flstock"]("a")
    scenario, _ = imported(folder, files={"numbers": fit, "f": fit}, from_year=2011)
    assert history(scenario, "ssb") == approx(SSB)


def test_two_sexes_combine_so_that_spawners_and_catch_hold():
    males = SLOTS | {
        "stock.n": assessed_stock.numbers(2 * F, M + 0.1),
        "harvest": 2 * F,
        "m": M + 0.1,
        "mat": 0 * MATURE,
    }
    path = assessed_stock.frame("a.csv", {("F", "all", 1): SLOTS, ("M", "all", 1): males})
    scenario, report = imported(path, from_year=2011)
    z = 2 * F + M + 0.1
    of_males = (males["stock.n"] * 2 * F / z * (1 - np.exp(-z)) * SLOTS["catch.wt"]).sum(1)
    assert history(scenario, "ssb") == approx(SSB) and history(scenario, "catch") == approx(CATCH + of_males)
    assert "are combined" in report


def test_seasons_combine_so_that_spawners_and_catch_hold():
    half = SLOTS | {"harvest": F / 2, "m": M / 2, "harvest.spwn": 0.5 + 0 * F, "m.spwn": 0.5 + 0 * F}
    second = half | {"stock.n": N * np.exp(-(F + M) / 2), "mat": 0 * MATURE}
    scenario, _ = imported(
        assessed_stock.frame("a.csv", {("u", 1, 1): half, ("u", 2, 1): second}), from_year=2011
    )
    assert history(scenario, "ssb") == approx(SSB) and history(scenario, "catch") == approx(CATCH)


def test_a_frame_may_have_row_names_totals_first_and_a_unit_for_each_slot():
    slots = SLOTS | {
        "landings.n": assessed_stock.LANDED / 1000,
        "discards.n": assessed_stock.DISCARDED * 1000,
        "stock.n": N * 10,
    }
    slots |= {"landings.wt": 1.2 * WEIGHT, "discards.wt": 0.8 * WEIGHT}
    units = {"stock.n": 100, "catch.n": 1000, "landings.n": "10^6", "discards.n": 1}
    rows = [
        ["catch", year, "all", catch, "unique", "t"]
        for year, catch in zip(assessed_stock.YEARS, CATCH, strict=True)
    ]
    rows += [
        [*row, "unique", units.get(slot, "")]
        for slot, values in slots.items()
        for row in assessed_stock.long(values, slot)
    ]
    header = ["", "slot", "year", "age", "data", "area", "units"]
    path = assessed_stock.write("a.csv", [header, *([at, *row] for at, row in enumerate(rows, 1))])
    assert history(imported(path, from_year=2011)[0], "landings") == approx(LANDINGS)


def test_landings_and_discards_that_were_never_filled_are_passed_over():
    empty = {f"{part}.{what}": 0 * N for part in ("landings", "discards") for what in ("n", "wt")}
    path = assessed_stock.frame("a.csv", {("u", "all", 1): SLOTS | empty})
    assert history(imported(path, from_year=2011)[0], "landings") == approx(CATCH)


def test_numbers_show_that_there_is_no_plus_group():
    n = N.copy()
    n[1:, -1] = (N * np.exp(-F - M))[:-1, -2]
    scenario, report = imported(assessed_stock.frame("a.csv", {("u", "all", 1): SLOTS | {"stock.n": n}}))
    assert not scenario.stocks["dab"].plus_group and "not a plus group" in report


def test_iterations_become_the_first_numbers_of_replicates():
    parts = {("u", "all", at): SLOTS | {"stock.n": N * times} for at, times in enumerate((0.5, 1.5))}
    scenario, _ = imported(assessed_stock.frame("a.csv", parts), from_year=2016)
    first = scenario.run(replicates=3).annual.filter(year=2016)["ssb"].to_list()
    assert first == approx(SSB[-1] * np.array([0.5, 1.5, 0.5]))


def test_a_last_year_that_is_a_copy_is_padding():
    padded = {
        name: np.vstack([assessed_stock.TAF[name], assessed_stock.TAF[name][-1]])
        for name in ("output/natage", "output/fatage")
    }
    scenario, report = imported(assessed_stock.taf(changes=padded))
    assert scenario.stocks == imported(assessed_stock.taf("b"))[0].stocks and "catches end in 2016" in report


def test_one_message_says_all_that_is_missing():
    path = assessed_stock.frame("a.csv", {("u", "all", 1): {"catch.n": SLOTS["catch.n"]}})
    options = (
        f"--file {kind}=FILE" for kind in ("numbers", "f", "natural-mortality", "maturity", "stock-weight")
    )
    with refused(*options, "--value natural-mortality="):
        imported(path)


RESAVED = {
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").replace(",", "\t" if "list(" not in text else ",").encode(),
}


@pytest.mark.parametrize("way", RESAVED)
@pytest.mark.parametrize("form", ["taf", "lowestoft", "frame", "asap", "synthesis", "agepro"])
def test_a_text_format_may_be_saved_in_other_ways(form, way):
    path = (FORMATS | {"agepro": assessed_stock.agepro})[form]("a")
    before, _ = imported(path)
    for file in Path("a").rglob("*.*"):
        file.write_bytes(RESAVED[way](file.read_text()))
    assert imported(path)[0] == before

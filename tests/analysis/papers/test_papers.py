"""Tests the reproductions of published papers, and their verdicts on whether the figures match."""

from functools import cache
from pathlib import Path

import polars as pl
import pytest
from pytest import approx

from limanda.analysis import reproduce
from limanda.analysis.papers.findings import PaperChecks
from limanda.scenarios import load

verdicts = cache(lambda paper: reproduce(paper).verdicts)


def rows(paper, pattern):
    found = verdicts(paper).filter(pl.col("item").str.contains(pattern))
    assert found.height
    return found


def test_verdicts_are_computed_from_their_tolerances():
    found = PaperChecks()
    for ours in (10.4, 12, -1):
        found.check_value("x", 10, ours, relative=0.05, neutral=0)
    found.check_within_draws("x", 5, range(100), "")
    found.check_claim("x", 0, "", holds=False)
    assert [row[4] for row in found.rows] == [
        "matches",
        "agrees in direction",
        "differs",
        "within our spread",
        "differs",
    ]


@pytest.mark.slow
def test_a_wide_band_or_a_papers_own_arithmetic_is_no_match():
    drawn = rows("ulltang", "Mean E_A|Gain of c|Table 2: change")
    assert set(drawn["verdict"]) == {"within our spread", "agrees in direction"}
    assert (
        drawn["test"].str.contains("as 0 is too").filter(drawn["verdict"] == "within our spread").sum() == 35
    )
    assert rows("hart", "Table 1 allows")["verdict"].to_list() == ["follows from its own figures"] * 2


@pytest.mark.slow
def test_sissenwines_figures_are_those_of_a_separate_solution():
    def ours(pattern):
        return rows("sissenwine", pattern)["ours"].to_list()

    assert ours("discarded|landed") == approx([37.0, 478, 252], abs=0.5)
    assert ours("Table 7") == approx([294, 335, 367, 390, 304, 347, 379, 400, 318, 363, 395, 419], abs=0.5)
    assert ours("Table 9.*1943-65") == approx([2.5, -36.3, -6.6, 104.5, 15.6], abs=0.06)
    assert ours("Table 9.*1943,") == approx([-7.9, -26.9, -28.7, -13.3, 39.7], abs=0.06)
    assert ours("300 mm|80%|Equation 20") == approx([1.01, 3.17, 0.85, 4.40, 6.17, 1.52, 0.39], abs=0.005)
    assert set(rows("sissenwine", "Table 8")["verdict"]) == {"cannot be checked"}


@pytest.mark.slow
def test_the_best_policy_for_the_flounder_beats_its_neighbours():
    effort, smallest, *quarters, gain = rows("sissenwine", "independent recruitment: [esl]")["ours"]

    def landings(effort, smallest, quarters):
        gear = {"curve": "ramp", "start": smallest, "full": smallest + 80}
        changes = {"effort": effort, "seasons": quarters, "catches.yellowtail.selectivity": gear}
        run = load(
            "yellowtail-independent", {f"fleets.trawl.{key}": value for key, value in changes.items()}
        ).run()
        return run.annual["landings"].sum()

    best = landings(effort, smallest, quarters)
    assert gain == approx(best / landings(3740, 250, [1.26, 0.37, 0.88, 1.49]), rel=1e-6)
    others = [(0.95 * effort, smallest, quarters), (effort, smallest, [0, 0, 1, 9])]
    others += [(effort, smallest + step, quarters) for step in (-5, 5)]
    assert max(landings(*policy) for policy in others) < best


def test_the_linear_model_is_as_sensitive_to_the_reference_temperature_as_the_manual_says():
    def landings(reference):
        changes = {
            f"stocks.yellowtail.{part}.environment.reference": reference for part in ("growth", "recruitment")
        }
        return load("yellowtail", changes).run().annual["landings"].sum()

    assert [landings(temperature) / landings(10.11) for temperature in (10.21, 10.01)] == approx(
        [1.43, 0.73], abs=0.005
    )


@pytest.mark.slow
def test_ulltangs_table_1_and_yields_match_and_the_misprint_differs():
    assert set(rows("ulltang", "Table 1|Yield per recruit|Gain by|Gain with")["verdict"]) == {"matches"}
    assert rows("ulltang", "Table 1").height == 12 * 8 + 5 * 7
    assert rows("ulltang", "Mean E_A")["ours"].to_list() == approx([0.38, 0.10], abs=0.01)
    assert rows("ulltang", "Gain of c")["ours"].to_list() == approx([38, 39], abs=1.5)
    assert verdicts("ulltang").filter(verdict="differs")["published"].to_list() == [-16.1]


@pytest.mark.slow
def test_chens_nominal_figures_match_and_the_direction_holds():
    assert rows("chen", "Nominal")["verdict"].to_list() == ["matches"] * 6
    assert set(rows("chen", "most draws")["verdict"]) == {"agrees in direction"}


def test_harts_argument_holds_where_the_truth_is_known():
    assert set(rows("hart", "Simulated")["verdict"]) == {"agrees in direction"}


@pytest.mark.slow
def test_the_command_reproduces_laevastu_and_says_where_it_differs(limanda):
    printed = limanda("reproduce", "laevastu", "--out", "out", "--format", "csv")
    table = pl.read_csv(printed.out.encode())
    assert table.filter(verdict="differs")["why"].str.contains("g and s").to_list() == [True, True]
    assert table["item"].str.contains("series").sum() >= 24
    assert "100%" in printed.err and Path("out/laevastu.png").stat().st_size > 10_000

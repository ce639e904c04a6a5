"""Tests the flounder, cod and plaice cases against separate solutions and against FLR."""

import numpy as np
import polars as pl
import pytest

from limanda.analysis import reference_points
from limanda.scenarios import load
from support import DATA

CASES = DATA / "cases"


def assert_matches(scenario, expected_file, tolerance):
    run, expected = scenario.run(), pl.read_csv(expected_file, infer_schema_length=None)
    first_area = run.fleets.filter(area=scenario.areas[0])
    ours = run.annual.with_columns(effort_A=first_area["effort"], open_for=first_area["open_for"])
    for column in expected:
        np.testing.assert_allclose(
            ours[column.name], column, tolerance, tolerance * (column.name == "effort_A")
        )


@pytest.mark.parametrize("name", ["yellowtail", "yellowtail-independent"])
def test_the_flounder_matches_a_separate_solution(name):
    assert_matches(load(name), CASES / f"{name}.expected.csv", 5e-4)


@pytest.mark.parametrize("name", ["cod-a", "cod-c"])
def test_cod_matches_a_separate_solution(name):
    assert_matches(load(CASES / f"{name}.toml"), CASES / f"{name}.expected.csv", 1e-6)


def test_the_bundled_cod_is_that_case_with_random_recruits():
    assert_matches(load("cod", {"stocks.cod.recruitment.sigma": 0}), CASES / "cod-a.expected.csv", 1e-6)


@pytest.mark.parametrize("case", ["a", "b", "c", "d", "quota"])
def test_plaice_matches_flr(reference, case):
    path = reference / "cases" / f"plaice-{case}.toml"
    assert_matches(load(path), path.with_suffix(".expected.csv"), 1e-6)


def test_plaice_reference_points_match_flr(reference):
    expected = pl.read_csv(reference / "cases/plaice-reference-points.csv", infer_schema_length=None)
    for (case, counts), rows in expected.group_by("case", "yield"):
        both = rows.join(reference_points(load(reference / f"cases/{case}.toml"), counts=counts), on="point")
        assert both.height == rows.height
        for column in ("fbar", "yield_tonnes", "ssb"):
            np.testing.assert_allclose(both[f"{column}_right"], both[column], 1e-4)

"""Tests the import of AGEPRO projections."""

import numpy as np
import pytest
from pytest import approx

from assessed_stock import KEPT, MATURE, WEIGHT, M, N, agepro, imported, write
from support import refused

FIRST_F = 0.3 * KEPT[0]
FIRST_SSB = (N[0] * np.exp(-0.25 * (FIRST_F + M[0])) * MATURE[0] * WEIGHT[0]).sum()


def yearly(scenario, column, replicates=2):
    return (
        scenario.run(replicates=replicates)
        .annual.sort("replicate", "year")[column]
        .to_numpy()
        .reshape(replicates, -1)
    )


def recruitment(model, *lines):
    return {"RECRUIT": [[1000, 1000, 50], [model], [1], [1], [1], *lines]}


def test_starting_rows_become_replicates_and_harvests_the_timeline():
    scenario, _ = imported(agepro("a"))
    assert yearly(scenario, "ssb", 3)[:, 0] == approx(FIRST_SSB * np.array([0.5, 1.5, 0.5]))
    assert yearly(scenario, "landings")[:, 1] == approx(900)
    assert yearly(scenario, "fbar")[0, ::2] == approx([0.3, 0.1])
    assert set(yearly(scenario, "recruits", 20)[:, 1:].flat) == {6000, 14000}


def test_fleets_and_discards_are_kept():
    cvs = [[0.1] * 4] * 2
    blocks = {
        "GENERAL": [[2011, 2013, 1, 4, 10, 2, 1, 1, 99]],
        "FISHERY": [[0, 0], KEPT[0], [0, 0, 1, 1], *cvs],
        "DISCARD": [[0, 0], [0.5] * 4, [0] * 4, *cvs],
        "DISC_WEIGHT": [[-4, 0]],
        "HARVEST": [[1, 2, 0], [300, 400, 0.1], [200, 100, 0.2]],
    }
    scenario, _ = imported(agepro("a", **blocks))
    assert yearly(scenario, "landings")[0, :2] == approx([500, 300]) and yearly(scenario, "discards")[
        0, :2
    ] == approx([300, 200])


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        (recruitment(5, [9000, 2, 0]), lambda ssb: 9000 * ssb / (2000 + ssb)),
        (recruitment(6, [4000, 0.2, 0]), lambda ssb: 4 * ssb * np.exp(-0.0002 * ssb)),
        (recruitment(2, [2], [6000, 9000], [2, 3]), lambda ssb: 3 * ssb),
        (recruitment(20, [2], [7000, 8000]), lambda ssb: [7000, 7000]),
        (recruitment(15, [2, 2], [100, 100], [900, 900], [FIRST_SSB / 1000]), lambda ssb: [100, 900]),
        (recruitment(21, [2], [5000, 5000], [FIRST_SSB / 1000]), lambda ssb: [2500, 5000]),
    ],
)
def test_recruitment_models_follow_the_spawners(blocks, expected):
    scenario, _ = imported(agepro("a", **blocks))
    assert yearly(scenario, "recruits")[:, 1] == approx(expected(FIRST_SSB * np.array([0.5, 1.5])), rel=1e-5)


def test_a_model_that_has_no_match_becomes_a_sample_and_says_so():
    scenario, report = imported(agepro("a", **recruitment(7, [4000, 2, 5, 0.25])))
    median = 4 * FIRST_SSB / (1 + (FIRST_SSB / 5000) ** 2)
    assert np.mean(scenario.stocks["dab"].recruitment.values) == approx(median * np.exp(0.125), rel=0.02)
    assert "DO NOT FOLLOW THE SPAWNERS" in report


def test_a_goal_is_met_with_the_chance_that_it_asks_for():
    scenario, _ = imported(agepro("a", PSTAR=[[1], [0.3], [0.4], [2012]]))
    assert np.quantile(yearly(scenario, "fbar", 1000)[:, 1], 0.7) == approx(0.4)
    write("a/dab.out", [["Overfishing F =  0.3500   Target Year = 2012"]])
    with refused("dab.out is for another [PSTAR]"):
        imported("a/dab.inp")
    scenario, _ = imported(agepro("b", REBUILD=[[2013, 8000, 0, 40]]))
    assert np.quantile(yearly(scenario, "ssb", 1000)[:, 2], 0.6) == approx(8000, rel=1e-3)


@pytest.mark.parametrize("times", [1, 1.2])
def test_its_output_is_the_check(times):
    ssb = yearly(imported(agepro("a"))[0], "ssb", 1000).mean(0) * times
    rows = [["Spawning Stock Biomass x 1000 MT"], ["Year Average StdDev"]]
    write("a/DAB.out", rows + [[2011 + at, f"{tonnes / 1000:.5f}", 1] for at, tonnes in enumerate(ssb)], " ")
    if times == 1:
        assert "+0.00%" in imported("a")[1]
    else:
        with refused("-16.67%", "another input"):
            imported("a")


def test_options_for_a_history_and_a_missing_file_are_refused(tmp_path):
    with refused("from_year", "projection"):
        imported(agepro("a"), from_year=2012)
    (tmp_path / "a/dab.bsn").unlink()
    with refused("DAB.BSN is missing"):
        imported("a/dab.inp")

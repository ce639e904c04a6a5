"""Tests a biomass stock, which has no ages, against a separate solution and under a timeline."""

import numpy as np
import pytest
from pytest import approx

from limanda.analysis import audit
from limanda.analysis.papers.laevastu import Experiment, simulate_biomass
from limanda.entities import BiomassStock, Fleet, Gear, Quota, Release
from limanda.scenarios import load
from support import fishery

FINAL = {
    Experiment(1, "no"): ([0, 0, 0], [495, 0, 0]),
    Experiment(1, "stress"): ([1122, 0, 0], [3547, 2930, 2349]),
    Experiment(1, "growth"): ([2163, 495, 0], [3978, 3760, 3547]),
    Experiment(1, "both"): ([7800, 12479, 18513], [8397, 14051, 21596]),
    Experiment(2, "both"): ([2163, 495, 0], [6672, 9658, 13250]),
    Experiment(3, "both"): ([1699, 0, 0], [5297, 6464, 7702]),
}


@pytest.mark.parametrize("experiment", FINAL, ids=str)
def test_final_biomasses_are_those_of_a_separate_solution(experiment):
    for species, expected in zip(("pollock", "yellowfin-sole"), FINAL[experiment], strict=True):
        assert [round(simulate_biomass(species, experiment, level)[-1]) for level in range(4)] == [
            4200,
            *expected,
        ]


def test_the_constant_catch_stops_at_a_quarter_and_the_collapse_is_logged():
    uncompensated = {f"stocks.pollock.{part}_compensation": 0 for part in ("growth", "stress")}
    run = load("pollock", uncompensated | {"fleets.constant.effort.tonnes": 32}).run(detail="cohorts")
    starts = np.append(4200, run.log.of("grew")["biomass"])[:-1]
    assert run.fleets.filter(fleet="constant")["landings"].sum() == approx(32 * (starts >= 1050).sum())
    assert (run.log.of("collapsed").height, run.annual["end_biomass"][-1]) == (1, 0)
    assert audit(run).passed


def test_given_spawning_stress_cannot_fall_below_zero():
    fish = BiomassStock(biomass=100, growth=0.05, spawning_stress=0.01, stress_compensation=5)
    run = fishery(fish=fish, trawl=Fleet(effort=1.2, catches={"fish": Gear()})).run()
    assert run.annual["end_biomass"][0] == approx(100 * np.exp(12 * (0.05 - 0.1)))


def test_it_comes_under_the_same_timeline():
    run = (
        load("pollock")
        .with_timeline(
            Quota(at=2002, stock="pollock", tonnes=100), Release(at=2003.3, stock="pollock", biomass=500)
        )
        .run()
    )
    assert run.annual["catch"][1:].to_numpy() == approx(100)
    assert run.log.of("adjusted")["biomass"].to_list() == [500]

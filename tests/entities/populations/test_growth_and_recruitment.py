"""Tests the edge cases where growth, recruitment and the environment affect each other."""

from math import exp, log

import numpy as np
import pytest
from pytest import approx

from limanda.analysis import audit
from limanda.entities import (
    ConstantRecruitment,
    Counted,
    CurveFunction,
    Factor,
    HockeyStickRecruitment,
    KnifeEdge,
    LinearRecruitment,
    Logistic,
    Points,
    Power,
    Quota,
    Ramp,
    Recruited,
    Set,
    VonBertalanffy,
)
from support import WEIGHT, M, fishery, fleet, same, stock

K, LARGEST, FIRST = 0.3, 50, 20


def growing(growth=None, **changes):
    curve = VonBertalanffy(**{"recruit_length": FIRST, "k": K, "max_length": LARGEST} | (growth or {}))
    return stock(**{"numbers": [1000, 0, 0, 0], "weight": Power(a=1e-5, b=3), "growth": curve} | changes)


def length_after(years, start=FIRST):
    return LARGEST - (LARGEST - start) * exp(-K * years)


def passing(length):
    return log((LARGEST - FIRST) / (LARGEST - length)) / K


def caught(numbers, f, years):
    return numbers * f / (f + M) * -np.expm1(-(f + M) * years)


def first_year(fish, **gear):
    trawl = fleet(0.5, {"catchability": 1, "selectivity": 1} | gear)
    return fishery(fish=fish, trawl=trawl, years=(2001, 2001)).run().fleets.row(0, named=True)


@pytest.mark.parametrize(
    "edge",
    [
        KnifeEdge(start=26),
        Points(sizes=[0, 26], values=[0, 1], steps=True),
        Points(sizes=[25.999, 26.001], values=[0, 1]),
        Ramp(start=25.999, full=26.001),
        Logistic(midpoint=26, slope=1e4),
        lambda lengths: lengths >= 26,
    ],
    ids=["knife-edge", "staircase", "table", "ramp", "logistic", "function"],
)
def test_fish_are_caught_from_the_moment_that_they_grow_past_an_edge(edge):
    expected = caught(1000 * exp(-M * passing(26)), 0.5, 1 - passing(26))
    assert first_year(growing(), selectivity=edge)["landed_numbers"] == approx(expected, rel=1e-6)


def test_a_mesh_and_a_landing_size_within_one_step_both_count():
    year = first_year(growing(), selectivity=KnifeEdge(start=26), landed_fraction=KnifeEdge(start=26.03))
    expected = caught(1000 * exp(-M * passing(26)), 0.5, passing(26.03) - passing(26))
    assert year["discarded_numbers"] == approx(expected, rel=1e-3)


def test_natural_mortality_may_jump_with_length_too():
    fish = growing(natural_mortality=Points(sizes=[0, 24], values=[2, 0.1], steps=True))
    survivors = fishery(fish=fish, trawl=fleet(0), years=(2001, 2001)).run().log.of("survived")["numbers"]
    assert survivors[0] == approx(1000 * exp(-2 * passing(24) - 0.1 * (1 - passing(24))), rel=1e-6)


SPAWNED = {
    "ages": (0, 3),
    "spawning_time": "07-01",
    "recruitment": HockeyStickRecruitment(plateau=9, breakpoint=1),
}


def lengths_on_entry(scenario):
    seen = []

    def look(world):
        stock = world.stocks["fish"]
        world.calendar.subscribe(Recruited, lambda event: seen.append(stock.cohort(event.cohort).length))

    return seen, scenario.with_process(look).run().log.of(Counted)


@pytest.mark.parametrize("lengths", [None, [25, 30, 35, 40]])
def test_recruits_of_age_0_enter_at_their_length_and_grow_from_then(lengths):
    seen, counted = lengths_on_entry(
        fishery(fish=growing({"lengths": lengths}, numbers=[0, 9, 9, 9], **SPAWNED))
    )
    assert seen == approx([FIRST] * 5)
    at_age_1 = counted.filter(age=1)["length"].to_list()
    assert at_age_1 == approx([lengths[1] if lengths else length_after(0.5)] + [length_after(0.5)] * 4)


@pytest.mark.parametrize(("lengths", "first"), [(None, FIRST), ([25, 30, 35, 40], 25)])
def test_fish_of_age_0_that_are_there_on_the_first_day_grow_from_that_day(lengths, first):
    seen, counted = lengths_on_entry(fishery(fish=growing({"lengths": lengths}, numbers=9, **SPAWNED)))
    assert seen[:2] == approx([first, FIRST])
    assert counted.filter(age=1)["length"][1] == approx(length_after(1, first))


@pytest.mark.parametrize(("date", "entry"), [(0.1, 0.3), (0.8, 0.8)])
def test_recruits_keep_their_length_when_spawning_moves(date, entry):
    moved = Set(at=2002.3, key="stocks.fish.spawning_time", value=date)
    seen, counted = lengths_on_entry(fishery(moved, fish=growing(numbers=[0, 9, 9, 9], **SPAWNED)))
    assert seen == approx([FIRST] * 5)
    assert counted.filter(age=1)["length"][2] == approx(length_after(1 - entry))


@pytest.mark.parametrize(
    ("recruitment", "first"),
    [
        (ConstantRecruitment(mean=900), 900),
        ({"model": "series", "values": {2001: 70, 2002: 900}}, 70),
        ({"model": "series", "values": {2002: 900}}, 0),
        (ConstantRecruitment(mean=900, environment=Factor(series="late", slope=1, reference=0)), 0),
    ],
)
def test_the_first_recruits_of_age_0_come_from_any_model_that_reaches_that_year(recruitment, first):
    fish = stock(ages=(0, 3), numbers=[0, 500, 250, 120], recruitment=recruitment)
    run = fishery(fish=fish, years=(2001, 2002), environment={"late": {2002: 0}}).run(detail="cohorts")
    assert run.annual["recruits"].to_list() == [first, 900]
    assert audit(run).passed


WARMTH = Factor(series="heat", slope=0.25, reference=10)


@pytest.mark.parametrize(
    ("changes", "mean"),
    [
        ([Set(at=2002, until=2002.999, key="environment.heat", value=12)], 11.998),
        ([Set(at=2002.75, key="environment.heat", value=14)], 11),
        (
            [
                Set(at=2002.1, until=2002.6, key="environment.heat", factor=2),
                Set(at=2002.5, key="environment.heat", value=6),
            ],
            12,
        ),
    ],
)
def test_a_year_class_meets_the_mean_of_its_years_environment(changes, mean):
    fish = stock(recruitment=ConstantRecruitment(mean=1000, environment=WARMTH))
    run = fishery(*changes, fish=fish, environment={"heat": 10}).run()
    assert run.annual["recruits"][1:3].to_list() == approx([1000, 1000 * (1 + 0.25 * (mean - 10))])


def test_growth_follows_the_environment_as_it_is_at_each_time():
    warm = Set(at=2001.25, until=2001.75, key="environment.heat", value=14)
    run = fishery(warm, fish=growing({"environment": WARMTH}), environment={"heat": 10}).run()
    assert run.log.of(Counted).filter(age=2)["length"][1] == approx(length_after(1.5))


def test_lengths_in_the_log_are_those_at_each_replicates_own_closure():
    fish = growing(numbers=500, recruitment=ConstantRecruitment(mean=500, sigma=0.6))
    scenario = fishery(Quota(at=2002, stock="fish", tonnes=80), fish=fish, years=(2001, 2003))
    batch, alone = (scenario.run(detail="cohorts", **options) for options in ({"replicates": 3}, {"only": 1}))
    tallies = (run.log.of("tallied").filter(replicate=1).drop("id", "cause") for run in (batch, alone))
    same(*tallies)


@pytest.mark.parametrize("height", [1e-3, 1, 1e3])
def test_a_functions_jump_is_found_exactly_whatever_its_height(height):
    edge = CurveFunction(function=lambda lengths: height * (lengths >= 26.123))
    assert edge.breaks(20, 50) == approx([26.123], abs=1e-6)
    assert not CurveFunction(function=lambda lengths: height * lengths).breaks(20, 50)


def test_recruits_are_shared_among_two_size_classes():
    fish = growing({"size_classes": [0.3, 0.7], "max_length_sd": 2})
    entered = (
        fishery(fish=fish).run(detail="cohorts").log.of("tallied").filter(cohort=2001, entry="recruited")
    )
    assert entered["numbers"].to_list() == approx([270, 630])


def test_each_years_recruits_are_named_by_the_year_of_their_spawning():
    assert fishery(fish=stock(ages=(2, 5))).run().log.of(Recruited)["cohort"].to_list() == [
        *range(1999, 2004)
    ]


def test_earlier_spawners_lay_as_many_eggs_for_each_tonne_as_the_first_years():
    recruitment = LinearRecruitment(slope=0.01, spawners="eggs")
    run = fishery(
        fish=stock(ages=(2, 5), recruitment=recruitment, fecundity=WEIGHT * 300, earlier_ssb=500)
    ).run()
    first = run.log.of("spawned").row(0, named=True)
    assert run.annual["recruits"][1] == approx(0.01 * 500 * first["eggs"] / first["ssb"])

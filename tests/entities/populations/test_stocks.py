"""Tests an age-structured stock: its catch, mortality, spawning and recruitment."""

import numpy as np
import pytest
from pytest import approx

from limanda.analysis import reference_points
from limanda.entities import (
    BevertonHolt,
    ConstantRecruitment,
    Factor,
    HockeyStickRecruitment,
    LinearRecruitment,
    RecruitmentSeries,
    ResampledRecruitment,
    Ricker,
    Survey,
)
from support import MATURITY, NUMBERS, SELECTIVITY, WEIGHT, M, baranov, fishery, fleet, refused, stock

Z = M + 0.4 * SELECTIVITY
SSB = float(np.sum(NUMBERS * np.exp(-0.3 * Z) * WEIGHT * MATURITY))


def annual(**changes):
    return fishery(fish=stock(**changes)).run().annual


def test_the_first_year_follows_the_catch_equation():
    first = annual(fbar_ages=(2, 3)).row(0, named=True)
    assert first["catch"] == approx(baranov(0.4))
    assert (first["biomass"], first["ssb"], first["fbar"]) == approx((NUMBERS @ WEIGHT, SSB, 0.4 * 0.85))


@pytest.mark.parametrize("plus_group", [True, False])
def test_the_plus_group_keeps_the_oldest_fish(plus_group):
    survivors = NUMBERS * np.exp(-Z)
    expected = np.array([900, *survivors[:2], survivors[2] + plus_group * survivors[3]])
    assert annual(plus_group=plus_group)["biomass"][1] == approx(expected @ WEIGHT)


def test_discards_that_survive_stay_in_the_stock():
    gear = {"landed_fraction": 0.6, "discard_survival": 0.25, "discards_weight": 0.1}
    first = fishery(trawl=fleet(gear=gear)).run().annual.row(0, named=True)
    total = M + 0.4 * SELECTIVITY * 0.9
    caught = NUMBERS * 0.4 * SELECTIVITY * -np.expm1(-total) / total
    assert (first["landings"], first["discards"]) == approx((0.6 * caught @ WEIGHT, 0.04 * caught.sum()))
    assert first["end_biomass"] == approx(NUMBERS * np.exp(-total) @ WEIGHT)


def test_seasons_move_effort_without_changing_its_amount():
    run = fishery(trawl=fleet(seasons=[0, 5])).run()
    assert run.fleets["effort"][0] == approx(100)
    assert run.annual["catch"][0] == approx(baranov(0.8, 0.5, NUMBERS * np.exp(-M / 2)))


def test_nothing_dies_without_any_mortality():
    first = fishery(fish=stock(natural_mortality=0), trawl=fleet(0)).run().annual.row(0, named=True)
    assert (first["catch"], first["fbar"], first["end_biomass"]) == (0, 0, approx(NUMBERS @ WEIGHT))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (LinearRecruitment(slope=0.7), 0.7 * SSB),
        (BevertonHolt(a=1200, b=300), 1200 * SSB / (300 + SSB)),
        (Ricker(a=2, b=1e-3), 2 * SSB * np.exp(-1e-3 * SSB)),
        (HockeyStickRecruitment(plateau=800, breakpoint=2 * SSB), 400),
        (HockeyStickRecruitment(plateau=800, breakpoint=10), 800),
        (RecruitmentSeries(values={2002: 77, 2003: 1, 2004: 1, 2005: 1}), 77),
        (LinearRecruitment(slope=1e-9, floor=50), 50),
        (lambda ssb: ssb / 3 if ssb > 1 else 0, SSB / 3),
    ],
)
def test_recruits_come_from_last_years_spawning(model, expected):
    assert annual(recruitment=model)["recruits"][1] == approx(expected)


def test_recruits_can_come_from_eggs():
    years = annual(
        recruitment=LinearRecruitment(slope=0.01, spawners="eggs"), fecundity=WEIGHT * 300, female_share=0.4
    )
    assert years["recruits"][1] == approx(0.01 * 0.4 * 300 * SSB)


def test_steepness_is_the_share_of_recruits_at_a_fifth_of_the_spawners():
    alive = np.exp(-M * np.arange(4)) / [1, 1, 1, 1 - np.exp(-M)]
    model = BevertonHolt(steepness=0.7, r0=500)
    for level, expected in ((1, 500), (0.2, 350)):
        fish = stock(recruitment=model, numbers=500 * level * alive)
        assert fishery(fish=fish, trawl=fleet(0)).run().annual["recruits"][1] == approx(expected)


def test_the_lag_is_the_first_age_and_earlier_spawning_stands_in():
    model = LinearRecruitment(slope=0.5)
    years = annual(ages=(3, 6), recruitment=model, earlier_ssb={1999: 100, 2000: 200})
    assert years["recruits"][1:].to_list() == approx([50, 100, *(0.5 * years["ssb"][:2])])
    assert annual(ages=(3, 6), recruitment=model)["recruits"][1] == approx(0.5 * SSB)


def test_at_age_0_recruits_enter_after_the_spawning_that_they_depend_on():
    def entries(model):
        return fishery(fish=stock(ages=(0, 3), recruitment=model)).run().log.of("recruited")["time"][1]

    assert (entries(LinearRecruitment(slope=0.5)), entries(ConstantRecruitment(mean=9))) == (2002.3, 2002)


def test_the_environment_of_the_spawning_year_scales_recruits_and_stops_at_zero():
    model = ConstantRecruitment(mean=1000, environment=Factor(series="heat", slope=-0.5, reference=10))
    heat = {2001: 11, 2002: 9, 2003: 15, 2004: 10}
    years = fishery(fish=stock(recruitment=model), environment={"heat": heat}).run().annual
    assert years["recruits"][1:].to_list() == [500, 1500, 0, 1000]


@pytest.mark.parametrize(("around", "centre"), [("mean", np.mean), ("median", np.median)])
def test_deviations_have_their_centre_spread_and_autocorrelation(around, centre):
    model = ConstantRecruitment(mean=100, sigma=0.6, autocorrelation=0.5, around=around)
    recruits = fishery(fish=stock(recruitment=model)).run(replicates=20_000).annual["recruits"].to_numpy()
    recruits = recruits.reshape(-1, 5)[:, 1:]
    assert centre(recruits) == approx(100, rel=0.015)
    assert np.log(recruits).std(0) == approx(0.6, rel=0.02)
    assert np.corrcoef(np.log(recruits).T)[2, 3] == approx(0.5, abs=0.02)


def test_a_sigma_of_zero_means_no_deviations():
    years = fishery(fish=stock(recruitment=ConstantRecruitment(mean=7, sigma=0))).run(replicates=3).annual
    assert set(years.filter(year=2003)["recruits"]) == {7}


def test_values_may_change_by_year():
    weights = {year: WEIGHT * (2 if year == 2002 else 1) for year in range(2001, 2006)}
    assert (annual(weight=weights)["catch"] / annual()["catch"]).to_list() == approx([1, 2, 1, 1, 1])


def test_gear_values_may_change_by_year():
    catchability = {year: 0.001 * (year - 2000) for year in range(2001, 2006)}
    years = fishery(trawl=fleet(gear={"catchability": catchability, "selectivity": 1})).run().annual
    assert years["fbar"].to_list() == approx([0.1, 0.2, 0.3, 0.4, 0.5])


def test_a_table_by_year_may_say_what_holds_later():
    weight, effort = {"later": 2 * WEIGHT, 2001: WEIGHT}, {2001: 100, 2002: 50, "later": 20}
    short = fishery(fish=stock(weight=weight), trawl=fleet(effort))
    weight = {2001: WEIGHT} | dict.fromkeys(range(2002, 2006), 2 * WEIGHT)
    full = fishery(
        fish=stock(weight=weight), trawl=fleet({2001: 100, 2002: 50, 2003: 20, 2004: 20, 2005: 20})
    )
    assert short.run().annual.equals(full.run().annual)
    assert reference_points(short, year=2004).equals(reference_points(full, year=2004))
    with refused("no value for 2002"):
        fishery(trawl=fleet({2001: 1, 2003: 1, "later": 1}))
    with refused("environment.heat.later", "each of its years"):
        fishery(environment={"heat": {2001: 1, "later": 2}})


def test_spawners_may_be_counted_after_other_parts_of_f_and_m_than_have_passed():
    parts = np.array([0, 0.1, 0.2, 0.8])
    first = annual(f_before_spawning=parts, m_before_spawning=0.6, spawning_weight=2 * WEIGHT).row(
        0, named=True
    )
    alive = NUMBERS * np.exp(-parts * 0.4 * SELECTIVITY - 0.6 * M)
    assert first["ssb"] == approx(alive @ (2 * WEIGHT * MATURITY))
    assert (first["catch"], first["biomass"]) == approx((baranov(0.4), NUMBERS @ WEIGHT))
    with refused("f_before_spawning", "spawning_time"):
        stock(spawning_time=0, f_before_spawning=0.2)


def test_a_survey_on_spawning_day_sees_the_spawners_as_they_are_counted():
    scenario = fishery(fish=stock(f_before_spawning=0.9), surveys={"s": Survey(stock="fish", on=0.3)})
    run = scenario.run()
    assert run.log.of("surveyed")["ssb"].to_numpy() == approx(run.annual["ssb"].to_numpy())


def test_known_recruits_enter_in_january_in_place_of_the_models():
    model = LinearRecruitment(slope=2, sigma=0.5)
    usual, known = (
        fishery(fish=stock(ages=(0, 3), recruitment=model, known_recruits=recruits)).run()
        for recruits in (None, {1990: 1, 2002: 77})
    )
    entries = known.log.of("recruited")
    assert entries.row(1, named=True)["recruits"] == 77
    assert entries["time"].to_list()[1:3] == approx([2002, 2003.3])
    per_spawner = [(run.annual["recruits"] / run.annual["ssb"])[2] for run in (usual, known)]
    assert per_spawner[0] == approx(per_spawner[1])


def test_resampled_recruits_and_residuals_are_drawn_evenly_and_in_the_same_order():
    def recruits(model):
        years = fishery(fish=stock(recruitment=model)).run(replicates=1500).annual
        return years.filter(year=2003)["recruits"].to_numpy()

    drawn = recruits(ResampledRecruitment(values=[900, 100, 400]))
    values, counts = np.unique(drawn.round(6), return_counts=True)
    assert values == approx([100, 400, 900]) and counts == approx(500, abs=55)
    assert recruits(ConstantRecruitment(mean=100, residuals=np.log([1, 9, 4]))) == approx(drawn)
    assert recruits(ResampledRecruitment(values={2002: [1], "later": [100, 400, 900]})) == approx(drawn)
    with refused("residuals", "no sigma"):
        BevertonHolt(a=1, b=1, sigma=0.2, residuals=[0])
    with refused("recruitment.values", "3 years from 2003"):
        fishery(fish=stock(recruitment=ResampledRecruitment(values={2002: [1]})))


def test_msy_under_resampled_recruitment_is_at_its_mean():
    resampled = fishery(fish=stock(recruitment=ResampledRecruitment(values=[300, 1500])))
    assert reference_points(resampled).equals(reference_points(fishery()))

"""Tests reference points such as MSY, yield per recruit, and the other equilibrium analyses."""

import numpy as np
import pytest
from pytest import approx

from limanda.analysis import (
    PerRecruit,
    effort_split,
    estimate_catchability,
    mesh_assessment,
    monte_carlo,
    reference_points,
    yield_curve,
)
from limanda.analysis.papers.chen import PETRALE_SOLE
from limanda.entities import BevertonHolt, Close, Mixing, Power, Ricker, VonBertalanffy
from limanda.scenarios import load
from support import MATURITY, SELECTIVITY, WEIGHT, M, fishery, fleet, grounds, refused, stock

HOLT = BevertonHolt(a=1200, b=300)
GROWTH = VonBertalanffy(
    recruit_length=1, k=0.5, max_length=6, max_length_sd=0.8, size_classes=[0.3, 0.4, 0.3], seasons=[0, 1]
)
BY_SIZE = {
    "weight": Power(a=0.02, b=3),
    "maturity": {"curve": "ramp", "start": 2, "full": 4},
    "growth": GROWTH,
}
RAMP = {"selectivity": {"curve": "ramp", "start": 1, "full": 4}}
MIXED = {
    "recruit_areas": {"A": 0.8, "B": 0.2},
    "mixing": Mixing(rates={"A": {"B": 0.4}, "B": {"C": 0.3}}, steps_per_year=2),
}


def points(scenario, **options):
    return {row["point"]: row for row in reference_points(scenario, **options).iter_rows(named=True)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        fishery(
            fish=stock(recruitment=HOLT, spawning_time=0.9),
            trawl=fleet(gear={"landed_fraction": [0, 0.5, 1, 1]}),
        ),
        fishery(fish=stock(ages=(0, 3), recruitment=Ricker(a=3, b=1e-3), plus_group=False)),
        fishery(fish=stock(recruitment=HOLT, **BY_SIZE), trawl=fleet(gear=RAMP, seasons=[3, 1, 0, 2])),
        grounds(
            fish=stock(recruitment=HOLT, **MIXED),
            trawl=fleet(allocation={"rule": "equal-cpue", "loyalty": 0.6}),
        ),
    ],
    ids=["plus group and late spawning", "age 0", "size classes and seasons", "areas"],
)
def test_fishing_at_fmsy_settles_at_msy_and_bmsy(scenario):
    msy = points(scenario)["Fmsy"]

    def settled(factor):
        changes = {"years": (2001, 2120), "fleets.trawl.effort": 100 * msy["effort_multiple"] * factor}
        return scenario.with_settings(changes).run(detail="yearly").annual.row(-1, named=True)

    last = settled(1)
    assert (last["fbar"], last["landings"], last["ssb"]) == approx(
        (msy["fbar"], msy["yield_tonnes"], msy["ssb"]), rel=1e-6
    )
    assert max(settled(0.98)["landings"], settled(1.02)["landings"]) < last["landings"]


def test_points_meet_their_definitions_in_closed_form():
    def per_recruit(fbar):
        f = fbar * SELECTIVITY / SELECTIVITY.mean()
        alive = np.exp(f + M - np.cumsum(f + M)) / [1, 1, 1, -np.expm1(-f[3] - M)]
        return (alive * WEIGHT * f / (f + M)) @ -np.expm1(-f - M), alive * np.exp(-0.3 * (f + M)) @ (
            WEIGHT * MATURITY
        )

    def slope(fbar):
        return (per_recruit(fbar + 1e-6)[0] - per_recruit(fbar - 1e-6)[0]) / 2e-6

    found = points(fishery(), spawning_ratios=[0.35])
    assert (slope(found["F0.1"]["fbar"]) / slope(0), slope(found["Fmax"]["fbar"])) == approx(
        (0.1, 0), abs=1e-5
    )
    assert per_recruit(found["F35"]["fbar"])[1] / per_recruit(0)[1] == approx(0.35)


def test_a_point_that_does_not_exist_is_none_with_the_reason():
    flat = points(fishery(fish=stock(weight=1), trawl=fleet(gear={"selectivity": [0, 0, 0, 1]})))
    assert flat["Fmax"]["fbar"] is None
    assert "no maximum" in flat["Fmax"]["note"]
    assert "density dependence" in points(load("yellowtail"))["Fmsy"]["note"]
    refuge = points(grounds(trawl=fleet(areas="C")))
    assert (refuge["F30"]["fbar"], refuge["F30"]["note"]) == (None, "none: no F brings spawners that low")


def test_the_yield_curve_reaches_zero_where_the_stock_collapses():
    curve = yield_curve(fishery(fish=stock(recruitment=HOLT)))
    assert (curve["yield_tonnes"][0], curve["yield_tonnes"][-1], curve["ssb"][-1]) == (0, 0, 0)


def test_a_biomass_stock_or_an_unnamed_one_of_several_is_refused():
    with refused("biomass stock"):
        reference_points(load("pollock"))
    with refused("flatfish, roundfish"):
        reference_points(load("mixed-fishery"))


@pytest.mark.parametrize(
    ("by", "expected"), [("age", (120.74, 0.1427, 0.2141)), ("length", (123.62, 0.1481, 0.2177))]
)
def test_chens_model_gives_the_separate_solution(by, expected):
    assert (
        round(PETRALE_SOLE.at(0.43, by=by)["landings"][0], 2),
        *PETRALE_SOLE.reference_points(by=by)["fbar"][1:3].round(4),
    ) == expected


def test_length_classes_of_any_width_approach_beverton_and_holts_integral():
    edges = 50 - 30 * np.geomspace(1, 1e-9, 20_000)
    model = PerRecruit(
        linf=50, k=0.3, length_edges=edges, weight=Power(a=1e-5, b=3), natural_mortality=0.2, price=2000
    )
    expected = 0.4 * 1.25 * sum(c * 0.6**n / (0.6 + 0.3 * n) for n, c in enumerate((1, -3, 3, -1)))
    row = model.at(0.4).row(0, named=True)
    assert (row["landings"], row["ssb"], row["revenue"]) == approx(
        (expected, expected / 0.4, 2 * expected), rel=1e-3
    )


def test_a_later_first_capture_pays_under_heavy_fishing():
    surface = PETRALE_SOLE.surface([0.02, 1.0], [25, 40], by="length")["landings"]
    assert surface[0] > surface[2] and surface[1] < surface[3]


def test_per_recruit_finds_fmsy_below_fmax_given_recruitment():
    found = PETRALE_SOLE.reference_points(by="age", recruitment=BevertonHolt(steepness=0.6, r0=1000))
    assert found["recruits"][0] == approx(1000)
    assert 0 < found["fbar"][-1] < found["fbar"][2]


def test_chens_monte_carlo_gives_the_separate_solutions_medians():
    sigmas = {"f": 0.1, "natural_mortality": 0.1} | {
        f"{a}.{b}": 0.05 for a in ("selectivity", "landed_fraction") for b in ("slope", "midpoint")
    }
    result = monte_carlo(PETRALE_SOLE, 0.43, growth_sigma=0.1, weight_sigma=0.05, sigmas=sigmas, draws=300)
    assert result.summary["median"].to_list() == approx([122, 125, 0.142, 0.155, 0.218, 0.226], rel=0.05)
    assert result.relative_difference["f01"].median() < 0


def test_the_effort_split_equalises_catch_rates():
    split = effort_split(grounds(trawl=fleet(900, allocation="equal-cpue")))
    assert split["catch_rate"].to_numpy() == approx(split["landings"].sum() / 900)


def test_the_traditional_mesh_assessment_gives_the_separate_solution():
    old, new = [0.3, 0.6, 0.9] + [1] * 10, [0, 0, 0.3, 0.6, 0.9] + [1] * 8
    result = mesh_assessment(load("cod"), [0.137, 0.274, 0.41, 0.456, 0.456] + [0.338] * 8, old, new)
    assert (round(result.before, 3), round(result.after, 3), round(result.gain, 1)) == (1.054, 1.370, 30.0)
    assert result.course["change"].to_list() == approx(
        [-41.8, -32.9, -19.9, -6.3, 4.8, 12.6, 18.4, 22.4, 25.1, 27.0], abs=0.1
    )


def test_catchability_is_recovered_from_f_and_effort():
    run = fishery(
        fish=stock(fbar_ages=(3, 3)), trawl=fleet({year: year - 1990 for year in range(2001, 2006)})
    ).run()
    assert estimate_catchability(run.annual["fbar"], run.fleets["effort"]) == approx((0.004, 0))


def test_tonnes_for_median_recruitment_come_with_a_warning():
    with pytest.warns(UserWarning, match="1.65 times"):
        reference_points(
            fishery(fish=stock(recruitment=BevertonHolt(a=1200, b=300, sigma=1, around="median")))
        )


def test_the_timeline_and_deviations_do_not_reach_the_reference_points():
    plain = grounds(trawl=fleet(300, allocation="gravity"))
    busy = plain.with_timeline(Close(at=2002, areas="A")).with_settings({"stocks.fish.recruitment.sigma": 1})
    assert points(busy) == points(plain)


def test_a_recruitment_series_counts_as_its_mean_within_the_run():
    series = {"model": "series", "values": {1990: 1e6, 2002: 10, 2003: 20, 2004: 30, 2005: 40}}
    assert points(fishery(fish=stock(recruitment=series)))["unfished"]["recruits"] == approx(25)


def test_a_plus_group_that_never_dies_has_no_equilibrium():
    with refused("did not settle", "plus group"):
        fishery(fish=stock(natural_mortality=0, recruitment=BevertonHolt(steepness=0.7, r0=1))).run()


def test_points_far_below_the_grids_first_f_scale_with_the_selectivity():
    def fs(selectivity):
        model = PerRecruit(
            linf=50,
            k=0.2,
            ages=(1, 17),
            weight=Power(a=1, b=3),
            natural_mortality=0.2,
            selectivity=selectivity,
        )
        return model.reference_points()["fbar"].to_numpy()[:-1]

    assert 1e5 * fs(1e5) == approx(fs(1), rel=1e-4)


def test_fbar_ages_that_are_hardly_caught_do_not_move_the_effort_at_any_point():
    def efforts(fbar_ages):
        trawl = fleet(gear={"selectivity": [1e-6, 0.7, 1, 0.9]})
        scenario = fishery(fish=stock(fbar_ages=fbar_ages, recruitment=HOLT), trawl=trawl)
        return reference_points(scenario)["effort_multiple"].to_numpy()

    assert efforts((1, 1)) == approx(efforts((2, 4)), rel=1e-4, nan_ok=True)


def test_one_spawning_ratio_needs_no_list_and_other_slips_get_their_cause():
    assert "F35" in PETRALE_SOLE.reference_points(by="age", spawning_ratios=0.35)["point"]
    with refused("spawning_ratios", "expected a number"):
        PETRALE_SOLE.reference_points(by="age", spawning_ratios=["F35"])
    with refused("first_capture", "one or more"):
        PETRALE_SOLE.surface([0.2], [], by="age")
    with refused("expected a list of numbers"):
        estimate_catchability(0.3, 100)

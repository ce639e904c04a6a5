"""Tests growth, size classes, and curves by age or length."""

import numpy as np
import pytest
from pytest import approx

from limanda.entities import Dome, GrowthFunction, KnifeEdge, Logistic, Points, Power, Ramp, VonBertalanffy
from limanda.scenarios import load
from support import GEAR, fishery, refused, stock


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        (Ramp(start=1, full=3), [0, 0.5, 1]),
        (Logistic(midpoint=2, full=3), [0.05, 0.5, 0.95]),
        (Logistic(midpoint=2, slope=np.log(3)), [0.25, 0.5, 0.75]),
        (KnifeEdge(start=2), [0, 1, 1]),
        (Dome(peak=2, left=1, right=0.5), [np.exp(-0.5), 1, np.exp(-2)]),
        (Power(a=2, b=3), [2, 16, 54]),
        (Points(sizes=[1.5, 2.5], values=[4, 6]), [4, 5, 6]),
        (Points(sizes=[1.5, 2.5], values=[4, 6], steps=True), [4, 4, 6]),
    ],
)
def test_curves_have_their_shapes(curve, expected):
    assert curve.at(np.array([1.0, 2, 3])) == approx(expected)


def test_size_classes_from_a_spread_come_within_1_mm_of_sissenwines():
    printed = load("yellowtail").stocks["yellowtail"].growth
    derived = VonBertalanffy(
        recruit_length=160, k=0.3, max_length=480, max_length_sd=33.9, size_classes=printed.size_classes
    )
    assert derived.asymptotes() == approx(printed.max_lengths, abs=1)


def lengths_at(times, growth):
    found = []

    def measure(world):
        for time in times:
            yield world.calendar.at(time)
            found.append(world.stocks["fish"].cohort(2000).length)

    fishery(fish=stock(growth=growth)).with_process(measure).run()
    return found


def test_fish_grow_only_in_their_season_and_by_their_stage():
    growth = VonBertalanffy(recruit_length=10, max_length=50, k=[0.6, 0.2, 0.2, 0.2], seasons=[0, 1])
    expected = [50 - 40 * np.exp(-grown) for grown in (0, 0.3, 0.6, 0.8)]
    assert lengths_at([2001.5, 2001.75, 2002.25, 2003], growth) == approx(expected)


def test_a_function_can_be_the_growth():
    growth = GrowthFunction(recruit_length=10, function=lambda lengths, years: lengths + 4 * years)
    assert lengths_at([2002.5], growth) == approx([16])


def test_a_curve_that_selects_nothing_is_warned_of():
    with pytest.warns(UserWarning, match="about 0 for every fish.*ages run from 1 to 4"):
        fishery().with_settings({f"{GEAR}.selectivity": Ramp(start=250, full=330)})


def test_a_users_curve_is_checked_before_the_run():
    with refused("maturity", "<lambda>", "from 0 to 1"):
        fishery(fish=stock(maturity=lambda age: age * 50))

"""Tests the choice of values along one setting, on formulas whose answers are known."""

import math

import pytest
from pytest import approx

from limanda.analysis.advice.line_search import UNDEFINED_COST, LineSearch
from limanda.analysis.advice.search_range import SearchRange

SIZES = [3e-9, 1.25e-5, 0.4, 7e3]


def lowest(search_range, cost, response=lambda _: 0):
    """Return the value with the lowest cost that a search finds, and the number of values that it tries."""

    def rank(value):
        return UNDEFINED_COST if math.isnan(cost(value)) else (0, cost(value))

    line = LineSearch(search_range, lambda value: [cost(value), response(value)])
    line.scan()
    line.resolve()
    line.minimise(rank, 1e-4)
    return min(line.results, key=rank), len(line.results)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("bounds", [(0, 1e4), (1e-13, 1e20), (-1e9, 1e9)])
def test_a_peak_between_two_flat_zeros_is_found_at_any_order_of_magnitude(size, bounds):
    def survival(value):
        return math.exp(-max(value, 0) / size)

    best, count = lowest(SearchRange(*bounds), lambda value: -max(value, 0) * survival(value), survival)
    assert best == approx(size, rel=1e-4, abs=0) and count < 55


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_root_is_found_at_any_order_of_magnitude_and_on_either_side_of_zero(size, sign):
    def excess(value):
        return math.tanh(value / size) - math.tanh(sign)

    line = LineSearch(SearchRange(-1e6, 1e9), lambda value: [excess(value)])
    line.scan(2)
    (crossing,) = line.crossings(excess)
    assert line.narrow(excess, crossing, 1e-5) == approx([sign * size] * 2, rel=1e-5, abs=0)
    assert len(line.results) < 35


def test_the_higher_of_two_peaks_wins_though_the_scan_sees_more_of_the_lower():
    def cost(value):
        return min((value - 2) ** 2 - 10, 4 * (value - 6.45) ** 2 - 10.2)

    assert lowest(SearchRange(0, 8), cost)[0] == approx(6.45, rel=1e-4)


@pytest.mark.parametrize("answer", [1, 1.01, 4.99, 5])
def test_a_minimum_on_a_bound_is_told_from_one_just_inside(answer):
    assert lowest(SearchRange(1, 5), lambda value: abs(value - answer))[0] == approx(answer, rel=1e-4)


def test_a_minimum_at_the_edge_of_the_values_without_a_result_is_found():
    best, _ = lowest(SearchRange(0, 1e3), lambda value: -value if value <= 0.7 else math.nan)
    assert best == approx(0.7, rel=2e-4)


@pytest.mark.parametrize("answer", [0, 3, 2026, 99_999])
def test_whole_numbers_end_on_the_best_one(answer):
    assert lowest(SearchRange(0, 1e5, is_integer=True), lambda value: abs(value - answer - 0.2))[0] == answer


def test_a_minimum_is_found_beside_a_tiny_bound_at_which_the_cost_seems_flat():
    best, _ = lowest(SearchRange(1e-20, 8), lambda value: 1 + (value - 0.1) ** 2)
    assert best == approx(0.1, rel=1e-3)

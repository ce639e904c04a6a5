"""Tests the solver that a forecast uses to reach a target F in each replicate."""

from typing import NamedTuple

import numpy as np

from limanda.entities.forecasting.solver import solve_for


class Year(NamedTuple):
    fbar: np.ndarray
    catch: np.ndarray


def test_rounding_does_not_choose_the_path_where_f_levels_off():
    ones, tried = np.ones(50), []

    def trial(amount, _):
        tried.append(amount)
        return Year(np.interp(amount, [0, 300, 2100, 5400], [0, 0.047, 0.176, 0.486]), amount)

    guess = 300 + 1e-11 * np.arange(50)
    solved = solve_for(
        lambda year: year.fbar, 0.38 * ones, trial, guess=guess, largest=1e6 * ones, mask=ones > 0
    )
    assert (np.ptp(tried, axis=1) < 1e-9 * np.max(tried, axis=1)).all()
    np.testing.assert_allclose(solved.amount, 2100 + 3300 * 0.204 / 0.31, rtol=1e-9)


def test_each_replicate_is_solved_or_told_why_it_cannot_be():
    """The catch is 20 t with no effort, jumps by 30 t at an effort of 2, and never passes 150 t."""

    def trial(effort, _):
        return Year(effort, 20 + 100 * (1 - np.exp(-effort)) + 30 * (effort > 2))

    targets, ones = np.array([70.0, 200, 10, 120]), np.ones(4)
    solved = solve_for(
        lambda year: year.catch, targets, trial, guess=ones, largest=1e3 * ones, mask=ones > 0, scale=100
    )
    np.testing.assert_allclose(solved.amount, [np.log(2), 1e3, 0, 2], rtol=1e-5)
    np.testing.assert_allclose(solved.result.catch[:3], [70, 150, 20], rtol=1e-6)
    assert solved.falls_short.tolist() == [False, True, False, False]
    assert solved.overshoots.tolist() == [False, False, True, False]
    assert solved.jumps.tolist() == [False, False, False, True]

import numpy as np

from limanda.entities.forecasting.solver import Outcome, amount_for


def test_rounding_does_not_choose_the_path_where_f_levels_off():
    ones, tried = np.ones(50), []

    def trial(amount, _):
        tried.append(amount)
        fbar = np.interp(amount, [0, 300, 2100, 5400], [0, 0.047, 0.176, 0.486])
        return Outcome(fbar, np.inf * ones, np.zeros((50, 1)))

    found = amount_for(trial, 0.38 * ones, 300 + 1e-11 * np.arange(50), 1e6 * ones, ones > 0)
    assert (np.ptp(tried, axis=1) < 1e-9 * np.max(tried, axis=1)).all()
    np.testing.assert_allclose(found.amount, 2100 + 3300 * 0.204 / 0.31, rtol=1e-9)

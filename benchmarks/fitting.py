"""Made-up data for timing the two assessment models, and each model as one would write it for SciPy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from limanda.entities.assessment.catch_at_age import SeparableModel
from limanda.entities.assessment.data import ObservedAtAge, Season
from limanda.entities.assessment.production import SchaeferModel, fit_schaefer

REPLICATES, YEARS, AGES = 500, 30, 8


class Problems(NamedTuple):
    """Two ways to fit a model to the same replicates. Both return the least sum of squares.

    `together` fits all the replicates with limanda. `alone` fits one with SciPy, which works out its own
    derivatives.
    """

    together: Callable[[], np.ndarray]
    alone: Callable[[int], float]


def in_a_yearly_step(biomass, r, k, catch):
    """Return next year's biomass under the Schaefer model in yearly steps."""
    return biomass + r * biomass * (1 - biomass / k) - catch


def continuously(biomass, r, k, catch):
    """Return next year's biomass under the continuous Schaefer model, at the F that takes the catch."""
    f = catch / biomass
    for _ in range(50):
        crowded = 1 + r / k * biomass * math.expm1(r - f) / (r - f)
        f, before = min(catch * r / (k * math.log(crowded)), 5), f
        if abs(f - before) < 1e-13:
            break
    return biomass * math.exp(r - f) / crowded


def production(step):
    """Return the `Problems` of a production model. `step` is `in_a_yearly_step` or `continuously`."""
    catches = np.interp(np.arange(YEARS - 1), [0, 10, 16, 22, 29], [40, 150, 130, 50, 80])

    def biomass(r, k):
        """Return the biomass in each year, starting from the carrying capacity `k`."""
        course = [k]
        for catch in catches.tolist():
            course.append(max(step(course[-1], r, k, catch), 1e-4))
        return np.array(course)

    indices = biomass(0.4, 1000.0) * np.random.default_rng(0).lognormal(-5, 0.15, (REPLICATES, YEARS))

    def together():
        """Fit all the replicates at once with limanda."""
        years, by_replicate = np.arange(YEARS), np.tile(catches, (REPLICATES, 1))
        seasons = (
            (Season.whole_period(by_replicate.shape), Season.whole_period(indices.shape))
            if step is continuously
            else None
        )
        return fit_schaefer(
            SchaeferModel(by_replicate, indices, years, 0.0 * years, 0 * indices, np.ones(1), seasons)
        ).rss

    def alone(row):
        def residuals(logs):
            gaps = np.log(indices[row] / biomass(*np.exp(logs).tolist()))
            return gaps - gaps.mean()

        return 2 * least_squares(residuals, np.log([0.3, 20 * catches.mean()])).cost

    return Problems(together, alone)


def catch_at_age():
    """Return the `Problems` of the catch-at-age model. SciPy starts from the truth, and limanda does not."""
    dice, natural = np.random.default_rng(0), 0.2

    def predicted(logs):
        """Return the logarithms of the catch and the index by year and age, from those of the parameters."""
        first, recruits, f, s, q = np.split(np.exp(logs), np.cumsum([AGES, YEARS - 1, YEARS, AGES - 1]))
        fishing = np.outer(f, np.r_[s, 1])
        survival, numbers = np.exp(-fishing - natural), np.empty((YEARS, AGES))
        numbers[0], numbers[1:, 0] = first, recruits
        for year in range(YEARS - 1):
            left = numbers[year] * survival[year]
            numbers[year + 1, 1:] = left[:-1]
            numbers[year + 1, -1] += left[-1]
        return np.log([numbers * fishing / (fishing + natural) * (1 - survival), q * numbers])

    age = np.arange(AGES)
    f, s = np.interp(np.arange(YEARS), [0, 15, 29], [0.3, 0.8, 0.3]), 1 / (1 + np.exp(2 - 1.5 * age[:-1]))
    truth = np.concatenate(
        [7 - 0.5 * age, dice.normal(7, 0.5, YEARS - 1), np.log(f), np.log(s), np.full(AGES, -5)]
    )
    observed = predicted(truth) + dice.normal(0, 0.2, (REPLICATES, 2, YEARS, AGES))

    def together():
        catch, index = (
            ObservedAtAge(np.exp(observed[:, at]), np.zeros((REPLICATES, YEARS, 1))) for at in (0, 1)
        )
        mortality = np.full((REPLICATES, YEARS, AGES), natural)
        return SeparableModel(catch, index, np.arange(YEARS), np.zeros(YEARS), mortality, True).fit().rss

    return Problems(
        together,
        lambda row: 2 * least_squares(lambda logs: (predicted(logs) - observed[row]).ravel(), truth).cost,
    )


def closed_loop(scenario):
    """Return the scenario with a survey, and a manager who uses the catch-at-age assessment.

    The manager waits five years for data, and then fits all the data each year.
    """
    (stock,) = scenario.stocks
    survey = {"stock": stock, "on": "01-01", "sigma": 0.2, "sample_size": 500}
    manager = {
        "stock": stock,
        "survey": "s",
        "assessment": "catch-at-age",
        "rule": {"rule": "constant-f", "f": 0.15},
    }
    return scenario.with_settings({"surveys.s": survey, "managers.m": manager})

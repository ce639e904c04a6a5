"""A statistical catch-at-age model, in which F is a year's level times an age's selectivity."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.assessment.data import ObservedAtAge, Season
from limanda.entities.assessment.least_squares import Prior, Solution, least_squares
from limanda.sim.batch import Array

_MIN_HARVEST_RATE, _MAX_HARVEST_RATE = 1e-4, 0.99
"""Of all fish, in the year of the hardest fishing."""
_MAX_F = 100
_PSEUDOCOUNT_FISH = 5
"""So many sampled fish are added to what is observed and to what is predicted, as log 0 is no number."""
_MIN_PSEUDOCOUNT_FRACTION = 1e-3
"""Of a sample, however large. Or one empty age would outweigh all the rest."""
_NEAR_EXACT_SAMPLE_SIZE = 5e4
"""From samples of so many fish, ages are as good as exact."""
_PRIOR_SD_RECRUITS = 0.7
_PRIOR_SD_BETWEEN_AGES = 1.5
_PRIOR_SD_OLD_SELECTIVITY, _PRIOR_SD_OLD_CATCHABILITY = 0.5, 0.03
"""Between neighbours in the older half. If both were free to fall, any number of old fish could hide."""


class SeparableFit(NamedTuple):
    """By replicate."""

    numbers: Array
    """At the start of each year, by age."""
    fishing_mortality: Array
    catchability: Array
    latest_numbers: Array
    """The numbers at the last reading."""
    rss: Array
    failure: Array
    """Why it is not to be used, or ""."""


class _PredictedAtAge(NamedTuple):
    numbers: Array
    fishing_mortality: Array
    total_mortality_in_season: Array
    """All the mortality during that."""
    survivors: Array
    catch: Array
    numbers_at_surveys: Array
    survey_index: Array


@frozen(eq=False, slots=False)
class SeparableModel:
    """F[t, a] = f[t] s[a], the catch is Baranov's, and the index is q[a] times the numbers on its day.

    It minimises the sum of squares of the logarithms of observed over predicted. The parameters are the
    logarithms of the first year's numbers, the later recruits, f, s and q, in that order.
    """

    catch: ObservedAtAge
    """By year."""
    index: ObservedAtAge
    """By reading."""
    survey_years: Array
    """For each reading: the years before its own,"""
    survey_year_fractions: Array
    """and the part of that which had passed."""
    natural_mortality: Array
    """Over (replicate, year, age). The last year may be a short one, with that much less."""
    plus_group: bool
    seasons: Season | None = None
    """Over (replicate, year). By default, fishing goes on all the time."""

    def fit(self, shrinkage: float = 0.0) -> SeparableFit:
        """`shrinkage` weighs a prior: recruits are alike, and so are s and q at neighbouring ages."""
        rows = np.arange(len(self.natural_mortality))
        with np.errstate(all="ignore"):
            start = self._first_guess()
            freedom = (~np.isnan(self._log_observations)).sum((1, 2)) - (start.shape[1] - 2)
            prior = Prior(
                0 * start, shrinkage**0.5 * self._prior_contrasts(start.shape[1]), np.maximum(freedom, 1)
            )
            found = least_squares(self, start, prior)
            aged = np.nansum(self.index.numbers, (1, 2)) / self.index.raising_factor.sum((1, 2))
            if shrinkage and (may_be_exact := aged > _NEAR_EXACT_SAMPLE_SIZE).any():
                found = self._prefer_exact_fit(found, np.where(may_be_exact[:, None], start, np.nan))
            course, q = (
                self._predict(found.parameters, rows),
                np.exp(found.parameters[:, self._parameter_positions[3]]),
            )
        fishing = 1 - np.exp(-course.fishing_mortality)
        taken = ((fishing * course.numbers).sum(2) / course.numbers.sum(2)).max(1)
        failures = {
            "there has been no catch": ~self._is_fished.any((1, 2)),
            "there are too few ages and years": (freedom < 1) | ~(self.index.numbers > 0).any((1, 2)),
            "the catches leave no mark on the index": ~(taken > _MIN_HARVEST_RATE),
            "the stock would have died out": taken > _MAX_HARVEST_RATE,
            f"an F is above {_MAX_F}": course.fishing_mortality.max((1, 2)) > _MAX_F,
            "it did not converge": ~found.converged,
        }
        failure = np.select(list(failures.values()), list(failures), "")
        return SeparableFit(
            course.numbers, course.fishing_mortality, q, course.numbers_at_surveys[:, -1], found.rss, failure
        )

    def residuals(self, parameters: Array, rows: Array) -> Array:
        course, observed = self._predict(parameters, rows), self._log_observations[rows]
        predicted = np.concatenate([course.catch, course.survey_index], axis=1) + self._pseudocounts[rows]
        return np.where(np.isnan(observed), 0, np.log(predicted) - observed).reshape(len(rows), -1)

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        """A residual goes by the numbers at the start of its year, and by one F and one q of its own.

        All those of a year and age share the first, which is most of the work. So they are taken together
        as one row of the Jacobian, and what that leaves of their own F and q is added afterwards.
        """
        course, (_, f, s, q) = self._predict(parameters, rows), self._parameter_positions
        by_numbers, by_f, by_q = self._sensitivities(course, rows)
        year, age, years_of = (
            np.arange(len(f))[:, None],
            np.arange(len(s)),
            np.r_[: len(f), self.survey_years],
        )

        by_year = partial(np.matmul, (year == years_of).astype(float))

        weight, residuals = np.sqrt(by_year(by_numbers**2)) + 1e-150, residuals.reshape(by_f.shape)
        mean_f, mean_q, misfit = (by_year(by_numbers * each) / weight**2 for each in (by_f, by_q, residuals))
        shared = np.zeros((*weight.shape, parameters.shape[1]))
        self._fill_cohort_derivatives(course, shared)
        shared[:, year, age, f[year]] += mean_f
        shared[:, year, age, s] += mean_f
        shared[:, year, age, q] = mean_q
        shared *= weight[..., None]
        shared = shared.reshape(len(rows), -1, parameters.shape[1])
        slope, curvature = ((misfit * weight).reshape(len(rows), 1, -1) @ shared)[:, 0], shared.mT @ shared

        by_f, by_q = by_f - by_numbers * mean_f[:, years_of], by_q - by_numbers * mean_q[:, years_of]
        own = (f[year], by_f), (s, by_f), (q, by_q)
        for place, one in own:
            _add_at_positions(slope, (place,), by_year(one * residuals))
            for other_place, other in own:
                _add_at_positions(curvature, (place, other_place), by_year(one * other))
        # To raise every f and lower every s changes nothing, and rounding must not drift that way.
        idle = np.isin(np.arange(slope.shape[1]), f) * 1.0 - np.isin(np.arange(slope.shape[1]), s)
        return slope, curvature + np.outer(idle, idle)

    def _prefer_exact_fit(self, found: Solution, start: Array) -> Solution:
        """A prior may cause the misfit that gives it its weight. Data that fit without it overrule it."""
        free = least_squares(self, start)
        return free.where(free.converged & (free.rss < found.rss / 100), found)

    def _sensitivities(self, course: _PredictedAtAge, rows: Array) -> tuple[Array, Array, Array]:
        """Of each residual, to the logarithms of its year's first numbers, its F and its q."""
        predicted, years = np.concatenate([course.catch, course.survey_index], axis=1), course.catch.shape[1]
        by_numbers = np.where(
            np.isnan(self._log_observations[rows]), 0, predicted / (predicted + self._pseudocounts[rows])
        )
        total = np.maximum(course.total_mortality_in_season, 1e-100)
        in_catch = 1 + course.fishing_mortality * (1 / np.expm1(total) - 1 / total)
        in_index = (
            -course.fishing_mortality[:, self.survey_years] * self._fraction_fished_before_surveys[rows]
        )
        is_index = (np.arange(predicted.shape[1]) >= years)[:, None]
        return by_numbers, by_numbers * np.concatenate([in_catch, in_index], axis=1), by_numbers * is_index

    def _fill_cohort_derivatives(self, course: _PredictedAtAge, slopes: Array) -> None:
        """Fill in how the logarithm of the numbers changes, over (replicate, year, age, parameter)."""
        (recruits, f, s, _), (_, years, ages) = self._parameter_positions, course.numbers.shape
        year, age = np.arange(years), np.arange(ages)
        slopes[:, 0, age, age] = slopes[:, year, 0, recruits] = 1
        for young in age[:-1]:
            slopes[:, 1:, young + 1] = slopes[:, :-1, young]
            slopes[:, year[1:], young + 1, f[:-1]] -= course.fishing_mortality[:, :-1, young]
            slopes[:, 1:, young + 1, s[young]] -= course.fishing_mortality[:, :-1, young]
        if self.plus_group:
            staying = course.survivors[:, :-1, -1] / course.numbers[:, 1:, -1]
            oldest, lost = slopes[:, :, -1], staying * course.fishing_mortality[:, :-1, -1]
            oldest[:, 1:] *= 1 - staying[..., None]
            oldest[:, year[1:], f[:-1]] -= lost
            oldest[:, 1:, s[-1]] -= lost
            for each in year[:-1]:
                oldest[:, each + 1] += staying[:, each, None] * oldest[:, each]

    def _predict(self, parameters: Array, rows: Array) -> _PredictedAtAge:
        values, (recruits, f, s, q) = np.exp(parameters), self._parameter_positions
        fishing = values[:, f, None] * values[:, None, s] * self._is_fished[rows]
        natural = self.natural_mortality[rows]
        survival, numbers = np.exp(-fishing - natural), np.empty(fishing.shape)
        numbers[:, 0], numbers[:, :, 0] = values[:, : len(s)], values[:, recruits]
        for young in range(len(s) - 1):
            numbers[:, 1:, young + 1] = numbers[:, :-1, young] * survival[:, :-1, young]
        for year in range(len(f) - 1) if self.plus_group else ():
            numbers[:, year + 1, -1] += numbers[:, year, -1] * survival[:, year, -1]
        opens, lasts = (each[rows, :, None] for each in self._seasons)
        in_season = fishing + natural * lasts
        catch = numbers * np.exp(-natural * opens) * fishing / (in_season + 1e-300) * -np.expm1(-in_season)
        so_far = (
            fishing[:, self.survey_years] * self._fraction_fished_before_surveys[rows]
            + natural[:, self.survey_years] * self.survey_year_fractions[:, None]
        )
        at_readings = numbers[:, self.survey_years] * np.exp(-so_far)
        index = values[:, None, q] * at_readings
        return _PredictedAtAge(numbers, fishing, in_season, numbers * survival, catch, at_readings, index)

    @cached_property
    def _seasons(self) -> Season:
        return self.seasons or Season.whole_period(self.natural_mortality.shape[:2])

    @cached_property
    def _fraction_fished_before_surveys(self) -> Array:
        return Season(*(each[:, self.survey_years] for each in self._seasons)).fraction_elapsed(
            self.survey_year_fractions
        )[..., None]

    @cached_property
    def _parameter_positions(self) -> tuple[Array, Array, Array, Array]:
        """Of each year's recruits, and of f, s and q, among the parameters."""
        _, years, ages = self.natural_mortality.shape
        recruits, f, s, q = np.split(
            ages + np.arange(2 * (years + ages) - 1), np.cumsum([years - 1, years, ages])
        )
        return np.r_[0, recruits], f, s, q

    @cached_property
    def _is_fished(self) -> Array:
        return np.asarray((self.catch.numbers > 0).any(2, keepdims=True) & _is_observable_age(self.catch))

    @cached_property
    def _raising_factors(self) -> Array:
        return np.concatenate([self.catch.raising_factor, self.index.raising_factor], axis=1)

    @cached_property
    def _pseudocounts(self) -> Array:
        totals = np.concatenate(
            [np.nansum(it.numbers, 2, keepdims=True) for it in (self.catch, self.index)], axis=1
        )
        return np.asarray(
            np.maximum(
                _PSEUDOCOUNT_FISH * self._raising_factors,
                _MIN_PSEUDOCOUNT_FRACTION * totals * (self._raising_factors > 0),
            )
        )

    @cached_property
    def _log_observations(self) -> Array:
        """Of the catches and then the indices, or NaN where they say nothing.

        The logarithm of a count falls short of that of its expectation by about half its variance.
        """
        observed = np.concatenate([self.catch.numbers, self.index.numbers], axis=1)
        is_seen = [
            np.broadcast_to(_is_observable_age(it), it.numbers.shape) for it in (self.catch, self.index)
        ]
        is_used = np.concatenate(is_seen, axis=1) & (observed + self._pseudocounts > 0)
        cushioned = np.where(is_used, observed + self._pseudocounts, np.nan)
        return np.asarray(np.log(cushioned) + observed * self._raising_factors / (2 * cushioned**2))

    def _first_guess(self) -> Array:
        """The mean catch at age is taken for that of one cohort, and followed back by Pope's formula."""
        cushioned, years = np.exp(self._log_observations), self.natural_mortality.shape[1]
        catch, index = (_mean_by_age(each) for each in (cushioned[:, :years], cushioned[:, years:]))
        natural, numbers = self.natural_mortality[:, 0], np.empty(catch.shape)
        numbers[:, -1] = 4 * catch[:, -1]
        left = numbers[:, -1] * (0.4 if self.plus_group else 1)
        for age in reversed(range(catch.shape[1] - 1)):
            spared = np.exp(-natural[:, age] / 2)
            left = numbers[:, age] = (left / spared + catch[:, age]) / spared
        fishing = -np.log1p(-np.minimum(catch / numbers * np.exp(natural / 2), 0.8))
        level = np.nansum(cushioned[:, :years], 2) / catch.sum(1, keepdims=True)
        recruits = numbers[:, :1].repeat(years - 1, 1)
        f = np.where(level > 0, np.minimum(level, 2), 1)
        return np.asarray(np.log(np.concatenate([numbers, recruits, f, fishing, index / numbers], axis=1)))

    def _prior_contrasts(self, size: int) -> Array:
        (recruits, _, s, q), unit = self._parameter_positions, np.eye(size)
        is_old = np.arange(1, len(s))[:, None] >= len(s) / 2
        return np.concatenate(
            [
                (unit[recruits] - unit[recruits].mean(0)) / _PRIOR_SD_RECRUITS,
                np.diff(unit[: len(s)], axis=0) / _PRIOR_SD_BETWEEN_AGES,
                np.diff(unit[s], axis=0)
                / np.where(is_old, _PRIOR_SD_OLD_SELECTIVITY, _PRIOR_SD_BETWEEN_AGES),
                np.diff(unit[q], axis=0)
                / np.where(is_old, _PRIOR_SD_OLD_CATCHABILITY, _PRIOR_SD_BETWEEN_AGES),
            ]
        )


def _add_at_positions(total: Array, places: tuple[Array, ...], by_cell: Array) -> None:
    """Add values over (replicate, year, age) at places that go by the year, or by the age, or by both."""
    at = np.broadcast_arrays(*map(np.atleast_2d, places))
    summed = by_cell.sum(tuple(axis for axis, size in enumerate(at[0].shape, 1) if size == 1), keepdims=True)
    np.moveaxis(total, 0, -1)[tuple(at)] += np.moveaxis(summed, 0, -1)


def _is_observable_age(observed: ObservedAtAge) -> Array:
    """The ages from the first that was ever seen. The gear is taken to miss those before it altogether."""
    return np.asarray((observed.numbers > 0).any(1, keepdims=True).cumsum(2) > 0)


def _mean_by_age(observed: Array) -> Array:
    """By age. One that was never observed takes the mean of all."""
    count, total = (~np.isnan(observed)).sum(1), np.nansum(observed, 1)
    overall = total.sum(1, keepdims=True) / count.sum(1, keepdims=True)
    return np.asarray(np.nan_to_num(np.where(count > 0, total / count, overall), nan=1.0))

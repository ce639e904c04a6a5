"""A statistical catch-at-age model, in which F is a year's level times an age's selectivity."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.assessment.data import AtAge, Season
from limanda.entities.assessment.least_squares import Prior, Solution, least_squares
from limanda.sim.batch import Array

_LEAST_TAKEN, _MOST_TAKEN = 1e-4, 0.99
"""Of all fish, in the year of the hardest fishing."""
_HIGHEST_F = 100
_CUSHION = 5
"""So many sampled fish are added to what is observed and to what is predicted, as log 0 is no number."""
_LEAST_CUSHION = 1e-3
"""Of a sample, however large. Or one empty age would outweigh all the rest."""
_NEARLY_ALL = 5e4
"""From samples of so many fish, ages are as good as exact."""
_SPREAD_OF_RECRUITS = 0.7
_SPREAD_BETWEEN_AGES = 1.5
_SPREAD_OF_OLD_S, _SPREAD_OF_OLD_Q = 0.5, 0.03
"""Between neighbours in the older half. If both were free to fall, any number of old fish could hide."""


class SeparableFit(NamedTuple):
    """By replicate."""

    numbers: Array
    """At the start of each year, by age."""
    fishing_mortality: Array
    catchability: Array
    latest: Array
    """The numbers at the last reading."""
    rss: Array
    failure: Array
    """Why it is not to be used, or ""."""


class _Course(NamedTuple):
    numbers: Array
    fishing: Array
    in_season: Array
    """All the mortality during that."""
    survivors: Array
    catch: Array
    at_readings: Array
    surveyed: Array


@frozen(eq=False, slots=False)
class Separable:
    """F[t, a] = f[t] s[a], the catch is Baranov's, and the index is q[a] times the numbers on its day.

    It minimises the sum of squares of the logarithms of observed over predicted. The parameters are the
    logarithms of the first year's numbers, the later recruits, f, s and q, in that order.
    """

    catch: AtAge
    """By year."""
    index: AtAge
    """By reading."""
    years: Array
    """For each reading: the years before its own,"""
    parts: Array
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
            freedom = (~np.isnan(self._logarithms)).sum((1, 2)) - (start.shape[1] - 2)
            prior = Prior(0 * start, shrinkage**0.5 * self._contrasts(start.shape[1]), np.maximum(freedom, 1))
            found = least_squares(self, start, prior)
            aged = np.nansum(self.index.numbers, (1, 2)) / self.index.worth.sum((1, 2))
            if shrinkage and (may_be_exact := aged > _NEARLY_ALL).any():
                found = self._unless_exact(found, np.where(may_be_exact[:, None], start, np.nan))
            course, q = self._course(found.parameters, rows), np.exp(found.parameters[:, self._places[3]])
        fishing = 1 - np.exp(-course.fishing)
        taken = ((fishing * course.numbers).sum(2) / course.numbers.sum(2)).max(1)
        failures = {
            "there has been no catch": ~self._is_fished.any((1, 2)),
            "there are too few ages and years": (freedom < 1) | ~(self.index.numbers > 0).any((1, 2)),
            "the catches leave no mark on the index": ~(taken > _LEAST_TAKEN),
            "the stock would have died out": taken > _MOST_TAKEN,
            f"an F is above {_HIGHEST_F}": course.fishing.max((1, 2)) > _HIGHEST_F,
            "it did not converge": ~found.converged,
        }
        failure = np.select(list(failures.values()), list(failures), "")
        return SeparableFit(course.numbers, course.fishing, q, course.at_readings[:, -1], found.rss, failure)

    def residuals(self, parameters: Array, rows: Array) -> Array:
        course, observed = self._course(parameters, rows), self._logarithms[rows]
        predicted = np.concatenate([course.catch, course.surveyed], axis=1) + self._cushions[rows]
        return np.where(np.isnan(observed), 0, np.log(predicted) - observed).reshape(len(rows), -1)

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        """A residual goes by the numbers at the start of its year, and by one F and one q of its own.

        All those of a year and age share the first, which is most of the work. So they are taken together
        as one row of the Jacobian, and what that leaves of their own F and q is added afterwards.
        """
        course, (_, f, s, q) = self._course(parameters, rows), self._places
        by_numbers, by_f, by_q = self._sensitivities(course, rows)
        year, age, years_of = np.arange(len(f))[:, None], np.arange(len(s)), np.r_[: len(f), self.years]

        by_year = partial(np.matmul, (year == years_of).astype(float))

        weight, residuals = np.sqrt(by_year(by_numbers**2)) + 1e-150, residuals.reshape(by_f.shape)
        mean_f, mean_q, misfit = (by_year(by_numbers * each) / weight**2 for each in (by_f, by_q, residuals))
        shared = np.zeros((*weight.shape, parameters.shape[1]))
        self._follow_cohorts(course, shared)
        shared[:, year, age, f[year]] += mean_f
        shared[:, year, age, s] += mean_f
        shared[:, year, age, q] = mean_q
        shared *= weight[..., None]
        shared = shared.reshape(len(rows), -1, parameters.shape[1])
        slope, curvature = ((misfit * weight).reshape(len(rows), 1, -1) @ shared)[:, 0], shared.mT @ shared

        by_f, by_q = by_f - by_numbers * mean_f[:, years_of], by_q - by_numbers * mean_q[:, years_of]
        own = (f[year], by_f), (s, by_f), (q, by_q)
        for place, one in own:
            _add(slope, (place,), by_year(one * residuals))
            for other_place, other in own:
                _add(curvature, (place, other_place), by_year(one * other))
        # To raise every f and lower every s changes nothing, and rounding must not drift that way.
        idle = np.isin(np.arange(slope.shape[1]), f) * 1.0 - np.isin(np.arange(slope.shape[1]), s)
        return slope, curvature + np.outer(idle, idle)

    def _unless_exact(self, found: Solution, start: Array) -> Solution:
        """A prior may cause the misfit that gives it its weight. Data that fit without it overrule it."""
        free = least_squares(self, start)
        return free.where(free.converged & (free.rss < found.rss / 100), found)

    def _sensitivities(self, course: _Course, rows: Array) -> tuple[Array, Array, Array]:
        """Of each residual, to the logarithms of its year's first numbers, its F and its q."""
        predicted, years = np.concatenate([course.catch, course.surveyed], axis=1), course.catch.shape[1]
        by_numbers = np.where(
            np.isnan(self._logarithms[rows]), 0, predicted / (predicted + self._cushions[rows])
        )
        total = np.maximum(course.in_season, 1e-100)
        in_catch = 1 + course.fishing * (1 / np.expm1(total) - 1 / total)
        in_index = -course.fishing[:, self.years] * self._fished_by_readings[rows]
        is_index = (np.arange(predicted.shape[1]) >= years)[:, None]
        return by_numbers, by_numbers * np.concatenate([in_catch, in_index], axis=1), by_numbers * is_index

    def _follow_cohorts(self, course: _Course, slopes: Array) -> None:
        """Fill in how the logarithm of the numbers changes, over (replicate, year, age, parameter)."""
        (recruits, f, s, _), (_, years, ages) = self._places, course.numbers.shape
        year, age = np.arange(years), np.arange(ages)
        slopes[:, 0, age, age] = slopes[:, year, 0, recruits] = 1
        for young in age[:-1]:
            slopes[:, 1:, young + 1] = slopes[:, :-1, young]
            slopes[:, year[1:], young + 1, f[:-1]] -= course.fishing[:, :-1, young]
            slopes[:, 1:, young + 1, s[young]] -= course.fishing[:, :-1, young]
        if self.plus_group:
            staying = course.survivors[:, :-1, -1] / course.numbers[:, 1:, -1]
            oldest, lost = slopes[:, :, -1], staying * course.fishing[:, :-1, -1]
            oldest[:, 1:] *= 1 - staying[..., None]
            oldest[:, year[1:], f[:-1]] -= lost
            oldest[:, 1:, s[-1]] -= lost
            for each in year[:-1]:
                oldest[:, each + 1] += staying[:, each, None] * oldest[:, each]

    def _course(self, parameters: Array, rows: Array) -> _Course:
        values, (recruits, f, s, q) = np.exp(parameters), self._places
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
            fishing[:, self.years] * self._fished_by_readings[rows]
            + natural[:, self.years] * self.parts[:, None]
        )
        at_readings = numbers[:, self.years] * np.exp(-so_far)
        index = values[:, None, q] * at_readings
        return _Course(numbers, fishing, in_season, numbers * survival, catch, at_readings, index)

    @cached_property
    def _seasons(self) -> Season:
        return self.seasons or Season.whole(self.natural_mortality.shape[:2])

    @cached_property
    def _fished_by_readings(self) -> Array:
        return Season(*(each[:, self.years] for each in self._seasons)).passed_by(self.parts)[..., None]

    @cached_property
    def _places(self) -> tuple[Array, Array, Array, Array]:
        """Of each year's recruits, and of f, s and q, among the parameters."""
        _, years, ages = self.natural_mortality.shape
        recruits, f, s, q = np.split(
            ages + np.arange(2 * (years + ages) - 1), np.cumsum([years - 1, years, ages])
        )
        return np.r_[0, recruits], f, s, q

    @cached_property
    def _is_fished(self) -> Array:
        return np.asarray((self.catch.numbers > 0).any(2, keepdims=True) & _from_the_youngest(self.catch))

    @cached_property
    def _worths(self) -> Array:
        return np.concatenate([self.catch.worth, self.index.worth], axis=1)

    @cached_property
    def _cushions(self) -> Array:
        totals = np.concatenate(
            [np.nansum(it.numbers, 2, keepdims=True) for it in (self.catch, self.index)], axis=1
        )
        return np.asarray(np.maximum(_CUSHION * self._worths, _LEAST_CUSHION * totals * (self._worths > 0)))

    @cached_property
    def _logarithms(self) -> Array:
        """Of the catches and then the indices, or NaN where they say nothing.

        The logarithm of a count falls short of that of its expectation by about half its variance.
        """
        observed = np.concatenate([self.catch.numbers, self.index.numbers], axis=1)
        is_seen = [
            np.broadcast_to(_from_the_youngest(it), it.numbers.shape) for it in (self.catch, self.index)
        ]
        is_used = np.concatenate(is_seen, axis=1) & (observed + self._cushions > 0)
        cushioned = np.where(is_used, observed + self._cushions, np.nan)
        return np.asarray(np.log(cushioned) + observed * self._worths / (2 * cushioned**2))

    def _first_guess(self) -> Array:
        """The mean catch at age is taken for that of one cohort, and followed back by Pope's formula."""
        cushioned, years = np.exp(self._logarithms), self.natural_mortality.shape[1]
        catch, index = (_mean(each) for each in (cushioned[:, :years], cushioned[:, years:]))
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

    def _contrasts(self, size: int) -> Array:
        (recruits, _, s, q), unit = self._places, np.eye(size)
        is_old = np.arange(1, len(s))[:, None] >= len(s) / 2
        return np.concatenate(
            [
                (unit[recruits] - unit[recruits].mean(0)) / _SPREAD_OF_RECRUITS,
                np.diff(unit[: len(s)], axis=0) / _SPREAD_BETWEEN_AGES,
                np.diff(unit[s], axis=0) / np.where(is_old, _SPREAD_OF_OLD_S, _SPREAD_BETWEEN_AGES),
                np.diff(unit[q], axis=0) / np.where(is_old, _SPREAD_OF_OLD_Q, _SPREAD_BETWEEN_AGES),
            ]
        )


def _add(total: Array, places: tuple[Array, ...], by_cell: Array) -> None:
    """Add values over (replicate, year, age) at places that go by the year, or by the age, or by both."""
    at = np.broadcast_arrays(*map(np.atleast_2d, places))
    summed = by_cell.sum(tuple(axis for axis, size in enumerate(at[0].shape, 1) if size == 1), keepdims=True)
    np.moveaxis(total, 0, -1)[tuple(at)] += np.moveaxis(summed, 0, -1)


def _from_the_youngest(observed: AtAge) -> Array:
    """The ages from the first that was ever seen. The gear is taken to miss those before it altogether."""
    return np.asarray((observed.numbers > 0).any(1, keepdims=True).cumsum(2) > 0)


def _mean(observed: Array) -> Array:
    """By age. One that was never observed takes the mean of all."""
    count, total = (~np.isnan(observed)).sum(1), np.nansum(observed, 1)
    overall = total.sum(1, keepdims=True) / count.sum(1, keepdims=True)
    return np.asarray(np.nan_to_num(np.where(count > 0, total / count, overall), nan=1.0))

"""A statistical catch-at-age model, and its fit to the catch at age and a survey index at age.

The model is separable: the fishing mortality F[t, a] is a level f[t] for each year times a selectivity s[a]
for each age. The survey has a catchability q[a]. `SeparableModel` holds the data, and gives `least_squares`
the residuals and their exact derivatives. Its `fit` returns a `SeparableFit`. The `CatchAtAge` assessment
builds one model each time that it is fitted. A *reading* is one observation of the survey index.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.assessment.data import ObservedAtAge, Season
from limanda.entities.assessment.least_squares import Prior, Solution, least_squares
from limanda.sim.batch import Array, ByReplicate, ByReplicateAge, as_array

_MIN_HARVEST_RATE, _MAX_HARVEST_RATE = 1e-4, 0.99
"""A fit has failed if the largest fraction of all fish taken in any year is outside this range."""
_MAX_F = 100
"""A fit has failed if any F is above this."""
_PSEUDOCOUNT_FISH = 5
"""This many sampled fish are added to each observed and predicted number, because 0 has no logarithm."""
_MIN_PSEUDOCOUNT_FRACTION = 1e-3
"""The pseudocount is at least this fraction of a sample, or one empty age would outweigh all the rest."""
_NEAR_EXACT_SAMPLE_SIZE = 5e4
"""Samples of more fish than this give the age composition almost exactly."""
_PRIOR_SD_RECRUITS = 0.7
"""The prior's standard deviation of a year's log recruits from their mean."""
_PRIOR_SD_BETWEEN_AGES = 1.5
"""The prior's standard deviation between neighbouring ages, in the logs of initial numbers, s and q."""
_PRIOR_SD_OLD_SELECTIVITY, _PRIOR_SD_OLD_CATCHABILITY = 0.5, 0.03
"""The tighter standard deviations for s and q in the older half of the ages.

If both were free to fall with age, any number of old fish could go unseen by the fleets and the survey.
"""


class SeparableFit(NamedTuple):
    """A fitted catch-at-age model, in every replicate."""

    numbers: Array
    """The thousands at the start of each year, over (replicate, year, age)."""
    fishing_mortality: Array
    """F over (replicate, year, age)."""
    catchability: ByReplicateAge
    """The survey's q."""
    latest_numbers: ByReplicateAge
    """The thousands at the latest reading."""
    rss: ByReplicate
    """The sum of the squared logarithmic residuals."""
    failure: ByReplicate
    """The reason why the fit should not be used, or "" where it succeeded."""


class _PredictedAtAge(NamedTuple):
    """What the model predicts from one set of parameters, over (replicate, year or reading, age)."""

    numbers: Array
    """The numbers at the start of each year."""
    fishing_mortality: Array
    total_mortality_in_season: Array
    """The year's F, plus the part of M that falls within the fishing season."""
    survivors: Array
    """The numbers at the end of each year."""
    catch: Array
    numbers_at_surveys: Array
    survey_index: Array


@frozen(eq=False, slots=False)
class SeparableModel:
    """The data for a catch-at-age fit, with the methods that predict those data from parameters.

    F[t, a] = f[t] s[a], the catch follows the Baranov equation, and the index is q[a] times the numbers on
    the day of the survey. The fit minimises the sum of the squared logarithms of observed over predicted.

    The parameters are the logarithms of the first year's numbers, the later recruits, f, s and q, in that
    order. In the methods, `parameters` is over (row, parameter), and `rows` says which replicate each row is
    for. Catches and indices are stacked on one axis of *observations*: first the years, then the readings.
    """

    catch: ObservedAtAge
    """The catch in thousands, by year."""
    index: ObservedAtAge
    """The survey index, by reading."""
    survey_years: Array
    """For each reading, the number of whole years before it."""
    survey_year_fractions: Array
    """For each reading, the fraction of its own year that had passed."""
    natural_mortality: Array
    """The M of each year, over (replicate, year, age). The last year may be short, with that much less M."""
    plus_group: bool
    seasons: Season | None = None
    """The fishing seasons, over (replicate, year). By default, fishing goes on all year."""

    def fit(self, shrinkage: float = 0.0) -> SeparableFit:
        """Fit the model in every replicate.

        `shrinkage` is the weight of a prior, which says that recruits are alike from year to year, and that
        the initial numbers, s and q are alike at neighbouring ages. The prior's variances are divided by it.
        """
        rows = np.arange(len(self.natural_mortality))
        with np.errstate(all="ignore"):
            start = self._first_guess()
            parameter_count = start.shape[1]
            observation_count = (~np.isnan(self._log_observations)).sum((1, 2))
            degrees_of_freedom = observation_count - (parameter_count - 2)
            prior = Prior(
                centre=0 * start,
                contrasts=shrinkage**0.5 * self._prior_contrasts(parameter_count),
                degrees_of_freedom=np.maximum(degrees_of_freedom, 1),
            )
            solution = least_squares(self, start, prior)
            sample_size = np.nansum(self.index.numbers, (1, 2)) / self.index.raising_factor.sum((1, 2))
            may_be_exact = sample_size > _NEAR_EXACT_SAMPLE_SIZE
            if shrinkage and may_be_exact.any():
                # A start of NaN leaves the other replicates out of the second fit.
                solution = self._prefer_exact_fit(solution, np.where(may_be_exact[:, None], start, np.nan))
            predicted = self._predict(solution.parameters, rows)
            *_, q_positions = self._parameter_positions
            catchability = np.exp(solution.parameters[:, q_positions])

        harvest_rate_at_age = 1 - np.exp(-predicted.fishing_mortality)
        harvest_rate = (harvest_rate_at_age * predicted.numbers).sum(2) / predicted.numbers.sum(2)
        highest_harvest_rate = harvest_rate.max(1)
        has_index = (self.index.numbers > 0).any((1, 2))
        failures = {
            "there has been no catch": ~self._is_fished.any((1, 2)),
            "there are too few ages and years": (degrees_of_freedom < 1) | ~has_index,
            "the catches leave no mark on the index": ~(highest_harvest_rate > _MIN_HARVEST_RATE),
            "the stock would have died out": highest_harvest_rate > _MAX_HARVEST_RATE,
            f"an F is above {_MAX_F}": predicted.fishing_mortality.max((1, 2)) > _MAX_F,
            "it did not converge": ~solution.converged,
        }
        return SeparableFit(
            numbers=predicted.numbers,
            fishing_mortality=predicted.fishing_mortality,
            catchability=catchability,
            latest_numbers=predicted.numbers_at_surveys[:, -1],
            rss=solution.rss,
            failure=np.select(list(failures.values()), list(failures), ""),
        )

    def residuals(self, parameters: Array, rows: Array) -> Array:
        """The logarithms of predicted over observed, over (row, residual), with 0 where none was observed."""
        predicted = self._predict(parameters, rows)
        log_observed = self._log_observations[rows]
        expected = np.concatenate([predicted.catch, predicted.survey_index], axis=1)
        log_ratios = np.log(expected + self._pseudocounts[rows]) - log_observed
        return as_array(np.where(np.isnan(log_observed), 0, log_ratios).reshape(len(rows), -1))

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        """The gradient J'r and the curvature J'J, worked out without building the whole Jacobian J.

        A residual depends on the numbers at the start of its year, and directly on one F and one q. Most of
        the work lies in the derivatives of those numbers, which all the residuals of one year and age share.
        So those residuals are pooled into one row of the Jacobian. What the pooling leaves out of their
        direct dependence on F and q is added afterwards.
        """
        predicted = self._predict(parameters, rows)
        _, f_positions, s_positions, q_positions = self._parameter_positions
        parameter_count = parameters.shape[1]
        by_numbers, by_f, by_q = self._sensitivities(predicted, rows)
        residuals = residuals.reshape(by_f.shape)
        year = np.arange(len(f_positions))[:, None]
        age = np.arange(len(s_positions))
        year_of_observation = np.r_[: len(f_positions), self.survey_years]
        sum_by_year = partial(np.matmul, (year == year_of_observation).astype(float))

        # Pool the observations of each year and age, by their sensitivity to the numbers.
        weight = np.sqrt(sum_by_year(by_numbers**2)) + 1e-150
        pooled_by_f = sum_by_year(by_numbers * by_f) / weight**2
        pooled_by_q = sum_by_year(by_numbers * by_q) / weight**2
        pooled_residuals = sum_by_year(by_numbers * residuals) / weight**2
        jacobian = np.zeros((*weight.shape, parameter_count))
        self._fill_cohort_derivatives(predicted, jacobian)
        jacobian[:, year, age, f_positions[year]] += pooled_by_f
        jacobian[:, year, age, s_positions] += pooled_by_f
        jacobian[:, year, age, q_positions] = pooled_by_q
        jacobian *= weight[..., None]
        jacobian = jacobian.reshape(len(rows), -1, parameter_count)
        weighted_residuals = (pooled_residuals * weight).reshape(len(rows), 1, -1)
        gradient = (weighted_residuals @ jacobian)[:, 0]
        curvature = jacobian.mT @ jacobian

        # Add what the pooled rows leave out.
        rest_by_f = by_f - by_numbers * pooled_by_f[:, year_of_observation]
        rest_by_q = by_q - by_numbers * pooled_by_q[:, year_of_observation]
        remainders = (f_positions[year], rest_by_f), (s_positions, rest_by_f), (q_positions, rest_by_q)
        for positions, derivatives in remainders:
            _add_at_positions(gradient, (positions,), sum_by_year(derivatives * residuals))
            for other_positions, other_derivatives in remainders:
                products = sum_by_year(derivatives * other_derivatives)
                _add_at_positions(curvature, (positions, other_positions), products)

        # Raising every f and lowering every s changes nothing. Curvature along that direction keeps rounding
        # errors from drifting along it.
        all_positions = np.arange(parameter_count)
        flat_direction = np.isin(all_positions, f_positions) * 1.0 - np.isin(all_positions, s_positions)
        return gradient, curvature + np.outer(flat_direction, flat_direction)

    def _prefer_exact_fit(self, with_prior: Solution, start: Array) -> Solution:
        """Fit again without the prior, and take that fit where its RSS is a hundred times smaller.

        A prior's weight grows with the misfit, and the prior may itself be the cause of that misfit. So data
        that fit almost exactly without the prior overrule it.
        """
        without_prior = least_squares(self, start)
        is_far_better = without_prior.converged & (without_prior.rss < with_prior.rss / 100)
        return without_prior.where(is_far_better, with_prior)

    def _sensitivities(self, predicted: _PredictedAtAge, rows: Array) -> tuple[Array, Array, Array]:
        """The derivatives of each residual by the logarithms of its year's initial numbers, its F and its q.

        All three are over (row, observation, age).
        """
        expected = np.concatenate([predicted.catch, predicted.survey_index], axis=1)
        is_unused = np.isnan(self._log_observations[rows])
        by_numbers = np.where(is_unused, 0, expected / (expected + self._pseudocounts[rows]))

        fishing = predicted.fishing_mortality
        total = np.maximum(predicted.total_mortality_in_season, 1e-100)
        log_catch_by_f = 1 + fishing * (1 / np.expm1(total) - 1 / total)
        log_index_by_f = -fishing[:, self.survey_years] * self._fraction_fished_before_surveys[rows]
        by_f = by_numbers * np.concatenate([log_catch_by_f, log_index_by_f], axis=1)

        year_count = predicted.catch.shape[1]
        is_index = np.arange(expected.shape[1]) >= year_count
        return by_numbers, by_f, by_numbers * is_index[:, None]

    def _fill_cohort_derivatives(self, predicted: _PredictedAtAge, derivatives: Array) -> None:
        """Fill an array of zeros with the derivatives of log numbers, over (row, year, age, parameter).

        A cohort depends on its own initial number, and on the f and s of every year and age it has passed.
        """
        recruit_positions, f_positions, s_positions, _ = self._parameter_positions
        _, year_count, age_count = predicted.numbers.shape
        years, ages = np.arange(year_count), np.arange(age_count)
        fishing = predicted.fishing_mortality[:, :-1]  # The last year's F affects no year's initial numbers.
        derivatives[:, 0, ages, ages] = 1
        derivatives[:, years, 0, recruit_positions] = 1
        for age in ages[:-1]:
            derivatives[:, 1:, age + 1] = derivatives[:, :-1, age]
            derivatives[:, years[1:], age + 1, f_positions[:-1]] -= fishing[:, :, age]
            derivatives[:, 1:, age + 1, s_positions[age]] -= fishing[:, :, age]
        if self.plus_group:
            # The plus group mixes the cohort that has just joined with its own survivors.
            survivor_share = predicted.survivors[:, :-1, -1] / predicted.numbers[:, 1:, -1]
            loss_to_fishing = survivor_share * fishing[:, :, -1]
            oldest = derivatives[:, :, -1]  # A view, through which `derivatives` is changed.
            oldest[:, 1:] *= 1 - survivor_share[..., None]
            oldest[:, years[1:], f_positions[:-1]] -= loss_to_fishing
            oldest[:, 1:, s_positions[-1]] -= loss_to_fishing
            for year in years[:-1]:
                oldest[:, year + 1] += survivor_share[:, year, None] * oldest[:, year]

    def _predict(self, parameters: Array, rows: Array) -> _PredictedAtAge:
        """Project every cohort through the years, and work out the catch and the index that it would give."""
        values = np.exp(parameters)
        recruit_positions, f_positions, s_positions, q_positions = self._parameter_positions
        year_count, age_count = len(f_positions), len(s_positions)
        fishing = values[:, f_positions, None] * values[:, None, s_positions] * self._is_fished[rows]
        natural = self.natural_mortality[rows]
        survival = np.exp(-fishing - natural)

        numbers = np.empty(fishing.shape)
        numbers[:, 0] = values[:, :age_count]
        numbers[:, :, 0] = values[:, recruit_positions]
        for age in range(age_count - 1):
            numbers[:, 1:, age + 1] = numbers[:, :-1, age] * survival[:, :-1, age]
        if self.plus_group:
            for year in range(year_count - 1):
                numbers[:, year + 1, -1] += numbers[:, year, -1] * survival[:, year, -1]

        season_start = self._seasons.start[rows, :, None]
        season_duration = self._seasons.duration[rows, :, None]
        total_in_season = fishing + natural * season_duration
        at_season_start = numbers * np.exp(-natural * season_start)
        fraction_dying = -np.expm1(-total_in_season)
        catch = at_season_start * fishing / (total_in_season + 1e-300) * fraction_dying

        f_before_surveys = fishing[:, self.survey_years] * self._fraction_fished_before_surveys[rows]
        m_before_surveys = natural[:, self.survey_years] * self.survey_year_fractions[:, None]
        numbers_at_surveys = numbers[:, self.survey_years] * np.exp(-(f_before_surveys + m_before_surveys))
        return _PredictedAtAge(
            numbers=numbers,
            fishing_mortality=fishing,
            total_mortality_in_season=total_in_season,
            survivors=numbers * survival,
            catch=catch,
            numbers_at_surveys=numbers_at_surveys,
            survey_index=values[:, None, q_positions] * numbers_at_surveys,
        )

    @cached_property
    def _seasons(self) -> Season:
        return self.seasons or Season.whole_period(self.natural_mortality.shape[:2])

    @cached_property
    def _fraction_fished_before_surveys(self) -> Array:
        """The fraction of its year's F that came before each reading, over (replicate, reading, 1)."""
        start, duration = self._seasons
        seasons = Season(start[:, self.survey_years], duration[:, self.survey_years])
        return seasons.fraction_elapsed(self.survey_year_fractions)[..., None]

    @cached_property
    def _parameter_positions(self) -> tuple[Array, Array, Array, Array]:
        """The positions among the parameters of each year's recruits, and of f, s and q.

        The first year's numbers come first, so that year's recruits are at position 0.
        """
        _, years, ages = self.natural_mortality.shape
        after_initial_numbers = ages + np.arange(2 * (years + ages) - 1)
        later_recruits, f, s, q = np.split(after_initial_numbers, np.cumsum([years - 1, years, ages]))
        return np.r_[0, later_recruits], f, s, q

    @cached_property
    def _is_fished(self) -> Array:
        """Booleans over (replicate, year, age), false in years without catch and below the first age seen."""
        has_catch = (self.catch.numbers > 0).any(2, keepdims=True)
        return as_array(has_catch & _is_observable_age(self.catch))

    @cached_property
    def _raising_factors(self) -> Array:
        """The numbers that one aged fish stands for, over (replicate, observation, 1)."""
        return np.concatenate([self.catch.raising_factor, self.index.raising_factor], axis=1)

    @cached_property
    def _pseudocounts(self) -> Array:
        """What is added to observed and predicted numbers, over (replicate, observation, 1).

        Nothing is added to numbers that do not come from a sample.
        """
        catch_totals = np.nansum(self.catch.numbers, 2, keepdims=True)
        index_totals = np.nansum(self.index.numbers, 2, keepdims=True)
        totals = np.concatenate([catch_totals, index_totals], axis=1)
        is_sampled = self._raising_factors > 0
        least = _MIN_PSEUDOCOUNT_FRACTION * totals * is_sampled
        return as_array(np.maximum(_PSEUDOCOUNT_FISH * self._raising_factors, least))

    @cached_property
    def _log_observations(self) -> Array:
        """The logarithms of the data, over (replicate, observation, age), with NaN where they are not used.

        On average, the logarithm of a count falls short of the logarithm of its expectation by about half its
        own variance. That bias is added back.
        """
        observed = np.concatenate([self.catch.numbers, self.index.numbers], axis=1)
        is_observable = [
            np.broadcast_to(_is_observable_age(data), data.numbers.shape) for data in (self.catch, self.index)
        ]
        padded = observed + self._pseudocounts
        is_used = np.concatenate(is_observable, axis=1) & (padded > 0)
        padded = np.where(is_used, padded, np.nan)
        bias = observed * self._raising_factors / (2 * padded**2)
        return as_array(np.log(padded) + bias)

    def _first_guess(self) -> Array:
        """Rough parameters to start the fit from, over (replicate, parameter).

        The mean catch at age is treated as the catch from one cohort. Pope's cohort analysis follows that
        cohort back from the oldest age, of which a quarter is assumed to be caught.
        """
        year_count = self.natural_mortality.shape[1]
        observed = np.exp(self._log_observations)
        catches, indices = observed[:, :year_count], observed[:, year_count:]
        mean_catch, mean_index = _mean_by_age(catches), _mean_by_age(indices)
        natural = self.natural_mortality[:, 0]

        numbers = np.empty(mean_catch.shape)
        numbers[:, -1] = 4 * mean_catch[:, -1]
        survivors = numbers[:, -1] * (0.4 if self.plus_group else 1)  # Only part of a plus group is new.
        for age in reversed(range(mean_catch.shape[1] - 1)):
            half_year_survival = np.exp(-natural[:, age] / 2)
            survivors = (survivors / half_year_survival + mean_catch[:, age]) / half_year_survival
            numbers[:, age] = survivors

        harvest_rate = mean_catch / numbers * np.exp(natural / 2)
        selectivity = -np.log1p(-np.minimum(harvest_rate, 0.8))
        relative_catch = np.nansum(catches, 2) / mean_catch.sum(1, keepdims=True)
        f = np.where(relative_catch > 0, np.minimum(relative_catch, 2), 1)
        recruits = numbers[:, :1].repeat(year_count - 1, 1)
        catchability = mean_index / numbers
        values = np.concatenate([numbers, recruits, f, selectivity, catchability], axis=1)
        return as_array(np.log(values))

    def _prior_contrasts(self, parameter_count: int) -> Array:
        """The `contrasts` of the prior: differences between parameters, over their standard deviations."""
        recruit_positions, _, s_positions, q_positions = self._parameter_positions
        age_count = len(s_positions)
        identity = np.eye(parameter_count)
        is_old = np.arange(1, age_count)[:, None] >= age_count / 2
        selectivity_sd = np.where(is_old, _PRIOR_SD_OLD_SELECTIVITY, _PRIOR_SD_BETWEEN_AGES)
        catchability_sd = np.where(is_old, _PRIOR_SD_OLD_CATCHABILITY, _PRIOR_SD_BETWEEN_AGES)
        recruits = (identity[recruit_positions] - identity[recruit_positions].mean(0)) / _PRIOR_SD_RECRUITS
        initial_numbers = np.diff(identity[:age_count], axis=0) / _PRIOR_SD_BETWEEN_AGES
        selectivity = np.diff(identity[s_positions], axis=0) / selectivity_sd
        catchability = np.diff(identity[q_positions], axis=0) / catchability_sd
        return np.concatenate([recruits, initial_numbers, selectivity, catchability])


def _add_at_positions(total: Array, positions: tuple[Array, ...], values: Array) -> None:
    """Add values over (row, year, age) into a gradient or a curvature matrix, in place.

    `positions` has an array of parameter positions for each axis of `total` after the first. Each varies by
    year or by age. If none varies along one of those two axes, the values are first summed along it.
    """
    indices = np.broadcast_arrays(*map(np.atleast_2d, positions))
    axes_to_sum = tuple(axis for axis, size in enumerate(indices[0].shape, 1) if size == 1)
    summed = values.sum(axes_to_sum, keepdims=True)
    np.moveaxis(total, 0, -1)[tuple(indices)] += np.moveaxis(summed, 0, -1)


def _is_observable_age(observed: ObservedAtAge) -> Array:
    """Mark the ages from the youngest that was ever seen, over (replicate, 1, age).

    The gear is taken to miss younger fish altogether.
    """
    was_ever_seen = (observed.numbers > 0).any(1, keepdims=True)
    return as_array(was_ever_seen.cumsum(2) > 0)


def _mean_by_age(observed: Array) -> ByReplicateAge:
    """Average over the years or readings. An age that was never observed takes the mean of all ages."""
    count = (~np.isnan(observed)).sum(1)
    total = np.nansum(observed, 1)
    overall_mean = total.sum(1, keepdims=True) / count.sum(1, keepdims=True)
    mean = np.where(count > 0, total / count, overall_mean)
    return as_array(np.nan_to_num(mean, nan=1.0))

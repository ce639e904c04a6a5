"""Takes a logistic stock through a stretch of time with a known catch. `density_mortality` is r / K.

The numbers may be complex, so that a step along the imaginary axis gives derivatives.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from limanda.entities.assessment.data import Season
from limanda.entities.assessment.least_squares import Prior, Solution, least_squares, normal_equations
from limanda.entities.assessment.multiple_shooting import COMPLEX_STEP, Trajectory, fit_by_multiple_shooting
from limanda.sim.batch import Array, take_rows

_NEWTON_STEPS, _NEWTON_TOLERANCE = 3, 1e-2


def project_discrete(biomass: Array, r: Array, density_mortality: Array, catch: Array) -> Array:
    """Rates are for the whole stretch, here and below."""
    return np.asarray((1 + r - density_mortality * biomass) * biomass - catch)


def project_continuous(
    biomass: Array, r: Array, density_mortality: Array, catch: Array, season: Season
) -> tuple[Array, Array]:
    """The biomass that is left, and the F that took the catch."""
    opens, lasts = season
    biomass = _grow_logistically(biomass, r * opens, density_mortality * opens)
    f = _solve_f_for_catch(biomass, r * lasts, density_mortality * lasts, catch)
    biomass = _grow_logistically(biomass, r * lasts - f, density_mortality * lasts)
    return _grow_logistically(biomass, r * (1 - opens - lasts), density_mortality * (1 - opens - lasts)), f


def _grow_logistically(biomass: Array, net: Array, density_mortality: Array) -> Array:
    gain = np.expm1(net := net + 1e-100)
    return np.asarray(biomass * (1 + gain) / (1 + density_mortality * biomass * gain / net))


def _solve_f_for_catch(biomass: Array, r: Array, density_mortality: Array, catch: Array) -> Array:
    """By Newton's method, from Pope's approximation. It is NaN where no F takes so much."""
    f = -np.log(1 - catch / (biomass * np.exp((r - density_mortality * (biomass - catch / 3)) / 2)))
    for _ in range(_NEWTON_STEPS):
        gain = np.expm1(net := r - f)
        alone = biomass * gain / net
        crowded = 1 + density_mortality * alone
        mean = np.log(crowded) / density_mortality
        fall = (biomass * (1 + gain) - alone) / (net * crowded)
        f = f + (step := (catch - f * mean) / (mean - f * fall))
    return np.where(np.abs(step.real) < _NEWTON_TOLERANCE, f, np.nan)


MIN_R, MAX_R = 0.01, 2.0


@frozen(eq=False, slots=False)
class SchaeferModel:
    """B[t + 1] = B[t] + r B[t] (1 - B[t] / K) - C[t], and the index is q B with a lognormal error.

    Or, given the fishing `seasons`, dB/dt = r B (1 - B / K) - F B with a steady F in each. The fields lead
    with the replicates, but for `years` and `parts`.

    The parameters are the logarithms of r, MSY and, if it is free, the first depletion. They are over
    (parameter, ..., row), and what follows from them is over (year or reading, ..., row).
    """

    catches: Array
    """Of each whole year."""
    indices: Array
    """NaN where one is missing."""
    survey_years: Array
    """For each reading of the index: the whole years before it,"""
    survey_year_fractions: Array
    """the part of its own year that had passed,"""
    catches_so_far: Array
    """and what had been caught in that."""
    initial_depletion: Array | None
    """The first biomass as a part of K, or None to estimate it."""
    seasons: tuple[Season, Season] | None = None
    """Of the catches of whole years, and of those so far."""
    is_catch_rate: bool = False
    """Whether each reading is a mean over the time since the one before, as a catch rate is."""

    def biomass_by_year(self, parameters: Array, rows: Array) -> Array:
        """The biomass at the start of each year and at the end of the last. Once below 0, it stays there."""
        r, density_mortality, first = self._unpack_parameters(parameters, rows)
        course = [first]
        for catch, *season in zip(
            *(each[rows].T.copy() for each in self._yearly_catches_and_seasons), strict=True
        ):
            course.append(_project_biomass(course[-1], r, density_mortality, catch, *season))
        return np.stack(course)

    def biomass_at_surveys(self, course: Array, parameters: Array, rows: Array) -> Array:
        biomass = course[self.survey_years]
        if (later := self.survey_year_fractions > 0).any():
            r, density_mortality, _ = self._unpack_parameters(parameters, rows)
            tables = self.catches_so_far, *(self.seasons[1] if self.seasons else ())
            parts = _insert_middle_axes(self.survey_year_fractions[later, None], parameters)
            so_far = (_insert_middle_axes(each[rows][:, later].T, parameters) for each in tables)
            biomass[later] = _project_biomass(biomass[later], r * parts, density_mortality * parts, *so_far)
        return biomass

    def last_year_f(self, course: Array, parameters: Array, rows: Array) -> Array:
        """In yearly steps, it is the last year's catch over its mean biomass."""
        (r, density_mortality, _), (catch, *season) = (
            self._unpack_parameters(parameters, rows),
            (it[rows, -1] for it in self._yearly_catches_and_seasons),
        )
        if not season:
            return np.asarray(catch / course[-2:].mean(0))
        return project_continuous(course[-2], r, density_mortality, catch, Season(*season))[1]

    def log_biomass_over_index(self, course: Array, parameters: Array, rows: Array) -> Array:
        """The logarithms of the biomass over the index. They are NaN where it is missing."""
        return np.asarray(
            np.log(self._biomass_seen_by_index(course, parameters, rows))
            - _insert_middle_axes(self._log_indices[:, rows], parameters)
        )

    def residuals(self, parameters: Array, rows: Array) -> Array:
        """Under parameters that would wipe out the stock, they are NaN."""
        return self._subtract_mean(
            self.log_biomass_over_index(self.biomass_by_year(parameters, rows), parameters, rows), rows
        )

    def jacobian(self, parameters: Array, rows: Array) -> Array:
        """Of the residuals, over (reading, parameter, row)."""
        nudged = parameters[:, None] + 1j * COMPLEX_STEP * np.eye(len(parameters))[..., None]
        return self._complex_step_jacobian(
            self._biomass_seen_by_index(self.biomass_by_year(nudged, rows), nudged, rows), rows
        )

    def predict_states(self, states: Array, parameters: Array, rows: Array) -> Array:
        """As a `Chain`, whose states are the logarithms of the course."""
        r, density_mortality, first = self._unpack_parameters(parameters, rows)
        tables = (_insert_middle_axes(each[rows].T, parameters) for each in self._yearly_catches_and_seasons)
        course = np.concatenate(
            [first[None], _project_biomass(np.exp(states[:-1]), r, density_mortality, *tables)]
        )
        return np.log(np.where(course.real > 0, course, np.nan))

    def residuals_and_jacobian(self, states: Array, parameters: Array, rows: Array) -> tuple[Array, Array]:
        predicted = self._biomass_seen_by_index(np.exp(states), parameters, rows)
        gaps = np.log(predicted[:, 0].real) - self._log_indices[:, rows]
        return self._subtract_mean(gaps, rows), self._complex_step_jacobian(predicted, rows)

    def has_diverged(self, parameters: Array) -> Array:
        return np.asarray((parameters[0] < np.log(MIN_R / 3)) | (parameters[0] > np.log(2 * MAX_R)))

    @cached_property
    def _log_indices(self) -> Array:
        return np.log(np.where(self.indices > 0, self.indices, np.nan)).T.copy()

    @property
    def _yearly_catches_and_seasons(self) -> tuple[Array, ...]:
        return self.catches, *(self.seasons[0] if self.seasons else ())

    def _unpack_parameters(self, parameters: Array, rows: Array) -> tuple[Array, Array, Array]:
        """r, r / K and the first biomass."""
        r, msy, *free = np.exp(parameters)
        return (
            r,
            r * r / (4 * msy),
            4
            * msy
            / r
            * (free[0] if self.initial_depletion is None else take_rows(self.initial_depletion, rows)),
        )

    def _biomass_seen_by_index(self, course: Array, parameters: Array, rows: Array) -> Array:
        biomass = self.biomass_at_surveys(course, parameters, rows)
        return (biomass + np.concatenate([course[:1], biomass[:-1]])) / 2 if self.is_catch_rate else biomass

    def _complex_step_jacobian(self, predicted: Array, rows: Array) -> Array:
        return self._subtract_mean(predicted.imag / (COMPLEX_STEP * predicted.real), rows)

    def _subtract_mean(self, values: Array, rows: Array) -> Array:
        """Less their mean over the readings, which is what the best q makes of residuals."""
        seen = _insert_middle_axes(~np.isnan(self._log_indices[:, rows]), values)
        values = values if seen.all() else np.where(seen, values, 0)
        # In this order the sum is the same for one replicate as for many.
        return np.asarray((values - reduce(np.add, values) / np.maximum(seen.sum(0), 1)) * seen)


def _project_biomass(
    biomass: Array, r: Array, density_mortality: Array, catch: Array, *season: Array
) -> Array:
    if season:
        return project_continuous(biomass, r, density_mortality, catch, Season(*season))[0]
    return project_discrete(biomass, r, density_mortality, catch)


def _insert_middle_axes(table: Array, like: Array) -> Array:
    """One over (year or reading, row), with room for another's axes between those."""
    return table.reshape(len(table), *[1] * (like.ndim - 2), -1)


_MIN_CATCH_OVER_K = 0.005
"""If even the largest catch is a smaller part of K, nothing shows how large the stock is."""
_MIN_SINGULAR_VALUE = 1e-4
"""Along some direction, the residuals change by less than this for a factor of e in the parameters."""
_MIN_BIOMASS_OVER_K = 1e-6
_MAX_ITERATIONS = 25
_STARTING_LOG_R = np.log([[0.05, 0.12, 0.25], [0.45, 0.75, 1.2]])
"""A fit starts from the best of each row, with the best of these yields. They are parts of the mean catch."""
_STARTING_LOG_RELATIVE_MSY = np.log([0.2, 0.4, 0.6, 0.8, 0.95, 1.1, 1.3, 1.6, 2.2, 4.0, 10.0])


class SchaeferFit(NamedTuple):
    """By replicate."""

    r: Array
    k: Array
    q: Array
    biomass: Array
    """At the start of each year, and at the end of the last."""
    latest_biomass: Array
    """At the last reading."""
    last_year_f: Array
    rss: Array
    failure: Array
    """Why it is not to be used, or ""."""


def fit_schaefer(model: SchaeferModel, r: Array | None = None, r_sigma: float = 1.0) -> SchaeferFit:
    """`r` and `r_sigma` are the median and spread of a lognormal prior.

    It begins in yearly steps, which are far quicker. Shooting takes over where that is not enough.
    """
    count, size = len(model.catches), 2 + (model.initial_depletion is None)
    centre, firmness, rates = np.zeros((count, size)), np.zeros(size), _STARTING_LOG_R[..., None]
    if r is not None:
        centre[:, 0], firmness[0] = np.log(r), 1 / r_sigma
        rates = centre[:, 0] + min(r_sigma, 1) * (rates - rates.mean())
    freedom, yearly = (model.indices > 0).sum(1) - 1 - size, evolve(model, seasons=None)
    prior = Prior(centre, np.diag(firmness), np.maximum(freedom, 1))
    with np.errstate(all="ignore"):
        found = _fit_from_best_start(yearly, guesses := _first_guesses(yearly, rates), prior)
        converged, parameters = found.converged & (model.seasons is None), found.parameters.T
        parameters = np.where(model.has_diverged(parameters) & ~converged, guesses[:, -1].T, parameters)
        start = Trajectory(
            np.log(yearly.biomass_by_year(parameters, np.arange(count))), parameters, converged
        )
        return _build_fit_with_diagnostics(
            model, fit_by_multiple_shooting(model, start, prior), freedom, has_prior=r is not None
        )


class _MultiStartProblems(NamedTuple):
    """The problems of a fit, of which a replicate may have several."""

    model: SchaeferModel
    replicates: Array

    def residuals(self, parameters: Array, rows: Array) -> Array:
        return self.model.residuals(parameters.T, self.replicates[rows]).T.copy()

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        slopes = self.model.jacobian(parameters.T, self.replicates[rows])
        return normal_equations(slopes.transpose(2, 0, 1).copy(), residuals)


def _first_guesses(model: SchaeferModel, rates: Array) -> Array:
    """Over (replicate, try, parameter), from `rates` over (try, rate, replicate)."""
    yields, count = (
        _STARTING_LOG_RELATIVE_MSY[:, None] + np.log(model.catches.mean(1) + 1e-100),
        len(model.catches),
    )
    grid = np.stack(
        np.broadcast_arrays(rates[:, :, None], yields, *[-0.2] * (model.initial_depletion is None))
    )
    grid = grid.reshape(*grid.shape[:2], -1, count)
    best = np.nan_to_num((model.residuals(grid, np.arange(count)) ** 2).sum(0), nan=np.inf).argmin(1)
    return np.take_along_axis(grid, best[None, :, None], axis=2)[:, :, 0].T


def _fit_from_best_start(model: SchaeferModel, starts: Array, prior: Prior) -> Solution:
    count, tries, size = starts.shape
    rows = np.arange(count).repeat(tries)
    for_each = Prior(prior.centre[rows], prior.contrasts, prior.degrees_of_freedom[rows])
    found = least_squares(
        _MultiStartProblems(model, rows), starts.reshape(-1, size), for_each, _MAX_ITERATIONS
    )
    cost = np.nan_to_num(found.cost, nan=np.inf).reshape(count, tries)
    # Two that have found one optimum differ only by rounding, which must not choose between them.
    best = np.arange(count) * tries + (cost <= cost.min(1, keepdims=True) + 1e-6).argmax(1)
    return Solution(*(each[best] for each in found))


def _build_fit_with_diagnostics(
    model: SchaeferModel, path: Trajectory, freedom: Array, *, has_prior: bool
) -> SchaeferFit:
    parameters, course, rows = path.parameters, np.exp(path.states), np.arange(len(freedom))
    (r, msy), biomass = np.exp(parameters[:2]), model.biomass_at_surveys(course, parameters, rows)
    k, gaps = 4 * msy / r, model.log_biomass_over_index(course, parameters, rows).T.copy()
    log_q, slopes = (
        -np.nansum(gaps, 1) / (~np.isnan(gaps)).sum(1),
        model.jacobian(parameters, rows).transpose(2, 0, 1),
    )
    is_tame = np.asarray((np.abs(slopes) < 1e9).all((1, 2)))
    is_flat = is_tame & (
        np.linalg.svdvals(np.where(is_tame[:, None, None], slopes, 0))[:, -1] < _MIN_SINGULAR_VALUE
    )
    failures = {
        "there are too few indices": freedom < 1,
        "there has been no catch": ~model.catches.any(1),
        f"r is below {MIN_R:g}": r < MIN_R,
        f"r is above {MAX_R:g}": r > MAX_R,
        "the catches leave no mark on the index": model.catches.max(1) < _MIN_CATCH_OVER_K * k,
        "the stock would have died out": ~(biomass.min(0) > _MIN_BIOMASS_OVER_K * k),
        "the data have too little contrast": is_flat & (not has_prior),
        "it did not converge": ~path.converged,
    }
    failure, rss = (
        np.select(list(failures.values()), list(failures), ""),
        np.nansum((gaps + log_q[:, None]) ** 2, 1),
    )
    return SchaeferFit(
        r, k, np.exp(log_q), course.T, biomass[-1], model.last_year_f(course, parameters, rows), rss, failure
    )

"""Schaefer's surplus production model, and its fit to catches and an index of biomass.

`project_discrete` and `project_continuous` take a logistic stock through one period with a known catch.
`SchaeferModel` holds the data and predicts the index from parameters. `fit_schaefer` finds the best
parameters in every replicate, and says where the fit has failed.

Throughout, r is the growth rate, K is the carrying capacity, and `density_mortality` is r / K. A *reading* is
one observation of the index. The numbers may be complex, because derivatives are taken by `COMPLEX_STEP`.
"""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from limanda.entities.assessment.data import Season
from limanda.entities.assessment.least_squares import Prior, Solution, least_squares, normal_equations
from limanda.entities.assessment.multiple_shooting import COMPLEX_STEP, Trajectory, fit_by_multiple_shooting
from limanda.sim.batch import Array, ByReplicate, Number, as_array, take_rows

_NEWTON_STEPS = 3
_NEWTON_TOLERANCE = 1e-2
"""If the last of Newton's steps still changes F by this much, no F is taken to give the catch."""


def project_discrete(biomass: Array, r: Array, density_mortality: Array, catch: Array) -> Array:
    """The biomass after one step of B' = B + r B (1 - B / K) - C. The rates are for the whole period."""
    return as_array((1 + r - density_mortality * biomass) * biomass - catch)


def project_continuous(
    biomass: Array, r: Array, density_mortality: Array, catch: Array, season: Season
) -> tuple[Array, Array]:
    """The biomass after a period of dB/dt = r B (1 - B / K) - F B, and the F that took the catch.

    The stock grows unfished before and after the fishing `season`. The rates are for the whole period.
    """
    start, duration = season
    biomass = _grow_logistically(biomass, r * start, density_mortality * start)
    f = _solve_f_for_catch(biomass, r * duration, density_mortality * duration, catch)
    biomass = _grow_logistically(biomass, r * duration - f, density_mortality * duration)
    rest = 1 - start - duration
    return _grow_logistically(biomass, r * rest, density_mortality * rest), f


def _grow_logistically(biomass: Array, net_growth: Array, density_mortality: Array) -> Array:
    """The exact solution of dB/dt = (net_growth - density_mortality B) B after one unit of time."""
    net_growth = net_growth + 1e-100  # This gives the limit where the net growth is 0.
    gain = np.expm1(net_growth)
    return as_array(biomass * (1 + gain) / (1 + density_mortality * biomass * gain / net_growth))


def _solve_f_for_catch(biomass: Array, r: Array, density_mortality: Array, catch: Array) -> Array:
    """Find the steady F that takes a catch in one unit of time, or NaN where no F takes so much.

    The catch is F times the mean biomass. Newton's method solves that, starting from Pope's approximation,
    in which the whole catch is taken half way through.
    """
    growth = r - density_mortality * (biomass - catch / 3)
    biomass_half_way = biomass * np.exp(growth / 2)
    f = -np.log(1 - catch / biomass_half_way)
    for _ in range(_NEWTON_STEPS):
        net_growth = r - f
        gain = np.expm1(net_growth)
        uncrowded_mean = biomass * gain / net_growth
        crowding = 1 + density_mortality * uncrowded_mean
        mean_biomass = np.log(crowding) / density_mortality
        fall_per_f = (biomass * (1 + gain) - uncrowded_mean) / (net_growth * crowding)
        step = (catch - f * mean_biomass) / (mean_biomass - f * fall_per_f)
        f = f + step
    return as_array(np.where(np.abs(step.real) < _NEWTON_TOLERANCE, f, np.nan))


MIN_R, MAX_R = 0.01, 2.0
"""A fit has failed if its r is outside this range."""


@frozen(eq=False, slots=False)
class SchaeferModel:
    """The data for a fit of Schaefer's model, with the methods that predict the index from parameters.

    Without `seasons`, the biomass follows B[t + 1] = B[t] + r B[t] (1 - B[t] / K) - C[t]. With them, it
    follows dB/dt = r B (1 - B / K) - F B, with a steady F in each season. The index is q B with a lognormal
    error. The best catchability q has a closed form, so it is not among the parameters.

    The parameters are the logarithms of r, of MSY = r K / 4 and, if it is free, of the initial depletion. In
    the methods, `parameters` is over (parameter, ..., row), and results are over (year or reading, ..., row).
    `rows` says which replicate each row is for. `yearly_biomass` is a result of `biomass_by_year`.
    """

    catches: Array
    """The tonnes caught in each whole year, over (replicate, year)."""
    indices: Array
    """The index over (replicate, reading), with NaN where it is missing."""
    survey_years: Array
    """For each reading, the number of whole years before it."""
    survey_year_fractions: Array
    """For each reading, the fraction of its own year that had passed."""
    catches_so_far: Array
    """The tonnes caught in each reading's own year before that reading, over (replicate, reading)."""
    initial_depletion: ByReplicate | None
    """The first year's biomass as a fraction of K, or None to estimate it."""
    seasons: tuple[Season, Season] | None = None
    """The seasons in which `catches` were taken, and those in which `catches_so_far` were."""
    is_catch_rate: bool = False
    """Whether each reading is a mean over the time since the one before, as CPUE is."""

    def biomass_by_year(self, parameters: Array, rows: Array) -> Array:
        """The biomass at the start of each year and at the end of the last. Once below 0, it stays below."""
        r, density_mortality, initial_biomass = self._unpack_parameters(parameters, rows)
        tables = [table[rows].T.copy() for table in self._yearly_catches_and_seasons]
        biomass = [initial_biomass]
        for catch, *season in zip(*tables, strict=True):
            biomass.append(_project_biomass(biomass[-1], r, density_mortality, catch, *season))
        return np.stack(biomass)

    def biomass_at_surveys(self, yearly_biomass: Array, parameters: Array, rows: Array) -> Array:
        """The biomass at each reading, projected from the start of its year under the catch so far."""
        biomass = yearly_biomass[self.survey_years]
        is_within_year = self.survey_year_fractions > 0
        if is_within_year.any():
            r, density_mortality, _ = self._unpack_parameters(parameters, rows)
            elapsed = _insert_middle_axes(self.survey_year_fractions[is_within_year, None], parameters)
            tables = [self.catches_so_far]
            if self.seasons:
                tables.extend(self.seasons[1])
            catch, *season = (
                _insert_middle_axes(table[rows][:, is_within_year].T, parameters) for table in tables
            )
            biomass[is_within_year] = _project_biomass(
                biomass[is_within_year], r * elapsed, density_mortality * elapsed, catch, *season
            )
        return biomass

    def last_year_f(self, yearly_biomass: Array, parameters: Array, rows: Array) -> Array:
        """The F of the last whole year. In yearly steps, that is the year's catch over its mean biomass."""
        r, density_mortality, _ = self._unpack_parameters(parameters, rows)
        catch, *season = (table[rows, -1] for table in self._yearly_catches_and_seasons)
        if not season:
            return as_array(catch / yearly_biomass[-2:].mean(0))
        _, f = project_continuous(yearly_biomass[-2], r, density_mortality, catch, Season(*season))
        return f

    def log_biomass_over_index(self, yearly_biomass: Array, parameters: Array, rows: Array) -> Array:
        """The logarithm of biomass over index at each reading, with NaN where the index is missing."""
        log_biomass = np.log(self._biomass_seen_by_index(yearly_biomass, parameters, rows))
        return as_array(log_biomass - _insert_middle_axes(self._log_indices[:, rows], parameters))

    def residuals(self, parameters: Array, rows: Array) -> Array:
        """The logarithm of predicted over observed index, with NaN if the stock would have been wiped out."""
        yearly_biomass = self.biomass_by_year(parameters, rows)
        return self._subtract_mean(self.log_biomass_over_index(yearly_biomass, parameters, rows), rows)

    def jacobian(self, parameters: Array, rows: Array) -> Array:
        """The derivatives of the residuals, over (reading, parameter, row)."""
        nudged = parameters[:, None] + 1j * COMPLEX_STEP * np.eye(len(parameters))[..., None]
        yearly_biomass = self.biomass_by_year(nudged, rows)
        return self._complex_step_jacobian(self._biomass_seen_by_index(yearly_biomass, nudged, rows), rows)

    def predict_states(self, states: Array, parameters: Array, rows: Array) -> Array:
        """Predict each year's state from the year before. In a `ShootingProblem`, a state is log biomass."""
        r, density_mortality, initial_biomass = self._unpack_parameters(parameters, rows)
        catch, *season = (
            _insert_middle_axes(table[rows].T, parameters) for table in self._yearly_catches_and_seasons
        )
        later_biomass = _project_biomass(np.exp(states[:-1]), r, density_mortality, catch, *season)
        biomass = np.concatenate([initial_biomass[None], later_biomass])
        return np.log(np.where(biomass.real > 0, biomass, np.nan))

    def residuals_and_jacobian(self, states: Array, parameters: Array, rows: Array) -> tuple[Array, Array]:
        """The residuals and their derivatives at given states, as a `ShootingProblem` has them."""
        predicted = self._biomass_seen_by_index(np.exp(states), parameters, rows)
        log_ratios = np.log(predicted[:, 0].real) - self._log_indices[:, rows]
        return self._subtract_mean(log_ratios, rows), self._complex_step_jacobian(predicted, rows)

    def has_diverged(self, parameters: Array) -> Array:
        """Mark the rows whose r is far outside the range that a successful fit may have."""
        log_r = parameters[0]
        return as_array((log_r < np.log(MIN_R / 3)) | (log_r > np.log(2 * MAX_R)))

    @cached_property
    def _log_indices(self) -> Array:
        """The logarithm of the index over (reading, replicate), with NaN where it is missing or 0."""
        positive_indices = np.where(self.indices > 0, self.indices, np.nan)
        return as_array(np.log(positive_indices)).T.copy()

    @property
    def _yearly_catches_and_seasons(self) -> tuple[Array, ...]:
        """The yearly catches and then, in continuous time, the starts and durations of their seasons."""
        if self.seasons:
            return self.catches, *self.seasons[0]
        return (self.catches,)

    def _unpack_parameters(self, parameters: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Turn the parameters into r, r / K and the initial biomass."""
        values = np.exp(parameters)
        r, msy = values[0], values[1]
        depletion = values[2] if self.initial_depletion is None else take_rows(self.initial_depletion, rows)
        k = 4 * msy / r
        return r, r * r / (4 * msy), k * depletion

    def _biomass_seen_by_index(self, yearly_biomass: Array, parameters: Array, rows: Array) -> Array:
        """The biomass to which each reading is proportional. For CPUE, it is the mean of a period's ends."""
        biomass = self.biomass_at_surveys(yearly_biomass, parameters, rows)
        if not self.is_catch_rate:
            return biomass
        at_period_start = np.concatenate([yearly_biomass[:1], biomass[:-1]])
        return as_array((biomass + at_period_start) / 2)

    def _complex_step_jacobian(self, predicted: Array, rows: Array) -> Array:
        """The derivatives of the residuals, from a biomass that was predicted with complex steps."""
        return self._subtract_mean(predicted.imag / (COMPLEX_STEP * predicted.real), rows)

    def _subtract_mean(self, values: Array, rows: Array) -> Array:
        """Subtract the mean over the readings, as the best q does to residuals. Missing readings give 0."""
        is_observed = _insert_middle_axes(~np.isnan(self._log_indices[:, rows]), values)
        if not is_observed.all():
            values = np.where(is_observed, values, 0)
        # Adding the readings one by one gives the same sum for one replicate as for many. `sum` may not.
        mean = reduce(np.add, values) / np.maximum(is_observed.sum(0), 1)
        return as_array((values - mean) * is_observed)


def _project_biomass(
    biomass: Array, r: Array, density_mortality: Array, catch: Array, *season: Array
) -> Array:
    """The biomass after one period: in continuous time if a season's start and duration are given."""
    if season:
        return project_continuous(biomass, r, density_mortality, catch, Season(*season))[0]
    return project_discrete(biomass, r, density_mortality, catch)


def _insert_middle_axes(table: Array, like: Array) -> Array:
    """Give a table over (year or reading, row) middle axes of length 1, to broadcast against `like`."""
    middle_axes = (1,) * (like.ndim - 2)
    return table.reshape(len(table), *middle_axes, -1)


_MIN_CATCH_OVER_K = 0.005
"""If even the largest catch is a smaller fraction of K, nothing shows how large the stock is."""
_MIN_SINGULAR_VALUE = 1e-4
"""Parameters are undetermined if a factor of e in some combination of them changes the residuals by less."""
_MIN_BIOMASS_OVER_K = 1e-6
"""A fitted stock that falls to this fraction of K counts as having died out."""
_MAX_ITERATIONS = 25
_STARTING_LOG_R = np.log([[0.05, 0.12, 0.25], [0.45, 0.75, 1.2]])
"""The first guesses of r. Each row gives one start for the fit, from the best r in that row."""
_STARTING_LOG_RELATIVE_MSY = np.log([0.2, 0.4, 0.6, 0.8, 0.95, 1.1, 1.3, 1.6, 2.2, 4.0, 10.0])
"""The first guesses of MSY, as multiples of the mean catch. Each is tried with each r."""
_STARTING_LOG_DEPLETION = -0.2
"""The first guess of the initial depletion, where that is estimated."""


class SchaeferFit(NamedTuple):
    """A fitted Schaefer model, in every replicate."""

    r: ByReplicate
    """The intrinsic growth rate, per year."""
    k: ByReplicate
    """The carrying capacity, in tonnes."""
    q: ByReplicate
    """The catchability, which is the index for each tonne of biomass."""
    biomass: Array
    """The tonnes at the start of each year and at the end of the last, over (replicate, year)."""
    latest_biomass: ByReplicate
    """The tonnes at the latest reading."""
    last_year_f: ByReplicate
    """The fishing mortality in the last whole year."""
    rss: ByReplicate
    """The sum of the squared logarithmic residuals."""
    failure: ByReplicate
    """The reason why the fit should not be used, or "" where it succeeded."""


def fit_schaefer(model: SchaeferModel, r: Array | None = None, r_sigma: float = 1.0) -> SchaeferFit:
    """Fit Schaefer's model in every replicate.

    The fit begins with least squares in yearly steps, which is far quicker than continuous time. Multiple
    shooting takes over if the model is continuous, or where the first fit has not converged.

    Parameters
    ----------
    model
        The catches and indices.
    r
        The median of a lognormal prior on r, by replicate, or None for no prior.
    r_sigma
        The standard deviation of the logarithm of r in that prior.
    """
    replicates = len(model.catches)
    parameter_count = 3 if model.initial_depletion is None else 2
    centre = np.zeros((replicates, parameter_count))
    inverse_sigmas = np.zeros(parameter_count)
    starting_log_r = _STARTING_LOG_R[..., None]
    if r is not None:
        centre[:, 0] = np.log(r)
        inverse_sigmas[0] = 1 / r_sigma
        starting_log_r = centre[:, 0] + min(r_sigma, 1) * (starting_log_r - starting_log_r.mean())
    degrees_of_freedom = (model.indices > 0).sum(1) - 1 - parameter_count  # The 1 is for q.
    prior = Prior(centre, np.diag(inverse_sigmas), np.maximum(degrees_of_freedom, 1))

    discrete_model = evolve(model, seasons=None)
    with np.errstate(all="ignore"):
        guesses = _first_guesses(discrete_model, starting_log_r)
        solution = _fit_from_best_start(discrete_model, guesses, prior)
        is_finished = solution.converged & (model.seasons is None)
        needs_fresh_start = model.has_diverged(solution.parameters.T) & ~is_finished
        parameters = np.where(needs_fresh_start, guesses[:, -1].T, solution.parameters.T)
        log_biomass = np.log(discrete_model.biomass_by_year(parameters, np.arange(replicates)))
        trajectory = fit_by_multiple_shooting(model, Trajectory(log_biomass, parameters, is_finished), prior)
        return _build_fit_with_diagnostics(model, trajectory, degrees_of_freedom, has_prior=r is not None)


class _MultiStartProblems(NamedTuple):
    """Presents a `SchaeferModel` to `least_squares`, with one problem for each start of each replicate."""

    model: SchaeferModel
    replicates: Array
    """The row of the replicate that each problem belongs to."""

    def residuals(self, parameters: Array, rows: Array) -> Array:
        return self.model.residuals(parameters.T, self.replicates[rows]).T.copy()

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        jacobian = self.model.jacobian(parameters.T, self.replicates[rows])
        return normal_equations(jacobian.transpose(2, 0, 1).copy(), residuals)


def _first_guesses(model: SchaeferModel, log_r: Array) -> Array:
    """Pick the parameters that fit best on a coarse grid of r and MSY, once for each start.

    `log_r` is over (start, candidate, replicate). The result is over (replicate, start, parameter).
    """
    replicates = len(model.catches)
    log_msy = _STARTING_LOG_RELATIVE_MSY[:, None] + np.log(model.catches.mean(1) + 1e-100)
    candidates: list[Number] = [log_r[:, :, None], log_msy]
    if model.initial_depletion is None:
        candidates.append(_STARTING_LOG_DEPLETION)
    grid = np.stack(np.broadcast_arrays(*candidates))
    grid = grid.reshape(*grid.shape[:2], -1, replicates)  # Over (parameter, start, grid point, replicate).
    rss = (model.residuals(grid, np.arange(replicates)) ** 2).sum(0)
    best = np.nan_to_num(rss, nan=np.inf).argmin(1)
    return np.take_along_axis(grid, best[None, :, None], axis=2)[:, :, 0].T


def _fit_from_best_start(model: SchaeferModel, starts: Array, prior: Prior) -> Solution:
    """Fit from all the `starts`, over (replicate, start, parameter), and keep each replicate's best fit."""
    replicates, start_count, parameter_count = starts.shape
    rows = np.arange(replicates).repeat(start_count)
    prior_by_problem = Prior(prior.centre[rows], prior.contrasts, prior.degrees_of_freedom[rows])
    solutions = least_squares(
        _MultiStartProblems(model, rows),
        starts.reshape(-1, parameter_count),
        prior_by_problem,
        _MAX_ITERATIONS,
    )
    cost = np.nan_to_num(solutions.cost, nan=np.inf).reshape(replicates, start_count)
    # Two starts that reach the same optimum differ only by rounding, which must not choose between them.
    is_near_best = cost <= cost.min(1, keepdims=True) + 1e-6
    best = np.arange(replicates) * start_count + is_near_best.argmax(1)
    return Solution(*(values[best] for values in solutions))


def _build_fit_with_diagnostics(
    model: SchaeferModel, trajectory: Trajectory, degrees_of_freedom: ByReplicate, *, has_prior: bool
) -> SchaeferFit:
    """Work out the estimates from a fitted trajectory, with the first reason, if any, not to trust them."""
    parameters = trajectory.parameters
    yearly_biomass = np.exp(trajectory.states)
    rows = np.arange(len(degrees_of_freedom))
    r, msy = np.exp(parameters[:2])
    k = 4 * msy / r
    survey_biomass = model.biomass_at_surveys(yearly_biomass, parameters, rows)
    log_ratios = model.log_biomass_over_index(yearly_biomass, parameters, rows).T.copy()
    reading_count = (~np.isnan(log_ratios)).sum(1)
    log_q = -np.nansum(log_ratios, 1) / reading_count

    # The Jacobian of a depleted stock can be huge or NaN, and then says nothing about contrast.
    jacobian = model.jacobian(parameters, rows).transpose(2, 0, 1)
    is_usable = as_array((np.abs(jacobian) < 1e9).all((1, 2)))
    usable_jacobian = np.where(is_usable[:, None, None], jacobian, 0)
    least_singular_value = np.linalg.svdvals(usable_jacobian)[:, -1]
    is_undetermined = is_usable & (least_singular_value < _MIN_SINGULAR_VALUE)
    failures = {
        "there are too few indices": degrees_of_freedom < 1,
        "there has been no catch": ~model.catches.any(1),
        f"r is below {MIN_R:g}": r < MIN_R,
        f"r is above {MAX_R:g}": r > MAX_R,
        "the catches leave no mark on the index": model.catches.max(1) < _MIN_CATCH_OVER_K * k,
        "the stock would have died out": ~(survey_biomass.min(0) > _MIN_BIOMASS_OVER_K * k),
        "the data have too little contrast": is_undetermined & (not has_prior),
        "it did not converge": ~trajectory.converged,
    }
    return SchaeferFit(
        r=r,
        k=k,
        q=np.exp(log_q),
        biomass=yearly_biomass.T,
        latest_biomass=survey_biomass[-1],
        last_year_f=model.last_year_f(yearly_biomass, parameters, rows),
        rss=np.nansum((log_ratios + log_q[:, None]) ** 2, 1),
        failure=np.select(list(failures.values()), list(failures), ""),
    )

"""Multiple shooting, for a model whose course is too touchy to be fitted from its start alone.

Under given catches a depleted stock is unstable, so the least change in a parameter is magnified year by
year. Here each year's state is an unknown of its own, and the gaps between years close as the fit goes on.
"""

from typing import NamedTuple, Protocol

import numpy as np

from limanda.entities.assessment.least_squares import Prior
from limanda.sim.batch import Array

COMPLEX_STEP = 1e-30
"""Along the imaginary axis. That gives derivatives without any loss to rounding."""
_MAX_ITERATIONS = 60
_DAMPING = 1e-10
_MAX_PARAMETER_STEP, _CONVERGENCE_TOLERANCE = 0.7, 1e-7


class ShootingProblem(Protocol):
    """States are over (year, ..., row), and parameters over (parameter, ..., row)."""

    def predict_states(self, states: Array, parameters: Array, rows: Array) -> Array:
        """The first state, and then what each but the last leads to."""

    def residuals_and_jacobian(self, states: Array, parameters: Array, rows: Array) -> tuple[Array, Array]:
        """The residuals over (reading, row), and their slopes along each nudge over (reading, nudge, row)."""

    def has_diverged(self, parameters: Array) -> Array: ...


class Trajectory(NamedTuple):
    states: Array
    parameters: Array
    converged: Array


def fit_by_multiple_shooting(chain: ShootingProblem, start: Trajectory, prior: Prior) -> Trajectory:
    """By Gauss and Newton's method, in the rows that have not converged."""
    point, converged, years = np.vstack(start[:2]), start.converged.copy(), len(start.states)
    rows, reach, last = np.flatnonzero(~converged), np.full(len(converged), _MAX_PARAMETER_STEP), 0 * point
    for _ in range(_MAX_ITERATIONS):
        if not len(rows):
            break
        step, before = (
            _gauss_newton_step(chain, point[:years, rows], point[years:, rows], prior, rows),
            last[:, rows],
        )
        size, is_lost = np.abs(step).max(0), ~np.isfinite(step).all(0)
        # It goes half way back from where the model has no answer, and takes shorter steps after a turn.
        should_shorten, longer = (
            is_lost | (step[years] * before[years] < 0),
            np.minimum(1.5 * reach[rows], _MAX_PARAMETER_STEP),
        )
        reach[rows] = np.where(should_shorten, np.abs(before).max(0) / 2 + _CONVERGENCE_TOLERANCE, longer)
        step = np.where(is_lost, -before / 2, step * np.minimum(reach[rows] / size, 1))
        point[:, rows] += step
        last[:, rows], converged[rows] = np.where(is_lost, -step, step), size < _CONVERGENCE_TOLERANCE
        rows = rows[~converged[rows] & step.any(0) & ~chain.has_diverged(point[years:, rows])]
    return Trajectory(point[:years], point[years:], converged)


def _gauss_newton_step(
    chain: ShootingProblem, states: Array, parameters: Array, prior: Prior, rows: Array
) -> Array:
    """Of the states and then of the parameters. The prior must have no correlations."""
    size = len(parameters)
    nudges = 1j * COMPLEX_STEP * np.eye(size + 1)[..., None]  # Of each parameter, and then of the states.
    nudged = parameters[:, None] + nudges[:size]
    followers = chain.predict_states(states[:, None] + nudges[size], nudged, rows)
    shifts = followers.imag / COMPLEX_STEP
    carried = shifts[:, size].copy()
    shifts[:, size] = followers[:, 0].real - states
    for year in range(1, len(states)):  # Each state follows the parameters, and the closing of the gaps.
        shifts[year] += carried[year] * shifts[year - 1]
    residuals, slopes = chain.residuals_and_jacobian(
        states[:, None] + 1j * COMPLEX_STEP * shifts, nudged, rows
    )
    variance, away = (
        (residuals.T.copy() ** 2).sum(1) / prior.degrees_of_freedom[rows],
        parameters - prior.centre[rows].T,
    )
    weights = variance * np.diag(prior.contrasts)[:, None] ** 2
    roots = np.sqrt(weights + _DAMPING)
    of_prior = np.concatenate([np.eye(size)[..., None] * roots, (weights / roots * away)[:, None]], axis=1)
    slopes[:, size] += residuals
    # The normal equations would square what is already a very bad condition.
    triangle = np.asarray(np.linalg.qr(np.concatenate([slopes, of_prior]).transpose(2, 0, 1), "r"))
    step = -np.linalg.solve(triangle[:, :size, :size], triangle[:, :size, size:])[..., 0].T
    return np.vstack([shifts[:, size] + (shifts[:, :size] * step).sum(1), step])

"""Multiple shooting, which fits a model that is too unstable to be projected from its first year alone.

Under given catches a depleted stock is unstable: the smallest change in a parameter is magnified year by
year. So here each year's state is an unknown of its own, beside the parameters. Each year is projected only
one year ahead, and the gaps between those projections and the next states close as the fit goes on.

`fit_schaefer` finishes its fit with `fit_by_multiple_shooting`. `SchaeferModel` is the `ShootingProblem`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from limanda.entities.assessment.least_squares import Prior
from limanda.sim.batch import Array, as_array

COMPLEX_STEP = 1e-30
"""The step h for complex-step derivatives: f'(x) = Im f(x + i h) / h, with no loss to rounding."""
_MAX_ITERATIONS = 60
_DAMPING = 1e-10
"""A slight damping of every step, which keeps its equations from being singular."""
_MAX_PARAMETER_STEP = 0.7
"""The most that any parameter or state may change in one step."""
_CONVERGENCE_TOLERANCE = 1e-7
"""A fit is over when a step would change no parameter or state by as much as this."""


class ShootingProblem(Protocol):
    """A model with one state for each year, to be fitted in many rows (replicates) at once.

    States are over (year, ..., row), and parameters over (parameter, ..., row). Both may be complex, with a
    middle axis for the directions in which derivatives are taken. `rows` says which rows they hold.
    """

    def predict_states(self, states: Array, parameters: Array, rows: Array) -> Array:
        """Predict each year's state from the year before, and the first state from the parameters alone."""

    def residuals_and_jacobian(self, states: Array, parameters: Array, rows: Array) -> tuple[Array, Array]:
        """The residuals over (reading, row), and their derivatives over (reading, direction, row)."""

    def has_diverged(self, parameters: Array) -> Array:
        """Mark the rows whose parameters are so implausible that the fit should be given up."""


class Trajectory(NamedTuple):
    """A model's yearly states and its parameters, as the start or the outcome of a fit."""

    states: Array
    """The states over (year, row)."""
    parameters: Array
    """The parameters over (parameter, row)."""
    converged: Array
    """Whether the fit has converged, over (row,)."""


def fit_by_multiple_shooting(problem: ShootingProblem, start: Trajectory, prior: Prior) -> Trajectory:
    """Fit the states and parameters by Gauss-Newton steps, in the rows that have not yet converged.

    Each row has a limit on the size of its steps. The limit shrinks when the first parameter changes
    direction, and otherwise grows again. After a step to where the model has no answer, such as a stock too
    small for its catch, the fit goes half way back.
    """
    years = len(start.states)
    unknowns = np.vstack([start.states, start.parameters])
    converged = start.converged.copy()
    step_limits = np.full(len(converged), _MAX_PARAMETER_STEP)
    last_steps = 0 * unknowns
    rows = np.flatnonzero(~converged)
    for _ in range(_MAX_ITERATIONS):
        if not len(rows):
            break
        full_step = _gauss_newton_step(problem, unknowns[:years, rows], unknowns[years:, rows], prior, rows)
        last_step = last_steps[:, rows]
        step_size = np.abs(full_step).max(0)
        has_no_answer = ~np.isfinite(full_step).all(0)
        has_turned = full_step[years] * last_step[years] < 0

        shorter_limit = np.abs(last_step).max(0) / 2 + _CONVERGENCE_TOLERANCE
        longer_limit = np.minimum(1.5 * step_limits[rows], _MAX_PARAMETER_STEP)
        step_limits[rows] = np.where(has_no_answer | has_turned, shorter_limit, longer_limit)
        limited_step = full_step * np.minimum(step_limits[rows] / step_size, 1)
        step = np.where(has_no_answer, -last_step / 2, limited_step)

        unknowns[:, rows] += step
        # After going half way back, the other half of the last step is what remains of it.
        last_steps[:, rows] = np.where(has_no_answer, -step, step)
        converged[rows] = step_size < _CONVERGENCE_TOLERANCE
        rows = rows[~converged[rows] & step.any(0) & ~problem.has_diverged(unknowns[years:, rows])]
    return Trajectory(unknowns[:years], unknowns[years:], converged)


def _gauss_newton_step(
    problem: ShootingProblem, states: Array, parameters: Array, prior: Prior, rows: Array
) -> Array:
    """The change in the states and then in the parameters, over (unknown, row).

    To first order, the states that close all the gaps follow from the parameters. That leaves a small linear
    least-squares problem in the parameters alone. The prior must have no correlations.
    """
    count = len(parameters)
    # There is one direction for each parameter, and a last one, at the index `count`, for the states.
    nudges = 1j * COMPLEX_STEP * np.eye(count + 1)[..., None]
    nudged_parameters = parameters[:, None] + nudges[:count]
    predicted = problem.predict_states(states[:, None] + nudges[count], nudged_parameters, rows)

    # `shifts` is how each state moves with each parameter and, in the last direction, as the gaps close.
    shifts = predicted.imag / COMPLEX_STEP
    carried_over = shifts[:, count].copy()  # The derivative of each state by that of the year before.
    shifts[:, count] = predicted[:, 0].real - states
    for year in range(1, len(states)):
        shifts[year] += carried_over[year] * shifts[year - 1]
    nudged_states = states[:, None] + 1j * COMPLEX_STEP * shifts
    residuals, data_equations = problem.residuals_and_jacobian(nudged_states, nudged_parameters, rows)

    # The prior and the damping add one equation for each parameter.
    variance = (residuals.T.copy() ** 2).sum(1) / prior.degrees_of_freedom[rows]
    from_centre = parameters - prior.centre[rows].T
    weights = variance * np.diag(prior.contrasts)[:, None] ** 2
    roots = np.sqrt(weights + _DAMPING)
    prior_jacobian = np.eye(count)[..., None] * roots
    prior_residuals = weights / roots * from_centre
    prior_equations = np.concatenate([prior_jacobian, prior_residuals[:, None]], axis=1)
    data_equations[:, count] += residuals  # The last column is now the residuals with all gaps closed.

    # Solve by QR, as the normal equations would square a condition number that is already very large.
    equations = np.concatenate([data_equations, prior_equations]).transpose(2, 0, 1)
    triangle = as_array(np.linalg.qr(equations, "r"))
    parameter_step = -np.linalg.solve(triangle[:, :count, :count], triangle[:, :count, count:])[..., 0].T
    state_step = shifts[:, count] + (shifts[:, :count] * parameter_step).sum(1)
    return np.vstack([state_step, parameter_step])

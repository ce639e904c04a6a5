"""Nonlinear least squares by the Levenberg-Marquardt method, for many problems of one shape at once.

Both built-in assessments call `least_squares`, with one or more problems for each replicate. A model supplies
its residuals and their derivatives as `LeastSquaresProblems`, and may add a normal `Prior`. The cost that is
minimised is

    ln(RSS) + (the sum of the prior's squared residuals) / (the degrees of freedom)

where RSS is the residual sum of squares.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from limanda.sim.batch import Array, as_array, merge_rows_by_mask

_MAX_PARAMETER_STEP = 2.0
"""The most that any parameter may change in one step."""
_MIN_DAMPING = 1e-7
"""The least damping, relative to the size of the residuals.

With less, rounding errors would steer the parameters about which the data say nothing.
"""
_CONVERGENCE_TOLERANCE = 1e-11
"""A fit is over when a further step is predicted to save less than this fraction of the RSS."""
_CONVERGENCE_TOLERANCE_WITH_PRIOR = 1e-7
"""This looser tolerance leaves a fit within a hundredth of a standard error. Any prior moves it by more."""
_NEGLIGIBLE_RSS = 1e-9
"""An RSS below this counts as none. It is added to every RSS, so that a perfect fit has a finite cost."""
_ROUNDING_TOLERANCE = 1e-13
"""A step that raises the cost by less than this is still accepted."""
_MAX_JACOBIAN_ENTRIES = 1_000_000
"""Problems are taken in chunks whose Jacobians have about this many entries in all, to limit memory."""


class LeastSquaresProblems(Protocol):
    """A set of fitting problems that all have the same numbers of parameters and of observations.

    `parameters` is over (problem, parameter). It may hold only some of the problems, and `rows` says which.
    """

    def residuals(self, parameters: Array, rows: Array) -> Array:
        """Predicted less observed values, over (problem, residual), with 0 where nothing was observed."""

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        """The gradient J'r and the curvature J'J, where J is the Jacobian of the residuals r."""


def normal_equations(jacobian: Array, residuals: Array) -> tuple[Array, Array]:
    """The gradient J'r and the curvature J'J, from a Jacobian J over (problem, residual, parameter)."""
    return (residuals[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian


class Prior(NamedTuple):
    """A normal prior on the parameters. Its spread is the same in all problems, but its centre may differ."""

    centre: Array
    """The prior's mean, over (problem, parameter)."""
    contrasts: Array
    """A matrix over (contrast, parameter). Each row times (parameters - centre) is a standard normal number.

    For example, the row [2, -2] says that two parameters differ with a standard deviation of 0.5.
    """
    degrees_of_freedom: Array
    """The number of observations less the number of parameters, by problem."""


class Solution(NamedTuple):
    """The outcome of `least_squares`, with a row for each problem."""

    parameters: Array
    rss: Array
    """The residual sum of squares."""
    cost: Array
    """The logarithm of the RSS, plus the prior's penalty."""
    converged: Array

    def where(self, marked: Array, otherwise: Solution) -> Solution:
        """Take this solution in the marked problems, and the other solution in the rest."""
        return Solution(*merge_rows_by_mask(marked, self, otherwise))


def least_squares(
    problems: LeastSquaresProblems, start: Array, prior: Prior | None = None, most_steps: int = 100
) -> Solution:
    """Find the parameters that minimise each problem's cost. No problem's path depends on another's.

    Parameters
    ----------
    problems
        The residuals and their derivatives.
    start
        The first guess, over (problem, parameter). Parameters should be logarithms, or on a similar scale.
        A problem whose cost is not finite at its first guess is left unsolved.
    prior
        A prior on the parameters. It is weighed against the variance of the residuals, which is estimated
        too. So the less noisy the data, the less the prior counts.
    most_steps
        The number of steps after which a problem that has not converged is given up.
    """
    problem_count, parameter_count = start.shape
    if prior is None:
        prior = Prior(start, np.zeros((1, parameter_count)), np.ones(problem_count))
    with np.errstate(all="ignore"):  # A trial step that overflows is simply rejected.
        return _LevenbergMarquardt(problems, start.copy(), prior).solve(most_steps)


class _LevenbergMarquardt:
    """The state of a fit in progress: each problem's parameters, residuals, cost and damping.

    With little damping a step is the Gauss-Newton step. With much, it is a short step down the gradient.
    """

    def __init__(self, problems: LeastSquaresProblems, parameters: Array, prior: Prior) -> None:
        problem_count, parameter_count = parameters.shape
        self.problems = problems
        self.parameters = parameters
        self.prior = prior
        self.residuals, self.cost = self._residuals_and_cost(parameters, np.arange(problem_count))
        self.damping = np.full(problem_count, 1e-2)
        self.converged = np.zeros(problem_count, bool)
        self._precision = prior.contrasts.T @ prior.contrasts
        entries_per_problem = parameter_count * self.residuals.shape[1]
        self._problems_per_chunk = max(_MAX_JACOBIAN_ENTRIES // entries_per_problem, 1)

    def solve(self, most_steps: int) -> Solution:
        """Take steps in each problem until it converges, or until its damping shows that it is stuck."""
        rows = np.flatnonzero(np.isfinite(self.cost))
        for _ in range(most_steps):
            if not len(rows):
                break
            chunks = np.array_split(rows, math.ceil(len(rows) / self._problems_per_chunk))
            proposals = [self._propose_steps(chunk) for chunk in chunks]
            steps = np.concatenate([chunk_steps for chunk_steps, _ in proposals])
            predicted_saving = np.concatenate([saving for _, saving in proposals])
            self._try_steps(steps, predicted_saving, rows)
            rows = rows[~self.converged[rows] & (self.damping[rows] < 1e12)]
        return Solution(self.parameters, (self.residuals**2).sum(1), self.cost, self.converged)

    def _propose_steps(self, rows: Array) -> tuple[Array, Array]:
        """The next step in some problems, and the fraction of the RSS that each is predicted to save."""
        parameters, residuals = self.parameters[rows], self.residuals[rows]
        gradient, curvature = self.problems.normal_equations(parameters, residuals, rows)
        rss = (residuals**2).sum(1) + _NEGLIGIBLE_RSS

        variance = (rss / self.prior.degrees_of_freedom[rows])[:, None]
        gradient += variance * (self._prior_residuals(parameters, rows) @ self.prior.contrasts)[:, 0]
        curvature += variance[..., None] * self._precision

        damping = self.damping[rows, None]
        diagonal = np.einsum("nii->ni", curvature)  # A view, through which `curvature` is changed.
        # The second term keeps the matrix from being singular, however large its entries are.
        diagonal += damping + 1e-14 * diagonal
        full_steps = -np.linalg.solve(curvature, gradient[..., None])[..., 0]
        largest_change = np.abs(full_steps).max(1, keepdims=True)
        scale = np.minimum(_MAX_PARAMETER_STEP / largest_change, 1)
        steps = scale * full_steps
        saving = steps * ((scale - 2) * gradient + scale * damping * full_steps)
        return steps, saving.sum(1) / rss

    def _try_steps(self, steps: Array, predicted_saving: Array, rows: Array) -> None:
        """Accept the steps that lower the cost, and adjust the damping by how well each was predicted."""
        trial = self.parameters[rows] + steps
        old_cost, damping = self.cost[rows], self.damping[rows]
        residuals, cost = self._residuals_and_cost(trial, rows)
        saving = -np.expm1(cost - old_cost)
        tolerance = _CONVERGENCE_TOLERANCE_WITH_PRIOR if self._precision.any() else _CONVERGENCE_TOLERANCE
        is_settled = predicted_saving < tolerance
        # Heavy damping also makes a step small, so only a lightly damped step shows convergence.
        self.converged[rows] = is_settled & (damping < 1e-5)

        gain_ratio = saving / np.minimum(predicted_saving, 1)
        factor = np.select([is_settled, gain_ratio > 0.5, gain_ratio > 0.2], [1e-4, 0.1, 1.0], 5.0)
        residual_size = np.minimum(np.exp(old_cost / 2), 10)
        self.damping[rows] = np.maximum(damping * factor, _MIN_DAMPING * residual_size)

        is_accepted = np.isfinite(cost) & (is_settled | (saving > -_ROUNDING_TOLERANCE))
        accepted_rows = rows[is_accepted]
        self.parameters[accepted_rows] = trial[is_accepted]
        self.residuals[accepted_rows] = residuals[is_accepted]
        self.cost[accepted_rows] = cost[is_accepted]

    def _residuals_and_cost(self, parameters: Array, rows: Array) -> tuple[Array, Array]:
        residuals = self.problems.residuals(parameters, rows)
        rss = (residuals**2).sum(1) + _NEGLIGIBLE_RSS
        penalty = (self._prior_residuals(parameters, rows) ** 2).sum((1, 2))
        return residuals, np.log(rss) + penalty / self.prior.degrees_of_freedom[rows]

    def _prior_residuals(self, parameters: Array, rows: Array) -> Array:
        """The distances from the prior's centre in standard deviations, over (problem, 1, contrast)."""
        return as_array((parameters - self.prior.centre[rows])[:, None] @ self.prior.contrasts.T)

"""Levenberg and Marquardt's method, for many problems of one shape at once."""

from typing import NamedTuple, Protocol

import numpy as np

from limanda.sim.batch import Array, merge_rows_by_mask

_MAX_PARAMETER_STEP = 2.0
_MIN_DAMPING = 1e-7
"""Times the size of the residuals. With less, rounding would steer where the data say nothing."""
_CONVERGENCE_TOLERANCE, _CONVERGENCE_TOLERANCE_WITH_PRIOR = 1e-11, 1e-7
"""A fit is over when a further step promises less than this part of its sum of squares.

The second leaves it within a hundredth of a standard error, which is less than any prior moves it.
"""
_NEGLIGIBLE_RSS = 1e-9
"""A sum of squares below this is as good as none."""
_ROUNDING_TOLERANCE = 1e-13
_MAX_JACOBIAN_ENTRIES = 1_000_000
"""Jacobians are worked out for as many problems at a time as have about so many entries."""


class LeastSquaresProblems(Protocol):
    """Arrays have a row for each problem. `rows` says which of all the problems those are."""

    def residuals(self, parameters: Array, rows: Array) -> Array:
        """Predicted less observed, and 0 where nothing was observed."""

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        """J'r and J'J, where J is the Jacobian of the residuals r."""


def normal_equations(jacobian: Array, residuals: Array) -> tuple[Array, Array]:
    """From one over (problem, residual, parameter)."""
    return (residuals[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian


class Prior(NamedTuple):
    """A normal one, the same for all problems but for its centre."""

    centre: Array
    contrasts: Array
    """Each row makes a standard normal number of the parameters less the centre."""
    degrees_of_freedom: Array
    """By problem, the observations less the parameters."""


class Solution(NamedTuple):
    """By problem."""

    parameters: Array
    rss: Array
    cost: Array
    """Its logarithm, with the prior's penalty."""
    converged: Array

    def where(self, marked: Array, otherwise: Solution) -> Solution:
        return Solution(*merge_rows_by_mask(marked, self, otherwise))


def least_squares(
    problems: LeastSquaresProblems, start: Array, prior: Prior | None = None, most_steps: int = 100
) -> Solution:
    """Parameters should be logarithms, or on a like scale. No problem's path depends on another's.

    A prior counts against the spread of the residuals, which is estimated too. So it fades with the noise.
    """
    count, size = start.shape
    prior = prior or Prior(start, np.zeros((1, size)), np.ones(count))
    with np.errstate(all="ignore"):  # A trial that overflows is only a bad one.
        return _LevenbergMarquardt(problems, start.copy(), prior).solve(most_steps)


class _LevenbergMarquardt:
    def __init__(self, problems: LeastSquaresProblems, parameters: Array, prior: Prior) -> None:
        count, size = parameters.shape
        self.problems, self.parameters, self.prior = problems, parameters, prior
        self.residuals, self.cost = self._residuals_and_cost(parameters, np.arange(count))
        self.damping, self.converged = np.full(count, 1e-2), np.zeros(count, bool)
        self._precision = prior.contrasts.T @ prior.contrasts
        self._problems_per_chunk = max(_MAX_JACOBIAN_ENTRIES // (size * self.residuals.shape[1]), 1)

    def solve(self, most_steps: int) -> Solution:
        rows = np.flatnonzero(np.isfinite(self.cost))
        for _ in range(most_steps):
            if not len(rows):
                break
            parts = np.array_split(rows, -(-len(rows) // self._problems_per_chunk))
            steps, promised = map(np.concatenate, zip(*map(self._propose_steps, parts), strict=True))
            self._try_steps(steps, promised, rows)
            rows = rows[~self.converged[rows] & (self.damping[rows] < 1e12)]
        return Solution(self.parameters, (self.residuals**2).sum(1), self.cost, self.converged)

    def _propose_steps(self, rows: Array) -> tuple[Array, Array]:
        """With the part of the cost that each promises to save."""
        parameters, residuals, prior = self.parameters[rows], self.residuals[rows], self.prior
        slope, curvature = self.problems.normal_equations(parameters, residuals, rows)
        rss = (residuals**2).sum(1)
        variance = ((rss + _NEGLIGIBLE_RSS) / prior.degrees_of_freedom[rows])[:, None]
        slope += variance * (self._prior_residuals(parameters, rows) @ prior.contrasts)[:, 0]
        curvature += variance[..., None] * self._precision
        diagonal, damping = np.einsum("nii->ni", curvature), self.damping[rows, None]
        diagonal += damping + 1e-14 * diagonal  # Never singular, however steep.
        steps = -np.linalg.solve(curvature, slope[..., None])[..., 0]
        part = np.minimum(_MAX_PARAMETER_STEP / np.abs(steps).max(1, keepdims=True), 1)
        promised = part * steps * ((part - 2) * slope + part * damping * steps)
        return part * steps, promised.sum(1) / (rss + _NEGLIGIBLE_RSS)

    def _try_steps(self, steps: Array, promised: Array, rows: Array) -> None:
        """Keep the steps that go down, and be bolder after those that kept their promise."""
        trial, before, damping = self.parameters[rows] + steps, self.cost[rows], self.damping[rows]
        residuals, cost = self._residuals_and_cost(trial, rows)
        saved = -np.expm1(cost - before)
        is_settled = promised < (
            _CONVERGENCE_TOLERANCE_WITH_PRIOR if self._precision.any() else _CONVERGENCE_TOLERANCE
        )
        kept = np.isfinite(cost) & (is_settled | (saved > -_ROUNDING_TOLERANCE))
        share = saved / np.minimum(promised, 1)
        factor = np.select([is_settled, share > 0.5, share > 0.2], [1e-4, 0.1, 1.0], 5.0)
        self.converged[rows] = is_settled & (damping < 1e-5)
        self.damping[rows] = np.maximum(damping * factor, _MIN_DAMPING * np.minimum(np.exp(before / 2), 10))
        for state, new in ((self.parameters, trial), (self.residuals, residuals), (self.cost, cost)):
            state[rows[kept]] = new[kept]

    def _residuals_and_cost(self, parameters: Array, rows: Array) -> tuple[Array, Array]:
        residuals = self.problems.residuals(parameters, rows)
        penalty = (self._prior_residuals(parameters, rows) ** 2).sum((1, 2))
        return residuals, np.log(
            (residuals**2).sum(1) + _NEGLIGIBLE_RSS
        ) + penalty / self.prior.degrees_of_freedom[rows]

    def _prior_residuals(self, parameters: Array, rows: Array) -> Array:
        return np.asarray((parameters - self.prior.centre[rows])[:, None] @ self.prior.contrasts.T)

"""Finds the best parameters of Schaefer's model, and says whether they can be used."""

from typing import NamedTuple

import numpy as np
from attrs import evolve

from limanda.entities.estimation.least_squares import Prior, Solution, least_squares, normal_equations
from limanda.entities.estimation.schaefer import HIGHEST_R, LOWEST_R, Schaefer
from limanda.entities.estimation.shooting import Trajectory, shot
from limanda.sim.batch import Array

_LEAST_HARVEST = 0.005
"""If even the largest catch is a smaller part of K, nothing shows how large the stock is."""
_FLAT = 1e-4
"""Along some direction, the residuals change by less than this for a factor of e in the parameters."""
_EXTINCT = 1e-6
_MOST_STEPS = 25
_FIRST_RATES = np.log([[0.05, 0.12, 0.25], [0.45, 0.75, 1.2]])
"""A fit starts from the best of each row, with the best of these yields. They are parts of the mean catch."""
_FIRST_YIELDS = np.log([0.2, 0.4, 0.6, 0.8, 0.95, 1.1, 1.3, 1.6, 2.2, 4.0, 10.0])


class SchaeferFit(NamedTuple):
    """By replicate."""

    r: Array
    k: Array
    q: Array
    biomass: Array
    """At the start of each year, and at the end of the last."""
    latest: Array
    """At the last reading."""
    last_f: Array
    rss: Array
    failure: Array
    """Why it is not to be used, or ""."""


def fit_schaefer(model: Schaefer, r: Array | None = None, r_sigma: float = 1.0) -> SchaeferFit:
    """`r` and `r_sigma` are the median and spread of a lognormal prior.

    It begins in yearly steps, which are far quicker. Shooting takes over where that is not enough.
    """
    count, size = len(model.catches), 2 + (model.initial is None)
    centre, firmness, rates = np.zeros((count, size)), np.zeros(size), _FIRST_RATES[..., None]
    if r is not None:
        centre[:, 0], firmness[0] = np.log(r), 1 / r_sigma
        rates = centre[:, 0] + min(r_sigma, 1) * (rates - rates.mean())
    freedom, yearly = (model.indices > 0).sum(1) - 1 - size, evolve(model, seasons=None)
    prior = Prior(centre, np.diag(firmness), np.maximum(freedom, 1))
    with np.errstate(all="ignore"):
        found = _best_from(yearly, guesses := _first_guesses(yearly, rates), prior)
        converged, parameters = found.converged & (model.seasons is None), found.parameters.T
        parameters = np.where(model.has_run_away(parameters) & ~converged, guesses[:, -1].T, parameters)
        start = Trajectory(np.log(yearly.course(parameters, np.arange(count))), parameters, converged)
        return _judged(model, shot(model, start, prior), freedom, has_prior=r is not None)


class _Tries(NamedTuple):
    """The problems of a fit, of which a replicate may have several."""

    model: Schaefer
    replicates: Array

    def residuals(self, parameters: Array, rows: Array) -> Array:
        return self.model.residuals(parameters.T, self.replicates[rows]).T.copy()

    def normal_equations(self, parameters: Array, residuals: Array, rows: Array) -> tuple[Array, Array]:
        slopes = self.model.slopes(parameters.T, self.replicates[rows])
        return normal_equations(slopes.transpose(2, 0, 1).copy(), residuals)


def _first_guesses(model: Schaefer, rates: Array) -> Array:
    """Over (replicate, try, parameter), from `rates` over (try, rate, replicate)."""
    yields, count = _FIRST_YIELDS[:, None] + np.log(model.catches.mean(1) + 1e-100), len(model.catches)
    grid = np.stack(np.broadcast_arrays(rates[:, :, None], yields, *[-0.2] * (model.initial is None)))
    grid = grid.reshape(*grid.shape[:2], -1, count)
    best = np.nan_to_num((model.residuals(grid, np.arange(count)) ** 2).sum(0), nan=np.inf).argmin(1)
    return np.take_along_axis(grid, best[None, :, None], axis=2)[:, :, 0].T


def _best_from(model: Schaefer, starts: Array, prior: Prior) -> Solution:
    count, tries, size = starts.shape
    rows = np.arange(count).repeat(tries)
    for_each = Prior(prior.centre[rows], prior.contrasts, prior.freedom[rows])
    found = least_squares(_Tries(model, rows), starts.reshape(-1, size), for_each, _MOST_STEPS)
    cost = np.nan_to_num(found.cost, nan=np.inf).reshape(count, tries)
    # Two that have found one optimum differ only by rounding, which must not choose between them.
    best = np.arange(count) * tries + (cost <= cost.min(1, keepdims=True) + 1e-6).argmax(1)
    return Solution(*(each[best] for each in found))


def _judged(model: Schaefer, path: Trajectory, freedom: Array, *, has_prior: bool) -> SchaeferFit:
    parameters, course, rows = path.parameters, np.exp(path.states), np.arange(len(freedom))
    (r, msy), biomass = np.exp(parameters[:2]), model.at_readings(course, parameters, rows)
    k, gaps = 4 * msy / r, model.gaps(course, parameters, rows).T.copy()
    log_q, slopes = (
        -np.nansum(gaps, 1) / (~np.isnan(gaps)).sum(1),
        model.slopes(parameters, rows).transpose(2, 0, 1),
    )
    is_tame = np.asarray((np.abs(slopes) < 1e9).all((1, 2)))
    is_flat = is_tame & (np.linalg.svdvals(np.where(is_tame[:, None, None], slopes, 0))[:, -1] < _FLAT)
    failures = {
        "there are too few indices": freedom < 1,
        "there has been no catch": ~model.catches.any(1),
        f"r is below {LOWEST_R:g}": r < LOWEST_R,
        f"r is above {HIGHEST_R:g}": r > HIGHEST_R,
        "the catches leave no mark on the index": model.catches.max(1) < _LEAST_HARVEST * k,
        "the stock would have died out": ~(biomass.min(0) > _EXTINCT * k),
        "the data have too little contrast": is_flat & (not has_prior),
        "it did not converge": ~path.converged,
    }
    failure, rss = (
        np.select(list(failures.values()), list(failures), ""),
        np.nansum((gaps + log_q[:, None]) ** 2, 1),
    )
    return SchaeferFit(
        r, k, np.exp(log_q), course.T, biomass[-1], model.last_f(course, parameters, rows), rss, failure
    )

"""Fits a recruitment model to an assessment's estimates of recruits and spawning stock biomass (SSB).

`ScenarioBuilder` calls `fit_recruitment` for the recruitment of an imported stock's future years. The fits
are by least squares on log recruits, so the residuals are lognormal and the fitted value is the median.
"""

import numpy as np

from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.parameters.errors import errors_under_key
from limanda.scenarios.importing.history import AssessmentHistory
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array, as_array
from limanda.sim.errors import InputError, unknown_name_message

RECRUITMENT_MODELS = ("geometric-mean", "resampled", "beverton-holt", "ricker")
_CURVE_MODELS = ("beverton-holt", "ricker")
"""The models in which recruitment depends on SSB."""


def fit_recruitment(history: AssessmentHistory, model: str, spawning_time: float) -> Recruitment:
    """Fit one of `RECRUITMENT_MODELS` to all the assessed years, and note what was assumed.

    A curve pairs the recruits of each year with the SSB of the year in which they were spawned. The
    result's `sigma` is the standard deviation of the log residuals. `spawning_time` is a fraction of the
    year, and matters only to a curve for recruits of age 0.
    """
    if model not in RECRUITMENT_MODELS:
        raise InputError(unknown_name_message("recruitment model", model, RECRUITMENT_MODELS))
    is_a_curve = model in _CURVE_MODELS
    years = history.years
    lag = history.ages[0] if is_a_curve else 0
    recruits = history.values(TableKind.NUMBERS, years)[lag:, 0]
    ssb = history.ssb(years)[: len(recruits)] if is_a_curve else np.ones(len(recruits))
    if is_a_curve and not lag and spawning_time:
        history.note_assumption(
            "Recruits of age 0 from a curve enter at spawning, so it is fitted to those alive then."
        )
        recruits = recruits * np.exp(-history.total_mortality(years)[:, 0] * spawning_time)

    is_usable = (recruits > 0) & (ssb > 0)
    min_years = 5 if is_a_curve else 1
    if is_usable.sum() < min_years:
        raise InputError(
            f"a {model} needs {min_years} or more years with recruits and spawners, "
            f"and there are {is_usable.sum()}"
        )
    if not is_usable.all():
        history.note_assumption(
            f"{np.sum(~is_usable)} years without recruits or spawners are left out of the recruitment fit."
        )
    if model == "resampled":
        history.note_assumption(f"Recruitment is drawn from that of {years[0]} to {years[-1]}.")
        return Recruitment.read({"model": model, "values": recruits[is_usable]})

    log_recruits = np.log(recruits[is_usable])
    ssb = ssb[is_usable]
    keys = _fit_parameters(history, model, log_recruits, ssb)
    residuals = log_recruits - np.log(Recruitment.read(keys).expected(ssb, 0))
    parameter_count = len(keys) - 1  # Every key but "model" is a fitted parameter.
    degrees_of_freedom = len(log_recruits) - parameter_count
    sigma = float(np.sqrt(residuals @ residuals / degrees_of_freedom)) if degrees_of_freedom else 0.0
    history.note_assumption(
        f"Recruitment is the {model} of {years[lag]} to {years[-1]}, "
        "as the median of lognormal deviations with "
        f"their residual spread, sigma {sigma:.3g}. So its mean is {np.exp(sigma**2 / 2):.3g} times that."
    )
    origin = history.source.tables[TableKind.NUMBERS].origin
    with errors_under_key(f"the recruits of {origin} give an impossible"):
        return Recruitment.read(keys | {"sigma": sigma, "around": "median"})


def _fit_parameters(
    history: AssessmentHistory, model: str, log_recruits: Array, ssb: Array
) -> dict[str, object]:
    """Return the scenario keys of the best fit of a model, apart from `sigma`."""
    if model == "geometric-mean":
        return {"model": "constant", "mean": np.exp(log_recruits.mean())}
    log_per_spawner = log_recruits - np.log(ssb)
    if model == "ricker":
        a, b = _fit_ricker(log_per_spawner, ssb)
    else:
        a, b = _fit_beverton_holt(history, log_per_spawner, ssb)
    return {"model": model, "a": a, "b": b}


def _fit_ricker(log_per_spawner: Array, ssb: Array) -> tuple[float, float]:
    """Return a and b of R = a * S * exp(-b * S), by linear regression of log(R / S) on the SSB, S."""
    b = -np.cov(ssb, log_per_spawner)[0, 1] / np.var(ssb, ddof=1) if np.ptp(ssb) else 0.0
    if b <= 0:
        raise InputError(
            "recruits per spawner do not fall as spawners rise, so no Ricker curve fits; choose another model"
        )
    log_a = np.mean(log_per_spawner + b * ssb)
    return np.exp(log_a), b


def _fit_beverton_holt(history: AssessmentHistory, log_per_spawner: Array, ssb: Array) -> tuple[float, float]:
    """Return a and b of R = a * S / (b + S), where S is the SSB.

    For a given b, each year gives an estimate of log(a). The best b is the one whose estimates vary least,
    and log(a) is then their mean.
    """
    from scipy.optimize import minimize_scalar

    def log_a_by_year(log_b: float) -> Array:
        log_denominator = np.log(np.exp(log_b) + ssb)
        return as_array(log_per_spawner + log_denominator)

    bounds = np.log([ssb.min() / 1000, ssb.max() * 1000])
    best_log_b = minimize_scalar(lambda log_b: np.var(log_a_by_year(log_b)), bounds=bounds).x
    if np.abs(best_log_b - bounds).min() < 0.01:
        is_flat = best_log_b < bounds.mean()
        shape = "flat" if is_flat else "a straight line"
        note = f"The best curve is {shape} over the observed spawners, so b is at a bound of the fit."
        if not is_flat:
            note += " RECRUITS THEN RISE WITHOUT LIMIT AT A LOW F; choose another model."
        history.note_assumption(note)
    log_a = np.mean(log_a_by_year(best_log_b))
    return np.exp(log_a), np.exp(best_log_b)

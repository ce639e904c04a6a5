"""Recruitment models fitted to an assessment's estimates, with lognormal residuals."""

import numpy as np

from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.parameters.errors import errors_under_key
from limanda.scenarios.importing.history import AssessmentHistory
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message

RECRUITMENT_MODELS = ("geometric-mean", "resampled", "beverton-holt", "ricker")


def fit_recruitment(history: AssessmentHistory, model: str, spawning_time: float) -> Recruitment:
    if model not in RECRUITMENT_MODELS:
        raise InputError(unknown_name_message("recruitment model", model, RECRUITMENT_MODELS))
    is_a_curve, years = model in RECRUITMENT_MODELS[2:], history.years
    lag = history.ages[0] * is_a_curve
    recruits = history.values(TableKind.NUMBERS, years)[lag:, 0]
    ssb = history.ssb(years)[: len(recruits)] if is_a_curve else np.ones(len(recruits))
    if is_a_curve and not lag and spawning_time:
        history.note_assumption(
            "Recruits of age 0 from a curve enter at spawning, so it is fitted to those alive then."
        )
        recruits = recruits * np.exp(-history.total_mortality(years)[:, 0] * spawning_time)
    usable = (recruits > 0) & (ssb > 0)
    if usable.sum() < (least := 5 if is_a_curve else 1):
        raise InputError(
            f"a {model} needs {least} or more years with recruits and spawners, and there are {usable.sum()}"
        )
    if not usable.all():
        history.note_assumption(
            f"{np.sum(~usable)} years without recruits or spawners are left out of the recruitment fit."
        )
    if model == "resampled":
        history.note_assumption(f"Recruitment is drawn from that of {years[0]} to {years[-1]}.")
        return Recruitment.read({"model": model, "values": recruits[usable]})
    logs, ssb = np.log(recruits[usable]), ssb[usable]
    table = _fit_parameters(history, model, logs, ssb)
    residuals = logs - np.log(Recruitment.read(table).expected(ssb, 0))
    freedom = len(logs) - (len(table) - 1)
    sigma = float(np.sqrt(residuals @ residuals / freedom)) if freedom else 0.0
    history.note_assumption(
        f"Recruitment is the {model} of {years[lag]} to {years[-1]}, "
        "as the median of lognormal deviations with "
        f"their residual spread, sigma {sigma:.3g}. So its mean is {np.exp(sigma**2 / 2):.3g} times that."
    )
    with errors_under_key(
        f"the recruits of {history.source.tables[TableKind.NUMBERS].origin} give an impossible"
    ):
        return Recruitment.read(table | {"sigma": sigma, "around": "median"})


def _fit_parameters(history: AssessmentHistory, model: str, logs: Array, ssb: Array) -> dict[str, object]:
    if model == "geometric-mean":
        return {"model": "constant", "mean": np.exp(logs.mean())}
    per_spawner = logs - np.log(ssb)
    if model == "ricker":
        b = -np.cov(ssb, per_spawner)[0, 1] / np.var(ssb, ddof=1) if np.ptp(ssb) else 0.0
        if b <= 0:
            raise InputError(
                "recruits per spawner do not fall as spawners rise, so no Ricker curve fits; "
                "choose another model"
            )
        return {"model": model, "a": np.exp(np.mean(per_spawner + b * ssb)), "b": b}
    from scipy.optimize import minimize_scalar

    bounds = np.log([ssb.min() / 1000, ssb.max() * 1000])
    best = minimize_scalar(lambda log_b: np.var(per_spawner + np.log(np.exp(log_b) + ssb)), bounds=bounds).x
    if np.abs(best - bounds).min() < 0.01:
        shape = "flat" if best < bounds.mean() else "a straight line"
        history.note_assumption(
            f"The best curve is {shape} over the observed spawners, so b is at a bound of the fit."
            + " RECRUITS THEN RISE WITHOUT LIMIT AT A LOW F; choose another model." * (shape != "flat")
        )
    return {"model": model, "a": np.exp(np.mean(per_spawner + np.log(np.exp(best) + ssb))), "b": np.exp(best)}

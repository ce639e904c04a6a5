"""Measures how well a scenario explains an observed catch series, and fits one parameter to that series.

`variance_explained` scores one run, as in Sissenwine 1977. `scan_parameter` gives that score for several
values of a setting, and `fit_parameter` searches for the value with the best score.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from limanda.analysis.equilibria.points import YieldType, require_yield_type
from limanda.entities.parameters.limits import check_sweep_size
from limanda.scenarios import Run, Scenario, read_values
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.scenarios.files.tables import TableSource
from limanda.sim import InputError
from limanda.sim.errors import require_type


def read_observed_series(observed: TableSource | Mapping[int, float]) -> dict[int, float]:
    """Read one observed value for each year, from a dictionary or a table."""
    values = observed if isinstance(observed, Mapping) else read_values(observed)
    if not isinstance(values, Mapping) or not all(np.isscalar(value) for value in values.values()):
        raise InputError("expected one observed value for each year: a column of years, and one of values")
    return {int(year): float(value) for year, value in values.items()}


def variance_explained(
    run: Run,
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> float:
    """Return the share of the variance in observed catches that a run explains.

    The share is 1 - (sum of squared errors) / (sum of squares about the observed mean), as in Sissenwine
    1977. Only years that have an observation count, and there must be at least three.

    Parameters
    ----------
    run
        The run to score. An ensemble is taken at its median.
    observed
        The observed tonnes by year, as a dictionary, or as a table with a column of years and one of values.
    counts
        What the observations are: "landings", or the whole "catch" with discards.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    float
        1 for a perfect fit. The share is negative if the run does worse than the observed mean would.
    """
    require_type(run, Run)
    require_yield_type(counts)
    series = read_observed_series(observed)
    simulated = run.medians.filter(stock=resolve_stock_name(run.settings["stocks"], stock))
    matched = simulated.filter(pl.col("year").is_in(list(series)))
    observations = np.array([series[year] for year in matched["year"]])
    if len(observations) < 3 or not np.ptp(observations):
        raise InputError(
            f"the observations need three years within the run, not all alike; they have {len(observations)}"
        )
    if matched.height < simulated.height:
        warnings.warn(
            f"{simulated.height - matched.height} years of the run have no observation", stacklevel=2
        )
    squared_errors = np.sum((matched[counts].to_numpy() - observations) ** 2)
    squares_about_mean = np.sum((observations - observations.mean()) ** 2)
    return float(1 - squared_errors / squares_about_mean)


def scan_parameter(
    scenario: Scenario,
    key: str,
    values: Sequence[float],
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> pl.DataFrame:
    """Run a scenario at several values of one setting, and score each run (Sissenwine 1977, Table 8).

    Parameters
    ----------
    scenario
        The scenario to run.
    key
        The dotted key of the setting, such as "fleets.trawl.catches.cod.catchability".
    values
        The values to try.
    observed
        The observed tonnes by year, as a dictionary, or as a table with a column of years and one of values.
    counts
        What the observations are: "landings", or the whole "catch" with discards.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    DataFrame
        A row for each `value`, with its `variance_explained`.
    """
    check_sweep_size(len(values))
    series = read_observed_series(observed)
    runs = (scenario.with_settings({key: float(value)}).run(detail="yearly") for value in values)
    explained = [variance_explained(run, series, counts=counts, stock=stock) for run in runs]
    return pl.DataFrame({"value": np.array(values, float), "variance_explained": explained})


def fit_parameter(
    scenario: Scenario,
    key: str,
    between: tuple[float, float],
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> tuple[float, float]:
    """Find the value of one setting that explains most of the variance in observed catches.

    The search tries nine evenly spaced values, and then refines the best one between its neighbours. A
    warning says if the answer lies on a bound.

    Parameters
    ----------
    scenario
        The scenario to run.
    key
        The dotted key of the setting, such as "fleets.trawl.catches.cod.catchability".
    between
        The lowest and the highest value to consider.
    observed
        The observed tonnes by year, as a dictionary, or as a table with a column of years and one of values.
    counts
        What the observations are: "landings", or the whole "catch" with discards.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    tuple
        The best value, and the share of the variance that it explains.
    """
    from scipy.optimize import minimize_scalar

    series = read_observed_series(observed)
    low, high = between
    if not low < high:
        raise InputError(f"between: expected a lower and then a higher bound, got {between}")

    def explained(values: Sequence[float]) -> pl.Series:
        return scan_parameter(scenario, key, values, series, counts=counts, stock=stock)["variance_explained"]

    coarse = np.linspace(low, high, 9)
    best = int(np.argmax(explained(coarse.tolist())))
    bounds = coarse[max(best - 1, 0)], coarse[min(best + 1, 8)]
    optimum = minimize_scalar(
        lambda value: -explained([value])[0], bounds=bounds, options={"xatol": (high - low) * 1e-6}
    )
    if min(optimum.x - low, high - optimum.x) < (high - low) * 1e-4:
        warnings.warn(f"the best {key} lies on a bound, {optimum.x:.4g}; widen the bounds", stacklevel=2)
    return float(optimum.x), float(-optimum.fun)

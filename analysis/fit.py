"""How well a scenario explains an observed catch series."""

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
    """1 - (sum of squared errors) / (sum of squares about the observed mean), as in Sissenwine 1977.

    It is negative where the run does worse than that mean. An ensemble is taken at its median.
    """
    require_type(run, Run)
    require_yield_type(counts)
    series = read_observed_series(observed)
    simulated = run.medians.filter(stock=resolve_stock_name(run.settings["stocks"], stock))
    both = simulated.filter(pl.col("year").is_in(list(series)))
    seen = np.array([series[year] for year in both["year"]])
    if len(seen) < 3 or not np.ptp(seen):
        raise InputError(
            f"the observations need three years within the run, not all alike; they have {len(seen)}"
        )
    if both.height < simulated.height:
        warnings.warn(f"{simulated.height - both.height} years of the run have no observation", stacklevel=2)
    return float(1 - np.sum((both[counts].to_numpy() - seen) ** 2) / np.sum((seen - seen.mean()) ** 2))


def scan_parameter(
    scenario: Scenario,
    key: str,
    values: Sequence[float],
    observed: TableSource | Mapping[int, float],
    *,
    counts: YieldType = "landings",
    stock: str | None = None,
) -> pl.DataFrame:
    """The variance explained at each of some values of one parameter (Sissenwine 1977, Table 8)."""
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
    """The value `between` two bounds that explains most variance, and how much that is."""
    from scipy.optimize import minimize_scalar

    series, (low, high) = read_observed_series(observed), between
    if not low < high:
        raise InputError(f"between: expected a lower and then a higher bound, got {between}")

    def explained(values: Sequence[float]) -> pl.Series:
        return scan_parameter(scenario, key, values, series, counts=counts, stock=stock)["variance_explained"]

    coarse = np.linspace(low, high, 9)
    best = int(np.argmax(explained(coarse.tolist())))
    bounds = coarse[max(best - 1, 0)], coarse[min(best + 1, 8)]
    found = minimize_scalar(
        lambda value: -explained([value])[0], bounds=bounds, options={"xatol": (high - low) * 1e-6}
    )
    if min(found.x - low, high - found.x) < (high - low) * 1e-4:
        warnings.warn(f"the best {key} lies on a bound, {found.x:.4g}; widen the bounds", stacklevel=2)
    return float(found.x), float(-found.fun)

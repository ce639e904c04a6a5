"""Estimates step changes in total mortality Z from a series of mean lengths (Gedamke and Hoenig 2006).

Mean length takes years to follow a change in Z, so an estimator that assumes an equilibrium lags behind.
`mortality_changes` models that transition, and returns its fit as a `MortalityChanges`.
"""

import warnings
from itertools import combinations

import numpy as np
import polars as pl
from attrs import frozen

from limanda.analysis.lengths.input_checks import check_missing_value_codes
from limanda.analysis.lengths.mortality import MeanLengthEstimator
from limanda.entities.catch_equation import Baranov
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios import read_table
from limanda.scenarios.files.tables import DataTable, TableSource
from limanda.sim import InputError
from limanda.sim.batch import Array, as_array

MEAN_LENGTH_HEADERS = ("mean length", "mlen", "meanlength", "lbar")
_SAMPLE_SIZE_HEADERS = ("n", "ss", "sample size", "count", "numbers")
_LOG_Z_BOUNDS = (-7.0, 3.0)
"""The range of ln Z in the fit, which allows Z from about 0.001 to 20 per year."""


@frozen
class MortalityChanges:
    """The fitted levels of total mortality Z, and the times at which Z changed."""

    periods: pl.DataFrame
    """A row for each period, with its `z` per year and the time `since` which it held, null for the first."""
    fitted: pl.DataFrame
    """A row for each `year`, with the observed `mean_length` and the `fitted` one."""
    aic: float
    """Akaike's information criterion. Among fits to one series, lower is better."""


def mortality_changes(
    source: TableSource, *, linf: float, k: float, lc: float, changes: int = 1
) -> MortalityChanges:
    """Fit the levels of total mortality Z and the times at which it changed, by maximum likelihood.

    Unlike `length_mortality`, this estimator allows for the years that mean length needs to follow a change
    in Z. A warning says if a Z ends on a limit of the fit, which are about 0.001 and 20 per year.

    Parameters
    ----------
    source
        A table with a year, a mean length and a sample size in each row, as `length_mortality` gives them
        with `by="year"`.
    linf
        The asymptotic length of the von Bertalanffy growth curve, in the unit of the lengths.
    k
        The growth rate of that curve, per year.
    lc
        The cut-off: the smallest length that was counted in the means.
    changes
        How many times Z changed, from 0 to 3.

    Returns
    -------
    MortalityChanges
        Z in each of the `periods`, the `fitted` mean lengths, and the `aic`.
    """
    from scipy.optimize import minimize

    MeanLengthEstimator(linf=linf, k=k, lc=[lc])  # Made only to check these three arguments.
    with errors_under_key("changes"):
        NumberInRange(0, 3, is_integer=True)(changes)
    table = read_table(source)
    years, means, sample_sizes = _read_mean_lengths(table, linf, lc)
    if len(years) <= 2 * changes + 2:
        raise InputError(
            f"{table.name}: {changes} changes need {2 * changes + 3} years with a mean length, "
            f"got {len(years)}"
        )

    def expected_lengths(parameters: Array) -> Array:
        """Predict each year's mean length from ln Z in each period, followed by the times of the changes.

        The mean is linf - (linf - lc) A(Z + k) / A(Z). A(Z) is survival from length lc, integrated over the
        time since then, and k enters because the distance to linf shrinks at that rate.
        """
        # Time runs backwards from each year, so the latest Z comes first. The earliest lasts for ever.
        zs = np.exp(parameters[changes::-1])[None]
        change_times = np.sort(parameters[changes + 1 :])[::-1]
        years_since_change = np.maximum(years[:, None] - change_times, 0)
        durations = np.diff(years_since_change, axis=1, prepend=0, append=1e6)
        abundance = Baranov.from_mortality(np.ones(1), zs, durations).fish_years.sum(1)
        growth_to_come = Baranov.from_mortality(np.ones(1), zs + k, durations).fish_years.sum(1)
        return as_array(linf - (linf - lc) * growth_to_come / abundance)

    def negative_log_likelihood(parameters: Array) -> float:
        """Score a fit, up to a constant. A mean's error is normal, with a variance that falls as 1 / n."""
        variance = np.mean(sample_sizes * (means - expected_lengths(parameters)) ** 2)
        return float(len(years) / 2 * np.log(variance + 1e-300))

    # Every fit starts from the equilibrium Z. There may be local optima, so many times of change are tried.
    overall_mean = np.average(means, weights=sample_sizes)
    equilibrium_z = k * (linf - overall_mean) / (overall_mean - lc)
    initial_log_zs = [np.clip(np.log(equilibrium_z), *_LOG_Z_BOUNDS)] * (changes + 1)
    bounds = [_LOG_Z_BOUNDS] * (changes + 1) + [(years[0], years[-1])] * changes
    candidate_times = np.quantile(years, np.linspace(0, 1, 11 - changes)[1:-1])
    fits = (
        minimize(negative_log_likelihood, initial_log_zs + list(times), bounds=bounds, tol=1e-12)
        for times in combinations(candidate_times, changes)
    )
    best = min(fits, key=lambda fit: fit.fun)
    _warn_of_limits(best.x[: changes + 1])
    since = pl.Series([None, *sorted(best.x[changes + 1 :].tolist())], dtype=pl.Float64)
    deviance = 2 * best.fun + len(years) * (1 + np.log(2 * np.pi)) - np.log(sample_sizes).sum()
    parameter_count = 2 * changes + 2  # The levels of Z, the times of change, and the variance.
    return MortalityChanges(
        periods=pl.DataFrame({"since": since, "z": np.exp(best.x[: changes + 1])}),
        fitted=pl.DataFrame({"year": years, "mean_length": means, "fitted": expected_lengths(best.x)}),
        aic=float(deviance + 2 * parameter_count),
    )


def _warn_of_limits(log_zs: Array) -> None:
    """Warn of each period whose Z has ended on a limit of the fit."""
    for period, log_z in enumerate(log_zs, 1):
        if np.isclose(log_z, _LOG_Z_BOUNDS, rtol=0, atol=1e-3).any():
            warnings.warn(
                f"Z in period {period} is at the fit's limit of {np.exp(log_z):.2g} per year, so it is no "
                "estimate; check linf, k and lc, or fit fewer changes",
                stacklevel=3,
            )


def _read_mean_lengths(table: DataTable, linf: float, lc: float) -> tuple[Array, Array, Array]:
    """Read the years, mean lengths and sample sizes in order of year, without the years that have no fish."""
    year_column = table.column("year")
    mean_column = table.find(*MEAN_LENGTH_HEADERS)
    size_column = table.find(*_SAMPLE_SIZE_HEADERS)
    if mean_column is None or size_column is None:
        raise InputError(
            f"{table.name}: expected the columns year, mean_length and n; got {', '.join(table.headers)}"
        )
    years = pl.Series(table.wholes(year_column, "year"))
    means = table.numbers(mean_column)
    sizes = table.numbers(size_column, low=0)
    check_missing_value_codes(table, size_column, sizes)
    table.refuse(year_column, ~years.is_first_distinct(), "comes twice")
    used = means.is_not_null() & (sizes != 0).fill_null(True)
    table.refuse(size_column, used & sizes.is_null(), "is missing")
    out_of_range = (means <= lc) | (means >= linf)
    table.refuse(mean_column, used & out_of_range, "is not between Lc and Linf; are they in one unit?")
    series = pl.DataFrame({"year": years, "mean": means, "size": sizes}).filter(used).sort("year")
    return series["year"].to_numpy(), series["mean"].to_numpy(), series["size"].to_numpy()

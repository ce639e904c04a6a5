"""Mortality that changed in steps, from a series of mean lengths (Gedamke and Hoenig 2006)."""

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
from limanda.scenarios.files.tables import SettingsTable, TableSource
from limanda.sim import InputError
from limanda.sim.batch import Array

MEAN_LENGTH_HEADERS = ("mean length", "mlen", "meanlength", "lbar")
_SAMPLE_SIZE_HEADERS = ("n", "ss", "sample size", "count", "numbers")
_LOG_Z_BOUNDS = (-7.0, 3.0)


@frozen
class MortalityChanges:
    """`periods` has each `z` and the time `since` which it held. `fitted` has the mean lengths by year."""

    periods: pl.DataFrame
    fitted: pl.DataFrame
    aic: float
    """Lower is better, among fits to one series."""


def mortality_changes(
    source: TableSource, *, linf: float, k: float, lc: float, changes: int = 1
) -> MortalityChanges:
    """Fit Z before and after some `changes`, and their times, by maximum likelihood.

    Mean length needs years to follow a change in Z, and this estimator allows for that. The table has a
    year, a mean length and a sample size in each row, as `length_mortality(..., by="year")` gives them.
    """
    from scipy.optimize import minimize

    MeanLengthEstimator(linf=linf, k=k, lc=[lc])
    with errors_under_key("changes"):
        NumberInRange(0, 3, is_integer=True)(changes)
    table = read_table(source)
    years, means, sizes = _read_mean_lengths(table, linf, lc)
    if len(years) <= 2 * changes + 2:
        raise InputError(
            f"{table.name}: {changes} changes need {2 * changes + 3} years with a mean length, "
            f"got {len(years)}"
        )

    def expected(guess: Array) -> Array:
        # Looking back from each year, a fish has lived through the latest Z first.
        zs, times = np.exp(guess[changes::-1])[None], np.sort(guess[changes + 1 :])[::-1]
        back = np.maximum(years[:, None] - times, 0)
        spans = np.diff(back, axis=1, prepend=0, append=1e6)
        alive, ungrown = (
            Baranov.from_mortality(np.ones(1), rate, spans).fish_years.sum(1) for rate in (zs, zs + k)
        )
        return np.asarray(linf - (linf - lc) * ungrown / alive)

    def misfit(guess: Array) -> float:
        return float(len(years) / 2 * np.log(np.mean(sizes * (means - expected(guess)) ** 2) + 1e-300))

    mean = np.average(means, weights=sizes)
    first_z = np.clip(np.log(k * (linf - mean) / (mean - lc)), *_LOG_Z_BOUNDS)
    bounds = [_LOG_Z_BOUNDS] * (changes + 1) + [(years[0], years[-1])] * changes
    starts = combinations(np.linspace(years[0], years[-1], 11 - changes)[1:-1], changes)
    fits = (
        minimize(misfit, [first_z] * (changes + 1) + list(times), bounds=bounds, tol=1e-12)
        for times in starts
    )
    best = min(fits, key=lambda fit: fit.fun)
    since = pl.Series([None, *sorted(best.x[changes + 1 :].tolist())], dtype=pl.Float64)
    deviance = 2 * best.fun + len(years) * (1 + np.log(2 * np.pi)) - np.log(sizes).sum()
    return MortalityChanges(
        pl.DataFrame({"since": since, "z": np.exp(best.x[: changes + 1])}),
        pl.DataFrame({"year": years, "mean_length": means, "fitted": expected(best.x)}),
        float(deviance + 2 * (2 * changes + 2)),
    )


def _read_mean_lengths(table: SettingsTable, linf: float, lc: float) -> tuple[Array, Array, Array]:
    year, mean, size = (
        table.column("year"),
        table.find(*MEAN_LENGTH_HEADERS),
        table.find(*_SAMPLE_SIZE_HEADERS),
    )
    if mean is None or size is None:
        raise InputError(
            f"{table.name}: expected the columns year, mean_length and n; got {', '.join(table.headers)}"
        )
    years, means, sizes = pl.Series(table.wholes(year, "year")), table.numbers(mean), table.numbers(size, 0)
    check_missing_value_codes(table, size, sizes)
    table.refuse(year, ~years.is_first_distinct(), "comes twice")
    used = means.is_not_null() & (sizes != 0).fill_null(True)
    table.refuse(size, used & sizes.is_null(), "is missing")
    table.refuse(
        mean, used & ((means <= lc) | (means >= linf)), "is not between Lc and Linf; are they in one unit?"
    )
    series = pl.DataFrame([years.alias("a"), means.alias("b"), sizes.alias("c")]).filter(used).sort("a")
    return series["a"].to_numpy(), series["b"].to_numpy(), series["c"].to_numpy()

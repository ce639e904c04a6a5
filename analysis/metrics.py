"""Statistics of metrics over many replicates: standard errors, paired differences and bands.

A metric is one number that sums up a replicate, such as its mean landings, and `limanda.scenarios.metrics`
works those out. Comparisons, searches, plots and the report use the functions here to summarise them.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from limanda.scenarios.metrics import REPLICATE_STOCK_COLUMNS, SSB
from limanda.sim.batch import Array


def standard_error(values: pl.Expr) -> pl.Expr:
    """Give the Monte Carlo error of a mean over the replicates, which is null for one replicate."""
    return values.std() / values.count().sqrt()


def paired_differences(replicates: pl.DataFrame, baseline: str, by: Sequence[str] = ()) -> pl.DataFrame:
    """Work out each metric's mean difference from the baseline scenario, pairing replicate with replicate.

    A difference below a billionth of the values is rounding error, and counts as 0.

    Parameters
    ----------
    replicates
        A table like `Comparison.replicates`, with the key columns first and then a column for each metric.
    baseline
        The name of the scenario that is subtracted from the others.
    by
        Any key columns besides the scenario, replicate and stock, such as "fleet".

    Returns
    -------
    differences
        A row for each other scenario, stock, group and metric. It has the mean `difference`, the `low` and
        `high` ends of its 95% interval by Student's t, and the share of replicates that were `higher`.
    """
    from scipy.special import stdtrit

    keys = ["scenario", *REPLICATE_STOCK_COLUMNS, *by]
    key_columns = replicates.select(keys)
    # A metric's name is only ever a value in this table, so no name can clash with a column.
    long_table = pl.concat(
        key_columns.with_columns(metric=pl.lit(column.name), value=column.alias("value"))
        for column in replicates.get_columns()[len(keys) :]
    )
    is_baseline = pl.col("scenario") == baseline
    pairs = long_table.filter(~is_baseline).join(
        long_table.filter(is_baseline), on=[*keys[1:], "metric"], maintain_order="left"
    )

    value = pl.col("value")
    baseline_value = pl.col("value_right")
    rounding = 1e-9 * pl.max_horizontal(value.abs(), baseline_value.abs()) + 1e-12
    gap = pl.when((value - baseline_value).abs() <= rounding).then(0.0).otherwise(value - baseline_value)
    means = pairs.group_by("scenario", "stock", *by, "metric", maintain_order=True).agg(
        difference=gap.mean(), error=standard_error(gap), higher=(gap > 0).mean(), n=gap.count()
    )
    scenario_order = key_columns.select("scenario").unique(maintain_order=True)
    means = scenario_order.join(means, on="scenario", maintain_order="left_right")

    t_quantiles = pl.Series(stdtrit(means["n"].to_numpy() - 1.0, 0.975), nan_to_null=True)
    margin = pl.col("error") * t_quantiles
    mean = pl.col("difference")
    return means.select(
        "scenario", "stock", *by, "metric", mean, low=mean - margin, high=mean + margin, higher="higher"
    )


def quantile_band(rows: pl.DataFrame, value: pl.Expr, along: str = "year") -> pl.DataFrame:
    """Summarise a value over the replicates, for each year or each entry of another column.

    The result has the median as `middle`, and the 5th and 95th percentiles as `low` and `high`.
    """
    return (
        rows.group_by(along)
        .agg(low=value.quantile(0.05, "linear"), middle=value.median(), high=value.quantile(0.95, "linear"))
        .sort(along)
    )


def has_spread(band: pl.DataFrame) -> bool:
    """Say whether a result of `quantile_band` has any width, beyond rounding error."""
    return bool((band["high"] - band["low"] > 1e-9 * band["high"].abs()).any())


def highest_limit_for_risk(years: pl.DataFrame, risk: str, bound: float) -> float:
    """Find the highest limit on spawning stock biomass (SSB) at which a risk is no more than a bound.

    A risk counts replicates, so it moves in steps as a setting changes. This limit moves continuously, so a
    search follows it instead. For a "risk2" of 0.05 in 100 replicates, the result is the sixth lowest of the
    replicates' minimum SSBs.

    Parameters
    ----------
    years
        The rows of one stock, for each replicate and year.
    risk
        "risk1", "risk2" (or "risk") or "risk3", as ICES defines them.
    bound
        The acceptable probability, which must be below 1.
    """
    replicate_count = years["replicate"].n_unique()
    ssb = years.sort("replicate", "year").select(SSB).to_numpy().reshape(replicate_count, -1)
    # In each column of `cases`, no more than the share `bound` may be below the limit.
    if risk == "risk1":
        cases = ssb.reshape(-1, 1)
    elif risk == "risk3":
        cases = ssb
    else:
        cases = ssb.min(1, keepdims=True)
    allowed_below = min(int(bound * len(cases) + 1e-9), len(cases) - 1)
    return float(np.sort(cases, axis=0)[allowed_below].min())


def compare_landings(base: Array, other: Array, short_term: int, long_term: int) -> dict[str, float | None]:
    """Work out the short-term and long-term change in landings, and the time to break even.

    Parameters
    ----------
    base, other
        The mean landings in each year, of the baseline and of another scenario.
    short_term
        The number of years in the short term, which starts in the first year in which the landings differ.
    long_term
        The number of years in the long term, which ends with the last year.

    Returns
    -------
    changes
        `short_term` and `long_term` are percentages, or None if the baseline landed nothing. `break_even` is
        the year from which cumulative landings stay at or above the baseline's, where the first year that
        differs is 1. It is 0 if the landings were never behind, and None if they never caught up.
    """
    differing_years = np.flatnonzero(~np.isclose(other, base, rtol=1e-9, atol=0))
    if not len(differing_years):
        return {"short_term": 0.0, "long_term": 0.0, "break_even": 0.0}
    start = differing_years[0]

    def percent_change(years: slice) -> float | None:
        base_total = base[years].sum()
        return float(100 * (other[years].sum() / base_total - 1)) if base_total > 0 else None

    cumulative_gain = np.cumsum(other - base)[start:]
    years_behind = np.flatnonzero(cumulative_gain < 0)
    break_even: float | None
    if not len(years_behind):
        break_even = 0.0
    elif years_behind[-1] == len(cumulative_gain) - 1:
        break_even = None
    else:
        break_even = float(years_behind[-1] + 2)  # This is the next year, counted from 1.
    return {
        "short_term": percent_change(slice(start, start + short_term)),
        "long_term": percent_change(slice(-long_term, None)),
        "break_even": break_even,
    }

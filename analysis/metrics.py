"""What is made of metrics over many replicates."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from limanda.scenarios.metrics import REPLICATE_STOCK_COLUMNS, SSB
from limanda.sim.batch import Array


def standard_error(values: pl.Expr) -> pl.Expr:
    """Of their mean over the replicates: the Monte Carlo error. It is null for one replicate."""
    return values.std() / values.count().sqrt()


def paired_differences(replicates: pl.DataFrame, baseline: str, by: Sequence[str] = ()) -> pl.DataFrame:
    """Each metric's mean difference from one scenario, replicate by replicate, with its 95% interval."""
    from scipy.special import stdtrit

    keys = ["scenario", *REPLICATE_STOCK_COLUMNS, *by]
    index, is_baseline = replicates.select(keys), pl.col("scenario") == baseline
    # A metric's name is only ever a value here, so it can be any.
    long = pl.concat(
        index.with_columns(metric=pl.lit(each.name), value=each.alias("value"))
        for each in replicates.get_columns()[len(keys) :]
    )
    ours, theirs = pl.col("value"), pl.col("value_right")
    rounding = 1e-9 * pl.max_horizontal(ours.abs(), theirs.abs()) + 1e-12
    gap = pl.when((ours - theirs).abs() <= rounding).then(0.0).otherwise(ours - theirs)
    means = (
        long.filter(~is_baseline)
        .join(long.filter(is_baseline), on=[*keys[1:], "metric"], maintain_order="left")
        .group_by("scenario", "stock", *by, "metric", maintain_order=True)
        .agg(difference=gap.mean(), error=standard_error(gap), higher=(gap > 0).mean(), n=gap.count())
    )
    order = index.select("scenario").unique(maintain_order=True)
    means = order.join(means, on="scenario", maintain_order="left_right")
    reach = pl.col("error") * pl.Series(stdtrit(means["n"].to_numpy() - 1.0, 0.975), nan_to_null=True)
    mean = pl.col("difference")
    return means.select(
        "scenario", "stock", *by, "metric", mean, low=mean - reach, high=mean + reach, higher="higher"
    )


def quantile_band(rows: pl.DataFrame, value: pl.Expr, along: str = "year") -> pl.DataFrame:
    """The `middle` of the replicates, and the `low` and `high` that 90% of them lie between."""
    return (
        rows.group_by(along)
        .agg(low=value.quantile(0.05, "linear"), middle=value.median(), high=value.quantile(0.95, "linear"))
        .sort(along)
    )


def has_spread(band: pl.DataFrame) -> bool:
    """Whether the replicates of a `spread` ever differ."""
    return bool((band["high"] - band["low"] > 1e-9 * band["high"].abs()).any())


def highest_limit_for_risk(years: pl.DataFrame, risk: str, bound: float) -> float:
    """The highest limit at which one stock's risk would be no more than a bound below 1.

    A risk moves in steps as a setting changes, and this does not, so it is what a search follows.
    """
    ssb = years.sort("replicate", "year").select(SSB).to_numpy().reshape(years["replicate"].n_unique(), -1)
    cases = {"risk1": ssb.reshape(-1, 1), "risk3": ssb}.get(risk, ssb.min(1, keepdims=True))
    return float(np.sort(cases, axis=0)[min(int(bound * len(cases) + 1e-9), len(cases) - 1)].min())


def compare_landings(base: Array, other: Array, short_term: int, long_term: int) -> dict[str, float | None]:
    """Compare mean landings by year. The short term starts in the first year in which they differ."""
    apart = np.flatnonzero(~np.isclose(other, base, rtol=1e-9, atol=0))
    if not len(apart):
        return {"short_term": 0.0, "long_term": 0.0, "break_even": 0.0}

    def percent(years: slice) -> float | None:
        return float(100 * (other[years].sum() / base[years].sum() - 1)) if base[years].sum() > 0 else None

    behind = np.flatnonzero(np.cumsum(other - base)[apart[0] :] < 0)
    years_behind = behind[-1] + 1 if len(behind) else 0
    caught_up = apart[0] + years_behind < len(base)
    return {
        "short_term": percent(slice(apart[0], apart[0] + short_term)),
        "long_term": percent(slice(-long_term, None)),
        "break_even": (float(years_behind + 1) if years_behind else 0.0) if caught_up else None,
    }

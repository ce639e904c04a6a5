"""The figures by which futures are judged."""

import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np
import polars as pl

from limanda.scenarios import Run
from limanda.sim import RuleError
from limanda.sim.batch import Array

Metric: TypeAlias = Callable[[pl.DataFrame], float | None]
FUTURE = ["replicate", "stock"]


def by_year(run: Run) -> pl.DataFrame:
    """`run.annual`, with the `revenue` and `profit` from each stock, and the part of the year `closed`."""
    keys = [*FUTURE, "year"]
    money = run.fleets.group_by(keys).agg(
        pl.col("revenue", "profit").sum(), closed=1 - pl.col("open_for").mean()
    )
    joined = run.annual.join(money, on=keys, how="left", maintain_order="left")
    return joined.with_columns(pl.col("revenue", "profit", "closed").fill_null(0))


def by_replicate(
    years: pl.DataFrame, discount: float, limit: float | Mapping[str, float] | None, own: Mapping[str, Metric]
) -> pl.DataFrame:
    landings, ssb = pl.col("landings"), pl.coalesce("ssb", "biomass")
    later = landings.slice(1).sum()
    measures = {
        "landings": landings.mean(),
        "discounted_landings": (landings / (1 + discount) ** (pl.col("year") - pl.col("year").min())).sum(),
        "discards": pl.col("discards").mean(),
        "variation": pl.when(later > 0).then(landings.diff().abs().sum() / later),
        "ssb": ssb.mean(),
        "closed": pl.col("closed").mean(),
        "profit": pl.col("profit").mean(),
    }
    if limit is not None:
        level = (
            pl.col("stock").replace_strict(dict(limit), default=None, return_dtype=pl.Float64)
            if isinstance(limit, Mapping)
            else pl.lit(limit)
        )
        measures["risk"] = (ssb < level).cast(pl.Float64).max()
    table = years.group_by(FUTURE, maintain_order=True).agg(**measures)
    futures = years.partition_by(FUTURE, maintain_order=True) if own else []
    for name, metric in own.items():
        if name in table.columns:
            raise RuleError(f"there is a metric named {name!r} already")
        table = table.with_columns(
            pl.Series(name, [_checked(name, metric(each)) for each in futures], pl.Float64)
        )
    return table


def against(base: Array, other: Array, short_term: int, long_term: int) -> dict[str, float | None]:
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


def _checked(name: str, value: object) -> float | None:
    if value is not None and not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
        raise RuleError(f"the metric {name!r} gave {value!r}; expected one finite number, or None")
    return None if value is None else float(value)

"""What became of one year class."""

import polars as pl

from limanda.analysis.logs.audit import cohort_flows
from limanda.scenarios import Run
from limanda.sim import InputError
from limanda.sim.errors import require_type, unknown_name_message


def life_history(run: Run, cohort: int, *, stock: str | None = None) -> pl.DataFrame:
    """A row for each year of a year class's life: the thousands that `entered` it, their fates, and
    those `left`.

    `landings` and `discards` are tonnes. The run needs `detail="cohorts"`.
    """
    require_type(run, Run)
    run.log.require("cohorts", "a life history")
    if stock is not None and stock not in run.settings["stocks"]:
        raise InputError(unknown_name_message("stock", stock, run.settings["stocks"]))
    rows = cohort_flows(run.log).filter(
        pl.col("cohort") == cohort, pl.col("stock") == stock if stock else True
    )
    keys, fates = ["replicate", "stock"], ["natural_deaths", "landed", "dead_discards", "past_last_age"]
    joined = pl.col("initial") + pl.col("recruited")
    change = pl.col("adjusted") - pl.sum_horizontal(fates)
    left = (joined + change).cum_sum().over(keys)
    history = (
        rows.group_by(*keys, "age")
        .agg(pl.exclude("cohort").sum())
        .sort(*keys, "age")
        .select(
            *keys,
            (pl.col("age") + cohort).alias("year"),
            "age",
            (left - change).alias("entered"),
            "adjusted",
            *fates,
            left.round(9).abs().alias("left"),
            "landings",
            "discards",
        )
        .collect()
    )
    if history.is_empty():
        raise InputError(f"no fish of the {cohort} year class were in the stock during this run")
    return history

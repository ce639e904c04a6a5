"""Follows one year class through a run, and tabulates what became of its fish at each age.

The table is summed from the same entries of the log that `audit` balances.
"""

import polars as pl

from limanda.analysis.logs.audit import cohort_flows
from limanda.scenarios import Run
from limanda.sim import InputError
from limanda.sim.errors import require_type, unknown_name_message


def life_history(run: Run, cohort: int, *, stock: str | None = None) -> pl.DataFrame:
    """Tabulate what became of one year class in each year of its life.

    Parameters
    ----------
    run
        A run with `detail="cohorts"`.
    cohort
        The year class, which is the year in which its fish were of age 0.
    stock
        The name of one stock. The default is all stocks.

    Returns
    -------
    DataFrame
        A row for each `replicate`, `stock`, `year` and `age`. `landings` and `discards` are tonnes, and the
        other amounts are thousands of fish. `entered` counts the fish that began the year, and `left` those
        still alive at its end. Between them are `adjusted`, for fish that were added or removed directly as
        by a release or a die-off, and the losses `natural_deaths`, `landed`, `dead_discards` and
        `past_last_age`.
    """
    require_type(run, Run)
    run.log.require("cohorts", "a life history")
    if stock is not None and stock not in run.settings["stocks"]:
        raise InputError(unknown_name_message("stock", stock, run.settings["stocks"]))
    rows = cohort_flows(run.log).filter(pl.col("cohort") == cohort)
    if stock:
        rows = rows.filter(pl.col("stock") == stock)
    keys = ["replicate", "stock"]
    fates = ["natural_deaths", "landed", "dead_discards", "past_last_age"]
    new_fish = pl.col("initial") + pl.col("recruited")
    change = pl.col("adjusted") - pl.sum_horizontal(fates)
    left = (new_fish + change).cum_sum().over(keys)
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

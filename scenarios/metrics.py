"""Defines and calculates the performance metrics by which scenarios and replicates are compared.

A metric sums up one replicate's years for one stock in one number, such as the mean landings.
`METRIC_DEFINITIONS` has the label, unit and meaning of each. `build_yearly_table` gathers a run's results by
year, and `compute_replicate_metrics` and `compute_user_metrics` reduce that table to metrics. Comparisons and
`Run.worst` use them. The metrics against a baseline are calculated in `limanda.analysis`.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import NamedTuple

import numpy as np
import polars as pl

from limanda.entities import Assessed, VesselFished
from limanda.sim import Log, RuleError
from limanda.sim.errors import require_type
from limanda.sim.log.log import events_of, has_event_kind

type Metric = Callable[[pl.DataFrame], float | None]
"""A user's metric, which turns the yearly rows of one replicate and stock into a finite number or None."""
type SsbLimit = float | Mapping[str, float] | None
"""A limit on spawning stock biomass (SSB) in tonnes: one for all stocks, one by stock, or none."""
REPLICATE_STOCK_COLUMNS = ["replicate", "stock"]
ICES_RISK_METRICS = ("risk1", "risk2", "risk3")
"""The three measures that ICES uses for the risk of SSB being below its limit."""
SSB = pl.coalesce("ssb", "biomass")
"""The SSB in a yearly table. A stock without ages has none, so its biomass stands in."""


class MetricDefinition(NamedTuple):
    """The words with which a report presents a metric, and which direction of the metric is bad."""

    label: str
    unit: str
    """The unit, in which {} stands for the stock's own unit of weight, as in "{} a year"."""
    meaning: str
    """The explanation that a reader of the report gets."""
    high_is_bad: bool = False
    """Whether a higher value is worse, as for discards and risks."""


_INCOME_NOTE = "A vessel's income is its mean yearly profit from all stocks and from leases."
METRIC_DEFINITIONS = {
    "landings": MetricDefinition(
        "Landings", "{} a year", "The mean over the years of the weight that is landed."
    ),
    "discounted_landings": MetricDefinition(
        "Discounted landings", "{}", "The sum of all years' landings, each discounted to the first year."
    ),
    "discards": MetricDefinition(
        "Discards",
        "{} a year",
        "The mean over the years of the weight that is thrown back.",
        high_is_bad=True,
    ),
    "catch": MetricDefinition("Catch", "{} a year", "The mean over the years of landings and discards."),
    "variation": MetricDefinition(
        "Variation in landings",
        "share",
        "The changes in landings from year to year, up or down, as a share of the landings.",
        high_is_bad=True,
    ),
    "ssb": MetricDefinition(
        "Spawning biomass",
        "{}",
        "The mean over the years of the weight of mature fish at spawning time. For a stock without ages, it "
        "is all biomass on 1 January.",
    ),
    "lowest_ssb": MetricDefinition("Lowest spawning biomass", "{}", "That of the worst year."),
    "biomass": MetricDefinition("Biomass", "{}", "The mean over the years of all biomass on 1 January."),
    "recruits": MetricDefinition(
        "Recruits", "thousands a year", "The mean over the years of the young that enter."
    ),
    "fbar": MetricDefinition(
        "Fishing mortality",
        "per year",
        "The mean over the years of F, averaged over the stock's fbar_ages (by default all its ages).",
        high_is_bad=True,
    ),
    "closed": MetricDefinition(
        "Time closed",
        "share",
        "The time that fleets were stopped or shut out, as a mean over fleets and their areas.",
        high_is_bad=True,
    ),
    "days_open": MetricDefinition(
        "Days open",
        "days a year",
        "The days, of 365, without a stop or closure, as a mean over fleets and their areas. So closing one "
        "area of three for the whole year takes off as many days as closing all three for four months.",
    ),
    "season_days": MetricDefinition(
        "Length of the season",
        "days a year",
        "The days, of 365, on which a fleet could fish in at least one of its areas, as a mean over fleets. "
        "The season stays open while vessels stop for their own quotas or limits of days.",
    ),
    "effort": MetricDefinition(
        "Effort", "the fleet's unit a year", "The mean over the years. It is spent on all stocks at once."
    ),
    "revenue": MetricDefinition(
        "Revenue", "currency units a year", "The mean over the years of landings times price."
    ),
    "cost": MetricDefinition(
        "Cost",
        "currency units a year",
        "The mean over the years. It is shared among stocks by their revenue.",
        high_is_bad=True,
    ),
    "profit": MetricDefinition(
        "Profit", "currency units a year", "The mean over the years of revenue less cost."
    ),
    "income_low": MetricDefinition(
        "Low income", "currency units a year", f"A tenth of the vessels earn less. {_INCOME_NOTE}"
    ),
    "income_median": MetricDefinition(
        "Median income", "currency units a year", "Half of the vessels earn less."
    ),
    "income_high": MetricDefinition(
        "High income", "currency units a year", "A tenth of the vessels earn more."
    ),
    "income_spread": MetricDefinition(
        "Spread of incomes",
        "currency units a year",
        "The standard deviation of the vessels' incomes.",
        high_is_bad=True,
    ),
    "risk": MetricDefinition(
        "Risk of ever being below the limit",
        "share",
        "The share of replicates in which spawning biomass was ever below the limit.",
        high_is_bad=True,
    ),
    "risk1": MetricDefinition(
        "Years below the limit",
        "share",
        "The share of years with spawning biomass below the limit: ICES's risk 1.",
        high_is_bad=True,
    ),
    "risk2": MetricDefinition(  # The same as "risk", under the name that ICES gives it.
        "Risk of ever being below the limit",
        "share",
        "The share of replicates in which spawning biomass was ever below the limit: ICES's risk 2.",
        high_is_bad=True,
    ),
    "risk3": MetricDefinition(
        "Risk in the worst year",
        "share",
        "The share of replicates below the limit, in the year when most were: ICES's risk 3.",
        high_is_bad=True,
    ),
    "failed_fits": MetricDefinition(
        "Failed assessments", "years", "The years in which a manager's fit failed.", high_is_bad=True
    ),
    "short_term": MetricDefinition(
        "Short-term change in landings",
        "%",
        "Against the baseline, over the first years in which they differ.",
    ),
    "long_term": MetricDefinition(
        "Long-term change in landings", "%", "Against the baseline, over the last years."
    ),
    "break_even": MetricDefinition(
        "Time to break even",
        "years",
        "Until the sum of landings stays at or above the baseline's.",
        high_is_bad=True,
    ),
}
DEFAULT_METRICS = ("landings", "discounted_landings", "discards", "variation", "ssb", "closed", "profit")
"""The metrics that every comparison has."""
FLEET_METRICS = ("effort", "revenue", "cost", "days_open", "season_days")
"""The metrics that a comparison gains when it is broken down by fleet or area."""
INCOME_METRICS = ("income_low", "income_median", "income_high", "income_spread")
"""The metrics of how income is spread among a fleet's vessels, for a comparison by fleet."""


def build_yearly_table(
    annual: pl.DataFrame,
    fleets: pl.DataFrame,
    log: Log,
    fleet_areas: Mapping[str, Collection[str]],
    span: tuple[int, int] | None = None,
    by: Sequence[str] = (),
) -> pl.DataFrame:
    """Build the table from which metrics are calculated, with a row for each replicate, stock and year.

    Parameters
    ----------
    annual, fleets
        The tables `run.annual` and `run.fleets`.
    log
        The run's log, for its assessments.
    fleet_areas
        The areas of each fleet that is confined to some.
    span
        The first and last year to keep. The default is all years.
    by
        "fleet", "area" or both, to give each a row of its own. The catch, effort, money and time closed are
        then that fleet's or area's, while biomass and the rest stay those of the whole stock.

    Returns
    -------
    DataFrame
        The columns of `annual`, the `effort`, `revenue`, `cost` and `profit` that went with each stock, and
        the fraction of the year `closed`. `season` is the fraction in which a fleet could fish anywhere, as a
        mean over fleets. If the run has assessments, `failed` says whether one failed.
    """
    keys = [*REPLICATE_STOCK_COLUMNS, "year"]
    summed_columns = ["revenue", "profit", "cost", "effort"]
    if by:
        summed_columns += ["landings", "discards"]
    open_in_own_areas = pl.col("open_for").filter(_is_in_fleet_areas(fleet_areas))
    fraction_open = open_in_own_areas.mean()
    if fleets["open_anywhere_for"].has_nulls():
        # An older log has only the time open by area. That gives the season if an area was open all year,
        # or if at most one was ever open.
        longest = open_in_own_areas.max()
        is_known = (longest == 1) | (open_in_own_areas.sum() == longest)
        fleets = fleets.with_columns(open_anywhere_for=pl.when(is_known).then(longest).over(*keys, "fleet"))
    season = fraction_open if "area" in by else pl.col("open_anywhere_for").mean()
    fleet_totals = fleets.group_by(*keys, *by, maintain_order=True).agg(
        pl.col(summed_columns).sum(), closed=1 - fraction_open, season=season
    )
    if by:
        without_catch = annual.drop("landings", "discards", "catch")
        table = without_catch.join(fleet_totals, on=keys, maintain_order="left_right")
        table = table.with_columns(catch=pl.col("landings") + pl.col("discards"))
    else:
        table = annual.join(fleet_totals, on=keys, how="left", maintain_order="left")
        table = table.with_columns(
            pl.col(*summed_columns, "closed").fill_null(0),
            season=pl.when(pl.col("effort").is_null()).then(1.0).otherwise("season"),
        )
    if has_event_kind(log, Assessed):
        assessments = events_of(log, Assessed).group_by(
            *REPLICATE_STOCK_COLUMNS, year=pl.col("date").dt.year().cast(pl.Int64)
        )
        failures = assessments.agg(pl.col("failed").any()).collect()
        table = table.join(failures, on=keys, how="left", maintain_order="left")
    return table if span is None else table.filter(pl.col("year").is_between(*span))


def compute_replicate_metrics(
    yearly_table: pl.DataFrame,
    names: Collection[str],
    discount: float,
    limit: SsbLimit,
    by: Sequence[str] = (),
) -> pl.DataFrame:
    """Calculate some built-in metrics, with a row for each replicate and stock.

    A risk is given so that its mean over the replicates is the probability that ICES defines. For example,
    `risk3` is 1 if the replicate was below the limit in the year when most replicates were, and otherwise 0.

    Parameters
    ----------
    yearly_table
        The table from `build_yearly_table`.
    names
        The metrics to calculate. A metric without a formula of its own is the mean of its column.
    discount
        The yearly discount rate. At 0.05, landings of 105 t in the second year count as 100 t.
    limit
        The limit on SSB, which the risks need.
    by
        Any further columns that the yearly table is broken down by.
    """
    landings = pl.col("landings")
    years_since_first = pl.col("year") - pl.col("year").min()
    landings_after_first_year = landings.slice(1).sum()
    total_change = landings.diff().abs().sum()
    below_limit = pl.col("below")
    share_below = pl.col("share_below")
    has_assessments = "failed" in yearly_table.columns
    formulas = {
        "discounted_landings": (landings / (1 + discount) ** years_since_first).sum(),
        "variation": pl.when(landings_after_first_year > 0).then(total_change / landings_after_first_year),
        "ssb": SSB.mean(),
        "lowest_ssb": SSB.min(),
        "days_open": 365 * (1 - pl.col("closed").mean()),
        "season_days": pl.when(pl.col("season").null_count() == 0).then(365 * pl.col("season").mean()),
        "risk": below_limit.max(),
        "risk1": below_limit.mean(),
        "risk2": below_limit.max(),
        "risk3": below_limit.filter(share_below == share_below.max()).first(),
        "failed_fits": pl.col("failed").cast(pl.Float64).sum() if has_assessments else pl.lit(0.0),
    }
    if limit is not None:
        yearly_table = yearly_table.with_columns(below=(_ssb_limit_expression(limit) > SSB).cast(pl.Float64))
        yearly_table = yearly_table.with_columns(share_below=below_limit.mean().over("stock", "year", *by))
    return yearly_table.group_by(*REPLICATE_STOCK_COLUMNS, *by, maintain_order=True).agg(
        formulas.get(name, pl.col(name).mean()).alias(name) for name in names
    )


def compute_user_metrics(
    yearly_table: pl.DataFrame, user_metrics: Mapping[str, Metric], by: Sequence[str] = ()
) -> list[pl.Series]:
    """Calculate a user's metrics, as columns that line up with the rows of `compute_replicate_metrics`."""
    if not user_metrics:
        return []
    groups = yearly_table.partition_by(*REPLICATE_STOCK_COLUMNS, *by, maintain_order=True)
    columns = []
    for name, metric in user_metrics.items():
        values = [_validate_metric_value(name, metric(group)) for group in groups]
        columns.append(pl.Series(name, values, pl.Float64))
    return columns


def check_user_metrics(user_metrics: Mapping[str, Metric], reserved_names: Collection[str]) -> None:
    """Check that each of a user's metrics is a function, with a name that can serve as a new column."""
    for name, metric in user_metrics.items():
        require_type(name, str)
        if name in reserved_names:
            raise RuleError(f"there is a metric or column named {name!r} already; give yours another name")
        if name == "*" or (name.startswith("^") and name.endswith("$")):
            raise RuleError(f"polars takes {name!r} for a pattern of columns; give your metric another name")
        if not callable(metric):
            raise RuleError(f"the metric {name!r} is {metric!r}; expected a function of a replicate's years")


def compute_income_metrics(log: Log, span: tuple[int, int] | None = None) -> pl.DataFrame:
    """Calculate how income is spread among the vessels, with a row for each replicate and fleet.

    A vessel's income is its mean yearly profit from all stocks and from leases of quota. `span` is the first
    and last year to cover, and the default is all years.
    """
    vessel_years = events_of(log, VesselFished)
    if span is not None:
        vessel_years = vessel_years.filter(pl.col("year").is_between(*span))
    vessel_incomes = vessel_years.group_by("replicate", "vessel", fleet="entity").agg(
        income=(pl.col("profit") + pl.col("leases")).sum() / pl.col("year").n_unique()
    )
    income = pl.col("income")
    return (
        vessel_incomes.group_by("replicate", "fleet")
        .agg(
            income_low=income.quantile(0.1, "linear"),
            income_median=income.median(),
            income_high=income.quantile(0.9, "linear"),
            income_spread=income.std(ddof=0),
        )
        .collect()
    )


def _is_in_fleet_areas(fleet_areas: Mapping[str, Collection[str]]) -> pl.Expr:
    """Mark the rows of `run.fleets` that count towards the time closed.

    An area outside a fleet's own `areas` does not count, whether open or closed, unless the fleet fished
    there.
    """
    conditions = [
        (pl.col("fleet") != fleet) | pl.col("area").is_in(areas) for fleet, areas in fleet_areas.items()
    ]
    return pl.all_horizontal(True, *conditions) | (pl.col("effort") > 0)


def _ssb_limit_expression(limit: float | Mapping[str, float]) -> pl.Expr:
    """Give the limit on SSB for each row's stock, or null for a stock without a limit."""
    if isinstance(limit, Mapping):
        return pl.col("stock").replace_strict(dict(limit), default=None, return_dtype=pl.Float64)
    return pl.lit(limit)


def _validate_metric_value(name: str, value: object) -> float | None:
    """Check that a user's metric gave one finite number or None, and return the number as a float."""
    if value is None:
        return None
    if not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
        raise RuleError(f"the metric {name!r} gave {value!r}; expected one finite number, or None")
    return float(value)

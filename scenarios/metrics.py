"""The figures by which futures are judged."""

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
type SsbLimit = float | Mapping[str, float] | None
REPLICATE_STOCK_COLUMNS = ["replicate", "stock"]
ICES_RISK_METRICS = ("risk1", "risk2", "risk3")
SSB = pl.coalesce("ssb", "biomass")


class MetricDefinition(NamedTuple):
    """In the `unit`, {} stands for the stock's own."""

    label: str
    unit: str
    meaning: str
    high_is_bad: bool = False


_INCOME_NOTE = "A vessel's income is its mean yearly profit from all stocks and from leases."
METRIC_DEFINITIONS = {
    "landings": MetricDefinition(
        "Landings", "{} a year", "The mean over the years of the weight that is landed."
    ),
    "discounted_landings": MetricDefinition(
        "Discounted landings", "{}", "The sum of all years' landings, each discounted to the first year."
    ),
    "discards": MetricDefinition(
        "Discards", "{} a year", "The mean over the years of the weight that is thrown back.", True
    ),
    "catch": MetricDefinition("Catch", "{} a year", "The mean over the years of landings and discards."),
    "variation": MetricDefinition(
        "Variation in landings",
        "share",
        "The changes in landings from year to year, up or down, as a share of the landings.",
        True,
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
        "The mean over the years of F at the ages that are most fished.",
        True,
    ),
    "closed": MetricDefinition(
        "Time closed",
        "share",
        "The time that fleets were stopped or shut out, as a mean over fleets and their areas.",
        True,
    ),
    "days_open": MetricDefinition(
        "Days open",
        "days a year",
        "The days, of 365, without a stop or closure, as a mean over fleets and their areas.",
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
        True,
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
        "Spread of incomes", "currency units a year", "The standard deviation of the vessels' incomes.", True
    ),
    "risk": MetricDefinition(
        "Risk of ever being below the limit",
        "share",
        "The share of replicates in which spawning biomass was ever below the limit.",
        True,
    ),
    "risk1": MetricDefinition(
        "Years below the limit",
        "share",
        "The share of years with spawning biomass below the limit: ICES's risk 1.",
        True,
    ),
    "risk2": MetricDefinition(
        "Risk of ever being below the limit",
        "share",
        "The share of replicates in which spawning biomass was ever below the limit: ICES's risk 2.",
        True,
    ),
    "risk3": MetricDefinition(
        "Risk in the worst year",
        "share",
        "The share of replicates below the limit, in the year when most were: ICES's risk 3.",
        True,
    ),
    "failed_fits": MetricDefinition(
        "Failed assessments", "years", "The years in which a manager's fit failed.", True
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
        True,
    ),
}
DEFAULT_METRICS = ("landings", "discounted_landings", "discards", "variation", "ssb", "closed", "profit")
FLEET_METRICS = ("effort", "revenue", "cost", "days_open")
INCOME_METRICS = ("income_low", "income_median", "income_high", "income_spread")


def build_yearly_table(
    annual: pl.DataFrame,
    fleets: pl.DataFrame,
    log: Log,
    fleet_areas: Mapping[str, Collection[str]],
    span: tuple[int, int] | None = None,
    by: Sequence[str] = (),
) -> pl.DataFrame:
    """`run.annual`, with the effort and money that went with each stock, and the part of the year `closed`.

    `by` fleet or area, those and the catch are that one's. With assessments, it has whether one `failed`.
    """
    keys, sums = (
        [*REPLICATE_STOCK_COLUMNS, "year"],
        ["revenue", "profit", "cost", "effort", *["landings", "discards"] * bool(by)],
    )
    fished = fleets.group_by(*keys, *by, maintain_order=True).agg(
        pl.col(sums).sum(), closed=1 - pl.col("open_for").filter(_is_in_fleet_areas(fleet_areas)).mean()
    )
    if by:
        stocks = annual.drop("landings", "discards", "catch")
        joined = stocks.join(fished, on=keys, maintain_order="left_right")
        joined = joined.with_columns(catch=pl.col("landings") + pl.col("discards"))
    else:
        joined = annual.join(fished, on=keys, how="left", maintain_order="left")
        joined = joined.with_columns(pl.col(*sums, "closed").fill_null(0))
    if has_event_kind(log, Assessed):
        fits = events_of(log, Assessed).group_by(
            *REPLICATE_STOCK_COLUMNS, year=pl.col("date").dt.year().cast(pl.Int64)
        )
        failures = fits.agg(pl.col("failed").any()).collect()
        joined = joined.join(failures, on=keys, how="left", maintain_order="left")
    return joined if span is None else joined.filter(pl.col("year").is_between(*span))


def compute_replicate_metrics(
    years: pl.DataFrame, names: Collection[str], discount: float, limit: SsbLimit, by: Sequence[str] = ()
) -> pl.DataFrame:
    """Some metrics of the rows of `by_year`."""
    landings, below, share = pl.col("landings"), pl.col("below"), pl.col("share_below")
    later = landings.slice(1).sum()
    measures = {
        "discounted_landings": (landings / (1 + discount) ** (pl.col("year") - pl.col("year").min())).sum(),
        "variation": pl.when(later > 0).then(landings.diff().abs().sum() / later),
        "ssb": SSB.mean(),
        "lowest_ssb": SSB.min(),
        "days_open": 365 * (1 - pl.col("closed").mean()),
        "risk": below.max(),
        "risk1": below.mean(),
        "risk2": below.max(),
        "risk3": below.filter(share == share.max()).first(),
        "failed_fits": pl.col("failed").cast(pl.Float64).sum() if "failed" in years.columns else pl.lit(0.0),
    }
    if limit is not None:
        years = years.with_columns(below=(_ssb_limit_expression(limit) > SSB).cast(pl.Float64))
        years = years.with_columns(share_below=below.mean().over("stock", "year", *by))
    return years.group_by(*REPLICATE_STOCK_COLUMNS, *by, maintain_order=True).agg(
        measures.get(name, pl.col(name).mean()).alias(name) for name in names
    )


def compute_user_metrics(
    years: pl.DataFrame, own: Mapping[str, Metric], by: Sequence[str] = ()
) -> list[pl.Series]:
    """A user's metrics, in the order of the rows of `by_replicate`."""
    futures = years.partition_by(*REPLICATE_STOCK_COLUMNS, *by, maintain_order=True) if own else []
    return [
        pl.Series(name, [_validate_metric_value(name, metric(each)) for each in futures], pl.Float64)
        for name, metric in own.items()
    ]


def check_user_metrics(own: Mapping[str, Metric], taken: Collection[str]) -> None:
    for name, metric in own.items():
        require_type(name, str)
        if name in taken:
            raise RuleError(f"there is a metric or column named {name!r} already; give yours another name")
        if name == "*" or (name.startswith("^") and name.endswith("$")):
            raise RuleError(f"polars takes {name!r} for a pattern of columns; give your metric another name")
        if not callable(metric):
            raise RuleError(f"the metric {name!r} is {metric!r}; expected a function of a replicate's years")


def compute_income_metrics(log: Log, span: tuple[int, int] | None = None) -> pl.DataFrame:
    """How they are spread among the vessels of each replicate and fleet."""
    years, income = events_of(log, VesselFished), pl.col("income")
    return (
        (years if span is None else years.filter(pl.col("year").is_between(*span)))
        .group_by("replicate", "vessel", fleet="entity")
        .agg(income=(pl.col("profit") + pl.col("leases")).sum() / pl.col("year").n_unique())
        .group_by("replicate", "fleet")
        .agg(
            income_low=income.quantile(0.1, "linear"),
            income_median=income.median(),
            income_high=income.quantile(0.9, "linear"),
            income_spread=income.std(ddof=0),
        )
        .collect()
    )


def _is_in_fleet_areas(fleet_areas: Mapping[str, Collection[str]]) -> pl.Expr:
    """Marks the rows of `run.fleets` but those for areas that are none of a fleet's, open or closed."""
    marks = [(pl.col("fleet") != name) | pl.col("area").is_in(areas) for name, areas in fleet_areas.items()]
    return pl.all_horizontal(True, *marks) | (pl.col("effort") > 0)


def _ssb_limit_expression(limit: float | Mapping[str, float]) -> pl.Expr:
    if isinstance(limit, Mapping):
        return pl.col("stock").replace_strict(dict(limit), default=None, return_dtype=pl.Float64)
    return pl.lit(limit)


def _validate_metric_value(name: str, value: object) -> float | None:
    if value is not None and not (isinstance(value, Real | np.bool_) and math.isfinite(value)):
        raise RuleError(f"the metric {name!r} gave {value!r}; expected one finite number, or None")
    return None if value is None else float(value)

"""Holds the options of the performance metrics, and ranks replicates by a metric.

`MetricOptions` has what a user may choose about metrics, such as the discount rate and the limit on spawning
stock biomass (SSB). Comparisons, searches for advice and `Run.worst` all use it. `rank_replicates` does the
work of `Run.worst`. The metrics themselves are in `limanda.scenarios.metrics`.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated

import polars as pl

from limanda.entities.checks.entities import require_known
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Year, as_list, read_each
from limanda.entities.parameters.settings import Settings, settings
from limanda.scenarios import metrics
from limanda.scenarios.metrics import ICES_RISK_METRICS, INCOME_METRICS, METRIC_DEFINITIONS, Metric, SsbLimit
from limanda.sim import InputError
from limanda.sim.errors import unknown_name_message

BASELINE_METRICS = ("short_term", "long_term", "break_even")
"""The metrics that measure a scenario against a baseline. A single replicate has no value for them."""
_GROUPINGS = ("fleet", "area")


def _read_limit(value: object) -> object:
    """Check a limit on SSB, which is one number for all stocks or a number for each stock by name."""
    if isinstance(value, Mapping):
        return read_each(value.items(), NumberInRange(0))
    return NumberInRange(0)(value)


def _read_groupings(value: object) -> tuple[str, ...]:
    """Check the option `by`, which is "fleet", "area" or a list of them, and put "fleet" first."""
    names = as_list(value)
    if names is None:
        names = [value]
    for name in names:
        if name not in _GROUPINGS:
            raise InputError(unknown_name_message("grouping", name, _GROUPINGS))
    return tuple(name for name in _GROUPINGS if name in names)


@settings
class MetricOptions(Settings):
    """The user's choices about how performance metrics are calculated."""

    discount: NonNegative = 0.05
    """The yearly discount rate of `discounted_landings`."""
    limit: Annotated[SsbLimit, _read_limit] = None
    """The SSB in tonnes, such as Blim, below which a stock is at risk. The risk metrics need a limit."""
    short_term: Annotated[int, NumberInRange(1, is_integer=True)] = 3
    """How many years the metric `short_term` covers, from when landings first differ from the baseline."""
    long_term: Annotated[int, NumberInRange(1, is_integer=True)] = 10
    """How many of the last years the metric `long_term` covers."""
    years: tuple[Year, Year] | None = None
    """The first and last year that the metrics cover. None stands for the whole run."""
    by: Annotated[Sequence[str] | None, _read_groupings] = None
    """The columns to break the metrics down by, besides the stock: "fleet", "area" or both."""

    def check_years_and_stocks(self, years: Sequence[int], stocks: Collection[str]) -> None:
        """Check that the options name only years and stocks that a scenario has.

        `years` is the scenario's first and last year.
        """
        first, last = years
        span = self.years
        if span and not first <= span[0] <= span[1] <= last:
            raise SettingError(
                f"expected a first and a last year within {first} to {last}, got {list(span)}", "years"
            )
        if isinstance(self.limit, Mapping):
            require_known("stock", self.limit, stocks, "limit")

    def ssb_limit_for(self, stock: str) -> float | None:
        """Return one stock's limit on SSB in tonnes, or None if the stock has no limit."""
        return self.limit.get(stock) if isinstance(self.limit, Mapping) else self.limit


def rank_replicates(
    yearly_table: pl.DataFrame, metric: str | Metric, highest: bool | None, options: MetricOptions
) -> pl.DataFrame:
    """Calculate one metric for each replicate and stock, and sort the rows with the worst first.

    Parameters
    ----------
    yearly_table
        The table from `metrics.build_yearly_table`.
    metric
        The name of a built-in metric, or a user's function. The function's column is called `value`.
    highest
        Whether the highest value is the worst. With None, a built-in metric follows its `high_is_bad`, and
        the lowest value of a function is the worst.
    options
        The discount rate and the limit on SSB.
    """
    if callable(metric):
        key_columns = metrics.compute_replicate_metrics(yearly_table, names=(), discount=0, limit=None)
        table = key_columns.hstack(metrics.compute_user_metrics(yearly_table, {"value": metric}))
    else:
        unrankable = (*BASELINE_METRICS, *INCOME_METRICS, "effort")
        rankable = [name for name in METRIC_DEFINITIONS if name not in unrankable]
        if metric not in rankable:
            raise InputError(unknown_name_message("metric", metric, rankable))
        if metric in ("risk", *ICES_RISK_METRICS) and options.limit is None:
            raise InputError(f"{metric} needs a limit on spawning biomass; in Python, give limit")
        table = metrics.compute_replicate_metrics(yearly_table, [metric], options.discount, options.limit)
        if highest is None:
            highest = METRIC_DEFINITIONS[metric].high_is_bad
    metric_column = table.columns[-1]
    return table.sort(metric_column, "replicate", descending=[bool(highest), False], nulls_last=True)

"""The report's tables of metrics for each stock, fleet and area, with their differences from the baseline.

`build_stock_tables` and `build_group_tables` each turn a comparison into a list of `MetricTable`. A table
holds a `MetricSummary` for each metric. The page's template lays the tables out, and `findings` puts them
into sentences.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import polars as pl

from limanda.analysis.chart_data.effort_shares import effort_unit
from limanda.analysis.chart_data.labels import has_ages, stock_unit
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import paired_differences
from limanda.analysis.stored_metrics import metric_description
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Run
from limanda.scenarios.metrics import ICES_RISK_METRICS, INCOME_METRICS, METRIC_DEFINITIONS, MetricDefinition
from limanda.scenarios.result_tables import is_all_null_or_zero
from limanda.sim.display import format_value

_MONEY_METRICS = ("revenue", "cost", "profit")
_DIFFERENCE_COLUMNS = ("difference", "low", "high")


class MetricSummary(NamedTuple):
    """One metric of one stock, fleet or area in every scenario, ready to show. Shares are percentages."""

    name: str
    """The metric's column, such as "ssb"."""
    label: str
    """The metric's heading in the page, such as "Spawning biomass"."""
    unit: str
    meaning: str
    """The metric's definition, in sentences."""
    is_own: bool
    """Whether the metric is the user's own, and not a built-in one."""
    if_missing: str
    """The text to show in place of a missing mean, or "" for the usual dash."""
    means: dict[str, float | None]
    """The mean over the replicates, by scenario."""
    errors: dict[str, float | None]
    """The standard error of the mean, by scenario. Only risks have these."""
    differences: dict[str, dict[str, Any]]
    """The `difference` from the baseline, with the `low` and `high` of its 95% interval, by scenario."""


class MetricTable(NamedTuple):
    """The metrics of one stock, fleet or area, without those that are zero or blank throughout."""

    subject: str
    """The name of the stock, fleet or area."""
    metrics: list[MetricSummary]


def build_stock_tables(comparison: Comparison) -> list[MetricTable]:
    """Make a table for each stock, with the informative built-in metrics and all the user's own."""
    ungrouped = comparison.by(None)
    user_definitions = {
        name: _user_metric_definition(name, metric) for name, metric in ungrouped.metrics.items()
    }
    tables = []
    for (stock,), means in ungrouped.summary.group_by("stock", maintain_order=True):
        unit = _unit_of_stock(ungrouped, stock)
        differences = ungrouped.differences.filter(stock=stock)
        summaries = []
        for column in means.get_columns()[2:]:  # The first two columns are the scenario and the stock.
            if column.name in user_definitions:
                definition = user_definitions[column.name]
            elif column.name in METRIC_DEFINITIONS and not _is_uninformative(column, ungrouped, stock):
                definition = _full_definition(column.name, ungrouped, stock)
            else:
                continue
            summaries.append(
                _summarise_metric(column, definition, unit, means, differences, user_definitions)
            )
        tables.append(MetricTable(stock, summaries))
    return tables


def build_group_tables(comparison: Comparison, group: str) -> list[MetricTable]:
    """Make a table for each "fleet" or each "area", as `group` says.

    Money is summed over the stocks, and each stock has its own line of landings.
    """
    metric_options = replace_fields(comparison.yardsticks, by=group, limit=None)
    rows = Comparison(comparison.runs, metric_options).replicates
    stocks = rows["stock"].unique(maintain_order=True)
    stock_by_column = {f"landings {position}": stock for position, stock in enumerate(stocks)}
    landings_by_stock = [
        pl.col("landings").filter(pl.col("stock") == stock).sum().alias(name)
        for name, stock in stock_by_column.items()
    ]
    # These metrics of a fleet are repeated in the row of each stock, so they must not be summed.
    repeated_metrics = []
    if group == "fleet":
        of_the_fleet = ("effort", "days_open", "season_days", *INCOME_METRICS)
        repeated_metrics = [name for name in of_the_fleet if name in rows.columns]
    # The fleet or area goes in the column "stock", which is the key that `paired_differences` expects.
    rows = rows.group_by("scenario", "replicate", stock=group, maintain_order=True).agg(
        *landings_by_stock,
        pl.col(_MONEY_METRICS).sum(),
        *(pl.col(name).first() for name in repeated_metrics),
    )
    all_differences = paired_differences(rows, comparison._baseline_name)

    tables = []
    for (subject,), subject_rows in rows.group_by("stock", maintain_order=True):
        means = subject_rows.drop("replicate", "stock").group_by("scenario", maintain_order=True).mean()
        differences = all_differences.filter(stock=subject)
        summaries = []
        for column in means.get_columns()[1:]:
            if is_all_null_or_zero(column):
                continue
            stock = stock_by_column.get(column.name)
            definition = METRIC_DEFINITIONS[column.name.split()[0]]
            if stock is not None:
                definition = definition._replace(label=f"Landings of {stock}")
            elif column.name == "effort":
                definition = definition._replace(unit=effort_unit(comparison.runs.values(), subject))
            unit = _unit_of_stock(comparison, stock)
            summaries.append(
                _summarise_metric(column, definition, unit, means, differences, user_definitions={})
            )
        tables.append(MetricTable(subject, summaries))
    return tables


def metric_definitions(tables: list[MetricTable]) -> Iterator[tuple[str, str]]:
    """Give the label and meaning of each metric in some tables, for the page's list of definitions.

    Built-in metrics with the same meaning appear once, under the first of their labels.
    """
    labels: dict[tuple[str, str], str] = {}
    for table in tables:
        for metric in table.metrics:
            user_name = metric.name if metric.is_own else ""
            labels.setdefault((user_name, metric.meaning), metric.label)
    return ((label, meaning) for (_, meaning), label in labels.items())


def is_within_noise(change: Mapping[str, Any]) -> bool:
    """Say whether a difference that is not 0 could be due to chance, because its 95% interval includes 0."""
    return bool(change["difference"]) and change["low"] is not None and change["low"] <= 0 <= change["high"]


def format_signed(value: float, digits: int = 3) -> str:
    """Write a number to some significant digits, with a plus sign if it is positive."""
    sign = "+" if value > 0 else ""
    return sign + format_value(float(f"{value:.{digits}g}"))


def format_percent(share: float) -> str:
    """Write a share as a percentage with two significant digits, or three from 100% up.

    A share just under 1 gets four digits, so that 0.998 is "99.8%" and not "100%".
    """
    percent = 100 * share
    if abs(percent) < 99.5:
        digits = 2
    elif abs(percent) < 100:
        digits = 4
    else:
        digits = 3
    return f"{percent:.{digits}g}%"


def _summarise_metric(
    values: pl.Series,
    definition: MetricDefinition,
    weight_unit: str,
    means: pl.DataFrame,
    differences: pl.DataFrame,
    user_definitions: Mapping[str, MetricDefinition],
) -> MetricSummary:
    """Gather one metric's means, errors and differences, and turn a share into a percentage.

    Parameters
    ----------
    values
        The metric's column of `means`.
    definition
        The metric's label, unit and meaning.
    weight_unit
        The stock's unit, which fills any {} in the metric's unit.
    means, differences
        The means of all metrics, and their paired differences, for one stock, fleet or area.
    user_definitions
        The user's own metrics, by name.
    """
    name = values.name
    is_own = name in user_definitions
    is_share = definition.unit == "share"
    scale = 100 if is_share else 1
    differences = differences.filter(metric=name).select("scenario", pl.col(_DIFFERENCE_COLUMNS) * scale)
    error_name = f"{name}_error"
    has_error = error_name in means.columns and not is_own and error_name not in user_definitions
    return MetricSummary(
        name=name,
        label=definition.label,
        unit="%" if is_share else definition.unit.format(weight_unit),
        meaning=definition.meaning,
        is_own=is_own,
        if_missing="not by the end" if name == "break_even" and not is_own else "",
        means=dict(zip(means["scenario"], values * scale, strict=True)),
        errors=dict(zip(means["scenario"], means[error_name] * scale, strict=True)) if has_error else {},
        differences={row["scenario"]: row for row in differences.iter_rows(named=True)},
    )


def _is_uninformative(values: pl.Series, comparison: Comparison, stock: str) -> bool:
    """Say whether to leave a metric out, which is usually because it is zero or blank in every scenario.

    A `risk2` of 0 is a finding, and so is a blank `break_even`, which means never. `risk` is always left out,
    as it is another name for `risk2`.
    """
    if values.name == "risk2":
        return comparison.yardsticks.ssb_limit_for(stock) is None
    if values.name == "break_even" and stock in comparison._baseline.settings["stocks"]:
        return is_all_null_or_zero(values) and not values.has_nulls()
    return values.name == "risk" or is_all_null_or_zero(values)


def _full_definition(name: str, comparison: Comparison, stock: str) -> MetricDefinition:
    """Give a built-in metric's definition, with the limit, discount rate or years of this comparison."""
    if name == "ssb" and not any(has_ages(run, stock) for run in _runs_with_stock(comparison, stock)):
        return METRIC_DEFINITIONS["biomass"]
    definition = METRIC_DEFINITIONS[name]
    options = comparison.yardsticks
    first, last = options.years or comparison._baseline.settings["years"]
    if name == "risk2" and options.years:
        label = f"Risk of being below the limit at some time in {first} to {last}"
        definition = definition._replace(label=label)

    limit = format_value(float(options.ssb_limit_for(stock) or 0))
    details = dict.fromkeys(ICES_RISK_METRICS, f"The limit of {stock} is {limit} {{}}.")
    details["discounted_landings"] = f"The rate is {100 * options.discount:g}% a year."
    details["short_term"] = f"The span is at most {min(options.short_term, last + 1 - first)} years."
    details["long_term"] = f"Those are {max(first, last + 1 - options.long_term)} to {last}."
    detail = details.get(name, "").replace("{}", _unit_of_stock(comparison, stock))
    return definition._replace(meaning=f"{definition.meaning} {detail}".strip())


def _user_metric_definition(name: str, metric: object) -> MetricDefinition:
    meaning = metric_description(metric) or "A metric of the analyst's own, in its own unit."
    return MetricDefinition(label=name, unit="", meaning=meaning)


def _unit_of_stock(comparison: Comparison, stock: str | None) -> str:
    """Give a stock's unit in the first scenario that has the stock, or "" if none has."""
    runs = _runs_with_stock(comparison, stock)
    return stock_unit(runs[0], str(stock)) if runs else ""


def _runs_with_stock(comparison: Comparison, stock: str | None) -> list[Run]:
    return [run for run in comparison.runs.values() if stock in run.settings["stocks"]]

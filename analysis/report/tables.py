"""The metrics of each stock, fleet and area, with their differences from the baseline."""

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
    name: str
    label: str
    unit: str
    meaning: str
    is_own: bool
    if_missing: str
    """What to show in place of a mean that is missing, or "" for the usual dash."""
    means: dict[str, float | None]
    errors: dict[str, float | None]
    """By scenario, as the means are. A risk has the standard error of its mean."""
    gaps: dict[str, dict[str, Any]]
    """By scenario: the `difference` from the baseline, with the `low` and `high` of its interval."""


class MetricTable(NamedTuple):
    """The measures of one stock, fleet or area that are not zero or blank throughout."""

    subject: str
    measures: list[MetricSummary]


def build_stock_tables(comparison: Comparison) -> list[MetricTable]:
    whole, sheets = comparison.by(None), []
    own = {name: _user_metric_definition(name, metric) for name, metric in whole.metrics.items()}
    for (stock,), means in whole.summary.group_by("stock", maintain_order=True):
        unit, gaps = _unit_of_stock(whole, stock), whole.differences.filter(stock=stock)
        measures = [
            _summarise_metric(
                each, own.get(each.name) or _full_definition(each.name, whole, stock), unit, means, gaps, own
            )
            for each in means.get_columns()[2:]
            if each.name in own
            or (each.name in METRIC_DEFINITIONS and not _is_uninformative(each, whole, stock))
        ]
        sheets.append(MetricTable(stock, measures))
    return sheets


def build_group_tables(comparison: Comparison, group: str) -> list[MetricTable]:
    """By "fleet" or "area". Money is summed over the stocks, and each has its own line of landings."""
    rows = Comparison(comparison.runs, replace_fields(comparison.yardsticks, by=group, limit=None)).replicates
    alike = [
        name for name in ("effort", "days_open", *INCOME_METRICS) if name in rows.columns and group == "fleet"
    ]
    stocks = {f"landings {at}": stock for at, stock in enumerate(rows["stock"].unique(maintain_order=True))}
    rows = rows.group_by("scenario", "replicate", stock=group, maintain_order=True).agg(
        *(pl.col("landings").filter(pl.col("stock") == it).sum().alias(name) for name, it in stocks.items()),
        pl.col(_MONEY_METRICS).sum(),
        *(pl.col(name).first() for name in alike),
    )
    differences, sheets = paired_differences(rows, comparison._baseline_name), []
    for (subject,), part in rows.group_by("stock", maintain_order=True):
        means = part.drop("replicate", "stock").group_by("scenario", maintain_order=True).mean()
        measures, gaps = [], differences.filter(stock=subject)
        for each in (each for each in means.get_columns()[1:] if not is_all_null_or_zero(each)):
            stock, known = stocks.get(each.name), METRIC_DEFINITIONS[each.name.split()[0]]
            if stock is not None:
                known = known._replace(label=f"Landings of {stock}")
            elif each.name == "effort":
                known = known._replace(unit=effort_unit(comparison.runs.values(), subject))
            measures.append(
                _summarise_metric(each, known, _unit_of_stock(comparison, stock), means, gaps, {})
            )
        sheets.append(MetricTable(subject, measures))
    return sheets


def metric_definitions(sheets: list[MetricTable]) -> Iterator[tuple[str, str]]:
    """Each meaning once, under the first label that it has."""
    labels: dict[tuple[str, str], str] = {}
    for each in (each for sheet in sheets for each in sheet.measures):
        labels.setdefault((each.name if each.is_own else "", each.meaning), each.label)
    return ((label, meaning) for (_, meaning), label in labels.items())


def is_within_noise(gap: Mapping[str, Any]) -> bool:
    """Whether a difference's interval has 0 in it."""
    return bool(gap["difference"]) and gap["low"] is not None and gap["low"] <= 0 <= gap["high"]


def format_signed(value: float, digits: int = 3) -> str:
    return "+" * (value > 0) + format_value(float(f"{value:.{digits}g}"))


def format_percent(share: float) -> str:
    """To two digits or the nearest whole number, though never rounded up to all."""
    value = 100 * share
    return f"{value:.{2 if abs(value) < 99.5 else 4 if abs(value) < 100 else 3}g}%"


def _summarise_metric(
    values: pl.Series,
    known: MetricDefinition,
    unit: str,
    means: pl.DataFrame,
    gaps: pl.DataFrame,
    own: Mapping[str, MetricDefinition],
) -> MetricSummary:
    name, scale = values.name, 100 if known.unit == "share" else 1
    gaps = gaps.filter(metric=name).select("scenario", pl.col(_DIFFERENCE_COLUMNS) * scale)
    error = f"{name}_error"
    has_error = error in means.columns and own.keys().isdisjoint((name, error))
    return MetricSummary(
        name,
        known.label,
        "%" if known.unit == "share" else known.unit.format(unit),
        known.meaning,
        name in own,
        "not by the end" if name == "break_even" and name not in own else "",
        dict(zip(means["scenario"], values * scale, strict=True)),
        dict(zip(means["scenario"], means[error] * scale, strict=True)) if has_error else {},
        {row["scenario"]: row for row in gaps.iter_rows(named=True)},
    )


def _is_uninformative(values: pl.Series, comparison: Comparison, stock: str) -> bool:
    """A risk of 0 is a finding, and so is never breaking even. `risk` is another name for `risk2`."""
    if values.name == "risk2":
        return comparison.yardsticks.ssb_limit_for(stock) is None
    if values.name == "break_even" and stock in comparison._baseline.settings["stocks"]:
        return is_all_null_or_zero(values) and not values.has_nulls()
    return values.name == "risk" or is_all_null_or_zero(values)


def _full_definition(name: str, comparison: Comparison, stock: str) -> MetricDefinition:
    """With the values that it was measured by."""
    known, sticks = METRIC_DEFINITIONS[name], comparison.yardsticks
    terms = dict.fromkeys(
        ICES_RISK_METRICS,
        (f"The limit of {stock} is {format_value(float(sticks.ssb_limit_for(stock) or 0))} {{}}."),
    )
    terms["discounted_landings"] = f"The rate is {100 * sticks.discount:g}% a year."
    first, last = sticks.years or comparison._baseline.settings["years"]
    terms["short_term"] = f"The span is at most {min(sticks.short_term, last + 1 - first)} years."
    terms["long_term"] = f"Those are {max(first, last + 1 - sticks.long_term)} to {last}."
    if name == "ssb" and not any(has_ages(run, stock) for run in _runs_with_stock(comparison, stock)):
        return METRIC_DEFINITIONS["biomass"]
    if name == "risk2" and sticks.years:
        known = known._replace(label=f"Risk of being below the limit at some time in {first} to {last}")
    more = terms.get(name, "").replace("{}", _unit_of_stock(comparison, stock))
    return known._replace(meaning=f"{known.meaning} {more}".strip())


def _user_metric_definition(name: str, metric: object) -> MetricDefinition:
    return MetricDefinition(
        name, "", metric_description(metric) or "A metric of the analyst's own, in its own unit."
    )


def _unit_of_stock(comparison: Comparison, stock: str | None) -> str:
    return next((stock_unit(run, str(stock)) for run in _runs_with_stock(comparison, stock)), "")


def _runs_with_stock(comparison: Comparison, stock: str | None) -> list[Run]:
    return [run for run in comparison.runs.values() if stock in run.settings["stocks"]]

"""The sentences at the top of the report, which say what was simulated and what was found.

`describe_setup` writes the opening paragraph. The findings come from `summarise_run` for a single run, and
from `summarise_comparison` for several scenarios.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from limanda.analysis.chart_data.labels import has_ages, join_names, stock_unit
from limanda.analysis.chart_data.thresholds import BiomassThreshold, biomass_thresholds
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import quantile_band
from limanda.analysis.report.tables import (
    MetricSummary,
    MetricTable,
    format_percent,
    format_signed,
    is_within_noise,
)
from limanda.scenarios import Run
from limanda.scenarios.metrics import SSB
from limanda.sim.display import format_value

_MAIN_METRICS = ("landings", "ssb", "risk2")
"""The metrics that get a sentence for each stock."""
_SINGLE_STOCK_METRICS = (*_MAIN_METRICS, "profit", "discards", "variation", "failed_fits")
"""The metrics that get a sentence if there is only one stock and one fleet."""
_MAX_NAMES_LISTED = 4
_MAX_STOCKS = 3
_MAX_FLEETS = 4
_MIN_REPLICATES_FOR_BAND = 20
"""With fewer replicates than this, less than one replicate lies beyond each end of a 90% band."""


def describe_setup(comparison: Comparison, differing_keys: Sequence[str]) -> str:
    """Say what was simulated, for which years and replicates, and in which settings the scenarios differ."""
    first_year, last_year = comparison._baseline.settings["years"]
    scenario_count = len(comparison.runs)
    replicate_count = len(comparison._baseline.replicates)
    futures = f"{replicate_count:,} random futures, called replicates"
    if scenario_count == 1:
        times = "once" if replicate_count == 1 else f"in {futures}"
        return f"This fishery was simulated {times}, from {first_year} to {last_year}."

    times = "once" if replicate_count == 1 else f"in the same {futures}"
    if differing_keys:
        differences = f"They differ in {join_names(differing_keys, 'settings', _MAX_NAMES_LISTED)}"
    else:
        differences = "Their settings are alike"
    span = comparison.yardsticks.years
    period = f", over {span[0]} to {span[1]}" if span else ""
    return (
        f"{scenario_count} scenarios were each simulated {times}, from {first_year} to {last_year}. "
        f"{differences}. Each is measured against the baseline, {_quote(comparison._baseline_name)}{period}."
    ) + _few_replicates_caveat(replicate_count)


def _few_replicates_caveat(replicate_count: int) -> str:
    if replicate_count == 1:
        return " One replicate cannot tell an effect from chance, if the scenarios have any."
    if replicate_count < _MIN_REPLICATES_FOR_BAND:
        return " So few replicates give only a rough answer, above all on risks."
    return ""


def summarise_comparison(stocks: Sequence[MetricTable], fleets: Sequence[MetricTable]) -> list[str]:
    """Write a sentence on each main metric of each stock, and on the profit of each of several fleets.

    The user's own metrics count as main ones. Metrics that no scenario changed share one last sentence.
    """
    has_one_stock_and_fleet = len(stocks) == len(fleets) == 1
    main_metrics = _SINGLE_STOCK_METRICS if has_one_stock_and_fleet else _MAIN_METRICS
    topics = []
    for table in stocks[:_MAX_STOCKS]:
        topics += [
            (table, metric) for metric in table.metrics if metric.name in main_metrics or metric.is_own
        ]
    if not has_one_stock_and_fleet:
        for table in fleets[:_MAX_FLEETS]:
            topics += [(table, metric) for metric in table.metrics if metric.name == "profit"]

    sentences = []
    unchanged = []
    for table, metric in topics:
        label = metric.label if has_one_stock_and_fleet else f"{metric.label} ({table.subject})"
        changes = {
            name: change for name, change in metric.differences.items() if change["difference"] is not None
        }
        if any(change["difference"] for change in changes.values()):
            sentences.append(f"{label}: {_describe_differences(metric, changes)}.")
        elif changes:
            phrase = label if metric.is_own else label[0].lower() + label[1:]
            if metric.name == "risk2":
                phrase += f" ({_format_baseline_value(metric)} in all)"
            unchanged.append(phrase)
    if unchanged:
        listing = join_names(unchanged, "", most=len(unchanged), link="or")
        sentences.append(f"No scenario made any difference to {listing}.")
    return sentences


def _describe_differences(metric: MetricSummary, changes: Mapping[str, Mapping[str, Any]]) -> str:
    """Give a metric's baseline value, and the scenarios that are higher, lower, equal or within the noise.

    `changes` has each scenario's difference from the baseline, as `MetricSummary.differences` does.
    """
    baseline_value = _baseline_value(metric)
    differences = {name: change["difference"] for name, change in changes.items()}

    def name_with_size(name: str) -> str:
        """Name a scenario with its difference, in percentage points, in percent or in the metric's unit."""
        difference = differences[name]
        if metric.unit == "%":
            size = f"{format_signed(difference, 2)} points"
        elif baseline_value > 0 and abs(difference) < 10 * baseline_value:
            sign = "+" if difference > 0 else ""
            size = sign + format_percent(difference / baseline_value)
        else:
            size = f"{format_signed(difference)} {metric.unit}".strip()
        return f"{_quote(name)} ({size})"

    def clause(words: str, names: Sequence[str], with_sizes: bool = False) -> str:
        if not names:
            return ""
        if len(names) > _MAX_NAMES_LISTED:
            largest = f", most under {name_with_size(names[0])}" if with_sizes else ""
            return f"{words} under {len(names)} scenarios{largest}"
        listed = [name_with_size(name) if with_sizes else _quote(name) for name in names]
        return f"{words} under {join_names(listed, '', _MAX_NAMES_LISTED)}"

    largest_first = sorted(differences, key=lambda name: -abs(differences[name]))
    clear = [name for name in largest_first if not is_within_noise(changes[name])]
    clauses = [
        f"{_format_baseline_value(metric)} in the baseline",
        clause("higher", [name for name in clear if differences[name] > 0], with_sizes=True),
        clause("lower", [name for name in clear if differences[name] < 0], with_sizes=True),
        clause("the same", [name for name in clear if not differences[name]]),
        clause("the difference is within the noise", [name for name in largest_first if name not in clear]),
    ]
    return "; ".join(filter(None, clauses))


def _baseline_value(metric: MetricSummary) -> float:
    return next(iter(metric.means.values())) or 0.0


def _format_baseline_value(metric: MetricSummary) -> str:
    value = _baseline_value(metric)
    if metric.unit == "%":
        return format_percent(value / 100)
    return f"{format_value(value)} {metric.unit}".strip()


def summarise_run(run: Run) -> list[str]:
    """Write sentences on each stock of a single run: its biomass, any limit on that, and its landings."""
    sentences = []
    for stock in list(run.settings["stocks"])[:_MAX_STOCKS]:
        years = run.annual.filter(stock=stock)
        sentences.append(_describe_biomass(run, stock, years))
        limits = [threshold for threshold in biomass_thresholds(run, stock) if threshold.kind == "limit"]
        if limits:
            sentences.append(_describe_time_below_limit(run, stock, years, limits[0]))
        sentences.append(_describe_landings(run, stock, years))
    return sentences


def _describe_biomass(run: Run, stock: str, years: pl.DataFrame) -> str:
    """Give the first, last and lowest spawning biomass. `years` is the stock's rows of `Run.annual`."""
    medians = quantile_band(years, SSB).select("year", "middle")

    def describe(year: int, biomass: float) -> str:
        return f"{format_value(biomass)} {stock_unit(run, stock)} in {year}"

    first = describe(*medians.row(0))
    last = describe(*medians.row(-1))
    lowest = describe(*medians.sort("middle", "year").row(0))
    median = "median " if len(run.replicates) > 1 else ""
    spawning = "spawning " if has_ages(run, stock) else ""
    subject = f"The {median}{spawning}biomass of {stock}"
    if first == last:
        return f"{subject} was {first}."
    text = f"{subject} went from {first} to {last}."
    if lowest not in (first, last):
        text += f" Its lowest was {lowest}."
    return text


def _describe_time_below_limit(run: Run, stock: str, years: pl.DataFrame, limit: BiomassThreshold) -> str:
    """Say in what share of the replicates, or in how many years of the only one, SSB was below a limit."""
    has_several_replicates = len(run.replicates) > 1
    years_below = years.filter(limit.value > SSB)
    label = limit.label[0].lower() + limit.label[1:]
    below_limit = f"below the {label}, {format_value(float(limit.value))} {stock_unit(run, stock)}"
    if not years_below.height:
        opening = "In no replicate was it ever" if has_several_replicates else "It was never"
        return f"{opening} {below_limit}."
    if has_several_replicates:
        share = years_below["replicate"].n_unique() / len(run.replicates)
        return f"In {format_percent(share)} of the replicates it was at some time {below_limit}."
    return f"In {years_below.height} of {years.height} years it was {below_limit}."


def _describe_landings(run: Run, stock: str, years: pl.DataFrame) -> str:
    """Give the mean landings, with their 90% band over the replicates or, for few replicates, their range."""
    means = years.group_by("replicate").agg(pl.col("landings").mean())["landings"]
    has_band = len(means) >= _MIN_REPLICATES_FOR_BAND
    tail = 0.05 if has_band else 0
    covered = "nine replicates of ten" if has_band else "the replicates"
    low = format_value(means.quantile(tail, "linear"))
    high = format_value(means.quantile(1 - tail, "linear"))
    spread = f", and from {low} to {high} in {covered}" if low != high else ""
    return (
        f"Landings of {stock} averaged {format_value(means.mean())} {stock_unit(run, stock)} a year{spread}."
    )


def _quote(name: object) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"

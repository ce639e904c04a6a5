"""What was done and what was found, in a few sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from limanda.analysis.chart_data.labels import has_ages, join_names, stock_unit
from limanda.analysis.chart_data.thresholds import biomass_thresholds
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
_SINGLE_STOCK_METRICS = (*_MAIN_METRICS, "profit", "discards", "variation", "failed_fits")
_MAX_NAMES_LISTED, _MAX_STOCKS, _MAX_FLEETS = 4, 3, 4
_MIN_REPLICATES_FOR_BAND = 20
"""Replicates: with fewer, not a whole one lies beyond each end of a 90% band."""


def describe_setup(comparison: Comparison, keys: Sequence[str]) -> str:
    """`keys` are those in which the scenarios differ."""
    baseline, run = comparison._baseline_name, comparison._baseline
    count = len(comparison.runs)
    (first, last), replicates = run.settings["years"], len(run.replicates)
    futures = f"{replicates:,} random futures, called replicates"
    if count == 1:
        times = "once" if replicates == 1 else f"in {futures}"
        return f"This fishery was simulated {times}, from {first} to {last}."
    times = "once" if replicates == 1 else f"in the same {futures}"
    differ = (
        f"They differ in {join_names(keys, 'settings', _MAX_NAMES_LISTED)}"
        if keys
        else "Their settings are alike"
    )
    span = comparison.yardsticks.years
    return (
        f"{count} scenarios were each simulated {times}, from {first} to {last}. {differ}. Each is measured "
        f"against the baseline, {_quote(baseline)}{f', over {span[0]} to {span[1]}' if span else ''}."
    ) + _few_replicates_caveat(replicates)


def _few_replicates_caveat(replicates: int) -> str:
    if replicates == 1:
        return " One replicate cannot tell an effect from chance, if the scenarios have any."
    return " So few replicates give only a rough answer, above all on risks." * (
        replicates < _MIN_REPLICATES_FOR_BAND
    )


def summarise_comparison(stocks: Sequence[MetricTable], fleets: Sequence[MetricTable]) -> list[str]:
    """A sentence for each main metric of each stock, and for what each of several fleets earned."""
    main = _SINGLE_STOCK_METRICS if len(stocks) == len(fleets) == 1 else _MAIN_METRICS
    subjects = [
        (sheet, each)
        for sheet in stocks[:_MAX_STOCKS]
        for each in sheet.measures
        if each.name in main or each.is_own
    ]
    if main is _MAIN_METRICS:
        subjects += [
            (it, each) for it in fleets[:_MAX_FLEETS] for each in it.measures if each.name == "profit"
        ]
    found, alike = [], []
    for sheet, measure in subjects:
        subject = measure.label + f" ({sheet.subject})" * (main is _MAIN_METRICS)
        gaps = {name: gap for name, gap in measure.gaps.items() if gap["difference"] is not None}
        if any(each["difference"] for each in gaps.values()):
            found.append(f"{subject}: {_describe_differences(measure, gaps)}.")
        elif gaps:
            level = f" ({_format_baseline_value(measure)} in all)" * (measure.name == "risk2")
            alike.append((subject if measure.is_own else subject[0].lower() + subject[1:]) + level)
    if alike:
        found.append(f"No scenario made any difference to {join_names(alike, '', len(alike), 'or')}.")
    return found


def _describe_differences(measure: MetricSummary, gaps: Mapping[str, Mapping[str, Any]]) -> str:
    base = next(iter(measure.means.values())) or 0.0

    def size(name: str) -> str:
        gap = gaps[name]["difference"]
        if measure.unit == "%":
            return f"{_quote(name)} ({format_signed(gap, 2)} points)"
        if base > 0 and abs(gap) < 10 * base:
            return f"{_quote(name)} ({'+' * (gap > 0)}{format_percent(gap / base)})"
        return f"{_quote(name)} ({f'{format_signed(gap)} {measure.unit}'.strip()})"

    def clause(words: str, names: Sequence[str], sized: bool = False) -> Iterator[str]:
        if len(names) > _MAX_NAMES_LISTED:
            yield f"{words} under {len(names)} scenarios" + f", most under {size(names[0])}" * sized
        elif names:
            yield (
                f"{words} under {join_names([*map(size if sized else _quote, names)], '', _MAX_NAMES_LISTED)}"
            )

    ranked = sorted(gaps, key=lambda name: -abs(gaps[name]["difference"]))
    clear = [name for name in ranked if not is_within_noise(gaps[name])]
    clauses = [
        *clause("higher", [name for name in clear if gaps[name]["difference"] > 0], sized=True),
        *clause("lower", [name for name in clear if gaps[name]["difference"] < 0], sized=True),
        *clause("the same", [name for name in clear if not gaps[name]["difference"]]),
        *clause("the difference is within the noise", [name for name in ranked if name not in clear]),
    ]
    return "; ".join([f"{_format_baseline_value(measure)} in the baseline", *clauses])


def _format_baseline_value(measure: MetricSummary) -> str:
    base = next(iter(measure.means.values())) or 0.0
    return (
        format_percent(base / 100) if measure.unit == "%" else f"{format_value(base)} {measure.unit}".strip()
    )


def summarise_run(run: Run) -> list[str]:
    return [
        each for stock in list(run.settings["stocks"])[:_MAX_STOCKS] for each in _summarise_stock(run, stock)
    ]


def _summarise_stock(run: Run, stock: str) -> Iterator[str]:
    years, unit, several = run.annual.filter(stock=stock), stock_unit(run, stock), len(run.replicates) > 1
    course = quantile_band(years, SSB).select("year", "middle")
    first, last, lowest = (
        f"{format_value(value)} {unit} in {year}"
        for year, value in (course.row(0), course.row(-1), course.sort("middle", "year").row(0))
    )
    what = f"The {'median ' * several}{'spawning ' * has_ages(run, stock)}biomass of {stock}"
    if first == last:
        yield f"{what} was {first}."
    else:
        yield f"{what} went from {first} to {last}." + f" Its lowest was {lowest}." * (
            lowest not in (first, last)
        )
    for label, value, _ in [each for each in biomass_thresholds(run, stock) if each.kind == "limit"][:1]:
        below = years.filter(value > SSB)
        level = f"below the {label[0].lower()}{label[1:]}, {format_value(float(value))} {unit}"
        if not below.height:
            yield f"{'In no replicate was it ever' if several else 'It was never'} {level}."
        elif several:
            share = below["replicate"].n_unique() / len(run.replicates)
            yield f"In {format_percent(share)} of the replicates it was at some time {level}."
        else:
            yield f"In {below.height} of {years.height} years it was {level}."
    means = years.group_by("replicate").agg(pl.col("landings").mean())["landings"]
    tail, which = (
        (0.05, "nine replicates of ten") if len(means) >= _MIN_REPLICATES_FOR_BAND else (0, "the replicates")
    )
    low, high = (format_value(means.quantile(each, "linear")) for each in (tail, 1 - tail))
    band = f", and from {low} to {high} in {which}" * (low != high)
    yield f"Landings of {stock} averaged {format_value(means.mean())} {unit} a year{band}."


def _quote(name: object) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"

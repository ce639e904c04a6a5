"""What was done and what was found, in a few sentences."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from limanda.analysis.chart_data.labels import has_ages, listed, unit_of
from limanda.analysis.chart_data.thresholds import levels
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import spread
from limanda.analysis.report.tables import Measure, Sheet, is_noise, percent, signed
from limanda.scenarios import Run
from limanda.scenarios.metrics import SSB
from limanda.sim.display import format_value

_OF_EACH_STOCK = ("landings", "ssb", "risk2")
_OF_A_LONE_STOCK = (*_OF_EACH_STOCK, "profit", "discards", "variation", "failed_fits")
_MOST_NAMED, _MOST_STOCKS, _MOST_FLEETS = 4, 3, 4
_ENOUGH = 20
"""Replicates: with fewer, not a whole one lies beyond each end of a 90% band."""


def what_was_run(comparison: Comparison, keys: Sequence[str]) -> str:
    """`keys` are those in which the scenarios differ."""
    (baseline, run), count = next(iter(comparison.runs.items())), len(comparison.runs)
    (first, last), replicates = run.settings["years"], len(run.replicates)
    futures = f"{replicates:,} random futures, called replicates"
    if count == 1:
        times = "once" if replicates == 1 else f"in {futures}"
        return f"This fishery was simulated {times}, from {first} to {last}."
    times = "once" if replicates == 1 else f"in the same {futures}"
    differ = f"They differ in {listed(keys, 'settings', _MOST_NAMED)}" if keys else "Their settings are alike"
    span = comparison.yardsticks.years
    return (
        f"{count} scenarios were each simulated {times}, from {first} to {last}. {differ}. Each is measured "
        f"against the baseline, {_quoted(baseline)}{f', over {span[0]} to {span[1]}' if span else ''}."
    ) + _caution(replicates)


def _caution(replicates: int) -> str:
    if replicates == 1:
        return " One replicate cannot tell an effect from chance, if the scenarios have any."
    return " So few replicates give only a rough answer, above all on risks." * (replicates < _ENOUGH)


def of_comparison(stocks: Sequence[Sheet], fleets: Sequence[Sheet]) -> list[str]:
    """A sentence for each main metric of each stock, and for what each of several fleets earned."""
    main = _OF_A_LONE_STOCK if len(stocks) == len(fleets) == 1 else _OF_EACH_STOCK
    subjects = [
        (sheet, each)
        for sheet in stocks[:_MOST_STOCKS]
        for each in sheet.measures
        if each.name in main or each.is_own
    ]
    if main is _OF_EACH_STOCK:
        subjects += [
            (it, each) for it in fleets[:_MOST_FLEETS] for each in it.measures if each.name == "profit"
        ]
    found, alike = [], []
    for sheet, measure in subjects:
        subject = measure.label + f" ({sheet.subject})" * (main is _OF_EACH_STOCK)
        gaps = {name: gap for name, gap in measure.gaps.items() if gap["difference"] is not None}
        if any(each["difference"] for each in gaps.values()):
            found.append(f"{subject}: {_against_baseline(measure, gaps)}.")
        elif gaps:
            level = f" ({_in_baseline(measure)} in all)" * (measure.name == "risk2")
            alike.append((subject if measure.is_own else subject[0].lower() + subject[1:]) + level)
    if alike:
        found.append(f"No scenario made any difference to {listed(alike, '', len(alike), 'or')}.")
    return found


def _against_baseline(measure: Measure, gaps: Mapping[str, Mapping[str, Any]]) -> str:
    base = next(iter(measure.means.values())) or 0.0

    def size(name: str) -> str:
        gap = gaps[name]["difference"]
        if measure.unit == "%":
            return f"{_quoted(name)} ({signed(gap, 2)} points)"
        if base > 0 and abs(gap) < 10 * base:
            return f"{_quoted(name)} ({'+' * (gap > 0)}{percent(gap / base)})"
        return f"{_quoted(name)} ({f'{signed(gap)} {measure.unit}'.strip()})"

    def clause(words: str, names: Sequence[str], sized: bool = False) -> Iterator[str]:
        if len(names) > _MOST_NAMED:
            yield f"{words} under {len(names)} scenarios" + f", most under {size(names[0])}" * sized
        elif names:
            yield f"{words} under {listed([*map(size if sized else _quoted, names)], '', _MOST_NAMED)}"

    ranked = sorted(gaps, key=lambda name: -abs(gaps[name]["difference"]))
    clear = [name for name in ranked if not is_noise(gaps[name])]
    clauses = [
        *clause("higher", [name for name in clear if gaps[name]["difference"] > 0], sized=True),
        *clause("lower", [name for name in clear if gaps[name]["difference"] < 0], sized=True),
        *clause("the same", [name for name in clear if not gaps[name]["difference"]]),
        *clause("the difference is within the noise", [name for name in ranked if name not in clear]),
    ]
    return "; ".join([f"{_in_baseline(measure)} in the baseline", *clauses])


def _in_baseline(measure: Measure) -> str:
    base = next(iter(measure.means.values())) or 0.0
    return percent(base / 100) if measure.unit == "%" else f"{format_value(base)} {measure.unit}".strip()


def of_run(run: Run) -> list[str]:
    return [each for stock in list(run.settings["stocks"])[:_MOST_STOCKS] for each in _of_stock(run, stock)]


def _of_stock(run: Run, stock: str) -> Iterator[str]:
    years, unit, several = run.annual.filter(stock=stock), unit_of(run, stock), len(run.replicates) > 1
    course = spread(years, SSB).select("year", "middle")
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
    for label, value, _ in [each for each in levels(run, stock) if each.what == "limit"][:1]:
        below = years.filter(value > SSB)
        level = f"below the {label[0].lower()}{label[1:]}, {format_value(float(value))} {unit}"
        if not below.height:
            yield f"{'In no replicate was it ever' if several else 'It was never'} {level}."
        elif several:
            share = below["replicate"].n_unique() / len(run.replicates)
            yield f"In {percent(share)} of the replicates it was at some time {level}."
        else:
            yield f"In {below.height} of {years.height} years it was {level}."
    means = years.group_by("replicate").agg(pl.col("landings").mean())["landings"]
    tail, which = (0.05, "nine replicates of ten") if len(means) >= _ENOUGH else (0, "the replicates")
    low, high = (format_value(means.quantile(each, "linear")) for each in (tail, 1 - tail))
    band = f", and from {low} to {high} in {which}" * (low != high)
    yield f"Landings of {stock} averaged {format_value(means.mean())} {unit} a year{band}."


def _quoted(name: object) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}"

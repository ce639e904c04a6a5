"""What an import tells its user: what it found, what it assumed, and how that checks out."""

import os
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from limanda.scenarios.importing.assessment import Assessment
from limanda.scenarios.importing.builder import ScenarioBuilder
from limanda.scenarios.importing.table_kinds import TableKind

_LINE_WIDTH = 106


def format_import_report(
    builder: ScenarioBuilder, units: str, checked: Sequence[str], replayed: str | None
) -> str:
    history, source = builder.history, builder.history.source
    points = ", ".join(
        f"{name} {value:.7g}" for name, value in source.reference_points.items() if np.isfinite(value)
    )
    lines = [
        "Found:",
        *_format_bullets([*_describe_sources(source), *[f"its reference points: {points}"] * bool(points)]),
        "Assumed:",
        *_format_bullets(
            [
                units,
                *source.notes,
                *_describe_run(builder),
                *_describe_fallbacks(builder),
                *history.assumptions,
                *_describe_suspicious_values(builder),
            ]
        ),
        "Checked:",
        *checked,
        *_format_bullets([replayed] if replayed else []),
    ]
    return "\n".join(lines)


def _describe_sources(source: Assessment) -> Iterator[str]:
    """Tables that come from files of their own are listed."""
    yield f"{source.format}: {source.origin}"
    if len(source.fleets) > 1:
        yield f"fleets: {', '.join(source.fleets)}"
    for kind in TableKind:
        for table in source.tables_of_kind(kind)[:1]:
            if source.format in ("tables", "Lowestoft files") or not table.origin.startswith(source.origin):
                name = table.origin.removeprefix(f"{source.folder}{os.sep}")
                yield f"{kind}: {name}{f'; {table.remark}' if table.remark else ''}"
    if source.unused:
        yield f"not used: {', '.join(source.unused)}"


def _describe_run(builder: ScenarioBuilder) -> Iterator[str]:
    history, followed, recent = builder.history, builder.replayed_years, builder.averaged_years
    yield f"Age {history.ages[-1]} is {'' if builder.plus_group else 'not '}a plus group."
    if history.source.projection:
        return
    last, numbers = history.years[-1], history.source.tables[TableKind.NUMBERS]
    if followed:
        yield (
            f"The run starts from its numbers in {followed[0]}, and follows its F, "
            f"biology and recruits to {followed[-1]}."
        )
    elif history.has_next_year_numbers:
        yield (
            f"The run starts from its own numbers for {last + 1}, "
            "and has its biology for that year where it gives any."
        )
    else:
        yield f"The run starts in {last + 1}, from the survivors of {last} and the expected recruits."
    if (numbers.years or recent)[-1] > last + history.has_next_year_numbers:
        yield f"Its numbers after {last + history.has_next_year_numbers} are not used."
    fbar = history.select_ages(history.fishing_mortality(recent), builder.fbar_ages).mean()
    span = f"the means of {recent[0]} to {last}" if len(recent) > 1 else f"those of {last}"
    yield (f"From then on, biology, selectivity and F are {span}. That is an Fbar of {fbar:.4g}.")


def _describe_fallbacks(builder: ScenarioBuilder) -> Iterator[str]:
    history, has = builder.history, builder.history.source.has_table
    if not has(TableKind.STOCK_WEIGHT):
        yield "There is no stock-weight, so catch-weight stands in for it."
    if not (has(TableKind.CATCH_WEIGHT) or has(TableKind.LANDINGS_WEIGHT)):
        yield "There is no catch-weight, so stock-weight stands in for it."
    years = range(min(builder.replayed_years.start, builder.averaged_years.start), history.years.stop)
    for kind in (
        TableKind.STOCK_WEIGHT,
        TableKind.CATCH_WEIGHT,
        TableKind.LANDINGS_WEIGHT,
        TableKind.DISCARDS_WEIGHT,
    ):
        if any(
            np.isnan(table.reindex(years, history.ages)).any()
            for table in history.source.tables_of_kind(kind)
        ):
            yield f"Where {kind} has no value, the catch or stock weight stands in."
    if all((history.catch_composition(years, fleet).landed_fraction == 1).all() for fleet in history.fleets):
        yield "It has no discards, so the whole catch counts as landings."
    for kind in (TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING):
        if not has(kind):
            yield f"There is no {kind}, so it is taken as 0."


def _describe_suspicious_values(builder: ScenarioBuilder) -> Iterator[str]:
    history, recent = builder.history, builder.averaged_years
    f, weights = history.fishing_mortality(recent).mean(0), history.values(TableKind.STOCK_WEIGHT, recent)
    if unfished := [str(age) for at, age in enumerate(history.ages[:-1]) if f[at] == 0 and f[:at].any()]:
        yield f"F is 0 at age {', '.join(unfished)}, though younger fish are caught. That is kept; check it."
    if weightless := [str(age) for age, each in zip(history.ages, weights.T, strict=True) if not each.all()]:
        yield (
            f"The weight at age {', '.join(weightless)} is 0 in a year that is used. That is kept; check it."
        )
    for fleet in history.fleets:
        is_lost = (history.catch_composition(recent, fleet).mean_weight == 0) & (
            history.values(TableKind.F, recent, fleet) > 0
        )
        if ages := ", ".join(
            str(age) for age, each in zip(history.ages, is_lost.T, strict=True) if each.any()
        ):
            yield (
                f"The catch weight of {builder.fleet_name(fleet)} at age {ages} is 0 in a year that is used, "
                "though there is an F. That is kept, and lowers the catch; check it."
            )


def _format_bullets(items: Sequence[str]) -> list[str]:
    printable = ("".join(each if each.isprintable() else "?" for each in item[:5000]) for item in items)
    return [
        textwrap.fill(item, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for item in printable
    ]

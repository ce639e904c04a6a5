"""Writes the report of an import, which tells the user what was found, assumed and checked.

`import_assessment` returns this text, and also puts it at the top of the scenario file as a comment.
In the report's sentences, "it" and "its" mean the assessment that was imported.
"""

import os
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from limanda.scenarios.importing.assessment import Assessment
from limanda.scenarios.importing.builder import ScenarioBuilder
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array

_LINE_WIDTH = 106


def format_import_report(
    builder: ScenarioBuilder, units_note: str, check_lines: Sequence[str], replay_note: str | None
) -> str:
    """Put together the report's three sections: "Found", "Assumed" and "Checked".

    Parameters
    ----------
    builder
        The builder that made the scenario, whose history holds the assumptions.
    units_note
        The sentences on how the units were chosen.
    check_lines
        The lines that compare SSB and catch with the source's own, which are shown as they are.
    replay_note
        The sentences on how closely a replay follows the source, if there is a replay.
    """
    history = builder.history
    source = history.source
    findings = list(_describe_sources(source))
    reference_points = ", ".join(
        f"{name} {value:.7g}" for name, value in source.reference_points.items() if np.isfinite(value)
    )
    if reference_points:
        findings.append(f"its reference points: {reference_points}")
    assumptions = [
        units_note,
        *source.notes,
        *_describe_run(builder),
        *_describe_fallbacks(builder),
        *history.assumptions,
        *_describe_suspicious_values(builder),
    ]
    lines = [
        "Found:",
        *_format_bullets(findings),
        "Assumed:",
        *_format_bullets(assumptions),
        "Checked:",
        *check_lines,
        *_format_bullets([replay_note] if replay_note else []),
    ]
    return "\n".join(lines)


def _describe_sources(source: Assessment) -> Iterator[str]:
    """Yield the format, the fleets, each table that has a file of its own, and the unused files."""
    yield f"{source.format}: {source.origin}"
    if len(source.fleets) > 1:
        yield f"fleets: {', '.join(source.fleets)}"
    for kind in TableKind:
        if not source.has_table(kind):
            continue
        table = source.tables_of_kind(kind)[0]
        if source.format in ("tables", "Lowestoft files") or not table.origin.startswith(source.origin):
            name = table.origin.removeprefix(f"{source.folder}{os.sep}")
            remark = f"; {table.remark}" if table.remark else ""
            yield f"{kind}: {name}{remark}"
    if source.unused:
        yield f"not used: {', '.join(source.unused)}"


def _describe_run(builder: ScenarioBuilder) -> Iterator[str]:
    """Yield sentences on the plus group, on how the run starts, and on what it assumes for later years."""
    history = builder.history
    yield f"Age {history.ages[-1]} is {'' if builder.plus_group else 'not '}a plus group."
    if history.source.projection:
        return
    replayed = builder.replayed_years
    averaged = builder.averaged_years
    last = history.years[-1]
    if replayed:
        yield (
            f"The run starts from its numbers in {replayed[0]}, and follows its F, "
            f"biology and recruits to {replayed[-1]}."
        )
    elif history.has_next_year_numbers:
        yield (
            f"The run starts from its own numbers for {last + 1}, "
            "and has its biology for that year where it gives any."
        )
    else:
        yield f"The run starts in {last + 1}, from the survivors of {last} and the expected recruits."
    numbers = history.source.tables[TableKind.NUMBERS]
    last_used = last + 1 if history.has_next_year_numbers else last
    if (numbers.years or averaged)[-1] > last_used:
        yield f"Its numbers after {last_used} are not used."
    fbar = history.select_ages(history.fishing_mortality(averaged), builder.fbar_ages).mean()
    span = f"the means of {averaged[0]} to {last}" if len(averaged) > 1 else f"those of {last}"
    yield f"From then on, biology, selectivity and F are {span}. That is an Fbar of {fbar:.4g}."


def _describe_fallbacks(builder: ScenarioBuilder) -> Iterator[str]:
    """Yield a sentence for each missing table, or gap in a table, that a default or another table fills."""
    history = builder.history
    source = history.source
    if not source.has_table(TableKind.STOCK_WEIGHT):
        yield "There is no stock-weight, so catch-weight stands in for it."
    if not (source.has_table(TableKind.CATCH_WEIGHT) or source.has_table(TableKind.LANDINGS_WEIGHT)):
        yield "There is no catch-weight, so stock-weight stands in for it."
    years = range(min(builder.replayed_years.start, builder.averaged_years.start), history.years.stop)
    for kind in (
        TableKind.STOCK_WEIGHT,
        TableKind.CATCH_WEIGHT,
        TableKind.LANDINGS_WEIGHT,
        TableKind.DISCARDS_WEIGHT,
    ):
        if any(np.isnan(table.reindex(years, history.ages)).any() for table in source.tables_of_kind(kind)):
            yield f"Where {kind} has no value, the catch or stock weight stands in."
    if all((history.catch_composition(years, fleet).landed_fraction == 1).all() for fleet in history.fleets):
        yield "It has no discards, so the whole catch counts as landings."
    for kind in (TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING):
        if not source.has_table(kind):
            yield f"There is no {kind}, so it is taken as 0."


def _describe_suspicious_values(builder: ScenarioBuilder) -> Iterator[str]:
    """Yield a warning for each zero F or weight in the averaged years that may stand for a missing value."""
    history = builder.history
    years = builder.averaged_years

    def list_ages(is_marked: Array) -> str:
        """List the ages that are marked in any year, in an array over (year, age)."""
        return ", ".join(str(age) for age in np.array(history.ages)[is_marked.any(0)])

    f = history.fishing_mortality(years).mean(0)
    unfished = [str(age) for index, age in enumerate(history.ages[:-1]) if f[index] == 0 and f[:index].any()]
    if unfished:
        yield f"F is 0 at age {', '.join(unfished)}, though younger fish are caught. That is kept; check it."
    if ages := list_ages(history.values(TableKind.STOCK_WEIGHT, years) == 0):
        yield f"The weight at age {ages} is 0 in a year that is used. That is kept; check it."
    for fleet in history.fleets:
        is_weightless = history.catch_composition(years, fleet).mean_weight == 0
        is_fished = history.values(TableKind.F, years, fleet) > 0
        if ages := list_ages(is_weightless & is_fished):
            yield (
                f"The catch weight of {builder.fleet_name(fleet)} at age {ages} is 0 in a year that is used, "
                "though there is an F. That is kept, and lowers the catch; check it."
            )


def _format_bullets(items: Sequence[str]) -> list[str]:
    """Wrap each item as a bullet point. Text from a file may hold characters that a TOML comment cannot."""
    bullets = []
    for item in items:
        text = "".join(character if character.isprintable() else "?" for character in item[:5000])
        bullets.append(
            textwrap.fill(
                text, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False
            )
        )
    return bullets

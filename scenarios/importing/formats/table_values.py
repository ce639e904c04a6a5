"""An assessment's values in a wide or a long table: by age, as totals by year, or as reference points."""

import re

import numpy as np
from attrs import evolve

from limanda.scenarios.files.tables import SettingsTable
from limanda.scenarios.files.values import read_cells
from limanda.scenarios.importing.assessment import ALL_FLEETS, ByYearAndAge, require_within_limits
from limanda.scenarios.importing.formats.table_names import match_by_name, split_words
from limanda.scenarios.importing.table_kinds import FLEET_KINDS, TableKind, detect_unit
from limanda.sim.errors import InputError

_AGE_OPTIONAL_KINDS = (TableKind.NATURAL_MORTALITY, TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING)
_TOTAL_HEADER_PATTERNS = {
    TableKind.SSB: ("ssb", "spawning(stock)?biomass"),
    TableKind.CATCH: (
        "(total)?removals",
        "(fitted|predicted|estimated)catch|catch(fit|pred|est)",
        "catch(es)?",
    ),
    TableKind.OBSERVED_CATCH: ("observedcatch|catchobs", "catch(es)?", "landings|yield"),
    TableKind.FBAR: (r"(fbar|meanf)\d*|f\d{2,4}",),
}
"""Headers, the best first. A plain catch may be either kind."""


def read_by_fleet(
    table: SettingsTable, kind: TableKind, label: str, column: str | None = None
) -> dict[str, ByYearAndAge]:
    """`label` is the name that the table goes by, which may state a unit."""
    at = table.find("fleet", "gear", "metier")
    parts = {ALL_FLEETS: table} if at is None else table.split(at)
    read = {name: _read_by_year_and_age(part, kind, label, column) for name, part in parts.items()}
    read = {name: each for name, each in read.items() if not np.isnan(each.values).all()}
    if not read:
        raise InputError(f"{table.name} holds no values of {kind}")
    first, *others = read.values()
    if kind in FLEET_KINDS and others:
        return {name: each for name, each in read.items() if name.lower() not in (ALL_FLEETS, "all", "total")}
    if not all(np.array_equal(first.values, each.values, equal_nan=True) for each in others):
        raise InputError(f"{table.name}: {kind} differs between the fleets, but belongs to the stock")
    return {ALL_FLEETS: first}


def read_totals(table: SettingsTable, label: str) -> dict[TableKind, ByYearAndAge]:
    """From a table by year alone, such as a summary."""
    if table.find("age") is not None:
        return {}
    names, found = ["".join(split_words(header)) for header in table.headers], {}
    for kind, patterns in _TOTAL_HEADER_PATTERNS.items():
        columns = (at for pattern in patterns for at, name in enumerate(names) if re.fullmatch(pattern, name))
        if (at := next(columns, None)) is not None:
            found[kind] = read_total(table, kind, label, table.headers[at])
    return found


def read_total(table: SettingsTable, kind: TableKind, label: str, column: str | None = None) -> ByYearAndAge:
    read = _read_by_year_and_age(table, kind, label, column, needs_ages=False)
    if read.ages or not read.years:
        raise InputError(f"{table.name}: expected one value of {kind} for each year")
    return evolve(read, origin=f"{table.name} ({column})" if column else table.name)


def read_reference_points(table: SettingsTable) -> dict[str, float]:
    """Their names head the columns of one row, or fill the first column."""
    columns = [at for at in range(len(table.headers)) if table.has_numbers(at)]
    if len(table) == 1:
        pairs = [(table.headers[at], table.numbers(at)[0]) for at in columns]
    else:
        pairs = (
            list(zip(table.labels(0), table.numbers(columns[0]), strict=True))
            if columns and columns[0]
            else []
        )
    return {str(name): value for name, value in pairs if name and value is not None}


def _read_by_year_and_age(
    table: SettingsTable, kind: TableKind, label: str, column: str | None, *, needs_ages: bool = True
) -> ByYearAndAge:
    named = [header for header in table.headers if (claim := match_by_name(header)) and claim.kind is kind]
    cells = read_cells(
        table, column or (named[0] if len(named) == 1 and table.find("value", "data") is None else None)
    )
    if not cells:
        raise InputError(f"{table.name} holds no values")
    has_years, has_ages = cells[0].year is not None, cells[0].age is not None
    if needs_ages and not (has_ages or (has_years and kind in _AGE_OPTIONAL_KINDS)):
        raise InputError(f"{table.name}: expected a column of ages, or a column for each age")
    places = [(cell.year or 0, cell.age or 0) for cell in cells]
    years, ages = (range(min(labels), max(labels) + 1) for labels in zip(*places, strict=True))
    require_within_limits(table.name, years if has_years else None, ages)
    values, seen = np.full((len(years), len(ages)), np.nan), set()
    for (year, age), cell in zip(places, cells, strict=True):
        if (year, age) in seen:
            which = " in ".join([f"age {age}"] * has_ages + [str(year)] * has_years)
            table.fail(
                cell.row, cell.column, f"{which} comes twice. A table may be by fleet, but not by sex or area"
            )
        seen.add((year, age))
        values[year - years[0], age - ages[0]] = cell.value
    stated = [table.headers[cells[0].column], label]
    if (at := table.find("units", "unit")) is not None:
        stated.append(f"({table.labels(at)[cells[0].row]})")
    return ByYearAndAge(
        table.name,
        years if has_years else None,
        ages if has_ages else None,
        values,
        detect_unit(values, kind, *stated, table.headers[0] * (column is None), table.title),
        has_ages and table.has_plus_group(),
    )

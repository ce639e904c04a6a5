"""Reads an assessment's values from one table, once it is settled what the table holds.

A table may be wide, with a column for each age or year, or long, with a row for each value. `read_by_fleet`
reads values at age, `read_totals` and `read_total` read SSB, catch or Fbar by year, and
`read_reference_points` reads named numbers. `table_sources` and `table_set` call them.

A `label` is the name that a table goes by, such as its file's stem. The label may state the values' unit.
"""

import re

import numpy as np
from attrs import evolve

from limanda.scenarios.files.tables import DataTable
from limanda.scenarios.files.values import read_cells
from limanda.scenarios.importing.assessment import ALL_FLEETS, ByYearAndAge, require_within_limits
from limanda.scenarios.importing.formats.table_names import match_by_name, split_words
from limanda.scenarios.importing.table_kinds import FLEET_KINDS, TableKind, detect_unit
from limanda.sim.errors import InputError

_AGE_OPTIONAL_KINDS = (TableKind.NATURAL_MORTALITY, TableKind.F_BEFORE_SPAWNING, TableKind.M_BEFORE_SPAWNING)
"""The kinds whose tables may have one value a year, for all ages."""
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
"""The headers of each total, with the best first. A plain "catch" may be the fitted or the observed catch."""


def read_by_fleet(
    table: DataTable, kind: TableKind, label: str, column: str | None = None
) -> dict[str, ByYearAndAge]:
    """Read values by year and age, by the name of the fleet. `column` is the values' header, if it is known.

    If the table has several fleets, any rows for their total are dropped. Values that are not by fleet come
    under the name `ALL_FLEETS`. A kind that belongs to the stock, such as M, must be the same for all fleets.
    """
    fleet_column = table.find("fleet", "gear", "metier")
    rows_by_fleet = {ALL_FLEETS: table} if fleet_column is None else table.split(fleet_column)
    by_fleet = {}
    for name, rows in rows_by_fleet.items():
        fleet_table = _read_by_year_and_age(rows, kind, label, column)
        if not np.isnan(fleet_table.values).all():
            by_fleet[name] = fleet_table
    if not by_fleet:
        raise InputError(f"{table.name} holds no values of {kind}")
    first, *others = by_fleet.values()
    if kind in FLEET_KINDS and others:
        total_names = (ALL_FLEETS, "all", "total")
        return {
            name: fleet_table for name, fleet_table in by_fleet.items() if name.lower() not in total_names
        }
    if not all(np.array_equal(first.values, other.values, equal_nan=True) for other in others):
        raise InputError(f"{table.name}: {kind} differs between the fleets, but belongs to the stock")
    return {ALL_FLEETS: first}


def read_totals(table: DataTable, label: str) -> dict[TableKind, ByYearAndAge]:
    """Read every total that has a known header in a table by year alone, such as a summary."""
    if table.find("age") is not None:
        return {}
    names = ["".join(split_words(header)) for header in table.headers]
    totals = {}
    for kind, patterns in _TOTAL_HEADER_PATTERNS.items():
        for pattern in patterns:
            if columns := [index for index, name in enumerate(names) if re.fullmatch(pattern, name)]:
                totals[kind] = read_total(table, kind, label, table.headers[columns[0]])
                break
    return totals


def read_total(table: DataTable, kind: TableKind, label: str, column: str | None = None) -> ByYearAndAge:
    """Read one value for each year, such as the SSB. `column` is the values' header, if it is known."""
    total = _read_by_year_and_age(table, kind, label, column, needs_ages=False)
    if total.ages or not total.years:
        raise InputError(f"{table.name}: expected one value of {kind} for each year")
    return evolve(total, origin=f"{table.name} ({column})" if column else table.name)


def read_reference_points(table: DataTable) -> dict[str, float]:
    """Read reference points by name.

    In a table of one row, the headers are the names. Otherwise the first column has the names, and the first
    column of numbers has the values.
    """
    numeric_columns = [column for column in range(len(table.headers)) if table.has_numbers(column)]
    if len(table) == 1:
        pairs = [(table.headers[column], table.numbers(column)[0]) for column in numeric_columns]
    elif numeric_columns and numeric_columns[0] > 0:
        pairs = list(zip(table.labels(0), table.numbers(numeric_columns[0]), strict=True))
    else:
        pairs = []
    return {str(name): value for name, value in pairs if name and value is not None}


def _read_by_year_and_age(
    table: DataTable, kind: TableKind, label: str, column: str | None, *, needs_ages: bool = True
) -> ByYearAndAge:
    """Arrange the values of a wide or a long table by year and age, with NaN for those that it lacks.

    Without a `column`, the one column that is named after `kind` is used, unless the table has a column
    "value" or "data". Failing that, the table's layout decides.
    """
    headers_of_kind = []
    for header in table.headers:
        match = match_by_name(header)
        if match and match.kind is kind:
            headers_of_kind.append(header)
    value_header = column or None
    if value_header is None and len(headers_of_kind) == 1 and table.find("value", "data") is None:
        value_header = headers_of_kind[0]
    cells = read_cells(table, value_header)
    if not cells:
        raise InputError(f"{table.name} holds no values")
    has_years = cells[0].year is not None
    has_ages = cells[0].age is not None
    if needs_ages and not (has_ages or (has_years and kind in _AGE_OPTIONAL_KINDS)):
        raise InputError(f"{table.name}: expected a column of ages, or a column for each age")

    # An axis that the table lacks gets the single label 0.
    cell_years = [cell.year or 0 for cell in cells]
    cell_ages = [cell.age or 0 for cell in cells]
    years = range(min(cell_years), max(cell_years) + 1)
    ages = range(min(cell_ages), max(cell_ages) + 1)
    require_within_limits(table.name, years if has_years else None, ages)
    values = np.full((len(years), len(ages)), np.nan)
    seen = set()
    for year, age, cell in zip(cell_years, cell_ages, cells, strict=True):
        if (year, age) in seen:
            parts = []
            if has_ages:
                parts.append(f"age {age}")
            if has_years:
                parts.append(str(year))
            problem = f"{' in '.join(parts)} comes twice. A table may be by fleet, but not by sex or area"
            table.fail(cell.row, cell.column, problem)
        seen.add((year, age))
        values[year - years[0], age - ages[0]] = cell.value

    # The first of these texts that states a unit decides.
    unit_texts = [table.headers[cells[0].column], label]
    if (unit_column := table.find("units", "unit")) is not None:
        unit_texts.append(f"({table.labels(unit_column)[cells[0].row]})")
    if column is None:
        unit_texts.append(table.headers[0])
    unit_texts.append(table.title)
    return ByYearAndAge(
        origin=table.name,
        years=years if has_years else None,
        ages=ages if has_ages else None,
        values=values,
        unit=detect_unit(values, kind, *unit_texts),
        has_plus_group=has_ages and table.has_plus_group(),
    )

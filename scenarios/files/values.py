"""Values by age, by year, or by both, from a table of any layout."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean, mode
from typing import Any, Literal, NamedTuple

from limanda.scenarios.files.numbers import MIN_YEAR_LABEL
from limanda.scenarios.files.tables import SettingsTable, TableSource, read_table
from limanda.sim.errors import InputError

_SUMMARY_HEADER = re.compile(r"(?i)total|sum|mean|average|f.?bar|\bf[ _(]*\d+\W\d+")


class TableCell(NamedTuple):
    year: int | None
    age: int | None
    value: float | None
    row: int
    column: int


def read_values(
    source: TableSource,
    column: str | None = None,
    *,
    scale: float = 1.0,
    aggregate: Literal["mean", "sum"] | None = None,
) -> Any:
    """Read a list by age, a table by year, or a table by year of lists by age, ready for any setting.

    The table has a column `age`, `year` or `date`, or two of them, or one of them and a column for each age
    or year. `column` names the values, or their rows, if there is a choice. `aggregate` turns several rows
    in a year into one.
    """
    return values_from_table(read_table(source), column, scale=scale, aggregate=aggregate)


def values_from_table(
    table: SettingsTable,
    column: str | None,
    *,
    scale: float = 1.0,
    aggregate: str | None = None,
    ages: range | None = None,
    limits: tuple[float, float] = (-math.inf, math.inf),
    wrong_units: Sequence[str] = (),
) -> Any:
    """As `read_values`, for a setting that has to cover some `ages` and keep within some `limits`."""
    if aggregate not in (None, "mean", "sum"):
        raise InputError(f'aggregate: expected "mean" or "sum", got {aggregate!r}')
    if column is not None and table.find(column) is None and (rows := table.rows_named(column)):
        table, column = rows, None
    cells = read_cells(table, column, limits[0] / scale, limits[1] / scale)
    if scale == 0.01 and table.has_percent_signs(cells[0].column):
        raise InputError(f"{table.name}: a value such as 50% is read as 0.5 already, so give no scale")
    if scale == 1 and (unit := table.unit(cells[0].column)) in wrong_units:
        raise InputError(
            f"{table.name}: column {table.headers[cells[0].column]!r} is in {unit}, but weights are kg, "
            "numbers thousands and catches tonnes. Give a scale, such as 0.001."
        )
    groups: dict[int | None, dict[int | None, list[TableCell]]] = defaultdict(lambda: defaultdict(list))
    for cell in cells:
        age = cell.row if cell.age is None and cell.year is None else cell.age
        groups[cell.year][age].append(cell)
    found: dict[str, Any] = {}
    for year in sorted(groups, key=lambda year: year or 0):
        by_age = {age: _aggregate_cells(table, each, aggregate) for age, each in groups[year].items()}
        if year is None or any(value is not None for value in by_age.values()):
            listed = _values_in_age_order(
                table, by_age, groups[year], ages if cells[0].age is not None else None
            )
            found[str(year)] = (
                [value * scale for value in listed] if None not in by_age else listed[0] * scale
            )
    if aggregate:
        _warn_of_incomplete_years(table, groups)
    if not found:
        raise InputError(f"{table.name} holds no values")
    return found.get("None", found)


def read_cells(
    table: SettingsTable, column: str | None, low: float = -math.inf, high: float = math.inf
) -> list[TableCell]:
    labelled = {at: label for at in range(len(table.headers)) if (label := table.label_of(at)) is not None}
    if column is None and len(table) == 1 and len(labelled) == len(table.headers) > 1:
        are_years = min(labelled.values()) >= MIN_YEAR_LABEL
        places = {at: (label, None) if are_years else (None, label) for at, label in labelled.items()}
        return [TableCell(y, a, table.numbers(at, low, high)[0], 0, at) for at, (y, a) in places.items()]
    age, year, date = _find_key_columns(table, labelled)
    ages: Sequence[int | None] = [None] * len(table) if age is None else table.wholes(age, "age")
    years: Sequence[int | None] = [None] * len(table) if year is None else table.wholes(year, "year")
    if date is not None:
        years = table.years_of_dates(date)

    others = [at for at in range(len(table.headers)) if at not in (age, year, date)]
    wide = (
        column is None and len(labelled) > (age is None) and (age is None) != (year is None and date is None)
    )
    if wide:
        strays = [table.headers[at] for at in others if at not in labelled and table.has_numbers(at)]
        if strays := [header for header in strays if header and not _SUMMARY_HEADER.match(header)]:
            raise InputError(f"{table.name}: column {strays[0]!r} is neither an age nor a year; remove it")
        chosen = list(labelled)
    elif column is not None:
        chosen = [table.column(column)]
    elif len(chosen := _candidate_value_columns(table, others)) != 1:
        names = ", ".join(filter(None, (table.headers[at] for at in others)))
        raise InputError(
            f"{table.name}: "
            + (
                f"say which column to use: {names}"
                if names
                else "expected headers, such as age or year and one more"
            )
        )
    cells = []
    for at in chosen:
        for row, value in enumerate(table.numbers(at, low, high)):
            across = labelled[at] if wide else None
            cells.append(
                TableCell(
                    across if wide and age is not None else years[row],
                    across if wide and age is None else ages[row],
                    value,
                    row,
                    at,
                )
            )
    return cells


def _find_key_columns(
    table: SettingsTable, labelled: Mapping[int, int]
) -> tuple[int | None, int | None, int | None]:
    """The columns of ages, of years and of dates."""
    age = table.find("age", "ages", "age group", "agegroup", "age class", "age yr", "age years")
    year = table.find("year", "years", "yr")
    date = table.find("date", "time") if year is None else None
    if (age, year, date) != (None, None, None) or len(table.headers) == 1:
        return age, year, date
    if len(labelled) > 1 and 0 not in labelled:
        # The corner of a wide table often says nothing, or "age/year".
        return (0, None, None) if min(labelled.values()) >= MIN_YEAR_LABEL else (None, 0, None)
    if table.headers[0]:
        raise InputError(
            f"{table.name}: expected a column named age, year or date; "
            f"the columns are {', '.join(table.headers)}"
        )
    return (None, 0, None) if min(table.wholes(0, "age")) >= MIN_YEAR_LABEL else (0, None, None)


def _candidate_value_columns(table: SettingsTable, columns: list[int]) -> list[int]:
    """The columns that could hold the values: not remarks, and not the rows' numbers."""
    if (named := table.find("value", "data")) is not None:
        return [named]
    with_numbers = [at for at in columns if table.has_numbers(at)] or columns
    return [at for at in with_numbers if table.headers[at]] or with_numbers


def _aggregate_cells(table: SettingsTable, cells: list[TableCell], aggregate: str | None) -> float | None:
    if len(cells) == 1:
        return cells[0].value
    if aggregate is None:
        which = " and ".join(
            f"{what} {label}"
            for what, label in zip(("year", "age"), cells[1], strict=False)
            if label is not None
        )
        hint = (
            '. For several rows in a year, give aggregate = "mean" or "sum"' if cells[1].age is None else ""
        )
        table.fail(cells[1].row, cells[1].column, f"{which} comes twice{hint}")
    values = [_require_value(table, cell, cell.value) for cell in cells]
    return fmean(values) if aggregate == "mean" else math.fsum(values)


def _values_in_age_order(
    table: SettingsTable,
    by_age: Mapping[Any, float | None],
    cells: Mapping[Any, list[TableCell]],
    ages: range | None,
) -> list[float]:
    order = sorted(by_age)
    example = cells[order[0]][0]
    if example.age is not None:
        wanted, year = ages or range(order[0], order[-1] + 1), f" in {example.year}" if example.year else ""
        for age in sorted(set(wanted) ^ set(order)):
            problem = (
                f"has no value for age {age}" if age in wanted else f"has age {age}, which the stock lacks"
            )
            raise InputError(f"{table.name} {problem}{year}; expected ages {wanted[0]} to {wanted[-1]}")
    return [_require_value(table, cells[age][0], by_age[age]) for age in order]


def _require_value(table: SettingsTable, cell: TableCell, value: float | None) -> float:
    if value is None:
        table.fail(cell.row, cell.column, "the value is missing")
    return value


def _warn_of_incomplete_years(
    table: SettingsTable, groups: Mapping[Any, Mapping[Any, list[TableCell]]]
) -> None:
    rows = {year: sum(map(len, by_age.values())) for year, by_age in groups.items()}
    usual = mode(rows.values())
    if short := [str(year) for year, count in sorted(rows.items()) if count < 0.95 * usual]:
        warnings.warn(f"{table.name}: {', '.join(short)} had fewer than the usual {usual} rows", stacklevel=1)

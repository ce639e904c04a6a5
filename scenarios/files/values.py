"""Reads the values of a setting by age, by year, or by both, from a table of any layout.

A long table has a column of ages or years, or both, and a column of values. A wide table has its ages or
years across the header. `read_cells` turns either layout into a list of `TableCell`, and `values_from_table`
arranges those cells as a scenario needs them. `read_values` is the public function that does both.
"""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import fmean, mode
from typing import Any, Literal, NamedTuple

from limanda.scenarios.files.numbers import MIN_YEAR_LABEL
from limanda.scenarios.files.tables import DataTable, TableSource, read_table
from limanda.sim.errors import InputError

_SUMMARY_HEADER = re.compile(r"(?i)total|sum|mean|average|f.?bar|\bf[ _(]*\d+\W\d+")
"""Matches the header of a column that sums up a wide table, such as "Total" or "F(3-5)"."""


class TableCell(NamedTuple):
    """One value of a table, with the year and age that it is for, and its position for error messages."""

    year: int | None
    """The year, or None if the table has no years."""
    age: int | None
    """The age, or None if the table has no ages."""
    value: float | None
    """The number, or None if the value is missing."""
    row: int
    """The index of the row among the table's rows of data, from 0."""
    column: int
    """The index of the column, from 0."""


def read_values(
    source: TableSource,
    column: str | None = None,
    *,
    scale: float = 1.0,
    aggregate: Literal["mean", "sum"] | None = None,
) -> Any:
    """Read values by age, by year or by both from a table, in the form that a setting takes.

    The table has a column `age`, a column `year` or `date`, or both, and a column of values. Or it has one
    of those columns, and a column for each year or age. A table of one column gives a list in row order.

    Parameters
    ----------
    source
        A file's path, a polars or pandas frame, a NumPy array, or the result of `read_table`.
    column
        The header of the values, if several columns could hold them. In a table that has its variables'
        names in a column, this is the name of the variable.
    scale
        A factor for every value, such as 0.001 for grams or 0.01 for percent.
    aggregate
        How to combine several rows in one year, such as monthly temperatures: "mean" or "sum".

    Returns
    -------
    list or dict
        A list by age, a dictionary of numbers by year, or a dictionary of lists by age for each year.
        The years are strings, as in a scenario file.
    """
    return values_from_table(read_table(source), column, scale=scale, aggregate=aggregate)


def values_from_table(
    table: DataTable,
    column: str | None,
    *,
    scale: float = 1.0,
    aggregate: str | None = None,
    ages: range | None = None,
    limits: tuple[float, float] = (-math.inf, math.inf),
    wrong_units: Sequence[str] = (),
) -> Any:
    """Do the work of `read_values`, with further checks for when the setting is known.

    Parameters
    ----------
    table, column, scale, aggregate
        As for `read_values`.
    ages
        The stock's ages. A table by age must have exactly these.
    limits
        The lowest and highest values that are allowed, after scaling.
    wrong_units
        Units, such as "g", that are an error in the values' header unless a `scale` is given.
    """
    if aggregate not in (None, "mean", "sum"):
        raise InputError(f'aggregate: expected "mean" or "sum", got {aggregate!r}')
    if column is not None and table.find(column) is None:
        variable_rows = table.rows_named(column)
        if variable_rows:
            table = variable_rows
            column = None
    cells = read_cells(table, column, low=limits[0] / scale, high=limits[1] / scale)
    if scale == 0.01 and table.has_percent_signs(cells[0].column):
        raise InputError(f"{table.name}: a value such as 50% is read as 0.5 already, so give no scale")
    if scale == 1 and table.unit(cells[0].column) in wrong_units:
        raise InputError(
            f"{table.name}: column {table.headers[cells[0].column]!r} is in {table.unit(cells[0].column)}, "
            "but weights are kg, numbers thousands and catches tonnes. Give a scale, such as 0.001."
        )

    # The cells by year and then by age. With neither years nor ages, the row's index serves as the age.
    groups: dict[int | None, dict[int | None, list[TableCell]]] = defaultdict(lambda: defaultdict(list))
    for cell in cells:
        age = cell.row if cell.age is None and cell.year is None else cell.age
        groups[cell.year][age].append(cell)
    by_year: dict[str, Any] = {}
    for year in sorted(groups, key=lambda year: year or 0):
        by_age = {age: _aggregate_cells(table, group, aggregate) for age, group in groups[year].items()}
        if year is not None and all(value is None for value in by_age.values()):
            continue
        values = _values_in_age_order(table, by_age, groups[year], ages)
        has_no_ages = None in by_age
        by_year[str(year)] = values[0] * scale if has_no_ages else [value * scale for value in values]
    if aggregate:
        _warn_of_incomplete_years(table, groups)
    if not by_year:
        raise InputError(f"{table.name} holds no values")
    return by_year.get("None", by_year)  # A table without years has its list under the year None.


def read_cells(
    table: DataTable, column: str | None, low: float = -math.inf, high: float = math.inf
) -> list[TableCell]:
    """Return the values of a long or wide table, each with its year and age.

    `column` names the values of a long table. A value below `low` or above `high` is an error.
    """
    all_columns = range(len(table.headers))
    # The age or year in each header that is one, by column.
    labels = {index: label for index in all_columns if (label := table.label_of(index)) is not None}
    if column is None and len(table) == 1 and len(labels) == len(table.headers) > 1:
        return _read_single_row(table, labels, low, high)

    age_column, year_column, date_column = _find_key_columns(table, labels)
    no_labels = [None] * len(table)
    ages = no_labels if age_column is None else table.wholes(age_column, "age")
    years = no_labels if year_column is None else table.wholes(year_column, "year")
    if date_column is not None:
        years = table.years_of_dates(date_column)
    other_columns = [index for index in all_columns if index not in (age_column, year_column, date_column)]

    rows_have_ages = age_column is not None
    rows_have_years = year_column is not None or date_column is not None
    min_labels = 1 if rows_have_ages else 2
    is_wide = column is None and len(labels) >= min_labels and rows_have_ages != rows_have_years
    if is_wide:
        _reject_stray_columns(table, [index for index in other_columns if index not in labels])
        value_columns = list(labels)
    elif column is not None:
        value_columns = [table.column(column)]
    else:
        value_columns = [_only_value_column(table, other_columns)]

    cells = []
    for index in value_columns:
        for row, value in enumerate(table.numbers(index, low, high)):
            year = labels[index] if is_wide and rows_have_ages else years[row]
            age = labels[index] if is_wide and not rows_have_ages else ages[row]
            cells.append(TableCell(year, age, value, row, index))
    return cells


def _read_single_row(table: DataTable, labels: Mapping[int, int], low: float, high: float) -> list[TableCell]:
    """Read a table that is one row of values under a header of ages or of years."""
    are_years = min(labels.values()) >= MIN_YEAR_LABEL
    return [
        TableCell(
            year=label if are_years else None,
            age=None if are_years else label,
            value=table.numbers(column, low, high)[0],
            row=0,
            column=column,
        )
        for column, label in labels.items()
    ]


def _find_key_columns(
    table: DataTable, labels: Mapping[int, int]
) -> tuple[int | None, int | None, int | None]:
    """Return the indices of the columns of ages, of years and of dates, with None for any that is absent.

    `labels` has the age or year in each header that is one. If no header names such a column, the first
    column holds ages or years, and the size of the labels or of its own numbers tells which.
    """
    age = table.find("age", "ages", "age group", "agegroup", "age class", "age yr", "age years")
    year = table.find("year", "years", "yr")
    date = table.find("date", "time") if year is None else None
    if (age, year, date) != (None, None, None) or len(table.headers) == 1:
        return age, year, date
    if len(labels) > 1 and 0 not in labels:
        # The corner of a wide table often says nothing, or "age/year".
        rows_are_ages = min(labels.values()) >= MIN_YEAR_LABEL
    elif table.headers[0]:
        raise InputError(
            f"{table.name}: expected a column named age, year or date; "
            f"the columns are {', '.join(table.headers)}"
        )
    else:
        rows_are_ages = min(table.wholes(0, "age")) < MIN_YEAR_LABEL
    return (0, None, None) if rows_are_ages else (None, 0, None)


def _reject_stray_columns(table: DataTable, unlabelled_columns: list[int]) -> None:
    """Raise an error if a wide table has a column of numbers that is not an age, a year or a summary."""
    for column in unlabelled_columns:
        header = table.headers[column]
        if table.has_numbers(column) and header and not _SUMMARY_HEADER.match(header):
            raise InputError(f"{table.name}: column {header!r} is neither an age nor a year; remove it")


def _only_value_column(table: DataTable, columns: list[int]) -> int:
    """Return the one column of `columns` that could hold the values, or raise an error that asks which.

    A column called "value" or "data" wins. Otherwise columns of remarks are passed over, and so is a column
    with no header, which usually just numbers the rows.
    """
    if (named := table.find("value", "data")) is not None:
        return named
    with_numbers = [column for column in columns if table.has_numbers(column)] or columns
    candidates = [column for column in with_numbers if table.headers[column]] or with_numbers
    if len(candidates) == 1:
        return candidates[0]
    if names := ", ".join(table.headers[column] for column in columns if table.headers[column]):
        raise InputError(f"{table.name}: say which column to use: {names}")
    raise InputError(f"{table.name}: expected headers, such as age or year and one more")


def _aggregate_cells(table: DataTable, cells: list[TableCell], aggregate: str | None) -> float | None:
    """Return one value for the cells of one year and age. Several cells are an error without `aggregate`."""
    if len(cells) == 1:
        return cells[0].value
    if aggregate is None:
        repeat = cells[1]
        labels = {"year": repeat.year, "age": repeat.age}
        description = " and ".join(f"{axis} {label}" for axis, label in labels.items() if label is not None)
        hint = '. For several rows in a year, give aggregate = "mean" or "sum"' if repeat.age is None else ""
        table.fail(repeat.row, repeat.column, f"{description} comes twice{hint}")
    values = [_require_value(table, cell, cell.value) for cell in cells]
    return fmean(values) if aggregate == "mean" else math.fsum(values)


def _values_in_age_order(
    table: DataTable,
    by_age: Mapping[Any, float | None],
    cells: Mapping[Any, list[TableCell]],
    ages: range | None,
) -> list[float]:
    """Return one year's values from youngest to oldest. A missing value, or a wrong age, is an error.

    `cells` are the cells behind each age's value. If the table has ages, they must be exactly `ages`, or
    be consecutive if `ages` is None.
    """
    table_ages = sorted(by_age)
    first_cell = cells[table_ages[0]][0]
    if first_cell.age is not None:
        expected = ages or range(table_ages[0], table_ages[-1] + 1)
        if mismatched := set(expected) ^ set(table_ages):
            age = min(mismatched)
            problem = (
                f"has no value for age {age}" if age in expected else f"has age {age}, which the stock lacks"
            )
            in_year = f" in {first_cell.year}" if first_cell.year else ""
            raise InputError(
                f"{table.name} {problem}{in_year}; expected ages {expected[0]} to {expected[-1]}"
            )
    return [_require_value(table, cells[age][0], by_age[age]) for age in table_ages]


def _require_value(table: DataTable, cell: TableCell, value: float | None) -> float:
    if value is None:
        table.fail(cell.row, cell.column, "the value is missing")
    return value


def _warn_of_incomplete_years(table: DataTable, groups: Mapping[Any, Mapping[Any, list[TableCell]]]) -> None:
    """Warn of years that have clearly fewer rows than most, since their mean or sum may mislead."""
    row_counts = {year: sum(map(len, by_age.values())) for year, by_age in groups.items()}
    usual = mode(row_counts.values())
    short_years = [str(year) for year, count in sorted(row_counts.items()) if count < 0.95 * usual]
    if short_years:
        warnings.warn(
            f"{table.name}: {', '.join(short_years)} had fewer than the usual {usual} rows", stacklevel=1
        )

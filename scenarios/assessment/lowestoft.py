"""Reads one file of values by year and age."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np
import polars as pl
from attrs import frozen

from limanda.entities.parameters.limits import MAX_AGES, MAX_YEARS
from limanda.scenarios.files.numbers import MISSING, decimal_marks, looks_numeric, unclear
from limanda.scenarios.files.tables import read_table
from limanda.scenarios.files.text import read_text
from limanda.scenarios.files.values import cells_in
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

MOST_BYTES = 20_000_000
TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".parquet")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


@frozen(eq=False)
class ByYearAndAge:
    """A missing value is NaN. `years` or `ages` is None where one value stands for all."""

    path: Path
    years: range | None
    ages: range | None
    values: Array
    title: str
    remark: str = ""

    def take(self, years: range, ages: range, high: float = np.inf) -> Array:
        """The values of some years and ages, all of which must be there."""
        picked = self.values
        for axis, (what, held, wanted) in enumerate(
            (("years", self.years, years), ("ages", self.ages, ages))
        ):
            if held is not None and (wanted[0] < held[0] or wanted[-1] > held[-1]):
                raise InputError(
                    f"{self.path} has {what} {held[0]} to {held[-1]}, "
                    f"but {wanted[0]} to {wanted[-1]} are needed"
                )
            picked = picked.take([0 if held is None else each - held[0] for each in wanted], axis)
        for year, age in np.argwhere(~((picked >= 0) & (picked <= min(high, 1e20)))):
            value = picked[year, age]
            problem = "is missing" if np.isnan(value) else f"is {value:g}; expected 0 or more"
            if value > 0:
                problem = (
                    f"is {value:g}; expected 0 to 1. Is it in percent?"
                    if high == 1
                    else f"is {value:g}, which is too large"
                )
            raise InputError(f"{self.path}: the value for {years[year]}, age {ages[age]}, {problem}")
        return picked


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that hold anything, after the title."""
    lines = [
        (number, re.sub(r"^[\s,;\"']+|[\s,;\"']+$", "", line[:100_000]))
        for number, line in enumerate(read_text(path, MOST_BYTES).split("\n"), 1)
    ]
    filled = [(number, line) for number, line in lines if line]
    untitled = not lines[0][1] and filled and len(_numbers(filled[0][1])) >= 2
    return [(0, ""), *filled] if untitled else filled


def has_header(lines: list[tuple[int, str]]) -> bool:
    counts = [len(_numbers(line)) for _, line in lines[1:5]]
    return len(counts) == 4 and min(counts[1:3]) >= 2 and counts[0] > 0 and counts[3] == 1


def type_code(lines: list[tuple[int, str]]) -> float | None:
    codes = _numbers(lines[1][1])
    return codes[1] if len(codes) > 1 else None


def read_by_year_and_age(path: Path, decimal: str | None = None) -> ByYearAndAge:
    """A Lowestoft file, or any table by year and age."""
    is_text = path.suffix.lower() not in TABLE_SUFFIXES[2:]
    if is_text and has_header(lines := numbered_lines(path)):
        return _from_lowestoft(path, lines, decimal)
    try:
        return _from_table(path, decimal)
    except InputError as error:
        if path.suffix.lower() in TABLE_SUFFIXES:
            raise
        raise InputError(
            f"{path} does not start as a Lowestoft file does: a title, two codes, "
            "the first and last year, the "
            f"first and last age, and a layout code, each on its own line. Read as a table: {error}"
        ) from None


def _with_plain_numbers(
    path: Path, lines: list[tuple[int, str]], width: int, decimal: str | None
) -> list[tuple[int, str]]:
    """Where spaces or semicolons part the values, a comma is within a number."""
    rows = [list(takewhile(looks_numeric, re.split(r"[\s;]+", line))) for _, line in lines]
    cells = pl.Series([word for row in rows for word in row], dtype=pl.String)
    parted = width == 1 or any(len(row) > 1 for row in rows)
    if not parted or cells.str.ends_with(",").any() or cells.str.contains(r"\..*,.*\.").any():
        return lines
    marks = {decimal} if decimal else decimal_marks(cells)
    semicolons = any(";" in line for _, line in lines)
    doubtful = unclear(cells, ",") | (unclear(cells, ".") & semicolons)
    if len(marks) > 1 or (not marks and doubtful.any()):
        example = cells.filter(doubtful | cells.str.contains(","))[0]
        raise InputError(
            f'{path}: {example!r} could have a decimal mark or a thousands separator; give decimal "." or ","'
        )
    if marks == {","}:
        return [(number, line.replace(".", "").replace(",", ".")) for number, line in lines]
    return [(number, re.sub(r",(?=\d{3}\b)", "", line)) for number, line in lines]


def _from_lowestoft(path: Path, lines: list[tuple[int, str]], decimal: str | None) -> ByYearAndAge:
    years, ages = (
        _span(path, lines[2], "year", MAX_YEARS, 9000),
        _span(path, lines[3], "age", MAX_AGES, MAX_AGES),
    )
    layout = _numbers(lines[4][1])[0]
    if layout not in (1, 2, 3, 4, 5):
        raise InputError(f"{path}, line {lines[4][0]}: expected a layout code from 1 to 5, got {layout:g}")
    by_year, by_age = layout in (1, 4, 5), layout in (1, 2)
    height, width = len(years) if by_year else 1, len(ages) if by_age else 1
    rows = [(number, _numbers(line)) for number, line in _with_plain_numbers(path, lines[5:], width, decimal)]
    rows = [(number, values) for number, values in rows if values]
    flat, remark = [value for _, values in rows for value in values], ""
    whole_rows = len(rows) == height and len({len(values) for _, values in rows}) > 1
    if len(flat) != height * width or whole_rows:
        if by_year or not rows or len(rows[0][1]) != width:
            odd = next(((number, values) for number, values in rows if len(values) != width), None)
            found = f"line {odd[0]} has {len(odd[1])}" if odd else f"there are {len(rows)} rows"
            raise InputError(
                f"{path}: layout {layout:g} and its header call for {height} rows "
                f"of {width} values, but {found}"
            )
        if any(values != rows[0][1] for _, values in rows):
            remark = (
                f"its layout code {layout:g} means one row for all years, so the other rows, "
                "which differ, are not used"
            )
        flat = rows[0][1]
    return ByYearAndAge(
        path,
        years if by_year else None,
        ages if by_age else None,
        np.reshape(flat, (height, width)),
        lines[0][1],
        remark,
    )


def _from_table(path: Path, decimal: str | None) -> ByYearAndAge:
    table = read_table(path, decimal=decimal)
    cells = cells_in(table, None)
    places = [(cell.year or 0, cell.age) for cell in cells if cell.age is not None]
    if len(places) < len(cells):
        raise InputError(f"{path}: expected a column of ages, or a column for each age")
    years, ages = (range(min(labels), max(labels) + 1) for labels in zip(*places, strict=True))
    if len(years) > MAX_YEARS or ages[-1] > MAX_AGES:
        raise InputError(
            f"{path} has years {years[0]} to {years[-1]} and ages up to {ages[-1]}, past the limits"
        )
    values, seen = np.full((len(years), len(ages)), np.nan), set()
    for (year, age), cell in zip(places, cells, strict=True):
        if (year, age) in seen:
            table.fail(cell.row, cell.column, f"age {age} comes twice{f' in {year}' if year else ''}")
        seen.add((year, age))
        values[year - years[0], age - ages[0]] = cell.value
    return ByYearAndAge(path, years if years[0] else None, ages, values, table.headers[cells[0].column])


def _span(path: Path, line: tuple[int, str], what: str, longest: int, highest: int) -> range:
    first, last = _numbers(line[1])[:2]
    if not (0 <= first <= last <= min(first + longest, highest) and first % 1 == last % 1 == 0):
        raise InputError(f"{path}, line {line[0]}: expected the first and the last {what}, got {line[1]!r}")
    return range(int(first), int(last) + 1)


def _numbers(line: str) -> list[float]:
    """The numbers that a line starts with. Whatever follows them is a comment."""
    found = []
    for word in re.split(r'[\s,;"]+', line):
        if _NUMBER.fullmatch(word := word.removesuffix("+")):
            found.append(float(word.lower().replace("d", "e")))
        elif word.lower() in MISSING[1:]:
            found.append(np.nan)
        else:
            break
    return found

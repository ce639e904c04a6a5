"""Finds the table in a text file or a sheet: its separator, its header, and its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from typing import NamedTuple

import polars as pl

from limanda.scenarios.files.numbers import (
    MIN_YEAR_LABEL,
    MISSING_VALUE_WORDS,
    is_plus_group,
    looks_numeric,
    parse_age_or_year,
    parse_ages_or_years,
)
from limanda.sim.errors import InputError

type NumberedRow = tuple[int, list[str]]
"""A row's number in its file, and its cells."""
MAX_COLUMNS = 5000
_SAMPLE_ROWS, _MAX_TITLE_CHARACTERS = 200, 1000
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_COMMENT_LINE = re.compile(r" *#+( |$)")
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|[cm]m|k?g|t|tonnes|%|years?|yr|-")
_CORNER_HEADER = re.compile(r"|(variable|quantity|parameter|name|item|slot|input)s?(.+age)?", re.IGNORECASE)
_SUMMARY_LABEL = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.IGNORECASE)


class CellGrid(NamedTuple):
    headers: list[str]
    """Empty for a column without one."""
    cells: pl.DataFrame
    row_numbers: pl.Series
    stored_as_number: Mapping[str, pl.Series] = {}
    """For columns of text: which cells were stored as numbers, and so have no doubt of their decimal mark."""
    is_transposed: bool = False
    """Whether its columns are the file's rows."""
    title: str = ""
    """What stands above its header, or in notes near the top."""

    def filter_rows(self, marked: pl.Series) -> CellGrid:
        stored = {column: marks.filter(marked) for column, marks in self.stored_as_number.items()}
        return self._replace(
            cells=self.cells.filter(marked),
            row_numbers=self.row_numbers.filter(marked),
            stored_as_number=stored,
        )

    def drop_column(self, column: int) -> CellGrid:
        headers = self.headers[:column] + self.headers[column + 1 :]
        return self._replace(headers=headers, cells=self.cells.drop(self.cells.columns[column]))


def grid_from_text(text: str, name: str, decimal: str | None) -> tuple[CellGrid, str]:
    """The grid, and the separator that was found."""
    separator = max(
        ("\t", ";", "|", ",", "  ", " ", "\0"),
        key=lambda each: _score_separator(text[:200_000], each, decimal),
    )
    try:
        grid = grid_from_rows(_split_into_rows(text, separator), name)
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read as a table: {error}. Is a quotation mark left open?"
        ) from None
    notes = filter(_COMMENT_LINE.match, text[:_MAX_TITLE_CHARACTERS].split("\n"))
    return grid._replace(title=" ".join([grid.title, *notes])), separator


def _split_into_rows(text: str, separator: str) -> Iterator[NumberedRow]:
    lines = ("\n" if _COMMENT_LINE.match(line) else line for line in io.StringIO(text))
    if separator == " ":
        return enumerate(([a or b for a, b in _WORD.findall(line)] for line in lines), 1)
    if separator == "  ":
        return enumerate((re.split(r"\s{2,}|\t", line.strip()) for line in lines), 1)
    if separator == "\0":
        return enumerate(([line.strip().strip('"')] for line in lines), 1)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _score_separator(text: str, separator: str, decimal: str | None) -> float:
    """How well a separator explains a file: rows with numbers are equally wide, and as wide as the top."""
    try:
        rows = [
            cells for _, cells in islice(_non_empty_rows(_split_into_rows(text, separator)), _SAMPLE_ROWS)
        ]
    except csv.Error:
        return 0
    widths = Counter(len(row) for row in rows if any(map(_is_value, row)))
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    if width == 1 and separator != "\0":
        return 0
    first_data = next(at for at, row in enumerate(rows) if len(row) == width and any(map(_is_value, row)))
    top = rows[: first_data + 1]
    has_header = any(len(row) >= width and not all(map(_is_value, row)) for row in top)
    if not (has_header or _is_corner_header_missing(rows)) and (
        first_data or (separator == "," and width == 2)
    ):
        return 0.1
    if separator == "\0":
        return 1.0
    # One column of numbers like 25,5 or 90 000 can look like two.
    seconds = [row[1] for row in rows[first_data:] if len(row) == 2]
    if width == 2 and separator == "," and all(map(str.isdecimal, seconds)):
        if decimal == "," or (first_data and re.fullmatch(r"[cm]m|k?g", rows[first_data - 1][-1])):
            return 0.1
    elif separator == " " and all(re.fullmatch(r"\d{3}", each) for each in seconds) and "000" in seconds:
        return 0.1
    return round(2 * count / len(rows)) / 2 + 1 if count > 2 else 1.5 + (first_data + count == len(rows)) / 2


def _non_empty_rows(rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    for number, row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield number, cells


def grid_from_rows(raw: Iterable[NumberedRow], name: str, stored: pl.DataFrame | None = None) -> CellGrid:
    """`stored` marks the numbers among all the cells of a sheet."""
    rows = _non_empty_rows(raw)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{name} is empty")
    if _is_corner_header_missing([cells for _, cells in sample]):
        sample[0][1].insert(0, "")
    headers, skipped = _find_header([cells for _, cells in sample])
    above = (cell for _, cells in sample[:skipped] if cells != headers for cell in cells)
    title = " ".join(filter(None, above))[:_MAX_TITLE_CHARACTERS]
    width = len(headers)
    if width > MAX_COLUMNS:
        raise InputError(f"{name} has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    body, frames = chain(sample[skipped:], rows), []
    schema = {"row": pl.Int64} | {str(column): pl.String for column in range(width)}
    while chunk := list(islice(body, max(100, 200_000 // width))):
        for number, cells in chunk:
            if len(cells) != width:
                if any(cells[width:]) or any(headers[len(cells) :]) or not any(headers):
                    raise InputError(
                        f"{name}, row {number}: expected {width} cells, got {len(cells)}. "
                        "Mark a missing value with NA, and start a note with '# '."
                    )
                cells[:] = (cells + [""] * width)[:width]
        numbers, lines = zip(*chunk, strict=True)
        frames.append(
            pl.DataFrame(dict(zip(schema, [numbers, *zip(*lines, strict=True)], strict=True)), schema=schema)
        )
    if not frames:
        raise InputError(f"{name} has a header and no rows")
    frame = pl.concat(frames)
    used = [column for column in range(width) if headers[column] or (frame[str(column)] != "").any()]
    marks = {} if stored is None else {str(at): stored[:, at].gather(frame["row"] - 1) for at in used}
    grid = CellGrid([headers[at] for at in used], frame.select(map(str, used)), frame["row"], marks)
    return normalise_grid(grid, name)._replace(title=title)


def _is_corner_header_missing(rows: list[list[str]]) -> bool:
    """R's write.table puts no header over the rows' names."""
    top, *rest = rows
    if len(top) < 2 or not rest or any(len(row) != len(top) + 1 for row in rest):
        return False
    if (first := parse_ages_or_years(top)[0]) is not None:
        return parse_ages_or_years(top) == list(range(first, first + len(top)))
    return top[0].lower() == "year" and [row[0] for row in rest] == [str(at + 1) for at in range(len(rest))]


def normalise_grid(grid: CellGrid, name: str) -> CellGrid:
    """With its variables in columns, and no last row of totals."""
    grid = _transpose_if_needed(grid) or grid
    is_full = grid.cells.height > 0 and all(cell not in (None, "") for cell in grid.cells.row(-1))
    for cells in grid.cells[:, : 1 if is_full else None].select(pl.col(pl.String)):
        if _SUMMARY_LABEL.fullmatch(label := cells[-1] or "") and (cells == label).sum() == 1 < len(cells):
            raise InputError(
                f"{name}, row {grid.row_numbers[-1]}: {label!r} sums up the other rows; remove it"
            )
    return grid


def _transpose_if_needed(grid: CellGrid) -> CellGrid | None:
    """The same by columns, if each row is a variable, under a row of ages, years or lengths."""
    (corner, *labels), cells = grid.headers or [""], grid.cells
    if len(labels) < 2 or cells.height > _SAMPLE_ROWS or cells.dtypes[0] != pl.String:
        return None
    names, *columns = (each.cast(pl.String).fill_null("").to_list() for each in cells)
    rows = [list(row) for row in zip(*columns, strict=True)]
    marks = [
        grid.stored_as_number.get(each.name, each.is_not_null() & each.dtype.is_numeric())
        for each in cells[:, 1:]
    ]
    stored = [pl.Series([each[at] for each in marks]) for at in range(len(rows))]
    if any(labels):
        names, rows, stored = [corner, *names], [labels, *rows], [pl.Series([False] * len(labels)), *stored]
    if any(_is_value(name) or name.lower() in MISSING_VALUE_WORDS for name in names[1:]) or _is_value(
        names[0]
    ):
        return None
    if len(names) < 2 or len(set(names)) < len(names) or not all(map(_is_value, rows[0])):
        return None
    wholes = parse_ages_or_years(rows[0])
    if None not in wholes and min(each or 0 for each in wholes) >= MIN_YEAR_LABEL:
        names[0] = "year"
    elif None not in wholes and _CORNER_HEADER.fullmatch(names[0]):
        names[0] = "age"
    cells = pl.DataFrame({str(at): row for at, row in enumerate(rows)})
    places = pl.int_range(2, len(labels) + 2, eager=True)
    return CellGrid(names, cells, places, dict(zip(cells.columns, stored, strict=True)), is_transposed=True)


def _find_header(rows: list[list[str]]) -> tuple[list[str], int]:
    """The header, and how many rows come before the data. Of the rows above the data, it is the fullest."""
    lower = rows[len(rows) // 2 :]
    width = Counter(map(len, lower)).most_common(1)[0][0]
    columns = [
        [row[at] for row in lower if at < len(row) and row[at].lower() not in MISSING_VALUE_WORDS]
        for at in range(width)
    ]
    used = [at for at, cells in enumerate(columns) if cells]
    numeric = [at for at in used if 2 * sum(map(_is_value, columns[at])) > len(columns[at])] or used

    def cell(row: list[str], at: int) -> str:
        return row[at] if at < len(row) else ""

    def is_data(row: list[str]) -> bool:
        values = [cell(row, at) for at in numeric]
        labels_ages = len(used) > 2 and not cell(row, used[0]) and len(columns[used[0]]) == len(lower)
        labels_ages = labels_ages and None not in parse_ages_or_years([cell(row, at) for at in used[1:]])
        is_labelled_alike = any(cell(row, at) in columns[at] for at in used if at not in numeric)
        return (
            not labels_ages
            and any(map(_is_value, values))
            and (is_labelled_alike or all(_is_value(v) or v.lower() in MISSING_VALUE_WORDS for v in values))
        )

    def fullness(at: int) -> tuple[int, int, int]:
        words = sum(not _is_value(cell(rows[at], column)) for column in numeric)
        return sum(bool(cell(rows[at], column)) for column in used), words, at

    data = [at for at, row in enumerate(rows) if is_data(row)] or [1]
    first = next((at for at in data if at < len(rows) and fullness(at)[0] == len(used)), data[0])
    above = [at for at in range(first) if at not in data]
    if not above:
        return [""] * width, 0
    units = first > 1 and all(_UNIT_CELL.fullmatch(each) for each in rows[first - 1] if each)
    units = units and fullness(first - 2)[0] >= max(len(used), 2) and "year" not in rows[first - 1]
    at = max(above[: -1 if units and above[1:] else None], key=fullness)
    headers = [cell(rows[at], column) for column in range(max(width, len(rows[at])))]
    if units and at == first - 2:
        marks = [cell(rows[at + 1], column).strip("()[]-") for column in range(len(headers))]
        return [
            f"{header} ({mark})" if mark else header for header, mark in zip(headers, marks, strict=True)
        ], first
    return headers, at + 1


def _is_value(cell: str) -> bool:
    is_age = (parse_age_or_year(cell) is not None and cell[:1] not in "xXvV") or is_plus_group(cell)
    return (
        looks_numeric(cell) or is_age or re.fullmatch(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}.*", cell) is not None
    )

"""Finds the table in a text file or a sheet: its separator, its header and its rows.

Real files have titles, notes, rows of units and empty columns, and some have their variables in rows. The
functions here see through those, and return a `CellGrid` of cells under headers. `grid_from_text` starts
from a file's text, and `grid_from_rows` from rows that are already split. The cells are not parsed as numbers
until a `DataTable` is asked for a column.
"""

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
_SAMPLE_ROWS = 200
"""How many of a file's first rows are used to find its separator and its header."""
_MAX_TITLE_CHARACTERS = 1000
_NO_SEPARATOR = "\0"
"""The separator that stands for a file of one column."""
_SEPARATORS = ("\t", ";", "|", ",", "  ", " ", _NO_SEPARATOR)
"""The separators to try, of which the first wins a tie. Two spaces stand for two or more, or a tab."""
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
"""Matches one cell of spaced text: a quoted phrase, or a word with any unit in brackets after it."""
_COMMENT_LINE = re.compile(r" *#+( |$)")
_UNIT_CELL = re.compile(r"[(\[].*[)\]]|[cm]m|k?g|t|tonnes|%|years?|yr|-")
"""Matches a cell in a row of units below the header."""
_CORNER_HEADER = re.compile(r"|(variable|quantity|parameter|name|item|slot|input)s?(.+age)?", re.IGNORECASE)
"""Matches a top left cell that is empty, or that heads a column of variables' names."""
_SUMMARY_LABEL = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.IGNORECASE)


class CellGrid(NamedTuple):
    """The headers and unparsed cells of a table, and where in its file each row came from."""

    headers: list[str]
    """The header of each column, which is empty for a column without one."""
    cells: pl.DataFrame
    """The rows of data. The frame's own column names are only identifiers, and are not the headers."""
    row_numbers: pl.Series
    """Each row's number in the file, from 1, for error messages."""
    stored_as_number: Mapping[str, pl.Series] = {}
    """For columns of text, by their names in `cells`, marks of the cells that were stored as numbers.

    Such a cell comes from a workbook or a frame, and always has a decimal point.
    """
    is_transposed: bool = False
    """Whether the grid's columns are the file's rows. `row_numbers` then count the file's columns."""
    title: str = ""
    """The text above the header, and any notes near the top of the file."""

    def filter_rows(self, marked: pl.Series) -> CellGrid:
        """Return a grid of only the rows where `marked` is true."""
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
    """Return the grid in the text of a file, and the separator that was found. Errors use `name`."""
    sample = text[:200_000]
    separator = max(_SEPARATORS, key=lambda candidate: _score_separator(sample, candidate, decimal))
    try:
        grid = grid_from_rows(_split_into_rows(text, separator), name)
    except csv.Error as error:
        raise InputError(
            f"{name} cannot be read as a table: {error}. Is a quotation mark left open?"
        ) from None
    notes = filter(_COMMENT_LINE.match, text[:_MAX_TITLE_CHARACTERS].split("\n"))
    return grid._replace(title=" ".join([grid.title, *notes])), separator


def _split_into_rows(text: str, separator: str) -> Iterator[NumberedRow]:
    """Split text into rows of cells. A note becomes an empty row, so that later rows keep their numbers."""
    lines = ("\n" if _COMMENT_LINE.match(line) else line for line in io.StringIO(text))
    if separator == " ":
        return enumerate(([quoted or word for quoted, word in _WORD.findall(line)] for line in lines), 1)
    if separator == "  ":
        return enumerate((re.split(r"\s{2,}|\t", line.strip()) for line in lines), 1)
    if separator == _NO_SEPARATOR:
        return enumerate(([line.strip().strip('"')] for line in lines), 1)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _score_separator(text: str, separator: str, decimal: str | None) -> float:
    """Score how well a separator splits a file into a table, from 0 to 2.

    A good separator gives rows of values that are equally wide, under a header that is as wide as they are.
    Reading the file as one column scores 1, so a real separator must do at least as well as that. A split
    that is possible but suspect scores 0.1.
    """
    try:
        numbered_rows = _non_empty_rows(_split_into_rows(text, separator))
        rows = [cells for _, cells in islice(numbered_rows, _SAMPLE_ROWS)]
    except csv.Error:
        return 0
    widths = Counter(len(row) for row in rows if any(map(_is_value, row)))
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    if width == 1 and separator != _NO_SEPARATOR:
        return 0
    first_data = next(
        index for index, row in enumerate(rows) if len(row) == width and any(map(_is_value, row))
    )
    top_rows = rows[: first_data + 1]
    has_header = any(len(row) >= width and not all(map(_is_value, row)) for row in top_rows)
    is_comma_pair = separator == "," and width == 2
    needs_header = first_data > 0 or is_comma_pair
    if needs_header and not (has_header or _is_corner_header_missing(rows)):
        return 0.1
    if separator == _NO_SEPARATOR:
        return 1.0

    # One column of numbers like 25,5 or 90 000 can look like two.
    second_cells = [row[1] for row in rows[first_data:] if len(row) == 2]
    if is_comma_pair and all(map(str.isdecimal, second_cells)):
        header_ends_in_unit = first_data > 0 and re.fullmatch(r"[cm]m|k?g", rows[first_data - 1][-1])
        if decimal == "," or header_ends_in_unit:
            return 0.1
    if (
        separator == " "
        and all(re.fullmatch(r"\d{3}", cell) for cell in second_cells)
        and "000" in second_cells
    ):
        return 0.1

    if count > 2:
        return round(2 * count / len(rows)) / 2 + 1  # 1 plus the share of rows that fit, to the nearest half.
    return 2.0 if first_data + count == len(rows) else 1.5


def _non_empty_rows(rows: Iterable[NumberedRow]) -> Iterator[NumberedRow]:
    for number, row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield number, cells


def grid_from_rows(raw: Iterable[NumberedRow], name: str, stored: pl.DataFrame | None = None) -> CellGrid:
    """Make a grid from all the rows of a file or a sheet, by finding its title, its header and its data.

    Empty rows and columns are dropped. For a sheet, `stored` marks every cell that is stored as a number.
    """
    rows = _non_empty_rows(raw)
    sample = list(islice(rows, _SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{name} is empty")
    sample_cells = [cells for _, cells in sample]
    if _is_corner_header_missing(sample_cells):
        sample_cells[0].insert(0, "")
    headers, first_data = _find_header(sample_cells)
    title_cells = (cell for cells in sample_cells[:first_data] if cells != headers for cell in cells)
    title = " ".join(filter(None, title_cells))[:_MAX_TITLE_CHARACTERS]
    if len(headers) > MAX_COLUMNS:
        raise InputError(f"{name} has {len(headers):,} columns; the limit is {MAX_COLUMNS:,}")

    frame = _frame_from_rows(chain(sample[first_data:], rows), headers, name)
    used = [column for column, header in enumerate(headers) if header or (frame[str(column)] != "").any()]
    stored_as_number = {}
    if stored is not None:
        stored_as_number = {str(column): stored[:, column].gather(frame["row"] - 1) for column in used}
    grid = CellGrid(
        headers=[headers[column] for column in used],
        cells=frame.select(map(str, used)),
        row_numbers=frame["row"],
        stored_as_number=stored_as_number,
    )
    return normalise_grid(grid, name)._replace(title=title)


def _frame_from_rows(rows: Iterator[NumberedRow], headers: list[str], name: str) -> pl.DataFrame:
    """Collect rows of data in a frame of text, with their numbers in a column "row".

    A row may be longer than the header if its extra cells are empty, or shorter if it lacks only columns
    that have no header. The rows are converted in chunks, so that a large file takes less memory.
    """
    width = len(headers)
    schema = {"row": pl.Int64} | {str(column): pl.String for column in range(width)}
    frames = []
    while chunk := list(islice(rows, max(100, 200_000 // width))):
        for number, cells in chunk:
            if len(cells) != width:
                if any(cells[width:]) or any(headers[len(cells) :]) or not any(headers):
                    raise InputError(
                        f"{name}, row {number}: expected {width} cells, got {len(cells)}. "
                        "Mark a missing value with NA, and start a note with '# '."
                    )
                cells[:] = (cells + [""] * width)[:width]
        row_numbers, cells_by_row = zip(*chunk, strict=True)
        columns = [row_numbers, *zip(*cells_by_row, strict=True)]
        frames.append(pl.DataFrame(dict(zip(schema, columns, strict=True)), schema=schema))
    if not frames:
        raise InputError(f"{name} has a header and no rows")
    return pl.concat(frames)


def _is_corner_header_missing(rows: list[list[str]]) -> bool:
    """Whether the header is one cell short, because R's `write.table` puts none over the rows' names.

    That is believed only if the header is consecutive ages or years, or if it starts with "year" and the
    rows are named 1, 2, 3 and so on.
    """
    header, *body = rows
    if len(header) < 2 or not body or any(len(row) != len(header) + 1 for row in body):
        return False
    labels = parse_ages_or_years(header)
    if labels[0] is not None:
        return labels == list(range(labels[0], labels[0] + len(header)))
    row_names = [row[0] for row in body]
    return header[0].lower() == "year" and row_names == [str(index + 1) for index in range(len(body))]


def normalise_grid(grid: CellGrid, name: str) -> CellGrid:
    """Return a grid with its variables in columns, and raise an error if its last row is a total or mean."""
    grid = _transpose_if_needed(grid) or grid
    is_last_row_full = grid.cells.height > 0 and all(cell not in (None, "") for cell in grid.cells.row(-1))
    # In a row without gaps, a word such as "total" counts only in the first column.
    searched_columns = grid.cells[:, :1] if is_last_row_full else grid.cells
    for cells in searched_columns.select(pl.col(pl.String)):
        label = cells[-1] or ""
        if _SUMMARY_LABEL.fullmatch(label) and (cells == label).sum() == 1 and len(cells) > 1:
            raise InputError(
                f"{name}, row {grid.row_numbers[-1]}: {label!r} sums up the other rows; remove it"
            )
    return grid


def _transpose_if_needed(grid: CellGrid) -> CellGrid | None:
    """Return the grid transposed if each row is a variable, under a row of ages, years or lengths.

    The first column must then hold the variables' names, all different. For any other grid, return None.
    """
    corner, *labels = grid.headers or [""]
    cells = grid.cells
    if len(labels) < 2 or cells.height > _SAMPLE_ROWS or cells.dtypes[0] != pl.String:
        return None
    names, *columns = (column.cast(pl.String).fill_null("").to_list() for column in cells)
    rows = [list(row) for row in zip(*columns, strict=True)]
    stored_by_column = [
        grid.stored_as_number.get(column.name, column.is_not_null() & column.dtype.is_numeric())
        for column in cells[:, 1:]
    ]
    stored_by_row = [pl.Series([marks[row] for marks in stored_by_column]) for row in range(len(rows))]
    if any(labels):  # The header is the first variable.
        names = [corner, *names]
        rows = [labels, *rows]
        stored_by_row = [pl.Series([False] * len(labels)), *stored_by_row]

    if any(map(_is_value, names)) or any(name.lower() in MISSING_VALUE_WORDS for name in names[1:]):
        return None
    if len(names) < 2 or len(set(names)) < len(names) or not all(map(_is_value, rows[0])):
        return None
    ages_or_years = parse_ages_or_years(rows[0])
    if None not in ages_or_years:
        if min(label or 0 for label in ages_or_years) >= MIN_YEAR_LABEL:
            names[0] = "year"
        elif _CORNER_HEADER.fullmatch(names[0]):
            names[0] = "age"
    transposed = pl.DataFrame({str(index): row for index, row in enumerate(rows)})
    return CellGrid(
        headers=names,
        cells=transposed,
        row_numbers=pl.int_range(2, len(labels) + 2, eager=True),
        stored_as_number=dict(zip(transposed.columns, stored_by_row, strict=True)),
        is_transposed=True,
    )


def _find_header(rows: list[list[str]]) -> tuple[list[str], int]:
    """Return the headers, and how many rows come before the data.

    The lower half of the rows is taken to be data, and shows which columns hold numbers. Of the rows above
    the data, the fullest is the header. A row of units below the header is joined to it, as in "weight (kg)".
    If no row is above the data, the headers are empty.
    """
    lower_rows = rows[len(rows) // 2 :]
    width = Counter(map(len, lower_rows)).most_common(1)[0][0]

    def cell(row: list[str], column: int) -> str:
        return row[column] if column < len(row) else ""

    # For each column, its cells in the lower half that are not missing.
    samples = [
        [row[column] for row in lower_rows if cell(row, column).lower() not in MISSING_VALUE_WORDS]
        for column in range(width)
    ]
    used = [column for column, cells in enumerate(samples) if cells]
    numeric = [column for column in used if 2 * sum(map(_is_value, samples[column])) > len(samples[column])]
    numeric = numeric or used

    def is_data(row: list[str]) -> bool:
        """Whether a row is like those of the lower half, and is not a title or a header."""
        has_empty_corner = (
            len(used) > 2 and not cell(row, used[0]) and len(samples[used[0]]) == len(lower_rows)
        )
        if has_empty_corner and None not in parse_ages_or_years([cell(row, column) for column in used[1:]]):
            return False  # This is a wide table's header of ages or years.
        values = [cell(row, column) for column in numeric]
        if not any(map(_is_value, values)):
            return False
        shares_a_label = any(cell(row, column) in samples[column] for column in used if column not in numeric)
        return shares_a_label or all(
            _is_value(value) or value.lower() in MISSING_VALUE_WORDS for value in values
        )

    def filled_count(index: int) -> int:
        return sum(bool(cell(rows[index], column)) for column in used)

    def header_rank(index: int) -> tuple[int, int, int]:
        """Rank a row as the header: by its filled cells, then its words over numbers, then how low it is."""
        word_count = sum(not _is_value(cell(rows[index], column)) for column in numeric)
        return filled_count(index), word_count, index

    data_rows = [index for index, row in enumerate(rows) if is_data(row)] or [1]
    full_data_rows = (index for index in data_rows if index < len(rows) and filled_count(index) == len(used))
    first_data = next(full_data_rows, data_rows[0])
    candidates = [index for index in range(first_data) if index not in data_rows]
    if not candidates:
        return [""] * width, 0

    has_unit_row = (
        first_data > 1
        and all(_UNIT_CELL.fullmatch(text) for text in rows[first_data - 1] if text)
        and filled_count(first_data - 2) >= max(len(used), 2)
        and "year" not in rows[first_data - 1]
    )
    if has_unit_row and len(candidates) > 1:
        candidates.pop()
    header_index = max(candidates, key=header_rank)
    header_row = rows[header_index]
    headers = [cell(header_row, column) for column in range(max(width, len(header_row)))]
    if has_unit_row and header_index == first_data - 2:
        units = [cell(rows[first_data - 1], column).strip("()[]-") for column in range(len(headers))]
        headers = [
            f"{header} ({unit})" if unit else header for header, unit in zip(headers, units, strict=True)
        ]
        return headers, first_data
    return headers, header_index + 1


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, an age or a date. R's column names, such as "X1990" and "V1", are not."""
    is_age = (parse_age_or_year(cell) is not None and cell[:1] not in "xXvV") or is_plus_group(cell)
    return (
        looks_numeric(cell) or is_age or re.fullmatch(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}.*", cell) is not None
    )

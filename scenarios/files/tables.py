"""Reads a table from a file, a data frame or an array. All of limanda's tables are read here.

`read_table` recognises the format, has its cells extracted as a `CellGrid`, and wraps them in a
`DataTable`. That class finds columns by name, and parses a column only when it is asked for, so a
column that is not used cannot stop the reading. Its errors name the file, the row and the column.
"""

import io
import math
import os
import re
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Literal, NoReturn

import numpy as np
import polars as pl
from attrs import define, evolve

from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios.files import numbers
from limanda.scenarios.files.cell_grid import MAX_COLUMNS, CellGrid, grid_from_text
from limanda.scenarios.files.frames import grid_from_python
from limanda.scenarios.files.workbooks import grid_from_workbook, is_workbook
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.files import decode_text, read_bytes

type TableSource = Any
"""What `read_table` accepts: a path, a polars or pandas frame, a NumPy array, or a `DataTable`."""
_UNIT_SUFFIX = re.compile(
    r"\s*[(\[]([^)\]]*)[)\]]\s*$|(?: in)?[ _.,]+(mm|cm|g|grams|kg|t|tonnes|millions)$", re.IGNORECASE
)
"""Matches the unit at the end of a header, as in "Weight (kg)", "weight_kg" or "weight in kg"."""


@define(eq=False, slots=False, repr=False)
class DataTable:
    """A table of a user's data, with methods that find its columns and read them as numbers or labels.

    `read_table` makes one. A header is found whatever its letter case, spaces and unit. The methods take a
    `column` as its index from 0, which `find` and `column` return.
    """

    name: str
    """The name by which errors call the table, which is usually the path of its file."""
    _grid: CellGrid
    _decimal: str | None = None
    """The decimal mark, if the user has given one."""
    _separator: str = ","
    """The separator between the cells of a text file, which is a clue to the decimal mark."""
    missing: tuple[float, ...] | None = None
    """The numbers that stand for a missing value, such as -9, if the user has given any."""

    @property
    def headers(self) -> list[str]:
        """The header of each column, which is empty for a column without one."""
        return self._grid.headers

    @property
    def title(self) -> str:
        """The text above the header, and any notes near the top of the file."""
        return self._grid.title

    def find(self, *names: str) -> int | None:
        """Return the index of the column with the first of these names that matches any, or None.

        An exact match is tried first, then one that ignores letter case and punctuation, and then one that
        also ignores a unit. Two columns that match equally well are an error.
        """
        for name in names:
            spellings = (name, _normalise_header(name))
            for simplify in (str, _normalise_header, _normalise_without_unit):
                matches = [
                    column
                    for column, header in enumerate(self.headers)
                    if simplify(header) in spellings and header
                ]
                if len(matches) > 1:
                    listing = " and ".join(repr(self.headers[column]) for column in matches[:2])
                    raise InputError(f"{self.name}: {name!r} could be either of the columns {listing}")
                if matches:
                    return matches[0]
        return None

    def column(self, name: str) -> int:
        """Return the index of the column with this name, or raise an error that suggests a similar name."""
        if (column := self.find(name)) is None:
            raise InputError(
                f"{self.name}: {unknown_name_message('column', name, filter(None, self.headers))}"
            )
        return column

    def unit(self, column: int) -> str | None:
        """Return the unit in a column's header in lower case, such as "kg" for "Weight (kg)", or None."""
        match = _UNIT_SUFFIX.search(self.headers[column])
        return (match[1] or match[2] or "").strip().lower() if match else None

    def label_of(self, column: int) -> int | None:
        """Return the age or year that heads a column of a wide table, or None for any other header."""
        return self._header_ages_or_years[column]

    def has_plus_group(self) -> bool:
        """Whether any header or cell is a plus group's age, such as "10+"."""
        text_cells = (cell for cells in self._grid.cells.select(pl.col(pl.String)) for cell in cells.unique())
        return any(
            numbers.is_plus_group(_UNIT_SUFFIX.sub("", text or ""))
            for text in chain(self.headers, text_cells)
        )

    def has_percent_signs(self, column: int) -> bool:
        """Whether any cell of a column ends in "%"."""
        return bool(self._grid.cells[:, column].cast(pl.String).str.ends_with("%").any())

    def split(self, column: int) -> dict[str, DataTable]:
        """Return a table of the rows for each label in a column, such as each fleet, without that column."""
        labels = self._grid.cells[:, column].cast(pl.String).fill_null("")
        other_columns = self._grid.drop_column(column)
        if labels.n_unique() > MAX_COLUMNS:
            raise InputError(
                f"{self.name}: {self.headers[column]!r} has over {MAX_COLUMNS:,} different labels"
            )
        return {
            label: evolve(self, grid=other_columns.filter_rows(labels == label))
            for label in labels.unique(maintain_order=True)
        }

    def rows_named(self, name: str) -> DataTable | None:
        """Return the rows of one variable, in a table that has its variables' names in a column, or None."""
        wanted = _normalise_header(name)
        if not wanted:
            return None
        for column, cells in enumerate(self._grid.cells):
            if cells.dtype != pl.String:
                continue
            for label in cells.drop_nulls().unique():
                if _normalise_without_unit(label) == wanted:
                    return self.split(column)[label]
        return None

    def has_numbers(self, column: int) -> bool:
        """Whether any of the first 1,000 cells of a column looks like a number."""
        return any(
            numbers.looks_numeric(cell or "") for cell in self._grid.cells[:1000, column].cast(pl.String)
        )

    def labels(self, column: int) -> pl.Series:
        """Return a column to group by: as integers if it holds only whole numbers, and otherwise unchanged.

        Words for a missing value become null. Labels such as "007" stay text, since an integer would lose
        their zeros.
        """
        cells = self._grid.cells[:, column]
        if cells.dtype == pl.String:
            is_missing = cells.str.to_lowercase().is_in(("", "na", "n/a", "#n/a", "null", "nan"))
            text = cells.set(is_missing, None)
            without_decimal_zero = text.str.replace(r"^(-?\d+)[.,]0$", "$1")
            integers = without_decimal_zero.cast(pl.Int64, strict=False)
            cells = integers if integers.cast(pl.String).equals(without_decimal_zero) else text
        elif cells.dtype.is_float() and (cells.drop_nulls() % 1 == 0).all():
            cells = cells.cast(pl.Int64)
        return cells.alias(_normalise_header(self.headers[column]) or self.headers[column])

    def numbers(self, column: int, low: float = -math.inf, high: float = math.inf) -> pl.Series:
        """Return a column as floats, with null where a value is missing.

        A cell that is not a finite number from `low` to `high` is an error.
        """
        cells = self._grid.cells[:, column]
        values = cells.cast(pl.Float64) if cells.dtype.is_numeric() else self._parse_column(column)
        if self.missing:
            values = values.set(values.is_in(self.missing).fill_null(False), None)
        self.refuse(column, ~values.is_finite(), "is not a finite number")
        self.refuse(column, values < low, f"is below {low:g}")
        could_be_percent = high == 1 and (values <= 100).all()
        hint = ". Is it in percent? Then give scale = 0.01" if could_be_percent else ""
        self.refuse(column, values > high, f"is above {high:g}{hint}")
        return values

    def wholes(self, column: int, what: Literal["age", "year"]) -> list[int]:
        """Return a column of ages or years as integers. Any other cell is an error, which mentions `what`."""
        cells = self._grid.cells[:, column].cast(pl.String).fill_null("")
        labels = numbers.parse_ages_or_years(cells.to_list())
        is_wrong = pl.Series([label is None for label in labels])
        self.refuse(column, is_wrong, f"is not {'an' if what == 'age' else 'a'} {what}")
        return [label for label in labels if label is not None]

    def years_of_dates(self, column: int) -> list[int]:
        """Return the year of each date in a column. The order of day and month does not matter."""
        cells = self._grid.cells[:, column].cast(pl.String)
        years = cells.str.extract(r"(?:^|\D)(\d{4})(?:\D|$|\d{4}$)").cast(pl.Int64)
        self.refuse(column, years.is_null(), "is not a date with a year of four digits")
        return years.to_list()

    def refuse(self, column: int, wrong: pl.Series, problem: str) -> None:
        """Raise an error for the first cell of a column that `wrong` marks, if it marks any.

        The message quotes the cell and goes on with `problem`, as in "'abc' is not a number".
        """
        if wrong.any():
            row = wrong.fill_null(False).arg_true()[0]
            self.fail(row, column, f"{self._grid.cells[row, column]!r} {problem}")

    def fail(self, at: int, column: int, problem: str) -> NoReturn:
        """Raise an error about the cell in row `at` (from 0), giving its row and column as in the file."""
        header = repr(self.headers[column]) if self.headers[column] else column + 1
        number = self._grid.row_numbers[at]
        file_row, file_column = (header, number) if self._grid.is_transposed else (number, header)
        raise InputError(f"{self.name}, row {file_row}, column {file_column}: {problem}")

    def __len__(self) -> int:
        return self._grid.cells.height

    def __repr__(self) -> str:
        return f"<table {self.name}: {len(self):,} rows of {', '.join(self.headers)}>"

    def _parse_column(self, column: int) -> pl.Series:
        """Convert a column of text to floats. A cell such as "50%" becomes 0.5."""
        cells = self._grid.cells[:, column].cast(pl.String)
        stored_numbers, text = self._split_stored_and_text(cells)
        is_percent = text.str.ends_with("%").fill_null(False)
        text = numbers.clean_number_text(text.str.replace(r"(\d)\s?%$", "$1"))
        values = numbers.parse_floats(text, self._decimal_mark(column, text))
        self.refuse(column, values.is_null() & text.is_not_null(), "is not a number")
        return (values / 100).zip_with(is_percent, values).fill_null(stored_numbers)

    def _split_stored_and_text(self, cells: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Split a column into the cells that were stored as numbers and the text, each padded with null."""
        is_stored = self._grid.stored_as_number.get(cells.name, pl.repeat(False, len(cells), eager=True))
        stored_numbers = cells.set(~is_stored, None).cast(pl.Float64, strict=False).fill_nan(None)
        return stored_numbers, cells.set(is_stored, None)

    @cached_property
    def _header_ages_or_years(self) -> list[int | None]:
        return numbers.parse_ages_or_years([_UNIT_SUFFIX.sub("", header) for header in self.headers])

    def _decimal_mark(self, column: int, cells: pl.Series) -> str:
        """Return a column's decimal mark: the user's, or the one that the column or else the file shows.

        If nothing settles whether "1,234" is a little over one or over a thousand, that is an error.
        "1.234" is taken to have a decimal point, unless there is a sign that points separate thousands.
        """
        if self._decimal:
            return self._decimal
        marks = numbers.detect_decimal_marks(cells)
        if len(marks) == 2:
            self.refuse(
                column, cells.str.contains(",", literal=True), "has a comma, and other rows a decimal point"
            )
        ambiguous_commas = numbers.has_ambiguous_mark(cells, ",")
        ambiguous_points = numbers.has_ambiguous_mark(cells, ".")
        ambiguous = ambiguous_commas | ambiguous_points
        if not marks and ambiguous.any():
            marks = self._decimal_marks_in_file
            # In a comma-separated file, another column's "1,2" is as likely to be a list as a number.
            may_be_lists = marks == {","} and self._separator == "," and ambiguous_points.any()
            if len(marks) != 1 or may_be_lists:
                # Beside a cell such as 950, a cell such as 1.234 may well be over a thousand.
                has_hundreds = self._separator != "," and cells.str.contains(r"^\d{3}$").any()
                points_are_in_doubt = self._separator == ";" or "," in marks or has_hundreds
                self.refuse(
                    column,
                    ambiguous if points_are_in_doubt else ambiguous_commas,
                    'could have a decimal mark or a thousands separator; give decimal "." or ","',
                )
        return "," if marks == {","} else "."

    @cached_property
    def _decimal_marks_in_file(self) -> set[str]:
        """The decimal marks of which any column of text leaves no doubt."""
        marks: set[str] = set()
        for cells in self._grid.cells:
            if cells.dtype == pl.String:
                _, text = self._split_stored_and_text(cells)
                marks |= numbers.detect_decimal_marks(numbers.clean_number_text(text))
        return marks


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: float | Sequence[float] | None = None,
) -> DataTable:
    """Read a table from a file, a data frame or an array.

    The encoding, separator, decimal mark and header are found from the content. The options are needed only
    where the file leaves a doubt, and an error then asks for them.

    Parameters
    ----------
    source
        The path of a CSV, TSV, spaced text, Excel or Parquet file. Or a polars or pandas frame, or a NumPy
        array.
    sheet
        The name of the sheet to read from a workbook.
    decimal
        The decimal mark, "." or ",", for a table in which "1,234" could be read either way.
    encoding
        The code page of a text file that is not Unicode, such as "cp1250".
    missing
        Codes for a missing value, such as -9 or `[-9, 999]`. An empty list says that there are none.

    Returns
    -------
    DataTable
        The table, which is accepted wherever a table's path or a frame is, as by `read_values`.
    """
    require_decimal_mark(decimal)
    with errors_under_key("missing"):
        codes = None if missing is None else tuple(map(NumberInRange(), np.ravel(missing).tolist()))
    if isinstance(source, DataTable):
        return source if codes is None else evolve(source, missing=codes)
    if not isinstance(source, str | os.PathLike):
        return DataTable("the table", grid_from_python(source, "the table"), decimal, missing=codes)
    name = str(source)
    content = read_bytes(Path(source).expanduser())
    if is_workbook(content):
        return DataTable(name, grid_from_workbook(content, name, sheet), decimal, missing=codes)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}")
    if content.startswith(b"PAR1"):
        try:
            frame = pl.read_parquet(io.BytesIO(content))
            return DataTable(name, grid_from_python(frame, name), decimal, missing=codes)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{name} cannot be read as Parquet: {error}") from None
    grid, separator = grid_from_text(decode_text(content, name, encoding), name, decimal)
    return DataTable(name, grid, decimal, separator, missing=codes)


def require_decimal_mark(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: expected "." or ",", got {decimal!r}')


def is_frame(value: object) -> bool:
    """Whether a value is a table in memory. A pandas object is recognised without importing pandas."""
    return isinstance(value, pl.DataFrame | pl.LazyFrame | DataTable) or hasattr(value, "reset_index")


def _normalise_header(header: str) -> str:
    """Simplify a header's letter case and punctuation, so that "Stock Wt." becomes "stock_wt"."""
    return re.sub(r"[\W_]+", "_", header.lower()).strip("_")


def _normalise_without_unit(header: str) -> str:
    return _normalise_header(_UNIT_SUFFIX.sub("", header))

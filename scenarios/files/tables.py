"""The one table reader, for files and for frames and arrays from Python."""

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
"""A path, a polars or pandas frame, a NumPy array, or a `SettingsTable`."""
_UNIT_SUFFIX = re.compile(
    r"\s*[(\[]([^)\]]*)[)\]]\s*$|(?: in)?[ _.,]+(mm|cm|g|grams|kg|t|tonnes|millions)$", re.IGNORECASE
)


@define(eq=False, slots=False, repr=False)
class SettingsTable:
    """Columns under their headers. A header is found whatever its letter case, spaces and unit."""

    name: str
    _grid: CellGrid
    _decimal: str | None = None
    _separator: str = ","
    missing: tuple[float, ...] | None = None
    """The numbers that stand for a missing value, if the user has said."""

    @property
    def headers(self) -> list[str]:
        return self._grid.headers

    @property
    def title(self) -> str:
        return self._grid.title

    def find(self, *names: str) -> int | None:
        """The position of the column with the first of these names that there is."""
        for name in names:
            for same in (
                str,
                _normalise_header,
                lambda header: _normalise_header(_UNIT_SUFFIX.sub("", header)),
            ):
                found = [
                    at
                    for at, header in enumerate(self.headers)
                    if same(header) in (name, _normalise_header(name)) and header
                ]
                if len(found) > 1:
                    listing = " and ".join(repr(self.headers[at]) for at in found[:2])
                    raise InputError(f"{self.name}: {name!r} could be either of the columns {listing}")
                if found:
                    return found[0]
        return None

    def column(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise InputError(
                f"{self.name}: {unknown_name_message('column', name, filter(None, self.headers))}"
            )
        return found

    def unit(self, column: int) -> str | None:
        match = _UNIT_SUFFIX.search(self.headers[column])
        return (match[1] or match[2] or "").strip().lower() if match else None

    def label_of(self, column: int) -> int | None:
        """The age or year that a column is for, in a wide table."""
        return self._header_ages_or_years[column]

    def has_plus_group(self) -> bool:
        """Whether a header or a cell is an age such as "10+"."""
        text = (cell for cells in self._grid.cells.select(pl.col(pl.String)) for cell in cells.unique())
        return any(
            numbers.is_plus_group(_UNIT_SUFFIX.sub("", each or "")) for each in chain(self.headers, text)
        )

    def has_percent_signs(self, column: int) -> bool:
        return bool(self._grid.cells[:, column].cast(pl.String).str.ends_with("%").any())

    def split(self, column: int) -> dict[str, SettingsTable]:
        """A table for each label in a column, without that column."""
        labels, rest = (
            self._grid.cells[:, column].cast(pl.String).fill_null(""),
            self._grid.drop_column(column),
        )
        if labels.n_unique() > MAX_COLUMNS:
            raise InputError(
                f"{self.name}: {self.headers[column]!r} has over {MAX_COLUMNS:,} different labels"
            )
        return {
            label: evolve(self, grid=rest.filter_rows(labels == label))
            for label in labels.unique(maintain_order=True)
        }

    def rows_named(self, name: str) -> SettingsTable | None:
        """Those of one variable, in a table that has its variables' names in a column."""
        for at, cells in enumerate(self._grid.cells):
            labels = cells.drop_nulls().unique() if cells.dtype == pl.String else ()
            for label in (
                each
                for each in labels
                if _normalise_header(_UNIT_SUFFIX.sub("", each)) == _normalise_header(name) != ""
            ):
                return self.split(at)[label]
        return None

    def has_numbers(self, column: int) -> bool:
        return any(
            numbers.looks_numeric(cell or "") for cell in self._grid.cells[:1000, column].cast(pl.String)
        )

    def labels(self, column: int) -> pl.Series:
        """A column to group by: whole numbers if it holds nothing else, and otherwise as it stands."""
        cells = self._grid.cells[:, column]
        if cells.dtype == pl.String:
            text = cells.set(cells.str.to_lowercase().is_in(("", "na", "n/a", "#n/a", "null", "nan")), None)
            cells = text.str.replace(r"^(-?\d+)[.,]0$", "$1")
            whole = cells.cast(pl.Int64, strict=False)
            cells = whole if whole.cast(pl.String).equals(cells) else text
        elif cells.dtype.is_float() and (cells.drop_nulls() % 1 == 0).all():
            cells = cells.cast(pl.Int64)
        return cells.alias(_normalise_header(self.headers[column]) or self.headers[column])

    def numbers(self, column: int, low: float = -math.inf, high: float = math.inf) -> pl.Series:
        """A column as floats within a range, with null where a value is missing."""
        cells = self._grid.cells[:, column]
        values = cells.cast(pl.Float64) if cells.dtype.is_numeric() else self._parse_column(column)
        values = values.set(values.is_in(self.missing).fill_null(False), None) if self.missing else values
        self.refuse(column, ~values.is_finite(), "is not a finite number")
        self.refuse(column, values < low, f"is below {low:g}")
        percent = high == 1 and (values <= 100).all()
        self.refuse(
            column,
            values > high,
            f"is above {high:g}" + ". Is it in percent? Then give scale = 0.01" * percent,
        )
        return values

    def wholes(self, column: int, what: Literal["age", "year"]) -> list[int]:
        """A column of ages or years."""
        found = numbers.parse_ages_or_years(
            self._grid.cells[:, column].cast(pl.String).fill_null("").to_list()
        )
        self.refuse(
            column,
            pl.Series([each is None for each in found]),
            f"is not {'an' if what == 'age' else 'a'} {what}",
        )
        return [each for each in found if each is not None]

    def years_of_dates(self, column: int) -> list[int]:
        """Only the year is needed, so the order of day and month does not matter."""
        cells = self._grid.cells[:, column].cast(pl.String)
        years = cells.str.extract(r"(?:^|\D)(\d{4})(?:\D|$|\d{4}$)").cast(pl.Int64)
        self.refuse(column, years.is_null(), "is not a date with a year of four digits")
        return years.to_list()

    def refuse(self, column: int, wrong: pl.Series, problem: str) -> None:
        """Stop at the first row that is marked."""
        if wrong.any():
            at = wrong.fill_null(False).arg_true()[0]
            self.fail(at, column, f"{self._grid.cells[at, column]!r} {problem}")

    def fail(self, at: int, column: int, problem: str) -> NoReturn:
        header = repr(self.headers[column]) if self.headers[column] else column + 1
        row, across = (
            (header, self._grid.row_numbers[at])
            if self._grid.is_transposed
            else (self._grid.row_numbers[at], header)
        )
        raise InputError(f"{self.name}, row {row}, column {across}: {problem}")

    def __len__(self) -> int:
        return self._grid.cells.height

    def __repr__(self) -> str:
        return f"<table {self.name}: {len(self):,} rows of {', '.join(self.headers)}>"

    def _parse_column(self, column: int) -> pl.Series:
        cells = self._grid.cells[:, column].cast(pl.String)
        stored, text = self._split_stored_and_text(cells)
        in_percent = text.str.ends_with("%").fill_null(False)
        text = numbers.clean_number_text(text.str.replace(r"(\d)\s?%$", "$1"))
        values = numbers.parse_floats(text, self._decimal_mark(column, text))
        self.refuse(column, values.is_null() & text.is_not_null(), "is not a number")
        return (values / 100).zip_with(in_percent, values).fill_null(stored)

    def _split_stored_and_text(self, cells: pl.Series) -> tuple[pl.Series, pl.Series]:
        """The cells of a column that were stored as numbers, and the others."""
        marks = self._grid.stored_as_number.get(cells.name, pl.repeat(False, len(cells), eager=True))
        return cells.set(~marks, None).cast(pl.Float64, strict=False).fill_nan(None), cells.set(marks, None)

    @cached_property
    def _header_ages_or_years(self) -> list[int | None]:
        return numbers.parse_ages_or_years([_UNIT_SUFFIX.sub("", header) for header in self.headers])

    def _decimal_mark(self, column: int, cells: pl.Series) -> str:
        """The decimal mark: as given, or as this column shows, or as the rest of the file does."""
        if self._decimal:
            return self._decimal
        marks = numbers.detect_decimal_marks(cells)
        if len(marks) == 2:
            self.refuse(
                column, cells.str.contains(",", literal=True), "has a comma, and other rows a decimal point"
            )
        commas, points = numbers.has_ambiguous_mark(cells, ","), numbers.has_ambiguous_mark(cells, ".")
        if not marks and (commas | points).any():
            marks = self._decimal_marks_in_file
            # Between commas, another column's "1,2" is as likely to be a list.
            if len(marks) != 1 or (marks == {","} and self._separator == "," and points.any()):
                beside_hundreds = self._separator != "," and cells.str.contains(r"^\d{3}$").any()
                doubtful = (
                    commas | points if self._separator == ";" or "," in marks or beside_hundreds else commas
                )
                self.refuse(
                    column,
                    doubtful,
                    'could have a decimal mark or a thousands separator; give decimal "." or ","',
                )
        return marks.pop() if len(marks := set(marks)) == 1 else "."

    @cached_property
    def _decimal_marks_in_file(self) -> set[str]:
        text = (
            self._split_stored_and_text(cells)[1] for cells in self._grid.cells if cells.dtype == pl.String
        )
        return {
            mark for cells in text for mark in numbers.detect_decimal_marks(numbers.clean_number_text(cells))
        }


def read_table(
    source: TableSource,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    missing: float | Sequence[float] | None = None,
) -> SettingsTable:
    """Read CSV, TSV, spaced text, a workbook, Parquet, a polars or pandas frame, or a NumPy array.

    The options are needed only where the file leaves a doubt, and the error then asks for them. `missing`
    are codes such as -9 or 999, or an empty list to say that there are none.
    """
    require_decimal_mark(decimal)
    with errors_under_key("missing"):
        codes = None if missing is None else tuple(map(NumberInRange(), np.ravel(missing).tolist()))
    if isinstance(source, SettingsTable):
        return source if codes is None else evolve(source, missing=codes)
    if not isinstance(source, str | os.PathLike):
        return SettingsTable("the table", grid_from_python(source, "the table"), decimal, missing=codes)
    name, content = str(source), read_bytes(Path(source).expanduser())
    if is_workbook(content):
        return SettingsTable(name, grid_from_workbook(content, name, sheet), decimal, missing=codes)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}")
    if content.startswith(b"PAR1"):
        try:
            return SettingsTable(
                name, grid_from_python(pl.read_parquet(io.BytesIO(content)), name), decimal, missing=codes
            )
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{name} cannot be read as Parquet: {error}") from None
    grid, separator = grid_from_text(decode_text(content, name, encoding), name, decimal)
    return SettingsTable(name, grid, decimal, separator, codes)


def require_decimal_mark(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: expected "." or ",", got {decimal!r}')


def is_frame(value: object) -> bool:
    return isinstance(value, pl.DataFrame | pl.LazyFrame | SettingsTable) or hasattr(value, "reset_index")


def _normalise_header(header: str) -> str:
    return re.sub(r"[\W_]+", "_", header.lower()).strip("_")

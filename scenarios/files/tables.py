"""The one table reader, for files and for frames and arrays from Python."""

from __future__ import annotations

import io
import math
import os
import re
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np
import polars as pl
from attrs import define

from limanda.scenarios.files import numbers
from limanda.scenarios.files.grid import Grid, from_text, from_workbook
from limanda.scenarios.files.text import decode, read_bytes
from limanda.sim.errors import InputError, unknown

Source: TypeAlias = Any
"""A path, a polars or pandas frame, a NumPy array, or a `Table`."""
_UNIT = re.compile(
    r"\s*[(\[]([^)\]]*)[)\]]\s*$|(?: in)?[ _.,]+(mm|cm|g|grams|kg|t|tonnes|millions)$", re.IGNORECASE
)


@define(eq=False, slots=False, repr=False)
class Table:
    """Columns under their headers. A header is found whatever its letter case, spaces and unit."""

    name: str
    _grid: Grid
    _decimal: str | None = None
    _separator: str = ","

    @property
    def headers(self) -> list[str]:
        return self._grid.headers

    def find(self, *names: str) -> int | None:
        """The position of the column with the first of these names that there is."""
        for name in names:
            for same in (str, _plain, lambda header: _plain(_UNIT.sub("", header))):
                found = [
                    at
                    for at, header in enumerate(self.headers)
                    if same(header) in (name, _plain(name)) and header
                ]
                if len(found) > 1:
                    listing = " and ".join(repr(self.headers[at]) for at in found[:2])
                    raise InputError(f"{self.name}: {name!r} could be either of the columns {listing}")
                if found:
                    return found[0]
        return None

    def column(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.name}: {unknown('column', name, filter(None, self.headers))}")
        return found

    def unit(self, column: int) -> str | None:
        match = _UNIT.search(self.headers[column])
        return (match[1] or match[2] or "").strip().lower() if match else None

    def label_of(self, column: int) -> int | None:
        """The age or year that a column is for, in a wide table."""
        return numbers.whole_in(_UNIT.sub("", self.headers[column]))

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
        return cells.alias(_plain(self.headers[column]) or self.headers[column])

    def numbers(self, column: int, low: float = -math.inf, high: float = math.inf) -> pl.Series:
        """A column as floats within a range, with null where a value is missing."""
        cells = self._grid.cells[:, column]
        if cells.dtype.is_numeric():
            values = cells.cast(pl.Float64).fill_nan(None)
        else:
            cells = numbers.tidy(cells.cast(pl.String).str.strip_chars())
            values = numbers.parse(cells, self._mark(column, cells))
            self.refuse(column, values.is_null() & cells.is_not_null(), "is not a number")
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
        found = [numbers.whole_in(cell or "") for cell in self._grid.cells[:, column].cast(pl.String)]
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
        raise InputError(f"{self.name}, row {self._grid.rows[at]}, column {header}: {problem}")

    def __len__(self) -> int:
        return self._grid.cells.height

    def __repr__(self) -> str:
        return f"<table {self.name}: {len(self):,} rows of {', '.join(self.headers)}>"

    def _mark(self, column: int, cells: pl.Series) -> str:
        """The decimal mark: as given, or as this column shows, or as the rest of the file does."""
        if self._decimal:
            return self._decimal
        marks = numbers.decimal_marks(cells)
        if len(marks) == 2:
            self.refuse(
                column, cells.str.contains(",", literal=True), "has a comma, and other rows a decimal point"
            )
        commas, points = numbers.unclear(cells, ","), numbers.unclear(cells, ".")
        if not marks and (commas | points).any():
            marks = self._marks_in_file
            if len(marks) != 1:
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
    def _marks_in_file(self) -> set[str]:
        text = (cells for cells in self._grid.cells if cells.dtype == pl.String)
        return {mark for cells in text for mark in numbers.decimal_marks(numbers.tidy(cells))}


def read_table(
    source: Source, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> Table:
    """Read CSV, TSV, spaced text, a workbook, Parquet, a polars or pandas frame, or a NumPy array.

    The options are needed only where the file leaves a doubt, and the error then asks for them.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal: expected "." or ",", got {decimal!r}')
    if isinstance(source, Table):
        return source
    if not isinstance(source, str | os.PathLike):
        return Table("the table", _from_python(source), decimal)
    name, content = str(source), read_bytes(Path(source).expanduser())
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Table(name, from_workbook(content, name, sheet), decimal)
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {sheet!r}")
    if content.startswith(b"PAR1"):
        try:
            return Table(name, _from_python(pl.read_parquet(io.BytesIO(content))), decimal)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            raise InputError(f"{name} cannot be read as Parquet: {error}") from None
    grid, separator = from_text(decode(content, name, encoding), name, decimal)
    return Table(name, grid, decimal, separator)


def is_frame(value: object) -> bool:
    return isinstance(value, pl.DataFrame | pl.LazyFrame | Table) or hasattr(value, "reset_index")


def _from_python(source: Any) -> Grid:
    columns: list[tuple[Any, Any]]
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        columns = [(each.name, each) for each in source.lazy().collect()]
    elif hasattr(source, "reset_index"):
        frame = (
            source if source.ndim > 1 else source.to_frame("value" if source.name is None else source.name)
        )
        levels = [
            (name or "", frame.index.get_level_values(at).to_series())
            for at, name in enumerate(frame.index.names)
        ]
        counts_rows = not any(frame.index.names) and list(frame.index) == list(range(len(frame)))
        columns = [
            (name, _from_pandas(cells)) for name, cells in (*([] if counts_rows else levels), *frame.items())
        ]
    else:
        array = np.asarray(source)
        if array.dtype.names:
            columns = [(name, array[name]) for name in array.dtype.names]
        elif array.ndim in (1, 2) and array.dtype.kind in "fiuU":
            columns = [("", cells) for cells in np.atleast_2d(array.T)]
        else:
            raise InputError(f"expected a path, a frame or an array of numbers, got {type(source).__name__}")
    cells = pl.DataFrame([pl.Series(str(at), values) for at, (_, values) in enumerate(columns)])
    if cells.is_empty():
        raise InputError("the table has no rows")
    cells = cells.select(each for each in cells.columns if not cells[each].dtype.is_nested())
    headers = [str(columns[int(at)][0]).strip() for at in cells.columns]
    return Grid(headers, cells, pl.int_range(1, cells.height + 1, eager=True))


def _from_pandas(cells: Any) -> pl.Series:
    if cells.dtype.kind in "fiu":
        return pl.Series(cells.to_numpy(float, na_value=np.nan), nan_to_null=True)
    return pl.Series(
        [None if gap else str(cell) for cell, gap in zip(cells, cells.isna(), strict=True)], dtype=pl.String
    )


def _plain(header: str) -> str:
    return re.sub(r"[\W_]+", "_", header.lower()).strip("_")

"""Converts polars and pandas frames, NumPy arrays and lists to the `CellGrid` that the table reader uses.

Each cell keeps its type: a number stays a number, and text stays text even if it looks like a number. So the
ICES rectangle "37E5" is not mistaken for 3,700,000. `read_table` calls `grid_from_python` for any source
that is not a path, and for Parquet files.
"""

import datetime as dt
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from limanda.scenarios.files.cell_grid import CellGrid, normalise_grid
from limanda.sim.errors import InputError

GridColumn = tuple[pl.Series, pl.Series | None]
"""A column's cells and, if it may mix text and numbers, marks of the cells that are numbers."""


def grid_from_python(source: Any, name: str) -> CellGrid:
    """Make a grid from a frame, a series, an array or a list. Errors use `name`."""
    headers = []
    columns = {}
    stored_as_number = {}
    for index, (header, (values, is_number)) in enumerate(_extract_columns(source)):
        # pandas gives this name to an unnamed index when it writes Parquet.
        headers.append("" if header == "__index_level_0__" else str(header).strip())
        columns[str(index)] = values
        if is_number is not None:
            stored_as_number[str(index)] = is_number
    cells = pl.DataFrame(columns)
    if cells.is_empty():
        raise InputError(f"{name} has no rows")
    row_numbers = pl.int_range(1, cells.height + 1, eager=True)
    grid = CellGrid(headers, cells, row_numbers, stored_as_number)
    # Empty rows are dropped, except from a single column, where an empty row is a missing value.
    is_filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    if cells.width > 1 and is_filled.any():
        grid = grid.filter_rows(is_filled)
    return normalise_grid(grid, name)


def _extract_columns(source: Any) -> list[tuple[object, GridColumn]]:
    """Return the header and the cells of each column of a frame, a series, an array or a list."""
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return [(column.name, _from_polars(column)) for column in source.lazy().collect()]
    if isinstance(source, pl.Series):
        return [(source.name, _from_polars(source))]
    if hasattr(source, "reset_index"):  # This recognises pandas without importing it.
        return [(header, _from_pandas(cells)) for header, cells in _pandas_columns_with_index(source)]
    array = np.asanyarray(source, dtype=object if isinstance(source, list | tuple) else None)
    if array.dtype.names:
        return [(header, _from_numpy(array[header])) for header in array.dtype.names]
    if array.ndim not in (1, 2):
        raise InputError(f"expected a path, a frame or an array of numbers, got {type(source).__name__}")
    columns = np.ma.atleast_2d(np.ma.array(array, subok=False).T)
    return [("", _from_numpy(cells)) for cells in columns]


def _pandas_columns_with_index(source: Any) -> list[tuple[object, Any]]:
    """Return the columns of a pandas frame or series, led by its index unless that just counts the rows."""
    frame = source if source.ndim > 1 else source.to_frame("value" if source.name is None else source.name)
    index = frame.index
    if not any(index.names) and list(index) == list(range(len(frame))):
        return list(frame.items())
    levels = [
        (name or "", index.get_level_values(level).to_series()) for level, name in enumerate(index.names)
    ]
    return [*levels, *frame.items()]


def _from_polars(cells: pl.Series) -> GridColumn:
    """Convert a polars column, with null for NaN. An unreadable cell becomes its type, such as "<List>"."""
    dtype = cells.dtype
    if dtype.is_numeric() and not dtype.is_integer() and dtype != pl.Float64:
        # Converting by way of the shortest digits keeps a 32-bit 30.3 as 30.3, and not 30.299999237.
        return cells.cast(pl.String).cast(pl.Float64).fill_nan(None), None
    if dtype.is_float():
        return cells.fill_nan(None), None
    if dtype.is_numeric() or dtype in (pl.Date, pl.Datetime, pl.Boolean):
        return cells, None
    if dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null):
        return cells.cast(pl.String).str.strip_chars(), None
    if dtype == pl.Object:
        return _from_objects(cells)
    return pl.repeat(f"<{dtype.base_type()}>", len(cells), eager=True).set(cells.is_null(), None), None


def _from_pandas(cells: Any) -> GridColumn:
    """Convert a pandas column. Integers become floats, so that NaN can stand for a missing value."""
    if cells.dtype.kind in "fiu":
        dtype = getattr(cells.dtype, "numpy_dtype", cells.dtype) if cells.dtype.kind == "f" else float
        return _from_numpy(cells.to_numpy(dtype, na_value=np.nan))
    return _from_objects(
        None if is_missing else cell for cell, is_missing in zip(cells, cells.isna(), strict=True)
    )


def _from_numpy(cells: Any) -> GridColumn:
    """Convert one column of a NumPy array. A masked cell is a missing value."""
    gaps = np.ma.getmaskarray(cells)
    if cells.ndim > 1 or cells.dtype.kind not in "fiu":
        return _from_objects(None if gap.all() else cell for cell, gap in zip(cells, gaps, strict=True))
    values = np.asarray(cells, cells.dtype.newbyteorder("="))
    if values.dtype.kind == "f" and values.itemsize != 8:
        values = values.astype(str).astype(float)  # As in `_from_polars`, this keeps the shortest digits.
    return _from_polars(pl.Series(values).set(pl.Series(gaps), None))


def _from_objects(cells: Iterable[object]) -> GridColumn:
    """Convert a column of any Python objects to text, and mark the cells that were numbers."""
    values = list(cells)
    are_numbers = [isinstance(value, Real | Decimal) and not isinstance(value, bool) for value in values]
    text = [
        str(value).removesuffix(".0") if is_number else _as_text(value)
        for value, is_number in zip(values, are_numbers, strict=True)
    ]
    return pl.Series(text, dtype=pl.String), pl.Series(are_numbers, dtype=pl.Boolean)


def _as_text(cell: object) -> str | None:
    """Write a cell that is not a number as valid Unicode text. A time of midnight is left off a date."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, dt.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return None if cell is None else str(cell).encode(errors="replace").decode().strip()

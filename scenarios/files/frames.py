"""Frames and arrays as grids, each cell read as what it is."""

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
"""Its cells and, if it has both text and numbers, which are the numbers."""


def grid_from_python(source: Any, name: str) -> CellGrid:
    headers, columns = [], []
    for header, column in _extract_columns(source):
        headers.append("" if header == "__index_level_0__" else str(header).strip())
        columns.append(column)
    cells = pl.DataFrame({str(at): values for at, (values, _) in enumerate(columns)})
    if cells.is_empty():
        raise InputError(f"{name} has no rows")
    stored = {str(at): marks for at, (_, marks) in enumerate(columns) if marks is not None}
    grid = CellGrid(headers, cells, pl.int_range(1, cells.height + 1, eager=True), stored)
    filled = cells.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    return normalise_grid(grid.filter_rows(filled) if cells.width > 1 and filled.any() else grid, name)


def _extract_columns(source: Any) -> list[tuple[object, GridColumn]]:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return [(each.name, _from_polars(each)) for each in source.lazy().collect()]
    if isinstance(source, pl.Series):
        return [(source.name, _from_polars(source))]
    if hasattr(source, "reset_index"):
        return [(header, _from_pandas(cells)) for header, cells in _pandas_columns_with_index(source)]
    array = np.asanyarray(source, dtype=object if isinstance(source, list | tuple) else None)
    if array.dtype.names:
        return [(header, _from_numpy(array[header])) for header in array.dtype.names]
    if array.ndim not in (1, 2):
        raise InputError(f"expected a path, a frame or an array of numbers, got {type(source).__name__}")
    return [("", _from_numpy(cells)) for cells in np.ma.atleast_2d(np.ma.array(array, subok=False).T)]


def _pandas_columns_with_index(source: Any) -> list[tuple[object, Any]]:
    frame = source if source.ndim > 1 else source.to_frame("value" if source.name is None else source.name)
    index = frame.index
    levels = [(name or "", index.get_level_values(at).to_series()) for at, name in enumerate(index.names)]
    counts_rows = not any(index.names) and list(index) == list(range(len(frame)))
    return [*([] if counts_rows else levels), *frame.items()]


def _from_polars(cells: pl.Series) -> GridColumn:
    kind = cells.dtype
    if kind.is_numeric() and not kind.is_integer() and kind != pl.Float64:
        # By way of its shortest digits, so that a 32-bit 30.3 stays 30.3.
        return cells.cast(pl.String).cast(pl.Float64).fill_nan(None), None
    if kind.is_numeric() or kind in (pl.Date, pl.Datetime, pl.Boolean):
        return cells.fill_nan(None) if kind.is_float() else cells, None
    if kind in (pl.String, pl.Categorical, pl.Enum, pl.Null):
        return cells.cast(pl.String).str.strip_chars(), None
    if kind == pl.Object:
        return _from_objects(cells)
    return pl.repeat(f"<{kind.base_type()}>", len(cells), eager=True).set(cells.is_null(), None), None


def _from_pandas(cells: Any) -> GridColumn:
    if cells.dtype.kind in "fiu":
        kind = getattr(cells.dtype, "numpy_dtype", cells.dtype) if cells.dtype.kind == "f" else float
        return _from_numpy(cells.to_numpy(kind, na_value=np.nan))
    return _from_objects(None if gap else cell for cell, gap in zip(cells, cells.isna(), strict=True))


def _from_numpy(cells: Any) -> GridColumn:
    gaps = np.ma.getmaskarray(cells)
    if cells.ndim > 1 or cells.dtype.kind not in "fiu":
        return _from_objects(None if gap.all() else cell for cell, gap in zip(cells, gaps, strict=True))
    plain = np.asarray(cells, cells.dtype.newbyteorder("="))
    if plain.dtype.kind == "f" and plain.itemsize != 8:
        plain = plain.astype(str).astype(float)
    return _from_polars(pl.Series(plain).set(pl.Series(gaps), None))


def _from_objects(cells: Iterable[object]) -> GridColumn:
    values = list(cells)
    stored = [isinstance(each, Real | Decimal) and not isinstance(each, bool) for each in values]
    text = [
        str(each).removesuffix(".0") if is_number else _as_text(each)
        for each, is_number in zip(values, stored, strict=True)
    ]
    return pl.Series(text, dtype=pl.String), pl.Series(stored, dtype=pl.Boolean)


def _as_text(cell: object) -> str | None:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, dt.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return None if cell is None else str(cell).encode(errors="replace").decode().strip()

"""Reads the sheets of an Excel workbook as the `CellGrid` that the table reader uses.

Every cell is turned into text, and the cells that were stored as numbers are marked. So a label such as the
ICES rectangle "37E5" stays a label, and an error cell such as "#DIV/0!" can be named in a message.
`fastexcel` reads .xlsx files, and `xlrd` reads the older .xls files.
"""

import io
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import polars as pl

from limanda.scenarios.files.cell_grid import CellGrid, grid_from_rows
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.files import MAX_FILE_BYTES

_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\b[^<>]*?\bt=["'])e(["'])""")
"""Matches the attribute t="e" in a sheet's XML, which gives a cell the type of an error."""

SheetCells = tuple[pl.DataFrame, pl.DataFrame]
"""A sheet's cells as text, and a frame of the same shape that marks those stored as numbers."""


def is_workbook(content: bytes) -> bool:
    """Whether a file starts as an .xlsx or .xls file does. Any zip archive starts as an .xlsx file does."""
    return content.startswith((b"PK\x03\x04", _XLS_SIGNATURE))


def read_sheets(content: bytes, name: str, only: str | None = None) -> dict[str, Callable[[], CellGrid]]:
    """Return a function for each sheet that is not empty, by title, which gives the sheet's grid.

    A sheet's table is looked for only when its function is called, so a sheet of notes causes no error.
    `name` is the workbook's name for errors, and `only` is the title of the one sheet to read.
    """
    with _wrap_workbook_errors(name):
        loaders = _xls_sheets(content) if content.startswith(_XLS_SIGNATURE) else _xlsx_sheets(content, name)
        if only is not None and only not in loaders:
            raise InputError(f"{name}: {unknown_name_message('sheet', only, loaders)}")
        sheets = {title: load() for title, load in loaders.items() if only in (None, title)}
    grids: dict[str, Callable[[], CellGrid]] = {}
    for title, (text, stored) in sheets.items():
        if text.height:
            sheet_name = name if len(loaders) == 1 else f"{name}, sheet {title!r}"
            grids[title] = partial(_grid_from_sheet, sheet_name, text, stored)
    return grids


def grid_from_workbook(content: bytes, name: str, sheet: str | None) -> CellGrid:
    """Return the grid of the named sheet, or else of the only sheet that is not empty."""
    sheets = read_sheets(content, name, sheet)
    if not sheets:
        raise InputError(f"{name}{f', sheet {sheet!r},' if sheet else ''} is empty")
    if len(sheets) > 1:
        raise InputError(f"{name} has data on {len(sheets)} sheets; name one with sheet: {', '.join(sheets)}")
    (make_grid,) = sheets.values()
    return make_grid()


@contextmanager
def _wrap_workbook_errors(name: str) -> Iterator[None]:
    """Turn any failure to read a workbook into an `InputError` that names the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries fail on a damaged file in any number of ways.
        reason = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(f"{name} cannot be read as a workbook: {reason}") from None


def _grid_from_sheet(name: str, text: pl.DataFrame, stored: pl.DataFrame) -> CellGrid:
    rows = ((number, list(row)) for number, row in enumerate(text.iter_rows(), 1))
    return grid_from_rows(rows, name, stored)


def _xlsx_sheets(content: bytes, name: str) -> dict[str, Callable[[], SheetCells]]:
    """Return a function for each sheet of an .xlsx file, by title, which loads the sheet's cells."""
    import fastexcel

    workbook = fastexcel.read_excel(_with_errors_as_text(content, name))

    def load_cells(sheet: str) -> SheetCells:
        """Load a sheet as text, as floats and as booleans, to learn how each cell is stored.

        Text such as 37E5 can be read as a float. But apart from true and false, only a stored number can be
        read as a boolean.
        """
        as_strings, as_floats, as_booleans = (
            workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype).to_polars()
            for dtype in ("string", "float", "boolean")
        )
        text_columns = []
        stored_columns = []
        for strings, floats, booleans in zip(as_strings, as_floats, as_booleans, strict=True):
            is_stored = booleans.is_not_null() & ~strings.is_in(["true", "false"]).fill_null(False)
            number_text = floats.cast(pl.String).str.strip_suffix(".0")
            other_text = strings.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1")
            text_columns.append(number_text.zip_with(is_stored, other_text).fill_null(""))
            stored_columns.append(is_stored)
        return pl.DataFrame(text_columns), pl.DataFrame(stored_columns)

    return {sheet: partial(load_cells, sheet) for sheet in workbook.sheet_names}


def _with_errors_as_text(content: bytes, name: str) -> bytes:
    """Return an .xlsx file's content with its error cells, such as #REF!, changed into text cells.

    `fastexcel` would read an error as an empty cell, which would pass for a missing value.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"{name} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB")
        parts = {part: archive.read(part) for part in archive.namelist()}
    changed_parts = {
        part: _ERROR_CELL.sub(rb"\1str\2", xml)
        for part, xml in parts.items()
        if "worksheets/" in part and (b't="e"' in xml or b"t='e'" in xml)
    }
    if not changed_parts:
        return content
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as archive:
        for part, xml in (parts | changed_parts).items():
            archive.writestr(part, xml)
    return copy.getvalue()


def _xls_sheets(content: bytes) -> dict[str, Callable[[], SheetCells]]:
    """Return a function for each sheet of an .xls file, by title, which loads the sheet's cells."""
    import xlrd

    workbook = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def as_text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, workbook.datemode)).removesuffix(" 00:00:00")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value)).lower()
        return repr(cell.value).removesuffix(".0") if cell.ctype == xlrd.XL_CELL_NUMBER else str(cell.value)

    def load_cells(sheet: Any) -> SheetCells:
        text = {}
        stored = {}
        for index in range(sheet.ncols):
            cells = sheet.col(index)
            text[str(index)] = [as_text(cell) for cell in cells]
            stored[str(index)] = [cell.ctype == xlrd.XL_CELL_NUMBER for cell in cells]
        return pl.DataFrame(text), pl.DataFrame(stored)

    return {sheet.name: partial(load_cells, sheet) for sheet in workbook.sheets()}

"""The sheets of a workbook, each cell read as what it is: text, a number, a date or an error."""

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

SheetCells = tuple[pl.DataFrame, pl.DataFrame]
"""As text, and whether each is stored as a number."""


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", _XLS_SIGNATURE))


def read_sheets(content: bytes, name: str, only: str | None = None) -> dict[str, Callable[[], CellGrid]]:
    """Those that hold anything. A sheet's table is looked for when it is called."""
    with _wrap_workbook_errors(name):
        sheets = _xls_sheets(content) if content.startswith(_XLS_SIGNATURE) else _xlsx_sheets(content, name)
        if only is not None and only not in sheets:
            raise InputError(f"{name}: {unknown_name_message('sheet', only, sheets)}")
        read = {title: load() for title, load in sheets.items() if only in (None, title)}
    return {
        title: partial(_grid_from_sheet, name if len(sheets) == 1 else f"{name}, sheet {title!r}", *cells)
        for title, cells in read.items()
        if cells[0].height
    }


def grid_from_workbook(content: bytes, name: str, sheet: str | None) -> CellGrid:
    sheets = read_sheets(content, name, sheet)
    if not sheets:
        raise InputError(f"{name}{f', sheet {sheet!r},' if sheet else ''} is empty")
    if len(sheets) > 1:
        raise InputError(f"{name} has data on {len(sheets)} sheets; name one with sheet: {', '.join(sheets)}")
    return next(iter(sheets.values()))()


@contextmanager
def _wrap_workbook_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries fail on a damaged file in any number of ways.
        reason = (str(error) or type(error).__name__).splitlines()[0]
        raise InputError(f"{name} cannot be read as a workbook: {reason}") from None


def _grid_from_sheet(name: str, text: pl.DataFrame, stored: pl.DataFrame) -> CellGrid:
    return grid_from_rows(
        ((number, list(row)) for number, row in enumerate(text.iter_rows(), 1)), name, stored
    )


def _xlsx_sheets(content: bytes, name: str) -> dict[str, Callable[[], SheetCells]]:
    import fastexcel

    book = fastexcel.read_excel(_with_errors_as_text(content, name))

    def cells(sheet: str) -> SheetCells:
        # Text such as 37E5 can be read as a float, but only a stored number as a truth value too.
        words, numbers, truths = (
            book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars()
            for kind in ("string", "float", "boolean")
        )
        stored = [
            truth.is_not_null() & ~word.is_in(["true", "false"]).fill_null(False)
            for word, truth in zip(words, truths, strict=True)
        ]
        text = [
            number.cast(pl.String)
            .str.strip_suffix(".0")
            .zip_with(is_stored, word.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "$1"))
            .fill_null("")
            for word, number, is_stored in zip(words, numbers, stored, strict=True)
        ]
        return pl.DataFrame(text), pl.DataFrame(stored)

    return {sheet: partial(cells, sheet) for sheet in book.sheet_names}


def _with_errors_as_text(content: bytes, name: str) -> bytes:
    """fastexcel would read an error such as #REF! as an empty cell."""
    with zipfile.ZipFile(io.BytesIO(content)) as book:
        if sum(part.file_size for part in book.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"{name} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB")
        parts = {part: book.read(part) for part in book.namelist()}
    mended = {
        part: _ERROR_CELL.sub(rb"\1str\2", xml)
        for part, xml in parts.items()
        if "worksheets/" in part and (b't="e"' in xml or b"t='e'" in xml)
    }
    if not mended:
        return content
    with zipfile.ZipFile(copy := io.BytesIO(), "w") as book:
        for part, xml in (parts | mended).items():
            book.writestr(part, xml)
    return copy.getvalue()


def _xls_sheets(content: bytes) -> dict[str, Callable[[], SheetCells]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def as_text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode)).removesuffix(" 00:00:00")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value)).lower()
        return repr(cell.value).removesuffix(".0") if cell.ctype == xlrd.XL_CELL_NUMBER else str(cell.value)

    def cells(sheet: Any) -> SheetCells:
        columns = {str(at): sheet.col(at) for at in range(sheet.ncols)}
        text = {at: list(map(as_text, column)) for at, column in columns.items()}
        stored = {at: [cell.ctype == xlrd.XL_CELL_NUMBER for cell in each] for at, each in columns.items()}
        return pl.DataFrame(text), pl.DataFrame(stored)

    return {sheet.name: partial(cells, sheet) for sheet in book.sheets()}

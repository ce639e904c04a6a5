"""CSV files that are safe to open in a spreadsheet."""

from typing import TypeVar

import polars as pl

Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)
_FORMULA = r"^([=+\-@\t\r])"


def for_spreadsheets(frame: Frame) -> Frame:
    """Put an apostrophe before any text that a spreadsheet would take for a formula."""
    names = frame.collect_schema().names()
    safe = pl.Series(names, dtype=pl.String).str.replace(_FORMULA, "'$1")
    quoted = frame.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'$1"))
    return quoted.rename(dict(zip(names, safe, strict=True)))

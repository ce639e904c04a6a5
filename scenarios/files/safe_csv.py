"""Makes the text in a table safe to open in a spreadsheet, before the table is written as CSV.

A spreadsheet runs a cell that starts with "=", "+", "-" or "@" as a formula. Names in the results come from
a scenario file, which someone else may have written, so such text is escaped.
"""

import polars as pl

_FORMULA_PREFIX = r"^([=+\-@\t\r])"
_TEXT_DTYPES = (pl.String, pl.Categorical, pl.Enum, pl.Binary)


def escape_formulas[Frame: (pl.DataFrame, pl.LazyFrame)](frame: Frame) -> Frame:
    """Put an apostrophe before any header or text cell that a spreadsheet would take for a formula."""
    schema = frame.collect_schema()
    names = pl.Series(schema.names(), dtype=pl.String).str.replace(_FORMULA_PREFIX, "'$1")
    columns = (
        pl.nth(position).cast(pl.String).str.replace(_FORMULA_PREFIX, "'$1")
        if dtype in _TEXT_DTYPES
        else pl.nth(position)
        for position, dtype in enumerate(schema.dtypes())
    )
    return frame.select(column.alias(name) for column, name in zip(columns, names, strict=True))

"""CSV files that are safe to open in a spreadsheet."""

import polars as pl

_FORMULA_PREFIX = r"^([=+\-@\t\r])"
_TEXT_DTYPES = (pl.String, pl.Categorical, pl.Enum, pl.Binary)


def escape_formulas[Frame: (pl.DataFrame, pl.LazyFrame)](frame: Frame) -> Frame:
    """Put an apostrophe before any text that a spreadsheet would take for a formula."""
    schema = frame.collect_schema()
    names = pl.Series(schema.names(), dtype=pl.String).str.replace(_FORMULA_PREFIX, "'$1")
    columns = (
        pl.nth(position).cast(pl.String).str.replace(_FORMULA_PREFIX, "'$1")
        if type_ in _TEXT_DTYPES
        else pl.nth(position)
        for position, type_ in enumerate(schema.dtypes())
    )
    return frame.select(column.alias(name) for column, name in zip(columns, names, strict=True))

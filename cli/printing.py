"""Results go to standard output, and everything else to standard error."""

import json
import math
import sys
from typing import TYPE_CHECKING

from limanda.cli.options import OutputFormat

if TYPE_CHECKING:
    import polars as pl


def print_note(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr)


def print_table(table: pl.DataFrame, form: OutputFormat) -> None:
    from limanda.scenarios.files.safe_csv import escape_formulas

    if form is OutputFormat.table:
        print(_format_aligned_table(table))
    elif form is OutputFormat.csv:
        for position, part in enumerate(table.iter_slices(50_000) if table.height else [table]):
            sys.stdout.write(escape_formulas(part).write_csv(include_header=not position))
    else:
        sys.stdout.write("[")
        for position, row in enumerate(table.iter_rows(named=True)):
            values = {name: _to_json_value(value) for name, value in row.items()}
            sys.stdout.write(
                ("," if position else "") + "\n" + json.dumps(values, default=str, allow_nan=False)
            )
        print("\n]")


def _to_json_value(value: object) -> object:
    """JSON has no number for infinity, so it gets the text that R, Python and JavaScript turn into one."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "-" * (value < 0) + "Infinity"
    return value


def _format_aligned_table(table: pl.DataFrame) -> str:
    from limanda.sim.display import format_value

    columns = []
    for column in table:
        if column.dtype.is_numeric():
            cells, pad = [column.name, *map(format_value, column)], str.rjust
        elif column.null_count() < len(column):
            words = (format_value(cell) if isinstance(cell, bool) else str(cell or "") for cell in column)
            cells, pad = [column.name, *words], str.ljust
        else:
            continue
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))

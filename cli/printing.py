"""Prints the tables and notes of the commands.

Results go to standard output and notes to standard error, so that CSV or JSON can be piped to a program.
"""

from __future__ import annotations

import json
import math
import sys
from typing import TYPE_CHECKING

from limanda.cli.options import OutputFormat

if TYPE_CHECKING:
    import polars as pl

    from limanda.scenarios import Scenario


def print_note(*lines: str) -> None:
    """Print lines for the user on standard error, apart from the results."""
    print(*lines, sep="\n", file=sys.stderr)


def describe_median_draws(scenario: Scenario) -> list[str]:
    """Give a note that work without chance took the medians of the draws, if a scenario has any."""
    return ["Uncertain parameters are at the medians of their draws."] if scenario.uncertain else []


def print_table(table: pl.DataFrame, form: OutputFormat) -> None:
    """Print a table on standard output, in aligned columns, as CSV, or as a JSON list of rows."""
    from limanda.scenarios.files.safe_csv import escape_formulas

    if form is OutputFormat.table:
        print(_format_aligned_table(table))
    elif form is OutputFormat.csv:
        parts = table.iter_slices(50_000) if table.height else [table]  # An empty table keeps its header.
        for position, part in enumerate(parts):
            sys.stdout.write(escape_formulas(part).write_csv(include_header=position == 0))
    else:
        sys.stdout.write("[")
        for position, row in enumerate(table.iter_rows(named=True)):
            values = {name: _to_json_value(value) for name, value in row.items()}
            separator = "," if position else ""
            sys.stdout.write(separator + "\n" + json.dumps(values, default=str, allow_nan=False))
        print("\n]")


def _to_json_value(value: object) -> object:
    """Replace the numbers that JSON lacks: NaN by null, and infinity by the text "Infinity".

    R, Python and JavaScript can all turn that text into a number.
    """
    if isinstance(value, float) and not math.isfinite(value):
        if math.isnan(value):
            return None
        sign = "-" if value < 0 else ""
        return sign + "Infinity"
    return value


def _format_aligned_table(table: pl.DataFrame) -> str:
    """Lay out a table with numbers to the right and text to the left, leaving out all-null text columns."""
    from limanda.sim.display import format_value

    columns = []
    for column in table:
        if column.dtype.is_numeric():
            cells = [column.name, *map(format_value, column)]
            pad = str.rjust
        elif column.null_count() < len(column):
            words = (format_value(cell) if isinstance(cell, bool) else str(cell or "") for cell in column)
            cells = [column.name, *words]
            pad = str.ljust
        else:
            continue
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))

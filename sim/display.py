"""Formats values for people to read, and builds the compact HTML tables that notebooks show.

The `_repr_html_` methods of results use `html_table`. The log's sentences use `format_value`.
"""

import sys
from collections.abc import Iterable, Sequence
from html import escape

_MAX_TABLE_ROWS = 30
_TAIL_ROWS = 5
"""How many of its last rows a table shows when it is too long to show whole."""


def is_in_notebook() -> bool:
    return "ipykernel" in sys.modules


def format_value(value: object) -> str:
    """Write a value for reading: about four significant digits, and separators in large numbers."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "-" if value is None else str(value)


def html_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[object]], notes: Iterable[str] = ()
) -> str:
    """Return HTML for a title, some notes and a table. A long table shows only its first and last rows."""
    lines = [_html_row("th", header, rows[0])] if header and rows else []
    if len(rows) > _MAX_TABLE_ROWS:
        head_count = _MAX_TABLE_ROWS - _TAIL_ROWS - 1
        hidden_count = len(rows) - head_count - _TAIL_ROWS
        lines += [_html_row("td", row, row) for row in rows[:head_count]]
        lines.append(f"<tr><td colspan='{len(rows[0])}'>{hidden_count:,} more rows</td></tr>")
        rows = rows[-_TAIL_ROWS:]
    lines += [_html_row("td", row, row) for row in rows]
    notes_html = "".join(f"<div>{escape(note)}</div>" for note in notes if note)
    # The classes keep MathJax from taking the text between two dollar signs for a formula.
    return (
        f"<div class='tex2jax_ignore mathjax_ignore'><b>{escape(title)}</b>{notes_html}"
        f"<div style='overflow-x:auto'><table style='margin-left:0'>{''.join(lines)}</table></div></div>"
    )


def _html_row(tag: str, cells: Sequence[object], values: Sequence[object]) -> str:
    """Return HTML for one row. A cell is aligned left if its item of `values` is text, and else right."""
    sides = ("left" if isinstance(value, str) else "right" for value in values)
    inner = "".join(
        f"<{tag} style='text-align:{side}'>{escape(format_value(cell))}</{tag}>"
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{inner}</tr>"

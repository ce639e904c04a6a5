"""Compact HTML, for a notebook."""

import sys
from collections.abc import Iterable, Sequence
from html import escape

_MAX_TABLE_ROWS, _TAIL_ROWS = 30, 5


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
    """A table under a title and some sentences. A long one shows its first and last rows."""
    lines = [_html_row("th", header, rows[0])] if header and rows else []
    if len(rows) > _MAX_TABLE_ROWS:
        first = _MAX_TABLE_ROWS - _TAIL_ROWS - 1
        gap = f"<tr><td colspan='{len(rows[0])}'>{len(rows) - first - _TAIL_ROWS:,} more rows</td></tr>"
        lines += [*(_html_row("td", it, it) for it in rows[:first]), gap]
        rows = rows[-_TAIL_ROWS:]
    lines += [_html_row("td", each, each) for each in rows]
    words = "".join(f"<div>{escape(each)}</div>" for each in notes if each)
    # The classes keep MathJax from taking the text between two dollar signs for a formula.
    return (
        f"<div class='tex2jax_ignore mathjax_ignore'><b>{escape(title)}</b>{words}"
        f"<div style='overflow-x:auto'><table style='margin-left:0'>{''.join(lines)}</table></div></div>"
    )


def _html_row(tag: str, cells: Sequence[object], values: Sequence[object]) -> str:
    sides = ("left" if isinstance(each, str) else "right" for each in values)
    inner = "".join(
        f"<{tag} style='text-align:{side}'>{escape(format_value(cell))}</{tag}>"
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{inner}</tr>"

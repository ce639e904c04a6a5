"""Numbers as people write them: with decimal commas, thousands separators and words for missing."""

import re
from collections.abc import Sequence

import polars as pl

MISSING = (
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "nan",
    "<na>",
    "null",
    "none",
    "nil",
    "missing",
    "-",
    "--",
    "\u2013",
    "\u2014",
    ".",
    "?",
    "\\n",
)
_GROUPED = "[ '\u2019\u00a0\u202f\u2009]"
_NUMBER = re.compile(rf"[-+\u2212]?(\d|[.,]\d)([\d.,]|{_GROUPED}(?=\d{{3}}))*([eEdD][-+]?\d+)?(\s?%)?")
_PLUS = r"(?:\+|[_.]?plus)[ _-]?(?:gp|grp|group)?"
_AGE = re.compile(rf"(?:age|a|x|v)?[ _.-]*(\d{{1,4}})(?:[.,]0+|\.)?\s*(?:{_PLUS})?", re.IGNORECASE)
FIRST_YEAR = 1000
"""A header or label from here up is a year, and below it an age."""


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def whole_in(label: str) -> int | None:
    """The age or year in a label such as "3", "10+", "age3" or R's "X1990"."""
    match = _AGE.fullmatch(label.strip())
    return int(match[1]) if match else None


def is_plus_group(label: str) -> bool:
    return (
        re.fullmatch(rf"(?i)(?:age|a)?[ _.-]*(?:\d+\s*{_PLUS}|(?:\+|plus)[ _-]?(?:gp|grp|group))", label)
        is not None
    )


def wholes_in(labels: Sequence[str]) -> list[int | None]:
    """The ages or years of a row or column. A bare "+gp" is the age after the oldest."""
    found = [whole_in(label) for label in labels]
    oldest = max((each for each in found if each is not None), default=FIRST_YEAR)
    return [
        oldest + 1 if each is None and oldest < FIRST_YEAR and is_plus_group(label) else each
        for each, label in zip(found, labels, strict=True)
    ]


def tidy(cells: pl.Series) -> pl.Series:
    """Null for missing, a plain minus sign, and no spaces or apostrophes between thousands."""
    cell = pl.col("cell")
    grouped = cell.str.contains(rf"^[-+\u2212]?\d{{1,3}}({_GROUPED}\d{{3}})+([.,]\d*)?$")
    plain = pl.when(grouped).then(cell.str.replace_all(_GROUPED, "")).otherwise(cell)
    known = pl.when(~cell.str.to_lowercase().is_in(MISSING)).then(
        plain.str.replace("\u2212", "-", literal=True)
    )
    return cells.to_frame("cell").select(known).to_series()


def unclear(cells: pl.Series, mark: str) -> pl.Series:
    """Cells like 1,234, in which the mark could be a decimal one or part thousands."""
    return cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$").fill_null(False)


def decimal_marks(cells: pl.Series) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    marks = set()
    for mark, other in (".,", ",."):
        decimal = rf"^[-+]?(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+([eE][-+]?\d+)?$"
        millions = rf"^[-+]?\d{{1,3}}([{other}]\d{{3}}){{2,}}$"
        if ((cells.str.contains(decimal) & ~unclear(cells, mark)) | cells.str.contains(millions)).any():
            marks.add(mark)
    return marks


def parse(cells: pl.Series, mark: str) -> pl.Series:
    """Floats, and null for whatever is not a number with this decimal mark."""
    other = "," if mark == "." else "."
    if cells.str.contains(other, literal=True).any():
        cell = pl.col("cell")
        grouped = cell.str.contains(rf"^[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{mark}]\d*)?$")
        plain = pl.when(grouped).then(cell.str.replace_all(other, "", literal=True))
        cells = (
            cells.to_frame("cell")
            .select(plain.when(~cell.str.contains(other, literal=True)).then(cell))
            .to_series()
        )
    return (cells.str.replace(",", ".", literal=True) if mark == "," else cells).cast(
        pl.Float64, strict=False
    )

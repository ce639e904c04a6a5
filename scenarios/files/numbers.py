"""Parses numbers, ages and years as people write them in tables.

A number may have a decimal comma or thousands separators, and a missing value may be a word such as "NA".
An age may be written as "10+" or "age3". `DataTable` reads a column of text with `clean_number_text`,
`detect_decimal_marks` and `parse_floats`, in that order. The other functions each look at single labels.
"""

import re
from collections.abc import Sequence

import polars as pl

MISSING_VALUE_WORDS = (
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
"""The cells, in lower case, that stand for a missing value."""
_THOUSANDS_SEPARATOR = "[ '\u2019\u00a0\u202f\u2009]"
"""Matches an apostrophe or any kind of space. A point or a comma is handled with the decimal mark."""
_NUMBER = re.compile(
    rf"[-+\u2212]?(\d|[.,]\d)([\d.,]|{_THOUSANDS_SEPARATOR}(?=\d{{3}}))*([eEdD][-+]?\d+)?(\s?%)?"
)
_PLUS_GROUP_SUFFIX = r"(?:\+|[_.]?plus)[ _-]?(?:gp|grp|group)?"
_AGE_OR_YEAR_LABEL = re.compile(
    rf"(?:age|a|x|v)?[ _.-]*(\d{{1,4}})(?:[.,]0+|\.)?\s*(?:{_PLUS_GROUP_SUFFIX})?", re.IGNORECASE
)
MIN_YEAR_LABEL = 1000
"""The smallest label that is read as a year. A smaller one is an age."""


def looks_numeric(cell: str) -> bool:
    """Whether a cell could be a number in any convention, such as "1,5", "90 000", "1e-3" or "50%"."""
    return _NUMBER.fullmatch(cell) is not None


def parse_age_or_year(label: str) -> int | None:
    """Return the age or year in a label such as "3", "10+", "age3" or R's "X1990", or else None."""
    match = _AGE_OR_YEAR_LABEL.fullmatch(label.strip())
    return int(match[1]) if match else None


def is_plus_group(label: str) -> bool:
    """Whether a label is a plus group's age, such as "10+", "10plus" or "+gp"."""
    pattern = rf"(?i)(?:age|a)?[ _.-]*(?:\d+\s*{_PLUS_GROUP_SUFFIX}|(?:\+|plus)[ _-]?(?:gp|grp|group))"
    return re.fullmatch(pattern, label) is not None


def parse_ages_or_years(labels: Sequence[str]) -> list[int | None]:
    """Return the age or year in each label of a row or column, with None for a label that is neither.

    A bare "+gp" is the age after the oldest of the others.
    """
    parsed = [parse_age_or_year(label) for label in labels]
    oldest = max((number for number in parsed if number is not None), default=MIN_YEAR_LABEL)
    are_ages = oldest < MIN_YEAR_LABEL
    return [
        oldest + 1 if number is None and are_ages and is_plus_group(label) else number
        for number, label in zip(parsed, labels, strict=True)
    ]


def clean_number_text(cells: pl.Series) -> pl.Series:
    """Tidy a column of text for parsing as numbers.

    Words for a missing value become null, a Unicode minus sign becomes a hyphen, and spaces or apostrophes
    between thousands are removed.
    """
    cell = pl.col("cell")
    is_grouped = cell.str.contains(rf"^[-+\u2212]?\d{{1,3}}({_THOUSANDS_SEPARATOR}\d{{3}})+([.,]\d*)?$")
    ungrouped = pl.when(is_grouped).then(cell.str.replace_all(_THOUSANDS_SEPARATOR, "")).otherwise(cell)
    is_missing = cell.str.to_lowercase().is_in(MISSING_VALUE_WORDS)
    cleaned = pl.when(~is_missing).then(ungrouped.str.replace("\u2212", "-", literal=True))
    return cells.to_frame("cell").select(cleaned).to_series()


def has_ambiguous_mark(cells: pl.Series, mark: str) -> pl.Series:
    """Mark the cells, such as "1,234", in which `mark` could be a decimal mark or a thousands separator."""
    return cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$").fill_null(False)


def detect_decimal_marks(cells: pl.Series) -> set[str]:
    """Return each of "." and "," that some cell proves to be the decimal mark.

    The cell "0,25" proves that a comma is, and so does "1.234.567". The cell "1,234" proves nothing.
    """
    marks = set()
    for mark, other in ((".", ","), (",", ".")):
        has_decimals = cells.str.contains(
            rf"^[-+]?(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+([eE][-+]?\d+)?$"
        )
        is_in_millions = cells.str.contains(rf"^[-+]?\d{{1,3}}([{other}]\d{{3}}){{2,}}$")
        if ((has_decimals & ~has_ambiguous_mark(cells, mark)) | is_in_millions).any():
            marks.add(mark)
    return marks


def parse_floats(cells: pl.Series, mark: str) -> pl.Series:
    """Convert text to floats, with null for any cell that is not a number with this decimal mark.

    The other of "." and "," is allowed only between groups of three digits.
    """
    separator = "," if mark == "." else "."
    if cells.str.contains(separator, literal=True).any():
        cell = pl.col("cell")
        is_grouped = cell.str.contains(rf"^[-+]?[1-9]\d{{0,2}}([{separator}]\d{{3}})+([{mark}]\d*)?$")
        ungrouped = (
            pl.when(is_grouped)
            .then(cell.str.replace_all(separator, "", literal=True))
            .when(~cell.str.contains(separator, literal=True))
            .then(cell)
        )
        cells = cells.to_frame("cell").select(ungrouped).to_series()
    if mark == ",":
        cells = cells.str.replace(",", ".", literal=True)
    return cells.cast(pl.Float64, strict=False)

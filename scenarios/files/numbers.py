"""Numbers as people write them: with decimal commas, thousands separators and words for missing."""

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
_THOUSANDS_SEPARATOR = "[ '\u2019\u00a0\u202f\u2009]"
_NUMBER = re.compile(
    rf"[-+\u2212]?(\d|[.,]\d)([\d.,]|{_THOUSANDS_SEPARATOR}(?=\d{{3}}))*([eEdD][-+]?\d+)?(\s?%)?"
)
_PLUS_GROUP_SUFFIX = r"(?:\+|[_.]?plus)[ _-]?(?:gp|grp|group)?"
_AGE_OR_YEAR_LABEL = re.compile(
    rf"(?:age|a|x|v)?[ _.-]*(\d{{1,4}})(?:[.,]0+|\.)?\s*(?:{_PLUS_GROUP_SUFFIX})?", re.IGNORECASE
)
MIN_YEAR_LABEL = 1000
"""A header or label from here up is a year, and below it an age."""


def looks_numeric(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def parse_age_or_year(label: str) -> int | None:
    """The age or year in a label such as "3", "10+", "age3" or R's "X1990"."""
    match = _AGE_OR_YEAR_LABEL.fullmatch(label.strip())
    return int(match[1]) if match else None


def is_plus_group(label: str) -> bool:
    return (
        re.fullmatch(
            rf"(?i)(?:age|a)?[ _.-]*(?:\d+\s*{_PLUS_GROUP_SUFFIX}|(?:\+|plus)[ _-]?(?:gp|grp|group))", label
        )
        is not None
    )


def parse_ages_or_years(labels: Sequence[str]) -> list[int | None]:
    """The ages or years of a row or column. A bare "+gp" is the age after the oldest."""
    found = [parse_age_or_year(label) for label in labels]
    oldest = max((each for each in found if each is not None), default=MIN_YEAR_LABEL)
    return [
        oldest + 1 if each is None and oldest < MIN_YEAR_LABEL and is_plus_group(label) else each
        for each, label in zip(found, labels, strict=True)
    ]


def clean_number_text(cells: pl.Series) -> pl.Series:
    """Null for missing, a plain minus sign, and no spaces or apostrophes between thousands."""
    cell = pl.col("cell")
    grouped = cell.str.contains(rf"^[-+\u2212]?\d{{1,3}}({_THOUSANDS_SEPARATOR}\d{{3}})+([.,]\d*)?$")
    plain = pl.when(grouped).then(cell.str.replace_all(_THOUSANDS_SEPARATOR, "")).otherwise(cell)
    known = pl.when(~cell.str.to_lowercase().is_in(MISSING_VALUE_WORDS)).then(
        plain.str.replace("\u2212", "-", literal=True)
    )
    return cells.to_frame("cell").select(known).to_series()


def has_ambiguous_mark(cells: pl.Series, mark: str) -> pl.Series:
    """Cells like 1,234, in which the mark could be a decimal one or part thousands."""
    return cells.str.contains(rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$").fill_null(False)


def detect_decimal_marks(cells: pl.Series) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    marks = set()
    for mark, other in (".,", ",."):
        decimal = rf"^[-+]?(\d*|\d{{1,3}}([{other}]\d{{3}})+)[{mark}]\d+([eE][-+]?\d+)?$"
        millions = rf"^[-+]?\d{{1,3}}([{other}]\d{{3}}){{2,}}$"
        if (
            (cells.str.contains(decimal) & ~has_ambiguous_mark(cells, mark)) | cells.str.contains(millions)
        ).any():
            marks.add(mark)
    return marks


def parse_floats(cells: pl.Series, mark: str) -> pl.Series:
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

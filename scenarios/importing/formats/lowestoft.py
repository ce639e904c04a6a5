"""A file in the Lowestoft format (Darby and Flatman; CEFAS): a title, four lines of codes, and values."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np
import polars as pl
from attrs import frozen

from limanda.entities.parameters.limits import MAX_AGES, MAX_YEARS
from limanda.scenarios.files.numbers import (
    MISSING_VALUE_WORDS,
    detect_decimal_marks,
    has_ambiguous_mark,
    looks_numeric,
)
from limanda.scenarios.importing.assessment import ByYearAndAge
from limanda.scenarios.importing.table_kinds import TableKind, detect_unit
from limanda.sim.errors import InputError
from limanda.sim.files import read_text

MAX_LOWESTOFT_BYTES = 20_000_000
LOWESTOFT_HEADER_DESCRIPTION = (
    "a title, two codes, the first and last year, the first and last age, and a layout code, "
    "each on its own line"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d+)?")


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """The lines that hold anything. The first is the title, even if there is none."""
    stripped = (
        line[:100_000].strip(" \t\xa0\f,;\"'") for line in read_text(path, MAX_LOWESTOFT_BYTES).split("\n")
    )
    filled = [(number, line) for number, line in enumerate(stripped, 1) if line.strip()]
    is_untitled = filled and filled[0][0] > 1 and len(_leading_numbers(filled[0][1])) >= 2
    return [(0, ""), *filled] if is_untitled else filled


@frozen(eq=False)
class LowestoftFile:
    path: Path
    lines: list[tuple[int, str]]

    @classmethod
    def from_path(cls, path: Path) -> LowestoftFile | None:
        """If the file starts as one does."""
        lines = numbered_lines(path)
        counts = [len(_leading_numbers(line)) for _, line in lines[1:5]]
        has_header = len(counts) == 4 and min(counts[1:3]) >= 2 and counts[0] > 0 and counts[3] == 1
        return cls(path, lines) if has_header else None

    @property
    def title(self) -> str:
        return self.lines[0][1][:200]

    @property
    def type_code(self) -> float | None:
        return next(iter(_leading_numbers(self.lines[1][1])[1:]), None)

    @property
    def layout_code(self) -> float:
        return _leading_numbers(self.lines[4][1])[0]

    @property
    def is_by_age(self) -> bool:
        return self.layout_code in (1, 2)

    def read(self, kind: TableKind, decimal: str | None) -> ByYearAndAge:
        path, lines, layout = self.path, self.lines, self.layout_code
        years = _parse_range(path, lines[2], "year", MAX_YEARS, 9000)
        ages = _parse_range(path, lines[3], "age", MAX_AGES, MAX_AGES)
        if layout not in (1, 2, 3, 4, 5):
            raise InputError(
                f"{path}, line {lines[4][0]}: expected a layout code from 1 to 5, got {layout:g}"
            )
        by_year = layout in (1, 4, 5)
        height, width = len(years) if by_year else 1, len(ages) if self.is_by_age else 1
        rows = [
            (number, _leading_numbers(line))
            for number, line in _normalise_number_format(path, lines[5:], width, decimal)
        ]
        flat, remark = self._flatten_rows([row for row in rows if row[1]], height, width, by_year)
        return ByYearAndAge(
            str(path),
            years if by_year else None,
            ages if self.is_by_age else None,
            np.reshape(flat, (height, width)),
            detect_unit(np.array(flat), kind, self.title, path.stem),
            remark=remark,
        )

    def _flatten_rows(
        self, rows: list[tuple[int, list[float]]], height: int, width: int, by_year: bool
    ) -> tuple[list[float], str]:
        """A row may run on over several lines. Rows that are too many do no harm if all are alike."""
        flat = [value for _, values in rows for value in values]
        is_ragged = len(rows) == height and len({len(values) for _, values in rows}) > 1
        if len(flat) == height * width and not is_ragged:
            return flat, ""
        first = rows[0][1] if rows else []
        are_alike = all(values == first for _, values in rows)
        if len(first) == width and len(rows) > height and are_alike:
            return first * height, f"it has {len(rows)} rows for {height} years, all alike" * by_year
        if len(first) == width and not by_year:
            return first, (
                f"its layout code {self.layout_code:g} means one row for all years, so the other rows, "
                "which differ, are not used"
            )
        odd = next(((number, values) for number, values in rows if len(values) != width), None)
        found = f"line {odd[0]} has {len(odd[1])}" if odd else f"there are {len(rows)} rows"
        raise InputError(
            f"{self.path}: layout {self.layout_code:g} and its header call for {height} rows "
            f"of {width} values, but {found}"
        )


def _normalise_number_format(
    path: Path, lines: list[tuple[int, str]], width: int, decimal: str | None
) -> list[tuple[int, str]]:
    """Where spaces or semicolons part the values, a comma is within a number."""
    rows = [list(takewhile(looks_numeric, re.split(r"[\s;]+", line))) for _, line in lines]
    cells = pl.Series([word for row in rows for word in row], dtype=pl.String)
    parted = width == 1 or any(len(row) > 1 for row in rows)
    if not parted or cells.str.ends_with(",").any() or cells.str.contains(r"\..*,.*\.").any():
        return lines
    marks = {decimal} if decimal else detect_decimal_marks(cells)
    semicolons = any(";" in line for _, line in lines)
    doubtful = has_ambiguous_mark(cells, ",") | (has_ambiguous_mark(cells, ".") & semicolons)
    if len(marks) > 1 or (not marks and doubtful.any()):
        example = cells.filter(doubtful | cells.str.contains(","))[0]
        raise InputError(
            f'{path}: {example!r} could have a decimal mark or a thousands separator; give decimal "." or ","'
        )
    if marks == {","}:
        return [(number, line.replace(".", "").replace(",", ".")) for number, line in lines]
    return [(number, re.sub(r",(?=\d{3}\b)", "", line)) for number, line in lines]


def _parse_range(path: Path, line: tuple[int, str], what: str, longest: int, highest: int) -> range:
    first, last = _leading_numbers(line[1])[:2]
    if not (0 <= first <= last <= min(first + longest, highest) and first % 1 == last % 1 == 0):
        raise InputError(f"{path}, line {line[0]}: expected the first and the last {what}, got {line[1]!r}")
    return range(int(first), int(last) + 1)


def _leading_numbers(line: str) -> list[float]:
    """The numbers that a line starts with. Whatever follows them is a comment."""
    found = []
    for word in re.split(r'[\s,;"]+', line):
        if _NUMBER.fullmatch(word := word.removesuffix("+")):
            found.append(float(word.lower().replace("d", "e")))
        elif word.lower() in MISSING_VALUE_WORDS[1:]:
            found.append(np.nan)
        else:
            break
    return found

"""Reads one file in the Lowestoft format (Darby and Flatman; CEFAS), the input format of the Lowestoft VPA.

A file holds one quantity, such as catch numbers at age. Five lines of header come before the values:

1. a title;
2. two codes, of which the second is the type code, which says what the file holds;
3. the first and last year;
4. the first and last age;
5. a layout code, which says whether the values are by year, by age, or both.

`LowestoftFile` recognises and reads such a file. `lowestoft_index` reads the index that lists a set of them.
"""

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
"""Matches a number, whose exponent may be Fortran's, as in 1.5D+03."""


def numbered_lines(path: Path) -> list[tuple[int, str]]:
    """Read the lines of a file that hold anything, each with its line number.

    The first item is always the title. If the title's line is blank, an empty title numbered 0 is put there.
    """
    text = read_text(path, MAX_LOWESTOFT_BYTES)
    stripped = (line[:100_000].strip(" \t\xa0\f,;\"'") for line in text.split("\n"))
    lines = [(line_number, line) for line_number, line in enumerate(stripped, 1) if line.strip()]
    if lines:
        first_line_number, first_line = lines[0]
        if first_line_number > 1 and len(_leading_numbers(first_line)) >= 2:
            return [(0, ""), *lines]
    return lines


@frozen(eq=False)
class LowestoftFile:
    """A file with a Lowestoft header. The header helps to tell what it holds, and `read` gives its values."""

    path: Path
    lines: list[tuple[int, str]]
    """The lines that hold anything, each with its line number. The first five are the header."""

    @classmethod
    def from_path(cls, path: Path) -> LowestoftFile | None:
        """Load a file, or return None if it does not start with a Lowestoft header."""
        lines = numbered_lines(path)
        if len(lines) < 5:
            return None
        codes, years, ages, layout = (_leading_numbers(line) for _, line in lines[1:5])
        has_header = len(codes) > 0 and len(years) >= 2 and len(ages) >= 2 and len(layout) == 1
        return cls(path, lines) if has_header else None

    @property
    def title(self) -> str:
        return self.lines[0][1][:200]

    @property
    def type_code(self) -> float | None:
        """The code for what the file holds, such as 1 for landings or 5 for M. It is often wrong."""
        codes = _leading_numbers(self.lines[1][1])
        return codes[1] if len(codes) > 1 else None

    @property
    def layout_code(self) -> float:
        """The code for how the values are laid out.

        Layout 1 has a row of ages for each year, and 2 has one row of ages for all years. Layout 3 has a
        single value, and 4 and 5 have one value for each year.
        """
        return _leading_numbers(self.lines[4][1])[0]

    @property
    def is_by_age(self) -> bool:
        return self.layout_code in (1, 2)

    def read(self, kind: TableKind, decimal: str | None) -> ByYearAndAge:
        """Read the values as a table of some kind, with any unit that the title or the file's name states.

        `decimal` is the decimal mark, or None to detect it.
        """
        path = self.path
        layout = self.layout_code
        years = _parse_range(path, self.lines[2], "year", max_span=MAX_YEARS, highest=9000)
        ages = _parse_range(path, self.lines[3], "age", max_span=MAX_AGES, highest=MAX_AGES)
        if layout not in (1, 2, 3, 4, 5):
            raise InputError(
                f"{path}, line {self.lines[4][0]}: expected a layout code from 1 to 5, got {layout:g}"
            )
        is_by_year = layout in (1, 4, 5)
        height = len(years) if is_by_year else 1
        width = len(ages) if self.is_by_age else 1
        rows = []
        for line_number, line in _normalise_number_format(path, self.lines[5:], width, decimal):
            if row := _leading_numbers(line):
                rows.append((line_number, row))
        values, remark = self._flatten_rows(rows, height, width, is_by_year)
        return ByYearAndAge(
            origin=str(path),
            years=years if is_by_year else None,
            ages=ages if self.is_by_age else None,
            values=np.reshape(values, (height, width)),
            unit=detect_unit(np.array(values), kind, self.title, path.stem),
            remark=remark,
        )

    def _flatten_rows(
        self, rows: list[tuple[int, list[float]]], height: int, width: int, is_by_year: bool
    ) -> tuple[list[float], str]:
        """Return the `height` times `width` values that the header calls for, and a remark for the report.

        `rows` has the numbers on each line, after its line number. One year's values may run on over several
        lines. Extra rows are accepted if all rows are alike, or if the layout uses only the first row. The
        remark is empty unless there is something to say about extra rows.
        """
        values = [value for _, row in rows for value in row]
        is_ragged = len(rows) == height and len({len(row) for _, row in rows}) > 1
        if len(values) == height * width and not is_ragged:
            return values, ""
        first_row = rows[0][1] if rows else []
        are_alike = all(row == first_row for _, row in rows)
        if len(first_row) == width and len(rows) > height and are_alike:
            remark = f"it has {len(rows)} rows for {height} years, all alike" if is_by_year else ""
            return first_row * height, remark
        if len(first_row) == width and not is_by_year:
            return first_row, (
                f"its layout code {self.layout_code:g} means one row for all years, so the other rows, "
                "which differ, are not used"
            )
        wrong_lengths = (
            f"line {line_number} has {len(row)}" for line_number, row in rows if len(row) != width
        )
        problem = next(wrong_lengths, f"there are {len(rows)} rows")
        raise InputError(
            f"{self.path}: layout {self.layout_code:g} and its header call for {height} rows "
            f"of {width} values, but {problem}"
        )


def _normalise_number_format(
    path: Path, lines: list[tuple[int, str]], width: int, decimal: str | None
) -> list[tuple[int, str]]:
    """Rewrite lines of values so that their numbers have decimal points and no thousands separators.

    Where spaces or semicolons separate the values, a comma must be within a number. Where commas separate the
    values, the lines are left alone. If nothing shows whether "1,234" is about one or over a thousand, the
    user must give `decimal`.
    """
    rows = [list(takewhile(looks_numeric, re.split(r"[\s;]+", line))) for _, line in lines]
    cells = pl.Series([word for row in rows for word in row], dtype=pl.String)
    is_split_without_commas = width == 1 or any(len(row) > 1 for row in rows)
    if (
        not is_split_without_commas
        or cells.str.ends_with(",").any()  # As in "1, 2".
        or cells.str.contains(r"\..*,.*\.").any()  # As in "0.1,0.2".
    ):
        return lines
    marks = {decimal} if decimal else detect_decimal_marks(cells)
    # Files with semicolons tend to have decimal commas, so in those "1.234" is in doubt too.
    has_semicolons = any(";" in line for _, line in lines)
    is_ambiguous = has_ambiguous_mark(cells, ",") | (has_ambiguous_mark(cells, ".") & has_semicolons)
    if len(marks) > 1 or (not marks and is_ambiguous.any()):
        example = cells.filter(is_ambiguous | cells.str.contains(","))[0]
        raise InputError(
            f'{path}: {example!r} could have a decimal mark or a thousands separator; give decimal "." or ","'
        )
    if marks == {","}:
        return [(line_number, line.replace(".", "").replace(",", ".")) for line_number, line in lines]
    return [(line_number, re.sub(r",(?=\d{3}\b)", "", line)) for line_number, line in lines]


def _parse_range(path: Path, numbered_line: tuple[int, str], noun: str, max_span: int, highest: int) -> range:
    """Parse the header line with the first and last year, or age. `noun` says which, for the error."""
    line_number, line = numbered_line
    first, last = _leading_numbers(line)[:2]
    if not (0 <= first <= last <= min(first + max_span, highest) and first % 1 == last % 1 == 0):
        raise InputError(f"{path}, line {line_number}: expected the first and the last {noun}, got {line!r}")
    return range(int(first), int(last) + 1)


def _leading_numbers(line: str) -> list[float]:
    """Parse the numbers that a line starts with. Whatever follows them is a comment.

    A word for a missing value, such as "NA", gives NaN, and a plus group such as "10+" gives its age.
    """
    numbers = []
    for raw_word in re.split(r'[\s,;"]+', line):
        word = raw_word.removesuffix("+")
        if _NUMBER.fullmatch(word):
            numbers.append(float(word.lower().replace("d", "e")))
        elif word.lower() in MISSING_VALUE_WORDS[1:]:  # The first of those words is the empty one.
            numbers.append(np.nan)
        else:
            break
    return numbers

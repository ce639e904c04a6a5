"""Splits the input file of AGEPRO, NOAA's projection program, into blocks, and reads numbers from them.

The file is a series of blocks, each headed by a keyword in square brackets such as `[GENERAL]`.
`split_into_blocks` makes an `AgeproBlock` for each. The modules `agepro` and `agepro_recruitment` know what
the lines of a block mean, and read them in order.
"""

import re
from pathlib import Path
from typing import NoReturn

import numpy as np
from attrs import define

from limanda.scenarios.importing.assessment import MAX_ARRAY_VALUES
from limanda.sim.batch import Array
from limanda.sim.errors import InputError, spelling_suggestion
from limanda.sim.files import find_sibling_file, read_text

_KEYWORDS = (
    "CASEID GENERAL BOOTSTRAP STOCK_WEIGHT SSB_WEIGHT MEAN_WEIGHT CATCH_WEIGHT DISC_WEIGHT NATMORT "
    "BIOLOGICAL "
    "MATURITY FISHERY DISCARD RECRUIT HARVEST RETROADJUST PSTAR REBUILD REFPOINT BOUNDS OPTIONS SCALE PERC"
)
"""Every keyword that may head a block, including those whose blocks the importer ignores."""


@define(eq=False)
class AgeproBlock:
    """The lines of one block of an AGEPRO input, or of a data file that the input names.

    Each `read_` method consumes the next line or lines. A line that is not as expected raises an `InputError`
    with the file, the keyword and the line number.
    """

    path: Path
    title: str
    """The keyword in its brackets, or "" for a whole data file."""
    lines: list[tuple[int, str]]
    """The unread lines with their line numbers, in reverse order, so that the next line is the last item."""
    _line_number: int = 0
    """The number in the file of the line that was read last, or 0 before the first."""

    @classmethod
    def from_file(cls, path: Path) -> AgeproBlock:
        """Make one block of a whole data file, such as the BSN file of starting numbers."""
        lines = _non_empty_lines(read_text(path, 10 * MAX_ARRAY_VALUES))
        return cls(path, title="", lines=lines[::-1])

    @property
    def origin(self) -> str:
        """The file and the keyword, for messages."""
        return f"{self.path} {self.title}".rstrip()

    def read_row(self, count: int) -> Array:
        """Read a line of exactly `count` numbers, separated by spaces, semicolons or commas."""
        words = re.split(r"[\s;]+|,\s+", self._next_line())
        # A bare comma separates numbers only if nothing else does, so a decimal comma is not taken for one.
        if len(words) == 1 and count > 1:
            words = words[0].split(",")
        try:
            values = np.array(words, float)
        except ValueError:
            self.fail(f"expected {count} numbers, with decimal points")
        if len(values) != count:
            self.fail(f"expected {count} numbers, got {len(values)}")
        if not (np.abs(values) < 1e30).all():
            self.fail("a number is too large")
        return values

    def read_rows(self, height: int, count: int) -> Array:
        """Read `height` lines of `count` numbers each, as an array over (line, number)."""
        return np.array([self.read_row(count) for _ in range(height)])

    def read_integers(self, count: int, low: int = 0, high: int = MAX_ARRAY_VALUES) -> list[int]:
        """Read a line of `count` whole numbers, each from `low` to `high`."""
        return [self.require_integer(value, low, high) for value in self.read_row(count)]

    def require_integer(self, value: float, low: int = 0, high: int = MAX_ARRAY_VALUES) -> int:
        """Check that a number from the last line is whole and from `low` to `high`, and return it."""
        if value % 1 or not low <= value <= high:
            self.fail(f"expected a whole number from {low} to {high:,}, got {value:g}")
        return int(value)

    def read_path(self) -> Path:
        """Read a line that names a data file, and find the file.

        The name is often a path on another computer, so the file is first looked for beside the input.
        """
        name = self._next_line().replace("\\", "/")
        path = find_sibling_file(self.path, name) or self.path.parent / name[:200]
        if not path.is_file():
            self.fail(f"{name.rpartition('/')[2][:200]} is missing; put it beside the input")
        return path

    def require_end(self) -> None:
        """Check that every line of the block has been read."""
        if self.lines:
            self._next_line()  # The error then gives the number of the first extra line.
            self.fail("there are more lines than its flags and counts call for")

    def fail(self, problem: str) -> NoReturn:
        """Raise an `InputError` that points to the line that was read last."""
        location = f"{self.origin}, line {self._line_number}" if self._line_number else self.origin
        raise InputError(f"{location}: {problem}") from None

    def _next_line(self) -> str:
        if not self.lines:
            self.fail("it ends too soon")
        self._line_number, line = self.lines.pop()
        return line


def split_into_blocks(path: Path, text: str) -> dict[str, AgeproBlock]:
    """Split the text of an input file into its blocks, by keyword. An unknown or repeated one is an error."""
    blocks: dict[str, AgeproBlock] = {}
    block = AgeproBlock(path, title="", lines=[])  # The lines before the first keyword are dropped with this.
    for line_number, line in _non_empty_lines(text):
        if match := re.fullmatch(r"\[(\w+)\]", line):
            keyword = match[1].upper()
            location = f"{path}, line {line_number}: [{keyword[:40]}]"
            if keyword in blocks:
                raise InputError(f"{location} comes twice.")
            if keyword not in _KEYWORDS.split():
                raise InputError(f"{location} is unknown.{spelling_suggestion(keyword, _KEYWORDS.split())}")
            block = AgeproBlock(path, title=f"[{keyword}]", lines=[])
            blocks[keyword] = block
        else:
            block.lines.append((line_number, line))
    for block in blocks.values():
        block.lines.reverse()
    return blocks


def _non_empty_lines(text: str) -> list[tuple[int, str]]:
    """Number the lines that hold anything, and strip the padding and quotes that a spreadsheet adds."""
    stripped = (line.strip(' \t,;"') for line in text.split("\n"))
    return [(line_number, line) for line_number, line in enumerate(stripped, 1) if line]

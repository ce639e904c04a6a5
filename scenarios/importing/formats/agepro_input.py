"""The blocks of an AGEPRO input file, each under a [KEYWORD], and the files that they name."""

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


@define(eq=False)
class AgeproBlock:
    """Lines that are read one after another."""

    path: Path
    title: str
    lines: list[tuple[int, str]]
    _line_number: int = 0

    @classmethod
    def from_file(cls, path: Path) -> AgeproBlock:
        return cls(path, "", _non_empty_lines(read_text(path, 10 * MAX_ARRAY_VALUES))[::-1])

    @property
    def origin(self) -> str:
        return f"{self.path} {self.title}".rstrip()

    def read_row(self, count: int) -> Array:
        words = re.split(r"[\s;]+|,\s+", self._next_line())
        words = words[0].split(",") if len(words) == 1 < count else words
        try:
            values = np.array(words, float)
        except ValueError:
            self.fail(f"expected {count} numbers, with decimal points")
        if len(values) != count or not (np.abs(values) < 1e30).all():
            self.fail(
                f"expected {count} numbers, got {len(values)}"
                if len(values) != count
                else "a number is too large"
            )
        return values

    def read_rows(self, height: int, count: int) -> Array:
        return np.array([self.read_row(count) for _ in range(height)])

    def read_integers(self, count: int, low: int = 0, high: int = MAX_ARRAY_VALUES) -> list[int]:
        return [self.require_integer(each, low, high) for each in self.read_row(count)]

    def require_integer(self, value: float, low: int = 0, high: int = MAX_ARRAY_VALUES) -> int:
        if value % 1 or not low <= value <= high:
            self.fail(f"expected a whole number from {low} to {high:,}, got {value:g}")
        return int(value)

    def read_path(self) -> Path:
        """The name is often a path on another computer, so the file is looked for beside the input."""
        name = self._next_line().replace("\\", "/")
        path = find_sibling_file(self.path, name) or self.path.parent / name[:200]
        if not path.is_file():
            self.fail(f"{name.rpartition('/')[2][:200]} is missing; put it beside the input")
        return path

    def require_end(self) -> None:
        if self.lines:
            self._next_line()
            self.fail("there are more lines than its flags and counts call for")

    def fail(self, problem: str) -> NoReturn:
        raise InputError(
            f"{self.origin}{f', line {self._line_number}' if self._line_number else ''}: {problem}"
        ) from None

    def _next_line(self) -> str:
        if not self.lines:
            self.fail("it ends too soon")
        self._line_number, line = self.lines.pop()
        return line


def split_into_blocks(path: Path, text: str) -> dict[str, AgeproBlock]:
    blocks: dict[str, AgeproBlock] = {}
    block = AgeproBlock(path, "", [])
    for number, line in _non_empty_lines(text):
        if match := re.fullmatch(r"\[(\w+)\]", line):
            keyword = match[1].upper()
            if keyword in blocks or keyword not in _KEYWORDS.split():
                problem = (
                    "comes twice."
                    if keyword in blocks
                    else f"is unknown.{spelling_suggestion(keyword, _KEYWORDS.split())}"
                )
                raise InputError(f"{path}, line {number}: [{keyword[:40]}] {problem}")
            block = blocks[keyword] = AgeproBlock(path, f"[{keyword}]", [])
        else:
            block.lines.append((number, line))
    for block in blocks.values():
        block.lines.reverse()
    return blocks


def _non_empty_lines(text: str) -> list[tuple[int, str]]:
    lines = enumerate((line.strip(' \t,;"') for line in text.split("\n")), 1)
    return [(number, line) for number, line in lines if line]

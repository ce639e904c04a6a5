"""The sections of Stock Synthesis's Report.sso. Columns move between versions, so they go by header."""

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np
from attrs import evolve, frozen

from limanda.scenarios.assessment.assessment import require_room
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

_SYNONYMS = {"gender": "sex", "year": "yr", "name": "fleet_name"}
_NOTES_ABOVE_A_HEADER = 12


@frozen(eq=False)
class Section:
    where: str
    headers: list[str]
    rows: list[tuple[int, list[str]]]
    """Each with its line's number."""

    def words(self, column: str) -> list[str]:
        if column not in self.headers:
            raise InputError(f"{self.where} has no column {column}")
        at = self.headers.index(column)
        return [row[at] if at < len(row) else "" for _, row in self.rows]

    def only(self, column: str, *labels: str) -> Section:
        """The rows with one of some labels, if there is such a column."""
        if column not in self.headers:
            return self
        return evolve(
            self,
            rows=[row for row, word in zip(self.rows, self.words(column), strict=True) if word in labels],
        )

    def numbers(self, column: str) -> Array:
        """NaN where there is none."""
        return np.array([_number(word) for word in self.words(column)])

    def wholes(self, column: str) -> Array:
        values = self.numbers(column)
        for at in np.flatnonzero(~(np.abs(values) < 1e4) | (values % 1 != 0)):
            raise InputError(f"{self.where}, line {self.rows[at][0]}: {column} should be a whole number")
        return values.astype(int)

    def labels(self, column: str) -> list[int]:
        """The different ones, in order."""
        return sorted(set(self.wholes(column).tolist()))

    @property
    def ages(self) -> range:
        return range(len(self.headers) - self.headers.index("0")) if "0" in self.headers else range(0)

    def by_age(self, ages: range) -> Array:
        """Over (row, age)."""
        first, values = len(self.headers) - len(self.ages), np.empty((len(self.rows), len(ages)))
        for at, (line, row) in enumerate(self.rows):
            values[at] = [_number(word) for word in row[first:]] if len(row) - first == len(ages) else np.nan
            if not (values[at] >= 0).all():
                raise InputError(f"{self.where}, line {line}: expected a number for each of {len(ages)} ages")
        return values

    def spread(self, axes: dict[str, Sequence[int]], values: Array) -> Array:
        """The rows' values, summed over all columns but some. A row with a label off the axes is left out."""
        shape, is_wanted = [len(labels) for labels in axes.values()], np.ones(len(self.rows), bool)
        require_room(self.where, *shape, *values.shape[1:])
        places = []
        for column, labels in axes.items():
            own = self.wholes(column)
            is_wanted &= np.isin(own, labels)
            places.append(np.searchsorted(labels, own))
        spread = np.zeros((*shape, *values.shape[1:]))
        np.add.at(spread, tuple(each[is_wanted] for each in places), values[is_wanted])
        return spread


@frozen(eq=False)
class Report:
    name: str
    text: str

    def section(self, keyword: str, first_header: str) -> Section | None:
        for start in re.finditer(rf"^ *{re.escape(keyword)}(?=\s)", self.text, re.MULTILINE | re.IGNORECASE):
            above = rf"(?:.*\n){{1,{_NOTES_ABOVE_A_HEADER}}}?(?= *{first_header} )"
            if header := re.compile(above, re.IGNORECASE).match(self.text, start.start()):
                end = re.compile(r"\n[ \t]*\n|\Z").search(self.text, header.end())
                top, *lines = self.text[header.end() : end and end.start()].split("\n")
                headers = [_SYNONYMS.get(word, word) for word in top.lower().split()]
                rows = enumerate(map(str.split, lines), self.text.count("\n", 0, header.end()) + 2)
                filled = takewhile(lambda row: row[1], rows)
                return Section(
                    f"{self.name}, {keyword}", headers, [row for row in filled if row[1][0][0] != "#"]
                )
        return None

    def value(self, pattern: str) -> float | None:
        """The number that follows some words at the start of a line."""
        match = re.search(rf"^ *{pattern}:? +(\S+)", self.text, re.MULTILINE)
        return number if match and np.isfinite(number := _number(match[1])) else None


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan

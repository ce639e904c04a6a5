"""Data written as R source, by `dput` or ADMB2R. It is parsed, and a call that builds no data is refused."""

import re
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.scenarios.files.r.values import RValue
from limanda.sim.errors import InputError

LONGEST_SEQUENCES = 1_000_000
_GAP = r"(?:\s|\#[^\n]*)*+"
_START = re.compile(rf"{_GAP}(?:[\w.`]+\s*<-\s*)?(?=(?:structure|list)\s*\()")
_TOKEN = re.compile(
    rf"""{_GAP}(?:
        (?P<lost>-?1\.\#\w+(?:e[-+]\d+)?|-?nan(?:\(ind\))?|-?inf\b)  # As C prints what is no number.
      | (?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`]*+`)
      | (?P<word>-?[A-Za-z.][\w.]*)
      | (?P<mark>[(),=:]) )""",
    re.VERBOSE,
)
_CONSTANTS = {"TRUE": 1, "T": 1, "FALSE": 0, "F": 0, "Inf": np.inf, "-Inf": -np.inf, "NaN": np.nan}
_EMPTY = ("character", "integer", "numeric", "logical")
_OLD_NAMES = {".Names": "names", ".Dim": "dim", ".Dimnames": "dimnames", ".Label": "levels"}


def is_source(text: str) -> bool:
    return _START.match(text) is not None


def parse(text: str, name: str) -> RValue:
    start = _START.match(text)
    parser = _Parser(text, name, start.end() if start else 0)
    try:
        return evolve(parser.value(), where=name)
    except RecursionError:
        parser.fail("its lists lie too deep inside one another")


@define(eq=False)
class _Parser:
    text: str
    name: str
    place: int
    _in_sequences: float = field(default=0, init=False)

    def value(self) -> RValue:
        kind, token = self._next()
        if kind == "text":
            return RValue(list[str | None]([token[1:-1]]))
        if kind == "number":
            return self._sequence(float(token)) if self._passes(":") else RValue(np.array([float(token)]))
        if kind == "word" and self._passes("("):
            return self._call(token)
        if kind == "lost" or token in _CONSTANTS or token.partition("_")[0] == "NA":
            return RValue(np.array([_CONSTANTS.get(token, np.nan)], float))
        return RValue() if token == "NULL" else self.fail(f"expected a value, got {token[:40]!r}")

    def fail(self, problem: str) -> NoReturn:
        raise InputError(
            f"{self.name}, line {self.text.count(chr(10), 0, self.place) + 1}: {problem}"
        ) from None

    def _next(self) -> tuple[str, str]:
        if not (match := _TOKEN.match(self.text, self.place)):
            self.fail("the data are cut short or damaged here")
        self.place, kind = match.end(), match.lastgroup or ""
        return kind, match[kind]

    def _passes(self, mark: str) -> bool:
        match = _TOKEN.match(self.text, self.place)
        if match and match["mark"] == mark:
            self.place = match.end()
        return bool(match and match["mark"] == mark)

    def _sequence(self, first: float) -> RValue:
        kind, last = self._next()
        self._in_sequences += abs(float(last) - first) if kind == "number" else np.inf
        if not self._in_sequences <= LONGEST_SEQUENCES:
            self.fail("expected a short sequence, such as 1:9")
        return RValue(first + np.copysign(np.arange(int(abs(float(last) - first)) + 1), float(last) - first))

    def _call(self, function: str) -> RValue:
        if function not in ("structure", "list", "c", *_EMPTY):
            self.fail(f"it calls {function[:40]}(), and only data are read")
        names, items = self._arguments()
        if function == "structure" and items:
            attributes = {
                _OLD_NAMES.get(name, name): item for name, item in zip(names, items, strict=True) if name
            }
            return RValue(items[0].data, items[0].attributes | attributes)
        labels = {"names": RValue(list[str | None](names))} if any(names) else {}
        if function != "c":
            return RValue(items if function == "list" else [], labels)
        vectors = [item.data for item in items if isinstance(item.data, np.ndarray)]
        if items and len(vectors) == len(items):
            return RValue(np.concatenate(vectors), labels)
        return RValue(list[str | None](each for item in items for each in item.strings()), labels)

    def _arguments(self) -> tuple[list[str], list[RValue]]:
        names, items = [], []
        while not self._passes(")"):
            before, (kind, token) = self.place, self._next()
            if kind in ("word", "text") and self._passes("="):
                names.append(token[1:-1] if kind == "text" else token)
            else:
                self.place = before
                names.append("")
            items.append(self.value())
            if not self._passes(","):
                return (names, items) if self._passes(")") else self.fail("expected a comma or a bracket")
        return names, items

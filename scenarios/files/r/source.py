"""Data written as R source, by `dput` or ADMB2R. It is parsed, and a call that builds no data is refused."""

import re
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.scenarios.files.r.values import RValue
from limanda.sim.errors import InputError

MAX_TOTAL_SEQUENCE_LENGTH = 1_000_000
_WHITESPACE_OR_COMMENTS = r"(?:\s|\#[^\n]*)*+"
_DATA_START = re.compile(rf"{_WHITESPACE_OR_COMMENTS}(?:[\w.`]+\s*<-\s*)?(?=(?:structure|list)\s*\()")
_TOKEN = re.compile(
    rf"""{_WHITESPACE_OR_COMMENTS}(?:
        (?P<lost>-?1\.\#\w+(?:e[-+]\d+)?|-?nan(?:\(ind\))?|-?inf\b)  # As C prints what is no number.
      | (?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`]*+`)
      | (?P<word>-?[A-Za-z.][\w.]*)
      | (?P<mark>[(),=:]) )""",
    re.VERBOSE,
)
_CONSTANTS = {"TRUE": 1, "T": 1, "FALSE": 0, "F": 0, "Inf": np.inf, "-Inf": -np.inf, "NaN": np.nan}
_EMPTY_VECTOR_FUNCTIONS = ("character", "integer", "numeric", "logical")
_ATTRIBUTE_ALIASES = {".Names": "names", ".Dim": "dim", ".Dimnames": "dimnames", ".Label": "levels"}


def is_r_source(text: str) -> bool:
    return _DATA_START.match(text) is not None


def parse(text: str, name: str) -> RValue:
    start = _DATA_START.match(text)
    parser = _RSourceParser(text, name, start.end() if start else 0)
    try:
        return evolve(parser.parse_value(), origin=name)
    except RecursionError:
        parser.fail("its lists lie too deep inside one another")


@define(eq=False)
class _RSourceParser:
    text: str
    name: str
    position: int
    _total_sequence_length: float = field(default=0, init=False)

    def parse_value(self) -> RValue:
        kind, token = self._next_token()
        if kind == "text":
            return RValue(list[str | None]([token[1:-1]]))
        if kind == "number":
            return (
                self._parse_sequence(float(token)) if self._accept(":") else RValue(np.array([float(token)]))
            )
        if kind == "word" and self._accept("("):
            return self._parse_call(token)
        if kind == "lost" or token in _CONSTANTS or token.partition("_")[0] == "NA":
            return RValue(np.array([_CONSTANTS.get(token, np.nan)], float))
        return RValue() if token == "NULL" else self.fail(f"expected a value, got {token[:40]!r}")

    def fail(self, problem: str) -> NoReturn:
        raise InputError(
            f"{self.name}, line {self.text.count(chr(10), 0, self.position) + 1}: {problem}"
        ) from None

    def _next_token(self) -> tuple[str, str]:
        if not (match := _TOKEN.match(self.text, self.position)):
            self.fail("the data are cut short or damaged here")
        self.position, kind = match.end(), match.lastgroup or ""
        return kind, match[kind]

    def _accept(self, mark: str) -> bool:
        match = _TOKEN.match(self.text, self.position)
        if match and match["mark"] == mark:
            self.position = match.end()
        return bool(match and match["mark"] == mark)

    def _parse_sequence(self, first: float) -> RValue:
        kind, last = self._next_token()
        self._total_sequence_length += abs(float(last) - first) if kind == "number" else np.inf
        if not self._total_sequence_length <= MAX_TOTAL_SEQUENCE_LENGTH:
            self.fail("expected a short sequence, such as 1:9")
        return RValue(first + np.copysign(np.arange(int(abs(float(last) - first)) + 1), float(last) - first))

    def _parse_call(self, function: str) -> RValue:
        if function not in ("structure", "list", "c", *_EMPTY_VECTOR_FUNCTIONS):
            self.fail(f"it calls {function[:40]}(), and only data are read")
        names, items = self._parse_arguments()
        if function == "structure" and items:
            attributes = {
                _ATTRIBUTE_ALIASES.get(name, name): item
                for name, item in zip(names, items, strict=True)
                if name
            }
            return RValue(items[0].data, items[0].attributes | attributes)
        labels = {"names": RValue(list[str | None](names))} if any(names) else {}
        if function != "c":
            return RValue(items if function == "list" else [], labels)
        vectors = [item.data for item in items if isinstance(item.data, np.ndarray)]
        if items and len(vectors) == len(items):
            return RValue(np.concatenate(vectors), labels)
        return RValue(list[str | None](each for item in items for each in item.strings()), labels)

    def _parse_arguments(self) -> tuple[list[str], list[RValue]]:
        names, items = [], []
        while not self._accept(")"):
            before, (kind, token) = self.position, self._next_token()
            if kind in ("word", "text") and self._accept("="):
                names.append(token[1:-1] if kind == "text" else token)
            else:
                self.position = before
                names.append("")
            items.append(self.parse_value())
            if not self._accept(","):
                return (names, items) if self._accept(")") else self.fail("expected a comma or a bracket")
        return names, items

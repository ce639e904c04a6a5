"""Parses data that were written as R source code, by R's `dput` or by ADMB2R.

ASAP's RDAT file is such text: `structure(list(SSB = c(120, 95)), ...)`. `is_r_source` recognises the text,
and `parse` turns it into an `RValue`. Nothing is run. Only the few functions that build data are understood,
and a call to any other function is refused.
"""

import re
from typing import NoReturn

import numpy as np
from attrs import define, evolve, field

from limanda.scenarios.files.r.values import RValue
from limanda.sim.errors import InputError

MAX_TOTAL_SEQUENCE_LENGTH = 1_000_000
"""The limit on the total length of a file's sequences, such as `1:9`, so that they cannot fill the memory."""
_WHITESPACE_OR_COMMENTS = r"(?:\s|\#[^\n]*)*+"
_DATA_START = re.compile(rf"{_WHITESPACE_OR_COMMENTS}(?:[\w.`]+\s*<-\s*)?(?=(?:structure|list)\s*\()")
"""Matches what comes before the data: any comments, and an optional assignment such as `x <-`."""
_TOKEN = re.compile(
    rf"""{_WHITESPACE_OR_COMMENTS}(?:
        (?P<not_finite>-?1\.\#\w+(?:e[-+]\d+)?|-?nan(?:\(ind\))?|-?inf\b)  # NaN and infinity from C.
      | (?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?
      | (?P<text>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'|`[^`]*+`)
      | (?P<word>-?[A-Za-z.][\w.]*)
      | (?P<mark>[(),=:]) )""",
    re.VERBOSE,
)
"""Matches the next token. The name of the group that matches is the kind of the token."""
_CONSTANTS = {"TRUE": 1, "T": 1, "FALSE": 0, "F": 0, "Inf": np.inf, "-Inf": -np.inf, "NaN": np.nan}
_EMPTY_VECTOR_FUNCTIONS = ("character", "integer", "numeric", "logical")
_ATTRIBUTE_ALIASES = {".Names": "names", ".Dim": "dim", ".Dimnames": "dimnames", ".Label": "levels"}
"""The attribute that each of the special arguments of `structure()` stands for."""


def is_r_source(text: str) -> bool:
    """Whether a text starts with a call to `structure` or `list`, as data written by R do."""
    return _DATA_START.match(text) is not None


def parse(text: str, name: str) -> RValue:
    """Parse the first R object in a text. `name` is the file's name, for error messages."""
    start = _DATA_START.match(text)
    parser = _RSourceParser(text, name, position=start.end() if start else 0)
    try:
        return evolve(parser.parse_value(), origin=name)
    except RecursionError:
        parser.fail("its lists lie too deep inside one another")


@define(eq=False)
class _RSourceParser:
    """A recursive-descent parser for the part of R's syntax that spells out data."""

    text: str
    name: str
    """The file's name, for error messages."""
    position: int
    """The index in the text of the next character to read."""
    _total_sequence_length: float = field(default=0, init=False)

    def parse_value(self) -> RValue:
        """Parse the next value: a string, a number, a sequence, a call, a constant or NULL."""
        kind, token = self._next_token()
        if kind == "text":
            return RValue(list[str | None]([token[1:-1]]))
        if kind == "number":
            if self._accept(":"):
                return self._parse_sequence(float(token))
            return RValue(np.array([float(token)]))
        if kind == "word" and self._accept("("):
            return self._parse_call(token)
        if kind == "not_finite" or token in _CONSTANTS or token.partition("_")[0] == "NA":
            return RValue(np.array([_CONSTANTS.get(token, np.nan)], float))
        if token != "NULL":
            self.fail(f"expected a value, got {token[:40]!r}")
        return RValue()

    def fail(self, problem: str) -> NoReturn:
        """Raise an `InputError` that names the file and the present line."""
        line_number = self.text.count("\n", 0, self.position) + 1
        raise InputError(f"{self.name}, line {line_number}: {problem}") from None

    def _next_token(self) -> tuple[str, str]:
        """Consume the next token, and return its kind and its text."""
        if not (match := _TOKEN.match(self.text, self.position)):
            self.fail("the data are cut short or damaged here")
        self.position = match.end()
        kind = match.lastgroup or ""
        return kind, match[kind]

    def _accept(self, mark: str) -> bool:
        """Consume a punctuation mark if it comes next, and return whether it did."""
        match = _TOKEN.match(self.text, self.position)
        if match and match["mark"] == mark:
            self.position = match.end()
            return True
        return False

    def _parse_sequence(self, first: float) -> RValue:
        """Parse the rest of a sequence such as `1:9` or `9:1`, after its colon."""
        kind, last = self._next_token()
        span = float(last) - first if kind == "number" else np.inf
        self._total_sequence_length += abs(span)
        if not self._total_sequence_length <= MAX_TOTAL_SEQUENCE_LENGTH:  # NaN fails this test too.
            self.fail("expected a short sequence, such as 1:9")
        steps = np.arange(int(abs(span)) + 1)
        return RValue(first + np.copysign(steps, span))

    def _parse_call(self, function: str) -> RValue:
        """Parse the rest of a call after its opening bracket, and build the object that it describes."""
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
        # As in R, a vector that mixes numbers and text becomes text.
        return RValue(list[str | None](string for item in items for string in item.strings()), labels)

    def _parse_arguments(self) -> tuple[list[str], list[RValue]]:
        """Parse a call's arguments, and return their names and values. An unnamed argument has ""."""
        names, items = [], []
        while not self._accept(")"):
            argument_start = self.position
            kind, token = self._next_token()
            if kind in ("word", "text") and self._accept("="):
                names.append(token[1:-1] if kind == "text" else token)
            else:
                self.position = argument_start
                names.append("")
            items.append(self.parse_value())
            if not self._accept(","):
                if not self._accept(")"):
                    self.fail("expected a comma or a bracket")
                break
        return names, items

"""Lists the names that a function mentions, so that what they stand for can be looked up without running it.

The lists may be too long but never too short. A name counts as a global unless it is plainly an attribute or
a part of an import, so nothing here depends on how one version of Python compiles a statement.
"""

import dis
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple


class CodeNames(NamedTuple):
    """The names in some code and in the functions nested in it, each list in order and without repeats."""

    globals: list[str]
    """The global and built-in variables that the code reads, assigns or deletes."""
    imports: list[str]
    """The modules of its import statements, without leading dots, and the names that it takes from them."""
    words: list[str]
    """All its names and strings, any of which could be used to look up an attribute."""


def find_names(code: CodeType) -> CodeNames:
    """List the names that some code mentions."""
    variables: dict[str, None] = {}
    imports: dict[str, None] = {}
    words: dict[str, None] = {}
    for part in nested_code(code):
        words |= dict.fromkeys(part.co_names)
        words |= dict.fromkeys(constant for constant in part.co_consts if isinstance(constant, str))
        for instruction in dis.get_instructions(part):
            if instruction.opcode in dis.hasname and "ATTR" not in instruction.opname:
                (imports if "IMPORT" in instruction.opname else variables)[instruction.argval] = None
    return CodeNames(list(variables), list(imports), list(words))


def find_file_writing(code: CodeType) -> int | None:
    """Give the line of a call such as `open(path, "a")`, whose mode is written out and writes or appends."""
    for part in nested_code(code):
        if "open" not in part.co_names or "open" not in find_names(part).globals:
            continue
        spans = [
            (instruction.argval, _source_span(instruction)) for instruction in dis.get_instructions(part)
        ]
        starts = {start for value, (start, _) in spans if type(value) is str and value == "open"}
        calls = [span for _, span in spans if span[0] in starts]
        for value, (start, _) in spans:
            if type(value) is str and value in ("a", "w", "ab", "wb"):
                for call_start, call_end in calls:
                    if call_start < start < call_end:
                        return call_start[0]
    return None


def nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of all the functions and classes that are defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def _source_span(instruction: dis.Instruction) -> tuple[tuple[int, int], tuple[int, int]]:
    """The line and column at which an instruction's expression begins, and those at which it ends."""
    line, end_line, column, end_column = (number or 0 for number in instruction.positions or (0, 0, 0, 0))
    return (line, column), (end_line, end_column)

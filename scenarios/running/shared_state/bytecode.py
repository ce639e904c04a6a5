"""What a function's bytecode does with names that are not its own. Its source may not be at hand."""

import dis
import re
import sys
from collections.abc import Callable, Iterator, Set
from contextlib import suppress
from importlib.util import resolve_name
from itertools import accumulate, islice, pairwise, takewhile
from types import CodeType, FunctionType, ModuleType
from typing import Any, Literal, NamedTuple

_GLOBAL_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
_ATTRIBUTE_LOADS = ("LOAD_ATTR", "LOAD_METHOD")
_MUTATING_OPCODES = ("STORE_ATTR", "STORE_SUBSCR", "STORE_SLICE", "DELETE_ATTR", "DELETE_SUBSCR")
_TWO_VARIABLE_OPCODE_PATTERN = re.compile(r"((?:LOAD|STORE)_FAST\w*)_((?:LOAD|STORE)_FAST\w*)")
MUTATING_METHODS = frozenset(
    {"add", "append", "appendleft", "clear", "discard", "extend", "fill", "insert", "pop", "popitem"}
    | {"popleft", "remove", "reverse", "rotate", "setdefault", "sort", "subtract", "update"}
)


class NameUse(NamedTuple):
    """A name, with the attributes that directly follow it."""

    path: tuple[str, ...]
    is_global: bool
    line: int | None
    mutation: Literal["writes", "rebinds", "stores", "calls"] | None
    """To a file, to the name itself, to something inside, or by a method that may change that."""


def find_name_uses(code: CodeType, outer: Set[str]) -> Iterator[NameUse]:
    """Of globals, and of the variables in `outer`, in some code and in the functions that it defines."""
    steps = _get_instructions(code)
    for place, step in enumerate(steps):
        name, line = step.argval, step.positions and step.positions.lineno
        is_global = step.opname in (*_GLOBAL_LOADS, "STORE_GLOBAL", "DELETE_GLOBAL")
        if step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            yield NameUse((name,), True, line, "rebinds")
        elif is_global and name == "open" and _is_open_for_writing(steps, place):
            yield NameUse((name,), True, line, "writes")
        elif step.opname == "STORE_DEREF" and name in outer and name in code.co_freevars:
            yield NameUse((name,), False, line, "rebinds")
        elif is_global or (step.opname.startswith(("LOAD_DEREF", "LOAD_FAST")) and name in outer):
            yield NameUse(_attribute_path(steps, place), is_global, line, _detect_mutation(steps, place))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from find_name_uses(inner, outer & {*inner.co_freevars, *dict(find_imports(inner))})


def find_imports(code: CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The variables that its own import statements fill, each with a module and the attributes to take."""
    path: tuple[str, ...] = ()
    for before, step in pairwise(_get_instructions(code)):
        if step.opname == "IMPORT_NAME":
            module, is_from = step.argval, before.argval is not None
            path = (module,) if is_from else (module.partition(".")[0],)
        elif step.opname == "IMPORT_FROM":
            path = (*(path[:1] if is_from else path), step.argval)
        elif step.opname.startswith("STORE_") and before.opname in ("IMPORT_NAME", "IMPORT_FROM"):
            yield step.argval, path
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from find_imports(inner)


def execute_imports(function: FunctionType) -> list[ModuleType]:
    """Carry out its import statements now. Gives their modules, and the packages that those lie in."""
    modules: list[ModuleType] = []
    for steps in map(_get_instructions, _walk_code_objects(function.__code__)):
        for dots, members, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with suppress(Exception):  # If the statement is ever reached, it will say what is wrong.
                    get_import_function(function)(
                        step.argval, function.__globals__, None, members.argval, dots.argval
                    )
                    name = resolve_name(
                        "." * dots.argval + step.argval, function.__globals__.get("__package__")
                    )
                    modules += (sys.modules[each] for each in accumulate(name.split("."), "{}.{}".format))
    return modules


def get_import_function(function: Any) -> Callable[..., ModuleType]:
    """What its import statements call. A function that was sent to a worker has its own."""
    importer: Callable[..., ModuleType] = function.__builtins__["__import__"]
    return importer


def find_global_reads(code: CodeType) -> Iterator[tuple[str, ...]]:
    """Each use of a global, with the attributes that directly follow it."""
    for each in _walk_code_objects(code):
        steps = _get_instructions(each)
        for place, step in enumerate(steps):
            if step.opname in _GLOBAL_LOADS:
                yield _attribute_path(steps, place)


def find_names_and_strings(code: CodeType) -> Iterator[str]:
    """All that could be the name of an attribute."""
    for each in _walk_code_objects(code):
        yield from each.co_names
        yield from (word for word in each.co_consts if isinstance(word, str))


def find_names(code: CodeType) -> Iterator[str]:
    return (name for each in _walk_code_objects(code) for name in each.co_names)


def _walk_code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _walk_code_objects(inner)


def _get_instructions(code: CodeType) -> list[dis.Instruction]:
    """The instructions of some code. One that handles two variables, such as `STORE_FAST_LOAD_FAST`, is
    given as two.
    """
    steps = []
    for step in dis.get_instructions(code):
        if pair := _TWO_VARIABLE_OPCODE_PATTERN.fullmatch(step.opname):
            for opname, name in zip(pair.groups(), step.argval, strict=True):
                steps.append(step._replace(opname=opname, argval=name))
        elif step.opname != "EXTENDED_ARG":
            steps.append(step)
    return steps


def _attribute_path(steps: list[dis.Instruction], place: int) -> tuple[str, ...]:
    following = takewhile(lambda each: each.opname in _ATTRIBUTE_LOADS, islice(steps, place + 1, None))
    return steps[place].argval, *(each.argval for each in following)


def _detect_mutation(steps: list[dis.Instruction], place: int) -> Literal["stores", "calls"] | None:
    """The steps of `name.part[key].method` all begin where the name does in the source."""
    if (start := _source_position(steps[place])) is None:
        return None
    for step in steps[place + 1 : place + 60]:
        if _source_position(step) != start:
            continue
        if step.opname in _MUTATING_OPCODES:
            return "stores"
        if step.opname in _ATTRIBUTE_LOADS and step.argval in MUTATING_METHODS:
            return "calls"
        if step.opname.startswith("CALL"):
            break
    return None


def _is_open_for_writing(steps: list[dis.Instruction], place: int) -> bool:
    start = _source_position(steps[place])
    call = takewhile(
        lambda step: not (step.opname.startswith("CALL") and _source_position(step) == start), steps[place:]
    )
    return any(step.opname == "LOAD_CONST" and step.argval in ("a", "w", "ab", "wb") for step in call)


def _source_position(step: dis.Instruction) -> tuple[int | None, int] | None:
    at = step.positions
    return None if at is None or at.col_offset is None else (at.lineno, at.col_offset)

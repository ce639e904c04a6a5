"""Reads a function's bytecode to find which outside names it uses, imports and changes.

Bytecode is read because the source may not be available, as in an interactive session. `SharedStateScanner`
uses these functions to find changes to shared state, and `CodeHasher` uses them to find all that a function
depends on. The `find_` functions also search the functions that are nested in the code.
"""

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
"""The names of the methods that change a list, dict, set, deque, counter or array in place."""


class NameUse(NamedTuple):
    """One place where a function uses a name from outside itself."""

    path: tuple[str, ...]
    """The name and the attributes that directly follow it, such as `("results", "append")`."""
    is_global: bool
    line: int | None
    """The line number in the source, if it is known."""
    mutation: Literal["writes", "rebinds", "stores", "calls"] | None
    """How the use may change state, or None if it only reads.

    - "writes" opens a file for writing.
    - "rebinds" assigns to the name itself, or deletes it.
    - "stores" assigns to an item or attribute of the value, or deletes one.
    - "calls" uses one of the `MUTATING_METHODS`.
    """


def find_name_uses(code: CodeType, outer_names: Set[str]) -> Iterator[NameUse]:
    """Yield each use of a global, or of a variable in `outer_names`, in some code.

    `outer_names` are the variables whose values outlive a call, such as closures and default arguments.
    """
    instructions = _get_instructions(code)
    for index, instruction in enumerate(instructions):
        name = instruction.argval
        line = instruction.positions.lineno if instruction.positions else None
        is_global = instruction.opname in (*_GLOBAL_LOADS, "STORE_GLOBAL", "DELETE_GLOBAL")
        if instruction.opname in ("STORE_GLOBAL", "DELETE_GLOBAL"):
            yield NameUse((name,), is_global=True, line=line, mutation="rebinds")
        elif is_global and name == "open" and _is_open_for_writing(instructions, index):
            yield NameUse((name,), is_global=True, line=line, mutation="writes")
        elif instruction.opname == "STORE_DEREF" and name in outer_names and name in code.co_freevars:
            yield NameUse((name,), is_global=False, line=line, mutation="rebinds")
        elif is_global or (
            instruction.opname.startswith(("LOAD_DEREF", "LOAD_FAST")) and name in outer_names
        ):
            yield NameUse(
                _attribute_path(instructions, index), is_global, line, _detect_mutation(instructions, index)
            )
    for nested_code in code.co_consts:
        if isinstance(nested_code, CodeType):
            imported = (name for name, _ in find_imports(nested_code))
            yield from find_name_uses(nested_code, outer_names & {*nested_code.co_freevars, *imported})


def find_imports(code: CodeType) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield each variable that an import statement in the code assigns, with the path to its value.

    A path is a module and the attributes to take from it. `from a.b import c as d` gives `("d", ("a.b",
    "c"))`.
    """
    path: tuple[str, ...] = ()
    for previous, instruction in pairwise(_get_instructions(code)):
        if instruction.opname == "IMPORT_NAME":
            module = instruction.argval
            is_from = (
                previous.argval is not None
            )  # The names after `from ... import` were loaded just before.
            path = (module,) if is_from else (module.partition(".")[0],)
        elif instruction.opname == "IMPORT_FROM":
            path = (*(path[:1] if is_from else path), instruction.argval)
        elif instruction.opname.startswith("STORE_") and previous.opname in ("IMPORT_NAME", "IMPORT_FROM"):
            yield instruction.argval, path
    for nested_code in code.co_consts:
        if isinstance(nested_code, CodeType):
            yield from find_imports(nested_code)


def execute_imports(function: FunctionType) -> list[ModuleType]:
    """Carry out a function's import statements now, and return their modules and parent packages."""
    modules: list[ModuleType] = []
    for instructions in map(_get_instructions, _walk_code_objects(function.__code__)):
        for dots, members, instruction in zip(instructions, instructions[1:], instructions[2:], strict=False):
            if instruction.opname == "IMPORT_NAME":
                with suppress(Exception):  # If the statement is ever reached, it will say what is wrong.
                    import_function = get_import_function(function)
                    import_function(
                        instruction.argval, function.__globals__, None, members.argval, dots.argval
                    )
                    relative_name = "." * dots.argval + instruction.argval
                    name = resolve_name(relative_name, function.__globals__.get("__package__"))
                    # For `a.b.c`, these are `a`, `a.b` and `a.b.c`.
                    prefixes = accumulate(name.split("."), "{}.{}".format)
                    modules += (sys.modules[prefix] for prefix in prefixes)
    return modules


def get_import_function(function: Any) -> Callable[..., ModuleType]:
    """Return the `__import__` that a function's imports call. A function sent to a worker has its own."""
    importer: Callable[..., ModuleType] = function.__builtins__["__import__"]
    return importer


def find_global_reads(code: CodeType) -> Iterator[tuple[str, ...]]:
    """Yield each read of a global, as its name and the attributes that directly follow it."""
    for code_object in _walk_code_objects(code):
        instructions = _get_instructions(code_object)
        for index, instruction in enumerate(instructions):
            if instruction.opname in _GLOBAL_LOADS:
                yield _attribute_path(instructions, index)


def find_names_and_strings(code: CodeType) -> Iterator[str]:
    """Yield every name and string constant in the code, since any could be the name of an attribute."""
    for code_object in _walk_code_objects(code):
        yield from code_object.co_names
        yield from (constant for constant in code_object.co_consts if isinstance(constant, str))


def find_names(code: CodeType) -> Iterator[str]:
    """Yield the names of the globals, attributes and imports that the code mentions."""
    return (name for code_object in _walk_code_objects(code) for name in code_object.co_names)


def _walk_code_objects(code: CodeType) -> Iterator[CodeType]:
    yield code
    for nested_code in code.co_consts:
        if isinstance(nested_code, CodeType):
            yield from _walk_code_objects(nested_code)


def _get_instructions(code: CodeType) -> list[dis.Instruction]:
    """List the instructions of some code, with one variable in each.

    An instruction that handles two variables, such as `STORE_FAST_LOAD_FAST`, is listed as two.
    """
    instructions = []
    for instruction in dis.get_instructions(code):
        if pair := _TWO_VARIABLE_OPCODE_PATTERN.fullmatch(instruction.opname):
            for opname, name in zip(pair.groups(), instruction.argval, strict=True):
                instructions.append(instruction._replace(opname=opname, argval=name))
        elif instruction.opname != "EXTENDED_ARG":
            instructions.append(instruction)
    return instructions


def _attribute_path(instructions: list[dis.Instruction], index: int) -> tuple[str, ...]:
    """Return the name that is loaded at an index, and the attributes that directly follow it."""
    following = takewhile(
        lambda instruction: instruction.opname in _ATTRIBUTE_LOADS, islice(instructions, index + 1, None)
    )
    return instructions[index].argval, *(instruction.argval for instruction in following)


def _detect_mutation(instructions: list[dis.Instruction], index: int) -> Literal["stores", "calls"] | None:
    """Say how the expression that begins with the name at an index may change that name's value.

    The instructions of `name.part[key].method` all begin at the same position in the source as the name. That
    tells them from the instructions that work out `key`.
    """
    if (start := _source_position(instructions[index])) is None:
        return None
    for instruction in instructions[index + 1 : index + 60]:
        if _source_position(instruction) != start:
            continue
        if instruction.opname in _MUTATING_OPCODES:
            return "stores"
        if instruction.opname in _ATTRIBUTE_LOADS and instruction.argval in MUTATING_METHODS:
            return "calls"
        if instruction.opname.startswith("CALL"):
            break
    return None


def _is_open_for_writing(instructions: list[dis.Instruction], index: int) -> bool:
    """Say whether the call of `open` at an index has a literal mode that writes or appends."""
    start = _source_position(instructions[index])
    call = takewhile(
        lambda instruction: (
            not (instruction.opname.startswith("CALL") and _source_position(instruction) == start)
        ),
        instructions[index:],
    )
    return any(
        instruction.opname == "LOAD_CONST" and instruction.argval in ("a", "w", "ab", "wb")
        for instruction in call
    )


def _source_position(instruction: dis.Instruction) -> tuple[int | None, int] | None:
    """Return the line and column at which an instruction's expression begins, if they are known."""
    position = instruction.positions
    return None if position is None or position.col_offset is None else (position.lineno, position.col_offset)

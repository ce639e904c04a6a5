"""Describes the place in a function at which it has called other code or yielded.

`PauseChecker` needs to know two things that Python's frames do not say: what is being called, and which
`with` and `finally` blocks are open. They are read here from the function's instructions, since a worker or a
notebook may have no source. Only patterns that are known to be harmless are recognised. So if a later Python
compiles differently, users' code is paused less often, and results stay right.
"""

import dis
from collections.abc import Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

_YIELD_FROM_STEPS = ("SEND", "YIELD_VALUE", "RESUME")
"""The instructions at which a generator stands while another, to which it has delegated, is running."""
_COMPILER_HANDLERS = (
    "CALL_INTRINSIC_1",
    "CLEANUP_THROW",
    "COPY",
    "LOAD_COMMON_CONSTANT",
    "LOAD_CONST",
    "SWAP",
)
"""The first instructions of the exception handlers that Python adds itself, as to every generator."""
_NAMING_OPCODES = frozenset((*dis.hasname, *dis.haslocal, *dis.hasfree))


class CallSite(NamedTuple):
    """What a function is doing at one of its instructions."""

    callee: str | None
    """The last name in the expression that is being called, read or assigned to, if that can be told.

    It is "rates" for `view.rates("catch")`, and "RULES" for `RULES[name](view)`.
    """
    is_yield_from: bool
    with_blocks: int
    """How many `with` blocks are open."""
    has_finally: bool
    """Whether a `finally` block, or a handler of an unknown kind, is waiting to undo something.

    A `try` with a `yield` in it does not count, since a script waits there anyway.
    """


def describe_call_site(code: CodeType, offset: int) -> CallSite:
    """Describe the instruction at an offset in some code, as a frame's `f_lasti` gives it."""
    bytecode: Any = dis.Bytecode(code)
    instructions = list(bytecode)
    done = [instruction for instruction in instructions if instruction.offset <= offset]
    yields = [instruction.offset for instruction in instructions if instruction.opname == "YIELD_VALUE"]
    around_yields = {target for at in yields for target in _handlers_around(at, bytecode.exception_entries)}
    with_blocks, has_finally = 0, False
    for target in _handlers_around(offset, bytecode.exception_entries):
        handler = [instruction.opname for instruction in instructions if instruction.offset >= target]
        if handler[1] == "WITH_EXCEPT_START":
            with_blocks += 1
        elif not (handler[0] in _COMPILER_HANDLERS or _is_except_clause(handler) or target in around_yields):
            has_finally = True
    return CallSite(_find_callee(done), done[-1].opname in _YIELD_FROM_STEPS, with_blocks, has_finally)


def has_with_block(code: CodeType) -> bool:
    """Say whether a function has a `with` block anywhere."""
    return any("WITH" in instruction.opname for instruction in dis.get_instructions(code))


def has_yield_from(code: CodeType) -> bool:
    """Say whether a generator may delegate to another anywhere."""
    return any("SEND" in instruction.opname for instruction in dis.get_instructions(code))


def _handlers_around(offset: int, exception_table: Sequence[Any]) -> Iterator[int]:
    """Yield the offsets of the handlers that an exception at an offset would pass, the innermost first."""
    while entry := next((entry for entry in exception_table if entry.start <= offset < entry.end), None):
        offset = entry.target
        yield offset


def _is_except_clause(handler: Sequence[str]) -> bool:
    """Say whether a handler, given as the names of its instructions, begins by testing the error's class."""
    after_loads = (name for name in handler[1:] if not name.startswith(("LOAD_", "BUILD_TUPLE")))
    return next(after_loads) == "CHECK_EXC_MATCH"


def _find_callee(instructions: Sequence[dis.Instruction]) -> str | None:
    """Give `CallSite.callee` for the last of some instructions.

    In the source, the parts of `view.rates(...)` begin where the whole call does, and its arguments do not.
    """
    start = _source_position(instructions[-1])
    named = [instruction for instruction in instructions if instruction.opcode in _NAMING_OPCODES]
    if start is None:
        return None
    for instruction in reversed(named):
        # One instruction may handle two variables. It then has the position of the first.
        names = instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)
        if _source_position(instruction) == start:
            return str(names[0])
        if len(names) == 2 and instruction.opname.startswith("STORE"):
            return str(names[1])
    return None


def _source_position(instruction: dis.Instruction) -> tuple[int | None, int] | None:
    """Return the line and column at which an instruction's expression begins, if they are known."""
    position = instruction.positions
    return None if position is None or position.col_offset is None else (position.lineno, position.col_offset)

"""Decides where other replicates may safely run while one replicate's code stands still.

Replicates share a process. Whatever one leaves half done would be met by the next: a lock that is held, a
`with` block that has redirected `print`, or one of SciPy's integrators in the middle of a step. So code is
paused only where it is known to be plain Python of the user's own. When in doubt, `PauseChecker` says no.
"""

import contextlib
import decimal
import gc
import inspect
import io
from functools import partial
from itertools import pairwise
from pathlib import Path
from types import (
    CodeType,
    FrameType,
    FunctionType,
    GeneratorType,
    MethodDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.sim.user_code.call_sites import CallSite, describe_call_site, has_with_block, has_yield_from
from limanda.sim.user_code.code_names import find_names
from limanda.sim.user_code.ownership import KNOWN_LIBRARIES, is_user_code, is_user_namespace, package_of

_FRAMEWORK_PACKAGES = ("limanda", "simpy")
_STATELESS_BUILT_INS = frozenset(
    {"all", "any", "dict", "list", "max", "min", "next", "set", "sorted", "sum", "tuple"}
)
"""The built-in functions inside which a generator expression or a lambda may be paused."""
_PRIVATE_CONTEXT_MANAGERS = (
    contextlib.closing,
    contextlib.nullcontext,
    contextlib.suppress,
    io.IOBase,
    np.errstate,
    type(decimal.localcontext()),
)
"""The context managers that change nothing for other replicates, or only their own context variables."""


class _GeneratorCode(NamedTuple):
    """The code of a generator function, with the kinds of statement that it has anywhere."""

    code: CodeType
    has_with_block: bool
    has_yield_from: bool


@define(eq=False)
class PauseChecker:
    """Looks at call stacks and waiting scripts for anything that other replicates must not meet.

    The caches are by the id of a code object. Each entry holds the code too, so that its id is not reused.
    """

    _sites: dict[tuple[int, int], tuple[CodeType, CallSite]] = field(factory=dict, init=False)
    _generators: dict[int, _GeneratorCode] = field(factory=dict, init=False)

    def obstacle_to_pausing(self, frame: FrameType) -> str | None:
        """Say in words why the calls that led to a frame cannot be paused, or return None if they can."""
        calls = []
        while (caller := frame.f_back) is not None:
            if _package_of_frame(caller) not in _FRAMEWORK_PACKAGES:
                calls.append((caller, frame))
            frame = caller
        calls.reverse()
        if obstacle := _find_library_frame([caller for caller, _ in calls]):
            return obstacle
        for caller, called in calls:
            site = self._site_of(caller)
            if site.with_blocks and not self._has_only_private_blocks(caller.f_generator, site):
                return f"inside a `with` block ({_location(caller)})"
            if site.has_finally:
                return f"inside a `try` with a `finally` ({_location(caller)})"
            if not _is_direct_call(caller, site, called.f_code):
                return f"from a function that other code calls back ({_location(caller)})"
        return None

    def obstacle_to_waiting(self, script: Any) -> str | None:
        """Give the place, if any, at which a script waits in a `with` block that others would notice."""
        while type(script) is GeneratorType:
            if self._describe(script.gi_code).has_with_block and (frame := script.gi_frame):
                site = self._site_of(frame)
                if site.with_blocks and not self._has_only_private_blocks(script, site):
                    return _location(frame)
            script = script.gi_yieldfrom
        return None

    def may_wait_in_block(self, script: Any) -> bool:
        """Say whether a script could ever wait in a `with` block. Most cannot, and need no watching."""
        if script.gi_frame and _package_of_frame(script.gi_frame) == "limanda":
            script = script.gi_yieldfrom  # limanda's own generator does no more than run the user's.
        if type(script) is not GeneratorType:
            return True
        code = self._describe(script.gi_code)
        return code.has_with_block or code.has_yield_from

    def _describe(self, code: CodeType) -> _GeneratorCode:
        if id(code) not in self._generators:
            self._generators[id(code)] = _GeneratorCode(code, has_with_block(code), has_yield_from(code))
        return self._generators[id(code)]

    def _site_of(self, frame: FrameType) -> CallSite:
        code = frame.f_code
        key = id(code), frame.f_lasti
        if key not in self._sites:
            self._sites[key] = code, describe_call_site(code, frame.f_lasti)
        return self._sites[key][1]

    def _has_only_private_blocks(self, generator: object, site: CallSite) -> bool:
        """Say whether all the `with` blocks open at a site are known to leave other replicates alone.

        Only a generator shows what its blocks are. It refers to each one's `__exit__` and then to its
        manager.
        """
        held = gc.get_referents(generator) if type(generator) is GeneratorType else []
        managers = [
            manager
            for method, manager in pairwise(held)
            if type(method) in (FunctionType, MethodDescriptorType) and method.__name__ == "__exit__"
        ]
        return len(managers) == site.with_blocks and all(map(self._is_private, managers))

    def _is_private(self, manager: Any) -> bool:
        """Say whether a context manager is known to change nothing that other replicates would notice."""
        kind = type(manager)
        if issubclass(kind, _PRIVATE_CONTEXT_MANAGERS) or package_of(kind) == "simpy":
            return True
        if kind is contextlib._GeneratorContextManager:
            frame = manager.gen.gi_frame
            if frame is None or self.obstacle_to_waiting(manager.gen):
                return False
            return _uses_no_library(frame.f_code, frame.f_globals)
        methods = kind.__enter__, kind.__exit__
        return all(
            type(method) is FunctionType and _uses_no_library(method.__code__, method.__globals__)
            for method in methods
        )


def _find_library_frame(frames: list[FrameType]) -> str | None:
    """Say in words where some frames, the outermost first, pass through a library, if they do."""
    is_user = [is_user_namespace(frame.f_globals) for frame in frames]
    if not all(is_user) and (package := _package_of_frame(frames[-1])) not in KNOWN_LIBRARIES:
        # A package that calls limanda holds the user's scripts or rules, even if it is installed.
        is_user = [
            is_own or _package_of_frame(frame) == package
            for is_own, frame in zip(is_user, frames, strict=True)
        ]
    if all(is_user):
        return None
    depth = is_user.index(False)
    user_frame = frames[depth - 1] if depth or not any(is_user) else frames[is_user.index(True)]
    return f"from inside {_package_of_frame(frames[depth])} ({_location(user_frame)})"


def _uses_no_library(code: CodeType, namespace: dict[str, Any]) -> bool:
    """Say whether a context manager's code is the user's, and names no module or function but limanda's.

    Such code can change only its arguments and the user's own variables, which are watched for shared state.
    """
    names = find_names(code)
    if names.imports or "__enter__" in names.words or not is_user_namespace(namespace):
        return False
    values = (namespace[name] for name in names.globals if name in namespace)
    return all(
        package_of(value) == "limanda" for value in values if callable(value) or type(value) is ModuleType
    )


def _is_direct_call(caller: FrameType, site: CallSite, called: CodeType) -> bool:
    """Say whether a frame has called some code itself, and not through compiled code, which has no frame."""
    if site.is_yield_from:
        return bool(called.co_flags & inspect.CO_GENERATOR)
    if site.callee == called.co_name or site.callee in ("getattr", "setattr"):
        return True
    if site.callee in _STATELESS_BUILT_INS:
        return any(constant is called for constant in caller.f_code.co_consts)
    if site.callee is None:
        return False
    # The function has another name here. It may be a variable, an attribute of one, or an item of a table.
    variables = caller.f_locals
    if site.callee in variables or site.callee in caller.f_globals:
        candidates = [(variables if site.callee in variables else caller.f_globals)[site.callee]]
    else:
        owners = (value for value in variables.values() if is_user_code(type(value)))
        candidates = [inspect.getattr_static(owner, site.callee, None) for owner in owners]
    for candidate in candidates:
        table = candidate.values() if type(candidate) is dict else candidate
        functions = table if type(candidate) in (dict, list, tuple) else [candidate]
        if any(_code_run_by(function) is called for function in functions):
            return True
    return False


def _code_run_by(function: Any) -> CodeType | None:
    """Give the Python code that calling an object runs at once, or None if it runs compiled code first."""
    kind = type(function)
    if kind is FunctionType:
        return function.__code__  # type: ignore[no-any-return]
    if kind is MethodType or kind is partial:
        return _code_run_by(function.__func__ if kind is MethodType else function.func)
    cls, name = (function, "__init__") if kind is type else (kind, "__call__")
    method = inspect.getattr_static(cls, name, None)
    return method.__code__ if type(method) is FunctionType else None


def _package_of_frame(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _location(frame: FrameType) -> str:
    return f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"

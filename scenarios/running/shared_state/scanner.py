"""Follows users' functions to all that they can reach, and finds where they keep state in it."""

import inspect
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from enum import Enum, EnumType
from functools import cached_property, partial, reduce
from itertools import islice
from pathlib import Path
from queue import Queue
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any

import numpy as np
from attrs import define, field

from limanda.entities.parameters.keys import walk_settings
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.shared_state.bytecode import (
    MUTATING_METHODS,
    NameUse,
    execute_imports,
    find_imports,
    find_name_uses,
    find_names,
    get_import_function,
)
from limanda.scenarios.running.shared_state.ownership import is_user_code, package_of

MUTABLE_CONTAINER_TYPES = (list, dict, set, deque, bytearray, np.ndarray)
MAX_ITEMS_PER_CONTAINER = _MAX_TRACKED_OBJECTS = 1000
"""Large data is followed no further than this, so that to read it costs nothing."""
_STATELESS_TYPES = (NoneType, int, float, complex, str, bytes, range, np.generic)
RANDOM_GENERATOR_TYPES = (np.random.RandomState, np.random.Generator, random.Random)


@define(eq=False)
class SharedStateScanner:
    """Libraries are taken to keep nothing, but for their global random generators."""

    root_functions: list[Callable[..., object]]
    findings: list[str] = field(factory=list, init=False)
    """Each place where the code plainly keeps state, in words."""
    has_shared_random_generator: bool = field(default=False, init=False)
    mutable_objects: dict[int, tuple[str, Any]] = field(factory=dict, init=False)
    """The containers, cells, classes and objects that it can reach, with the names that lead to them."""
    global_variables: list[tuple[dict[str, Any], str]] = field(factory=list, init=False)
    """The globals that it names."""
    _tracked_types: set[type] = field(factory=set, init=False)
    _user_packages: set[str] = field(init=False)
    """Those of the roots count as the user's even if they are installed."""
    _seen: dict[object, object] = field(factory=dict, init=False)
    _referenced_names: set[str] = field(factory=lambda: {"__call__"}, init=False)
    _candidate_methods: list[tuple[FunctionType, object]] = field(factory=list, init=False)
    _pending: deque[tuple[object, str]] = field(factory=deque, init=False)

    def __attrs_post_init__(self) -> None:
        self._user_packages = {package_of(getattr(root, "func", root)) for root in self.root_functions}
        self._user_packages -= {"limanda", *sys.stdlib_module_names}
        self._pending += ((root, "its function") for root in self.root_functions)
        while self._pending:
            while self._pending:
                self._visit(*self._pending.popleft())
            # An object's methods count once some code names them.
            methods, self._candidate_methods = self._candidate_methods, []
            for method, owner in methods:
                if method.__name__ in self._referenced_names or hasattr(method, "interests"):
                    self._pending.append((MethodType(method, owner), method.__name__))
                else:
                    self._candidate_methods.append((method, owner))

    def _visit(self, value: Any, name: str) -> None:
        key = (id(value.__func__), id(value.__self__)) if isinstance(value, MethodType) else id(value)
        if key in self._seen:
            return
        self._seen[key] = value
        if isinstance(value, FunctionType):
            self._visit_function(value, (), {})
        elif isinstance(value, MethodType):
            self._visit_bound_callable(value.__func__, (value.__self__,), {}, name)
        elif isinstance(value, partial):
            self._visit_bound_callable(value.func, value.args, value.keywords, name)
        elif isinstance(value, BuiltinMethodType) and not isinstance(value.__self__, ModuleType):
            if value.__name__ in MUTATING_METHODS and isinstance(value.__self__, MUTABLE_CONTAINER_TYPES):
                self.findings.append(describe_shared_change(f"a {type(value.__self__).__name__} by {name}"))
            self._enqueue([value.__self__], name)
        elif isinstance(value, RANDOM_GENERATOR_TYPES):
            self.has_shared_random_generator = True
            self.findings.append(f"{name} draws from a random generator that all replicates share")
        elif isinstance(value, Iterator | Queue) and value not in (sys.stdout, sys.stderr):
            self.findings.append(f"{name} is a {type(value).__name__} that all replicates share")
        elif isinstance(value, Settings):
            self._enqueue((item for _, item in walk_settings(value) if callable(item)), name)
        elif not isinstance(value, Enum | EnumType | ModuleType):
            self._visit_object(value, name)

    def _visit_bound_callable(
        self, function: object, given: tuple[object, ...], keywords: Mapping[str, object], name: str
    ) -> None:
        self._enqueue([*given, *keywords.values()], name)
        if isinstance(function, FunctionType):
            self._visit_function(function, given, keywords)
        else:
            self._enqueue([function], name)

    def _visit_object(self, value: Any, name: str) -> None:
        kind = value if isinstance(value, type) else type(value)
        is_users, has_attributes = self._is_user_code(kind), isinstance(value, SimpleNamespace)
        if is_users or has_attributes or isinstance(value, (*MUTABLE_CONTAINER_TYPES, CellType)):
            if len(self.mutable_objects) >= _MAX_TRACKED_OBJECTS and kind in self._tracked_types:
                return
            self.mutable_objects[id(value)] = name, value
            self._tracked_types.add(kind)
        if isinstance(value, Mapping | list | tuple | set | frozenset | deque):
            self._enqueue(
                islice(value.values() if isinstance(value, Mapping) else value, MAX_ITEMS_PER_CONTAINER), name
            )
        if is_users or has_attributes:
            self._enqueue(attributes_of(value).values(), name)
        if is_users:
            self._enqueue((kind, *kind.__bases__), name)
            for parent in filter(self._is_user_code, kind.__mro__):
                self._collect_methods(parent, value)
        if callable(value):
            self._enqueue([inspect.getattr_static(value, "__wrapped__", None)], name)

    def _collect_methods(self, kind: type, owner: object) -> None:
        for member in vars(kind).values():
            function = getattr(member, "__func__", None) or getattr(member, "fget", member)
            function = member.func if isinstance(member, cached_property) else function
            if not isinstance(function, FunctionType) or function.__name__ == "__repr__":
                continue  # Those that attrs and dataclasses write keep track of their calls.
            if isinstance(member, classmethod):
                self._candidate_methods.append((function, kind))
            elif isinstance(owner, type) or isinstance(member, staticmethod):
                self._enqueue([function], function.__name__)
            elif function.__name__ != "__init__":
                self._candidate_methods.append((function, owner))

    def _visit_function(
        self, function: FunctionType, given: tuple[object, ...], keywords: Mapping[str, object]
    ) -> None:
        """`given` and `keywords` are the arguments that it is bound to."""
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        outer = {name: cell_value(cell) for name, cell in cells.items()}
        if not self._is_user_code(function):  # It may wrap a function of the user's.
            self._enqueue((it for it in outer.values() if isinstance(it, FunctionType)), function.__name__)
            return
        parameters = code.co_varnames[: code.co_argcount]
        outer |= dict(zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False))
        outer |= (function.__kwdefaults__ or {}) | dict(zip(parameters, given, strict=False)) | dict(keywords)
        execute_imports(function)  # Or what a statement adds to a package would look like state.
        outer |= {name: _resolve_import(path, function) for name, path in find_imports(code)}
        self._referenced_names.update(find_names(code))
        self._pending += ((cell, name) for name, cell in cells.items())
        for use in find_name_uses(code, outer.keys()):
            if use.is_global:
                self.global_variables.append((function.__globals__, use.path[0]))
            value = (function.__globals__ if use.is_global else outer).get(use.path[0])
            self._visit_name_use(use, value, f"{Path(code.co_filename).name}, line {use.line}")

    def _visit_name_use(self, use: NameUse, value: object, place: str) -> None:
        depth = 1
        while isinstance(value, ModuleType) and depth < len(use.path):
            if self._is_user_code(value):
                self.global_variables.append((vars(value), use.path[depth]))
            value, depth = vars(value).get(use.path[depth]), depth + 1
        inside = [each for each in use.path[depth:] if each not in MUTATING_METHODS]
        # A method of the user's own is read for itself, whatever its name.
        has_parts = inside and (
            isinstance(value, SimpleNamespace)
            or self._is_user_code(value if isinstance(value, type) else type(value))
        )
        if use.mutation == "writes":
            self.findings.append(describe_shared_change(f"a file ({place})"))
        elif use.mutation in ("rebinds", "stores") or (
            use.mutation and (has_parts or isinstance(value, MUTABLE_CONTAINER_TYPES))
        ):
            self.findings.append(
                describe_shared_change(f"{'.'.join([*use.path[:depth], *inside])} ({place})")
            )
        self._enqueue([value], f"{'.'.join(use.path[:depth])} ({place})")

    def _enqueue(self, values: Iterable[object], name: str) -> None:
        self._pending += ((value, name) for value in values if not isinstance(value, _STATELESS_TYPES))

    def _is_user_code(self, thing: object) -> bool:
        return is_user_code(thing) or package_of(thing) in self._user_packages


def describe_shared_change(what: str) -> str:
    return f"your code changes {what}, which all replicates share"


def attributes_of(value: object) -> dict[str, Any]:
    """Those of a class or an object, whether it has slots or not."""
    members = {name: member for kind in type(value).__mro__ for name, member in vars(kind).items()}
    slots = (
        []
        if isinstance(value, type)
        else [name for name, it in members.items() if inspect.ismemberdescriptor(it)]
    )
    found = {name: getattr(value, name) for name in slots if hasattr(value, name)} | dict(
        getattr(value, "__dict__", {})
    )
    return {
        name: item
        for name, item in found.items()
        if name[:2] != "__" and not isinstance(members.get(name), cached_property)
    }


def cell_value(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _resolve_import(path: tuple[str, ...], function: FunctionType) -> object:
    """What an import statement in a function is about to give it."""
    try:
        module = get_import_function(function)(path[0], function.__globals__, None, path[1:2] or "_", 0)
        return reduce(getattr, path[1:], module)
    except Exception:  # If the statement is ever reached, it will say what is wrong.
        return None

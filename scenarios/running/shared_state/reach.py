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
    CHANGING_METHODS,
    Use,
    imported_by,
    importer_of,
    imports_in,
    names_in,
    uses_in,
)
from limanda.scenarios.running.shared_state.ownership import is_users, package_of

CONTAINERS = (list, dict, set, deque, bytearray, np.ndarray)
MOST_ITEMS = _MOST_OBJECTS = 1000
"""Large data is followed no further than this, so that to read it costs nothing."""
_PLAIN = (NoneType, int, float, complex, str, bytes, range, np.generic)
GENERATORS = (np.random.RandomState, np.random.Generator, random.Random)


@define(eq=False)
class Reach:
    """Libraries are taken to keep nothing, but for their global random generators."""

    roots: list[Callable[..., object]]
    findings: list[str] = field(factory=list, init=False)
    """Each place where the code plainly keeps state, in words."""
    shares_a_generator: bool = field(default=False, init=False)
    changeable: dict[int, tuple[str, Any]] = field(factory=dict, init=False)
    """The containers, cells, classes and objects that it can reach, with the names that lead to them."""
    variables: list[tuple[dict[str, Any], str]] = field(factory=list, init=False)
    """The globals that it names."""
    _kinds: set[type] = field(factory=set, init=False)
    _packages: set[str] = field(init=False)
    """Those of the roots count as the user's even if they are installed."""
    _seen: dict[object, object] = field(factory=dict, init=False)
    _names: set[str] = field(factory=lambda: {"__call__"}, init=False)
    _methods: list[tuple[FunctionType, object]] = field(factory=list, init=False)
    _pending: deque[tuple[object, str]] = field(factory=deque, init=False)

    def __attrs_post_init__(self) -> None:
        self._packages = {package_of(getattr(root, "func", root)) for root in self.roots}
        self._packages -= {"limanda", *sys.stdlib_module_names}
        self._pending += ((root, "its function") for root in self.roots)
        while self._pending:
            while self._pending:
                self._visit(*self._pending.popleft())
            # An object's methods count once some code names them.
            methods, self._methods = self._methods, []
            for method, owner in methods:
                if method.__name__ in self._names or hasattr(method, "interests"):
                    self._pending.append((MethodType(method, owner), method.__name__))
                else:
                    self._methods.append((method, owner))

    def _visit(self, value: Any, name: str) -> None:
        key = (id(value.__func__), id(value.__self__)) if isinstance(value, MethodType) else id(value)
        if key in self._seen:
            return
        self._seen[key] = value
        if isinstance(value, FunctionType):
            self._read(value, (), {})
        elif isinstance(value, MethodType):
            self._call(value.__func__, (value.__self__,), {}, name)
        elif isinstance(value, partial):
            self._call(value.func, value.args, value.keywords, name)
        elif isinstance(value, BuiltinMethodType) and not isinstance(value.__self__, ModuleType):
            if value.__name__ in CHANGING_METHODS and isinstance(value.__self__, CONTAINERS):
                self.findings.append(changes(f"a {type(value.__self__).__name__} by {name}"))
            self._follow([value.__self__], name)
        elif isinstance(value, GENERATORS):
            self.shares_a_generator = True
            self.findings.append(f"{name} draws from a random generator that all replicates share")
        elif isinstance(value, Iterator | Queue) and value not in (sys.stdout, sys.stderr):
            self.findings.append(f"{name} is a {type(value).__name__} that all replicates share")
        elif isinstance(value, Settings):
            self._follow((item for _, item in walk_settings(value) if callable(item)), name)
        elif not isinstance(value, Enum | EnumType | ModuleType):
            self._look_inside(value, name)

    def _call(
        self, function: object, given: tuple[object, ...], keywords: Mapping[str, object], name: str
    ) -> None:
        self._follow([*given, *keywords.values()], name)
        if isinstance(function, FunctionType):
            self._read(function, given, keywords)
        else:
            self._follow([function], name)

    def _look_inside(self, value: Any, name: str) -> None:
        kind = value if isinstance(value, type) else type(value)
        is_users, has_attributes = self._is_users(kind), isinstance(value, SimpleNamespace)
        if is_users or has_attributes or isinstance(value, (*CONTAINERS, CellType)):
            if len(self.changeable) >= _MOST_OBJECTS and kind in self._kinds:
                return
            self.changeable[id(value)] = name, value
            self._kinds.add(kind)
        if isinstance(value, Mapping | list | tuple | set | frozenset | deque):
            self._follow(islice(value.values() if isinstance(value, Mapping) else value, MOST_ITEMS), name)
        if is_users or has_attributes:
            self._follow(attributes_of(value).values(), name)
        if is_users:
            self._follow((kind, *kind.__bases__), name)
            for parent in filter(self._is_users, kind.__mro__):
                self._take_methods(parent, value)
        if callable(value):
            self._follow([inspect.getattr_static(value, "__wrapped__", None)], name)

    def _take_methods(self, kind: type, owner: object) -> None:
        for member in vars(kind).values():
            function = getattr(member, "__func__", None) or getattr(member, "fget", member)
            function = member.func if isinstance(member, cached_property) else function
            if not isinstance(function, FunctionType) or function.__name__ == "__repr__":
                continue  # Those that attrs and dataclasses write keep track of their calls.
            if isinstance(member, classmethod):
                self._methods.append((function, kind))
            elif isinstance(owner, type) or isinstance(member, staticmethod):
                self._follow([function], function.__name__)
            elif function.__name__ != "__init__":
                self._methods.append((function, owner))

    def _read(
        self, function: FunctionType, given: tuple[object, ...], keywords: Mapping[str, object]
    ) -> None:
        """`given` and `keywords` are the arguments that it is bound to."""
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        outer = {name: contents_of(cell) for name, cell in cells.items()}
        if not self._is_users(function):  # It may wrap a function of the user's.
            self._follow((it for it in outer.values() if isinstance(it, FunctionType)), function.__name__)
            return
        parameters = code.co_varnames[: code.co_argcount]
        outer |= dict(zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False))
        outer |= (function.__kwdefaults__ or {}) | dict(zip(parameters, given, strict=False)) | dict(keywords)
        imported_by(function)  # Or what a statement adds to a package would look like state.
        outer |= {name: _imported(path, function) for name, path in imports_in(code)}
        self._names.update(names_in(code))
        self._pending += ((cell, name) for name, cell in cells.items())
        for use in uses_in(code, outer.keys()):
            if use.is_global:
                self.variables.append((function.__globals__, use.path[0]))
            value = (function.__globals__ if use.is_global else outer).get(use.path[0])
            self._use(use, value, f"{Path(code.co_filename).name}, line {use.line}")

    def _use(self, use: Use, value: object, place: str) -> None:
        depth = 1
        while isinstance(value, ModuleType) and depth < len(use.path):
            if self._is_users(value):
                self.variables.append((vars(value), use.path[depth]))
            value, depth = vars(value).get(use.path[depth]), depth + 1
        inside = [each for each in use.path[depth:] if each not in CHANGING_METHODS]
        # A method of the user's own is read for itself, whatever its name.
        has_parts = inside and (
            isinstance(value, SimpleNamespace)
            or self._is_users(value if isinstance(value, type) else type(value))
        )
        if use.change == "writes":
            self.findings.append(changes(f"a file ({place})"))
        elif use.change in ("rebinds", "stores") or (
            use.change and (has_parts or isinstance(value, CONTAINERS))
        ):
            self.findings.append(changes(f"{'.'.join([*use.path[:depth], *inside])} ({place})"))
        self._follow([value], f"{'.'.join(use.path[:depth])} ({place})")

    def _follow(self, values: Iterable[object], name: str) -> None:
        self._pending += ((value, name) for value in values if not isinstance(value, _PLAIN))

    def _is_users(self, thing: object) -> bool:
        return is_users(thing) or package_of(thing) in self._packages


def changes(what: str) -> str:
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


def contents_of(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _imported(path: tuple[str, ...], function: FunctionType) -> object:
    """What an import statement in a function is about to give it."""
    try:
        module = importer_of(function)(path[0], function.__globals__, None, path[1:2] or "_", 0)
        return reduce(getattr, path[1:], module)
    except Exception:  # If the statement is ever reached, it will say what is wrong.
        return None

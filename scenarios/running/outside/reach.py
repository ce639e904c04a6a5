"""Follows users' functions to all that they can reach, and finds where they keep state in it."""

import inspect
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from pathlib import Path
from queue import Queue
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any

import numpy as np
from attrs import define, field

from limanda.entities.parameters.keys import walk
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.outside.uses import CHANGING_METHODS, Use, names_in, uses_in

CONTAINERS = (list, dict, set, deque, bytearray, np.ndarray)
_PLAIN = (NoneType, int, float, complex, str, bytes, range, np.generic)
_GENERATORS = (np.random.RandomState, np.random.Generator, random.Random)


@define(eq=False)
class Reach:
    """Libraries are taken to keep nothing, but for their global random generators."""

    roots: list[Callable[..., object]]
    findings: list[str] = field(factory=list, init=False)
    """Each place where the code plainly keeps state, in words."""
    changeable: dict[int, tuple[str, Any]] = field(factory=dict, init=False)
    """The containers, cells, classes and objects that it can reach, with the names that lead to them."""
    variables: list[tuple[dict[str, Any], str]] = field(factory=list, init=False)
    """The globals that it names."""
    _packages: set[str] = field(init=False)
    _seen: dict[object, object] = field(factory=dict, init=False)
    _names: set[str] = field(factory=lambda: {"__call__"}, init=False)
    _methods: list[tuple[FunctionType, object]] = field(factory=list, init=False)
    _pending: deque[tuple[object, str]] = field(factory=deque, init=False)

    def __attrs_post_init__(self) -> None:
        self._packages = {_package_of(getattr(root, "func", root)) for root in self.roots} - {"limanda"}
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
        if isinstance(value, _PLAIN) or key in self._seen:
            return
        self._seen[key] = value
        if isinstance(value, FunctionType):
            self._read(value, ())
        elif isinstance(value, MethodType | partial):
            function, given = (
                (value.func, value.args)
                if isinstance(value, partial)
                else (value.__func__, (value.__self__,))
            )
            keywords = getattr(value, "keywords", {}) if isinstance(value, partial) else {}
            self._follow([*given, *keywords.values()], name)
            self._read(function, given, keywords) if isinstance(function, FunctionType) else self._follow(
                [function], name
            )
        elif isinstance(value, BuiltinMethodType) and not isinstance(value.__self__, ModuleType):
            if value.__name__ in CHANGING_METHODS and isinstance(value.__self__, CONTAINERS):
                self.findings.append(f"{name} changes a {type(value.__self__).__name__} outside the script")
            self._follow([value.__self__], name)
        elif isinstance(value, _GENERATORS):
            self.findings.append(f"{name} draws from a random generator that all replicates share")
        elif isinstance(value, Iterator | Queue) and value not in (sys.stdout, sys.stderr):
            self.findings.append(f"{name} is a {type(value).__name__} that all replicates share")
        else:
            self._look_inside(value, name)

    def _look_inside(self, value: Any, name: str) -> None:
        is_users = self._is_users(value if isinstance(value, type) else type(value))
        if isinstance(value, Settings):
            self._follow((item for _, item in walk(value) if callable(item)), name)
        elif isinstance(value, (*CONTAINERS, CellType, SimpleNamespace)) or (
            is_users and not isinstance(value, ModuleType)
        ):
            self.changeable[id(value)] = name, value
        if isinstance(value, Mapping | list | tuple | set | frozenset | deque):
            self._follow(value.values() if isinstance(value, Mapping) else value, name)
        if is_users or isinstance(value, SimpleNamespace):
            self._follow(attributes_of(value).values(), name)
        if is_users:
            kind = value if isinstance(value, type) else type(value)
            self._follow((kind, *kind.__bases__), name)
            for parent in filter(self._is_users, kind.__mro__):
                self._take_methods(parent, value)
        with suppress(AttributeError):
            self._follow([inspect.getattr_static(value, "__wrapped__")], name)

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
        self, function: FunctionType, given: tuple[object, ...], keywords: Mapping[str, object] = {}
    ) -> None:
        code, cells = (
            function.__code__,
            dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)),
        )
        outer = {name: contents_of(cell) for name, cell in cells.items()}
        if not self._is_users(function):  # It may wrap a function of the user's.
            self._follow(
                (each for each in outer.values() if isinstance(each, FunctionType)), function.__name__
            )
            return
        parameters = code.co_varnames[: code.co_argcount]
        outer |= dict(zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False))
        outer |= (function.__kwdefaults__ or {}) | dict(zip(parameters, given, strict=False)) | dict(keywords)
        self._names.update(names_in(code))
        self._pending += ((cell, name) for name, cell in cells.items())
        for use in uses_in(code, outer.keys()):
            place = f"{Path(code.co_filename).name}, line {use.line}"
            if use.change == "imports":
                self._follow([random.random] if use.path == ("random",) else [], f"random ({place})")
                continue
            if use.is_global:
                self.variables.append((function.__globals__, use.path[0]))
            self._use(use, (function.__globals__ if use.is_global else outer).get(use.path[0]), place)
        if "open" in code.co_names and not {"a", "w", "ab", "wb"}.isdisjoint(
            each for each in code.co_consts if isinstance(each, str)
        ):
            self.findings.append(f"{function.__name__} writes to a file that all replicates share")

    def _use(self, use: Use, value: object, place: str) -> None:
        depth = 1
        while isinstance(value, ModuleType) and depth < len(use.path):
            if self._is_users(value):
                self.variables.append((vars(value), use.path[depth]))
            value, depth = vars(value).get(use.path[depth]), depth + 1
        name = f"{'.'.join(use.path[:depth])} ({place})"
        holds_state = (
            isinstance(value, (*CONTAINERS, SimpleNamespace))
            or (not callable(value) and self._is_users(type(value)))
            or (isinstance(value, type) and self._is_users(value))
        )
        if use.change in ("rebinds", "stores") or (use.change and holds_state):
            self.findings.append(f"{name} lies outside the script or rule that changes it")
        self._follow([value], name)

    def _follow(self, values: Iterable[object], name: str) -> None:
        self._pending += ((value, name) for value in values if not isinstance(value, _PLAIN))

    def _is_users(self, thing: object) -> bool:
        package = _package_of(thing)
        return (
            package != "limanda"
            and not _is_standard(package)
            and (package in self._packages or not _is_installed(package))
        )


def attributes_of(value: object) -> dict[str, Any]:
    """Those of a class or an object, whether it has slots or not."""
    slots = (
        name
        for kind in type(value).__mro__
        for name, it in vars(kind).items()
        if inspect.ismemberdescriptor(it)
    )
    found = (
        {}
        if isinstance(value, type)
        else {name: getattr(value, name) for name in slots if hasattr(value, name)}
    )
    return {
        name: item
        for name, item in (found | dict(getattr(value, "__dict__", {}))).items()
        if name[:2] != "__"
    }


def contents_of(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _package_of(thing: object) -> str:
    module = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    if isinstance(thing, FunctionType):
        module = thing.__globals__.get("__name__")
    return str(module).partition(".")[0]


def _is_standard(package: str) -> bool:
    return package in sys.stdlib_module_names and _is_installed(package)


@cache
def _is_installed(package: str) -> bool:
    """Whether it came with Python or lies among the installed packages."""
    file = getattr(sys.modules.get(package), "__file__", None)
    if package == "__main__" or file is None:
        return package in sys.stdlib_module_names
    path = Path(file)
    return (
        not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or path.suffix in (".so", ".pyd")
    )

"""Follows a user's functions to all the values that they can reach, and finds where they keep state.

`SharedStateScanner` reads the code without calling it. If it has findings, the replicates run one at a time.
Otherwise `SharedStateSnapshot` checks the objects and globals that the scanner reached, during the run.
"""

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
"""How far large data is followed, so that code which only reads such data is not slowed down."""
_STATELESS_TYPES = (NoneType, int, float, complex, str, bytes, range, np.generic)
RANDOM_GENERATOR_TYPES = (np.random.RandomState, np.random.Generator, random.Random)


@define(eq=False)
class SharedStateScanner:
    """A search of a user's functions for state that all replicates would share.

    The search runs when the scanner is made, and leaves its results in the public fields. It follows globals,
    closures, default arguments, attributes and the items of containers. Libraries are assumed to keep no
    state, except in their global random generators.
    """

    root_functions: list[Callable[..., object]]
    """The scripts, rules and other functions of the scenario, from which the search starts."""
    findings: list[str] = field(factory=list, init=False)
    """A message for each place where the code plainly keeps shared state."""
    has_shared_random_generator: bool = field(default=False, init=False)
    mutable_objects: dict[int, tuple[str, Any]] = field(factory=dict, init=False)
    """The containers, closure cells, classes and objects that the code reaches, by id, each with a name."""
    global_variables: list[tuple[dict[str, Any], str]] = field(factory=list, init=False)
    """The globals that the code names, each as its module's namespace and its name."""
    _tracked_types: set[type] = field(factory=set, init=False)
    """The types in `mutable_objects`. Once that is full, only the first object of a new type is added."""
    _user_packages: set[str] = field(init=False)
    """The packages of the root functions, which count as the user's even if they are installed."""
    _seen: dict[object, object] = field(factory=dict, init=False)
    """The values already visited, by id. Holding them stops Python from reusing their ids."""
    _referenced_names: set[str] = field(factory=lambda: {"__call__"}, init=False)
    """The names of all globals and attributes in the code that has been scanned so far."""
    _candidate_methods: list[tuple[FunctionType, object]] = field(factory=list, init=False)
    """The methods that no scanned code has named yet, each with the object or class that it is bound to."""
    _pending: deque[tuple[object, str]] = field(factory=deque, init=False)
    """The values still to visit, each with the name by which a message would refer to it."""

    def __attrs_post_init__(self) -> None:
        self._user_packages = {package_of(getattr(root, "func", root)) for root in self.root_functions}
        self._user_packages -= {"limanda", *sys.stdlib_module_names}
        self._pending += ((root, "its function") for root in self.root_functions)
        while self._pending:
            while self._pending:
                self._visit(*self._pending.popleft())
            # A method counts once some code names it, or if it reacts to events (it then has `interests`).
            methods, self._candidate_methods = self._candidate_methods, []
            for method, owner in methods:
                if method.__name__ in self._referenced_names or hasattr(method, "interests"):
                    self._pending.append((MethodType(method, owner), method.__name__))
                else:
                    self._candidate_methods.append((method, owner))

    def _visit(self, value: Any, name: str) -> None:
        """Examine a value once, according to its type, and queue the values that it leads to."""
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
        self, function: object, arguments: tuple[object, ...], keywords: Mapping[str, object], name: str
    ) -> None:
        """Visit a bound method or a `partial`, and the arguments that it is bound to."""
        self._enqueue([*arguments, *keywords.values()], name)
        if isinstance(function, FunctionType):
            self._visit_function(function, arguments, keywords)
        else:
            self._enqueue([function], name)

    def _visit_object(self, value: Any, name: str) -> None:
        """Record an object or class if it is mutable, and queue its items, attributes and methods."""
        cls = value if isinstance(value, type) else type(value)
        is_user_class = self._is_user_code(cls)
        is_namespace = isinstance(value, SimpleNamespace)
        if is_user_class or is_namespace or isinstance(value, (*MUTABLE_CONTAINER_TYPES, CellType)):
            if len(self.mutable_objects) >= _MAX_TRACKED_OBJECTS and cls in self._tracked_types:
                return
            self.mutable_objects[id(value)] = name, value
            self._tracked_types.add(cls)
        if isinstance(value, Mapping | list | tuple | set | frozenset | deque):
            items = value.values() if isinstance(value, Mapping) else value
            self._enqueue(islice(items, MAX_ITEMS_PER_CONTAINER), name)
        if is_user_class or is_namespace:
            self._enqueue(attributes_of(value).values(), name)
        if is_user_class:
            self._enqueue((cls, *cls.__bases__), name)
            for parent in filter(self._is_user_code, cls.__mro__):
                self._collect_methods(parent, value)
        if callable(value):
            self._enqueue([inspect.getattr_static(value, "__wrapped__", None)], name)

    def _collect_methods(self, cls: type, owner: object) -> None:
        """Note the methods and properties of a class that `owner`, an instance or a class, has."""
        for member in vars(cls).values():
            if isinstance(member, cached_property):
                function: object = member.func
            else:
                function = getattr(member, "__func__", None) or getattr(member, "fget", member)
            if not isinstance(function, FunctionType) or function.__name__ == "__repr__":
                continue  # A `__repr__` from attrs or dataclasses tracks its calls, which looks like state.
            if isinstance(member, classmethod):
                self._candidate_methods.append((function, cls))
            elif isinstance(owner, type) or isinstance(member, staticmethod):
                self._enqueue([function], function.__name__)
            elif function.__name__ != "__init__":
                self._candidate_methods.append((function, owner))

    def _visit_function(
        self, function: FunctionType, arguments: tuple[object, ...], keywords: Mapping[str, object]
    ) -> None:
        """Scan a function for its uses of values that outlive a call.

        `arguments` and `keywords` are those that the function is bound to, such as the `self` of a method.
        """
        code = function.__code__
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        outer_values = {name: cell_value(cell) for name, cell in cells.items()}
        if not self._is_user_code(function):  # It may wrap a function of the user's.
            wrapped = (value for value in outer_values.values() if isinstance(value, FunctionType))
            self._enqueue(wrapped, function.__name__)
            return
        parameters = code.co_varnames[: code.co_argcount]
        outer_values |= dict(zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False))
        outer_values |= function.__kwdefaults__ or {}
        outer_values |= dict(zip(parameters, arguments, strict=False))
        outer_values |= dict(keywords)
        # An import during the run would add a submodule to its package, which would look like changed state.
        execute_imports(function)
        outer_values |= {name: _resolve_import(path, function) for name, path in find_imports(code)}
        self._referenced_names.update(find_names(code))
        self._pending += ((cell, name) for name, cell in cells.items())
        for use in find_name_uses(code, outer_values.keys()):
            if use.is_global:
                self.global_variables.append((function.__globals__, use.path[0]))
            namespace = function.__globals__ if use.is_global else outer_values
            value = namespace.get(use.path[0])
            self._visit_name_use(use, value, f"{Path(code.co_filename).name}, line {use.line}")

    def _visit_name_use(self, use: NameUse, value: object, location: str) -> None:
        """Record a finding if a use of a name changes shared state, and queue the value that it reaches.

        `value` belongs to the first name of the use's path. The path is followed through any modules.
        """
        depth = 1
        while isinstance(value, ModuleType) and depth < len(use.path):
            if self._is_user_code(value):
                self.global_variables.append((vars(value), use.path[depth]))
            value = vars(value).get(use.path[depth])
            depth += 1
        attributes = [attribute for attribute in use.path[depth:] if attribute not in MUTATING_METHODS]
        # `tally.rows.append(x)` changes a part of the user's object. But `tally.append(x)` calls the user's
        # own method, which is scanned for itself, whatever its name.
        is_part_of_user_object = bool(attributes) and (
            isinstance(value, SimpleNamespace)
            or self._is_user_code(value if isinstance(value, type) else type(value))
        )
        calls_mutating_method = use.mutation == "calls" and (
            is_part_of_user_object or isinstance(value, MUTABLE_CONTAINER_TYPES)
        )
        if use.mutation == "writes":
            self.findings.append(describe_shared_change(f"a file ({location})"))
        elif use.mutation in ("rebinds", "stores") or calls_mutating_method:
            changed_name = ".".join([*use.path[:depth], *attributes])
            self.findings.append(describe_shared_change(f"{changed_name} ({location})"))
        self._enqueue([value], f"{'.'.join(use.path[:depth])} ({location})")

    def _enqueue(self, values: Iterable[object], name: str) -> None:
        self._pending += ((value, name) for value in values if not isinstance(value, _STATELESS_TYPES))

    def _is_user_code(self, definition: object) -> bool:
        return is_user_code(definition) or package_of(definition) in self._user_packages


def describe_shared_change(name: str) -> str:
    """Word the finding that the user's code changes the named thing."""
    return f"your code changes {name}, which all replicates share"


def attributes_of(value: object) -> dict[str, Any]:
    """Return the attributes of a class or an object, whether they are in slots or in its `__dict__`.

    Names that begin with two underscores are left out, and so are the values of cached properties.
    """
    members = {name: member for cls in type(value).__mro__ for name, member in vars(cls).items()}
    slots = []
    if not isinstance(value, type):
        slots = [name for name, member in members.items() if inspect.ismemberdescriptor(member)]
    attributes = {name: getattr(value, name) for name in slots if hasattr(value, name)}
    attributes |= dict(getattr(value, "__dict__", {}))
    return {
        name: item
        for name, item in attributes.items()
        if name[:2] != "__" and not isinstance(members.get(name), cached_property)
    }


def cell_value(cell: CellType) -> Any:
    """Return the value of a closure's variable, or None if it has no value yet."""
    try:
        return cell.cell_contents
    except ValueError:  # The variable has no value yet.
        return None


def _resolve_import(path: tuple[str, ...], function: FunctionType) -> object:
    """Return the value that an import statement in a function will give, or None if the import fails."""
    try:
        module = get_import_function(function)(path[0], function.__globals__, None, path[1:2] or "_", 0)
        return reduce(getattr, path[1:], module)
    except Exception:  # If the statement is ever reached, it will say what is wrong.
        return None

"""Follows a scenario to all the user's code and data that it reaches, without running or importing any of it.

This is the one search of its kind. `SharedStateMonitor` watches what it finds for changes, `CodeHasher` takes
digests of it to decide whether a run can be resumed, and `serialise_job` sends it to workers.
"""

import gc
import re
import sys
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import find_spec
from itertools import accumulate, count
from pathlib import Path
from types import CellType, CodeType, FunctionType, LazyImportType, ModuleType, NoneType
from typing import Any, NamedTuple

from attrs import define, field

from limanda.sim.user_code.code_names import find_names
from limanda.sim.user_code.ownership import is_installed, is_user_code

PRIMITIVE_TYPES = frozenset({NoneType, bool, int, float, complex, str, bytes, range, type(...)})
_PLAIN_SEQUENCE_TYPES = (tuple, list, set, frozenset)
_IGNORED_CLASS_ATTRIBUTES = frozenset(
    {"__annotate_func__", "__dict__", "__doc__", "__firstlineno__", "__weakref__"}
    | {"__annotations_cache__", "__slotnames__", "_abc_impl", "_value2member_map_"}
)
"""The attributes that have no bearing on what a class does, and those in which Python caches things."""
_DYNAMIC_GLOBAL_LOOKUPS = {"eval", "exec", "globals"}
"""The functions with which code can read any global without naming it."""
_DYNAMIC_ATTRIBUTE_LOOKUPS = {"__dict__", "dir", "getattr", "vars"}
"""The names with which code can read any attribute without naming it."""
_DYNAMIC_MODULE_LOOKUPS = ({"__import__"}, {"import_module"}, {"sys", "modules"})
"""The sets of names with which code can reach any module, if it uses all the names in one set."""
_NOTEBOOK_GLOBAL_PATTERN = re.compile(r"__.*|_\d*|_[iod]h|_i+\d*|In|Out|get_ipython|exit|quit|open")
"""The globals that Python and IPython add, such as the history of cells, which are not the user's data."""
_PANDAS_VARIABLE_PATTERN = re.compile(r"@(\w+)")

type Scope = dict[str, Any] | CodeType | None
"""Where a value is kept: in a module's globals, in the closure of some code, or in the scenario itself."""


class Item(NamedTuple):
    """A thing with a name of its own: a setting, or a function, class or global of the user's."""

    label: str
    """The unique name by which messages and digests refer to the item."""
    value: Any
    import_location: tuple[str, str] | None = None
    """The module and the name by which the value could be imported. A setting has none."""


class ReachedValue(NamedTuple):
    """Any value that the search has come to, with the shortest way in which it did."""

    value: Any
    name: str
    """The variable or attribute that holds the value, or a container of it."""
    scope: Scope


class UnimportedModule(NamedTuple):
    """One of the user's modules that their code may import, and has not imported yet."""

    code: CodeType
    file: str | None
    is_package: bool


@define(eq=False)
class CodeWalker:
    """A breadth-first search through globals, closures, defaults, imports, classes and containers.

    It goes into the user's functions and classes, and not into those of libraries. Give it values with `add`
    or `reach`, call `walk`, and read the results from the public fields. It can walk on from further values.
    """

    object_parts: Callable[[Any], Mapping[str, object]]
    """Takes apart any object but a function, class, module or plain container. A key extends its name."""
    is_user_code: Callable[[object], bool] = is_user_code
    max_values: int = sys.maxsize
    """The number of values after which only functions and classes are followed."""
    items: list[Item] = field(factory=list, init=False)
    values: dict[int, ReachedValue] = field(factory=dict, init=False)
    """All that is reached but numbers and text, by id. Holding a value stops Python from reusing its id."""
    parts: dict[int, object] = field(factory=dict, init=False)
    """By id, what each function, class and object consists of, or the error that taking it apart raised."""
    definitions: list[Any] = field(factory=list, init=False)
    """The user's functions and classes, in the order in which they were found."""
    labels: dict[object, str] = field(factory=dict, init=False)
    """The label of each item. A definition's key is its id, and a global's is (namespace id, name)."""
    variables: dict[tuple[int, str], dict[str, Any]] = field(factory=dict, init=False)
    """The namespace of each global that the code names, defined or not, by (namespace id, name)."""
    modules: dict[ModuleType, set[str]] = field(factory=dict, init=False)
    """The user's modules that are reached as objects, with the names that may be looked up in them."""
    unimported_modules: dict[str, UnimportedModule] = field(factory=dict, init=False)
    imported_libraries: dict[str, ModuleSpec] = field(factory=dict, init=False)
    """The top-level packages of others that the code names in its own import statements."""
    possible_names: set[str] = field(factory=lambda: {"__getattr__"}, init=False)
    """All the names and strings in the user's code, any of which may be used to look up an attribute."""
    _imports: set[tuple[str, tuple[str, ...]]] = field(factory=set, init=False)
    """The names in the import statements of each function, with the package to which they may be relative."""
    _progress: tuple[int, ...] = field(default=(), init=False)
    """The counts of what had been found when imports and modules' attributes were last followed."""
    _used_labels: set[str] = field(factory=set, init=False)
    _pending: deque[ReachedValue] = field(factory=deque, init=False)

    @property
    def may_reach_any_module(self) -> bool:
        """Whether the code may look up a module by a name in text, which the search cannot surely follow."""
        return any(names <= self.possible_names for names in _DYNAMIC_MODULE_LOOKUPS)

    def add(self, label: str, value: object) -> None:
        """Start from a setting, as an item with a label."""
        self._add_item(label, Item(label, value))
        self.reach([value], label, None)

    def reach(self, values: Collection[object], name: str, scope: Scope) -> None:
        """Queue those of some values that have not been reached yet."""
        if PRIMITIVE_TYPES.issuperset(map(type, values)):  # This is much quicker for a long list of numbers.
            return
        for value in values:
            if type(value) not in PRIMITIVE_TYPES and id(value) not in self.values:
                if len(self.values) >= self.max_values and not callable(value):
                    return
                reached = self.values[id(value)] = ReachedValue(value, name, scope)
                self._pending.append(reached)

    def walk(self) -> None:
        """Search until nothing new is found. Modules that were imported since the last walk now count."""
        while True:
            while self._pending:
                self._visit(*self._pending.popleft())
            progress = (
                len(sys.modules),
                *map(len, (self.items, self._imports, self.possible_names, self.modules)),
            )
            if progress == self._progress:
                return
            self._progress = progress
            for package, names in sorted(self._imports):
                self._follow_imports(package, names)
            self._follow_dynamic_lookups()
            for module, looked_up in self.modules.items():
                looked_up.update(name for name in vars(module) if self._may_be_looked_up(name))
                for name in sorted(looked_up):
                    self._reach_global(vars(module), name)

    def _visit(self, value: Any, name: str, scope: Scope) -> None:
        """Queue what a value refers to. Only its type is tested, since `isinstance` could run its code."""
        kind = type(value)
        if kind is dict or kind is CellType:
            self.reach(gc.get_referents(value), name, scope)
        elif kind in _PLAIN_SEQUENCE_TYPES:
            self.reach(value, name, scope)
        elif kind is FunctionType:
            self._visit_function(value, scope)
        elif kind is LazyImportType:
            path = lazy_import_path(value)
            self.possible_names.update(path.split("."))
            self._imports.add(("", (path, path.rpartition(".")[0])))
        elif issubclass(kind, type):
            self._visit_class(value, scope)
        elif issubclass(kind, ModuleType):
            if self.is_user_code(value):
                self.modules.setdefault(value, set())
        elif kind is not CodeType:
            try:
                parts = self.parts[id(value)] = self.object_parts(value)
            except Exception as error:
                self.parts[id(value)] = error
            else:
                for key, part in parts.items():
                    self.reach([part], f"{name}.{key}" if key else name, scope)

    def _visit_function(self, function: FunctionType, scope: Scope) -> None:
        """Queue the closure, defaults and globals of a user's function, or what a library's wraps."""
        code, cells = function.__code__, function.__closure__ or ()
        if code.co_filename.startswith("<attrs"):  # A method that attrs wrote follows from the fields.
            return
        defaults = function.__defaults__ or ()
        if not self.is_user_code(function):
            if not _is_importable(function):  # It may be a wrapper around one of the user's.
                held = [*gc.get_referents(*cells), *defaults, *vars(function).values()]
                if is_single_dispatch(function):  # All else in its closure is a cache.
                    held = [dict(vars(function)["registry"])]
                self.parts[id(function)] = held
                self.reach(held, function.__name__, scope)
            return
        self._add_definition(function)
        self.parts[id(function)] = code, cells, defaults, function.__kwdefaults__, vars(function)
        for name, cell in zip(code.co_freevars, cells, strict=True):
            self.reach([cell], name, code if scope is None else scope)
        parameters = code.co_varnames[: code.co_argcount]
        named_defaults = dict(zip(reversed(parameters), reversed(defaults), strict=False))
        for name, default in (named_defaults | (function.__kwdefaults__ or {})).items():
            self.reach([default], name, scope)
        for name, attribute in vars(function).items():
            self.reach([attribute], f"{function.__name__}.{name}", scope)
        self._note_names(code, function.__globals__.get("__package__"))
        for name in globals_named_by(function):
            self._reach_global(function.__globals__, name)

    def _visit_class(self, cls: type, scope: Scope) -> None:
        """Queue the members and base classes of a user's class. A library's leads nowhere."""
        if self.is_user_code(cls):
            self._add_definition(cls)
            members = {
                name: member for name, member in vars(cls).items() if name not in _IGNORED_CLASS_ATTRIBUTES
            }
            enum_attributes = [vars(member) for member in members.get("_member_map_", {}).values()]
            self.parts[id(cls)] = type(cls), cls.__bases__, members, enum_attributes
            self.reach([type(cls), *cls.__bases__, *enum_attributes], cls.__name__, scope)
            for name, member in members.items():
                self.reach([member], f"{cls.__name__}.{name}", scope)

    def _note_names(self, code: CodeType, package: str | None) -> None:
        names = find_names(code)
        self.possible_names.update(names.words)
        if names.imports:
            self._imports.add((package or "", tuple(names.imports)))

    def _follow_imports(self, package: str, names: tuple[str, ...]) -> None:
        """Reach the modules that some import statements may import.

        Each name may be absolute, relative to the package or its parents, or a submodule of an earlier name.
        """
        bases = dict.fromkeys(["", *_with_parents(package)])
        for name in names:
            for base in list(bases):
                full_name = f"{base}.{name}".strip(".")
                if all(map(self._reach_module, _with_parents(full_name))):
                    bases[full_name] = None

    def _reach_module(self, name: str) -> bool:
        """Reach a module by its full name without importing it, and say whether it is one of the user's."""
        if module := sys.modules.get(name):
            self.reach([module], name, vars(module))
            if self.is_user_code(module):
                return True
        elif name in self.unimported_modules:
            return True
        if (spec := _find_module(name)) is None:
            return False
        location = spec.origin or next(iter(spec.submodule_search_locations or ()), "")
        if module or name in sys.stdlib_module_names or is_installed(location, name.partition(".")[0]):
            self.imported_libraries[name] = spec
            return False
        with suppress(OSError, SyntaxError, ValueError):  # If the import is ever reached, it will say so.
            code = compile(
                Path(spec.origin).read_bytes() if spec.origin else b"", location, "exec", dont_inherit=True
            )
            is_package = spec.submodule_search_locations is not None
            self.unimported_modules[name] = UnimportedModule(code, spec.origin, is_package)
            self._note_names(code, spec.parent)
            return True
        return False

    def _follow_dynamic_lookups(self) -> None:
        """Add the modules that the code may look up by name, and classes that `__subclasses__` may give."""
        if self.may_reach_any_module:
            defining_modules = {str(definition.__module__) for definition in self.definitions}
            for name in sorted(self.possible_names | defining_modules):
                if sys.modules.get(name) and self.is_user_code(sys.modules[name]):
                    self.modules.setdefault(sys.modules[name], set())
        if "__subclasses__" in self.possible_names:
            for definition in self.definitions:
                if isinstance(definition, type) and (id(definition), None) not in self.labels:
                    item = Item(
                        f"the subclasses of {definition.__qualname__}", type.__subclasses__(definition)
                    )
                    self._add_item((id(definition), None), item)
                    self.reach(item.value, item.label, None)

    def _may_be_looked_up(self, name: str) -> bool:
        """Say whether the user's code may read the attribute of a module that has this name."""
        if name in self.possible_names:
            return True
        has_dynamic_lookup = not _DYNAMIC_ATTRIBUTE_LOOKUPS.isdisjoint(self.possible_names)
        return has_dynamic_lookup and not name.startswith("__")

    def _reach_global(self, namespace: dict[str, Any], name: str) -> None:
        key = (id(namespace), name)
        self.variables[key] = namespace
        if name in namespace and key not in self.labels:
            module = str(namespace.get("__name__"))
            label = name if module == "__main__" else f"{module}.{name}"
            self._add_item(key, Item(label, namespace[name], (module, name)))
            self.reach([namespace[name]], name, namespace)

    def _add_definition(self, definition: Any) -> None:
        self.definitions.append(definition)
        name = definition.__qualname__
        self._add_item(id(definition), Item(name, definition, (definition.__module__, name)))

    def _add_item(self, key: object, item: Item) -> None:
        """Record an item under a unique label. A second `rule` becomes `rule (2)`."""
        labels = (item.label if number == 1 else f"{item.label} ({number})" for number in count(1))
        label = self.labels[key] = next(label for label in labels if label not in self._used_labels)
        self._used_labels.add(label)
        self.items.append(item._replace(label=label))


def globals_named_by(function: FunctionType) -> list[str]:
    """List the globals a function may use, defined or not. With `eval` or the like, it is nearly all."""
    names, _, words = find_names(function.__code__)
    if not _DYNAMIC_GLOBAL_LOOKUPS.isdisjoint(names):
        names += (name for name in function.__globals__ if not _NOTEBOOK_GLOBAL_PATTERN.fullmatch(name))
    if "query" in words or "eval" in words:  # In pandas, these read the variable `x` for the text "@x".
        names += _PANDAS_VARIABLE_PATTERN.findall(" ".join(words))
    return [name for name in dict.fromkeys(names) if name != "__builtins__"]


def is_single_dispatch(function: FunctionType) -> bool:
    """Say whether a function is under `functools.singledispatch`."""
    return {"registry", "dispatch"} <= vars(function).keys()


def lazy_import_path(lazy_import: object) -> str:
    """Give the dotted name of what a `lazy import` stands for. Only the placeholder's `repr` shows it."""
    return repr(lazy_import).split("'")[1].rstrip(".")


def _with_parents(name: str) -> list[str]:
    """List `a`, `a.b` and `a.b.c` for the module `a.b.c`."""
    return list(accumulate(name.split("."), "{}.{}".format)) if name else []


def _find_module(name: str) -> ModuleSpec | None:
    """Find where a module would be imported from. `find_spec` alone would import a submodule's package."""
    package = name.rpartition(".")[0]
    with suppress(ImportError, ValueError, KeyError):
        if not package:
            return find_spec(name)
        parent = _find_module(package)
        if parent and parent.submodule_search_locations:
            return PathFinder.find_spec(name, list(parent.submodule_search_locations))
    return None


def _is_importable(function: FunctionType) -> bool:
    """Say whether a function's name in a library's module stands for that very function."""
    value: Any = sys.modules.get(function.__module__)
    if value is None or is_user_code(value):
        return False
    for name in function.__qualname__.split("."):
        value = getattr(value, "__dict__", {}).get(name)
    return value is function or getattr(value, "__func__", None) is function

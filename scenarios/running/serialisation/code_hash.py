"""Follows a scenario to all of the user's code and data that it reaches, and takes a digest of each part.

The digests hold no addresses, file names or line numbers, so they are the same in another process, and after
an edit to a comment or to a function that is not reached.
"""

import hashlib
import pickle
import re
import secrets
import sys
from collections import deque
from collections.abc import Mapping
from enum import Enum, EnumType
from functools import cache
from itertools import count
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType, NoneType
from typing import Any, NamedTuple, Self

import attrs
import cloudpickle
import numpy as np
from attrs import define, field

from limanda import entities
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.batching import find_user_functions
from limanda.scenarios.running.job import Job
from limanda.scenarios.running.serialisation.reductions import (
    Reduction,
    custom_reduction,
    import_object,
    is_cached_function,
    read_cache_entries,
)
from limanda.scenarios.running.shared_state.bytecode import (
    execute_imports,
    find_global_reads,
    find_names_and_strings,
)
from limanda.scenarios.running.shared_state.ownership import is_user_code, package_of
from limanda.scenarios.running.shared_state.scanner import (
    RANDOM_GENERATOR_TYPES,
    SharedStateScanner,
    attributes_of,
    cell_value,
)

_PRIMITIVE_TYPES = {NoneType, bool, int, float, complex, str, range, type(...)}
_IGNORED_CLASS_ATTRIBUTES = {
    "__dict__",
    "__doc__",
    "__firstlineno__",
    "__slotnames__",
    "__weakref__",
    "_abc_impl",
}
_DYNAMIC_GLOBAL_LOOKUPS, _DYNAMIC_ATTRIBUTE_LOOKUPS = (
    {"eval", "exec", "globals"},
    {"__dict__", "dir", "getattr", "vars"},
)
_DYNAMIC_MODULE_LOOKUPS = ({"__import__"}, {"import_module"}, {"sys", "modules"})
_NOTEBOOK_GLOBAL_PATTERN = re.compile(r"__.*|_\d*|_[iod]h|_i+\d*|In|Out|get_ipython|exit|quit|open")


class HashedItem(NamedTuple):
    """A setting, or a function, class or global of the user's."""

    label: str
    value: Any
    import_location: tuple[str, str] | None = None
    """The module and the name under which a file has it."""


@define(eq=False)
class CodeHasher:
    settings: Mapping[str, object]
    digests: dict[str, str] = field(factory=dict, init=False)
    """By label. A part's digest holds only the labels of the parts that it refers to."""
    cached_result_digests: dict[str, str] = field(factory=dict, init=False)
    """The digest of each result that a cached function holds. Another run may hold more or fewer."""
    unhashable_items: list[tuple[HashedItem, str]] = field(factory=list, init=False)
    """The parts that can be neither compared nor copied, each with the reason."""
    modules: dict[ModuleType, set[str]] = field(factory=dict, init=False)
    """The user's modules that are reached as objects, with the names that may be looked up in them."""
    definitions: list[Any] = field(factory=list, init=False)
    possible_names: set[str] = field(factory=lambda: {"__getattr__"}, init=False)
    _labels: dict[object, str] = field(factory=dict, init=False)
    _used_labels: set[str] = field(factory=set, init=False)
    _digest_cache: dict[int, tuple[object, bytes]] = field(factory=dict, init=False)
    _pending: deque[HashedItem] = field(factory=deque, init=False)
    _current_item: HashedItem = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._pending += (HashedItem(key, value) for key, value in self.settings.items())
        while self._pending:
            while self._pending:
                self._hash_item(self._pending.popleft())
            self._follow_dynamic_lookups()
            for module, names in self.modules.items():
                names.update(name for name in vars(module) if self._may_be_looked_up(name))
                for name in sorted(names):
                    self._queue_global(vars(module), name)

    @property
    def may_reach_any_module(self) -> bool:
        return any(each <= self.possible_names for each in _DYNAMIC_MODULE_LOOKUPS)

    def _follow_dynamic_lookups(self) -> None:
        """Of modules by their names, and of classes by their parents."""
        if self.may_reach_any_module:
            for name in sorted({*self.possible_names, *(str(each.__module__) for each in self.definitions)}):
                if sys.modules.get(name) and is_user_code(sys.modules[name]):
                    self.modules.setdefault(sys.modules[name], set())
        for kind in self.definitions if "__subclasses__" in self.possible_names else ():
            if isinstance(kind, type) and (key := (id(kind), None)) not in self._labels:
                self._queue_item(
                    key, HashedItem(f"the subclasses of {kind.__qualname__}", type.__subclasses__(kind))
                )

    def _may_be_looked_up(self, name: str) -> bool:
        return name in self.possible_names or not (
            name.startswith("__") or _DYNAMIC_ATTRIBUTE_LOOKUPS.isdisjoint(self.possible_names)
        )

    def _hash_item(self, part: HashedItem) -> None:
        self._current_item, value = part, part.value
        try:
            is_itself = self._labels.get(id(value)) == part.label
            self.digests[part.label] = self._digest(
                self._decompose_definition(value) if is_itself else value
            ).hex()
        except Exception as error:
            self.unhashable_items.append((part, str(error).rstrip(".")))

    def _digest(self, value: Any) -> bytes:
        kind = type(value)
        if kind in _PRIMITIVE_TYPES or kind is bytes:
            return _hash(kind.__name__.encode(), value if kind is bytes else ascii(value).encode())
        if known := self._digest_cache.get(id(value)):
            return known[1]
        self._digest_cache[id(value)] = value, b"itself"
        try:
            if kind in (set, frozenset):
                digests = sorted(map(self._digest, value))
            elif kind in (tuple, list) and _PRIMITIVE_TYPES.issuperset(map(type, value)):
                digests = [ascii(value).encode()]
            elif kind is dict:
                digests = [self._digest(list(value)), self._digest(list(value.values()))]
            else:
                digests = list(map(self._digest, value if kind in (tuple, list) else self._decompose(value)))
        finally:
            del self._digest_cache[id(value)]
        self._digest_cache[id(value)] = value, (digest := _hash(kind.__name__.encode(), *digests))
        return digest

    def _decompose(self, value: Any) -> tuple[object, ...]:
        if is_cached_function(value):
            for call, result in read_cache_entries(value):
                self.cached_result_digests[f"{value.__qualname__} {call}"] = self._digest(result).hex()
            return (value.__wrapped__,)
        if recipe := custom_reduction(value):
            return _decompose_reduction(recipe)
        if isinstance(value, RANDOM_GENERATOR_TYPES) and self._current_item.import_location:
            # Copies of it would all draw the same numbers.
            self.unhashable_items.append((self._current_item, "it holds a random generator"))
        if isinstance(value, ModuleType):
            if is_user_code(value):
                self.modules.setdefault(value, set())
            return value.__name__, _library_version(value)
        if isinstance(value, FunctionType | type):
            return self._decompose_reference(value)
        if isinstance(value, CodeType):
            return _decompose_code(value)
        if isinstance(value, CellType):
            return (cell_value(value),)
        if isinstance(value, Settings):
            return type(value), attributes_of(value)
        if type(value).__module__ == "typing":
            return (repr(value),)
        reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
        taken_apart = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(taken_apart, str):
            pickle.dumps(value)  # It fails unless that name really leads to it.
            return taken_apart, _library_version(value)
        return _decompose_reduction(taken_apart)

    def _decompose_reference(self, value: FunctionType | type) -> tuple[object, ...]:
        name = value.__qualname__
        if isinstance(value, FunctionType) and value.__code__.co_filename.startswith("<attrs"):
            return (name,)  # It follows from the class's fields, and holds a hash that differs by process.
        if is_user_code(value):
            if id(value) not in self._labels:
                self.definitions.append(value)
                self._queue_item(id(value), HashedItem(name, value, (value.__module__, name)))
            return (self._labels[id(value)],)
        if isinstance(value, type):
            return value.__module__, name, _library_version(value)
        # A library's function may be a wrapper around one of the user's.
        inside = (
            ()
            if _is_importable_library_function(value)
            else (value.__closure__, value.__defaults__, vars(value))
        )
        return name, _library_version(value), value.__code__, *inside

    def _decompose_definition(self, value: FunctionType | type) -> tuple[object, ...]:
        if isinstance(value, type):
            members = {
                name: each for name, each in vars(value).items() if name not in _IGNORED_CLASS_ATTRIBUTES
            }
            return type(value), value.__bases__, members, list(map(vars, enum_members(value)))
        self.possible_names.update(find_names_and_strings(value.__code__))
        for name in globals_read_by(value):
            self._queue_global(value.__globals__, name)
        defaults = value.__defaults__, value.__kwdefaults__
        return value.__code__, value.__closure__, defaults, vars(value), list(execute_imports(value))

    def _queue_global(self, namespace: dict[str, Any], name: str) -> None:
        if (key := (id(namespace), name)) not in self._labels:
            module = str(namespace.get("__name__"))
            label = name if module == "__main__" else f"{module}.{name}"
            self._queue_item(key, HashedItem(label, namespace[name], (module, name)))

    def _queue_item(self, key: object, part: HashedItem) -> None:
        labels = (part.label if number == 1 else f"{part.label} ({number})" for number in count(1))
        label = next(each for each in labels if each not in self._used_labels and each not in self.settings)
        self._labels[key] = label
        self._used_labels.add(label)
        self._pending.append(part._replace(label=label))


def enum_members(kind: object) -> list[Enum]:
    """If it is an enumeration. They may have attributes of their own."""
    return list(kind.__members__.values()) if isinstance(kind, EnumType) else []


def globals_read_by(function: FunctionType) -> list[str]:
    """The names of those that it may read."""
    named, namespace = (
        dict.fromkeys(path[0] for path in find_global_reads(function.__code__)),
        function.__globals__,
    )
    if not _DYNAMIC_GLOBAL_LOOKUPS.isdisjoint(named):
        named |= dict.fromkeys(name for name in namespace if not _NOTEBOOK_GLOBAL_PATTERN.fullmatch(name))
    if not {"query", "eval"}.isdisjoint(
        words := list(find_names_and_strings(function.__code__))
    ):  # As pandas has them.
        named |= dict.fromkeys(re.findall(r"@(\w+)", " ".join(words)))
    return [name for name in named if name in namespace and name != "__builtins__"]


def _is_importable_library_function(function: FunctionType) -> bool:
    module = sys.modules.get(function.__module__)
    try:
        return (
            not is_user_code(module) and import_object(function.__module__, function.__qualname__) is function
        )
    except AttributeError, ImportError:
        return False


def _decompose_reduction(recipe: Reduction) -> tuple[object, ...]:
    return *recipe[:3], *(list(items or ()) for items in recipe[3:5])


def _decompose_code(code: CodeType) -> tuple[object, ...]:
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    arguments = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_flags
    return code.co_code, code.co_exceptiontable, code.co_consts, names, arguments


def _library_version(thing: object) -> str:
    return (
        "" if is_user_code(thing) else str(vars(sys.modules.get(package_of(thing), sys)).get("__version__"))
    )


def _hash(*parts: bytes) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8))
        digest.update(part)
    return digest.digest()


class CacheKey(NamedTuple):
    digest: str
    item_digests: Mapping[str, str]
    """The digest of each thing that the results rest on, by the words for it."""
    cached_result_digests: Mapping[str, str]
    uncacheable_reason: str | None
    """Why it is like no other, if something cannot be compared."""

    @classmethod
    def for_job(cls, job: Job) -> Self:
        census = hash_job_code(job)
        parts = {
            "limanda or NumPy": f"{_limanda_source_digest()} {np.__version__}",
            "the seed": str(job.seed),
            "the level of detail": job.detail,
            **census.digests,
        }
        doubt = _find_uncacheable_reason(job, census)
        digest = secrets.token_hex(32) if doubt else hashlib.sha256(ascii(parts).encode()).hexdigest()
        return cls(digest, parts, census.cached_result_digests, doubt)

    def find_changed_cached_function(self, memories: Mapping[str, str]) -> str | None:
        """The cached function, if any, that held another result for the same call."""
        changed = (
            call
            for call, digest in memories.items()
            if self.cached_result_digests.get(call, digest) != digest
        )
        return next((call.partition(" ")[0] for call in changed), None)

    def describe_changes(self, earlier: Mapping[str, str]) -> str | None:
        """A part that only one of them has is reached through one that has changed."""
        changed = (
            label for label, digest in self.item_digests.items() if earlier.get(label, digest) != digest
        )
        names = list(dict.fromkeys(re.sub(r" \(\d+\)$", "", label) for label in changed))
        if self.uncacheable_reason or not names:
            return self.uncacheable_reason or (
                None if earlier == self.item_digests else "the code is another"
            )
        return f"{', '.join(names[:5])}{' and more' * (len(names) > 5)} changed"


def hash_job_code(job: Job) -> CodeHasher:
    fields = attrs.asdict(job.scenario, recurse=False).items()
    return CodeHasher(
        {f"the scenario's {key}": it for key, it in fields if key not in ("name", "description")}
    )


def _find_uncacheable_reason(job: Job, census: CodeHasher) -> str | None:
    for part, reason in census.unhashable_items:
        return f"{part.label} cannot be compared ({reason})"
    if census.may_reach_any_module:
        return "your code looks up a module by its name as text, so it cannot be followed"
    if SharedStateScanner(find_user_functions(job.scenario)).has_shared_random_generator:
        return "your code draws from a random generator that all replicates share"
    return None


@cache
def _limanda_source_digest() -> str:
    """The number of a version does not change with each change to the code."""
    digest = hashlib.sha256()
    for package in ("sim", "entities", "scenarios"):
        for file in sorted((Path(entities.__path__[0]).parent / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()

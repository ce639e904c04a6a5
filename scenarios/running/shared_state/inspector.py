"""Decides, for each kind of value, what it leads on to and how a change in it would show.

A `SharedStateMonitor` has a `ValueInspector`. The user's own objects are looked into in full. A library's are
not, since libraries fill private caches as they are read, and those would pass for changes.
"""

import gc
import io
import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from enum import Enum, EnumType
from functools import cached_property, partial
from queue import Queue, SimpleQueue
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    MappingProxyType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

import numpy as np

from limanda.entities.parameters.keys import walk_settings
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.shared_state.snapshots import (
    CACHED_FUNCTION_TYPE,
    CONTAINER_TYPES,
    RANDOM_GENERATOR_TYPES,
    Adopt,
    ArraySnapshot,
    AttributesSnapshot,
    CacheSnapshot,
    CellSnapshot,
    ContainerSnapshot,
    IteratorSnapshot,
    RandomSnapshot,
    StateSnapshot,
    TableSnapshot,
    attributes_of,
    cache_contents,
)
from limanda.sim.user_code.ownership import KNOWN_LIBRARIES, is_user_code, package_of

_GENERAL_PURPOSE_PACKAGES = frozenset({"_thread", "argparse", "collections", "types", "weakref"})
"""The packages whose objects, such as a `SimpleNamespace`, hold nothing but what the user puts in them."""
_GENERATOR_SEARCH_DEPTH = 2
"""How deep in a library's object a random generator is looked for, such as a SciPy distribution's."""


def find_user_code(settings: object) -> list[Any]:
    """List the functions in some settings, and the settings among them whose classes are the user's own."""
    return [
        item
        for _, item in walk_settings(settings)
        if callable(item) or (isinstance(item, Settings) and package_of(type(item)) != "limanda")
    ]


class ValueInspector:
    """Takes apart, and takes snapshots of, the values that some scripts and rules can reach."""

    def __init__(self, roots: Sequence[Any], adopt: Adopt, max_size: int) -> None:
        """`roots` are the scripts and rules. Arrays and tables from `max_size` items get no snapshot."""
        self._adopt, self._max_size = adopt, max_size
        # The package of a script or rule counts as the user's, even if it is installed.
        self._own_packages = set(map(_defining_package, roots)) - KNOWN_LIBRARIES
        self._is_user_class: dict[type, bool] = {}

    def is_user_code(self, definition: object) -> bool:
        return is_user_code(definition) or package_of(definition) in self._own_packages

    def is_user_class(self, kind: type) -> bool:
        if kind not in self._is_user_class:
            self._is_user_class[kind] = self.is_user_code(kind)
        return self._is_user_class[kind]

    def take_snapshots(self, value: Any, name: str) -> Iterator[StateSnapshot]:
        """Yield the snapshots that a value needs. Most need one, and those that cannot change need none."""
        kind = type(value)
        if issubclass(kind, CONTAINER_TYPES) and (kind in CONTAINER_TYPES or package_of(kind) != "limanda"):
            yield ContainerSnapshot(name, value)
            if self.is_user_class(kind):
                yield AttributesSnapshot(name, value, self._adopt)
        elif kind is CellType:
            yield CellSnapshot(name, value)
        elif kind is CACHED_FUNCTION_TYPE:
            yield CacheSnapshot(name, value, self._adopt)
        elif issubclass(kind, np.ndarray):
            if value.flags.writeable and value.size < self._max_size:
                yield ArraySnapshot(name, value)
        elif issubclass(kind, RANDOM_GENERATOR_TYPES) or kind is np.random.SeedSequence:
            if not issubclass(kind, random.SystemRandom):
                yield RandomSnapshot(f"the random generator of {name}", value)
        elif kind is FunctionType or issubclass(kind, type):
            if self.is_user_code(value) and not issubclass(kind, EnumType):
                yield AttributesSnapshot(value.__name__, value, self._adopt)
        elif self._holds_user_data(kind):
            yield AttributesSnapshot(name, value, self._adopt)
        elif not issubclass(kind, ModuleType | Enum | np.generic) and package_of(kind) != "limanda":
            yield from self._snapshot_library_object(value, name)

    def parts_of(self, value: Any) -> Mapping[str, object]:
        """Give what an object leads on to, by attribute, as a `CodeWalker` needs it."""
        kind = type(value)
        if (wrapped := _parts_of_wrapper(value)) is not None:
            return {"": wrapped}
        if issubclass(kind, np.ndarray):
            items = tuple(np.asarray(value).flat) if value.dtype == object else ()
            return {"": (items, attributes_of(value).get("_mask"))}
        if kind is np.random.Generator:
            return {"": value.bit_generator.seed_seq}
        if issubclass(kind, Settings) and not self.is_user_class(kind):
            return {"": tuple(find_user_code(value))}
        if package_of(kind) == "limanda":
            return {}
        base: Any = next((base for base in (dict, list, set, deque, tuple) if issubclass(kind, base)), None)
        items = () if base is None else tuple(dict.values(value) if base is dict else base.__iter__(value))
        if self._holds_user_data(kind):
            return {**attributes_of(value), "": (kind, items)}
        parts = {
            key: item
            for key, item in attributes_of(value).items()
            if type(item) is FunctionType
            or self.is_user_class(type(item))
            or (callable(value) and key.strip("_") == "cache")
        }
        return {**parts, "": (items, _wrapped_by(value), *_generators_in(value, _GENERATOR_SEARCH_DEPTH))}

    def _snapshot_library_object(self, value: Any, name: str) -> Iterator[StateSnapshot]:
        """Yield a snapshot of a library's iterator or container, or of its object's public attributes."""
        kind = type(value)
        if issubclass(kind, Iterator | Queue | SimpleQueue) or hasattr(kind, "writerow"):
            is_closed = issubclass(kind, io.IOBase) and value.closed
            if value is not sys.stdout and value is not sys.stderr and not is_closed:
                yield IteratorSnapshot(name, value)
        elif hasattr(kind, "__setitem__"):
            with suppress(Exception):
                if self._max_size == sys.maxsize or len(value) < self._max_size:
                    yield TableSnapshot(name, value)
        elif kind.__dictoffset__:
            yield AttributesSnapshot(name, value, self._adopt, is_public_only=True)

    def _holds_user_data(self, kind: type) -> bool:
        """Say whether all the attributes of a class's objects are the user's own data."""
        is_user_object = self.is_user_class(kind) and not issubclass(kind, Enum)
        return is_user_object or package_of(kind) in _GENERAL_PURPOSE_PACKAGES


def _parts_of_wrapper(value: Any) -> tuple[object, ...] | None:
    """Give what a bound method, a property or a like wrapper holds, or None for anything else."""
    kind = type(value)
    if kind in (MethodType, BuiltinMethodType, MethodWrapperType):
        return value.__self__, getattr(value, "__func__", None)
    if kind is partial:
        return value.func, value.args, *value.keywords.values()
    if kind is CACHED_FUNCTION_TYPE:
        return value.__wrapped__, *cache_contents(value)
    if kind is property:
        return value.fget, value.fset, value.fdel
    if kind in (classmethod, staticmethod, cached_property):
        return (value.func if kind is cached_property else value.__func__,)
    if kind is MappingProxyType or kind is frozendict:
        return tuple(gc.get_referents(value))
    return None


def _generators_in(value: object, depth: int) -> Iterator[object]:
    """Yield the random generators among an object's attributes, private ones too, and among theirs."""
    for item in attributes_of(value).values():
        if issubclass(type(item), RANDOM_GENERATOR_TYPES):
            yield item
        elif depth > 1 and type(item).__dictoffset__ and not issubclass(type(item), ModuleType | type):
            yield from _generators_in(item, depth - 1)


def _wrapped_by(value: object) -> object:
    """Give the function that a decorator's result stands for, or None, without running any `__getattr__`."""
    with suppress(AttributeError):
        return object.__getattribute__(value, "__dict__").get("__wrapped__")
    return None


def _defining_package(root: Any) -> str:
    """Name the package of a script or rule itself, and not that of a decorator around it."""
    inner = root.func if type(root) is partial else _wrapped_by(root)
    return package_of(root) if inner is None else _defining_package(inner)

"""Shallow copies of variables and objects, by which a change can be noticed and undone.

There is a `StateSnapshot` class for each way in which Python holds state. Items are compared by identity, and
are read through the built-in types, so no `__eq__`, `__iter__`, property or other code of the user's is run.
"""

import gc
import io
import os
import pickle
import random
import threading
import zlib
from collections import OrderedDict, deque
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import chain, islice, repeat
from operator import is_, is_not
from types import CellType, FunctionType, LazyImportType, MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

from limanda.sim.user_code.ownership import is_user_code

CONTAINER_TYPES = (OrderedDict, dict, list, set, deque)
RANDOM_GENERATOR_TYPES = (np.random.RandomState, np.random.Generator, np.random.BitGenerator, random.Random)
CACHED_FUNCTION_TYPE = type(lru_cache(len))
_MISSING = object()
"""The stand-in for the value of a variable that does not exist."""
_ALWAYS_MISSING = repeat(_MISSING)
_MAX_COPIED_BYTES = 200_000_000
"""The size above which an array is compared by a checksum, and cannot be put back."""
_BYTES_PER_REFERENCE = 200
"""The bytes that can be compared in the time that one reference takes."""

type Adopt = Callable[[Sequence[object], str], None]
"""A function that is given values which have harmlessly appeared, and their name, to watch them too."""


class StateSnapshot:
    """The saved state of some variables or of one object."""

    __slots__ = ("name", "saved", "size", "value")

    def __init__(self, name: str, value: Any) -> None:
        self.name = name
        """The name by which a message refers to the value."""
        self.value = value
        self.saved = self.read()
        self.size = 1
        """The rough cost of a check, in references to compare."""

    def read(self) -> Any:
        """Give the present state, in the form in which it is saved."""
        raise NotImplementedError

    def find_change(self) -> str | None:
        """Name what differs from the saved state, if anything does."""
        return None if self.read() == self.saved else self.name

    def restore(self) -> None:
        """Put the saved state back, in place."""
        raise NotImplementedError

    def forget_adopted(self) -> None:
        """Undo the harmless changes too, such as a new cached result, so that they are made afresh."""

    def fingerprints(self) -> Mapping[str, Hashable]:
        """Sum up the present state of each named part, without holding on to it."""
        return {self.name: (id(self.value), hash(self.read()))}


class VariablesSnapshot(StateSnapshot):
    """The values of some global variables. `value` is a list of namespaces, with one for each of `keys`."""

    __slots__ = ("_adopt", "_first_values", "_keys")

    def __init__(self, variables: Sequence[tuple[dict[str, Any], str]], adopt: Adopt) -> None:
        self._keys = [key for _, key in variables]
        self._adopt = adopt
        super().__init__("", [namespace for namespace, _ in variables])
        self._first_values = list(self.saved)
        self.size = len(variables)

    def read(self) -> list[object]:
        return list(map(dict.get, self.value, self._keys, _ALWAYS_MISSING, strict=False))

    def find_change(self) -> str | None:
        # This runs after every turn, so it is written for speed.
        if not any(map(is_not, map(dict.get, self.value, self._keys, _ALWAYS_MISSING), self.saved)):  # noqa: B912
            return None
        for index, (key, before, now) in enumerate(zip(self._keys, self.saved, self.read(), strict=True)):
            if now is before:
                continue
            is_import = type(before) is LazyImportType or (before is _MISSING and type(now) is ModuleType)
            if not is_import:
                module = self.value[index].get("__name__")
                return f"{module}.{key}" if module in ("sys", "warnings") else key
            self.saved[index] = now
            self._adopt([now], key)
        return None

    def restore(self) -> None:
        for namespace, key, before in zip(self.value, self._keys, self.saved, strict=True):
            if before is _MISSING:
                namespace.pop(key, None)
            else:
                namespace[key] = before

    def forget_adopted(self) -> None:
        self.saved = list(self._first_values)
        self.restore()

    def fingerprints(self) -> Mapping[str, Hashable]:
        values = zip(self.value, self._keys, self.read(), strict=True)
        return {
            key: (id(namespace), id(now))
            for namespace, key, now in values
            if not callable(now) and type(now) is not ModuleType
        }


class CellSnapshot(StateSnapshot):
    """The value of a variable in a closure."""

    __slots__ = ()

    def read(self) -> object:
        return next(iter(gc.get_referents(self.value)), _MISSING)

    def find_change(self) -> str | None:
        return None if self.read() is self.saved else self.name

    def restore(self) -> None:
        cell: CellType = self.value
        cell.cell_contents = self.saved
        if self.saved is _MISSING:
            del cell.cell_contents

    def fingerprints(self) -> Mapping[str, Hashable]:
        return {self.name: (id(self.value), id(self.read()))}


class ContainerSnapshot(StateSnapshot):
    """The items of a list, dict, set or deque, or of a subclass of one. Keys come before values."""

    __slots__ = ("_base",)

    def __init__(self, name: str, value: Any) -> None:
        self._base: Any = next(base for base in CONTAINER_TYPES if issubclass(type(value), base))
        super().__init__(name, value)
        self.size = 10 + len(self.saved)

    def read(self) -> list[object]:
        base, value = self._base, self.value
        return [*base.keys(value), *base.values(value)] if issubclass(base, dict) else [*base.__iter__(value)]

    def find_change(self) -> str | None:
        return None if _are_identical(self.read(), self.saved) else self.name

    def restore(self) -> None:
        base, value, items = self._base, self.value, self.saved
        base.clear(value)
        if issubclass(base, dict):
            for key, item in zip(items[: len(items) // 2], items[len(items) // 2 :], strict=True):
                base.__setitem__(value, key, item)
        else:
            (base.update if base is set else base.extend)(value, items)

    def fingerprints(self) -> Mapping[str, Hashable]:
        return {self.name: (id(self.value), hash(tuple(map(id, self.read()))))}


class AttributesSnapshot(StateSnapshot):
    """The attributes of an object, class or function. Of a library's object, only the public ones count."""

    __slots__ = ("_adopt", "_first_attributes", "_is_public_only")

    def __init__(self, name: str, value: Any, adopt: Adopt, *, is_public_only: bool = False) -> None:
        self._adopt, self._is_public_only = adopt, is_public_only
        super().__init__(name, value)
        self._first_attributes = self.saved
        self.size = 30 + 3 * len(self.saved)

    def read(self) -> dict[str, Any]:
        return attributes_of(self.value, is_public_only=self._is_public_only)

    def find_change(self) -> str | None:
        now, saved = self.read(), self.saved
        kind: Any = type(self.value)
        if _are_identical(now.values(), saved.values()):
            return None
        for key in chain(saved, now):
            if now.get(key, _MISSING) is saved.get(key, _MISSING):
                continue
            if key in saved or key not in _cached_properties(kind):
                return f"{self.name}.{key}"
            self._adopt([now[key]], f"{self.name}.{key}")
        self.saved = now
        return None

    def restore(self) -> None:
        """Put the attributes back, even if the object is frozen."""
        base = _attribute_holder(type(self.value))
        now = self.read()
        for key in now.keys() - self.saved:
            with suppress(AttributeError, TypeError):
                base.__delattr__(self.value, key)
        for key, before in self.saved.items():
            if now.get(key, _MISSING) is not before:
                with suppress(AttributeError, TypeError):
                    base.__setattr__(self.value, key, before)

    def forget_adopted(self) -> None:
        self.saved = self._first_attributes
        self.restore()

    def fingerprints(self) -> Mapping[str, Hashable]:
        attributes = attributes_of(self.value, is_public_only=self._is_public_only, with_cached=False)
        return {f"{self.name}.{key}": (id(self.value), id(item)) for key, item in attributes.items()}


class CacheSnapshot(StateSnapshot):
    """A function under `functools.cache` or `lru_cache`. New results are no change, but are watched."""

    __slots__ = ("_adopt", "_first_entries", "_is_unbounded", "_table")

    def __init__(self, name: str, value: Any, adopt: Adopt) -> None:
        self._adopt = adopt
        self._table = cache_table(value)
        self._first_entries = dict(self._table)
        self._is_unbounded = value.cache_info().maxsize is None
        super().__init__(name, value)

    def read(self) -> tuple[int, object]:
        """Give the number of results, and the arguments of the newest."""
        return len(self._table), next(reversed(self._table), None)

    def find_change(self) -> str | None:
        (count_before, newest_before), (count, newest) = self.saved, self.read()
        if count != count_before or newest is not newest_before:
            self.saved = count, newest
            if self._is_unbounded and count > count_before:
                results = list(islice(reversed(self._table.values()), count - count_before))
            else:
                results = cache_contents(self.value)
            self._adopt(results, f"{self.name}(...)")
        return None

    def forget_adopted(self) -> None:
        """Drop the results that were added. A cache with a size limit can only be emptied."""
        if self._table.keys() != self._first_entries.keys():
            self.value.cache_clear()
            if self._is_unbounded:
                self._table.update(self._first_entries)

    def fingerprints(self) -> Mapping[str, Hashable]:
        return {}


class ArraySnapshot(StateSnapshot):
    """The numbers in a NumPy array."""

    __slots__ = ("_copy",)

    def __init__(self, name: str, value: Any) -> None:
        array = np.asarray(value)
        self._copy = array.copy() if array.nbytes <= _MAX_COPIED_BYTES else None
        super().__init__(name, array)
        self.size = 10 + array.nbytes // _BYTES_PER_REFERENCE

    def read(self) -> int:
        array = self.value
        return zlib.crc32(
            array.data if array.flags.c_contiguous and array.dtype.kind in "biuf" else array.tobytes()
        )

    def restore(self) -> None:
        if self._copy is not None:
            np.copyto(self.value, self._copy)


class RandomSnapshot(StateSnapshot):
    """The state of one of NumPy's or Python's random generators, or of a `SeedSequence` that spawns them."""

    __slots__ = ()

    def __init__(self, name: str, value: Any) -> None:
        super().__init__(name, value.bit_generator if issubclass(type(value), np.random.Generator) else value)
        self.size = 1000

    def read(self) -> bytes:
        generator = self.value
        if isinstance(generator, random.Random):
            return pickle.dumps(random.Random.getstate(generator))
        if isinstance(generator, np.random.RandomState):
            return pickle.dumps(generator.get_state(legacy=False))
        if isinstance(generator, np.random.SeedSequence):
            return pickle.dumps(generator.__reduce__()[2])
        return pickle.dumps(generator.state)

    def restore(self) -> None:
        generator, state = self.value, pickle.loads(self.saved)
        if isinstance(generator, random.Random):
            random.Random.setstate(generator, state)
        elif isinstance(generator, np.random.RandomState):
            generator.set_state(state)
        elif isinstance(generator, np.random.SeedSequence):
            self.value.__setstate__(state)
        else:
            generator.state = state


class TableSnapshot(StateSnapshot):
    """The contents of a library's container, such as a pandas or polars frame, as the library pickles them.

    Making one fails if the container cannot be pickled.
    """

    __slots__ = ("_user_objects",)

    def __init__(self, name: str, value: Any) -> None:
        self._user_objects: dict[int, object] = {}
        super().__init__(name, value)
        self.size = 1000 + len(self.saved) // _BYTES_PER_REFERENCE

    def read(self) -> bytes:
        file = io.BytesIO()
        pickler = pickle.Pickler(file)
        pickler.persistent_id = self._refer_to_user_object  # type: ignore[method-assign]
        pickler.dump(self.value)
        return file.getvalue()

    def find_change(self) -> str | None:
        with suppress(Exception):  # If the container can no longer be pickled, it has changed.
            return super().find_change()
        return self.name

    def fingerprints(self) -> Mapping[str, Hashable]:
        with suppress(Exception):
            return super().fingerprints()
        return {}

    def restore(self) -> None:
        unpickler = pickle.Unpickler(io.BytesIO(self.saved))
        unpickler.persistent_load = self._user_objects.__getitem__  # type: ignore[method-assign]
        before = unpickler.load()
        if hasattr(before, "__dict__"):
            vars(self.value).clear()
            vars(self.value).update(vars(before))
        else:
            self.value[:] = before

    def _refer_to_user_object(self, value: object) -> int | None:
        """Keep the user's own objects out of the pickle, since pickling them could run their code."""
        kind = type(value)
        if kind is not FunctionType and (kind.__module__ == "builtins" or not is_user_code(kind)):
            return None
        self._user_objects[id(value)] = value
        return id(value)


class IteratorSnapshot(StateSnapshot):
    """A stand-in for an iterator, queue or open file, whose state cannot be read. It counts as changed."""

    __slots__ = ()

    def read(self) -> None:
        return None

    def find_change(self) -> str:
        return self.name

    def restore(self) -> None:
        pass


class ProcessSnapshot(StateSnapshot):
    """The environment variables and the current folder."""

    __slots__ = ()

    def __init__(self) -> None:
        super().__init__("the environment variables or the current folder", None)
        self.size = 1000

    def read(self) -> tuple[dict[str, str], str]:
        return dict(os.environ), os.getcwd()  # noqa: PTH109

    def restore(self) -> None:
        variables, folder = self.saved
        for name in os.environ.keys() - variables:
            del os.environ[name]
        os.environ.update(variables)
        os.chdir(folder)

    def fingerprints(self) -> Mapping[str, Hashable]:
        return {}


def _are_identical(items: Collection[object], others: Collection[object]) -> bool:
    return len(items) == len(others) and all(map(is_, items, others, strict=False))


def attributes_of(value: Any, *, is_public_only: bool = False, with_cached: bool = True) -> dict[str, Any]:
    """Return the attributes of a class or an object, whether they are in slots or in its `__dict__`.

    Names that begin with two underscores are left out, and without `with_cached` so are cached properties.
    """
    kind: Any = type(value)
    attributes: dict[str, Any] = {}
    if issubclass(kind, type):
        attributes.update(vars(value))
    else:
        for name, slot in _slots(kind):
            with suppress(AttributeError):
                attributes[name] = slot.__get__(value)
        if kind.__dictoffset__ or issubclass(kind, threading.local):
            with suppress(AttributeError):  # Some of Python's own classes do not show theirs.
                attributes.update(_attribute_holder(kind).__getattribute__(value, "__dict__"))
    hidden = "_" if is_public_only else "__"
    cached = () if with_cached else _cached_properties(kind)
    return {
        name: item for name, item in attributes.items() if not name.startswith(hidden) and name not in cached
    }


def _attribute_holder(kind: type) -> Any:
    """Give the built-in base class whose methods reach an object's attributes without running its own."""
    return next(base for base in (type, threading.local, object) if issubclass(kind, base))


def cache_table(cached: object) -> dict[Any, Any]:
    """Give the dict in which a cached function keeps its results. It has no public name."""
    tables = (
        table for table in gc.get_referents(cached) if type(table) is dict and table is not vars(cached)
    )
    return [{}, *tables][-1]  # In a cache with a size limit, the results come first.


def cache_contents(cached: Any) -> list[object]:
    """List the results that a cached function holds. With a size limit, their arguments come too."""
    table = cache_table(cached)
    if cached.cache_info().maxsize is None:
        return list(table.values())
    return [part for part in gc.get_referents(cached) if part is not table and part is not vars(cached)]


@lru_cache(1000)
def _slots(kind: Any) -> list[tuple[str, MemberDescriptorType]]:
    return [(name, member) for name, member in _members(kind) if type(member) is MemberDescriptorType]


@lru_cache(1000)
def _cached_properties(kind: Any) -> frozenset[str]:
    return frozenset(name for name, member in _members(kind) if type(member) is cached_property)


def _members(kind: type) -> Iterator[tuple[str, Any]]:
    return ((name, member) for cls in kind.__mro__ for name, member in vars(cls).items())

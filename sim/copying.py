"""Copies of a run's state, whole or cut down to some of its replicates.

State is attrs objects and plain containers. Every array in it leads with the axis of replicates and is never
changed in place, so a whole copy shares them all. A field for which that is not so says it in its metadata,
and a class that needs more has a `_copied(copier)` method.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from functools import cache, partial
from types import FunctionType, GeneratorType, MemberDescriptorType, MethodType, ModuleType, NoneType
from typing import Any, TypeVar, cast

import attrs
import numpy as np
import simpy

from limanda.sim.batch import Array, Batch

T = TypeVar("T")

SHARED = {"copy": "shared"}
"""It never changes, and is the same for all replicates."""
CACHE = {"copy": "cache"}
"""It can be worked out again, so a copy starts from the field's default."""
USERS = {"copy": "users"}
"""It holds a user's own objects. Their arrays are copied, and cut if they are as long as the batch."""

_NEVER_COPIED = (
    *(NoneType, str, int, float, range, np.generic, type, ModuleType),
    *(GeneratorType, simpy.Event),  # A waiting script stays with the original.
)


class Copier:
    """Copies each object once, so that what the originals shared, the copies share."""

    def __init__(self, batch: Batch, replicates: Iterable[int] | None = None) -> None:
        self.batch = batch if replicates is None else batch.part(replicates)
        self.cuts = self.batch.size < batch.size
        self._size, self._rows = batch.size, np.searchsorted(batch.replicates, self.batch.replicates)
        self._copies: dict[int, tuple[object, Any]] = {}
        self.substitute(batch, self.batch)

    def __call__(self, value: T, *, users: bool = False) -> T:
        if isinstance(value, _NEVER_COPIED):
            return value
        if id(value) not in self._copies:
            self.substitute(value, self._copy(value, users))
        twin: T = self._copies[id(value)][1]
        return twin

    def substitute(self, original: object, twin: T) -> T:
        """Say what stands for an object in the copy. The first word on that holds."""
        first: T = self._copies.setdefault(id(original), (original, twin))[1]
        return first

    def fields_of(self, value: T) -> T:
        """Copy an attrs object field by field."""
        twin = self.substitute(value, object.__new__(type(value)))
        for name, treatment, default in _fields(cast(Hashable, type(value))):
            item = getattr(value, name)
            if treatment == CACHE:
                item = default.factory() if hasattr(default, "factory") else default
            elif treatment != SHARED:
                item = self(item, users=treatment == USERS)
            object.__setattr__(twin, name, item)
        return twin

    def cut(self, array: Array) -> Array:
        """The copy's replicates of an array by replicate."""
        if array.ndim == 0 or len(array) == 1:
            return array
        assert len(array) == self._size, (
            f"an array of shape {array.shape} is not by replicate; mark it SHARED"
        )
        return array[self._rows] if self.cuts else array

    def _copy(self, value: Any, users: bool) -> Any:
        if hasattr(type(value), "_copied"):
            return value._copied(self)
        each = partial(self, users=users)
        match value:
            case np.ndarray() if users:
                return np.copy(self.cut(value) if value.shape[:1] == (self._size,) else value, subok=True)
            case np.ndarray():
                return self.cut(value)
            case tuple() | frozenset():
                items = [each(item) for item in value]
                if all(new is old for new, old in zip(items, value, strict=True)):
                    return value
                return getattr(value, "_make", type(value))(items)
            case list() | set() | dict():
                return self._container(value, users)
            case FunctionType():
                assert users or not value.__closure__, f"{value} would act on the original; use a method"
                return value
            case MethodType():
                return MethodType(value.__func__, each(value.__self__))
            case partial():
                return partial(each(value.func), *each(value.args), **each(value.keywords))
        ours = type(value).__module__.startswith("limanda.") and attrs.has(type(value))
        return self.fields_of(value) if ours else self._users_object(value)

    def _container(self, value: Any, users: bool) -> Any:
        twin, each = self.substitute(value, copy.copy(value)), partial(self, users=users)
        twin.clear()
        if isinstance(value, dict):
            for key, item in value.items():
                twin[each(key)] = each(item)
        elif isinstance(value, set):
            twin.update(map(each, value))
        else:
            twin.extend(map(each, value))
        return twin

    def _users_object(self, value: Any) -> Any:
        """It may hold our objects, which `deepcopy` would copy a second time and not cut."""
        slots = [name for name in _slots(type(value)) if hasattr(value, name)]
        if hasattr(value, "__deepcopy__") or not (slots or hasattr(value, "__dict__")):
            return copy.deepcopy(value)
        twin = self.substitute(value, copy.copy(value))
        for name in (*slots, *getattr(value, "__dict__", ())):
            object.__setattr__(twin, name, self(getattr(value, name), users=True))
        return twin


@cache
def _fields(kind: type[attrs.AttrsInstance]) -> list[tuple[str, Mapping[str, str], Any]]:
    return [(each.name, dict(each.metadata), each.default) for each in attrs.fields(kind)]


def _slots(kind: type) -> list[str]:
    members = (each for parent in kind.__mro__ for each in vars(parent).values())
    return [each.__name__ for each in members if isinstance(each, MemberDescriptorType)]

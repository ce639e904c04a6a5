"""Copies of a run's state, whole or cut down to some of its replicates.

State is attrs objects and plain containers. Every array in it leads with the axis of replicates and is never
changed in place, so a whole copy shares them all. A field for which that is not so says it in its metadata,
and a class that needs more has a `_copied(copier)` method.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from functools import cache, partial
from types import CellType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any, TypeVar, cast

import attrs
import numpy as np
import simpy

from limanda.sim.batch import Array, Batch
from limanda.sim.errors import InputError

T = TypeVar("T")

SHARED = {"copy": "shared"}
"""It never changes, and is the same for all replicates."""
CACHE = {"copy": "cache"}
"""It can be worked out again, so a copy starts from the field's default."""
USERS = {"copy": "users"}
"""It holds a user's own objects. Their arrays are copied, and cut if they are as long as the batch."""

_NEVER_COPIED = (NoneType, str, bytes, int, float, range, np.generic, type, ModuleType, simpy.Event)


class CopyError(InputError):
    """Something of a user's cannot be copied, such as a generator or an open file."""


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
                return self._closure(value) if users and (value.__closure__ or value.__defaults__) else value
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

    def _closure(self, function: FunctionType) -> FunctionType:
        """The same code, over copies of the variables that it has captured."""
        cells = [self._copies.get(id(cell), (cell, CellType())) for cell in function.__closure__ or ()]
        closure = tuple(self.substitute(*pair) for pair in cells)
        twin = self.substitute(
            function, FunctionType(function.__code__, function.__globals__, closure=closure)
        )
        for cell, new in cells:
            with suppress(ValueError):  # The variable has no value yet.
                new.cell_contents = self(cast(CellType, cell).cell_contents, users=True)
        twin.__defaults__ = self(function.__defaults__, users=True)
        twin.__kwdefaults__ = self(function.__kwdefaults__, users=True)
        return twin

    def _users_object(self, value: Any) -> Any:
        """Take it apart as pickle would. `deepcopy` would copy our objects in it again, and cut nothing."""
        each = partial(self, users=True)
        if hasattr(value, "__deepcopy__"):
            return copy.deepcopy(value)
        try:
            recipe = value.__reduce_ex__(4)
        except TypeError:
            raise CopyError(f"a run cannot be copied while its rules or entities hold {value!r}") from None
        if isinstance(recipe, str):
            return value
        (make, arguments), (state, items, pairs) = recipe[:2], (*recipe[2:], None, None, None)[:3]
        twin = self.substitute(value, make(*map(each, arguments)))
        if state is not None and hasattr(twin, "__setstate__"):
            twin.__setstate__(each(state))
        elif state is not None:
            for part in state if isinstance(state, tuple) else [state]:
                for name, item in (part or {}).items():
                    object.__setattr__(twin, name, each(item))
        for item in items or ():
            twin.append(each(item))
        for key, item in pairs or ():
            twin[each(key)] = each(item)
        return twin


@cache
def _fields(kind: type[attrs.AttrsInstance]) -> list[tuple[str, Mapping[str, str], Any]]:
    return [(each.name, dict(each.metadata), each.default) for each in attrs.fields(kind)]

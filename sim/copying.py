"""Copies of a run's state, whole or cut down to some of its replicates.

State is attrs objects and plain containers. Every array in it leads with the axis of replicates and is never
changed in place, so a whole copy shares them all. A field for which that is not so says it in its metadata,
and a class that needs more has a `_copied(copier)` method.
"""

import copy
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from functools import cache, lru_cache, partial
from types import CellType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any, cast

import attrs
import numpy as np
import simpy

from limanda.sim.batch import Array, Batch
from limanda.sim.errors import InputError

SHARED = {"copy": "shared"}
"""It never changes, and is the same for all replicates."""
CACHE = {"copy": "cache"}
"""It can be worked out again, and refers to no entity. A whole copy shares it, and a part starts afresh."""
USERS = {"copy": "users"}
"""It holds a user's own objects. Their arrays are copied, and cut if they are as long as the batch."""

_NEVER_COPIED = (NoneType, str, bytes, int, float, range, np.generic, type, ModuleType, simpy.Event)
_PLAIN: frozenset[type] = frozenset({NoneType, str, bool, int, float, type})


class CopyError(InputError):
    """Something of a user's cannot be copied, such as a generator or an open file."""


def copy_of[T](
    state: T,
    batch: Batch,
    replicates: Iterable[int] | None = None,
    instead: Iterable[tuple[object, object]] = (),
) -> T:
    """Copy the state of a batch. `instead` pairs objects in it with what the copy has in their place."""
    copier = Copier(batch, replicates)
    for original, other in instead:
        copier.substitute(original, other)
    twin = copier(state)
    for finish in copier.when_whole:
        finish()
    return twin


class Copier:
    """Copies each object once, so that what the originals shared, the copies share."""

    def __init__(self, batch: Batch, replicates: Iterable[int] | None = None) -> None:
        self.batch = batch if replicates is None else batch.part(replicates)
        self.cuts = self.batch.size < batch.size
        self.when_whole: list[Callable[[], None]] = []
        self._size = batch.size
        self.rows = np.searchsorted(batch.replicates, self.batch.replicates) if self.cuts else None
        """Those of the batch that it keeps, if not all."""
        self._copies: dict[int, tuple[object, Any]] = {}
        self._kept = _PLAIN if self.cuts else _PLAIN | {np.ndarray}
        """The commonest types that it shares, unless they are a user's."""
        self.substitute(batch, self.batch)

    def __call__[T](self, value: T, users: bool = False) -> T:
        if known := self._copies.get(id(value)):
            twin: T = known[1]
        elif way := _way_to_copy(type(value)):  # type: ignore[arg-type]
            twin = self._copies.setdefault(id(value), (value, way(self, value, users)))[1]
        else:
            twin = value
        return twin

    def substitute[T](self, original: object, twin: T) -> T:
        """Say what stands for an object in the copy. The first word on that holds."""
        first: T = self._copies.setdefault(id(original), (original, twin))[1]
        return first

    def fields_of[T](self, value: T, _: bool = False) -> T:
        """Copy an attrs object field by field."""
        twin, put = self.substitute(value, object.__new__(type(value))), object.__setattr__
        for name, treatment, default in _fields(cast(Hashable, type(value))):
            item = getattr(value, name)
            if treatment is None:
                item = item if type(item) in self._kept else self(item)
            elif treatment == USERS:
                item = self(item, users=True)
            elif treatment == CACHE and self.cuts:
                item = default.factory() if hasattr(default, "factory") else default
            elif treatment == CACHE and isinstance(item, dict):
                item = dict(item)
            put(twin, name, item)
        return twin

    def cut(self, array: Array) -> Array:
        """The copy's replicates of an array by replicate."""
        if array.ndim == 0 or len(array) == 1:
            return array
        assert len(array) == self._size, (
            f"an array of shape {array.shape} is not by replicate; mark it SHARED"
        )
        return array[self.rows] if self.cuts else array

    def _array(self, value: Array, users: bool) -> Array:
        if not users:
            return self.cut(value)
        return np.copy(self.cut(value) if value.shape[:1] == (self._size,) else value, subok=True)

    def _tuple(self, value: tuple[object, ...] | frozenset[object], users: bool) -> object:
        items = self._all(value, users)
        return (
            value
            if all(map(operator.is_, items, value, strict=False))
            else getattr(value, "_make", type(value))(items)
        )

    def _dict(self, value: dict[object, object], users: bool) -> object:
        twin = self._emptied(value)
        if value:
            for key, item in zip(self._all(value, users), self._all(value.values(), users), strict=True):
                twin[key] = item
        return twin

    def _list(self, value: list[object], users: bool) -> object:
        (twin := self._emptied(value)).extend(self._all(value, users))
        return twin

    def _set(self, value: set[object], users: bool) -> object:
        (twin := self._emptied(value)).update(self._all(value, users))
        return twin

    def _all(self, items: Iterable[object], users: bool) -> list[object]:
        kept = _PLAIN if users else self._kept
        return [item if type(item) in kept else self(item, users) for item in items]

    def _emptied[C: (dict[object, object], list[object], set[object])](self, value: C) -> C:
        (twin := value.copy() if type(value) in (dict, list, set) else copy.copy(value)).clear()
        return self.substitute(value, twin)

    def _method(self, value: MethodType, users: bool) -> object:
        return MethodType(value.__func__, self(value.__self__, users))

    def _partial(self, value: partial[object], users: bool) -> object:
        keywords = self(value.keywords, users) if value.keywords else {}
        return partial(self(value.func, users), *self._all(value.args, users), **keywords)

    def _function(self, value: FunctionType, users: bool) -> object:
        assert users or not value.__closure__, f"{value} would act on the original; use a method"
        return self._closure(value) if users and (value.__closure__ or value.__defaults__) else value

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

    def _users_object(self, value: Any, _: bool) -> Any:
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


@lru_cache(1000)
def _way_to_copy(kind: type) -> Callable[[Copier, Any, bool], object] | None:
    if issubclass(kind, _NEVER_COPIED):
        return None
    if hasattr(kind, "_copied"):
        return lambda copier, value, _: value._copied(copier)
    ways: dict[type, Callable[[Copier, Any, bool], object]] = {
        np.ndarray: Copier._array,
        tuple: Copier._tuple,
        frozenset: Copier._tuple,
        dict: Copier._dict,
        list: Copier._list,
        set: Copier._set,
        MethodType: Copier._method,
        partial: Copier._partial,
        FunctionType: Copier._function,
    }
    ours = kind.__module__.startswith("limanda.") and attrs.has(kind)
    otherwise = Copier.fields_of if ours else Copier._users_object
    return next((way for base, way in ways.items() if issubclass(kind, base)), otherwise)


@cache
def _fields(kind: type[attrs.AttrsInstance]) -> list[tuple[str, Mapping[str, str] | None, Any]]:
    return [(each.name, dict(each.metadata) or None, each.default) for each in attrs.fields(kind)]

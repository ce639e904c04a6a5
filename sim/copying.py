"""Copies of a run's state, whole or cut down to some of its replicates.

State is attrs objects and plain containers. Every array in it leads with the axis of replicates and is never
changed in place, so a whole copy shares them all. A field for which that is not so says it in its metadata,
and a class that needs more has a `_copy_with(copier)` method.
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
USER_OWNED = {"copy": "users"}
"""It holds a user's own objects. Their arrays are copied, and cut if they are as long as the batch."""

_NEVER_COPIED_TYPES = (NoneType, str, bytes, int, float, range, np.generic, type, ModuleType, simpy.Event)
_IMMUTABLE_TYPES: frozenset[type] = frozenset({NoneType, str, bool, int, float, type})


class CopyError(InputError):
    """Something of a user's cannot be copied, such as a generator or an open file."""


def copy_state[T](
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
    for finish in copier.after_copy_callbacks:
        finish()
    return twin


class Copier:
    """Copies each object once, so that what the originals shared, the copies share."""

    def __init__(self, batch: Batch, replicates: Iterable[int] | None = None) -> None:
        self.batch = batch if replicates is None else batch.subset(replicates)
        self.is_subset = self.batch.size < batch.size
        self.after_copy_callbacks: list[Callable[[], None]] = []
        self._source_size = batch.size
        self.rows = np.searchsorted(batch.replicates, self.batch.replicates) if self.is_subset else None
        """Those of the batch that it keeps, if not all."""
        self._copies: dict[int, tuple[object, Any]] = {}
        self._shared_types = _IMMUTABLE_TYPES if self.is_subset else _IMMUTABLE_TYPES | {np.ndarray}
        """The commonest types that it shares, unless they are a user's."""
        self.substitute(batch, self.batch)

    def __call__[T](self, value: T, users: bool = False) -> T:
        if known := self._copies.get(id(value)):
            twin: T = known[1]
        elif way := _copy_function_for(type(value)):  # type: ignore[arg-type]
            twin = self._copies.setdefault(id(value), (value, way(self, value, users)))[1]
        else:
            twin = value
        return twin

    def substitute[T](self, original: object, twin: T) -> T:
        """Say what stands for an object in the copy. The first word on that holds."""
        first: T = self._copies.setdefault(id(original), (original, twin))[1]
        return first

    def copy_fields[T](self, value: T, _: bool = False) -> T:
        """Copy an attrs object field by field."""
        twin, put = self.substitute(value, object.__new__(type(value))), object.__setattr__
        for name, treatment, default in _field_copy_rules(cast(Hashable, type(value))):
            item = getattr(value, name)
            if treatment is None:
                item = item if type(item) in self._shared_types else self(item)
            elif treatment == USER_OWNED:
                item = self(item, users=True)
            elif treatment == CACHE and self.is_subset:
                item = default.factory() if hasattr(default, "factory") else default
            elif treatment == CACHE and isinstance(item, dict):
                item = dict(item)
            put(twin, name, item)
        return twin

    def select_replicates(self, array: Array) -> Array:
        """The copy's replicates of an array by replicate."""
        if array.ndim == 0 or len(array) == 1:
            return array
        assert len(array) == self._source_size, (
            f"an array of shape {array.shape} is not by replicate; mark it SHARED"
        )
        return array[self.rows] if self.is_subset else array

    def _copy_array(self, value: Array, users: bool) -> Array:
        if not users:
            return self.select_replicates(value)
        return np.copy(
            self.select_replicates(value) if value.shape[:1] == (self._source_size,) else value, subok=True
        )

    def _copy_tuple(self, value: tuple[object, ...] | frozenset[object], users: bool) -> object:
        items = self._copy_items(value, users)
        return (
            value
            if all(map(operator.is_, items, value, strict=False))
            else getattr(value, "_make", type(value))(items)
        )

    def _copy_dict(self, value: dict[object, object], users: bool) -> object:
        twin = self._empty_copy(value)
        if value:
            for key, item in zip(
                self._copy_items(value, users), self._copy_items(value.values(), users), strict=True
            ):
                twin[key] = item
        return twin

    def _copy_list(self, value: list[object], users: bool) -> object:
        (twin := self._empty_copy(value)).extend(self._copy_items(value, users))
        return twin

    def _copy_set(self, value: set[object], users: bool) -> object:
        (twin := self._empty_copy(value)).update(self._copy_items(value, users))
        return twin

    def _copy_items(self, items: Iterable[object], users: bool) -> list[object]:
        kept = _IMMUTABLE_TYPES if users else self._shared_types
        return [item if type(item) in kept else self(item, users) for item in items]

    def _empty_copy[C: (dict[object, object], list[object], set[object])](self, value: C) -> C:
        (twin := value.copy() if type(value) in (dict, list, set) else copy.copy(value)).clear()
        return self.substitute(value, twin)

    def _copy_method(self, value: MethodType, users: bool) -> object:
        return MethodType(value.__func__, self(value.__self__, users))

    def _copy_partial(self, value: partial[object], users: bool) -> object:
        keywords = self(value.keywords, users) if value.keywords else {}
        return partial(self(value.func, users), *self._copy_items(value.args, users), **keywords)

    def _copy_function(self, value: FunctionType, users: bool) -> object:
        assert users or not value.__closure__, f"{value} would act on the original; use a method"
        return self._copy_closure(value) if users and (value.__closure__ or value.__defaults__) else value

    def _copy_closure(self, function: FunctionType) -> FunctionType:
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

    def _copy_user_object(self, value: Any, _: bool) -> Any:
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
def _copy_function_for(kind: type) -> Callable[[Copier, Any, bool], object] | None:
    if issubclass(kind, _NEVER_COPIED_TYPES):
        return None
    if hasattr(kind, "_copy_with"):
        return lambda copier, value, _: value._copy_with(copier)
    ways: dict[type, Callable[[Copier, Any, bool], object]] = {
        np.ndarray: Copier._copy_array,
        tuple: Copier._copy_tuple,
        frozenset: Copier._copy_tuple,
        dict: Copier._copy_dict,
        list: Copier._copy_list,
        set: Copier._copy_set,
        MethodType: Copier._copy_method,
        partial: Copier._copy_partial,
        FunctionType: Copier._copy_function,
    }
    ours = kind.__module__.startswith("limanda.") and attrs.has(kind)
    otherwise = Copier.copy_fields if ours else Copier._copy_user_object
    return next((way for base, way in ways.items() if issubclass(kind, base)), otherwise)


@cache
def _field_copy_rules(kind: type[attrs.AttrsInstance]) -> list[tuple[str, Mapping[str, str] | None, Any]]:
    return [(each.name, dict(each.metadata) or None, each.default) for each in attrs.fields(kind)]

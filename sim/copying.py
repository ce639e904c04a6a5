"""Copies a running simulation, whole or cut down to some of its replicates, as forecasts need.

`copy_state` is the entry point, and a `Copier` does the work. State consists of attrs objects and plain
containers. Every array in it has the replicates as its first axis and is never changed in place (see
`limanda.sim.batch`). So a whole copy shares all the arrays, and a copy of some replicates takes their rows.

A field that does not follow this rule says so with `field(metadata=...)`, giving `SHARED`, `CACHE` or
`USER_OWNED`. A class that needs more control has a method `_copy_with(copier)`, which returns its copy.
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
"""Marks a field that never changes and is the same for all replicates. Copies share its value."""
CACHE = {"copy": "cache"}
"""Marks a field that can be worked out again and refers to no entity.

A whole copy shares the cached values. A copy of some replicates starts from the field's default.
"""
USER_OWNED = {"copy": "users"}
"""Marks a field that holds a user's own objects.

A user may change arrays in place, so those are really copied. An array as long as the batch is taken to be
by replicate, and is cut down to the copy's rows.
"""

_NEVER_COPIED_TYPES = (NoneType, str, bytes, int, float, range, np.generic, type, ModuleType, simpy.Event)
"""Instances of these classes, and of their subclasses, are shared with the copy."""
_IMMUTABLE_TYPES: frozenset[type] = frozenset({NoneType, str, bool, int, float, type})
"""The commonest of the shared classes, for a quick test of an exact type."""


class CopyError(InputError):
    """An object of a user's cannot be copied, such as a generator or an open file."""


def copy_state[T](
    state: T,
    batch: Batch,
    replicates: Iterable[int] | None = None,
    instead: Iterable[tuple[object, object]] = (),
) -> T:
    """Copy the state of a batch, so that the copy can run on without affecting the original.

    Parameters
    ----------
    state
        The object to copy, with everything that it refers to.
    batch
        The batch that the state belongs to.
    replicates
        The numbers of the replicates to keep. The default is all.
    instead
        Pairs of an object in the state and what the copy is to have in its place.
    """
    copier = Copier(batch, replicates)
    for original, replacement in instead:
        copier.substitute(original, replacement)
    duplicate = copier(state)
    for callback in copier.after_copy_callbacks:
        callback()
    return duplicate


class Copier:
    """Makes one copy of a graph of objects. Call the copier with an object to get that object's copy.

    Each object is copied only once, so objects that shared something have copies that share its copy. In all
    methods, `is_user_owned` is true within a user's own objects (see `USER_OWNED`).
    """

    def __init__(self, batch: Batch, replicates: Iterable[int] | None = None) -> None:
        self.batch = batch if replicates is None else batch.subset(replicates)
        """The batch of the copy."""
        self.is_subset = self.batch.size < batch.size
        self.after_copy_callbacks: list[Callable[[], None]] = []
        """Functions that `copy_state` calls once every object has been copied."""
        self._source_size = batch.size
        self.rows = np.searchsorted(batch.replicates, self.batch.replicates) if self.is_subset else None
        """The rows of the original batch that the copy keeps, or None if it keeps all."""
        self._copies: dict[int, tuple[object, Any]] = {}
        """Each original and its copy, by the original's id. Holding the original keeps its id unique."""
        self._shared_types = _IMMUTABLE_TYPES if self.is_subset else _IMMUTABLE_TYPES | {np.ndarray}
        """The commonest types that need no copying, outside a user's objects."""
        self.substitute(batch, self.batch)

    def __call__[T](self, value: T, is_user_owned: bool = False) -> T:
        if known := self._copies.get(id(value)):
            duplicate: T = known[1]
        elif copy_function := _copy_function_for(type(value)):  # type: ignore[arg-type]
            new = copy_function(self, value, is_user_owned)
            # An object in a cycle may have been copied meanwhile, and then that copy holds.
            duplicate = self._copies.setdefault(id(value), (value, new))[1]
        else:
            duplicate = value
        return duplicate

    def substitute[T](self, original: object, replacement: T) -> T:
        """Record what replaces an object in the copy, and return it. An earlier replacement wins."""
        first: T = self._copies.setdefault(id(original), (original, replacement))[1]
        return first

    def copy_fields[T](self, value: T, _: bool = False) -> T:
        """Copy an attrs object field by field, as each field's metadata says, without calling `__init__`."""
        duplicate = self.substitute(value, object.__new__(type(value)))
        set_field = object.__setattr__  # This works on frozen classes too.
        for name, treatment, default in _field_copy_rules(cast(Hashable, type(value))):
            item = getattr(value, name)
            if treatment is None:
                item = item if type(item) in self._shared_types else self(item)
            elif treatment == USER_OWNED:
                item = self(item, is_user_owned=True)
            elif treatment == CACHE and self.is_subset:
                item = default.factory() if hasattr(default, "factory") else default
            elif treatment == CACHE and isinstance(item, dict):
                item = dict(item)
            set_field(duplicate, name, item)
        return duplicate

    def select_replicates(self, array: Array) -> Array:
        """Return the rows of an array by replicate that the copy keeps."""
        if array.ndim == 0 or len(array) == 1:
            return array
        assert len(array) == self._source_size, (
            f"an array of shape {array.shape} is not by replicate; mark it SHARED"
        )
        return array[self.rows] if self.is_subset else array

    def _copy_array(self, value: Array, is_user_owned: bool) -> Array:
        if not is_user_owned:
            return self.select_replicates(value)
        is_by_replicate = value.shape[:1] == (self._source_size,)
        return np.copy(self.select_replicates(value) if is_by_replicate else value, subok=True)

    def _copy_tuple(self, value: tuple[object, ...] | frozenset[object], is_user_owned: bool) -> object:
        """Copy a tuple or frozen set, or share it if all its items are shared."""
        items = self._copy_items(value, is_user_owned)
        if all(map(operator.is_, items, value, strict=False)):
            return value
        build = getattr(value, "_make", type(value))  # A named tuple is built by its `_make`.
        return build(items)

    def _copy_dict(self, value: dict[object, object], is_user_owned: bool) -> object:
        duplicate = self._empty_copy(value)
        if value:
            keys = self._copy_items(value, is_user_owned)
            items = self._copy_items(value.values(), is_user_owned)
            for key, item in zip(keys, items, strict=True):
                duplicate[key] = item
        return duplicate

    def _copy_list(self, value: list[object], is_user_owned: bool) -> object:
        duplicate = self._empty_copy(value)
        duplicate.extend(self._copy_items(value, is_user_owned))
        return duplicate

    def _copy_set(self, value: set[object], is_user_owned: bool) -> object:
        duplicate = self._empty_copy(value)
        duplicate.update(self._copy_items(value, is_user_owned))
        return duplicate

    def _copy_items(self, items: Iterable[object], is_user_owned: bool) -> list[object]:
        shared_types = _IMMUTABLE_TYPES if is_user_owned else self._shared_types
        return [item if type(item) in shared_types else self(item, is_user_owned) for item in items]

    def _empty_copy[C: (dict[object, object], list[object], set[object])](self, value: C) -> C:
        """Make an empty container of the same class, and record it as the copy before it is filled.

        A container that refers back to itself then finds its copy.
        """
        duplicate = value.copy() if type(value) in (dict, list, set) else copy.copy(value)
        duplicate.clear()
        return self.substitute(value, duplicate)

    def _copy_method(self, value: MethodType, is_user_owned: bool) -> object:
        return MethodType(value.__func__, self(value.__self__, is_user_owned))

    def _copy_partial(self, value: partial[object], is_user_owned: bool) -> object:
        keywords = self(value.keywords, is_user_owned) if value.keywords else {}
        return partial(
            self(value.func, is_user_owned), *self._copy_items(value.args, is_user_owned), **keywords
        )

    def _copy_function(self, value: FunctionType, is_user_owned: bool) -> object:
        """Share a function, unless it is a user's and holds state in its closure or defaults."""
        assert is_user_owned or not value.__closure__, f"{value} would act on the original; use a method"
        return (
            self._copy_closure(value)
            if is_user_owned and (value.__closure__ or value.__defaults__)
            else value
        )

    def _copy_closure(self, function: FunctionType) -> FunctionType:
        """Make a function with the same code, over copies of its captured variables and defaults."""
        cell_pairs = [self._copies.get(id(cell), (cell, CellType())) for cell in function.__closure__ or ()]
        closure = tuple(self.substitute(*pair) for pair in cell_pairs)
        duplicate = self.substitute(
            function, FunctionType(function.__code__, function.__globals__, closure=closure)
        )
        for cell, new_cell in cell_pairs:
            with suppress(ValueError):  # The variable has no value yet.
                new_cell.cell_contents = self(cast(CellType, cell).cell_contents, is_user_owned=True)
        duplicate.__defaults__ = self(function.__defaults__, is_user_owned=True)
        duplicate.__kwdefaults__ = self(function.__kwdefaults__, is_user_owned=True)
        return duplicate

    def _copy_user_object(self, value: Any, _: bool) -> Any:
        """Copy an object of any other class by taking it apart and rebuilding it, as pickle would.

        `copy.deepcopy` is used only if the class asks for it. It would make second copies of limanda's
        objects inside, and would not cut arrays down to the copy's replicates.
        """
        copy_part = partial(self, is_user_owned=True)
        if hasattr(value, "__deepcopy__"):
            return copy.deepcopy(value)
        try:
            recipe = value.__reduce_ex__(4)
        except TypeError:
            raise CopyError(f"a run cannot be copied while its rules or entities hold {value!r}") from None
        if isinstance(recipe, str):  # The object is a global, which pickle would refer to by name.
            return value
        constructor, arguments = recipe[:2]
        state, list_items, dict_items = (*recipe[2:], None, None, None)[:3]  # These three are optional.
        duplicate = self.substitute(value, constructor(*map(copy_part, arguments)))
        if state is not None and hasattr(duplicate, "__setstate__"):
            duplicate.__setstate__(copy_part(state))
        elif state is not None:
            # A class with slots gives a pair: its `__dict__` or None, and the values of its slots.
            attribute_dicts = state if isinstance(state, tuple) else [state]
            for attributes in attribute_dicts:
                for name, item in (attributes or {}).items():
                    object.__setattr__(duplicate, name, copy_part(item))
        for item in list_items or ():
            duplicate.append(copy_part(item))
        for key, item in dict_items or ():
            duplicate[copy_part(key)] = copy_part(item)
        return duplicate


@lru_cache(1000)
def _copy_function_for(kind: type) -> Callable[[Copier, Any, bool], object] | None:
    """Return the function that copies instances of a class, or None if they are shared."""
    if issubclass(kind, _NEVER_COPIED_TYPES):
        return None
    if hasattr(kind, "_copy_with"):
        return lambda copier, value, _: value._copy_with(copier)
    copy_functions: dict[type, Callable[[Copier, Any, bool], object]] = {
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
    for base, copy_function in copy_functions.items():
        if issubclass(kind, base):
            return copy_function
    is_built_in = kind.__module__.startswith("limanda.") and attrs.has(kind)
    return Copier.copy_fields if is_built_in else Copier._copy_user_object


@cache
def _field_copy_rules(kind: type[attrs.AttrsInstance]) -> list[tuple[str, Mapping[str, str] | None, Any]]:
    """List each field of an attrs class as its name, its metadata (or None) and its default."""
    return [(field.name, dict(field.metadata) or None, field.default) for field in attrs.fields(kind)]

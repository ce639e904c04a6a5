"""Tells pickle how to rebuild objects that it would otherwise refuse, or look up by name.

Examples are cached functions and locks. The pickler for workers uses `custom_reduction` to send such objects,
and `CodeHasher` uses it to take them apart for hashing.
"""

import os
import random
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar
from enum import Enum
from functools import cached_property, lru_cache, singledispatch, wraps
from importlib import import_module
from itertools import islice, takewhile
from pathlib import PurePath
from types import FunctionType
from typing import Any

import numpy as np

from limanda.scenarios.running.code_walker import is_single_dispatch
from limanda.scenarios.running.shared_state.snapshots import CACHED_FUNCTION_TYPE, cache_table
from limanda.sim.user_code.ownership import is_user_code

type Reduction = tuple[Any, ...]
"""A function that rebuilds an object, its arguments and any further state, as `__reduce__` returns them."""

type CallArguments = tuple[tuple[object, ...], tuple[tuple[str, object], ...]]
"""The positional arguments of a call, and its keywords as pairs of name and value."""

_MAX_CACHED_CALLS = 1000
_LOCK_TYPE_NAMES = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}
_PER_PROCESS_OBJECTS = {
    id(os.environ): ("os", "environ"),
    id(vars(random)["_inst"]): ("random", "_inst"),
    id(vars(np.random.mtrand)["_rand"]): ("numpy.random.mtrand", "_rand"),
}
"""The objects of which a worker must use its own and not a copy, by id, each with its module and name."""


def custom_reduction(value: Any) -> Reduction | None:
    """Return the reduction of a value that needs special handling, or None if pickle's own will do."""
    if is_cached_function(value):
        return _rebuild_cached_function, (
            value.__wrapped__,
            value.cache_parameters(),
            read_cache_entries(value),
        )
    if isinstance(value, cached_property):
        return _rebuild_cached_property, (value.func, value.attrname)
    if isinstance(value, FunctionType) and is_single_dispatch(value):
        return _rebuild_singledispatch, (dict(vars(value)["registry"]),)
    if _has_getattr_without_setstate(type(value)):
        usual = value.__reduce_ex__(4)
        if isinstance(usual, tuple):
            padded = (*usual, None, None, None)[:5]  # The function that sets state must be the sixth item.
            return *padded, _set_object_state
    if type(value) in _LOCK_TYPE_NAMES:
        return _rebuild_lock, (_LOCK_TYPE_NAMES[type(value)],)
    if type(value) is ContextVar:
        with suppress(LookupError):
            return _rebuild_context_variable, (value.name, {"default": value.get()})
        return _rebuild_context_variable, (value.name, {})
    if id(value) in _PER_PROCESS_OBJECTS:
        return import_object, _PER_PROCESS_OBJECTS[id(value)]
    return None


def import_object(module: str, name: str) -> object:
    """Import a module, and return the object in it that has a name such as `Class.method`."""
    value: object = import_module(module)
    for part in name.split("."):
        value = getattr(value, part)
    return value


def is_cached_function(value: object) -> bool:
    """Say whether a value is a function under `functools.cache` or `functools.lru_cache`."""
    return type(value) is CACHED_FUNCTION_TYPE


def read_cache_entries(cached: Any) -> list[tuple[CallArguments, object]]:
    """List the calls and results that a cached function holds, for arguments that are plain values.

    The results may be the user's data, such as a table that was read from a file before the run.
    """
    if cached.cache_parameters()["typed"]:
        return []
    calls = []
    for key in islice(cache_table(cached), _MAX_CACHED_CALLS):
        # In a key, a bare `object` separates the arguments from the names and values of the keywords.
        items = key if type(key) is tuple else (key,)
        arguments = tuple(takewhile(lambda item: type(item) is not object, items))
        rest = items[len(arguments) + 1 :]
        if all(isinstance(item, str | int | float | PurePath | None) for item in (*arguments, *rest)):
            keywords = tuple(zip(rest[::2], rest[1::2], strict=True))
            calls.append((arguments, keywords))
    return [((arguments, keywords), cached(*arguments, **dict(keywords))) for arguments, keywords in calls]


def _rebuild_cached_function(
    function: Any, parameters: Mapping[str, Any], entries: list[tuple[CallArguments, object]]
) -> object:
    """Make a cached function that answers the calls in `entries` without working them out again."""
    saved_results = dict(entries)

    @wraps(function)
    def with_saved_results(*arguments: object, **keywords: object) -> object:
        call = arguments, tuple(keywords.items())
        return saved_results.pop(call) if call in saved_results else function(*arguments, **keywords)

    return lru_cache(**parameters)(with_saved_results if saved_results else function)


def _rebuild_cached_property(function: Callable[[Any], object], name: str) -> object:
    rebuilt = cached_property(function)
    rebuilt.attrname = name
    return rebuilt


def _rebuild_singledispatch(registry: Mapping[type, Callable[..., object]]) -> object:
    rebuilt = singledispatch(registry[object])
    for cls, function in registry.items():
        rebuilt.register(cls, function)
    return rebuilt


def _has_getattr_without_setstate(cls: type) -> bool:
    """Say whether a user's class has `__getattr__` but no `__setstate__`.

    Pickle would ask an object of such a class for `__setstate__` while the object is still empty, and the
    user's `__getattr__` could then fail or recurse without end.
    """
    return (
        hasattr(cls, "__getattr__")
        and not hasattr(cls, "__setstate__")
        and is_user_code(cls)
        and not issubclass(cls, type | Enum)
    )


def _set_object_state(instance: object, state: Any) -> None:
    parts = state if isinstance(state, tuple) else [state]  # With slots, the state is a pair of dicts.
    for part in parts:
        for name, value in (part or {}).items():
            object.__setattr__(instance, name, value)


def _rebuild_context_variable(name: str, default: Mapping[str, object]) -> object:
    """Make a context variable whose default is the value that the original had as the run began."""
    return ContextVar(name, **default)


def _rebuild_lock(type_name: str) -> object:
    return getattr(threading, type_name)()

"""How to make again what pickle would look up by name, or refuse."""

import gc
import os
import random
import threading
from collections.abc import Callable, Mapping
from enum import Enum
from functools import cached_property, lru_cache, singledispatch, wraps
from importlib import import_module
from itertools import islice, takewhile
from pathlib import PurePath
from types import FunctionType
from typing import Any

import numpy as np

from limanda.scenarios.running.shared_state.ownership import is_user_code

type Reduction = tuple[Any, ...]
"""As `__reduce__` gives it."""

type CallArguments = tuple[tuple[object, ...], tuple[tuple[str, object], ...]]

_MAX_CACHED_CALLS = 1000
_CACHED_FUNCTION_TYPE = type(lru_cache(len))
_LOCK_TYPE_NAMES = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}
_PER_PROCESS_OBJECTS = {
    id(os.environ): ("os", "environ"),
    id(vars(random)["_inst"]): ("random", "_inst"),
    id(vars(np.random.mtrand)["_rand"]): ("numpy.random.mtrand", "_rand"),
}


def custom_reduction(value: Any) -> Reduction | None:
    if is_cached_function(value):
        return _rebuild_cached_function, (
            value.__wrapped__,
            value.cache_parameters(),
            read_cache_entries(value),
        )
    if isinstance(value, cached_property):
        return _rebuild_cached_property, (value.func, value.attrname)
    if isinstance(value, FunctionType) and {"registry", "dispatch"} <= vars(value).keys():
        return _rebuild_singledispatch, (dict(vars(value)["registry"]),)
    if _has_getattr_without_setstate(type(value)) and isinstance(usual := value.__reduce_ex__(4), tuple):
        return *(*usual, None, None, None)[:5], _set_object_state
    if type(value) in _LOCK_TYPE_NAMES:
        return _rebuild_lock, (_LOCK_TYPE_NAMES[type(value)],)
    return (import_object, _PER_PROCESS_OBJECTS[id(value)]) if id(value) in _PER_PROCESS_OBJECTS else None


def import_object(module: str, name: str) -> object:
    found: object = import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def is_cached_function(value: object) -> bool:
    return isinstance(value, _CACHED_FUNCTION_TYPE)


def read_cache_entries(cached: Any) -> list[tuple[CallArguments, object]]:
    """What a function under `functools.cache` holds for plain arguments. That may be data of the user's."""
    if cached.cache_parameters()["typed"]:
        return []
    tables = (each for each in gc.get_referents(cached) if type(each) is dict and each is not vars(cached))
    keys = next((each for each in tables if len(each) == cached.cache_info().currsize), {})
    calls = []
    for key in islice(keys, _MAX_CACHED_CALLS):
        # A bare `object` parts the arguments from the names and values of the keywords.
        items = key if type(key) is tuple else (key,)
        arguments = tuple(takewhile(lambda each: type(each) is not object, items))
        rest = items[len(arguments) + 1 :]
        if all(isinstance(each, str | int | float | PurePath | None) for each in (*arguments, *rest)):
            calls.append((arguments, tuple(zip(rest[::2], rest[1::2], strict=True))))
    return [(call, cached(*call[0], **dict(call[1]))) for call in calls]


def _rebuild_cached_function(
    function: Any, parameters: Mapping[str, Any], remembered: list[tuple[CallArguments, object]]
) -> object:
    known = dict(remembered)

    @wraps(function)
    def recalling(*arguments: object, **keywords: object) -> object:
        call = arguments, tuple(keywords.items())
        return known.pop(call) if call in known else function(*arguments, **keywords)

    return lru_cache(**parameters)(recalling if known else function)


def _rebuild_cached_property(function: Callable[[Any], object], name: str) -> object:
    made = cached_property(function)
    made.attrname = name
    return made


def _rebuild_singledispatch(registry: Mapping[type, Callable[..., object]]) -> object:
    made = singledispatch(registry[object])
    for kind, function in registry.items():
        made.register(kind, function)
    return made


def _has_getattr_without_setstate(kind: type) -> bool:
    """Pickle would ask such an object for `__setstate__` while it is still empty."""
    return (
        hasattr(kind, "__getattr__")
        and not hasattr(kind, "__setstate__")
        and is_user_code(kind)
        and not issubclass(kind, type | Enum)
    )


def _set_object_state(empty: object, state: Any) -> None:
    for part in state if isinstance(state, tuple) else [state]:
        for name, value in (part or {}).items():
            object.__setattr__(empty, name, value)


def _rebuild_lock(kind: str) -> object:
    return getattr(threading, kind)()

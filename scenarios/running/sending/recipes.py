"""How to make again what pickle would look up by name, or refuse."""

import os
import random
import threading
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, singledispatch
from importlib import import_module
from types import FunctionType
from typing import Any, TypeAlias

import numpy as np

Recipe: TypeAlias = tuple[Any, ...]
"""As `__reduce__` gives it."""

_CACHED = type(lru_cache(len))
_LOCKS = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}
_OF_EACH_PROCESS = {
    id(os.environ): ("os", "environ"),
    id(vars(random)["_inst"]): ("random", "_inst"),
    id(vars(np.random.mtrand)["_rand"]): ("numpy.random.mtrand", "_rand"),
}


def recipe_for(value: Any) -> Recipe | None:
    if isinstance(value, _CACHED):
        return _cached, (value.__wrapped__, value.cache_parameters())
    if isinstance(value, cached_property):
        return _cached_property, (value.func, value.attrname)
    if isinstance(value, FunctionType) and {"registry", "dispatch"} <= vars(value).keys():
        return _dispatching, (dict(vars(value)["registry"]),)
    if type(value) in _LOCKS:
        return _lock, (_LOCKS[type(value)],)
    return (imported, _OF_EACH_PROCESS[id(value)]) if id(value) in _OF_EACH_PROCESS else None


def imported(module: str, name: str) -> object:
    found: object = import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def _cached(function: Callable[..., object], parameters: Mapping[str, Any]) -> object:
    return lru_cache(**parameters)(function)


def _cached_property(function: Callable[[Any], object], name: str) -> object:
    made = cached_property(function)
    made.attrname = name
    return made


def _dispatching(registry: Mapping[type, Callable[..., object]]) -> object:
    made = singledispatch(registry[object])
    for kind, function in registry.items():
        made.register(kind, function)
    return made


def _lock(kind: str) -> object:
    return getattr(threading, kind)()

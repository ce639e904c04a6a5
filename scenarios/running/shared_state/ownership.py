"""Tells the user's own modules from libraries."""

import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

_HEAP_TYPE = 1 << 9


def is_user_code(thing: object) -> bool:
    """Whether a module, function or class comes from a script, a notebook or a file that is not installed."""
    if isinstance(thing, FunctionType):
        return _is_user_namespace(thing.__globals__)
    if isinstance(thing, ModuleType):
        return _is_user_namespace(vars(thing))
    name = str(getattr(thing, "__module__", None))
    if name == "builtins" and isinstance(thing, type):  # `exec` gives that name to its classes.
        return bool(thing.__flags__ & _HEAP_TYPE) and any(map(_is_user_function, vars(thing).values()))
    return _is_user_namespace(getattr(sys.modules.get(name), "__dict__", {"__name__": name}))


def package_of(thing: object) -> str:
    module = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    if isinstance(thing, FunctionType):
        module = thing.__globals__.get("__name__")
    return str(module).partition(".")[0]


def _is_user_function(member: object) -> bool:
    return isinstance(member, FunctionType) and is_user_code(member)


def _is_user_namespace(namespace: Mapping[str, Any]) -> bool:
    name = str(namespace.get("__name__"))
    package = name.partition(".")[0]
    if package in ("limanda", "__main__"):
        return package == "__main__"
    if place := namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None):
        return not _is_installed(str(place), package)
    if package != name and package in sys.modules:
        return is_user_code(sys.modules[package])
    return package not in sys.stdlib_module_names


@cache
def _is_installed(place: str, package: str) -> bool:
    path = Path(place)
    beside = (each.parent for each in (path, *path.parents) if each.stem == package)
    return (
        not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or place.endswith(tuple(EXTENSION_SUFFIXES))
        or any(any(folder.glob(f"{package}-*.dist-info")) for folder in beside)
    )

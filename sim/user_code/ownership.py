"""Tells the user's own code from installed libraries and from limanda.

Only the user's code is paused in mid-line, watched for shared state, hashed in full, and sent to workers by
value. Libraries are taken to be the same wherever they have the same version.
"""

import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

KNOWN_LIBRARIES = frozenset(
    {"limanda", "numba", "numpy", "pandas", "polars", "scipy", *sys.stdlib_module_names}
)
"""The packages that are never taken for the user's own, even where a rule is one of their objects."""
_HEAP_TYPE = 1 << 9
"""The flag of a class that was made at run time, as Python's built-in types are not."""


def is_user_code(definition: object) -> bool:
    """Say whether a module, function or class comes from a script, a notebook or an uninstalled file."""
    if isinstance(definition, FunctionType):
        return is_user_namespace(definition.__globals__)
    if isinstance(definition, ModuleType):
        return is_user_namespace(vars(definition))
    name = str(getattr(definition, "__module__", None))
    if name == "builtins" and isinstance(definition, type):  # `exec` gives that name to its classes.
        return bool(definition.__flags__ & _HEAP_TYPE) and any(
            map(_is_user_function, vars(definition).values())
        )
    return is_user_namespace(getattr(sys.modules.get(name), "__dict__", {"__name__": name}))


def package_of(definition: object) -> str:
    """Return the name of the top-level package that defines a module, function or class."""
    module = (
        definition.__name__ if isinstance(definition, ModuleType) else getattr(definition, "__module__", None)
    )
    if isinstance(definition, FunctionType):
        module = definition.__globals__.get("__name__")
    return str(module).partition(".")[0]


def _is_user_function(member: object) -> bool:
    return isinstance(member, FunctionType) and is_user_code(member)


def is_user_namespace(namespace: Mapping[str, Any]) -> bool:
    """Say whether the globals of a module are those of the user's own code."""
    name = str(namespace.get("__name__"))
    package = name.partition(".")[0]
    if package in ("limanda", "__main__", "__mp_main__"):
        return package != "limanda"
    # A namespace package has folders but no file.
    location = namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None)
    if location:
        return not is_installed(str(location), package)
    if package != name and package in sys.modules:
        return is_user_code(sys.modules[package])
    return package not in sys.stdlib_module_names


@cache
def is_installed(location: str, package: str) -> bool:
    """Say whether a module's file or folder belongs to an installed library.

    It does if it lies in `site-packages` or the standard library, is a compiled extension, or has its
    package's `.dist-info` folder beside the package.
    """
    path = Path(location)
    package_parents = (part.parent for part in (path, *path.parents) if part.stem == package)
    return (
        not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
        or path.is_relative_to(sysconfig.get_path("stdlib"))
        or location.endswith(tuple(EXTENSION_SUFFIXES))
        or any(any(folder.glob(f"{package}-*.dist-info")) for folder in package_parents)
    )

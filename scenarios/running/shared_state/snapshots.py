"""Notices changes to outer state that the bytecode did not show, such as those made through another name."""

import copy
import operator
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from types import CellType
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.scenarios.running.shared_state.reach import (
    CONTAINERS,
    MOST_ITEMS,
    Reach,
    attributes_of,
    changes,
    contents_of,
)

_MISSING = object()
_LARGEST_ARRAY = 1_000_000


class OuterStateChanged(BaseException):
    """It passes through a script's `except Exception`."""


class _Kept(NamedTuple):
    name: str
    is_unchanged: Callable[[], bool]
    restore: Callable[[], object]


@define(eq=False)
class Watch:
    """Keeps a shallow copy of all that some code can reach, so that a batch can be taken back."""

    reach: Reach
    _kept: list[_Kept] = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._kept = [_numpys_generator(), *(_variable(*each) for each in self.reach.variables)]
        for name, value in self.reach.changeable.values():
            if isinstance(value, CellType):
                self._kept.append(_cell(name, value))
            elif isinstance(value, np.ndarray):
                self._kept += [_array(name, value)] if value.nbytes <= _LARGEST_ARRAY else []
            elif isinstance(value, CONTAINERS):
                self._kept.append(_container(name, value))
            else:
                self._kept.append(_object(name, value))

    def check(self) -> None:
        for each in self._kept:
            if not each.is_unchanged():
                raise OuterStateChanged(changes(each.name))

    def restore(self) -> None:
        for each in self._kept:
            if not each.is_unchanged():
                each.restore()


def _numpys_generator() -> _Kept:
    """Libraries such as SciPy draw from it unless they are told otherwise."""
    was = np.random.get_state()  # noqa: NPY002
    return _Kept(
        "NumPy's global random generator",
        lambda: all(map(np.array_equal, np.random.get_state(), was, strict=False)),  # noqa: NPY002
        lambda: np.random.set_state(was),  # noqa: NPY002
    )


def _variable(module: dict[str, Any], name: str) -> _Kept:
    was = module.get(name, _MISSING)
    return _Kept(
        name,
        lambda: module.get(name, _MISSING) is was,
        lambda: module.pop(name) if was is _MISSING else module.update({name: was}),
    )


def _cell(name: str, cell: CellType) -> _Kept:
    was = contents_of(cell)
    return _Kept(name, lambda: contents_of(cell) is was, lambda: setattr(cell, "cell_contents", was))


def _array(name: str, array: np.ndarray[Any, Any]) -> _Kept:
    was = array.copy()
    return _Kept(name, lambda: array.tobytes() == was.tobytes(), lambda: np.copyto(array, was))


def _container(name: str, container: Any) -> _Kept:
    was = copy.copy(container)

    def restore() -> None:
        container.clear()
        if isinstance(container, dict):
            for key, item in was.items():
                container[key] = item
        else:
            container.extend(was) if isinstance(container, list | deque | bytearray) else container.update(
                was
            )

    return _Kept(name, lambda: _holds_the_same(container, was), restore)


def _object(name: str, value: object) -> _Kept:
    was = attributes_of(value)
    put, remove = (setattr, delattr) if isinstance(value, type) else (object.__setattr__, object.__delattr__)

    def restore() -> None:
        for key in attributes_of(value).keys() - was:
            remove(value, key)
        for key, item in was.items():
            with suppress(AttributeError):
                put(value, key, item)

    return _Kept(name, lambda: _holds_the_same(attributes_of(value), was), restore)


def _holds_the_same(one: Any, other: Any) -> bool:
    if len(one) != len(other) or len(one) > MOST_ITEMS:
        return len(one) == len(other)
    if isinstance(one, dict):
        return list(one) == list(other) and all(map(operator.is_, one.values(), other.values(), strict=False))
    return one == other if isinstance(one, set) else all(map(operator.is_, one, other, strict=False))

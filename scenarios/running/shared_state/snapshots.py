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

from limanda.scenarios.running.shared_state.scanner import (
    MAX_ITEMS_PER_CONTAINER,
    MUTABLE_CONTAINER_TYPES,
    SharedStateScanner,
    attributes_of,
    cell_value,
    describe_shared_change,
)

_MISSING = object()
_MAX_ARRAY_BYTES = 1_000_000


class SharedStateChanged(BaseException):
    """It passes through a script's `except Exception`."""


class _ValueSnapshot(NamedTuple):
    name: str
    is_unchanged: Callable[[], bool]
    restore: Callable[[], object]


@define(eq=False)
class SharedStateSnapshot:
    """Keeps a shallow copy of all that some code can reach, so that a batch can be taken back."""

    scanner: SharedStateScanner
    _snapshots: list[_ValueSnapshot] = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._snapshots = [
            _snapshot_numpy_generator(),
            *(_snapshot_global(*each) for each in self.scanner.global_variables),
        ]
        for name, value in self.scanner.mutable_objects.values():
            if isinstance(value, CellType):
                self._snapshots.append(_snapshot_cell(name, value))
            elif isinstance(value, np.ndarray):
                self._snapshots += [_snapshot_array(name, value)] if value.nbytes <= _MAX_ARRAY_BYTES else []
            elif isinstance(value, MUTABLE_CONTAINER_TYPES):
                self._snapshots.append(_snapshot_container(name, value))
            else:
                self._snapshots.append(_snapshot_object(name, value))

    def require_unchanged(self) -> None:
        for each in self._snapshots:
            if not each.is_unchanged():
                raise SharedStateChanged(describe_shared_change(each.name))

    def restore(self) -> None:
        for each in self._snapshots:
            if not each.is_unchanged():
                each.restore()


def _snapshot_numpy_generator() -> _ValueSnapshot:
    """Libraries such as SciPy draw from it unless they are told otherwise."""
    was = np.random.get_state()  # noqa: NPY002
    return _ValueSnapshot(
        "NumPy's global random generator",
        lambda: all(map(np.array_equal, np.random.get_state(), was, strict=False)),  # noqa: NPY002
        lambda: np.random.set_state(was),  # noqa: NPY002
    )


def _snapshot_global(module: dict[str, Any], name: str) -> _ValueSnapshot:
    was = module.get(name, _MISSING)
    return _ValueSnapshot(
        name,
        lambda: module.get(name, _MISSING) is was,
        lambda: module.pop(name) if was is _MISSING else module.update({name: was}),
    )


def _snapshot_cell(name: str, cell: CellType) -> _ValueSnapshot:
    was = cell_value(cell)
    return _ValueSnapshot(name, lambda: cell_value(cell) is was, lambda: setattr(cell, "cell_contents", was))


def _snapshot_array(name: str, array: np.ndarray[Any, Any]) -> _ValueSnapshot:
    was = array.copy()
    return _ValueSnapshot(name, lambda: array.tobytes() == was.tobytes(), lambda: np.copyto(array, was))


def _snapshot_container(name: str, container: Any) -> _ValueSnapshot:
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

    return _ValueSnapshot(name, lambda: _has_same_items(container, was), restore)


def _snapshot_object(name: str, value: object) -> _ValueSnapshot:
    was = attributes_of(value)
    put, remove = (setattr, delattr) if isinstance(value, type) else (object.__setattr__, object.__delattr__)

    def restore() -> None:
        for key in attributes_of(value).keys() - was:
            remove(value, key)
        for key, item in was.items():
            with suppress(AttributeError):
                put(value, key, item)

    return _ValueSnapshot(name, lambda: _has_same_items(attributes_of(value), was), restore)


def _has_same_items(one: Any, other: Any) -> bool:
    if len(one) != len(other) or len(one) > MAX_ITEMS_PER_CONTAINER:
        return len(one) == len(other)
    if isinstance(one, dict):
        return list(one) == list(other) and all(map(operator.is_, one.values(), other.values(), strict=False))
    return one == other if isinstance(one, set) else all(map(operator.is_, one, other, strict=False))

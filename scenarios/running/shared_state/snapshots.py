"""Notices changes to shared state that the scanner missed, such as those made through another name.

`Job` takes a `SharedStateSnapshot` before a batch that has a user's code, and checks it during and after the
run. If anything has changed, the job restores the snapshot and runs the replicates one at a time.
"""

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
"""The stand-in for the value of a global that does not exist."""
_MAX_ARRAY_BYTES = 1_000_000
"""The size above which an array is neither copied nor checked."""


class SharedStateChanged(BaseException):
    """A signal that the user's code has changed something that all replicates share.

    It is a `BaseException` so that a script's `except Exception` does not catch it.
    """


class _ValueSnapshot(NamedTuple):
    """The saved state of one variable or object, as a function that checks it and one that restores it."""

    name: str
    """The name by which a message refers to the value."""
    is_unchanged: Callable[[], bool]
    restore: Callable[[], object]


@define(eq=False)
class SharedStateSnapshot:
    """A shallow copy of all that a scanner reached, with which a batch's changes can be found and undone."""

    scanner: SharedStateScanner
    _snapshots: list[_ValueSnapshot] = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._snapshots = [
            _snapshot_numpy_generator(),
            *(_snapshot_global(namespace, name) for namespace, name in self.scanner.global_variables),
        ]
        for name, value in self.scanner.mutable_objects.values():
            if isinstance(value, CellType):
                self._snapshots.append(_snapshot_cell(name, value))
            elif isinstance(value, np.ndarray):
                if value.nbytes <= _MAX_ARRAY_BYTES:
                    self._snapshots.append(_snapshot_array(name, value))
            elif isinstance(value, MUTABLE_CONTAINER_TYPES):
                self._snapshots.append(_snapshot_container(name, value))
            else:
                self._snapshots.append(_snapshot_object(name, value))

    def require_unchanged(self) -> None:
        """Raise `SharedStateChanged` if any value differs from its copy."""
        for snapshot in self._snapshots:
            if not snapshot.is_unchanged():
                raise SharedStateChanged(describe_shared_change(snapshot.name))

    def restore(self) -> None:
        """Put every changed value back as it was, in place."""
        for snapshot in self._snapshots:
            if not snapshot.is_unchanged():
                snapshot.restore()


def _snapshot_numpy_generator() -> _ValueSnapshot:
    """Save NumPy's global random generator, from which libraries such as SciPy draw by default."""
    original: Any = np.random.get_state()  # noqa: NPY002

    def is_unchanged() -> bool:
        current: Any = np.random.get_state()  # noqa: NPY002
        return all(map(np.array_equal, current, original, strict=False))

    return _ValueSnapshot(
        "NumPy's global random generator",
        is_unchanged,
        lambda: np.random.set_state(original),  # noqa: NPY002
    )


def _snapshot_global(namespace: dict[str, Any], name: str) -> _ValueSnapshot:
    original = namespace.get(name, _MISSING)
    return _ValueSnapshot(
        name,
        lambda: namespace.get(name, _MISSING) is original,
        lambda: namespace.pop(name) if original is _MISSING else namespace.update({name: original}),
    )


def _snapshot_cell(name: str, cell: CellType) -> _ValueSnapshot:
    original = cell_value(cell)
    return _ValueSnapshot(
        name, lambda: cell_value(cell) is original, lambda: setattr(cell, "cell_contents", original)
    )


def _snapshot_array(name: str, array: np.ndarray[Any, Any]) -> _ValueSnapshot:
    original = array.copy()
    return _ValueSnapshot(
        name, lambda: array.tobytes() == original.tobytes(), lambda: np.copyto(array, original)
    )


def _snapshot_container(name: str, container: Any) -> _ValueSnapshot:
    """Save the items of a list, dict, set, deque or bytearray."""
    original = copy.copy(container)

    def restore() -> None:
        container.clear()
        if isinstance(container, dict):
            for key, item in original.items():
                container[key] = item
        elif isinstance(container, list | deque | bytearray):
            container.extend(original)
        else:
            container.update(original)

    return _ValueSnapshot(name, lambda: _has_same_items(container, original), restore)


def _snapshot_object(name: str, value: object) -> _ValueSnapshot:
    """Save the attributes of an object or class. Restoring them works even if the object is frozen."""
    original = attributes_of(value)
    set_attribute, delete_attribute = (
        (setattr, delattr) if isinstance(value, type) else (object.__setattr__, object.__delattr__)
    )

    def restore() -> None:
        for key in attributes_of(value).keys() - original:
            delete_attribute(value, key)
        for key, item in original.items():
            with suppress(AttributeError):
                set_attribute(value, key, item)

    return _ValueSnapshot(name, lambda: _has_same_items(attributes_of(value), original), restore)


def _has_same_items(one: Any, other: Any) -> bool:
    """Say whether two containers hold the very same objects. Large ones are compared only by length."""
    if len(one) != len(other):
        return False
    if len(one) > MAX_ITEMS_PER_CONTAINER:
        return True
    if isinstance(one, dict):
        return list(one) == list(other) and all(map(operator.is_, one.values(), other.values(), strict=False))
    if isinstance(one, set):
        return bool(one == other)
    return all(map(operator.is_, one, other, strict=False))

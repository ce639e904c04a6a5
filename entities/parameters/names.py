"""Things that are looked up by name, with a clear error for a name that is not there."""

from collections.abc import Iterable
from functools import cached_property
from typing import NoReturn, TypeVar

import numpy as np

from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown

T = TypeVar("T")


class ByName(dict[str, T]):
    def __missing__(self, name: str) -> NoReturn:
        raise InputError(unknown("name", name, self))


class Areas(tuple[str, ...]):
    """The names of the areas, in the order of every array by area."""

    def position(self, name: str) -> int:
        if name not in self._positions:
            raise InputError(unknown("area", name, self))
        return self._positions[name]

    def mask(self, names: Iterable[str] | None) -> Array:
        """Marks the named areas, or all."""
        mask = np.zeros(len(self), bool)
        for name in names or ():
            mask[self.position(name)] = True
        return ~mask if names is None else mask

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self)}

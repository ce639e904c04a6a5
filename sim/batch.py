"""The replicate axis.

Inside the engine every array leads with an axis of replicates, whose length is 1 where all replicates
agree. A run of one replicate hides that axis from scripts and rules, which then see plain numbers.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from limanda.sim.errors import InputError

Array: TypeAlias = NDArray[Any]
Number: TypeAlias = float | Array
"""A plain number in a run of one replicate, and one for each replicate in a batch."""

EVERY: Array = np.broadcast_to(True, 1)
"""The mask that marks all replicates."""


@frozen
class Batch:
    """The replicates that run together under one calendar."""

    replicates: Sequence[int] = range(1)
    """Their numbers, in rising order."""

    @property
    def size(self) -> int:
        return len(self.replicates)

    def part(self, replicates: Iterable[int]) -> "Batch":
        wanted = set(replicates)
        if not wanted or not wanted <= set(self.replicates):
            raise InputError(f"expected some of the batch's replicates, got {sorted(wanted)}")
        return Batch(tuple(sorted(wanted)))

    def show(self, values: Array) -> Array:
        """Give a read-only view of an array by replicate, as a script or rule should see it."""
        if len(self.replicates) > 1:
            return np.broadcast_to(values, (len(self.replicates), *values.shape[1:]))
        view: Array = values[0].view()
        view.flags.writeable = False
        return view

    def number(self, values: Array) -> float:
        """Give one value by replicate as a script or rule should see it.

        The type is what plain code gets. Code that is marked `@on_arrays` gets an array in a batch.
        """
        return cast(float, self.show(values) if len(self.replicates) > 1 else values.item())

    def flag(self, values: Array) -> bool:
        """As `number`, for a mask."""
        return cast(bool, self.number(values))


def collapsed(values: Array) -> Array:
    """An array by replicate, cut down to one row where all replicates agree."""
    return values[:1] if len(values) > 1 and (values == values[0]).all() else values


def ratio(top: Number, bottom: Number, otherwise: Number = 0.0) -> Array:
    """Divide, giving `otherwise` where the divisor is not positive."""
    usable = np.greater(bottom, 1e-290)
    return np.where(usable, top / np.where(usable, bottom, 1.0), otherwise)

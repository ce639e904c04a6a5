"""The replicate axis.

Inside the engine every array leads with an axis of replicates, whose length is 1 where all replicates
agree. Plain scripts and rules see one row of it, as plain numbers.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from limanda.sim.errors import InputError

type Array = NDArray[Any]
type Number = float | Array
"""One number for all replicates, or one for each."""

ALL_REPLICATES: Array = np.broadcast_to(True, 1)
"""The mask that marks all replicates."""


class Unbatchable(BaseException):
    """The replicates have come to differ in more than numbers, so each must start again by itself."""


@frozen
class Batch:
    """The replicates that run together under one calendar."""

    replicates: Sequence[int] = range(1)
    """Their numbers, in rising order."""

    @property
    def size(self) -> int:
        return len(self.replicates)

    def subset(self, replicates: Iterable[int]) -> Batch:
        wanted = set(replicates)
        if not wanted or not wanted <= set(self.replicates):
            raise InputError(f"expected some of the batch's replicates, got {sorted(wanted)}")
        return Batch(tuple(sorted(wanted)))

    def to_user_value(self, values: Array | None) -> Any:
        """An array by replicate as code on arrays sees it. A batch of one shows no axis of replicates."""
        if values is None or self.size == 1:
            return self.values_by_row(values)[0]
        return self._broadcast_read_only(values)

    def values_by_row(self, values: Array | None) -> Sequence[Any]:
        """What each replicate's plain code sees of an array: a plain value, or a read-only array."""
        if values is None:
            return [None] * self.size
        if values.ndim == 1:
            return cast(list[Any], values.tolist()) * (self.size // len(values))
        return cast(Sequence[Any], self._broadcast_read_only(values))

    def _broadcast_read_only(self, values: Array) -> Array:
        if len(values) < self.size:
            return np.broadcast_to(values, (self.size, *values.shape[1:]))
        view = values.view()
        view.flags.writeable = False
        return view


def simplify_mask(mask: Array) -> Array:
    """`ALL_REPLICATES` itself, if all replicates are marked, since the engine has quicker ways for that."""
    return ALL_REPLICATES if mask.all() else mask


def collapse_equal_rows(values: Array) -> Array:
    """An array by replicate, cut down to one row where all replicates agree."""
    return (
        values[:1]
        if len(values) > 1 and values.item(0) == values[-1:].item(0) and (values == values[0]).all()
        else values
    )


def take_rows(values: Array, rows: Array | list[int]) -> Array:
    """Some rows of an array by replicate."""
    return values if len(values) == 1 else values[rows]


def merge_rows_by_mask(marked: Array, these: Iterable[Array], others: Iterable[Array]) -> list[Array]:
    """For each pair of arrays by replicate, the marked rows of the one and the rest of the other."""
    return [np.where(marked, one.T, other.T).T for one, other in zip(these, others, strict=True)]


def take_by_row_and_area(table: Array, rows: Array, areas: Array) -> Array:
    """The values in some areas of some replicates, of a table over (replicate, area, ...).

    As elsewhere, an axis of length 1 stands for all.
    """
    replicates, count = table.shape[:2]
    if count == 1:
        return take_rows(table[:, 0], rows)
    places = areas if replicates == 1 else rows * count + areas
    return np.asarray(table.reshape(-1, *table.shape[2:]).take(places, axis=0))


def sum_over_areas(amounts: Array) -> Array:
    """Sum over the second of two or three axes, which NumPy's `sum` is slow to do."""
    if amounts.shape[1] == 1:
        return amounts[:, 0]
    ones = np.ones(amounts.shape[1])
    return np.asarray(amounts @ ones if amounts.ndim == 2 else ones @ amounts)


def nan_to_none(value: Any) -> float | None:
    """Plain code sees None where an array has NaN."""
    return None if isinstance(value, float) and math.isnan(value) else cast(float | None, value)


def as_column(values: Number) -> Array:
    """A number, or one for each replicate, over (replicate, 1)."""
    return np.asarray(values).reshape(-1, 1)


def safe_divide(top: Number, bottom: Number, otherwise: Number = 0.0) -> Array:
    """Divide, giving `otherwise` where the divisor is not positive."""
    usable = np.greater(bottom, 1e-290)
    if usable.ndim and usable.all() and isinstance(otherwise, float):
        return np.asarray(top / bottom)
    return np.where(usable, top / np.where(usable, bottom, 1.0), otherwise)

"""Replicates, masks and clocks: how one run of the engine serves many random futures at once.

Most of the science in limanda carries an extra axis and a mask. This is the one place that explains them.

**Replicates.** A replicate is one random future of a scenario. A *batch* is the replicates that run
together. Every array of state has the replicates as its first axis, so that one NumPy operation advances
them all. Where all replicates agree, that axis has length 1 and NumPy broadcasts it. For example, the
effort of a fleet is `[100.0]` until a rule makes it `[100.0, 80.0, 95.0]`. A replicate's *row* is its
position on that axis. State arrays are replaced and never changed in place, because the log and the
copies made for forecasts hold references to them.

**Masks.** Often something happens in only some replicates: a quota runs out in the first and third. A
*mask* is a boolean array by replicate, here `[True, False, True]`, and `ALL_REPLICATES` is the mask
`[True]`. `engine.mask` marks the replicates that the present action is for, and `with engine.masked(...)`
changes it. Code that acts under a mask works out new values for every replicate and keeps them only where
the mask is true, as in `np.where(engine.mask, new, old)`. Events are logged only there too.

**Clocks by replicate.** All replicates share one calendar, and `engine.tick` is its latest date. Between
two calendar events each replicate may stop at a time of its own: the quota runs out on 3 May in the first
replicate and on 20 June in the third. `engine.ticks` is then an array with each replicate's time.
Otherwise it is the same integer as `engine.tick`. The type `Ticks` stands for either.

**The rule.** A replicate must give the same results alone as in any batch. So nothing may depend on the
other replicates: solvers stop changing a replicate once it has converged, and random numbers are keyed by
replicate and purpose (see `limanda.sim.random`).

Users' scripts and rules see none of this. Each sees its own row as plain numbers (see
`limanda.sim.user_code`).
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from limanda.sim.errors import InputError

type Array = NDArray[Any]
type Mask = Array
"""Booleans over (replicate,), which mark the replicates to which something applies."""
type AreaMask = Array
"""Booleans over (replicate, area)."""
type ByReplicate = Array
"""Values over (replicate,). In this and the aliases below, an axis of length 1 stands for all."""
type ByReplicateArea = Array
"""Values over (replicate, area)."""
type ByReplicateAge = Array
"""Values over (replicate, age)."""
type ByReplicateAreaCell = Array
"""Values over (replicate, area, cell). A cell is one size class of one age."""
type Number = float | Array
"""One number for all replicates, or one for each."""

ALL_REPLICATES: Mask = np.broadcast_to(True, 1)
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

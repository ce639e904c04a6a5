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
from collections.abc import Callable, Iterable, Sequence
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
"""One number for all replicates, or one for each. So `isinstance(x, float)` asks whether all share `x`."""

ALL_REPLICATES: Mask = np.broadcast_to(True, 1)
"""The mask that marks all replicates."""
NO_REPLICATES: Mask = np.broadcast_to(False, 1)
"""The mask that marks none."""

as_array: Callable[[object], Array] = np.asarray
"""NumPy's `asarray`, which tells a type checker that the result of some arithmetic is an array.

It has one signature here. Under NumPy's own many, mypy checks the arithmetic inside once for each.
"""


class Unbatchable(BaseException):
    """Raised when replicates come to differ in more than numbers, so that each must start again alone."""


@frozen
class Batch:
    """The replicates that run together under one calendar."""

    replicates: Sequence[int] = range(1)
    """The replicates' numbers, in rising order."""

    @property
    def size(self) -> int:
        return len(self.replicates)

    def subset(self, replicates: Iterable[int]) -> Batch:
        """Return a batch of some of these replicates, given by their numbers and not their rows."""
        wanted = set(replicates)
        if not wanted or not wanted <= set(self.replicates):
            raise InputError(f"expected some of the batch's replicates, got {sorted(wanted)}")
        return Batch(tuple(sorted(wanted)))

    def to_user_value(self, values: Array | None) -> Any:
        """Return an array by replicate in the form that is shown to users' code that works on arrays.

        The result is read-only and has a row for each replicate. In a batch of one, the axis of replicates
        is dropped.
        """
        if values is None or self.size == 1:
            return self.values_by_row(values)[0]
        return self._broadcast_read_only(values)

    def values_by_row(self, values: Array | None) -> Sequence[Any]:
        """Split an array by replicate into one item for each row: a plain value or a read-only array."""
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


def simplify_mask(mask: Mask) -> Mask:
    """Return `ALL_REPLICATES` itself if the mask is all true, since the engine has fast paths for that."""
    return ALL_REPLICATES if mask.all() else mask


def collapse_equal_rows(values: Array) -> Array:
    """Cut an array by replicate down to one row if all its rows are equal."""
    # Comparing one value of the first and last rows is a quick way to rule out most arrays.
    if len(values) > 1 and values.item(0) == values[-1:].item(0) and (values == values[0]).all():
        return values[:1]
    return values


def take_rows(values: Array, rows: Array | list[int]) -> Array:
    """Select rows of an array by replicate. An array of one row stands for all, and is returned whole."""
    return values if len(values) == 1 else values[rows]


def merge_rows_by_mask(mask: Mask, inside: Iterable[Array], outside: Iterable[Array]) -> list[Array]:
    """Merge pairs of arrays by replicate, taking rows from `inside` where `mask` is true.

    The other rows come from the matching array of `outside`.
    """
    # Transposing puts the replicates last, which is the axis that NumPy broadcasts the mask along.
    return [np.where(mask, first.T, second.T).T for first, second in zip(inside, outside, strict=True)]


def take_by_row_and_area(table: Array, rows: Array, areas: Array) -> Array:
    """Look up pairs of a row and an area in a table over (replicate, area, ...).

    This is a quicker `table[rows, areas]`, in which an axis of length 1 stands for all.
    """
    row_count, area_count = table.shape[:2]
    if area_count == 1:
        return take_rows(table[:, 0], rows)
    flat_indices = areas if row_count == 1 else rows * area_count + areas
    return as_array(table.reshape(-1, *table.shape[2:]).take(flat_indices, axis=0))


def sum_over_areas(amounts: Array) -> Array:
    """Sum an array over (replicate, area) or (replicate, area, cell) across its areas.

    A matrix product is used because NumPy's `sum` is slow along that axis.
    """
    if amounts.shape[1] == 1:
        return amounts[:, 0]
    ones = np.ones(amounts.shape[1])
    return as_array(amounts @ ones if amounts.ndim == 2 else ones @ amounts)


def nan_to_none(value: Any) -> float | None:
    """Turn NaN into None, which is how a missing value is shown to code that sees one replicate."""
    return None if isinstance(value, float) and math.isnan(value) else cast(float | None, value)


def is_zero_in_all(value: object) -> bool:
    """Whether a setting is the plain number 0, so that no replicate has another value drawn for it."""
    return isinstance(value, float) and not value


def as_column(values: Number) -> Array:
    """Reshape a number, or one for each replicate, to an array over (replicate, 1)."""
    return as_array(values).reshape(-1, 1)


def safe_divide(numerator: Number, denominator: Number, otherwise: Number = 0.0) -> Array:
    """Divide, giving `otherwise` where the denominator is not positive or is too tiny to divide by."""
    usable = np.greater(denominator, 1e-290)
    if usable.ndim and usable.all() and isinstance(otherwise, float):
        return as_array(numerator / denominator)
    safe_denominator = np.where(usable, denominator, 1.0)
    return np.where(usable, numerator / safe_denominator, otherwise)

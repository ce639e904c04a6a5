"""The account of every cohort: its identity inside the plus group, and its rows in the detailed log."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from attrs import define, field

from limanda.entities.events.stocks import Caught, Tallied
from limanda.sim.batch import Array, safe_divide
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause


class CatchByCell(NamedTuple):
    """The amounts of `Caught`, over (replicate, area, cell)."""

    landed_numbers: Array
    discarded_numbers: Array
    dead_discards: Array
    landings: Array
    discards: Array
    dead_catch: Array


class _RowLabels(TypedDict):
    cohort: Array | None
    age: Array | None
    size_class: Array | None
    area: Array
    length: Array | None


@define(eq=False)
class CohortLedger:
    """Splits a stock's cells into cohorts.

    The last age may hold many cohorts. They share every rate, so each keeps its part of a size class until
    the next joins.
    """

    stock: str
    engine: Engine
    ages: range
    """Empty for a biomass stock, which counts as one cohort."""
    size_classes: int
    _plus_group_shares: Array | None = field(default=None, init=False)
    """Each cohort's part of the last age, over (replicate, cohort from the youngest, size class)."""

    @property
    def is_detailed(self) -> bool:
        return self.engine.is_event_needed(Tallied)

    @property
    def cohort_count(self) -> int:
        return (len(self.ages) or 1) + (
            0 if self._plus_group_shares is None else self._plus_group_shares.shape[1] - 1
        )

    def split_by_cohort(self, fish: Array) -> Array:
        """From (replicate, area, cell) to (replicate, area, cohort from the youngest, size class)."""
        by_age = fish.reshape(*fish.shape[:2], -1, self.size_classes)
        if self._plus_group_shares is None:
            return by_age
        oldest = by_age[:, :, -1:] * self._plus_group_shares[:, None]
        younger = np.broadcast_to(by_age[:, :, :-1], (len(oldest), *by_age[:, :, :-1].shape[1:]))
        return np.concatenate([younger, oldest], axis=2)

    def add_to_plus_group(self, joining: Array, there: Array) -> None:
        """A cohort joins the plus group. Both are numbers over (replicate, area, size class)."""
        old = there.sum(1)[:, None] * (1.0 if self._plus_group_shares is None else self._plus_group_shares)
        self._set_plus_group_shares(
            np.concatenate(_broadcast_replicates(joining.sum(1)[:, None], old), axis=1)
        )

    def adjust(self, before: Array, change: Array, cohort: int | None) -> Array:
        """Book a change to one cohort, or to all in proportion, and give it split by cohort."""
        changes = self.split_by_cohort(change)
        if cohort is not None and self._plus_group_shares is not None:
            row = self.engine.year - self.ages[0] - cohort
            changes = changes.sum(2, keepdims=True) * (np.arange(self.cohort_count) == row)[:, None]
            self._set_plus_group_shares(
                (self.split_by_cohort(before) + changes)[:, :, len(self.ages) - 1 :].sum(1)
            )
        return changes

    def tally(
        self,
        entry: str,
        by_cohort: Array,
        alive: Array,
        areas: Sequence[str],
        length: Array | None,
        cause: Cause | None,
    ) -> None:
        numbers = _flatten_per_replicate(by_cohort)
        labels = self._row_labels(areas, length)
        event = Tallied(
            entity=self.stock,
            entry=entry,
            numbers=numbers,
            alive=_flatten_per_replicate(self.split_by_cohort(alive)),
            **labels,
        )
        self.engine.post(event, cause, mask=numbers != 0, rows=numbers.shape[1])

    def log_catch(self, fleet: str, haul: CatchByCell, areas: Sequence[str], length: Array | None) -> None:
        rows = CatchByCell(*(_flatten_per_replicate(self.split_by_cohort(amount)) for amount in haul))
        mask, labels = rows.landed_numbers + rows.discarded_numbers > 0, self._row_labels(areas, length)
        event = Caught(entity=self.stock, year=self.engine.year, fleet=fleet, **rows._asdict(), **labels)
        self.engine.post(event, mask=mask, rows=mask.shape[1])

    def _row_labels(self, areas: Sequence[str], length: Array | None) -> _RowLabels:
        """What each row is of. `length` is over (replicate, area, cell)."""
        _, row, size_class = np.indices((len(areas), self.cohort_count, self.size_classes)).reshape(3, -1)
        area = np.repeat(areas, len(row) // len(areas))
        if not self.ages:
            return _RowLabels(cohort=None, age=None, size_class=None, area=area, length=None)
        if length is not None:
            length = np.broadcast_to(length, (len(length), len(areas), len(self.ages) * self.size_classes))
            by_age = length.reshape(len(length), len(areas), -1, self.size_classes)
            length = _flatten_per_replicate(
                by_age[:, :, np.minimum(np.arange(self.cohort_count), len(self.ages) - 1)]
            )
        age = self.ages[0] + row
        return _RowLabels(
            cohort=self.engine.year - age, age=age, size_class=size_class, area=area, length=length
        )

    def _set_plus_group_shares(self, numbers: Array) -> None:
        numbers = np.maximum(numbers, 0)
        self._plus_group_shares = safe_divide(numbers, numbers.sum(1, keepdims=True), 1 / numbers.shape[1])


def _flatten_per_replicate(values: Array) -> Array:
    return values.reshape(len(values), -1)


def _broadcast_replicates(*arrays: Array) -> list[Array]:
    replicates = max(map(len, arrays))
    return [np.broadcast_to(array, (replicates, *array.shape[1:])) for array in arrays]

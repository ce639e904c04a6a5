"""Follows each cohort (year class) of a stock, also inside the plus group, and logs its gains and losses.

A stock holds its fish by cell, which is one size class of one age, so the plus group mixes many cohorts.
Each `Population` has a `CohortLedger` that tells them apart, for scripts and timeline entries that name a
cohort. In a run with `detail="cohorts"`, the ledger also posts the `Tallied` and `Caught` events.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from attrs import define, field

from limanda.entities.events.stocks import Caught, Tallied
from limanda.sim.batch import Array, ByReplicateAreaCell, safe_divide
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause


class CatchByCell(NamedTuple):
    """One fleet's catch, as the amounts of a `Caught` event. Numbers are thousands, and weights tonnes."""

    landed_numbers: ByReplicateAreaCell
    discarded_numbers: ByReplicateAreaCell
    dead_discards: ByReplicateAreaCell
    """The thousands of discarded fish that died."""
    landings: ByReplicateAreaCell
    discards: ByReplicateAreaCell
    dead_catch: ByReplicateAreaCell
    """The tonnes of the landings and of the discards that died."""


class _RowLabels(TypedDict):
    """The columns that say which fish each logged row is about. A biomass stock has only the area."""

    cohort: Array | None
    age: Array | None
    size_class: Array | None
    area: Array
    length: Array | None


@define(eq=False)
class CohortLedger:
    """Splits a stock's cells into cohorts, and logs changes by cohort.

    Every age is one cohort, except that the plus group may hold many. Those share every rate, so each keeps
    its share of a size class until the next cohort joins, or until one of them alone is adjusted.
    """

    stock: str
    """The name of the stock."""
    engine: Engine
    ages: range
    """The stock's ages. The range is empty for a biomass stock, which counts as one cohort."""
    size_classes: int
    _plus_group_shares: Array | None = field(default=None, init=False)
    """Each cohort's share of the last age, over (replicate, cohort from the youngest, size class).

    This is None while the last age counts as a single cohort.
    """

    @property
    def is_detailed(self) -> bool:
        """Whether the log or any listener wants events by cohort."""
        return self.engine.is_event_needed(Tallied)

    @property
    def cohort_count(self) -> int:
        age_count = len(self.ages) or 1
        if self._plus_group_shares is None:
            return age_count
        return age_count + int(self._plus_group_shares.shape[1]) - 1

    def split_by_cohort(self, fish: ByReplicateAreaCell) -> Array:
        """Rearrange amounts by cell to be over (replicate, area, cohort from the youngest, size class)."""
        by_age = fish.reshape(*fish.shape[:2], -1, self.size_classes)
        if self._plus_group_shares is None:
            return by_age
        oldest = by_age[:, :, -1:] * self._plus_group_shares[:, None]
        younger = by_age[:, :, :-1]
        younger = np.broadcast_to(younger, (len(oldest), *younger.shape[1:]))
        return np.concatenate([younger, oldest], axis=2)

    def add_to_plus_group(self, joining: Array, plus_group: Array) -> None:
        """Record that a cohort joins the plus group. Both are numbers over (replicate, area, size class)."""
        shares = 1.0 if self._plus_group_shares is None else self._plus_group_shares
        old_cohorts = plus_group.sum(1)[:, None] * shares
        new_cohort = joining.sum(1)[:, None]
        self._set_plus_group_shares(np.concatenate(_broadcast_replicates(new_cohort, old_cohorts), axis=1))

    def adjust(self, before: ByReplicateAreaCell, change: ByReplicateAreaCell, cohort: int | None) -> Array:
        """Record a change in numbers, and return it split by cohort.

        `cohort` is the birth year of the fish that change. With None, all cohorts change in proportion.
        """
        changes = self.split_by_cohort(change)
        if cohort is not None and self._plus_group_shares is not None:
            cohort_index = self.engine.year - self.ages[0] - cohort
            is_that_cohort = np.arange(self.cohort_count) == cohort_index
            changes = changes.sum(2, keepdims=True) * is_that_cohort[:, None]
            after = self.split_by_cohort(before) + changes
            self._set_plus_group_shares(after[:, :, len(self.ages) - 1 :].sum(1))
        return changes

    def tally(
        self,
        entry: str,
        by_cohort: Array,
        alive: ByReplicateAreaCell,
        areas: Sequence[str],
        length: ByReplicateAreaCell | None,
        cause: Cause | None,
    ) -> None:
        """Post a `Tallied` event, with a row for each area, cohort and size class that has changed.

        `entry` is the kind of change, such as "recruited". `by_cohort` is the change, with the axes of
        `split_by_cohort`. `alive` is the fish after the change.
        """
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

    def log_catch(
        self, fleet: str, catch: CatchByCell, areas: Sequence[str], length: ByReplicateAreaCell | None
    ) -> None:
        """Post a `Caught` event, with a row for each area, cohort and size class that a fleet has fished."""
        rows = CatchByCell(*(_flatten_per_replicate(self.split_by_cohort(amount)) for amount in catch))
        is_caught = rows.landed_numbers + rows.discarded_numbers > 0
        labels = self._row_labels(areas, length)
        amounts = rows._asdict()
        if not self.ages:
            amounts |= dict.fromkeys(("landed_numbers", "discarded_numbers", "dead_discards"))
        event = Caught(entity=self.stock, year=self.engine.year, fleet=fleet, **amounts, **labels)
        self.engine.post(event, mask=is_caught, rows=is_caught.shape[1])

    def _row_labels(self, areas: Sequence[str], length: ByReplicateAreaCell | None) -> _RowLabels:
        """Label the rows of an event, which run through the areas, then cohorts, then size classes."""
        shape = (len(areas), self.cohort_count, self.size_classes)
        _, cohort_index, size_class = np.indices(shape).reshape(3, -1)
        area = np.repeat(areas, len(cohort_index) // len(areas))
        if not self.ages:
            return _RowLabels(cohort=None, age=None, size_class=None, area=area, length=None)
        if length is not None:
            length = np.broadcast_to(length, (len(length), len(areas), len(self.ages) * self.size_classes))
            by_age = length.reshape(len(length), len(areas), -1, self.size_classes)
            # All the cohorts in the plus group have the length of the last age.
            age_of_cohort = np.minimum(np.arange(self.cohort_count), len(self.ages) - 1)
            length = _flatten_per_replicate(by_age[:, :, age_of_cohort])
        age = self.ages[0] + cohort_index
        return _RowLabels(
            cohort=self.engine.year - age, age=age, size_class=size_class, area=area, length=length
        )

    def _set_plus_group_shares(self, numbers: Array) -> None:
        """Set the shares from numbers over (replicate, cohort, size class). Without fish, they are equal."""
        numbers = np.maximum(numbers, 0)
        self._plus_group_shares = safe_divide(numbers, numbers.sum(1, keepdims=True), 1 / numbers.shape[1])


def _flatten_per_replicate(values: Array) -> Array:
    return values.reshape(len(values), -1)


def _broadcast_replicates(*arrays: Array) -> list[Array]:
    """Give all the arrays the same number of replicates, and leave their other axes alone."""
    replicates = max(map(len, arrays))
    return [np.broadcast_to(array, (replicates, *array.shape[1:])) for array in arrays]

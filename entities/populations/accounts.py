"""The account of every cohort: its identity inside the plus group, and its rows in the detailed log."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import define, field

from limanda.entities.biology.events import Caught, Tallied
from limanda.sim.batch import Array, ratio
from limanda.sim.record.recorder import Cause

if TYPE_CHECKING:
    from limanda.entities.populations.population import Population


@define(eq=False)
class Accounts:
    """Splits cells into cohorts.

    The last age may hold many cohorts. They share every rate, so each keeps its part of a size class until
    the next joins. That is tracked only in runs that could ask for it.
    """

    population: Population[Any]
    _oldest: Array | None = field(default=None, init=False)
    """Each cohort's part of the last age, over (replicate, cohort from the youngest, size class)."""

    @property
    def detailed(self) -> bool:
        return self.population.engine.wants(Tallied)

    @property
    def count(self) -> int:
        return len(self.population.ages) + (0 if self._oldest is None else self._oldest.shape[1] - 1)

    def split(self, fish: Array) -> Array:
        """From (replicate, area, cell) to (replicate, area, cohort from the youngest, size class)."""
        by_age = fish.reshape(*fish.shape[:2], -1, self.population.size_classes)
        if self._oldest is None:
            return by_age
        oldest = by_age[:, :, -1:] * self._oldest[:, None]
        younger = np.broadcast_to(by_age[:, :, :-1], (len(oldest), *by_age[:, :, :-1].shape[1:]))
        return np.concatenate([younger, oldest], axis=2)

    def merge(self, joining: Array, there: Array) -> None:
        """A cohort joins the plus group. Both are numbers over (replicate, area, size class)."""
        if self.population.fishery.follows_cohorts:
            old = there.sum(1)[:, None] * (1.0 if self._oldest is None else self._oldest)
            self._set_oldest(np.concatenate(_same_length(joining.sum(1)[:, None], old), axis=1))

    def adjust(self, before: Array, change: Array, cohort: int | None, cause: Cause) -> None:
        """Book a change to one cohort, or to all in proportion."""
        changes = self.split(change)
        if cohort is not None and self._oldest is not None:
            population = self.population
            row = population.engine.year - population.ages[0] - cohort
            changes = changes.sum(2, keepdims=True) * (np.arange(self.count) == row)[:, None]
            self._set_oldest((self.split(before) + changes)[:, :, len(population.ages) - 1 :].sum(1))
        self._tally("adjusted", changes, self.population.state, cause)

    def tally(self, entry: str, change: Array, alive: Array, cause: Cause | None = None) -> None:
        if self.detailed:
            self._tally(entry, self.split(change), alive, cause)

    def catch(self, fleet: str, taken: dict[str, Array], length: Array | None) -> None:
        """Post a fleet's catch, given as the fields of `Caught` over (replicate, area, cell)."""
        population = self.population
        fields: dict[str, Any] = {name: _flat(self.split(values)) for name, values in taken.items()}
        where = fields["landed_numbers"] + fields["discarded_numbers"] > 0
        labels = self._labels(length)
        event = Caught(entity=population.name, year=population.engine.year, fleet=fleet, **fields, **labels)
        population.engine.post(event, where=where, rows=where.shape[1])

    def _tally(self, entry: str, changes: Array, alive: Array, cause: Cause | None) -> None:
        population = self.population
        if self.detailed:
            numbers, lengths = _flat(changes), population.cells().lengths
            event = Tallied(
                entity=population.name,
                entry=entry,
                numbers=numbers,
                alive=_flat(self.split(alive)),
                **self._labels(None if lengths is None else lengths[:, None]),
            )
            population.engine.post(event, cause, where=numbers != 0, rows=numbers.shape[1])

    def _labels(self, length: Array | None) -> dict[str, Any]:
        population, areas = self.population, self.population.fishery.area_names
        _, row, size_class = np.indices((len(areas), self.count, population.size_classes)).reshape(3, -1)
        labels: dict[str, Any] = dict.fromkeys(("cohort", "age", "size_class", "length"))
        labels["area"] = np.repeat(areas, len(row) // len(areas))
        if population.settings.age_range:
            age = population.ages[0] + row
            labels |= {"cohort": population.engine.year - age, "age": age, "size_class": size_class}
        if length is not None:
            by_age = np.broadcast_to(length, (len(length), *population.state.shape[1:]))
            by_age = by_age.reshape(len(length), len(areas), -1, population.size_classes)
            labels["length"] = _flat(by_age[:, :, np.minimum(np.arange(self.count), by_age.shape[2] - 1)])
        return labels

    def _set_oldest(self, numbers: Array) -> None:
        numbers = np.maximum(numbers, 0)
        self._oldest = ratio(numbers, numbers.sum(1, keepdims=True), 1 / numbers.shape[1])


def _flat(values: Array) -> Array:
    return values.reshape(len(values), -1)


def _same_length(*arrays: Array) -> list[Array]:
    replicates = max(map(len, arrays))
    return [np.broadcast_to(array, (replicates, *array.shape[1:])) for array in arrays]

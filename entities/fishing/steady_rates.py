"""A quicker transit for a day that is like the one before, in all replicates but a few."""

from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple, Self

import numpy as np
from attrs import define

from limanda.entities.catch_equation import Baranov
from limanda.entities.fishing.passage import Efforts, GearRates, IntervalRates
from limanda.entities.fishing.transit import IntervalCatch, taken_by
from limanda.sim.batch import Array, picked
from limanda.sim.clock import TICKS_PER_YEAR

_WORTH_KEEPING = 3_000
"""In numbers over (replicate, area, cell)."""
_LONGEST = TICKS_PER_YEAR // 40


class PerFishSurvival(NamedTuple):
    """What becomes of one fish of each cell, over (replicate, area, cell)."""

    rates: object
    efforts: Efforts
    survivors: Array
    fish_years: Array

    @classmethod
    def of(
        cls, passage: IntervalRates, shape: tuple[int, ...], efforts: Efforts, before: Self | None
    ) -> Self:
        """Only the replicates whose efforts have changed are worked out again."""
        if (rates := passage.memo.get("rates")) is None:
            tables = (
                table for contact in passage.contacts for table in (contact.catchability, contact.deadly)
            )
            rates = passage.memo["rates"] = [
                (each.shape, each.tobytes())
                for each in (passage.durations, passage.natural_mortality, *tables)
            ]
        if before is None or before.rates != rates or before.survivors.shape != shape:
            return cls(rates, efforts, *_one_fish(passage, shape, efforts))
        changes = [each != before.efforts[name] for name, each in efforts.items()]
        if not (changed := reduce(or_, changes)).any():
            return before
        rows = np.flatnonzero(np.broadcast_to(changed.any(1), shape[:1]))
        own = {name: picked(each, rows) for name, each in efforts.items()}
        survivors, fish_years = before.survivors.copy(), before.fish_years.copy()
        survivors[rows], fish_years[rows] = _one_fish(passage, (len(rows), *shape[1:]), own)
        return cls(rates, efforts, survivors, fish_years)


@define(eq=False, slots=False)
class CachedDailyRates(IntervalCatch):
    fates: PerFishSurvival

    @staticmethod
    def suits(passage: IntervalRates, numbers: Array, efforts: Efforts) -> bool:
        """Whether it is one short step, in which the replicates differ by their efforts alone."""
        return (
            numbers.size > _WORTH_KEEPING
            and passage.edges.shape == (1, 2)
            and passage.edges[0, 1] - passage.edges[0, 0] < _LONGEST
            and passage.has_shared_rates
            and not passage.is_ragged
            and max((len(efforts[each.fleet]) for each in passage.contacts), default=1) == len(numbers) > 1
        )

    @cached_property
    def survivors(self) -> Array:
        return np.asarray(self.numbers * self.fates.survivors)

    def _taken(self, contact: GearRates) -> Array:
        return taken_by(contact, (self.numbers * self.fates.fish_years)[:, None])


def _one_fish(passage: IntervalRates, shape: tuple[int, ...], efforts: Efforts) -> tuple[Array, Array]:
    mortality = passage.natural_mortality + passage.fishing_mortality(efforts)
    decay = Baranov.of(np.ones(shape), mortality, passage.durations)
    return decay.survivors, decay.fish_years[:, 0]

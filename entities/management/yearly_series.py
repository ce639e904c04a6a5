"""A stock's past by the year, as rules without an assessment look back on it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from attrs import define

from limanda.entities.management.observation import AgeLengthSample, Observation
from limanda.sim.annotations import literal_values
from limanda.sim.batch import Array, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR

type ReferenceValueName = Literal["trigger", "lc", "harvest_rate"]
NO_REFERENCE_VALUES = np.full((1, len(literal_values(ReferenceValueName))), np.nan)
_LEAP_DAY_TOLERANCE_TICKS = TICKS_PER_YEAR // 100


class LengthSample(NamedTuple):
    """Fish, over (replicate, any number of groups of one length)."""

    lengths: Array
    counts: Array

    @classmethod
    def pooled(cls, parts: Iterable[LengthSample]) -> Self:
        pairs = [np.broadcast_arrays(*each) for each in parts] or [(np.zeros((1, 1)),) * 2]
        size = max(len(lengths) for lengths, _ in pairs)
        sides = (
            [np.broadcast_to(it, (size, it.shape[1])) for it in side] for side in zip(*pairs, strict=True)
        )
        return cls(*(np.concatenate(side, axis=1) for side in sides))

    def mean_length_above(self, length: Array) -> Array:
        counts = self.counts * (self.lengths >= as_column(length) * (1 - 1e-9))
        return safe_divide((counts * self.lengths).sum(1), counts.sum(1), np.nan)

    def length_at_first_capture(self, width: Array) -> Array:
        """The lower edge of the first class that has at least half as many fish as the fullest."""
        classes, counts = np.broadcast_arrays(
            (self.lengths / as_column(width) + 1e-9).astype(int), self.counts
        )
        by_class = np.zeros((len(classes), classes.max() + 1))
        np.add.at(by_class, (np.arange(len(classes))[:, None], classes), counts)
        first = (2 * by_class >= by_class.max(1, keepdims=True) * (1 - 1e-9)).argmax(1)
        return np.where(by_class.any(1), first * width, np.nan)


@define(eq=False)
class YearlySeries:
    """All begin in one year. Arrays are over (replicate, year), with NaN for what is missing."""

    indices: Array
    catches: Array
    """Of whole years, so they may end before the indices do, or after."""
    lengths: Sequence[LengthSample]
    last_decision: Array
    """The last decision, by replicate."""
    reference_values: Array = NO_REFERENCE_VALUES
    """What a rule fixes on its first use, over (replicate, benchmark)."""

    @classmethod
    def from_observations(
        cls,
        readings: Sequence[Observation],
        catches: Mapping[int, Array],
        samples: Iterable[tuple[int, AgeLengthSample]],
        previous: Array,
        benchmarks: Array,
        size: int,
    ) -> Self:
        (years, by_year), missing = group_indices_by_year(readings), np.full(1, np.nan)
        measured = dict[int, list[LengthSample]]()
        for year, (counts, lengths, numbers, _) in samples:
            assert lengths is not None
            weights = counts * safe_divide(as_column(numbers), counts.sum(1, keepdims=True))
            measured.setdefault(year, []).append(LengthSample(lengths, weights))
        landed = range(years.start, max([years.start, *catches]) + 1)
        return cls(
            stack_by_replicate(
                [mean_ignoring_nan(stack_by_replicate(by_year.get(year, [missing]), size)) for year in years],
                size,
            ),
            stack_by_replicate([catches.get(year, missing) for year in landed], size),
            [LengthSample.pooled(measured.get(year, ())) for year in years],
            previous,
            benchmarks,
        )

    def fix_reference_value(self, name: ReferenceValueName, value: Array) -> Array:
        """The first value that there has been."""
        is_it = np.array(literal_values(ReferenceValueName)) == name
        self.reference_values = np.where(
            is_it & np.isnan(self.reference_values), as_column(value), self.reference_values
        )
        return np.asarray(self.reference_values[:, is_it.argmax()])


def group_indices_by_year(readings: Sequence[Observation]) -> tuple[range, Mapping[int, list[Array]]]:
    """With the indices of each. A year is 12 months here, counted back from the latest reading."""
    latest, by_year = readings[-1].tick, dict[int, list[Array]]()
    for each in readings:
        year = latest // TICKS_PER_YEAR - (latest - each.tick + _LEAP_DAY_TOLERANCE_TICKS) // TICKS_PER_YEAR
        by_year.setdefault(year, []).append(each.observed_index.index)
    return range(min(by_year), max(by_year) + 1), by_year


def mean_ignoring_nan(values: Array) -> Array:
    """Of those that are not missing, along the second axis."""
    return safe_divide(np.nansum(values, axis=1), (~np.isnan(values)).sum(1), np.nan)


def last_ignoring_nan(values: Array) -> Array:
    """The last that is not missing, along the second axis."""
    return np.asarray(values[np.arange(len(values)), -1 - np.isnan(values[:, ::-1]).argmin(1)])


def stack_by_replicate(each: Sequence[Array], size: int) -> Array:
    """Arrays by replicate, along a new second axis."""
    return np.stack([np.broadcast_to(it, (size, *it.shape[1:])) for it in each], axis=1)

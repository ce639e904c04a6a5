"""Yearly time series of index, catch and lengths, which the empirical harvest rules work from.

Surveys can be made on any dates, but the rules in empirical_rules.py need one value for each year.
`YearlySeries.from_observations` does that grouping. The functions at the end work on arrays over
(replicate, year), in which NaN marks a missing value.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, Self

import numpy as np
from attrs import define

from limanda.entities.management.observation import AgeLengthSample, Observation
from limanda.sim.annotations import literal_values
from limanda.sim.batch import Array, ByReplicate, as_array, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR

type ReferenceValueName = Literal["trigger", "lc", "harvest_rate"]
"""The values that an empirical rule may work out from the data once, and then keep fixed."""
NO_REFERENCE_VALUES = np.full((1, len(literal_values(ReferenceValueName))), np.nan)
"""The reference values before any is fixed, over (replicate, value)."""
_LEAP_DAY_TOLERANCE_TICKS = TICKS_PER_YEAR // 100
"""Keeps yearly surveys a whole year apart, although a leap day shifts a date's place in the year."""


class LengthSample(NamedTuple):
    """A length-frequency distribution. Both arrays are over (replicate, group of fish of one length)."""

    lengths: Array
    counts: Array

    @classmethod
    def pooled(cls, samples: Iterable[LengthSample]) -> Self:
        """Join samples into one that has the groups of all. With no samples, the result has no fish."""
        pairs = [np.broadcast_arrays(*sample) for sample in samples]
        if not pairs:
            return cls(np.zeros((1, 1)), np.zeros((1, 1)))
        size = max(len(lengths) for lengths, _ in pairs)

        def join(tables: Iterable[Array]) -> Array:
            return np.concatenate(
                [np.broadcast_to(table, (size, table.shape[1])) for table in tables], axis=1
            )

        all_lengths, all_counts = zip(*pairs, strict=True)
        return cls(join(all_lengths), join(all_counts))

    def mean_length_above(self, length: Array) -> ByReplicate:
        """The mean length of the fish that are at least `length` long, or NaN if there are none."""
        counts = self.counts * (self.lengths >= as_column(length) * (1 - 1e-9))
        return safe_divide((counts * self.lengths).sum(1), counts.sum(1), np.nan)

    def length_at_first_capture(self, width: Array) -> ByReplicate:
        """Give Lc, the lower edge of the first length class with at least half as many fish as the fullest.

        The classes are `width` wide. Lc is NaN where the sample is empty.
        """
        classes = (self.lengths / as_column(width) + 1e-9).astype(int)
        classes, counts = np.broadcast_arrays(classes, self.counts)
        rows = np.arange(len(classes))[:, None]
        counts_by_class = np.zeros((len(classes), classes.max() + 1))
        np.add.at(counts_by_class, (rows, classes), counts)
        is_half_full = 2 * counts_by_class >= counts_by_class.max(1, keepdims=True) * (1 - 1e-9)
        return np.where(counts_by_class.any(1), is_half_full.argmax(1) * width, np.nan)


@define(eq=False)
class YearlySeries:
    """The data of an empirical harvest rule at one decision. All the series begin in the same year."""

    indices: Array
    """Each year's mean survey index, over (replicate, year), with NaN for a missing one."""
    catches: Array
    """The tonnes caught in whole years, likewise. This series may end before the indices do, or after."""
    lengths: Sequence[LengthSample]
    """The pooled length samples of each year of the index."""
    last_decision: ByReplicate
    """The tonnes last decided or, before any decision, last year's catch."""
    reference_values: Array = NO_REFERENCE_VALUES
    """What the rule has fixed so far, over (replicate, `ReferenceValueName`). NaN is not yet fixed."""

    @classmethod
    def from_observations(
        cls,
        observations: Sequence[Observation],
        catches: Mapping[int, ByReplicate],
        samples: Iterable[tuple[int, AgeLengthSample]],
        last_decision: ByReplicate,
        reference_values: Array,
        size: int,
    ) -> Self:
        """Group a manager's data by year, for a batch of `size` replicates.

        `catches` are keyed by year, and each of the `samples` comes with its year. The samples of one year
        are weighted by the numbers of fish that they stand for.
        """
        years, indices_by_year = group_indices_by_year(observations)
        missing = np.full(1, np.nan)
        mean_indices = [
            mean_ignoring_nan(stack_by_replicate(indices_by_year.get(year, [missing]), size))
            for year in years
        ]
        samples_by_year: dict[int, list[LengthSample]] = {}
        for year, (counts, lengths, total_numbers, _) in samples:
            assert lengths is not None
            raised_counts = counts * safe_divide(as_column(total_numbers), counts.sum(1, keepdims=True))
            samples_by_year.setdefault(year, []).append(LengthSample(lengths, raised_counts))
        catch_years = range(years.start, max([years.start, *catches]) + 1)
        return cls(
            indices=stack_by_replicate(mean_indices, size),
            catches=stack_by_replicate([catches.get(year, missing) for year in catch_years], size),
            lengths=[LengthSample.pooled(samples_by_year.get(year, ())) for year in years],
            last_decision=last_decision,
            reference_values=reference_values,
        )

    def fix_reference_value(self, name: ReferenceValueName, value: ByReplicate) -> ByReplicate:
        """Fix a reference value in the replicates that have none yet, and return the value that is fixed."""
        is_its_column = np.array(literal_values(ReferenceValueName)) == name
        is_new = is_its_column & np.isnan(self.reference_values)
        self.reference_values = np.where(is_new, as_column(value), self.reference_values)
        return as_array(self.reference_values[:, is_its_column.argmax()])


def group_indices_by_year(
    observations: Sequence[Observation],
) -> tuple[range, Mapping[int, list[ByReplicate]]]:
    """Give the years that some observations span, and the indices observed in each year.

    A year is 12 months here, counted back from the latest observation. If that is in March 2030, the year
    2030 also has the survey of October 2029.
    """
    latest_tick = observations[-1].tick
    indices_by_year: dict[int, list[ByReplicate]] = {}
    for observation in observations:
        years_ago = (latest_tick - observation.tick + _LEAP_DAY_TOLERANCE_TICKS) // TICKS_PER_YEAR
        year = latest_tick // TICKS_PER_YEAR - years_ago
        indices_by_year.setdefault(year, []).append(observation.observed_index.index)
    return range(min(indices_by_year), max(indices_by_year) + 1), indices_by_year


def mean_ignoring_nan(values: Array) -> ByReplicate:
    """The mean along the second axis of the values that are not missing, or NaN if all are."""
    return safe_divide(np.nansum(values, axis=1), (~np.isnan(values)).sum(1), np.nan)


def last_ignoring_nan(values: Array) -> ByReplicate:
    """The last value along the second axis that is not missing, or NaN if all are."""
    missing_at_end = np.isnan(values[:, ::-1]).argmin(1)
    return as_array(values[np.arange(len(values)), -1 - missing_at_end])


def stack_by_replicate(arrays: Sequence[Array], size: int) -> Array:
    """Stack arrays by replicate along a new second axis, with all `size` replicates on the first."""
    return np.stack([np.broadcast_to(array, (size, *array.shape[1:])) for array in arrays], axis=1)

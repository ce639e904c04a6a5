"""The data that an assessment model is fitted to.

A manager's `Assessor` gathers the catches and survey indices into an `AssessmentData`, with an `AgeData` if
fish have been aged. The built-in models read those directly. A user's own model gets `Records`, which is a
read-only view of the same data. A *reading* is one observation of the survey index.
"""

from typing import NamedTuple, Self, cast

import numpy as np
from attrs import define, frozen

from limanda.sim.batch import Array, ByReplicateAge, as_array, safe_divide
from limanda.sim.errors import InputError
from limanda.sim.user_code.views import BatchView, RuleArgument

_MIN_SEASON_FRACTION = 1e-6


class Season(NamedTuple):
    """The part of a period in which fishing took place. Fishing is taken to be steady within that part.

    Both fields are fractions of the period, which is a whole year or a year so far. So a fishery from April
    to September has a `start` of 0.25 and a `duration` of 0.5 in a whole year.
    """

    start: Array
    duration: Array

    @classmethod
    def whole_period(cls, shape: tuple[int, ...]) -> Self:
        """A season in which fishing goes on all the time."""
        return cls(np.zeros(shape), np.ones(shape))

    @classmethod
    def from_moments(cls, mean: Array, variance: Array, years: float) -> Self:
        """The steady season whose times have the same mean and variance as those of the real effort.

        Times are in years, and `years` is the length of the period. A steady season of length d has the
        variance d^2 / 12. The season is shortened if it would not fit into the period.
        """
        period = np.array(years)
        middle = safe_divide(mean, period, 0.5)
        middle = np.clip(middle, _MIN_SEASON_FRACTION, 1 - _MIN_SEASON_FRACTION)
        duration_in_years = np.sqrt(12 * np.maximum(variance, 0))
        duration = safe_divide(duration_in_years, period, 1.0)
        duration = np.maximum(duration, _MIN_SEASON_FRACTION)
        longest_that_fits = 2 * np.minimum(middle, 1 - middle)
        duration = np.minimum(duration, longest_that_fits)
        return cls(middle - duration / 2, duration)

    def fraction_elapsed(self, period_fractions: Array) -> Array:
        """The fraction of the fishing that is over when given fractions of the period have passed."""
        return as_array(np.clip((period_fractions - self.start) / self.duration, 0, 1))


class ObservedAtAge(NamedTuple):
    """Numbers at age that were estimated by ageing a sample, and raising it to the whole catch or index."""

    numbers: Array
    """Numbers over (replicate, year or reading, age), with NaN where they are missing."""
    raising_factor: Array
    """The numbers that each aged fish stands for, over (replicate, year or reading, 1).

    The factor is 0 where the numbers do not come from a sample.
    """


class AgeData(NamedTuple):
    """The data by age, for an age-structured assessment.

    The years are the whole years, and then the year of the latest reading up to the day of that reading.
    """

    catch: ObservedAtAge
    """The thousands that fishing killed, by year."""
    survey_index: ObservedAtAge
    """The index in numbers, by reading."""
    natural_mortality: Array
    """The assumed M per year, over (replicate, year, age)."""
    weights: ByReplicateAge
    """The weight of a fish in kg, on the day of the latest reading."""


@frozen(eq=False)
class AssessmentData:
    """Everything that an assessment may know, up to the day of the latest survey.

    Catches are the tonnes that all fleets killed, so they include dead discards. Arrays by replicate have a
    row for every replicate, even where all agree.
    """

    years: range
    """The whole calendar years before the latest reading."""
    catches: Array
    """The catch of each whole year, over (replicate, year)."""
    times: Array
    """The time of each reading, in years since the start of the first year, over (reading,)."""
    indices: Array
    """The survey index, over (replicate, reading), with NaN where it is missing."""
    catches_so_far: Array
    """The catch from 1 January of each reading's year up to that reading, over (replicate, reading)."""
    seasons: tuple[Season, Season]
    """The seasons in which `catches` were taken, and those in which `catches_so_far` were."""
    is_catch_rate: bool
    """Whether the index is a fleet's CPUE, which is a mean over the time since the reading before."""
    ages: range
    """The stock's ages. The range is empty for a biomass stock."""
    fbar_ages: slice
    """The positions on the age axis over which F is averaged to give Fbar."""
    plus_group: bool
    by_age: AgeData | None
    """The data by age, or None if the survey ages no fish or the model does not use ages."""


@define(eq=False, repr=False)
class Records(RuleArgument):
    """The catches and survey data that are handed to an assessment of your own.

    Arrays are read-only, with the oldest entry first. The axes stated here are those of one replicate. Code
    that is called for a whole batch sees a leading axis of replicates too, except in `years`, `times` and
    `ages`.

    `catch_at_age`, `index_at_age`, `natural_mortality` and `weights` need a survey that has a `sample_size`
    and no `fleet`. Otherwise they raise an `InputError`.
    """

    _data: AssessmentData
    _batch_view: BatchView

    @property
    def years(self) -> Array:
        """The whole calendar years before the latest survey."""
        return np.array(self._data.years)

    @property
    def catches(self) -> Array:
        """The tonnes that all fleets killed in each of the `years`, as landings and dead discards."""
        return self._batch_view.read(getattr, self._data, "catches")

    @property
    def catch_so_far(self) -> float:
        """The tonnes that all fleets killed from the end of the last whole year up to the latest survey."""
        return self._batch_view.read(_catch_so_far, self._data)

    @property
    def times(self) -> Array:
        """The time of each survey in decimal years, so that 1 July 2030 is 2030.5."""
        return as_array(self._data.years.start + self._data.times)

    @property
    def indices(self) -> Array:
        """The survey index at each of the `times`, with NaN where it is missing."""
        return self._batch_view.read(getattr, self._data, "indices")

    @property
    def ages(self) -> Array:
        """The stock's ages, which label the last axis of the arrays by age. A biomass stock has none."""
        return np.array(self._data.ages)

    @property
    def catch_at_age(self) -> Array:
        """The thousands that fishing killed, by whole year and age, as raised from samples."""
        return self._by_age("catch")[..., :-1, :]

    @property
    def index_at_age(self) -> Array:
        """The survey index in numbers, by survey and age, as raised from the survey's samples."""
        return self._by_age("survey_index")

    @property
    def natural_mortality(self) -> Array:
        """The natural mortality M per year that the scenario states, by whole year and age."""
        return self._by_age("natural_mortality")[..., :-1, :]

    @property
    def weights(self) -> Array:
        """The weight of a fish in kg, by age, on the day of the latest survey."""
        return self._by_age("weights")

    def _by_age(self, field_name: str) -> Array:
        """Read one field of the `AgeData`."""
        if self._data.by_age is None:
            raise InputError("records by age need a manager whose survey has a sample_size, and no fleet")
        return self._batch_view.read(_age_table, self._data, field_name)

    def __repr__(self) -> str:
        data = self._data
        return f"<records of {data.years[0]} to {data.years[-1]}, with {len(data.times)} surveys>"


def _catch_so_far(data: AssessmentData) -> Array:
    return data.catches_so_far[:, -1]


def _age_table(data: AssessmentData, field_name: str) -> Array:
    table = getattr(data.by_age, field_name)
    return table.numbers if isinstance(table, ObservedAtAge) else cast(Array, table)

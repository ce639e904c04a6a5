"""When in a year its catch was taken."""

from typing import NamedTuple, Self, cast

import numpy as np
from attrs import define, frozen

from limanda.sim.batch import Array, safe_divide
from limanda.sim.errors import InputError
from limanda.sim.user_code.views import BatchView

_MIN_SEASON_FRACTION = 1e-6


class Season(NamedTuple):
    """Fishing is taken to be steady within it, and none outside. Both are parts of some stretch of time."""

    start: Array
    duration: Array

    @classmethod
    def whole_period(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros(shape), np.ones(shape))

    @classmethod
    def from_moments(cls, mean: Array, variance: Array, years: float) -> Self:
        """With the mean and variance of the times of the real effort, as far as so many years have room."""
        middle = np.clip(
            safe_divide(mean, np.array(years), 0.5), _MIN_SEASON_FRACTION, 1 - _MIN_SEASON_FRACTION
        )
        lasts = np.maximum(
            safe_divide(np.sqrt(12 * np.maximum(variance, 0)), np.array(years), 1.0), _MIN_SEASON_FRACTION
        )
        lasts = np.minimum(lasts, 2 * np.minimum(middle, 1 - middle))
        return cls(middle - lasts / 2, lasts)

    def fraction_elapsed(self, parts: Array) -> Array:
        """How much of the fishing is over when some parts of the time are."""
        return np.asarray(np.clip((parts - self.start) / self.duration, 0, 1))


class ObservedAtAge(NamedTuple):
    """Numbers that were observed, over (replicate, occasion, age). They are NaN where they are missing."""

    numbers: Array
    raising_factor: Array
    """How many each fish that was aged stands for, over (replicate, occasion, 1). It is 0 without samples."""


class AgeData(NamedTuple):
    """Over (replicate, year or reading, age). The last year is that of the last reading, up to its day."""

    catch: ObservedAtAge
    survey_index: ObservedAtAge
    natural_mortality: Array
    """Yearly rates."""
    weights: Array
    """On the day of the last reading, over (replicate, age)."""


@frozen(eq=False)
class AssessmentData:
    """Arrays lead with all the replicates, but for `times`. Catches are the tonnes that died."""

    years: range
    """The whole ones."""
    catches: Array
    times: Array
    """Of the readings, in years since the first of those began."""
    indices: Array
    catches_so_far: Array
    """In each reading's own year."""
    seasons: tuple[Season, Season]
    """Of the catches of whole years, and of those so far."""
    is_catch_rate: bool
    ages: range
    fbar_ages: slice
    plus_group: bool
    by_age: AgeData | None


@define(eq=False, repr=False)
class Records:
    """The argument of an assessment of your own. Arrays are read-only, with the oldest entry first."""

    _data: AssessmentData
    _batch_view: BatchView

    @property
    def years(self) -> Array:
        """The whole calendar years before the latest survey."""
        return np.array(self._data.years)

    @property
    def catches(self) -> Array:
        """The tonnes that all fleets killed in each of those years."""
        return self._batch_view.read(getattr, self._data, "catches")

    @property
    def catch_so_far(self) -> float:
        """The same from then up to the latest survey."""
        return self._batch_view.read(_catch_so_far, self._data)

    @property
    def times(self) -> Array:
        """Of the surveys, in decimal years."""
        return np.asarray(self._data.years.start + self._data.times)

    @property
    def indices(self) -> Array:
        """A missing one is NaN."""
        return self._batch_view.read(getattr, self._data, "indices")

    @property
    def ages(self) -> Array:
        return np.array(self._data.ages)

    @property
    def catch_at_age(self) -> Array:
        """Thousands, by whole year and age, as raised from samples."""
        return self._by_age("catch")[..., :-1, :]

    @property
    def index_at_age(self) -> Array:
        """The index in numbers, by survey and age, as raised from its samples."""
        return self._by_age("survey_index")

    @property
    def natural_mortality(self) -> Array:
        """By whole year and age."""
        return self._by_age("natural_mortality")[..., :-1, :]

    @property
    def weights(self) -> Array:
        """By age, on the day of the latest survey."""
        return self._by_age("weights")

    def _by_age(self, what: str) -> Array:
        if self._data.by_age is None:
            raise InputError("records by age need a manager whose survey has a sample_size, and no fleet")
        return self._batch_view.read(_age_table, self._data, what)

    def __repr__(self) -> str:
        data = self._data
        return f"<records of {data.years[0]} to {data.years[-1]}, with {len(data.times)} surveys>"


def _catch_so_far(data: AssessmentData) -> Array:
    return data.catches_so_far[:, -1]


def _age_table(data: AssessmentData, what: str) -> Array:
    table = getattr(data.by_age, what)
    return table.numbers if isinstance(table, ObservedAtAge) else cast(Array, table)

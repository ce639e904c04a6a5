"""Models of growth in length, and of the size classes within a year class.

A stock's `growth` key holds a `Growth`: either `VonBertalanffy`, or a user's function in a `GrowthFunction`.
`limanda.entities.populations.lengths` uses the model to follow lengths through the year. In the arrays here,
a *cell* is one size class of one age.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import ClassVar

import numpy as np

from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.limits import MAX_SIZE_CLASSES
from limanda.entities.parameters.numbers import NonNegative, Positive, SeasonalRates, Shares, stack_numbers
from limanda.entities.parameters.rule_answers import check_answer
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import ByAge, ValueContext
from limanda.sim.batch import Array, as_array, as_column


@settings
class Growth(Settings):
    """The base class of growth models, with the keys that all of them take.

    Fish grow by *growing time*, which runs faster or slower than the calendar with the season and the
    environment. A year class may be split into size classes, such as slow and fast growers, each with a
    length of its own. A fish stays in its size class for life.

    Parameters
    ----------
    recruit_length
        The mean length of the fish as they enter the stock, at its first age.
    unit
        The name of the unit of length.
    lengths
        The lengths by age on the first 1 January. By default, the stock starts as if every past year had been
        average.
    seasons
        Relative rates of growth over equal parts of the year. `[0, 1]` puts all growth in the second half.
    environment
        An environmental factor on the speed of growing time.
    size_classes
        The shares in which recruits enter the size classes, which sum to 1.
    size_factors
        For each size class, a factor on `recruit_length` and `lengths`.
    """

    recruit_length: Positive
    unit: str = "cm"
    lengths: Sequence[Positive] | None = None
    seasons: SeasonalRates = (1.0,)
    environment: Factor | None = None
    size_classes: Shares = (1.0,)
    size_factors: Sequence[Positive] | None = None

    tag_key: ClassVar[str] = "model"

    def _check(self) -> None:
        if len(self.size_classes) > MAX_SIZE_CLASSES:
            raise SettingError(f"the limit is {MAX_SIZE_CLASSES} size classes", "size_classes")
        self._require_one_per_size_class("size_factors")

    def _require_one_per_size_class(self, key: str) -> None:
        values, count = getattr(self, key), len(self.size_classes)
        if values is not None and len(values) != count:
            raise SettingError(f"expected {count} values, one for each size class, got {len(values)}", key)

    def factors(self) -> Array:
        """The classes' lengths relative to the mean, over (size class,) or (replicate, size class)."""
        return as_array(stack_numbers(self.size_factors or [1.0] * len(self.size_classes)))

    @cached_property
    def passed_by_season(self) -> Array:
        """The fraction of a year's growing time that has passed as each season begins, by replicate.

        Each row ends with 1 twice, so that the very end of the year can be interpolated like any other time.
        Seasons of `[1, 3]` give `[[0, 0.25, 1, 1]]`.
        """
        passed = np.atleast_2d(stack_numbers([0.0, *self.seasons, 0.0])).cumsum(1)
        return as_array(passed / passed[:, -1:])

    def recruit_lengths(self) -> Array:
        """The lengths of new recruits, over (replicate, size class)."""
        return as_array(as_column(self.recruit_length) * self.factors())

    def grow(self, lengths: Array, years: Array, cells: ValueContext) -> Array:
        """Work out the lengths of the fish after some spans of growing time.

        Parameters
        ----------
        lengths
            The lengths at the start, over (replicate, cell).
        years
            The spans of growing time in years, over (replicate, time).
        cells
            The stock's ages and the year, for parameters that depend on those.

        Returns
        -------
        lengths
            The later lengths, over (replicate, time, cell).
        """
        raise NotImplementedError


@settings
class VonBertalanffy(Growth):
    """Von Bertalanffy growth, in which length approaches a maximum at a rate that may differ by age.

    L(t) = Lm + (L(0) - Lm) exp(-k t), where t is growing time and Lm is the asymptotic length of the size
    class, often called L-infinity (Sissenwine 1977, equations 11 to 13). Give either `max_length` or
    `max_lengths`. The keys of `Growth` apply too, and `recruit_length` is required.

    Parameters
    ----------
    k
        The growth coefficient per year, which may be by age.
    max_length
        The mean Lm, in the growth's `unit`.
    max_length_sd
        The standard deviation of Lm, which is needed with `max_length` and several `size_classes`. The
        classes' shares cut a normal distribution into slices, and each class has the mean of its slice.
    max_lengths
        The Lm of each size class.
    """

    k: ByAge
    max_length: Positive | None = None
    max_length_sd: NonNegative | None = None
    max_lengths: Sequence[Positive] | None = None

    tag: ClassVar[str] = "von-bertalanffy"

    def _check(self) -> None:
        """Require one way of giving the asymptotic lengths, and recruits that are shorter than those."""
        super()._check()
        self._require_exactly_one("max_length", "max_lengths")
        self._require_one_per_size_class("max_lengths")
        needs_spread = self.max_length is not None and len(self.size_classes) > 1
        if needs_spread != (self.max_length_sd is not None):
            problem = "is needed with" if needs_spread else "is used only with"
            raise SettingError(f"{problem} max_length and several size_classes", "max_length_sd")
        if np.any(self.recruit_lengths() >= self.asymptotes()) or self.asymptotes().min() <= 0:
            raise SettingError("must be below every class's maximum length, in one unit", "recruit_length")

    def asymptotes(self) -> Array:
        """The asymptotic length Lm of each class, over (size class,) or (replicate, size class)."""
        if self.max_length is None or self.max_length_sd is None:
            return as_array(stack_numbers(self.max_lengths or [self.max_length]))
        normal = NormalDist()
        cuts = np.cumsum(self.size_classes)[:-1]
        density_at_cuts = np.array([0, *(normal.pdf(normal.inv_cdf(cut)) for cut in cuts), 0])
        mean = stack_numbers([self.max_length])
        spread = stack_numbers([self.max_length_sd])
        # The mean of a standard normal slice is the fall in density across it, over its probability.
        return as_array(mean - spread * np.diff(density_at_cuts) / self.size_classes)

    def factors(self) -> Array:
        """The classes' lengths relative to the mean: `size_factors`, or else in proportion to their Lm."""
        if self.size_factors is not None:
            return super().factors()
        asymptotes = self.asymptotes()
        mean_asymptote = asymptotes @ self.size_classes
        return as_array(asymptotes / mean_asymptote[..., None])

    def grow(self, lengths: Array, years: Array, cells: ValueContext) -> Array:
        asymptotes = np.tile(self.asymptotes(), len(cells.ages))[..., None, :]
        k = cells.evaluate(self.k, "k")[:, 0]
        decay = np.exp(-k * years[..., None])
        return as_array(asymptotes + (lengths[:, None] - asymptotes) * decay)


@settings
class GrowthFunction(Growth):
    """A growth model that calls your own function.

    The keys of `Growth` apply too, and `recruit_length` is required.

    Parameters
    ----------
    function
        `function(lengths, years)` returns the lengths after `years` of growing time. It is called for one
        replicate at a time, with `lengths` over (cell,) and `years` over (time, 1), so that NumPy arithmetic
        gives a result over (time, cell). A cell is one size class of one age.
    """

    function: Callable[[Array, Array], Array]

    tag: ClassVar[str] = "function"

    def grow(self, lengths: Array, years: Array, cells: ValueContext) -> Array:
        shape = (years.shape[1], lengths.shape[1])
        grown = []
        for row in range(max(len(lengths), len(years))):
            row_lengths = lengths[row % len(lengths)].copy()
            row_years = years[row % len(years), :, None]
            later = check_answer(self.function(row_lengths, row_years), self, "length", shape)
            grown.append(np.broadcast_to(later, shape))
        return np.stack(grown)

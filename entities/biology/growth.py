"""Growth in length, and the size classes within a year class."""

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
from limanda.sim.batch import Array, as_column


@settings
class Growth(Settings):
    """Fish grow on a clock of their own, which runs faster or slower with the season and the environment.

    `lengths` are those on the first 1 January, by age; without them the stock starts as if every past year
    had been average. `size_classes` are the shares in which recruits enter the classes. `size_factors`
    scale `recruit_length` and `lengths` for each class.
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
        """By size class, after an axis of replicates if they differ in those."""
        return np.asarray(stack_numbers(self.size_factors or [1.0] * len(self.size_classes)))

    @cached_property
    def passed_by_season(self) -> Array:
        """The part of a year's growing time that has passed as each season begins, and then twice 1."""
        passed = np.atleast_2d(stack_numbers([0.0, *self.seasons, 0.0])).cumsum(1)
        return np.asarray(passed / passed[:, -1:])

    def recruit_lengths(self) -> Array:
        """Over (replicate, size class)."""
        return np.asarray(as_column(self.recruit_length) * self.factors())

    def grow(self, lengths: Array, years: Array, cells: ValueContext) -> Array:
        """From lengths over (replicate, cell) to (replicate, time, cell), after `years` of growing time."""
        raise NotImplementedError


@settings
class VonBertalanffy(Growth):
    """L(t) = Lm + (L(0) - Lm) exp(-k t), with k by age and Lm by size class (Sissenwine 1977, eq. 11-13).

    The classes' Lm are `max_lengths`, or else the means of the slices that their shares cut from a normal
    distribution with mean `max_length` and standard deviation `max_length_sd`.
    """

    k: ByAge
    max_length: Positive | None = None
    max_length_sd: NonNegative | None = None
    max_lengths: Sequence[Positive] | None = None

    tag: ClassVar[str] = "von-bertalanffy"

    def _check(self) -> None:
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
        if self.max_length is None or self.max_length_sd is None:
            return np.asarray(stack_numbers(self.max_lengths or [self.max_length]))
        normal = NormalDist()
        cuts = np.cumsum(self.size_classes)[:-1]
        density = np.array([0, *(normal.pdf(normal.inv_cdf(cut)) for cut in cuts), 0])
        mean, spread = (stack_numbers([each]) for each in (self.max_length, self.max_length_sd))
        return np.asarray(mean - spread * np.diff(density) / self.size_classes)

    def factors(self) -> Array:
        if self.size_factors is not None:
            return super().factors()
        return np.asarray(self.asymptotes() / (self.asymptotes() @ self.size_classes)[..., None])

    def grow(self, lengths: Array, years: Array, cells: ValueContext) -> Array:
        asymptotes = np.tile(self.asymptotes(), len(cells.ages))[..., None, :]
        k = cells.evaluate(self.k, "k")[:, 0]
        return np.asarray(asymptotes + (lengths[:, None] - asymptotes) * np.exp(-k * years[..., None]))


@settings
class GrowthFunction(Growth):
    """Your own growth: `function(lengths, years)` gives the lengths after `years`, on arrays."""

    function: Callable[[Array, Array], Array]

    tag: ClassVar[str] = "function"

    def grow(self, lengths: Array, years: Array, cells: ValueContext) -> Array:
        shape, grown = (years.shape[1], lengths.shape[1]), []
        for row in range(max(len(lengths), len(years))):
            later = self.function(lengths[row % len(lengths)].copy(), years[row % len(years), :, None])
            grown.append(np.broadcast_to(check_answer(later, self, "length", shape), shape))
        return np.stack(grown)

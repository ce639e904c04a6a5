"""Curves of length or age, for selectivity, retention, maturity, weight, fecundity and price."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import ClassVar, Literal, cast

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Positive, stack_numbers
from limanda.entities.parameters.settings import Settings, map_per_replicate_values, setting_in_row, settings
from limanda.sim.batch import Array

_JUMP_SEARCH_POINTS = 1000


@settings
class Curve(Settings):
    """A function of length in a stock that grows, and of age otherwise, unless `by` says which."""

    by: Literal["length", "age"] | None = None

    tag_key: ClassVar[str] = "curve"

    def at(self, size: Array) -> Array:
        raise NotImplementedError

    def by_replicate(self, size: Array) -> Array:
        """The same for sizes over (replicate, step, cell), where its own numbers differ by replicate."""
        return map_per_replicate_values(self, lambda draws: np.asarray(draws)[:, None, None]).at(size)

    def breaks(self, low: float, high: float) -> Sequence[float]:
        """Sizes at which it changes too abruptly for a step of growth to pass over. Others than those
        between `low` and `high` do not matter.
        """
        return ()


@settings
class Ramp(Curve):
    """0 up to `start`, then a straight line to 1 at `full` (Sissenwine 1977, equations 6, 7 and 15)."""

    start: float
    full: float

    tag: ClassVar[str] = "ramp"

    def _check(self) -> None:
        if np.any(self.full <= self.start):
            raise SettingError(
                f"expected more than start ({np.max(self.start):g}), got {np.min(self.full):g}", "full"
            )

    def at(self, size: Array) -> Array:
        return np.clip((size - self.start) / (self.full - self.start), 0, 1)

    def breaks(self, low: float, high: float) -> Sequence[float]:
        return _breaks_if_narrow([self.start, self.full])


@settings
class Logistic(Curve):
    """1 / (1 + exp(-slope (x - midpoint))). Give `slope`, or `full`, where the curve reaches 95%."""

    midpoint: float
    slope: float | None = None
    full: float | None = None

    tag: ClassVar[str] = "logistic"

    def _check(self) -> None:
        self._require_exactly_one("slope", "full")
        if np.any(self.full == self.midpoint):
            raise SettingError("must differ from midpoint; for a step, use a knife-edge curve", "full")

    def at(self, size: Array) -> Array:
        return np.asarray(np.exp(-np.logaddexp(0, (self.midpoint - size) * self._slope)))

    def breaks(self, low: float, high: float) -> Sequence[float]:
        return (
            _breaks_if_narrow([self.midpoint + each / self._slope for each in range(-6, 7, 2)])
            if self._slope
            else ()
        )

    @property
    def _slope(self) -> float:
        return cast(float, self.slope) if self.full is None else math.log(19) / (self.full - self.midpoint)


@settings
class KnifeEdge(Curve):
    """0 below `start`, and 1 from there on."""

    start: float

    tag: ClassVar[str] = "knife-edge"

    def at(self, size: Array) -> Array:
        return (size >= self.start).astype(float)

    def breaks(self, low: float, high: float) -> Sequence[float]:
        return (self.start,)


@settings
class Dome(Curve):
    """1 at `peak`, falling as a normal curve with standard deviation `left` below it and `right` above."""

    peak: float
    left: Positive
    right: Positive

    tag: ClassVar[str] = "dome"

    def at(self, size: Array) -> Array:
        width = np.where(size < self.peak, self.left, self.right)
        return np.asarray(np.exp(-0.5 * ((size - self.peak) / width) ** 2))


@settings
class Power(Curve):
    """a x^b, as for weight in kg or eggs per female."""

    a: NonNegative
    b: float

    tag: ClassVar[str] = "power"

    def at(self, size: Array) -> Array:
        with np.errstate(all="ignore"):  # What is not finite is refused at the door.
            return np.asarray(self.a * size**self.b)


@settings
class Points(Curve):
    """Straight lines through `values` at `sizes`, level beyond the ends. `steps` makes it a staircase."""

    sizes: Sequence[float]
    values: Sequence[NonNegative]
    steps: bool = False

    tag: ClassVar[str] = "table"

    def _check(self) -> None:
        if not self.sizes or np.any(np.diff(stack_numbers(self.sizes)) <= 0):
            raise SettingError("expected one or more sizes in rising order", "sizes")
        if len(self.values) != len(self.sizes):
            raise SettingError(
                f"expected {len(self.sizes)}, one for each size, got {len(self.values)}", "values"
            )

    def at(self, size: Array) -> Array:
        if self.steps:
            return np.array(self.values)[np.maximum(np.searchsorted(self.sizes, size, "right") - 1, 0)]
        return np.asarray(np.interp(size, self.sizes, self.values))

    def by_replicate(self, size: Array) -> Array:
        rows = range(len(stack_numbers([*self.sizes, *self.values])))
        return np.stack([setting_in_row(self, row).at(size[row % len(size)]) for row in rows])

    def breaks(self, low: float, high: float) -> Sequence[float]:
        if self.steps:
            return self.sizes[1:]
        return [size for pair in pairwise(self.sizes) for size in _breaks_if_narrow(pair, 0.01)]


@settings
class CurveFunction(Curve):
    """Your own curve: a function that takes an array of lengths or ages."""

    function: Callable[[Array], Array]

    tag: ClassVar[str] = "function"

    def at(self, size: Array) -> Array:
        return self.function(size.copy())

    def breaks(self, low: float, high: float) -> Sequence[float]:
        """Its jumps are sought on a grid, and then on finer ones within the first."""
        sizes = np.linspace(low, high, _JUMP_SEARCH_POINTS)[None]
        values = self._evaluate(sizes)
        (jumps,) = np.nonzero(np.abs(np.diff(values[0])) > 0.02 * np.abs(values).max())
        lows, width = sizes[0, jumps], high - low
        for _ in range(2 if len(jumps) else 0):
            width /= _JUMP_SEARCH_POINTS - 1
            sizes = lows[:, None] + np.linspace(0, width, _JUMP_SEARCH_POINTS)
            lows = sizes[np.arange(len(lows)), np.abs(np.diff(self._evaluate(sizes))).argmax(1)]
        return list(lows)

    def _evaluate(self, sizes: Array) -> Array:
        return np.broadcast_to(np.asarray(self.at(sizes), float), sizes.shape)


def _breaks_if_narrow(sizes: Sequence[float], part: float = 0.05) -> Sequence[float]:
    return sizes if abs(sizes[-1] - sizes[0]) < part * abs(sizes[-1]) else ()

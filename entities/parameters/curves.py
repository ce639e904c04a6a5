"""Curves of length or age, for selectivity, retention, maturity, weight, fecundity and price.

A curve can stand wherever a scenario takes a value by age. `Curve` is the base class, and says how to write a
new one. `ValueContext`, in `values.py`, evaluates a curve at a stock's present lengths or ages.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import ClassVar, Literal, cast

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Positive, stack_numbers
from limanda.entities.parameters.settings import Settings, map_per_replicate_values, setting_in_row, settings
from limanda.sim.batch import Array, as_array

_JUMP_SEARCH_POINTS = 1000
"""How many sizes each round of the search for jumps in a user's curve tries."""


@settings
class Curve(Settings):
    """The base class of curves, which give a value such as selectivity for each length or age.

    To write a curve of your own, subclass `Curve` under the decorator `settings`, and:

    1. Declare the curve's parameters as annotated fields.
    2. Override `at`, which is given an array of lengths or ages and must return the value at each.
    3. Set `tag: ClassVar[str]` to a name that no other curve has, such as `"double-normal"`.
    4. If the curve has a sudden step, override `breaks` to say where.

    The tag names the class in a table, as in `{ curve = "double-normal", ... }`, and in error messages.
    For a curve without parameters, a plain function is enough: see `CurveFunction`.

    Parameters
    ----------
    by
        Whether the curve is of `"length"` or of `"age"`. The default is length in a stock that has `growth`,
        and age otherwise.
    """

    by: Literal["length", "age"] | None = None

    tag_key: ClassVar[str] = "curve"

    def at(self, size: Array) -> Array:
        """Evaluate the curve. Every subclass must override this method.

        Use NumPy operations and not `if`, because `size` is an array, and so is any field that is drawn for
        each replicate. Do not change `size` in place.

        Parameters
        ----------
        size
            An array, of any shape, of lengths in the unit of the stock's growth, or of ages in years.

        Returns
        -------
        values
            An array of the same shape. Values must be finite and 0 or more, and at most 1 for a proportion
            such as maturity.
        """
        raise NotImplementedError

    def by_replicate(self, size: Array) -> Array:
        """Evaluate a curve whose parameters differ between replicates. The default calls `at` once.

        Parameters
        ----------
        size
            Lengths or ages over (replicate, step, cell). A step is a part of the year, and a cell is one size
            class of one age.

        Returns
        -------
        values
            The values over the same axes.
        """
        curve = map_per_replicate_values(self, lambda draws: as_array(draws)[:, None, None])
        return curve.at(size)

    def breaks(self, low: float, high: float) -> Sequence[float]:
        """List the lengths at which the curve changes abruptly. The default is none.

        While fish grow, rates are held constant over steps of 1/60 year. A step is cut where fish grow past a
        break, so that a knife edge takes effect at the right moment.

        Parameters
        ----------
        low, high
            The range of the stock's lengths. Breaks outside the range do not matter.

        Returns
        -------
        lengths
            The lengths of the breaks.
        """
        return ()


@settings
class Ramp(Curve):
    """A curve that rises in a straight line from 0 to 1 (Sissenwine 1977, equations 6, 7 and 15).

    Parameters
    ----------
    start
        The length or age up to which the curve is 0.
    full
        The length or age from which the curve is 1.
    """

    start: float
    full: float

    tag: ClassVar[str] = "ramp"

    def _check(self) -> None:
        if np.any(self.full <= self.start):
            raise SettingError(
                f"expected more than start ({np.max(self.start):g}), got {np.min(self.full):g}", "full"
            )

    def at(self, size: Array) -> Array:
        return as_array(np.clip((size - self.start) / (self.full - self.start), 0, 1))

    def breaks(self, low: float, high: float) -> Sequence[float]:
        return _breaks_if_narrow([self.start, self.full])


@settings
class Logistic(Curve):
    """The S-shaped curve 1 / (1 + exp(-slope (x - midpoint))), where x is length or age.

    Give either `slope` or `full`.

    Parameters
    ----------
    midpoint
        The length or age at which the curve is 0.5, often called L50 or A50.
    slope
        The steepness, per unit of length or per year. A negative slope gives a falling curve.
    full
        The length or age at which the curve is 0.95, often called L95 or A95.
    """

    midpoint: float
    slope: float | None = None
    full: float | None = None

    tag: ClassVar[str] = "logistic"

    def _check(self) -> None:
        self._require_exactly_one("slope", "full")
        if np.any(self.full == self.midpoint):
            raise SettingError("must differ from midpoint; for a step, use a knife-edge curve", "full")

    def at(self, size: Array) -> Array:
        log_denominator = np.logaddexp(0, (self.midpoint - size) * self._slope)  # This cannot overflow.
        return as_array(np.exp(-log_denominator))

    def breaks(self, low: float, high: float) -> Sequence[float]:
        if not self._slope:
            return ()
        return _breaks_if_narrow([self.midpoint + logit / self._slope for logit in range(-6, 7, 2)])

    @property
    def _slope(self) -> float:
        """The slope as given, or as it follows from `full`, where the odds are 0.95 / 0.05 = 19."""
        return cast(float, self.slope) if self.full is None else math.log(19) / (self.full - self.midpoint)


@settings
class KnifeEdge(Curve):
    """A curve that steps from 0 to 1, as for a minimum landing size.

    Parameters
    ----------
    start
        The smallest length or age at which the curve is 1.
    """

    start: float

    tag: ClassVar[str] = "knife-edge"

    def at(self, size: Array) -> Array:
        return (size >= self.start).astype(float)

    def breaks(self, low: float, high: float) -> Sequence[float]:
        return (self.start,)


@settings
class Dome(Curve):
    """A bell-shaped curve whose two sides are halves of normal curves, as for gillnet selectivity.

    Parameters
    ----------
    peak
        The length or age at which the curve is 1.
    left, right
        The standard deviations below and above the peak, in the same unit as the peak.
    """

    peak: float
    left: Positive
    right: Positive

    tag: ClassVar[str] = "dome"

    def at(self, size: Array) -> Array:
        width = np.where(size < self.peak, self.left, self.right)
        return as_array(np.exp(-0.5 * ((size - self.peak) / width) ** 2))


@settings
class Power(Curve):
    """The curve a x^b, where x is length or age, as for weight in kg or eggs per female.

    Parameters
    ----------
    a
        The value at x = 1.
    b
        The exponent, which is near 3 for weight at length.
    """

    a: NonNegative
    b: float

    tag: ClassVar[str] = "power"

    def at(self, size: Array) -> Array:
        with np.errstate(all="ignore"):  # `check_answer` refuses a result that is not finite.
            return as_array(self.a * size**self.b)


@settings
class Points(Curve):
    """A curve given as a table of points, which is level beyond the first and the last point.

    Parameters
    ----------
    sizes
        Lengths or ages, in rising order.
    values
        The value at each size.
    steps
        If true, each value holds until the next size, like a staircase. By default, straight lines join the
        points.
    """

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
            last_point_passed = np.searchsorted(self.sizes, size, "right") - 1
            return as_array(np.array(self.values)[np.maximum(last_point_passed, 0)])
        return as_array(np.interp(size, self.sizes, self.values))

    def by_replicate(self, size: Array) -> Array:
        rows = range(len(stack_numbers([*self.sizes, *self.values])))
        # `size` may have a single row, which then serves all the replicates.
        return np.stack([setting_in_row(self, row).at(size[row % len(size)]) for row in rows])

    def breaks(self, low: float, high: float) -> Sequence[float]:
        if self.steps:
            return self.sizes[1:]
        return [size for pair in pairwise(self.sizes) for size in _breaks_if_narrow(pair, max_width=0.01)]


@settings
class CurveFunction(Curve):
    """A curve that calls your own function.

    A function that is given in place of a curve is wrapped in this class. Name the class yourself only to set
    `by`.

    Parameters
    ----------
    function
        Takes an array of lengths or ages, and returns an array of the values at those sizes.
    """

    function: Callable[[Array], Array]

    tag: ClassVar[str] = "function"

    def at(self, size: Array) -> Array:
        return self.function(size.copy())

    def breaks(self, low: float, high: float) -> Sequence[float]:
        """Search for the lengths between `low` and `high` at which the function jumps.

        A jump is a change of over 2% of the largest value between neighbouring points of an even grid. Two
        finer grids then narrow down each jump.
        """
        sizes = np.linspace(low, high, _JUMP_SEARCH_POINTS)[None]
        values = self._evaluate(sizes)
        changes = np.abs(np.diff(values[0]))
        (jumps,) = np.nonzero(changes > 0.02 * np.abs(values).max())
        if not len(jumps):
            return []
        jump_starts = sizes[0, jumps]
        width = high - low
        for _ in range(2):
            width /= _JUMP_SEARCH_POINTS - 1
            sizes = jump_starts[:, None] + np.linspace(0, width, _JUMP_SEARCH_POINTS)
            changes = np.abs(np.diff(self._evaluate(sizes)))
            jump_starts = sizes[np.arange(len(jump_starts)), changes.argmax(1)]
        return list(jump_starts)

    def _evaluate(self, sizes: Array) -> Array:
        """The function's values in the shape of `sizes`, even if the function returns a single number."""
        return np.broadcast_to(np.asarray(self.at(sizes), float), sizes.shape)


def _breaks_if_narrow(sizes: Sequence[float], max_width: float = 0.05) -> Sequence[float]:
    """Keep `sizes` as breaks only if they span less than `max_width`, as a fraction of the last size.

    A ramp from 30 to 31 cm is abrupt enough to need breaks. A ramp from 30 to 40 cm is not.
    """
    return sizes if abs(sizes[-1] - sizes[0]) < max_width * abs(sizes[-1]) else ()

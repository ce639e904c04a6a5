"""The search along one setting, which `tune`, `optimise` and `fit_parameter` share.

A `LineSearch` chooses the values to try. It scans a range, looks closer wherever the results change fast,
and closes in on a root or a minimum. Its caller runs and remembers the trials.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
from attrs import define, field

from limanda.analysis.advice.search_range import SearchRange, spans_magnitudes
from limanda.sim.batch import Array, as_array

type Bracket = tuple[float, float]
"""A lower and a higher value, with no value tried between them."""
type Excess = Callable[[float], float]
"""Gives, for a value that has been tried, a number whose root is sought, or NaN if there is none."""
type Cost = Callable[[float], tuple[int, float]]
"""Gives, for a value that has been tried, its class and then its cost within the class. Less is better."""

UNDEFINED_COST = (2, 0.0)
"""The cost of a value that was refused, or that gave no result. It is in the worst class."""
_SCAN_POINTS = 9
_MAX_CHANGE = 0.4
"""The most that a result should change between neighbouring values, as a share of its whole change."""
_TAIL_CHANGE = 0.2
"""The share of a result's whole change that may lie on each side of the active part of a range."""
_MAX_SPLITS = 24
"""The most values that are added in looking for where the results change."""
_JUMP_TOLERANCE = 1e-3
"""The relative distance between two values at which their difference is taken for a jump."""
_EDGE_TOLERANCE = 3e-2
"""The relative distance to which `resolve` follows the edge of the values that give a result."""
_MAX_MINIMA = 3
"""How many of a scan's local minima are followed up."""
_GOLDEN_SECTION = 0.382


class _Undefined(Exception):
    """Stops SciPy's root finder at a value that has no excess."""


@define(eq=False)
class LineSearch:
    """Chooses the values of one setting to try, and keeps the results by which it chooses."""

    range: SearchRange
    measure: Callable[[float], Sequence[float]]
    """Runs a value, and gives results that show how the fishery responds. A missing result is NaN.

    They should include the stock's biomass. Landings alone are 0 both with no effort and with far too much,
    and so would hide all that lies between.
    """
    results: dict[float, Sequence[float]] = field(factory=dict, init=False)
    """The results of each value so far."""

    @property
    def values(self) -> list[float]:
        """The values tried so far, in rising order."""
        return sorted(self.results)

    def try_value(self, value: float, step: float = math.inf) -> float:
        """Round a value as `SearchRange.round` does, measure it if it is new, and return it."""
        value = self.range.round(value, step)
        if value not in self.results:
            self.results[value] = self.measure(value)
        return value

    def scan(self, count: int = _SCAN_POINTS) -> None:
        """Try the scenario's own value, evenly spaced values with both bounds, and 0 if it is in range."""
        if self.range.given is not None:
            self.try_value(self.range.given)
        for value in np.linspace(self.range.low, self.range.high, count):
            self.try_value(0 if abs(value) < 1e-12 * self.range.width else value)
        if self.range.low < 0 < self.range.high:
            self.try_value(0)

    def resolve(self) -> None:
        """Try more values wherever a result makes much of its whole change between neighbours.

        This finds the part of a wide range in which the setting matters. It also finds the edges of the
        values that give no result.
        """
        for _ in range(_MAX_SPLITS):
            changes = self._changes()
            coarse = []
            for bracket, shares in zip(pairwise(self.values), changes, strict=True):
                largest = np.nan_to_num(shares).max()
                if largest > _MAX_CHANGE and not self.range.is_resolved(*bracket, _JUMP_TOLERANCE):
                    coarse.append((largest, bracket))
                elif np.isnan(shares).any() and not self.range.is_resolved(*bracket, _EDGE_TOLERANCE):
                    coarse.append((0, bracket))
            if not coarse:
                return
            _, bracket = max(coarse)
            self.bisect(bracket)

    def find_active_part(self, result_count: int) -> Bracket:
        """Find the smallest part of the range in which one of the last few results makes most of its change.

        That is the whole range if none of those `result_count` results changes, or if one only jumps.
        """
        self.scan(2)
        for _ in range(_MAX_SPLITS):
            values = self.values
            parts = []
            for changes in np.nan_to_num(self._changes()).T[-result_count:]:
                (starts,) = np.nonzero(changes.cumsum() > _TAIL_CHANGE)
                (ends,) = np.nonzero(changes[::-1].cumsum() > _TAIL_CHANGE)
                if len(starts):
                    parts.append(values[starts[0] : len(values) - ends[0]])
            if not parts:
                break
            part = min(parts, key=lambda part: part[-1] - part[0])
            left, right = max(pairwise(part), key=lambda bracket: bracket[1] - bracket[0])
            if right - left <= 0.75 * (part[-1] - part[0]):
                return part[0], part[-1]
            if self.range.is_resolved(left, right, _JUMP_TOLERANCE):
                break
            self.bisect((left, right))
        return self.range.low, self.range.high

    def bisect(self, bracket: Bracket) -> float:
        """Try the value that splits a bracket, and return it."""
        left, right = bracket
        return self.try_value(self.range.split(left, right), right - left)

    def crossings(self, excess: Excess) -> list[Bracket]:
        """List the pairs of neighbouring values of which one has an excess above 0, and the other not."""
        return [
            (left, right)
            for left, right in pairwise(self.values)
            if excess(left) <= 0 < excess(right) or excess(right) <= 0 < excess(left)
        ]

    def narrow(self, excess: Excess, crossing: Bracket, tolerance: float) -> Bracket | None:
        """Close in on a crossing to a relative tolerance, or give None on meeting a value without an excess.

        Brent's method does the work. If a few of its steps leave a bracket that still spans orders of
        magnitude, bisection on a log scale first finds the root's.
        """
        from scipy.optimize import brentq

        left, right = crossing
        is_rising = excess(right) > 0

        def step_to(value: float) -> float:
            """Try a value, narrow the bracket to it, and give its excess over the target."""
            nonlocal left, right
            if value not in self.results:
                value = self.try_value(value, right - left)
            result = excess(value)
            if math.isnan(result):
                raise _Undefined
            if left < value < right:
                left, right = (left, value) if (result > 0) == is_rising else (value, right)
            return result or -1e-300  # The excess may be 0 over many values, and their edge is wanted.

        with suppress(_Undefined):
            while not self.range.is_resolved(left, right, tolerance):
                before = left, right
                is_wide = spans_magnitudes(left, right)
                if before == crossing or not is_wide:
                    step = 0.5 if self.range.is_integer else tolerance * self.range.scale_at(left, right)
                    brentq(step_to, left, right, xtol=step, maxiter=5 if is_wide else 100, disp=False)
                if (left, right) == before:
                    step_to(self.bisect(before))
            return left, right
        return None

    def minimise(self, cost: Cost, tolerance: float, until: Callable[[], bool] = lambda: False) -> None:
        """Close in on the lowest cost to a relative tolerance, from the best few local minima so far.

        Each is followed roughly, and then the best of them closely. The search ends early once `until` holds.
        """
        starts = self._local_minima(cost)[:_MAX_MINIMA]
        # Four times the gap between a value's neighbours is the whole range, unless the scan looked closer.
        spans = [4 * float(np.ptp(self._neighbours(start))) for start in starts]
        minima = list(zip(starts, spans, strict=True))
        if len(minima) > 1:
            rough = math.sqrt(tolerance)
            minima = [(self._descend(cost, start, span, rough, until), span) for start, span in minima]
        if minima:
            start, span = min(minima, key=lambda minimum: cost(minimum[0]))
            self._descend(cost, start, span, tolerance, until)

    def _changes(self) -> Array:
        """Give the change between neighbours as a share of each result's range, over (bracket, result).

        The share is NaN where only one of the two values has the result.
        """
        results = np.array([self.results[value] for value in self.values], float)
        is_missing = ~np.isfinite(results)
        results[is_missing] = np.nan
        highest, lowest = np.fmax.reduce(results), np.fmin.reduce(results)
        is_varied = highest - lowest > 1e-9 * np.abs(highest)
        spread = np.where(is_varied, highest - lowest, np.inf)
        shares = np.abs(np.diff(results, axis=0)) / spread
        return as_array(np.where(is_missing[1:] & is_missing[:-1], 0.0, shares))

    def _neighbours(self, value: float) -> Bracket:
        """Give the values tried on each side of one. A bound is its own neighbour on the outside."""
        values = self.values
        position = values.index(value)
        return values[max(position - 1, 0)], values[min(position + 1, len(values) - 1)]

    def _local_minima(self, cost: Cost) -> list[float]:
        """List the values that beat a neighbour by more than rounding and lose to neither, best first."""
        minima = []
        for value in self.values:
            kind, number = cost(value)
            better, worse = sorted(map(cost, self._neighbours(value)))
            if cost(value) <= better and (kind, number + 1e-12 * abs(number)) < worse:
                minima.append(value)
        return sorted(minima, key=cost)

    def _descend(
        self, cost: Cost, best: float, span: float, tolerance: float, until: Callable[[], bool]
    ) -> float:
        """Close in on the minimum between the neighbours of `best`, and return the best value found.

        As in Brent's method, a step goes to the vertex of a parabola while that converges, and is otherwise a
        golden section. SciPy's version cannot start from a known value, nor rank values that have no cost.
        The tolerance is relative to the value, or to `span` if that is less.
        """
        steps = [math.inf, math.inf]
        may_probe = True
        while not until():
            scale = min(span, self.range.scale_at(best or span))
            least = 1 if self.range.is_integer else tolerance * scale / 2
            gaps = [neighbour - best for neighbour in self._neighbours(best)]
            open_gaps = [gap for gap in gaps if abs(gap) > 1.5 * least]
            if not open_gaps:
                break
            widest = max(open_gaps, key=abs)
            step = self._vertex(cost, best) - best
            is_converging = abs(step) < steps[-2] / 2
            if abs(widest) > abs(best) > 0 and spans_magnitudes(abs(best), abs(widest)):
                # A least step from so small a value could be lost in the rounding of the cost.
                step = self.range.split(*sorted((best, best + widest))) - best
            elif not (is_converging and gaps[0] + least < step < gaps[1] - least and abs(step) > least):
                # A least step shows whether the minimum is here, as it may be on a bound or at a vertex.
                is_probe = may_probe and (len(open_gaps) == 1 or abs(step) <= least)
                size = least if is_probe else max(_GOLDEN_SECTION * abs(widest), least)
                step = math.copysign(size, widest)
            count = len(self.results)
            value = self.try_value(best + step, least)
            if len(self.results) == count:
                break  # The step is below the precision of a float.
            is_better = cost(value) < cost(best)
            may_probe = not (is_better and abs(step) <= least)
            best = value if is_better else best
            steps.append(abs(step))
        return best

    def _vertex(self, cost: Cost, best: float) -> float:
        """Give the lowest point of the parabola through a value and the two nearest of its class, or NaN."""
        kind, best_cost = cost(best)
        others = [value for value in self.results if value != best and cost(value)[0] == kind]
        if len(others) < 2:
            return math.nan
        first, second, *_ = sorted(others, key=lambda value: abs(value - best))
        first_slope = (cost(first)[1] - best_cost) / (first - best)
        second_slope = (cost(second)[1] - best_cost) / (second - best)
        curvature = (second_slope - first_slope) / (second - first)
        return (best + first - first_slope / curvature) / 2 if curvature > 0 else math.nan

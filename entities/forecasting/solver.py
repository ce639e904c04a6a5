"""The solver behind every forecast: finds the amount of fishing at which some measure meets a target.

The amount may be a quota, an effort or a multiple of the fleets' efforts. The measure may be F, the catch,
or the violation of a constraint. A trial is usually a run of the engine, so the solver needs few.
It solves all the replicates of a batch at once, and leaves each alone once that has converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from limanda.sim.batch import Array, ByReplicate, Mask, Number, as_array, merge_rows_by_mask, safe_divide

VESSEL_NOISE = 2e-3
"""One more trip, or another choice of ground, moves the F of a fleet of vessels by about this fraction."""

_MAX_TRIALS = 60
_TOLERANCE = 1e-7
_TOLERANCE_WITH_SLOPE = 6e-5
"""If the slope is known to within 1%, one step along it cuts a relative error of this size below 1e-6."""
_MIN_BRACKET = 1e-6
_ROUNDING = 1e-10


class SolvedAmount[Result](NamedTuple):
    """What `solve_for` found."""

    amount: ByReplicate
    result: Result
    """The last trial of each replicate."""
    falls_short: Mask
    """Where the measure stays below the target, however large the amount."""
    overshoots: Mask
    """Where the measure is above the target even at an amount of zero."""
    jumps: Mask
    """Where the measure jumps past the target. The amount is then just short of the jump."""


def solve_for[Result: NamedTuple](
    measure: Callable[[Result], ByReplicate],
    target: ByReplicate,
    trial: Callable[[ByReplicate, Mask], Result],
    *,
    guess: ByReplicate,
    largest: ByReplicate,
    mask: Mask,
    scale: Number = 1.0,
    enough: Callable[[Result], ByReplicate] | None = None,
    slope: ByReplicate | None = None,
    noise: float = 0.0,
) -> SolvedAmount[Result]:
    """Find the amount at which `measure(trial(amount, mask))` equals `target`.

    Under the catch equation a quota is nearly a ratio of two straight lines in F, so each step puts such a
    curve through the last three trials. Where that would leave the bracket, the bracket is halved.

    Parameters
    ----------
    measure
        Reads the quantity to be met from a trial's result. It must not fall as the amount rises.
    target
        The value to meet.
    trial
        Tries an amount in the replicates of a mask, and gives a named tuple of arrays by replicate.
    guess, largest
        The first amount to try, and one at which the measure is as high as it can be.
    mask
        The replicates to solve.
    scale
        What to divide the measure by so that it resembles an F, for the first step. For a catch, the biomass.
    enough
        Reads from a result the amount beyond which more would change nothing, or infinity.
    slope
        The slope of the scaled measure at the guess, if that is known.
    noise
        The fraction of the measure within which a trial's result is luck.
    """
    target = target / scale
    x = np.minimum(guess, largest) * (target > 0)
    searching = np.broadcast_to(mask, len(target))
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)  # Infinite until a trial has shown them.
    points = [(0 * x, 0 * x)]
    amount, is_met = x, np.zeros(len(x), bool)
    result = trial(x, searching)
    for attempt in range(_MAX_TRIALS):
        if attempt:
            result = result._make(merge_rows_by_mask(searching, trial(x, searching), result))
        value = measure(result) / scale
        saturation = np.inf if enough is None else enough(result)
        is_saturated = saturation < x
        x = np.minimum(x, saturation)

        miss = np.abs(value - target)
        is_short = value < target
        is_close = miss <= max(_TOLERANCE, noise) * target + 1e-14
        low, high = np.where(is_short, x, low), np.where(is_short, high, x)
        points = [(x, value), *points[:2]]
        candidate = _interpolate(points, target)
        if slope is not None and not attempt:
            along_slope = x + safe_divide(target - value, slope)
            candidate = np.where(slope > 0, along_slope, candidate)
            is_nearly_met = miss <= _TOLERANCE_WITH_SLOPE * target
            is_close = is_close | (is_nearly_met & _is_small_step(x, candidate) & (slope > 0) & ~is_saturated)

        highest_short = np.maximum(low, 0)
        is_inside = (candidate > highest_short) & (candidate < high)
        is_at_an_end = np.where(is_short, is_saturated | (x >= largest), x == 0)
        polished = np.where(is_inside & ~is_saturated & _is_small_step(x, candidate), candidate, x)
        if_missed = np.where(is_at_an_end, x, highest_short)
        best = np.where(is_close, polished, if_missed)
        amount = np.where(searching, best, amount)
        is_met = np.where(searching, is_close, is_met)
        is_narrow = low >= high * (1 - max(_MIN_BRACKET, noise))
        searching = searching & ~(is_close | is_at_an_end | is_narrow)
        if not searching.any():
            break

        # Bisect if the candidate is within rounding error of an end of the bracket, as it is after two trials
        # with the same value. After eight trials, bisect every other time, so that the search must end.
        is_clear_of_ends = (candidate > low * (1 + _ROUNDING)) & (candidate < high * (1 - _ROUNDING))
        is_trusted = is_inside & is_clear_of_ends & (attempt < 8 or attempt % 2 == 0)
        next_x = np.where(is_trusted, candidate, _bisect(low, high))
        x = np.where(searching, np.minimum(next_x, largest), x)

    is_missed = mask & (miss > max(1e-4, 10 * noise) * target + 1e-14)
    falls_short = mask & ~is_met & np.isinf(high)
    overshoots = is_missed & np.isinf(low)
    return SolvedAmount(amount, result, falls_short, overshoots, is_missed & ~falls_short & ~overshoots)


def _is_small_step(x: Array, step: Array) -> Mask:
    return as_array(np.abs(step - x) < 1e-4 * x)


def _interpolate(points: list[tuple[Array, Array]], target: Array) -> Array:
    """The amount at the target, on a rational curve through some (amount, value) points (Thiele's formula).

    With only one trial beside the origin, the curve is that of Pope's approximation to the catch equation.
    """
    with np.errstate(all="ignore"):
        if len(points) == 2:
            x1, f1 = points[0]
            return as_array(x1 * target / f1 * (2 + f1) / (2 + target))
        (x1, f1), (x2, f2), (x3, f3) = points
        near_slope = (f1 - f2) / (x1 - x2)
        far_slope = (f1 - f3) / (x1 - x3)
        bend = (target - f2) * (far_slope - near_slope) / (f3 - f2)
        return as_array(x1 + (target - f1) / (near_slope + bend))


def _bisect(low: Array, high: Array) -> Array:
    """The middle of a bracket, which is geometric where the bracket is wide.

    Where an end is still unknown, this gives an amount that should show it: zero, or far beyond `low`.
    """
    with np.errstate(invalid="ignore"):
        is_wide = (low > 0) & (high > 4 * low)
        middle = np.where(is_wide, np.sqrt(low * high), (low + high) / 2)
        far_beyond = np.where(low > 0, 30 * low, np.inf)
        upwards = np.where(np.isinf(high), far_beyond, middle)
        return np.where(np.isinf(low), 0.0, upwards)

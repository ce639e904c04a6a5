"""The one catch equation, behind projections, forecasts, quotas and reference points alike."""

from collections.abc import Callable

import numpy as np
from attrs import define

from limanda.sim.batch import Array, Number


@define(eq=False)
class Decay:
    """Fish passing through steps, in each of which the total mortality Z is constant.

    Baranov's equation: N fish that enter a step of dt years live N (1 - exp(-Z dt)) / Z fish-years in it.
    Any cause of death takes its own rate times that. Arrays are over (replicate, step, ...).
    """

    hazard: Array
    """Z dt."""
    entering: Array
    fish_years: Array

    @classmethod
    def of(cls, numbers: Array, total_mortality: Array, durations: Array) -> "Decay":
        hazard = total_mortality * durations
        entering = numbers[:, None]
        if hazard.shape[1] > 1:
            entering = entering * np.exp(hazard - hazard.cumsum(1))
        exponent = -1e-300 - hazard  # The tiny part gives the limit, dt, where Z is 0.
        return cls(hazard, entering, entering * (np.expm1(exponent) / exponent * durations))

    @property
    def survivors(self) -> Array:
        survivors: Array = self.entering[:, -1] * np.exp(-self.hazard[:, -1])
        return survivors


def solve_catch(rate: Callable[[Array], Array], target: Array, guess: Array, most: Number) -> Array:
    """Find the effort or time x at which x rate(x) is `target`, or `most` where that falls short.

    1 / rate(x) is nearly a straight line under the catch equation, so secant steps on it converge in a few
    rounds. Halving the bracket takes over wherever a step would leave it.
    """
    x = np.minimum(np.where(target > 0, guess, 0.0), most)
    low, high = np.zeros_like(x), np.full_like(x, np.inf)
    last_x, last_inverse = x, x
    with np.errstate(all="ignore"):
        for attempt in range(200):
            now = rate(x)
            miss = x * now - target
            short = miss < 0
            done = (np.abs(miss) <= 1e-12 * np.abs(target)) | (target <= 0) | (short & (x >= most))
            if attempt > 8:
                done |= high - low <= 1e-15 * x
            if done.all():
                break
            low, high = np.where(short, x, low), np.where(short, high, x)
            inverse = 1 / now
            slope = (inverse - last_inverse) / (x - last_x) if attempt else 0.0
            step = target * (inverse - slope * x) / (1 - slope * target)
            inside = (step > low) & (step < high) & (attempt < 30 or attempt % 2 == 0)
            last_x, last_inverse = x, inverse
            x = np.where(done, x, np.minimum(np.where(inside, step, (low + high) / 2), most))
    return x

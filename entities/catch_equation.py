"""The one catch equation, behind projections, forecasts, quotas and reference points alike."""

from collections.abc import Callable

import numpy as np
from attrs import define

from limanda.sim.batch import Array, Number, ratio


@define(eq=False)
class Decay:
    """Fish passing through steps, in each of which the total mortality Z is constant.

    Baranov's equation: N fish that enter a step of dt years live N (1 - exp(-Z dt)) / Z fish-years in it.
    Any cause of death takes its own rate times that. Arrays are over (replicate, step, ...).
    """

    fish_years: Array
    survivors: Array
    """After the last step."""

    @classmethod
    def of(cls, numbers: Array, total_mortality: Array, durations: Array) -> "Decay":
        exponent = total_mortality * -durations
        exponent -= 1e-300  # This gives the limit, dt, where Z is 0.
        survival, years_each = np.exp(exponent), np.expm1(exponent)
        years_each /= exponent
        years_each *= durations
        if exponent.shape[1] == 1:
            return cls(numbers[:, None] * years_each, numbers * survival[:, 0])
        fish_years = np.empty(np.broadcast_shapes(numbers[:, None].shape, exponent.shape))
        for step in range(exponent.shape[1]):
            np.multiply(numbers, years_each[:, step], out=fish_years[:, step])
            numbers = numbers * survival[:, step]
        return cls(fish_years, numbers)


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


def solve_humped(rate: Callable[[Array], Array], target: Array, most: Array) -> Array:
    """As `solve_catch`, where the catch may fall again as x rises, and so be short at `most` alone.

    It looks from the least x that could do, which is the target over the rate at 0, and then narrows in on
    the highest catch that it met.
    """
    low, high = np.minimum(ratio(target, rate(0 * most), np.inf), most), most
    for _ in range(8):
        if not (hopeful := (low < high) & (target > 0)).any():
            break
        trials = np.geomspace(np.where(hopeful, low, 1.0), np.where(hopeful, high, 1.0), 17)
        catches = np.array([x * rate(x) for x in trials])
        enough = hopeful & (catches >= target)
        best = np.where(enough.any(0), enough.argmax(0), catches.argmax(0))
        low, found, high = (
            np.take_along_axis(trials, np.clip(best + step, 0, 16)[None], 0)[0] for step in (-1, 0, 1)
        )
        most = np.where(enough.any(0), found, most)
        high = np.where(hopeful & ~enough.any(0) & (best < 16), high, low)
    return solve_catch(rate, target, most, most)

"""The one catch equation, behind projections, forecasts, quotas and reference points alike."""

from collections.abc import Callable

import numpy as np
from attrs import define

from limanda.sim.batch import Array, Number, safe_divide


@define(eq=False)
class Baranov:
    """Fish passing through steps, in each of which the total mortality Z is constant.

    Baranov's equation: N fish that enter a step of dt years live N (1 - exp(-Z dt)) / Z fish-years in it.
    Any cause of death takes its own rate times that. Arrays are over (replicate, step, ...).
    """

    numbers_at_step_start: Array
    """The fish as each step begins."""
    _exponent: Array
    _durations: Array
    _fish_years: Array | None = None
    _density_term: Array | None = None
    """c N L in the last step."""
    _survivors: Array | None = None

    @classmethod
    def from_mortality(
        cls, numbers: Array, total_mortality: Array, durations: Array, density_mortality: Array | None = None
    ) -> Baranov:
        exponent = total_mortality * -durations
        if density_mortality is not None:
            return cls._with_density_dependence(numbers, exponent, durations, density_mortality)
        if exponent.shape[1] == 1:
            return cls(numbers[:, None], exponent, durations)
        survival = np.exp(exponent[:, :-1])
        entering = np.empty(np.broadcast_shapes(numbers[:, None].shape, exponent.shape))
        entering[:, 0] = numbers
        if entering[:, 0].size < 500:
            entering[:, 1:] = survival
            entering = entering.cumprod(1)
        else:  # The same, where a call costs less than NumPy's way along a middle axis.
            for step in range(1, exponent.shape[1]):
                np.multiply(entering[:, step - 1], survival[:, step - 1], out=entering[:, step])
        return cls(entering, exponent, durations)

    @classmethod
    def _with_density_dependence(
        cls, numbers: Array, exponent: Array, durations: Array, density_mortality: Array
    ) -> Baranov:
        """dN/dt = -(Z + c N) N. Where the fish would live L years each without crowding c, the survivors are
        fewer by the factor 1 + c N L, and the fish-years are ln(1 + c N L) / c.
        """
        entering, fish_years, pressure = [numbers], [], np.zeros(1)
        for step in range(exponent.shape[1]):
            if step:
                entering.append(entering[-1] * np.exp(exponent[:, step - 1]) / (1 + pressure))
            lived = entering[-1] * _years_lived_per_fish(exponent[:, step], durations[:, step])
            pressure = density_mortality[:, 0] * lived
            pressure += 1e-300
            relief = np.log1p(pressure)
            relief /= pressure
            relief *= lived
            fish_years.append(relief)
        return cls(_stack_steps(entering), exponent, durations, _stack_steps(fish_years), pressure)

    @property
    def survivors(self) -> Array:
        """After the last step."""
        if self._survivors is None:
            self._survivors = self.numbers_at_step_start[:, -1] * np.exp(self._exponent[:, -1])
            if self._density_term is not None:
                self._survivors = self._survivors / (1 + self._density_term)
        return self._survivors

    @property
    def fish_years(self) -> Array:
        if self._fish_years is None:
            self._fish_years = self.numbers_at_step_start * _years_lived_per_fish(
                self._exponent, self._durations
            )
        return self._fish_years


def _stack_steps(each: list[Array]) -> Array:
    return each[0][:, None] if len(each) == 1 else np.stack(np.broadcast_arrays(*each), axis=1)


def _years_lived_per_fish(exponent: Array, durations: Array) -> Array:
    """By one fish, where the exponent is -Z dt."""
    exponent = exponent - 1e-300  # This gives the limit, dt, where Z is 0.
    years: Array = np.expm1(exponent)
    years /= exponent
    years *= durations
    return years


def time_to_catch(first_rates: Array, total_mortality: Array, tonnes: Array, longest: Array) -> Array:
    """The years in which some tonnes are caught, within one step. Rates are over (replicate, cell).

    The catch rate is a sum of exponentials. Each round solves for the one exponential that has its value and
    slope, which is wrong by about the variance of Z times the cube of the step, over 6.
    """
    years, rates, left = np.zeros(len(tonnes)), first_rates, tonnes
    low, high, moving = years, longest + years, tonnes > 0
    fastest, cells = total_mortality.max(1), np.ones(first_rates.shape[1])
    with np.errstate(all="ignore"):
        for attempt in range(100):
            slopes = rates * total_mortality
            rate = rates @ cells
            mean = slopes @ cells / rate + 1e-300
            step = np.log1p(-mean * left / rate) / -mean
            error = np.abs(((slopes * total_mortality) @ cells / rate - mean**2) * step**3) / 6
            trusted = (years + step >= low) & (years + step <= high) & (attempt < 10 or attempt % 2 == 0)
            years = np.where(moving, np.where(trusted, years + step, (low + high) / 2), years)
            # A step back may meet fish that have died out by now, and so are not in the variance.
            moving = moving & ~(trusted & (error < 1e-13) & (step * fastest > -0.5)) & (high - low > 1e-13)
            if not moving.any():
                break
            caught = first_rates * _years_lived_per_fish(total_mortality * -years[:, None], years[:, None])
            rates, left = np.maximum(first_rates - caught * total_mortality, 0), tonnes - caught @ cells
            low, high = np.where(left > 0, years, low), np.where(left > 0, high, years)
    return years


def time_to_catch_density_dependent(
    numbers: Array,
    per_fish_year: Array,
    total_mortality: Array,
    density_mortality: Array,
    tonnes: Array,
    longest: Array,
) -> Array:
    """The same where the fish crowd each other. Arrays are over (replicate, area, cell)."""

    def mean_rate(years: Array) -> Array:
        years = np.maximum(years, 1e-18)
        decay = Baranov.from_mortality(
            numbers, total_mortality[:, None], years[:, None, None, None], density_mortality
        )
        return np.asarray((decay.fish_years[:, 0] * per_fish_year).sum((1, 2)) / years)

    return solve_effort_for_catch(mean_rate, tonnes, longest + 0 * tonnes, longest)


def solve_effort_for_catch(
    rate: Callable[[Array], Array], target: Array, guess: Array, most: Number
) -> Array:
    """Find the effort x at which x rate(x) is `target`, or `most` where that falls short.

    1 / rate(x) is nearly a straight line under the catch equation, so secant steps on it converge in a few
    rounds. Halving the bracket takes over wherever a step would leave it.
    """
    x = np.minimum(np.where(target > 0, guess, 0.0), most)
    low, high = np.zeros_like(x), np.full_like(x, np.inf)
    last_x, last_miss, settled = low, target, np.zeros(1, bool)
    with np.errstate(all="ignore"):
        last_inverse = 1 / rate(np.zeros(1))
        for attempt in range(200):
            now = rate(x)
            miss = x * now - target
            short = miss < 0
            done = settled | (np.abs(miss) <= 1e-12 * np.abs(target)) | (target <= 0) | (short & (x >= most))
            if attempt > 8:
                done |= high - low <= 1e-15 * x
            if done.all():
                break
            low, high = np.where(short, x, low), np.where(short, high, x)
            inverse = 1 / now
            slope = (inverse - last_inverse) / (x - last_x + 1e-300)
            step = target * (inverse - slope * x) / (1 - slope * target)
            inside = (step > low) & (step < high) & (attempt < 30 or attempt % 2 == 0)
            # A secant step misses by less than the product of the last two misses, so it need not be tried.
            settled = done | (inside & (step < most) & (np.abs(miss * last_miss) <= 1e-12 * target**2))
            last_x, last_inverse, last_miss = x, inverse, miss
            x = np.where(done, x, np.minimum(np.where(inside, step, (low + high) / 2), most))
            if settled.all():
                break
    return x


def solve_effort_for_dome_shaped_catch(rate: Callable[[Array], Array], target: Array, most: Array) -> Array:
    """As `solve_catch`, where the catch may fall again as x rises, and so be short at `most` alone.

    It looks from the least x that could do, which is the target over the rate at 0, and then narrows in on
    the highest catch that it met.
    """
    low, high = np.minimum(safe_divide(target, rate(0 * most), np.inf), most), most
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
    return solve_effort_for_catch(rate, target, most, most)

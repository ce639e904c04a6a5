"""The Baranov catch equation, and solvers that invert it.

`Baranov` takes fish through a series of time steps, and gives their survivors and the time that they lived,
from which every catch follows. Projections, forecasts, quotas and reference points all use this one class.
`time_to_catch` finds when a given catch is reached, which is when a quota closes. `solve_effort_for_catch`
finds the effort that meets a catch target.

The solvers stop changing a replicate once it has converged. See `limanda.sim.batch` for the reason.
"""

from collections.abc import Callable

import numpy as np
from attrs import define

from limanda.sim.batch import Array, ByReplicate, ByReplicateAreaCell, Number, as_array, safe_divide


@define(eq=False)
class Baranov:
    """The decline of a group of fish through time steps, in each of which the total mortality Z is constant.

    N fish that enter a step of dt years live N (1 - exp(-Z dt)) / Z fish-years in it. Any cause of death
    takes its own rate times that. For example, 1,000 fish at Z = 0.5 live 787 fish-years in a year, so a
    fishing mortality F of 0.3 catches 236 of them.

    Make one with `from_mortality`. Arrays are over (replicate, step, ...), usually with area and cell last.
    """

    numbers_at_step_start: Array
    _exponent: Array
    """-Z dt in each step."""
    _durations: Array
    """dt of each step, in years."""
    _fish_years: Array | None = None
    """The value of `fish_years`, once it has been worked out."""
    _density_term: Array | None = None
    """The term c N L of `_with_density_dependence` in the last step, or None without density dependence."""
    _survivors: Array | None = None
    """The value of `survivors`, once it has been worked out."""

    @classmethod
    def from_mortality(
        cls, numbers: Array, total_mortality: Array, durations: Array, density_mortality: Array | None = None
    ) -> Baranov:
        """Take fish through all the steps.

        Parameters
        ----------
        numbers
            The fish at the start of the first step, over (replicate, ...).
        total_mortality
            Z per year, over (replicate, step, ...).
        durations
            The length of each step in years, with the same axes.
        density_mortality
            In a logistic stock, what each unit of biomass adds to Z, which is r / K.
        """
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
        else:  # For large arrays, this loop is quicker than NumPy's `cumprod` along a middle axis.
            for step in range(1, exponent.shape[1]):
                np.multiply(entering[:, step - 1], survival[:, step - 1], out=entering[:, step])
        return cls(entering, exponent, durations)

    @classmethod
    def _with_density_dependence(
        cls, numbers: Array, exponent: Array, durations: Array, density_mortality: Array
    ) -> Baranov:
        """Take fish through the steps under dN/dt = -(Z + c N) N, where c is `density_mortality`.

        Suppose that each fish would live L years in a step if c were 0. Then the survivors are fewer by the
        factor 1 + c N L, and the fish-years are ln(1 + c N L) / c.
        """
        entering = [numbers]
        fish_years = []
        density_term = np.zeros(1)
        for step in range(exponent.shape[1]):
            if step:
                entering.append(entering[-1] * np.exp(exponent[:, step - 1]) / (1 + density_term))
            uncrowded_years = entering[-1] * _years_lived_per_fish(exponent[:, step], durations[:, step])
            density_term = density_mortality[:, 0] * uncrowded_years
            density_term += 1e-300  # This gives the limit, N L, where c is 0.
            years_lived = np.log1p(density_term)
            years_lived /= density_term
            years_lived *= uncrowded_years
            fish_years.append(years_lived)
        return cls(_stack_steps(entering), exponent, durations, _stack_steps(fish_years), density_term)

    @property
    def survivors(self) -> Array:
        """The fish that are alive after the last step, over (replicate, ...)."""
        if self._survivors is None:
            self._survivors = self.numbers_at_step_start[:, -1] * np.exp(self._exponent[:, -1])
            if self._density_term is not None:
                self._survivors = self._survivors / (1 + self._density_term)
        return self._survivors

    @property
    def fish_years(self) -> Array:
        """The years that all the fish together live in each step. Multiplied by F, they are the catch."""
        if self._fish_years is None:
            self._fish_years = self.numbers_at_step_start * _years_lived_per_fish(
                self._exponent, self._durations
            )
        return self._fish_years


def _stack_steps(by_step: list[Array]) -> Array:
    """Join one array for each step into an array over (replicate, step, ...)."""
    if len(by_step) == 1:
        return by_step[0][:, None]
    return np.stack(np.broadcast_arrays(*by_step), axis=1)


def _years_lived_per_fish(exponent: Array, durations: Array) -> Array:
    """The mean time that a fish lives in a step, (1 - exp(-Z dt)) / Z, given -Z dt as `exponent`."""
    exponent = exponent - 1e-300  # This gives the limit, dt, where Z is 0.
    years: Array = np.expm1(exponent)
    years /= exponent
    years *= durations
    return years


def time_to_catch(
    first_rates: Array, total_mortality: Array, tonnes: ByReplicate, longest: ByReplicate
) -> ByReplicate:
    """Find how many years it takes to catch some tonnes, within one step of constant rates.

    The catch rate is a sum of falling exponentials, one for each cell. Each round solves for the single
    exponential that has the same value and slope. That is wrong by about the variance of Z times the cube of
    the step, over 6. Bisection takes over wherever a step would leave the bracket.

    Parameters
    ----------
    first_rates
        The catch rates at the start, in tonnes a year, over (replicate, cell).
    total_mortality
        Z per year, over (replicate, cell).
    tonnes
        The catch to reach.
    longest
        The length of the step in years, which bounds the answer.
    """
    years = np.zeros(len(tonnes))
    rates = first_rates
    tonnes_left = tonnes
    low, high = years, longest + years
    is_searching = tonnes > 0
    highest_z = total_mortality.max(1)
    ones = np.ones(first_rates.shape[1])  # A product with these sums over the cells.
    with np.errstate(all="ignore"):
        for attempt in range(100):
            slopes = rates * total_mortality
            rate = rates @ ones
            mean_z = slopes @ ones / rate + 1e-300
            step = np.log1p(-mean_z * tonnes_left / rate) / -mean_z
            variance_of_z = (slopes * total_mortality) @ ones / rate - mean_z**2
            error = np.abs(variance_of_z * step**3) / 6

            proposed = years + step
            may_step = attempt < 10 or attempt % 2 == 0  # A slow search bisects in every other round.
            is_trusted = (proposed >= low) & (proposed <= high) & may_step
            next_years = np.where(is_trusted, proposed, (low + high) / 2)
            years = np.where(is_searching, next_years, years)
            # A step back may meet fish that have died out by now, and so are not in the variance.
            has_converged = is_trusted & (error < 1e-13) & (step * highest_z > -0.5)
            is_searching = is_searching & ~has_converged & (high - low > 1e-13)
            if not is_searching.any():
                break

            caught = first_rates * _years_lived_per_fish(total_mortality * -years[:, None], years[:, None])
            rates = np.maximum(first_rates - caught * total_mortality, 0)
            tonnes_left = tonnes - caught @ ones
            is_too_early = tonnes_left > 0
            low = np.where(is_too_early, years, low)
            high = np.where(is_too_early, high, years)
    return years


def time_to_catch_density_dependent(
    numbers: ByReplicateAreaCell,
    per_fish_year: ByReplicateAreaCell,
    total_mortality: ByReplicateAreaCell,
    density_mortality: Array,
    tonnes: ByReplicate,
    longest: ByReplicate,
) -> ByReplicate:
    """Find how many years it takes to catch some tonnes from a logistic stock, within one step.

    `per_fish_year` is the catch for each fish-year lived, and `longest` is the length of the step in years.
    The catch is the time times the mean catch rate, so the solver for effort serves here too.
    """

    def mean_rate(years: ByReplicate) -> ByReplicate:
        years = np.maximum(years, 1e-18)
        decay = Baranov.from_mortality(
            numbers, total_mortality[:, None], years[:, None, None, None], density_mortality
        )
        caught = (decay.fish_years[:, 0] * per_fish_year).sum((1, 2))
        return as_array(caught / years)

    return solve_effort_for_catch(mean_rate, tonnes, guess=longest + 0 * tonnes, most=longest)


def solve_effort_for_catch(
    rate: Callable[[Array], Array], target: Array, guess: Array, most: Number
) -> Array:
    """Find the effort that takes a target catch, or give `most` where even that effort falls short.

    Under the catch equation, 1 / CPUE is nearly a straight line in effort. So secant steps on that line
    converge in a few rounds. Bisection takes over wherever a step would leave the bracket.

    Parameters
    ----------
    rate
        A function that gives the mean catch per unit of effort (CPUE) at an effort, by replicate.
    target
        The catch to take, so that effort x rate(effort) = target.
    guess
        The effort to try first.
    most
        The highest effort that is allowed.
    """
    effort = np.where(target > 0, guess, 0.0)
    effort = np.minimum(effort, most)
    low, high = np.zeros_like(effort), np.full_like(effort, np.inf)
    last_effort = low
    last_miss = target
    is_settled = np.zeros(1, bool)
    with np.errstate(all="ignore"):
        last_inverse = 1 / rate(np.zeros(1))
        for attempt in range(200):
            cpue = rate(effort)
            miss = effort * cpue - target
            is_short = miss < 0
            is_met = np.abs(miss) <= 1e-12 * np.abs(target)
            is_out_of_reach = is_short & (effort >= most)
            is_done = is_settled | is_met | (target <= 0) | is_out_of_reach
            if attempt > 8:
                is_done |= high - low <= 1e-15 * effort
            if is_done.all():
                break

            low = np.where(is_short, effort, low)
            high = np.where(is_short, high, effort)
            inverse = 1 / cpue
            slope = (inverse - last_inverse) / (effort - last_effort + 1e-300)
            proposed = target * (inverse - slope * effort) / (1 - slope * target)
            may_step = attempt < 30 or attempt % 2 == 0  # A slow search bisects in every other round.
            is_trusted = (proposed > low) & (proposed < high) & may_step
            # A secant step misses by less than the product of the last two misses, so it need not be tried.
            will_be_met = np.abs(miss * last_miss) <= 1e-12 * target**2
            is_settled = is_done | (is_trusted & (proposed < most) & will_be_met)

            last_effort, last_inverse, last_miss = effort, inverse, miss
            next_effort = np.where(is_trusted, proposed, (low + high) / 2)
            next_effort = np.minimum(next_effort, most)
            effort = np.where(is_done, effort, next_effort)
            if is_settled.all():
                break
    return effort


def solve_effort_for_dome_shaped_catch(rate: Callable[[Array], Array], target: Array, most: Array) -> Array:
    """Find the lower effort that takes a target catch, where the catch may fall again as effort rises.

    The catch may then be short at the effort `most` although less effort would take it, which would mislead
    `solve_effort_for_catch`. So this function first looks for an effort that takes enough. It tries 17
    efforts, from the least that could do (the target over the CPUE at no effort) up to `most`. If none takes
    enough, it tries again around the highest catch that it met.
    """
    least = safe_divide(target, rate(0 * most), np.inf)
    low, high = np.minimum(least, most), most
    for _ in range(8):
        is_searching = (low < high) & (target > 0)
        if not is_searching.any():
            break
        first_trial = np.where(is_searching, low, 1.0)
        last_trial = np.where(is_searching, high, 1.0)
        trials = np.geomspace(first_trial, last_trial, 17)
        catches = np.array([effort * rate(effort) for effort in trials])
        is_enough = is_searching & (catches >= target)
        has_enough = is_enough.any(0)
        best = np.where(has_enough, is_enough.argmax(0), catches.argmax(0))
        neighbours = [np.clip(best + offset, 0, 16) for offset in (-1, 0, 1)]
        low, best_effort, high = (np.take_along_axis(trials, index[None], 0)[0] for index in neighbours)
        most = np.where(has_enough, best_effort, most)
        searches_again = is_searching & ~has_enough & (best < 16)
        high = np.where(searches_again, high, low)
    return solve_effort_for_catch(rate, target, guess=most, most=most)

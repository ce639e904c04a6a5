"""Numerical solvers for fleets whose best choice depends on their own effort and on each other's.

`solve_equal_cpue` spreads one fleet's effort so that all the areas in use give the same catch per unit of
effort (CPUE), which is the ideal free distribution. `iterate_best_responses` finds a balance between several
fleets. Both work only on arrays and functions, which `FleetController` and `BestResponseSolver` give them.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Callable

import numpy as np

from limanda.sim.batch import AreaMask, Array, ByReplicateArea, Mask, as_array, safe_divide

_FINITE_DIFFERENCE_STEP = 1e-6


def solve_equal_cpue(
    rates_at: Callable[[ByReplicateArea], ByReplicateArea],
    shares: ByReplicateArea,
    is_open: AreaMask,
    mask: Mask,
) -> ByReplicateArea:
    """Find the shares of effort at which all areas in use pay the same, and no open area pays more.

    This is Newton's method. Each round takes the rates as straight lines in the shares, and solves those
    exactly, including the areas that get no effort. A replicate that has converged is left as it is.

    Parameters
    ----------
    rates_at
        Gives each area's catch, revenue or profit for a unit of effort, at some shares. An area's rate must
        fall as its own share rises, and must not depend on the other areas' shares.
    shares
        The shares to start from.
    is_open
        The areas that the fleet may choose.
    mask
        The replicates to solve.
    """
    searching = mask & is_open.any(1)
    for attempt in range(100):
        rates = rates_at(shares)
        largest_rate = (np.abs(rates) * is_open).max(1)
        best_open = np.where(is_open, rates, -np.inf).max(1)
        worst_used = np.where(shares > 0, rates, np.inf).min(1)
        searching = searching & (best_open - worst_used > 1e-12 * largest_rate)
        if not searching.any():
            break
        min_slope = 1e-9 * largest_rate[:, None] + 1e-200
        fall = rates - rates_at(shares + _FINITE_DIFFERENCE_STEP)
        slopes = np.maximum(fall / _FINITE_DIFFERENCE_STEP, min_slope)
        step = _solve_linearised_shares(rates + slopes * shares, slopes, is_open) - shares
        # A search that is slow to converge may be cycling, so most of its later steps are halved.
        damping = 0.5 if attempt > 12 and attempt % 8 != 0 else 1.0
        shares = np.where(searching[:, None], shares + damping * step, shares)
        searching = searching & (np.abs(step).max(1) > 1e-13)
    return shares


def _solve_linearised_shares(
    intercepts: ByReplicateArea, slopes: ByReplicateArea, is_open: AreaMask
) -> ByReplicateArea:
    """Find shares that sum to 1, and make intercept - slope x share the same in all the areas that have any.

    The common rate lies some drop below the best intercept. An area whose own intercept is a gap below the
    best then gets the share (drop - gap) / slope, or none if that is negative. The drop is worked out for
    the best area alone, the best two, and so on. The smallest of those drops is the right one.
    """
    open_intercepts = np.where(is_open, intercepts, intercepts.min(1, keepdims=True))
    best_intercept = open_intercepts.max(1, keepdims=True)
    gaps = np.where(is_open, best_intercept - intercepts, 0.0)
    inverse_slopes = is_open / slopes
    order = np.argsort(np.where(is_open, gaps, np.inf), axis=1, kind="stable")
    sorted_gaps = np.take_along_axis(gaps, order, 1)
    sorted_inverses = np.take_along_axis(inverse_slopes, order, 1)
    drops = (1 + (sorted_gaps * sorted_inverses).cumsum(1)) / np.maximum(sorted_inverses.cumsum(1), 1e-200)
    shares = np.maximum(drops.min(1, keepdims=True) - gaps, 0) * inverse_slopes
    return safe_divide(shares, shares.sum(1, keepdims=True))


def iterate_best_responses(
    respond: Callable[[Mask], Array], move_to: Callable[[Array], None], mask: Mask
) -> Mask:
    """Let fleets respond to each other in turn, until none changes its choice.

    Fleets that overshoot each other are moved only part of the way. Fleets with similar gear approach the
    balance very slowly, so a steady drift is extrapolated to its end in one leap.

    Parameters
    ----------
    respond
        Plays one round in the replicates of a mask, and gives all the fleets' choices over
        (replicate, choice). No choice is negative.
    move_to
        Sets the fleets' choices from such an array.
    mask
        The replicates to solve.

    Returns
    -------
    The replicates in which the choices are still changing after the last round.
    """
    choices = respond(mask)
    last_step = np.zeros_like(choices)
    damping = np.ones(len(choices))
    for _ in range(400):
        before = choices
        choices = respond(mask)
        step = choices - before
        mask = mask & (np.abs(step).max(1) > 1e-11)
        if not mask.any():
            break
        dot_product = (step * last_step).sum(1)
        squared_size = (step * step).sum(1)
        last_squared_size = (last_step * last_step).sum(1)

        # The ratio of this step to the last is negative after an overshoot, and near 1 in a slow drift.
        ratio = np.minimum(safe_divide(dot_product, last_squared_size), 1 - 1e-9)
        easing = np.where(ratio > 0.5, 1.1, 1)
        eased_damping = np.minimum(damping * easing, 1)
        damping = np.where(ratio < -0.5, damping / 2, eased_damping)

        # A leap sums the geometric series of the steps to come, but stops where a choice would fall below 0.
        is_steady = dot_product > 0.999 * np.sqrt(squared_size * last_squared_size)
        steps_to_zero = np.where(step < -1e-14, before / np.maximum(-step, 1e-14), np.inf).min(1)
        longest_leap = np.minimum(steps_to_zero, 1 + safe_divide(1, np.sqrt(squared_size)))
        leap = np.minimum(damping / (1 - ratio), longest_leap)

        multiple = np.where(is_steady, leap, damping)
        multiple = np.where(mask, multiple, 1.0)
        last_step = step * ~is_steady[:, None]
        if np.any(multiple != 1):
            choices = np.maximum(before + multiple[:, None] * step, 0)
            move_to(choices)
    return as_array(mask & (np.abs(step).max(1) > 1e-6))

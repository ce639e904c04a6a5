"""Solvers for fleets whose best choice depends on their own effort and on each other's."""

from collections.abc import Callable

import numpy as np

from limanda.sim.batch import Array, Mask, safe_divide

_FINITE_DIFFERENCE_STEP = 1e-6


def solve_equal_cpue(rates: Callable[[Array], Array], shares: Array, is_open: Array, mask: Mask) -> Array:
    """Shares at which all areas in use pay the same, and no open area pays more.

    `rates` falls in each area with that area's share alone. Each round takes the rates as straight lines,
    and solves those exactly, corners included. A replicate that has converged is left as it is.
    """
    moving = mask & is_open.any(1)
    for attempt in range(100):
        now = rates(shares)
        size = (np.abs(now) * is_open).max(1)
        gap = np.where(is_open, now, -np.inf).max(1) - np.where(shares > 0, now, np.inf).min(1)
        moving = moving & (gap > 1e-12 * size)
        if not moving.any():
            break
        least = 1e-9 * size[:, None] + 1e-200
        slopes = np.maximum((now - rates(shares + _FINITE_DIFFERENCE_STEP)) / _FINITE_DIFFERENCE_STEP, least)
        step = _solve_linearised_shares(now + slopes * shares, slopes, is_open) - shares
        damping = 0.5 if attempt > 12 and attempt % 8 else 1.0
        shares = np.where(moving[:, None], shares + damping * step, shares)
        moving = moving & (np.abs(step).max(1) > 1e-13)
    return shares


def _solve_linearised_shares(heights: Array, slopes: Array, is_open: Array) -> Array:
    """Shares that sum to 1 and bring height - slope x share to one level wherever they are positive."""
    top = np.where(is_open, heights, heights.min(1, keepdims=True)).max(1, keepdims=True)
    depths, widths = np.where(is_open, top - heights, 0.0), is_open / slopes
    order = np.argsort(np.where(is_open, depths, np.inf), axis=1, kind="stable")
    sorted_depths, sorted_widths = np.take_along_axis(depths, order, 1), np.take_along_axis(widths, order, 1)
    levels = (1 + (sorted_depths * sorted_widths).cumsum(1)) / np.maximum(sorted_widths.cumsum(1), 1e-200)
    shares = np.maximum(levels.min(1, keepdims=True) - depths, 0) * widths
    return safe_divide(shares, shares.sum(1, keepdims=True))


def iterate_best_responses(
    respond: Callable[[Array], Array], move_to: Callable[[Array], None], mask: Mask
) -> Array:
    """Let fleets answer each other in turn until none moves. Gives the replicates where some still do.

    `respond(where)` plays one round and gives all their choices, none negative, over (replicate, choice).
    Fleets that overshoot each other are let go only part of the way. Fleets with like gear creep towards the
    balance, so a steady drift is followed to its end in one leap.
    """
    choices = respond(mask)
    last_step, stride = np.zeros_like(choices), np.ones(len(choices))
    for _ in range(400):
        before, choices = choices, respond(mask)
        step = choices - before
        mask = mask & (np.abs(step).max(1) > 1e-11)
        if not mask.any():
            break
        dot, size, last_size = (
            (a * b).sum(1) for a, b in ((step, last_step), (step, step), (last_step,) * 2)
        )
        pace = np.minimum(safe_divide(dot, last_size), 1 - 1e-9)
        stride = np.where(pace < -0.5, stride / 2, np.minimum(stride * np.where(pace > 0.5, 1.1, 1), 1))
        steady = dot > 0.999 * np.sqrt(size * last_size)
        room = np.where(step < -1e-14, before / np.maximum(-step, 1e-14), np.inf).min(1)
        leap = np.minimum(stride / (1 - pace), np.minimum(room, 1 + safe_divide(1, np.sqrt(size))))
        length = np.where(mask, np.where(steady, leap, stride), 1.0)
        last_step = step * ~steady[:, None]
        if np.any(length != 1):
            move_to(choices := np.maximum(before + length[:, None] * step, 0))
    return np.asarray(mask & (np.abs(step).max(1) > 1e-6))

"""Finds the amount that gives an Fbar, in as few runs of the engine as it can."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from limanda.sim.batch import Array, Mask, merge_rows_by_mask, safe_divide

VESSEL_NOISE = 2e-3
"""One more trip, or another choice of ground, moves the F of vessels by about this part."""
_CLOSE = 1e-7
_NARROW = 1e-6
_ROUNDING = 1e-10
_CLOSE_ON_A_SLOPE = 6e-5
"""A step along a slope that is good to a hundredth takes such a miss below 1e-6."""


class Outcome(NamedTuple):
    """What a trial gave, by replicate."""

    fbar: Array
    enough: Array
    """The amount beyond which more would change nothing, where that is known, and infinity elsewhere."""
    notes: Array
    """Whatever else the caller wants of the last trial, over (replicate, note)."""


type Trial = Callable[[Array, Array], Outcome]
"""It takes the amounts and a mask of the replicates that still matter."""


class Found(NamedTuple):
    amount: Array
    last: Outcome
    too_low: Array
    """Where no amount gives as much F."""
    too_high: Array
    """Where there is more F even with none."""
    jumps: Array
    """Where F jumps past the one sought. The amount is just short of that."""


def amount_for(
    trial: Trial,
    fbar: Array,
    guess: Array,
    ample: Array,
    mask: Mask,
    slope: Array | None = None,
    noise: float = 0.0,
) -> Found:
    """F rises with the amount, and is at its highest by `ample`. All arrays are by replicate.

    Under the catch equation the amount is nearly a ratio of two straight lines in F, so each step puts such
    a curve through the last three trials. Where that would leave the bracket, the bracket is halved.
    `slope` is that of F at the guess, if it is known. `noise` is the part of F within which a trial is luck.
    """
    x, searching = np.minimum(guess, ample) * (fbar > 0), np.broadcast_to(mask, len(fbar))
    low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)  # Infinite until a trial has shown them.
    points, last, amount = [(0 * x, 0 * x)], trial(x, searching), x
    met = np.zeros(len(x), bool)
    for attempt in range(60):
        if attempt:
            last = Outcome(*merge_rows_by_mask(searching, trial(x, searching), last))
        f, slack, x = last.fbar, last.enough < x, np.minimum(x, last.enough)
        short, close = f < fbar, np.abs(f - fbar) <= max(_CLOSE, noise) * fbar + 1e-14
        low, high = np.where(short, x, low), np.where(short, high, x)
        points = [(x, f), *points[:2]]
        step = _interpolated(points, fbar)
        if slope is not None and not attempt:
            step = np.where(slope > 0, x + safe_divide(fbar - f, slope), step)
            close = close | (
                (np.abs(f - fbar) <= _CLOSE_ON_A_SLOPE * fbar)
                & (np.abs(step - x) < 1e-4 * x)
                & (slope > 0)
                & ~slack
            )
        inside = (step > np.maximum(low, 0)) & (step < high)

        at_an_end = np.where(short, slack | (x >= ample), x == 0)
        polished = np.where(inside & ~slack & (np.abs(step - x) < 1e-4 * x), step, x)
        amount = np.where(
            searching, np.where(close, polished, np.where(at_an_end, x, np.maximum(low, 0))), amount
        )
        met = np.where(searching, close, met)
        searching = searching & ~(close | at_an_end | (low >= high * (1 - max(_NARROW, noise))))
        if not searching.any():
            break
        # Two trials with one F point to an end of the bracket, and rounding must not choose the path.
        is_clear = (step > low * (1 + _ROUNDING)) & (step < high * (1 - _ROUNDING))
        trusted = inside & is_clear & (attempt < 8 or attempt % 2 == 0)
        x = np.where(searching, np.minimum(np.where(trusted, step, _halved(low, high)), ample), x)

    missed = np.abs(last.fbar - fbar) > max(1e-4, 10 * noise) * fbar + 1e-14
    too_low, too_high = mask & ~met & np.isinf(high), mask & missed & np.isinf(low)
    return Found(amount, last, too_low, too_high, mask & missed & ~too_low & ~too_high)


def _interpolated(points: list[tuple[Array, Array]], fbar: Array) -> Array:
    """By Thiele's formula. With one trial beside the origin, the bend is that of Pope's approximation."""
    with np.errstate(all="ignore"):
        (x1, f1), (x2, f2), *more = points
        if not more:
            return np.asarray(x1 * fbar / f1 * (2 + f1) / (2 + fbar))
        ((x3, f3),) = more
        near, far = (f1 - f2) / (x1 - x2), (f1 - f3) / (x1 - x3)
        return np.asarray(x1 + (fbar - f1) / (near + (fbar - f2) * (far - near) / (f3 - f2)))


def _halved(low: Array, high: Array) -> Array:
    """The middle of the bracket, by ratio where it is wide. A missing end is tried: 0, or far beyond."""
    with np.errstate(invalid="ignore"):
        middle = np.where((low > 0) & (high > 4 * low), np.sqrt(low * high), (low + high) / 2)
        return np.where(
            np.isinf(low), 0.0, np.where(np.isinf(high), np.where(low > 0, 30 * low, np.inf), middle)
        )

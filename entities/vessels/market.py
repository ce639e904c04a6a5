"""A call auction for leases of quota, at one price in each replicate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from limanda.sim.batch import Array

SPREAD = 0.03
"""A vessel bids this part less than quota is worth to it, and asks this part more."""
_DUST = 1e-9


class LeaseDemand(NamedTuple):
    """Over (replicate, vessel)."""

    held: Array
    """What it could lease out."""
    wanted: Array
    """What it could catch in the rest of the period."""
    worth: Array
    """Its profit on a tonne."""
    trip: Array
    """What one trip takes. It does not trade to mend a gap of less than half of that."""


def auction(needs: LeaseDemand) -> tuple[Array, Array]:
    """What each vessel leases in, less out, and the price by replicate.

    Quota goes to the claims that value it most, be they a bid or a holder's own. The price is that of the
    best claim that is not met in full, and so 0 if there is enough for all.
    """
    held, wanted, worth, trip = needs
    wanted = np.where((np.abs(wanted - held) < trip / 2) & (held > trip), held, wanted) * (worth > 0)
    kept, sought, spare = np.minimum(held, wanted), np.maximum(wanted - held, 0), np.maximum(held - wanted, 0)
    amounts = np.concatenate([kept, spare, sought], axis=1)
    # Single precision, so that rounding does not rank vessels that are alike.
    prices = np.concatenate([worth * (1 + SPREAD), 0 * worth, worth * (1 - SPREAD)], axis=1).clip(0)
    order = np.argsort(-prices.astype(np.float32), axis=1, kind="stable")
    claims, supply = np.take_along_axis(amounts, order, 1), held.sum(1, keepdims=True)
    met = np.clip(supply - (claims.cumsum(1) - claims), 0, claims)
    is_short = claims - met > _DUST * supply
    price = np.where(is_short, np.take_along_axis(prices, order, 1), 0).max(1)
    np.put_along_axis(amounts, order, met, 1)
    leased = amounts.reshape(len(held), 3, -1).sum(1) - held
    return leased * (np.abs(leased) > _DUST * supply), price


def deals(leased: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each replicate: sellers, buyers and amounts that come to what each vessel has leased."""
    for own in leased:
        sold, bought = np.maximum(-own, 0).cumsum(), np.maximum(own, 0).cumsum()
        ends = np.sort(np.concatenate([[0], sold, bought])).clip(max=min(sold[-1], bought[-1]))
        amounts = np.diff(ends)
        is_deal = amounts > _DUST * ends[-1]
        middles = (ends[1:] - amounts / 2)[is_deal]
        yield sold.searchsorted(middles), bought.searchsorted(middles), amounts[is_deal]

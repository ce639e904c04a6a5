"""A call auction for leases of quota, at one price in each replicate."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.ground_choice.expected_profit import ExpectedProfit
from limanda.entities.vessels.state import IndividualQuota, TripEndReason, TripStage
from limanda.sim.batch import Array, safe_divide

BID_ASK_MARGIN = 0.03
"""A vessel bids this part less than quota is worth to it, and asks this part more."""
_RELATIVE_TOLERANCE = 1e-9


class LeaseDemand(NamedTuple):
    """Over (replicate, vessel)."""

    available: Array
    """What it could lease out."""
    wanted: Array
    """What it could catch in the rest of the period."""
    profit_per_tonne: Array
    """Its profit on a tonne."""
    catch_per_trip: Array
    """What one trip takes. It does not trade to mend a gap of less than half of that."""


def run_auction(needs: LeaseDemand) -> tuple[Array, Array]:
    """What each vessel leases in, less out, and the price by replicate.

    Quota goes to the claims that value it most, be they a bid or a holder's own. The price is that of the
    best claim that is not met in full, and so 0 if there is enough for all.
    """
    held, wanted, worth, trip = needs
    wanted = np.where((np.abs(wanted - held) < trip / 2) & (held > trip), held, wanted) * (worth > 0)
    kept, sought, spare = np.minimum(held, wanted), np.maximum(wanted - held, 0), np.maximum(held - wanted, 0)
    amounts = np.concatenate([kept, spare, sought], axis=1)
    # Single precision, so that rounding does not rank vessels that are alike.
    prices = np.concatenate(
        [worth * (1 + BID_ASK_MARGIN), 0 * worth, worth * (1 - BID_ASK_MARGIN)], axis=1
    ).clip(0)
    order = np.argsort(-prices.astype(np.float32), axis=1, kind="stable")
    claims, supply = np.take_along_axis(amounts, order, 1), held.sum(1, keepdims=True)
    met = np.clip(supply - (claims.cumsum(1) - claims), 0, claims)
    is_short = claims - met > _RELATIVE_TOLERANCE * supply
    price = np.where(is_short, np.take_along_axis(prices, order, 1), 0).max(1)
    np.put_along_axis(amounts, order, met, 1)
    leased = amounts.reshape(len(held), 3, -1).sum(1) - held
    return leased * (np.abs(leased) > _RELATIVE_TOLERANCE * supply), price


def match_trades(leased: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each replicate: sellers, buyers and amounts that come to what each vessel has leased."""
    for own in leased:
        sold, bought = np.maximum(-own, 0).cumsum(), np.maximum(own, 0).cumsum()
        ends = np.sort(np.concatenate([[0], sold, bought])).clip(max=min(sold[-1], bought[-1]))
        amounts = np.diff(ends)
        is_deal = amounts > _RELATIVE_TOLERANCE * ends[-1]
        middles = (ends[1:] - amounts / 2)[is_deal]
        yield sold.searchsorted(middles), bought.searchsorted(middles), amounts[is_deal]


_VALUATION_LEARNING_RATE = 0.15
"""In its opinion, at each market."""


def estimate_lease_demand(
    fleet_vessels: FleetVessels, holding: IndividualQuota, boats: Array, now: Array, days_left: Array
) -> LeaseDemand:
    """Of some boats over (replicate, vessel), at each replicate's time. One that knows no ground sits out.

    It goes by the paying grounds where it and its friends fished last, as its best would promise too much.
    It offers all its quota if it is tied up, its fleet is stopped, or it knows of no ground to use it on.
    """
    some, state, knowledge = boats.ravel(), fleet_vessels.state, fleet_vessels.ground_memory
    knowledge.merge_latest_observations(some)
    expected_profit = ExpectedProfit.for_vessels(fleet_vessels, some, as_a_rule=True)
    used, sources = expected_profit.quota_used[holding], np.column_stack([some, knowledge.friends_of(some)])
    is_usable = expected_profit.is_open & expected_profit.is_possible
    scores = np.where(is_usable & (used > 0), expected_profit.profit / expected_profit.cycle_days, -np.inf)
    best = scores.max(1, keepdims=True)
    weights = (expected_profit.areas[:, None] == knowledge.last_area[sources][..., None]).sum(1)
    weights = weights * (scores >= 0)
    weights = np.where(weights.any(1, keepdims=True), weights, (scores == best) & (scores > -np.inf))

    def mean(values: Array) -> Array:
        return safe_divide((values * weights).sum(1), weights.sum(1))

    trip, length, has_use = mean(used), mean(expected_profit.cycle_days), np.asarray(weights.any(1))
    news = (
        safe_divide(
            mean(expected_profit.profit - expected_profit.quota_opportunity_cost(some, apart_from=holding)),
            trip,
        ),
        safe_divide(trip, length),
    )
    before = fleet_vessels.exploration.quota_valuation[some, holding.stock_index].T
    opinion = np.where(np.isnan(before), news, before + _VALUATION_LEARNING_RATE * (news - before))
    fleet_vessels.exploration.quota_valuation[some, holding.stock_index] = np.where(
        has_use, opinion, np.nan
    ).T
    worth, a_day = opinion * has_use

    # A vessel that is out keeps enough to finish its trip.
    done = safe_divide(now.repeat(boats.shape[1]) - state.departure_time[some], length)
    left = holding.remaining(some)
    kept = np.minimum(left, trip * np.clip(1 - done, 0, 1) * (state.stage[some] == TripStage.out))
    wanted = np.maximum(a_day * days_left.repeat(boats.shape[1]) - kept, 0) * ~state.is_tied_up[some]
    for days, end in fleet_vessels.days_limits.days_left(some, np.zeros(len(some))):
        each_trip = mean(
            expected_profit.days_at_sea if end == TripEndReason.days_at_sea else expected_profit.days_fishing
        )
        wanted = np.minimum(wanted, np.clip(days, 0, 1e9) * safe_divide(trip, each_trip))
    for other in (
        each
        for each in fleet_vessels.individual_quotas
        if _is_choke_quota(each, fleet_vessels) and each is not holding
    ):
        trips = safe_divide(
            other.remaining(some).clip(max=1e18), mean(expected_profit.quota_used[other]), 1e18
        )
        wanted = np.minimum(wanted, np.maximum(trips * trip - kept, 0))
    is_useless = fleet_vessels.is_stopped(some) | ~(used * expected_profit.is_possible).any(1)
    has_no_use = (expected_profit.areas != NO_INDEX).any(1) & is_useless
    trades = has_use | has_no_use | state.is_tied_up[some]
    return LeaseDemand(
        *(np.reshape(each * trades, boats.shape) for each in (left - kept, wanted, worth, trip))
    )


def _is_choke_quota(holding: IndividualQuota, fleet_vessels: FleetVessels) -> bool:
    """Whether it stops a vessel, which cannot lease more of it."""
    return holding.sub_quota.stops_fleet(fleet_vessels.fleet) and not holding.sub_quota.spec.terms.tradable

"""The market in which vessels lease quota to each other: a call auction, with one price in each replicate.

`estimate_lease_demand` works out what quota is worth to each vessel and how much the vessel could use.
`run_auction` finds who ends up with the quota, and the price. `match_trades` pairs sellers with buyers for
the log. `ITQSystem` calls all three each Monday. Under a quota in numbers, read "a thousand fish" for "a
tonne". See `limanda.entities.vessels.state` for vessel indices and times.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.ground_choice.expected_profit import ExpectedProfit
from limanda.entities.vessels.state import IndividualQuota, TripEndReason, TripStage
from limanda.sim.batch import Array, ByReplicate, as_array, safe_divide

BID_ASK_MARGIN = 0.03
"""A vessel bids this fraction less than quota is worth to it, and asks this fraction more."""
_RELATIVE_TOLERANCE = 1e-9
"""An amount that is less than this fraction of the total is only rounding."""


class LeaseDemand(NamedTuple):
    """What each vessel brings to an auction. Arrays are over (replicate, vessel)."""

    available: Array
    """The tonnes of quota that the vessel could lease out."""
    wanted: Array
    """The tonnes that the vessel could catch in the rest of the quota's period."""
    profit_per_tonne: Array
    """What a tonne of quota is worth to the vessel."""
    catch_per_trip: Array
    """The tonnes that one trip takes. A vessel does not trade to close a gap of less than half of that."""


def run_auction(demand: LeaseDemand) -> tuple[Array, ByReplicate]:
    """Clear the market, and return the tonnes leased, over (replicate, vessel), and the price of a tonne.

    The tonnes are positive for a vessel that leases in, and negative for one that leases out.

    All available quota is pooled, and each vessel makes three claims on the pool. It claims what it holds and
    wants at its asking price, what it holds but cannot use at 0, and what more it wants at its bid. The
    claims are met from the highest price down. Everyone pays the price of the best claim that is not met in
    full, which is 0 if there is enough for all.
    """
    held, wanted, worth, catch_per_trip = demand
    is_near_enough = (np.abs(wanted - held) < catch_per_trip / 2) & (held > catch_per_trip)
    wanted = np.where(is_near_enough, held, wanted) * (worth > 0)
    to_keep = np.minimum(held, wanted)
    spare = np.maximum(held - wanted, 0)
    to_buy = np.maximum(wanted - held, 0)
    amounts = np.concatenate([to_keep, spare, to_buy], axis=1)
    ask, bid = worth * (1 + BID_ASK_MARGIN), worth * (1 - BID_ASK_MARGIN)
    prices = np.concatenate([ask, 0 * worth, bid], axis=1).clip(0)

    # Prices are ranked in single precision, so that rounding does not decide between vessels that are alike.
    order = np.argsort(-prices.astype(np.float32), axis=1, kind="stable")
    claims = np.take_along_axis(amounts, order, 1)
    supply = held.sum(1, keepdims=True)
    higher_claims = claims.cumsum(1) - claims
    granted = np.clip(supply - higher_claims, 0, claims)
    is_unmet = claims - granted > _RELATIVE_TOLERANCE * supply
    price = np.where(is_unmet, np.take_along_axis(prices, order, 1), 0).max(1)

    # Put what was granted back in the vessels' order, and add up each vessel's three claims.
    np.put_along_axis(amounts, order, granted, 1)
    leased = amounts.reshape(len(held), 3, -1).sum(1) - held
    return leased * (np.abs(leased) > _RELATIVE_TOLERANCE * supply), price


def match_trades(leased: Array) -> Iterator[tuple[Array, Array, Array]]:
    """For each replicate, yield the sellers, buyers and tonnes of trades that add up to the net leases.

    The sellers' amounts are laid end to end, and so are the buyers'. Each overlap of a seller with a buyer is
    a trade. So if `leased` is `[-3, 1, 2]`, vessel 0 leases 1 t to vessel 1 and 2 t to vessel 2.
    """
    for net_leases in leased:
        sold = np.maximum(-net_leases, 0).cumsum()
        bought = np.maximum(net_leases, 0).cumsum()
        edges = np.sort(np.concatenate([[0], sold, bought])).clip(max=min(sold[-1], bought[-1]))
        amounts = np.diff(edges)
        is_trade = amounts > _RELATIVE_TOLERANCE * edges[-1]
        middles = (edges[1:] - amounts / 2)[is_trade]
        yield sold.searchsorted(middles), bought.searchsorted(middles), amounts[is_trade]


_VALUATION_LEARNING_RATE = 0.15
"""At each auction, a vessel's valuation moves this fraction of the way towards its latest estimate."""


def estimate_lease_demand(
    fleet_vessels: FleetVessels, quota: IndividualQuota, index_table: Array, now: Array, days_left: Array
) -> LeaseDemand:
    """Work out what quota is worth to each vessel of a fleet, and how much of it the vessel could use.

    A vessel goes by the profitable grounds where it and its friends fished last, because its best ground
    would promise too much. It offers all its quota if it is tied up, if its fleet is stopped, or if the
    quota is of no use on any ground that it knows. A vessel that knows no ground at all does not trade,
    unless it is tied up. This call also updates each vessel's memory and its running valuation.

    Parameters
    ----------
    fleet_vessels, quota
        The fleet's vessels, and their shares of the quota that is auctioned.
    index_table
        The indices of the vessels, over (replicate, vessel), for the replicates that hold an auction.
    now, days_left
        For each of those replicates, the time and the days that are left in the quota's period.
    """
    indices, vessel_count = index_table.ravel(), index_table.shape[1]
    state, memory = fleet_vessels.state, fleet_vessels.ground_memory
    memory.merge_latest_observations(indices)
    expected = ExpectedProfit.for_vessels(fleet_vessels, indices, typical_trip=True)
    quota_used = expected.quota_used[quota]

    # Each profitable ground is weighted by how many of the vessel and its friends fished there last.
    # If that leaves no ground, the vessel's best ground takes all the weight.
    is_usable = expected.is_open & expected.is_possible & (quota_used > 0)
    scores = np.where(is_usable, expected.profit / expected.cycle_days, -np.inf)
    is_best = (scores == scores.max(1, keepdims=True)) & (scores > -np.inf)
    last_grounds = memory.last_area[np.column_stack([indices, memory.friends_of(indices)])]
    visits = (expected.areas[:, None] == last_grounds[..., None]).sum(1)
    profitable_visits = visits * (scores >= 0)
    weights = np.where(profitable_visits.any(1, keepdims=True), profitable_visits, is_best)
    has_use = as_array(weights.any(1))

    def mean_over_grounds(values: Array) -> Array:
        return safe_divide((values * weights).sum(1), weights.sum(1))

    # The vessel revises its estimates of its profit on a tonne and its tonnes a day.
    catch_per_trip = mean_over_grounds(quota_used)
    cycle_days = mean_over_grounds(expected.cycle_days)
    other_quota_cost = expected.quota_opportunity_cost(indices, apart_from=quota)
    profit_per_trip = mean_over_grounds(expected.profit - other_quota_cost)
    latest = np.array([safe_divide(profit_per_trip, catch_per_trip), safe_divide(catch_per_trip, cycle_days)])
    valuations = fleet_vessels.exploration.quota_valuation
    earlier = valuations[indices, quota.stock_index].T
    revised = np.where(np.isnan(earlier), latest, earlier + _VALUATION_LEARNING_RATE * (latest - earlier))
    valuations[indices, quota.stock_index] = np.where(has_use, revised, np.nan).T
    profit_per_tonne, tonnes_per_day = revised * has_use

    # A vessel that is out holds back enough quota to finish its trip.
    fraction_done = safe_divide(now.repeat(vessel_count) - state.departure_time[indices], cycle_days)
    is_out = state.stage[indices] == TripStage.out
    remaining = quota.remaining(indices)
    reserved = np.minimum(remaining, catch_per_trip * np.clip(1 - fraction_done, 0, 1) * is_out)

    # It wants what it could catch in the rest of the period, within its days and the quota it cannot lease.
    # The large numbers stand in for infinity, which would give NaN if it were multiplied by 0.
    is_tied_up = state.is_tied_up[indices]
    wanted = np.maximum(tonnes_per_day * days_left.repeat(vessel_count) - reserved, 0) * ~is_tied_up
    for days, reason in fleet_vessels.days_limits.days_left(indices, np.zeros(len(indices))):
        counted_days = expected.days_at_sea if reason == TripEndReason.days_at_sea else expected.days_fishing
        tonnes_per_counted_day = safe_divide(catch_per_trip, mean_over_grounds(counted_days))
        wanted = np.minimum(wanted, np.clip(days, 0, 1e9) * tonnes_per_counted_day)
    for other in fleet_vessels.individual_quotas:
        if other is not quota and _is_choke_quota(other, fleet_vessels):
            other_per_trip = mean_over_grounds(expected.quota_used[other])
            trips_left = safe_divide(other.remaining(indices).clip(max=1e18), other_per_trip, 1e18)
            wanted = np.minimum(wanted, np.maximum(trips_left * catch_per_trip - reserved, 0))

    knows_a_ground = (expected.areas != NO_INDEX).any(1)
    is_useless = fleet_vessels.is_stopped(indices) | ~(quota_used * expected.is_possible).any(1)
    takes_part = has_use | (knows_a_ground & is_useless) | is_tied_up

    def for_participants(values: Array) -> Array:
        return np.reshape(values * takes_part, index_table.shape)

    return LeaseDemand(
        available=for_participants(remaining - reserved),
        wanted=for_participants(wanted),
        profit_per_tonne=for_participants(profit_per_tonne),
        catch_per_trip=for_participants(catch_per_trip),
    )


def _is_choke_quota(quota: IndividualQuota, fleet_vessels: FleetVessels) -> bool:
    """Return whether a quota stops a vessel once it is taken, with no way for the vessel to lease more."""
    return quota.sub_quota.stops_fleet(fleet_vessels.fleet) and not quota.sub_quota.spec.terms.tradable

"""What quota is worth to each vessel, and how much of it the vessel could use."""

import numpy as np

from limanda.entities.behaviour.dilemma import NONE
from limanda.entities.vessels.appraisal import ExpectedProfit
from limanda.entities.vessels.boats import Stage, TripEndReason
from limanda.entities.vessels.flotilla import FleetVessels
from limanda.entities.vessels.holding import IndividualQuota
from limanda.entities.vessels.market import LeaseDemand
from limanda.sim.batch import Array, ratio

_WEIGHT_OF_NEWS = 0.15
"""In its opinion, at each market."""


def needs_of(
    flotilla: FleetVessels, holding: IndividualQuota, boats: Array, now: Array, days_left: Array
) -> LeaseDemand:
    """Of some boats over (replicate, vessel), at each replicate's time. One that knows no ground sits out.

    It goes by the paying grounds where it and its friends fished last, as its best would promise too much.
    It offers all its quota if it is tied up, its fleet is stopped, or it knows of no ground to use it on.
    """
    some, state, knowledge = boats.ravel(), flotilla.boats, flotilla.knowledge
    knowledge.take_in(some)
    appraisal = ExpectedProfit.of(flotilla, some, as_a_rule=True)
    used, sources = appraisal.quota_used[holding], np.column_stack([some, knowledge.friends_of(some)])
    is_usable = appraisal.is_open & appraisal.is_possible
    scores = np.where(is_usable & (used > 0), appraisal.profit / appraisal.days, -np.inf)
    best = scores.max(1, keepdims=True)
    weights = (appraisal.areas[:, None] == knowledge.last_area[sources][..., None]).sum(1)
    weights = weights * (scores >= 0)
    weights = np.where(weights.any(1, keepdims=True), weights, (scores == best) & (scores > -np.inf))

    def mean(values: Array) -> Array:
        return ratio((values * weights).sum(1), weights.sum(1))

    trip, length, has_use = mean(used), mean(appraisal.days), np.asarray(weights.any(1))
    news = ratio(mean(appraisal.profit - appraisal.rent(some, apart_from=holding)), trip), ratio(trip, length)
    before = flotilla.moods.opinion[some, holding.stock].T
    opinion = np.where(np.isnan(before), news, before + _WEIGHT_OF_NEWS * (news - before))
    flotilla.moods.opinion[some, holding.stock] = np.where(has_use, opinion, np.nan).T
    worth, a_day = opinion * has_use

    # A vessel that is out keeps enough to finish its trip.
    done = ratio(now.repeat(boats.shape[1]) - state.departed[some], length)
    left = holding.left(some)
    kept = np.minimum(left, trip * np.clip(1 - done, 0, 1) * (state.stage[some] == Stage.out))
    wanted = np.maximum(a_day * days_left.repeat(boats.shape[1]) - kept, 0) * ~state.is_tied[some]
    for days, end in flotilla.rations.left(some, np.zeros(len(some))):
        each_trip = mean(
            appraisal.days_at_sea if end == TripEndReason.days_at_sea else appraisal.days_fishing
        )
        wanted = np.minimum(wanted, np.clip(days, 0, 1e9) * ratio(trip, each_trip))
    for other in (each for each in flotilla.holdings if _is_a_choke(each, flotilla) and each is not holding):
        trips = ratio(other.left(some).clip(max=1e18), mean(appraisal.quota_used[other]), 1e18)
        wanted = np.minimum(wanted, np.maximum(trips * trip - kept, 0))
    is_useless = flotilla.is_stopped(some) | ~(used * appraisal.is_possible).any(1)
    has_no_use = (appraisal.areas != NONE).any(1) & is_useless
    trades = has_use | has_no_use | state.is_tied[some]
    return LeaseDemand(
        *(np.reshape(each * trades, boats.shape) for each in (left - kept, wanted, worth, trip))
    )


def _is_a_choke(holding: IndividualQuota, flotilla: FleetVessels) -> bool:
    """Whether it stops a vessel, which cannot lease more of it."""
    return holding.allotment.stops(flotilla.fleet) and not holding.allotment.grant.terms.tradable

"""Individual quotas, and individual transferable quotas (ITQs): their allocation, leasing and settlement.

A quota with `by_vessel` gives each vessel a share of its own. `ITQSystem` makes an `IndividualQuota` for each
fleet under such a quota, holds the auctions of `lease_market.py` if the quota is `tradable`, and logs each
vessel's account when the period ends. See `limanda.entities.vessels.state` for vessel indices and times, and
`limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import QuotaLeased, VesselQuotaSettled
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.quotas.terms import QuotaTerms, vessel_shares_by_fleet
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.lease_market import (
    LeaseDemand,
    estimate_lease_demand,
    match_trades,
    run_auction,
)
from limanda.entities.vessels.state import IndividualQuota
from limanda.sim.batch import Array, ByReplicate, Mask, as_array, as_column, safe_divide
from limanda.sim.clock import to_date
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.ragged_events import post_ragged_events

_NON_BINDING_MARGIN = 1.1
"""A quota is taken not to bind if every vessel's share is at least this many times its catch."""


@define(eq=False)
class ITQSystem:
    """Shares out the quotas that are by vessel, holds their lease auctions, and settles them.

    A sub-quota is one part of a quota, such as the part of one fleet, area or quarter. A vessel's own quota
    is its share of all that a sub-quota allows, including amounts that are carried over or may be borrowed.

    If the quota is revised within its period, what each vessel has taken and leased still stands. Catch from
    before the quota was first split by vessel is charged to all vessels by their shares.
    """

    engine: Engine
    quotas: Quotas
    vessels_by_fleet: Mapping[str, FleetVessels]
    _individual_quotas: dict[SubQuota, dict[str, IndividualQuota]] = field(factory=dict, init=False)
    """The vessels' shares of each sub-quota that is still in force, by the name of their fleet."""
    _awaits_first_market: Mask = field(default=np.zeros(1, bool), init=False)
    """The replicates in which a quota has been shared out but has not yet had an auction."""

    def sync_with_quotas(self) -> None:
        """Share out the sub-quotas that have just begun or renewed, and settle those that have ended."""
        earlier = dict(self._individual_quotas)
        for sub_quota in self.quotas.sub_quotas:
            if sub_quota not in earlier and sub_quota.spec.terms.by_vessel is not None:
                period = _period_key(sub_quota)
                revised = [by_fleet for old, by_fleet in earlier.items() if _period_key(old) == period]
                self._allocate_to_vessels(sub_quota, revised)
        self.settle(everything=False)

    def settle(self, *, everything: bool) -> None:
        """Close and log the vessels' accounts wherever their sub-quota has ended.

        With `everything`, as at the end of a run, all accounts are closed.
        """
        for sub_quota, by_fleet in sorted(
            self._individual_quotas.items(), key=lambda item: _sort_key(item[0])
        ):
            for name, quota in by_fleet.items():
                is_in_force = quota.repeat_per_vessel(sub_quota.limit.mask)
                has_ended = quota.is_active & (everything | ~is_in_force)
                self._log_settlement(name, quota, np.flatnonzero(has_ended))
                self.vessels_by_fleet[name].state.was_kept_in_port |= has_ended & (quota.remaining() <= 0)
                quota.is_active &= ~has_ended
            if not any(quota.is_active.any() for quota in by_fleet.values()):
                for name, quota in self._individual_quotas.pop(sub_quota).items():
                    self.vessels_by_fleet[name].individual_quotas.remove(quota)

    def trade(self, mask: Mask, now: ByReplicate, *, is_market_day: bool) -> None:
        """Auction leases of each tradable quota, if it is Monday or a quota has just been set."""
        is_due = mask & (self._awaits_first_market | is_market_day)
        self._awaits_first_market = self._awaits_first_market & ~mask
        for sub_quota in sorted(self._individual_quotas, key=_sort_key):
            if sub_quota.spec.terms.tradable:
                rows = np.flatnonzero(is_due & sub_quota.limit.mask)
                if rows.size:
                    self._run_market(sub_quota, rows, now[rows])

    def non_binding_amount(self, sub_quota: SubQuota) -> ByReplicate:
        """Return the amount of a sub-quota at which no vessel would have come near the end of its share.

        A manager's forecast asks for this, because a quota by vessel can bind before its total is taken.
        """
        highest_uptake = np.zeros(1)
        for quota in self._individual_quotas.get(sub_quota, {}).values():
            # A vessel that has leased out all of its share counts as having used it up.
            uptake = safe_divide(quota.taken, quota.allowed + quota.leased, 1.0 * (quota.allowed > 0))
            highest_uptake = np.maximum(highest_uptake, quota.by_replicate_and_vessel(uptake).max(1))
        return as_array(_NON_BINDING_MARGIN * highest_uptake * sub_quota.limit.amount)

    def _allocate_to_vessels(
        self, sub_quota: SubQuota, revised: Sequence[Mapping[str, IndividualQuota]]
    ) -> None:
        """Give the vessels their shares of a new sub-quota.

        `revised` has the shares, by fleet, of any earlier sub-quotas for the same catch and period. The new
        shares take over from those.
        """
        limit = sub_quota.limit
        fleets = [vessels for vessels in self.vessels_by_fleet.values() if vessels.fleet in limit.fleets]
        shares = _vessel_shares(sub_quota.spec.terms, fleets)
        self._awaits_first_market = self._awaits_first_market | limit.mask
        for fleet_vessels in fleets:
            state, name = fleet_vessels.state, fleet_vessels.name
            shape = state.replicate_count, state.vessel_count
            quota = IndividualQuota(
                replicate_count=state.replicate_count,
                vessel_count=state.vessel_count,
                sub_quota=sub_quota,
                stock_index=fleet_vessels.stocks.index(limit.stock),
                is_active=state.repeat_per_vessel(limit.mask),
                allowed=np.broadcast_to(as_column(limit.amount) * shares[name], shape).flatten(),
                taken=np.broadcast_to(as_column(limit.taken) * shares[name], shape).flatten(),
            )
            for by_fleet in revised:
                old = by_fleet[name]
                takes_over = old.is_active & quota.is_active
                for new_values, old_values in zip(
                    quota.arrays_kept_on_revision, old.arrays_kept_on_revision, strict=True
                ):
                    new_values[takes_over] = old_values[takes_over]
                old.is_active &= ~takes_over
            self._individual_quotas.setdefault(sub_quota, {})[name] = quota
            fleet_vessels.individual_quotas.append(quota)

    def _run_market(self, sub_quota: SubQuota, rows: Array, now: Array) -> None:
        """Hold one auction for a sub-quota in each of some replicates, and book and log the leases.

        `now` is the time in each of `rows`. The vessels of all fleets under the sub-quota bid in the same
        auction, so their arrays are joined into one over (replicate, bidder).
        """
        by_fleet = self._individual_quotas[sub_quota]
        period_end = to_date(sub_quota.account.period.stop)
        days_left = (period_end - to_date(self.engine.start)).days - now
        indices_by_fleet = {
            name: rows[:, None] * quota.vessel_count + np.arange(quota.vessel_count)
            for name, quota in by_fleet.items()
        }
        demands = [
            estimate_lease_demand(self.vessels_by_fleet[name], quota, indices_by_fleet[name], now, days_left)
            for name, quota in by_fleet.items()
        ]
        joined = [np.concatenate(fleet_values, axis=1) for fleet_values in zip(*demands, strict=True)]
        leased, price = run_auction(LeaseDemand(*joined))

        vessel_counts = [quota.vessel_count for quota in by_fleet.values()]
        leased_by_fleet = np.hsplit(leased, np.cumsum(vessel_counts)[:-1])
        for (name, quota), fleet_leased in zip(by_fleet.items(), leased_by_fleet, strict=True):
            indices, state = indices_by_fleet[name], self.vessels_by_fleet[name].state
            quota.leased[indices] += fleet_leased
            last_price = quota.lease_price[indices[:, 0]]
            quota.lease_price[indices] = np.where(leased.any(1), price, last_price)[:, None]
            state.lease_income[indices, quota.stock_index] -= fleet_leased * price[:, None]

        if self.engine.is_event_needed(QuotaLeased):
            trades = list(match_trades(leased))
            sellers, buyers, tonnes = map(np.concatenate, zip(*trades, strict=True))
            trade_counts = [len(amounts) for _, _, amounts in trades]
            trade_rows = rows.repeat(trade_counts)
            fleet_of_bidder = np.repeat(list(by_fleet), vessel_counts)
            number_of_bidder = np.concatenate([np.arange(count) for count in vessel_counts])
            post_ragged_events(
                self.engine,
                QuotaLeased,
                trade_rows,
                _causes_for_rows(sub_quota.quota_set_event, trade_rows),
                entity=sub_quota.limit.stock,
                stock=sub_quota.limit.stock,
                seller_fleet=fleet_of_bidder[sellers],
                seller=number_of_bidder[sellers],
                buyer_fleet=fleet_of_bidder[buyers],
                buyer=number_of_bidder[buyers],
                tonnes=tonnes,
                price=price.repeat(trade_counts),
            )

    def _log_settlement(self, fleet: str, quota: IndividualQuota, indices: Array) -> None:
        """Log a `VesselQuotaSettled` for each of some vessels."""
        sub_quota = quota.sub_quota
        rows = indices // quota.vessel_count
        allowed, leased, taken = quota.allowed[indices], quota.leased[indices], quota.taken[indices]
        excess = taken - allowed - leased
        exceeds_rounding = excess > 1e-8 * (allowed + taken)
        post_ragged_events(
            self.engine,
            VesselQuotaSettled,
            rows,
            _causes_for_rows(sub_quota.quota_set_event, rows),
            entity=fleet,
            vessel=indices % quota.vessel_count,
            stock=sub_quota.limit.stock,
            year=sub_quota.account.period.year,
            unit=sub_quota.unit,
            allowed=allowed,
            leased=leased,
            taken=taken,
            excess=excess * exceeds_rounding,
        )


def _vessel_shares(terms: QuotaTerms, fleets: Sequence[FleetVessels]) -> dict[str, Array]:
    """Return each vessel's share of a sub-quota, by fleet. The shares add up to 1 over the given fleets."""
    shares = vessel_shares_by_fleet(terms, (fleet_vessels.name for fleet_vessels in fleets))
    weights = {}
    for fleet_vessels in fleets:
        name, count = fleet_vessels.name, fleet_vessels.state.vessel_count
        setting = shares[name]
        if isinstance(setting, tuple):
            weights[name] = np.array(setting)
        else:
            weights[name] = np.full(count, 1.0 if setting == "equal" else setting / count)
    total = sum(fleet_weights.sum() for fleet_weights in weights.values())
    return {name: safe_divide(fleet_weights, total) for name, fleet_weights in weights.items()}


def _causes_for_rows(cause: Cause, rows: Array) -> Array:
    """Return a cause for each of some replicate rows, from one cause for all or one for each replicate."""
    return np.take(cause, rows, mode="wrap")


def _period_key(sub_quota: SubQuota) -> Hashable:
    """Return a key that is equal for sub-quotas that count the same catch, as a revision and its original."""
    account = sub_quota.account
    return sub_quota.spec.scope, account.fleet, account.area, account.period.start, sub_quota.limit.counts


def _sort_key(sub_quota: SubQuota) -> tuple[object, ...]:
    """Return a key that puts sub-quotas in the same order in a batch as in any one replicate run alone."""
    account = sub_quota.account
    return sub_quota.spec.scope, account.period.start, account.fleet or "", account.area or ""

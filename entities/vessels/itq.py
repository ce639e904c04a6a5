"""Shares out the quotas that are by vessel, holds their markets, and settles them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import QuotaLeased, VesselQuotaSettled
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.lease_market import (
    LeaseDemand,
    estimate_lease_demand,
    match_trades,
    run_auction,
)
from limanda.entities.vessels.state import IndividualQuota
from limanda.sim.batch import Array, Mask, as_column, safe_divide
from limanda.sim.clock import to_date
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.ragged_events import post_ragged_events

_NON_BINDING_MARGIN = 1.1


@define(eq=False)
class ITQSystem:
    """A vessel's quota is its share of all that one part of a quota allows, carried and borrowed amounts too.

    If that is revised within its period, what each has taken and leased stands. What was caught before it
    first came to be by vessel is charged to all by their shares.
    """

    engine: Engine
    quotas: Quotas
    vessels_by_fleet: Mapping[str, FleetVessels]
    _individual_quotas: dict[SubQuota, dict[str, IndividualQuota]] = field(factory=dict, init=False)
    _awaits_first_market: Array = field(default=np.zeros(1, bool), init=False)
    """The replicates in which some have had no market yet."""

    def sync_with_quotas(self) -> None:
        """Quotas have begun, renewed or ended."""
        earlier = dict(self._individual_quotas)
        for each in self.quotas.sub_quotas:
            if each not in earlier and each.spec.terms.by_vessel is not None:
                self._allocate_to_vessels(
                    each, [held for old, held in earlier.items() if _period_key(old) == _period_key(each)]
                )
        self.settle(everything=False)

    def settle(self, *, everything: bool) -> None:
        for sub_quota, holdings in sorted(
            self._individual_quotas.items(), key=lambda each: _sort_key(each[0])
        ):
            for name, holding in holdings.items():
                ended = holding.is_active & (everything | ~holding.repeat_per_vessel(sub_quota.limit.mask))
                self._log_settlement(name, holding, np.flatnonzero(ended))
                self.vessels_by_fleet[name].state.was_kept_in_port |= ended & (holding.remaining() <= 0)
                holding.is_active &= ~ended
            if not any(each.is_active.any() for each in holdings.values()):
                for name, holding in self._individual_quotas.pop(sub_quota).items():
                    self.vessels_by_fleet[name].individual_quotas.remove(holding)

    def trade(self, mask: Mask, now: Array, *, is_market_day: bool) -> None:
        """There is a market each Monday, and as soon as a quota is set."""
        due, self._awaits_first_market = (
            mask & (self._awaits_first_market | is_market_day),
            self._awaits_first_market & ~mask,
        )
        for sub_quota in sorted(self._individual_quotas, key=_sort_key):
            if sub_quota.spec.terms.tradable and (rows := np.flatnonzero(due & sub_quota.limit.mask)).size:
                self._run_market(sub_quota, rows, now[rows])

    def non_binding_amount(self, sub_quota: SubQuota) -> Array:
        """The amount of it at which no vessel would have come near the end of its own, by replicate."""
        uptake = np.zeros(1)
        for each in self._individual_quotas.get(sub_quota, {}).values():
            parts = safe_divide(each.taken, each.allowed + each.leased, 1.0 * (each.allowed > 0))
            uptake = np.maximum(uptake, each.by_replicate_and_vessel(parts).max(1))
        return np.asarray(_NON_BINDING_MARGIN * uptake * sub_quota.limit.amount)

    def _allocate_to_vessels(
        self, sub_quota: SubQuota, revised: Sequence[Mapping[str, IndividualQuota]]
    ) -> None:
        limit = sub_quota.limit
        vessels_by_fleet = [
            each for name, each in self.vessels_by_fleet.items() if each.fleet in limit.fleets
        ]
        shares = _vessel_shares(sub_quota.spec.terms.by_vessel, vessels_by_fleet)
        self._awaits_first_market = self._awaits_first_market | limit.mask
        for fleet_vessels in vessels_by_fleet:
            boats, name = fleet_vessels.state, fleet_vessels.name
            allowed, taken = (
                np.broadcast_to(
                    as_column(each) * shares[name], (boats.replicate_count, boats.vessel_count)
                ).flatten()
                for each in (limit.amount, limit.taken)
            )
            stock, holds = fleet_vessels.stocks.index(limit.stock), boats.repeat_per_vessel(limit.mask)
            holding = IndividualQuota(
                boats.replicate_count, boats.vessel_count, sub_quota, stock, holds, allowed, taken
            )
            for old in (each[name] for each in revised):
                passes = old.is_active & holds
                for amounts, theirs in zip(
                    holding.arrays_kept_on_revision, old.arrays_kept_on_revision, strict=True
                ):
                    amounts[passes] = theirs[passes]
                old.is_active &= ~passes
            self._individual_quotas.setdefault(sub_quota, {})[name] = holding
            fleet_vessels.individual_quotas.append(holding)

    def _run_market(self, sub_quota: SubQuota, rows: Array, now: Array) -> None:
        holdings, end = self._individual_quotas[sub_quota], sub_quota.account.period.stop
        days = (to_date(end) - to_date(self.engine.start)).days - now
        boats = {
            name: rows[:, None] * it.vessel_count + np.arange(it.vessel_count)
            for name, it in holdings.items()
        }
        needs = (
            estimate_lease_demand(self.vessels_by_fleet[name], it, boats[name], now, days)
            for name, it in holdings.items()
        )
        leased, price = run_auction(
            LeaseDemand(*(np.concatenate(each, axis=1) for each in zip(*needs, strict=True)))
        )
        ends = np.cumsum([each.vessel_count for each in holdings.values()])
        for (name, holding), own in zip(holdings.items(), np.hsplit(leased, ends[:-1]), strict=True):
            holding.leased[boats[name]] += own
            holding.lease_price[boats[name]] = np.where(
                leased.any(1), price, holding.lease_price[boats[name][:, 0]]
            )[:, None]
            self.vessels_by_fleet[name].state.lease_income[boats[name], holding.stock_index] -= (
                own * price[:, None]
            )
        if self.engine.is_event_needed(QuotaLeased):
            found = list(match_trades(leased))
            sellers, buyers, tonnes = map(np.concatenate, zip(*found, strict=True))
            counts = [len(each[0]) for each in found]
            fleets = np.repeat(list(holdings), np.diff(ends, prepend=0))
            numbers = np.concatenate([np.arange(each.vessel_count) for each in holdings.values()])
            post_ragged_events(
                self.engine,
                QuotaLeased,
                rows.repeat(counts),
                _causes_for_rows(sub_quota.quota_set_event, rows.repeat(counts)),
                entity=sub_quota.limit.stock,
                stock=sub_quota.limit.stock,
                seller_fleet=fleets[sellers],
                seller=numbers[sellers],
                buyer_fleet=fleets[buyers],
                buyer=numbers[buyers],
                tonnes=tonnes,
                price=price.repeat(counts),
            )

    def _log_settlement(self, fleet: str, holding: IndividualQuota, boats: Array) -> None:
        sub_quota = holding.sub_quota
        allowed, leased, taken = holding.allowed[boats], holding.leased[boats], holding.taken[boats]
        excess = taken - allowed - leased
        post_ragged_events(
            self.engine,
            VesselQuotaSettled,
            boats // holding.vessel_count,
            _causes_for_rows(sub_quota.quota_set_event, boats // holding.vessel_count),
            entity=fleet,
            vessel=boats % holding.vessel_count,
            stock=sub_quota.limit.stock,
            year=sub_quota.account.period.year,
            unit=sub_quota.unit,
            allowed=allowed,
            leased=leased,
            taken=taken,
            excess=excess * (excess > 1e-8 * (allowed + taken)),
        )


def _vessel_shares(by_vessel: Any, vessels_by_fleet: Sequence[FleetVessels]) -> dict[str, Array]:
    """Of the vessels that one part of a quota binds."""
    given = {}
    for each in vessels_by_fleet:
        own = by_vessel[each.name] if isinstance(by_vessel, Mapping) else by_vessel
        count = each.state.vessel_count
        given[each.name] = (
            np.array(own)
            if isinstance(own, tuple)
            else np.full(count, 1.0 if own == "equal" else own / count)
        )
    total = sum(each.sum() for each in given.values())
    return {name: safe_divide(each, total) for name, each in given.items()}


def _causes_for_rows(cause: Cause, rows: Array) -> Array:
    return np.take(cause, rows, mode="wrap")


def _period_key(sub_quota: SubQuota) -> Hashable:
    """The same for those that count the same catch."""
    account = sub_quota.account
    return sub_quota.spec.scope, account.fleet, account.area, account.period.start, sub_quota.limit.counts


def _sort_key(sub_quota: SubQuota) -> tuple[object, ...]:
    """An order that is the same in a batch as in any one replicate."""
    account = sub_quota.account
    return sub_quota.spec.scope, account.period.start, account.fleet or "", account.area or ""

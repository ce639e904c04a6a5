"""Shares out the quotas that are by vessel, holds their markets, and settles them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import QuotaLeased, VesselQuotaSettled
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.lease_market import LeaseDemand, auction, deals, needs_of
from limanda.entities.vessels.state import IndividualQuota
from limanda.sim.batch import Array, as_column, safe_divide
from limanda.sim.clock import to_date
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.ragged_events import post_ragged_events

_AMPLE = 1.1


@define(eq=False)
class ITQSystem:
    """A vessel's quota is its share of all that one part of a quota allows, carried and borrowed amounts too.

    If that is revised within its period, what each has taken and leased stands. What was caught before it
    first came to be by vessel is charged to all by their shares.
    """

    engine: Engine
    quotas: Quotas
    vessels_by_fleet: Mapping[str, FleetVessels]
    _holdings: dict[SubQuota, dict[str, IndividualQuota]] = field(factory=dict, init=False)
    _is_new: Array = field(default=np.zeros(1, bool), init=False)
    """The replicates in which some have had no market yet."""

    def follow(self) -> None:
        """Quotas have begun, renewed or ended."""
        earlier = dict(self._holdings)
        for each in self.quotas.sub_quotas:
            if each not in earlier and each.grant.terms.by_vessel is not None:
                self._share_out(
                    each, [held for old, held in earlier.items() if _period_of(old) == _period_of(each)]
                )
        self.settle(everything=False)

    def settle(self, *, everything: bool) -> None:
        for sub_quota, holdings in sorted(self._holdings.items(), key=lambda each: _rank(each[0])):
            for name, holding in holdings.items():
                ended = holding.holds & (everything | ~holding.by_boat(sub_quota.limit.mask))
                self._log(name, holding, np.flatnonzero(ended))
                self.vessels_by_fleet[name].boats.was_held |= ended & (holding.left() <= 0)
                holding.holds &= ~ended
            if not any(each.holds.any() for each in holdings.values()):
                for name, holding in self._holdings.pop(sub_quota).items():
                    self.vessels_by_fleet[name].holdings.remove(holding)

    def trade(self, mask: Array, now: Array, *, is_market_day: bool) -> None:
        """There is a market each Monday, and as soon as a quota is set."""
        due, self._is_new = mask & (self._is_new | is_market_day), self._is_new & ~mask
        for sub_quota in sorted(self._holdings, key=_rank):
            if sub_quota.grant.terms.tradable and (rows := np.flatnonzero(due & sub_quota.limit.mask)).size:
                self._hold_market(sub_quota, rows, now[rows])

    def enough_for_all(self, sub_quota: SubQuota) -> Array:
        """The amount of it at which no vessel would have come near the end of its own, by replicate."""
        uptake = np.zeros(1)
        for each in self._holdings.get(sub_quota, {}).values():
            parts = safe_divide(each.taken, each.allowed + each.leased, 1.0 * (each.allowed > 0))
            uptake = np.maximum(uptake, each.table(parts).max(1))
        return np.asarray(_AMPLE * uptake * sub_quota.limit.amount)

    def _share_out(self, sub_quota: SubQuota, revised: Sequence[Mapping[str, IndividualQuota]]) -> None:
        limit = sub_quota.limit
        vessels_by_fleet = [
            each for name, each in self.vessels_by_fleet.items() if each.fleet in limit.fleets
        ]
        shares = _shares(sub_quota.grant.terms.by_vessel, vessels_by_fleet)
        self._is_new = self._is_new | limit.mask
        for fleet_vessels in vessels_by_fleet:
            boats, name = fleet_vessels.boats, fleet_vessels.name
            allowed, taken = (
                np.broadcast_to(as_column(each) * shares[name], (boats.replicates, boats.vessels)).flatten()
                for each in (limit.amount, limit.taken)
            )
            stock, holds = fleet_vessels.stocks.index(limit.stock), boats.by_boat(limit.mask)
            holding = IndividualQuota(
                boats.replicates, boats.vessels, sub_quota, stock, holds, allowed, taken
            )
            for old in (each[name] for each in revised):
                passes = old.holds & holds
                for amounts, theirs in zip(holding.carried, old.carried, strict=True):
                    amounts[passes] = theirs[passes]
                old.holds &= ~passes
            self._holdings.setdefault(sub_quota, {})[name] = holding
            fleet_vessels.holdings.append(holding)

    def _hold_market(self, sub_quota: SubQuota, rows: Array, now: Array) -> None:
        holdings, end = self._holdings[sub_quota], sub_quota.account.period.stop
        days = (to_date(end) - to_date(self.engine.start)).days - now
        boats = {name: rows[:, None] * it.vessels + np.arange(it.vessels) for name, it in holdings.items()}
        needs = (
            needs_of(self.vessels_by_fleet[name], it, boats[name], now, days) for name, it in holdings.items()
        )
        leased, price = auction(
            LeaseDemand(*(np.concatenate(each, axis=1) for each in zip(*needs, strict=True)))
        )
        ends = np.cumsum([each.vessels for each in holdings.values()])
        for (name, holding), own in zip(holdings.items(), np.hsplit(leased, ends[:-1]), strict=True):
            holding.leased[boats[name]] += own
            holding.price[boats[name]] = np.where(leased.any(1), price, holding.price[boats[name][:, 0]])[
                :, None
            ]
            self.vessels_by_fleet[name].boats.leases[boats[name], holding.stock] -= own * price[:, None]
        if self.engine.is_event_needed(QuotaLeased):
            found = list(deals(leased))
            sellers, buyers, tonnes = map(np.concatenate, zip(*found, strict=True))
            counts = [len(each[0]) for each in found]
            fleets = np.repeat(list(holdings), np.diff(ends, prepend=0))
            numbers = np.concatenate([np.arange(each.vessels) for each in holdings.values()])
            post_ragged_events(
                self.engine,
                QuotaLeased,
                rows.repeat(counts),
                _in_rows(sub_quota.set_by, rows.repeat(counts)),
                entity=sub_quota.limit.stock,
                stock=sub_quota.limit.stock,
                seller_fleet=fleets[sellers],
                seller=numbers[sellers],
                buyer_fleet=fleets[buyers],
                buyer=numbers[buyers],
                tonnes=tonnes,
                price=price.repeat(counts),
            )

    def _log(self, fleet: str, holding: IndividualQuota, boats: Array) -> None:
        sub_quota = holding.sub_quota
        allowed, leased, taken = holding.allowed[boats], holding.leased[boats], holding.taken[boats]
        excess = taken - allowed - leased
        post_ragged_events(
            self.engine,
            VesselQuotaSettled,
            boats // holding.vessels,
            _in_rows(sub_quota.set_by, boats // holding.vessels),
            entity=fleet,
            vessel=boats % holding.vessels,
            stock=sub_quota.limit.stock,
            year=sub_quota.account.period.year,
            unit=sub_quota.unit,
            allowed=allowed,
            leased=leased,
            taken=taken,
            excess=excess * (excess > 1e-8 * (allowed + taken)),
        )


def _shares(by_vessel: Any, vessels_by_fleet: Sequence[FleetVessels]) -> dict[str, Array]:
    """Of the vessels that one part of a quota binds."""
    given = {}
    for each in vessels_by_fleet:
        own = by_vessel[each.name] if isinstance(by_vessel, Mapping) else by_vessel
        count = each.boats.vessels
        given[each.name] = (
            np.array(own)
            if isinstance(own, tuple)
            else np.full(count, 1.0 if own == "equal" else own / count)
        )
    total = sum(each.sum() for each in given.values())
    return {name: safe_divide(each, total) for name, each in given.items()}


def _in_rows(cause: Cause, rows: Array) -> Array:
    return np.take(cause, rows, mode="wrap")


def _period_of(sub_quota: SubQuota) -> Hashable:
    """The same for those that count the same catch."""
    account = sub_quota.account
    return sub_quota.grant.scope, account.fleet, account.area, account.period.start, sub_quota.limit.counts


def _rank(sub_quota: SubQuota) -> tuple[object, ...]:
    """An order that is the same in a batch as in any one replicate."""
    account = sub_quota.account
    return sub_quota.grant.scope, account.period.start, account.fleet or "", account.area or ""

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
from limanda.sim.batch import Array, column, ratio
from limanda.sim.clock import to_date
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.ragged_events import post_each

_AMPLE = 1.1


@define(eq=False)
class ITQSystem:
    """A vessel's quota is its share of all that one part of a quota allows, carried and borrowed amounts too.

    If that is revised within its period, what each has taken and leased stands. What was caught before it
    first came to be by vessel is charged to all by their shares.
    """

    engine: Engine
    quotas: Quotas
    flotillas: Mapping[str, FleetVessels]
    _holdings: dict[SubQuota, dict[str, IndividualQuota]] = field(factory=dict, init=False)
    _is_new: Array = field(default=np.zeros(1, bool), init=False)
    """The replicates in which some have had no market yet."""

    def follow(self) -> None:
        """Quotas have begun, renewed or ended."""
        earlier = dict(self._holdings)
        for each in self.quotas.allotments:
            if each not in earlier and each.grant.terms.by_vessel is not None:
                self._share_out(
                    each, [held for old, held in earlier.items() if _period_of(old) == _period_of(each)]
                )
        self.settle(everything=False)

    def settle(self, *, everything: bool) -> None:
        for allotment, holdings in sorted(self._holdings.items(), key=lambda each: _rank(each[0])):
            for name, holding in holdings.items():
                ended = holding.holds & (everything | ~holding.by_boat(allotment.limit.where))
                self._log(name, holding, np.flatnonzero(ended))
                self.flotillas[name].boats.was_held |= ended & (holding.left() <= 0)
                holding.holds &= ~ended
            if not any(each.holds.any() for each in holdings.values()):
                for name, holding in self._holdings.pop(allotment).items():
                    self.flotillas[name].holdings.remove(holding)

    def trade(self, where: Array, now: Array, *, is_market_day: bool) -> None:
        """There is a market each Monday, and as soon as a quota is set."""
        due, self._is_new = where & (self._is_new | is_market_day), self._is_new & ~where
        for allotment in sorted(self._holdings, key=_rank):
            if allotment.grant.terms.tradable and (rows := np.flatnonzero(due & allotment.limit.where)).size:
                self._hold_market(allotment, rows, now[rows])

    def enough_for_all(self, allotment: SubQuota) -> Array:
        """The amount of it at which no vessel would have come near the end of its own, by replicate."""
        uptake = np.zeros(1)
        for each in self._holdings.get(allotment, {}).values():
            parts = ratio(each.taken, each.allowed + each.leased, 1.0 * (each.allowed > 0))
            uptake = np.maximum(uptake, each.table(parts).max(1))
        return np.asarray(_AMPLE * uptake * allotment.limit.amount)

    def _share_out(self, allotment: SubQuota, revised: Sequence[Mapping[str, IndividualQuota]]) -> None:
        limit = allotment.limit
        flotillas = [each for name, each in self.flotillas.items() if each.fleet in limit.fleets]
        shares = _shares(allotment.grant.terms.by_vessel, flotillas)
        self._is_new = self._is_new | limit.where
        for flotilla in flotillas:
            boats, name = flotilla.boats, flotilla.name
            allowed, taken = (
                np.broadcast_to(column(each) * shares[name], (boats.replicates, boats.vessels)).flatten()
                for each in (limit.amount, limit.taken)
            )
            stock, holds = flotilla.stocks.index(limit.stock), boats.by_boat(limit.where)
            holding = IndividualQuota(
                boats.replicates, boats.vessels, allotment, stock, holds, allowed, taken
            )
            for old in (each[name] for each in revised):
                passes = old.holds & holds
                for amounts, theirs in zip(holding.carried, old.carried, strict=True):
                    amounts[passes] = theirs[passes]
                old.holds &= ~passes
            self._holdings.setdefault(allotment, {})[name] = holding
            flotilla.holdings.append(holding)

    def _hold_market(self, allotment: SubQuota, rows: Array, now: Array) -> None:
        holdings, end = self._holdings[allotment], allotment.account.period.stop
        days = (to_date(end) - to_date(self.engine.start)).days - now
        boats = {name: rows[:, None] * it.vessels + np.arange(it.vessels) for name, it in holdings.items()}
        needs = (needs_of(self.flotillas[name], it, boats[name], now, days) for name, it in holdings.items())
        leased, price = auction(
            LeaseDemand(*(np.concatenate(each, axis=1) for each in zip(*needs, strict=True)))
        )
        ends = np.cumsum([each.vessels for each in holdings.values()])
        for (name, holding), own in zip(holdings.items(), np.hsplit(leased, ends[:-1]), strict=True):
            holding.leased[boats[name]] += own
            holding.price[boats[name]] = np.where(leased.any(1), price, holding.price[boats[name][:, 0]])[
                :, None
            ]
            self.flotillas[name].boats.leases[boats[name], holding.stock] -= own * price[:, None]
        if self.engine.wants(QuotaLeased):
            found = list(deals(leased))
            sellers, buyers, tonnes = map(np.concatenate, zip(*found, strict=True))
            counts = [len(each[0]) for each in found]
            fleets = np.repeat(list(holdings), np.diff(ends, prepend=0))
            numbers = np.concatenate([np.arange(each.vessels) for each in holdings.values()])
            post_each(
                self.engine,
                QuotaLeased,
                rows.repeat(counts),
                _in_rows(allotment.set_by, rows.repeat(counts)),
                entity=allotment.limit.stock,
                stock=allotment.limit.stock,
                seller_fleet=fleets[sellers],
                seller=numbers[sellers],
                buyer_fleet=fleets[buyers],
                buyer=numbers[buyers],
                tonnes=tonnes,
                price=price.repeat(counts),
            )

    def _log(self, fleet: str, holding: IndividualQuota, boats: Array) -> None:
        allotment = holding.allotment
        allowed, leased, taken = holding.allowed[boats], holding.leased[boats], holding.taken[boats]
        excess = taken - allowed - leased
        post_each(
            self.engine,
            VesselQuotaSettled,
            boats // holding.vessels,
            _in_rows(allotment.set_by, boats // holding.vessels),
            entity=fleet,
            vessel=boats % holding.vessels,
            stock=allotment.limit.stock,
            year=allotment.account.period.year,
            unit=allotment.unit,
            allowed=allowed,
            leased=leased,
            taken=taken,
            excess=excess * (excess > 1e-8 * (allowed + taken)),
        )


def _shares(by_vessel: Any, flotillas: Sequence[FleetVessels]) -> dict[str, Array]:
    """Of the vessels that one part of a quota binds."""
    given = {}
    for each in flotillas:
        own = by_vessel[each.name] if isinstance(by_vessel, Mapping) else by_vessel
        count = each.boats.vessels
        given[each.name] = (
            np.array(own)
            if isinstance(own, tuple)
            else np.full(count, 1.0 if own == "equal" else own / count)
        )
    total = sum(each.sum() for each in given.values())
    return {name: ratio(each, total) for name, each in given.items()}


def _in_rows(cause: Cause, rows: Array) -> Array:
    return np.take(cause, rows, mode="wrap")


def _period_of(allotment: SubQuota) -> Hashable:
    """The same for those that count the same catch."""
    account = allotment.account
    return allotment.grant.scope, account.fleet, account.area, account.period.start, allotment.limit.counts


def _rank(allotment: SubQuota) -> tuple[object, ...]:
    """An order that is the same in a batch as in any one replicate."""
    account = allotment.account
    return allotment.grant.scope, account.period.start, account.fleet or "", account.area or ""

"""The arithmetic of one part of a quota in one period: what it allows, and what it leaves to the next."""

import json
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import RestrictionLifted
from limanda.entities.events.management import QuotaExhausted, QuotaSet, QuotaSettled
from limanda.entities.fishing.access import Closure
from limanda.entities.fishing.dynamics import CatchLimit, FishingDynamics
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.quotas.terms import QuotaPeriod, QuotaSpec, QuotaTerms
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED
from limanda.sim.log.recorder import NO_CAUSE, Cause

_NONE = np.zeros(1)
_ROUNDING = 1e-9


class Balance(NamedTuple):
    """What earlier periods have left, by replicate."""

    banked: Array = _NONE
    due: Array = _NONE
    """Owed, and to be paid back in this year."""
    deferred: Array = _NONE
    """Owed by this year's earlier quarters, and so due in the next."""

    @property
    def owed(self) -> Array:
        return np.asarray(self.due + self.deferred)

    def plus(self, other: Balance, weight: Array) -> Balance:
        if other is CLEAR:
            return self
        return Balance(*(mine + theirs * weight for mine, theirs in zip(self, other, strict=True)))


CLEAR = Balance()


class Settlement(NamedTuple):
    """own + carried - paid_back + borrowed + excess = taken + banked + lapsed"""

    paid_back: Array
    borrowed: Array
    excess: Array
    lapsed: Array
    balance: Balance


@define(eq=False)
class QuotaAccount:
    """Amounts are by replicate."""

    terms: QuotaTerms
    period: QuotaPeriod
    fleet: str | None
    area: str | None
    cover: frozenset[str] | None = field(metadata=SHARED)
    """The areas of that, which may be a zone."""
    place_share: float
    """The part of the whole quota that its fleet and area have."""
    whole: Array
    """The quota for the year, or for the pooled years."""
    brought: Balance = field(default=CLEAR, init=False)
    opening: Balance = field(default=CLEAR, init=False)
    """What its year began with."""

    @property
    def share(self) -> float:
        """Its part of the whole."""
        return self.place_share * self._quarters_left[0]

    @property
    def own(self) -> Array:
        return self.whole * self.share

    @property
    def paid_back(self) -> Array:
        return np.asarray(np.minimum(self._instalment, self.own + self.brought.banked))

    @property
    def allowed(self) -> Array:
        return self.own if self.brought is CLEAR else self.own + self.brought.banked - self.paid_back

    @property
    def ceiling(self) -> Array:
        """With all that can be borrowed. A debt that is too large to pay back counts as borrowed already."""
        room = self.own * (1 + self.terms.borrow)
        if self.brought is CLEAR:
            return room
        return np.asarray(np.maximum(room + self.brought.banked - self._instalment, 0))

    def overlaps(self, other: QuotaAccount) -> bool:
        share_a_fleet = None in (self.fleet, other.fleet) or self.fleet == other.fleet
        return share_a_fleet and (not self.cover or not other.cover or bool(self.cover & other.cover))

    def settle(self, taken: Array, reached: Array, *, cut_short: bool) -> Settlement:
        """One that is cut short by a quota with other periods banks nothing new, and pays back only what it
        has kept from being caught.
        """
        terms, brought, allowed, ceiling = self.terms, self.brought, self.allowed, self.ceiling
        dust = _ROUNDING * ceiling
        left = np.where(reached | (allowed - taken <= dust), 0.0, allowed - taken)
        borrowed = np.where(taken - allowed > dust, np.minimum(taken, ceiling) - allowed, 0.0)
        excess = np.where(taken - ceiling > dust, taken - ceiling, 0.0)
        banked = np.minimum(left, brought.banked if cut_short else self._most_banked)
        unpaid = np.minimum(self.paid_back, left - banked) if cut_short else _NONE
        paid_back = self.paid_back - unpaid
        balance = Balance(
            banked, brought.due - paid_back, brought.deferred + borrowed + terms.payback * excess
        )
        lapsed = left - banked + unpaid
        return Settlement(
            paid_back, borrowed, excess, lapsed, balance if any(map(np.any, balance)) else CLEAR
        )

    def bequest(self, left: Balance, heir: QuotaPeriod) -> tuple[Balance, Balance]:
        """What a part that takes its place is brought, and what that one's year began with."""
        if heir.start <= self.period.start:
            return self.brought if heir.start == self.period.start else self.opening, self.opening
        if left is not CLEAR and heir.start > self.period.stop:
            left = left._replace(banked=_NONE)
        if heir.year <= self.period.year:
            return left, self.opening
        left = CLEAR if left is CLEAR else Balance(left.banked, left.owed)
        return left, left

    @property
    def _quarters_left(self) -> tuple[float, ...]:
        """The shares of this period and of the later ones in its year."""
        return (self.terms.by_quarter or (1.0,))[(self.period.quarter or 1) - 1 :]

    @property
    def _instalment(self) -> Array:
        """A year's debt is spread over its quarters as its quota is."""
        shares = self._quarters_left
        return self.brought.due * (shares[0] / sum(shares) if shares[0] else 0.0)

    @property
    def _most_banked(self) -> Array:
        if not self.terms.roll_over:
            return np.asarray(self.terms.carry_over * self.own)
        is_last = self.period.quarter == 4
        return np.asarray(self.terms.carry_over * self.whole * self.place_share if is_last else np.inf)


class CarryOver(NamedTuple):
    """What a part has left, in some replicates, to those that take its place."""

    account: QuotaAccount
    balance: Balance
    closes_at: Array
    mask: Array


@define(eq=False)
class SubQuota:
    """Amounts are by replicate. It holds in the replicates that its limit does."""

    dynamics: FishingDynamics
    grant: QuotaSpec
    account: QuotaAccount
    limit: CatchLimit
    closes_at: Array = field(default=np.zeros(1, np.int64), init=False)
    """Where it is taken: the tick at which the delay is over."""
    is_shut: Array = field(default=~ALL_REPLICATES, init=False)
    cause: Cause = field(default=NO_CAUSE, init=False)
    """Its latest event."""
    set_by: Cause = field(default=NO_CAUSE, init=False)
    _held: dict[str, Array] = field(factory=dict, init=False)
    """By fleet, the replicates in which it has stopped that fleet."""

    @property
    def key(self) -> Hashable:
        """Of its holds, which pass to the part that takes its place."""
        return self.grant.scope, self.account.fleet, self.account.area, self.grant.terms.when_taken

    @property
    def unit(self) -> str:
        return "thousand fish" if self.limit.in_numbers else "t"

    @property
    def spares_a_fleet(self) -> bool:
        """Whether it is shut, and yet has no hold on some fleet, such as one that cannot catch the stock."""
        return any(self._unheld(fleet).any() for fleet in self.limit.fleets)

    def inherit(self, legacy: CarryOver, weight: float) -> None:
        account, mask = self.account, legacy.mask & self.limit.mask
        brought, opening = legacy.account.bequest(legacy.balance, account.period)
        account.brought = account.brought.plus(brought, weight * mask)
        account.opening = account.opening.plus(opening, weight * mask)
        if legacy.account.period == account.period:
            self.closes_at = np.maximum(self.closes_at, legacy.closes_at * mask)

    def begin(self) -> Array:
        """Gives the replicates in which it is taken already."""
        limit, account, engine = self.limit, self.account, self.dynamics.engine
        limit.amount = account.ceiling
        limit.count_since(account.period.start, self.dynamics.history)
        if engine.is_event_needed(QuotaSet):
            event = QuotaSet(
                **self._heading(),
                **self._amount(),
                counts=limit.counts,
                carried=_or_null(account.brought.banked),
                paid_back=_or_null(account.paid_back),
                fleets=None if account.fleet else ", ".join(self.grant.terms.fleets or ()) or None,
                areas=None if account.area else ", ".join(self.grant.terms.areas or ()) or None,
            )
            self.set_by = self.cause = engine.post(event, self.grant.cause, limit.mask)
        return np.asarray(limit.mask & (limit.taken >= limit.amount * (1 - 1e-12)))

    def exhaust(self, mask: Array) -> None:
        limit, engine = self.limit, self.dynamics.engine
        limit.reached = limit.reached | mask
        if engine.is_event_needed(QuotaExhausted):
            borrowed = _or_null(limit.amount - self.account.allowed)
            event = QuotaExhausted(**self._heading(), **self._amount(), taken=limit.taken, borrowed=borrowed)
            cause = engine.post(event, self.set_by, mask)
            self.cause = cause if mask.all() else np.where(mask, cause, self.cause)

    def enforce(self, fleet: FleetState, spared: Array) -> None:
        """Where it is shut, hold a fleet that could catch more of the stock."""
        stock, engine = self.limit.stock, self.dynamics.engine
        if self.grant.terms.by_vessel is not None and not self.stops(fleet):
            return  # One vessel's discards take nothing from the others, who each keep to their own.
        waiting = engine.restrict_to_mask(self._unheld(fleet) & ~spared)
        if waiting.any() and (now := waiting & self._threatened_by(fleet)).any():
            held = self._held[fleet.name] = self._held.get(fleet.name, ~ALL_REPLICATES) | now
            discard = None if self.stops(fleet) else stock
            with engine.caused_by(self.cause), engine.masked(now):
                fleet.restrictions.hold(
                    self.key, Closure(f"the quota of {stock} is taken", self._closes, held, discard=discard)
                )

    def reopen(self) -> None:
        """End the holds that have passed to it, where it has no need of them."""
        engine = self.dynamics.engine
        for fleet in self.limit.fleets:
            with (
                engine.caused_by(self.set_by),
                engine.masked(self.limit.mask & ~self._held.get(fleet.name, ~ALL_REPLICATES)),
            ):
                fleet.restrictions.lift(self.key)

    def narrow(self, mask: Array) -> None:
        """Let it hold in fewer replicates."""
        limit = self.limit
        limit.mask, limit.reached, self.is_shut = mask, limit.reached & mask, self.is_shut & mask

    def release(self, fleet: FleetState, mask: Array) -> None:
        self._held[fleet.name] = self._held.get(fleet.name, ~ALL_REPLICATES) & ~mask
        with self.dynamics.engine.masked(mask):
            fleet.restrictions.lift(self.key)

    def wind_up(self, mask: Array, heir: QuotaPeriod | None) -> CarryOver:
        """Settle its account, unless a part that counts the same catch takes its place."""
        account, limit, balance = self.account, self.limit, CLEAR
        if heir is None or heir.start > account.period.start:
            cut_short = heir is not None and heir.start < account.period.stop
            settlement = account.settle(limit.taken, limit.reached, cut_short=cut_short)
            self._log(settlement, mask)
            balance = settlement.balance
        else:
            event = RestrictionLifted(
                entity=limit.stock,
                restriction="quota",
                area=account.area,
                reason="another took its place",
                overlapped=False,
            )
            self.dynamics.engine.post(event, self.set_by, mask)
        return CarryOver(account, balance, self.closes_at, mask)

    def _log(self, settlement: Settlement, mask: Array) -> None:
        engine, account, scope = self.dynamics.engine, self.account, self.grant.scope
        if not engine.is_event_needed(QuotaSettled):
            return
        event = QuotaSettled(
            **self._heading(),
            year=account.period.year,
            period_start=account.period.start / TICKS_PER_YEAR,
            period_end=account.period.stop / TICKS_PER_YEAR,
            scope=json.dumps(
                {"manager": scope.manager or None, "fleets": scope.fleets, "areas": scope.areas}
            ),
            zone=None if account.cover in (None, {account.area}) else json.dumps(sorted(account.cover or ())),
            counts=self.limit.counts,
            allowed=account.own,
            carried=account.brought.banked,
            paid_back=settlement.paid_back,
            taken=self.limit.taken,
            borrowed=settlement.borrowed,
            excess=settlement.excess,
            banked=settlement.balance.banked,
            lapsed=settlement.lapsed,
            payback=self.grant.terms.payback,
            owed_before=account.brought.owed,
            owed=settlement.balance.owed,
        )
        engine.post(event, self.set_by, mask)

    def _heading(self) -> dict[str, Any]:
        account = self.account
        names = {"entity": self.limit.stock, "fleet": account.fleet, "area": account.area}
        return names | {"quarter": account.period.quarter, "unit": self.unit}

    def _amount(self) -> dict[str, Any]:
        return {"tonnes": None, "numbers" if self.limit.in_numbers else "tonnes": self.account.allowed}

    def stops(self, fleet: FleetState) -> bool:
        """Whether it ends a fleet's fishing once it is taken, rather than make the fleet discard."""
        stops_at = fleet.settings.stops_at
        if stops_at == "first":
            return self.grant.terms.when_taken == "stop"
        return self.grant.stops_all or (stops_at != "last" and stops_at == self.limit.stock)

    def _unheld(self, fleet: FleetState) -> Array:
        return np.asarray(self.is_shut & ~self._held.get(fleet.name, ~ALL_REPLICATES))

    def _threatened_by(self, fleet: FleetState) -> Array:
        """A fleet that is shut out of all the quota's areas for now counts as if it were not."""
        areas = self.limit.areas & fleet.areas.mask(fleet.settings.areas)
        shut_out = ~(areas & ~fleet.access.closed).any(1, keepdims=True)
        grounds = areas & (fleet.grounds() | shut_out)
        return np.asarray((grounds & self.dynamics.meets(fleet, self.limit.stock)).any(1))

    @property
    def _closes(self) -> Sequence[str] | None:
        if self.limit.areas.all():
            return None
        return (self.account.area,) if self.account.area else self.grant.terms.areas


def _or_null(amount: Array) -> Array:
    return np.where(amount > 0, amount, np.nan)

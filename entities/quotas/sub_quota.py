"""The arithmetic of one part of a quota in one period: what it allows, and what it leaves to the next."""

import json
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.management import QuotaExhausted, QuotaSet, QuotaSettled, join_listing
from limanda.entities.fishing.access import Closure
from limanda.entities.fishing.dynamics import CatchLimit, FishingDynamics
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.restrictions import RestrictionStart, log_restriction_end
from limanda.entities.quotas.terms import QuotaPeriod, QuotaSpec, QuotaTerms
from limanda.sim.batch import ALL_REPLICATES, Array, Mask
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED
from limanda.sim.log.recorder import NO_CAUSE, Cause

_ZERO = np.zeros(1)
_RELATIVE_TOLERANCE = 1e-9


class QuotaBalance(NamedTuple):
    """What earlier periods have left, by replicate."""

    banked: Array = _ZERO
    due: Array = _ZERO
    """Owed, and to be paid back in this year."""
    deferred: Array = _ZERO
    """Owed by this year's earlier quarters, and so due in the next."""

    @property
    def owed(self) -> Array:
        return np.asarray(self.due + self.deferred)

    def add_weighted(self, other: QuotaBalance, weight: Array) -> QuotaBalance:
        if other is ZERO_BALANCE:
            return self
        return QuotaBalance(*(mine + theirs * weight for mine, theirs in zip(self, other, strict=True)))


ZERO_BALANCE = QuotaBalance()


class Settlement(NamedTuple):
    """own + carried - paid_back + borrowed + excess = taken + banked + lapsed"""

    paid_back: Array
    borrowed: Array
    excess: Array
    lapsed: Array
    balance: QuotaBalance


@define(eq=False)
class QuotaAccount:
    """Amounts are by replicate."""

    terms: QuotaTerms
    period: QuotaPeriod
    fleet: str | None
    area: str | None
    covered_areas: frozenset[str] | None = field(metadata=SHARED)
    """The areas of that, which may be a zone."""
    fleet_area_share: float
    """The part of the whole quota that its fleet and area have."""
    total_quota: Array
    """The quota for the year, or for the pooled years."""
    brought_forward: QuotaBalance = field(default=ZERO_BALANCE, init=False)
    year_opening_balance: QuotaBalance = field(default=ZERO_BALANCE, init=False)
    """What its year began with."""

    @property
    def share(self) -> float:
        """Its part of the whole."""
        return self.fleet_area_share * self._remaining_quarter_shares[0]

    @property
    def base_amount(self) -> Array:
        return self.total_quota * self.share

    @property
    def paid_back(self) -> Array:
        return np.asarray(
            np.minimum(self._payback_instalment, self.base_amount + self.brought_forward.banked)
        )

    @property
    def allowed(self) -> Array:
        return (
            self.base_amount
            if self.brought_forward is ZERO_BALANCE
            else self.base_amount + self.brought_forward.banked - self.paid_back
        )

    @property
    def allowed_with_borrowing(self) -> Array:
        """With all that can be borrowed. A debt that is too large to pay back counts as borrowed already."""
        room = self.base_amount * (1 + self.terms.borrow)
        if self.brought_forward is ZERO_BALANCE:
            return room
        return np.asarray(np.maximum(room + self.brought_forward.banked - self._payback_instalment, 0))

    def overlaps(self, other: QuotaAccount) -> bool:
        share_a_fleet = None in (self.fleet, other.fleet) or self.fleet == other.fleet
        return share_a_fleet and (
            not self.covered_areas
            or not other.covered_areas
            or bool(self.covered_areas & other.covered_areas)
        )

    def settle(self, taken: Array, reached: Array, *, cut_short: bool) -> Settlement:
        """One that is cut short by a quota with other periods banks nothing new, and pays back only what it
        has kept from being caught.
        """
        terms, brought, allowed, ceiling = (
            self.terms,
            self.brought_forward,
            self.allowed,
            self.allowed_with_borrowing,
        )
        dust = _RELATIVE_TOLERANCE * ceiling
        left = np.where(reached | (allowed - taken <= dust), 0.0, allowed - taken)
        borrowed = np.where(taken - allowed > dust, np.minimum(taken, ceiling) - allowed, 0.0)
        excess = np.where(taken - ceiling > dust, taken - ceiling, 0.0)
        banked = np.minimum(left, brought.banked if cut_short else self._max_banked)
        unpaid = np.minimum(self.paid_back, left - banked) if cut_short else _ZERO
        paid_back = self.paid_back - unpaid
        balance = QuotaBalance(
            banked, brought.due - paid_back, brought.deferred + borrowed + terms.payback * excess
        )
        lapsed = left - banked + unpaid
        return Settlement(
            paid_back, borrowed, excess, lapsed, balance if any(map(np.any, balance)) else ZERO_BALANCE
        )

    def carry_forward(self, left: QuotaBalance, heir: QuotaPeriod) -> tuple[QuotaBalance, QuotaBalance]:
        """What a part that takes its place is brought, and what that one's year began with."""
        if heir.start <= self.period.start:
            return (
                self.brought_forward if heir.start == self.period.start else self.year_opening_balance,
                self.year_opening_balance,
            )
        if left is not ZERO_BALANCE and heir.start > self.period.stop:
            left = left._replace(banked=_ZERO)
        if heir.year <= self.period.year:
            return left, self.year_opening_balance
        left = ZERO_BALANCE if left is ZERO_BALANCE else QuotaBalance(left.banked, left.owed)
        return left, left

    @property
    def _remaining_quarter_shares(self) -> tuple[float, ...]:
        """The shares of this period and of the later ones in its year."""
        return (self.terms.by_quarter or (1.0,))[(self.period.quarter or 1) - 1 :]

    @property
    def _payback_instalment(self) -> Array:
        """A year's debt is spread over its quarters as its quota is."""
        shares = self._remaining_quarter_shares
        return self.brought_forward.due * (shares[0] / sum(shares) if shares[0] else 0.0)

    @property
    def _max_banked(self) -> Array:
        if not self.terms.roll_over:
            return np.asarray(self.terms.carry_over * self.base_amount)
        is_last = self.period.quarter == 4
        return np.asarray(
            self.terms.carry_over * self.total_quota * self.fleet_area_share if is_last else np.inf
        )


class CarryOver(NamedTuple):
    """What a part has left, in some replicates, to those that take its place."""

    account: QuotaAccount
    balance: QuotaBalance
    closes_at: Array
    mask: Mask


@define(eq=False)
class SubQuota:
    """Amounts are by replicate. It holds in the replicates that its limit does."""

    dynamics: FishingDynamics
    spec: QuotaSpec
    account: QuotaAccount
    limit: CatchLimit
    closes_at: Array = field(default=np.zeros(1, np.int64), init=False)
    """Where it is taken: the tick at which the delay is over."""
    is_closed: Array = field(default=~ALL_REPLICATES, init=False)
    cause: Cause = field(default=NO_CAUSE, init=False)
    """Its latest event."""
    quota_set_event: Cause = field(default=NO_CAUSE, init=False)
    _restricted_fleets: dict[str, Array] = field(factory=dict, init=False)
    """By fleet, the replicates in which it has stopped that fleet."""

    @property
    def closure_key(self) -> Hashable:
        """Of its holds, which pass to the part that takes its place."""
        return self.spec.scope, self.account.fleet, self.account.area, self.spec.terms.when_taken

    @property
    def unit(self) -> str:
        return "thousand fish" if self.limit.in_numbers else "t"

    @property
    def has_unrestricted_fleet(self) -> bool:
        """Whether it is shut, and yet has no hold on some fleet, such as one that cannot catch the stock."""
        return any(self._closed_but_unrestricted(fleet).any() for fleet in self.limit.fleets)

    def receive_carry_over(self, legacy: CarryOver, weight: float) -> None:
        account, mask = self.account, legacy.mask & self.limit.mask
        brought, opening = legacy.account.carry_forward(legacy.balance, account.period)
        account.brought_forward = account.brought_forward.add_weighted(brought, weight * mask)
        account.year_opening_balance = account.year_opening_balance.add_weighted(opening, weight * mask)
        if legacy.account.period == account.period:
            self.closes_at = np.maximum(self.closes_at, legacy.closes_at * mask)

    def begin(self) -> Array:
        """Gives the replicates in which it is taken already."""
        limit, account, engine = self.limit, self.account, self.dynamics.engine
        limit.amount = account.allowed_with_borrowing
        limit.start_counting_from(account.period.start, self.dynamics.history)
        if engine.is_event_needed(QuotaSet):
            event = QuotaSet(
                **self._common_event_fields(),
                **self._amount_event_fields(),
                counts=limit.counts,
                carried=_positive_or_nan(account.brought_forward.banked),
                paid_back=_positive_or_nan(account.paid_back),
                fleets=None if account.fleet else join_listing(self.spec.terms.fleets),
                areas=None if account.area else join_listing(self.spec.terms.areas),
            )
            self.quota_set_event = self.cause = engine.post(event, self.spec.cause, limit.mask)
        return np.asarray(limit.mask & (limit.taken >= limit.amount * (1 - 1e-12)))

    def mark_exhausted(self, mask: Mask) -> None:
        limit, engine = self.limit, self.dynamics.engine
        limit.reached = limit.reached | mask
        if engine.is_event_needed(QuotaExhausted):
            borrowed = _positive_or_nan(limit.amount - self.account.allowed)
            event = QuotaExhausted(
                **self._common_event_fields(),
                **self._amount_event_fields(),
                taken=limit.taken,
                borrowed=borrowed,
            )
            cause = engine.post(event, self.quota_set_event, mask)
            self.cause = cause if mask.all() else np.where(mask, cause, self.cause)

    def enforce(self, fleet: FleetState, spared: Array) -> None:
        """Where it is shut, hold a fleet that could catch more of the stock."""
        stock, engine = self.limit.stock, self.dynamics.engine
        if self.spec.terms.by_vessel is not None and not self.stops_fleet(fleet):
            return  # One vessel's discards take nothing from the others, who each keep to their own.
        waiting = engine.restrict_to_mask(self._closed_but_unrestricted(fleet) & ~spared)
        if waiting.any() and (now := waiting & self._is_catchable_by(fleet)).any():
            held = self._restricted_fleets[fleet.name] = (
                self._restricted_fleets.get(fleet.name, ~ALL_REPLICATES) | now
            )
            discard = None if self.stops_fleet(fleet) else stock
            with engine.caused_by(self.cause), engine.masked(now):
                fleet.restrictions.impose(
                    self.closure_key,
                    Closure(
                        f"the quota of {stock} is taken", self._areas_to_close, held, discarded_stock=discard
                    ),
                )

    def lift_inherited_closures(self) -> None:
        """End the holds that have passed to it, where it has no need of them."""
        engine = self.dynamics.engine
        for fleet in self.limit.fleets:
            with (
                engine.caused_by(self.quota_set_event),
                engine.masked(self.limit.mask & ~self._restricted_fleets.get(fleet.name, ~ALL_REPLICATES)),
            ):
                fleet.restrictions.lift(self.closure_key)

    def narrow_mask(self, mask: Mask) -> None:
        """Let it hold in fewer replicates."""
        limit = self.limit
        limit.mask, limit.reached, self.is_closed = mask, limit.reached & mask, self.is_closed & mask

    def lift_closure(self, fleet: FleetState, mask: Mask) -> None:
        self._restricted_fleets[fleet.name] = self._restricted_fleets.get(fleet.name, ~ALL_REPLICATES) & ~mask
        with self.dynamics.engine.masked(mask):
            fleet.restrictions.lift(self.closure_key)

    def settle(self, mask: Mask, heir: QuotaPeriod | None) -> CarryOver:
        """Settle its account, unless a part that counts the same catch takes its place."""
        account, limit, balance = self.account, self.limit, ZERO_BALANCE
        if heir is None or heir.start > account.period.start:
            cut_short = heir is not None and heir.start < account.period.stop
            settlement = account.settle(limit.taken, limit.reached, cut_short=cut_short)
            self._log_settlement(settlement, mask)
            balance = settlement.balance
        else:
            start = RestrictionStart("another took its place", self.quota_set_event, mask)
            log_restriction_end(self.dynamics.engine, limit.stock, "quota", account.area, start)
        return CarryOver(account, balance, self.closes_at, mask)

    def _log_settlement(self, settlement: Settlement, mask: Mask) -> None:
        engine, account, scope = self.dynamics.engine, self.account, self.spec.scope
        if not engine.is_event_needed(QuotaSettled):
            return
        event = QuotaSettled(
            **self._common_event_fields(),
            year=account.period.year,
            period_start=account.period.start / TICKS_PER_YEAR,
            period_end=account.period.stop / TICKS_PER_YEAR,
            scope=json.dumps(
                {"manager": scope.manager or None, "fleets": scope.fleets, "areas": scope.areas}
            ),
            zone=None
            if account.covered_areas in (None, {account.area})
            else json.dumps(sorted(account.covered_areas or ())),
            counts=self.limit.counts,
            allowed=account.base_amount,
            carried=account.brought_forward.banked,
            paid_back=settlement.paid_back,
            taken=self.limit.taken,
            borrowed=settlement.borrowed,
            excess=settlement.excess,
            banked=settlement.balance.banked,
            lapsed=settlement.lapsed,
            payback=self.spec.terms.payback,
            owed_before=account.brought_forward.owed,
            owed=settlement.balance.owed,
        )
        engine.post(event, self.quota_set_event, mask)

    def _common_event_fields(self) -> dict[str, Any]:
        account = self.account
        names = {"entity": self.limit.stock, "fleet": account.fleet, "area": account.area}
        return names | {"quarter": account.period.quarter, "unit": self.unit}

    def _amount_event_fields(self) -> dict[str, Any]:
        return {"tonnes": None, "numbers" if self.limit.in_numbers else "tonnes": self.account.allowed}

    def stops_fleet(self, fleet: FleetState) -> bool:
        """Whether it ends a fleet's fishing once it is taken, rather than make the fleet discard."""
        stops_at = fleet.settings.stops_at
        if stops_at == "first":
            return self.spec.terms.when_taken == "stop"
        return self.spec.stops_all_fleets or (stops_at != "last" and stops_at == self.limit.stock)

    def _closed_but_unrestricted(self, fleet: FleetState) -> Array:
        return np.asarray(self.is_closed & ~self._restricted_fleets.get(fleet.name, ~ALL_REPLICATES))

    def _is_catchable_by(self, fleet: FleetState) -> Array:
        """A fleet that is shut out of all the quota's areas for now counts as if it were not."""
        areas = self.limit.areas & fleet.areas.mask(fleet.settings.areas)
        shut_out = ~(areas & ~fleet.access.closed).any(1, keepdims=True)
        grounds = areas & (fleet.fishable_areas() | shut_out)
        return np.asarray((grounds & self.dynamics.can_catch(fleet, self.limit.stock)).any(1))

    @property
    def _areas_to_close(self) -> Sequence[str] | None:
        if self.limit.areas.all():
            return None
        return (self.account.area,) if self.account.area else self.spec.terms.areas


def _positive_or_nan(amount: Array) -> Array:
    return np.where(amount > 0, amount, np.nan)

"""One part of a quota (TAC) in one period: what it allows, whom it stops, and what it leaves to the next.

`Quotas` (quotas.py) makes a `SubQuota` for each fleet and area of a quota's split, in each period. The
sub-quota's `QuotaAccount` works out how much may be caught, and its `CatchLimit` counts the catch. When the
period ends, the account gives a `Settlement`. The `QuotaBalance` in that, which is what is banked or owed,
passes to the succeeding sub-quotas in a `CarryOver`. The package's docstring has a worked example.

Amounts are tonnes, or thousands of fish for a quota in numbers. See `limanda.sim.batch` for masks.
"""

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
from limanda.sim.batch import NO_REPLICATES, ByReplicate, Mask, as_array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import SHARED
from limanda.sim.log.recorder import NO_CAUSE, Cause

_ZERO = np.zeros(1)
_RELATIVE_TOLERANCE = 1e-9
"""A remainder or an overshoot below this part of the quota is rounding error, and is settled as 0."""


class QuotaBalance(NamedTuple):
    """The quota that earlier periods have banked, and the debts that they have left."""

    banked: ByReplicate = _ZERO
    """Unused quota that adds to the next period's."""
    due: ByReplicate = _ZERO
    """Debt that is to be paid back in this fishing year."""
    deferred: ByReplicate = _ZERO
    """Debt that has arisen in this fishing year, and so falls due in the next."""

    @property
    def owed(self) -> ByReplicate:
        """All the debt, whenever it falls due."""
        return as_array(self.due + self.deferred)

    def add_weighted(self, other: QuotaBalance, weight: ByReplicate) -> QuotaBalance:
        """Return this balance plus `weight` times another."""
        if other is ZERO_BALANCE:
            return self
        return QuotaBalance(*(amount + added * weight for amount, added in zip(self, other, strict=True)))


ZERO_BALANCE = QuotaBalance()
"""Nothing banked or owed. Code tests for this very object, to skip the arithmetic in the usual case."""


class Settlement(NamedTuple):
    """How a `QuotaAccount` ends its period.

    With the account's base amount, the quota carried into the period, and the catch taken::

        base amount + carried - paid_back + borrowed + excess = taken + banked + lapsed
    """

    paid_back: ByReplicate
    """The earlier debt that the period has paid."""
    borrowed: ByReplicate
    """The catch beyond what was allowed, as far as `borrow` permits it."""
    excess: ByReplicate
    """The catch beyond all that could be borrowed."""
    lapsed: ByReplicate
    """The unused quota that could not be banked."""
    balance: QuotaBalance
    """What is banked and owed afterwards."""


@define(eq=False)
class QuotaAccount:
    """The arithmetic of one `SubQuota`: how much it allows, and what is banked or owed when its period ends.

    For example, 60% of a TAC of 1,000 t is a `base_amount` of 600 t. With 50 t banked and 20 t due from last
    year, `allowed` is 630 t. With `borrow = 0.1`, `allowed_with_borrowing` is 690 t. The account does not
    count catch: `settle` is told what was taken.
    """

    terms: QuotaTerms
    period: QuotaPeriod
    fleet: str | None
    """The fleet whose share this is, or None if the quota is not split by fleet."""
    area: str | None
    """The area or zone whose share this is, or None if the quota is not split by area."""
    covered_areas: frozenset[str] | None = field(metadata=SHARED)
    """The names of the areas in `area`, which are several if that is a zone."""
    fleet_area_share: float
    """The part of the whole quota that this fleet and area have, over all quarters."""
    total_quota: ByReplicate
    """The whole quota for the year, or for the pooled years."""
    brought_forward: QuotaBalance = field(default=ZERO_BALANCE, init=False)
    """The balance with which the period began."""
    year_opening_balance: QuotaBalance = field(default=ZERO_BALANCE, init=False)
    """The balance with which the fishing year began, for a successor that counts from before this period."""

    @property
    def share(self) -> float:
        """The part of the whole quota that this fleet and area have in this period."""
        return self.fleet_area_share * self._remaining_quarter_shares[0]

    @property
    def base_amount(self) -> ByReplicate:
        """The account's own share of the quota, before anything is carried, paid back or borrowed."""
        return self.total_quota * self.share

    @property
    def paid_back(self) -> ByReplicate:
        """The debt that comes off this period, which is no more than the period has."""
        available = self.base_amount + self.brought_forward.banked
        return as_array(np.minimum(self._payback_instalment, available))

    @property
    def allowed(self) -> ByReplicate:
        """The catch that is allowed without borrowing: the base amount, plus banked quota, less payback."""
        return (
            self.base_amount
            if self.brought_forward is ZERO_BALANCE
            else self.base_amount + self.brought_forward.banked - self.paid_back
        )

    @property
    def allowed_with_borrowing(self) -> ByReplicate:
        """The catch at which the quota is taken, with all that can be borrowed.

        A debt that is too large to pay back counts as borrowed already.
        """
        ceiling = self.base_amount * (1 + self.terms.borrow)
        if self.brought_forward is ZERO_BALANCE:
            return ceiling
        return as_array(np.maximum(ceiling + self.brought_forward.banked - self._payback_instalment, 0))

    def overlaps(self, other: QuotaAccount) -> bool:
        """Say whether two accounts of one scope have both a fleet and an area in common."""
        share_a_fleet = None in (self.fleet, other.fleet) or self.fleet == other.fleet
        return share_a_fleet and (
            not self.covered_areas
            or not other.covered_areas
            or bool(self.covered_areas & other.covered_areas)
        )

    def settle(self, taken: ByReplicate, reached: Mask, *, cut_short: bool) -> Settlement:
        """Work out what is borrowed, banked, lapsed and owed at the end of the period.

        Parameters
        ----------
        taken
            The catch that counted in the period.
        reached
            The replicates in which the quota ran out, and so has nothing left whatever the rounding.
        cut_short
            Whether a quota with other periods ends this one early. The account then banks nothing new, and
            pays back only what it has kept from being caught.
        """
        brought = self.brought_forward
        allowed = self.allowed
        ceiling = self.allowed_with_borrowing
        tolerance = _RELATIVE_TOLERANCE * ceiling
        unused = np.where(reached | (allowed - taken <= tolerance), 0.0, allowed - taken)
        borrowed = np.where(taken - allowed > tolerance, np.minimum(taken, ceiling) - allowed, 0.0)
        excess = np.where(taken - ceiling > tolerance, taken - ceiling, 0.0)
        if cut_short:
            banked = np.minimum(unused, brought.banked)
            unpaid = np.minimum(self.paid_back, unused - banked)
        else:
            banked = np.minimum(unused, self._max_banked)
            unpaid = _ZERO
        paid_back = self.paid_back - unpaid
        lapsed = unused - banked + unpaid
        balance = QuotaBalance(
            banked=banked,
            due=brought.due - paid_back,
            deferred=brought.deferred + borrowed + self.terms.payback * excess,
        )
        if not any(map(np.any, balance)):
            balance = ZERO_BALANCE
        return Settlement(paid_back, borrowed, excess, lapsed, balance)

    def carry_forward(
        self, closing_balance: QuotaBalance, next_period: QuotaPeriod
    ) -> tuple[QuotaBalance, QuotaBalance]:
        """Give the `brought_forward` and `year_opening_balance` of an account that succeeds this one.

        A successor that begins no later than this account counts the same catch again, so it starts from an
        opening balance. Any other gets the `closing_balance`. Banked quota lapses over a gap between the two
        periods, and all debt falls due in a new fishing year.
        """
        if next_period.start == self.period.start:
            return self.brought_forward, self.year_opening_balance
        if next_period.start < self.period.start:
            return self.year_opening_balance, self.year_opening_balance
        balance = closing_balance
        if balance is not ZERO_BALANCE and next_period.start > self.period.stop:
            balance = balance._replace(banked=_ZERO)
        if next_period.year <= self.period.year:
            return balance, self.year_opening_balance
        if balance is not ZERO_BALANCE:
            balance = QuotaBalance(banked=balance.banked, due=balance.owed)
        return balance, balance

    @property
    def _remaining_quarter_shares(self) -> tuple[float, ...]:
        """The shares of this period and of the later ones in its year. Without quarters, just 1."""
        shares = self.terms.by_quarter or (1.0,)
        quarter = self.period.quarter or 1
        return shares[quarter - 1 :]

    @property
    def _payback_instalment(self) -> ByReplicate:
        """This period's part of the debt that is due, which is spread over the quarters as the quota is."""
        shares = self._remaining_quarter_shares
        return self.brought_forward.due * (shares[0] / sum(shares) if shares[0] else 0.0)

    @property
    def _max_banked(self) -> ByReplicate:
        """The most that the period may bank. With `roll_over`, only the year's last quarter has a limit."""
        if not self.terms.roll_over:
            return as_array(self.terms.carry_over * self.base_amount)
        if self.period.quarter == 4:
            return as_array(self.terms.carry_over * self.total_quota * self.fleet_area_share)
        return as_array(np.inf)


class CarryOver(NamedTuple):
    """What a `SubQuota` that has ended leaves to those that succeed it, in the replicates of `mask`."""

    account: QuotaAccount
    """The account that has ended."""
    balance: QuotaBalance
    """Its closing balance."""
    closes_at: ByReplicate
    """The old `SubQuota.closes_at`, so that a revision within the period keeps the date of closing."""
    mask: Mask


@define(eq=False)
class SubQuota:
    """One part of a quota in one period, such as the trawlers' 600 t of a TAC of 1,000 t in 2025.

    A quota that is not split has a single part. The sub-quota logs when it is set, taken and settled. Once it
    is taken and any delay is over, it is *closed*, and puts a `Closure` on its fleets to make them stop or
    discard. It holds in the replicates of `limit.mask`.
    """

    dynamics: FishingDynamics
    spec: QuotaSpec
    """The quota of which this is a part."""
    account: QuotaAccount
    """The account, which says how much may be caught."""
    limit: CatchLimit
    """The count of the catch, which stops the clock when that amount is reached."""
    closes_at: ByReplicate = field(default=np.zeros(1, np.int64), init=False)
    """The tick at which the delay before closing is over, in the replicates where the quota is taken."""
    is_closed: Mask = field(default=NO_REPLICATES, init=False)
    cause: Cause = field(default=NO_CAUSE, init=False)
    """The sub-quota's latest event, which the log gives as the cause of its closures."""
    quota_set_event: Cause = field(default=NO_CAUSE, init=False)
    _restricted_fleets: dict[str, Mask] = field(factory=dict, init=False)
    """The replicates in which this sub-quota has put a closure on each fleet."""

    @property
    def closure_key(self) -> Hashable:
        """The key of its closures in the fleets' `Restrictions`.

        A successor with the same key inherits the closures. So a fleet whose new quota is also taken stays
        stopped, and does not resume for an instant.
        """
        return self.spec.scope, self.account.fleet, self.account.area, self.spec.terms.when_taken

    @property
    def unit(self) -> str:
        return "thousand fish" if self.limit.in_numbers else "t"

    @property
    def has_unrestricted_fleet(self) -> bool:
        """Whether it is closed but has left a fleet free, such as one that cannot now catch the stock."""
        return any(self._closed_but_unrestricted(fleet).any() for fleet in self.limit.fleets)

    def receive_carry_over(self, carry_over: CarryOver, weight: float) -> None:
        """Take on the part `weight` of what an earlier sub-quota has banked or owes."""
        account = self.account
        mask = carry_over.mask & self.limit.mask
        brought, opening = carry_over.account.carry_forward(carry_over.balance, account.period)
        account.brought_forward = account.brought_forward.add_weighted(brought, weight * mask)
        account.year_opening_balance = account.year_opening_balance.add_weighted(opening, weight * mask)
        if carry_over.account.period == account.period:
            self.closes_at = np.maximum(self.closes_at, carry_over.closes_at * mask)

    def begin(self) -> Mask:
        """Start counting from the beginning of the period, and log `QuotaSet`.

        Returns the replicates in which the period's catch so far has already taken the quota.
        """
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
        return as_array(limit.mask & (limit.taken >= limit.amount * (1 - 1e-12)))

    def mark_exhausted(self, mask: Mask) -> None:
        """Note that the quota is taken in some replicates, and log `QuotaExhausted`."""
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

    def enforce(self, fleet: FleetState, already_stopped: Mask) -> None:
        """Make a fleet stop or discard, where the sub-quota is closed and the fleet could catch the stock.

        `already_stopped` marks the replicates to leave alone, because the fleet's last quota has stopped it.
        """
        stock, engine = self.limit.stock, self.dynamics.engine
        if self.spec.terms.by_vessel is not None and not self.stops_fleet(fleet):
            return  # One vessel's discards take nothing from the others, who each keep to their own quota.
        unrestricted = engine.restrict_to_mask(self._closed_but_unrestricted(fleet) & ~already_stopped)
        if not unrestricted.any():
            return
        newly_restricted = unrestricted & self._is_catchable_by(fleet)
        if not newly_restricted.any():
            return
        restricted = self._restricted_fleets.get(fleet.name, NO_REPLICATES) | newly_restricted
        self._restricted_fleets[fleet.name] = restricted
        closure = Closure(
            reason=f"the quota of {stock} is taken",
            areas=self._areas_to_close,
            mask=restricted,
            discarded_stock=None if self.stops_fleet(fleet) else stock,
        )
        with engine.caused_by(self.cause), engine.masked(newly_restricted):
            fleet.restrictions.impose(self.closure_key, closure)

    def lift_inherited_closures(self) -> None:
        """End the closures that an earlier sub-quota has left, except where this one has imposed them too."""
        engine = self.dynamics.engine
        for fleet in self.limit.fleets:
            not_needed = self.limit.mask & ~self._restricted_fleets.get(fleet.name, NO_REPLICATES)
            with engine.caused_by(self.quota_set_event), engine.masked(not_needed):
                fleet.restrictions.lift(self.closure_key)

    def narrow_mask(self, mask: Mask) -> None:
        """Let the sub-quota hold only in the replicates of `mask`, having ended in the others."""
        self.limit.mask = mask
        self.limit.reached = self.limit.reached & mask
        self.is_closed = self.is_closed & mask

    def lift_closure(self, fleet: FleetState, mask: Mask) -> None:
        """End the sub-quota's closure on one fleet, in some replicates."""
        self._restricted_fleets[fleet.name] = self._restricted_fleets.get(fleet.name, NO_REPLICATES) & ~mask
        with self.dynamics.engine.masked(mask):
            fleet.restrictions.lift(self.closure_key)

    def settle(self, mask: Mask, next_period: QuotaPeriod | None) -> CarryOver:
        """End the sub-quota in some replicates, log that, and return what it leaves to its successors.

        `next_period` is the successors' period, or None if none follow now. If it begins no later than this
        one, the successors count the same catch again, so the account is replaced and not settled.
        """
        account, limit = self.account, self.limit
        if next_period is None or next_period.start > account.period.start:
            cut_short = next_period is not None and next_period.start < account.period.stop
            settlement = account.settle(limit.taken, limit.reached, cut_short=cut_short)
            self._log_settlement(settlement, mask)
            balance = settlement.balance
        else:
            start = RestrictionStart("another took its place", self.quota_set_event, mask)
            log_restriction_end(self.dynamics.engine, limit.stock, "quota", account.area, start)
            balance = ZERO_BALANCE
        return CarryOver(account, balance, self.closes_at, mask)

    def _log_settlement(self, settlement: Settlement, mask: Mask) -> None:
        """Log the whole account as a `QuotaSettled` event."""
        engine, account, scope = self.dynamics.engine, self.account, self.spec.scope
        if not engine.is_event_needed(QuotaSettled):
            return
        scope_fields = {"manager": scope.manager or None, "fleets": scope.fleets, "areas": scope.areas}
        is_zone = account.covered_areas not in (None, {account.area})
        event = QuotaSettled(
            **self._common_event_fields(),
            year=account.period.year,
            period_start=account.period.start / TICKS_PER_YEAR,
            period_end=account.period.stop / TICKS_PER_YEAR,
            scope=json.dumps(scope_fields),
            zone=json.dumps(sorted(account.covered_areas or ())) if is_zone else None,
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
        """Give the fields by which each of a quota's events says which part it is about."""
        account = self.account
        return {
            "entity": self.limit.stock,
            "fleet": account.fleet,
            "area": account.area,
            "quarter": account.period.quarter,
            "unit": self.unit,
        }

    def _amount_event_fields(self) -> dict[str, Any]:
        """Give the allowed amount as an event's `tonnes` or `numbers`, whichever the quota is in."""
        if self.limit.in_numbers:
            return {"tonnes": None, "numbers": self.account.allowed}
        return {"tonnes": self.account.allowed}

    def stops_fleet(self, fleet: FleetState) -> bool:
        """Say whether a fleet must stop once this quota is taken. If not, it fishes on and discards."""
        stops_at = fleet.settings.stops_at
        if stops_at == "first":
            return self.spec.terms.when_taken == "stop"
        return self.spec.stops_all_fleets or (stops_at != "last" and stops_at == self.limit.stock)

    def _closed_but_unrestricted(self, fleet: FleetState) -> Mask:
        return as_array(self.is_closed & ~self._restricted_fleets.get(fleet.name, NO_REPLICATES))

    def _is_catchable_by(self, fleet: FleetState) -> Mask:
        """Mark the replicates in which a fleet could catch the stock in the quota's areas.

        A fleet that is shut out of all those areas for now counts as if they were open.
        """
        areas = self.limit.areas & fleet.areas.mask(fleet.settings.areas)
        is_shut_out = ~(areas & ~fleet.access.closed).any(1, keepdims=True)
        fishable = areas & (fleet.fishable_areas() | is_shut_out)
        return as_array((fishable & self.dynamics.can_catch(fleet, self.limit.stock)).any(1))

    @property
    def _areas_to_close(self) -> Sequence[str] | None:
        """The areas or zones of the sub-quota, or None if it covers all and so stops whole fleets."""
        if self.limit.areas.all():
            return None
        return (self.account.area,) if self.account.area else self.spec.terms.areas


def _positive_or_nan(amount: ByReplicate) -> ByReplicate:
    """Replace amounts that are not positive by NaN, which stands for no value in an event."""
    return np.where(amount > 0, amount, np.nan)

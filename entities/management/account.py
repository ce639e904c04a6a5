"""The arithmetic of one part of a quota in one period: what it allows, and what it leaves to the next."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.management.terms import QuotaPeriod, QuotaTerms
from limanda.sim.batch import Array
from limanda.sim.copying import SHARED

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

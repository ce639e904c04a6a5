"""One part of a quota in one period, and what happens when it is taken."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.management import QuotaExhausted, QuotaSet
from limanda.entities.fishing.access import Hold
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.limit import CatchLimit
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.values import Yearly
from limanda.sim.batch import EVERY, Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.record.recorder import NO_CAUSE, Cause


class Scope(NamedTuple):
    """Whom a quota binds and where, however that was spelt. A manager's quotas have a scope of their own."""

    stock: str
    fleets: frozenset[str]
    areas: frozenset[str]
    manager: str | None

    @property
    def rank(self) -> tuple[object, ...]:
        """Quotas are set in this order, which cannot depend on the order in which they came."""
        return self.manager or "", self.stock, sorted(self.fleets), sorted(self.areas)


@define(eq=False)
class Grant:
    key: Hashable
    terms: QuotaTerms
    tonnes: Yearly | Array
    cause: Cause
    scope: Scope
    where: Array
    """The replicates that it was given for, and has not ended in."""


@define(eq=False)
class Allotment:
    """Amounts are by replicate. It holds in the replicates that its limit does."""

    harvest: Harvest
    grant: Grant
    fleet: str | None
    area: str | None
    start: int
    stop: int
    share: float
    """Its part of the quota's tonnes for a year."""
    own: Array
    """Without what was carried over."""
    limit: CatchLimit
    carried: Array = field(factory=lambda: np.zeros(1), init=False)
    _set_by: Cause = field(default=NO_CAUSE, init=False)
    _taken_by: Cause = field(default=NO_CAUSE, init=False)
    _held: dict[str, Array] = field(factory=dict, init=False)
    """By fleet, the replicates in which it has stopped that fleet."""

    @property
    def key(self) -> Hashable:
        """Of its holds, which pass to the part that takes its place."""
        return self.grant.scope, self.fleet, self.area, self.grant.terms.when_taken

    @property
    def spares_a_fleet(self) -> bool:
        """Whether it is taken, and yet some fleet fishes on because that cannot catch the stock."""
        return any(self._unheld(fleet).any() for fleet in self.limit.fleets)

    def overlaps(self, other: "Allotment") -> bool:
        pairs = ((self.fleet, other.fleet), (self.area, other.area))
        return all(None in pair or pair[0] == pair[1] for pair in pairs)

    def bequest(self, start: int) -> Array:
        """What it leaves to the parts that take its place, whose period began at a tick."""
        limit = self.limit
        if start <= self.start:
            return self.carried
        left = limit.tonnes - limit.taken
        left = np.where(limit.reached | (left < 1e-9 * limit.tonnes), 0.0, left)  # The rest is rounding.
        most = self.grant.terms.carry_over * self.own if start >= self.stop else self.carried
        return np.asarray(np.minimum(left, most))

    def begin(self) -> None:
        limit = self.limit
        limit.tonnes = self.own + self.carried
        limit.count_since(self.start)
        event = QuotaSet(
            entity=limit.stock,
            fleet=self.fleet,
            area=self.area,
            quarter=self._quarter,
            counts=limit.counts,
            tonnes=limit.tonnes,
            carried=np.where(self.carried > 0, self.carried, np.nan),
        )
        engine = self.harvest.engine
        self._set_by = self._taken_by = engine.post(event, self.grant.cause, limit.where)
        self.exhaust(limit.where & (limit.taken >= limit.tonnes * (1 - 1e-12)))
        for fleet in limit.fleets:
            with engine.because(self._set_by), engine.only(limit.where & ~self._held.get(fleet.name, ~EVERY)):
                fleet.restrictions.lift(self.key)

    def exhaust(self, where: Array) -> None:
        if not where.any():
            return
        limit = self.limit
        limit.reached = limit.reached | where
        event = QuotaExhausted(
            entity=limit.stock,
            fleet=self.fleet,
            area=self.area,
            quarter=self._quarter,
            tonnes=limit.tonnes,
            taken=limit.taken,
        )
        cause = self.harvest.engine.post(event, self._set_by, where)
        self._taken_by = cause if where.all() else np.where(where, cause, self._taken_by)
        self.enforce()

    def enforce(self) -> None:
        """Where it is taken, hold the fleets that could catch more of the stock."""
        stock, discards = self.limit.stock, self.grant.terms.when_taken == "discard"
        for fleet in self.limit.fleets:
            if (waiting := self._unheld(fleet)).any() and (now := waiting & self._threatened_by(fleet)).any():
                held = self._held[fleet.name] = self._held.get(fleet.name, ~EVERY) | now
                hold = Hold(
                    f"the quota of {stock} is taken", self._closes, held, discard=stock if discards else None
                )
                with self.harvest.engine.because(self._taken_by), self.harvest.engine.only(now):
                    fleet.restrictions.hold(self.key, hold)

    def narrow(self, where: Array) -> None:
        """Let it hold in fewer replicates."""
        self.limit.where, self.limit.reached = where, self.limit.reached & where

    def release(self, where: Array) -> None:
        with self.harvest.engine.only(where):
            for fleet in self.limit.fleets:
                fleet.restrictions.lift(self.key)

    def _unheld(self, fleet: ActiveFleet) -> Array:
        return np.asarray(self.limit.reached & ~self._held.get(fleet.name, ~EVERY))

    def _threatened_by(self, fleet: ActiveFleet) -> Array:
        """A fleet that is shut out of all the quota's areas for now counts as if it were not."""
        areas = self.limit.areas & fleet.areas.mask(fleet.settings.areas)
        shut_out = ~(areas & ~fleet.access.closed).any(1, keepdims=True)
        grounds = areas & (fleet.grounds() | shut_out)
        return np.asarray((grounds & self.harvest.meets(fleet, self.limit.stock)).any(1))

    @property
    def _closes(self) -> Sequence[str] | None:
        if self.limit.areas.all():
            return None
        return (self.area,) if self.area else self.grant.terms.areas

    @property
    def _quarter(self) -> int | None:
        return self.start % TICKS_PER_YEAR * 4 // TICKS_PER_YEAR + 1 if self.grant.terms.by_quarter else None

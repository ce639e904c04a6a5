"""The quotas in force: their parts, their renewal, and what happens when one is taken."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.management import QuotaExhausted, QuotaSet
from limanda.entities.fishing.gear import tonnes_in
from limanda.entities.fishing.restrictions import Hold
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.values import Yearly, for_replicates
from limanda.sim.batch import EVERY, Array
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts
from limanda.sim.phases import Phase
from limanda.sim.record.recorder import Cause

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery
    from limanda.entities.fishing.active_fleet import ActiveFleet


class Grant(NamedTuple):
    terms: QuotaTerms
    tonnes: Yearly | Array
    cause: Cause
    scope: Hashable


@define(eq=False)
class Allotment:
    """One part of a quota in one period. Amounts are by replicate."""

    fishery: ActiveFishery
    grant: Grant
    fleet: str | None
    area: str | None
    start: int
    stop: int
    own: Array
    """Without what was carried over."""
    carried: Array = field(factory=lambda: np.zeros(1))

    limit: Array = field(init=False)
    taken: Array = field(init=False)
    exhausted: Array = field(default=~EVERY, init=False)
    fleets: list[ActiveFleet] = field(init=False)
    _areas: Array = field(init=False)
    _cause: Cause = field(init=False)

    @property
    def key(self) -> Hashable:
        return self.grant.scope, self.fleet, self.area

    @property
    def stock(self) -> str:
        return self.grant.terms.stock

    def follow(self, earlier: Allotment) -> None:
        if earlier.start == self.start:
            self.carried = earlier.carried
        elif earlier.stop == self.start:
            self.carried = np.clip(
                earlier.limit - earlier.taken, 0, earlier.grant.terms.carry_over * earlier.own
            )

    def begin(self) -> None:
        fishery, terms = self.fishery, self.grant.terms
        self.fleets = fishery.fleets_on(self.stock, [self.fleet] if self.fleet else terms.fleets)
        self._areas = fishery.area_mask([self.area] if self.area else terms.areas)
        self.limit = self.own + self.carried
        self.taken = self._tonnes(fleet.books.since(self.start, self.stock) for fleet in self.fleets)
        event = QuotaSet(
            entity=self.stock,
            fleet=self.fleet,
            area=self.area,
            quarter=self._quarter,
            counts=terms.counts,
            tonnes=self.limit,
            carried=np.where(self.carried > 0, self.carried, np.nan),
        )
        self._cause = fishery.engine.post(event, self.grant.cause)
        with fishery.engine.because(self._cause):
            self.exhaust(self.taken >= self.limit)

    def count(self, yields: Mapping[ActiveFleet, Array]) -> Array:
        """What counts against this part, given the yields of one unit of each fleet's yearly effort."""
        return self._tonnes(yields[fleet] * fleet.efforts[..., None] for fleet in self.fleets)

    def exhaust(self, where: Array) -> None:
        engine, terms = self.fishery.engine, self.grant.terms
        self.exhausted = self.exhausted | where
        event = QuotaExhausted(
            entity=self.stock,
            fleet=self.fleet,
            area=self.area,
            quarter=self._quarter,
            tonnes=self.limit,
            taken=self.taken,
        )
        cause = engine.post(event, self._cause, where)
        hold = Hold(
            f"the quota of {self.stock} is taken",
            (self.area,) if self.area else terms.areas,
            self.exhausted,
            discard=self.stock if terms.when_taken == "discard" else None,
        )
        with engine.because(cause if where.all() else np.where(where, cause, self._cause)):
            for fleet in self.fleets:
                if self.exhausted.any():
                    fleet.restrictions.hold(self.key, hold)
                else:
                    fleet.restrictions.lift(self.key)

    @property
    def _quarter(self) -> int | None:
        return self.start % TICKS_PER_YEAR * 4 // TICKS_PER_YEAR + 1 if self.grant.terms.by_quarter else None

    def _tonnes(self, yields: Iterator[Array]) -> Array:
        return tonnes_in(yields, self.grant.terms.counts, self._areas)


@define(eq=False)
class Quotas:
    """Of the quotas with one scope, the latest holds. When it ends, the one before it returns."""

    fishery: ActiveFishery
    allotments: list[Allotment] = field(factory=list, init=False)
    _grants: dict[Hashable, dict[Hashable, Grant]] = field(factory=lambda: defaultdict(dict), init=False)
    _renewals: set[int] = field(factory=set, init=False)

    def expect(self, periods: int) -> None:
        """Get ready for a quota with so many periods a year, so that it can count from their starts."""
        if periods not in self._renewals:
            self._renewals.add(periods)
            self.fishery.engine.repeat(equal_parts(periods), Phase.QUOTAS, self._renew)
            self._mark()

    def grant(
        self, key: Hashable, terms: QuotaTerms, tonnes: Yearly | Array, manager: str | None = None
    ) -> None:
        """Set a quota, in place of any earlier one under this key. A manager's holds beside all others."""
        self.expect(terms.periods)
        self.revoke(key)
        scope = terms.scope, manager
        self._grants[scope][key] = Grant(terms, tonnes, self.fishery.engine.cause, scope)

    def revoke(self, key: Hashable) -> None:
        for grants in self._grants.values():
            grants.pop(key, None)
        engine = self.fishery.engine
        engine.call_at(engine.tick, Phase.QUOTAS, self._review, engine.cause)

    def _renew(self) -> None:
        self._mark()
        self._review()

    def _mark(self) -> None:
        for fleet in self.fishery.fleets.values():
            fleet.books.mark()

    def _review(self) -> None:
        earlier, self.allotments = {each.key: each for each in self.allotments}, []
        for grants in list(self._grants.values()):
            for allotment in self._parts(next(reversed(grants.values()))) if grants else ():
                old = earlier.pop(allotment.key, None)
                if old and old.grant is allotment.grant and old.start == allotment.start:
                    self.allotments.append(old)
                    continue
                if old:
                    allotment.follow(old)
                self.allotments.append(allotment)
                allotment.begin()
        for ended in earlier.values():
            for fleet in ended.fleets:
                fleet.restrictions.lift(ended.key)

    def _parts(self, grant: Grant) -> Iterator[Allotment]:
        engine, terms = self.fishery.engine, grant.terms
        by_period = terms.by_quarter or (1.0,)
        length = TICKS_PER_YEAR // len(by_period)
        period = (engine.tick - engine.new_year) // length
        start = engine.new_year + period * length
        tonnes = for_replicates(grant.tonnes, engine.year) * by_period[period]
        by_fleet, by_area = (
            split.items() if split else [(None, 1.0)] for split in (terms.by_fleet, terms.by_area)
        )
        for (fleet, fleets_share), (area, areas_share) in product(by_fleet, by_area):
            yield Allotment(
                self.fishery, grant, fleet, area, start, start + length, tonnes * fleets_share * areas_share
            )

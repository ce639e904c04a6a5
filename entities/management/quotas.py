"""The quotas in force: their parts, their renewal, and what happens when one is taken."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.calendar import QuotaPeriod
from limanda.entities.events.management import QuotaExhausted, QuotaSet
from limanda.entities.fishing.access import Hold
from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.limit import CatchLimit, LimitReached
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import Yearly, for_replicates
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts
from limanda.sim.engine import Engine
from limanda.sim.phases import Phase
from limanda.sim.reactions import reacts_to
from limanda.sim.record.recorder import NO_CAUSE, Cause


class Grant(NamedTuple):
    terms: QuotaTerms
    tonnes: Yearly | Array
    cause: Cause
    scope: Hashable


@define(eq=False)
class Allotment:
    """One part of a quota in one period. Amounts are by replicate."""

    engine: Engine
    grant: Grant
    fleet: str | None
    area: str | None
    start: int
    stop: int
    own: Array
    """Without what was carried over."""
    limit: CatchLimit
    carried: Array = field(factory=lambda: np.zeros(1), init=False)
    _cause: Cause = field(default=NO_CAUSE, init=False)

    @property
    def key(self) -> Hashable:
        return self.grant.scope, self.fleet, self.area

    def follow(self, earlier: "Allotment") -> None:
        if earlier.start == self.start:
            self.carried = earlier.carried
        elif earlier.stop == self.start:
            left = earlier.limit.tonnes - earlier.limit.taken
            self.carried = np.clip(left, 0, earlier.grant.terms.carry_over * earlier.own)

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
        self._cause = self.engine.post(event, self.grant.cause)
        self.exhaust(limit.taken >= limit.tonnes)

    def exhaust(self, where: Array) -> None:
        """Hold the fleets in the replicates that have now taken it, and in no others but those."""
        limit, terms = self.limit, self.grant.terms
        limit.reached = limit.reached | where
        event = QuotaExhausted(
            entity=limit.stock,
            fleet=self.fleet,
            area=self.area,
            quarter=self._quarter,
            tonnes=limit.tonnes,
            taken=limit.taken,
        )
        cause = self.engine.post(event, self._cause, where)
        hold = Hold(
            f"the quota of {limit.stock} is taken",
            (self.area,) if self.area else terms.areas,
            limit.reached,
            discard=limit.stock if terms.when_taken == "discard" else None,
        )
        with self.engine.because(cause if where.all() else np.where(where, cause, self._cause)):
            if limit.reached.any():
                for fleet in limit.fleets:
                    fleet.restrictions.hold(self.key, hold)
            else:
                self.release()

    def release(self) -> None:
        for fleet in self.limit.fleets:
            fleet.restrictions.lift(self.key)

    @property
    def _quarter(self) -> int | None:
        return self.start % TICKS_PER_YEAR * 4 // TICKS_PER_YEAR + 1 if self.grant.terms.by_quarter else None


@define(eq=False)
class Quotas:
    """Of the quotas with one scope, the latest holds. When it ends, the one before it returns."""

    engine: Engine
    areas: Areas
    fleets: Fleets
    harvest: Harvest
    allotments: list[Allotment] = field(factory=list, init=False)
    _grants: dict[Hashable, dict[Hashable, Grant]] = field(factory=lambda: defaultdict(dict), init=False)
    _renewals: set[int] = field(factory=set, init=False)

    def expect(self, periods: int) -> None:
        """Get ready for a quota with so many periods a year, so that it can count from their starts."""
        if periods not in self._renewals:
            self._renewals.add(periods)
            self.engine.schedule(QuotaPeriod(None), equal_parts(periods))
            self._mark()

    def grant(
        self, key: Hashable, terms: QuotaTerms, tonnes: Yearly | Array, manager: str | None = None
    ) -> None:
        """Set a quota, in place of any earlier one under this key. A manager's holds beside all others."""
        self.expect(terms.periods)
        self.revoke(key)
        scope = terms.scope, manager
        self._grants[scope][key] = Grant(terms, tonnes, self.engine.cause, scope)

    def revoke(self, key: Hashable) -> None:
        for grants in self._grants.values():
            grants.pop(key, None)
        self.engine.call_at(self.engine.tick, Phase.QUOTAS, self._review, self.engine.cause)

    @reacts_to(QuotaPeriod)
    def _renew(self, _: QuotaPeriod) -> None:
        self._mark()
        self._review()

    @reacts_to(LimitReached)
    def _close(self, event: LimitReached) -> None:
        for allotment in self.allotments:
            if allotment.limit is event.limit:
                allotment.exhaust(event.where)

    def _mark(self) -> None:
        for fleet in self.fleets.values():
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
            ended.release()
        self.harvest.limits = [allotment.limit for allotment in self.allotments]

    def _parts(self, grant: Grant) -> Iterator[Allotment]:
        engine, terms = self.engine, grant.terms
        by_period = terms.by_quarter or (1.0,)
        length = TICKS_PER_YEAR // len(by_period)
        period = (engine.tick - engine.new_year) // length
        start = engine.new_year + period * length
        tonnes = for_replicates(grant.tonnes, engine.year) * by_period[period]
        by_fleet, by_area = (
            split.items() if split else [(None, 1.0)] for split in (terms.by_fleet, terms.by_area)
        )
        for (fleet, fleets_share), (area, areas_share) in product(by_fleet, by_area):
            own = tonnes * fleets_share * areas_share
            fleets = self.fleets.named([fleet] if fleet else terms.fleets, terms.stock)
            areas = self.areas.mask([area] if area else terms.areas)
            limit = CatchLimit(terms.stock, terms.counts, fleets, areas, own)
            yield Allotment(engine, grant, fleet, area, start, start + length, own, limit)

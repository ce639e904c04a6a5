"""The quotas in force: which hold, how they are split, and when they renew."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import product

from attrs import define, field

from limanda.entities.events.calendar import QuotaPeriod
from limanda.entities.events.management import SettingChanged
from limanda.entities.events.stocks import Adjusted, Moved, Recruited
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.limit import CatchLimit, LimitReached
from limanda.entities.management.allotment import Allotment, Grant, Scope
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import Yearly, for_replicates
from limanda.sim.batch import EVERY, Array
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.phases import Phase
from limanda.sim.reactions import Signal, reacts_to


@define(eq=False)
class Quotas:
    """Of the quotas with one scope, the latest holds. When it ends, the one before it returns.

    They begin and end only in the replicates that the engine is acting for.
    """

    engine: Engine
    areas: Areas
    fleets: Fleets
    harvest: Harvest
    allotments: list[Allotment] = field(factory=list, init=False)
    _suspended: bool = field(default=False, init=False)
    _grants: dict[Scope, list[Grant]] = field(factory=lambda: defaultdict(list), init=False)
    _renewals: set[int] = field(factory=set, init=False)

    def expect(self, periods: int) -> None:
        """Get ready for a quota with so many periods a year, so that it can count from their starts."""
        if not self.expects(periods):
            self._renewals.add(periods)
            self.engine.schedule(QuotaPeriod(None), equal_parts(periods))
            self.harvest.mark_quarter()

    def expects(self, periods: int) -> bool:
        return any(each % periods == 0 for each in self._renewals)

    def grant(
        self, key: Hashable, terms: QuotaTerms, tonnes: Yearly | Array, manager: str | None = None
    ) -> None:
        """Set a quota, in place of any earlier one under this key. A manager's holds beside all others."""
        self.expect(terms.periods)
        self.revoke(key)
        fleets = frozenset(fleet.name for fleet in self.fleets.named(terms.fleets, terms.stock))
        scope = Scope(terms.stock, fleets, frozenset(terms.areas or self.areas), manager)
        self._grants[scope].append(Grant(key, terms, tonnes, self.engine.cause, scope, self.engine.where))

    def revoke(self, key: Hashable) -> None:
        engine = self.engine
        for grants in self._grants.values():
            for grant in [each for each in grants if each.key is key]:
                grant.where = grant.where & ~engine.where
                if not grant.where.any():
                    grants.remove(grant)
        engine.call_at(engine.ticks, Phase.QUOTAS, self._review, engine.cause, engine.where)

    def suspend(self) -> None:
        """In a forecast: let no quota hold from now on."""
        self._suspended = True
        self._review()

    @reacts_to(QuotaPeriod)
    def _renew(self, _: QuotaPeriod) -> None:
        for fleet in self.fleets.values():
            fleet.books.mark()
        self._review()

    @reacts_to(LimitReached)
    def _close(self, event: LimitReached) -> None:
        for allotment in self.allotments:
            if allotment.limit is event.limit:
                allotment.exhaust(event.where)

    @reacts_to(Recruited)
    @reacts_to(Moved)
    @reacts_to(Adjusted)
    @reacts_to(SettingChanged)
    @reacts_to(AccessChanged)
    def _look_again(self, _: Event | Signal) -> None:
        """A fleet that could not catch a stock may have come to."""
        if any(allotment.spares_a_fleet for allotment in self.allotments):
            self.engine.soon(Phase.QUOTAS, self._enforce)

    def _enforce(self) -> None:
        for allotment in self.allotments:
            allotment.enforce()

    def _review(self) -> None:
        earlier, self.allotments = self.allotments, []
        ended = {each: self.engine.within(each.limit.where) for each in earlier}
        for scope in sorted(self._grants, key=lambda scope: scope.rank):
            old, fresh = [each for each in earlier if each.grant.scope == scope], []
            for grant, where in self._in_force(scope):
                start, renewed = self._period_start(grant), where
                for each in old:
                    if each.grant is grant and each.start == start:
                        ended[each], renewed = ended[each] & ~where, renewed & ~each.limit.where
                if renewed.any():
                    fresh += (new := list(self._parts(grant, EVERY if renewed.all() else renewed)))
                    _hand_over(old, new)
            for each in old:
                if (left := each.limit.where & ~ended[each]).any():
                    each.narrow(EVERY if left.all() else left)
                    self.allotments.append(each)
            self.allotments += fresh
            for each in fresh:
                each.begin()
        for each, where in ended.items():
            for heir in self.allotments:
                where = where & ~heir.limit.where if heir.key == each.key else where
            if where.any():
                each.release(where)
        self.harvest.limits = [allotment.limit for allotment in self.allotments]

    def _in_force(self, scope: Scope) -> Iterator[tuple[Grant, Array]]:
        """The latest grant in each of the replicates that the engine is acting for."""
        left = ~EVERY if self._suspended else self.engine.where
        for grant in reversed(self._grants[scope]):
            if not left.any():
                return
            if (where := left & grant.where).any():
                yield grant, where
            left = left & ~grant.where

    def _period_start(self, grant: Grant) -> int:
        new_year, length = self.engine.new_year, TICKS_PER_YEAR // grant.terms.periods
        return new_year + (self.engine.tick - new_year) // length * length

    def _parts(self, grant: Grant, where: Array) -> Iterator[Allotment]:
        engine, terms = self.engine, grant.terms
        by_period, length = terms.by_quarter or (1.0,), TICKS_PER_YEAR // terms.periods
        start = self._period_start(grant)
        period = (start - engine.new_year) // length
        tonnes = for_replicates(grant.tonnes, engine.year) * by_period[period]
        by_fleet, by_area = (
            split.items() if split else [(None, 1.0)] for split in (terms.by_fleet, terms.by_area)
        )
        for (fleet, fleets_share), (area, areas_share) in product(by_fleet, by_area):
            own = tonnes * fleets_share * areas_share
            fleets = self.fleets.named([fleet] if fleet else terms.fleets, terms.stock)
            areas = self.areas.mask([area] if area else terms.areas)
            limit = CatchLimit(terms.stock, terms.counts, fleets, areas, own, where)
            share = by_period[period] * fleets_share * areas_share
            yield Allotment(self.harvest, grant, fleet, area, start, start + length, share, own, limit)


def _hand_over(old: Sequence[Allotment], new: Sequence[Allotment]) -> None:
    """What each old part has banked goes to the new parts that cover its fleet and area, by their shares."""
    for part in old:
        if (banked := part.bequest(new[0].start) * (part.limit.where & new[0].limit.where)).any():
            heirs = [each for each in new if each.overlaps(part)]
            total = sum(each.share for each in heirs)
            for heir in heirs:
                heir.carried = heir.carried + banked * (heir.share / total if total else 1 / len(heirs))

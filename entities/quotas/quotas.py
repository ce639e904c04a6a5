"""The quotas in force: which hold, how they are split, and when they renew."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.management import SettingChanged
from limanda.entities.events.signals import FleetSettingsUpdated, QuotaPeriodStart, YearEnd
from limanda.entities.events.stocks import Adjusted, Moved, Recruited
from limanda.entities.fishing.access import AccessChanged, Closure
from limanda.entities.fishing.dynamics import CatchLimit, FishingDynamics, LimitReached
from limanda.entities.fishing.fleet_state import FishingSettings, Fleets, FleetState
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import NumberOrTable, year_value_by_replicate
from limanda.entities.quotas.sub_quota import CarryOver, QuotaAccount, SubQuota
from limanda.entities.quotas.terms import QuotaPeriod, QuotaScope, QuotaSpec, QuotaTerms
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, simplify_mask
from limanda.sim.clock import YearlyDate, days_after
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.scheduled_calls import collapse_ticks


class QuotasChanged(Signal):
    """Some have begun, renewed or ended."""


@define(eq=False)
class Quotas:
    """Of the quotas with one scope, the latest holds. When it ends, the one before it returns.

    They begin and end only in the replicates that the engine is acting for.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.QUOTAS

    engine: Engine
    areas: Areas
    fleets: Fleets
    dynamics: FishingDynamics
    sub_quotas: list[SubQuota] = field(factory=list, init=False)
    strictly_enforced_manager: str | None = field(default=None, init=False)
    """In a forecast: the manager whose quotas from now on stop every fleet."""
    _is_suspended: bool = field(default=False, init=False)
    _specs: dict[QuotaScope, list[QuotaSpec]] = field(factory=lambda: defaultdict(list), init=False)
    _pending_carry_overs: dict[QuotaScope, list[CarryOver]] = field(factory=dict, init=False)
    """Those that no quota has come to take up yet."""
    _renewal_dates: frozenset[YearlyDate] = field(default=frozenset(), init=False, metadata=SHARED)
    _stops_at: dict[str, str] = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._stops_at = {name: fleet.settings.stops_at for name, fleet in self.fleets.items()}

    def schedule_renewals(self, dates: Sequence[YearlyDate], pooled_years: int = 1) -> None:
        """Get ready for a quota that renews on some dates, so that it can count from them."""
        self.dynamics.history.extend_retention(marks_for=pooled_years + 1)
        if not self.has_scheduled_renewals(dates):
            self.engine.schedule_signal(QuotaPeriodStart(None), sorted(set(dates) - self._renewal_dates))
            self._renewal_dates = self._renewal_dates.union(dates)

    def has_scheduled_renewals(self, dates: Sequence[YearlyDate]) -> bool:
        return self._renewal_dates.issuperset(dates)

    def set_quota(
        self, key: Hashable, terms: QuotaTerms, amount: NumberOrTable | Array, manager: str = ""
    ) -> None:
        """Set a quota, in place of any earlier one under this key. A manager's holds beside all others."""
        engine, fleets = self.engine, (fleet.name for fleet in self.fleets.select(terms.fleets, terms.stock))
        areas = tuple(sorted(self.areas.area_names_in(terms.areas)))
        scope = QuotaScope(manager, terms.stock, tuple(sorted(fleets)), areas, terms.in_numbers)
        new = [
            QuotaSpec(
                key, terms, amount, engine.cause, scope, year, mask, manager == self.strictly_enforced_manager
            )
            for year, mask in self._first_pooled_years(scope, terms)
        ]
        self.schedule_renewals(terms.renewals, terms.pooled_years)
        self.revoke(key)
        self._specs[scope] += new

    def revoke(self, key: Hashable) -> None:
        engine = self.engine
        for grants in self._specs.values():
            for grant in [each for each in grants if each.key is key]:
                grant.mask = grant.mask & ~engine.mask
                if not grant.mask.any():
                    grants.remove(grant)
        engine.call_at(engine.ticks, Phase.QUOTAS, self._update_sub_quotas, engine.cause, engine.mask)

    def binding_sub_quotas(self, stock: str, fleets: Collection[FleetState]) -> Iterator[SubQuota]:
        """The parts of a stock's quotas that bind any of some fleets."""
        for each in self.sub_quotas:
            if each.limit.stock == stock and any(fleet in fleets for fleet in each.limit.fleets):
                yield each

    def suspend(self) -> None:
        """In a forecast: let no quota hold from now on."""
        self._is_suspended = True
        self._update_sub_quotas()

    @reacts_to(QuotaPeriodStart)
    def _renew(self, _: QuotaPeriodStart) -> None:
        self.dynamics.history.mark(self.engine.tick)
        self._update_sub_quotas()

    @reacts_to(YearEnd)
    def _settle_at_end_of_run(self, _: YearEnd) -> None:
        for each in self.sub_quotas if self.engine.tick == self.engine.end else ():
            each.settle(each.limit.mask, None)

    @reacts_to(LimitReached)
    def _on_limit_reached(self, event: LimitReached) -> None:
        for each in self.sub_quotas:
            if each.limit is event.limit and event.mask.any():
                closes_at = self.engine.ticks
                if np.any(delay := each.spec.terms.closing_delay):
                    closes_at = days_after(closes_at, delay)
                each.closes_at = np.where(event.mask, closes_at, each.closes_at)
                self._exhaust(each, event.mask)
                with self.engine.masked(simplify_mask(event.mask)):
                    self._enforce()

    @reacts_to(FleetSettingsUpdated)
    def _on_fleet_amended(self, event: FleetSettingsUpdated[FishingSettings]) -> None:
        if self._stops_at[event.entity] != event.settings.stops_at:
            self._stops_at[event.entity] = event.settings.stops_at
            for each in self.sub_quotas:
                each.lift_closure(self.fleets[event.entity], each.limit.mask)
            self._enforce()

    @reacts_to(Recruited)
    @reacts_to(Moved)
    @reacts_to(Adjusted)
    @reacts_to(SettingChanged)
    @reacts_to(AccessChanged)
    def _recheck_closures(self, _: Event | Signal) -> None:
        """A fleet that could not catch a stock may have come to."""
        has_last = "last" in self._stops_at.values()
        if any(
            each.has_unrestricted_fleet or (has_last and each.is_closed.any()) for each in self.sub_quotas
        ):
            self.engine.call_soon(Phase.QUOTAS, self._enforce)

    def _exhaust(self, sub_quota: SubQuota, mask: Mask) -> None:
        sub_quota.mark_exhausted(mask)
        sub_quota.is_closed = sub_quota.is_closed | (mask & (sub_quota.closes_at <= self.engine.ticks))
        if (later := mask & ~sub_quota.is_closed).any():
            shut = partial(self._close_after_delay, sub_quota)
            self.engine.call_at(
                collapse_ticks(sub_quota.closes_at), Phase.ARRIVAL, shut, mask=simplify_mask(later)
            )

    def _close_after_delay(self, sub_quota: SubQuota) -> None:
        sub_quota.is_closed = sub_quota.is_closed | self.engine.restrict_to_mask(sub_quota.limit.mask)
        self._enforce()

    def _enforce(self) -> None:
        stopped = {
            name: enforce_stop_at_last_quota(fleet, self.sub_quotas, self.dynamics)
            for name, fleet in self.fleets.items()
        }
        for sub_quota in self.sub_quotas:
            for fleet in sub_quota.limit.fleets if sub_quota.is_closed.any() else ():
                sub_quota.enforce(fleet, stopped[fleet.name])

    def _update_sub_quotas(self) -> None:
        earlier, self.sub_quotas, fresh = self.sub_quotas, [], []
        ended = {each: self.engine.restrict_to_mask(each.limit.mask) for each in earlier}
        for scope in sorted(self._specs):
            old = [each for each in earlier if each.spec.scope == scope]
            new = list(self._successors(scope, old, ended))
            self._transfer_balances(scope, {each: ended[each] for each in old}, new)
            for each in old:
                each.narrow_mask(simplify_mask(each.limit.mask & ~ended[each]))
            fresh += (begun := [each for parts in new for each in parts])
            self.sub_quotas += [each for each in old if each.limit.mask.any()] + begun
        if not fresh and not any(mask.any() for mask in ended.values()):
            return
        self.dynamics.replace_limits(
            [each.limit for each in self.sub_quotas], [each.limit for each in earlier]
        )
        for each in fresh:
            if (taken := each.begin()).any():
                self._exhaust(each, taken)
        self._enforce()
        for each in fresh:
            each.lift_inherited_closures()
        for each, mask in ended.items():
            for heir in self.sub_quotas:
                mask = mask & ~heir.limit.mask if heir.closure_key == each.closure_key else mask
            for fleet in each.limit.fleets if mask.any() else ():
                each.lift_closure(fleet, mask)
        self.engine.dispatch(QuotasChanged(None))

    def _successors(
        self, scope: QuotaScope, old: Sequence[SubQuota], ended: dict[SubQuota, Array]
    ) -> Iterator[list[SubQuota]]:
        """The parts of each grant that begins a period. Old ones that go on are taken out of `ended`."""
        for grant, mask in self._specs_in_force(scope):
            period, renewed = grant.terms.period_at(self.engine.tick, grant.first_year), mask
            for each in old:
                if each.spec is grant and each.account.period == period:
                    ended[each], renewed = ended[each] & ~mask, renewed & ~each.limit.mask
            if renewed.any():
                yield list(self._build_sub_quotas(grant, period, simplify_mask(renewed)))

    def _transfer_balances(
        self, scope: QuotaScope, ended: dict[SubQuota, Array], new: Sequence[list[SubQuota]]
    ) -> None:
        """What each old part leaves goes to the new parts that cover its fleet and area, by their shares."""
        legacies = self._pending_carry_overs.pop(scope, [])
        for each, mask in ended.items():
            for heir, *_ in new:
                if (succeeded := mask & heir.limit.mask).any():
                    legacies.append(each.settle(succeeded, heir.account.period))
                    mask = mask & ~succeeded
            legacies += [each.settle(mask, None)] if mask.any() else []
        for legacy in legacies:
            mask = legacy.mask
            for parts in new:
                if (mask & parts[0].limit.mask).any():
                    heirs = [each for each in parts if each.account.overlaps(legacy.account)]
                    total = sum(each.account.fleet_area_share for each in heirs)
                    for heir in heirs:
                        heir.receive_carry_over(
                            legacy, heir.account.fleet_area_share / total if total else 1 / len(heirs)
                        )
                    mask = mask & ~parts[0].limit.mask
            if mask.any():
                self._pending_carry_overs.setdefault(scope, []).append(legacy._replace(mask=mask))

    def _specs_in_force(self, scope: QuotaScope) -> Iterator[tuple[QuotaSpec, Array]]:
        """The latest grant in each of the replicates that the engine is acting for."""
        left = ~ALL_REPLICATES if self._is_suspended else self.engine.mask
        for grant in reversed(self._specs[scope]):
            if not left.any():
                return
            if (mask := left & grant.mask).any():
                yield grant, mask
            left = left & ~grant.mask

    def _first_pooled_years(self, scope: QuotaScope, terms: QuotaTerms) -> Iterator[tuple[int, Array]]:
        """A pooled quota goes on with the years of a like one that it replaces."""
        left, calendar = self.engine.mask, (terms.year, terms.pooled_years)
        for grant, mask in self._specs_in_force(scope) if terms.pooled_years > 1 else ():
            if (grant.terms.year, grant.terms.pooled_years) == calendar:
                yield grant.first_year, mask
                left = left & ~mask
        if left.any():
            yield terms.year.year_at(self.engine.tick), left

    def _build_sub_quotas(self, grant: QuotaSpec, period: QuotaPeriod, mask: Mask) -> Iterator[SubQuota]:
        terms, whole = grant.terms, year_value_by_replicate(grant.amount, period.year)
        self.dynamics.history.mark(period.start)
        by_fleet, by_area = (
            split.items() if split else [(None, 1.0)] for split in (terms.by_fleet, terms.by_area)
        )
        for (fleet, fleets_share), (area, areas_share) in product(by_fleet, by_area):
            fleets = self.fleets.select([fleet] if fleet else terms.fleets, terms.stock)
            areas = self.areas.mask([area] if area else terms.areas)
            cover = frozenset(self.areas.area_names_in([area])) if area else None
            account = QuotaAccount(terms, period, fleet, area, cover, fleets_share * areas_share, whole)
            limit = CatchLimit(
                terms.stock, terms.counts, fleets, areas, account.base_amount, mask, terms.in_numbers
            )
            yield SubQuota(self.dynamics, grant, account, limit)


class _LastQuotaKey(NamedTuple):
    """Of its hold on the whole fleet, or in one area."""

    areas: tuple[str] | None


def enforce_stop_at_last_quota(
    fleet: FleetState, sub_quotas: Sequence[SubQuota], dynamics: FishingDynamics
) -> Array:
    """Keep a fleet out of where it has no quota left of any stock, and say where that stops it altogether."""
    engine, holds = dynamics.engine, fleet.restrictions.closures
    if fleet.settings.stops_at != "last" and not any(isinstance(key, _LastQuotaKey) for key in holds):
        return ~ALL_REPLICATES
    own = [each for each in sub_quotas if fleet in each.limit.fleets and fleet.settings.stops_at == "last"]
    home = fleet.areas.mask(fleet.settings.areas)
    spent = _areas_without_quota(fleet, own, dynamics) & home
    stopped = np.asarray((spent | ~home).all(1))
    wanted = {
        _LastQuotaKey((area,)): mask & ~stopped for area, mask in zip(fleet.areas, spent.T, strict=True)
    }
    wanted[_LastQuotaKey(None)] = stopped
    held = {key: holds[key].mask if key in holds else ~ALL_REPLICATES for key in wanted}
    with engine.caused_by(_latest_cause(own, engine.cause)):
        for key, mask in wanted.items():
            if (news := engine.restrict_to_mask(mask & ~held[key])).any():
                with engine.masked(news):
                    fleet.restrictions.impose(key, Closure("its last quota is taken", key.areas, news))
        for key, mask in wanted.items():
            with engine.masked(engine.restrict_to_mask(held[key] & ~mask)):
                fleet.restrictions.lift(key)
    return stopped


def _areas_without_quota(
    fleet: FleetState, sub_quotas: Sequence[SubQuota], dynamics: FishingDynamics
) -> Array:
    """Over (replicate, area). A stock that the fleet cannot catch has no say."""
    home = fleet.areas.mask(fleet.settings.areas)
    some_shut = some_open = nowhere = np.zeros((1, len(home)), bool)
    for stock in fleet.stocks:
        shut = bound = nowhere
        for each in sub_quotas:
            if each.limit.stock == stock:
                bound = bound | (each.limit.mask[:, None] & each.limit.areas)
                shut = shut | (each.is_closed[:, None] & each.limit.areas)
        is_met = (dynamics.can_catch(fleet, stock) & home).any(1, keepdims=True)
        some_shut, some_open = some_shut | (shut & is_met), some_open | (bound & ~shut & is_met)
    return np.asarray(some_shut & ~some_open)


def _latest_cause(sub_quotas: Sequence[SubQuota], cause: Cause) -> Cause:
    for each in sub_quotas:
        cause = np.where(each.limit.mask, np.maximum(cause, each.cause), cause)
    return cause

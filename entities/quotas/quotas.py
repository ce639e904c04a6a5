"""The quotas (TACs) of a run: which are in force, when they renew, and which fleets they stop.

The timeline, scripts and managers call `Quotas.set_quota` and `Quotas.revoke`. `Quotas` stores each quota as
a `QuotaSpec`, and splits the ones in force into a `SubQuota` for each fleet, area and period. When a period
ends, it settles the old sub-quotas and passes their balances to the new. `enforce_stop_at_last_quota` deals
with fleets in a mixed fishery that fish on until all their quotas are taken.

The package's docstring has a worked example. See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import (
    NO_REPLICATES,
    AreaMask,
    ByReplicate,
    Mask,
    as_array,
    simplify_mask,
)
from limanda.sim.clock import YearlyDate, days_after
from limanda.sim.copying import SHARED
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.log.recorder import Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.scheduled_calls import collapse_ticks


class QuotasChanged(Signal):
    """Some quotas have begun, renewed or ended."""


@define(eq=False)
class Quotas:
    """Keeps all the quotas of a run, renews them, and stops the fleets when one is taken.

    Of the quotas with one `QuotaScope`, the latest holds. When it is revoked, the one before it returns.
    Quotas with different scopes hold side by side, so the tightest binds. Quotas begin and end only in the
    replicates of `engine.mask`.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.QUOTAS

    engine: Engine
    areas: Areas
    fleets: Fleets
    dynamics: FishingDynamics
    sub_quotas: list[SubQuota] = field(factory=list, init=False)
    """The parts of all quotas that are now in force in any replicate."""
    strictly_enforced_manager: str | None = field(default=None, init=False)
    """In a forecast, the manager whose new quotas stop even the fleets whose `stops_at` says otherwise."""
    _is_suspended: bool = field(default=False, init=False)
    _specs: dict[QuotaScope, list[QuotaSpec]] = field(factory=lambda: defaultdict(list), init=False)
    """The quotas that have been set and not revoked, oldest first."""
    _pending_carry_overs: dict[QuotaScope, list[CarryOver]] = field(factory=dict, init=False)
    """The balances of quotas that ended without a successor. They wait for a later quota of their scope."""
    _renewal_dates: frozenset[YearlyDate] = field(default=frozenset(), init=False, metadata=SHARED)
    """The yearly dates for which `QuotaPeriodStart` is on the calendar."""
    _stops_at: dict[str, str] = field(init=False)
    """Each fleet's `stops_at` setting, kept to notice when it changes."""

    def __attrs_post_init__(self) -> None:
        self._stops_at = {name: fleet.settings.stops_at for name, fleet in self.fleets.items()}

    def schedule_renewals(self, dates: Sequence[YearlyDate], pooled_years: int = 1) -> None:
        """Put a quota's yearly renewal dates on the calendar, so that catch can be counted from them."""
        self.dynamics.history.extend_retention(marks_for=pooled_years + 1)
        if not self.has_scheduled_renewals(dates):
            self.engine.schedule_signal(QuotaPeriodStart(None), sorted(set(dates) - self._renewal_dates))
            self._renewal_dates = self._renewal_dates.union(dates)

    def has_scheduled_renewals(self, dates: Sequence[YearlyDate]) -> bool:
        return self._renewal_dates.issuperset(dates)

    def set_quota(
        self, key: Hashable, terms: QuotaTerms, amount: NumberOrTable | ByReplicate, manager: str = ""
    ) -> None:
        """Set a quota, in place of any earlier one under its key. It begins in this instant's `Phase.QUOTAS`.

        Parameters
        ----------
        key
            An object that stands for whoever sets the quota, by which `revoke` finds it.
        terms
            The quota's rules.
        amount
            The tonnes, or thousands of fish, for a fishing year or for the pooled years.
        manager
            The name of the manager who sets the quota, if any. A manager's quota holds beside all others.
        """
        fleet_names = (fleet.name for fleet in self.fleets.select(terms.fleets, terms.stock))
        scope = QuotaScope(
            manager=manager,
            stock=terms.stock,
            fleets=tuple(sorted(fleet_names)),
            areas=tuple(sorted(self.areas.area_names_in(terms.areas))),
            in_numbers=terms.in_numbers,
        )
        new_specs = [
            QuotaSpec(
                key=key,
                terms=terms,
                amount=amount,
                cause=self.engine.cause,
                scope=scope,
                first_year=first_year,
                mask=mask,
                stops_all_fleets=manager == self.strictly_enforced_manager,
            )
            for first_year, mask in self._first_pooled_years(scope, terms)
        ]
        self.schedule_renewals(terms.renewals, terms.pooled_years)
        self.revoke(key)  # This also schedules the update in which the new specs begin.
        self._specs[scope] += new_specs

    def revoke(self, key: Hashable) -> None:
        """Withdraw the quota under a key, if there is one. It ends in this instant's `Phase.QUOTAS`."""
        engine = self.engine
        for specs in self._specs.values():
            revoked_specs = [spec for spec in specs if spec.key is key]
            for spec in revoked_specs:
                spec.mask = spec.mask & ~engine.mask
                if not spec.mask.any():
                    specs.remove(spec)
        engine.call_at(engine.ticks, Phase.QUOTAS, self._update_sub_quotas, engine.cause, engine.mask)

    def binding_sub_quotas(self, stock: str, fleets: Collection[FleetState]) -> Iterator[SubQuota]:
        """Yield the sub-quotas of a stock that apply to any of some fleets."""
        for sub_quota in self.sub_quotas:
            if sub_quota.limit.stock == stock and any(fleet in fleets for fleet in sub_quota.limit.fleets):
                yield sub_quota

    def suspend(self) -> None:
        """End all quotas and let no new one begin, for a forecast of fishing without them."""
        self._is_suspended = True
        self._update_sub_quotas()

    @reacts_to(QuotaPeriodStart)
    def _renew(self, _: QuotaPeriodStart) -> None:
        self.dynamics.history.mark(self.engine.tick)
        self._update_sub_quotas()

    @reacts_to(YearEnd)
    def _settle_at_end_of_run(self, _: YearEnd) -> None:
        if self.engine.tick == self.engine.end:
            for sub_quota in self.sub_quotas:
                sub_quota.settle(sub_quota.limit.mask, next_period=None)

    @reacts_to(LimitReached)
    def _on_limit_reached(self, event: LimitReached) -> None:
        """Close the sub-quota that has just been taken, at once or after its delay."""
        for sub_quota in self.sub_quotas:
            if sub_quota.limit is event.limit and event.mask.any():
                closes_at = self.engine.ticks
                delay = sub_quota.spec.terms.closing_delay
                if np.any(delay):
                    closes_at = days_after(closes_at, delay)
                sub_quota.closes_at = np.where(event.mask, closes_at, sub_quota.closes_at)
                self._exhaust(sub_quota, event.mask)
                with self.engine.masked(simplify_mask(event.mask)):
                    self._enforce()

    @reacts_to(FleetSettingsUpdated)
    def _on_fleet_amended(self, event: FleetSettingsUpdated[FishingSettings]) -> None:
        """Lift a fleet's quota closures and impose them afresh, if its `stops_at` has changed."""
        if self._stops_at[event.entity] != event.settings.stops_at:
            self._stops_at[event.entity] = event.settings.stops_at
            for sub_quota in self.sub_quotas:
                sub_quota.lift_closure(self.fleets[event.entity], sub_quota.limit.mask)
            self._enforce()

    @reacts_to(Recruited)
    @reacts_to(Moved)
    @reacts_to(Adjusted)
    @reacts_to(SettingChanged)
    @reacts_to(AccessChanged)
    def _recheck_closures(self, _: Event | Signal) -> None:
        """Enforce the closed quotas again, since a fleet that could not catch a stock may now be able to."""
        any_stops_at_last = "last" in self._stops_at.values()
        if any(
            sub_quota.has_unrestricted_fleet or (any_stops_at_last and sub_quota.is_closed.any())
            for sub_quota in self.sub_quotas
        ):
            self.engine.call_soon(Phase.QUOTAS, self._enforce)

    def _exhaust(self, sub_quota: SubQuota, mask: Mask) -> None:
        """Mark a sub-quota as taken in some replicates, and close it now or when its delay is over."""
        sub_quota.mark_exhausted(mask)
        is_delay_over = sub_quota.closes_at <= self.engine.ticks
        sub_quota.is_closed = sub_quota.is_closed | (mask & is_delay_over)
        closes_later = mask & ~sub_quota.is_closed
        if closes_later.any():
            close = partial(self._close_after_delay, sub_quota)
            self.engine.call_at(
                collapse_ticks(sub_quota.closes_at), Phase.ARRIVAL, close, mask=simplify_mask(closes_later)
            )

    def _close_after_delay(self, sub_quota: SubQuota) -> None:
        sub_quota.is_closed = sub_quota.is_closed | self.engine.restrict_to_mask(sub_quota.limit.mask)
        self._enforce()

    def _enforce(self) -> None:
        """Put closures on the fleets for all the sub-quotas that are closed."""
        stopped_at_last = {
            name: enforce_stop_at_last_quota(fleet, self.sub_quotas, self.dynamics)
            for name, fleet in self.fleets.items()
        }
        for sub_quota in self.sub_quotas:
            if sub_quota.is_closed.any():
                for fleet in sub_quota.limit.fleets:
                    sub_quota.enforce(fleet, stopped_at_last[fleet.name])

    def _update_sub_quotas(self) -> None:
        """Bring `sub_quotas` into line with the specs in force and the present period.

        Old sub-quotas are settled, and new ones take over their balances and begin. Old closures are lifted
        only after the new ones are imposed, so that a fleet which must stay stopped does not resume between.
        """
        previous = self.sub_quotas
        self.sub_quotas = []
        begun: list[SubQuota] = []
        # Each sub-quota ends in all the acting replicates, unless `_successors` finds that it goes on.
        ended = {sub_quota: self.engine.restrict_to_mask(sub_quota.limit.mask) for sub_quota in previous}
        for scope in sorted(self._specs):
            old_parts = [part for part in previous if part.spec.scope == scope]
            new_quotas = list(self._successors(scope, old_parts, ended))
            self._transfer_balances(scope, {part: ended[part] for part in old_parts}, new_quotas)
            for part in old_parts:
                part.narrow_mask(simplify_mask(part.limit.mask & ~ended[part]))
            continuing_parts = [part for part in old_parts if part.limit.mask.any()]
            new_parts = [part for parts in new_quotas for part in parts]
            begun += new_parts
            self.sub_quotas += continuing_parts + new_parts
        if not begun and not any(mask.any() for mask in ended.values()):
            return

        self.dynamics.replace_limits(
            [sub_quota.limit for sub_quota in self.sub_quotas],
            in_place_of=[sub_quota.limit for sub_quota in previous],
        )
        for sub_quota in begun:
            already_taken = sub_quota.begin()
            if already_taken.any():
                self._exhaust(sub_quota, already_taken)
        self._enforce()

        for sub_quota in begun:
            sub_quota.lift_inherited_closures()
        for old, mask in ended.items():
            # Lift an old sub-quota's closures wherever no successor has inherited them.
            for successor in self.sub_quotas:
                if successor.closure_key == old.closure_key:
                    mask = mask & ~successor.limit.mask
            if mask.any():
                for fleet in old.limit.fleets:
                    old.lift_closure(fleet, mask)
        self.engine.dispatch(QuotasChanged(None))

    def _successors(
        self, scope: QuotaScope, old_parts: Sequence[SubQuota], ended: dict[SubQuota, Mask]
    ) -> Iterator[list[SubQuota]]:
        """Yield the new parts of each spec in a scope that now takes effect or begins a period.

        An old part goes on where its spec still holds and its period is not over. Those replicates are taken
        out of its mask in `ended`.
        """
        for spec, in_force in self._specs_in_force(scope):
            period = spec.terms.period_at(self.engine.tick, spec.first_year)
            needs_new_parts = in_force
            for part in old_parts:
                if part.spec is spec and part.account.period == period:
                    ended[part] = ended[part] & ~in_force
                    needs_new_parts = needs_new_parts & ~part.limit.mask
            if needs_new_parts.any():
                yield list(self._build_sub_quotas(spec, period, simplify_mask(needs_new_parts)))

    def _transfer_balances(
        self, scope: QuotaScope, ended: dict[SubQuota, Mask], new_quotas: Sequence[list[SubQuota]]
    ) -> None:
        """Settle the parts that have ended, and pass on what they have banked or owe.

        Each old part's balance goes to the new parts that overlap its fleet and area, by their shares. Each
        list in `new_quotas` has the parts of one spec, which all have the same period and replicates.
        """
        carry_overs = self._pending_carry_overs.pop(scope, [])
        for old, unsettled in ended.items():
            for parts in new_quotas:
                succeeded = unsettled & parts[0].limit.mask
                if succeeded.any():
                    carry_overs.append(old.settle(succeeded, parts[0].account.period))
                    unsettled = unsettled & ~succeeded
            if unsettled.any():
                carry_overs.append(old.settle(unsettled, next_period=None))

        for carry_over in carry_overs:
            unclaimed = carry_over.mask
            for parts in new_quotas:
                if (unclaimed & parts[0].limit.mask).any():
                    successors = [part for part in parts if part.account.overlaps(carry_over.account)]
                    total_share = sum(part.account.fleet_area_share for part in successors)
                    for part in successors:
                        share = part.account.fleet_area_share
                        weight = share / total_share if total_share else 1 / len(successors)
                        part.receive_carry_over(carry_over, weight)
                    unclaimed = unclaimed & ~parts[0].limit.mask
            if unclaimed.any():
                self._pending_carry_overs.setdefault(scope, []).append(carry_over._replace(mask=unclaimed))

    def _specs_in_force(self, scope: QuotaScope) -> Iterator[tuple[QuotaSpec, Mask]]:
        """Yield each spec of a scope with the replicates, within `engine.mask`, where it is the latest."""
        remaining = NO_REPLICATES if self._is_suspended else self.engine.mask
        for spec in reversed(self._specs[scope]):
            if not remaining.any():
                return
            in_force = remaining & spec.mask
            if in_force.any():
                yield spec, in_force
            remaining = remaining & ~spec.mask

    def _first_pooled_years(self, scope: QuotaScope, terms: QuotaTerms) -> Iterator[tuple[int, Mask]]:
        """Yield the year from which a new quota's pooled years count, with the replicates where that is so.

        That is the present fishing year, unless the quota replaces one with the same fishing year and the
        same number of pooled years. It then goes on with that quota's periods.
        """
        remaining = self.engine.mask
        calendar = terms.year, terms.pooled_years
        if terms.pooled_years > 1:
            for spec, in_force in self._specs_in_force(scope):
                if (spec.terms.year, spec.terms.pooled_years) == calendar:
                    yield spec.first_year, in_force
                    remaining = remaining & ~in_force
        if remaining.any():
            yield terms.year.year_at(self.engine.tick), remaining

    def _build_sub_quotas(self, spec: QuotaSpec, period: QuotaPeriod, mask: Mask) -> Iterator[SubQuota]:
        """Split a quota into one part for each pair of a fleet in `by_fleet` and an area in `by_area`."""
        terms = spec.terms
        total_quota = year_value_by_replicate(spec.amount, period.year)
        self.dynamics.history.mark(period.start)
        unsplit = [(None, 1.0)]
        fleet_shares = terms.by_fleet.items() if terms.by_fleet else unsplit
        area_shares = terms.by_area.items() if terms.by_area else unsplit
        for (fleet, fleet_share), (area, area_share) in product(fleet_shares, area_shares):
            account = QuotaAccount(
                terms=terms,
                period=period,
                fleet=fleet,
                area=area,
                covered_areas=frozenset(self.areas.area_names_in([area])) if area else None,
                fleet_area_share=fleet_share * area_share,
                total_quota=total_quota,
            )
            limit = CatchLimit(
                stock=terms.stock,
                counts=terms.counts,
                fleets=self.fleets.select([fleet] if fleet else terms.fleets, terms.stock),
                areas=self.areas.mask([area] if area else terms.areas),
                amount=account.base_amount,
                mask=mask,
                in_numbers=terms.in_numbers,
            )
            yield SubQuota(self.dynamics, spec, account, limit)


class _LastQuotaKey(NamedTuple):
    """The key, in a fleet's `Restrictions`, of a closure that is there because its last quota is taken."""

    areas: tuple[str] | None
    """The one closed area, or None for a stop of the whole fleet."""


def enforce_stop_at_last_quota(
    fleet: FleetState, sub_quotas: Sequence[SubQuota], dynamics: FishingDynamics
) -> Mask:
    """Keep a fleet with `stops_at = "last"` out of the areas where it has no quota left of any stock.

    Such closures are lifted where the fleet has quota again, or no longer has that setting. Returns the
    replicates in which the fleet is out of all its areas, and so is stopped altogether.
    """
    engine = dynamics.engine
    closures = fleet.restrictions.closures
    stops_at_last = fleet.settings.stops_at == "last"
    if not stops_at_last and not any(isinstance(key, _LastQuotaKey) for key in closures):
        return NO_REPLICATES
    its_quotas = [sub_quota for sub_quota in sub_quotas if stops_at_last and fleet in sub_quota.limit.fleets]
    home_areas = fleet.areas.mask(fleet.settings.areas)
    without_quota = _areas_without_quota(fleet, its_quotas, dynamics) & home_areas
    stopped = as_array((without_quota | ~home_areas).all(1))
    needed = {
        _LastQuotaKey((area,)): mask & ~stopped
        for area, mask in zip(fleet.areas, without_quota.T, strict=True)
    }
    needed[_LastQuotaKey(None)] = stopped
    imposed = {key: closures[key].mask if key in closures else NO_REPLICATES for key in needed}
    with engine.caused_by(_latest_cause(its_quotas, engine.cause)):
        for key, mask in needed.items():
            newly_needed = engine.restrict_to_mask(mask & ~imposed[key])
            if newly_needed.any():
                with engine.masked(newly_needed):
                    fleet.restrictions.impose(
                        key, Closure("its last quota is taken", key.areas, newly_needed)
                    )
        for key, mask in needed.items():
            with engine.masked(engine.restrict_to_mask(imposed[key] & ~mask)):
                fleet.restrictions.lift(key)
    return stopped


def _areas_without_quota(
    fleet: FleetState, sub_quotas: Sequence[SubQuota], dynamics: FishingDynamics
) -> AreaMask:
    """Mark the areas where some stock's quota is closed to a fleet, and no stock's quota is still open.

    A stock that has no quota in an area, or that the fleet cannot catch at all, has no say.
    """
    home_areas = fleet.areas.mask(fleet.settings.areas)
    nowhere = np.zeros((1, len(home_areas)), bool)
    any_closed = any_open = nowhere
    for stock in fleet.stocks:
        has_quota = is_closed = nowhere
        for sub_quota in sub_quotas:
            limit = sub_quota.limit
            if limit.stock == stock:
                has_quota = has_quota | (limit.mask[:, None] & limit.areas)
                is_closed = is_closed | (sub_quota.is_closed[:, None] & limit.areas)
        is_catchable = (dynamics.can_catch(fleet, stock) & home_areas).any(1, keepdims=True)
        any_closed = any_closed | (is_closed & is_catchable)
        any_open = any_open | (has_quota & ~is_closed & is_catchable)
    return as_array(any_closed & ~any_open)


def _latest_cause(sub_quotas: Sequence[SubQuota], cause: Cause) -> Cause:
    """Find in each replicate the latest of `cause` and the events of the sub-quotas that hold there."""
    for sub_quota in sub_quotas:
        cause = np.where(sub_quota.limit.mask, np.maximum(cause, sub_quota.cause), cause)
    return cause

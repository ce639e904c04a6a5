"""The state of a fleet during a run: its present effort, and its catch and costs so far this year.

`FleetState` decides nothing. A `FleetController` (decisions/controller.py) or the fleet's vessels set its
effort, and its `Restrictions` say where that effort may be spent. `FishingDynamics` reads its gear and
effort, and hands back the yields of each interval between events, which go into its `FleetTotals`. `Fleets`
holds all the fleets by name.

See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, Protocol

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import Fished, FleetResumed, FleetStopped, SeasonBegan
from limanda.entities.events.signals import FleetSettingsUpdated, SeasonStart, YearEnd, YearStart
from limanda.entities.fishing.access import Access, AccessChanged
from limanda.entities.fishing.effort_limits import NO_EFFORT_LIMIT, EffortLimit, EffortLimits, FishingPlan
from limanda.entities.fishing.gear import (
    DISCARDED_NUMBERS,
    DISCARDS,
    LANDED_NUMBERS,
    LANDINGS,
    REVENUE,
    Gear,
    GearTables,
)
from limanda.entities.fishing.restrictions import CapChanged, CatchRatesChanged, OpenTimeChanged, Restrictions
from limanda.entities.fishing.seasonal_effort import (
    NO_CLOSED_SEASONS,
    PlannedClosure,
    SeasonalEffort,
    closed_seasons_by_replicate,
)
from limanda.entities.parameters.keys import has_table_by_year, is_same
from limanda.entities.parameters.names import Areas, NameDict
from limanda.entities.parameters.numbers import SeasonalRates
from limanda.entities.parameters.values import Names, NumberOrTable, ValueContext, year_value_by_replicate
from limanda.entities.populations.population import AnyPopulation, Biology
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    AreaMask,
    Array,
    ByReplicate,
    ByReplicateArea,
    Number,
    as_array,
    as_column,
    is_zero_in_all,
    safe_divide,
)
from limanda.sim.clock import TICKS_PER_YEAR, evenly_spaced_dates
from limanda.sim.engine import Engine
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import Signal, reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall, Ticks


class FishingSettings(Protocol):
    """The keys of a `Fleet` that bear on what its effort catches and costs. `Fleet` describes each.

    `Fleet` cannot be imported here, because it holds the fleet's rules, and those read a `FleetState`.
    """

    @property
    def catches(self) -> Mapping[str, Gear]: ...
    @property
    def max_effort(self) -> NumberOrTable | None: ...
    @property
    def seasons(self) -> SeasonalRates: ...
    @property
    def cost(self) -> NumberOrTable: ...
    @property
    def areas(self) -> Names | None: ...
    @property
    def fixed_cost(self) -> NumberOrTable: ...
    @property
    def stops_at(self) -> str: ...


@define(eq=False)
class FleetTotals:
    """One fleet's yields, effort and costs since 1 January.

    The arrays are replaced and never changed in place, so a snapshot of the totals needs no copies.
    """

    engine: Engine
    year: int
    yields: dict[str, Array] = field(factory=dict, init=False)
    """Each stock's landings, discards, revenue and so on (see gear.py), over (replicate, area, yield)."""
    effort: ByReplicateArea = field(default=np.zeros((1, 1)), init=False)
    cost: Number = field(default=0.0, init=False)
    """All costs, over (replicate, area). It stays the float 0.0 in a fleet without costs."""
    fixed_cost: Number = field(default=0.0, init=False)
    """The part of `cost` that was paid on capacity, by replicate."""
    years_closed: Number = field(default=0.0, init=False)
    """The years for which the fleet was stopped or shut out, over (replicate, area)."""
    years_closed_everywhere: Number = field(default=0.0, init=False)
    """The years for which the fleet could fish in none of its areas, over (replicate, 1)."""
    effort_time_moments: Array = field(default=np.zeros((1, 3)), init=False)
    """The effort times `SeasonalEffort.time_moments`, over (replicate, 3), which shows when the fleet fished.

    It is kept only if the fleet `records_effort_timing`.
    """

    def add_yields(self, stock: str, yields: Array, efforts: ByReplicateArea) -> None:
        """Add an interval's catch of a stock, given the `yields` of one unit of yearly effort."""
        taken = yields * efforts[..., None]
        if (before := self.yields.get(stock)) is not None:
            # `taken` is a new array, so it can hold the sum if it has enough rows.
            taken = np.add(taken, before, out=taken if len(taken) >= len(before) else None)
        self.yields[stock] = taken

    def post_fished_events(self, fleet: str, areas: Areas, stocks: Mapping[str, AnyPopulation]) -> None:
        """Log the totals as a `Fished` event for each stock and area. Stocks share the cost by revenue."""
        shares_cost = len(self.yields) > 1 and isinstance(self.cost, np.ndarray)
        total_revenue = sum(yields[..., REVENUE] for yields in self.yields.values()) if shares_cost else 0.0
        for stock, yields in self.yields.items():
            revenue = yields[..., REVENUE]
            cost = self.cost
            if shares_cost:
                cost = cost * safe_divide(revenue, total_revenue, otherwise=1 / len(self.yields))
            open_for: Number = 1.0
            if isinstance(self.years_closed, np.ndarray):
                open_for = np.maximum(1 - self.years_closed, 0)
            open_anywhere_for: Number = 1.0
            if isinstance(self.years_closed_everywhere, np.ndarray):
                open_anywhere_for = np.maximum(1 - self.years_closed_everywhere, 0)
            has_numbers = bool(stocks[stock].settings.age_range)
            event = Fished(
                entity=fleet,
                year=self.year,
                area=areas,
                stock=stock,
                effort=self.effort,
                landings=yields[..., LANDINGS],
                discards=yields[..., DISCARDS],
                landed_numbers=yields[..., LANDED_NUMBERS] if has_numbers else None,
                discarded_numbers=yields[..., DISCARDED_NUMBERS] if has_numbers else None,
                revenue=revenue,
                cost=cost,
                profit=revenue - cost,
                open_for=open_for,
                open_anywhere_for=open_anywhere_for,
            )
            self.engine.post(event, rows=len(areas))


@define(eq=False)
class EffortSpent(Signal):
    """A fleet has come to the end of an interval between events, with these catch rates and costs."""

    yields: Mapping[str, Array]
    """The yields of one unit of yearly effort from each stock, over (replicate, area, yield)."""
    effort_fraction: Number
    """The part of the yearly effort that fell in the interval."""
    cost: Number
    """The cost of the interval, over (replicate, area)."""


@define(eq=False, repr=False)
class FleetState:
    """One fleet during a run: the effort that it has been given, its restrictions, and its year's totals.

    Effort is stated as a yearly amount. A fleet with an `effort_level` of 100 and `area_shares` of 0.7 and
    0.3 has `efforts` of 70 and 30, unless a restriction makes one of them 0. If it fishes evenly through the
    year, it spends 35 and 15 in six months. Otherwise `seasonal_effort` gives the part that it spends.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FLEETS

    name: str
    settings: FishingSettings
    engine: Engine
    areas: Areas
    stocks: Mapping[str, AnyPopulation]
    """The stocks that the fleet catches, by name."""

    effort_level: ByReplicate = field(factory=lambda: np.zeros(1), init=False)
    """The yearly effort that the fleet has decided on, within any cap but before closures."""
    desired_effort: ByReplicate = field(factory=lambda: np.zeros(1), init=False)
    """The yearly effort that the fleet's rule goes on from. A cap keeps it from rising, but never cuts it."""
    area_shares: ByReplicateArea = field(init=False)
    """Each area's share of `effort_level`."""
    efforts: ByReplicateArea = field(init=False)
    """The yearly effort that is really being spent at present."""
    records_effort_timing: bool = field(default=False, init=False)
    """Whether to keep `FleetTotals.effort_time_moments`, which a manager's assessment needs."""
    ignores_effort_limits: bool = field(default=False, init=False)
    """Whether a forecast has lifted the fleet's limits on effort."""
    preferred_areas: Sequence[str] | None = field(default=None, init=False)
    """The only areas that the allocation rule uses while any of them is open. None means no preference."""
    announces_effort_spent: bool = field(default=False, init=False)
    """Whether to send `EffortSpent` after each interval, for rules that look back on past catch rates."""
    power_by_area: dict[str, dict[str, ByReplicateArea | None]] | None = field(default=None, init=False)
    """The fishing power of the fleet's vessels, by stock and then by group. None in a fleet without vessels.

    The vessels that land a stock are a group under the fleet's name, and those that discard it are one under
    `discarding_group_name`. A value is the group's power for each day of the fleet's effort, or None for 1.
    """
    cost_per_effort: ByReplicateArea = field(init=False)
    _fixed_cost: ByReplicate | None = field(init=False)
    """This year's cost of a unit of capacity, or None if that is 0."""
    seasonal_effort: SeasonalEffort = field(init=False)
    restrictions: Restrictions = field(init=False)
    effort_limits: EffortLimits = field(init=False)
    totals: FleetTotals = field(init=False)
    _effort_in_past_years: ByReplicate = field(factory=lambda: np.zeros(1), init=False)
    _planned_closures: list[PlannedClosure] = field(factory=list, init=False)
    _closed_seasons_in_use: ByReplicate = field(default=NO_CLOSED_SEASONS, init=False)
    """The closed seasons that `seasonal_effort` allows for."""
    _varies_by_year: bool = field(init=False)
    """Whether the gear or the costs are given by year."""
    _new_season_call: ScheduledCall | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.restrictions = Restrictions(self.name, self.engine, self.areas, self.settings.areas)
        self.totals = FleetTotals(self.engine, self.engine.year)
        self.effort_limits = EffortLimits(self.engine, self.restrictions)
        self.effort_limits.begin_fishing_year(self.effort_since_start)
        self.area_shares = self.access.equal_shares
        self._apply_settings()

    @property
    def access(self) -> Access:
        """Where the fleet may fish now, and what it must discard."""
        return self.restrictions.access

    @property
    def planned_efforts(self) -> ByReplicateArea:
        """The fleet's `efforts`, plus the effort that it plans for closed areas and so loses."""
        return (
            self.effort_level[:, None] * self.area_shares * self.access.planned
            if self.access.loses_effort
            else self.efforts
        )

    @property
    def capacity(self) -> ByReplicate:
        """The yearly effort that the fleet would spend if no regulation held it back."""
        max_effort = self.settings.max_effort
        if max_effort is None:
            return self.desired_effort
        # A fleet that loses a part of the year may fish at a level above its `max_effort`.
        most = np.maximum(year_value_by_replicate(max_effort, self.engine.year), self.effort_level)
        return as_array(np.minimum(self.desired_effort, most))

    def fishable_areas(self) -> AreaMask:
        """Mark the open areas to which the fleet's allocation rule could send it as things stand."""
        access = self.access
        preferred = access.available & self.areas.mask(self.preferred_areas)
        candidates = np.where(preferred.any(1, keepdims=True), preferred, access.available)
        return candidates & ~access.closed

    @property
    def has_effort_limit(self) -> bool:
        """Whether a `max_effort` or a cap holds in any replicate."""
        is_limited = self.settings.max_effort is not None or bool(self.restrictions.caps)
        return is_limited and not self.ignores_effort_limits

    @property
    def effort_since_start(self) -> ByReplicate:
        """The effort that the fleet has spent since the run began."""
        return as_array(self._effort_in_past_years + self.totals.effort.sum(1))

    def effort_limit(self, fixed_effort: ByReplicate | None = None) -> EffortLimit:
        """Find the highest `effort_level` that keeps the fleet within its `max_effort` and any caps.

        A fleet that goes by its own number or table gives that `fixed_effort`, and foresees changes to it.
        """
        if not self.has_effort_limit:
            self.effort_limits.forget_accounts()
            return NO_EFFORT_LIMIT
        plan = FishingPlan(
            seasons=self.settings.seasons,
            home_areas=self.settings.areas,
            seasonal_effort=self.seasonal_effort,
            closures=self._planned_closures,
            level=self.effort_level,
            area_shares=self.area_shares,
            spent=self.effort_since_start,
            fixed_effort=fixed_effort,
        )
        return self.effort_limits.lowest(self.settings.max_effort, plan)

    def review_effort_limit(self) -> None:
        """Have the fleet look at any limit on its effort again, as what it foresees has changed."""
        if self.has_effort_limit:
            self.engine.dispatch(OpenTimeChanged(self.name, ALL_REPLICATES))

    def begin_fishing_year(self) -> None:
        """Note that the fishing year of a cap begins today, and have the fleet look at its caps again."""
        self.effort_limits.begin_fishing_year(self.effort_since_start)
        if self.restrictions.caps:
            self.engine.dispatch(CapChanged(self.name))

    def set_effort(self, level: ByReplicate, shares: ByReplicateArea) -> None:
        """Set the yearly effort and each area's share of it. None is spent where fishing is not allowed."""
        self.effort_level, self.area_shares = level, shares
        self.efforts = level[:, None] * shares * self.access.allowed

    def add_planned_closure(self, notice: PlannedClosure) -> None:
        """Take note of a coming closure, and plan for the closed season if it makes one."""
        self._planned_closures.append(notice._replace(mask=self.engine.mask))
        self._replan_if_closures_changed()

    def remove_planned_closure(self, notice: PlannedClosure) -> None:
        """Forget a closure on the timeline that has been repealed before it began."""
        for closure in self._planned_closures:
            if closure.mask is ALL_REPLICATES and is_same(closure, notice):
                self._planned_closures = [other for other in self._planned_closures if other is not closure]
                break
        self._replan_if_closures_changed()

    def gear_tables_for(
        self, stock: str, biology: Biology
    ) -> Iterator[tuple[str, ByReplicateArea, GearTables]]:
        """Yield a name, a catchability and tables for each way in which the fleet treats a stock's catch.

        The fleet may discard all the catch, land it all under a discard ban, or sort it as its gear says. The
        catchability is 0 in the areas and replicates where another way applies. The name is the fleet's,
        except for vessels that discard. Those are a group apart, which `power_by_area` weights later.
        """
        gear = self.settings.catches[stock]
        cells = self.stocks[stock].value_context_for(biology)
        weight = biology.weight
        catchability = cells.evaluate_by_area(gear.catchability) * np.ones(len(self.areas))
        if self.power_by_area is not None:
            yield discarding_group_name(self.name), catchability, gear.tables(cells, weight, discard_all=True)
        elif (discarding := self.access.discarding.get(stock)) is not None:
            yield self.name, catchability * discarding, gear.tables(cells, weight, discard_all=True)
            catchability = catchability * ~discarding
        banned = self.access.discard_bans.get(stock, NO_REPLICATES)
        if banned.any() and not banned.all():
            yield self.name, catchability * banned[:, None], gear.tables(cells, weight, land_all=True)
            catchability = catchability * ~banned[:, None]
        yield self.name, catchability, gear.tables(cells, weight, land_all=bool(banned.all()))

    def record_interval(self, yields: Mapping[str, Array], start: Ticks, stop: Ticks) -> None:
        """Add the catch, effort and costs of an interval to the year's totals.

        `yields` has, by stock, the yields of one unit of yearly effort. The ticks count from 1 January.
        """
        totals = self.totals
        for stock, stock_yields in yields.items():
            totals.add_yields(stock, stock_yields, self.efforts)

        effort_fraction = self.seasonal_effort.fraction_between(start, stop)
        effort_spent = self.efforts * effort_fraction
        totals.effort = totals.effort + effort_spent
        if self.records_effort_timing and self.engine.is_main_run:
            moments = self.efforts.sum(1, keepdims=True) * self.seasonal_effort.time_moments(start, stop)
            totals.effort_time_moments = totals.effort_time_moments + moments

        is_free = is_zero_in_all(self.settings.cost)
        cost: Number = 0.0 if is_free else effort_spent * self.cost_per_effort
        if self._fixed_cost is not None:
            fixed_cost = self._fixed_cost * self.capacity * (stop - start) / TICKS_PER_YEAR
            cost = cost + as_column(fixed_cost) * self.area_shares
            totals.fixed_cost = totals.fixed_cost + fixed_cost
        totals.cost = totals.cost + cost

        if self.restrictions.closures:
            years = as_column((stop - start) / TICKS_PER_YEAR)
            totals.years_closed = totals.years_closed + self.access.closed_or_stopped * years
            is_shut_out = as_column(~self.access.can_fish)
            totals.years_closed_everywhere = totals.years_closed_everywhere + is_shut_out * years
        if self.announces_effort_spent:
            self.engine.dispatch(EffortSpent(self.name, yields, effort_fraction, cost))

    def effort_fraction_until(self, tick: int) -> ByReplicate:
        """Work out the part of a year's effort that falls between now and a tick of this year or the next.

        Next year's closed seasons are not yet known, so they are left out.
        """
        now, stop = self.engine.tick - self.engine.year_start_tick, tick - self.engine.year_start_tick
        ticks_next_year = max(stop - TICKS_PER_YEAR, 0)
        next_year = SeasonalEffort.build(self.settings.seasons, NO_CLOSED_SEASONS, self.engine.year + 1)
        fraction_this_year = self.seasonal_effort.fraction_between(now, stop - ticks_next_year)
        return np.ravel(fraction_this_year + next_year.fraction_between(0, ticks_next_year))

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        """Log the year's totals, and report the landings and discards to each stock."""
        self.totals.post_fished_events(self.name, self.areas, self.stocks)
        for stock, yields in self.totals.yields.items():
            self.stocks[stock].report_catch(yields[..., LANDINGS], yields[..., DISCARDS])

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        """Start new totals, and plan the year again if it may differ from the last."""
        self._effort_in_past_years = self.effort_since_start
        self.totals = FleetTotals(self.engine, self.engine.year)
        self.effort_limits.begin_fishing_year(self._effort_in_past_years)
        if (
            self._varies_by_year
            or self._closed_seasons_in_use is not NO_CLOSED_SEASONS
            or self._compute_closed_seasons() is not NO_CLOSED_SEASONS
        ):
            self._plan_year()

    @reacts_to_own(SeasonStart)
    def _begin_season(self, _: SeasonStart) -> None:
        """Log the new seasonal rate. The catch equation already has it, from `seasonal_effort`."""
        if self.engine.is_event_needed(SeasonBegan):
            rate = self.seasonal_effort.rates_at(as_column(self.engine.tick % TICKS_PER_YEAR))[:, 0]
            self.engine.post(SeasonBegan(entity=self.name, rate=rate))

    @reacts_to_own(AccessChanged)
    def _stop_or_resume(self, change: AccessChanged) -> None:
        """Confine the effort to the areas now allowed, and log whether the whole fleet stops or resumes."""
        self.set_effort(self.effort_level, self.area_shares)
        self.effort_limits.note_stop(change.before.can_fish & ~change.after.can_fish)
        if self.has_effort_limit:
            self.engine.dispatch(OpenTimeChanged(self.name, change.catch_affected))
        was_running, is_running = change.before.is_running, change.after.is_running
        if was_running is is_running:
            return
        closure = change.new_closure
        if closure and closure.areas is None and closure.mask.any():
            cause = self.engine.post(FleetStopped(entity=self.name, reason=closure.reason), mask=closure.mask)
            change.logged_events.append((None, cause, closure.mask))
        self.engine.post(FleetResumed(entity=self.name), mask=is_running & ~was_running)

    @reacts_to_own(FleetSettingsUpdated)
    def _amend(self, event: FleetSettingsUpdated[FishingSettings]) -> None:
        """Take on settings that the timeline or a script has changed."""
        before = self.settings
        self.settings = event.settings
        if is_same(_rate_settings(before), _rate_settings(self.settings)):
            return
        self.restrictions.confine_to(self.settings.areas)
        self._apply_settings(old_season_count=len(before.seasons))

    def _apply_settings(self, old_season_count: int = 1) -> None:
        """Work out all that follows from the settings, and put the starts of the seasons on the calendar."""
        settings = self.settings
        self._varies_by_year = has_table_by_year(
            (settings.catches, settings.cost, settings.fixed_cost), self.areas
        )
        self.set_effort(self.effort_level, self.area_shares)
        self._plan_year()
        if len(settings.seasons) == old_season_count:
            return
        if self._new_season_call:
            self._new_season_call.cancel()
        if len(settings.seasons) > 1:
            self._new_season_call = self.engine.schedule_signal(
                SeasonStart(self.name), evenly_spaced_dates(len(settings.seasons))
            )

    def _compute_closed_seasons(self) -> ByReplicate:
        """Find each replicate's closed seasons this year, and forget the closures that ended before it."""
        if not self._planned_closures:
            return NO_CLOSED_SEASONS
        year_start = self.engine.year_start_tick
        self._planned_closures = [
            closure
            for closure in self._planned_closures
            if np.any(closure.mask & (closure.stop > year_start))
        ]
        home_areas = self.areas.area_names_in(self.settings.areas)
        return closed_seasons_by_replicate(self._planned_closures, home_areas, year_start)

    def _replan_if_closures_changed(self) -> None:
        changed = self._compute_closed_seasons() != self._closed_seasons_in_use
        if changed.any():
            with self.engine.masked(ALL_REPLICATES if changed.all() else changed):
                self._plan_year()
        self.review_effort_limit()

    def _plan_year(self) -> None:
        """Work out this year's seasonal effort and costs, and announce that the catch rates have changed."""
        engine = self.engine
        self._closed_seasons_in_use = self._compute_closed_seasons()
        self.seasonal_effort = SeasonalEffort.build(
            self.settings.seasons, self._closed_seasons_in_use, engine.year
        )
        self.cost_per_effort = ValueContext(self.areas, engine.year).evaluate_by_area(self.settings.cost)
        fixed_cost = year_value_by_replicate(self.settings.fixed_cost, engine.year)
        self._fixed_cost = fixed_cost if fixed_cost.any() else None
        engine.dispatch(CatchRatesChanged(self.name))


def discarding_group_name(fleet: str) -> str:
    """Name the group of a fleet's vessels that discard all their catch of a stock.

    The name begins with a double quote, which no fleet's own name can contain.
    """
    return f'"{fleet}'


def fleet_name_of_group(group: str) -> str:
    """Undo `discarding_group_name`. A fleet's own name is returned as it is."""
    return group.lstrip('"')


def _rate_settings(settings: FishingSettings) -> tuple[object, ...]:
    """Pick the settings from which a fleet's catch rates, costs and access are worked out."""
    return settings.catches, settings.seasons, settings.cost, settings.fixed_cost, settings.areas


class Fleets(NameDict[FleetState]):
    """The state of each fleet, by name."""

    def select(self, names: Iterable[str] | None, catching: str | None = None) -> list[FleetState]:
        """List the named fleets, or all if none is named. `catching` keeps only those that catch a stock."""
        fleets = (self[name] for name in names or self)
        return [fleet for fleet in fleets if catching is None or catching in fleet.stocks]

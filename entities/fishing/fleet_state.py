"""What a fleet can do, whatever it decides."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, Protocol

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import Fished, FleetResumed, FleetStopped, SeasonBegan
from limanda.entities.events.signals import FleetSettingsUpdated, SeasonStart, YearEnd, YearStart
from limanda.entities.fishing.access import Access, AccessChanged
from limanda.entities.fishing.gear import (
    DISCARDED_NUMBERS,
    DISCARDS,
    LANDED_NUMBERS,
    LANDINGS,
    REVENUE,
    Gear,
    GearTables,
)
from limanda.entities.fishing.restrictions import GearChanged, Restrictions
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
from limanda.sim.batch import ALL_REPLICATES, Array, Number, as_column, safe_divide
from limanda.sim.clock import TICKS_PER_YEAR, evenly_spaced_dates
from limanda.sim.engine import Engine
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import Signal, reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall, Ticks


class FishingSettings(Protocol):
    """The keys of a `Fleet` that bear on what its effort catches and costs.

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
    """Totals over (replicate, area).

    The arrays are replaced, never changed, so a copy of `taken` is cheap.
    """

    engine: Engine
    year: int
    yields: dict[str, Array] = field(factory=dict, init=False)
    """Each stock's yields, over (replicate, area, yield)."""
    effort: Array = field(default=np.zeros((1, 1)), init=False)
    cost: Number = field(default=0.0, init=False)
    fixed_cost: Number = field(default=0.0, init=False)
    """That part of the cost, by replicate."""
    years_closed: Number = field(default=0.0, init=False)
    """Years."""
    effort_time_moments: Array = field(default=np.zeros((1, 3)), init=False)
    """The `Profile.moments` of its effort, if anyone will ask when it fished."""

    def add_yields(self, stock: str, yields: Array, efforts: Array) -> None:
        """Given the yields of one unit of effort."""
        taken = yields * efforts[..., None]
        if (before := self.yields.get(stock)) is not None:
            taken = np.add(taken, before, out=taken if len(taken) >= len(before) else None)
        self.yields[stock] = taken

    def post_fished_events(self, fleet: str, areas: Areas) -> None:
        several = len(self.yields) > 1 and isinstance(self.cost, np.ndarray)
        revenue = sum(yields[..., REVENUE] for yields in self.yields.values()) if several else 0.0
        for stock, yields in self.yields.items():
            earned = yields[..., REVENUE]
            cost = self.cost * safe_divide(earned, revenue, 1 / len(self.yields)) if several else self.cost
            event = Fished(
                entity=fleet,
                year=self.year,
                area=areas,
                stock=stock,
                effort=self.effort,
                landings=yields[..., LANDINGS],
                discards=yields[..., DISCARDS],
                landed_numbers=yields[..., LANDED_NUMBERS],
                discarded_numbers=yields[..., DISCARDED_NUMBERS],
                revenue=earned,
                cost=cost,
                profit=earned - cost,
                open_for=np.maximum(1 - self.years_closed, 0)
                if isinstance(self.years_closed, np.ndarray)
                else 1.0,
            )
            self.engine.post(event, rows=len(areas))


_NO_EFFORT_LIMIT = np.full(1, np.inf), np.full(1, "")


@define(eq=False)
class EffortSpent(Signal):
    """A fleet has been at work from one event to the next."""

    yields: Mapping[str, Array]
    """Of one unit of yearly effort from each stock, over (replicate, area, yield)."""
    effort_fraction: Number
    """The part of a year's effort that fell in this stretch."""
    cost: Number
    """Over (replicate, area)."""


@define(eq=False, repr=False)
class FleetState:
    """It fishes as it is steered, as far as its restrictions allow."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FLEETS

    name: str
    settings: FishingSettings
    engine: Engine
    areas: Areas
    stocks: Mapping[str, AnyPopulation]
    """Those that it catches."""

    effort_level: Array = field(factory=lambda: np.zeros(1), init=False)
    """Effort a year, by replicate."""
    desired_effort: Array = field(factory=lambda: np.zeros(1), init=False)
    """The effort that its rule goes on from. A cap holds that from rising, but does not cut it."""
    area_shares: Array = field(init=False)
    efforts: Array = field(init=False)
    """The yearly effort that is really spent at present, over (replicate, area)."""
    records_effort_timing: bool = field(default=False, init=False)
    ignores_effort_limits: bool = field(default=False, init=False)
    """Whether a forecast has lifted its limits on effort."""
    preferred_areas: Sequence[str] | None = field(default=None, init=False)
    """The only areas that its rule sends it to while any of them is open, if there are such."""
    announces_effort_spent: bool = field(default=False, init=False)
    """Whether it takes note of what it would have caught, as a rule that looks back needs."""
    power_by_area: dict[str, dict[str, Array | None]] | None = field(default=None, init=False)
    """If it has vessels: by stock, their power for each day of its effort in an area, or None for 1. That of
    the vessels which discard the stock stands apart, under `over_limit`.
    """
    cost_per_effort: Array = field(init=False)
    _fixed_cost: Array | None = field(init=False)
    seasonal_effort: SeasonalEffort = field(init=False)
    restrictions: Restrictions = field(init=False)
    totals: FleetTotals = field(init=False)
    _planned_closures: list[PlannedClosure] = field(factory=list, init=False)
    _closed_seasons_in_use: Array = field(default=NO_CLOSED_SEASONS, init=False)
    _varies_by_year: bool = field(init=False)
    _new_season_call: ScheduledCall | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.restrictions = Restrictions(self.name, self.engine, self.areas, self.settings.areas)
        self.totals, self.area_shares = FleetTotals(self.engine, self.engine.year), self.access.equal_shares
        self._apply_settings()

    @property
    def access(self) -> Access:
        return self.restrictions.access

    @property
    def planned_efforts(self) -> Array:
        """Its `efforts`, with those that a closure makes it lose."""
        return (
            self.effort_level[:, None] * self.area_shares * self.access.planned
            if self.access.loses_effort
            else self.efforts
        )

    @property
    def capacity(self) -> Array:
        """The yearly effort that it would spend if no regulation held it back."""
        own = self.settings.max_effort
        return (
            self.desired_effort
            if own is None
            else np.minimum(self.desired_effort, year_value_by_replicate(own, self.engine.year))
        )

    def fishable_areas(self) -> Array:
        """Where it may come to fish as things stand, over (replicate, area)."""
        access = self.access
        favoured = access.available & self.areas.mask(self.preferred_areas)
        return np.where(favoured.any(1, keepdims=True), favoured, access.available) & ~access.closed

    def effort_limit(self) -> tuple[Array, Array]:
        """The lowest limit on effort this year, and its name, by replicate."""
        own, caps, year = self.settings.max_effort, self.restrictions.caps, self.engine.year
        if self.ignores_effort_limits or (own is None and not caps):
            return _NO_EFFORT_LIMIT
        most, name = (
            _NO_EFFORT_LIMIT[0] if own is None else year_value_by_replicate(own, year),
            np.full(1, "max_effort"),
        )
        for cap in caps.values():
            its_year = year if cap.year.is_calendar_year else cap.year.year_at(self.engine.tick)
            capped = np.where(cap.mask, year_value_by_replicate(cap.effort, its_year), np.inf)
            most, name = np.minimum(most, capped), np.where(capped <= most, "an effort cap", name)
        return most, name

    def set_effort(self, level: Array, shares: Array) -> None:
        self.effort_level, self.area_shares = level, shares
        self.efforts = level[:, None] * shares * self.access.allowed

    def add_planned_closure(self, notice: PlannedClosure) -> None:
        """Take note of a closure, and plan for the closed season if it makes one."""
        self._planned_closures.append(notice._replace(mask=self.engine.mask))
        self._replan_if_closures_changed()

    def remove_planned_closure(self, notice: PlannedClosure) -> None:
        """A closure on the timeline will not come after all."""
        for each in self._planned_closures:
            if each.mask is ALL_REPLICATES and is_same(each, notice):
                self._planned_closures = [other for other in self._planned_closures if other is not each]
                break
        self._replan_if_closures_changed()

    def gear_tables_for(self, stock: str, biology: Biology) -> Iterator[tuple[str, Array, GearTables]]:
        """For each use of its gear: by whom, catchability over (replicate, area), and tables."""
        gear, population = self.settings.catches[stock], self.stocks[stock]
        cells, weight = population.value_context_for(biology), biology.weight
        catchability = cells.evaluate_by_area(gear.catchability) * np.ones(len(self.areas))
        if self.power_by_area is not None:
            yield discarding_group_name(self.name), catchability, gear.tables(cells, weight, discard_all=True)
        elif (discarding := self.access.discarding.get(stock)) is not None:
            yield self.name, catchability * discarding, gear.tables(cells, weight, discard_all=True)
            catchability = catchability * ~discarding
        banned = self.access.discard_bans.get(stock, ~ALL_REPLICATES)
        if banned.any() and not banned.all():
            yield self.name, catchability * banned[:, None], gear.tables(cells, weight, land_all=True)
            catchability = catchability * ~banned[:, None]
        yield self.name, catchability, gear.tables(cells, weight, land_all=bool(banned.all()))

    def record_interval(self, yields: Mapping[str, Array], start: Ticks, stop: Ticks) -> None:
        """Enter a stretch of fishing, given the yields of one unit of yearly effort in it."""
        totals, time = self.totals, self.seasonal_effort.fraction_between(start, stop)
        for stock, each in yields.items():
            totals.add_yields(stock, each, self.efforts)
        spent = self.efforts * time
        totals.effort = totals.effort + spent
        if self.records_effort_timing and self.engine.is_main_run:
            totals.effort_time_moments = totals.effort_time_moments + self.efforts.sum(
                1, keepdims=True
            ) * self.seasonal_effort.time_moments(start, stop)
        is_free = isinstance(self.settings.cost, float) and not self.settings.cost
        cost: Number = 0.0 if is_free else spent * self.cost_per_effort
        if self._fixed_cost is not None:
            fixed = self._fixed_cost * self.capacity * (stop - start) / TICKS_PER_YEAR
            cost, totals.fixed_cost = cost + as_column(fixed) * self.area_shares, totals.fixed_cost + fixed
        totals.cost = totals.cost + cost
        if self.restrictions.closures:
            totals.years_closed = totals.years_closed + self.access.closed_or_stopped * as_column(
                (stop - start) / TICKS_PER_YEAR
            )
        if self.announces_effort_spent:
            self.engine.dispatch(EffortSpent(self.name, yields, time, cost))

    def effort_fraction_until(self, tick: int) -> Array:
        """The part of a year's effort that it has to spend by then. Next year's closures are unknown."""
        now, stop = self.engine.tick - self.engine.year_start_tick, tick - self.engine.year_start_tick
        beyond = max(stop - TICKS_PER_YEAR, 0)
        next_year = SeasonalEffort.build(self.settings.seasons, NO_CLOSED_SEASONS, self.engine.year + 1)
        return np.ravel(
            self.seasonal_effort.fraction_between(now, stop - beyond) + next_year.fraction_between(0, beyond)
        )

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        self.totals.post_fished_events(self.name, self.areas)
        for stock, yields in self.totals.yields.items():
            self.stocks[stock].report_catch(yields[..., LANDINGS], yields[..., DISCARDS])

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        self.totals = FleetTotals(self.engine, self.engine.year)
        if (
            self._varies_by_year
            or self._closed_seasons_in_use is not NO_CLOSED_SEASONS
            or self._compute_closed_seasons() is not NO_CLOSED_SEASONS
        ):
            self._plan_year()

    @reacts_to_own(SeasonStart)
    def _begin_season(self, _: SeasonStart) -> None:
        if self.engine.is_event_needed(SeasonBegan):
            rate = self.seasonal_effort.rates_at(as_column(self.engine.tick % TICKS_PER_YEAR))[:, 0]
            self.engine.post(SeasonBegan(entity=self.name, rate=rate))

    @reacts_to_own(AccessChanged)
    def _stop_or_resume(self, change: AccessChanged) -> None:
        self.set_effort(self.effort_level, self.area_shares)
        before, after, hold = change.before.is_running, change.after.is_running, change.new_closure
        if before is after:
            return
        if hold and hold.areas is None and hold.mask.any():
            event = FleetStopped(entity=self.name, reason=hold.reason)
            change.logged_events.append((None, self.engine.post(event, mask=hold.mask), hold.mask))
        self.engine.post(FleetResumed(entity=self.name), mask=after & ~before)

    @reacts_to_own(FleetSettingsUpdated)
    def _amend(self, event: FleetSettingsUpdated[FishingSettings]) -> None:
        before, self.settings = self.settings, event.settings
        if is_same(_rate_settings(before), _rate_settings(self.settings)):
            return
        self.restrictions.confine_to(self.settings.areas)
        self._apply_settings(len(before.seasons))

    def _apply_settings(self, seasons_before: int = 1) -> None:
        settings = self.settings
        self._varies_by_year = has_table_by_year(
            (settings.catches, settings.cost, settings.fixed_cost), self.areas
        )
        self.set_effort(self.effort_level, self.area_shares)
        self._plan_year()
        if len(settings.seasons) == seasons_before:
            return
        if self._new_season_call:
            self._new_season_call.cancel()
        if len(settings.seasons) > 1:
            self._new_season_call = self.engine.schedule_signal(
                SeasonStart(self.name), evenly_spaced_dates(len(settings.seasons))
            )

    def _compute_closed_seasons(self) -> Array:
        """Those of this year, by replicate."""
        if not self._planned_closures:
            return NO_CLOSED_SEASONS
        new_year = self.engine.year_start_tick
        self._planned_closures = [
            each for each in self._planned_closures if np.any(each.mask & (each.stop > new_year))
        ]
        return closed_seasons_by_replicate(
            self._planned_closures, self.areas.area_names_in(self.settings.areas), new_year
        )

    def _replan_if_closures_changed(self) -> None:
        if (changed := self._compute_closed_seasons() != self._closed_seasons_in_use).any():
            with self.engine.masked(ALL_REPLICATES if changed.all() else changed):
                self._plan_year()

    def _plan_year(self) -> None:
        engine, self._closed_seasons_in_use = self.engine, self._compute_closed_seasons()
        self.seasonal_effort = SeasonalEffort.build(
            self.settings.seasons, self._closed_seasons_in_use, engine.year
        )
        self.cost_per_effort = ValueContext(self.areas, engine.year).evaluate_by_area(self.settings.cost)
        fixed_cost = year_value_by_replicate(self.settings.fixed_cost, engine.year)
        self._fixed_cost = fixed_cost if fixed_cost.any() else None
        engine.dispatch(GearChanged(self.name))


def discarding_group_name(fleet: str) -> str:
    """A name for those of a fleet's vessels that discard all of a stock. No fleet's has a double quote."""
    return f'"{fleet}'


def fleet_name_of_group(user: str) -> str:
    return user.lstrip('"')


def _rate_settings(settings: FishingSettings) -> tuple[object, ...]:
    """What its tables are worked out from."""
    return settings.catches, settings.seasons, settings.cost, settings.fixed_cost, settings.areas


class Fleets(NameDict[FleetState]):
    def select(self, names: Iterable[str] | None, catching: str | None = None) -> list[FleetState]:
        """The named fleets, or all, as far as they catch a stock."""
        fleets = (self[name] for name in names or self)
        return [fleet for fleet in fleets if catching is None or catching in fleet.stocks]

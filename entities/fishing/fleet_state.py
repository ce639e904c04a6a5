"""What a fleet can do, whatever it decides."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, Protocol

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import Fished, FleetResumed, FleetStopped, SeasonBegan
from limanda.entities.events.signals import FleetAmended, NewSeason, YearEnd, YearStart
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
from limanda.entities.fishing.seasonal_effort import NO_PLAN, PlannedClosure, SeasonalEffort, plans_under
from limanda.entities.parameters.keys import has_years, is_same
from limanda.entities.parameters.names import Areas, ByName
from limanda.entities.parameters.numbers import Seasons
from limanda.entities.parameters.values import Names, ValueContext, Yearly, for_replicates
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
    def max_effort(self) -> Yearly | None: ...
    @property
    def seasons(self) -> Seasons: ...
    @property
    def cost(self) -> Yearly: ...
    @property
    def areas(self) -> Names | None: ...
    @property
    def fixed_cost(self) -> Yearly: ...
    @property
    def stops_at(self) -> str: ...


@define(eq=False)
class FleetTotals:
    """Totals over (replicate, area).

    The arrays are replaced, never changed, so a copy of `taken` is cheap.
    """

    engine: Engine
    year: int
    taken: dict[str, Array] = field(factory=dict, init=False)
    """Each stock's yields, over (replicate, area, yield)."""
    effort: Array = field(default=np.zeros((1, 1)), init=False)
    cost: Number = field(default=0.0, init=False)
    fixed_cost: Number = field(default=0.0, init=False)
    """That part of the cost, by replicate."""
    closed: Number = field(default=0.0, init=False)
    """Years."""
    timing: Array = field(default=np.zeros((1, 3)), init=False)
    """The `Profile.moments` of its effort, if anyone will ask when it fished."""

    def add(self, stock: str, yields: Array, efforts: Array) -> None:
        """Given the yields of one unit of effort."""
        taken = yields * efforts[..., None]
        if (before := self.taken.get(stock)) is not None:
            taken = np.add(taken, before, out=taken if len(taken) >= len(before) else None)
        self.taken[stock] = taken

    def post(self, fleet: str, areas: Areas) -> None:
        several = len(self.taken) > 1 and isinstance(self.cost, np.ndarray)
        revenue = sum(yields[..., REVENUE] for yields in self.taken.values()) if several else 0.0
        for stock, yields in self.taken.items():
            earned = yields[..., REVENUE]
            cost = self.cost * safe_divide(earned, revenue, 1 / len(self.taken)) if several else self.cost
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
                open_for=np.maximum(1 - self.closed, 0) if isinstance(self.closed, np.ndarray) else 1.0,
            )
            self.engine.post(event, rows=len(areas))


_NO_LIMIT = np.full(1, np.inf), np.full(1, "")


@define(eq=False)
class EffortSpent(Signal):
    """A fleet has been at work from one event to the next."""

    yields: Mapping[str, Array]
    """Of one unit of yearly effort from each stock, over (replicate, area, yield)."""
    time: Number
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

    level: Array = field(factory=lambda: np.zeros(1), init=False)
    """Effort a year, by replicate."""
    wanted: Array = field(factory=lambda: np.zeros(1), init=False)
    """The effort that its rule goes on from. A cap holds that from rising, but does not cut it."""
    shares: Array = field(init=False)
    efforts: Array = field(init=False)
    """The yearly effort that is really spent at present, over (replicate, area)."""
    is_timed: bool = field(default=False, init=False)
    unlimited: bool = field(default=False, init=False)
    """Whether a forecast has lifted its limits on effort."""
    preferred_areas: Sequence[str] | None = field(default=None, init=False)
    """The only areas that its rule sends it to while any of them is open, if there are such."""
    learns: bool = field(default=False, init=False)
    """Whether it takes note of what it would have caught, as a rule that looks back needs."""
    power_by_area: dict[str, dict[str, Array | None]] | None = field(default=None, init=False)
    """If it has vessels: by stock, their power for each day of its effort in an area, or None for 1. That of
    the vessels which discard the stock stands apart, under `over_limit`.
    """
    costs: Array = field(init=False)
    _fixed_cost: Array | None = field(init=False)
    profile: SeasonalEffort = field(init=False)
    restrictions: Restrictions = field(init=False)
    totals: FleetTotals = field(init=False)
    _notices: list[PlannedClosure] = field(factory=list, init=False)
    _plans: Array = field(default=NO_PLAN, init=False)
    _varies_by_year: bool = field(init=False)
    _seasons: ScheduledCall | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.restrictions = Restrictions(self.name, self.engine, self.areas, self.settings.areas)
        self.totals, self.shares = FleetTotals(self.engine, self.engine.year), self.access.even
        self._fit_out()

    @property
    def access(self) -> Access:
        return self.restrictions.access

    @property
    def planned(self) -> Array:
        """Its `efforts`, with those that a closure makes it lose."""
        return (
            self.level[:, None] * self.shares * self.access.planned
            if self.access.loses_effort
            else self.efforts
        )

    @property
    def capacity(self) -> Array:
        """The yearly effort that it would spend if no regulation held it back."""
        own = self.settings.max_effort
        return self.wanted if own is None else np.minimum(self.wanted, for_replicates(own, self.engine.year))

    def grounds(self) -> Array:
        """Where it may come to fish as things stand, over (replicate, area)."""
        access = self.access
        favoured = access.open & self.areas.mask(self.preferred_areas)
        return np.where(favoured.any(1, keepdims=True), favoured, access.open) & ~access.closed

    def most_effort(self) -> tuple[Array, Array]:
        """The lowest limit on effort this year, and its name, by replicate."""
        own, caps, year = self.settings.max_effort, self.restrictions.caps, self.engine.year
        if self.unlimited or (own is None and not caps):
            return _NO_LIMIT
        most, name = _NO_LIMIT[0] if own is None else for_replicates(own, year), np.full(1, "max_effort")
        for cap in caps.values():
            its_year = year if cap.year.is_calendar else cap.year.year_at(self.engine.tick)
            capped = np.where(cap.mask, for_replicates(cap.effort, its_year), np.inf)
            most, name = np.minimum(most, capped), np.where(capped <= most, "an effort cap", name)
        return most, name

    def steer(self, level: Array, shares: Array) -> None:
        self.level, self.shares = level, shares
        self.efforts = level[:, None] * shares * self.access.allowed

    def expect(self, notice: PlannedClosure) -> None:
        """Take note of a closure, and plan for the closed season if it makes one."""
        self._notices.append(notice._replace(mask=self.engine.mask))
        self._review_plan()

    def forget(self, notice: PlannedClosure) -> None:
        """A closure on the timeline will not come after all."""
        for each in self._notices:
            if each.mask is ALL_REPLICATES and is_same(each, notice):
                self._notices = [other for other in self._notices if other is not each]
                break
        self._review_plan()

    def gear_on(self, stock: str, biology: Biology) -> Iterator[tuple[str, Array, GearTables]]:
        """For each use of its gear: by whom, catchability over (replicate, area), and tables."""
        gear, population = self.settings.catches[stock], self.stocks[stock]
        cells, weight = population.cells_in(biology), biology.weight
        catchability = cells.for_areas(gear.catchability) * np.ones(len(self.areas))
        if self.power_by_area is not None:
            yield over_limit(self.name), catchability, gear.tables(cells, weight, discard_all=True)
        elif (discarding := self.access.discarding.get(stock)) is not None:
            yield self.name, catchability * discarding, gear.tables(cells, weight, discard_all=True)
            catchability = catchability * ~discarding
        banned = self.access.banned.get(stock, ~ALL_REPLICATES)
        if banned.any() and not banned.all():
            yield self.name, catchability * banned[:, None], gear.tables(cells, weight, land_all=True)
            catchability = catchability * ~banned[:, None]
        yield self.name, catchability, gear.tables(cells, weight, land_all=bool(banned.all()))

    def book(self, yields: Mapping[str, Array], start: Ticks, stop: Ticks) -> None:
        """Enter a stretch of fishing, given the yields of one unit of yearly effort in it."""
        totals, time = self.totals, self.profile.between(start, stop)
        for stock, each in yields.items():
            totals.add(stock, each, self.efforts)
        spent = self.efforts * time
        totals.effort = totals.effort + spent
        if self.is_timed and self.engine.is_main_run:
            totals.timing = totals.timing + self.efforts.sum(1, keepdims=True) * self.profile.moments(
                start, stop
            )
        is_free = isinstance(self.settings.cost, float) and not self.settings.cost
        cost: Number = 0.0 if is_free else spent * self.costs
        if self._fixed_cost is not None:
            fixed = self._fixed_cost * self.capacity * (stop - start) / TICKS_PER_YEAR
            cost, totals.fixed_cost = cost + as_column(fixed) * self.shares, totals.fixed_cost + fixed
        totals.cost = totals.cost + cost
        if self.restrictions.holds:
            totals.closed = totals.closed + self.access.shut * as_column((stop - start) / TICKS_PER_YEAR)
        if self.learns:
            self.engine.dispatch(EffortSpent(self.name, yields, time, cost))

    def time_until(self, tick: int) -> Array:
        """The part of a year's effort that it has to spend by then. Next year's closures are unknown."""
        now, stop = self.engine.tick - self.engine.year_start_tick, tick - self.engine.year_start_tick
        beyond = max(stop - TICKS_PER_YEAR, 0)
        next_year = SeasonalEffort.of(self.settings.seasons, NO_PLAN, self.engine.year + 1)
        return np.ravel(self.profile.between(now, stop - beyond) + next_year.between(0, beyond))

    @reacts_to(YearEnd)
    def _close_books(self, _: YearEnd) -> None:
        self.totals.post(self.name, self.areas)
        for stock, yields in self.totals.taken.items():
            self.stocks[stock].report_catch(yields[..., LANDINGS], yields[..., DISCARDS])

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        self.totals = FleetTotals(self.engine, self.engine.year)
        if self._varies_by_year or self._plans is not NO_PLAN or self._closed_seasons() is not NO_PLAN:
            self._plan_year()

    @reacts_to_own(NewSeason)
    def _begin_season(self, _: NewSeason) -> None:
        if self.engine.is_event_needed(SeasonBegan):
            rate = self.profile.at(as_column(self.engine.tick % TICKS_PER_YEAR))[:, 0]
            self.engine.post(SeasonBegan(entity=self.name, rate=rate))

    @reacts_to_own(AccessChanged)
    def _stop_or_resume(self, change: AccessChanged) -> None:
        self.steer(self.level, self.shares)
        before, after, hold = change.before.running, change.after.running, change.imposed
        if before is after:
            return
        if hold and hold.areas is None and hold.mask.any():
            event = FleetStopped(entity=self.name, reason=hold.reason)
            change.logged.append((None, self.engine.post(event, mask=hold.mask), hold.mask))
        self.engine.post(FleetResumed(entity=self.name), mask=after & ~before)

    @reacts_to_own(FleetAmended)
    def _amend(self, event: FleetAmended[FishingSettings]) -> None:
        before, self.settings = self.settings, event.settings
        if is_same(_rate_settings(before), _rate_settings(self.settings)):
            return
        self.restrictions.confine_to(self.settings.areas)
        self._fit_out(len(before.seasons))

    def _fit_out(self, seasons_before: int = 1) -> None:
        settings = self.settings
        self._varies_by_year = has_years((settings.catches, settings.cost, settings.fixed_cost), self.areas)
        self.steer(self.level, self.shares)
        self._plan_year()
        if len(settings.seasons) == seasons_before:
            return
        if self._seasons:
            self._seasons.cancel()
        if len(settings.seasons) > 1:
            self._seasons = self.engine.schedule_signal(
                NewSeason(self.name), evenly_spaced_dates(len(settings.seasons))
            )

    def _closed_seasons(self) -> Array:
        """Those of this year, by replicate."""
        if not self._notices:
            return NO_PLAN
        new_year = self.engine.year_start_tick
        self._notices = [each for each in self._notices if np.any(each.mask & (each.stop > new_year))]
        return plans_under(self._notices, self.areas.within(self.settings.areas), new_year)

    def _review_plan(self) -> None:
        if (changed := self._closed_seasons() != self._plans).any():
            with self.engine.masked(ALL_REPLICATES if changed.all() else changed):
                self._plan_year()

    def _plan_year(self) -> None:
        engine, self._plans = self.engine, self._closed_seasons()
        self.profile = SeasonalEffort.of(self.settings.seasons, self._plans, engine.year)
        self.costs = ValueContext(self.areas, engine.year).for_areas(self.settings.cost)
        fixed_cost = for_replicates(self.settings.fixed_cost, engine.year)
        self._fixed_cost = fixed_cost if fixed_cost.any() else None
        engine.dispatch(GearChanged(self.name))


def over_limit(fleet: str) -> str:
    """A name for those of a fleet's vessels that discard all of a stock. No fleet's has a double quote."""
    return f'"{fleet}'


def fleet_of(user: str) -> str:
    return user.lstrip('"')


def _rate_settings(settings: FishingSettings) -> tuple[object, ...]:
    """What its tables are worked out from."""
    return settings.catches, settings.seasons, settings.cost, settings.fixed_cost, settings.areas


class Fleets(ByName[FleetState]):
    def named(self, names: Iterable[str] | None, catching: str | None = None) -> list[FleetState]:
        """The named fleets, or all, as far as they catch a stock."""
        fleets = (self[name] for name in names or self)
        return [fleet for fleet in fleets if catching is None or catching in fleet.stocks]

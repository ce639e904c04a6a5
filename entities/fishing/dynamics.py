"""Moves all stocks and fleets on from one event to the next, by the catch equation.

The engine calls `FishingDynamics.advance` whenever time passes. That solves an `IntervalCatch` for each
stock, and updates the stocks and the fleets' totals. Quotas and triggers register a `CatchLimit`: a replicate
that reaches one stops at that very moment, and `LimitReached` tells the limit's owner. The other signals here
pass the interval's catch to surveys, managers and vessels. `ExpectedYield` lets a fleet's rules look ahead.

A *cell* is one size class of one age, and *yields* have the columns that gear.py names. See
`limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.events.signals import YearStart
from limanda.entities.events.stocks import Caught
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.catch_history import CatchHistory
from limanda.entities.fishing.fast_paths import PerFishSurvival, ShortStepCatch, build_interval_catch
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import (
    DEAD_CATCH,
    DISCARDED_NUMBERS,
    DISCARDS,
    LANDED_NUMBERS,
    LANDINGS,
    CatchCategory,
    counted_amount,
)
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.entities.fishing.rates import AnnualRates, Efforts, IntervalRates
from limanda.entities.fishing.restrictions import CatchRatesChanged
from limanda.entities.populations.cohort_ledger import CatchByCell
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    AreaMask,
    Array,
    ByReplicate,
    ByReplicateAge,
    ByReplicateArea,
    ByReplicateAreaCell,
    Mask,
    Number,
    as_array,
    collapse_equal_rows,
    safe_divide,
    sum_over_areas,
)
from limanda.sim.copying import CACHE, SHARED
from limanda.sim.engine import Engine
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.scheduled_calls import Ticks, collapse_ticks


@define(eq=False)
class CatchLimit:
    """A running count of some fleets' catch of a stock, and the amount at which time must stop.

    `FishingDynamics` adds to `taken`, and sends `LimitReached` at the moment when that reaches `amount`. The
    limit itself stops no fleet. Its owner, a quota or a trigger, decides what happens then.
    """

    stock: str
    counts: CatchCategory
    fleets: list[FleetState]
    areas: Array = field(metadata=SHARED)
    """Booleans over (area,), which mark the areas whose catch counts."""
    amount: ByReplicate
    mask: Mask = ALL_REPLICATES
    """The replicates in which the limit holds."""
    in_numbers: bool = False
    """Whether `amount` and `taken` are thousands of fish, and not tonnes."""
    taken: ByReplicate = field(factory=lambda: np.zeros(1), init=False)
    reached: Mask = field(default=NO_REPLICATES, init=False)
    """The replicates that have reached the limit, and so will not stop for it again. The owner sets this."""

    @property
    def used(self) -> ByReplicate:
        """The amount `taken`, but no less than `amount` once the limit is reached, whatever the rounding."""
        return as_array(np.maximum(self.taken, self.amount * self.reached))

    def start_counting_from(self, tick: int, history: CatchHistory) -> None:
        """Set `taken` to what the fleets have already caught since a tick."""
        self.taken = self._sum_counted(history.yields_since(self.fleets, self.stock, tick))

    def counted_catch(self, yields: Mapping[str, Array]) -> ByReplicate:
        """Sum the catch that counts, given by fleet the `yields` of one unit of its yearly effort."""
        first, *others = (self._sum_counted(yields[fleet.name], fleet.efforts) for fleet in self.fleets)
        return sum(others, first)

    def counted_per_fish_year(self, catch: IntervalCatch) -> Array:
        """Work out what counts for each year that a fish lives, over (replicate, step, area, cell)."""
        efforts = {fleet.name: catch.efforts[fleet.name] * self.areas for fleet in self.fleets}
        return catch.rates.caught_per_fish_year(efforts, self.counts, self.in_numbers)

    def _sum_counted(self, yields: Array, efforts: Number = 1.0) -> ByReplicate:
        return sum_over_areas(counted_amount(yields, self.counts, self.in_numbers) * (efforts * self.areas))


@define(eq=False)
class LimitReached(Signal):
    """The replicates marked by `mask` have just taken all that a `CatchLimit` allows."""

    limit: CatchLimit
    mask: Mask


@define(eq=False)
class ExpectedYield:
    """The catch rates that one fleet can expect in a coming interval, if the fish stay in their areas."""

    fleet: str
    effort_fraction: Number
    """The part of the fleet's yearly effort that falls in the interval."""
    stocks: Mapping[str, tuple[ByReplicateAreaCell, IntervalRates]]
    """Each stock's present numbers, and its rates in the interval."""

    def yields(self, efforts: Efforts) -> dict[str, Array]:
        """Work out by stock the mean yields of a unit of effort spent, over (replicate, area, yield).

        `efforts` are the yearly efforts of all fleets, which thin out the fish during the interval.
        """
        per_effort = safe_divide(1.0, self.effort_fraction).reshape(-1, 1, 1)
        return {
            stock: build_interval_catch(rates, numbers, efforts).yields(self.fleet) * per_effort
            for stock, (numbers, rates) in self.stocks.items()
        }


@define(eq=False)
class StockOutcome:
    """One stock's `IntervalCatch` under the present efforts, with the fleets' yields worked out only once."""

    catch: IntervalCatch
    _yields: dict[str, Array] = field(factory=dict)

    @property
    def yields(self) -> dict[str, Array]:
        """The yields of one unit of each fleet's yearly effort, over (replicate, area, yield)."""
        if not self._yields:
            self._yields = {fleet: self.catch.yields(fleet) for fleet in self.catch.efforts}
        return self._yields


@define(eq=False)
class CatchBySize(Signal):
    """The fleet named by `entity` has caught these fish since the last event. Surveys sample them."""

    stock: str
    numbers: ByReplicateAreaCell
    """The thousands of fish that were landed or discarded."""
    dead: ByReplicateAreaCell
    """The thousands of those that died."""
    lengths: ByReplicateAreaCell | None
    """The mean lengths of the fish caught, in a stock that grows."""


@define(eq=False)
class DeathsByAge(Signal):
    """A fleet has killed these thousands of fish, of the stock named by `entity`, since the last event."""

    fleet: str
    numbers: ByReplicateAge


@define(eq=False)
class IntervalEnded(Signal):
    """Time has passed since the last event. The signal is sent only in a fishery with vessels."""

    start: Ticks
    stop: Ticks
    catches: Mapping[str, IntervalCatch]
    """The catch of each stock."""


@define(eq=False)
class FishingDynamics:
    """Applies fishing and natural mortality to all stocks between events, and credits the fleets' catch.

    This is the `ContinuousState` of the engine, which calls `advance` and then `emit_interval_events` each
    time it moves the clock. Fleets' rules, vessels and forecasts also ask it for the rates that lie ahead.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FISHING_DYNAMICS

    engine: Engine
    stocks: Mapping[str, AnyPopulation]
    fleets: Mapping[str, FleetState]
    history: CatchHistory = field(init=False)
    sampled_catches: set[tuple[str, str]] = field(factory=set, init=False)
    """The pairs of a fleet and a stock for which to send `CatchBySize`."""
    stocks_reporting_deaths: set[str] = field(factory=set, init=False)
    """The stocks for which to send `DeathsByAge`."""
    targeted_stocks: set[str] = field(factory=set, init=False)
    """The stocks for which a fleet has a catch target this year."""
    forgone_yields: dict[tuple[str, str], Array] = field(factory=dict, init=False)
    """The yields that effort lost to closures has cost since 1 January, by fleet and targeted stock."""
    _limits: list[CatchLimit] = field(factory=list, init=False)
    _cached_annual_rates: dict[str, AnnualRates] = field(factory=dict, init=False, metadata=CACHE)
    _outcomes: dict[str, StockOutcome] = field(factory=dict, init=False, metadata=CACHE)
    """Each stock's outcome of the latest interval."""
    _per_fish_survival: dict[str, PerFishSurvival] = field(factory=dict, init=False, metadata=CACHE)
    """The latest solution that `ShortStepCatch` used for each stock."""
    _efforts: Efforts = field(factory=dict, init=False, metadata=CACHE)
    """The fleets' efforts in the latest interval."""
    _last_interval: tuple[Ticks, Ticks] = field(default=(0, 0), init=False)
    """The start and stop of the latest interval."""
    _reached_limits: list[LimitReached] = field(factory=list, init=False)
    """The signals that `advance` has left for `emit_interval_events` to send."""

    def __attrs_post_init__(self) -> None:
        self.history = CatchHistory(self.engine, self.fleets)

    def replace_limits(self, limits: Iterable[CatchLimit], in_place_of: Collection[CatchLimit]) -> None:
        """Start to count catch against some limits, and stop counting against others."""
        remaining = (limit for limit in self._limits if limit not in in_place_of)
        self._limits = [*remaining, *limits]

    def efforts(self) -> dict[str, ByReplicateArea]:
        """Collect each fleet's present yearly effort in a new dict."""
        return {name: fleet.efforts for name, fleet in self.fleets.items()}

    def rates_until(self, stock: str, tick: int) -> IntervalRates:
        """Give a stock's rates from now until a later tick of this year."""
        return self.rates_between(stock, self.engine.ticks, tick)

    def rates_between(self, stock: str, start: Ticks, stop: int) -> IntervalRates:
        """Give a stock's rates between two ticks of this year, with the gear and vessels as they are now."""
        return self._with_vessel_power(stock, self.unit_power_rates_between(stock, start, stop))

    def unit_power_rates_between(self, stock: str, start: Ticks, stop: Ticks) -> IntervalRates:
        """Give a stock's rates between two ticks of this year, as if every vessel had a power of 1.

        The vessels that discard the stock appear as a fleet apart, under their `discarding_group_name`.
        """
        year_start = self.engine.year_start_tick
        return self._annual_rates(stock).between(start - year_start, stop - year_start)

    def can_catch(self, fleet: FleetState, stock: str) -> AreaMask:
        """Mark the areas that have fish of a stock which a fleet's gear can take."""
        is_catchable = self._annual_rates(stock).catchable[fleet.name]
        return as_array((is_catchable & (self.stocks[stock].state > 0)).any(2))

    def expected_yield(self, fleet: FleetState, tick: int) -> ExpectedYield:
        """Give what a fleet can expect to catch from now until a later tick of this year."""
        year_start = self.engine.year_start_tick
        stocks = {name: (stock.state, self.rates_until(name, tick)) for name, stock in fleet.stocks.items()}
        fraction = fleet.seasonal_effort.fraction_between(self.engine.ticks - year_start, tick - year_start)
        return ExpectedYield(fleet.name, fraction, stocks)

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        """Move the stocks and fleets on from `start`, and return the ticks that they have come to.

        A replicate goes as far as `stop`, unless it reaches a `CatchLimit` sooner.
        """
        year_start = self.engine.year_start_tick
        start, due = start - year_start, stop - year_start
        self._efforts = {name: collapse_equal_rows(fleet.efforts) for name, fleet in self.fleets.items()}

        # Solve the whole interval. If a limit is passed on the way, solve it again up to that moment.
        self._outcomes = {stock: self._compute_outcome(stock, start, due) for stock in self.stocks}
        end = self._first_limit_tick(due) if self._limits else due
        if end is not due:
            self._outcomes = {stock: self._compute_outcome(stock, start, end) for stock in self.stocks}

        if self.history.lookback_ticks:
            catches = {stock: outcome.catch for stock, outcome in self._outcomes.items()}
            self.history.add_interval(start + year_start, end + year_start, catches, self._efforts)
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if stock in self.targeted_stocks:
                self._track_lost_effort(population, outcome)
            added_mortality = outcome.catch.mortality_at_age(population)
            population.fishing_mortality = population.fishing_mortality + added_mortality
            population.state = outcome.catch.survivors
        for name, fleet in self.fleets.items():
            yields = {stock: self._outcomes[stock].yields[name] for stock in fleet.stocks}
            fleet.record_interval(yields, start, end)
        for limit in self._limits:
            limit.taken = limit.taken + limit.counted_catch(self._outcomes[limit.stock].yields)
        self._last_interval = start + year_start, end + year_start
        return end + year_start

    def emit_interval_events(self) -> None:
        """Log and announce the catch of the latest interval, and then any limits that it reached."""
        has_vessels = any(fleet.power_by_area for fleet in self.fleets.values())
        if has_vessels:
            catches = {stock: outcome.catch for stock, outcome in self._outcomes.items()}
            self.engine.dispatch(IntervalEnded(None, *self._last_interval, catches))
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if population.cohort_ledger.is_detailed or self.engine.is_event_needed(Caught):
                self._log_catch_by_cohort(population, outcome)
        for fleet, stock in sorted(self.sampled_catches):
            for _, catch, lengths in self._catches_by_cell(self._outcomes[stock], [fleet]):
                caught = catch.landed_numbers + catch.discarded_numbers
                dead = catch.landed_numbers + catch.dead_discards
                self.engine.dispatch(CatchBySize(fleet, stock, caught, dead, lengths))
        for stock in sorted(self.stocks_reporting_deaths):
            self._announce_deaths_by_age(self.stocks[stock], self._outcomes[stock].catch)
        while self._reached_limits:
            self.engine.dispatch(self._reached_limits.pop(0))

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        self.targeted_stocks.clear()
        self.forgone_yields.clear()
        self.history.close_year()

    @reacts_to(CatchRatesChanged)
    def _clear_rates_on_gear_change(self, _: CatchRatesChanged) -> None:
        self._cached_annual_rates.clear()

    @reacts_to(AccessChanged)
    def _clear_rates_on_discarding(self, change: AccessChanged) -> None:
        if change.before.discarding or change.after.discarding:
            self._cached_annual_rates.clear()

    def _annual_rates(self, stock: str) -> AnnualRates:
        """Give a stock's rates for this year, building them again if its biology or a gear has changed."""
        population = self.stocks[stock]
        rates = self._cached_annual_rates.get(stock)
        if rates is None or rates.biology is not population.biology:
            rates = self._cached_annual_rates[stock] = AnnualRates.build(population, self.fleets.values())
        return rates

    def _with_vessel_power(self, stock: str, rates: IntervalRates) -> IntervalRates:
        """Scale rates by the vessels' present power. If no vessels catch the stock, return `rates` itself."""
        power_by_group: dict[str, ByReplicateArea | None] = {}
        for fleet in self.fleets.values():
            if fleet.power_by_area:
                power_by_group |= fleet.power_by_area.get(stock, {})
        return rates.with_vessel_power(power_by_group) if power_by_group else rates

    def _compute_outcome(self, stock: str, start: Ticks, stop: Ticks) -> StockOutcome:
        """Set up the quickest kind of `IntervalCatch` for a stock. The ticks count from 1 January."""
        rates = self._annual_rates(stock).between(start, stop)
        numbers = self.stocks[stock].state
        vessel_rates = self._with_vessel_power(stock, rates)
        if vessel_rates is not rates:
            efforts = {gear.fleet: self._efforts[gear.fleet] for gear in vessel_rates.gears}
            return StockOutcome(IntervalCatch(vessel_rates, numbers, efforts))
        if ShortStepCatch.is_applicable(rates, numbers, self._efforts):
            efforts = {gear.fleet: self._efforts[gear.fleet] for gear in rates.gears}
            survival = PerFishSurvival.build(
                rates, numbers.shape, efforts, self._per_fish_survival.get(stock)
            )
            self._per_fish_survival[stock] = survival
            return StockOutcome(ShortStepCatch(rates, numbers, efforts, survival))
        idle = [name for name, fleet in self.fleets.items() if not fleet.announces_effort_spent]
        return StockOutcome(build_interval_catch(rates, numbers, self._efforts, idle))

    def _track_lost_effort(self, population: AnyPopulation, outcome: StockOutcome) -> None:
        """Follow a stock and its yields as they would be if the effort lost to closures had been spent.

        Catch targets plan on those figures, so that a fleet does not make up elsewhere for what it has lost.
        """
        fleets = [self.fleets[name] for name in outcome.yields]
        if population.saved_by_lost_effort is None and not any(fleet.access.loses_effort for fleet in fleets):
            return
        planned_efforts = {fleet.name: fleet.planned_efforts for fleet in fleets}
        planned = build_interval_catch(
            outcome.catch.rates, population.state_if_no_effort_lost, planned_efforts
        )
        population.saved_by_lost_effort = outcome.catch.survivors - planned.survivors
        for name, yields in outcome.yields.items():
            forgone = (
                planned.yields(name) * planned_efforts[name][..., None]
                - yields * self._efforts[name][..., None]
            )
            key = name, population.name
            self.forgone_yields[key] = self.forgone_yields.get(key, 0.0) + forgone

    def _first_limit_tick(self, due: Ticks) -> Ticks:
        """Find when each replicate first reaches a limit, or else `due`, and prepare the `LimitReached`.

        The result is `due` itself if no replicate reaches any limit. Ticks count from 1 January.
        """
        ticks_by_limit = {}
        for limit in self._limits:
            remaining = limit.amount - limit.taken
            coming_catch = limit.counted_catch(self._outcomes[limit.stock].yields)
            # With this margin, a catch target that equals the quota takes it without closing the fishery.
            crosses = limit.mask & ~limit.reached & (coming_catch - remaining > 1e-9 * limit.amount)
            if crosses.any():
                ticks = np.minimum(self._tick_when_taken(limit, remaining, crosses), due)
                ticks_by_limit[limit] = np.where(crosses, ticks, due + 1)
        if not ticks_by_limit:
            return due
        earliest = np.min(np.broadcast_arrays(*ticks_by_limit.values()), axis=0)
        end = np.minimum(earliest, due)
        self._reached_limits = [
            LimitReached(None, limit, ticks <= end) for limit, ticks in ticks_by_limit.items()
        ]
        return collapse_ticks(end)

    def _tick_when_taken(self, limit: CatchLimit, remaining: ByReplicate, mask: Mask) -> ByReplicate:
        """Find the tick at which what remains of a limit is caught. The result is 0 outside `mask`."""
        rows = np.flatnonzero(mask)
        in_rows = self._outcomes[limit.stock].catch.take_rows(rows)
        catch = build_interval_catch(in_rows.rates, in_rows.numbers, in_rows.efforts)
        remaining = np.broadcast_to(remaining, len(mask))[rows]
        ticks = np.zeros(len(mask), np.int64)
        ticks[rows] = catch.tick_when_caught(remaining, limit.counted_per_fish_year(catch))
        return ticks

    def _log_catch_by_cohort(self, population: AnyPopulation, outcome: StockOutcome) -> None:
        """Log each cohort's catch by area and size class, and its natural deaths or logistic growth."""
        for fleet, catch_by_cell, lengths in self._catches_by_cell(outcome, self.fleets):
            population.cohort_ledger.log_catch(fleet, catch_by_cell, population.areas, lengths)
        catch = outcome.catch
        if catch.rates.density_mortality is None:
            deaths = (catch.baranov.fish_years * catch.rates.natural_mortality).sum(1)
            population.tally("natural deaths", -deaths, population.state)
        else:
            killed = (catch.baranov.fish_years * catch.fishing_mortality).sum(1)
            has_time_passed = catch.rates.durations.any(1)
            growth = (catch.survivors - catch.numbers + killed) * has_time_passed
            population.tally("grew", growth, population.state)

    def _announce_deaths_by_age(self, population: AnyPopulation, catch: IntervalCatch) -> None:
        for fleet, catchability, kill_probability, _ in catch.rates.gears:
            intensity = self._efforts[fleet] * catchability
            if intensity.any():
                dead = (catch.baranov.fish_years * kill_probability).sum(1) * intensity[..., None]
                self.engine.dispatch(DeathsByAge(population.name, fleet, population.sum_by_age(dead)))

    def _catches_by_cell(
        self, outcome: StockOutcome, fleets: Collection[str]
    ) -> Iterator[tuple[str, CatchByCell, ByReplicateAreaCell | None]]:
        """Yield the fleet, its catch by cell and the mean lengths, for each `GearRates` of some fleets."""
        rates = outcome.catch.rates
        fish_years = outcome.catch.baranov.fish_years
        for fleet, catchability, kill_probability, yields in rates.gears:
            if fleet not in fleets:
                continue
            encounters = fish_years * (self._efforts[fleet] * catchability)[:, None, :, None]
            by_step = encounters[..., None] * yields
            taken = by_step.sum(1)
            mean_lengths = None
            if rates.lengths is not None:
                caught = by_step[..., LANDED_NUMBERS] + by_step[..., DISCARDED_NUMBERS]
                mean_lengths = safe_divide((caught * rates.lengths).sum(1), caught.sum(1))
            killed = (encounters * kill_probability).sum(1)
            catch = CatchByCell(
                landed_numbers=taken[..., LANDED_NUMBERS],
                discarded_numbers=taken[..., DISCARDED_NUMBERS],
                dead_discards=np.maximum(killed - taken[..., LANDED_NUMBERS], 0),
                landings=taken[..., LANDINGS],
                discards=taken[..., DISCARDS],
                dead_catch=taken[..., DEAD_CATCH],
            )
            yield fleet, catch, mean_lengths

"""A limit on catch, at which time stops for the replicate that reaches it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.events.signals import YearStart
from limanda.entities.events.stocks import Caught
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.catch_history import CatchHistory
from limanda.entities.fishing.fast_paths import CachedDailyRates, PerFishSurvival, build_interval_catch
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
from limanda.entities.fishing.restrictions import GearChanged
from limanda.entities.populations.cohort_ledger import CatchByCell
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import (
    ALL_REPLICATES,
    Array,
    Mask,
    Number,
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
    """An `amount` of a stock, for some fleets in some areas. Amounts are by replicate."""

    stock: str
    counts: CatchCategory
    fleets: list[FleetState]
    areas: Array = field(metadata=SHARED)
    """A mask."""
    amount: Array
    mask: Mask = ALL_REPLICATES
    """The replicates that it holds in."""
    in_numbers: bool = False
    """Whether amounts are thousands of fish, and not tonnes."""
    taken: Array = field(factory=lambda: np.zeros(1), init=False)
    reached: Array = field(default=~ALL_REPLICATES, init=False)

    @property
    def used(self) -> Array:
        """What is taken, which is no less than the amount once that is reached, whatever the rounding."""
        return np.asarray(np.maximum(self.taken, self.amount * self.reached))

    def start_counting_from(self, tick: int, history: CatchHistory) -> None:
        """Start with what the fleets have taken since a tick."""
        self.taken = self._sum_counted(history.yields_since(self.fleets, self.stock, tick))

    def counted_catch(self, yields: Mapping[str, Array]) -> Array:
        """What counts against it, given the yields of one unit of each fleet's yearly effort."""
        first, *others = (self._sum_counted(yields[each.name], each.efforts) for each in self.fleets)
        return sum(others, first)

    def counted_per_fish_year(self, fish: IntervalCatch) -> Array:
        """What counts against it for each year that a fish lives, over (replicate, step, area, cell)."""
        efforts = {fleet.name: fish.efforts[fleet.name] * self.areas for fleet in self.fleets}
        return fish.rates.caught_per_fish_year(efforts, self.counts, self.in_numbers)

    def _sum_counted(self, yields: Array, efforts: Number = 1.0) -> Array:
        return sum_over_areas(counted_amount(yields, self.counts, self.in_numbers) * (efforts * self.areas))


@define(eq=False)
class LimitReached(Signal):
    """The replicates marked by `mask` have just taken all that a limit allows."""

    limit: CatchLimit
    mask: Mask


@define(eq=False)
class ExpectedYield:
    """What lies ahead of one fleet, if the fish stay in their areas."""

    fleet: str
    effort_fraction: Number
    """The part of a year's effort that falls in this stretch."""
    stocks: Mapping[str, tuple[Array, IntervalRates]]

    def yields(self, efforts: Efforts) -> dict[str, Array]:
        """The mean yields of a unit of effort from each stock, over (replicate, area, yield)."""
        per_effort = safe_divide(1.0, self.effort_fraction).reshape(-1, 1, 1)
        return {
            name: build_interval_catch(rates, numbers, efforts).yields(self.fleet) * per_effort
            for name, (numbers, rates) in self.stocks.items()
        }


@define(eq=False)
class StockOutcome:
    """One stock's passage under the present efforts."""

    catch: IntervalCatch
    _yields: dict[str, Array] = field(factory=dict)

    @property
    def yields(self) -> dict[str, Array]:
        """Of one unit of each fleet's yearly effort, over (replicate, area, yield)."""
        self._yields = self._yields or {fleet: self.catch.yields(fleet) for fleet in self.catch.efforts}
        return self._yields


@define(eq=False)
class CatchBySize(Signal):
    """What a fleet has caught of a stock since the last event, over (replicate, area, cell)."""

    stock: str
    numbers: Array
    dead: Array
    lengths: Array | None


@define(eq=False)
class DeathsByAge(Signal):
    """The fish of a stock that a fleet has killed since the last event, over (replicate, age)."""

    fleet: str
    numbers: Array


@define(eq=False)
class IntervalEnded(Signal):
    """Time has passed since the last event, in a fishery with vessels."""

    start: Ticks
    stop: Ticks
    catches: Mapping[str, IntervalCatch]


@define(eq=False)
class FishingDynamics:
    """The state that the engine advances."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FISHING_DYNAMICS

    engine: Engine
    stocks: Mapping[str, AnyPopulation]
    fleets: Mapping[str, FleetState]
    history: CatchHistory = field(init=False)
    sampled_catches: set[tuple[str, str]] = field(factory=set, init=False)
    """The fleets and stocks whose catch someone wants to hear of by age and size."""
    stocks_reporting_deaths: set[str] = field(factory=set, init=False)
    """The stocks whose dead someone wants to hear of by age."""
    targeted_stocks: set[str] = field(factory=set, init=False)
    """The stocks that a fleet has a catch target for this year."""
    forgone_yields: dict[tuple[str, str], Array] = field(factory=dict, init=False)
    """By fleet and targeted stock: the yields that lost effort has cost since 1 January."""
    _limits: list[CatchLimit] = field(factory=list, init=False)
    _cached_annual_rates: dict[str, AnnualRates] = field(factory=dict, init=False, metadata=CACHE)
    _outcomes: dict[str, StockOutcome] = field(factory=dict, init=False, metadata=CACHE)
    _per_fish_survival: dict[str, PerFishSurvival] = field(factory=dict, init=False, metadata=CACHE)
    _efforts: Efforts = field(factory=dict, init=False, metadata=CACHE)
    _last_interval: tuple[Ticks, Ticks] = field(default=(0, 0), init=False)
    _reached_limits: list[LimitReached] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        self.history = CatchHistory(self.engine, self.fleets)

    def replace_limits(self, limits: Iterable[CatchLimit], in_place_of: Collection[CatchLimit]) -> None:
        """Stop time wherever one of some limits is reached."""
        self._limits = [*(each for each in self._limits if each not in in_place_of), *limits]

    def efforts(self) -> dict[str, Array]:
        return {name: fleet.efforts for name, fleet in self.fleets.items()}

    def rates_until(self, stock: str, tick: int) -> IntervalRates:
        """What a stock meets from now until a later tick of this year."""
        return self.rates_between(stock, self.engine.ticks, tick)

    def rates_between(self, stock: str, start: Ticks, stop: int) -> IntervalRates:
        """What a stock meets between two ticks of this year, with the gear as it is now."""
        return self._with_vessel_power(stock, self.unit_power_rates_between(stock, start, stop))

    def unit_power_rates_between(self, stock: str, start: Ticks, stop: Ticks) -> IntervalRates:
        """The same for vessels of power 1, with those that discard as a fleet apart."""
        origin = self.engine.year_start_tick
        return self._annual_rates(stock).between(start - origin, stop - origin)

    def can_catch(self, fleet: FleetState, stock: str) -> Array:
        """Whether there are fish that a fleet's gear can take, over (replicate, area)."""
        return np.asarray(
            (self._annual_rates(stock).catchable[fleet.name] & (self.stocks[stock].state > 0)).any(2)
        )

    def expected_yield(self, fleet: FleetState, tick: int) -> ExpectedYield:
        """What lies ahead of a fleet from now until a later tick of this year."""
        origin = self.engine.year_start_tick
        ahead = {name: (stock.state, self.rates_until(name, tick)) for name, stock in fleet.stocks.items()}
        return ExpectedYield(
            fleet.name,
            fleet.seasonal_effort.fraction_between(self.engine.ticks - origin, tick - origin),
            ahead,
        )

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        origin = self.engine.year_start_tick
        start, due = start - origin, stop - origin
        self._efforts = {name: collapse_equal_rows(fleet.efforts) for name, fleet in self.fleets.items()}
        self._outcomes = {stock: self._compute_outcome(stock, start, due) for stock in self.stocks}
        reached = self._first_limit_tick(due) if self._limits else due
        if reached is not due:
            self._outcomes = {stock: self._compute_outcome(stock, start, reached) for stock in self.stocks}
        if self.history.lookback_ticks:
            fish = {stock: outcome.catch for stock, outcome in self._outcomes.items()}
            self.history.add_interval(start + origin, reached + origin, fish, self._efforts)
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if stock in self.targeted_stocks:
                self._track_lost_effort(population, outcome)
            population.fishing_mortality = population.fishing_mortality + outcome.catch.mortality_at_age(
                population
            )
            population.state = outcome.catch.survivors
        for name, fleet in self.fleets.items():
            fleet.record_interval(
                {stock: self._outcomes[stock].yields[name] for stock in fleet.stocks}, start, reached
            )
        for limit in self._limits:
            limit.taken = limit.taken + limit.counted_catch(self._outcomes[limit.stock].yields)
        self._last_interval = start + origin, reached + origin
        return reached + origin

    def emit_interval_events(self) -> None:
        if any(each.power_by_area for each in self.fleets.values()):
            fish = {stock: outcome.catch for stock, outcome in self._outcomes.items()}
            self.engine.dispatch(IntervalEnded(None, *self._last_interval, fish))
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if population.cohort_ledger.is_detailed or self.engine.is_event_needed(Caught):
                self._log_catch_by_cohort(population, outcome)
        for fleet, stock in sorted(self.sampled_catches):
            for _, haul, length in self._catches_by_cell(self._outcomes[stock], [fleet]):
                caught, dead = (
                    haul.landed_numbers + it for it in (haul.discarded_numbers, haul.dead_discards)
                )
                self.engine.dispatch(CatchBySize(fleet, stock, caught, dead, length))
        for stock in sorted(self.stocks_reporting_deaths):
            self._announce_deaths_by_age(self.stocks[stock], self._outcomes[stock].catch)
        while self._reached_limits:
            self.engine.dispatch(self._reached_limits.pop(0))

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        self.targeted_stocks.clear()
        self.forgone_yields.clear()
        self.history.close_year()

    @reacts_to(GearChanged)
    def _clear_rates_on_gear_change(self, _: GearChanged) -> None:
        self._cached_annual_rates.clear()

    @reacts_to(AccessChanged)
    def _clear_rates_on_discarding(self, change: AccessChanged) -> None:
        if change.before.discarding or change.after.discarding:
            self._cached_annual_rates.clear()

    def _annual_rates(self, stock: str) -> AnnualRates:
        population, found = self.stocks[stock], self._cached_annual_rates.get(stock)
        if found is None or found.biology is not population.biology:
            found = self._cached_annual_rates[stock] = AnnualRates.build(population, self.fleets.values())
        return found

    def _with_vessel_power(self, stock: str, rates: IntervalRates) -> IntervalRates:
        by_vessels = (each.power_by_area for each in self.fleets.values() if each.power_by_area)
        parts = {user: part for each in by_vessels for user, part in each.get(stock, {}).items()}
        return rates.with_vessel_power(parts) if parts else rates

    def _compute_outcome(self, stock: str, start: Ticks, stop: Ticks) -> StockOutcome:
        rates, numbers = self._annual_rates(stock).between(start, stop), self.stocks[stock].state
        if (used := self._with_vessel_power(stock, rates)) is not rates:
            return StockOutcome(
                IntervalCatch(used, numbers, {it.fleet: self._efforts[it.fleet] for it in used.gears})
            )
        if CachedDailyRates.is_applicable(rates, numbers, self._efforts):
            efforts = {each.fleet: self._efforts[each.fleet] for each in rates.gears}
            fates = self._per_fish_survival[stock] = PerFishSurvival.build(
                rates, numbers.shape, efforts, self._per_fish_survival.get(stock)
            )
            return StockOutcome(CachedDailyRates(rates, numbers, efforts, fates))
        idle = [name for name, fleet in self.fleets.items() if not fleet.announces_effort_spent]
        return StockOutcome(build_interval_catch(rates, numbers, self._efforts, idle))

    def _track_lost_effort(self, population: AnyPopulation, real: StockOutcome) -> None:
        """Follow the stock as it would be if lost effort were spent, which catch targets plan on."""
        fleets = [self.fleets[name] for name in real.yields]
        if population.saved_by_lost_effort is None and not any(fleet.access.loses_effort for fleet in fleets):
            return
        planned = {fleet.name: fleet.planned_efforts for fleet in fleets}
        imagined = build_interval_catch(real.catch.rates, population.state_if_no_effort_lost, planned)
        population.saved_by_lost_effort = real.catch.survivors - imagined.survivors
        for name, yields in real.yields.items():
            gap = imagined.yields(name) * planned[name][..., None] - yields * self._efforts[name][..., None]
            self.forgone_yields[name, population.name] = (
                self.forgone_yields.get((name, population.name), 0.0) + gap
            )

    def _first_limit_tick(self, due: Ticks) -> Ticks:
        """When each replicate first reaches a limit, if that is before the next event."""
        moments = {}
        for limit in self._limits:
            left, ahead = limit.amount - limit.taken, limit.counted_catch(self._outcomes[limit.stock].yields)
            # A catch target that equals the quota takes it at the year's end, and closes nothing.
            crossing = limit.mask & ~limit.reached & (ahead - left > 1e-9 * limit.amount)
            if crossing.any():
                moment = np.minimum(self._tick_when_taken(limit, left, crossing), due)
                moments[limit] = np.where(crossing, moment, due + 1)
        if not moments:
            return due
        first = np.minimum(np.min(np.broadcast_arrays(*moments.values()), axis=0), due)
        self._reached_limits = [
            LimitReached(None, limit, moment <= first) for limit, moment in moments.items()
        ]
        return collapse_ticks(first)

    def _tick_when_taken(self, limit: CatchLimit, left: Array, mask: Mask) -> Array:
        """When so much more has been taken, in some replicates."""
        rows, moment = np.flatnonzero(mask), np.zeros(len(mask), np.int64)
        part = self._outcomes[limit.stock].catch.take_rows(rows)
        fish = build_interval_catch(part.rates, part.numbers, part.efforts)
        moment[rows] = fish.tick_when_caught(
            np.broadcast_to(left, len(mask))[rows], limit.counted_per_fish_year(fish)
        )
        return moment

    def _log_catch_by_cohort(self, population: AnyPopulation, outcome: StockOutcome) -> None:
        """Post the fate of every size class of every cohort in every area."""
        for fleet, haul, length in self._catches_by_cell(outcome, self.fleets):
            population.cohort_ledger.log_catch(fleet, haul, population.areas, length)
        fish = outcome.catch
        if fish.rates.density_mortality is None:
            deaths = (fish.baranov.fish_years * fish.rates.natural_mortality).sum(1)
            population.tally("natural deaths", -deaths, population.state)
        else:
            killed = (fish.baranov.fish_years * fish.fishing_mortality).sum(1)
            growth = (fish.survivors - fish.numbers + killed) * fish.rates.durations.any(1)
            population.tally("grew", growth, population.state)

    def _announce_deaths_by_age(self, population: AnyPopulation, fish: IntervalCatch) -> None:
        for fleet, catchability, kill_probability, _ in fish.rates.gears:
            if (rates := self._efforts[fleet] * catchability).any():
                dead = (fish.baranov.fish_years * kill_probability).sum(1) * rates[..., None]
                self.engine.dispatch(DeathsByAge(population.name, fleet, population.sum_by_age(dead)))

    def _catches_by_cell(
        self, outcome: StockOutcome, fleets: Collection[str]
    ) -> Iterator[tuple[str, CatchByCell, Array | None]]:
        """Some fleets' catch by cell, with its mean lengths, for each way in which they use their gear."""
        rates, fish_years = outcome.catch.rates, outcome.catch.baranov.fish_years
        for fleet, catchability, kill_probability, yields in (
            each for each in rates.gears if each.fleet in fleets
        ):
            met = fish_years * (self._efforts[fleet] * catchability)[:, None, :, None]
            by_step = met[..., None] * yields
            taken, length = by_step.sum(1), None
            if rates.lengths is not None:
                caught = by_step[..., LANDED_NUMBERS] + by_step[..., DISCARDED_NUMBERS]
                length = safe_divide((caught * rates.lengths).sum(1), caught.sum(1))
            haul = CatchByCell(
                landed_numbers=taken[..., LANDED_NUMBERS],
                discarded_numbers=taken[..., DISCARDED_NUMBERS],
                dead_discards=np.maximum((met * kill_probability).sum(1) - taken[..., LANDED_NUMBERS], 0),
                landings=taken[..., LANDINGS],
                discards=taken[..., DISCARDS],
                dead_catch=taken[..., DEAD_CATCH],
            )
            yield fleet, haul, length

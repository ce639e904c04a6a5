"""A limit on catch, at which time stops for the replicate that reaches it."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.events.signals import YearStart
from limanda.entities.events.stocks import Caught
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.catch_history import CatchHistory
from limanda.entities.fishing.fast_paths import CachedDailyRates, PerFishSurvival, transit
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import (
    DEAD,
    DISCARDED_NUMBERS,
    DISCARDS,
    LANDED_NUMBERS,
    LANDINGS,
    Fate,
    counted,
)
from limanda.entities.fishing.interval_catch import IntervalCatch
from limanda.entities.fishing.rates import AnnualRates, Efforts, IntervalRates
from limanda.entities.fishing.restrictions import GearChanged
from limanda.entities.populations.cohort_ledger import CatchByCell
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import ALL_REPLICATES, Array, Number, collapse_equal_rows, safe_divide, sum_over_areas
from limanda.sim.copying import CACHE, SHARED
from limanda.sim.engine import Engine
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import Signal, reacts_to
from limanda.sim.scheduled_calls import Ticks, collapse_ticks


@define(eq=False)
class CatchLimit:
    """An `amount` of a stock, for some fleets in some areas. Amounts are by replicate."""

    stock: str
    counts: Fate
    fleets: list[FleetState]
    areas: Array = field(metadata=SHARED)
    """A mask."""
    amount: Array
    mask: Array = ALL_REPLICATES
    """The replicates that it holds in."""
    in_numbers: bool = False
    """Whether amounts are thousands of fish, and not tonnes."""
    taken: Array = field(factory=lambda: np.zeros(1), init=False)
    reached: Array = field(default=~ALL_REPLICATES, init=False)

    @property
    def used(self) -> Array:
        """What is taken, which is no less than the amount once that is reached, whatever the rounding."""
        return np.asarray(np.maximum(self.taken, self.amount * self.reached))

    def count_since(self, tick: int, history: CatchHistory) -> None:
        """Start with what the fleets have taken since a tick."""
        self.taken = self._counted(history.taken(self.fleets, self.stock, tick))

    def share_of(self, yields: Mapping[str, Array]) -> Array:
        """What counts against it, given the yields of one unit of each fleet's yearly effort."""
        first, *others = (self._counted(yields[each.name], each.efforts) for each in self.fleets)
        return sum(others, first)

    def counted_in(self, fish: IntervalCatch) -> Array:
        """What counts against it for each year that a fish lives, over (replicate, step, area, cell)."""
        efforts = {fleet.name: fish.efforts[fleet.name] * self.areas for fleet in self.fleets}
        return fish.rates.caught_per_fish_year(efforts, self.counts, self.in_numbers)

    def _counted(self, yields: Array, efforts: Number = 1.0) -> Array:
        return sum_over_areas(counted(yields, self.counts, self.in_numbers) * (efforts * self.areas))


@define(eq=False)
class LimitReached(Signal):
    """The replicates marked by `mask` have just taken all that a limit allows."""

    limit: CatchLimit
    mask: Array


@define(eq=False)
class ExpectedYield:
    """What lies ahead of one fleet, if the fish stay in their areas."""

    fleet: str
    time: Number
    """The part of a year's effort that falls in this stretch."""
    stocks: Mapping[str, tuple[Array, IntervalRates]]

    def yields(self, efforts: Efforts) -> dict[str, Array]:
        """The mean yields of a unit of effort from each stock, over (replicate, area, yield)."""
        per_effort = safe_divide(1.0, self.time).reshape(-1, 1, 1)
        return {
            name: transit(rates, numbers, efforts).yields(self.fleet) * per_effort
            for name, (numbers, rates) in self.stocks.items()
        }


@define(eq=False)
class StockOutcome:
    """One stock's passage under the present efforts."""

    fish: IntervalCatch
    _yields: dict[str, Array] = field(factory=dict)

    @property
    def yields(self) -> dict[str, Array]:
        """Of one unit of each fleet's yearly effort, over (replicate, area, yield)."""
        self._yields = self._yields or {fleet: self.fish.yields(fleet) for fleet in self.fish.efforts}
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
    fish: Mapping[str, IntervalCatch]


@define(eq=False)
class FishingDynamics:
    """The state that the engine advances."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FISHING_DYNAMICS

    engine: Engine
    stocks: Mapping[str, AnyPopulation]
    fleets: Mapping[str, FleetState]
    history: CatchHistory = field(init=False)
    sampled: set[tuple[str, str]] = field(factory=set, init=False)
    """The fleets and stocks whose catch someone wants to hear of by age and size."""
    aged: set[str] = field(factory=set, init=False)
    """The stocks whose dead someone wants to hear of by age."""
    targeted: set[str] = field(factory=set, init=False)
    """The stocks that a fleet has a catch target for this year."""
    forgone: dict[tuple[str, str], Array] = field(factory=dict, init=False)
    """By fleet and targeted stock: the yields that lost effort has cost since 1 January."""
    _limits: list[CatchLimit] = field(factory=list, init=False)
    _exposures: dict[str, AnnualRates] = field(factory=dict, init=False, metadata=CACHE)
    _outcomes: dict[str, StockOutcome] = field(factory=dict, init=False, metadata=CACHE)
    _fates: dict[str, PerFishSurvival] = field(factory=dict, init=False, metadata=CACHE)
    _efforts: Efforts = field(factory=dict, init=False, metadata=CACHE)
    _stretch: tuple[Ticks, Ticks] = field(default=(0, 0), init=False)
    _reached: list[LimitReached] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        self.history = CatchHistory(self.engine, self.fleets)

    def watch(self, limits: Iterable[CatchLimit], in_place_of: Collection[CatchLimit]) -> None:
        """Stop time wherever one of some limits is reached."""
        self._limits = [*(each for each in self._limits if each not in in_place_of), *limits]

    def efforts(self) -> dict[str, Array]:
        return {name: fleet.efforts for name, fleet in self.fleets.items()}

    def passage_until(self, stock: str, tick: int) -> IntervalRates:
        """What a stock meets from now until a later tick of this year."""
        return self.passage(stock, self.engine.ticks, tick)

    def passage(self, stock: str, start: Ticks, stop: int) -> IntervalRates:
        """What a stock meets between two ticks of this year, with the gear as it is now."""
        return self._as_used(stock, self.bare_passage(stock, start, stop))

    def bare_passage(self, stock: str, start: Ticks, stop: Ticks) -> IntervalRates:
        """The same for vessels of power 1, with those that discard as a fleet apart."""
        origin = self.engine.year_start_tick
        return self._exposure(stock).between(start - origin, stop - origin)

    def meets(self, fleet: FleetState, stock: str) -> Array:
        """Whether there are fish that a fleet's gear can take, over (replicate, area)."""
        return np.asarray(
            (self._exposure(stock).selected[fleet.name] & (self.stocks[stock].state > 0)).any(2)
        )

    def prospect(self, fleet: FleetState, tick: int) -> ExpectedYield:
        """What lies ahead of a fleet from now until a later tick of this year."""
        origin = self.engine.year_start_tick
        ahead = {name: (stock.state, self.passage_until(name, tick)) for name, stock in fleet.stocks.items()}
        return ExpectedYield(
            fleet.name, fleet.profile.between(self.engine.ticks - origin, tick - origin), ahead
        )

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        origin = self.engine.year_start_tick
        start, due = start - origin, stop - origin
        self._efforts = {name: collapse_equal_rows(fleet.efforts) for name, fleet in self.fleets.items()}
        self._outcomes = {stock: self._outcome(stock, start, due) for stock in self.stocks}
        reached = self._first_limit(due) if self._limits else due
        if reached is not due:
            self._outcomes = {stock: self._outcome(stock, start, reached) for stock in self.stocks}
        if self.history.reach:
            fish = {stock: outcome.fish for stock, outcome in self._outcomes.items()}
            self.history.add(start + origin, reached + origin, fish, self._efforts)
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if stock in self.targeted:
                self._imagine_no_loss(population, outcome)
            population.fishing_mortality = population.fishing_mortality + outcome.fish.mortality_at_age(
                population
            )
            population.state = outcome.fish.survivors
        for name, fleet in self.fleets.items():
            fleet.book({stock: self._outcomes[stock].yields[name] for stock in fleet.stocks}, start, reached)
        for limit in self._limits:
            limit.taken = limit.taken + limit.share_of(self._outcomes[limit.stock].yields)
        self._stretch = start + origin, reached + origin
        return reached + origin

    def emit_interval_events(self) -> None:
        if any(each.power_by_area for each in self.fleets.values()):
            fish = {stock: outcome.fish for stock, outcome in self._outcomes.items()}
            self.engine.dispatch(IntervalEnded(None, *self._stretch, fish))
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if population.accounts.detailed or self.engine.is_event_needed(Caught):
                self._itemise(population, outcome)
        for fleet, stock in sorted(self.sampled):
            for _, haul, length in self._hauls(self._outcomes[stock], [fleet]):
                caught, dead = (
                    haul.landed_numbers + it for it in (haul.discarded_numbers, haul.dead_discards)
                )
                self.engine.dispatch(CatchBySize(fleet, stock, caught, dead, length))
        for stock in sorted(self.aged):
            self._tell_of_the_dead(self.stocks[stock], self._outcomes[stock].fish)
        while self._reached:
            self.engine.dispatch(self._reached.pop(0))

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        self.targeted.clear()
        self.forgone.clear()
        self.history.close_year()

    @reacts_to(GearChanged)
    def _forget_rates(self, _: GearChanged) -> None:
        self._exposures.clear()

    @reacts_to(AccessChanged)
    def _follow_discarding(self, change: AccessChanged) -> None:
        if change.before.discarding or change.after.discarding:
            self._exposures.clear()

    def _exposure(self, stock: str) -> AnnualRates:
        population, found = self.stocks[stock], self._exposures.get(stock)
        if found is None or found.biology is not population.biology:
            found = self._exposures[stock] = AnnualRates.of(population, self.fleets.values())
        return found

    def _as_used(self, stock: str, rates: IntervalRates) -> IntervalRates:
        by_vessels = (each.power_by_area for each in self.fleets.values() if each.power_by_area)
        parts = {user: part for each in by_vessels for user, part in each.get(stock, {}).items()}
        return rates.as_used(parts) if parts else rates

    def _outcome(self, stock: str, start: Ticks, stop: Ticks) -> StockOutcome:
        rates, numbers = self._exposure(stock).between(start, stop), self.stocks[stock].state
        if (used := self._as_used(stock, rates)) is not rates:
            return StockOutcome(
                IntervalCatch(used, numbers, {it.fleet: self._efforts[it.fleet] for it in used.contacts})
            )
        if CachedDailyRates.suits(rates, numbers, self._efforts):
            efforts = {each.fleet: self._efforts[each.fleet] for each in rates.contacts}
            fates = self._fates[stock] = PerFishSurvival.of(
                rates, numbers.shape, efforts, self._fates.get(stock)
            )
            return StockOutcome(CachedDailyRates(rates, numbers, efforts, fates))
        idle = [name for name, fleet in self.fleets.items() if not fleet.learns]
        return StockOutcome(transit(rates, numbers, self._efforts, idle))

    def _imagine_no_loss(self, population: AnyPopulation, real: StockOutcome) -> None:
        """Follow the stock as it would be if lost effort were spent, which catch targets plan on."""
        fleets = [self.fleets[name] for name in real.yields]
        if population.spared is None and not any(fleet.access.loses_effort for fleet in fleets):
            return
        planned = {fleet.name: fleet.planned for fleet in fleets}
        imagined = transit(real.fish.rates, population.as_planned, planned)
        population.spared = real.fish.survivors - imagined.survivors
        for name, yields in real.yields.items():
            gap = imagined.yields(name) * planned[name][..., None] - yields * self._efforts[name][..., None]
            self.forgone[name, population.name] = self.forgone.get((name, population.name), 0.0) + gap

    def _first_limit(self, due: Ticks) -> Ticks:
        """When each replicate first reaches a limit, if that is before the next event."""
        moments = {}
        for limit in self._limits:
            left, ahead = limit.amount - limit.taken, limit.share_of(self._outcomes[limit.stock].yields)
            # A catch target that equals the quota takes it at the year's end, and closes nothing.
            crossing = limit.mask & ~limit.reached & (ahead - left > 1e-9 * limit.amount)
            if crossing.any():
                moment = np.minimum(self._moment_of(limit, left, crossing), due)
                moments[limit] = np.where(crossing, moment, due + 1)
        if not moments:
            return due
        first = np.minimum(np.min(np.broadcast_arrays(*moments.values()), axis=0), due)
        self._reached = [LimitReached(None, limit, moment <= first) for limit, moment in moments.items()]
        return collapse_ticks(first)

    def _moment_of(self, limit: CatchLimit, left: Array, mask: Array) -> Array:
        """When so much more has been taken, in some replicates."""
        rows, moment = np.flatnonzero(mask), np.zeros(len(mask), np.int64)
        part = self._outcomes[limit.stock].fish.in_rows(rows)
        fish = transit(part.rates, part.numbers, part.efforts)
        moment[rows] = fish.moment_of(np.broadcast_to(left, len(mask))[rows], limit.counted_in(fish))
        return moment

    def _itemise(self, population: AnyPopulation, outcome: StockOutcome) -> None:
        """Post the fate of every size class of every cohort in every area."""
        for fleet, haul, length in self._hauls(outcome, self.fleets):
            population.accounts.catch(fleet, haul, population.areas, length)
        fish = outcome.fish
        if fish.rates.density_mortality is None:
            deaths = (fish.decay.fish_years * fish.rates.natural_mortality).sum(1)
            population.tally("natural deaths", -deaths, population.state)
        else:
            killed = (fish.decay.fish_years * fish.fishing_mortality).sum(1)
            growth = (fish.survivors - fish.numbers + killed) * fish.rates.durations.any(1)
            population.tally("grew", growth, population.state)

    def _tell_of_the_dead(self, population: AnyPopulation, fish: IntervalCatch) -> None:
        for fleet, catchability, kill_probability, _ in fish.rates.contacts:
            if (rates := self._efforts[fleet] * catchability).any():
                dead = (fish.decay.fish_years * kill_probability).sum(1) * rates[..., None]
                self.engine.dispatch(DeathsByAge(population.name, fleet, population.by_age(dead)))

    def _hauls(
        self, outcome: StockOutcome, fleets: Collection[str]
    ) -> Iterator[tuple[str, CatchByCell, Array | None]]:
        """Some fleets' catch by cell, with its mean lengths, for each way in which they use their gear."""
        rates, fish_years = outcome.fish.rates, outcome.fish.decay.fish_years
        for fleet, catchability, kill_probability, yields in (
            each for each in rates.contacts if each.fleet in fleets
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
                dead_catch=taken[..., DEAD],
            )
            yield fleet, haul, length

"""Moves every stock from one event to the next, and books what the fleets take on the way."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.calendar import YearStart
from limanda.entities.events.stocks import Caught
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import DISCARDED_NUMBERS, DISCARDS, LANDED_NUMBERS, LANDINGS
from limanda.entities.fishing.limit import CatchLimit, LimitReached
from limanda.entities.fishing.passage import Efforts, Exposure, Passage
from limanda.entities.fishing.prospect import Prospect
from limanda.entities.fishing.restrictions import GearChanged
from limanda.entities.fishing.shared_rates import transit
from limanda.entities.fishing.transit import Transit
from limanda.entities.populations.accounts import Haul
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.appointments import Ticks, as_one
from limanda.sim.batch import Array, collapsed, column, picked, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import CACHE
from limanda.sim.engine import Engine
from limanda.sim.reactions import reacts_to

_QUARTER = TICKS_PER_YEAR // 4


@define(eq=False)
class Outcome:
    """One stock's passage under the present efforts."""

    fish: Transit
    _yields: dict[str, Array] = field(factory=dict)

    @property
    def yields(self) -> dict[str, Array]:
        """Of one unit of each fleet's yearly effort, over (replicate, area, yield)."""
        self._yields = self._yields or {fleet: self.fish.yields(fleet) for fleet in self.fish.efforts}
        return self._yields


class Stretch(NamedTuple):
    """All the stocks from one event to the next. Its ticks count from 1 January."""

    start: Ticks
    stop: Ticks
    fish: dict[str, Transit]
    taken_before: dict[str, dict[str, Array]]
    """By fleet and stock."""


@define(eq=False)
class Harvest:
    """The state that the engine advances."""

    engine: Engine
    stocks: Mapping[str, AnyPopulation]
    fleets: Mapping[str, ActiveFleet]
    limits: list[CatchLimit] = field(factory=list, init=False)
    """Those to watch."""
    targeted: set[str] = field(factory=set, init=False)
    """The stocks that a fleet has a catch target for this year."""
    forgone: dict[tuple[str, str], Array] = field(factory=dict, init=False)
    """By fleet and targeted stock: the yields that lost effort has cost since 1 January."""
    _exposures: dict[str, Exposure] = field(factory=dict, init=False, metadata=CACHE)
    _outcomes: dict[str, Outcome] = field(factory=dict, init=False, metadata=CACHE)
    _efforts: Efforts = field(factory=dict, init=False, metadata=CACHE)
    _reached: list[LimitReached] = field(factory=list, init=False)
    stretches: tuple[Stretch, ...] = field(default=(), init=False, metadata=CACHE)
    """Those of this year in which a quarter began."""
    _keeps_all: bool = field(default=False, init=False)

    def efforts(self) -> dict[str, Array]:
        return {name: fleet.efforts for name, fleet in self.fleets.items()}

    def passage_until(self, stock: str, tick: int) -> Passage:
        """What a stock meets from now until a later tick of this year."""
        return self.passage(stock, self.engine.ticks, tick)

    def passage(self, stock: str, start: Ticks, stop: int) -> Passage:
        """What a stock meets between two ticks of this year, with the gear as it is now."""
        origin = self.engine.new_year
        return self._exposure(stock).between(start - origin, stop - origin)

    def meets(self, fleet: ActiveFleet, stock: str) -> Array:
        """Whether there are fish that a fleet's gear can take, over (replicate, area)."""
        return np.asarray(
            (self._exposure(stock).selected[fleet.name] & (self.stocks[stock].state > 0)).any(2)
        )

    def prospect(self, fleet: ActiveFleet, tick: int) -> Prospect:
        """What lies ahead of a fleet from now until a later tick of this year."""
        origin = self.engine.new_year
        ahead = {name: (stock.state, self.passage_until(name, tick)) for name, stock in fleet.stocks.items()}
        return Prospect(fleet.name, fleet.profile.between(self.engine.ticks - origin, tick - origin), ahead)

    def keep_all_stretches(self) -> None:
        """From now on."""
        self.stretches, self._keeps_all = (), True

    def mark_quarter(self) -> None:
        """Let the fleets' books count from the start of this quarter, though time did not stop there."""
        origin = self.engine.new_year
        tick = (self.engine.tick - origin) // _QUARTER * _QUARTER
        for name, fleet in self.fleets.items():
            marked: dict[str, Array] = {}
            for start, stop, by_stock, before in self.stretches:
                if np.any(inside := (start < tick) & (tick <= stop)):
                    for stock in fleet.stocks:
                        fish = by_stock[stock]
                        passage = fish.passage.between(column(start), column(np.clip(tick, start, stop)))
                        taken = (
                            transit(passage, fish.numbers, fish.efforts).yields(name)
                            * fish.efforts[name][..., None]
                        )
                        taken = taken + before[name].get(stock, 0.0)
                        marked[stock] = np.where(column(inside)[..., None], taken, marked.get(stock, 0.0))
            fleet.books.mark_earlier(origin + tick, marked)

    def advance(self, start: Ticks, stop: Ticks) -> Ticks:
        origin = self.engine.new_year
        start, due = start - origin, stop - origin
        self._efforts = {name: collapsed(fleet.efforts) for name, fleet in self.fleets.items()}
        self._outcomes = {stock: self._outcome(stock, start, due) for stock in self.stocks}
        reached = self._first_limit(due) if self.limits else due
        if reached is not due:
            self._outcomes = {stock: self._outcome(stock, start, reached) for stock in self.stocks}
        self._remember(start, reached)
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
        for limit in self.limits:
            limit.taken = limit.taken + limit.share_of(self._outcomes[limit.stock].yields)
        return reached + origin

    def arrive(self) -> None:
        for stock, outcome in self._outcomes.items():
            population = self.stocks[stock]
            if population.accounts.detailed or self.engine.wants(Caught):
                self._itemise(population, outcome)
        while self._reached:
            self.engine.announce(self._reached.pop(0))

    @reacts_to(YearStart)
    def _begin_year(self, _: YearStart) -> None:
        self.targeted.clear()
        self.forgone.clear()
        self.stretches = ()

    @reacts_to(GearChanged)
    def _forget_rates(self, _: GearChanged) -> None:
        self._exposures.clear()

    @reacts_to(AccessChanged)
    def _follow_discarding(self, change: AccessChanged) -> None:
        if change.before.discarding or change.after.discarding:
            self._exposures.clear()

    def _exposure(self, stock: str) -> Exposure:
        population, found = self.stocks[stock], self._exposures.get(stock)
        if found is None or found.biology is not population.biology:
            found = self._exposures[stock] = Exposure.of(population, self.fleets.values())
        return found

    def _outcome(self, stock: str, start: Ticks, stop: Ticks) -> Outcome:
        idle = [name for name, fleet in self.fleets.items() if not fleet.learns]
        return Outcome(
            transit(self._exposure(stock).between(start, stop), self.stocks[stock].state, self._efforts, idle)
        )

    def _remember(self, start: Ticks, stop: Ticks) -> None:
        quarter_begins = (start // _QUARTER < stop // _QUARTER) & (start < 3 * _QUARTER)
        if self._keeps_all or (quarter_begins if isinstance(quarter_begins, bool) else quarter_begins.any()):
            fish = {stock: outcome.fish.as_it_began() for stock, outcome in self._outcomes.items()}
            taken = {name: dict(fleet.books.taken) for name, fleet in self.fleets.items()}
            self.stretches += (Stretch(start, stop, fish, taken),)

    def _imagine_no_loss(self, population: AnyPopulation, real: Outcome) -> None:
        """Follow the stock as it would be if lost effort were spent, which catch targets plan on."""
        fleets = [self.fleets[name] for name in real.yields]
        if population.spared is None and not any(fleet.access.loses_effort for fleet in fleets):
            return
        planned = {fleet.name: fleet.planned for fleet in fleets}
        imagined = transit(real.fish.passage, population.as_planned, planned)
        population.spared = real.fish.survivors - imagined.survivors
        for name, yields in real.yields.items():
            gap = imagined.yields(name) * planned[name][..., None] - yields * self._efforts[name][..., None]
            self.forgone[name, population.name] = self.forgone.get((name, population.name), 0.0) + gap

    def _first_limit(self, due: Ticks) -> Ticks:
        """When each replicate first reaches a limit, if that is before the next event."""
        moments = {}
        for limit in self.limits:
            left, ahead = limit.tonnes - limit.taken, limit.share_of(self._outcomes[limit.stock].yields)
            # A catch target that equals the quota takes it at the year's end, and closes nothing.
            crossing = limit.where & ~limit.reached & (ahead - left > 1e-9 * limit.tonnes)
            if crossing.any():
                moment = np.minimum(self._moment_of(limit, left, crossing), due)
                moments[limit] = np.where(crossing, moment, due + 1)
        if not moments:
            return due
        first = np.minimum(np.min(np.broadcast_arrays(*moments.values()), axis=0), due)
        self._reached = [LimitReached(None, limit, moment <= first) for limit, moment in moments.items()]
        return as_one(first)

    def _moment_of(self, limit: CatchLimit, left: Array, where: Array) -> Array:
        """When so many more tonnes have been taken, in some replicates."""
        whole, rows, moment = (
            self._outcomes[limit.stock].fish,
            np.flatnonzero(where),
            np.zeros(len(where), np.int64),
        )
        efforts = {name: collapsed(picked(each, rows)) for name, each in whole.efforts.items()}
        fish = transit(whole.passage.in_rows(rows), picked(whole.numbers, rows), efforts)
        moment[rows] = fish.moment_of(np.broadcast_to(left, len(where))[rows], limit.counted_in(fish))
        return moment

    def _itemise(self, population: AnyPopulation, outcome: Outcome) -> None:
        """Post the fate of every size class of every cohort in every area."""
        passage, fish_years = outcome.fish.passage, outcome.fish.decay.fish_years
        for fleet, catchability, deadly, yields in passage.contacts:
            met = fish_years * (self._efforts[fleet] * catchability)[:, None, :, None]
            by_step = met[..., None] * yields
            taken, length = by_step.sum(1), None
            if passage.lengths is not None:
                caught = by_step[..., LANDED_NUMBERS] + by_step[..., DISCARDED_NUMBERS]
                length = ratio((caught * passage.lengths).sum(1), caught.sum(1))
            haul = Haul(
                landed_numbers=taken[..., LANDED_NUMBERS],
                discarded_numbers=taken[..., DISCARDED_NUMBERS],
                dead_discards=np.maximum((met * deadly).sum(1) - taken[..., LANDED_NUMBERS], 0),
                landings=taken[..., LANDINGS],
                discards=taken[..., DISCARDS],
            )
            population.accounts.catch(fleet, haul, population.areas, length)
        deaths = (fish_years * passage.natural_mortality).sum(1)
        population.tally("natural deaths", -deaths, population.state)

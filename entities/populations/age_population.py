"""A stock by age while a run is under way: it ages, recruits and spawns."""

from __future__ import annotations

import numpy as np
from attrs import define, evolve, field

from limanda.entities.biology.events import Aged, Counted, Recruited, Spawned
from limanda.entities.biology.stock import Stock
from limanda.entities.parameters.values import Cells
from limanda.entities.populations.cohort import Cohort
from limanda.entities.populations.lengths import Lengths
from limanda.entities.populations.population import WHOLE_YEAR, Biology, Population, total
from limanda.entities.populations.recruiter import Recruiter
from limanda.sim.batch import Array, Number
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts, to_yearly
from limanda.sim.phases import Phase


@define(eq=False)
class _Moment:
    """What each fish weighs and adds to spawning at one instant, over (replicate, area, cell)."""

    tick: int
    biology: Biology
    cells: Cells
    weight: Array
    spawner_weight: Array


@define(eq=False, repr=False)
class AgePopulation(Population[Stock]):
    """The fish of a `Stock`, as `fishery.stocks[name]` gives them to a script."""

    _lengths: Lengths | None = field(default=None, init=False)
    _recruiter: Recruiter = field(init=False)
    recruits: dict[int, Array] = field(factory=dict, init=False)
    """By the year of their entry, once they have entered."""
    _moment: _Moment | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.engine = self.fishery.engine
        self._recruiter = Recruiter(self)
        super().__attrs_post_init__()
        if growth := self.settings.growth:
            self._lengths = Lengths(growth, self._cells_by_age(), self._growth_speed())
        self.state = self._place_first(self.settings.numbers) * np.tile(self.class_shares, len(self.ages))
        first_recruits = self.by_age(self.state)[:, 0]
        if first_recruits.any() or not self.recruits_follow_spawning:
            self.recruits[self.engine.year] = first_recruits
        self.accounts.tally("initial", self.state, self.state)
        new_year = equal_parts(1)
        self.engine.repeat(new_year, Phase.RECRUITMENT, self._recruit_in_january)
        self.engine.repeat(new_year, Phase.OBSERVATION, self._take_stock)

    @property
    def size_classes(self) -> int:
        return len(self.settings.growth.size_classes) if self.settings.growth else 1

    @property
    def numbers(self) -> Array:
        """Thousands of fish now, over (area, age, size class). Read-only: use `kill` or `release`."""
        shape = (*self.state.shape[:2], len(self.ages), self.size_classes)
        return self.engine.batch.show(self.state.reshape(shape))

    @property
    def numbers_at_age(self) -> Array:
        return self.engine.batch.show(self.by_age(self.state))

    @property
    def spawning_biomass(self) -> Number:
        """Tonnes of mature fish now."""
        return self.engine.batch.number(self.spawners(self.state))

    def cohort(self, year: int) -> Cohort:
        """The year class that was, or will be, spawned in `year`."""
        return Cohort(self, year)

    @property
    def cohorts(self) -> list[Cohort]:
        """The year classes in the stock now, from the youngest."""
        youngest = self.engine.year - self.ages[0]
        return [Cohort(self, youngest - row) for row in range(self.accounts.count)]

    # What follows is for the engine.

    @property
    def class_shares(self) -> Array:
        shares = np.array(self.settings.growth.size_classes if self.settings.growth else (1.0,))
        return np.asarray(shares / shares.sum())

    def cells(self) -> Cells:
        return super().cells() if self._lengths is None else self._now().cells

    def weights(self) -> Array:
        return self._now().weight

    def spawners(self, fish: Array) -> Array:
        return np.asarray(total(fish, self._now().spawner_weight).sum(1))

    def fbar(self, by_age: Array) -> Array:
        (first, last), youngest = self.settings.fbar_ages or self.settings.ages, self.settings.ages[0]
        return np.asarray(by_age[:, first - youngest : last + 1 - youngest].sum(1) / (last + 1 - first))

    def change(self, settings: Stock) -> None:
        super().change(settings)
        if self._lengths and settings.growth:
            self._lengths.change(self._since_new_year(), settings.growth, self._growth_speed())
        spawning = self.engine.next_tick([to_yearly(settings.spawning_time)], Phase.SPAWNING)
        if spawning // TICKS_PER_YEAR > self.engine.tick // TICKS_PER_YEAR:
            self.engine.soon(Phase.SPAWNING, self._spawn)  # In case the date has moved into the past.

    def end_year(self, landings: Array, discards: Array) -> None:
        super().end_year(landings, discards)
        if self.accounts.detailed and not self.settings.plus_group and self.engine.tick < self.engine.end:
            last = np.arange(self.state.shape[2]) >= self.state.shape[2] - self.size_classes
            self.accounts.tally("past last age", -self.state * last, self.state * ~last)

    def begin_year(self) -> None:
        super().begin_year()
        classes = self.size_classes
        if self.settings.plus_group:
            self.accounts.merge(self.state[..., -2 * classes : -classes], self.state[..., -classes:])
        self.state = self.aged(self.state)
        if self._lengths:
            self._lengths.age(self._cells_by_age(), self._growth_speed())
        if self.engine.wants(Aged):
            self.engine.post(Aged(entity=self.name))

    def aged(self, fish: Array) -> Array:
        """The same fish a year older, with room for the recruits."""
        older, classes = np.empty_like(fish), self.size_classes
        older[..., :classes] = 0
        older[..., classes:] = fish[..., :-classes]
        if self.settings.plus_group:
            older[..., -classes:] += fish[..., -classes:]
        return older

    def with_recruits(self, fish: Array, recruits: Array) -> Array:
        classes, new = self.size_classes, recruits[:, None, None]
        if fish.shape[1] > 1 or classes > 1:
            new = new * self.class_shares * self.placement(recruits=True)[..., :classes]
        together = np.empty((max(len(new), len(fish)), *fish.shape[1:]))
        together[...] = fish
        together[..., :classes] += new
        return together

    def _schedule(self) -> None:
        super()._schedule()
        spawning = [to_yearly(self.settings.spawning_time)]
        self._routines.append(self.engine.repeat(spawning, Phase.SPAWNING, self._spawn))

    @property
    def recruits_follow_spawning(self) -> bool:
        return self.ages[0] == 0 and self.settings.recruitment.driver is not None

    def _recruit_in_january(self) -> None:
        engine = self.engine
        if (first := self.recruits.get(engine.year)) is not None:
            engine.post(Recruited(entity=self.name, cohort=engine.year - self.ages[0], recruits=first))
        elif not self.recruits_follow_spawning:
            self._recruit()

    def _recruit(self) -> None:
        year, (recruits, cause) = self.engine.year, self._recruiter.recruits()
        before, self.state = self.state, self.with_recruits(self.state, recruits)
        self.recruits[year] = recruits
        if self.accounts.detailed:
            self.accounts.tally("recruited", self.state - before, self.state, cause)
        self.engine.post(Recruited(entity=self.name, cohort=year - self.ages[0], recruits=recruits), cause)

    def _spawn(self) -> None:
        year, stock = self.engine.year, self.settings
        if year in self._recruiter.spawnings:
            return
        ssb, eggs = self.spawners(self.state), None
        if stock.fecundity is not None:
            cells = self.cells()
            each = cells.value(stock.fecundity, "fecundity") * cells.value(stock.maturity, "maturity", 1)
            eggs = total(self.state, each[:, 0]).sum(1) * stock.female_share
        self._recruiter.note_spawning(
            ssb, eggs, self.engine.post(Spawned(entity=self.name, ssb=ssb, eggs=eggs))
        )
        if year not in self.recruits:
            self._recruit()

    def _take_stock(self) -> None:
        self.opening_biomass = self.weigh(self.state).sum(1)
        if self.engine.wants(Counted):
            self.count(Counted)

    def _year_summary(self) -> tuple[Array | None, Array | None]:
        return self.recruits[self.engine.year], self._recruiter.spawnings[self.engine.year].ssb

    def _now(self) -> _Moment:
        moment, biology = self._moment, self.biology
        tick = self.engine.tick if self._lengths else 0
        if moment is None or moment.biology is not biology or moment.tick != tick:
            cells = self._cells_by_age()
            if self._lengths:
                cells = evolve(cells, lengths=self._lengths.at(np.array([self._since_new_year()])))
            weight = self._weight(cells)[:, 0]
            maturity = cells.value(self.settings.maturity, "maturity", 1)[:, 0]
            moment = self._moment = _Moment(tick, biology, cells, weight, weight * maturity)
        return moment

    def _work_out_biology(self) -> Biology:
        edges, cells = WHOLE_YEAR, self._cells_by_age()
        if self._lengths:
            edges, lengths = self._lengths.steps()
            cells = evolve(cells, lengths=lengths)
        natural = cells.value(self.settings.natural_mortality, "natural mortality")
        weight = self._weight(cells)
        return Biology(edges, cells, natural * np.ones(weight.shape[-1]), weight)

    def _weight(self, cells: Cells) -> Array:
        weight = cells.value(self.settings.weight, "weight")
        return np.asarray(weight * np.ones(len(self.ages) * self.size_classes))

    def _cells_by_age(self) -> Cells:
        return super().cells()

    def _since_new_year(self) -> int:
        return self.engine.tick - self.engine.new_year

    def _growth_speed(self) -> float:
        factor = self.settings.growth.environment if self.settings.growth else None
        return factor.at(self.fishery.environment, self.engine.year) if factor else 1.0

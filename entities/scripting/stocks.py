"""A stock as a script sees it. Numbers are thousands, and biomass tonnes."""

import numpy as np
from attrs import define, field

from limanda.entities.cohort import Cohort
from limanda.entities.populations.biomass import BiomassPopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.script_commands import stocks
from limanda.sim.batch import Array, Number
from limanda.sim.calendar import Calendar
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False)
class StockHandle:
    """A stock, as `fishery.stocks[name]` gives it. A biomass stock has no numbers, spawners or cohorts."""

    _name: str
    _context: ReplicateContext
    _calendar: Calendar
    _cohorts: list[Cohort] = field(factory=list, init=False)

    @property
    def name(self) -> str:
        return self._name

    @property
    def ages(self) -> range:
        return self._population.ages

    @property
    def biomass(self) -> float:
        """Tonnes now, in all areas."""
        return self._context.read(stocks.biomass, self._name)

    def biomass_in(self, area: str) -> float:
        return self._context.read(stocks.biomass_in, self._name, area)

    @property
    def spawning_biomass(self) -> float:
        """Tonnes of mature fish now."""
        return self._context.read(stocks.spawning_biomass, self._name)

    @property
    def numbers(self) -> Array:
        """Thousands of fish now, over (area, age, size class). Read-only: use `kill` or `release`."""
        return self._context.read(stocks.numbers, self._name)

    @property
    def numbers_at_age(self) -> Array:
        return self._context.read(stocks.numbers_at_age, self._name)

    @property
    def cohorts(self) -> list[Cohort]:
        """The year classes in the stock now, from the youngest."""
        population = stocks.require_age_population(self._context.scheduler.simulation, self._name, "cohorts")
        youngest = population.engine.year - population.ages[0]
        known, count = self._cohorts, population.cohort_ledger.cohort_count
        newer = range(youngest, known[0].year if known else youngest - count, -1)
        self._cohorts = ([Cohort(self, year) for year in newer] + known)[:count]
        return self._cohorts.copy()

    def cohort(self, year: int) -> Cohort:
        """The year class that was, or will be, spawned in `year`."""
        stocks.require_age_population(self._context.scheduler.simulation, self._name, "cohorts")
        return Cohort(self, year)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of all the fish, everywhere or in one area."""
        stocks.request_kill(self._context, self._name, None, None, fraction, area, reason)

    def release(self, biomass: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add to a biomass stock, in one area or where recruits settle."""
        if not isinstance(self._population, BiomassPopulation):
            raise stocks.WrongStockTypeError(
                f"{self.name} is a stock by age; use cohort(year).release(numbers)"
            )
        stocks.request_release(self._context, self._name, None, None, biomass, area, reason)

    def __repr__(self) -> str:
        return f"<stock {self.name!r} on {self._calendar.date}: biomass {np.mean(self.biomass):,.0f}>"

    @property
    def _population(self) -> AnyPopulation:
        population: AnyPopulation = self._context.scheduler.simulation.stocks[self._name]
        return population

"""`StockHandle`, through which a script reads a stock, and kills or releases fish.

The handle holds no fish. They are in the stock's population (see `limanda.entities.populations`), which the
functions in script_commands/stocks.py read and change. Numbers are thousands, and biomass is tonnes.
"""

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
    """A stock, as a script gets it from `fishery.stocks[name]`.

    It shows the true state of the operating model, without a survey's error. A biomass stock has no numbers,
    spawning biomass or cohorts, and asking for them is an error.
    """

    _name: str
    _context: ReplicateContext
    _calendar: Calendar
    _cohorts: list[Cohort] = field(factory=list, init=False)
    """The cohorts as last listed. They are kept so that a later list need only make the new ones."""

    @property
    def name(self) -> str:
        return self._name

    @property
    def ages(self) -> range:
        """The stock's ages, from the first to the last."""
        return self._population.ages

    @property
    def biomass(self) -> float:
        """Tonnes now, in all areas."""
        return self._context.read(stocks.biomass, self._name)

    def biomass_in(self, area: str) -> float:
        """Read the biomass in one place now.

        Parameters
        ----------
        area
            The name of an area or a zone.

        Returns
        -------
        Tonnes.
        """
        return self._context.read(stocks.biomass_in, self._name, area)

    @property
    def spawning_biomass(self) -> float:
        """Tonnes of mature fish now. The `ssb` in a run's results is counted at spawning time instead."""
        return self._context.read(stocks.spawning_biomass, self._name)

    @property
    def numbers(self) -> Array:
        """Thousands of fish now, over (area, age, size class). Read-only: use `kill` or `release`."""
        return self._context.read(stocks.numbers, self._name)

    @property
    def numbers_at_age(self) -> Array:
        """Thousands of fish of each age now, summed over areas and size classes."""
        return self._context.read(stocks.numbers_at_age, self._name)

    @property
    def cohorts(self) -> list[Cohort]:
        """The year classes in the stock now, from the youngest."""
        population = stocks.require_age_population(self._context.scheduler.simulation, self._name, "cohorts")
        count = population.cohort_ledger.cohort_count
        youngest_year = population.engine.year - population.ages[0]
        last_listed_year = self._cohorts[0].year if self._cohorts else youngest_year - count
        new_cohorts = [Cohort(self, year) for year in range(youngest_year, last_listed_year, -1)]
        self._cohorts = (new_cohorts + self._cohorts)[:count]
        return self._cohorts.copy()

    def cohort(self, year: int) -> Cohort:
        """Get one year class, whether or not it is in the stock now.

        Parameters
        ----------
        year
            The year in which it was, or will be, spawned.

        Returns
        -------
        The `Cohort`.
        """
        stocks.require_age_population(self._context.scheduler.simulation, self._name, "cohorts")
        return Cohort(self, year)

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill the same part of the fish of every age now.

        Parameters
        ----------
        fraction
            The part that dies, from 0 to 1.
        area
            The area or zone in which they die. The default is everywhere.
        reason
            The reason that the log gives.
        """
        stocks.request_kill(self._context, self._name, None, None, fraction, area, reason)

    def release(self, biomass: Number, *, area: str | None = None, reason: str = "release") -> None:
        """Add to a biomass stock now. For a stock by age, use `cohort(year).release(numbers)`.

        Parameters
        ----------
        biomass
            The amount to add, in the stock's unit, which is tonnes by default.
        area
            The area or zone into which it goes. The default is where recruits settle.
        reason
            The reason that the log gives.
        """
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

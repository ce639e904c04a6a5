"""Turns past spawning into recruits."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.parameters.rules import checked
from limanda.entities.parameters.values import in_year
from limanda.sim.batch import Array, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.record.recorder import NO_CAUSE, Cause

if TYPE_CHECKING:
    from limanda.entities.populations.age_population import AgePopulation


class Spawning(NamedTuple):
    ssb: Array
    eggs: Array | None
    cause: Cause


@define(eq=False)
class Recruiter:
    population: AgePopulation
    spawnings: dict[int, Spawning] = field(factory=dict, init=False)
    _deviate: Array | None = field(default=None, init=False)
    """The last standard normal deviate, which the next remembers."""

    def note_spawning(self, ssb: Array, eggs: Array | None, cause: Cause) -> None:
        self.spawnings[self.population.engine.year] = Spawning(ssb, eggs, cause)

    def recruits(self) -> tuple[Array, Cause]:
        """This year's recruits by replicate, and the spawning that they come from."""
        population, engine = self.population, self.population.engine
        model, year = population.settings.recruitment, engine.year
        born = year - population.ages[0]
        spawners, cause = self._spawners(born) if model.driver else (np.zeros(1), NO_CAUSE)
        expected = model.expected(engine.batch.number(spawners), year)
        recruits = checked(expected, model, f"the recruits of {population.name}", (engine.batch.size,))
        if model.environment:
            recruits = recruits * model.environment.at(population.fishery.environment, born)
        if not isinstance(model.sigma, float) or model.sigma:
            recruits = recruits * self._deviation(year)
        return np.asarray(np.maximum(recruits, model.floor)), cause

    def _spawners(self, born: int) -> tuple[Array, Cause]:
        stock = self.population.settings
        spawning = self.spawnings.get(born) or self.spawnings[self.population.engine.years[0]]
        spawners = spawning.eggs if stock.recruitment.driver == "eggs" else spawning.ssb
        assert spawners is not None
        if born in self.spawnings or stock.earlier_ssb is None:
            return spawners, spawning.cause
        per_tonne = ratio(spawners, spawning.ssb) if stock.recruitment.driver == "eggs" else np.ones(1)
        return per_tonne * in_year(stock.earlier_ssb, born), NO_CAUSE

    def _deviation(self, year: int) -> Array:
        population = self.population
        model, purpose = population.settings.recruitment, f"recruitment of {population.name}"
        deviate = population.engine.dice.normals(purpose, year * TICKS_PER_YEAR)[:, 0]
        rho = model.autocorrelation
        if self._deviate is not None and (not isinstance(rho, float) or rho):
            deviate = rho * self._deviate + np.sqrt(1 - rho**2) * deviate
        self._deviate = deviate
        bias = model.sigma**2 / 2 if model.around == "mean" else 0.0
        return np.asarray(np.exp(model.sigma * deviate - bias))

"""Surveys, and what they observe."""

from typing import Annotated

import numpy as np
from attrs import define, field

from limanda.entities.events.amendments import SurveyAmended
from limanda.entities.events.calendar import SurveyTime
from limanda.entities.events.management import Sampled, Surveyed
from limanda.entities.management.observation import Observation, Observed
from limanda.entities.parameters.numbers import Positive, Sigma, Within
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import ByAge, DatesInYear, Names
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.populations.population import AnyPopulation, total
from limanda.sim.appointments import Appointment
from limanda.sim.batch import Array, ratio
from limanda.sim.clock import yearly_dates
from limanda.sim.engine import Engine
from limanda.sim.reactions import reacts_to_own


@settings
class Survey(Settings):
    """Looks at a stock `on` some dates of each year, in some `areas` or in all, and kills no fish.

    It sees the true numbers times `bias` times one lognormal error of spread `sigma` and mean 1. The index
    is the biomass of those that `selectivity` picks. `sample_size` of them are aged and measured.
    """

    stock: str
    on: DatesInYear
    selectivity: ByAge = 1.0
    bias: Positive = 1.0
    sigma: Sigma = 0.0
    areas: Names | None = None
    sample_size: Annotated[int, Within(0, 1e12, whole=True)] = 0


@define(eq=False, repr=False)
class ActiveSurvey:
    """A `Survey` while a run is under way."""

    name: str
    settings: Survey
    engine: Engine
    stock: AnyPopulation
    observations: list[Observation] = field(factory=list, init=False)
    _routine: Appointment = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._schedule()

    @reacts_to_own(SurveyAmended)
    def _amend(self, event: SurveyAmended[Survey]) -> None:
        before, self.settings = self.settings, event.settings
        if self.settings.on != before.on:
            self._routine.cancel()
            self._schedule()

    @reacts_to_own(SurveyTime)
    def _observe(self, _: SurveyTime) -> None:
        if not self.engine.is_real:
            return
        survey, stock, engine = self.settings, self.stock, self.engine
        areas = stock.areas.mask(survey.areas)
        fish = stock.state if survey.areas is None else stock.state * areas[:, None]
        error = np.array(survey.bias, float).reshape(-1)
        if np.any(survey.sigma):
            deviate = engine.dice.normals(f"survey {self.name}", engine.tick)[:, 0]
            error = error * np.exp(np.asarray(survey.sigma * deviate - survey.sigma**2 / 2))
        cells = stock.cells()
        selectivity = cells.value(survey.selectivity, "selectivity")[:, 0]
        index = total(fish, selectivity * stock.weights()).sum(1) * error
        ssb = stock.spawners(fish) * error if isinstance(stock, AgePopulation) else None
        biomass = stock.weigh(fish).sum(1) * error
        cause = engine.post(
            Surveyed(entity=self.name, stock=stock.name, index=index, ssb=ssb, biomass=biomass)
        )
        lengths, sample = None if cells.lengths is None else cells.lengths[:, 0], None
        if survey.sample_size:
            sample = self._sample((fish * selectivity).sum(1))
            ages = np.repeat(stock.ages, stock.size_classes)
            event = Sampled(
                entity=self.name, stock=stock.name, year=engine.year, age=ages, length=lengths, count=sample
            )
            engine.post(event, cause, sample > 0, len(ages))
        self.observations.append(
            Observation(engine.tick, index, ssb, biomass, cause, areas, error, lengths, sample)
        )
        engine.announce(Observed(self.name, self.observations[-1]))

    def _schedule(self) -> None:
        self._routine = self.engine.schedule(SurveyTime(self.name), yearly_dates(self.settings.on))

    def _sample(self, met: Array) -> Array:
        engine = self.engine
        shares = np.broadcast_to(ratio(met, met.sum(1, keepdims=True)), (engine.batch.size, met.shape[1]))
        sizes, dice = np.where(shares.any(1), self.settings.sample_size, 0), engine.dice
        generators = dice.generators(f"sample of {self.name}", engine.tick)
        return np.array([next(generators).multinomial(*each) for each in zip(sizes, shares, strict=True)])

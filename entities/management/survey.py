"""Surveys, and what they observe."""

from collections.abc import Mapping
from typing import Annotated, ClassVar

import numpy as np
from attrs import define, field

from limanda.entities.events.management import Sampled, Surveyed
from limanda.entities.events.signals import SurveySettingsUpdated, SurveyTime
from limanda.entities.fishing.catch_history import CatchHistory
from limanda.entities.fishing.dynamics import CatchBySize, FishingDynamics
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import counted_amount
from limanda.entities.management.observation import (
    AgeLengthSample,
    Observation,
    ObservationRecorded,
    ObservedIndex,
    SurveyIndexUpdated,
    TrueIndex,
)
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import Correlation, NumberInRange, Positive, Sigma
from limanda.entities.parameters.settings import Settings, non_default_fields, settings
from limanda.entities.parameters.values import ByAge, DatesInYear, Names
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.populations.population import AnyPopulation, PerceivedStock, sum_over_cells
from limanda.sim.batch import Array, Number, safe_divide
from limanda.sim.clock import parse_yearly_dates
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.order import ReactionOrder
from limanda.sim.random import AR1Noise
from limanda.sim.reactions import reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall


@define(eq=False)
class CatchSampler:
    """Fish count at the age and length at which they were caught, whether they were landed or not."""

    fleet: FleetState
    stock: str
    history: CatchHistory
    _since: int = field(default=0, init=False)
    _numbers: Array | None = field(default=None, init=False)
    """Over (replicate, cell)."""
    _length_sums: Array | None = field(default=None, init=False)
    """The sum of those fish's."""
    _dead: Array | None = field(default=None, init=False)

    def add(self, haul: CatchBySize, areas: Array) -> None:
        numbers = haul.numbers * areas[:, None]
        self._numbers = _accumulate(self._numbers, numbers.sum(1))
        self._dead = _accumulate(self._dead, (haul.dead * areas[:, None]).sum(1))
        if haul.lengths is not None:
            self._length_sums = _accumulate(self._length_sums, (numbers * haul.lengths).sum(1))

    def read_and_reset(self, areas: Array) -> TrueIndex:
        """It starts afresh from here."""
        history, fleets, since = self.history, [self.fleet], self._since
        tonnes = (counted_amount(history.yields_since(fleets, self.stock, since), "catch") * areas).sum(1)
        index = np.where(
            tonnes > 0, safe_divide(tonnes, (history.effort_since(fleets, since) * areas).sum(1)), np.nan
        )
        met = self._numbers
        lengths, dying = (
            None if met is None or each is None else safe_divide(each, met)
            for each in (self._length_sums, self._dead)
        )
        self._since, self._numbers, self._length_sums, self._dead = history.engine.tick, None, None, None
        history.mark(self._since)
        return TrueIndex(index, met, lengths, dead_fraction=dying)


def _accumulate(so_far: Array | None, more: Array) -> Array:
    return more if so_far is None else so_far + more


@settings
class Survey(Settings):
    """Looks at a stock `on` some dates of each year, in some `areas` or in all, and kills no fish.

    It sees the true numbers times `bias` times one lognormal error of spread `sigma` and mean 1. The index
    is the biomass of those that `selectivity` picks. `sample_size` of them are aged and measured. The errors
    have an `autocorrelation` from one date to the next. The index goes as that biomass to a `power`, and the
    numbers seen then follow the index from the first date on.

    With a `fleet` it samples that fleet's catch since its last date, and the index is the catch for a unit
    of effort. It then sees no biomass, and nothing at all where there was no catch.
    """

    stock: str
    on: DatesInYear
    selectivity: ByAge = 1.0
    bias: Positive = 1.0
    sigma: Sigma = 0.0
    areas: Names | None = None
    sample_size: Annotated[int, NumberInRange(0, 1e12, is_integer=True)] = 0
    fleet: str | None = None
    autocorrelation: Correlation = 0.0
    power: Annotated[float, NumberInRange(0, 5)] = 1.0

    def _check(self) -> None:
        if self.fleet is not None and "selectivity" in dict(non_default_fields(self)):
            raise SettingError("a sample of a fleet's catch has the selectivity of its gear", "selectivity")


@define(eq=False, repr=False)
class SurveyState:
    """A `Survey` while a run is under way."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.SURVEYS

    name: str
    settings: Survey
    engine: Engine
    stock: AnyPopulation
    _dynamics: FishingDynamics
    observations: list[Observation] = field(factory=list, init=False)
    latest: ObservedIndex | None = field(default=None, init=False)
    is_used_by_trigger: bool = field(default=False, init=False)
    """Whether a trigger goes by it, so that a forecast must make it too."""
    keeps_samples: bool = field(default=False, init=False)
    _observation_noise: AR1Noise = field(factory=AR1Noise, init=False)
    _first_index: Array = field(default=np.zeros(1), init=False)
    """The first above 0, without error."""
    _catch_sampler: CatchSampler | None = field(default=None, init=False)
    _known_indices: Mapping[int, ObservedIndex] = field(factory=dict, init=False)
    _perceived_stock_bias: Array = field(default=np.ones(1), init=False)
    _scheduled_call: ScheduledCall = field(init=False)

    def __attrs_post_init__(self) -> None:
        if fleet := self.settings.fleet:
            self._catch_sampler = CatchSampler(
                self._dynamics.fleets[fleet], self.stock.name, self._dynamics.history
            )
            self._dynamics.sampled_catches.add((fleet, self.stock.name))
        self._schedule()

    def prepare_for_forecast(self, known: Mapping[int, ObservedIndex], bias_in_the_fish: Array) -> None:
        """In a forecast: give what was really found on some ticks, and on others what is to be expected."""
        self._known_indices, self._perceived_stock_bias = known, bias_in_the_fish

    @reacts_to_own(SurveySettingsUpdated)
    def _amend(self, event: SurveySettingsUpdated[Survey]) -> None:
        before, self.settings = self.settings, event.settings
        if self.settings.on != before.on:
            self._scheduled_call.cancel()
            self._schedule()

    @reacts_to(CatchBySize)
    def _collect_catch(self, haul: CatchBySize) -> None:
        if self._catch_sampler and (haul.entity, haul.stock) == (self.settings.fleet, self.stock.name):
            self._catch_sampler.add(haul, self.stock.areas.mask(self.settings.areas))

    @reacts_to_own(SurveyTime)
    def _observe(self, _: SurveyTime) -> None:
        engine = self.engine
        if engine.is_main_run:
            self.observations.append(observation := self._make_observation(self._measure_true_index()))
            self._publish(observation.observed_index)
            engine.dispatch(ObservationRecorded(self.name, observation))
        elif self.is_used_by_trigger:
            seen = self._measure_true_index()
            index = self._apply_power(seen.index / self._perceived_stock_bias) * self.settings.bias
            self._publish(
                self._known_indices.get(engine.tick)
                or ObservedIndex(index, seen.mean_length(seen.available_numbers), NO_CAUSE)
            )

    def _publish(self, reading: ObservedIndex) -> None:
        self.latest = reading
        self.engine.dispatch(SurveyIndexUpdated(self.name))

    def _measure_true_index(self) -> TrueIndex:
        survey, stock = self.settings, self.stock
        areas = stock.areas.mask(survey.areas)
        if self._catch_sampler:
            return self._catch_sampler.read_and_reset(areas)
        fish, cells = (
            stock.state if survey.areas is None else stock.state * areas[:, None],
            stock.value_context(),
        )
        selectivity = cells.evaluate(survey.selectivity, "selectivity")[:, 0]
        return TrueIndex(
            index=sum_over_cells(fish, selectivity * stock.weights()).sum(1),
            available_numbers=(fish * selectivity).sum(1) if survey.sample_size else None,
            lengths=None if cells.lengths is None else cells.lengths[:, 0],
            ssb=stock.spawning_biomass(stock.numbers_for_survey(fish))
            if isinstance(stock, AgePopulation)
            else None,
            biomass=stock.biomass_by_area(fish).sum(1),
        )

    def _make_observation(self, seen: TrueIndex) -> Observation:
        survey, stock, engine = self.settings, self.stock, self.engine
        bias = error = np.array(survey.bias, float).reshape(-1)
        if np.any(survey.sigma):
            drawn = engine.random.normals(f"survey {self.name}", engine.tick)[:, 0]
            deviate = self._observation_noise.next(drawn, survey.autocorrelation, survey.sigma)
            error = error * np.exp(np.asarray(survey.sigma * deviate - survey.sigma**2 / 2))
        index, (in_index, in_fish) = (
            self._apply_power(seen.index) * error,
            self._power_bias_factors(seen.index),
        )
        counted, error, bias = error * in_index, error * in_fish, bias * in_fish
        ssb, biomass = (None if each is None else each * error for each in (seen.ssb, seen.biomass))
        sample = kept = None
        if survey.sample_size and seen.available_numbers is not None:
            sample = engine.random.multinomial(
                f"sample of {self.name}", engine.tick, survey.sample_size, seen.available_numbers
            )
            kept = AgeLengthSample(
                sample,
                seen.lengths,
                seen.available_numbers.sum(1) * (1.0 if survey.fleet else counted),
                seen.dead_fraction,
            )
        length = seen.mean_length(sample)
        cause = engine.post(
            Surveyed(
                entity=self.name, stock=stock.name, index=index, ssb=ssb, biomass=biomass, mean_length=length
            )
        )
        if sample is not None:
            ages = np.repeat(stock.ages, stock.size_classes)
            event = Sampled(
                entity=self.name,
                stock=stock.name,
                year=engine.year,
                age=ages,
                length=seen.lengths,
                count=sample,
            )
            engine.post(event, cause, sample > 0, len(ages))
        belief = PerceivedStock(error[:, None], bias, stock.areas.mask(survey.areas))
        reading = ObservedIndex(index, length, cause)
        return Observation(engine.tick, reading, ssb, biomass, belief, kept if self.keeps_samples else None)

    def _apply_power(self, index: Array) -> Array:
        power = self.settings.power
        return index if isinstance(power, float) and power == 1 else np.asarray(index**power * (index > 0))

    def _power_bias_factors(self, index: Array) -> tuple[Number, Number]:
        """What the power makes of the index, and of the fish, which were seen rightly at first."""
        if not self._first_index.all():
            self._first_index = np.where(self._first_index > 0, self._first_index, np.nan_to_num(index))
        if (raised := self._apply_power(index)) is index:
            return 1.0, 1.0
        now, first = (
            safe_divide(raised, index, 1.0),
            safe_divide(self._apply_power(self._first_index), self._first_index, 1.0),
        )
        return now, now / first

    def _schedule(self) -> None:
        self._scheduled_call = self.engine.schedule_signal(
            SurveyTime(self.name), parse_yearly_dates(self.settings.on)
        )

"""Surveys: the observation model, which gives managers an index of the stock with bias and error.

`Survey` holds the keys of a `[surveys.NAME]` table, and `SurveyState` makes the observations during a run. A
survey looks either at the fish in the sea or at one fleet's catch. In the second case a `CatchSampler` adds
up the catch between the survey's dates. observation.py has the types of the results.

A cell is one size class of one age.
"""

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
from limanda.sim.batch import Array, ByReplicate, Number, as_array, safe_divide
from limanda.sim.clock import parse_yearly_dates
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE
from limanda.sim.order import ReactionOrder
from limanda.sim.random import AR1Noise
from limanda.sim.reactions import reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall


@define(eq=False)
class CatchSampler:
    """Adds up one fleet's catch of a stock between the dates of a survey that samples that catch.

    Fish count at the age and length at which they were caught, whether they were landed or not. In the
    methods, `areas` marks the areas that the survey covers.
    """

    fleet: FleetState
    stock: str
    history: CatchHistory
    _since: int = field(default=0, init=False)
    """The tick of the survey's last date."""
    _numbers: Array | None = field(default=None, init=False)
    """The thousands caught since then, over (replicate, cell). None until there is a catch to add."""
    _length_sums: Array | None = field(default=None, init=False)
    """The sum of the lengths of those fish, over (replicate, cell)."""
    _dead: Array | None = field(default=None, init=False)
    """The thousands of those fish that were landed or died as discards, over (replicate, cell)."""

    def add(self, catch: CatchBySize, areas: Array) -> None:
        """Add the catch between two events to the totals."""
        numbers = catch.numbers * areas[:, None]
        self._numbers = _accumulate(self._numbers, numbers.sum(1))
        self._dead = _accumulate(self._dead, (catch.dead * areas[:, None]).sum(1))
        if catch.lengths is not None:
            self._length_sums = _accumulate(self._length_sums, (numbers * catch.lengths).sum(1))

    def read_and_reset(self, areas: Array) -> TrueIndex:
        """Give the catch per unit of effort (CPUE) and the fish caught since the last date, and start again.

        The CPUE is NaN where nothing was caught.
        """
        history = self.history
        yields = history.yields_since([self.fleet], self.stock, self._since)
        tonnes = (counted_amount(yields, "catch") * areas).sum(1)
        effort = (history.effort_since([self.fleet], self._since) * areas).sum(1)
        true_index = TrueIndex(
            index=np.where(tonnes > 0, safe_divide(tonnes, effort), np.nan),
            available_numbers=self._numbers,
            lengths=self._per_fish(self._length_sums),
            dead_fraction=self._per_fish(self._dead),
        )
        self._numbers = self._length_sums = self._dead = None
        self._since = history.engine.tick
        history.mark(self._since)
        return true_index

    def _per_fish(self, total: Array | None) -> Array | None:
        """Divide a total by the numbers caught in each cell."""
        return None if self._numbers is None or total is None else safe_divide(total, self._numbers)


def _accumulate(so_far: Array | None, more: Array) -> Array:
    return more if so_far is None else so_far + more


@settings
class Survey(Settings):
    """A survey of one stock, which gives an index of abundance with observation error and kills no fish.

    The survey sees the true numbers x `bias` x one lognormal error of mean 1, which all ages share. Its index
    is the biomass in tonnes of the fish that `selectivity` picks.

    With a `fleet`, the survey samples that fleet's catch since the survey's last date, discards included.
    The index is then the catch per unit of effort (CPUE). Such a survey sees no biomass, and nothing at all
    where there was no catch.

    Parameters
    ----------
    stock
        The name of the stock.
    on
        A yearly date, a list of them, or "month", "quarter", "half-year" or "year".
    selectivity
        The fraction of each age that counts in the index and can be sampled. It does not go with `fleet`.
    bias
        A factor on all that the survey sees.
    sigma
        The standard deviation of the error's logarithm.
    areas
        The names of the areas that the survey covers. The default is all.
    sample_size
        How many fish are aged and measured on each date.
    fleet
        The name of a fleet whose catch is sampled, in place of the fish in the sea.
    autocorrelation
        The correlation of the error's logarithm from one date to the next.
    power
        The index goes as the selected biomass to this power. Below 1, the index falls less than the stock
        does, which is called hyperstability. The numbers seen follow the index from the first date on.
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
    """A `Survey` during a run. It observes the stock on its dates, and logs and keeps the results."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.SURVEYS

    name: str
    settings: Survey
    engine: Engine
    stock: AnyPopulation
    _dynamics: FishingDynamics
    observations: list[Observation] = field(factory=list, init=False)
    """All the results so far, the oldest first. A forecast adds none."""
    latest: ObservedIndex | None = field(default=None, init=False)
    """The latest index, or None before the first."""
    is_used_by_trigger: bool = field(default=False, init=False)
    """Whether a trigger goes by this survey, so that a forecast must make the survey too."""
    keeps_samples: bool = field(default=False, init=False)
    """Whether the observations keep their samples, because a manager may look back on those."""
    _observation_noise: AR1Noise = field(factory=AR1Noise, init=False)
    _first_index: ByReplicate = field(default=np.zeros(1), init=False)
    """The first true index that was above 0, or 0 until there is one."""
    _catch_sampler: CatchSampler | None = field(default=None, init=False)
    """None unless the survey samples a fleet's catch."""
    _known_indices: Mapping[int, ObservedIndex] = field(factory=dict, init=False)
    """In a forecast, the indices that the main run has already observed, by tick."""
    _perceived_stock_bias: ByReplicate = field(default=np.ones(1), init=False)
    """In a forecast, the bias that the forecast's fish have already, which must not be applied twice."""
    _scheduled_call: ScheduledCall = field(init=False)

    def __attrs_post_init__(self) -> None:
        if fleet := self.settings.fleet:
            self._catch_sampler = CatchSampler(
                self._dynamics.fleets[fleet], self.stock.name, self._dynamics.history
            )
            self._dynamics.sampled_catches.add((fleet, self.stock.name))
        self._schedule()

    def prepare_for_forecast(
        self, known_indices: Mapping[int, ObservedIndex], perceived_stock_bias: ByReplicate
    ) -> None:
        """Have a forecast's survey repeat the indices already observed, and give expected ones after that."""
        self._known_indices = known_indices
        self._perceived_stock_bias = perceived_stock_bias

    @reacts_to_own(SurveySettingsUpdated)
    def _on_settings_updated(self, event: SurveySettingsUpdated[Survey]) -> None:
        old_dates = self.settings.on
        self.settings = event.settings
        if self.settings.on != old_dates:
            self._scheduled_call.cancel()
            self._schedule()

    @reacts_to(CatchBySize)
    def _collect_catch(self, catch: CatchBySize) -> None:
        if self._catch_sampler and (catch.entity, catch.stock) == (self.settings.fleet, self.stock.name):
            self._catch_sampler.add(catch, self.stock.areas.mask(self.settings.areas))

    @reacts_to_own(SurveyTime)
    def _observe(self, _: SurveyTime) -> None:
        """Make the survey. A forecast makes it only for the sake of a trigger, and draws no new error."""
        engine = self.engine
        if engine.is_main_run:
            observation = self._make_observation(self._measure_true_index())
            self.observations.append(observation)
            self._publish(observation.observed_index)
            engine.dispatch(ObservationRecorded(self.name, observation))
        elif self.is_used_by_trigger:
            truth = self._measure_true_index()
            observed_index = self._known_indices.get(engine.tick)
            if observed_index is None:
                index = self._apply_power(truth.index / self._perceived_stock_bias) * self.settings.bias
                observed_index = ObservedIndex(index, truth.mean_length(truth.available_numbers), NO_CAUSE)
            self._publish(observed_index)

    def _publish(self, observed_index: ObservedIndex) -> None:
        self.latest = observed_index
        self.engine.dispatch(SurveyIndexUpdated(self.name))

    def _measure_true_index(self) -> TrueIndex:
        """Measure the fish in the survey's areas, or the fleet's catch there, without bias or error."""
        survey, stock = self.settings, self.stock
        areas = stock.areas.mask(survey.areas)
        if self._catch_sampler:
            return self._catch_sampler.read_and_reset(areas)
        numbers = stock.state if survey.areas is None else stock.state * areas[:, None]
        context = stock.value_context()
        selectivity = context.evaluate(survey.selectivity, "selectivity")[:, 0]
        index = sum_over_cells(numbers, selectivity * stock.weights()).sum(1)
        ssb = None
        if isinstance(stock, AgePopulation):
            ssb = stock.spawning_biomass(stock.numbers_for_survey(numbers))
        return TrueIndex(
            index=index,
            available_numbers=(numbers * selectivity).sum(1) if survey.sample_size else None,
            lengths=None if context.lengths is None else context.lengths[:, 0],
            ssb=ssb,
            biomass=stock.biomass_by_area(numbers).sum(1),
        )

    def _make_observation(self, truth: TrueIndex) -> Observation:
        """Apply the bias and the observation error to the truth, draw a sample, and log the results."""
        survey, stock, engine = self.settings, self.stock, self.engine
        bias = error = np.array(survey.bias, float).reshape(-1)
        if np.any(survey.sigma):
            draw = engine.random.normals(f"survey {self.name}", engine.tick)[:, 0]
            deviate = self._observation_noise.next(draw, survey.autocorrelation, survey.sigma)
            error = error * np.exp(as_array(survey.sigma * deviate - survey.sigma**2 / 2))
        index = self._apply_power(truth.index) * error
        index_factor, abundance_factor = self._power_bias_factors(truth.index)
        abundance_ratio = error * abundance_factor
        ssb = None if truth.ssb is None else truth.ssb * abundance_ratio
        biomass = None if truth.biomass is None else truth.biomass * abundance_ratio

        counts = sample = None
        if survey.sample_size and truth.available_numbers is not None:
            counts = engine.random.multinomial(
                f"sample of {self.name}", engine.tick, survey.sample_size, truth.available_numbers
            )
            # A fleet's catch is known exactly, but an index in numbers has the error of the index.
            total_error = 1.0 if survey.fleet else error * index_factor
            total_numbers = truth.available_numbers.sum(1) * total_error
            sample = AgeLengthSample(counts, truth.lengths, total_numbers, truth.dead_fraction)
        mean_length = truth.mean_length(counts)

        surveyed = Surveyed(
            entity=self.name, stock=stock.name, index=index, ssb=ssb, biomass=biomass, mean_length=mean_length
        )
        cause = engine.post(surveyed)
        if counts is not None:
            ages = np.repeat(stock.ages, stock.size_classes)
            sampled = Sampled(
                entity=self.name,
                stock=stock.name,
                year=engine.year,
                age=ages,
                length=truth.lengths,
                count=counts,
            )
            engine.post(sampled, cause, mask=counts > 0, rows=len(ages))
        return Observation(
            tick=engine.tick,
            observed_index=ObservedIndex(index, mean_length, cause),
            ssb=ssb,
            biomass=biomass,
            perceived_stock=PerceivedStock(
                abundance_ratio=abundance_ratio[:, None],
                persistent_bias=bias * abundance_factor,
                known_areas=stock.areas.mask(survey.areas),
            ),
            sample=sample if self.keeps_samples else None,
        )

    def _apply_power(self, index: ByReplicate) -> ByReplicate:
        """Raise an index to the survey's `power`. A plain power of 1 returns the very same array."""
        power = self.settings.power
        return index if isinstance(power, float) and power == 1 else as_array(index**power * (index > 0))

    def _power_bias_factors(self, index: ByReplicate) -> tuple[Number, Number]:
        """Give the factors by which the `power` multiplies a true index, and the abundance that is seen.

        The second factor is 1 on the first date. With a power of 0.5, a stock that has since fallen to a
        quarter seems to have halved, so that factor is 2.
        """
        if not self._first_index.all():
            self._first_index = np.where(self._first_index > 0, self._first_index, np.nan_to_num(index))
        raised_index = self._apply_power(index)
        if raised_index is index:
            return 1.0, 1.0
        factor = safe_divide(raised_index, index, 1.0)
        first_factor = safe_divide(self._apply_power(self._first_index), self._first_index, 1.0)
        return factor, factor / first_factor

    def _schedule(self) -> None:
        self._scheduled_call = self.engine.schedule_signal(
            SurveyTime(self.name), parse_yearly_dates(self.settings.on)
        )

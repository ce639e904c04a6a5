"""What a manager knows when it decides."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import numpy as np
from attrs import define, field, fields

from limanda.entities.assessment.estimates import AssessmentResult, Estimate
from limanda.entities.management.forecast_interface import (
    NO_EFFORT_FORECAST,
    Advice,
    EffortForecast,
    Forecast,
    ForecastFactory,
)
from limanda.entities.management.observation import AgeLengthSample, Observation
from limanda.entities.management.survey import Survey
from limanda.entities.management.yearly_series import YearlySeries
from limanda.entities.parameters.rule_answers import check_answer
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import ALL_REPLICATES, Array, ByReplicate, Mask, Number, nan_to_none
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError
from limanda.sim.log.recorder import Cause
from limanda.sim.user_code.runner import UserCodeRunner
from limanda.sim.user_code.views import BatchView


@define(eq=False)
class HarvestRuleInputs:
    manager: str
    stock: AnyPopulation
    survey: Survey | None
    observations: list[Observation]
    effective_tick: int
    """When the decision takes effect."""
    year: int
    """The fishing year then."""
    previous: Array | None
    user_code: UserCodeRunner
    mask: Mask
    """The replicates in which it is to decide."""
    assessment_result: AssessmentResult | None
    """Its assessment's. The latest observation then has the estimates."""
    past_catches: Callable[[], Mapping[int, ByReplicate]]
    """Gives the catch of each whole calendar year that the data lag lets through."""
    past_samples: Callable[[str | None], Iterable[tuple[int, AgeLengthSample]]]
    """Gives the samples of a survey, by default the manager's own, each with its year."""
    cause: Cause
    """The survey or assessment that the decision rests on, as an event in the log."""
    reference_values: Array
    """What its rule has fixed so far."""
    ssb_used: Array | None = field(default=None, init=False)
    """By a rule that goes by another spawning than the first from the survey's day on."""
    _ssb_at_spawning: Array | None = field(default=None, init=False)
    _was_ssb_requested: Array = field(default=~ALL_REPLICATES, init=False)
    _advice_given: list[tuple[Advice, Array]] = field(factory=list, init=False)
    _forecast: Forecast | None = field(default=None, init=False)

    @property
    def latest_observation(self) -> Observation:
        if not self.observations:
            raise InputError(f"the rule of {self.manager} needs observations; give the manager a survey")
        return self.observations[-1]

    def index(self) -> Array:
        return self.latest_observation.observed_index.index

    def indices(self) -> Array:
        earlier = (each.observed_index.index for each in self.observations[:-1])
        return np.stack(np.broadcast_arrays(*earlier, self.index()), axis=1)

    def biomass(self) -> Array:
        if (biomass := self.latest_observation.biomass) is None:
            raise InputError(f"the survey of {self.manager} samples a fleet's catch, so it sees no biomass")
        return biomass

    def mean_length(self) -> Array:
        length, survey = self.latest_observation.observed_index.mean_length, self.survey
        if not (survey and survey.sample_size and self.stock.settings.grows):
            raise InputError("mean_length needs a survey with a sample_size, on a stock that grows")
        return length if survey.fleet else np.nan_to_num(length)

    def last_decision(self) -> Array | None:
        return self.previous

    def estimate(self, what: str) -> Array | None:
        if self.assessment_result is None:
            raise InputError(f"there is no estimate, as {self.manager} has no assessment")
        return cast(Array, getattr(self.assessment_result, what))

    def yearly_series(self, *, with_lengths: bool, measured_by: str | None) -> YearlySeries:
        assert self.previous is not None
        samples = self.past_samples(measured_by) if with_lengths else ()
        size = self.user_code.engine.batch.size
        return YearlySeries.from_observations(
            self.observations, self.past_catches(), samples, self.previous, self.reference_values, size
        )

    def record_limit_reason(self, tonnes: Array, limit: Array) -> None:
        """Say what has limited a rule's own advice, where anything has."""
        self._advice_given.append((Advice(tonnes, limit), limit != ""))

    def spawning_biomass(self, _nothing: Array, mask: Mask) -> Array:
        latest = self.latest_observation
        if latest.ssb is None:
            return self.biomass()
        if self._ssb_at_spawning is None:
            on_the_day = is_spawning_day(self.stock, latest.tick)
            self._ssb_at_spawning = latest.ssb if on_the_day else self.forecast.spawning_biomass()
        self._was_ssb_requested = self._was_ssb_requested | mask
        return self._ssb_at_spawning

    def ssb_to_log(self) -> Array:
        """The estimate at spawning time where the rule has asked for it, and the survey's own elsewhere."""
        if self.ssb_used is not None and self.latest_observation.ssb is not None:
            return self.ssb_used
        own = self.observations[-1].ssb if self.observations else None
        if own is None or self._ssb_at_spawning is None:
            return np.full(1, np.nan) if own is None else own
        return np.where(self._was_ssb_requested, self._ssb_at_spawning, own)

    def tonnes_for_fbar(self, fbar: Array, mask: Mask) -> Array:
        self._advice_given.append((advice := self.forecast.advice_for_fbar(fbar, mask), mask))
        return advice.tonnes

    def limit_reason_for(self, tonnes: Array) -> Array:
        """Where some tonnes are those forecast for an F: what will keep that F from being reached."""
        limit = np.full(1, "")
        for advice, asked in self._advice_given:
            limit = np.where(asked & (advice.tonnes == tonnes), advice.limit, limit)
        return limit

    def is_effort_managed(self) -> bool:
        return self.forecast.sets_effort()

    def effort_forecast_for_catch(self, tonnes: Array, mask: Mask) -> EffortForecast:
        spending = NO_EFFORT_FORECAST
        for advice, asked in self._advice_given:
            if advice.effort_forecast is not None:
                spending = advice.effort_forecast.merged(asked & (advice.tonnes == tonnes), spending)
        if (unknown := mask & np.isnan(spending.pace)).any():
            found = self.forecast.advice_for_catch(np.nan_to_num(tonnes), unknown)
            spending = cast(EffortForecast, found.effort_forecast).merged(unknown, spending)
            self.record_limit_reason(tonnes, np.where(unknown, found.limit, ""))
        return spending._replace(tonnes=tonnes)

    def effort_forecast_for_allowance(self, effort: Array, mask: Mask) -> EffortForecast:
        found = self.forecast.forecast_for_effort(np.nan_to_num(effort), mask)
        return found._replace(effort=effort)

    def require_forecast(self) -> None:
        self.biomass()
        if self.latest_observation.start_forecast is None:
            raise InputError(f"the lag of {self.manager} has grown by too many years to forecast from")

    @property
    def forecast(self) -> Forecast:
        if self._forecast is None:
            self.require_forecast()
            self._forecast = cast(ForecastFactory, self.latest_observation.start_forecast)(
                self.manager, self.effective_tick, self.latest_observation.perceived_stock
            )
        return self._forecast


def is_spawning_day(stock: AnyPopulation, tick: int) -> bool:
    """Whether a survey at a tick sees the spawning biomass itself. It always does in a stock without ages."""
    return not isinstance(stock, AgePopulation) or stock.next_spawning_tick(tick) == tick


@define(eq=False, repr=False)
class Evidence:
    """The argument of a harvest rule. Figures are from the latest survey that the data lag lets through.

    If the manager has an assessment, biomasses and forecasts are from its estimate for that day.
    """

    _inputs: HarvestRuleInputs
    _batch_view: BatchView
    _ssb: float | None = field(default=None, init=False)

    @property
    def year(self) -> int:
        """The fishing year in which the decision takes effect."""
        return self._inputs.year

    @property
    def index(self) -> float:
        """None from a sample of a fleet's catch, if there was none."""
        return cast(float, nan_to_none(self._batch_view.read(self._inputs.index)))

    @property
    def ssb(self) -> float:
        """Estimated spawning biomass at the first spawning from the survey's day on, or all the biomass of a
        stock without ages.
        """
        if self._ssb is None:
            self._batch_view.read(
                self._inputs.biomass
            )  # Without a survey, this fails at the rule's own line.
            self._ssb = self._batch_view.query(self._inputs.spawning_biomass, np.zeros(1))
        return self._ssb

    @property
    def biomass(self) -> float:
        return self._batch_view.read(self._inputs.biomass)

    @property
    def indices(self) -> Array:
        """All indices so far, the oldest first, on the last axis. A missing one is NaN."""
        return self._batch_view.read(self._inputs.indices)

    @property
    def times(self) -> Array:
        """When they were taken, in decimal years."""
        return np.array([each.tick / TICKS_PER_YEAR for each in self._inputs.observations])

    @property
    def mean_length(self) -> float:
        """Of the latest sample, and 0 if it is empty. From a fleet's catch, an empty one gives None."""
        return cast(float, nan_to_none(self._batch_view.read(self._inputs.mean_length)))

    @property
    def previous(self) -> float | None:
        """The last decision, or before any, last year's catch. None in the first year."""
        return self._batch_view.read(self._inputs.last_decision)

    @property
    def estimate(self) -> Estimate:
        """What the manager's assessment found, with None for what it does not say."""
        names = (each.name for each in fields(Estimate))
        shown: dict[str, Any] = {name: self._batch_view.read(self._inputs.estimate, name) for name in names}
        return Estimate(**{name: None if np.isnan(it).all() else it for name, it in shown.items()})

    def catch_at(self, fbar: Number) -> float:
        """The decision that would give this Fbar in the year decided for, by a forecast from the survey."""
        wanted = check_answer(fbar, self.catch_at, "Fbar", (self._batch_view.size,))
        self._inputs.require_forecast()
        return self._batch_view.query(self._inputs.tonnes_for_fbar, wanted)

    def __repr__(self) -> str:
        return f"<evidence for {self.year}: {len(self._inputs.observations)} surveys>"


def call_user_rule(rule: Callable[[Evidence], object], seen: Evidence) -> Any:
    """Ask a user's function in each replicate that is to decide."""
    inputs = seen._inputs
    return inputs.user_code.call_rule(lambda batch_view: rule(Evidence(inputs, batch_view)), inputs.mask)

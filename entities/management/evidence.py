"""What a manager knows when it decides, and how a harvest control rule reads that.

`ManagerState` makes one `HarvestRuleInputs` for each decision. It holds arrays for all replicates, starts a
short-term forecast when one is first needed, and notes what the rule asked for, so that the log can say so.
`Evidence` is the public view of those inputs, which a rule is handed.

SSB is spawning stock biomass, and Fbar is the mean fishing mortality of the stock's main ages. See
`limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import NO_REPLICATES, Array, ByReplicate, Mask, Number, nan_to_none
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError
from limanda.sim.log.recorder import Cause
from limanda.sim.user_code.runner import UserCodeRunner
from limanda.sim.user_code.views import BatchView, RuleArgument


@define(eq=False)
class HarvestRuleInputs:
    """The data behind an `Evidence` at one decision of one manager, for all the replicates of a batch.

    Where a method has the name of a member of `Evidence`, that member says what the value means.
    """

    manager: str
    stock: AnyPopulation
    survey: Survey | None
    observations: list[Observation]
    """The surveys that the data lag lets through, the oldest first."""
    effective_tick: int
    """When the decision takes effect."""
    year: int
    """The fishing year in which the decision takes effect."""
    previous: ByReplicate | None
    """The tonnes last decided or, before any decision, last year's catch. None if there is neither."""
    user_code: UserCodeRunner
    mask: Mask
    """The replicates in which the manager is to decide."""
    assessment_result: AssessmentResult | None
    """None without an assessment. With one, the latest observation has its estimates of biomass and SSB."""
    past_catches: Callable[[], Mapping[int, ByReplicate]]
    """Gives the catch of each whole calendar year that the data lag lets through."""
    past_samples: Callable[[str | None], Iterable[tuple[int, AgeLengthSample]]]
    """Gives the samples of a survey, by default the manager's own, each with its year."""
    cause: Cause
    """The survey or assessment that the decision rests on, as an event in the log."""
    reference_values: Array
    """What an empirical rule has fixed so far, such as its trigger, over (replicate, value)."""
    ssb_used: ByReplicate | None = field(default=None, init=False)
    """The SSB to log, if the rule goes by another spawning than the first from the survey's day on."""
    _ssb_at_spawning: ByReplicate | None = field(default=None, init=False)
    """The SSB at the first spawning from the survey's day on. None until it is asked for."""
    _was_ssb_requested: Mask = field(default=NO_REPLICATES, init=False)
    _advice_given: list[tuple[Advice, Mask]] = field(factory=list, init=False)
    """Each amount that has been worked out for this decision, with the replicates in which it holds."""
    _forecast: Forecast | None = field(default=None, init=False)

    @property
    def latest_observation(self) -> Observation:
        if not self.observations:
            raise InputError(f"the rule of {self.manager} needs observations; give the manager a survey")
        return self.observations[-1]

    def index(self) -> ByReplicate:
        return self.latest_observation.observed_index.index

    def indices(self) -> Array:
        earlier = (observation.observed_index.index for observation in self.observations[:-1])
        return np.stack(np.broadcast_arrays(*earlier, self.index()), axis=1)

    def biomass(self) -> ByReplicate:
        if (biomass := self.latest_observation.biomass) is None:
            raise InputError(f"the survey of {self.manager} samples a fleet's catch, so it sees no biomass")
        return biomass

    def mean_length(self) -> ByReplicate:
        length = self.latest_observation.observed_index.mean_length
        survey = self.survey
        if not (survey and survey.sample_size and self.stock.settings.grows):
            raise InputError("mean_length needs a survey with a sample_size, on a stock that grows")
        return length if survey.fleet else np.nan_to_num(length)

    def last_decision(self) -> ByReplicate | None:
        return self.previous

    def estimate(self, name: str) -> Array | None:
        """Give one field of the assessment's result, such as "ssb"."""
        if self.assessment_result is None:
            raise InputError(f"there is no estimate, as {self.manager} has no assessment")
        return cast(Array, getattr(self.assessment_result, name))

    def yearly_series(self, *, with_lengths: bool, measured_by: str | None) -> YearlySeries:
        """Group the data by year for an empirical rule.

        Any lengths come from the survey named `measured_by`, or else from the manager's own.
        """
        assert self.previous is not None
        samples = self.past_samples(measured_by) if with_lengths else ()
        return YearlySeries.from_observations(
            self.observations,
            catches=self.past_catches(),
            samples=samples,
            last_decision=self.previous,
            reference_values=self.reference_values,
            size=self.user_code.engine.batch.size,
        )

    def record_limit_reason(self, tonnes: ByReplicate, limit: ByReplicate) -> None:
        """Note for the log what has limited some advice. `limit` is in words, and "" where nothing has."""
        self._advice_given.append((Advice(tonnes, limit), limit != ""))

    def spawning_biomass(self, _unused: Array, mask: Mask) -> ByReplicate:
        """Give `Evidence.ssb`, and note that the replicates of `mask` have asked for it.

        The unused argument is there because `BatchView.query` passes a value to every question.
        """
        latest = self.latest_observation
        if latest.ssb is None:
            return self.biomass()
        if self._ssb_at_spawning is None:
            on_spawning_day = is_spawning_day(self.stock, latest.tick)
            self._ssb_at_spawning = latest.ssb if on_spawning_day else self.forecast.spawning_biomass()
        self._was_ssb_requested = self._was_ssb_requested | mask
        return self._ssb_at_spawning

    def ssb_to_log(self) -> ByReplicate:
        """The SSB at spawning time where the rule has asked for that, and on the survey's day elsewhere."""
        if self.ssb_used is not None and self.latest_observation.ssb is not None:
            return self.ssb_used
        survey_ssb = self.observations[-1].ssb if self.observations else None
        if survey_ssb is None:
            return np.full(1, np.nan)
        if self._ssb_at_spawning is None:
            return survey_ssb
        return np.where(self._was_ssb_requested, self._ssb_at_spawning, survey_ssb)

    def tonnes_for_fbar(self, fbar: ByReplicate, mask: Mask) -> ByReplicate:
        """Forecast the tonnes that give an Fbar, and remember the advice in case the rule adopts it."""
        advice = self.forecast.advice_for_fbar(fbar, mask)
        self._advice_given.append((advice, mask))
        return advice.tonnes

    def limit_reason_for(self, tonnes: ByReplicate) -> ByReplicate:
        """Say what limited the tonnes that a rule gave, or will keep their F from being reached.

        The tonnes are matched with the amounts worked out earlier. The reason is "" where none matches.
        """
        limit = np.full(1, "")
        for advice, mask in self._advice_given:
            limit = np.where(mask & (advice.tonnes == tonnes), advice.limit, limit)
        return limit

    def is_effort_managed(self) -> bool:
        """Whether the manager will set effort, and not tonnes, when the decision takes effect."""
        return self.forecast.sets_effort()

    def effort_forecast_for_catch(self, tonnes: ByReplicate, mask: Mask) -> EffortForecast:
        """Give the effort that takes some tonnes.

        Where the tonnes came from a forecast for an Fbar, the effort is already known. Only the other
        replicates need a new search.
        """
        effort_forecast = NO_EFFORT_FORECAST
        for advice, advice_mask in self._advice_given:
            if advice.effort_forecast is not None:
                is_match = advice_mask & (advice.tonnes == tonnes)
                effort_forecast = advice.effort_forecast.merged(is_match, effort_forecast)
        is_unknown = mask & np.isnan(effort_forecast.pace)
        if is_unknown.any():
            advice = self.forecast.advice_for_catch(np.nan_to_num(tonnes), is_unknown)
            effort_forecast = cast(EffortForecast, advice.effort_forecast).merged(is_unknown, effort_forecast)
            self.record_limit_reason(tonnes, np.where(is_unknown, advice.limit, ""))
        return effort_forecast._replace(tonnes=tonnes)

    def effort_forecast_for_allowance(self, effort: ByReplicate, mask: Mask) -> EffortForecast:
        """Give the pace at which the fleets spend a total effort in the year, and the catch that follows."""
        effort_forecast = self.forecast.forecast_for_effort(np.nan_to_num(effort), mask)
        return effort_forecast._replace(effort=effort)

    def require_forecast(self) -> None:
        """Raise an `InputError` unless a forecast can start from the latest observation."""
        self.biomass()  # This raises the error if there is no survey, or one that sees no biomass.
        if self._forecast is None and self.latest_observation.start_forecast is None:
            raise InputError(
                f"no copy of the survey's day was kept for {self.manager} to forecast from: either its lag "
                "has grown by too many years, or its rule's method `forecasts` returns False"
            )

    def freeze(self) -> None:
        """Start the forecast from what the manager knows now, because a rule has kept its `Evidence`."""
        latest = self.observations[-1] if self.observations else None
        if latest and latest.start_forecast and latest.biomass is not None:
            _ = self.forecast

    @property
    def forecast(self) -> Forecast:
        """The short-term forecast from the latest observation, which is started on first use."""
        if self._forecast is None:
            self.require_forecast()
            latest = self.latest_observation
            start_forecast = cast(ForecastFactory, latest.start_forecast)
            self._forecast = start_forecast(self.manager, self.effective_tick, latest.perceived_stock)
        return self._forecast


def is_spawning_day(stock: AnyPopulation, tick: int) -> bool:
    """Whether a survey at a tick sees the spawning biomass itself. It always does in a stock without ages."""
    return not isinstance(stock, AgePopulation) or stock.next_spawning_tick(tick) == tick


@define(eq=False, repr=False)
class Evidence(RuleArgument):
    """What a manager knows of its stock when it decides. A harvest control rule is given one, as `seen`.

    Figures are from the latest survey that the data lag lets through, and have its observation error. If the
    manager has an assessment, biomasses and forecasts are from its estimate for that survey's day.

    A plain function sees one replicate, as plain numbers. A subclass of `HarvestRule` sees a leading axis of
    replicates on all but `year` and `times`, unless the batch has only one replicate. So does a function in a
    scenario whose rules and scripts are all marked `on_arrays`.
    """

    _inputs: HarvestRuleInputs
    _batch_view: BatchView
    """Shows an array by replicate as the rule should see it: one replicate's value, or the whole array."""
    _ssb: float | None = field(default=None, init=False)

    @property
    def year(self) -> int:
        """The fishing year in which the decision takes effect."""
        return self._inputs.year

    @property
    def index(self) -> float:
        """The latest survey index: the tonnes selected, or a fleet's catch per unit of effort (CPUE).

        The CPUE is None, or NaN in an array, if the fleet caught nothing.
        """
        return cast(float, nan_to_none(self._batch_view.read(self._inputs.index)))

    @property
    def ssb(self) -> float:
        """The estimated spawning stock biomass in tonnes, at the first spawning from the survey's day on.

        In a stock without ages, this is all the biomass.
        """
        if self._ssb is None:
            # Without a survey, this makes the error come from the rule's own line.
            self._batch_view.read(self._inputs.biomass)
            self._ssb = self._batch_view.query(self._inputs.spawning_biomass, np.zeros(1))
        return self._ssb

    @property
    def biomass(self) -> float:
        """The estimated biomass of the stock on the survey's day, in tonnes."""
        return self._batch_view.read(self._inputs.biomass)

    @property
    def indices(self) -> Array:
        """All the survey's indices so far, along the last axis and the oldest first. A missing one is NaN."""
        return self._batch_view.read(self._inputs.indices)

    @property
    def times(self) -> Array:
        """The time of each of the `indices` in decimal years, such as 2030.5 for 1 July 2030."""
        return np.array([observation.tick / TICKS_PER_YEAR for observation in self._inputs.observations])

    @property
    def mean_length(self) -> float:
        """The mean length of the fish in the latest sample, in the unit of the stock's growth.

        An empty sample gives 0. An empty sample of a fleet's catch gives None, or NaN in an array.
        """
        return cast(float, nan_to_none(self._batch_view.read(self._inputs.mean_length)))

    @property
    def previous(self) -> float | None:
        """The tonnes last decided or, before any decision, last year's catch. None if there is neither."""
        return self._batch_view.read(self._inputs.last_decision)

    @property
    def estimate(self) -> Estimate:
        """The result of the manager's assessment, with None for whatever the model does not estimate."""
        estimates: dict[str, Any] = {}
        for attribute in fields(Estimate):
            value: Array = self._batch_view.read(self._inputs.estimate, attribute.name)
            estimates[attribute.name] = None if np.isnan(value).all() else value
        return Estimate(**estimates)

    def catch_at(self, fbar: Number) -> float:
        """Find the TAC that would give a fishing mortality, by a short-term forecast from the survey.

        Parameters
        ----------
        fbar
            The mean F of the stock's `fbar_ages`, per year, in the fishing year decided for.

        Returns
        -------
        The tonnes which give that Fbar if they are imposed on the manager's own terms.
        """
        target_fbar = check_answer(fbar, self.catch_at, "Fbar", (self._batch_view.size,))
        self._inputs.require_forecast()
        return self._batch_view.query(self._inputs.tonnes_for_fbar, target_fbar)

    def __repr__(self) -> str:
        return f"<evidence for {self.year}: {len(self._inputs.observations)} surveys>"


def call_user_rule(rule: Callable[[Evidence], object], seen: Evidence) -> Any:
    """Call a user's function in each replicate that is to decide, or once for all if it works on arrays."""
    inputs = seen._inputs
    return inputs.user_code.call_rule(lambda batch_view: rule(Evidence(inputs, batch_view)), inputs.mask)

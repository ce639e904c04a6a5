"""A manager during a run: the management procedure that turns surveys into a TAC or an effort.

`ManagerState._run_procedure` is the textbook loop of management strategy evaluation (MSE): observe, assess,
apply the harvest control rule, limit the change, implement. The methods after it are those five steps.

Replicates may be due to decide in different years, so the steps take masks. See `limanda.sim.batch`.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, cast

import numpy as np
from attrs import define, field

from limanda.entities.events.management import RuleApplied
from limanda.entities.events.signals import DecisionTime, FishingYearStart, ManagerSettingsUpdated, YearEnd
from limanda.entities.management.assessor import Assessor
from limanda.entities.management.controls import (
    EffortAllowance,
    ImplementationNoise,
    ManagementControls,
)
from limanda.entities.management.data_history import DataHistory
from limanda.entities.management.evidence import Evidence, HarvestRuleInputs
from limanda.entities.management.forecast_interface import NO_EFFORT_FORECAST
from limanda.entities.management.manager import Manager
from limanda.entities.management.observation import Observation
from limanda.entities.management.stability_clause import ReferenceCatch, StabilityClause
from limanda.entities.management.yearly_series import NO_REFERENCE_VALUES
from limanda.entities.parameters.rule_answers import check_answer, name_of_rule
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import ALL_REPLICATES, Array, ByReplicate, Mask, as_array, merge_rows_by_mask
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall
from limanda.sim.user_code.runner import RuleAnswers, UserCodeRunner
from limanda.sim.user_code.views import frozen_if_kept

_NO_VALUE = np.full(1, np.nan)


class RuleResult(NamedTuple):
    """The outcome of a harvest rule and the stability clause. Amounts are NaN where there is no advice."""

    reference_values: Array
    """What an empirical rule has fixed so far, such as its trigger, over (replicate, value)."""
    advice: ByReplicate = _NO_VALUE
    """The tonnes that the rule gave."""
    advised_amount: ByReplicate = _NO_VALUE
    """The same or, for a manager who sets effort, the effort that would take those tonnes."""
    pace: ByReplicate = _NO_VALUE
    """This and the next two are the decision, as in `EffortForecast`. Only a manager of effort has a pace."""
    effort: ByReplicate = _NO_VALUE
    tonnes: ByReplicate = _NO_VALUE
    limit: ByReplicate = np.full(1, "")
    """In words, what kept the decision from what the rule aimed at. Empty if nothing did."""
    ssb: ByReplicate = _NO_VALUE
    """The spawning stock biomass that the rule saw."""


class Decision(NamedTuple):
    """What a manager has decided for a fishing year."""

    tonnes: ByReplicate
    """The TAC or catch target. For a manager who sets effort, it is the forecast catch."""
    allowance: EffortAllowance | None
    """None unless the manager sets effort."""


@define(eq=False, repr=False)
class ManagerState:
    """A `Manager` while a run is under way. It decides on its dates, and has its decisions put in force."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.MANAGERS

    name: str
    settings: Manager
    engine: Engine
    controls: ManagementControls
    data_history: DataHistory
    user_code: UserCodeRunner

    assessor: Assessor = field(init=False)
    decision: Decision | None = field(default=None, init=False)
    """The latest decision."""
    decisions: dict[int, Decision] = field(factory=dict, init=False)
    """Each decision by the tick on which it was taken. A forecast repeats these, and then keeps the last."""
    _cause: Cause = field(default=NO_CAUSE, init=False)
    """The event that logged the latest decision."""
    _year_decided_for: ByReplicate = field(factory=lambda: np.full(1, -np.inf), init=False)
    _reference_values: Array = field(default=NO_REFERENCE_VALUES, init=False)
    _stability_clause: StabilityClause = field(factory=StabilityClause, init=False)
    _implementation_noise: ImplementationNoise = field(init=False)
    _decision_dates: ScheduledCall = field(init=False)
    _fishing_year_starts: ScheduledCall | None = field(default=None, init=False)
    """None if the manager's year is simply the calendar year."""

    def __attrs_post_init__(self) -> None:
        self.assessor = Assessor(self.data_history, self.engine, self.user_code)
        self._implementation_noise = ImplementationNoise(self.name, self.engine)
        self._schedule()

    @property
    def stock(self) -> AnyPopulation:
        return self.controls.stock

    def stop_deciding(self) -> None:
        """In a forecast: take no more decisions, and keep the present settings."""
        self._decision_dates.cancel()

    @reacts_to_own(DecisionTime)
    def _on_decision_date(self, _: DecisionTime) -> None:
        settings, engine = self.settings, self.engine
        effective_tick = settings.takes_effect(engine.tick)
        if engine.year < (settings.first_year or 0) or effective_tick >= engine.end:
            return
        years_since = settings.year.year_at(effective_tick) - self._year_decided_for
        is_new_period = years_since >= max(settings.every, settings.rule.interval)
        is_revision = (years_since == 0) & (len(settings.meetings) > 1)
        self._run_procedure(effective_tick, is_new_period | is_revision)

    def _run_procedure(self, effective_tick: int, due: Mask, *, at_once: bool = False) -> None:
        """Run the management procedure in the replicates that are `due` to decide.

        The decision takes effect at `effective_tick`. Where there is no new one, the last is renewed.
        """
        due = due & self.user_code.remaining_mask
        if not self.engine.is_main_run:
            self.decision = self.decisions.get(self.engine.tick, self.decision)
        elif due.any() and (observations := self._observe()) is not None:  # 1. Observe.
            inputs = self._assess(observations, effective_tick, due)  # 2. Assess.
            if not self.settings.rule.waits(Evidence(inputs, self.user_code.batch_view)):
                advice = self._apply_harvest_rule(inputs)  # 3. Apply the harvest control rule.
                result = self._limit_change(advice, inputs)  # 4. Limit the change.
                self._record_decision(result, inputs, due)
        self._implement(effective_tick, at_once=at_once)  # 5. Implement.

    def _observe(self) -> list[Observation] | None:
        """Step 1: the surveys that the data lag lets through, or None if there are too few to decide on."""
        settings = self.settings
        if settings.survey is None:
            return []
        observations = self.data_history.available_observations(settings.survey)
        if not observations:
            return None
        if settings.assessment:
            years_of_catch = self.assessor.whole_years_before(observations[-1])
            if self._previous_tonnes() is None or years_of_catch < settings.assessment.min_years:
                return None
        return observations

    def _assess(self, observations: list[Observation], effective_tick: int, due: Mask) -> HarvestRuleInputs:
        """Step 2: fit the assessment, if there is one, and gather all that the harvest rule may see.

        The inputs' mask leaves out the replicates in which the fit failed.
        """
        settings, history = self.settings, self.data_history
        survey = None if settings.survey is None else history.surveys[settings.survey].settings
        cause = observations[-1].observed_index.cause if observations else NO_CAUSE
        assessment_result = None
        if survey and settings.assessment:
            assessment_result, estimate, cause = self.assessor.assess(
                settings.assessment, survey, observations, due
            )
            observations = [*observations[:-1], estimate]
            due = due & (assessment_result.failure == "")
        return HarvestRuleInputs(
            manager=self.name,
            stock=self.stock,
            survey=survey,
            observations=observations,
            effective_tick=effective_tick,
            year=settings.year.year_at(effective_tick),
            previous=self._previous_tonnes(),
            user_code=self.user_code,
            mask=due,
            assessment_result=assessment_result,
            past_catches=history.catches,
            past_samples=history.samples,
            cause=cause,
            reference_values=self._reference_values,
        )

    def _apply_harvest_rule(self, inputs: HarvestRuleInputs) -> ByReplicate:
        """Step 3: the tonnes that the harvest control rule advises, or NaN where it gives no advice."""
        rule = self.settings.rule

        def advise() -> tuple[ByReplicate]:
            with frozen_if_kept(inputs):
                answer: object = rule.advise(Evidence(inputs, self.user_code.batch_view))
            has_advice = inputs.mask
            if isinstance(answer, RuleAnswers):
                answer, is_answered = answer.without_none()
                has_advice = has_advice & is_answered
            if answer is None:
                return (_NO_VALUE,)
            tonnes = check_answer(answer, rule, f"the tonnes of {self.name}", (self.engine.batch.size,))
            return (np.where(has_advice, tonnes, np.nan),)

        if not inputs.mask.any():
            return _NO_VALUE
        return self.user_code.compute_once(f"the advice of {self.name}", advise)[0]

    def _limit_change(self, advice: ByReplicate, inputs: HarvestRuleInputs) -> RuleResult:
        """Step 4: hold the advice within `max_change` of the last decision.

        For a manager who sets effort, the advice is first turned into effort, and the limit is on that.
        """
        settings, has_advice = self.settings, ~np.isnan(advice)

        def limit() -> RuleResult:
            sets_effort = settings.sets == "effort" and inputs.is_effort_managed()
            forecast = (
                inputs.effort_forecast_for_catch(advice, has_advice) if sets_effort else NO_EFFORT_FORECAST
            )
            amount = advised = forecast.effort if sets_effort else advice
            if settings.max_change is not None:
                reference = self._reference_catch(advised, inputs.year, sets_effort=sets_effort)
                amount = reference.limit_change(advised, settings.max_change) if reference else advised
            if settings.max_change_above is not None:
                is_low = inputs.spawning_biomass(advice, has_advice) < settings.max_change_above
                amount = np.where(is_low, advised, amount)
            is_limited = has_advice & (np.abs(amount - advised) > 1e-9 * advised)
            if not sets_effort:
                forecast = forecast._replace(tonnes=amount)
            elif is_limited.any():
                forecast = inputs.effort_forecast_for_allowance(amount, is_limited).merged(
                    is_limited, forecast
                )
            reason = np.where(is_limited, "max_change", inputs.limit_reason_for(advice))
            return RuleResult(
                inputs.reference_values, advice, advised, *forecast, reason, inputs.ssb_to_log()
            )

        if not has_advice.any():
            return RuleResult(self._reference_values)
        return RuleResult(*self.user_code.compute_once(f"the decision of {self.name}", limit))

    def _implement(self, effective_tick: int, *, at_once: bool) -> None:
        """Step 5: have the latest decision put in force, `at_once` or on the day when it takes effect."""
        if self.decision is None:
            return
        if at_once:
            self.engine.cause = self._cause
            self._put_in_force(self.decision)
        else:
            on_the_day = partial(self._on_effective_date, self.decision)
            self.engine.call_at(effective_tick, Phase.MANAGEMENT, on_the_day, self._cause)

    def _on_effective_date(self, decision: Decision) -> None:
        if self.settings.sets == "effort" and decision.allowance is None:
            # The manager has changed from tonnes to effort since it decided, so it must decide again.
            self._run_procedure(self.engine.tick, ALL_REPLICATES, at_once=True)
        else:
            self._put_in_force(decision)

    def _put_in_force(self, decision: Decision) -> None:
        """Add the implementation error to a decision, and impose it on the fleets."""
        settings = self.settings
        if settings.sets == "effort" and decision.allowance is None:
            return
        allowance = decision.allowance if settings.sets == "effort" else None
        tonnes, allowance = self._implementation_noise.apply(decision.tonnes, allowance, settings)
        self.controls.impose(tonnes, settings, allowance)

    def _record_decision(self, result: RuleResult, inputs: HarvestRuleInputs, due: Mask) -> None:
        """Log a result, and make it the latest decision in the replicates where it has advice."""
        result = self._fall_back_on_last_year(result, has_failed=due & ~inputs.mask)
        decided = due & ~np.isnan(result.advice)
        if not decided.any():
            return
        if self.decision is None and (self.user_code.remaining_mask & ~decided).any():
            reason = f"the rule of {self.name} gives its first advice in different years"
            self.user_code.split_off(decided, reason)
            return

        sets_effort = bool((decided & ~np.isnan(result.pace)).any())
        allowance = (
            EffortAllowance(result.pace, result.effort, np.full(1, inputs.year)) if sets_effort else None
        )
        decision = Decision(result.tonnes, allowance)
        event = RuleApplied(
            entity=self.name,
            stock=self.settings.stock,
            rule=name_of_rule(self.settings.rule),
            index=inputs.index() if inputs.observations else None,
            ssb=result.ssb,
            advice=result.advice,
            tonnes=result.tonnes,
            limit=result.limit,
            effort=result.effort if sets_effort else None,
        )
        cause = self.engine.post(event, inputs.cause, decided)
        if not decided.all():
            decision = self._merge_with_last(decision, decided)
            cause = np.where(decided, cause, self._cause)
        if self.settings.max_change is not None:
            reference = self._reference_catch(result.advised_amount, inputs.year, sets_effort=sets_effort)
            self._stability_clause.record_decision(reference, inputs.year, decided)
        self.decision = self.decisions[self.engine.tick] = decision
        self._cause = cause
        self._year_decided_for = np.where(decided, inputs.year, self._year_decided_for)
        self._reference_values = np.where(decided[:, None], result.reference_values, self._reference_values)

    def _fall_back_on_last_year(self, result: RuleResult, has_failed: Mask) -> RuleResult:
        """Where an assessment fails before any decision, last year's catch or effort stands, if above 0.

        A ban in its place would never bring in the data to lift it.
        """
        sets_effort = self.settings.sets == "effort"
        has_decision = self.decision is not None and not (sets_effort and self.decision.allowance is None)
        if has_decision or not has_failed.any():
            return result
        tonnes = cast(Array, self._previous_tonnes())
        reason = np.full(1, "a failed assessment")
        fallback = RuleResult(self._reference_values, tonnes, tonnes, tonnes=tonnes, limit=reason)
        if sets_effort:
            effort = cast(Array, self._previous_effort())
            fallback = fallback._replace(advised_amount=effort, pace=effort, effort=effort)
        return RuleResult(*merge_rows_by_mask(has_failed & (fallback.advised_amount > 0), fallback, result))

    def _merge_with_last(self, new: Decision, decided: Mask) -> Decision:
        """A new decision where one was taken, and the last elsewhere.

        Replicates that left the batch without ever deciding have no last one, and are given any number.
        """

        def merge(values: ByReplicate, last_values: ByReplicate | None) -> ByReplicate:
            return np.where(decided, values, np.nanmax(values) if last_values is None else last_values)

        last_tonnes, last_allowance = self.decision or (None, None)
        allowance = None
        if new.allowance:
            pairs = zip(new.allowance, last_allowance or (None, None, None), strict=True)
            allowance = EffortAllowance(*(merge(values, last_values) for values, last_values in pairs))
        return Decision(merge(new.tonnes, last_tonnes), allowance)

    def _reference_catch(
        self, advised: ByReplicate, year: int, *, sets_effort: bool
    ) -> ReferenceCatch | None:
        """What the stability clause measures a change from. None if there is nothing yet."""
        previous = self._previous_effort() if sets_effort else self._previous_tonnes()
        return None if previous is None else self._stability_clause.reference_catch(previous, advised, year)

    def _previous_tonnes(self) -> ByReplicate | None:
        """The last decision or, before any, the catch of the last whole fishing year."""
        return self.decision.tonnes if self.decision else self._total_of_last_year(self.controls.catch_since)

    def _previous_effort(self) -> ByReplicate | None:
        """The last effort that was set or, before any, the effort of the last whole fishing year."""
        if self.decision and self.decision.allowance:
            return self.decision.allowance.total
        return self._total_of_last_year(self.controls.effort_since)

    def _total_of_last_year(self, total_since: Callable[[int, Manager], ByReplicate]) -> ByReplicate | None:
        """A total over the last whole fishing year, times the pooled years. None if there was none."""
        settings = self.settings
        year = settings.year.year_at(self.engine.tick)
        start, stop = settings.year.start_tick(year - 1), settings.year.start_tick(year)
        if start < self.engine.start or not self.controls.history.can_count_from(start):
            return None
        total = total_since(start, settings) - total_since(stop, settings)
        return as_array(np.maximum(total, 0) * settings.pooled_years)

    def _schedule(self) -> None:
        """Put the manager's decision dates and fishing years on the calendar."""
        settings = self.settings
        self._fishing_year_starts = None
        if settings.sets == "quota":
            self.controls.quotas.schedule_renewals(settings.renewals, settings.pooled_years)
        if settings.year.is_calendar_year and settings.pooled_years == 1:
            self.controls.use_calendar_year()
        else:
            self.controls.history.extend_retention(marks_for=3)
            first_day = settings.year.quarter_starts[:1]
            self._fishing_year_starts = self.engine.schedule_signal(FishingYearStart(self.name), first_day)
        self._decision_dates = self.engine.schedule_signal(DecisionTime(self.name), settings.meetings)

    @reacts_to_own(ManagerSettingsUpdated)
    def _on_settings_updated(self, event: ManagerSettingsUpdated[Manager]) -> None:
        """Take up new settings, and forget whatever they make meaningless."""
        if not self._decision_dates.active:
            return
        before, after = self.settings, event.settings
        self.settings = after
        if before.year != after.year:
            self._year_decided_for = np.full(1, -np.inf)
        if (before.sets == "effort") != (after.sets == "effort"):
            self._stability_clause = StabilityClause()
        if (type(before.rule), before.survey) != (type(after.rule), after.survey):
            self._reference_values = NO_REFERENCE_VALUES
        if _calendar_settings(after) != _calendar_settings(before):
            self._decision_dates.cancel()
            if self._fishing_year_starts:
                self._fishing_year_starts.cancel()
            self._schedule()

    @reacts_to(YearEnd)
    def _on_year_end(self, _: YearEnd) -> None:
        if self._fishing_year_starts:
            self.controls.carry_f_over_new_year()
        self._renew_effort_soon()

    @reacts_to_own(FishingYearStart)
    def _on_fishing_year_start(self, _: FishingYearStart) -> None:
        tick = self.engine.tick
        self.controls.history.mark(tick)
        if self.controls.years_at(tick, self.settings).start == tick:
            self.controls.begin_period()
        self._renew_effort_soon()

    def _renew_effort_soon(self) -> None:
        if self.settings.sets == "effort":
            self.engine.call_soon(Phase.MANAGEMENT, self._renew_effort, self._cause)

    def _renew_effort(self) -> None:
        self.controls.renew_effort(self.settings)


def _calendar_settings(manager: Manager) -> tuple[object, ...]:
    """The settings that decide which dates a manager needs on the calendar."""
    return manager.meetings, manager.sets, manager.renewals, manager.pooled_years

"""What comes of one meeting of a manager."""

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
from limanda.entities.management.manager import Manager
from limanda.entities.management.observation import NO_EFFORT_FORECAST
from limanda.entities.management.stability_clause import ReferenceCatch, StabilityClause
from limanda.entities.management.yearly_series import NO_REFERENCE_VALUES
from limanda.entities.parameters.rule_answers import check_answer, name_of_rule
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import ALL_REPLICATES, Array, merge_rows_by_mask
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase, ReactionOrder
from limanda.sim.reactions import reacts_to, reacts_to_own
from limanda.sim.scheduled_calls import ScheduledCall
from limanda.sim.user_code.runner import RuleAnswers, UserCodeRunner

_NOTHING = np.full(1, np.nan)


class RuleResult(NamedTuple):
    """By replicate. Amounts are NaN where the rule gave no advice."""

    benchmarks: Array
    """What the rule has fixed so far."""
    advice: Array = _NOTHING
    advised: Array = _NOTHING
    """The same, or the effort that would take it."""
    pace: Array = _NOTHING
    effort: Array = _NOTHING
    tonnes: Array = _NOTHING
    """These three are after the limit on change. The first two are NaN unless it sets effort."""
    limit: Array = np.full(1, "")
    ssb: Array = _NOTHING

    def where(self, marked: Array, otherwise: RuleResult) -> RuleResult:
        return RuleResult(*merge_rows_by_mask(marked, self, otherwise))


class Decision(NamedTuple):
    tonnes: Array
    allowance: EffortAllowance | None
    """If it sets effort. The tonnes are then a forecast."""


@define(eq=False, repr=False)
class ManagerState:
    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.MANAGERS

    name: str
    settings: Manager
    engine: Engine
    controls: ManagementControls
    data_history: DataHistory
    user_code: UserCodeRunner

    decision: Decision | None = field(default=None, init=False)
    """The latest."""
    history: dict[int, Decision] = field(factory=dict, init=False)
    """Each decision by its tick. In a forecast it decides nothing but these, and the last one stands."""
    _cause: Cause = field(default=NO_CAUSE, init=False)
    _decided_for: Array = field(factory=lambda: np.full(1, -np.inf), init=False)
    _steadying: StabilityClause = field(factory=StabilityClause, init=False)
    assessor: Assessor = field(init=False)
    _benchmarks: Array = field(default=NO_REFERENCE_VALUES, init=False)
    _implementation: ImplementationNoise = field(init=False)
    _meetings: ScheduledCall = field(init=False)
    _years: ScheduledCall | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.assessor = Assessor(self.data_history, self.engine, self.user_code)
        self._implementation = ImplementationNoise(self.name, self.engine)
        self._schedule()

    @property
    def stock(self) -> AnyPopulation:
        return self.controls.stock

    def adjourn(self) -> None:
        """In a forecast: meet no more, and keep to the present terms."""
        self._meetings.cancel()

    @reacts_to_own(ManagerSettingsUpdated)
    def _amend(self, event: ManagerSettingsUpdated[Manager]) -> None:
        if not self._meetings.active:
            return
        before, after = self.settings, event.settings
        self.settings = after
        if before.year != after.year:
            self._decided_for = np.full(1, -np.inf)
        if (before.sets == "effort") != (after.sets == "effort"):
            self._steadying = StabilityClause()
        if (type(before.rule), before.survey) != (type(after.rule), after.survey):
            self._benchmarks = NO_REFERENCE_VALUES
        if _calendar_of(after) != _calendar_of(before):
            for routine in filter(None, (self._meetings, self._years)):
                routine.cancel()
            self._schedule()

    @reacts_to(YearEnd)
    def _pass_new_year(self, _: YearEnd) -> None:
        if self._years:
            self.controls.pass_new_year()
        self._spread_effort_soon()

    @reacts_to_own(FishingYearStart)
    def _begin_fishing_year(self, _: FishingYearStart) -> None:
        self.controls.history.mark(tick := self.engine.tick)
        if self.controls.years_at(tick, self.settings).start == tick:
            self.controls.begin_years()
        self._spread_effort_soon()

    @reacts_to_own(DecisionTime)
    def _meet(self, _: DecisionTime) -> None:
        manager, engine = self.settings, self.engine
        start = manager.takes_effect(engine.tick)
        if engine.year < (manager.first_year or 0) or start >= engine.end:
            return
        since = manager.year.year_at(start) - self._decided_for
        due = (since >= max(manager.every, manager.rule.interval)) | (
            (since == 0) & (len(manager.meetings) > 1)
        )
        self._come_to_a_decision(start, due)
        if self.decision is not None:
            engine.call_at(start, Phase.MANAGEMENT, partial(self._implement, self.decision), self._cause)

    def _spread_effort_soon(self) -> None:
        if self.settings.sets == "effort":
            self.engine.call_soon(Phase.MANAGEMENT, self._spread_effort, self._cause)

    def _spread_effort(self) -> None:
        self.controls.spread_effort(self.settings)

    def _schedule(self) -> None:
        terms, self._years = self.settings, None
        if terms.sets == "quota":
            self.controls.quotas.schedule_renewals(terms.renewals, terms.pooled_years)
        if terms.year.is_calendar_year and terms.pooled_years == 1:
            self.controls.count_by_calendar()
        else:
            self.controls.history.extend_retention(marks_for=3)
            self._years = self.engine.schedule_signal(
                FishingYearStart(self.name), terms.year.quarter_starts[:1]
            )
        self._meetings = self.engine.schedule_signal(DecisionTime(self.name), terms.meetings)

    def _come_to_a_decision(self, start: int, due: Array) -> None:
        if not self.engine.is_main_run:
            self.decision = self.history.get(self.engine.tick, self.decision)
        elif (due := due & self.user_code.remaining_mask).any():
            self._decide(start, due)

    def _decide(self, start: int, due: Array) -> None:
        manager, engine = self.settings, self.engine
        if not (briefed := self._briefing(start, due)):
            return
        (inputs, cause), outcome = briefed, RuleResult(self._benchmarks)
        if manager.rule.waits(Evidence(inputs, self.user_code.batch_view)):
            return
        if inputs.mask.any():
            weigh = partial(self._weigh, inputs)
            outcome = RuleResult(*self.user_code.compute_once(f"the advice of {self.name}", weigh))
        has_none = self.decision is None or (manager.sets == "effort" and self.decision.allowance is None)
        if has_none and (failed := due > inputs.mask).any():
            stands = self._as_last_year()
            outcome = stands.where(failed & (stands.advised > 0), outcome)
        seen, year = inputs.observations, inputs.year
        if not (decided := due & ~np.isnan(outcome.advice)).any():
            return
        if self.decision is None and (self.user_code.remaining_mask & ~decided).any():
            self.user_code.split_off(
                decided, f"the rule of {self.name} gives its first advice in different years"
            )
            return
        allowance, of_effort = (
            EffortAllowance(outcome.pace, outcome.effort, np.full(1, year)),
            ~np.isnan(outcome.pace),
        )
        new = Decision(outcome.tonnes, allowance if (of_effort & decided).any() else None)
        event = RuleApplied(
            entity=self.name,
            stock=manager.stock,
            rule=name_of_rule(manager.rule),
            index=seen[-1].observed_index.index if seen else None,
            ssb=outcome.ssb,
            advice=outcome.advice,
            tonnes=new.tonnes,
            limit=outcome.limit,
            effort=new.allowance and new.allowance.total,
        )
        cause = engine.post(event, cause, decided)
        if not decided.all():
            new, cause = self._beside_the_old(new, decided), np.where(decided, cause, self._cause)
        if manager.max_change is not None:
            self._steadying.record_decision(
                self._footing(outcome.advised, year, bool(new.allowance)), year, decided
            )
        self.decision = self.history[engine.tick] = new
        self._decided_for, self._cause = np.where(decided, year, self._decided_for), cause
        self._benchmarks = np.where(decided[:, None], outcome.benchmarks, self._benchmarks)

    def _briefing(self, start: int, due: Array) -> tuple[HarvestRuleInputs, Cause] | None:
        """With the event that it rests on. There is none while the manager waits for data."""
        manager, data_history, previous = self.settings, self.data_history, self._previous(of_effort=False)
        survey, seen, finding = None, [], None
        cause: Cause = NO_CAUSE
        if manager.survey is not None:
            if not (seen := data_history.available_observations(manager.survey)):
                return None
            survey, cause = data_history.surveys[manager.survey].settings, seen[-1].observed_index.cause
            if model := manager.assessment:
                if previous is None or self.assessor.whole_years_before(seen[-1]) < model.min_years:
                    return None
                finding, seen[-1], cause = self.assessor.assess(model, survey, seen, due)
                due = due & (finding.failure == "")
        year = manager.year.year_at(start)
        inputs = HarvestRuleInputs(
            self.name,
            self.stock,
            survey,
            seen,
            start,
            year,
            previous,
            self.user_code,
            due,
            finding,
            data_history,
            self._benchmarks,
        )
        return inputs, cause

    def _as_last_year(self) -> RuleResult:
        """Where the very first fit fails, last year's catch or effort stands, if there was any.

        A ban would never bring in the data to lift it.
        """
        tonnes, limit = cast(Array, self._previous(of_effort=False)), np.full(1, "a failed assessment")
        stands = RuleResult(self._benchmarks, advice=tonnes, advised=tonnes, tonnes=tonnes, limit=limit)
        if self.settings.sets != "effort":
            return stands
        effort = cast(Array, self._previous(of_effort=True))
        return stands._replace(advised=effort, pace=effort, effort=effort)

    def _weigh(self, inputs: HarvestRuleInputs) -> RuleResult:
        manager, size = self.settings, self.engine.batch.size
        answer: object = manager.rule.advise(Evidence(inputs, self.user_code.batch_view))
        given = inputs.mask
        if isinstance(answer, RuleAnswers):
            answer, answered = answer.without_none()
            given = given & answered
        if answer is None:
            return RuleResult(self._benchmarks)
        advice = np.where(
            given, check_answer(answer, manager.rule, f"the tonnes of {self.name}", (size,)), np.nan
        )
        of_effort = manager.sets == "effort" and inputs.is_effort_managed()
        spending = inputs.effort_forecast_for_catch(advice, given) if of_effort else NO_EFFORT_FORECAST
        advised = amount = spending.effort if of_effort else advice
        if manager.max_change is not None and (footing := self._footing(advised, inputs.year, of_effort)):
            amount = footing.limit_change(advised, manager.max_change)
        if manager.max_change_above is not None:
            is_low = inputs.spawning_biomass(advice, given) < manager.max_change_above
            amount = np.where(is_low, advised, amount)
        is_held = given & (np.abs(amount - advised) > 1e-9 * advised)
        if not of_effort:
            spending = spending._replace(tonnes=amount)
        elif is_held.any():
            spending = inputs.effort_forecast_for_allowance(amount, is_held).where(is_held, spending)
        limit = np.where(is_held, "max_change", inputs.limit_reason_for(advice))
        return RuleResult(inputs.reference_values, advice, advised, *spending, limit, inputs.ssb_to_log())

    def _footing(self, advised: Array, year: int, of_effort: bool) -> ReferenceCatch | None:
        last = self._previous(of_effort=of_effort)
        return None if last is None else self._steadying.reference_catch(last, advised, year)

    def _previous(self, *, of_effort: bool) -> Array | None:
        """The last decision or, before any, what was done in the last whole fishing year."""
        terms, decision = self.settings, self.decision
        if decision and not of_effort:
            return decision.tonnes
        if decision and decision.allowance:
            return decision.allowance.total
        year = terms.year.year_at(self.engine.tick)
        if (
            start := terms.year.start_tick(year - 1)
        ) < self.engine.start or not self.controls.history.can_count_from(start):
            return None
        since = self.controls.effort_since if of_effort else self.controls.catch_since
        return np.asarray(
            np.maximum(since(start, terms) - since(terms.year.start_tick(year), terms), 0)
            * terms.pooled_years
        )

    def _beside_the_old(self, new: Decision, decided: Array) -> Decision:
        """Replicates that have left the batch without ever deciding are given any number."""

        def merged(amount: Array, old: Array | None) -> Array:
            return np.where(decided, amount, np.nanmax(amount) if old is None else old)

        old_tonnes, old = self.decision or (None, None)
        allowance = new.allowance and EffortAllowance(
            *map(merged, new.allowance, old or (None,) * 3, strict=False)
        )
        return Decision(merged(new.tonnes, old_tonnes), allowance)

    def _implement(self, decision: Decision) -> None:
        manager, engine = self.settings, self.engine
        if manager.sets == "effort" and decision.allowance is None:
            # It has come to set effort since it decided, so it must meet again.
            self._come_to_a_decision(engine.tick, ALL_REPLICATES)
            decision, engine.cause = self.decision or decision, self._cause
        tonnes, allowance = decision.tonnes, decision.allowance if manager.sets == "effort" else None
        if manager.sets == "effort" and allowance is None:
            return
        tonnes, allowance = self._implementation.of(tonnes, allowance, manager)
        self.controls.impose(tonnes, manager, allowance)


def _calendar_of(manager: Manager) -> tuple[object, ...]:
    return manager.meetings, manager.sets, manager.renewals, manager.pooled_years

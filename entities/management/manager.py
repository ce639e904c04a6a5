"""The settings of a manager, which are the keys of a `[managers.NAME]` table in a scenario.

`Manager` only holds and checks the keys. `ManagerState` (manager_state.py) takes the decisions during a run.
"""

from collections.abc import Callable
from typing import Annotated, Literal

from limanda.entities.assessment.data import Records
from limanda.entities.assessment.models import AssessmentModel
from limanda.entities.management.evidence import Evidence
from limanda.entities.management.harvest_rules import HarvestRule
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import (
    Correlation,
    NonNegative,
    NumberInRange,
    Proportion,
    Sigma,
    Year,
)
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.parameters.settings import RuleOrFunction, default_rule, non_default_fields, settings
from limanda.entities.parameters.values import DateInYear, DatesInYear
from limanda.entities.quotas.terms import QuotaTerms
from limanda.sim.batch import Number
from limanda.sim.clock import YearlyDate, next_yearly_tick, parse_yearly_dates, to_yearly_date

_QUOTA_ONLY_KEYS = {
    *("by_area", "by_quarter", "carry_over", "when_taken"),
    *("pooled_years", "roll_over", "borrow", "delay_days", "payback", "by_vessel", "tradable"),
}
_IMPLEMENTATION_ERROR_KEYS = {"implementation_sigma", "implementation_bias", "implementation_autocorrelation"}
_REFUSED_KEYS_BY_CONTROL = {
    "quota": ("a quota", set[str]()),
    "catch-target": ("a catch target", {*_QUOTA_ONLY_KEYS, "areas"}),
    "effort": ("an effort", {*_QUOTA_ONLY_KEYS, "areas"}),
    "advice": ("advice", {*_QUOTA_ONLY_KEYS, "by_fleet", *_IMPLEMENTATION_ERROR_KEYS}),
}
"""For each value of `sets`: its name in an error message, and the keys that make no sense with it."""


@settings
class Manager(QuotaTerms):
    """A management procedure for one stock: a harvest control rule that sets a TAC, catch target or effort.

    On each of its dates the manager reads a survey, fits an assessment if it has one, and applies its rule.
    It also takes the terms of a `Quota`, such as `counts`, `fleets`, `year_starts` and `carry_over`, which
    say what its decisions apply to. docs/keys.md lists those terms.

    Parameters
    ----------
    stock
        The name of the stock that is managed.
    rule
        A `HarvestRule`, or a function that is given an `Evidence` and returns tonnes. A function may return
        None to let the last decision stand.
    survey
        The name of the survey that the manager goes by.
    on
        The yearly date or dates of its decisions, or an interval such as "quarter". The default is the first
        day of its fishing year.
    starts
        The yearly date on which the last decision before that date takes effect. Any other decision takes
        effect at once, as all do by default.
    lag
        The data lag in years. The manager sees only surveys that are at least this old, and waits until
        there is one.
    first_year
        The calendar year of its first decision.
    every
        The number of years between decisions.
    max_change
        The stability clause: the largest fraction by which a decision may differ from the one before.
    max_change_above
        `max_change` does not apply while the spawning stock biomass (SSB) seen is below these tonnes.
    implementation_sigma, implementation_bias
        What really applies in each year is the decision times a lognormal implementation error. These are
        the standard deviation of the error's logarithm, and the error's mean.
    implementation_autocorrelation
        The correlation of that logarithm from one year to the next.
    sets
        What a decision is. A "quota" stops the fleets once it is taken. A "catch-target" or an "effort"
        replaces the fleets' own effort. "advice" is logged, and binds nobody.
    assessment
        An `AssessmentModel`, or a function that is given `Records`, which estimates the stock from the
        catches and the survey. Where a fit fails, the last decision stands. By default the manager takes
        the survey's biomass as its estimate.
    """

    rule: RuleOrFunction[HarvestRule, Callable[[Evidence], Number | None]]
    survey: str | None = None
    on: DatesInYear | None = None
    starts: DateInYear | None = None
    lag: Annotated[float, NumberInRange(0, 1000, same_in_all_replicates=True)] = 0.0
    first_year: Year | None = None
    every: Annotated[int, NumberInRange(1, is_integer=True)] = 1
    max_change: Proportion | None = None
    max_change_above: NonNegative | None = None
    implementation_sigma: Sigma = 0.0
    implementation_bias: NonNegative = 1.0
    sets: Literal["quota", "catch-target", "effort", "advice"] = "quota"
    implementation_autocorrelation: Correlation = 0.0
    assessment: RuleOrFunction[AssessmentModel | None, Callable[[Records], object]] = default_rule(None)

    def _check(self) -> None:
        """Refuse keys that do not go with what the manager sets, and require a survey if one is needed."""
        control, refused_keys = _REFUSED_KEYS_BY_CONTROL[self.sets]
        for key, _ in non_default_fields(self):
            if key in refused_keys:
                raise SettingError(f"goes with a quota, not with {control}", key)
        super()._check()
        if self.max_change_above is not None and self.max_change is None:
            raise SettingError("goes with max_change", "max_change_above")
        survey_uses = {
            f"the {name_of_rule(self.rule)} rule": self.rule.needs_survey,
            "the forecast for an effort": self.sets == "effort",
            "max_change_above": self.max_change_above is not None,
            "an assessment": self.assessment is not None,
        }
        uses = [use for use, applies in survey_uses.items() if applies]
        if self.survey is None and uses:
            raise SettingError(f"missing; {uses[0]} needs a survey", "survey")

    @property
    def meetings(self) -> tuple[YearlyDate, ...]:
        """The yearly dates on which the manager decides."""
        return parse_yearly_dates(self.year_starts if self.on is None else self.on)

    def takes_effect(self, meeting: int) -> int:
        """Give the tick on which a decision takes effect, if it is taken on the tick `meeting`.

        That is the next date `starts`, unless the manager decides again by then. Otherwise it is at once.
        """
        start = meeting if self.starts is None else to_yearly_date(self.starts).next_tick_from(meeting)
        return start if start < next_yearly_tick(self.meetings, meeting + 1) else meeting

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        """Whether the manager may need a short-term forecast that starts from a survey.

        A survey `on_spawning_day` sees the SSB itself, so no forecast is needed for that.
        """
        needs_ssb_forecast = self.max_change_above is not None and not on_spawning_day
        return (
            self.sets == "effort"
            or needs_ssb_forecast
            or self.rule.forecasts(on_spawning_day=on_spawning_day)
        )

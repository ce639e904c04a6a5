"""What a manager is."""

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


@settings
class Manager(QuotaTerms):
    """Applies a harvest `rule` `on` some dates, from `first_year` and then `every` so many years.

    It sees surveys that are at least `lag` years old, and waits until there is one. The last decision before
    the yearly date `starts` takes effect on that, and any other at once. It `sets` a quota on these terms, a
    catch target, or the fleets' effort, or it only gives advice. A decision differs from the one before by
    at most the part `max_change`, unless the spawning biomass seen is below `max_change_above`. Each year,
    what really applies is the decision times a lognormal error of spread `implementation_sigma` and mean
    `implementation_bias`, which has an `implementation_autocorrelation` from year to year.

    With an `assessment`, it goes by what that makes of the catches and the survey. Where a fit fails, the
    last decision stands.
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
        outcome, refused = _REFUSED_KEYS_BY_CONTROL[self.sets]
        for key, _ in non_default_fields(self):
            if key in refused:
                raise SettingError(f"goes with a quota, not with {outcome}", key)
        super()._check()
        if self.max_change_above is not None and self.max_change is None:
            raise SettingError("goes with max_change", "max_change_above")
        needs = {
            f"the {self.rule.tag} rule": self.rule.needs_survey,
            "the forecast for an effort": self.sets == "effort",
            "max_change_above": self.max_change_above is not None,
            "an assessment": self.assessment is not None,
        }
        if self.survey is None and any(needs.values()):
            raise SettingError(f"missing; {max(needs, key=needs.__getitem__)} needs a survey", "survey")

    @property
    def meetings(self) -> tuple[YearlyDate, ...]:
        return parse_yearly_dates(self.year_starts if self.on is None else self.on)

    def takes_effect(self, meeting: int) -> int:
        """When the decision of a meeting does, in ticks."""
        start = meeting if self.starts is None else to_yearly_date(self.starts).next_tick_from(meeting)
        return start if start < next_yearly_tick(self.meetings, meeting + 1) else meeting

    def forecasts(self, *, on_spawning_day: bool) -> bool:
        """Whether it may need a forecast from a survey."""
        asks_for_spawners = self.max_change_above is not None and not on_spawning_day
        return (
            self.sets == "effort" or asks_for_spawners or self.rule.forecasts(on_spawning_day=on_spawning_day)
        )

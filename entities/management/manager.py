"""What a manager is."""

from typing import Annotated, Literal

from limanda.entities.management.harvest_rules import HarvestRule
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Proportion, Sigma, Within, Year
from limanda.entities.parameters.settings import given, settings
from limanda.entities.parameters.values import DateInYear


@settings
class Manager(QuotaTerms):
    """Applies a harvest `rule` `on` a date, from `first_year` and then `every` so many years.

    It sees surveys that are at least `lag` years old, and waits until there is one. A decision takes effect
    at once, or on the next yearly date `starts`, as a quota on these terms or as a catch target. It differs
    from the one before by at most the part `max_change`, unless either of them is 0. Each year, what really
    applies is the decision times a lognormal error of spread `implementation_sigma` and mean
    `implementation_bias`.
    """

    rule: HarvestRule
    survey: str | None = None
    on: DateInYear = "01-01"
    starts: DateInYear | None = None
    lag: Annotated[float, Within(0, 1000, shared=True)] = 0.0
    first_year: Year | None = None
    every: Annotated[int, Within(1, whole=True)] = 1
    max_change: Proportion | None = None
    implementation_sigma: Sigma = 0.0
    implementation_bias: NonNegative = 1.0
    sets: Literal["quota", "catch-target"] = "quota"

    def _check(self) -> None:
        super()._check()
        if self.survey is None and self.rule.needs_survey:
            raise SettingError(f"missing; the {self.rule.tag} rule needs a survey", "survey")
        for key, _ in given(self) if self.sets == "catch-target" else ():
            if key in ("areas", "by_area", "by_quarter", "carry_over", "when_taken"):
                raise SettingError("goes with a quota, not with a catch target", key)

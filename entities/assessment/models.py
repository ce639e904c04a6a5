"""The assessments that a manager can fit."""

from collections.abc import Callable
from typing import Annotated, ClassVar, Literal

import numpy as np

from limanda.entities.assessment.catch_at_age import SeparableModel
from limanda.entities.assessment.data import AssessmentData, ObservedAtAge, Records, Season
from limanda.entities.assessment.estimates import AssessmentResult, result_from_user_answer
from limanda.entities.assessment.production import SchaeferModel, fit_schaefer
from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.numbers import NumberInRange, Positive
from limanda.entities.parameters.settings import Settings, non_default_fields, settings
from limanda.entities.parameters.values import ByAge
from limanda.entities.populations.age_structured import RECENT_RECRUITMENT_YEARS
from limanda.sim.batch import Array, Mask, safe_divide
from limanda.sim.user_code.runner import UserCodeRunner


@settings
class AssessmentModel(Settings):
    """A manager waits until it has the catches of `min_years` whole years."""

    min_years: Annotated[int, NumberInRange(1, is_integer=True)] = 5

    tag_key: ClassVar[str] = "model"
    uses_ages: ClassVar[bool] = True

    def estimate(self, records: Records) -> object:
        """Give the stock's biomass or an `Estimate`, or None if the fit fails. A subclass overrides this."""
        raise NotImplementedError

    def fit(self, data: AssessmentData, user_code: UserCodeRunner, mask: Mask) -> AssessmentResult:
        """Fit the model in the replicates of `mask`. The built-in models override this."""
        answer = user_code.call_rule(lambda batch_view: self.estimate(Records(data, batch_view)), mask)
        return result_from_user_answer(answer, self, len(data.catches), len(data.ages))


def _read_initial(value: object) -> object:
    if isinstance(value, str) and value != "free":
        raise SettingError(f'expected a part of K, or "free", got {short_repr(value)}')
    return value if isinstance(value, str) else NumberInRange(0, 2, excludes_low=True)(value)


@settings
class Production(AssessmentModel):
    """Schaefer's model, fitted to the catches and the index.

    The first biomass is the part `initial` of K, or "free". The stock grows all the time, as a logistic one
    does, or if it is not `continuous`, in yearly steps. `r` and `r_sigma` are the median and spread of a
    lognormal prior.
    """

    initial: Annotated[float | Literal["free"], _read_initial] = 1.0
    continuous: bool = True
    r: Positive | None = None
    r_sigma: Annotated[float, NumberInRange(0.001, 10, same_in_all_replicates=True)] = 0.5

    tag: ClassVar[str] = "production"
    uses_ages: ClassVar[bool] = False

    def _check(self) -> None:
        if self.r is None and "r_sigma" in dict(non_default_fields(self)):
            raise SettingError("goes with r", "r_sigma")

    def fit(self, data: AssessmentData, user_code: UserCodeRunner, mask: Mask) -> AssessmentResult:
        found = fit_schaefer(
            self._build_model(data), None if self.r is None else np.ravel(self.r), self.r_sigma
        )
        return AssessmentResult(
            found.failure,
            biomass=found.latest_biomass,
            fbar=found.last_year_f,
            fmsy=found.r / 2,
            bmsy=found.k / 2,
            r=found.r,
            k=found.k,
            rss=found.rss,
        )

    def _build_model(self, data: AssessmentData) -> SchaeferModel:
        years, parts = np.divmod(data.times, 1)
        whole, so_far = (Season(*(_round_to_11_digits(1 + it) - 1 for it in each)) for each in data.seasons)
        return SchaeferModel(
            _round_to_11_digits(data.catches),
            _round_to_11_digits(data.indices),
            years.astype(int),
            parts,
            _round_to_11_digits(data.catches_so_far),
            None if isinstance(self.initial, str) else np.array(self.initial, float, ndmin=1),
            (whole, so_far) if self.continuous else None,
            data.is_catch_rate,
        )


def _round_to_11_digits(values: Array) -> Array:
    """To about 11 digits. The last ones depend on the batch, and could turn a fit that wanders on a ridge."""
    digits, powers = np.frexp(values)
    return np.asarray(np.ldexp(np.rint(np.ldexp(digits, 36)), powers - 36))


@settings
class CatchAtAge(AssessmentModel):
    """A separable model, fitted to the catch and the index at age of the last `max_years`.

    Where no survey samples a fleet's catch, `sample_size` fish of it are aged each year: by default as many
    as in the manager's survey. `natural_mortality` is what it assumes, in place of the stock's. `shrinkage`
    weighs the prior that steadies a fit to noisy data.
    """

    max_years: Annotated[int, NumberInRange(2, is_integer=True)] | None = None
    sample_size: Annotated[int, NumberInRange(1, 1e12, is_integer=True)] | None = None
    natural_mortality: ByAge | None = None
    shrinkage: Annotated[float, NumberInRange(0, 1e6, same_in_all_replicates=True)] = 1.0

    tag: ClassVar[str] = "catch-at-age"

    def _check(self) -> None:
        if self.max_years is not None and self.max_years < self.min_years:
            raise SettingError(f"expected at least min_years ({self.min_years})", "max_years")

    def fit(self, data: AssessmentData, user_code: UserCodeRunner, mask: Mask) -> AssessmentResult:
        found = self._build_model(data).fit(self.shrinkage)
        return AssessmentResult(
            found.failure,
            numbers=found.latest_numbers,
            recruits=found.numbers[:, -RECENT_RECRUITMENT_YEARS:, 0].mean(1),
            fbar=found.fishing_mortality[:, -2, data.fbar_ages].mean(1),
            rss=found.rss,
        )

    def _build_model(self, data: AssessmentData) -> SeparableModel:
        assert data.by_age is not None
        first = max(len(data.years) - (self.max_years or len(data.years)), 0)
        years, parts = np.divmod(data.times[kept := data.times >= first] - first, 1)
        lengths = np.r_[np.ones(int(years[-1])), parts[-1]]
        return SeparableModel(
            ObservedAtAge(*(each[:, first:] for each in data.by_age.catch)),
            ObservedAtAge(*(each[:, kept] for each in data.by_age.survey_index)),
            years.astype(int),
            safe_divide(parts, lengths[years.astype(int)]),
            data.by_age.natural_mortality[:, first:] * lengths[:, None],
            data.plus_group,
            Season(
                *(
                    np.hstack([whole[:, first:], so_far[:, -1:]])
                    for whole, so_far in zip(*data.seasons, strict=True)
                )
            ),
        )


@settings
class AssessmentFunction(AssessmentModel):
    """Your own: `function(records)` gives the biomass or an `Estimate`, or None if its fit fails."""

    function: Callable[[Records], object]
    min_years: Annotated[int, NumberInRange(1, is_integer=True)] = 1

    tag: ClassVar[str] = "function"

    def estimate(self, records: Records) -> object:
        return self.function(records)

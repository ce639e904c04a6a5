"""The assessment models that a manager's `assessment` key can name.

`AssessmentModel` is the base class. `Production` and `CatchAtAge` hold the settings of the two built-in
models, and arrange the data for the numerical code in `production.py` and `catch_at_age.py`.
`AssessmentFunction` wraps a user's function. A manager's `Assessor` calls `fit` and uses the result.
"""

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
from limanda.sim.batch import Array, Mask, as_array, safe_divide
from limanda.sim.user_code.runner import UserCodeRunner


@settings
class AssessmentModel(Settings):
    """The base class of stock assessment models, which estimate a stock from its catches and a survey.

    A plain function of `Records` is the simplest assessment of your own. Write a subclass if the model should
    have keys, or a name that scenario files can use:

    - Decorate the class with `@settings`, and declare its keys as annotated fields.
    - Override `estimate`.
    - Set the class variable `tag` to a name that no other assessment model has. Once the class is imported, a
      scenario can choose it by that name, as in `assessment = { model = "swept-area" }`. The log and error
      messages also call the model by its tag.

    As with all subclassed rules, `estimate` is called once for a whole batch of replicates. The arrays of
    `Records` then have a leading axis of replicates, and the answer should have it too. That axis is absent
    in a batch of one replicate, so index from the last axis: `records.indices[..., -3:].mean(axis=-1)` is
    right either way. If the scenario also has a rule or script that is a function not marked `on_arrays`,
    each replicate runs in a batch of its own, which is slow.

    Parameters
    ----------
    min_years
        The manager waits until it has the catches of this many whole years.
    """

    min_years: Annotated[int, NumberInRange(1, is_integer=True)] = 5

    tag_key: ClassVar[str] = "model"
    uses_ages: ClassVar[bool] = True
    """Whether the model may read data by age. If not, the run saves the time that keeping them takes."""

    def estimate(self, records: Records) -> object:
        """Estimate the stock on the day of the latest survey. A subclass overrides this method.

        Parameters
        ----------
        records
            The catches and survey data that the manager has.

        Returns
        -------
        object
            The biomass in tonnes or an `Estimate`, or None if the fit fails. To fail in only some replicates
            of a batch, give NaN in those.
        """
        raise NotImplementedError

    def fit(self, data: AssessmentData, user_code: UserCodeRunner, mask: Mask) -> AssessmentResult:
        """Fit the model in the replicates that `mask` marks, by calling `estimate` and checking its answer.

        The manager calls this method. Only the built-in models override it.
        """
        answer = user_code.call_rule(lambda batch_view: self.estimate(Records(data, batch_view)), mask)
        return result_from_user_answer(answer, self, size=len(data.catches), ages=len(data.ages))


def _read_initial(value: object) -> object:
    """Check the `initial` key of `Production`."""
    if isinstance(value, str) and value != "free":
        raise SettingError(f'expected a part of K, or "free", got {short_repr(value)}')
    return value if isinstance(value, str) else NumberInRange(0, 2, excludes_low=True)(value)


@settings
class Production(AssessmentModel):
    """Schaefer's surplus production model, fitted to the catches and a survey index or CPUE.

    The biomass follows dB/dt = r B (1 - B / K) - F B, and the index is q B with a lognormal error. The fit
    estimates the biomass, last year's F, Fmsy = r / 2 and Bmsy = K / 2. In a scenario file, this is
    `model = "production"`.

    Parameters
    ----------
    initial
        The first year's biomass as a fraction of the carrying capacity K, or "free" to estimate it.
    continuous
        Whether the stock grows all the time, as a logistic stock does. If false, it grows in yearly steps:
        B[t + 1] = B[t] + r B[t] (1 - B[t] / K) - C[t] (Polacheck, Hilborn and Punt 1993).
    r
        The median of a lognormal prior on the growth rate r, per year. By default there is no prior.
    r_sigma
        The standard deviation of the logarithm of r in that prior.
    min_years
        The manager waits until it has the catches of this many whole years.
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
        """Fit Schaefer's model in all the replicates at once. The manager calls this method."""
        prior_r = None if self.r is None else np.ravel(self.r)
        fitted = fit_schaefer(self._build_model(data), prior_r, self.r_sigma)
        return AssessmentResult(
            fitted.failure,
            biomass=fitted.latest_biomass,
            fbar=fitted.last_year_f,
            fmsy=fitted.r / 2,
            bmsy=fitted.k / 2,
            r=fitted.r,
            k=fitted.k,
            rss=fitted.rss,
        )

    def _build_model(self, data: AssessmentData) -> SchaeferModel:
        """Arrange the data for `fit_schaefer`, rounded so that they are the same in any batch."""
        survey_years, survey_year_fractions = np.divmod(data.times, 1)
        # Adding 1 makes the rounding absolute, so that a start that is almost 0 becomes 0.
        whole_years, years_so_far = (
            Season(_round_to_11_digits(1 + start) - 1, _round_to_11_digits(1 + duration) - 1)
            for start, duration in data.seasons
        )
        initial_depletion = None if isinstance(self.initial, str) else np.array(self.initial, float, ndmin=1)
        return SchaeferModel(
            catches=_round_to_11_digits(data.catches),
            indices=_round_to_11_digits(data.indices),
            survey_years=survey_years.astype(int),
            survey_year_fractions=survey_year_fractions,
            catches_so_far=_round_to_11_digits(data.catches_so_far),
            initial_depletion=initial_depletion,
            seasons=(whole_years, years_so_far) if self.continuous else None,
            is_catch_rate=data.is_catch_rate,
        )


def _round_to_11_digits(values: Array) -> Array:
    """Round to 36 binary digits, which is about 11 decimal ones.

    The last digits of the data depend on which replicates share a batch. They could change the outcome of a
    fit whose optimum is a flat ridge.
    """
    mantissas, exponents = np.frexp(values)
    rounded = np.rint(np.ldexp(mantissas, 36))
    return as_array(np.ldexp(rounded, exponents - 36))


@settings
class CatchAtAge(AssessmentModel):
    """A statistical catch-at-age model, fitted to the catch at age and a survey index at age.

    The model is separable: F[t, a] = f[t] s[a], a level for each year times a selectivity for each age. The
    fit estimates the numbers at age, last year's Fbar and the mean recruits of the last five years. The
    manager's survey needs a `sample_size`. In a scenario file, this is `model = "catch-at-age"`.

    Parameters
    ----------
    max_years
        The number of whole years to fit, counted back from the latest. By default all are fitted.
    sample_size
        The number of fish that are aged each year from the catch that no survey samples. By default it is
        the `sample_size` of the manager's survey.
    natural_mortality
        The M per year that the model assumes. By default it is the stock's, as the scenario states it.
    shrinkage
        The weight of a prior that steadies a fit to noisy data, by taking recruits to be alike from year to
        year, and selectivity and catchability from age to age. With 0 there is no prior.
    min_years
        The manager waits until it has the catches of this many whole years.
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
        """Fit the separable model in all the replicates at once. The manager calls this method."""
        fitted = self._build_model(data).fit(self.shrinkage)
        last_whole_year = -2  # The model's last year ends at the latest survey.
        return AssessmentResult(
            fitted.failure,
            numbers=fitted.latest_numbers,
            recruits=fitted.numbers[:, -RECENT_RECRUITMENT_YEARS:, 0].mean(1),
            fbar=fitted.fishing_mortality[:, last_whole_year, data.fbar_ages].mean(1),
            rss=fitted.rss,
        )

    def _build_model(self, data: AssessmentData) -> SeparableModel:
        """Arrange the data of the last `max_years` whole years, and of the year up to the latest survey."""
        assert data.by_age is not None
        catch, index = data.by_age.catch, data.by_age.survey_index
        first_year = max(len(data.years) - (self.max_years or len(data.years)), 0)
        is_recent = data.times >= first_year
        years_before, year_fractions = np.divmod(data.times[is_recent] - first_year, 1)
        survey_years = years_before.astype(int)
        year_durations = np.r_[np.ones(survey_years[-1]), year_fractions[-1]]
        whole_years, years_so_far = data.seasons
        seasons = Season(
            np.hstack([whole_years.start[:, first_year:], years_so_far.start[:, -1:]]),
            np.hstack([whole_years.duration[:, first_year:], years_so_far.duration[:, -1:]]),
        )
        return SeparableModel(
            catch=ObservedAtAge(catch.numbers[:, first_year:], catch.raising_factor[:, first_year:]),
            index=ObservedAtAge(index.numbers[:, is_recent], index.raising_factor[:, is_recent]),
            survey_years=survey_years,
            survey_year_fractions=safe_divide(year_fractions, year_durations[survey_years]),
            natural_mortality=data.by_age.natural_mortality[:, first_year:] * year_durations[:, None],
            plus_group=data.plus_group,
            seasons=seasons,
        )


@settings
class AssessmentFunction(AssessmentModel):
    """An assessment that is a function of your own.

    A function that is given as a manager's `assessment` is wrapped in this class. Wrap it yourself to set
    `min_years`.

    Parameters
    ----------
    function
        A function that takes `Records`. It returns the biomass in tonnes on the day of the latest survey, or
        an `Estimate`, or None if its fit fails.
    min_years
        The manager waits until it has the catches of this many whole years.
    """

    function: Callable[[Records], object]
    min_years: Annotated[int, NumberInRange(1, is_integer=True)] = 1

    tag: ClassVar[str] = "function"

    def estimate(self, records: Records) -> object:
        return self.function(records)

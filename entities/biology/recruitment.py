"""Stock-recruitment models. Recruits are thousands, spawning biomass tonnes, and eggs thousands."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal, cast

import numpy as np

from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.numbers import (
    Correlation,
    NonNegative,
    NumberInRange,
    Positive,
    Sigma,
    stack_numbers,
)
from limanda.entities.parameters.settings import Settings, replace_fields, settings
from limanda.entities.parameters.values import NumberOrTable, ValueReader, value_in_year
from limanda.sim.batch import Array, Number, safe_divide


def _resampling_reader(number: NumberInRange) -> Callable[[object], object]:
    def read(value: object) -> object:
        sample = ValueReader(number)(value)
        for each in sample.values() if isinstance(sample, Mapping) else [sample]:
            if not (isinstance(each, tuple) and each):
                raise SettingError(
                    f"expected a list of numbers, or such lists by year, got {short_repr(each)}"
                )
        return sample

    return read


type ResamplingValues = Sequence[float] | Mapping[Any, Any]
"""Numbers to draw from, all as likely, or such lists by year."""


@settings
class Recruitment(Settings):
    """Recruits = max(floor, model x environmental factor x lognormal deviation).

    The factor is that of the year of spawning. The deviations have the stationary spread `sigma` and keep
    the mean, unless `around` is "median". Or their logarithms are drawn from `residuals`, as they stand.
    """

    sigma: Sigma = 0.0
    autocorrelation: Correlation = 0.0
    around: Literal["mean", "median"] = "mean"
    floor: NonNegative = 0.0
    environment: Factor | None = None
    residuals: Annotated[ResamplingValues, _resampling_reader(NumberInRange(-50, 50))] | None = None

    tag_key: ClassVar[str] = "model"

    def _check(self) -> None:
        if self.residuals is not None and (np.any(self.sigma) or self.around != "mean"):
            raise SettingError("are drawn as they stand, so give no sigma or around", "residuals")

    @property
    def driver(self) -> str | None:
        """What recruitment depends on: "ssb", "eggs" or nothing."""
        return None

    def expected(self, spawners: Number, year: int) -> Number:
        raise NotImplementedError

    def factors(self, year: int) -> Array | None:
        """On the expected recruits, along the last axis, if the deviation is drawn from a sample."""
        return None if self.residuals is None else np.exp(_resampling_values_in_year(self.residuals, year))

    def without_deviations(self, year: int) -> Recruitment:
        return replace_fields(self, sigma=0.0, residuals=None)


def _resampling_values_in_year(sample: ResamplingValues, year: int) -> Array:
    return np.asarray(stack_numbers(value_in_year(cast(Any, sample), year)))


@settings
class ConstantRecruitment(Recruitment):
    """R = mean, whatever the spawners (Sissenwine 1977, equation 18)."""

    mean: NonNegative

    tag: ClassVar[str] = "constant"

    def expected(self, spawners: Number, year: int) -> Number:
        return self.mean


@settings
class RecruitmentSeries(Recruitment):
    """Given `values`, by the year in which the recruits enter."""

    values: NumberOrTable

    tag: ClassVar[str] = "series"

    def expected(self, spawners: Number, year: int) -> Number:
        recruits: Number = value_in_year(self.values, year)
        return recruits


@settings
class ResampledRecruitment(Recruitment):
    """One of some `values`, all as likely."""

    values: Annotated[ResamplingValues, _resampling_reader(NumberInRange(0))]

    tag: ClassVar[str] = "resampled"

    def _check(self) -> None:
        if self.residuals is not None or np.any(self.sigma) or self.around != "mean":
            raise SettingError("are drawn as they stand, so give no sigma, around or residuals", "values")

    def expected(self, spawners: Number, year: int) -> Number:
        return np.asarray(_resampling_values_in_year(self.values, year).mean(-1))

    def factors(self, year: int) -> Array:
        values = _resampling_values_in_year(self.values, year)
        return safe_divide(values, values.mean(-1, keepdims=True))

    def without_deviations(self, year: int) -> Recruitment:
        mean = np.mean(self.expected(0.0, year))
        return ConstantRecruitment(mean=float(mean), floor=self.floor, environment=self.environment)


@settings
class SpawnerRecruitModel(Recruitment):
    """A model of S, which is spawning biomass or eggs."""

    spawners: Literal["ssb", "eggs"] = "ssb"

    @property
    def driver(self) -> str:
        return self.spawners


@settings
class LinearRecruitment(SpawnerRecruitModel):
    """R = slope S (Sissenwine 1977, equation 17)."""

    slope: NonNegative

    tag: ClassVar[str] = "linear"

    def expected(self, spawners: Number, year: int) -> Number:
        return self.slope * spawners


@settings
class BevertonHolt(SpawnerRecruitModel):
    """R = a S / (b + S). Give `a` and `b`, or `steepness` and the unfished recruitment `r0`.

    Steepness also needs the unfished spawners for each recruit, `per_recruit`. Unless it is given, it is
    worked out from the first year's biology before the run.
    """

    a: NonNegative | None = None
    b: NonNegative | None = None
    steepness: Annotated[float, NumberInRange(0.2, 1, excludes_low=True)] | None = None
    r0: Positive | None = None
    per_recruit: NonNegative | None = None

    tag: ClassVar[str] = "beverton-holt"

    def _check(self) -> None:
        super()._check()
        named = {name for name in ("a", "b", "steepness", "r0") if getattr(self, name) is not None}
        if named != {"steepness", "r0"} and (named != {"a", "b"} or self.per_recruit is not None):
            raise SettingError("give either a and b, or steepness and r0")

    def expected(self, spawners: Number, year: int) -> Number:
        a, b, h = self.a, self.b, self.steepness
        if h is not None and self.r0 is not None and self.per_recruit is not None:
            a, b = 4 * h * self.r0 / (5 * h - 1), self.per_recruit * self.r0 * (1 - h) / (5 * h - 1)
        if a is None or b is None:
            raise SettingError("steepness that is set during a run needs per_recruit; or give a and b")
        return a * (spawners / (b + spawners + 1e-300))


@settings
class Ricker(SpawnerRecruitModel):
    """R = a S exp(-b S)."""

    a: NonNegative
    b: NonNegative

    tag: ClassVar[str] = "ricker"

    def expected(self, spawners: Number, year: int) -> Number:
        return np.asarray(self.a * spawners * np.exp(-self.b * spawners))


@settings
class HockeyStickRecruitment(SpawnerRecruitModel):
    """R = plateau min(1, S / breakpoint)."""

    plateau: NonNegative
    breakpoint: Positive

    tag: ClassVar[str] = "hockey-stick"

    def expected(self, spawners: Number, year: int) -> Number:
        return np.asarray(self.plateau * np.minimum(1, spawners / self.breakpoint))


@settings
class RecruitmentFunction(SpawnerRecruitModel):
    """Your own model: `function(spawners)` gives the expected recruits."""

    function: Callable[[Any], Number]

    tag: ClassVar[str] = "function"

    def expected(self, spawners: Number, year: int) -> Number:
        return self.function(spawners)

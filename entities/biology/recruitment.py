"""Stock-recruitment models, which say how many young fish enter a stock each year.

A stock's `recruitment` key holds one of these models. `Recruitment` is the base class: it has the keys for
process error, and says how to write a new model. `limanda.entities.populations.recruitment` supplies the
spawners and draws the deviations. Recruits (R) are in thousands. Spawners (S) are tonnes of spawning stock
biomass (SSB), or thousands of eggs.
"""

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
from limanda.sim.batch import Array, Number, as_array, safe_divide


def _resampling_reader(number: NumberInRange) -> Callable[[object], object]:
    """Make a reader for `ResamplingValues`, which checks each number with `number`."""

    def read(value: object) -> object:
        sample = ValueReader(number)(value)
        entries = sample.values() if isinstance(sample, Mapping) else [sample]
        for entry in entries:
            if not (isinstance(entry, tuple) and entry):
                raise SettingError(
                    f"expected a list of numbers, or such lists by year, got {short_repr(entry)}"
                )
        return sample

    return read


type ResamplingValues = Sequence[float] | Mapping[Any, Any]
"""Numbers to draw from, all as likely, or such lists by year."""


@settings
class Recruitment(Settings):
    """The base class of stock-recruitment models, with the keys for process error that all of them take.

    Recruits = max(floor, expected recruits x environmental factor x deviation). The deviation is exp(sigma z
    - sigma^2 / 2), where z is standard normal, unless it is drawn from `residuals`.

    To write a model of your own, subclass `Recruitment` under the decorator `settings`, and:

    1. Declare the model's parameters as annotated fields.
    2. Override `expected`, which is given the spawners and the year, and must return thousands of recruits.
    3. Override the property `driver` to return `"ssb"` or `"eggs"`. Otherwise the spawners are always 0.
    4. Set `tag: ClassVar[str]` to a name that no other model has, such as `"shepherd"`.

    The tag names the class in a table, as in `{ model = "shepherd", ... }`, and in error messages.
    For a model without parameters, a plain function is enough: see `RecruitmentFunction`.

    Parameters
    ----------
    sigma
        The standard deviation of the log deviations, often called sigma-R. It is the stationary spread,
        whatever the autocorrelation.
    autocorrelation
        The correlation of z from one year to the next.
    around
        Whether the model gives the `"mean"` or the `"median"` recruits. For the median, the bias correction
        sigma^2 / 2 is left out.
    floor
        The fewest recruits in any year, in thousands.
    environment
        An environmental factor, which is taken in the year of spawning.
    residuals
        Log deviations to draw from as they stand, in place of `sigma`: a list, or lists by year.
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
        """The measure of spawners that `expected` is given: `"ssb"`, `"eggs"`, or None if it needs none."""
        return None

    def expected(self, spawners: Number, year: int) -> Number:
        """Give the recruits before environment, deviation and floor. Every subclass must override this.

        Use NumPy operations and not `if`. When replicates run together, `spawners` is an array by replicate,
        and so is any field that is drawn for each replicate.

        Parameters
        ----------
        spawners
            Tonnes of SSB or thousands of eggs, as `driver` says, in the year in which the recruits were
            spawned.
        year
            The year in which the recruits enter the stock.

        Returns
        -------
        recruits
            Thousands of fish, finite and 0 or more: one number, or one for each value of `spawners`.
        """
        raise NotImplementedError

    def factors(self, year: int) -> Array | None:
        """Give the sample of factors on the expected recruits from which a year's deviation is drawn.

        Parameters
        ----------
        year
            The year in which the recruits enter the stock.

        Returns
        -------
        factors
            An array with the sample along its last axis, or None if the deviations are lognormal.
        """
        return None if self.residuals is None else np.exp(_resampling_values_in_year(self.residuals, year))

    def without_deviations(self, year: int) -> Recruitment:
        """Make a deterministic version of the model, as for equilibria and catch options.

        Parameters
        ----------
        year
            The year whose list is used, if the model resamples from lists by year.

        Returns
        -------
        model
            A model without process error. The floor and the environmental factor remain.
        """
        return replace_fields(self, sigma=0.0, residuals=None)


def _resampling_values_in_year(sample: ResamplingValues, year: int) -> Array:
    """The numbers to draw from in a year, along the last axis of an array."""
    return as_array(stack_numbers(value_in_year(cast(Any, sample), year)))


@settings
class ConstantRecruitment(Recruitment):
    """Recruitment that does not depend on the spawners (Sissenwine 1977, equation 18).

    The keys of `Recruitment`, such as `sigma`, apply too.

    Parameters
    ----------
    mean
        The expected recruits each year, in thousands.
    """

    mean: NonNegative

    tag: ClassVar[str] = "constant"

    def expected(self, spawners: Number, year: int) -> Number:
        return self.mean


@settings
class RecruitmentSeries(Recruitment):
    """Recruitment that is given for each year, such as the estimates of an assessment.

    The keys of `Recruitment`, such as `sigma`, apply too.

    Parameters
    ----------
    values
        Thousands of recruits, by the year in which they enter the stock.
    """

    values: NumberOrTable

    tag: ClassVar[str] = "series"

    def expected(self, spawners: Number, year: int) -> Number:
        recruits: Number = value_in_year(self.values, year)
        return recruits


@settings
class ResampledRecruitment(Recruitment):
    """Recruitment that is drawn each year from a list of equally likely values, such as past year classes.

    The keys of `Recruitment` apply too, except for `sigma`, `around` and `residuals`.

    Parameters
    ----------
    values
        Thousands of recruits: a list, or lists by year.
    """

    values: Annotated[ResamplingValues, _resampling_reader(NumberInRange(0))]

    tag: ClassVar[str] = "resampled"

    def _check(self) -> None:
        if self.residuals is not None or np.any(self.sigma) or self.around != "mean":
            raise SettingError("are drawn as they stand, so give no sigma, around or residuals", "values")

    def expected(self, spawners: Number, year: int) -> Number:
        return as_array(_resampling_values_in_year(self.values, year).mean(-1))

    def factors(self, year: int) -> Array:
        values = _resampling_values_in_year(self.values, year)
        return safe_divide(values, values.mean(-1, keepdims=True))

    def without_deviations(self, year: int) -> Recruitment:
        mean = np.mean(self.expected(0.0, year))
        return ConstantRecruitment(mean=float(mean), floor=self.floor, environment=self.environment)


@settings
class SpawnerRecruitModel(Recruitment):
    """The base class of models in which recruits (R) depend on spawners (S).

    Parameters
    ----------
    spawners
        Whether S is `"ssb"`, the spawning stock biomass in tonnes, or `"eggs"`, in thousands.
    """

    spawners: Literal["ssb", "eggs"] = "ssb"

    @property
    def driver(self) -> str:
        return self.spawners


@settings
class LinearRecruitment(SpawnerRecruitModel):
    """Recruitment in proportion to the spawners, R = slope S (Sissenwine 1977, equation 17).

    S is tonnes of SSB, or thousands of eggs with `spawners = "eggs"`. The keys of `Recruitment` apply too.

    Parameters
    ----------
    slope
        Thousands of recruits for each unit of S.
    """

    slope: NonNegative

    tag: ClassVar[str] = "linear"

    def expected(self, spawners: Number, year: int) -> Number:
        return self.slope * spawners


@settings
class BevertonHolt(SpawnerRecruitModel):
    """The Beverton-Holt model, R = a S / (b + S), in which recruitment levels off as spawners increase.

    S is tonnes of SSB, or thousands of eggs with `spawners = "eggs"`. Give either `a` and `b`, or `steepness`
    and `r0`. The keys of `Recruitment` apply too.

    Parameters
    ----------
    a
        The most recruits that the model approaches, in thousands.
    b
        The S that gives half of `a`.
    steepness
        The fraction of `r0` that a fifth of the unfished S gives: above 0.2, and at most 1.
    r0
        The recruits of the unfished stock, in thousands.
    per_recruit
        The unfished S divided by `r0`, which goes with `steepness`. By default, it is worked out from the
        first year's biology before the run.
    """

    a: NonNegative | None = None
    b: NonNegative | None = None
    steepness: Annotated[float, NumberInRange(0.2, 1, excludes_low=True)] | None = None
    r0: Positive | None = None
    per_recruit: NonNegative | None = None

    tag: ClassVar[str] = "beverton-holt"

    def _check(self) -> None:
        super()._check()
        given = {name for name in ("a", "b", "steepness", "r0") if getattr(self, name) is not None}
        uses_steepness = given == {"steepness", "r0"}
        uses_a_and_b = given == {"a", "b"} and self.per_recruit is None
        if not (uses_steepness or uses_a_and_b):
            raise SettingError("give either a and b, or steepness and r0")

    def expected(self, spawners: Number, year: int) -> Number:
        a, b, h = self.a, self.b, self.steepness
        if h is not None and self.r0 is not None and self.per_recruit is not None:
            a = 4 * h * self.r0 / (5 * h - 1)
            b = self.per_recruit * self.r0 * (1 - h) / (5 * h - 1)
        if a is None or b is None:
            raise SettingError("steepness that is set during a run needs per_recruit; or give a and b")
        return a * (spawners / (b + spawners + 1e-300))  # The tiny term avoids 0 / 0.


@settings
class Ricker(SpawnerRecruitModel):
    """The Ricker model, R = a S exp(-b S), in which recruitment peaks and then falls as spawners increase.

    S is tonnes of SSB, or thousands of eggs with `spawners = "eggs"`. The keys of `Recruitment` apply too.

    Parameters
    ----------
    a
        Thousands of recruits for each unit of S, when spawners are few.
    b
        The strength of density dependence. Recruitment peaks at S = 1 / b.
    """

    a: NonNegative
    b: NonNegative

    tag: ClassVar[str] = "ricker"

    def expected(self, spawners: Number, year: int) -> Number:
        return as_array(self.a * spawners * np.exp(-self.b * spawners))


@settings
class HockeyStickRecruitment(SpawnerRecruitModel):
    """The hockey-stick or segmented regression model, R = plateau min(1, S / breakpoint).

    S is tonnes of SSB, or thousands of eggs with `spawners = "eggs"`. The keys of `Recruitment` apply too.

    Parameters
    ----------
    plateau
        The recruits at and above the breakpoint, in thousands.
    breakpoint
        The S below which recruitment falls in a straight line to 0.
    """

    plateau: NonNegative
    breakpoint: Positive

    tag: ClassVar[str] = "hockey-stick"

    def expected(self, spawners: Number, year: int) -> Number:
        return as_array(self.plateau * np.minimum(1, spawners / self.breakpoint))


@settings
class RecruitmentFunction(SpawnerRecruitModel):
    """A stock-recruitment model that calls your own function.

    A function that is given as a stock's `recruitment` is wrapped in this class. Name the class yourself to
    add keys of `Recruitment`, such as `sigma`.

    Parameters
    ----------
    function
        `function(spawners)` returns the expected recruits, in thousands.
    spawners
        Whether the function is given `"ssb"`, in tonnes, or `"eggs"`, in thousands.
    """

    function: Callable[[Any], Number]

    tag: ClassVar[str] = "function"

    def expected(self, spawners: Number, year: int) -> Number:
        return self.function(spawners)

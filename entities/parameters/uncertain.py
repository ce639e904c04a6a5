"""Uncertain parameters, which are drawn afresh for each replicate before its run begins.

Each entry in a scenario's `uncertain` list is an `Uncertain`. Most are an `UncertainParameter`, which names
one setting by its dotted key and gives a distribution: `Lognormal`, `Normal`, `Uniform` or `Choice`. Each
draw is logged as a `ParameterDrawn` event.
"""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import frozen

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Positive, Sigma
from limanda.entities.parameters.settings import Settings, settings
from limanda.sim import Event
from limanda.sim.batch import Array, ByReplicate, Number, as_array
from limanda.sim.random import RandomSource


@frozen(kw_only=True)
class ParameterDrawn(Event):
    """An uncertain parameter was drawn for this replicate.

    The event is logged once for each parameter, at the start of the run. The entity is "scenario".
    """

    key: str
    """The dotted key of the parameter."""
    drawn: Number
    """The value drawn or, with `multiply`, the factor on the scenario's own value."""

    says: ClassVar[str] = "the draw for {key} was {drawn}"


@settings
class Uncertain(Settings):
    """The base class of the entries in a scenario's `uncertain` list.

    Parameters
    ----------
    multiply
        If true, a draw is a factor on the number, list or table at its key. By default, a draw replaces the
        number there.
    """

    multiply: bool = False

    tag_key: ClassVar[str] = "distribution"

    @property
    def _parameters(self) -> Sequence[UncertainParameter]:
        """The single parameters that this entry draws. A table of draws has one for each column."""
        raise NotImplementedError


@settings
class UncertainParameter(Uncertain):
    """The base class of distributions for one setting, which is drawn independently of the others.

    Parameters
    ----------
    key
        The dotted key of the setting, such as `stocks.cod.natural_mortality`.
    """

    key: str

    @property
    def _parameters(self) -> Sequence[UncertainParameter]:
        return [self]

    def draw(self, random: RandomSource, tick: int) -> ByReplicate:
        """Draw the parameter for each replicate of a batch.

        Parameters
        ----------
        random
            The batch's random numbers.
        tick
            The start of the run. With the seed, the key and the replicate, this fixes the draw.

        Returns
        -------
        draws
            An array over (replicate,).
        """
        purpose = f"uncertain {self.key}"
        uniform = random.uniforms(purpose, tick)[:, 0]
        normal = random.normals(purpose, tick)[:, 0]
        return self.value(uniform, normal)

    @property
    def typical_value(self) -> float:
        """A draw from the middle of the distribution, with which a scenario is checked before any run."""
        return float(self.value(np.full(1, 0.5), np.zeros(1))[0])

    @property
    def _median(self) -> float:
        """The median of the draws. Unlike `typical_value`, it may lie between two that can be drawn."""
        return self.typical_value

    def value(self, uniform: Array, normal: Array) -> Array:
        """Turn random numbers into draws. Each distribution uses whichever of the two kinds suits it.

        Parameters
        ----------
        uniform
            Numbers that are uniform between 0 and 1, over (replicate,).
        normal
            Standard normal numbers, over (replicate,).

        Returns
        -------
        draws
            An array over (replicate,).
        """
        raise NotImplementedError


@settings
class Lognormal(UncertainParameter):
    """An uncertain parameter that is drawn as `median` x exp(`sigma` z), where z is standard normal.

    Parameters
    ----------
    key
        The dotted key of the setting.
    sigma
        The standard deviation of the logarithm. A small sigma is close to the coefficient of variation.
    median
        The median of the draws. With `multiply` it may be left out, and is then 1.
    multiply
        Whether a draw multiplies the scenario's own value, instead of replacing it.
    """

    sigma: Sigma
    median: Positive | None = None

    tag: ClassVar[str] = "lognormal"

    def _check(self) -> None:
        if self.median is None and not self.multiply:
            raise SettingError("missing; or set multiply = true, to vary the scenario's own value", "median")

    def value(self, uniform: Array, normal: Array) -> Array:
        return as_array((self.median or 1.0) * np.exp(self.sigma * normal))


@settings
class Normal(UncertainParameter):
    """An uncertain parameter that is drawn from a normal distribution.

    A draw outside the parameter's range stops the run. It is never clipped.

    Parameters
    ----------
    key
        The dotted key of the setting.
    mean, sd
        The mean and the standard deviation of the draws.
    multiply
        Whether a draw multiplies the scenario's own value, instead of replacing it.
    """

    mean: float
    sd: NonNegative

    tag: ClassVar[str] = "normal"

    def value(self, uniform: Array, normal: Array) -> Array:
        return self.mean + self.sd * normal


@settings
class Uniform(UncertainParameter):
    """An uncertain parameter that is equally likely to take any value in a range.

    Parameters
    ----------
    key
        The dotted key of the setting.
    low, high
        The ends of the range.
    multiply
        Whether a draw multiplies the scenario's own value, instead of replacing it.
    """

    low: float
    high: float

    tag: ClassVar[str] = "uniform"

    def _check(self) -> None:
        if self.high < self.low:
            raise SettingError(f"expected at least low ({self.low:g}), got {self.high:g}", "high")

    def value(self, uniform: Array, normal: Array) -> Array:
        return self.low + (self.high - self.low) * uniform


@settings
class Choice(UncertainParameter):
    """An uncertain parameter that is drawn from a list of equally likely values.

    Parameters
    ----------
    key
        The dotted key of the setting.
    values
        The numbers to choose from.
    multiply
        Whether a draw multiplies the scenario's own value, instead of replacing it.
    """

    values: Sequence[float]

    tag: ClassVar[str] = "choice"

    def _check(self) -> None:
        if not self.values:
            raise SettingError("expected at least one value", "values")

    @property
    def _median(self) -> float:
        return float(np.median(self.values))

    def value(self, uniform: Array, normal: Array) -> Array:
        indices = (uniform * len(self.values)).astype(int)
        return as_array(np.array(self.values)[indices])

"""Parameters that are drawn afresh for each replicate."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import frozen

from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Positive, Sigma
from limanda.entities.parameters.settings import Settings, settings
from limanda.sim import Event
from limanda.sim.batch import Array, Number
from limanda.sim.random import RandomSource


@frozen(kw_only=True)
class ParameterDrawn(Event):
    """The value, or with `multiply` the factor, that an uncertain parameter has in this replicate."""

    key: str
    drawn: Number

    says: ClassVar[str] = "the draw for {key} was {drawn}"


@settings
class Uncertain(Settings):
    """A draw replaces the number at its key or, with `multiply`, scales the number or list that is there."""

    multiply: bool = False

    tag_key: ClassVar[str] = "distribution"

    @property
    def _parameters(self) -> Sequence[UncertainParameter]:
        raise NotImplementedError


@settings
class UncertainParameter(Uncertain):
    """One that is drawn by itself."""

    key: str

    @property
    def _parameters(self) -> Sequence[UncertainParameter]:
        return [self]

    def draw(self, random: RandomSource, tick: int) -> Array:
        purpose = f"uncertain {self.key}"
        return self.value(random.uniforms(purpose, tick)[:, 0], random.normals(purpose, tick)[:, 0])

    @property
    def typical_value(self) -> float:
        return float(self.value(np.full(1, 0.5), np.zeros(1))[0])

    def value(self, uniform: Array, normal: Array) -> Array:
        """Turn a uniform or a standard normal number into a draw."""
        raise NotImplementedError


@settings
class Lognormal(UncertainParameter):
    """`median` x exp(`sigma` z). With `multiply` the median may be left out, and is 1."""

    sigma: Sigma
    median: Positive | None = None

    tag: ClassVar[str] = "lognormal"

    def _check(self) -> None:
        if self.median is None and not self.multiply:
            raise SettingError("missing; or set multiply = true, to vary the scenario's own value", "median")

    def value(self, uniform: Array, normal: Array) -> Array:
        return (self.median or 1.0) * np.exp(self.sigma * normal)


@settings
class Normal(UncertainParameter):
    """`mean` + `sd` z. A draw outside the parameter's range stops the run; it is never clipped."""

    mean: float
    sd: NonNegative

    tag: ClassVar[str] = "normal"

    def value(self, uniform: Array, normal: Array) -> Array:
        return self.mean + self.sd * normal


@settings
class Uniform(UncertainParameter):
    """Any value from `low` to `high`, all as likely."""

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
    """One of some `values`, all as likely."""

    values: Sequence[float]

    tag: ClassVar[str] = "choice"

    def _check(self) -> None:
        if not self.values:
            raise SettingError("expected at least one value", "values")

    def value(self, uniform: Array, normal: Array) -> Array:
        return np.asarray(np.array(self.values)[(uniform * len(self.values)).astype(int)])

"""What a survey found, and what can be forecast from it."""

from typing import Literal, NamedTuple, Protocol

import numpy as np
from attrs import define, field, frozen

from limanda.sim.batch import Array, ratio
from limanda.sim.copying import SHARED
from limanda.sim.reactions import Signal
from limanda.sim.record.recorder import Cause


class Spending(NamedTuple):
    """What is forecast of a fishing year in which a manager sets the effort, by replicate."""

    pace: Array
    """The yearly effort that its fleets are given together, from the decision on."""
    effort: Array
    """What they spend in the whole year, after closures and limits."""
    tonnes: Array

    def where(self, marked: Array, otherwise: "Spending") -> "Spending":
        return Spending(*(np.where(marked, *pair) for pair in zip(self, otherwise, strict=True)))


UNKNOWN_SPENDING = Spending(*np.full((3, 1), np.nan))


class Advice(NamedTuple):
    """By replicate."""

    tonnes: Array
    limit: Array
    """What will keep the F from being the one asked for, or "" for nothing."""
    spending: Spending | None = None
    """If the manager sets effort."""


class Forecast(Protocol):
    """A manager's, from one observation to one decision."""

    def spawning_biomass(self) -> Array: ...

    def advice_for(self, fbar: Array, where: Array) -> Advice: ...

    def is_for_effort(self) -> bool:
        """Whether that is what the manager sets when the decision takes effect."""

    def spending_for(self, what: Literal["tonnes", "effort"], amount: Array, where: Array) -> Spending: ...


class Basis(Protocol):
    """What is kept of a survey's day, to forecast from."""

    def forecast(self, manager: str, start: int) -> Forecast:
        """For a decision that is taken now, and takes effect at the tick `start`."""


@frozen(eq=False)
class Sighting:
    """What a survey would find without error, by replicate."""

    index: Array
    met: Array | None
    """The fish to sample from, over (replicate, cell)."""
    lengths: Array | None
    ssb: Array | None = None
    biomass: Array | None = None

    def mean_length(self, counts: Array | None) -> Array:
        if counts is None or self.lengths is None:
            return np.full(1, np.nan)
        return ratio((counts * self.lengths).sum(1), counts.sum(1), np.nan)


@frozen(eq=False)
class Reading:
    """By replicate, and NaN where there was nothing to measure."""

    index: Array
    mean_length: Array
    cause: Cause


@define(eq=False)
class Observation:
    """One survey's results, by replicate."""

    tick: int
    reading: Reading
    ssb: Array | None
    """On the survey's day."""
    biomass: Array | None
    """None for a sample of a fleet's catch."""
    areas: Array = field(metadata=SHARED)
    bias: Array
    error: Array
    """With the bias."""
    basis: Basis | None = field(default=None, init=False)
    """It is there for as long as some manager could need it."""


class SurveyRead(Signal):
    """A survey has a new reading, in a forecast too."""


@define(eq=False)
class Observed(Signal):
    entity: str
    observation: Observation

"""What a survey found, and what can be forecast from it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from attrs import define, field, frozen

from limanda.entities.populations.population import PerceivedStock
from limanda.sim.batch import Array, Mask, safe_divide
from limanda.sim.log.recorder import Cause
from limanda.sim.reactions import Signal


class EffortForecast(NamedTuple):
    """What is forecast of a fishing year in which a manager sets the effort, by replicate."""

    pace: Array
    """The yearly effort that its fleets are given together, from the decision on."""
    effort: Array
    """What they spend in the whole year, after closures and limits."""
    tonnes: Array

    def where(self, marked: Array, otherwise: EffortForecast) -> EffortForecast:
        return EffortForecast(*(np.where(marked, *pair) for pair in zip(self, otherwise, strict=True)))


NO_EFFORT_FORECAST = EffortForecast(*np.full((3, 1), np.nan))


class Advice(NamedTuple):
    """By replicate."""

    tonnes: Array
    limit: Array
    """What will keep the F from being the one asked for, or "" for nothing."""
    spending: EffortForecast | None = None
    """If the manager sets effort."""

    def where(self, marked: Array, otherwise: Advice) -> Advice:
        return Advice(
            np.where(marked, self.tonnes, otherwise.tonnes),
            np.where(marked, self.limit, otherwise.limit),
            self.spending and otherwise.spending and self.spending.where(marked, otherwise.spending),
        )


class ForecastResult(NamedTuple):
    """What is forecast to come of a decision, by replicate."""

    amount: Array
    """Its tonnes, or its pace of effort."""
    fbar: Array
    ssb: Array
    """At spawning in the year that it is for."""
    ssb_next: Array
    """At the first spawning after that year, if the decision stands."""


class Forecast(Protocol):
    """A manager's, from one observation to one decision."""

    def spawning_biomass(self) -> Array: ...

    def advice_for(self, fbar: Array, mask: Mask) -> Advice: ...

    def spawned_already(self) -> Array | None:
        """The `ssb` of any decision's effects, if that comes too early for it to matter."""

    def effects_of(self, fbar: Array, mask: Mask) -> ForecastResult:
        """Of the advice for an Fbar."""

    def eased(
        self, effects: ForecastResult, strain: Callable[[ForecastResult], Array], mask: Mask
    ) -> ForecastResult:
        """Those of the smaller decision that brings some strain down to 1, or else of a ban."""

    def is_for_effort(self) -> bool:
        """Whether that is what the manager sets when the decision takes effect."""

    def effort_to_take(self, tonnes: Array, mask: Mask) -> Advice: ...

    def spending_of(self, effort: Array, mask: Mask) -> EffortForecast: ...


class Basis(Protocol):
    """What is kept of a survey's day, to forecast from."""

    def forecast(self, manager: str, start: int, belief: PerceivedStock) -> Forecast:
        """For a decision that is taken now, and takes effect at the tick `start`."""


@frozen(eq=False)
class TrueIndex:
    """What a survey would find without error, by replicate."""

    index: Array
    available_numbers: Array | None
    """The fish to sample from, over (replicate, cell)."""
    lengths: Array | None
    ssb: Array | None = None
    biomass: Array | None = None
    dead_fraction: Array | None = None
    """Of a catch: the part of each cell's fish that is landed, or dies as discards."""

    def mean_length(self, counts: Array | None) -> Array:
        if counts is None or self.lengths is None:
            return np.full(1, np.nan)
        return safe_divide((counts * self.lengths).sum(1), counts.sum(1), np.nan)


@frozen(eq=False)
class ObservedIndex:
    """By replicate, and NaN where there was nothing to measure."""

    index: Array
    mean_length: Array
    cause: Cause


class AgeLengthSample(NamedTuple):
    """The fish that were aged and measured, over (replicate, cell)."""

    counts: Array
    lengths: Array | None
    total_numbers: Array
    """By replicate, what they stand for: the fleet's catch, or the index in numbers."""
    dead_fraction: Array | None = None


@define(eq=False)
class Observation:
    """One survey's results, by replicate."""

    tick: int
    observed_index: ObservedIndex
    ssb: Array | None
    """On the survey's day."""
    biomass: Array | None
    """None for a sample of a fleet's catch."""
    perceived_stock: PerceivedStock
    sample: AgeLengthSample | None
    """It is kept only where a manager will look back on it."""
    forecast_basis: Basis | None = field(default=None, init=False)
    """It is there for as long as some manager could need it."""


class SurveyIndexUpdated(Signal):
    """A survey has a new reading, in a forecast too."""


@define(eq=False)
class ObservationRecorded(Signal):
    entity: str
    observation: Observation

"""What a survey found."""

from typing import NamedTuple

import numpy as np
from attrs import define, field, frozen

from limanda.entities.management.forecast_interface import ForecastFactory
from limanda.entities.populations.population import PerceivedStock
from limanda.sim.batch import Array, safe_divide
from limanda.sim.log.recorder import Cause
from limanda.sim.reactions import Signal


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
    start_forecast: ForecastFactory | None = field(default=None, init=False)
    """Starts a forecast from a copy of the survey's day. None once no manager could need that copy."""


class SurveyIndexUpdated(Signal):
    """A survey has a new reading, in a forecast too."""


@define(eq=False)
class ObservationRecorded(Signal):
    entity: str
    observation: Observation

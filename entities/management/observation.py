"""The results of one survey, and the signals that announce them.

`SurveyState` (survey.py) first measures a `TrueIndex`. It then adds observation error, and stores the result
as an `Observation`, which managers read. A cell is one size class of one age.
"""

from typing import NamedTuple

import numpy as np
from attrs import define, field, frozen

from limanda.entities.management.forecast_interface import ForecastFactory
from limanda.entities.populations.population import PerceivedStock
from limanda.sim.batch import Array, ByReplicate, safe_divide
from limanda.sim.log.recorder import Cause
from limanda.sim.reactions import Signal


@frozen(eq=False)
class TrueIndex:
    """What a survey would find if it had no bias and no observation error."""

    index: ByReplicate
    """The tonnes that the survey selects, or a fleet's catch per unit of effort (CPUE)."""
    available_numbers: Array | None
    """The thousands of fish from which a sample is drawn, over (replicate, cell). None if there are none."""
    lengths: Array | None
    """The length of those fish, over (replicate, cell). None in a stock without growth."""
    ssb: ByReplicate | None = None
    """The spawning stock biomass in the survey's areas. None without ages, and for a fleet's catch."""
    biomass: ByReplicate | None = None
    """The tonnes of all fish in the survey's areas. None for a fleet's catch."""
    dead_fraction: Array | None = None
    """For a fleet's catch, the fraction that is landed or dies as discards, over (replicate, cell)."""

    def mean_length(self, counts: Array | None) -> ByReplicate:
        """The mean length of some fish counted by cell. It is NaN if there are no fish or no lengths."""
        if counts is None or self.lengths is None:
            return np.full(1, np.nan)
        return safe_divide((counts * self.lengths).sum(1), counts.sum(1), np.nan)


@frozen(eq=False)
class ObservedIndex:
    """A survey's index and mean length, with their errors. Each is NaN where there was nothing to measure."""

    index: ByReplicate
    mean_length: ByReplicate
    cause: Cause
    """The `Surveyed` event that logged these values."""


class AgeLengthSample(NamedTuple):
    """The fish that one survey aged and measured."""

    counts: Array
    """The number of sampled fish, over (replicate, cell)."""
    lengths: Array | None
    """Their length, over (replicate, cell). None in a stock without growth."""
    total_numbers: ByReplicate
    """The thousands of fish that the sample stands for: the fleet's catch, or the index in numbers."""
    dead_fraction: Array | None = None
    """For a fleet's catch, the fraction that is landed or dies as discards, over (replicate, cell)."""


@define(eq=False)
class Observation:
    """All that a manager can learn from a survey on one date, with observation error."""

    tick: int
    """When the survey was made."""
    observed_index: ObservedIndex
    ssb: ByReplicate | None
    """The tonnes of spawning stock on the survey's day. None without ages, and for a fleet's catch."""
    biomass: ByReplicate | None
    """The tonnes of all fish. None for a sample of a fleet's catch."""
    perceived_stock: PerceivedStock
    """How the observed stock differs from the true one. A forecast starts from the observed stock."""
    sample: AgeLengthSample | None
    """None unless the survey took a sample and some manager may look back on it."""
    start_forecast: ForecastFactory | None = field(default=None, init=False)
    """Starts a forecast from a copy of the survey's day. None once no manager could need that copy."""


class SurveyIndexUpdated(Signal):
    """A signal that a survey has a new index, which triggers may go by. It is sent in forecasts too."""


@define(eq=False)
class ObservationRecorded(Signal):
    """A signal that a survey has stored a new `Observation`. It is sent only in the main run."""

    entity: str
    """The name of the survey."""
    observation: Observation

"""What a manager knows when it decides."""

import numpy as np
from attrs import define

from limanda.entities.management.briefing import Briefing
from limanda.entities.management.observation import Observation
from limanda.entities.parameters.rules import checked
from limanda.sim.batch import Array, Batch, Number, ratio
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError


@define(eq=False, repr=False)
class Evidence:
    """The argument of a harvest rule. Figures are from the latest survey that the data lag lets through."""

    _briefing: Briefing
    _previous: Array | None
    year: int
    """The year in which the decision takes effect."""

    @property
    def index(self) -> float:
        return self._batch.number(self._latest.index)

    @property
    def ssb(self) -> float:
        """Estimated spawning biomass at the first spawning from the survey's day on, or all the biomass of a
        stock without ages.
        """
        return self._batch.number(self._briefing.spawning_biomass())

    @property
    def biomass(self) -> float:
        return self._batch.number(self._latest.biomass)

    @property
    def indices(self) -> Array:
        """All indices so far, the oldest first, on the last axis."""
        earlier = (each.index for each in self._observations[:-1])
        return self._batch.show(np.stack(np.broadcast_arrays(*earlier, self._latest.index), axis=1))

    @property
    def times(self) -> Array:
        """When they were taken, in decimal years."""
        return np.array([each.tick / TICKS_PER_YEAR for each in self._observations])

    @property
    def mean_length(self) -> float:
        """Of the latest sample, and 0 if it is empty."""
        latest = self._latest
        if latest.sample is None or latest.lengths is None:
            raise InputError("mean_length needs a survey with a sample_size, on a stock that grows")
        return self._batch.number(ratio(latest.sample @ latest.lengths, latest.sample.sum(1)))

    @property
    def previous(self) -> float | None:
        """The last decision, or before any, last year's catch. None in the first year."""
        return None if self._previous is None else self._batch.number(self._previous)

    def catch_at(self, fbar: Number) -> float:
        """The decision that would give this Fbar in the year decided for, by a forecast from the survey."""
        wanted = checked(fbar, self.catch_at, "Fbar", (self._batch.size,))
        return self._batch.number(self._briefing.tonnes_at(wanted))

    def __repr__(self) -> str:
        return f"<evidence for {self.year}: {len(self._observations)} surveys>"

    @property
    def _batch(self) -> Batch:
        return self._briefing.stock.engine.batch

    @property
    def _observations(self) -> list[Observation]:
        return self._briefing.observations

    @property
    def _latest(self) -> Observation:
        return self._briefing.latest

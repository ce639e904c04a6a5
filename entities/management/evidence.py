"""What a manager knows when it decides."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from attrs import define, field, fields

from limanda.entities.management.briefing import HarvestRuleInputs
from limanda.entities.management.estimates import Estimate
from limanda.entities.parameters.rules import checked
from limanda.sim.batch import Array, Number, or_none
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.lockstep.lens import BatchView


@define(eq=False, repr=False)
class Evidence:
    """The argument of a harvest rule. Figures are from the latest survey that the data lag lets through.

    If the manager has an assessment, biomasses and forecasts are from its estimate for that day.
    """

    _briefing: HarvestRuleInputs
    _lens: BatchView
    _ssb: float | None = field(default=None, init=False)

    @property
    def year(self) -> int:
        """The fishing year in which the decision takes effect."""
        return self._briefing.year

    @property
    def index(self) -> float:
        """None from a sample of a fleet's catch, if there was none."""
        return cast(float, or_none(self._lens.show(self._briefing.index)))

    @property
    def ssb(self) -> float:
        """Estimated spawning biomass at the first spawning from the survey's day on, or all the biomass of a
        stock without ages.
        """
        if self._ssb is None:
            self._lens.show(self._briefing.biomass)  # Without a survey, this fails at the rule's own line.
            self._ssb = self._lens.ask(self._briefing.spawning_biomass, np.zeros(1))
        return self._ssb

    @property
    def biomass(self) -> float:
        return self._lens.show(self._briefing.biomass)

    @property
    def indices(self) -> Array:
        """All indices so far, the oldest first, on the last axis. A missing one is NaN."""
        return self._lens.show(self._briefing.indices)

    @property
    def times(self) -> Array:
        """When they were taken, in decimal years."""
        return np.array([each.tick / TICKS_PER_YEAR for each in self._briefing.observations])

    @property
    def mean_length(self) -> float:
        """Of the latest sample, and 0 if it is empty. From a fleet's catch, an empty one gives None."""
        return cast(float, or_none(self._lens.show(self._briefing.mean_length)))

    @property
    def previous(self) -> float | None:
        """The last decision, or before any, last year's catch. None in the first year."""
        return self._lens.show(self._briefing.last_decision)

    @property
    def estimate(self) -> Estimate:
        """What the manager's assessment found, with None for what it does not say."""
        names = (each.name for each in fields(Estimate))
        shown: dict[str, Any] = {name: self._lens.show(self._briefing.estimate, name) for name in names}
        return Estimate(**{name: None if np.isnan(it).all() else it for name, it in shown.items()})

    def catch_at(self, fbar: Number) -> float:
        """The decision that would give this Fbar in the year decided for, by a forecast from the survey."""
        wanted = checked(fbar, self.catch_at, "Fbar", (self._lens.size,))
        self._briefing.require_forecast()
        return self._lens.ask(self._briefing.tonnes_at, wanted)

    def __repr__(self) -> str:
        return f"<evidence for {self.year}: {len(self._briefing.observations)} surveys>"


def consult(rule: Callable[[Evidence], object], seen: Evidence) -> Any:
    """Ask a user's function in each replicate that is to decide."""
    briefing = seen._briefing
    return briefing.company.consult(lambda lens: rule(Evidence(briefing, lens)), briefing.where)

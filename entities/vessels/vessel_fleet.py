"""The state of a fleet whose effort is the sum of its vessels' fishing.

`VesselFleetState` is how the rest of the simulation sees a fleet of vessels: as an ordinary fleet, with
effort by area, totals and restrictions. The individual vessels are in `FleetVessels`.
"""

from typing import Protocol, cast

import numpy as np
from attrs import define

from limanda.entities.events.vessels import GroundChosen
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.seasonal_effort import PlannedClosure
from limanda.entities.vessels.settings import Trips
from limanda.sim.batch import ByReplicate, ByReplicateArea, safe_divide


class _HasTrips(Protocol):
    """The settings of a `Fleet` that has vessels."""

    @property
    def trips(self) -> Trips: ...


@define(eq=False, repr=False)
class VesselFleetState(FleetState):
    """A fleet that takes its effort from its vessels.

    Like any fleet, it keeps the totals of catch and cost, and the restrictions in force. But no effort rule
    controls it, and it makes no plan for the year. One unit of effort is one vessel's 24 hours of fishing.
    """

    def __attrs_post_init__(self) -> None:
        self.efforts = np.zeros((1, len(self.areas)))
        self.power_by_area = {stock: {self.name: None} for stock in self.stocks}
        super().__attrs_post_init__()
        # A logged choice of ground may cite a closure as its cause, so the closures' events are needed.
        self.restrictions.causes = {} if self.engine.recorder.is_recording(GroundChosen) else None

    @property
    def trips(self) -> Trips:
        """The settings of the fleet's vessels."""
        return cast(_HasTrips, self.settings).trips

    @property
    def capacity(self) -> ByReplicate:
        """The number of vessels, on which the fleet's fixed cost is paid."""
        return np.full(1, float(self.trips.count))

    def set_vessel_efforts(
        self, efforts: ByReplicateArea, power_by_area: dict[str, dict[str, ByReplicateArea | None]]
    ) -> None:
        """Set the fleet's effort to what its vessels will do in the coming step.

        `efforts` is a rate, in days of fishing a year. `power_by_area` is the vessels' power for each day of
        that effort, by stock and effort group (see `local_catch_rates.py`), with None for a power of 1.
        """
        self.efforts = efforts
        self.effort_level = efforts.sum(1)
        self.power_by_area = power_by_area
        if self._fixed_cost is not None:  # The fixed cost is booked in the areas where the fleet last fished.
            self.area_shares = safe_divide(efforts, self.effort_level[:, None], self.area_shares)

    def set_effort(self, level: ByReplicate, shares: ByReplicateArea) -> None:
        """Do nothing, because only the vessels set this fleet's effort."""

    def add_planned_closure(self, notice: PlannedClosure) -> None:
        """Do nothing, because vessels do not plan ahead for a closure."""

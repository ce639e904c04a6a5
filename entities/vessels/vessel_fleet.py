"""A fleet whose effort is whatever its vessels do."""

from typing import Protocol, cast

import numpy as np
from attrs import define

from limanda.entities.events.vessels import GroundChosen
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.seasonal_effort import PlannedClosure
from limanda.entities.vessels.settings import Trips
from limanda.sim.batch import Array, safe_divide


class _HasTrips(Protocol):
    """A `Fleet` that has vessels."""

    @property
    def trips(self) -> Trips: ...


@define(eq=False, repr=False)
class VesselFleetState(FleetState):
    """It keeps the books and the restrictions. Nothing steers it, and it makes no plan for the year."""

    def __attrs_post_init__(self) -> None:
        self.efforts = np.zeros((1, len(self.areas)))
        self.power_by_area = {stock: {self.name: None} for stock in self.stocks}
        super().__attrs_post_init__()
        self.restrictions.causes = {} if self.engine.recorder.is_recording(GroundChosen) else None

    @property
    def trips(self) -> Trips:
        return cast(_HasTrips, self.settings).trips

    @property
    def capacity(self) -> Array:
        return np.full(1, float(self.trips.count))

    def set_vessel_efforts(self, efforts: Array, power_by_area: dict[str, dict[str, Array | None]]) -> None:
        self.efforts, self.effort_level, self.power_by_area = efforts, efforts.sum(1), power_by_area
        if self._fixed_cost is not None:  # It is booked where the fleet last fished.
            self.area_shares = safe_divide(efforts, self.effort_level[:, None], self.area_shares)

    def set_effort(self, level: Array, shares: Array) -> None:
        pass

    def add_planned_closure(self, notice: PlannedClosure) -> None:
        pass

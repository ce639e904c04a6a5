"""`Area`, through which a script looks at, closes and opens an area.

An `Area` holds no state. In a run, an area is a position on one axis of the arrays of stocks and fleets, and
these classes hold what there is to know about it (paths are within `entities/`):

- `Areas` (parameters/names.py) has the names, their order, and the zones, which are named sets of areas.
- `Geography` (geography/geography.py) has the map and the ports.
- Each stock's population (populations/population.py) has the fish in each area.
- Each `FleetState` (fishing/fleet_state.py) has a fleet's effort and catch in each area.
- Each fleet's `Restrictions` (fishing/restrictions.py) has the closures in force on that fleet.
- `AreaClosures` (fishing/access.py) knows which areas are closed to which fleets, and logs each change.
- `ScriptClosures` (script_commands/closures.py) knows which script made which closure.
"""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import define

from limanda.entities.checks.unused.search import warn_of_unused_action_keys
from limanda.entities.parameters.names import Areas
from limanda.entities.script_commands.closures import ScriptClosures
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.actions import Close
from limanda.sim.batch import Mask
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False)
class Area:
    """An area or a zone of areas, as a script gets it from `fishery.areas[name]`."""

    name: str
    index: Any
    """The area's position in every array by area. For a zone it is an array of its areas' positions."""
    _context: ReplicateContext
    _closures: ScriptClosures

    @property
    def is_open(self) -> bool:
        """Whether the area is open to every fleet. A zone is open only if all its areas are."""
        return self._context.read(_read_is_open, self.name)

    def close(
        self,
        reason: str = "closed by a script",
        *,
        fleets: Sequence[str] | None = None,
        effort: Literal["moved", "lost"] = "moved",
    ) -> None:
        """Close the area until `open` is called.

        Parameters
        ----------
        reason
            The reason that the log gives.
        fleets
            The names of the fleets to shut out. The default is all.
        effort
            Whether the effort that they would have spent here is "moved" to open areas, or "lost".
        """
        if fleets is not None or effort not in ("moved", "lost"):
            # Making the timeline's action checks both arguments.
            fleets = Close(fleets=fleets, effort=effort).fleets
        simulation = self._context.scheduler.simulation
        if effort == "lost" and simulation.vessel_scheduler.vessels_by_fleet:
            warn_of_unused_action_keys(Close(areas=self.name, fleets=fleets, effort=effort), simulation.model)
        for fleet in simulation.fleets.select(fleets):
            self._closures.impose(fleet.name, (self.name,), reason, moved=effort == "moved")

    def open(self) -> None:
        """End this script's closure of the area or, if it has none, other scripts' closures.

        Closures by quotas and by the timeline stay in force.
        """
        for fleet in self._context.scheduler.simulation.fleets:
            self._closures.lift(fleet, (self.name,))

    def __repr__(self) -> str:
        return f"<area {self.name!r}: {'open' if np.all(self.is_open) else 'closed'}>"


class AreasByName(dict[str, Area]):
    """The dict behind `fishery.areas`. It lists only the areas, but gives a zone too when asked for one."""

    def __init__(self, areas: Areas, context: ReplicateContext, closures: ScriptClosures) -> None:
        super().__init__((name, Area(name, index, context, closures)) for index, name in enumerate(areas))
        self._areas = areas
        self._context = context
        self._closures = closures

    def __missing__(self, name: str) -> Area:
        return Area(name, self._areas.positions(name).copy(), self._context, self._closures)


def _read_is_open(simulation: Simulation, area: str) -> Mask:
    return simulation.area_closures.is_open_to_all(area)

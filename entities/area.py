"""An area as a script sees it."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import define

from limanda.entities.parameters.names import Areas
from limanda.entities.script_commands.closures import ScriptClosures
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.actions import Close
from limanda.sim.batch import Array
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False)
class Area:
    """A place where fish live and fleets fish, as `fishery.areas[name]` gives it. It may be a zone."""

    name: str
    index: Any
    """Its position in every array by area. For a zone it is an array of its areas' positions."""
    _context: ReplicateContext
    _closures: ScriptClosures

    @property
    def is_open(self) -> bool:
        """Whether no fleet is shut out of it."""
        return self._context.read(_read_is_open, self.name)

    def close(
        self,
        reason: str = "closed by a script",
        *,
        fleets: Sequence[str] | None = None,
        effort: Literal["moved", "lost"] = "moved",
    ) -> None:
        """Close it until `open`, to some fleets or to all."""
        if fleets is not None or effort not in ("moved", "lost"):
            fleets = Close(fleets=fleets, effort=effort).fleets
        for fleet in self._context.scheduler.simulation.fleets.select(fleets):
            self._closures.impose(fleet.name, (self.name,), reason, moved=effort == "moved")

    def open(self) -> None:
        """End this script's closure or, if it has none, other scripts'.

        Quotas and the timeline still hold.
        """
        for fleet in self._context.scheduler.simulation.fleets:
            self._closures.lift(fleet, (self.name,))

    def __repr__(self) -> str:
        return f"<area {self.name!r}: {'open' if np.all(self.is_open) else 'closed'}>"


class AreasByName(dict[str, Area]):
    """It lists the areas, and gives a zone too when asked for one."""

    def __init__(self, areas: Areas, context: ReplicateContext, holds: ScriptClosures) -> None:
        super().__init__((name, Area(name, index, context, holds)) for index, name in enumerate(areas))
        self._areas, self._context, self._closures = areas, context, holds

    def __missing__(self, name: str) -> Area:
        return Area(name, self._areas.positions(name).copy(), self._context, self._closures)


def _read_is_open(simulation: Simulation, area: str) -> Array:
    return simulation.area_closures.is_open_to_all(area)

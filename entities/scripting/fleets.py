"""`FleetHandle`, through which a script reads and steers a fleet.

The handle holds no state of the fleet's. It reads the `FleetState` (fishing/fleet_state.py), and submits
commands that are carried out in `limanda.entities.script_commands`.
"""

from collections.abc import Sequence
from itertools import starmap

import numpy as np
from attrs import define, field

from limanda.entities.fishing.gear import CatchCategory
from limanda.entities.parameters.numbers import MAX_MAGNITUDE
from limanda.entities.parameters.rule_answers import check_number
from limanda.entities.script_commands import measures
from limanda.entities.script_commands.closures import BoolOrMask, ScriptClosures
from limanda.entities.script_commands.regulations import set_effort
from limanda.entities.scripting.vessels import Vessel
from limanda.entities.simulation import Simulation
from limanda.sim.batch import Array, ByReplicate, Mask, Number, as_array
from limanda.sim.calendar import Calendar
from limanda.sim.clock import to_date
from limanda.sim.errors import InputError
from limanda.sim.user_code.scripts import ReplicateContext

_SET_EFFORT_WORK = 200
"""What setting an effort counts towards the limit that detects a script's endless loop."""


@define(eq=False, repr=False)
class FleetHandle:
    """A fleet, as a script gets it from `fishery.fleets[name]`."""

    _name: str
    _context: ReplicateContext
    _closures: ScriptClosures
    _calendar: Calendar
    _vessels: list[Vessel] = field(factory=list, init=False)
    """Made on first use, so that a script always gets the same `Vessel` objects."""

    @property
    def name(self) -> str:
        return self._name

    @property
    def effort(self) -> float:
        """The fleet's effort a year, as last decided.

        Setting it replaces the fleet's effort rule with that number. The effort of a fleet with trips cannot
        be set, because its vessels decide their own.
        """
        return self._context.read(_read_effort, self._name)

    @effort.setter
    def effort(self, effort: Number) -> None:
        if self._name in self._context.scheduler.simulation.vessel_scheduler.vessels_by_fleet:
            raise InputError(
                f"the vessels of {self._name} decide their own effort; tie some up, or apply a limit"
            )
        if type(effort) is not float or not 0 <= effort < MAX_MAGNITUDE:
            effort = check_number(effort, self._name, "effort", self._context.size)
        self._context.submit((set_effort, self._name), (effort,), _SET_EFFORT_WORK)

    @property
    def is_fishing(self) -> bool:
        """Whether any area is open to the fleet, and nothing has stopped it."""
        return self._context.read(_read_is_fishing, self._name)

    @property
    def vessels(self) -> list[Vessel]:
        """The fleet's vessels, in the order of their numbers. A fleet without trips has none."""
        if not self._vessels:
            vessels_by_fleet = self._context.scheduler.simulation.vessel_scheduler.vessels_by_fleet
            if fleet_vessels := vessels_by_fleet.get(self._name):
                self._vessels = [
                    Vessel(self._name, number, self._context, self._calendar)
                    for number in range(fleet_vessels.state.vessel_count)
                ]
        return self._vessels.copy()

    def catch_of(
        self,
        stock: str,
        *,
        counts: CatchCategory = "catch",
        areas: str | Sequence[str] | None = None,
        days: float | None = None,
        year: int | None = None,
    ) -> float:
        """Read the fleet's catch of a stock, by default since 1 January.

        Parameters
        ----------
        stock
            The name of the stock.
        counts
            The whole "catch", the "landings", the "discards", or the "dead" catch, which is the landings and
            the discards that die.
        areas
            The areas or zones to count. The default is all.
        days
            Count the last so many days, up to 366.
        year
            Count this calendar year, which may be an earlier one. It does not go with `days`.

        Returns
        -------
        Tonnes.
        """
        keys = {"stock": stock, "counts": counts, "areas": areas, "days": days, "year": year}
        hashable_values = starmap(measures.to_hashable, keys.items())
        return self._context.read(measures.read_catch, self._name, *hashable_values)

    def stop(self, reason: str = "stopped by a script", *, where: Array | None = None) -> None:
        """Stop the fleet's fishing until `resume` is called. The effort of that time is lost.

        Parameters
        ----------
        reason
            The reason that the log gives.
        where
            For a script marked `@on_arrays`, a boolean array that marks the replicates. The default is all.
        """
        self._closures.impose(self._name, None, reason, self._validate_mask(where))

    def resume(self, *, where: Array | None = None) -> None:
        """End this script's stop of the fleet or, if it has none, other scripts' stops.

        Stops by quotas and by the timeline stay in force.

        Parameters
        ----------
        where
            For a script marked `@on_arrays`, a boolean array that marks the replicates. The default is all.
        """
        self._closures.lift(self._name, None, self._validate_mask(where))

    def __repr__(self) -> str:
        state = "fishing" if np.any(self.is_fishing) else "not fishing"
        date = to_date(self._context.now)
        return f"<fleet {self.name!r} on {date}: {state}, effort {np.mean(self.effort):.4g}>"

    def _validate_mask(self, where: Array | None) -> BoolOrMask:
        if where is None:
            return True
        return check_number(where, self._name, "where", self._context.size, high=1) > 0


def _read_effort(simulation: Simulation, fleet: str) -> ByReplicate:
    return simulation.fleets[fleet].effort_level


def _read_is_fishing(simulation: Simulation, fleet: str) -> Mask:
    return as_array(simulation.fleets[fleet].access.allowed.any(1))

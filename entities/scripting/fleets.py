"""A fleet as a script sees it."""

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
from limanda.sim.batch import Array, Number
from limanda.sim.calendar import Calendar
from limanda.sim.clock import to_date
from limanda.sim.errors import InputError
from limanda.sim.user_code.scripts import ReplicateContext


@define(eq=False, repr=False)
class FleetHandle:
    """A fleet, as `fishery.fleets[name]` gives it."""

    _name: str
    _context: ReplicateContext
    _closures: ScriptClosures
    _calendar: Calendar
    _vessels: list[Vessel] = field(factory=list, init=False)

    @property
    def name(self) -> str:
        return self._name

    @property
    def effort(self) -> float:
        """Effort a year, as last decided. Setting it replaces the fleet's effort rule."""
        return self._context.read(_read_effort, self._name)

    @effort.setter
    def effort(self, effort: Number) -> None:
        if self._name in self._context.scheduler.simulation.vessel_scheduler.vessels_by_fleet:
            raise InputError(
                f"the vessels of {self._name} decide their own effort; tie some up, or apply a limit"
            )
        if type(effort) is not float or not 0 <= effort < MAX_MAGNITUDE:
            effort = check_number(effort, self._name, "effort", self._context.size)
        self._context.submit((set_effort, self._name), (effort,), 200)

    @property
    def is_fishing(self) -> bool:
        """Whether any area is open to the fleet, and nothing has stopped it."""
        return self._context.read(_read_is_fishing, self._name)

    @property
    def vessels(self) -> list[Vessel]:
        """In the order of their numbers. A fleet without trips has none."""
        if not self._vessels and (
            fleet_vessels := self._context.scheduler.simulation.vessel_scheduler.vessels_by_fleet.get(
                self._name
            )
        ):
            self._vessels = [
                Vessel(self._name, it, self._context, self._calendar)
                for it in range(fleet_vessels.state.vessel_count)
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
        """Tonnes since 1 January, in the last `days`, or in a `year`, from some `areas` or all.

        It `counts` the "catch", the "landings", the "discards", or the "dead" catch.
        """
        keys = {"stock": stock, "counts": counts, "areas": areas, "days": days, "year": year}
        return self._context.read(
            measures.read_catch, self._name, *starmap(measures.to_hashable, keys.items())
        )

    def stop(self, reason: str = "stopped by a script", *, where: Array | None = None) -> None:
        """Stop fishing until `resume`. The effort is lost. On arrays, `where` marks the replicates."""
        self._closures.impose(self._name, None, reason, self._validate_mask(where))

    def resume(self, *, where: Array | None = None) -> None:
        """End this script's stop or, if it has none, other scripts'. Quotas and the timeline still hold."""
        self._closures.lift(self._name, None, self._validate_mask(where))

    def __repr__(self) -> str:
        state, date = "fishing" if np.any(self.is_fishing) else "not fishing", to_date(self._context.now)
        return f"<fleet {self.name!r} on {date}: {state}, effort {np.mean(self.effort):.4g}>"

    def _validate_mask(self, where: Array | None) -> BoolOrMask:
        if where is None:
            return True
        return check_number(where, self._name, "where", self._context.size, high=1) > 0


def _read_effort(simulation: Simulation, fleet: str) -> Array:
    return simulation.fleets[fleet].effort_level


def _read_is_fishing(simulation: Simulation, fleet: str) -> Array:
    return np.asarray(simulation.fleets[fleet].access.allowed.any(1))

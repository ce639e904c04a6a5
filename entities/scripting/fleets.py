"""A fleet as a script sees it."""

from collections.abc import Callable

import numpy as np
from attrs import define

from limanda.entities.fishing.access import Hold
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import counted
from limanda.entities.parameters.keys import join
from limanda.entities.parameters.numbers import Draws
from limanda.entities.parameters.rules import checked
from limanda.entities.scripting.holds import impose, lift
from limanda.entities.timeline.timeline import Timeline
from limanda.sim.batch import EVERY, Array, Batch, Number
from limanda.sim.errors import InputError, unknown


@define(eq=False, repr=False)
class FleetHandle:
    """A fleet, as `fishery.fleets[name]` gives it."""

    _fleet: ActiveFleet
    _timeline: Timeline
    _set: Callable[[str, object], None]

    @property
    def name(self) -> str:
        return self._fleet.name

    @property
    def effort(self) -> float:
        """Effort a year, as last decided. Setting it replaces the fleet's effort rule."""
        return self._batch.number(self._fleet.level)

    @effort.setter
    def effort(self, effort: Number) -> None:
        fleet, level = (
            self._fleet,
            checked(effort, f"a script for {self.name}", "effort", (self._batch.size,)),
        )
        self._set(join("fleets", self.name, "effort"), level.view(Draws) if len(level) > 1 else level.item())
        fleet.steer(np.minimum(level, fleet.most_effort()[0]), fleet.shares)

    @property
    def is_fishing(self) -> bool:
        """Whether any area is open to the fleet, and nothing has stopped it."""
        return self._batch.flag(np.asarray(self._fleet.access.allowed.any(1)))

    def catch_of(self, stock: str) -> float:
        """Tonnes landed and discarded since 1 January."""
        if stock not in self._fleet.stocks:
            raise InputError(unknown("stock", stock, self._fleet.stocks))
        return self._batch.number(counted(self._fleet.books.since(0, stock), "catch").sum(1))

    def stop(self, reason: str = "stopped by a script", *, where: Array | None = None) -> None:
        """Stop fishing until `resume`. The effort is lost. On arrays, `where` marks the replicates."""
        impose(self._timeline, self._fleet, Hold(reason, where=self._mask(where)))

    def resume(self, *, where: Array | None = None) -> None:
        """End this script's stop or, if it has none, other scripts'. Quotas and the timeline still hold."""
        lift(self._timeline, self._fleet, None, self._mask(where))

    def __repr__(self) -> str:
        state = "fishing" if np.any(self.is_fishing) else "not fishing"
        return (
            f"<fleet {self.name!r} on {self._fleet.engine.date}: {state}, effort {np.mean(self.effort):.4g}>"
        )

    @property
    def _batch(self) -> Batch:
        return self._fleet.engine.batch

    def _mask(self, where: Array | None) -> Array:
        if where is None:
            return EVERY
        return checked(where, f"a script for {self.name}", "where", (self._batch.size,), high=1) > 0

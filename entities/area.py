"""An area while a run is under way."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from attrs import define

from limanda.entities.fishing.restrictions import Hold
from limanda.entities.timeline.actions import Close
from limanda.sim.batch import Array

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery


@define(eq=False, repr=False)
class Area:
    """A place where fish live and fleets fish, as `fishery.areas[name]` gives it to a script."""

    name: str
    index: int
    """Its position in every array by area."""
    _fishery: ActiveFishery

    @property
    def is_open(self) -> bool | Array:
        """Whether no fleet is shut out of it."""
        batch = self._fishery.engine.batch
        closed = np.zeros(batch.size, bool)
        for fleet in self._fishery.fleets.values():
            closed = closed | fleet.restrictions.closed[:, self.index]
        return ~closed if batch.size > 1 else not closed[0]

    def close(
        self,
        reason: str = "closed by a script",
        *,
        fleets: Sequence[str] | None = None,
        effort: Literal["moved", "lost"] = "moved",
    ) -> None:
        """Close it until `open`, to some fleets or to all."""
        closure = Close(areas=(self.name,), fleets=fleets, effort=effort)
        for fleet in self._fishery.fleets_on(None, closure.fleets):
            fleet.hold_for_script(Hold(reason, closure.areas, moved=closure.moved))

    def open(self) -> None:
        """End this script's closure or, if it has none, other scripts'.

        Quotas and the timeline still hold.
        """
        for fleet in self._fishery.fleets.values():
            fleet.lift_for_script((self.name,))

    def __repr__(self) -> str:
        return f"<area {self.name!r}: {'open' if np.all(self.is_open) else 'closed'}>"

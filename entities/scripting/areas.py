"""An area as a script sees it."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from attrs import define

from limanda.entities.fishing.access import Hold
from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.fishing.grounds import Grounds
from limanda.entities.scripting.holds import impose, lift
from limanda.entities.timeline.actions import Close
from limanda.entities.timeline.timeline import Timeline


@define(eq=False, repr=False)
class Area:
    """A place where fish live and fleets fish, as `fishery.areas[name]` gives it."""

    name: str
    index: int
    """Its position in every array by area."""
    _grounds: Grounds
    _fleets: Fleets
    _timeline: Timeline

    @property
    def is_open(self) -> bool:
        """Whether no fleet is shut out of it."""
        return self._grounds.engine.batch.flag(self._grounds.open_to_all(self.name))

    def close(
        self,
        reason: str = "closed by a script",
        *,
        fleets: Sequence[str] | None = None,
        effort: Literal["moved", "lost"] = "moved",
    ) -> None:
        """Close it until `open`, to some fleets or to all."""
        closure = Close(areas=(self.name,), fleets=fleets, effort=effort)
        for fleet in self._fleets.named(closure.fleets):
            impose(self._timeline, fleet, Hold(reason, closure.areas, moved=closure.moved))

    def open(self) -> None:
        """End this script's closure or, if it has none, other scripts'.

        Quotas and the timeline still hold.
        """
        for fleet in self._fleets.values():
            lift(self._timeline, fleet, (self.name,))

    def __repr__(self) -> str:
        return f"<area {self.name!r}: {'open' if np.all(self.is_open) else 'closed'}>"

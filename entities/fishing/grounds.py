"""The areas while a run is under way."""

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import AreaClosed, AreaOpened
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import EVERY, Array
from limanda.sim.engine import Engine
from limanda.sim.reactions import reacts_to


@define(eq=False)
class Grounds:
    """Knows which areas are closed to which fleets, and logs each closing and opening."""

    engine: Engine
    areas: Areas
    _closed: dict[str, Array] = field(factory=dict, init=False)
    """By fleet, over (replicate, area)."""

    def open_to_all(self, area: str) -> Array:
        is_open, position = EVERY, self.areas.position(area)
        for closed in self._closed.values():
            is_open = is_open & ~closed[:, position]
        return is_open

    @reacts_to(AccessChanged)
    def _close_and_open(self, change: AccessChanged) -> None:
        fleet, before, after = change.entity, change.before.closed, change.after.closed
        self._closed[fleet] = after
        shut, opened = after > before, before > after
        if hold := change.imposed:
            shut = hold.cover(self.areas) & bool(hold.areas)
        for position in np.flatnonzero((shut | opened).any(0)).tolist():
            area, post = self.areas[position], self.engine.post
            if (where := shut[:, position]).any():
                post(AreaClosed(entity=area, fleet=fleet, reason=change.reason), where=where.copy())
            if (where := opened[:, position]).any():
                post(AreaOpened(entity=area, fleet=fleet), where=where.copy())

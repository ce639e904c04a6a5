"""The areas while a run is under way."""

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import AreaClosed, AreaOpened
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.engine import Engine
from limanda.sim.reactions import reacts_to


@define(eq=False)
class AreaClosures:
    """Knows which areas are closed to which fleets, and logs each closing and opening."""

    engine: Engine
    areas: Areas
    _closed: dict[str, Array] = field(factory=dict, init=False)
    """By fleet, over (replicate, area)."""
    _closed_zones: dict[str, dict[str, None]] = field(factory=dict, init=False)
    """By fleet, the zones of a grid that have been closed by name."""

    def open_to_all(self, place: str) -> Array:
        is_open, positions = ALL_REPLICATES, self.areas.positions(place)
        for closed in self._closed.values():
            is_open = is_open & ~closed[:, positions].any(1)
        return is_open

    @reacts_to(AccessChanged)
    def _close_and_open(self, change: AccessChanged) -> None:
        fleet, before, after = change.entity, change.before.closed, change.after.closed
        self._closed[fleet] = after
        shut, opened = after > before, before > after
        if hold := change.imposed:
            shut = hold.cover(self.areas) & bool(hold.areas)
        if self.areas.km2 is not None:
            shut, opened = self._log_zones(change, shut, opened)
        for position in np.flatnonzero((shut | opened).any(0)).tolist():
            area = self.areas[position]
            if (where := shut[:, position]).any():
                self._log_closure(change, area, where.copy())
            if (where := opened[:, position]).any():
                self.engine.post(AreaOpened(entity=area, fleet=fleet), where=where.copy())

    def _log_zones(self, change: AccessChanged, shut: Array, opened: Array) -> tuple[Array, Array]:
        """On a grid one event stands for a whole zone. Gives the cells that are left to log."""
        named = [each for each in (change.imposed and change.imposed.areas) or () if each in self.areas.zones]
        known = self._closed_zones.setdefault(change.entity, {})
        known |= dict.fromkeys(named)
        for zone in named:
            cells = self.areas.mask([zone])
            self._log_closure(change, zone, np.asarray(shut[:, cells].any(1)))
        shut = shut > self.areas.mask(named)
        for zone in (
            sorted(known, key=lambda each: (-len(self.areas.zones[each]), each)) if opened.any() else ()
        ):
            cells = self.areas.mask([zone])
            where = np.asarray(change.before.closed[:, cells].all(1) & opened[:, cells].any(1))
            self.engine.post(AreaOpened(entity=zone, fleet=change.entity), where=where)
            opened = opened > (where[:, None] & cells)
        return shut, opened

    def _log_closure(self, change: AccessChanged, place: str, where: Array) -> None:
        assert change.imposed, "only a new hold closes an area"
        event = AreaClosed(entity=place, fleet=change.entity, reason=change.imposed.reason)
        change.logged.append((place, self.engine.post(event, where=where), where))

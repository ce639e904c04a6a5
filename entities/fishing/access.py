"""Where a fleet may fish, under all the closures and stops that are in force on it.

A `Closure` is one reason to keep a fleet out. The fleet's `Restrictions` combine its closures into an
`Access`, and send `AccessChanged` whenever one begins or ends. `AreaClosures` listens to that signal for all
fleets, and logs the areas that close and open.

See `limanda.sim.batch` for masks.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import ClassVar, Self

import numpy as np
from attrs import define, field, frozen

from limanda.entities.events.fleets import AreaClosed, AreaOpened
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    AreaMask,
    Array,
    ByReplicateArea,
    Mask,
    as_array,
    safe_divide,
)
from limanda.sim.copying import CACHE
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import Signal, reacts_to


@define(eq=False)
class Closure:
    """A restriction that keeps one fleet out of some areas, or stops it altogether."""

    reason: str | Array
    """The reason that the log gives, which may be by replicate."""
    areas: Sequence[str] | None = None
    """The closed areas or zones. None stops the whole fleet."""
    mask: Mask = ALL_REPLICATES
    moves_effort: bool = True
    """Whether the effort of the closed areas moves to open ones. If not, that effort is lost."""
    discarded_stock: str | None = None
    """A stock that the fleet discards in place of stopping. Under a ban on those discards, it does stop."""
    is_on_timeline: bool = False
    """Whether the timeline fixes its dates, so that `SeasonalEffort` allows for a closed season it makes."""
    _cached_area_mask: AreaMask | None = field(default=None, init=False, metadata=CACHE)

    def area_mask(self, areas: Areas) -> AreaMask:
        """Mark the replicates and areas that the closure covers."""
        if self._cached_area_mask is None:
            self._cached_area_mask = self.mask[:, None] & areas.mask(self.areas)
        return self._cached_area_mask

    def stop_mask(self, discard_bans: Mapping[str, Mask]) -> Mask:
        """Mark the replicates in which the closure stops fishing. In its others, the fleet discards."""
        if self.discarded_stock is None:
            return self.mask
        return self.mask & discard_bans.get(self.discarded_stock, NO_REPLICATES)


@frozen(eq=False)
class Access:
    """Where one fleet may fish and what it must discard, under all its closures and bans together.

    `available`, `planned` and `allowed` are each a part of the one before. For example, an area whose closure
    moves effort is in none of them. An area whose closure loses effort is available and planned, but not
    allowed.
    """

    is_running: Mask
    """The replicates in which nothing has stopped the fleet as a whole."""
    closed: AreaMask
    """The areas that are closed to the fleet. A stop of the whole fleet does not show here."""
    available: AreaMask
    """The areas among which the fleet shares out its effort."""
    planned: AreaMask
    """The areas where effort is now spent or lost. There are none during a stop or a closed season."""
    allowed: AreaMask
    """The areas where effort is now really spent."""
    discarding: Mapping[str, AreaMask]
    """The areas where the fleet discards all its catch of a stock, by stock."""
    discard_bans: Mapping[str, Mask]
    """The replicates in which a stock may not be discarded, by stock."""
    loses_effort: bool
    """Whether effort is planned for a closed area in any replicate."""

    @property
    def closed_or_stopped(self) -> AreaMask:
        return as_array(self.closed | ~self.is_running[:, None])

    @property
    def can_fish(self) -> Mask:
        """The replicates in which the fleet may fish in at least one of the areas that it can reach."""
        return as_array(self.allowed.any(1))

    @property
    def equal_shares(self) -> ByReplicateArea:
        """Equal shares of effort for the available areas, or for all areas if none is available."""
        return safe_divide(self.available, self.available.sum(1, keepdims=True), 1 / self.available.shape[1])

    @classmethod
    def from_closures(
        cls,
        closures: Iterable[Closure],
        discard_bans: Mapping[str, Mask],
        areas: Areas,
        home_areas: Sequence[str] | None,
    ) -> Self:
        """Combine a fleet's closures. `home_areas` are the areas that it can reach, or None for all."""
        reachable = areas.mask(home_areas)[None]
        is_running = ALL_REPLICATES
        in_closed_season = NO_REPLICATES
        discarding: dict[str, AreaMask] = {}
        nowhere = np.zeros(reachable.shape, bool)
        # The timeline's closures of a part of the home areas are kept apart: together they may cover all.
        timeline_closed = timeline_avoided = nowhere
        moving_effort: list[AreaMask] = []
        not_moving_effort: list[AreaMask] = []
        for closure in closures:
            stops = closure.mask
            covered = closure.area_mask(areas)
            if stock := closure.discarded_stock:
                stops = closure.stop_mask(discard_bans)
                if (closure.mask & ~stops).any():
                    discarding[stock] = (covered & ~stops[:, None]) | discarding.get(stock, False)
                    covered = covered & stops[:, None]
            if closure.areas is None:
                is_running = is_running & ~stops
            elif not closure.is_on_timeline:
                if closure.moves_effort:
                    moving_effort.append(covered)
                else:
                    not_moving_effort.append(covered)
            elif (reachable & ~areas.mask(closure.areas)).any():
                timeline_closed = timeline_closed | covered
                timeline_avoided = timeline_avoided | (covered & closure.moves_effort)
            else:
                in_closed_season = in_closed_season | stops
                not_moving_effort.append(covered)

        avoided = reduce(or_, moving_effort, nowhere)
        closed = reduce(or_, not_moving_effort, avoided)
        if timeline_closed is not nowhere:
            # In a closed season there is nowhere to move to, so the fleet keeps its plans.
            all_closed = ~as_array((reachable & ~timeline_closed).any(1))
            closed = closed | timeline_closed
            in_closed_season = in_closed_season | all_closed
            avoided = avoided | (timeline_avoided & ~all_closed[:, None])
        available = planned = reachable & ~avoided
        if is_running is not ALL_REPLICATES or in_closed_season.any():
            planned = available & (is_running & ~in_closed_season)[:, None]
        return cls(
            is_running=is_running,
            closed=closed,
            available=available,
            planned=planned,
            allowed=planned & ~closed,
            discarding=discarding,
            discard_bans=discard_bans,
            loses_effort=bool((planned & closed).any()),
        )


@define(eq=False)
class AccessChanged(Signal):
    """A closure, stop or discard ban has begun or ended for the fleet named by `entity`."""

    entity: str
    before: Access
    after: Access
    new_closure: Closure | None
    """The closure that has just begun, if any. It is logged even where another closure held already."""
    logged_events: list[tuple[str | None, Cause, Mask]] = field(factory=list, init=False)
    """The events that logged the new closure, which the entities that react to this signal add.

    Each is the area or zone (None for a stop of the whole fleet), the event, and its replicates.
    """

    @property
    def catch_affected(self) -> Mask:
        """The replicates in which the change bears on the fleet's catch."""
        before, after = self.before, self.after
        affected = (before.is_running != after.is_running) | (before.closed != after.closed).any(1)
        affected = affected | (before.planned != after.planned).any(1)
        for stock in {*before.discarding, *after.discarding}:
            was_discarding = before.discarding.get(stock, False)
            is_discarding = after.discarding.get(stock, False)
            affected = affected | np.any(was_discarding != is_discarding, axis=1)
        return as_array(affected)

    @property
    def available_areas_changed(self) -> Mask:
        """The replicates in which the fleet now has other areas to choose from."""
        return as_array((self.before.available != self.after.available).any(1))


@define(eq=False)
class AreaClosures:
    """Keeps track of which areas are closed to which fleets, and logs each closing and opening."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.AREA_CLOSURES

    engine: Engine
    areas: Areas
    _closed: dict[str, AreaMask] = field(factory=dict, init=False)
    """The areas that are closed to each fleet."""
    _closed_zones: dict[str, dict[str, None]] = field(factory=dict, init=False)
    """The zones of a grid that have ever been closed by name to each fleet. The inner dict is a set."""

    def is_open_to_all(self, place: str) -> Mask:
        """Mark the replicates in which no part of an area or zone is closed to any fleet."""
        positions = self.areas.positions(place)
        is_open = ALL_REPLICATES
        for closed in self._closed.values():
            is_open = is_open & ~closed[:, positions].any(1)
        return is_open

    @reacts_to(AccessChanged)
    def _log_changes(self, change: AccessChanged) -> None:
        """Log `AreaClosed` for each area of a new closure, and `AreaOpened` for each that is open again."""
        fleet = change.entity
        before, after = change.before.closed, change.after.closed
        self._closed[fleet] = after
        closing, opening = after & ~before, before & ~after
        if closure := change.new_closure:
            names_areas = bool(closure.areas)  # A stop of the whole fleet is logged by the fleet instead.
            closing = closure.area_mask(self.areas) & names_areas
        is_grid = self.areas.km2 is not None
        if is_grid:
            closing, opening = self._log_zones(change, closing, opening)
        for position in np.flatnonzero((closing | opening).any(0)).tolist():
            area = self.areas[position]
            if (mask := closing[:, position]).any():
                self._log_closure(change, area, mask.copy())
            if (mask := opening[:, position]).any():
                self.engine.post(AreaOpened(entity=area, fleet=fleet), mask=mask.copy())

    def _log_zones(
        self, change: AccessChanged, closing: AreaMask, opening: AreaMask
    ) -> tuple[AreaMask, AreaMask]:
        """Log one event for each whole zone of a grid that closes or opens.

        Returns the grid cells of `closing` and `opening` that are still to be logged one by one.
        """
        closed_places = change.new_closure.areas if change.new_closure else None
        new_zones = [place for place in closed_places or () if place in self.areas.zones]
        known_zones = self._closed_zones.setdefault(change.entity, {})
        known_zones |= dict.fromkeys(new_zones)
        for zone in new_zones:
            cells = self.areas.mask([zone])
            self._log_closure(change, zone, as_array(closing[:, cells].any(1)))
        closing = closing & ~self.areas.mask(new_zones)
        if opening.any():
            largest_first = sorted(known_zones, key=lambda zone: (-len(self.areas.zones[zone]), zone))
            for zone in largest_first:
                cells = self.areas.mask([zone])
                mask = as_array(change.before.closed[:, cells].all(1) & opening[:, cells].any(1))
                self.engine.post(AreaOpened(entity=zone, fleet=change.entity), mask=mask)
                opening = opening & ~(mask[:, None] & cells)
        return closing, opening

    def _log_closure(self, change: AccessChanged, place: str, mask: Mask) -> None:
        assert change.new_closure, "only a new closure closes an area"
        event = AreaClosed(entity=place, fleet=change.entity, reason=change.new_closure.reason)
        cause = self.engine.post(event, mask=mask)
        change.logged_events.append((place, cause, mask))

"""Where a fleet may fish."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import ClassVar, Self

import numpy as np
from attrs import define, field, frozen

from limanda.entities.events.fleets import AreaClosed, AreaOpened
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, safe_divide
from limanda.sim.copying import CACHE
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import Cause
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import Signal, reacts_to


@define(eq=False)
class Closure:
    """Keeps a fleet out of some `areas`, or of all, in the replicates marked by `mask`.

    Effort is `moved` to other areas, or else lost. With `discard`, the fleet fishes on and discards that
    stock, unless discarding it is banned.
    """

    reason: str | Array
    areas: Sequence[str] | None = None
    mask: Mask = ALL_REPLICATES
    moves_effort: bool = True
    discarded_stock: str | None = None
    is_on_timeline: bool = False
    """Whether it is on the timeline, so that the fleet's profile allows for a closed season that it makes."""
    _cached_area_mask: Array | None = field(default=None, init=False, metadata=CACHE)

    def area_mask(self, areas: Areas) -> Array:
        """Where it holds, over (replicate, area)."""
        if self._cached_area_mask is None:
            self._cached_area_mask = self.mask[:, None] & areas.mask(self.areas)
        return self._cached_area_mask

    def stop_mask(self, banned: Mapping[str, Array]) -> Array:
        """The replicates in which it stops the fishing. In its others the fleet discards."""
        return (
            self.mask
            if self.discarded_stock is None
            else self.mask & banned.get(self.discarded_stock, ~ALL_REPLICATES)
        )


@frozen(eq=False)
class Access:
    """What all the holds on a fleet come to. Masks are over (replicate, area)."""

    is_running: Array
    """By replicate: nothing has stopped the fleet as a whole."""
    closed: Array
    available: Array
    """Where the fleet plans to fish. Effort that is planned for a closed area is lost."""
    planned: Array
    """Where it spends the effort that it plans, or loses it."""
    allowed: Array
    discarding: Mapping[str, Array]
    """Where all that is caught of a stock goes back."""
    discard_bans: Mapping[str, Array]
    """The replicates in which a stock may not be discarded."""
    loses_effort: bool

    @property
    def closed_or_stopped(self) -> Array:
        return np.asarray(self.closed | ~self.is_running[:, None])

    @property
    def equal_shares(self) -> Array:
        """Equal shares of the open areas."""
        return safe_divide(self.available, self.available.sum(1, keepdims=True), 1 / self.available.shape[1])

    @classmethod
    def from_closures(
        cls, holds: Iterable[Closure], banned: Mapping[str, Array], areas: Areas, home: Sequence[str] | None
    ) -> Self:
        """`home` names the areas that the fleet can reach."""
        running, paused, reach = ALL_REPLICATES, ~ALL_REPLICATES, areas.mask(home)[None]
        discarding: dict[str, Array] = {}
        foreseen = avoided = nowhere = np.zeros(reach.shape, bool)
        displacing, others = list[Array](), list[Array]()
        for hold in holds:
            mask, cover = hold.mask, hold.area_mask(areas)
            if hold.discarded_stock and (hold.mask > (mask := hold.stop_mask(banned))).any():
                discarding[hold.discarded_stock] = (cover > mask[:, None]) | discarding.get(
                    hold.discarded_stock, False
                )
                cover = cover & mask[:, None]
            if hold.areas is None:
                running = running > mask
            elif not hold.is_on_timeline:
                (displacing if hold.moves_effort else others).append(cover)
            elif (reach > areas.mask(hold.areas)).any():
                foreseen, avoided = foreseen | cover, avoided | (cover & hold.moves_effort)
            else:
                paused, others = paused | mask, [*others, cover]
        away = reduce(or_, displacing, nowhere)
        closed = reduce(or_, others, away)
        if foreseen is not nowhere:
            # In a closed season there is nowhere to move to, so the fleet keeps its plans.
            shut = ~np.asarray((reach > foreseen).any(1))
            closed, paused, away = closed | foreseen, paused | shut, away | (avoided > shut[:, None])
        is_open = planned = reach > away
        if running is not ALL_REPLICATES or paused.any():
            planned = is_open & (running > paused)[:, None]
        loses_effort = bool((planned & closed).any())
        return cls(running, closed, is_open, planned, planned > closed, discarding, banned, loses_effort)


@define(eq=False)
class AccessChanged(Signal):
    """A closure, quota or stop began or ended for a fleet."""

    entity: str
    before: Access
    after: Access
    new_closure: Closure | None
    """One that has just come to stop some fishing. It is logged even where another held already."""
    logged_events: list[tuple[str | None, Cause, Array]] = field(factory=list, init=False)
    """The events that tell of that, each with its place or None for the whole fleet, and its replicates."""

    @property
    def catch_affected(self) -> Array:
        """The replicates in which the fleet's catch is affected."""
        before, after = self.before, self.after
        altered = (before.is_running != after.is_running) | (before.closed != after.closed).any(1)
        altered = altered | (before.planned != after.planned).any(1)
        for stock in {*before.discarding, *after.discarding}:
            was, now = (each.discarding.get(stock, False) for each in (before, after))
            altered = altered | np.any(was != now, axis=1)
        return np.asarray(altered)

    @property
    def available_areas_changed(self) -> Array:
        """The replicates in which the fleet has other areas to choose from."""
        return np.asarray((self.before.available != self.after.available).any(1))


@define(eq=False)
class AreaClosures:
    """Knows which areas are closed to which fleets, and logs each closing and opening."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.AREA_CLOSURES

    engine: Engine
    areas: Areas
    _closed: dict[str, Array] = field(factory=dict, init=False)
    """By fleet, over (replicate, area)."""
    _closed_zones: dict[str, dict[str, None]] = field(factory=dict, init=False)
    """By fleet, the zones of a grid that have been closed by name."""

    def is_open_to_all(self, place: str) -> Array:
        is_open, positions = ALL_REPLICATES, self.areas.positions(place)
        for closed in self._closed.values():
            is_open = is_open & ~closed[:, positions].any(1)
        return is_open

    @reacts_to(AccessChanged)
    def _log_changes(self, change: AccessChanged) -> None:
        fleet, before, after = change.entity, change.before.closed, change.after.closed
        self._closed[fleet] = after
        shut, opened = after > before, before > after
        if hold := change.new_closure:
            shut = hold.area_mask(self.areas) & bool(hold.areas)
        if self.areas.km2 is not None:
            shut, opened = self._log_zones(change, shut, opened)
        for position in np.flatnonzero((shut | opened).any(0)).tolist():
            area = self.areas[position]
            if (mask := shut[:, position]).any():
                self._log_closure(change, area, mask.copy())
            if (mask := opened[:, position]).any():
                self.engine.post(AreaOpened(entity=area, fleet=fleet), mask=mask.copy())

    def _log_zones(self, change: AccessChanged, shut: Array, opened: Array) -> tuple[Array, Array]:
        """On a grid one event stands for a whole zone. Gives the cells that are left to log."""
        named = [
            each
            for each in (change.new_closure and change.new_closure.areas) or ()
            if each in self.areas.zones
        ]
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
            mask = np.asarray(change.before.closed[:, cells].all(1) & opened[:, cells].any(1))
            self.engine.post(AreaOpened(entity=zone, fleet=change.entity), mask=mask)
            opened = opened > (mask[:, None] & cells)
        return shut, opened

    def _log_closure(self, change: AccessChanged, place: str, mask: Mask) -> None:
        assert change.new_closure, "only a new hold closes an area"
        event = AreaClosed(entity=place, fleet=change.entity, reason=change.new_closure.reason)
        change.logged_events.append((place, self.engine.post(event, mask=mask), mask))

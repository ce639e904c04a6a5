"""What a fleet may not do at present."""

from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from attrs import define, evolve, field

from limanda.entities.events.fleets import DiscardingBegan, LimitImposed, RestrictionLifted
from limanda.entities.fishing.access import Access, AccessChanged, Closure
from limanda.entities.parameters.fishing_year import FishingYear
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import NumberOrTable
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, as_column, take_by_row_and_area
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.reactions import Signal


class Listing(NamedTuple):
    """A restriction, with the event that began it in each of the replicates where it holds."""

    reason: str | Array
    cause: Cause
    mask: Mask


@define(eq=False)
class RestrictionLog:
    """A fleet resumes only when its last stop ends, so that cannot say which stop ended when."""

    fleet: str
    engine: Engine
    areas: Areas
    _listings: dict[Hashable, dict[tuple[str, str], Listing]] = field(factory=dict, init=False)
    """Under a restriction's key, by what it is and by its place, if it has one."""

    def enter(self, key: Hashable, what: str, place: str | None, new: Listing) -> None:
        if not (self.engine.is_event_needed(RestrictionLifted) and new.mask.any()):
            return
        listings = self._listings.setdefault(key, {})
        if old := listings.get((what, place or "")):
            is_same = isinstance(new.reason, str) and isinstance(old.reason, str) and new.reason == old.reason
            reason = new.reason if is_same else np.where(new.mask, new.reason, old.reason)
            new = Listing(reason, np.where(new.mask, new.cause, old.cause), new.mask | old.mask)
        listings[what, place or ""] = new

    def strike(self, key: Hashable, mask: Mask, access: Access, only: str | None = None) -> None:
        """End what is under a key in some replicates, or `only` one kind of it. `access` is what is left."""
        listings = self._listings.get(key, {})
        for what, place in sorted(each for each in listings if only in (None, each[0])):
            listing = listings.pop((what, place))
            if (left := listing.mask > mask).any():
                listings[what, place] = listing._replace(mask=left)
            event = RestrictionLifted(
                entity=self.fleet,
                restriction=what,
                area=place or None,
                reason=listing.reason,
                overlapped=self._is_shut(what, place, access),
            )
            self.engine.post(event, listing.cause, listing.mask & mask)
        if not listings:
            self._listings.pop(key, None)

    def follow(self, key: Hashable, limit: LimitImposed, mask: Mask, access: Access) -> None:
        """Log a limit in the replicates where it has come to hold, and its end where it has ceased to."""
        listing = self._listings.get(key, {}).get((limit.restriction, ""))
        held = listing.mask if listing else ~ALL_REPLICATES
        self.strike(key, held > mask, access)
        if (news := mask > held).any():
            cause = self.engine.post(limit, mask=news)
            self.enter(
                key, limit.restriction, None, Listing(limit.reason, cause, self.engine.restrict_to_mask(news))
            )

    def _is_shut(self, what: str, place: str, access: Access) -> Array | bool:
        if place:
            return np.asarray(access.closed[:, self.areas.positions(place)].all(1))
        return what == "stop" and ~access.is_running


@define(eq=False)
class CapChanged(Signal):
    """A cap on a fleet's effort, or a limit on its vessels, began or ended."""

    entity: str


class GearChanged(Signal):
    """What a unit of a fleet's effort does in the rest of the year has changed."""


class EffortMoved(Signal):
    """Vessels have taken up other work for the coming hours."""


class Cap(NamedTuple):
    effort: NumberOrTable | Array
    year: FishingYear
    mask: Mask = ALL_REPLICATES


class TripLimit(NamedTuple):
    """On each vessel's landings of a stock. At the limit it goes home, unless it `discards` the rest."""

    stock: str
    tonnes: NumberOrTable
    discards: bool
    mask: Mask = ALL_REPLICATES


class DaysLimit(NamedTuple):
    """On each vessel's days at sea in a fishing year."""

    days: NumberOrTable
    year: FishingYear
    mask: Mask = ALL_REPLICATES


class _Ranked(NamedTuple):
    """Of the limits with one scope, the one of the highest rank holds. It is 0 where a limit has ended."""

    limit: TripLimit | DaysLimit
    scope: Hashable
    rank: Array
    reason: str | Array


class Ban(NamedTuple):
    """On discarding a stock."""

    stock: str
    mask: Mask


@define(eq=False)
class Restrictions:
    """Each has its own key, so overlapping ones end separately.

    They begin and end only in the replicates that the engine is acting for.
    """

    fleet: str
    engine: Engine
    areas: Areas
    _home: Sequence[str] | None

    holds: dict[Hashable, Closure] = field(factory=dict, init=False)
    _bans: dict[Hashable, Ban] = field(factory=dict, init=False)
    caps: dict[Hashable, Cap] = field(factory=dict, init=False)
    limits: dict[Hashable, TripLimit | DaysLimit] = field(factory=dict, init=False)
    """On each vessel, with where they hold."""
    _ranked: dict[Hashable, _Ranked] = field(factory=dict, init=False)
    access: Access = field(init=False)
    causes: dict[Hashable, Array] | None = field(default=None, init=False)
    """If anyone will ask: the event of each hold, over (replicate, area)."""
    _register: RestrictionLog = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._register = RestrictionLog(self.fleet, self.engine, self.areas)
        self.confine_to(self._home)

    def confine_to(self, home: Sequence[str] | None) -> None:
        """Say which areas the fleet can reach."""
        self._home, banned = home, dict[str, Array]()
        for stock, mask in self._bans.values():
            banned[stock] = mask | banned.get(stock, False)
        self.access = Access.from_closures(self.holds.values(), banned, self.areas, home)

    def hold(self, key: Hashable, hold: Closure) -> None:
        """It is logged where there was none under its key."""
        acting, held = self.engine.mask, self.holds[key].mask if key in self.holds else ~ALL_REPLICATES
        fresh = evolve(hold, mask=acting & (hold.mask > held))
        self.holds[key] = (
            hold if acting is ALL_REPLICATES else evolve(hold, mask=np.where(acting, hold.mask, held))
        )
        if not self.holds[key].mask.any():
            del self.holds[key]
        if hold.discarded_stock:
            stops = fresh.stop_mask(self.access.discard_bans)
            self._begin_discarding(key, hold, fresh.mask > stops)
            fresh = evolve(fresh, mask=stops)
        self._impose(key, fresh)
        if (ended := acting & (held > hold.mask)).any():
            self._register.strike(key, ended, self.access)

    def cause_of_closure(self, rows: Array, areas: Array) -> Array:
        """The latest of the events that keep the fleet out of some areas of some replicates."""
        found = np.full(len(rows), NO_CAUSE)
        for key, causes in (self.causes or {}).items():
            if hold := self.holds.get(key):
                holding = np.where(hold.area_mask(self.areas), causes, NO_CAUSE)
                found = np.maximum(found, take_by_row_and_area(holding, rows, areas))
        return found

    def lift(self, key: Hashable) -> None:
        if (hold := self.holds.get(key)) and (hold.mask & self.engine.mask).any():
            del self.holds[key]
            if (left := hold.mask & ~self.engine.mask).any():
                self.holds[key] = evolve(hold, mask=left)
            elif self.causes:
                self.causes.pop(key, None)
            self._enforce()
            self._register.strike(key, self.engine.mask, self.access)

    def ban(self, key: Hashable, stock: str, reason: str | Array, *, begins: bool) -> None:
        """Begin or end a ban on discarding a stock."""
        old, banned = self._bans.pop(key, None), self.access.discard_bans
        if (mask := self._with_those_acting(old, begins)).any():
            self._bans[key] = Ban(stock, mask)
        self._log(key, "discard ban", stock, reason, mask)
        holds = {own: hold for own, hold in self.holds.items() if hold.discarded_stock == stock}
        stopped = {own: hold.stop_mask({stock: mask}) > hold.stop_mask(banned) for own, hold in holds.items()}
        if not any(each.any() for each in stopped.values()):
            self._enforce()
        for own, hold in holds.items():
            if stopped[own].any():
                why = "its quota is taken, and discarding is banned"
                self._impose(own, evolve(hold, reason=why, mask=stopped[own]))
                self._register.strike(own, stopped[own], self.access, only="discarding")
            if (freed := hold.stop_mask(banned) > hold.stop_mask(self.access.discard_bans)).any():
                self._register.strike(own, freed, self.access)
                self._begin_discarding(own, hold, freed)
        self.engine.dispatch(GearChanged(self.fleet))

    def cap(self, key: Hashable, cap: Cap, reason: str | Array, *, begins: bool) -> None:
        """Begin or end a cap on the yearly effort. It takes the place of any under its key."""
        old = self.caps.pop(key, None)
        if (mask := self._with_those_acting(old, begins)).any():
            self.caps[key] = cap._replace(mask=mask)
        self._register.strike(key, self.engine.mask, self.access)
        self._log(key, "effort cap", None, reason, mask)
        self.engine.dispatch(CapChanged(self.fleet))

    def limit(
        self,
        key: Hashable,
        limit: TripLimit | DaysLimit,
        scope: Hashable,
        reason: str | Array,
        *,
        begins: bool,
    ) -> None:
        """Begin or end a limit on each vessel. While it lasts, it takes the place of those of its scope."""
        ranked = self._ranked
        top = max((each.rank.max() for each in ranked.values()), default=0)
        old = ranked.pop(key).rank if key in ranked else 0
        ranked[key] = _Ranked(limit, scope, np.where(self.engine.mask, (top + 1) * begins, old), reason)
        self.limits = {}
        for own_key, own in ranked.items():
            latest = reduce(np.maximum, (each.rank for each in ranked.values() if each.scope == own.scope))
            if (mask := (own.rank > 0) & (own.rank == latest)).any():
                self.limits[own_key] = own.limit._replace(mask=mask)
            stock = own.limit.stock if isinstance(own.limit, TripLimit) else None
            self._log(own_key, "trip limit" if stock else "days limit", stock, own.reason, mask)
        if not ranked[key].rank.any():
            del ranked[key]
        self.engine.dispatch(CapChanged(self.fleet))

    def _log(self, key: Hashable, what: str, stock: str | None, reason: str | Array, mask: Mask) -> None:
        event = LimitImposed(entity=self.fleet, restriction=what, stock=stock, reason=reason)
        self._register.follow(key, event, mask, self.access)

    def _begin_discarding(self, key: Hashable, hold: Closure, mask: Mask) -> None:
        assert hold.discarded_stock
        event = DiscardingBegan(entity=self.fleet, stock=hold.discarded_stock, reason=hold.reason)
        listing = Listing(hold.reason, self.engine.post(event, mask=mask), mask)
        self._register.enter(key, "discarding", None, listing)

    def _impose(self, key: Hashable, hold: Closure) -> None:
        for place, cause, mask in self._enforce(hold).logged_events:
            self._register.enter(
                key, "closure" if place else "stop", place, Listing(hold.reason, cause, mask)
            )
            if self.causes is not None:
                cover = hold.mask[:, None] & self.areas.mask(None if place is None else [place])
                self.causes[key] = np.where(cover, as_column(cause), self.causes.get(key, NO_CAUSE))

    def _with_those_acting(self, old: Ban | Cap | None, begins: bool) -> Array:
        held = ~ALL_REPLICATES if old is None else old.mask
        return held | self.engine.mask if begins else held & ~self.engine.mask

    def _enforce(self, imposed: Closure | None = None) -> AccessChanged:
        before = self.access
        self.confine_to(self._home)
        self.engine.dispatch(change := AccessChanged(self.fleet, before, self.access, imposed))
        return change

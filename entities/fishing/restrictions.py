"""The restrictions on one fleet: closures, discard bans, effort caps and limits on its vessels.

Every kind begins and ends in the same way. Whoever sets one calls `Restrictions.impose(key, restriction)`,
and later `Restrictions.lift(key)`. The key is any object that stands for the regulation, quota or script
behind it, so overlapping restrictions end separately. `RestrictionLog` logs each end with its beginning as
the cause, which is how a log can say what was in force on a date.

See `limanda.sim.batch` for masks.
"""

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
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    Array,
    ByReplicate,
    Mask,
    as_array,
    as_column,
    take_by_row_and_area,
)
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.reactions import Signal


class Cap(NamedTuple):
    """A cap on a fleet's yearly effort. Of several caps, the lowest binds."""

    effort: NumberOrTable | Array
    year: FishingYear
    reason: str | Array = ""
    mask: Mask = ALL_REPLICATES
    is_pace: bool = False
    """Whether the effort is a yearly rate from now on, as `max_effort` is, and not a year's total."""


class TripLimit(NamedTuple):
    """A limit on the tonnes of a stock that each vessel may land from one trip."""

    stock: str
    tonnes: NumberOrTable
    discards: bool
    """Whether a vessel at the limit fishes on and discards the stock, instead of going home."""
    scope: Hashable
    """The stock and fleets that the limit is for. Of the limits with one scope, the latest holds."""
    reason: str | Array
    mask: Mask = ALL_REPLICATES


class DaysLimit(NamedTuple):
    """A limit on each vessel's days at sea in a fishing year."""

    days: NumberOrTable
    year: FishingYear
    scope: Hashable
    """The fleets that the limit is for. Of the limits with one scope, the latest holds."""
    reason: str | Array
    mask: Mask = ALL_REPLICATES


class DiscardBan(NamedTuple):
    """A ban on discarding a stock, also known as a landing obligation."""

    stock: str
    reason: str | Array
    mask: Mask = ALL_REPLICATES


class ManagerTarget(NamedTuple):
    """A catch target or an effort that a manager has given a fleet.

    It is imposed so that the log shows it in force. The `DecisionScheduler` makes the fleet fish to it.
    """

    kind: str
    """The log's word for it: "catch target" or "effort allowance"."""
    stock: str
    amount: ByReplicate
    unit: str | None
    reason: str
    mask: Mask = ALL_REPLICATES


type Restriction = Closure | DiscardBan | Cap | TripLimit | DaysLimit | ManagerTarget


@define(eq=False)
class CapChanged(Signal):
    """A cap on a fleet's effort, or a limit on its vessels, began, ended or was renewed for a new year."""

    entity: str


@define(eq=False)
class OpenTimeChanged(Signal):
    """A fleet with a limit on its effort may now have more or less time in which to spend that."""

    entity: str
    mask: Mask


class CatchRatesChanged(Signal):
    """What a unit of a fleet's effort catches in the rest of the year has changed, as by a new mesh."""


class EffortMoved(Signal):
    """Vessels have changed where or whether they fish, so other fleets must solve their targets again."""


@define(eq=False)
class Restrictions:
    """All the restrictions on one fleet, each under its key."""

    fleet: str
    engine: Engine
    areas: Areas
    _home_areas: Sequence[str] | None
    """The areas that the fleet can reach, or None for all."""

    access: Access = field(init=False)
    """Where the fleet may fish and what it must discard, under all its closures and bans together."""
    vessel_limits: dict[Hashable, TripLimit | DaysLimit] = field(factory=dict, init=False)
    """The limits on each vessel. Each is masked to the replicates in which no later one has replaced it."""
    causes: dict[Hashable, Array] | None = field(default=None, init=False)
    """The event that began each closure, over (replicate, area). None if nothing will ask for it."""
    _imposed: dict[Hashable, Restriction] = field(factory=dict, init=False)
    _ranks: dict[Hashable, ByReplicate] = field(factory=dict, init=False)
    """The order in which the limits on vessels began, from 1. It is 0 where a limit is not imposed."""
    _log: RestrictionLog = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._log = RestrictionLog(self.fleet, self.engine, self.areas)
        self.access = self._compute_access()

    @property
    def closures(self) -> dict[Hashable, Closure]:
        """The closures of some areas or of the whole fleet, by key."""
        return self._of_kind(Closure)

    @property
    def caps(self) -> dict[Hashable, Cap]:
        """The caps on effort, by key."""
        return self._of_kind(Cap)

    def impose(self, key: Hashable, restriction: Restriction) -> None:
        """Put a restriction in force, in place of any under its key, in the replicates of `engine.mask`.

        Within those replicates it holds only where its own mask is true.
        """
        before = self._store(key, restriction, restriction.mask)
        if isinstance(restriction, Closure):
            self._begin_closure(key, restriction, before)
        else:
            self._apply_limit(key, restriction, is_imposed=True)

    def lift(self, key: Hashable) -> None:
        """End the restriction under a key, if there is one, in the replicates of `engine.mask`."""
        restriction = self._imposed.get(key)
        if restriction is None or not (restriction.mask & self.engine.mask).any():
            return
        self._store(key, restriction, NO_REPLICATES)
        if isinstance(restriction, Closure):
            self._end_closure(key)
        else:
            self._apply_limit(key, restriction, is_imposed=False)

    def confine_to(self, home_areas: Sequence[str] | None) -> None:
        """Set which areas the fleet can reach, and work out its `access` again."""
        self._home_areas = home_areas
        self.access = self._compute_access()

    def cause_of_closure(self, rows: Array, areas: Array) -> Array:
        """For each pair of a replicate's row and an area, the latest event that keeps the fleet out."""
        latest = np.full(len(rows), NO_CAUSE)
        for key, causes in (self.causes or {}).items():
            if isinstance(closure := self._imposed.get(key), Closure):
                in_force = np.where(closure.area_mask(self.areas), causes, NO_CAUSE)
                latest = np.maximum(latest, take_by_row_and_area(in_force, rows, areas))
        return latest

    def _of_kind[R](self, kind: type[R]) -> dict[Hashable, R]:
        return {key: imposed for key, imposed in self._imposed.items() if isinstance(imposed, kind)}

    def _mask_of(self, key: Hashable) -> Mask:
        return self._imposed[key].mask if key in self._imposed else NO_REPLICATES

    def _bans(self) -> dict[str, Mask]:
        """By stock, the replicates in which it may not be discarded."""
        banned: dict[str, Mask] = {}
        for ban in self._of_kind(DiscardBan).values():
            banned[ban.stock] = ban.mask | banned.get(ban.stock, False)
        return banned

    def _store(self, key: Hashable, restriction: Restriction, mask: Mask) -> Mask:
        """Record where a restriction holds within `engine.mask`, and return where it held before."""
        before, acting = self._mask_of(key), self.engine.mask
        if acting is not ALL_REPLICATES:
            mask = np.where(acting, mask, before)
        if not mask.any():
            self._imposed.pop(key, None)
        elif mask is restriction.mask:
            self._imposed[key] = restriction
        elif isinstance(restriction, Closure):
            self._imposed[key] = evolve(restriction, mask=mask)
        else:
            self._imposed[key] = restriction._replace(mask=mask)
        return before

    def _begin_closure(self, key: Hashable, closure: Closure, before: Mask) -> None:
        """Log and announce a closure in the replicates where it is new."""
        acting = self.engine.mask
        new = evolve(closure, mask=acting & closure.mask & ~before)
        if closure.discarded_stock:
            stops = new.stop_mask(self.access.discard_bans)
            self._begin_discarding(key, closure, new.mask & ~stops)
            new = evolve(new, mask=stops)
        self._shut_out(key, new)
        if (ended := acting & before & ~closure.mask).any():
            self._log.end(key, ended, self.access)

    def _end_closure(self, key: Hashable) -> None:
        if self.causes and key not in self._imposed:
            self.causes.pop(key, None)
        self._update_access()
        self._log.end(key, self.engine.mask, self.access)

    def _shut_out(self, key: Hashable, closure: Closure) -> None:
        """Announce a new closure, and note the events that the fleet and the areas log for it."""
        for place, cause, mask in self._update_access(closure).logged_events:
            self._log.add(
                key, "closure" if place else "stop", place, RestrictionStart(closure.reason, cause, mask)
            )
            if self.causes is not None:
                covered = closure.mask[:, None] & self.areas.mask(None if place is None else [place])
                self.causes[key] = np.where(covered, as_column(cause), self.causes.get(key, NO_CAUSE))

    def _begin_discarding(self, key: Hashable, closure: Closure, mask: Mask) -> None:
        assert closure.discarded_stock
        event = DiscardingBegan(entity=self.fleet, stock=closure.discarded_stock, reason=closure.reason)
        cause = self.engine.post(event, mask=mask)
        self._log.add(key, "discarding", None, RestrictionStart(closure.reason, cause, mask))

    def _compute_access(self) -> Access:
        return Access.from_closures(self.closures.values(), self._bans(), self.areas, self._home_areas)

    def _update_access(self, new_closure: Closure | None = None) -> AccessChanged:
        before = self.access
        self.access = self._compute_access()
        change = AccessChanged(self.fleet, before, self.access, new_closure)
        self.engine.dispatch(change)
        return change

    def _apply_limit(self, key: Hashable, limit: _Limit, *, is_imposed: bool) -> None:
        """Log and announce that a restriction other than a closure has begun or ended."""
        if isinstance(limit, TripLimit | DaysLimit):
            self._rank_vessel_limits(key, limit, is_imposed=is_imposed)
        else:
            self._log.end(key, self.engine.mask, self.access)
            self._log.set_in_force(key, _limit_event(self.fleet, limit), self._mask_of(key), self.access)
        if isinstance(limit, DiscardBan):
            self._switch_between_discarding_and_stopping(limit.stock)
            self.engine.dispatch(CatchRatesChanged(self.fleet))
        elif not isinstance(limit, ManagerTarget):
            self.engine.dispatch(CapChanged(self.fleet))

    def _rank_vessel_limits(self, key: Hashable, changed: TripLimit | DaysLimit, *, is_imposed: bool) -> None:
        """Work out `limits` again, and log each limit that now replaces, or returns in place of, another."""
        highest = max((rank.max() for rank in self._ranks.values()), default=0)
        new_rank = highest + 1 if is_imposed else 0
        self._ranks[key] = np.where(self.engine.mask, new_rank, self._ranks.pop(key, 0))
        imposed = {**self._of_kind(TripLimit), **self._of_kind(DaysLimit), key: changed}
        self.vessel_limits = {}
        for limit_key, rank in self._ranks.items():
            limit = imposed[limit_key]
            rivals = (ranks for other, ranks in self._ranks.items() if imposed[other].scope == limit.scope)
            mask = (rank > 0) & (rank == reduce(np.maximum, rivals))
            if mask.any():
                self.vessel_limits[limit_key] = limit._replace(mask=mask)
            self._log.set_in_force(limit_key, _limit_event(self.fleet, limit), mask, self.access)
        if key not in self._imposed:
            del self._ranks[key]

    def _switch_between_discarding_and_stopping(self, stock: str) -> None:
        """React to a discard ban that has begun or ended.

        A fleet that discards a stock because its quota is taken must stop when discarding is banned. It
        fishes on, and discards again, when the ban ends.
        """
        old_bans, new_bans = self.access.discard_bans, self._bans()
        closures = {
            key: closure for key, closure in self.closures.items() if closure.discarded_stock == stock
        }
        newly_stopped = {
            key: closure.stop_mask(new_bans) & ~closure.stop_mask(old_bans)
            for key, closure in closures.items()
        }
        if not any(mask.any() for mask in newly_stopped.values()):
            self._update_access()
        for key, closure in closures.items():
            if newly_stopped[key].any():
                reason = "its quota is taken, and discarding is banned"
                self._shut_out(key, evolve(closure, reason=reason, mask=newly_stopped[key]))
                self._log.end(key, newly_stopped[key], self.access, only="discarding")
            freed = closure.stop_mask(old_bans) & ~closure.stop_mask(self.access.discard_bans)
            if freed.any():
                self._log.end(key, freed, self.access)
                self._begin_discarding(key, closure, freed)


type _Limit = DiscardBan | Cap | TripLimit | DaysLimit | ManagerTarget
"""Any restriction but a closure."""


def _limit_event(fleet: str, limit: _Limit) -> LimitImposed:
    """The event that logs the beginning of a restriction other than a closure."""
    match limit:
        case ManagerTarget(kind, stock, amount, unit, reason):
            return LimitImposed(
                entity=fleet, restriction=kind, stock=stock, reason=reason, amount=amount, unit=unit
            )
        case DiscardBan(stock):
            return LimitImposed(entity=fleet, restriction="discard ban", stock=stock, reason=limit.reason)
        case TripLimit(stock):
            return LimitImposed(entity=fleet, restriction="trip limit", stock=stock, reason=limit.reason)
        case DaysLimit():
            return LimitImposed(entity=fleet, restriction="days limit", stock=None, reason=limit.reason)
        case Cap():
            return LimitImposed(entity=fleet, restriction="effort cap", stock=None, reason=limit.reason)


class RestrictionStart(NamedTuple):
    """How a restriction began, in the replicates where the log has not yet ended it."""

    reason: str | Array
    cause: Cause
    """The event that logged the beginning."""
    mask: Mask


@define(eq=False)
class RestrictionLog:
    """Logs each restriction on a fleet as it begins and ends. The end has the beginning as its cause.

    `FleetResumed` is not enough, because it comes only when the last of several overlapping stops ends.
    """

    fleet: str
    engine: Engine
    areas: Areas
    _beginnings: dict[Hashable, dict[tuple[str, str], RestrictionStart]] = field(factory=dict, init=False)
    """By the restriction's key, and then by its kind (such as "stop") and its place ("" for none)."""

    def add(self, key: Hashable, kind: str, place: str | None, new: RestrictionStart) -> None:
        """Note a beginning that has just been logged."""
        if not (self.engine.is_event_needed(RestrictionLifted) and new.mask.any()):
            return
        beginnings = self._beginnings.setdefault(key, {})
        if old := beginnings.get((kind, place or "")):
            is_same = isinstance(new.reason, str) and isinstance(old.reason, str) and new.reason == old.reason
            reason = new.reason if is_same else np.where(new.mask, new.reason, old.reason)
            new = RestrictionStart(reason, np.where(new.mask, new.cause, old.cause), new.mask | old.mask)
        beginnings[kind, place or ""] = new

    def end(self, key: Hashable, mask: Mask, access: Access, only: str | None = None) -> None:
        """Log the end of what is under a key, or of `only` one kind of it, in some replicates.

        `access` is the fleet's access afterwards, which shows whether another restriction still holds.
        """
        beginnings = self._beginnings.get(key, {})
        for kind, place in sorted(beginnings):
            if only not in (None, kind):
                continue
            beginning = beginnings.pop((kind, place))
            if (still_in_force := beginning.mask & ~mask).any():
                beginnings[kind, place] = beginning._replace(mask=still_in_force)
            overlapped = self._is_still_shut(kind, place, access)
            ended = beginning._replace(mask=beginning.mask & mask)
            log_restriction_end(self.engine, self.fleet, kind, place or None, ended, overlapped=overlapped)
        if not beginnings:
            self._beginnings.pop(key, None)

    def set_in_force(self, key: Hashable, event: LimitImposed, mask: Mask, access: Access) -> None:
        """Make the log show a limit in force in just the replicates of `mask`, by ending and beginning it."""
        beginning = self._beginnings.get(key, {}).get((event.restriction, ""))
        logged = beginning.mask if beginning else NO_REPLICATES
        self.end(key, logged & ~mask, access)
        if (new := mask & ~logged).any():
            cause = self.engine.post(event, mask=new)
            new = self.engine.restrict_to_mask(new)
            self.add(key, event.restriction, None, RestrictionStart(event.reason, cause, new))

    def _is_still_shut(self, kind: str, place: str, access: Access) -> Mask | bool:
        if place:
            return as_array(access.closed[:, self.areas.positions(place)].all(1))
        return ~access.is_running if kind == "stop" else False


def log_restriction_end(
    engine: Engine,
    entity: str,
    kind: str,
    area: str | None,
    start: RestrictionStart,
    *,
    overlapped: Mask | bool = False,
) -> None:
    """Log that a restriction on a fleet, or a quota on a stock, has ended where `start.mask` is true."""
    event = RestrictionLifted(
        entity=entity, restriction=kind, area=area, reason=start.reason, overlapped=overlapped
    )
    engine.post(event, start.cause, start.mask)

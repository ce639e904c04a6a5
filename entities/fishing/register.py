"""Tells the log when each restriction on a fleet ends."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import LimitImposed, RestrictionLifted
from limanda.entities.fishing.access import Access
from limanda.entities.parameters.names import Areas
from limanda.sim.batch import ALL_REPLICATES, Array
from limanda.sim.engine import Engine
from limanda.sim.record.recorder import Cause


class Listing(NamedTuple):
    """A restriction, with the event that began it in each of the replicates where it holds."""

    reason: str | Array
    cause: Cause
    where: Array


@define(eq=False)
class RestrictionLog:
    """A fleet resumes only when its last stop ends, so that cannot say which stop ended when."""

    fleet: str
    engine: Engine
    areas: Areas
    _listings: dict[Hashable, dict[tuple[str, str], Listing]] = field(factory=dict, init=False)
    """Under a restriction's key, by what it is and by its place, if it has one."""

    def enter(self, key: Hashable, what: str, place: str | None, new: Listing) -> None:
        if not (self.engine.wants(RestrictionLifted) and new.where.any()):
            return
        listings = self._listings.setdefault(key, {})
        if old := listings.get((what, place or "")):
            is_same = isinstance(new.reason, str) and isinstance(old.reason, str) and new.reason == old.reason
            reason = new.reason if is_same else np.where(new.where, new.reason, old.reason)
            new = Listing(reason, np.where(new.where, new.cause, old.cause), new.where | old.where)
        listings[what, place or ""] = new

    def strike(self, key: Hashable, where: Array, access: Access, only: str | None = None) -> None:
        """End what is under a key in some replicates, or `only` one kind of it. `access` is what is left."""
        listings = self._listings.get(key, {})
        for what, place in sorted(each for each in listings if only in (None, each[0])):
            listing = listings.pop((what, place))
            if (left := listing.where > where).any():
                listings[what, place] = listing._replace(where=left)
            event = RestrictionLifted(
                entity=self.fleet,
                restriction=what,
                area=place or None,
                reason=listing.reason,
                overlapped=self._is_shut(what, place, access),
            )
            self.engine.post(event, listing.cause, listing.where & where)
        if not listings:
            self._listings.pop(key, None)

    def follow(self, key: Hashable, limit: LimitImposed, where: Array, access: Access) -> None:
        """Log a limit in the replicates where it has come to hold, and its end where it has ceased to."""
        listing = self._listings.get(key, {}).get((limit.restriction, ""))
        held = listing.where if listing else ~ALL_REPLICATES
        self.strike(key, held > where, access)
        if (news := where > held).any():
            cause = self.engine.post(limit, where=news)
            self.enter(key, limit.restriction, None, Listing(limit.reason, cause, self.engine.within(news)))

    def _is_shut(self, what: str, place: str, access: Access) -> Array | bool:
        if place:
            return np.asarray(access.closed[:, self.areas.positions(place)].all(1))
        return what == "stop" and ~access.running

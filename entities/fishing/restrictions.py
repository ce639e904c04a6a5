"""What a fleet may not do at present.

Each restriction has its own key, so overlapping ones end separately.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import define, field, frozen

from limanda.entities.events.fleets import (
    AreaClosed,
    AreaOpened,
    DiscardingBegan,
    FleetResumed,
    FleetStopped,
)
from limanda.entities.parameters.values import Yearly, in_year
from limanda.sim.batch import EVERY, Array, ratio

if TYPE_CHECKING:
    from limanda.entities.fishing.active_fleet import ActiveFleet


@frozen(eq=False)
class Hold:
    """Keeps a fleet out of some `areas`, or of all, in the replicates marked by `where`.

    Effort is `moved` to other areas, or else lost. With `discard`, the fleet fishes on and discards that
    stock, unless discarding it is banned.
    """

    reason: str
    areas: Sequence[str] | None = None
    where: Array = EVERY
    moved: bool = True
    discard: str | None = None


@define(eq=False)
class Restrictions:
    """Masks are over (replicate, area)."""

    fleet: ActiveFleet
    holds: dict[Hashable, Hold] = field(factory=dict, init=False)
    bans: dict[Hashable, str] = field(factory=dict, init=False)
    caps: dict[Hashable, Yearly] = field(factory=dict, init=False)

    running: Array = field(default=EVERY, init=False)
    closed: Array = field(init=False)
    open: Array = field(init=False)
    """Where the fleet plans to fish. Effort that is planned for a closed area is lost."""
    allowed: Array = field(init=False)
    even: Array = field(init=False)
    """Equal shares of the open areas."""
    discarding: dict[str, Array] = field(factory=dict, init=False)

    def __attrs_post_init__(self) -> None:
        self.work_out()

    def most_effort(self) -> tuple[float, str]:
        """The lowest limit on effort this year, and its name."""
        most, year = self.fleet.settings.max_effort, self.fleet.engine.year
        own = (math.inf if most is None else in_year(most, year), "max_effort")
        return min([own, *((in_year(cap, year), "an effort cap") for cap in self.caps.values())])

    def hold(self, key: Hashable, hold: Hold) -> None:
        old, self.holds[key] = self.holds.get(key), hold
        fresh = hold.where if old is None else hold.where & ~old.where
        engine, name = self.fleet.engine, self.fleet.name
        if hold.discard and self._discards(hold):
            engine.post(DiscardingBegan(entity=name, stock=hold.discard, reason=hold.reason), where=fresh)
        self._update(hold, fresh)

    def lift(self, key: Hashable) -> None:
        if self.holds.pop(key, None):
            self._update()

    def ban(self, key: Hashable, stock: str | None) -> None:
        """Ban discards of a stock or, with None, end the ban under this key."""
        if stock is None:
            del self.bans[key]
        else:
            self.bans[key] = stock
        self._update()
        self.fleet.refresh(gear=True)
        self.fleet.fishery.planner.disturb()

    def _update(self, hold: Hold | None = None, fresh: Array = EVERY) -> None:
        """Put the restrictions into force, and log what has changed."""
        fleet, engine = self.fleet, self.fleet.engine
        running, closed, was_open, discarding = self.running, self.closed, self.open, self.discarding
        self.work_out()
        stopped, shut = running & ~self.running, self.closed & ~closed
        if hold and not self._discards(hold):
            stopped = fresh & (hold.areas is None)
            shut = fresh[:, None] & fleet.fishery.area_mask(hold.areas or ())
        reason = hold.reason if hold else "its quota is taken, and discarding is banned"
        opened = closed & ~self.closed
        changed = (self.running != running) | (opened | (self.closed & ~closed)).any(1)
        for stock in {*discarding, *self.discarding}:
            changed = changed | (discarding.get(stock, False) != self.discarding.get(stock, False)).any(1)  # type: ignore[union-attr]
        fleet.refresh(gear=bool(discarding or self.discarding))
        fleet.fishery.planner.disturb(changed)
        fleet.fishery.planner.reconsider(fleet, (self.open != was_open).any(1))

        engine.post(FleetStopped(entity=fleet.name, reason=reason), where=stopped)
        engine.post(FleetResumed(entity=fleet.name), where=self.running & ~running)
        for index in np.flatnonzero(shut.any(0) | opened.any(0)):
            area = fleet.fishery.area_names[index]
            engine.post(AreaClosed(entity=area, fleet=fleet.name, reason=reason), where=shut[:, index])
            engine.post(AreaOpened(entity=area, fleet=fleet.name), where=opened[:, index])

    def work_out(self) -> None:
        fishery = self.fleet.fishery
        self.open = fishery.area_mask(self.fleet.settings.areas)[None]
        self.running, self.closed, self.discarding = EVERY, np.zeros_like(self.open), {}
        for hold in self.holds.values():
            covered = hold.where[:, None] & fishery.area_mask(hold.areas)
            if hold.discard and self._discards(hold):
                self.discarding[hold.discard] = covered | self.discarding.get(hold.discard, False)
            elif hold.areas is None:
                self.running = self.running & ~hold.where
            else:
                self.closed = self.closed | covered
                self.open = self.open & ~covered if hold.moved else self.open
        self.allowed = self.open & ~self.closed & self.running[:, None]
        self.even = ratio(self.open, self.open.sum(1, keepdims=True), 1 / self.open.shape[1])

    def _discards(self, hold: Hold) -> bool:
        return hold.discard is not None and hold.discard not in self.bans.values()

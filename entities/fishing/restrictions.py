"""What a fleet may not do at present."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from attrs import define, evolve, field

from limanda.entities.events.fleets import DiscardingBegan
from limanda.entities.fishing.access import Access, AccessChanged, Hold
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import Yearly
from limanda.sim.batch import EVERY, Array
from limanda.sim.engine import Engine
from limanda.sim.reactions import Signal


@define(eq=False)
class CapChanged(Signal):
    """A cap on a fleet's effort began or ended."""

    entity: str


class GearChanged(Signal):
    """What a unit of a fleet's effort does in the rest of the year has changed."""


class Cap(NamedTuple):
    effort: Yearly
    where: Array


@define(eq=False)
class Restrictions:
    """Each has its own key, so overlapping ones end separately.

    Holds and caps begin and end only in the replicates that the engine is acting for.
    """

    fleet: str
    engine: Engine
    areas: Areas
    _home: Sequence[str] | None

    holds: dict[Hashable, Hold] = field(factory=dict, init=False)
    bans: dict[Hashable, str] = field(factory=dict, init=False)
    """The stocks that may not be discarded."""
    caps: dict[Hashable, Cap] = field(factory=dict, init=False)
    access: Access = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.confine_to(self._home)

    def confine_to(self, home: Sequence[str] | None) -> None:
        """Say which areas the fleet can reach."""
        self._home = home
        self.access = Access.under(self.holds.values(), self.bans.values(), self.areas, home)

    def hold(self, key: Hashable, hold: Hold, news: Array | None = None) -> None:
        """It is logged where there was none under its key, or else in the replicates marked as `news`."""
        acting, held = self.engine.where, self.holds[key].where if key in self.holds else ~EVERY
        fresh = evolve(hold, where=acting & (hold.where & ~held if news is None else news))
        self.holds[key] = hold if acting is EVERY else evolve(hold, where=np.where(acting, hold.where, held))
        if not self.holds[key].where.any():
            del self.holds[key]
        if stock := hold.discards(self.bans.values()):
            self.engine.post(
                DiscardingBegan(entity=self.fleet, stock=stock, reason=hold.reason), where=fresh.where
            )
        self._enforce(None if stock else fresh)

    def lift(self, key: Hashable) -> None:
        if (hold := self.holds.get(key)) and (hold.where & self.engine.where).any():
            del self.holds[key]
            if (left := hold.where & ~self.engine.where).any():
                self.holds[key] = evolve(hold, where=left)
            self._enforce()

    def ban(self, key: Hashable, stock: str | None) -> None:
        """Ban discards of a stock or, with None, end the ban under this key."""
        if stock is None:
            del self.bans[key]
        else:
            self.bans[key] = stock
        self._enforce()
        self.engine.announce(GearChanged(self.fleet))

    def cap(self, key: Hashable, effort: Yearly | None) -> None:
        """Cap the yearly effort or, with None, end the cap under this key."""
        acting, old = self.engine.where, self.caps.pop(key, None)
        held = ~EVERY if old is None else old.where
        if effort is not None:
            self.caps[key] = Cap(effort, held | acting)
        elif old and (left := held & ~acting).any():
            self.caps[key] = Cap(old.effort, left)
        self.engine.announce(CapChanged(self.fleet))

    def _enforce(self, imposed: Hold | None = None) -> None:
        before = self.access
        self.confine_to(self._home)
        self.engine.announce(AccessChanged(self.fleet, before, self.access, imposed))

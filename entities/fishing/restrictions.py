"""What a fleet may not do at present."""

from collections.abc import Hashable, Sequence

from attrs import define, evolve, field

from limanda.entities.events.fleets import DiscardingBegan
from limanda.entities.fishing.access import Access, AccessChanged, Hold
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.values import Yearly
from limanda.sim.engine import Engine
from limanda.sim.reactions import Signal


@define(eq=False)
class CapChanged(Signal):
    """A cap on a fleet's effort began or ended."""

    entity: str


class GearChanged(Signal):
    """What a unit of a fleet's effort does in the rest of the year has changed."""


@define(eq=False)
class Restrictions:
    """Each has its own key, so overlapping ones end separately."""

    fleet: str
    engine: Engine
    areas: Areas
    _home: Sequence[str] | None

    holds: dict[Hashable, Hold] = field(factory=dict, init=False)
    bans: dict[Hashable, str] = field(factory=dict, init=False)
    """The stocks that may not be discarded."""
    caps: dict[Hashable, Yearly] = field(factory=dict, init=False)
    access: Access = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.confine_to(self._home)

    def confine_to(self, home: Sequence[str] | None) -> None:
        """Say which areas the fleet can reach."""
        self._home = home
        self.access = Access.under(self.holds.values(), self.bans.values(), self.areas, home)

    def hold(self, key: Hashable, hold: Hold) -> None:
        old, self.holds[key] = self.holds.get(key), hold
        fresh = hold if old is None else evolve(hold, where=hold.where & ~old.where)
        if stock := hold.discards(self.bans.values()):
            self.engine.post(
                DiscardingBegan(entity=self.fleet, stock=stock, reason=hold.reason), where=fresh.where
            )
        self._enforce(None if stock else fresh)

    def lift(self, key: Hashable) -> None:
        if self.holds.pop(key, None):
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
        if effort is None:
            del self.caps[key]
        else:
            self.caps[key] = effort
        self.engine.announce(CapChanged(self.fleet))

    def _enforce(self, imposed: Hold | None = None) -> None:
        before = self.access
        self.confine_to(self._home)
        self.engine.announce(AccessChanged(self.fleet, before, self.access, imposed))

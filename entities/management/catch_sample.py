"""A fleet's catch between two dates, for a survey to sample."""

import numpy as np
from attrs import define, field

from limanda.entities.fishing.active_fleet import FleetState
from limanda.entities.fishing.gear import counted
from limanda.entities.fishing.harvest import CatchBySize
from limanda.entities.fishing.history import CatchHistory
from limanda.entities.management.observation import TrueIndex
from limanda.sim.batch import Array, ratio


@define(eq=False)
class CatchSample:
    """Fish count at the age and length at which they were caught, whether they were landed or not."""

    fleet: FleetState
    stock: str
    history: CatchHistory
    _since: int = field(default=0, init=False)
    _numbers: Array | None = field(default=None, init=False)
    """Over (replicate, cell)."""
    _lengths: Array | None = field(default=None, init=False)
    """The sum of those fish's."""
    _dead: Array | None = field(default=None, init=False)

    def add(self, haul: CatchBySize, areas: Array) -> None:
        numbers = haul.numbers * areas[:, None]
        self._numbers = _plus(self._numbers, numbers.sum(1))
        self._dead = _plus(self._dead, (haul.dead * areas[:, None]).sum(1))
        if haul.lengths is not None:
            self._lengths = _plus(self._lengths, (numbers * haul.lengths).sum(1))

    def take(self, areas: Array) -> TrueIndex:
        """It starts afresh from here."""
        history, fleets, since = self.history, [self.fleet], self._since
        tonnes = (counted(history.taken(fleets, self.stock, since), "catch") * areas).sum(1)
        index = np.where(tonnes > 0, ratio(tonnes, (history.effort(fleets, since) * areas).sum(1)), np.nan)
        met = self._numbers
        lengths, dying = (
            None if met is None or each is None else ratio(each, met) for each in (self._lengths, self._dead)
        )
        self._since, self._numbers, self._lengths, self._dead = history.engine.tick, None, None, None
        history.mark(self._since)
        return TrueIndex(index, met, lengths, dying=dying)


def _plus(so_far: Array | None, more: Array) -> Array:
    return more if so_far is None else so_far + more

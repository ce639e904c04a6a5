"""A limit on catch, at which time stops for the replicate that reaches it."""

from collections.abc import Iterable, Mapping

import numpy as np
from attrs import define, field

from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import Counts, tonnes_in
from limanda.entities.fishing.transit import Transit
from limanda.sim.batch import EVERY, Array
from limanda.sim.copying import SHARED
from limanda.sim.reactions import Signal


@define(eq=False)
class CatchLimit:
    """So many `tonnes` of a stock, for some fleets in some areas. Amounts are by replicate."""

    stock: str
    counts: Counts
    fleets: list[ActiveFleet]
    areas: Array = field(metadata=SHARED)
    """A mask."""
    tonnes: Array
    where: Array = EVERY
    """The replicates that it holds in."""
    taken: Array = field(factory=lambda: np.zeros(1), init=False)
    reached: Array = field(default=~EVERY, init=False)

    def count_since(self, tick: int) -> None:
        """Start with what the fleets have taken since a tick."""
        self.taken = self._counted(fleet.books.since(tick, self.stock) for fleet in self.fleets)

    def share_of(self, yields: Mapping[str, Array]) -> Array:
        """What counts against it, given the yields of one unit of each fleet's yearly effort."""
        return self._counted(yields[fleet.name] * fleet.efforts[..., None] for fleet in self.fleets)

    def counted_in(self, fish: Transit) -> Array:
        """What counts against it for each year that a fish lives, over (replicate, step, area, cell)."""
        efforts = {fleet.name: fish.efforts[fleet.name] * self.areas for fleet in self.fleets}
        return fish.passage.tonnes_per_fish_year(efforts, self.counts)

    def _counted(self, yields: Iterable[Array]) -> Array:
        return tonnes_in(yields, self.counts, self.areas)


@define(eq=False)
class LimitReached(Signal):
    """The replicates marked by `where` have just taken all that a limit allows."""

    limit: CatchLimit
    where: Array

"""A limit on catch, at which time stops for the replicate that reaches it."""

from collections.abc import Mapping

import numpy as np
from attrs import define, field

from limanda.entities.fishing.active_fleet import FleetState
from limanda.entities.fishing.gear import Fate, counted
from limanda.entities.fishing.history import CatchHistory
from limanda.entities.fishing.transit import IntervalCatch
from limanda.sim.batch import ALL_REPLICATES, Array, Number, over_areas
from limanda.sim.copying import SHARED
from limanda.sim.reactions import Signal


@define(eq=False)
class CatchLimit:
    """An `amount` of a stock, for some fleets in some areas. Amounts are by replicate."""

    stock: str
    counts: Fate
    fleets: list[FleetState]
    areas: Array = field(metadata=SHARED)
    """A mask."""
    amount: Array
    where: Array = ALL_REPLICATES
    """The replicates that it holds in."""
    in_numbers: bool = False
    """Whether amounts are thousands of fish, and not tonnes."""
    taken: Array = field(factory=lambda: np.zeros(1), init=False)
    reached: Array = field(default=~ALL_REPLICATES, init=False)

    @property
    def used(self) -> Array:
        """What is taken, which is no less than the amount once that is reached, whatever the rounding."""
        return np.asarray(np.maximum(self.taken, self.amount * self.reached))

    def count_since(self, tick: int, history: CatchHistory) -> None:
        """Start with what the fleets have taken since a tick."""
        self.taken = self._counted(history.taken(self.fleets, self.stock, tick))

    def share_of(self, yields: Mapping[str, Array]) -> Array:
        """What counts against it, given the yields of one unit of each fleet's yearly effort."""
        first, *others = (self._counted(yields[each.name], each.efforts) for each in self.fleets)
        return sum(others, first)

    def counted_in(self, fish: IntervalCatch) -> Array:
        """What counts against it for each year that a fish lives, over (replicate, step, area, cell)."""
        efforts = {fleet.name: fish.efforts[fleet.name] * self.areas for fleet in self.fleets}
        return fish.passage.caught_per_fish_year(efforts, self.counts, self.in_numbers)

    def _counted(self, yields: Array, efforts: Number = 1.0) -> Array:
        return over_areas(counted(yields, self.counts, self.in_numbers) * (efforts * self.areas))


@define(eq=False)
class LimitReached(Signal):
    """The replicates marked by `where` have just taken all that a limit allows."""

    limit: CatchLimit
    where: Array

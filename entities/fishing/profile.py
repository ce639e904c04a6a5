"""How a fleet's effort is spread over the year."""

from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np
from attrs import define, field, frozen

from limanda.sim.batch import Array, Number
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts
from limanda.sim.engine import Ticks


@frozen
class Pause:
    """A closure of some `areas`, or of all, that the fleet has known of since the tick `known`."""

    known: int
    moved: bool
    start: int
    stop: int
    areas: frozenset[str] | None = None


def closed_seasons(pauses: Sequence[Pause], home: Collection[str]) -> list[Pause]:
    """The times when the closures, alone or together, shut all the areas that a fleet can reach."""
    seasons = [each for each in pauses if each.areas is None or each.areas.issuperset(home)]
    parts = sorted((each for each in pauses if each not in seasons), key=lambda each: each.known)
    for start, stop in pairwise(sorted({tick for each in parts for tick in (each.start, each.stop)})):
        left, moved = set(home), True
        for each in parts:
            if each.start <= start < each.stop and not left.isdisjoint(each.areas or ()):
                left, moved = left.difference(each.areas or ()), moved and each.moved
                if not left:
                    seasons.append(Pause(each.known, moved, start, stop))
    return seasons


@define(eq=False)
class Profile:
    """The rate of effort between `edges`, relative to the yearly effort. Ticks count from 1 January."""

    edges: Array
    rates: Array
    _spent: Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._spent = np.append(0, np.cumsum(self.rates * (np.diff(self.edges) / TICKS_PER_YEAR)))

    @classmethod
    def of(cls, seasons: Sequence[float], pauses: Sequence[Pause], year: int) -> "Profile":
        """Moved effort goes to the open part of the year that is still ahead when the closure is known.

        Effort is lost last, since the fleet plans as if there were no such closure.
        """
        starts = [date.offset for date in equal_parts(len(seasons))]
        origin = year * TICKS_PER_YEAR
        marks = [tick - origin for pause in pauses for tick in (pause.known, pause.start, pause.stop)]
        edges = np.unique(np.clip([*starts, TICKS_PER_YEAR, *marks], 0, TICKS_PER_YEAR))
        rates = np.array(seasons)[np.searchsorted(starts, edges[:-1], "right") - 1] / np.mean(seasons)
        ticks, lengths = edges[:-1] + origin, np.diff(edges)
        for pause in sorted(pauses, key=lambda each: (not each.moved, each.known)):
            ahead = ticks >= pause.known
            planned = rates[ahead] @ lengths[ahead]
            rates[(ticks >= pause.start) & (ticks < pause.stop)] = 0
            if pause.moved and (left := rates[ahead] @ lengths[ahead]) > 0:
                rates[ahead] *= planned / left
        return cls(edges, rates)

    def at(self, ticks: Ticks) -> Array:
        return np.asarray(self.rates[np.searchsorted(self.edges, ticks, "right") - 1])

    def between(self, start: Ticks, stop: Ticks) -> Number:
        """The part of a year's effort that falls between two ticks, as a number or over (replicate, 1)."""
        if isinstance(start, int) and isinstance(stop, int) and len(self.rates) == 1:
            return float(self.rates[0]) * ((stop - start) / TICKS_PER_YEAR)
        part = np.interp(stop, self.edges, self._spent) - np.interp(start, self.edges, self._spent)
        return np.reshape(part, (-1, 1))

"""Where a fleet may fish."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self

import numpy as np
from attrs import define, frozen

from limanda.entities.parameters.names import Areas
from limanda.sim.batch import EVERY, Array, ratio
from limanda.sim.reactions import Signal


@frozen(eq=False)
class Hold:
    """Keeps a fleet out of some `areas`, or of all, in the replicates marked by `where`.

    Effort is `moved` to other areas, or else lost. With `discard`, the fleet fishes on and discards that
    stock, unless discarding it is banned.
    """

    reason: str | Array
    areas: Sequence[str] | None = None
    where: Array = EVERY
    moved: bool = True
    discard: str | None = None
    foreseen: bool = False
    """Whether it is on the timeline, so that the fleet's profile allows for a closed season that it makes."""

    def stops(self, banned: Mapping[str, Array]) -> Array:
        """The replicates in which it stops the fishing. In its others the fleet discards."""
        return self.where if self.discard is None else self.where & banned.get(self.discard, ~EVERY)


@frozen(eq=False)
class Access:
    """What all the holds on a fleet come to. Masks are over (replicate, area)."""

    running: Array
    """By replicate: nothing has stopped the fleet as a whole."""
    closed: Array
    open: Array
    """Where the fleet plans to fish. Effort that is planned for a closed area is lost."""
    planned: Array
    """Where it spends the effort that it plans, or loses it."""
    allowed: Array
    even: Array
    """Equal shares of the open areas."""
    discarding: Mapping[str, Array]
    """Where all that is caught of a stock goes back."""
    banned: Mapping[str, Array]
    """The replicates in which a stock may not be discarded."""
    loses_effort: bool

    @property
    def shut(self) -> Array:
        return np.asarray(self.closed | ~self.running[:, None])

    @classmethod
    def under(
        cls, holds: Iterable[Hold], banned: Mapping[str, Array], areas: Areas, home: Sequence[str] | None
    ) -> Self:
        """`home` names the areas that the fleet can reach."""
        running, reach = EVERY, areas.mask(home)[None]
        closed = foreseen = avoided = displaced = np.zeros_like(reach)
        discarding: dict[str, Array] = {}
        paused = ~EVERY
        for hold in holds:
            where, grounds = hold.stops(banned), areas.mask(hold.areas)
            if hold.discard and (discards := hold.where & ~where).any():
                discarding[hold.discard] = (discards[:, None] & grounds) | discarding.get(hold.discard, False)
            if hold.areas is None:
                running = running & ~where
            else:
                covered = where[:, None] & grounds
                closed = closed | covered
                if not hold.foreseen:
                    displaced = displaced | (covered & hold.moved)
                elif (reach & ~grounds).any():
                    foreseen, avoided = foreseen | covered, avoided | (covered & hold.moved)
                else:
                    paused = paused | where
        # In a closed season there is nowhere to move to, so the fleet keeps its plans.
        if (shut := ~np.asarray((reach & ~foreseen).any(1))).any():
            paused, avoided = paused | shut, avoided & ~shut[:, None]
        is_open = reach & ~avoided & ~displaced
        even = ratio(is_open, is_open.sum(1, keepdims=True), 1 / len(areas))
        planned = is_open & (running & ~paused)[:, None]
        return cls(
            running,
            closed,
            is_open,
            planned,
            planned & ~closed,
            even,
            discarding,
            banned,
            bool((planned & closed).any()),
        )


@define(eq=False)
class AccessChanged(Signal):
    """A closure, quota or stop began or ended for a fleet."""

    entity: str
    before: Access
    after: Access
    imposed: Hold | None
    """One that has just come to stop some fishing. It is logged even where another held already."""

    @property
    def reason(self) -> str | Array:
        return self.imposed.reason if self.imposed else "its quota is taken, and discarding is banned"

    @property
    def altered(self) -> Array:
        """The replicates in which the fleet's catch is affected."""
        before, after = self.before, self.after
        altered = (before.running != after.running) | (before.closed != after.closed).any(1)
        altered = altered | (before.planned != after.planned).any(1)
        for stock in {*before.discarding, *after.discarding}:
            was, now = (each.discarding.get(stock, False) for each in (before, after))
            altered = altered | np.any(was != now, axis=1)
        return np.asarray(altered)

    @property
    def regrounded(self) -> Array:
        """The replicates in which the fleet has other areas to choose from."""
        return np.asarray((self.before.open != self.after.open).any(1))

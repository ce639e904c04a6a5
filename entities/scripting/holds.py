"""Stops and closures by scripts. Each script ends its own, so that one cannot undo another's by mistake."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import AreaClosed, AreaOpened, FleetResumed, FleetStopped
from limanda.entities.fishing.access import Hold
from limanda.entities.scripting.guests import Guest
from limanda.entities.scripting.values import texts
from limanda.entities.timeline.deeds import Restraint
from limanda.entities.world import World
from limanda.sim.batch import Array
from limanda.sim.lockstep.seat import Seat, posts_only

Mask: TypeAlias = Any
"""True or false or, on arrays, that for each replicate. Of two masks, `a > b` marks a without b."""


class _Own(NamedTuple):
    where: Mask
    moved: bool


_NONE = _Own(where=False, moved=True)


@define(eq=False)
class Holds:
    """Who holds which fleet. The fleet itself knows only whether some script does."""

    _seat: Seat
    _held: dict[tuple[str, Sequence[str] | None], dict[Hashable, _Own]] = field(factory=dict)

    def impose(
        self, fleet: str, areas: Sequence[str] | None, reason: str, where: Mask = True, *, moved: bool = True
    ) -> None:
        held, actor = self._held.setdefault((fleet, areas), {}), self._actor
        old = held.get(actor, _NONE)
        held[actor], news = _Own(where | old.where, moved), where > old.where
        turns = old is not _NONE and moved != old.moved
        if turns or _any(news):
            self._tell(fleet, areas, moved, news, reason)
        if turns:
            self._tell(fleet, areas, old.moved)

    def lift(self, fleet: str, areas: Sequence[str] | None, where: Mask = True) -> None:
        """End this script's hold or, in the replicates where it has none, other scripts'.

        An entity ends only its own, since it acts on its dates whether or not it has one.
        """
        if not (held := self._held.get((fleet, areas))):
            self._seat.env.charge(1)
            return
        actor = self._actor
        if where is True and (own := held.get(actor)) and own.where is True:
            del held[actor]
            self._tell(fleet, areas, own.moved)
            return
        has_own, ended = isinstance(actor, Guest) or held.get(actor, _NONE).where, set()
        for holder, own in list(held.items()):
            if _any(ending := own.where & (where if holder is actor else where > has_own)):
                ended.add(own.moved)
                held[holder] = _Own(own.where > ending, own.moved)
                if not _any(held[holder].where):
                    del held[holder]
        for moved in sorted(ended):
            self._tell(fleet, areas, moved)

    @property
    def _actor(self) -> Hashable:
        self._seat.env.charge(4)
        return self._seat.actor or self._seat.env.active_process

    def _tell(
        self, fleet: str, areas: Sequence[str] | None, moved: bool, news: Mask = False, reason: str = ""
    ) -> None:
        where: Mask = False
        for own in self._held[fleet, areas].values():
            where = where | (own.where & (own.moved == moved))
        self._seat.do((_restrain, fleet, areas, moved), (where, news, reason), 100)


def _any(mask: Mask) -> bool:
    return mask if type(mask) is bool else bool(np.any(mask))


@posts_only(FleetStopped, FleetResumed, AreaClosed, AreaOpened)
def _restrain(
    world: World,
    fleet: str,
    areas: Sequence[str] | None,
    moved: bool,
    where: Array,
    news: Array,
    reason: Array,
) -> None:
    hold = Hold(texts(reason), areas, where.astype(bool), moved)
    world.timeline.perform(Restraint(fleet, hold, news.astype(bool)))

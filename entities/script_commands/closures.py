"""Stops and closures by scripts. Each script ends its own, so that one cannot undo another's by mistake."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.fleets import (
    AreaClosed,
    AreaOpened,
    FleetResumed,
    FleetStopped,
    RestrictionLifted,
)
from limanda.entities.fishing.access import Closure
from limanda.entities.script_commands.regulations import texts
from limanda.entities.script_commands.user_entities import UserEntity
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.timeline import SetClosure
from limanda.sim.batch import Array
from limanda.sim.user_code.scripts import ReplicateContext, posts_only

type Mask = Any
"""True or false or, on arrays, that for each replicate. Of two masks, `a > b` marks a without b."""


class _Own(NamedTuple):
    mask: Mask
    moved: bool
    holder: int


@define(eq=False)
class ScriptClosures:
    """Who holds which fleet. The fleet itself knows its holders only by number."""

    _context: ReplicateContext
    _held: dict[tuple[str, Sequence[str] | None], dict[Hashable, _Own]] = field(factory=dict)

    def impose(
        self, fleet: str, areas: Sequence[str] | None, reason: str, mask: Mask = True, *, moved: bool = True
    ) -> None:
        held, actor = self._held.setdefault((fleet, areas), {}), self._actor
        old = held.get(actor) or _Own(False, moved, _first_free(held.values()))
        new = held[actor] = _Own(mask | old.mask, moved, old.holder)
        if moved != old.moved or _any(mask > old.mask):
            self._tell(fleet, areas, new, reason)
        if moved != old.moved:
            self._tell(fleet, areas, old._replace(mask=False))

    def lift(self, fleet: str, areas: Sequence[str] | None, mask: Mask = True) -> None:
        """End this script's hold or, in the replicates where it has none, other scripts'.

        An entity ends only its own, since it acts on its dates whether or not it has one.
        """
        if not (held := self._held.get((fleet, areas))):
            self._context.env.charge(1)
            return
        actor = self._actor
        has_own = isinstance(actor, UserEntity) or (actor in held and held[actor].mask)
        for holder, own in list(held.items()):
            if _any(ending := own.mask & (mask if holder is actor else mask > has_own)):
                left = held[holder] = own._replace(mask=own.mask > ending)
                if not _any(left.mask):
                    del held[holder]
                self._tell(fleet, areas, left)

    @property
    def _actor(self) -> Hashable:
        self._context.env.charge(4)
        return self._context.actor or self._context.env.active_process

    def _tell(self, fleet: str, areas: Sequence[str] | None, own: _Own, reason: str = "") -> None:
        self._context.do((_restrain, fleet, areas, own.moved, own.holder), (own.mask, reason), 100)


def _first_free(taken: Collection[_Own]) -> int:
    return min(set(range(len(taken) + 1)) - {each.holder for each in taken}) if taken else 0


def _any(mask: Mask) -> bool:
    return mask if type(mask) is bool else bool(np.any(mask))


@posts_only(FleetStopped, FleetResumed, AreaClosed, AreaOpened, RestrictionLifted)
def _restrain(
    simulation: Simulation,
    fleet: str,
    areas: Sequence[str] | None,
    moved: bool,
    holder: int,
    mask: Array,
    reason: Array,
) -> None:
    hold = Closure(texts(reason), areas, mask.astype(bool), moved)
    simulation.timeline.perform(SetClosure(fleet, hold, holder))

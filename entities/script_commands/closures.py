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
from limanda.entities.script_commands.regulations import collapse_texts
from limanda.entities.script_commands.user_entities import UserEntity
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.timeline import SetClosure
from limanda.sim.batch import Array, Mask
from limanda.sim.user_code.scripts import ReplicateContext, posts_only

type BoolOrMask = Any
"""True or false or, on arrays, that for each replicate. Of two masks, `a > b` marks a without b."""


class _ScriptClosure(NamedTuple):
    mask: BoolOrMask
    moves_effort: bool
    owner_id: int


@define(eq=False)
class ScriptClosures:
    """Who holds which fleet. The fleet itself knows its holders only by number."""

    _context: ReplicateContext
    _in_force: dict[tuple[str, Sequence[str] | None], dict[Hashable, _ScriptClosure]] = field(factory=dict)

    def impose(
        self,
        fleet: str,
        areas: Sequence[str] | None,
        reason: str,
        mask: BoolOrMask = True,
        *,
        moved: bool = True,
    ) -> None:
        held, actor = self._in_force.setdefault((fleet, areas), {}), self._actor
        old = held.get(actor) or _ScriptClosure(False, moved, _first_free_owner_id(held.values()))
        new = held[actor] = _ScriptClosure(mask | old.mask, moved, old.owner_id)
        if moved != old.moves_effort or _is_any_set(mask > old.mask):
            self._submit_closure(fleet, areas, new, reason)
        if moved != old.moves_effort:
            self._submit_closure(fleet, areas, old._replace(mask=False))

    def lift(self, fleet: str, areas: Sequence[str] | None, mask: BoolOrMask = True) -> None:
        """End this script's hold or, in the replicates where it has none, other scripts'.

        An entity ends only its own, since it acts on its dates whether or not it has one.
        """
        if not (held := self._in_force.get((fleet, areas))):
            self._context.env.charge_work(1)
            return
        actor = self._actor
        has_own = isinstance(actor, UserEntity) or (actor in held and held[actor].mask)
        for holder, own in list(held.items()):
            if _is_any_set(ending := own.mask & (mask if holder is actor else mask > has_own)):
                left = held[holder] = own._replace(mask=own.mask > ending)
                if not _is_any_set(left.mask):
                    del held[holder]
                self._submit_closure(fleet, areas, left)

    @property
    def _actor(self) -> Hashable:
        self._context.env.charge_work(4)
        return self._context.actor or self._context.env.active_process

    def _submit_closure(
        self, fleet: str, areas: Sequence[str] | None, own: _ScriptClosure, reason: str = ""
    ) -> None:
        self._context.submit(
            (_set_closure, fleet, areas, own.moves_effort, own.owner_id), (own.mask, reason), 100
        )


def _first_free_owner_id(taken: Collection[_ScriptClosure]) -> int:
    return min(set(range(len(taken) + 1)) - {each.owner_id for each in taken}) if taken else 0


def _is_any_set(mask: BoolOrMask) -> bool:
    return mask if type(mask) is bool else bool(np.any(mask))


@posts_only(FleetStopped, FleetResumed, AreaClosed, AreaOpened, RestrictionLifted)
def _set_closure(
    simulation: Simulation,
    fleet: str,
    areas: Sequence[str] | None,
    moved: bool,
    holder: int,
    mask: Mask,
    reason: Array,
) -> None:
    hold = Closure(collapse_texts(reason), areas, mask.astype(bool), moved)
    simulation.timeline.perform(SetClosure(fleet, hold, holder))

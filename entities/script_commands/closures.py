"""Stops of fleets and closures of areas that scripts make.

`FleetHandle.stop` and `Area.close` both come to `ScriptClosures`, where a stop is a closure whose `areas` is
None. Each script ends its own closures first, so that one script cannot undo another's by mistake.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.entities.script_commands.regulations import COMMAND_WORK, collapse_texts
from limanda.entities.script_commands.user_entities import UserEntity
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.timeline import SetClosure
from limanda.sim.batch import Array, Mask
from limanda.sim.user_code.scripts import ReplicateContext, posts_only

type BoolOrMask = Any
"""A plain bool for a script that sees one replicate, or a mask for a script on arrays.

"a and not b" is written `a > b` for these, because `~` is wrong for a plain bool and `not` for an array.
"""


class _ScriptClosure(NamedTuple):
    """One script's closure of some areas to one fleet, or its stop of that fleet."""

    mask: BoolOrMask
    """The replicates in which it is in force."""
    moves_effort: bool
    """Whether the fleet's effort moves to open areas. Otherwise it is lost."""
    owner_id: int
    """The number by which the fleet tells this closure from other scripts' closures of the same areas."""


@define(eq=False)
class ScriptClosures:
    """Keeps track of which script has stopped which fleet, or closed which areas to it.

    Each `Fishery` has one. The fleet itself knows the owners of its closures only by number, so that like
    closures in different replicates can be carried out as one command.
    """

    _context: ReplicateContext
    _in_force: dict[tuple[str, Sequence[str] | None], dict[Hashable, _ScriptClosure]] = field(factory=dict)
    """The closures by fleet and areas, and then by the `_actor` that made each."""

    def impose(
        self,
        fleet: str,
        areas: Sequence[str] | None,
        reason: str,
        mask: BoolOrMask = True,
        *,
        moved: bool = True,
    ) -> None:
        """Close some `areas` to a fleet or, if `areas` is None, stop the fleet, for the running script.

        `moved` says whether the effort moves to open areas. Repeating a closure that is in force does
        nothing.
        """
        by_actor = self._in_force.setdefault((fleet, areas), {})
        actor = self._actor
        old = by_actor.get(actor)
        if old is None:
            old = _ScriptClosure(False, moved, _first_free_owner_id(by_actor.values()))
        new = by_actor[actor] = _ScriptClosure(mask | old.mask, moved, old.owner_id)
        if moved != old.moves_effort:
            # To the fleet these are two closures, so the old one is ended once the new one is in force.
            self._submit_closure(fleet, areas, new, reason)
            self._submit_closure(fleet, areas, old._replace(mask=False))
        elif _is_any_set(mask > old.mask):  # Closed now, and not before.
            self._submit_closure(fleet, areas, new, reason)

    def lift(self, fleet: str, areas: Sequence[str] | None, mask: BoolOrMask = True) -> None:
        """End the running script's closure or, in the replicates where it has none, other scripts' closures.

        A user's entity ends only its own, since it acts on its dates whether or not it has a closure in
        force.
        """
        by_actor = self._in_force.get((fleet, areas))
        if not by_actor:
            self._context.env.charge_work(1)
            return
        actor = self._actor
        spares_others: BoolOrMask = False
        if isinstance(actor, UserEntity):
            spares_others = True
        elif actor in by_actor:
            spares_others = by_actor[actor].mask
        for owner, closure in list(by_actor.items()):
            may_end = mask if owner is actor else mask > spares_others  # Asked for, and not spared.
            ending = closure.mask & may_end
            if _is_any_set(ending):
                remaining = closure._replace(mask=closure.mask > ending)  # In force, and not ending.
                if _is_any_set(remaining.mask):
                    by_actor[owner] = remaining
                else:
                    del by_actor[owner]
                self._submit_closure(fleet, areas, remaining)

    @property
    def _actor(self) -> Hashable:
        """The owner of the code that is running: a script's process, a subscription or a `UserEntity`."""
        self._context.env.charge_work(4)
        return self._context.actor or self._context.env.active_process

    def _submit_closure(
        self, fleet: str, areas: Sequence[str] | None, closure: _ScriptClosure, reason: str = ""
    ) -> None:
        """Send a closure's present state to the fleet. The closure ends wherever its mask is false."""
        command_key = (_set_closure, fleet, areas, closure.moves_effort, closure.owner_id)
        self._context.submit(command_key, (closure.mask, reason), COMMAND_WORK)


def _first_free_owner_id(closures: Collection[_ScriptClosure]) -> int:
    """Give the lowest number, from 0, that none of the closures has."""
    if not closures:
        return 0
    taken = {closure.owner_id for closure in closures}
    return min(set(range(len(closures) + 1)) - taken)


def _is_any_set(mask: BoolOrMask) -> bool:
    return mask if type(mask) is bool else bool(np.any(mask))


@posts_only(FleetStopped, FleetResumed, AreaClosed, AreaOpened, RestrictionLifted)
def _set_closure(
    simulation: Simulation,
    fleet: str,
    areas: Sequence[str] | None,
    moved: bool,
    owner_id: int,
    mask: Mask,
    reason: Array,
) -> None:
    """Carry out the command that `ScriptClosures._submit_closure` sends."""
    closure = Closure(reason=collapse_texts(reason), areas=areas, mask=mask.astype(bool), moves_effort=moved)
    simulation.timeline.perform(SetClosure(fleet, closure, owner_id))

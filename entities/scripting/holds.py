"""Stops and closures by scripts. Each script ends its own, so that one cannot undo another's by mistake."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from attrs import evolve

from limanda.entities.fishing.access import Hold
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.scripting.guests import Guest
from limanda.sim.batch import EVERY, Array


class _Key(NamedTuple):
    areas: Sequence[str] | None
    actor: Hashable


def impose(fleet: ActiveFleet, hold: Hold) -> None:
    key = _Key(hold.areas, fleet.engine.actor)
    if old := fleet.restrictions.holds.get(key):
        hold = evolve(hold, where=hold.where | old.where)
    fleet.restrictions.hold(key, hold)


def lift(fleet: ActiveFleet, areas: Sequence[str] | None, where: Array = EVERY) -> None:
    """End this script's hold on some areas or, in the replicates where it has none, other scripts'.

    An entity ends only its own, since it acts on its dates whether or not it has one.
    """
    holds, own = fleet.restrictions.holds, _Key(areas, fleet.engine.actor)
    has_own = holds[own].where if own in holds else ~EVERY
    if isinstance(own.actor, Guest):
        has_own = EVERY
    for key in [key for key in holds if isinstance(key, _Key) and key.areas == areas]:
        left = holds[key].where & ~(where if key == own else where & ~has_own)
        if left.any():
            fleet.restrictions.hold(key, evolve(holds[key], where=left))
        else:
            fleet.restrictions.lift(key)

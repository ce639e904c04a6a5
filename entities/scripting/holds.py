"""Stops and closures by scripts. Each script ends its own, so that one cannot undo another's by mistake."""

from collections.abc import Sequence

from attrs import evolve

from limanda.entities.fishing.access import Hold
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.scripting.guests import Guest
from limanda.entities.timeline.deeds import Restraint, ScriptKey
from limanda.entities.timeline.timeline import Timeline
from limanda.sim.batch import EVERY, Array


def impose(timeline: Timeline, fleet: ActiveFleet, hold: Hold) -> None:
    key = ScriptKey(hold.areas, fleet.engine.actor)
    if old := fleet.restrictions.holds.get(key):
        hold = evolve(hold, where=hold.where | old.where)
    timeline.perform(Restraint(fleet.name, key, hold))


def lift(timeline: Timeline, fleet: ActiveFleet, areas: Sequence[str] | None, where: Array = EVERY) -> None:
    """End this script's hold on some areas or, in the replicates where it has none, other scripts'.

    An entity ends only its own, since it acts on its dates whether or not it has one.
    """
    holds, own = fleet.restrictions.holds, ScriptKey(areas, fleet.engine.actor)
    has_own = EVERY if isinstance(own.actor, Guest) else holds[own].where if own in holds else ~EVERY
    for key in [key for key in holds if isinstance(key, ScriptKey) and key.areas == areas]:
        left = holds[key].where & ~(where if key == own else where & ~has_own)
        timeline.perform(Restraint(fleet.name, key, evolve(holds[key], where=left) if left.any() else None))

"""Copies for a forecast, which must not fail for what a user's rule remembers."""

import warnings
from collections import defaultdict
from collections.abc import Sequence

from limanda.entities.world import World
from limanda.sim.copying import CopyError


def copied(
    world: World, replicates: Sequence[int] | None = None, instead: Sequence[tuple[object, object]] = ()
) -> World:
    try:
        return world.copy(replicates, instead)
    except CopyError as error:
        warnings.warn(f"forecasts start the fleets' rules with an empty memory, as {error}", stacklevel=1)
    memories = (skipper.experience.all_notes for skipper in world.planner.skippers.values())
    return world.copy(replicates, [*instead, *((notes, defaultdict(dict)) for notes in memories)])

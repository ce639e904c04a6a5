"""Copies for a forecast, which must not fail for what a user's rule remembers."""

import warnings
from collections.abc import Sequence

from limanda.entities.world import Simulation
from limanda.sim.copying import CopyError


def copied(
    world: Simulation, replicates: Sequence[int] | None = None, instead: Sequence[tuple[object, object]] = ()
) -> Simulation:
    try:
        return world.copy(replicates, instead)
    except CopyError as error:
        warnings.warn(f"forecasts start the fleets' rules with an empty memory, as {error}", stacklevel=1)
    return world.copy(replicates, [*instead, *world.company.forgetting()])

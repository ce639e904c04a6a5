"""Starts users' scripts."""

from collections.abc import Callable, Generator, Sequence

from limanda.entities.fishery import ActiveFishery
from limanda.entities.parameters.rules import name_of
from limanda.entities.scripting.fishery import Fishery
from limanda.sim.engine import Script
from limanda.sim.errors import InputError
from limanda.sim.lockstep.company import SplitBatch
from limanda.sim.reactions import interests_of


def start_scripts(
    active: ActiveFishery, processes: Sequence[Callable[[Fishery], object]], party: SplitBatch | None = None
) -> None:
    """Each is called as the fishery next runs. Those of one replicate share one `Fishery`.

    A party has its scripts under way already.
    """
    for seat in active.company.take_seats(active, party):
        fishery = Fishery(seat)
        for process in processes:
            script = _script(process, fishery)
            script.__name__ = name_of(process)  # type: ignore[attr-defined]
            seat.env.process(script)
    if processes:
        active.company.cue_scripts()


def _script(process: Callable[[Fishery], object], fishery: Fishery) -> Script:
    script = process(fishery)
    if isinstance(script, Generator):
        yield from script
    elif interests_of(type(script)) and not fishery._has(script):
        raise InputError(f"the process {name_of(process)!r} made an entity; pass that to fishery.add")

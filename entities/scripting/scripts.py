"""Starts users' scripts."""

from collections.abc import Callable, Generator, Sequence

import simpy

from limanda.entities.fishery import ActiveFishery
from limanda.entities.parameters.rules import name_of
from limanda.entities.scripting.fishery import Fishery
from limanda.sim.engine import Script
from limanda.sim.errors import InputError
from limanda.sim.reactions import interests_of


def start_scripts(active: ActiveFishery, processes: Sequence[Callable[[Fishery], object]]) -> None:
    """Each is called as the fishery next runs. They share one `Fishery`."""
    if processes:
        fishery = Fishery(active)
        for process in processes:
            active.engine.launch(_script(process, fishery))


def _script(process: Callable[[Fishery], object], fishery: Fishery) -> Script:
    """Run a user's process, and refuse what SimPy could not wait for."""
    script = process(fishery)
    if interests_of(type(script)) and not fishery._has(script):
        raise InputError(f"the process {name_of(process)!r} made an entity; pass that to fishery.add")
    if not isinstance(script, Generator):
        return
    reply = None
    while True:
        try:
            wait = script.send(reply)
        except StopIteration:
            return
        if not isinstance(wait, simpy.Event):
            raise InputError(
                f"the process {name_of(process)!r} yielded {wait!r}; expected a wait, such as "
                'fishery.calendar.next("03-01")'
            )
        reply = yield wait

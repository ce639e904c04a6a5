"""Warns when a script changes a setting whose place a manager or a triggered `set` has taken.

The checks in `limanda.entities.checks.unused` cannot know what a script will do, so this one is made as each
command is carried out, once for its whole batch.
"""

from functools import partial

from limanda.entities.checks.unused.search import warn_of_unused
from limanda.entities.checks.unused.states import UnusedSetting
from limanda.entities.parameters.keys import split_key
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.overrides import ParameterChange
from limanda.sim.order import Phase


def warn_if_overruled(simulation: Simulation, change: ParameterChange) -> None:
    """Warn if a change that a script makes now can do nothing, for as long as something else holds."""
    engine = simulation.engine
    if isinstance(engine.ticks, int) and engine.ticks == engine.start:
        # Scripts start before the first day's triggers and decisions, so this waits for those.
        check = partial(_check_change, simulation, ParameterChange(change.key))
        engine.call_at(engine.ticks, Phase.SEASONS, check, mask=engine.mask)
    else:
        _check_change(simulation, change)


def _check_change(simulation: Simulation, change: ParameterChange) -> None:
    """Warn if a manager or a trigger takes the place of a script's change."""
    if not simulation.engine.is_main_run:
        return
    if manager := _find_effort_manager(simulation, change):
        scope = f"while {manager} decides that fleet's effort"
        reason = "a manager's decision takes the place of a fleet's own effort. To cut that, apply CapEffort"
    elif triggered := simulation.overrides.find_triggered_replacement(change):
        scope = f"while a trigger sets {triggered.key}"
        reason = (
            "a set with a condition lies on top of all other changes. Give that entry a factor to keep both"
        )
    else:
        return
    warn_of_unused(UnusedSetting(f"a script's change to {change.key}", reason, scope))


def _find_effort_manager(simulation: Simulation, change: ParameterChange) -> str | None:
    """Name the manager, if any, whose decision now stands in for the effort that a change is to."""
    if not simulation.managers:
        return None
    section, fleet, *path = split_key(change.key)
    if section == "fleets" and path[0] == "effort":
        for name, manager in simulation.managers.items():
            if manager.controls.replaces_own_effort(fleet, manager.settings):
                return name
    return None

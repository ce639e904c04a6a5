"""Why the replicates of a scenario cannot run together, and what a user can change about that."""

import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from limanda.entities import CurveFunction, GrowthFunction
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import walk
from limanda.entities.parameters.numbers import SAME_IN_ALL, PerReplicate
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.blueprint import Blueprint
from limanda.scenarios.running.outside.reach import Reach
from limanda.scenarios.uncertain import Choice, Parameter
from limanda.sim import BatchWarning


def functions_in(scenario: Blueprint) -> list[Callable[..., object]]:
    return [item for _, item in walk(scenario) if callable(item)]


def has_plain_code(scenario: Blueprint) -> bool:
    found = dict(walk(scenario))
    for key, item in found.items():
        # Curves and growth take arrays of sizes.
        of_size = isinstance(found.get(key.rpartition(".")[0]), CurveFunction | GrowthFunction)
        if callable(item) and not of_size and not getattr(item, "works_on_arrays", False):
            return True
    return False


def drawn_for_all(scenario: Blueprint) -> Iterator[tuple[Parameter, str]]:
    """The uncertain parameters that cannot differ within a batch, each with the reason."""
    for each in scenario._parameters:
        try:
            scenario.drawn([(each, np.full(2, each.typical).view(PerReplicate))])
        except SettingError as error:
            if SAME_IN_ALL not in error.problem:
                raise
            yield each, error.problem


def reasons_to_run_apart(scenario: Blueprint) -> Iterator[str]:
    """Those that show before the run."""
    for each, problem in drawn_for_all(scenario):
        if not isinstance(each, Choice):
            yield f"{each.key} is uncertain, but {problem}. Draw it as a choice of a few values"
    if not has_plain_code(scenario):
        return
    yield from map(for_outer_state, Reach(functions_in(scenario)).findings)
    for _, item in walk(scenario):
        if isinstance(item, Settings) and item.tag and not type(item).__module__.startswith("limanda."):
            yield f"{type(item).__name__} is a class of your own beside plain code. Make it a function"


def for_outer_state(finding: str) -> str:
    return (
        f"{finding}. Keep state in a script's own variables or in view.memory, log it with calendar.emit, "
        "and draw from fishery.random or view.random. Workers would each change a copy of their own"
    )


def for_parting(why: str) -> str:
    return f"{why}. Replicates stay together while they differ only in numbers, stops, closures and quotas"


def say(name: str, reason: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("limanda."):
        frame, level = frame.f_back, level + 1
    warnings.warn(
        f"the replicates of {name!r} run apart, which is slow: {reason}. "
        "With one_at_a_time=True they run apart without this warning.",
        BatchWarning,
        stacklevel=level,
    )

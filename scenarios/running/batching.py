"""Why the replicates of a scenario cannot run together, and what a user can change about that."""

import gc
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from limanda.entities import CurveFunction, GrowthFunction
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import walk_settings
from limanda.entities.parameters.numbers import SAME_IN_ALL_REPLICATES_MESSAGE, PerReplicate
from limanda.entities.parameters.settings import Settings
from limanda.entities.parameters.uncertain import Choice, UncertainParameter
from limanda.entities.simulation import Simulation
from limanda.scenarios.running.shared_state.scanner import SharedStateScanner
from limanda.sim import BatchWarning, Log
from limanda.sim.errors import tag_replicate
from limanda.sim.user_code.runner import SplitBatch
from limanda.sim.user_code.scripts import BatchEmpty


def find_user_functions(scenario: ModelSettings) -> list[Callable[..., object]]:
    return [item for _, item in walk_settings(scenario) if callable(item)]


def has_unvectorised_code(scenario: ModelSettings) -> bool:
    found = dict(walk_settings(scenario))
    for key, item in found.items():
        # Curves and growth take arrays of sizes.
        of_size = isinstance(found.get(key.rpartition(".")[0]), CurveFunction | GrowthFunction)
        if callable(item) and not of_size and not getattr(item, "works_on_arrays", False):
            return True
    return False


def find_unbatchable_parameters(scenario: ModelSettings) -> Iterator[tuple[UncertainParameter, str]]:
    """The uncertain parameters that cannot differ within a batch, each with the reason."""
    for each in scenario._uncertain_parameters:
        try:
            scenario.apply_draws([(each, np.full(2, each.typical_value).view(PerReplicate))])
        except SettingError as error:
            if SAME_IN_ALL_REPLICATES_MESSAGE not in error.problem:
                raise
            yield each, error.problem


def find_reasons_not_to_batch(scenario: ModelSettings) -> Iterator[str]:
    """Those that show before the run."""
    for each, problem in find_unbatchable_parameters(scenario):
        if not isinstance(each, Choice):
            yield f"{each.key} is uncertain, but {problem}. Draw it as a choice of a few values"
    if not has_unvectorised_code(scenario):
        return
    yield from map(explain_shared_state, SharedStateScanner(find_user_functions(scenario)).findings)
    for _, item in walk_settings(scenario):
        if isinstance(item, Settings) and item.tag and not type(item).__module__.startswith("limanda."):
            yield f"{type(item).__name__} is a class of your own beside plain code. Make it a function"


def explain_shared_state(finding: str) -> str:
    return (
        f"{finding}. Keep state in a script's own variables or in view.memory, log it with calendar.emit, "
        "and draw from fishery.random or view.random. Workers would each change a copy of their own"
    )


def explain_batch_split(why: str) -> str:
    return f"{why}. Replicates stay together while they differ only in numbers, stops, closures and quotas"


def warn_not_batched(name: str, reason: str) -> None:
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


_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def run_batches(
    groups: Sequence[Sequence[int]], begin: Callable[[Sequence[int], SplitBatch | None], Simulation]
) -> tuple[Log, str | None]:
    """Gives their log and, if so many left that it was slow, the reason."""
    waiting: list[tuple[Sequence[int], SplitBatch | None]] = [(each, None) for each in reversed(groups)]
    logs, reasons = [], Counter[str]()
    try:
        while waiting:
            replicates, split_batch = waiting.pop()
            active = begin(replicates, split_batch)
            try:
                _run_simulation(active)
            finally:
                parties = list(active.user_code.split_batches())
                waiting += ((each.batch.replicates, each) for each in reversed(parties))
            reasons.update(each.split.reason for each in parties)
            if (staying := active.user_code.remaining_mask).any():
                log = active.engine.recorder.build_log(staying)
                logs.append(log if split_batch is None else log.gathered())
    finally:
        for context in (
            context for _, split_batch in waiting if split_batch for context in split_batch.split.contexts
        ):
            context.close()
    is_slow = reasons and len(logs) > max(4, sum(map(len, groups)) / 10)
    return Log.interleave(logs), explain_batch_split(reasons.most_common(1)[0][0]) if is_slow else None


def _run_simulation(active: Simulation) -> None:
    try:
        with suppress(BatchEmpty):
            active.run()
    except Exception as error:
        if active.engine.batch.size == 1:
            tag_replicate(error, active.engine.batch.replicates[0])
        raise
    finally:
        active.user_code.close()


@contextmanager
def reduce_garbage_collection() -> Iterator[None]:
    """Each script's wait lives until its next turn, so the usual collections would look at all of them."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)

"""Runs replicates together where possible, and explains to the user when they must run apart.

Some reasons to run apart show before the run, such as a user's function that appends to a file: see
`find_reasons_not_to_batch`. Others show during it, when a script does something in only some replicates that
no mask can express. Those replicates split off, and `run_batches` finishes them in a batch of their own.
`Job` uses both. See `limanda.sim.batch` for masks and clocks by replicate.
"""

import gc
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from limanda.entities import CurveFunction, GrowthFunction
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import walk_settings
from limanda.entities.parameters.numbers import SAME_IN_ALL_REPLICATES_MESSAGE, PerReplicate
from limanda.entities.parameters.uncertain import Choice, UncertainParameter
from limanda.entities.simulation import Simulation
from limanda.scenarios.running.shared_state.inspector import find_user_code
from limanda.scenarios.running.shared_state.monitor import SharedStateMonitor
from limanda.scenarios.running.subclass_check import find_user_subclasses
from limanda.sim import BatchWarning, Log
from limanda.sim.errors import tag_replicate, warn_user
from limanda.sim.user_code.runner import SplitBatch
from limanda.sim.user_code.scripts import BatchEmpty


def has_unvectorised_code(scenario: ModelSettings) -> bool:
    """Say whether any script or rule lacks the mark `@on_arrays`, and so needs a call for each replicate."""
    settings_by_key = dict(walk_settings(scenario))
    for key, item in settings_by_key.items():
        parent = settings_by_key.get(key.rpartition(".")[0])
        # The functions of curves and growth always take arrays of sizes, so they need no mark.
        takes_sizes = isinstance(parent, CurveFunction | GrowthFunction)
        if callable(item) and not takes_sizes and not getattr(item, "works_on_arrays", False):
            return True
    return False


def find_unbatchable_parameters(scenario: ModelSettings) -> Iterator[tuple[UncertainParameter, str]]:
    """Yield each uncertain parameter that cannot differ within a batch, with the reason.

    Dates and whole numbers are examples. The test is whether the setting accepts a value for each replicate.
    """
    for parameter in scenario._uncertain_parameters:
        trial_draws = np.full(2, parameter.typical_value).view(PerReplicate)
        try:
            scenario.apply_draws([(parameter, trial_draws)])
        except SettingError as error:
            if SAME_IN_ALL_REPLICATES_MESSAGE not in error.problem:
                raise
            yield parameter, error.problem


def find_reasons_not_to_batch(scenario: ModelSettings) -> Iterator[str]:
    """Yield the reasons to run replicates one at a time that can be seen before the run, each with advice."""
    for parameter, problem in find_unbatchable_parameters(scenario):
        if not isinstance(parameter, Choice):
            yield f"{parameter.key} is uncertain, but {problem}. Draw it as a choice of a few values"
    if not has_unvectorised_code(scenario):
        return
    if finding := SharedStateMonitor(
        find_user_code(scenario), skips_large_data=True
    ).find_irreversible_state():
        yield explain_shared_state(finding)
    for item in find_user_subclasses(scenario):
        yield f"{type(item).__name__} is a class of your own beside plain code. Make it a function"


def explain_shared_state(finding: str) -> str:
    """Add advice to a description of state that the user's code shares between replicates."""
    return (
        f"{finding}, so each may depend on those before it. Keep state in a script's own "
        "variables or in view.memory, log it with calendar.emit, "
        "and draw from fishery.random or view.random. Workers would each change a copy of their own"
    )


def explain_batch_split(reason: str) -> str:
    """Add advice to the reason why replicates split off from their batch."""
    return f"{reason}. Replicates stay together while they differ only in numbers, stops, closures and quotas"


def runs_apart(reason: str) -> str:
    """Word the slowdown of replicates that run one at a time, for `warn_of_slowdown`."""
    return f"run apart, which is slow: {reason}"


def answered_one_by_one(obstacle: str) -> str:
    """Word the slowdown of code that could not be paused, for `warn_of_slowdown`."""
    return (
        f"are answered one by one, which is slow: your code calls limanda {obstacle}, where it cannot safely "
        "wait for the other replicates. It is faster to make that call in plain code of your own"
    )


def warn_of_slowdown(name: str, slowdown: str) -> None:
    """Warn that the replicates of the named scenario cannot run fully together, and say why."""
    way_out = "With one_at_a_time=True they run apart without this warning."
    warn_user([f"the replicates of {name!r} {slowdown}. {way_out}"], BatchWarning)


_OBJECTS_BETWEEN_COLLECTIONS = 50_000


def run_batches(
    groups: Sequence[Sequence[int]],
    build_simulation: Callable[[Sequence[int], SplitBatch | None], Simulation],
) -> tuple[Log, str | None]:
    """Run each group of replicates as a batch, and likewise any replicates that split off on the way.

    Parameters
    ----------
    groups
        The numbers of the replicates in each batch.
    build_simulation
        Makes the simulation of some replicates. For replicates that have split off, its second argument
        holds what they need to catch up.

    Returns
    -------
    log
        The events of all the replicates.
    slowdown
        The commonest reason for splitting, if splits made the run slow, and otherwise None. Slow means
        more than four batches, and more than one batch for every ten replicates.
    """
    waiting: list[tuple[Sequence[int], SplitBatch | None]] = [(group, None) for group in reversed(groups)]
    logs = []
    reasons = Counter[str]()
    try:
        while waiting:
            replicates, split_batch = waiting.pop()
            simulation = build_simulation(replicates, split_batch)
            try:
                _run_simulation(simulation)
            finally:
                new_batches = list(simulation.user_code.split_batches())
                waiting += ((new_batch.batch.replicates, new_batch) for new_batch in reversed(new_batches))
            reasons.update(new_batch.split.reason for new_batch in new_batches)
            staying = simulation.user_code.remaining_mask
            if staying.any():
                log = simulation.engine.recorder.build_log(staying)
                logs.append(log if split_batch is None else log.gathered())
    finally:
        # After an error, the scripts of the batches that never ran are still paused.
        for _, split_batch in waiting:
            if split_batch:
                for context in split_batch.split.contexts:
                    context.close()
    is_slow = len(logs) > max(4, sum(map(len, groups)) / 10)
    if reasons and is_slow:
        commonest_reason, _ = reasons.most_common(1)[0]
        return Log.interleave(logs), runs_apart(explain_batch_split(commonest_reason))
    return Log.interleave(logs), None


def _run_simulation(simulation: Simulation) -> None:
    """Run one batch to its end, or until all its replicates have split off.

    An error in a batch of one is tagged with the number of that replicate.
    """
    try:
        with suppress(BatchEmpty):
            simulation.run()
    except Exception as error:
        if simulation.engine.batch.size == 1:
            tag_replicate(error, simulation.engine.batch.replicates[0])
        raise
    finally:
        simulation.user_code.close()


@contextmanager
def reduce_garbage_collection() -> Iterator[None]:
    """Make Python's garbage collector run less often during the `with` block.

    The objects of each script's wait live until the script's next turn. At its usual rate, the collector
    would keep examining all of them and free none.
    """
    usual = gc.get_threshold()
    if not 0 < usual[0] < _OBJECTS_BETWEEN_COLLECTIONS:
        yield
        return
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)

"""Notices a sweep over one key in which every value gave the same results.

This finds what no check of a single scenario can, such as a fleet's `effort` that a manager replaces: the key
is required, so only to vary it is a mistake. The cause may as well be a limit that is never reached, so the
warning states only the fact. The functions here give sentences, and their callers warn with them.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence

import polars as pl
from polars.testing import assert_frame_equal

from limanda.entities import Assessed, RuleApplied, Surveyed, VesselFished
from limanda.entities.checks.unused.search import find_unused_settings
from limanda.entities.checks.unused.states import keys_overlap
from limanda.entities.parameters.keys import is_same, join_key, to_table
from limanda.scenarios import Run, Scenario
from limanda.scenarios.overruled import explain_if_overruled
from limanda.sim.log.log import events_of

_SOLVER_TOLERANCE = 1e-6
"""Results that differ by less than this fraction differ only by where a solver began."""


def describe_same_results(runs: Collection[Run]) -> list[str]:
    """Give a sentence if some runs that have just been made differ in one key, and in no result."""
    first, *others = runs
    if not others or not all(have_same_results(first, other) for other in others):
        return []
    scenarios = [run.scenario for run in runs]
    labels = dict.fromkeys(("name", "description"))
    parts = _path_to_differences([to_table(scenario, defaults=True) | labels for scenario in scenarios])
    # A shorter key is that of a whole section, or of a whole stock, fleet or entry.
    is_one_setting = len(parts) > (1 if parts[:1] == ["environment"] else 2)
    return describe_sweep_without_effect(join_key(*parts), scenarios) if is_one_setting else []


def describe_sweep_without_effect(key: str, scenarios: Sequence[Scenario]) -> list[str]:
    """Word the warning for a key whose values gave the same results, unless it has had another."""
    for scenario in scenarios:
        is_unused = any(keys_overlap(key, unused.key) for unused in find_unused_settings(scenario))
        if is_unused or explain_if_overruled(scenario, key):
            return []
    return [
        f"every value of {key} gave the same results. Check whether a manager, the timeline or a script "
        "takes its place, or whether it never comes into play, as with a limit that is not reached."
    ]


def have_same_results(one: Run, other: Run) -> bool:
    """Whether two runs agree in all that their stocks, fleets, vessels, surveys and managers did."""
    for table, other_table in zip(_result_tables(one), _result_tables(other), strict=True):
        try:
            assert_frame_equal(table, other_table, rel_tol=_SOLVER_TOLERANCE, abs_tol=1e-12)
        except AssertionError:
            return False
    return True


def _result_tables(run: Run) -> Iterator[pl.DataFrame]:
    """Yield a run's results one table at a time, since the first usually shows a difference."""
    yield run.annual
    yield run.fleets
    for event in (VesselFished, Surveyed, Assessed, RuleApplied):
        yield events_of(run.log, event).drop("id", "cause", "rule", strict=False).collect()


def _path_to_differences(values: Sequence[object]) -> list[str]:
    """Give the parts of the longest dotted key that holds all the differences between some nested tables."""
    tables = [dict(enumerate(value)) if isinstance(value, list) else value for value in values]
    if not all(isinstance(table, Mapping) for table in tables):
        return []
    mappings = [table for table in tables if isinstance(table, Mapping)]
    differing = {}
    for name in {name for table in mappings for name in table}:
        items = [table.get(name) for table in mappings]
        if not all(is_same(items[0], item) for item in items[1:]):
            differing[name] = items
    if len(differing) != 1:
        return []
    name, items = differing.popitem()
    return [str(name), *_path_to_differences(items)]

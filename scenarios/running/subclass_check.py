"""Checks that a user's own subclass of a rule gives in a batch what it gives for one replicate.

Such a class is called once for a whole batch, with arrays. A line like `rates.max()` works for one replicate,
and in a batch takes the maximum over all of them without any error. That cannot be seen in the code, so a
`SubclassCheck` runs the batch's first and last replicate alone, and compares their catches with the batch's.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from limanda.entities.model import ModelSettings
from limanda.entities.parameters.settings import Settings
from limanda.scenarios.running.shared_state.inspector import find_user_code
from limanda.scenarios.running.shared_state.monitor import SharedStateMonitor
from limanda.sim import Log

_TOLERANCE = 1e-6
"""The relative difference that counts. Rounding and the solvers of forecasts give far less."""


def find_user_subclasses(scenario: ModelSettings) -> list[Settings]:
    """List the rules, curves and actions of a scenario whose classes are the user's own."""
    return [item for item in find_user_code(scenario) if isinstance(item, Settings) and item.tag_key]


class SubclassCheck(NamedTuple):
    """The results of some replicates that have been run alone, to hold against their batch."""

    class_names: str
    state: SharedStateMonitor
    """The state outside the classes' methods as it was at first, which is put back after each trial."""
    results_alone: dict[int, pl.DataFrame]

    @classmethod
    def run_trials(cls, scenario: ModelSettings, replicates: range, run_alone: Callable[[int], Log]) -> Self:
        """Run the first and the last of some replicates alone. One that fails is left out."""
        results = {}
        for replicate in (replicates[0], replicates[-1]):
            state = SharedStateMonitor(find_user_code(scenario))
            with suppress(Exception):  # Either the batch will say what is wrong, or the class needs arrays.
                results[replicate] = _results_of(run_alone(replicate), replicate)
            state.restore()
        names = dict.fromkeys(type(item).__name__ for item in find_user_subclasses(scenario))
        return cls(" or ".join(names), SharedStateMonitor(find_user_code(scenario)), results)

    def find_problem(self, batch_log: Log) -> str | None:
        """Say why the batch's results cannot be trusted, with advice, or return None if they can."""
        if self.state.has_drawn_random_numbers():
            return f"{self.class_names} draws from a generator that all replicates share. Use view.random"
        for replicate, alone in self.results_alone.items():
            together = _results_of(batch_log, replicate)
            if together.shape != alone.shape or not np.allclose(
                together, alone, rtol=_TOLERANCE, equal_nan=True
            ):
                return (
                    f"{self.class_names} gives replicate {replicate} other results in a batch than alone. A "
                    "subclass sees arrays with the replicates first, so reduce them over the last axis only, "
                    "as in rates.max(axis=-1, keepdims=True). Or write the rule as a plain function"
                )
        return None


def _results_of(log: Log, replicate: int) -> pl.DataFrame:
    return log.of("year_ended").filter(replicate=replicate).select("biomass", "landings", "discards")

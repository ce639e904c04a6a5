"""The value of one setting at which a metric meets a target."""

from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from attrs import define

from limanda.analysis.advice.goals import SearchGoal
from limanda.analysis.advice.search_result import Search, SearchOutcome, run_search
from limanda.analysis.advice.trials import SearchTrial, SearchTrials
from limanda.scenarios import Scenario
from limanda.sim import InputError
from limanda.sim.display import format_value

_SCAN_POINTS = 9
_ROOT_TOLERANCE, _NEAREST_POINT_TOLERANCE = 1e-5, 2e-3
"""Of the range: how closely it looks for the target, and for the nearest to one that is out of reach."""
_STOP_TOLERANCE, _TARGET_MET_TOLERANCE = 1e-6, 1e-3
"""Of the target: a search ends within the first, and has met it within the second."""


def tune(
    scenario: Scenario,
    key: str,
    between: tuple[float, float],
    *,
    metric: str,
    target: float,
    stock: str | None = None,
    out: str | Path | None = None,
    **options: Any,
) -> Search:
    """The value of a dotted key at which the mean of a metric is the target, or else is nearest to it.

    A risk ends at its target or just under. `options` are those of `compare`, and every trial meets the same
    random futures. With `out`, the answer and its check go to that folder, as a comparison.
    """
    trials = SearchTrials.from_options(scenario, {key: between}, stock, **options)
    return run_search(trials, partial(tune_to_target, metric=metric, target=target), out)


def tune_to_target(trials: SearchTrials, metric: str, target: float) -> SearchOutcome:
    tuning = _Tuner(trials, goal := trials.goals.add(metric, target))
    ((low, high),) = trials.bounds_by_key.values()
    for end in (low, high):
        trials.scenario_with_values(trials.round_values([end]))
    with suppress(_TargetMet):
        tuning.search(low, high)
    best, crossings, aim = (
        tuning.best_trial(),
        tuning.bracketing_pairs(),
        (f"{goal.name} = {format_value(goal.bound)}"),
    )
    # Single replicates make little steps in any mean, and those within its error are no matter.
    steps = best.score.standard_errors[goal.name] * bool(
        crossings and (goal.is_risk or not trials.is_integer[0])
    )
    if met := tuning.distance_to_target(best) <= max(_TARGET_MET_TOLERANCE * tuning.metric_scale, steps):
        verdict = f"The target {aim} is met: {trials.describe(best)}."
        verdict += " Other values in the range meet it too." * (len(crossings) > 1)
    else:
        why = ", as the metric jumps past it" if crossings else f" between {low:g} and {high:g}"
        verdict = f"The target {aim} cannot be met{why}. The nearest reached: {trials.describe(best)}."
        is_safe = goal.is_risk and not crossings and best.score.excesses[goal] <= 0
        verdict += " Every value tried keeps the risk lower." * is_safe
    return SearchOutcome(best, met, verdict, ["value"])


class _TargetMet(Exception):
    pass


@define(eq=False)
class _Tuner:
    trials: SearchTrials
    goal: SearchGoal

    @property
    def metric_scale(self) -> float:
        return abs(self.goal.bound) or 1e-3 * max(map(self.distance_to_target, self._sorted_trials())) or 1.0

    def search(self, low: float, high: float) -> None:
        """By Brent's method. If both ends are on one side of the target, it first looks for the other."""
        from scipy.optimize import brentq

        step = 0.5 * self.trials.is_integer[0]
        for end in (low, high):
            self._try_value(end)
        for value in () if self.bracketing_pairs() else np.linspace(low, high, _SCAN_POINTS)[1:-1]:
            self._try_value(value)
        if not self.bracketing_pairs():
            self._refine_closest(step or _NEAREST_POINT_TOLERANCE * (high - low))
        for one, other in self.bracketing_pairs()[:1]:
            brentq(
                self._try_value,
                *one.values,
                *other.values,
                xtol=step or _ROOT_TOLERANCE * (high - low),
                disp=False,
            )

    def bracketing_pairs(self) -> list[tuple[SearchTrial, SearchTrial]]:
        pairs = pairwise(self._sorted_trials())
        return [(one, other) for one, other in pairs if (self._excess(one) > 0) != (self._excess(other) > 0)]

    def best_trial(self) -> SearchTrial:
        """Of those within a risk's target, if there are any."""
        tried = self._sorted_trials()
        within = [each for each in tried if self.goal.is_risk and self._excess(each) <= 0]
        return min(
            within or tried,
            key=lambda it: (
                round(self.distance_to_target(it) / self.metric_scale, 12),
                abs(self._excess(it)),
            ),
        )

    def distance_to_target(self, trial: SearchTrial) -> float:
        return abs((trial.score.metrics[self.goal.name] or 0.0) - self.goal.bound)

    def _refine_closest(self, step: float) -> None:
        """The metric may turn between the neighbours of the nearest trial, or just inside an end."""
        from scipy.optimize import minimize_scalar

        tried, at = self._sorted_trials(), self._closest_index()
        if at in (0, len(tried) - 1):
            self._try_value(tried[at].values[0] + 2 * (-step if at else step))
            tried, at = self._sorted_trials(), self._closest_index()
        if 0 < at < len(tried) - 1:
            side, beside = np.sign(self._excess(tried[at])), tried[at - 1].values + tried[at + 1].values
            minimize_scalar(
                lambda value: side * self._try_value(value), bounds=beside, options={"xatol": step}
            )

    def _closest_index(self) -> int:
        return int(np.argmin([abs(self._excess(each)) for each in self._sorted_trials()]))

    def _try_value(self, value: float) -> float:
        """The excess there. A risk of 0 holds over a whole range, so that is followed to its edge."""
        trial, goal = self.trials.evaluate([value]), self.goal
        if np.isnan(excess := self._excess(trial)):
            raise InputError(f"{goal.name} has no value at {trial.values[0]:g}; choose other bounds")
        is_close = self.distance_to_target(trial) <= max(
            _STOP_TOLERANCE * abs(goal.bound), trial.score.standard_errors[goal.name] / 100
        )
        if is_close and (
            not goal.is_risk or (excess <= 0 and (goal.bound > 0 or excess > -_TARGET_MET_TOLERANCE))
        ):
            raise _TargetMet
        return excess

    def _excess(self, trial: SearchTrial) -> float:
        return trial.score.excesses[self.goal]

    def _sorted_trials(self) -> list[SearchTrial]:
        return sorted(self.trials.completed.values(), key=lambda each: each.values)

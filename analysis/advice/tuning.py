"""The search for the value of one setting at which a metric meets a target.

A typical use is to tune the F of a harvest control rule to a risk of 5%. `tune` is the public function.
`tune_to_target`, which the command line also calls, judges the outcome and words the verdict. `_Tuner`
chooses the values to try, and `SearchTrials` runs them.
"""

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
"""The number of evenly spaced values, with both bounds, to try if the bounds do not bracket the target."""
_ROOT_TOLERANCE = 1e-5
"""How closely the value that meets the target is sought, as a fraction of the key's range."""
_NEAREST_POINT_TOLERANCE = 2e-3
"""How closely the value nearest to an unreachable target is sought, as a fraction of the key's range."""
_STOP_TOLERANCE = 1e-6
"""The search stops early once the metric is within this fraction of the target."""
_TARGET_MET_TOLERANCE = 1e-3
"""The target counts as met if the metric is within this fraction of it."""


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
    """Find the value of one setting at which the mean of a metric meets a target.

    Every trial runs the scenario with the same random numbers. A risk ends at its target or just under.

    Parameters
    ----------
    scenario
        The fishery whose setting is varied.
    key
        The dotted key of the setting, such as "managers.council.rule.f".
    between
        The lowest and highest values to try.
    metric
        A metric of a comparison, such as "risk3" or "landings", or else "fbar", "catch" or "biomass". It may
        name its stock, as in "hake.risk3".
    target
        The wanted mean over the replicates, in the metric's unit. A risk is a probability from 0 to 1.
    stock
        The stock that the metric is for, if there are several.
    out
        A folder for the answer, the trials, and a comparison of the scenario as given and as found.
    **options
        Options of `compare`, such as `replicates`, `seed`, `limit` and `years`.

    Returns
    -------
    search
        The value found, with its check on fresh replicates. If the target cannot be met, the answer is the
        value that came nearest.
    """
    trials = SearchTrials.from_options(scenario, {key: between}, stock, **options)
    return run_search(trials, partial(tune_to_target, metric=metric, target=target), out)


def tune_to_target(trials: SearchTrials, metric: str, target: float) -> SearchOutcome:
    """Run the trials of `tune`, and give the one nearest to the target with a verdict."""
    goal = trials.goals.add(metric, target)
    tuner = _Tuner(trials, goal)
    ((low, high),) = trials.bounds_by_key.values()
    for bound in (low, high):  # A bound that the scenario refuses is reported before any trial runs.
        trials.scenario_with_values(trials.round_values([bound]))
    with suppress(_TargetMet):
        tuner.search(low, high)

    best = tuner.best_trial()
    crossings = tuner.bracketing_pairs()
    tolerance = _TARGET_MET_TOLERANCE * tuner.metric_scale
    if crossings and (goal.is_risk or not trials.is_integer[0]):
        # Single replicates make small steps in any mean. Steps within its standard error do not matter.
        tolerance = max(tolerance, best.score.standard_errors[goal.name])
    is_met = tuner.distance_to_target(best) <= tolerance

    target_text = f"{goal.name} = {format_value(goal.bound)}"
    if is_met:
        verdict = f"The target {target_text} is met: {trials.describe(best)}."
        if len(crossings) > 1:
            verdict += " Other values in the range meet it too."
    else:
        reason = ", as the metric jumps past it" if crossings else f" between {low:g} and {high:g}"
        verdict = (
            f"The target {target_text} cannot be met{reason}. The nearest reached: {trials.describe(best)}."
        )
        if goal.is_risk and not crossings and best.score.excesses[goal] <= 0:
            verdict += " Every value tried keeps the risk lower."
    return SearchOutcome(best, is_met, verdict, value_columns=["value"])


class _TargetMet(Exception):
    """Stops the search, even from inside SciPy's solvers, when a trial is close enough to the target."""


@define(eq=False)
class _Tuner:
    """Chooses the values of one setting to try, in search of the value at which a metric meets its target.

    A trial's *excess* is above 0 if its metric is above the target (see `TrialScore.excesses`). So the search
    is for a root of the excess.
    """

    trials: SearchTrials
    goal: SearchGoal

    @property
    def metric_scale(self) -> float:
        """The size that tolerances are relative to: the target, or a thousandth of the worst miss of a 0."""
        if self.goal.bound:
            return abs(self.goal.bound)
        largest_distance = max(map(self.distance_to_target, self._sorted_trials()))
        return 1e-3 * largest_distance or 1.0

    def search(self, low: float, high: float) -> None:
        """Find two values that bracket the target, and close in between them by Brent's method.

        If both bounds are on one side of the target, the search first scans the range for the other side.
        """
        from scipy.optimize import brentq

        is_integer = self.trials.is_integer[0]
        for bound in (low, high):
            self._try_value(bound)
        if not self.bracketing_pairs():
            for value in np.linspace(low, high, _SCAN_POINTS)[1:-1]:
                self._try_value(value)
        if not self.bracketing_pairs():
            self._refine_closest(0.5 if is_integer else _NEAREST_POINT_TOLERANCE * (high - low))
        if pairs := self.bracketing_pairs():
            left, right = pairs[0]
            tolerance = 0.5 if is_integer else _ROOT_TOLERANCE * (high - low)
            brentq(self._try_value, left.values[0], right.values[0], xtol=tolerance, disp=False)

    def bracketing_pairs(self) -> list[tuple[SearchTrial, SearchTrial]]:
        """List the pairs of neighbouring trials whose metrics are on opposite sides of the target."""
        return [
            (left, right)
            for left, right in pairwise(self._sorted_trials())
            if (self._excess(left) > 0) != (self._excess(right) > 0)
        ]

    def best_trial(self) -> SearchTrial:
        """Pick the trial nearest to the target. For a risk, trials at or under the target come first."""

        def rank(trial: SearchTrial) -> tuple[float, float]:
            relative_distance = self.distance_to_target(trial) / self.metric_scale
            return round(relative_distance, 12), abs(self._excess(trial))

        trials = self._sorted_trials()
        within_risk = [trial for trial in trials if self.goal.is_risk and self._excess(trial) <= 0]
        return min(within_risk or trials, key=rank)

    def distance_to_target(self, trial: SearchTrial) -> float:
        return abs((trial.score.metrics[self.goal.name] or 0.0) - self.goal.bound)

    def _refine_closest(self, step: float) -> None:
        """Look for a peak or trough of the metric around the trial nearest to the target, to within `step`.

        The metric may turn between the neighbours of that trial, or just inside a bound.
        """
        from scipy.optimize import minimize_scalar

        trials = self._sorted_trials()
        closest = self._closest_index()
        if closest in (0, len(trials) - 1):
            inward_step = step if closest == 0 else -step
            self._try_value(trials[closest].values[0] + 2 * inward_step)
            trials = self._sorted_trials()
            closest = self._closest_index()
        if 0 < closest < len(trials) - 1:
            side = np.sign(self._excess(trials[closest]))
            neighbours = (trials[closest - 1].values[0], trials[closest + 1].values[0])
            minimize_scalar(
                lambda value: side * self._try_value(value), bounds=neighbours, options={"xatol": step}
            )

    def _closest_index(self) -> int:
        """The position in `_sorted_trials` of the trial whose excess is nearest to 0."""
        return int(np.argmin([abs(self._excess(trial)) for trial in self._sorted_trials()]))

    def _try_value(self, value: float) -> float:
        """Run the trial of a value and return its excess, or raise `_TargetMet` if the search can end."""
        goal = self.goal
        trial = self.trials.evaluate([value])
        excess = self._excess(trial)
        if np.isnan(excess):
            raise InputError(f"{goal.name} has no value at {trial.values[0]:g}; choose other bounds")
        tolerance = max(_STOP_TOLERANCE * abs(goal.bound), trial.score.standard_errors[goal.name] / 100)
        # A risk must not end above its target. A risk of 0 holds over a whole range of values, so the search
        # goes on to the edge of that range.
        is_acceptable_risk = excess <= 0 and (goal.bound > 0 or excess > -_TARGET_MET_TOLERANCE)
        if self.distance_to_target(trial) <= tolerance and (is_acceptable_risk or not goal.is_risk):
            raise _TargetMet
        return excess

    def _excess(self, trial: SearchTrial) -> float:
        return trial.score.excesses[self.goal]

    def _sorted_trials(self) -> list[SearchTrial]:
        """The trials so far, in rising order of their value."""
        return sorted(self.trials.completed.values(), key=lambda trial: trial.values)

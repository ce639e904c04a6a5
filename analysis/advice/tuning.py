"""The search for the value of one setting at which a metric meets a target.

A typical use is to tune the F of a harvest control rule to a risk of 5%. `tune` is the public function.
`tune_to_target`, which the command line also calls, judges the outcome and words the verdict. `_Tuner`
steers a `LineSearch`, which chooses the values to try, and `SearchTrials` runs them.
"""

from contextlib import suppress
from functools import partial
from math import isnan, nan
from pathlib import Path
from typing import Any

from attrs import define, field

from limanda.analysis.advice.goals import SearchGoal
from limanda.analysis.advice.line_search import UNDEFINED_COST, Bracket, LineSearch
from limanda.analysis.advice.search_range import without_warnings
from limanda.analysis.advice.search_result import Search, SearchOutcome, run_search
from limanda.analysis.advice.trials import SearchTrial, SearchTrials
from limanda.scenarios import Scenario
from limanda.sim import InputError
from limanda.sim.display import format_value
from limanda.sim.errors import require_type

_ROOT_TOLERANCE = 1e-5
"""How closely the value that meets the target is sought, as a fraction of that value or of its range."""
_NEAREST_POINT_TOLERANCE = 2e-3
"""How closely the value nearest to an unreachable target is sought, in the same terms."""
_MAX_JUMPS = 3
"""The search gives up once it has found the metric to jump past its target in this many places."""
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
    require_type(key, str)
    trials = SearchTrials.from_options(scenario, {key: between}, stock, **options)
    return run_search(trials, partial(tune_to_target, metric=metric, target=target), out)


def tune_to_target(trials: SearchTrials, metric: str, target: float) -> SearchOutcome:
    """Run the trials of `tune`, and give the one nearest to the target with a verdict."""
    goal = trials.goals.add(metric, target)
    tuner = _Tuner(trials, goal)
    with suppress(_TargetMet):
        tuner.search()

    best = tuner.best_trial()
    is_met = tuner.is_met()
    if is_met:
        verdict = f"The target {tuner.target_text} is met: {trials.describe(best)}."
        if len(tuner.open_crossings()) > 1 and not tuner.line.range.is_integer:
            verdict += " Other values in the range meet it too."
    else:
        verdict = _unmet_verdict(tuner, best)
    # A metric of the user's may have taken the usual name of the column.
    value_columns = list(trials.ranges) if "value" in best.score.metrics else ["value"]
    return SearchOutcome(best, is_met, verdict, value_columns)


def _unmet_verdict(tuner: _Tuner, best: SearchTrial) -> str:
    """Say why a target cannot be met, and what came nearest. A bound without a metric is an error."""
    goal = tuner.goal
    low, high = tuner.line.range.low, tuner.line.range.high
    sides = {tuner.excess(trial.values[0]) > 0 for trial in tuner.scored_trials()}
    if tuner.line.crossings(tuner.excess):
        reason = ", as the metric jumps past it"
    elif len(sides) > 1:
        reason = ", as the values at which the metric would pass it are refused or give none"
    else:
        reason = f" between {low:g} and {high:g}"
    nearest = tuner.trials.describe(best)
    verdict = f"The target {tuner.target_text} cannot be met{reason}. The nearest reached: {nearest}."
    for bound in (low, high):
        if isnan(tuner.excess(bound)):
            raise InputError(f"{goal.name} has no value at {bound:g}; choose other bounds. {verdict}")
    if goal.is_risk and sides == {False}:
        verdict += " Every value tried keeps the risk lower."
    return verdict


class _TargetMet(Exception):
    """Stops the search, even from inside SciPy's solvers, when a trial is close enough to the target."""


@define(eq=False)
class _Tuner:
    """Searches for the value of one setting at which a metric meets its target.

    A trial's *excess* is above 0 if its metric is above the target (see `TrialScore.excesses`). So the search
    is for a root of the excess.
    """

    trials: SearchTrials
    goal: SearchGoal
    line: LineSearch = field(init=False)
    _jumps: list[Bracket] = field(factory=list, init=False)
    """The crossings at which the metric has been found to jump past the target."""

    def __attrs_post_init__(self) -> None:
        (search_range,) = self.trials.ranges.values()
        self.line = LineSearch(search_range, self._measure)

    @property
    def target_text(self) -> str:
        return f"{self.goal.name} = {format_value(self.goal.bound)}"

    def search(self) -> None:
        """Look ever harder for two values that bracket the target, and close in between any that do."""
        line = self.line
        bounds = [line.range.round(bound) for bound in (line.range.low, line.range.high)]
        with without_warnings():
            for bound in bounds:  # A bound that the scenario refuses is reported before any trial runs.
                self.trials.scenario_with_values((bound,))
        for bound in bounds:
            line.try_value(bound)
        for look_harder in (line.scan, line.resolve, self._approach_target):
            if self._close_in():
                return
            look_harder()
        self._close_in()

    def excess(self, value: float) -> float:
        """Give the excess of a value that has been tried, or NaN if it was refused or has no metric."""
        trial = self.trials.completed.get((value,))
        return trial.score.excesses[self.goal] if trial else nan

    def open_crossings(self) -> list[Bracket]:
        """List the neighbouring values that bracket the target, and that are not known to hold a jump."""
        return [
            (left, right)
            for left, right in self.line.crossings(self.excess)
            if not any(low <= left and right <= high for low, high in self._jumps)
        ]

    def scored_trials(self) -> list[SearchTrial]:
        """List the trials in which the metric has a value, in rising order of the setting."""
        trials = sorted(self.trials.completed.values(), key=lambda trial: trial.values)
        return [trial for trial in trials if not isnan(trial.score.excesses[self.goal])]

    def best_trial(self) -> SearchTrial:
        """Pick the trial nearest to the target. For a risk, trials at or under the target come first."""

        def rank(trial: SearchTrial) -> tuple[float, float]:
            distance = self._distance_to_target(trial)
            return float(f"{distance:.12g}"), abs(trial.score.excesses[self.goal])

        trials = self.scored_trials()
        if not trials:
            raise InputError(f"{self.goal.name} has no value at any of the values tried; choose other bounds")
        within_risk = [trial for trial in trials if self.goal.is_risk and self.excess(*trial.values) <= 0]
        return min(within_risk or trials, key=rank)

    def is_met(self) -> bool:
        """Say whether the best trial so far is close enough to the target."""
        best = self.best_trial()
        tolerance = _TARGET_MET_TOLERANCE * (abs(self.goal.bound) or self._scale_of_zero(best))
        if self.line.crossings(self.excess) and (self.goal.is_risk or not self.line.range.is_integer):
            # Single replicates make small steps in any mean. Steps within its standard error do not matter.
            tolerance = max(tolerance, best.score.standard_errors[self.goal.name])
        return self._distance_to_target(best) <= max(tolerance, self._stop_tolerance(best))

    def _stop_tolerance(self, trial: SearchTrial) -> float:
        """Give the distance from the target within which a trial ends the search."""
        error = trial.score.standard_errors[self.goal.name]
        return max(_STOP_TOLERANCE * abs(self.goal.bound), error / 100)

    def _scale_of_zero(self, best: SearchTrial) -> float:
        """Give the size that a miss of a target of 0 is relative to: a thousandth of the worst miss nearby.

        Values far larger than the best are left out, so that wide bounds do not loosen the tolerance.
        """
        reach = 10 * abs(best.values[0])
        nearby = [trial for trial in self.scored_trials() if abs(trial.values[0]) <= reach]
        return 1e-3 * max(map(self._distance_to_target, nearby))

    def _close_in(self) -> bool:
        """Narrow each crossing in turn until the target is met, and say whether it is."""
        while len(self._jumps) < _MAX_JUMPS and (crossings := self.open_crossings()):
            crossing = self.line.narrow(self.excess, crossings[0], _ROOT_TOLERANCE)
            # A steep slope looks like a jump, until a narrower bracket has a smaller step in it.
            while crossing and not self.is_met():
                step = self._step_across(crossing)
                tolerance = (crossing[1] - crossing[0]) / self.line.range.scale_at(*crossing) / 4
                crossing = self.line.narrow(self.excess, crossing, tolerance)
                if crossing and self._step_across(crossing) >= 0.75 * step and not self.is_met():
                    self._jumps.append(crossing)
                    break
            if self.is_met():
                return True
        return False

    def _step_across(self, crossing: Bracket) -> float:
        left, right = (self.trials.completed[value,].score.number(self.goal.name) for value in crossing)
        return abs(right - left)

    def _approach_target(self) -> None:
        """Follow the peaks or troughs of the metric towards the target, until one passes it."""

        def cost(value: float) -> tuple[int, float]:
            excess = self.excess(value)
            return UNDEFINED_COST if isnan(excess) else (0, abs(excess))

        self.line.minimise(cost, _NEAREST_POINT_TOLERANCE, until=lambda: bool(self.open_crossings()))

    def _distance_to_target(self, trial: SearchTrial) -> float:
        return abs(trial.score.number(self.goal.name) - self.goal.bound)

    def _measure(self, value: float) -> list[float]:
        """Run the trial of a value for the `LineSearch`, or raise `_TargetMet` if the search can end."""
        goal = self.goal
        trial = self.trials.evaluate((value,))
        excess = self.excess(value)
        results = [excess, *self.trials.responses(trial)]
        if trial:
            is_close = self._distance_to_target(trial) <= self._stop_tolerance(trial)
            # A risk must not end above its target. A risk of 0 holds over a whole range of values, so the
            # search goes on to the edge of that range.
            is_acceptable_risk = excess <= 0 and (goal.bound > 0 or excess > -_TARGET_MET_TOLERANCE)
            if is_close and (is_acceptable_risk or not goal.is_risk):
                self.line.results[value] = results
                raise _TargetMet
        return results

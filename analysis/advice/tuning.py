"""The value of one setting at which a metric meets a target."""

from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from attrs import define

from limanda.analysis.advice.goals import Goal
from limanda.analysis.advice.search_result import Choice, Search, searched
from limanda.analysis.advice.trials import Trial, Trials
from limanda.scenarios import Scenario
from limanda.sim import InputError
from limanda.sim.display import format_value

_SCANNED = 9
_NARROW, _ROUGH = 1e-5, 2e-3
"""Of the range: how closely it looks for the target, and for the nearest to one that is out of reach."""
_EXACT, _NEAR = 1e-6, 1e-3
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
    trials = Trials.of(scenario, {key: between}, stock, **options)
    return searched(trials, partial(on_target, metric=metric, target=target), out)


def on_target(trials: Trials, metric: str, target: float) -> Choice:
    tuning = _Tuning(trials, goal := trials.goals.add(metric, target))
    ((low, high),) = trials.keys.values()
    for end in (low, high):
        trials.with_values(trials.rounded([end]))
    with suppress(_Met):
        tuning.search(low, high)
    best, crossings, aim = tuning.nearest(), tuning.crossings(), f"{goal.name} = {format_value(goal.bound)}"
    # Single replicates make little steps in any mean, and those within its error are no matter.
    steps = best.score.errors[goal.name] * bool(crossings and (goal.is_risk or not trials.whole[0]))
    if met := tuning.gap(best) <= max(_NEAR * tuning.scale, steps):
        verdict = f"The target {aim} is met: {trials.in_words(best)}."
        verdict += " Other values in the range meet it too." * (len(crossings) > 1)
    else:
        why = ", as the metric jumps past it" if crossings else f" between {low:g} and {high:g}"
        verdict = f"The target {aim} cannot be met{why}. The nearest reached: {trials.in_words(best)}."
        is_safe = goal.is_risk and not crossings and best.score.excesses[goal] <= 0
        verdict += " Every value tried keeps the risk lower." * is_safe
    return Choice(best, met, verdict, ["value"])


class _Met(Exception):
    pass


@define(eq=False)
class _Tuning:
    trials: Trials
    goal: Goal

    @property
    def scale(self) -> float:
        return abs(self.goal.bound) or 1e-3 * max(map(self.gap, self._in_order())) or 1.0

    def search(self, low: float, high: float) -> None:
        """By Brent's method. If both ends are on one side of the target, it first looks for the other."""
        from scipy.optimize import brentq

        step = 0.5 * self.trials.whole[0]
        for end in (low, high):
            self._tried(end)
        for value in () if self.crossings() else np.linspace(low, high, _SCANNED)[1:-1]:
            self._tried(value)
        if not self.crossings():
            self._come_nearer(step or _ROUGH * (high - low))
        for one, other in self.crossings()[:1]:
            brentq(self._tried, *one.values, *other.values, xtol=step or _NARROW * (high - low), disp=False)

    def crossings(self) -> list[tuple[Trial, Trial]]:
        pairs = pairwise(self._in_order())
        return [(one, other) for one, other in pairs if (self._excess(one) > 0) != (self._excess(other) > 0)]

    def nearest(self) -> Trial:
        """Of those within a risk's target, if there are any."""
        tried = self._in_order()
        within = [each for each in tried if self.goal.is_risk and self._excess(each) <= 0]
        return min(
            within or tried, key=lambda it: (round(self.gap(it) / self.scale, 12), abs(self._excess(it)))
        )

    def gap(self, trial: Trial) -> float:
        return abs((trial.score.metrics[self.goal.name] or 0.0) - self.goal.bound)

    def _come_nearer(self, step: float) -> None:
        """The metric may turn between the neighbours of the nearest trial, or just inside an end."""
        from scipy.optimize import minimize_scalar

        tried, at = self._in_order(), self._closest()
        if at in (0, len(tried) - 1):
            self._tried(tried[at].values[0] + 2 * (-step if at else step))
            tried, at = self._in_order(), self._closest()
        if 0 < at < len(tried) - 1:
            side, beside = np.sign(self._excess(tried[at])), tried[at - 1].values + tried[at + 1].values
            minimize_scalar(lambda value: side * self._tried(value), bounds=beside, options={"xatol": step})

    def _closest(self) -> int:
        return int(np.argmin([abs(self._excess(each)) for each in self._in_order()]))

    def _tried(self, value: float) -> float:
        """The excess there. A risk of 0 holds over a whole range, so that is followed to its edge."""
        trial, goal = self.trials.at([value]), self.goal
        if np.isnan(excess := self._excess(trial)):
            raise InputError(f"{goal.name} has no value at {trial.values[0]:g}; choose other bounds")
        is_close = self.gap(trial) <= max(_EXACT * abs(goal.bound), trial.score.errors[goal.name] / 100)
        if is_close and (not goal.is_risk or (excess <= 0 and (goal.bound > 0 or excess > -_NEAR))):
            raise _Met
        return excess

    def _excess(self, trial: Trial) -> float:
        return trial.score.excesses[self.goal]

    def _in_order(self) -> list[Trial]:
        return sorted(self.trials.done.values(), key=lambda each: each.values)

"""The search for the values of several settings that give the best of one metric, under constraints.

`optimise` is the public function. `find_optimum`, which the command line also calls, reads the objective and
the constraints and words the verdict. `_Optimiser` chooses the values to try, and `SearchTrials` runs them.
"""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.analysis.advice.goals import SearchGoal
from limanda.analysis.advice.search_result import Search, SearchOutcome, run_search
from limanda.analysis.advice.trials import SearchTrial, SearchTrials
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios import Scenario
from limanda.sim import InputError
from limanda.sim.batch import Array, as_array

_CONSTRAINT_PATTERN = re.compile(r"\s*([^<>=]+?)\s*([<>])=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
"""Matches a constraint such as "risk3<=0.05". The groups are the metric, "<" or ">", and the bound."""
_INITIAL_POINTS_PER_KEY = 5
_DEFAULT_TRIALS_PER_KEY = 40
_INITIAL_TRUST_RADIUS = 0.15
"""The size of the local search's first steps, as a fraction of each key's range."""
_FINAL_TRUST_RADIUS = 1e-3
"""The size of step at which the local search ends, as a fraction of each key's range."""


def optimise(
    scenario: Scenario,
    keys: Mapping[str, tuple[float, float]],
    *,
    maximise: str | None = None,
    minimise: str | None = None,
    subject_to: str | Sequence[str] = (),
    max_trials: int | None = None,
    stock: str | None = None,
    out: str | Path | None = None,
    **options: Any,
) -> Search:
    """Find the values of several settings that maximise or minimise a metric, under constraints.

    Every trial runs the scenario with the same random numbers. The search may end on a local optimum.

    Parameters
    ----------
    scenario
        The fishery whose settings are varied.
    keys
        The lower and upper bound of each setting, by dotted key, as in `{"fleets.trawl.effort": (0.1, 0.8)}`.
    maximise, minimise
        The metric to optimise, named as for `tune`. Give exactly one of the two.
    subject_to
        One or more constraints on metrics, such as "risk3<=0.05" or "landings>=1000".
    max_trials
        The most trials to run, which must be at least 3. The default is 40 for each key.
    stock
        The stock that the metrics are for, if there are several.
    out
        A folder for the answer, the trials, and a comparison of the scenario as given and as found.
    **options
        Options of `compare`, such as `replicates`, `seed`, `limit` and `years`.

    Returns
    -------
    search
        The best trial, with its check on fresh replicates. If no trial meets the constraints, the answer is
        the trial that came nearest.
    """
    if not (isinstance(keys, Mapping) and keys):
        raise SettingError(
            f"expected bounds by key, as in {{key: (low, high)}}, got {short_repr(keys)}", "keys"
        )
    choose = partial(
        find_optimum, maximise=maximise, minimise=minimise, subject_to=subject_to, max_trials=max_trials
    )
    return run_search(SearchTrials.from_options(scenario, keys, stock, **options), choose, out)


def find_optimum(
    trials: SearchTrials,
    maximise: str | None,
    minimise: str | None = None,
    subject_to: str | Sequence[str] = (),
    max_trials: int | None = None,
) -> SearchOutcome:
    """Run the trials of `optimise`, and give the best with a verdict. The parameters are as there."""
    if (maximise is None) == (minimise is None):
        raise InputError("give exactly one of maximise and minimise")
    with errors_under_key("max_trials"):
        trial_limit = (
            _DEFAULT_TRIALS_PER_KEY * len(trials.bounds_by_key)
            if max_trials is None
            else NumberInRange(3, is_integer=True)(max_trials)
        )
    objective = _SignedGoal(trials.goals.add(maximise or minimise or ""), sign=-1 if maximise else 1)
    constraint_texts = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    constraints = [_parse_constraint(trials, text) for text in constraint_texts]

    optimiser = _Optimiser(trials, objective, constraints, trial_limit)
    optimiser.search()
    best = optimiser.best_trial()
    is_met = optimiser.is_feasible(best)
    if is_met:
        opening = f"The best of {len(trials.completed)} trials"
    else:
        opening = f"{' and '.join(constraint_texts)} cannot be met. The nearest reached"
    verdict = " ".join([f"{opening}: {trials.describe(best)}.", *optimiser.caveats(best)])
    return SearchOutcome(best, is_met, verdict, value_columns=list(trials.bounds_by_key))


class _SignedGoal(NamedTuple):
    """An objective or a constraint, with the direction in which its metric is better."""

    goal: SearchGoal
    sign: int
    """1 if less is better, and -1 if more is better."""


def _parse_constraint(trials: SearchTrials, text: str) -> _SignedGoal:
    """Read a constraint such as "risk3<=0.05", and add it to the goals that the trials are scored on."""
    match = _CONSTRAINT_PATTERN.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise InputError(f'expected a constraint such as "risk3<=0.05" or "landings>=1000", got {text!r}')
    metric, direction, bound = match.groups()
    return _SignedGoal(trials.goals.add(metric, float(bound)), sign=1 if direction == "<" else -1)


class _MaxTrialsReached(Exception):
    """Stops SciPy's optimiser when the search has used all its trials."""


@define(eq=False)
class _Optimiser:
    """Chooses the values to try in a search for the best objective that meets the constraints.

    The search spreads its first trials evenly over the bounds, by a Halton sequence. It goes on from the best
    of those by COBYQA, SciPy's local method for constrained problems without derivatives.

    A *point* is a set of values in the unit cube, where 0 is a key's lower bound and 1 its upper. The *costs*
    of a point are an array of the objective and then each constraint's excess. They are signed so that less
    is better, and a constraint is met at 0 or below.
    """

    trials: SearchTrials
    objective: _SignedGoal
    constraints: Sequence[_SignedGoal]
    trial_limit: int
    _setting_errors: list[SettingError] = field(factory=list, init=False)
    """The error from each set of values that the scenario refused."""
    _cost_scales: Array = field(init=False)
    """The range of each cost over the first trials. Dividing by it makes the costs alike in size."""
    _penalty_costs: Array = field(init=False)
    """The scaled costs of a point that has none of its own. They are far worse than the first trials'."""
    _has_reached_max_trials: bool = field(default=False, init=False)

    def search(self) -> None:
        """Run trials until the search settles, or reaches its limit on trials."""
        from scipy.optimize import NonlinearConstraint, minimize

        self._run_first_trials()
        # A search ends on its constraints, or as often just beyond. So it is given slightly tighter ones.
        limits = NonlinearConstraint(lambda point: self._scaled_costs(point)[1:], -np.inf, -1e-4)
        low, high = self._bounds()
        try:
            minimize(
                lambda point: self._scaled_costs(point)[0],
                x0=(np.array(self.best_trial().values) - low) / (high - low),
                method="COBYQA",
                bounds=[(0, 1)] * len(low),
                constraints=[limits] if self.constraints else [],
                options={"initial_tr_radius": _INITIAL_TRUST_RADIUS, "final_tr_radius": _FINAL_TRUST_RADIUS},
            )
            self._try_integer_neighbours()
        except _MaxTrialsReached:
            self._has_reached_max_trials = True

    def best_trial(self) -> SearchTrial:
        """Pick the best trial that meets the constraints or, if none does, the one that breaks them least."""

        def rank(trial: SearchTrial) -> tuple[float, ...]:
            cost, *excesses = np.nan_to_num(self._costs_of_trial(trial) / self._cost_scales, nan=np.inf)
            if self.is_feasible(trial):
                return (0, cost)
            return (1, np.maximum(excesses, 0).sum(), cost)

        return min(self.trials.completed.values(), key=rank)

    def is_feasible(self, trial: SearchTrial) -> bool:
        """Say whether a trial meets every constraint, to within rounding."""
        for goal, sign in self.constraints:
            value = trial.score.metrics[goal.name]
            is_met = value is not None and sign * (value - goal.bound) <= 1e-12 * abs(goal.bound)
            if not is_met:
                return False
        return True

    def caveats(self, best: SearchTrial) -> list[str]:
        """Give a sentence for each reason to doubt that the best trial is the true optimum."""
        keys_on_bound = []
        for (key, (low, high)), value in zip(self.trials.bounds_by_key.items(), best.values, strict=True):
            if min(value - low, high - value) < 1e-3 * (high - low):
                keys_on_bound.append(key)
        caveats = []
        if keys_on_bound:
            caveats.append(f"On a bound: {', '.join(keys_on_bound)}.")
        if self._has_reached_max_trials:
            caveats.append("The search had not settled; allow it more with max_trials.")
        if errors := self._setting_errors:
            caveats.append(f"{len(errors)} sets of values were refused, as in {errors[0]}.")
        return caveats

    def _run_first_trials(self) -> None:
        """Try the centre and an even spread of points, and set the scales and penalties from their costs."""
        from scipy.stats import qmc

        key_count = len(self.trials.bounds_by_key)
        point_count = min(_INITIAL_POINTS_PER_KEY * key_count + 1, self.trial_limit // 2)
        points = [np.full(key_count, 0.5), *qmc.Halton(key_count, scramble=False).random(point_count)]
        costs = np.array([self._costs_at_point(point) for point in points])  # Over (point, cost).
        if np.isnan(costs).any(1).all():
            if not self.trials.completed:
                raise self._setting_errors[0]
            raise InputError("no trial gave every metric a value")
        self._cost_scales = np.nanmax(costs, axis=0) - np.nanmin(costs, axis=0) + 1e-12
        self._penalty_costs = np.nanmax(costs, axis=0) / self._cost_scales + 3

    def _try_integer_neighbours(self) -> None:
        """Move each whole-number setting of the best trial up and down by 1, for as long as that is better.

        COBYQA can stop short in such a setting, as a step too small to change a whole number finds no slope.
        """
        low, high = self._bounds()
        steps = np.eye(len(low))[self.trials.is_integer]
        previous_best = None
        while (best := self.best_trial()) is not previous_best:
            for step in (*steps, *-steps):
                point = (best.values + step - low) / (high - low)
                self._costs_at_point(np.clip(point, 0, 1))
            previous_best = best

    def _bounds(self) -> Array:
        """The lower and the upper bounds, over (2, key)."""
        return np.transpose(list(self.trials.bounds_by_key.values()))

    def _scaled_costs(self, point: Array) -> Array:
        """Give the costs that COBYQA sees. Refused values and undefined metrics get the penalty costs."""
        return as_array(np.fmin(self._costs_at_point(point) / self._cost_scales, self._penalty_costs))

    def _costs_at_point(self, point: Array) -> Array:
        """Run the trial at a point, if it is new. The costs are NaN if the scenario refuses the values."""
        low, high = self._bounds()
        values = self.trials.round_values(low + point * (high - low))
        if values not in self.trials.completed:
            if len(self.trials.completed) >= self.trial_limit:
                raise _MaxTrialsReached
            try:
                self.trials.scenario_with_values(values)
            except SettingError as error:
                self._setting_errors.append(error)
                return np.full(1 + len(self.constraints), np.nan)
        return self._costs_of_trial(self.trials.evaluate(values))

    def _costs_of_trial(self, trial: SearchTrial) -> Array:
        value = trial.score.metrics[self.objective.goal.name]
        objective_cost = np.nan if value is None else self.objective.sign * value
        excesses = [sign * trial.score.excesses[goal] for goal, sign in self.constraints]
        return np.array([objective_cost, *excesses])

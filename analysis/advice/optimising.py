"""The values of several settings that give the best of one metric, within bounds on others."""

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
from limanda.sim.batch import Array

_CONSTRAINT_PATTERN = re.compile(r"\s*([^<>=]+?)\s*([<>])=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_INITIAL_POINTS_PER_KEY, _DEFAULT_TRIALS_PER_KEY = 5, 40
_INITIAL_TRUST_RADIUS, _FINAL_TRUST_RADIUS = 0.15, 1e-3
"""Of each key's range."""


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
    """The best values of some dotted keys, each between its bounds, subject to such as "risk3<=0.05".

    If no trial keeps to the constraints, it gives the nearest. There are at most 40 trials for each key,
    unless `max_trials` is given. The rest is as for `tune`.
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
    if (maximise is None) == (minimise is None):
        raise InputError("give exactly one of maximise and minimise")
    with errors_under_key("max_trials"):
        most = (
            _DEFAULT_TRIALS_PER_KEY * len(trials.bounds_by_key)
            if max_trials is None
            else NumberInRange(3, is_integer=True)(max_trials)
        )
    aim = _SignedGoal(trials.goals.add(maximise or minimise or ""), -1 if maximise else 1)
    texts = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    climb = _Optimiser(trials, aim, [_parse_constraint(trials, text) for text in texts], most)
    climb.search()
    best = climb.best_trial()
    met = climb.is_feasible(best)
    verdict = (
        f"The best of {len(trials.completed)} trials"
        if met
        else f"{' and '.join(texts)} cannot be met. The nearest reached"
    )
    verdict = " ".join([f"{verdict}: {trials.describe(best)}.", *climb.caveats(best)])
    return SearchOutcome(best, met, verdict, list(trials.bounds_by_key))


class _SignedGoal(NamedTuple):
    goal: SearchGoal
    sign: int
    """1 if less is better."""


def _parse_constraint(trials: SearchTrials, text: str) -> _SignedGoal:
    if not (isinstance(text, str) and (match := _CONSTRAINT_PATTERN.fullmatch(text))):
        raise InputError(f'expected a constraint such as "risk3<=0.05" or "landings>=1000", got {text!r}')
    return _SignedGoal(trials.goals.add(match[1], float(match[3])), 1 if match[2] == "<" else -1)


class _MaxTrialsReached(Exception):
    pass


@define(eq=False)
class _Optimiser:
    """Points are in the unit cube. It spreads trials over that, and goes on from the best by COBYQA."""

    trials: SearchTrials
    objective: _SignedGoal
    constraints: Sequence[_SignedGoal]
    trial_limit: int
    _setting_errors: list[SettingError] = field(factory=list, init=False)
    _cost_scales: Array = field(init=False)
    _penalty_costs: Array = field(init=False)
    _has_reached_max_trials: bool = field(default=False, init=False)

    def search(self) -> None:
        from scipy.optimize import NonlinearConstraint, minimize
        from scipy.stats import qmc

        size = len(self.trials.bounds_by_key)
        spread = qmc.Halton(size, scramble=False).random(
            min(_INITIAL_POINTS_PER_KEY * size + 1, self.trial_limit // 2)
        )
        first = np.array([self._costs_at_point(point) for point in [np.full(size, 0.5), *spread]])
        if np.isnan(first).any(1).all():
            raise (
                self._setting_errors[0]
                if not self.trials.completed
                else InputError("no trial gave every metric a value")
            )
        self._cost_scales = np.nanmax(first, axis=0) - np.nanmin(first, axis=0) + 1e-12
        self._penalty_costs = np.nanmax(first, axis=0) / self._cost_scales + 3
        # A search ends on its constraints, or as often just beyond. So it is given slightly tighter ones.
        limits = NonlinearConstraint(lambda point: self._scaled_costs(point)[1:], -np.inf, -1e-4)
        low, high = np.transpose(list(self.trials.bounds_by_key.values()))
        try:
            minimize(
                lambda point: self._scaled_costs(point)[0],
                (np.array(self.best_trial().values) - low) / (high - low),
                method="COBYQA",
                bounds=[(0, 1)] * size,
                constraints=[limits] * bool(self.constraints),
                options={"initial_tr_radius": _INITIAL_TRUST_RADIUS, "final_tr_radius": _FINAL_TRUST_RADIUS},
            )
            self._try_integer_neighbours()
        except _MaxTrialsReached:
            self._has_reached_max_trials = True

    def best_trial(self) -> SearchTrial:
        def rank(trial: SearchTrial) -> tuple[float, ...]:
            cost, *excesses = np.nan_to_num(self._costs_of_trial(trial) / self._cost_scales, nan=np.inf)
            return (0, cost) if self.is_feasible(trial) else (1, np.maximum(excesses, 0).sum(), cost)

        return min(self.trials.completed.values(), key=rank)

    def is_feasible(self, trial: SearchTrial) -> bool:
        found = ((trial.score.metrics[goal.name], goal.bound, sign) for goal, sign in self.constraints)
        return all(
            value is not None and sign * (value - bound) <= 1e-12 * abs(bound) for value, bound, sign in found
        )

    def caveats(self, best: SearchTrial) -> list[str]:
        bounds = zip(self.trials.bounds_by_key.items(), best.values, strict=True)
        edges = [
            key
            for (key, (low, high)), value in bounds
            if min(value - low, high - value) < 1e-3 * (high - low)
        ]
        doubts = [f"On a bound: {', '.join(edges)}."] * bool(edges)
        doubts += [
            "The search had not settled; allow it more with max_trials."
        ] * self._has_reached_max_trials
        return doubts + [
            f"{len(self._setting_errors)} sets of values were refused, as in {it}."
            for it in self._setting_errors[:1]
        ]

    def _try_integer_neighbours(self) -> None:
        """A step too small to change a whole number finds no slope."""
        low, high = np.transpose(list(self.trials.bounds_by_key.values()))
        steps, before = np.eye(len(low))[self.trials.is_integer], None
        while (best := self.best_trial()) is not before:
            for step in (*steps, *-steps):
                self._costs_at_point(np.clip((best.values + step - low) / (high - low), 0, 1))
            before = best

    def _scaled_costs(self, point: Array) -> Array:
        """Values that do not go together, or that leave a metric undefined, count as very bad."""
        return np.asarray(np.fmin(self._costs_at_point(point) / self._cost_scales, self._penalty_costs))

    def _costs_at_point(self, point: Array) -> Array:
        low, high = np.transpose(list(self.trials.bounds_by_key.values()))
        if (values := self.trials.round_values(low + point * (high - low))) not in self.trials.completed:
            if len(self.trials.completed) >= self.trial_limit:
                raise _MaxTrialsReached
            try:
                self.trials.scenario_with_values(values)
            except SettingError as error:
                self._setting_errors.append(error)
                return np.full(1 + len(self.constraints), np.nan)
        return self._costs_of_trial(self.trials.evaluate(values))

    def _costs_of_trial(self, trial: SearchTrial) -> Array:
        """The aim and then the constraints, so that less is better and a constraint is kept below 0."""
        value = trial.score.metrics[self.objective.goal.name]
        excesses = (sign * trial.score.excesses[goal] for goal, sign in self.constraints)
        return np.array([np.nan if value is None else self.objective.sign * value, *excesses])

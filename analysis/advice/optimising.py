"""The values of several settings that give the best of one metric, within bounds on others."""

import re
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.analysis.advice.goals import Goal
from limanda.analysis.advice.search_result import Choice, Search, searched
from limanda.analysis.advice.trials import Trial, Trials
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios import Scenario
from limanda.sim import InputError
from limanda.sim.batch import Array

_CONSTRAINT = re.compile(r"\s*([^<>=]+?)\s*([<>])=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")
_SPREAD_FOR_A_KEY, _TRIALS_FOR_A_KEY = 5, 40
_FIRST_RADIUS, _LAST_RADIUS = 0.15, 1e-3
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
        best_of, maximise=maximise, minimise=minimise, subject_to=subject_to, max_trials=max_trials
    )
    return searched(Trials.of(scenario, keys, stock, **options), choose, out)


def best_of(
    trials: Trials,
    maximise: str | None,
    minimise: str | None = None,
    subject_to: str | Sequence[str] = (),
    max_trials: int | None = None,
) -> Choice:
    if (maximise is None) == (minimise is None):
        raise InputError("give exactly one of maximise and minimise")
    with errors_under_key("max_trials"):
        most = (
            _TRIALS_FOR_A_KEY * len(trials.keys)
            if max_trials is None
            else NumberInRange(3, is_integer=True)(max_trials)
        )
    aim = _Pull(trials.goals.add(maximise or minimise or ""), -1 if maximise else 1)
    texts = [subject_to] if isinstance(subject_to, str) else list(subject_to)
    climb = _Climb(trials, aim, [_constraint(trials, text) for text in texts], most)
    climb.search()
    best = climb.best()
    met = climb.keeps_to_all(best)
    verdict = (
        f"The best of {len(trials.done)} trials"
        if met
        else f"{' and '.join(texts)} cannot be met. The nearest reached"
    )
    verdict = " ".join([f"{verdict}: {trials.in_words(best)}.", *climb.doubts(best)])
    return Choice(best, met, verdict, list(trials.keys))


class _Pull(NamedTuple):
    goal: Goal
    sign: int
    """1 if less is better."""


def _constraint(trials: Trials, text: str) -> _Pull:
    if not (isinstance(text, str) and (match := _CONSTRAINT.fullmatch(text))):
        raise InputError(f'expected a constraint such as "risk3<=0.05" or "landings>=1000", got {text!r}')
    return _Pull(trials.goals.add(match[1], float(match[3])), 1 if match[2] == "<" else -1)


class _Spent(Exception):
    pass


@define(eq=False)
class _Climb:
    """Points are in the unit cube. It spreads trials over that, and goes on from the best by COBYQA."""

    trials: Trials
    aim: _Pull
    constraints: Sequence[_Pull]
    most: int
    _refused: list[SettingError] = field(factory=list, init=False)
    _scales: Array = field(init=False)
    _very_bad: Array = field(init=False)
    _is_spent: bool = field(default=False, init=False)

    def search(self) -> None:
        from scipy.optimize import NonlinearConstraint, minimize
        from scipy.stats import qmc

        size = len(self.trials.keys)
        spread = qmc.Halton(size, scramble=False).random(min(_SPREAD_FOR_A_KEY * size + 1, self.most // 2))
        first = np.array([self._costs(point) for point in [np.full(size, 0.5), *spread]])
        if np.isnan(first).any(1).all():
            raise (
                self._refused[0] if not self.trials.done else InputError("no trial gave every metric a value")
            )
        self._scales = np.nanmax(first, axis=0) - np.nanmin(first, axis=0) + 1e-12
        self._very_bad = np.nanmax(first, axis=0) / self._scales + 3
        # A search ends on its constraints, or as often just beyond. So it is given slightly tighter ones.
        limits = NonlinearConstraint(lambda point: self._scaled(point)[1:], -np.inf, -1e-4)
        low, high = np.transpose(list(self.trials.keys.values()))
        try:
            minimize(
                lambda point: self._scaled(point)[0],
                (np.array(self.best().values) - low) / (high - low),
                method="COBYQA",
                bounds=[(0, 1)] * size,
                constraints=[limits] * bool(self.constraints),
                options={"initial_tr_radius": _FIRST_RADIUS, "final_tr_radius": _LAST_RADIUS},
            )
            self._try_whole_neighbours()
        except _Spent:
            self._is_spent = True

    def best(self) -> Trial:
        def rank(trial: Trial) -> tuple[float, ...]:
            cost, *excesses = np.nan_to_num(self._costs_of(trial) / self._scales, nan=np.inf)
            return (0, cost) if self.keeps_to_all(trial) else (1, np.maximum(excesses, 0).sum(), cost)

        return min(self.trials.done.values(), key=rank)

    def keeps_to_all(self, trial: Trial) -> bool:
        found = ((trial.score.metrics[goal.name], goal.bound, sign) for goal, sign in self.constraints)
        return all(
            value is not None and sign * (value - bound) <= 1e-12 * abs(bound) for value, bound, sign in found
        )

    def doubts(self, best: Trial) -> list[str]:
        bounds = zip(self.trials.keys.items(), best.values, strict=True)
        edges = [
            key
            for (key, (low, high)), value in bounds
            if min(value - low, high - value) < 1e-3 * (high - low)
        ]
        doubts = [f"On a bound: {', '.join(edges)}."] * bool(edges)
        doubts += ["The search had not settled; allow it more with max_trials."] * self._is_spent
        return doubts + [
            f"{len(self._refused)} sets of values were refused, as in {it}." for it in self._refused[:1]
        ]

    def _try_whole_neighbours(self) -> None:
        """A step too small to change a whole number finds no slope."""
        low, high = np.transpose(list(self.trials.keys.values()))
        steps, before = np.eye(len(low))[self.trials.whole], None
        while (best := self.best()) is not before:
            for step in (*steps, *-steps):
                self._costs(np.clip((best.values + step - low) / (high - low), 0, 1))
            before = best

    def _scaled(self, point: Array) -> Array:
        """Values that do not go together, or that leave a metric undefined, count as very bad."""
        return np.asarray(np.fmin(self._costs(point) / self._scales, self._very_bad))

    def _costs(self, point: Array) -> Array:
        low, high = np.transpose(list(self.trials.keys.values()))
        if (values := self.trials.rounded(low + point * (high - low))) not in self.trials.done:
            if len(self.trials.done) >= self.most:
                raise _Spent
            try:
                self.trials.with_values(values)
            except SettingError as error:
                self._refused.append(error)
                return np.full(1 + len(self.constraints), np.nan)
        return self._costs_of(self.trials.at(values))

    def _costs_of(self, trial: Trial) -> Array:
        """The aim and then the constraints, so that less is better and a constraint is kept below 0."""
        value = trial.score.metrics[self.aim.goal.name]
        excesses = (sign * trial.score.excesses[goal] for goal, sign in self.constraints)
        return np.array([np.nan if value is None else self.aim.sign * value, *excesses])

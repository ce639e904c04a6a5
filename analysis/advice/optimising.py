"""The search for the values of several settings that give the best of one metric, under constraints.

`optimise` is the public function. `find_optimum`, which the command line also calls, reads the objective and
the constraints and words the verdict. `_Optimiser` chooses the values to try, and `SearchTrials` runs them.
"""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from attrs import define, field

from limanda.analysis.advice.goals import SearchGoal
from limanda.analysis.advice.line_search import UNDEFINED_COST, Bracket, Cost, LineSearch
from limanda.analysis.advice.search_range import SearchRange
from limanda.analysis.advice.search_result import Search, SearchOutcome, run_search
from limanda.analysis.advice.trials import SearchTrial, SearchTrials, TrialValues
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
"""The size of the local search's first steps, as a fraction of each key's unit."""
_FINAL_TRUST_RADIUS = 1e-3
"""The size of step at which the local search ends, as a fraction of each key's unit."""
_EDGE_TOLERANCE = 1e-4
"""How closely the edge of a constraint is sought along one key, as a fraction of the value or its range."""
_ACTIVE_SHARE = 0.125
"""A key's bounds are too wide if less than this share of its range holds most of its effect."""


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
        The most trials to run, which must be at least 3. The default is 40 for each key, and twice that
        if some bounds prove far too wide.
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
        trial_limit = None if max_trials is None else NumberInRange(3, is_integer=True)(max_trials)
    objective = _SignedGoal(trials.goals.add(maximise or minimise or ""), sign=-1 if maximise else 1)
    is_list = isinstance(subject_to, Iterable) and not isinstance(subject_to, str)
    constraint_texts = list(subject_to) if is_list else [str(subject_to)]
    constraints = [_parse_constraint(trials, text) for text in constraint_texts]

    optimiser = _Optimiser(trials, objective, constraints, trial_limit)
    optimiser.search()
    best = optimiser.best_trial()
    is_met = optimiser.is_feasible(best)
    if is_met:
        opening = f"The best of {len(trials.completed)} trials"
    else:
        opening = f"{' and '.join(constraint_texts)} cannot be met by any values tried. The nearest reached"
    verdict = " ".join([f"{opening}: {trials.describe(best)}.", *optimiser.caveats(best)])
    return SearchOutcome(best, is_met, verdict, value_columns=list(trials.ranges))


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

    One key is left to a `LineSearch`. For several, the first trials are spread evenly by a Halton sequence,
    and then again over a smaller *box* if some key matters in only a small part of its range. The search goes
    on from the best trial by COBYQA, SciPy's local method for constrained problems without derivatives.

    The *costs* of a trial are an array of the objective and then each constraint's excess. They are signed so
    that less is better, and a constraint is met at 0 or below.
    """

    trials: SearchTrials
    objective: _SignedGoal
    constraints: Sequence[_SignedGoal]
    max_trials: int | None
    """The user's limit on trials, if any."""
    _has_wide_bounds: bool = field(default=False, init=False)
    """Whether some key has proved to matter in only a small part of its range."""
    _cost_scales: Array = field(init=False)
    """The range of each cost over some first trials. Dividing by it makes the costs alike in size."""
    _worst_costs: Array = field(init=False)
    """The highest of each cost in those trials."""
    _has_reached_max_trials: bool = field(default=False, init=False)

    def __attrs_post_init__(self) -> None:
        self._cost_scales = np.ones(1 + len(self.constraints))
        self._worst_costs = np.zeros(1 + len(self.constraints))

    def search(self) -> None:
        """Run trials until the search settles, or reaches its limit on trials."""
        try:
            if len(self._ranges) == 1:
                self._search_one_key()
            else:
                self._search_several_keys()
        except _MaxTrialsReached:
            self._has_reached_max_trials = True
        self._require_scored_trial()

    def best_trial(self) -> SearchTrial:
        """Pick the best trial that meets the constraints or, if none does, the one that breaks them least."""
        return min(
            self.trials.completed.values(), key=lambda trial: (self._rank(trial), self._costs(trial)[0])
        )

    def is_feasible(self, trial: SearchTrial) -> bool:
        """Say whether a trial meets every constraint, to within rounding."""
        return all(
            sign * (trial.score.number(goal.name) - goal.bound) <= 1e-12 * abs(goal.bound)
            for goal, sign in self.constraints
        )

    def caveats(self, best: SearchTrial) -> list[str]:
        """Give a sentence for each reason to doubt that the best trial is the true optimum."""
        keys_on_bound = []
        for (key, bounds), value in zip(self.trials.ranges.items(), best.values, strict=True):
            distance = min(value - bounds.low, bounds.high - value)
            if distance <= (0 if bounds.is_integer else _FINAL_TRUST_RADIUS * bounds.scale_at(value)):
                keys_on_bound.append(key)
        caveats = []
        if keys_on_bound:
            caveats.append(f"On a bound: {', '.join(keys_on_bound)}.")
        if self._has_reached_max_trials:
            caveats.append("The search had not settled; allow it more with max_trials.")
        return caveats

    @property
    def _ranges(self) -> list[SearchRange]:
        return list(self.trials.ranges.values())

    @property
    def _trial_limit(self) -> int:
        default = _DEFAULT_TRIALS_PER_KEY * len(self._ranges)
        return self.max_trials or (2 * default if self._has_wide_bounds else default)

    def _search_one_key(self) -> None:
        line, cost = self._line_through((self._ranges[0].low,), 0)
        line.scan()
        line.resolve()
        self._require_scored_trial()
        self._set_cost_scales(list(self.trials.completed.values()))
        # Only a scan that had to look far closer than its first values leaves neighbours this near.
        self._has_wide_bounds = bool(np.diff(line.values).min() < line.range.width / 1000)
        self._close_in(line, cost)

    def _line_through(self, base: TrialValues, position: int) -> tuple[LineSearch, Cost]:
        """Prepare a search along one key, with the others held at their values in `base`.

        The line's results are the costs of a trial, and then the fishery's responses.
        """

        def trial_at(value: float) -> SearchTrial | None:
            return self._evaluate(_with_value(base, position, value))

        def measure(value: float) -> list[float]:
            trial = trial_at(value)
            return [*self._costs(trial), *self.trials.responses(trial)]

        return LineSearch(self._ranges[position], measure), lambda value: self._rank(trial_at(value))

    def _close_in(self, line: LineSearch, cost: Cost, tolerance: float = _FINAL_TRUST_RADIUS) -> None:
        """Go on from the values tried along a line to the best that meets the constraints."""

        def has_feasible_value() -> bool:
            return any(cost(value)[0] == 0 for value in line.results)

        self._find_constraint_edges(line, cost)
        if not has_feasible_value():
            line.minimise(cost, tolerance, until=has_feasible_value)
            self._find_constraint_edges(line, cost)
        line.minimise(cost, tolerance)

    def _find_constraint_edges(self, line: LineSearch, cost: Cost) -> None:
        """Close in on each place where a constraint begins to be met, unless better values are known."""
        for index in range(1, 1 + len(self.constraints)):

            def excess(value: float, index: int = index) -> float:
                return line.results[value][index]

            def objective_at(crossing: Bracket) -> float:
                return min(line.results[value][0] for value in crossing)

            for crossing in sorted(line.crossings(excess), key=objective_at):
                if (0, objective_at(crossing)) <= min(map(cost, line.results)):
                    line.narrow(excess, crossing, _EDGE_TOLERANCE)

    def _search_several_keys(self) -> None:
        """Spread the first trials over the part of the bounds that matters, and go on from the best."""
        bounds = np.array([(search_range.low, search_range.high) for search_range in self._ranges]).T
        self._spread_trials(bounds)
        box = self._find_box(bounds)
        if self._has_wide_bounds:
            self._spread_trials(box)
        self._require_scored_trial()
        self._search_locally(box[1] - box[0], bounds)
        self._try_integer_neighbours()

        # COBYQA can stall in these cases, which a search along each key in turn does not mind.
        while self._has_wide_bounds or self.trials.refused or not self.is_feasible(self.best_trial()):
            start = self.best_trial()
            for position in range(len(self._ranges)):
                best = self.best_trial()
                line, cost = self._line_through(best.values, position)
                line.try_value(best.values[position])
                line.try_value(box[0, position])
                line.try_value(box[1, position])
                if not self.is_feasible(best):
                    line.scan()
                    line.resolve()
                self._close_in(line, cost)
            (kind_before, before), (kind, after) = self._rank(start), self._rank(self.best_trial())
            if kind == kind_before and before - after <= _FINAL_TRUST_RADIUS * abs(before):
                break
            self._search_locally(box[1] - box[0], bounds)

    def _spread_trials(self, box: Array) -> None:
        """Try the centre of a box and an even spread of values. The box is over (low and high, key)."""
        from scipy.stats import qmc

        low, high = box
        point_count = min(_INITIAL_POINTS_PER_KEY * len(low) + 1, self._trial_limit // 2)
        points = [np.full(len(low), 0.5), *qmc.Halton(len(low), scramble=False).random(point_count)]
        spread = [self._evaluate(self._round(low + point * (high - low))) for point in points]
        self._set_cost_scales(spread)

    def _find_box(self, bounds: Array) -> Array:
        """Cut each key's bounds down to where the key affects the fishery, if that is a small part of them.

        The keys are tried one by one, from the scenario's own values. The best value of such a key is then
        sought roughly, as it may be on yet another scale.
        """
        box = bounds.copy()
        base = self._round(
            [
                search_range.low + search_range.width / 2
                if search_range.given is None
                else search_range.given
                for search_range in self._ranges
            ]
        )
        for position, search_range in enumerate(self._ranges):
            if self.trials.values_to_settings or not search_range.may_be_too_wide:
                continue
            line, cost = self._line_through(base, position)
            low, high = line.find_active_part(len(self.trials.goals.response_names))
            if high - low < _ACTIVE_SHARE * search_range.width:
                self._has_wide_bounds = True
                box[:, position] = low, high
                self._close_in(line, cost, _INITIAL_TRUST_RADIUS)
                base = _with_value(base, position, min(line.results, key=cost))
        return box

    def _search_locally(self, units: Array, bounds: Array) -> None:
        """Run COBYQA from the best trial, and again in smaller units if it ends on far smaller values."""
        for attempt in itertools.count():
            start = np.array(self.best_trial().values, float)
            is_small = (start != 0) & (20 * np.abs(start) < units)
            if is_small.any() and (attempt or self._has_wide_bounds):
                units = np.where(is_small, 4 * np.abs(start), units)
                trials = self.trials.completed.values()
                self._set_cost_scales(
                    [trial for trial in trials if (abs(trial.values - start) <= units).all()]
                )
            elif attempt:
                return
            self._run_cobyqa(start, units, bounds)

    def _run_cobyqa(self, start: Array, units: Array, bounds: Array) -> None:
        """Run COBYQA from some values. It sees each key as a distance from there, in that key's unit."""
        from scipy.optimize import NonlinearConstraint, minimize

        # Refused values and undefined metrics count as far worse than the first trials, and than the start.
        worst_costs = np.fmax(self._worst_costs, self._costs(self.best_trial()))
        penalties = worst_costs / self._cost_scales + 3

        def scaled_costs(point: Array) -> Array:
            values = start + point * units
            values[np.abs(values) < 1e-6 * units] = 0  # What is left of a step to 0 is no small value.
            costs = self._costs(self._evaluate(self._round(values)))
            return as_array(np.fmin(costs / self._cost_scales, penalties))

        # A search ends on its constraints, or as often just beyond. So it is given slightly tighter ones.
        limits = NonlinearConstraint(lambda point: scaled_costs(point)[1:], -np.inf, -1e-4)
        minimize(
            lambda point: scaled_costs(point)[0],
            x0=np.zeros(len(start)),
            method="COBYQA",
            bounds=((bounds - start) / units).T,
            constraints=[limits] if self.constraints else [],
            options={"initial_tr_radius": _INITIAL_TRUST_RADIUS, "final_tr_radius": _FINAL_TRUST_RADIUS},
        )

    def _try_integer_neighbours(self) -> None:
        """Move each whole-number setting of the best trial up and down by 1, for as long as that is better.

        COBYQA can stop short in such a setting, as a step too small to change a whole number finds no slope.
        """
        is_integer = [search_range.is_integer for search_range in self._ranges]
        previous_best = None
        while (best := self.best_trial()) is not previous_best:
            for step, position in itertools.product((1, -1), np.flatnonzero(is_integer).tolist()):
                value = self._ranges[position].round(best.values[position] + step)
                self._evaluate(_with_value(best.values, position, value))
            previous_best = best

    def _set_cost_scales(self, trials: Sequence[SearchTrial | None]) -> None:
        """Take the size of each cost from some trials. A cost that does not vary in them keeps its size."""
        costs = np.array([self._costs(trial) for trial in trials])  # Over (trial, cost).
        worst = np.fmax.reduce(costs)
        spread = worst - np.fmin.reduce(costs)
        self._cost_scales = np.where(spread > 1e-12, spread, self._cost_scales)
        self._worst_costs = np.where(np.isnan(worst), self._worst_costs, worst)

    def _require_scored_trial(self) -> None:
        if not self.trials.completed:
            raise next(iter(self.trials.refused.values()))
        if all(np.isnan(self._costs(trial)).any() for trial in self.trials.completed.values()):
            names = ", ".join(goal.name for goal, _ in (self.objective, *self.constraints))
            raise InputError(f"no trial gave every metric a value ({names}); choose other bounds or metrics")

    def _round(self, values: Iterable[float]) -> TrialValues:
        return tuple(
            search_range.round(value) for search_range, value in zip(self._ranges, values, strict=True)
        )

    def _evaluate(self, values: TrialValues) -> SearchTrial | None:
        """Give the trial of some values as `SearchTrials.evaluate` does, within the limit on trials."""
        is_new = values not in self.trials.completed and values not in self.trials.refused
        if is_new and len(self.trials.completed) >= self._trial_limit:
            raise _MaxTrialsReached
        return self.trials.evaluate(values)

    def _rank(self, trial: SearchTrial | None) -> tuple[int, float]:
        """Rank a trial by its objective if it is feasible, and below those by how far it is from that."""
        costs = self._costs(trial)
        if trial is None or np.isnan(costs).any():
            return UNDEFINED_COST
        if self.is_feasible(trial):
            return 0, float(costs[0])
        excesses = costs[1:] / self._cost_scales[1:]
        return 1, float(np.maximum(excesses, 0).sum())

    def _costs(self, trial: SearchTrial | None) -> Array:
        """Give a trial's costs. They are NaN for a metric with no value, and for values that were refused."""
        if trial is None:
            return np.full(1 + len(self.constraints), np.nan)
        objective_cost = self.objective.sign * trial.score.number(self.objective.goal.name)
        excesses = [sign * trial.score.excesses[goal] for goal, sign in self.constraints]
        return np.array([objective_cost, *excesses])


def _with_value(values: TrialValues, position: int, value: float) -> TrialValues:
    return (*values[:position], value, *values[position + 1 :])

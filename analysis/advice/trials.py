"""The trials of a search: runs of one scenario with different values of some settings.

`tune` and `optimise` choose the values. `SearchTrials` runs and scores each set of values once, and keeps the
result as a `SearchTrial`. All trials use the same random numbers, so they differ only through the values.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from attrs import define, field

from limanda.analysis.advice.goals import SearchGoals, TrialScore
from limanda.analysis.comparison import validate_scenarios
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Run, Scenario
from limanda.scenarios.metric_options import MetricOptions
from limanda.scenarios.parameter_table import Rows
from limanda.scenarios.running.progress import print_status, should_show_progress
from limanda.sim.errors import InputError, require_type, unknown_name_message

type TrialValues = tuple[float, ...]
"""A value for each key that is searched, in the order of `SearchTrials.bounds_by_key`."""
_RUN_OPTIONS = ("seed", "replicates", "detail", "workers", "scheduler", "progress", "one_at_a_time")
"""The options of `Scenario.run` that a search accepts."""
_SIGNIFICANT_DIGITS = 7
"""Values are rounded to about this many digits of their key's range.

An answer that is copied into a scenario file then gives exactly what its trial gave.
"""


class SearchTrial(NamedTuple):
    """One set of values that has been tried, with the score of its run."""

    values: TrialValues
    score: TrialScore


@define(eq=False)
class SearchTrials:
    """Runs a scenario with the values that a search asks for, and remembers every trial."""

    scenario: Scenario
    """The scenario as the user gave it."""
    bounds_by_key: Mapping[str, tuple[float, float]]
    """The lower and upper bound of each setting that is searched, by dotted key."""
    goals: SearchGoals
    run_options: Mapping[str, Any]
    """The keyword arguments for `Scenario.run`."""
    values_to_settings: Callable[..., Mapping[str, object]] | None = None
    """Turns a trial's values into settings by dotted key, if the searched keys are not real settings."""
    completed: dict[TrialValues, SearchTrial] = field(factory=dict, init=False)
    """The trials so far, in the order in which they ran."""
    is_integer: list[bool] = field(init=False)
    """Whether each key takes only whole numbers."""
    _baseline: Run | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.bounds_by_key = {key: _read_bounds(key, pair) for key, pair in self.bounds_by_key.items()}
        for parameter in self.scenario._uncertain_parameters:
            if not parameter.multiply and split_key(parameter.key) in map(split_key, self.bounds_by_key):
                raise SettingError(
                    "is drawn under uncertain too, and those draws would replace every value tried",
                    parameter.key,
                )
        self.is_integer = [
            self.values_to_settings is None and self._is_integer_setting(key) for key in self.bounds_by_key
        ]

    @classmethod
    def from_options(
        cls,
        scenario: Scenario,
        keys: Mapping[str, Any],
        stock: str | None = None,
        metrics: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """Prepare for trials, from the bounds of each key and the options that `compare` takes.

        The options are a mixture of those for the metrics, such as `limit`, and those for the runs.
        """
        require_type(scenario, Scenario)
        metric_option_names = [name for name in attrs.fields_dict(MetricOptions) if name != "by"]
        for_metrics = {name: options[name] for name in metric_option_names if name in options}
        run_options = {name: value for name, value in options.items() if name not in for_metrics}
        metric_options = MetricOptions(**for_metrics)
        validate_scenarios([scenario], metric_options)
        if unknown_names := run_options.keys() - _RUN_OPTIONS:
            known_names = [*_RUN_OPTIONS, *metric_option_names, "metrics", "stock", "out"]
            raise InputError(unknown_name_message("option", next(iter(unknown_names)), known_names))
        goals = SearchGoals(scenario.stocks, stock, metric_options, metrics or {})
        return cls(scenario, keys, goals, run_options)

    @property
    def replicate_count(self) -> int:
        return int(self.run_options.get("replicates", 1))

    def with_fresh_replicates(self) -> Self:
        """Make a copy with no trials, which uses the next seed and the next rows of any table of draws."""
        uncertain = [
            entry._rotate_rows(self.replicate_count) if isinstance(entry, Rows) else entry
            for entry in self.scenario.uncertain
        ]
        options = {**self.run_options, "seed": self.run_options.get("seed", 0) + 1}
        scenario = replace_fields(self.scenario, uncertain=uncertain)
        return attrs.evolve(self, scenario=scenario, run_options=options)

    def evaluate(self, values: Sequence[float]) -> SearchTrial:
        """Round some values and give their trial, which is run only if it has not been run before."""
        rounded = self.round_values(values)
        if rounded not in self.completed:
            run = self.run(self.scenario_with_values(rounded))
            trial = SearchTrial(rounded, self.score(run))
            self.completed[rounded] = trial
            if should_show_progress(self.run_options.get("progress")):
                print_status(f"Trial {len(self.completed)}: {self.describe(trial)}")
        return self.completed[rounded]

    def round_values(self, values: Sequence[float]) -> TrialValues:
        """Round each value to a whole number if its key needs one, and otherwise to `_SIGNIFICANT_DIGITS`."""

        def round_within_bounds(value: float, low: float, high: float) -> float:
            decimals = _SIGNIFICANT_DIGITS - 1 - int(np.log10(high - low))
            return min(max(round(float(value), decimals), low), high)

        bounds = self.bounds_by_key.values()
        return tuple(
            round(value) if is_integer else round_within_bounds(value, low, high)
            for value, is_integer, (low, high) in zip(values, self.is_integer, bounds, strict=True)
        )

    def scenario_with_values(self, values: TrialValues) -> Scenario:
        """Apply a trial's values to the scenario. Values that it refuses raise a `SettingError`."""
        if self.values_to_settings is None:
            return self.scenario.with_settings(dict(zip(self.bounds_by_key, values, strict=True)))
        return self.scenario.with_settings(self.values_to_settings(*values))

    def run(self, scenario: Scenario) -> Run:
        """Run a scenario with the search's options, with no progress shown and by default a yearly log."""
        detail = self.run_options.get("detail") or "yearly"
        options: dict[str, Any] = {**self.run_options, "detail": detail, "progress": False}
        return scenario.run(**options)

    def baseline_run(self) -> Run:
        """Give the run of the scenario as the user gave it, which is made once, when first needed."""
        if self._baseline is None:
            self._baseline = self.run(self.scenario)
        return self._baseline

    def score(self, run: Run) -> TrialScore:
        baseline = self.baseline_run() if self.goals.needs_baseline else None
        return self.goals.score(run, baseline)

    def describe(self, trial: SearchTrial) -> str:
        """Put a trial in words, as in "fleets.trawl.effort = 0.4 gives landings 950"."""
        values = ", ".join(
            f"{key} = {value:.12g}" for key, value in zip(self.bounds_by_key, trial.values, strict=True)
        )
        return f"{values} gives {trial.score.describe()}"

    def _is_integer_setting(self, key: str) -> bool:
        """Find out whether a setting takes only whole numbers, by offering it a fractional value.

        Any other complaint about that value is ignored. In a real trial, the other keys may remove its cause.
        """
        low, high = self.bounds_by_key[key]
        try:
            not_whole = low + (high - low) / np.pi  # An irrational part of the range is no whole number.
            self.scenario.with_settings({key: not_whole})
        except SettingError as error:
            if "expected a whole number" not in error.problem:
                return False
        else:
            return False
        if not (low.is_integer() and high.is_integer()):
            raise SettingError(f"takes whole numbers, so its bounds must be; got {low:g} and {high:g}", key)
        return True


def _read_bounds(key: str, pair: object) -> tuple[float, float]:
    """Check that the bounds of a key are two numbers in rising order."""
    require_type(key, str)
    read_number = NumberInRange()
    with errors_under_key(key):
        bounds = [read_number(bound) for bound in as_list(pair) or ()]
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise SettingError(f"expected a lower and then a higher bound, got {short_repr(pair)}")
    return bounds[0], bounds[1]

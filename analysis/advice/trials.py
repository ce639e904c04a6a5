"""Tries values of some settings, all on the same random futures."""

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
_RUN_OPTIONS = ("seed", "replicates", "detail", "workers", "scheduler", "progress", "one_at_a_time")
_SIGNIFICANT_DIGITS = 7
"""Of a key's range. An answer that is copied into a file then gives just what its trial did."""


class SearchTrial(NamedTuple):
    values: TrialValues
    score: TrialScore


@define(eq=False)
class SearchTrials:
    scenario: Scenario
    bounds_by_key: Mapping[str, tuple[float, float]]
    """With their bounds."""
    goals: SearchGoals
    run_options: Mapping[str, Any]
    """For `Scenario.run`."""
    values_to_settings: Callable[..., Mapping[str, object]] | None = None
    """Gives the settings for some values, if those are not simply the keys'."""
    completed: dict[TrialValues, SearchTrial] = field(factory=dict, init=False)
    is_integer: list[bool] = field(init=False)
    """Whether each key takes only whole numbers."""
    _baseline: Run | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.bounds_by_key = {key: _read_bounds(key, pair) for key, pair in self.bounds_by_key.items()}
        for each in self.scenario._uncertain_parameters:
            if not each.multiply and split_key(each.key) in map(split_key, self.bounds_by_key):
                raise SettingError(
                    "is drawn under uncertain, which would replace every value tried", each.key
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
        """From the options that `compare` takes."""
        require_type(scenario, Scenario)
        measures = [name for name in attrs.fields_dict(MetricOptions) if name != "by"]
        yardsticks = MetricOptions(**{name: options.pop(name) for name in measures if name in options})
        validate_scenarios([scenario], yardsticks)
        known = [*_RUN_OPTIONS, *measures, "metrics", "stock", "out"]
        for name in options.keys() - _RUN_OPTIONS:
            raise InputError(unknown_name_message("option", name, known))
        return cls(scenario, keys, SearchGoals(scenario.stocks, stock, yardsticks, metrics or {}), options)

    @property
    def replicate_count(self) -> int:
        return int(self.run_options.get("replicates", 1))

    def with_fresh_replicates(self) -> Self:
        """On other futures: those of the next seed, with the next rows of any table of draws."""
        drawn = [
            it._rotate_rows(self.replicate_count) if isinstance(it, Rows) else it
            for it in self.scenario.uncertain
        ]
        options = {**self.run_options, "seed": self.run_options.get("seed", 0) + 1}
        return attrs.evolve(
            self, scenario=replace_fields(self.scenario, uncertain=drawn), run_options=options
        )

    def evaluate(self, values: Sequence[float]) -> SearchTrial:
        if (chosen := self.round_values(values)) not in self.completed:
            self.completed[chosen] = trial = SearchTrial(
                chosen, self.score(self.run(self.scenario_with_values(chosen)))
            )
            if should_show_progress(self.run_options.get("progress")):
                print_status(f"Trial {len(self.completed)}: {self.describe(trial)}")
        return self.completed[chosen]

    def round_values(self, values: Sequence[float]) -> TrialValues:
        def one(value: float, low: float, high: float) -> float:
            return min(
                max(round(float(value), _SIGNIFICANT_DIGITS - 1 - int(np.log10(high - low))), low), high
            )

        each = zip(values, self.is_integer, self.bounds_by_key.values(), strict=True)
        return tuple(round(value) if whole else one(value, *bounds) for value, whole, bounds in each)

    def scenario_with_values(self, values: TrialValues) -> Scenario:
        changes = (
            dict(zip(self.bounds_by_key, values, strict=True))
            if self.values_to_settings is None
            else self.values_to_settings(*values)
        )
        return self.scenario.with_settings(changes)

    def run(self, scenario: Scenario) -> Run:
        detail = self.run_options.get("detail") or "yearly"
        options: dict[str, Any] = {**self.run_options, "detail": detail, "progress": False}
        return scenario.run(**options)

    def baseline_run(self) -> Run:
        """Of the scenario as it was given."""
        if self._baseline is None:
            self._baseline = self.run(self.scenario)
        return self._baseline

    def score(self, run: Run) -> TrialScore:
        return self.goals.score(run, self.baseline_run() if self.goals.needs_baseline else None)

    def describe(self, trial: SearchTrial) -> str:
        values = ", ".join(
            f"{key} = {value:.12g}" for key, value in zip(self.bounds_by_key, trial.values, strict=True)
        )
        return f"{values} gives {trial.score.describe()}"

    def _is_integer_setting(self, key: str) -> bool:
        """Any other complaint about a value waits for its trial, where other keys may have mended it."""
        low, high = self.bounds_by_key[key]
        try:
            self.scenario.with_settings({key: low + (high - low) / np.pi})
        except SettingError as error:
            if "expected a whole number" not in error.problem:
                return False
        else:
            return False
        if not (low.is_integer() and high.is_integer()):
            raise SettingError(f"takes whole numbers, so its bounds must be; got {low:g} and {high:g}", key)
        return True


def _read_bounds(key: str, pair: object) -> tuple[float, float]:
    require_type(key, str)
    with errors_under_key(key):
        bounds = [NumberInRange()(each) for each in as_list(pair) or ()]
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise SettingError(f"expected a lower and then a higher bound, got {short_repr(pair)}")
    return bounds[0], bounds[1]

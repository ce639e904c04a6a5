"""The trials of a search: runs of one scenario with different values of some settings.

`tune` and `optimise` choose the values. `SearchTrials` runs and scores each set of values once, and keeps the
result as a `SearchTrial`. All trials use the same random numbers, so they differ only through the values.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import attrs
from attrs import define, field

from limanda.analysis.advice.goals import SearchGoals, TrialScore
from limanda.analysis.advice.search_range import SearchRange, without_warnings
from limanda.analysis.comparison import validate_scenarios
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Run, Scenario
from limanda.scenarios.metric_options import MetricOptions
from limanda.scenarios.parameter_table import Rows
from limanda.scenarios.running.progress import print_status, should_show_progress
from limanda.sim.errors import InputError, require_type, unknown_name_message

type TrialValues = tuple[float, ...]
"""A value for each key that is searched, in the order of `SearchTrials.ranges`."""
_RUN_OPTIONS = ("seed", "replicates", "detail", "workers", "scheduler", "progress", "one_at_a_time")
"""The options of `Scenario.run` that a search accepts."""


class SearchTrial(NamedTuple):
    """One set of values that has been tried, with the score of its run."""

    values: TrialValues
    score: TrialScore


@define(eq=False)
class SearchTrials:
    """Runs a scenario with the values that a search asks for, and remembers every trial."""

    scenario: Scenario
    """The scenario as the user gave it."""
    ranges: Mapping[str, SearchRange]
    """The range of each setting that is searched, by dotted key."""
    goals: SearchGoals
    run_options: Mapping[str, Any]
    """The keyword arguments for `Scenario.run`."""
    values_to_settings: Callable[..., Mapping[str, object]] | None = None
    """Turns a trial's values into settings by dotted key, if the searched keys are not real settings."""
    completed: dict[TrialValues, SearchTrial] = field(factory=dict, init=False)
    """The trials so far, in the order in which they ran."""
    refused: dict[TrialValues, SettingError] = field(factory=dict, init=False)
    """The values that the scenario has refused, each with its error."""
    _baselines: dict[tuple[int, ...], Run] = field(factory=dict, init=False)
    """The runs of the scenario as given, by their first and last year."""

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
        with errors_under_key("metrics"):
            require_type(metrics or {}, Mapping)
        goals = SearchGoals(scenario.stocks, stock, metric_options, metrics or {})
        ranges = {key: SearchRange.for_key(scenario, key, bounds) for key, bounds in keys.items()}
        return cls(scenario, ranges, goals, run_options)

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

    def evaluate(self, values: TrialValues) -> SearchTrial | None:
        """Give the trial of some values, which is run only once, or None if the scenario refuses them."""
        if values not in self.completed and values not in self.refused:
            with without_warnings():
                try:
                    run = self.run(self.scenario_with_values(values))
                except SettingError as error:
                    self.refused[values] = error
                    return None
                trial = SearchTrial(values, self.score(run))
            self.completed[values] = trial
            if should_show_progress(self.run_options.get("progress")):
                print_status(f"Trial {len(self.completed)}: {self.describe(trial)}")
        return self.completed.get(values)

    def responses(self, trial: SearchTrial | None) -> list[float]:
        """Give the landings and SSB of the goals' stocks, by which a search sees where a setting matters."""
        names = self.goals.response_names
        return [trial.score.number(name) if trial else math.nan for name in names]

    def scenario_with_values(self, values: TrialValues) -> Scenario:
        """Apply a trial's values to the scenario. Values that it refuses raise a `SettingError`."""
        if self.values_to_settings is not None:
            return self.scenario.with_settings(self.values_to_settings(*values))
        scenario = self.scenario.with_settings(dict(zip(self.ranges, values, strict=True)))
        self.goals.metric_options.check_years_and_stocks(scenario.years, scenario.stocks)
        return scenario

    def run(self, scenario: Scenario) -> Run:
        """Run a scenario with the search's options, with no progress shown and by default a yearly log."""
        detail = self.run_options.get("detail") or "yearly"
        options: dict[str, Any] = {**self.run_options, "detail": detail, "progress": False}
        return scenario.run(**options)

    def baseline_run(self, other: Run) -> Run:
        """Give the run of the scenario as given, over the years of another run so that the two compare."""
        years = tuple(other.settings["years"])
        if years not in self._baselines:
            self._baselines[years] = self.run(replace_fields(self.scenario, years=years))
        return self._baselines[years]

    def score(self, run: Run) -> TrialScore:
        baseline = self.baseline_run(run) if self.goals.needs_baseline else None
        return self.goals.score(run, baseline)

    def describe(self, trial: SearchTrial) -> str:
        """Put a trial in words, as in "fleets.trawl.effort = 0.4 gives landings 950"."""
        values = ", ".join(
            f"{key} = {value:.15g}" for key, value in zip(self.ranges, trial.values, strict=True)
        )
        return f"{values} gives {trial.score.describe()}"

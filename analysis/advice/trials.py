"""Tries values of some settings, all on the same random futures."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from attrs import define, field

from limanda.analysis.advice.goals import Goals, Score
from limanda.analysis.comparison import comparable
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Run, Scenario
from limanda.scenarios.metric_options import MetricOptions
from limanda.scenarios.parameter_table import Rows
from limanda.scenarios.running.progress import is_watched, tell
from limanda.sim.errors import InputError, require_type, unknown_name_message

type Values = tuple[float, ...]
_OF_RUNS = ("seed", "replicates", "detail", "workers", "scheduler", "progress", "one_at_a_time")
_DIGITS = 7
"""Of a key's range. An answer that is copied into a file then gives just what its trial did."""


class Trial(NamedTuple):
    values: Values
    score: Score


@define(eq=False)
class Trials:
    scenario: Scenario
    keys: Mapping[str, tuple[float, float]]
    """With their bounds."""
    goals: Goals
    options: Mapping[str, Any]
    """For `Scenario.run`."""
    changes: Callable[..., Mapping[str, object]] | None = None
    """Gives the settings for some values, if those are not simply the keys'."""
    done: dict[Values, Trial] = field(factory=dict, init=False)
    whole: list[bool] = field(init=False)
    """Whether each key takes only whole numbers."""
    _baseline: Run | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.keys = {key: _bounds(key, pair) for key, pair in self.keys.items()}
        for each in self.scenario._parameters:
            if not each.multiply and split_key(each.key) in map(split_key, self.keys):
                raise SettingError(
                    "is drawn under uncertain, which would replace every value tried", each.key
                )
        self.whole = [self.changes is None and self._takes_whole_numbers(key) for key in self.keys]

    @classmethod
    def of(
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
        comparable([scenario], yardsticks)
        known = [*_OF_RUNS, *measures, "metrics", "stock", "out"]
        for name in options.keys() - _OF_RUNS:
            raise InputError(unknown_name_message("option", name, known))
        return cls(scenario, keys, Goals(scenario.stocks, stock, yardsticks, metrics or {}), options)

    @property
    def replicates(self) -> int:
        return int(self.options.get("replicates", 1))

    def afresh(self) -> Self:
        """On other futures: those of the next seed, with the next rows of any table of draws."""
        drawn = [it._after(self.replicates) if isinstance(it, Rows) else it for it in self.scenario.uncertain]
        options = {**self.options, "seed": self.options.get("seed", 0) + 1}
        return attrs.evolve(self, scenario=replace_fields(self.scenario, uncertain=drawn), options=options)

    def at(self, values: Sequence[float]) -> Trial:
        if (chosen := self.rounded(values)) not in self.done:
            self.done[chosen] = trial = Trial(chosen, self.score(self.run(self.with_values(chosen))))
            if is_watched(self.options.get("progress")):
                tell(f"Trial {len(self.done)}: {self.in_words(trial)}")
        return self.done[chosen]

    def rounded(self, values: Sequence[float]) -> Values:
        def one(value: float, low: float, high: float) -> float:
            return min(max(round(float(value), _DIGITS - 1 - int(np.log10(high - low))), low), high)

        each = zip(values, self.whole, self.keys.values(), strict=True)
        return tuple(round(value) if whole else one(value, *bounds) for value, whole, bounds in each)

    def with_values(self, values: Values) -> Scenario:
        changes = dict(zip(self.keys, values, strict=True)) if self.changes is None else self.changes(*values)
        return self.scenario.with_settings(changes)

    def run(self, scenario: Scenario) -> Run:
        detail = self.options.get("detail") or "yearly"
        options: dict[str, Any] = {**self.options, "detail": detail, "progress": False}
        return scenario.run(**options)

    def baseline(self) -> Run:
        """Of the scenario as it was given."""
        if self._baseline is None:
            self._baseline = self.run(self.scenario)
        return self._baseline

    def score(self, run: Run) -> Score:
        return self.goals.score(run, self.baseline() if self.goals.need_a_baseline else None)

    def in_words(self, trial: Trial) -> str:
        values = ", ".join(
            f"{key} = {value:.12g}" for key, value in zip(self.keys, trial.values, strict=True)
        )
        return f"{values} gives {trial.score.in_words()}"

    def _takes_whole_numbers(self, key: str) -> bool:
        """Any other complaint about a value waits for its trial, where other keys may have mended it."""
        low, high = self.keys[key]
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


def _bounds(key: str, pair: object) -> tuple[float, float]:
    require_type(key, str)
    with errors_under_key(key):
        bounds = [NumberInRange()(each) for each in as_list(pair) or ()]
        if len(bounds) != 2 or bounds[0] >= bounds[1]:
            raise SettingError(f"expected a lower and then a higher bound, got {short_repr(pair)}")
    return bounds[0], bounds[1]

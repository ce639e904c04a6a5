"""The goals of a search by `tune` or `optimise`, and the score of one run against them.

A `SearchGoal` is a metric with a bound, such as `risk3` and 0.05. `SearchGoals` holds all the goals of one
search, and turns the run of each trial into a `TrialScore`.
"""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from attrs import define, field

from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import highest_limit_for_risk, standard_error
from limanda.entities.checks.entities import require_known
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios import Run
from limanda.scenarios.metric_options import BASELINE_METRICS, MetricOptions
from limanda.scenarios.metrics import DEFAULT_METRICS, ICES_RISK_METRICS, Metric
from limanda.sim import InputError
from limanda.sim.display import format_value
from limanda.sim.errors import require_type, unknown_name_message

_ANNUAL_MEAN_METRICS = ("fbar", "catch", "biomass")
"""Columns of `Run.annual` whose means a search may aim at, although a comparison does not have them."""


class SearchGoal(NamedTuple):
    """A metric of one stock, with the number that a search compares it to."""

    name: str
    """The metric's column in the table of trials, such as "risk3" or, for another stock, "hake.risk3"."""
    stock: str
    metric: str
    bound: float
    """The target or the constraint, in the metric's unit. It is unused in a goal to maximise or minimise."""
    is_risk: bool
    """Whether the metric is a probability that spawning stock biomass (SSB) falls below its limit."""


class TrialScore(NamedTuple):
    """The metrics of one run, and how far each goal's metric is from its bound."""

    metrics: Mapping[str, float | None]
    """The means over the replicates, by column name."""
    standard_errors: Mapping[str, float]
    """The Monte Carlo error of each goal's metric, or 0 if it has none."""
    excesses: Mapping[SearchGoal, float]
    """For each goal, a number that is above 0 exactly when the metric is above its bound.

    The number is usually the metric less the bound. A risk moves in steps, so its excess is a continuous
    substitute that a solver can follow (see `highest_limit_for_risk`).
    """

    def number(self, name: str) -> float:
        """Give a metric's mean, or NaN if it has none."""
        value = self.metrics[name]
        return value if value is not None and np.isfinite(value) else np.nan

    def describe(self) -> str:
        """List the goals' metrics in words, as in "risk3 0.05 (standard error 0.0097)"."""
        phrases = []
        for name, error in self.standard_errors.items():
            value = self.metrics[name]
            phrase = f"{name} {format_value(value)}"
            if error > 1e-9 * abs(value or 0):
                rounded_error = float(f"{error:.2g}")
                phrase += f" (standard error {format_value(rounded_error)})"
            phrases.append(phrase)
        return ", ".join(phrases)


@define(eq=False)
class SearchGoals:
    """Collects the goals of one search, and scores runs against them."""

    stocks: Collection[str]
    """The names of all the scenario's stocks."""
    default_stock: str | None
    """The stock whose metrics are named without a prefix. A scenario's only stock is always the default."""
    metric_options: MetricOptions
    user_metrics: Mapping[str, Metric]
    """The user's own metrics by name, and any of `_ANNUAL_MEAN_METRICS` that a goal needs."""
    entries: list[SearchGoal] = field(factory=list, init=False)
    """The goals that have been added so far."""

    def __attrs_post_init__(self) -> None:
        require_known("stock", self.default_stock, self.stocks, "stock")
        if len(self.stocks) == 1:
            (self.default_stock,) = self.stocks

    @property
    def needs_baseline(self) -> bool:
        """Whether any goal is measured against the unchanged scenario, as `short_term` is."""
        return any(goal.metric in BASELINE_METRICS for goal in self.entries)

    @property
    def response_names(self) -> list[str]:
        """The columns of landings and SSB for the goals' stocks."""
        stocks = dict.fromkeys(goal.stock for goal in self.entries)
        return [self._column_name(stock, metric) for stock in stocks for metric in ("landings", "ssb")]

    def add(self, name: str, bound: float = 0.0) -> SearchGoal:
        """Check, store and return a goal. Its metric is named as in a comparison, or as `stock.metric`."""
        require_type(name, str)
        known_metrics = [
            *DEFAULT_METRICS,
            "risk",
            *ICES_RISK_METRICS,
            "failed_fits",
            *BASELINE_METRICS,
            *_ANNUAL_MEAN_METRICS,
            *self.user_metrics,
        ]
        if name in known_metrics:
            named_stock, metric = "", name
        else:
            named_stock, _, metric = name.rpartition(".")
        if metric not in known_metrics:
            raise InputError(unknown_name_message("metric", metric, known_metrics))
        require_known("stock", named_stock or None, self.stocks, name)
        stock = named_stock or self.default_stock
        if not stock:
            example = f"{next(iter(self.stocks))}.{metric}"
            raise InputError(f"there are several stocks; choose one with stock, or write {example}")

        if metric in _ANNUAL_MEAN_METRICS and metric not in self.user_metrics:
            self.user_metrics = {**self.user_metrics, metric: partial(_column_mean, metric)}
        is_risk = metric in ("risk", *ICES_RISK_METRICS) and metric not in self.user_metrics
        if is_risk and not self._ssb_limit(stock):
            raise InputError(
                f"{metric} needs a limit on the spawning biomass of {stock}; give limit or --limit"
            )
        read_bound = NumberInRange(0, 1) if is_risk else NumberInRange()
        with errors_under_key(name):
            bound = read_bound(bound)
        goal = SearchGoal(self._column_name(stock, metric), stock, metric, bound, is_risk)
        self.entries.append(goal)
        return goal

    def score(self, run: Run, baseline: Run | None) -> TrialScore:
        """Measure the run of a trial. `baseline` is the run of the unchanged scenario, if a goal needs it."""
        runs = {"trial": run} if baseline is None else {"baseline": baseline, "trial": run}
        comparison = Comparison(runs, self.metric_options, self.user_metrics)
        metrics = self._mean_metrics(comparison, has_baseline=baseline is not None)
        errors = {}
        excesses = {}
        for goal in self.entries:
            value = metrics.setdefault(goal.name, 0.0)  # Without assessments, failed_fits has no column.
            replicates = comparison.replicates.filter(scenario="trial", stock=goal.stock)
            error = None
            if goal.metric in replicates:
                error = replicates.select(standard_error(pl.col(goal.metric))).item()
            errors[goal.name] = error or 0.0
            if goal.is_risk and goal.bound < 1:
                excesses[goal] = self._risk_excess(run, goal)
            else:
                excesses[goal] = value - goal.bound if value is not None and np.isfinite(value) else np.nan
        return TrialScore(metrics, errors, excesses)

    def _mean_metrics(self, comparison: Comparison, *, has_baseline: bool) -> dict[str, float | None]:
        """Read the trial's means for the default stock and the goals' stocks, or else for all stocks."""
        if self.default_stock:
            stocks = [self.default_stock, *(goal.stock for goal in self.entries)]
        else:
            stocks = list(self.stocks)
        summary = comparison.summary.filter(pl.col("stock").is_in(stocks), scenario="trial")
        if not has_baseline:
            summary = summary.drop(BASELINE_METRICS)
        return {
            self._column_name(row["stock"], name): value
            for row in summary.iter_rows(named=True)
            for name, value in list(row.items())[2:]  # The first two columns are the scenario and the stock.
        }

    def _risk_excess(self, run: Run, goal: SearchGoal) -> float:
        """Measure how far the SSB limit is above the highest one that would meet a risk, from -1 to 1."""
        years = run._by_year(self.metric_options.years).filter(stock=goal.stock)
        limit = self._ssb_limit(goal.stock)
        highest = highest_limit_for_risk(years, goal.metric, goal.bound)
        return (limit - highest) / (limit + highest)

    def _column_name(self, stock: str, metric: str) -> str:
        return metric if stock == self.default_stock else f"{stock}.{metric}"

    def _ssb_limit(self, stock: str) -> float:
        return self.metric_options.ssb_limit_for(stock) or 0.0


def _column_mean(column: str, years: pl.DataFrame) -> float:
    return float(years[column].to_numpy().mean())

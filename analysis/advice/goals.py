"""What a search aims at, and how one run measures up to that."""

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
"""Columns of `annual` that a search may aim at too."""


class SearchGoal(NamedTuple):
    """A metric of one stock, and the number that it is held against."""

    name: str
    """As the table's column has it."""
    stock: str
    metric: str
    bound: float
    is_risk: bool


class TrialScore(NamedTuple):
    metrics: Mapping[str, float | None]
    standard_errors: Mapping[str, float]
    """The Monte Carlo errors of the goals' metrics, or 0."""
    excesses: Mapping[SearchGoal, float]
    """Above 0 just where the metric is above its bound. They have no steps, even where a risk has."""

    def describe(self) -> str:
        return ", ".join(
            f"{name} {format_value(self.metrics[name])}"
            + f" (standard error {format_value(float(f'{error:.2g}'))})"
            * (error > 1e-9 * abs(self.metrics[name] or 0))
            for name, error in self.standard_errors.items()
        )


@define(eq=False)
class SearchGoals:
    stocks: Collection[str]
    default_stock: str | None
    """The one whose metrics go without its name. If there is only one, it is that."""
    metric_options: MetricOptions
    user_metrics: Mapping[str, Metric]
    """A user's own."""
    entries: list[SearchGoal] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        require_known("stock", self.default_stock, self.stocks, "stock")
        if len(self.stocks) == 1:
            (self.default_stock,) = self.stocks

    @property
    def needs_baseline(self) -> bool:
        return any(each.metric in BASELINE_METRICS for each in self.entries)

    def add(self, name: str, bound: float = 0.0) -> SearchGoal:
        """A metric is named as in a comparison, or as `stock.metric`."""
        require_type(name, str)
        known = [
            *DEFAULT_METRICS,
            "risk",
            *ICES_RISK_METRICS,
            "failed_fits",
            *BASELINE_METRICS,
            *_ANNUAL_MEAN_METRICS,
            *self.user_metrics,
        ]
        named, _, metric = ("", "", name) if name in known else name.rpartition(".")
        if metric not in known:
            raise InputError(unknown_name_message("metric", metric, known))
        require_known("stock", named or None, self.stocks, name)
        if not (stock := named or self.default_stock):
            example = f"{next(iter(self.stocks))}.{metric}"
            raise InputError(f"there are several stocks; choose one with stock, or write {example}")
        if metric in _ANNUAL_MEAN_METRICS and metric not in self.user_metrics:
            self.user_metrics = {**self.user_metrics, metric: partial(_column_mean, metric)}
        is_risk = metric in ("risk", *ICES_RISK_METRICS) and metric not in self.user_metrics
        if is_risk and not self._ssb_limit(stock):
            raise InputError(
                f"{metric} needs a limit on the spawning biomass of {stock}; give limit or --limit"
            )
        with errors_under_key(name):
            bound = (NumberInRange(0, 1) if is_risk else NumberInRange())(bound)
        self.entries.append(
            goal := SearchGoal(self._column_name(stock, metric), stock, metric, bound, is_risk)
        )
        return goal

    def score(self, run: Run, baseline: Run | None) -> TrialScore:
        runs = ({} if baseline is None else {"baseline": baseline}) | {"trial": run}
        comparison = Comparison(runs, self.metric_options, self.user_metrics)
        shown = (
            [self.default_stock, *(each.stock for each in self.entries)]
            if self.default_stock
            else list(self.stocks)
        )
        summary = comparison.summary.filter(pl.col("stock").is_in(shown), scenario="trial")
        metrics = {
            self._column_name(row["stock"], name): value
            for row in summary.drop(BASELINE_METRICS if baseline is None else ()).iter_rows(named=True)
            for name, value in list(row.items())[2:]
        }
        errors, excesses = {}, {}
        for goal in self.entries:
            value = metrics.setdefault(goal.name, 0.0)  # Where nothing is fitted, there are no failed_fits.
            futures = comparison.replicates.filter(scenario="trial", stock=goal.stock)
            error = (
                futures.select(standard_error(pl.col(goal.metric))).item() if goal.metric in futures else None
            )
            errors[goal.name], excesses[goal] = error or 0.0, np.nan if value is None else value - goal.bound
            if goal.is_risk and goal.bound < 1:
                years = run._by_year(self.metric_options.years).filter(stock=goal.stock)
                limit, highest = (
                    self._ssb_limit(goal.stock),
                    highest_limit_for_risk(years, goal.metric, goal.bound),
                )
                excesses[goal] = (limit - highest) / (limit + highest)
        return TrialScore(metrics, errors, excesses)

    def _column_name(self, stock: str, metric: str) -> str:
        return metric if stock == self.default_stock else f"{stock}.{metric}"

    def _ssb_limit(self, stock: str) -> float:
        return self.metric_options.ssb_limit_for(stock) or 0.0


def _column_mean(column: str, years: pl.DataFrame) -> float:
    return float(years[column].to_numpy().mean())

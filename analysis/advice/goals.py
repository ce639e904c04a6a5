"""What a search aims at, and how one run measures up to that."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from attrs import define, field

from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import highest_limit, standard_error
from limanda.entities.checks.entities import require_known
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.numbers import NumberInRange
from limanda.scenarios import Run
from limanda.scenarios.metric_options import AGAINST_A_BASELINE, MetricOptions
from limanda.scenarios.metrics import RISKS, USUAL, Metric
from limanda.sim import InputError
from limanda.sim.display import format_value
from limanda.sim.errors import require_type, unknown_name_message

_MEANS = ("fbar", "catch", "biomass")
"""Columns of `annual` that a search may aim at too."""


class Goal(NamedTuple):
    """A metric of one stock, and the number that it is held against."""

    name: str
    """As the table's column has it."""
    stock: str
    metric: str
    bound: float
    is_risk: bool


class Score(NamedTuple):
    metrics: Mapping[str, float | None]
    errors: Mapping[str, float]
    """The Monte Carlo errors of the goals' metrics, or 0."""
    excesses: Mapping[Goal, float]
    """Above 0 just where the metric is above its bound. They have no steps, even where a risk has."""

    def in_words(self) -> str:
        return ", ".join(
            f"{name} {format_value(self.metrics[name])}"
            + f" (standard error {format_value(float(f'{error:.2g}'))})"
            * (error > 1e-9 * abs(self.metrics[name] or 0))
            for name, error in self.errors.items()
        )


@define(eq=False)
class Goals:
    stocks: Collection[str]
    stock: str | None
    """The one whose metrics go without its name. If there is only one, it is that."""
    yardsticks: MetricOptions
    metrics: Mapping[str, Metric]
    """A user's own."""
    all: list[Goal] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        require_known("stock", self.stock, self.stocks, "stock")
        if len(self.stocks) == 1:
            (self.stock,) = self.stocks

    @property
    def need_a_baseline(self) -> bool:
        return any(each.metric in AGAINST_A_BASELINE for each in self.all)

    def add(self, name: str, bound: float = 0.0) -> Goal:
        """A metric is named as in a comparison, or as `stock.metric`."""
        require_type(name, str)
        known = [*USUAL, "risk", *RISKS, "failed_fits", *AGAINST_A_BASELINE, *_MEANS, *self.metrics]
        named, _, metric = ("", "", name) if name in known else name.rpartition(".")
        if metric not in known:
            raise InputError(unknown_name_message("metric", metric, known))
        require_known("stock", named or None, self.stocks, name)
        if not (stock := named or self.stock):
            example = f"{next(iter(self.stocks))}.{metric}"
            raise InputError(f"there are several stocks; choose one with stock, or write {example}")
        if metric in _MEANS and metric not in self.metrics:
            self.metrics = {**self.metrics, metric: partial(_mean_of, metric)}
        is_risk = metric in ("risk", *RISKS) and metric not in self.metrics
        if is_risk and not self._limit_of(stock):
            raise InputError(
                f"{metric} needs a limit on the spawning biomass of {stock}; give limit or --limit"
            )
        with errors_under_key(name):
            bound = (NumberInRange(0, 1) if is_risk else NumberInRange())(bound)
        self.all.append(goal := Goal(self._column(stock, metric), stock, metric, bound, is_risk))
        return goal

    def score(self, run: Run, baseline: Run | None) -> Score:
        runs = ({} if baseline is None else {"baseline": baseline}) | {"trial": run}
        comparison = Comparison(runs, self.yardsticks, self.metrics)
        shown = [self.stock, *(each.stock for each in self.all)] if self.stock else list(self.stocks)
        summary = comparison.summary.filter(pl.col("stock").is_in(shown), scenario="trial")
        metrics = {
            self._column(row["stock"], name): value
            for row in summary.drop(AGAINST_A_BASELINE if baseline is None else ()).iter_rows(named=True)
            for name, value in list(row.items())[2:]
        }
        errors, excesses = {}, {}
        for goal in self.all:
            value = metrics.setdefault(goal.name, 0.0)  # Where nothing is fitted, there are no failed_fits.
            futures = comparison.replicates.filter(scenario="trial", stock=goal.stock)
            error = (
                futures.select(standard_error(pl.col(goal.metric))).item() if goal.metric in futures else None
            )
            errors[goal.name], excesses[goal] = error or 0.0, np.nan if value is None else value - goal.bound
            if goal.is_risk and goal.bound < 1:
                years = run._by_year(self.yardsticks.years).filter(stock=goal.stock)
                limit, highest = self._limit_of(goal.stock), highest_limit(years, goal.metric, goal.bound)
                excesses[goal] = (limit - highest) / (limit + highest)
        return Score(metrics, errors, excesses)

    def _column(self, stock: str, metric: str) -> str:
        return metric if stock == self.stock else f"{stock}.{metric}"

    def _limit_of(self, stock: str) -> float:
        return self.yardsticks.limit_of(stock) or 0.0


def _mean_of(column: str, years: pl.DataFrame) -> float:
    return float(years[column].to_numpy().mean())

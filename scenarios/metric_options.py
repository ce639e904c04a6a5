"""What metrics are measured by, and which replicates come out worst."""

from collections.abc import Collection, Mapping, Sequence
from typing import Annotated

import polars as pl

from limanda.entities.checks.entities import require_known
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Year, as_list, read_each
from limanda.entities.parameters.settings import Settings, settings
from limanda.scenarios import metrics
from limanda.scenarios.metrics import ICES_RISK_METRICS, INCOME_METRICS, METRIC_DEFINITIONS, Metric, SsbLimit
from limanda.sim import InputError
from limanda.sim.errors import unknown_name_message

BASELINE_METRICS = ("short_term", "long_term", "break_even")
_GROUPINGS = ("fleet", "area")


def _read_limit(value: object) -> object:
    return (
        read_each(value.items(), NumberInRange(0)) if isinstance(value, Mapping) else NumberInRange(0)(value)
    )


def _read_groupings(value: object) -> tuple[str, ...]:
    names = [value] if (several := as_list(value)) is None else several
    for name in names:
        if name not in _GROUPINGS:
            raise InputError(unknown_name_message("grouping", name, _GROUPINGS))
    return tuple(name for name in _GROUPINGS if name in names)


@settings
class MetricOptions(Settings):
    discount: NonNegative = 0.05
    limit: Annotated[SsbLimit, _read_limit] = None
    short_term: Annotated[int, NumberInRange(1, is_integer=True)] = 3
    long_term: Annotated[int, NumberInRange(1, is_integer=True)] = 10
    years: tuple[Year, Year] | None = None
    by: Annotated[Sequence[str] | None, _read_groupings] = None

    def check_years_and_stocks(self, years: Sequence[int], stocks: Collection[str]) -> None:
        (first, last), span = years, self.years
        if span and not first <= span[0] <= span[1] <= last:
            raise SettingError(
                f"expected a first and a last year within {first} to {last}, got {list(span)}", "years"
            )
        if isinstance(self.limit, Mapping):
            require_known("stock", self.limit, stocks, "limit")

    def ssb_limit_for(self, stock: str) -> float | None:
        return self.limit.get(stock) if isinstance(self.limit, Mapping) else self.limit


def rank_replicates(
    years: pl.DataFrame, metric: str | Metric, highest: bool | None, yardsticks: MetricOptions
) -> pl.DataFrame:
    """One metric of each replicate and stock in the rows of `by_year`, with the worst first."""
    if callable(metric):
        table = metrics.compute_replicate_metrics(years, (), 0, None).hstack(
            metrics.compute_user_metrics(years, {"value": metric})
        )
    else:
        known = [
            name for name in METRIC_DEFINITIONS if name not in (*BASELINE_METRICS, *INCOME_METRICS, "effort")
        ]
        if metric not in known:
            raise InputError(unknown_name_message("metric", metric, known))
        if metric in ("risk", *ICES_RISK_METRICS) and yardsticks.limit is None:
            raise InputError(f"{metric} needs a limit on spawning biomass; in Python, give limit")
        table = metrics.compute_replicate_metrics(years, [metric], yardsticks.discount, yardsticks.limit)
        highest = METRIC_DEFINITIONS[metric].high_is_bad if highest is None else highest
    return table.sort(table.columns[-1], "replicate", descending=[bool(highest), False], nulls_last=True)

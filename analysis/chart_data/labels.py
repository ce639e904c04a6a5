"""Names and units for reading."""

from collections.abc import Collection, Iterable

import polars as pl

from limanda.entities import Assessed
from limanda.scenarios import Run
from limanda.scenarios.metrics import METRIC_DEFINITIONS
from limanda.sim.log.log import events_of


def stock_unit(run: Run, stock: str) -> str:
    return str(run.settings["stocks"][stock].get("unit", "t"))


def has_ages(run: Run, stock: str) -> bool:
    return "ages" in run.settings["stocks"][stock]


def metric_label(metric: str, unit: str) -> str:
    """A metric's label, given the stock's unit."""
    known = METRIC_DEFINITIONS.get(metric)
    return f"{known.label} ({known.unit.format(unit)})" if known else metric


def describe_failed_fits(runs: Iterable[Run]) -> list[str]:
    """A sentence, if any assessment failed."""
    reasons = pl.concat(events_of(run.log, Assessed).select("reason") for run in runs).collect().to_series()
    if not len(failed := reasons.drop_nulls()):
        return []
    return [
        f"{len(failed):,} of {len(reasons):,} assessments failed, most often as {failed.mode().sort()[0]}."
    ]


def join_names(names: Collection[str], plural: str, most: int = 2, link: str = "and") -> str:
    """Such as "A and B", or "5 areas"."""
    *others, last = names
    if len(names) > most:
        return f"{len(names):,} {plural}"
    return f"{', '.join(others)} {link} {last}" if others else last

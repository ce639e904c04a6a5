"""Units, labels and short phrases that the plots, the report and the command line share."""

from collections.abc import Collection, Iterable

import polars as pl

from limanda.entities import Assessed
from limanda.scenarios import Run
from limanda.scenarios.metrics import METRIC_DEFINITIONS
from limanda.sim.log.log import events_of


def stock_unit(run: Run, stock: str) -> str:
    """Give the unit of a stock's biomass and catch, which is "t" unless the scenario names another."""
    return str(run.settings["stocks"][stock].get("unit", "t"))


def has_ages(run: Run, stock: str) -> bool:
    """Say whether a stock is age-structured, and so has a spawning biomass apart from its total biomass."""
    return "ages" in run.settings["stocks"][stock]


def metric_label(metric: str, unit: str) -> str:
    """Label a metric, given the stock's unit, as in "Landings (t a year)". A user's metric keeps its name."""
    definition = METRIC_DEFINITIONS.get(metric)
    return f"{definition.label} ({definition.unit.format(unit)})" if definition else metric


def describe_failed_fits(runs: Iterable[Run]) -> list[str]:
    """Give one sentence on how many stock assessments failed and why, or an empty list if none did."""
    reasons = pl.concat(events_of(run.log, Assessed).select("reason") for run in runs).collect().to_series()
    failures = reasons.drop_nulls()
    if not len(failures):
        return []
    commonest = failures.mode().sort()[0]
    return [f"{len(failures):,} of {len(reasons):,} assessments failed, most often as {commonest}."]


def join_names(names: Collection[str], plural: str, most: int = 2, link: str = "and") -> str:
    """List one or more names, as in "A and B". More than `most` are only counted, as in "5 areas"."""
    *others, last = names
    if len(names) > most:
        return f"{len(names):,} {plural}"
    return f"{', '.join(others)} {link} {last}" if others else last

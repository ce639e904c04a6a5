"""The levels of biomass at which management acts."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import polars as pl

from limanda.analysis.chart_data.labels import has_ages
from limanda.entities import SettingChanged
from limanda.entities.parameters.uncertain import ParameterDrawn
from limanda.scenarios import Run
from limanda.sim.log.log import events_of

_RULES_ON_SSB = ("hockey-stick", "ices")


class BiomassThreshold(NamedTuple):
    label: str
    value: float
    kind: Literal["limit", "trigger"]


def biomass_thresholds(
    run: Run, stock: str, column: str = "ssb", limit: float | None = None
) -> list[BiomassThreshold]:
    """Those of harvest rules and of the timeline's conditions, and the `limit` that risks are measured by."""
    measures = {column} if has_ages(run, stock) else {"ssb", "biomass"}
    found = [*_condition_thresholds(run, stock, measures)]
    if "ssb" in measures:
        found = [
            BiomassThreshold("Limit", limit or 0, "limit"),
            *_harvest_rule_thresholds(run, stock),
            *found,
        ]
    firsts = {(each.value, each.kind): each for each in reversed(found) if each.value > 0}
    return sorted(firsts.values(), key=lambda each: each.value)


def merge_thresholds(by_scenario: Sequence[Sequence[BiomassThreshold]]) -> list[BiomassThreshold]:
    """Those of several scenarios for one figure: all if they are few, or else those that every one has."""
    every = dict.fromkeys(each for found in by_scenario for each in found)
    return [each for each in every if len(every) <= 4 or all(each in found for found in by_scenario)]


def _harvest_rule_thresholds(run: Run, stock: str) -> Iterator[BiomassThreshold]:
    for name, manager in run.settings["managers"].items():
        rule = manager["rule"]
        if manager["stock"] == stock and isinstance(rule, dict) and rule.get("rule") in _RULES_ON_SSB:
            note = ", as first given" * _has_rule_changed(run, f"managers.{name}.rule")
            yield BiomassThreshold(f"Limit in {name}'s rule{note}", rule["limit"], "limit")
            yield BiomassThreshold(f"Trigger in {name}'s rule{note}", rule["trigger"], "trigger")


def _has_rule_changed(run: Run, rule: str) -> bool:
    keys = pl.col("key").is_in([rule, f"{rule}.limit", f"{rule}.trigger"])
    changes = (events_of(run.log, each).filter(keys).head(1) for each in (SettingChanged, ParameterDrawn))
    return any(each.collect().height for each in changes)


def _condition_thresholds(run: Run, stock: str, measures: set[str]) -> Iterator[BiomassThreshold]:
    for entry in run.settings["timeline"]:
        when = entry.get("when", {})
        if when.get("measure") in measures and when.get("stock", stock) == stock and "areas" not in when:
            why = entry.get("reason") or entry["action"].replace("-", " ")
            yield BiomassThreshold(f"Trigger: {why}", when.get("below", when.get("above")), "trigger")

"""The levels of biomass at which management acts, which charts mark with horizontal lines.

`biomass_thresholds` finds the limits and triggers of one run, and `merge_thresholds` picks those to draw when
several scenarios share a chart.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import polars as pl

from limanda.analysis.chart_data.labels import has_ages
from limanda.entities import SettingChanged
from limanda.scenarios import Run
from limanda.sim.log.log import events_of

_RULES_ON_SSB = ("hockey-stick", "ices")
"""The harvest control rules that have a limit and a trigger in spawning stock biomass (SSB)."""


class BiomassThreshold(NamedTuple):
    """A level of biomass to mark on a chart, with its label."""

    label: str
    value: float
    """The biomass, in the stock's unit."""
    kind: Literal["limit", "trigger"]
    """The stock should stay above a limit. At a trigger, a rule or regulation begins to act."""


def biomass_thresholds(
    run: Run, stock: str, column: str = "ssb", limit: float | None = None
) -> list[BiomassThreshold]:
    """List a stock's thresholds in rising order, from harvest control rules and the timeline's conditions.

    `column` is what the chart shows, such as "ssb" or "biomass". Those two are the same for a stock without
    ages. `limit` is the limit that risks are measured by, which is listed too.
    """
    measures = {column} if has_ages(run, stock) else {"ssb", "biomass"}
    thresholds = []
    if "ssb" in measures:
        thresholds.append(BiomassThreshold("Limit", limit or 0, "limit"))
        thresholds.extend(_harvest_rule_thresholds(run, stock))
    thresholds.extend(_condition_thresholds(run, stock, measures))
    # Among thresholds of the same value and kind, the first one is kept.
    distinct = {
        (threshold.value, threshold.kind): threshold
        for threshold in reversed(thresholds)
        if threshold.value > 0
    }
    return sorted(distinct.values(), key=lambda threshold: threshold.value)


def merge_thresholds(by_scenario: Sequence[Sequence[BiomassThreshold]]) -> list[BiomassThreshold]:
    """Combine several scenarios' thresholds: all if there are at most four, or else those that all share."""
    distinct = list(dict.fromkeys(threshold for thresholds in by_scenario for threshold in thresholds))
    if len(distinct) <= 4:
        return distinct
    return [threshold for threshold in distinct if all(threshold in listed for listed in by_scenario)]


def _harvest_rule_thresholds(run: Run, stock: str) -> Iterator[BiomassThreshold]:
    for name, manager in run._median_settings["managers"].items():
        rule = manager["rule"]
        if manager["stock"] == stock and isinstance(rule, dict) and rule.get("rule") in _RULES_ON_SSB:
            note = ", as first given" if _has_rule_changed(run, f"managers.{name}.rule") else ""
            note += _median_note(rule, run.settings["managers"][name]["rule"], "limit", "trigger")
            yield BiomassThreshold(f"Limit in {name}'s rule{note}", rule["limit"], "limit")
            yield BiomassThreshold(f"Trigger in {name}'s rule{note}", rule["trigger"], "trigger")


def _has_rule_changed(run: Run, rule_key: str) -> bool:
    """Say whether a rule, its limit or its trigger was changed during the run."""
    concerns_rule = pl.col("key").is_in([rule_key, f"{rule_key}.limit", f"{rule_key}.trigger"])
    return bool(events_of(run.log, SettingChanged).filter(concerns_rule).head(1).collect().height)


def _median_note(drawn: Mapping[str, object], stated: Mapping[str, object], *keys: str) -> str:
    """Give the words that end a label if draws have moved any of some keys of a table."""
    return ", at the median draw" if any(drawn.get(key) != stated.get(key) for key in keys) else ""


def _condition_thresholds(run: Run, stock: str, measures: set[str]) -> Iterator[BiomassThreshold]:
    """Yield the level in each `when` of the timeline that tests one of `measures` for the whole stock."""
    for entry, stated in zip(run._median_settings["timeline"], run.settings["timeline"], strict=True):
        when = entry.get("when", {})
        if when.get("measure") in measures and when.get("stock", stock) == stock and "areas" not in when:
            reason = entry.get("reason") or entry["action"].replace("-", " ")
            reason += _median_note(when, stated["when"], "below", "above")
            yield BiomassThreshold(f"Trigger: {reason}", when.get("below", when.get("above")), "trigger")

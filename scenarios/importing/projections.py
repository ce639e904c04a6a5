"""Puts a projection's harvests and regimes on the timeline, and finds those that meet its goal."""

import datetime as dt
from collections.abc import Iterator, Mapping

import numpy as np

from limanda.entities.parameters.keys import join_key
from limanda.scenarios.importing import check
from limanda.scenarios.importing.assessment import ProjectedHarvest, ProjectionGoal, SourceProjection
from limanda.scenarios.importing.builder import ScenarioBuilder, ScenarioKeys
from limanda.sim.errors import InputError

_MAX_F = 3.0
_SOLVED_HERE_NOTE = (
    "as found by running the scenario. With its random errors AGEPRO would find another, often a lower one"
)


def with_harvests(
    table: ScenarioKeys, builder: ScenarioBuilder, projection: SourceProjection
) -> ScenarioKeys:
    harvests, goal = projection.harvests, projection.goal
    if goal:
        how = "as its output has it" if goal.is_solved else _SOLVED_HERE_NOTE
        builder.history.note_assumption(
            f"The harvest gives a chance of {goal.probability:.0%} that {goal.description}, {how}."
        )
        harvests = harvests if goal.is_solved else _solve_for_goal(table, builder, projection, goal)
    return _with_timeline(table, builder, projection, harvests)


def _with_timeline(
    table: ScenarioKeys,
    builder: ScenarioBuilder,
    projection: SourceProjection,
    harvests: Mapping[int, ProjectedHarvest],
) -> ScenarioKeys:
    fleets = {name: keys | {"effort": 0} for name, keys in table["fleets"].items()}
    entries = [
        entry for year, each in harvests.items() for entry in _timeline_entries(builder, year, each, fleets)
    ]
    spawning = table["stocks"][builder.stock]["spawning_time"]
    entries += [
        {
            "at": dt.date(projection.years[0], 1, 1),
            "action": "set",
            "when": {"measure": "ssb", "above": ssb, "every": [spawning]},
            "key": join_key("stocks", builder.stock, "recruitment"),
            "value": keys,
        }
        for ssb, keys in projection.regimes
    ]
    return table | {"fleets": fleets, "timeline": entries}


def _timeline_entries(
    builder: ScenarioBuilder, year: int, harvest: ProjectedHarvest, fleets: ScenarioKeys
) -> Iterator[ScenarioKeys]:
    for fleet, amount in zip(map(builder.fleet_name, builder.history.fleets), harvest.amounts, strict=True):
        target = {"rule": "catch-target", "stock": builder.stock, "tonnes": amount, "counts": harvest.counts}
        if fleet in fleets:
            key, value = join_key("fleets", fleet, "effort"), target if harvest.counts else amount
            yield {"at": dt.date(year, 1, 1), "action": "set", "key": key, "value": value}


def _solve_for_goal(
    table: ScenarioKeys, builder: ScenarioBuilder, projection: SourceProjection, goal: ProjectionGoal
) -> Mapping[int, ProjectedHarvest]:
    from scipy.optimize import brentq

    is_a_catch, last = goal.measure == "fbar", goal.years[-1]

    def scaled(total: float, *, as_catch: bool = False) -> Mapping[int, ProjectedHarvest]:
        """The fleets keep their shares."""
        return dict(projection.harvests) | {
            year: ProjectedHarvest(
                "catch" if as_catch else None, total * (amounts + 1e-12) / (amounts + 1e-12).sum()
            )
            for year, (counts, amounts) in projection.harvests.items()
            if year in goal.years and (is_a_catch or counts is None)
        }

    def quantile(f: float, measure: str, chance: float) -> float:
        trial = _with_timeline(
            table, builder, projection, {year: each for year, each in scaled(f).items() if year <= last}
        )
        return float(
            np.quantile(check.run_scenario(trial, last, check.PROJECTION_REPLICATES)[measure][:, -1], chance)
        )

    def margin(f: float) -> float:
        return quantile(f, goal.measure, 1 - goal.probability) - goal.level

    if is_a_catch:
        return scaled(quantile(goal.level, "catch", goal.probability), as_catch=True)
    if margin(0) * margin(_MAX_F) > 0:
        raise InputError(
            f"{builder.history.source.origin}: "
            f"no F from 0 to {_MAX_F:g} gives a chance of {goal.probability:.0%} "
            f"that {goal.description}. Take [REBUILD] out, or put its output beside it."
        )
    return scaled(brentq(margin, 0, _MAX_F, xtol=1e-4))

"""Adds the harvests and recruitment regimes of an AGEPRO projection to an imported scenario's timeline.

Each year's harvest becomes an action that sets a fleet's effort, to an F multiplier or to a catch target.
A projection may have a goal in place of some harvests, such as a 75% chance of rebuilding by 2030. If
AGEPRO's output does not give those harvests, they are found by running the scenario.
"""

import datetime as dt
from collections.abc import Iterator, Mapping

import numpy as np

from limanda.entities.parameters.keys import join_key
from limanda.scenarios.importing import check
from limanda.scenarios.importing.assessment import ProjectedHarvest, ProjectionGoal, SourceProjection
from limanda.scenarios.importing.builder import ScenarioBuilder, ScenarioKeys
from limanda.sim.errors import InputError

_MAX_F = 3.0
"""The highest F multiplier that the search for a rebuilding harvest tries."""
_SOLVED_HERE_NOTE = (
    "as found by running the scenario. With its random errors AGEPRO would find another, often a lower one"
)


def with_harvests(keys: ScenarioKeys, builder: ScenarioBuilder, projection: SourceProjection) -> ScenarioKeys:
    """Return a scenario's keys with a timeline of the projection's harvests, solving for any goal first."""
    harvests = projection.harvests
    if goal := projection.goal:
        method = "as its output has it" if goal.is_solved else _SOLVED_HERE_NOTE
        builder.history.note_assumption(
            f"The harvest gives a chance of {goal.probability:.0%} that {goal.description}, {method}."
        )
        if not goal.is_solved:
            harvests = _solve_for_goal(keys, builder, projection, goal)
    return _with_timeline(keys, builder, projection, harvests)


def _with_timeline(
    keys: ScenarioKeys,
    builder: ScenarioBuilder,
    projection: SourceProjection,
    harvests: Mapping[int, ProjectedHarvest],
) -> ScenarioKeys:
    """Return a scenario's keys with a timeline that sets the given harvests and switches recruitment.

    Each recruitment regime applies while spawning stock biomass (SSB) is above its threshold, which is
    tested every year at spawning.
    """
    fleets = {name: fleet | {"effort": 0} for name, fleet in keys["fleets"].items()}
    entries: list[ScenarioKeys] = []
    for year, harvest in harvests.items():
        entries += _timeline_entries(builder, year, harvest, fleets)
    spawning_time = keys["stocks"][builder.stock]["spawning_time"]
    entries += [
        {
            "at": dt.date(projection.years[0], 1, 1),
            "action": "set",
            "when": {"measure": "ssb", "above": threshold, "every": [spawning_time]},
            "key": join_key("stocks", builder.stock, "recruitment"),
            "value": recruitment,
        }
        for threshold, recruitment in projection.regimes
    ]
    return keys | {"fleets": fleets, "timeline": entries}


def _timeline_entries(
    builder: ScenarioBuilder, year: int, harvest: ProjectedHarvest, fleets: ScenarioKeys
) -> Iterator[ScenarioKeys]:
    """Yield an action for each fleet in the scenario, which sets its effort on 1 January of one year."""
    for fleet, amount in zip(map(builder.fleet_name, builder.history.fleets), harvest.amounts, strict=True):
        if fleet not in fleets:
            continue
        target = {"rule": "catch-target", "stock": builder.stock, "tonnes": amount, "counts": harvest.counts}
        yield {
            "at": dt.date(year, 1, 1),
            "action": "set",
            "key": join_key("fleets", fleet, "effort"),
            "value": target if harvest.counts else amount,
        }


def _solve_for_goal(
    keys: ScenarioKeys, builder: ScenarioBuilder, projection: SourceProjection, goal: ProjectionGoal
) -> Mapping[int, ProjectedHarvest]:
    """Find the harvests that meet a projection's goal, by running the scenario with many replicates.

    A P* goal asks for the catch that has a given chance of overfishing. That catch is a quantile of the
    catches at the threshold F. A rebuilding goal asks for the constant F that leaves the biomass above a
    level with a given chance. That F is found by Brent's method.
    """
    from scipy.optimize import brentq

    is_p_star = goal.measure == "fbar"
    last_year = goal.years[-1]

    def scaled_harvests(total: float, *, as_catch: bool = False) -> Mapping[int, ProjectedHarvest]:
        """Return the harvests with `total` in each of the goal's years. The fleets keep their shares."""
        harvests = dict(projection.harvests)
        for year, (counts, amounts) in projection.harvests.items():
            if year in goal.years and (is_p_star or counts is None):
                shares = amounts + 1e-12  # Fleets share equally if all their amounts are 0.
                harvests[year] = ProjectedHarvest(
                    "catch" if as_catch else None, total * shares / shares.sum()
                )
        return harvests

    def quantile(f: float, measure: str, probability: float) -> float:
        """Return a quantile over replicates of a measure in the goal's last year, when fishing at `f`."""
        harvests = {year: harvest for year, harvest in scaled_harvests(f).items() if year <= last_year}
        trial = _with_timeline(keys, builder, projection, harvests)
        results = check.run_scenario(trial, last_year, check.PROJECTION_REPLICATES)
        return float(np.quantile(results[measure][:, -1], probability))

    def margin(f: float) -> float:
        """Return the tonnes by which the goal is exceeded when fishing at `f`."""
        return quantile(f, goal.measure, 1 - goal.probability) - goal.level

    if is_p_star:
        return scaled_harvests(quantile(goal.level, "catch", goal.probability), as_catch=True)
    if margin(0) * margin(_MAX_F) > 0:
        raise InputError(
            f"{builder.history.source.origin}: "
            f"no F from 0 to {_MAX_F:g} gives a chance of {goal.probability:.0%} "
            f"that {goal.description}. Take [REBUILD] out, or put its output beside it."
        )
    return scaled_harvests(brentq(margin, 0, _MAX_F, xtol=1e-4))

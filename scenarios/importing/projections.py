"""Puts a projection's harvests and regimes on the timeline, and finds those that meet its goal."""

import datetime as dt
from collections.abc import Iterator, Mapping

import numpy as np

from limanda.entities.parameters.keys import join_key
from limanda.scenarios.importing import check
from limanda.scenarios.importing.assessment import Goal, Harvest, Projection
from limanda.scenarios.importing.builder import Builder, Keys
from limanda.sim.errors import InputError

_HIGHEST_F = 3.0
_FOUND = (
    "as found by running the scenario. With its random errors AGEPRO would find another, often a lower one"
)


def with_harvests(table: Keys, builder: Builder, projection: Projection) -> Keys:
    harvests, goal = projection.harvests, projection.goal
    if goal:
        how = "as its output has it" if goal.is_solved else _FOUND
        builder.history.assume(f"The harvest gives a chance of {goal.chance:.0%} that {goal.words}, {how}.")
        harvests = harvests if goal.is_solved else _solved(table, builder, projection, goal)
    return _with_timeline(table, builder, projection, harvests)


def _with_timeline(
    table: Keys, builder: Builder, projection: Projection, harvests: Mapping[int, Harvest]
) -> Keys:
    fleets = {name: keys | {"effort": 0} for name, keys in table["fleets"].items()}
    entries = [entry for year, each in harvests.items() for entry in _entries(builder, year, each, fleets)]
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


def _entries(builder: Builder, year: int, harvest: Harvest, fleets: Keys) -> Iterator[Keys]:
    for fleet, amount in zip(map(builder.name_of, builder.history.fleets), harvest.amounts, strict=True):
        target = {"rule": "catch-target", "stock": builder.stock, "tonnes": amount, "counts": harvest.counts}
        if fleet in fleets:
            key, value = join_key("fleets", fleet, "effort"), target if harvest.counts else amount
            yield {"at": dt.date(year, 1, 1), "action": "set", "key": key, "value": value}


def _solved(table: Keys, builder: Builder, projection: Projection, goal: Goal) -> Mapping[int, Harvest]:
    from scipy.optimize import brentq

    is_a_catch, last = goal.measure == "fbar", goal.years[-1]

    def scaled(total: float, *, as_catch: bool = False) -> Mapping[int, Harvest]:
        """The fleets keep their shares."""
        return dict(projection.harvests) | {
            year: Harvest("catch" if as_catch else None, total * (amounts + 1e-12) / (amounts + 1e-12).sum())
            for year, (counts, amounts) in projection.harvests.items()
            if year in goal.years and (is_a_catch or counts is None)
        }

    def quantile(f: float, measure: str, chance: float) -> float:
        trial = _with_timeline(
            table, builder, projection, {year: each for year, each in scaled(f).items() if year <= last}
        )
        return float(np.quantile(check.run(trial, last, check.REPLICATES)[measure][:, -1], chance))

    def margin(f: float) -> float:
        return quantile(f, goal.measure, 1 - goal.chance) - goal.level

    if is_a_catch:
        return scaled(quantile(goal.level, "catch", goal.chance), as_catch=True)
    if margin(0) * margin(_HIGHEST_F) > 0:
        raise InputError(
            f"{builder.history.source.origin}: "
            f"no F from 0 to {_HIGHEST_F:g} gives a chance of {goal.chance:.0%} "
            f"that {goal.words}. Take [REBUILD] out, or put its output beside it."
        )
    return scaled(brentq(margin, 0, _HIGHEST_F, xtol=1e-4))

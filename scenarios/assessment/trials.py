"""Runs a new scenario, to see how near it comes to its source."""

import warnings
from collections.abc import Mapping

import numpy as np
import polars as pl

from limanda.scenarios.assessment.builder import Keys
from limanda.scenarios.assessment.check import CheckSeries, side_by_side
from limanda.scenarios.assessment.history import History
from limanda.scenarios.assessment.kinds import Kind
from limanda.scenarios.scenario import Scenario
from limanda.sim.batch import Array
from limanda.sim.errors import InputError

REPLICATES = 1000
_FIRST_YEARS = 2
"""Of a projection. Later ones also differ by what is left out, such as errors in M."""
_STRAYS = 0.01


def run(table: Keys, last_year: int, replicates: int = 1) -> Mapping[str, Array]:
    """Each measure over (replicate, year)."""
    with warnings.catch_warnings(action="ignore"):  # The user's own run will give them.
        scenario = Scenario.read(table | {"years": [table["years"][0], last_year]})
        annual = scenario.run(replicates=replicates, detail="yearly", progress=False).annual
    measures = annual.sort("replicate", "year").select(pl.col("ssb", "biomass", "catch", "fbar"))
    return {each.name: each.to_numpy().reshape(replicates, -1) for each in measures}


def replay(table: Keys, history: History, years: range) -> str:
    """In words, how far it strays."""
    ours = run({key: each for key, each in table.items() if key != "uncertain"}, years[-1])
    pairs = {
        "SSB": CheckSeries(ours["ssb"][0], history.ssb(years)),
        "catch": CheckSeries(ours["catch"][0], history.catch(years)),
    }
    told = [
        f"its {name} strays from the source's by at most {pair.widest:.2%}"
        + f" (in {pair.worst_of(years)}, and {pair.gaps[-1]:+.2%} in {years[-1]})"
        if pair.widest >= 5e-5
        else f"its {name} is the source's"
        for name, pair in pairs.items()
        if np.isfinite(pair.gaps).any()
    ]
    why = (
        " The source's numbers are not the survivors of the year before, as in a state-space model. "
        "Compare a changed history with this replay, and not with the source."
    )
    return f"In the replay of {years[0]} to {years[-1]}, {', and '.join(told)}." + why * (
        pairs["SSB"].widest > _STRAYS
    )


def check_projection(table: Keys, history: History, tolerance: float) -> list[str]:
    years = history.years
    ours = run(table, years[-1], REPLICATES)
    pairs = {
        kind: CheckSeries(ours[kind].mean(0), history.total(kind, years)) for kind in (Kind.SSB, Kind.CATCH)
    }
    lines = [
        *side_by_side(years, pairs[Kind.SSB], pairs[Kind.CATCH]),
        f"  These are means of {REPLICATES:,} replicates.",
    ]
    for kind, pair in pairs.items():
        chance = 3 * ours[kind].std(0) / np.sqrt(REPLICATES) / pair.theirs
        if (np.abs(pair.gaps) > tolerance + chance)[:_FIRST_YEARS].any():
            raise InputError(
                f"the mean {kind} of the first years is not that in the output of {history.source.origin}:\n"
                + "\n".join(lines)
                + "\nThe likely cause is that the output is from another input. Give --file ssb=none "
                f"--file catch=none to go without it, or --tolerance {pair.tolerance:g}."
            )
    if np.isnan([pair.gaps for pair in pairs.values()]).all():
        lines.append("  Without its output to check them by, compare these with its report.")
    return lines

"""Looks in the results of a run for a fishing mortality (F) that no real fishery has.

The usual cause is a `catchability` that was left out. It is then 1, so 100 days of effort are an F of 100.
The search is made in the finished log, so it is the same for any kind of stock, fleet or worker.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from limanda.entities import CatchTarget, Fished, FixedShares, Gear, Set, TargetMissed, YearEnded
from limanda.entities.decisions.catch_targets import MAX_FISHING_MORTALITY
from limanda.entities.fishing.effort_schedule import as_fixed_effort
from limanda.entities.fleet import Fleet
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.curves import Curve, Dome, KnifeEdge, Logistic, Points, Ramp
from limanda.entities.parameters.keys import is_within_key, join_key
from limanda.entities.parameters.values import leaf_values
from limanda.sim import Log
from limanda.sim.batch import Array
from limanda.sim.display import format_value
from limanda.sim.events import kind_of
from limanda.sim.log.log import events_of, read_event_columns

_MAX_PLAUSIBLE_FBAR = 5.0
"""A year at this F leaves 0.7% of the fish."""
_MAX_PLAUSIBLE_LOCAL_F = 1.01 * MAX_FISHING_MORTALITY
"""The bound within one area, where a whole fleet may gather. A catch target stops just short of it."""
_DAYS_PER_YEAR = 365


class _AbsurdYear(NamedTuple):
    """A year in which a stock met an absurd F, and the fleet that did most to cause it."""

    replicate: int
    year: int
    stock: str
    fleet: str
    f: float
    area: str | None = None
    """The area that the F is for, or None if it is the whole stock's Fbar."""
    is_while_fishing: bool = False
    """Whether the F is a yearly rate while the fleet fishes, which a limit soon stopped."""


def describe_absurd_fishing(scenario: ModelSettings, log: Log, replicates: int) -> str | None:
    """Word a warning about the first absurd F in a run of so many replicates, or give None if it has none."""
    if not scenario.fleets:
        return None
    found = _find_absurd_fbar(scenario, log, replicates)
    found = found or next(_find_absurd_f_by_fleet(scenario, log, replicates), None)
    if found is None:
        return None
    place = f" in the area {found.area}" if found.area else ""
    replicate = f" of replicate {found.replicate}" if replicates > 1 else ""
    unit, outcome = "", "which leaves almost none of the fish that it meets"
    if found.is_while_fishing:
        unit, outcome = (
            " a year while fishing",
            "which would take nearly all the fish in weeks if nothing stopped it",
        )
    return (
        f"in {scenario.name!r}, the fleet {found.fleet} fishes {found.stock} at an F of "
        f"{format_value(float(f'{found.f:.3g}'))}{unit}{place} in {found.year}{replicate}, {outcome}. "
        f"{_likely_cause(scenario, log, found)}"
    )


def _find_absurd_fbar(scenario: ModelSettings, log: Log, replicates: int) -> _AbsurdYear | None:
    """Find an absurd Fbar in the first year of any replicate, or in any year of half the replicates."""
    columns = ["replicate", "year", "entity", "fbar"]
    years = read_event_columns(log, kind_of(YearEnded).name, columns).filter(
        pl.col("fbar") > _MAX_PLAUSIBLE_FBAR
    )
    if years.is_empty():
        return None
    years = years.filter(_is_early_or_common(scenario, replicates))
    if years.is_empty():
        return None
    replicate, year, stock, fbar = years.sort("year", "replicate", "entity").row(0)
    fished = events_of(log, Fished).filter(replicate=replicate, year=year, stock=stock)
    catches = fished.group_by("entity").agg(catch=(pl.col("landings") + pl.col("discards")).sum())
    fleet = catches.sort("catch", "entity", descending=[True, False]).collect()["entity"][0]
    return _AbsurdYear(replicate, year, stock, fleet, fbar)


def _is_early_or_common(scenario: ModelSettings, replicates: int) -> pl.Expr:
    """Mark the absurd rows that are in the first year, or whose entity has some in half the replicates.

    A stock that collapses in a few replicates is a result of an evaluation, and no sign of a wrong setting.
    """
    is_common = pl.col("replicate").n_unique().over("entity") >= replicates / 2
    return is_common | (pl.col("year") == scenario.years[0])


def _find_absurd_f_by_fleet(scenario: ModelSettings, log: Log, replicates: int) -> Iterator[_AbsurdYear]:
    """Find the fleets without a catchability whose F is kept out of Fbar by fish elsewhere, or by a stop."""
    has_areas = len(scenario.areas) > 1
    is_telling = _is_early_or_common(scenario, replicates)
    for name, fleet in scenario.fleets.items():
        for stock, gear in fleet.catches.items():
            if not _lacks_catchability(scenario, name, stock):
                continue
            has_catch = pl.col("landings") + pl.col("discards") > 0
            fished = events_of(log, Fished).filter(has_catch, entity=name, stock=stock)
            selectivity = _peak_selectivity(gear)
            yearly = fished.with_columns(f=pl.col("effort") * selectivity)
            searches = []
            if has_areas:
                searches.append((yearly.filter(pl.col("f") > _MAX_PLAUSIBLE_LOCAL_F), False))
                if isinstance(fleet.allocation, FixedShares) and as_fixed_effort(fleet.effort) is not None:
                    searches.append(
                        (yearly.filter(pl.col("f") > _MAX_PLAUSIBLE_FBAR).filter(is_telling), False)
                    )
            if (pace := _effort_while_fishing(fleet, selectivity)) is not None:
                rates = fished.with_columns(f=pace * selectivity)
                searches.append((rates.filter(pl.col("f") > _MAX_PLAUSIBLE_LOCAL_F).filter(is_telling), True))
            for rows, is_while_fishing in searches:
                first = rows.select("replicate", "year", "area", "f").head(1).collect()
                for replicate, year, area, f in first.iter_rows():
                    yield _AbsurdYear(
                        replicate, year, stock, name, f, area if has_areas else None, is_while_fishing
                    )


def _effort_while_fishing(fleet: Fleet, selectivity: float) -> pl.Expr | None:
    """Give a fleet's yearly rate of effort in the time that it fishes, from the columns of `Fished`.

    A fleet whose effort is meant as an F may have a year's effort moved into a few days. So the rate is no
    more than the fleet's stated effort, and is None for a catch target, which finds its own effort. It is
    also None if the stated effort is too low to give an absurd F at this `selectivity`, which saves reading a
    large log.
    """
    if isinstance(fleet.effort, CatchTarget):
        return None
    if fleet.trips:  # One vessel is enough, and its own quota closes no season.
        return pl.lit(_DAYS_PER_YEAR * float(np.max(fleet.trips.power)))
    pace = pl.when(pl.col("open_for") > 0).then(pl.col("effort") / pl.col("open_for"))
    if (stated := as_fixed_effort(fleet.effort)) is None:
        return pace
    highest = max(cast(Iterator[float], leaf_values(stated)))
    return pace.clip(upper_bound=highest) if highest * selectivity > _MAX_PLAUSIBLE_LOCAL_F else None


def _peak_selectivity(gear: Gear) -> float:
    """Give the highest selectivity of a gear, or 0 if it cannot be told without the fish."""
    peaks = []
    for leaf in leaf_values(gear.selectivity):
        if isinstance(leaf, Points):
            peaks.append(max(leaf.values))
        elif isinstance(leaf, Curve):
            peaks.append(float(isinstance(leaf, Ramp | Logistic | KnifeEdge | Dome)))
        else:
            peaks.append(float(np.max(cast(Array, leaf))))
    return max(peaks)


def _catchability_key(fleet: str, stock: str) -> str:
    return join_key("fleets", fleet, "catches", stock, "catchability")


def _lacks_catchability(scenario: ModelSettings, fleet: str, stock: str) -> bool:
    """Whether a gear's catchability is at its default of 1, and is neither drawn nor set on the timeline."""
    changed_keys = [
        *(parameter.key for parameter in scenario._uncertain_parameters if not parameter.multiply),
        *(action.key for action in scenario.timeline if isinstance(action, Set)),
    ]
    key = _catchability_key(fleet, stock)
    is_changed = any(is_within_key(key, changed) for changed in changed_keys)
    return scenario.fleets[fleet].catches[stock].catchability == 1 and not is_changed


def _likely_cause(scenario: ModelSettings, log: Log, found: _AbsurdYear) -> str:
    """Say in words what has probably led to an absurd F, and what to check."""
    key = _catchability_key(found.fleet, found.stock)
    missed = events_of(log, TargetMissed).filter(
        replicate=found.replicate, entity=found.fleet, stock=found.stock, limit="the stock"
    )
    if missed.head(1).collect().height:
        return (
            "Its catch target is more than the stock can give. Check the units of the target and of the "
            "stock, or give the fleet a max_effort"
        )
    if _lacks_catchability(scenario, found.fleet, found.stock):
        return (
            f"The likely cause is that {key} was left out. It is then 1, which makes each unit of effort an "
            "F of 1. Give the F that one unit of effort causes"
        )
    return f"F is catchability x selectivity x effort, so check that {key} is for the fleet's unit of effort"

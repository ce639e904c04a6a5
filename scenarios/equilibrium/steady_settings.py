"""Turns a scenario's settings into ones that are the same every year, as an equilibrium needs.

Tables by year give way to one year's values, and environmental factors to their means. Fleets' rules that
have no equilibrium give way to the mean effort and shares of an ordinary run. `SteadyFishery` (in
steady_state.py) is built with these functions.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from limanda.entities import EqualCpue, Factor, FixedShares, Fleet, Gravity, Logit, Trips
from limanda.entities.behaviour.effort import EffortRule
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import scale_setting, to_table
from limanda.entities.parameters.settings import replace_fields
from limanda.entities.parameters.values import is_table_by_area, key_for_year


def mean_environmental_factor(factor: Factor | None, scenario: ModelSettings, age: int = 0) -> Any:
    """Give the mean of an environmental factor over the run's years, or 1 if there is no factor.

    For a factor on recruitment, `age` is the stock's first age, and the mean is over the years in which the
    run's recruits are spawned. Years that the series does not cover are left out.
    """
    if factor is None:
        return 1.0
    series = scenario.environment[factor.series]
    first, last = scenario.years
    years = [
        year
        for year in range(first - age, last + 1 - age)
        if not isinstance(series, Mapping) or str(year - factor.lag) in series
    ]
    return sum(factor.at(scenario.environment, year) for year in years) / len(years) if years else 1.0


def resolve_for_year(table: Any, year: int, areas: Sequence[str]) -> Any:
    """Replace every table by year inside a setting with its value in `year`, or else with its first value.

    `areas` has the names that can be keys of other tables, in case one of them looks like a year.
    """
    if isinstance(table, list):
        return [resolve_for_year(item, year, areas) for item in table]
    if not isinstance(table, dict) or not table:
        return table
    by_year = {str(key): item for key, item in table.items()}
    if is_table_by_area(by_year, areas):
        return {key: resolve_for_year(item, year, areas) for key, item in table.items()}
    year_key = key_for_year(by_year, year) or next(iter(by_year))
    return resolve_for_year(by_year[year_key], year, areas)


def build_steady_fleets(
    scenario: ModelSettings,
    stock: str,
    year: int,
    fished_events: Callable[[], pl.DataFrame],
    has_seasonal_changes: bool,
) -> tuple[dict[str, Fleet], list[str]]:
    """Give the fleets that catch a stock, each with a constant effort and with gear for that stock alone.

    Parameters
    ----------
    scenario
        The settings to start from.
    stock
        The name of the stock.
    year
        The year whose values replace tables by year.
    fished_events
        Gives the stock's `Fished` events in a run without regulations. It is called only if a fleet's mean
        effort or shares are needed, since it costs a run.
    has_seasonal_changes
        Whether the timeline changes any setting for a part of the year.

    Returns
    -------
    The fleets by name, and the names of those whose shares by area are fixed at their mean in that run.
    """
    catching = {name: fleet for name, fleet in scenario.fleets.items() if stock in fleet.catches}
    fleets = {}
    fleets_with_mean_shares = []
    for name, fleet in catching.items():
        if fleet.trips:
            fleet = _aggregate_vessels(fleet, fleet.trips, fished_events().filter(entity=name))
            fleets_with_mean_shares.append(name)
        single_stock_fleet = replace_fields(fleet, catches={stock: fleet.catches[stock]}, stops_at="first")
        table = resolve_for_year(to_table(single_stock_fleet), year, (*scenario._areas.place_names, stock))

        max_effort = table.pop("max_effort", np.inf)
        needs_mean_shares = len(scenario.areas) > 1 and not _has_equilibrium_allocation(fleet)
        if not isinstance(fleet.effort, EffortRule):
            table["effort"] = min(table["effort"], max_effort)
        elif has_seasonal_changes or len(catching) > 1 or needs_mean_shares:
            fished = fished_events()
            table["effort"] = fished.filter(entity=name)["effort"].sum() / fished["year"].n_unique()
        else:
            # Effort is scaled later, so a rule's mean effort matters only beside other fleets or seasons.
            table["effort"] = 1.0

        rule = fleet.allocation
        if len(scenario.areas) == 1:
            table["allocation"] = FixedShares()
        elif not _has_equilibrium_allocation(fleet):
            table["allocation"] = FixedShares(shares=_mean_effort_shares(fished_events().filter(entity=name)))
            fleets_with_mean_shares.append(name)
        elif isinstance(rule, FixedShares):
            table.setdefault("allocation", FixedShares())
        else:
            table["allocation"] = replace_fields(rule, min_difference=0)
            if isinstance(rule, EqualCpue) and not rule.loyalty:
                # The rule looks only ahead, so this changes nothing but lets `ConvergenceMonitor` damp it.
                table["recall"] = "last-year"
        fleets[name] = Fleet.read(table)
    return fleets, fleets_with_mean_shares


def _aggregate_vessels(fleet: Fleet, trips: Trips, fished: pl.DataFrame) -> Fleet:
    """Turn a fleet of vessels into a plain fleet with their mean effort, shares by area and fishing power.

    `fished` has the fleet's `Fished` events in a run.
    """
    power = float(np.mean(trips.power))
    effort = fished["effort"].sum() / fished["year"].n_unique()
    gears = {
        stock: replace_fields(gear, catchability=scale_setting(gear.catchability, power, "catchability"))
        for stock, gear in fleet.catches.items()
    }
    allocation = FixedShares(shares=_mean_effort_shares(fished))
    return replace_fields(
        fleet, trips=None, effort=effort, max_effort=None, catches=gears, allocation=allocation
    )


def _mean_effort_shares(fished: pl.DataFrame) -> dict[str, float] | None:
    """Give each area's share of all the effort in some `Fished` events, or None if there was no effort."""
    by_area = fished.group_by("area", maintain_order=True).agg(pl.col("effort").sum())
    total = by_area["effort"].sum()
    shares = {area: effort / total for area, effort in by_area.iter_rows() if effort > 0}
    return shares or None


def _has_equilibrium_allocation(fleet: Fleet) -> bool:
    """Say whether a fleet's shares by area can settle, at values that do not depend on recruitment."""
    rule = fleet.allocation
    if isinstance(rule, FixedShares):
        return True
    return (
        isinstance(rule, EqualCpue | Gravity | Logit) and len(fleet.catches) == 1 and rule.measure != "profit"
    )

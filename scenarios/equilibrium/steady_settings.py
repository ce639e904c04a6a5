"""A scenario's settings as they are in one year, in an average environment."""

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
    """Over the run's years, or those in which its recruits of some first `age` are spawned."""
    if factor is None:
        return 1.0
    series, (first, last) = scenario.environment[factor.series], scenario.years
    years = [
        year
        for year in range(first - age, last + 1 - age)
        if not isinstance(series, Mapping) or str(year - factor.lag) in series
    ]
    return sum(factor.at(scenario.environment, year) for year in years) / len(years) if years else 1.0


def resolve_for_year(table: Any, year: int, areas: Sequence[str]) -> Any:
    """Replace every table by year with its value in one year, or else its first."""
    if isinstance(table, list):
        return [resolve_for_year(item, year, areas) for item in table]
    if not isinstance(table, dict) or not table:
        return table
    by_year = {str(key): item for key, item in table.items()}
    if is_table_by_area(by_year, areas):
        return {key: resolve_for_year(item, year, areas) for key, item in table.items()}
    return resolve_for_year(by_year[key_for_year(by_year, year) or next(iter(by_year))], year, areas)


def build_steady_fleets(
    scenario: ModelSettings, stock: str, year: int, spent: Callable[[], pl.DataFrame], in_seasons: bool
) -> tuple[dict[str, Fleet], list[str]]:
    """The fleets on a stock with steady efforts, and the names of those whose shares are held at a mean.

    `spent` gives their years in a run. A rule's mean effort matters only beside other fleets or seasons.
    """
    catching = {name: fleet for name, fleet in scenario.fleets.items() if stock in fleet.catches}
    fleets, held = {}, []
    for name, fleet in catching.items():
        if fleet.trips:
            fleet = _aggregate_vessels(fleet, fleet.trips, spent().filter(entity=name))
            held.append(name)
        alone = replace_fields(fleet, catches={stock: fleet.catches[stock]}, stops_at="first")
        table = resolve_for_year(to_table(alone), year, (*scenario._areas.place_names, stock))
        most, rule = table.pop("max_effort", np.inf), fleet.allocation
        if not isinstance(fleet.effort, EffortRule):
            table["effort"] = min(table["effort"], most)
        elif (
            in_seasons
            or len(catching) > 1
            or (len(scenario.areas) > 1 and not _has_equilibrium_allocation(fleet))
        ):
            table["effort"] = spent().filter(entity=name)["effort"].sum() / spent()["year"].n_unique()
        else:
            table["effort"] = 1.0
        if len(scenario.areas) == 1:
            table["allocation"] = FixedShares()
        elif _has_equilibrium_allocation(fleet):
            table["allocation"] = (
                table.get("allocation", FixedShares())
                if isinstance(rule, FixedShares)
                else replace_fields(rule, min_difference=0)
            )
            if isinstance(rule, EqualCpue) and not rule.loyalty:
                table["recall"] = (
                    "last-year"  # It looks only ahead, so this changes nothing but lets it be calmed.
                )
        else:
            table["allocation"] = FixedShares(shares=_mean_effort_shares(spent().filter(entity=name)))
            held.append(name)
        fleets[name] = Fleet.read(table)
    return fleets, held


def _aggregate_vessels(fleet: Fleet, trips: Trips, years: pl.DataFrame) -> Fleet:
    """Vessels as a fleet that spends their mean effort where they did, at their mean power."""
    power, effort = float(np.mean(trips.power)), years["effort"].sum() / years["year"].n_unique()
    gears = {
        stock: replace_fields(gear, catchability=scale_setting(gear.catchability, power, "catchability"))
        for stock, gear in fleet.catches.items()
    }
    allocation = FixedShares(shares=_mean_effort_shares(years))
    return replace_fields(
        fleet, trips=None, effort=effort, max_effort=None, catches=gears, allocation=allocation
    )


def _mean_effort_shares(years: pl.DataFrame) -> dict[str, float] | None:
    by_area = years.group_by("area", maintain_order=True).agg(pl.col("effort").sum())
    return {
        area: effort / by_area["effort"].sum() for area, effort in by_area.iter_rows() if effort > 0
    } or None


def _has_equilibrium_allocation(fleet: Fleet) -> bool:
    """Whether its shares can settle, and do so whatever the number of recruits."""
    rule = fleet.allocation
    if isinstance(rule, FixedShares):
        return True
    return (
        isinstance(rule, EqualCpue | Gravity | Logit) and len(fleet.catches) == 1 and rule.measure != "profit"
    )

"""A scenario's settings as they are in one year, in an average environment."""

from collections.abc import Mapping, Sequence
from typing import Any

from limanda.entities import Factor
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.values import by_area, key_for


def mean_factor(factor: Factor | None, scenario: ModelSettings, age: int = 0) -> Any:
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


def as_in_year(table: Any, year: int, areas: Sequence[str]) -> Any:
    """Replace every table by year with its value in one year, or else its first."""
    if isinstance(table, list):
        return [as_in_year(item, year, areas) for item in table]
    if not isinstance(table, dict) or not table:
        return table
    by_year = {str(key): item for key, item in table.items()}
    if by_area(by_year, areas):
        return {key: as_in_year(item, year, areas) for key, item in table.items()}
    return as_in_year(by_year[key_for(by_year, year) or next(iter(by_year))], year, areas)

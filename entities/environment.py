"""How an environmental series acts on growth, recruitment or effort."""

from collections.abc import Mapping
from typing import TypeAlias

from limanda.entities.parameters.limits import MAX_AGES, MAX_LAG
from limanda.entities.parameters.numbers import Lag
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Series, in_year

Environment: TypeAlias = Mapping[str, Series]


@settings
class Factor(Settings):
    """1 + slope (x - reference), but not below 0, where x is the series `lag` years before.

    Sissenwine 1977, equations 12 and 16.
    """

    series: str
    slope: float
    reference: float
    lag: Lag = 0

    def at(self, environment: Environment, year: int) -> float:
        level: float = in_year(environment[self.series], year - self.lag)
        return max(0.0, 1 + self.slope * (level - self.reference))


def from_year(year: int, old: Series, new: Series, run: tuple[int, int]) -> Series:
    """A series that changes from a year on. The past stays as it was, since lags look back on it."""
    reach = range(run[0] - MAX_AGES - MAX_LAG, run[1] + 1)
    past, future = (
        each if isinstance(each, Mapping) else dict.fromkeys(map(str, reach), each) for each in (old, new)
    )
    return {key: value for key, value in past.items() if int(key) < year} | {
        key: value for key, value in future.items() if int(key) >= year
    }

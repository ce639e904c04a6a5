"""How an environmental series acts on growth, recruitment or effort."""

from collections.abc import Mapping
from typing import TypeAlias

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

"""How an environmental series acts on growth, recruitment or effort."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

from attrs import frozen

from limanda.entities.parameters.numbers import Lag
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Series, in_year

Environment: TypeAlias = Mapping[str, Series]


@frozen(eq=False)
class ReadOnly(Mapping[str, Series]):
    """The environment as scripts and rules see it. A series by year takes a year as a number or as text."""

    _table: Mapping[str, Series]

    def __getitem__(self, key: str | int) -> Series:
        value = self._table[str(key)]
        return ReadOnly(value) if isinstance(value, Mapping) else value

    def __contains__(self, key: object) -> bool:
        return str(key) in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)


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

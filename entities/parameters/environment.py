"""How an environmental series acts on growth, recruitment or effort."""

from collections.abc import Iterator, Mapping

import numpy as np
from attrs import frozen

from limanda.entities.parameters.numbers import Lag
from limanda.entities.parameters.settings import Settings, setting_in_row, settings
from limanda.entities.parameters.values import EnvironmentalSeries, value_in_year
from limanda.sim.batch import Number

type SeriesByName = Mapping[str, EnvironmentalSeries]


@frozen(eq=False, repr=False)
class ReadOnlyEnvironment(Mapping[str, EnvironmentalSeries]):
    """The environment as scripts and rules see it. A series by year takes a year as a number or as text."""

    _table: Mapping[str, EnvironmentalSeries]
    _row: int | None = None
    """The replicate that it is seen by, if not by all."""

    def __getitem__(self, key: str | int) -> EnvironmentalSeries:
        value = self._table[str(key)]
        if isinstance(value, Mapping):
            return ReadOnlyEnvironment(value, self._row)
        return value if self._row is None else setting_in_row(value, self._row)

    def __contains__(self, key: object) -> bool:
        return str(key) in self._table

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __repr__(self) -> str:
        return repr(dict(self))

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

    def at(self, environment: SeriesByName, year: int) -> Number:
        level: float = value_in_year(environment[self.series], year - self.lag)
        factor: Number = 1 + self.slope * (level - self.reference)
        return max(0.0, factor) if isinstance(factor, float) else np.maximum(np.asarray(factor), 0)

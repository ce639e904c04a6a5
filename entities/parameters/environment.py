"""How an environmental series, such as sea temperature by year, acts on growth, recruitment or effort.

A scenario names its series under `environment`. `Factor` turns one series into a multiplier, and
`ReadOnlyEnvironment` shows all the series to users' scripts and rules.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from attrs import frozen

from limanda.entities.parameters.numbers import Lag
from limanda.entities.parameters.settings import Settings, setting_in_row, settings
from limanda.entities.parameters.values import EnvironmentalSeries, value_in_year
from limanda.sim.batch import Number, as_array

type SeriesByName = Mapping[str, EnvironmentalSeries]
"""A scenario's environmental series. Each is one number, or a table by year."""


@frozen(eq=False, repr=False)
class ReadOnlyEnvironment(Mapping[str, EnvironmentalSeries]):
    """A read-only mapping of the environmental series, for scripts and rules.

    A series by year is wrapped in this class too, so that a year may be a number or text:
    `environment["temperature"][1960]`.
    """

    _table: Mapping[str, EnvironmentalSeries]
    """All the series by name, or one series by year."""
    _row: int | None = None
    """The batch row of the replicate whose values are shown, or None to show those of all replicates."""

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
    """A multiplier on growth, recruitment or effort that depends linearly on an environmental series.

    The factor is max(0, 1 + slope (x - reference)), where x is the value of the series (Sissenwine 1977,
    equations 12 and 16). With a slope of -0.1 and a reference of 10 degrees, a year at 12 degrees gives 0.8.

    Parameters
    ----------
    series
        The name of a series in the scenario's `environment`.
    slope
        The change in the factor for each unit of the series.
    reference
        The value of the series at which the factor is 1.
    lag
        How many years earlier the series is read.
    """

    series: str
    slope: float
    reference: float
    lag: Lag = 0

    def at(self, environment: SeriesByName, year: int) -> Number:
        """Work out the factor for a year.

        Parameters
        ----------
        environment
            The series by name.
        year
            The year in which the factor acts, before the lag is taken off.

        Returns
        -------
        factor
            One number, or an array by replicate if the replicates differ.
        """
        level: float = value_in_year(environment[self.series], year - self.lag)
        factor: Number = 1 + self.slope * (level - self.reference)
        return max(0.0, factor) if isinstance(factor, float) else np.maximum(as_array(factor), 0)

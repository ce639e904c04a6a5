"""Reads a yearly series of observations, and holds observed catches against those of a run.

`read_observed_series` takes any series, as for a plot. `ObservedCatches` also checks that the series is what
a fit takes it for: the weight of the landings, or of the whole catch, in the stock's unit.
"""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import polars as pl
from attrs import frozen

from limanda.analysis.equilibria.points import YieldType, require_yield_type
from limanda.entities.parameters.errors import short_repr
from limanda.scenarios import Run, read_table, read_values
from limanda.scenarios.files.tables import DataTable, TableSource
from limanda.scenarios.files.values import read_cells
from limanda.sim import InputError

_WORDS_BY_YIELD_TYPE = {
    "landings": {"landings", "landing", "landed"},
    "catch": {"catch", "catches", "caught"},
}
_CATCH_WORDS = {"yield", "harvest", "removals"}.union(*_WORDS_BY_YIELD_TYPE.values())
_TONNE_WORDS = {"t", "mt", "tonnes", "tonne", "tons"}
_NEUTRAL_WORDS = {"value", "values", "data", "observed", "obs", "reported", "total", "weight", "column"}
"""Words in a header that say nothing against its being a catch."""
_OTHER_QUANTITIES = {
    *("effort", "days", "hours", "trips", "hauls", "tows", "vessels", "boats", "cpue", "lpue", "index"),
    *("biomass", "ssb", "tsb", "abundance", "numbers", "recruits", "recruitment", "fbar", "mortality"),
    *("discards", "price", "revenue", "profit", "cost", "temperature", "length"),
}
"""Words in a header that name something other than a catch."""
_RATE_WORDS = {"per", "rate", "share", "percent", "survey"}
_OTHER_UNITS = {"kg", "g", "kt", "lb", "lbs", "pounds", "000", "1000", "thousand", "thousands", "millions"}
_UNIT_ERROR_RATIO = 100
"""Observations that are this many times a run's catch, or this small a part, may be in another unit."""


def read_observed_series(observed: TableSource | Mapping[int, float]) -> dict[int, float]:
    """Read one observed value for each year, from a dictionary or a table. None and NaN are left out."""
    values: Any = observed if isinstance(observed, Mapping) else read_values(observed)
    expected = "expected one observed value for each year"
    if not isinstance(values, Mapping) or any(np.ndim(value) for value in values.values()):
        raise InputError(f"{expected}: a column of years, and one of values")
    series = {}
    for year, value in values.items():
        try:
            number = math.nan if value is None else float(value)
            is_valid = not math.isinf(number) and not (isinstance(year, Real) and year % 1)
            if not math.isnan(number):
                series[int(year)] = number
        except TypeError, ValueError:
            is_valid = False
        if not is_valid:
            raise InputError(f"{expected}, got {short_repr(year)}: {short_repr(value)}")
    return series


@frozen
class ObservedCatches:
    """The observed landings or catches of one stock, by year."""

    by_year: Mapping[int, float]
    counts: YieldType
    stock: str
    header: str = ""
    """The header of the column that they came from, if any."""

    @classmethod
    def read(cls, observed: TableSource | Mapping[int, float], counts: YieldType, stock: str) -> Self:
        """Read the observations, and refuse a column whose header names something other than a catch."""
        require_yield_type(counts)
        if isinstance(observed, Mapping):
            return cls(read_observed_series(observed), counts, stock)
        table = read_table(observed)
        header = _catch_header(table, counts)
        series = read_observed_series(read_values(table, header))
        words = _words_in(header or "") - _words_in(stock)
        if words & _OTHER_QUANTITIES and not words & _CATCH_WORDS:
            raise InputError(
                f"{table.name}: the column {header!r} is not a catch, and only landings or catches can be "
                f"fitted. Give a table of those or, if that column does hold them, name it {counts}"
            )
        return cls(series, counts, stock, header or "")

    def observed_years(self, run: Run) -> pl.DataFrame:
        """Give a run's median results for the stock, in the years that have an observation."""
        return run.medians.filter(pl.col("year").is_in(list(self.by_year)), stock=self.stock)

    def variance_explained(self, run: Run) -> float:
        """Give 1 - (sum of squared errors) / (sum of squares about the observed mean)."""
        matched = self.observed_years(run)
        observations = np.array([self.by_year[year] for year in matched["year"]])
        if len(observations) < 3 or not np.ptp(observations):
            first, last = run.settings["years"]
            raise InputError(
                f"the observations need three years within the run, {first} to {last}, not all alike; "
                f"they have {len(observations)}"
            )
        if observations.min() < 0:
            year = matched["year"][int(observations.argmin())]
            raise InputError(
                f"the observation for {year} is {observations.min():g}, but a catch cannot be negative; "
                "leave out a year that is missing"
            )
        squared_errors = np.sum((matched[self.counts].to_numpy() - observations) ** 2)
        squares_about_mean = np.sum((observations - observations.mean()) ** 2)
        return float(1 - squared_errors / squares_about_mean)

    def caveats(self, run: Run) -> list[str]:
        """Give the words of a warning for each sign that the observations are not what a run measures."""
        matched = self.observed_years(run)
        unit = run.settings["stocks"][self.stock].get("unit", "t")
        caveats = self._header_caveats(unit, has_discards=bool(matched["discards"].sum() > 0))
        if unobserved := run.medians.filter(stock=self.stock).height - matched.height:
            caveats.append(f"{unobserved} years of the run have no observation")
        observed = sum(self.by_year[year] for year in matched["year"])
        simulated = float(matched[self.counts].sum())
        if simulated and not 1 / _UNIT_ERROR_RATIO < observed / simulated < _UNIT_ERROR_RATIO:
            caveats.append(
                f"the observations are {observed / simulated:.3g} times the run's {self.counts}; "
                f"check that they are in {unit}"
            )
        return caveats

    def _header_caveats(self, unit: str, *, has_discards: bool) -> list[str]:
        """Warn of a header that names another unit or the other kind of yield, or no kind of catch."""
        words = _words_in(self.header)
        own_words = _words_in(self.stock) | _words_in(unit)
        taken = f"the column {self.header!r} is taken as the {self.counts} of {self.stock}, in {unit}"
        other_type = "catch" if self.counts == "landings" else "landings"
        other_units = _OTHER_UNITS if _words_in(unit) & _TONNE_WORDS else _OTHER_UNITS | _TONNE_WORDS
        is_known = not words or words & (_CATCH_WORDS | _TONNE_WORDS | _NEUTRAL_WORDS | own_words)
        if not is_known or (words - own_words) & (_OTHER_QUANTITIES | _RATE_WORDS):
            return [f"{taken}; if that is what it holds, name it {self.counts}"]
        if (words - own_words) & other_units:
            return [f"{taken}, but its header gives another unit; convert it first"]
        if has_discards and words & _CATCH_WORDS and words & _CATCH_WORDS <= _WORDS_BY_YIELD_TYPE[other_type]:
            return [
                f'{taken}, and the run has discards; give counts="{other_type}", or name it {self.counts}'
            ]
        return []


def _catch_header(table: DataTable, counts: YieldType) -> str | None:
    """Give the header of the observations: the only column of values, or else the one named for `counts`.

    The result is None for a table without such a header, such as one with a column for each year.
    """
    try:
        columns = {cell.column for cell in read_cells(table, None)}
    except InputError as error:
        if (named := table.find(counts)) is not None:
            return table.headers[named]
        if "say which column" not in str(error):
            raise
        raise InputError(f"{error}. To do so, name it {counts}") from None
    headers = [table.headers[column] for column in columns if table.label_of(column) is None]
    return headers[0] or None if headers else None


def _words_in(header: str) -> set[str]:
    """Split a header into its words and numbers in lower case, so that "TotalCatch_kg" has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return set(re.findall(r"[^\W\d_]+|\d+", spaced.lower()))

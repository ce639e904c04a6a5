"""The environment while a run is under way."""

from collections.abc import Mapping
from typing import ClassVar

from attrs import define, field

from limanda.entities.events.signals import SeriesUpdated, YearEnd
from limanda.entities.parameters.limits import MAX_AGES, MAX_LAG_YEARS
from limanda.entities.parameters.names import NameDict
from limanda.entities.parameters.settings import copy_setting
from limanda.entities.parameters.values import EnvironmentalSeries
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.copying import Copier
from limanda.sim.engine import Engine
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to


@define(eq=False)
class EnvironmentState:
    """Keeps the series up to date for all who read them.

    This year's value is the one that holds now. Once a year is over, its value is the mean over it.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.ENVIRONMENT

    engine: Engine
    series: NameDict[EnvironmentalSeries]
    _annual_mean_corrections: dict[str, float] = field(factory=dict, init=False)
    """For series that have changed this year: what the mean differs by from the value that holds now."""

    def freeze_after(self, year: int) -> None:
        """In a forecast: let each series stay at its value in a year."""
        for name, series in self.series.items():
            if isinstance(series, Mapping):
                self.series[name] = {key: value for key, value in series.items() if int(key) <= year}

    @reacts_to(SeriesUpdated)
    def _amend(self, event: SeriesUpdated[EnvironmentalSeries]) -> None:
        name, (year, within) = event.entity, divmod(self.engine.tick, TICKS_PER_YEAR)
        old, new = self._by_year(self.series[name]), self._by_year(event.settings)
        # The past stays as it was, since lags look back on it.
        past = {key: value for key, value in old.items() if int(key) < year}
        self.series[name] = past | {key: value for key, value in new.items() if int(key) >= year}
        if within and str(year) in old and str(year) in new:
            change = (old[str(year)] - new[str(year)]) * within / TICKS_PER_YEAR
            self._annual_mean_corrections[name] = self._annual_mean_corrections.get(name, 0.0) + change

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        this_year = str(self.engine.year)
        for name, correction in self._annual_mean_corrections.items():
            values = self._by_year(self.series[name])
            self.series[name] = {**values, this_year: values[this_year] + correction}
        self._annual_mean_corrections.clear()

    def _copy_with(self, copier: Copier) -> EnvironmentState:
        """A series is replaced and never changed, so a copy shares it, unless it holds draws to cut."""
        copier.substitute(self.series, NameDict(copy_setting(dict(self.series), copier)))
        return copier.copy_fields(self)

    def _by_year(self, series: EnvironmentalSeries) -> Mapping[str, float]:
        if isinstance(series, Mapping):
            return series
        first, last = self.engine.years
        return dict.fromkeys(map(str, range(first - MAX_AGES - MAX_LAG_YEARS, last + 1)), series)

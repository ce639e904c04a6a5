"""The environmental series, such as temperature, while a run is under way.

Growth, recruitment and some effort rules read the series. The timeline and scripts can change them, and
`EnvironmentState` applies those changes.
"""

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
    """Keeps the environmental series up to date for all the entities that read them.

    A series' value for this year is the one that holds now. Once a year is over, its value becomes the mean
    over that year. So a temperature that is raised from 10 to 12 on 1 July reads 12 for the rest of the year,
    and is 11 when a later year looks back.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.ENVIRONMENT

    engine: Engine
    series: NameDict[EnvironmentalSeries]
    """Each series by its name, as one number or a table by year. Stocks and fleets share this dictionary."""
    _annual_mean_corrections: dict[str, float] = field(factory=dict, init=False)
    """For each series that has changed this year, the year's mean less the value that holds now."""

    def freeze_after(self, year: int) -> None:
        """In a forecast, drop the values after a year, so that each series stays at that year's value."""
        for name, series in self.series.items():
            if isinstance(series, Mapping):
                self.series[name] = {key: value for key, value in series.items() if int(key) <= year}

    @reacts_to(SeriesUpdated)
    def _amend(self, event: SeriesUpdated[EnvironmentalSeries]) -> None:
        """Take a series' new values from now on. Past years stay as they were, since lags look back."""
        name = event.entity
        year, ticks_into_year = divmod(self.engine.tick, TICKS_PER_YEAR)
        old, new = self._by_year(self.series[name]), self._by_year(event.settings)
        past = {key: value for key, value in old.items() if int(key) < year}
        from_now_on = {key: value for key, value in new.items() if int(key) >= year}
        self.series[name] = past | from_now_on
        if ticks_into_year and str(year) in old and str(year) in new:
            change = (old[str(year)] - new[str(year)]) * ticks_into_year / TICKS_PER_YEAR
            self._annual_mean_corrections[name] = self._annual_mean_corrections.get(name, 0.0) + change

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        """Replace this year's value by its mean, in each series that changed during the year."""
        this_year = str(self.engine.year)
        for name, correction in self._annual_mean_corrections.items():
            values = self._by_year(self.series[name])
            self.series[name] = {**values, this_year: values[this_year] + correction}
        self._annual_mean_corrections.clear()

    def _copy_with(self, copier: Copier) -> EnvironmentState:
        """Make a copy for a forecast, with a dictionary of its own.

        A series is replaced and never changed in place, so the copy can share it. The exception is a series
        that was drawn by replicate, which is cut down to the replicates of the copy.
        """
        copier.substitute(self.series, NameDict(copy_setting(dict(self.series), copier)))
        return copier.copy_fields(self)

    def _by_year(self, series: EnvironmentalSeries) -> Mapping[str, float]:
        """A series as a table by year. A constant is repeated for every year that a lag could reach."""
        if isinstance(series, Mapping):
            return series
        first, last = self.engine.years
        years = range(first - MAX_AGES - MAX_LAG_YEARS, last + 1)
        return dict.fromkeys(map(str, years), series)

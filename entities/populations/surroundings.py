"""The environment while a run is under way."""

from collections.abc import Mapping

from attrs import define

from limanda.entities.events.amendments import SeriesAmended
from limanda.entities.parameters.limits import MAX_AGES, MAX_LAG
from limanda.entities.parameters.names import ByName
from limanda.entities.parameters.values import Series
from limanda.sim.engine import Engine
from limanda.sim.reactions import reacts_to


@define(eq=False)
class Surroundings:
    """Keeps the series up to date for all who read them."""

    engine: Engine
    series: ByName[Series]

    @reacts_to(SeriesAmended)
    def _amend(self, event: SeriesAmended[Series]) -> None:
        name, engine = event.entity, self.engine
        self.series[name] = _from_year(engine.year, self.series[name], event.settings, engine.years)


def _from_year(year: int, old: Series, new: Series, run: tuple[int, int]) -> Series:
    """A series that changes from a year on. The past stays as it was, since lags look back on it."""
    reach = range(run[0] - MAX_AGES - MAX_LAG, run[1] + 1)
    past, future = (
        each if isinstance(each, Mapping) else dict.fromkeys(map(str, reach), each) for each in (old, new)
    )
    return {key: value for key, value in past.items() if int(key) < year} | {
        key: value for key, value in future.items() if int(key) >= year
    }

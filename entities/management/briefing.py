"""What one meeting of a manager has: the surveys that it may see, and the forecasts that it asks for."""

import numpy as np
from attrs import define, field

from limanda.entities.management.observation import Advice, Forecast, Observation
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import Array
from limanda.sim.errors import InputError


@define(eq=False)
class Briefing:
    manager: str
    stock: AnyPopulation
    observations: list[Observation]
    start: int
    """When the decision takes effect."""

    ssb_seen: Array | None = field(default=None, init=False)
    """The estimate at spawning time, if the rule has asked for it."""
    _given: list[Advice] = field(factory=list, init=False)
    _forecast: Forecast | None = field(default=None, init=False)

    @property
    def latest(self) -> Observation:
        if not self.observations:
            raise InputError(f"the rule of {self.manager} needs observations; give the manager a survey")
        return self.observations[-1]

    def spawning_biomass(self) -> Array:
        latest = self.latest
        if latest.ssb is None:
            return latest.biomass
        if self.ssb_seen is None:
            on_the_day = is_spawning_day(self.stock, latest.tick)
            self.ssb_seen = latest.ssb if on_the_day else self._the_forecast().spawning_biomass()
        return self.ssb_seen

    def tonnes_at(self, fbar: Array) -> Array:
        self._given.append(self._the_forecast().advice_for(fbar))
        return self._given[-1].tonnes

    def limit_on(self, tonnes: Array) -> Array:
        """Where some tonnes are those forecast for an F: what will keep that F from being reached."""
        limit = np.full(1, "")
        for advice in self._given:
            limit = np.where(advice.tonnes == tonnes, advice.limit, limit)
        return limit

    def _the_forecast(self) -> Forecast:
        if self._forecast is None:
            if self.latest.basis is None:
                raise InputError(f"the lag of {self.manager} has grown by too many years to forecast from")
            self._forecast = self.latest.basis.forecast(self.manager, self.start)
        return self._forecast


def is_spawning_day(stock: AnyPopulation, tick: int) -> bool:
    """Whether a survey at a tick sees the spawning biomass itself. It always does in a stock without ages."""
    return not isinstance(stock, AgePopulation) or stock.next_spawning(tick) == tick

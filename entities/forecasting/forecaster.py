"""Keeps a copy of the fishery from each survey's day that a manager may forecast from."""

from collections.abc import Collection

from attrs import define

from limanda.entities.forecasting.snapshot import Snapshot
from limanda.entities.management.active_manager import ManagerState
from limanda.entities.management.briefing import is_spawning_day
from limanda.entities.management.observation import Observed
from limanda.entities.world import Simulation
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.reactions import reacts_to

_LONGER_LAG = 10
"""The years by which a lag may grow during a run."""


@define(eq=False)
class Forecaster:
    world: Simulation
    changeable: Collection[str]
    """The managers whose rule, survey or lag may be changed during the run."""

    @reacts_to(Observed)
    def _keep(self, event: Observed) -> None:
        survey, engine = self.world.surveys[event.entity], self.world.engine
        managers = [each for each in self.world.managers.values() if survey.name in each.archive.surveys]
        lags = [self._longest_lag(each) for each in managers if self._may_use(each, survey.name)]
        is_assessed = any(each.settings.assessment or each.name in self.changeable for each in managers)
        if not lags or (survey.settings.fleet and not is_assessed):
            return
        event.observation.basis = Snapshot.of(self.world, survey.name)
        outdated = engine.tick - (max(lags) + 1.1) * TICKS_PER_YEAR
        for observation in reversed(survey.observations):
            if observation.tick < outdated:
                if observation.basis is None:
                    break
                observation.basis = None

    def _may_use(self, manager: ManagerState, survey: str) -> bool:
        settings, engine = manager.settings, self.world.engine
        if manager.name in self.changeable:
            return True
        if settings.survey != survey or engine.year + settings.lag + 2 < (settings.first_year or 0):
            return False
        return settings.forecasts(on_spawning_day=is_spawning_day(manager.stock, engine.tick))

    def _longest_lag(self, manager: ManagerState) -> float:
        return manager.settings.lag + _LONGER_LAG * (manager.name in self.changeable)

"""The fishery as it was on a survey's day, and what a manager knows of it at a later meeting."""

from collections.abc import Collection, Iterator
from typing import Self

import numpy as np
from attrs import define, evolve

from limanda.entities.fishing.restrictions import GearChanged
from limanda.entities.forecasting.forecast import EngineForecast
from limanda.entities.forecasting.trial_run import copied
from limanda.entities.management.evidence import is_spawning_day
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.observation import Observed
from limanda.entities.populations.population import PerceivedStock
from limanda.entities.simulation import Simulation
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.reactions import reacts_to


@define(eq=False)
class Snapshot:
    """It holds the true fish, so nothing is run on it but the copy that `forecast` makes."""

    real: Simulation
    then: Simulation
    deeds_done: int

    @classmethod
    def of(cls, world: Simulation, survey: str) -> Self:
        then = copied(world, instead=list(_left_out(world)))
        (then.company.memories,) = world.company.once(
            f"the day of {survey}", lambda: (then.company.memories,)
        )
        # The next spawning, or the end of a fishing year, may come after the run's end.
        then.engine.end += (1 + _longest_pooling(world)) * TICKS_PER_YEAR
        return cls(world, then, len(world.timeline.deeds))

    def forecast(self, manager: str, start: int, belief: PerceivedStock) -> EngineForecast:
        real, world = self.real, self.then.copy()
        world.company.present = real.company.staying
        now = world.engine.dice.unknown_from = real.engine.tick
        own = real.managers[manager].stock.name
        beliefs = {name: belief if name == own else self._belief_in(name) for name in world.stocks}
        for each in world.managers.values():
            each.mandate.take_as_seen(beliefs[each.stock.name].error)
        for name, stock in world.stocks.items():
            stock.take_as_seen(beliefs[name])
        for name, survey in world.surveys.items():
            if real.surveys[name].is_watched:
                since = (it for it in real.surveys[name].observations if it.tick >= world.engine.tick)
                survey.foresee({it.tick: it.reading for it in since}, beliefs[survey.stock.name].bias)
        for fleet in world.planner.targets.current:  # They were solved for the true fish.
            world.engine.announce(GearChanged(fleet))
        world.surroundings.forget_after(real.engine.year)
        world.timeline.keep_to_what_is_known(now, real.timeline.deeds[self.deeds_done :])
        for name, each in world.managers.items():
            # Those who meet on one day do not know what the others decide on it.
            decisions = real.managers[name].history.items()
            each.history = {tick: it for tick, it in decisions if world.engine.tick <= tick < now}
        return EngineForecast(world, manager, start)

    def _belief_in(self, stock: str) -> PerceivedStock:
        """Another stock matters only through the fleets. It has the error of its latest survey, if any."""
        everywhere, then = self.real.grounds.areas.mask(None), self.then.engine.tick
        surveys = (each for _, each in sorted(self.real.surveys.items()) if each.stock.name == stock)
        made = [
            seen for it in surveys if not it.settings.fleet for seen in it.observations if seen.tick <= then
        ]
        if not made:
            return PerceivedStock(np.ones((1, 1)), np.ones(1), everywhere)
        return evolve(max(made, key=lambda each: each.tick).belief, areas=everywhere)


def _longest_pooling(world: Simulation) -> int:
    return max(each.settings.pooled_years for each in world.managers.values())


def _left_out(world: Simulation) -> Iterator[tuple[object, object]]:
    """A forecast keeps no log and no past."""
    engine = world.engine
    yield engine.recorder, engine.recorder.silent()
    yield world.timeline.deeds, []
    yield world.harvest.aged, set()
    yield from ((survey.observations, []) for survey in world.surveys.values())
    for manager in world.managers.values():
        yield from ((manager.history, {}), (manager.assessor.catches_at_age, {}))
        yield from ((manager.archive.years, []), (manager.archive.days, {}))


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

"""The fishery as it was on a survey's day, and what a manager knows of it at a later meeting."""

from collections.abc import Collection, Iterator
from typing import ClassVar, Self

import numpy as np
from attrs import define, evolve

from limanda.entities.fishing.restrictions import GearChanged
from limanda.entities.forecasting.forecast import EngineForecast
from limanda.entities.forecasting.trial_run import copied
from limanda.entities.management.evidence import is_spawning_day
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.observation import ObservationRecorded
from limanda.entities.populations.population import PerceivedStock
from limanda.entities.simulation import Simulation
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to


@define(eq=False)
class Snapshot:
    """It holds the true fish, so nothing is run on it but the copy that `forecast` makes."""

    real: Simulation
    then: Simulation
    deeds_done: int

    @classmethod
    def of(cls, simulation: Simulation, survey: str) -> Self:
        then = copied(simulation, instead=list(_left_out(simulation)))
        (then.user_code.rule_memories,) = simulation.user_code.compute_once(
            f"the day of {survey}", lambda: (then.user_code.rule_memories,)
        )
        # The next spawning, or the end of a fishing year, may come after the run's end.
        then.engine.end += (1 + _longest_pooling(simulation)) * TICKS_PER_YEAR
        return cls(simulation, then, len(simulation.timeline.script_actions))

    def forecast(self, manager: str, start: int, belief: PerceivedStock) -> EngineForecast:
        real, simulation = self.real, self.then.copy()
        simulation.user_code._remaining_when_copied = real.user_code.remaining_mask
        now = simulation.engine.random.forecast_from_tick = real.engine.tick
        own = real.managers[manager].stock.name
        beliefs = {name: belief if name == own else self._belief_in(name) for name in simulation.stocks}
        for each in simulation.managers.values():
            each.controls.take_as_seen(beliefs[each.stock.name].abundance_ratio)
        for name, stock in simulation.stocks.items():
            stock.apply_perceived_stock(beliefs[name])
        for name, survey in simulation.surveys.items():
            if real.surveys[name].is_used_by_trigger:
                since = (it for it in real.surveys[name].observations if it.tick >= simulation.engine.tick)
                survey.prepare_for_forecast(
                    {it.tick: it.observed_index for it in since}, beliefs[survey.stock.name].persistent_bias
                )
        for fleet in simulation.decision_scheduler.targets.solvers:  # They were solved for the true fish.
            simulation.engine.dispatch(GearChanged(fleet))
        simulation.environment.freeze_after(real.engine.year)
        simulation.timeline.restrict_to_known(now, real.timeline.script_actions[self.deeds_done :])
        for name, each in simulation.managers.items():
            # Those who meet on one day do not know what the others decide on it.
            decisions = real.managers[name].history.items()
            each.history = {tick: it for tick, it in decisions if simulation.engine.tick <= tick < now}
        return EngineForecast(simulation, manager, start)

    def _belief_in(self, stock: str) -> PerceivedStock:
        """Another stock matters only through the fleets. It has the error of its latest survey, if any."""
        everywhere, then = self.real.area_closures.areas.mask(None), self.then.engine.tick
        surveys = (each for _, each in sorted(self.real.surveys.items()) if each.stock.name == stock)
        made = [
            seen for it in surveys if not it.settings.fleet for seen in it.observations if seen.tick <= then
        ]
        if not made:
            return PerceivedStock(np.ones((1, 1)), np.ones(1), everywhere)
        return evolve(max(made, key=lambda each: each.tick).perceived_stock, known_areas=everywhere)


def _longest_pooling(simulation: Simulation) -> int:
    return max(each.settings.pooled_years for each in simulation.managers.values())


def _left_out(simulation: Simulation) -> Iterator[tuple[object, object]]:
    """A forecast keeps no log and no past."""
    engine = simulation.engine
    yield engine.recorder, engine.recorder.disabled_copy()
    yield simulation.timeline.script_actions, []
    yield simulation.dynamics.stocks_reporting_deaths, set()
    yield from ((survey.observations, []) for survey in simulation.surveys.values())
    for manager in simulation.managers.values():
        yield from ((manager.history, {}), (manager.assessor.catches_at_age, {}))
        yield from ((manager.data_history.annual_catches, []), (manager.data_history.true_states, {}))


_LONGER_LAG = 10
"""The years by which a lag may grow during a run."""


@define(eq=False)
class Forecaster:
    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FORECASTER

    simulation: Simulation
    changeable: Collection[str]
    """The managers whose rule, survey or lag may be changed during the run."""

    @reacts_to(ObservationRecorded)
    def _keep(self, event: ObservationRecorded) -> None:
        survey, engine = self.simulation.surveys[event.entity], self.simulation.engine
        managers = [
            each for each in self.simulation.managers.values() if survey.name in each.data_history.surveys
        ]
        lags = [self._longest_lag(each) for each in managers if self._may_use(each, survey.name)]
        is_assessed = any(each.settings.assessment or each.name in self.changeable for each in managers)
        if not lags or (survey.settings.fleet and not is_assessed):
            return
        event.observation.forecast_basis = Snapshot.of(self.simulation, survey.name)
        outdated = engine.tick - (max(lags) + 1.1) * TICKS_PER_YEAR
        for observation in reversed(survey.observations):
            if observation.tick < outdated:
                if observation.forecast_basis is None:
                    break
                observation.forecast_basis = None

    def _may_use(self, manager: ManagerState, survey: str) -> bool:
        settings, engine = manager.settings, self.simulation.engine
        if manager.name in self.changeable:
            return True
        if settings.survey != survey or engine.year + settings.lag + 2 < (settings.first_year or 0):
            return False
        return settings.forecasts(on_spawning_day=is_spawning_day(manager.stock, engine.tick))

    def _longest_lag(self, manager: ManagerState) -> float:
        return manager.settings.lag + _LONGER_LAG * (manager.name in self.changeable)

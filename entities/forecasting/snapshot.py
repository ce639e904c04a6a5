"""Copies of the fishery on the days of surveys, and what a manager knows of them when it decides.

The `Forecaster` takes a `Snapshot` whenever a survey is made that some manager may forecast from.
`Snapshot.start_forecast` is the one place that takes away what a manager cannot know. Any new kind of hidden
state must be taken away there, or forecasts will see it.
"""

from collections.abc import Collection, Iterator
from typing import ClassVar, Self

import numpy as np
from attrs import define, evolve

from limanda.entities.fishing.restrictions import CatchRatesChanged
from limanda.entities.forecasting.forecast import EngineForecast
from limanda.entities.forecasting.trial_run import copy_for_forecast
from limanda.entities.management.evidence import is_spawning_day
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.observation import ObservationRecorded
from limanda.entities.populations.population import PerceivedStock
from limanda.entities.simulation import Simulation
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to

_MAX_LAG_GROWTH_YEARS = 10
"""The years by which a manager's data lag may grow during a run."""


@define(eq=False)
class Snapshot:
    """A copy of the simulation on the day of a survey.

    It holds the true fish, so nothing is run on it but the further copy that `start_forecast` makes.
    """

    main_run: Simulation
    """The simulation that was copied, which has since moved on."""
    survey_day: Simulation
    script_action_count: int
    """How many actions scripts had taken by the survey's day."""

    @classmethod
    def take(cls, simulation: Simulation, survey: str) -> Self:
        """Copy a simulation in which a survey has just been made."""
        copy = copy_for_forecast(simulation, instead=list(_history_to_leave_out(simulation)))
        # Replicates that are split off later replay the run without calling users' rules, and so need these.
        (copy.user_code.rule_memories,) = simulation.user_code.compute_once(
            f"the day of {survey}", lambda: (copy.user_code.rule_memories,)
        )
        # The next spawning, or the end of a fishing year, may come after the run's end.
        longest_period = max(manager.settings.pooled_years for manager in simulation.managers.values())
        copy.engine.end += (1 + longest_period) * TICKS_PER_YEAR
        return cls(simulation, copy, len(simulation.timeline.script_actions))

    def start_forecast(self, manager: str, effective_tick: int, estimate: PerceivedStock) -> EngineForecast:
        """Make the fishery as a manager who decides now believes it to have been on the survey's day."""
        main_run, simulation = self.main_run, self.survey_day.copy()
        now, survey_tick = main_run.engine.tick, simulation.engine.tick
        simulation.user_code.call_rules_only_in(main_run.user_code.remaining_mask)
        simulation.engine.random.forecast_from_tick = now

        # The fish are as estimated.
        managed_stock = main_run.managers[manager].stock.name
        perceived = {
            name: estimate if name == managed_stock else self._perceive_other_stock(name)
            for name in simulation.stocks
        }
        for state in simulation.managers.values():
            state.controls.apply_perceived_stock(perceived[state.stock.name])
        for name, stock in simulation.stocks.items():
            stock.apply_perceived_stock(perceived[name])
        for name, survey in simulation.surveys.items():
            if main_run.surveys[name].is_used_by_trigger:
                known_indices = {
                    observation.tick: observation.observed_index
                    for observation in main_run.surveys[name].observations
                    if observation.tick >= survey_tick
                }
                survey.prepare_for_forecast(known_indices, perceived[survey.stock.name].persistent_bias)
        for fleet in simulation.decision_scheduler.targets.solvers:  # They were solved for the true fish.
            simulation.engine.dispatch(CatchRatesChanged(fleet))

        # The environment, regulations and decisions are known up to today.
        simulation.environment.freeze_after(main_run.engine.year)
        simulation.timeline.restrict_to_known(
            now, main_run.timeline.script_actions[self.script_action_count :]
        )
        for name, state in simulation.managers.items():
            # Managers who decide on one day do not know what the others decide on it.
            decisions = main_run.managers[name].decisions.items()
            state.decisions = {tick: decision for tick, decision in decisions if survey_tick <= tick < now}
        return EngineForecast(simulation, manager, effective_tick)

    def _perceive_other_stock(self, stock: str) -> PerceivedStock:
        """A stock that is not the manager's has the error of its latest survey, or none if it has had none.

        It matters to the forecast only through the fleets that catch both stocks.
        """
        all_areas = self.main_run.area_closures.areas.mask(None)
        observations = [
            observation
            for _, survey in sorted(self.main_run.surveys.items())
            if survey.stock.name == stock and not survey.settings.fleet
            for observation in survey.observations
            if observation.tick <= self.survey_day.engine.tick
        ]
        if not observations:
            return PerceivedStock(np.ones((1, 1)), np.ones(1), all_areas)
        latest = max(observations, key=lambda observation: observation.tick)
        return evolve(latest.perceived_stock, known_areas=all_areas)


def _history_to_leave_out(simulation: Simulation) -> Iterator[tuple[object, object]]:
    """The records that a forecast does not need, each with the empty one that its copy has instead."""
    recorder = simulation.engine.recorder
    yield recorder, recorder.disabled_copy()
    yield simulation.timeline.script_actions, []
    yield simulation.dynamics.stocks_reporting_deaths, set()
    for survey in simulation.surveys.values():
        yield survey.observations, []
    for manager in simulation.managers.values():
        yield manager.decisions, {}
        yield manager.assessor.catches_at_age, {}
        yield manager.data_history.annual_catches, []
        yield manager.data_history.true_states, {}


@define(eq=False)
class Forecaster:
    """Attaches a `Snapshot` to each observation that a manager may forecast from, and drops old ones."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FORECASTER

    simulation: Simulation
    changeable_managers: Collection[str]
    """The managers whose rule, survey or lag may be changed during the run."""

    @reacts_to(ObservationRecorded)
    def _take_snapshot(self, event: ObservationRecorded) -> None:
        """Copy the simulation if a manager may forecast from this survey, and drop outdated copies."""
        survey = self.simulation.surveys[event.entity]
        managers = [
            manager
            for manager in self.simulation.managers.values()
            if survey.name in manager.data_history.surveys
        ]
        lags = [self._longest_lag(manager) for manager in managers if self._may_use(manager, survey.name)]
        may_be_assessed = any(
            manager.settings.assessment or manager.name in self.changeable_managers for manager in managers
        )
        # A sample of a fleet's catch shows no biomass, so only an assessment can forecast from it.
        if not lags or (survey.settings.fleet and not may_be_assessed):
            return
        event.observation.start_forecast = Snapshot.take(self.simulation, survey.name).start_forecast
        oldest_needed = self.simulation.engine.tick - (max(lags) + 1.1) * TICKS_PER_YEAR
        for observation in reversed(survey.observations):
            if observation.tick < oldest_needed:
                if observation.start_forecast is None:
                    break
                observation.start_forecast = None

    def _may_use(self, manager: ManagerState, survey: str) -> bool:
        """Whether a manager could ever forecast from the observation that a survey has just made."""
        settings, engine = manager.settings, self.simulation.engine
        if manager.name in self.changeable_managers:
            return True
        if settings.survey != survey or engine.year + settings.lag + 2 < (settings.first_year or 0):
            return False
        return settings.forecasts(on_spawning_day=is_spawning_day(manager.stock, engine.tick))

    def _longest_lag(self, manager: ManagerState) -> float:
        may_grow = manager.name in self.changeable_managers
        return manager.settings.lag + (_MAX_LAG_GROWTH_YEARS if may_grow else 0)

"""All the entities of one batch of replicates, which can be run and copied together."""

from collections.abc import Iterable, Iterator
from typing import Self

from attrs import define

from limanda.entities.decisions.scheduler import DecisionScheduler
from limanda.entities.fishing.access import AreaClosures
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import Fleets
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.survey import SurveyState
from limanda.entities.model import ModelSettings
from limanda.entities.populations.environment import EnvironmentState
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.timeline.monitors import Triggers
from limanda.entities.timeline.overrides import ParameterOverrides
from limanda.entities.timeline.timeline import Timeline
from limanda.entities.vessels.scheduler import VesselScheduler
from limanda.sim.copying import copy_state
from limanda.sim.engine import Engine, Entity
from limanda.sim.order import Phase
from limanda.sim.user_code.runner import UserCodeRunner


@define(eq=False, repr=False)
class Simulation:
    """All the entities of one batch of replicates while a run is under way.

    `build_simulation` makes one. No entity refers to it: each is given only the others that it needs.
    """

    model: ModelSettings
    engine: Engine

    user_code: UserCodeRunner
    environment: EnvironmentState
    area_closures: AreaClosures
    stocks: dict[str, AnyPopulation]
    fleets: Fleets
    dynamics: FishingDynamics
    decision_scheduler: DecisionScheduler
    quotas: Quotas
    vessel_scheduler: VesselScheduler
    surveys: dict[str, SurveyState]
    managers: dict[str, ManagerState]
    overrides: ParameterOverrides
    triggers: Triggers
    timeline: Timeline

    def entities(self) -> Iterator[Entity]:
        """All that react to events. `ReactionOrder` gives the order in which they do."""
        yield from (self.environment, self.area_closures, self.dynamics, self.quotas)
        yield from (self.decision_scheduler, self.timeline, self.triggers)
        yield from self.decision_scheduler.controllers.values()
        yield from self.stocks.values()
        yield from self.fleets.values()
        yield from self.surveys.values()
        for manager in self.managers.values():
            yield from (manager, manager.data_history)
        if self.vessel_scheduler.vessels_by_fleet:
            yield self.vessel_scheduler

    def run(self) -> None:
        self.engine.run(self.dynamics)

    def run_until(self, tick: int, phase: Phase) -> None:
        self.engine.run_until(self.dynamics, tick, phase)

    def copy(
        self, replicates: Iterable[int] | None = None, instead: Iterable[tuple[object, object]] = ()
    ) -> Self:
        """The state that the run has reached, in some replicates or in all, to be carried on by itself."""
        return copy_state(self, self.engine.batch, replicates, instead)

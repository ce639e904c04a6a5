"""All the entities of one batch of replicates, which can be run and copied together."""

from collections.abc import Iterable
from typing import Self

from attrs import define, field

from limanda.entities.decisions.scheduler import DecisionScheduler
from limanda.entities.fishing.access import AreaClosures
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import Fleets
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.survey import SurveyState
from limanda.entities.populations.environment import EnvironmentState
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.timeline.monitors import Triggers
from limanda.entities.timeline.overrides import ParameterOverrides
from limanda.entities.timeline.timeline import Timeline
from limanda.entities.vessels.scheduler import VesselScheduler
from limanda.sim.copying import copy_of
from limanda.sim.engine import Engine
from limanda.sim.order import Phase
from limanda.sim.user_code.runner import UserCodeRunner


@define(eq=False, repr=False)
class Simulation:
    engine: Engine

    user_code: UserCodeRunner = field(init=False)
    environment: EnvironmentState = field(init=False)
    grounds: AreaClosures = field(init=False)
    stocks: dict[str, AnyPopulation] = field(init=False)
    fleets: Fleets = field(init=False)
    dynamics: FishingDynamics = field(init=False)
    decision_scheduler: DecisionScheduler = field(init=False)
    quotas: Quotas = field(init=False)
    vessel_scheduler: VesselScheduler = field(init=False)
    surveys: dict[str, SurveyState] = field(init=False)
    managers: dict[str, ManagerState] = field(init=False)
    overrides: ParameterOverrides = field(init=False)
    triggers: Triggers = field(init=False)
    timeline: Timeline = field(init=False)

    def run(self) -> None:
        self.engine.run(self.dynamics)

    def run_until(self, tick: int, phase: Phase) -> None:
        self.engine.run_until(self.dynamics, tick, phase)

    def copy(
        self, replicates: Iterable[int] | None = None, instead: Iterable[tuple[object, object]] = ()
    ) -> Self:
        """The state that the run has reached, in some replicates or in all, to be carried on by itself."""
        return copy_of(self, self.engine.batch, replicates, instead)

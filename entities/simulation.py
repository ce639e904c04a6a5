"""The container of all the state of a run: the operating model, and the managers that act on it.

An entity is an object that holds part of that state and reacts to events, such as a stock or a fleet.
`build_simulation` (assembly.py) makes the entities and puts them in a `Simulation`. A manager's forecast runs
on a copy of the `Simulation`. See `limanda.sim.batch` for batches of replicates.
"""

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
    """All the entities of one batch of replicates during a run, which can be run and copied together.

    No entity refers to the `Simulation`. Each is given only the other entities that it needs.
    """

    model: ModelSettings
    """The settings from which the entities were built, with any uncertain parameters already drawn."""
    engine: Engine
    """The clock, the queue of events, the log and the random numbers."""

    user_code: UserCodeRunner
    """Calls the user's rules and scripts."""
    environment: EnvironmentState
    """The environmental series, such as temperature."""
    area_closures: AreaClosures
    """Logs when areas close and open."""
    stocks: dict[str, AnyPopulation]
    fleets: Fleets
    """Each fleet's effort, restrictions and totals, by name."""
    dynamics: FishingDynamics
    """Applies the catch equation between one event and the next."""
    decision_scheduler: DecisionScheduler
    """Has the fleets without vessels decide how much and where to fish."""
    quotas: Quotas
    vessel_scheduler: VesselScheduler
    """Runs the trips of the fleets that have individual vessels."""
    surveys: dict[str, SurveyState]
    managers: dict[str, ManagerState]
    overrides: ParameterOverrides
    """The changes that the timeline and scripts have made to the settings."""
    triggers: Triggers
    """Watches the conditions of the timeline entries that have a `when`."""
    timeline: Timeline
    """Starts and ends the scenario's dated actions, such as closures."""

    def entities(self) -> Iterator[Entity]:
        """Yield the entities that react to events. `ReactionOrder` gives the order in which they react."""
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
        """Run to the end of the last year."""
        self.engine.run(self.dynamics)

    def run_until(self, tick: int, phase: Phase) -> None:
        """Run until all that is scheduled so far for one phase of the instant `tick` has been done."""
        self.engine.run_until(self.dynamics, tick, phase)

    def copy(
        self, replicates: Iterable[int] | None = None, instead: Iterable[tuple[object, object]] = ()
    ) -> Self:
        """Copy the state that the run has reached, so that the copy can be carried on by itself.

        Parameters
        ----------
        replicates
            The numbers of the replicates to keep. The default is all.
        instead
            Pairs of an object in this simulation, and what the copy has in its place. A forecast uses these
            to leave out the log and other records.
        """
        return copy_state(self, self.engine.batch, replicates, instead)

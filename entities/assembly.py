"""Builds the entities of one batch of replicates, and joins them."""

from attrs import define, field

from limanda.entities.biology.stock import AnyStock, BiomassStock, Stock
from limanda.entities.decisions.controller import FleetController
from limanda.entities.decisions.scheduler import DecisionScheduler
from limanda.entities.fishing.access import AreaClosures
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import Fleets, FleetState
from limanda.entities.fishing.gear import NO_YIELDS, REVENUE
from limanda.entities.forecasting.snapshot import Forecaster
from limanda.entities.management.controls import ManagementControls
from limanda.entities.management.data_history import DataHistory
from limanda.entities.management.manager import Manager
from limanda.entities.management.manager_state import ManagerState
from limanda.entities.management.survey import SurveyState
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import split
from limanda.entities.parameters.limits import LONGEST_WINDOW
from limanda.entities.parameters.names import ByName
from limanda.entities.populations.age_structured import AgePopulation
from limanda.entities.populations.biomass import LogisticPopulation, MonthlyPopulation
from limanda.entities.populations.environment import EnvironmentState
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.actions import DieOff, Release, Set
from limanda.entities.timeline.indicators import IndicatorReader
from limanda.entities.timeline.monitors import Triggers
from limanda.entities.timeline.overrides import ParameterOverrides
from limanda.entities.timeline.schedule import ActionTargets
from limanda.entities.timeline.timeline import Timeline
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.scheduler import VesselScheduler
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.clock import equal_parts
from limanda.sim.copying import SHARED
from limanda.sim.user_code.greenlets import GreenletPool
from limanda.sim.user_code.runner import UserCodeRunner


@define(eq=False, repr=False)
class ActiveFishery(Simulation):
    """A `ModelSettings` while a run is under way. No entity knows of it."""

    model: ModelSettings
    scripted: bool = False
    on_arrays: bool = True
    """Whether all its users' code can take the axis of replicates."""
    greenlets: GreenletPool = field(factory=GreenletPool, metadata=SHARED)
    stated: ModelSettings | None = field(default=None, metadata=SHARED)
    """The model without its draws, if it has any."""

    def __attrs_post_init__(self) -> None:
        model, engine, areas = self.model, self.engine, self.model._areas
        user_code = self.user_code = UserCodeRunner(engine, self.on_arrays, self.greenlets)
        self.environment, self.grounds = (
            EnvironmentState(engine, ByName(model.environment)),
            AreaClosures(engine, areas),
        )
        self.stocks = {name: self._population(name, stock) for name, stock in model.stocks.items()}

        self.fleets = Fleets()
        for name, fleet in model.fleets.items():
            caught = {stock: self.stocks[stock] for stock in fleet.catches}
            self.fleets[name] = (VesselFleetState if fleet.trips else FleetState)(
                name, fleet, engine, areas, caught
            )
        self.dynamics = FishingDynamics(engine, self.stocks, self.fleets)
        controllers = {
            name: FleetController(
                fleet,
                self.fleets[name],
                self.dynamics,
                self.environment.series,
                user_code,
                self._may_change("fleets", name, "effort"),
            )
            for name, fleet in model.fleets.items()
            if not fleet.trips
        }
        decision_scheduler = self.decision_scheduler = DecisionScheduler(engine, controllers, self.dynamics)

        quotas = self.quotas = Quotas(engine, areas, self.fleets, self.dynamics)
        with_vessels = (each for _, each in sorted(self.fleets.items()) if isinstance(each, VesselFleetState))
        vessels_by_fleet = {
            each.name: FleetVessels(each, model._geography, self._yields_that_count())
            for each in with_vessels
        }
        self.vessel_scheduler = VesselScheduler(engine, vessels_by_fleet, self.dynamics, quotas, user_code)
        self.surveys = {
            name: SurveyState(name, survey, engine, self.stocks[survey.stock], self.dynamics)
            for name, survey in model.surveys.items()
        }
        self.managers = {name: self._manager(name, manager) for name, manager in model.managers.items()}
        if self.scripted:
            quotas.expect(equal_parts(1))  # A script may bring one in at each replicate's own time.
            self.dynamics.history.keep(years=len(range(*model.years)) + 1)

        self.overrides = ParameterOverrides(engine, model)
        indicators = IndicatorReader(
            engine, areas, self.stocks, self.fleets, self.dynamics, quotas, self.surveys, self.environment
        )
        self.triggers = Triggers(engine, indicators)
        self.timeline = Timeline(
            engine,
            ActionTargets(self.stocks, self.fleets, quotas, self.overrides, self.vessel_scheduler),
            self.triggers,
        )
        for action in model.timeline:
            self.timeline.add(action)

        # Those who react to one event do so in this order. So a year's targets are reviewed before the
        # fleets close their books, and the stocks sum up last.
        engine.join(
            decision_scheduler,
            self.dynamics,
            *controllers.values(),
            *self.fleets.values(),
            self.grounds,
            quotas,
        )
        engine.join(*[self.vessel_scheduler] * bool(vessels_by_fleet))
        engine.join(*self.surveys.values(), *(each.data_history for each in self.managers.values()))
        engine.join(*self.managers.values(), self.environment, *self.stocks.values())
        changeable = {name for name in self.managers if self._may_change("managers", name)}
        if self.scripted or changeable:  # A quota may come to count from any day of the last year.
            self.dynamics.history.keep(days=LONGEST_WINDOW)
        engine.join(self.timeline, self.triggers, Forecaster(self, changeable))

    def _manager(self, name: str, manager: Manager) -> ManagerState:
        stock, history = self.stocks[manager.stock], self.dynamics.history
        fleets = Fleets({fleet.name: fleet for fleet in self.fleets.named(None, stock.name)})
        surveys = {each.name: each for each in self.surveys.values() if each.stock is stock}
        controls = ManagementControls(
            name, self.engine, stock, fleets, self.quotas, self.decision_scheduler, history
        )
        looks_back = manager.assessment is not None or manager.rule.looks_back
        data_history = DataHistory(
            name, manager, controls, surveys, looks_back or self._may_change("managers", name)
        )
        uses_ages = manager.assessment is not None and manager.assessment.uses_ages
        uses_ages |= self._timeline_changes("managers", name, "assessment")
        uses_ages &= any(each.settings.sample_size for each in surveys.values()) or self._may_change(
            "surveys"
        )
        if uses_ages or manager.rule.uses_lengths or self._timeline_changes("managers", name, "rule"):
            data_history.keep_samples(
                self.dynamics, (self.stated or self.model).stocks[stock.name], of_the_dead=uses_ages
            )
        return ManagerState(name, manager, self.engine, controls, data_history, self.user_code)

    def _yields_that_count(self) -> int:
        """For vessels: landings, discards and revenue, or all if a quota may go by numbers or by deaths."""
        quotas = (
            each
            for each in (*self.model.timeline, *self.model.managers.values())
            if isinstance(each, QuotaTerms)
        )
        needs_all = self._may_change("managers") or any(
            each.in_numbers or each.counts == "dead" for each in quotas
        )
        return NO_YIELDS.shape[-1] if needs_all else REVENUE + 1

    def _may_change(self, *key: str) -> bool:
        return self.scripted or self._timeline_changes(*key)

    def _timeline_changes(self, *key: str) -> bool:
        changed = (split(action.key) for action in self.model.timeline if isinstance(action, Set))
        return any(each[: len(key)] == key for each in changed)

    def _population(self, name: str, stock: AnyStock) -> AnyPopulation:
        engine, geography = self.engine, self.model._geography
        if isinstance(stock, BiomassStock):
            return (MonthlyPopulation if stock.r is None else LogisticPopulation)(
                name, stock, engine, geography
            )
        assert isinstance(stock, Stock)
        touched = any(isinstance(action, DieOff | Release) for action in self.model.timeline)
        follows_cohorts = self.scripted or touched or engine.detail == "cohorts"
        return AgePopulation(
            name, stock, engine, geography, self.environment.series, self.user_code, follows_cohorts
        )

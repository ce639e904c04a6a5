"""The fishery while a run is under way: it joins the stocks, areas, fleets and managers on one calendar."""

from typing import Any

from attrs import define, field

from limanda.entities.behaviour.planner import Planner
from limanda.entities.behaviour.skipper import Skipper
from limanda.entities.biology.stock import BiomassStock, Stock
from limanda.entities.checks.timeline import check_action, check_change
from limanda.entities.events.amendments import FleetAmended, SeriesAmended, StockAmended
from limanda.entities.events.calendar import YearEnd
from limanda.entities.fishing.active_fleet import ActiveFleet, Fleets
from limanda.entities.fishing.grounds import Grounds
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.management.manager import ActiveManager
from limanda.entities.management.quotas import Quotas
from limanda.entities.management.survey import ActiveSurvey
from limanda.entities.model import Model
from limanda.entities.parameters.names import Areas, ByName
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.populations.biomass_population import BiomassPopulation
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.populations.surroundings import Surroundings
from limanda.entities.timeline.actions import DieOff, Release, Set
from limanda.entities.timeline.amendments import Amendments
from limanda.entities.timeline.schedule import Action, schedule
from limanda.sim.engine import Engine
from limanda.sim.reactions import reacts_to


@define(eq=False, repr=False)
class ActiveFishery:
    """Builds the entities of one batch, and joins them."""

    model: Model
    engine: Engine
    scripted: bool = False

    environment: ByName[Any] = field(init=False)
    grounds: Grounds = field(init=False)
    stocks: ByName[AnyPopulation] = field(factory=ByName, init=False)
    fleets: Fleets = field(factory=Fleets, init=False)
    surveys: ByName[ActiveSurvey] = field(factory=ByName, init=False)
    managers: ByName[ActiveManager] = field(factory=ByName, init=False)

    area_names: Areas = field(init=False)
    harvest: Harvest = field(init=False)
    planner: Planner = field(init=False)
    quotas: Quotas = field(init=False)
    amendments: Amendments = field(init=False)

    def __attrs_post_init__(self) -> None:
        model, engine = self.model, self.engine
        self.environment, self.area_names = ByName(model.environment), Areas(model.areas)
        self.grounds = Grounds(engine, self.area_names)
        touched = any(isinstance(action, DieOff | Release) for action in model.timeline)
        follows_cohorts = self.scripted or touched or engine.detail == "cohorts"
        self.amendments = Amendments(self)
        for name, stock in model.stocks.items():
            if isinstance(stock, Stock):
                self.stocks[name] = AgePopulation(
                    name, stock, engine, self.area_names, self.environment, follows_cohorts
                )
            else:
                assert isinstance(stock, BiomassStock)
                self.stocks[name] = BiomassPopulation(name, stock, engine, self.area_names)
        self.harvest = Harvest(engine, self.stocks, self.fleets)
        self.quotas = Quotas(engine, self.area_names, self.fleets, self.harvest)
        skippers = {}
        for name, fleet in model.fleets.items():
            caught = {stock: self.stocks[stock] for stock in fleet.catches}
            self.fleets[name] = ActiveFleet(name, fleet, engine, self.area_names, caught)
            skippers[name] = Skipper(fleet, self.fleets[name], self.harvest, self.environment)
        self.surveys.update(
            (name, ActiveSurvey(name, survey, self)) for name, survey in model.surveys.items()
        )
        self.managers.update((name, ActiveManager(name, each, self)) for name, each in model.managers.items())
        self.planner = Planner(engine, skippers, self.harvest)
        if self.scripted:
            self.quotas.expect(4)  # A script may bring in a quarterly quota at any time.
        for action in model.timeline:
            schedule(action, self)
        engine.join(
            self.planner,
            self.harvest,
            *skippers.values(),
            *self.fleets.values(),
            self.grounds,
            self.quotas,
            self,
            Surroundings(engine, self.environment),
            *self.stocks.values(),
        )

    def set(self, key: str, value: object) -> None:
        """Change the parameter at a dotted key, from now on."""
        self._check(action := Set(key=key, value=value))
        self.amendments.add(action.change)

    def apply(self, action: Action) -> None:
        """Do anything that the timeline can, now or on the action's own dates."""
        self._check(action := Action.read(action))
        schedule(action, self)

    def run(self) -> None:
        self.engine.run(self.harvest)

    def adopt(self, section: str, name: str, settings: Any) -> None:
        """Put new settings into force."""
        if section == "environment":
            self.engine.announce(SeriesAmended(name, settings))
        elif section == "stocks":
            self.engine.announce(StockAmended(name, settings))
        elif section == "fleets":
            self.engine.announce(FleetAmended(name, settings))
        else:
            getattr(self, section)[name].change(settings)

    def _check(self, action: Action) -> None:
        spans = check_action(action, self.model, min(self.engine.tick, self.engine.end - 1), self.engine.end)
        if isinstance(action, Set):
            check_change(action, self.amendments.current(action.change), self.model, spans)

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        for manager in self.managers.values():
            manager.end_year()

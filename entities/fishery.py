"""The fishery while a run is under way: it joins the stocks, areas, fleets and managers on one calendar."""

from collections.abc import Iterable
from typing import Any, Generic, NoReturn, TypeVar

import numpy as np
from attrs import define, field

from limanda.entities.area import Area
from limanda.entities.behaviour.planner import Planner
from limanda.entities.biology.stock import Stock
from limanda.entities.checks.timeline import check_action, check_change
from limanda.entities.environment import from_year
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import DISCARDS, LANDINGS, NO_YIELDS
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.management.manager import ActiveManager
from limanda.entities.management.quotas import Quotas
from limanda.entities.management.survey import ActiveSurvey
from limanda.entities.model import Model
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.populations.biomass_population import BiomassPopulation
from limanda.entities.timeline.actions import DieOff, Release, Set
from limanda.entities.timeline.amendments import Amendments
from limanda.entities.timeline.schedule import Action, schedule
from limanda.sim.batch import Array
from limanda.sim.calendar import Calendar
from limanda.sim.clock import equal_parts
from limanda.sim.engine import Engine
from limanda.sim.errors import InputError, unknown
from limanda.sim.phases import Phase
from limanda.sim.streams import Streams

T = TypeVar("T")


class ByName(dict[str, T], Generic[T]):
    def __missing__(self, name: str) -> NoReturn:
        raise InputError(unknown("name", name, self))


@define(eq=False, repr=False)
class Fishery:
    """What a script is given. Its `stocks`, `fleets`, `areas`, `surveys` and `managers` are by name."""

    model: Model
    engine: Engine
    scripted: bool = False

    calendar: Calendar = field(init=False)
    environment: ByName[Any] = field(init=False)
    areas: ByName[Area] = field(init=False)
    stocks: ByName[Any] = field(factory=ByName, init=False)
    fleets: ByName[ActiveFleet] = field(factory=ByName, init=False)
    surveys: ByName[ActiveSurvey] = field(factory=ByName, init=False)
    managers: ByName[ActiveManager] = field(factory=ByName, init=False)

    area_names: tuple[str, ...] = field(init=False)
    follows_cohorts: bool = field(init=False)
    harvest: Harvest = field(init=False)
    planner: Planner = field(init=False)
    quotas: Quotas = field(init=False)
    amendments: Amendments = field(init=False)

    def __attrs_post_init__(self) -> None:
        model, engine = self.model, self.engine
        names = ["timeline", *model.stocks, *model.fleets, *model.areas, *model.surveys, *model.managers]
        self.calendar, self.environment = (
            Calendar(engine, [*names, *model.environment]),
            ByName(model.environment),
        )
        self.area_names = tuple(model.areas)
        self.areas = ByName({name: Area(name, index, self) for index, name in enumerate(model.areas)})
        touched = any(isinstance(action, DieOff | Release) for action in model.timeline)
        self.follows_cohorts = self.scripted or touched or engine.detail == "cohorts"
        self.harvest, self.planner = Harvest(self), Planner(self)
        self.quotas, self.amendments = Quotas(self), Amendments(self)
        for name, stock in model.stocks.items():
            kind: Any = AgePopulation if isinstance(stock, Stock) else BiomassPopulation
            self.stocks[name] = kind(name, stock, self)
        self.fleets.update((name, ActiveFleet(name, fleet, self)) for name, fleet in model.fleets.items())
        self.surveys.update(
            (name, ActiveSurvey(name, survey, self)) for name, survey in model.surveys.items()
        )
        self.managers.update((name, ActiveManager(name, each, self)) for name, each in model.managers.items())
        self.planner.start()
        if self.scripted:
            self.quotas.expect(4)  # A script may bring in a quarterly quota at any time.
        for action in model.timeline:
            schedule(action, self)
        engine.repeat(equal_parts(1), Phase.YEAR_END, self._end_year)
        engine.repeat(equal_parts(1), Phase.AGING, self._begin_year)

    @property
    def random(self) -> Streams:
        return Streams(self.engine.dice, self.engine.now)

    def set(self, key: str, value: object) -> None:
        """Change the parameter at a dotted key, from now on."""
        self._check(action := Set(key=key, value=value))
        self.amendments.add(action.change)

    def apply(self, action: Action) -> None:
        """Do anything that the timeline can, now or on the action's own dates."""
        self._check(action := Action.read(action))
        schedule(action, self)

    def __repr__(self) -> str:
        return f"<fishery on {self.calendar.date}: stocks {list(self.stocks)}, fleets {list(self.fleets)}>"

    # What follows is for the engine.

    def run(self) -> None:
        self.engine.run(self.harvest)

    def area_mask(self, names: Iterable[str] | None) -> Array:
        mask = np.full(len(self.area_names), names is None)
        for name in names or ():
            mask[self.areas[name].index] = True
        return mask

    def fleets_on(self, stock: str | None, names: Iterable[str] | None) -> list[ActiveFleet]:
        """The named fleets, or all, as far as they catch a stock."""
        fleets = (self.fleets[name] for name in names or self.fleets)
        return [fleet for fleet in fleets if stock is None or stock in fleet.settings.catches]

    def adopt(self, section: str, name: str, settings: Any) -> None:
        """Put new settings into force."""
        if section == "environment":
            self.environment[name] = from_year(
                self.engine.year, self.environment[name], settings, self.model.years
            )
            for stock in self.stocks.values():
                stock.change(stock.settings)
        elif section == "fleets":
            self.fleets[name].change(settings)
            self.planner.retarget(self.fleets[name])
        else:
            getattr(self, section)[name].change(settings)
        self.planner.disturb()

    def _check(self, action: Action) -> None:
        spans = check_action(action, self.model, min(self.engine.tick, self.engine.end - 1), self.engine.end)
        if isinstance(action, Set):
            check_change(action, self.amendments.current(action.change), self.model, spans)

    def _end_year(self) -> None:
        self.planner.end_periods()
        for fleet in self.fleets.values():
            fleet.books.post()
        for manager in self.managers.values():
            manager.end_year()
        for name, stock in self.stocks.items():
            taken = [fleet.books.taken[name] for fleet in self.fleets.values() if name in fleet.books.taken]
            yields = sum(taken[1:], taken[0]) if taken else NO_YIELDS
            totals = yields[:, 0] if yields.shape[1] == 1 else yields.sum(1)
            stock.end_year(totals[:, LANDINGS], totals[:, DISCARDS])

    def _begin_year(self) -> None:
        for entity in (*self.stocks.values(), *self.fleets.values()):
            entity.begin_year()

"""The fishery as a script sees it."""

from collections.abc import Mapping
from typing import Any

from attrs import define, field

from limanda.entities.checks.timeline import check_action, check_change
from limanda.entities.fishery import ActiveFishery
from limanda.entities.parameters.environment import ReadOnly
from limanda.entities.parameters.names import ByName
from limanda.entities.scripting.areas import Area
from limanda.entities.scripting.fleets import FleetHandle
from limanda.entities.scripting.guests import Guest
from limanda.entities.scripting.management import ManagerHandle, SurveyHandle
from limanda.entities.scripting.stocks import StockHandle
from limanda.entities.timeline.actions import Set
from limanda.entities.timeline.schedule import Action
from limanda.sim.calendar import Calendar
from limanda.sim.errors import InputError
from limanda.sim.streams import Streams


@define(eq=False, repr=False)
class Fishery:
    """What a script is given. Its `stocks`, `fleets`, `areas`, `surveys` and `managers` are by name."""

    _active: ActiveFishery

    calendar: Calendar = field(init=False)
    random: Streams = field(init=False)
    environment: Mapping[str, Any] = field(init=False)
    """Each series is one number or a table by year, as the scenario has it."""
    stocks: Mapping[str, StockHandle] = field(init=False)
    fleets: Mapping[str, FleetHandle] = field(init=False)
    areas: Mapping[str, Area] = field(init=False)
    surveys: Mapping[str, SurveyHandle] = field(init=False)
    managers: Mapping[str, ManagerHandle] = field(init=False)

    def __attrs_post_init__(self) -> None:
        active, engine, model = self._active, self._active.engine, self._active.model
        sections = (model.stocks, model.fleets, model.areas, model.surveys, model.managers, model.environment)
        self.calendar = Calendar(engine, ["timeline", *(name for section in sections for name in section)])
        self.random = Streams(engine.dice, engine.now)
        self.environment = ReadOnly(active.surroundings.series)
        self.stocks = ByName(
            (name, StockHandle(each, self.calendar, active.stocks)) for name, each in active.stocks.items()
        )
        self.fleets = ByName(
            (name, FleetHandle(each, active.timeline, self.set)) for name, each in active.fleets.items()
        )
        self.areas = ByName(
            (name, Area(name, index, active.grounds, active.fleets, active.timeline))
            for index, name in enumerate(model.areas)
        )
        self.surveys = ByName((name, SurveyHandle(each)) for name, each in active.surveys.items())
        self.managers = ByName((name, ManagerHandle(each)) for name, each in active.managers.items())

    def set(self, key: str, value: object) -> None:
        """Change the parameter at a dotted key, from now on."""
        self._check(action := Set(key=key, value=value))
        self._active.timeline.perform(action.change)

    def apply(self, action: Action) -> None:
        """Do anything that the timeline can, now or on the action's own dates."""
        self._check(action := Action.read(action))
        self._active.timeline.perform(action)

    def add(self, entity: object) -> None:
        """Add an entity of your own: an object with methods that are marked `@reacts_to(...)`."""
        if self._has(entity):
            raise InputError(f"this {type(entity).__name__} is in the fishery already")
        Guest(self._active.engine, entity).join(self.calendar)
        self._active.guests.append(entity)

    def __repr__(self) -> str:
        return f"<fishery on {self.calendar.date}: stocks {list(self.stocks)}, fleets {list(self.fleets)}>"

    def _has(self, entity: object) -> bool:
        return any(guest is entity for guest in self._active.guests)

    def _check(self, action: Action) -> None:
        engine, model = self._active.engine, self._active.model
        spans = check_action(action, model, min(engine.tick, engine.end - 1), engine.end)
        if isinstance(action, Set):
            check_change(action, self._active.amendments.current(action.change), model, spans)

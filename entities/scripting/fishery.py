"""The fishery as a script sees it."""

from collections.abc import Mapping

from limanda.entities.fishery import ActiveFishery
from limanda.entities.management.manager import ActiveManager
from limanda.entities.management.survey import ActiveSurvey
from limanda.entities.parameters.environment import Environment
from limanda.entities.parameters.names import ByName
from limanda.entities.scripting.areas import Area
from limanda.entities.scripting.fleets import FleetHandle
from limanda.entities.scripting.stocks import StockHandle
from limanda.entities.timeline.schedule import Action
from limanda.sim.calendar import Calendar
from limanda.sim.streams import Streams


class Fishery:
    """What a script is given. Its `stocks`, `fleets`, `areas`, `surveys` and `managers` are by name."""

    __slots__ = (
        "_active",
        "areas",
        "calendar",
        "environment",
        "fleets",
        "managers",
        "random",
        "stocks",
        "surveys",
    )

    def __init__(self, active: ActiveFishery) -> None:
        engine, model, self._active = active.engine, active.model, active
        names = [
            *model.stocks,
            *model.fleets,
            *model.areas,
            *model.surveys,
            *model.managers,
            *model.environment,
        ]
        self.calendar = Calendar(engine, ["timeline", *names])
        self.random = Streams(engine.dice, engine.now)
        self.environment: Environment = active.environment
        self.stocks: Mapping[str, StockHandle] = ByName(
            {
                name: StockHandle(each, self.calendar, tuple(model.stocks))
                for name, each in active.stocks.items()
            }
        )
        self.fleets: Mapping[str, FleetHandle] = ByName(
            {name: FleetHandle(each, self.set) for name, each in active.fleets.items()}
        )
        self.areas: Mapping[str, Area] = ByName(
            {name: Area(name, index, active.grounds, active.fleets) for index, name in enumerate(model.areas)}
        )
        self.surveys: Mapping[str, ActiveSurvey] = active.surveys
        self.managers: Mapping[str, ActiveManager] = active.managers

    def set(self, key: str, value: object) -> None:
        """Change the parameter at a dotted key, from now on."""
        self._active.set(key, value)

    def apply(self, action: Action) -> None:
        """Do anything that the timeline can, now or on the action's own dates."""
        self._active.apply(action)

    def __repr__(self) -> str:
        return f"<fishery on {self.calendar.date}: stocks {list(self.stocks)}, fleets {list(self.fleets)}>"

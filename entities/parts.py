"""The settings of a fishery's stocks, fleets and management."""

from collections.abc import Mapping
from functools import cached_property

from attrs import field

from limanda.entities.behaviour.fleet import Fleet
from limanda.entities.biology.stock import AnyStock
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.parameters.numbers import Year
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Names, Series


@settings
class Parts(Settings):
    """What a model starts with, and its timeline can change."""

    years: tuple[Year, Year]
    areas: Names = ("all",)
    environment: Mapping[str, Series] = field(factory=dict)
    stocks: Mapping[str, AnyStock]
    fleets: Mapping[str, Fleet] = field(factory=dict)
    surveys: Mapping[str, Survey] = field(factory=dict)
    managers: Mapping[str, Manager] = field(factory=dict)

    @cached_property
    def _names(self) -> list[str]:
        """Of all that limanda's own events can be of."""
        sections = (self.stocks, self.fleets, self.areas, self.surveys, self.managers, self.environment)
        return ["timeline", *(name for section in sections for name in section)]

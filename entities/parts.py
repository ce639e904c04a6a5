"""The settings of a fishery's stocks, fleets and management."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

from attrs import field

from limanda.entities.biology.stock import AnyStock
from limanda.entities.fleet import Fleet
from limanda.entities.geography.geography import ALL, Geography, chart_of
from limanda.entities.geography.places import Grid, Port, Zone
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.numbers import Year
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import Names, Series


@settings
class Parts(Settings):
    """What a model starts with, and its timeline can change."""

    years: tuple[Year, Year]
    areas: Names = (ALL,)
    _grid: Grid | None = None
    """Its key is `grid`, a name that `Scenario` has for the method that makes a sweep."""
    zones: Mapping[str, Zone] = field(factory=dict)
    ports: Mapping[str, Port] = field(factory=dict)
    environment: Mapping[str, Series] = field(factory=dict)
    stocks: Mapping[str, AnyStock]
    fleets: Mapping[str, Fleet] = field(factory=dict)
    surveys: Mapping[str, Survey] = field(factory=dict)
    managers: Mapping[str, Manager] = field(factory=dict)

    def _check(self) -> None:
        object.__setattr__(self, "areas", tuple(self._areas))  # A grid makes its own.

    @property
    def _geography(self) -> Geography:
        return chart_of(**self._place_settings)

    @property
    def _areas(self) -> Areas:
        return self._geography.areas

    @property
    def _place_settings(self) -> dict[str, Any]:
        """The keys that another model needs, to have the same places."""
        return {"areas": self.areas, "grid": self._grid, "zones": self.zones, "ports": self.ports}

    @cached_property
    def _names(self) -> list[str]:
        """Of all that limanda's own events can be of."""
        sections = (
            self.stocks,
            self.fleets,
            self._areas.places,
            self.surveys,
            self.managers,
            self.environment,
        )
        return ["timeline", *(name for section in sections for name in section)]

"""All the settings of a fishery: its stocks, fleets, management and timeline."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

from attrs import field

from limanda.entities.biology.stock import BaseStock
from limanda.entities.fleet import Fleet
from limanda.entities.geography.geography import ALL_AREAS_NAME, Geography, cached_geography
from limanda.entities.geography.places import Grid, Port, Zone
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.keys import (
    ENTITY_SECTIONS,
    is_within_key,
    scale_setting,
    split_key,
    value_at,
    with_values_at_keys,
)
from limanda.entities.parameters.limits import MAX_YEARS
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.numbers import PerReplicate, Year
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.uncertain import Uncertain, UncertainParameter
from limanda.entities.parameters.values import EnvironmentalSeries, Names
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.overrides import CHANGEABLE_SECTIONS, Sections
from limanda.entities.timeline.schedule import Action


@settings
class ModelSettings(Settings):
    """Every key of a scenario, as the engine needs them.

    Users meet this class as `Scenario`, which adds the methods that run it and documents the keys. Each
    stock, fleet or manager checks itself as it is made. `check_model` checks that they fit together.
    """

    years: tuple[Year, Year]
    areas: Names = (ALL_AREAS_NAME,)
    _grid: Grid | None = field(default=None, alias="grid")
    """The key `grid`. The field is private because `Scenario.grid` is the method that makes a sweep."""
    zones: Mapping[str, Zone] = field(factory=dict)
    ports: Mapping[str, Port] = field(factory=dict)
    environment: Mapping[str, EnvironmentalSeries] = field(factory=dict)
    stocks: Mapping[str, BaseStock]
    fleets: Mapping[str, Fleet] = field(factory=dict)
    surveys: Mapping[str, Survey] = field(factory=dict)
    managers: Mapping[str, Manager] = field(factory=dict)
    timeline: Sequence[Action] = ()
    name: str = "scenario"
    description: str = ""
    uncertain: Sequence[Uncertain] = ()
    processes: Sequence[Callable[[Any], object]] = ()
    """Users' scripts. Each is called with a `Fishery`."""

    def _check(self) -> None:
        first, last = self.years
        if not 0 <= last - first < MAX_YEARS:
            raise SettingError(
                f"expected the first year and then the last, at most {MAX_YEARS:,} in all, "
                f"got [{first}, {last}]",
                "years",
            )
        object.__setattr__(self, "areas", tuple(self._areas))  # On a grid, the areas are its cells.

    def apply_draws(self, draws: Iterable[tuple[UncertainParameter, float | PerReplicate]]) -> Self:
        """A copy in which the uncertain parameters have been given the values drawn for them.

        A draw inside a list or table that is itself multiplied comes second, whatever their order.
        """
        changes: dict[str, object] = {"uncertain": ()}
        factors: dict[str, float | PerReplicate] = {}
        for parameter, draw in sorted(draws, key=_order_of_draw):
            key = parameter.key
            if isinstance(draw, float) and draw.is_integer():
                draw = int(draw)  # The parameter may have to be a whole number.
            changes[key] = draw
            if parameter.multiply:
                factors[key] = draw
                changes[key] = value_at(self, key)
                for outer, factor in factors.items():
                    if is_within_key(key, outer):
                        changes[key] = scale_setting(changes[key], factor, key)
        return with_values_at_keys(self, changes)

    def _at_median_draws(self) -> Self:
        """A copy without uncertain parameters, in which each has the median of its draws.

        Work that takes no draws goes by this copy, since a value that draws replace is only a placeholder.
        Medians may not be allowed, as when one lies between two whole numbers, or shares no longer sum to 1.
        The values of a `choice` or `rows` are then those of the middle row.
        """
        parameters = self._uncertain_parameters
        if not parameters:
            return self
        try:
            return self.apply_draws((parameter, parameter._median) for parameter in parameters)
        except SettingError:
            return self.apply_draws((parameter, parameter.typical_value) for parameter in parameters)

    @property
    def _uncertain_parameters(self) -> list[UncertainParameter]:
        """The uncertain parameters, which are drawn for each replicate."""
        return [parameter for entry in self.uncertain for parameter in entry._parameters]

    @property
    def _quota_terms(self) -> list[QuotaTerms]:
        """The terms of every quota that the timeline or a manager sets."""
        managers = (manager for manager in self.managers.values() if manager.sets == "quota")
        return [terms for terms in (*self.timeline, *managers) if isinstance(terms, QuotaTerms)]

    @property
    def _sections(self) -> Sections:
        """The settings that can change during a run, by section (such as "fleets") and name."""
        return {section: getattr(self, section) for section in CHANGEABLE_SECTIONS}

    @property
    def _geography(self) -> Geography:
        return cached_geography(**self._place_settings)

    @property
    def _areas(self) -> Areas:
        return self._geography.areas

    @property
    def _place_settings(self) -> dict[str, Any]:
        """The keys that another model needs in order to have the same areas, zones and ports."""
        return {"areas": self.areas, "grid": self._grid, "zones": self.zones, "ports": self.ports}

    @cached_property
    def _names(self) -> list[str]:
        """Every name that can stand in the `entity` column of a built-in event."""
        places = self._areas.place_names
        entities = [name for section in ENTITY_SECTIONS for name in getattr(self, section)]
        return ["timeline", *entities, *places, *self.environment]


def _order_of_draw(drawn: tuple[UncertainParameter, object]) -> tuple[bool, int]:
    """Put the factors first, with those on whole lists and tables before those on their parts."""
    parameter, _ = drawn
    return not parameter.multiply, len(split_key(parameter.key)) if parameter.multiply else 0

"""What a fleet is."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from limanda.entities.behaviour.allocation import Allocation, AllocationFunction, AreaWeights, FixedShares
from limanda.entities.behaviour.effort import EffortFunction, EffortRule
from limanda.entities.behaviour.outlook import Outlook
from limanda.entities.fishing.gear import Gear
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NumberInRange, SeasonalRates
from limanda.entities.parameters.settings import (
    RuleOrFunction,
    Settings,
    default_rule,
    non_default_fields,
    settings,
)
from limanda.entities.parameters.values import LATER_YEARS_KEY, Names, NumberOrTable, ValueReader
from limanda.entities.vessels.settings import Trips
from limanda.sim.batch import Number


def _read_effort(value: object) -> object:
    is_file = isinstance(value, Mapping) and "file" in value
    names_a_rule = isinstance(value, Mapping) and any(
        not str(key).isdecimal() and key != LATER_YEARS_KEY for key in value
    )
    names_a_rule |= isinstance(value, str) and value[:1].isalpha()
    if (names_a_rule and not is_file) or isinstance(value, EffortRule) or callable(value):
        return EffortRule.read(value)
    return ValueReader(NumberInRange(0), by_age=False)(value)


type Effort = Annotated[float | Mapping[Any, Any] | EffortRule | Callable[[Outlook], Number], _read_effort]
"""One number, a table by year, an effort rule, or a function."""
_KEYS_INCOMPATIBLE_WITH_TRIPS = {
    "effort": "vessels decide their own, within any max_effort",
    "seasons": "to keep vessels in port, close a season",
    **dict.fromkeys(("allocation", "decisions_per_year", "recall"), "each vessel follows trips.choice"),
}


@settings
class Fleet(Settings):
    """Vessels that decide together how much to fish and where. Their effort meets every stock in `catches`.

    `effort` is the amount in a year, spread over it by `seasons`. `cost` is for one unit of effort. `areas`
    limits where the fleet can go. Its rules look back on the period before, or with `recall="last-year"` on
    the same period of the year before, which suits a stock that migrates.

    `fixed_cost` is for a year of a unit of capacity, which is the effort that it would spend if it could.
    It `stops_at` the "first" of its quotas that is taken, at the "last", or at that of a named stock. Until
    then it discards what it has no quota for.

    With `trips` it is made of vessels, which decide one by one. A unit of effort is then one vessel's 24
    hours of fishing, and a unit of capacity is one vessel.
    """

    catches: Mapping[str, Gear]
    max_effort: NumberOrTable | None = None
    seasons: SeasonalRates = (1.0,)
    cost: NumberOrTable = 0.0
    areas: Names | None = None
    fixed_cost: NumberOrTable = 0.0
    stops_at: str = "first"
    effort: Effort | None = None
    allocation: RuleOrFunction[Allocation, Callable[[Outlook], AreaWeights]] = default_rule(FixedShares())
    decisions_per_year: Annotated[int, NumberInRange(1, 366, is_integer=True)] = 1
    recall: Literal["last-period", "last-year"] = "last-period"
    trips: Trips | None = None

    def _check(self) -> None:
        if not self.catches:
            raise SettingError("expected at least one stock", "catches")
        if self.effort is None and self.trips is None:
            raise SettingError("missing; this key is required, unless the fleet has trips", "effort")
        for key, _ in non_default_fields(self) if self.trips else ():
            if key in _KEYS_INCOMPATIBLE_WITH_TRIPS:
                raise SettingError(f"does not go with trips; {_KEYS_INCOMPATIBLE_WITH_TRIPS[key]}", key)


def has_user_rule(fleet: Fleet) -> bool:
    return isinstance(fleet.effort, EffortFunction) or isinstance(fleet.allocation, AllocationFunction)

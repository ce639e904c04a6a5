"""`Fleet`, the settings of a fleet as a scenario gives them.

A `Fleet` is frozen. During a run, these classes hold the fleet's state (paths are within `entities/`):

- `FleetState` (fishing/fleet_state.py) has its present effort by area, and the year's catch and costs.
- `Restrictions` (fishing/restrictions.py) has the closures, stops, caps and bans that are in force on it.
- `FleetController` (decisions/controller.py) calls its rules for how much and where to fish, which are in
  behaviour/. The controller's `FleetMemory` (behaviour/memory.py) has the past periods that the rules go by.
- A fleet with `trips` has no controller. Its state is a `VesselFleetState` (vessels/vessel_fleet.py), and its
  vessels are in `FleetVessels` (vessels/fleet_vessels.py).

`build_simulation` (assembly.py) sets them up. A script reads and steers a fleet through a `FleetHandle`
(scripting/fleets.py).
"""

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
    """Read the `effort` key as an effort rule, or else as a number or a table by year."""
    if isinstance(value, Mapping):
        has_only_years = all(str(key).isdecimal() or key == LATER_YEARS_KEY for key in value)
        names_a_rule = not has_only_years and "file" not in value
    else:
        names_a_rule = isinstance(value, str) and value[:1].isalpha()
    if names_a_rule or isinstance(value, EffortRule) or callable(value):
        return EffortRule.read(value)
    return ValueReader(NumberInRange(0), by_age=False)(value)


type Effort = Annotated[float | Mapping[Any, Any] | EffortRule | Callable[[Outlook], Number], _read_effort]
"""The value of a fleet's `effort` key: one number, a table by year, an effort rule, or a function."""
_KEYS_INCOMPATIBLE_WITH_TRIPS = {
    "effort": "vessels decide their own, within any max_effort",
    "seasons": "to keep vessels in port, close a season",
    **dict.fromkeys(("allocation", "decisions_per_year", "recall"), "each vessel follows trips.choice"),
}
"""The keys that a fleet with `trips` may not have, each with the hint that its error message gives."""


@settings
class Fleet(Settings):
    """The settings of a fishing fleet: what it catches, how much it fishes, and where.

    A fleet either has an `effort` and decides as a whole, or has `trips` and is made of vessels that decide
    one by one. The same effort meets every stock in `catches`. The unit of effort is whatever the gears'
    catchability and `cost` are stated for. With `trips`, it is one vessel's 24 hours of fishing.

    Parameters
    ----------
    catches
        A `Gear` for each stock that the fleet meets, by the stock's name.
    max_effort
        The fleet's capacity: the fastest pace, in effort a year, that any rule can give. It is one number or
        a table by year. Time that is lost to a closure cannot be made up beyond this pace.
    seasons
        Relative rates of fishing in equal parts of the year, which spread the year's effort. With `[3, 1]`,
        three quarters of it fall before 1 July.
    cost
        The cost of one unit of effort, which may be by area or by year.
    areas
        The areas or zones where the fleet can go. The default is all.
    fixed_cost
        A year's cost of one unit of capacity, which may be by year. Capacity is the effort that the fleet
        would spend if nothing stopped it. With `trips`, a unit of capacity is one vessel.
    stops_at
        The fleet stops when the "first" of its quotas is taken, or the "last", or that of the stock named.
        Until then it discards what it has no quota for.
    effort
        The effort in a year: one number, a table by year, an `EffortRule`, or a function of an `Outlook`.
    allocation
        The rule for where to fish: an `Allocation`, or a function of an `Outlook`. The default is equal
        shares.
    decisions_per_year
        The number of equal decision periods in a year. The fleet's rules are asked at the start of each.
    recall
        The period on which the rules look back: the "last-period", or the same period of "last-year", which
        suits a stock that migrates.
    trips
        The fleet's vessels, as `Trips`. A fleet with trips takes no `effort`, `seasons`, `allocation`,
        `decisions_per_year` or `recall`.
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
        if self.trips:
            for key, _ in non_default_fields(self):
                if key in _KEYS_INCOMPATIBLE_WITH_TRIPS:
                    raise SettingError(f"does not go with trips; {_KEYS_INCOMPATIBLE_WITH_TRIPS[key]}", key)


def has_user_rule(fleet: Fleet) -> bool:
    """Say whether a user's function decides the fleet's effort or its allocation."""
    return isinstance(fleet.effort, EffortFunction) or isinstance(fleet.allocation, AllocationFunction)

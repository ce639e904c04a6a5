"""What a fleet is."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeAlias

from limanda.entities.behaviour.allocation import Allocation, FixedShares
from limanda.entities.behaviour.effort import EffortRule
from limanda.entities.fishing.gear import Gear
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import Within
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.shares import Seasons
from limanda.entities.parameters.values import Names, ValueReader, Yearly


def _read_effort(value: Any) -> Any:
    is_file = isinstance(value, Mapping) and "file" in value
    names_a_rule = isinstance(value, Mapping) and any(not str(key).isdecimal() for key in value)
    names_a_rule |= isinstance(value, str) and value[:1].isalpha()
    if (names_a_rule and not is_file) or isinstance(value, EffortRule) or callable(value):
        return EffortRule.read(value)
    return ValueReader(Within(0), by_age=False)(value)


Effort: TypeAlias = Annotated[Any, _read_effort]
"""One number, a table by year, an effort rule, or a function."""


@settings
class Fleet(Settings):
    """Vessels that decide together how much to fish and where. Their effort meets every stock in `catches`.

    `effort` is the amount in a year, spread over it by `seasons`. `cost` is for one unit of effort. `areas`
    limits where the fleet can go. Its rules look back on the period before, or with `recall="last-year"` on
    the same period of the year before, which suits a stock that migrates.
    """

    effort: Effort
    catches: Mapping[str, Gear]
    max_effort: Yearly | None = None
    seasons: Seasons = (1.0,)
    allocation: Allocation = FixedShares()
    decisions_per_year: Annotated[int, Within(1, 366, whole=True)] = 1
    recall: Literal["last-period", "last-year"] = "last-period"
    cost: Yearly = 0.0
    areas: Names | None = None

    def _check(self) -> None:
        if not self.catches:
            raise SettingError("expected at least one stock", "catches")

"""The scenario keys that describe a fleet's vessels.

`Trips` is the table `fleets.NAME.trips`. Most of its keys take one value for all vessels, or a list with a
value for each vessel. During a run they are laid out as arrays in `VesselParameters`.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated

from attrs import frozen

from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.numbers import NumberInRange, SettingReader, as_list, read_each
from limanda.entities.parameters.settings import (
    RuleOrFunction,
    Settings,
    default_rule,
    non_default_fields,
    settings,
)
from limanda.entities.vessels.ground_choice.rules import ExploreImitate, GroundChoice
from limanda.entities.vessels.ground_choice.view import VesselView


@frozen
class _PerVesselReader:
    """Reads a key that is either one value for all vessels or a list with a value for each vessel."""

    read_item: SettingReader
    """Reads and checks a single value."""

    def __call__(self, value: object) -> object:
        if isinstance(value, dict) and "file" in value:
            raise SettingError("a file is read by load() or with_settings(); here, give a list")
        if (items := as_list(value)) is None:
            return self.read_item(value)
        return tuple(read_each(enumerate(items), self.read_item).values())


def _read_port_name(value: object) -> str:
    if not isinstance(value, str):
        raise SettingError(f"expected a port's name, got {short_repr(value)}")
    return value


type _PositivePerVessel = Annotated[
    float | Sequence[float], _PerVesselReader(NumberInRange(0, excludes_low=True))
]
type _NonNegativePerVessel = Annotated[float | Sequence[float], _PerVesselReader(NumberInRange(0))]


@settings
class Trips(Settings):
    """The vessels of a fleet, and how they make their fishing trips.

    Each vessel leaves its port, steams to a ground of its choice, and fishes until its hold is full or
    `max_days` are over. It then steams home and rests. A ground is one of the scenario's areas. The keys from
    `port` to `patience_days` may be lists with a value for each vessel.

    Parameters
    ----------
    vessels
        The number of vessels. It may be left out if another key is a list.
    port
        The name of the home port. The default is the scenario's only port. With named areas and no ports,
        there is no steaming.
    speed
        The steaming speed, in km an hour.
    hold
        The tonnes of landings with which a vessel turns for home. The default is no limit.
    max_days
        The days of fishing after which a vessel turns for home. Steaming does not count.
    rest_days
        The days in port between trips.
    steaming_cost
        The cost of steaming one km.
    fishing_cost
        The cost of a day's fishing, on top of the fleet's `cost`.
    power
        The vessel's fishing power, as a factor on catchability.
    patience_days
        The longest mean wait, in days, before a vessel that knows of no profitable trip tries its luck. News
        of a ground counts as recent for this many days too.
    choice
        The rule for choosing a ground: `ExploreImitate`, `BestKnown`, `LogitChoice`, `RandomChoice`, or a
        function of a `VesselView`.
    friends
        The number of other vessels that tell a vessel about the ground that they fished last.
    remembers
        The number of grounds that a vessel keeps in mind.
    """

    vessels: Annotated[int, NumberInRange(1, MAX_VESSELS, is_integer=True)] | None = None
    port: Annotated[str | Sequence[str], _PerVesselReader(_read_port_name)] | None = None
    speed: _PositivePerVessel = 18.0
    hold: _PositivePerVessel | None = None
    max_days: _PositivePerVessel = 10.0
    rest_days: _NonNegativePerVessel = 0.0
    steaming_cost: _NonNegativePerVessel = 0.0
    fishing_cost: _NonNegativePerVessel = 0.0
    power: _NonNegativePerVessel = 1.0
    patience_days: _PositivePerVessel = 365.0
    choice: RuleOrFunction[GroundChoice, Callable[[VesselView], object]] = default_rule(ExploreImitate())
    friends: Annotated[int, NumberInRange(0, 50, is_integer=True)] = 2
    remembers: Annotated[int, NumberInRange(2, 1000, is_integer=True)] = 8

    def _check(self) -> None:
        """Require a number of vessels, and that every list has one value for each vessel."""
        if not 0 < self.count <= MAX_VESSELS:
            raise SettingError(
                f"missing; give their number, or lists of 1 to {MAX_VESSELS:,} values", "vessels"
            )
        for key, length in self._list_lengths.items():
            if length != self.count:
                raise SettingError(
                    f"expected {self.count:,} values, one for each vessel, got {length:,}", key
                )

    @property
    def count(self) -> int:
        """The number of vessels: `vessels`, or else the length of the lists."""
        return self.vessels or next(iter(self._list_lengths.values()), 0)

    @cached_property
    def _list_lengths(self) -> dict[str, int]:
        """The length of each key that was given as a list by vessel."""
        return {key: len(value) for key, value in non_default_fields(self) if isinstance(value, tuple)}

    @property
    def _fixed_dimensions(self) -> tuple[int, ...]:
        """The settings that give the sizes of arrays, and so cannot change during a run."""
        return self.count, self.friends, self.remembers

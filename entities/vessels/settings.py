"""What the vessels of a fleet are."""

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
    """Reads one value for all vessels, or a list with one for each."""

    read_item: SettingReader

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
    """Each of some `vessels` leaves its `port`, steams at `speed` km an hour to the ground of its `choice`,
    and fishes until its `hold` of tonnes is full or `max_days` are over. It then steams home, and rests.

    `steaming_cost` is for a km, and `fishing_cost` for a day on top of the fleet's `cost`. `power` is a
    factor on catchability. Each of these may be a list by vessel.

    A vessel has news of the ground that each of its `friends` fished last, and `remembers` so many grounds.
    While it knows of no trip that would pay, it tries its luck after `patience_days` on average.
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
        return self.vessels or next(iter(self._list_lengths.values()), 0)

    @cached_property
    def _list_lengths(self) -> dict[str, int]:
        return {key: len(value) for key, value in non_default_fields(self) if isinstance(value, tuple)}

    @property
    def _fixed_dimensions(self) -> tuple[int, ...]:
        """What cannot change during a run."""
        return self.count, self.friends, self.remembers

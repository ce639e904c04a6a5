"""What the vessels of a fleet are."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Annotated

from attrs import frozen

from limanda.entities.parameters.errors import SettingError, brief
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.numbers import Reader, Within, as_list, read_each
from limanda.entities.parameters.settings import Settings, given, settings
from limanda.entities.vessels.ground_choice.rules import ExploreImitate, GroundChoice
from limanda.entities.vessels.ground_choice.view import VesselView


@frozen
class _ByVessel:
    """Reads one value for all vessels, or a list with one for each."""

    one: Reader

    def __call__(self, value: object) -> object:
        if isinstance(value, dict) and "file" in value:
            raise SettingError("a file is read by load() or with_settings(); here, give a list")
        if (items := as_list(value)) is None:
            return self.one(value)
        return tuple(read_each(enumerate(items), self.one).values())


def _read_name(value: object) -> str:
    if not isinstance(value, str):
        raise SettingError(f"expected a port's name, got {brief(value)}")
    return value


type _Positive = Annotated[float | Sequence[float], _ByVessel(Within(0, above=True))]
type _NonNegative = Annotated[float | Sequence[float], _ByVessel(Within(0))]


@settings
class Trips(Settings):
    """Each of some `vessels` leaves its `port`, steams at `speed` km an hour to the ground of its `choice`,
    and fishes until its `hold` of tonnes is full or `max_days` are over. It then steams home, and rests.

    `steaming_cost` is for a km, and `fishing_cost` for a day on top of the fleet's `cost`. `power` is a
    factor on catchability. Each of these may be a list by vessel.

    A vessel has news of the ground that each of its `friends` fished last, and `remembers` so many grounds.
    While it knows of no trip that would pay, it tries its luck after `patience_days` on average.
    """

    vessels: Annotated[int, Within(1, MAX_VESSELS, whole=True)] | None = None
    port: Annotated[str | Sequence[str], _ByVessel(_read_name)] | None = None
    speed: _Positive = 18.0
    hold: _Positive | None = None
    max_days: _Positive = 10.0
    rest_days: _NonNegative = 0.0
    steaming_cost: _NonNegative = 0.0
    fishing_cost: _NonNegative = 0.0
    power: _NonNegative = 1.0
    patience_days: _Positive = 365.0
    choice: Annotated[GroundChoice | Callable[[VesselView], object], GroundChoice.read] = ExploreImitate()
    friends: Annotated[int, Within(0, 50, whole=True)] = 2
    remembers: Annotated[int, Within(2, 1000, whole=True)] = 8

    def _check(self) -> None:
        if not 0 < self.count <= MAX_VESSELS:
            raise SettingError(
                f"missing; give their number, or lists of 1 to {MAX_VESSELS:,} values", "vessels"
            )
        for key, length in self._lengths.items():
            if length != self.count:
                raise SettingError(
                    f"expected {self.count:,} values, one for each vessel, got {length:,}", key
                )

    @property
    def count(self) -> int:
        return self.vessels or next(iter(self._lengths.values()), 0)

    @cached_property
    def _lengths(self) -> dict[str, int]:
        return {key: len(value) for key, value in given(self) if isinstance(value, tuple)}

    @property
    def _frame(self) -> tuple[int, ...]:
        """What cannot change during a run."""
        return self.count, self.friends, self.remembers

"""The catch equation in just those areas of those replicates in which some vessels fish."""

from collections.abc import Collection, Mapping

import numpy as np
from attrs import define

from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import fleet_name_of_group
from limanda.entities.fishing.interval_catch import IntervalCatch, yields_per_effort
from limanda.entities.fishing.rates import IntervalRates, take_row_areas
from limanda.sim.batch import Array, take_by_row_and_area
from limanda.sim.scheduled_calls import Ticks

_ZERO_EFFORT = np.zeros((1, 1))


@define(eq=False)
class LocalCatchRate:
    """One stock from one tick to another. Each spot is an area of a replicate, and may come more than once.

    A user is a fleet of vessels, or those of them that discard the stock.
    """

    rates: IntervalRates
    numbers: Array
    other_fleet_efforts: Mapping[str, Array]
    """The efforts of the fleets without vessels."""
    location_count: int

    @classmethod
    def build(
        cls,
        dynamics: FishingDynamics,
        stock: str,
        span: tuple[Ticks, Ticks],
        spots: tuple[Array, Array],
        users: Collection[str],
        yields: int,
    ) -> LocalCatchRate:
        fleets = (
            each for each in dynamics.fleets.values() if each.power_by_area is None and stock in each.stocks
        )
        others = {each.name: take_by_row_and_area(each.efforts, *spots)[:, None] for each in fleets}
        rates = dynamics.unit_power_rates_between(stock, *span).take_row_areas(
            *spots, {*users, *others}, yields
        )
        return cls(
            rates, take_by_row_and_area(dynamics.stocks[stock].state, *spots)[:, None], others, len(spots[0])
        )

    def yields(self, efforts: Mapping[str, Array]) -> dict[str, Array]:
        """Of a unit of each user's yearly effort, over (spot, yield), given some users' efforts by spot."""
        users = {
            it.fleet: _ZERO_EFFORT
            for it in self.rates.gears
            if fleet_name_of_group(it.fleet) not in self.other_fleet_efforts
        }
        spent = {user: effort[:, None] for user, effort in efforts.items()}
        fish = IntervalCatch(self.rates, self.numbers, {**users, **spent, **self.other_fleet_efforts})
        return {user: _broadcast_to_locations(fish.yields(user), self.location_count) for user in users}


def realised_yields_per_effort(
    fish: IntervalCatch, bare: IntervalRates, spots: tuple[Array, Array], user: str, yields: int
) -> Array:
    """What a unit of a user's yearly effort has really taken at some spots, over (spot, yield)."""
    lived = take_row_areas(fish.baranov.fish_years, *spots)
    first, *others = (
        yields_per_effort(contact, lived) for contact in bare.take_row_areas(*spots, [user], yields).gears
    )
    return _broadcast_to_locations(sum(others, first), len(spots[0]))


def _broadcast_to_locations(yields: Array, count: int) -> Array:
    return yields[:, 0] if len(yields) == count else np.broadcast_to(yields[:, 0], (count, yields.shape[-1]))

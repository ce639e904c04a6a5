"""The catch equation in just those areas of those replicates in which some vessels fish."""

from collections.abc import Collection, Mapping

import numpy as np
from attrs import define

from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import fleet_of
from limanda.entities.fishing.interval_catch import IntervalCatch, taken_by
from limanda.entities.fishing.rates import IntervalRates, at_spots
from limanda.sim.batch import Array, take_by_row_and_area
from limanda.sim.scheduled_calls import Ticks

_IDLE = np.zeros((1, 1))


@define(eq=False)
class LocalCatchRate:
    """One stock from one tick to another. Each spot is an area of a replicate, and may come more than once.

    A user is a fleet of vessels, or those of them that discard the stock.
    """

    rates: IntervalRates
    numbers: Array
    others: Mapping[str, Array]
    """The efforts of the fleets without vessels."""
    spots: int

    @classmethod
    def of(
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
        rates = dynamics.bare_passage(stock, *span).at_spots(*spots, {*users, *others}, yields)
        return cls(
            rates, take_by_row_and_area(dynamics.stocks[stock].state, *spots)[:, None], others, len(spots[0])
        )

    def yields(self, efforts: Mapping[str, Array]) -> dict[str, Array]:
        """Of a unit of each user's yearly effort, over (spot, yield), given some users' efforts by spot."""
        users = {it.fleet: _IDLE for it in self.rates.contacts if fleet_of(it.fleet) not in self.others}
        spent = {user: effort[:, None] for user, effort in efforts.items()}
        fish = IntervalCatch(self.rates, self.numbers, {**users, **spent, **self.others})
        return {user: _by_spot(fish.yields(user), self.spots) for user in users}


def share_of(
    fish: IntervalCatch, bare: IntervalRates, spots: tuple[Array, Array], user: str, yields: int
) -> Array:
    """What a unit of a user's yearly effort has really taken at some spots, over (spot, yield)."""
    lived = at_spots(fish.decay.fish_years, *spots)
    first, *others = (taken_by(contact, lived) for contact in bare.at_spots(*spots, [user], yields).contacts)
    return _by_spot(sum(others, first), len(spots[0]))


def _by_spot(yields: Array, count: int) -> Array:
    return yields[:, 0] if len(yields) == count else np.broadcast_to(yields[:, 0], (count, yields.shape[-1]))

"""What each vessel has seen of the grounds, or has heard from its friends."""

import numpy as np
from attrs import define, field

from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.state import PerVesselState, put_rows
from limanda.sim.batch import Array


@define(eq=False)
class GroundMemory(PerVesselState):
    """A sighting is the yields of a day's fishing at power 1, over (stock, yield), with revenue as a
    multiple of the price level. A vessel keeps only a few, so that a grid's size costs it nothing.
    """

    stock_count: int
    yield_count: int
    slot_count: int
    friends: Array
    """Their numbers in the fleet, over (boat, friend)."""
    areas: Array = field(init=False)
    """Over (boat, memory), as are the next two."""
    seen_at: Array = field(init=False)
    observed_rates: Array = field(init=False)
    last_area: Array = field(init=False)
    """Of its own latest day of fishing, as are the next two."""
    last_fished_at: Array = field(init=False)
    last_observed_rates: Array = field(init=False)
    explored_from: Array = field(init=False)
    """Its usual ground, if it left that to explore."""

    def __attrs_post_init__(self) -> None:
        each, yields = self.new_array, self.yield_count
        self.areas, self.seen_at = each(NO_INDEX, self.slot_count), each(-np.inf, self.slot_count)
        self.observed_rates = each(0.0, self.slot_count, self.stock_count, yields)
        self.last_area, self.last_fished_at, self.explored_from = (
            each(NO_INDEX),
            each(-np.inf),
            each(NO_INDEX),
        )
        self.last_observed_rates = each(0.0, self.stock_count, yields)

    def friends_of(self, boats: Array) -> Array:
        return np.asarray(self.friends.take(boats, axis=0) + (boats - boats % self.vessel_count)[:, None])

    def record_observation(self, boats: Array, areas: Array, sightings: Array, now: Array) -> None:
        self.last_area[boats], self.last_fished_at[boats] = areas, now
        put_rows(self.last_observed_rates, boats, sightings)

    def merge_latest_observations(self, boats: Array) -> None:
        """Their own latest sightings and their friends' take the place of older ones, or of the oldest."""
        areas, seen_at = (each.take(boats, axis=0) for each in (self.areas, self.seen_at))
        # The lowest rank gives way. The ground that it may go back to does not, nor what it has just heard.
        ranks = np.where(
            (areas == self.explored_from[boats, None]) & (areas != NO_INDEX), np.inf, seen_at.clip(-1)
        )
        firsts, sightings = (
            np.arange(len(boats)) * self.slot_count,
            self.observed_rates.reshape(-1, *self.observed_rates.shape[2:]),
        )
        for source in (boats, *self.friends_of(boats).T):
            area, when = self.last_area[source], self.last_fished_at[source]
            slots = ranks.argmin(1)
            again = np.flatnonzero(areas == area[:, None])
            slots[again // self.slot_count] = again % self.slot_count
            (some,) = np.nonzero(when > seen_at.take(firsts + slots))
            places = firsts[some] + slots[some]
            for table, values in ((areas, area[some]), (seen_at, when[some]), (ranks, np.inf)):
                table.put(places, values)
            put_rows(
                sightings,
                boats[some] * self.slot_count + slots[some],
                self.last_observed_rates.take(source[some], axis=0),
            )
        put_rows(self.areas, boats, areas)
        put_rows(self.seen_at, boats, seen_at)


def build_friend_network(draws: Array) -> Array:
    """From uniform numbers over (replicate, friend, vessel). Each friend is the next in a random ring of
    all the vessels, so that news can reach everyone. Gives their numbers over (boat, friend).
    """
    rings = draws.argsort(2)
    friends = np.empty_like(rings)
    np.put_along_axis(friends, rings, np.roll(rings, -1, axis=2), 2)
    return friends.transpose(0, 2, 1).reshape(len(draws) * draws.shape[2], draws.shape[1])

"""What each vessel has seen of the grounds, or has heard about them from its friends.

`GroundMemory` notes a vessel's latest catch rates after each step in which it fishes. Before a vessel chooses
a ground or bids for quota, its own latest rates and its friends' are merged into what it remembers.
`build_friend_network` decides who hears from whom. See `limanda.entities.vessels.state` for vessel indices
and times.
"""

import numpy as np
from attrs import define, field

from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.state import PerVesselState, put_rows
from limanda.sim.batch import Array, as_array


@define(eq=False)
class GroundMemory(PerVesselState):
    """The catch rates that each vessel remembers, for a few grounds.

    An observation is the yields of a day's fishing at power 1, over (stock, yield). Its revenue is a multiple
    of the price level, so that it stays valid when prices change. A vessel has only a few *slots*, each with
    the latest observation of one ground, so that the size of a grid costs nothing here.
    """

    stock_count: int
    yield_count: int
    slot_count: int
    """How many grounds a vessel remembers."""
    friends: Array
    """The numbers in the fleet of the vessels that each vessel hears from, over (vessel, friend)."""
    areas: Array = field(init=False)
    """The area index of each remembered ground, over (vessel, slot), or `NO_INDEX` in an empty slot."""
    seen_at: Array = field(init=False)
    """The time of each remembered observation, over (vessel, slot)."""
    observed_rates: Array = field(init=False)
    """The remembered observations, over (vessel, slot, stock, yield)."""
    last_area: Array = field(init=False)
    """The ground where the vessel itself last fished."""
    last_fished_at: Array = field(init=False)
    last_observed_rates: Array = field(init=False)
    """The vessel's own latest observation, which is what it tells others, over (vessel, stock, yield)."""
    explored_from: Array = field(init=False)
    """The usual ground that the vessel left to explore, or `NO_INDEX` if its last choice was not that."""

    def __attrs_post_init__(self) -> None:
        self.areas = self.new_array(NO_INDEX, self.slot_count)
        self.seen_at = self.new_array(-np.inf, self.slot_count)
        self.observed_rates = self.new_array(0.0, self.slot_count, self.stock_count, self.yield_count)
        self.last_area = self.new_array(NO_INDEX)
        self.last_fished_at = self.new_array(-np.inf)
        self.last_observed_rates = self.new_array(0.0, self.stock_count, self.yield_count)
        self.explored_from = self.new_array(NO_INDEX)

    def friends_of(self, indices: Array) -> Array:
        """Return the vessel indices of some vessels' friends, over (vessel, friend)."""
        first_in_replicate = indices - indices % self.vessel_count
        return as_array(self.friends.take(indices, axis=0) + first_in_replicate[:, None])

    def record_observation(self, indices: Array, areas: Array, rates: Array, times: Array) -> None:
        """Note where and when some vessels have just fished, and the catch rates that they met."""
        self.last_area[indices] = areas
        self.last_fished_at[indices] = times
        put_rows(self.last_observed_rates, indices, rates)

    def merge_latest_observations(self, indices: Array) -> None:
        """Add their own and their friends' latest observations to what some vessels remember.

        An observation replaces an older one of the same ground. A ground that is new to the vessel takes the
        slot with the oldest observation, if the new one is more recent than that.
        """
        areas = self.areas.take(indices, axis=0)
        seen_at = self.seen_at.take(indices, axis=0)
        # The slot with the lowest rank is given up first. An infinite rank protects the ground to which an
        # exploring vessel may go back, and whatever the vessel has just heard.
        may_go_back = (areas == self.explored_from[indices, None]) & (areas != NO_INDEX)
        ranks = np.where(may_go_back, np.inf, seen_at.clip(-1))
        # For speed, tables over (vessel, slot) are indexed flat, by vessel * slot_count + slot.
        first_slots = np.arange(len(indices)) * self.slot_count
        rates_by_flat_slot = self.observed_rates.reshape(-1, *self.observed_rates.shape[2:])

        for reporters in (indices, *self.friends_of(indices).T):
            reported_area, reported_time = self.last_area[reporters], self.last_fished_at[reporters]
            slots = ranks.argmin(1)
            already_known = np.flatnonzero(areas == reported_area[:, None])
            slots[already_known // self.slot_count] = already_known % self.slot_count
            (positions,) = np.nonzero(reported_time > seen_at.take(first_slots + slots))
            flat_slots = first_slots[positions] + slots[positions]
            areas.put(flat_slots, reported_area[positions])
            seen_at.put(flat_slots, reported_time[positions])
            ranks.put(flat_slots, np.inf)
            put_rows(
                rates_by_flat_slot,
                indices[positions] * self.slot_count + slots[positions],
                self.last_observed_rates.take(reporters[positions], axis=0),
            )
        put_rows(self.areas, indices, areas)
        put_rows(self.seen_at, indices, seen_at)


def build_friend_network(draws: Array) -> Array:
    """Draw each vessel's friends, and return their numbers in the fleet over (vessel, friend).

    `draws` has uniform random numbers over (replicate, friend, vessel). For each friend, all the vessels are
    put in a ring in random order, and each vessel hears from the next. So news can reach every vessel.
    """
    replicate_count, friend_count, vessel_count = draws.shape
    rings = draws.argsort(2)
    friends = np.empty_like(rings)
    np.put_along_axis(friends, rings, np.roll(rings, -1, axis=2), 2)
    return friends.transpose(0, 2, 1).reshape(replicate_count * vessel_count, friend_count)

"""What each vessel has seen of the grounds, or has heard from its friends."""

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.dilemma import NONE
from limanda.entities.fishing.gear import NO_YIELDS
from limanda.entities.vessels.boats import ByBoat
from limanda.sim.batch import Array


@define(eq=False)
class Knowledge(ByBoat):
    """A sighting is the yields of a day's fishing at power 1, over (stock, yield), with revenue as a
    multiple of the price level. A vessel keeps only a few, so that a grid's size costs it nothing.
    """

    stocks: int
    size: int
    friends: Array
    """Their numbers in the fleet, over (boat, friend)."""
    areas: Array = field(init=False)
    """Over (boat, memory), as are the next two."""
    seen_at: Array = field(init=False)
    sightings: Array = field(init=False)
    last_area: Array = field(init=False)
    """Of its own latest day of fishing, as are the next two."""
    last_at: Array = field(init=False)
    last_sighting: Array = field(init=False)
    explored_from: Array = field(init=False)
    """Its usual ground, if it left that to explore."""

    def __attrs_post_init__(self) -> None:
        each, yields = self.each, NO_YIELDS.shape[-1]
        self.areas, self.seen_at = each(NONE, self.size), each(-np.inf, self.size)
        self.sightings = each(0.0, self.size, self.stocks, yields)
        self.last_area, self.last_at, self.explored_from = each(NONE), each(-np.inf), each(NONE)
        self.last_sighting = each(0.0, self.stocks, yields)

    def friends_of(self, boats: Array) -> Array:
        return np.asarray(self.friends[boats] + (boats - boats % self.vessels)[:, None])

    def see(self, boats: Array, areas: Array, sightings: Array, now: Array) -> None:
        self.last_area[boats], self.last_sighting[boats], self.last_at[boats] = areas, sightings, now

    def take_in(self, boats: Array) -> None:
        """Their own latest sightings and their friends' take the place of older ones, or of the oldest."""
        areas, seen_at, everyone = self.areas[boats], self.seen_at[boats], np.arange(len(boats))
        dear = (areas == self.explored_from[boats, None]) & (areas != NONE)
        for source in (boats, *self.friends_of(boats).T):
            area, when = self.last_area[source], self.last_at[source]
            slots = np.where(
                areas == area[:, None], -np.inf, np.where(dear, np.inf, seen_at.clip(-1))
            ).argmin(1)
            (some,) = np.nonzero(when > seen_at[everyone, slots])
            places = some, slots[some]
            areas[places], seen_at[places], dear[places] = area[some], when[some], True
            self.sightings[boats[some], slots[some]] = self.last_sighting[source[some]]
        self.areas[boats], self.seen_at[boats] = areas, seen_at


def friendships(draws: Array) -> Array:
    """From uniform numbers over (replicate, friend, vessel). Each friend is the next in a random ring of
    all the vessels, so that news can reach everyone. Gives their numbers over (boat, friend).
    """
    rings = draws.argsort(2)
    friends = np.empty_like(rings)
    np.put_along_axis(friends, rings, np.roll(rings, -1, axis=2), 2)
    return friends.transpose(0, 2, 1).reshape(len(draws) * draws.shape[2], draws.shape[1])

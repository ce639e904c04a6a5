"""What some vessels know as they choose their grounds. Arrays lead with an axis of those vessels."""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import define, evolve

from limanda.entities.geography.geography import Geography
from limanda.sim.batch import Array

NONE = -1
"""In place of an area's position."""
_TRIES = 8
_ROUNDING = 1e-9
_GOLDEN = (5**0.5 - 1) / 2


class ChoiceReason(IntEnum):
    """The words for it are in the log."""

    a_known_ground = 0
    exploring = 1
    following_a_friend = 2
    trying_its_luck = 3
    as_the_rule_gave = 4


class ChosenGrounds(NamedTuple):
    areas: Array
    how: Array

    @classmethod
    def of(cls, areas: Array, how: ChoiceReason) -> ChosenGrounds:
        return cls(areas, np.full(len(areas), how))

    def otherwise(self, areas: Array, how: ChoiceReason) -> ChosenGrounds:
        """With these for the vessels that have none yet."""
        has_none = self.areas == NONE
        return ChosenGrounds(np.where(has_none, areas, self.areas), np.where(has_none, how, self.how))


@define(eq=False, slots=False)
class ChoiceSet:
    geography: Geography
    known: Array
    """The grounds that each remembers, over (vessel, memory). The next three go with it."""
    scores: Array
    """A trip's profit over its days, rest included. Minus infinity where it cannot go."""
    pays: Array
    is_recent: Array
    usual: Array
    """Its last ground or, if it explored that and did worse, the one before."""
    friends: Array
    """Where they last fished, over (vessel, friend)."""
    rows: Array
    numbers: Array
    """Its replicate's row in the batch, and its number in the fleet."""
    km_to: Callable[[Array, Array], Array]
    """Given some of the vessels and an area for each. Infinite if it is closed, or no trip could pay."""
    draw: Callable[[str, Array, int], Array]
    """Given a purpose, some of the vessels and a count. Uniform numbers, over (vessel, count)."""

    def __len__(self) -> int:
        return len(self.known)

    def chances(self, *of: float | Array) -> list[Array]:
        """Marks the vessels to which each of some things happens. A chance may be by replicate."""
        draws = self.draw("chances", np.arange(len(self)), len(of)).T
        return [own < self.by_vessel(each) for own, each in zip(draws, of, strict=True)]

    def by_vessel(self, setting: float | Array) -> Array:
        return np.take(np.asarray(setting), self.rows, mode="wrap")

    def score_of(self, areas: Array) -> Array:
        """Minus infinity unless it is known to pay."""
        return np.asarray(np.where(self.known == areas[:, None], self._paying, -np.inf).max(1))

    def best(self, *, paying: bool = True) -> Array:
        """Of grounds that are equally good it keeps to its usual one."""
        scores = self._paying if paying else self.scores
        top = scores.max(1, keepdims=True)
        is_best = ~beats(top, scores) & (scores > -np.inf)
        slots = (is_best * (1 + (self.known == self.usual[:, None]))).argmax(1)
        return np.where(is_best.any(1), self.known[np.arange(len(self)), slots], NONE)

    def anywhere(self, mask: Array, *, new: bool, near: Array | None = None) -> Array:
        """A ground at random, for the vessels that are marked.

        A `new` one has not been seen lately, and any other is at least not known to be poor. A vessel that
        is marked as `near` takes the nearest of several.
        """
        if not len(some := np.flatnonzero(mask)):
            return np.full(len(self), NONE)
        by_name = self.geography.by_name
        tries = by_name[(self.draw("ground", some, _TRIES) * len(by_name)).astype(int)]
        found = self._first_of(some, tries, new, near)
        # Few grounds suit those that have found none, so they look at all.
        if len(left := some[found[some] == NONE]):
            suits = np.isfinite(self._km(left, np.broadcast_to(by_name, (len(left), len(by_name))), new))
            places = (self.draw("last ground", left, 1) * suits.sum(1, keepdims=True)).astype(int)
            found[left] = np.where(suits.any(1), by_name[(suits.cumsum(1) > places).argmax(1)], NONE)
        return found

    def nearby(self, mask: Array, reach: int | None) -> Array:
        """A cell at random around the usual one. Vessels differ in how many cells they go, up to `reach`."""
        if (sea_grid := self.geography.sea_grid) is None:
            others = self.known != self.usual[:, None]
            shunning = evolve(self, pays=self.pays & others, is_recent=self.is_recent | ~others)
            return shunning.anywhere(mask, new=False)
        if not len(some := np.flatnonzero(mask)):
            return np.full(len(self), NONE)
        boldness = (self.numbers[some, None] + 1) * _GOLDEN % 1  # Spread evenly, however few they are.
        usual, most = (
            self.usual[some, None],
            np.rint((reach or max(sea_grid.grid.shape)) ** boldness).astype(int),
        )
        steps = (self.draw("step", some, 2 * _TRIES) * (2 * most + 1)).astype(int) - most
        tries = sea_grid.cell_at(
            sea_grid.rows[usual] + steps[:, :_TRIES], sea_grid.columns[usual] + steps[:, _TRIES:]
        )
        return self._first_of(some, np.where(tries == usual, NONE, tries), False, None)

    @cached_property
    def _paying(self) -> Array:
        return np.where(self.pays, self.scores, -np.inf)

    def _first_of(self, some: Array, tries: Array, new: bool, near: Array | None) -> Array:
        found, km = np.full(len(self), NONE), self._km(some, tries, new)
        ranks = np.isinf(km) if near is None else np.where(near[some, None], km, np.isinf(km))
        chosen = np.arange(len(some)), ranks.argmin(1)
        found[some] = np.where(np.isfinite(km[chosen]), tries[chosen], NONE)
        return found

    def _km(self, some: Array, areas: Array, new: bool) -> Array:
        """Over (vessel, try). Infinite for a ground that does not suit."""
        km = self.km_to(some.repeat(areas.shape[1]), areas.ravel()).reshape(areas.shape)
        shunned = np.where(self.is_recent[some] & (new | ~self.pays[some]), self.known[some], NONE)
        for each in shunned.T if (shunned != NONE).any() else ():
            km[areas == each[:, None]] = np.inf
        km[areas == NONE] = np.inf
        return km


def beats(score: Array, other: Array) -> Array:
    """By more than rounding, which differs between a batch and a replicate alone."""
    return np.asarray(score * (1 - _ROUNDING * np.sign(score)) > other)

"""What some vessels know as they choose their grounds. Arrays lead with an axis of those vessels."""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import define, evolve

from limanda.entities.geography.geography import Geography
from limanda.sim.batch import Array, Mask

NO_INDEX = -1
"""In place of an area's position."""
_CANDIDATES_PER_DRAW = 8
_RELATIVE_TOLERANCE = 1e-9
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2


class ChoiceReason(IntEnum):
    """The words for it are in the log."""

    a_known_ground = 0
    exploring = 1
    following_a_friend = 2
    trying_its_luck = 3
    as_the_rule_gave = 4


class ChosenGrounds(NamedTuple):
    areas: Array
    reasons: Array

    @classmethod
    def with_reason(cls, areas: Array, how: ChoiceReason) -> ChosenGrounds:
        return cls(areas, np.full(len(areas), how))

    def with_fallback(self, areas: Array, how: ChoiceReason) -> ChosenGrounds:
        """With these for the vessels that have none yet."""
        has_none = self.areas == NO_INDEX
        return ChosenGrounds(np.where(has_none, areas, self.areas), np.where(has_none, how, self.reasons))


@define(eq=False, slots=False)
class ChoiceSet:
    geography: Geography
    known_grounds: Array
    """The grounds that each remembers, over (vessel, memory). The next three go with it."""
    scores: Array
    """A trip's profit over its days, rest included. Minus infinity where it cannot go."""
    is_profitable: Array
    is_recent: Array
    usual_ground: Array
    """Its last ground or, if it explored that and did worse, the one before."""
    friends_grounds: Array
    """Where they last fished, over (vessel, friend)."""
    rows: Array
    vessel_numbers: Array
    """Its replicate's row in the batch, and its number in the fleet."""
    km_to: Callable[[Array, Array], Array]
    """Given some of the vessels and an area for each. Infinite if it is closed, or no trip could pay."""
    draw_uniform: Callable[[str, Array, int], Array]
    """Given a purpose, some of the vessels and a count. Uniform numbers, over (vessel, count)."""

    def __len__(self) -> int:
        return len(self.known_grounds)

    def draw_bernoulli(self, *of: float | Array) -> list[Array]:
        """Marks the vessels to which each of some things happens. A chance may be by replicate."""
        draws = self.draw_uniform("chances", np.arange(len(self)), len(of)).T
        return [own < self.setting_per_vessel(each) for own, each in zip(draws, of, strict=True)]

    def setting_per_vessel(self, setting: float | Array) -> Array:
        return np.take(np.asarray(setting), self.rows, mode="wrap")

    def score_of(self, areas: Array) -> Array:
        """Minus infinity unless it is known to pay."""
        return np.asarray(
            np.where(self.known_grounds == areas[:, None], self._profitable_scores, -np.inf).max(1)
        )

    def best_ground(self, *, paying: bool = True) -> Array:
        """Of grounds that are equally good it keeps to its usual one."""
        scores = self._profitable_scores if paying else self.scores
        top = scores.max(1, keepdims=True)
        is_best = ~is_clearly_greater(top, scores) & (scores > -np.inf)
        slots = (is_best * (1 + (self.known_grounds == self.usual_ground[:, None]))).argmax(1)
        return np.where(is_best.any(1), self.known_grounds[np.arange(len(self)), slots], NO_INDEX)

    def random_ground(self, mask: Mask, *, new: bool, near: Array | None = None) -> Array:
        """A ground at random, for the vessels that are marked.

        A `new` one has not been seen lately, and any other is at least not known to be poor. A vessel that
        is marked as `near` takes the nearest of several.
        """
        if not len(some := np.flatnonzero(mask)):
            return np.full(len(self), NO_INDEX)
        by_name = self.geography.canonical_order
        tries = by_name[(self.draw_uniform("ground", some, _CANDIDATES_PER_DRAW) * len(by_name)).astype(int)]
        found = self._pick_candidate(some, tries, new, near)
        # Few grounds suit those that have found none, so they look at all.
        if len(left := some[found[some] == NO_INDEX]):
            suits = np.isfinite(
                self._candidate_distances(left, np.broadcast_to(by_name, (len(left), len(by_name))), new)
            )
            places = (self.draw_uniform("last ground", left, 1) * suits.sum(1, keepdims=True)).astype(int)
            found[left] = np.where(suits.any(1), by_name[(suits.cumsum(1) > places).argmax(1)], NO_INDEX)
        return found

    def random_nearby_ground(self, mask: Mask, reach: int | None) -> Array:
        """A cell at random around the usual one. Vessels differ in how many cells they go, up to `reach`."""
        if (sea_grid := self.geography.sea_grid) is None:
            others = self.known_grounds != self.usual_ground[:, None]
            shunning = evolve(
                self, is_profitable=self.is_profitable & others, is_recent=self.is_recent | ~others
            )
            return shunning.random_ground(mask, new=False)
        if not len(some := np.flatnonzero(mask)):
            return np.full(len(self), NO_INDEX)
        boldness = (
            (self.vessel_numbers[some, None] + 1) * _INVERSE_GOLDEN_RATIO % 1
        )  # Spread evenly, however few they are.
        usual, most = (
            self.usual_ground[some, None],
            np.rint((reach or max(sea_grid.grid.shape)) ** boldness).astype(int),
        )
        steps = (self.draw_uniform("step", some, 2 * _CANDIDATES_PER_DRAW) * (2 * most + 1)).astype(
            int
        ) - most
        tries = sea_grid.cell_at(
            sea_grid.rows[usual] + steps[:, :_CANDIDATES_PER_DRAW],
            sea_grid.columns[usual] + steps[:, _CANDIDATES_PER_DRAW:],
        )
        return self._pick_candidate(some, np.where(tries == usual, NO_INDEX, tries), False, None)

    @cached_property
    def _profitable_scores(self) -> Array:
        return np.where(self.is_profitable, self.scores, -np.inf)

    def _pick_candidate(self, some: Array, tries: Array, new: bool, near: Array | None) -> Array:
        found, km = np.full(len(self), NO_INDEX), self._candidate_distances(some, tries, new)
        ranks = np.isinf(km) if near is None else np.where(near[some, None], km, np.isinf(km))
        chosen = np.arange(len(some)), ranks.argmin(1)
        found[some] = np.where(np.isfinite(km[chosen]), tries[chosen], NO_INDEX)
        return found

    def _candidate_distances(self, some: Array, areas: Array, new: bool) -> Array:
        """Over (vessel, try). Infinite for a ground that does not suit."""
        km = self.km_to(some.repeat(areas.shape[1]), areas.ravel()).reshape(areas.shape)
        shunned = np.where(
            self.is_recent[some] & (new | ~self.is_profitable[some]), self.known_grounds[some], NO_INDEX
        )
        for each in shunned.T if (shunned != NO_INDEX).any() else ():
            km[areas == each[:, None]] = np.inf
        km[areas == NO_INDEX] = np.inf
        return km


def is_clearly_greater(score: Array, other: Array) -> Array:
    """By more than rounding, which differs between a batch and a replicate alone."""
    return np.asarray(score * (1 - _RELATIVE_TOLERANCE * np.sign(score)) > other)

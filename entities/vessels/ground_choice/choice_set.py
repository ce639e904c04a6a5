"""The options that are put before a rule for the choice of ground, and the form of the rule's answer.

`GroundChooser` builds a `ChoiceSet` for the vessels that are about to sail. A rule in `rules.py` uses its
methods to find the best ground or a random one, and answers with a `ChosenGrounds`. Arrays begin with an axis
of the choosing vessels, which may be from several replicates. A *position* is a place on that axis.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import define, evolve

from limanda.entities.geography.geography import Geography
from limanda.sim.batch import Array, as_array

NO_INDEX = -1
"""Stands for "none" in an array of area indices or of reasons."""
_CANDIDATES_PER_DRAW = 8
"""How many grounds a vessel draws at once when it looks for one at random."""
_MAX_VALUES_PER_SEARCH = 2_000_000
"""Vessels that look at every ground do so in groups, of at most this many vessels x grounds x slots."""
_RELATIVE_TOLERANCE = 1e-9
"""Scores that differ by less than this fraction count as equal."""
_INVERSE_GOLDEN_RATIO = (5**0.5 - 1) / 2
"""The fractional parts of its multiples are spread evenly between 0 and 1, however few are taken."""


class ChoiceReason(IntEnum):
    """How a vessel came to choose its ground. The names, with spaces, are logged as `GroundChosen.how`."""

    a_known_ground = 0
    exploring = 1
    following_a_friend = 2
    trying_its_luck = 3
    """The vessel knows of no profitable trip, and makes a speculative one."""
    as_the_rule_gave = 4


class ChosenGrounds(NamedTuple):
    """The ground that each vessel has chosen, and why."""

    areas: Array
    """Area indices, with `NO_INDEX` for a vessel that has no ground."""
    reasons: Array
    """A `ChoiceReason` for each vessel."""

    @classmethod
    def with_reason(cls, areas: Array, reason: ChoiceReason) -> ChosenGrounds:
        """Make choices that all have the same reason."""
        return cls(areas, np.full(len(areas), reason))

    def with_fallback(self, areas: Array, reason: ChoiceReason) -> ChosenGrounds:
        """Return these choices, filled in from `areas` for the vessels that have no ground yet."""
        has_none = self.areas == NO_INDEX
        return ChosenGrounds(np.where(has_none, areas, self.areas), np.where(has_none, reason, self.reasons))


@define(eq=False, slots=False)
class ChoiceSet:
    """What some vessels know about the grounds as they choose, with the ways in which a rule can pick one.

    Each vessel remembers a few grounds, one in each *slot* of its memory. Grounds are area indices.
    """

    geography: Geography
    known_grounds: Array
    """The grounds that each vessel remembers, over (vessel, slot), with `NO_INDEX` in an empty slot."""
    scores: Array
    """The expected profit a day on each ground, over (vessel, slot).

    A score is a trip's profit, less the lease value of its quota, divided by the days from one departure to
    the next. It is minus infinity where the vessel cannot go.
    """
    is_profitable: Array
    """Whether the vessel can go to the ground and expects no loss there, over (vessel, slot)."""
    is_recent: Array
    """Whether the news of the ground is less than `patience_days` old, over (vessel, slot)."""
    usual_ground: Array
    """The vessel's last ground or, if it went there to explore and did worse, the ground before that."""
    friends_grounds: Array
    """The grounds that the vessel's friends fished last, over (vessel, friend)."""
    rows: Array
    """The row of each vessel's replicate in the batch."""
    vessel_numbers: Array
    """Each vessel's number in the fleet."""
    km_to: Callable[[Array, Array], Array]
    """`km_to(positions, areas)` gives the distance from each of those vessels' ports to an area.

    The distance is infinite if the vessel cannot fish there, or if no trip there could pay.
    """
    draw_uniform: Callable[[str, Array, int], Array]
    """`draw_uniform(purpose, positions, count)` gives uniform random numbers over (vessel, count)."""

    def __len__(self) -> int:
        return len(self.known_grounds)

    def draw_bernoulli(self, *chances: float | Array) -> list[Array]:
        """For each chance, draw whether it comes up for each vessel. A chance may be by replicate."""
        draws = self.draw_uniform("chances", np.arange(len(self)), len(chances)).T
        return [draw < self.setting_per_vessel(chance) for draw, chance in zip(draws, chances, strict=True)]

    def setting_per_vessel(self, setting: float | Array) -> Array:
        """Give each vessel its value of a rule's setting, which is one number or one for each replicate."""
        return as_array(np.take(as_array(setting), self.rows, mode="wrap"))

    def score_of(self, areas: Array) -> Array:
        """Return each vessel's score for an area, or minus infinity unless the area is known to pay."""
        is_that_area = self.known_grounds == areas[:, None]
        return as_array(np.where(is_that_area, self._profitable_scores, -np.inf).max(1))

    def best_ground(self, *, paying: bool = True) -> Array:
        """Return each vessel's ground with the highest score, or `NO_INDEX` if it has none to go to.

        With `paying`, only profitable grounds count. In a tie, a vessel keeps to its usual ground.
        """
        scores = self._profitable_scores if paying else self.scores
        top_score = scores.max(1, keepdims=True)
        is_best = ~is_clearly_greater(top_score, scores) & (scores > -np.inf)
        is_usual = self.known_grounds == self.usual_ground[:, None]
        slots = (is_best * (1 + is_usual)).argmax(1)
        return np.where(is_best.any(1), self.known_grounds[np.arange(len(self)), slots], NO_INDEX)

    def random_ground(self, is_searching: Array, *, new: bool, near: Array | None = None) -> Array:
        """Draw a ground at random for some of the vessels, from the grounds that they could fish.

        Parameters
        ----------
        is_searching
            Whether each vessel wants a ground. The others get `NO_INDEX`, as does a vessel that finds none.
        new
            Whether to avoid every ground of which the vessel has recent news. Otherwise the vessel avoids
            only those that the recent news shows to be unprofitable.
        near
            Whether each vessel takes the nearest of several random grounds, and not the first.
        """
        positions = np.flatnonzero(is_searching)
        if not len(positions):
            return np.full(len(self), NO_INDEX)
        # Drawing in this order makes the result independent of how the scenario lists its areas.
        all_areas = self.geography.canonical_order
        draws = self.draw_uniform("ground", positions, _CANDIDATES_PER_DRAW)
        candidates = all_areas[(draws * len(all_areas)).astype(int)]
        grounds = self._pick_candidate(positions, candidates, new=new, near=near)

        # Few grounds suit the vessels that have found none, so they draw one from all those that do.
        unplaced = positions[grounds[positions] == NO_INDEX]
        group_size = max(_MAX_VALUES_PER_SEARCH // (len(all_areas) * self.known_grounds.shape[1]), 1)
        for first in range(0, len(unplaced), group_size):
            group = unplaced[first : first + group_size]
            grounds[group] = self._draw_from_all_suitable(group, new=new)
        return grounds

    def random_nearby_ground(self, is_searching: Array, reach: int | None) -> Array:
        """Draw a grid cell at random around the usual ground, for the vessels that are searching.

        Vessels differ in how many cells they go, from 1 up to `reach`, which by default is the grid's longer
        side. Named areas have no neighbours, so there any ground but the usual one may be drawn.
        """
        if (sea_grid := self.geography.sea_grid) is None:
            # `random_ground` avoids the usual ground if that looks recently unprofitable.
            is_usual = self.known_grounds == self.usual_ground[:, None]
            avoiding_usual = evolve(
                self, is_profitable=self.is_profitable & ~is_usual, is_recent=self.is_recent | is_usual
            )
            return avoiding_usual.random_ground(is_searching, new=False)
        positions = np.flatnonzero(is_searching)
        if not len(positions):
            return np.full(len(self), NO_INDEX)
        # Each vessel has its own fixed exponent between 0 and 1, and goes up to reach ** exponent cells.
        exponent = (self.vessel_numbers[positions, None] + 1) * _INVERSE_GOLDEN_RATIO % 1
        max_cells = np.rint((reach or max(sea_grid.grid.shape)) ** exponent).astype(int)
        draws = self.draw_uniform("step", positions, 2 * _CANDIDATES_PER_DRAW)
        offsets = (draws * (2 * max_cells + 1)).astype(int) - max_cells
        usual = self.usual_ground[positions, None]
        cells = sea_grid.cell_at(
            sea_grid.rows[usual] + offsets[:, :_CANDIDATES_PER_DRAW],
            sea_grid.columns[usual] + offsets[:, _CANDIDATES_PER_DRAW:],
        )
        candidates = np.where(cells == usual, NO_INDEX, cells)
        return self._pick_candidate(positions, candidates, new=False, near=None)

    @cached_property
    def _profitable_scores(self) -> Array:
        return np.where(self.is_profitable, self.scores, -np.inf)

    def _draw_from_all_suitable(self, positions: Array, *, new: bool) -> Array:
        """Draw one of all its suitable grounds for the vessel at each position, or give it `NO_INDEX`."""
        all_areas = self.geography.canonical_order
        candidates = np.broadcast_to(all_areas, (len(positions), len(all_areas)))
        is_suitable = np.isfinite(self._candidate_distances(positions, candidates, new=new))
        draws = self.draw_uniform("last ground", positions, 1)
        skipped_count = (draws * is_suitable.sum(1, keepdims=True)).astype(int)
        drawn = all_areas[(is_suitable.cumsum(1) > skipped_count).argmax(1)]
        return np.where(is_suitable.any(1), drawn, NO_INDEX)

    def _pick_candidate(self, positions: Array, candidates: Array, *, new: bool, near: Array | None) -> Array:
        """Give the vessels at some positions their first suitable candidate, or their nearest if `near`.

        `candidates` is over (vessel, candidate). The result is for all vessels, with `NO_INDEX` for the rest.
        """
        km = self._candidate_distances(positions, candidates, new=new)
        is_unsuitable = np.isinf(km)
        ranks = is_unsuitable if near is None else np.where(near[positions, None], km, is_unsuitable)
        picked = np.arange(len(positions)), ranks.argmin(1)
        grounds = np.full(len(self), NO_INDEX)
        grounds[positions] = np.where(np.isfinite(km[picked]), candidates[picked], NO_INDEX)
        return grounds

    def _candidate_distances(self, positions: Array, candidates: Array, *, new: bool) -> Array:
        """Return the km from port over (vessel, candidate), with infinity for an unsuitable ground."""
        km = self.km_to(positions.repeat(candidates.shape[1]), candidates.ravel()).reshape(candidates.shape)
        is_avoided = self.is_recent[positions] & (new | ~self.is_profitable[positions])
        avoided = np.where(is_avoided, self.known_grounds[positions], NO_INDEX)
        if (avoided != NO_INDEX).any():
            for avoided_in_slot in avoided.T:
                km[candidates == avoided_in_slot[:, None]] = np.inf
        km[candidates == NO_INDEX] = np.inf
        return km


def is_clearly_greater(score: Array, other: Array) -> Array:
    """Return whether one score is greater than another by more than rounding.

    Rounding differs between a batch and a replicate run alone, so it must not decide a choice.
    """
    return as_array(score * (1 - _RELATIVE_TOLERANCE * np.sign(score)) > other)

"""The allocation rule `Vessels`, in which a fleet's vessels explore, exploit and imitate.

These vessels only decide how the fleet's effort is shared among areas. They have no ports, trips or catches
of their own. For vessels that do, give the fleet `trips` (see `limanda.entities.vessels`).

In this file areas are numbered in the alphabetical order of their names, so that the order in which a
scenario lists them changes no random draw. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from limanda.entities.behaviour.allocation import Allocation, as_column_or_scalar
from limanda.entities.behaviour.outlook import Outlook, decision_mask
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.numbers import NumberInRange, Proportion, Sigma
from limanda.entities.parameters.settings import settings
from limanda.sim.batch import AreaMask, Array, ByReplicateArea, Number, as_array


class _VesselBeliefs(NamedTuple):
    """What the vessels knew at the start of a decision period."""

    period_start: float
    """In decimal years."""
    expected_rates: Array
    """The rate expected, over (replicate, vessel, area). It is minus infinity in an area that is unknown."""
    last_area: Array
    """The area in which each vessel spent most of the last period, over (replicate, vessel)."""
    last_observed_rate: Array
    """The rate that each vessel saw there, or minus infinity in the first period."""


class _AreaChoice(NamedTuple):
    """The areas that the vessels chose at one time. A closure can bring a further choice within a period."""

    time: Number
    """In decimal years."""
    areas: Array
    """Each vessel's area, over (replicate, vessel)."""


@settings
class Vessels(Allocation):
    """An allocation rule in which vessels with equal effort each choose one area for the period.

    A vessel may explore, by trying any open area. Otherwise it may look at another vessel, and follow that
    one if it did better than the vessel expects to do anywhere. Otherwise the vessel goes where it expects
    most. A vessel sees only the rate (catch, revenue or profit per unit of effort) of the area that it
    fished.

    Parameters
    ----------
    count
        The number of vessels.
    explore
        The chance that a vessel explores in a period.
    imitate
        The chance that a vessel which does not explore looks at another.
    noise
        The standard deviation of the error in the rate that a vessel sees, as a part of the true rate.
    memory
        The weight, from 0 to 1, that a vessel gives its earlier belief about an area against what it sees.
    informed
        Whether each vessel starts with a noisy view of every area. Otherwise it starts knowing none.
    measure, loyalty, min_difference
        See `Allocation`.
    """

    count: Annotated[int, NumberInRange(1, MAX_VESSELS, is_integer=True)] = 50
    explore: Proportion = 0.1
    imitate: Proportion = 0.5
    noise: Sigma = 0.2
    memory: Proportion = 0.5
    informed: bool = True

    tag: ClassVar[str] = "vessels"

    def weights(self, view: Outlook) -> Array:
        """Let the vessels learn from the last period and choose, and return the number in each area.

        `view.memory` keeps their beliefs, their choices in this period, and the time at which it ends.
        """
        by_name = np.argsort(view.areas)
        is_open = np.atleast_2d(view.open)[:, by_name]
        memory = view.memory

        beliefs = memory.get("knowledge")
        if beliefs is None or beliefs.expected_rates.shape[1] != self.count:
            beliefs = self._initial_beliefs(view, self._rates_in_name_order(view, by_name))
            memory["choices"] = []
        elif beliefs.period_start != view.period_start:
            fished_areas = _most_fished_areas(memory["choices"], memory["ends"], len(by_name))
            rates = self._rates_in_name_order(view, by_name)
            beliefs = self._update_beliefs(view, rates, beliefs.expected_rates, fished_areas)
            memory["choices"] = []

        areas = self._choose_areas(view, beliefs, is_open)
        if memory["choices"]:  # In replicates where the fleet is not to decide, its vessels stay.
            areas = np.where(decision_mask(view)[:, None], areas, memory["choices"][-1].areas)
        memory["knowledge"] = beliefs
        memory["ends"] = view.period_end
        memory["choices"].append(_AreaChoice(view.time, areas))

        # Count the vessels in a flattened table over (replicate, area), in the scenario's order of areas.
        flat_indices = by_name[areas] + np.arange(len(areas))[:, None] * len(by_name)
        return np.bincount(flat_indices.ravel(), minlength=is_open.size).reshape(view.open.shape)

    def _rates_in_name_order(self, view: Outlook, by_name: Array) -> ByReplicateArea:
        return np.atleast_2d(view.rates(self.measure))[:, by_name]

    def _initial_beliefs(self, view: Outlook, rates: ByReplicateArea) -> _VesselBeliefs:
        """Give the beliefs of vessels that have not fished yet, from the true `rates`."""
        expected = np.full((len(rates), self.count, len(view.areas)), -np.inf)
        if self.informed:
            errors = view.random.normal(f"{view.fleet} first beliefs", expected[0].size)
            error_sd = as_column_or_scalar(self.noise) * np.abs(rates)
            expected = rates[:, None] + error_sd[:, None] * errors.reshape(expected.shape)
        by_vessel = expected.shape[:2]
        return _VesselBeliefs(
            period_start=view.period_start,
            expected_rates=expected,
            last_area=np.zeros(by_vessel, int),
            last_observed_rate=np.full(by_vessel, -np.inf),
        )

    def _update_beliefs(
        self, view: Outlook, rates: ByReplicateArea, expected_rates: Array, fished_areas: Array
    ) -> _VesselBeliefs:
        """Let each vessel observe the area that it fished, and blend that into its expectation there.

        `expected_rates` is changed in place.
        """
        true_rate = np.take_along_axis(rates, fished_areas, 1)
        error_sd = as_column_or_scalar(self.noise) * np.abs(true_rate)
        observed = true_rate + error_sd * view.random.normal(f"{view.fleet} results", self.count)

        earlier = np.take_along_axis(expected_rates, fished_areas[..., None], 2)[..., 0]
        earlier = np.where(np.isfinite(earlier), earlier, observed)
        updated = observed + as_column_or_scalar(self.memory) * (earlier - observed)
        np.put_along_axis(expected_rates, fished_areas[..., None], updated[..., None], 2)
        return _VesselBeliefs(view.period_start, expected_rates, fished_areas, observed)

    def _choose_areas(self, view: Outlook, beliefs: _VesselBeliefs, is_open: AreaMask) -> Array:
        """Give the area to which each vessel goes, over (replicate, vessel).

        The random draws stay the same through a period. So when the vessels choose again after a closure,
        only those that were in the closed area move.
        """
        draws = view.random.uniform(f"{view.fleet} choices", 4 * self.count).reshape(-1, 4, self.count)
        explore_draw, imitate_draw, area_draw, peer_draw = draws.transpose(1, 0, 2)

        expected_rates = np.where(is_open[:, None], beliefs.expected_rates, -np.inf)
        best_rate = expected_rates.max(2)
        knows_an_area = np.isfinite(best_rate)
        tolerance = np.where(knows_an_area, 1e-9 * np.abs(best_rate), 0.0)
        is_best = is_open[:, None] & (expected_rates >= (best_rate - tolerance)[..., None])
        best_area = is_best.argmax(2)
        random_area = (area_draw * is_open.shape[1]).astype(int)

        # A random rank for each area breaks ties for the best, and replaces a random area that is closed.
        drew_closed_area = ~np.take_along_axis(is_open, random_area, 1)
        if drew_closed_area.any() or (knows_an_area & (is_best.sum(2) > 1)).any():
            ranks = view.random.uniform(f"{view.fleet} whims", expected_rates[0].size)
            ranks = ranks.reshape(expected_rates.shape)
            best_area = (ranks * is_best).argmax(2)
            random_open_area = (ranks * is_open[:, None]).argmax(2)
            random_area = np.where(drew_closed_area, random_open_area, random_area)

        # Each vessel's peer is any vessel but itself.
        peers = (np.arange(self.count) + 1 + (peer_draw * (self.count - 1)).astype(int)) % self.count
        peer_area = np.take_along_axis(beliefs.last_area, peers, 1)
        peer_did_better = np.take_along_axis(beliefs.last_observed_rate, peers, 1) > best_rate + tolerance
        peer_area_is_open = np.take_along_axis(is_open, peer_area, 1)

        explores = explore_draw < as_column_or_scalar(self.explore)
        imitates = (imitate_draw < as_column_or_scalar(self.imitate)) & peer_did_better & peer_area_is_open
        areas = np.where(knows_an_area, best_area, random_area)
        areas = np.where(imitates, peer_area, areas)
        return np.where(explores, random_area, areas)


def _most_fished_areas(choices: Sequence[_AreaChoice], end: float, area_count: int) -> Array:
    """Give the area in which each vessel spent most of a period, which ended at the time `end`."""
    if len(choices) == 1:
        return choices[0].areas
    years_in_area = np.zeros((*choices[0].areas.shape, area_count))
    end_times = [*(choice.time for choice in choices[1:]), end]
    for choice, until in zip(choices, end_times, strict=True):
        is_in_area = choice.areas[..., None] == np.arange(area_count)
        years_in_area += is_in_area * np.reshape(until - choice.time, (-1, 1, 1))
    return as_array(years_in_area.round(9).argmax(2))

"""Individual vessels that explore, exploit and imitate."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from limanda.entities.behaviour.allocation import Allocation, as_column_or_scalar
from limanda.entities.behaviour.outlook import Outlook, decision_mask
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.numbers import NumberInRange, Proportion, Sigma
from limanda.entities.parameters.settings import settings
from limanda.sim.batch import Array, Number


class _VesselBeliefs(NamedTuple):
    """What the vessels knew at the start of a period, over (replicate, vessel, ...)."""

    period_start: float
    expected_rates: Array
    """The rate expected in each area, and minus infinity where the vessel has never been."""
    last_area: Array
    last_observed_rate: Array


class _AreaChoice(NamedTuple):
    time: Number
    areas: Array


@settings
class Vessels(Allocation):
    """`count` vessels with equal effort each choose one area for the period.

    With the chance `explore` a vessel tries any open area. Otherwise, with the chance `imitate`, it looks
    at another vessel, and follows it if that did better than the vessel expects anywhere. Otherwise it goes
    where it expects most. It sees only its own area's rate, with a relative error of `noise`, and gives its
    earlier belief the weight `memory`. If it is `informed`, it starts with such a view of every area.
    """

    count: Annotated[int, NumberInRange(1, MAX_VESSELS, is_integer=True)] = 50
    explore: Proportion = 0.1
    imitate: Proportion = 0.5
    noise: Sigma = 0.2
    memory: Proportion = 0.5
    informed: bool = True

    tag: ClassVar[str] = "vessels"

    def weights(self, view: Outlook) -> Array:
        # Areas are taken in the order of their names, so that the order of their listing changes no draw.
        by_name = np.argsort(view.areas)
        is_open, memory = np.atleast_2d(view.open)[:, by_name], view.memory
        known = memory.get("knowledge")
        if known is None or known.expected_rates.shape[1] != self.count:
            known, memory["choices"] = (
                self._initial_beliefs(view, self._rates_in_name_order(view, by_name)),
                [],
            )
        elif known.period_start != view.period_start:
            fished = _most_fished_areas(memory["choices"], memory["ends"], len(by_name))
            known, memory["choices"] = (
                self._update_beliefs(
                    view, self._rates_in_name_order(view, by_name), known.expected_rates, fished
                ),
                [],
            )
        areas = self._choose_areas(view, known, is_open)
        if memory["choices"]:  # Where the fleet is not to decide, its vessels stay.
            areas = np.where(decision_mask(view)[:, None], areas, memory["choices"][-1].areas)
        memory["knowledge"], memory["ends"] = known, view.period_end
        memory["choices"].append(_AreaChoice(view.time, areas))
        places = by_name[areas] + np.arange(len(areas))[:, None] * len(by_name)
        return np.bincount(places.ravel(), minlength=is_open.size).reshape(view.open.shape)

    def _rates_in_name_order(self, view: Outlook, by_name: Array) -> Array:
        return np.atleast_2d(view.rates(self.measure))[:, by_name]

    def _initial_beliefs(self, view: Outlook, rates: Array) -> _VesselBeliefs:
        beliefs = np.full((len(rates), self.count, len(view.areas)), -np.inf)
        if self.informed:
            errors = view.random.normal(f"{view.fleet} first beliefs", beliefs[0].size).reshape(beliefs.shape)
            beliefs = rates[:, None] + (as_column_or_scalar(self.noise) * np.abs(rates))[:, None] * errors
        no_results = np.full(beliefs.shape[:2], -np.inf)
        return _VesselBeliefs(view.period_start, beliefs, np.zeros(no_results.shape, int), no_results)

    def _update_beliefs(self, view: Outlook, rates: Array, beliefs: Array, areas: Array) -> _VesselBeliefs:
        true = np.take_along_axis(rates, areas, 1)
        seen = true + as_column_or_scalar(self.noise) * np.abs(true) * view.random.normal(
            f"{view.fleet} results", self.count
        )
        old = np.take_along_axis(beliefs, areas[..., None], 2)[..., 0]
        new = seen + as_column_or_scalar(self.memory) * (np.where(np.isfinite(old), old, seen) - seen)
        np.put_along_axis(beliefs, areas[..., None], new[..., None], 2)
        return _VesselBeliefs(view.period_start, beliefs, areas, seen)

    def _choose_areas(self, view: Outlook, known: _VesselBeliefs, is_open: Array) -> Array:
        """The draws belong to the period, and a closure moves only the vessels that were in that area."""
        draws = view.random.uniform(f"{view.fleet} choices", 4 * self.count).reshape(-1, 4, self.count)
        explores, imitates, place, peer = draws.transpose(1, 0, 2)
        beliefs = np.where(is_open[:, None], known.expected_rates, -np.inf)
        expected = beliefs.max(2)
        knows = np.isfinite(expected)
        rounding = np.where(knows, 1e-9 * np.abs(expected), 0.0)
        best = is_open[:, None] & (beliefs >= (expected - rounding)[..., None])
        own, anywhere = best.argmax(2), (place * is_open.shape[1]).astype(int)

        shut = ~np.take_along_axis(is_open, anywhere, 1)
        if shut.any() or (knows & (best.sum(2) > 1)).any():
            whims = view.random.uniform(f"{view.fleet} whims", beliefs[0].size).reshape(beliefs.shape)
            own, anywhere = (
                (whims * best).argmax(2),
                np.where(shut, (whims * is_open[:, None]).argmax(2), anywhere),
            )

        peers = (np.arange(self.count) + 1 + (peer * (self.count - 1)).astype(int)) % self.count
        theirs = np.take_along_axis(known.last_area, peers, 1)
        better = np.take_along_axis(known.last_observed_rate, peers, 1) > expected + rounding
        follows = (
            (imitates < as_column_or_scalar(self.imitate)) & better & np.take_along_axis(is_open, theirs, 1)
        )
        return np.where(
            explores < as_column_or_scalar(self.explore),
            anywhere,
            np.where(follows, theirs, np.where(knows, own, anywhere)),
        )


def _most_fished_areas(choices: Sequence[_AreaChoice], end: float, area_count: int) -> Array:
    """The area in which each vessel spent most of a period."""
    if len(choices) == 1:
        return choices[0].areas
    stays = np.zeros((*choices[0].areas.shape, area_count))
    for choice, until in zip(choices, [*(each.time for each in choices[1:]), end], strict=True):
        stays += (choice.areas[..., None] == np.arange(area_count)) * np.reshape(
            until - choice.time, (-1, 1, 1)
        )
    return np.asarray(stays.round(9).argmax(2))

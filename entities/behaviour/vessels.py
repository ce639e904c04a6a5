"""Individual vessels that explore, exploit and imitate."""

from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from limanda.entities.behaviour.allocation import Allocation
from limanda.entities.behaviour.outlook import Outlook
from limanda.entities.parameters.limits import MAX_VESSELS
from limanda.entities.parameters.numbers import Proportion, Sigma, Within
from limanda.entities.parameters.settings import settings
from limanda.sim.batch import Array


class _Knowledge(NamedTuple):
    """What the vessels knew at the start of a period, over (replicate, vessel, ...)."""

    since: float
    beliefs: Array
    """The rate expected in each area, and minus infinity where the vessel has never been."""
    last_area: Array
    last_result: Array


@settings
class Vessels(Allocation):
    """`count` vessels with equal effort each choose one area for the period.

    With the chance `explore` a vessel tries any open area. Otherwise, with the chance `imitate`, it looks
    at another vessel, and follows it if that did better than the vessel expects anywhere. Otherwise it goes
    where it expects most. It sees only its own area's rate, with a relative error of `noise`, and gives its
    earlier belief the weight `memory`. If it is `informed`, it starts with such a view of every area.
    """

    count: Annotated[int, Within(1, MAX_VESSELS, whole=True)] = 50
    explore: Proportion = 0.1
    imitate: Proportion = 0.5
    noise: Sigma = 0.2
    memory: Proportion = 0.5
    informed: bool = True

    tag: ClassVar[str] = "vessels"

    def weights(self, view: Outlook) -> Array:
        is_open = np.atleast_2d(view.open)
        known = view.memory.get("knowledge")
        if known is None or known.beliefs.shape[1] != self.count:
            known = self._start(view, len(is_open))
        elif known.since != view.period_start:
            known = self._learn(view, known.beliefs, view.memory["areas"])
        areas = self._choose(view, known, is_open)
        view.memory.update(knowledge=known, areas=areas)
        places = areas + np.arange(len(areas))[:, None] * len(view.areas)
        return np.bincount(places.ravel(), minlength=is_open.size).reshape(view.open.shape)

    def _start(self, view: Outlook, replicates: int) -> _Knowledge:
        beliefs = np.full((replicates, self.count, len(view.areas)), -np.inf)
        if self.informed:
            true = np.atleast_2d(view.rates(self.measure))[:, None]
            errors = np.reshape(
                view.random.normal(f"{view.fleet} first beliefs", beliefs[0].size), beliefs.shape
            )
            beliefs = true + self.noise * np.abs(true) * errors
        no_results = np.full(beliefs.shape[:2], -np.inf)
        return _Knowledge(view.period_start, beliefs, np.zeros(no_results.shape, int), no_results)

    def _learn(self, view: Outlook, beliefs: Array, areas: Array) -> _Knowledge:
        true = np.take_along_axis(np.atleast_2d(view.rates(self.measure)), areas, 1)
        seen = true + self.noise * np.abs(true) * view.random.normal(f"{view.fleet} results", self.count)
        old = np.take_along_axis(beliefs, areas[..., None], 2)[..., 0]
        new = seen + self.memory * (np.where(np.isfinite(old), old, seen) - seen)
        np.put_along_axis(beliefs, areas[..., None], new[..., None], 2)
        return _Knowledge(view.period_start, beliefs, areas, seen)

    def _choose(self, view: Outlook, known: _Knowledge, is_open: Array) -> Array:
        # The draws belong to the period, so a closure moves only the vessels that it concerns.
        draws = np.reshape(view.random.uniform(f"{view.fleet} choices", 4 * self.count), (-1, 4, self.count))
        explores, imitates, place, peer = draws.transpose(1, 0, 2)
        open_first = np.argsort(~is_open, axis=1, kind="stable")
        anywhere = np.take_along_axis(open_first, (place * is_open.sum(1, keepdims=True)).astype(int), 1)

        beliefs = np.where(is_open[:, None], known.beliefs, -np.inf)
        expected = beliefs.max(2)
        own = np.where(np.isfinite(expected), beliefs.argmax(2), anywhere)

        peers = (np.arange(self.count) + 1 + (peer * (self.count - 1)).astype(int)) % self.count
        theirs = np.take_along_axis(known.last_area, peers, 1)
        better = np.take_along_axis(known.last_result, peers, 1) > expected
        follows = (imitates < self.imitate) & better & np.take_along_axis(is_open, theirs, 1)
        return np.where(explores < self.explore, anywhere, np.where(follows, theirs, own))

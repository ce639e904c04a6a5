"""How long some vessels can go on fishing, and what will stop them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import define

from limanda.entities.fishing.gear import LANDINGS, Fate, counted
from limanda.entities.vessels.state import MOMENT, TripEndReason
from limanda.sim.batch import Array


class CatchConstraint(NamedTuple):
    """What is `left` of one stock, by boat. Where it `discards`, a boat fishes on beyond that."""

    stock: int
    left: Array
    discards: Array
    end: TripEndReason
    counts: Fate = "landings"
    in_numbers: bool = False


class DaysLeft(NamedTuple):
    """Days of fishing, by boat."""

    days: Array
    keeping: list[Array | None]
    """By stock: the days until it discards all of that, or None if no boat does."""
    end: Array


@define(eq=False)
class TripConstraints:
    """Arrays are by boat, for some boats on one ground each."""

    days: Array
    end: Array
    """As far as time goes, whatever they catch."""
    power: Array
    room: Array
    """In the hold."""
    bounds: list[CatchConstraint]
    stops_at_last: bool

    @property
    def discarded(self) -> set[int]:
        """The stocks that some of the boats may come to discard."""
        return {each.stock for each in self.bounds if each.discards.any()}

    def of(self, some: Array) -> TripConstraints:
        bounds = [each._replace(left=each.left[some], discards=each.discards[some]) for each in self.bounds]
        days, end, power, room = (each[some] for each in (self.days, self.end, self.power, self.room))
        return TripConstraints(days, end, power, room, bounds, self.stops_at_last)

    def at(self, kept: Sequence[Array], thrown: Sequence[Array | None] | None = None) -> DaysLeft:
        """Given each stock's yields from a day at power 1, over (boat, yield), and those if it is discarded.

        Without the latter, discarding is taken to change nothing but the landings.
        """
        keeping: list[Array | None] = [None] * len(kept)
        rates = [counted(kept[each.stock], each.counts, each.in_numbers) * self.power for each in self.bounds]
        for each, rate in zip(self.bounds, rates, strict=True):
            if each.discards.any():
                days, others = (
                    np.where(each.discards, _days_for(each.left, rate), np.inf),
                    keeping[each.stock],
                )
                keeping[each.stock] = days if others is None else np.minimum(days, others)
        days, end = self.days, self.end
        stops = [(self._until_full(kept, keeping), TripEndReason.hold)]
        for each, rate in zip(self.bounds, rates, strict=True):
            until = _days_for(each.left, rate)
            if (turn := keeping[each.stock]) is not None and (beyond := until > turn + MOMENT).any():
                after = rate * (each.counts != "landings")
                if thrown and (own := thrown[each.stock]) is not None:
                    after = counted(own, each.counts, each.in_numbers) * self.power
                turn = np.where(beyond, turn, 0.0)
                until = np.where(beyond, turn + _days_for(each.left - rate * turn, after), until)
            stops.append((np.where(each.discards, np.inf, until), each.end))
        if self.stops_at_last:
            stops.append((self._until_the_last(rates), TripEndReason.quota))
        for until, why in stops:
            days, end = np.minimum(days, until), np.where(until < days - MOMENT, int(why), end)
        return DaysLeft(days, keeping, end)

    def _until_full(self, kept: Sequence[Array], keeping: Sequence[Array | None]) -> Array:
        """The hold fills more slowly after each stock that it begins to discard."""
        rates = [each[:, LANDINGS] * self.power for each in kept]
        days = _days_for(self.room, sum(rates[1:], rates[0]))
        for _ in (each for each in keeping if each is not None):
            room, rate = self.room, 0 * self.power
            for own, turn in zip(rates, keeping, strict=True):
                has_turned = np.asarray(False if turn is None else turn < days - MOMENT)
                room = room - own * np.where(has_turned, 0.0 if turn is None else turn, 0.0)
                rate = rate + own * ~has_turned
            days = _days_for(room, rate)
        return days

    def _until_the_last(self, rates: Sequence[Array]) -> Array:
        """Of its own quotas. A stock that it does not catch has no say."""
        by_stock: dict[int, Array] = {}
        for each, rate in zip(self.bounds, rates, strict=True):
            if each.end == TripEndReason.quota:
                by_stock[each.stock] = np.minimum(
                    _days_for(each.left, rate), by_stock.get(each.stock, np.inf)
                )
        last = np.max(
            [0 * self.days - 1, *(np.where(np.isinf(it), -1, it) for it in by_stock.values())], axis=0
        )
        return np.where(last < 0, np.inf, last)


def _days_for(amount: Array, rate: Array) -> Array:
    if rate.min(initial=1) > 1e-100:
        return np.asarray(np.maximum(amount, 0) / rate)
    days = np.full(len(amount), np.inf)
    return np.asarray(np.divide(np.maximum(amount, 0), rate, out=days, where=rate > 1e-100))

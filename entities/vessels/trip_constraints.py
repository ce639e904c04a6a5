"""How long some vessels can go on fishing, and what will stop them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import define

from limanda.entities.fishing.gear import LANDINGS, CatchCategory, counted_amount
from limanda.entities.vessels.state import TOLERANCE_DAYS, TripEndReason
from limanda.sim.batch import Array


class CatchConstraint(NamedTuple):
    """What is `left` of one stock, by boat. Where it `discards`, a boat fishes on beyond that."""

    stock_index: int
    remaining: Array
    may_discard: Array
    end_reason: TripEndReason
    counts: CatchCategory = "landings"
    in_numbers: bool = False


class DaysLeft(NamedTuple):
    """Days of fishing, by boat."""

    days: Array
    days_until_discarding: list[Array | None]
    """By stock: the days until it discards all of that, or None if no boat does."""
    end_reason: Array


@define(eq=False)
class TripConstraints:
    """Arrays are by boat, for some boats on one ground each."""

    max_days_left: Array
    end_reason: Array
    """As far as time goes, whatever they catch."""
    power: Array
    hold_space: Array
    """In the hold."""
    catch_constraints: list[CatchConstraint]
    stops_at_last_quota: bool

    @property
    def discardable_stocks(self) -> set[int]:
        """The stocks that some of the boats may come to discard."""
        return {each.stock_index for each in self.catch_constraints if each.may_discard.any()}

    def subset(self, some: Array) -> TripConstraints:
        bounds = [
            each._replace(remaining=each.remaining[some], may_discard=each.may_discard[some])
            for each in self.catch_constraints
        ]
        days, end, power, room = (
            each[some] for each in (self.max_days_left, self.end_reason, self.power, self.hold_space)
        )
        return TripConstraints(days, end, power, room, bounds, self.stops_at_last_quota)

    def days_left_at_rates(
        self, kept: Sequence[Array], thrown: Sequence[Array | None] | None = None
    ) -> DaysLeft:
        """Given each stock's yields from a day at power 1, over (boat, yield), and those if it is discarded.

        Without the latter, discarding is taken to change nothing but the landings.
        """
        keeping: list[Array | None] = [None] * len(kept)
        rates = [
            counted_amount(kept[each.stock_index], each.counts, each.in_numbers) * self.power
            for each in self.catch_constraints
        ]
        for each, rate in zip(self.catch_constraints, rates, strict=True):
            if each.may_discard.any():
                days, others = (
                    np.where(each.may_discard, _days_to_catch(each.remaining, rate), np.inf),
                    keeping[each.stock_index],
                )
                keeping[each.stock_index] = days if others is None else np.minimum(days, others)
        days, end = self.max_days_left, self.end_reason
        stops = [(self._days_until_hold_full(kept, keeping), TripEndReason.hold)]
        for each, rate in zip(self.catch_constraints, rates, strict=True):
            until = _days_to_catch(each.remaining, rate)
            if (turn := keeping[each.stock_index]) is not None and (
                beyond := until > turn + TOLERANCE_DAYS
            ).any():
                after = rate * (each.counts != "landings")
                if thrown and (own := thrown[each.stock_index]) is not None:
                    after = counted_amount(own, each.counts, each.in_numbers) * self.power
                turn = np.where(beyond, turn, 0.0)
                until = np.where(beyond, turn + _days_to_catch(each.remaining - rate * turn, after), until)
            stops.append((np.where(each.may_discard, np.inf, until), each.end_reason))
        if self.stops_at_last_quota:
            stops.append((self._days_until_last_quota(rates), TripEndReason.quota))
        for until, why in stops:
            days, end = np.minimum(days, until), np.where(until < days - TOLERANCE_DAYS, int(why), end)
        return DaysLeft(days, keeping, end)

    def _days_until_hold_full(self, kept: Sequence[Array], keeping: Sequence[Array | None]) -> Array:
        """The hold fills more slowly after each stock that it begins to discard."""
        rates = [each[:, LANDINGS] * self.power for each in kept]
        days = _days_to_catch(self.hold_space, sum(rates[1:], rates[0]))
        for _ in (each for each in keeping if each is not None):
            room, rate = self.hold_space, 0 * self.power
            for own, turn in zip(rates, keeping, strict=True):
                has_turned = np.asarray(False if turn is None else turn < days - TOLERANCE_DAYS)
                room = room - own * np.where(has_turned, 0.0 if turn is None else turn, 0.0)
                rate = rate + own * ~has_turned
            days = _days_to_catch(room, rate)
        return days

    def _days_until_last_quota(self, rates: Sequence[Array]) -> Array:
        """Of its own quotas. A stock that it does not catch has no say."""
        by_stock: dict[int, Array] = {}
        for each, rate in zip(self.catch_constraints, rates, strict=True):
            if each.end_reason == TripEndReason.quota:
                by_stock[each.stock_index] = np.minimum(
                    _days_to_catch(each.remaining, rate), by_stock.get(each.stock_index, np.inf)
                )
        last = np.max(
            [0 * self.max_days_left - 1, *(np.where(np.isinf(it), -1, it) for it in by_stock.values())],
            axis=0,
        )
        return np.where(last < 0, np.inf, last)


def _days_to_catch(amount: Array, rate: Array) -> Array:
    if rate.min(initial=1) > 1e-100:
        return np.asarray(np.maximum(amount, 0) / rate)
    days = np.full(len(amount), np.inf)
    return np.asarray(np.divide(np.maximum(amount, 0), rate, out=days, where=rate > 1e-100))

"""Works out how long vessels can go on fishing at given catch rates, and what will stop them.

`FleetVessels` gathers the limits on some vessels into a `TripConstraints`, with a `CatchConstraint` for each
limit on the catch of a stock. `TripConstraints.days_left_at_rates` then gives a `DaysLeft`. The same
arithmetic serves to plan real fishing (`step.py`) and to judge a possible trip (`expected_profit.py`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import define

from limanda.entities.fishing.gear import LANDINGS, CatchCategory, counted_amount
from limanda.entities.vessels.state import TOLERANCE_DAYS, TripEndReason
from limanda.sim.batch import Array, as_array


class CatchConstraint(NamedTuple):
    """A limit on what each of some vessels may still take of one stock, such as a trip limit or a quota."""

    stock_index: int
    remaining: Array
    """What each vessel has left, in tonnes or thousands of fish. It is infinite where there is no limit."""
    may_discard: Array
    """Whether a vessel that reaches the limit fishes on and discards the stock. Otherwise it goes home."""
    end_reason: TripEndReason
    counts: CatchCategory = "landings"
    """The part of the catch that counts against the limit."""
    in_numbers: bool = False
    """Whether the limit is in thousands of fish, and not in tonnes."""


class DaysLeft(NamedTuple):
    """The days for which each of some vessels can go on fishing, and what then ends its trip."""

    days: Array
    days_until_discarding: list[Array | None]
    """For each stock, the days until a vessel must discard all of it, or None if no vessel ever would."""
    end_reason: Array
    """A `TripEndReason` for each vessel."""


@define(eq=False)
class TripConstraints:
    """All the limits on the further fishing of some vessels, each on one ground.

    Arrays have an entry for each of those vessels.
    """

    max_days_left: Array
    """The days of fishing that the limits on time allow, whatever the vessel catches."""
    end_reason: Array
    """The `TripEndReason` of the tightest limit on time."""
    power: Array
    """The vessel's factor on catchability."""
    hold_space: Array
    """The tonnes of landings that still fit in the hold."""
    catch_constraints: list[CatchConstraint]
    stops_at_last_quota: bool
    """Whether the fleet has `stops_at = "last"`, so that a vessel stops once all of its quotas are taken."""

    @property
    def discardable_stocks(self) -> set[int]:
        """The indices of the stocks that a limit may make some of the vessels discard."""
        return {limit.stock_index for limit in self.catch_constraints if limit.may_discard.any()}

    def subset(self, is_selected: Array) -> TripConstraints:
        """Return the constraints of the selected vessels."""
        catch_constraints = [
            limit._replace(remaining=limit.remaining[is_selected], may_discard=limit.may_discard[is_selected])
            for limit in self.catch_constraints
        ]
        return TripConstraints(
            max_days_left=self.max_days_left[is_selected],
            end_reason=self.end_reason[is_selected],
            power=self.power[is_selected],
            hold_space=self.hold_space[is_selected],
            catch_constraints=catch_constraints,
            stops_at_last_quota=self.stops_at_last_quota,
        )

    def days_left_at_rates(
        self, rates: Sequence[Array], discarding_rates: Sequence[Array | None] | None = None
    ) -> DaysLeft:
        """Work out how long each vessel can go on fishing at steady catch rates.

        For example, a vessel with room for 10 t that lands 2 t a day has 5 days left, unless another limit
        stops it sooner.

        Parameters
        ----------
        rates
            For each stock, the yields of a day's fishing at power 1, over (vessel, yield).
        discarding_rates
            Those yields while a vessel discards all of the stock. Where they are not given, discarding is
            taken to change nothing but the landings.
        """
        # How fast each vessel uses up each limit.
        uptake_rates = [
            counted_amount(rates[limit.stock_index], limit.counts, limit.in_numbers) * self.power
            for limit in self.catch_constraints
        ]

        # A vessel discards a stock from when it reaches the first limit that lets it fish on.
        days_until_discarding: list[Array | None] = [None] * len(rates)
        for limit, rate in zip(self.catch_constraints, uptake_rates, strict=True):
            if limit.may_discard.any():
                days = np.where(limit.may_discard, _days_to_catch(limit.remaining, rate), np.inf)
                so_far = days_until_discarding[limit.stock_index]
                days_until_discarding[limit.stock_index] = (
                    days if so_far is None else np.minimum(days, so_far)
                )

        # List all that could end the trip, each with the days until it would.
        stops = [(self._days_until_hold_full(rates, days_until_discarding), TripEndReason.hold)]
        for limit, rate in zip(self.catch_constraints, uptake_rates, strict=True):
            days = _days_to_catch(limit.remaining, rate)
            days_retaining = days_until_discarding[limit.stock_index]
            if days_retaining is not None:
                # If another limit makes the vessel discard first, this one is used up at a new rate.
                discards_first = days > days_retaining + TOLERANCE_DAYS
                if discards_first.any():
                    later_yields = discarding_rates[limit.stock_index] if discarding_rates else None
                    if later_yields is not None:
                        later_rate = counted_amount(later_yields, limit.counts, limit.in_numbers) * self.power
                    else:
                        later_rate = 0 * rate if limit.counts == "landings" else rate
                    days_before = np.where(discards_first, days_retaining, 0.0)
                    days_after = _days_to_catch(limit.remaining - rate * days_before, later_rate)
                    days = np.where(discards_first, days_before + days_after, days)
            stops.append((np.where(limit.may_discard, np.inf, days), limit.end_reason))
        if self.stops_at_last_quota:
            stops.append((self._days_until_last_quota(uptake_rates), TripEndReason.quota))

        # The earliest stop ends the trip. In a tie, the reason that comes first is given.
        days_left, end_reason = self.max_days_left, self.end_reason
        for days, reason in stops:
            end_reason = np.where(days < days_left - TOLERANCE_DAYS, int(reason), end_reason)
            days_left = np.minimum(days_left, days)
        return DaysLeft(days_left, days_until_discarding, end_reason)

    def _days_until_hold_full(
        self, rates: Sequence[Array], days_until_discarding: Sequence[Array | None]
    ) -> Array:
        """Return the days until each vessel's hold is full.

        The hold fills more slowly once the vessel begins to discard a stock. The longer trip may then reach
        the limit of another stock, so the answer is refined once for each stock that may be discarded.
        """
        landing_rates = [stock_rates[:, LANDINGS] * self.power for stock_rates in rates]
        days = _days_to_catch(self.hold_space, sum(landing_rates[1:], landing_rates[0]))
        discardable_count = sum(days_retaining is not None for days_retaining in days_until_discarding)
        for _ in range(discardable_count):
            # A stock that is discarded takes up a fixed space, and the other stocks fill the rest.
            space, filling_rate = self.hold_space, 0 * self.power
            for rate, days_retaining in zip(landing_rates, days_until_discarding, strict=True):
                if days_retaining is None:
                    filling_rate = filling_rate + rate
                else:
                    is_discarded = days_retaining < days - TOLERANCE_DAYS
                    space = space - rate * np.where(is_discarded, days_retaining, 0.0)
                    filling_rate = filling_rate + rate * ~is_discarded
            days = _days_to_catch(space, filling_rate)
        return days

    def _days_until_last_quota(self, uptake_rates: Sequence[Array]) -> Array:
        """Return the days until each vessel has taken its own quota of every stock.

        A stock that the vessel does not catch is ignored. If that leaves none, the days are infinite.
        """
        days_by_stock: dict[int, Array] = {}
        for limit, rate in zip(self.catch_constraints, uptake_rates, strict=True):
            if limit.end_reason == TripEndReason.quota:
                so_far = days_by_stock.get(limit.stock_index, np.inf)
                days_by_stock[limit.stock_index] = np.minimum(_days_to_catch(limit.remaining, rate), so_far)
        # Here -1 stands for a quota that would never be taken.
        never = 0 * self.max_days_left - 1
        finite_days = [np.where(np.isinf(days), -1, days) for days in days_by_stock.values()]
        latest = np.max([never, *finite_days], axis=0)
        return np.where(latest < 0, np.inf, latest)


def _days_to_catch(amount: Array, rate: Array) -> Array:
    """Return the days needed to catch an amount at a daily rate, or infinity where the rate is nil."""
    if rate.min(initial=1) > 1e-100:
        return as_array(np.maximum(amount, 0) / rate)
    days = np.full(len(amount), np.inf)
    return as_array(np.divide(np.maximum(amount, 0), rate, out=days, where=rate > 1e-100))

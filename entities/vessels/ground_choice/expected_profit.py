"""What vessels expect from a trip to each ground that they remember.

`ExpectedProfit` works out a whole trip to each ground from the catch rates in a vessel's `GroundMemory`.
`GroundChooser` uses the result to score the grounds, and the lease market uses it to value quota. See
`limanda.entities.vessels.state` for vessel indices.
"""

from typing import Self

import numpy as np
from attrs import frozen

from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted_amount
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.state import TOLERANCE_DAYS, IndividualQuota
from limanda.sim.batch import Array, as_array, take_by_row_and_area


@frozen(eq=False)
class ExpectedProfit:
    """The profit, length and use of quota that some vessels expect of a trip to each ground that they know.

    A vessel expects the catch rates that it last knew, at today's prices, costs and limits. Arrays are over
    (vessel, slot), where each slot of a vessel's memory holds one ground.
    """

    areas: Array
    """The area index of each ground, or `NO_INDEX` for an empty slot."""
    is_open: Array
    """Whether the fleet may fish on the ground."""
    is_possible: Array
    """Whether the vessel knows the ground, can reach it, and has the days and quota to fish there at all."""
    profit: Array
    """Revenue less the costs of fishing and steaming. In a fleet without prices, the tonnes landed."""
    days_fishing: Array
    days_at_sea: Array
    cycle_days: Array
    """The days from one departure to the next, with the rest in port."""
    quota_used: dict[IndividualQuota, Array]
    """How much the trip takes of each tradable quota or, for a typical trip, of every individual quota."""

    @classmethod
    def for_vessels(cls, fleet_vessels: FleetVessels, indices: Array, *, typical_trip: bool = False) -> Self:
        """Work out a trip to each ground that some vessels remember.

        With `typical_trip`, the trip is not cut short by what a vessel has left of its days or its own quota.
        """
        parameters, memory = fleet_vessels.parameters, fleet_vessels.ground_memory
        # Until the end, arrays are flat, with an entry for each pair of a slot and a vessel. They go slot
        # after slot, because NumPy is slow to work along a short last axis.
        known_grounds = memory.areas.take(indices, axis=0).T.ravel()
        pair_indices = np.tile(indices, memory.slot_count)
        rows = fleet_vessels.replicate_rows(pair_indices)
        areas = known_grounds.clip(0)

        km_one_way = parameters.km_to(pair_indices, areas)
        is_in_reach = np.isfinite(km_one_way) & (known_grounds != NO_INDEX)
        km = np.where(is_in_reach, 2 * km_one_way, 0.0)
        days_steaming = km / parameters.km_per_day[pair_indices]

        flat_slots = (indices * memory.slot_count + np.arange(memory.slot_count)[:, None]).ravel()
        rates_by_flat_slot = memory.observed_rates.reshape(-1, *memory.observed_rates.shape[2:])
        rates_by_stock = list(rates_by_flat_slot.take(flat_slots, axis=0).transpose(1, 0, 2))
        constraints = fleet_vessels.trip_constraints(
            pair_indices, areas, days_steaming, typical_trip=typical_trip
        )
        days, days_until_discarding, _ = constraints.days_left_at_rates(rates_by_stock)
        # A stock earns only until the vessel begins to discard it.
        efforts = [
            constraints.power * (days if days_retaining is None else np.minimum(days, days_retaining))
            for days_retaining in days_until_discarding
        ]

        if parameters.max_price is None:
            landings = [
                rates[:, LANDINGS] * effort for rates, effort in zip(rates_by_stock, efforts, strict=True)
            ]
            profit = np.sum(landings, axis=0)
        else:
            fleet_cost = take_by_row_and_area(fleet_vessels.fleet.cost_per_effort, rows, areas)
            daily_cost = fleet_cost + parameters.fishing_cost[pair_indices]
            profit = -daily_cost * days - km * parameters.steaming_cost[pair_indices]
            for rates, effort, price_level in zip(
                rates_by_stock, efforts, parameters.price_levels, strict=True
            ):
                profit += rates[:, REVENUE] * effort * take_by_row_and_area(price_level, rows, areas)

        def by_vessel_and_slot(values: Array) -> Array:
            return values.reshape(memory.slot_count, -1).T

        quota_used = {}
        for quota in fleet_vessels.individual_quotas:
            if typical_trip or quota.sub_quota.spec.terms.tradable:
                limit = quota.sub_quota.limit
                rate = counted_amount(rates_by_stock[quota.stock_index], limit.counts, limit.in_numbers)
                used = rate * limit.areas[areas] * efforts[quota.stock_index] * quota.is_active[pair_indices]
                quota_used[quota] = by_vessel_and_slot(used)
        days_at_sea = days + days_steaming
        # The tolerance keeps a cycle from being 0, since scores are divided by it.
        cycle_days = days_at_sea + parameters.rest_days[pair_indices] + TOLERANCE_DAYS
        return cls(
            areas=by_vessel_and_slot(known_grounds),
            is_open=by_vessel_and_slot(fleet_vessels.may_fish(pair_indices, areas)),
            is_possible=by_vessel_and_slot(is_in_reach & (days > TOLERANCE_DAYS)),
            profit=by_vessel_and_slot(profit),
            days_fishing=by_vessel_and_slot(days),
            days_at_sea=by_vessel_and_slot(days_at_sea),
            cycle_days=by_vessel_and_slot(cycle_days),
            quota_used=quota_used,
        )

    def quota_opportunity_cost(
        self, indices: Array, apart_from: IndividualQuota | None = None
    ) -> Array | float:
        """Return what the quota that each trip uses would earn if it were leased out at the last price.

        `indices` must be the vessels that were given to `for_vessels`.
        """
        costs = (
            used * quota.lease_price[indices, None]
            for quota, used in self.quota_used.items()
            if quota is not apart_from
        )
        return sum(costs, 0.0)

    def net_profit_per_day(self, indices: Array) -> Array:
        """Return each ground's score: a trip's profit, less its quota's lease value, over its cycle's days.

        The score is minus infinity where a trip is not possible. Whether the ground is open is ignored.
        """
        net_profit = self.profit - self.quota_opportunity_cost(indices)
        return as_array(np.where(self.is_possible, net_profit / self.cycle_days, -np.inf))

"""What some vessels expect of a trip to each ground that they remember."""

from typing import Self

import numpy as np
from attrs import frozen

from limanda.entities.fishing.gear import LANDINGS, REVENUE, counted_amount
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.state import TOLERANCE_DAYS, IndividualQuota
from limanda.sim.batch import Array, take_by_row_and_area


@frozen(eq=False)
class ExpectedProfit:
    """Arrays are over (boat, memory). A vessel expects the rates that it last knew, at today's prices."""

    areas: Array
    is_open: Array
    is_possible: Array
    """Whether it knows the ground, and has the days and quota to fish there at all."""
    profit: Array
    """In a fleet without prices it is the landings."""
    days_fishing: Array
    days_at_sea: Array
    cycle_days: Array
    """From one departure to the next."""
    quota_used: dict[IndividualQuota, Array]

    @classmethod
    def for_vessels(cls, fleet_vessels: FleetVessels, some: Array, *, as_a_rule: bool = False) -> Self:
        parameters, knowledge = fleet_vessels.parameters, fleet_vessels.ground_memory
        # Memory by memory, since NumPy is slow to work along a short last axis.
        known, boats = knowledge.areas.take(some, axis=0).T.ravel(), np.tile(some, knowledge.slot_count)
        rows, areas = fleet_vessels.replicate_rows(boats), known.clip(0)
        km = parameters.km_to(boats, areas)
        is_in_reach = np.isfinite(km) & (known != NO_INDEX)
        km = np.where(is_in_reach, 2 * km, 0.0)
        steaming = km / parameters.km_per_day[boats]
        slots = (some * knowledge.slot_count + np.arange(knowledge.slot_count)[:, None]).ravel()
        seen = knowledge.observed_rates.reshape(-1, *knowledge.observed_rates.shape[2:]).take(slots, axis=0)
        rates = list(seen.transpose(1, 0, 2))
        endurance = fleet_vessels.trip_constraints(boats, areas, steaming, as_a_rule=as_a_rule)
        days, keeping, _ = endurance.days_left_at_rates(rates)
        effort = [endurance.power * (days if each is None else np.minimum(days, each)) for each in keeping]
        if parameters.max_price is None:
            profit = np.sum(
                [rate[:, LANDINGS] * each for rate, each in zip(rates, effort, strict=True)], axis=0
            )
        else:
            daily = (
                take_by_row_and_area(fleet_vessels.fleet.cost_per_effort, rows, areas)
                + parameters.fishing_cost[boats]
            )
            profit = -daily * days - km * parameters.steaming_cost[boats]
            for rate, each, level in zip(rates, effort, parameters.price_levels, strict=True):
                profit += rate[:, REVENUE] * each * take_by_row_and_area(level, rows, areas)

        def laid_out(values: Array) -> Array:
            return values.reshape(knowledge.slot_count, -1).T

        used = {}
        for held in (
            it for it in fleet_vessels.individual_quotas if as_a_rule or it.sub_quota.spec.terms.tradable
        ):
            limit = held.sub_quota.limit
            rate = (
                counted_amount(rates[held.stock_index], limit.counts, limit.in_numbers) * limit.areas[areas]
            )
            used[held] = laid_out(rate * effort[held.stock_index] * held.is_active[boats])
        return cls(
            laid_out(known),
            laid_out(fleet_vessels.may_fish(boats, areas)),
            laid_out(is_in_reach & (days > TOLERANCE_DAYS)),
            laid_out(profit),
            laid_out(days),
            laid_out(days + steaming),
            laid_out(days + steaming + parameters.rest_days[boats] + TOLERANCE_DAYS),
            used,
        )

    def quota_opportunity_cost(self, some: Array, apart_from: IndividualQuota | None = None) -> Array | float:
        """What the quota that a trip uses could be leased out for."""
        holdings = (each for each in self.quota_used if each is not apart_from)
        return sum((self.quota_used[each] * each.lease_price[some, None] for each in holdings), 0.0)

    def net_profit_per_day(self, some: Array) -> Array:
        """The profit of a day of its time, less that rent, whether or not the ground is open."""
        return np.where(
            self.is_possible, (self.profit - self.quota_opportunity_cost(some)) / self.cycle_days, -np.inf
        )

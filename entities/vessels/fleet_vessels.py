"""Gathers all the state of one fleet's vessels, and works out the limits that each vessel is under.

`FleetVessels` is the object that the rest of this package passes around. It holds the vessels' trips and
parameters, their `StepPlan` for the present step, their `ExplorationState`, their memory of the grounds, and
their allowances of days and quota. See `limanda.entities.vessels.state` for vessel indices and times.
"""

from collections.abc import Iterator

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import GroundChosen
from limanda.entities.fishing.gear import LANDINGS
from limanda.entities.fishing.restrictions import TripLimit
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.values import year_value_by_replicate
from limanda.entities.vessels.days_at_sea import DaysAtSea
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.ground_choice.memory import GroundMemory, build_friend_network
from limanda.entities.vessels.state import (
    TOLERANCE_DAYS,
    IndividualQuota,
    PerVesselState,
    TripEndReason,
    VesselArrays,
    VesselParameters,
)
from limanda.entities.vessels.trip_constraints import CatchConstraint, TripConstraints
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.batch import Array, ByReplicateArea, as_array, take_by_row_and_area, take_rows
from limanda.sim.copying import CACHE, SHARED


@define(eq=False)
class StepPlan(PerVesselState):
    """The fishing that each vessel is to do in the present step, which lasts a day at most.

    The other arrays mean something only where `is_fishing` is true.
    """

    stock_count: int
    yield_count: int
    is_fishing: Array = field(init=False)
    days: Array = field(init=False)
    """The days of fishing in the step."""
    retained_fraction: Array = field(init=False)
    """The fraction of those days before a limit makes the vessel discard a stock, over (vessel, stock)."""
    end_reason: Array = field(init=False)
    """The `TripEndReason` for which the vessel turns home after those days, or `NO_INDEX` if it fishes on."""
    observed_rates: Array = field(init=False)
    """The catch rates that the vessel will note in its `GroundMemory`, over (vessel, stock, yield)."""

    def __attrs_post_init__(self) -> None:
        self.is_fishing = self.new_array(False)
        self.days = self.new_array(0.0)
        self.retained_fraction = self.new_array(1.0, self.stock_count)
        self.end_reason = self.new_array(NO_INDEX)
        self.observed_rates = self.new_array(0.0, self.stock_count, self.yield_count)


@define(eq=False)
class ExplorationState(PerVesselState):
    """What each vessel carries from one decision to the next, apart from its memory of the grounds.

    A vessel that knows of no profitable trip waits in port, and now and then makes a speculative trip. The
    log calls that "trying its luck".
    """

    stock_count: int
    speculative_trip_count: Array = field(init=False)
    """The number of speculative trips that the vessel has made in a row."""
    retry_time: Array = field(init=False)
    """When the vessel will try its next speculative trip, or NaN if it is not waiting for one."""
    port_reason: Array = field(init=False)
    """The last reason for staying in port, so that it is logged once. It is `NO_INDEX` after sailing."""
    quota_valuation: Array = field(init=False)
    """The vessel's running estimates of its profit on a tonne and its tonnes a day, over (vessel, stock, 2).

    They are NaN until the vessel has been to a lease auction, and while it has no use for the quota.
    """

    def __attrs_post_init__(self) -> None:
        self.speculative_trip_count = self.new_array(0)
        self.retry_time = self.new_array(np.nan)
        self.port_reason = self.new_array(NO_INDEX)
        self.quota_valuation = self.new_array(np.nan, self.stock_count, 2)


@define(eq=False, repr=False)
class FleetVessels:
    """All the state of one fleet's vessels, with methods that say where and how long a vessel may fish.

    The methods take the `indices` of some vessels. Any other array that they take, such as `areas`, has one
    entry for each of those vessels.
    """

    fleet: VesselFleetState
    geography: Geography
    yield_count: int
    """How many columns of yield are tracked. Few quotas need more than landings, discards and revenue."""
    stocks: tuple[str, ...] = field(init=False, metadata=SHARED)
    """The names of the stocks that the fleet catches, sorted. Every axis of stocks has this order."""
    state: VesselArrays = field(init=False)
    plan: StepPlan = field(init=False)
    exploration: ExplorationState = field(init=False)
    ground_memory: GroundMemory = field(init=False)
    days_limits: DaysAtSea = field(init=False)
    individual_quotas: list[IndividualQuota] = field(factory=list, init=False)
    """The quotas by vessel that are in force in any replicate. `ITQSystem` adds and removes them."""
    _parameters: VesselParameters | None = field(default=None, init=False, metadata=CACHE)

    def __attrs_post_init__(self) -> None:
        fleet, trips, engine = self.fleet, self.fleet.trips, self.fleet.engine
        self.stocks = tuple(sorted(fleet.stocks))
        replicate_count, vessel_count, stock_count = engine.batch.size, trips.count, len(self.stocks)
        self.state = VesselArrays(replicate_count, vessel_count, stock_count)
        self.plan = StepPlan(replicate_count, vessel_count, stock_count, self.yield_count)
        self.exploration = ExplorationState(replicate_count, vessel_count, stock_count)

        friend_count = min(trips.friends, vessel_count - 1)
        draws = engine.random.uniforms(f"friends in {self.name}", engine.start, friend_count * vessel_count)
        self.ground_memory = GroundMemory(
            replicate_count=replicate_count,
            vessel_count=vessel_count,
            stock_count=stock_count,
            yield_count=self.yield_count,
            slot_count=min(trips.remembers, len(fleet.areas)),
            friends=build_friend_network(draws.reshape(replicate_count, friend_count, vessel_count)),
        )
        self.days_limits = DaysAtSea(fleet, self.state)

    @property
    def name(self) -> str:
        return self.fleet.name

    @property
    def parameters(self) -> VesselParameters:
        """The vessels' settings as arrays, which are worked out when first needed."""
        if self._parameters is None:
            self._parameters = VesselParameters.from_trips(
                self.fleet.trips, self.fleet, self.stocks, self.geography
            )
        return self._parameters

    @property
    def is_logged(self) -> bool:
        """Whether the log or any subscriber would see the vessels' choices of ground."""
        return self.fleet.engine.is_event_needed(GroundChosen)

    def clear_parameters(self) -> None:
        """Forget the parameters, because a new year has begun or a setting has changed."""
        self._parameters = None

    def replicate_rows(self, indices: Array) -> Array:
        """Return the row of each vessel's replicate."""
        return as_array(indices // self.state.vessel_count)

    def sum_by_area(self, indices: Array, amounts: Array) -> ByReplicateArea:
        """Add up an amount for each vessel by the vessel's replicate and ground."""
        replicate_count, area_count = self.state.replicate_count, len(self.geography.areas)
        bins = self.replicate_rows(indices) * area_count + self.state.area[indices]
        totals = np.bincount(bins, amounts, replicate_count * area_count)
        return totals.reshape(replicate_count, area_count).astype(float, copy=False)

    def quota_left(self, stock: str, indices: Array, *, binding: bool = False) -> Array:
        """Return what each vessel has left of its tightest quota on a stock, or infinity if it has none.

        With `binding`, only the quotas that would stop the vessel fishing in all areas count.
        """
        least = np.full(len(indices), np.inf)
        for quota in self.individual_quotas:
            limit = quota.sub_quota.limit
            if limit.stock != stock:
                continue
            if not binding or (limit.areas.all() and quota.sub_quota.stops_fleet(self.fleet)):
                least = np.minimum(least, quota.remaining(indices))
        return least

    def may_fish(self, indices: Array, areas: Array) -> Array:
        """Return whether the area given for each vessel is open to the fleet."""
        is_open = take_by_row_and_area(self.fleet.access.allowed, self.replicate_rows(indices), areas)
        return np.broadcast_to(is_open, len(indices))

    def is_stopped(self, indices: Array) -> Array:
        """Return whether the fleet may fish nowhere at all in each vessel's replicate."""
        has_open_area = as_array(self.fleet.access.allowed.any(1))
        return np.broadcast_to(~take_rows(has_open_area, self.replicate_rows(indices)), len(indices))

    def steaming_days(self, indices: Array, areas: Array) -> Array:
        """Return the days that each vessel needs to steam one way between its port and an area."""
        return as_array(self.parameters.km_to(indices, areas) / self.parameters.km_per_day[indices])

    def trip_constraints(
        self, indices: Array, areas: Array, days_steaming: Array, *, typical_trip: bool = False
    ) -> TripConstraints:
        """Gather the limits on each vessel's further fishing on a ground.

        Parameters
        ----------
        indices, areas
            The vessels, and a ground for each.
        days_steaming
            The days at sea in the whole trip that are not spent fishing, with the way home.
        typical_trip
            Whether to give the limits of any new trip instead. These ignore the present trip, and whatever
            the vessel has left of its days and its own quota.
        """
        state, parameters = self.state, self.parameters
        days = parameters.max_days[indices]
        end_reason = np.full(len(indices), TripEndReason.max_days)
        if typical_trip:
            aboard = np.zeros((len(indices), state.stock_count))
        else:
            aboard = state.catch_aboard[:, :, LANDINGS].take(indices, axis=0)
            days = days - state.trip_days_fishing[indices]
            for days_left, reason in self.days_limits.days_left(indices, days_steaming):
                end_reason = np.where(days_left < days - TOLERANCE_DAYS, reason, end_reason)
                days = np.minimum(days, days_left)

        catch_constraints = list(self._fleet_catch_constraints(indices, areas, aboard))
        if not typical_trip:
            catch_constraints.extend(self._individual_quota_constraints(indices, areas))
        return TripConstraints(
            max_days_left=np.maximum(days, 0),
            end_reason=end_reason,
            power=parameters.power[indices],
            hold_space=parameters.hold_capacity[indices] - aboard.sum(1),
            catch_constraints=catch_constraints,
            stops_at_last_quota=self.fleet.settings.stops_at == "last",
        )

    def current_trip_constraints(self, indices: Array) -> TripConstraints:
        """Gather the limits on vessels that are out, on the grounds that they have chosen."""
        state = self.state
        areas = state.area[indices]
        trip_days = state.ready_time[indices] - state.departure_time[indices]
        days_steamed = trip_days - state.trip_days_fishing[indices]
        return self.trip_constraints(indices, areas, days_steamed + self.steaming_days(indices, areas))

    def _fleet_catch_constraints(
        self, indices: Array, areas: Array, aboard: Array
    ) -> Iterator[CatchConstraint]:
        """Yield the trip limits, and the shared quotas that are taken but let the fleet fish on and discard.

        `aboard` is the tonnes of landings in the hold, over (vessel, stock).
        """
        fleet, rows = self.fleet, self.replicate_rows(indices)
        for limit in fleet.restrictions.vessel_limits.values():
            if isinstance(limit, TripLimit) and limit.stock in self.stocks:
                stock_index = self.stocks.index(limit.stock)
                tonnes_this_year = year_value_by_replicate(limit.tonnes, fleet.engine.year)
                tonnes = np.where(limit.mask, tonnes_this_year, np.inf)
                yield CatchConstraint(
                    stock_index=stock_index,
                    remaining=take_rows(tonnes, rows) - aboard[:, stock_index],
                    may_discard=self._may_discard(limit.stock, rows) & limit.discards,
                    end_reason=TripEndReason.trip_limit,
                )
        for stock, discarding_areas in fleet.access.discarding.items():
            must_discard = take_by_row_and_area(discarding_areas, rows, areas)
            yield CatchConstraint(
                stock_index=self.stocks.index(stock),
                remaining=np.where(must_discard, 0.0, np.full(len(indices), np.inf)),
                may_discard=np.ones(len(indices), bool),
                end_reason=TripEndReason.closure,
            )

    def _individual_quota_constraints(self, indices: Array, areas: Array) -> Iterator[CatchConstraint]:
        """Yield a constraint for each of the vessels' own quotas. It binds only in the quota's areas."""
        for quota in self.individual_quotas:
            limit = quota.sub_quota.limit
            lets_fish_on = not quota.sub_quota.stops_fleet(self.fleet)
            yield CatchConstraint(
                stock_index=quota.stock_index,
                remaining=np.where(limit.areas[areas], quota.remaining(indices), np.inf),
                may_discard=self._may_discard(limit.stock, self.replicate_rows(indices)) & lets_fish_on,
                end_reason=TripEndReason.quota,
                counts=limit.counts,
                in_numbers=limit.in_numbers,
            )

    def _may_discard(self, stock: str, rows: Array) -> Array:
        """Return whether the fleet is free of a discard ban on a stock, for each of some replicate rows."""
        is_banned = self.fleet.access.discard_bans.get(stock)
        if is_banned is None:
            return np.ones(len(rows), bool)
        return np.broadcast_to(~take_rows(is_banned, rows), len(rows))

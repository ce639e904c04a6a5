"""All that belongs to the vessels of one fleet, and what limits each of them."""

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
from limanda.sim.batch import Array, take_by_row_and_area, take_rows
from limanda.sim.copying import CACHE, SHARED


@define(eq=False)
class StepPlan(PerVesselState):
    """What each boat is to fish in the present watch."""

    stock_count: int
    yield_count: int
    is_fishing: Array = field(init=False)
    days: Array = field(init=False)
    retained_fraction: Array = field(init=False)
    """The part of those in which it does not discard a stock, over (boat, stock)."""
    end_reason: Array = field(init=False)
    """What ends its trip after them, if anything does."""
    observed_rates: Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.is_fishing, self.days, self.end_reason = (
            self.new_array(False),
            self.new_array(0.0),
            self.new_array(NO_INDEX),
        )
        self.retained_fraction, self.observed_rates = (
            self.new_array(1.0, self.stock_count),
            self.new_array(0.0, self.stock_count, self.yield_count),
        )


@define(eq=False)
class ExplorationState(PerVesselState):
    """How each boat's choices have gone."""

    stock_count: int
    speculative_trip_count: Array = field(init=False)
    """The trips in a row on which it has tried its luck."""
    retry_time: Array = field(init=False)
    """NaN unless it is waiting to."""
    port_reason: Array = field(init=False)
    """The reason for staying in port that was last logged, if it has not sailed since."""
    quota_valuation: Array = field(init=False)
    """Its profit on a tonne and its tonnes a day, over (boat, stock, 2), once it has been to a market."""

    def __attrs_post_init__(self) -> None:
        self.speculative_trip_count, self.port_reason = self.new_array(0), self.new_array(NO_INDEX)
        self.retry_time, self.quota_valuation = (
            self.new_array(np.nan),
            self.new_array(np.nan, self.stock_count, 2),
        )


@define(eq=False, repr=False)
class FleetVessels:
    fleet: VesselFleetState
    geography: Geography
    yield_count: int
    """How many of the yields its vessels reckon with. Few quotas need more than the first three."""
    stocks: tuple[str, ...] = field(init=False, metadata=SHARED)
    state: VesselArrays = field(init=False)
    plan: StepPlan = field(init=False)
    exploration: ExplorationState = field(init=False)
    ground_memory: GroundMemory = field(init=False)
    days_limits: DaysAtSea = field(init=False)
    individual_quotas: list[IndividualQuota] = field(factory=list, init=False)
    _parameters: VesselParameters | None = field(default=None, init=False, metadata=CACHE)

    def __attrs_post_init__(self) -> None:
        fleet, trips, engine = self.fleet, self.fleet.trips, self.fleet.engine
        self.stocks = tuple(sorted(fleet.stocks))
        size, stocks, friends = (
            (engine.batch.size, trips.count),
            len(self.stocks),
            min(trips.friends, trips.count - 1),
        )
        self.state, self.plan, self.exploration = (
            VesselArrays(*size, stocks),
            StepPlan(*size, stocks, self.yield_count),
            ExplorationState(*size, stocks),
        )
        draws = engine.random.uniforms(f"friends in {self.name}", engine.start, friends * trips.count)
        rings = build_friend_network(draws.reshape(size[0], friends, trips.count))
        self.ground_memory = GroundMemory(
            *size, stocks, self.yield_count, min(trips.remembers, len(fleet.areas)), rings
        )
        self.days_limits = DaysAtSea(fleet, self.state)

    @property
    def name(self) -> str:
        return self.fleet.name

    @property
    def parameters(self) -> VesselParameters:
        if self._parameters is None:
            self._parameters = VesselParameters.from_trips(
                self.fleet.trips, self.fleet, self.stocks, self.geography
            )
        return self._parameters

    @property
    def is_logged(self) -> bool:
        return self.fleet.engine.is_event_needed(GroundChosen)

    def clear_parameters(self) -> None:
        self._parameters = None

    def replicate_rows(self, boats: Array) -> Array:
        return np.asarray(boats // self.state.vessel_count)

    def sum_by_area(self, boats: Array, amounts: Array) -> Array:
        """Summed on each one's ground, over (replicate, area)."""
        shape = self.state.replicate_count, len(self.geography.areas)
        places = self.replicate_rows(boats) * shape[1] + self.state.area[boats]
        return np.bincount(places, amounts, shape[0] * shape[1]).reshape(shape).astype(float, copy=False)

    def quota_left(self, stock: str, boats: Array, *, binding: bool = False) -> Array:
        """Under the tightest of their own quotas, or of those that would stop them in all areas."""
        least = np.full(len(boats), np.inf)
        for each in self.individual_quotas:
            limit = each.sub_quota.limit
            if limit.stock == stock and not (
                binding and not (limit.areas.all() and each.sub_quota.stops_fleet(self.fleet))
            ):
                least = np.minimum(least, each.remaining(boats))
        return least

    def may_fish(self, boats: Array, areas: Array) -> Array:
        return np.broadcast_to(
            take_by_row_and_area(self.fleet.access.allowed, self.replicate_rows(boats), areas), len(boats)
        )

    def is_stopped(self, boats: Array) -> Array:
        """Whether their fleet may fish nowhere."""
        return np.broadcast_to(
            ~take_rows(np.asarray(self.fleet.access.allowed.any(1)), self.replicate_rows(boats)), len(boats)
        )

    def steaming_days(self, boats: Array, areas: Array) -> Array:
        """Of steaming, from their ports."""
        return np.asarray(self.parameters.km_to(boats, areas) / self.parameters.km_per_day[boats])

    def trip_constraints(
        self, some: Array, areas: Array, not_fishing: Array, *, as_a_rule: bool = False
    ) -> TripConstraints:
        """Of some boats on a ground each, given the days at sea of that trip that are not spent fishing.

        `as_a_rule` it is for any new trip, whatever they have left of their days and their own quota.
        """
        boats, parameters, underway = self.state, self.parameters, not as_a_rule
        days, end = (
            parameters.max_days[some] - boats.trip_days_fishing[some] * underway,
            np.full(len(some), TripEndReason.max_days),
        )
        for left, why in self.days_limits.days_left(some, not_fishing) if underway else ():
            days, end = np.minimum(days, left), np.where(left < days - TOLERANCE_DAYS, why, end)
        aboard = boats.catch_aboard[:, :, LANDINGS].take(some, axis=0) * underway
        bounds = [
            *self._fleet_catch_constraints(some, areas, aboard),
            *(self._individual_quota_constraints(some, areas) if underway else ()),
        ]
        room, stops_at_last = (
            parameters.hold_capacity[some] - aboard.sum(1),
            self.fleet.settings.stops_at == "last",
        )
        return TripConstraints(np.maximum(days, 0), end, parameters.power[some], room, bounds, stops_at_last)

    def current_trip_constraints(self, some: Array) -> TripConstraints:
        boats = self.state
        areas, steamed = (
            boats.area[some],
            boats.ready_time[some] - boats.departure_time[some] - boats.trip_days_fishing[some],
        )
        return self.trip_constraints(some, areas, steamed + self.steaming_days(some, areas))

    def _fleet_catch_constraints(self, some: Array, areas: Array, aboard: Array) -> Iterator[CatchConstraint]:
        """Trip limits, and the fleet's quotas that are taken but let it fish on."""
        fleet, rows = self.fleet, self.replicate_rows(some)
        for limit in fleet.restrictions.limits.values():
            if isinstance(limit, TripLimit) and limit.stock in self.stocks:
                stock = self.stocks.index(limit.stock)
                tonnes = np.where(
                    limit.mask, year_value_by_replicate(limit.tonnes, fleet.engine.year), np.inf
                )
                discards = self._may_discard(limit.stock, rows) & limit.discards
                yield CatchConstraint(
                    stock, take_rows(tonnes, rows) - aboard[:, stock], discards, TripEndReason.trip_limit
                )
        for name, mask in fleet.access.discarding.items():
            left = np.where(take_by_row_and_area(mask, rows, areas), 0.0, np.full(len(some), np.inf))
            yield CatchConstraint(
                self.stocks.index(name), left, np.ones(len(some), bool), TripEndReason.closure
            )

    def _individual_quota_constraints(self, some: Array, areas: Array) -> Iterator[CatchConstraint]:
        for each in self.individual_quotas:
            limit = each.sub_quota.limit
            discards = self._may_discard(limit.stock, self.replicate_rows(some)) & (
                not each.sub_quota.stops_fleet(self.fleet)
            )
            left = np.where(limit.areas[areas], each.remaining(some), np.inf)
            yield CatchConstraint(
                each.stock_index, left, discards, TripEndReason.quota, limit.counts, limit.in_numbers
            )

    def _may_discard(self, stock: str, rows: Array) -> Array:
        banned = self.fleet.access.discard_bans.get(stock)
        return (
            np.ones(len(rows), bool)
            if banned is None
            else np.broadcast_to(~take_rows(banned, rows), len(rows))
        )

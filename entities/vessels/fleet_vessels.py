"""All that belongs to the vessels of one fleet, and what limits each of them."""

from collections.abc import Iterator

import numpy as np
from attrs import define, field

from limanda.entities.events.vessels import GroundChosen
from limanda.entities.fishing.gear import LANDINGS
from limanda.entities.fishing.restrictions import TripLimit
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.values import for_replicates
from limanda.entities.vessels.days_at_sea import DaysAtSea
from limanda.entities.vessels.ground_choice.choice_set import NONE
from limanda.entities.vessels.ground_choice.memory import GroundMemory, friendships
from limanda.entities.vessels.state import (
    MOMENT,
    ByBoat,
    IndividualQuota,
    TripEndReason,
    VesselArrays,
    VesselParameters,
)
from limanda.entities.vessels.trip_constraints import CatchConstraint, TripConstraints
from limanda.entities.vessels.vessel_fleet import VesselFleetState
from limanda.sim.batch import Array, take_by_row_and_area, take_rows
from limanda.sim.copying import CACHE, SHARED


@define(eq=False)
class StepPlan(ByBoat):
    """What each boat is to fish in the present watch."""

    stocks: int
    yields: int
    fishes: Array = field(init=False)
    days: Array = field(init=False)
    kept: Array = field(init=False)
    """The part of those in which it does not discard a stock, over (boat, stock)."""
    end: Array = field(init=False)
    """What ends its trip after them, if anything does."""
    sighting: Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.fishes, self.days, self.end = self.each(False), self.each(0.0), self.each(NONE)
        self.kept, self.sighting = (
            self.each(1.0, self.stocks),
            self.each(0.0, self.stocks, self.yields),
        )


@define(eq=False)
class ExplorationState(ByBoat):
    """How each boat's choices have gone."""

    stocks: int
    failures: Array = field(init=False)
    """The trips in a row on which it has tried its luck."""
    tries_again_at: Array = field(init=False)
    """NaN unless it is waiting to."""
    excuse: Array = field(init=False)
    """The reason for staying in port that was last logged, if it has not sailed since."""
    opinion: Array = field(init=False)
    """Its profit on a tonne and its tonnes a day, over (boat, stock, 2), once it has been to a market."""

    def __attrs_post_init__(self) -> None:
        self.failures, self.excuse = self.each(0), self.each(NONE)
        self.tries_again_at, self.opinion = self.each(np.nan), self.each(np.nan, self.stocks, 2)


@define(eq=False, repr=False)
class FleetVessels:
    fleet: VesselFleetState
    geography: Geography
    yields: int
    """How many of the yields its vessels reckon with. Few quotas need more than the first three."""
    stocks: tuple[str, ...] = field(init=False, metadata=SHARED)
    boats: VesselArrays = field(init=False)
    work: StepPlan = field(init=False)
    moods: ExplorationState = field(init=False)
    knowledge: GroundMemory = field(init=False)
    rations: DaysAtSea = field(init=False)
    holdings: list[IndividualQuota] = field(factory=list, init=False)
    _parameters: VesselParameters | None = field(default=None, init=False, metadata=CACHE)

    def __attrs_post_init__(self) -> None:
        fleet, trips, engine = self.fleet, self.fleet.trips, self.fleet.engine
        self.stocks = tuple(sorted(fleet.stocks))
        size, stocks, friends = (
            (engine.batch.size, trips.count),
            len(self.stocks),
            min(trips.friends, trips.count - 1),
        )
        self.boats, self.work, self.moods = (
            VesselArrays(*size, stocks),
            StepPlan(*size, stocks, self.yields),
            ExplorationState(*size, stocks),
        )
        draws = engine.random.uniforms(f"friends in {self.name}", engine.start, friends * trips.count)
        rings = friendships(draws.reshape(size[0], friends, trips.count))
        self.knowledge = GroundMemory(
            *size, stocks, self.yields, min(trips.remembers, len(fleet.areas)), rings
        )
        self.rations = DaysAtSea(fleet, self.boats)

    @property
    def name(self) -> str:
        return self.fleet.name

    @property
    def parameters(self) -> VesselParameters:
        if self._parameters is None:
            self._parameters = VesselParameters.of(self.fleet.trips, self.fleet, self.stocks, self.geography)
        return self._parameters

    @property
    def is_logged(self) -> bool:
        return self.fleet.engine.is_event_needed(GroundChosen)

    def refit(self) -> None:
        self._parameters = None

    def rows_of(self, boats: Array) -> Array:
        return np.asarray(boats // self.boats.vessels)

    def by_area(self, boats: Array, amounts: Array) -> Array:
        """Summed on each one's ground, over (replicate, area)."""
        shape = self.boats.replicates, len(self.geography.areas)
        places = self.rows_of(boats) * shape[1] + self.boats.area[boats]
        return np.bincount(places, amounts, shape[0] * shape[1]).reshape(shape).astype(float, copy=False)

    def quota_left(self, stock: str, boats: Array, *, binding: bool = False) -> Array:
        """Under the tightest of their own quotas, or of those that would stop them in all areas."""
        least = np.full(len(boats), np.inf)
        for each in self.holdings:
            limit = each.sub_quota.limit
            if limit.stock == stock and not (
                binding and not (limit.areas.all() and each.sub_quota.stops(self.fleet))
            ):
                least = np.minimum(least, each.left(boats))
        return least

    def may_fish(self, boats: Array, areas: Array) -> Array:
        return np.broadcast_to(
            take_by_row_and_area(self.fleet.access.allowed, self.rows_of(boats), areas), len(boats)
        )

    def is_stopped(self, boats: Array) -> Array:
        """Whether their fleet may fish nowhere."""
        return np.broadcast_to(
            ~take_rows(np.asarray(self.fleet.access.allowed.any(1)), self.rows_of(boats)), len(boats)
        )

    def days_to(self, boats: Array, areas: Array) -> Array:
        """Of steaming, from their ports."""
        return np.asarray(self.parameters.km_to(boats, areas) / self.parameters.km_a_day[boats])

    def endurance(
        self, some: Array, areas: Array, not_fishing: Array, *, as_a_rule: bool = False
    ) -> TripConstraints:
        """Of some boats on a ground each, given the days at sea of that trip that are not spent fishing.

        `as_a_rule` it is for any new trip, whatever they have left of their days and their own quota.
        """
        boats, parameters, underway = self.boats, self.parameters, not as_a_rule
        days, end = (
            parameters.max_days[some] - boats.days[some] * underway,
            np.full(len(some), TripEndReason.max_days),
        )
        for left, why in self.rations.left(some, not_fishing) if underway else ():
            days, end = np.minimum(days, left), np.where(left < days - MOMENT, why, end)
        aboard = boats.aboard[:, :, LANDINGS].take(some, axis=0) * underway
        bounds = [
            *self._shared_bounds(some, areas, aboard),
            *(self._own_bounds(some, areas) if underway else ()),
        ]
        room, stops_at_last = parameters.hold[some] - aboard.sum(1), self.fleet.settings.stops_at == "last"
        return TripConstraints(np.maximum(days, 0), end, parameters.power[some], room, bounds, stops_at_last)

    def endurance_at_sea(self, some: Array) -> TripConstraints:
        boats = self.boats
        areas, steamed = boats.area[some], boats.clock[some] - boats.departed[some] - boats.days[some]
        return self.endurance(some, areas, steamed + self.days_to(some, areas))

    def _shared_bounds(self, some: Array, areas: Array, aboard: Array) -> Iterator[CatchConstraint]:
        """Trip limits, and the fleet's quotas that are taken but let it fish on."""
        fleet, rows = self.fleet, self.rows_of(some)
        for limit in fleet.restrictions.limits.values():
            if isinstance(limit, TripLimit) and limit.stock in self.stocks:
                stock = self.stocks.index(limit.stock)
                tonnes = np.where(limit.mask, for_replicates(limit.tonnes, fleet.engine.year), np.inf)
                discards = self._may_discard(limit.stock, rows) & limit.discards
                yield CatchConstraint(
                    stock, take_rows(tonnes, rows) - aboard[:, stock], discards, TripEndReason.trip_limit
                )
        for name, mask in fleet.access.discarding.items():
            left = np.where(take_by_row_and_area(mask, rows, areas), 0.0, np.full(len(some), np.inf))
            yield CatchConstraint(
                self.stocks.index(name), left, np.ones(len(some), bool), TripEndReason.closure
            )

    def _own_bounds(self, some: Array, areas: Array) -> Iterator[CatchConstraint]:
        for each in self.holdings:
            limit = each.sub_quota.limit
            discards = self._may_discard(limit.stock, self.rows_of(some)) & (
                not each.sub_quota.stops(self.fleet)
            )
            left = np.where(limit.areas[areas], each.left(some), np.inf)
            yield CatchConstraint(
                each.stock, left, discards, TripEndReason.quota, limit.counts, limit.in_numbers
            )

    def _may_discard(self, stock: str, rows: Array) -> Array:
        banned = self.fleet.access.banned.get(stock)
        return (
            np.ones(len(rows), bool)
            if banned is None
            else np.broadcast_to(~take_rows(banned, rows), len(rows))
        )

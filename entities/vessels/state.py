"""The vessels of one fleet in all the replicates of a batch. A boat is one vessel in one replicate.

Arrays are by boat, replicate after replicate. Few boats do anything new on one day, so unlike all other
state these arrays are changed in place. Times are calendar days since the run began.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, Self, cast

import attrs
import numpy as np
from attrs import define, evolve, field, frozen

from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.geography.geography import Geography
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.parameters.values import leaf_values
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX
from limanda.entities.vessels.settings import Trips
from limanda.sim.batch import Array, Mask, as_column
from limanda.sim.copying import Copier
from limanda.sim.log.recorder import NO_CAUSE

TOLERANCE_DAYS = 1e-8
"""Days that are only rounding."""


class TripStage(IntEnum):
    in_port = 0
    out = 1
    """Steaming to its ground, or fishing there."""
    homeward = 2


class TripEndReason(IntEnum):
    """What ends a trip, as the logbook has it."""

    max_days = 0
    hold = 1
    trip_limit = 2
    quota = 3
    days_at_sea = 4
    effort_cap = 5
    closure = 6
    tied_up = 7


@define(eq=False)
class PerVesselState:
    replicate_count: int
    vessel_count: int

    def new_array(self, value: float, *shape: int) -> Array:
        return np.full((self.replicate_count * self.vessel_count, *shape), value)

    def repeat_per_vessel(self, by_replicate: Array) -> Array:
        return np.broadcast_to(by_replicate, self.replicate_count).repeat(self.vessel_count)

    def by_replicate_and_vessel(self, by_boat: Array) -> Array:
        """A copy over (replicate, vessel, ...)."""
        return by_boat.reshape(self.replicate_count, self.vessel_count, *by_boat.shape[1:]).copy()

    def _copy_with(self, copier: Copier) -> Self:
        twin = copier.substitute(self, object.__new__(type(self)))
        for name in attrs.fields_dict(type(self)):
            if isinstance(value := getattr(self, name), np.ndarray):
                value = copier.select_replicates(self.by_replicate_and_vessel(value)).reshape(
                    copier.batch.size * self.vessel_count, *value.shape[1:]
                )
            else:
                value = copier(value)
            setattr(twin, name, value)
        twin.replicate_count = copier.batch.size
        return twin


@define(eq=False)
class VesselArrays(PerVesselState):
    stock_count: int
    stage: Array = field(init=False)
    ready_time: Array = field(init=False)
    """When it is ready to sail, can next fish, or gets home. It may lag some hours behind the run."""
    was_kept_in_port: Array = field(init=False)
    """Whether something may have kept it in port until now, so that it cannot have sailed earlier."""
    is_tied_up: Array = field(init=False)
    tie_up_cause: Array = field(init=False)

    # The present trip, or else the last.
    trip_number: Array = field(init=False)
    area: Array = field(init=False)
    departure_time: Array = field(init=False)
    arrival_time: Array = field(init=False)
    trip_km: Array = field(init=False)
    trip_days_fishing: Array = field(init=False)
    """Of fishing."""
    trip_effort_cost: Array = field(init=False)
    """What the fleet's `cost` makes of those."""
    catch_aboard: Array = field(init=False)
    """Landings, discards and revenue, over (boat, stock, yield)."""
    end_reason: Array = field(init=False)
    cause: Array = field(init=False)

    # The finished trips, since the run began.
    past_days_fishing: Array = field(init=False)
    past_days_at_sea: Array = field(init=False)
    past_cost: Array = field(init=False)
    past_catch: Array = field(init=False)
    lease_income: Array = field(init=False)
    """Over (boat, stock)."""

    def __attrs_post_init__(self) -> None:
        each = self.new_array
        self.stage, self.ready_time, self.was_kept_in_port = (
            each(TripStage.in_port).astype(np.int8),
            each(0.0),
            each(False),
        )
        self.is_tied_up, self.tie_up_cause = each(False), each(NO_CAUSE)
        self.trip_number, self.area, self.end_reason, self.cause = (
            each(0),
            each(NO_INDEX),
            each(NO_INDEX),
            each(NO_CAUSE),
        )
        (
            self.departure_time,
            self.arrival_time,
            self.trip_km,
            self.trip_days_fishing,
            self.trip_effort_cost,
        ) = (each(0.0) for _ in range(5))
        self.past_days_fishing, self.past_days_at_sea, self.past_cost = (each(0.0) for _ in range(3))
        self.catch_aboard, self.past_catch = each(0.0, self.stock_count, 3), each(0.0, self.stock_count, 3)
        self.lease_income = each(0.0, self.stock_count)

    def indices_at_stage(self, stage: TripStage, mask: Mask, by: Array | None = None) -> Array:
        """The boats at some stage in some replicates, whose clock has come `by` a time in each."""
        found = (self.stage == int(stage)).reshape(self.replicate_count, -1) & mask[:, None]
        if by is not None:
            found &= self.ready_time.reshape(self.replicate_count, -1) <= by[:, None]
        return np.flatnonzero(found)

    def days_fishing(self) -> Array:
        return np.asarray(self.past_days_fishing + self.trip_days_fishing)

    def days_at_sea(self, now: Array) -> Array:
        until = np.minimum(
            self.repeat_per_vessel(now), np.where(self.stage == TripStage.homeward, self.ready_time, np.inf)
        )
        return np.asarray(
            self.past_days_at_sea + np.maximum(until - self.departure_time, 0) * (self.stage > 0)
        )


def put_rows(table: Array, rows: Array, values: Array) -> None:
    """`table[rows] = values`, which NumPy does several times as fast if it takes each row for one item."""
    whole_row = np.dtype((np.void, table[0].nbytes))
    given = np.ascontiguousarray(values, table.dtype).reshape(len(rows), table[0].size)
    table.reshape(len(table), -1).view(whole_row)[rows, 0] = given.view(whole_row)[:, 0]


_PARAMETERS_COPIED_FROM_TRIPS = (
    "max_days",
    "rest_days",
    "steaming_cost",
    "fishing_cost",
    "power",
    "patience_days",
)


@frozen(eq=False)
class VesselParameters:
    port_names: Array
    port: Array
    km_from_port: Array
    """Over (port, area)."""
    nearest_km: Array
    """By port."""
    km_per_day: Array
    hold_capacity: Array
    max_days: Array
    rest_days: Array
    steaming_cost: Array
    fishing_cost: Array
    power: Array
    patience_days: Array
    price_levels: Sequence[Array]
    """By stock, over (replicate, area). What a vessel has seen a ground earn rises and falls with it."""
    max_price: Array | None
    """By replicate. None if the fleet has no prices."""

    @classmethod
    def from_trips(cls, trips: Trips, fleet: FleetState, stocks: Sequence[str], geography: Geography) -> Self:
        def each(value: Any) -> Array:
            table = stack_numbers(value) if isinstance(value, tuple) else as_column(value)
            return np.broadcast_to(table, (fleet.engine.batch.size, trips.count)).flatten()

        distances = geography.port_distances or {"": np.zeros(len(geography.areas))}
        homes = [trips.port or next(iter(distances))] if not isinstance(trips.port, tuple) else trips.port
        names, ports = np.unique(cast(Sequence[str], homes), return_inverse=True)
        km = np.stack([distances[name] for name in names.tolist()])
        prices = [_price_level(fleet, stock) for stock in stocks]
        tops = [top for _, top in prices if top is not None]
        return cls(
            port_names=names,
            port=np.broadcast_to(ports, (fleet.engine.batch.size, trips.count)).flatten(),
            km_from_port=km,
            nearest_km=km[:, geography.areas.mask(fleet.settings.areas)].min(1),
            km_per_day=24 * each(trips.speed),
            hold_capacity=each(np.inf if trips.hold is None else trips.hold),
            price_levels=[level for level, _ in prices],
            max_price=np.max(np.broadcast_arrays(*tops), axis=0) if tops else None,
            **{key: each(getattr(trips, key)) for key in _PARAMETERS_COPIED_FROM_TRIPS},
        )

    def km_to(self, boats: Array, areas: Array) -> Array:
        return np.asarray(
            self.km_from_port[0].take(areas)
            if len(self.km_from_port) == 1
            else self.km_from_port[self.port[boats], areas]
        )


def _price_level(fleet: FleetState, stock: str) -> tuple[Array, Array | None]:
    """The highest price of a stock in each area, and in any. A curve's has no bound that is known."""
    price = fleet.settings.catches[stock].price
    if price is None or any(isinstance(each, Curve) for each in leaf_values(price)):
        return np.ones((1, 1)), None if price is None else np.full(1, np.inf)
    level = evolve(fleet.stocks[stock].value_context(), lengths=None).evaluate(price, "price").max((1, 3))
    return level, level.max(1)


_RELATIVE_TOLERANCE = 1e-8


@define(eq=False)
class IndividualQuota(PerVesselState):
    sub_quota: SubQuota
    stock_index: int
    is_active: Array
    """Whether it is in force for a boat."""
    allowed: Array
    taken: Array
    leased: Array = field(init=False)
    """In, less out."""
    lease_price: Array = field(init=False)
    """Of the last leases."""

    def __attrs_post_init__(self) -> None:
        self.leased, self.lease_price = self.new_array(0.0), self.new_array(0.0)

    @property
    def arrays_kept_on_revision(self) -> tuple[Array, ...]:
        """What stands when the quota is revised."""
        return self.taken, self.leased, self.lease_price

    def remaining(self, boats: Array | slice = slice(None)) -> Array:
        """Infinite where it is not in force."""
        allowed, taken = self.allowed[boats], self.taken[boats]
        left = allowed + self.leased[boats] - taken
        return np.where(
            self.is_active[boats], left * (left > _RELATIVE_TOLERANCE * (allowed + taken)), np.inf
        )

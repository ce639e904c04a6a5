"""The arrays that hold the state, parameters and individual quotas of one fleet's vessels.

**The flat index.** A fleet has the same vessels in every replicate of a batch, but they do different things
in each. So an array has one entry for each vessel in each replicate, on a single axis, replicate after
replicate: `index = row * vessel_count + vessel number`. With 3 vessels and 2 replicates::

    vessel index      0  1  2  3  4  5
    replicate's row   0  0  0  1  1  1     index // vessel_count
    vessel number     0  1  2  0  1  2     index % vessel_count

Any set of vessels, from any replicates, is then one array of integers, which this package calls `indices` or
`vessel_indices`. Users see only the vessel number. In docstrings, the axes (vessel, ...) begin with this flat
axis or a selection from it, whereas (replicate, vessel, ...) has the two apart. A *position* is a place in
such a selection: if `indices` is `[1, 5]`, the vessel at position 1 has index 5.

**Changes in place.** Few vessels do anything new on any one day. So these arrays are changed in place, unlike
all other state in limanda. See `limanda.sim.batch` for masks and clocks by replicate.

**Times** are in calendar days since the run began, so 1.5 is noon on the second day.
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
from limanda.sim.batch import Array, ByReplicate, ByReplicateArea, Mask, as_array, as_column
from limanda.sim.copying import Copier
from limanda.sim.log.recorder import NO_CAUSE

TOLERANCE_DAYS = 1e-8
"""Times that differ by fewer days than this count as equal, since the difference is only rounding."""


class TripStage(IntEnum):
    """Where a vessel is in the cycle of a trip."""

    in_port = 0
    out = 1
    """Steaming to its ground, or fishing there."""
    homeward = 2


class TripEndReason(IntEnum):
    """The reason why a vessel stops fishing and turns for home. The names are logged as `ended_by`."""

    max_days = 0
    hold = 1
    trip_limit = 2
    quota = 3
    """The vessel's own quota is taken. A shared quota that is taken counts as a closure."""
    days_at_sea = 4
    effort_cap = 5
    closure = 6
    tied_up = 7


@define(eq=False)
class PerVesselState:
    """The base of the classes whose arrays all begin with the flat axis of vessels."""

    replicate_count: int
    vessel_count: int
    """The number of vessels in the fleet, in one replicate."""

    def new_array(self, value: float, *shape: int) -> Array:
        """Make an array over (vessel, *shape) that is filled with a value and has that value's type."""
        return np.full((self.replicate_count * self.vessel_count, *shape), value)

    def repeat_per_vessel(self, by_replicate: ByReplicate) -> Array:
        """Give every vessel the value of its replicate."""
        return np.broadcast_to(by_replicate, self.replicate_count).repeat(self.vessel_count)

    def by_replicate_and_vessel(self, by_vessel: Array) -> Array:
        """Copy an array over (vessel, ...) into one over (replicate, vessel, ...)."""
        return by_vessel.reshape(self.replicate_count, self.vessel_count, *by_vessel.shape[1:]).copy()

    def _copy_with(self, copier: Copier) -> Self:
        """Copy this state for the replicates that the copier keeps.

        The default way of copying shares arrays and expects an axis of replicates, and neither suits here.
        """
        duplicate = copier.substitute(self, object.__new__(type(self)))
        for name in attrs.fields_dict(type(self)):
            value = getattr(self, name)
            if isinstance(value, np.ndarray):
                selected = copier.select_replicates(self.by_replicate_and_vessel(value))
                value = selected.reshape(copier.batch.size * self.vessel_count, *value.shape[1:])
            else:
                value = copier(value)
            setattr(duplicate, name, value)
        duplicate.replicate_count = copier.batch.size
        return duplicate


@define(eq=False)
class VesselArrays(PerVesselState):
    """Where each vessel is, how its present trip is going, and the totals of its finished trips."""

    stock_count: int
    stage: Array = field(init=False)
    """A `TripStage`."""
    ready_time: Array = field(init=False)
    """The vessel's own clock, which may lag some hours behind the run.

    In port, it is when the vessel is ready to sail. When out, it is when the vessel can next fish. When
    homeward, it is when the vessel reaches port.
    """
    was_kept_in_port: Array = field(init=False)
    """Whether something may have kept the vessel in port until now.

    If so, the next trip cannot begin before the present. Otherwise that trip is dated from `ready_time`.
    """
    is_tied_up: Array = field(init=False)
    """Whether a script has ordered the vessel to stay in port."""
    tie_up_cause: Array = field(init=False)
    """The logged event that last tied the vessel up or untied it."""

    # The present trip. In port, these describe the last trip, except that landing resets the days of
    # fishing, their cost and the catch.
    trip_number: Array = field(init=False)
    """The count of trips begun, so the first trip is number 1."""
    area: Array = field(init=False)
    """The area index of the ground, or `NO_INDEX` before the first trip."""
    departure_time: Array = field(init=False)
    arrival_time: Array = field(init=False)
    """When the vessel reaches its ground."""
    trip_km: Array = field(init=False)
    """The length of the legs begun so far. The way home is added when the vessel turns for port."""
    trip_days_fishing: Array = field(init=False)
    trip_effort_cost: Array = field(init=False)
    """The cost of those days of fishing at the fleet's `cost`, without the vessel's own costs."""
    catch_aboard: Array = field(init=False)
    """The trip's landings and discards in tonnes, and its revenue, over (vessel, stock, yield)."""
    end_reason: Array = field(init=False)
    """The `TripEndReason` for which the vessel last turned for home."""
    cause: Array = field(init=False)
    """The logged event that the end of the trip will cite: the choice of ground, or the turning back."""

    # The totals of the finished trips, since the run began.
    past_days_fishing: Array = field(init=False)
    past_days_at_sea: Array = field(init=False)
    past_cost: Array = field(init=False)
    past_catch: Array = field(init=False)
    """Landings, discards and revenue, over (vessel, stock, yield)."""
    lease_income: Array = field(init=False)
    """Money earned by leasing quota out, less money paid to lease it in, over (vessel, stock)."""

    def __attrs_post_init__(self) -> None:
        self.stage = self.new_array(TripStage.in_port).astype(np.int8)
        self.ready_time = self.new_array(0.0)
        self.was_kept_in_port = self.new_array(False)
        self.is_tied_up = self.new_array(False)
        self.tie_up_cause = self.new_array(NO_CAUSE)

        self.trip_number = self.new_array(0)
        self.area = self.new_array(NO_INDEX)
        self.departure_time = self.new_array(0.0)
        self.arrival_time = self.new_array(0.0)
        self.trip_km = self.new_array(0.0)
        self.trip_days_fishing = self.new_array(0.0)
        self.trip_effort_cost = self.new_array(0.0)
        self.catch_aboard = self.new_array(0.0, self.stock_count, 3)
        self.end_reason = self.new_array(NO_INDEX)
        self.cause = self.new_array(NO_CAUSE)

        self.past_days_fishing = self.new_array(0.0)
        self.past_days_at_sea = self.new_array(0.0)
        self.past_cost = self.new_array(0.0)
        self.past_catch = self.new_array(0.0, self.stock_count, 3)
        self.lease_income = self.new_array(0.0, self.stock_count)

    def indices_at_stage(self, stage: TripStage, mask: Mask, ready_by: ByReplicate | None = None) -> Array:
        """Find the vessels that are at a stage, in the replicates of a mask.

        With `ready_by`, only the vessels whose `ready_time` is no later than that are included.
        """
        matches = (self.stage == int(stage)).reshape(self.replicate_count, -1) & mask[:, None]
        if ready_by is not None:
            matches &= self.ready_time.reshape(self.replicate_count, -1) <= ready_by[:, None]
        return np.flatnonzero(matches)

    def days_fishing(self) -> Array:
        """Return each vessel's days of fishing since the run began, with the present trip so far."""
        return as_array(self.past_days_fishing + self.trip_days_fishing)

    def days_at_sea(self, now: ByReplicate) -> Array:
        """Return each vessel's days away from port since the run began, with the present trip so far."""
        return_time = np.where(self.stage == TripStage.homeward, self.ready_time, np.inf)
        counted_until = np.minimum(self.repeat_per_vessel(now), return_time)
        trip_days = np.maximum(counted_until - self.departure_time, 0)
        is_on_trip = self.stage != TripStage.in_port
        return as_array(self.past_days_at_sea + trip_days * is_on_trip)


def put_rows(table: Array, rows: Array, values: Array) -> None:
    """Do `table[rows] = values` quickly, for a table that is contiguous in memory.

    NumPy is several times as fast if it sees each whole row as a single item of raw bytes.
    """
    whole_row = np.dtype((np.void, table[0].nbytes))
    new_rows = np.ascontiguousarray(values, table.dtype).reshape(len(rows), table[0].size)
    table.reshape(len(table), -1).view(whole_row)[rows, 0] = new_rows.view(whole_row)[:, 0]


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
    """A fleet's `Trips` settings and this year's prices, laid out as arrays.

    Arrays are by vessel unless stated. The fields from `max_days` to `patience_days` have the meanings and
    units of the keys of `Trips`.
    """

    port_names: Array
    """The names of the ports that the fleet uses, by port."""
    port: Array
    """The index of each vessel's port in `port_names`."""
    km_from_port: Array
    """The distance by sea, over (port, area). It is infinite where there is no way."""
    nearest_km: Array
    """The distance to the nearest of the fleet's areas, by port."""
    km_per_day: Array
    hold_capacity: Array
    """Tonnes of landings, or infinity for no limit."""
    max_days: Array
    rest_days: Array
    steaming_cost: Array
    fishing_cost: Array
    power: Array
    patience_days: Array
    price_levels: Sequence[ByReplicateArea]
    """For each stock, the highest price of any age or size, or 1 if the price is absent or a curve.

    Vessels remember revenue as a multiple of this level, so what they expect follows a change in price.
    """
    max_price: ByReplicate | None
    """The highest price of any stock in any area, or None if the fleet has no prices."""

    @classmethod
    def from_trips(cls, trips: Trips, fleet: FleetState, stocks: Sequence[str], geography: Geography) -> Self:
        """Lay out the settings as they now stand for every vessel in every replicate."""
        shape = fleet.engine.batch.size, trips.count

        def per_vessel(setting: Any) -> Array:
            table = stack_numbers(setting) if isinstance(setting, tuple) else as_column(setting)
            return np.broadcast_to(table, shape).flatten()

        # A scenario without ports has one nameless port, at no distance from any area.
        distances = geography.port_distances or {"": np.zeros(len(geography.areas))}
        home_ports = trips.port if isinstance(trips.port, tuple) else [trips.port or next(iter(distances))]
        port_names, ports = np.unique(cast(Sequence[str], home_ports), return_inverse=True)
        km = np.stack([distances[name] for name in port_names.tolist()])
        prices = [_price_level(fleet, stock) for stock in stocks]
        max_prices = [max_price for _, max_price in prices if max_price is not None]
        return cls(
            port_names=port_names,
            port=np.broadcast_to(ports, shape).flatten(),
            km_from_port=km,
            nearest_km=km[:, geography.areas.mask(fleet.settings.areas)].min(1),
            km_per_day=24 * per_vessel(trips.speed),
            hold_capacity=per_vessel(np.inf if trips.hold is None else trips.hold),
            price_levels=[level for level, _ in prices],
            max_price=np.max(np.broadcast_arrays(*max_prices), axis=0) if max_prices else None,
            **{key: per_vessel(getattr(trips, key)) for key in _PARAMETERS_COPIED_FROM_TRIPS},
        )

    def km_to(self, indices: Array, areas: Array) -> Array:
        """Return the distance from each given vessel's port to the area given for that vessel."""
        if len(self.km_from_port) == 1:
            return as_array(self.km_from_port[0].take(areas))
        return as_array(self.km_from_port[self.port[indices], areas])


def _price_level(fleet: FleetState, stock: str) -> tuple[ByReplicateArea, ByReplicate | None]:
    """Return the highest price of a stock in each area, and the highest in any area.

    Without a price, these are 1 and None. A curve has no known upper bound, so it gives 1 and infinity.
    """
    price = fleet.settings.catches[stock].price
    if price is None:
        return np.ones((1, 1)), None
    if any(isinstance(value, Curve) for value in leaf_values(price)):
        return np.ones((1, 1)), np.full(1, np.inf)
    context = evolve(fleet.stocks[stock].value_context(), lengths=None)
    level = context.evaluate(price, "price").max((1, 3))
    return level, level.max(1)


_RELATIVE_TOLERANCE = 1e-8
"""A remainder of quota that is smaller than this fraction of the amounts involved counts as none."""


@define(eq=False)
class IndividualQuota(PerVesselState):
    """The vessels' own shares of one sub-quota, for one fleet and one quota period.

    Arrays are by vessel. Amounts are tonnes, or thousands of fish under a quota in numbers.
    """

    sub_quota: SubQuota
    stock_index: int
    """The index of the quota's stock in `FleetVessels.stocks`."""
    is_active: Array
    """Whether the quota is in force for a vessel."""
    allowed: Array
    """The vessel's share, before any leases."""
    taken: Array
    """The catch that has been counted against the share."""
    leased: Array = field(init=False)
    """The amount leased in, less the amount leased out."""
    lease_price: Array = field(init=False)
    """The price of a unit at the last auction in which any quota changed hands."""

    def __attrs_post_init__(self) -> None:
        self.leased = self.new_array(0.0)
        self.lease_price = self.new_array(0.0)

    @property
    def arrays_kept_on_revision(self) -> tuple[Array, ...]:
        """The arrays whose values carry over when the quota is revised within its period."""
        return self.taken, self.leased, self.lease_price

    def remaining(self, indices: Array | slice = slice(None)) -> Array:
        """Return what vessels may still take: at least 0, and infinite where the quota is not in force."""
        allowed, taken = self.allowed[indices], self.taken[indices]
        left = allowed + self.leased[indices] - taken
        has_any_left = left > _RELATIVE_TOLERANCE * (allowed + taken)
        return as_array(np.where(self.is_active[indices], left * has_any_left, np.inf))

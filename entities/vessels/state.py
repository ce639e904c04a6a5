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
from limanda.entities.parameters.numbers import stacked
from limanda.entities.parameters.values import leaves
from limanda.entities.quotas.sub_quota import SubQuota
from limanda.entities.vessels.ground_choice.choice_set import NONE
from limanda.entities.vessels.settings import Trips
from limanda.sim.batch import Array, as_column
from limanda.sim.copying import Copier
from limanda.sim.log.recorder import NO_CAUSE

MOMENT = 1e-8
"""Days that are only rounding."""


class Stage(IntEnum):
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
class ByBoat:
    replicates: int
    vessels: int

    def each(self, value: float, *shape: int) -> Array:
        return np.full((self.replicates * self.vessels, *shape), value)

    def by_boat(self, by_replicate: Array) -> Array:
        return np.broadcast_to(by_replicate, self.replicates).repeat(self.vessels)

    def table(self, by_boat: Array) -> Array:
        """A copy over (replicate, vessel, ...)."""
        return by_boat.reshape(self.replicates, self.vessels, *by_boat.shape[1:]).copy()

    def _copy_with(self, copier: Copier) -> Self:
        twin = copier.substitute(self, object.__new__(type(self)))
        for name in attrs.fields_dict(type(self)):
            if isinstance(value := getattr(self, name), np.ndarray):
                value = copier.select_replicates(self.table(value)).reshape(
                    copier.batch.size * self.vessels, *value.shape[1:]
                )
            else:
                value = copier(value)
            setattr(twin, name, value)
        twin.replicates = copier.batch.size
        return twin


@define(eq=False)
class VesselArrays(ByBoat):
    stocks: int
    stage: Array = field(init=False)
    clock: Array = field(init=False)
    """When it is ready to sail, can next fish, or gets home. It may lag some hours behind the run."""
    was_held: Array = field(init=False)
    """Whether something may have kept it in port until now, so that it cannot have sailed earlier."""
    is_tied: Array = field(init=False)
    tied_by: Array = field(init=False)

    # The present trip, or else the last.
    trip: Array = field(init=False)
    area: Array = field(init=False)
    departed: Array = field(init=False)
    arrives: Array = field(init=False)
    km: Array = field(init=False)
    days: Array = field(init=False)
    """Of fishing."""
    spent: Array = field(init=False)
    """What the fleet's `cost` makes of those."""
    aboard: Array = field(init=False)
    """Landings, discards and revenue, over (boat, stock, yield)."""
    ended_by: Array = field(init=False)
    cause: Array = field(init=False)

    # The finished trips, since the run began.
    past_days: Array = field(init=False)
    past_days_at_sea: Array = field(init=False)
    past_cost: Array = field(init=False)
    past_catch: Array = field(init=False)
    leases: Array = field(init=False)
    """Over (boat, stock)."""

    def __attrs_post_init__(self) -> None:
        each = self.each
        self.stage, self.clock, self.was_held = each(Stage.in_port).astype(np.int8), each(0.0), each(False)
        self.is_tied, self.tied_by = each(False), each(NO_CAUSE)
        self.trip, self.area, self.ended_by, self.cause = each(0), each(NONE), each(NONE), each(NO_CAUSE)
        self.departed, self.arrives, self.km, self.days, self.spent = (each(0.0) for _ in range(5))
        self.past_days, self.past_days_at_sea, self.past_cost = (each(0.0) for _ in range(3))
        self.aboard, self.past_catch = each(0.0, self.stocks, 3), each(0.0, self.stocks, 3)
        self.leases = each(0.0, self.stocks)

    def at(self, stage: Stage, mask: Array, by: Array | None = None) -> Array:
        """The boats at some stage in some replicates, whose clock has come `by` a time in each."""
        found = (self.stage == int(stage)).reshape(self.replicates, -1) & mask[:, None]
        if by is not None:
            found &= self.clock.reshape(self.replicates, -1) <= by[:, None]
        return np.flatnonzero(found)

    def days_fishing(self) -> Array:
        return np.asarray(self.past_days + self.days)

    def days_at_sea(self, now: Array) -> Array:
        until = np.minimum(self.by_boat(now), np.where(self.stage == Stage.homeward, self.clock, np.inf))
        return np.asarray(self.past_days_at_sea + np.maximum(until - self.departed, 0) * (self.stage > 0))


def put_rows(table: Array, rows: Array, values: Array) -> None:
    """`table[rows] = values`, which NumPy does several times as fast if it takes each row for one item."""
    whole_row = np.dtype((np.void, table[0].nbytes))
    given = np.ascontiguousarray(values, table.dtype).reshape(len(rows), table[0].size)
    table.reshape(len(table), -1).view(whole_row)[rows, 0] = given.view(whole_row)[:, 0]


_AS_GIVEN = ("max_days", "rest_days", "steaming_cost", "fishing_cost", "power", "patience_days")


@frozen(eq=False)
class VesselParameters:
    port_names: Array
    port: Array
    km: Array
    """Over (port, area)."""
    nearest_km: Array
    """By port."""
    km_a_day: Array
    hold: Array
    max_days: Array
    rest_days: Array
    steaming_cost: Array
    fishing_cost: Array
    power: Array
    patience_days: Array
    price_levels: Sequence[Array]
    """By stock, over (replicate, area). What a vessel has seen a ground earn rises and falls with it."""
    top_price: Array | None
    """By replicate. None if the fleet has no prices."""

    @classmethod
    def of(cls, trips: Trips, fleet: FleetState, stocks: Sequence[str], geography: Geography) -> Self:
        def each(value: Any) -> Array:
            table = stacked(value) if isinstance(value, tuple) else as_column(value)
            return np.broadcast_to(table, (fleet.engine.batch.size, trips.count)).flatten()

        distances = geography.distances or {"": np.zeros(len(geography.areas))}
        homes = [trips.port or next(iter(distances))] if not isinstance(trips.port, tuple) else trips.port
        names, ports = np.unique(cast(Sequence[str], homes), return_inverse=True)
        km = np.stack([distances[name] for name in names.tolist()])
        prices = [_price_level(fleet, stock) for stock in stocks]
        tops = [top for _, top in prices if top is not None]
        return cls(
            port_names=names,
            port=np.broadcast_to(ports, (fleet.engine.batch.size, trips.count)).flatten(),
            km=km,
            nearest_km=km[:, geography.areas.mask(fleet.settings.areas)].min(1),
            km_a_day=24 * each(trips.speed),
            hold=each(np.inf if trips.hold is None else trips.hold),
            price_levels=[level for level, _ in prices],
            top_price=np.max(np.broadcast_arrays(*tops), axis=0) if tops else None,
            **{key: each(getattr(trips, key)) for key in _AS_GIVEN},
        )

    def km_to(self, boats: Array, areas: Array) -> Array:
        return np.asarray(self.km[0].take(areas) if len(self.km) == 1 else self.km[self.port[boats], areas])


def _price_level(fleet: FleetState, stock: str) -> tuple[Array, Array | None]:
    """The highest price of a stock in each area, and in any. A curve's has no bound that is known."""
    price = fleet.settings.catches[stock].price
    if price is None or any(isinstance(each, Curve) for each in leaves(price)):
        return np.ones((1, 1)), None if price is None else np.full(1, np.inf)
    level = evolve(fleet.stocks[stock].cells(), lengths=None).value(price, "price").max((1, 3))
    return level, level.max(1)


_DUST = 1e-8


@define(eq=False)
class IndividualQuota(ByBoat):
    sub_quota: SubQuota
    stock: int
    holds: Array
    """Whether it is in force for a boat."""
    allowed: Array
    taken: Array
    leased: Array = field(init=False)
    """In, less out."""
    price: Array = field(init=False)
    """Of the last leases."""

    def __attrs_post_init__(self) -> None:
        self.leased, self.price = self.each(0.0), self.each(0.0)

    @property
    def carried(self) -> tuple[Array, ...]:
        """What stands when the quota is revised."""
        return self.taken, self.leased, self.price

    def left(self, boats: Array | slice = slice(None)) -> Array:
        """Infinite where it is not in force."""
        allowed, taken = self.allowed[boats], self.taken[boats]
        left = allowed + self.leased[boats] - taken
        return np.where(self.holds[boats], left * (left > _DUST * (allowed + taken)), np.inf)

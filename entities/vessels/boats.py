"""The vessels of one fleet in all the replicates of a batch. A boat is one vessel in one replicate.

Arrays are by boat, replicate after replicate. Few boats do anything new on one day, so unlike all other
state these arrays are changed in place. Times are calendar days since the run began.
"""

from enum import IntEnum
from typing import Self

import attrs
import numpy as np
from attrs import define, field

from limanda.entities.behaviour.dilemma import NONE
from limanda.sim.batch import Array
from limanda.sim.copying import Copier
from limanda.sim.record.recorder import NO_CAUSE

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

    def _copied(self, copier: Copier) -> Self:
        twin = copier.substitute(self, object.__new__(type(self)))
        for name in attrs.fields_dict(type(self)):
            if isinstance(value := getattr(self, name), np.ndarray):
                value = copier.cut(self.table(value)).reshape(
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

    def at(self, stage: Stage, where: Array, by: Array | None = None) -> Array:
        """The boats at some stage in some replicates, whose clock has come `by` a time in each."""
        found = (self.stage == int(stage)).reshape(self.replicates, -1) & where[:, None]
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

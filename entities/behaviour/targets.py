"""Finds the effort that takes a catch target."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from attrs import define, field

from limanda.entities.catch_equation import solve_catch
from limanda.entities.events.fleets import TargetMissed
from limanda.entities.fishing.gear import counted
from limanda.sim.batch import Array, ratio
from limanda.sim.record.recorder import Cause

if TYPE_CHECKING:
    from limanda.entities.fishing.active_fleet import ActiveFleet

# With no limit on effort, a fleet gives up where it would leave exp(-20) of the fish that it selects best.
LAST_FISH = 20.0


@define(eq=False)
class Target:
    """What one fleet means to take between two ticks."""

    fleet: ActiveFleet
    stock: str
    tonnes: Array
    counts: str
    start: int
    stop: int
    cause: Cause
    _at_limit: Array = field(factory=lambda: np.zeros(1, bool), init=False)
    _idle: Array = field(factory=lambda: np.zeros(1, bool), init=False)
    _limit: str = field(default="", init=False)

    @property
    def remaining(self) -> Array:
        taken = counted(self.fleet.books.since(self.start, self.stock), self.counts).sum(1)
        return np.asarray(self.tonnes - taken)

    @property
    def limits(self) -> Array:
        """What held effort back when it was last solved for, by replicate."""
        return np.where(self._at_limit & ~self._idle, self._limit, "")

    def solve(self, where: Array) -> None:
        """Set the fleet's effort, given the other fleets' and its own shares."""
        fleet, engine, harvest = self.fleet, self.fleet.engine, self.fleet.fishery.harvest
        passage = harvest.exposure(self.stock).between(
            engine.ticks - engine.new_year, self.stop - engine.new_year
        )
        numbers, efforts = fleet.fishery.stocks[self.stock].state, harvest.efforts()
        shares = fleet.shares * fleet.restrictions.allowed

        def rate(level: Array) -> Array:
            efforts[fleet] = level[:, None] * shares
            return np.asarray(
                (counted(passage.forecast(numbers, efforts, fleet), self.counts) * shares).sum(1)
            )

        own = passage.fishing_mortality(dict.fromkeys(efforts, np.zeros((1, 1))) | {fleet: shares})
        hazard = (own * passage.durations).sum(1).max((1, 2))
        limit, self._limit = fleet.restrictions.most_effort()
        most = np.full(1, limit)
        if limit == np.inf:
            most, self._limit = ratio(LAST_FISH, hazard), "the stock"
        idle, remaining = hazard <= 0, self.remaining
        wanted = np.where(where & ~idle & (remaining > 1e-12 * self.tonnes), remaining, 0.0)
        wanted = wanted + np.zeros(
            max(len(numbers), *map(len, efforts.values()), len(passage.natural_mortality))
        )
        level = solve_catch(rate, wanted, fleet.level, most)
        at_limit = (level >= most) & (wanted > 0)
        if at_limit.any():  # Effort that takes nothing towards the target is not spent.
            futile = at_limit & (rate(level) <= 0)
            level, at_limit = np.where(futile, 0.0, level), at_limit & ~futile
            if (discarding := fleet.restrictions.discarding.get(self.stock)) is not None:
                idle = idle | (futile & discarding.any(1))
        self._idle = np.where(where, idle, self._idle)
        self._at_limit = np.where(where & ~idle, at_limit, self._at_limit)
        fleet.wanted = np.where(where, level, fleet.level)
        fleet.steer(fleet.wanted, fleet.shares)

    def review(self) -> None:
        """At the end of the target's period, log any shortfall."""
        remaining = self.remaining
        short = remaining > 1e-9 * self.tonnes
        if short.any():
            limit = np.where(
                self._at_limit, self._limit, np.where(self._idle, "a closure or quota", "the stock")
            )
            event = TargetMissed(
                entity=self.fleet.name,
                stock=self.stock,
                target=self.tonnes,
                shortfall=remaining,
                limit=limit,
            )
            self.fleet.engine.post(event, self.cause, short)

"""Finds the effort that takes a catch target."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.catch_equation import solve_catch
from limanda.entities.events.fleets import EffortSet, TargetMissed
from limanda.entities.fishing.active_fleet import ActiveFleet
from limanda.entities.fishing.gear import Counts, counted
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.passage import Efforts, Passage
from limanda.sim.batch import EVERY, Array, ratio
from limanda.sim.record.recorder import NO_CAUSE, Cause

# With no limit on effort, a fleet gives up where it would leave exp(-20) of the fish that it selects best.
LAST_FISH = 20.0


class Order(NamedTuple):
    """How much a fleet is to take, and who said so."""

    stock: str
    tonnes: Array
    counts: Counts
    cause: Cause = NO_CAUSE


class _Trial(NamedTuple):
    """What one fleet would take at any effort, if it keeps its shares and the others their efforts."""

    fleet: ActiveFleet
    shares: Array
    counts: Counts
    fish: Array
    passage: Passage
    efforts: Efforts

    def catch_rate(self, level: Array) -> Array:
        """Tonnes for each unit of a yearly effort."""
        efforts = {**self.efforts, self.fleet: level[:, None] * self.shares}
        yields = self.passage.forecast(self.fish, efforts, self.fleet)
        return np.asarray((counted(yields, self.counts) * self.shares).sum(1))

    def hazard(self) -> Array:
        """The mortality that one unit of yearly effort causes among the fish that it selects best."""
        alone = dict.fromkeys(self.efforts, np.zeros((1, 1))) | {self.fleet: self.shares}
        return np.asarray((self.passage.fishing_mortality(alone) * self.passage.durations).sum(1).max((1, 2)))

    def replicates(self) -> int:
        """1 if all replicates agree, and otherwise their number."""
        return max(len(self.fish), len(self.passage.natural_mortality), *map(len, self.efforts.values()))


@define(eq=False)
class Target:
    """An order that one fleet means to meet between two ticks."""

    fleet: ActiveFleet
    harvest: Harvest
    order: Order
    start: int
    stop: int
    _limit: str = field(default="", init=False)
    """The name of the most effort that it could spend."""
    _at_limit: Array = field(default=~EVERY, init=False)
    _shut_out: Array = field(default=~EVERY, init=False)
    """Where a closure or quota keeps it from taking any."""

    @property
    def remaining(self) -> Array:
        taken = counted(self.fleet.books.since(self.start, self.order.stock), self.order.counts).sum(1)
        return np.asarray(self.order.tonnes - taken)

    def solve(self, where: Array) -> None:
        """Set the fleet's effort, given the other fleets' and its own shares."""
        fleet, trial, remaining = self.fleet, self._trial(), self.remaining
        hazard = trial.hazard()
        most, self._limit = self._most_effort(hazard)
        shut_out = hazard <= 0
        seeking = where & ~shut_out & (remaining > 1e-12 * self.order.tonnes)
        wanted = np.where(seeking, remaining, np.zeros(trial.replicates()))

        level = solve_catch(trial.catch_rate, wanted, fleet.level, most)
        at_limit = seeking & (level >= most)
        if at_limit.any():
            # Effort that takes nothing towards the target is not spent.
            futile = at_limit & (trial.catch_rate(level) <= 0)
            level, at_limit = np.where(futile, 0.0, level), at_limit & ~futile
            shut_out = shut_out | (futile & self._discarding())

        self._shut_out = np.where(where, shut_out, self._shut_out)
        self._at_limit = np.where(where & ~shut_out, at_limit, self._at_limit)
        fleet.wanted = np.where(where, level, fleet.level)
        fleet.steer(fleet.wanted, fleet.shares)

    def log(self, where: Array, cause: Cause) -> None:
        if self.fleet.engine.wants(EffortSet):
            event = EffortSet(
                entity=self.fleet.name,
                rule="catch-target",
                effort=self.fleet.level,
                limit=np.where(self._at_limit & ~self._shut_out, self._limit, ""),
                target=self.order.tonnes,
                remaining=self.remaining,
                profit=None,
            )
            self.fleet.engine.post(event, np.where(cause == NO_CAUSE, self.order.cause, cause), where)

    def review(self) -> None:
        """At the end of the target's period, log any shortfall."""
        order, remaining = self.order, self.remaining
        short = remaining > 1e-9 * order.tonnes
        if short.any():
            otherwise = np.where(self._shut_out, "a closure or quota", "the stock")
            event = TargetMissed(
                entity=self.fleet.name,
                stock=order.stock,
                target=order.tonnes,
                shortfall=remaining,
                limit=np.where(self._at_limit, self._limit, otherwise),
            )
            self.fleet.engine.post(event, order.cause, short)

    def _trial(self) -> _Trial:
        fleet, stock = self.fleet, self.order.stock
        shares, passage = fleet.shares * fleet.access.allowed, self.harvest.passage_until(stock, self.stop)
        return _Trial(
            fleet, shares, self.order.counts, fleet.stocks[stock].state, passage, self.harvest.efforts()
        )

    def _most_effort(self, hazard: Array) -> tuple[Array, str]:
        most, limit = self.fleet.most_effort()
        return (ratio(LAST_FISH, hazard), "the stock") if most == np.inf else (np.full(1, most), limit)

    def _discarding(self) -> Array:
        discarding = self.fleet.access.discarding.get(self.order.stock)
        return ~EVERY if discarding is None else np.asarray(discarding.any(1))

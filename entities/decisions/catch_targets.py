"""Finds the effort that takes a catch target."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.effort import CatchTarget
from limanda.entities.catch_equation import solve_catch, solve_humped
from limanda.entities.decisions.controller import FleetController
from limanda.entities.events.fleets import EffortSet, TargetMissed
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fast_paths import transit
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import Counts, counted
from limanda.entities.fishing.rates import Efforts, IntervalRates
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.values import for_replicates
from limanda.sim.batch import ALL_REPLICATES, Array, Number, safe_divide, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause

# A fleet gives up where it would leave exp(-20) of the fish that it selects best.
LAST_FISH = 20.0


class CatchTargetOrder(NamedTuple):
    """How much a fleet is to take, and who said so."""

    stock: str
    tonnes: Array
    counts: Counts
    cause: Cause = NO_CAUSE
    year: FishingYear = fishing_year()


class _Trial(NamedTuple):
    """What one fleet would take at any effort, if it keeps its shares and the others their efforts."""

    fleet: FleetState
    shares: Array
    fish: Array
    rates: IntervalRates
    """Its one yield is the tonnes that count."""
    efforts: Efforts

    def catch_rate(self, level: Array) -> Array:
        """Tonnes for each unit of a yearly effort."""
        efforts = {**self.efforts, self.fleet.name: level[:, None] * self.shares}
        yields = transit(self.rates, self.fish, efforts).yields(self.fleet.name)
        return sum_over_areas(yields[..., 0] * self.shares)

    def level_for(self, tonnes: Array, most: Array) -> Array:
        """The least effort that takes some tonnes, or `most` if none does."""
        tonnes = tonnes + np.zeros(self.replicates())
        level = solve_catch(self.catch_rate, tonnes, self.fleet.level, most)
        # Fish that are caught early have not grown, so more effort can take less.
        if self.rates.lengths is not None and (short := (level >= most) & (tonnes > 0)).any():
            level = np.where(short, solve_humped(self.catch_rate, tonnes * short, most + 0 * tonnes), level)
        return level

    def replicates(self) -> int:
        """1 if all replicates agree, and otherwise their number."""
        return max(len(self.fish), len(self.shares), self.rates.replicates, *map(len, self.efforts.values()))


@define(eq=False)
class CatchTargetSolver:
    """An order that one fleet means to meet between two ticks.

    A fleet cannot see past 1 January. If that lies between them, it first takes the part of the order that
    its seasons put before that day.
    """

    fleet: FleetState
    dynamics: FishingDynamics
    order: CatchTargetOrder
    start: int
    stop: int
    _forgone_before: Number = field(init=False)
    _most: tuple[Array, Array] = field(init=False)
    """The fleet's limit on effort when the target was last solved, and its name."""
    _capped: Array = field(default=~ALL_REPLICATES, init=False)
    _hopeless: Array = field(default=~ALL_REPLICATES, init=False)
    _shut_out: Array = field(default=~ALL_REPLICATES, init=False)
    """Where a closure or quota keeps it from taking any."""
    _loses: Array = field(default=~ALL_REPLICATES, init=False)
    """Where a closure has made it lose effort, so that it plans as if there were none."""

    def __attrs_post_init__(self) -> None:
        self._most = self.fleet.most_effort()
        self._forgone_before = self._forgone() if self.start > self.fleet.engine.year_start_tick else 0.0

    @property
    def remaining(self) -> Array:
        """Without what is only rounding."""
        left = self.order.tonnes - self._taken()
        return np.asarray(left * (np.abs(left) > 1e-10 * self.order.tonnes))

    @property
    def used(self) -> Array:
        """What it has taken, and what it planned to take with effort that was lost."""
        return np.asarray(self._taken() + self._forgone() - self._forgone_before)

    def effort_moves(self) -> Array:
        """Where a change in the limit on effort alters the effort."""
        most, _ = self.fleet.most_effort()
        return np.asarray((self.fleet.level > most) | (self._capped & (most > self._most[0])))

    def solve(self, mask: Array) -> None:
        """Set the fleet's effort, given the other fleets' and its own shares."""
        fleet, remaining, before = self.fleet, self.remaining - self._left_for_next_year(), self._most[0]
        self.dynamics.targeted.add(self.order.stock)
        self._most = fleet.most_effort()
        level, at_limit, shut_out = self._solve(self._trial(), remaining * mask)
        if fleet.access.loses_effort:
            self._loses = self._loses | (fleet.shares * (fleet.access.planned & fleet.access.closed)).any(1)
        if (as_if := mask & self._loses).any():
            left = remaining - self._forgone() + self._forgone_before
            planned, planned_at_limit, _ = self._solve(self._trial(as_planned=True), left * as_if)
            as_if = as_if & (shut_out | (planned < level))  # It never takes more than its target.
            level, at_limit = np.where(as_if, planned, level), np.where(as_if, planned_at_limit, at_limit)

        self._shut_out, fishing = np.where(mask, shut_out, self._shut_out), mask & ~shut_out
        self._capped = np.where(
            fishing, at_limit & (level >= self._most[0]), self._capped & (self._most[0] <= before)
        )
        self._hopeless = np.where(fishing, at_limit & (level < self._most[0]), self._hopeless)
        fleet.wanted = np.where(mask, level, fleet.level)
        fleet.steer(fleet.wanted, fleet.shares)

    def limits(self) -> Array:
        """What has held its effort back, by replicate, or "" for nothing."""
        limits = np.where(self._capped, self._most[1], np.where(self._hopeless, "the stock", ""))
        return np.asarray(limits)

    def log(self, mask: Array, cause: Cause) -> None:
        if self.fleet.engine.is_event_needed(EffortSet):
            event = EffortSet(
                entity=self.fleet.name,
                rule="catch-target",
                effort=self.fleet.level,
                limit=np.where(self._shut_out, "", self.limits()),
                target=self.order.tonnes,
                remaining=self.remaining,
                profit=None,
            )
            self.fleet.engine.post(event, np.where(cause == NO_CAUSE, self.order.cause, cause), mask)

    def pass_new_year(self) -> None:
        """What lost effort has cost is about to be counted afresh."""
        self._forgone_before = self._forgone_before - self._forgone()

    def review(self) -> None:
        """At the end of the target's period, log any miss and what it came of."""
        order, remaining = self.order, self.remaining
        missed = np.abs(remaining) > 1e-7 * order.tonnes
        if missed.any():
            bound = self.limits()
            otherwise = np.where(self._shut_out | self._loses, "a closure or quota", "the stock")
            event = TargetMissed(
                entity=self.fleet.name,
                stock=order.stock,
                target=order.tonnes,
                shortfall=np.where(remaining > 0, remaining, np.nan),
                excess=np.where(remaining < 0, -remaining, np.nan),
                limit=np.where(
                    remaining < 0, "what it had caught already", np.where(bound == "", otherwise, bound)
                ),
            )
            self.fleet.engine.post(event, order.cause, missed)

    @property
    def _this_year(self) -> tuple[int, int]:
        """The ticks of the part of its period that lies in the present calendar year."""
        new_year = self.fleet.engine.year_start_tick
        return max(self.start, new_year), min(self.stop, new_year + TICKS_PER_YEAR)

    def _left_for_next_year(self) -> Number:
        if (start := self._this_year[0]) == self.start and (beyond := self.stop - self._this_year[1]):
            before = self.fleet.profile.between(start % TICKS_PER_YEAR, TICKS_PER_YEAR)
            after = self.fleet.profile.between(0, beyond)
            return np.asarray(self.order.tonnes * safe_divide(after, before + after).ravel())
        return 0.0

    def _solve(self, trial: _Trial, tonnes: Array) -> tuple[Array, Array, Array]:
        """The effort, where that is the most that it may spend, and where it cannot fish for the stock."""
        most = self._last_fish(trial.shares)
        shut_out = most == np.inf
        most, seeking = np.minimum(most, self._most[0]), ~shut_out & (tonnes > 0)
        level = trial.level_for(tonnes * seeking, np.where(shut_out, 0.0, most))
        at_limit = seeking & (level >= most)
        if at_limit.any():
            # Effort that takes nothing towards the target is not spent.
            futile = at_limit & (trial.catch_rate(level) <= 0)
            level, at_limit = np.where(futile, 0.0, level), at_limit & ~futile
            shut_out = shut_out | (futile & self._discarding())
        return level, at_limit, shut_out

    def _last_fish(self, shares: Array) -> Array:
        """The effort that would bring the period's F in some area to `LAST_FISH`. Infinite if none would."""
        fleet, origin, (start, stop) = self.fleet, self.fleet.engine.year_start_tick, self._this_year
        hazard = self.dynamics.passage(self.order.stock, start, stop).hazard(fleet.name)
        whole, ahead = (
            fleet.profile.between(each - origin, stop - origin) for each in (start, fleet.engine.ticks)
        )
        room = np.maximum(LAST_FISH * whole - hazard * self.dynamics.history.effort([fleet], start), 0)
        return np.asarray(safe_divide(room, hazard * ahead * shares, np.inf).min(1))

    def _trial(self, *, as_planned: bool = False) -> _Trial:
        fleet, stock = self.fleet, self.fleet.stocks[self.order.stock]
        rates = self.dynamics.passage_until(stock.name, self._this_year[1]).counting(self.order.counts)
        if as_planned:
            efforts = {name: each.planned for name, each in self.dynamics.fleets.items()}
            return _Trial(fleet, fleet.shares * fleet.access.planned, stock.as_planned, rates, efforts)
        return _Trial(fleet, fleet.shares * fleet.access.allowed, stock.state, rates, self.dynamics.efforts())

    def _taken(self) -> Array:
        taken = self.dynamics.history.taken([self.fleet], self.order.stock, self.start)
        return sum_over_areas(counted(taken, self.order.counts))

    def _forgone(self) -> Number:
        yields = self.dynamics.forgone.get((self.fleet.name, self.order.stock))
        return 0.0 if yields is None else np.asarray(counted(yields, self.order.counts).sum(1))

    def _discarding(self) -> Array:
        discarding = self.fleet.access.discarding.get(self.order.stock)
        return ~ALL_REPLICATES if discarding is None else np.asarray(discarding.any(1))


@define(eq=False)
class CatchTargets:
    engine: Engine
    current: dict[str, CatchTargetSolver] = field(factory=dict, init=False)
    """By fleet."""
    orders: dict[str, Mapping[str, CatchTargetOrder]] = field(factory=dict, init=False)
    """By manager and fleet. They stand from year to year, in place of the fleets' own effort rules."""
    _opening_biomass: dict[tuple[str, int], Array] = field(factory=dict, init=False)
    """By stock and the start of a period."""

    def take_up(self, controller: FleetController) -> bool:
        """Give a fleet its target for the present, and say whether it has one."""
        name = controller.name
        if name in self.current and not controller.new_rules.any():
            return True
        old, new = self.current.get(name), self._target_of(controller)
        if (
            old
            and new
            and (old.order.stock, old.order.counts, old.start)
            == (new.order.stock, new.order.counts, new.start)
        ):
            old.order, old.stop, new = new.order, new.stop, old
        if new:
            self.current[name] = new
        else:
            self.current.pop(name, None)
        return new is not None

    def order(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> dict[str, Array]:
        """Put a manager's orders in place of its earlier ones, and say where each fleet's has changed."""
        earlier, changes = self.orders.get(manager, {}), {}
        self.orders[manager] = orders
        for fleet in {**earlier, **orders}:
            old, new, target = earlier.get(fleet), orders.get(fleet), self.current.get(fleet)
            if old and new and target and (old.counts, old.year) == (new.counts, new.year):
                changes[fleet], target.order = old.tonnes != new.tonnes, new
            else:
                changes[fleet] = ALL_REPLICATES
                self.current.pop(fleet, None)
        return changes

    def review(self) -> list[str]:
        """Close the targets whose period is over, and name their fleets."""
        over = [fleet for fleet, target in self.current.items() if target.stop <= self.engine.tick]
        for fleet in over:
            self.current.pop(fleet).review()
        return over

    def _target_of(self, controller: FleetController) -> CatchTargetSolver | None:
        fleet, rule, memory = controller.fleet, controller.settings.effort, controller.memory
        for orders in self.orders.values():
            if order := orders.get(fleet.name):
                year = order.year.year_at(self.engine.tick)
                start, stop = order.year.start_of(year), order.year.start_of(year + 1)
                return CatchTargetSolver(fleet, controller.dynamics, order, start, stop)
        start, stop = self.engine.year_start_tick, self.engine.year_start_tick + TICKS_PER_YEAR
        if not isinstance(rule, CatchTarget) or controller.ordered is not None:
            return None
        tonnes = for_replicates(rule.tonnes, self.engine.year)
        if rule.per == "period":
            start, stop = memory.start, memory.stop
        if np.any(rule.stop_below):
            biomass = self._opening_biomass.setdefault((rule.stock, start), fleet.stocks[rule.stock].biomass)
            tonnes = tonnes * np.asarray(biomass >= rule.stop_below)
        return CatchTargetSolver(
            fleet, controller.dynamics, CatchTargetOrder(rule.stock, tonnes, rule.counts), start, stop
        )

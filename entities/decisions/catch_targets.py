"""Finds the effort that takes a catch target."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.effort import CatchTarget
from limanda.entities.catch_equation import solve_effort_for_catch, solve_effort_for_dome_shaped_catch
from limanda.entities.decisions.controller import FleetController
from limanda.entities.events.fleets import EffortSet, TargetMissed
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fast_paths import build_interval_catch
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import CountedCatch, counted_amount
from limanda.entities.fishing.rates import Efforts, IntervalRates
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.values import year_value_by_replicate
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, Number, safe_divide, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause

# A fleet gives up where it would leave exp(-20) of the fish that it selects best.
MAX_FISHING_MORTALITY = 20.0


class CatchTargetOrder(NamedTuple):
    """How much a fleet is to take, and who said so."""

    stock: str
    tonnes: Array
    counts: CountedCatch
    cause: Cause = NO_CAUSE
    year: FishingYear = fishing_year()


class _CatchEffortCurve(NamedTuple):
    """What one fleet would take at any effort, if it keeps its shares and the others their efforts."""

    fleet: FleetState
    shares: Array
    numbers: Array
    rates: IntervalRates
    """Its one yield is the tonnes that count."""
    efforts: Efforts

    def catch_rate(self, level: Array) -> Array:
        """Tonnes for each unit of a yearly effort."""
        efforts = {**self.efforts, self.fleet.name: level[:, None] * self.shares}
        yields = build_interval_catch(self.rates, self.numbers, efforts).yields(self.fleet.name)
        return sum_over_areas(yields[..., 0] * self.shares)

    def effort_for_catch(self, tonnes: Array, most: Array) -> Array:
        """The least effort that takes some tonnes, or `most` if none does."""
        tonnes = tonnes + np.zeros(self.replicate_count())
        level = solve_effort_for_catch(self.catch_rate, tonnes, self.fleet.effort_level, most)
        # Fish that are caught early have not grown, so more effort can take less.
        if self.rates.lengths is not None and (short := (level >= most) & (tonnes > 0)).any():
            level = np.where(
                short,
                solve_effort_for_dome_shaped_catch(self.catch_rate, tonnes * short, most + 0 * tonnes),
                level,
            )
        return level

    def replicate_count(self) -> int:
        """1 if all replicates agree, and otherwise their number."""
        return max(
            len(self.numbers), len(self.shares), self.rates.replicate_count, *map(len, self.efforts.values())
        )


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
    _forgone_at_start: Number = field(init=False)
    _effort_limit: tuple[Array, Array] = field(init=False)
    """The fleet's limit on effort when the target was last solved, and its name."""
    _is_capped: Array = field(default=~ALL_REPLICATES, init=False)
    _is_stock_limited: Array = field(default=~ALL_REPLICATES, init=False)
    _is_blocked: Array = field(default=~ALL_REPLICATES, init=False)
    """Where a closure or quota keeps it from taking any."""
    _has_lost_effort: Array = field(default=~ALL_REPLICATES, init=False)
    """Where a closure has made it lose effort, so that it plans as if there were none."""

    def __attrs_post_init__(self) -> None:
        self._effort_limit = self.fleet.effort_limit()
        self._forgone_at_start = (
            self._forgone_tonnes() if self.start > self.fleet.engine.year_start_tick else 0.0
        )

    @property
    def remaining_tonnes(self) -> Array:
        """Without what is only rounding."""
        left = self.order.tonnes - self._taken_tonnes()
        return np.asarray(left * (np.abs(left) > 1e-10 * self.order.tonnes))

    @property
    def used_tonnes(self) -> Array:
        """What it has taken, and what it planned to take with effort that was lost."""
        return np.asarray(self._taken_tonnes() + self._forgone_tonnes() - self._forgone_at_start)

    def needs_effort_update(self) -> Array:
        """Where a change in the limit on effort alters the effort."""
        most, _ = self.fleet.effort_limit()
        return np.asarray(
            (self.fleet.effort_level > most) | (self._is_capped & (most > self._effort_limit[0]))
        )

    def solve(self, mask: Mask) -> None:
        """Set the fleet's effort, given the other fleets' and its own shares."""
        fleet, remaining, before = (
            self.fleet,
            self.remaining_tonnes - self._tonnes_for_next_year(),
            self._effort_limit[0],
        )
        self.dynamics.targeted_stocks.add(self.order.stock)
        self._effort_limit = fleet.effort_limit()
        level, at_limit, shut_out = self._solve_effort(self._catch_effort_curve(), remaining * mask)
        if fleet.access.loses_effort:
            self._has_lost_effort = self._has_lost_effort | (
                fleet.area_shares * (fleet.access.planned & fleet.access.closed)
            ).any(1)
        if (as_if := mask & self._has_lost_effort).any():
            left = remaining - self._forgone_tonnes() + self._forgone_at_start
            planned, planned_at_limit, _ = self._solve_effort(
                self._catch_effort_curve(as_planned=True), left * as_if
            )
            as_if = as_if & (shut_out | (planned < level))  # It never takes more than its target.
            level, at_limit = np.where(as_if, planned, level), np.where(as_if, planned_at_limit, at_limit)

        self._is_blocked, fishing = np.where(mask, shut_out, self._is_blocked), mask & ~shut_out
        self._is_capped = np.where(
            fishing,
            at_limit & (level >= self._effort_limit[0]),
            self._is_capped & (self._effort_limit[0] <= before),
        )
        self._is_stock_limited = np.where(
            fishing, at_limit & (level < self._effort_limit[0]), self._is_stock_limited
        )
        fleet.desired_effort = np.where(mask, level, fleet.effort_level)
        fleet.set_effort(fleet.desired_effort, fleet.area_shares)

    def binding_limit_names(self) -> Array:
        """What has held its effort back, by replicate, or "" for nothing."""
        limits = np.where(
            self._is_capped, self._effort_limit[1], np.where(self._is_stock_limited, "the stock", "")
        )
        return np.asarray(limits)

    def log_effort(self, mask: Mask, cause: Cause) -> None:
        if self.fleet.engine.is_event_needed(EffortSet):
            event = EffortSet(
                entity=self.fleet.name,
                rule="catch-target",
                effort=self.fleet.effort_level,
                limit=np.where(self._is_blocked, "", self.binding_limit_names()),
                target=self.order.tonnes,
                remaining=self.remaining_tonnes,
                profit=None,
            )
            self.fleet.engine.post(event, np.where(cause == NO_CAUSE, self.order.cause, cause), mask)

    def roll_over_year(self) -> None:
        """What lost effort has cost is about to be counted afresh."""
        self._forgone_at_start = self._forgone_at_start - self._forgone_tonnes()

    def log_if_missed(self) -> None:
        """At the end of the target's period, log any miss and what it came of."""
        order, remaining = self.order, self.remaining_tonnes
        missed = np.abs(remaining) > 1e-7 * order.tonnes
        if missed.any():
            bound = self.binding_limit_names()
            otherwise = np.where(self._is_blocked | self._has_lost_effort, "a closure or quota", "the stock")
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
    def _ticks_in_this_year(self) -> tuple[int, int]:
        """The ticks of the part of its period that lies in the present calendar year."""
        new_year = self.fleet.engine.year_start_tick
        return max(self.start, new_year), min(self.stop, new_year + TICKS_PER_YEAR)

    def _tonnes_for_next_year(self) -> Number:
        if (start := self._ticks_in_this_year[0]) == self.start and (
            beyond := self.stop - self._ticks_in_this_year[1]
        ):
            before = self.fleet.seasonal_effort.fraction_between(start % TICKS_PER_YEAR, TICKS_PER_YEAR)
            after = self.fleet.seasonal_effort.fraction_between(0, beyond)
            return np.asarray(self.order.tonnes * safe_divide(after, before + after).ravel())
        return 0.0

    def _solve_effort(self, trial: _CatchEffortCurve, tonnes: Array) -> tuple[Array, Array, Array]:
        """The effort, where that is the most that it may spend, and where it cannot fish for the stock."""
        most = self._effort_at_max_mortality(trial.shares)
        shut_out = most == np.inf
        most, seeking = np.minimum(most, self._effort_limit[0]), ~shut_out & (tonnes > 0)
        level = trial.effort_for_catch(tonnes * seeking, np.where(shut_out, 0.0, most))
        at_limit = seeking & (level >= most)
        if at_limit.any():
            # Effort that takes nothing towards the target is not spent.
            futile = at_limit & (trial.catch_rate(level) <= 0)
            level, at_limit = np.where(futile, 0.0, level), at_limit & ~futile
            shut_out = shut_out | (futile & self._is_discarding())
        return level, at_limit, shut_out

    def _effort_at_max_mortality(self, shares: Array) -> Array:
        """The effort that would bring F in some area to `MAX_FISHING_MORTALITY`, or else infinity."""
        fleet, origin, (start, stop) = self.fleet, self.fleet.engine.year_start_tick, self._ticks_in_this_year
        hazard = self.dynamics.rates_between(self.order.stock, start, stop).peak_f_per_effort(fleet.name)
        whole, ahead = (
            fleet.seasonal_effort.fraction_between(each - origin, stop - origin)
            for each in (start, fleet.engine.ticks)
        )
        room = np.maximum(
            MAX_FISHING_MORTALITY * whole - hazard * self.dynamics.history.effort_since([fleet], start), 0
        )
        return np.asarray(safe_divide(room, hazard * ahead * shares, np.inf).min(1))

    def _catch_effort_curve(self, *, as_planned: bool = False) -> _CatchEffortCurve:
        fleet, stock = self.fleet, self.fleet.stocks[self.order.stock]
        rates = self.dynamics.rates_until(stock.name, self._ticks_in_this_year[1]).with_counted_yield_only(
            self.order.counts
        )
        if as_planned:
            efforts = {name: each.planned_efforts for name, each in self.dynamics.fleets.items()}
            return _CatchEffortCurve(
                fleet, fleet.area_shares * fleet.access.planned, stock.state_if_no_effort_lost, rates, efforts
            )
        return _CatchEffortCurve(
            fleet, fleet.area_shares * fleet.access.allowed, stock.state, rates, self.dynamics.efforts()
        )

    def _taken_tonnes(self) -> Array:
        taken = self.dynamics.history.yields_since([self.fleet], self.order.stock, self.start)
        return sum_over_areas(counted_amount(taken, self.order.counts))

    def _forgone_tonnes(self) -> Number:
        yields = self.dynamics.forgone_yields.get((self.fleet.name, self.order.stock))
        return 0.0 if yields is None else np.asarray(counted_amount(yields, self.order.counts).sum(1))

    def _is_discarding(self) -> Array:
        discarding = self.fleet.access.discarding.get(self.order.stock)
        return ~ALL_REPLICATES if discarding is None else np.asarray(discarding.any(1))


@define(eq=False)
class CatchTargets:
    engine: Engine
    solvers: dict[str, CatchTargetSolver] = field(factory=dict, init=False)
    """By fleet."""
    orders: dict[str, Mapping[str, CatchTargetOrder]] = field(factory=dict, init=False)
    """By manager and fleet. They stand from year to year, in place of the fleets' own effort rules."""
    _opening_biomass: dict[tuple[str, int], Array] = field(factory=dict, init=False)
    """By stock and the start of a period."""

    def update_target(self, controller: FleetController) -> bool:
        """Give a fleet its target for the present, and say whether it has one."""
        name = controller.name
        if name in self.solvers and not controller.has_new_rules.any():
            return True
        old, new = self.solvers.get(name), self._build_solver(controller)
        if (
            old
            and new
            and (old.order.stock, old.order.counts, old.start)
            == (new.order.stock, new.order.counts, new.start)
        ):
            old.order, old.stop, new = new.order, new.stop, old
        if new:
            self.solvers[name] = new
        else:
            self.solvers.pop(name, None)
        return new is not None

    def set_orders(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> dict[str, Array]:
        """Put a manager's orders in place of its earlier ones, and say where each fleet's has changed."""
        earlier, changes = self.orders.get(manager, {}), {}
        self.orders[manager] = orders
        for fleet in {**earlier, **orders}:
            old, new, target = earlier.get(fleet), orders.get(fleet), self.solvers.get(fleet)
            if old and new and target and (old.counts, old.year) == (new.counts, new.year):
                changes[fleet], target.order = old.tonnes != new.tonnes, new
            else:
                changes[fleet] = ALL_REPLICATES
                self.solvers.pop(fleet, None)
        return changes

    def close_expired(self) -> list[str]:
        """Close the targets whose period is over, and name their fleets."""
        over = [fleet for fleet, target in self.solvers.items() if target.stop <= self.engine.tick]
        for fleet in over:
            self.solvers.pop(fleet).log_if_missed()
        return over

    def _build_solver(self, controller: FleetController) -> CatchTargetSolver | None:
        fleet, rule, memory = controller.fleet, controller.settings.effort, controller.memory
        for orders in self.orders.values():
            if order := orders.get(fleet.name):
                year = order.year.year_at(self.engine.tick)
                start, stop = order.year.start_tick(year), order.year.start_tick(year + 1)
                return CatchTargetSolver(fleet, controller.dynamics, order, start, stop)
        start, stop = self.engine.year_start_tick, self.engine.year_start_tick + TICKS_PER_YEAR
        if not isinstance(rule, CatchTarget) or controller.managed_effort is not None:
            return None
        tonnes = year_value_by_replicate(rule.tonnes, self.engine.year)
        if rule.per == "period":
            start, stop = memory.start, memory.stop
        if np.any(rule.stop_below):
            biomass = self._opening_biomass.setdefault((rule.stock, start), fleet.stocks[rule.stock].biomass)
            tonnes = tonnes * np.asarray(biomass >= rule.stop_below)
        return CatchTargetSolver(
            fleet, controller.dynamics, CatchTargetOrder(rule.stock, tonnes, rule.counts), start, stop
        )

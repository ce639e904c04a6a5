"""Finds the effort at which a fleet takes a catch target by the end of the target's period.

A `CatchTargetOrder` says how much to take. It comes from a manager, or from the fleet's own `CatchTarget`
rule. A `CatchTargetSolver` follows one order through its period, and solves for the effort again whenever
something changes. `CatchTargets` holds the solvers of all fleets for the `DecisionScheduler`.

A `level` is a fleet's effort a year, and F is fishing mortality. Effort is *lost* if it was planned for an
area that is closed, and does not move elsewhere. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.effort import CatchTarget
from limanda.entities.catch_equation import solve_effort_for_catch, solve_effort_for_dome_shaped_catch
from limanda.entities.decisions.controller import FleetController
from limanda.entities.events.fleets import EffortSet, TargetMissed
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.effort_limits import EffortLimit
from limanda.entities.fishing.fast_paths import build_interval_catch
from limanda.entities.fishing.fleet_state import FleetState
from limanda.entities.fishing.gear import CountedCatch, counted_amount
from limanda.entities.fishing.rates import Efforts, IntervalRates
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.values import year_value_by_replicate
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    ByReplicate,
    ByReplicateArea,
    ByReplicateAreaCell,
    Mask,
    Number,
    as_array,
    safe_divide,
    sum_over_areas,
)
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause

MAX_FISHING_MORTALITY = 20.0
"""A fleet gives up on a target where it would leave only exp(-20) of the fish that it selects best."""


class CatchTargetOrder(NamedTuple):
    """The tonnes of a stock that one fleet is to take."""

    stock: str
    tonnes: ByReplicate
    counts: CountedCatch
    """Which part of the catch counts towards the target, such as the landings."""
    cause: Cause = NO_CAUSE
    """The event behind a manager's order."""
    year: FishingYear = fishing_year()
    """The fishing year over which a manager's order is counted."""


class _CatchEffortCurve(NamedTuple):
    """The catch that one fleet would take at any effort, if its shares and the others' efforts stay fixed."""

    fleet: FleetState
    shares: ByReplicateArea
    """Each area's share of the fleet's effort, and 0 where the fleet cannot fish."""
    numbers: ByReplicateAreaCell
    """The fish of the stock now."""
    rates: IntervalRates
    """The rates until the target's period or the calendar year ends.

    They have a single column of yield: the tonnes that count towards the target.
    """
    efforts: Efforts

    def catch_rate(self, level: ByReplicate) -> ByReplicate:
        """The tonnes that the fleet would take at a level of effort, divided by that level."""
        efforts = {**self.efforts, self.fleet.name: level[:, None] * self.shares}
        yields = build_interval_catch(self.rates, self.numbers, efforts).yields(self.fleet.name)
        return sum_over_areas(yields[..., 0] * self.shares)

    def effort_for_catch(self, tonnes: ByReplicate, max_level: ByReplicate) -> ByReplicate:
        """The least effort that takes some tonnes, or `max_level` if none does."""
        tonnes = tonnes + np.zeros(self.replicate_count())
        level = solve_effort_for_catch(self.catch_rate, tonnes, self.fleet.effort_level, max_level)
        fish_grow = self.rates.lengths is not None
        if not fish_grow:
            return level
        # Fish that are caught early have not grown, so more effort can take fewer tonnes.
        falls_short = (level >= max_level) & (tonnes > 0)
        if falls_short.any():
            max_levels = max_level + np.zeros_like(tonnes)
            lower_level = solve_effort_for_dome_shaped_catch(
                self.catch_rate, tonnes * falls_short, max_levels
            )
            level = np.where(falls_short, lower_level, level)
        return level

    def replicate_count(self) -> int:
        """The number of replicates in the batch, or 1 if they all have the same curve."""
        return max(
            len(self.numbers), len(self.shares), self.rates.replicate_count, *map(len, self.efforts.values())
        )


@define(eq=False)
class CatchTargetSolver:
    """Sets one fleet's effort so that it meets a catch target between the ticks `start` and `stop`.

    A fleet cannot foresee the stock past 1 January. If the period spans that day, the fleet first takes the
    part of the target that its seasons put before it.

    Once a closure has made the fleet lose effort, it plans as if the area were open. So it does not make up
    for the lost catch elsewhere, and falls short of the target.
    """

    fleet: FleetState
    dynamics: FishingDynamics
    order: CatchTargetOrder
    start: int
    stop: int
    _forgone_offset: Number = field(init=False)
    """What to subtract from this calendar year's `_forgone_tonnes` to give those of the target's period."""
    _effort_limit: EffortLimit = field(init=False)
    """The fleet's limit on effort when the target was last solved."""
    _is_capped: Mask = field(default=NO_REPLICATES, init=False)
    """Where the limit on effort keeps the fleet from its target."""
    _is_stock_limited: Mask = field(default=NO_REPLICATES, init=False)
    """Where there are too few fish for the target."""
    _is_blocked: Mask = field(default=NO_REPLICATES, init=False)
    """Where a closure or quota keeps the fleet from taking any of the stock."""
    _has_lost_effort: Mask = field(default=NO_REPLICATES, init=False)
    """Where a closure has made the fleet lose effort in this period."""

    def __attrs_post_init__(self) -> None:
        self._effort_limit = self.fleet.effort_limit()
        starts_within_year = self.start > self.fleet.engine.year_start_tick
        self._forgone_offset = self._forgone_tonnes() if starts_within_year else 0.0

    @property
    def remaining_tonnes(self) -> ByReplicate:
        """The tonnes still to take, which are negative after an excess. A mere rounding error gives 0."""
        remaining = self.order.tonnes - self._taken_tonnes()
        return as_array(remaining * (np.abs(remaining) > 1e-10 * self.order.tonnes))

    @property
    def used_tonnes(self) -> ByReplicate:
        """The tonnes that the fleet has taken, plus those that it planned to take with lost effort."""
        return as_array(self._taken_tonnes() + self._forgone_tonnes() - self._forgone_offset)

    def needs_effort_update(self) -> Mask:
        """Where the limit on effort has fallen below the effort, or has risen after holding it back."""
        max_level = self.fleet.effort_limit().level
        is_over_limit = self.fleet.effort_level > max_level
        return as_array(is_over_limit | (self._is_capped & self._effort_limit.is_below(max_level)))

    def solve(self, mask: Mask) -> None:
        """Set the effort that takes the rest of the target, given the fleet's shares and others' efforts."""
        fleet = self.fleet
        remaining = self.remaining_tonnes - self._tonnes_for_next_year()
        self.dynamics.targeted_stocks.add(self.order.stock)
        earlier_limit = self._effort_limit
        self._effort_limit = fleet.effort_limit()
        level, is_at_limit, is_blocked = self._solve_effort(self._catch_effort_curve(), remaining * mask)

        # Where effort has been lost, solve again as if the closed areas were open.
        if fleet.access.loses_effort:
            lost_shares = fleet.area_shares * (fleet.access.planned & fleet.access.closed)
            self._has_lost_effort = self._has_lost_effort | lost_shares.any(1)
        plans_as_if_open = mask & self._has_lost_effort
        if plans_as_if_open.any():
            remaining_in_plan = remaining - self._forgone_tonnes() + self._forgone_offset
            planned_level, is_plan_at_limit, _ = self._solve_effort(
                self._catch_effort_curve(as_planned=True), remaining_in_plan * plans_as_if_open
            )
            # The plan must never make the fleet take more than its target.
            follows_plan = plans_as_if_open & (is_blocked | (planned_level < level))
            level = np.where(follows_plan, planned_level, level)
            is_at_limit = np.where(follows_plan, is_plan_at_limit, is_at_limit)

        self._is_blocked = np.where(mask, is_blocked, self._is_blocked)
        self._record_limits(level, is_at_limit, is_fishing=mask & ~is_blocked, earlier_limit=earlier_limit)
        fleet.desired_effort = np.where(mask, level, fleet.effort_level)
        fleet.set_effort(fleet.desired_effort, fleet.area_shares)

    def _record_limits(
        self, level: ByReplicate, is_at_limit: Mask, *, is_fishing: Mask, earlier_limit: EffortLimit
    ) -> None:
        """Where the target is out of reach, record whether the limit on effort or the stock is the cause."""
        max_level = self._effort_limit.level
        is_still_capped = self._is_capped & ~earlier_limit.is_below(max_level)
        self._is_capped = np.where(is_fishing, is_at_limit & (level >= max_level), is_still_capped)
        lacks_fish = is_at_limit & (level < max_level)
        self._is_stock_limited = np.where(is_fishing, lacks_fish, self._is_stock_limited)

    def binding_limit_names(self) -> ByReplicate:
        """In words, what has held the fleet's effort back, or "" where nothing has."""
        otherwise = np.where(self._is_stock_limited, "the stock", "")
        return np.where(self._is_capped, self._effort_limit.name, otherwise)

    def log_effort(self, mask: Mask, cause: Cause) -> None:
        """Log the effort that was solved for. Where there is no other `cause`, the order is the cause."""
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
        """Keep the tonnes forgone so far, just before `FishingDynamics` resets its count on 1 January."""
        self._forgone_offset = self._forgone_offset - self._forgone_tonnes()

    def log_if_missed(self) -> None:
        """At the end of the target's period, log any shortfall or excess, with its reason."""
        order, remaining = self.order, self.remaining_tonnes
        is_missed = np.abs(remaining) > 1e-7 * order.tonnes
        if is_missed.any():
            limit_name = self.binding_limit_names()
            otherwise = np.where(self._is_blocked | self._has_lost_effort, "a closure or quota", "the stock")
            shortfall_reason = np.where(limit_name == "", otherwise, limit_name)
            event = TargetMissed(
                entity=self.fleet.name,
                stock=order.stock,
                target=order.tonnes,
                shortfall=np.where(remaining > 0, remaining, np.nan),
                excess=np.where(remaining < 0, -remaining, np.nan),
                limit=np.where(remaining < 0, "what it had caught already", shortfall_reason),
            )
            self.fleet.engine.post(event, order.cause, is_missed)

    @property
    def _ticks_in_this_year(self) -> tuple[int, int]:
        """The start and stop of the part of the target's period that lies in the present calendar year."""
        year_start = self.fleet.engine.year_start_tick
        return max(self.start, year_start), min(self.stop, year_start + TICKS_PER_YEAR)

    def _tonnes_for_next_year(self) -> Number:
        """The part of the target that the fleet's seasons put after the coming 1 January."""
        start, stop = self._ticks_in_this_year
        ticks_next_year = self.stop - stop
        if start != self.start or ticks_next_year == 0:
            return 0.0
        this_year = self.fleet.seasonal_effort.fraction_between(start % TICKS_PER_YEAR, TICKS_PER_YEAR)
        next_year = self.fleet.seasonal_effort.fraction_between(0, ticks_next_year)
        return as_array(self.order.tonnes * safe_divide(next_year, this_year + next_year).ravel())

    def _solve_effort(self, curve: _CatchEffortCurve, tonnes: ByReplicate) -> tuple[ByReplicate, Mask, Mask]:
        """Find the effort that takes some tonnes.

        Returns the effort, where that is the most that the fleet may spend, and where the fleet cannot fish
        for the stock at all.
        """
        level_at_max_f = self._effort_at_max_mortality(curve.shares)
        is_blocked = level_at_max_f == np.inf
        max_level = np.minimum(level_at_max_f, self._effort_limit[0])
        is_seeking = ~is_blocked & (tonnes > 0)
        level = curve.effort_for_catch(tonnes * is_seeking, np.where(is_blocked, 0.0, max_level))
        is_at_limit = is_seeking & (level >= max_level)
        if is_at_limit.any():
            # Effort that takes nothing towards the target is not spent.
            is_futile = is_at_limit & (curve.catch_rate(level) <= 0)
            level = np.where(is_futile, 0.0, level)
            is_at_limit = is_at_limit & ~is_futile
            is_blocked = is_blocked | (is_futile & self._is_discarding())
        return level, is_at_limit, is_blocked

    def _effort_at_max_mortality(self, shares: ByReplicateArea) -> ByReplicate:
        """The effort that would bring F in some area to `MAX_FISHING_MORTALITY`, or else infinity."""
        fleet = self.fleet
        year_start = fleet.engine.year_start_tick
        start, stop = self._ticks_in_this_year
        peak_f = self.dynamics.rates_between(self.order.stock, start, stop).peak_f_per_effort(fleet.name)
        # These are the fractions of a year's effort that fall in the whole period, and in the rest of it.
        in_period = fleet.seasonal_effort.fraction_between(start - year_start, stop - year_start)
        still_ahead = fleet.seasonal_effort.fraction_between(
            fleet.engine.ticks - year_start, stop - year_start
        )
        effort_spent = self.dynamics.history.effort_since([fleet], start)
        headroom = np.maximum(MAX_FISHING_MORTALITY * in_period - peak_f * effort_spent, 0)
        return as_array(safe_divide(headroom, peak_f * still_ahead * shares, np.inf).min(1))

    def _catch_effort_curve(self, *, as_planned: bool = False) -> _CatchEffortCurve:
        """Build the curve for the fishery as it is or, `as_planned`, as it would be with no effort lost."""
        fleet = self.fleet
        stock = fleet.stocks[self.order.stock]
        _, stop = self._ticks_in_this_year
        rates = self.dynamics.rates_until(stock.name, stop).with_counted_yield_only(self.order.counts)
        if as_planned:
            efforts = {name: state.planned_efforts for name, state in self.dynamics.fleets.items()}
            shares = fleet.area_shares * fleet.access.planned
            return _CatchEffortCurve(fleet, shares, stock.state_if_no_effort_lost, rates, efforts)
        shares = fleet.area_shares * fleet.access.allowed
        return _CatchEffortCurve(fleet, shares, stock.state, rates, self.dynamics.efforts())

    def _taken_tonnes(self) -> ByReplicate:
        yields = self.dynamics.history.yields_since([self.fleet], self.order.stock, self.start)
        return sum_over_areas(counted_amount(yields, self.order.counts))

    def _forgone_tonnes(self) -> Number:
        """The tonnes that lost effort has cost the fleet since 1 January."""
        yields = self.dynamics.forgone_yields.get((self.fleet.name, self.order.stock))
        return 0.0 if yields is None else as_array(counted_amount(yields, self.order.counts).sum(1))

    def _is_discarding(self) -> Mask:
        """Where the fleet must discard all of the stock in some area, as after a quota is taken."""
        discarding = self.fleet.access.discarding.get(self.order.stock)
        return NO_REPLICATES if discarding is None else as_array(discarding.any(1))


@define(eq=False)
class CatchTargets:
    """The catch targets of all fleets: the managers' standing orders, and each present target's solver."""

    engine: Engine
    solvers: dict[str, CatchTargetSolver] = field(factory=dict, init=False)
    """The solver of each fleet that has a target now."""
    orders: dict[str, Mapping[str, CatchTargetOrder]] = field(factory=dict, init=False)
    """The orders by manager and fleet. They stand from year to year, in place of the fleets' effort rules."""
    _opening_biomass: dict[tuple[str, int], ByReplicate] = field(factory=dict, init=False)
    """The biomass that `stop_below` is compared with, by stock and the first tick of a period."""

    def update_target(self, controller: FleetController) -> bool:
        """Give a fleet the target that applies to it now, and say whether it has one."""
        name = controller.name
        if name in self.solvers and not controller.has_new_rules.any():
            return True
        new = self._build_solver(controller)
        if new is None:
            self.solvers.pop(name, None)
            return False
        old = self.solvers.get(name)
        counted = new.order.stock, new.order.counts, new.start
        if old and (old.order.stock, old.order.counts, old.start) == counted:
            # The same catch is being counted, so the old solver keeps what it knows of the period.
            old.order = new.order
            old.stop = new.stop
        else:
            self.solvers[name] = new
        return True

    def set_orders(self, manager: str, orders: Mapping[str, CatchTargetOrder]) -> dict[str, Mask]:
        """Put a manager's orders in place of its earlier ones, and say where each fleet's has changed."""
        earlier_orders = self.orders.get(manager, {})
        self.orders[manager] = orders
        changes = {}
        for fleet in {**earlier_orders, **orders}:
            old, new = earlier_orders.get(fleet), orders.get(fleet)
            solver = self.solvers.get(fleet)
            if old and new and solver and (old.counts, old.year) == (new.counts, new.year):
                changes[fleet] = old.tonnes != new.tonnes
                solver.order = new
            else:
                changes[fleet] = ALL_REPLICATES
                self.solvers.pop(fleet, None)
        return changes

    def close_expired(self) -> list[str]:
        """End the targets whose period is over, log any that were missed, and name their fleets."""
        expired = [fleet for fleet, solver in self.solvers.items() if solver.stop <= self.engine.tick]
        for fleet in expired:
            self.solvers.pop(fleet).log_if_missed()
        return expired

    def _build_solver(self, controller: FleetController) -> CatchTargetSolver | None:
        """Make a solver for a manager's order, or else for the fleet's own rule. None if there is neither."""
        fleet = controller.fleet
        for orders in self.orders.values():
            if order := orders.get(fleet.name):
                year = order.year.year_at(self.engine.tick)
                start, stop = order.year.start_tick(year), order.year.start_tick(year + 1)
                return CatchTargetSolver(fleet, controller.dynamics, order, start, stop)

        rule = controller.settings.effort
        if not isinstance(rule, CatchTarget) or controller.managed_effort is not None:
            return None
        if rule.per == "period":
            start, stop = controller.memory.start, controller.memory.stop
        else:
            start, stop = self.engine.year_start_tick, self.engine.year_start_tick + TICKS_PER_YEAR
        tonnes = year_value_by_replicate(rule.tonnes, self.engine.year)
        if np.any(rule.stop_below):
            biomass = self._opening_biomass.setdefault((rule.stock, start), fleet.stocks[rule.stock].biomass)
            tonnes = tonnes * as_array(biomass >= rule.stop_below)
        order = CatchTargetOrder(rule.stock, tonnes, rule.counts)
        return CatchTargetSolver(fleet, controller.dynamics, order, start, stop)

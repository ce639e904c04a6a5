"""Applies one fleet's rules: calls them, checks their answers, and sets and logs the fleet's effort.

Each fleet without individual vessels has a `FleetController`, which the `DecisionScheduler` (scheduler.py)
tells when to decide. A decision has two parts: the *level*, which is the fleet's effort a year, and the
*shares* of that effort by area. The controller writes both to the fleet's `FleetState`.

CPUE is catch per unit of effort. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Callable
from typing import ClassVar, cast

import attrs
import numpy as np
from attrs import define, field

from limanda.entities.behaviour.allocation import EqualCpue, FixedShares, relative_shortfall, validate_weights
from limanda.entities.behaviour.effort import (
    CatchTarget,
    EffortFunction,
    EffortRule,
    OpenAccess,
    OpenAccessState,
)
from limanda.entities.behaviour.memory import DecisionPeriod, FleetMemory
from limanda.entities.behaviour.outlook import (
    USES_RANDOM_KEY,
    FleetRuleInputs,
    ask_rule,
    measure_from_yields,
)
from limanda.entities.decisions.equal_cpue import solve_equal_cpue
from limanda.entities.events.fleets import Allocated, EffortSet
from limanda.entities.events.signals import FleetSettingsUpdated
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.effort_limits import EffortLimit
from limanda.entities.fishing.fleet_state import EffortSpent, FleetState
from limanda.entities.fishing.rates import Efforts
from limanda.entities.fleet import Fleet, has_user_rule
from limanda.entities.parameters.environment import SeriesByName
from limanda.entities.parameters.keys import equal_in_year
from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.parameters.rule_answers import check_answer, name_of_rule, wrong_answer_error
from limanda.entities.parameters.values import NumberOrTable, year_value_by_replicate
from limanda.sim.batch import (
    ALL_REPLICATES,
    NO_REPLICATES,
    AreaMask,
    ByReplicate,
    ByReplicateArea,
    Mask,
    as_array,
    as_column,
    safe_divide,
)
from limanda.sim.errors import tag_replicate
from limanda.sim.log.recorder import Cause
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to_own
from limanda.sim.user_code.runner import UserCodeRunner


@define(eq=False, repr=False)
class FleetController:
    """Decides how much and where one fleet fishes, by the fleet's effort rule and allocation rule.

    In the methods, `mask` marks the replicates in which the fleet is to decide, and `efforts` are the efforts
    that a rule's predictions assume for all fleets. A `CatchTargetSolver` sets the level for a catch target.
    """

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FLEET_CONTROLLERS

    settings: Fleet
    fleet: FleetState
    dynamics: FishingDynamics
    environment: SeriesByName
    user_code: UserCodeRunner
    rules_may_change: bool
    """Whether the effort rule may be replaced during the run, perhaps by one that needs past periods."""

    memory: FleetMemory = field(init=False)
    managed_effort: ByReplicate | None = field(default=None, init=False)
    """The yearly effort that a manager has set in place of the fleet's own, if any."""
    _requested_effort: ByReplicate = field(init=False)
    """The level that was last asked for, before any limit."""
    _decided_effort: ByReplicate = field(init=False)
    """The level that was last set, after any limit."""
    _open_at_last_choice: AreaMask = field(init=False)
    """The areas that were open when the fleet last chose its shares."""
    _open_access: OpenAccessState = field(init=False)
    has_new_rules: Mask = field(default=NO_REPLICATES, init=False)
    """Where the fleet's rules, or the settings that they go by, have changed since it last decided."""

    def __attrs_post_init__(self) -> None:
        fleet = self.fleet
        self.memory = FleetMemory(fleet, self.dynamics)
        self._open_at_last_choice = fleet.access.available
        self._open_access = OpenAccessState(fleet.engine.tick)
        level = np.zeros(1) if isinstance(self.settings.effort, EffortRule) else self._fixed_effort()
        fleet.desired_effort = self._requested_effort = self._decided_effort = level
        fleet.set_effort(level, fleet.area_shares)
        self._apply_settings(self.settings)

    @property
    def name(self) -> str:
        return self.fleet.name

    @property
    def uses_equal_cpue(self) -> bool:
        """Whether the shares are solved for jointly with other fleets, and not given by a rule's weights."""
        return isinstance(self.settings.allocation, EqualCpue)

    @property
    def uses_random_numbers(self) -> Mask:
        """Where the fleet's rules have drawn random numbers that can change its fishing."""
        has_a_choice = len(self.fleet.areas) > 1 or isinstance(self.settings.effort, EffortFunction)
        return self.user_code.has_in_memory((self.name, USES_RANDOM_KEY)) & has_a_choice

    def unmanaged_effort(self) -> ByReplicate:
        """The yearly effort that the fleet wants for itself. For a rule, it is the level last asked for."""
        return (
            self._requested_effort if isinstance(self.settings.effort, EffortRule) else self._fixed_effort()
        )

    def effort_limit(self) -> EffortLimit:
        """The limit on the fleet's level, while it has no catch target."""
        is_fixed = self.managed_effort is None and not isinstance(self.settings.effort, EffortRule)
        is_needed = is_fixed and self.fleet.has_effort_limit
        return self.fleet.effort_limit(self._fixed_effort() if is_needed else None)

    def effort_within_limit(self) -> ByReplicate:
        """The level that the fleet would have under its present limit, without calling any rule again."""
        requested = self.unmanaged_effort() if self.managed_effort is None else self.managed_effort
        max_level = self.effort_limit().level
        return as_array(np.minimum(requested, max_level))

    def begin_period(self) -> None:
        """Sum up the decision period that has ended, and start the next."""
        self.memory.begin_period()
        self._open_access.begin_period(self.memory.last_period, self.fleet.engine.tick)
        self.dynamics.history.mark(self.fleet.engine.tick)

    def needs_effort_update(self) -> Mask:
        """Where a change in the fleet's given effort, or in the limit on that, alters its level.

        A manager's forecasts of one year agree only up to rounding, which is no change.
        """
        change = np.abs(self.effort_within_limit() - self._decided_effort)
        return as_array(change > 1e-9 * self._decided_effort)

    def is_displaced(self) -> Mask:
        """Where an area that the fleet fishes has closed, and some other area is open."""
        is_open = self.fleet.access.available
        uses_closed_area = ((self.fleet.area_shares > 0) & ~is_open).any(1)
        return as_array(uses_closed_area & is_open.any(1))

    def newly_open_areas(self) -> AreaMask:
        """The areas that have opened since the fleet last chose its shares."""
        return as_array(self.fleet.access.available & ~self._open_at_last_choice)

    def choose_effort(self, efforts: Efforts, mask: Mask) -> ByReplicate | None:
        """Set the level from a manager's effort, a fixed effort, or any rule but a catch target.

        Returns the name of the limit where one cut the level and "" elsewhere, or None if there is no limit.
        """
        fleet, rule = self.fleet, self.settings.effort
        last_period = self._last_period()
        previous_level = fleet.desired_effort if last_period is None else last_period.level
        if self.managed_effort is not None:
            requested = self.managed_effort
        elif isinstance(rule, EffortRule):
            inputs = self._build_rule_inputs(previous_level, efforts, last_period, mask)
            answer = ask_rule(rule.effort, inputs)
            requested = check_answer(answer, rule, f"the effort of {self.name}", (fleet.engine.batch.size,))
        else:
            requested = self._fixed_effort()
        if mask is not ALL_REPLICATES:
            requested = np.where(mask, requested, self._requested_effort)
        self._requested_effort = requested
        return self.apply_limit(mask)

    def apply_limit(self, mask: Mask) -> ByReplicate | None:
        """Set the level to the one last asked for, within any limit. It returns what `choose_effort` does."""
        fleet, requested = self.fleet, self._requested_effort
        last_period = self._last_period()
        max_level, limit_name = self.effort_limit()
        level = desired = requested
        binding_limits = None
        if max_level.min() < np.inf:
            binding_limits = np.where(requested > max_level, limit_name, "")
            level = np.minimum(requested, max_level)
            # A limit keeps the desired effort from rising beyond the limit, but does not cut it.
            max_desired = np.maximum(last_period.level if last_period else requested, max_level)
            desired = np.minimum(requested, max_desired)
        if mask is not ALL_REPLICATES:
            level = np.where(mask, level, fleet.effort_level)
            desired = np.where(mask, desired, fleet.desired_effort)
        self._decided_effort = level
        fleet.desired_effort = desired
        fleet.set_effort(level, fleet.area_shares)
        return binding_limits

    def choose_shares(self, efforts: Efforts, mask: Mask) -> None:
        """Share the effort among the open areas by the allocation rule.

        A fleet that equalises its CPUE only takes equal shares here, which `equalise_cpue` starts from.
        """
        access = self.fleet.access
        self._open_at_last_choice = np.where(mask[:, None], access.available, self._open_at_last_choice)
        if self.uses_equal_cpue:
            self.set_shares(access.equal_shares, mask)
            return
        inputs = self._build_rule_inputs(self.fleet.effort_level, efforts, self.memory.last_period, mask)
        weights = self._allocation_weights(inputs) * access.available
        shares = safe_divide(weights, weights.sum(1, keepdims=True), access.equal_shares)
        measure = self.settings.allocation.measure
        self.set_shares(self._apply_inertia(shares, lambda _: inputs.rates(measure)), mask)

    def set_shares(self, shares: ByReplicateArea, mask: Mask) -> None:
        self.fleet.set_effort(
            self.fleet.effort_level, np.where(mask[:, None], shares, self.fleet.area_shares)
        )

    def equalise_cpue(self, mask: Mask) -> None:
        """Set the shares at which all areas in use pay the same, given what the other fleets do."""
        fleet = self.fleet
        shares = solve_equal_cpue(
            self._expected_rates_function(), fleet.area_shares, fleet.access.available, mask
        )
        fleet.set_effort(fleet.effort_level, shares)

    def equal_cpue_shares_with_inertia(self) -> ByReplicateArea:
        """Give the present shares after `loyalty` and `min_difference`, or the same array without those."""
        return self._apply_inertia(
            self.fleet.area_shares, lambda old_shares: self._expected_rates_function()(old_shares)
        )

    def log_effort(self, binding_limits: ByReplicate | None, mask: Mask, cause: Cause) -> None:
        """Log the level that `choose_effort` has set, with the limits that it returned."""
        if not self.fleet.engine.is_event_needed(EffortSet):
            return
        rule = self.settings.effort
        profit = None
        if self.managed_effort is not None:
            rule_name = "managed"
        elif isinstance(rule, EffortRule):
            rule_name = name_of_rule(rule)
            if last_period := self._last_period():
                profit = last_period.revenue - last_period.cost
        else:
            rule_name = "fixed"
        event = EffortSet(
            entity=self.name,
            rule=rule_name,
            effort=self.fleet.effort_level,
            limit=binding_limits,
            target=None,
            remaining=None,
            profit=profit,
        )
        self.fleet.engine.post(event, cause, mask)

    def log_shares(self, mask: Mask, cause: Cause) -> None:
        """Log each area's share, with the rates of catch, revenue and profit that the fleet went by."""
        fleet = self.fleet
        if not fleet.engine.is_event_needed(Allocated):
            return
        if self.uses_equal_cpue:
            planned = {**self.dynamics.efforts(), fleet.name: fleet.effort_level[:, None] * fleet.area_shares}
            yields = sum(self.memory.expected_yield().yields(planned).values(), np.zeros(1))
        else:
            yields = sum(self.memory.known_yields().values(), np.zeros(1))
        event = Allocated(
            entity=self.name,
            rule=name_of_rule(self.settings.allocation),
            area=fleet.areas,
            share=fleet.area_shares,
            open=fleet.access.available & ~fleet.access.closed,
            catch_rate=measure_from_yields(yields, "catch", fleet.cost_per_effort),
            revenue_rate=measure_from_yields(yields, "revenue", fleet.cost_per_effort),
            profit_rate=measure_from_yields(yields, "profit", fleet.cost_per_effort),
        )
        area_count = len(fleet.areas)
        area_mask = None if mask.all() else mask[:, None] & np.ones(area_count, bool)
        fleet.engine.post(event, cause, area_mask, rows=area_count)

    @reacts_to_own(EffortSpent)
    def _on_effort_spent(self, interval: EffortSpent) -> None:
        self.memory.record_interval(interval)

    @reacts_to_own(FleetSettingsUpdated)
    def _on_settings_updated(self, event: FleetSettingsUpdated[Fleet]) -> None:
        before, after = _decision_settings(self.settings), _decision_settings(event.settings)
        is_unchanged = equal_in_year(before, after, self.fleet.engine.year, self.fleet.areas)
        self.has_new_rules = self.has_new_rules | ~is_unchanged
        self._apply_settings(event.settings)

    def _apply_settings(self, settings: Fleet) -> None:
        """Take up the fleet's settings, and have its fishing recorded if any rule could look back on it."""
        self.settings = settings
        rule = settings.effort
        looks_back = isinstance(rule, EffortRule) and not isinstance(rule, CatchTarget)
        self.fleet.announces_effort_spent = looks_back or self.rules_may_change or len(self.fleet.areas) > 1
        self._open_access.set_effort_rule(rule, self.fleet.engine.tick)
        self.fleet.preferred_areas = settings.allocation.preferred_areas
        self.memory.set_decision_schedule(
            settings.decisions_per_year, recalls_last_year=settings.recall == "last-year"
        )

    def _last_period(self) -> DecisionPeriod | None:
        """The period that the effort rule looks back on. For open access, it is the last under that rule."""
        return (
            self._open_access.last_period
            if isinstance(self.settings.effort, OpenAccess)
            else self.memory.last_period
        )

    def _fixed_effort(self) -> ByReplicate:
        """This year's effort, for a fleet whose effort is a number or a table and not a rule."""
        return year_value_by_replicate(cast(NumberOrTable, self.settings.effort), self.fleet.engine.year)

    def _build_rule_inputs(
        self, level: ByReplicate, efforts: Efforts, last_period: DecisionPeriod | None, mask: Mask
    ) -> FleetRuleInputs:
        return FleetRuleInputs(
            self.fleet, self.memory, last_period, self.environment, level, efforts, self.user_code, mask
        )

    def _allocation_weights(self, inputs: FleetRuleInputs) -> ByReplicateArea:
        """Call the allocation rule, and check its weights.

        Weights that are all 0 are an error, unless no open area has any catch to offer.
        """
        rule, batch = self.settings.allocation, self.fleet.engine.batch
        answer = ask_rule(rule.weights, inputs)
        weights = validate_weights(answer, rule, self.name, self.fleet.areas, batch.size)
        has_no_weight = ~weights.any(1) & inputs.mask & self.user_code.remaining_mask
        if has_no_weight.any():
            could_catch = (inputs.rates("catch") * inputs.open() > 0).any(1)
            wrong_rows = np.flatnonzero(has_no_weight & could_catch).tolist()
            if wrong_rows:
                error = wrong_answer_error(
                    rule, f"every area a weight of 0; to stay in port, give {self.name} an effort of 0"
                )
                tag_replicate(error, batch.replicates[wrong_rows[0]])
                raise error
        return weights

    def _expected_rates_function(self) -> Callable[[ByReplicateArea], ByReplicateArea]:
        """Make a function from shares to what a unit of effort gives in each area for the rest of the period.

        The rates are of catch, revenue or profit, as the allocation rule's `measure` says.
        """
        fleet = self.fleet
        expected_yield = self.memory.expected_yield()
        efforts = self.dynamics.efforts()

        def rates_at(shares: ByReplicateArea) -> ByReplicateArea:
            efforts[fleet.name] = fleet.effort_level[:, None] * shares
            yields = as_array(sum(expected_yield.yields(efforts).values()))
            return measure_from_yields(yields, self.settings.allocation.measure, fleet.cost_per_effort)

        return rates_at

    def _apply_inertia(
        self, shares: ByReplicateArea, rates_at: Callable[[ByReplicateArea], ByReplicateArea]
    ) -> ByReplicateArea:
        """Blend new shares with those of the recalled period, by the allocation rule's `loyalty`.

        The fleet keeps its old shares wholly while no area in use is more than `min_difference` behind the
        best. `rates_at` gives the areas' rates at the old shares, for that comparison.
        """
        rule = self.settings.allocation
        past = self.memory.recalled_period
        if past is None or not np.any(rule.loyalty + rule.min_difference):
            return shares
        # Effort whose area has closed cannot stay there, so it follows the new shares.
        is_open = self.fleet.access.available
        staying = past.shares * is_open
        displaced = np.maximum(1 - staying.sum(1, keepdims=True), 0).round(14)
        old_shares = staying + shares * displaced
        loyalty = as_column(rule.loyalty)
        min_difference = as_column(rule.min_difference)
        if min_difference.any():
            shortfalls = relative_shortfall(rates_at(old_shares), is_open)
            worst_shortfall = np.where(old_shares > 0, shortfalls, 0).max(1, keepdims=True)
            loyalty = np.where((worst_shortfall <= min_difference) & (min_difference > 0), 1.0, loyalty)
        return as_array(loyalty * old_shares + (1 - loyalty) * shares)


def _decision_settings(fleet: Fleet) -> tuple[object, ...]:
    """Give a fleet's rules and the settings that those go by, to tell whether a change needs a new decision.

    For example, a new price is no reason to decide again for a fleet that goes by catch rates. A user's rule
    could go by anything.
    """
    effort, allocation = fleet.effort, fleet.allocation
    rules = (
        effort if isinstance(effort, EffortRule) else None,
        allocation,
        fleet.decisions_per_year,
        fleet.recall,
    )
    may_use_anything = has_user_rule(fleet)
    if isinstance(allocation, FixedShares) and not may_use_anything:
        return rules
    measure = "profit" if may_use_anything else allocation.measure
    ignored_keys = {"price": None} if measure == "catch" else {}
    gears = tuple(
        attrs.asdict(gear, recurse=False) | ignored_keys for _, gear in sorted(fleet.catches.items())
    )
    # Only the shape of the seasons matters, and all flat ones are alike.
    seasons = stack_numbers(fleet.seasons)
    relative_seasons = tuple((seasons / seasons.max(-1, keepdims=True)).T)
    return (
        *rules,
        gears,
        relative_seasons if np.min(relative_seasons) < 1 else 1.0,
        fleet.cost if measure == "profit" else None,
    )

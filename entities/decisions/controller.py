"""One fleet's choices: its rules are asked, their answers checked, and the decisions logged."""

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
from limanda.entities.behaviour.outlook import USES_RANDOM_KEY, FleetRuleInputs, Outlook, measure_from_yields
from limanda.entities.decisions.equal_cpue import solve_equal_cpue
from limanda.entities.events.fleets import Allocated, EffortSet
from limanda.entities.events.signals import FleetSettingsUpdated
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import EffortSpent, FleetState
from limanda.entities.fishing.rates import Efforts
from limanda.entities.fleet import Fleet, has_user_rule
from limanda.entities.parameters.environment import SeriesByName
from limanda.entities.parameters.keys import equal_in_year
from limanda.entities.parameters.numbers import stack_numbers
from limanda.entities.parameters.rule_answers import check_answer, name_of_rule, wrong_answer_error
from limanda.entities.parameters.values import NumberOrTable, year_value_by_replicate
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, as_column, safe_divide
from limanda.sim.errors import tag_replicate
from limanda.sim.log.recorder import Cause
from limanda.sim.order import ReactionOrder
from limanda.sim.reactions import reacts_to_own
from limanda.sim.user_code.runner import UserCodeRunner


@define(eq=False, repr=False)
class FleetController:
    """Steers a fleet by its rules. `mask` marks the replicates in which it is to decide."""

    reaction_order: ClassVar[ReactionOrder] = ReactionOrder.FLEET_CONTROLLERS

    settings: Fleet
    fleet: FleetState
    dynamics: FishingDynamics
    environment: SeriesByName
    user_code: UserCodeRunner
    rules_may_change: bool
    """Whether its rules may be replaced during the run, by others that look back."""

    memory: FleetMemory = field(init=False)
    managed_effort: Array | None = field(default=None, init=False)
    """The yearly effort that a manager has set, in place of its own."""
    _requested_effort: Array = field(init=False)
    """The effort that its rule last gave, before any limit."""
    _decided_effort: Array = field(init=False)
    _open_at_last_choice: Array = field(init=False)
    """The areas that were open when it last chose among them."""
    _open_access: OpenAccessState = field(init=False)
    has_new_rules: Array = field(default=~ALL_REPLICATES, init=False)
    """Where its rules, or what they go by, have changed since it last decided."""

    def __attrs_post_init__(self) -> None:
        fleet = self.fleet
        self.memory, self._open_at_last_choice = FleetMemory(fleet, self.dynamics), fleet.access.available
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
        """Whether its shares come from a balance with other fleets, and not from weights."""
        return isinstance(self.settings.allocation, EqualCpue)

    @property
    def uses_random_numbers(self) -> Array:
        has_a_choice = len(self.fleet.areas) > 1 or isinstance(self.settings.effort, EffortFunction)
        return self.user_code.has_in_memory((self.name, USES_RANDOM_KEY)) & has_a_choice

    def unmanaged_effort(self) -> Array:
        """A year's, apart from any manager. For a rule, it is what that last gave."""
        return (
            self._requested_effort if isinstance(self.settings.effort, EffortRule) else self._fixed_effort()
        )

    def effort_within_limit(self) -> Array:
        """What it would spend without asking any rule again."""
        asked = self.unmanaged_effort() if self.managed_effort is None else self.managed_effort
        return np.asarray(np.minimum(asked, self.fleet.effort_limit()[0]))

    def begin_period(self) -> None:
        self.memory.begin_period()
        self._open_access.begin_period(self.memory.last_period, self.fleet.engine.tick)
        self.dynamics.history.mark(self.fleet.engine.tick)

    def needs_effort_update(self) -> Array:
        """Where a change in its given effort, or in the limit on that, alters the effort."""
        return np.asarray(self.effort_within_limit() != self._decided_effort)

    def is_displaced(self) -> Array:
        """Where an area that it fishes has closed, and some other is open."""
        is_open = self.fleet.access.available
        return np.asarray(((self.fleet.area_shares > 0) & ~is_open).any(1) & is_open.any(1))

    def newly_open_areas(self) -> Array:
        """The areas that have opened since it last chose, over (replicate, area)."""
        return np.asarray(self.fleet.access.available & ~self._open_at_last_choice)

    def choose_effort(self, efforts: Efforts, mask: Mask) -> Array | None:
        """Set the effort by any rule but a catch target. Gives the name of the limit where one bound."""
        fleet, rule, last = self.fleet, self.settings.effort, self._last_period()
        before = fleet.desired_effort if last is None else last.level
        if self.managed_effort is not None:
            asked = self.managed_effort
        elif isinstance(rule, EffortRule):
            answer = rule.effort(
                Outlook(self._build_rule_inputs(before, efforts, last, mask), self.user_code.batch_view)
            )
            asked = check_answer(answer, rule, f"the effort of {self.name}", (fleet.engine.batch.size,))
        else:
            asked = self._fixed_effort()
        (most, limit), limits, level, wanted = fleet.effort_limit(), None, asked, asked
        if most.min() < np.inf:
            limits, level = np.where(asked > most, limit, ""), np.minimum(asked, most)
            wanted = np.minimum(asked, np.maximum(before if last else asked, most))
        if mask is not ALL_REPLICATES:
            asked, level = (
                np.where(mask, asked, self._requested_effort),
                np.where(mask, level, fleet.effort_level),
            )
            wanted = np.where(mask, wanted, fleet.desired_effort)
        self._requested_effort, self._decided_effort, fleet.desired_effort = asked, level, wanted
        fleet.set_effort(level, fleet.area_shares)
        return limits

    def choose_shares(self, efforts: Efforts, mask: Mask) -> None:
        """Share out the effort. A fleet that equalises only takes up its position for `balance`."""
        self._open_at_last_choice = np.where(
            mask[:, None], self.fleet.access.available, self._open_at_last_choice
        )
        if self.uses_equal_cpue:
            self.set_shares(self.fleet.access.equal_shares, mask)
            return
        inputs = self._build_rule_inputs(self.fleet.effort_level, efforts, self.memory.last_period, mask)
        access = self.fleet.access
        weights = self._allocation_weights(inputs) * access.available
        shares = safe_divide(weights, weights.sum(1, keepdims=True), access.equal_shares)
        measure = self.settings.allocation.measure
        self.set_shares(self._apply_inertia(shares, lambda _: inputs.rates(measure)), mask)

    def set_shares(self, shares: Array, mask: Mask) -> None:
        self.fleet.set_effort(
            self.fleet.effort_level, np.where(mask[:, None], shares, self.fleet.area_shares)
        )

    def equalise_cpue(self, mask: Mask) -> None:
        """Equalise what the areas pay, given what the other fleets do."""
        fleet = self.fleet
        fleet.set_effort(
            fleet.effort_level,
            solve_equal_cpue(
                self._expected_rates_function(), fleet.area_shares, fleet.access.available, mask
            ),
        )

    def equal_cpue_shares_with_inertia(self) -> Array:
        """Its shares after loyalty and the smallest difference; the very same array if it has neither."""
        return self._apply_inertia(
            self.fleet.area_shares, lambda before: self._expected_rates_function()(before)
        )

    def log_effort(self, limits: Array | None, mask: Mask, cause: Cause) -> None:
        if self.fleet.engine.is_event_needed(EffortSet):
            rule, last = self.settings.effort, self._last_period()
            follows_rule = isinstance(rule, EffortRule) and self.managed_effort is None
            event = EffortSet(
                entity=self.name,
                rule=name_of_rule(rule)
                if follows_rule
                else "fixed"
                if self.managed_effort is None
                else "managed",
                effort=self.fleet.effort_level,
                limit=limits,
                target=None,
                remaining=None,
                profit=last.revenue - last.cost if last and follows_rule else None,
            )
            self.fleet.engine.post(event, cause, mask)

    def log_shares(self, mask: Mask, cause: Cause) -> None:
        fleet, rows = self.fleet, len(self.fleet.areas)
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
        fleet.engine.post(event, cause, None if mask.all() else mask[:, None] & np.ones(rows, bool), rows)

    @reacts_to_own(EffortSpent)
    def _on_effort_spent(self, stretch: EffortSpent) -> None:
        self.memory.record_interval(stretch)

    @reacts_to_own(FleetSettingsUpdated)
    def _on_fleet_amended(self, event: FleetSettingsUpdated[Fleet]) -> None:
        before, after = _decision_settings(self.settings), _decision_settings(event.settings)
        self.has_new_rules = self.has_new_rules | ~equal_in_year(
            before, after, self.fleet.engine.year, self.fleet.areas
        )
        self._apply_settings(event.settings)

    def _apply_settings(self, settings: Fleet) -> None:
        self.settings, rule, allocation = settings, settings.effort, settings.allocation
        goes_by_the_past = isinstance(rule, EffortRule) and not isinstance(rule, CatchTarget)
        self.fleet.announces_effort_spent = (
            goes_by_the_past or self.rules_may_change or len(self.fleet.areas) > 1
        )
        self._open_access.set_effort_rule(rule, self.fleet.engine.tick)
        self.fleet.preferred_areas = allocation.preferred_areas
        self.memory.set_decision_schedule(
            settings.decisions_per_year, recalls_last_year=settings.recall == "last-year"
        )

    def _last_period(self) -> DecisionPeriod | None:
        return (
            self._open_access.last_period
            if isinstance(self.settings.effort, OpenAccess)
            else self.memory.last_period
        )

    def _fixed_effort(self) -> Array:
        """This year's, where the effort is a number or a table and not a rule."""
        return year_value_by_replicate(cast(NumberOrTable, self.settings.effort), self.fleet.engine.year)

    def _build_rule_inputs(
        self, level: Array, efforts: Efforts, last: DecisionPeriod | None, mask: Mask
    ) -> FleetRuleInputs:
        return FleetRuleInputs(
            self.fleet, self.memory, last, self.environment, level, efforts, self.user_code, mask
        )

    def _allocation_weights(self, inputs: FleetRuleInputs) -> Array:
        """The allocation rule's answer, over (replicate, area)."""
        rule, batch = self.settings.allocation, self.fleet.engine.batch
        weights = validate_weights(
            rule.weights(Outlook(inputs, self.user_code.batch_view)),
            rule,
            self.name,
            self.fleet.areas,
            batch.size,
        )
        if (nowhere := ~weights.any(1) & inputs.mask & self.user_code.remaining_mask).any():
            (wrong,) = np.nonzero(nowhere & (inputs.rates("catch") * inputs.open() > 0).any(1))
            for row in wrong.tolist():
                error = wrong_answer_error(
                    rule, f"every area a weight of 0; to stay in port, give {self.name} an effort of 0"
                )
                tag_replicate(error, batch.replicates[row])
                raise error
        return weights

    def _expected_rates_function(self) -> Callable[[Array], Array]:
        """What a unit of effort would give in each area over the rest of the period, at given shares."""
        fleet, prospect, efforts = self.fleet, self.memory.expected_yield(), self.dynamics.efforts()

        def rates(shares: Array) -> Array:
            efforts[fleet.name] = fleet.effort_level[:, None] * shares
            yields = np.asarray(sum(prospect.yields(efforts).values()))
            return measure_from_yields(yields, self.settings.allocation.measure, fleet.cost_per_effort)

        return rates

    def _apply_inertia(self, shares: Array, rates_at: Callable[[Array], Array]) -> Array:
        rule, past, is_open = (
            self.settings.allocation,
            self.memory.recalled_period,
            self.fleet.access.available,
        )
        if past is None or not np.any(rule.loyalty + rule.min_difference):
            return shares
        # Effort whose ground has closed has nothing to be loyal to.
        staying = past.shares * is_open
        before = staying + shares * np.maximum(1 - staying.sum(1, keepdims=True), 0).round(14)
        loyalty, least = as_column(rule.loyalty), as_column(rule.min_difference)
        if least.any():
            shortfall = np.where(before > 0, relative_shortfall(rates_at(before), is_open), 0).max(
                1, keepdims=True
            )
            loyalty = np.where((shortfall <= least) & (least > 0), 1.0, loyalty)
        return np.asarray(loyalty * before + (1 - loyalty) * shares)


def _decision_settings(fleet: Fleet) -> tuple[object, ...]:
    """A fleet's rules, and those of its settings that they go by."""
    effort, allocation = fleet.effort, fleet.allocation
    rules = (
        effort if isinstance(effort, EffortRule) else None,
        allocation,
        fleet.decisions_per_year,
        fleet.recall,
    )
    sees_all = has_user_rule(fleet)
    if isinstance(allocation, FixedShares) and not sees_all:
        return rules
    measure = "profit" if sees_all else allocation.measure
    gears = {
        stock: attrs.asdict(gear, recurse=False) | ({"price": None} if measure == "catch" else {})
        for stock, gear in sorted(fleet.catches.items())
    }
    seasons = stack_numbers(fleet.seasons)
    seasons = tuple((seasons / seasons.max(-1, keepdims=True)).T)
    return (
        *rules,
        tuple(gears.values()),
        seasons if np.min(seasons) < 1 else 1.0,
        fleet.cost if measure == "profit" else None,
    )

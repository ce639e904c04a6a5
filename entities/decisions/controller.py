"""One fleet's choices: its rules are asked, their answers checked, and the decisions logged."""

from collections.abc import Callable
from typing import ClassVar, cast

import attrs
import numpy as np
from attrs import define, field

from limanda.entities.behaviour.allocation import EqualCpue, FixedShares, behind_best, checked_weights
from limanda.entities.behaviour.effort import (
    CatchTarget,
    EffortFunction,
    EffortRule,
    OpenAccess,
    OpenAccessState,
)
from limanda.entities.behaviour.memory import DecisionPeriod, FleetMemory
from limanda.entities.behaviour.outlook import GOES_BY_CHANCE, FleetRuleInputs, Outlook, value_of
from limanda.entities.decisions.equal_cpue import equalise
from limanda.entities.events.fleets import Allocated, EffortSet
from limanda.entities.events.signals import FleetAmended
from limanda.entities.fishing.dynamics import FishingDynamics
from limanda.entities.fishing.fleet_state import EffortSpent, FleetState
from limanda.entities.fishing.rates import Efforts
from limanda.entities.fleet import Fleet, follows_users_rule
from limanda.entities.parameters.environment import Environment
from limanda.entities.parameters.keys import alike
from limanda.entities.parameters.numbers import stacked
from limanda.entities.parameters.rule_answers import checked, name_of, wrong_answer
from limanda.entities.parameters.values import Yearly, for_replicates
from limanda.sim.batch import ALL_REPLICATES, Array, as_column, safe_divide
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
    environment: Environment
    user_code: UserCodeRunner
    may_change: bool
    """Whether its rules may be replaced during the run, by others that look back."""

    memory: FleetMemory = field(init=False)
    ordered: Array | None = field(default=None, init=False)
    """The yearly effort that a manager has set, in place of its own."""
    _asked: Array = field(init=False)
    """The effort that its rule last gave, before any limit."""
    _decided: Array = field(init=False)
    _offered: Array = field(init=False)
    """The areas that were open when it last chose among them."""
    _entry: OpenAccessState = field(init=False)
    new_rules: Array = field(default=~ALL_REPLICATES, init=False)
    """Where its rules, or what they go by, have changed since it last decided."""

    def __attrs_post_init__(self) -> None:
        fleet = self.fleet
        self.memory, self._offered = FleetMemory(fleet, self.dynamics), fleet.access.open
        self._entry = OpenAccessState(fleet.engine.tick)
        level = np.zeros(1) if isinstance(self.settings.effort, EffortRule) else self._given_effort()
        fleet.wanted = self._asked = self._decided = level
        fleet.steer(level, fleet.shares)
        self._follow(self.settings)

    @property
    def name(self) -> str:
        return self.fleet.name

    @property
    def equalises(self) -> bool:
        """Whether its shares come from a balance with other fleets, and not from weights."""
        return isinstance(self.settings.allocation, EqualCpue)

    @property
    def goes_by_chance(self) -> Array:
        has_a_choice = len(self.fleet.areas) > 1 or isinstance(self.settings.effort, EffortFunction)
        return self.user_code.has_in_memory((self.name, GOES_BY_CHANCE)) & has_a_choice

    def own_effort(self) -> Array:
        """A year's, apart from any manager. For a rule, it is what that last gave."""
        return self._asked if isinstance(self.settings.effort, EffortRule) else self._given_effort()

    def standing_effort(self) -> Array:
        """What it would spend without asking any rule again."""
        asked = self.own_effort() if self.ordered is None else self.ordered
        return np.asarray(np.minimum(asked, self.fleet.most_effort()[0]))

    def begin_period(self) -> None:
        self.memory.begin_period()
        self._entry.begin_period(self.memory.last, self.fleet.engine.tick)
        self.dynamics.history.mark(self.fleet.engine.tick)

    def effort_moves(self) -> Array:
        """Where a change in its given effort, or in the limit on that, alters the effort."""
        return np.asarray(self.standing_effort() != self._decided)

    def is_displaced(self) -> Array:
        """Where an area that it fishes has closed, and some other is open."""
        is_open = self.fleet.access.open
        return np.asarray(((self.fleet.shares > 0) & ~is_open).any(1) & is_open.any(1))

    def new_grounds(self) -> Array:
        """The areas that have opened since it last chose, over (replicate, area)."""
        return np.asarray(self.fleet.access.open & ~self._offered)

    def choose_effort(self, efforts: Efforts, mask: Array) -> Array | None:
        """Set the effort by any rule but a catch target. Gives the name of the limit where one bound."""
        fleet, rule, last = self.fleet, self.settings.effort, self._last_period()
        before = fleet.wanted if last is None else last.level
        if self.ordered is not None:
            asked = self.ordered
        elif isinstance(rule, EffortRule):
            answer = rule.effort(
                Outlook(self._situation(before, efforts, last, mask), self.user_code.batch_view)
            )
            asked = checked(answer, rule, f"the effort of {self.name}", (fleet.engine.batch.size,))
        else:
            asked = self._given_effort()
        (most, limit), limits, level, wanted = fleet.most_effort(), None, asked, asked
        if most.min() < np.inf:
            limits, level = np.where(asked > most, limit, ""), np.minimum(asked, most)
            wanted = np.minimum(asked, np.maximum(before if last else asked, most))
        if mask is not ALL_REPLICATES:
            asked, level = np.where(mask, asked, self._asked), np.where(mask, level, fleet.level)
            wanted = np.where(mask, wanted, fleet.wanted)
        self._asked, self._decided, fleet.wanted = asked, level, wanted
        fleet.steer(level, fleet.shares)
        return limits

    def choose_shares(self, efforts: Efforts, mask: Array) -> None:
        """Share out the effort. A fleet that equalises only takes up its position for `balance`."""
        self._offered = np.where(mask[:, None], self.fleet.access.open, self._offered)
        if self.equalises:
            self.move_to(self.fleet.access.even, mask)
            return
        inputs = self._situation(self.fleet.level, efforts, self.memory.last, mask)
        access = self.fleet.access
        weights = self._weights(inputs) * access.open
        shares = safe_divide(weights, weights.sum(1, keepdims=True), access.even)
        measure = self.settings.allocation.measure
        self.move_to(self._tempered(shares, lambda _: inputs.rates(measure)), mask)

    def move_to(self, shares: Array, mask: Array) -> None:
        self.fleet.steer(self.fleet.level, np.where(mask[:, None], shares, self.fleet.shares))

    def balance(self, mask: Array) -> None:
        """Equalise what the areas pay, given what the other fleets do."""
        fleet = self.fleet
        fleet.steer(fleet.level, equalise(self._rates_ahead(), fleet.shares, fleet.access.open, mask))

    def tempered_balance(self) -> Array:
        """Its shares after loyalty and the smallest difference; the very same array if it has neither."""
        return self._tempered(self.fleet.shares, lambda before: self._rates_ahead()(before))

    def log_effort(self, limits: Array | None, mask: Array, cause: Cause) -> None:
        if self.fleet.engine.is_event_needed(EffortSet):
            rule, last = self.settings.effort, self._last_period()
            follows_rule = isinstance(rule, EffortRule) and self.ordered is None
            event = EffortSet(
                entity=self.name,
                rule=name_of(rule) if follows_rule else "fixed" if self.ordered is None else "managed",
                effort=self.fleet.level,
                limit=limits,
                target=None,
                remaining=None,
                profit=last.revenue - last.cost if last and follows_rule else None,
            )
            self.fleet.engine.post(event, cause, mask)

    def log_shares(self, mask: Array, cause: Cause) -> None:
        fleet, rows = self.fleet, len(self.fleet.areas)
        if not fleet.engine.is_event_needed(Allocated):
            return
        if self.equalises:
            planned = {**self.dynamics.efforts(), fleet.name: fleet.level[:, None] * fleet.shares}
            yields = sum(self.memory.prospect().yields(planned).values(), np.zeros(1))
        else:
            yields = sum(self.memory.known_yields().values(), np.zeros(1))
        event = Allocated(
            entity=self.name,
            rule=name_of(self.settings.allocation),
            area=fleet.areas,
            share=fleet.shares,
            open=fleet.access.open & ~fleet.access.closed,
            catch_rate=value_of(yields, "catch", fleet.costs),
            revenue_rate=value_of(yields, "revenue", fleet.costs),
            profit_rate=value_of(yields, "profit", fleet.costs),
        )
        fleet.engine.post(event, cause, None if mask.all() else mask[:, None] & np.ones(rows, bool), rows)

    @reacts_to_own(EffortSpent)
    def _learn(self, stretch: EffortSpent) -> None:
        self.memory.add(stretch)

    @reacts_to_own(FleetAmended)
    def _amend(self, event: FleetAmended[Fleet]) -> None:
        before, after = _rules_in(self.settings), _rules_in(event.settings)
        self.new_rules = self.new_rules | ~alike(before, after, self.fleet.engine.year, self.fleet.areas)
        self._follow(event.settings)

    def _follow(self, settings: Fleet) -> None:
        self.settings, rule, allocation = settings, settings.effort, settings.allocation
        goes_by_the_past = isinstance(rule, EffortRule) and not isinstance(rule, CatchTarget)
        self.fleet.learns = goes_by_the_past or self.may_change or len(self.fleet.areas) > 1
        self._entry.follow(rule, self.fleet.engine.tick)
        self.fleet.preferred_areas = allocation.preferred_areas
        self.memory.set_rhythm(settings.decisions_per_year, recalls_last_year=settings.recall == "last-year")

    def _last_period(self) -> DecisionPeriod | None:
        return self._entry.last if isinstance(self.settings.effort, OpenAccess) else self.memory.last

    def _given_effort(self) -> Array:
        """This year's, where the effort is a number or a table and not a rule."""
        return for_replicates(cast(Yearly, self.settings.effort), self.fleet.engine.year)

    def _situation(
        self, level: Array, efforts: Efforts, last: DecisionPeriod | None, mask: Array
    ) -> FleetRuleInputs:
        return FleetRuleInputs(
            self.fleet, self.memory, last, self.environment, level, efforts, self.user_code, mask
        )

    def _weights(self, inputs: FleetRuleInputs) -> Array:
        """The allocation rule's answer, over (replicate, area)."""
        rule, batch = self.settings.allocation, self.fleet.engine.batch
        weights = checked_weights(
            rule.weights(Outlook(inputs, self.user_code.batch_view)),
            rule,
            self.name,
            self.fleet.areas,
            batch.size,
        )
        if (nowhere := ~weights.any(1) & inputs.mask & self.user_code.remaining_mask).any():
            (wrong,) = np.nonzero(nowhere & (inputs.rates("catch") * inputs.open() > 0).any(1))
            for row in wrong.tolist():
                error = wrong_answer(
                    rule, f"every area a weight of 0; to stay in port, give {self.name} an effort of 0"
                )
                tag_replicate(error, batch.replicates[row])
                raise error
        return weights

    def _rates_ahead(self) -> Callable[[Array], Array]:
        """What a unit of effort would give in each area over the rest of the period, at given shares."""
        fleet, prospect, efforts = self.fleet, self.memory.prospect(), self.dynamics.efforts()

        def rates(shares: Array) -> Array:
            efforts[fleet.name] = fleet.level[:, None] * shares
            yields = np.asarray(sum(prospect.yields(efforts).values()))
            return value_of(yields, self.settings.allocation.measure, fleet.costs)

        return rates

    def _tempered(self, shares: Array, rates_at: Callable[[Array], Array]) -> Array:
        rule, past, is_open = self.settings.allocation, self.memory.recalled, self.fleet.access.open
        if past is None or not np.any(rule.loyalty + rule.min_difference):
            return shares
        # Effort whose ground has closed has nothing to be loyal to.
        staying = past.shares * is_open
        before = staying + shares * np.maximum(1 - staying.sum(1, keepdims=True), 0).round(14)
        loyalty, least = as_column(rule.loyalty), as_column(rule.min_difference)
        if least.any():
            shortfall = np.where(before > 0, behind_best(rates_at(before), is_open), 0).max(1, keepdims=True)
            loyalty = np.where((shortfall <= least) & (least > 0), 1.0, loyalty)
        return np.asarray(loyalty * before + (1 - loyalty) * shares)


def _rules_in(fleet: Fleet) -> tuple[object, ...]:
    """A fleet's rules, and those of its settings that they go by."""
    effort, allocation = fleet.effort, fleet.allocation
    rules = (
        effort if isinstance(effort, EffortRule) else None,
        allocation,
        fleet.decisions_per_year,
        fleet.recall,
    )
    sees_all = follows_users_rule(fleet)
    if isinstance(allocation, FixedShares) and not sees_all:
        return rules
    measure = "profit" if sees_all else allocation.measure
    gears = {
        stock: attrs.asdict(gear, recurse=False) | ({"price": None} if measure == "catch" else {})
        for stock, gear in sorted(fleet.catches.items())
    }
    seasons = stacked(fleet.seasons)
    seasons = tuple((seasons / seasons.max(-1, keepdims=True)).T)
    return (
        *rules,
        tuple(gears.values()),
        seasons if np.min(seasons) < 1 else 1.0,
        fleet.cost if measure == "profit" else None,
    )

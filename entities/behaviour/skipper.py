"""One fleet's choices: its rules are asked, their answers checked, and the decisions logged."""

from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.allocation import EqualCpue, behind_best
from limanda.entities.behaviour.balance import equalise
from limanda.entities.behaviour.effort import CatchTarget, EffortRule
from limanda.entities.behaviour.experience import Experience
from limanda.entities.behaviour.fleet import Fleet
from limanda.entities.behaviour.outlook import Outlook, value_of
from limanda.entities.events.amendments import FleetAmended
from limanda.entities.events.fleets import Allocated, EffortSet
from limanda.entities.fishing.active_fleet import ActiveFleet, Worked
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.passage import Efforts
from limanda.entities.parameters.environment import Environment
from limanda.entities.parameters.rules import checked, name_of
from limanda.entities.parameters.values import Yearly, for_replicates
from limanda.sim.batch import EVERY, Array, ratio
from limanda.sim.errors import RuleError, unknown
from limanda.sim.reactions import reacts_to_own
from limanda.sim.record.recorder import Cause


@define(eq=False, repr=False)
class Skipper:
    """Steers a fleet by its rules. `where` marks the replicates in which it is to decide."""

    settings: Fleet
    fleet: ActiveFleet
    harvest: Harvest
    environment: Environment

    experience: Experience = field(init=False)
    _looks_back: bool = field(init=False)

    def __attrs_post_init__(self) -> None:
        fleet = self.fleet
        self.experience = Experience(fleet, self.harvest)
        fleet.wanted = np.zeros(1) if isinstance(self.settings.effort, EffortRule) else self._given_effort()
        fleet.steer(fleet.wanted, fleet.shares)
        self._follow(self.settings)

    @property
    def name(self) -> str:
        return self.fleet.name

    @property
    def equalises(self) -> bool:
        """Whether its shares come from a balance with other fleets, and not from weights."""
        return isinstance(self.settings.allocation, EqualCpue)

    def choose_effort(self, efforts: Efforts, where: Array) -> Array | None:
        """Set the effort by any rule but a catch target. Gives the name of the limit where one bound."""
        fleet, rule, last = self.fleet, self.settings.effort, self.experience.last
        before = fleet.wanted if last is None else last.level
        if isinstance(rule, EffortRule):
            answer = rule.effort(self._outlook(before, efforts))
            level = checked(answer, rule, f"the effort of {self.name}", (fleet.engine.batch.size,))
        else:
            level = self._given_effort()
        (most, limit), limits, wanted = fleet.most_effort(), None, level
        if most < np.inf:
            limits = np.where(level > most, limit, "")
            wanted = np.minimum(level, np.maximum(before if last else level, most))
            level = np.minimum(level, most)
        if where is not EVERY:
            level, wanted = np.where(where, level, fleet.level), np.where(where, wanted, fleet.wanted)
        fleet.wanted = wanted
        fleet.steer(level, fleet.shares)
        return limits

    def choose_shares(self, efforts: Efforts, where: Array) -> None:
        """Share out the effort. A fleet that equalises only takes up its position for `balance`."""
        if self.equalises:
            self._move_to(self.fleet.access.even, where)
            return
        view, access = self._outlook(self.fleet.level, efforts), self.fleet.access
        weights = self._weights(view) * access.open
        shares = ratio(weights, weights.sum(1, keepdims=True), access.even)
        measure = self.settings.allocation.measure
        self._move_to(self._tempered(shares, lambda _: np.atleast_2d(view.rates(measure))), where)

    def balance(self, where: Array) -> None:
        """Equalise what the areas pay, given what the other fleets do."""
        fleet = self.fleet
        fleet.steer(fleet.level, equalise(self._rates_ahead(), fleet.shares, fleet.access.open, where))

    def temper_balance(self, where: Array) -> bool:
        """Apply loyalty and the smallest difference to a balance. Says whether the fleet has either."""
        shares = self._tempered(self.fleet.shares, lambda before: self._rates_ahead()(before))
        if tempered := shares is not self.fleet.shares:
            self._move_to(shares, where)
        return tempered

    def log_effort(self, limits: Array | None, where: Array, cause: Cause) -> None:
        if self.fleet.engine.wants(EffortSet):
            rule, last = self.settings.effort, self.experience.last
            follows_rule = isinstance(rule, EffortRule)
            event = EffortSet(
                entity=self.name,
                rule=name_of(rule) if follows_rule else "fixed",
                effort=self.fleet.level,
                limit=limits,
                target=None,
                remaining=None,
                profit=last.revenue - last.cost if last and follows_rule else None,
            )
            self.fleet.engine.post(event, cause, where)

    def log_shares(self, where: Array, cause: Cause) -> None:
        fleet, rows = self.fleet, len(self.fleet.areas)
        if not fleet.engine.wants(Allocated):
            return
        if self.equalises:
            planned = {**self.harvest.efforts(), fleet: fleet.level[:, None] * fleet.shares}
            yields = sum(self.experience.prospect().yields(planned).values(), np.zeros(1))
        else:
            yields = sum(self.experience.known_yields().values(), np.zeros(1))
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
        fleet.engine.post(event, cause, None if where.all() else where[:, None] & np.ones(rows, bool), rows)

    @reacts_to_own(Worked)
    def _learn(self, stretch: Worked) -> None:
        if self._looks_back:
            self.experience.add(stretch.yields, stretch.time)

    @reacts_to_own(FleetAmended)
    def _amend(self, event: FleetAmended[Fleet]) -> None:
        self._follow(event.settings)

    def _follow(self, settings: Fleet) -> None:
        self.settings, rule = settings, settings.effort
        goes_by_the_past = isinstance(rule, EffortRule) and not isinstance(rule, CatchTarget)
        self._looks_back = goes_by_the_past or len(self.fleet.areas) > 1
        self.experience.set_rhythm(
            settings.decisions_per_year, recalls_last_year=settings.recall == "last-year"
        )

    def _given_effort(self) -> Array:
        """This year's, where the effort is a number or a table and not a rule."""
        return for_replicates(cast(Yearly, self.settings.effort), self.fleet.engine.year)

    def _outlook(self, level: Array, efforts: Efforts) -> Outlook:
        return Outlook(self.fleet, self.experience, self.environment, level, efforts)

    def _move_to(self, shares: Array, where: Array) -> None:
        self.fleet.steer(self.fleet.level, np.where(where[:, None], shares, self.fleet.shares))

    def _weights(self, view: Outlook) -> Array:
        """The allocation rule's answer, over (replicate, area)."""
        rule, areas, size = self.settings.allocation, view.areas, self.fleet.engine.batch.size
        answer, what = rule.weights(view), f"the weights of {self.name}'s areas"
        if isinstance(answer, Mapping):
            for name in answer.keys() - areas:
                raise RuleError(f"rule {name_of(rule)!r} gave a weight for an {unknown('area', name, areas)}")
            columns = [checked(answer.get(area, 0.0), rule, what, (size,)) for area in areas]
            answer = np.stack(np.broadcast_arrays(*columns), axis=1)
        weights = checked(answer, rule, what, (size, len(areas)))
        if weights.shape[1] < len(areas):
            raise RuleError(
                f"rule {name_of(rule)!r} gave one number; expected a weight for each of {len(areas)} areas"
            )
        nowhere = ~weights.any(1)
        if nowhere.any() and np.any(nowhere & np.any(view.catch_rates * view.open > 0, axis=-1)):
            raise RuleError(
                f"rule {name_of(rule)!r} gave every area a weight of 0; to stay in port, "
                f"give {self.name} an effort of 0"
            )
        return weights

    def _rates_ahead(self) -> Callable[[Array], Array]:
        """What a unit of effort would give in each area over the rest of the period, at given shares."""
        fleet, prospect, efforts = self.fleet, self.experience.prospect(), self.harvest.efforts()

        def rates(shares: Array) -> Array:
            efforts[fleet] = fleet.level[:, None] * shares
            yields = np.asarray(sum(prospect.yields(efforts).values()))
            return value_of(yields, self.settings.allocation.measure, fleet.costs)

        return rates

    def _tempered(self, shares: Array, rates_at: Callable[[Array], Array]) -> Array:
        rule, past, is_open = self.settings.allocation, self.experience.recalled, self.fleet.access.open
        if past is None or not (rule.loyalty or rule.min_difference):
            return shares
        # Effort whose ground has closed has nothing to be loyal to.
        staying = past.shares * is_open
        before = staying + shares * np.maximum(1 - staying.sum(1, keepdims=True), 0).round(14)
        loyalty: Array = np.array(rule.loyalty)
        if rule.min_difference:
            shortfall = np.where(before > 0, behind_best(rates_at(before), is_open), 0).max(1, keepdims=True)
            loyalty = np.where(shortfall <= rule.min_difference, 1.0, loyalty)
        return np.asarray(loyalty * before + (1 - loyalty) * shares)

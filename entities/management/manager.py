"""Managers, who turn observations into quotas or catch targets."""

from __future__ import annotations

from bisect import bisect_right
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.target import Order
from limanda.entities.events.management import Implemented, RuleApplied
from limanda.entities.fishing.gear import tonnes_in
from limanda.entities.management.evidence import Evidence
from limanda.entities.management.harvest_rules import HarvestRule
from limanda.entities.management.terms import QuotaTerms
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.numbers import NonNegative, Proportion, Sigma, Within, Year
from limanda.entities.parameters.rules import checked, name_of
from limanda.entities.parameters.settings import given, settings
from limanda.entities.parameters.values import DateInYear
from limanda.sim.batch import Array, Number
from limanda.sim.clock import TICKS_PER_YEAR, to_yearly
from limanda.sim.engine import Appointment
from limanda.sim.phases import Phase
from limanda.sim.record.recorder import NO_CAUSE, Cause

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery


@settings
class Manager(QuotaTerms):
    """Applies a harvest `rule` `on` a date, from `first_year` and then `every` so many years.

    It sees surveys that are at least `lag` years old, and waits until there is one. A decision takes effect
    at once, or on the next yearly date `starts`, as a quota on these terms or as a catch target. It differs
    from the one before by at most the part `max_change`, unless that one was 0. Each year, what really
    applies is the decision times a lognormal error of spread `implementation_sigma` and mean
    `implementation_bias`.
    """

    rule: HarvestRule
    survey: str | None = None
    on: DateInYear = "01-01"
    starts: DateInYear | None = None
    lag: Annotated[float, Within(0, 1000)] = 0.0
    first_year: Year | None = None
    every: Annotated[int, Within(1, whole=True)] = 1
    max_change: Proportion | None = None
    implementation_sigma: Sigma = 0.0
    implementation_bias: NonNegative = 1.0
    sets: Literal["quota", "catch-target"] = "quota"

    def _check(self) -> None:
        super()._check()
        if self.survey is None and self.rule.needs_survey:
            raise SettingError(f"missing; the {self.rule.tag} rule needs a survey", "survey")
        for key, _ in given(self) if self.sets == "catch-target" else ():
            if key in ("areas", "by_area", "by_quarter", "carry_over", "when_taken"):
                raise SettingError("goes with a quota, not with a catch target", key)


@define(eq=False, repr=False)
class ActiveManager:
    """A `Manager`, as `fishery.managers[name]` gives it to a script."""

    name: str
    settings: Manager
    fishery: ActiveFishery
    _decision: Array | None = field(default=None, init=False)
    _cause: Cause = field(default=NO_CAUSE, init=False)
    _decided_in: int | None = field(default=None, init=False)
    _last_catch: Array | None = field(default=None, init=False)
    _routine: Appointment | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.change(self.settings)

    @property
    def tonnes(self) -> Number | None:
        """The latest decision, or None before the first."""
        return None if self._decision is None else self.fishery.engine.batch.number(self._decision)

    def __repr__(self) -> str:
        return f"<manager {self.name!r} of {self.settings.stock}: last decision {self.tonnes}>"

    def change(self, settings: Manager) -> None:
        self.settings = settings
        if settings.sets == "quota":
            self.fishery.quotas.expect(settings.periods)
        if self._routine:
            self._routine.cancel()
        self._routine = self.fishery.engine.repeat([to_yearly(settings.on)], Phase.MANAGEMENT, self._meet)

    def end_year(self) -> None:
        terms, fishery = self.settings, self.fishery
        if self._decision is None:
            taken = (
                fleet.books.since(0, terms.stock) for fleet in fishery.fleets.named(terms.fleets, terms.stock)
            )
            self._last_catch = tonnes_in(taken, terms.counts, fishery.area_names.mask(terms.areas))

    def _meet(self) -> None:
        manager, engine = self.settings, self.fishery.engine
        start = engine.tick if manager.starts is None else to_yearly(manager.starts).first_from(engine.tick)
        if engine.year < (manager.first_year or 0) or start >= engine.end:
            return
        if self._decided_in is None or engine.year - self._decided_in >= manager.every:
            self._decide(start // TICKS_PER_YEAR)
        if (decision := self._decision) is not None:
            engine.call_at(start, Phase.MANAGEMENT, lambda: self._implement(decision), self._cause)

    def _decide(self, year: int) -> None:
        manager, engine, seen = self.settings, self.fishery.engine, []
        if manager.survey is not None:
            made = self.fishery.surveys[manager.survey].observations
            latest = engine.tick - round(manager.lag * TICKS_PER_YEAR)
            if not (seen := made[: bisect_right(made, latest, key=lambda each: each.tick)]):
                return
        previous = self._last_catch if self._decision is None else self._decision
        answer = manager.rule.advise(Evidence(self, seen, previous, year))
        if answer is None:
            return
        advice = tonnes = checked(answer, manager.rule, f"the tonnes of {self.name}", (engine.batch.size,))
        if manager.max_change is not None and previous is not None:
            step = manager.max_change * previous
            tonnes = np.where(previous > 0, np.clip(advice, previous - step, previous + step), advice)
        event = RuleApplied(
            entity=self.name,
            stock=manager.stock,
            rule=name_of(manager.rule),
            index=seen[-1].index if seen else None,
            ssb=seen[-1].ssb if seen else None,
            advice=advice,
            tonnes=tonnes,
        )
        self._decision, self._decided_in = tonnes, engine.year
        self._cause = engine.post(event, seen[-1].cause if seen else NO_CAUSE)

    def _implement(self, tonnes: Array) -> None:
        manager, fishery, engine = self.settings, self.fishery, self.fishery.engine
        if (sigma := manager.implementation_sigma) or manager.implementation_bias != 1:
            deviate = engine.dice.normals(f"implementation of {self.name}", engine.tick)[:, 0]
            tonnes = tonnes * manager.implementation_bias * np.exp(sigma * deviate - sigma**2 / 2)
            engine.cause = engine.post(Implemented(entity=self.name, stock=manager.stock, tonnes=tonnes))
        orders = {}
        if manager.sets == "quota":
            fishery.quotas.grant(self, manager, tonnes, self.name)
        else:
            if fishery.quotas.allotments:
                fishery.quotas.revoke(self)
            for fleet in fishery.fleets.named(manager.fleets, manager.stock):
                share = manager.by_fleet[fleet.name] if manager.by_fleet else 1.0
                orders[fleet.name] = Order(manager.stock, tonnes * share, manager.counts, engine.cause)
        fishery.planner.order(self.name, orders)

"""A manager while a run is under way: it turns observations into quotas or catch targets."""

from bisect import bisect_right
from collections.abc import Mapping
from functools import partial

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.planner import Planner
from limanda.entities.behaviour.target import Order
from limanda.entities.events.amendments import ManagerAmended
from limanda.entities.events.calendar import MeetingTime, YearEnd
from limanda.entities.events.management import Implemented, RuleApplied
from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.fishing.gear import tonnes_in
from limanda.entities.management.briefing import Briefing
from limanda.entities.management.evidence import Evidence
from limanda.entities.management.manager import Manager
from limanda.entities.management.quotas import Quotas
from limanda.entities.management.survey import ActiveSurvey
from limanda.entities.parameters.rules import checked, name_of
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.appointments import Appointment
from limanda.sim.batch import EVERY, Array
from limanda.sim.clock import to_yearly, years_before
from limanda.sim.engine import Engine
from limanda.sim.lockstep.company import Answers, Company
from limanda.sim.phases import Phase
from limanda.sim.reactions import reacts_to, reacts_to_own
from limanda.sim.record.recorder import NO_CAUSE, Cause


@define(eq=False, repr=False)
class ActiveManager:
    """It is given one stock, with the fleets that catch it and the surveys that watch it."""

    name: str
    settings: Manager
    engine: Engine
    stock: AnyPopulation
    fleets: Fleets
    surveys: Mapping[str, ActiveSurvey]
    quotas: Quotas
    planner: Planner
    company: Company

    decision: Array | None = field(default=None, init=False)
    """The latest, in tonnes."""
    history: dict[int, Array] = field(factory=dict, init=False)
    """Each decision by its tick. In a forecast it decides nothing but these, and the last one stands."""
    _cause: Cause = field(default=NO_CAUSE, init=False)
    _decided_in: Array = field(factory=lambda: np.full(1, -np.inf), init=False)
    _last_catch: Array | None = field(default=None, init=False)
    _routine: Appointment = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._schedule()

    def impose(self, tonnes: Array, terms: Manager) -> None:
        """Put a quota or catch targets into force, in place of what it set before."""
        orders = {}
        if terms.sets == "quota":
            self.quotas.grant(self, terms, tonnes, self.name)
        else:
            if self.quotas.allotments:
                self.quotas.revoke(self)
            for fleet in terms.fleets or self.fleets:
                share = terms.by_fleet[fleet] if terms.by_fleet else 1.0
                orders[fleet] = Order(terms.stock, tonnes * share, terms.counts, self.engine.cause)
        self.planner.order(self.name, orders)

    def withdraw(self) -> None:
        """In a forecast: end its catch targets, and meet no more."""
        self._routine.cancel()
        self.planner.order(self.name, {})

    def catch_so_far(self) -> Array:
        """The tonnes since 1 January that count under its terms."""
        terms = self.settings
        taken = (fleet.books.since(0, terms.stock) for fleet in self.fleets.named(terms.fleets))
        return tonnes_in(taken, terms.counts, self.stock.areas.mask(terms.areas))

    @reacts_to_own(ManagerAmended)
    def _amend(self, event: ManagerAmended[Manager]) -> None:
        before, after = self.settings, event.settings
        self.settings = after
        if (after.on, after.sets, after.periods) != (before.on, before.sets, before.periods):
            self._routine.cancel()
            self._schedule()

    @reacts_to(YearEnd)
    def _note_catch(self, _: YearEnd) -> None:
        if self.decision is None:
            self._last_catch = self.catch_so_far()

    @reacts_to_own(MeetingTime)
    def _meet(self, _: MeetingTime) -> None:
        manager, engine = self.settings, self.engine
        start = engine.tick if manager.starts is None else to_yearly(manager.starts).first_from(engine.tick)
        if engine.year < (manager.first_year or 0) or start >= engine.end:
            return
        if not engine.is_real:
            self.decision = self.history.get(engine.tick, self.decision)
        elif (due := (engine.year - self._decided_in >= manager.every) & self.company.staying).any():
            self._decide(start, due)
        if self.decision is not None:
            engine.call_at(start, Phase.MANAGEMENT, partial(self._implement, self.decision), self._cause)

    def _schedule(self) -> None:
        if self.settings.sets == "quota":
            self.quotas.expect(self.settings.periods)
        self._routine = self.engine.schedule(MeetingTime(self.name), [to_yearly(self.settings.on)])

    def _decide(self, start: int, due: Array) -> None:
        manager, engine, seen = self.settings, self.engine, []
        if manager.survey is not None:
            made, latest = self.surveys[manager.survey].observations, years_before(engine.tick, manager.lag)
            if not (seen := made[: bisect_right(made, latest, key=lambda each: each.tick)]):
                return
        previous = self._last_catch if self.decision is None else self.decision
        briefing = Briefing(self.name, self.stock, seen, start, previous, self.company, due)
        advice, limit, ssb = self.company.once(f"the advice of {self.name}", partial(self._advice, briefing))
        tonnes, staying = advice, self.company.staying
        if not (decided := due & ~np.isnan(advice)).any():
            return
        if self.decision is None and (staying & ~decided).any():
            self.company.let_go(decided, f"the rule of {self.name} gives its first advice in different years")
            return
        if manager.max_change is not None and previous is not None:
            # It steadies the catch. It neither undoes a ban, nor keeps one.
            step, steadies = manager.max_change * previous, (previous > 0) & (advice > 0)
            tonnes = np.where(steadies, np.clip(advice, previous - step, previous + step), advice)
            limit = np.where(np.abs(tonnes - advice) > 1e-9 * advice, "max_change", limit)
        event = RuleApplied(
            entity=self.name,
            stock=manager.stock,
            rule=name_of(manager.rule),
            index=seen[-1].index if seen else None,
            ssb=ssb,
            advice=advice,
            tonnes=tonnes,
            limit=limit,
        )
        cause = engine.post(event, seen[-1].cause if seen else NO_CAUSE, decided)
        if not decided.all():
            others = np.nanmax(tonnes) if self.decision is None else self.decision
            tonnes, cause = np.where(decided, tonnes, others), np.where(decided, cause, self._cause)
        self.decision = self.history[engine.tick] = tonnes
        self._decided_in, self._cause = np.where(decided, engine.year, self._decided_in), cause

    def _advice(self, briefing: Briefing) -> tuple[Array, Array, Array]:
        """The rule's tonnes, which are NaN where it gave none, the limit on its F, and the spawners seen."""
        rule, size = self.settings.rule, self.engine.batch.size
        answer: object = rule.advise(Evidence(briefing, self.company.whole))
        given = EVERY
        if isinstance(answer, Answers):
            answer, given = answer.without_none()
        if answer is None:
            return np.full(1, np.nan), np.full(1, ""), np.full(1, np.nan)
        advice = np.where(given, checked(answer, rule, f"the tonnes of {self.name}", (size,)), np.nan)
        return advice, briefing.limit_on(advice), briefing.ssb_seen()

    def _implement(self, tonnes: Array) -> None:
        manager, engine = self.settings, self.engine
        errs = np.atleast_1d((manager.implementation_sigma > 0) | (manager.implementation_bias != 1))
        if errs.any() and engine.dice.knows(engine.tick):
            sigma = manager.implementation_sigma
            deviate = engine.dice.normals(f"implementation of {self.name}", engine.tick)[:, 0]
            tonnes = np.asarray(tonnes * manager.implementation_bias * np.exp(sigma * deviate - sigma**2 / 2))
            cause = engine.post(Implemented(entity=self.name, stock=manager.stock, tonnes=tonnes), where=errs)
            engine.cause = cause if errs.all() else np.where(errs, cause, engine.cause)
        self.impose(tonnes, manager)

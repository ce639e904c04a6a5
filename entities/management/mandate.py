"""What a manager has put into force, and what has come of it in the present fishing year."""

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.planner import Planner
from limanda.entities.behaviour.target import Order
from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.fishing.gear import counted
from limanda.entities.fishing.history import History
from limanda.entities.management.manager import Manager
from limanda.entities.management.quotas import Quotas
from limanda.entities.management.terms import Period
from limanda.entities.populations.population import AnyPopulation, f_as_seen
from limanda.sim.batch import Array, over_areas, ratio
from limanda.sim.engine import Engine


@define(eq=False)
class Mandate:
    """It is for one stock, and the fleets that catch it."""

    manager: str
    engine: Engine
    stock: AnyPopulation
    fleets: Fleets
    quotas: Quotas
    planner: Planner
    history: History

    _first_year: int | None = field(default=None, init=False)
    """From which pooled years count."""
    _effort: Array | None = field(default=None, init=False)
    """What it has set for a fishing year, of all its fleets together."""
    _ordered: tuple[str, ...] = field(default=(), init=False)
    """Those fleets."""
    _earlier_f: Array | None = field(default=None, init=False)
    """By age, what must be added to the stock's F since 1 January to give that of the manager's own year."""

    def impose(self, amount: Array, terms: Manager) -> None:
        """Put tonnes or an effort into force, in place of what it set before."""
        if terms.sets == "quota":
            self._first_year = self.years_at(self.engine.tick, terms).year
            self.quotas.grant(self, terms, amount, self.manager)
        elif self.quotas.allotments:
            self.quotas.revoke(self)
        targets = {
            fleet: Order(terms.stock, amount * share, terms.counts, self.engine.cause, terms.year)
            for fleet, share in (terms.by_fleet or dict.fromkeys(terms.fleets or self.fleets, 1.0)).items()
            if terms.sets == "catch-target"
        }
        self._effort = amount if terms.sets == "effort" else None
        self._order(targets, self._paces(terms))

    def spread_effort(self, terms: Manager) -> None:
        """As a year begins, fleets take up the pace at which they spend what is left of its effort."""
        if self._effort is not None and terms.sets == "effort":
            self._order({}, self._paces(terms))

    def withdraw(self) -> None:
        """End its catch targets and efforts."""
        self._effort = None
        self._order({}, {})

    def years_at(self, tick: int, terms: Manager) -> Period:
        """The fishing year, or the pooled ones, that a decision in force at a tick is for."""
        return terms.years_at(tick, self._first_year or terms.year.year_at(tick))

    def own_efforts(self, terms: Manager) -> dict[str, Array]:
        return {fleet: self.planner.skippers[fleet].own_effort() for fleet in terms.fleets or self.fleets}

    def effort_shares(self, terms: Manager) -> dict[str, Array]:
        if terms.by_fleet:
            return {fleet: np.full(1, share) for fleet, share in terms.by_fleet.items()}
        own = self.own_efforts(terms)
        return {fleet: ratio(each, sum(own.values()), 1 / len(own)) for fleet, each in own.items()}

    def catch_since(self, tick: int, terms: Manager) -> Array:
        """The tonnes that count under some terms."""
        taken = self.history.taken(self.fleets.named(terms.fleets), terms.stock, tick)
        return over_areas(counted(taken, terms.counts) * self.stock.areas.mask(terms.areas))

    def effort_since(self, tick: int, terms: Manager) -> Array:
        return over_areas(self.history.effort(self.fleets.named(terms.fleets), tick))

    def mortality_so_far(self) -> Array:
        """F by age since its year began."""
        own = self.stock.fishing_mortality
        return own if self._earlier_f is None else own + self._earlier_f

    def begin_years(self) -> None:
        self._earlier_f = -self.stock.fishing_mortality

    def pass_new_year(self) -> None:
        """The stock's own F is about to start again from nothing."""
        self._earlier_f = self.mortality_so_far()

    def count_by_calendar(self) -> None:
        self._earlier_f = None

    def take_as_seen(self, error: Array) -> None:
        """In a forecast, just before the stock does so."""
        if self._earlier_f is not None:
            so_far, own = self.mortality_so_far(), self.stock.fishing_mortality
            self._earlier_f = f_as_seen(so_far, error[:, None]) - f_as_seen(own, error[:, None])

    def _paces(self, terms: Manager) -> dict[str, Array]:
        """The yearly efforts by which the fleets spend what is left in the rest of the fishing year."""
        if self._effort is None:
            return {}
        engine, shares = self.engine, self.effort_shares(terms)
        *_, start, stop = self.years_at(engine.tick, terms)
        left = self._effort - self.effort_since(start, terms)
        left = np.where(left > 1e-9 * self._effort, left, 0.0)
        now, end = engine.tick - engine.new_year, stop - engine.new_year
        time = sum(share * self.fleets[fleet].profile.ahead(now, end) for fleet, share in shares.items())
        return {fleet: share * ratio(left, time, left) for fleet, share in shares.items()}

    def _order(self, targets: dict[str, Order], efforts: dict[str, Array]) -> None:
        self.planner.order(self.manager, targets)
        for fleet in dict.fromkeys([*self._ordered, *efforts]):
            self.planner.order_effort(fleet, efforts.get(fleet))
        self._ordered = tuple(efforts)

"""What a manager has put into force, and what has come of it in the present fishing year."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.planner import DecisionScheduler
from limanda.entities.behaviour.target import CatchTargetOrder
from limanda.entities.fishing.active_fleet import Fleets
from limanda.entities.fishing.gear import counted
from limanda.entities.fishing.history import CatchHistory
from limanda.entities.management.manager import Manager
from limanda.entities.management.quotas import Quotas
from limanda.entities.management.terms import QuotaPeriod
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.populations.population import AnyPopulation, f_as_seen
from limanda.sim.batch import Array, over_areas, ratio
from limanda.sim.engine import Engine


class EffortAllowance(NamedTuple):
    """An effort for all of a manager's fleets together, by replicate."""

    pace: Array
    """Their yearly effort in the rest of the fishing `year` that it was decided for."""
    total: Array
    """What they may spend in each later year, while it stands."""
    year: Array


@define(eq=False)
class ManagementControls:
    """It is for one stock, and the fleets that catch it."""

    manager: str
    engine: Engine
    stock: AnyPopulation
    fleets: Fleets
    quotas: Quotas
    planner: DecisionScheduler
    history: CatchHistory

    _first_year: int | None = field(default=None, init=False)
    """From which pooled years count."""
    _allowance: EffortAllowance | None = field(default=None, init=False)
    _ordered: tuple[str, ...] = field(default=(), init=False)
    """The fleets whose effort it has set."""
    _earlier_f: Array | None = field(default=None, init=False)
    """By age, what must be added to the stock's F since 1 January to give that of the manager's own year."""

    def impose(self, amount: Array, terms: Manager, allowance: EffortAllowance | None = None) -> None:
        """Put tonnes into force, or for a manager of effort an allowance, in place of what it set before."""
        if terms.sets == "quota":
            self._first_year = self.years_at(self.engine.tick, terms).year
            self.quotas.grant(self, terms, amount, self.manager)
        elif self.quotas.allotments:
            self.quotas.revoke(self)
        targets = {
            fleet: CatchTargetOrder(terms.stock, amount * share, terms.counts, self.engine.cause, terms.year)
            for fleet, share in (terms.by_fleet or dict.fromkeys(terms.fleets or self.fleets, 1.0)).items()
            if terms.sets == "catch-target"
        }
        self._allowance = allowance
        self._order(targets, self._paces(terms), terms.year)

    def spread_effort(self, terms: Manager) -> None:
        """As a year begins, fleets take up the pace at which they spend an effort that still stands."""
        if self._allowance is not None and terms.sets == "effort":
            self._order({}, self._paces(terms), terms.year)

    def withdraw(self) -> None:
        """End its catch targets and efforts."""
        self._allowance = None
        self._order({}, {}, fishing_year())

    def years_at(self, tick: int, terms: Manager) -> QuotaPeriod:
        """The fishing year, or the pooled ones, that a decision in force at a tick is for."""
        return terms.years_at(tick, self._first_year or terms.year.year_at(tick))

    def own_efforts(self, terms: Manager) -> dict[str, Array]:
        return {fleet: self.planner.own_effort(fleet) for fleet in terms.fleets or self.fleets}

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
            self._earlier_f = f_as_seen(so_far, error) - f_as_seen(own, error)

    def _paces(self, terms: Manager) -> dict[str, Array]:
        if self._allowance is None:
            return {}
        (pace, total, year), shares = self._allowance, self.effort_shares(terms)
        years = self.years_at(self.engine.tick, terms)
        if (stands := year < years.year).any():
            left = total - self.effort_since(years.start, terms)
            left = np.where(left > 1e-9 * total, left, 0.0)
            time = sum(share * self.fleets[name].time_until(years.stop) for name, share in shares.items())
            pace = np.where(stands, ratio(left, time, left), pace)
        return {fleet: share * pace for fleet, share in shares.items()}

    def _order(
        self, targets: dict[str, CatchTargetOrder], efforts: dict[str, Array], year: FishingYear
    ) -> None:
        self.planner.order(self.manager, targets)
        for fleet in dict.fromkeys([*self._ordered, *efforts]):
            self.planner.order_effort(fleet, efforts.get(fleet), year)
        self._ordered = tuple(efforts)
